"""Gaussian noise, whose cost is a sum of squares.

`Gaussian` is noise in y alone. Its relative sizes are given, and it may be correlated or have
outliers. Its new data are `resampled` from the fit's residuals.

A *whitener* is L⁻¹, where L Lᵀ is the covariance of the points. It makes correlated noise *white*,
which means independent and of one size.

`Distances` has noise in x too, which makes the fit an orthogonal distance regression. Each
uncertain coordinate of a point is *shifted* by u of its standard deviations. If e(u) is the
weighted error in y that is then left, the point's squared distance from the curve is the least
value of e(u)² + ‖u‖². Newton's method finds the best shifts inside the residual, all points side by
side, so the loop sees the model's parameters alone.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lmjax.core.linear.base import diagonal_of, epsilon, matmul, reciprocal
from lmjax.core.losses import Weighting, robust
from lmjax.core.named_types import Numbers
from lmjax.core.objective import Point
from lmjax.core.state import select
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.interface import Noise
from lmjax.problem.definition import Inputs

if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveData, CurveProblem

HALF_LOG_TAU = math.log(2 * math.pi) / 2

# In resampling, Gauss's law is taken to tell as much about the shape of the noise as this many
# residuals do.
_WORTH_OF_GAUSS = 8

# The search for the nearest point of the curve takes at most this many steps.
_MAX_STEPS = 60
# A step that has led further from the curve is multiplied by this, and tried again.
_SHORTER = 0.25
# Newton's step is not trusted if it has less than this share of Gauss-Newton's curvature.
_LEAST_CURVATURE = 0.05

# A short vector for each point. The list runs over the uncertain coordinates, and each of its
# arrays runs over the points.
PointVectors = list[Array]


@dataclass(frozen=True)
class Gaussian(Noise):
    """Gaussian noise in y, whose rows are the weighted differences between model and data.

    Attributes:
        is_absolute: whether sigma is the size of the noise, and not just its shape.
        is_robust: whether the problem's settings have a robust loss.
    """

    is_absolute: bool
    is_robust: bool

    is_least_squares = True
    resamples = True

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.ROBUST if self.is_robust else kinds.GAUSSIAN

    @property
    def has_known_level(self) -> bool:
        return self.is_absolute

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        return curve.weighted_difference(inputs, point)

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting | None:
        if curve.settings.loss is None or inputs.loss is None:
            return None
        return functools.partial(robust, *curve.settings.loss.bind(inputs.loss))

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """Return -½ N log 2π - ½ log det Σ, for N real numbers whose covariance is Σ."""
        total = -HALF_LOG_TAU * curve.point_count(data)
        numbers_in_a_point = 2 if curve.is_complex else 1
        if data.sigma is not None:
            parts = parts_of(data.sigma)
            numbers_in_a_part = numbers_in_a_point // len(parts)
            for part in parts:
                has_weight = curve.used_points(data) & ~jnp.isinf(part)
                total -= jnp.sum(jnp.log(jnp.where(has_weight, part, 1))) * numbers_in_a_part
        if data.whitener is not None:
            total += jnp.sum(jnp.log(diagonal_of(data.whitener))) * numbers_in_a_point
        return jnp.asarray(total, curve.layout.dtype)

    def scores(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        return -self.rows(curve, inputs, x)

    def new_data(
        self, curve: CurveProblem, inputs: Inputs, x: Array, key: Array, count: int, spare: Array
    ) -> Array:
        return resampled(curve, inputs, x, key, count, spare)


def resampled(
    curve: CurveProblem, inputs: Inputs, x: Array, key: Array, count: int, spare: Array
) -> Array:
    """Return new data made from the fit's residuals, which need not be Gaussian for this to hold.

    The residuals are whitened, so that they are all alike. They are then drawn with replacement,
    and given the widths or the covariance of the data again. The result has `count` sets of y.

    Args:
        x: the fitted parameters.
        spare: the share of the noise's variance that the fit has left in its residuals.
    """
    data = inputs.data
    fitted = curve.predict(inputs, x).ravel()
    used = curve.used_points(data).ravel()
    residuals = jnp.where(used, data.y.ravel() - fitted, 0)

    def draw_like(white: Array) -> Array:
        # Residuals are smaller than the noise, by the degrees of freedom that the fit took.
        pool = white / jnp.sqrt(spare)
        return _draw_from(pool, used, key, count, curve.noise.kind)

    if data.whitener is not None:
        identity = jnp.eye(len(fitted), dtype=curve.layout.dtype)
        colouring = solve_triangular(data.whitener, identity, lower=True).astype(residuals.dtype)
        white = matmul(data.whitener.astype(residuals.dtype), residuals)
        noise = matmul(draw_like(white), colouring.T)
    else:
        parts = parts_of(curve.noise.widths(curve, inputs, x).ravel())
        widths = [jnp.where(used, part, 1)[None, :] for part in parts]
        white = times_parts(residuals[None, :], [1 / width for width in widths])[0]
        noise = times_parts(draw_like(white), widths)
    return (fitted[None, :] + noise).reshape(count, *curve.shape)


def _draw_from(pool: Array, used: Array, key: Array, count: int, kind: kinds.NoiseKind) -> Array:
    """Return `count` rows of white noise, drawn with replacement from the used part of a pool.

    Under a robust loss the mean of the pool is that of the outliers, so the draws get random signs.
    Otherwise the pool is centred, and keeps its size. A few residuals have no tails, so with N of
    them a share of 8 / (8 + N) of the variance is drawn as Gaussian.
    """
    picks_key, other_key = jax.random.split(key)
    shape = (count, len(pool))
    chances = used / jnp.sum(used)
    if kind == kinds.ROBUST:
        signs = jax.random.rademacher(other_key, shape).astype(pool.dtype)
        return signs * jax.random.choice(picks_key, pool, shape, p=chances)

    def root_mean_square(values: Array) -> Array:
        return jnp.sqrt(jnp.mean(jnp.abs(values) ** 2, where=used))

    centred = jnp.where(used, pool - jnp.mean(pool, where=used), 0)
    centred_size = root_mean_square(centred)
    size = root_mean_square(pool)
    picks = jax.random.choice(picks_key, centred, shape, p=chances)
    picks *= reciprocal(centred_size, centred_size > 0)

    normal_share = (_WORTH_OF_GAUSS / (_WORTH_OF_GAUSS + jnp.sum(used))).astype(size.dtype)
    normal = jax.random.normal(other_key, shape, pool.dtype)
    return size * (jnp.sqrt(1 - normal_share) * picks + jnp.sqrt(normal_share) * normal)


def parts_of(sigma: Array) -> list[Array]:
    """Return a real sigma alone, or the widths of y's real and imaginary parts in a complex one."""
    return [sigma.real, sigma.imag] if jnp.iscomplexobj(sigma) else [sigma]


def times_parts(values: Array, factors: list[Array]) -> Array:
    """Multiply the values by one factor, or their real and imaginary parts by a factor each."""
    if len(factors) == 1:
        return values * factors[0].astype(values.dtype)
    real_factor, imaginary_factor = factors
    return lax.complex(values.real * real_factor, values.imag * imaginary_factor)


class Column(NamedTuple):
    """Where one uncertain coordinate of the points lies in x.

    Attributes:
        leaf: which of the arrays of x holds it.
        axis: the axis of that array along which the points lie.
        place: its index along the other axes.
    """

    leaf: int
    axis: int
    place: tuple[int, ...]


class _PointGeometry(NamedTuple):
    """The tangent of the curve at each shifted point."""

    error: Array  # e, the weighted error in y
    slopes: PointVectors  # ∂e/∂u


class _ShiftSearch(NamedTuple):
    """How far each point has come in the search for its nearest place on the curve."""

    shifts: PointVectors  # the best so far
    squared_distance: Array  # at those shifts
    step: PointVectors  # the change in the shifts to try next


@dataclass(frozen=True)
class Distances(Gaussian):
    """Gaussian noise in x and y, whose rows are the weighted distances of points from the curve.

    Attributes:
        columns: the coordinates of x that are uncertain.
        is_twice_differentiable: whether derivatives follow the shifts as the parameters move. The
            first derivatives that steps need are right without that.
    """

    columns: tuple[Column, ...] = ()
    is_twice_differentiable: bool = False

    is_least_squares = False
    has_inner_solve = True

    def for_derivatives(self) -> Self:
        return dataclasses.replace(self, is_twice_differentiable=True)

    def is_valid(self, curve: CurveProblem, inputs: Inputs) -> Array:
        widths = jnp.stack([_widths_of_column(curve, inputs, column) for column in self.columns])
        return jnp.all((widths >= 0) & (widths < jnp.inf))

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """Return each point's distance from the tangent at its nearest place on the curve.

        With s = ∂e/∂u, that is (e - s·u) / √(1 + s·s). It equals the distance from the curve, in a
        form that rounding does not upset.
        """
        # The search for the shifts is not differentiated, and needs no penalty for constraints.
        constants = lax.stop_gradient((inputs._replace(penalty=None), jnp.asarray(point)))
        shifts = _nearest_shifts(self, curve, *constants)
        if self.is_twice_differentiable:
            # Newton's step is zero here, and its derivative is that of the best shifts.
            _, step = self.newton_step(curve, inputs, point, shifts, least_curvature=-np.inf)
            shifts = [
                shift + (change - lax.stop_gradient(change))
                for shift, change in zip(shifts, step, strict=True)
            ]

        error, slopes = self._geometry(curve, inputs, point, shifts)
        if not self.is_twice_differentiable:
            slopes = lax.stop_gradient(slopes)
        return (error - _dot(slopes, shifts)) / jnp.sqrt(1 + _dot(slopes, slopes))

    def newton_step(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        point: Point,
        shifts: PointVectors,
        least_curvature: float = _LEAST_CURVATURE,
    ) -> tuple[Array, PointVectors]:
        """Return each point's squared distance, and the step in its shifts that should minimise it.

        With s = ∂e/∂u, half the squared distance has the gradient u + e s, and the Hessian
        I + s sᵀ + e ∂s/∂u. Gauss-Newton leaves out the last term. A point takes Newton's step if
        each of its pivots exceeds `least_curvature` times Gauss-Newton's, and else Gauss-Newton's.
        """
        geometry_at = functools.partial(self._geometry, curve, inputs, point)
        (error, slopes), change_along = jax.linearize(geometry_at, shifts)
        indices = range(len(shifts))
        bends = [change_along(_unit_vector(shifts, i)).slopes for i in indices]  # ∂s/∂u

        gradient = [shift + error * slope for shift, slope in zip(shifts, slopes, strict=True)]
        gram = [[float(i == j) + slopes[i] * slopes[j] for j in indices] for i in indices]
        hessian = [[gram[i][j] + error * bends[i][j] for j in indices] for i in indices]
        gauss_newton, gram_pivots = _solve_each_point(gram, gradient)
        newton, hessian_pivots = _solve_each_point(hessian, gradient)

        is_large_enough = (
            pivot > least_curvature * gram_pivot
            for pivot, gram_pivot in zip(hessian_pivots, gram_pivots, strict=True)
        )
        is_convex = functools.reduce(jnp.logical_and, is_large_enough)
        squared_distance = error**2 + _dot(shifts, shifts)
        uphill = select(is_convex, newton, gauss_newton)
        return squared_distance, [-change for change in uphill]

    def _geometry(
        self, curve: CurveProblem, inputs: Inputs, point: Point, shifts: PointVectors
    ) -> _PointGeometry:
        """Return the error in y at the shifted points, with its slopes in the shifts."""

        def error_at(shifts: PointVectors) -> Array:
            return curve.weighted_difference(self._with_shifted_x(curve, inputs, shifts), point)

        error, change_along = jax.linearize(error_at, shifts)
        slopes = []
        for i, column in enumerate(self.columns):
            # An exact x may lie where the model has no slope, as the zero of a root does.
            is_exact = _widths_of_column(curve, inputs, column) == 0
            slopes.append(jnp.where(is_exact, 0, change_along(_unit_vector(shifts, i))))
        return _PointGeometry(error, slopes)

    def _with_shifted_x(self, curve: CurveProblem, inputs: Inputs, shifts: PointVectors) -> Inputs:
        """Return the inputs with each uncertain coordinate moved by its width times its shift."""
        leaves, tree = jax.tree.flatten(curve.finite_x(inputs.data))
        for column, shift in zip(self.columns, shifts, strict=True):
            leaf = jnp.moveaxis(leaves[column.leaf], column.axis, -1)
            is_this_column = np.zeros(leaf.shape[:-1], bool)
            is_this_column[column.place] = True
            displacement = _widths_of_column(curve, inputs, column) * shift
            leaf += jnp.where(is_this_column[..., None], displacement, 0)
            leaves[column.leaf] = jnp.moveaxis(leaf, -1, column.axis)
        return inputs._replace(data=inputs.data._replace(x=jax.tree.unflatten(tree, leaves)))


def _widths_of_column(curve: CurveProblem, inputs: Inputs, column: Column) -> Array:
    """Return the standard deviation of one coordinate at each point, or 0 at a masked one."""
    data = inputs.data
    leaf_shape = jax.tree.leaves(data.x)[column.leaf].shape
    widths = jnp.broadcast_to(data.x_sigma[column.leaf], leaf_shape)
    return curve.masked(data, jnp.moveaxis(widths, column.axis, -1)[column.place], 0)


@jax.jit(static_argnums=(0, 1))
def _nearest_shifts(
    noise: Distances, curve: CurveProblem, inputs: Inputs, x: Array
) -> PointVectors:
    """Return the shifts that take each point to its nearest place on the curve.

    The search goes downhill from no shift at all. A point has settled when its step is within √ε of
    the size of its shifts, and one that never settles gets NaN. The first round takes a step of
    zero, which only measures the distance and finds the first true step.
    """
    zeros = jnp.zeros(curve.shape, x.dtype)
    tolerance = epsilon(x) ** 0.5

    def is_moving(search: _ShiftSearch) -> Array:
        squared_step = _dot(search.step, search.step)
        return squared_step > tolerance**2 * (1 + _dot(search.shifts, search.shifts))

    def goes_on(carry: tuple[Numbers, _ShiftSearch]) -> Array:
        rounds, search = carry
        return (rounds == 0) | ((rounds < _MAX_STEPS) & jnp.any(is_moving(search)))

    def advance(carry: tuple[Numbers, _ShiftSearch]) -> tuple[Numbers, _ShiftSearch]:
        rounds, search = carry
        trial = [shift + change for shift, change in zip(search.shifts, search.step, strict=True)]
        accepted = _ShiftSearch(trial, *noise.newton_step(curve, inputs, x, trial))
        rejected = search._replace(step=[_SHORTER * change for change in search.step])

        # A distance that has grown by no more than rounding counts as no further.
        is_no_further = accepted.squared_distance <= search.squared_distance * (1 + 16 * epsilon(x))
        updated = select(is_no_further, accepted, rejected)
        return rounds + 1, select(is_moving(search) | (rounds == 0), updated, search)

    no_shifts = [zeros] * len(noise.columns)
    start = _ShiftSearch(shifts=no_shifts, squared_distance=zeros + jnp.inf, step=no_shifts)
    _, search = lax.while_loop(goes_on, advance, (np.int32(0), start))
    return [
        jnp.where(is_moving(search), jnp.nan, shift + change)
        for shift, change in zip(search.shifts, search.step, strict=True)
    ]


def _dot(first: PointVectors, second: PointVectors) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def _unit_vector(like: PointVectors, index: int) -> PointVectors:
    """Return, for every point, the vector that is 1 in this coordinate and 0 in the others."""
    return [jnp.full_like(entry, i == index) for i, entry in enumerate(like)]


def _solve_each_point(
    matrix: list[PointVectors], right: PointVectors
) -> tuple[PointVectors, PointVectors]:
    """Solve a small linear system at each point, and return the solution and the pivots.

    This is Gaussian elimination with no exchange of rows. It removes the first unknown, solves for
    the others, and substitutes them back.
    """
    if not right:
        return [], []
    (pivot, *top_row), *lower_rows = matrix
    top_right, *lower_right = right

    reduced_matrix = []
    for leading, *row in lower_rows:
        pairs = zip(row, top_row, strict=True)
        reduced_matrix.append([entry - leading / pivot * top for entry, top in pairs])
    reduced_right = []
    for (leading, *_), value in zip(lower_rows, lower_right, strict=True):
        reduced_right.append(value - leading / pivot * top_right)
    others, other_pivots = _solve_each_point(reduced_matrix, reduced_right)

    from_others = _dot(top_row, others) if others else 0
    return [(top_right - from_others) / pivot, *others], [pivot, *other_pivots]
