"""A residual function and its derivatives.

Finite-difference Jacobians that stay inside the bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon, matmul
from lmjax.core.linear.cg import Operator
from lmjax.core.linear.dense import Columns
from lmjax.core.losses import Weighted
from lmjax.core.state import when


def finite_differences(
    function: Callable[[Array], Array], x: Array, value: Array, box: Box | None
) -> Array:
    """Jᵀ to second order: central differences, or one-sided ones next to a bound.

    The spacing is relative to each parameter. For one so near zero that such a spacing is
    lost in rounding, it grows until the function responds. For one with a large offset, such
    as the centre of a narrow peak, it shrinks once if the function bends within it.
    """
    eps = epsilon(x)
    relative = eps ** (1 / 3)
    lower, upper = box or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    size = jnp.max(jnp.abs(value))

    def column(j: Array) -> Array:
        below, above = x[j] - lower[j], upper[j] - x[j]

        def differ(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            wanted = carry[0]
            central = jnp.minimum(below, above) >= wanted
            spacing = jnp.where(central, wanted, jnp.minimum(wanted, jnp.maximum(below, above) / 2))
            spacing = jnp.where(above >= below, spacing, -spacing)
            ends = x[j] + spacing * jnp.stack([jnp.ones_like(wanted), jnp.where(central, -1, 2)])
            ends = jnp.clip(ends, lower[j], upper[j])
            first, second = lax.map(lambda end: function(x.at[j].set(end)) - value, ends)
            a, b = ends - x[j]
            change = jnp.max(jnp.abs(first))
            lost = (change <= eps**0.5 * size) & (wanted < relative)
            slope = (first * (b / a) - second * (a / b)) / (b - a)
            bend = jnp.max(jnp.abs(first / a - second / b)) / jnp.max(jnp.abs(slope))
            bent = carry[3] & ~lost & (bend > 30 * relative)
            finer = jnp.maximum(wanted * relative / bend, wanted * relative**0.5)
            following = jnp.where(bent, finer, jnp.minimum(1000 * wanted, relative))
            return following, slope, lost | bent, jnp.array(False)

        spacing = relative * jnp.where(x[j] == 0, 1, jnp.abs(x[j]))
        go_on = is_first_try = jnp.array(True)
        first: tuple[Array, ...] = spacing, value, go_on, is_first_try
        return lax.while_loop(lambda carry: carry[2], differ, first)[1]

    return lax.map(column, jnp.arange(len(x)))


# Flat parameters, as one vector or as separate scalars.
Point = Array | Sequence[Array]

_FORWARD = ("columns", "forward", "turns")


@dataclass(frozen=True)
class Objective:
    """`mode` is "columns", "forward", "turns", "reverse", "finite" or "given".

    "columns" is forward mode that drops, from each column, every term that does not depend on its
    parameter, which a vmapped tangent cannot do. "turns" is forward mode in a loop over the
    parameters, whose code does not grow with their number.
    """

    residual: Callable[[Point], Array]
    mode: str
    can_reverse: bool
    box: Box | None = None
    columns: Callable[[Array], Array] | None = None  # a way to Jᵀ that replaces the mode's own
    loss: Callable[[Array, Array | None], Weighted] | None = None
    repairs: bool = False  # takes differences where a derivative is not finite, as at 0 × ∞
    # For the mode "columns": from the residual function and a point, the residual and J.
    split: Callable[..., tuple[Array, list[Array]]] | None = None
    # A step whose linear effect `gradient` adds to the residual, as if the data had changed by it.
    # With Gauss-Newton's last step, that makes a point near the minimum a true minimum.
    lead: Array | None = None

    def measure(self, x: Array) -> tuple[Array, Array]:
        """The cost and the largest residual."""
        residual = self.residual(x)
        return self.weighed(residual)[0], jnp.max(jnp.abs(residual))

    def cost_of(self, residual: Array) -> Array:
        return self.weighed(residual)[0]

    def linearize(self, x: Array, is_early: Array | None = None) -> tuple[Array, Columns, Array]:
        """The cost, and the columns of J and the residual as the loss weights them."""
        residual, columns = self._differentiate(x)
        if self.repairs:
            columns = self._repaired(jnp.asarray(x), residual, jnp.asarray(columns))
        cost, residual, weigh = self.weighed(residual, is_early)
        if isinstance(columns, Sequence):
            return cost, [weigh(column) for column in columns], residual
        return cost, jax.vmap(weigh)(columns), residual

    def operators(self, x: Array) -> tuple[Array, Array, Operator, Operator]:
        """The cost, the residual, and products with J and with Jᵀ."""
        residual, push = jax.linearize(self.residual, x)
        pull_back = jax.linear_transpose(push, x)
        cost, residual, weigh = self.weighed(residual)
        return (
            cost,
            residual,
            lambda vector: weigh(push(vector)),
            lambda vector: self._unfixed(pull_back(_transposed(weigh, vector))[0]),
        )

    def gradient(self, x: Array) -> Array:
        residual = self.residual(x)
        if self.lead is not None:
            residual += lax.stop_gradient(self._effect_of(self.lead, lax.stop_gradient(x)))
        return self._pull_back(x, self._cost_slope(residual))

    def _effect_of(self, step: Array, x: Array) -> Array:
        """J step. A fixed parameter takes none, but may sit where its derivative is not finite."""
        if self.mode in _FORWARD:
            change = jax.jvp(self.residual, (x,), (step,))[1]
        else:
            change = matmul(step, jnp.asarray(self._differentiate(x)[1]))
        return jnp.where(jnp.isfinite(change), change, 0)

    def hessian(self, x: Array) -> Array:
        """Row j is the gradient's slope in scalar j. The other scalars carry no zero tangents."""

        @jax.jit  # traced once for all rows
        def gradient(scalars: list[Array]) -> list[Array]:
            residual, pull_back = jax.vjp(self.residual, scalars)
            return pull_back(self._cost_slope(residual))[0]

        scalars, size = list(x), range(len(x))
        rows = [_slope_in(gradient, scalars, j) for j in size]
        # A fixed parameter's own row may be NaN, so the others take nothing from it.
        entries = [
            [rows[j][k] if self.box else rows[min(j, k)][max(j, k)] for k in size] for j in size
        ]
        return self._unfixed(jnp.stack(list(map(jnp.stack, entries))), np.s_[None, :])

    def bend(self, x: Array, velocity: Array) -> Array:
        """Jᵀ times the second derivative of the residual along velocity."""
        if self.mode in _FORWARD:

            def slope(point: Array) -> Array:
                return jax.jvp(self.residual, (point,), (velocity,))[1]

            second = jax.jvp(slope, (x,), (velocity,))[1]
        else:
            # One-sided, so that every point lies on the step and inside the bounds.
            near, middle, far = (self.residual(x + t * velocity) for t in (0.0, 0.1, 0.2))
            second = 100 * (near - 2 * middle + far)
        weigh = self.weighed(self.residual(x))[2]
        return self._pull_back(x, _transposed(weigh, weigh(second)))

    def _repaired(self, x: Array, residual: Array, columns: Array) -> Array:
        def repair(columns: Array) -> Array:
            differences = finite_differences(self.residual, x, residual, self.box)
            return jnp.where(jnp.isfinite(columns), columns, differences)

        return when(
            jnp.all(jnp.isfinite(residual)) & ~jnp.all(jnp.isfinite(columns)), repair, columns
        )

    def _cost_slope(self, residual: Array) -> Array:
        """∂cost/∂r."""
        return residual if self.loss is None else self.loss(residual, None).slope

    def weighed(
        self, residual: Array, is_early: Array | None = None
    ) -> tuple[Array, Array, Operator]:
        if self.loss is None:
            return 0.5 * jnp.sum(residual**2), residual, lambda rows: rows
        weighted = self.loss(residual, is_early)
        return weighted.cost, weighted.residual, weighted.weigh

    def _pull_back(self, x: Array, vector: Array) -> Array:
        """Jᵀ vector."""
        if self.mode == "reverse" or (self.mode == "forward" and self.can_reverse):
            return self._unfixed(jax.vjp(self.residual, x)[1](vector)[0])
        columns = self._differentiate(x)[1]
        if isinstance(columns, Sequence):
            return jnp.stack([jnp.sum(column * vector) for column in columns])
        return matmul(columns, vector)

    def _differentiate(self, x: Array) -> tuple[Array, Columns]:
        if self.columns is not None:
            residual, columns = self.residual(x), self.columns(x)
        elif self.mode == "columns":
            assert self.split
            residual, each = self.split(self.residual, x)
            return residual, [self._unfixed(column, j) for j, column in enumerate(each)]
        elif self.mode == "forward":
            push = jax.vmap(lambda t: jax.jvp(self.residual, (x,), (t,)), out_axes=(None, 0))
            residual, columns = push(jnp.eye(len(x), dtype=x.dtype))
        elif self.mode == "turns":
            basis = jnp.eye(len(x), dtype=x.dtype)
            residuals, columns = lax.map(lambda t: jax.jvp(self.residual, (x,), (t,)), basis)
            residual = residuals[0]
        elif self.mode == "reverse":
            residual, pull_back = jax.vjp(self.residual, x)
            (columns,) = jax.vmap(pull_back, out_axes=1)(jnp.eye(len(residual), dtype=x.dtype))
        else:
            residual = self.residual(x)
            columns = finite_differences(self.residual, x, residual, self.box)
        return residual, self._unfixed(columns, np.s_[:, None])

    def _unfixed(self, derivatives: Array, index: Any = ...) -> Array:
        """Zero for a fixed parameter, which may sit where its derivative is not finite."""
        if self.box is None:
            return derivatives
        return jnp.where((self.box.lower == self.box.upper)[index], 0, derivatives)


def _transposed(operator: Operator, vector: Array) -> Array:
    return jax.linear_transpose(operator, vector)(vector)[0]


def _slope_in(function: Callable[[list[Array]], Any], scalars: list[Array], j: int) -> Any:
    def along(value: Array) -> Any:
        return function([*scalars[:j], value, *scalars[j + 1 :]])

    return jax.jvp(along, (scalars[j],), (jnp.ones_like(scalars[j]),))[1]
