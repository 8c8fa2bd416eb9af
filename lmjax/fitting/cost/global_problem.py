"""Global fits: one solve for a batch of curves that share some parameters."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.options import Method
from lmjax.core.state import State
from lmjax.core.status import is_success
from lmjax.fitting.cost.arrow_system import ArrowSystem, pick
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined
from lmjax.fitting.reporting.fingerprint import Mark
from lmjax.fitting.result import Fit
from lmjax.linear.base import diagonal_of, epsilon, matmul
from lmjax.linear.inverse import invert_gram
from lmjax.problem.description import Inputs, Problem, Progress, Stage
from lmjax.problem.planning import choose_objective


@dataclass(frozen=True)
class GlobalProblem(Problem):
    """Its inputs hold the curves' own as their data."""

    curve: CurveProblem
    per_fit: tuple[bool, ...]  # for each leaf of those
    batch: tuple[int, ...]
    shared: tuple[str, ...]

    is_structured = True

    def structured_system(self, inputs: Inputs, method: Method) -> ArrowSystem:
        return ArrowSystem(self.curve, self.layout, inputs.data, self._marks(inputs))

    def for_derivatives(self) -> "GlobalProblem":
        curve: Any = self.curve.for_derivatives()
        return dataclasses.replace(self, curve=curve)

    def _marks(self, inputs: Inputs) -> Inputs:
        return jax.tree.unflatten(jax.tree.structure(inputs.data), self.per_fit)

    def is_valid(self, inputs: Inputs) -> Array:
        def is_usable(one: Inputs) -> Array:  # a curve may be wholly masked
            return self.curve.is_valid(one) | (self.curve.point_count(one.data) == 0)

        system = self.structured_system(inputs, self.settings.method)
        return jnp.all(system.map(is_usable, (inputs.data,), (system.per_fit,)))

    def position(self, result: Fit) -> Array:
        table = joined((result.params[n] for n in self.curve.names), self.curve.layout.shapes)
        pairs = zip(jnp.moveaxis(table, -1, 0), self.layout.shapes, strict=True)
        return self.layout.ravel(
            [a.reshape(-1) if shape else a.reshape(-1)[0] for a, shape in pairs]
        )

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Fit:
        system, curve = self.structured_system(inputs, stage.method), self.curve
        examine = functools.partial(_examine, system, curve)
        grams, costs, counts, free, sums = system.each_curve(examine, state.x)
        inverse, unknown, rank = _invert(system, grams, free)
        count, success = jnp.sum(counts), is_success(state.status)
        dof = count - rank
        variance = curve.variance(jnp.sum(sums[:, 0]), jnp.sum(sums[:, 1]), count, dof)
        unknown |= False if curve.known_noise else dof <= 0

        def finish(one: Inputs, p: Array, inverse: Array, unknown: Array) -> Any:
            errors = curve.final_errors(one, p, inverse, variance, unknown, success)
            return curve.all_values(one, p), *errors

        axes = jax.tree.map(lambda flag: 0 if flag else None, system.per_fit)
        values, covariance, errors = jax.vmap(finish, (axes, 0, 0, 0))(
            system.inputs, system.table(state.x), inverse, unknown
        )
        spread = jnp.where(
            dof > 0, 2 * state.model.cost / jnp.maximum(dof, 1).astype(costs.dtype), jnp.nan
        )

        marks = np.full(len(Mark), np.nan, costs.dtype)
        marks[Mark.IS_WEIGHTED] = inputs.data.data.is_weighted

        def by_curve(array: Array) -> Array:
            return array.reshape(*self.batch, *array.shape[1:])

        def for_all(value: Array) -> Array:
            return jnp.broadcast_to(value, self.batch)

        return Fit(
            curve.order,
            curve.known_noise,
            tuple(map(by_curve, values)),
            tuple(map(by_curve, errors)) if curve.errors else None,
            by_curve(covariance) if curve.errors else None,
            by_curve(costs),
            status=for_all(state.status),
            success=for_all(success),
            steps=for_all(state.steps),
            rank=for_all(rank.astype(jnp.int32)),
            dof=for_all(dof.astype(jnp.int32)),
            reduced_chi_square=for_all(spread),
            history=state.history,
            shared=self.shared,
            _fingerprint=jnp.broadcast_to(marks, (*self.batch, len(Mark))),
        )

    def progress(self, result: Fit) -> Progress:
        first = (0,) * len(self.batch)
        return (
            super()
            .progress(result)
            ._replace(steps=result.steps[first], status=result.status[first])
        )


def _examine(system: ArrowSystem, curve: CurveProblem, one: Inputs, p: Array) -> tuple[Array, ...]:
    """One curve's JᵀJ, cost, count of points, free parameters and share in the variance."""
    gram = system.linearize_curve(one._replace(loss=None), p).factors
    cost, count = choose_objective(curve, one).measure(p)[0], curve.point_count(one.data)
    return gram, cost, count, movable(curve.box(one), p), jnp.stack(curve.influence(one, p, cost))


def _invert(system: ArrowSystem, grams: Array, free: Array) -> tuple[Array, Array, Array]:
    """Each curve's block of (JᵀJ)⁻¹, its undetermined parameters, and the rank of the whole."""
    shared, local, tolerance = system.shared, system.local, 64 * epsilon(grams)

    def reduce(gram: Array) -> Any:
        own, sides = pick(gram, local, local), pick(gram, local, shared)
        inverse = invert_gram(own, tolerance * diagonal_of(own))
        reach = matmul(inverse.matrix, sides)
        return (
            inverse,
            reach,
            pick(gram, shared, shared) - matmul(sides.T, reach),
            diagonal_of(gram),
        )

    own, reach, parts, diagonals = system.map(reduce, (grams,), (True,))
    common = invert_gram(
        jnp.sum(parts, axis=0), tolerance * pick(jnp.sum(diagonals, axis=0), shared)
    )
    order = np.argsort(local + shared).tolist()

    def assemble(own: Any, reach: Array, diagonal: Array) -> tuple[Array, Array]:
        cross = -matmul(reach, common.matrix)
        block = jnp.block([[own.matrix - matmul(cross, reach.T), cross], [cross.T, common.matrix]])
        pull = (
            reach**2 * pick(diagonal, local)[:, None] > tolerance * pick(diagonal, shared)[None, :]
        )
        unknown = own.undetermined | jnp.any(pull & common.undetermined[None, :], axis=1)
        return pick(block, order, order), pick(
            jnp.concatenate([unknown, common.undetermined]), order
        )

    inverse, unknown = system.map(assemble, (own, reach, diagonals), (True,) * 3)
    return inverse, unknown, jnp.sum(own.rank) + common.rank
