"""Box bounds by an active set. A fixed parameter is one whose bounds are equal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Factorization, Linearization
from lmjax.core.state import System


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def has_inside(self, x: Array) -> Array:
        return (self.lower < x) & (x < self.upper)

    def blocks(self, x: Array, gradient: Array) -> Array:
        """The parameters that descent would push out of the box."""
        outward = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return outward | (self.lower == self.upper)


def movable(box: Box | None, x: Array) -> Array:
    return jnp.ones(x.shape, bool) if box is None else box.lower != box.upper


def bounded_step(
    system: System, box: Box, x: Array, model: Linearization, damping: Array, free: Array
) -> tuple[Array, Factorization]:
    """The end of a feasible step, and the factorisation on the parameters that stayed free.

    Parameters that would leave the box stop on its faces, and the rest are solved again
    around them: clipping alone would keep moves that only made sense together.
    """
    wanted = x + system.factor(model, damping, free).step
    pinned = (wanted < box.lower) | (wanted > box.upper)
    corner = jnp.where(pinned, box.clip(wanted), x)
    rest = system.factor(model, damping, free & ~pinned)
    step = rest.step - rest.solve(system.multiply(model, corner - x))
    return box.clip(corner + step), rest
