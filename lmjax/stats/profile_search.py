"""The search for the ends of profile intervals.

The profile of a quantity is the least cost that the parameters can reach while that quantity is
held at a value. An interval ends where the profile has risen by a given amount. So the search looks
for a zero of

    excess = √((cost - least cost) / rise) - 1,

which is linear in the held value if the model is linear in its parameters. Both ends of every
quantity of every fit are sought at once, so each round of the search is one batch of refits. The
caller supplies the refit, and this module knows nothing of how a quantity is held.

The other parameters may have a second branch, on which the cost is still low at an end. So each
end is confirmed from other starts, and the search goes on if one of those does better.
"""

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

# The search looks up to a million half widths of the linear interval away, in strides of a factor
# of 2. A *blind* search, which has no guide to the size, goes further and faster. All four are
# logarithms, as the places along a `_Path` are.
_REACH = math.log(1e6)
_STRIDE = math.log(2)
_BLIND_REACH = math.log(1e18)
_BLIND_STRIDE = math.log(30)

# Rounding may excuse missing an end by at most this share of the way to that end.
_COARSEST_TOLERANCE = 0.1

# A path toward a bound ends when exp(-32), or 1e-14, of the way is left.
_AT_THE_BOUND = math.log(32)

# An end is confirmed from starts in which a parameter is multiplied or divided by this factor.
_RESTART_FACTOR = 5.0
# Up to this many parameters are changed one at a time. More are changed together.
_MAX_CHANGED_SINGLY = 8
# Such a start has found a lower branch if its excess is below minus this.
_CLEARLY_LOWER = 0.02

# A refit serves as the start of the next if its excess is below this.
_MAX_GUIDE_EXCESS = 0.5

# A parameter has run off if it is this many times its estimate.
_RUN_OFF_FACTOR = 1e4

# One end is sought at most this many times. A trace cannot stop early, so it always makes the
# smaller number of searches.
_MAX_PASSES = 3
_TRACED_PASSES = 2


class HeldRefit(NamedTuple):
    """The result of refitting the parameters with a quantity held, for each end."""

    points: Array  # the parameters
    cost: Array
    is_least: Array  # whether the cost is as low as it can get nearby
    is_feasible: Array  # whether the quantity can take that value at all


class Ends(NamedTuple):
    """The ends of the intervals. An axis runs over all the lower ends, then all the upper ones."""

    values: Array
    status: Array  # a `Crossing`
    points: Array  # the parameters of the last refit within or near the interval


class _Path(NamedTuple):
    """The values at which a quantity is held, as a function of a place t along the path.

    With no bound ahead, the value is origin + unit eᵗ. A bound is neared geometrically:

        value = bound + (origin - bound) exp(-|unit| eᵗ / room).

    That is because the end of a rate's interval may lie at a thousandth of its estimate, and the
    model may have no value at the bound itself.
    """

    origin: Array
    unit: Array  # the step from the origin at t = 0, which is downward for a lower end
    bound: Array
    # Whether nothing tells the quantity's size, as for a parameter that enters by its square and
    # has been fitted as zero.
    is_blind: Array

    @classmethod
    def toward(
        cls, bound: Array, origin: Array, distance: Array, sign: Array, has_no_size: Array
    ) -> "_Path":
        """Return the path whose first step covers this distance, or the room if that is less.

        A distance that is not known is taken to be the size of the quantity, or 1 at zero.
        """
        is_vague = ~((distance > 0) & (distance < jnp.inf))
        distance = jnp.where(is_vague, jnp.abs(origin) + (origin == 0), distance)
        room = jnp.abs(bound - origin)
        unit = sign * jnp.where(room > 0, jnp.minimum(distance, room), distance)
        return cls(origin=origin, unit=unit, bound=bound, is_blind=is_vague & has_no_size)

    @property
    def room(self) -> Array:
        return jnp.abs(self.bound - self.origin)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest place that the search may try."""
        reach = jnp.where(self.is_blind, _BLIND_REACH, _REACH).astype(self.unit.dtype)
        at_bound = jnp.log(self.room / jnp.abs(self.unit)) + _AT_THE_BOUND
        return -reach, jnp.clip(at_bound, 0, reach)

    @property
    def stride(self) -> Array:
        return jnp.where(self.is_blind, _BLIND_STRIDE, _STRIDE).astype(self.unit.dtype)

    @property
    def tolerance(self) -> Array:
        """The excess within which an end counts as found: 3 ε^0.45 + ε |origin / unit|.

        The second term is for a quantity far from zero, which moves only in coarse steps.
        """
        eps = epsilon(self.origin)
        coarseness = jnp.minimum(eps * jnp.abs(self.origin / self.unit), _COARSEST_TOLERANCE)
        return 3 * eps**0.45 + coarseness

    def value_at(self, place: Array) -> Array:
        """Return the value at a place, counted from whichever of origin and bound keeps digits."""
        step = self.unit * jnp.exp(place)
        share = jnp.abs(step) / self.room
        from_origin = self.origin + jnp.where(share > 0, step * -jnp.expm1(-share) / share, step)
        from_bound = self.bound + (self.origin - self.bound) * jnp.exp(-share)
        return jnp.where(share < 1, from_origin, from_bound)


class _Inside(NamedTuple):
    """What the search for each end remembers of its refits."""

    points: Array  # of the latest refit within the interval or near it, from which the next starts
    value: Array  # the latest held value within the interval
    is_blocked: Array  # whether the latest refit that was not within it was infeasible
    # Whether a parameter had run off in the latest refit within it. If so, it may be the solver
    # that can go no further, and not the quantity.
    has_run_off: Array


@dataclass(frozen=True)
class Profiles:
    """The profiles of some quantities, for each fit. Every array has the batch axes first.

    Attributes:
        refit: takes a start and a held value for each end. A start of NaN asks for no work.
        best: the fitted parameters.
        cost: the least cost, at those.
        rise: how far the cost has risen at the ends.
        values: the estimate of each quantity; NaN for a fit that has no profile.
        half_widths: those of the quantities' linear intervals.
        box: the quantities' bounds.
        has_no_size: whether a value, for lack of a half width, is no guide to one either.
        is_held: for each end, the parameters that `refit` does not move.
    """

    refit: Callable[[Array, Array], HeldRefit]
    best: Array
    cost: Array
    rise: Array
    values: Array
    half_widths: Array
    box: Box
    has_no_size: Array
    is_held: Array

    def ends(self) -> Ends:
        """Search for both ends of each quantity's interval."""
        centre = for_both_ends(self.values)
        half_width = for_both_ends(self.half_widths)
        sign = jnp.broadcast_to(np.repeat([-1, 1], self.values.shape[-1]), centre.shape)
        sign = sign.astype(centre.dtype)
        bound = jnp.concatenate(self.box, axis=-1)
        path = _Path.toward(bound, centre, half_width, sign, for_both_ends(self.has_no_size))

        starts = jnp.broadcast_to(self.best[..., None, :], (*centre.shape, self.best.shape[-1]))
        nowhere = jnp.zeros(centre.shape, bool)
        inside = _Inside(points=starts, value=centre, is_blocked=nowhere, has_run_off=nowhere)
        place = jnp.where(jnp.isnan(centre), jnp.nan, 0)

        for pass_number in range(1, _MAX_PASSES + 1):
            evaluate = functools.partial(self._evaluate, path)
            place, status, inside = find_crossing(
                evaluate, place, path.limits, path.stride, path.tolerance, inside, rests_at_nan=True
            )
            # The statuses from STAYS_ABOVE on are those of a search that has no answer.
            is_lost = (status >= Crossing.STAYS_ABOVE.value) & ~jnp.isnan(place)
            last_pass = _TRACED_PASSES if is_traced(place) else _MAX_PASSES
            if pass_number == last_pass:
                break

            points, is_lower = self._try_other_starts(inside.points, path.value_at(place), status)
            inside = inside._replace(points=points)
            if not (is_traced(is_lower) or jnp.any(is_lower | is_lost)):
                break

            # An end far from the estimate can be lost in rounding. A path from nearby finds it.
            distance = jnp.abs(inside.value) / 2
            nearer = _Path.toward(path.bound, inside.value, distance, sign, inside.value == 0)
            path = jax.tree.map(functools.partial(jnp.where, is_lost), nearer, path)
            place = jnp.where(is_lost, 0, place)

        values = jnp.where(status == Crossing.FOUND.value, path.value_at(place), jnp.nan)
        # If the cost never rose enough, the interval reaches the bound, which may be infinite.
        values = jnp.where(status == Crossing.STAYS_BELOW.value, path.bound, values)
        # An end that a constraint sets is like one that a bound sets.
        is_at_constraint = is_lost & inside.is_blocked & ~inside.has_run_off
        return Ends(
            values=jnp.where(is_at_constraint, inside.value, values),
            status=jnp.where(is_at_constraint, Crossing.STAYS_BELOW.value, status),
            points=inside.points,
        )

    def _evaluate(self, path: _Path, place: Array, inside: _Inside) -> tuple[Array, Array, _Inside]:
        """Refit at a place on each path, for `find_crossing`.

        Return the excess, whether that can be trusted, and what the search is to remember. A value
        that is infeasible has an excess of NaN, which counts as outside the interval.
        """
        value = path.value_at(place)
        starts = jnp.where(jnp.isnan(value)[..., None], jnp.nan, inside.points)
        refit = self.refit(starts, value)
        excess = jnp.where(refit.is_feasible, self._excess(refit.cost), jnp.nan)

        can_be_squared = jnp.all(jnp.abs(refit.points) < jnp.finfo(value.dtype).max ** 0.5, axis=-1)
        is_guide = refit.is_least & can_be_squared & (excess < _MAX_GUIDE_EXCESS)
        inside = _Inside(
            points=jnp.where(is_guide[..., None], refit.points, inside.points),
            value=jnp.where(excess < 0, value, inside.value),
            is_blocked=jnp.where(
                (excess < 0) | jnp.isnan(place), inside.is_blocked, ~refit.is_feasible
            ),
            has_run_off=jnp.where(excess < 0, self._has_run_off(refit.points), inside.has_run_off),
        )
        return excess, refit.is_least, inside

    def _has_run_off(self, points: Array) -> Array:
        size = jnp.abs(self.best[..., None, :])
        return jnp.any((jnp.abs(points) > _RUN_OFF_FACTOR * size) & (size > 0), axis=-1)

    def _excess(self, cost: Array) -> Array:
        share = (cost - self.cost[..., None]) / self.rise[..., None]
        return jnp.sqrt(jnp.maximum(share, 0)) - 1

    def _try_other_starts(self, points: Array, values: Array, status: Array) -> tuple[Array, Array]:
        """Refit at each end that was found, from starts with larger and smaller parameters.

        Return the best parameters for each end, and whether those have a clearly lower cost.
        """
        size = points.shape[-1]
        is_found = status == Crossing.FOUND.value
        exponents = np.eye(size) if size <= _MAX_CHANGED_SINGLY else np.ones((1, size))
        exponents = np.vstack([exponents, -exponents])
        all_factors = jnp.asarray(_RESTART_FACTOR**exponents, points.dtype)

        def attempt(best: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], None]:
            best_points, best_excess = best
            is_new = is_found & jnp.any((factors != 1) & ~self.is_held, axis=-1)
            starts = jnp.where(is_new[..., None], points * factors, jnp.nan)
            refit = self.refit(starts, jnp.where(is_new, values, jnp.nan))

            excess = self._excess(refit.cost)
            wins = is_new & refit.is_feasible & (excess < best_excess)
            best_points = jnp.where(wins[..., None], refit.points, best_points)
            best_excess = jnp.where(wins, excess, best_excess)
            return (best_points, best_excess), None

        best = (points, jnp.full(is_found.shape, -_CLEARLY_LOWER, points.dtype))
        if any(map(is_traced, best)):
            best, _ = lax.scan(attempt, best, all_factors)
        else:  # a Python loop reuses the solver's compiled code
            for factors in np.asarray(all_factors):
                best, _ = attempt(best, factors)
        best_points, best_excess = best
        return best_points, best_excess < -_CLEARLY_LOWER


def for_both_ends(values: Array) -> Array:
    """Return a value of each quantity twice along the last axis, in the order of `Ends`."""
    return jnp.concatenate([values, values], axis=-1)
