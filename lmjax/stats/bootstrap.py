"""The bootstrap: drawing new data from a fit, and fitting them again, all as one batch.

Each curve's `Noise` draws the new data, and the mean of each prior is drawn anew too. The fits of
those data are the replicates. Their standard deviation is the standard error.

An interval lies between two percentiles of the replicates, widened about their median m:

    end = m + (t / z) (percentile - m).

Here z is the normal quantile, and t is Student's for the degrees of freedom with which the size of
the noise is known. A family is a set of curves that the shared parameters of a global fit link.
A *part* is one piece of the call, with the results of its curves.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from lmjax.core.bounds import Box
from lmjax.core.refusals import check_compatible
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.priors import Priors, as_matrix
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.result import Fit, flat, named
from lmjax.fitting.sharing.families import fits_of, solve_runs
from lmjax.problem.definition import Inputs
from lmjax.problem.rows import whole
from lmjax.stats.derived_values import Derived
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, SolvedPiece, revisit
from lmjax.stats.spread import Allowance, allowance_of, check_level, has_per_curve_noise
from lmjax.tracing.jax_modes import with_own_settings


class Bootstrap(NamedTuple):
    """The summaries of the replicates that converged, or NaN where fewer than half did.

    Attributes:
        stderr: their standard deviation, by name.
        intervals: between their percentiles, by name. Where the size of the noise came from the
            residuals, they are widened about the median by the ratio of Student's t to the normal
            quantile.
        success_rate: the share of the replicates that converged.
        replicates: the `Fit` of them all, with the samples on its last batch axis.
    """

    stderr: dict[str, Array]
    intervals: dict[str, Interval]
    success_rate: Array
    replicates: Fit


@dataclasses.dataclass(frozen=True)
class _NewData:
    """A function that draws new sets of y for one curve.

    It keys compiled code, so it is a class: two instances are equal if they draw as many sets.
    """

    samples: int

    def __call__(
        self, problem: CurveProblem, inputs: Inputs, key_data: Array, variance_share: Array
    ) -> Array:
        """`variance_share` is the share of the noise's variance that is left in its estimate."""
        x = problem.layout.ravel(inputs.start)
        key = jax.random.wrap_key_data(key_data)
        y = problem.noise.new_data(problem, inputs, x, key, self.samples, variance_share)
        return y.astype(inputs.data.y.dtype)


@with_own_settings
def bootstrap(
    fit: Fit,
    model: Callable[..., Any],
    x: Argument,
    y: Argument,
    level: float = 0.95,
    *,
    samples: int = 1000,
    seed: int = 0,
    **options: Any,
) -> Bootstrap:
    """Find errors and intervals by fitting many new sets of data that are drawn from the fit.

    The weighted residuals are resampled. Under a Poisson or Rician noise, the data are drawn anew
    from that noise.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: as it was fitted.
        y: as it was fitted.
        level: the chance that an interval holds the true value.
        samples: how many times each curve is drawn and fitted again.
        seed: the seed of the random numbers.
        **options: the other keywords that `fit` was given.
    """
    return bootstrap_of(revisit(fit, model, x, y, options), level, samples, seed)


@with_own_settings
def bootstrap_of(fitted: Fitted, level: float, samples: int, seed: int) -> Bootstrap:
    """Draw, fit and summarise the replicates of each curve."""
    check_level(level)
    if samples < 2:
        raise ValueError(f"samples must be at least 2, not {samples}.")
    check_compatible(fitted.features() | {"the bootstrap": True})

    key = jax.random.key(seed)
    linked = fitted.linked() if fitted.parts[0].fit.shared else None
    batches = [_draw_batch(fitted, part, samples, key) for part in fitted.parts]
    if linked:
        linked = linked.repeated(batches, samples)
        replicates = fits_of(linked, solve_runs(linked))
    else:
        replicates = [batch.solve() for batch in batches]

    # The shared values of a family are good if any of its curves has succeeded.
    success = fitted.each(lambda part: part.fit.success)
    replicate_success = fitted.each(lambda part: replicates[part.number].success)
    is_family_usable = _is_usable(
        fitted.family_totals(success.astype(np.int32)) > 0,
        fitted.family_totals(replicate_success.astype(np.int32), value_axes=1) > 0,
    ).reshape(-1, samples)

    def summarise_part(part: SolvedPiece) -> Bootstrap:
        curves = fitted.curves_of(part)
        return _summarise(part, replicates[part.number], is_family_usable[curves], level)

    result = fitted.each(summarise_part)
    # In a fit of several models, a curve gets NaN for a parameter that its own model lacks.
    return result._replace(
        stderr=fitted.without_lacking(result.stderr),
        intervals=fitted.without_lacking(result.intervals),
    )


def derived_ends(
    fitted: Fitted, fit: Fit, result: Bootstrap, derived: Derived, level: float
) -> Interval:
    """Return the intervals of derived values, with a last axis that runs over the functions."""
    prepared = fitted.parts[0].prepared
    points = prepared.table(result.replicates.params)
    is_usable = _is_usable(fit.success, result.replicates.success)[..., None]

    def values_at(points: Array) -> Array:
        return jnp.where(is_usable, derived.at(prepared.problem.layout, points), jnp.nan)

    student = _allowance(fit, prepared.problem).student_quantile(level)[..., None]
    ends = _widened_percentiles(values_at(points), student, level)

    # Widening may have gone past what the bounds allow. So the replicates are spread just as far,
    # but within the bounds, and the interval is cut to the values that they reach.
    median = jnp.nanmedian(jnp.where(is_usable, points, jnp.nan), axis=-2, keepdims=True)
    widened = median + _widening(student, level)[..., None] * (points - median)
    box = fitted.each(lambda part: _box_of(part.prepared))
    widened = jnp.clip(widened, box.lower[..., None, :], box.upper[..., None, :])
    reached = jnp.concatenate([values_at(points), values_at(widened)], axis=-2)
    return Interval._make(
        jnp.clip(end, jnp.nanmin(reached, axis=-2), jnp.nanmax(reached, axis=-2)) for end in ends
    )


def _draw_batch(fitted: Fitted, part: SolvedPiece, samples: int, key: Array) -> Batch:
    """Return a part's batch with a further, last axis, along which its data are drawn anew."""
    fit = part.fit
    prepared = part.prepared
    curves = fitted.curves_of(part)
    # Stream 0 is for the data, and each prior has one of those that follow.
    key_data = jax.random.key_data(_keys_for(jax.random.fold_in(key, 0), curves))
    variance_share = 1 / _allowance(fit, prepared.problem).inflation
    y = prepared.map(
        _NewData(samples), prepared.per_fit(key_data), prepared.per_fit(variance_share)
    )

    problem = dataclasses.replace(prepared.problem, errors=False)
    repeats = prepared._replace(problem=problem).repeat(samples)
    if repeats.inputs.data.priors:
        owners = dict.fromkeys(fit.names, curves)
        if fit.shared:
            owners |= {name: codes[curves] for name, codes in fitted.linked().levels.items()}
        repeats = repeats.with_data(priors=_redraw_priors(fit, repeats, owners, key))
    return repeats.with_data(y=repeats.per_fit(y))


def _keys_for(key: Array, numbers: np.ndarray) -> Array:
    """Return a random key for each of these numbers. Equal numbers get equal keys."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.ravel().astype(np.uint32))
    return keys.reshape(numbers.shape)


def _redraw_priors(fit: Fit, repeats: Batch, owners: dict[str, np.ndarray], key: Array) -> Priors:
    """Return priors whose means are drawn about the fitted values, with the priors' widths.

    A prior's mean is one more measurement of its parameter. `owners` has a number for each
    parameter of each curve. Curves that share the parameter have the same number, and so the same
    measurement.
    """
    priors = repeats.inputs.data.priors
    shapes = repeats.problem.shapes_by_name
    samples = repeats.shape[-1]

    deviates = {}  # standard normal numbers, by parameter
    for number, name in enumerate(priors.terms):
        keys = _keys_for(jax.random.fold_in(key, 1 + number), owners[name].ravel())
        shape = (samples, math.prod(shapes[name]))
        rows = jax.vmap(jax.random.normal, (0, None, None))(keys, shape, fit.cost.dtype)
        deviates[name] = rows.reshape(repeats.shape + shapes[name])

    # A group of correlated priors has a whitener, the matrix that makes their deviates independent.
    # Its inverse so gives independent ones the group's correlation.
    for group, whitener in (priors.whiteners or {}).items():
        group_shapes = [shapes[name] for name in group]
        independent = joined([deviates[name] for name in group], group_shapes)
        root = jnp.linalg.inv(as_matrix(whole(whitener)))
        root = jnp.broadcast_to(root, (*independent.shape, independent.shape[-1]))
        correlated = jnp.sum(root * independent[..., None, :], -1)
        deviates.update(zip(group, parted(correlated, group_shapes), strict=True))

    terms = {}
    for name, (_, width) in priors.terms.items():
        centre = jnp.expand_dims(jnp.nan_to_num(fit.params[name]), fit.cost.ndim)
        finite_width = jnp.where(jnp.isinf(whole(width)), 0, whole(width))
        terms[name] = (repeats.per_fit(centre + deviates[name] * finite_width), width)
    return priors._replace(terms=terms)


def _summarise(
    part: SolvedPiece, replicates: Fit, is_family_usable: Array, level: float
) -> Bootstrap:
    """Return the errors and the intervals of one part's curves."""
    fit = part.fit
    prepared = part.prepared
    sizes = [math.prod(shape) for shape in fit._shapes]
    is_shared = np.repeat(np.isin(fit.names, fit.shared), sizes)
    is_shared = np.broadcast_to(is_shared, (*fit.cost.shape, len(is_shared)))

    # A shared parameter counts where the family has succeeded, and any other where the curve has.
    is_usable = _is_usable(fit.success, replicates.success)[..., None]
    is_kept = jnp.where(is_shared[..., None, :], is_family_usable[..., None], is_usable)
    values = jnp.where(is_kept, flat(fit, replicates.params), jnp.nan)
    # This raises if the replicates come near bounds or constraints that differ from the fit's.
    part.check_reach(jnp.where(is_usable, prepared.table(replicates.params), jnp.nan))

    local_student = _allowance(fit, prepared.problem).student_quantile(level)
    shared_student = _allowance(fit, prepared.problem, is_shared=True).student_quantile(level)
    student = jnp.where(is_shared, shared_student[..., None], local_student[..., None])
    ends = _widened_percentiles(values, student, level)

    lower = named(fit, ends.lower)
    upper = named(fit, ends.upper)
    box = _box_of(prepared)
    for by_name in (lower, upper):  # widening may have crossed a bound
        inside = parted(box.clip(prepared.table(by_name)), prepared.problem.layout.shapes)
        by_name.update(zip(prepared.problem.names, inside, strict=True))

    return Bootstrap(
        stderr=named(fit, jnp.nanstd(values, axis=-2, ddof=1)),
        intervals={name: Interval(lower[name], upper[name]) for name in fit.names},
        success_rate=jnp.mean(replicates.success, axis=-1, dtype=fit.cost.dtype),
        replicates=replicates,
    )


def _is_usable(success: Array, replicate_success: Array) -> Array:
    """Return whether each replicate converged, as did its fit and half of that fit's replicates."""
    is_enough = 2 * jnp.sum(replicate_success, axis=-1) >= replicate_success.shape[-1]
    return replicate_success & (success & is_enough)[..., None]


def _allowance(fit: Fit, problem: CurveProblem, is_shared: bool = False) -> Allowance:
    """Return what the bootstrap must allow for an estimated noise, for one kind of parameter.

    Resampled residuals estimate the size of the noise, even if that was known. Their variance is
    too small by the factor (N - k) / N, for N points and a rank of k.

    Each curve resamples its own residuals. So only a shared parameter gains from its family's
    degrees of freedom. Even that does not if each curve's fitted noise sets its weight, since
    those weights are as uncertain as ever.
    """
    usual = allowance_of(fit)
    if not problem.noise.resamples:
        return usual

    dof = fit.dof.astype(fit.cost.dtype)
    if fit._of_noise:
        # The noise has fitted parameters, and the usual inflation already allows for those. The
        # rank counts its level, which takes nothing from the residuals, so that dof is given back.
        inflation = usual.inflation
        dof_of_level = 1
    else:
        inflation = usual.inflation * (dof + fit.rank) / dof
        dof_of_level = 0

    is_pooled = is_shared and not has_per_curve_noise(fit)
    curve_count: Array | int = 1
    if fit._family_size is not None and not is_pooled:
        curve_count = jnp.maximum(fit._family_size, 1)
    return Allowance((dof + dof_of_level) / curve_count, inflation)


def _widened_percentiles(values: Array, student: Array, level: float) -> Interval:
    """Return the interval of each quantity.

    The last axes of `values` run over the samples and the quantities. It is NaN where a replicate
    failed.
    """
    count = values.shape[-2]
    # A further draw falls below the k-th of n with the chance k / (n + 1). That draw is the
    # quantile (k - 1) / (n - 1).
    tail = max((1 - level) / 2 * (count + 1) - 1, 0) / (count - 1)
    shares = jnp.array([tail, 0.5, 1 - tail], values.dtype)
    lower, median, upper = jnp.nanquantile(values, shares, axis=-2)
    widening = _widening(student, level)
    return Interval(median + widening * (lower - median), median + widening * (upper - median))


def _widening(student: Array, level: float) -> Array:
    """Return the ratio of Student's quantile to the normal one."""
    return student / float(ndtri((1 + level) / 2))


def _box_of(prepared: Batch) -> Box:
    """Return the bounds, with the batch axes and then one of the scalars that are not tied."""
    lower = prepared.scalars_of("lower", -np.inf)
    upper = prepared.scalars_of("upper", np.inf)
    return Box(lower.reshape(*prepared.shape, -1), upper.reshape(*prepared.shape, -1))
