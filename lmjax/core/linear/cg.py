"""Preconditioned conjugate gradients, stopped early for an inexact step.

The same code runs in JAX, or in NumPy if that is what it is given, so the solvers on the host use
it too. `DampedSystem` applies it to the equations of a step, with their diagonal as the
preconditioner.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import AnyArray

# A linear map, known by its product with a vector.
Operator = Callable[[Array], Array]


class CgState(NamedTuple):
    """An iterate of conjugate gradients, under the preconditioner M."""

    solution: AnyArray
    residual: AnyArray  # of the linear system
    direction: AnyArray  # of the next move
    energy: AnyArray  # residualᵀ M⁻¹ residual
    target: AnyArray  # the energy at which to stop
    steps: AnyArray

    @property
    def has_converged(self) -> AnyArray:
        return self.energy <= self.target


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: AnyArray,
    tolerance: float | Array,
    limit: int,
    is_bound: bool = False,
) -> CgState:
    """Solve A x = right, until the residual in the preconditioner's norm has fallen by `tolerance`.

    That norm does not depend on units. Every iterate lowers the quadratic model, so a truncated
    solution is still a descent step. A direction with no positive curvature ends the iteration.

    Args:
        multiply: the product with A.
        precondition: the product with M⁻¹.
        limit: the most iterations to take.
        is_bound: whether M is no larger than A, so that the residual's norm is a bound on the error
            of x in the norm of A. The first such bound may be enormous, so `tolerance` is then
            relative to the size of the solution, √(xᵀ right), and not to the first residual.
    """
    xp: ModuleType = np if isinstance(right, np.ndarray) else jnp

    def dot(first: AnyArray, second: AnyArray) -> AnyArray:
        # This avoids BLAS, whose threads would spin beside XLA's.
        return np.einsum("i,i", first, second) if xp is np else jnp.sum(first * second)

    def advance(state: CgState) -> CgState:
        product = multiply(state.direction)
        curvature = dot(state.direction, product)
        length = xp.where(curvature > 0, state.energy / curvature, 0)
        solution = state.solution + length * state.direction
        residual = state.residual - length * product

        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        return CgState(
            solution=solution,
            residual=residual,
            direction=preconditioned + energy / state.energy * state.direction,
            energy=xp.where(curvature > 0, energy, 0),  # zero ends the iteration
            target=tolerance**2 * dot(solution, right) if is_bound else state.target,
            steps=state.steps + 1,
        )

    def is_unfinished(state: CgState) -> AnyArray:
        return (state.energy > state.target) & (state.steps < limit)

    direction = precondition(right)
    energy = dot(right, direction)
    state = CgState(
        direction=direction,
        energy=energy,
        target=tolerance**2 * energy,
        solution=xp.zeros_like(right),
        residual=right,
        steps=xp.int32(0),
    )
    if xp is jnp:
        return lax.while_loop(is_unfinished, advance, state)
    while is_unfinished(state):
        state = advance(state)
    return state


class DampedSystem(NamedTuple):
    """The matrix JᵀJ + diag(damping) in the free parameters, known by its products."""

    normal_product: Operator  # with JᵀJ
    diagonal: AnyArray  # of JᵀJ
    damping: AnyArray
    free: AnyArray  # marks the parameters that may move

    def multiply(self, vector: AnyArray) -> AnyArray:
        return self._zero_unless_free(self.normal_product(vector) + self.damping * vector)

    def by_jacobi(self, right: AnyArray, tolerance: float, limit: int) -> CgState:
        """Solve by conjugate gradients, with the diagonal as the preconditioner."""
        # The last term adds 1 for a parameter that is not free, whose diagonal may be zero.
        inverse_diagonal = self._zero_unless_free(1 / (self.diagonal + self.damping + ~self.free))

        def precondition(residual: AnyArray) -> AnyArray:
            return inverse_diagonal * residual

        free_right = self._zero_unless_free(right)
        return conjugate_gradients(self.multiply, precondition, free_right, tolerance, limit)

    def _zero_unless_free(self, vector: AnyArray) -> AnyArray:
        """Return the vector with zeros for the parameters that may not move."""
        if isinstance(vector, np.ndarray):
            return vector if self.free.all() else np.where(self.free, vector, 0)
        return jnp.where(self.free, vector, 0)
