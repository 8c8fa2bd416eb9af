"""Attaching the implicit derivative to a solve, alone or in a batch.

How one fit's result moves with its inputs.

At a solution the gradient g(x, θ) is zero in the free parameters, so there H dx = -∂g/∂θ dθ,
where H = ∂g/∂x is the full Hessian, undamped. A parameter at an active bound follows it, and an
active constraint stays on its limit.

As in the solver, there are two stages. The quick one gives NaN for a fit that is not well
conditioned, or that has a singular point. The careful one has the fit's own precision, factor and
rank, and gives NaN only where they cannot tell the derivative.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lmjax.core.linear.base import epsilon, reciprocal
from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.state import Penalty, System
from lmjax.core.status import Status
from lmjax.kernel.row_map import Places, RowMap, row_shape
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.linearisation import answer_stage, as_at_the_answer
from lmjax.problem.planning import choose_system, plain_stage, row_backend, widens
from lmjax.problem.stage_run import StageRun
from lmjax.running.derivatives import hessians
from lmjax.running.derivatives.gate import gate, is_inexact
from lmjax.running.derivatives.stationary import (
    STEP,
    Leaves,
    Stationary,
    push,
    push_through_residual,
    twice_differentiable,
    with_leaves,
)
from lmjax.tracing.jax_modes import without_waiting

_MAX_BRIEF_WORK = 2**14  # second derivatives of residuals, which take about a millisecond


class DerivativeForm(enum.Enum):
    QUICK = enum.auto()
    CAREFUL = enum.auto()
    BRIEF = enum.auto()  # as careful, with a loop over the parameters in place of a reverse pass


def has_quick_stage(problem: ResidualProblem) -> bool:
    """Not where it cannot apply, nor for a function that takes long to compile twice."""
    function = problem.function
    is_large = problem.is_structured or problem.sparsity
    is_matrix_free = problem.settings.method.linear_solver == "cg"
    is_dear = function.is_long or "while" in function.primitives or problem.layout.chart
    return not (is_large or is_matrix_free or is_dear or problem.constraints)


def has_brief_form(problem: ResidualProblem) -> bool:
    """Whether it may save seconds of compilation. Its work grows as the parameters squared."""
    if problem.is_structured or problem.sparsity or not problem.function.is_long:
        return False
    work = problem.layout.size**2 * problem.residual_count
    return work <= _MAX_BRIEF_WORK and plain_stage(problem, "kernel").by_turns


def result_tangents(
    problem: ResidualProblem,
    result: Any,
    inputs: Inputs,
    tangents: Leaves,
    wanted: Sequence[int],
    form: DerivativeForm,
) -> list[Array]:
    """The tangents of the `wanted` leaves of the result, from those of some leaves of `inputs`."""
    is_quick = form is DerivativeForm.QUICK
    ok = jnp.all(result.success)
    if problem.settings.derivative == "last_point":
        ok |= jnp.all(result.status == Status.MAX_STEPS.value)
    x, inputs = gate(ok, (problem.position(result), inputs))
    tangents = {place: jnp.where(ok, tangent, 0) for place, tangent in tangents.items()}
    problem = problem.for_derivatives()
    if not is_quick:
        problem, (x, inputs, tangents) = as_at_the_answer(problem, (x, inputs, tangents))
    problem, has_true_rules = twice_differentiable(problem, inputs, x)
    # A curve of a global fit that has failed alone stays as it is.
    inputs = inputs._replace(holding=problem.first_holding(result))
    motion = _Motion(problem, inputs, x, tangents)
    point, step, is_trusted = motion.of_point(form, ~jnp.all(result.success))

    leaves, found = jax.tree.leaves(result), []
    for place, tangent in zip(wanted, motion.of_result(result, point, step, wanted), strict=True):
        # The cost is stationary, so an error in the step does not change it.
        is_right = has_true_rules & (is_trusted | (leaves[place] is result.cost and not is_quick))
        tangent = _nan_unless(is_right | ~ok, tangent.astype(leaves[place].dtype))
        found.append(jnp.where(ok, tangent, 0))
    return found


def _nan_unless(is_right: Array, tangent: Array) -> Array:
    """Zeros stay, in reverse mode too, so that a fit which a loss leaves out cannot spoil it."""

    def spoil(_: Operator, value: Array) -> Array:
        return jnp.where(is_right | (value == 0), value, jnp.nan)

    return lax.custom_linear_solve(lambda value: value, tangent, spoil, symmetric=True)


class _Motion:
    """A solution x under given tangents of its inputs."""

    def __init__(
        self, problem: ResidualProblem, inputs: Inputs, x: Array, tangents: Leaves
    ) -> None:
        self.problem, self.inputs, self.x, self.tangents = problem, inputs, x, tangents
        leaves = jax.tree.leaves(inputs)
        self.moving = {place: leaves[place] for place in tangents}
        self.push = push_through_residual(problem, inputs, x)

    def of_point(
        self, form: DerivativeForm, is_unfinished: Array
    ) -> tuple[Stationary, Array, Array]:
        """The solution, its step, and whether that can be trusted."""
        problem = self.problem
        if form is DerivativeForm.QUICK:
            stage = plain_stage(problem, "batch")
        else:
            stage = answer_stage(problem)._replace(by_turns=form is DerivativeForm.BRIEF)
        free, held = self._within_bounds(choose_system(problem, stage, self.inputs), is_unfinished)
        point = Stationary(problem, stage, self.inputs, self.x, free)
        if problem.is_structured and problem.constraints:
            return point, self._step_under_penalty(point, held), jnp.array(True)
        if form is DerivativeForm.QUICK:
            solver = hessians.formed(point)
        elif point.system().is_explicit:
            solver = hessians.whitened(point)
        else:
            solver = hessians.iterative(point)
        point = solver.point
        if plane := point.plane:
            held = point.no_step if held is None else held
            held += plane.undoing(self._drift(point, plane.is_active, held))
        step = -solver.solve(self._force(point, held))
        return point, step if held is None else step + held, solver.is_trusted

    def _within_bounds(self, system: System, is_unfinished: Array) -> tuple[Array, Array | None]:
        """The free parameters; and how the others move with their bounds, if those do."""
        problem, x = self.problem, self.x
        box = problem.box(self.inputs)
        if box is None:
            return system.movable(x), None
        # In a hard fit, the rounding of x can turn the slope around, so the place alone decides.
        is_at_lower, free = x <= box.lower, box.has_inside(x)
        if problem.settings.derivative == "last_point" and not problem.constraints:
            free |= is_unfinished & ~box.blocks(x, system.gradient(x))
        if not self._have_bounds_moved():
            return free & system.movable(x), None
        moved = push(
            lambda changes: problem.box(with_leaves(self.inputs, changes)),
            self.moving,
            self.tangents,
        )
        held = jnp.where(free, 0, jnp.where(is_at_lower, moved.lower, moved.upper))
        if system.chart:  # a fixed pose follows its start by itself
            held = jnp.where(system.chart.is_flat, held, 0)
        return free & system.movable(x), held

    def _have_bounds_moved(self) -> bool:
        still = jax.tree.map(lambda _: False, self.inputs)
        marks = with_leaves(still, dict.fromkeys(self.moving, True))
        return any(jax.tree.leaves((marks.lower, marks.upper, marks.fixed and marks.start)))

    def _drift(self, point: Stationary, is_active: Array, step: Array) -> Array:
        """Of the active constraints from their limits, as the inputs move and x takes this step."""
        return push(
            lambda changes: point.gaps(is_active, changes),
            self.moving | {STEP: point.no_step},
            self.tangents | {STEP: step},
        )

    def _force(self, point: Stationary, held: Array | None) -> Array:
        """The change of the gradient, as the inputs move and x takes the step that they force."""
        multipliers = point.multipliers

        def slope(changes: Leaves) -> Array:
            return point.slope(changes, multipliers)

        if held is None:
            return self.push(slope, self.moving, self.tangents)
        if self.problem.settings.derivative == "gauss_newton":
            return self.push(slope, self.moving, self.tangents) + point.curvature()(held)
        return self.push(slope, self.moving | {STEP: point.no_step}, self.tangents | {STEP: held})

    def _step_under_penalty(self, point: Stationary, held: Array | None) -> Array:
        """Constraints with no dense matrix: stiff rows nearly hold, and multipliers do the rest."""
        problem, x, free, system = self.problem, self.x, point.free, point.system()
        rules, model = problem.all_rules(self.inputs), system.linearize(lax.stop_gradient(x))
        penalty = rules.holding(x, free, model, problem.resolution)
        weights, sides = penalty.weights, penalty.shifts

        def under(penalty: Penalty) -> Stationary:
            return dataclasses.replace(point, inputs=self.inputs._replace(penalty=penalty))

        def gaps(step: Array) -> Array:
            return weights * point.gaps(weights > 0, {STEP: free * step})

        present_gaps, across = jax.linearize(gaps, point.no_step)

        def pull(rows: Array) -> Array:
            return jax.linear_transpose(across, point.no_step)(rows)[0]

        diagonal = lax.stop_gradient(under(penalty).system().linearize(x).diagonal)
        metric = reciprocal(diagonal, diagonal > 0)
        slope = jnp.where(free, system.gradient(x), 0)
        shifts = -_undone(lambda rows: across(metric * pull(rows)), across(metric * slope))
        shifts = (shifts - present_gaps) * reciprocal(weights, weights > 0)
        is_pushing = (shifts * jnp.sign(sides) > 0) | (rules.lower == rules.upper)
        stiff = under(penalty._replace(shifts=jnp.where(is_pushing, shifts, sides)))
        solve = hessians.iterative(stiff).solve
        step = -solve(self._force(stiff, held))
        step = step if held is None else step + held
        left = weights * self._drift(point, weights > 0, step)
        return step - solve(pull(_undone(lambda rows: across(solve(pull(rows))), left)))

    def of_result(
        self, result: Any, point: Stationary, step: Array, wanted: Sequence[int]
    ) -> list[Array]:
        problem = self.problem
        is_of_point = set(wanted) <= problem.parameter_places(result)
        # LAPACK's QR has no finite derivative at a loss of rank, and the unrolled one has.
        stage = plain_stage(problem, "batch")

        def outputs(changes: Leaves) -> list[Array]:
            inputs = with_leaves(self.inputs, changes)
            x = point.system().retract(point.x, changes[STEP])
            if is_of_point:  # the usual case, which need not trace the errors
                report = problem.with_point(inputs, result, x)
            else:
                model = choose_system(problem, stage, inputs).linearize(x)
                state = StageRun(problem, stage, inputs).begin(lax.stop_gradient(result))
                report = problem.report(inputs, stage, state._replace(x=x, model=model))
            return [jax.tree.leaves(report)[place] for place in wanted]

        through = push if is_of_point else self.push
        return through(outputs, self.moving | {STEP: point.no_step}, self.tangents | {STEP: step})


def _undone(operator: Operator, right: Array) -> Array:
    """For a symmetric operator of size about 1. A small ridge allows for repeated constraints."""
    small = epsilon(right) ** 0.6
    return lax.custom_linear_solve(
        lambda vector: operator(vector) + small * vector,
        right,
        lambda multiply, own: (
            conjugate_gradients(multiply, jnp.asarray, own, small, hessians.MAX_CG_STEPS).solution
        ),
        symmetric=True,
    )


Solver = Callable[[Inputs], Any]
Flags = tuple[bool, ...]  # for each leaf of the inputs


def with_implicit_derivative(
    problem: ResidualProblem, solver: Solver, per_fit: Flags | None
) -> Solver:
    """`per_fit` marks the leaves that have a row for each fit, and is None for a single fit."""

    @jax.custom_jvp
    def solve(inputs: Inputs) -> Any:
        return solver(inputs)

    @without_waiting
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        result = solve(*primals)  # through the rule again, which gives the higher orders
        moving = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }
        found = iter(_tangents(problem, per_fit, result, primals[0], moving))
        return result, jax.tree.map(
            lambda a: (
                next(found) if is_inexact(a) else SymbolicZero(jax.typeof(a).to_tangent_aval())
            ),
            result,
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _tangents(
    problem: ResidualProblem,
    per_fit: Flags | None,
    result: Any,
    inputs: Inputs,
    moving: dict[int, Any],
) -> list[Any]:
    leaves, tree = jax.tree.flatten((result, inputs))
    outputs, is_batch = jax.tree.leaves(result), per_fit is not None
    flags = per_fit or (False,) * (len(leaves) - len(outputs))
    careful = _Tangents(problem, tree, tuple(moving), DerivativeForm.CAREFUL)
    plan = RowMap(
        careful,
        (*[is_batch] * len(outputs), *flags, *(flags[place] for place in moving)),
        tuple((k, row_shape(leaf, is_batch)) for k, leaf in enumerate(outputs) if is_inexact(leaf)),
        backend=row_backend(problem),
        shortcut=replace(careful, form=DerivativeForm.QUICK) if has_quick_stage(problem) else None,
        is_wide=widens(problem),
        brief=replace(careful, form=DerivativeForm.BRIEF) if has_brief_form(problem) else None,
    )
    return plan(*leaves, *moving.values())


@dataclass(frozen=True)
class _Tangents:
    """Of one fit's result, from it, its inputs, and the tangents of those that are `moving`."""

    problem: ResidualProblem
    tree: Any
    moving: Places
    form: DerivativeForm

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        result, inputs = self.tree.unflatten(leaves[: self.tree.num_leaves])
        tangents = dict(zip(self.moving, leaves[self.tree.num_leaves :], strict=True))
        return result_tangents(self.problem, result, inputs, tangents, wanted, self.form)
