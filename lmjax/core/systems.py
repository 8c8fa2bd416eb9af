"""The systems that the loop runs on for a residual function."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from lmjax.core.objective import Objective
from lmjax.core.state import System
from lmjax.linear.base import Factorization, Linearization
from lmjax.linear.dense import DenseSolver


@dataclass(frozen=True)
class DenseSystem(System):
    objective: Objective
    solver: DenseSolver
    separate_columns: bool = False  # faster across many fits; one matrix compiles sooner

    def linearize(self, x: Array) -> Linearization:
        cost, columns, residual = self.objective.linearize(x)
        if not self.separate_columns:
            columns = jnp.asarray(columns)
        return self.solver.condense(cost, columns, residual)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        return self.solver.factor(model, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self.solver.multiply(model, vector)

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.objective.bend(x, velocity)
