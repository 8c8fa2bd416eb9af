"""One fit's way through the loop, in pieces that a batch can schedule as it likes.

A `StageRun` takes a fit through one stage: `begin`, then `advance` while it `continues`, then
`finish`. `run_stages` does all of that for a lone fit. Two things are added here to the loop of
`lmjax.core`.

The first is the verdict. A quick stage keeps a result only if it is beyond doubt, and leaves any
other fit UNFINISHED for the careful stage. That stage keeps a success only if the precision of the
results supports it.

The second is the augmented Lagrangian, which meets constraints. Each constraint adds a stiff row to
the residual. Whenever the loop stops, a round has ended: the rows are shifted by their multipliers
and perhaps stiffened, and the loop goes on. A constraint is *open* while it calls for another
round. Its *spread* is how far it moves while the residual moves by one, and its *terms* are the
sizes of what it adds up, which set its rounding. A round is *polishing* if the one before converged
and left only the last digits to mend.

In a global fit, a state also has a `Holding`. That records which curves have failed when they were
fitted alone, and which the steps are to leave as they are.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.audit import audit_stopped_fit, is_in_doubt
from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, epsilon, reciprocal
from lmjax.core.loop import Loop, best_point, is_running
from lmjax.core.state import Holding, Penalty, Proposal, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import Limits, reach
from lmjax.problem.definition import (
    Inputs,
    ResidualProblem,
    Result,
    Stage,
    nearest_narrow,
    with_floats,
)
from lmjax.problem.planning import choose_system, pooled_groups, widens
from lmjax.tracing.promotion import FLOAT64

# A quick stage takes at most this many steps. A fit that needs more gains from the careful stage's
# dearer ones.
_QUICK_STEPS = 30
# An entry of diag(JᵀJ) has collapsed if a step leaves less than this of its ratio to the cost.
_COLLAPSE = 1e-2

# Rounding the parameters may move the curve by these shares of the residual and of the data.
_OF_RESIDUAL = 0.2
_OF_DATA = 1e-3
# This many multiples of a float64 answer are tried as its rounding to float32. They are closer
# together than float32's own numbers, so that its scalars round in different combinations.
_ROUNDING_TRIES = 32
_ROUNDING_SPACING = 0.3 * float(np.finfo(np.float32).eps)

# At first a constraint's row outweighs the residual this many times.
_STIFFNESS = 10
# A slow round multiplies the weights by this.
_GROWTH = 10
# A round is slow if it leaves more than this share of any open constraint's violation.
_FAST = 1e-3
# A round is stuck if it leaves more than this share of all the weighted violations together.
_STUCK = 0.5
# That is judged only after this many rounds, when a constraint outweighs the residual 1e8 times.
_PATIENCE = 7
# A fit that still has an open constraint after this many rounds has stalled.
_MAX_ROUNDS = 16
# A constraint that is met may be off by this many roundings of its terms.
_TERM_ROUNDINGS = 4
# It may also be off by this share of the move within which `Constraints.are_active` still counts it
# as on its limit.
_SHARE_OF_ACTIVE = 0.01
# After a round that ends in one of these, no other is tried.
_HOPELESS = (Status.MAX_STEPS, Status.NONFINITE_START, Status.NONFINITE_JACOBIAN)


def run_stages(problem: ResidualProblem, stages: Sequence[Stage], inputs: Inputs) -> Result:
    """Solve one fit, by as many of the stages as it needs."""
    first_stage, *later_stages = stages
    result = run_stage(problem, first_stage, inputs)
    for stage in later_stages:
        result = continue_if_unfinished(problem, stage, inputs, result)
    return result


def run_stage(
    problem: ResidualProblem, stage: Stage, inputs: Inputs, earlier: Result | None = None
) -> Result:
    """Take one fit through a whole stage, from its start or from an earlier stage's result."""
    run = StageRun(problem, stage, inputs)
    return run.finish(lax.while_loop(run.continues, run.advance, run.begin(earlier)))


def continue_if_unfinished(
    problem: ResidualProblem, stage: Stage, inputs: Inputs, earlier: Result
) -> Result:
    """Return the result of a later stage if the earlier result is unfinished, and else that one."""
    go_on = functools.partial(run_stage, problem, stage, inputs)
    return lax.cond(earlier.status == Status.UNFINISHED.value, go_on, lambda done: done, earlier)


class StageRun:
    """The pieces of one stage of one fit. All that changes from step to step is in a `State`.

    Attributes:
        problem: in the form that the stage steps in, which may be in float64 or have repairs.
        stage: the stage that is run.
        inputs: in the same precision as the problem.
        loop: the loop of the problem as it was given, without the penalty of any round.
    """

    def __init__(self, problem: ResidualProblem, stage: Stage, inputs: Inputs) -> None:
        resolution = problem.resolution
        if stage.is_wide:
            problem = problem.in_float64()
            inputs = with_floats(inputs, FLOAT64)
        if stage.repairs:
            problem = problem.with_repairs()
        self.problem = problem
        self.stage = stage
        self.inputs = inputs
        self.loop = _build_loop(problem, stage, inputs, resolution)

    def begin(self, earlier: Result | None = None) -> State:
        """Return a state at the start, or where the result of an earlier stage left off.

        A fit that is skipped, or whose inputs are bad, has stopped already, with a cost of NaN.
        """
        problem = self.problem
        if earlier is None:
            state = self._begin_at(problem.first_point(self.inputs))
        else:
            progress = problem.progress(with_floats(earlier, problem.layout.dtype))
            state = self._begin_at(progress.x)._replace(
                steps=progress.steps, status=progress.status, history=progress.history
            )

        if self.inputs.skipped is not None:
            state = state._replace(x=jnp.where(self.inputs.skipped, jnp.nan, state.x))
        status = first_that_holds(
            (self._is_skipped, Status.SKIPPED),
            (~problem.is_valid(self.inputs), Status.INVALID_INPUT),
            (~jnp.all(jnp.isfinite(state.x)), Status.NONFINITE_START),
            otherwise=state.status,
        )
        return state._replace(
            status=status,
            model=state.model._replace(cost=jnp.full_like(state.model.cost, jnp.nan)),
            holding=None if self.stage.quick else problem.first_holding(earlier),
        )

    def continues(self, state: State) -> Array:
        """Return whether the stage takes another step from this state."""
        has_steps_left = state.steps < _QUICK_STEPS if self.stage.quick else True
        return is_running(state) & has_steps_left

    def advance(self, state: State) -> State:
        """Take one step, and in a careful stage review it."""
        moved = self._step(state)
        return moved if self.stage.quick else self.review(moved)

    def review(self, state: State) -> State:
        """Let a state that has stopped go on: from a lower point, or in a new round."""
        state = audit_stopped_fit(
            self._loop_under(state.penalty, state.holding), state, may_go_on=True
        )
        if state.holding:
            return self.problem.review_holding(self.inputs, self.loop, state)
        if state.penalty:
            return when(~is_running(state), self._end_round, state)
        return state

    def until_review(self, state: State) -> tuple[State, Array]:
        """Take the steps up to the next stop, and return also whether `review` may change that.

        So a runner need not compile the review unless a fit calls for it.
        """
        if state.holding:  # its rounds do not wait for a stop
            return lax.while_loop(self.continues, self.advance, state), jnp.array(False)

        state = lax.while_loop(self.continues, self._step, state)
        if self.stage.quick:
            return state, jnp.array(False)
        if state.penalty:
            return state, jnp.array(True)
        return state, is_in_doubt(self.loop, state)

    def finish(self, state: State) -> Result:
        """Give the verdict on a state that no longer `continues`, and return its result."""
        loop = self._loop_under(penalty=None, holding=state.holding)
        if state.penalty:  # the result leaves the penalty out
            state = state._replace(model=loop.system.linearize(state.x))

        if self.stage.quick:
            state = state._replace(status=_quick_verdict(loop, state, self._is_final(state)))
        else:
            state = self._conclude_careful_stage(loop, state)

        result = self.problem.report(self.inputs, self.stage, best_point(state))
        return with_floats(result, self.problem.result_dtype) if self.stage.is_wide else result

    def verdict(self, state: State) -> Array:
        """Return the status of a state that `loop.step` finished, and `advance` has not seen."""
        state = audit_stopped_fit(self.loop, state, may_go_on=False)
        return _final_verdict(self.problem, self.inputs, self.loop, state, rounded=None)

    @property
    def _is_skipped(self) -> Array:
        return jnp.asarray(False if self.inputs.skipped is None else self.inputs.skipped)

    def _loop_under(self, penalty: Penalty | None, holding: Holding | None = None) -> Loop:
        """Return the loop whose cost has this penalty, and which holds these curves."""
        if penalty is None and holding is None:
            return self.loop
        inputs = self.inputs._replace(penalty=penalty, holding=holding)
        system = choose_system(self.problem, self.stage, inputs)
        return dataclasses.replace(self.loop, system=system)

    def _begin_at(self, x: Array) -> State:
        """Return the loop's first state at x, with the first penalty of any constraints."""
        penalty = None
        if self.problem.constraints:
            if self.loop.box is not None:
                x = self.loop.box.clip(x)
            penalty = first_penalty(self.problem, self.inputs, x, self.loop.system.linearize(x))
        state = self._loop_under(penalty).begin(x, self.problem.settings.history_length)
        return state._replace(penalty=penalty)

    def _step(self, state: State) -> State:
        """Take one iteration of the loop, with no review."""
        moved = self._loop_under(state.penalty, state.holding).advance(state)
        self.problem.observe(self.inputs, moved)
        if self.stage.quick and not self.stage.steps_with_care:
            return _stop_before_collapse(state, moved)
        return moved

    def _end_round(self, state: State) -> State:
        return _next_round(self.problem, self.inputs, state, self.loop.system.linearize(state.x))

    def _is_final(self, state: State) -> Array:
        """Return whether a quick stage has failed in a way that the careful one could not mend."""
        # What is not finite at the start in float32 may be finite in float64.
        is_hopeless = (state.status == Status.NONFINITE_START.value) & (not widens(self.problem))
        is_final = is_hopeless | self._is_skipped | ~self.problem.is_valid(self.inputs)
        if self.stage.steps_with_care:  # a later stage would be compiled to take no step
            is_final |= state.status == Status.MAX_STEPS.value
        return is_final

    def _conclude_careful_stage(self, loop: Loop, state: State) -> State:
        """Return the state with the point and the status that are to be reported."""
        if self.problem.takes_last_step and not state.penalty:
            has_steps_left = state.steps.astype(state.x.dtype) < loop.limits.max_steps
            is_wanted = has_steps_left & (state.status == Status.CONVERGED_COST.value)
            state = when(is_wanted, loop.evaluate, state)
            self.problem.observe(self.inputs, state)

        rounded = self._round_to_float32(loop, state) if self.stage.is_wide else None
        status = _final_verdict(self.problem, self.inputs, loop, state, rounded)
        if rounded is not None:
            state = state._replace(x=jnp.where(is_success(status), rounded, state.x))
        return state._replace(status=status)

    def _round_to_float32(self, loop: Loop, state: State) -> Array:
        """Return the point that a stage in float64 would report, as float64."""
        # A rounding that is better for the cost may be worse for a constraint.
        if state.penalty or self.problem.is_structured:
            rounded = nearest_narrow(state.x)
        else:
            rounded = _best_rounding(loop, state)
        if state.holding:  # a curve that has failed need not survive the rounding
            rounded = jnp.where(state.holding.is_held, state.x, rounded)
        return rounded


def _build_loop(problem: ResidualProblem, stage: Stage, inputs: Inputs, resolution: float) -> Loop:
    """Return the loop of a stage. `resolution` is the ε of the results."""
    limits = Limits(*inputs.limits)
    if problem.result_dtype:
        # Nearly dependent columns can all be within float32's ε of orthogonal to r, so a stage in
        # float64 asks for more.
        limits = limits._replace(gradient_tol=limits.gradient_tol * resolution)

    is_careful = not stage.quick
    may_rescale = stage.rescales and not problem.constraints  # which an amplitude's leap may break
    is_bare = problem.is_bare and not (problem.layout.chart or problem.constraints)
    has_separate_scales = stage.method.scaling == "decaying" and not problem.is_structured
    return Loop(
        system=choose_system(problem, stage, inputs),
        method=stage.method,
        limits=limits,
        box=problem.box(inputs),
        groups=pooled_groups(problem),
        is_hasty=stage.quick,
        resolution=resolution,
        signal=problem.signal(inputs) if is_careful else None,
        amplitudes=problem.amplitudes(inputs) if may_rescale else None,
        is_quadratic=(
            not problem.constraints and all(term.is_plain for term in problem.terms(inputs))
        ),
        learns_curvature=is_careful and stage.rescales and has_separate_scales,
        start=problem.layout.ravel(inputs.start) if is_careful and is_bare else None,
    )


# The verdicts.


def _stop_before_collapse(before: State, after: State) -> State:
    """Return the state after a quick step, unless that step made a column of J collapse.

    Such a step may be leaving for a plateau. So the quick stage gives up, and the careful one goes
    on from the point before it. A column has collapsed if its squared length fell a hundred times
    more than the cost did.
    """
    least_share = _COLLAPSE * (after.model.cost / before.model.cost)
    has_collapsed = jnp.any(after.model.diagonal < least_share * before.model.diagonal)
    return after._replace(
        x=jnp.where(has_collapsed, before.x, after.x),
        steps=jnp.where(has_collapsed, before.steps, after.steps),
        history=select(has_collapsed, before.history, after.history),
        status=jnp.where(has_collapsed, Status.FLAT_JACOBIAN.value, after.status),
    )


def _quick_verdict(loop: Loop, state: State, is_final: Array) -> Array:
    """Return a quick stage's status if it is final or beyond doubt, and otherwise UNFINISHED.

    A success is beyond doubt if the fit is well conditioned, and its sums of squares are in range.
    """
    model = state.model
    free = loop.movable(state.x)
    smallest, largest = _range_of_squares(state.x)
    is_sound = (
        is_success(state.status)
        & loop.system.is_well_conditioned(model, free)
        & (model.cost >= smallest)
        & jnp.all(~free | ((model.diagonal >= smallest) & (model.diagonal <= largest)))
    )
    return select(is_sound | is_final, state.status, Status.UNFINISHED.value)


def _final_verdict(
    problem: ResidualProblem, inputs: Inputs, loop: Loop, state: State, rounded: Array | None
) -> Array:
    """Return the status, or PRECISION_LIMIT for a success or stall that rounding would spoil.

    Rounding the parameters moves the residual by up to about b = ε × `reach`, which is called the
    blur. It may raise the cost by

        0.2² × cost + ½ (0.001 × signal)²,

    where the signal is the length of the data. If that is unknown, the second term is (4b)².

    Args:
        rounded: the point to be reported, if that is in a narrower dtype. The rise is then
            measured. Otherwise it is taken to be ½ (b / 4)².
    """
    cost = state.model.cost
    blur = (loop.resolution or epsilon(state.x)) * reach(loop.system, state.x, state.model)
    allowed_rise = _OF_RESIDUAL**2 * cost
    if loop.signal is None:
        allowed_rise += (4 * blur) ** 2
    else:
        allowed_rise += 0.5 * (_OF_DATA * loop.signal) ** 2

    if rounded is None:
        survives = 0.5 * (0.25 * blur) ** 2 <= allowed_rise
        survives &= ~_has_underflowed(problem, inputs, loop, state, blur)
    else:
        rounded_cost, _ = loop.system.measure(rounded)
        survives = rounded_cost - cost <= allowed_rise
        survives &= cost <= float(jnp.finfo(problem.result_dtype).max)

    is_judged = is_success(state.status) | (state.status == Status.STALLED.value)
    return jnp.where(is_judged & ~survives, Status.PRECISION_LIMIT.value, state.status)


def _has_underflowed(
    problem: ResidualProblem, inputs: Inputs, loop: Loop, state: State, blur: Array
) -> Array:
    """Return whether a success has so small a cost only because its squares were lost.

    Data of size 1e-25 in float32 are such a case. The largest residual is not squared, and so tells
    them from an exact fit: it is still more than four times the rounding. A root is no such case.
    That is a fit to data that are all zero, or if the data are unknown, one whose largest residual
    has fallen by ε² since the start.
    """
    eps = epsilon(state.x)
    smallest, _ = _range_of_squares(state.x)

    def largest_residual(point: Array) -> Array:
        _, largest = loop.system.measure(point)
        return largest

    def is_residual_left(_: Array) -> Array:
        points = jnp.stack([problem.layout.ravel(inputs.start), state.x])
        at_start, at_end = lax.map(largest_residual, points)
        if loop.signal is None:
            is_root = at_end <= eps**2 * at_start
            rounding = jnp.maximum(blur, 0)
        else:
            is_root = loop.signal == 0
            rounding = jnp.maximum(blur, eps * loop.signal)
        return (at_end > 4 * rounding) & ~is_root

    is_suspect = (
        is_success(state.status)
        & (state.model.cost < smallest)
        & (loop.limits.cost_target < smallest)
    )
    return when(is_suspect, is_residual_left, jnp.array(False))


def _range_of_squares(like: Array) -> tuple[float, float]:
    """Return the range outside which a sum of squares, or its inverse, has no room left to fall."""
    limits = jnp.finfo(like.dtype)
    eps = float(limits.eps)
    return float(limits.tiny) / eps, float(limits.max) * eps


def _best_rounding(loop: Loop, state: State) -> Array:
    """Return a point near x that float32 can hold, and at which the cost rises little.

    Where large terms cancel, so do a few units in the last place of them all, and some such
    multiple of x rounds far better than x itself. So x (1 + 0.3 ε i) is rounded for each i from 0
    to 31, but for parameters on a bound. A point whose move is δ replaces the best so far if it
    halves δᵀJᵀJδ.
    """
    box = loop.box
    is_free = True if box is None else box.has_inside(state.x)

    def try_multiple(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        least_rise, best_x = best
        multiple = state.x * jnp.where(is_free, 1 + _ROUNDING_SPACING * i.astype(FLOAT64), 1)
        point = nearest_narrow(multiple if box is None else box.clip(multiple))
        rise = jnp.sum((point - state.x) * loop.system.multiply(state.model, point - state.x))
        is_better = rise < 0.5 * least_rise
        return jnp.where(is_better, rise, least_rise), jnp.where(is_better, point, best_x)

    nothing_tried = (jnp.full_like(state.model.cost, jnp.inf), nearest_narrow(state.x))
    _, best_x = lax.fori_loop(0, _ROUNDING_TRIES, try_multiple, nothing_tried)
    return best_x


# The rounds of the augmented Lagrangian.


class _RoundOutcome(NamedTuple):
    """How each constraint stands at the end of a round."""

    shifts: Array  # for the next round, under the present weights
    violation: Array  # it is not zero while a slack constraint still pushes
    is_open: Array  # whether it calls for another round
    is_large: Array  # whether it is off by too much to be the loop's own inaccuracy
    is_near: Array  # whether it is so near that closing it cannot lead anywhere else
    spread: Array  # how far it moves while the residual moves by one


def first_penalty(
    problem: ResidualProblem, inputs: Inputs, x: Array, model: Linearization
) -> Penalty:
    """Return the penalty of the first round, from x.

    Each weight is 10 / spread, so that a row is 10 times as stiff as the data whatever its units.
    A slope may vanish at x, so the spread is taken to be at least the gap to the limit over ‖r‖.

    Args:
        model: the linearisation of the residual alone.
    """
    constraints = problem.all_constraints(inputs)
    residual_length = jnp.sqrt(2 * model.cost)
    slopes = constraints.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    spread = slopes.spread(model.diagonal)

    gap = jnp.abs(constraints.gap(constraints.values(x)))
    relative_gap = gap * reciprocal(residual_length, residual_length > 0)
    spread = jnp.fmax(spread, jnp.where(relative_gap < jnp.inf, relative_gap, 0))
    return Penalty(
        weights=_STIFFNESS / jnp.where((spread > 0) & (spread < jnp.inf), spread, 1),
        shifts=jnp.zeros_like(spread),
        violations=jnp.full_like(spread, jnp.inf),
        rounds=jnp.int32(0),
        is_polishing=jnp.array(False),
    )


def _next_round(
    problem: ResidualProblem, inputs: Inputs, state: State, model: Linearization
) -> State:
    """Return a state that has stopped with its verdict, or else restarted under a new penalty.

    Args:
        model: the linearisation of the residual alone, at the state's point.
    """
    penalty = state.penalty
    assert penalty is not None

    # The stiff rows that mend the last digits can stall the loop, at what is still a minimum, as
    # they do on Hock and Schittkowski's problem 27.
    is_polished = penalty.is_polishing & (state.status == Status.STALLED.value)
    loop_status = jnp.where(is_polished, Status.CONVERGED_COST.value, state.status)

    outcome = _examine_round(problem, inputs, state.x, penalty, model, is_polished)
    is_hopeless = jnp.any(state.status == jnp.array(_HOPELESS, jnp.int32))
    is_open = jnp.any(outcome.is_open) & ~is_hopeless
    status = jnp.where(is_open, _status_while_open(penalty, outcome), loop_status)

    weights = _next_weights(penalty, outcome)
    next_penalty = Penalty(
        weights=weights,
        shifts=outcome.shifts * (penalty.weights / weights) ** 2,  # for the same multipliers
        violations=outcome.violation,
        rounds=penalty.rounds + 1,
        is_polishing=is_success(loop_status) & jnp.all(outcome.is_near),
    )
    restarted = _restart(state, next_penalty, problem.settings.method.tau)
    return select(status == Status.UNFINISHED.value, restarted, state)._replace(status=status)


def _examine_round(
    problem: ResidualProblem,
    inputs: Inputs,
    x: Array,
    penalty: Penalty,
    model: Linearization,
    is_polished: Array,
) -> _RoundOutcome:
    """Return how the constraints stand at x, where a round has ended.

    A constraint is met if its violation is within rounding, or within what the cost can resolve:

        4ε × terms + ‖r‖ min(0.01 √ε × spread, √tol / weight).

    Here tol is the relative fall in cost for which the loop stops. Under that last limit, the
    constraint's row is too small for the loop to see. A polished round is not held to it.
    """
    constraints = problem.all_constraints(inputs)
    eps = problem.resolution
    slopes = constraints.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    spread = slopes.spread(model.diagonal)
    values = constraints.values(x)

    # An inequality whose multiplier falls to zero is released, and needs a round without it.
    shifts = constraints.excess(values + penalty.shifts)
    violation = jnp.abs(constraints.violations(values, penalty.shifts))
    is_released = (penalty.shifts != 0) & (shifts == 0) & (constraints.lower < constraints.upper)

    # A parameter that has gone to zero still counts by a rounding of its start.
    start_magnitude = constraints.magnitude(problem.layout.ravel(inputs.start))
    terms = slopes.terms(constraints.magnitude(x) + epsilon(x) * start_magnitude)

    cost_tolerance = jnp.maximum(eps, 4 * Limits(*inputs.limits).cost_tol)
    unseen_by_loop = jnp.where(is_polished, jnp.inf, cost_tolerance**0.5 / penalty.weights)
    unresolved = jnp.minimum(eps**0.5 * _SHARE_OF_ACTIVE * spread, unseen_by_loop)
    unresolved *= jnp.sqrt(2 * model.cost)
    is_off = ~(violation <= _TERM_ROUNDINGS * eps * terms + unresolved)

    # √ε × terms divides the first half of a constraint's digits from the second.
    return _RoundOutcome(
        shifts=shifts,
        violation=violation,
        is_open=is_off | is_released,
        is_large=is_off & (jnp.abs(constraints.excess(values)) > eps**0.5 * terms),
        is_near=~is_released & (~is_off | (violation <= eps**0.5 * terms)),
        spread=spread,
    )


def _status_while_open(penalty: Penalty, outcome: _RoundOutcome) -> Array:
    """Return UNFINISHED if another round may close the open constraints, and else the failure.

    From the eighth round on, the rounds are stuck if one does not halve the weighted violations.
    """
    squares_now = jnp.sum((penalty.weights * outcome.violation) ** 2)
    squares_before = jnp.sum((penalty.weights * penalty.violations) ** 2)
    is_stuck = (penalty.rounds >= _PATIENCE) & (squares_now > _STUCK**2 * squares_before)
    return first_that_holds(
        (is_stuck & jnp.any(outcome.is_large), Status.INFEASIBLE),
        (is_stuck | (penalty.rounds >= _MAX_ROUNDS), Status.STALLED),
        otherwise=Status.UNFINISHED,
    )


def _next_weights(penalty: Penalty, outcome: _RoundOutcome) -> Array:
    """Return the weights of the next round. Only those of open constraints change.

    If the round was slow for any of them, they all grow tenfold. Each also rises to 10 / spread, as
    `first_penalty` would set it at the present point, but for that by no more than a hundredfold.
    """
    weights = penalty.weights
    is_slow = outcome.is_open & ~(outcome.violation < _FAST * penalty.violations)
    growth = jnp.where(jnp.any(is_slow), _GROWTH, 1)
    grown = jnp.where(outcome.is_open, growth * weights, weights)

    wanted = _STIFFNESS * reciprocal(outcome.spread, outcome.is_open & (outcome.spread > 0))
    return jnp.maximum(grown, jnp.minimum(wanted, _GROWTH**2 * weights))


def _restart(state: State, penalty: Penalty, tau: float) -> State:
    """Return a state that takes its own point as a new start, under another penalty.

    If the weights grow at most g-fold, JᵀJ grows at most g²-fold. D is multiplied by that, and not
    started afresh, since it may hold learnt curvature. λ is cut to at most `tau` and divided by the
    same, so that λD does not grow.
    """
    assert state.penalty is not None
    old_weights = state.penalty.weights
    unknown_cost = jnp.full_like(state.model.cost, jnp.nan)
    # Costs under the old penalty say nothing of the new one, so the milestone, by which the loop
    # measures its progress, keeps only the size of x. A `fresh` proposal is taken without judging.
    milestone_size, _ = state.milestone
    return state._replace(
        penalty=penalty,
        proposal=Proposal(x=state.x, step=jnp.zeros_like(state.scale), predicted=unknown_cost),
        damping=jnp.minimum(state.damping, tau) * jnp.min(old_weights / penalty.weights) ** 2,
        milestone=(milestone_size, unknown_cost),
        scale=state.scale * jnp.max(penalty.weights / old_weights) ** 2,
        swept=jnp.array(False),
        fresh=jnp.array(True),
    )
