"""How one fit's result moves with its inputs.

At a solution the gradient g(x, θ) is zero in the free parameters, so there H dx = -∂g/∂θ dθ,
where H = ∂g/∂x is the full Hessian, undamped. A parameter at an active bound follows it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.state import Penalty, System
from lmjax.core.status import Status
from lmjax.derivatives.gate import gate
from lmjax.derivatives.loops import reach_a_loop, twice_differentiable
from lmjax.derivatives.singular_points import without_singular_points
from lmjax.linear.base import PyTree, epsilon, reciprocal
from lmjax.linear.cg import Operator, conjugate_gradients
from lmjax.linear.inverse import pseudo_inverse
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import choose_system, plain_stage
from lmjax.problem.stage_run import StageRun

_MAX_CG_STEPS = 5000
_DIRECTIONS = 64  # products with the Hessian that are taken together
_POINT = -1  # the place of x beside the leaves of the inputs


def result_tangents(
    problem: Problem, result: Any, inputs: Inputs, tangents: dict[int, Array], wanted: Sequence[int]
) -> list[Array]:
    """The tangents of the `wanted` leaves of the result, from those of some leaves of `inputs`."""
    ok = jnp.all(result.success)
    if problem.settings.derivative == "last_point":
        ok |= jnp.all(result.status == Status.MAX_STEPS.value)
    x, inputs = gate(ok, (problem.position(result), inputs))
    problem, is_trusted = twice_differentiable(
        without_singular_points(problem.for_derivatives()), inputs, x
    )
    motion = _Motion(problem, inputs, x, {k: jnp.where(ok, t, 0) for k, t in tangents.items()})
    dx = motion.of_point() * jnp.where(is_trusted | ~ok, 1, jnp.nan).astype(x.dtype)
    return [jnp.where(ok, tangent, 0) for tangent in motion.of_result(result, dx, wanted)]


class _Motion:
    """A solution x under given tangents of its inputs. Leaves of the inputs go by their places."""

    def __init__(
        self, problem: Problem, inputs: Inputs, x: Array, tangents: dict[int, Array]
    ) -> None:
        self.problem, self.inputs, self.x, self.tangents = problem, inputs, x, tangents
        # LAPACK's QR has no finite derivative at a loss of rank, and the unrolled one has.
        self.stage = plain_stage(problem, "batch")
        self.leaves, self.tree = jax.tree.flatten(inputs)
        self.moving = {place: self.leaves[place] for place in tangents}
        self.push = _jvp_by_rows if problem.function.is_reverse_only else _jvp
        if (
            self.push is _jvp
            and "while" in problem.function.primitives
            and not problem.is_structured
        ):
            looped = {_POINT, *reach_a_loop(problem, inputs, x)}
            self.push = functools.partial(_jvp_by_columns, looped)

    def with_leaves(self, values: dict[int, Array]) -> Inputs:
        return jax.tree.unflatten(
            self.tree, [values.get(k, leaf) for k, leaf in enumerate(self.leaves)]
        )

    def gradient(self, values: dict[int, Array], penalty: Penalty | None = None) -> Array:
        return self._system(values, penalty).gradient(self.x)

    def _system(self, values: dict[int, Array], penalty: Penalty | None = None) -> System:
        inputs = self.with_leaves(values)._replace(penalty=penalty)
        return choose_system(self.problem, self.stage, inputs)

    def of_point(self) -> Array:
        problem, x, system = self.problem, self.x, self._system({})
        if not problem.constraints:
            step = self._free_step(system)
        elif problem.is_structured:
            step = self._step_under_penalty(system, *self._inside(system))
        else:
            step = self._step_in_plane(system, *self._inside(system))
        return _jvp(lambda along: system.retract(x, along), jnp.zeros_like(step), step)

    def _free_step(self, system: System) -> Array:
        force = self.push(self.gradient, self.moving, self.tangents)
        free, held = jnp.ones(force.shape, bool), None
        if (box := self.problem.box(self.inputs)) is not None:
            free, held = self._at_bounds(box, self.gradient(self.moving))
            held = jnp.where(system.chart.is_flat, held, 0) if system.chart else held
        step = -_solver(self.problem, system, self.x, free)(force, held)
        return step if held is None else step + held

    def _inside(self, system: System) -> tuple[Array, Array]:
        """As `_at_bounds`, where the cost's slope does not tell which bounds hold."""
        x, box, zeros = (
            self.x,
            self.problem.box(self.inputs),
            jnp.zeros_like(system.magnitude(self.x)),
        )
        if box is None:
            return zeros == 0, zeros
        held = self._at_bounds(box, jnp.where(x <= box.lower, 1, -1))[1]
        held = jnp.where(system.chart.is_flat, held, 0) if system.chart else held
        return (box.lower < x) & (x < box.upper), held

    def _gaps(self, system: System, is_active: Array, values: dict[int, Array]) -> Array:
        """Of the active constraints from their limits, a step away from x."""
        rules = self.problem.all_rules(self.with_leaves(values))
        point = system.retract(self.x, values[_POINT])
        return jnp.where(is_active, rules.gap(rules.values(point)), 0)

    def _at_bounds(self, box: Box, slope: Array) -> tuple[Array, Array]:
        """The free parameters, and how the others move with their bounds."""
        moved = _jvp(
            lambda own: self.problem.box(self.with_leaves(own)), self.moving, self.tangents
        )
        free = ~box.blocks(self.x, slope)
        return free, jnp.where(free, 0, jnp.where(slope > 0, moved.lower, moved.upper))

    def _step_in_plane(self, system: System, free: Array, held: Array) -> Array:
        """The Lagrangian stays stationary, and the active constraints stay on their limits."""
        problem, x, model = self.problem, self.x, system.linearize(self.x)
        plane = problem.rules(self.inputs).plane_at(x, free, model, problem.resolution)
        multipliers, origin = plane.multipliers(model.gradient), jnp.zeros_like(x)

        def gaps(values: dict[int, Array]) -> tuple[Array, Array]:
            """And their part of the Lagrangian's gradient."""
            found, pull_back = jax.vjp(
                lambda at: self._gaps(system, plane.is_active, values | {_POINT: at}),
                values[_POINT],
            )
            return found, pull_back(multipliers)[0]

        here = self.moving | {_POINT: origin}
        drift, force = _jvp(gaps, here, self.tangents | {_POINT: held})
        hessian = _hessian(problem, system, x)
        force += self.push(self.gradient, self.moving, self.tangents)
        force += jnp.sum(hessian * held[:, None], axis=0)
        if problem.settings.derivative != "gauss_newton":
            hessian += jax.jacfwd(lambda at: gaps(here | {_POINT: at})[1])(origin)
        hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)
        # A pose's gradient turns with the pose. Where a constraint keeps that gradient from zero,
        # the turning adds a skew part to its slope, which is no curvature.
        hessian = (hessian + hessian.T) / 2
        return held + plane.step(hessian, jnp.where(free, force, 0), drift)

    def _step_under_penalty(self, system: System, free: Array, held: Array) -> Array:
        """The same with no dense matrix: stiff rows nearly hold, and multipliers do the rest."""
        problem, x, here = self.problem, self.x, self.moving | {_POINT: jnp.zeros_like(held)}
        free &= system.movable(x)
        rules, model = problem.all_rules(self.inputs), system.linearize(lax.stop_gradient(x))
        weights, sides, *_ = penalty = rules.holding(x, free, model, problem.resolution)

        def gaps(values: dict[int, Array]) -> Array:
            return weights * self._gaps(system, weights > 0, values)

        push = jax.linearize(lambda at: gaps(here | {_POINT: free * at}), here[_POINT])[1]

        def pull(rows: Array) -> Array:
            return jax.linear_transpose(push, here[_POINT])(rows)[0]

        diagonal = lax.stop_gradient(self._system({}, penalty).linearize(x).diagonal)
        metric = reciprocal(diagonal, diagonal > 0)
        slope = jnp.where(free, system.gradient(x), 0)
        shifts = -_undone(lambda rows: push(metric * pull(rows)), push(metric * slope))
        shifts = (shifts - gaps(here)) * reciprocal(weights, weights > 0)
        is_pushing = (shifts * jnp.sign(sides) > 0) | (rules.lower == rules.upper)
        penalty = penalty._replace(shifts=jnp.where(is_pushing, shifts, sides))
        solve = _solver(problem, self._system({}, penalty), x, free)
        force = self.push(lambda own: self.gradient(own, penalty), self.moving, self.tangents)
        step = held - solve(force, held)
        left = _jvp(gaps, here, self.tangents | {_POINT: step})
        return step - solve(pull(_undone(lambda rows: push(solve(pull(rows), None)), left)), None)

    def of_result(self, result: Any, dx: Array, wanted: Sequence[int]) -> list[Array]:
        problem = self.problem
        is_of_point = set(wanted) <= problem.parameter_places(result)

        def outputs(values: dict[int, Array]) -> list[Array]:
            point, changed = values[_POINT], self.with_leaves(values)
            if is_of_point:  # the usual case, which need not trace the errors
                report = problem.with_point(changed, result, point)
            else:
                model = choose_system(problem, self.stage, changed).linearize(point)
                state = StageRun(problem, self.stage, changed).begin(lax.stop_gradient(result))
                report = problem.report(changed, self.stage, state._replace(x=point, model=model))
            return [jax.tree.leaves(report)[place] for place in wanted]

        push = _jvp if is_of_point else self.push
        return push(outputs, self.moving | {_POINT: self.x}, self.tangents | {_POINT: dx})


def _curvature(problem: Problem, system: System, x: Array) -> Operator:
    """Products with the Hessian."""
    if problem.settings.derivative == "gauss_newton":
        model = system.linearize(x)
        return lambda vector: system.multiply(model, vector)

    def gradient(step: Array) -> Array:
        return system.gradient(system.retract(x, step))

    origin = jnp.zeros_like(system.magnitude(x))
    if problem.function.is_reverse_only:
        pull_back = jax.vjp(gradient, origin)[1]
        return lambda vector: pull_back(vector)[0]
    if system.is_explicit and problem.function.is_long:  # `linearize` would trace it thrice
        return functools.partial(_jvp, gradient, origin)
    return jax.linearize(gradient, origin)[1]


def _hessian(problem: Problem, system: System, x: Array) -> Array:
    hessian = system.hessian(x) if problem.settings.derivative != "gauss_newton" else None
    if hessian is not None:
        return hessian
    basis = jnp.eye(len(system.magnitude(x)), dtype=x.dtype)
    by_turns = problem.function.is_long and len(basis) <= _DIRECTIONS
    together = None if by_turns else _DIRECTIONS
    return lax.map(_curvature(problem, system, x), basis, batch_size=together)


def _solver(
    problem: Problem, system: System, x: Array, free: Array
) -> Callable[[Array, Array | None], Array]:
    """H⁺ (force + H held), on the free parameters."""
    if system.is_explicit:
        hessian = _hessian(problem, system, x)
        inverse = pseudo_inverse(jnp.where(free[:, None] & free[None, :], hessian, 0))

        def by_inverse(force: Array, held: Array | None) -> Array:
            force = force if held is None else force + jnp.sum(hessian * held[:, None], axis=0)
            return jnp.sum(inverse * jnp.where(free, force, 0)[:, None], axis=0)

        return by_inverse

    curve, model = _curvature(problem, system, x), lax.stop_gradient(system.linearize(x))
    free &= model.diagonal > 0
    precondition = system.preconditioner(model, free)
    return lambda force, held: lax.custom_linear_solve(
        lambda vector: jnp.where(free, curve(jnp.where(free, vector, 0)), 0),
        jnp.where(free, force if held is None else force + curve(held), 0),
        lambda multiply, right: conjugate_gradients(
            multiply, precondition, jnp.where(free, right, 0), epsilon(x) ** 0.6, _MAX_CG_STEPS
        ),
        symmetric=True,
    )


def _undone(operator: Operator, right: Array) -> Array:
    """For a symmetric operator of size about 1. A small ridge allows for repeated constraints."""
    small = epsilon(right) ** 0.6
    return lax.custom_linear_solve(
        lambda vector: operator(vector) + small * vector,
        right,
        lambda multiply, own: conjugate_gradients(multiply, jnp.asarray, own, small, _MAX_CG_STEPS),
        symmetric=True,
    )


def _jvp(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(function, (primal,), (tangent,))[1]


def _jvp_by_columns(
    places: set[int], function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree
) -> PyTree:
    """A JVP that can be transposed although the leaves at these places pass through a loop."""
    looped = {place: leaf for place, leaf in primal.items() if place in places}
    rest = {place: leaf for place, leaf in primal.items() if place not in places}
    total = _jvp(
        lambda own: function(own | looped), rest, {place: tangent[place] for place in rest}
    )
    for place, leaf in looped.items():
        jacobian = jax.jacfwd(lambda own, place=place: function(primal | {place: own}))(leaf)
        times = functools.partial(
            jnp.tensordot, b=tangent[place], axes=leaf.ndim, precision="highest"
        )
        total = jax.tree.map(jnp.add, total, jax.tree.map(times, jacobian))
    return total


def _jvp_by_rows(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    """A JVP from reverse passes, for a function that has no forward rule."""
    outputs, tree = jax.tree.flatten(jax.eval_shape(function, primal))

    def one(place: int) -> Array:
        # A pass for each output, so that those which nobody uses cost nothing.
        jacobian = jax.jacrev(lambda p: jax.tree.leaves(function(p))[place])(primal)
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangent), strict=True)
        terms = [jnp.tensordot(block, t, t.ndim, precision="highest").real for block, t in pairs]
        return sum(terms[1:], terms[0]).astype(outputs[place].dtype)

    return jax.tree.unflatten(tree, [one(place) for place in range(len(outputs))])
