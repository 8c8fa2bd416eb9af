"""The implicit derivative of a solve: how a fit's result moves with its inputs θ.

At a solution the gradient g(x, θ) is zero in the free parameters, so there H dx = -∂g/∂θ dθ, where
H = ∂g/∂x is the full Hessian, undamped. A parameter at an active bound follows it, and an active
constraint stays on its limit. Below, dx is the *step*, the part of it that the bounds and
constraints dictate is the *forced step*, and the change of g that the rest must undo is the
*force*.

As in the solver, there are two stages. The quick one gives NaN for a fit that is not well
conditioned, or that has a singular point. The careful one has the fit's own precision, factor and
rank, and gives NaN only where they cannot tell the derivative.

`with_implicit_derivative` attaches the rule to a solver, of a lone fit or of a batch. The rule maps
`_result_tangents` over the fits by a `RowMap`. That tries the quick form first, and runs the
careful one for the fits that got NaN.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from lmjax.core.linear.base import epsilon, reciprocal
from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.state import Penalty, System
from lmjax.core.status import Status
from lmjax.kernel.row_map import Places, RowMap, row_shape
from lmjax.problem.definition import Inputs, ResidualProblem, Result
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

Solver = Callable[[Inputs], Result]
Flags = tuple[bool, ...]  # one for each leaf of the inputs

# The brief form takes at most so many second derivatives of residuals: about a millisecond's work.
_MAX_BRIEF_WORK = 2**14


class DerivativeForm(enum.Enum):
    """The ways to compute a derivative, among which a `RowMap` chooses."""

    QUICK = enum.auto()
    CAREFUL = enum.auto()
    BRIEF = enum.auto()  # as careful, with a loop over the parameters in place of a reverse pass


def with_implicit_derivative(
    problem: ResidualProblem, solver: Solver, per_fit: Flags | None
) -> Solver:
    """Return the solver with a `custom_jvp` that gives the implicit derivative.

    `per_fit` marks the leaves that have a row for each fit, and is None for a lone fit.
    """

    @jax.custom_jvp
    def solve(inputs: Inputs) -> Result:
        return solver(inputs)

    @without_waiting
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Result, Result]:
        (inputs,) = primals
        result = solve(inputs)  # through the rule again, which gives the higher orders
        input_tangents = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }
        inexact_tangents = iter(_map_tangents(problem, per_fit, result, inputs, input_tangents))

        def next_tangent(leaf: Array) -> Array | SymbolicZero:
            if is_inexact(leaf):
                return next(inexact_tangents)
            return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

        return result, jax.tree.map(next_tangent, result)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _map_tangents(
    problem: ResidualProblem,
    per_fit: Flags | None,
    result: Result,
    inputs: Inputs,
    tangents: Leaves,
) -> list[Array]:
    """Return the tangent of each inexact leaf of the result, for every fit."""
    is_batch = per_fit is not None
    leaves, tree = jax.tree.flatten((result, inputs))
    result_leaves = jax.tree.leaves(result)

    # The operands of the map are the leaves of the result, of the inputs and of the tangents.
    result_flags = (is_batch,) * len(result_leaves)
    input_flags = per_fit or (False,) * (len(leaves) - len(result_leaves))
    tangent_flags = tuple(input_flags[place] for place in tangents)
    wanted = tuple(
        (place, row_shape(leaf, is_batch))
        for place, leaf in enumerate(result_leaves)
        if is_inexact(leaf)
    )

    careful = _Tangents(problem, tree, tuple(tangents), DerivativeForm.CAREFUL)
    row_map = RowMap(
        function=careful,
        per_row=result_flags + input_flags + tangent_flags,
        results=wanted,
        backend=row_backend(problem),
        shortcut=replace(careful, form=DerivativeForm.QUICK) if _has_quick_form(problem) else None,
        is_wide=widens(problem),
        brief=replace(careful, form=DerivativeForm.BRIEF) if _has_brief_form(problem) else None,
    )
    return row_map(*leaves, *tangents.values())


def _has_quick_form(problem: ResidualProblem) -> bool:
    """Return whether the quick form applies, and the function is cheap enough to compile twice."""
    function = problem.function
    is_large = problem.is_structured or problem.sparsity
    is_matrix_free = problem.settings.method.linear_solver == "cg"
    is_slow_to_compile = function.is_long or "while" in function.primitives or problem.layout.chart
    return not (is_large or is_matrix_free or is_slow_to_compile or problem.constraints)


def _has_brief_form(problem: ResidualProblem) -> bool:
    """Return whether the brief form may save seconds of compilation, and would still run quickly.

    Its work grows as the square of the number of parameters.
    """
    if problem.is_structured or problem.sparsity or not problem.function.is_long:
        return False
    work = problem.layout.size**2 * problem.residual_count
    # `by_turns` says that the solve too differentiates in a loop over the parameters.
    return work <= _MAX_BRIEF_WORK and plain_stage(problem, "kernel").by_turns


@dataclass(frozen=True)
class _Tangents:
    """`_result_tangents` as a function of leaves. It is hashable, as a `RowMap` needs."""

    problem: ResidualProblem
    tree: PyTreeDef  # of the result and the inputs, whose leaves come before the tangents
    moving: Places  # of the leaves of the inputs that have tangents
    form: DerivativeForm

    def __call__(self, leaves: Sequence[Array], wanted: Places) -> list[Array]:
        primal_count = self.tree.num_leaves
        result, inputs = self.tree.unflatten(leaves[:primal_count])
        tangents = dict(zip(self.moving, leaves[primal_count:], strict=True))
        return _result_tangents(self.problem, result, inputs, tangents, wanted, self.form)


def _result_tangents(
    problem: ResidualProblem,
    result: Result,
    inputs: Inputs,
    tangents: Leaves,
    wanted: Places,
    form: DerivativeForm,
) -> list[Array]:
    """Return the tangents of the `wanted` leaves of one fit's result, from those of its inputs.

    They are zero for a fit that failed, and NaN where this form cannot tell them.
    """
    has_answer = jnp.all(result.success)
    if problem.settings.derivative == "last_point":
        has_answer |= jnp.all(result.status == Status.MAX_STEPS.value)
    # The gate changes no value, but lets no derivative of any order through a fit that failed.
    x, inputs = gate(has_answer, (problem.position(result), inputs))
    tangents = {place: jnp.where(has_answer, tangent, 0) for place, tangent in tangents.items()}

    is_quick = form is DerivativeForm.QUICK
    problem = problem.for_derivatives()
    if not is_quick:  # take the precision of the last stage, and guard the derivatives
        problem, (x, inputs, tangents) = as_at_the_answer(problem, (x, inputs, tangents))
    problem, has_true_rules = twice_differentiable(problem, inputs, x)
    # A curve of a global fit that has failed alone stays as it is.
    inputs = inputs._replace(holding=problem.first_holding(result))

    motion = _Motion(problem, inputs, x, tangents)
    moved = motion.solution_step(form, is_unfinished=~jnp.all(result.success))
    unchecked = motion.tangents_of_result(result, moved.point, moved.step, wanted)

    result_leaves = jax.tree.leaves(result)
    checked = []
    for place, tangent in zip(wanted, unchecked, strict=True):
        leaf = result_leaves[place]
        # The cost is stationary, so an error in the step does not change it.
        is_immune = leaf is result.cost and not is_quick
        is_right = has_true_rules & (moved.is_trusted | is_immune)
        tangent = _nan_unless(is_right | ~has_answer, tangent.astype(leaf.dtype))
        checked.append(jnp.where(has_answer, tangent, 0))
    return checked


def _nan_unless(is_right: Array, tangent: Array) -> Array:
    """Return the tangent if it is right, and otherwise NaN wherever it is not zero.

    Zeros stay, in reverse mode too, so that a fit which a loss leaves out cannot spoil it. That is
    not linear, so it poses as a solve with the identity, which JAX applies to cotangents as well.
    """

    def spoil(_: Operator, value: Array) -> Array:
        return jnp.where(is_right | (value == 0), value, jnp.nan)

    return lax.custom_linear_solve(lambda value: value, tangent, spoil, symmetric=True)


class _SolutionStep(NamedTuple):
    """How a solution moves."""

    point: Stationary  # at which the derivative was taken
    step: Array  # dx
    is_trusted: Array


class _Motion:
    """A solution x, under given tangents of some leaves of its inputs."""

    def __init__(
        self, problem: ResidualProblem, inputs: Inputs, x: Array, tangents: Leaves
    ) -> None:
        self._problem = problem
        self._inputs = inputs
        self._x = x
        self._tangents = tangents
        leaves = jax.tree.leaves(inputs)
        self._primals = {place: leaves[place] for place in tangents}
        self._push_residual = push_through_residual(problem, inputs, x)

    def solution_step(self, form: DerivativeForm, is_unfinished: Array) -> _SolutionStep:
        """Solve for dx."""
        problem = self._problem
        if form is DerivativeForm.QUICK:
            stage = plain_stage(problem, "batch")
        else:
            stage = answer_stage(problem)._replace(by_turns=form is DerivativeForm.BRIEF)

        system = choose_system(problem, stage, self._inputs)
        free, forced_step = self._split_by_bounds(system, is_unfinished)
        point = Stationary(problem, stage, self._inputs, self._x, free)
        if problem.is_structured and problem.constraints:
            step = self._step_under_penalty(point, forced_step)
            return _SolutionStep(point, step, is_trusted=jnp.array(True))

        # The quick form inverts H as it stands. The careful one solves in coordinates that whiten
        # J, or by conjugate gradients if no matrix is affordable.
        if form is DerivativeForm.QUICK:
            hessian = hessians.formed_solver(point)
        elif point.system().is_explicit:
            hessian = hessians.whitened_solver(point)
        else:
            hessian = hessians.iterative_solver(point)
        point = hessian.point

        plane = point.plane
        if plane:  # x must also move so that the active constraints stay on their limits
            if forced_step is None:
                forced_step = point.no_step
            forced_step += plane.undoing(self._drift(point, plane.is_active, forced_step))

        step = self._balancing_step(point, hessian.solve, forced_step)
        return _SolutionStep(point, step, hessian.is_trusted)

    def tangents_of_result(
        self, result: Result, point: Stationary, step: Array, wanted: Places
    ) -> list[Array]:
        """Return the tangents of the `wanted` leaves of the result, as x takes this step."""
        problem = self._problem
        wants_only_parameters = set(wanted) <= problem.parameter_places(result)
        # LAPACK's QR has no finite derivative at a loss of rank, and the unrolled one has.
        stage = plain_stage(problem, "batch")

        def wanted_leaves(changes: Leaves) -> list[Array]:
            inputs = with_leaves(self._inputs, changes)
            x = point.system().retract(point.x, changes[STEP])
            if wants_only_parameters:  # the usual case, which need not trace the errors
                report = problem.with_point(inputs, result, x)
            else:
                model = choose_system(problem, stage, inputs).linearize(x)
                state = StageRun(problem, stage, inputs).begin(lax.stop_gradient(result))
                report = problem.report(inputs, stage, state._replace(x=x, model=model))
            return [jax.tree.leaves(report)[place] for place in wanted]

        push_through = push if wants_only_parameters else self._push_residual
        return push_through(wanted_leaves, *self._with_step(point, step))

    def _with_step(self, point: Stationary, step: Array) -> tuple[Leaves, Leaves]:
        """Return the values and the tangents of the moving inputs, with a step of x among them."""
        return self._primals | {STEP: point.no_step}, self._tangents | {STEP: step}

    def _split_by_bounds(self, system: System, is_unfinished: Array) -> tuple[Array, Array | None]:
        """Return the mask of the free parameters, and the step by which the bounds move the others.

        The step is None if no bound moves.
        """
        problem = self._problem
        x = self._x
        box = problem.box(self._inputs)
        if box is None:
            return system.movable(x), None

        # In a hard fit, the rounding of x can turn the slope around, so the place alone decides.
        is_at_lower = x <= box.lower
        free = box.has_inside(x)
        if problem.settings.derivative == "last_point" and not problem.constraints:
            free |= is_unfinished & ~box.blocks(x, system.gradient(x))
        if not self._do_bounds_move():
            return free & system.movable(x), None

        box_tangent = push(
            lambda changes: problem.box(with_leaves(self._inputs, changes)),
            self._primals,
            self._tangents,
        )
        bound_step = jnp.where(is_at_lower, box_tangent.lower, box_tangent.upper)
        forced_step = jnp.where(free, 0, bound_step)
        if system.chart:  # a fixed pose follows its start by itself
            forced_step = jnp.where(system.chart.is_flat, forced_step, 0)
        return free & system.movable(x), forced_step

    def _do_bounds_move(self) -> bool:
        """Return whether any bound has a tangent. A fixed parameter's bounds are its start."""
        all_false = jax.tree.map(lambda _: False, self._inputs)
        has_tangent = with_leaves(all_false, dict.fromkeys(self._tangents, True))
        bounds = [has_tangent.lower, has_tangent.upper]
        if has_tangent.fixed:
            bounds.append(has_tangent.start)
        return any(jax.tree.leaves(bounds))

    def _drift(self, point: Stationary, is_active: Array, step: Array) -> Array:
        """Return how the active constraints leave their limits, as the inputs and x move."""
        return push(functools.partial(point.gaps, is_active), *self._with_step(point, step))

    def _balancing_step(
        self, point: Stationary, solve: Operator, forced_step: Array | None
    ) -> Array:
        """Return the forced step, plus the move of the free parameters that undoes the force."""
        step = -solve(self._force(point, forced_step))
        return step if forced_step is None else step + forced_step

    def _force(self, point: Stationary, forced_step: Array | None) -> Array:
        """Return the change of the gradient, as the inputs move and x takes the forced step."""
        gradient = functools.partial(point.gradient, multipliers=point.multipliers)
        if forced_step is None:
            return self._push_residual(gradient, self._primals, self._tangents)
        if self._problem.settings.derivative == "gauss_newton":
            from_inputs = self._push_residual(gradient, self._primals, self._tangents)
            return from_inputs + point.curvature()(forced_step)
        return self._push_residual(gradient, *self._with_step(point, forced_step))

    def _step_under_penalty(self, point: Stationary, forced_step: Array | None) -> Array:
        """Return dx under constraints that have no dense matrix.

        Stiff rows of a penalty nearly hold the active constraints, and multipliers do the rest.
        Below, A is the matrix of the slopes of those rows, and H includes the penalty.
        """
        x = self._x
        system = point.system()
        constraints = self._problem.all_constraints(self._inputs)
        model = system.linearize(lax.stop_gradient(x))
        penalty = constraints.holding(x, point.free, model, self._problem.resolution)
        weights = penalty.weights
        sides = penalty.shifts  # these tiny shifts only say which limit each row is held on

        def under(penalty: Penalty) -> Stationary:
            return replace(point, inputs=self._inputs._replace(penalty=penalty))

        def weighted_gaps(step: Array) -> Array:
            return weights * point.gaps(weights > 0, {STEP: point.free * step})

        present_gaps, times_slopes = jax.linearize(weighted_gaps, point.no_step)

        def times_transpose(rows: Array) -> Array:
            return jax.linear_transpose(times_slopes, point.no_step)(rows)[0]

        # The multipliers μ that best cancel the gradient g solve A M Aᵀ μ = -A M g, where the
        # metric M is the inverse of the diagonal of JᵀJ with the penalty.
        diagonal = lax.stop_gradient(under(penalty).system().linearize(x).diagonal)
        metric = reciprocal(diagonal, diagonal > 0)
        gradient = jnp.where(point.free, system.gradient(x), 0)
        multipliers = -_solve_with_ridge(
            lambda rows: times_slopes(metric * times_transpose(rows)),
            times_slopes(metric * gradient),
        )

        # The shifts give the rows those multipliers. An inequality can push only one way.
        shifts = (multipliers - present_gaps) * reciprocal(weights, weights > 0)
        is_pushing = (shifts * jnp.sign(sides) > 0) | (constraints.lower == constraints.upper)
        stiff_point = under(penalty._replace(shifts=jnp.where(is_pushing, shifts, sides)))
        solve = hessians.iterative_solver(stiff_point).solve
        step = self._balancing_step(stiff_point, solve, forced_step)

        # The drift d that the stiff rows still allow is taken out by H⁻¹ Aᵀ (A H⁻¹ Aᵀ)⁻¹ d.
        drift = weights * self._drift(point, weights > 0, step)
        reaction = _solve_with_ridge(lambda rows: times_slopes(solve(times_transpose(rows))), drift)
        return step - solve(times_transpose(reaction))


def _solve_with_ridge(operator: Operator, right: Array) -> Array:
    """Solve with a symmetric operator of size about 1, by conjugate gradients.

    A small ridge allows for repeated constraints.
    """
    ridge = epsilon(right) ** 0.6  # it serves as the tolerance of the solve too

    def with_ridge(vector: Array) -> Array:
        return operator(vector) + ridge * vector

    def by_cg(multiply: Operator, right: Array) -> Array:
        unchanged = jnp.asarray  # there is no preconditioner
        return conjugate_gradients(
            multiply, unchanged, right, ridge, hessians.MAX_CG_STEPS
        ).solution

    return lax.custom_linear_solve(with_ridge, right, by_cg, symmetric=True)
