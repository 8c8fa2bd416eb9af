"""The SABR smile, by the expansion of Hagan, Kumar, Lesniewski and Woodward (2002).

The forward follows dF = α F^beta dW, and α itself is lognormal, with a volatility of nu and a
correlation of rho to the forward. `_smile` is the formula for the implied volatility, and
`calibrate` hands it to `lmjax.fit`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import epsilon
from lmjax.core.named_types import Numbers
from lmjax.fitting.fit import fit
from lmjax.fitting.reading.values import fixed_values
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.models.finance import quotes
from lmjax.tracing.jax_modes import with_own_settings

__all__ = ["calibrate", "implied_volatility"]

_BOUNDS = {"alpha": (0, None), "beta": (0, 1), "rho": (-0.999, 0.999), "nu": (0, None)}
_DOMAINS: dict[str, quotes.Domain] = {
    "alpha": quotes.POSITIVE,
    "beta": quotes.Domain("from 0 to 1", lambda value: (value < 0) | (value > 1)),
    "rho": quotes.CORRELATION,
    "nu": quotes.Domain("zero or positive", lambda value: value < 0),
}


def implied_volatility(
    params: Mapping[str, Numbers], forward: Numbers, strike: Numbers, expiry: Numbers
) -> Array:
    """Return the lognormal implied volatilities. All arguments broadcast.

    Args:
        params: a dict of alpha, beta, rho and nu.
        forward: the forward price.
        strike: of each option.
        expiry: in years.

    >>> round(float(implied_volatility({"alpha": 0.2, "beta": 1, "rho": 0, "nu": 0}, 5, 4, 1)), 6)
    0.2
    """
    contracts = quotes.broadcast(forward=forward, strike=strike, expiry=expiry)
    quotes.check_contracts(*contracts)
    quotes.check_params(params, _DOMAINS)
    return quotes.evaluate(_smile, contracts, **params)


@with_own_settings
def calibrate(
    volatility: Numbers,
    forward: Numbers,
    strike: Numbers,
    expiry: Numbers,
    *,
    beta: Numbers = None,
    start: Mapping[str, Numbers] | None = None,
    weights: Numbers = None,
    bounds: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit alpha, rho and nu to each smile, with strikes on the last axis.

    Args:
        volatility: the quotes, as fractions. The contracts broadcast to them.
        forward: the forward price.
        strike: of each option.
        expiry: in years.
        beta: one smile cannot tell it from rho, so it is held: at this value, or else at the
            start's, or else at 0.5. `fixed=()` frees it, as does `fixed={"beta": False, ...}`.
        start: as for `heston.calibrate`.
        weights: as for `heston.calibrate`.
        bounds: as for `heston.calibrate`.
        **options: as for `heston.calibrate`.
    """
    volatility, *contracts = quotes.broadcast(
        volatility=quotes.checked_volatility(volatility),
        forward=forward,
        strike=strike,
        expiry=expiry,
    )
    quotes.check_contracts(*contracts)
    start = quotes.as_mapping(start, "start")
    fixed = _holding_beta(options.pop("fixed", None))
    if "beta" in fixed_values(fixed):
        if beta is not None and _differ(beta, fixed["beta"]):
            raise ValueError(f"beta is {beta}, but fixed holds it at {fixed['beta']}. Give one.")
        beta = fixed["beta"]
    if beta is None:
        beta = start.get("beta", 0.5)

    # The units of alpha change with beta, so a start keeps its volatility at the money instead.
    # That is about alpha F^(beta - 1).
    forward = contracts[0]
    if "alpha" in start:
        alpha = start["alpha"]
        beta_of_alpha = start.get("beta", beta)
    else:
        alpha = arrays.library_of(volatility, forward, beta).nanmedian(volatility, axis=-1)
        beta_of_alpha = 1
    alpha = alpha * forward[..., 0] ** (beta_of_alpha - beta)
    return fit(
        _smile,
        tuple(contracts),
        volatility,
        {"rho": 0.0, "nu": 0.5} | start | {"alpha": alpha, "beta": beta},
        x_per_fit=volatility.ndim - 1,
        sigma=quotes.sigma_from(weights),
        bounds=quotes.merged_bounds(bounds, _BOUNDS, fixed),
        fixed=fixed,
        **options,
    )


def _holding_beta(fixed: Any) -> dict[str, Any]:
    """Return `fixed` as a dict that holds beta too, unless it is empty or says otherwise."""
    if fixed is None or isinstance(fixed, str):
        fixed = [fixed or "beta"]
    by_name = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)
    if not by_name:
        return {}
    return {"beta": True} | by_name


def _differ(first: Numbers, second: Numbers) -> bool:
    """Say whether two values are known to differ. Traced ones are not."""
    is_known = not (arrays.is_traced(first) or arrays.is_traced(second))
    return is_known and not np.allclose(first, second)


def _smile(
    contracts: Sequence[Array], alpha: Numbers, beta: Numbers, rho: Numbers, nu: Numbers
) -> Array:
    """Return the lognormal volatility of each contract, by Hagan's expansion.

    Its leading term is `level`, which is α / (FK)^((1 - beta) / 2) for the forward F and the strike
    K. `shape` bends that into a smile. `skew` corrects it away from the money, and `drift` corrects
    it to first order in the expiry.
    """
    forward, strike, expiry = contracts
    moneyness = jnp.log(forward / strike)
    level = alpha * jnp.exp((beta - 1) / 2 * jnp.log(forward * strike))
    skew = ((1 - beta) * moneyness) ** 2
    drift = (
        ((1 - beta) * level) ** 2 / 24 + rho * beta * nu * level / 4 + (2 - 3 * rho**2) * nu**2 / 24
    )
    shape = _z_over_x(nu * moneyness / level, rho)
    return level * shape * (1 + drift * expiry) / (1 + skew / 24 + skew**2 / 1920)


def _z_over_x(z: Array, rho: Numbers) -> Array:
    """Return z / x, where x = log((√(1 - 2ρz + z²) + z - ρ) / (1 - ρ)).

    At the money that is 0 / 0. There it takes the series x / z = Σ Pₙ(ρ) zⁿ / (n + 1), in
    Legendre's polynomials.
    """
    is_near = jnp.abs(z) < epsilon(z) ** 0.2  # five terms then leave an error of ε
    legendre = [
        1,
        rho,
        (3 * rho**2 - 1) / 2,
        (5 * rho**2 - 3) * rho / 2,
        (35 * rho**4 - 30 * rho**2 + 3) / 8,
    ]
    series = sum(term * z**n / (n + 1) for n, term in enumerate(legendre))

    far = jnp.where(is_near, 1, z)
    # x(z, ρ) = -x(-z, -ρ) turns a difference that would cancel into a sum.
    sign = jnp.where(far < rho, -1, 1)
    root = jnp.sqrt(1 - 2 * rho * far + far**2)
    x = sign * jnp.log((root + sign * (far - rho)) / (1 - sign * rho))
    return jnp.where(is_near, 1 / jnp.where(is_near, series, 1), far / x)
