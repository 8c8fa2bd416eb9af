"""Running a function of a batch a chunk at a time, as the caller's `Batching` asks."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lmjax.inputs.arrays import is_traced
from lmjax.kernel.fall_backs import noting_falls
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs
from lmjax.problem.rows import Rows, fit_shape, whole
from lmjax.running.batching import Batching, progress_bar
from lmjax.running.sharding import across_devices, mesh_of

_CHUNK_VALUES = 2**23  # that a chunk may work on


def values_per_fit(inputs: Inputs) -> int:
    """Of the largest array that each fit has of its own."""
    own = [leaf for leaf in jax.tree.leaves(inputs) if type(leaf) is Rows]
    return max(math.prod(fit_shape(leaf)) for leaf in (inputs.data.y, *own))


def map_chunks(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arguments: PyTree,
    work: int,
    batching: Batching | None,
) -> PyTree:
    """`function(*static, marks, chunk)` returns a row for each fit, and `marks` flags the `Rows`.

    The result has the batch axes of those. `work` is how many values a fit needs.
    """
    leaves, tree = jax.tree.flatten(arguments)
    rows, flags = [a for a in leaves if type(a) is Rows], tuple(type(a) is Rows for a in leaves)
    batching, count = batching or Batching(), rows[0].shape[0]
    mesh = batching.mesh or mesh_of(map(whole, rows))
    size = -(-count // -(-count // max(_CHUNK_VALUES // work, 1)))
    run, parts = _compiled(function, static, tree, flags, size if mesh else 0, mesh), []
    with progress_bar(count, batching.progress) as show:
        for first in range(0, count, size):
            chunk = [_chunk(a, first, size) if type(a) is Rows else a for a in leaves]
            parts.append(jax.block_until_ready(run(jax.tree.unflatten(tree, chunk))))
            show(min(first + size, count))
    xp: Any = jnp if any(map(is_traced, jax.tree.leaves(parts[0]))) else np
    return jax.tree.map(
        lambda *own: xp.concatenate(own)[:count].reshape(rows[0].batch + own[0].shape[1:]), *parts
    )


def _chunk(leaf: Rows, first: int, size: int) -> Any:
    """The last is filled with copies of the last row."""
    own = leaf.take(first, min(first + size, leaf.shape[0]))
    return own if len(own) == size else own[np.arange(size).clip(max=len(own) - 1)]


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    tree: Any,
    flags: tuple[bool, ...],
    size: int,
    mesh: Mesh | None,
) -> Callable[[PyTree], PyTree]:
    bound = functools.partial(function, *static, tree.unflatten(flags))
    run = across_devices(bound, mesh, tree.unflatten(flags), size) if mesh else jax.jit(bound)
    return noting_falls(run)
