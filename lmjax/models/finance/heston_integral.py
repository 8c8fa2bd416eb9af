"""The value of an option under Heston's model, as a contour integral of its moments.

Fourier integrals by Filon's method, whose error does not grow with the frequency.

On each panel the integrand's own wave is taken out, and what is left is expanded in Legendre
polynomials. Their products with a wave integrate exactly, to spherical Bessel functions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import epsilon

_PANELS, _ORDER = 12, 12
_SERIES_REACH, _SERIES_TERMS = 5.0, 12


def fourier_integral(
    integrand: Callable[[Array, np.ndarray], tuple[Array, Array]],
    first: Array,
    last: Array,
    frequency: Array,
    group: Array,
) -> tuple[Array, Array]:
    """Re ∫ f(u) exp(i u frequency) du over u > 0 for each frequency, and a bound on its error.

    There is one f for each group. `integrand` takes rows of u and the group of each row, and
    gives a pair with f = factor × exp(exponent). The factor must not oscillate. f must be smooth
    on the scale of `first` + u, and negligible beyond `last`.
    """
    owner, place = np.divmod(np.arange(len(first) * _PANELS, dtype=np.int32), _PANELS)
    first, last = lax.stop_gradient((first[owner], last[owner]))
    growth = (last / first) ** (1 / (_PANELS - 1))
    end = first * growth ** jnp.asarray(place, first.dtype)
    half = jnp.where(place == 0, end, end - end / growth) / 2
    nodes, projection = (jnp.asarray(a, first.dtype) for a in _legendre_rule())
    factor, exponent = integrand((end - half)[:, None] + jnp.outer(half, nodes), owner)
    phase = lax.stop_gradient(exponent.imag)
    turn = (phase[:, -1] - phase[:, 0]) / (2 * nodes[-1])
    calm = 2 * half[:, None] * factor * jnp.exp(exponent - 1j * jnp.outer(turn, nodes))
    parts = jnp.matmul(jnp.stack([calm.real, calm.imag]), projection, precision="highest")
    terms = lax.complex(*parts)
    terms *= jnp.asarray(1j ** np.arange(_ORDER), terms.dtype)[None, :]

    rows = group[:, None] * _PANELS + np.arange(_PANELS, dtype=np.int32)[None, :]
    bessels = _spherical_bessels(turn[rows] + frequency[:, None] * half[rows])
    real, imaginary = (jnp.sum(part[rows] * bessels, axis=2) for part in (terms.real, terms.imag))
    angle = frequency[:, None] * (end - half)[rows]
    value = jnp.sum(real * jnp.cos(angle) - imaginary * jnp.sin(angle), axis=1)

    # The terms left out matter as far as the wave is fast. Those beyond twice the order alias.
    size, left_out = jnp.abs(terms[:, 0]), jnp.abs(terms[:, -1]) + jnp.abs(terms[:, -2])
    floor = left_out**2 / jnp.maximum(size + left_out, jnp.finfo(size.dtype).tiny)
    floor += 2 * epsilon(size) * (1 + jnp.abs(phase[:, -1])) * size
    floor += jnp.where(place == _PANELS - 1, jnp.abs(calm[:, -1]), 0)
    fast = jnp.abs(bessels[..., -1]) + jnp.abs(bessels[..., -2])
    return value, lax.stop_gradient(jnp.sum(floor[rows] + left_out[rows] * fast, axis=1))


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes, and the matrix from values there to Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    values = np.polynomial.legendre.legvander(nodes, _ORDER - 1)
    return nodes, weights[:, None] * values * (np.arange(_ORDER) + 0.5)


def _spherical_bessels(x: Array) -> Array:
    """jₙ(x) on a new last axis. The recurrence is stable upward for large x, downward for small."""
    is_small = jnp.abs(x) < _SERIES_REACH
    near, far = jnp.where(is_small, x, 0), jnp.where(is_small, _SERIES_REACH, x)
    inverse, square = 1 / far, near * near
    first = jnp.sin(far) * inverse

    def rise(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], (2 * n + 3) * inverse * pair[1] - pair[0]), pair[0]

    def fall(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        """Of jₙ(x) (2n + 1)!! / xⁿ."""
        lower = pair[0] - square * pair[1] * (1 / ((2 * n + 3) * (2 * n + 5)))
        return (lower, pair[0]), lower

    def series(n: int) -> Array:
        m = np.arange(1, _SERIES_TERMS)
        terms = np.cumprod([1, *(-1 / (2 * m * (2 * n + 2 * m + 1)))])
        return jnp.polyval(jnp.asarray(terms[::-1], x.dtype), square, unroll=1)

    def grow(power: Array, n: Array) -> tuple[Array, Array]:
        return power * near * (1 / (2 * n + 3)), power

    orders = jnp.arange(_ORDER, dtype=x.dtype)
    upward = lax.scan(rise, (first, (first - jnp.cos(far)) * inverse), orders)[1]
    scaled = lax.scan(fall, (series(_ORDER), series(_ORDER + 1)), orders, reverse=True)[1]
    powers = lax.scan(grow, jnp.ones_like(x), orders)[1]
    return jnp.moveaxis(jnp.where(is_small[None], powers * scaled, upward), 0, -1)


_DECAY = 28.0  # the integral stops where its integrand has fallen by this many e-folds
_ROUGH = 1e-3  # a bound on the relative error above which an option gets its own contour
_DISTANCES = np.geomspace(0.25, 3e4, 224)  # from a pole, at which a contour may pass
_CLEARANCE = _DISTANCES[1] / _DISTANCES[0] - 1


class Heston(NamedTuple):
    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any

    def log_moment(self, z: Array, expiry: Array) -> Array:
        """log E[(S/F)^z], in the form whose logarithm stays on its principal branch.

        Albrecher, Mayer, Schoutens and Tistaert, "The little Heston trap" (2007).
        """
        v0, kappa, theta, sigma, rho = self
        square, drift = z * (1 - z), kappa - rho * sigma * z
        root = jnp.sqrt(drift**2 + sigma**2 * square)
        level = -square / (drift + root)  # (drift - root) / sigma², without the cancellation
        rise = level * (1 - jnp.exp(-root * expiry))
        excess = sigma**2 / 2 * rise / root
        from_mean = kappa * theta * (level * expiry - 2 / sigma**2 * jnp.log1p(excess))
        return from_mean + v0 * rise * (drift + root) / (2 * root * (1 + excess))

    def has_moment(self, order: Array, expiry: Array) -> Array:
        """Andersen and Piterbarg, "Moment explosions in stochastic volatility models" (2007)."""
        drift = self.kappa - self.rho * self.sigma * order
        square = drift**2 + self.sigma**2 * order * (1 - order)
        root = jnp.sqrt(jnp.abs(square))
        return jnp.where(
            square > 0,
            root + drift * jnp.tanh(root * expiry / 2) > 0,
            root * expiry / 2 < jnp.arctan2(root, -drift),
        )

    def reach(self, expiry: Array) -> Array:
        """The moments fade along a contour as a Gaussian at first, and then exponentially."""
        v0, kappa, theta, sigma, rho = self
        variance = theta * expiry - (v0 - theta) * jnp.expm1(-kappa * expiry) / kappa
        tail_rate = jnp.sqrt(1 - rho**2) * (v0 + kappa * theta * expiry) / sigma
        return jnp.sqrt(2 * _DECAY / variance) + _DECAY / tail_rate


@jax.jit
def time_value(
    model: Heston, moneyness: Array, expiries: Array, group: Array
) -> tuple[Array, Array]:
    """As `black_scholes.time_value`, with a bound on its error. `group` picks each expiry.

    Options of one expiry share Lewis's (2001) contour. Far from the money its terms cancel, so
    there each takes a contour through its own saddle point (Lord and Kahl, 2007).
    """
    middle = jnp.full_like(expiries, 0.5)
    value, error = _along(model, middle, middle, moneyness, expiries, group)
    ceiling = jnp.exp(jnp.where(moneyness > 0, -moneyness, moneyness) / 2)
    shared, is_rough = (value + ceiling, error), error > _ROUGH * (value + ceiling)

    def refine() -> tuple[Array, Array]:
        expiry = expiries[group]
        order = _saddle(*lax.stop_gradient((model, moneyness, expiry)))
        clearance = _CLEARANCE * (jnp.abs(order - 0.5) - 0.5)
        own = jnp.arange(len(order))
        value, error = _along(model, order, jnp.abs(clearance), moneyness, expiry, own)
        is_better = is_rough & (clearance > 0) & (error < shared[1])
        return jnp.where(is_better, value, shared[0]), jnp.where(is_better, error, shared[1])

    value, error = lax.cond(jnp.any(is_rough), refine, lambda: shared)
    return jnp.clip(value, 0, ceiling), error


def _along(
    model: Heston, order: Array, clearance: Array, moneyness: Array, expiry: Array, group: Array
) -> tuple[Array, Array]:
    """The integral up the line Re z = order, which passes `clearance` from any singularity."""
    level = lax.stop_gradient(model.log_moment(order + 0j, expiry).real)

    def integrand(u: Array, own: np.ndarray) -> tuple[Array, Array]:
        z = order[own, None] + 1j * u
        return 1 / (jnp.pi * z * (z - 1)), model.log_moment(z, expiry[own, None]) - level[own, None]

    last = model.reach(expiry) + 2 * jnp.abs(order)
    value, error = fourier_integral(integrand, clearance, last, moneyness, group)
    size = jnp.exp(level[group] + (order[group] - 0.5) * moneyness)
    return size * value, lax.stop_gradient(size) * error


def _saddle(model: Heston, moneyness: Array, expiry: Array) -> Array:
    """For each option, the order at which the integrand is least; or ½ if no other is safe."""
    moneyness, expiry = moneyness[:, None], expiry[:, None]
    distance = jnp.asarray(_DISTANCES, moneyness.dtype)[None, :]

    def order_at(distance: Array) -> Array:
        return jnp.where(moneyness > 0, -distance, 1 + distance)

    order = order_at(distance)
    height = model.log_moment(order + 0j, expiry).real + order * moneyness
    height -= jnp.log(distance * (1 + distance))
    is_safe = model.has_moment(order_at(distance * (1 + _CLEARANCE)), expiry) & jnp.isfinite(height)
    best = jnp.argmin(jnp.where(is_safe, height, jnp.inf), axis=1, keepdims=True)
    return jnp.where(is_safe.any(axis=1), jnp.take_along_axis(order, best, axis=1)[:, 0], 0.5)
