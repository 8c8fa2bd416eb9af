"""How one fit's result moves with its inputs.

At a solution the gradient g(x, θ) is zero in the free parameters, so there H dx = -∂g/∂θ dθ,
where H = ∂g/∂x is the full Hessian, undamped. A parameter at an active bound follows it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.state import System
from lmjax.derivatives.gate import gate, is_inexact
from lmjax.derivatives.loops import reach_a_loop, twice_differentiable
from lmjax.linear import unrolled
from lmjax.linear.base import PyTree, epsilon
from lmjax.linear.cg import Operator, conjugate_gradients
from lmjax.linear.inverse import pseudo_inverse
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import choose_system, plain_stage
from lmjax.problem.stage_run import StageRun
from lmjax.tracing.graph import equations_in

_MAX_CG_STEPS = 5000
_MAX_COPIED = 2000  # operations
_POINT = -1  # the place of x beside the leaves of the inputs


def result_tangents(
    problem: Problem, result: Any, inputs: Inputs, tangents: dict[int, Array]
) -> list[Array]:
    """The tangent of each inexact leaf of the result, from those of some leaves of `inputs`."""
    ok = jnp.all(result.success)
    x, inputs = gate(ok, (problem.position(result), inputs))
    problem, is_trusted = twice_differentiable(problem, inputs, x)
    # LAPACK's QR has no finite derivative at a loss of rank, and the unrolled one has.
    stage = plain_stage(problem, "batch")
    stage = stage._replace(by_scalars=stage.by_scalars and _is_light(problem))
    leaves, tree = jax.tree.flatten(inputs)
    moving = {place: leaves[place] for place in tangents}
    tangents = {place: jnp.where(ok, tangent, 0) for place, tangent in tangents.items()}
    push = _jvp_by_rows if problem.function.is_reverse_only else _jvp
    if push is _jvp and "while" in problem.function.primitives and not problem.is_structured:
        push = functools.partial(_jvp_by_columns, {_POINT, *reach_a_loop(problem, inputs, x)})

    def with_leaves(values: dict[int, Array]) -> Inputs:
        return jax.tree.unflatten(tree, [values.get(k, leaf) for k, leaf in enumerate(leaves)])

    def gradient(values: dict[int, Array]) -> Array:
        return choose_system(problem, stage, with_leaves(values)).gradient(x)

    def outputs(values: dict[int, Array]) -> list[Array]:
        point, changed = values[_POINT], with_leaves(values)
        model = choose_system(problem, stage, changed).linearize(point)
        state = StageRun(problem, stage, changed).begin(lax.stop_gradient(result))
        report = problem.report(changed, stage, state._replace(x=point, model=model))
        return list(filter(is_inexact, jax.tree.leaves(report)))

    system, box = choose_system(problem, stage, inputs), problem.box(inputs)
    force = push(gradient, moving, tangents)
    free, held = jnp.ones(force.shape, bool), jnp.zeros_like(force)
    if box is not None:
        slope = gradient(moving)
        moved = _jvp(lambda values: problem.box(with_leaves(values)), moving, tangents)
        free = ~box.blocks(x, slope)
        held = jnp.where(free, 0, jnp.where(slope > 0, moved.lower, moved.upper))
    held = jnp.where(system.chart.is_flat, held, 0) if system.chart else held
    step = held - _solve(problem, system, x, free, force, None if box is None else held)
    dx = _jvp(lambda along: system.retract(x, along), jnp.zeros_like(step), step)
    dx *= jnp.where(is_trusted | ~ok, 1, jnp.nan).astype(dx.dtype)
    found = push(outputs, moving | {_POINT: x}, tangents | {_POINT: dx})
    return [jnp.where(ok, tangent, 0) for tangent in found]


def _is_light(problem: Problem) -> bool:
    """Whether XLA can afford to compile a copy of the function for each pair of parameters."""
    operations = sum(1 for _ in equations_in(problem.function.jaxpr))
    return operations * problem.layout.size**2 <= _MAX_COPIED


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
    return jax.linearize(gradient, origin)[1]


def _solve(
    problem: Problem,
    system: System,
    x: Array,
    free: Array,
    force: Array,
    held: Array | None,
) -> Array:
    """H⁺ (force + H held), on the free parameters."""
    if system.is_explicit:
        hessian = system.hessian(x) if problem.settings.derivative == "implicit" else None
        if hessian is None:
            hessian = _as_matrix(
                problem, _curvature(problem, system, x), jnp.eye(len(free), dtype=x.dtype)
            )
        if held is not None:
            force += jnp.sum(hessian * held[:, None], axis=0)
        inverse = pseudo_inverse(jnp.where(free[:, None] & free[None, :], hessian, 0))
        return jnp.sum(inverse * jnp.where(free, force, 0)[:, None], axis=0)

    curve, model = _curvature(problem, system, x), lax.stop_gradient(system.linearize(x))
    free &= model.diagonal > 0
    precondition = system.preconditioner(model, free)
    return lax.custom_linear_solve(
        lambda vector: jnp.where(free, curve(jnp.where(free, vector, 0)), 0),
        jnp.where(free, force if held is None else force + curve(held), 0),
        lambda multiply, right: conjugate_gradients(
            multiply, precondition, jnp.where(free, right, 0), epsilon(x) ** 0.6, _MAX_CG_STEPS
        ),
        symmetric=True,
    )


def _as_matrix(problem: Problem, curve: Operator, basis: Array) -> Array:
    if len(basis) <= unrolled.MAX_SIZE and _is_light(problem) and not problem.function.has_loops:
        return jnp.stack([curve(direction) for direction in basis])
    return lax.map(curve, basis, batch_size=64)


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
