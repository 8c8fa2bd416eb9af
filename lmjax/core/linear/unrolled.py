"""Small factorisations written out as elementwise operations.

LAPACK takes one matrix at a time. These run across a whole block of fits in vector
registers. Both give JᵀJ = Uᵀ diag(pivots) U with U unit upper triangular, so they need no
square root: `eliminate` is Cholesky's method and `orthogonalize` is modified Gram-Schmidt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import reciprocal

# Compile time grows with the square of the size; LAPACK takes over above this.
MAX_SIZE = 16


class Triangle(NamedTuple):
    """`rows[j]` holds U[j, j+1:], then any extra columns that were carried along."""

    rows: list[Array]
    pivots: list[Array]
    inverse_pivots: list[Array]  # zero for a column that depends on those before it

    def back_substitute(self, right: Sequence[Array]) -> Array:
        """U⁻¹ right."""
        solved: list[Array] = []
        for row, value in zip(self.rows[::-1], right[::-1], strict=True):
            for k, known in enumerate(solved):
                value = value - row[k] * known
            solved.insert(0, value)
        return jnp.stack(solved)

    def solve(self, right: Array) -> Array:
        """(JᵀJ)⁻¹ right."""
        solved: list[Array] = []
        for j in range(len(self.rows)):
            value = right[j]
            for i, known in enumerate(solved):
                value = value - self.rows[i][j - i - 1] * known
            solved.append(value)
        return self.back_substitute(
            [value * inverse for value, inverse in zip(solved, self.inverse_pivots, strict=True)]
        )

    def inverse(self) -> Array:
        """(JᵀJ)⁻¹, with zeros for the columns that were dropped.

        It grows from its last corner, by Z = D⁻¹U⁻ᵀ + (I - U) Z (Takahashi, 1973).
        """
        corner = self.inverse_pivots[-1].reshape(1, 1)
        for row, weight in zip(self.rows[-2::-1], self.inverse_pivots[-2::-1], strict=True):
            edge = jnp.sum(corner * -row[None, :], axis=1)
            diagonal = weight - jnp.sum(row * edge)
            top = jnp.concatenate([diagonal[None], edge])
            corner = jnp.concatenate([top[None, :], jnp.concatenate([edge[:, None], corner], 1)])
        return corner

    def solve_last_column(self) -> Array:
        """The least-squares solution for the column that was carried along."""
        return self.back_substitute([row[-1] for row in self.rows])


def eliminate(matrix: Array, floors: Array | None = None, free: Array | None = None) -> Triangle:
    """Factor a symmetric matrix, which may have extra columns. Only its upper triangle is read.

    A pivot no larger than its floor is dropped. Without floors, one that is not positive
    gives NaN, as it does in LAPACK, unless it is dropped because it is not marked in `free`.
    """
    triangle = Triangle([], [], [])
    for j in range(len(matrix)):
        pivot = matrix[0, 0]
        if floors is not None:
            inverse = reciprocal(pivot, ~(jnp.abs(pivot) <= floors[j]))
        else:
            positive = jnp.where(pivot > 0, pivot, jnp.nan)
            inverse = 1 / positive if free is None else reciprocal(positive, free[j])
        row = matrix[0, 1:] * inverse
        matrix = matrix[1:, 1:] - matrix[0, 1 : len(matrix), None] * row[None, :]
        _append(triangle, row, pivot, inverse)
    return triangle


def orthogonalize(matrix: Array, floors: Array) -> Triangle:
    """Factor the first `len(floors)` columns, dropping those whose pivot is at its floor."""
    triangle = Triangle([], [], [])
    for j in range(len(floors)):
        column = matrix[:, :1]
        products = jnp.sum(column * matrix, axis=0)
        inverse = reciprocal(products[0], ~(products[0] <= floors[j]))
        row = products[1:] * inverse
        matrix = matrix[:, 1:] - column * row[None, :]
        _append(triangle, row, products[0], inverse)
    return triangle


def _append(triangle: Triangle, row: Array, pivot: Array, inverse: Array) -> None:
    triangle.rows.append(row)
    triangle.pivots.append(pivot)
    triangle.inverse_pivots.append(inverse)
