"""Where the quick stage departs from the textbook to save steps. No stopping test relies on it."""

import jax.numpy as jnp
from jax import Array

from lmjax.core.damping import Decision
from lmjax.core.state import State
from lmjax.linear.base import at_least, at_most

_TRUSTED = 0.25  # a gain ratio this close to 1 shows that λ only holds the fit back
_SHRINK = 10
_AFTER_REJECTION = 0.5  # of the curvature along the refused step: the next is a third shorter
_NEAR = 1e-3  # of the cost: over a smaller fall it is a quadratic
_MAX_STRETCH = 2


def hasty_factor(state: State, gain: Array, decision: Decision) -> Array:
    """For λ. Doubling a λ that is far below the curvature would try the same step again."""
    assert state.stretch is not None
    _, step, predicted = state.proposal
    # The curvature along the step and the present λD, both times its squared length.
    curvature = 2 * predicted * state.stretch
    damping = state.damping * jnp.sum(state.scale * step * step)
    needed = _AFTER_REJECTION * curvature / damping
    growth = jnp.where(needed < jnp.inf, at_least(decision.factor, needed), decision.factor)
    shrink = jnp.where(jnp.abs(gain - 1) < _TRUSTED, 1 / _SHRINK, decision.factor)
    return jnp.where(decision.accept, shrink, growth)


def next_stretch(state: State, gain: Array) -> Array:
    """What multiplies the next step.

    With residuals left, the true curvature along the last step was 2 - ρ times the assumed one,
    and plain steps would keep missing by that ratio. This is Barzilai and Borwein's correction.
    """
    assert state.stretch is not None
    is_near = (state.proposal.predicted < _NEAR * state.model.cost) & (gain > 0) & (gain < 2)
    stretch = at_most(at_least(state.stretch / (2 - gain), 1 / _MAX_STRETCH), _MAX_STRETCH)
    return jnp.where(is_near, stretch, 1)
