"""The variance of a function of a fit's parameters.

It is sᵀ C s, for the function's slopes s and the covariance C. If the parameters are strongly
correlated, its terms cancel, and the rounding of C can be all that is left. A root of C loses half
as many digits, but a `Fit` does not store one: it comes from the linearisation at the answer.

Allowing for a level of noise that was estimated from the points that were fitted.

Such an estimate is uncertain, which Student's t allows for. One by maximum likelihood is also too
small, because the curve has followed some of the noise. For a linear model with one unknown width,
what follows from an `Allowance` is exact.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from lmjax.core.linear.base import epsilon, matmul
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.result import Fit, flat
from lmjax.inputs import arrays
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller
from lmjax.stats.revisit import SolvedPiece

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


def correlation_root_of(part: SolvedPiece) -> Array:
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


_TABULATED_DOF = 1000
# Huber's errors are too small by a share that goes as parameters / points. With the scale found
# from the residuals, this factor on it suits each of the named losses, in simulations.
_FOR_A_FOUND_SCALE = 2 / 3


class Allowance(NamedTuple):
    """For each fit."""

    dof: Array  # of the estimate of the noise; infinite if that is known
    inflation: Array  # what makes the fit's variances unbiased

    def student(self, level: float) -> Array:
        """The two-sided quantile of Student's t."""
        return _student(_quantiles(level).astype(self.dof.dtype), self.dof)

    def factor(self, level: float) -> Array:
        """On a standard error, for half the width of an interval."""
        return self.student(level) * jnp.sqrt(self.inflation)


def allowance_of(fit: Fit) -> Allowance:
    dof = fit.dof.astype(fit.cost.dtype)
    points = dof + fit.rank
    if not fit.known_noise:
        shortfall = 0 if fit.loss_scale is None else _FOR_A_FOUND_SCALE * fit.rank / points
        return Allowance(dof, (jnp.ones_like(dof) + shortfall) ** 2)
    # The rank counts the level of the noise, but that takes nothing from the residuals.
    dof += 1
    if fit._family_size is not None and has_noise_of_its_own(fit):
        # Each curve has a noise of its own, and only its share of the points to tell that.
        curves = jnp.maximum(fit._family_size, 1)
        dof, points = dof / curves, points / curves
    is_fitted = has_fitted_noise(fit)
    return Allowance(jnp.where(is_fitted, dof, jnp.inf), jnp.where(is_fitted, points / dof, 1))


def has_noise_of_its_own(fit: Fit) -> bool:
    """Whether each curve has a parameter of the noise that it shares with no other."""
    return bool(set(fit._of_noise or ()) - set(fit.shared))


def has_fitted_noise(fit: Fit) -> Array:
    """Whether any parameter of its function for the noise was free."""
    is_fitted = jnp.full(fit.cost.shape, bool(fit._of_noise) and fit._errors is None)
    for name in fit._of_noise or () if fit._errors else ():
        errors = jnp.reshape(fit.stderr[name], (*fit.cost.shape, -1))
        is_fitted |= jnp.any(errors != 0, axis=-1)
    return is_fitted


def variance_per_cost(fit: Fit) -> Array:
    """What turns twice a rise of the cost into a χ², in a fit of least squares or a robust one."""
    if fit._robust_variance is not None and fit._robust_slope is not None:
        return fit._robust_variance * fit._robust_slope
    return jnp.ones_like(fit.cost) if fit.known_noise else fit.reduced_chi_square


def rise_of_cost(fit: Fit, level: float) -> Array:
    """How far the cost rises, from its minimum to the end of a profile interval."""
    allowance = allowance_of(fit)
    rise = allowance.factor(level) ** 2 / 2
    if fit._of_noise is None:
        return rise * variance_per_cost(fit)
    # A noise that is refitted grows with the residuals, so the cost rises as their logarithm.
    points = allowance.inflation * allowance.dof
    return jnp.where(points < jnp.inf, points / 2 * jnp.log1p(2 * rise / points), rise)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not at {level}.")


@functools.lru_cache(maxsize=16)
def _quantiles(level: float) -> np.ndarray:
    """For no degree of freedom, one, and so on. The last is the normal quantile."""
    check_level(level)
    table = stdtrit(np.arange(1, _TABULATED_DOF + 1), (1 + level) / 2)
    return np.r_[np.inf, table, ndtri((1 + level) / 2)]


@jax.jit
def _student(table: Array, dof: Array) -> Array:
    """Past the table, the excess over the normal quantile falls as 1 / dof."""
    place = jnp.round(jnp.clip(dof, 0, _TABULATED_DOF)).astype(jnp.int32)
    fade = _TABULATED_DOF / jnp.maximum(dof, _TABULATED_DOF)
    return table[-1] + (table[place] - table[-1]) * fade
