"""From an inverse of JᵀJ to the errors that a result reports."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.losses import Influence
from lmjax.linear.base import diagonal_of, root


def variance_factor(influence: Influence, count: Array, dof: Array, is_known: bool) -> Array:
    """What multiplies (JᵀJ)⁻¹: Huber's E[ψ²] / E[ψ']², which for squares is χ² / dof."""
    squares, slopes = influence
    mean_slope = jnp.where(slopes > 0, slopes / count.astype(slopes.dtype), jnp.nan)
    if is_known:
        return 1 / mean_slope
    return squares / jnp.maximum(dof, 1).astype(squares.dtype) / mean_slope**2


@functools.partial(jax.jit, static_argnames="dtype")  # both stages share its trace
def finish_errors(
    inverse: Array, variance: Array, unknown: Array, free: Array, success: Array, dtype: Any
) -> tuple[Array, Array]:
    """The covariance and errors: infinite if unknown, zero if fixed, and NaN after a failure.

    An error may be in the range of `dtype` while its square is not. That covariance is NaN.
    """
    limits = jnp.finfo(dtype or inverse.dtype)
    low, high = float(limits.tiny), float(limits.max)
    spreads = root(diagonal_of(inverse))
    errors = jnp.where(
        (spreads > 0) & (variance > 0),
        jnp.maximum(spreads * root(variance), low),
        spreads * variance,
    )
    is_lost = (errors > 0) & ((errors < low**0.5) | (errors > high**0.5))
    covariance = jnp.where(is_lost[:, None] | is_lost[None, :], jnp.nan, inverse * variance)
    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, covariance)
    covariance = jnp.where(free[:, None] & free[None, :], covariance, 0)
    errors = jnp.where(unknown & free, jnp.inf, errors)
    return jnp.where(success, covariance, jnp.nan), jnp.where(success, errors, jnp.nan)
