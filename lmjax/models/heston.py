"""Heston's stochastic volatility model: prices, implied volatilities and calibration.

The variance follows dv = kappa (theta - v) dt + sigma √v dW from v0, with correlation rho to
the spot. `params` is a dict of those five, such as a fit's `params`. Use float64.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.options import Stopping
from lmjax.fitting.fit import fit
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.linear.base import epsilon
from lmjax.models import black_scholes, quotes
from lmjax.tracing.settings import with_own_settings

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
_NODES = 160
_DECAY = 22.0  # the integral stops where its integrand has fallen by this many e-folds


def price(
    params: Mapping[str, Any],
    spot: Any,
    strike: Any,
    expiry: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    *,
    call: Any = True,
) -> Array:
    """European prices. The arguments after `params` are those of `black_scholes.price`.

    >>> params = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.001, "rho": 0.0}
    >>> round(float(price(params, 100, 100, 1.0, 0.05)), 2)  # as Black-Scholes at 20%
    10.45
    """
    surface = _surface(spot, strike, expiry, rate, dividend)
    value = _time_value(surface, **_checked(params))
    return surface["discount"] * black_scholes.with_intrinsic(
        value, surface["forward"], surface["strike"], call
    )


def implied_volatility(
    params: Mapping[str, Any],
    spot: Any,
    strike: Any,
    expiry: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
) -> Array:
    """The Black-Scholes volatilities of the model's prices."""
    return _volatility(_surface(spot, strike, expiry, rate, dividend), **_checked(params))


@with_own_settings
def calibrate(
    volatility: Any,
    spot: Any,
    strike: Any,
    expiry: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    *,
    start: Mapping[str, Any] | None = None,
    weights: Any = None,
    bounds: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit the model to implied volatilities, given as fractions: 0.2, not 20.

    Args:
        volatility: one for each contract, after any batch axes.
        spot, strike, expiry, rate, dividend: the contracts, which broadcast together.
        start: any of the parameters. An earlier fit's `params` make a warm start.
        weights: each multiplies one quote's error in volatility.
        bounds: replace the defaults, which only keep each parameter in its domain.
        options: for `lmjax.fit`. `cost_tol` is 1e-12 unless `stopping` is given.
    """
    surface = _surface(spot, strike, expiry, rate, dividend)
    options.setdefault("stopping", Stopping(cost_tol=max(1e-12, epsilon(surface["forward"]))))
    return fit(
        _volatility,
        surface,
        quotes.checked_volatility(volatility),
        _START | dict(start or {}),
        sigma=quotes.sigma_from(weights),
        bounds=_BOUNDS | dict(bounds or {}),
        **options,
    )


def _checked(params: Mapping[str, Any]) -> Mapping[str, Any]:
    quotes.check_params(params, _DOMAINS)
    if any(map(np.ndim, params.values())):
        raise ValueError("Each of params must be one number. Use jax.vmap for a batch of them.")
    return params


def _surface(spot: Any, strike: Any, expiry: Any, rate: Any, dividend: Any) -> dict[str, Any]:
    """The contracts, grouped by expiry so that each group shares one characteristic function."""
    spot, strike, expiry, rate, dividend = quotes.broadcast(
        spot=spot, strike=strike, expiry=expiry, rate=rate, dividend=dividend
    )
    quotes.check_contracts(spot, strike, expiry)
    if arrays.is_traced(expiry):
        expiries, group = expiry.ravel(), np.arange(expiry.size)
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


def _volatility(
    surface: dict[str, Any], v0: Any, kappa: Any, theta: Any, sigma: Any, rho: Any
) -> Array:
    value = _time_value(surface, v0, kappa, theta, sigma, rho)
    # Far from the money the integral's rounding can exceed the price itself.
    value = jnp.maximum(value, 4 * epsilon(value))
    expiry = jnp.asarray(surface["expiries"])[surface["group"]].reshape(value.shape)
    return black_scholes.deviation(
        jnp.log(surface["forward"] / surface["strike"]), value
    ) / jnp.sqrt(expiry)


@jax.jit
def _time_value(
    surface: dict[str, Any], v0: Any, kappa: Any, theta: Any, sigma: Any, rho: Any
) -> Array:
    """Lewis's (2001) integral, less that of Black-Scholes at the same mean variance.

    The difference has no poles near the path, so Gauss-Legendre quadrature converges fast.
    """
    expiry, group = surface["expiries"][:, None], surface["group"]
    variance = theta * expiry - (v0 - theta) * jnp.expm1(-kappa * expiry) / kappa
    tail_rate = jnp.sqrt(1 - rho**2) * (v0 + kappa * theta * expiry) / sigma
    reach = lax.stop_gradient(jnp.maximum(jnp.sqrt(2 * _DECAY / variance), _DECAY / tail_rate))
    u, weight = (reach * jnp.asarray(values, reach.dtype)[None, :] for values in _quadrature())

    square = u**2 + 0.25
    difference = jnp.exp(-variance * square / 2) - _characteristic(
        u, expiry, v0, kappa, theta, sigma, rho
    )
    difference *= weight / (jnp.pi * square)
    moneyness = jnp.log(surface["forward"] / surface["strike"]).ravel()
    phase = u[group] * moneyness[:, None]
    # As a contraction, the waves are computed once and not again for each derivative.
    waves = jnp.concatenate([jnp.cos(phase), -jnp.sin(phase)], axis=1)
    amplitudes = jnp.concatenate([difference.real, difference.imag], axis=1)
    correction = jnp.einsum("qn,qn->q", waves, amplitudes[group], precision="highest")
    value = black_scholes.time_value(moneyness, jnp.sqrt(variance[group, 0])) + correction
    return value.reshape(surface["forward"].shape)


def _characteristic(
    u: Array, expiry: Array, v0: Any, kappa: Any, theta: Any, sigma: Any, rho: Any
) -> Array:
    """Of log(S/F), at u - i/2, in the form whose logarithm stays on its principal branch.

    Albrecher, Mayer, Schoutens and Tistaert, "The little Heston trap" (2007).
    """
    square, drift = u**2 + 0.25, kappa - rho * sigma * (0.5 + 1j * u)
    root = jnp.sqrt(drift**2 + sigma**2 * square)
    level = -square / (drift + root)  # (drift - root) / sigma², without the cancellation
    ratio, fade = sigma**2 * level / (drift + root), jnp.exp(-root * expiry)
    logarithm = jnp.log1p(ratio * (1 - fade) / (1 - ratio))
    from_mean = kappa * theta * (level * expiry - 2 * logarithm / sigma**2)
    return jnp.exp(from_mean + v0 * level * (1 - fade) / (1 - ratio * fade))


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], crowded toward zero, where the integrand is largest."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    t = (nodes + 1) / 2
    return t**2, t * weights
