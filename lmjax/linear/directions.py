"""The directions in which a matrix acts, found without squaring its condition number.

For a Jacobian J, or its factor R, they give the rank, and a root B of (JᵀJ)⁻¹ = B Bᵀ. A step of
length one along a column of B changes the residual by one, so a problem is well conditioned in
those coordinates, whatever it is in its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.linear.base import matmul, reciprocal, root

_MAX_GRAM_SCHMIDT_SIZE = 256  # the kernel's limit; LAPACK's SVD is far faster above it


class Directions(NamedTuple):
    """Vectors whose images under the matrix are orthogonal."""

    vectors: Array  # one in each column
    inverse_lengths: Array  # of the images; zero for a vector that the matrix ignores

    @property
    def is_kept(self) -> Array:
        return self.inverse_lengths != 0

    @property
    def rank(self) -> Array:
        return jnp.sum(self.is_kept, dtype=jnp.int32)

    @property
    def root(self) -> Array:
        """B. It has a zero column for each null vector."""
        return self.vectors * self.inverse_lengths[None, :]

    @property
    def null_vectors(self) -> Array:
        return jnp.where(self.is_kept[None, :], 0, self.vectors)

    def of_least_norm(self) -> "Directions":
        """With no part of a null vector in the others, which makes B Bᵀ the pseudo-inverse."""
        null = self.null_vectors
        units = matmul(null, directions_of(null, 0.0).root)
        shortest = self.vectors - matmul(units, matmul(units.T, self.vectors))
        return self._replace(vectors=jnp.where(self.is_kept[None, :], shortest, null))


def column_scales(matrix: Array) -> Array:
    """The factors that give its columns a length of one, so that no rank depends on units."""
    lengths = root(jnp.sum(matrix**2, axis=0))
    return reciprocal(lengths, lengths > 0)


@functools.partial(jax.jit, static_argnums=1)
def directions_of(matrix: Array, tolerance: float) -> Directions:
    """A column within `tolerance` of the others' span gives a null vector."""
    rows, size = matrix.shape
    if size > _MAX_GRAM_SCHMIDT_SIZE:
        tall = jnp.pad(matrix, ((0, max(0, size - rows)), (0, 0)))
        _, values, right = jnp.linalg.svd(tall, full_matrices=False)
        return Directions(right.T, reciprocal(values, ~(values <= tolerance)))

    def project(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Takes the longest waiting column out of the others, so that the weak ones come last."""
        columns, is_waiting = carry
        squares = jnp.sum(columns[:rows] ** 2, axis=0)
        longest = lax.argmax(jnp.where(is_waiting, squares, -1), 0, jnp.int32)
        is_pivot = jnp.arange(size, dtype=jnp.int32) == longest
        pivot = jnp.sum(jnp.where(is_pivot[None, :], columns, 0), axis=1, keepdims=True)
        square = jnp.sum(pivot[:rows] ** 2)
        weight = reciprocal(square, ~(square <= tolerance**2))
        is_waiting &= ~is_pivot
        shares = jnp.sum(pivot[:rows] * columns[:rows], axis=0) * weight
        return (columns - pivot * jnp.where(is_waiting, shares, 0)[None, :], is_waiting), None

    # Each column has its direction below it, so that one update serves both.
    stacked = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    (stacked, _), _ = lax.scan(project, (stacked, jnp.ones(size, bool)), length=size - 1)
    lengths = root(jnp.sum(stacked[:rows] ** 2, axis=0))
    return Directions(stacked[rows:], reciprocal(lengths, ~(lengths <= tolerance)))
