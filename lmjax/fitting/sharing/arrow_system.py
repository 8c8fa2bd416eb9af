"""The linear algebra of a global fit, whose JᵀJ has the shape of a block arrow.

A scalar of the model is either *shared* between curves or *local* to one. The vector of *unknowns*
has the *common* ones first, which are the values of the shared scalars, and then each curve's local
ones. A *table* has a row for each curve, with its shared scalars first, where *model order* is that
of the model's own scalars. `curves.each` calls a function for each curve, in a kernel if it can, or
with `by_xla` by a plain `vmap`.

A curve's local parameters meet those of other curves only through the shared ones. In the order of
a table, one curve's part of JᵀJ, its *Gram matrix*, is

    [ C  Bᵀ ]   shared scalars
    [ B  A  ]   local scalars

Each curve eliminates its local scalars, which leaves C - BᵀA⁻¹B. The sum of those over the curves
is the Schur complement, a small matrix over the common unknowns. So the time of a step grows only
in proportion to the number of curves. `ArrowSystem` solves for steps in that way, and
`block_inverses` finds the blocks of (JᵀJ)⁻¹. `OneCurve` holds what they ask of each curve.

Local parameters that enter linearly are *projected*: they are solved for at every point, and are
not damped. That is Kaufman's variable projection (Hong, Zach and Fitzgibbon, 2017).
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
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

# For a curve with up to this many scalars, each sum of JᵀJ is written out separately.
_MAX_SEPARATE = 12
# An elimination of up to this size is written out. XLA takes long to compile a larger one.
_MAX_WRITTEN_OUT = 4


class CurveQuadratic(NamedTuple):
    """One curve's share of the quadratic model of the cost, in the order of a table."""

    cost: Array
    gradient: Array  # Jᵀr
    gram: Array  # JᵀJ


class CurveSums(NamedTuple):
    """A curve's *tally*: what its data add to the figures of its family."""

    cost: Array  # as the loop sees it
    reported_cost: Array  # as the caller does
    misfit: Array  # half of χ²
    influence: Influence
    points: Array  # how many are in use


class Inverses(NamedTuple):
    """Parts of a family's (JᵀJ)⁻¹. The first three have a row for each curve, in model order."""

    blocks: Array  # the curve's block of the inverse
    undetermined: Array  # marks the scalars that have no variance there
    reach: Array  # how each scalar follows the shared ones, as the local ones adapt to them
    common: Array  # the block of the common unknowns, which is the inverse of the Schur complement
    rank: Array  # of the whole of JᵀJ


class _FamilyCost(NamedTuple):
    """A family's cost of data and priors. Its gradient is `growth` × (data + weight × priors)."""

    total: Array
    growth: Array
    weight_of_priors: Array


class _EliminatedCurve(NamedTuple):
    """A curve's Gram matrix after its local scalars have been eliminated."""

    local_inverse: Inverse  # A⁻¹
    pull: Array  # A⁻¹B
    reduced: Array  # C - BᵀA⁻¹B
    diagonal: Array  # of the whole Gram matrix


@dataclass(frozen=True)
class ArrowSystem(System):
    """The `System` of a family of curves. The `factors` of its model are their Gram matrices.

    Attributes:
        curves: the family.
        can_move: for each unknown, whether any point depends on it and its bounds leave it room.
        is_projected: for each unknown, whether it is solved for at every point.
        dof: the degrees of freedom, against which priors are weighed if the noise is not known.
        penalty: the state of the augmented Lagrangian, if there are constraints.
        holding: what is held or left out after the curves were fitted alone; see `refits`.
    """

    curves: CurveSet
    can_move: Array
    is_projected: Array
    dof: Array
    penalty: Penalty | None = None
    holding: Holding | None = None

    is_explicit = False
    has_cheap_gradient = False  # XLA would compile the model for it

    @property
    def one_curve(self) -> "OneCurve":
        return _one_curve_of(self.curves.form)

    @property
    def counted_curves(self) -> CurveSet:
        """The curves, of which any that is left out gives zeros, as one that only pads does."""
        members = self.curves.members
        if self.holding:
            members = members._replace(is_real=members.is_real & ~self.holding.is_left_out)
        return CurveSet(self.curves.form, members)

    @property
    def has_priors(self) -> bool:
        return self.curves.members.parts[0].data.priors is not None

    @property
    def largest_value(self) -> float:
        """The size at which a parameter that runs away stops, so that a result can hold it."""
        curve = self.curves.form.first_curve
        return float(jnp.finfo(curve.result_dtype or curve.layout.dtype).max)

    # The cost and its derivatives.

    def measure(self, x: Array) -> tuple[Array, Array]:
        costs, largest_residuals = self.counted_curves.each(self.one_curve.measure, x)
        cost = self._family_cost(costs, self._of_priors(x)).total
        if self.penalty:
            cost = cost + jnp.sum(self.of_penalty(x).cost)
        return cost, jnp.max(largest_residuals)

    def gradient(self, x: Array) -> Array:
        costs, gradients = self.counted_curves.each(
            self.one_curve.cost_and_gradient, x, by_xla=True
        )
        priors = self._of_priors(x, by_xla=True)
        family = self._family_cost(costs, priors)

        if priors:
            gradients = gradients + family.weight_of_priors * priors.gradient
        gradients = family.growth * gradients
        if self.penalty:
            gradients = gradients + self.of_penalty(x).gradient
        return self.curves.collect(gradients)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        data = self.counted_curves.each(self.one_curve.of_data, x)
        priors = self._of_priors(x)
        family = self._family_cost(data.cost, priors)

        cost = family.total
        gradients = data.gradient
        grams = data.gram
        if priors:
            gradients = gradients + family.weight_of_priors * priors.gradient
            grams = grams + family.weight_of_priors * priors.gram
        gradients = family.growth * gradients
        grams = family.growth * grams

        if self.penalty:
            penalty = self.of_penalty(x)
            cost = cost + jnp.sum(penalty.cost)
            gradients = gradients + penalty.gradient
            grams = grams + penalty.gram

        if self.holding:  # by selects, since the columns of held parameters may have overflowed
            moves = self.curves.table(~self.holding.is_held)
            gradients = jnp.where(moves, gradients, 0)
            grams = jnp.where(moves[:, :, None] & moves[:, None, :], grams, 0)

        # The diagonal of a flattened matrix is every (size + 1)th entry.
        size = grams.shape[1]
        diagonal = self.curves.collect(grams.reshape(-1, size * size)[:, :: size + 1])
        gradient = self.curves.collect(gradients)
        return Linearization(
            cost=cost,
            gradient=_in_one_piece(gradient),
            diagonal=_in_one_piece(diagonal),
            factors=grams,
        )

    def of_penalty(self, x: Array) -> CurveQuadratic:
        """Return each curve's share of the penalty on the constraints."""
        assert self.penalty
        count = self.curves.form.curve_count
        weights = self.penalty.weights.reshape(count, -1)
        shifts = self.penalty.shifts.reshape(count, -1)
        return self.curves.each(self.one_curve.of_penalty, x, weights, shifts, by_xla=True)

    def information_and_tallies(self, x: Array) -> tuple[Array, CurveSums]:
        """Return the information matrix of each curve's data, and its tally.

        A curve that is left out has no information, and keeps the tally that it had then.
        """
        curves = self.counted_curves
        curve = curves.form.first_curve
        if curve.settings.loss or not curve.noise.is_least_squares:
            grams, tallies = curves.each(self.one_curve.information_and_tally, x)
        else:  # the kernel that the steps use serves here too
            data = curves.each(self.one_curve.of_data, x)
            points = curves.each(point_count, None, by_xla=True)
            grams = data.gram
            tallies = CurveSums(
                cost=data.cost,
                reported_cost=data.cost,
                misfit=data.cost,
                influence=Influence(2 * data.cost, points.astype(data.cost.dtype)),
                points=points,
            )

        if self.holding:
            tallies = select(self.holding.is_left_out, self.holding.tallies, tallies)
        return grams, tallies

    def weight_of_priors(self, costs: Array) -> Array:
        """Return the weight of the priors' cost beside these costs of the curves' data.

        It is the variance of the noise if that is not known, and otherwise 1.
        """
        if self.curves.form.first_curve.known_noise:
            return jnp.ones_like(self.dof)
        return 2 * jnp.sum(costs) / self.dof

    def _of_priors(self, x: Array, by_xla: bool = False) -> CurveQuadratic | None:
        if not self.has_priors:
            return None
        return self.curves.each(self.one_curve.of_priors, x, by_xla=by_xla)

    def _family_cost(self, costs: Array, priors: CurveQuadratic | None) -> _FamilyCost:
        """Combine the costs of the data and of the priors, as a fit of one curve does.

        If the noise is known they are added. Otherwise the total is data × exp(2 priors / dof).
        """
        form = self.curves.form
        of_data = jnp.sum(costs)
        of_priors = jnp.sum(priors.cost) if priors else 0
        if form.first_curve.known_noise or not priors:
            # A log likelihood may have either sign, so the loop gets a positive, rising function of
            # it, whose slope is the growth. Any other cost stays as it is.
            total, growth = form.first_curve.lifted(of_data + of_priors, form.residual_count)
            return _FamilyCost(total, growth, weight_of_priors=jnp.ones_like(of_data))

        growth = jnp.exp(2 * of_priors / self.dof)
        return _FamilyCost(of_data * growth, growth, self.weight_of_priors(costs))

    # The space of the parameters.

    def movable(self, x: Array) -> Array:
        if self.holding:
            return self.can_move & ~self.holding.is_held
        return self.can_move

    def audited(self, x: Array) -> Array:
        """Mark the common unknowns alone, if the curves' refits judge the local ones."""
        if self.holding is None:
            return super().audited(x)
        return jnp.arange(len(x), dtype=jnp.int32) < self.curves.form.common_size

    def settled(self, x: Array) -> Array:
        """Return x within `largest_value`, and with the best values for its projected unknowns."""
        form = self.curves.form
        largest = self.largest_value
        x = jnp.clip(x, -largest, largest)
        if not any(form.is_projected):
            return x

        local = self.curves.each(self.one_curve.project, x, self.curves.table(self.is_projected))
        settled = form.with_local_part(x, jnp.clip(local, -largest, largest))
        if self.holding:
            settled = jnp.where(self.holding.is_held, x, settled)
        return _in_one_piece(settled)

    # Linear algebra on a model.

    def damping(self, model: Linearization, wanted: Array) -> Array:
        """Return the loop's damping, but for projected unknowns only what keeps their pivots."""
        least = DEPENDENT * epsilon(wanted) * model.diagonal
        return jnp.where(self.is_projected, least, wanted)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        products = self.curves.map(_gram_times_vector, model.factors, self.curves.table(vector))
        return _in_one_piece(self.curves.collect(products))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = functools.partial(self._solve, model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        # `least_damping` reads only the dtype of its argument, so the cost serves in place of x.
        return self.factor(model, self.least_damping(model.cost) * model.diagonal, free).solve

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        inverses = block_inverses(self.curves, model.factors, free)
        are_accurate = keep_half_the_digits(self.curves, inverses, model.diagonal)
        return (inverses.rank == jnp.sum(free)) & jnp.all(are_accurate)

    def _solve(self, grams: Array, damping: Array, free: Array, right: Array) -> Array:
        """Solve (JᵀJ + diag(damping)) δ = right in the free unknowns, by the Schur complement.

        An unknown that is not free gets the equation 1 × δ = 0.
        """
        curves = self.curves
        size = curves.form.common_size
        shared = curves.form.shared_count

        def eliminate(
            gram: Array, damping: Array, free: Array, right: Array
        ) -> tuple[Array, Array]:
            """Return A⁻¹[B r] and [C 0] - BᵀA⁻¹[B r], for damped A and the local right side r."""
            gram = jnp.where(free[:, None] & free[None, :], gram, 0)
            local = gram[shared:, shared:] + diagonal_matrix(jnp.where(free, damping, 1)[shared:])
            sides = jnp.column_stack([gram[shared:, :shared], jnp.where(free, right, 0)[shared:]])
            solved = _solve_definite(local, sides) if len(local) else sides
            removed = jnp.sum(sides[:, :-1, None] * solved[:, None, :], axis=0)
            return solved, jnp.pad(gram[:shared, :shared], ((0, 0), (0, 1))) - removed

        solved, reduced = curves.map(eliminate, grams, *map(curves.table, (damping, free, right)))

        # In both results the last column belongs to the right side, and the others to the matrix.
        schur = curves.summed_blocks(reduced[:, :, :-1])
        schur += diagonal_matrix(jnp.where(free, damping, 1)[:size])
        common_right = jnp.where(free[:size], curves.summed(reduced[:, :, -1]) + right[:size], 0)
        common_step = _solve_definite(schur, common_right)

        # Substitute back: each curve's local step is A⁻¹r - A⁻¹B times its shared step.
        step_alone = solved[:, :, -1]
        response = jnp.sum(solved[:, :, :-1] * curves.spread(common_step)[:, None], axis=2)
        return _in_one_piece(jnp.append(common_step, step_alone - response))


def _gram_times_vector(gram: Array, vector: Array) -> Array:
    return jnp.sum(gram * vector[None, :], axis=1)


def _in_one_piece(vector: Array) -> Array:
    """Hide how a vector was joined, or a kernel would repeat the loop's code for each piece."""
    return lax.optimization_barrier(vector)


def _solve_definite(matrix: Array, right: Array) -> Array:
    """Solve a system whose matrix is symmetric and positive definite."""
    if len(matrix) <= _MAX_WRITTEN_OUT:
        return unrolled.eliminate(matrix).solve(right)
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)


# The inverse of JᵀJ.


def block_inverses(curves: CurveSet, grams: Array, free: Array) -> Inverses:
    """Return the blocks of (JᵀJ)⁻¹ over the free unknowns, from each curve's Gram matrix.

    With S for the Schur complement and R = [I; -A⁻¹B] for a curve's reach, the curve's block is
    R S⁻¹ Rᵀ, plus A⁻¹ in the corner of its local scalars.
    """
    shared = curves.form.shared_count
    columns = curves.form.columns
    tolerance = DEPENDENT * epsilon(grams)

    def eliminate(gram: Array, free: Array) -> _EliminatedCurve:
        gram = jnp.where(free[:, None] & free[None, :], gram, 0)
        local = gram[shared:, shared:]
        coupling = gram[shared:, :shared]
        inverse = Inverse(local, rank=jnp.int32(0), undetermined=free[shared:])  # if A is empty
        if len(local):
            inverse = invert_gram(local, tolerance * diagonal_of(local))
        pull = matmul(inverse.matrix, coupling)
        return _EliminatedCurve(
            local_inverse=inverse,
            pull=pull,
            reduced=gram[:shared, :shared] - matmul(coupling.T, pull),
            diagonal=diagonal_of(gram),
        )

    def assemble(
        local: Inverse, pull: Array, diagonal: Array, shared_block: Array, is_unknown: Array
    ) -> tuple[Array, Array, Array]:
        """Return a curve's rows of `Inverses`. `is_unknown` marks undetermined shared scalars."""
        reach = jnp.concatenate([jnp.eye(shared, dtype=pull.dtype), -pull])
        block = matmul(reach, matmul(shared_block, reach.T)) + jnp.pad(local.matrix, (shared, 0))

        # A scalar is undetermined too if it follows such a shared one by more than rounding.
        follows = reach**2 * diagonal[:, None] > tolerance * diagonal[None, :shared]
        undetermined = jnp.any(follows & is_unknown[None, :], 1)
        undetermined |= jnp.concatenate([is_unknown, local.undetermined]) | (diagonal_of(block) < 0)
        return pick(block, columns, columns), pick(undetermined, columns), pick(reach, columns)

    eliminated = curves.map(eliminate, grams, curves.table(free))
    floors = tolerance * curves.summed(eliminated.diagonal[:, :shared])
    common = _invert_schur(curves, curves.summed_blocks(eliminated.reduced), floors)

    shared_blocks = curves.spread_blocks(common.matrix)
    are_unknown = curves.spread(common.undetermined)
    rank = jnp.sum(eliminated.local_inverse.rank, dtype=jnp.int32) + common.rank
    blocks, undetermined, reach = curves.map(
        assemble,
        eliminated.local_inverse,
        eliminated.pull,
        eliminated.diagonal,
        shared_blocks,
        are_unknown,
    )
    return Inverses(
        blocks=blocks, undetermined=undetermined, reach=reach, common=common.matrix, rank=rank
    )


def _invert_schur(curves: CurveSet, schur: Array, floors: Array) -> Inverse:
    """Invert the Schur complement. A pivot below its floor counts as lost."""
    if len(floors) > unrolled.MAX_SIZE:
        return invert_by_sweeps(schur, floors)
    # XLA would take seconds to compile this, so it goes to a kernel as a map over one row.
    inverses = curves.map(invert_gram, schur[None], floors[None])
    return jax.tree.map(lambda rows: rows[0], inverses)


def keep_half_the_digits(curves: CurveSet, inverses: Inverses, diagonal: Array) -> Array:
    """Return, for each scalar of each curve, whether its variance keeps half of the digits.

    It does if the other unknowns inflate it by less than ε^(-1/2). `diagonal` is that of JᵀJ.
    """
    variances = jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    inflation = variances * curves.in_model_order(diagonal)
    return inflation < epsilon(variances) ** -0.5


# What a global fit asks of each curve, through `CurveSet.each`.


@dataclass(frozen=True)
class OneCurve:
    """Functions of one curve of a family.

    Each takes a point in the model's order, and returns vectors and matrices in that of a table.
    """

    form: FamilyForm

    def measure(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        """Return the cost of the data, and the size of the largest residual."""
        objective, point = _objective_of_data(curve, inputs, point)
        return objective.measure(point)  # type: ignore[arg-type]

    def cost_and_gradient(
        self, curve: CurveProblem, inputs: Inputs, point: Point
    ) -> tuple[Array, Array]:
        """Return the cost of the data and its gradient, in a form that can be differentiated."""
        objective = choose_objective(curve, without_priors(inputs))
        x = jnp.stack(point)
        cost, _ = objective.measure(x)
        return cost, pick(objective.gradient(x), self.form.order)

    def of_data(self, curve: CurveProblem, inputs: Inputs, point: Point) -> CurveQuadratic:
        """Return the quadratic model of the cost of the data."""
        objective, point = _objective_of_data(curve, inputs, point)
        return self._quadratic(objective, point)

    def of_priors(self, curve: CurveProblem, inputs: Inputs, point: Point) -> CurveQuadratic:
        """Return the quadratic model of the cost of the priors."""
        scores = functools.partial(curve.scores, inputs)
        objective = Objective(scores, "forward", can_reverse=True, box=curve.box(inputs))
        return self._quadratic(objective, jnp.stack(point))

    def of_penalty(
        self, curve: CurveProblem, inputs: Inputs, point: Point, weights: Array, shifts: Array
    ) -> CurveQuadratic:
        """Return the quadratic model of the penalty on the constraints, or zeros without points."""
        rules = curve.rules(inputs)
        has_points = curve.point_count(inputs.data) > 0

        def rows(x: Point) -> Array:
            return jnp.where(has_points, rules.penalty_rows(rules.values(x), weights, shifts), 0)

        objective = Objective(rows, "reverse", can_reverse=True, box=curve.box(inputs))
        return self._quadratic(objective, jnp.stack(point))

    def project(self, curve: CurveProblem, inputs: Inputs, point: Point, flags: Array) -> Array:
        """Return the local scalars, with the best values for the linear ones that `flags` marks."""
        form = self.form
        linear = [place for place, is_linear in enumerate(form.is_projected) if is_linear]
        are_free = pick(flags, [form.columns[place] for place in linear])

        # They are solved for from zero, since a start that is far too large would cancel digits.
        point = list(point)
        for place, is_free in zip(linear, are_free, strict=True):
            point[place] = jnp.where(is_free, 0, point[place])

        def residual_at(values: list[Array]) -> Array:
            changed = dict(zip(linear, values, strict=True))
            scalars = [changed.get(place, old) for place, old in enumerate(point)]
            return curve.residual(inputs, scalars)

        residual, columns = linear_parts(residual_at, [point[place] for place in linear])
        free_columns = [
            jnp.where(is_free, column, 0) for column, is_free in zip(columns, are_free, strict=True)
        ]
        for place, change in zip(linear, coefficients(free_columns, -residual), strict=True):
            point[place] += change
        return jnp.stack([point[place] for place in form.local_places])

    def information_and_tally(
        self, curve: CurveProblem, inputs: Inputs, point: Point
    ) -> tuple[Array, CurveSums]:
        """Return the information matrix of the data, and their tally, for any noise and loss."""
        x = jnp.stack(point)
        information = curve.noise.information(curve, inputs, x)
        if information is not None:
            gram = pick(information, self.form.order, self.form.order)
        else:  # it is JᵀJ without a robust loss's weights
            gram = self.of_data(curve, inputs._replace(loss=None), point).gram

        cost, _ = self.measure(curve, inputs, point)
        points = curve.point_count(inputs.data)
        misfit = curve.noise.misfit(curve, inputs, x, cost)
        influence = curve.influence(inputs, x, misfit)
        tally = CurveSums(
            cost=cost,
            reported_cost=curve.reported_cost(inputs.data, cost),
            misfit=misfit,
            influence=influence,
            points=points,
        )
        return gram, tally

    def _quadratic(self, objective: Objective, point: Point) -> CurveQuadratic:
        cost, columns, residual = objective.linearize(point)  # type: ignore[arg-type]
        ordered = [columns[place] for place in self.form.order]
        are_few = len(ordered) <= _MAX_SEPARATE
        model = Cholesky().condense(cost, ordered if are_few else jnp.stack(ordered), residual)
        return CurveQuadratic(cost, model.gradient, model.factors)


# It gives the same object each time, so that its methods are equal, and each is traced once.
_one_curve_of = functools.lru_cache(maxsize=64)(OneCurve)


def point_count(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    """Return how many of a curve's points are in use."""
    return curve.point_count(inputs.data)


def signal(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    """Return the length of a curve's data, in the units of its residual."""
    return curve.signal(inputs)


def _objective_of_data(
    curve: CurveProblem, inputs: Inputs, point: Point
) -> tuple[Objective, Point]:
    """Return a curve's objective without its priors, and the point in the form that it takes."""
    stage = Stage(curve.settings.method, by_columns=is_small(curve))
    objective = choose_objective(curve, without_priors(inputs), stage)
    if objective.mode == "columns":
        return objective, point
    return objective, jnp.stack(point)
