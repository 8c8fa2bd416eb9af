"""The frequencies at which data are strongest."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.linear.base import reciprocal

_PEAKS = 6
_FINER = 4  # than the spectrum's resolution, so that a phase holds across the data
_MAX_GRID = 2**16


def strongest_rates(places: Array, values: Array) -> Array:
    """In radians for each unit of `places`, up to the sampling limit, the strongest first.

    Each is followed by its half, for a wave that is squared.
    """
    count = min(len(places), _MAX_GRID)
    places, values = lax.sort((places, values))
    span = places[-1] - places[0]
    even = _resampled(
        places, values, places[0] + span * np.linspace(0, 1, count, dtype=places.dtype)
    )
    length = max(_FINER << (count - 1).bit_length(), 4 * _PEAKS)
    power = jnp.abs(jnp.fft.rfft(even, length))
    middle = power[1:-1]
    peaks = jnp.where((middle >= power[:-2]) & (middle >= power[2:]), middle, 0)
    rates = (lax.top_k(peaks, _PEAKS)[1] + 1) * (2 * np.pi * (count - 1) / length) / span
    return jnp.stack([rates, rates / 2], axis=1).ravel()


def _resampled(places: Array, values: Array, grid: Array) -> Array:
    """`jnp.interp` would gain a branch for even knots, and so be repeated for each candidate."""
    after = jnp.searchsorted(places, grid, "right", method="scan_unrolled")
    after = jnp.clip(after, 1, len(places) - 1)
    gap = places[after] - places[after - 1]
    share = (grid - places[after - 1]) * reciprocal(gap, gap > 0)
    return values[after - 1] + share * (values[after] - values[after - 1])
