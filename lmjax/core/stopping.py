"""The stopping tests. Each is a comparison that NaN fails.

Convergence is judged on an undamped step, so a large λ cannot imitate it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.options import Stopping
from lmjax.core.state import State, System
from lmjax.core.status import Status, first_that_holds
from lmjax.linear.base import Linearization, epsilon

FALL_LEFT = 1e-2  # of the cost: a promised fall that no success may leave unexplained
LEAST_FALL = 1e-9  # of the cost: not worth going on for, from a probe or over a window of steps
_SUM_ROUNDING = 4  # units in the last place that adding up the squares may lose
_STUCK_ROUNDING = 1000  # and of the model's terms, that a gradient may keep when no step helps
_NEWTON_SHARE = 0.9  # of the cost: a step that would remove more is still finding a root
_HIDDEN = 100  # times the damped fall: an undamped one this large shows that λ is in the way
_INEXACT = 1e4  # times the cost of rounding: what is left is residual, and not noise
_FLAT_REJECTIONS = 2  # after these, a flat cost under the least λ will not get better
_WINDOW = 32  # steps between milestones; a power of two
_CRAWL = 1e-6  # of the cost: a fall over a window that is no progress
_GROWTH, _SHRINKAGE = 1.25, 100  # of a parameter over a window, if it is running away
_LASTING_EFFECT = 1e-3  # of the residual: a parameter this strong has not faded out
_SLOW_ROOT = 0.5  # of the cost: with more left after a window, a root is nearing at a crawl


class Limits(NamedTuple):
    """`Stopping`, with its defaults filled in."""

    max_steps: Array
    gradient_tol: Array
    step_tol: Array
    cost_tol: Array
    cost_target: Array


def pack_limits(stopping: Stopping, dtype: Any, cost_tol: float | None = None) -> Any:
    """The fields of `Limits` as one array, which is cheaper to pass than five."""
    eps = float(jnp.finfo(dtype).eps)
    values = [
        stopping.max_steps,
        eps if stopping.gradient_tol is None else stopping.gradient_tol,
        2 * eps if stopping.step_tol is None else stopping.step_tol,
        (cost_tol or eps / 4) if stopping.cost_tol is None else stopping.cost_tol,
        stopping.cost_target,
    ]
    traced = any(isinstance(value, Array) for value in values)
    return (jnp if traced else np).asarray(values, dtype)


class Outlook(NamedTuple):
    """What an undamped step would do. Until the damped one is small, it is NaN and false."""

    fall: Array
    is_small: Array
    is_damped: Array  # even the least λ hides some direction


def check(
    system: System,
    limits: Limits,
    state: State,
    unblocked: Array,
    noise: Array,
    start: Array | None,
) -> tuple[Array, Array]:
    """The status after a new proposal, and whether damping is hiding real progress."""
    x, model, cost = state.x, state.model, state.model.cost
    free = unblocked & (model.diagonal > 0)
    rounding = 0.5 * (epsilon(x) * reach(system, x, model)) ** 2  # the cost of x's last places
    outlook = look_ahead(system, limits, state, free, noise)
    is_hidden = is_progress_hidden(state, outlook.fall, noise)
    is_stuck = (is_hidden & state.swept) | has_damping_exploded(state, free)
    is_flat = is_cost_flat(limits, state, outlook.fall, noise)
    is_unresolved = outlook.is_damped & (cost > rounding)
    if not system.is_explicit:  # where a matrix is affordable, the audit looks for the cause
        is_unresolved |= is_stuck & (outlook.fall > FALL_LEFT * cost) & (cost > _INEXACT * rounding)
    is_root = is_exact(cost, outlook.fall, rounding) | is_crawling_to_a_root(system, state, start)
    has_given_up = is_stuck | (is_flat & (state.rejections > _FLAT_REJECTIONS))
    status = first_that_holds(
        (~jnp.isfinite(cost), Status.NONFINITE_START),
        (cost <= limits.cost_target, Status.TARGET_REACHED),
        (~has_finite_jacobian(model), Status.NONFINITE_JACOBIAN),
        (jnp.any(unblocked) & jnp.all(model.diagonal == 0), Status.FLAT_JACOBIAN),
        (is_orthogonal(limits, model, free) & ~is_unresolved, Status.CONVERGED_GRADIENT),
        (outlook.is_small & ~is_unresolved, Status.CONVERGED_STEP),
        ((is_flat & ~is_unresolved) | is_root, Status.CONVERGED_COST),
        (is_unresolved & has_given_up, Status.PRECISION_LIMIT),
        (is_stuck & jnp.all(~free | is_settled(system, x, model)), Status.CONVERGED_GRADIENT),
        (is_stuck, Status.STALLED),
        *_tests_at_milestones(system, state),
        (~(state.steps.astype(x.dtype) < limits.max_steps), Status.MAX_STEPS),
        otherwise=Status.UNFINISHED,
    )
    return status, is_hidden


def _tests_at_milestones(system: System, state: State) -> list[tuple[Array, Status]]:
    if state.is_early is not None:  # a hasty loop ends before the first
        return []
    return [(is_runaway(system, state), Status.RUNAWAY), (is_crawling(state), Status.STALLED)]


def look_ahead(system: System, limits: Limits, state: State, free: Array, noise: Array) -> Outlook:
    """Damping only shrinks a step, so this second solve waits until the damped one is small."""
    cost, small_step = state.model.cost, limits.step_tol * system.magnitude(state.x)

    def undamped() -> Outlook:
        step, fall, is_damped = system.undamped(state.x, state.model, free, state.damping)
        return Outlook(fall, jnp.all(jnp.abs(step) <= small_step), is_damped)

    is_faint = state.proposal.predicted <= jnp.maximum(noise, limits.cost_tol * cost)
    is_short = jnp.all(jnp.abs(state.proposal.step) <= small_step)
    unknown = Outlook(jnp.full_like(cost, jnp.nan), jnp.array(False), jnp.array(False))
    return lax.cond(is_faint | is_short, undamped, lambda: unknown)


def is_orthogonal(limits: Limits, model: Linearization, free: Array) -> Array:
    """The residual, to each free column."""
    limit = limits.gradient_tol * jnp.sqrt(2 * model.cost) * jnp.sqrt(model.diagonal)
    return jnp.all(~free | (jnp.abs(model.gradient) <= limit))


def is_cost_flat(limits: Limits, state: State, fall: Array, noise: Array) -> Array:
    return (fall <= limits.cost_tol * state.model.cost) | ((fall <= noise) & (state.rejections > 0))


def is_exact(cost: Array, fall: Array, rounding: Array) -> Array:
    """A parameter whose true value is zero never takes a step that is small beside itself."""
    is_rounding = (cost <= rounding) & (fall <= _NEWTON_SHARE * cost)
    return is_rounding | (cost <= epsilon(cost) ** 2 * rounding)


def is_crawling_to_a_root(system: System, state: State, start: Array | None) -> Array:
    """Where J is singular, the second half of a root's digits can take any number of steps.

    The first half must hold against both the model's terms and the way that has been come.
    """
    if start is None:
        return jnp.array(False)
    cost, size = state.model.cost, jnp.minimum(system.magnitude(state.x), jnp.abs(state.x - start))
    is_half_exact = 2 * cost <= epsilon(cost) * jnp.sum(state.model.diagonal * size * size)
    return is_milestone(state) & is_half_exact & (cost > _SLOW_ROOT * state.milestone[1])


def is_progress_hidden(state: State, fall: Array, noise: Array) -> Array:
    predicted = state.proposal.predicted
    return (
        (predicted > 0) & (predicted <= noise) & ~(fall <= jnp.maximum(noise, _HIDDEN * predicted))
    )


def has_damping_exploded(state: State, free: Array) -> Array:
    leaves_a_step = epsilon(state.x) ** 2 * state.damping * state.scale < state.model.diagonal
    return ~jnp.any(free & leaves_a_step) & (state.rejections > 0)


def is_settled(system: System, x: Array, model: Linearization) -> Array:
    """For each parameter, whether its gradient is as small as a stuck solver can ask."""
    eps, length = epsilon(x), jnp.sqrt(2 * model.cost)
    allowed = eps ** (1 / 3) * length + _STUCK_ROUNDING * eps * reach(system, x, model)
    return jnp.abs(model.gradient) <= allowed * jnp.sqrt(model.diagonal)


def is_runaway(system: System, state: State) -> Array:
    (earlier_size, earlier_cost), cost = state.milestone, state.model.cost
    size = system.magnitude(state.x)
    effect, length = size * jnp.sqrt(state.model.diagonal), jnp.sqrt(2 * cost)
    grew = (effect > length) & (size > _GROWTH * earlier_size)
    # An amplitude that vanishes and keeps its effect is making up for a rate that runs away.
    shrank = (effect > _LASTING_EFFECT * length) & (_SHRINKAGE * size < earlier_size)
    return is_milestone(state) & jnp.any(grew | shrank) & (earlier_cost - cost < _CRAWL * cost)


def is_crawling(state: State) -> Array:
    """As along a kink, or past a point of inflection. The audit decides what that means."""
    cost = state.model.cost
    return is_milestone(state) & (state.milestone[1] - cost < LEAST_FALL * cost)


def is_milestone(state: State) -> Array:
    return state.steps & (_WINDOW - 1) == 0


def has_finite_jacobian(model: Linearization) -> Array:
    return jnp.all(jnp.isfinite(model.diagonal) & jnp.isfinite(model.gradient))


def cost_noise(system: System, x: Array, model: Linearization) -> Array:
    """How far rounding, in the sum and in the parameters, can move the cost."""
    in_parameters = jnp.sqrt(2 * model.cost) * reach(system, x, model)
    return epsilon(x) * (_SUM_ROUNDING * model.cost + in_parameters)


def reach(system: System, x: Array, model: Linearization) -> Array:
    """The size of x in the units of the residual."""
    size = system.magnitude(x)
    return jnp.sqrt(jnp.sum(model.diagonal * size * size))
