"""Converting between the caller's pytrees and the loop's flat vectors.

The caller's parameters and residual may each be any pytree of arrays, and the loop knows only real
vectors. A `Layout` converts the parameters in both directions, `ravel_residual` flattens a
residual, and `as_columns` gives a Jacobian of the caller's the form of a residual.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from lmjax.core.manifolds import Chart
from lmjax.core.named_types import DType, Numbers, PyTree, Shape
from lmjax.core.objective import Point


@dataclass(frozen=True)
class Layout:
    """How the leaves of the parameters lie, end to end, in one flat vector.

    Attributes:
        tree: the structure of the caller's pytree.
        shapes: the shape of each leaf, for one fit.
        dtype: the real dtype in which the fit is computed.
        chart: how steps move the vector, if some of the leaves are poses.
    """

    tree: PyTreeDef
    shapes: tuple[Shape, ...]
    dtype: DType
    chart: Chart | None = None

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def ravel(
        self, leaves: Sequence[Numbers], default: Numbers = None, dtype: DType = None
    ) -> Array:
        """Return a flat vector from a value for each leaf.

        Args:
            leaves: each is broadcast to the shape of its parameter.
            default: what a leaf of None stands for.
            dtype: that of the vector, if it is not the layout's.
        """
        pieces = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            values = jnp.asarray(default if leaf is None else leaf, dtype or self.dtype)
            pieces.append(jnp.broadcast_to(values, shape))
        return jnp.concatenate([piece.reshape(-1) for piece in pieces])

    def unravel(self, point: Point) -> PyTree:
        """Return the caller's pytree of parameters from a flat point."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            piece = point[start:stop]
            if shape:
                leaves.append(jnp.asarray(piece, self.dtype).reshape(shape))
            else:
                leaves.append(piece[0])
            start = stop
        return jax.tree.unflatten(self.tree, leaves)

    def abstract(self) -> PyTree:
        """Return the parameters as shapes and dtypes alone, to trace a function on."""
        leaves = [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]
        return jax.tree.unflatten(self.tree, leaves)


def ravel_residual(residual: PyTree, dtype: DType) -> Array:
    """Return a residual as one real vector.

    Each complex value gives its real part, and then its imaginary part.
    """
    pieces = [
        jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
        for leaf in jax.tree.leaves(residual)
    ]
    return jnp.concatenate([piece.astype(dtype).reshape(-1) for piece in pieces])


def real_count(residual: PyTree) -> int:
    """Return the length of the vector that `ravel_residual` would make."""
    leaves = jax.tree.leaves(residual)
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in leaves)


def as_columns(jacobian: PyTree, residual: PyTree, layout: Layout) -> PyTree:
    """Return the caller's Jacobian as a residual with a leading axis of parameters.

    Args:
        jacobian: one (residuals, parameters) matrix, or a pytree as `jax.jacfwd` gives it. That
            has a block for each pair of a leaf of the residual and a leaf of the parameters.
        residual: the shapes and dtypes of the residual.
    """
    leaves, residual_tree = jax.tree.flatten(residual)
    row_counts = [math.prod(leaf.shape) for leaf in leaves]
    matrix_shape = (sum(row_counts), layout.size)
    block_shapes = [(*leaf.shape, *shape) for leaf in leaves for shape in layout.shapes]

    blocks = jax.tree.leaves(jacobian)
    xp = jnp if any(isinstance(block, Array) for block in blocks) else np
    blocks = [xp.asarray(block) for block in blocks]
    given_shapes = [block.shape for block in blocks]

    # For each leaf of the residual, the matrix of its rows of J.
    if given_shapes == block_shapes:
        blocks_per_leaf = len(layout.shapes)
        matrices = []
        for i, row_count in enumerate(row_counts):
            leaf_blocks = blocks[i * blocks_per_leaf : (i + 1) * blocks_per_leaf]
            matrices.append(xp.hstack([block.reshape(row_count, -1) for block in leaf_blocks]))
    elif given_shapes == [matrix_shape]:
        matrices = xp.split(blocks[0], np.cumsum(row_counts)[:-1])
    else:
        raise ValueError(
            f"jacobian returned shapes {given_shapes}. Return one matrix of shape "
            f"{matrix_shape}, or a pytree with shapes {block_shapes}."
        )

    columns = [
        matrix.T.reshape(-1, *leaf.shape).astype(leaf.dtype)
        for matrix, leaf in zip(matrices, leaves, strict=True)
    ]
    return jax.tree.unflatten(residual_tree, columns)
