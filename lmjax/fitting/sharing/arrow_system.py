"""Curves with some parameters in common: a block-arrow system, solved by its Schur complement.

Own parameters that enter linearly are solved for at every point, and are not damped. That is
Kaufman's variable projection (Hong, Zach and Fitzgibbon, 2017).
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from lmjax.core.objective import Objective
from lmjax.core.state import System
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.sharing.curve_set import CurveSet, pick
from lmjax.linear import unrolled
from lmjax.linear.base import Factorization, Linearization, diagonal_matrix, diagonal_of, epsilon
from lmjax.linear.cg import Operator
from lmjax.linear.dense import Cholesky
from lmjax.linear.inverse import invert_gram
from lmjax.problem.description import Inputs
from lmjax.problem.planning import choose_objective

_MAX_SEPARATE = 12  # parameters, up to which the sums of JᵀJ are written out
_MAX_WRITTEN_OUT = 4  # XLA takes long to compile a larger elimination
DEPENDENT = 64  # roundings of its diagonal, within which a pivot of JᵀJ is lost


class Shares(NamedTuple):
    """Of each curve in a linearisation, in the order of a table."""

    cost: Array
    gradient: Array
    gram: Array


@dataclass(frozen=True)
class ArrowSystem(System):
    """The linearisation keeps each curve's own JᵀJ."""

    curves: CurveSet
    can_move: Array  # for each unknown
    is_projected: Array  # likewise
    dof: Array  # against which priors are weighed, if the noise is not known
    is_explicit = False

    def movable(self, x: Array) -> Array:
        return self.can_move

    def measure(self, x: Array) -> tuple[Array, Array]:
        table = self.curves.table(x)
        costs, largest = self.curves.each(lambda *one: self._at("measure", *one), table)
        return self._with_priors(jnp.sum(costs), table)[0], jnp.max(largest)

    def gradient(self, x: Array) -> Array:
        def slope(*one: CurveProblem | Inputs | Array) -> tuple[Array, Array]:
            return self._at("measure", *one)[0], pick(self._at("gradient", *one), order)

        table, order = self.curves.table(x), self.curves.form.order
        costs, rows = self.curves.each(slope, table, by_xla=True)
        if self._has_priors:
            priors = self.curves.each(self.of_priors, table, by_xla=True)
            _, growth, weight = self._weighed(jnp.sum(costs), jnp.sum(priors.cost))
            rows = growth * (rows + weight * priors.gradient)
        return self.curves.collect(rows)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        table = self.curves.table(x)
        costs, rows, grams = self.curves.each(self.of_data, table)
        cost = jnp.sum(costs)
        if self._has_priors:
            priors = self.curves.each(self.of_priors, table)
            cost, growth, weight = self._weighed(cost, jnp.sum(priors.cost))
            rows = growth * (rows + weight * priors.gradient)
            grams = growth * (grams + weight * priors.gram)
        diagonal = self.curves.collect(jnp.diagonal(grams, axis1=1, axis2=2))
        return Linearization(cost, self.curves.collect(rows), diagonal, grams)

    def settled(self, x: Array) -> Array:
        form = self.curves.form
        linear = [k for k, place in enumerate(form.order) if form.is_projected[place]]
        if not linear:
            return x

        def settle(curve: CurveProblem, inputs: Inputs, row: Array, flags: Array) -> Array:
            # From zero, since a start that is far too large would cancel the answer's digits.
            row = jnp.where(flags, 0, row)
            _, gradient, gram = self.of_data(curve, inputs, row)
            is_free, gram = pick(flags, linear), pick(gram, linear, linear)
            gram = jnp.where(is_free[:, None] & is_free[None, :], gram, 0)
            inverse = invert_gram(gram, DEPENDENT * epsilon(gram) * diagonal_of(gram)).matrix
            values = -jnp.sum(inverse * pick(gradient, linear)[None, :], axis=1)
            found = dict(zip(linear, values, strict=True))
            return jnp.stack([found.get(k, row[k]) for k in range(form.shared_count, len(row))])

        own = self.curves.each(settle, *map(self.curves.table, (x, self.is_projected)))
        return jnp.where(self.is_projected, jnp.append(x[: form.common_size], own), x)

    def damping(self, model: Linearization, wanted: Array) -> Array:
        least = DEPENDENT * epsilon(wanted) * model.diagonal
        return jnp.where(self.is_projected, least, wanted)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self.curves.collect(jnp.sum(model.factors * self.curves.table(vector)[:, None], 2))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = functools.partial(self._solve, model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        return self.factor(model, self.least_damping(model.cost) * model.diagonal, free).solve

    def of_data(self, curve: CurveProblem, inputs: Inputs, row: Array) -> Shares:
        cost, columns, residual = self._at("linearize", curve, inputs, row)
        columns = [columns[place] for place in self.curves.form.order]
        columns = columns if len(row) <= _MAX_SEPARATE else jnp.stack(columns)
        model = Cholesky().condense(cost, columns, residual)
        return Shares(cost, model.gradient, model.factors)

    def of_priors(self, curve: CurveProblem, inputs: Inputs, row: Array) -> Shares:
        scores = functools.partial(curve.scores, inputs)
        objective = Objective(scores, "forward", True, curve.box(inputs))
        cost, columns, residual = objective.linearize(self.curves.point(row))
        ordered = [columns[place] for place in self.curves.form.order]
        model = Cholesky().condense(cost, ordered, residual)
        return Shares(cost, model.gradient, model.factors)

    def _at(self, method: str, curve: CurveProblem, inputs: Inputs, row: Array):  # type: ignore[no-untyped-def]
        """A method of one curve's objective, without its priors."""
        bare = inputs._replace(data=inputs.data._replace(priors=None))
        return getattr(choose_objective(curve, bare), method)(self.curves.point(row))

    @property
    def _has_priors(self) -> bool:
        return self.curves.members.parts[0].data.priors is not None

    def _with_priors(self, cost: Array, table: Array) -> tuple[Array, ...]:
        if not self._has_priors:
            return (cost,)
        costs = self.curves.each(lambda *one: self.of_priors(*one).cost, table)
        return self._weighed(cost, jnp.sum(costs))

    def _weighed(self, of_data: Array, of_priors: Array) -> tuple[Array, Array, Array]:
        """The whole cost, as for one curve; a factor on its slopes; and one on the priors'."""
        if self.curves.form.parts[0].curve.known_noise:
            return of_data + of_priors, jnp.ones_like(of_data), jnp.ones_like(of_data)
        growth = jnp.exp(2 * of_priors / self.dof)
        return of_data * growth, growth, 2 * of_data / self.dof

    def _solve(self, grams: Array, damping: Array, free: Array, right: Array) -> Array:
        curves, size = self.curves, self.curves.form.common_size
        shared = curves.form.shared_count

        def reduce(gram: Array, damping: Array, free: Array, right: Array) -> tuple[Array, Array]:
            """A⁻¹[B r] for the own block A, and this curve's part of the reduced system."""
            gram = jnp.where(free[:, None] & free[None, :], gram, 0)
            own = gram[shared:, shared:] + diagonal_matrix(jnp.where(free, damping, 1)[shared:])
            sides = jnp.column_stack([gram[shared:, :shared], jnp.where(free, right, 0)[shared:]])
            solved = solve_definite(own, sides) if len(own) else sides
            removed = jnp.sum(sides[:, :-1, None] * solved[:, None, :], axis=0)
            return solved, jnp.pad(gram[:shared, :shared], ((0, 0), (0, 1))) - removed

        solved, parts = curves.map(reduce, grams, *map(curves.table, (damping, free, right)))
        matrix = curves.summed_blocks(parts[:, :, :-1])
        matrix += diagonal_matrix(jnp.where(free, damping, 1)[:size])
        pushed = jnp.where(free[:size], curves.summed(parts[:, :, -1]) + right[:size], 0)
        common = solve_definite(matrix, pushed)
        own = solved[:, :, -1] - jnp.sum(solved[:, :, :-1] * curves.spread(common)[:, None], axis=2)
        return jnp.append(common, own)


def solve_definite(matrix: Array, right: Array) -> Array:
    if len(matrix) <= _MAX_WRITTEN_OUT:
        return unrolled.eliminate(matrix).solve(right)
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)
