"""A fixed number of steps, differentiated as they were taken."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.loop import is_running
from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.core.stopping import has_finite_jacobian
from lmjax.kernel.row_map import Places, RowMap, row_shape
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.planning import plain_stage, row_backend
from lmjax.problem.stage_run import StageRun
from lmjax.running.derivatives.gate import gate
from lmjax.running.derivatives.implicit import Flags


def solve_unrolled(problem: ResidualProblem, per_fit: Flags | None, inputs: Inputs) -> Any:
    """The steps are a plain function of each fit, so they run, with their derivatives, as a map."""
    leaves, tree = jax.tree.flatten(inputs)
    flags = per_fit or (False,) * len(leaves)
    one_fit = jax.tree.unflatten(tree, map(row_shape, map(jax.typeof, leaves), flags))
    shapes, result_tree = jax.tree.flatten(_traced_once(problem).eval_shape(one_fit))
    plan = RowMap(
        _Steps(problem, tree),
        flags,
        tuple(enumerate(map(row_shape, shapes))),
        backend=row_backend(problem),
    )
    return jax.tree.unflatten(result_tree, plan(*leaves))


@dataclasses.dataclass(frozen=True)
class _Steps:
    problem: ResidualProblem
    tree: Any  # of the inputs

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        results = jax.tree.leaves(_traced_once(self.problem)(self.tree.unflatten(leaves)))
        return [results[place] for place in wanted]


@functools.lru_cache(maxsize=8)
def _traced_once(problem: ResidualProblem) -> Any:
    return jax.jit(functools.partial(_take_steps, problem))


def _take_steps(problem: ResidualProblem, inputs: Inputs) -> Any:
    problem = problem.guarded()  # differences, with which other steps mend 0 × ∞, have no reverse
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
            # The first pass only evaluates the start, and has no model to plan from.
            replanned = loop.plan(gate(~state.fresh, state._replace(damping=damping)))
            planned = select(state.fresh, state, replanned)
        # A rejected trial gets a zero cotangent, which its NaN would spoil.
        tried, x = gate(is_finite_at(planned.proposal.x), (sound, planned.proposal.x))
        planned = planned._replace(proposal=planned.proposal._replace(x=x))
        moved = loop.plan(StageRun(problem, stage, tried).loop.evaluate(planned))
        return select(is_running(state), moved, state), None

    first = frozen.begin()
    can_start = is_running(first) & is_finite_at(first.x)
    sound = gate(can_start, inputs)
    schedule = sound.schedule
    if schedule is not None:
        schedule = jnp.concatenate([schedule[:1], schedule])
    passes = int(problem.settings.derivative) + 1
    state, _ = lax.scan(advance, StageRun(problem, stage, sound).begin(), schedule, passes)
    status = frozen.verdict(lax.stop_gradient(state))
    status = jnp.where(is_running(state), Status.MAX_STEPS.value, status)
    return gate(can_start, problem.report(sound, stage, state._replace(status=status)))
