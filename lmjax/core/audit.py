"""A second look at a fit that has stopped, where first derivatives cannot give the verdict.

A column that has vanished may be a plateau or a true minimum. Dependent columns may be a redundant
model or two terms that have merged. A stall may be a minimum on a kink. The audit tells these apart
in three stages:

1. `describe` reads what first derivatives show into a `Stop`, and `_audit` forms `Questions` from
   that.
2. `_run_probes` evaluates the cost, and the rank of J, at points away from the stop. Each such
   evaluation is a probe. They all share one loop, so that the caller's function is compiled once.
3. The `Findings` answer five questions. Is the fit on a plateau? Is a fall left? Has rounding
   blurred the answer? Is it on a kink? Is there a lower point? If so, the fit goes on from it.

The probes move along a valley, which is a direction that J ignores; along a ridge, which is the way
along a kink; and in the suspects, which are the parameters that may have caused the trouble.

Some words recur, of which `stopping` and `squares` say more:

    effect  of parameter j: |xⱼ| ‖Jⱼ‖, which is its size in the units of the residual
    reach   the length of the vector of all effects
    noise   how far rounding can move the cost
    peak    the largest ‖Jⱼ‖² that the fit has seen
    signal  the length of the data, in the units of the residual
    square  a parameter that enters as p², and so has no slope at zero
    level   said of a point whose cost is the present one, to within the noise
    wall    where the cost overflows, or the model leaves its domain
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core import squares
from lmjax.core.linear.base import Spectrum, epsilon, reciprocal
from lmjax.core.loop import Loop
from lmjax.core.state import Proposal, State, Survey, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import FALL_LEFT, LEAST_FALL, cost_noise, is_settled, reach

# Reading a stop.
_FADED = 2 / 3  # a squared column or pivot below ε to this power has lost most of its digits
_ROUNDINGS = 4  # a difference of this many times the estimate of rounding is surely real
_EXACT_ENOUGH = 1e-3  # a residual above this share of the data is never put down to rounding
_FEW = 8  # each suspect costs evaluations, so among more parameters only the dependent are probed

# Terms that have merged.
_CLEAR_RISE = 100  # the stop could not have left a rise along a valley of this many `cost_tol`
_SQUARE_LAW = 5  # twice as far from a minimum the cost rises 4 times as much, and off a valley 16
CANCELLING = 30  # terms of this many times the data are on their way to infinity

# Kinks, and walls of overflow.
_LEFT_ON_A_KINK = 1e-3  # the share of the cost that may be left where no probe can find it
_ACROSS_A_KINK = 1000  # a step whose fall is this many times the noise surely crosses the kink
# That step is at most this share of the Gauss-Newton step, so that it ends beside the kink.
_FARTHEST_ACROSS = 0.1
# A wall is sought this share of the reach away: derivatives overflow that much sooner than values.
_TO_A_WALL = 1e-2
_BESIDE_A_WALL = 0.1  # a λ that shortens a step much only where columns are nearly parallel

# The probes along the ridge, as multiples of its step. The long ones are for a fit that crawls,
# its cost hardly falling over many steps.
_RIDGE = (1, 0.3, 0.05, 0.005, 30, 1e3, 3e4)
# The probes along the valley, as changes in the logarithm of the parameter that moves most.
_VALLEY = (0.05, -0.05, 0.1, -0.1, 1, -1, 4, -4, 10, -10, 18, -18)
_NEAR_PROBES = 4  # the first of these, which show how the cost starts to rise
# The numbers of the probes that follow these two runs.
_RIDGE_END = len(_RIDGE)
_VALLEY_END = _RIDGE_END + len(_VALLEY)

# The changes to a suspect: a nudge down, a nudge up, and then each of these factors.
_NUDGES = 2
_FACTORS = (0.5, 2, 0, -1, 0.03, 30, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9, 1e-13, 1e13)
_CHANGES = _NUDGES + len(_FACTORS)
# Suspects that move together go through the factors once more, each starting at a different one.
_JOINT_CHANGES = _CHANGES + len(_FACTORS)
_NUDGE = 0.01  # the share of ‖r‖ by which it would move r, were the column at its longest so far
_MAX_ALONE = 64  # more parameters than this only move together


class Stop(NamedTuple):
    """A stopped fit, as first derivatives show it."""

    loop: Loop
    state: State
    noise: Array  # of the cost
    is_inexact: Array  # whether there is residual beyond rounding
    vanished: Array  # marks the parameters whose columns have vanished
    faded: Array  # marks those of them that lie on a bound
    free: Array  # marks the other parameters that can move
    columns: Spectrum | None  # of the free parameters, if the system has a QR factor


class Questions(NamedTuple):
    """What the probes are to look into."""

    suspects: Array  # marks the parameters to nudge and rescale
    valley: Array  # a direction that J ignores, or zeros
    ridge: Array  # a step along a kink, or zeros
    counted: Array  # marks the columns whose rank matters
    at_zero: Array  # marks the parameters that rest at zero with no slope, as squares do


class Findings(NamedTuple):
    """What the probes have found."""

    lowest: tuple[Array, Array]  # the lowest cost, and the step to it
    rank: Array  # the highest at any probe
    responds: Array  # for each suspect, whether the cost changed as it moved
    revives: Array  # for each parameter, whether its column was other than zero anywhere
    nudged: Array  # the rise in cost below and above each suspect, as two rows
    valley: Array  # the rises in cost at the near probes of the valley


class KinkRidge(NamedTuple):
    """The way along the kink at which a fit has stalled."""

    step: Array  # zeros, if the fit has not stalled
    fall_left: Array  # in cost, along the kink; infinite, if the fit has not stalled
    is_wall: Array  # whether what is in the way is an overflow, or the edge of a domain


class _AuditVerdict(NamedTuple):
    """The outcome of an audit."""

    status: Array  # which holds unless the fit goes on
    cost: Array  # a clearly lower one that a probe found, or else the present one
    step: Array  # to that lower cost


class _AuditProbe(NamedTuple):
    """One point at which the audit evaluates the cost."""

    step: Array  # from the stop
    moved: Array  # marks the suspects that it moves
    change: Array  # the number of their change, counting the nudges and then the factors
    is_telling: Array  # false if it moves suspects together that also move one by one
    off_zero: Array  # marks the parameters that it takes off zero
    turn: Array  # its number in their bisection


class _AuditState(NamedTuple):
    """The carry of the loop over the probes."""

    number: Array  # of the next probe
    findings: Findings
    bisection: squares.Bisection


def audit_stopped_fit(loop: Loop, state: State, may_go_on: bool) -> State:
    """Return the state with its final status, or else about to start again from a lower point.

    A state that is running, or whose status needs no audit, comes back as it is. If the fit may not
    go on, a success that a probe has beaten becomes a stall.
    """
    needs_audit = _is_stuck(state) | _has_converged(state) | _is_flat_at_zero(loop, state)
    unchanged = _AuditVerdict(state.status, state.model.cost, jnp.zeros_like(state.scale))
    verdict = when(needs_audit, lambda _: _audit(describe(loop, state)), unchanged)
    is_lower = verdict.cost < state.model.cost

    if not may_go_on:
        is_beaten = is_lower & is_success(verdict.status)
        return state._replace(status=jnp.where(is_beaten, Status.STALLED.value, verdict.status))

    is_out_of_steps = ~(state.steps.astype(verdict.cost.dtype) < loop.limits.max_steps)
    restarted = state._replace(
        proposal=Proposal(
            x=_point_at(loop, state.x, verdict.step),
            step=verdict.step,
            predicted=state.model.cost - verdict.cost,
        ),
        # The loop sets λ anew. With bounds, NaN also has it take the step if the cost stays level.
        damping=jnp.full_like(verdict.cost, jnp.nan),
        scale=jnp.zeros_like(state.scale),
        status=first_that_holds((is_out_of_steps, Status.MAX_STEPS), otherwise=Status.UNFINISHED),
    )
    return select(is_lower, restarted, state._replace(status=verdict.status))


def is_in_doubt(loop: Loop, state: State) -> Array:
    """Return whether `audit_stopped_fit` has anything to ask. If not, it changes nothing."""
    stop = describe(loop, state)
    # A fit that has a spectrum may have a valley too, so it is always audited once it converges.
    has_suspects: Array | bool = True
    if stop.columns is None:
        has_suspects = jnp.any(stop.vanished | _resting_at_zero(stop)) & stop.is_inexact
    return _is_stuck(state) | _is_flat_at_zero(loop, state) | (_has_converged(state) & has_suspects)


def _audit(stop: Stop) -> _AuditVerdict:
    """Form the questions, run the probes, and judge what they find."""
    state = stop.state
    is_promised = is_fall_promised(stop)
    valley = _valley_of(stop, is_promised)
    ridge = ridge_of(stop)
    at_zero = _resting_at_zero(stop) & stop.is_inexact
    questions = Questions(
        suspects=_suspects(stop, valley),
        valley=valley,
        ridge=ridge.step,
        counted=stop.free,
        at_zero=at_zero,
    )

    findings = _run_probes(stop, questions)

    is_merged = have_terms_merged(stop, valley, findings)
    is_unexplained = jnp.any(valley != 0) & ~is_merged
    converged = Status.CONVERGED_GRADIENT
    status = first_that_holds(
        (is_on_a_plateau(stop, findings, is_unexplained), Status.FLAT_JACOBIAN),
        (is_fall_left(stop, is_promised) & is_unexplained & ~ridge.is_wall, Status.STALLED),
        (is_blurred(stop) & is_unexplained, Status.PRECISION_LIMIT),
        (is_on_a_kink(stop, ridge.fall_left), converged),
        (_has_status(state, Status.PRECISION_LIMIT) & is_merged, converged),
        (_has_status(state, Status.FLAT_JACOBIAN) & _do_all_rise(stop, findings), converged),
        otherwise=state.status,
    )
    return _AuditVerdict(status, *lower_point(stop, findings))


# The stops that are audited.


def _has_status(state: State, status: Status) -> Array:
    return state.status == status.value


def _is_stuck(state: State) -> Array:
    return _has_status(state, Status.STALLED) | _has_status(state, Status.PRECISION_LIMIT)


def _has_converged(state: State) -> Array:
    return is_success(state.status) & ~_has_status(state, Status.TARGET_REACHED)


def _is_flat_at_zero(loop: Loop, state: State) -> Array:
    """Return whether no column is left, and every parameter that could move is at zero.

    That is no plateau if each of them is a square at its minimum, as p is in r = p² + 5.
    """
    if not squares.are_possible(loop.system, state):
        return jnp.array(False)
    is_held_or_zero = ~(loop.unblocked(state) & loop.movable(state.x)) | (state.x == 0)
    return _has_status(state, Status.FLAT_JACOBIAN) & jnp.all(is_held_or_zero)


# Stage 1: what first derivatives show, and the questions that they leave.


def describe(loop: Loop, state: State) -> Stop:
    """Sort the parameters of a stopped fit into those whose columns have vanished, and the rest.

    A column has vanished if it is zero, or if its parameter's effect is under √ε ‖r‖ while its
    gradient has not settled. On a bound, it has if its square is ε^(2/3) of its peak or less.

    The fit is inexact if ‖r‖ is above 4ε × reach, or above a thousandth of the data's length.
    """
    system = loop.system
    x = state.x
    model = state.model
    eps = epsilon(x)
    data_eps = loop.resolution or eps
    residual_norm = jnp.sqrt(2 * model.cost)
    size = system.magnitude(x)
    can_move = loop.movable(x)
    unblocked = loop.unblocked(state) & can_move

    effect = size * jnp.sqrt(model.diagonal)
    is_weak = (size > 0) & (effect <= eps**0.5 * residual_norm)
    # A fit that is stuck may be on a kink at zero, as nearly as its data can tell. So it is with
    # the Lorentzian width of a Voigt line that is a Gaussian, in float32.
    is_weak |= _is_stuck(state) & (effect <= data_eps**0.5 * residual_norm)
    is_gone = (model.diagonal == 0) | (is_weak & ~is_settled(system, x, model))
    # On a bound, a column that has all but vanished blocks the parameter by rounding alone.
    faded = ~unblocked & can_move & (model.diagonal <= eps**_FADED * state.peak)

    blur = _ROUNDINGS * data_eps * reach(system, x, model)
    if loop.signal is not None:
        blur = jnp.minimum(blur, _EXACT_ENOUGH * loop.signal)

    free = unblocked & ~is_gone
    return Stop(
        loop=loop,
        state=state,
        noise=cost_noise(system, x, model),
        vanished=((unblocked & is_gone) | faded) & system.audited(x),
        is_inexact=residual_norm > blur,
        faded=faded,
        free=free,
        columns=system.spectrum(model, free),
    )


def is_fall_promised(stop: Stop) -> Array:
    """Test whether the Gauss-Newton step promises over 1% of the cost, beyond the noise.

    A step that the caller's `step_tol` left untaken does not count. On exact data, such a step
    always promises the whole cost.
    """
    if stop.columns is None:
        return jnp.array(False)
    is_large = stop.columns.fall > FALL_LEFT * stop.state.model.cost + stop.noise
    least_step = stop.loop.limits.step_tol * stop.loop.system.magnitude(stop.state.x)
    return stop.is_inexact & is_large & jnp.any(jnp.abs(stop.columns.step) > least_step)


def _valley_of(stop: Stop, is_promised: Array) -> Array:
    """Return a direction that needs explaining, or zeros.

    It is the Gauss-Newton step if that promises a fall which the loop did not get, and otherwise a
    null vector of J. A parameter whose part in it is under √ε of the largest is left out.
    """
    system = stop.loop.system
    state = stop.state

    def undamped_step(_: Array) -> Array:
        step, _, _ = system.undamped(state.x, state.model, stop.free)
        return step

    valley = jnp.zeros_like(state.scale)
    if stop.columns is not None:
        null_vector = jnp.where(stop.is_inexact, stop.columns.null, 0)
        valley = jnp.where(is_promised, stop.columns.step, null_vector)
    elif system.is_explicit:
        # With no spectrum, the undamped step stands for the direction that the solver could not
        # resolve. The fit may yet be at a minimum along it.
        valley = when(_has_status(state, Status.PRECISION_LIMIT), undamped_step, valley)

    parts = jnp.abs(valley) * jnp.sqrt(state.model.diagonal)
    return jnp.where(parts > epsilon(parts) ** 0.5 * jnp.max(parts), valley, 0)


def _suspects(stop: Stop, valley: Array) -> Array:
    """Mark the parameters whose columns have vanished, or that take part in the valley.

    Any parameter may be what has made others dependent. So among a few, a valley makes every free
    one a suspect.
    """
    bystanders = stop.free & jnp.any(valley != 0) & (len(valley) <= _FEW)
    return (stop.vanished & stop.is_inexact) | (valley != 0) | bystanders


def _resting_at_zero(stop: Stop) -> Array:
    """Mark the parameters that are at zero and have no slope there, as squares have none."""
    if not squares.are_possible(stop.loop.system, stop.state):
        return jnp.zeros_like(stop.vanished)
    has_no_slope = stop.vanished | (stop.free & (stop.state.model.gradient == 0))
    return has_no_slope & (stop.state.x == 0)


def ridge_of(stop: Stop) -> KinkRidge:
    """Return the way along the kink that has stalled the fit, if it has stalled."""
    state = stop.state
    no_ridge = KinkRidge(
        step=jnp.zeros_like(state.scale),
        fall_left=jnp.full_like(stop.noise, jnp.inf),
        is_wall=jnp.array(False),
    )
    # A system that is too large for a matrix may report a kink at zero as PRECISION_LIMIT. So it
    # counts as stalled if it is stuck with a column that is weak, but not zero.
    has_weak_column = jnp.any(stop.vanished & (state.model.diagonal > 0))
    has_kink_at_zero = has_weak_column & (not stop.loop.system.is_explicit)
    is_stall = _has_status(state, Status.STALLED) | (_is_stuck(state) & has_kink_at_zero)
    return when(is_stall, lambda _: _follow_kink(stop), no_ridge)


def _follow_kink(stop: Stop) -> KinkRidge:
    """Step along the shortest mixture of the gradients on the two sides of a kink.

    Let g₀ and g₁ be those gradients, and δ₀ and δ₁ their Gauss-Newton steps. In the norm of
    (JᵀJ)⁻¹, the mixture g₀ + t (g₁ - g₀) is shortest at

        t = (g₁ - g₀)ᵀδ₀ / (g₁ - g₀)ᵀ(δ₀ - δ₁), clipped to [0, 1].

    Its step is δ₀ + t (δ₁ - δ₀). At a minimum on the kink, such as that of 1 + |p|, it is zero.
    """
    system = stop.loop.system
    x = stop.state.x
    model = stop.state.model
    least_damping = epsilon(x) ** 0.75 if system.is_explicit else system.least_damping(x)
    factorization = system.factor(model, least_damping * model.diagonal, stop.free)
    near_step = factorization.step

    far_gradient = _gradient_across(stop, near_step)
    jump = far_gradient - model.gradient
    far_step = factorization.solve(-far_gradient)
    squared_jump = jnp.sum(jump * (near_step - far_step))
    share = jnp.clip(jnp.sum(jump * near_step) * reciprocal(squared_jump, squared_jump > 0), 0, 1)
    step = near_step + share * (far_step - near_step)
    fall_left = 0.5 * jnp.abs(jnp.sum(step * (model.gradient + share * jump)))

    is_wall = jnp.array(False)
    if system.is_explicit:
        is_wall = _meets_a_wall(stop, near_step)
        fall_left = jnp.where(is_wall, _fall_nearby(stop), fall_left)
    return KinkRidge(step, fall_left, is_wall)


def _gradient_across(stop: Stop, step: Array) -> Array:
    """Return the gradient just across the kink that blocks this step.

    It is taken where the step would have lowered the cost by 1000 times the noise, and at most a
    tenth of the way. If it is dear or not finite, the present gradient stands in for it, and the
    ridge is then the Gauss-Newton step.
    """
    loop = stop.loop
    gradient = stop.state.model.gradient
    descent = -jnp.sum(step * gradient)
    fraction = _ACROSS_A_KINK * stop.noise * reciprocal(descent, descent > 0)
    fraction = jnp.minimum(fraction, _FARTHEST_ACROSS)
    if not loop.system.has_cheap_gradient:
        return gradient

    point = _point_at(loop, stop.state.x, fraction * step)
    across = jnp.where(stop.free, loop.system.gradient(point), 0)
    return jnp.where(jnp.all(jnp.isfinite(across)), across, gradient)


def _meets_a_wall(stop: Stop, step: Array) -> Array:
    """Test whether the cost overflows, or leaves its domain, within 1% of the reach along a step.

    A peak with an exponential tail meets such a wall when it is fitted to a plain Gaussian: as the
    tail shortens, a factor of the model overflows.
    """
    loop = stop.loop
    x = stop.state.x
    model = stop.state.model
    distance = _TO_A_WALL * reach(loop.system, x, model)
    fraction = distance / jnp.sqrt(jnp.sum(model.diagonal * step**2))
    point = _point_at(loop, x, jnp.fmin(fraction, 1) * step)
    cost, _ = loop.system.measure(point)
    return jnp.all(jnp.isfinite(point)) & ~jnp.isfinite(cost)


def _fall_nearby(stop: Stop) -> Array:
    """Return the descent -gᵀδ of a step with λ = 0.1.

    Beside a wall of overflow, what a long step along a flat valley promises is out of reach.
    """
    model = stop.state.model
    step = stop.loop.system.factor(model, _BESIDE_A_WALL * model.diagonal, stop.free).step
    return -jnp.sum(step * model.gradient)


# Stage 2: the probes.


class _Route:
    """The probes that the questions call for, each known by its number.

    They come in five runs, any of which may be empty:

        from             to               what moves
        0                _RIDGE_END       x along the ridge
        _RIDGE_END       _VALLEY_END      x along the valley
        _VALLEY_END      alone_end        each suspect in turn, through all of its changes
        alone_end        suspects_end     all suspects together
        suspects_end     end              each parameter at zero in turn, through its bisection

    Numbers are traced, so each method works out the step of every run, and selects one.
    """

    def __init__(self, loop: Loop, state: State, questions: Questions) -> None:
        self.box = loop.box
        self.x = state.x
        self.questions = questions

        self.position = loop.system.coordinates(state.x)
        residual_norm = jnp.sqrt(2 * state.model.cost)
        self.nudge = _NUDGE * residual_norm * reciprocal(jnp.sqrt(state.peak), state.peak > 0)
        self.size = jnp.where(self.position == 0, 1, self.position)  # what a factor multiplies

        # The valley in the logarithms of the parameters, scaled so that its largest part is 1.
        steepest = jnp.max(jnp.abs(questions.valley / self.size))
        self.has_valley = steepest > 0
        self.valley_slope = questions.valley / self.size * reciprocal(steepest, self.has_valley)

        self.suspect_ordinal = jnp.cumsum(questions.suspects, dtype=jnp.int32) - 1
        suspect_count = jnp.sum(questions.suspects, dtype=jnp.int32)
        go_alone = loop.system.is_explicit & (suspect_count > 1) & (suspect_count <= _MAX_ALONE)
        self.alone_end = _VALLEY_END + _CHANGES * jnp.where(go_alone, suspect_count, 0)
        joint_changes = jnp.where(suspect_count > 1, _JOINT_CHANGES, _CHANGES)
        self.suspects_end = self.alone_end + jnp.where(suspect_count > 0, joint_changes, 0)

        self.zero_ordinal = jnp.cumsum(questions.at_zero, dtype=jnp.int32) - 1
        zero_count = self.zero_ordinal[-1] + 1
        self.zeros_go_together = zero_count > _MAX_ALONE
        bisections = jnp.where(self.zeros_go_together, 1, zero_count)
        self.end = self.suspects_end + squares.PROBES * bisections

        has_ridge = jnp.any(questions.ridge != 0)
        self.first = self.next_from(jnp.where(has_ridge, jnp.int32(0), _RIDGE_END))

    def next_from(self, number: Array) -> Array:
        """Return this number, or the one after the valley if it begins a valley of zeros."""
        return jnp.where((number == _RIDGE_END) & ~self.has_valley, _VALLEY_END, number)

    def probe(self, number: Array, bisection: squares.Bisection) -> _AuditProbe:
        """Return the probe of this number, whose step stays within the bounds."""
        moved, change = self._moving_suspects(number)
        suspect_step = self._suspect_step(change)
        log_change = self._look_up(_VALLEY, number - _RIDGE_END)
        valley_step = self.size * jnp.expm1(log_change * self.valley_slope)
        step = jnp.where(number < _VALLEY_END, valley_step, jnp.where(moved, suspect_step, 0))
        is_on_ridge = number < _RIDGE_END
        step = jnp.where(is_on_ridge, self._look_up(_RIDGE, number) * self.questions.ridge, step)

        # What a suspect does alone says more than what it does among the others.
        is_telling = (number < self.alone_end) | (self.alone_end == _VALLEY_END)

        off_zero, turn = self._leaving_zero(number)
        # A parameter leaves zero upwards, unless its upper bound forbids that.
        inward = 1 if self.box is None else jnp.where(self.box.upper > 0, 1, -1)
        step = jnp.where(off_zero, inward * bisection.size, step)

        if self.box is not None:
            step = self.box.clip(self.x + step) - self.x
        return _AuditProbe(
            step=step,
            moved=moved,
            change=change,
            is_telling=is_telling,
            off_zero=off_zero,
            turn=turn,
        )

    def _moving_suspects(self, number: Array) -> tuple[Array, Array]:
        """Return the mask of the suspects that a probe moves, and the number of their change."""
        is_alone = number < self.alone_end
        offset = number - _VALLEY_END
        # `lax` rounds toward zero, in a tenth of the code. What is negative here is not used.
        lone_suspect = lax.div(offset, np.int32(_CHANGES))
        lone_change = lax.rem(offset, np.int32(_CHANGES))
        moved = (
            self.questions.suspects
            & (offset >= 0)
            & (number < self.suspects_end)
            & (~is_alone | (self.suspect_ordinal == lone_suspect))
        )
        return moved, jnp.where(is_alone, lone_change, number - self.alone_end)

    def _suspect_step(self, change: Array) -> Array:
        """Return the step that this change would give to each parameter, were it a suspect."""
        factor_number = change - _NUDGES + jnp.where(change < _CHANGES, 0, self.suspect_ordinal)
        factor = self._look_up(_FACTORS, lax.rem(factor_number, np.int32(len(_FACTORS))))
        rescaling = self.size * factor - self.position
        is_nudge = change < _NUDGES
        return jnp.where(is_nudge, jnp.where(change == 0, -self.nudge, self.nudge), rescaling)

    def _leaving_zero(self, number: Array) -> tuple[Array, Array]:
        """Return the mask of what a probe takes off zero, and its number in their bisection."""
        offset = number - self.suspects_end
        ordinal = lax.div(offset, np.int32(squares.PROBES))
        turn = lax.rem(offset, np.int32(squares.PROBES))
        is_next = (self.zero_ordinal == ordinal) | self.zeros_go_together
        return self.questions.at_zero & (offset >= 0) & is_next, turn

    def _look_up(self, table: tuple[float, ...], index: Array) -> Array:
        return jnp.take(np.array(table, self.size.dtype), index, mode="clip")


def _run_probes(stop: Stop, questions: Questions) -> Findings:
    """Evaluate every probe on the route, and gather what they find."""
    loop = stop.loop
    state = stop.state
    route = _Route(loop, state, questions)
    refitted = _refitted_amplitudes(loop, questions)

    def examine(carry: _AuditState) -> _AuditState:
        probe = route.probe(carry.number, carry.bisection)
        # Amplitudes are solved for anew only after the probes of the ridge and the valley.
        linear = None if refitted is None else refitted & (carry.number >= _VALLEY_END)
        survey = loop.system.survey(_point_at(loop, state.x, probe.step), questions.counted, linear)
        rise = survey.cost - state.model.cost

        findings = _add_findings(stop, carry, probe, survey, rise)
        is_bisecting = jnp.any(probe.off_zero)
        narrowed = carry.bisection.after(probe.turn, is_level=rise <= stop.noise)
        bisection = select(is_bisecting, narrowed, carry.bisection)
        return _AuditState(route.next_from(carry.number + 1), findings, bisection)

    zeros = jnp.zeros_like(route.position)
    no_findings = Findings(
        lowest=(state.model.cost, zeros),
        rank=jnp.int32(0),
        responds=zeros != 0,
        revives=zeros != 0,
        nudged=jnp.stack([zeros, zeros]),
        valley=jnp.zeros(_NEAR_PROBES, state.x.dtype),
    )
    first = _AuditState(route.first, no_findings, squares.Bisection.first(state.model.cost))
    return lax.while_loop(lambda carry: carry.number < route.end, examine, first).findings


def _add_findings(
    stop: Stop, carry: _AuditState, probe: _AuditProbe, survey: Survey, rise: Array
) -> Findings:
    """Return the findings so far, with those of a probe at which the cost rose by `rise`."""
    earlier = carry.findings
    cost = _cost_in_prospect(stop, probe, survey)
    lowest_cost, _ = earlier.lowest

    # A response to several suspects counts for them all, but only if none has responded before.
    has_responded = probe.moved & (jnp.abs(rise) > stop.noise)
    has_responded &= probe.is_telling | ~jnp.any(earlier.responds)

    sides = jnp.arange(_NUDGES, dtype=jnp.int32)
    is_nudge = (sides == probe.change)[:, None] & (probe.moved & probe.is_telling)[None, :]
    # If the cost rises as a parameter leaves zero, that counts for both of its nudges. It is then
    # at a minimum, unless a lower point is found too.
    is_nudge |= (probe.off_zero & (rise > stop.noise))[None, :]

    has_column = False if survey.model is None else survey.model.diagonal > 0
    is_near_probe = jnp.arange(_NEAR_PROBES, dtype=jnp.int32) == carry.number - _RIDGE_END
    return Findings(
        lowest=select(cost < lowest_cost, (cost, probe.step + survey.step), earlier.lowest),
        rank=jnp.maximum(earlier.rank, survey.rank),
        responds=earlier.responds | has_responded,
        revives=earlier.revives | has_column,
        nudged=jnp.where(is_nudge, rise, earlier.nudged),
        valley=jnp.where(is_near_probe, rise, earlier.valley),
    )


def _refitted_amplitudes(loop: Loop, questions: Questions) -> Array | None:
    """Mark the amplitudes, if any, that are solved for anew whenever a suspect moves.

    Two terms that have merged part again only if their amplitudes follow. An amplitude with a bound
    is not solved for, and none is if a suspect's column has vanished.
    """
    if loop.amplitudes is None or not loop.is_quadratic:
        return None
    box = loop.box
    is_unbounded = True if box is None else jnp.isinf(box.lower) & jnp.isinf(box.upper)
    # A suspect that is not counted is one whose column has vanished.
    return loop.amplitudes & is_unbounded & jnp.all(questions.counted | ~questions.suspects)


def _cost_in_prospect(stop: Stop, probe: _AuditProbe, survey: Survey) -> Array:
    """Return the cost at a probe, or the lower one that a parameter leaving its bound promises.

    A parameter on its bound may hide another, as a share of zero hides its rate. Moving the hidden
    one changes no cost, but may turn the first one's gradient into the box. The step of that
    parameter j alone then promises a fall of ½ gⱼ² / ‖Jⱼ‖².
    """
    box = stop.loop.box
    there = survey.model
    if box is None or there is None:
        return survey.cost
    cost = stop.state.model.cost
    is_level = jnp.any(probe.moved) & (jnp.abs(there.cost - cost) <= stop.noise)

    is_released = ~stop.loop.unblocked(stop.state) & ~box.blocks(stop.state.x, there.gradient)
    gains = there.gradient**2 * reciprocal(there.diagonal, is_released & (there.diagonal > 0))
    promised = jnp.minimum(survey.cost, cost - 0.5 * jnp.max(gains))
    return jnp.where(is_level, promised, survey.cost)


def _point_at(loop: Loop, x: Array, step: Array) -> Array:
    """Return the point that a step from x leads to, within the bounds."""
    point = loop.system.retract(x, step)
    return point if loop.box is None else loop.box.clip(point)


# Stage 3: the answers.


def have_terms_merged(stop: Stop, valley: Array, findings: Findings) -> Array:
    """Test whether this is a minimum at which J is singular, as where two decays share a rate.

    The cost must rise clearly on both sides along the valley, and as a square: less than 5 times as
    much at twice the distance. The terms that take part in the valley must also be under 30 times
    the data, since larger ones cancel each other on their way to infinity.
    """
    loop = stop.loop
    model = stop.state.model
    faint_rise = stop.noise + (_CLEAR_RISE * loop.limits.cost_tol + LEAST_FALL) * model.cost
    # The first two rises are on either side of the stop, and the next two are twice as far.
    is_clear = findings.valley[:2] > faint_rise
    is_square = _SQUARE_LAW * findings.valley[:2] > findings.valley[2:]
    is_bowl = jnp.all(is_clear & is_square)
    if loop.signal is None:
        return is_bowl

    parts = jnp.abs(valley) * jnp.sqrt(model.diagonal)
    effects = loop.system.magnitude(stop.state.x) * jnp.sqrt(model.diagonal)
    # Each term's effect is weighted by its part in the valley, as a share of the largest part.
    return is_bowl & (jnp.max(parts * effects) < CANCELLING * loop.signal * jnp.max(parts))


def is_on_a_plateau(stop: Stop, findings: Findings, is_unexplained: Array) -> Array:
    """Test whether a vanished column matters elsewhere, or dependent ones are independent there.

    A parameter that the model ignores never responds. A true minimum, such as that of a² at zero,
    rises on each side that has no bound. Neither is a plateau, as exp(-p²) at p = 40 is.

    Args:
        is_unexplained: whether there is a valley, and merged terms are not its cause.
    """
    box = stop.loop.box
    x = stop.state.x
    is_on_bound = False if box is None else jnp.stack([x <= box.lower, x >= box.upper])
    is_minimum = jnp.all(is_on_bound | (findings.nudged > stop.noise), axis=0) | stop.faded
    is_plateau = jnp.any(stop.vanished & findings.responds & ~is_minimum)

    # The model may ignore a parameter only here, as it does the slope before a break that has left
    # the data.
    is_hidden = (stop.state.model.diagonal == 0) & findings.revives & ~findings.responds
    is_plateau |= jnp.any(is_hidden & stop.vanished) & is_unexplained
    if stop.columns is None:
        return is_plateau

    rank_here = jnp.sum(stop.columns.pivots > 0, dtype=jnp.int32)
    return is_plateau | (is_unexplained & (findings.rank > rank_here))


def is_fall_left(stop: Stop, is_promised: Array) -> Array:
    """Test whether a fall is promised that is also more than `cost_tol` allows."""
    if stop.columns is None:  # the stopping tests have asked
        return jnp.array(False)
    return is_promised & (stop.columns.fall > stop.loop.limits.cost_tol * stop.state.model.cost)


def is_blurred(stop: Stop) -> Array:
    """Test whether a pivot lies between zero and ε^(2/3).

    With no gap in the spectrum, a column that seems dependent may only be lost in rounding.
    """
    if stop.columns is None:  # the stopping tests have asked whether λ hides a direction
        return jnp.array(False)
    pivots = stop.columns.pivots
    return jnp.any((pivots > 0) & (pivots < epsilon(pivots) ** _FADED))


def is_on_a_kink(stop: Stop, fall_left: Array) -> Array:
    """Test whether the fit is on a kink, and within a thousandth of the lowest cost along it."""
    return fall_left <= _LEFT_ON_A_KINK * stop.state.model.cost


def _do_all_rise(stop: Stop, findings: Findings) -> Array:
    """Test whether the cost rose on both sides of each parameter whose column has vanished."""
    rises = jnp.all(findings.nudged > stop.noise, axis=0)
    return jnp.any(stop.vanished) & jnp.all(~stop.vanished | rises)


def lower_point(stop: Stop, findings: Findings) -> tuple[Array, Array]:
    """Return a clearly lower cost that a probe found, or else the present one; and the step to it.

    The fall must exceed 4 times the noise, plus `cost_tol` or at least a billionth of the cost.
    """
    loop = stop.loop
    x = stop.state.x
    cost = stop.state.model.cost
    lowest_cost, step = findings.lowest
    margin = _ROUNDINGS * stop.noise + jnp.maximum(loop.limits.cost_tol, LEAST_FALL) * cost
    is_lower = lowest_cost < cost - margin

    def without_idle_moves(step: Array) -> Array:
        """Let the parameters that the model ignores keep their values, if that costs nothing."""
        trimmed = jnp.where(loop.system.gradient(_point_at(loop, x, step)) != 0, step, 0)
        trimmed_cost, _ = loop.system.measure(_point_at(loop, x, trimmed))
        return jnp.where(trimmed_cost <= lowest_cost + margin / 2, trimmed, step)

    if loop.system.has_cheap_gradient:
        moves_several = jnp.sum(stop.vanished & (step != 0)) > 1
        step = when(is_lower & moves_several, without_idle_moves, step)
    return jnp.where(is_lower, lowest_cost, cost), step
