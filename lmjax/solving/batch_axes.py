"""Finding which arguments of `solve_batch` have a row for each fit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.inputs import arrays
from lmjax.inputs.keywords import Options
from lmjax.inputs.prefixes import expand_prefix
from lmjax.linear.base import PyTree
from lmjax.problem.rows import Rows
from lmjax.tracing.random_keys import as_words, is_key


def mark_batch(
    params: PyTree, args: tuple[Any, ...], options: Options, in_axes: Any
) -> tuple[PyTree, tuple[Any, ...], Options]:
    """The same arguments, with `Rows` for the leaves that differ from fit to fit."""
    (params, *mapped), count = _map_axes((params, *args), in_axes)
    bounds = options.bounds
    if isinstance(bounds, tuple | list):
        bounds = tuple(_rows_by_rank(side, params, count, "bounds") for side in bounds)
    fixed = _rows_by_rank(options.fixed, params, count, "fixed")
    return params, tuple(mapped), dataclasses.replace(options, bounds=bounds, fixed=fixed)


def _map_axes(arguments: tuple[Any, ...], in_axes: Any) -> tuple[tuple[Any, ...], int]:
    """The arguments with `Rows` for their mapped leaves, and the number of fits."""
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    if isinstance(in_axes, tuple) and len(in_axes) == 2:
        is_nested = isinstance(in_axes[1], tuple) and len(in_axes[1]) == len(arguments) - 1
        if len(arguments) != 2 or (is_nested and not isinstance(arguments[1], tuple)):
            rest = in_axes[1] if isinstance(in_axes[1], tuple) else in_axes[1:] * len(arguments[1:])
            in_axes = (in_axes[0], *rest)
    axes = expand_prefix(in_axes, arguments, "in_axes", "(params, *args)")
    paths, tree = jax.tree.flatten_with_path(arguments)
    leaves, counts = [], {}
    for (path, leaf), axis in zip(paths, axes, strict=True):
        if axis is not None and not (isinstance(leaf, str) or callable(leaf)):
            name = ("params" if path[0].idx == 0 else f"args[{path[0].idx - 1}]") + (
                jax.tree_util.keystr(path[1:])
            )
            if is_key(leaf) and leaf.ndim:
                leaf = as_words(jnp.moveaxis(leaf, axis, 0))
                leaf = leaf._replace(words=(rows := _rows(leaf.words, 0, name)))
            else:
                leaf = rows = _rows(arrays.as_array(leaf, name), axis, name)
            counts[name] = rows.batch[0]
        leaves.append(leaf)
    if len(set(counts.values())) != 1 or 0 in counts.values():
        raise ValueError(
            f"in_axes must map at least one array, and all to the same non-zero length, but "
            f"the lengths are {counts}. Use None in in_axes for a value that all fits share."
        )
    return jax.tree.unflatten(tree, leaves), next(iter(counts.values()))


def _rows(array: Any, axis: int, name: str) -> Rows:
    if not -len(array.shape) <= axis < len(array.shape):
        raise ValueError(
            f"in_axes maps axis {axis} of {name}, which has shape {array.shape}. Use None in "
            "in_axes for a value that all fits share."
        )
    if axis != 0:
        array = (jnp if isinstance(array, jax.Array) else np).moveaxis(array, axis, 0)
    return Rows(array, tuple(array.shape[:1]), tuple(array.shape[1:]), array.dtype)


def _rows_by_rank(prefix: PyTree, params: PyTree, count: int, argument: str) -> PyTree:
    leaves, tree = jax.tree.flatten(params)
    is_one_array = jax.tree_util.treedef_is_leaf(tree)
    values = [prefix] if is_one_array else expand_prefix(prefix, params, argument, "params")

    def convert(value: Any, leaf: Any) -> Any:
        if value is None:
            return None
        array = arrays.as_array(value, argument)
        rank = len(leaf.row_shape) if isinstance(leaf, Rows) else np.ndim(leaf)
        if len(array.shape) <= rank:
            return array
        if array.shape[0] != count:
            raise ValueError(f"{argument} has {array.shape[0]} rows, but there are {count} fits.")
        return _rows(array, 0, argument)

    return None if prefix is None else jax.tree.unflatten(tree, map(convert, values, leaves))
