"""Uncertainty from the covariance, which treats the model as linear near the solution."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.parameters.model_tracing import model_subject, named_layout, trace_somehow
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.reading.arranging import arrays_in, plain_x, stays_integer, with_safe_integers
from lmjax.fitting.reading.curves import table_as_x
from lmjax.fitting.result import Fit, flat, named
from lmjax.inputs import arrays
from lmjax.linear.base import root
from lmjax.problem.layout import Layout
from lmjax.running.checking import Point, faithfully, rows_to_check, verify
from lmjax.stats.allowance import allowance_of
from lmjax.stats.new_noise import NewNoise, OfFits, with_sigma
from lmjax.stats.spread import Propagated, Spread, propagated, warn_if_rounded_away
from lmjax.stats.tallies import fit_in
from lmjax.tracing.graph import Graph
from lmjax.tracing.random_keys import without_keys
from lmjax.tracing.settings import with_own_settings
from lmjax.tracing.singular_points import guarded
from lmjax.tracing.trace import Host, example_of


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
