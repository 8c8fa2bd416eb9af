"""The systems that the loop runs on for a residual function.

A system whose derivatives are taken in a chart around each point, for poses.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear.base import Factorization, Linearization, Spectrum, epsilon
from lmjax.core.linear.cg import DampedSystem
from lmjax.core.linear.dense import DenseSolver, is_well_conditioned
from lmjax.core.linear.inverse import spectrum
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import Survey, System

_PROBES = 16  # random projections that estimate diag(JᵀJ), each entry to about 35%


@dataclass(frozen=True)
class WholeSystem(System):
    """One that evaluates all of its residuals at once."""

    objective: Objective

    @property
    def has_cheap_gradient(self) -> bool:  # type: ignore[override]
        return self.objective.can_reverse

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.objective.measure(x)

    def gradient(self, x: Array) -> Array:
        return self.objective.gradient(x)

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.objective.bend(x, velocity)


class _Condensed(System):
    """What the systems with a dense solver share."""

    solver: DenseSolver
    tolerance: float | None  # on the rank, if the solver keeps [R Qᵀr]

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        return self.solver.factor(model, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self.solver.multiply(model, vector)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return is_well_conditioned(model, free, False)

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        return spectrum(model.factors, free, self.tolerance) if self.tolerance else None

    def linearize_roughly(self, x: Array) -> Linearization:
        """For a probe, which may leave out the derivatives that are not finite."""
        return self.linearize(x)

    def least_damping(self, x: Array) -> float:
        return self.tolerance**2 if self.tolerance else super().least_damping(x)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Any = math.inf
    ) -> tuple[Array, Array, Array]:
        found = self.spectrum(model, free)
        if found is None:
            return super().undamped(x, model, free, proven)
        return found.step, found.fall, jnp.array(False)

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        if not self.tolerance:
            return super().survey(x, free, linear)
        model, clear = self.linearize_roughly(x), max(epsilon(x) ** 0.5, 100 * self.tolerance)
        rank = jnp.sum(spectrum(model.factors, free, clear).pivots > 0, dtype=jnp.int32)
        if linear is None:
            return Survey(model.cost, jnp.zeros_like(x), rank, model)
        best = spectrum(model.factors, linear, clear**0.5)
        doubt = jnp.minimum(best.fall, clear * model.cost)  # the two may cancel
        return Survey(model.cost - best.fall + doubt, best.step, rank, model)


@dataclass(frozen=True)
class DenseSystem(WholeSystem, _Condensed):
    solver: DenseSolver
    separate_columns: bool = False  # faster across many fits; one matrix compiles sooner
    tolerance: float | None = None

    def hessian(self, x: Array) -> Array | None:
        return self.objective.hessian(x) if self.objective.mode == "columns" else None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        cost, columns, residual = self.objective.linearize(x, is_early)
        if not self.separate_columns:
            columns = jnp.asarray(columns)
        return self.solver.condense(cost, columns, residual)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return is_well_conditioned(model, free, self.separate_columns)

    def linearize_roughly(self, x: Array) -> Linearization:
        cost, columns, residual = replace(self.objective, repairs=False).linearize(x)
        columns = jnp.asarray(columns)
        return self.solver.condense(cost, jnp.where(jnp.isfinite(columns), columns, 0), residual)


@dataclass(frozen=True)
class ChunkedSystem(_Condensed):
    """A dense system gathered from chunks of rows, so that J is never whole."""

    chunk: Callable[[Array], Objective]
    count: int
    solver: DenseSolver
    tolerance: float | None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        def part(objective: Objective) -> Linearization:
            return DenseSystem(objective, self.solver).linearize(x, is_early)

        return self._gather(part, self.solver.merge)

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self._gather(
            lambda objective: objective.measure(x),
            lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])),
        )

    def gradient(self, x: Array) -> Array:
        return self._gather(lambda objective: objective.gradient(x), jnp.add)

    def bend(self, x: Array, velocity: Array) -> Array:
        return self._gather(lambda objective: objective.bend(x, velocity), jnp.add)

    def _gather(
        self, part: Callable[[Objective], PyTree], merge: Callable[[PyTree, PyTree], PyTree]
    ) -> PyTree:
        @jax.checkpoint  # so that a reverse pass keeps no chunk either
        def add(total: PyTree, index: Array) -> tuple[PyTree, None]:
            return merge(total, part(self.chunk(index))), None

        shapes = jax.eval_shape(lambda: part(self.chunk(jnp.int32(0))))
        nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return lax.scan(add, nothing, jnp.arange(self.count, dtype=jnp.int32))[0]


@dataclass(frozen=True)
class MatrixFreeSystem(WholeSystem):
    """Only products with J and Jᵀ. The linearisation keeps the point, not a matrix."""

    method: Method
    is_explicit = False

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        cost, residual, _, pull_back = self.objective.operators(x)

        # E[(Jᵀz)²] = diag(JᵀJ). The same z at each point keeps the estimate smooth.
        def add(total: Array, key: Array) -> tuple[Array, None]:
            probe = jax.random.uniform(key, residual.shape, jnp.float32, -(3**0.5), 3**0.5)
            return total + pull_back(probe.astype(x.dtype)) ** 2, None

        total, _ = lax.scan(add, jnp.zeros_like(x), jax.random.split(jax.random.key(0), _PROBES))
        return Linearization(cost, pull_back(residual), total / _PROBES, x)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        _, _, push, pull_back = self.objective.operators(model.factors)
        system = DampedSystem(lambda v: pull_back(push(v)), model.diagonal, damping, free)

        def solve(right: Array) -> Array:
            return system.by_jacobi(right, self.method.cg_tol, self.method.cg_max_steps).solution

        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        _, _, push, pull_back = self.objective.operators(model.factors)
        return pull_back(push(vector))


@dataclass(frozen=True)
class ChartedSystem(System):
    chart: Chart = field()
    around: Callable[[Array], System]  # in the coordinates of the chart around a point
    origin: Array  # any point, for what does not depend on one

    @property
    def is_explicit(self) -> bool:  # type: ignore[override]
        return self.around(self.origin).is_explicit

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.around(x).measure(self.coordinates(x))

    def gradient(self, x: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x))

    def gradient_after(self, x: Array, step: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x) + step)

    def hessian(self, x: Array) -> Array | None:
        return self.around(x).hessian(self.coordinates(x))

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.around(x).bend(self.coordinates(x), velocity)

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        return self.around(x).survey(self.coordinates(x), free, linear)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        model = self.around(x).linearize(self.coordinates(x), is_early)
        return model if self.is_explicit else model._replace(factors=x)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        system, own = self._local(model)
        return system.factor(own, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        system, own = self._local(model)
        return system.multiply(own, vector)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Any = math.inf
    ) -> tuple[Array, Array, Array]:
        system, own = self._local(model)
        return system.undamped(x, own, free, proven)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return self.around(self.origin).is_well_conditioned(model, free)

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        return self.around(self.origin).spectrum(model, free)

    def least_damping(self, x: Array) -> float:
        return self.around(x).least_damping(x)

    def _local(self, model: Linearization) -> tuple[System, Linearization]:
        if self.is_explicit:
            return self.around(self.origin), model
        return self.around(model.factors), model._replace(factors=self.coordinates(model.factors))
