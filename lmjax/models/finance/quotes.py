"""Checking option quotes, and the parameters of their models."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.options import check_choice
from lmjax.inputs import arrays
from lmjax.kernel.row_map import call_by_kernel

Domain = tuple[str, Callable[[np.ndarray], np.ndarray]]  # its wording, and a test for outside it
POSITIVE: Domain = "positive", lambda value: value <= 0
CORRELATION: Domain = "inside (-1, 1)", lambda value: np.abs(value) >= 1


def evaluate(function: Callable[..., Array], *contracts: Any, **params: Any) -> Array:
    """In the kernel, unless it is part of a larger program, such as a model in a fit."""
    if any(map(arrays.is_traced, jax.tree.leaves((contracts, params)))):
        return function(*contracts, **params)
    return _by_kernel(function, contracts, params)


@jax.jit(static_argnums=0)
def _by_kernel(function: Callable[..., Array], contracts: Any, params: Any) -> Array:
    return call_by_kernel(
        lambda contracts, params: function(*contracts, **params), contracts, params
    )


def check_params(params: Mapping[str, Any], domains: Mapping[str, Domain]) -> None:
    for name in params:
        check_choice("params", name, domains)
    for name, (wording, is_outside) in domains.items():
        if name not in params:
            raise ValueError(f"params is missing {name!r}. The model takes {list(domains)}.")
        if not arrays.is_traced(params[name]) and np.any(is_outside(np.asarray(params[name]))):
            raise ValueError(f"{name} must be {wording}, not {params[name]}.")


def refuse(is_bad: Any, problem: str) -> None:
    """Name the first bad quote. Traced values cannot be seen, and give NaN later."""
    if not arrays.is_traced(is_bad) and np.any(is_bad):
        place = ", ".join(map(str, np.argwhere(np.atleast_1d(is_bad))[0]))
        raise ValueError(f"Quote {place} {problem}. Correct it, or leave it out.")


def broadcast(**values: Any) -> list[Any]:
    """Floats of one dtype and shape; concrete ones stay in NumPy so they can be checked."""
    dtype = arrays.working_dtype(values.values())
    given = [arrays.as_array(value, name) for name, value in values.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given))
    except ValueError:
        shapes = {name: array.shape for name, array in zip(values, given, strict=True)}
        raise ValueError(f"The quotes' shapes do not broadcast together: {shapes}.") from None
    return [arrays.library_of(a).broadcast_to(a, shape).astype(dtype) for a in given]


def check_contracts(underlying: Any, strike: Any, expiry: Any) -> None:
    refuse(~(expiry > 0), "has expired: its expiry, in years, must be positive")
    refuse(~(strike > 0), "has a strike that is not positive")
    refuse(~(underlying > 0), "has a spot or forward that is not positive")


def forward_and_discount(spot: Any, expiry: Any, rate: Any, dividend: Any) -> tuple[Array, Array]:
    """From continuously compounded zero rates."""
    xp = arrays.library_of(spot, expiry, rate, dividend)
    return spot * xp.exp((rate - dividend) * expiry), xp.exp(-rate * expiry)


def checked_volatility(volatility: Any) -> Any:
    volatility = arrays.as_array(volatility, "volatility")
    refuse(volatility <= 0, "has a volatility that is negative or zero")
    return (
        jnp.where(volatility > 0, volatility, jnp.nan)
        if arrays.is_traced(volatility)
        else volatility
    )


def sigma_from(weights: Any) -> Any:
    """A weight multiplies a quote's error, and zero leaves the quote out."""
    if weights is None:
        return None
    weights = arrays.as_array(weights, "weights")
    refuse(~(weights >= 0), "has a weight that is negative or NaN")
    return jnp.where(weights == 0, jnp.inf, 1 / jnp.where(weights == 0, 1, weights))


def merged_bounds(given: Any, defaults: Mapping[str, Any], fixed: Any) -> dict[str, Any]:
    """A side that is left out, or None, keeps its default. A tied parameter has none."""
    held = fixed if isinstance(fixed, Mapping) else {}
    pairs = {name: pair for name, pair in defaults.items() if not callable(held.get(name))}
    for name, pair in as_mapping(given, "bounds").items():
        check_choice("bounds", name, defaults)
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        pairs[name] = [d if p is None else p for p, d in zip(pair, defaults[name], strict=True)]
    return pairs


def as_mapping(given: Any, argument: str) -> dict[str, Any]:
    try:
        values = dict(() if given is None else given)
    except (TypeError, ValueError):
        values = {None: None}
    if not all(isinstance(name, str) for name in values):
        raise TypeError(f"{argument} must be a dict by the parameters' names, not {given!r}.")
    return values
