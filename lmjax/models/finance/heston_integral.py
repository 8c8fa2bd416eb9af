"""The value of an option under Heston's model, as a contour integral of its moments.

S is the price at expiry, F is its forward, and K is the strike. With the moments M(z) = E[(S/F)^z]
and the moneyness k = log(F/K), the time value comes from

    1/π Re ∫ M(z) exp((z - ½) k) / (z (z - 1)) du,  where z = order + iu and u > 0.

The *order* of the moments so places the contour, a vertical line that must avoid the poles at 0
and 1.

`Heston` gives M, `time_value` chooses the order, and `fourier_integral` integrates. That uses
Filon's method, whose error does not grow with the frequency k. It divides u into panels. On each,
the integrand's own wave is taken out, and what is left is expanded in Legendre polynomials. Their
products with a wave integrate exactly, to spherical Bessel functions.

Every value comes with a bound on its error, by which the callers decide to give NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import epsilon
from lmjax.core.named_types import Numbers

# The integral stops where its integrand has fallen by this many factors of e, or to about 10⁻¹².
_DECAY = 28.0
# An option gets its own contour if the bound on its relative error is above this on the shared one.
_ROUGH = 1e-3
# Such a contour passes at one of these distances from a pole, each about 5% beyond the last.
_DISTANCES = np.geomspace(0.25, 3e4, 224)
# The moments must still exist this share further out, which is at the next of those distances.
_CLEARANCE = _DISTANCES[1] / _DISTANCES[0] - 1

# The range of u is divided into this many panels.
_PANELS = 12
# Each panel has this many Legendre polynomials, and as many nodes. It is not a contour's order.
_ORDER = 12
# Below this argument, Bessel functions come from their series, taken to `_SERIES_TERMS` terms.
_SERIES_REACH = 5.0
_SERIES_TERMS = 12


class Heston(NamedTuple):
    """The parameters of dv = kappa (theta - v) dt + sigma √v dW, from v0, with correlation rho."""

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    sigma: Numbers
    rho: Numbers

    def log_moment(self, z: Array, expiry: Array) -> Array:
        """Return log E[(S/F)^z], in the form whose logarithm stays on its principal branch.

        See Albrecher, Mayer, Schoutens and Tistaert, "The little Heston trap" (2007).
        """
        v0, kappa, theta, sigma, rho = self
        square = z * (1 - z)
        drift = kappa - rho * sigma * z
        root = jnp.sqrt(drift**2 + sigma**2 * square)
        level = -square / (drift + root)  # (drift - root) / sigma², without the cancellation
        rise = level * (1 - jnp.exp(-root * expiry))
        excess = sigma**2 / 2 * rise / root
        from_mean = kappa * theta * (level * expiry - 2 / sigma**2 * jnp.log1p(excess))
        return from_mean + v0 * rise * (drift + root) / (2 * root * (1 + excess))

    def has_moment(self, order: Array, expiry: Array) -> Array:
        """Say whether the moment of this real order is finite at the expiry.

        See Andersen and Piterbarg, "Moment explosions in stochastic volatility models" (2007).
        """
        drift = self.kappa - self.rho * self.sigma * order
        square = drift**2 + self.sigma**2 * order * (1 - order)
        root = jnp.sqrt(jnp.abs(square))
        return jnp.where(
            square > 0,
            root + drift * jnp.tanh(root * expiry / 2) > 0,
            root * expiry / 2 < jnp.arctan2(root, -drift),
        )

    def reach(self, expiry: Array) -> Array:
        """Return the u beyond which the moments are negligible.

        They fade along a contour as a Gaussian at first, and then exponentially.
        """
        v0, kappa, theta, sigma, rho = self
        variance = theta * expiry - (v0 - theta) * jnp.expm1(-kappa * expiry) / kappa
        tail_rate = jnp.sqrt(1 - rho**2) * (v0 + kappa * theta * expiry) / sigma
        return jnp.sqrt(2 * _DECAY / variance) + _DECAY / tail_rate


@jax.jit
def time_value(
    model: Heston, moneyness: Array, expiries: Array, group: Array
) -> tuple[Array, Array]:
    """Return what `black_scholes.time_value` does, under this model, and a bound on its error.

    Options of one expiry share Lewis's (2001) contour, of order ½. Far from the money its terms
    cancel, so there each takes a contour through its own saddle point (Lord and Kahl, 2007).

    Args:
        moneyness: log(F/K) of each option.
        expiries: the distinct expiries.
        group: for each option, the place of its expiry among those.
    """
    middle = jnp.full_like(expiries, 0.5)
    integral, shared_error = _integral_along(model, middle, middle, moneyness, expiries, group)
    # Lewis's contour lies between the two poles, so the residue of one is added. That residue is
    # also the most that the option can be worth.
    ceiling = jnp.exp(jnp.where(moneyness > 0, -moneyness, moneyness) / 2)
    shared_value = integral + ceiling
    is_rough = shared_error > _ROUGH * shared_value

    def through_saddles() -> tuple[Array, Array]:
        expiry = expiries[group]
        order = _saddle(*lax.stop_gradient((model, moneyness, expiry)))
        # The bracket is the distance from the nearer pole. It is negative if there is no saddle.
        clearance = _CLEARANCE * (jnp.abs(order - 0.5) - 0.5)
        each_alone = jnp.arange(len(order))
        value, error = _integral_along(
            model, order, jnp.abs(clearance), moneyness, expiry, each_alone
        )
        is_better = is_rough & (clearance > 0) & (error < shared_error)
        return jnp.where(is_better, value, shared_value), jnp.where(is_better, error, shared_error)

    value, error = lax.cond(
        jnp.any(is_rough), through_saddles, lambda: (shared_value, shared_error)
    )
    return jnp.clip(value, 0, ceiling), error


def _integral_along(
    model: Heston, order: Array, clearance: Array, moneyness: Array, expiry: Array, group: Array
) -> tuple[Array, Array]:
    """Return the integral up the line Re z = order, and a bound on its error.

    `order`, `expiry` and `clearance` have a value for each group. The last is how far the line
    passes from any singularity.
    """
    # The moment at u = 0 is taken out of the integrand, and put back at the end.
    level = lax.stop_gradient(model.log_moment(order + 0j, expiry).real)

    def integrand(u: Array, group_of_row: np.ndarray) -> tuple[Array, Array]:
        z = order[group_of_row, None] + 1j * u
        factor = 1 / (jnp.pi * z * (z - 1))
        return factor, model.log_moment(z, expiry[group_of_row, None]) - level[group_of_row, None]

    last = model.reach(expiry) + 2 * jnp.abs(order)
    value, error = fourier_integral(integrand, clearance, last, moneyness, group)
    size = jnp.exp(level[group] + (order[group] - 0.5) * moneyness)
    return size * value, lax.stop_gradient(size) * error


def _saddle(model: Heston, moneyness: Array, expiry: Array) -> Array:
    """Return, for each option, the order at which the integrand at u = 0 is least.

    It tries each of `_DISTANCES` beyond the pole on the option's side, and gives ½ if the moments
    exist at none of them.
    """
    moneyness = moneyness[:, None]
    expiry = expiry[:, None]
    distance = jnp.asarray(_DISTANCES, moneyness.dtype)[None, :]

    def order_at(distance: Array) -> Array:
        return jnp.where(moneyness > 0, -distance, 1 + distance)

    order = order_at(distance)
    height = model.log_moment(order + 0j, expiry).real + order * moneyness
    height -= jnp.log(distance * (1 + distance))
    is_safe = model.has_moment(order_at(distance * (1 + _CLEARANCE)), expiry) & jnp.isfinite(height)
    best = jnp.argmin(jnp.where(is_safe, height, jnp.inf), axis=1, keepdims=True)
    return jnp.where(is_safe.any(axis=1), jnp.take_along_axis(order, best, axis=1)[:, 0], 0.5)


def fourier_integral(
    integrand: Callable[[Array, np.ndarray], tuple[Array, Array]],
    first: Array,
    last: Array,
    frequency: Array,
    group: Array,
) -> tuple[Array, Array]:
    """Return Re ∫ f(u) exp(i u frequency) du over u > 0, and a bound on its error.

    Args:
        integrand: takes rows of u and the group of each row, and gives a pair with
            f = factor × exp(exponent). The factor must not oscillate.
        first: for each group, the end of the first panel. f must be smooth on the scale of this
            plus u.
        last: for each group, the u beyond which f is negligible.
        frequency: that of the wave in each integral.
        group: for each integral, which f it takes.
    """
    # There is a row for each panel of each group. The panels grow geometrically.
    group_of_row, panel = np.divmod(np.arange(len(first) * _PANELS, dtype=np.int32), _PANELS)
    first, last = lax.stop_gradient((first[group_of_row], last[group_of_row]))
    growth = (last / first) ** (1 / (_PANELS - 1))
    end = first * growth ** jnp.asarray(panel, first.dtype)
    half_width = jnp.where(panel == 0, end, end - end / growth) / 2
    middle = end - half_width

    # Take out the wave that f has on each panel, and expand the rest in Legendre polynomials. With
    # t from -1 to 1 across the panel, that wave is exp(i turn t), and `calm` is f without it, times
    # the panel's width.
    nodes, projection = (jnp.asarray(array, first.dtype) for array in _legendre_rule())
    factor, exponent = integrand(middle[:, None] + jnp.outer(half_width, nodes), group_of_row)
    phase = lax.stop_gradient(exponent.imag)
    turn = (phase[:, -1] - phase[:, 0]) / (2 * nodes[-1])
    calm = 2 * half_width[:, None] * factor * jnp.exp(exponent - 1j * jnp.outer(turn, nodes))
    parts = jnp.matmul(jnp.stack([calm.real, calm.imag]), projection, precision="highest")
    terms = lax.complex(*parts)
    terms *= jnp.asarray(1j ** np.arange(_ORDER), terms.dtype)[None, :]

    # ½ ∫ Pₙ(t) exp(iωt) dt from -1 to 1 is iⁿ jₙ(ω).
    rows = group[:, None] * _PANELS + np.arange(_PANELS, dtype=np.int32)[None, :]
    bessels = _spherical_bessels(turn[rows] + frequency[:, None] * half_width[rows])
    real, imaginary = (jnp.sum(part[rows] * bessels, axis=2) for part in (terms.real, terms.imag))
    angle = frequency[:, None] * middle[rows]
    value = jnp.sum(real * jnp.cos(angle) - imaginary * jnp.sin(angle), axis=1)

    # The last two terms stand for those that are left out, which matter as far as the wave is
    # fast. Whatever the wave, there are aliases of the terms beyond twice `_ORDER`, rounding, and
    # the tail beyond the last panel.
    size = jnp.abs(terms[:, 0])
    left_out = jnp.abs(terms[:, -1]) + jnp.abs(terms[:, -2])
    aliases = left_out**2 / jnp.maximum(size + left_out, jnp.finfo(size.dtype).tiny)
    rounding = 2 * epsilon(size) * (1 + jnp.abs(phase[:, -1])) * size
    tail = jnp.where(panel == _PANELS - 1, jnp.abs(calm[:, -1]), 0)
    floor = aliases + rounding + tail
    fast = jnp.abs(bessels[..., -1]) + jnp.abs(bessels[..., -2])
    return value, lax.stop_gradient(jnp.sum(floor[rows] + left_out[rows] * fast, axis=1))


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes, and the matrix from values there to Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    values = np.polynomial.legendre.legvander(nodes, _ORDER - 1)
    return nodes, weights[:, None] * values * (np.arange(_ORDER) + 0.5)


def _spherical_bessels(x: Array) -> Array:
    """Return jₙ(x) for each n below `_ORDER`, on a new last axis.

    The recurrence jₙ₊₁ = (2n + 1) jₙ / x - jₙ₋₁ is stable upward for a large x, where it starts
    from the closed forms of j₀ and j₁. For a small x it is stable downward, and starts from the
    series. There it runs on jₙ(x) (2n + 1)!! / xⁿ, which is 1 at zero.
    """
    is_small = jnp.abs(x) < _SERIES_REACH
    small = jnp.where(is_small, x, 0)
    large = jnp.where(is_small, _SERIES_REACH, x)
    inverse = 1 / large
    square = small * small

    def rise(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        present, above = pair
        return (above, (2 * n + 3) * inverse * above - present), present

    def fall(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        above, two_above = pair
        present = above - square * two_above * (1 / ((2 * n + 3) * (2 * n + 5)))
        return (present, above), present

    def scaled_series(n: int) -> Array:
        m = np.arange(1, _SERIES_TERMS)
        terms = np.cumprod([1, *(-1 / (2 * m * (2 * n + 2 * m + 1)))])
        return jnp.polyval(jnp.asarray(terms[::-1], x.dtype), square, unroll=1)

    def next_scale(scale: Array, n: Array) -> tuple[Array, Array]:
        return scale * small * (1 / (2 * n + 3)), scale

    orders = jnp.arange(_ORDER, dtype=x.dtype)
    zeroth = jnp.sin(large) * inverse
    _, upward = lax.scan(rise, (zeroth, (zeroth - jnp.cos(large)) * inverse), orders)
    highest = (scaled_series(_ORDER), scaled_series(_ORDER + 1))
    _, downward = lax.scan(fall, highest, orders, reverse=True)
    _, scales = lax.scan(next_scale, jnp.ones_like(x), orders)
    return jnp.moveaxis(jnp.where(is_small[None], scales * downward, upward), 0, -1)
