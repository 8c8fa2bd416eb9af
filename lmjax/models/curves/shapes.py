"""The usual curves, each with the grid on which its start is sought."""

import functools
import inspect
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.models.curves.algebra import Curve, with_start
from lmjax.models.curves.faddeeva import faddeeva


def _rates(span: Array, points: int, count: int) -> Array:
    return jnp.geomspace(0.2, max(points, 10), count) / span


def _peaks(low: Array, span: Array, points: int) -> dict[str, Array]:
    return {
        "center": low + span * jnp.linspace(0, 1, min(points, 96)),
        "width": span * jnp.geomspace(1 / min(points, 128), 0.5, 7),
    }


def _either_sign(values: Array) -> Array:
    return jnp.concatenate([values, -values])


@with_start(
    ("amplitude", "offset"), lambda low, span, n: {"rate": _either_sign(_rates(span, n, 16))}
)
def exponential(x: Any, amplitude: Any, rate: Any, offset: Any) -> Array:
    """amplitude·exp(-rate·x) + offset.

    >>> import lmjax
    >>> x = jnp.linspace(0, 900, 30)
    >>> round(float(lmjax.fit(exponential, x, exponential(x, 70, 0.004, 20)).params["offset"]), 2)
    20.0
    """
    return amplitude * jnp.exp(-rate * x) + offset


def _two_rates(low: Array, span: Array, points: int) -> dict[str, Array]:
    # The grids interleave, so the two rates are never equal.
    rates = _rates(span, points, 24)
    return {"rate1": rates[1::2], "rate2": rates[::2]}


@with_start(("amplitude1", "amplitude2", "offset"), _two_rates)
def double_exponential(
    x: Any, amplitude1: Any, rate1: Any, amplitude2: Any, rate2: Any, offset: Any
) -> Array:
    """amplitude1·exp(-rate1·x) + amplitude2·exp(-rate2·x) + offset. Either may be the faster."""
    return amplitude1 * jnp.exp(-rate1 * x) + amplitude2 * jnp.exp(-rate2 * x) + offset


@with_start(("amplitude", "offset"), _peaks)
def gaussian(x: Any, amplitude: Any, center: Any, width: Any, offset: Any) -> Array:
    """amplitude·exp(-½((x - center) / width)²) + offset."""
    return amplitude * jnp.exp(-0.5 * ((x - center) / width) ** 2) + offset


def _spots(low: Array, span: Array, points: int) -> dict[str, Array]:
    side = min(math.isqrt(points), 16)
    return {
        "center_x": low[0] + span[0] * jnp.linspace(0, 1, side),
        "center_y": low[1] + span[1] * jnp.linspace(0, 1, side),
        "width": jnp.max(span) * jnp.geomspace(0.7 / side, 0.4, 4),
    }


@with_start(("amplitude", "offset"), _spots, coordinates=2)
def gaussian_2d(
    x: Any, amplitude: Any, center_x: Any, center_y: Any, width: Any, offset: Any
) -> Array:
    """amplitude·exp(-½(r / width)²) + offset, a round spot.

    r is the distance of each pixel (x[0], x[1]) from (center_x, center_y).
    """
    distance = (x[0] - center_x) ** 2 + (x[1] - center_y) ** 2
    return amplitude * jnp.exp(-0.5 * distance / width**2) + offset


@with_start(("amplitude", "offset"), _peaks)
def lorentzian(x: Any, amplitude: Any, center: Any, width: Any, offset: Any) -> Array:
    """amplitude / (1 + ((x - center) / width)²) + offset, with width the half width."""
    return amplitude / (1 + ((x - center) / width) ** 2) + offset


def _edges(low: Array, span: Array, points: int) -> dict[str, Array]:
    return {
        "center": low + span * jnp.linspace(0, 1, min(points, 24)),
        "rate": jnp.geomspace(3, max(points, 10), 5) / span,
    }


@with_start(("amplitude", "offset"), _edges)
def logistic(x: Any, amplitude: Any, center: Any, rate: Any, offset: Any) -> Array:
    """amplitude / (1 + exp(-rate·(x - center))) + offset. A fall has a negative amplitude."""
    return amplitude * jax.nn.sigmoid(rate * (x - center)) + offset


@with_start(("vmax",), lambda low, span, n: {"km": (low + span) * jnp.geomspace(1e-4, 10, 24)})
def michaelis_menten(x: Any, vmax: Any, km: Any) -> Array:
    """vmax·x / (km + x)."""
    return vmax * x / (km + x)


def _waves(low: Array, span: Array, points: int) -> dict[str, Array]:
    return {
        "frequency": jnp.arange(1, min(3 * points // 2 - 1, 768)) / (3 * span),  # up to Nyquist's
        "rate": jnp.array([0.5, 4]) / span,
        "phase": jnp.arange(4) * jnp.pi / 4,  # a negative amplitude covers the other half turn
    }


@with_start(("amplitude", "offset"), _waves)
def damped_sine(
    x: Any, amplitude: Any, rate: Any, frequency: Any, phase: Any, offset: Any
) -> Array:
    """amplitude·exp(-rate·x)·sin(2π·frequency·x + phase) + offset."""
    return amplitude * jnp.exp(-rate * x) * jnp.sin(2 * jnp.pi * frequency * x + phase) + offset


def _voigts(low: Array, span: Array, points: int) -> dict[str, Any]:
    peaks = _peaks(low, span, points)
    widths = {"sigma": 0.7 * peaks["width"], "gamma": lambda others: others["sigma"] / 2}
    return {"center": peaks["center"], **widths}


def _pseudo_voigts(low: Array, span: Array, points: int) -> dict[str, Any]:
    peaks = _peaks(low, span, points)
    return {"center": peaks["center"], "sigma": 0.7 * peaks["width"], "fraction": jnp.array([0.5])}


@with_start(("amplitude",), _voigts)
def voigt(x: Any, amplitude: Any, center: Any, sigma: Any, gamma: Any) -> Array:
    """A Gaussian of deviation sigma convolved with a Lorentzian of half width gamma.

    It peaks at x = center. As in lmfit, amplitude is the area.
    """
    inverse = 1 / (math.sqrt(2) * jnp.abs(sigma))
    line = faddeeva((x - center) * inverse + 1j * (jnp.abs(gamma) * inverse)).real
    return amplitude * inverse / math.sqrt(math.pi) * line


@with_start(("amplitude",), _pseudo_voigts)
def pseudo_voigt(x: Any, amplitude: Any, center: Any, sigma: Any, fraction: Any) -> Array:
    """A Gaussian and this fraction of a Lorentzian, both of half width sigma.

    It peaks at x = center. As in lmfit, amplitude is the area.
    """
    square = ((x - center) / sigma) ** 2
    normal = math.sqrt(math.log(2) / math.pi) * jnp.exp(-math.log(2) * square)
    return (
        amplitude / jnp.abs(sigma) * ((1 - fraction) * normal + fraction / math.pi / (1 + square))
    )


@with_start(("amplitude",), lambda low, span, n: {"exponent": jnp.linspace(-5.9, 6.1, 49)})
def power_law(x: Any, amplitude: Any, exponent: Any) -> Array:
    """amplitude·x^exponent."""
    return amplitude * jnp.asarray(x) ** exponent


def _doses(low: Array, span: Array, points: int) -> dict[str, Array]:
    return {"half": (low + span) * jnp.geomspace(1e-7, 3, 48), "exponent": jnp.array([0.6, 1.2, 3])}


@with_start(("amplitude", "offset"), _doses)
def hill(x: Any, amplitude: Any, half: Any, exponent: Any, offset: Any) -> Array:
    """amplitude / (1 + (half / x)^exponent) + offset. A fall has a negative amplitude."""
    x = jnp.asarray(x)
    logarithm = jnp.log(jnp.where(x == 0, 1, x)) - jnp.log(half)  # so a zero dose has derivatives
    return (
        amplitude * jnp.where(x == 0, exponent < 0, jax.nn.sigmoid(exponent * logarithm)) + offset
    )


@functools.cache
def polynomial(degree: int) -> Curve:
    """The curve c0 + c1·x + ….

    Args:
        degree: the highest power of x.
    """
    if not isinstance(degree, numbers.Integral) or degree < 0:
        raise ValueError(f"degree must be a whole number, zero or more, not {degree!r}.")
    return with_start(tuple(f"c{power}" for power in range(degree + 1)), _no_grid)(
        _Polynomial(degree)
    )


def _no_grid(low: Array, span: Array, points: int) -> dict[str, Array]:
    return {}


class _Polynomial:
    __name__ = "polynomial"

    def __init__(self, degree: int) -> None:
        names = ["x", *(f"c{power}" for power in range(degree + 1))]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, x: Any, **coefficients: Any) -> Array:
        x, total = jnp.asarray(x), 0.0
        for power in reversed(range(len(coefficients))):
            total = total * x + coefficients[f"c{power}"]
        return jnp.asarray(total)
