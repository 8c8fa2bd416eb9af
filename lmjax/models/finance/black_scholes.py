"""Black-Scholes prices and implied volatilities of European options, all differentiable.

A price is the intrinsic value plus a time value, and the time value depends on two numbers only.
With the forward F and the strike K, the *moneyness* is log(F/K). With the volatility σ and the
expiry T, the *deviation* is σ√T. `time_value` maps the deviation to the value, and `deviation` maps
it back. Heston's model uses both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from lmjax.core.linear.base import epsilon
from lmjax.core.named_types import Numbers
from lmjax.models.finance import quotes

__all__ = ["implied_volatility", "price"]

_MAX_NEWTON_STEPS = 60


def price(
    volatility: Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    *,
    call: Numbers = True,
) -> Array:
    """Return the prices of European options. The arguments broadcast.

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
    price: Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    *,
    call: Numbers = True,
) -> Array:
    """Return the volatility at which each option has this price.

    An impossible quote raises, or under `jit` gives NaN.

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
    implied = deviation(jnp.log(forward / strike), excess / jnp.sqrt(forward * strike))
    return implied / jnp.sqrt(expiry)


def with_intrinsic(value: Numbers, forward: Array, strike: Array, call: Numbers) -> Array:
    """Return the undiscounted price for a `time_value`.

    It branches at the money, as `time_value` does, so that their kinks cancel in a derivative.
    """
    gap = forward - strike
    intrinsic = jnp.where(gap > 0, jnp.where(call, gap, 0), jnp.where(call, 0, -gap))
    return intrinsic + jnp.sqrt(forward * strike) * value


def time_value(moneyness: Array, deviation: Array) -> Array:
    """Return the undiscounted price of the option that is out of the money, divided by √(FK).

    With k = -|log(F/K)| and s = σ√T, it is exp(k/2) Φ(k/s + s/2) - exp(-k/2) Φ(k/s - s/2).
    """
    k = jnp.where(moneyness > 0, -moneyness, moneyness)
    upper, lower = (erfc(-(k / deviation + sign * deviation / 2) / 2**0.5) / 2 for sign in (1, -1))
    return jnp.exp(k / 2) * upper - jnp.exp(-k / 2) * lower


def vega(moneyness: Array, deviation: Array) -> Array:
    """Return the derivative of `time_value` by the deviation."""
    return jnp.exp(-((moneyness / deviation) ** 2) / 2 - deviation**2 / 8) / (2 * jnp.pi) ** 0.5


class _NewtonState(NamedTuple):
    """The search for the deviations of some options."""

    guess: Array
    change: Array  # of the guess in the last step, relative to it
    steps: int


@jax.custom_jvp
def deviation(moneyness: Array, value: Array) -> Array:
    """Return the σ√T that has this `time_value`, or NaN if none has.

    It takes Newton's method on the logarithm of the value, which is concave.
    """

    def improve(state: _NewtonState) -> _NewtonState:
        guess = state.guess
        its_value = time_value(moneyness, guess)
        better = guess - jnp.log(its_value / value) * its_value / vega(moneyness, guess)
        # A value that has underflowed to zero has no logarithm, and means that the guess is low.
        better = jnp.where(its_value > 0, jnp.clip(better, guess / 3, guess * 3), guess * 1.5)
        return _NewtonState(better, jnp.abs(better / guess - 1), state.steps + 1)

    # The first term is the limit far from the money, and the second, √(2π) × value, that at it.
    is_possible = (value > 0) & (value < jnp.exp(-jnp.abs(moneyness) / 2))
    start = jnp.abs(moneyness) / jnp.sqrt(-2 * jnp.log(value)) + 2.5 * value
    start = jnp.where(is_possible, start, jnp.nan)
    # Convergence is quadratic, so a change this small leaves an error at rounding level.
    tolerance = epsilon(start) ** 0.6

    def goes_on(state: _NewtonState) -> Array:
        return jnp.any(state.change > tolerance) & (state.steps < _MAX_NEWTON_STEPS)

    return lax.while_loop(goes_on, improve, _NewtonState(start, jnp.ones_like(start), 0)).guess


@deviation.defjvp
def _deviation_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate time_value(moneyness, deviation) = value, and solve for the deviation."""
    moneyness, value = primals
    moneyness_tangent, value_tangent = tangents
    root = deviation(moneyness, value)
    _, shift = jax.jvp(lambda k: time_value(k, root), (moneyness,), (moneyness_tangent,))
    return root, (value_tangent - shift) / vega(moneyness, root)
