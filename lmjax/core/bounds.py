"""Lower and upper bounds on the parameters, kept by an active set.

A parameter is held while it lies on a bound that the gradient pushes it through, and
`bounded_step` holds those that a step would take through one. A fixed parameter is one whose two
bounds are equal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Factorization, Linearization
from lmjax.core.state import System


class Box(NamedTuple):
    """The bounds of each parameter. They are infinite where it has none."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        """Return the point of the box that is nearest to x."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def has_inside(self, x: Array) -> Array:
        """Mark the parameters that lie strictly between their bounds."""
        return (self.lower < x) & (x < self.upper)

    def blocks(self, x: Array, gradient: Array) -> Array:
        """Mark the parameters that are fixed, or that descent would push out of the box."""
        outward = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return outward | (self.lower == self.upper)


def movable(box: Box | None, x: Array) -> Array:
    """Mark the parameters that are not fixed."""
    return jnp.ones(x.shape, bool) if box is None else box.lower != box.upper


def bounded_step(
    system: System, box: Box, x: Array, model: Linearization, damping: Array, free: Array
) -> tuple[Array, Factorization]:
    """Return the end of a step within the box, and the factorisation on what stayed free.

    Parameters that would leave the box stop on its faces, and the rest are solved for again around
    them: clipping alone would keep moves that only made sense together. If the move onto the faces
    is m, the rest solve (JᵀJ + λD) δ = -g - JᵀJ m.
    """
    unbounded_end = x + system.factor(model, damping, free).step
    is_pinned = (unbounded_end < box.lower) | (unbounded_end > box.upper)
    on_faces = jnp.where(is_pinned, box.clip(unbounded_end), x)

    factorization = system.factor(model, damping, free & ~is_pinned)
    step = factorization.step - factorization.solve(system.multiply(model, on_faces - x))
    return box.clip(on_faces + step), factorization
