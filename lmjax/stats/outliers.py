"""Points that a fit's noise does not explain, from studentised residuals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy.special import ndtr, stdtr

from lmjax.core.state import select
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.linear.base import matmul, reciprocal
from lmjax.linear.inverse import invert_root
from lmjax.problem.description import Inputs
from lmjax.stats.allowance import has_fitted_noise
from lmjax.stats.revisit import Part

_MOST_SET_ASIDE = 25  # points; each takes a pass over the rest
_EXACT = 100  # roundings of the data: a smaller noise is none


class _Trimmed(NamedTuple):
    """A linearised fit without the points that have been set aside."""

    residual: Array
    inverse: Array  # (JᵀJ)⁻¹
    is_kept: Array
    dof: Array


def outliers_of(rate: float, part: Part) -> np.ndarray:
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
