"""A fixed number of steps, differentiated as they were taken."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.loop import is_running
from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.core.stopping import has_finite_jacobian
from lmjax.derivatives.gate import gate
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import plain_stage
from lmjax.problem.stage_run import StageRun


def solve_unrolled(problem: Problem, inputs: Inputs) -> Any:
    stage = plain_stage(problem, "batch")  # its QR has finite derivatives
    # A step refused for bending too far would waste part of a fixed budget.
    accelerate = bool(problem.settings.method.acceleration)
    stage = stage._replace(method=dataclasses.replace(stage.method, acceleration=accelerate))
    frozen = StageRun(problem, stage, lax.stop_gradient(inputs))

    def is_finite_at(x: Array) -> Array:
        model = frozen.loop.system.linearize(lax.stop_gradient(x))
        return jnp.isfinite(model.cost) & has_finite_jacobian(model)

    def advance(state: State, damping: Array | None) -> tuple[State, None]:
        loop, planned = StageRun(problem, stage, sound).loop, state
        if damping is not None:
            planned = loop.plan(state._replace(damping=damping))
        # A rejected trial gets a zero cotangent, which its NaN would spoil.
        tried, x = gate(is_finite_at(planned.proposal.x), (sound, planned.proposal.x))
        planned = planned._replace(proposal=planned.proposal._replace(x=x))
        moved = loop.plan(StageRun(problem, stage, tried).loop.evaluate(planned))
        return select(is_running(state), moved, state), None

    first = frozen.begin()
    can_start = is_running(first) & is_finite_at(first.x)
    sound = gate(can_start, inputs)
    state, _ = advance(StageRun(problem, stage, sound).begin(), None)
    state, _ = lax.scan(advance, state, sound.schedule, length=int(problem.settings.derivative))
    status = frozen.verdict(lax.stop_gradient(state))
    status = jnp.where(is_running(state), Status.MAX_STEPS.value, status)
    return gate(can_start, problem.report(sound, stage, state._replace(status=status)))
