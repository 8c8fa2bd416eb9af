"""The diagonal D in (JᵀJ + λD) δ = -Jᵀr."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.linear.base import at_least

SCALINGS = ("levenberg", "marquardt", "more", "decaying", "pooled")

# Column norms may fall by 0.7 a step. A parameter cannot run onto a plateau as its column
# fades, and yet one early large column does not damp it for ever.
_DECAY = 0.7**2
# How far pooling may raise an entry above its own peak, in case an array mixes units.
_MAX_POOLING = 1e4


def unseen_curvature(step: Array, surprise: Array, predicted: Array) -> Array:
    """A lower bound on the diagonal of the part of the Hessian that JᵀJ leaves out.

    `surprise` is the change of the gradient over the step, less what JᵀJ predicts. With large
    residuals, one parameter with a short column would otherwise force a large λ on them all.
    """
    along = jnp.sum(step * surprise)
    return jnp.where(along > 0.1 * predicted, surprise**2 / along, 0)


def next_scale(
    scaling: str,
    previous: Array,
    diagonal: Array,
    peak: Array,
    groups: Sequence[int],
    cost_ratio: Array,
) -> Array:
    """`peak` is the running maximum of diag(JᵀJ), and `groups` the sizes of the arrays."""
    if scaling == "levenberg":
        return jnp.ones_like(diagonal)
    if scaling == "marquardt":
        return diagonal
    if scaling == "more":
        return jnp.maximum(previous, diagonal)
    if scaling == "pooled":
        # The weights of a layer share a unit. Scaled one by one, those of a saturating
        # neuron would be damped less and less, and run away.
        pieces = jnp.split(diagonal, np.cumsum(groups)[:-1])
        shared = jnp.concatenate([jnp.full_like(p, jnp.max(p, initial=0)) for p in pieces])
        diagonal = jnp.minimum(shared, _MAX_POOLING * peak)
    # Columns shrink as fast as the cost when an amplitude that started too large comes down.
    decay = jnp.where(cost_ratio < _DECAY, cost_ratio, _DECAY)
    return at_least(diagonal, decay * previous)
