"""A solve of a fixed number of steps, which are differentiated as they were taken.

The steps are those of the usual loop, in a `lax.scan`, which JAX can reverse. A fit that stops
early keeps its state through the steps that are left.

A *gate* passes values on unchanged, and lets their derivatives through only if a flag is set. Gates
keep out of the derivatives any start or trial point at which the cost or the Jacobian is not
finite.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from lmjax.core.loop import is_running
from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.core.stopping import has_finite_jacobian
from lmjax.kernel.row_map import Places, RowMap, row_shape
from lmjax.problem.definition import Inputs, ResidualProblem, Result, Stage
from lmjax.problem.planning import plain_stage, row_backend
from lmjax.problem.stage_run import StageRun
from lmjax.running.derivatives.gate import gate
from lmjax.running.derivatives.implicit import Flags


def solve_unrolled(problem: ResidualProblem, per_fit: Flags | None, inputs: Inputs) -> Result:
    """Take the steps of each fit. `per_fit` marks the leaves with rows, and is None for a lone fit.

    The steps are a plain function of each fit. So they run, with their derivatives, as a `RowMap`,
    which is a `vmap` that the kernel can compile.
    """
    leaves, tree = jax.tree.flatten(inputs)
    per_fit = per_fit or (False,) * len(leaves)
    avals = map(jax.typeof, leaves)
    input_shapes = jax.tree.unflatten(tree, map(row_shape, avals, per_fit))
    result_shapes, result_tree = jax.tree.flatten(_jitted_steps(problem).eval_shape(input_shapes))

    row_map = RowMap(
        function=_Steps(problem, tree),
        per_row=per_fit,
        results=tuple(enumerate(map(row_shape, result_shapes))),
        backend=row_backend(problem),
    )
    return jax.tree.unflatten(result_tree, row_map(*leaves))


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The steps of one fit as a function of leaves. It is hashable, as a `RowMap` needs."""

    problem: ResidualProblem
    tree: PyTreeDef  # of the inputs

    def __call__(self, leaves: Sequence[Array], wanted: Places) -> list[Array]:
        results = jax.tree.leaves(_jitted_steps(self.problem)(self.tree.unflatten(leaves)))
        return [results[place] for place in wanted]


@functools.lru_cache(maxsize=8)
def _jitted_steps(problem: ResidualProblem) -> Any:
    """Return the same jitted function for a problem each time, so that it is traced only once."""
    return jax.jit(functools.partial(_take_steps, problem))


def _take_steps(problem: ResidualProblem, inputs: Inputs) -> Result:
    """Return the result of one fit after the number of steps in `settings.derivative`."""
    # Other solves mend 0 × ∞ in a derivative by finite differences, which have no reverse mode. The
    # guarded problem takes it as zero instead.
    problem = problem.guarded()
    stage = _unrolled_stage(problem)
    frozen_run = StageRun(problem, stage, lax.stop_gradient(inputs))

    def is_finite_at(x: Array) -> Array:
        model = frozen_run.loop.system.linearize(lax.stop_gradient(x))
        return jnp.isfinite(model.cost) & has_finite_jacobian(model)

    start = frozen_run.begin()
    can_start = is_running(start) & is_finite_at(start.x)
    gated_inputs = gate(can_start, inputs)

    def advance(state: State, damping: Array | None) -> tuple[State, None]:
        loop = StageRun(problem, stage, gated_inputs).loop
        planned = state
        if damping is not None:
            # The first pass only evaluates the start, and has no model to plan from.
            replanned = loop.plan(gate(~state.fresh, state._replace(damping=damping)))
            planned = select(state.fresh, state, replanned)

        # A rejected trial gets a zero cotangent, which its NaN would spoil.
        trial = planned.proposal
        trial_inputs, trial_x = gate(is_finite_at(trial.x), (gated_inputs, trial.x))
        planned = planned._replace(proposal=trial._replace(x=trial_x))
        moved = loop.plan(StageRun(problem, stage, trial_inputs).loop.evaluate(planned))
        return select(is_running(state), moved, state), None

    # There is a pass for the start, and then one for each step.
    pass_count = int(problem.settings.derivative) + 1
    dampings = gated_inputs.schedule
    if dampings is not None:
        dampings = jnp.concatenate([dampings[:1], dampings])
    state, _ = lax.scan(
        advance, StageRun(problem, stage, gated_inputs).begin(), dampings, pass_count
    )

    status = frozen_run.verdict(lax.stop_gradient(state))
    status = jnp.where(is_running(state), Status.MAX_STEPS.value, status)
    return gate(can_start, problem.report(gated_inputs, stage, state._replace(status=status)))


def _unrolled_stage(problem: ResidualProblem) -> Stage:
    """Return the stage whose steps are taken, which accelerates them only if the caller asks."""
    stage = plain_stage(problem, "batch")  # its QR has finite derivatives
    # A step refused for bending too far would waste part of a fixed budget.
    accelerate = bool(problem.settings.method.acceleration)
    return stage._replace(method=dataclasses.replace(stage.method, acceleration=accelerate))
