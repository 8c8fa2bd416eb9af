"""Between the caller's pytree of parameters and the loop's flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.objective import Point
from lmjax.linear.base import PyTree


@dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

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
