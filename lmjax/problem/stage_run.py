"""One fit's way through the loop, in pieces that a batch can schedule as it likes.

Whether the precision supports the status in which a stage ended.

The augmented Lagrangian: each time the loop stops, the penalty is moved and it goes on.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.audit import audited, is_in_doubt
from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, epsilon, reciprocal
from lmjax.core.loop import Loop, best_point, is_running
from lmjax.core.state import Holding, Penalty, Proposal, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import Limits, reach
from lmjax.problem.definition import (
    Inputs,
    ResidualProblem,
    Stage,
    best_rounding,
    nearest_narrow,
    with_floats,
)
from lmjax.problem.planning import choose_system, pooled_groups, widens
from lmjax.tracing.promotion import FLOAT64

# Rounding the parameters may move the curve by this share of the residual, or of the data.
_OF_RESIDUAL, _OF_DATA = 0.2, 1e-3


def quick_verdict(loop: Loop, state: State, is_final: Array) -> Array:
    """The quick stage's status where it is beyond doubt, and UNFINISHED elsewhere."""
    model, free, (low, high) = state.model, loop.movable(state.x), _range_of_squares(state.x)
    is_sound = (
        is_success(state.status)
        & loop.system.is_well_conditioned(model, free)
        & (model.cost >= low)
        & jnp.all(~free | ((model.diagonal >= low) & (model.diagonal <= high)))
    )
    return select(is_sound | is_final, state.status, Status.UNFINISHED.value)


def final_verdict(
    problem: ResidualProblem, inputs: Inputs, loop: Loop, state: State, rounded: Array | None
) -> Array:
    """`rounded` is the point to be reported, if that is in a narrower dtype."""
    x, model, signal = state.x, state.model, loop.signal
    blur = (loop.resolution or epsilon(x)) * reach(loop.system, x, model)
    allowed = _OF_RESIDUAL**2 * model.cost
    allowed += (4 * blur) ** 2 if signal is None else 0.5 * (_OF_DATA * signal) ** 2
    if rounded is None:
        is_held = (0.5 * (0.25 * blur) ** 2 <= allowed) & ~_has_underflowed(
            problem, inputs, loop, state, blur
        )
    else:
        is_held = loop.system.measure(rounded)[0] - model.cost <= allowed
        is_held &= model.cost <= float(jnp.finfo(problem.result_dtype).max)
    is_doubted = is_success(state.status) | (state.status == Status.STALLED.value)
    return jnp.where(is_doubted & ~is_held, Status.PRECISION_LIMIT.value, state.status)


def _has_underflowed(
    problem: ResidualProblem, inputs: Inputs, loop: Loop, state: State, blur: Array
) -> Array:
    """Whether the cost is so small only because its squares were lost."""
    x, model, signal, eps = state.x, state.model, loop.signal, epsilon(state.x)
    low = _range_of_squares(x)[0]

    def look(_: Array) -> Array:
        points = jnp.stack([problem.layout.ravel(inputs.start), x])
        first, last = lax.map(lambda point: loop.system.measure(point)[1], points)
        is_root = last <= eps**2 * first if signal is None else signal == 0
        return (last > 4 * jnp.maximum(blur, 0 if signal is None else eps * signal)) & ~is_root

    is_tiny = is_success(state.status) & (model.cost < low) & (loop.limits.cost_target < low)
    return when(is_tiny, look, jnp.array(False))


def _range_of_squares(like: Array) -> tuple[float, float]:
    """Outside this, a sum of squares has no room left to fall, or its inverse has none."""
    limits = jnp.finfo(like.dtype)
    return float(limits.tiny) / float(limits.eps), float(limits.max) * float(limits.eps)


_STIFFNESS = 10  # of a constraint's row beside the residual, at first
_GROWTH = 10  # of the weights after a slow round
_FAST = 1e-3  # a round that leaves more than this share of a violation is slow
_STUCK = 0.5  # and one that leaves this much has done nothing
_PATIENCE = 7  # rounds, after which a constraint outweighs the residual 1e8 times
_MAX_ROUNDS = 16
_ROUNDINGS = 4  # of a constraint's terms, by which it may be off
_SHARE = 0.01  # of what still counts as active
_HOPELESS = (
    Status.MAX_STEPS,
    Status.NONFINITE_START,
    Status.NONFINITE_JACOBIAN,
)


def first_penalty(
    problem: ResidualProblem, inputs: Inputs, x: Array, model: Linearization
) -> Penalty:
    """`model` is of the residual alone. Where a slope vanishes, the gap to the limit is a scale."""
    rules, length = problem.all_rules(inputs), jnp.sqrt(2 * model.cost)
    slopes = rules.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    size = slopes.spread(model.diagonal)
    gap = jnp.abs(rules.gap(rules.values(x))) * reciprocal(length, length > 0)
    size = jnp.fmax(size, jnp.where(gap < jnp.inf, gap, 0))
    weights = _STIFFNESS / jnp.where((size > 0) & (size < jnp.inf), size, 1)
    violations = jnp.full_like(size, jnp.inf)
    return Penalty(weights, jnp.zeros_like(size), violations, jnp.int32(0), jnp.array(False))


def next_round(
    problem: ResidualProblem, inputs: Inputs, state: State, model: Linearization
) -> State:
    """For a state that has stopped: its verdict, or else a restart under a new penalty."""
    assert state.penalty is not None
    weights, _, before, number, is_polishing = state.penalty
    # The stiff rows that mend the last digits can stall the loop, at what is still a minimum.
    is_polished = is_polishing & (state.status == Status.STALLED.value)
    moved, violation, is_open, is_large, is_near, size = _look(
        problem, inputs, state.x, state.penalty, model, is_polished
    )
    is_stuck = (number >= _PATIENCE) & (
        jnp.sum((weights * violation) ** 2) > _STUCK**2 * jnp.sum((weights * before) ** 2)
    )
    is_hopeless = jnp.any(state.status == jnp.array(_HOPELESS, jnp.int32))
    status = first_that_holds(
        (is_stuck & jnp.any(is_large), Status.INFEASIBLE),
        (is_stuck | (number >= _MAX_ROUNDS), Status.STALLED),
        otherwise=Status.UNFINISHED,
    )
    of_the_loop = jnp.where(is_polished, Status.CONVERGED_COST.value, state.status)
    status = jnp.where(jnp.any(is_open) & ~is_hopeless, status, of_the_loop)
    will_polish = is_success(of_the_loop) & jnp.all(is_near)
    growth = jnp.where(jnp.any(is_open & ~(violation < _FAST * before)), _GROWTH, 1)
    least = _STIFFNESS * reciprocal(size, is_open & (size > 0))
    grown = jnp.maximum(
        jnp.where(is_open, growth * weights, weights), jnp.minimum(least, _GROWTH**2 * weights)
    )
    unknown = jnp.full_like(model.cost, jnp.nan)
    again = state._replace(
        penalty=Penalty(grown, moved * (weights / grown) ** 2, violation, number + 1, will_polish),
        proposal=Proposal(state.x, jnp.zeros_like(state.scale), unknown),
        damping=jnp.minimum(state.damping, problem.settings.method.tau)
        * jnp.min(weights / grown) ** 2,
        milestone=(state.milestone[0], unknown),
        scale=state.scale * jnp.max(grown / weights) ** 2,  # it may hold learnt curvature
        swept=jnp.array(False),
        fresh=jnp.array(True),
    )
    return select(status == Status.UNFINISHED.value, again, state)._replace(status=status)


class _Look(NamedTuple):
    """For each constraint."""

    shifts: Array  # for the next round
    violation: Array  # it is not zero while a slack constraint still pushes
    is_open: Array
    is_large: Array  # too much so to be the loop's own inaccuracy
    is_near: Array  # so near that closing it cannot lead anywhere else
    size: Array  # how far it moves while the residual moves by one


def _look(
    problem: ResidualProblem,
    inputs: Inputs,
    x: Array,
    penalty: Penalty,
    model: Linearization,
    is_polished: Array,
) -> _Look:
    rules, eps = problem.all_rules(inputs), problem.resolution
    slopes = rules.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    size, values = slopes.spread(model.diagonal), rules.values(x)
    shifts = rules.excess(values + penalty.shifts)
    violation = jnp.abs(rules.violations(values, penalty.shifts))
    is_released = (penalty.shifts != 0) & (shifts == 0) & (rules.lower < rules.upper)
    first = rules.magnitude(problem.layout.ravel(inputs.start))
    terms = slopes.terms(rules.magnitude(x) + epsilon(x) * first)
    loose = jnp.maximum(eps, 4 * Limits(*inputs.limits).cost_tol)  # the loop stops for less
    within_reach = jnp.where(is_polished, jnp.inf, loose**0.5 / penalty.weights)
    unseen = jnp.minimum(eps**0.5 * _SHARE * size, within_reach)
    unseen *= jnp.sqrt(2 * model.cost)
    is_off = ~(violation <= _ROUNDINGS * eps * terms + unseen)
    is_large = is_off & (jnp.abs(rules.excess(values)) > eps**0.5 * terms)
    is_near = ~is_released & (~is_off | (violation <= eps**0.5 * terms))
    return _Look(shifts, violation, is_off | is_released, is_large, is_near, size)


_QUICK_STEPS = 30  # a fit that needs more gains from the careful stage's dearer ones
_COLLAPSE = 1e-2  # of diag(JᵀJ), in one step


class StageRun:
    def __init__(self, problem: ResidualProblem, stage: Stage, inputs: Inputs) -> None:
        resolution = problem.resolution
        if stage.is_wide:
            problem, inputs = problem.in_float64(), with_floats(inputs, FLOAT64)
        if stage.repairs:
            problem = problem.with_repairs()
        self.problem, self.stage, self.inputs = problem, stage, inputs
        self.loop = _loop_for(problem, stage, inputs, resolution)

    def begin(self, earlier: Any = None) -> State:
        """A state at the start, or where the result of an earlier stage left off."""
        problem, length = self.problem, self.problem.settings.history_length
        if earlier is None:
            state = self._at(problem.first_point(self.inputs), length)
        else:
            x, steps, status, history = problem.progress(with_floats(earlier, problem.layout.dtype))
            state = self._at(x, length)._replace(steps=steps, status=status, history=history)
        if self.inputs.skipped is not None:
            state = state._replace(x=jnp.where(self.inputs.skipped, jnp.nan, state.x))
        status = first_that_holds(
            (self._is_skipped, Status.SKIPPED),
            (~problem.is_valid(self.inputs), Status.INVALID_INPUT),
            (~jnp.all(jnp.isfinite(state.x)), Status.NONFINITE_START),
            otherwise=state.status,
        )
        unknown = jnp.full_like(state.model.cost, jnp.nan)
        holding = None if self.stage.quick else problem.first_holding(earlier)
        model = state.model._replace(cost=unknown)
        return state._replace(status=status, model=model, holding=holding)

    def _at(self, x: Array, history_length: int) -> State:
        penalty = None
        if self.problem.constraints:
            x = x if self.loop.box is None else self.loop.box.clip(x)
            penalty = first_penalty(self.problem, self.inputs, x, self.loop.system.linearize(x))
        return self._under(penalty).begin(x, history_length)._replace(penalty=penalty)

    def _under(self, penalty: Penalty | None, holding: Holding | None = None) -> Loop:
        if penalty is None and holding is None:
            return self.loop
        inputs = self.inputs._replace(penalty=penalty, holding=holding)
        return dataclasses.replace(
            self.loop, system=choose_system(self.problem, self.stage, inputs)
        )

    def _next_round(self, state: State) -> State:
        return next_round(self.problem, self.inputs, state, self.loop.system.linearize(state.x))

    @property
    def _is_skipped(self) -> Array:
        return jnp.asarray(False if self.inputs.skipped is None else self.inputs.skipped)

    def continues(self, state: State) -> Array:
        return is_running(state) & (state.steps < _QUICK_STEPS if self.stage.quick else True)

    def advance(self, state: State) -> State:
        moved = self._step(state)
        return moved if self.stage.quick else self.review(moved)

    def review(self, state: State) -> State:
        """A state that has stopped may go on: from a lower point, or in a new round."""
        state = audited(self._under(state.penalty, state.holding), state, may_go_on=True)
        if state.holding:
            return self.problem.reviewed(self.inputs, self.loop, state)
        return when(~is_running(state), self._next_round, state) if state.penalty else state

    def until_review(self, state: State) -> tuple[State, Array]:
        """The steps up to the next stop, and whether `review` may change that."""
        if state.holding:  # its rounds do not wait for a stop
            return lax.while_loop(self.continues, self.advance, state), jnp.array(False)
        state = lax.while_loop(self.continues, self._step, state)
        if self.stage.quick or state.penalty:
            return state, jnp.array(not self.stage.quick)
        return state, is_in_doubt(self.loop, state)

    def _step(self, state: State) -> State:
        moved = self._under(state.penalty, state.holding).advance(state)
        self.problem.observe(self.inputs, moved)
        if not self.stage.quick or self.stage.steps_with_care:
            return moved
        # A step that collapses a column may be leaving for a plateau: give up before it.
        before, after = state.model, moved.model
        least_share = _COLLAPSE * (after.cost / before.cost)
        collapsed = jnp.any(after.diagonal < least_share * before.diagonal)
        return moved._replace(
            x=jnp.where(collapsed, state.x, moved.x),
            steps=jnp.where(collapsed, state.steps, moved.steps),
            history=select(collapsed, state.history, moved.history),
            status=jnp.where(collapsed, Status.FLAT_JACOBIAN.value, moved.status),
        )

    def verdict(self, state: State) -> Array:
        """The status of a state that `loop.step` has finished, and `advance` has not seen."""
        state = audited(self.loop, state, may_go_on=False)
        return final_verdict(self.problem, self.inputs, self.loop, state, None)

    def finish(self, state: State) -> Any:
        problem, loop, rounded = self.problem, self._under(None, state.holding), None
        if state.penalty:
            state = state._replace(model=loop.system.linearize(state.x))
        if self.stage.quick:
            is_hopeless = (state.status == Status.NONFINITE_START.value) & (not widens(problem))
            is_final = is_hopeless | self._is_skipped | ~problem.is_valid(self.inputs)
            if self.stage.steps_with_care:  # a later one would be compiled to take no step
                is_final |= state.status == Status.MAX_STEPS.value
            status = quick_verdict(loop, state, is_final)
        else:
            if problem.takes_last_step and not state.penalty:
                has_room = state.steps.astype(state.x.dtype) < loop.limits.max_steps
                state = when(
                    has_room & (state.status == Status.CONVERGED_COST.value), loop.evaluate, state
                )
                problem.observe(self.inputs, state)
            if self.stage.is_wide:  # a better rounding of the cost may be worse for a constraint
                is_plain = state.penalty or problem.is_structured
                rounded = nearest_narrow(state.x) if is_plain else best_rounding(loop, state)
                if state.holding:  # a curve that has failed need not survive the rounding
                    rounded = jnp.where(state.holding.is_held, state.x, rounded)
            status = final_verdict(problem, self.inputs, loop, state, rounded)
        if rounded is not None:
            state = state._replace(x=jnp.where(is_success(status), rounded, state.x))
        result = problem.report(self.inputs, self.stage, best_point(state._replace(status=status)))
        return with_floats(result, problem.result_dtype) if self.stage.is_wide else result


def _loop_for(problem: ResidualProblem, stage: Stage, inputs: Inputs, resolution: float) -> Loop:
    limits, is_careful = Limits(*inputs.limits), not stage.quick
    if problem.result_dtype:  # nearly dependent columns can all be this close to orthogonal to r
        limits = limits._replace(gradient_tol=limits.gradient_tol * resolution)
    may_rescale = stage.rescales and not problem.constraints  # which an amplitude's leap may break
    is_bare = problem.is_bare and not (problem.layout.chart or problem.constraints)
    has_own_scales = stage.method.scaling == "decaying" and not problem.is_structured
    return Loop(
        choose_system(problem, stage, inputs),
        stage.method,
        limits,
        problem.box(inputs),
        groups=pooled_groups(problem),
        is_hasty=stage.quick,
        resolution=resolution,
        signal=problem.signal(inputs) if is_careful else None,
        amplitudes=problem.amplitudes(inputs) if may_rescale else None,
        is_quadratic=not problem.constraints and all(t.is_plain for t in problem.terms(inputs)),
        learns_curvature=is_careful and stage.rescales and has_own_scales,
        start=problem.layout.ravel(inputs.start) if is_careful and is_bare else None,
    )


def run_stage(problem: ResidualProblem, stage: Stage, inputs: Inputs, earlier: Any = None) -> Any:
    run = StageRun(problem, stage, inputs)
    return run.finish(lax.while_loop(run.continues, run.advance, run.begin(earlier)))


def run_stages(problem: ResidualProblem, stages: Sequence[Stage], inputs: Inputs) -> Any:
    result = run_stage(problem, stages[0], inputs)
    for stage in stages[1:]:
        result = continued(problem, stage, inputs, result)
    return result


def continued(problem: ResidualProblem, stage: Stage, inputs: Inputs, earlier: Any) -> Any:
    """A later stage's result, if the earlier one is unfinished."""
    go_on = functools.partial(run_stage, problem, stage, inputs)
    return lax.cond(earlier.status == Status.UNFINISHED.value, go_on, lambda done: done, earlier)
