"""One fit's way through the loop, in pieces that a batch can schedule as it likes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.audit import audited, is_in_doubt
from lmjax.core.loop import Loop, best_point, is_running
from lmjax.core.state import Holding, Penalty, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import Limits
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.penalty_rounds import first_penalty, next_round
from lmjax.problem.planning import choose_system, pooled_groups, widens
from lmjax.problem.verdicts import final_verdict, quick_verdict
from lmjax.problem.widening import best_rounding, nearest_narrow, with_floats
from lmjax.tracing.promotion import FLOAT64

_QUICK_STEPS = 30  # a fit that needs more gains from the careful stage's dearer ones
_COLLAPSE = 1e-2  # of diag(JᵀJ), in one step


class StageRun:
    def __init__(self, problem: Problem, stage: Stage, inputs: Inputs) -> None:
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


def _loop_for(problem: Problem, stage: Stage, inputs: Inputs, resolution: float) -> Loop:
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


def run_stage(problem: Problem, stage: Stage, inputs: Inputs, earlier: Any = None) -> Any:
    run = StageRun(problem, stage, inputs)
    return run.finish(lax.while_loop(run.continues, run.advance, run.begin(earlier)))


def run_stages(problem: Problem, stages: Sequence[Stage], inputs: Inputs) -> Any:
    result = run_stage(problem, stages[0], inputs)
    for stage in stages[1:]:
        result = continued(problem, stage, inputs, result)
    return result


def continued(problem: Problem, stage: Stage, inputs: Inputs, earlier: Any) -> Any:
    """A later stage's result, if the earlier one is unfinished."""
    go_on = functools.partial(run_stage, problem, stage, inputs)
    return lax.cond(earlier.status == Status.UNFINISHED.value, go_on, lambda done: done, earlier)
