"""A residual function with its loss, and every derivative of them that a system needs.

`Objective` hides how the Jacobian is found: by forward or reverse mode, from the caller's own
function, or by `finite_differences`, which never steps outside the bounds. The Jacobian is always
handed on by its columns: as a list of them, or as the matrix Jᵀ.

The derivatives in a fixed parameter are zero, since it may sit where the true ones are not finite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon, matmul
from lmjax.core.linear.cg import Operator
from lmjax.core.linear.dense import Columns
from lmjax.core.losses import Weighting
from lmjax.core.state import when

# Flat parameters, as one vector or as separate scalars.
Point = Array | Sequence[Array]

_FORWARD_MODES = ("columns", "forward", "turns")

# A spacing that is lost in rounding grows by this factor at each try.
_SPACING_GROWTH = 1000
# A spacing is too coarse if the slope changes within it by this many times ∛ε of itself.
_TOO_BENT = 30


class WeighedRows(NamedTuple):
    """A residual under its loss."""

    cost: Array
    residual: Array  # of the weighted problem
    weigh: Operator  # turns a column of J into that of the weighted problem


class JacobianOperators(NamedTuple):
    """The weighted problem at one point, with J known only by its products."""

    cost: Array
    residual: Array
    push: Operator  # multiplies by J
    pull_back: Operator  # multiplies by Jᵀ


@dataclass(frozen=True)
class Objective:
    """A residual function, its loss, and the way to its Jacobian.

    Attributes:
        residual: the function of the flat parameters.
        mode: "forward", "reverse", "finite" or "given", as in `Method.jacobian`; or one of two more
            kinds of forward mode. "columns" drops, from each column, every term that does not
            depend on its parameter, which a vmapped tangent cannot do. "turns" is a loop over the
            parameters, whose code does not grow with their number.
        can_reverse: whether the residual has a reverse-mode derivative.
        box: the bounds, if there are any.
        columns: a way to Jᵀ that replaces that of the mode.
        loss: the cost of the residual, if it is not ½Σr².
        repairs: whether differences are taken where a derivative is not finite, as at 0 × ∞.
        split: for the mode "columns". From the residual function and a point, it gives the residual
            and the columns of J.
        lead: a step whose linear effect `gradient` adds to the residual, as if the data had changed
            by it. With Gauss-Newton's last step, that makes a point near the minimum a true
            minimum.
    """

    residual: Callable[[Point], Array]
    mode: str
    can_reverse: bool
    box: Box | None = None
    columns: Callable[[Array], Array] | None = None
    loss: Weighting | None = None
    repairs: bool = False
    split: Callable[..., tuple[Array, list[Array]]] | None = None
    lead: Array | None = None

    def measure(self, x: Array) -> tuple[Array, Array]:
        """Return the cost, and the size of the largest residual."""
        residual = self.residual(x)
        return self.cost_of(residual), jnp.max(jnp.abs(residual))

    def cost_of(self, residual: Array) -> Array:
        return self.apply_loss(residual).cost

    def apply_loss(self, residual: Array, is_early: Array | None = None) -> WeighedRows:
        """Apply the loss to a residual. `is_early` marks the first steps from a start."""
        if self.loss is None:
            return WeighedRows(0.5 * jnp.sum(residual**2), residual, weigh=lambda rows: rows)
        weighted = self.loss(residual, is_early)
        return WeighedRows(weighted.cost, weighted.residual, weighted.weigh)

    def linearize(self, x: Array, is_early: Array | None = None) -> tuple[Array, Columns, Array]:
        """Return the cost, the columns of J and the residual, as the loss weights them."""
        residual, columns = self._differentiate(x)
        if self.repairs:
            columns = self._repair(jnp.asarray(x), residual, jnp.asarray(columns))

        rows = self.apply_loss(residual, is_early)
        if isinstance(columns, Sequence):
            return rows.cost, [rows.weigh(column) for column in columns], rows.residual
        return rows.cost, jax.vmap(rows.weigh)(columns), rows.residual

    def operators(self, x: Array) -> JacobianOperators:
        """Linearise at x without forming J."""
        residual, push = jax.linearize(self.residual, x)
        pull_back = jax.linear_transpose(push, x)
        rows = self.apply_loss(residual)

        def weighted_push(vector: Array) -> Array:
            return rows.weigh(push(vector))

        def weighted_pull_back(vector: Array) -> Array:
            (product,) = pull_back(_apply_transpose(rows.weigh, vector))
            return self._zero_if_fixed(product)

        return JacobianOperators(
            cost=rows.cost, residual=rows.residual, push=weighted_push, pull_back=weighted_pull_back
        )

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the cost, in a form that can be differentiated."""
        residual = self.residual(x)
        if self.lead is not None:
            residual += lax.stop_gradient(self._effect_of(self.lead, lax.stop_gradient(x)))
        return self._pull_back(x, self._cost_slope(residual))

    def hessian(self, x: Array) -> Array:
        """Return the Hessian of the cost, with row j as the slope of the gradient in scalar j.

        Taken one scalar at a time, no row carries zero tangents for the others through the model.
        """

        @jax.jit  # traced once for all rows
        def gradient(scalars: list[Array]) -> list[Array]:
            residual, pull_back = jax.vjp(self.residual, scalars)
            (slopes,) = pull_back(self._cost_slope(residual))
            return slopes

        scalars = list(x)
        rows = [_slope_in(gradient, scalars, j) for j in range(len(x))]
        # With no bounds, the upper triangle serves for the lower one too. With them a parameter may
        # be fixed and its own row NaN, so the other rows take nothing from it.
        if self.box is None:
            for j in range(len(x)):
                for k in range(j):
                    rows[j][k] = rows[k][j]
        matrix = jnp.stack([jnp.stack(row) for row in rows])
        return self._zero_if_fixed(matrix, np.s_[None, :])

    def bend(self, x: Array, velocity: Array) -> Array:
        """Return Jᵀ times the second derivative of the residual along `velocity`, both weighted."""

        def slope(point: Array) -> Array:
            return _directional_derivative(self.residual, point, velocity)

        if self.mode in _FORWARD_MODES:
            second_derivative = _directional_derivative(slope, x, velocity)
        else:
            # A second difference with a spacing of 0.1. It is one-sided, so that every point lies
            # on the step and inside the bounds.
            near, middle, far = (self.residual(x + t * velocity) for t in (0.0, 0.1, 0.2))
            second_derivative = 100 * (near - 2 * middle + far)

        weigh = self.apply_loss(self.residual(x)).weigh
        return self._pull_back(x, _apply_transpose(weigh, weigh(second_derivative)))

    def _differentiate(self, x: Array) -> tuple[Array, Columns]:
        """Return the residual and the columns of J, before any loss."""

        def push(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(self.residual, (x,), (tangent,))

        if self.columns is not None:
            residual = self.residual(x)
            columns = self.columns(x)
        elif self.mode == "columns":
            assert self.split
            residual, separate = self.split(self.residual, x)
            return residual, [self._zero_if_fixed(column, j) for j, column in enumerate(separate)]
        elif self.mode == "forward":
            residual, columns = jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(x), dtype=x.dtype))
        elif self.mode == "turns":
            residuals, columns = lax.map(push, jnp.eye(len(x), dtype=x.dtype))
            residual = residuals[0]
        elif self.mode == "reverse":
            residual, pull_back = jax.vjp(self.residual, x)
            (columns,) = jax.vmap(pull_back, out_axes=1)(jnp.eye(len(residual), dtype=x.dtype))
        else:
            residual = self.residual(x)
            columns = finite_differences(self.residual, x, residual, self.box)
        return residual, self._zero_if_fixed(columns, np.s_[:, None])

    def _repair(self, x: Array, residual: Array, columns: Array) -> Array:
        """Put differences in place of derivatives that are not finite, if the residual is."""

        def with_differences(columns: Array) -> Array:
            differences = finite_differences(self.residual, x, residual, self.box)
            return jnp.where(jnp.isfinite(columns), columns, differences)

        needs_repair = jnp.all(jnp.isfinite(residual)) & ~jnp.all(jnp.isfinite(columns))
        return when(needs_repair, with_differences, columns)

    def _effect_of(self, step: Array, x: Array) -> Array:
        """Return J times the step, with zero for any row that is not finite.

        A fixed parameter takes no step, but may sit where its derivative is not finite.
        """
        if self.mode in _FORWARD_MODES:
            change = _directional_derivative(self.residual, x, step)
        else:
            _, columns = self._differentiate(x)
            change = matmul(step, jnp.asarray(columns))
        return jnp.where(jnp.isfinite(change), change, 0)

    def _pull_back(self, x: Array, vector: Array) -> Array:
        """Return Jᵀ times the vector, before any loss."""
        if self.mode == "reverse" or (self.mode == "forward" and self.can_reverse):
            _, pull_back = jax.vjp(self.residual, x)
            (product,) = pull_back(vector)
            return self._zero_if_fixed(product)

        _, columns = self._differentiate(x)
        if isinstance(columns, Sequence):
            return jnp.stack([jnp.sum(column * vector) for column in columns])
        return matmul(columns, vector)

    def _cost_slope(self, residual: Array) -> Array:
        """Return ∂cost/∂r."""
        return residual if self.loss is None else self.loss(residual, None).slope

    def _zero_if_fixed(self, derivatives: Array, index: Any = ...) -> Array:
        """Zero the derivatives in fixed parameters. `index` lines their mask up with the array."""
        if self.box is None:
            return derivatives
        is_fixed = self.box.lower == self.box.upper
        return jnp.where(is_fixed[index], 0, derivatives)


class _DifferenceTry(NamedTuple):
    """The carry of the search for one parameter's spacing."""

    spacing: Array  # for the next try
    slope: Array  # from the last one
    should_try: Array
    is_first: Array


def finite_differences(
    function: Callable[[Array], Array], x: Array, value: Array, box: Box | None
) -> Array:
    """Return Jᵀ to second order, by central differences, or by one-sided ones next to a bound.

    If offsets a and b in a parameter change the function by Δa and Δb, the parabola through the
    three points has the slope (Δa b / a - Δb a / b) / (b - a).

    The spacing starts at ∛ε of the parameter, and is changed in two cases:

    - For a parameter so near zero that the function moves by under √ε of its size, the spacing
      grows a thousandfold at a time until the function responds, up to ∛ε.
    - For one with a large offset, such as the centre of a narrow peak, the slope may change by over
      30 ∛ε of itself within the spacing. The spacing then shrinks once, to make that share ∛ε, but
      by no more than the sixth root of ε.

    Args:
        value: the function at x.
    """
    eps = epsilon(x)
    relative_spacing = eps ** (1 / 3)
    box = box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    size = jnp.max(jnp.abs(value))

    def column(j: Array) -> Array:
        room_below = x[j] - box.lower[j]
        room_above = box.upper[j] - x[j]

        def change_at(end: Array) -> Array:
            return function(x.at[j].set(end)) - value

        def try_spacing(carry: _DifferenceTry) -> _DifferenceTry:
            spacing = carry.spacing
            offsets = _offsets(spacing, room_below, room_above)
            ends = jnp.clip(x[j] + offsets, box.lower[j], box.upper[j])
            change_a, change_b = lax.map(change_at, ends)
            a, b = ends - x[j]

            is_lost = (jnp.max(jnp.abs(change_a)) <= eps**0.5 * size) & (spacing < relative_spacing)
            slope = (change_a * (b / a) - change_b * (a / b)) / (b - a)
            bend = jnp.max(jnp.abs(change_a / a - change_b / b)) / jnp.max(jnp.abs(slope))
            is_bent = carry.is_first & ~is_lost & (bend > _TOO_BENT * relative_spacing)

            finer = jnp.maximum(spacing * relative_spacing / bend, spacing * relative_spacing**0.5)
            coarser = jnp.minimum(_SPACING_GROWTH * spacing, relative_spacing)
            return _DifferenceTry(
                spacing=jnp.where(is_bent, finer, coarser),
                slope=slope,
                should_try=is_lost | is_bent,
                is_first=jnp.array(False),
            )

        spacing = relative_spacing * jnp.where(x[j] == 0, 1, jnp.abs(x[j]))
        yes = jnp.array(True)
        # `value` only lends its shape to the slope, which the first try replaces.
        first = _DifferenceTry(spacing=spacing, slope=value, should_try=yes, is_first=yes)
        return lax.while_loop(lambda carry: carry.should_try, try_spacing, first).slope

    return lax.map(column, jnp.arange(len(x)))


def _offsets(spacing: Array, room_below: Array, room_above: Array) -> Array:
    """Return (h, -h) if the bounds leave room, and otherwise (h, 2h) on the side that has more."""
    is_central = jnp.minimum(room_below, room_above) >= spacing
    one_sided = jnp.minimum(spacing, jnp.maximum(room_below, room_above) / 2)
    h = jnp.where(is_central, spacing, one_sided)
    h = jnp.where(room_above >= room_below, h, -h)
    return h * jnp.stack([jnp.ones_like(spacing), jnp.where(is_central, -1, 2)])


def _directional_derivative(function: Callable[[Array], Array], x: Array, tangent: Array) -> Array:
    _, derivative = jax.jvp(function, (x,), (tangent,))
    return derivative


def _slope_in(
    function: Callable[[list[Array]], list[Array]], scalars: list[Array], j: int
) -> list[Array]:
    """Return the derivative of each of the function's results in scalar j alone."""

    def along(value: Array) -> list[Array]:
        return function([*scalars[:j], value, *scalars[j + 1 :]])

    _, slopes = jax.jvp(along, (scalars[j],), (jnp.ones_like(scalars[j]),))
    return slopes


def _apply_transpose(operator: Operator, vector: Array) -> Array:
    """Multiply a vector by the transpose of a square linear operator."""
    (product,) = jax.linear_transpose(operator, vector)(vector)
    return product
