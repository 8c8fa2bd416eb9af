"""The log likelihood and Laplace's evidence, with their constants.

The evidence is the probability of the data under a model: the likelihood, integrated over the
prior. Laplace's approximation takes the posterior for a Gaussian about the fit's point x, so that

    log evidence = log likelihood(x) + log prior(x) + log volume.

The volume is that under a Gaussian of height 1 with the fit's covariance C, which is √det(2π C).
Bounds cut it. So it is computed as the product of each parameter's width between its bounds, times
the root of the determinant of the correlation. The last two terms of the sum are together known as
the logarithm of Occam's factor.

The evidence exists only if each prior is *proper*, which means that it can be scaled to integrate
to 1. A Gaussian prior is, and so is a flat one between two finite bounds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from lmjax.core import refusals
from lmjax.core.bounds import Box, movable
from lmjax.core.linear.base import diagonal_of, epsilon
from lmjax.core.status import Status
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.noise.gaussian import HALF_LOG_TAU
from lmjax.fitting.parameters.vectors import flat_names
from lmjax.fitting.priors import as_matrix
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import Spread, correlation_root_of, needs_a_root
from lmjax.stats.tallies import has_final_cost
from lmjax.tracing.jax_modes import with_own_settings

# Beyond this many standard deviations from its peak, a Gaussian falls as an exponential does.
_FAR_FLANK = 10.0

# An eigenvalue of a correlation that exceeds this many epsilons is right to 1%.
_SAFE_EIGENVALUE = 50


class _OccamFactors(NamedTuple):
    """The logarithm of prior density times posterior volume, for each curve."""

    of_local: Array  # for the parameters that the curve does not share
    of_shared: Array  # for those that it shares, before the curves divide it between them
    is_proper: Array  # for each parameter, whether its prior can be normalised


@with_own_settings
def log_likelihood_of(fitted: Fitted, fit: Fit) -> Array:
    """Return the log likelihood of the data at the fit; for a global fit, one number.

    That is the noise's constant less the data's cost. A noise that is not known is taken at its
    most likely variance, v = 2 cost / N for N points, and N (log v + 1) / 2 replaces the cost.
    Curves that a global fit links have one v.
    """
    refusals.check_compatible(fitted.features() | {"log_likelihood": True})
    cost, constant, count = fitted.each(lambda part: part.prepared.map(_cost_constant_and_count))
    if not fit.known_noise:
        is_run = fit.status != Status.SKIPPED.value
        squares = 2 * fitted.family_totals(jnp.where(is_run, cost, 0))
        variance = squares / fitted.family_totals(count)
        cost = count / 2 * (jnp.log(variance) + 1)
    return _total_if_global(fit, constant - cost)


@with_own_settings
def log_evidence_of(fitted: Fitted, fit: Fit) -> Array:
    """Return Laplace's log evidence of each curve; for a global fit, one number."""
    problem = fitted.parts[0].prepared.problem
    # For each shared parameter, a code for each curve. Curves with one code share one value.
    levels = list(fitted.linked().levels.values()) if fit.shared else []
    _check_has_evidence(fitted, fit, levels)

    # The slope of the cost in a shared parameter is the sum over the curves that share it.
    gradients = fitted.each(lambda part: part.prepared.map(_gradient_of_data))
    is_shared = problem.scalars_among(fit.shared)
    if levels:
        totals = fitted.family_totals(gradients, value_axes=1)
        gradients = jnp.where(jnp.broadcast_to(is_shared, gradients.shape), totals, gradients)
    gradients = gradients.reshape(fit.cost.size, -1)

    factors = fitted.each(
        lambda part: _occam_factors(part, gradients[fitted.curves_of(part)], is_shared)
    )
    _check_proper(problem, factors.is_proper)

    # The curves that share some parameters divide the factor of those between them.
    sharers: np.ndarray | int = 1
    if levels:
        codes = levels[0]
        sharers = np.bincount(codes)[codes].reshape(fit.cost.shape)
    occam = factors.of_local + factors.of_shared / sharers
    return log_likelihood_of(fitted, fit) + _total_if_global(fit, occam.astype(fit.cost.dtype))


def _check_has_evidence(fitted: Fitted, fit: Fit, levels: list[np.ndarray]) -> None:
    """Raise if the fit has a feature under which the evidence cannot be had."""
    prepared = fitted.parts[0].prepared
    priors = prepared.inputs.data.priors
    features = {
        refusals.EVIDENCE: True,
        "a prior on a tied parameter": priors and set(priors.names) - set(prepared.problem.names),
        refusals.MIXED_SHARING: len({codes.tobytes() for codes in levels}) > 1,
    }
    refusals.check_compatible(fitted.features() | features)
    if not fit.known_noise:
        raise ValueError(
            "log_evidence needs a proper prior on the level of the noise too. Pass sigma with "
            "absolute_sigma=True, or sigma=lambda mean, noise: noise with a prior or bounds."
        )


def _check_proper(problem: CurveProblem, is_proper: Array) -> None:
    """Raise if a parameter has no proper prior. Under a trace, the evidence is NaN instead."""
    if arrays.is_traced(is_proper):
        return
    names = np.array(flat_names(problem.names, problem.layout.shapes))
    is_always_proper = np.all(np.reshape(is_proper, (-1, len(names))), axis=0)
    lacking = names[~is_always_proper].tolist()
    if lacking:
        raise ValueError(
            f"log_evidence needs a proper prior on each parameter, and {lacking} have none. "
            "Give each a prior or two finite bounds."
        )


def _total_if_global(fit: Fit, values: Array) -> Array:
    """Return the value of each curve, with NaN after a failure; or for a global fit, their sum."""
    values = jnp.where(has_final_cost(fit), values, jnp.nan)
    if not fit.shared:
        return values
    return jnp.sum(values, where=fit.status != Status.SKIPPED.value)


def _cost_constant_and_count(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array, Array]:
    """Return one curve's cost without priors, its log likelihood's constant, and its points."""
    x = problem.layout.ravel(inputs.start)
    count = problem.point_count(inputs.data).astype(x.dtype)
    constant = problem.noise.log_constant(problem, inputs.data)
    cost, _ = choose_objective(problem, without_priors(inputs)).measure(x)
    return cost, constant, count


def _gradient_of_data(problem: CurveProblem, inputs: Inputs) -> Array:
    """Return the gradient of one curve's cost without priors."""
    # The guarded problem takes 0 × ∞ as zero in its derivatives.
    objective = choose_objective(problem.guarded(), without_priors(inputs))
    return jnp.nan_to_num(objective.gradient(problem.layout.ravel(inputs.start)))


def _occam_factors(part: SolvedPiece, gradients: Array, is_shared: np.ndarray) -> _OccamFactors:
    """Return the factors of each curve of a piece, given the gradients of the data's cost."""
    fit = part.fit
    prepared = part.prepared
    if fit.covariance is None:
        raise ValueError("log_evidence needs the covariance, and this fit has errors=False.")

    # A `Spread` holds the flat errors and covariance. If that may be ill conditioned, it also gets
    # a root of the correlation, which gives a more accurate determinant.
    correlation_root = correlation_root_of(part) if needs_a_root(fit) else None
    spread = jax.tree.map(prepared.per_fit, Spread.of(fit, correlation_root))
    of_all, of_shared, is_proper = prepared.map(
        _occam_factors_of_curve, spread, prepared.per_fit(gradients), is_shared
    )
    return _OccamFactors(of_local=of_all - of_shared, of_shared=of_shared, is_proper=is_proper)


def _occam_factors_of_curve(
    problem: CurveProblem, inputs: Inputs, spread: Spread, gradient: Array, is_shared: Array
) -> tuple[Array, Array, Array]:
    """Return the log of Occam's factor for all of one curve's parameters, and for the shared ones.

    The third result says whether each parameter's prior is proper.
    """
    x = problem.layout.ravel(inputs.start)
    # The spread has rows for the tied parameters too. These are the rows of the others.
    all_names = flat_names(problem.order, problem.all_shapes)
    untied_names = flat_names(problem.names, problem.layout.shapes)
    untied = np.array([all_names.index(name) for name in untied_names])

    box = problem.box(inputs) or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    prior_means, prior_widths = _marginal_priors(problem, inputs)
    is_free = movable(box, x)
    errors = spread.errors[untied]
    has_prior = prior_widths < jnp.inf
    is_proper = ~is_free | has_prior | jnp.isfinite(box.upper - box.lower)

    # Dividing by its volume makes each prior, Gaussian or flat, integrate to 1 within the bounds.
    prior_widths = jnp.where(has_prior, prior_widths, 1)
    prior_volumes = jnp.where(
        has_prior, _gaussian_volume(box, prior_means, prior_widths), box.upper - box.lower
    )

    # On a bound the posterior's peak lies beyond it, and the gradient tells how far.
    is_on_bound = is_free & ~box.has_inside(x)
    # The posterior's cost is the data's cost less the log prior.
    gradient -= jax.grad(_log_prior, argnums=3)(problem, inputs, is_free, x)
    errors = jnp.where(is_free, errors, 1)
    # The flank is integrated as far as the other bound, or for `_FAR_FLANK` errors if that is less.
    room = jnp.where(is_free, jnp.minimum(box.upper - box.lower, _FAR_FLANK * errors), 1)
    log_ratios = jnp.where(
        is_on_bound,
        _log_volume_beside_bound(jnp.abs(gradient), errors, room),
        # A fixed parameter has no volume. Adding 1 for it gives a logarithm of zero.
        jnp.log(_gaussian_volume(box, x, errors) + ~is_free),
    )
    log_ratios -= jnp.log(jnp.where(is_free, prior_volumes, 1))

    def log_factor(is_chosen: Array) -> Array:
        is_chosen &= is_free
        log_determinant = _log_determinant(spread, untied, is_chosen)
        # Parameters that their bounds hold do not move together, however correlated they are.
        log_determinant -= _log_determinant(spread, untied, is_chosen & is_on_bound)
        log_prior = _log_prior(problem, inputs, is_chosen, x)
        return jnp.sum(log_ratios, where=is_chosen) + log_determinant / 2 + log_prior

    of_all = jnp.where(jnp.all(is_proper), log_factor(jnp.ones_like(is_free)), jnp.nan)
    return of_all, log_factor(is_shared), is_proper


def _log_determinant(spread: Spread, untied: np.ndarray, is_chosen: Array) -> Array:
    """Return log det of the chosen parameters' correlation, or NaN if rounding would decide it.

    `untied` are the rows of the spread that `is_chosen` refers to. A parameter that is not chosen
    gets a row of the identity, which leaves the determinant as it is.
    """
    identity = jnp.eye(len(untied), dtype=spread.errors.dtype)
    if spread.correlation_root is not None:  # it has a column for each untied parameter
        rows = jnp.where(is_chosen[:, None], spread.correlation_root[untied], 0)
        padded = jnp.concatenate([rows, jnp.where(is_chosen[:, None], 0, identity)], axis=1)
        # If Lᵀ = QR, then det(L Lᵀ) is the square of the product of R's diagonal.
        upper = jnp.linalg.qr(padded.T, mode="r")
        return 2 * jnp.sum(jnp.log(jnp.abs(diagonal_of(upper))))

    errors = jnp.where(is_chosen, spread.errors[untied], 1)
    correlation = spread.covariance[np.ix_(untied, untied)] / errors[:, None] / errors[None, :]
    correlation = jnp.where(is_chosen[:, None] & is_chosen[None, :], correlation, identity)
    eigenvalues = jnp.linalg.eigvalsh(correlation)
    is_accurate = eigenvalues[0] > _SAFE_EIGENVALUE * epsilon(eigenvalues)
    return jnp.where(is_accurate, jnp.sum(jnp.log(eigenvalues)), jnp.nan)


def _gaussian_volume(box: Box, centre: Array, width: Array) -> Array:
    """Return the area under a Gaussian of height 1, between the bounds.

    That is √(2π) width (Φ(b) - Φ(a)), where a and b are the bounds in widths from the centre, and
    Φ is the normal distribution function.
    """

    def share_below(bound: Array) -> Array:
        is_infinite = jnp.isinf(bound)
        at_infinity = bound > 0
        finite_bound = jnp.nan_to_num(bound, posinf=0, neginf=0)
        return jnp.where(is_infinite, at_infinity, ndtr((finite_bound - centre) / width))

    whole_area = math.exp(HALF_LOG_TAU) * width
    return whole_area * -jnp.subtract(share_below(box.lower), share_below(box.upper))


def _log_volume_beside_bound(slope: Array, width: Array, room: Array) -> Array:
    """Return the log of the area under the flank of a Gaussian whose peak lies beyond a bound.

    The flank has the height 1 at the bound, and its logarithm falls there with this slope. So the
    peak is a = slope × width widths away. If the room extends for d widths, the area is

        width × M(a) × (1 - Φ(-a - d) / Φ(-a)),

    where M(a) = Φ(-a) / φ(a) is Mills's ratio of the normal tail to the normal density.
    """
    peak_distance = slope * width

    # Far out the two terms of log M cancel, and a continued fraction takes over. Each form gets an
    # argument within its range.
    near = jnp.minimum(peak_distance, _FAR_FLANK)
    far = jnp.maximum(peak_distance, _FAR_FLANK)
    exact = HALF_LOG_TAU + near**2 / 2 + log_ndtr(-near)
    log_mills = jnp.where(peak_distance < _FAR_FLANK, exact, -jnp.log(far + 1 / (far + 2 / far)))

    extent = room / width
    log_share_beyond = jnp.where(
        peak_distance < _FAR_FLANK,
        log_ndtr(-near - extent) - log_ndtr(-near),
        -peak_distance * extent,
    )
    return jnp.log(width) + log_mills + jnp.log(-jnp.expm1(log_share_beyond))


def _marginal_priors(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    """Return the flat means and widths of the priors. A width is infinite where there is none."""
    terms = inputs.data.priors.terms if inputs.data.priors else {}
    pairs = [terms.get(name, (None, None)) for name in problem.names]
    means, widths = zip(*pairs, strict=True)
    return problem.layout.ravel(means, 0), problem.layout.ravel(widths, jnp.inf)


def _log_prior(problem: CurveProblem, inputs: Inputs, is_chosen: Array, x: Array) -> Array:
    """Return the log prior density of the chosen scalars, relative to the marginals' peaks.

    With the scores z = (x - mean) / width, that is -‖z‖² / 2. A group of correlated priors has
    -‖W z‖² / 2 + log det W instead, where W is the inverse of the Cholesky factor of its
    correlation. The result is NaN unless each group is chosen whole or not at all.
    """
    means, widths = _marginal_priors(problem, inputs)
    scores = jnp.where(is_chosen, (x - means) / widths, 0)
    total = -jnp.sum(scores**2) / 2

    priors = inputs.data.priors
    if not (priors and priors.whiteners):
        return total
    for group, flat_whitener in priors.whiteners.items():
        members = np.concatenate([np.flatnonzero(problem.scalars_among([name])) for name in group])
        whitener = as_matrix(flat_whitener)
        group_scores = scores[members]
        change = jnp.sum(group_scores**2 - jnp.sum(whitener * group_scores[None], 1) ** 2) / 2
        change += jnp.sum(jnp.log(diagonal_of(whitener)))
        total += jnp.where(
            jnp.all(is_chosen[members]), change, jnp.where(jnp.any(is_chosen[members]), jnp.nan, 0)
        )
    return total
