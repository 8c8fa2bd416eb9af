"""Tracing a model and its ties, and finding which axes of y are batch axes.

A model is traced on the x of one fit. The shape that it returns is that of a curve, and the axes
of y before those make the batch. `match_model` does both.

Not every model can be traced on an abstract x. `trace_somehow` then tries it with x itself, whose
values become constants of the trace, and last of all has it called in Python, on the host.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import DType, Numbers, PyTree, Shape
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

# The shape and the dtype of each leaf of x.
XAvals = tuple[tuple[Shape, DType], ...]


class Matched(NamedTuple):
    """A model whose output has been checked against y.

    Attributes:
        traced: the model, traced on the x of one fit.
        shape: that of one curve.
        x_axes: how many leading axes of x are batch axes.
        reads_x: whether the trace holds the values of x.
    """

    traced: UserFunction
    shape: Shape
    x_axes: int
    reads_x: bool


def match_model(
    function: Callable[..., Numbers],
    parameters: Parameters,
    layout: Layout,
    x_tree: PyTreeDef,
    x_avals: XAvals,
    y_shape: Shape,
    x_per_fit: bool | int,
    known_x: PyTree,
    host: Host | None,
) -> Matched:
    """Trace the model on one fit's x, and check its output against y.

    Args:
        x_avals: those of the whole of x, with any batch axes.
        known_x: x itself, if a model that needs its values may have them.
        host: what it takes to call the model in Python, or None if it must be traced.
    """
    x_axes = _batch_axes_of_x([shape for shape, _ in x_avals], y_shape, x_per_fit)
    x_avals = tuple((shape[x_axes:], dtype) for shape, dtype in x_avals)
    x_shapes = [shape for shape, _ in x_avals]
    if x_axes:  # one trace serves all the fits, so it cannot hold the x of any
        known_x = None
    traced, reads_x = trace_somehow(function, parameters, layout, x_tree, x_avals, known_x, host)

    curve = traced.graph.output.shape
    if curve == ():  # a constant model stands for a constant curve
        candidates = (shape for shape in x_shapes if shape and _ends_with(y_shape, shape))
        curve = next(candidates, y_shape[-1:])
    if not _ends_with(y_shape, curve) or (x_axes and x_axes + len(curve) != len(y_shape)):
        raise ValueError(
            f"The model returns shape {curve} for x of shape "
            f"{', '.join(map(str, x_shapes))}, but y has shape {y_shape}. y must end "
            "with the model's shape, after any batch axes. If each fit has its own x, pass "
            "x_per_fit=True. If the points lie along another axis of y, pass axis=."
        )
    return Matched(traced, shape=curve, x_axes=x_axes, reads_x=reads_x)


def trace_somehow(
    function: Callable[..., Numbers],
    parameters: Parameters,
    layout: Layout,
    x_tree: PyTreeDef,
    x_avals: XAvals,
    known_x: PyTree,
    host: Host | None,
) -> tuple[UserFunction, bool]:
    """Trace a model on an abstract x, or else on `known_x`, or else stand in for it on the host.

    Returns:
        The model, and whether it was traced on `known_x`.
    """
    attempt = functools.partial(trace_model, function, parameters, layout, x_tree, x_avals)
    is_known = known_x is not None and not any(map(is_traced, jax.tree.leaves(known_x)))
    # If `running/checking.py` found that a trace in float32 did not give the model's own values, x
    # itself is tried first, with all its digits.
    if is_known and distrust.get().keeps_x:
        with contextlib.suppress(Exception):
            return attempt(known_x=known_x), True

    try:
        return attempt(), False
    except OutOfRangeError:  # a constant does not fit in float32, which is the caller's to mend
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
    shapes = _abstract_arguments(layout, x_tree, x_avals)
    return host.stand_in(model_subject(function, parameters, layout), shapes, failure), False


def trace_model(
    function: Callable[..., Numbers],
    parameters: Parameters,
    layout: Layout,
    x_tree: PyTreeDef,
    x_avals: XAvals,
    jacobian_of: jax.ShapeDtypeStruct | None = None,
    known_x: PyTree = None,
    host: Host | None = None,
) -> UserFunction:
    """Trace a model or its Jacobian, or find it in the cache. See `model_subject`."""
    x_values = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(known_x))
    key = ties_key(parameters, layout), x_tree, x_avals, jacobian_of, x_values
    subject = model_subject(function, parameters, layout, jacobian_of, known_x)
    return trace_or_host(subject, key, lambda: _abstract_arguments(layout, x_tree, x_avals), host)


def model_subject(
    function: Callable[..., Numbers],
    parameters: Parameters,
    layout: Layout,
    jacobian_of: jax.ShapeDtypeStruct | None = None,
    known_x: PyTree = None,
) -> Subject:
    """Return the model as it is traced and checked: a function of the untied parameters and x.

    Args:
        jacobian_of: the shape and dtype of a curve, if the function is the model's Jacobian.
        known_x: what the function gets in place of a traced x.
    """
    model = caller_of(function, parameters.of_model)
    model_count = len(parameters.of_model)  # any others are the noise's

    def call(values: tuple[Numbers, ...], x: PyTree) -> PyTree:
        if known_x is not None:
            x = jax.tree.map(lambda leaf: as_argument(np.asarray(leaf)), known_x)
        if parameters.ties:
            values = tuple(parameters.by_name(values).values())
        output = model(x, *values[:model_count])

        if jacobian_of is not None:
            return _jacobian_columns(output, jacobian_of, parameters, layout)
        if type(output) is np.ndarray:
            return output
        if output is None or isinstance(output, dict):
            raise TypeError(f"model must return an array, not {type(output).__name__}.")
        return as_one_array(output)

    role = "the Jacobian" if jacobian_of else "the model"
    return Subject(role, function, call, tuple(parameters.ties.values()))


def trace_ties(parameters: Parameters, layout: Layout, host: Host | None) -> UserFunction:
    """Trace the function of `ties_subject`, or stand in for it on the host."""
    subject = ties_subject(parameters)
    key = ties_key(parameters, layout)
    host = host and host.of_parameters()
    return trace_or_host(subject, key, lambda: (layout.abstract(), ()), host)


def ties_subject(parameters: Parameters) -> Subject:
    """Return the ties as one function, from the parameters that are not tied to all of them."""

    def all_values(values: tuple[Numbers, ...], _: PyTree) -> tuple[Numbers, ...]:
        return tuple(parameters.by_name(values).values())

    first_tie, *other_ties = parameters.ties.values()
    return Subject("the ties", first_tie, all_values, tuple(other_ties))


def ties_key(parameters: Parameters, layout: Layout) -> Hashable:
    """Return all that a trace depends on in the parameters, apart from the ties' own code."""
    tied_names = tuple(parameters.ties)
    return parameters.order, parameters.of_noise, tied_names, layout.shapes, layout.dtype


@functools.cache
def named_layout(shapes: tuple[Shape, ...], dtype: np.dtype) -> Layout:
    """Return the layout of a model's parameters, which are a flat tuple of these shapes."""
    return Layout(jax.tree.structure((0,) * len(shapes)), shapes, dtype)


def _abstract_arguments(layout: Layout, x_tree: PyTreeDef, x_avals: XAvals) -> PyTree:
    """Return the shapes and dtypes of the parameters and of x."""
    x = x_tree.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in x_avals)
    return layout.abstract(), x


def _jacobian_columns(
    output: PyTree, curve: jax.ShapeDtypeStruct, parameters: Parameters, layout: Layout
) -> PyTree:
    """Read what the caller's Jacobian returned, which may be a dict by the parameters' names."""
    if isinstance(output, dict):
        output = [
            jnp.broadcast_to(output[name], curve.shape + shape)
            for name, shape in zip(parameters.names, layout.shapes, strict=True)
        ]
    elif getattr(output, "shape", None) == (*curve.shape, layout.size):
        output = output.reshape(-1, layout.size)
    return as_columns(output, curve, layout)


def _ends_with(shape: Shape, end: Shape) -> bool:
    return len(end) <= len(shape) and shape[len(shape) - len(end) :] == end


def _batch_axes_of_x(shapes: list[Shape], y_shape: Shape, x_per_fit: bool | int) -> int:
    """Return how many leading axes the arrays of x share with y as batch axes.

    If `x_per_fit` is only True, that is the most which leaves points in x and in y.
    """
    if not x_per_fit:
        return 0
    counts = range(len(y_shape) - 1, 0, -1) if x_per_fit is True else [x_per_fit]
    # First ask that all the arrays keep an axis for the points. Failing that, ask it of any one, so
    # that another may have one number for each fit.
    for quantifier in (all, any):
        for count in counts:
            begin_as_y = all(shape[:count] == y_shape[:count] for shape in shapes)
            if shapes and begin_as_y and quantifier(len(shape) > count for shape in shapes):
                return count
    raise ValueError(
        f"With x_per_fit, x must begin with the batch axes of y, but x has shape "
        f"{', '.join(map(str, shapes))} and y has shape {y_shape}."
    )
