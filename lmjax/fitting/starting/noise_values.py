"""Values for the parameters of the noise that suit a candidate's residuals."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.likelihoods import WholeLikelihood, filled, means_at
from lmjax.problem.description import Inputs
from lmjax.tracing.magnitudes import hints_for

_SPREAD = 0.3  # decades, of the draws for a density's parameters
_REFINEMENTS = 2
_MOST_ELASTICITY = 1.01  # of a width: with more, the parameter is no scale of it


def with_noise_values(
    problem: CurveProblem,
    inputs: Inputs,
    point: list[Array],
    is_sought: Sequence[bool],
    normal: Array,
) -> list[Array]:
    """`is_sought` is by name, and `normal` has a random number for each scalar."""
    noise, data = problem.noise, inputs.data
    if not isinstance(noise, WholeLikelihood) or noise.graph is None:
        return point
    flags = dict(zip(problem.names, is_sought, strict=True))
    if not (sought := [name for name in noise.names if flags.get(name)]):
        return point
    y = filled(problem, data, data.y)
    mean = means_at(problem, inputs, point)
    pairs = zip(noise.names, noise.own_values(problem, inputs, point), strict=True)
    leaves = [*noise.graph.own, *data.noise_consts, *(None if n in sought else a for n, a in pairs)]
    leaves += jax.tree.leaves(noise.arguments(problem, data, mean))
    is_general = noise.kind == kinds.DENSITY
    hints = hints_for(noise.graph, leaves, jnp.ones_like(y) if is_general else y - mean)
    sizes = list(map(math.prod, problem.layout.shapes))
    box, point = problem.box(inputs), list(point)
    places: list[int] = []
    for name, centre in zip(sought, hints.centres, strict=True):
        number = problem.names.index(name)
        places += (own := range(sum(sizes[:number]), sum(sizes[: number + 1])))
        for j in own:
            point[j] = 10 ** (centre + is_general * _SPREAD * normal[j]).astype(y.dtype)
    for _ in range(0 if is_general else _REFINEMENTS):
        point = _refined(problem, inputs, point, places, y - mean)
    if box is not None:
        for j in places:
            point[j] = jnp.clip(point[j], box.lower[j], box.upper[j])
    return point


def _refined(
    problem: CurveProblem,
    inputs: Inputs,
    point: list[Array],
    places: list[int],
    gap: Array,
) -> list[Array]:
    """Each scale is made to suit the points whose widths it governs."""

    def log_widths(j: int, value: Array) -> Array:
        changed = [*point[:j], value, *point[j + 1 :]]
        return jnp.log(problem.noise.widths(problem, inputs, changed))

    found = list(point)
    for j in places:
        logs, shares = jax.jvp(functools.partial(log_widths, j), (point[j],), (point[j],))
        factor = jnp.sqrt(jnp.sum(shares * (gap * jnp.exp(-logs)) ** 2) / jnp.sum(shares))
        is_scale = (jnp.min(shares) >= 0) & (jnp.max(shares) < _MOST_ELASTICITY) & (factor > 0)
        found[j] = point[j] * jnp.where(is_scale, factor, 1)
    return found
