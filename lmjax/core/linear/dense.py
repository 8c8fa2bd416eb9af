"""Direct solvers for a dense Jacobian.

Each one condenses J and r to the form it needs once a point, and then solves for any
damping. `free` marks the parameters that may move; the step is zero in the others.

Variable projection: the best values of the parameters in which a residual is linear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import (
    Factorization,
    Linearization,
    diagonal_matrix,
    diagonal_of,
    epsilon,
    matmul,
    reciprocal,
    root,
)
from lmjax.core.linear.inverse import DEPENDENT, invert_gram

# J as separate columns, which keeps constant ones cheap, or as the matrix Jᵀ.
Columns = Sequence[Array] | Array

_MAX_AUGMENTED = 256  # columns, up to which one product gives Jᵀr too; it costs XLA a copy of J


class DenseSolver(Protocol):
    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization: ...

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization: ...

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """JᵀJ vector."""

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        """The linearisation of two sets of rows together."""


@dataclass(frozen=True)
class Cholesky:
    """The normal equations: fastest, but the condition number is squared."""

    unroll: bool = True

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        if not isinstance(columns, Sequence):
            if len(columns) > _MAX_AUGMENTED:
                gram, diagonal = matmul(columns, columns.T), jnp.sum(columns**2, axis=1)
                return Linearization(cost, matmul(columns, residual), diagonal, gram)
            augmented = jnp.concatenate([columns, residual[None, :]])
            products = matmul(augmented, augmented.T)
            gram = products[:-1, :-1]
            return Linearization(cost, products[-1, :-1], diagonal_of(gram), gram)
        size = range(len(columns))
        sums = {(i, j): jnp.sum(columns[i] * columns[j]) for i in size for j in size if j <= i}
        rows = [jnp.stack([sums[max(i, j), min(i, j)] for j in size]) for i in size]
        return Linearization(
            cost,
            jnp.stack([jnp.sum(column * residual) for column in columns]),
            jnp.stack([sums[j, j] for j in size]),
            jnp.stack(rows),
        )

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        damped = gram_of(model._replace(diagonal=model.diagonal + damping))
        if self.unroll:
            augmented = jnp.concatenate([damped, -model.gradient[:, None]], axis=1)
            triangle = unrolled.eliminate(augmented, free=free)
            return Factorization(
                triangle.solve_last_column(), lambda b: triangle.solve(jnp.where(free, b, 0))
            )
        matrix = jnp.where(free[:, None] & free[None, :], damped, np.eye(len(free), dtype=bool))
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)

        def solve(vector: Array) -> Array:
            return cho_solve((lower, True), jnp.where(free, vector, 0))

        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return jnp.sum(gram_of(model) * vector[:, None], axis=0)

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        return jax.tree.map(jnp.add, first, second)


@dataclass(frozen=True)
class QR:
    """Keeps [R Qᵀr], and factors R stacked on √damping for each step."""

    unroll: bool = False  # slower to compile than LAPACK, and far faster across many fits

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        size = len(columns)
        if isinstance(columns, Sequence):
            matrix = jnp.stack([*columns, residual], axis=1)
        else:
            matrix = jnp.concatenate([columns.T, residual[:, None]], axis=1)
        diagonal = jnp.sum(matrix[:, :size] ** 2, axis=0)
        upper = _unrolled_upper(matrix, diagonal) if self.unroll else _upper(matrix)
        return Linearization(cost, jnp.sum(upper[:, :size] * upper[:, size:], 0), diagonal, upper)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        size = len(free)
        top = jnp.where(jnp.append(free, True)[None, :], model.factors, 0)
        bottom = diagonal_matrix(root(jnp.where(free, damping, 1)))
        stacked = jnp.concatenate([top, jnp.pad(bottom, ((0, 0), (0, 1)))])
        if self.unroll:
            triangle = unrolled.orthogonalize(stacked, jnp.zeros_like(damping))
            return Factorization(
                -triangle.solve_last_column(), lambda b: triangle.solve(jnp.where(free, b, 0))
            )
        upper = _upper(stacked)
        return Factorization(
            jnp.where(free, -solve_triangular(upper[:, :size], upper[:, size]), 0),
            lambda b: jnp.where(free, cho_solve((upper[:, :size], False), b), 0),
        )

    def multiply(self, model: Linearization, vector: Array) -> Array:
        upper = model.factors[:, :-1]
        return jnp.sum(upper * jnp.sum(upper * vector[None, :], axis=1)[:, None], axis=0)

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        stacked = jnp.concatenate([first.factors, second.factors])
        return self.condense(first.cost + second.cost, stacked[:, :-1].T, stacked[:, -1])


class Dual(QR):
    """For few residuals: δ = -D⁻¹Jᵀ(J D⁻¹ Jᵀ + I)⁻¹ r, with D the damping. Keeps [J r]."""

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        jacobian = jnp.asarray(columns).T
        factors = jnp.concatenate([jacobian, residual[:, None]], axis=1)
        return Linearization(cost, matmul(residual, jacobian), jnp.sum(jacobian**2, 0), factors)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        scale = reciprocal(root(damping), free)
        scaled, residual = model.factors[:, :-1] * scale[None, :], model.factors[:, -1]
        kernel = matmul(scaled, scaled.T) + jnp.eye(len(residual), dtype=scale.dtype)
        lower = jnp.linalg.cholesky(kernel, symmetrize_input=False)

        def lift(vector: Array) -> Array:
            return matmul(cho_solve((lower, True), vector), scaled)

        return Factorization(
            -scale * lift(residual),
            lambda b: scale * (scale * b - lift(matmul(scaled, scale * b))),
        )


class SVD(QR):
    """Filters each singular value σ of the scaled Jacobian by σ² / (σ² + λ)."""

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        # Dividing by √damping leaves a system with λ = 1.
        scale = reciprocal(root(damping), free)
        left, values, right = jnp.linalg.svd(model.factors[:, :-1] * scale[None, :])

        def finish(projected: Array) -> Array:
            return scale * matmul(right.T, projected / (values**2 + 1))

        return Factorization(
            -finish(values * matmul(left.T, model.factors[:, -1])),
            lambda b: finish(matmul(right, scale * b)),
        )


def _upper(matrix: Array) -> Array:
    """The first rows of R in the QR factorisation of [J r], one for each parameter."""
    rows, columns = matrix.shape
    return jnp.linalg.qr(jnp.pad(matrix, ((0, max(0, columns - rows)), (0, 0))), mode="r")[:-1]


def _unrolled_upper(matrix: Array, diagonal: Array) -> Array:
    triangle = unrolled.orthogonalize(matrix, (4 * epsilon(matrix)) ** 2 * diagonal)
    rows = [
        jnp.concatenate([jnp.zeros(j, row.dtype), jnp.ones(1, row.dtype), row])
        for j, row in enumerate(triangle.rows)
    ]
    kept = jnp.stack(triangle.inverse_pivots) != 0
    return jnp.stack(rows) * root(jnp.where(kept, jnp.stack(triangle.pivots), 0))[:, None]


def gram_of(model: Linearization) -> Array:
    """JᵀJ from a `Cholesky` model. With its diagonal read here, a kernel's loop carries it once."""
    is_diagonal = np.eye(len(model.diagonal), dtype=bool)
    return jnp.where(is_diagonal, model.diagonal[:, None], model.factors)


def is_well_conditioned(model: Linearization, movable: Array, unroll: bool) -> Array:
    """Whether the normal equations keep at least half of the digits."""
    gram = gram_of(model)
    if unroll:  # as for the errors, so that a kernel factors it once for both
        pivots = jnp.stack(unrolled.eliminate(gram, jnp.zeros_like(model.diagonal)).pivots)
    else:
        gram += diagonal_matrix((~movable).astype(gram.dtype))
        pivots = diagonal_of(jnp.linalg.cholesky(gram, symmetrize_input=False)) ** 2
    return jnp.all(~movable | (pivots > epsilon(gram) ** 0.5 * model.diagonal))


def dense_solver(name: str, unroll: bool) -> DenseSolver:
    solvers: dict[str, Callable[[bool], DenseSolver]] = {
        "cholesky": Cholesky,
        "qr": QR,
        "svd": SVD,
        "dual": Dual,
    }
    return solvers[name](unroll)


def linear_parts(
    residual: Callable[[list[Array]], Array], values: list[Array]
) -> tuple[Array, list[Array]]:
    """The residual at these values, and its slope in each."""
    rest, push = jax.linearize(residual, values)
    return rest, [push(list(unit)) for unit in np.eye(len(values), dtype=rest.dtype)]


def coefficients(columns: Sequence[Array], target: Array) -> Array:
    """Of the columns' sum that is nearest to the target. A dependent column gets none."""
    is_few = len(columns) <= unrolled.MAX_SIZE
    _, right, _, gram = Cholesky().condense(
        jnp.zeros((), target.dtype), columns if is_few else jnp.stack(columns), target
    )
    floors = DEPENDENT * epsilon(target) * diagonal_of(gram)
    if is_few:
        return unrolled.eliminate(gram, floors).solve(right)
    return matmul(invert_gram(gram, floors).matrix, right)


def combined(columns: Sequence[Array], values: Array) -> Array:
    terms = [column * value for column, value in zip(columns, values, strict=True)]
    return sum(terms[1:], terms[0])
