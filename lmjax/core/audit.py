"""A second look at a fit that has stopped, where first derivatives cannot give the verdict.

It asks five questions. Is it on a plateau? Is a fall left? Has rounding blurred the answer? Is it
on a kink? Is there a lower point? A few probes answer them all.

Values of the cost, and of the rank of J, at points away from where a fit has stopped.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core import squares
from lmjax.core.linear.base import Linearization, Spectrum, epsilon, reciprocal
from lmjax.core.loop import Loop
from lmjax.core.state import Proposal, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import FALL_LEFT, LEAST_FALL, cost_noise, is_settled, reach

_RIDGE = (1, 0.3, 0.05, 0.005, 30, 1e3, 3e4)  # multiples of a step; the long ones end a crawl
_VALLEY = (0.05, -0.05, 0.1, -0.1, 1, -1, 4, -4, 10, -10, 18, -18)  # changes of a logarithm
_FACTORS = (0.5, 2, 0, -1, 0.03, 30, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9, 1e-13, 1e13)  # on a parameter
_EACH = 2 + len(_FACTORS)  # a nudge either way comes first
_TOGETHER = _EACH + len(_FACTORS)  # and then each parameter takes a factor of its own
_NUDGE = 0.01  # of the residual, as the parameter at its strongest would move it
_MAX_ALONE = 64  # more suspects than this only move together


class Questions(NamedTuple):
    suspects: Array
    valley: Array  # a direction that J ignores, or zeros
    ridge: Array  # a step along a kink, or zeros
    counted: Array  # the columns whose rank matters
    at_zero: Array  # the parameters that rest there with no slope, as squares do


class Findings(NamedTuple):
    lowest: tuple[Array, Array]  # the cost, and the step to it
    rank: Array  # the highest
    responds: Array  # for each suspect, whether the cost changed as it moved
    revives: Array  # for each parameter, whether its column was other than zero anywhere
    nudged: Array  # the rise in cost on either side of each suspect
    valley: Array  # the rises at the first four points of the valley


class _AuditState(NamedTuple):
    number: Array  # of the next probe
    found: Findings
    bisection: squares.Bisection


_RIDGE_END, _VALLEY_END = len(_RIDGE), len(_RIDGE) + len(_VALLEY)


class _Route:
    """The probes by number: the ridge, the valley, each suspect, all together, and off zero."""

    def __init__(self, loop: Loop, state: State, questions: Questions) -> None:
        self.suspects, self.ridge = questions.suspects, questions.ridge
        self.here, length = loop.system.coordinates(state.x), jnp.sqrt(2 * state.model.cost)
        self.nudge = _NUDGE * length * reciprocal(jnp.sqrt(state.peak), state.peak > 0)
        self.size = jnp.where(self.here == 0, 1, self.here)
        steepest = jnp.max(jnp.abs(questions.valley / self.size))
        self.has_valley = steepest > 0
        self.slope = questions.valley / self.size * reciprocal(steepest, self.has_valley)
        self.ordinal = jnp.cumsum(self.suspects, dtype=jnp.int32) - 1
        count = jnp.sum(self.suspects, dtype=jnp.int32)
        go_alone = loop.system.is_explicit & (count > 1) & (count <= _MAX_ALONE)
        self.alone_end = _VALLEY_END + _EACH * jnp.where(go_alone, count, 0)
        together = jnp.where(count > 1, _TOGETHER, _EACH)
        self.suspects_end = self.alone_end + jnp.where(count > 0, together, 0)
        self.at_zero = questions.at_zero
        self.zero_ordinal = jnp.cumsum(self.at_zero, dtype=jnp.int32) - 1
        zeros = self.zero_ordinal[-1] + 1
        self.zeros_go_together = zeros > _MAX_ALONE
        self.end = self.suspects_end + squares.PROBES * jnp.where(self.zeros_go_together, 1, zeros)
        self.first = self.next_from(jnp.where(jnp.any(self.ridge != 0), jnp.int32(0), _RIDGE_END))

    def next_from(self, k: Array) -> Array:
        return jnp.where((k == _RIDGE_END) & ~self.has_valley, _VALLEY_END, k)

    def probe(self, k: Array) -> tuple[Array, Array, Array]:
        """Its step, the suspects that it moves, and the number of their change."""
        is_alone, own = k < self.alone_end, k - _VALLEY_END
        # `lax` rounds toward zero, in a tenth of the code. What is negative here is not used.
        suspect, change = lax.div(own, np.int32(_EACH)), lax.rem(own, np.int32(_EACH))
        moved = (
            self.suspects
            & (own >= 0)
            & (k < self.suspects_end)
            & (~is_alone | (self.ordinal == suspect))
        )
        kind = jnp.where(is_alone, change, k - self.alone_end)
        turn = lax.rem(kind - 2 + jnp.where(kind < _EACH, 0, self.ordinal), np.int32(len(_FACTORS)))
        rescaled = self.size * self._look_up(_FACTORS, turn) - self.here
        step = jnp.where(kind < 2, jnp.where(kind == 0, -self.nudge, self.nudge), rescaled)
        along = self.size * jnp.expm1(self._look_up(_VALLEY, k - _RIDGE_END) * self.slope)
        step = jnp.where(k < _VALLEY_END, along, jnp.where(moved, step, 0))
        return jnp.where(k < _RIDGE_END, self._look_up(_RIDGE, k) * self.ridge, step), moved, kind

    def off_zero(self, k: Array) -> tuple[Array, Array]:
        """The parameters that it takes off zero, and the number of their probe."""
        own = k - self.suspects_end
        number, turn = (divide(own, np.int32(squares.PROBES)) for divide in (lax.div, lax.rem))
        is_its_turn = (self.zero_ordinal == number) | self.zeros_go_together
        return self.at_zero & (own >= 0) & is_its_turn, turn

    def is_telling(self, k: Array) -> Array:
        """What a suspect does alone says more than what it does among the others."""
        return (k < self.alone_end) | (self.alone_end == _VALLEY_END)

    def _look_up(self, table: tuple[float, ...], index: Array) -> Array:
        return jnp.take(np.array(table, self.size.dtype), index, mode="clip")


def probe(loop: Loop, state: State, questions: Questions, noise: Array) -> Findings:
    x, cost = state.x, state.model.cost
    route, refitted = _Route(loop, state, questions), _refitted(loop, questions)

    def examine(carry: _AuditState) -> _AuditState:
        k, found, bisection = carry
        (step, moved, kind), is_telling = route.probe(k), route.is_telling(k)
        leaving, turn = route.off_zero(k)
        inward = 1 if loop.box is None else jnp.where(loop.box.upper > 0, 1, -1)
        step = jnp.where(leaving, inward * bisection.size, step)
        if loop.box is not None:
            step = loop.box.clip(x + step) - x
        linear = None if refitted is None else refitted & (k >= _VALLEY_END)
        point = point_at(loop, x, step)
        value, further, rank, there = loop.system.survey(point, questions.counted, linear)
        rise = value - cost
        if loop.box is not None and there is not None:
            is_level = jnp.any(moved) & (jnp.abs(there.cost - cost) <= noise)
            promised = jnp.minimum(value, cost - _released(loop, state, there))
            value = jnp.where(is_level, promised, value)
        responded = moved & (jnp.abs(rise) > noise) & (is_telling | ~jnp.any(found.responds))
        is_nudge = (jnp.arange(2, dtype=jnp.int32) == kind)[:, None] & (moved & is_telling)[None, :]
        # One that rises as it leaves zero is at a minimum, unless a lower point is found too.
        is_nudge |= (leaving & (rise > noise))[None, :]
        bisection = select(jnp.any(leaving), bisection.after(turn, rise <= noise), bisection)
        found = Findings(
            lowest=select(value < found.lowest[0], (value, step + further), found.lowest),
            rank=jnp.maximum(found.rank, rank),
            responds=found.responds | responded,
            revives=found.revives | (False if there is None else there.diagonal > 0),
            nudged=jnp.where(is_nudge, rise, found.nudged),
            valley=jnp.where(jnp.arange(4, dtype=jnp.int32) == k - _RIDGE_END, rise, found.valley),
        )
        return _AuditState(route.next_from(k + 1), found, bisection)

    zeros = jnp.zeros_like(route.here)
    nothing = Findings(
        (cost, zeros),
        jnp.int32(0),
        zeros != 0,
        zeros != 0,
        jnp.stack([zeros, zeros]),
        jnp.zeros(4, x.dtype),
    )
    first = _AuditState(route.first, nothing, squares.Bisection.first(cost))
    return lax.while_loop(lambda carry: carry.number < route.end, examine, first).found


def _refitted(loop: Loop, questions: Questions) -> Array | None:
    """Two terms that have merged part again only if their amplitudes follow."""
    if loop.amplitudes is None or not loop.is_quadratic:
        return None
    box = loop.box
    is_unbounded = True if box is None else jnp.isinf(box.lower) & jnp.isinf(box.upper)
    return loop.amplitudes & is_unbounded & jnp.all(questions.counted | ~questions.suspects)


def _released(loop: Loop, state: State, there: Linearization) -> Array:
    """The fall that a parameter promises if its bound no longer holds it at a point as good.

    One on its bound may hide another, as a share of zero hides its rate.
    """
    assert loop.box is not None
    is_freed = ~loop.unblocked(state) & ~loop.box.blocks(state.x, there.gradient)
    return 0.5 * jnp.max(
        there.gradient**2 * reciprocal(there.diagonal, is_freed & (there.diagonal > 0))
    )


def point_at(loop: Loop, x: Array, step: Array) -> Array:
    point = loop.system.retract(x, step)
    return point if loop.box is None else loop.box.clip(point)


_FEW = 8  # parameters; each suspect costs evaluations, so among more only the dependent are probed
_FADED = 2 / 3  # a squared column or pivot below ε to this power has lost most of its digits
_ROUNDINGS = 4  # times the estimate of rounding: a difference that is surely real
_EXACT_ENOUGH = 1e-3  # of the data: a larger residual is never put down to rounding
_CLEAR_RISE = 100  # times cost_tol: a rise along a valley that the stop could not have left
_SQUARE_LAW = 5  # twice as far from a minimum the cost rises 4 times as much, and off a valley 16
CANCELLING = 30  # times the data: terms this large are on their way to infinity
_LEFT_ON_A_KINK = 1e-3  # of the cost: what may be left along a kink where no probe can find it
_ACROSS_A_KINK = 1000  # times the noise: the fall over a step that surely crosses the kink
_FARTHEST_ACROSS = 0.1  # of the Gauss-Newton step, so that the other gradient is still a neighbour
_TO_A_WALL = 1e-2  # of the parameters' own effect: derivatives overflow this much before values
_BESIDE_A_WALL = 0.1  # a λ that holds back only what nearly parallel columns would do


class Stop(NamedTuple):
    """A stopped fit, as first derivatives show it."""

    loop: Loop
    state: State
    noise: Array  # of the cost
    is_inexact: Array  # whether there is residual beyond rounding
    vanished: Array  # the parameters whose columns have
    faded: Array  # those of them that lie on a bound
    free: Array  # the rest that can move
    columns: Spectrum | None


def audited(loop: Loop, state: State, may_go_on: bool) -> State:
    """The state with its final status, or else about to start again from a better point."""
    is_open = _is_stuck(state) | _has_converged(state) | _is_flat_at_zero(loop, state)
    unjudged = state.status, state.model.cost, jnp.zeros_like(state.scale)
    status, lowest, step = when(is_open, lambda _: _audit(describe(loop, state)), unjudged)
    is_lower = lowest < state.model.cost
    if not may_go_on:
        return state._replace(
            status=jnp.where(is_lower & is_success(status), Status.STALLED.value, status)
        )
    is_spent = ~(state.steps.astype(lowest.dtype) < loop.limits.max_steps)
    onward = state._replace(
        proposal=Proposal(point_at(loop, state.x, step), step, state.model.cost - lowest),
        damping=jnp.full_like(lowest, jnp.nan),  # which also has the loop take a level step
        scale=jnp.zeros_like(state.scale),
        status=first_that_holds((is_spent, Status.MAX_STEPS), otherwise=Status.UNFINISHED),
    )
    return select(is_lower, onward, state._replace(status=status))


def is_in_doubt(loop: Loop, state: State) -> Array:
    """If not, `audited` has nothing to ask, and changes nothing."""
    stop = describe(loop, state)
    has_suspects = (
        stop.columns is not None or jnp.any(stop.vanished | _rest_at_zero(stop)) & stop.is_inexact
    )
    return _is_stuck(state) | _is_flat_at_zero(loop, state) | (_has_converged(state) & has_suspects)


def _is_stuck(state: State) -> Array:
    return _is(state, Status.STALLED) | _is(state, Status.PRECISION_LIMIT)


def _is_flat_at_zero(loop: Loop, state: State) -> Array:
    """No column is left, which is no plateau if every parameter is a square at its minimum."""
    if not squares.are_possible(loop.system, state):
        return jnp.array(False)
    is_at_zero = ~(loop.unblocked(state) & loop.movable(state.x)) | (state.x == 0)
    return _is(state, Status.FLAT_JACOBIAN) & jnp.all(is_at_zero)


def _has_converged(state: State) -> Array:
    return is_success(state.status) & ~_is(state, Status.TARGET_REACHED)


def _audit(stop: Stop) -> tuple[Array, Array, Array]:
    """The status; and a clearly lower cost with the step to it, or else the present cost."""
    state, is_promised = stop.state, is_fall_promised(stop)
    valley, (ridge, left, is_wall) = valley_of(stop, is_promised), ridge_of(stop)
    at_zero = _rest_at_zero(stop) & stop.is_inexact
    questions = Questions(_suspects(stop, valley), valley, ridge, stop.free, at_zero)
    found = probe(stop.loop, state, questions, stop.noise)
    is_merged = have_terms_merged(stop, valley, found)
    is_unexplained = jnp.any(valley != 0) & ~is_merged
    status = first_that_holds(
        (is_on_a_plateau(stop, found, is_unexplained), Status.FLAT_JACOBIAN),
        (is_fall_left(stop, is_promised) & is_unexplained & ~is_wall, Status.STALLED),
        (is_blurred(stop) & is_unexplained, Status.PRECISION_LIMIT),
        (is_on_a_kink(stop, left), Status.CONVERGED_GRADIENT),
        (_is(state, Status.PRECISION_LIMIT) & is_merged, Status.CONVERGED_GRADIENT),
        (_is(state, Status.FLAT_JACOBIAN) & do_all_rise(stop, found), Status.CONVERGED_GRADIENT),
        otherwise=state.status,
    )
    return status, *lower_point(stop, found)


def _rest_at_zero(stop: Stop) -> Array:
    """The parameters that have no slope there, as squares have none."""
    if not squares.are_possible(stop.loop.system, stop.state):
        return jnp.zeros_like(stop.vanished)
    has_no_slope = stop.vanished | stop.free & (stop.state.model.gradient == 0)
    return has_no_slope & (stop.state.x == 0)


def describe(loop: Loop, state: State) -> Stop:
    system, x, model, eps = loop.system, state.x, state.model, epsilon(state.x)
    length, size, can_move = jnp.sqrt(2 * model.cost), system.magnitude(x), loop.movable(x)
    unblocked = loop.unblocked(state) & can_move
    # A fit that is stuck may be on a kink at zero, as nearly as its data can tell.
    effect = size * jnp.sqrt(model.diagonal)
    is_weak = (size > 0) & (effect <= eps**0.5 * length)
    is_weak |= _is_stuck(state) & (effect <= (loop.resolution or eps) ** 0.5 * length)
    is_gone = (model.diagonal == 0) | (is_weak & ~is_settled(system, x, model))
    # On a bound, a column that has all but vanished blocks the parameter by rounding alone.
    faded = ~unblocked & can_move & (model.diagonal <= eps**_FADED * state.peak)
    blur = _ROUNDINGS * (loop.resolution or eps) * reach(system, x, model)
    if loop.signal is not None:
        blur = jnp.minimum(blur, _EXACT_ENOUGH * loop.signal)
    free, noise = unblocked & ~is_gone, cost_noise(system, x, model)
    vanished = ((unblocked & is_gone) | faded) & system.audited(x)
    return Stop(
        loop, state, noise, length > blur, vanished, faded, free, system.spectrum(model, free)
    )


def is_on_a_plateau(stop: Stop, found: Findings, is_unexplained: Array) -> Array:
    """A vanished column matters elsewhere, or dependent ones are independent elsewhere.

    A parameter that the model ignores never responds, and a true minimum, such as that of a² at
    zero, rises on both sides.
    """
    box, x = stop.loop.box, stop.state.x
    is_wall = False if box is None else jnp.stack([x <= box.lower, x >= box.upper])
    is_minimum = jnp.all(is_wall | (found.nudged > stop.noise), axis=0) | stop.faded
    is_plateau = jnp.any(stop.vanished & found.responds & ~is_minimum)
    # As the slope before a break that has left the data, and that the model ignores only here.
    is_hidden = (stop.state.model.diagonal == 0) & found.revives & ~found.responds
    is_plateau |= jnp.any(is_hidden & stop.vanished) & is_unexplained
    if stop.columns is None:
        return is_plateau
    return is_plateau | is_unexplained & (
        found.rank > jnp.sum(stop.columns.pivots > 0, dtype=jnp.int32)
    )


def do_all_rise(stop: Stop, found: Findings) -> Array:
    """Whether the cost rose as each parameter whose column has vanished was moved."""
    return jnp.any(stop.vanished) & jnp.all(~stop.vanished | jnp.all(found.nudged > stop.noise, 0))


def is_fall_promised(stop: Stop) -> Array:
    """By the Gauss-Newton step, unless the caller's step tolerance is what left that untaken."""
    if stop.columns is None:
        return jnp.array(False)
    is_large = stop.columns.fall > FALL_LEFT * stop.state.model.cost + stop.noise
    least_step = stop.loop.limits.step_tol * stop.loop.system.magnitude(stop.state.x)
    return stop.is_inexact & is_large & jnp.any(jnp.abs(stop.columns.step) > least_step)


def is_fall_left(stop: Stop, is_promised: Array) -> Array:
    if stop.columns is None:  # the stopping tests have asked
        return jnp.array(False)
    return is_promised & (stop.columns.fall > stop.loop.limits.cost_tol * stop.state.model.cost)


def is_blurred(stop: Stop) -> Array:
    """With no gap in the spectrum, a column that seems dependent may be lost in rounding."""
    if stop.columns is None:  # the stopping tests have asked whether λ hides a direction
        return jnp.array(False)
    pivots = stop.columns.pivots
    return jnp.any((pivots > 0) & (pivots < epsilon(pivots) ** _FADED))


def is_on_a_kink(stop: Stop, left: Array) -> Array:
    """And at the lowest point along it."""
    return left <= _LEFT_ON_A_KINK * stop.state.model.cost


def lower_point(stop: Stop, found: Findings) -> tuple[Array, Array]:
    """A clearly lower cost that a probe found, or else the present one; and the step to it."""
    loop, x, cost, (lowest, step) = stop.loop, stop.state.x, stop.state.model.cost, found.lowest
    margin = _ROUNDINGS * stop.noise + jnp.maximum(loop.limits.cost_tol, LEAST_FALL) * cost
    is_lower = lowest < cost - margin

    def tidy(step: Array) -> Array:
        """Parameters that the model ignores keep their values."""
        fewer = jnp.where(loop.system.gradient(point_at(loop, x, step)) != 0, step, 0)
        is_as_low = loop.system.measure(point_at(loop, x, fewer))[0] <= lowest + margin / 2
        return jnp.where(is_as_low, fewer, step)

    if loop.system.has_cheap_gradient:
        step = when(is_lower & (jnp.sum(stop.vanished & (step != 0)) > 1), tidy, step)
    return jnp.where(is_lower, lowest, cost), step


def have_terms_merged(stop: Stop, valley: Array, found: Findings) -> Array:
    """Whether this is a minimum at which J is singular, as where two decays share a rate."""
    loop, model, rises = stop.loop, stop.state.model, found.valley
    faint = stop.noise + (_CLEAR_RISE * loop.limits.cost_tol + LEAST_FALL) * model.cost
    is_bowl = jnp.all((rises[:2] > faint) & (_SQUARE_LAW * rises[:2] > rises[2:]))
    if loop.signal is None:
        return is_bowl
    share = jnp.abs(valley) * jnp.sqrt(model.diagonal)
    terms = loop.system.magnitude(stop.state.x) * jnp.sqrt(model.diagonal)
    return is_bowl & (jnp.max(share * terms) < CANCELLING * loop.signal * jnp.max(share))


def valley_of(stop: Stop, is_promised: Array) -> Array:
    """A direction that needs explaining, in the parameters that take part in it; or zeros."""
    system, state = stop.loop.system, stop.state
    valley = jnp.zeros_like(state.scale)
    if stop.columns is not None:
        valley = jnp.where(
            is_promised, stop.columns.step, jnp.where(stop.is_inexact, stop.columns.null, 0)
        )
    elif system.is_explicit:  # the solver could not resolve a direction, which may be a minimum
        is_unresolved = _is(state, Status.PRECISION_LIMIT)
        valley = when(
            is_unresolved, lambda _: system.undamped(state.x, state.model, stop.free)[0], valley
        )
    share = jnp.abs(valley) * jnp.sqrt(state.model.diagonal)
    return jnp.where(share > epsilon(share) ** 0.5 * jnp.max(share), valley, 0)


def ridge_of(stop: Stop) -> tuple[Array, Array, Array]:
    """For a stall, the step along the kink in the way, its fall, and whether that is a wall.

    It follows the shortest mixture of the gradients on the two sides, which is zero at a minimum.
    """
    loop, x, model = stop.loop, stop.state.x, stop.state.model

    def follow(_: object) -> tuple[Array, Array, Array]:
        least = epsilon(x) ** 0.75 if loop.system.is_explicit else loop.system.least_damping(x)
        solver = loop.system.factor(model, least * model.diagonal, stop.free)
        descent = -jnp.sum(solver.step * model.gradient)
        way = jnp.minimum(
            _ACROSS_A_KINK * stop.noise * reciprocal(descent, descent > 0), _FARTHEST_ACROSS
        )
        is_wall = jnp.array(False)
        beyond = model.gradient  # with no look beyond, this is the Gauss-Newton step
        if loop.system.has_cheap_gradient:
            seen = jnp.where(
                stop.free, loop.system.gradient(point_at(loop, x, way * solver.step)), 0
            )
            beyond = jnp.where(jnp.all(jnp.isfinite(seen)), seen, beyond)
        jump, other = beyond - model.gradient, solver.solve(-beyond)
        bend = jnp.sum(jump * (solver.step - other))
        share = jnp.clip(jnp.sum(jump * solver.step) * reciprocal(bend, bend > 0), 0, 1)
        step = solver.step + share * (other - solver.step)
        left = 0.5 * jnp.abs(jnp.sum(step * (model.gradient + share * jump)))
        if loop.system.is_explicit:
            is_wall = _meets_a_wall(stop, solver.step)
            left = jnp.where(is_wall, _fall_nearby(stop), left)
        return step, left, is_wall

    nothing = jnp.zeros_like(stop.state.scale), jnp.full_like(stop.noise, jnp.inf), jnp.array(False)
    # The fall that a kink at zero promises can pass for lost precision.
    has_kink_at_zero = jnp.any(stop.vanished & (model.diagonal > 0)) & (not loop.system.is_explicit)
    is_stall = _is(stop.state, Status.STALLED) | _is_stuck(stop.state) & has_kink_at_zero
    return when(is_stall, follow, nothing)


def _meets_a_wall(stop: Stop, step: Array) -> Array:
    """Whether the cost overflows, or leaves its domain, a very short way along a step."""
    loop, x, model = stop.loop, stop.state.x, stop.state.model
    way = _TO_A_WALL * reach(loop.system, x, model) / jnp.sqrt(jnp.sum(model.diagonal * step**2))
    point = point_at(loop, x, jnp.fmin(way, 1) * step)
    return jnp.all(jnp.isfinite(point)) & ~jnp.isfinite(loop.system.measure(point)[0])


def _fall_nearby(stop: Stop) -> Array:
    """Beside a wall of overflow, what a long step along a flat valley promises is out of reach."""
    model = stop.state.model
    step = stop.loop.system.factor(model, _BESIDE_A_WALL * model.diagonal, stop.free).step
    return -jnp.sum(step * model.gradient)


def _suspects(stop: Stop, valley: Array) -> Array:
    """Any parameter may be what has made others dependent."""
    others = stop.free & jnp.any(valley != 0) & (len(valley) <= _FEW)
    return (stop.vanished & stop.is_inexact) | (valley != 0) | others


def _is(state: State, status: Status) -> Array:
    return state.status == status.value
