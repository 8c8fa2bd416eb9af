"""From the arguments of `fit` to a problem and its inputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.fitting.curve_data import check_counts, read_data, table_for, whitener, x_dtypes
from lmjax.fitting.curve_problem import CurveProblem, Data
from lmjax.fitting.model_tracing import Model, match_model, trace_model
from lmjax.fitting.parameter_names import name_bounds, name_fixed, name_starts, needs_guess
from lmjax.inputs import arrays
from lmjax.inputs.integers import without_products
from lmjax.inputs.keywords import Options, settle
from lmjax.inputs.residual_args import cast
from lmjax.problem.chunking import chunked, one_example
from lmjax.problem.description import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.loss_kinds import POISSON
from lmjax.problem.rows import Rows, fit_shape

_BOOL = np.dtype(bool)


@dataclasses.dataclass(kw_only=True)
class FitOptions(Options):
    sigma: Any = None
    absolute_sigma: bool = False
    data_covariance: Any = None
    mask: Any = None
    nan_policy: str = "propagate"
    x_per_fit: bool | int = False
    errors: bool = True


class Prepared(NamedTuple):
    problem: CurveProblem
    inputs: Inputs
    batch: tuple[int, ...]


def prepare_fit(
    model: Callable[..., Any], x: Any, y: Any, p0: Any, options: FitOptions
) -> Prepared:
    bounds, fixed, sigma, x_per_fit = (
        options.bounds,
        options.fixed,
        options.sigma,
        options.x_per_fit,
    )
    data_covariance = options.data_covariance
    data = read_data(table_for(model, x, p0), y, sigma, options.mask, options.nan_policy)
    if hasattr(model, "guess") and needs_guess(model, p0):
        p0 = model.guess(data.x, data.y, data.mask, x_per_fit=bool(x_per_fit)) | dict(p0 or {})
    parameters = name_starts(model, p0)
    names, starts, flags = parameters.names, parameters.starts, None
    if fixed is not None:
        flags, starts = name_fixed(fixed, parameters)
    x_leaves, x_tree = jax.tree.flatten(data.x)
    typed = [*(() if isinstance(x, list) else x_leaves), None if isinstance(y, list) else data.y]
    dtype = arrays.working_dtype([*typed, sigma, *starts])
    layout = scalar_layout(len(names), dtype)
    y_shape = tuple(data.y.shape)

    def match(dtypes: list[np.dtype]) -> Model:
        avals = tuple((tuple(leaf.shape), t) for leaf, t in zip(x_leaves, dtypes, strict=True))
        return match_model(model, parameters, layout, x_tree, avals, y_shape, x_per_fit)

    x_types = without_products(x_dtypes(data.x, dtype), dtype, lambda own: match(own).traced.graph)
    traced, shape, x_axes = match(x_types)
    for leaf, own in zip(x_leaves, x_types, strict=True):
        if own.kind == "f":
            arrays.warn_if_rounding_matters(leaf, dtype, "x")
    arrays.warn_if_rounding_matters(data.y, dtype, "y")
    batch = y_shape[: len(y_shape) - len(shape)]
    y_dtype = arrays.like_dtype(data.y, dtype)
    if traced.graph.output.dtype.kind == "c" and y_dtype.kind != "c":
        raise TypeError("The model is complex but y is real. Return .real or abs(), or cast y.")
    settled, given = settle(options, dtype), None
    one_x = tuple(
        (tuple(leaf.shape[x_axes:]), t) for leaf, t in zip(x_leaves, x_types, strict=True)
    )
    if settled.jacobian:
        curve = jax.ShapeDtypeStruct(shape, y_dtype)
        given = trace_model(settled.jacobian, parameters, layout, x_tree, one_x, curve)

    def over_batch(array: Any, rank: int, dtype: np.dtype) -> Any:
        """`Rows` if the array has more axes than the `rank` of one fit's value."""
        if array is None:
            return None
        if len(array.shape) <= rank:
            return cast(array, dtype)
        return Rows(array, batch, tuple(array.shape[len(array.shape) - rank :]), dtype)

    def by_name(values: Any, argument: str, dtype: np.dtype) -> tuple[Any, ...]:
        return tuple(
            over_batch(_parameter_value(value, argument, name, batch), 0, dtype)
            for name, value in zip(names, values, strict=True)
        )

    lower = upper = None
    if bounds is not None:
        sides = name_bounds(bounds, names)
        lower, upper = (by_name(side, "bounds", dtype) for side in sides)
        for name, *pair in zip(names, lower, upper, strict=True):
            low, high = (side.array if isinstance(side, Rows) else side for side in pair)
            arrays.check_ordered(low, high, repr(name))

    whitening = None
    if data_covariance is not None:
        if sigma is not None:
            raise ValueError("Pass sigma or data_covariance, not both.")
        covariance = arrays.as_array(data_covariance, "data_covariance")
        arrays.check_broadcasts(covariance.shape[:-2], batch, "data_covariance", "the batch")
        whitening = whitener(covariance, data.mask, shape, dtype)

    loss = settled.loss
    if loss is not None:
        scale = _parameter_value(loss.scale, "loss", "scale", batch)
        loss = loss._replace(scale=over_batch(scale, 0, dtype))
    inputs = Inputs(
        start=by_name(starts, "p0", dtype),
        lower=lower,
        upper=upper,
        fixed=None if flags is None else by_name(flags, "fixed", _BOOL),
        data=Data(
            x=jax.tree.unflatten(
                x_tree,
                [
                    over_batch(leaf, len(leaf.shape) - x_axes, t)
                    for leaf, t in zip(x_leaves, x_types, strict=True)
                ],
            ),
            y=over_batch(data.y, len(shape), y_dtype),
            sigma=over_batch(data.sigma, len(shape), dtype),
            mask=over_batch(data.mask, len(shape), _BOOL),
            whitener=over_batch(whitening, 2, dtype),
        ),
        consts=(traced.consts, given.consts if given else ()),
        limits=settled.limits,
        schedule=settled.schedule,
        loss=loss,
    )
    problem = CurveProblem(
        layout,
        traced.graph,
        given.graph if given else None,
        settled.settings,
        names=names,
        shape=shape,
        is_complex=y_dtype.kind == "c",
        absolute_sigma=bool(options.absolute_sigma),
        errors=bool(options.errors),
    )
    if problem.settings.loss == POISSON:
        check_counts(data, data_covariance, problem.settings.method.chunk_rows)
    if problem.settings.method.chunk_rows:
        axes = _point_axes(inputs.data, shape)
        point_x = tuple(
            (one_example(s, axis), t) for (s, t), axis in zip(one_x, axes, strict=False)
        )
        point = trace_model(model, parameters, layout, x_tree, point_x)
        one = dataclasses.replace(problem, function=point.graph, shape=point.graph.output.shape)
        problem = chunked(problem, one, axes, shape[0])
        inputs = inputs._replace(consts=(*inputs.consts, point.consts))
    return Prepared(problem, inputs, batch)


def _point_axes(data: Data, shape: tuple[int, ...]) -> tuple[int | None, ...]:
    """For each leaf of the data, the axis that runs over the points."""
    if len(shape) != 1 or data.whitener is not None:
        raise ValueError("chunk_rows needs a one-dimensional curve with independent points.")
    shapes = map(fit_shape, jax.tree.leaves(data))
    return tuple(s.index(shape[0]) if shape[0] in s else None for s in shapes)


@functools.cache
def scalar_layout(count: int, dtype: np.dtype) -> Layout:
    return Layout(jax.tree.structure((0,) * count), ((),) * count, dtype)


def _parameter_value(value: Any, argument: str, name: str, batch: tuple[int, ...]) -> Any:
    if value is None and argument != "p0":
        return None
    label = f"{argument}[{name!r}]"
    array = arrays.as_array(value, label)
    if array.dtype.kind == "c":
        raise TypeError(f"{label} must be real. Fit real and imaginary parts as two parameters.")
    if array.shape:
        to = "the batch (parameters are scalars; lmjax.solve takes arrays) of shape"
        arrays.check_broadcasts(tuple(array.shape), batch, label, to)
    return array
