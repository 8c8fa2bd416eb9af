"""Black-Scholes prices and implied volatilities of European options, all differentiable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from lmjax.core.linear.base import epsilon
from lmjax.models.finance import quotes

__all__ = ["implied_volatility", "price"]

_MAX_NEWTON_STEPS = 60


def price(
    volatility: Any,
    spot: Any,
    strike: Any,
    expiry: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    *,
    call: Any = True,
) -> Array:
    """European prices. The arguments broadcast.

    Args:
        volatility: as a fraction: 0.2, not 20.
        spot: the price of the underlying asset.
        strike: of each option.
        expiry: in years.
        rate: of interest, continuously compounded.
        dividend: the yield, continuously compounded.
        call: true for a call, and false for a put.

    >>> round(float(price(0.2, 100, 100, 1.0, 0.05)), 3)
    10.451
    """
    volatility, spot, strike, expiry, rate, dividend = quotes.broadcast(
        volatility=quotes.checked_volatility(volatility),
        spot=spot,
        strike=strike,
        expiry=expiry,
        rate=rate,
        dividend=dividend,
    )
    quotes.check_contracts(spot, strike, expiry)
    forward, discount = quotes.forward_and_discount(spot, expiry, rate, dividend)
    value = time_value(jnp.log(forward / strike), volatility * jnp.sqrt(expiry))
    return discount * with_intrinsic(value, forward, strike, call)


def implied_volatility(
    price: Any,
    spot: Any,
    strike: Any,
    expiry: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    *,
    call: Any = True,
) -> Array:
    """The inverse of `price`. An impossible quote raises, or under `jit` gives NaN.

    Args:
        price: of each option.
        spot: as for `price`.
        strike: as for `price`.
        expiry: as for `price`.
        rate: as for `price`.
        dividend: as for `price`.
        call: as for `price`.
    """
    price, spot, strike, expiry, rate, dividend = quotes.broadcast(
        price=price, spot=spot, strike=strike, expiry=expiry, rate=rate, dividend=dividend
    )
    quotes.check_contracts(spot, strike, expiry)
    forward, discount = quotes.forward_and_discount(spot, expiry, rate, dividend)
    excess = price / discount - with_intrinsic(0.0, forward, strike, call)
    quotes.refuse(
        ~((excess > 0) & (excess < jnp.minimum(forward, strike))),
        "has a price outside the arbitrage bounds: it must exceed the discounted intrinsic value, "
        "and be below the discounted forward for a call or strike for a put",
    )
    return deviation(jnp.log(forward / strike), excess / jnp.sqrt(forward * strike)) / jnp.sqrt(
        expiry
    )


def with_intrinsic(value: Any, forward: Array, strike: Array, call: Any) -> Array:
    """The undiscounted price. It branches where `time_value` does, so their kinks cancel."""
    gap = forward - strike
    intrinsic = jnp.where(gap > 0, jnp.where(call, gap, 0), jnp.where(call, 0, -gap))
    return intrinsic + jnp.sqrt(forward * strike) * value


def time_value(moneyness: Array, deviation: Array) -> Array:
    """The out-of-the-money price over √(FK), from log(F/K) and σ√T."""
    k = jnp.where(moneyness > 0, -moneyness, moneyness)
    tails = [erfc(-(k / deviation + sign * deviation / 2) / 2**0.5) / 2 for sign in (1, -1)]
    return jnp.exp(k / 2) * tails[0] - jnp.exp(-k / 2) * tails[1]


def vega(moneyness: Array, deviation: Array) -> Array:
    return jnp.exp(-((moneyness / deviation) ** 2) / 2 - deviation**2 / 8) / (2 * jnp.pi) ** 0.5


@jax.custom_jvp
def deviation(moneyness: Array, value: Array) -> Array:
    """The σ√T with this `time_value`, by Newton's method on its logarithm, which is concave."""

    def improve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        guess, _, steps = carry
        now = time_value(moneyness, guess)
        better = guess - jnp.log(now / value) * now / vega(moneyness, guess)
        better = jnp.where(now > 0, jnp.clip(better, guess / 3, guess * 3), guess * 1.5)
        return better, jnp.abs(better / guess - 1), steps + 1

    is_possible = (value > 0) & (value < jnp.exp(-jnp.abs(moneyness) / 2))
    first = jnp.abs(moneyness) / jnp.sqrt(-2 * jnp.log(value)) + 2.5 * value
    first = jnp.where(is_possible, first, jnp.nan)
    # Convergence is quadratic, so a change this small leaves an error at rounding level.
    tolerance = epsilon(first) ** 0.6
    return lax.while_loop(
        lambda c: jnp.any(c[1] > tolerance) & (c[2] < _MAX_NEWTON_STEPS),
        improve,
        (first, jnp.ones_like(first), 0),
    )[0]


@deviation.defjvp
def _deviation_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    found = deviation(*primals)
    shift = jax.jvp(lambda k: time_value(k, found), primals[:1], tangents[:1])[1]
    return found, (tangents[1] - shift) / vega(primals[0], found)
