"""Least squares: Gaussian noise of given relative sizes, perhaps correlated or with outliers."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from lmjax.core.losses import Weighting, robust
from lmjax.core.objective import Point
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.base import Noise
from lmjax.linear.base import diagonal_of, matmul, reciprocal
from lmjax.problem.description import Inputs

if TYPE_CHECKING:
    from lmjax.fitting.cost.curve_problem import CurveProblem, Data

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

    def log_constant(self, curve: CurveProblem, data: Data) -> Array:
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
