"""Solving concrete inputs now: by the kernel if it can, and otherwise by XLA."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import run_stage
from lmjax.running import backends
from lmjax.running.feeding import solve_in_chunks
from lmjax.running.lone_fit import solve_brief
from lmjax.running.program import Program


def solve_now(program: Program, leaves: Sequence[Any], progress: bool | None = None) -> list[Any]:
    """The leaves of the result. In a batch, the per-fit leaves of the inputs are `Rows`."""
    platform = backends.default_device().platform
    if platform == "cpu" and not program.refusal:
        backends.record(program.problem, None)
        try:
            if not program.is_batch and program.brief_count:
                return solve_brief(program, leaves)
            return solve_in_chunks(program, leaves, True, progress if program.is_batch else False)
        except UnsupportedError:
            pass
    backends.record(program.problem, program.refusal or f"the platform {platform}")
    if program.is_batch:
        return solve_in_chunks(program, leaves, False, progress)
    inputs, result = program.signature.tree.unflatten(leaves), None
    for stage in choose_stages(program.problem):
        if result is None or not result.status.item():
            run = functools.partial(run_stage, program.problem, stage)
            result = program.xla_stage(stage, run, inputs, result)
    return jax.tree.leaves(result)
