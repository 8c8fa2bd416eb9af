"""The best values of the parameters in which a curve is linear."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from lmjax.linear.base import epsilon
from lmjax.linear.unrolled import eliminate

_LEAST_MEAN = 0.02  # of the mean count: a background that no stray count finds impossible


def coefficients(rows: Sequence[Array], target: Array) -> Array:
    """Of the rows' sum that is nearest to the target. A dependent row gets none."""
    size = range(len(rows))
    sums = {(i, j): jnp.sum(rows[i] * rows[j]) for i in size for j in size if j <= i}
    gram = jnp.stack([jnp.stack([sums[max(i, j), min(i, j)] for j in size]) for i in size])
    floors = epsilon(target) ** 0.75 * jnp.stack([sums[j, j] for j in size])
    return eliminate(gram, floors).solve(jnp.stack([jnp.sum(row * target) for row in rows]))


def combined(rows: Sequence[Array], values: Array) -> Array:
    return sum(
        (row * value for row, value in zip(rows[1:], values[1:], strict=True)), rows[0] * values[0]
    )


def lifted(rows: Sequence[Array], values: Array, rest: Array, counts: Array) -> Array:
    """With enough of the flattest curve that the rows can make to keep the mean positive."""
    flat = coefficients(rows, jnp.ones_like(rows[0]))
    lift, mean = combined(rows, flat), combined(rows, values) + rest
    missing = jnp.where(lift > 0, _LEAST_MEAN * jnp.mean(counts) - mean / lift, 0)
    return values + flat * jnp.max(missing, initial=0)
