"""Tracing a model, and finding which axes of y are batch axes."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import PyTree
from lmjax.fitting.parameters.names import Parameters, caller_of
from lmjax.problem.layout import Layout, as_columns
from lmjax.tracing.host_function import as_argument
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.numpy_calls import UntraceableError, as_one_array
from lmjax.tracing.trace import (
    Host,
    OutOfRangeError,
    Subject,
    UserFunction,
    distrust,
    trace_or_host,
)


class Matched(NamedTuple):
    traced: UserFunction
    shape: tuple[int, ...]  # of one curve
    x_axes: int  # how many leading axes of x are batch axes
    reads_x: bool


def model_subject(
    function: Callable[..., Any],
    parameters: Parameters,
    layout: Layout,
    jacobian_of: jax.ShapeDtypeStruct | None = None,
    known_x: Any = None,
) -> Subject:
    """With `known_x`, the function gets that in place of a traced x."""

    model, count = caller_of(function, parameters.of_model), len(parameters.of_model)

    def call(values: tuple[Any, ...], x: PyTree) -> Any:
        x = x if known_x is None else jax.tree.map(lambda a: as_argument(np.asarray(a)), known_x)
        values = tuple(parameters.by_name(values).values()) if parameters.ties else values
        output = model(x, *values[:count])
        if jacobian_of is None:
            if type(output) is np.ndarray:
                return output
            if output is None or isinstance(output, dict):
                raise TypeError(f"model must return an array, not {type(output).__name__}.")
            return as_one_array(output)
        if isinstance(output, dict):
            pairs = zip(parameters.names, layout.shapes, strict=True)
            output = [
                jnp.broadcast_to(output[name], jacobian_of.shape + own) for name, own in pairs
            ]
        elif getattr(output, "shape", None) == (*jacobian_of.shape, layout.size):
            output = output.reshape(-1, layout.size)
        return as_columns(output, jacobian_of, layout)

    role = "the Jacobian" if jacobian_of else "the model"
    return Subject(role, function, call, tuple(parameters.ties.values()))


def trace_model(
    function: Callable[..., Any],
    parameters: Parameters,
    layout: Layout,
    x_tree: Any,
    x_avals: tuple[tuple[tuple[int, ...], Any], ...],
    jacobian_of: jax.ShapeDtypeStruct | None = None,
    known_x: Any = None,
    host: Host | None = None,
) -> UserFunction:
    def shapes() -> PyTree:
        return layout.abstract(), x_tree.unflatten(jax.ShapeDtypeStruct(*a) for a in x_avals)

    values = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(known_x))
    signature = (ties_key(parameters, layout), x_tree, x_avals, jacobian_of, values)
    subject = model_subject(function, parameters, layout, jacobian_of, known_x)
    return trace_or_host(subject, signature, shapes, host)


def trace_somehow(
    function: Callable[..., Any],
    parameters: Parameters,
    layout: Layout,
    x_tree: Any,
    x_avals: tuple[tuple[tuple[int, ...], Any], ...],
    known_x: Any,
    host: Host | None,
) -> tuple[UserFunction, bool]:
    """On a traced x, or else on `known_x`, or else for the host. True marks the second."""
    attempt = functools.partial(trace_model, function, parameters, layout, x_tree, x_avals)
    is_known = known_x is not None and not any(map(is_traced, jax.tree.leaves(known_x)))
    if is_known and distrust.get().keeps_x:
        with contextlib.suppress(Exception):
            return attempt(known_x=known_x), True
    try:
        return attempt(), False
    except OutOfRangeError:
        raise
    except Exception as error:
        failure = error
    if is_known and isinstance(failure, UntraceableError):
        try:
            return attempt(known_x=known_x), True
        except UntraceableError as error:
            failure = error  # the cause that a plain x does not cure
        except Exception:
            pass
    if host is None:
        raise failure
    shapes = layout.abstract(), x_tree.unflatten(jax.ShapeDtypeStruct(*a) for a in x_avals)
    return host.stand_in(model_subject(function, parameters, layout), shapes, failure), False


def ties_subject(parameters: Parameters) -> Subject:
    """From the parameters that are not tied to all of them."""
    first, *others = parameters.ties.values()
    return Subject(
        "the ties",
        first,
        lambda values, _: tuple(parameters.by_name(values).values()),
        tuple(others),
    )


def trace_ties(parameters: Parameters, layout: Layout, host: Host | None) -> UserFunction:
    subject, key = ties_subject(parameters), ties_key(parameters, layout)
    return trace_or_host(
        subject, key, lambda: (layout.abstract(), ()), host and host.of_parameters()
    )


def ties_key(parameters: Parameters, layout: Layout) -> Hashable:
    return (
        parameters.order,
        parameters.of_noise,
        tuple(parameters.ties),
        layout.shapes,
        layout.dtype,
    )


def match_model(
    function: Callable[..., Any],
    parameters: Parameters,
    layout: Layout,
    x_tree: Any,
    x_avals: tuple[tuple[tuple[int, ...], Any], ...],
    y_shape: tuple[int, ...],
    x_per_fit: bool | int,
    known_x: Any,
    host: Host | None,
) -> Matched:
    """Trace the model on one fit's x, and check its output against y.

    `known_x` is x itself, if a model that needs its values may have them.
    """
    x_axes = _batch_axes_of_x([shape for shape, _ in x_avals], y_shape, x_per_fit)
    x_avals = tuple((shape[x_axes:], dtype) for shape, dtype in x_avals)
    arguments = function, parameters, layout, x_tree, x_avals
    traced, reads_x = trace_somehow(*arguments, None if x_axes else known_x, host)
    shape = traced.graph.output.shape
    if shape == ():  # a constant model stands for a constant curve
        shape = next((s for s, _ in x_avals if s and _ends_with(y_shape, s)), y_shape[-1:])
    if not _ends_with(y_shape, shape) or (x_axes and x_axes + len(shape) != len(y_shape)):
        raise ValueError(
            f"The model returns shape {shape} for x of shape "
            f"{', '.join(str(s) for s, _ in x_avals)}, but y has shape {y_shape}. y must end "
            "with the model's shape, after any batch axes. If each fit has its own x, pass "
            "x_per_fit=True. If the points lie along another axis of y, pass axis=."
        )
    return Matched(traced, shape, x_axes, reads_x)


def _ends_with(shape: tuple[int, ...], end: tuple[int, ...]) -> bool:
    return len(end) <= len(shape) and shape[len(shape) - len(end) :] == end


def _batch_axes_of_x(
    shapes: list[tuple[int, ...]], y_shape: tuple[int, ...], x_per_fit: bool | int
) -> int:
    if not x_per_fit:
        return 0
    counts = range(len(y_shape) - 1, 0, -1) if x_per_fit is True else [x_per_fit]
    for has_points in (all, any):  # the second lets an array have one number for each fit
        for count in counts:
            are_rows = all(shape[:count] == y_shape[:count] for shape in shapes)
            if shapes and are_rows and has_points(len(shape) > count for shape in shapes):
                return count
    raise ValueError(
        f"With x_per_fit, x must begin with the batch axes of y, but x has shape "
        f"{', '.join(map(str, shapes))} and y has shape {y_shape}."
    )


@functools.cache
def named_layout(shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Layout:
    return Layout(jax.tree.structure((0,) * len(shapes)), shapes, dtype)
