"""The equations that hold at a solution, as functions of its inputs and of a step from it.

The gradient of the Lagrangian is zero in the free parameters, each active constraint lies on its
limit, and each parameter at an active bound lies on that bound.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.state import System
from lmjax.derivatives.pushing import STEP, Leaves, push
from lmjax.linear.base import Linearization, PyTree
from lmjax.linear.cg import Operator
from lmjax.problem.constraints import Plane
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.planning import choose_system

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Stationary:
    problem: Problem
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
