"""Voigt's profile, in a form whose value and slopes hold down to a Gaussian width of zero."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_FAR = 10.0  # Gaussian widths from the pole, beyond which the series takes over
_TERMS = {4: 6, 8: 16}  # of that series, by itemsize


def voigt_profile(
    faddeeva: Callable[[Array], Array], x: ArrayLike, sigma: ArrayLike, gamma: ArrayLike
) -> Array:
    """Re w(z) / (σ √(2π)), where z = (x + iγ) / (σ √2).

    As σ nears zero, the slopes of that formula cancel to nothing, and at zero it is NaN. There it
    is the Lorentzian, times the series 1 + u + 3u² + 15u³ + ... in u = (σ / (x + iγ))².
    """
    x, sigma, gamma = jnp.broadcast_arrays(*(1.0 * jnp.asarray(a) for a in (x, sigma, gamma)))
    pole = x + 1j * gamma
    is_far = jnp.maximum(jnp.abs(x), jnp.abs(gamma)) > _FAR * sigma
    is_far &= (sigma == 0) | (sigma > 0) & (gamma >= 0)
    inverse = 1 / jnp.where(is_far, pole, 1)
    square = (jnp.where(is_far, sigma, 0) * inverse) ** 2
    series = jnp.ones_like(square)
    for order in range(_TERMS[pole.real.dtype.itemsize], 0, -1):
        series = 1 + (2 * order - 1) * square * series
    scale = 1 / (math.sqrt(2) * jnp.where(is_far, 1, sigma))
    near = faddeeva(jnp.where(is_far, 0, pole) * scale).real * (scale / math.sqrt(math.pi))
    return jnp.where(is_far, -(series * inverse).imag / math.pi, near)
