"""A few numbers by which a later call can tell whether it has the keywords that a fit had."""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.problem.description import Inputs, Problem

_GOLDEN = 0.618034  # its multiples, less their whole parts, lie evenly


class Mark(enum.IntEnum):
    """The places on the last axis of a fingerprint. NaN stands for what is not known."""

    POINTS = 0  # a sum over the points, their weights and the loss
    LIMITS = 1  # a sum over the bounds and constraints, in which the near ones count most
    LEEWAY = 2  # how far the nearest of those is, in the `units` of the parameters
    IS_WEIGHTED = 3


def units(problem: Problem, x: Array, errors: Sequence[Array] | None) -> Array:
    """How far each parameter is likely to move. `errors` leaves out the tied ones."""
    if errors is None:
        return jnp.abs(x)
    return jnp.maximum(problem.layout.ravel(errors), problem.resolution**0.5 * jnp.abs(x))


def limit_marks(problem: Problem, inputs: Inputs, x: Array, unit: Array) -> tuple[Array, Array]:
    box, slacks, reaches = problem.box(inputs), [], []
    free = movable(box, x)
    if box is not None and (inputs.lower or inputs.upper):
        slacks += [jnp.where(free, a, jnp.inf) for a in (x - box.lower, box.upper - x)]
        reaches += [unit] * 2
    if problem.constraints:
        rules = problem.rules(inputs)
        values, slopes = rules.values(x), jnp.abs(rules.slopes(x, free))
        slacks += [values - rules.lower, rules.upper - values]
        reaches += [jnp.sum(jnp.where(slopes > 0, slopes * unit[None, :], 0), axis=1)] * 2
    if not slacks:
        return jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    slack, reach = jnp.concatenate(slacks), jnp.concatenate(reaches)
    distances = jnp.where(slack > 0, jnp.where(slack < jnp.inf, slack / reach, jnp.inf), 0)
    # Each limit has its own weight, so that one cannot pass for another.
    first = 0 if box is not None and (inputs.lower or inputs.upper) else 2 * len(x)
    weights = 1 + (np.arange(first, first + len(slack)) * _GOLDEN % 1).astype(x.dtype)
    return jnp.sum(weights / (1 + distances)), jnp.min(distances)
