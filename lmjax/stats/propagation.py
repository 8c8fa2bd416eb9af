"""Uncertainty from the covariance, which treats the model as linear near the solution.

A parameter's interval is its value, plus or minus a multiple of its standard error. A derived value
or a curve at new x is traced as a function of the parameters, and `spread.propagated` gives its
variance from its slopes. That starts from a `Spread`, which is a fit's parameters with their errors
and their covariance. The multiple comes from the fit's *allowance*, which corrects for the way in
which it estimated its level of noise.

A prediction band also needs the noise of measurements that were not fitted, and so does `invert`.
A `NewNoise` describes that, from a given sigma or from the fit's function for sigma.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import guarded_sqrt
from lmjax.core.named_types import AnyArray, Numbers, PyTree, Shape
from lmjax.core.refusals import LIKELIHOOD, NO_SIGMA, check_compatible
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
from lmjax.running.checking import Point, faithfully, rows_to_check, verify
from lmjax.stats.spread import Propagated, Spread, allowance_of, propagated, warn_if_rounded_away
from lmjax.stats.tallies import fit_in
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_own_settings, without_keys
from lmjax.tracing.singular_points import guarded
from lmjax.tracing.trace import Host, example_of


class Interval(NamedTuple):
    """The interval of one parameter. Batch axes come first.

    Attributes:
        lower: the lower end of the interval.
        upper: its upper end.
    """

    lower: Array
    upper: Array


class Estimate(NamedTuple):
    """A quantity that follows from a fit, with its uncertainty. Batch axes come first.

    Attributes:
        value: the quantity at the fit's parameters.
        stderr: its standard error.
        lower: the lower end of its interval.
        upper: the upper end.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array


class TracedModel(NamedTuple):
    """A model at some x, as a function of the fit's flat parameters."""

    graph: Graph
    consts: tuple[Array, ...]  # what the model closed over
    layout: Layout  # of all the parameters, tied ones included
    x: list[Array]  # the leaves of x

    def at(self, point: Array) -> Array:
        return self.graph(self.consts, self.layout.unravel(point), self.x)


class PerFitNoise(NamedTuple):
    """The part of a `NewNoise` that differs from fit to fit, with the batch axes first."""

    factors: Array  # the width of each new point, or a factor on the function that gives it
    params: tuple[Array, ...] = ()  # the values of that function's parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewNoise:
    """The noise of measurements that were not fitted.

    A measurement's width is its sigma: under Gaussian noise, its standard deviation.

    Attributes:
        kind: the family of its distribution.
        per_fit: what differs from fit to fit.
        function: the trace of the fit's function for sigma, if the widths come from that.
        consts: what that function closed over.
        given: its known arguments, by name.
    """

    kind: kinds.NoiseKind = field(metadata={"static": True})
    per_fit: PerFitNoise
    function: Graph | None = field(default=None, metadata={"static": True})
    consts: tuple[AnyArray, ...] = ()
    given: dict[str, Array] = field(default_factory=dict)

    def for_fit(self, row: PerFitNoise) -> "NewNoise":
        """Return the noise of one fit, given its row of `per_fit`."""
        return replace(self, per_fit=row)

    def distribution_about(self, means: Array) -> Distribution:
        """Return the distribution of one fit's measurements about these values of its model.

        `means` must have the shape for which `function` was traced.
        """
        widths = self.per_fit.factors
        if self.function is not None:
            points = NoiseArguments(None, means, self.given)
            widths *= self.function(self.consts, self.per_fit.params, points).astype(means.dtype)
        return distribution_of(self.kind, means, jnp.broadcast_to(widths, means.shape))


@with_own_settings
def correlation(fit: Fit) -> Array:
    """Return the correlation matrix Cᵢⱼ / (σᵢ σⱼ), from the covariance C and the errors σ.

    It is in the order of `fit.names`, and NaN for a fixed or undetermined parameter.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    errors = flat(fit, fit.stderr)
    return jnp.asarray(fit.covariance) / (errors[..., :, None] * errors[..., None, :])


@with_own_settings
def intervals(fit: Fit, level: float = 0.95) -> dict[str, Interval]:
    """Return the interval value ± t × stderr of each parameter, by name.

    Here t is the quantile of Student's distribution, or of the normal one if the noise is known.

    In two cases `stderr` is too small on a short curve, and the intervals are wider. For N points
    and a rank of k, the factor is √(N / (N - k + 1)) where the noise was fitted by maximum
    likelihood, and 1 + 2k / 3N where a robust loss found its scale.

    Args:
        fit: a `Fit`, of one curve or a batch.
        level: the chance that an interval holds the true value.
    """
    fit = fit_in(fit)
    factor = allowance_of(fit).factor(level)
    half_widths = named(fit, factor[..., None] * flat(fit, fit.stderr))
    return {
        name: Interval(value - half_widths[name], value + half_widths[name])
        for name, value in fit.params.items()
    }


@with_own_settings
def derived(fit: Fit, function: Callable[..., Array], level: float = 0.95) -> Estimate:
    """Return the value and the error of a function of the parameters.

    The error is √(sᵀ C s), for the covariance C and the function's slopes s, which come from
    automatic differentiation. It is infinite wherever it depends on an undetermined parameter. The
    interval follows from it as in `intervals`.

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
    return estimate_of(fit, trace_derived(fit, function), Spread.of(fit), level)


@with_own_settings
def confidence_band(
    fit: Fit, model: Callable[..., Array], x: Argument, level: float = 0.95
) -> Estimate:
    """Return the fitted curve at x, and the band in which the true curve lies, point by point.

    The band is curve ± t √(sᵀ C s), for the covariance C and the slopes s of the curve in the
    parameters. The factor t is that of `intervals`.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: where the band is wanted.
        level: the chance that the true curve lies in the band, at each x.
    """
    return band(fit, Spread.of(fit), model, x, level)


@with_own_settings
def prediction_band(
    fit: Fit,
    model: Callable[..., Array],
    x: Argument,
    level: float = 0.95,
    *,
    sigma: Argument = None,
) -> Estimate:
    """Return the fitted curve at x, and the band in which a new measurement would lie.

    Under Gaussian noise of standard deviation σ, the band is curve ± t √(σ² + sᵀ C s), in the terms
    of `confidence_band`. Under another noise, its ends are the quantiles of that noise at the
    normal scores ± t √(1 + I sᵀ C s), where I is a measurement's Fisher information on the curve.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: where the band is wanted.
        level: the chance that a new measurement lies in the band.
        sigma: that measurement's, on the scale of the fit's sigma: give it if the fit had one.
            Counts need none. Given for them or for a `Likelihood`, it means Gaussian noise.
    """
    curve = curve_at(fit, Spread.of(fit), model, x)
    first_x = None if x is None else arrays_in(x)[0]
    noise = noise_from_sigma(fit, curve.value.shape[fit.cost.ndim :], sigma, first_x)
    return band_with_noise(fit, curve, noise, level)


def predicted(fit: Fit, model: Callable[..., Array], x: Argument) -> Array:
    """Return the fitted curves at x, with NaN for a curve that was never fitted."""
    traced = model_at(fit, model, x)
    curves = for_each_fit(traced.at, fit.cost.ndim)(flat(fit, fit.params))
    return fit._where_fitted(curves)


def curve_at(fit: Fit, spread: Spread, model: Callable[..., Array], x: Argument) -> Propagated:
    """Return the fitted curves at x, with their variances."""
    return _value_and_variance(fit, model_at(fit, model, x), spread)


def band(
    fit: Fit, spread: Spread, model: Callable[..., Array], x: Argument, level: float
) -> Estimate:
    """Return the confidence band, from a spread that may hold more than the fit does."""
    return estimate_of(fit, model_at(fit, model, x), spread, level)


def band_with_noise(fit: Fit, curve: Propagated, noise: NewNoise, level: float) -> Estimate:
    """Return the prediction band about a curve."""
    return _band_with_noise(curve, noise, allowance_of(fit).factor(level))


def estimate_of(fit: Fit, model: TracedModel, spread: Spread, level: float) -> Estimate:
    """Return the value, the error and the interval of a traced function of the parameters."""
    result = _value_and_variance(fit, model, spread)
    return _symmetric_estimate(result.value, result.variance, allowance_of(fit).factor(level))


def for_each_fit(function: Callable[..., PyTree], batch_ndim: int) -> Callable[..., PyTree]:
    """Return the function mapped over this many leading axes of its arguments."""
    for _ in range(batch_ndim):
        function = jax.vmap(function)
    return function


def arguments_of(fit: Fit, function: Callable[..., Array]) -> list[str]:
    """Return the names of the fit's parameters that a function takes."""
    arguments = inspect.signature(function).parameters
    takes_all = any(argument.kind == argument.VAR_KEYWORD for argument in arguments.values())
    return [name for name in fit.names if takes_all or name in arguments]


def trace_derived(fit: Fit, function: Callable[..., Array]) -> TracedModel:
    """Trace a function of some of the parameters, as a model with no x."""
    names = arguments_of(fit, function)

    def model(_: None, /, **params: Array) -> Array:
        return function(**{name: params[name] for name in names})

    # Unlike a model, the function may take the parameters of the noise.
    return model_at(replace(fit, _of_noise=None), model, None)


@faithfully
def model_at(
    fit: Fit, model: Callable[..., Array], x: Argument, x_varies: bool = False
) -> TracedModel:
    """Trace a model at x, and check the trace against the model itself.

    It takes whatever model `lmjax.fit` takes. With `x_varies`, the trace must hold for other
    values of x too, so it may not read those that are given.
    """
    dtype = fit.cost.dtype
    parameters = Parameters(fit.names, fit.names, {}, fit._of_noise or ())
    layout = named_layout(tuple(fit._shapes), dtype)

    if is_table(x):
        shapes = zip(parameters.of_model, layout.shapes, strict=False)
        x = table_as_x(model, x, {name: np.ones(shape)[()] for name, shape in shapes})
    x = with_safe_integers(plain_x(without_keys(x)))
    leaves, tree = jax.tree.flatten(x)
    avals = tuple((leaf.shape, _dtype_for_x(leaf, x, dtype)) for leaf in leaves)

    params = _example_params(fit)
    known_x = None if x_varies else x
    host = Host(values=lambda: (params, x), is_transformed=True)
    traced, reads_x = trace_somehow(model, parameters, layout, tree, avals, known_x, host)

    # The model itself is called at the example, and must give what the trace does.
    abstract_x = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*aval) for aval in avals])
    subject = model_subject(model, parameters, layout, known_x=x if reads_x else None)
    example = example_of((layout.abstract(), abstract_x), (params, x))
    verify(subject, traced, [Point(*example)])

    leaves = [jnp.asarray(leaf, x_dtype) for leaf, (_, x_dtype) in zip(leaves, avals, strict=True)]
    return TracedModel(graph=traced.graph, consts=traced.consts, layout=layout, x=leaves)


def noise_from_sigma(fit: Fit, shape: Shape, sigma: Argument, x: Argument = None) -> NewNoise:
    """Return the noise of new points, from their sigma and the fit's level of noise.

    Args:
        shape: that of the new points, after the batch axes.
        sigma: as the caller gave it, or None if the fit implies it.
        x: if it has an index of pandas's, a labelled sigma is put in its order.
    """
    check_compatible({LIKELIHOOD: fit._noise == kinds.DENSITY, NO_SIGMA: sigma is None})
    kind = fit._noise
    if sigma is None:
        sigma = _implied_sigma(fit)
    elif kind in (kinds.POISSON, kinds.DENSITY):  # they have no width that sigma could be
        kind = kinds.GAUSSIAN

    given = take_apart(sigma, "sigma")
    if given.unit is not None:
        raise ValueError(
            "sigma has a unit, which a Fit does not keep. Give it as a number in y's unit."
        )
    if len(given.shape) == 1 and hasattr(x, "iloc"):
        given = given.following(0, x.index, "x")
    full_shape = fit.cost.shape + shape
    arrays.check_broadcasts(given.shape, full_shape, "sigma", "that of the result")

    widths = jnp.abs(jnp.asarray(given.filled()))
    widths = jnp.broadcast_to(widths, full_shape).astype(fit.cost.dtype)
    level = _noise_level(fit).reshape(fit.cost.shape + (1,) * len(shape))
    return NewNoise(kind, PerFitNoise(level * widths))


def noise_from_function(
    fit: Fit, shape: Shape, function: NoiseFunction, given: dict[str, Numbers], shape_at_once: Shape
) -> NewNoise:
    """Return the noise of new points, from the function that the fit had as its sigma.

    Args:
        shape: that of the new points, after the batch axes.
        given: the function's known arguments. Each must be one number for all points.
        shape_at_once: that of the points in one call of the function.
    """
    for name, value in given.items():
        if value.shape:
            raise ValueError(
                f"This fit's sigma depends on given[{name!r}], which is not known for new "
                "points. Give their sigma=."
            )

    names = fit._of_noise or ()
    dtype = fit.cost.dtype
    params = tuple(fit.params[name] for name in names)
    known = {}
    abstract_known = {}
    for name, value in given.items():
        known[name] = jnp.full(shape_at_once, value, bool if value.dtype == bool else dtype)
        abstract_known[name] = jax.ShapeDtypeStruct(shape_at_once, known[name].dtype)

    abstract_params = tuple(
        jax.ShapeDtypeStruct(value.shape[fit.cost.ndim :], dtype) for value in params
    )
    points = NoiseArguments(None, jax.ShapeDtypeStruct(shape_at_once, dtype), abstract_known)
    traced = function.traced(names, abstract_params, points)
    return NewNoise(
        kind=fit._noise,
        per_fit=PerFitNoise(factors=jnp.ones(fit.cost.shape + shape, dtype), params=params),
        function=traced.graph,
        consts=traced.consts,
        given=known,
    )


def _dtype_for_x(leaf: AnyArray, x: PyTree, fit_dtype: np.dtype) -> np.dtype:
    """Return the dtype in which the model gets one array of x."""
    dtype = leaf.dtype if stays_integer(leaf, x) else arrays.like_dtype(leaf, fit_dtype)
    return jax.dtypes.canonicalize_dtype(dtype)


def _example_params(fit: Fit) -> list[AnyArray]:
    """Return parameters to try a model on: the first successful fit's, unless they are traced."""
    row = rows_to_check(fit.success)[0] if arrays.is_in_memory(fit.success) else 0
    params = []
    for value in fit._values:
        if arrays.is_traced(value):
            params.append(value)
        else:
            params.append(np.asarray(value)[np.unravel_index(row, fit.cost.shape)])
    return params


def _implied_sigma(fit: Fit) -> Array | float:
    """Return a sigma of 1 for counts, and for a fit whose points had none.

    Any other fit needs one from the caller. So it raises, or under a trace returns NaN.
    """
    if fit._noise == kinds.POISSON:
        return 1.0
    is_weighted: Array | bool = fit.known_noise
    if not is_weighted and fit._fingerprint is not None:
        is_weighted = jnp.any(fit._fingerprint[..., Mark.IS_WEIGHTED.value] == 1)
    if not arrays.is_traced(is_weighted) and is_weighted:
        raise ValueError("This fit's points were weighted, so give the new ones' sigma=.")
    return jnp.where(is_weighted, jnp.nan, 1)


def _noise_level(fit: Fit) -> Array:
    """Return what multiplies sigma: 1 if the noise is known, and else √(reduced χ²).

    Under a robust loss it is the level of the points that are no outliers.
    """
    if fit.known_noise:
        return jnp.ones_like(fit.cost)
    if fit._robust_variance is None:
        return jnp.sqrt(fit.reduced_chi_square)
    # That variance includes the loss's inefficiency, which is known if the scale was found.
    efficiency = 1 if fit.loss_scale is None else EFFICIENCY
    return jnp.sqrt(fit._robust_variance * efficiency)


def _value_and_variance(fit: Fit, model: TracedModel, spread: Spread) -> Propagated:
    """Return a traced function at each fit's parameters, and warn of any variance that is lost."""
    # Under `jit` there is one compilation in place of one for each operation. But it would wrap
    # the exceptions of a function that runs on the host.
    propagate = _propagate if model.graph.is_on_host else _propagate_compiled
    result = propagate(guarded(model.graph), model.layout, model.consts, model.x, spread)
    warn_if_rounded_away(result.is_rounded_away)
    return result._replace(value=fit._where_fitted(result.value))


def _propagate(
    graph: Graph, layout: Layout, consts: tuple[Array, ...], x: list[Array], spread: Spread
) -> Propagated:
    """Propagate each fit's spread. The model comes in parts, since two of them are static."""
    model = TracedModel(graph=graph, consts=consts, layout=layout, x=x)
    batch_ndim = spread.values.ndim - 1
    return for_each_fit(functools.partial(propagated, model.at), batch_ndim)(spread)


_propagate_compiled = jax.jit(_propagate, static_argnums=(0, 1))


@jax.jit
def _symmetric_estimate(value: Array, variance: Array, factor: Array) -> Estimate:
    """Return the estimate value ± factor √variance. The factor has only the batch axes."""
    error = guarded_sqrt(variance)
    half_width = factor.reshape(factor.shape + (1,) * (value.ndim - factor.ndim)) * error
    return Estimate(value=value, stderr=error, lower=value - half_width, upper=value + half_width)


@jax.jit
def _band_with_noise(curve: Propagated, noise: NewNoise, factor: Array) -> Estimate:
    """Return each fit's prediction band, whose ends have the scores -factor and factor."""

    def band_for_fit(curve: Propagated, noise_row: PerFitNoise, factor: Array) -> Estimate:
        measurement = noise.for_fit(noise_row).distribution_about(curve.value)
        lower, upper = (measurement.predicted(side * factor, curve.variance) for side in (-1, 1))
        error = guarded_sqrt(curve.variance + measurement.variance)
        return Estimate(value=curve.value, stderr=error, lower=lower, upper=upper)

    return for_each_fit(band_for_fit, factor.ndim)(curve, noise.per_fit, factor)
