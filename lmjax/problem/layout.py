"""Between the caller's pytree of parameters and the loop's flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Point


@dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    chart: Chart | None = None  # if some of the leaves are poses

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def ravel(self, leaves: Sequence[Any], default: Any = None, dtype: Any = None) -> Array:
        """Leaves are broadcast to their parameter's shape, and None stands for `default`."""
        pieces = [
            jnp.broadcast_to(jnp.asarray(default if leaf is None else leaf, dtype or self.dtype), s)
            for leaf, s in zip(leaves, self.shapes, strict=True)
        ]
        return jnp.concatenate([piece.reshape(-1) for piece in pieces])

    def unravel(self, point: Point) -> PyTree:
        leaves, first = [], 0
        for shape in self.shapes:
            piece = point[first : first + math.prod(shape)]
            leaves.append(jnp.asarray(piece, self.dtype).reshape(shape) if shape else piece[0])
            first += math.prod(shape)
        return jax.tree.unflatten(self.tree, leaves)

    def abstract(self) -> PyTree:
        leaves = [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]
        return jax.tree.unflatten(self.tree, leaves)


def ravel_residual(residual: PyTree, dtype: Any) -> Array:
    """One real vector. A complex residual counts as its real, then its imaginary part."""
    pieces = [
        jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
        for leaf in jax.tree.leaves(residual)
    ]
    return jnp.concatenate([piece.astype(dtype).reshape(-1) for piece in pieces])


def real_count(residual: PyTree) -> int:
    return sum(a.size * (2 if a.dtype.kind == "c" else 1) for a in jax.tree.leaves(residual))


def as_columns(jacobian: PyTree, residual: PyTree, layout: Layout) -> PyTree:
    """The caller's Jacobian as a residual with a leading axis of parameters.

    It may be one (residuals, parameters) matrix, or a pytree as `jax.jacfwd` gives it.
    """
    rows, row_tree = jax.tree.flatten(residual)
    xp: Any = jnp if any(isinstance(a, Array) for a in jax.tree.leaves(jacobian)) else np
    blocks = [xp.asarray(block) for block in jax.tree.leaves(jacobian)]
    sizes = [math.prod(row.shape) for row in rows]
    expected = [(*row.shape, *shape) for row in rows for shape in layout.shapes]
    found = [block.shape for block in blocks]
    if found == expected:
        grid = [
            blocks[k : k + len(layout.shapes)] for k in range(0, len(blocks), len(layout.shapes))
        ]
        parts = [
            xp.hstack([block.reshape(size, -1) for block in row])
            for row, size in zip(grid, sizes, strict=True)
        ]
    elif found == [(sum(sizes), layout.size)]:
        parts = xp.split(blocks[0], np.cumsum(sizes)[:-1])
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
