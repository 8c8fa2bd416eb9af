"""The bootstrap: refitting resampled data, all as one batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem, by_parts
from lmjax.fitting.cost.likelihood import RICIAN, CountProblem, LikelihoodProblem
from lmjax.fitting.cost.priors import Priors, as_matrix
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.result import Fit, flat, named
from lmjax.fitting.sharing.global_fit import fits_of, solve_runs
from lmjax.fitting.sharing.linked import Linked
from lmjax.problem.description import Inputs
from lmjax.problem.refusals import check_compatible
from lmjax.problem.rows import whole
from lmjax.stats.propagation import Interval, check_level
from lmjax.stats.revisit import Fitted, Part, revisit
from lmjax.tracing.settings import with_own_settings

_COUNTS = "counts"


class Bootstrap(NamedTuple):
    """From the replicates that converged; NaN where fewer than half did.

    Attributes:
        stderr: their standard deviation, by name.
        intervals: between their percentiles, by name.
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
        level: the share of the replicates within an interval.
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
    drawn = [_drawn(samples, seed, part) for part in fitted.parts]
    if fitted.parts[0].fit.shared:
        linked = fitted.linked()
        drawn = [_with_priors_by_level(own, linked, k, seed) for k, own in enumerate(drawn)]
        linked = linked.repeated(list(map(_correlated, fitted.parts, drawn)), samples)
        replicates = fits_of(linked, runs := linked.runs(), solve_runs(linked, runs))
    else:
        replicates = list(map(Batch.solve, map(_correlated, fitted.parts, drawn)))
    found = fitted.each(lambda part: _summary(level, part, replicates[part.number]))
    errors, intervals = map(fitted.without_lacking, (found.stderr, found.intervals))
    return found._replace(stderr=errors, intervals=intervals)


def _drawn(samples: int, seed: int, part: Part) -> Batch:
    """With a last batch axis of new data."""
    (fit, prepared), key = part[:2], jax.random.key(seed)
    key = jax.random.fold_in(key, part.number) if part.number else key
    problem = dataclasses.replace(prepared.problem, errors=False)
    repeats = prepared._replace(problem=problem).repeat(samples)
    parts = prepared.map(_decompose)
    inflation = jnp.sqrt((fit.dof + fit.rank) / fit.dof).astype(fit.cost.dtype)
    resampled = _resample(_family(problem), samples, key, inflation, *parts)
    resampled = repeats.per_fit(resampled.reshape(*repeats.shape, *problem.shape))
    priors = repeats.inputs.data.priors and _redrawn(fit, repeats, key)
    return repeats.with_data(y=resampled, priors=priors)


def _family(problem: CurveProblem) -> str | None:
    if isinstance(problem, LikelihoodProblem):
        return problem.family
    return _COUNTS if isinstance(problem, CountProblem) else None


def _correlated(part: Part, drawn: Batch) -> Batch:
    """The means of the priors were drawn one by one."""
    priors, batch = drawn.inputs.data.priors, drawn.shape
    if not (priors and priors.whiteners):
        return drawn
    terms = dict(priors.terms)
    for group, whitener in priors.whiteners.items():
        shapes = [drawn.problem.shapes_by_name[name] for name in group]
        centres = (jnp.expand_dims(part.fit.params[name], len(batch) - 1) for name in group)
        fields = centres, *(map(whole, own) for own in zip(*map(terms.get, group), strict=True))
        wanted = [batch + shape for shape in shapes]
        centre, mean, width = (joined(map(jnp.broadcast_to, own, wanted), shapes) for own in fields)
        root = jnp.broadcast_to(
            jnp.linalg.inv(as_matrix(whole(whitener))), (*mean.shape, mean.shape[-1])
        )
        means = centre + width * jnp.sum(root * ((mean - centre) / width)[..., None, :], -1)
        for name, values in zip(group, parted(means, shapes), strict=True):
            terms[name] = dataclasses.replace(terms[name][0], array=values), terms[name][1]
    return drawn.with_data(priors=priors._replace(terms=terms))


def _with_priors_by_level(drawn: Batch, linked: Linked, piece: int, seed: int) -> Batch:
    """A shared parameter's prior is drawn once for all the curves of a level."""
    if (priors := drawn.inputs.data.priors) is None:
        return drawn
    terms = dict(priors.terms)
    for place, name in enumerate(name for name in terms if name in linked.levels):
        (mean, width), codes = terms[name], linked.levels[name]
        shape = codes.max() + 1, drawn.shape[-1], *mean.row_shape
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(seed), 2**30 + place), shape)
        start = linked.pieces[piece].inputs.start[drawn.problem.names.index(name)]
        centre = jnp.expand_dims(whole(start), len(drawn.shape) - 1)
        noise = noise[codes[linked.places[piece]]].reshape(mean.array.shape).astype(mean.dtype)
        spread = jnp.where(jnp.isinf(whole(width)), 0, whole(width))
        terms[name] = dataclasses.replace(mean, array=centre + noise * spread), width
    return drawn.with_data(priors=priors._replace(terms=terms))


def _summary(level: float, part: Part, replicates: Fit) -> Bootstrap:
    fit = part.fit
    rate = jnp.mean(replicates.success, axis=-1, dtype=fit.cost.dtype)
    usable = replicates.success & (fit.success & (rate >= 0.5))[..., None]
    kept = jnp.where(usable[..., None], flat(fit, replicates.params), jnp.nan)
    points = part.prepared.table(replicates.params)
    part.check_reach(jnp.where(usable[..., None], points, jnp.nan))
    tails = jnp.array([1 - level, 1 + level], fit.cost.dtype) / 2
    lower, upper = (named(fit, end) for end in jnp.nanquantile(kept, tails, axis=-2))
    return Bootstrap(
        named(fit, jnp.nanstd(kept, axis=-2, ddof=1)),
        {name: Interval(lower[name], upper[name]) for name in fit.names},
        rate,
        replicates,
    )


def _redrawn(fit: Fit, repeats: Batch, key: Array) -> Priors:
    """A prior's mean is one more measurement of its parameter."""
    priors, terms = repeats.inputs.data.priors, {}
    for place, (name, (_, width)) in enumerate(priors.terms.items()):
        value = jnp.expand_dims(fit.params[name], fit.cost.ndim)
        shape = (*repeats.shape, *value.shape[len(repeats.shape) :])
        noise = jax.random.normal(jax.random.fold_in(key, 2**31 + place), shape, value.dtype)
        spread = whole(width)
        terms[name] = (
            repeats.per_fit(value + noise * jnp.where(jnp.isinf(spread), 0, spread)),
            width,
        )
    return priors._replace(terms=terms)


def _decompose(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array, Array, Array]:
    """The fitted curve, the whitened residuals, the points in use, and what undoes whitening."""
    data = inputs.data
    curve = problem.predict(inputs, problem.layout.ravel(inputs.start)).reshape(-1)
    used = problem.used_points(data).reshape(-1)
    noise = jnp.where(used, data.y.reshape(-1) - curve, 0)
    if data.whitener is not None:
        colour = solve_triangular(
            data.whitener, jnp.eye(len(curve), dtype=problem.layout.dtype), lower=True
        )
        return curve, jnp.matmul(data.whitener, noise, precision="highest"), used, colour
    sigma = 1.0 if data.sigma is None else data.sigma
    if isinstance(problem, LikelihoodProblem):
        own = problem.noise_values(inputs, problem.layout.ravel(inputs.start))
        sigma = problem.widths(inputs, own, problem.filled(data, curve.reshape(problem.shape)))
    sigma = jnp.broadcast_to(sigma, problem.shape).reshape(-1)
    if jnp.iscomplexobj(sigma):
        sigma = jnp.where(used, sigma, 1 + 1j)
        return curve, by_parts(noise, [1 / sigma.real, 1 / sigma.imag]), used, sigma
    sigma = jnp.where(used, sigma, 1).astype(problem.layout.dtype)
    return curve, noise / sigma, used, sigma


@jax.jit(static_argnums=(0, 1))
def _resample(
    family: str | None, samples: int, key: Array, inflation: Array, *parts: Array
) -> Array:
    def one(
        key: Array, inflation: Array, curve: Array, noise: Array, used: Array, colour: Array
    ) -> Array:
        shape = (samples, len(curve))
        if family == _COUNTS:
            return jax.random.poisson(key, jnp.where(used, curve, 0), shape).astype(curve.dtype)
        if family == RICIAN:
            real, imaginary = jax.random.normal(key, (2, *shape), curve.dtype) * colour[None, None]
            return jnp.hypot(curve[None] + real, imaginary)
        # Residuals are smaller than the noise by the degrees of freedom that the fit took.
        centred = inflation * (noise - jnp.mean(noise, where=used))
        drawn = jax.random.choice(key, centred, shape, p=used / jnp.sum(used))
        if colour.ndim == 2:
            return curve[None] + jnp.matmul(drawn, colour.T, precision="highest")
        return curve[None] + by_parts(
            drawn, [colour.real, colour.imag][: 1 + jnp.iscomplexobj(colour)]
        )

    mapped: Any = one
    for _ in inflation.shape:
        mapped = jax.vmap(mapped)
    return mapped(jax.random.split(key, inflation.size).reshape(inflation.shape), inflation, *parts)
