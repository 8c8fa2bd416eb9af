"""Turning a fit's covariance into variances, and variances into intervals.

The variance of a function of the parameters is sᵀ C s, for the function's slopes s and the
covariance C. If the parameters are strongly correlated, the terms of that sum cancel, and the
rounding of C can be all that is left. A matrix root of C loses half as many digits. A `Fit` does
not store one, but it can be had from the linearisation at the answer. A `Spread` holds whichever
is available, and `propagated` computes the variance from it.

An interval must also allow for a level of noise that was estimated from the fitted points. Such an
estimate is uncertain, which Student's t allows for. One by maximum likelihood is also too small,
because the curve has followed some of the noise. An `Allowance` holds both corrections. They are
exact for a linear model with one unknown level of noise.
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

# A variance is NaN if the bound on its rounding error exceeds this share of it. That bound is some
# five times the usual error.
_MAX_ROUNDING_SHARE = 0.05

# The covariance needs no root if every eigenvalue of the correlation exceeds this many epsilons.
_SAFE_EIGENVALUE = 1e4

# The quantiles of Student's t are tabulated up to this many degrees of freedom.
_TABULATED_DOF = 1000

# Huber's errors are too small by a share that goes as parameters / points. With the scale of the
# loss found from the residuals, this factor on that share suits each of the named losses, in
# simulations.
_FOUND_SCALE_SHORTFALL = 2 / 3


class Spread(NamedTuple):
    """The flat parameters of a fit or a batch, with what is known of their errors."""

    values: Array
    errors: Array  # the standard errors
    covariance: Array
    is_singular: Array  # whether ties or constraints leave some combination no variance at all
    correlation_root: Array | None = None  # L, where L Lᵀ is the correlation

    @classmethod
    def of(cls, fit: Fit, correlation_root: Array | None = None) -> "Spread":
        """Return the spread of a fit, which must have errors."""
        errors = flat(fit, fit.stderr)
        assert fit.covariance is not None
        varying_count = jnp.sum((errors > 0) & (errors < jnp.inf), axis=-1)
        return cls(
            is_singular=fit.rank < varying_count,
            values=flat(fit, fit.params),
            errors=errors,
            covariance=fit.covariance,
            correlation_root=correlation_root,
        )


class Propagated(NamedTuple):
    """A function of the parameters, with the variance that their errors give it."""

    value: Array
    variance: Array
    is_rounded_away: Array  # true where the variance is NaN because rounding would decide it


class Allowance(NamedTuple):
    """What the intervals of each fit allow for a level of noise that was estimated."""

    dof: Array  # the degrees of freedom of that estimate; infinite if the noise is known
    inflation: Array  # the factor that makes the fit's variances unbiased

    def student_quantile(self, level: float) -> Array:
        """Return the t for which Student's distribution holds `level` between -t and t."""
        return _look_up_quantile(_quantile_table(level).astype(self.dof.dtype), self.dof)

    def factor(self, level: float) -> Array:
        """Return half the width of an interval in standard errors, which is t √inflation."""
        return self.student_quantile(level) * jnp.sqrt(self.inflation)


def propagated(function: Callable[[Array], Array], spread: Spread) -> Propagated:
    """Return the value and the variance of a function of one fit's flat parameters.

    With the slopes s, the standard errors σ and the terms tᵢ = sᵢ σᵢ, the variance is

        sᵀ C s      from the covariance C, or
        ‖Lᵀ t‖²     from a root L of the correlation.

    With T = Σ|tᵢ| and the machine epsilon ε, rounding may change the first by ε T² / 2, and only
    the square root of the second by ε T.

    The variance is infinite if the function depends on an undetermined parameter. It is NaN if the
    function depends on a parameter whose error is NaN, or if rounding would decide it.
    """
    value = function(spread.values)
    if jnp.iscomplexobj(value):
        raise TypeError("Errors need a real quantity. Take .real, .imag or abs() of it.")

    # There is a row for each element of the value. A fixed parameter adds nothing, even if its
    # slope is not finite.
    errors = spread.errors
    slopes = jax.jacfwd(function)(spread.values).reshape(-1, len(errors))
    slopes = jnp.where((errors == 0)[None, :], 0, slopes)
    terms = slopes * _finite_or_zero(errors)[None, :]
    size = jnp.sum(jnp.abs(terms), axis=1)

    root = spread.correlation_root
    if root is None:
        covariance = _finite_or_zero(spread.covariance)
        variance = jnp.maximum(jnp.sum(matmul(slopes, covariance) * slopes, axis=1), 0)
        rounding = epsilon(size) / 2 * size**2
        lacks_error = jnp.isnan(jnp.diagonal(spread.covariance))
    else:
        variance = jnp.sum(matmul(terms, _finite_or_zero(root)) ** 2, axis=1)
        # The division makes the test below compare ε T with that share of the standard error.
        rounding = (epsilon(size) * size) ** 2 / _MAX_ROUNDING_SHARE
        lacks_error = jnp.isnan(errors) | jnp.any(jnp.isnan(root), axis=1)

    is_undetermined = jnp.any(jnp.isinf(errors)[None, :] & (slopes != 0), axis=1)
    # With a singular covariance, a variance of zero may be the right answer.
    is_rounded_away = (
        (rounding > _MAX_ROUNDING_SHARE * variance) & ~spread.is_singular & ~is_undetermined
    )
    is_unknown = jnp.any(lacks_error[None, :] & (slopes != 0), axis=1) | jnp.all(lacks_error)
    variance = jnp.where(is_unknown | is_rounded_away, jnp.nan, variance)
    variance = jnp.where(is_undetermined, jnp.inf, variance)
    return Propagated(value, variance.reshape(value.shape), is_rounded_away.reshape(value.shape))


def warn_if_rounded_away(is_rounded_away: Array) -> None:
    """Tell the caller why some errors are NaN, unless the flags are traced."""
    if not arrays.is_traced(is_rounded_away) and np.any(is_rounded_away):
        warn_caller(
            "Some errors are NaN, because the parameters are so strongly correlated that rounding "
            "would decide them. Subtract an offset from x, or use float64. The methods of "
            "lmjax.Analysis also keep more digits than a Fit does, except for a global fit."
        )


def needs_a_root(fit: Fit) -> bool:
    """Return whether the covariance may be too ill conditioned to give accurate variances.

    A global fit has no factor of its Jacobian to take a root from, and must make do without.
    """
    if fit.shared or fit.covariance is None:
        return False
    return arrays.is_traced(fit.covariance) or not _is_well_conditioned(fit)


def correlation_root_of(part: SolvedPiece) -> Array:
    """Return L for each fit of a piece, where L Lᵀ is the correlation of its parameters."""
    return part.prepared.map_answers(_correlation_root)


def allowance_of(fit: Fit) -> Allowance:
    """Return the corrections for the way in which a fit came by its level of noise.

    For N points and a rank of k, they are:

        the noise is                             dof           inflation
        estimated from the residuals             N - k         1
        the same, under a loss's found scale     N - k         (1 + 2k / 3N)²
        fitted, by maximum likelihood            N - k + 1     N / dof
        given                                    ∞             1
    """
    dof = fit.dof.astype(fit.cost.dtype)
    points = dof + fit.rank
    if not fit.known_noise:
        shortfall = 0 if fit.loss_scale is None else _FOUND_SCALE_SHORTFALL * fit.rank / points
        return Allowance(dof, inflation=(jnp.ones_like(dof) + shortfall) ** 2)

    # The rank counts the level of the noise, but that takes nothing from the residuals.
    dof += 1
    if fit._family_size is not None and has_per_curve_noise(fit):
        # Each curve of this global fit has only its share of the points to tell its noise.
        curve_count = jnp.maximum(fit._family_size, 1)
        dof = dof / curve_count
        points = points / curve_count

    is_fitted = has_fitted_noise(fit)
    return Allowance(
        dof=jnp.where(is_fitted, dof, jnp.inf), inflation=jnp.where(is_fitted, points / dof, 1)
    )


def has_per_curve_noise(fit: Fit) -> bool:
    """Return whether the noise has a parameter that the curves do not share."""
    return bool(set(fit._of_noise or ()) - set(fit.shared))


def has_fitted_noise(fit: Fit) -> Array:
    """Return, for each fit, whether any parameter of its noise was free.

    A fixed parameter shows by its error of zero. In a fit with no errors, all count as free.
    """
    noise_names = fit._of_noise or ()
    is_fitted = jnp.full(fit.cost.shape, bool(noise_names) and fit._errors is None)
    if fit._errors:
        for name in noise_names:
            errors = jnp.reshape(fit.stderr[name], (*fit.cost.shape, -1))
            is_fitted |= jnp.any(errors != 0, axis=-1)
    return is_fitted


def variance_per_cost(fit: Fit) -> Array:
    """Return s², such that twice a rise of the cost, divided by s², is a χ².

    It is 1 if the noise is known, and else the reduced χ². Under a robust loss it is
    E[ψ²] / E[ψ′], where ψ is the slope of a point's cost.
    """
    if fit._robust_variance is not None and fit._robust_slope is not None:
        return fit._robust_variance * fit._robust_slope
    return jnp.ones_like(fit.cost) if fit.known_noise else fit.reduced_chi_square


def rise_of_cost(fit: Fit, level: float) -> Array:
    """Return how far the cost rises from its minimum to the end of a profile interval.

    That is f² s² / 2, where f is `Allowance.factor` and s² is `variance_per_cost`. A noise that is
    refitted grows with the residuals, so the cost then rises as their logarithm. For N points and
    Student's t with ν degrees of freedom, the rise is N log(1 + t² / ν) / 2.
    """
    allowance = allowance_of(fit)
    rise = allowance.factor(level) ** 2 / 2
    if fit._of_noise is None:
        return rise * variance_per_cost(fit)

    points = allowance.inflation * allowance.dof  # infinite if the noise's parameters are fixed
    return jnp.where(points < jnp.inf, points / 2 * jnp.log1p(2 * rise / points), rise)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not at {level}.")


def _finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _correlation_root(problem: CurveProblem, inputs: Inputs) -> Array:
    return problem.correlation_root(inputs, problem.layout.ravel(inputs.start))


def _is_well_conditioned(fit: Fit) -> bool:
    """Return whether no correlation matrix in the batch has an eigenvalue near its rounding."""
    covariance = np.asarray(fit.covariance)
    errors = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    with np.errstate(all="ignore"):
        correlation = covariance / errors[..., :, None] / errors[..., None, :]
    # Fixed and undetermined parameters, and failed fits, count as uncorrelated.
    correlation = np.where(np.isfinite(correlation), correlation, np.eye(errors.shape[-1]))
    return bool(np.linalg.eigvalsh(correlation).min() > _SAFE_EIGENVALUE * epsilon(covariance))


@functools.lru_cache(maxsize=16)
def _quantile_table(level: float) -> np.ndarray:
    """Return Student's two-sided quantiles by degrees of freedom from 0, then the normal one."""
    check_level(level)
    table = stdtrit(np.arange(1, _TABULATED_DOF + 1), (1 + level) / 2)
    return np.r_[np.inf, table, ndtri((1 + level) / 2)]


@jax.jit
def _look_up_quantile(table: Array, dof: Array) -> Array:
    """Return Student's quantile at the nearest whole number of degrees of freedom.

    Past the end of the table, its excess over the normal quantile falls as 1 / dof.
    """
    index = jnp.round(jnp.clip(dof, 0, _TABULATED_DOF)).astype(jnp.int32)
    fade = _TABULATED_DOF / jnp.maximum(dof, _TABULATED_DOF)
    return table[-1] + (table[index] - table[-1]) * fade
