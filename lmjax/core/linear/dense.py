"""Direct solvers for a dense Jacobian.

Once at each point, a solver condenses J and r to the form that it needs, and keeps that in the
model's `factors`. It can then solve for any damping. `free` marks the parameters that may move, and
the step is zero in the others.

The last three functions serve variable projection, which solves for the best values of the
parameters in which a residual is linear.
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
    guarded_sqrt,
    matmul,
    reciprocal,
)
from lmjax.core.linear.inverse import DEPENDENT, invert_gram

# J as separate columns, which keeps constant ones cheap, or as the matrix Jᵀ.
Columns = Sequence[Array] | Array

# Up to this many columns, one product gives both JᵀJ and Jᵀr. That costs XLA a copy of J.
_MAX_AUGMENTED = 256


class DenseSolver(Protocol):
    """A way to condense a dense Jacobian, and to solve for steps with it."""

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        """Return the model of the cost, with J in this solver's form."""

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Solve (JᵀJ + diag(damping)) δ = -Jᵀr in the free parameters."""

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """Return JᵀJ times the vector."""

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        """Return the model of two sets of rows together."""


@dataclass(frozen=True)
class Cholesky:
    """The normal equations, which are fastest but square the condition number. It keeps JᵀJ.

    Attributes:
        unroll: whether the factorisation is written out elementwise, or left to LAPACK.
    """

    unroll: bool = True

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        """Form JᵀJ and Jᵀr."""
        if isinstance(columns, Sequence):
            return _normal_equations_by_sums(cost, columns, residual)
        return _normal_equations_by_products(cost, columns, residual)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Factor JᵀJ + diag(damping)."""
        damped = gram_of(model._replace(diagonal=model.diagonal + damping))
        if self.unroll:
            augmented = jnp.concatenate([damped, -model.gradient[:, None]], axis=1)
            triangle = unrolled.eliminate(augmented, free=free)
            return Factorization(
                step=triangle.solve_last_column(),
                solve=lambda right: triangle.solve(jnp.where(free, right, 0)),
            )

        # A parameter that is not free gets the row and the column of the identity.
        matrix = jnp.where(free[:, None] & free[None, :], damped, np.eye(len(free), dtype=bool))
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)

        def solve(right: Array) -> Array:
            return cho_solve((lower, True), jnp.where(free, right, 0))

        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return jnp.sum(gram_of(model) * vector[:, None], axis=0)

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        return jax.tree.map(jnp.add, first, second)


@dataclass(frozen=True)
class QR:
    """A solver that never forms JᵀJ. With J = QR, it keeps the matrix [R Qᵀr].

    Attributes:
        unroll: whether the factorisations are written out elementwise. That is slower to compile
            than LAPACK, and far faster across many fits.
    """

    unroll: bool = False

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        """Factor the matrix [J r]. The gradient is then Rᵀ Qᵀr."""
        size = len(columns)
        if isinstance(columns, Sequence):
            matrix = jnp.stack([*columns, residual], axis=1)
        else:
            matrix = jnp.concatenate([columns.T, residual[:, None]], axis=1)

        diagonal = jnp.sum(matrix[:, :size] ** 2, axis=0)
        upper = _unrolled_upper(matrix, diagonal) if self.unroll else _upper(matrix)
        gradient = jnp.sum(upper[:, :size] * upper[:, size:], axis=0)
        return Linearization(cost=cost, gradient=gradient, diagonal=diagonal, factors=upper)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Factor [R Qᵀr] stacked on [diag(√damping) 0], whose least-squares solution is -δ."""
        size = len(free)
        top = jnp.where(jnp.append(free, True)[None, :], model.factors, 0)
        bottom = diagonal_matrix(guarded_sqrt(jnp.where(free, damping, 1)))
        stacked = jnp.concatenate([top, jnp.pad(bottom, ((0, 0), (0, 1)))])

        if self.unroll:
            triangle = unrolled.orthogonalize(stacked, jnp.zeros_like(damping))
            return Factorization(
                step=-triangle.solve_last_column(),
                solve=lambda right: triangle.solve(jnp.where(free, right, 0)),
            )
        upper = _upper(stacked)
        return Factorization(
            step=jnp.where(free, -solve_triangular(upper[:, :size], upper[:, size]), 0),
            solve=lambda right: jnp.where(free, cho_solve((upper[:, :size], False), right), 0),
        )

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """Return Rᵀ (R vector)."""
        upper = model.factors[:, :-1]
        image = jnp.sum(upper * vector[None, :], axis=1)
        return jnp.sum(upper * image[:, None], axis=0)

    def merge(self, first: Linearization, second: Linearization) -> Linearization:
        """Stack the two factors, and condense them as if they were the rows of [J r]."""
        stacked = jnp.concatenate([first.factors, second.factors])
        return self.condense(first.cost + second.cost, stacked[:, :-1].T, stacked[:, -1])


class Dual(QR):
    """A solver for few residuals, whose matrix has a row for each. It keeps [J r].

    With Λ = diag(damping), the step is δ = -Λ⁻¹Jᵀ (J Λ⁻¹ Jᵀ + I)⁻¹ r.
    """

    def condense(self, cost: Array, columns: Columns, residual: Array) -> Linearization:
        """Keep J and r as they are."""
        jacobian = jnp.asarray(columns).T
        return Linearization(
            cost=cost,
            factors=jnp.concatenate([jacobian, residual[:, None]], axis=1),
            gradient=matmul(residual, jacobian),
            diagonal=jnp.sum(jacobian**2, axis=0),
        )

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Factor A Aᵀ + I, where A is J with its columns divided by √damping."""
        scale = reciprocal(guarded_sqrt(damping), free)
        scaled = model.factors[:, :-1] * scale[None, :]
        residual = model.factors[:, -1]
        matrix = matmul(scaled, scaled.T) + jnp.eye(len(residual), dtype=scale.dtype)
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)

        def to_parameters(rows: Array) -> Array:
            """Return Aᵀ (A Aᵀ + I)⁻¹ rows."""
            return matmul(cho_solve((lower, True), rows), scaled)

        def solve(right: Array) -> Array:
            """Use Woodbury's identity: (AᵀA + I)⁻¹ = I - Aᵀ (A Aᵀ + I)⁻¹ A."""
            return scale * (scale * right - to_parameters(matmul(scaled, scale * right)))

        return Factorization(-scale * to_parameters(residual), solve)


class SVD(QR):
    """A solver that filters each singular value σ of the scaled Jacobian by σ² / (σ² + λ)."""

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Decompose R with its columns divided by √damping, which leaves a system with λ = 1."""
        scale = reciprocal(guarded_sqrt(damping), free)
        left_vectors, values, right_vectors = jnp.linalg.svd(model.factors[:, :-1] * scale[None, :])

        def solve_projected(projected: Array) -> Array:
            """Solve for a right-hand side that is given along the right singular vectors."""
            return scale * matmul(right_vectors.T, projected / (values**2 + 1))

        return Factorization(
            step=-solve_projected(values * matmul(left_vectors.T, model.factors[:, -1])),
            solve=lambda right: solve_projected(matmul(right_vectors, scale * right)),
        )


def dense_solver(name: str, unroll: bool) -> DenseSolver:
    """Return the solver that `Method.linear_solver` knows by this name."""
    solvers: dict[str, Callable[[bool], DenseSolver]] = {
        "cholesky": Cholesky,
        "qr": QR,
        "svd": SVD,
        "dual": Dual,
    }
    return solvers[name](unroll)


def gram_of(model: Linearization) -> Array:
    """Return JᵀJ from a model that `Cholesky` made.

    Its diagonal is read from `model.diagonal`, so that a kernel's loop carries that only once.
    """
    is_diagonal = np.eye(len(model.diagonal), dtype=bool)
    return jnp.where(is_diagonal, model.diagonal[:, None], model.factors)


def is_well_conditioned(model: Linearization, movable: Array, unroll: bool) -> Array:
    """Return whether the normal equations keep at least half of the digits.

    They do if the pivot of each movable column is over √ε of its entry on the diagonal.
    """
    gram = gram_of(model)
    if unroll:
        # The standard errors use the same elimination, so that a kernel does it once for both.
        pivots = jnp.stack(unrolled.eliminate(gram, jnp.zeros_like(model.diagonal)).pivots)
    else:
        gram += diagonal_matrix((~movable).astype(gram.dtype))
        pivots = diagonal_of(jnp.linalg.cholesky(gram, symmetrize_input=False)) ** 2
    return jnp.all(~movable | (pivots > epsilon(gram) ** 0.5 * model.diagonal))


def _normal_equations_by_sums(
    cost: Array, columns: Sequence[Array], residual: Array
) -> Linearization:
    """Form JᵀJ and Jᵀr from separate columns, with one sum for each pair of them."""
    indices = range(len(columns))
    sums = {}
    for i in indices:
        for j in range(i + 1):
            sums[i, j] = sums[j, i] = jnp.sum(columns[i] * columns[j])

    rows = [jnp.stack([sums[i, j] for j in indices]) for i in indices]
    return Linearization(
        cost=cost,
        gradient=jnp.stack([jnp.sum(column * residual) for column in columns]),
        diagonal=jnp.stack([sums[j, j] for j in indices]),
        factors=jnp.stack(rows),
    )


def _normal_equations_by_products(cost: Array, columns: Array, residual: Array) -> Linearization:
    """Form JᵀJ and Jᵀr from the matrix Jᵀ."""
    if len(columns) > _MAX_AUGMENTED:
        gram = matmul(columns, columns.T)
        diagonal = jnp.sum(columns**2, axis=1)
        gradient = matmul(columns, residual)
    else:
        augmented = jnp.concatenate([columns, residual[None, :]])
        products = matmul(augmented, augmented.T)
        gram = products[:-1, :-1]
        gradient = products[-1, :-1]
        diagonal = diagonal_of(gram)
    return Linearization(cost=cost, gradient=gradient, diagonal=diagonal, factors=gram)


def _upper(matrix: Array) -> Array:
    """Return [R Qᵀr] from the matrix [J r], with a row for each parameter."""
    rows, columns = matrix.shape
    tall = jnp.pad(matrix, ((0, max(0, columns - rows)), (0, 0)))
    return jnp.linalg.qr(tall, mode="r")[:-1]


def _unrolled_upper(matrix: Array, diagonal: Array) -> Array:
    """Do as `_upper` does, by Gram-Schmidt.

    That gives a unit triangular U and pivots with JᵀJ = Uᵀ diag(pivots) U, so R = diag(√pivots) U.
    A column that lies within 4ε of its own length from the span of those before it gets a row of
    zeros. `diagonal` holds the squared lengths.
    """
    triangle = unrolled.orthogonalize(matrix, (4 * epsilon(matrix)) ** 2 * diagonal)
    unit_rows = [
        jnp.concatenate([jnp.zeros(j, row.dtype), jnp.ones(1, row.dtype), row])
        for j, row in enumerate(triangle.rows)
    ]
    is_kept = jnp.stack(triangle.inverse_pivots) != 0
    return (
        jnp.stack(unit_rows)
        * guarded_sqrt(jnp.where(is_kept, jnp.stack(triangle.pivots), 0))[:, None]
    )


# Variable projection.


def linear_parts(
    residual: Callable[[list[Array]], Array], values: list[Array]
) -> tuple[Array, list[Array]]:
    """Return the residual at these scalar values, and its slope in each."""
    at_values, push = jax.linearize(residual, values)
    slopes = [push(list(unit)) for unit in np.eye(len(values), dtype=at_values.dtype)]
    return at_values, slopes


def coefficients(columns: Sequence[Array], target: Array) -> Array:
    """Return the coefficients of the sum of the columns that is nearest to the target.

    A column that depends on the others gets none.
    """
    are_few = len(columns) <= unrolled.MAX_SIZE
    no_cost = jnp.zeros((), target.dtype)
    equations = Cholesky().condense(no_cost, columns if are_few else jnp.stack(columns), target)

    gram = equations.factors
    # A column counts as dependent if its pivot is below its floor, and so is lost in rounding.
    floors = DEPENDENT * epsilon(target) * diagonal_of(gram)
    if are_few:
        return unrolled.eliminate(gram, floors).solve(equations.gradient)
    return matmul(invert_gram(gram, floors).matrix, equations.gradient)


def linear_combination(columns: Sequence[Array], values: Array) -> Array:
    """Return the sum of the columns, each multiplied by its value."""
    first, *others = [column * value for column, value in zip(columns, values, strict=True)]
    return sum(others, start=first)
