"""What every linear solver takes and returns, and the small array operations that they share.

Several of the operations stand in for one of `jax.numpy`'s, and each says why: it has finite
derivatives, keeps its precision on a GPU, or compiles to less.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import AnyArray, DType, PyTree


class Linearization(NamedTuple):
    """The quadratic model of the cost at one point."""

    cost: Array
    gradient: Array  # Jᵀr
    diagonal: Array  # diag(JᵀJ), which holds the squared length of each column
    factors: PyTree  # J in the form that its solver needs, such as JᵀJ or a QR factor


class Factorization(NamedTuple):
    """A damped system, solved once and ready for other right-hand sides."""

    step: Array  # the solution for -Jᵀr
    solve: Callable[[Array], Array]


class Spectrum(NamedTuple):
    """The columns of J, scaled to unit length, each against the span of those before it."""

    pivots: Array  # the squared distance from that span; zero for a column that depends on it
    null: Array  # a direction along which J does nothing, or zeros
    step: Array  # the Gauss-Newton step in the independent columns
    fall: Array  # of the cost, as that step predicts it


def matmul(left: Array, right: Array) -> Array:
    """Multiply at full precision. A GPU would otherwise use TF32."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def epsilon(like: AnyArray) -> float:
    """Return the machine epsilon of an array, or of anything else that has a `dtype`."""
    return float(jnp.finfo(like.dtype).eps)


@jax.jit  # which spares a solve some dozens of traces
def reciprocal(value: Array, usable: Array) -> Array:
    """Return 1 / value where it is usable and 0 elsewhere, with finite derivatives everywhere."""
    return jnp.where(usable, 1 / jnp.where(usable, value, 1), 0)


@jax.jit
def guarded_sqrt(value: Array) -> Array:
    """Return a square root whose derivative at zero is zero, and not infinite."""
    is_zero = value == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def at_least(value: Array, floor: Array | float) -> Array:
    """Return the maximum in one instruction, where `jnp.maximum` takes seven.

    A floor of NaN does nothing.
    """
    return jnp.where(value < floor, floor, value)


def at_most(value: Array, ceiling: Array | float) -> Array:
    """Return the minimum, as `at_least` does the maximum."""
    return jnp.where(ceiling < value, ceiling, value)


def diagonal_matrix(values: Array) -> Array:
    return jnp.where(jnp.eye(len(values), dtype=bool), values[:, None], 0)


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal, by operations that stay elementwise across a batch."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def irregular_numbers(count: int, dtype: DType) -> AnyArray:
    """Return a NumPy array of fixed numbers between -1 and 1 that follow no pattern: cos(i²)."""
    return np.cos(np.arange(count, dtype=float) ** 2).astype(dtype)
