"""How well a fit follows its data: R², and the chance of a worse χ²."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.result import Fit
from lmjax.linear.base import matmul
from lmjax.linear.inverse import invert_root
from lmjax.problem.description import Inputs
from lmjax.stats.allowance import has_fitted_noise
from lmjax.stats.revisit import Fitted


class _Sums(NamedTuple):
    """Over the points of a curve, for a χ² whose terms are not those of Gaussian noise."""

    value: Array
    mean: Array
    variance: Array  # less what the fit takes away by following the terms' pull


def r_squared_of(fitted: Fitted, fit: Fit) -> np.ndarray:
    return np.where(fit.success, fitted.each(lambda part: part.prepared.map(_r_squared)), np.nan)


def _r_squared(problem: CurveProblem, inputs: Inputs) -> Array:
    """Unweighted, over the points in use."""
    used = problem.used_points(inputs.data)
    y = jnp.where(used, inputs.data.y, 0)
    expected = problem.noise.expected_y(problem, inputs, problem.layout.ravel(inputs.start))
    gap = jnp.where(used, y - expected, 0)
    spread = jnp.where(used, y - jnp.sum(y) / jnp.sum(used), 0)
    unit = jnp.max(jnp.abs(y))
    return 1 - jnp.sum(jnp.abs(gap / unit) ** 2) / jnp.sum(jnp.abs(spread / unit) ** 2)


def p_value_of(fitted: Fitted, fit: Fit) -> np.ndarray:
    """The chance of a larger χ², where the noise is given and not fitted.

    At a few counts or a weak signal, the statistic has another mean and variance than under
    Gaussian noise. It is referred to the multiple of a χ² distribution that has those two.
    """
    if not fit.known_noise or fit._noise in (kinds.ROBUST, kinds.DENSITY):
        return np.full(fit.cost.shape, np.nan)
    dof, rank = np.asarray(fit.dof, float), np.asarray(fit.rank, float)
    value, mean, variance = dof * np.asarray(fit.reduced_chi_square), dof, 2 * dof
    if fit._noise != kinds.GAUSSIAN:
        sums = fitted.each(lambda part: part.prepared.map_answers(_sums))
        sums = jax.tree.map(lambda own: fitted.family_totals(np.asarray(own, float)), sums)
        value, mean, variance = sums.value, sums.mean - rank, sums.variance - 2 * rank
    with np.errstate(all="ignore"):
        unit = variance / (2 * mean)
        chance = chdtrc(mean / unit, value / unit)
    is_defined = (
        np.asarray(fit.success & ~has_fitted_noise(fit)) & (dof > 0) & (mean > 0) & (variance > 0)
    )
    return np.where(is_defined, chance, np.nan)


def _sums(problem: CurveProblem, inputs: Inputs) -> _Sums:
    x, data = problem.layout.ravel(inputs.start), inputs.data
    used = problem.used_points(data).ravel()
    terms = problem.noise.distribution(problem, inputs, x).discrepancy(
        problem.masked(data, data.y, 1)
    )
    terms = jax.tree.map(lambda own: jnp.where(used, own.ravel(), 0), terms)
    slopes = jnp.where(used[:, None], problem.noise.score_slopes(problem, inputs, x), 0)
    half = invert_root(slopes, problem.rank_tolerance).root
    assert half is not None
    followed = matmul(terms.pull, matmul(slopes, half))
    variance = jnp.sum(terms.variance) - jnp.sum(followed**2)
    return _Sums(jnp.sum(terms.value), jnp.sum(terms.mean), variance)
