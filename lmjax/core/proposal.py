"""Choosing the next step. The loop decides later whether to take it.

`propose` solves the damped equations, within the bounds, and may bend the step to follow a curved
valley.

`hasty_factor` and `next_stretch` are where the quick stage departs from the textbook to save steps.
No stopping test relies on them.

The curvature is always JᵀJ. A secant model of the part that this leaves out saves a third of the
steps where the residuals stay large, as in Brown and Dennis's problem, but it loses one in a
hundred fits from careless starts.
"""

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box, bounded_step
from lmjax.core.damping import Decision
from lmjax.core.linear.base import Factorization, Linearization, at_least, at_most
from lmjax.core.state import Proposal, State, System

# The largest ratio of ‖acceleration‖ to ‖velocity‖ at which a step is tried.
_MAX_BEND = 0.75

# A gain ratio this close to 1 shows that λ only holds the fit back, so λ is divided by `_SHRINK`.
_TRUSTED = 0.25
_SHRINK = 10
# After a rejection, the damping is at least this share of the curvature along the refused step.
_AFTER_REJECTION = 0.5
# Over a fall of less than this share of itself, the cost is taken to be a quadratic.
_NEAR = 1e-3
# A step is lengthened or shortened by at most this factor.
_MAX_STRETCH = 2


def propose(
    system: System,
    box: Box | None,
    x: Array,
    model: Linearization,
    damping: Array,
    free: Array,
    accelerate_above: Array | None,
    stretch: Array | None,
) -> Proposal:
    """Solve for a step from x, and predict its fall in cost.

    Args:
        damping: the vector λD.
        free: marks the parameters that may move.
        accelerate_above: the fall that a step must predict to be accelerated, if any step is.
            Smaller steps would be bent by rounding alone.
        stretch: makes the step that of a model whose curvature is this many times less.
    """

    def solve_for(model: Linearization) -> Proposal:
        straight, factorization = _damped_step(system, box, x, model, damping, free)
        if accelerate_above is None:
            return straight
        acceleration = _acceleration(system, x, straight, factorization, accelerate_above)
        return _bend_step(system, box, straight, acceleration, damping)

    if stretch is None:
        return solve_for(model)
    if box is None:
        plain = solve_for(model)
        return Proposal(
            x=system.retract(x, stretch * plain.step),
            step=stretch * plain.step,
            predicted=stretch * plain.predicted,
        )
    # A step that was stretched afterwards could leave the box, so the gradient is stretched first.
    steeper = solve_for(model._replace(gradient=stretch * model.gradient))
    return steeper._replace(predicted=steeper.predicted / stretch)


def _damped_step(
    system: System, box: Box | None, x: Array, model: Linearization, damping: Array, free: Array
) -> tuple[Proposal, Factorization]:
    """Return the Levenberg-Marquardt step δ, and the factorisation that gave it.

    The predicted fall is -δᵀ(g + ½ JᵀJ δ). Without bounds δ solves the damped equations, so that
    this is ½ δᵀ(λDδ - g), and needs no product with JᵀJ.
    """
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
    return Proposal(end, step, predicted), factorization


def _acceleration(
    system: System, x: Array, straight: Proposal, factorization: Factorization, least_fall: Array
) -> Array:
    """Return the geodesic acceleration of a step (Transtrum and Sethna, 2012).

    With the step as the velocity, and r″ the second derivative of r along it, the acceleration a
    solves (JᵀJ + λD) a = -Jᵀr″. Zeros stand in for one that is not finite, and for that of a step
    which predicts no more than `least_fall`.
    """

    def solve() -> Array:
        return factorization.solve(-system.bend(x, straight.step))

    is_wanted = straight.predicted > least_fall
    if system.swift_steps:  # each solve is dear, and so is worth a branch
        acceleration = lax.cond(is_wanted, solve, lambda: jnp.zeros_like(straight.step))
    else:
        acceleration = solve()
    return jnp.where(jnp.all(jnp.isfinite(acceleration)) & is_wanted, acceleration, 0)


def _bend_step(
    system: System, box: Box | None, straight: Proposal, acceleration: Array, damping: Array
) -> Proposal:
    """Return the step δ + ½a, which is refused untried if ‖a‖ > 0.75 ‖δ‖ in the norm of λD."""
    squared_acceleration = jnp.sum(damping * acceleration**2)
    is_too_bent = squared_acceleration > _MAX_BEND**2 * jnp.sum(damping * straight.step**2)
    end = system.retract(straight.x, jnp.where(is_too_bent, 0, 0.5 * acceleration))
    return Proposal(
        x=end if box is None else box.clip(end),
        step=straight.step + 0.5 * acceleration,
        predicted=jnp.where(is_too_bent, jnp.nan, straight.predicted),
    )


def hasty_factor(state: State, gain: Array, decision: Decision) -> Array:
    """Return what multiplies λ in the quick stage.

    After a rejection, doubling a λ that is far below the curvature would try the same step again.
    So λ rises at least until λ δᵀDδ is half of the curvature along the refused step δ, which makes
    the next step a third shorter. After a step with |ρ - 1| < 0.25, λ falls tenfold.
    """
    assert state.stretch is not None
    step = state.proposal.step

    # The curvature along the step and the present λD, each times the step's squared length.
    curvature = 2 * state.proposal.predicted * state.stretch
    damping = state.damping * jnp.sum(state.scale * step * step)
    needed = _AFTER_REJECTION * curvature / damping
    growth = jnp.where(needed < jnp.inf, at_least(decision.factor, needed), decision.factor)

    shrinkage = jnp.where(jnp.abs(gain - 1) < _TRUSTED, 1 / _SHRINK, decision.factor)
    return jnp.where(decision.accept, shrinkage, growth)


def next_stretch(state: State, gain: Array) -> Array:
    """Return what multiplies the next step of the quick stage.

    Where residuals are left at the minimum, JᵀJ misses part of the Hessian, and plain steps keep
    missing by the same ratio. The true curvature along the last step was 2 - ρ times the assumed
    one, so near the minimum the stretch is divided by that, and kept between ½ and 2. This is
    Barzilai and Borwein's correction.
    """
    assert state.stretch is not None
    is_near = (state.proposal.predicted < _NEAR * state.model.cost) & (gain > 0) & (gain < 2)
    stretch = at_most(at_least(state.stretch / (2 - gain), 1 / _MAX_STRETCH), _MAX_STRETCH)
    return jnp.where(is_near, stretch, 1)
