"""Checking and flattening the arguments of `solve` and its relatives."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax import arrays
from lmjax.batch.rows import Rows, fit_shape
from lmjax.chunking import Chunking, one_example
from lmjax.core.options import Method, Stopping, Unrolled, check_choice
from lmjax.core.stopping import pack_limits
from lmjax.layout import Layout
from lmjax.linear.base import PyTree
from lmjax.loss_setup import POISSON, LossKind, split_loss
from lmjax.problem import Inputs, Problem
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import Traced, trace

_DEFAULT_METHOD, _DEFAULT_STOPPING = Method(), Stopping()
_NUMBERS = (bool, int, float, complex)


class Options(NamedTuple):
    """The keywords that all entry points share, as the caller gave them."""

    bounds: Any = None
    fixed: Any = None
    method: Method | None = None
    stopping: Stopping | None = None
    history: bool = False
    derivative: str | Unrolled = "implicit"
    loss: Any = None


class Settings(NamedTuple):
    """Checked options, as the last fields of a `Problem` and of its `Inputs`."""

    static: tuple[Method, int, str | int, LossKind | None]
    dynamic: tuple[Any, Any, Any]
    jacobian: Callable[..., Any] | None


def settle(options: Options, dtype: np.dtype, cost_tol: float | None = None) -> Settings:
    method, stopping = options.method or _DEFAULT_METHOD, options.stopping or _DEFAULT_STOPPING
    if not isinstance(method, Method):
        raise TypeError(f"method must be a lmjax.Method, not {method!r}.")
    if not isinstance(stopping, Stopping):
        raise TypeError(f"stopping must be a lmjax.Stopping, not {stopping!r}.")
    derivative: Any = options.derivative
    schedule, steps = None, stopping.max_steps
    if isinstance(derivative, Unrolled):
        if derivative.damping is not None:
            schedule = jnp.broadcast_to(jnp.asarray(derivative.damping, dtype), derivative.steps)
        derivative = steps = derivative.steps
    else:
        check_choice("derivative", derivative, ("implicit", "gauss_newton"))
    if options.history and arrays.is_traced(steps):
        raise ValueError("history=True needs a max_steps that is not traced: it sets a shape.")
    jacobian = method.jacobian if callable(method.jacobian) else None
    if jacobian:  # compiled code is keyed by its trace instead
        method = dataclasses.replace(method, jacobian="auto")
    loss, loss_inputs = split_loss(options.loss, dtype)
    static = method, int(steps) + 1 if options.history else 0, derivative, loss
    return Settings(
        static, (pack_limits(stopping, dtype, cost_tol), schedule, loss_inputs), jacobian
    )


def prepare(
    residual: Callable[..., PyTree], params: PyTree, args: PyTree, options: Options
) -> tuple[Problem, Inputs]:
    """Any leaf may be `Rows`, and is then checked as one fit's row."""
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, *args), not {residual!r}.")
    paths, tree = jax.tree.flatten_with_path(params)
    names = [f"params{jax.tree_util.keystr(path)}" for path, _ in paths]
    start = [_numeric(leaf, name) for (_, leaf), name in zip(paths, names, strict=True)]
    shapes = tuple(map(fit_shape, start))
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
    settings = settle(options, layout.dtype)
    given = settings.jacobian and arguments.trace(settings.jacobian, layout, traced.graph)
    problem = Problem(layout, traced.graph, given and given.graph, *settings.static)
    if problem.loss == POISSON:
        raise ValueError("The Poisson loss needs counts and a model of them: use lmjax.fit.")
    if np.ndim(getattr(options.loss, "scale", 0)):
        raise ValueError("The scale of loss must be one number. Divide the residuals by the rest.")
    consts = [traced.consts, given.consts if given else ()]
    if problem.method.chunk_rows:
        axes, total = arguments.example_axes(traced.graph)
        example = arguments.trace(residual, layout, example_axes=axes)
        one = dataclasses.replace(problem, function=example.graph)
        problem = chunked(problem, one, axes, total)
        consts.append(example.consts)
    inputs = Inputs(
        tuple(cast(leaf, layout.dtype) for leaf in start),
        *_bounds(options.bounds, layout, names),
        _per_leaf(options.fixed, "fixed", layout, names, np.dtype(bool)),
        arguments.data(layout.dtype),
        tuple(consts),
        *settings.dynamic,
    )
    return problem, inputs


def chunked(problem: Any, example: Problem, axes: tuple[int | None, ...], total: int) -> Any:
    if example.residual_count * total != problem.residual_count:
        raise ValueError(
            "chunk_rows needs each example to give its own residuals, but one example gave "
            f"{example.residual_count} and all {total} gave {problem.residual_count}. Pass all "
            "data as arguments, and close over none of it."
        )
    size = min(int(problem.method.chunk_rows), total)
    return dataclasses.replace(problem, chunking=Chunking(example, axes, total, size))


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

    def example_axes(self, whole: Graph) -> tuple[tuple[int | None, ...], int]:
        """Which arrays hold a row for each example, and the number of examples."""
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(whole.output)}
        shapes = [() if isinstance(v, _NUMBERS) else fit_shape(v) for v in self.values]
        axes = tuple(0 if shape and {shape[:1]} == lengths else None for shape in shapes)
        if 0 not in axes:
            raise ValueError(
                "chunk_rows needs the data in args, with one row for each example, and every "
                f"residual to begin with that axis. The residuals begin with {sorted(lengths)} "
                f"and args have shapes {shapes}."
            )
        return axes, lengths.pop()[0]

    def trace(
        self,
        function: Any,
        layout: Layout,
        jacobian_of: Graph | None = None,
        example_axes: tuple[int | None, ...] | None = None,
    ) -> Traced:
        data = [_canonical(value, layout.dtype) for value in self.values]
        avals = tuple(
            (one_example(fit_shape(leaf), axis), leaf.dtype)
            for leaf, axis in zip(data, example_axes or [None] * len(data), strict=True)
        )

        def call(params: PyTree, data: Sequence[Any]) -> PyTree:
            remaining = iter(data)
            leaves = [next(remaining) if leaf is None else leaf for leaf in self.static]
            output = function(params, *jax.tree.unflatten(self.tree, leaves))
            if jacobian_of is None:
                return jax.tree.map(jnp.asarray, output)
            return as_columns(output, jacobian_of.output, layout)

        static = tuple(leaf if isinstance(leaf, str) else id(leaf) for leaf in self.static)
        signature: Hashable = (layout, self.tree, static, avals, jacobian_of)
        shapes = layout.abstract(), [jax.ShapeDtypeStruct(*aval) for aval in avals]
        return trace(function, signature, lambda: (call, shapes), reads=self.static)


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
            arrays.check_broadcasts(fit_shape(value), shape, f"{argument} for {name}", "its shape")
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
