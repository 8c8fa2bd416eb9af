"""Where a cost, with one parameter held and the rest refitted, has risen to a threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.linear.base import epsilon
from lmjax.solving.crossing import Crossing, find_crossing
from lmjax.tracing.tracers import is_traced

_REACH = math.log(1e6)  # how far to look, in units of the linear interval
_ELSEWHERE = 5.0  # the factor on a parameter from which an end is confirmed
_MAX_SINGLY = 8  # parameters; more than these are moved together
_CLEARLY_LOWER = 0.02  # of the threshold's root
_PASSES = 2


class Refit(NamedTuple):
    points: Array
    cost: Array
    success: Array


class Ends(NamedTuple):
    """The last batch axis runs over the lower ends, then the upper ones."""

    values: Array
    status: Array
    points: Array


@dataclass(frozen=True)
class Profiles:
    """Of the first parameters of each fit: as many as have `errors`."""

    refit: Callable[[Array, Array], Refit]  # from starts and fixed flags
    best: Array
    errors: Array
    box: Box
    cost: Array
    factor: Array  # on a standard error
    noise: Array  # its variance

    def ends(self) -> Ends:
        count, size = self.errors.shape[-1], self.best.shape[-1]
        centre, error, bound = (
            jnp.concatenate([a[..., :count], b[..., :count]], axis=-1)
            for a, b in ((self.best,) * 2, (self.errors,) * 2, self.box)
        )
        sign = jnp.broadcast_to(jnp.repeat(jnp.array([-1, 1], centre.dtype), count), centre.shape)
        is_moved = jnp.broadcast_to(
            np.tile(np.eye(count, size, dtype=bool), (2, 1)), (*sign.shape, size)
        )
        fixed = is_moved | (self.box.lower == self.box.upper)[..., None, :]
        is_vague = jnp.isinf(error) | (error == 0)
        unit = jnp.where(is_vague, jnp.abs(centre) + (centre == 0), self.factor[..., None] * error)
        room = jnp.minimum(jnp.log(jnp.abs(bound - centre) / unit), _REACH)

        def position(at: Array) -> Array:
            return centre + sign * jnp.minimum(unit * jnp.exp(at), jnp.abs(bound - centre))

        def evaluate(at: Array, warm: Array) -> tuple[Array, Array, Array]:
            found = self.refit(jnp.where(is_moved, position(at)[..., None], warm), fixed)
            value = self._excess(found.cost)
            is_guide = (found.success & (value < 0.5))[..., None]
            return value, found.success, jnp.where(is_guide, found.points, warm)

        at, warm = jnp.minimum(room, 0), jnp.broadcast_to(self.best[..., None, :], fixed.shape)
        steps = math.log(2), 3 * epsilon(centre) ** 0.45
        for number in range(_PASSES + 1):
            at, status, warm = find_crossing(evaluate, at, (-_REACH, room), *steps, warm)
            if number == (1 if is_traced(at) else _PASSES):
                break
            warm, is_lower = self._from_elsewhere(warm, fixed, status == Crossing.FOUND.value)
            if not (is_traced(is_lower) or is_lower.any()):
                break
        values = jnp.where(status == Crossing.FOUND.value, position(at), jnp.nan)
        values = jnp.where(status == Crossing.STAYS_BELOW.value, bound, values)
        return Ends(values, status, jnp.where(is_moved, values[..., None], warm))

    def _excess(self, cost: Array) -> Array:
        rise = (self.factor**2 * self.noise)[..., None]
        return jnp.sqrt(jnp.maximum(2 * (cost - self.cost[..., None]) / rise, 0)) - 1

    def _from_elsewhere(self, warm: Array, fixed: Array, is_found: Array) -> tuple[Array, Array]:
        """Another parameter may have a second branch, on which the cost is still low at an end."""
        size = warm.shape[-1]
        moves = np.eye(size) if size <= _MAX_SINGLY else np.ones((1, size))
        factors = jnp.asarray(_ELSEWHERE ** np.vstack([moves, -moves]), warm.dtype)

        def attempt(best: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
            found = self.refit(jnp.where(fixed, warm, warm * factor), fixed)
            wins = is_found & (self._excess(found.cost) < best[1])
            points = jnp.where(wins[..., None], found.points, best[0])
            return (points, jnp.where(wins, self._excess(found.cost), best[1])), None

        best = warm, jnp.full(is_found.shape, -_CLEARLY_LOWER, warm.dtype)
        if any(map(is_traced, jax.tree.leaves(best))):
            best = lax.scan(attempt, best, factors)[0]
        else:  # a Python loop reuses the solver's compiled code
            for factor in np.asarray(factors):
                best = attempt(best, factor)[0]
        return best[0], best[1] < -_CLEARLY_LOWER
