"""Inverses of JᵀJ that survive a loss of rank."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmjax.linear import unrolled
from lmjax.linear.base import (
    Spectrum,
    diagonal_matrix,
    diagonal_of,
    epsilon,
    matmul,
    reciprocal,
    root,
    scattered,
)

DEPENDENT = 64  # roundings of its diagonal, within which a pivot of JᵀJ is lost
_MAX_GRAM_SCHMIDT_SIZE = 256  # the kernel's limit; LAPACK's SVD is far faster above it


class Inverse(NamedTuple):
    matrix: Array  # exact in the rows and columns of determined parameters
    rank: Array
    undetermined: Array  # the parameters that take part in a null vector


def invert_gram(gram: Array, floors: Array) -> Inverse:
    """Invert JᵀJ. A column whose pivot is at its floor counts as dependent."""
    if len(gram) > unrolled.MAX_SIZE:
        scale = reciprocal(root(floors), floors > 0)
        values, vectors = jnp.linalg.eigh(gram * scale[:, None] * scale[None, :])
        is_kept, weighted = values > 1, vectors * scale[:, None]
        inverse = matmul(weighted * reciprocal(values, is_kept)[None, :], weighted.T)
        involved = ~is_kept[None, :] & (vectors**2 > epsilon(gram) ** 0.5)
        return Inverse(inverse, jnp.sum(is_kept, dtype=jnp.int32), jnp.any(involved, axis=1))
    matrix, directions, kept = _invert(unrolled.eliminate(gram, floors))
    shares = directions**2 * floors[:, None] > epsilon(gram) ** 0.5 * floors[None, :]
    undetermined = ~kept | jnp.any(shares & ~kept[None, :], axis=1)
    return Inverse(matrix, jnp.sum(kept, dtype=jnp.int32), undetermined)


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
    """Invert RᵀR. Columns within `tolerance` of the others' span count as dependent.

    The columns are scaled to unit length first, so the rank does not depend on units.
    """
    norms = root(jnp.sum(upper**2, axis=0))
    scale = reciprocal(norms, norms > 0)
    upper = upper * scale[None, :]
    if len(norms) <= _MAX_GRAM_SCHMIDT_SIZE:
        directions, weights = _orthogonal_directions(upper, tolerance**2, len(norms))
        matrix, kept = matmul(directions * weights[None, :], directions.T), weights != 0
    else:
        _, values, right = jnp.linalg.svd(upper, full_matrices=False)
        directions, kept = right.T, values > tolerance
        matrix = matmul(directions * reciprocal(values**2, kept)[None, :], right)
    involved = ~kept[None, :] & (jnp.abs(directions) > tolerance**0.5)
    return Inverse(
        matrix * scale[:, None] * scale[None, :],
        jnp.sum(kept, dtype=jnp.int32),
        jnp.any(involved, axis=1),
    )


def spectrum(factors: Array, free: Array, tolerance: float) -> Spectrum:
    """From [R Qᵀr], in the free columns."""
    norms = root(jnp.sum(factors[:, :-1] ** 2, axis=0))
    scale = reciprocal(norms, free & (norms > 0))
    scaled = jnp.concatenate([factors[:, :-1] * scale[None, :], factors[:, -1:]], axis=1)
    directions, weights = _orthogonal_directions(scaled, tolerance**2, len(free))
    step = directions[:-1, -1]
    mixture = jnp.where(weights == 0, scattered(len(free), scale.dtype), 0)
    return Spectrum(
        pivots=reciprocal(weights, weights != 0),
        null=scale * jnp.sum(directions[:-1, :-1] * mixture[None, :], axis=1),
        step=scale * step,
        fall=0.5 * jnp.sum(jnp.sum(scaled[:, :-1] * step[None, :], axis=1) ** 2),
    )


@functools.partial(jax.jit, static_argnums=2)  # a careful stage calls it five times
def _orthogonal_directions(matrix: Array, floor: float, count: int) -> tuple[Array, Array]:
    """V that makes the first `count` columns of `matrix` V orthogonal,
    and 1 / their squared lengths.

    That is zero for a column that is no longer than the floor, whose direction is a null vector.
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
    rest, (directions, weights) = lax.scan(project, stacked, length=count)
    return jnp.concatenate([directions.T, rest[rows:, : size - count]], axis=1), weights


def pseudo_inverse(matrix: Array) -> Array:
    """The Moore-Penrose inverse of a symmetric matrix, taken with its diagonal scaled to 1."""
    size = len(matrix)
    lengths = root(jnp.abs(diagonal_of(lax.stop_gradient(matrix))))
    scale = reciprocal(lengths, lengths > 0)
    scales = scale[:, None] * scale[None, :]
    scaled, tolerance = matrix * scales, 8 * size * epsilon(matrix)
    if size > _MAX_GRAM_SCHMIDT_SIZE:
        return jnp.linalg.pinv(scaled, rtol=tolerance, hermitian=True) * scales
    is_unrolled = size <= unrolled.MAX_SIZE
    if is_unrolled:
        floors = jnp.full_like(scale, tolerance)
        inverse, directions, kept = _invert(unrolled.eliminate(scaled, floors))
    else:
        inverse, directions, kept = _invert_in_a_loop(scaled, tolerance)
    # Projecting out the null vectors makes that generalised inverse the one of least norm.
    null = jnp.where(kept[None, :], 0, directions)
    overlaps = matmul(null.T, null) + diagonal_matrix(kept.astype(matrix.dtype))
    along = matmul(null, matmul(invert_definite(overlaps, is_unrolled).matrix, null.T))
    across = jnp.eye(size, dtype=matrix.dtype) - along
    return matmul(across, matmul(inverse, across)) * scales


def _invert(triangle: unrolled.Triangle) -> tuple[Array, Array, Array]:
    """A generalised inverse; U⁻¹, whose dropped columns are null vectors; the kept pivots."""
    weights = jnp.stack(triangle.inverse_pivots)
    directions = triangle.back_substitute(list(jnp.eye(len(weights), dtype=weights.dtype)))
    return triangle.inverse(), directions, weights != 0


def _invert_in_a_loop(matrix: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """As `_invert`, by least squares for each column of the identity."""
    size = len(matrix)
    augmented = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    directions, weights = _orthogonal_directions(augmented, tolerance**2, size)
    return -directions[:size, size:], directions[:size, :size], weights != 0
