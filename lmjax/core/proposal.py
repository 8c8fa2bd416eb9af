"""Choosing the next step, apart from accepting it."""

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box, bounded_step
from lmjax.core.state import Proposal, System
from lmjax.linear.base import Linearization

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
