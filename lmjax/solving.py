"""`solve` and `solve_batch`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax import arrays
from lmjax.batch.options import Batching
from lmjax.batch.rows import Rows
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.execute import solve_many, solve_one
from lmjax.linear.base import PyTree
from lmjax.prepare import expand_prefix, prepare
from lmjax.settings import Options
from lmjax.solution import Solution


def solve(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Any = None,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
) -> Solution:
    """Minimise ½Σr², where r = `residual(params, *args)`, by Levenberg-Marquardt.

    A numerical failure does not raise: check `success`.

    Args:
        residual: a `jax.numpy` function that returns any pytree of real or complex arrays.
        params: the start, any pytree. A start outside the bounds is moved onto them.
        args: further arguments. Numbers and arrays are traced; other leaves are static.
        bounds: (lower, upper), each a prefix of `params`. None means no bound.
        fixed: a prefix of `params`, true where a parameter keeps its start.
        loss: a robust loss: a name, a function ρ(z), or a `Loss` with a scale and blocks.
        method: how to step.
        stopping: when to stop.
        history: whether to record each step.
        derivative: how `jax.grad` and its kin see the result. "implicit" is exact,
            "gauss_newton" puts JᵀJ in place of the Hessian, and `Unrolled(steps)`
            differentiates a fixed number of steps.

    >>> import jax.numpy as jnp
    >>> solution = solve(lambda p: jnp.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]]), [-1.2, 1.0])
    >>> bool(solution.success), [round(float(p), 4) for p in solution.params]
    (True, [1.0, 1.0])
    """
    options = Options(bounds, fixed, method, stopping, history, derivative, loss)
    return solve_one(*prepare(residual, params, args, options))


def solve_batch(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = 0,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Any = None,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
    batching: Batching | None = None,
) -> Solution:
    """What `jax.vmap(solve)` returns, by the tuned path.

    `in_axes` is as for `jax.vmap(residual)`: one axis for everything, or a tuple with an
    entry for `params` and one for each of `args`, where None marks a shared value. It may
    also be the pair (axes of params, axes of args). A leaf of `bounds` or `fixed` with one
    more axis than its parameter has a value for each fit along its first axis.

    >>> import jax.numpy as jnp
    >>> roots = solve_batch(lambda p, a: p**2 - a, 1.0, (jnp.array([4.0, 9.0]),), in_axes=(None, 0))
    >>> [round(float(p), 4) for p in roots.params]
    [2.0, 3.0]
    """
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    (params, *mapped), count = _map_axes((params, *args), in_axes)
    if isinstance(bounds, tuple | list):
        bounds = tuple(_rows_by_rank(side, params, count, "bounds") for side in bounds)  # type: ignore[assignment]
    fixed = _rows_by_rank(fixed, params, count, "fixed")
    options = Options(bounds, fixed, method, stopping, history, derivative, loss)
    prepared = prepare(residual, params, tuple(mapped), options)
    return solve_many(*prepared, (count,), batching)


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
            leaf = _rows(arrays.as_array(leaf, name), axis, name)
            counts[name] = leaf.batch[0]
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
