"""The log likelihood and Laplace's evidence, with their constants."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from lmjax.core.bounds import Box, movable
from lmjax.core.linear.base import diagonal_of, epsilon
from lmjax.core.status import Status
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.noise.gaussian import HALF_LOG_TAU
from lmjax.fitting.parameters.vectors import flat_names
from lmjax.fitting.priors import as_matrix
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.problem import refusals
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import Spread, correlation_root_of, needs_a_root
from lmjax.stats.tallies import has_final_cost
from lmjax.tracing.jax_modes import with_own_settings

_FLANK = 10.0  # widths from the peak of a Gaussian, beyond which it falls as an exponential
_CLEAR = 50  # roundings: an eigenvalue that is right to 1%


@with_own_settings
def log_likelihood_of(fitted: Fitted, fit: Fit) -> Array:
    refusals.check_compatible(fitted.features() | {"log_likelihood": True})
    cost, constant, count = fitted.each(lambda part: part.prepared.map(_of_data))
    if not fit.known_noise:
        is_run = fit.status != Status.SKIPPED.value
        level = 2 * fitted.family_totals(jnp.where(is_run, cost, 0)) / fitted.family_totals(count)
        cost = count / 2 * (jnp.log(level) + 1)
    return _for_whole(fit, constant - cost)


@with_own_settings
def log_evidence_of(fitted: Fitted, fit: Fit) -> Array:
    problem, priors = fitted.parts[0].prepared.problem, fitted.parts[0].prepared.inputs.data.priors
    levels = list(fitted.linked().levels.values()) if fit.shared else []
    features = {
        refusals.EVIDENCE: True,
        "a prior on a tied parameter": priors and set(priors.names) - set(problem.names),
        refusals.MIXED_SHARING: len({codes.tobytes() for codes in levels}) > 1,
    }
    refusals.check_compatible(fitted.features() | features)
    if not fit.known_noise:
        raise ValueError(
            "log_evidence needs a proper prior on the level of the noise too. Pass sigma with "
            "absolute_sigma=True, or sigma=lambda mean, noise: noise with a prior or bounds."
        )
    slopes = fitted.each(lambda part: part.prepared.map(_slopes_of_data))
    is_shared = problem.scalars_among(fit.shared)
    if levels:
        totals = fitted.family_totals(slopes, value_axes=1)
        slopes = jnp.where(jnp.broadcast_to(is_shared, slopes.shape), totals, slopes)
    slopes = slopes.reshape(fit.cost.size, -1)
    of_own, of_shared, is_proper = fitted.each(
        lambda part: _of_part(part, slopes[fitted.curves_of(part)], is_shared)
    )
    if not arrays.is_traced(is_proper):
        names = np.array(flat_names(problem.names, problem.layout.shapes))
        if lacking := names[~np.all(np.reshape(is_proper, (-1, len(names))), 0)].tolist():
            raise ValueError(
                f"log_evidence needs a proper prior on each parameter, and {lacking} have none. "
                "Give each a prior or two finite bounds."
            )
    counts = np.bincount(levels[0])[levels[0]].reshape(fit.cost.shape) if levels else 1
    total = of_own + of_shared / counts
    return log_likelihood_of(fitted, fit) + _for_whole(fit, total.astype(fit.cost.dtype))


def _for_whole(fit: Fit, values: Array) -> Array:
    """NaN after a failure. The curves of a global fit add up."""
    values = jnp.where(has_final_cost(fit), values, jnp.nan)
    return jnp.sum(values, where=fit.status != Status.SKIPPED.value) if fit.shared else values


def _of_data(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array, Array]:
    x = problem.layout.ravel(inputs.start)
    bare = without_priors(inputs)
    count = problem.point_count(inputs.data).astype(x.dtype)
    constant = problem.noise.log_constant(problem, inputs.data)
    return choose_objective(problem, bare).measure(x)[0], constant, count


def _sizes(problem: CurveProblem) -> list[int]:
    return list(map(math.prod, problem.layout.shapes))


def _slopes_of_data(problem: CurveProblem, inputs: Inputs) -> Array:
    objective = choose_objective(problem.guarded(), without_priors(inputs))
    return jnp.nan_to_num(objective.gradient(problem.layout.ravel(inputs.start)))


def _of_part(part: SolvedPiece, slopes: Array, is_shared: np.ndarray) -> tuple[Array, Array, Array]:
    """Of the log of prior times posterior volume: each curve's own share, and its level's."""
    fit, prepared = part[:2]
    if fit.covariance is None:
        raise ValueError("log_evidence needs the covariance, and this fit has errors=False.")
    half = correlation_root_of(part) if needs_a_root(fit) else None
    rows = jax.tree.map(prepared.per_fit, Spread.of(fit, half))
    whole, of_shared, is_proper = prepared.map(_volumes, rows, prepared.per_fit(slopes), is_shared)
    return whole - of_shared, of_shared, is_proper


def _volumes(
    problem: CurveProblem, inputs: Inputs, spread: Spread, slopes: Array, is_shared: Array
) -> tuple[Array, Array, Array]:
    x, order = problem.layout.ravel(inputs.start), flat_names(problem.order, problem.all_shapes)
    places = np.array(list(map(order.index, flat_names(problem.names, problem.layout.shapes))))
    box = problem.box(inputs) or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    means, widths = _marginal_priors(problem, inputs)
    free, errors, has_prior = movable(box, x), spread.errors[places], widths < jnp.inf
    is_proper = ~free | has_prior | jnp.isfinite(box.upper - box.lower)
    # Each is what makes its density integrate to 1 within the bounds.
    safe = jnp.where(has_prior, widths, 1)
    of_prior = jnp.where(has_prior, _volume(box, means, safe), box.upper - box.lower)
    is_on_a_bound = free & ~box.has_inside(x)
    slopes -= jax.grad(_log_prior, 3)(problem, inputs, free, x)
    errors = jnp.where(free, errors, 1)
    room = jnp.where(free, jnp.minimum(box.upper - box.lower, _FLANK * errors), 1)
    logs = jnp.where(
        is_on_a_bound,
        _log_volume_beside_a_bound(jnp.abs(slopes), errors, room),
        jnp.log(_volume(box, x, errors) + ~free),
    )
    logs -= jnp.log(jnp.where(free, of_prior, 1))

    def total(chosen: Array) -> Array:
        chosen &= free
        of_correlation = _log_determinant(spread, places, chosen)
        # Parameters that their bounds hold do not move together, however correlated they are.
        of_correlation -= _log_determinant(spread, places, chosen & is_on_a_bound)
        of_prior = _log_prior(problem, inputs, chosen, x)
        return jnp.sum(logs, where=chosen) + of_correlation / 2 + of_prior

    whole = jnp.where(jnp.all(is_proper), total(jnp.ones_like(free)), jnp.nan)
    return whole, total(is_shared), is_proper


def _log_determinant(spread: Spread, places: np.ndarray, chosen: Array) -> Array:
    """Of the correlation among the chosen of these places; NaN if rounding would decide it."""
    identity = jnp.eye(len(places), dtype=spread.errors.dtype)
    if spread.correlation_root is not None:  # it has a column for each of the places
        rows = jnp.where(chosen[:, None], spread.correlation_root[places], 0)
        padded = jnp.concatenate([rows, jnp.where(chosen[:, None], 0, identity)], axis=1)
        return 2 * jnp.sum(jnp.log(jnp.abs(diagonal_of(jnp.linalg.qr(padded.T, mode="r")))))
    errors = jnp.where(chosen, spread.errors[places], 1)
    correlation = spread.covariance[np.ix_(places, places)] / errors[:, None] / errors[None, :]
    values = jnp.linalg.eigvalsh(
        jnp.where(chosen[:, None] & chosen[None, :], correlation, identity)
    )
    return jnp.where(values[0] > _CLEAR * epsilon(values), jnp.sum(jnp.log(values)), jnp.nan)


def _volume(box: Box, centre: Array, width: Array) -> Array:
    """Under a Gaussian of height 1, between the bounds."""
    ends = (
        jnp.where(
            jnp.isinf(end),
            end > 0,
            ndtr((jnp.nan_to_num(end, posinf=0, neginf=0) - centre) / width),
        )
        for end in box
    )
    return math.exp(HALF_LOG_TAU) * width * -jnp.subtract(*ends)


def _log_volume_beside_a_bound(slope: Array, width: Array, room: Array) -> Array:
    """Under the flank of a Gaussian whose peak lies beyond the bound, of height 1 at the bound."""
    near = slope * width  # how far off that peak is, in widths
    # The logarithm of Mills's ratio, by its series where its two terms would cancel.
    small, large = jnp.minimum(near, _FLANK), jnp.maximum(near, _FLANK)
    exact = HALF_LOG_TAU + small**2 / 2 + log_ndtr(-small)
    of_flank = jnp.where(near < _FLANK, exact, -jnp.log(large + 1 / (large + 2 / large)))
    far = room / width
    beyond = jnp.where(near < _FLANK, log_ndtr(-small - far) - log_ndtr(-small), -near * far)
    return jnp.log(width) + of_flank + jnp.log(-jnp.expm1(beyond))


def _marginal_priors(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    terms = inputs.data.priors.terms if inputs.data.priors else {}
    means, widths = zip(*(terms.get(name, (None, None)) for name in problem.names), strict=True)
    return problem.layout.ravel(means, 0), problem.layout.ravel(widths, jnp.inf)


def _log_prior(problem: CurveProblem, inputs: Inputs, chosen: Array, x: Array) -> Array:
    """Of the chosen scalars, beside the marginals' peaks. A group is chosen whole or not at all."""
    (means, widths), priors = _marginal_priors(problem, inputs), inputs.data.priors
    scores = jnp.where(chosen, (x - means) / widths, 0)
    total = -jnp.sum(scores**2) / 2
    owners = np.repeat(problem.names, _sizes(problem))
    for group, flat in (priors and priors.whiteners or {}).items():
        places, matrix = (
            np.concatenate([np.flatnonzero(owners == n) for n in group]),
            as_matrix(flat),
        )
        own = scores[places]
        change = jnp.sum(own**2 - jnp.sum(matrix * own[None], 1) ** 2) / 2
        change += jnp.sum(jnp.log(diagonal_of(matrix)))
        total += jnp.where(
            jnp.all(chosen[places]), change, jnp.where(jnp.any(chosen[places]), jnp.nan, 0)
        )
    return total
