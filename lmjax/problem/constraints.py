"""Constraints at a point: their values and slopes, their penalty, and the plane they leave free."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Linearization, diagonal_of, epsilon, matmul, reciprocal, root
from lmjax.core.linear.inverse import Inverse, column_scales, directions_of, invert_root
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Point
from lmjax.core.state import Penalty
from lmjax.tracing.graph import Graph

_ON_THE_LIMIT = 32  # roundings of a constraint's terms, within which it is active


class ConstraintArrays(NamedTuple):
    """The arrays of one constraint."""

    consts: tuple[Any, ...]
    lower: Any
    upper: Any


class Slopes(NamedTuple):
    """Groups of rows, one for each constraint, with their entries' places in a step."""

    groups: Sequence[tuple[Array, Any]]

    def spread(self, diagonal: Array) -> Array:
        """How far each constraint moves while the residual moves by one."""
        return root(self._sums(jnp.square, units_of(diagonal)))

    def terms(self, sizes: Array) -> Array:
        """The size of what each constraint adds up, which sets its rounding."""
        return self._sums(jnp.abs, sizes)

    def _sums(self, function: Callable[[Array], Array], vector: Array) -> Array:
        sums = (jnp.sum(function(rows * vector[places]), -1) for rows, places in self.groups)
        return jnp.concatenate([own.ravel() for own in sums])


class Constraints:
    """All of one problem's, as a single vector."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    def values(self, point: Point) -> Array:
        raise NotImplementedError

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        raise NotImplementedError

    def magnitude(self, x: Array) -> Array:
        """The size of x along each coordinate of a step."""
        return jnp.abs(x)

    def excess(self, values: Array) -> Array:
        """Beyond the limits. The slope at a limit is that of the outside."""
        below = jnp.where(values <= self.lower, values - self.lower, 0)
        return jnp.where(values < self.upper, below, values - self.upper)

    def gap(self, values: Array) -> Array:
        """From the nearer limit."""
        is_lower = values - self.lower <= self.upper - values
        return values - jnp.where(is_lower, self.lower, self.upper)

    def violations(self, values: Array, shifts: Array) -> Array:
        """One that has a multiplier is held from both sides, so that its row has no kink."""
        held = values - jnp.where(shifts > 0, self.upper, jnp.where(shifts < 0, self.lower, 0))
        return jnp.where(shifts == 0, self.excess(values), held)

    def penalty_rows(self, values: Array, weights: Array, shifts: Array) -> Array:
        return weights * (self.violations(values, shifts) + shifts)

    def are_active(self, x: Array, slopes: Slopes, model: Linearization, eps: float) -> Array:
        """Whether each lies on a limit, to within what a solve leaves."""
        spread = jnp.sqrt(2 * model.cost) * slopes.spread(model.diagonal)
        allowed = _ON_THE_LIMIT * eps * slopes.terms(self.magnitude(x)) + eps**0.5 * spread
        return (self.lower == self.upper) | (jnp.abs(self.gap(self.values(x))) <= allowed)

    def holding(self, x: Array, free: Array, model: Linearization, eps: float) -> Penalty:
        """Stiff rows for the active ones. They stand in for a `Plane` that would be too large."""
        x, model = jax.lax.stop_gradient((x, model))
        slopes, values = self.sparse_slopes(x, free), self.values(x)
        size = slopes.spread(model.diagonal)
        weights = stiffness(x) / jnp.where(size > 0, size, 1)
        weights = jnp.where(self.are_active(x, slopes, model, eps), weights, 0)
        sides = jnp.where(values - self.lower <= self.upper - values, -1, 1) * (weights > 0)
        shifts = sides.astype(x.dtype) * jnp.finfo(x.dtype).tiny ** 0.5
        penalty = Penalty(weights, shifts, jnp.zeros_like(size), jnp.int32(0), jnp.array(False))
        return jax.lax.stop_gradient(penalty)


def stiffness(like: Array) -> float:
    """Beside the residual. Its square costs digits of JᵀJ, and its inverse square is the error."""
    return epsilon(like) ** -0.2


class DenseConstraints(Constraints):
    """Each is a function of all the parameters."""

    def __init__(
        self,
        graphs: Sequence[Graph],
        rules: Sequence[ConstraintArrays],
        unravel: Callable[[Point], PyTree],
        chart: Chart | None = None,
    ) -> None:
        self._pairs, self._unravel, self._chart = (
            list(zip(graphs, rules, strict=True)),
            unravel,
            chart,
        )
        self.lower, self.upper = (
            jnp.concatenate(
                [jnp.broadcast_to(getattr(r, k), g.output.shape).ravel() for g, r in self._pairs]
            )
            for k in ("lower", "upper")
        )

    def values(self, point: Point) -> Array:
        params = self._unravel(point)
        return jnp.concatenate([graph(rule.consts, params).ravel() for graph, rule in self._pairs])

    def slopes(self, x: Array, free: Array) -> Array:
        """A row for each constraint."""
        is_reverse_only = any(graph.is_reverse_only for graph, _ in self._pairs)
        differentiate, chart = jax.jacrev if is_reverse_only else jax.jacfwd, self._chart
        if chart:
            rows = differentiate(lambda at: self.values(chart.point(x, at)))(chart.coordinates(x))
        else:
            rows = differentiate(self.values)(x)
        return jnp.where(free[None, :], rows, 0)

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        return Slopes([(self.slopes(x, free), None)])

    def magnitude(self, x: Array) -> Array:
        return self._chart.magnitude(x) if self._chart else jnp.abs(x)

    def plane_at(self, x: Array, free: Array, model: Linearization, eps: float) -> "Plane":
        """Of the active constraints."""
        slopes = self.sparse_slopes(x, free)
        return Plane(slopes.groups[0][0], self.are_active(x, slopes, model, eps), model.diagonal)


def units_of(diagonal: Array) -> Array:
    """The move of each parameter that changes the residual by one, or zero if none does."""
    return reciprocal(root(diagonal), diagonal > 0)


class Plane:
    """The moves that keep some constraints as they are, in parameters divided by `scale`."""

    def __init__(self, slopes: Array, is_active: Array, diagonal: Array) -> None:
        self.is_active = is_active
        self.scale = jax.lax.stop_gradient(jnp.where(diagonal > 0, units_of(diagonal), 1))
        rows = jnp.where(is_active[:, None], slopes * self.scale[None, :], 0)
        self.right_inverse = _right_inverse(rows)
        self.across = matmul(self.right_inverse, rows)
        self.along = jnp.eye(len(diagonal), dtype=rows.dtype) - self.across

    def multipliers(self, gradient: Array) -> Array:
        return -matmul(self.right_inverse.T, self.scale * gradient)

    def projected(self, moves: Array) -> Array:
        """The part within the plane of each column."""
        return self.scale[:, None] * matmul(self.along, moves / self.scale[:, None])

    def undoing(self, drift: Array) -> Array:
        """The shortest move that undoes a drift of the constraints' values."""
        return -self.scale * matmul(self.right_inverse, drift)

    def invert(self, upper: Array, tolerance: float) -> Inverse:
        """The inverse of RᵀR within the plane. A parameter that cannot move there has zeros."""
        rows = jnp.concatenate([matmul(upper * self.scale[None, :], self.along), self.across])
        inverse = invert_root(rows, tolerance)
        assert inverse.root is not None
        moves = diagonal_of(self.along) > tolerance
        half = matmul(jnp.where(moves[:, None], self.along, 0) * self.scale[:, None], inverse.root)
        held = jnp.round(jnp.sum(diagonal_of(self.across))).astype(inverse.rank.dtype)
        return Inverse(matmul(half, half.T), inverse.rank - held, inverse.undetermined, half)


def _right_inverse(rows: Array) -> Array:
    """Aᵀ(A Aᵀ)⁺, which shares a multiplier evenly among constraints that repeat each other."""
    scales = column_scales(jax.lax.stop_gradient(rows.T))
    tolerance = (8 * len(rows) * epsilon(rows)) ** 0.5
    half = scales[:, None] * directions_of(rows.T * scales[None, :], tolerance).of_least_norm().root
    return matmul(matmul(rows.T, half), half.T)
