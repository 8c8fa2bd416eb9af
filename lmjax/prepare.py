"""Checking and flattening the arguments of `solve` and its relatives."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lmjax import arrays
from lmjax.arguments import Arguments, as_numeric, cast
from lmjax.batch.rows import Rows, fit_shape
from lmjax.chunking import Chunking
from lmjax.layout import Layout
from lmjax.linear.base import PyTree
from lmjax.loss_setup import POISSON
from lmjax.problem import Inputs, Problem
from lmjax.settings import Options, settle


def prepare(
    residual: Callable[..., PyTree], params: PyTree, args: PyTree, options: Options
) -> tuple[Problem, Inputs]:
    """Any leaf may be `Rows`, and is then checked as one fit's row."""
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, *args), not {residual!r}.")
    paths, tree = jax.tree.flatten_with_path(params)
    names = [f"params{jax.tree_util.keystr(path)}" for path, _ in paths]
    start = [as_numeric(leaf, name) for (_, leaf), name in zip(paths, names, strict=True)]
    shapes = tuple(map(fit_shape, start))
    if sum(map(math.prod, shapes)) == 0:
        raise ValueError("params is empty: there is nothing to solve for.")
    if any(leaf.dtype.kind == "c" for leaf in start):
        raise TypeError("params must be real. Pass real and imaginary parts as two parameters.")

    arguments = Arguments(args)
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
            value = as_numeric(value, f"{argument} for {name}")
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
