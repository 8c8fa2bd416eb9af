"""Heston's stochastic volatility model: prices, implied volatilities and calibration.

The variance follows dv = kappa (theta - v) dt + sigma √v dW from v0, with correlation rho to
the spot. `params` is a dict of those five, such as a fit's `params`. Use float64.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import epsilon
from lmjax.core.named_types import AnyArray, Numbers
from lmjax.core.options import Stopping
from lmjax.fitting.fit import fit
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.models.finance import black_scholes, quotes
from lmjax.models.finance.heston_integral import Heston, time_value
from lmjax.tracing.jax_modes import with_own_settings

__all__ = ["calibrate", "implied_volatility", "price"]

_START = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "sigma": 0.5, "rho": -0.5}
_BOUNDS = {
    "v0": (1e-6, None),
    "kappa": (1e-4, None),
    "theta": (1e-6, None),
    "sigma": (1e-4, None),
    "rho": (-0.999, 0.999),
}
_DOMAINS = dict.fromkeys(_START, quotes.POSITIVE) | {"rho": quotes.CORRELATION}
# A price is NaN if its error may be more than this share of the forward.
_PRICE_DOUBT = 1e-4
# An implied volatility is NaN if its error may be more than this share of itself.
_VOLATILITY_DOUBT = 1e-3


class _Surface(TypedDict):
    """The contracts. It is a dict because `fit` takes it as x."""

    forward: AnyArray
    discount: AnyArray
    strike: AnyArray
    expiries: AnyArray  # each distinct one, once
    group: AnyArray  # for each contract, flat, the place of its expiry among those


def price(
    params: Mapping[str, Numbers],
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    *,
    call: Numbers = True,
) -> Array:
    """Return the prices of European options.

    Args:
        params: a dict of v0, kappa, theta, sigma and rho.
        spot: as for `black_scholes.price`.
        strike: as for `black_scholes.price`.
        expiry: as for `black_scholes.price`.
        rate: as for `black_scholes.price`.
        dividend: as for `black_scholes.price`.
        call: true for a call, and false for a put.

    >>> params = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.001, "rho": 0.0}
    >>> round(float(price(params, 100, 100, 1.0, 0.05)), 2)  # as Black-Scholes at 20%
    10.45
    """
    surface = _surface(spot, strike, expiry, rate, dividend)
    return quotes.evaluate(_price, surface, arrays.as_array(call, "call"), **_checked(params))


def implied_volatility(
    params: Mapping[str, Numbers],
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
) -> Array:
    """Return the Black-Scholes volatilities of the model's prices, or NaN where one is too small.

    Args:
        params: a dict of v0, kappa, theta, sigma and rho.
        spot: as for `black_scholes.price`.
        strike: as for `black_scholes.price`.
        expiry: as for `black_scholes.price`.
        rate: as for `black_scholes.price`.
        dividend: as for `black_scholes.price`.
    """
    surface = _surface(spot, strike, expiry, rate, dividend)
    return quotes.evaluate(_volatility, surface, **_checked(params))


@with_own_settings
def calibrate(
    volatility: Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    *,
    start: Mapping[str, Numbers] | None = None,
    weights: Numbers = None,
    bounds: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit the model to implied volatilities, given as fractions: 0.2, not 20.

    Args:
        volatility: one for each contract, after any batch axes.
        spot: as for `black_scholes.price`.
        strike: as for `black_scholes.price`.
        expiry: as for `black_scholes.price`.
        rate: as for `black_scholes.price`.
        dividend: as for `black_scholes.price`.
        start: any of the parameters. An earlier fit's `params` make a warm start.
        weights: each multiplies one quote's error in volatility.
        bounds: a side that is given replaces the default, which is the edge of the domain.
        **options: for `lmjax.fit`. `cost_tol` is 1e-12 unless `stopping` sets it.
    """
    surface = _surface(spot, strike, expiry, rate, dividend)
    stopping = options.get("stopping") or Stopping()
    if isinstance(stopping, Stopping) and stopping.cost_tol is None:
        cost_tol = max(1e-12, epsilon(surface["forward"]))
        options["stopping"] = dataclasses.replace(stopping, cost_tol=cost_tol)
    return fit(
        _volatility,
        surface,
        quotes.checked_volatility(volatility),
        _START | quotes.as_mapping(start, "start"),
        sigma=quotes.sigma_from(weights),
        bounds=quotes.merged_bounds(bounds, _BOUNDS, options.get("fixed")),
        **options,
    )


def _checked(params: Mapping[str, Numbers]) -> Mapping[str, Numbers]:
    """Return the parameters, or raise unless each is one number in its domain."""
    quotes.check_params(params, _DOMAINS)
    if any(map(np.ndim, params.values())):
        raise ValueError("Each of params must be one number. Use jax.vmap for a batch of them.")
    return params


def _surface(
    spot: Numbers, strike: Numbers, expiry: Numbers, rate: Numbers, dividend: Numbers
) -> _Surface:
    """Check the contracts, and group them by expiry, since a group shares most of its work."""
    spot, strike, expiry, rate, dividend = quotes.broadcast(
        spot=spot, strike=strike, expiry=expiry, rate=rate, dividend=dividend
    )
    quotes.check_contracts(spot, strike, expiry)
    if arrays.is_traced(expiry):
        expiries = expiry.ravel()  # equal ones cannot be seen, so each is a group
        group = np.arange(expiry.size)
    else:
        expiries, group = np.unique(expiry.ravel(), return_inverse=True)
    forward, discount = quotes.forward_and_discount(spot, expiry, rate, dividend)
    return {
        "forward": forward,
        "discount": discount,
        "strike": strike,
        "expiries": expiries,
        "group": group,
    }


def _price(surface: _Surface, call: Numbers, **params: Numbers) -> Array:
    """Return each contract's price, or NaN where the integral is in doubt."""
    _, value, error = _values(surface, Heston(**params))
    value = jnp.where(error < _PRICE_DOUBT, value, jnp.nan)
    return surface["discount"] * black_scholes.with_intrinsic(
        value, surface["forward"], surface["strike"], call
    )


def _volatility(
    surface: _Surface, v0: Numbers, kappa: Numbers, theta: Numbers, sigma: Numbers, rho: Numbers
) -> Array:
    """Return each implied volatility, or NaN where it is in doubt. This is the fitted model."""
    moneyness, value, error = _values(surface, Heston(v0, kappa, theta, sigma, rho))
    # The deviation is the volatility times √expiry. A value near its own error is given none.
    deviation = black_scholes.deviation(moneyness, jnp.where(value > 4 * error, value, jnp.nan))
    # An error in the value moves the deviation by that error over vega.
    is_sure = error < _VOLATILITY_DOUBT * deviation * black_scholes.vega(moneyness, deviation)
    expiry = jnp.asarray(surface["expiries"])[surface["group"]].reshape(value.shape)
    return jnp.where(is_sure, deviation, jnp.nan) / jnp.sqrt(expiry)


def _values(surface: _Surface, model: Heston) -> tuple[Array, Array, Array]:
    """Return each contract's log(F/K), its time value, and a bound on that value's error.

    F is the forward and K the strike. The time value is what `black_scholes.time_value` defines.
    """
    moneyness = jnp.log(surface["forward"] / surface["strike"])
    value, error = time_value(model, moneyness.ravel(), surface["expiries"], surface["group"])
    return moneyness, value.reshape(moneyness.shape), error.reshape(moneyness.shape)
