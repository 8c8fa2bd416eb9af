"""The stopping tests, which set the status after each new proposal.

Convergence is judged on an undamped step, so that a large λ cannot imitate it. That takes a second
solve, which is put off until the damped step is small. Each test is a comparison that NaN fails,
and only the cost target has units. `_judge` lists the tests in their order of precedence.

Slow trouble, such as a parameter that runs away, shows only over many steps. Every 32nd step is a
milestone, at which the state is compared with that at the milestone before. The steps between two
milestones are a *window*. A *hasty* loop is that of the quick stage.

Three quantities recur:

    effect  of parameter j: |xⱼ| ‖Jⱼ‖, which is its size in the units of the residual
    reach   the length of the vector of all effects; rounding x moves the residual by ε × reach
    noise   how far rounding can move the cost
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import Linearization, at_least, epsilon
from lmjax.core.named_types import AnyArray, DType
from lmjax.core.options import Stopping
from lmjax.core.state import State, System, when
from lmjax.core.status import Status, first_that_holds

# Falls, as shares of the cost.

# No success may leave a promised fall of this share unexplained.
FALL_LEFT = 1e-2
# A smaller fall than this, from a probe or over a window, is not worth going on for.
LEAST_FALL = 1e-9
# A step that would remove more of the cost than this is still finding a root.
_NEWTON_SHARE = 0.9
# A smaller fall than this over a window is no progress.
_CRAWL = 1e-6
# A smaller fall than this over a window may be the way to infinity.
_LITTLE_GAIN = 1e-3

# Rounding.

# Adding up the squares may lose this many units in the last place.
_SUM_ROUNDING = 4
# When no step helps, a gradient may keep this many roundings of the model's terms.
_STUCK_ROUNDING = 1000
_INEXACT = 1e4  # above this many times the cost of rounding, what is left is residual and not noise

# Damping that gets in the way.
_HIDDEN = 100  # an undamped fall of this many times the damped one shows that λ hides progress
_FLAT_REJECTIONS = 2  # after more than these, a flat cost under the least λ will not get better
_MANY_COLUMNS = 64  # up to this many columns, the audit has a QR factor that shows any fall

# What a window of steps between two milestones shows.

# A window has this many steps, which must be a power of two.
_WINDOW = 32
_SLOW_ROOT = 0.5  # with more than this share of the cost left, a root is being neared at a crawl
# A parameter that grows by this factor may be running away.
_GROWTH = 1.25
# So may one that shrinks by this factor, if its effect is still this share of the residual.
_SHRINKAGE = 100
_LASTING_EFFECT = 1e-3
_GOOD_FIT = 0.2  # a residual under this share of the data leaves little for another valley to gain
_BEYOND = 30  # an undamped step of this many times a parameter aims past infinity


class Limits(NamedTuple):
    """The fields of `Stopping` as arrays, with the defaults filled in."""

    max_steps: Array
    gradient_tol: Array
    step_tol: Array
    cost_tol: Array
    cost_target: Array


class Situation(NamedTuple):
    """What the tests judge: a state with a new proposal, and what the loop knows about it."""

    system: System
    limits: Limits
    box: Box | None
    state: State
    unblocked: Array  # marks the parameters that no bound holds
    noise: Array  # of the cost
    start: Array | None  # of the whole solve, if it may end at a root that is neared slowly
    signal: Array | None  # the length of the data, in the units of the residual

    @property
    def free(self) -> Array:
        """The mask of the unblocked parameters whose columns are not zero."""
        return self.unblocked & (self.state.model.diagonal > 0)


class Outlook(NamedTuple):
    """What an undamped step would do. Until it is worked out, it is NaN and false."""

    fall: Array  # in cost, as the model predicts it
    is_small: Array  # it moves no parameter by more than `step_tol` of itself
    is_damped: Array  # even the least λ hides some direction
    is_endless: Array  # it aims at a minimum beyond infinity


class StopCheck(NamedTuple):
    """The outcome of the tests."""

    status: Array
    is_progress_hidden: Array  # by a large λ, which the loop should then reset


def pack_limits(stopping: Stopping, dtype: DType, cost_tol: float | None = None) -> AnyArray:
    """Return the fields of `Limits` as one array, which is cheaper to pass than five.

    The default tolerances are ε for the gradient, 2ε for the step and ε/4 for the cost. `cost_tol`
    replaces the last of these defaults.
    """
    eps = float(jnp.finfo(dtype).eps)
    default_cost_tol = cost_tol or eps / 4
    values = [
        stopping.max_steps,
        eps if stopping.gradient_tol is None else stopping.gradient_tol,
        2 * eps if stopping.step_tol is None else stopping.step_tol,
        default_cost_tol if stopping.cost_tol is None else stopping.cost_tol,
        stopping.cost_target,
    ]
    if any(isinstance(value, Array) for value in values):
        return jnp.asarray(values, dtype)
    return np.asarray(values, dtype)


def check(situation: Situation) -> StopCheck:
    """Run the stopping tests on a new proposal."""
    no = jnp.array(False)
    unknown = Outlook(
        fall=jnp.full_like(situation.noise, jnp.nan), is_small=no, is_damped=no, is_endless=no
    )
    # Damping only shrinks a step, so the second solve waits until the damped one is small, or
    # until it can tell whether a growing parameter will ever arrive.
    is_wanted = _is_step_negligible(situation) | _may_be_endless(situation)
    outlook = lax.cond(is_wanted, lambda: _look_ahead(situation), lambda: unknown)
    return _judge(situation, outlook)


def check_in_haste(situation: Situation) -> StopCheck:
    """Do as `check` does, for steps so cheap that the tests would take a third of their time.

    No test can hold until one of a few cheap ones does, and so they all wait for that.
    """
    limits = situation.limits
    state = situation.state
    model = state.model

    # This is `is_orthogonal` with a margin, but squared, which saves the roots.
    gradient_limit = 4 * limits.gradient_tol**2 * model.cost * model.diagonal
    may_stop = (
        _is_step_negligible(situation)
        | jnp.isnan(state.proposal.predicted + situation.noise)
        | jnp.all(~situation.free | (model.gradient**2 <= gradient_limit))
        | (model.cost <= limits.cost_target)
        | _is_out_of_steps(limits, state)
    )

    def judge() -> StopCheck:
        # A fit in which the least λ hides a direction is ill conditioned, and is handed on anyway.
        return _judge(situation, _look_ahead(situation)._replace(is_damped=jnp.array(False)))

    def go_on() -> StopCheck:
        return StopCheck(jnp.int32(Status.UNFINISHED), is_progress_hidden=jnp.array(False))

    return lax.cond(may_stop, judge, go_on)


def _look_ahead(situation: Situation) -> Outlook:
    """Solve for the undamped step, and say what it would do."""
    system = situation.system
    state = situation.state
    step, fall, is_damped = system.undamped(state.x, state.model, situation.free, state.damping)
    is_endless = _may_be_endless(situation) & _is_aimed_beyond_infinity(system, state, step)
    return Outlook(
        fall=fall, is_small=_is_short(situation, step), is_damped=is_damped, is_endless=is_endless
    )


def _judge(situation: Situation, outlook: Outlook) -> StopCheck:
    """Apply every test. The first that holds gives the status."""
    system = situation.system
    limits = situation.limits
    state = situation.state
    model = state.model
    free = situation.free
    rounding_cost = 0.5 * (epsilon(state.x) * reach(system, state.x, model)) ** 2

    # The loop is stuck once λ has gone through every size with no progress.
    is_hidden = is_progress_hidden(state, outlook.fall, situation.noise)
    is_stuck = (is_hidden & state.swept) | has_damping_exploded(state, free)

    is_flat = is_cost_flat(limits, state, outlook.fall, situation.noise)
    is_unresolved = _is_unresolved(situation, outlook, is_stuck, rounding_cost)
    is_root = is_exact(model.cost, outlook.fall, rounding_cost)
    is_root |= _is_crawling_to_a_root(system, state, situation.start)
    is_stationary = _is_gradient_negligible(situation, outlook, free)
    has_given_up = is_stuck | (is_flat & (state.rejections > _FLAT_REJECTIONS))

    status = first_that_holds(
        (~jnp.isfinite(model.cost), Status.NONFINITE_START),
        (model.cost <= limits.cost_target, Status.TARGET_REACHED),
        (~has_finite_jacobian(model), Status.NONFINITE_JACOBIAN),
        (jnp.any(situation.unblocked) & jnp.all(model.diagonal == 0), Status.FLAT_JACOBIAN),
        (is_stationary & ~is_unresolved, Status.CONVERGED_GRADIENT),
        (outlook.is_small & ~is_unresolved, Status.CONVERGED_STEP),
        ((is_flat & ~is_unresolved) | is_root, Status.CONVERGED_COST),
        (is_unresolved & has_given_up, Status.PRECISION_LIMIT),
        (is_stuck & jnp.all(~free | is_settled(system, state.x, model)), Status.CONVERGED_GRADIENT),
        (is_stuck, Status.STALLED),
        *_tests_at_milestones(system, state, outlook),
        (_is_out_of_steps(limits, state), Status.MAX_STEPS),
        otherwise=Status.UNFINISHED,
    )
    return StopCheck(status, is_hidden)


def _is_out_of_steps(limits: Limits, state: State) -> Array:
    return ~(state.steps.astype(state.x.dtype) < limits.max_steps)


# Convergence.


def _is_step_negligible(situation: Situation) -> Array:
    """Return whether the damped proposal would barely lower the cost, or barely move x."""
    proposal = situation.state.proposal
    least_fall = at_least(situation.noise, situation.limits.cost_tol * situation.state.model.cost)
    return (proposal.predicted <= least_fall) | _is_short(situation, proposal.step)


def _is_short(situation: Situation, step: Array) -> Array:
    """Test whether |δⱼ| ≤ step_tol |xⱼ| for every parameter j."""
    size = situation.system.magnitude(situation.state.x)
    return jnp.all(jnp.abs(step) <= situation.limits.step_tol * size)


def is_orthogonal(limits: Limits, model: Linearization, free: Array) -> Array:
    """Test whether r is orthogonal to each free column: |gⱼ| ≤ gradient_tol ‖r‖ ‖Jⱼ‖."""
    limit = limits.gradient_tol * jnp.sqrt(2 * model.cost) * jnp.sqrt(model.diagonal)
    return jnp.all(~free | (jnp.abs(model.gradient) <= limit))


def _is_gradient_negligible(situation: Situation, outlook: Outlook, free: Array) -> Array:
    """Test whether r is orthogonal to the free columns and, if they are many, to their span.

    Each column may be orthogonal to r while a smooth sum of them is not, as at the start of a
    differential equation on 2,000 points in float32. If n columns were orthogonal to each other
    too, the undamped step would promise at most n gradient_tol² of the cost. A promise of 100 times
    that fails the test, unless it is within `cost_tol` or the noise.
    """
    limits = situation.limits
    model = situation.state.model
    is_negligible = is_orthogonal(limits, model, free)
    if len(free) > _MANY_COLUMNS:
        implied_share = _HIDDEN * len(free) * limits.gradient_tol**2
        allowed_fall = at_least(implied_share, limits.cost_tol) * model.cost
        is_negligible &= ~(outlook.fall > at_least(situation.noise, allowed_fall))
    return is_negligible


def is_cost_flat(limits: Limits, state: State, fall: Array, noise: Array) -> Array:
    """Test whether the undamped `fall` is at most cost_tol × cost.

    A fall within the noise counts too, once a step has been rejected.
    """
    return (fall <= limits.cost_tol * state.model.cost) | ((fall <= noise) & (state.rejections > 0))


def is_exact(cost: Array, fall: Array, rounding_cost: Array) -> Array:
    """Test whether the residual is no more than the rounding of x leaves.

    This is needed because a parameter whose true value is zero never takes a step that is small
    beside itself. The cost must be within `rounding_cost`, which is ½(ε × reach)², and the
    undamped `fall` must be at most 90% of it. A cost that is ε² times smaller still is exact,
    whatever the fall.
    """
    is_rounding = (cost <= rounding_cost) & (fall <= _NEWTON_SHARE * cost)
    return is_rounding | (cost <= epsilon(cost) ** 2 * rounding_cost)


def _is_crawling_to_a_root(system: System, state: State, start: Array | None) -> Array:
    """Test whether the residual has half of its digits, and a window has not halved the cost.

    Where J is singular at a root, the second half of the residual's digits can take any number of
    steps. The first half must hold against both the model's terms and the distance from the start:
    ‖r‖² ≤ ε Σ ‖Jⱼ‖² min(|xⱼ|, |xⱼ - startⱼ|)².

    The terms of a stiff operator, such as a fourth difference, dwarf any residual. So the cost must
    also have fallen to √ε of that at the start.
    """
    if start is None:
        return jnp.array(False)
    cost = state.model.cost
    _, earlier_cost = state.milestone
    size = jnp.minimum(system.magnitude(state.x), jnp.abs(state.x - start))
    is_half_exact = 2 * cost <= epsilon(cost) * jnp.sum(state.model.diagonal * size * size)
    is_slow = is_milestone(state) & is_half_exact & (cost > _SLOW_ROOT * earlier_cost)

    def has_fallen_far(_: Array) -> Array:
        first_cost, _ = system.measure(start)
        return cost <= epsilon(cost) ** 0.5 * first_cost

    return when(is_slow, has_fallen_far, is_slow)


# A loop that no step helps.


def _is_unresolved(
    situation: Situation, outlook: Outlook, is_stuck: Array, rounding_cost: Array
) -> Array:
    """Test whether the precision hides a direction, so that a small step proves nothing.

    It does if even the least λ damps the step, while the cost is above `rounding_cost`. It also
    does if the loop is stuck far above that cost, while the undamped step promises over 1% of it.
    Where a matrix is affordable, the audit looks for the cause of that instead.
    """
    cost = situation.state.model.cost
    is_unresolved = outlook.is_damped & (cost > rounding_cost)
    if not situation.system.is_explicit:
        is_fall_left = is_stuck & (outlook.fall > FALL_LEFT * cost)
        is_unresolved |= is_fall_left & (cost > _INEXACT * rounding_cost)
    return is_unresolved


def is_progress_hidden(state: State, fall: Array, noise: Array) -> Array:
    """Test whether the proposal is too small to judge only because λ is large.

    Its own predicted fall is within the noise, while the undamped `fall` is above the noise and
    over 100 times as large.
    """
    predicted = state.proposal.predicted
    return (predicted > 0) & (predicted <= noise) & ~(fall <= at_least(noise, _HIDDEN * predicted))


def has_damping_exploded(state: State, free: Array) -> Array:
    """Test whether rejections have raised λDⱼ to ‖Jⱼ‖² / ε² for every free parameter j."""
    leaves_a_step = epsilon(state.x) ** 2 * state.damping * state.scale < state.model.diagonal
    return ~jnp.any(free & leaves_a_step) & (state.rejections > 0)


def is_settled(system: System, x: Array, model: Linearization) -> Array:
    """Mark the parameters whose gradient is as small as a stuck solver can ask.

    That is |gⱼ| ≤ (∛ε ‖r‖ + 1000 ε × reach) ‖Jⱼ‖: a loose cosine, plus what the rounding of the
    model's terms leaves in r.
    """
    eps = epsilon(x)
    residual_norm = jnp.sqrt(2 * model.cost)
    allowed = eps ** (1 / 3) * residual_norm + _STUCK_ROUNDING * eps * reach(system, x, model)
    return jnp.abs(model.gradient) <= allowed * jnp.sqrt(model.diagonal)


# What a window of steps shows.


def is_milestone(state: State) -> Array:
    """Return whether the number of steps is a multiple of the window."""
    return (state.steps & (_WINDOW - 1)) == 0


def _tests_at_milestones(
    system: System, state: State, outlook: Outlook
) -> list[tuple[Array, Status]]:
    """Return the tests that compare two milestones, each with the status that it gives."""
    if state.is_early is not None:  # a hasty loop ends before its first milestone
        return []
    return [
        (is_runaway(system, state) | outlook.is_endless, Status.RUNAWAY),
        (is_crawling(state), Status.STALLED),
    ]


def is_crawling(state: State) -> Array:
    """Test whether a window has lowered the cost by less than a billionth.

    That happens along a kink, or past a point of inflection. The audit decides what it means.
    """
    cost = state.model.cost
    _, earlier_cost = state.milestone
    return is_milestone(state) & (earlier_cost - cost < LEAST_FALL * cost)


def is_runaway(system: System, state: State) -> Array:
    """Test whether a parameter has run on while a window lowered the cost by under a millionth.

    Either it `_is_leaving`, or it has shrunk a hundredfold and its effect is still a thousandth of
    ‖r‖. An amplitude that vanishes and keeps its effect is making up for a rate that runs away.
    """
    cost = state.model.cost
    earlier_size, earlier_cost = state.milestone
    size = system.magnitude(state.x)
    effect = size * jnp.sqrt(state.model.diagonal)
    residual_norm = jnp.sqrt(2 * cost)
    has_shrunk = (effect > _LASTING_EFFECT * residual_norm) & (_SHRINKAGE * size < earlier_size)
    has_crawled = is_milestone(state) & (earlier_cost - cost < _CRAWL * cost)
    return has_crawled & jnp.any(_is_leaving(system, state) | has_shrunk)


def _is_leaving(system: System, state: State) -> Array:
    """Mark the parameters that may be on their way to infinity. Only a milestone marks any.

    Each has grown by a quarter over the window and has an effect above ‖r‖, while the cost fell by
    less than a thousandth.
    """
    cost = state.model.cost
    earlier_size, earlier_cost = state.milestone
    size = system.magnitude(state.x)
    effect = size * jnp.sqrt(state.model.diagonal)
    has_grown = (effect > jnp.sqrt(2 * cost)) & (size > _GROWTH * earlier_size)
    return has_grown & is_milestone(state) & (earlier_cost - cost < _LITTLE_GAIN * cost)


def _may_be_endless(situation: Situation) -> Array:
    """Test whether a parameter is leaving a good fit, with no bound or constraint in its way.

    A fit is good if ‖r‖ is under a fifth of the data's length. A poor one is given its time: a peak
    that starts far from the data often comes back from afar.
    """
    system = situation.system
    state = situation.state
    box = situation.box
    # A state has a `penalty` if the problem has constraints.
    if situation.signal is None or state.penalty or not system.is_explicit:
        return jnp.array(False)

    is_good = jnp.sqrt(2 * state.model.cost) < _GOOD_FIT * situation.signal
    is_leaving_a_good_fit = is_good & jnp.any(_is_leaving(system, state))
    if box is None:
        return is_leaving_a_good_fit

    earlier_size, _ = state.milestone
    has_bound_ahead = jnp.isfinite(jnp.where(state.x > 0, box.upper, box.lower))
    is_growing = system.magnitude(state.x) > earlier_size
    return is_leaving_a_good_fit & ~jnp.any(has_bound_ahead & is_growing)


def _is_aimed_beyond_infinity(system: System, state: State, undamped_step: Array) -> Array:
    """Test whether a leaving parameter has no minimum ahead of it, however far it goes.

    Far out in p, a model nears its limit as some q = p⁻ᵃ nears zero, and is linear in q. So the
    undamped step aims at the best q*, and moves p by δp / p = (1 - q* / q) / a. Any finite minimum
    has q* > 0, and then δp / p < 1 / a. A step with δp / p > 30 shows that q* is negative.

    A sigmoid that is fitted to its foot alone is the usual case. Its cost would take another
    hundred steps to stop falling.
    """
    # Only a hasty loop has `is_early`, and that loop ends before its first milestone.
    if state.is_early is not None or not system.is_explicit:
        return jnp.array(False)
    position = system.coordinates(state.x)
    is_far = undamped_step * jnp.sign(position) > _BEYOND * jnp.abs(position)
    return jnp.any(_is_leaving(system, state) & is_far)


# Measures that the tests share.


def has_finite_jacobian(model: Linearization) -> Array:
    return jnp.all(lax.is_finite(model.diagonal) & lax.is_finite(model.gradient))


def cost_noise(system: System, x: Array, model: Linearization) -> Array:
    """Return how far rounding can move the cost: ε (4 cost + ‖r‖ × reach).

    The first term is for the sum of the squares, and the second for the parameters.
    """
    in_parameters = jnp.sqrt(2 * model.cost) * reach(system, x, model)
    return epsilon(x) * (_SUM_ROUNDING * model.cost + in_parameters)


def reach(system: System, x: Array, model: Linearization) -> Array:
    """Return the size of x in the units of the residual: √(Σ ‖Jⱼ‖² xⱼ²)."""
    size = system.magnitude(x)
    return jnp.sqrt(jnp.sum(model.diagonal * size * size))
