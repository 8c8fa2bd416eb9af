"""The stopping tests. Each is a comparison that NaN fails.

Convergence is judged on an undamped step, so a large λ cannot imitate it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import Linearization, at_least, epsilon
from lmjax.core.options import Stopping
from lmjax.core.state import State, System, when
from lmjax.core.status import Status, first_that_holds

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
_LITTLE_GAIN = 1e-3  # of the cost: a fall over a window that may be the way to infinity
_GOOD_FIT = 0.2  # of the data's length: a residual that leaves little for another valley to gain
_BEYOND = 30  # times a parameter: an undamped step this long aims past infinity
_LASTING_EFFECT = 1e-3  # of the residual: a parameter this strong has not faded out
_MANY_COLUMNS = 64  # with fewer, the audit has a QR factor that shows any fall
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


class Situation(NamedTuple):
    """What the tests judge: a state with a new proposal, and what the loop knows about it."""

    system: System
    limits: Limits
    box: Box | None
    state: State
    unblocked: Array  # the parameters that no bound holds
    noise: Array  # of the cost
    start: Array | None  # of the whole solve, if it may end at a root that is neared slowly
    signal: Array | None  # the length of the data, in the units of the residual

    @property
    def free(self) -> Array:
        return self.unblocked & (self.state.model.diagonal > 0)


class Outlook(NamedTuple):
    """What an undamped step would do. Until it is worked out, it is NaN and false."""

    fall: Array
    is_small: Array
    is_damped: Array  # even the least λ hides some direction
    is_endless: Array  # it aims at a minimum beyond infinity


def check(situation: Situation) -> tuple[Array, Array]:
    """The status after a new proposal, and whether damping is hiding real progress."""
    no = jnp.array(False)
    unknown = Outlook(jnp.full_like(situation.noise, jnp.nan), no, no, no)
    # Damping only shrinks a step, so the second solve waits until the damped one is small, or
    # until it can tell whether a growing parameter will ever arrive.
    is_wanted = is_step_negligible(situation) | may_be_endless(situation)
    outlook = lax.cond(is_wanted, lambda: look_ahead(situation), lambda: unknown)
    return _judge(situation, outlook)


def check_in_haste(situation: Situation) -> tuple[Array, Array]:
    """As `check`, for steps so cheap that the tests would take a third of their time.

    No test can hold until one of a few cheap ones does, and so they all wait for that.
    """
    limits, state, model = situation.limits, situation.state, situation.state.model
    # As `is_orthogonal` with a margin, but squared, which saves the roots.
    gradient_limit = 4 * limits.gradient_tol**2 * model.cost * model.diagonal
    may_stop = (
        is_step_negligible(situation)
        | jnp.isnan(state.proposal.predicted + situation.noise)
        | jnp.all(~situation.free | (model.gradient**2 <= gradient_limit))
        | (model.cost <= limits.cost_target)
        | _is_out_of_steps(limits, state)
    )

    def judge() -> tuple[Array, Array]:
        # A fit in which the least λ hides a direction is ill conditioned, and is handed on anyway.
        return _judge(situation, look_ahead(situation)._replace(is_damped=jnp.array(False)))

    return lax.cond(may_stop, judge, lambda: (jnp.int32(Status.UNFINISHED), jnp.array(False)))


def _judge(situation: Situation, outlook: Outlook) -> tuple[Array, Array]:
    system, limits, state = situation.system, situation.limits, situation.state
    unblocked, free, noise = situation.unblocked, situation.free, situation.noise
    x, model, cost = state.x, state.model, state.model.cost
    rounding = 0.5 * (epsilon(x) * reach(system, x, model)) ** 2  # the cost of x's last places
    is_hidden = is_progress_hidden(state, outlook.fall, noise)
    is_stuck = (is_hidden & state.swept) | has_damping_exploded(state, free)
    is_flat = is_cost_flat(limits, state, outlook.fall, noise)
    is_unresolved = outlook.is_damped & (cost > rounding)
    if not system.is_explicit:  # where a matrix is affordable, the audit looks for the cause
        is_unresolved |= is_stuck & (outlook.fall > FALL_LEFT * cost) & (cost > _INEXACT * rounding)
    is_root = is_exact(cost, outlook.fall, rounding)
    is_root |= is_crawling_to_a_root(system, state, situation.start)
    is_level = is_orthogonal(limits, model, free)
    if len(free) > _MANY_COLUMNS:  # each may be orthogonal to r, and a smooth sum of them not
        implied = _HIDDEN * len(free) * limits.gradient_tol**2
        is_level &= ~(outlook.fall > at_least(noise, at_least(implied, limits.cost_tol) * cost))
    has_given_up = is_stuck | (is_flat & (state.rejections > _FLAT_REJECTIONS))
    status = first_that_holds(
        (~jnp.isfinite(cost), Status.NONFINITE_START),
        (cost <= limits.cost_target, Status.TARGET_REACHED),
        (~has_finite_jacobian(model), Status.NONFINITE_JACOBIAN),
        (jnp.any(unblocked) & jnp.all(model.diagonal == 0), Status.FLAT_JACOBIAN),
        (is_level & ~is_unresolved, Status.CONVERGED_GRADIENT),
        (outlook.is_small & ~is_unresolved, Status.CONVERGED_STEP),
        ((is_flat & ~is_unresolved) | is_root, Status.CONVERGED_COST),
        (is_unresolved & has_given_up, Status.PRECISION_LIMIT),
        (is_stuck & jnp.all(~free | is_settled(system, x, model)), Status.CONVERGED_GRADIENT),
        (is_stuck, Status.STALLED),
        *_tests_at_milestones(system, state, outlook),
        (_is_out_of_steps(limits, state), Status.MAX_STEPS),
        otherwise=Status.UNFINISHED,
    )
    return status, is_hidden


def _tests_at_milestones(
    system: System, state: State, outlook: Outlook
) -> list[tuple[Array, Status]]:
    if state.is_early is not None:  # a hasty loop ends before the first
        return []
    return [
        (is_runaway(system, state) | outlook.is_endless, Status.RUNAWAY),
        (is_crawling(state), Status.STALLED),
    ]


def _is_out_of_steps(limits: Limits, state: State) -> Array:
    return ~(state.steps.astype(state.x.dtype) < limits.max_steps)


def is_step_negligible(situation: Situation) -> Array:
    """Whether the proposal would barely lower the cost, or barely move x."""
    state = situation.state
    least_fall = at_least(situation.noise, situation.limits.cost_tol * state.model.cost)
    return (state.proposal.predicted <= least_fall) | _is_short(situation, state.proposal.step)


def _is_short(situation: Situation, step: Array) -> Array:
    size = situation.system.magnitude(situation.state.x)
    return jnp.all(jnp.abs(step) <= situation.limits.step_tol * size)


def look_ahead(situation: Situation) -> Outlook:
    system, state = situation.system, situation.state
    step, fall, is_damped = system.undamped(state.x, state.model, situation.free, state.damping)
    is_endless = may_be_endless(situation) & is_aimed_beyond_infinity(system, state, step)
    return Outlook(fall, _is_short(situation, step), is_damped, is_endless)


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
    is_slow = is_milestone(state) & is_half_exact & (cost > _SLOW_ROOT * state.milestone[1])

    def has_fallen_far(_: Array) -> Array:
        """The terms of a stiff operator, such as a fourth difference, dwarf any residual."""
        return cost <= epsilon(cost) ** 0.5 * system.measure(start)[0]

    return when(is_slow, has_fallen_far, is_slow)


def is_progress_hidden(state: State, fall: Array, noise: Array) -> Array:
    predicted = state.proposal.predicted
    return (predicted > 0) & (predicted <= noise) & ~(fall <= at_least(noise, _HIDDEN * predicted))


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
    # An amplitude that vanishes and keeps its effect is making up for a rate that runs away.
    shrank = (effect > _LASTING_EFFECT * length) & (_SHRINKAGE * size < earlier_size)
    has_crawled = is_milestone(state) & (earlier_cost - cost < _CRAWL * cost)
    return has_crawled & jnp.any(is_leaving(system, state) | shrank)


def is_leaving(system: System, state: State) -> Array:
    """At a milestone, the parameters that have grown and kept their effect for little gain."""
    (earlier_size, earlier_cost), cost = state.milestone, state.model.cost
    size = system.magnitude(state.x)
    effect = size * jnp.sqrt(state.model.diagonal)
    grew = (effect > jnp.sqrt(2 * cost)) & (size > _GROWTH * earlier_size)
    return grew & is_milestone(state) & (earlier_cost - cost < _LITTLE_GAIN * cost)


def may_be_endless(situation: Situation) -> Array:
    """Whether a parameter is leaving a good fit, and no bound or constraint lies in wait for it.

    A poor fit is given its time: a peak that starts far from the data often comes back from afar.
    """
    system, state, box, signal = situation.system, situation.state, situation.box, situation.signal
    if signal is None or state.penalty or not system.is_explicit:
        return jnp.array(False)
    is_good = jnp.sqrt(2 * state.model.cost) < _GOOD_FIT * signal
    may_be = is_good & jnp.any(is_leaving(system, state))
    if box is None:
        return may_be
    is_bounded = jnp.isfinite(jnp.where(state.x > 0, box.upper, box.lower))
    is_growing = system.magnitude(state.x) > state.milestone[0]
    return may_be & ~jnp.any(is_bounded & is_growing)


def is_aimed_beyond_infinity(system: System, state: State, undamped_step: Array) -> Array:
    """Whether a leaving parameter has no minimum ahead of it, however far it goes.

    Far out in p, a model nears its limit as some q = p⁻ᵃ nears zero, and is linear in q. So the
    undamped step aims at the best q*, and moves p by δp / p = (1 - q* / q) / a. Any finite minimum
    has q* > 0, and then δp / p < 1 / a. A much longer step shows that q* is negative.

    A sigmoid that is fitted to its foot alone is the usual case. Its cost would take another
    hundred steps to stop falling.
    """
    if state.is_early is not None or not system.is_explicit:
        return jnp.array(False)
    position = system.coordinates(state.x)
    is_far = undamped_step * jnp.sign(position) > _BEYOND * jnp.abs(position)
    return jnp.any(is_leaving(system, state) & is_far)


def is_crawling(state: State) -> Array:
    """As along a kink, or past a point of inflection. The audit decides what that means."""
    cost = state.model.cost
    return is_milestone(state) & (state.milestone[1] - cost < LEAST_FALL * cost)


def is_milestone(state: State) -> Array:
    return state.steps & (_WINDOW - 1) == 0


def has_finite_jacobian(model: Linearization) -> Array:
    return jnp.all(lax.is_finite(model.diagonal) & lax.is_finite(model.gradient))


def cost_noise(system: System, x: Array, model: Linearization) -> Array:
    """How far rounding, in the sum and in the parameters, can move the cost."""
    in_parameters = jnp.sqrt(2 * model.cost) * reach(system, x, model)
    return epsilon(x) * (_SUM_ROUNDING * model.cost + in_parameters)


def reach(system: System, x: Array, model: Linearization) -> Array:
    """The size of x in the units of the residual."""
    size = system.magnitude(x)
    return jnp.sqrt(jnp.sum(model.diagonal * size * size))
