"""The equations that hold at a solution, and the means to differentiate them.

The gradient of the Lagrangian is zero in the free parameters, each active constraint lies on its
limit, and each parameter at an active bound lies on that bound. A `Stationary` gives these as
functions of the inputs and of a step from the solution.

Only some leaves of the inputs are differentiated, so their values and tangents are passed as
`Leaves`: dicts by the places of the leaves. To *push* tangents through a function is to take its
Jacobian-vector product, which must be in a form that JAX can transpose.

That is harder if the caller's function has a `while_loop`, which JAX can only run forward. An
adaptive ODE solver is the usual case. Its reverse rule, if it has one, is a loop too, and cannot be
reversed again. `twice_differentiable` and `push_through_residual` find ways round that.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from lmjax.core.linear.base import Linearization, irregular_numbers
from lmjax.core.linear.cg import Operator
from lmjax.core.named_types import PyTree
from lmjax.core.state import System
from lmjax.problem.constraints import Plane
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.planning import choose_objective, choose_system
from lmjax.tracing.graph import Graph, primitives_in
from lmjax.tracing.jaxprs import as_call, rewritten

# Values or tangents for some leaves of the inputs, by their places.
Leaves = dict[int, Array]
# In `Leaves`, the place of a step from the solution.
STEP = -1

# It takes a function, a point and a tangent, and returns the tangent of the function's result.
Push = Callable[[Callable[[Leaves], PyTree], Leaves, Leaves], PyTree]

_Output = TypeVar("_Output")

# A reverse rule and the code under it may differ by this share of the length of a column of J. A
# loose tolerance of an ODE solver must pass.
_AGREEMENT = 0.02


@dataclass(frozen=True, eq=False)
class Stationary:
    """A solution, with the equations that hold there.

    Where a method takes `changes`, those stand in for some leaves of the inputs, and may hold a
    step from x at the place `STEP`.

    Attributes:
        problem: the problem that was solved.
        stage: chooses the system that gives the gradients and factors.
        inputs: those of the one fit.
        x: the solution.
        free: marks the parameters that no bound holds.
        model: a linearisation near x, which tells which constraints are active.
    """

    problem: ResidualProblem
    stage: Stage
    inputs: Inputs
    x: Array
    free: Array
    model: Linearization | None = None

    def at(self, x: Array) -> "Stationary":
        return dataclasses.replace(self, x=x)

    def with_lead(self, lead: Array, model: Linearization | None) -> "Stationary":
        """Return the point with J times the step `lead` added to r, as if the data had changed.

        With Gauss-Newton's last step as the lead, a point near the minimum is a true minimum.
        """
        return dataclasses.replace(self, inputs=self.inputs._replace(lead=lead), model=model)

    def frozen(self) -> "Stationary":
        """Return the same point, with no derivatives of its own."""
        inputs, x = lax.stop_gradient((self.inputs, self.x))
        return dataclasses.replace(self, inputs=inputs, x=x)

    def as_constant(self, function: Callable[["Stationary"], _Output]) -> _Output:
        """Return a function of the frozen point, in a form that reverse mode passes over.

        JAX looks through each loop and call for what to transpose, though all is constant there,
        and that takes longer than the trace. It does not look through a custom rule.
        """

        def of_arrays(
            inputs: Inputs, x: Array, free: Array, model: Linearization | None
        ) -> _Output:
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
        """The moves that keep the active constraints, if this is a dense problem that has any."""
        if not self.problem.constraints or self.problem.is_structured:
            return None
        assert self.model
        constraints = self.problem.rules(self.inputs)
        return constraints.plane_at(self.x, self.free, self.model, self.problem.resolution)

    @functools.cached_property
    def multipliers(self) -> Array | None:
        """The Lagrange multipliers of the constraints, if there is a `plane`."""
        if self.plane is None:
            return None
        return self.plane.multipliers(self.system().gradient(self.x))

    def gaps(self, is_active: Array, changes: Leaves) -> Array:
        """Return how far each active constraint is from its limit, after the step in `changes`."""
        constraints = self.problem.all_constraints(with_leaves(self.inputs, changes))
        x = self.system().retract(self.x, changes[STEP])
        return jnp.where(is_active, constraints.gap(constraints.values(x)), 0)

    def gradient(self, changes: Leaves, multipliers: Array | None = None) -> Array:
        """Return the gradient of the Lagrangian, which with no multipliers is that of the cost."""
        system = self.system(changes)
        if STEP in changes:
            of_cost = system.gradient_after(self.x, changes[STEP])
        else:
            of_cost = system.gradient(self.x)
        if multipliers is None:
            return of_cost

        assert self.plane
        is_active = self.plane.is_active

        def constraint_term(step: Array) -> Array:
            return jnp.sum(multipliers * self.gaps(is_active, changes | {STEP: step}))

        return of_cost + jax.grad(constraint_term)(changes.get(STEP, self.no_step))

    def curvature(self) -> Operator:
        """Return the product with the Hessian of the Lagrangian, or for Gauss-Newton with JᵀJ."""
        system = self.system()
        if self.problem.settings.derivative == "gauss_newton":
            return functools.partial(system.multiply, system.linearize(self.x))
        multipliers = self.multipliers

        def gradient_after(step: Array) -> Array:
            return self.gradient({STEP: step}, multipliers)

        if self.problem.function.is_reverse_only:  # the Hessian is its own transpose
            _, pull_back = jax.vjp(gradient_after, self.no_step)
            return lambda vector: pull_back(vector)[0]
        if system.is_explicit:  # few products are taken, and `linearize` would trace it thrice
            return functools.partial(push, gradient_after, self.no_step)
        _, multiply = jax.linearize(gradient_after, self.no_step)
        return multiply


def with_leaves(tree: PyTree, changes: Mapping[int, object]) -> PyTree:
    """Return a pytree with the leaves at some places replaced. A change at `STEP` is ignored."""
    leaves, structure = jax.tree.flatten(tree)
    changed = [changes.get(place, leaf) for place, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, changed)


def push(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    """Return the tangent of a function's result, by plain forward mode."""
    _, result_tangent = jax.jvp(function, (primal,), (tangent,))
    return result_tangent


def push_through_residual(problem: ResidualProblem, inputs: Inputs, x: Array) -> Push:
    """Return a `push` for whatever calls the caller's function.

    That function may lack a forward rule or a reverse one.
    """
    if problem.function.is_reverse_only:
        return _push_by_rows
    if "while" in problem.function.primitives and not problem.is_structured:
        looped_places = {STEP, *_places_that_reach_a_loop(problem, inputs, x)}
        return functools.partial(_push_by_columns, looped_places)
    return push


def _places_that_reach_a_loop(problem: ResidualProblem, inputs: Inputs, x: Array) -> set[int]:
    """Return the places of those leaves of the inputs on which some `while_loop` depends."""
    jaxpr = jax.make_jaxpr(problem.residual)(inputs, x).jaxpr
    needed: set[core.Var] = set()
    for equation in reversed(jaxpr.eqns):
        if _has_while_loop(equation) or needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, core.Var))

    input_variables = jaxpr.invars[:-1]  # the last is x
    return {place for place, variable in enumerate(input_variables) if variable in needed}


def _has_while_loop(equation: core.JaxprEqn) -> bool:
    """Return whether an equation is a `while_loop`, or has one anywhere inside it."""
    bodies = core.jaxprs_in_params(equation.params)
    return equation.primitive.name == "while" or any(
        "while" in primitives_in(body) for body in bodies
    )


def _push_by_columns(
    looped_places: set[int], function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves
) -> PyTree:
    """Push tangents through a function in which the leaves at some places enter a `while_loop`.

    JAX cannot transpose the loop. So the Jacobians for those leaves are formed in forward mode, and
    their tangents meet only a product with a matrix.
    """
    looped = {place: leaf for place, leaf in primal.items() if place in looped_places}
    others = {place: leaf for place, leaf in primal.items() if place not in looped_places}
    other_tangents = {place: tangent[place] for place in others}
    total = push(lambda changes: function(changes | looped), others, other_tangents)

    def of_leaf(place: int, leaf: Array) -> PyTree:
        return function(primal | {place: leaf})

    for place, leaf in looped.items():
        jacobian = jax.jacfwd(functools.partial(of_leaf, place))(leaf)
        times_tangent = functools.partial(
            jnp.tensordot, b=tangent[place], axes=leaf.ndim, precision="highest"
        )
        total = jax.tree.map(jnp.add, total, jax.tree.map(times_tangent, jacobian))
    return total


def _push_by_rows(function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves) -> PyTree:
    """Push tangents through a function with no forward rule, by forming its Jacobian in reverse."""
    outputs, tree = jax.tree.flatten(jax.eval_shape(function, primal))

    def tangent_of_output(place: int) -> Array:
        # Each output has its own pass, so that those which nobody uses cost nothing.
        jacobian = jax.jacrev(lambda changes: jax.tree.leaves(function(changes))[place])(primal)
        first_term, *other_terms = [
            jnp.tensordot(block, leaf, leaf.ndim, precision="highest").real
            for block, leaf in zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangent), strict=True)
        ]
        return sum(other_terms, first_term).astype(outputs[place].dtype)

    return jax.tree.unflatten(tree, [tangent_of_output(place) for place in range(len(outputs))])


def twice_differentiable(
    problem: ResidualProblem, inputs: Inputs, x: Array
) -> tuple[ResidualProblem, Array]:
    """Return a form of the problem that has second derivatives, and whether to trust it.

    If its reverse rules cannot be reversed again, the code under them is differentiated instead.
    """
    function = problem.function
    if problem.is_structured or not (function.is_reverse_only and "while" in function.primitives):
        return problem, jnp.array(True)

    objective = choose_objective(problem, inputs)
    try:
        jax.eval_shape(jax.grad(lambda point: objective.gradient(point).sum()), x)
        return problem, jnp.array(True)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        plain = dataclasses.replace(problem, function=_without_reverse_rules(function))

    # A rule may say more than the code under it does, as that of a bisection would. So the two are
    # compared on Jᵀv, for one irregular vector v.
    inputs, x = lax.stop_gradient((inputs, x))
    residual, pull_back = jax.vjp(functools.partial(problem.residual, inputs), x)
    jacobian = jax.jacfwd(functools.partial(plain.residual, inputs))(x)
    probe = irregular_numbers(len(residual), x.dtype)
    (by_rules,) = pull_back(probe)
    gap = by_rules - jnp.sum(jacobian * probe[:, None], axis=0)
    return plain, jnp.all(jnp.abs(gap) <= _AGREEMENT * jnp.linalg.norm(jacobian, axis=0))


@functools.lru_cache(maxsize=8)
def _without_reverse_rules(graph: Graph) -> Graph:
    return Graph(rewritten(graph.jaxpr, _as_plain_call), graph.output)


def _as_plain_call(equation: core.JaxprEqn) -> core.JaxprEqn:
    """Return a `custom_vjp` as a plain call of its function, and any other equation as it is."""
    if not equation.primitive.name.startswith("custom_vjp"):
        return equation
    return as_call(jax.jit(core.jaxpr_as_fun(equation.params["call_jaxpr"])), equation)
