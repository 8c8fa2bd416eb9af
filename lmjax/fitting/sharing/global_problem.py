"""One solve for curves that are linked by common parameters."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.losses import Influence
from lmjax.core.objective import Point
from lmjax.core.options import Method
from lmjax.core.state import History, State
from lmjax.core.status import Status, is_success
from lmjax.fitting.cost.curve_problem import CurveProblem, Estimates, without_priors
from lmjax.fitting.sharing.arrow_system import ArrowSystem
from lmjax.fitting.sharing.covariance import Inverses, block_inverses
from lmjax.fitting.sharing.curve_constraints import CurveConstraints
from lmjax.fitting.sharing.curve_set import CurveSet, Form
from lmjax.fitting.sharing.merging import have_terms_merged
from lmjax.linear.base import Linearization
from lmjax.problem.constraints import stiffness
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.errors import variance_factor
from lmjax.tracing.singular_points import may_be_singular

_GIVE = 4  # times what one stiff row yields: a parameter that moves no more is pinned


class Totals(NamedTuple):
    """Sums over the curves, which tell the noise."""

    cost: Array  # the misfit of the data
    squares: Array  # Σψ²
    slopes: Array  # Σψ'
    points: Array
    rank: Array


class Joint(NamedTuple):
    x: Array
    rows: Estimates  # for each curve
    points: Array  # likewise
    cost: Array
    status: Array
    success: Array
    steps: Array
    totals: Totals
    history: History | None


@dataclass(frozen=True)
class GlobalProblem(Problem):
    """Its data are `Members`."""

    form: Form

    is_bare = False
    is_structured = True

    @property
    def members(self) -> tuple[CurveProblem, ...]:
        return tuple(part.curve for part in self.form.parts)

    @property
    def residual_count(self) -> int:
        return sum(part.size * part.curve.residual_count for part in self.form.parts)

    def with_members(self, change: Callable[[Any], Any]) -> Self:
        parts = tuple(part._replace(curve=change(part.curve)) for part in self.form.parts)
        return dataclasses.replace(self, form=self.form._replace(parts=parts))

    def with_repairs(self) -> Self:
        """Only where they may be needed, since every step of a global fit is a careful one."""

        def repaired(curve: CurveProblem) -> CurveProblem:
            return curve.with_repairs() if any(map(may_be_singular, curve.graphs)) else curve

        return self.with_members(repaired)

    def structured_system(self, inputs: Inputs, method: Method) -> ArrowSystem:
        curves, box, form = CurveSet(self.form, inputs.data), self.box(inputs), self.form
        counts = curves.each(_point_count, None, by_xla=True)
        is_used, shared = (counts > 0)[:, None], form.shared_count
        is_common_used = curves.summed(jnp.repeat(is_used, shared, 1).astype(jnp.int32)) > 0
        linear = np.array([form.is_projected[place] for place in form.order[shared:]], bool)
        can_move = jnp.append(is_common_used, jnp.repeat(is_used, len(linear), 1))
        is_projected = jnp.append(jnp.zeros_like(is_common_used), is_used & linear[None, :])
        if box is not None:
            can_move &= box.lower != box.upper
            is_projected &= jnp.isinf(box.lower) & jnp.isinf(box.upper)
        dof = jnp.sum(counts) - jnp.sum(can_move)
        return ArrowSystem(
            curves, can_move, is_projected, dof.astype(self.layout.dtype), inputs.penalty
        )

    def all_rules(self, inputs: Inputs) -> CurveConstraints:
        return CurveConstraints(CurveSet(self.form, inputs.data))

    def is_valid(self, inputs: Inputs) -> Array:
        flags = CurveSet(self.form, inputs.data).each(_is_invalid, None, by_xla=True)
        return ~jnp.any(flags) & super().is_valid(inputs)

    def signal(self, inputs: Inputs) -> Array:
        return jnp.linalg.norm(CurveSet(self.form, inputs.data).each(_signal, None))

    def position(self, result: Joint) -> Array:
        return result.x

    def parameter_places(self, result: Joint) -> set[int]:
        return set(range(1 + len(result.rows.values)))

    def with_point(self, inputs: Inputs, result: Joint, x: Array) -> Joint:
        return result._replace(x=x, rows=result.rows._replace(values=self._values(inputs, x)))

    def _values(self, inputs: Inputs, x: Array) -> tuple[Array, ...]:
        return CurveSet(self.form, inputs.data).each(CurveProblem.all_values, x, by_xla=True)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Joint:
        system, status = self.structured_system(inputs, stage.method), state.status
        inverses, totals, variance, costs, counts = self.examine(inputs, system, state.x)
        if any(self.form.is_projected):
            signals = system.curves.each(_signal, None)
            has_merged = have_terms_merged(system, state, inverses, variance, signals)
            status = jnp.where(is_success(status) & has_merged, Status.RUNAWAY.value, status)
        # At full rank, only rounding can leave a parameter with no variance.
        can_move = system.curves.table(system.can_move)[:, np.argsort(self.form.order)]
        is_lost = jnp.any(inverses.undetermined & can_move & (counts > 0)[:, None])
        is_lost &= is_success(status) & (inverses.rank == jnp.sum(system.can_move))
        status = jnp.where(is_lost, Status.PRECISION_LIMIT.value, status)
        success = is_success(status)
        common = (jnp.broadcast_to(a, len(costs)) for a in (variance, success))
        # With no degree of freedom left, the level of the noise is unknown.
        is_level_unknown = (totals.points <= totals.rank) & (not self.members[0].known_noise)
        inverted = inverses.blocks, inverses.undetermined | is_level_unknown
        marks, covariance, errors = system.curves.each(_finished, state.x, *inverted, *common)
        rows = Estimates(self._values(inputs, state.x), errors, covariance, costs, marks)
        cost = state.model.cost if self.members[0].of_noise is None else jnp.sum(costs)
        ending = cost, status, success, state.steps
        return Joint(state.x, rows, counts, *ending, totals, state.history)

    def examine(
        self, inputs: Inputs, system: ArrowSystem, x: Array
    ) -> tuple[Inverses, Totals, Array, Array, Array]:
        """With the variance, and each curve's cost and points."""
        curves, first = system.curves, self.members[0]
        grams, costs, counts, sums = curves.each(system.one.examined, x)
        totals = Totals._make([*jnp.sum(sums, 0), jnp.sum(counts, dtype=jnp.int32), jnp.int32(0)])
        if system.has_priors:
            priors = curves.each(system.one.of_priors, x)
            grams += _variance_of(first, totals, system.dof) * priors.gram
            growth = jnp.exp(2 * jnp.sum(priors.cost) / system.dof)
            costs = costs + priors.cost if first.known_noise else costs * growth
        free = movable(self.box(inputs), x)
        if self.constraints:
            inverses = self._constrained_inverses(inputs, system, x, grams, free)
        else:
            inverses = block_inverses(curves, grams, free)
        variance = _variance_of(first, totals, totals.points - inverses.rank)
        return inverses, totals._replace(rank=inverses.rank), variance, costs, counts

    def _constrained_inverses(
        self, inputs: Inputs, system: ArrowSystem, x: Array, grams: Array, free: Array
    ) -> Inverses:
        """Stiff rows hold the active constraints. Their leverages add up to their rank."""
        curves, back = system.curves, np.argsort(self.form.order)
        diagonal = curves.collect(jnp.diagonal(grams, axis1=1, axis2=2))
        model = Linearization(system.measure(x)[0], jnp.zeros_like(x), diagonal, None)
        penalty = self.all_rules(inputs).holding(x, free, model, self.resolution)
        stiff = dataclasses.replace(system, penalty=penalty).of_penalty(x).gram
        found = block_inverses(curves, grams + stiff, free)
        held = jnp.round(jnp.sum(found.blocks * stiff[:, back][:, :, back])).astype(jnp.int32)
        sizes = curves.table(diagonal)[:, back]
        variances = jnp.diagonal(found.blocks, axis1=1, axis2=2)
        moves = (variances * sizes > (_GIVE / stiffness(x)) ** 2) | (sizes == 0)
        blocks = jnp.where(moves[:, :, None] & moves[:, None, :], found.blocks, 0)
        return found._replace(blocks=blocks, rank=found.rank - held)


def _variance_of(curve: CurveProblem, totals: Totals, dof: Array) -> Array:
    influence = Influence(totals.squares, totals.slopes)
    return variance_factor(influence, totals.points, dof, curve.known_noise)


def _point_count(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.point_count(inputs.data)


def _signal(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.signal(inputs)


def _is_invalid(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    """A curve may be wholly masked."""
    return ~curve.is_valid(without_priors(inputs)) & (curve.point_count(inputs.data) > 0)


def _finished(curve: CurveProblem, inputs: Inputs, point: Point, *own: Array) -> tuple[Any, ...]:
    """Its marks, covariance and errors."""
    (inverse, unknown, variance, success), x = own, jnp.stack(point)
    errors = curve.final_errors(inputs, x, inverse, variance, unknown, success)
    return curve.fingerprint(inputs, x, None), *(errors if curve.errors else (None, None))
