"""Negative log densities of points, each with a slope and a curvature that is never negative.

Their rows are the model's values, followed by whatever else the density depends on. Constants
that no parameter changes are left out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import diagonal_matrix, diagonal_of, matmul, reciprocal, root
from lmjax.core.losses import Shear, Weighted

_BESSEL_MIDDLE = 6.0  # the argument that is mapped to the middle of the polynomials' range
_BESSEL_DEGREES = {4: 14, 8: 23}  # by itemsize: they leave 1e-6 and 2e-10 of the density
_LEAST_INFORMATION = 0.02  # for a step, of a Gaussian's: a mean of zero has none
_MOST_REVERSED = 100  # times the least curvature
_LEAST_PIVOT = 1e-3  # of its diagonal entry


def gaussian(y: Array, used: Array, rows: Array, for_errors: bool) -> Weighted:
    """The rows are the means, and then the logarithms of the widths."""
    mean, log_width = jnp.split(rows, 2)
    weight = jnp.where(used, jnp.exp(-log_width), 0)
    score = (mean - y) * weight
    # Halfway between the expected curvature and the true one, which keeps a far start safe.
    curvature = jnp.where(used, 2 if for_errors else 1 + score**2, 0).astype(rows.dtype)
    return Weighted(
        jnp.sum(jnp.where(used, log_width + score**2 / 2, 0)),
        jnp.concatenate([score * weight, jnp.where(used, 1 - score**2, 0)]),
        jnp.concatenate([weight, root(curvature)]),
    )


def rician(y: Array, used: Array, weight: Array, mean: Array, for_errors: bool) -> Weighted:
    """For known widths, of which `weight` has the inverses."""
    costs, slope, _ = _rice(y * weight, mean * weight)
    weight, ratio = jnp.where(used, weight, 0), jnp.abs(mean * weight)
    if for_errors:
        share = root(rice_information(ratio))
    else:  # within 7% of that, with no division or root
        share = jnp.maximum(1 - jnp.maximum(1 - ratio / 3, 0) ** 3, _LEAST_INFORMATION**0.5)
    return Weighted(jnp.sum(jnp.where(used, costs, 0)), slope * weight, share * weight)


def rice_information(signal: Array) -> Array:
    """Fisher's about a signal, as a share of what it would be under Gaussian noise."""
    return (signal**2 + _determinant(signal**2)) / (1 + signal**2)


def rician_with_widths(y: Array, used: Array, rows: Array, for_errors: bool) -> Weighted:
    """With the rows of `gaussian`. A weak signal and a wider noise look much alike."""
    mean, log_width = jnp.split(rows, 2)
    weight = jnp.exp(-log_width)
    costs, slope, width_slope = _rice(y * weight, ratio := mean * weight)
    determinant = _determinant(square := ratio**2)
    lost = (1 - determinant) / (1 + square)
    of_width = 4 * (1 - square * lost)
    of_mean, coupling = 4 * determinant / of_width, 2 * ratio * lost / of_width * weight
    if not for_errors:
        of_mean = jnp.maximum(of_mean, _LEAST_INFORMATION)
        of_width = jnp.maximum(of_width - width_slope, 1)

    def apply(rows: Array) -> Array:
        means, widths = jnp.split(rows, 2)
        return jnp.concatenate([means, widths + coupling * means])

    def both(first: Array, second: Array) -> Array:
        return jnp.concatenate([jnp.where(used, first, 0), jnp.where(used, second, 0)])

    return Weighted(
        jnp.sum(jnp.where(used, costs + 2 * log_width, 0)),
        both(slope * weight, width_slope),
        both(root(of_mean) * weight, root(of_width)),
        Shear(apply, both(slope * weight - coupling * width_slope, width_slope)),
    )


def general(costs: Callable[[Array, Array], Array], y: Array, rows: Array) -> Weighted:
    """The rows are the means, and then the density's own parameters. `costs` takes both."""
    count, point = len(y), (rows[: len(y)], rows[len(y) :])
    slopes_at = jax.grad(lambda own: jnp.sum(costs(*own)))
    (of_means, of_own), push = jax.linearize(slopes_at, point)
    bends, crossed = push((jnp.ones_like(y), jnp.zeros_like(of_own)))
    bends = jnp.maximum(bends, _least_curvature(of_means, y - point[0], 1))
    cost, slope = jnp.sum(costs(*point)), jnp.concatenate([of_means, of_own])
    if not len(of_own):
        return Weighted(cost, slope, root(bends))
    # One point's mixed derivative is mostly noise, so all the points take their average.
    shift = crossed * reciprocal(jnp.sum(bends), jnp.any(bends > 0))
    units = np.eye(len(of_own), dtype=y.dtype)
    matrix = jnp.stack([push((jnp.zeros_like(y), unit))[1] for unit in units])
    least, bend = _least_curvature(of_own, point[1], count), diagonal_of(matrix)
    # Where the cost bends down, no curvature is assumed beyond what its slope implies. A saddle
    # then has none, and cannot pass for a minimum.
    bend = jnp.where(bend < 0, jnp.maximum(bend, -_MOST_REVERSED * least), bend)
    matrix = jnp.where(units > 0, diagonal_matrix(bend), matrix)
    floors = jnp.maximum(least, _LEAST_PIVOT * jnp.abs(bend))
    left = of_own - shift * jnp.sum(of_means)
    upper, pivots, left = _made_definite(matrix - shift[:, None] * crossed[None, :], floors, left)

    def apply(rows: Array) -> Array:
        means, own = rows[:count], rows[count:]
        return jnp.concatenate([means + jnp.sum(shift * own), matmul(upper, own)])

    shear = Shear(apply, jnp.concatenate([of_means, left]))
    return Weighted(cost, slope, root(jnp.concatenate([bends, pivots])), shear)


def _least_curvature(slope: Array, distance: Array, count: int) -> Array:
    """The squared slope near a minimum. Far from one, it lets a step go about this distance."""
    return slope**2 / (count + jnp.abs(slope * distance))


def _made_definite(matrix: Array, floors: Array, right: Array) -> tuple[Array, Array, Array]:
    """U and positive pivots, with Uᵀ diag(pivots) U near the matrix; and U⁻ᵀ right."""
    rows, pivots, places = [], [], np.arange(len(matrix))
    for j, floor in enumerate(floors):
        pivots.append(pivot := jnp.maximum(jnp.abs(matrix[j, j]), floor))
        row = jnp.where(places > j, matrix[j] * reciprocal(pivot, pivot > 0), 0)
        matrix, right = matrix - pivot * row[:, None] * row[None, :], right - row * right[j]
        rows.append(jnp.where(places == j, 1, row))
    return jnp.stack(rows), jnp.stack(pivots), right


def _rice(y: Array, mean: Array) -> tuple[Array, Array, Array]:
    """In units of the width: the cost, and its slopes in the mean and in the width's logarithm."""
    gap, argument = jnp.abs(mean) - y, jnp.abs(mean) * y
    near = 1 / (argument + _BESSEL_MIDDLE)
    place = 1 - 2 * _BESSEL_MIDDLE * near
    scaled, difference = (_polynomial(own, place) for own in _bessel_polynomials(y.dtype.itemsize))
    shortfall = difference * near / scaled  # 1 - I₁ / I₀
    return (
        (gap**2 - jnp.log(scaled**2 * near)) / 2,
        jnp.sign(mean) * (gap + y * shortfall),
        2 - gap**2 - 2 * argument * shortfall,
    )


def _determinant(square: Array) -> Array:
    """A quarter of that of Rice's information in the mean and the width's logarithm.

    It is a rational function of the squared signal-to-noise ratio, fitted to quadrature to 0.04%.
    """
    square = jnp.minimum(square, 1e6)  # its fifth power must not overflow
    above = _polynomial((0.008, 0.0117, 0.2499), square) * square**3
    return above / _polynomial((0.016, 0.0481, 0.548, 1.6474, 3.0232, 1), square)


@functools.cache
def _bessel_polynomials(itemsize: int) -> tuple[list[float], ...]:
    """For I₀ and for I₀ - I₁, each without its growth. One range serves, so lanes never part."""
    from scipy.special import i0e, i1e

    def fitted(function: Callable[[np.ndarray], np.ndarray], power: float) -> list[float]:
        def at(place: np.ndarray) -> np.ndarray:
            argument = _BESSEL_MIDDLE * (1 + place) / (1 - place)
            return function(argument) * (argument + _BESSEL_MIDDLE) ** power

        series = np.polynomial.Chebyshev.interpolate(at, _BESSEL_DEGREES[itemsize])
        return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist()

    return fitted(i0e, 0.5), fitted(lambda z: i0e(z) - i1e(z), 1.5)


def _polynomial(coefficients: Sequence[float], at: Array) -> Array:
    """The highest power comes first. Estrin's scheme has few steps that wait for one another."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = [low + high * at for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, at = pairs + terms[2 * len(pairs) :], at * at
    return terms[0]
