"""The diagonal D in (JᵀJ + λD) δ = -Jᵀr."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

# Column norms may fall by 0.7 a step. A parameter cannot run onto a plateau as its column
# fades, and yet one early large column does not damp it for ever.
_DECAY = 0.7**2

# Each maps (previous D, diag(JᵀJ)) to the new D.
SCALINGS: dict[str, Callable[[Array, Array], Array]] = {
    "levenberg": lambda previous, diagonal: jnp.ones_like(diagonal),
    "marquardt": lambda previous, diagonal: diagonal,
    "more": jnp.maximum,
    "decaying": lambda previous, diagonal: jnp.maximum(_DECAY * previous, diagonal),
}
