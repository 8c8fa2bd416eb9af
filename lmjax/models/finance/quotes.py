"""Checking option quotes, and the parameters of their models.

Concrete values stay in NumPy, where a bad quote can be named at once. Traced values cannot be
seen, so a bad one among them becomes NaN, and so a failed fit.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.inputs import arrays
from lmjax.kernel.row_map import call_by_kernel


class Domain(NamedTuple):
    """The values that a parameter may take."""

    wording: str  # it completes "rho must be ..."
    is_outside: Callable[[np.ndarray], np.ndarray]


POSITIVE = Domain("positive", lambda value: value <= 0)
CORRELATION = Domain("inside (-1, 1)", lambda value: np.abs(value) >= 1)


def evaluate(function: Callable[..., Array], *contracts: PyTree, **params: Numbers) -> Array:
    """Call a pricing function in the kernel, unless it is part of a larger traced program."""
    if any(map(arrays.is_traced, jax.tree.leaves((contracts, params)))):
        return function(*contracts, **params)
    return _by_kernel(function, contracts, params)


@jax.jit(static_argnums=0)
def _by_kernel(function: Callable[..., Array], contracts: PyTree, params: PyTree) -> Array:
    return call_by_kernel(
        lambda contracts, params: function(*contracts, **params), contracts, params
    )


def check_params(params: Mapping[str, Numbers], domains: Mapping[str, Domain]) -> None:
    """Raise unless `params` has just the names of `domains`, each with a value in its domain."""
    for name in params:
        check_choice("params", name, domains)
    for name, (wording, is_outside) in domains.items():
        if name not in params:
            raise ValueError(f"params is missing {name!r}. The model takes {list(domains)}.")
        if not arrays.is_traced(params[name]) and np.any(is_outside(np.asarray(params[name]))):
            raise ValueError(f"{name} must be {wording}, not {params[name]}.")


def refuse(is_bad: Numbers, problem: str) -> None:
    """Raise for the first bad quote, by its index. A traced one cannot be seen."""
    if not arrays.is_traced(is_bad) and np.any(is_bad):
        place = ", ".join(map(str, np.argwhere(np.atleast_1d(is_bad))[0]))
        raise ValueError(f"Quote {place} {problem}. Correct it, or leave it out.")


def broadcast(**values: Numbers) -> list[AnyArray]:
    """Return the values, in their order, as floats of one dtype and one shape."""
    dtype = arrays.working_dtype(values.values())
    given = [arrays.as_array(value, name) for name, value in values.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given))
    except ValueError:
        shapes = {name: array.shape for name, array in zip(values, given, strict=True)}
        raise ValueError(f"The quotes' shapes do not broadcast together: {shapes}.") from None
    return [arrays.library_of(array).broadcast_to(array, shape).astype(dtype) for array in given]


def check_contracts(underlying: Numbers, strike: Numbers, expiry: Numbers) -> None:
    """Raise for an expiry, a strike, or a spot or forward that is not positive."""
    refuse(~(expiry > 0), "has expired: its expiry, in years, must be positive")
    refuse(~(strike > 0), "has a strike that is not positive")
    refuse(~(underlying > 0), "has a spot or forward that is not positive")


def forward_and_discount(
    spot: Numbers, expiry: Numbers, rate: Numbers, dividend: Numbers
) -> tuple[Array, Array]:
    """Return the forward price and the discount factor, from continuously compounded zero rates."""
    xp = arrays.library_of(spot, expiry, rate, dividend)
    return spot * xp.exp((rate - dividend) * expiry), xp.exp(-rate * expiry)


def checked_volatility(volatility: Numbers) -> AnyArray:
    """Return the volatilities as an array. One that is not positive raises, or is NaN if traced."""
    volatility = arrays.as_array(volatility, "volatility")
    refuse(volatility <= 0, "has a volatility that is negative or zero")
    if arrays.is_traced(volatility):
        return jnp.where(volatility > 0, volatility, jnp.nan)
    return volatility


def sigma_from(weights: Numbers) -> Array | None:
    """Return `sigma` for `fit`. A weight multiplies a quote's error, and zero leaves it out."""
    if weights is None:
        return None
    weights = arrays.as_array(weights, "weights")
    refuse(~(weights >= 0), "has a weight that is negative or NaN")
    return jnp.where(weights == 0, jnp.inf, 1 / jnp.where(weights == 0, 1, weights))


def merged_bounds(given: Any, defaults: Mapping[str, Any], fixed: Any) -> dict[str, Any]:
    """Return the caller's bounds, with the default for each side that is left out or is None.

    A parameter that `fixed` ties to others gets no default, since a tie takes no bounds.
    """
    held = fixed if isinstance(fixed, Mapping) else {}
    pairs = {name: pair for name, pair in defaults.items() if not callable(held.get(name))}
    for name, pair in as_mapping(given, "bounds").items():
        check_choice("bounds", name, defaults)
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        pairs[name] = [
            default if side is None else side
            for side, default in zip(pair, defaults[name], strict=True)
        ]
    return pairs


def as_mapping(given: Any, argument: str) -> dict[str, Any]:
    """Return the argument of this name as a dict by the parameters' names, or raise."""
    if given is None:
        return {}
    try:
        values = dict(given)
    except (TypeError, ValueError):
        values = None
    if values is None or not all(isinstance(name, str) for name in values):
        raise TypeError(f"{argument} must be a dict by the parameters' names, not {given!r}.")
    return values
