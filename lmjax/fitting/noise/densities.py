"""The costs of points under each likelihood, with the slope and the curvature that a step needs.

A point's cost is minus the logarithm of its density, less any constant that no parameter changes.
Each public function takes the *rows*, which are the model's values followed by whatever else the
density depends on, and returns a `Weighted`. It holds the total cost, its *slope* in each row, and
each row's *weight*, which is the root of the curvature. The curvature is never negative. Where it
couples two rows it is factored as Uᵀ diag(w²) U, and the triangular U is the `Shear`.

A *width* is the standard deviation of a point's noise. Rice's noise is that of the length of a
signal with Gaussian noise of that width in each of two channels.

`used` marks the points that count. `for_errors` asks for Fisher's information as the curvature, and
not for the one that suits a step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import diagonal_matrix, diagonal_of, guarded_sqrt, matmul, reciprocal
from lmjax.core.losses import Shear, Weighted
from lmjax.core.named_types import Numbers

# This argument of the Bessel functions is mapped to the middle of their polynomials' range.
_BESSEL_MIDDLE = 6.0
# Those polynomials have these degrees, by the bytes of a float. They leave errors of 1e-6 and 2e-10
# of the density.
_BESSEL_DEGREES = {4: 14, 8: 23}
# Under Rice's noise a mean of zero has no information. So a step assumes at least this share of
# what Gaussian noise would give.
_LEAST_INFORMATION = 0.02

# A negative curvature in a density's parameter is cut off at this many times `_least_curvature`.
_MOST_REVERSED = 100
# A pivot is at least this share of its diagonal entry.
_LEAST_PIVOT = 1e-3


class _RiceCosts(NamedTuple):
    """Each point's cost under Rice's noise, with y and the mean in units of the width."""

    costs: Array  # without the term 2 log(width)
    mean_slope: Array  # of the cost, in the mean
    width_slope: Array  # of the cost with that term, in the logarithm of the width


def gaussian(y: Array, used: Array, rows: Array, for_errors: bool) -> Weighted:
    """Weigh Gaussian noise, where the rows are the means and then the logarithms of the widths.

    With z = (mean - y) / width, a point costs log(width) + z² / 2. Its true curvature in log(width)
    is 2z², and the expected one is 2. A step takes 1 + z², which is halfway between them and keeps
    a far start safe.
    """
    mean, log_width = jnp.split(rows, 2)
    weight = jnp.where(used, jnp.exp(-log_width), 0)
    score = (mean - y) * weight
    width_curvature = jnp.where(used, 2 if for_errors else 1 + score**2, 0).astype(rows.dtype)
    return Weighted(
        cost=jnp.sum(jnp.where(used, log_width + score**2 / 2, 0)),
        slope=jnp.concatenate([score * weight, jnp.where(used, 1 - score**2, 0)]),
        weight=jnp.concatenate([weight, guarded_sqrt(width_curvature)]),
    )


def rician(y: Array, used: Array, weight: Array, mean: Array, for_errors: bool) -> Weighted:
    """Weigh Rice's noise of known widths, whose reciprocals are `weight`. The rows are `mean`."""
    rice = _rice(y * weight, mean * weight)
    used_weight = jnp.where(used, weight, 0)
    signal = jnp.abs(mean * weight)
    if for_errors:
        root_information = guarded_sqrt(rice_information(signal))
    else:
        # This cubic is within 7% of that root, and needs no division or square root.
        cubic = 1 - jnp.maximum(1 - signal / 3, 0) ** 3
        root_information = jnp.maximum(cubic, _LEAST_INFORMATION**0.5)
    return Weighted(
        cost=jnp.sum(jnp.where(used, rice.costs, 0)),
        slope=rice.mean_slope * used_weight,
        weight=root_information * used_weight,
    )


def rice_information(signal: Array) -> Array:
    """Return Fisher's information about a signal, as a share of that under Gaussian noise.

    The signal is in units of the width.
    """
    return (signal**2 + _rice_determinant(signal**2)) / (1 + signal**2)


def rician_with_widths(y: Array, used: Array, rows: Array, for_errors: bool) -> Weighted:
    """Weigh Rice's noise, where the rows are the means and then the logarithms of the widths.

    A weak signal and a wider noise look much alike, so the curvature couples the two. Let s be the
    mean in units of the width, and L the share of the information about it that is lost, as against
    Gaussian noise. Fisher's information in s and log(width) is then

        ⎡ 1 - L    2sL        ⎤
        ⎣ 2sL      4(1 - s²L) ⎦

    The width is eliminated first, which leaves the mean with the determinant over the last entry.
    """
    mean, log_width = jnp.split(rows, 2)
    weight = jnp.exp(-log_width)
    scaled_y = y * weight
    signal = mean * weight
    costs, mean_slope, width_slope = _rice(scaled_y, signal)

    squared_signal = signal**2
    determinant = _rice_determinant(squared_signal)
    lost = (1 - determinant) / (1 + squared_signal)
    width_curvature = 4 * (1 - squared_signal * lost)
    mean_curvature = 4 * determinant / width_curvature
    coupling = 2 * signal * lost / width_curvature * weight
    if not for_errors:
        mean_curvature = jnp.maximum(mean_curvature, _LEAST_INFORMATION)
        width_curvature = jnp.maximum(width_curvature - width_slope, 1)

    def shear(rows: Array) -> Array:
        means, log_widths = jnp.split(rows, 2)
        return jnp.concatenate([means, log_widths + coupling * means])

    def as_rows(of_means: Array, of_widths: Array) -> Array:
        return jnp.concatenate([jnp.where(used, of_means, 0), jnp.where(used, of_widths, 0)])

    return Weighted(
        cost=jnp.sum(jnp.where(used, costs + 2 * log_width, 0)),
        slope=as_rows(mean_slope * weight, width_slope),
        weight=as_rows(guarded_sqrt(mean_curvature) * weight, guarded_sqrt(width_curvature)),
        shear=Shear(shear, as_rows(mean_slope * weight - coupling * width_slope, width_slope)),
    )


def general(costs: Callable[[Array, Array], Array], y: Array, rows: Array) -> Weighted:
    """Weigh any density by its second derivatives, which are made positive where they are not.

    Args:
        costs: returns the cost of each point, from the means and the density's parameters.
        rows: the means, and then those parameters.
    """
    count = len(y)
    means = rows[:count]
    params = rows[count:]

    def total_cost(point: tuple[Array, Array]) -> Array:
        return jnp.sum(costs(*point))

    # A point's cost depends on no other point's mean. So one product of the Hessian, with a change
    # of 1 in all the means, gives the curvature in each of them.
    (mean_slopes, param_slopes), hessian_times = jax.linearize(
        jax.grad(total_cost), (means, params)
    )
    mean_curvatures, mixed = hessian_times((jnp.ones_like(y), jnp.zeros_like(param_slopes)))
    mean_curvatures = jnp.maximum(mean_curvatures, _least_curvature(mean_slopes, y - means, 1))
    cost = total_cost((means, params))
    slope = jnp.concatenate([mean_slopes, param_slopes])
    if not len(param_slopes):
        return Weighted(cost=cost, slope=slope, weight=guarded_sqrt(mean_curvatures))

    # One point's mixed derivative is mostly noise, so all the points take their average.
    coupling = mixed * reciprocal(jnp.sum(mean_curvatures), jnp.any(mean_curvatures > 0))

    identity = np.eye(len(param_slopes), dtype=y.dtype)
    hessian_rows = []
    for direction in identity:
        _, hessian_row = hessian_times((jnp.zeros_like(y), direction))
        hessian_rows.append(hessian_row)
    hessian = jnp.stack(hessian_rows)

    # Where the cost bends down, no curvature is assumed beyond what its slope implies. A saddle
    # then has none, and cannot pass for a minimum.
    least = _least_curvature(param_slopes, params, count)
    diagonal = diagonal_of(hessian)
    diagonal = jnp.where(diagonal < 0, jnp.maximum(diagonal, -_MOST_REVERSED * least), diagonal)
    hessian = jnp.where(identity > 0, diagonal_matrix(diagonal), hessian)
    floors = jnp.maximum(least, _LEAST_PIVOT * jnp.abs(diagonal))

    # Eliminate the means, and factor the Schur complement that is left for the parameters.
    reduced_slopes = param_slopes - coupling * jnp.sum(mean_slopes)
    complement = hessian - coupling[:, None] * mixed[None, :]
    upper, pivots, sheared_slopes = _factor_as_definite(complement, floors, reduced_slopes)

    def apply_shear(rows: Array) -> Array:
        of_means = rows[:count]
        of_params = rows[count:]
        return jnp.concatenate([of_means + jnp.sum(coupling * of_params), matmul(upper, of_params)])

    shear = Shear(apply_shear, jnp.concatenate([mean_slopes, sheared_slopes]))
    weight = guarded_sqrt(jnp.concatenate([mean_curvatures, pivots]))
    return Weighted(cost=cost, slope=slope, weight=weight, shear=shear)


def _least_curvature(slope: Array, distance: Array, count: int) -> Array:
    """Return a floor for the curvature of a cost that is a sum over `count` points.

    Near a minimum it is the squared slope over the count. Far from one it tends to
    |slope / distance|, which lets a step go about this distance.
    """
    return slope**2 / (count + jnp.abs(slope * distance))


def _factor_as_definite(matrix: Array, floors: Array, right: Array) -> tuple[Array, Array, Array]:
    """Factor a symmetric matrix as nearly Uᵀ diag(pivots) U, with no negative pivot.

    Each pivot loses its sign, and is raised to its floor.

    Returns:
        The unit upper triangular U, the pivots, and U⁻ᵀ times `right`.
    """
    indices = np.arange(len(matrix))
    rows = []
    pivots = []
    for i, floor in enumerate(floors):
        pivot = jnp.maximum(jnp.abs(matrix[i, i]), floor)
        row = jnp.where(indices > i, matrix[i] * reciprocal(pivot, pivot > 0), 0)
        matrix = matrix - pivot * row[:, None] * row[None, :]
        right = right - row * right[i]
        rows.append(jnp.where(indices == i, 1, row))
        pivots.append(pivot)
    return jnp.stack(rows), jnp.stack(pivots), right


def _rice(y: Array, mean: Array) -> _RiceCosts:
    """Return Rice's costs and their slopes, for y and the mean in units of the width.

    With z = |mean| y, a point costs (|mean| - y)² / 2 - log(e⁻ᶻ I₀(z)).
    """
    gap = jnp.abs(mean) - y
    argument = jnp.abs(mean) * y
    decay = 1 / (argument + _BESSEL_MIDDLE)
    position = 1 - 2 * _BESSEL_MIDDLE * decay

    # The polynomials leave out powers of `decay`, so e⁻ᶻ I₀(z) is scaled_i0 × √decay.
    for_i0, for_difference = _bessel_polynomials(y.dtype.itemsize)
    scaled_i0 = _polynomial(for_i0, position)
    scaled_difference = _polynomial(for_difference, position)
    shortfall = scaled_difference * decay / scaled_i0  # 1 - I₁ / I₀
    return _RiceCosts(
        costs=(gap**2 - jnp.log(scaled_i0**2 * decay)) / 2,
        mean_slope=jnp.sign(mean) * (gap + y * shortfall),
        width_slope=2 - gap**2 - 2 * argument * shortfall,
    )


def _rice_determinant(squared_signal: Array) -> Array:
    """Return a quarter of the determinant of Rice's information in the mean and log(width).

    It is a rational function of the squared signal-to-noise ratio, fitted to quadrature to 0.04%.
    """
    square = jnp.minimum(squared_signal, 1e6)  # its fifth power must not overflow
    numerator = _polynomial((0.008, 0.0117, 0.2499), square) * square**3
    return numerator / _polynomial((0.016, 0.0481, 0.548, 1.6474, 3.0232, 1), square)


@functools.cache
def _bessel_polynomials(itemsize: int) -> tuple[list[float], list[float]]:
    """Return the coefficients of polynomials for I₀ and I₀ - I₁, each without its growth.

    With m for `_BESSEL_MIDDLE`, they give e⁻ᶻ I₀(z) (z + m)^½ and e⁻ᶻ (I₀(z) - I₁(z)) (z + m)^1.5
    at the position (z - m) / (z + m). That maps every z ≥ 0 into the one range from -1 to 1, so the
    lanes of a vector never need different branches.
    """
    from scipy.special import i0e, i1e

    def interpolate(function: Callable[[np.ndarray], np.ndarray], power: float) -> list[float]:
        def value_at(position: np.ndarray) -> np.ndarray:
            argument = _BESSEL_MIDDLE * (1 + position) / (1 - position)
            return function(argument) * (argument + _BESSEL_MIDDLE) ** power

        series = np.polynomial.Chebyshev.interpolate(value_at, _BESSEL_DEGREES[itemsize])
        return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist()

    return interpolate(i0e, 0.5), interpolate(lambda z: i0e(z) - i1e(z), 1.5)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial at x, from coefficients that begin with that of the highest power.

    Estrin's scheme joins neighbouring terms in pairs, which leaves a polynomial in x² of half the
    length. Few of its steps wait for one another.
    """
    terms: list[Numbers] = list(reversed(coefficients))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        unpaired = terms[2 * len(pairs) :]
        terms = pairs + unpaired
        x = x * x
    return terms[0]
