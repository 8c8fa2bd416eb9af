"""Where a cost, with one quantity held and the parameters refitted, has risen to a threshold."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.solving.crossing import Crossing, find_crossing
from lmjax.tracing.jax_modes import is_traced

# How far to look, and by what factors, in units of the linear interval.
_REACH, _STRIDE = math.log(1e6), math.log(2)
_BLIND_REACH, _BLIND_STRIDE = math.log(1e18), math.log(30)
_COARSEST = 0.1  # of the way to an end, by which rounding may miss it
_AT_THE_BOUND = math.log(32)  # then 1e-14 of the way to a bound is left
_ELSEWHERE = 5.0  # the factor on a parameter from which an end is confirmed
_MAX_SINGLY = 8  # parameters; more than these are moved together
_CLEARLY_LOWER = 0.02  # of the threshold's root
_RUN_OFF = 1e4  # times its estimate, for a parameter
_PASSES = 3


class HeldRefit(NamedTuple):
    points: Array
    cost: Array
    is_least: Array  # whether the cost is as low as it can get nearby
    is_feasible: Array  # whether the quantity can take that value at all


class Ends(NamedTuple):
    """The last batch axis runs over the lower ends, then the upper ones."""

    values: Array
    status: Array
    points: Array


class _Path(NamedTuple):
    """The values that a quantity is held at, by the logarithm of how far along they are.

    It nears a bound geometrically, because the end of a rate's interval may lie at a thousandth of
    its estimate, and the model may have no value at the bound itself.
    """

    origin: Array
    unit: Array  # with the sign of its direction
    bound: Array
    is_blind: Array  # whether nothing tells its size, as for a square that rests at zero

    @property
    def room(self) -> Array:
        return jnp.abs(self.bound - self.origin)

    @property
    def limits(self) -> tuple[Array, Array]:
        reach = jnp.where(self.is_blind, _BLIND_REACH, _REACH).astype(self.unit.dtype)
        farthest = jnp.log(self.room / jnp.abs(self.unit)) + _AT_THE_BOUND
        return -reach, jnp.clip(farthest, 0, reach)

    @property
    def stride(self) -> Array:
        return jnp.where(self.is_blind, _BLIND_STRIDE, _STRIDE).astype(self.unit.dtype)

    @property
    def tolerance(self) -> Array:
        """On the threshold's root. Far from zero, a quantity moves only in coarse steps."""
        eps = epsilon(self.origin)
        return 3 * eps**0.45 + jnp.minimum(eps * jnp.abs(self.origin / self.unit), _COARSEST)

    def value_at(self, place: Array) -> Array:
        step = self.unit * jnp.exp(place)
        share = jnp.abs(step) / self.room
        near = self.origin + jnp.where(share > 0, step * -jnp.expm1(-share) / share, step)
        far = self.bound + (self.origin - self.bound) * jnp.exp(-share)
        return jnp.where(share < 1, near, far)


def _path(origin: Array, distance: Array, sign: Array, bound: Array, has_no_size: Array) -> _Path:
    """A distance that is not known is taken to be the size of the quantity."""
    is_vague = ~((distance > 0) & (distance < jnp.inf))
    distance = jnp.where(is_vague, jnp.abs(origin) + (origin == 0), distance)
    room = jnp.abs(bound - origin)
    unit = sign * jnp.where(room > 0, jnp.minimum(distance, room), distance)
    return _Path(origin, unit, bound, is_blind=is_vague & has_no_size)


class _Inside(NamedTuple):
    """The latest of a search's refits that were within the interval, or near it."""

    points: Array
    value: Array
    is_blocked: Array  # whether the latest that was not within it was infeasible
    has_run_off: Array  # if so, it may be the solver that can go no further, and not the quantity


@dataclass(frozen=True)
class Profiles:
    """Arrays have the batch axes first. Those of the quantities have one more axis."""

    refit: Callable[[Array, Array], HeldRefit]  # from starts, and a value for each end's quantity
    best: Array  # the parameters
    cost: Array
    rise: Array  # of the cost, at the ends
    values: Array  # of the quantities; NaN for a fit that has no profile
    half_widths: Array  # of the linear intervals
    box: Box
    has_no_size: Array  # whether a value, for lack of a half width, is no guide to one either
    is_held: Array  # for each end, the parameters that `refit` does not move

    def ends(self) -> Ends:
        centre = jnp.concatenate([self.values] * 2, axis=-1)
        half_width = jnp.concatenate([self.half_widths] * 2, axis=-1)
        sign = jnp.broadcast_to(np.repeat([-1, 1], self.values.shape[-1]), centre.shape)
        sign = sign.astype(centre.dtype)
        path = _path(
            centre,
            half_width,
            sign,
            jnp.concatenate(self.box, axis=-1),
            jnp.concatenate([self.has_no_size] * 2, axis=-1),
        )
        warm = jnp.broadcast_to(self.best[..., None, :], (*centre.shape, self.best.shape[-1]))
        inside = _Inside(warm, centre, *[jnp.zeros(centre.shape, bool)] * 2)
        place = jnp.where(jnp.isnan(centre), jnp.nan, 0)
        for number in range(1, _PASSES + 1):
            evaluate = functools.partial(self._evaluate, path)
            steps = path.stride, path.tolerance
            place, status, inside = find_crossing(
                evaluate, place, path.limits, *steps, inside, rests_at_nan=True
            )
            is_open = (status >= Crossing.STAYS_ABOVE.value) & ~jnp.isnan(place)
            if number == (2 if is_traced(place) else _PASSES):
                break
            points, is_lower = self._from_elsewhere(inside.points, path.value_at(place), status)
            inside = inside._replace(points=points)
            # An end far from the estimate can be lost in rounding. A path from nearby finds it.
            if not (is_traced(is_lower) or jnp.any(is_lower | is_open)):
                break
            nearer = _path(
                inside.value, jnp.abs(inside.value) / 2, sign, path.bound, inside.value == 0
            )
            path = _Path._make(map(functools.partial(jnp.where, is_open), nearer, path))
            place = jnp.where(is_open, 0, place)
        values = jnp.where(status == Crossing.FOUND.value, path.value_at(place), jnp.nan)
        values = jnp.where(status == Crossing.STAYS_BELOW.value, path.bound, values)
        # An end that a constraint sets is like one that a bound sets.
        is_at_a_limit = is_open & inside.is_blocked & ~inside.has_run_off
        values = jnp.where(is_at_a_limit, inside.value, values)
        status = jnp.where(is_at_a_limit, Crossing.STAYS_BELOW.value, status)
        return Ends(values, status, inside.points)

    def _evaluate(self, path: _Path, place: Array, inside: _Inside) -> tuple[Array, Array, _Inside]:
        value = path.value_at(place)
        found = self.refit(jnp.where(jnp.isnan(value)[..., None], jnp.nan, inside.points), value)
        excess = jnp.where(found.is_feasible, self._excess(found.cost), jnp.nan)
        is_in_range = jnp.all(jnp.abs(found.points) < jnp.finfo(value.dtype).max ** 0.5, axis=-1)
        is_guide = found.is_least & is_in_range & (excess < 0.5)
        inside = _Inside(
            points=jnp.where(is_guide[..., None], found.points, inside.points),
            value=jnp.where(excess < 0, value, inside.value),
            is_blocked=jnp.where(
                (excess < 0) | jnp.isnan(place), inside.is_blocked, ~found.is_feasible
            ),
            has_run_off=jnp.where(excess < 0, self._is_far(found.points), inside.has_run_off),
        )
        return excess, found.is_least, inside

    def _is_far(self, points: Array) -> Array:
        best = jnp.abs(self.best[..., None, :])
        return jnp.any((jnp.abs(points) > _RUN_OFF * best) & (best > 0), axis=-1)

    def _excess(self, cost: Array) -> Array:
        share = (cost - self.cost[..., None]) / self.rise[..., None]
        return jnp.sqrt(jnp.maximum(share, 0)) - 1

    def _from_elsewhere(self, warm: Array, values: Array, status: Array) -> tuple[Array, Array]:
        """Another parameter may have a second branch, on which the cost is still low at an end."""
        size, is_found = warm.shape[-1], status == Crossing.FOUND.value
        moves = np.eye(size) if size <= _MAX_SINGLY else np.ones((1, size))
        factors = jnp.asarray(_ELSEWHERE ** np.vstack([moves, -moves]), warm.dtype)

        def attempt(best: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
            is_new = is_found & jnp.any((factor != 1) & ~self.is_held, axis=-1)
            start = jnp.where(is_new[..., None], warm * factor, jnp.nan)
            found = self.refit(start, jnp.where(is_new, values, jnp.nan))
            excess = self._excess(found.cost)
            wins = is_new & found.is_feasible & (excess < best[1])
            points = jnp.where(wins[..., None], found.points, best[0])
            return (points, jnp.where(wins, excess, best[1])), None

        best = warm, jnp.full(is_found.shape, -_CLEARLY_LOWER, warm.dtype)
        if any(map(is_traced, jax.tree.leaves(best))):
            best = lax.scan(attempt, best, factors)[0]
        else:  # a Python loop reuses the solver's compiled code
            for factor in np.asarray(factors):
                best = attempt(best, factor)[0]
        return best[0], best[1] < -_CLEARLY_LOWER
