"""Inverses of JᵀJ that survive a loss of rank.

The directions in which a matrix acts, found without squaring its condition number.

For a Jacobian J, or its factor R, they give the rank, and a root B of (JᵀJ)⁻¹ = B Bᵀ. A step of
length one along a column of B changes the residual by one, so a problem is well conditioned in
those coordinates, whatever it is in its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import (
    Spectrum,
    diagonal_matrix,
    diagonal_of,
    epsilon,
    matmul,
    reciprocal,
    root,
    scattered,
)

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


DEPENDENT = 64  # roundings of its diagonal, within which a pivot of JᵀJ is lost


class Inverse(NamedTuple):
    matrix: Array  # exact in the rows and columns of determined parameters
    rank: Array
    undetermined: Array  # the parameters that take part in a null vector
    root: Array | None = None  # B, where the matrix is B Bᵀ; only some inversions give it


def invert_gram(gram: Array, floors: Array) -> Inverse:
    """Invert JᵀJ. A column whose pivot is at its floor counts as dependent."""
    if len(gram) > unrolled.MAX_SIZE:
        scale = reciprocal(root(floors), floors > 0)
        values, vectors = jnp.linalg.eigh(gram * scale[:, None] * scale[None, :])
        is_kept, weighted = values > 1, vectors * scale[:, None]
        inverse = matmul(weighted * reciprocal(values, is_kept)[None, :], weighted.T)
        involved = ~is_kept[None, :] & (vectors**2 > epsilon(gram) ** 0.5)
        half = weighted * root(reciprocal(values, is_kept))[None, :]
        return Inverse(inverse, jnp.sum(is_kept, dtype=jnp.int32), jnp.any(involved, axis=1), half)
    triangle = unrolled.eliminate(gram, floors)
    kept = jnp.stack(triangle.inverse_pivots) != 0
    # The columns of U⁻¹ that belong to dropped pivots are null vectors.
    directions = triangle.back_substitute(list(jnp.eye(len(gram), dtype=gram.dtype)))
    shares = directions**2 * floors[:, None] > epsilon(gram) ** 0.5 * floors[None, :]
    undetermined = ~kept | jnp.any(shares & ~kept[None, :], axis=1)
    half = directions * root(jnp.maximum(jnp.stack(triangle.inverse_pivots), 0))[None, :]
    return Inverse(triangle.inverse(), jnp.sum(kept, dtype=jnp.int32), undetermined, half)


def invert_by_sweeps(gram: Array, floors: Array) -> Inverse:
    """As `invert_gram`, in one loop, which a kernel can run at any size (Goodnight, 1979).

    After the sweeps, the rows and columns that were kept hold minus their inverse. A column that
    was dropped holds the combination of those before it that it equals.
    """
    places = jnp.arange(len(gram), dtype=jnp.int32)

    def sweep(matrix: Array, place: Array) -> tuple[Array, Array]:
        row, is_pivot = matrix[place], places == place
        is_kept = ~(jnp.abs(row[place]) <= floors[place])
        weight = reciprocal(row[place], is_kept)
        swept = matrix - row[:, None] * (weight * row)[None, :]
        edge = jnp.where(is_pivot, -weight, weight * row)
        swept = jnp.where(is_kept & is_pivot[:, None], edge[None, :], swept)
        return jnp.where(is_kept & is_pivot[None, :], edge[:, None], swept), is_kept

    matrix, kept = lax.scan(sweep, gram, places)
    shares = matrix**2 * floors[:, None] > epsilon(gram) ** 0.5 * floors[None, :]
    undetermined = ~kept | jnp.any(shares & ~kept[None, :], axis=1)
    inverse = jnp.where(kept[:, None] & kept[None, :], -matrix, 0)
    return Inverse(inverse, jnp.sum(kept, dtype=jnp.int32), undetermined)


def invert_definite(gram: Array, unroll: bool = False) -> Inverse:
    """Invert a JᵀJ that is well conditioned, but for the zero columns of fixed parameters."""
    if unroll:
        triangle = unrolled.eliminate(gram, jnp.zeros(len(gram), gram.dtype))
        used = jnp.stack(triangle.inverse_pivots) != 0
        return Inverse(triangle.inverse(), jnp.sum(used, dtype=jnp.int32), ~used)
    used = diagonal_of(gram) != 0
    lower = jnp.linalg.cholesky(
        gram + diagonal_matrix((~used).astype(gram.dtype)), symmetrize_input=False
    )
    matrix = cho_solve((lower, True), diagonal_matrix(used.astype(gram.dtype)))
    return Inverse(matrix, jnp.sum(used, dtype=jnp.int32), ~used)


def invert_root(upper: Array, tolerance: float) -> Inverse:
    """Invert RᵀR. Columns within `tolerance` of the others' span count as dependent."""
    scales = column_scales(upper)
    directions = directions_of(upper * scales[None, :], tolerance)
    half = scales[:, None] * directions.root
    undetermined = jnp.any(jnp.abs(directions.null_vectors) > tolerance**0.5, axis=1)
    return Inverse(matmul(half, half.T), directions.rank, undetermined, half)


def spectrum(factors: Array, free: Array, tolerance: float) -> Spectrum:
    """From [R Qᵀr], in the free columns."""
    norms = root(jnp.sum(factors[:, :-1] ** 2, axis=0))
    scale = reciprocal(norms, free & (norms > 0))
    scaled = jnp.concatenate([factors[:, :-1] * scale[None, :], factors[:, -1:]], axis=1)
    directions, weights = _orthogonal_directions(scaled, tolerance**2)
    step = directions[:-1, -1]
    mixture = jnp.where(weights == 0, scattered(len(free), scale.dtype), 0)
    return Spectrum(
        pivots=reciprocal(weights, weights != 0),
        null=scale * jnp.sum(directions[:-1, :-1] * mixture[None, :], axis=1),
        step=scale * step,
        fall=0.5 * jnp.sum(jnp.sum(scaled[:, :-1] * step[None, :], axis=1) ** 2),
    )


@jax.jit  # a careful stage calls it four times
def _orthogonal_directions(matrix: Array, floor: float) -> tuple[Array, Array]:
    """V that makes the columns of `matrix` V orthogonal, in order, and 1 / their squared lengths.

    The last column is the residual, which is only projected.
    The weight is zero for a column no longer than the floor, whose direction is a null vector.
    """
    rows, size = matrix.shape

    def project(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Takes the first column out of the others, which then move one place to the left."""
        first, others = rest[:, :1], rest[:, 1:]
        square = jnp.sum(first[:rows] ** 2)
        weight = reciprocal(square, ~(square <= floor))
        shares = jnp.sum(first[:rows] * others[:rows], axis=0) * weight
        moved = jnp.concatenate([others - first * shares[None, :], jnp.zeros_like(first)], axis=1)
        return moved, (first[rows:, 0], weight)

    # Each column has its direction below it, so that one update serves both.
    stacked = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    rest, (directions, weights) = lax.scan(project, stacked, length=size - 1)
    return jnp.concatenate([directions.T, rest[rows:, :1]], axis=1), weights
