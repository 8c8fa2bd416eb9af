"""Allowing for a level of noise that was estimated from the points that were fitted.

Such an estimate is uncertain, which Student's t allows for. One by maximum likelihood is also too
small, because the curve has followed some of the noise. For a linear model with one unknown width,
what follows from an `Allowance` is exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from lmjax.fitting.result import Fit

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
