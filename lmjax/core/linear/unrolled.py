"""Small factorisations, written out as elementwise operations.

LAPACK takes one matrix at a time. These run across a whole block of fits in vector registers.

Both give JᵀJ = Uᵀ diag(pivots) U with U unit upper triangular, so they need no square root.
`eliminate` is Cholesky's method, and starts from JᵀJ. `orthogonalize` is modified Gram-Schmidt, and
starts from J. Either may drop a column that depends on those before it, and a solution is then zero
in that column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import reciprocal

# Compile time grows with the square of the size, so LAPACK takes over above this.
MAX_SIZE = 16


class Triangle(NamedTuple):
    """The factors of JᵀJ = Uᵀ diag(pivots) U, with an entry in each list for each column."""

    rows: list[Array]  # `rows[j]` holds U[j, j+1:], then any extra columns that were carried along
    pivots: list[Array]
    inverse_pivots: list[Array]  # zero for a column that was dropped

    def back_substitute(self, right: Sequence[Array]) -> Array:
        """Return U⁻¹ times `right`."""
        solved: list[Array] = []
        for row, value in zip(reversed(self.rows), reversed(right), strict=True):
            for i, known in enumerate(solved):
                value = value - row[i] * known
            solved.insert(0, value)
        return jnp.stack(solved)

    def solve(self, right: Array) -> Array:
        """Return (JᵀJ)⁻¹ times `right`."""
        forward: list[Array] = []  # U⁻ᵀ times right
        for j in range(len(self.rows)):
            value = right[j]
            for i, known in enumerate(forward):
                value = value - self.rows[i][j - i - 1] * known
            forward.append(value)

        pairs = zip(forward, self.inverse_pivots, strict=True)
        return self.back_substitute([value * inverse_pivot for value, inverse_pivot in pairs])

    def solve_last_column(self) -> Array:
        """Return the least-squares solution for the column that was carried along."""
        return self.back_substitute([row[-1] for row in self.rows])

    def inverse(self) -> Array:
        """Return Z = (JᵀJ)⁻¹, with zeros for the columns that were dropped.

        It grows from its last corner, a row and a column at a time, by
        Z = diag(pivots)⁻¹ U⁻ᵀ + (I - U) Z (Takahashi, 1973).
        """
        corner = self.inverse_pivots[-1].reshape(1, 1)
        for j in reversed(range(len(self.rows) - 1)):
            row = self.rows[j]
            edge = jnp.sum(corner * -row[None, :], axis=1)
            diagonal = self.inverse_pivots[j] - jnp.sum(row * edge)
            top = jnp.concatenate([diagonal[None], edge])[None, :]
            bottom = jnp.concatenate([edge[:, None], corner], axis=1)
            corner = jnp.concatenate([top, bottom])
        return corner


def eliminate(matrix: Array, floors: Array | None = None, free: Array | None = None) -> Triangle:
    """Factor a symmetric matrix, which may have extra columns. Only its upper triangle is read.

    Args:
        floors: a column is dropped if the size of its pivot is no more than its floor. Without
            floors, a pivot that is not positive gives NaN, as it does in LAPACK.
        free: without floors, the columns that this does not mark are dropped, and give no NaN.
    """
    triangle = Triangle([], [], [])
    for j in range(len(matrix)):
        pivot = matrix[0, 0]
        if floors is not None:
            # Unlike `>`, this test keeps a pivot that is NaN, which so reaches the result.
            inverse_pivot = reciprocal(pivot, ~(jnp.abs(pivot) <= floors[j]))
        else:
            positive = jnp.where(pivot > 0, pivot, jnp.nan)
            inverse_pivot = 1 / positive if free is None else reciprocal(positive, free[j])

        row = matrix[0, 1:] * inverse_pivot
        # What is left is the Schur complement. By symmetry, the first row serves as the column.
        matrix = matrix[1:, 1:] - matrix[0, 1 : len(matrix), None] * row[None, :]
        _append(triangle, row, pivot, inverse_pivot)
    return triangle


def orthogonalize(matrix: Array, floors: Array) -> Triangle:
    """Factor the first `len(floors)` columns of a matrix, and carry any others along.

    A column is dropped if its pivot is no more than its floor.
    """
    triangle = Triangle([], [], [])
    for j in range(len(floors)):
        column = matrix[:, :1]
        products = jnp.sum(column * matrix, axis=0)  # the first is the pivot
        # As in `eliminate`, a pivot that is NaN is kept.
        inverse_pivot = reciprocal(products[0], ~(products[0] <= floors[j]))
        row = products[1:] * inverse_pivot
        matrix = matrix[:, 1:] - column * row[None, :]
        _append(triangle, row, products[0], inverse_pivot)
    return triangle


def _append(triangle: Triangle, row: Array, pivot: Array, inverse_pivot: Array) -> None:
    """Add the factors of one more column."""
    triangle.rows.append(row)
    triangle.pivots.append(pivot)
    triangle.inverse_pivots.append(inverse_pivot)
