"""Preconditioned conjugate gradients, stopped early for an inexact step.

They run in JAX, or in NumPy if that is what they are given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Operator = Callable[[Array], Array]
Vector = Any  # of JAX's or of NumPy's


class CgState(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Vector  # residualᵀ M⁻¹ residual
    target: Vector  # for that
    steps: Vector

    @property
    def has_converged(self) -> Vector:
        return self.energy <= self.target


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Vector,
    tolerance: float | Array,
    limit: int,
    is_bound: bool = False,
) -> CgState:
    """Stop when the residual, in the preconditioner's norm, has fallen by `tolerance`.

    That norm does not depend on units. Every iterate lowers the quadratic model, so a
    truncated solution is still a descent step.

    If the preconditioner `is_bound`, its matrix is no larger than the true one, and so that norm
    bounds the error. It is then measured against the solution, since at first it may be enormous.
    """
    xp: Any = np if isinstance(right, np.ndarray) else jnp

    def dot(first: Vector, second: Vector) -> Vector:
        """Not by BLAS, whose threads would spin beside XLA's."""
        return np.einsum("i,i", first, second) if xp is np else jnp.sum(first * second)

    def advance(last: CgState) -> CgState:
        product = multiply(last.direction)
        curvature = dot(last.direction, product)
        length = xp.where(curvature > 0, last.energy / curvature, 0)
        solution = last.solution + length * last.direction
        residual = last.residual - length * product
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        return CgState(
            solution,
            residual,
            direction=preconditioned + energy / last.energy * last.direction,
            energy=xp.where(curvature > 0, energy, 0),
            target=tolerance**2 * dot(solution, right) if is_bound else last.target,
            steps=last.steps + 1,
        )

    def goes_on(last: CgState) -> Vector:
        return (last.energy > last.target) & (last.steps < limit)

    direction = precondition(right)
    energy = dot(right, direction)
    target = tolerance**2 * energy
    last = CgState(xp.zeros_like(right), right, direction, energy, target, xp.int32(0))
    if xp is jnp:
        return lax.while_loop(goes_on, advance, last)
    while goes_on(last):
        last = advance(last)
    return last


class DampedSystem(NamedTuple):
    """JᵀJ + diag(damping) in the free parameters, known by its products."""

    normal_product: Operator  # with JᵀJ
    diagonal: Vector  # of JᵀJ
    damping: Vector
    free: Vector

    def multiply(self, vector: Vector) -> Vector:
        return self._in_the_free(self.normal_product(vector) + self.damping * vector)

    def by_jacobi(self, right: Vector, tolerance: float, limit: int) -> CgState:
        inverse = self._in_the_free(1 / (self.diagonal + self.damping + ~self.free))
        return conjugate_gradients(
            self.multiply, lambda rest: inverse * rest, self._in_the_free(right), tolerance, limit
        )

    def _in_the_free(self, vector: Vector) -> Vector:
        if isinstance(vector, np.ndarray):
            return vector if self.free.all() else np.where(self.free, vector, 0)
        return jnp.where(self.free, vector, 0)
