"""One solve for a family of curves, which shared parameters link.

To the rest of lmjax, a `GlobalProblem` is a problem with one vector of unknowns (laid out as
`curve_set` says) that brings its own `System`. At the answer it inverts JᵀJ block by block,
estimates one level of noise for the family, and reports a `Fit` for each curve. A curve may fail
while the family succeeds. `refits` decides that by fitting each curve alone, and records in a
`Holding` which curves have failed, and which the steps are to leave as they are.

An unknown is *local* if it belongs to one curve, and *common* if curves share it. A local one is
*projected* if it enters linearly and has no bounds, so that a linear solve can give its value.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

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
from lmjax.problem.constraints import stiffness
from lmjax.problem.definition import Inputs, ResidualProblem, Stage, with_floats
from lmjax.problem.linearisation import variance_factor
from lmjax.problem.outcome import Solution
from lmjax.tracing.singular_points import may_be_singular

# For the errors, an active constraint becomes a *stiff* row of J, which far outweighs the data but
# still yields a little. A parameter that can move no more than this many times as far as one such
# row lets it is pinned by the constraints, and has no error.
_GIVE = 4


class OfCurves(NamedTuple):
    """The `aux` of a family's `Solution`."""

    fits: Fit  # with an axis of curves
    holding: Holding | None  # the curves that failed, if curves can fail alone


class FamilyAtAnswer(NamedTuple):
    """What the errors and the reports of a family are made from."""

    inverses: Inverses
    costs: Array  # of each curve, as they are reported
    points: Array  # how many each curve has in use
    misfit: Array  # half of χ², over all the data
    influence: Influence  # over all the data
    variance: Array  # what multiplies the inverses to give the covariance


@dataclass(frozen=True)
class GlobalProblem(ResidualProblem):
    """The problem of one family. Its data are `Members`, and its `Solution` has `OfCurves`."""

    form: FamilyForm

    is_bare = False
    is_structured = True

    @property
    def members(self) -> tuple[CurveProblem, ...]:
        return tuple(part.curve for part in self.form.parts)

    @property
    def residual_count(self) -> int:
        return self.form.residual_count

    def with_members(self, change: Callable[[CurveProblem], CurveProblem]) -> Self:
        parts = tuple(part._replace(curve=change(part.curve)) for part in self.form.parts)
        return dataclasses.replace(self, form=self.form._replace(parts=parts))

    def with_repairs(self) -> Self:
        """Repair only the curves that may need it, since every step of a global fit is careful."""

        def repair_if_singular(curve: CurveProblem) -> CurveProblem:
            if any(map(may_be_singular, curve.graphs)):
                return curve.with_repairs()
            return curve

        return self.with_members(repair_if_singular)

    def _curves(self, inputs: Inputs) -> CurveSet:
        return CurveSet(self.form, inputs.data)

    # The solve.

    def structured_system(self, inputs: Inputs, method: Method) -> ArrowSystem:
        form = self.form
        curves = self._curves(inputs)
        box = self.box(inputs)

        # An unknown is in use if some curve that has it also has points.
        counts = curves.each(point_count, None, by_xla=True)
        has_points = (counts > 0)[:, None]
        users = curves.summed(jnp.repeat(has_points, form.shared_count, 1).astype(jnp.int32))
        is_common_used = users > 0
        can_move = jnp.append(is_common_used, jnp.repeat(has_points, form.local_count, 1))
        is_projected = jnp.append(
            jnp.zeros_like(is_common_used), has_points & form.is_local_linear[None, :]
        )

        if box is not None:
            can_move &= box.lower != box.upper
            is_projected &= jnp.isinf(box.lower) & jnp.isinf(box.upper)
        can_move, is_projected = lax.optimization_barrier((can_move, is_projected))

        dof = jnp.sum(counts) - jnp.sum(can_move)
        return ArrowSystem(
            curves=curves,
            can_move=can_move,
            is_projected=is_projected,
            dof=dof.astype(self.layout.dtype),
            penalty=inputs.penalty,
            holding=inputs.holding,
        )

    def all_constraints(self, inputs: Inputs) -> CurveConstraints:
        return CurveConstraints(self._curves(inputs))

    def is_valid(self, inputs: Inputs) -> Array:
        are_invalid = self._curves(inputs).each(_is_invalid, None, by_xla=True)
        return ~jnp.any(are_invalid) & super().is_valid(inputs)

    def signal(self, inputs: Inputs) -> Array:
        return jnp.linalg.norm(self._curves(inputs).each(signal, None))

    def first_holding(self, earlier: Solution | None) -> Holding | None:
        """Return the `Holding` to begin with, or None if no curve is to be refitted.

        A curve can fail by itself only through local parameters that are not linear.
        """
        if self.constraints or self.form.is_local_linear.all():
            return None
        if earlier is None:
            return refits.no_holding(self.form, self.layout.dtype)
        return lax.stop_gradient(with_floats(earlier.aux.holding, self.layout.dtype))

    def review_holding(self, inputs: Inputs, loop: Loop, state: State) -> State:
        return refits.review(loop, state, self.first_point(inputs))

    # The result.

    def parameter_places(self, result: Solution) -> set[int]:
        """Return the places of the first leaf, which is x, and of the values that lead the fits."""
        first_of_aux = len(jax.tree.leaves(dataclasses.replace(result, aux=None)))
        return {0, *range(first_of_aux, first_of_aux + len(result.aux.fits.names))}

    def with_point(self, inputs: Inputs, result: Solution, x: Array) -> Solution:
        values = self._curves(inputs).each(CurveProblem.all_values, x, by_xla=True)
        fits = dataclasses.replace(result.aux.fits, _values=values)
        return dataclasses.replace(result, params=(x,), aux=result.aux._replace(fits=fits))

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        system = self.structured_system(inputs._replace(holding=state.holding), stage.method)
        answer = self.examine(inputs, system, state.x)
        inverses = answer.inverses
        points = jnp.sum(answer.points, dtype=jnp.int32)

        is_careful = stage.repairs and not stage.quick
        if is_careful and not self.constraints:
            state = self._fail_if_at_a_limit(inputs, system, state, inverses)
        status, curve_statuses = self._statuses(stage, system, state, answer)

        ending = Ending(
            status=status,
            steps=state.steps,
            rank=inverses.rank,
            dof=points - inverses.rank,
            misfit=answer.misfit,
            influence=answer.influence,
            family_size=jnp.sum(answer.points > 0, dtype=jnp.int32),
        )
        endings, variances = jax.tree.map(
            lambda value: jnp.broadcast_to(value, answer.costs.shape), (ending, answer.variance)
        )
        fits = system.curves.each(
            _CurveReport(self.form),
            state.x,
            endings,
            variances,
            curve_statuses,
            answer.costs,
            inverses.blocks,
            inverses.undetermined,
        )

        cost = self._reported_cost(state, answer)
        holding = state.holding or self.first_holding(None)
        if holding:
            holding = refits.hold_only_failed_curves(self.form, holding)
        return Solution(
            params=(state.x,),
            cost=cost,
            status=status,
            success=is_success(status),
            steps=state.steps,
            history=state.history,
            aux=OfCurves(fits, holding),
        )

    def _reported_cost(self, state: State, answer: FamilyAtAnswer) -> Array:
        """Return the family's cost, with that of the curves which the steps left out."""
        if self.form.first_curve.of_noise is not None:
            return jnp.sum(answer.costs)
        if state.holding:
            return state.model.cost + jnp.sum(answer.costs, where=state.holding.is_left_out)
        return state.model.cost

    def _fail_if_at_a_limit(
        self, inputs: Inputs, system: ArrowSystem, state: State, inverses: Inverses
    ) -> State:
        """Make a success a `RUNAWAY` if only their size leaves shared parameters undetermined."""
        undetermined = inverses.undetermined & is_success(state.status)
        free = system.movable(state.x) & movable(self.box(inputs), state.x)
        has_run_away = refits.is_at_a_limit(system, state.x, undetermined, free)
        return state._replace(status=jnp.where(has_run_away, Status.RUNAWAY.value, state.status))

    def _statuses(
        self, stage: Stage, system: ArrowSystem, state: State, answer: FamilyAtAnswer
    ) -> tuple[Array, Array]:
        """Return the status of the family, and that of each curve."""
        status = state.status
        inverses = answer.inverses
        has_points = answer.points > 0
        # The status of each curve that has failed by itself, and zero for the others.
        failures = state.holding.statuses if state.holding else jnp.zeros_like(answer.points)

        if any(self.form.is_projected):
            # Two terms have *merged* if their rates have met, so that their amplitudes grow and
            # cancel. The projected cost has a minimum there, but the model itself has none.
            signals = system.curves.each(signal, None)
            has_merged = refits.have_terms_merged(system, state, inverses, answer.variance, signals)
            has_merged &= failures == 0
            # Up to half of the curves may owe that to local parameters that are not linear, if they
            # have any. Otherwise the shared parameters are at fault.
            if state.holding:
                is_fault_shared = 2 * jnp.sum(has_merged) > jnp.sum(has_points)
            else:
                is_fault_shared = 2 * jnp.sum(has_merged) > 0
            verdict = Status.UNFINISHED if stage.quick else Status.RUNAWAY
            status = jnp.where(is_success(status) & is_fault_shared, verdict.value, status)
            failures = jnp.where(has_merged, Status.RUNAWAY.value, failures)

        # At full rank, only rounding can leave a parameter with no variance.
        can_move = system.curves.in_model_order(system.can_move)
        is_lost = jnp.any(inverses.undetermined & can_move, axis=1)
        is_lost &= inverses.rank == jnp.sum(system.can_move)
        failures = jnp.where(is_lost & (failures == 0), Status.PRECISION_LIMIT.value, failures)

        # The family fails if all its curves do, and each curve fails if the family does.
        have_all_failed = is_success(status) & jnp.all((failures != 0) | ~has_points)
        status = jnp.where(have_all_failed, jnp.max(jnp.where(has_points, failures, 0)), status)
        curve_statuses = jnp.where(is_success(status) & (failures != 0), failures, status)
        return status, jnp.where(has_points, curve_statuses, Status.SKIPPED.value)

    def examine(self, inputs: Inputs, system: ArrowSystem, x: Array) -> FamilyAtAnswer:
        """Return the inverse of the information at x, the curves' costs and the level of noise."""
        curves = system.curves
        is_noise_known = self.form.first_curve.known_noise
        grams, tallies = system.information_and_tallies(x)
        costs = tallies.reported_cost
        misfit = jnp.sum(tallies.misfit)
        influence = Influence._make(map(jnp.sum, tallies.influence))
        count = jnp.sum(tallies.points, dtype=jnp.int32)

        def variance_with(dof: Array) -> Array:
            return variance_factor(influence, count, dof, is_noise_known)

        if system.has_priors:
            priors = curves.each(system.one_curve.of_priors, x)
            grams += variance_with(system.dof) * priors.gram
            # Under an unknown noise, priors multiply the cost by exp(Σ scores² / dof), as
            # `priors.scaled_by_noise` explains. Under a known one they add to it.
            growth = jnp.exp(2 * jnp.sum(priors.cost) / system.dof)
            costs = costs + priors.cost if is_noise_known else costs * growth

        # The local columns of a curve that has run far away may be out of range.
        diagonal = curves.collect(jnp.diagonal(grams, axis1=1, axis2=2))
        is_common = np.arange(len(x)) < self.form.common_size
        free = movable(self.box(inputs), x) & (refits.is_in_range(diagonal) | is_common)
        if self.constraints:
            inverses = self._constrained_inverses(inputs, system, x, grams, free)
        else:
            inverses = block_inverses(curves, grams, free)

        return FamilyAtAnswer(
            inverses=inverses,
            costs=costs,
            points=tallies.points,
            misfit=misfit,
            influence=influence,
            variance=variance_with(count - inverses.rank),
        )

    def _constrained_inverses(
        self, inputs: Inputs, system: ArrowSystem, x: Array, grams: Array, free: Array
    ) -> Inverses:
        """Return the inverses with the active constraints held by stiff rows of the Jacobian."""
        curves = system.curves
        diagonal = curves.collect(jnp.diagonal(grams, axis1=1, axis2=2))
        cost, _ = system.measure(x)
        model = Linearization(
            cost=cost, gradient=jnp.zeros_like(x), diagonal=diagonal, factors=None
        )
        penalty = self.all_constraints(inputs).holding(x, free, model, self.resolution)
        stiff_grams = dataclasses.replace(system, penalty=penalty).of_penalty(x).gram
        inverses = block_inverses(curves, grams + stiff_grams, free)

        # The leverages of the stiff rows add up to their rank, which the fit's rank leaves out.
        columns = np.array(self.form.columns)
        leverage = jnp.sum(inverses.blocks * stiff_grams[:, columns][:, :, columns])
        held_rank = jnp.round(leverage).astype(jnp.int32)

        squared_lengths = curves.in_model_order(diagonal)
        variances = jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
        moves = variances * squared_lengths > (_GIVE / stiffness(x)) ** 2
        moves |= squared_lengths == 0
        blocks = jnp.where(moves[:, :, None] & moves[:, None, :], inverses.blocks, 0)
        return inverses._replace(blocks=blocks, rank=inverses.rank - held_rank)


def _is_invalid(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    """Return whether a curve's inputs are invalid. One that is wholly masked is allowed."""
    return ~curve.is_valid(without_priors(inputs)) & (curve.point_count(inputs.data) > 0)


@dataclass(frozen=True)
class _CurveReport:
    """The function that builds one curve's `Fit`."""

    form: FamilyForm

    def __call__(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        point: Point,
        ending: Ending,
        variance: Array,
        status: Array,
        cost: Array,
        inverse: Array,
        undetermined: Array,
    ) -> Fit:
        """Return the `Fit`. If the curve has failed alone, its shared parameters keep their errors.

        `ending` and `variance` are the family's, and the arguments after them are the curve's.
        """
        x = jnp.stack(point)
        is_shared = np.array(self.form.is_common)
        shared = tuple(name for name in curve.names if is_shared[curve.scalars_among([name])].any())

        covariance = errors = None
        if curve.errors:
            has_failed = ~is_success(status) & (status != Status.SKIPPED.value)
            undetermined |= has_failed & ~is_shared
            # With no degree of freedom left, the level of the noise is unknown.
            undetermined |= (ending.dof <= 0) & (not curve.known_noise)
            uncertainty = curve.final_errors(
                inputs, x, inverse, variance, undetermined, is_success(ending.status)
            )
            # An infinite error says that a parameter is undetermined. After a failure it is NaN.
            covariance, errors = jax.tree.map(
                lambda leaf: jnp.where(has_failed & jnp.isinf(leaf), jnp.nan, leaf), uncertainty
            )

        # A curve with no points has values for the shared parameters alone.
        values = []
        for name, value in zip(curve.order, curve.all_values(inputs, x), strict=True):
            if name not in shared:
                value = jnp.where(status == Status.SKIPPED.value, jnp.nan, value)
            values.append(value)

        estimates = Estimates(
            values=tuple(values),
            errors=errors,
            covariance=covariance,
            cost=cost,
            marks=curve.fingerprint(inputs, x, None),
        )
        fit = curve.as_fit(estimates, ending._replace(status=status))
        return dataclasses.replace(fit, shared=shared)
