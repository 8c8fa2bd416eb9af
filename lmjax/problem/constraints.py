"""Constraints at a point: their values and slopes, their penalty, and the plane they leave free.

Each constraint asks that lower ≤ c(x) ≤ upper, and is active where c lies on a limit. `Constraints`
holds all those of a problem as one vector. A subclass says how to evaluate and differentiate c:
`DenseConstraints` here, and others for sparse problems and global fits.

A solve meets them by an augmented Lagrangian, whose rows are `penalty_rows` and whose rounds are in
`stage_run`. Afterwards, errors and derivatives are taken in the `Plane` of the moves that keep the
active constraints as they are. Where that would be too large, stiff rows stand in for it.

Constraints have units of their own. `Slopes.spread` relates them to those of the residual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import (
    Linearization,
    diagonal_of,
    epsilon,
    guarded_sqrt,
    matmul,
    reciprocal,
)
from lmjax.core.linear.inverse import Inverse, column_scales, directions_of, invert_root
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.objective import Point
from lmjax.core.state import Penalty
from lmjax.tracing.graph import Graph

# A constraint is active within this many roundings of its terms.
_ON_THE_LIMIT = 32


class ConstraintArrays(NamedTuple):
    """The arrays of one constraint."""

    consts: tuple[AnyArray, ...]  # what its function closed over
    lower: Numbers  # each limit broadcasts to the function's result, and is infinite if absent
    upper: Numbers


class Slopes(NamedTuple):
    """The Jacobian of the constraints, in groups of rows.

    Each group is a pair. The first array has a row of slopes for each constraint, along its last
    axis. The second gives the index in a step of each of those slopes, or is None for whole rows.
    """

    groups: Sequence[tuple[Array, Array | None]]

    def spread(self, diagonal: Array) -> Array:
        """Return how far each constraint moves while the residual moves by one.

        With `diagonal` for diag(JᵀJ), that is √(Σⱼ (∂c/∂xⱼ)² / ‖Jⱼ‖²).
        """
        return guarded_sqrt(self._row_sums(jnp.square, _unit_moves(diagonal)))

    def terms(self, sizes: Array) -> Array:
        """Return the size of what each constraint adds up, which sets its rounding.

        With `sizes` for those of the parameters, that is Σⱼ |xⱼ ∂c/∂xⱼ|.
        """
        return self._row_sums(jnp.abs, sizes)

    def _row_sums(self, function: Callable[[Array], Array], vector: Array) -> Array:
        """Return Σⱼ function(vectorⱼ ∂c/∂xⱼ) for each constraint."""
        # Places of None give the whole vector a leading axis, so that it meets each whole row.
        sums = [
            jnp.sum(function(rows * vector[places]), axis=-1).ravel()
            for rows, places in self.groups
        ]
        return jnp.concatenate(sums)


class Constraints:
    """All the constraints of one problem, as a single vector with a limit on each side."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper

    def values(self, point: Point) -> Array:
        """Return the value of each constraint's function."""
        raise NotImplementedError

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        """Return the slopes along a step from x, with zeros for parameters that are not free."""
        raise NotImplementedError

    def magnitude(self, x: Array) -> Array:
        """Return the size of x along each coordinate of a step."""
        return jnp.abs(x)

    def excess(self, values: Array) -> Array:
        """Return how far each value is beyond its limits: negative below, and zero between them.

        On a limit, the derivative is that of the outside.
        """
        below = jnp.where(values <= self.lower, values - self.lower, 0)
        return jnp.where(values < self.upper, below, values - self.upper)

    def gap(self, values: Array) -> Array:
        """Return each value less the limit that is nearer to it."""
        return values - jnp.where(self._is_nearer_lower(values), self.lower, self.upper)

    def violations(self, values: Array, shifts: Array) -> Array:
        """Return how far each constraint is from where the penalty wants it.

        A shift is a scaled multiplier, which is positive for the upper limit and negative for the
        lower. A constraint that has one is held to that limit from both sides, so that its row has
        no kink. Any other is violated only beyond its limits.
        """
        held_limit = jnp.where(shifts > 0, self.upper, jnp.where(shifts < 0, self.lower, 0))
        from_held_limit = values - held_limit
        return jnp.where(shifts == 0, self.excess(values), from_held_limit)

    def penalty_rows(self, values: Array, weights: Array, shifts: Array) -> Array:
        """Return the residuals that the augmented Lagrangian adds to the problem's."""
        return weights * (self.violations(values, shifts) + shifts)

    def are_active(self, x: Array, slopes: Slopes, model: Linearization, eps: float) -> Array:
        """Mark the equalities, and the constraints that lie on a limit as nearly as a solve leaves.

        The gap may be 32ε × terms + √ε × spread × ‖r‖. The first part is the constraint's own
        rounding, and the second is a move that the cost cannot resolve.
        """
        spread = jnp.sqrt(2 * model.cost) * slopes.spread(model.diagonal)
        allowed = _ON_THE_LIMIT * eps * slopes.terms(self.magnitude(x)) + eps**0.5 * spread
        return (self.lower == self.upper) | (jnp.abs(self.gap(self.values(x))) <= allowed)

    def holding(self, x: Array, free: Array, model: Linearization, eps: float) -> Penalty:
        """Return a penalty whose stiff rows hold the active constraints on their limits.

        It stands in for a `Plane` that would be too large. No derivative passes through it.
        """
        x, model = jax.lax.stop_gradient((x, model))
        slopes = self.sparse_slopes(x, free)
        values = self.values(x)

        spread = slopes.spread(model.diagonal)
        weights = stiffness(x) / jnp.where(spread > 0, spread, 1)
        weights = jnp.where(self.are_active(x, slopes, model, eps), weights, 0)

        # These shifts are too small to move a row. They only tell `violations` which limit to hold.
        sides = jnp.where(self._is_nearer_lower(values), -1, 1) * (weights > 0)
        penalty = Penalty(
            weights=weights,
            shifts=sides.astype(x.dtype) * jnp.finfo(x.dtype).tiny ** 0.5,
            violations=jnp.zeros_like(spread),
            rounds=jnp.int32(0),
            is_polishing=jnp.array(False),
        )
        return jax.lax.stop_gradient(penalty)

    def _is_nearer_lower(self, values: Array) -> Array:
        return values - self.lower <= self.upper - values


def stiffness(like: Array) -> float:
    """Return how many times a row of `Constraints.holding` outweighs the residual: ε^(-1/5).

    It is a compromise. Its square costs digits of JᵀJ, and its inverse square is the error of
    taking the row for an exact constraint.
    """
    return epsilon(like) ** -0.2


class DenseConstraints(Constraints):
    """Constraints that are each a function of all the parameters.

    Args:
        graphs: the trace of each function.
        arrays: the constants and the limits of each.
        unravel: turns a flat point into the parameters that the functions take.
        chart: how steps move a point, if it holds poses.
    """

    def __init__(
        self,
        graphs: Sequence[Graph],
        arrays: Sequence[ConstraintArrays],
        unravel: Callable[[Point], PyTree],
        chart: Chart | None = None,
    ) -> None:
        self._graphs = graphs
        self._consts = [constraint.consts for constraint in arrays]
        self._unravel = unravel
        self._chart = chart
        super().__init__(
            lower=self._ravel_limits([constraint.lower for constraint in arrays]),
            upper=self._ravel_limits([constraint.upper for constraint in arrays]),
        )

    def values(self, point: Point) -> Array:
        """Return the results of all the functions, end to end."""
        params = self._unravel(point)
        pairs = zip(self._graphs, self._consts, strict=True)
        return jnp.concatenate([graph(consts, params).ravel() for graph, consts in pairs])

    def slopes(self, x: Array, free: Array) -> Array:
        """Return a matrix with a row of slopes for each constraint, which are zero if not free."""
        is_reverse_only = any(graph.is_reverse_only for graph in self._graphs)
        differentiate = jax.jacrev if is_reverse_only else jax.jacfwd
        chart = self._chart
        if chart:
            in_chart = differentiate(lambda coordinates: self.values(chart.point(x, coordinates)))
            rows = in_chart(chart.coordinates(x))
        else:
            rows = differentiate(self.values)(x)
        return jnp.where(free[None, :], rows, 0)

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        return Slopes([(self.slopes(x, free), None)])

    def magnitude(self, x: Array) -> Array:
        return self._chart.magnitude(x) if self._chart else jnp.abs(x)

    def plane_at(self, x: Array, free: Array, model: Linearization, eps: float) -> "Plane":
        """Return the plane that the constraints which are active at x leave free."""
        rows = self.slopes(x, free)
        is_active = self.are_active(x, Slopes([(rows, None)]), model, eps)
        return Plane(rows, is_active, model.diagonal)

    def _ravel_limits(self, limits: Sequence[Numbers]) -> Array:
        """Return a vector like that of `values`, from one limit for each function."""
        pieces = [
            jnp.broadcast_to(limit, graph.output.shape).ravel()
            for graph, limit in zip(self._graphs, limits, strict=True)
        ]
        return jnp.concatenate(pieces)


class Plane:
    """The moves that keep the active constraints as they are, to first order.

    It works in parameters that are divided by `scale`, so that their units do not matter. In those,
    A is the matrix of the slopes, with a row of zeros for each constraint that is not active.

    Attributes:
        is_active: marks the constraints that are kept.
        scale: the move of each parameter that changes the residual by one, or 1 if none does.
        right_inverse: the pseudo-inverse A⁺.
        across: the projection A⁺A, onto the moves that change the constraints.
        along: the projection I - A⁺A, onto the plane.
    """

    def __init__(self, slopes: Array, is_active: Array, diagonal: Array) -> None:
        self.is_active = is_active
        self.scale = jax.lax.stop_gradient(jnp.where(diagonal > 0, _unit_moves(diagonal), 1))
        rows = jnp.where(is_active[:, None], slopes * self.scale[None, :], 0)
        self.right_inverse = _right_inverse(rows)
        self.across = matmul(self.right_inverse, rows)
        self.along = jnp.eye(len(diagonal), dtype=rows.dtype) - self.across

    def multipliers(self, gradient: Array) -> Array:
        """Return the Lagrange multipliers that best balance a gradient of the cost."""
        return -matmul(self.right_inverse.T, self.scale * gradient)

    def projected(self, moves: Array) -> Array:
        """Return the part of each column that lies within the plane."""
        return self.scale[:, None] * matmul(self.along, moves / self.scale[:, None])

    def undoing(self, drift: Array) -> Array:
        """Return the shortest move that undoes a drift of the constraints' values."""
        return -self.scale * matmul(self.right_inverse, drift)

    def invert(self, upper: Array, tolerance: float) -> Inverse:
        """Return the inverse of RᵀR within the plane, where R is `upper`.

        A parameter that cannot move in the plane has zeros. The rank counts only directions that
        lie in it.
        """
        # Rows of `across` fill in the directions that leave the plane, so that those do not look
        # undetermined. They are taken out of the inverse and of the rank again.
        in_plane = matmul(upper * self.scale[None, :], self.along)
        inverse = invert_root(jnp.concatenate([in_plane, self.across]), tolerance)
        assert inverse.root is not None

        # This diagonal holds the squared length of each parameter's axis within the plane.
        can_move = diagonal_of(self.along) > tolerance
        onto_plane = jnp.where(can_move[:, None], self.along, 0) * self.scale[:, None]
        inverse_root = matmul(onto_plane, inverse.root)
        # The trace of a projection is its rank.
        held_count = jnp.round(jnp.sum(diagonal_of(self.across))).astype(inverse.rank.dtype)
        return Inverse(
            matrix=matmul(inverse_root, inverse_root.T),
            rank=inverse.rank - held_count,
            undetermined=inverse.undetermined,
            root=inverse_root,
        )


def _unit_moves(diagonal: Array) -> Array:
    """Return the move of each parameter that changes the residual by one, or zero if none does."""
    return reciprocal(guarded_sqrt(diagonal), diagonal > 0)


def _right_inverse(rows: Array) -> Array:
    """Return Aᵀ(A Aᵀ)⁺, which shares a multiplier evenly among constraints that repeat each other.

    The rows of A are scaled to unit length first. The rank of m rows has the tolerance √(8mε).
    """
    scales = column_scales(jax.lax.stop_gradient(rows.T))
    tolerance = (8 * len(rows) * epsilon(rows)) ** 0.5
    directions = directions_of(rows.T * scales[None, :], tolerance).of_least_norm()
    inverse_root = scales[:, None] * directions.root  # B, where (A Aᵀ)⁺ = B Bᵀ
    return matmul(matmul(rows.T, inverse_root), inverse_root.T)
