"""Preconditioned conjugate gradients, stopped early for an inexact step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Operator = Callable[[Array], Array]


class _Carry(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # residualᵀ M⁻¹ residual
    steps: Array


def conjugate_gradients(
    multiply: Operator, precondition: Operator, right: Array, tolerance: float | Array, limit: int
) -> Array:
    """Stop when the residual, in the preconditioner's norm, has fallen by `tolerance`.

    That norm does not depend on units. Every iterate lowers the quadratic model, so a
    truncated solution is still a descent step.
    """
    direction = precondition(right)
    first = _Carry(
        jnp.zeros_like(right), right, direction, jnp.sum(right * direction), jnp.int32(0)
    )

    def iterate(carry: _Carry) -> _Carry:
        product = multiply(carry.direction)
        curvature = jnp.sum(carry.direction * product)
        length = jnp.where(curvature > 0, carry.energy / curvature, 0)
        residual = carry.residual - length * product
        preconditioned = precondition(residual)
        energy = jnp.sum(residual * preconditioned)
        return _Carry(
            carry.solution + length * carry.direction,
            residual,
            preconditioned + energy / carry.energy * carry.direction,
            jnp.where(curvature > 0, energy, 0),
            carry.steps + 1,
        )

    target = tolerance**2 * first.energy
    return lax.while_loop(
        lambda c: (c.energy > target) & (c.steps < limit), iterate, first
    ).solution
