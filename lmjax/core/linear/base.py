"""What every linear solver takes and returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import PyTree


class Linearization(NamedTuple):
    """The quadratic model of the cost at one point."""

    cost: Array
    gradient: Array  # Jᵀr
    diagonal: Array  # diag(JᵀJ)
    factors: PyTree  # the solver's own form of J


class Factorization(NamedTuple):
    """A damped system, solved once and ready for other right-hand sides."""

    step: Array
    solve: Callable[[Array], Array]


class Spectrum(NamedTuple):
    """The columns of J, scaled to unit length, each against the span of those before it."""

    pivots: Array  # the squared distance from that span; zero for a column that depends on it
    null: Array  # a direction along which J does nothing, or zeros
    step: Array  # the Gauss-Newton step in the other columns
    fall: Array  # of the cost, as that step predicts it


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision; a GPU would otherwise use TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


@jax.jit  # which spares a solve some dozens of traces
def reciprocal(value: Array, usable: Array) -> Array:
    """1/value where usable and 0 elsewhere, with finite derivatives everywhere."""
    return jnp.where(usable, 1 / jnp.where(usable, value, 1), 0)


def at_least(value: Array, floor: Array | float) -> Array:
    """A maximum in one instruction, where `jnp.maximum` takes seven. A NaN floor does nothing."""
    return jnp.where(value < floor, floor, value)


def at_most(value: Array, ceiling: Array | float) -> Array:
    return jnp.where(ceiling < value, ceiling, value)


@jax.jit
def root(value: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def diagonal_matrix(values: Array) -> Array:
    return jnp.where(jnp.eye(len(values), dtype=bool), values[:, None], 0)


def diagonal_of(matrix: Array) -> Array:
    """The diagonal, by operations that stay elementwise across a batch."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def scattered(count: int, dtype: Any) -> Any:
    """Fixed numbers between -1 and 1 that follow no pattern."""
    return np.cos(np.arange(count, dtype=float) ** 2).astype(dtype)
