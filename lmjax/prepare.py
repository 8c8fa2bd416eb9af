"""Checking and flattening the arguments of `solve` and its relatives."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax import arrays
from lmjax.batch.rows import Rows
from lmjax.core.options import Method, Stopping
from lmjax.core.stopping import pack_limits
from lmjax.layout import Layout
from lmjax.linear.base import PyTree
from lmjax.problem import Inputs, Problem
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import Traced, trace

_DEFAULT_METHOD, _DEFAULT_STOPPING = Method(), Stopping()
_NUMBERS = (bool, int, float, complex)


def settle_options(
    method: Method | None, stopping: Stopping | None, history: bool
) -> tuple[Method, Stopping, int]:
    """The options with their defaults, and the length of the history."""
    method, stopping = method or _DEFAULT_METHOD, stopping or _DEFAULT_STOPPING
    if not isinstance(method, Method):
        raise TypeError(f"method must be a lmjax.Method, not {method!r}.")
    if not isinstance(stopping, Stopping):
        raise TypeError(f"stopping must be a lmjax.Stopping, not {stopping!r}.")
    if history and arrays.is_traced(stopping.max_steps):
        raise ValueError("history=True needs a max_steps that is not traced: it sets a shape.")
    return method, stopping, int(stopping.max_steps) + 1 if history else 0


def without_function(method: Method) -> Method:
    """The method as a cache key. The caller's Jacobian is keyed by its trace instead."""
    return dataclasses.replace(method, jacobian="auto") if callable(method.jacobian) else method


def prepare(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: PyTree,
    bounds: Any,
    fixed: PyTree,
    method: Method | None,
    stopping: Stopping | None,
    history: bool,
) -> tuple[Problem, Inputs]:
    """Any leaf may be `Rows`, and is then checked as one fit's row."""
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, *args), not {residual!r}.")
    method, stopping, history_length = settle_options(method, stopping, history)
    paths, tree = jax.tree.flatten_with_path(params)
    names = [f"params{jax.tree_util.keystr(path)}" for path, _ in paths]
    start = [_numeric(leaf, name) for (_, leaf), name in zip(paths, names, strict=True)]
    shapes = tuple(map(_fit_shape, start))
    if sum(map(math.prod, shapes)) == 0:
        raise ValueError("params is empty: there is nothing to solve for.")
    if any(leaf.dtype.kind == "c" for leaf in start):
        raise TypeError("params must be real. Pass real and imaginary parts as two parameters.")

    arguments = _Arguments(args)
    typed = [leaf for _, leaf in paths] + arguments.values
    layout = Layout(tree, shapes, arrays.working_dtype(typed))
    traced = arguments.trace(residual, layout)
    # The function may close over wider numbers than it is given.
    widest = arrays.working_dtype([layout, *jax.tree.leaves(traced.graph.output)])
    if widest != layout.dtype:
        layout = Layout(tree, shapes, widest)
        traced = arguments.trace(residual, layout)
    if not any(leaf.size for leaf in jax.tree.leaves(traced.graph.output)):
        raise ValueError("residual returned no values. Is the data empty, or a return missing?")
    given = None
    if callable(method.jacobian):
        given = arguments.trace(method.jacobian, layout, traced.graph)

    lower, upper = _bounds(bounds, layout, names)
    inputs = Inputs(
        start=tuple(cast(leaf, layout.dtype) for leaf in start),
        lower=lower,
        upper=upper,
        fixed=_per_leaf(fixed, "fixed", layout, names, np.dtype(bool)),
        data=arguments.data(layout.dtype),
        consts=(traced.consts, given.consts if given else ()),
        limits=pack_limits(stopping, layout.dtype),
    )
    graph = given.graph if given else None
    return Problem(layout, traced.graph, graph, without_function(method), history_length), inputs


def cast(leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, Rows):
        return dataclasses.replace(leaf, dtype=dtype)
    if isinstance(leaf, jax.Array):
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
    return np.asarray(leaf, dtype)


class _Arguments:
    """`args`, split into arrays and the leaves that are static, such as strings."""

    def __init__(self, args: PyTree) -> None:
        if not isinstance(args, tuple):
            raise TypeError("args must be a tuple. For one argument, write args=(data,).")
        leaves, self.tree = jax.tree.flatten(args)
        self.static = tuple(None if _is_numeric(leaf) else leaf for leaf in leaves)
        self.values = [
            leaf if isinstance(leaf, _NUMBERS) else _numeric(leaf, "args")
            for leaf in leaves
            if _is_numeric(leaf)
        ]

    def data(self, dtype: np.dtype) -> tuple[Any, ...]:
        for value in self.values:
            source = value.array if isinstance(value, Rows) else value
            arrays.warn_if_rounding_matters(source, dtype, "an array in args")
        return tuple(_canonical(value, dtype) for value in self.values)

    def trace(self, function: Any, layout: Layout, jacobian_of: Graph | None = None) -> Traced:
        data = [_canonical(value, layout.dtype) for value in self.values]
        avals = tuple((_fit_shape(leaf), leaf.dtype) for leaf in data)

        def call(params: PyTree, data: Sequence[Any]) -> PyTree:
            remaining = iter(data)
            leaves = [next(remaining) if leaf is None else leaf for leaf in self.static]
            output = function(params, *jax.tree.unflatten(self.tree, leaves))
            if jacobian_of is None:
                return jax.tree.map(jnp.asarray, output)
            return as_columns(output, jacobian_of.output, layout)

        signature: Hashable = (layout, self.tree, self.static, avals, jacobian_of)
        shapes = layout.abstract(), [jax.ShapeDtypeStruct(*aval) for aval in avals]
        return trace(function, signature, lambda: (call, shapes))


def as_columns(jacobian: PyTree, residual: PyTree, layout: Layout) -> PyTree:
    """The caller's Jacobian as a residual with a leading axis of parameters.

    It may be one (residuals, parameters) matrix, or a pytree as `jax.jacfwd` gives it.
    """
    rows, row_tree = jax.tree.flatten(residual)
    blocks = [jnp.asarray(block) for block in jax.tree.leaves(jacobian)]
    sizes = [math.prod(row.shape) for row in rows]
    expected = [(*row.shape, *shape) for row in rows for shape in layout.shapes]
    found = [block.shape for block in blocks]
    if found == expected:
        grid = [
            blocks[k : k + len(layout.shapes)] for k in range(0, len(blocks), len(layout.shapes))
        ]
        parts = [
            jnp.hstack([block.reshape(size, -1) for block in row])
            for row, size in zip(grid, sizes, strict=True)
        ]
    elif found == [(sum(sizes), layout.size)]:
        parts = jnp.split(blocks[0], np.cumsum(sizes)[:-1])
    else:
        raise ValueError(
            f"jacobian returned shapes {found}. Return one matrix of shape "
            f"{(sum(sizes), layout.size)}, or a pytree with shapes {expected}."
        )
    return jax.tree.unflatten(
        row_tree,
        [
            part.T.reshape(-1, *row.shape).astype(row.dtype)
            for part, row in zip(parts, rows, strict=True)
        ],
    )


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, _NUMBERS) or (hasattr(leaf, "shape") and not isinstance(leaf, str))


def _numeric(leaf: Any, name: str) -> Any:
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise TypeError(f"{name} has masked values, which only lmjax.fit can leave out.")
    return leaf if isinstance(leaf, Rows) else arrays.as_array(leaf, name)


def _fit_shape(leaf: Any) -> tuple[int, ...]:
    return leaf.row_shape if isinstance(leaf, Rows) else tuple(leaf.shape)


def _canonical(value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, float | complex):
        return np.asarray(value, arrays.like_dtype(np.asarray(value), dtype))
    value = np.asarray(value) if isinstance(value, int) else value
    if isinstance(value, jax.Array):
        return cast(value, dtype) if value.weak_type and value.dtype.kind == "f" else value
    return cast(value, jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True))


def _bounds(bounds: Any, layout: Layout, names: list[str]) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a prefix of params.")
    lower, upper = (_per_leaf(side, "bounds", layout, names, layout.dtype) for side in bounds)
    absent = (None,) * len(names)
    for name, *pair in zip(names, lower or absent, upper or absent, strict=True):
        if not any(isinstance(side, Rows) for side in pair):
            arrays.check_ordered(pair[0], pair[1], name)
    return lower, upper


def _per_leaf(
    prefix: PyTree, argument: str, layout: Layout, names: list[str], dtype: np.dtype
) -> tuple[Any, ...] | None:
    """Expand a prefix of params to one array, or None, for each leaf."""
    if prefix is None:
        return None
    params = layout.abstract()
    if isinstance(params, jax.ShapeDtypeStruct):  # a list can only mean an array here
        values = [prefix]
    else:
        values = expand_prefix(prefix, params, argument, "params")
    leaves = []
    for value, shape, name in zip(values, layout.shapes, names, strict=True):
        if value is not None:
            value = _numeric(value, f"{argument} for {name}")
            arrays.check_broadcasts(_fit_shape(value), shape, f"{argument} for {name}", "its shape")
            value = cast(value, dtype)
        leaves.append(value)
    return tuple(leaves)


def expand_prefix(prefix: PyTree, tree: PyTree, argument: str, of: str) -> list[Any]:
    """The value of `prefix` that covers each leaf of `tree`. None counts as a value."""
    values, structure = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
    try:
        subtrees = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"{argument} must be a prefix of {of}: one value for a whole subtree, or the same "
            f"keys and lengths. {argument} is {structure} and {of} is {jax.tree.structure(tree)}."
        ) from error
    return [
        value
        for value, subtree in zip(values, subtrees, strict=True)
        for _ in jax.tree.leaves(subtree)
    ]
