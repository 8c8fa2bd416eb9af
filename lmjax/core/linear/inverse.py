"""The rank of a Jacobian, and inverses of JᵀJ that survive a loss of rank.

Where columns depend on each other, an `Inverse` is still exact for the parameters that the data
determine, and marks the rest. `invert_gram`, `invert_by_sweeps` and `invert_definite` start from
JᵀJ, which is also called the Gram matrix.

`directions_of`, `invert_root` and `spectrum` start from J or its QR factor R, and so do not square
its condition number. The first two give a root B of (JᵀJ)⁻¹ = B Bᵀ. A step of length one along a
column of B changes the residual by one, so a problem is well conditioned in those coordinates,
whatever it is in its own.

A column's *pivot* is its squared distance from the span of the columns before it. The column is
*kept* if that is above its *floor*, and is otherwise dropped as dependent.

A test for a column that is kept is written `~(size <= floor)`, so that NaN is kept and spreads.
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
    guarded_sqrt,
    irregular_numbers,
    matmul,
    reciprocal,
)

# A pivot of JᵀJ is lost if it is within this many roundings of its entry on the diagonal.
DEPENDENT = 64

# Gram-Schmidt serves up to this many columns, which is the most parameters that the kernel takes.
# LAPACK's SVD is far faster above it.
_MAX_GRAM_SCHMIDT_SIZE = 256


class Inverse(NamedTuple):
    """An inverse of JᵀJ, which may be singular."""

    matrix: Array  # exact in the rows and columns of determined parameters
    rank: Array
    undetermined: Array  # marks the parameters that take part in a null vector
    root: Array | None = None  # B, where the matrix is B Bᵀ; only some inversions give it


class Directions(NamedTuple):
    """A basis of vectors whose images under a matrix are orthogonal."""

    vectors: Array  # one in each column
    inverse_lengths: Array  # of the images; zero for a null vector, which the matrix ignores

    @property
    def is_kept(self) -> Array:
        return self.inverse_lengths != 0

    @property
    def rank(self) -> Array:
        return jnp.sum(self.is_kept, dtype=jnp.int32)

    @property
    def root(self) -> Array:
        """The root B of the inverse. It has a column of zeros for each null vector."""
        return self.vectors * self.inverse_lengths[None, :]

    @property
    def null_vectors(self) -> Array:
        """The null vectors in their own columns, and zeros in the others."""
        return jnp.where(self.is_kept[None, :], 0, self.vectors)

    def of_least_norm(self) -> "Directions":
        """Take the null vectors out of the others, which makes B Bᵀ the pseudo-inverse."""
        null = self.null_vectors
        orthonormal = matmul(null, directions_of(null, 0.0).root)
        shortest = self.vectors - matmul(orthonormal, matmul(orthonormal.T, self.vectors))
        return self._replace(vectors=jnp.where(self.is_kept[None, :], shortest, null))


# From JᵀJ.


def invert_gram(gram: Array, floors: Array) -> Inverse:
    """Invert JᵀJ. A column whose pivot is no more than its floor counts as dependent."""
    if len(gram) > unrolled.MAX_SIZE:
        return _invert_by_eigenvalues(gram, floors)

    triangle = unrolled.eliminate(gram, floors)
    is_kept = jnp.stack(triangle.inverse_pivots) != 0
    # The columns of U⁻¹ that belong to dropped pivots are null vectors.
    directions = triangle.back_substitute(list(jnp.eye(len(gram), dtype=gram.dtype)))
    return Inverse(
        undetermined=_undetermined(directions, is_kept, floors),
        root=directions * guarded_sqrt(jnp.maximum(jnp.stack(triangle.inverse_pivots), 0))[None, :],
        matrix=triangle.inverse(),
        rank=jnp.sum(is_kept, dtype=jnp.int32),
    )


def invert_by_sweeps(gram: Array, floors: Array) -> Inverse:
    """Do as `invert_gram` does in one loop, which a kernel can run at any size (Goodnight, 1979).

    After the sweeps, the rows and columns that were kept hold minus their inverse. A column that
    was dropped holds the combination of those before it that it equals.
    """
    indices = jnp.arange(len(gram), dtype=jnp.int32)

    def sweep(matrix: Array, index: Array) -> tuple[Array, Array]:
        row = matrix[index]
        is_pivot = indices == index
        is_kept = ~(jnp.abs(row[index]) <= floors[index])
        inverse_pivot = reciprocal(row[index], is_kept)
        swept = matrix - row[:, None] * (inverse_pivot * row)[None, :]

        # The pivot's own row and column are replaced by this.
        edge = jnp.where(is_pivot, -inverse_pivot, inverse_pivot * row)
        swept = jnp.where(is_kept & is_pivot[:, None], edge[None, :], swept)
        swept = jnp.where(is_kept & is_pivot[None, :], edge[:, None], swept)
        return swept, is_kept

    swept, is_kept = lax.scan(sweep, gram, indices)
    return Inverse(
        undetermined=_undetermined(swept, is_kept, floors),
        matrix=jnp.where(is_kept[:, None] & is_kept[None, :], -swept, 0),
        rank=jnp.sum(is_kept, dtype=jnp.int32),
    )


def invert_definite(gram: Array, unroll: bool = False) -> Inverse:
    """Invert a JᵀJ that is well conditioned, but for the zero columns of fixed parameters."""
    if unroll:
        triangle = unrolled.eliminate(gram, jnp.zeros(len(gram), gram.dtype))
        is_used = jnp.stack(triangle.inverse_pivots) != 0
        matrix = triangle.inverse()
    else:
        is_used = diagonal_of(gram) != 0
        definite = gram + diagonal_matrix((~is_used).astype(gram.dtype))
        lower = jnp.linalg.cholesky(definite, symmetrize_input=False)
        matrix = cho_solve((lower, True), diagonal_matrix(is_used.astype(gram.dtype)))
    return Inverse(matrix, rank=jnp.sum(is_used, dtype=jnp.int32), undetermined=~is_used)


def _invert_by_eigenvalues(gram: Array, floors: Array) -> Inverse:
    """Invert a large JᵀJ. Scaled so that each floor is 1, it keeps the eigenvalues above 1."""
    scale = reciprocal(guarded_sqrt(floors), floors > 0)
    values, vectors = jnp.linalg.eigh(gram * scale[:, None] * scale[None, :])
    is_kept = values > 1
    directions = vectors * scale[:, None]

    matrix = matmul(directions * reciprocal(values, is_kept)[None, :], directions.T)
    is_in_null_vector = ~is_kept[None, :] & (vectors**2 > epsilon(gram) ** 0.5)
    return Inverse(
        matrix=matrix,
        root=directions * guarded_sqrt(reciprocal(values, is_kept))[None, :],
        rank=jnp.sum(is_kept, dtype=jnp.int32),
        undetermined=jnp.any(is_in_null_vector, axis=1),
    )


def _undetermined(combinations: Array, is_kept: Array, floors: Array) -> Array:
    """Mark the columns that were dropped, and those on which a dropped one depends.

    Entry (i, j) of `combinations` is, up to its sign, the part c of column i in a dropped column j.
    It counts if c² floorᵢ > √ε floorⱼ, which does not depend on units.
    """
    takes_part = combinations**2 * floors[:, None] > epsilon(combinations) ** 0.5 * floors[None, :]
    return ~is_kept | jnp.any(takes_part & ~is_kept[None, :], axis=1)


# From J, or from its factor R.


def column_scales(matrix: Array) -> Array:
    """Return the factors that give each column unit length, so that no rank depends on units."""
    lengths = guarded_sqrt(jnp.sum(matrix**2, axis=0))
    return reciprocal(lengths, lengths > 0)


def invert_root(upper: Array, tolerance: float) -> Inverse:
    """Invert RᵀR. A column, at unit length, is dependent within `tolerance` of the others' span."""
    scales = column_scales(upper)
    directions = directions_of(upper * scales[None, :], tolerance)
    inverse_root = scales[:, None] * directions.root
    return Inverse(
        undetermined=jnp.any(jnp.abs(directions.null_vectors) > tolerance**0.5, axis=1),
        matrix=matmul(inverse_root, inverse_root.T),
        rank=directions.rank,
        root=inverse_root,
    )


@functools.partial(jax.jit, static_argnums=1)
def directions_of(matrix: Array, tolerance: float) -> Directions:
    """Return directions with orthogonal images, by Gram-Schmidt with pivoting, or by an SVD.

    A column within `tolerance` of the others' span gives a null vector.
    """
    rows, size = matrix.shape
    if size > _MAX_GRAM_SCHMIDT_SIZE:
        tall = jnp.pad(matrix, ((0, max(0, size - rows)), (0, 0)))
        _, values, right_vectors = jnp.linalg.svd(tall, full_matrices=False)
        return Directions(right_vectors.T, reciprocal(values, ~(values <= tolerance)))

    def project(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Take the longest waiting column out of the others, so that the weak ones come last."""
        columns, is_waiting = carry
        squared_lengths = jnp.sum(columns[:rows] ** 2, axis=0)
        longest = lax.argmax(jnp.where(is_waiting, squared_lengths, -1), 0, jnp.int32)
        is_pivot = jnp.arange(size, dtype=jnp.int32) == longest
        pivot_column = jnp.sum(jnp.where(is_pivot[None, :], columns, 0), axis=1, keepdims=True)

        pivot = jnp.sum(pivot_column[:rows] ** 2)
        inverse_pivot = reciprocal(pivot, ~(pivot <= tolerance**2))
        is_waiting &= ~is_pivot
        shares = jnp.sum(pivot_column[:rows] * columns[:rows], axis=0) * inverse_pivot
        projected = columns - pivot_column * jnp.where(is_waiting, shares, 0)[None, :]
        return (projected, is_waiting), None

    # Each column has its direction below it, so that one update serves both.
    stacked = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    (stacked, _), _ = lax.scan(project, (stacked, jnp.ones(size, bool)), length=size - 1)
    lengths = guarded_sqrt(jnp.sum(stacked[:rows] ** 2, axis=0))
    return Directions(stacked[rows:], reciprocal(lengths, ~(lengths <= tolerance)))


def spectrum(factors: Array, free: Array, tolerance: float) -> Spectrum:
    """Return the spectrum of the free columns, from the QR factor [R Qᵀr].

    A `Spectrum` has their pivots, a null vector, and the Gauss-Newton step with its predicted fall.
    A column, at unit length, is dependent within `tolerance` of the span of those before it.
    """
    lengths = guarded_sqrt(jnp.sum(factors[:, :-1] ** 2, axis=0))
    scale = reciprocal(lengths, free & (lengths > 0))
    scaled = jnp.concatenate([factors[:, :-1] * scale[None, :], factors[:, -1:]], axis=1)
    directions, inverse_pivots = _orthogonal_directions(scaled, tolerance**2)

    # The direction that makes the residual orthogonal to every column is the Gauss-Newton step.
    scaled_step = directions[:-1, -1]
    # One vector stands for all the null vectors: their sum, under weights that follow no pattern.
    mixture = jnp.where(inverse_pivots == 0, irregular_numbers(len(free), scale.dtype), 0)
    return Spectrum(
        pivots=reciprocal(inverse_pivots, inverse_pivots != 0),
        null=scale * jnp.sum(directions[:-1, :-1] * mixture[None, :], axis=1),
        step=scale * scaled_step,
        fall=0.5 * jnp.sum(jnp.sum(scaled[:, :-1] * scaled_step[None, :], axis=1) ** 2),
    )


@jax.jit  # a careful stage calls it four times
def _orthogonal_directions(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Make the columns of a matrix orthogonal in their order, by Gram-Schmidt.

    The last column is the residual, which is only projected.

    Returns:
        V, for which the columns of `matrix` V are orthogonal; and one over the squared length of
        each of those but the last. That is zero where the squared length is no more than the floor,
        and the column of V is then a null vector.
    """
    rows, size = matrix.shape

    def project(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Take the first column out of the others, which then move one place to the left."""
        first = remaining[:, :1]
        others = remaining[:, 1:]
        pivot = jnp.sum(first[:rows] ** 2)
        inverse_pivot = reciprocal(pivot, ~(pivot <= floor))
        shares = jnp.sum(first[:rows] * others[:rows], axis=0) * inverse_pivot
        shifted = jnp.concatenate([others - first * shares[None, :], jnp.zeros_like(first)], axis=1)
        return shifted, (first[rows:, 0], inverse_pivot)

    # Each column has its direction below it, so that one update serves both.
    stacked = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)])
    remaining, (directions, inverse_pivots) = lax.scan(project, stacked, length=size - 1)
    return jnp.concatenate([directions.T, remaining[rows:, :1]], axis=1), inverse_pivots
