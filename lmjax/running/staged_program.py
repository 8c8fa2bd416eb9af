"""One fit of concrete inputs, with a program for each stage.

A call pays for all of a program's buffers and threads, even for a branch that it skips. The
quick stage alone is several times cheaper to call, and usually it is enough.
"""

import functools
from typing import Any

import jax
import numpy as np

from lmjax.core.status import Status
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import run_stage
from lmjax.tracing.tracers import is_traced


class StagedProgram:
    def __init__(self, problem: Problem) -> None:
        check_feasible(problem)
        quick, careful = choose_stages(problem)
        self._careful = jax.jit(functools.partial(run_stage, problem, careful))
        self._is_new = False

        def run_quick(inputs: Inputs) -> Any:
            self._is_new = True  # runs only while JAX traces a new kind of input
            return run_stage(problem, quick, inputs)

        self._quick = jax.jit(run_quick)

    def __call__(self, inputs: Inputs) -> Any:
        """The result, or None inside a trace, where the status cannot be read."""
        result = self._quick(inputs)
        if is_traced(result.status):
            return None
        if np.asarray(result.status) == Status.UNFINISHED.value:
            result = self._careful(inputs, result)
        elif self._is_new:  # compile it now, so that harder data later compiles nothing
            self._careful(inputs, result)
        self._is_new = False
        return result
