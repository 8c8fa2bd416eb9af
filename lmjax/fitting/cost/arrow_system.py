"""Curves with some parameters in common: a block-arrow system, solved by its Schur complement."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from lmjax.core.state import System
from lmjax.core.systems import DenseSystem
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.kernel.row_map import map_by_kernel
from lmjax.linear import unrolled
from lmjax.linear.base import Factorization, Linearization, PyTree, diagonal_matrix
from lmjax.linear.cg import Operator
from lmjax.linear.dense import Cholesky
from lmjax.problem.description import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.planning import choose_objective


@dataclass(frozen=True)
class ArrowSystem(System):
    """The linearisation keeps each curve's own JᵀJ, over all of the model's parameters."""

    curve: CurveProblem
    layout: Layout  # a scalar for each shared parameter, and a vector for each local one
    inputs: Inputs  # of the curves
    per_fit: Inputs
    is_explicit = False

    @property
    def shared(self) -> list[int]:
        return [j for j, shape in enumerate(self.layout.shapes) if not shape]

    @property
    def local(self) -> list[int]:
        return [j for j, shape in enumerate(self.layout.shapes) if shape]

    def table(self, vector: Array) -> Array:
        """A row of parameters for each curve."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.layout.shapes])[:-1]
        return jnp.stack(jnp.broadcast_arrays(*jnp.split(vector, ends)), axis=1)

    def collect(self, table: Array) -> Array:
        """The transpose of `table`."""
        columns = zip(table.T, self.layout.shapes, strict=True)
        return self.layout.ravel(
            [column if shape else jnp.sum(column) for column, shape in columns]
        )

    def map(self, function: Callable[..., PyTree], arguments: PyTree, marks: PyTree) -> PyTree:
        return map_by_kernel(function, arguments, marks, self.curve.settings.method.backend)

    def each_curve(self, function: Callable[[Inputs, Array], PyTree], x: Array) -> PyTree:
        return self.map(function, (self.inputs, self.table(x)), (self.per_fit, True))

    def measure(self, x: Array) -> tuple[Array, Array]:
        costs, largest = self.each_curve(
            lambda one, p: choose_objective(self.curve, one).measure(p), x
        )
        return jnp.sum(costs), jnp.max(largest)

    def gradient(self, x: Array) -> Array:
        axes = jax.tree.map(lambda flag: 0 if flag else None, self.per_fit)
        rows = jax.vmap(lambda one, p: choose_objective(self.curve, one).gradient(p), (axes, 0))
        return self.collect(rows(self.inputs, self.table(x)))

    def linearize_curve(self, one: Inputs, params: Array) -> Linearization:
        return DenseSystem(
            choose_objective(self.curve, one), Cholesky(), len(params) <= unrolled.MAX_SIZE
        ).linearize(params)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        each = self.each_curve(self.linearize_curve, x)
        return Linearization(
            jnp.sum(each.cost),
            self.collect(each.gradient),
            self.collect(each.diagonal),
            each.factors,
        )

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self.collect(jnp.sum(model.factors * self.table(vector)[:, None, :], axis=2))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        def solve(right: Array) -> Array:
            return self._solve(model.factors, *map(self.table, (damping, free, right)))

        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        return self.factor(model, self.least_damping(model.cost) * model.diagonal, free).solve

    def _solve(self, grams: Array, damping: Array, free: Array, right: Array) -> Array:
        shared, local = self.shared, self.local

        def reduce(gram: Array, damping: Array, free: Array, right: Array) -> tuple[Array, Array]:
            """A⁻¹[B r] for the local block A, and this curve's part of the reduced system."""
            gram = jnp.where(free[:, None] & free[None, :], gram, 0)
            own = pick(gram, local, local) + diagonal_matrix(
                pick(jnp.where(free, damping, 1), local)
            )
            sides = jnp.column_stack(
                [pick(gram, local, shared), pick(jnp.where(free, right, 0), local)]
            )
            solved = _solve_definite(own, sides)
            removed = jnp.sum(sides[:, :-1, None] * solved[:, None, :], axis=0)
            return solved, jnp.pad(pick(gram, shared, shared), ((0, 0), (0, 1))) - removed

        solved, parts = self.map(reduce, (grams, damping, free, right), (True,) * 4)
        total, moves = jnp.sum(parts, axis=0), pick(free[0], shared)
        matrix = total[:, :-1] + diagonal_matrix(jnp.where(moves, pick(damping[0], shared), 1))
        common = _solve_definite(matrix, jnp.where(moves, total[:, -1] + pick(right[0], shared), 0))
        own = solved[:, :, -1] - jnp.sum(solved[:, :, :-1] * common[None, None, :], axis=2)
        steps: dict[int, Any] = dict(zip(shared + local, [*common, *own.T], strict=True))
        return self.layout.ravel([steps[j] for j in sorted(steps)])


def _solve_definite(matrix: Array, right: Array) -> Array:
    if len(matrix) <= unrolled.MAX_SIZE:
        return unrolled.eliminate(matrix).solve(right)
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)


def pick(array: Array, rows: list[int], columns: list[int] | None = None) -> Array:
    """Constant rows and columns, by slices, which stay elementwise across lanes."""
    if len(array) > unrolled.MAX_SIZE:
        return array[np.array(rows)] if columns is None else array[np.ix_(rows, columns)]
    array = jnp.stack([array[row] for row in rows])
    return array if columns is None else jnp.stack([array[:, column] for column in columns], axis=1)
