"""A second look at a fit that has stopped, where first derivatives cannot give the verdict.

They cannot tell a plateau from a parameter that the model ignores, nor from a true minimum
such as that of a² at zero; nor a stall from a minimum on a kink. A few probes can.
"""

import jax.numpy as jnp
from jax import Array

from lmjax.core.loop import Loop
from lmjax.core.probes import Questions, point_at, probe
from lmjax.core.state import Proposal, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import cost_noise, is_settled, reach
from lmjax.linear.base import epsilon, reciprocal

_FEW = 8
_NEGLIGIBLE = 1e-3  # of the cost: what may be left along a kink where no probe can find it


def audited(loop: Loop, state: State, may_go_on: bool) -> State:
    """The state with its final status, or else about to step to a lower point."""
    is_stuck = (state.status == Status.STALLED.value) | (
        state.status == Status.PRECISION_LIMIT.value
    )
    is_open = is_stuck | (is_success(state.status) & (state.status != Status.TARGET_REACHED.value))
    unjudged = state.status, state.model.cost, jnp.zeros_like(state.scale)
    status, lowest, step = when(is_open, lambda _: _audit(loop, state), unjudged)
    is_lower = lowest < state.model.cost
    if not may_go_on:
        return state._replace(
            status=jnp.where(is_lower & is_success(status), Status.STALLED.value, status)
        )
    is_spent = ~(state.steps.astype(lowest.dtype) < loop.limits.max_steps)
    onward = state._replace(
        proposal=Proposal(point_at(loop, state.x, step), step, state.model.cost - lowest),
        damping=jnp.full_like(lowest, jnp.nan),
        scale=jnp.zeros_like(state.scale),
        status=first_that_holds((is_spent, Status.MAX_STEPS), otherwise=Status.UNFINISHED),
    )
    return select(is_lower, onward, state._replace(status=status))


def _audit(loop: Loop, state: State) -> tuple[Array, Array, Array]:
    """The status; and a clearly lower cost with the step to it, or else the present cost."""
    system, x, model, eps = loop.system, state.x, state.model, epsilon(state.x)
    noise, length = cost_noise(system, x, model), jnp.sqrt(2 * model.cost)
    can_move = loop.movable(x)
    unblocked, size = loop.unblocked(state) & can_move, system.magnitude(x)
    is_flat = (size > 0) & (size * jnp.sqrt(model.diagonal) <= eps**0.5 * length)
    # On a bound, a column that has all but vanished blocks the parameter by rounding alone.
    faded = ~unblocked & can_move & (model.diagonal <= eps ** (2 / 3) * state.peak)
    vanished = (
        unblocked & ((model.diagonal == 0) | (is_flat & ~is_settled(system, x, model))) | faded
    )
    free, is_stalled = unblocked & ~vanished, state.status == Status.STALLED.value
    is_unresolved = state.status == Status.PRECISION_LIMIT.value
    blur = 4 * (loop.resolution or eps) * reach(system, x, model)
    is_inexact = length > (blur if loop.signal is None else jnp.minimum(blur, 1e-3 * loop.signal))

    columns = system.spectrum(model, free)
    valley, is_promising = jnp.zeros_like(size), jnp.array(False)
    if columns is not None:
        # A fall that the Gauss-Newton step promises, and no step has found, needs explaining.
        is_promising = is_inexact & (columns.fall > 10 * _NEGLIGIBLE * model.cost + noise)
        # Unless the caller's tolerance is what left that step untaken.
        is_promising &= jnp.any(jnp.abs(columns.step) > loop.limits.step_tol * size)
        valley = jnp.where(is_promising, columns.step, jnp.where(is_inexact, columns.null, 0))
        is_promising &= columns.fall > loop.limits.cost_tol * model.cost
    elif system.is_explicit:  # the solver could not resolve a direction, which may be a minimum
        valley = when(is_unresolved, lambda _: system.undamped(x, model, free)[0], valley)
    share = jnp.abs(valley) * jnp.sqrt(model.diagonal)
    dependent = share > eps**0.5 * jnp.max(share)
    valley = jnp.where(dependent, valley, 0)
    ridge, left = jnp.zeros_like(size), jnp.full_like(noise, jnp.inf)
    if system.is_explicit:
        ridge, left = when(is_stalled, lambda _: _ridge(loop, state, free, noise), (ridge, left))
    # Any parameter may be what has made others dependent, but each suspect costs evaluations.
    suspects = (
        (vanished & is_inexact) | dependent | (free & jnp.any(dependent) & (len(size) <= _FEW))
    )
    found = probe(loop, state, Questions(suspects, valley, ridge, free), noise)

    is_wall = False if loop.box is None else jnp.stack([x <= loop.box.lower, x >= loop.box.upper])
    is_minimum = jnp.all(is_wall | (found.nudged > noise), axis=0) | faded
    is_plateau = jnp.any(vanished & found.responds & ~is_minimum)
    is_blurred = jnp.array(False)
    # At a minimum where J is singular, as when two terms of a model merge, the cost rises as
    # the square of the distance. Off a flat, curved valley it rises as the fourth power.
    faint = noise + (100 * loop.limits.cost_tol + 1e-9) * model.cost
    is_merged = jnp.all((found.valley[:2] > faint) & (5 * found.valley[:2] > found.valley[2:]))
    if loop.signal is not None:  # terms that merge by cancelling are on their way to infinity
        is_merged &= jnp.max(share * size * jnp.sqrt(model.diagonal)) < 30 * loop.signal * jnp.max(
            share
        )
    if columns is not None:
        is_open = jnp.any(dependent) & ~is_merged
        is_plateau |= is_open & (found.rank > jnp.sum(columns.pivots > 0, dtype=jnp.int32))
        # With no gap in the spectrum, a column that seems dependent may be lost in rounding.
        is_promising &= is_open
        is_blurred = (
            is_open
            & ~is_promising
            & jnp.any((columns.pivots > 0) & (columns.pivots < eps ** (2 / 3)))
        )
    status = first_that_holds(
        (is_plateau, Status.FLAT_JACOBIAN),
        (is_promising, Status.STALLED),
        (is_blurred, Status.PRECISION_LIMIT),
        (
            (left <= _NEGLIGIBLE * model.cost) | (is_unresolved & is_merged),
            Status.CONVERGED_GRADIENT,
        ),
        otherwise=state.status,
    )
    lowest, step = found.lowest
    margin = 4 * noise + jnp.maximum(loop.limits.cost_tol, 1e-9) * model.cost
    is_lower = lowest < model.cost - margin

    def tidy(step: Array) -> Array:
        """Parameters that the model ignores keep their values."""
        fewer = jnp.where(system.gradient(point_at(loop, x, step)) != 0, step, 0)
        return jnp.where(
            system.measure(point_at(loop, x, fewer))[0] <= lowest + margin / 2, fewer, step
        )

    if system.has_cheap_gradient:
        step = when(is_lower & (jnp.sum(vanished & (step != 0)) > 1), tidy, step)
    return status, jnp.where(is_lower, lowest, model.cost), step


def _ridge(loop: Loop, state: State, free: Array, noise: Array) -> tuple[Array, Array]:
    """The step along a kink that blocks the way, and the fall that it predicts.

    It follows the shortest mixture of the gradients on the two sides, which is zero at a minimum.
    """
    system, x, model = loop.system, state.x, state.model
    solver = system.factor(model, epsilon(x) ** 0.75 * model.diagonal, free)
    descent = -jnp.sum(solver.step * model.gradient)
    way = jnp.minimum(1000 * noise * reciprocal(descent, descent > 0), 0.1)
    beyond = model.gradient  # with no look beyond, this is the Gauss-Newton step
    if system.has_cheap_gradient:
        beyond = jnp.where(free, system.gradient(point_at(loop, x, way * solver.step)), 0)
    jump, other = beyond - model.gradient, solver.solve(-beyond)
    bend = jnp.sum(jump * (solver.step - other))
    share = jnp.clip(jnp.sum(jump * solver.step) * reciprocal(bend, bend > 0), 0, 1)
    step = solver.step + share * (other - solver.step)
    return step, 0.5 * jnp.abs(jnp.sum(step * (model.gradient + share * jump)))
