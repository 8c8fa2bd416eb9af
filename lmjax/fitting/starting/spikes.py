"""Keeping the points that a robust loss will ignore from deciding a start."""

import jax.numpy as jnp
from jax import Array

_NEIGHBOURS = 2  # on each side, so that a spike may be two points wide
_SPIKE = 5  # times the typical distance from the neighbours' median


def without_spikes(x: Array | None, y: Array, used: Array | None) -> Array:
    """Each spike is replaced by its neighbours' median. With no x, they are those in the array."""
    if len(y) <= 2 * _NEIGHBOURS:
        return y
    places = jnp.arange(len(y), dtype=jnp.int32)
    keys = places.astype(y.dtype) if x is None else x
    order = jnp.argsort(keys if used is None else jnp.where(used, keys, jnp.inf))
    last = len(y) - 1 if used is None else jnp.sum(used, dtype=jnp.int32) - 1
    centres = jnp.clip(places, _NEIGHBOURS, last - _NEIGHBOURS)
    ordered = y[order]
    windows = jnp.stack([ordered[centres + k] for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1)], 1)
    median = jnp.sort(windows, axis=1)[:, _NEIGHBOURS]
    gaps = jnp.where(places <= last, jnp.abs(ordered - median), jnp.inf)
    typical = jnp.sort(gaps)[3 * last // 4]  # many a point is its own median
    return jnp.where(gaps > _SPIKE * typical, median, ordered)[jnp.argsort(order)]
