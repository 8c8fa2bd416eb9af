"""The variance of a function of a fit's parameters.

It is sᵀ C s, for the function's slopes s and the covariance C. If the parameters are strongly
correlated, its terms cancel, and the rounding of C can be all that is left. A root of C loses half
as many digits, but a `Fit` does not store one: it comes from the linearisation at the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.result import Fit, flat
from lmjax.inputs import arrays
from lmjax.inputs.caller import warn_caller
from lmjax.linear.base import epsilon, matmul
from lmjax.problem.description import Inputs
from lmjax.stats.revisit import Part

_LOST = 0.05  # of a variance. The bound on its rounding is some five times the usual one.
_CLEAR = 1e4  # roundings: an eigenvalue of the correlation that needs no root


class Spread(NamedTuple):
    """The parameters of a fit or a batch, flat, with what is known of their errors."""

    values: Array
    errors: Array
    covariance: Array
    is_singular: Array  # whether ties or constraints leave some combination no variance at all
    correlation_root: Array | None = None  # L, where L Lᵀ is the correlation

    @classmethod
    def of(cls, fit: Fit, correlation_root: Array | None = None) -> "Spread":
        errors = flat(fit, fit.stderr)
        assert fit.covariance is not None
        is_singular = fit.rank < jnp.sum((errors > 0) & (errors < jnp.inf), axis=-1)
        return cls(flat(fit, fit.params), errors, fit.covariance, is_singular, correlation_root)


def needs_a_root(fit: Fit) -> bool:
    """Whether its covariance may not do. A global fit has no factor of J, and must make do."""
    if fit.shared or fit.covariance is None:
        return False
    return arrays.is_traced(fit.covariance) or not _is_well_conditioned(fit)


def correlation_root_of(part: Part) -> Array:
    return part.prepared.map_answers(_correlation_root)


def _correlation_root(problem: CurveProblem, inputs: Inputs) -> Array:
    return problem.correlation_root(inputs, problem.layout.ravel(inputs.start))


def _is_well_conditioned(fit: Fit) -> bool:
    covariance = np.asarray(fit.covariance)
    errors = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    with np.errstate(all="ignore"):
        correlation = covariance / errors[..., :, None] / errors[..., None, :]
    correlation = np.where(np.isfinite(correlation), correlation, np.eye(errors.shape[-1]))
    return bool(np.linalg.eigvalsh(correlation).min() > _CLEAR * epsilon(covariance))


class Propagated(NamedTuple):
    value: Array
    variance: Array
    is_rounded_away: Array  # where the variance is NaN for that reason


def propagated(function: Callable[[Array], Array], spread: Spread) -> Propagated:
    """For one fit."""
    value, errors, half = function(spread.values), spread.errors, spread.correlation_root
    if jnp.iscomplexobj(value):
        raise TypeError("Errors need a real quantity. Take .real, .imag or abs() of it.")
    slopes = jax.jacfwd(function)(spread.values).reshape(-1, len(errors))
    slopes = jnp.where((errors == 0)[None, :], 0, slopes)
    terms = slopes * jnp.where(jnp.isfinite(errors), errors, 0)[None, :]
    size = jnp.sum(jnp.abs(terms), axis=1)
    if half is None:
        covariance = jnp.where(jnp.isfinite(spread.covariance), spread.covariance, 0)
        variance = jnp.maximum(jnp.sum(matmul(slopes, covariance) * slopes, axis=1), 0)
        rounding = epsilon(size) / 2 * size**2
        is_missing = jnp.isnan(jnp.diagonal(spread.covariance))
    else:
        variance = jnp.sum(matmul(terms, jnp.where(jnp.isfinite(half), half, 0)) ** 2, axis=1)
        rounding = (epsilon(size) * size) ** 2 / _LOST
        is_missing = jnp.isnan(errors) | jnp.any(jnp.isnan(half), axis=1)
    is_unknown = jnp.any(jnp.isinf(errors)[None, :] & (slopes != 0), axis=1)
    is_rounded_away = (rounding > _LOST * variance) & ~spread.is_singular & ~is_unknown
    is_lost = jnp.any(is_missing[None, :] & (slopes != 0), axis=1) | jnp.all(is_missing)
    variance = jnp.where(
        is_unknown, jnp.inf, jnp.where(is_lost | is_rounded_away, jnp.nan, variance)
    )
    return Propagated(value, variance.reshape(value.shape), is_rounded_away.reshape(value.shape))


def warn_if_rounded_away(is_rounded_away: Array) -> None:
    if not arrays.is_traced(is_rounded_away) and np.any(is_rounded_away):
        warn_caller(
            "Some errors are NaN, because the parameters are so strongly correlated that rounding "
            "would decide them. Subtract an offset from x, or use float64. The methods of "
            "lmjax.Analysis also keep more digits than a Fit does, except for a global fit."
        )
