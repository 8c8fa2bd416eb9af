"""The bootstrap: refitting resampled data, all as one batch."""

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
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.priors import Priors, as_matrix
from lmjax.fitting.result import Fit, flat, named
from lmjax.fitting.sharing.families import fits_of, solve_runs
from lmjax.problem.definition import Inputs
from lmjax.problem.refusals import check_compatible
from lmjax.problem.rows import whole
from lmjax.stats.derived_values import Derived
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, SolvedPiece, revisit
from lmjax.stats.spread import Allowance, allowance_of, check_level, has_noise_of_its_own
from lmjax.tracing.jax_modes import with_own_settings


class Bootstrap(NamedTuple):
    """From the replicates that converged; NaN where fewer than half did.

    Attributes:
        stderr: their standard deviation, by name.
        intervals: between their percentiles, by name. Where the size of the noise came from the
            residuals, they are widened as Student's t is beside the normal quantile.
        success_rate: the share that converged.
        replicates: their `Fit`, with the samples on its last batch axis.
    """

    stderr: dict[str, Array]
    intervals: dict[str, Interval]
    success_rate: Array
    replicates: Fit


@with_own_settings
def bootstrap(
    fit: Fit,
    model: Callable[..., Any],
    x: Any,
    y: Any,
    level: float = 0.95,
    *,
    samples: int = 1000,
    seed: int = 0,
    **options: Any,
) -> Bootstrap:
    """Resample the weighted residuals, or draw anew from a Poisson or Rician noise.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: as it was fitted.
        y: as it was fitted.
        level: the chance that an interval holds the true value.
        samples: how many times each curve is drawn and fitted again.
        seed: of the random numbers.
        **options: the other keywords that `fit` was given.
    """
    return bootstrap_of(revisit(fit, model, x, y, options), level, samples, seed)


@with_own_settings
def bootstrap_of(fitted: Fitted, level: float, samples: int, seed: int) -> Bootstrap:
    check_level(level)
    if samples < 2:
        raise ValueError(f"samples must be at least 2, not {samples}.")
    check_compatible(fitted.features() | {"the bootstrap": True})
    key, linked = jax.random.key(seed), fitted.linked() if fitted.parts[0].fit.shared else None
    drawn = [_drawn(fitted, part, samples, key) for part in fitted.parts]
    if linked:
        linked = linked.repeated(drawn, samples)
        replicates = fits_of(linked, solve_runs(linked))
    else:
        replicates = list(map(Batch.solve, drawn))
    # The shared values of a family are good if any of its curves has succeeded.
    success = fitted.each(lambda part: part.fit.success)
    of_replicates = fitted.each(lambda part: replicates[part.number].success)
    of_families = _is_usable(
        fitted.family_totals(success.astype(np.int32)) > 0,
        fitted.family_totals(of_replicates.astype(np.int32), value_axes=1) > 0,
    ).reshape(-1, samples)

    def summary(part: SolvedPiece) -> Bootstrap:
        return _summary(level, part, replicates[part.number], of_families[fitted.curves_of(part)])

    found = fitted.each(summary)
    errors, intervals = map(fitted.without_lacking, (found.stderr, found.intervals))
    return found._replace(stderr=errors, intervals=intervals)


def derived_ends(
    fitted: Fitted, fit: Fit, found: Bootstrap, derived: Derived, level: float
) -> Interval:
    """With a last axis that runs over the functions."""
    prepared = fitted.parts[0].prepared
    layout, points = prepared.problem.layout, prepared.table(found.replicates.params)
    is_usable = _is_usable(fit.success, found.replicates.success)[..., None]
    student = _allowance(fit, prepared.problem).student(level)[..., None]
    ends = _ends(jnp.where(is_usable, derived.at(layout, points), jnp.nan), student, level)

    # Widening may have crossed what the bounds allow. The replicates, spread as far, show that.
    middle = jnp.nanmedian(jnp.where(is_usable, points, jnp.nan), axis=-2, keepdims=True)
    spread = middle + _widening(student, level)[..., None] * (points - middle)
    box = fitted.each(lambda part: _box_of(part.prepared))
    inside = jnp.clip(spread, box.lower[..., None, :], box.upper[..., None, :])
    both = [jnp.where(is_usable, derived.at(layout, own), jnp.nan) for own in (points, inside)]
    reached = jnp.concatenate(both, axis=-2)
    return Interval._make(
        jnp.clip(end, jnp.nanmin(reached, axis=-2), jnp.nanmax(reached, axis=-2)) for end in ends
    )


def _box_of(prepared: Batch) -> Box:
    """With the batch axes, and then one of the scalars that are not tied."""
    lower, upper = prepared.scalars_of("lower", -np.inf), prepared.scalars_of("upper", np.inf)
    return Box(lower.reshape(*prepared.shape, -1), upper.reshape(*prepared.shape, -1))


def _allowance(fit: Fit, problem: CurveProblem, is_shared: bool = False) -> Allowance:
    """Resampled residuals estimate the size of the noise, even if that was known.

    Each curve resamples its own. So only a shared parameter gains from its family's dof, and
    not if each curve's own noise sets its weight: those weights are as uncertain as ever.
    """
    own = allowance_of(fit)
    if not problem.noise.resamples:
        return own
    dof = fit.dof.astype(fit.cost.dtype)
    inflation = own.inflation if fit._of_noise else own.inflation * (dof + fit.rank) / dof
    is_pooled = is_shared and not has_noise_of_its_own(fit)
    curves = 1 if is_pooled or fit._family_size is None else jnp.maximum(fit._family_size, 1)
    return Allowance((dof + bool(fit._of_noise)) / curves, inflation)


def _drawn(fitted: Fitted, part: SolvedPiece, samples: int, key: Array) -> Batch:
    """With a last batch axis of new data."""
    fit, prepared = part.fit, part.prepared
    curves = fitted.curves_of(part)
    keys = jax.random.key_data(_keys_of(jax.random.fold_in(key, 0), curves))
    spare = 1 / _allowance(fit, prepared.problem).inflation
    y = prepared.map(_NewData(samples), prepared.per_fit(keys), prepared.per_fit(spare))
    problem = dataclasses.replace(prepared.problem, errors=False)
    repeats = prepared._replace(problem=problem).repeat(samples)
    if repeats.inputs.data.priors:
        levels = fitted.linked().levels if fit.shared else {}
        owners = {n: levels[n][curves] if n in levels else curves for n in fit.names}
        repeats = repeats.with_data(priors=_redrawn(fit, repeats, owners, key))
    return repeats.with_data(y=repeats.per_fit(y))


def _keys_of(key: Array, owners: np.ndarray) -> Array:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, owners.ravel().astype(np.uint32))
    return keys.reshape(owners.shape)


@dataclasses.dataclass(frozen=True)
class _NewData:
    samples: int

    def __call__(self, problem: CurveProblem, inputs: Inputs, key: Array, spare: Array) -> Array:
        x, key = problem.layout.ravel(inputs.start), jax.random.wrap_key_data(key)
        y = problem.noise.new_data(problem, inputs, x, key, self.samples, spare)
        return y.astype(inputs.data.y.dtype)


def _redrawn(fit: Fit, repeats: Batch, owners: dict[str, np.ndarray], key: Array) -> Priors:
    """A prior's mean is one more measurement of its parameter.

    Curves that share the parameter have the same owner, and so the same measurement.
    """
    priors, shapes = repeats.inputs.data.priors, repeats.problem.shapes_by_name
    scores = {}
    for place, name in enumerate(priors.terms):
        keys = _keys_of(jax.random.fold_in(key, 1 + place), owners[name].ravel())
        shape = repeats.shape[-1], math.prod(shapes[name])
        rows = jax.vmap(jax.random.normal, (0, None, None))(keys, shape, fit.cost.dtype)
        scores[name] = rows.reshape(repeats.shape + shapes[name])
    for group, whitener in (priors.whiteners or {}).items():
        own = [shapes[name] for name in group]
        white = joined([scores[name] for name in group], own)
        colour = jnp.linalg.inv(as_matrix(whole(whitener)))
        colour = jnp.broadcast_to(colour, (*white.shape, white.shape[-1]))
        scores |= dict(
            zip(group, parted(jnp.sum(colour * white[..., None, :], -1), own), strict=True)
        )
    terms = {}
    for name, (_, width) in priors.terms.items():
        centre = jnp.expand_dims(jnp.nan_to_num(fit.params[name]), fit.cost.ndim)
        spread = jnp.where(jnp.isinf(whole(width)), 0, whole(width))
        terms[name] = repeats.per_fit(centre + scores[name] * spread), width
    return priors._replace(terms=terms)


def _is_usable(success: Array, of_replicates: Array) -> Array:
    is_enough = 2 * jnp.sum(of_replicates, axis=-1) >= of_replicates.shape[-1]
    return of_replicates & (success & is_enough)[..., None]


def _summary(
    level: float, part: SolvedPiece, replicates: Fit, is_family_usable: Array
) -> Bootstrap:
    fit, prepared = part.fit, part.prepared
    is_shared = np.repeat(np.isin(fit.names, fit.shared), list(map(math.prod, fit._shapes)))
    is_shared = np.broadcast_to(is_shared, (*fit.cost.shape, len(is_shared)))
    is_usable = _is_usable(fit.success, replicates.success)[..., None]
    is_kept = jnp.where(is_shared[..., None, :], is_family_usable[..., None], is_usable)
    kept = jnp.where(is_kept, flat(fit, replicates.params), jnp.nan)
    part.check_reach(jnp.where(is_usable, prepared.table(replicates.params), jnp.nan))
    own, shared = (_allowance(fit, prepared.problem, flag).student(level) for flag in (False, True))
    ends = _ends(kept, jnp.where(is_shared, shared[..., None], own[..., None]), level)
    lower, upper = named(fit, ends.lower), named(fit, ends.upper)
    box = _box_of(prepared)
    for values in (lower, upper):  # widening may have crossed a bound
        inside = parted(box.clip(prepared.table(values)), prepared.problem.layout.shapes)
        values.update(zip(prepared.problem.names, inside, strict=True))
    return Bootstrap(
        named(fit, jnp.nanstd(kept, axis=-2, ddof=1)),
        {name: Interval(lower[name], upper[name]) for name in fit.names},
        jnp.mean(replicates.success, axis=-1, dtype=fit.cost.dtype),
        replicates,
    )


def _ends(kept: Array, student: Array, level: float) -> Interval:
    """`kept` has axes of samples and of quantities last. It is NaN where a replicate failed."""
    count = kept.shape[-2]
    # A further draw falls below the k-th of n with the chance k / (n + 1).
    tail = max((1 - level) / 2 * (count + 1) - 1, 0) / (count - 1)
    shares = jnp.array([tail, 0.5, 1 - tail], kept.dtype)
    lower, middle, upper = jnp.nanquantile(kept, shares, axis=-2)
    widening = _widening(student, level)
    return Interval(middle + widening * (lower - middle), middle + widening * (upper - middle))


def _widening(student: Array, level: float) -> Array:
    return student / float(ndtri((1 + level) / 2))
