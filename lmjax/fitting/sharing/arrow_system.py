"""Curves with some parameters in common: a block-arrow system, solved by its Schur complement.

Own parameters that enter linearly are solved for at every point, and are not damped. That is
Kaufman's variable projection (Hong, Zach and Fitzgibbon, 2017).

The blocks of a global fit's (JᵀJ)⁻¹, by the Schur complement.

What a global fit asks of each curve. Vectors and matrices are in the order of a table.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import (
    Factorization,
    Linearization,
    diagonal_matrix,
    diagonal_of,
    epsilon,
    matmul,
)
from lmjax.core.linear.cg import Operator
from lmjax.core.linear.dense import Cholesky, coefficients, linear_parts
from lmjax.core.linear.inverse import DEPENDENT, Inverse, invert_by_sweeps, invert_gram
from lmjax.core.losses import Influence
from lmjax.core.objective import Objective, Point
from lmjax.core.state import Holding, Penalty, System, select
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.sharing.curve_set import CurveSet, FamilyForm, pick
from lmjax.problem.definition import Inputs, Stage
from lmjax.problem.planning import choose_objective, is_small


class Inverses(NamedTuple):
    """The first three have a row for each curve, in the model's order."""

    blocks: Array
    undetermined: Array
    reach: Array  # how its parameters follow its common ones
    common: Array
    rank: Array


def keep_half_the_digits(curves: CurveSet, inverses: Inverses, diagonal: Array) -> Array:
    """For each scalar of each curve, by how much the others inflate its variance."""
    variances = jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    return variances * curves.in_model_order(diagonal) < epsilon(variances) ** -0.5


def block_inverses(curves: CurveSet, grams: Array, free: Array) -> Inverses:
    shared, tolerance = curves.form.shared_count, DEPENDENT * epsilon(grams)
    back = np.argsort(curves.form.order).tolist()

    def reduce(gram: Array, free: Array) -> tuple[Inverse, Array, Array, Array]:
        gram = jnp.where(free[:, None] & free[None, :], gram, 0)
        own, sides = gram[shared:, shared:], gram[shared:, :shared]
        nothing = Inverse(own, jnp.int32(0), free[shared:])
        inverse = invert_gram(own, tolerance * diagonal_of(own)) if len(own) else nothing
        pull = matmul(inverse.matrix, sides)
        return inverse, pull, gram[:shared, :shared] - matmul(sides.T, pull), diagonal_of(gram)

    def assemble(own: Inverse, pull: Array, diagonal: Array, *common: Array) -> tuple[Array, ...]:
        reach = jnp.concatenate([jnp.eye(shared, dtype=pull.dtype), -pull])
        block = matmul(reach, matmul(common[0], reach.T)) + jnp.pad(own.matrix, (shared, 0))
        follows = reach**2 * diagonal[:, None] > tolerance * diagonal[None, :shared]
        unknown = jnp.any(follows & common[1][None, :], 1)
        unknown |= jnp.concatenate([common[1], own.undetermined]) | (diagonal_of(block) < 0)
        return pick(block, back, back), pick(unknown, back), pick(reach, back)

    own, pull, parts, diagonals = curves.map(reduce, grams, curves.table(free))
    floors = tolerance * curves.summed(diagonals[:, :shared])
    reduced = curves.summed_blocks(parts)
    if len(floors) <= unrolled.MAX_SIZE:  # XLA would take seconds to compile it
        common = jax.tree.map(lambda a: a[0], curves.map(invert_gram, reduced[None], floors[None]))
    else:
        common = invert_by_sweeps(reduced, floors)
    seen = curves.spread_blocks(common.matrix), curves.spread(common.undetermined)
    rank = jnp.sum(own.rank, dtype=jnp.int32) + common.rank
    blocks, undetermined, reach = curves.map(assemble, own, pull, diagonals, *seen)
    return Inverses(blocks, undetermined, reach, common.matrix, rank)


_MAX_SEPARATE = 12  # parameters, up to which the sums of JᵀJ are written out


class Shares(NamedTuple):
    cost: Array
    gradient: Array
    gram: Array


class CurveSums(NamedTuple):
    """What a curve's data add to the figures of its family."""

    cost: Array
    reported_cost: Array
    misfit: Array
    influence: Influence
    points: Array


@dataclass(frozen=True)
class OneCurve:
    form: FamilyForm

    def measure(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        objective, point = _of_data(curve, inputs, point)
        return objective.measure(point)  # type: ignore[arg-type]

    def slope(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        """The cost and its gradient, in a form that can be differentiated."""
        objective, x = choose_objective(curve, without_priors(inputs)), jnp.stack(point)
        return objective.measure(x)[0], pick(objective.gradient(x), self.form.order)

    def of_data(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Shares:
        return _shares(*_of_data(curve, inputs, point), self.form.order)

    def of_priors(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Shares:
        scores = functools.partial(curve.scores, inputs)
        objective = Objective(scores, "forward", True, curve.box(inputs))
        return _shares(objective, jnp.stack(point), self.form.order)

    def of_penalty(self, curve: CurveProblem, inputs: Inputs, point: Point, *own: Array) -> Shares:
        """`own` are its weights and shifts."""
        rules, is_used = curve.rules(inputs), curve.point_count(inputs.data) > 0

        def rows(x: Point) -> Array:
            return jnp.where(is_used, rules.penalty_rows(rules.values(x), *own), 0)

        objective = Objective(rows, "reverse", True, curve.box(inputs))
        return _shares(objective, jnp.stack(point), self.form.order)

    def settled(self, curve: CurveProblem, inputs: Inputs, point: Point, flags: Array) -> Array:
        """The own parameters, with the best values for those that are flagged."""
        order, linear = (
            self.form.order,
            [j for j, is_so in enumerate(self.form.is_projected) if is_so],
        )
        is_free, point = pick(flags, [order.index(j) for j in linear]), list(point)
        for j, flag in zip(linear, is_free, strict=True):
            point[j] = jnp.where(flag, 0, point[j])  # a start far too large would cancel digits

        def residual_at(values: list[Array]) -> Array:
            changes = dict(zip(linear, values, strict=True))
            return curve.residual(inputs, [changes.get(j, old) for j, old in enumerate(point)])

        residual, columns = linear_parts(residual_at, [point[j] for j in linear])
        free = [jnp.where(flag, column, 0) for column, flag in zip(columns, is_free, strict=True)]
        for j, change in zip(linear, coefficients(free, -residual), strict=True):
            point[j] += change
        return jnp.stack([point[j] for j in order[self.form.shared_count :]])

    def examined(
        self, curve: CurveProblem, inputs: Inputs, point: Point
    ) -> tuple[Array, CurveSums]:
        """With the information that its data hold."""
        x, order = jnp.stack(point), self.form.order
        if (information := curve.noise.information(curve, inputs, x)) is not None:
            gram = pick(information, order, order)
        else:  # without a robust loss's weights
            gram = self.of_data(curve, inputs._replace(loss=None), point).gram
        cost, count = self.measure(curve, inputs, point)[0], curve.point_count(inputs.data)
        misfit = curve.noise.misfit(curve, inputs, x, cost)
        influence = curve.influence(inputs, x, misfit)
        return gram, CurveSums(
            cost, curve.reported_cost(inputs.data, cost), misfit, influence, count
        )


# The same object each time, so that its methods are equal, and each is traced once.
one_curve_of = functools.lru_cache(maxsize=64)(OneCurve)


def point_count(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.point_count(inputs.data)


def signal(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.signal(inputs)


def _of_data(curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Objective, Point]:
    stage = Stage(curve.settings.method, by_columns=is_small(curve))
    objective = choose_objective(curve, without_priors(inputs), stage)
    return objective, point if objective.mode == "columns" else jnp.stack(point)


def _shares(objective: Objective, point: Point, places: list[int]) -> Shares:
    cost, columns, residual = objective.linearize(point)  # type: ignore[arg-type]
    chosen = [columns[place] for place in places]
    is_few = len(places) <= _MAX_SEPARATE
    model = Cholesky().condense(cost, chosen if is_few else jnp.stack(chosen), residual)
    return Shares(cost, model.gradient, model.factors)


_MAX_WRITTEN_OUT = 4  # XLA takes long to compile a larger elimination


@dataclass(frozen=True)
class ArrowSystem(System):
    """The linearisation keeps each curve's own JᵀJ."""

    curves: CurveSet
    can_move: Array  # for each unknown
    is_projected: Array  # likewise
    dof: Array  # against which priors are weighed, if the noise is not known
    penalty: Penalty | None = None
    holding: Holding | None = None
    is_explicit = False
    has_cheap_gradient = False  # XLA would compile the model for it

    def movable(self, x: Array) -> Array:
        return self.can_move & ~self.holding.is_held if self.holding else self.can_move

    @property
    def one(self) -> OneCurve:
        return one_curve_of(self.curves.form)

    @property
    def counted(self) -> CurveSet:
        """The curves, of which any that is left out gives zeros, as one that only pads does."""
        members = self.curves.members
        if self.holding:
            members = members._replace(is_real=members.is_real & ~self.holding.is_left_out)
        return CurveSet(self.curves.form, members)

    def tallied(self, x: Array) -> tuple[Array, CurveSums]:
        """Each curve's information and its tally. The steps' own kernel serves if it can."""
        curves, first = self.counted, self.curves.form.parts[0].curve
        if first.settings.loss or not first.noise.is_least_squares:
            grams, tally = curves.each(self.one.examined, x)
        else:
            costs, _, grams = curves.each(self.one.of_data, x)
            points = curves.each(point_count, None, by_xla=True)
            influence = Influence(2 * costs, points.astype(costs.dtype))
            tally = CurveSums(costs, costs, costs, influence, points)
        if self.holding:
            tally = select(self.holding.is_left_out, self.holding.tallies, tally)
        return grams, tally

    @property
    def largest(self) -> float:
        """A parameter that runs away stops here, where the dtype of the results can hold it."""
        curve = self.curves.form.parts[0].curve
        return float(jnp.finfo(curve.result_dtype or curve.layout.dtype).max)

    def audited(self, x: Array) -> Array:
        if self.holding is None:
            return super().audited(x)
        return jnp.arange(len(x), dtype=jnp.int32) < self.curves.form.common_size

    def measure(self, x: Array) -> tuple[Array, Array]:
        costs, largest = self.counted.each(self.one.measure, x)
        cost = self._weighed(costs, self._priors(x))[0]
        return cost + jnp.sum(self.of_penalty(x).cost) if self.penalty else cost, jnp.max(largest)

    def gradient(self, x: Array) -> Array:
        costs, rows = self.counted.each(self.one.slope, x, by_xla=True)
        _, growth, weight = self._weighed(costs, priors := self._priors(x, by_xla=True))
        rows = growth * (rows + weight * priors.gradient if priors else rows)
        return self.curves.collect(rows + self.of_penalty(x).gradient if self.penalty else rows)

    def of_penalty(self, x: Array) -> Shares:
        assert self.penalty
        tables = (own.reshape(self.curves.form.curve_count, -1) for own in self.penalty[:2])
        return self.curves.each(self.one.of_penalty, x, *tables, by_xla=True)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        costs, rows, grams = self.counted.each(self.one.of_data, x)
        cost, growth, weight = self._weighed(costs, priors := self._priors(x))
        if priors:
            rows, grams = rows + weight * priors.gradient, grams + weight * priors.gram
        size, rows, grams = grams.shape[1], growth * rows, growth * grams
        if self.penalty:
            more = self.of_penalty(x)
            cost, rows, grams = cost + jnp.sum(more.cost), rows + more.gradient, grams + more.gram
        if self.holding:  # by selects, since their columns may have overflowed
            moves = self.curves.table(~self.holding.is_held)
            rows = jnp.where(moves, rows, 0)
            grams = jnp.where(moves[:, :, None] & moves[:, None, :], grams, 0)
        diagonal = self.curves.collect(grams.reshape(-1, size * size)[:, :: size + 1])
        return Linearization(cost, _whole(self.curves.collect(rows)), _whole(diagonal), grams)

    def settled(self, x: Array) -> Array:
        x = jnp.clip(x, -self.largest, self.largest)
        if not any(self.curves.form.is_projected):
            return x
        own = self.curves.each(self.one.settled, x, self.curves.table(self.is_projected))
        own = jnp.clip(own, -self.largest, self.largest)
        settled = jnp.append(x[: self.curves.form.common_size], own)
        return _whole(jnp.where(self.holding.is_held, x, settled) if self.holding else settled)

    def damping(self, model: Linearization, wanted: Array) -> Array:
        least = DEPENDENT * epsilon(wanted) * model.diagonal
        return jnp.where(self.is_projected, least, wanted)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        rows = self.curves.map(_times, model.factors, self.curves.table(vector))
        return _whole(self.curves.collect(rows))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = functools.partial(self._solve, model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        return self.factor(model, self.least_damping(model.cost) * model.diagonal, free).solve

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        inverses = block_inverses(self.curves, model.factors, free)
        are_accurate = keep_half_the_digits(self.curves, inverses, model.diagonal)
        return (inverses.rank == jnp.sum(free)) & jnp.all(are_accurate)

    def weight_of_priors(self, costs: Array) -> Array:
        """On their cost, beside the curves' costs: the variance of a noise that is not known."""
        is_known = self.curves.form.parts[0].curve.known_noise
        return jnp.ones_like(self.dof) if is_known else 2 * jnp.sum(costs) / self.dof

    @property
    def has_priors(self) -> bool:
        return self.curves.members.parts[0].data.priors is not None

    def _priors(self, x: Array, by_xla: bool = False) -> Shares | None:
        return self.curves.each(self.one.of_priors, x, by_xla=by_xla) if self.has_priors else None

    def _weighed(self, costs: Array, priors: Shares | None) -> tuple[Array, Array, Array]:
        """The whole cost, as for one curve; a factor on its slopes; and one on the priors'."""
        of_data, of_priors = jnp.sum(costs), jnp.sum(priors.cost) if priors else 0
        curve = self.curves.form.parts[0].curve
        if curve.known_noise or not priors:
            count = sum(part.size * part.curve.residual_count for part in self.curves.form.parts)
            return *curve.lifted(of_data + of_priors, count), jnp.ones_like(of_data)
        growth = jnp.exp(2 * of_priors / self.dof)
        return of_data * growth, growth, self.weight_of_priors(costs)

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
        return _whole(jnp.append(common, own))


def _times(gram: Array, vector: Array) -> Array:
    return jnp.sum(gram * vector[None, :], axis=1)


def _whole(vector: Array) -> Array:
    """Otherwise a kernel would repeat the loop's code for each piece that it was joined from."""
    return lax.optimization_barrier(vector)


def solve_definite(matrix: Array, right: Array) -> Array:
    if len(matrix) <= _MAX_WRITTEN_OUT:
        return unrolled.eliminate(matrix).solve(right)
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)
