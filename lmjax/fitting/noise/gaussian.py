"""Least squares: Gaussian noise of given relative sizes, perhaps correlated or with outliers.

Orthogonal distance regression: each residual is a point's weighted distance from the curve.

A point's x is shifted by `u` of its standard deviations. The best shifts are found inside the
residual, all points side by side, so the loop sees the model's parameters alone.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lmjax.core.linear.base import diagonal_of, epsilon, matmul, reciprocal
from lmjax.core.losses import Weighting, robust
from lmjax.core.objective import Point
from lmjax.core.state import select
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.interface import Noise
from lmjax.problem.definition import Inputs

if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveData, CurveProblem

HALF_LOG_TAU = math.log(2 * math.pi) / 2
_FEW = 8  # residuals, which tell as much of the shape of the noise as Gauss's law is taken to


@dataclass(frozen=True)
class Gaussian(Noise):
    is_absolute: bool  # whether sigma is the noise itself, and not just its shape
    is_robust: bool  # whether the problem's settings have a loss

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
        total = -HALF_LOG_TAU * curve.point_count(data)
        numbers_in_a_point = 2 if curve.is_complex else 1
        if data.sigma is not None:
            parts = parts_of(data.sigma)
            for part in parts:
                logs = jnp.log(jnp.where(curve.used_points(data) & ~jnp.isinf(part), part, 1))
                total -= jnp.sum(logs) * (numbers_in_a_point // len(parts))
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
    """New data from the fit's own residuals, which need not be Gaussian for this to hold."""
    data = inputs.data
    fitted = curve.predict(inputs, x).ravel()
    used = curve.used_points(data).ravel()
    gaps = jnp.where(used, data.y.ravel() - fitted, 0)

    def drawn(white: Array) -> Array:
        picks_key, other_key = jax.random.split(key)
        shape, chances = (count, len(white)), used / jnp.sum(used)
        # Residuals are smaller than the noise, by the degrees of freedom that the fit took.
        pool = white / jnp.sqrt(spare)
        if curve.noise.kind == kinds.ROBUST:  # the mean of its residuals is that of the outliers
            signs = jax.random.rademacher(other_key, shape).astype(pool.dtype)
            return signs * jax.random.choice(picks_key, pool, shape, p=chances)
        centred = jnp.where(used, pool - jnp.mean(pool, where=used), 0)
        own_size, size = (jnp.sqrt(jnp.mean(jnp.abs(a) ** 2, where=used)) for a in (centred, pool))
        picks = jax.random.choice(picks_key, centred, shape, p=chances)
        picks *= reciprocal(own_size, own_size > 0)
        # A few residuals have no tails, so a share of the variance is drawn as Gaussian.
        smooth = (_FEW / (_FEW + jnp.sum(used))).astype(size.dtype)
        blur = jax.random.normal(other_key, shape, pool.dtype)
        return size * (jnp.sqrt(1 - smooth) * picks + jnp.sqrt(smooth) * blur)

    if data.whitener is not None:
        identity = jnp.eye(len(fitted), dtype=curve.layout.dtype)
        colour = solve_triangular(data.whitener, identity, lower=True).astype(gaps.dtype)
        noise = matmul(drawn(matmul(data.whitener.astype(gaps.dtype), gaps)), colour.T)
    else:
        widths = parts_of(curve.noise.widths(curve, inputs, x).ravel())
        widths = [jnp.where(used, own, 1)[None, :] for own in widths]
        noise = by_parts(drawn(by_parts(gaps[None, :], [1 / own for own in widths])[0]), widths)
    return (fitted[None, :] + noise).reshape(count, *curve.shape)


def parts_of(sigma: Array) -> list[Array]:
    """A complex sigma holds that of the real part and that of the imaginary part."""
    return [sigma.real, sigma.imag] if jnp.iscomplexobj(sigma) else [sigma]


def by_parts(values: Array, factors: list[Array]) -> Array:
    """Times one factor; or the real part times the first and the imaginary part the second."""
    if len(factors) == 1:
        return values * factors[0].astype(values.dtype)
    return jax.lax.complex(values.real * factors[0], values.imag * factors[1])


if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveProblem

_MAX_STEPS = 60
_SHORTER = 0.25  # a step, after it has led further from the curve
_LEAST_CURVATURE = 0.05  # of Gauss-Newton's: with less, Newton's step is not trusted


class Column(NamedTuple):
    """One uncertain coordinate of the points."""

    leaf: int  # of x
    axis: int  # of the points
    place: tuple[int, ...]  # along the other axes


class _PointGeometry(NamedTuple):
    """For each point."""

    error: Array  # in y, weighted
    slopes: list[Array]  # of that, in each shift


@dataclass(frozen=True)
class Distances(Gaussian):
    columns: tuple[Column, ...] = ()
    is_twice_differentiable: bool = False

    is_least_squares = False
    has_inner_solve = True

    def for_derivatives(self) -> Self:
        return dataclasses.replace(self, is_twice_differentiable=True)

    def is_valid(self, curve: CurveProblem, inputs: Inputs) -> Array:
        spreads = jnp.stack([self._spread(curve, inputs, column) for column in self.columns])
        return jnp.all((spreads >= 0) & (spreads < jnp.inf))

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """The distance from the tangent at the nearest point, which rounding does not upset."""
        shifts = _nearest(
            self, curve, *lax.stop_gradient((inputs._replace(penalty=None), jnp.asarray(point)))
        )
        if self.is_twice_differentiable:  # the step is zero, and its derivative is the shifts'
            step = self.newton(curve, inputs, point, shifts, floor=-np.inf)[1]
            shifts = [u + (s - lax.stop_gradient(s)) for u, s in zip(shifts, step, strict=True)]
        error, slopes = self._local(curve, inputs, point, shifts)
        slopes = slopes if self.is_twice_differentiable else lax.stop_gradient(slopes)
        return (error - _dot(slopes, shifts)) / jnp.sqrt(1 + _dot(slopes, slopes))

    def newton(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        point: Point,
        shifts: list[Array],
        floor: float = _LEAST_CURVATURE,
    ) -> tuple[Array, list[Array]]:
        """Each point's squared distance, and the step in its shifts that should minimise that."""
        local, push = jax.linearize(functools.partial(self._local, curve, inputs, point), shifts)
        (error, slopes), size = local, range(len(shifts))
        bends = [push(_unit(shifts, j)).slopes for j in size]
        gradient = [u + error * g for u, g in zip(shifts, slopes, strict=True)]
        plain = [[(j == k) + slopes[j] * slopes[k] for k in size] for j in size]
        full = [[plain[j][k] + error * bends[j][k] for k in size] for j in size]
        (wary, least), (bold, pivots) = (_solve(matrix, gradient) for matrix in (plain, full))
        is_convex = functools.reduce(
            jnp.logical_and, (a > floor * b for a, b in zip(pivots, least, strict=True))
        )
        return error**2 + _dot(shifts, shifts), [-s for s in select(is_convex, bold, wary)]

    def _local(
        self, curve: CurveProblem, inputs: Inputs, point: Point, shifts: list[Array]
    ) -> _PointGeometry:
        def error(shifts: list[Array]) -> Array:
            leaves, tree = jax.tree.flatten(curve.finite_x(inputs.data))
            for column, shift in zip(self.columns, shifts, strict=True):
                leaf = jnp.moveaxis(leaves[column.leaf], column.axis, -1)
                is_here = np.zeros(leaf.shape[:-1], bool)
                is_here[column.place] = True
                leaf += jnp.where(
                    is_here[..., None], self._spread(curve, inputs, column) * shift, 0
                )
                leaves[column.leaf] = jnp.moveaxis(leaf, -1, column.axis)
            data = inputs.data._replace(x=jax.tree.unflatten(tree, leaves))
            return curve.weighted_difference(inputs._replace(data=data), point)

        value, push = jax.linearize(error, shifts)
        # An exact x may lie where the model has no slope, as the zero of a root does.
        pairs = enumerate(self._spread(curve, inputs, column) for column in self.columns)
        return _PointGeometry(
            value, [jnp.where(own == 0, 0, push(_unit(shifts, j))) for j, own in pairs]
        )

    def _spread(self, curve: CurveProblem, inputs: Inputs, column: Column) -> Array:
        data = inputs.data
        whole = jnp.broadcast_to(
            data.x_sigma[column.leaf], jax.tree.leaves(data.x)[column.leaf].shape
        )
        return curve.masked(data, jnp.moveaxis(whole, column.axis, -1)[column.place], 0)


@jax.jit(static_argnums=(0, 1))
def _nearest(noise: Distances, curve: CurveProblem, inputs: Inputs, x: Array) -> list[Array]:
    """The shifts to the nearest point of the curve, downhill from none; or else NaN."""
    zeros, tolerance = jnp.zeros(curve.shape, x.dtype), epsilon(x) ** 0.5

    def is_moving(shifts: list[Array], step: list[Array]) -> Array:
        return _dot(step, step) > tolerance**2 * (1 + _dot(shifts, shifts))

    def advance(carry: Any) -> Any:
        number, shifts, distance, step = carry
        trial = [u + s for u, s in zip(shifts, step, strict=True)]
        found, onward = noise.newton(curve, inputs, x, trial)
        stayed = shifts, distance, [_SHORTER * s for s in step]
        moved = select(found <= distance * (1 + 16 * epsilon(x)), (trial, found, onward), stayed)
        return number + 1, *select(is_moving(shifts, step) | (number == 0), moved, carry[1:])

    def goes_on(carry: Any) -> Array:
        return (carry[0] == 0) | (carry[0] < _MAX_STEPS) & jnp.any(is_moving(carry[1], carry[3]))

    none = [zeros] * len(noise.columns)
    _, shifts, _, step = lax.while_loop(
        goes_on, advance, (np.int32(0), none, zeros + jnp.inf, none)
    )
    return [
        jnp.where(is_moving(shifts, step), jnp.nan, u + s)
        for u, s in zip(shifts, step, strict=True)
    ]


def _dot(first: list[Array], second: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def _unit(like: list[Array], place: int) -> list[Array]:
    return [jnp.full_like(own, j == place) for j, own in enumerate(like)]


def _solve(matrix: list[list[Array]], right: list[Array]) -> tuple[list[Array], list[Array]]:
    """A small system for each point, and its pivots."""
    if not right:
        return [], []
    (pivot, *row), rows = matrix[0], matrix[1:]
    rest, pivots = _solve(
        [[a - own[0] / pivot * b for a, b in zip(own[1:], row, strict=True)] for own in rows],
        [value - own[0] / pivot * right[0] for value, own in zip(right[1:], rows, strict=True)],
    )
    return [(right[0] - (_dot(row, rest) if rest else 0)) / pivot, *rest], [pivot, *pivots]
