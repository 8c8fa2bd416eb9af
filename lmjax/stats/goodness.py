"""How well a fit follows its data: R², the p-value of its χ², and its outliers.

None of these knows which noise the fit had. They ask the problem's `Noise` for the mean of each
point, for its term of χ², or for its score. A point's score is the standard normal number that is
as likely to be exceeded as the point is. Under Gaussian noise that is the weighted residual.

Outliers are sought among the *studentised* scores, each of which is divided by its own standard
deviation. Setting a point aside needs no further solve, because the linearised fit can be updated
exactly.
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
from lmjax.core.named_types import AnyArray
from lmjax.core.state import select
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.result import Fit
from lmjax.problem.definition import Inputs
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import has_fitted_noise

# The most points that are set aside as suspects. Each takes a pass over the rest.
_MAX_SET_ASIDE = 25

# The share of a fit's degrees of freedom that must be left when its suspects are set aside.
_MIN_DOF_SHARE = 0.75

# A noise below this many roundings of the data is no noise at all: the fit is exact.
_EXACT_ROUNDINGS = 100


class _ChiSquareSums(NamedTuple):
    """A curve's χ² whose terms are not those of Gaussian noise, and what to expect of it."""

    value: Array
    mean: Array
    variance: Array  # less the part that the fit absorbs, as `_chi_square_sums` explains


class _Trimmed(NamedTuple):
    """A linearised fit without the points that have been set aside."""

    residual: Array  # of every point, kept or not
    inverse: Array  # (JᵀJ)⁻¹, for the rows of J that are kept
    is_kept: Array
    dof: Array

    def without(self, point: Array, jacobian: Array) -> "_Trimmed":
        """Return the fit with one more point set aside, by Sherman and Morrison's formula."""
        direction = matmul(self.inverse, jacobian[point])
        gain = 1 / (1 - jnp.sum(jacobian[point] * direction))
        return _Trimmed(
            residual=self.residual + matmul(jacobian, direction) * gain * self.residual[point],
            inverse=self.inverse + gain * direction[:, None] * direction[None, :],
            is_kept=self.is_kept.at[point].set(False),
            dof=self.dof - 1,
        )


def r_squared_of(fitted: Fitted, fit: Fit) -> np.ndarray:
    """Return each curve's unweighted R², or NaN where its fit failed.

    R² = 1 - Σ|y - ŷ|² / Σ|y - ȳ|² over the points in use, where ŷ is the mean that the fit expects
    of a point, and ȳ is the mean of the data.
    """
    r_squared = fitted.each(lambda part: part.prepared.map(_r_squared))
    return np.where(fit.success, r_squared, np.nan)


def p_value_of(fitted: Fitted, fit: Fit) -> np.ndarray:
    """Return the chance of a larger χ², where the noise is given and not fitted; else NaN.

    At a few counts or a weak signal, the statistic X has another mean m and variance v than under
    Gaussian noise. It is referred to the multiple of a χ² distribution that has those two:

        p = P(χ²(m / c) > X / c),  where c = v / 2m.

    Under Gaussian noise, m is the dof and c is 1, so this is the usual test.
    """
    if not fit.known_noise or fit._noise in (kinds.ROBUST, kinds.DENSITY):
        return np.full(fit.cost.shape, np.nan)

    dof = np.asarray(fit.dof, float)
    rank = np.asarray(fit.rank, float)
    value = dof * np.asarray(fit.reduced_chi_square)
    mean = dof
    variance = 2 * dof
    if fit._noise != kinds.GAUSSIAN:
        sums = fitted.each(lambda part: part.prepared.map_answers(_chi_square_sums))
        sums = jax.tree.map(lambda field: fitted.family_totals(np.asarray(field, float)), sums)
        # Each parameter absorbs one term of a Gaussian χ², of mean 1 and variance 2.
        value = sums.value
        mean = sums.mean - rank
        variance = sums.variance - 2 * rank

    with np.errstate(all="ignore"):
        multiple = variance / (2 * mean)
        p_value = chdtrc(mean / multiple, value / multiple)
    is_testable = np.asarray(fit.success & ~has_fitted_noise(fit))
    return np.where(is_testable & (dof > 0) & (mean > 0) & (variance > 0), p_value, np.nan)


def outliers_of(rate: float, part: SolvedPiece) -> np.ndarray:
    """Return whether each point of each curve is an outlier, at this false discovery rate.

    A point's two-sided p-value comes from its studentised score: by the normal distribution if the
    noise is known, and else by Student's.
    """
    problem = part.prepared.problem
    is_local = ~problem.scalars_among(part.fit.shared)
    # An outlier inflates a noise that is fitted, so that too is judged by the other points.
    is_noise_known = problem.known_noise & ~has_fitted_noise(part.fit)
    studentised = part.prepared.map_answers(
        _studentised_scores, is_local, np.float32(rate), part.prepared.per_fit(is_noise_known)
    )
    scores, dof = map(np.asarray, studentised)

    tails = np.where(is_noise_known[..., None], ndtr(-np.abs(scores)), stdtr(dof, -np.abs(scores)))
    p_values = np.where(np.asarray(part.fit.success)[..., None], 2 * tails, np.nan)
    # A complex point has two scores, and is an outlier if either is.
    is_outlier: AnyArray = _benjamini_hochberg(p_values, rate)
    return is_outlier.reshape(*part.prepared.shape, *problem.shape, -1).any(-1)


def _r_squared(problem: CurveProblem, inputs: Inputs) -> Array:
    """Return the R² of one curve."""
    is_used = problem.used_points(inputs.data)
    y = jnp.where(is_used, inputs.data.y, 0)
    expected = problem.noise.expected_y(problem, inputs, problem.layout.ravel(inputs.start))
    residual = jnp.where(is_used, y - expected, 0)
    deviation = jnp.where(is_used, y - jnp.sum(y) / jnp.sum(is_used), 0)
    unit = jnp.max(jnp.abs(y))  # keeps the squares in range
    return 1 - jnp.sum(jnp.abs(residual / unit) ** 2) / jnp.sum(jnp.abs(deviation / unit) ** 2)


def _chi_square_sums(problem: CurveProblem, inputs: Inputs) -> _ChiSquareSums:
    """Return the sum of one curve's terms of χ², with its mean and its variance.

    A point's pull on the fit is the slope of its log likelihood, scaled to a variance of 1. Its
    term is correlated with that pull, so the fit follows some of the term's variation. With those
    covariances c, and an orthonormal basis Q of the Jacobian's columns, that takes ‖Qᵀc‖² from the
    variance.
    """
    x = problem.layout.ravel(inputs.start)
    data = inputs.data
    is_used = problem.used_points(data).ravel()
    distribution = problem.noise.distribution(problem, inputs, x)
    terms = distribution.discrepancy(problem.masked(data, data.y, 1))
    terms = jax.tree.map(lambda field: jnp.where(is_used, field.ravel(), 0), terms)

    jacobian = jnp.where(is_used[:, None], problem.noise.score_slopes(problem, inputs, x), 0)
    inverse_root = invert_root(jacobian, problem.rank_tolerance).root
    assert inverse_root is not None
    followed = matmul(terms.pull, matmul(jacobian, inverse_root))
    variance = jnp.sum(terms.variance) - jnp.sum(followed**2)
    return _ChiSquareSums(value=jnp.sum(terms.value), mean=jnp.sum(terms.mean), variance=variance)


def _benjamini_hochberg(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Return the discoveries along the last axis, by Benjamini and Hochberg's rule.

    Of m sorted p-values, NaN aside, those are the first i, for the largest i with pᵢ ≤ rate i / m.
    """
    ordered = np.sort(p_values)
    count = np.sum(~np.isnan(p_values), -1, keepdims=True)
    passes = ordered * count <= rate * np.arange(1, p_values.shape[-1] + 1)
    return p_values <= np.max(ordered, -1, keepdims=True, where=passes, initial=-1)


def _studentised_scores(
    problem: CurveProblem, inputs: Inputs, is_local: Array, rate: Array, is_noise_known: Array
) -> tuple[Array, Array]:
    """Return the size of each studentised score of one curve, and its degrees of freedom.

    For a residual r, its leverage h, and the noise's variance s² as the other points tell it,

        t = |r| / √(s² (1 - h)),  with 1 + h in place of 1 - h for a point that is set aside.

    Outliers hide each other, so the furthest are set aside first, as in Rosner's test. Up to a
    quarter of the points are removed, one by one. The scores are then taken from the fit as it
    was after the last removal of a significant point.

    Args:
        is_local: whether each parameter is the curve's alone. Shared ones are held.
        rate: the false discovery rate.
        is_noise_known: whether s² is 1.
    """
    x = problem.layout.ravel(inputs.start)
    jacobian = problem.noise.score_slopes(problem, inputs, x)
    residual = problem.noise.scores(problem, inputs, x)
    scores_per_point = 2 if problem.is_complex else 1
    is_used = jnp.repeat(problem.used_points(inputs.data).ravel(), scores_per_point)
    jacobian = jnp.where(is_used[:, None] & is_local[None, :], jacobian, 0)

    # Change to parameters in which JᵀJ is the identity, and solve the linearised fit of all points.
    inverse = invert_root(jacobian, problem.rank_tolerance)
    assert inverse.root is not None
    basis = matmul(jacobian, inverse.root)
    residual -= matmul(basis, matmul(residual, basis))
    untrimmed = _Trimmed(
        residual=residual,
        dof=(jnp.sum(is_used) - inverse.rank).astype(basis.dtype),
        inverse=jnp.eye(len(is_local), dtype=basis.dtype),
        is_kept=is_used,
    )

    # `resolution` is the ε of the results, and `signal` is the length of the weighted data.
    rounding = _EXACT_ROUNDINGS * problem.resolution * problem.signal(inputs)
    least_variance = rounding**2 / len(basis)
    # Bonferroni's limit: a normal score passes it, on either side, with the chance rate / N.
    limit = -ndtri(rate / 2 / jnp.sum(is_used)).astype(basis.dtype)

    def studentise(fit: _Trimmed) -> tuple[Array, Array]:
        leverage = jnp.sum(matmul(basis, fit.inverse) * basis, axis=1)
        variance = jnp.where(fit.is_kept, 1 - leverage, 1 + leverage)
        # The fit passes through a point whose leverage is nearly 1, so its score is taken as 0.
        squares = fit.residual**2 * reciprocal(variance, variance > problem.resolution**0.5)

        # A point that is kept is taken out of the estimate of the noise that judges it.
        dof = fit.dof - fit.is_kept
        other_squares = jnp.sum(fit.residual**2, where=fit.is_kept) - fit.is_kept * squares
        noise = jnp.where(is_noise_known, 1, jnp.maximum(other_squares / dof, least_variance))
        return jnp.where(is_used, jnp.sqrt(squares / noise), jnp.nan), dof

    def set_aside_worst(_: int, fits: tuple[_Trimmed, _Trimmed]) -> tuple[_Trimmed, _Trimmed]:
        fit, last_significant = fits
        scores, dof = studentise(fit)
        worst = jnp.argmax(jnp.where(fit.is_kept, scores, -1))
        score = scores[worst]

        # This is nearly the normal score that has the same chance as Student's t.
        normal_score = jnp.sqrt((dof[worst] - 0.5) * jnp.log1p(score**2 / dof[worst]))
        score = jnp.where(is_noise_known, score, normal_score)

        trimmed = fit.without(worst, basis)
        is_significant = (score > limit) & (trimmed.dof >= _MIN_DOF_SHARE * untrimmed.dof)
        return trimmed, select(is_significant, trimmed, last_significant)

    rounds = min(len(basis) // 4, _MAX_SET_ASIDE)
    _, last_significant = lax.fori_loop(0, rounds, set_aside_worst, (untrimmed, untrimmed))
    return studentise(last_significant)
