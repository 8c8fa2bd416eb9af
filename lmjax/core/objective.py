"""A residual function and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import Box
from lmjax.core.differences import finite_differences
from lmjax.linear.base import matmul
from lmjax.linear.dense import Columns

# Flat parameters, as one vector or as separate scalars.
Point = Array | Sequence[Array]


@dataclass(frozen=True)
class Objective:
    """`jacobian` is "scalars", "forward", "reverse", "finite" or a function that gives Jᵀ.

    "scalars" is forward mode on one parameter at a time. JAX then drops every term that does
    not depend on that parameter, which a vmapped tangent cannot do.
    """

    residual: Callable[[Point], Array]
    jacobian: str | Callable[[Array], Array]
    box: Box | None = None

    def cost(self, x: Array) -> Array:
        return 0.5 * jnp.sum(self.residual(x) ** 2)

    def linearize(self, x: Array) -> tuple[Array, Columns, Array]:
        """The cost, the columns of J and the residual."""
        residual, columns = self._differentiate(x)
        if self.box is not None:
            # A fixed parameter may sit where its derivative is not finite.
            fixed = self.box.lower == self.box.upper
            if isinstance(columns, Sequence):
                columns = [jnp.where(fixed[j], 0, column) for j, column in enumerate(columns)]
            else:
                columns = jnp.where(fixed[:, None], 0, columns)
        return 0.5 * jnp.sum(residual**2), columns, residual

    def bend(self, x: Array, velocity: Array) -> Array:
        """Jᵀ times the second derivative of the residual along velocity."""
        if self.jacobian in ("scalars", "forward"):

            def slope(point: Array) -> Array:
                return jax.jvp(self.residual, (point,), (velocity,))[1]

            second = jax.jvp(slope, (x,), (velocity,))[1]
        else:
            # One-sided, so that every point lies on the step and inside the bounds.
            near, middle, far = (self.residual(x + t * velocity) for t in (0.0, 0.1, 0.2))
            second = 100 * (near - 2 * middle + far)
        return _transpose_times(self.linearize(x)[1], second)

    def _differentiate(self, x: Array) -> tuple[Array, Columns]:
        if self.jacobian == "scalars":
            scalars = list(x)
            return self.residual(scalars), [self._column(scalars, j) for j in range(len(x))]
        if self.jacobian == "forward":
            return jax.vmap(lambda t: jax.jvp(self.residual, (x,), (t,)), out_axes=(None, 0))(
                jnp.eye(len(x), dtype=x.dtype)
            )
        if self.jacobian == "reverse":
            residual, pull_back = jax.vjp(self.residual, x)
            return residual, jax.vmap(pull_back, out_axes=1)(jnp.eye(len(residual), dtype=x.dtype))[
                0
            ]
        residual = self.residual(x)
        if callable(self.jacobian):
            return residual, self.jacobian(x)
        return residual, finite_differences(self.residual, x, residual, self.box)

    def _column(self, scalars: list[Array], j: int) -> Array:
        def along(value: Array) -> Array:
            return self.residual([*scalars[:j], value, *scalars[j + 1 :]])

        return jax.jvp(along, (scalars[j],), (jnp.ones_like(scalars[j]),))[1]


def _transpose_times(columns: Columns, vector: Array) -> Array:
    if isinstance(columns, Sequence):
        return jnp.stack([jnp.sum(column * vector) for column in columns])
    return matmul(columns, vector)
