"""Inverses of JᵀJ that survive a loss of rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmjax.linear import unrolled
from lmjax.linear.base import diagonal_matrix, diagonal_of, epsilon, matmul, reciprocal, root


class Inverse(NamedTuple):
    matrix: Array  # exact in the rows and columns of determined parameters
    rank: Array
    undetermined: Array  # the parameters that take part in a null vector


def invert_gram(gram: Array, floors: Array) -> Inverse:
    """Invert a small JᵀJ. A column whose pivot is at its floor counts as dependent."""
    matrix, directions, kept = _invert(unrolled.eliminate(gram, floors))
    shares = directions**2 * floors[:, None] > epsilon(gram) ** 0.5 * floors[None, :]
    undetermined = ~kept | jnp.any(shares & ~kept[None, :], axis=1)
    return Inverse(matrix, jnp.sum(kept, dtype=jnp.int32), undetermined)


def invert_root(upper: Array, tolerance: float) -> Inverse:
    """Invert RᵀR. Columns within `tolerance` of the others' span count as dependent.

    The columns are scaled to unit length first, so the rank does not depend on units.
    """
    norms = root(jnp.sum(upper**2, axis=0))
    scale = reciprocal(norms, norms > 0)
    upper = upper * scale[None, :]
    if len(norms) <= unrolled.MAX_SIZE:
        floors = jnp.full_like(norms, tolerance**2)
        matrix, directions, kept = _invert(unrolled.orthogonalize(upper, floors))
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


def pseudo_inverse(matrix: Array) -> Array:
    """The Moore-Penrose inverse of a symmetric matrix, taken with its diagonal scaled to 1."""
    size = len(matrix)
    lengths = root(jnp.abs(diagonal_of(lax.stop_gradient(matrix))))
    scale = reciprocal(lengths, lengths > 0)
    scales = scale[:, None] * scale[None, :]
    scaled, tolerance = matrix * scales, 8 * size * epsilon(matrix)
    if size > unrolled.MAX_SIZE:
        return jnp.linalg.pinv(scaled, rtol=tolerance, hermitian=True) * scales
    inverse, directions, kept = _invert(unrolled.eliminate(scaled, jnp.full_like(scale, tolerance)))
    # Projecting out the null vectors makes that generalised inverse the one of least norm.
    null = jnp.where(kept[None, :], 0, directions)
    overlaps = matmul(null.T, null) + diagonal_matrix(kept.astype(matrix.dtype))
    along = matmul(null, matmul(_invert(unrolled.eliminate(overlaps))[0], null.T))
    across = jnp.eye(size, dtype=matrix.dtype) - along
    return matmul(across, matmul(inverse, across)) * scales


def _invert(triangle: unrolled.Triangle) -> tuple[Array, Array, Array]:
    """A generalised inverse; U⁻¹, whose dropped columns are null vectors; the kept pivots."""
    weights = jnp.stack(triangle.inverse_pivots)
    directions = triangle.back_substitute(list(jnp.eye(len(weights), dtype=weights.dtype)))
    outer = directions[:, None, :] * directions[None, :, :]
    return jnp.sum(outer * weights[None, None, :], axis=2), directions, weights != 0
