"""Profile-likelihood intervals, which do not assume that the model is linear."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.derivatives.absent import without_derivative
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.planning.repeats import Repeats
from lmjax.fitting.result import Fit
from lmjax.linear.base import epsilon
from lmjax.problem.description import Inputs
from lmjax.problem.rows import whole
from lmjax.solving.crossing import Crossing, find_crossing
from lmjax.stats.propagation import quantile
from lmjax.stats.revisit import Fitted, Part, map_fits, revisit
from lmjax.tracing.settings import with_own_settings

_REACH = math.log(1e6)  # how far to look, in units of the linear interval


class ProfileInterval(NamedTuple):
    """Each status is a `Crossing`.

    Where the profile STAYS_BELOW its threshold, the end is the parameter's bound, or infinite
    if it has none. Where the search FAILED, it is NaN.
    """

    lower: Array
    upper: Array
    lower_status: Array
    upper_status: Array


@with_own_settings
def profile_intervals(
    fit: Fit, model: Callable[..., Any], x: Any, y: Any, level: float = 0.95, **options: Any
) -> dict[str, ProfileInterval]:
    """Move each parameter, refitting the rest, until χ² has risen by t² times the noise.

    Both sides of every parameter of every fit advance together, as one batch a round.
    `options` are the keywords that `fit` was given. The result refuses a derivative, and leaves
    out tied parameters.
    """
    return profiles_of(revisit(fit, model, x, y, options), level)


@with_own_settings
def profiles_of(fitted: Fitted, level: float) -> dict[str, ProfileInterval]:
    found = fitted.each(functools.partial(_profiles, level), "profiles")
    return dict(zip(fitted.parts[0].prepared.problem.names, found, strict=True))


def _profiles(level: float, part: Part) -> list[ProfileInterval]:
    fit, prepared = part[:2]
    prepared = prepared._replace(problem=dataclasses.replace(prepared.problem, errors=False))
    fit, size = lax.stop_gradient(fit), prepared.problem.layout.size
    repeats, box = Repeats(prepared, 2 * size), map_fits(_box, prepared)
    best, errors = repeats.flat(fit.params), repeats.flat(fit.stderr)

    # The last batch axis runs over the lower ends, then the upper ones.
    centre, error = (jnp.concatenate([a, a], axis=-1) for a in (best, errors))
    sign = jnp.broadcast_to(jnp.repeat(jnp.array([-1, 1], best.dtype), size), centre.shape)
    bound = lax.stop_gradient(jnp.concatenate([box.lower, box.upper], axis=-1))
    is_moved = jnp.broadcast_to(jnp.tile(jnp.eye(size, dtype=bool), (2, 1)), (*centre.shape, size))
    factor, cost = quantile(fit, level)[..., None], fit.cost[..., None]
    rise = factor**2 * (1 if fit.known_noise else 2 * cost / fit.dof[..., None].astype(cost.dtype))
    unit = jnp.where(
        jnp.isinf(error) | (error == 0), jnp.abs(centre) + (centre == 0), factor * error
    )
    room = jnp.minimum(jnp.log(jnp.abs(bound - centre) / unit), _REACH)
    fixed = repeats.by_parameter(is_moved | (box.lower == box.upper)[..., None, :])

    def position(at: Array) -> Array:
        return centre + sign * jnp.minimum(unit * jnp.exp(at), jnp.abs(bound - centre))

    def evaluate(at: Array, warm: Array) -> tuple[Array, Array, Array]:
        start = jnp.where(is_moved, position(at)[..., None], warm)
        found = lax.stop_gradient(repeats.solve(start=repeats.by_parameter(start), fixed=fixed))
        value = jnp.sqrt(jnp.maximum(2 * (found.cost - cost) / rise, 0)) - 1
        is_guide = (found.success & (value < 0.5))[..., None]
        return (
            value,
            found.success,
            jnp.where(is_guide, repeats.flat(found.params), warm),
        )

    warm = jnp.broadcast_to(best[..., None, :], is_moved.shape)
    tolerance = 3 * epsilon(best) ** 0.45
    at, status, warm = find_crossing(
        evaluate, jnp.minimum(room, 0), (-_REACH, room), math.log(2), tolerance, warm
    )
    ends = jnp.where(status == Crossing.FOUND.value, position(at), jnp.nan)
    ends = jnp.where(status == Crossing.STAYS_BELOW.value, bound, ends)
    status = jnp.where(fit.success[..., None], status, Crossing.FAILED.value)
    ends = jnp.where(fit.success[..., None], ends, jnp.nan)
    part.check_reach(jnp.where(is_moved, ends[..., None], warm))
    halves = (*jnp.split(ends, 2, axis=-1), *jnp.split(status, 2, axis=-1))
    fields = [parted(half, prepared.problem.layout.shapes) for half in halves]
    sources = part.fit, jax.tree.map(whole, prepared.inputs)
    advice = "a profile interval. Use stats.intervals, or put jax.lax.stop_gradient on the inputs."
    return without_derivative(list(map(ProfileInterval, *fields)), sources, advice)


def _box(problem: CurveProblem, inputs: Inputs) -> Box:
    infinite = jnp.full(problem.layout.size, jnp.inf, problem.layout.dtype)
    return problem.box(inputs) or Box(-infinite, infinite)
