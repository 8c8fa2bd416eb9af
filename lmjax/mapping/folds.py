"""Reductions across lanes. XLA's own are slow over any axis but the last."""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

FOLDS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
MAX_UNROLLED = 16


def fold(name: str, array: Array, axes: Sequence[int]) -> Array | None:
    """The reduction, or None where there is no faster form of it."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    count = math.prod(array.shape[axis] for axis in axes)
    rows = lax.reshape(
        lax.transpose(array, (*axes, *kept)), (count, *(array.shape[a] for a in kept))
    )
    if 0 < count <= MAX_UNROLLED:
        return functools.reduce(
            FOLDS[name], [lax.index_in_dim(rows, row, keepdims=False) for row in range(count)]
        )
    if count and name == "reduce_sum" and jnp.issubdtype(array.dtype, jnp.floating):
        return _sum_by_product(rows)
    return None


def _sum_by_product(rows: Array) -> Array:
    # Stored first: a reshape fused into the loop would cost a division for each index.
    flat = lax.optimization_barrier(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    ones = lax.full((len(rows),), 1, rows.dtype)
    return lax.dot(ones, flat, precision=lax.Precision.HIGHEST).reshape(rows.shape[1:])
