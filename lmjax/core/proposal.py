"""Choosing the next step, apart from accepting it.

Where the quick stage departs from the textbook to save steps. No stopping test relies on it.
"""

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box, bounded_step
from lmjax.core.damping import Decision
from lmjax.core.linear.base import Linearization, at_least, at_most
from lmjax.core.state import Proposal, State, System

_MAX_BEND = 0.75  # of ‖acceleration‖ to ‖velocity‖


def propose(
    system: System,
    box: Box | None,
    x: Array,
    model: Linearization,
    damping: Array,
    free: Array,
    accelerate_above: Array | None,
    stretch: Array | None = None,
) -> Proposal:
    """Solve for a step under the damping vector λD.

    Geodesic acceleration (Transtrum and Sethna, 2012) bends steps that predict a fall of
    more than `accelerate_above`. Smaller ones would be bent by rounding alone.
    """
    # A stretched step is that of a model whose curvature is that many times less.
    if stretch is not None and box is None:
        _, step, predicted = propose(system, box, x, model, damping, free, accelerate_above)
        return Proposal(system.retract(x, stretch * step), stretch * step, stretch * predicted)
    if stretch is not None:
        steeper = model._replace(gradient=stretch * model.gradient)
        found = propose(system, box, x, steeper, damping, free, accelerate_above)
        return found._replace(predicted=found.predicted / stretch)
    if box is None:
        factorization = system.factor(model, damping, free)
        step = factorization.step
        end = system.retract(x, step)
        predicted = 0.5 * jnp.sum(step * (damping * step - model.gradient))
    else:
        end, factorization = bounded_step(system, box, x, model, damping, free)
        step = end - x
        if system.chart:
            end = box.clip(jnp.where(system.chart.is_flat, end, system.retract(x, step)))
        predicted = -jnp.sum(step * (model.gradient + 0.5 * system.multiply(model, step)))
    if accelerate_above is None:
        return Proposal(end, step, predicted)

    def solved() -> Array:
        return factorization.solve(-system.bend(x, step))

    is_wanted = predicted > accelerate_above
    if system.swift_steps:
        acceleration = lax.cond(is_wanted, solved, lambda: jnp.zeros_like(step))
    else:
        acceleration = solved()
    acceleration = jnp.where(jnp.all(jnp.isfinite(acceleration)) & is_wanted, acceleration, 0)
    too_bent = jnp.sum(damping * acceleration**2) > _MAX_BEND**2 * jnp.sum(damping * step**2)
    end = system.retract(end, jnp.where(too_bent, 0, 0.5 * acceleration))
    return Proposal(
        end if box is None else box.clip(end),
        step + 0.5 * acceleration,
        jnp.where(too_bent, jnp.nan, predicted),
    )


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
