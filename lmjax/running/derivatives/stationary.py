"""The equations that hold at a solution, as functions of its inputs and of a step from it.

The gradient of the Lagrangian is zero in the free parameters, each active constraint lies on its
limit, and each parameter at an active bound lies on that bound.

Tangents of a function of the inputs, in a form that JAX can transpose.

Values and tangents are dicts by the places of leaves.

Second derivatives of a function with a `while_loop`, which JAX can only run forward.

An adaptive ODE solver is the usual case. Its reverse rule, if it has one, is a loop too, and
cannot be reversed again.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from lmjax.core.linear.base import Linearization, scattered
from lmjax.core.linear.cg import Operator
from lmjax.core.named_types import PyTree
from lmjax.core.state import System
from lmjax.problem.constraints import Plane
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.planning import choose_objective, choose_system
from lmjax.tracing.graph import Graph, primitives_in
from lmjax.tracing.jaxprs import as_call, rewritten

_AGREEMENT = 0.02  # of a column's length; a loose ODE tolerance must pass


def twice_differentiable(
    problem: ResidualProblem, inputs: Inputs, x: Array
) -> tuple[ResidualProblem, Array]:
    """The problem, without its reverse rules if they are in the way; and whether to trust it."""
    function = problem.function
    if problem.is_structured or not (function.is_reverse_only and "while" in function.primitives):
        return problem, jnp.array(True)
    objective = choose_objective(problem, inputs)
    try:
        jax.eval_shape(jax.grad(lambda point: objective.gradient(point).sum()), x)
        return problem, jnp.array(True)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        plain = dataclasses.replace(problem, function=_without_reverse_rules(function))
    # A rule may say more than the code under it does, as that of a bisection would.
    inputs, x = jax.lax.stop_gradient((inputs, x))
    residual, pull_back = jax.vjp(functools.partial(problem.residual, inputs), x)
    jacobian = jax.jacfwd(functools.partial(plain.residual, inputs))(x)
    probe = scattered(len(residual), x.dtype)
    gap = pull_back(probe)[0] - jnp.sum(jacobian * probe[:, None], axis=0)
    return plain, jnp.all(jnp.abs(gap) <= _AGREEMENT * jnp.linalg.norm(jacobian, axis=0))


def reach_a_loop(problem: ResidualProblem, inputs: Inputs, x: Array) -> set[int]:
    """The places of those leaves of the inputs on which some `while_loop` depends."""
    if problem.is_structured or "while" not in problem.function.primitives:
        return set()
    jaxpr = jax.make_jaxpr(problem.residual)(inputs, x).jaxpr
    needed: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        inner = (name for j in core.jaxprs_in_params(equation.params) for name in primitives_in(j))
        if "while" in (equation.primitive.name, *inner) or needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, core.Var))
    return {place for place, variable in enumerate(jaxpr.invars[:-1]) if variable in needed}


@functools.lru_cache(maxsize=8)
def _without_reverse_rules(graph: Graph) -> Graph:
    return Graph(rewritten(graph.jaxpr, _as_plain_call), graph.output)


def _as_plain_call(equation: Any) -> Any:
    if not equation.primitive.name.startswith("custom_vjp"):
        return equation
    return as_call(jax.jit(core.jaxpr_as_fun(equation.params["call_jaxpr"])), equation)


Leaves = dict[int, Array]
Push = Callable[[Callable[[Leaves], PyTree], Leaves, Leaves], PyTree]

STEP = -1  # the place of a step from the solution, beside the leaves of the inputs


def push(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(function, (primal,), (tangent,))[1]


def push_through_residual(problem: ResidualProblem, inputs: Inputs, x: Array) -> Push:
    """For what calls the caller's function, which may lack a forward rule or a reverse one."""
    if problem.function.is_reverse_only:
        return _push_by_rows
    if "while" in problem.function.primitives and not problem.is_structured:
        return functools.partial(_push_by_columns, {STEP, *reach_a_loop(problem, inputs, x)})
    return push


def _push_by_columns(
    places: set[int], function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves
) -> PyTree:
    """The leaves at these places pass through a loop, so their Jacobians are formed."""
    looped = {place: leaf for place, leaf in primal.items() if place in places}
    rest = {place: leaf for place, leaf in primal.items() if place not in places}
    total = push(lambda own: function(own | looped), rest, {k: tangent[k] for k in rest})
    for place, leaf in looped.items():
        jacobian = jax.jacfwd(lambda own, place=place: function(primal | {place: own}))(leaf)
        times = functools.partial(
            jnp.tensordot, b=tangent[place], axes=leaf.ndim, precision="highest"
        )
        total = jax.tree.map(jnp.add, total, jax.tree.map(times, jacobian))
    return total


def _push_by_rows(function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves) -> PyTree:
    """From reverse passes, for a function that has no forward rule."""
    outputs, tree = jax.tree.flatten(jax.eval_shape(function, primal))

    def one(place: int) -> Array:
        # A pass for each output, so that those which nobody uses cost nothing.
        jacobian = jax.jacrev(lambda p: jax.tree.leaves(function(p))[place])(primal)
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangent), strict=True)
        terms = [jnp.tensordot(block, t, t.ndim, precision="highest").real for block, t in pairs]
        return sum(terms[1:], terms[0]).astype(outputs[place].dtype)

    return jax.tree.unflatten(tree, [one(place) for place in range(len(outputs))])


Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Stationary:
    problem: ResidualProblem
    stage: Stage
    inputs: Inputs
    x: Array
    free: Array  # the parameters that no bound holds
    model: Linearization | None = None  # near x. It tells which constraints are active.

    def at(self, x: Array) -> "Stationary":
        return dataclasses.replace(self, x=x)

    def led_by(self, lead: Array, model: Linearization | None) -> "Stationary":
        return dataclasses.replace(self, inputs=self.inputs._replace(lead=lead), model=model)

    def frozen(self) -> "Stationary":
        """With no derivatives of its own."""
        inputs, x = lax.stop_gradient((self.inputs, self.x))
        return dataclasses.replace(self, inputs=inputs, x=x)

    def as_constant(self, function: Callable[["Stationary"], Result]) -> Result:
        """The function of the frozen point, in a form that reverse mode passes over.

        JAX looks through each loop and call for what to transpose, though all is constant there,
        and that takes longer than the trace. It does not look through a custom rule.
        """

        def of_arrays(inputs: Inputs, x: Array, free: Array, model: Linearization | None) -> Result:
            return function(Stationary(self.problem, self.stage, inputs, x, free, model).frozen())

        shielded = jax.custom_jvp(of_arrays)
        shielded.defjvp(functools.partial(jax.jvp, of_arrays))
        return shielded(self.inputs, self.x, self.free, self.model)

    def system(self, changes: Leaves | None = None) -> System:
        return choose_system(self.problem, self.stage, with_leaves(self.inputs, changes or {}))

    @property
    def no_step(self) -> Array:
        return jnp.zeros(self.free.shape, self.x.dtype)

    @functools.cached_property
    def plane(self) -> Plane | None:
        """Of the active constraints of a dense problem."""
        if not self.problem.constraints or self.problem.is_structured:
            return None
        assert self.model
        rules = self.problem.rules(self.inputs)
        return rules.plane_at(self.x, self.free, self.model, self.problem.resolution)

    def gaps(self, is_active: Array, changes: Leaves) -> Array:
        """Of the active constraints from their limits."""
        rules = self.problem.all_rules(with_leaves(self.inputs, changes))
        point = self.system().retract(self.x, changes[STEP])
        return jnp.where(is_active, rules.gap(rules.values(point)), 0)

    @functools.cached_property
    def multipliers(self) -> Array | None:
        if self.plane is None:
            return None
        return self.plane.multipliers(self.system().gradient(self.x))

    def slope(self, changes: Leaves, multipliers: Array | None = None) -> Array:
        """The gradient of the Lagrangian."""
        system = self.system(changes)
        if STEP in changes:
            gradient = system.gradient_after(self.x, changes[STEP])
        else:
            gradient = system.gradient(self.x)
        if multipliers is None:
            return gradient
        assert self.plane
        is_active = self.plane.is_active

        def of_constraints(step: Array) -> Array:
            return jnp.sum(multipliers * self.gaps(is_active, changes | {STEP: step}))

        return gradient + jax.grad(of_constraints)(changes.get(STEP, self.no_step))

    def curvature(self) -> Operator:
        """Products with the Hessian of the Lagrangian."""
        system, function = self.system(), self.problem.function
        if self.problem.settings.derivative == "gauss_newton":
            return functools.partial(system.multiply, system.linearize(self.x))
        multipliers = self.multipliers

        def slope(step: Array) -> Array:
            return self.slope({STEP: step}, multipliers)

        if function.is_reverse_only:
            pull_back = jax.vjp(slope, self.no_step)[1]
            return lambda vector: pull_back(vector)[0]
        if system.is_explicit:  # few products are taken, and `linearize` would trace it thrice
            return functools.partial(push, slope, self.no_step)
        return jax.linearize(slope, self.no_step)[1]


def with_leaves(tree: PyTree, changes: Mapping[int, object]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    changed = [changes.get(place, leaf) for place, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, changed)
