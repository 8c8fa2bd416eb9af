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
from scipy.special import ndtri, stdtrit

from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.parameters.model_tracing import model_subject, named_layout, trace_somehow
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.reading.arranging import arrays_in, plain_x, stays_integer, with_safe_integers
from lmjax.fitting.reading.curves import table_as_x
from lmjax.fitting.reporting.fingerprint import Mark
from lmjax.fitting.result import Fit, flat, named
from lmjax.inputs import arrays
from lmjax.inputs.given import take_apart
from lmjax.linear.base import root
from lmjax.problem.layout import Layout
from lmjax.running.checking import Point, faithfully, rows_to_check, verify
from lmjax.stats.spread import Propagated, Spread, propagated, warn_if_rounded_away
from lmjax.tracing.graph import Graph
from lmjax.tracing.random_keys import without_keys
from lmjax.tracing.settings import with_own_settings
from lmjax.tracing.singular_points import guarded
from lmjax.tracing.trace import Host, example_of

_TABULATED_DOF = 1000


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

    Args:
        fit: a `Fit`, of one curve or a batch.
        level: the chance that an interval holds the true value.
    """
    reach = named(fit, quantile(fit, level)[..., None] * flat(fit, fit.stderr))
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
    return derived_from(fit, Spread.of(fit), function, level)


def derived_from(
    fit: Fit, spread: Spread, function: Callable[..., Array], level: float
) -> Estimate:
    signature = inspect.signature(function).parameters
    takes_all = any(own.kind == own.VAR_KEYWORD for own in signature.values())
    names = [name for name in fit.names if takes_all or name in signature]

    def model(_: None, /, **params: Any) -> Any:
        return function(**{name: params[name] for name in names})

    return band(dataclasses.replace(fit, _of_noise=None), spread, model, None, level)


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
    return estimate_of(fit, *_curve(fit, spread, model, x), level)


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
        sigma: that measurement's, on the scale of the fit's own: give it if the fit had one. For
            counts, pass the root of the curve.
    """
    return band_with_noise(fit, Spread.of(fit), model, x, level, sigma)


def band_with_noise(
    fit: Fit, spread: Spread, model: Callable[..., Array], x: Any, level: float, sigma: Any
) -> Estimate:
    value, variance = _curve(fit, spread, model, x)
    at = None if x is None else arrays_in(x)[0]
    return estimate_of(fit, value, variance + noise_variance(fit, value, sigma, at), level)


def noise_variance(fit: Fit, like: Array, sigma: Any, at: Any = None) -> Array:
    """Of new measurements, which are shaped like this. A labelled sigma follows `at`."""
    marks = fit._fingerprint
    is_weighted = (
        fit.known_noise or marks is not None and jnp.any(marks[..., Mark.IS_WEIGHTED.value] == 1)
    )
    if sigma is None and not arrays.is_traced(is_weighted) and is_weighted:
        raise ValueError(
            "This fit's points were weighted or counted, so give the new ones' sigma=."
        )
    level_of_noise = 1.0 if fit.known_noise else _along(fit.reduced_chi_square, like)
    spread = take_apart(jnp.where(is_weighted, jnp.nan, 1) if sigma is None else sigma, "sigma")
    if spread.unit is not None:
        raise ValueError(
            "sigma has a unit, which a Fit does not keep. Give it as a number in y's unit."
        )
    if len(spread.shape) == 1 and at is not None and hasattr(at, "iloc"):
        spread = spread.following(0, at.index, "x")
    noise = jnp.broadcast_to(jnp.asarray(spread.filled()), like.shape) ** 2
    return level_of_noise * noise.astype(like.dtype)


@with_own_settings
def aic(fit: Fit) -> Array:
    """Akaike's criterion, up to a constant that models of the same data share.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    return _deviance(fit) + 2 * fit.rank


@with_own_settings
def bic(fit: Fit) -> Array:
    """The Bayesian criterion, up to a constant that models of the same data share.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    return _deviance(fit) + fit.rank * jnp.log((fit.dof + fit.rank).astype(fit.cost.dtype))


def quantile(fit: Fit, level: float) -> Array:
    """The two-sided factor on a standard error."""
    table, normal = _quantiles(level)
    if fit.known_noise:
        return jnp.full_like(fit.cost, normal)
    return _students(table.astype(fit.cost.dtype), normal, fit.dof)


@jax.jit
def _students(table: Array, normal: float, dof: Array) -> Array:
    """Past the table, the excess over the normal quantile falls as 1 / dof."""
    fade = _TABULATED_DOF / jnp.maximum(dof, _TABULATED_DOF).astype(table.dtype)
    return normal + (table[jnp.clip(dof, 0, _TABULATED_DOF)] - normal) * fade


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not at {level}.")


@functools.lru_cache(maxsize=16)
def _quantiles(level: float) -> tuple[np.ndarray, float]:
    check_level(level)
    table = stdtrit(np.arange(1, _TABULATED_DOF + 1), (1 + level) / 2)
    return np.append(np.inf, table), float(ndtri((1 + level) / 2))


def _deviance(fit: Fit) -> Array:
    count = (fit.dof + fit.rank).astype(fit.cost.dtype)
    cost = jnp.sum(fit.cost, where=fit.success) if fit.shared else fit.cost
    deviance = 2 * cost if fit.known_noise else count * jnp.log(2 * cost / count)
    return jnp.where(fit.success, deviance, jnp.nan)


def predicted(fit: Fit, model: Callable[..., Array], x: Any) -> Array:
    curve: Callable[[Array], Array] = model_at(fit, model, x).at
    for _ in fit.cost.shape:
        curve = jax.vmap(curve)
    return curve(flat(fit, fit.params))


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


def _curve(fit: Fit, spread: Spread, model: Callable[..., Array], x: Any) -> tuple[Array, Array]:
    graph, consts, layout, leaves = model_at(fit, model, x)
    propagate = _propagate if graph.is_on_host else _propagate_at_once
    found = propagate(guarded(graph), layout, consts, leaves, spread)
    warn_if_rounded_away(found.is_rounded_away)
    return found.value, found.variance


def _propagate(graph: Graph, layout: Layout, consts: Any, x: Any, spread: Spread) -> Propagated:
    mapped: Any = functools.partial(propagated, TracedModel(graph, consts, layout, x).at)
    for _ in spread.values.shape[:-1]:
        mapped = jax.vmap(mapped)
    return mapped(spread)


# One compilation in place of one for each operation. It would wrap a host function's exceptions.
_propagate_at_once = jax.jit(_propagate, static_argnums=(0, 1))


def estimate_of(fit: Fit, value: Array, variance: Array, level: float) -> Estimate:
    return _estimate(value, variance, quantile(fit, level))


@jax.jit
def _estimate(value: Array, variance: Array, factor: Array) -> Estimate:
    error = root(variance)
    reach = _along(factor, value) * error
    return Estimate(value, error, value - reach, value + reach)


def _along(per_fit: Array, value: Array) -> Array:
    return per_fit.reshape(per_fit.shape + (1,) * (value.ndim - per_fit.ndim))
