"""Uncertainty from the covariance, which treats the model as linear near the solution.

The noise of measurements that were not fitted, for a prediction band and for `invert`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import root
from lmjax.fitting.description import table_as_x
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.distributions import Distribution, distribution_of
from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.parameters.model_tracing import model_subject, named_layout, trace_somehow
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.parameters.noise_function import NoiseArguments, NoiseFunction
from lmjax.fitting.planning.loss_scale import EFFICIENCY
from lmjax.fitting.reading.arranging import arrays_in, plain_x, stays_integer, with_safe_integers
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.result import Fit, Mark, flat, named
from lmjax.inputs import arrays
from lmjax.inputs.given import take_apart
from lmjax.problem.layout import Layout
from lmjax.problem.refusals import LIKELIHOOD, NO_SIGMA, check_compatible
from lmjax.running.checking import Point, faithfully, rows_to_check, verify
from lmjax.stats.spread import Propagated, Spread, allowance_of, propagated, warn_if_rounded_away
from lmjax.stats.tallies import fit_in
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_own_settings, without_keys
from lmjax.tracing.singular_points import guarded
from lmjax.tracing.trace import Host, example_of


class OfFits(NamedTuple):
    """The part that differs from fit to fit, with the batch axes first."""

    factors: Array  # on the width of each new point
    values: tuple[Array, ...] = ()  # of the parameters of the function for the widths


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewNoise:
    kind: kinds.NoiseKind = field(metadata={"static": True})
    of_fits: OfFits
    function: Graph | None = field(default=None, metadata={"static": True})
    consts: tuple[Any, ...] = ()
    given: dict[str, Array] = field(default_factory=dict)

    def of_one(self, of_fit: OfFits) -> "NewNoise":
        return replace(self, of_fits=of_fit)

    def about(self, means: Array) -> Distribution:
        """For one fit, and in the shape for which its function was traced."""
        widths = self.of_fits.factors
        if self.function is not None:
            points = NoiseArguments(None, means, self.given)
            widths *= self.function(self.consts, self.of_fits.values, points).astype(means.dtype)
        return distribution_of(self.kind, means, jnp.broadcast_to(widths, means.shape))


def with_sigma(fit: Fit, shape: tuple[int, ...], sigma: Argument, at: Any = None) -> NewNoise:
    """For new points of this shape, after the batch axes. A labelled sigma follows `at`."""
    check_compatible({LIKELIHOOD: fit._noise == kinds.DENSITY, NO_SIGMA: sigma is None})
    kind = fit._noise
    if sigma is None:
        sigma = _implied_sigma(fit)
    elif kind in (kinds.POISSON, kinds.DENSITY):  # they have no width that it could be
        kind = kinds.GAUSSIAN
    given = take_apart(sigma, "sigma")
    if given.unit is not None:
        raise ValueError(
            "sigma has a unit, which a Fit does not keep. Give it as a number in y's unit."
        )
    if len(given.shape) == 1 and hasattr(at, "iloc"):
        given = given.following(0, at.index, "x")
    whole = fit.cost.shape + shape
    arrays.check_broadcasts(given.shape, whole, "sigma", "that of the result")
    widths = jnp.broadcast_to(jnp.abs(jnp.asarray(given.filled())), whole).astype(fit.cost.dtype)
    level = _level(fit).reshape(fit.cost.shape + (1,) * len(shape))
    return NewNoise(kind, OfFits(level * widths))


def with_function(
    fit: Fit,
    shape: tuple[int, ...],
    function: NoiseFunction,
    given: dict[str, Any],
    shape_at_once: tuple[int, ...],
) -> NewNoise:
    """The widths come from the fit's function as sigma, for `shape_at_once` points in a call."""
    if varying := [name for name, values in given.items() if values.shape]:
        raise ValueError(
            f"This fit's sigma depends on given[{varying[0]!r}], which is not known for new "
            "points. Give their sigma=."
        )
    names, dtype = fit._of_noise or (), fit.cost.dtype
    values = tuple(fit.params[name] for name in names)
    known = {
        name: jnp.full(shape_at_once, value, bool if value.dtype == bool else dtype)
        for name, value in given.items()
    }
    own = tuple(jax.ShapeDtypeStruct(a.shape[fit.cost.ndim :], dtype) for a in values)
    types = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in known.items()}
    points = NoiseArguments(None, jax.ShapeDtypeStruct(shape_at_once, dtype), types)
    traced = function.traced(names, own, points)
    of_fits = OfFits(jnp.ones(fit.cost.shape + shape, dtype), values)
    return NewNoise(fit._noise, of_fits, traced.graph, traced.consts, known)


def _implied_sigma(fit: Fit) -> Array | float:
    """Counts need none, and neither do points that had none."""
    if fit._noise == kinds.POISSON:
        return 1.0
    is_weighted: Any = fit.known_noise
    if not is_weighted and fit._fingerprint is not None:
        is_weighted = jnp.any(fit._fingerprint[..., Mark.IS_WEIGHTED.value] == 1)
    if not arrays.is_traced(is_weighted) and is_weighted:
        raise ValueError("This fit's points were weighted, so give the new ones' sigma=.")
    return jnp.where(is_weighted, jnp.nan, 1)


def _level(fit: Fit) -> Array:
    """What multiplies sigma. Under a robust loss it is that of the points that are no outliers."""
    if fit.known_noise:
        return jnp.ones_like(fit.cost)
    if fit._robust_variance is None:
        return jnp.sqrt(fit.reduced_chi_square)
    # That variance includes what the loss gives away, which is known if the scale was found.
    return jnp.sqrt(fit._robust_variance * (1 if fit.loss_scale is None else EFFICIENCY))


class Interval(NamedTuple):
    """For one parameter. Batch axes come first.

    Attributes:
        lower: the lower end of the interval.
        upper: its upper end.
    """

    lower: Array
    upper: Array


class Estimate(NamedTuple):
    """A quantity that follows from a fit. Batch axes come first.

    Attributes:
        value: at the fit's parameters.
        stderr: its standard error.
        lower: the lower end of the interval.
        upper: its upper end.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array


@with_own_settings
def correlation(fit: Fit) -> Array:
    """In the order of `fit.names`; NaN for a fixed or undetermined parameter.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    errors = flat(fit, fit.stderr)
    return jnp.asarray(fit.covariance) / (errors[..., :, None] * errors[..., None, :])


@with_own_settings
def intervals(fit: Fit, level: float = 0.95) -> dict[str, Interval]:
    """value ± t × stderr, with Student's t, or the normal quantile if the noise is known.

    They are wider where the noise was fitted by maximum likelihood, or a robust loss found its
    scale, since `stderr` is then too small on a short curve.

    Args:
        fit: a `Fit`, of one curve or a batch.
        level: the chance that an interval holds the true value.
    """
    fit = fit_in(fit)
    reach = named(fit, allowance_of(fit).factor(level)[..., None] * flat(fit, fit.stderr))
    return {
        name: Interval(value - reach[name], value + reach[name])
        for name, value in fit.params.items()
    }


@with_own_settings
def derived(fit: Fit, function: Callable[..., Array], level: float = 0.95) -> Estimate:
    """The value and error of a function of the parameters, by autodiff through the covariance.

    The error is infinite wherever it depends on an undetermined parameter.

    Args:
        fit: a `Fit`, of one curve or a batch.
        function: takes any of the parameters by name.
        level: the chance that an interval holds the true value.

    >>> import lmjax
    >>> fit = lmjax.fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0], [1])
    >>> round(float(derived(fit, lambda slope: 2 * slope).stderr / fit.stderr["slope"]), 4)
    2.0
    """
    fit = fit_in(fit)
    return estimate_of(fit, derived_at(fit, function), Spread.of(fit), level)


def arguments_of(fit: Fit, function: Callable[..., Array]) -> list[str]:
    signature = inspect.signature(function).parameters
    takes_all = any(own.kind == own.VAR_KEYWORD for own in signature.values())
    return [name for name in fit.names if takes_all or name in signature]


def derived_at(fit: Fit, function: Callable[..., Array]) -> "TracedModel":
    """A function of some of the parameters, as a model with no x."""
    names = arguments_of(fit, function)

    def model(_: None, /, **params: Any) -> Any:
        return function(**{name: params[name] for name in names})

    return model_at(dataclasses.replace(fit, _of_noise=None), model, None)


@with_own_settings
def confidence_band(fit: Fit, model: Callable[..., Array], x: Any, level: float = 0.95) -> Estimate:
    """The fitted curve at x, and where the true curve lies, point by point.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: where the band is wanted.
        level: the chance that the true curve lies in the band, at each x.
    """
    return band(fit, Spread.of(fit), model, x, level)


def band(fit: Fit, spread: Spread, model: Callable[..., Array], x: Any, level: float) -> Estimate:
    return estimate_of(fit, model_at(fit, model, x), spread, level)


@with_own_settings
def prediction_band(
    fit: Fit, model: Callable[..., Array], x: Any, level: float = 0.95, *, sigma: Any = None
) -> Estimate:
    """The fitted curve at x, and where a new measurement would lie.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: where the band is wanted.
        level: the chance that it lies in the band.
        sigma: that measurement's, on the scale of the fit's own: give it if the fit had one.
            Counts need none. Given for them or for a `Likelihood`, it means Gaussian noise.
    """
    curve = curve_at(fit, Spread.of(fit), model, x)
    at = None if x is None else arrays_in(x)[0]
    noise = with_sigma(fit, curve.value.shape[fit.cost.ndim :], sigma, at)
    return band_with_noise(fit, curve, noise, level)


def band_with_noise(fit: Fit, curve: Propagated, noise: NewNoise, level: float) -> Estimate:
    return _band_with_noise(curve, noise, allowance_of(fit).factor(level))


@jax.jit
def _band_with_noise(curve: Propagated, noise: NewNoise, factor: Array) -> Estimate:
    def of_fit(curve: Propagated, own: OfFits, factor: Array) -> Estimate:
        measurement = noise.of_one(own).about(curve.value)
        lower, upper = (measurement.predicted(side * factor, curve.variance) for side in (-1, 1))
        return Estimate(curve.value, root(curve.variance + measurement.variance), lower, upper)

    return for_each_fit(of_fit, factor.ndim)(curve, noise.of_fits, factor)


def for_each_fit(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """Mapped over this many batch axes."""
    for _ in range(rank):
        function = jax.vmap(function)
    return function


def predicted(fit: Fit, model: Callable[..., Array], x: Any) -> Array:
    curves = for_each_fit(model_at(fit, model, x).at, fit.cost.ndim)(flat(fit, fit.params))
    return fit._where_fitted(curves)


class TracedModel(NamedTuple):
    graph: Graph
    consts: tuple[Array, ...]
    layout: Layout
    x: list[Array]

    def at(self, point: Array) -> Array:
        return self.graph(self.consts, self.layout.unravel(point), self.x)


@faithfully
def model_at(fit: Fit, model: Callable[..., Array], x: Any, x_varies: bool = False) -> TracedModel:
    """As a function of the flat parameters. It takes whatever model `fit` takes."""
    dtype, parameters = fit.cost.dtype, Parameters(fit.names, fit.names, {}, fit._of_noise or ())
    layout = named_layout(tuple(fit._shapes), dtype)
    if is_table(x):
        pairs = zip(parameters.of_model, layout.shapes, strict=False)
        x = table_as_x(model, x, {name: np.ones(shape)[()] for name, shape in pairs})
    x = with_safe_integers(plain_x(without_keys(x)))
    leaves, tree = jax.tree.flatten(x)
    types = [a.dtype if stays_integer(a, x) else arrays.like_dtype(a, dtype) for a in leaves]
    avals = tuple(
        (a.shape, jax.dtypes.canonicalize_dtype(t)) for a, t in zip(leaves, types, strict=True)
    )
    row = rows_to_check(fit.success)[0] if arrays.is_in_memory(fit.success) else 0
    values = [
        a if arrays.is_traced(a) else np.asarray(a)[np.unravel_index(row, fit.cost.shape)]
        for a in fit._values
    ]
    traced, reads_x = trace_somehow(
        model,
        parameters,
        layout,
        tree,
        avals,
        None if x_varies else x,
        Host(lambda: (values, x), True),
    )
    shapes = layout.abstract(), jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*a) for a in avals])
    subject = model_subject(model, parameters, layout, known_x=x if reads_x else None)
    verify(subject, traced, [Point(*example_of(shapes, (values, x)))])
    leaves = [jnp.asarray(leaf, own) for leaf, (_, own) in zip(leaves, avals, strict=True)]
    return TracedModel(traced.graph, traced.consts, layout, leaves)


def curve_at(fit: Fit, spread: Spread, model: Callable[..., Array], x: Any) -> Propagated:
    return _propagated(fit, model_at(fit, model, x), spread)


def _propagated(fit: Fit, model: TracedModel, spread: Spread) -> Propagated:
    propagate = _propagate if model.graph.is_on_host else _propagate_at_once
    found = propagate(guarded(model.graph), model.layout, model.consts, model.x, spread)
    warn_if_rounded_away(found.is_rounded_away)
    return found._replace(value=fit._where_fitted(found.value))


def _propagate(graph: Graph, layout: Layout, consts: Any, x: Any, spread: Spread) -> Propagated:
    of_fit = functools.partial(propagated, TracedModel(graph, consts, layout, x).at)
    return for_each_fit(of_fit, spread.values.ndim - 1)(spread)


# One compilation in place of one for each operation. It would wrap a host function's exceptions.
_propagate_at_once = jax.jit(_propagate, static_argnums=(0, 1))


def estimate_of(fit: Fit, model: TracedModel, spread: Spread, level: float) -> Estimate:
    found = _propagated(fit, model, spread)
    return _estimate(found.value, found.variance, allowance_of(fit).factor(level))


@jax.jit
def _estimate(value: Array, variance: Array, factor: Array) -> Estimate:
    error = root(variance)
    reach = factor.reshape(factor.shape + (1,) * (value.ndim - factor.ndim)) * error
    return Estimate(value, error, value - reach, value + reach)
