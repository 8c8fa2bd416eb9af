"""Mapping a function over rows in cache-sized blocks of lanes."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.linear.base import PyTree
from lmjax.mapping.lanes import lanes


def map_at_once(
    function: Callable[..., PyTree], arguments: Sequence[PyTree], marks: Sequence[PyTree]
) -> PyTree:
    return jax.vmap(function, jax.tree.map(lambda m: 0 if m else None, tuple(marks)))(*arguments)


def map_rows(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    marks: Sequence[PyTree],
    width: int = 64,
) -> PyTree:
    """`vmap` over the first axis of the leaves marked in `marks`, a prefix of booleans.

    On a CPU the last block is padded with copies of the last row, whose results are dropped.
    """
    arguments = tuple(arguments)
    marks = jax.tree.broadcast(tuple(marks), arguments)
    if jax.default_backend() != "cpu":
        return map_at_once(function, arguments, marks)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(marks), strict=True)
    count = next(len(leaf) for leaf, mark in pairs if mark)

    def split(leaf: Array, mark: bool) -> Array | None:
        if not mark:
            return None
        copies = jnp.broadcast_to(leaf[-1:], (-count % width, *leaf.shape[1:]))
        padded = jnp.concatenate([leaf, copies])
        return padded.reshape(len(padded) // width, width, *leaf.shape[1:])

    # Recomputing a block in cache is faster than keeping its intermediates in memory.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(rows: PyTree) -> PyTree:
        # The barriers keep the transposes out of the loops, which then stay contiguous.
        # One for each leaf: a joint one would make primal values depend on tangents.
        rows = jax.tree.map(lambda leaf: lax.optimization_barrier(jnp.moveaxis(leaf, 0, -1)), rows)
        merged = jax.tree.map(lambda shared, own: shared if own is None else own, arguments, rows)
        found = lanes(function, marks, width, differentiable=True)(*merged)
        return jax.tree.map(lambda leaf: jnp.moveaxis(lax.optimization_barrier(leaf), -1, 0), found)

    blocks = lax.map(block, jax.tree.map(split, arguments, marks))
    return jax.tree.map(lambda a: a.reshape(len(a) * width, *a.shape[2:])[:count], blocks)
