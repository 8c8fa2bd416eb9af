"""The ready-made curves: decays, peaks, edges, waves and polynomials.

Each is a formula under `with_start`, which names its linear parameters, a function for the ranges
in which its widths and rates are sought, and how many candidates the search draws. A range follows
the `Extent` of x, which is its span, its highest value and its number of points, so it suits any
units. Positions and frequencies need no range, since the search reads them from the trace.

Pickled sums of curves name the functions that give the ranges, so those keep their names.
"""

import functools
import inspect
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers
from lmjax.fitting.starting.proposals import Extent, Range
from lmjax.models.curves.algebra import Curve, with_start
from lmjax.tracing.special_functions import voigt_profile


def _rates(x: Extent) -> Range:
    """From a decay that barely falls over the span to one that falls within a point's spacing."""
    return Range(0.2 / x.span, max(x.points, 10) / x.span)


def _widths(x: Extent, factor: float = 1) -> Range:
    """From the spacing of the points, or a 128th of the span, to half of the span."""
    return Range(factor * x.span / min(x.points, 128), factor * x.span / 2)


def _peaks(x: Extent) -> dict[str, Range]:
    return {"width": _widths(x)}


def _one_rate(x: Extent) -> dict[str, Range]:
    return {"rate": _rates(x)._replace(takes_either_sign=True)}


@with_start(("amplitude", "offset"), _one_rate, 32)
def exponential(x: Numbers, amplitude: Numbers, rate: Numbers, offset: Numbers) -> Array:
    """amplitude·exp(-rate·x) + offset.

    >>> import lmjax
    >>> x = jnp.linspace(0, 900, 30)
    >>> round(float(lmjax.fit(exponential, x, exponential(x, 70, 0.004, 20)).params["offset"]), 2)
    20.0
    """
    return amplitude * jnp.exp(-rate * x) + offset


def _two_rates(x: Extent) -> dict[str, Range]:
    return {"rate1": _rates(x), "rate2": _rates(x)}


@with_start(("amplitude1", "amplitude2", "offset"), _two_rates, 128)
def double_exponential(
    x: Numbers,
    amplitude1: Numbers,
    rate1: Numbers,
    amplitude2: Numbers,
    rate2: Numbers,
    offset: Numbers,
) -> Array:
    """amplitude1·exp(-rate1·x) + amplitude2·exp(-rate2·x) + offset. Either may be the faster."""
    return amplitude1 * jnp.exp(-rate1 * x) + amplitude2 * jnp.exp(-rate2 * x) + offset


@with_start(("amplitude", "offset"), _peaks, 512)
def gaussian(
    x: Numbers, amplitude: Numbers, center: Numbers, width: Numbers, offset: Numbers
) -> Array:
    """amplitude·exp(-½((x - center) / width)²) + offset."""
    return amplitude * jnp.exp(-0.5 * ((x - center) / width) ** 2) + offset


def _spots(x: Extent) -> dict[str, Range]:
    return {"width": Range(0.7 * x.span / min(math.isqrt(x.points), 16), 0.4 * x.span)}


@with_start(("amplitude", "offset"), _spots, 512)
def gaussian_2d(
    x: Numbers,
    amplitude: Numbers,
    center_x: Numbers,
    center_y: Numbers,
    width: Numbers,
    offset: Numbers,
) -> Array:
    """amplitude·exp(-½(r / width)²) + offset, a round spot.

    r is the distance of each pixel (x[0], x[1]) from (center_x, center_y).
    """
    squared_distance = (x[0] - center_x) ** 2 + (x[1] - center_y) ** 2
    return amplitude * jnp.exp(-0.5 * squared_distance / width**2) + offset


@with_start(("amplitude", "offset"), _peaks, 512)
def lorentzian(
    x: Numbers, amplitude: Numbers, center: Numbers, width: Numbers, offset: Numbers
) -> Array:
    """amplitude / (1 + ((x - center) / width)²) + offset, with width the half width."""
    return amplitude / (1 + ((x - center) / width) ** 2) + offset


def _edges(x: Extent) -> dict[str, Range]:
    return {"rate": _rates(x)._replace(low=3 / x.span)}


@with_start(("amplitude", "offset"), _edges, 128)
def logistic(
    x: Numbers, amplitude: Numbers, center: Numbers, rate: Numbers, offset: Numbers
) -> Array:
    """amplitude / (1 + exp(-rate·(x - center))) + offset. A fall has a negative amplitude."""
    return amplitude * jax.nn.sigmoid(rate * (x - center)) + offset


def _saturations(x: Extent) -> dict[str, Range]:
    return {"km": Range(1e-4 * x.highest, 10 * x.highest)}


@with_start(("vmax",), _saturations, 32)
def michaelis_menten(x: Numbers, vmax: Numbers, km: Numbers) -> Array:
    """vmax·x / (km + x)."""
    return vmax * x / (km + x)


def _waves(x: Extent) -> dict[str, Range]:
    return {"rate": Range(0.3 / x.span, 6 / x.span)}


# Other frequencies, its aliases, match a wave at the points. Only a run tells them from the truth.
@with_start(("amplitude", "offset"), _waves, 128, has_aliases=True)
def damped_sine(
    x: Numbers,
    amplitude: Numbers,
    rate: Numbers,
    frequency: Numbers,
    phase: Numbers,
    offset: Numbers,
) -> Array:
    """amplitude·exp(-rate·x)·sin(2π·frequency·x + phase) + offset."""
    return amplitude * jnp.exp(-rate * x) * jnp.sin(2 * jnp.pi * frequency * x + phase) + offset


def _voigts(x: Extent) -> dict[str, Range]:
    return {"sigma": _widths(x, 0.7), "gamma": _widths(x, 0.2)}


@with_start(("amplitude",), _voigts, 512)
def voigt(x: Numbers, amplitude: Numbers, center: Numbers, sigma: Numbers, gamma: Numbers) -> Array:
    """A Gaussian of deviation sigma convolved with a Lorentzian of half width gamma.

    It peaks at x = center. As in lmfit, amplitude is the area.
    """
    return amplitude * voigt_profile(faddeeva, x - center, jnp.abs(sigma), jnp.abs(gamma))


def _pseudo_voigts(x: Extent) -> dict[str, Range]:
    return {"sigma": _widths(x, 0.7), "fraction": Range(0.2, 0.8, is_logarithmic=False)}


@with_start(("amplitude",), _pseudo_voigts, 512)
def pseudo_voigt(
    x: Numbers, amplitude: Numbers, center: Numbers, sigma: Numbers, fraction: Numbers
) -> Array:
    """A Gaussian and this fraction of a Lorentzian, both of half width sigma.

    It peaks at x = center. As in lmfit, amplitude is the area.
    """
    square = ((x - center) / sigma) ** 2
    normal = math.sqrt(math.log(2) / math.pi) * jnp.exp(-math.log(2) * square)
    mixture = (1 - fraction) * normal + fraction / math.pi / (1 + square)
    return amplitude / jnp.abs(sigma) * mixture


def _powers(x: Extent) -> dict[str, Range]:
    return {"exponent": Range(-6, 6, is_logarithmic=False)}


@with_start(("amplitude",), _powers, 64)
def power_law(x: Numbers, amplitude: Numbers, exponent: Numbers) -> Array:
    """amplitude·x^exponent."""
    return amplitude * jnp.asarray(x) ** exponent


def _doses(x: Extent) -> dict[str, Range]:
    return {"half": Range(1e-7 * x.highest, 3 * x.highest), "exponent": Range(0.6, 3)}


@with_start(("amplitude", "offset"), _doses, 128)
def hill(
    x: Numbers, amplitude: Numbers, half: Numbers, exponent: Numbers, offset: Numbers
) -> Array:
    """amplitude / (1 + (half / x)^exponent) + offset. A fall has a negative amplitude."""
    x = jnp.asarray(x)
    # A dose of zero is kept out of the logarithm, so that it has derivatives.
    logarithm = jnp.log(jnp.where(x == 0, 1, x)) - jnp.log(half)
    share = jnp.where(x == 0, exponent < 0, jax.nn.sigmoid(exponent * logarithm))
    return amplitude * share + offset


@functools.cache
def polynomial(degree: int) -> Curve:
    """Return the curve c0 + c1·x + ….

    Args:
        degree: the highest power of x.
    """
    if not isinstance(degree, numbers.Integral) or degree < 0:
        raise ValueError(f"degree must be a whole number, zero or more, not {degree!r}.")
    names = tuple(f"c{power}" for power in range(degree + 1))
    return with_start(names, _no_grid, 1)(_Polynomial(degree))


def _no_grid(x: Extent) -> dict[str, Range]:
    return {}


class _Polynomial:
    """A function with a parameter for each coefficient. A closure could not be pickled."""

    __name__ = "polynomial"

    def __init__(self, degree: int) -> None:
        names = ["x", *(f"c{power}" for power in range(degree + 1))]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, x: Numbers, **coefficients: Numbers) -> Array:
        x = jnp.asarray(x)
        total = 0.0
        for power in reversed(range(len(coefficients))):
            total = total * x + coefficients[f"c{power}"]
        return jnp.asarray(total)


@jax.custom_jvp
def faddeeva(z: Array) -> Array:
    """Return the Faddeeva function w(z) = exp(-z²) erfc(-iz), for Im z ≥ 0.

    Its real part is Voigt's profile. Its derivative is w′ = 2i/√π - 2zw.
    """
    return _faddeeva_by_series(z)


faddeeva.defjvps(lambda tangent, w, z: (2j / math.sqrt(math.pi) - 2 * z * w) * tangent)


@jax.jit
def _faddeeva_by_series(z: Array) -> Array:
    """Sum the series of Weideman, "Computation of the complex error function" (1994).

    With a length scale L and a polynomial p, w(z) = 2 p(Z) / (L - iz)² + 1 / (√π (L - iz)), where
    Z = (L + iz) / (L - iz).
    """
    terms = 18 if z.dtype == np.complex64 else 40  # which gives the last digits
    scale, (highest, *lower) = _weideman_coefficients(terms)
    inverse = 1 / (scale - 1j * z)
    ratio = (scale + 1j * z) * inverse
    total = highest + 0 * ratio
    for coefficient in lower:
        total = total * ratio + coefficient
    return (2 * total * inverse + 1 / math.sqrt(math.pi)) * inverse


@functools.cache
def _weideman_coefficients(terms: int) -> tuple[float, list[float]]:
    """Return L, and the coefficients of p from the highest power down.

    They are the Fourier coefficients of (L² + t²) exp(-t²) in the angle θ, where t = L tan(θ / 2).
    """
    scale = math.sqrt(terms / math.sqrt(2))
    angles = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(angles / 2)
    samples = np.exp(-np.minimum(t**2, 600)) * (scale**2 + t**2)  # capped, lest it underflow
    waves = np.cos(np.outer(np.arange(terms, 0, -1), angles))
    return scale, (waves @ samples / (4 * terms)).tolist()
