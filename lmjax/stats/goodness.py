"""How well a fit follows its data: R², and the chance of a worse χ².

Points that a fit's noise does not explain, from studentised residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy.special import chdtrc, ndtr, stdtr

from lmjax.core.linear.base import matmul, reciprocal
from lmjax.core.linear.inverse import invert_root
from lmjax.core.state import select
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.result import Fit
from lmjax.problem.definition import Inputs
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import has_fitted_noise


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


_MOST_SET_ASIDE = 25  # points; each takes a pass over the rest
_EXACT = 100  # roundings of the data: a smaller noise is none


class _Trimmed(NamedTuple):
    """A linearised fit without the points that have been set aside."""

    residual: Array
    inverse: Array  # (JᵀJ)⁻¹
    is_kept: Array
    dof: Array


def outliers_of(rate: float, part: SolvedPiece) -> np.ndarray:
    """For each point of each curve, by Benjamini and Hochberg's rule within that curve."""
    problem = part.prepared.problem
    is_own = ~problem.scalars_among(part.fit.shared)
    # An outlier inflates a noise that is fitted, so that too is judged by the other points.
    is_known = problem.known_noise & ~has_fitted_noise(part.fit)
    arguments = is_own, np.float32(rate), part.prepared.per_fit(is_known)
    scores, dof = map(np.asarray, part.prepared.map_answers(_studentised, *arguments))
    tails = np.where(is_known[..., None], ndtr(-np.abs(scores)), stdtr(dof, -np.abs(scores)))
    chances = np.where(np.asarray(part.fit.success)[..., None], 2 * tails, np.nan)
    ordered, count = np.sort(chances), np.sum(~np.isnan(chances), -1, keepdims=True)
    passes = ordered * count <= rate * np.arange(1, chances.shape[-1] + 1)
    flags = chances <= np.max(ordered, -1, keepdims=True, where=passes, initial=-1)
    return flags.reshape(*part.prepared.shape, *problem.shape, -1).any(-1)


def _studentised(
    problem: CurveProblem, inputs: Inputs, is_own: Array, rate: Array, is_known: Array
) -> tuple[Array, Array]:
    """Outliers hide each other, so the furthest are set aside first, as in Rosner's test."""
    x = problem.layout.ravel(inputs.start)
    rows = problem.noise.score_slopes(problem, inputs, x)
    residual = problem.noise.scores(problem, inputs, x)
    used = jnp.repeat(problem.used_points(inputs.data).ravel(), 1 + problem.is_complex)
    rows = jnp.where(used[:, None] & is_own[None, :], rows, 0)
    inverse = invert_root(rows, problem.rank_tolerance)
    assert inverse.root is not None
    rows = matmul(rows, inverse.root)  # now orthonormal, so that JᵀJ is the identity
    residual -= matmul(rows, matmul(residual, rows))
    dof = (jnp.sum(used) - inverse.rank).astype(rows.dtype)
    whole = _Trimmed(residual, jnp.eye(len(is_own), dtype=rows.dtype), used, dof)
    floor = (_EXACT * problem.resolution * problem.signal(inputs)) ** 2 / len(rows)
    limit = -ndtri(rate / 2 / jnp.sum(used)).astype(rows.dtype)

    def scores(fit: _Trimmed) -> tuple[Array, Array]:
        leverage = jnp.sum(matmul(rows, fit.inverse) * rows, axis=1)
        spread = jnp.where(fit.is_kept, 1 - leverage, 1 + leverage)
        squares = fit.residual**2 * reciprocal(spread, spread > problem.resolution**0.5)
        dof = fit.dof - fit.is_kept
        rest = jnp.sum(fit.residual**2, where=fit.is_kept) - fit.is_kept * squares
        noise = jnp.where(is_known, 1, jnp.maximum(rest / dof, floor))
        return jnp.where(used, jnp.sqrt(squares / noise), jnp.nan), dof

    def set_aside(_: int, fits: tuple[_Trimmed, _Trimmed]) -> tuple[_Trimmed, _Trimmed]:
        (fit, settled), (values, dof) = fits, scores(fits[0])
        worst = jnp.argmax(jnp.where(fit.is_kept, values, -1))
        score, pull = values[worst], matmul(fit.inverse, rows[worst])
        # Nearly the normal score that has the chance of this Student's t.
        normal = jnp.sqrt((dof[worst] - 0.5) * jnp.log1p(score**2 / dof[worst]))
        score = jnp.where(is_known, score, normal)
        share = 1 / (1 - jnp.sum(rows[worst] * pull))
        trimmed = _Trimmed(
            fit.residual + matmul(rows, pull) * share * fit.residual[worst],
            fit.inverse + share * pull[:, None] * pull[None, :],
            fit.is_kept.at[worst].set(False),
            fit.dof - 1,
        )
        return trimmed, select(
            (score > limit) & (trimmed.dof >= 0.75 * whole.dof), trimmed, settled
        )

    return scores(
        lax.fori_loop(0, min(len(rows) // 4, _MOST_SET_ASIDE), set_aside, (whole,) * 2)[1]
    )
