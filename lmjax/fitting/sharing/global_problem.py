"""One solve for curves that are linked by common parameters."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization
from lmjax.core.loop import Loop
from lmjax.core.losses import Influence
from lmjax.core.objective import Point
from lmjax.core.options import Method
from lmjax.core.state import Holding, State
from lmjax.core.status import Status, is_success
from lmjax.fitting.curve_problem import CurveProblem, Ending, Estimates, without_priors
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing import refits
from lmjax.fitting.sharing.arrow_system import (
    ArrowSystem,
    Inverses,
    block_inverses,
    point_count,
    signal,
)
from lmjax.fitting.sharing.curve_set import CurveConstraints, CurveSet, FamilyForm
from lmjax.fitting.sharing.refits import have_terms_merged, is_at_a_limit
from lmjax.problem.constraints import stiffness
from lmjax.problem.definition import Inputs, ResidualProblem, Stage, with_floats
from lmjax.problem.linearisation import variance_factor
from lmjax.problem.outcome import Solution
from lmjax.tracing.singular_points import may_be_singular

_GIVE = 4  # times what one stiff row yields: a parameter that moves no more is pinned


class OfCurves(NamedTuple):
    """The `aux` of a family's `Solution`."""

    fits: Fit  # with an axis of curves
    holding: Holding | None


class Examined(NamedTuple):
    """A family at its answer."""

    inverses: Inverses
    costs: Array  # of each curve
    points: Array  # likewise
    misfit: Array  # of all the data
    influence: Influence  # likewise
    variance: Array  # which multiplies the inverses


@dataclass(frozen=True)
class GlobalProblem(ResidualProblem):
    """Its data are `Members`. Its result is a `Solution`, with `OfCurves`."""

    form: FamilyForm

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
        counts = curves.each(point_count, None, by_xla=True)
        is_used, shared = (counts > 0)[:, None], form.shared_count
        is_common_used = curves.summed(jnp.repeat(is_used, shared, 1).astype(jnp.int32)) > 0
        linear = np.array([form.is_projected[place] for place in form.order[shared:]], bool)
        can_move = jnp.append(is_common_used, jnp.repeat(is_used, len(linear), 1))
        is_projected = jnp.append(jnp.zeros_like(is_common_used), is_used & linear[None, :])
        if box is not None:
            can_move &= box.lower != box.upper
            is_projected &= jnp.isinf(box.lower) & jnp.isinf(box.upper)
        can_move, is_projected = lax.optimization_barrier((can_move, is_projected))
        dof = jnp.sum(counts) - jnp.sum(can_move)
        dof = dof.astype(self.layout.dtype)
        return ArrowSystem(curves, can_move, is_projected, dof, inputs.penalty, inputs.holding)

    def all_rules(self, inputs: Inputs) -> CurveConstraints:
        return CurveConstraints(CurveSet(self.form, inputs.data))

    def is_valid(self, inputs: Inputs) -> Array:
        flags = CurveSet(self.form, inputs.data).each(_is_invalid, None, by_xla=True)
        return ~jnp.any(flags) & super().is_valid(inputs)

    def signal(self, inputs: Inputs) -> Array:
        return jnp.linalg.norm(CurveSet(self.form, inputs.data).each(signal, None))

    def first_holding(self, earlier: Solution | None) -> Holding | None:
        """Curves fail by themselves only through parameters of their own that are not linear."""
        pairs = zip(self.form.is_common, self.form.is_projected, strict=True)
        if self.constraints or all(is_common or is_linear for is_common, is_linear in pairs):
            return None
        if earlier is None:
            return refits.no_holding(self.form, self.layout.dtype)
        return lax.stop_gradient(with_floats(earlier.aux.holding, self.layout.dtype))

    def reviewed(self, inputs: Inputs, loop: Loop, state: State) -> State:
        return refits.reviewed(loop, state, self.first_point(inputs))

    def parameter_places(self, result: Solution) -> set[int]:
        first = len(jax.tree.leaves(dataclasses.replace(result, aux=None)))
        return {0, *range(first, first + len(result.aux.fits.names))}

    def with_point(self, inputs: Inputs, result: Solution, x: Array) -> Solution:
        values = CurveSet(self.form, inputs.data).each(CurveProblem.all_values, x, by_xla=True)
        fits = dataclasses.replace(result.aux.fits, _values=values)
        return dataclasses.replace(result, params=(x,), aux=result.aux._replace(fits=fits))

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        system = self.structured_system(inputs._replace(holding=state.holding), stage.method)
        found = self.examine(inputs, system, state.x)
        inverses, points = found.inverses, jnp.sum(found.points, dtype=jnp.int32)
        if stage.repairs and not (stage.quick or self.constraints):  # it is the careful stage
            undetermined = inverses.undetermined & is_success(state.status)
            free = system.movable(state.x) & movable(self.box(inputs), state.x)
            has_run_away = is_at_a_limit(system, state.x, undetermined, free)
            state = state._replace(
                status=jnp.where(has_run_away, Status.RUNAWAY.value, state.status)
            )
        status, of_curves = self._statuses(stage, system, state, found)
        ending = Ending(
            status,
            state.steps,
            inverses.rank,
            points - inverses.rank,
            found.misfit,
            found.influence,
            family_size=jnp.sum(found.points > 0, dtype=jnp.int32),
        )
        for_all = jax.tree.map(
            lambda value: jnp.broadcast_to(value, found.costs.shape), (ending, found.variance)
        )
        own = of_curves, found.costs, inverses.blocks, inverses.undetermined
        fits = system.curves.each(_CurveReport(self.form), state.x, *for_all, *own)
        cost = state.model.cost
        if self.members[0].of_noise is not None:
            cost = jnp.sum(found.costs)
        elif state.holding:
            cost += jnp.sum(found.costs, where=state.holding.is_left_out)
        holding = state.holding or self.first_holding(None)
        aux = OfCurves(fits, holding and refits.for_the_failed_alone(self.form, holding))
        return Solution(
            (state.x,), cost, status, is_success(status), state.steps, state.history, aux
        )

    def _statuses(
        self, stage: Stage, system: ArrowSystem, state: State, found: Examined
    ) -> tuple[Array, Array]:
        """The family's, and each curve's."""
        status, inverses, has_points = state.status, found.inverses, found.points > 0
        own = state.holding.statuses if state.holding else jnp.zeros_like(found.points)
        if any(self.form.is_projected):
            signals = system.curves.each(signal, None)
            has_merged = have_terms_merged(system, state, inverses, found.variance, signals)
            has_merged &= own == 0
            # A few curves owe that to their own parameters, if they have any that are not linear.
            is_shared = 2 * jnp.sum(has_merged) > (jnp.sum(has_points) if state.holding else 0)
            verdict = Status.UNFINISHED if stage.quick else Status.RUNAWAY
            status = jnp.where(is_success(status) & is_shared, verdict.value, status)
            own = jnp.where(has_merged, Status.RUNAWAY.value, own)
        # At full rank, only rounding can leave a parameter with no variance.
        can_move = system.curves.in_model_order(system.can_move)
        is_lost = jnp.any(inverses.undetermined & can_move, axis=1)
        is_lost &= inverses.rank == jnp.sum(system.can_move)
        own = jnp.where(is_lost & (own == 0), Status.PRECISION_LIMIT.value, own)
        have_all_failed = is_success(status) & jnp.all((own != 0) | ~has_points)
        status = jnp.where(have_all_failed, jnp.max(jnp.where(has_points, own, 0)), status)
        of_curves = jnp.where(is_success(status) & (own != 0), own, status)
        return status, jnp.where(has_points, of_curves, Status.SKIPPED.value)

    def examine(self, inputs: Inputs, system: ArrowSystem, x: Array) -> Examined:
        curves, is_known = system.curves, self.members[0].known_noise
        grams, tally = system.tallied(x)
        costs, points, misfit = tally.reported_cost, tally.points, jnp.sum(tally.misfit)
        influence = Influence._make(map(jnp.sum, tally.influence))
        count = jnp.sum(points, dtype=jnp.int32)

        def variance(dof: Array) -> Array:
            return variance_factor(influence, count, dof, is_known)

        if system.has_priors:
            priors = curves.each(system.one.of_priors, x)
            grams += variance(system.dof) * priors.gram
            growth = jnp.exp(2 * jnp.sum(priors.cost) / system.dof)
            costs = costs + priors.cost if is_known else costs * growth
        # The own columns of a curve that has run far away may be out of range.
        diagonal = curves.collect(jnp.diagonal(grams, axis1=1, axis2=2))
        is_common = np.arange(len(x)) < self.form.common_size
        free = movable(self.box(inputs), x) & (refits.is_in_range(diagonal) | is_common)
        if self.constraints:
            inverses = self._constrained_inverses(inputs, system, x, grams, free)
        else:
            inverses = block_inverses(curves, grams, free)
        level = variance(count - inverses.rank)
        return Examined(inverses, costs, points, misfit, influence, level)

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
        sizes = curves.in_model_order(diagonal)
        variances = jnp.diagonal(found.blocks, axis1=1, axis2=2)
        moves = (variances * sizes > (_GIVE / stiffness(x)) ** 2) | (sizes == 0)
        blocks = jnp.where(moves[:, :, None] & moves[:, None, :], found.blocks, 0)
        return found._replace(blocks=blocks, rank=found.rank - held)


def _is_invalid(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    """A curve may be wholly masked."""
    return ~curve.is_valid(without_priors(inputs)) & (curve.point_count(inputs.data) > 0)


@dataclass(frozen=True)
class _CurveReport:
    """One curve's `Fit`. If it has failed alone, its shared parameters keep their errors."""

    form: FamilyForm

    def __call__(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        point: Point,
        of_family: Ending,
        variance: Array,
        status: Array,
        cost: Array,
        inverse: Array,
        unknown: Array,
    ) -> Fit:
        x, is_common = jnp.stack(point), np.array(self.form.is_common)
        shared = tuple(name for name in curve.names if is_common[curve.scalars_among([name])].any())
        covariance = errors = None
        if curve.errors:
            has_failed = ~is_success(status) & (status != Status.SKIPPED.value)
            unknown |= has_failed & ~is_common
            # With no degree of freedom left, the level of the noise is unknown.
            unknown |= (of_family.dof <= 0) & (not curve.known_noise)
            found = curve.final_errors(
                inputs, x, inverse, variance, unknown, is_success(of_family.status)
            )
            covariance, errors = jax.tree.map(
                lambda a: jnp.where(has_failed & jnp.isinf(a), jnp.nan, a), found
            )
        values = tuple(
            value if name in shared else jnp.where(status == Status.SKIPPED.value, jnp.nan, value)
            for name, value in zip(curve.order, curve.all_values(inputs, x), strict=True)
        )
        estimates = Estimates(values, errors, covariance, cost, curve.fingerprint(inputs, x, None))
        fit = curve.as_fit(estimates, of_family._replace(status=status))
        return dataclasses.replace(fit, shared=shared)
