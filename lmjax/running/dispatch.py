"""Running a prepared problem: alone or as a batch, now or inside the caller's trace."""

import functools
import math
from typing import Any

import jax
from jax.sharding import Mesh

from lmjax.derivatives.implicit import with_implicit_derivative
from lmjax.derivatives.unrolling import solve_unrolled
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Rows, mark_rows
from lmjax.problem.stage_run import run_stages
from lmjax.running.batching import Batching
from lmjax.running.feeding import solve_in_chunks
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.running.staged_program import StagedProgram
from lmjax.running.wide_batch import solve_anywhere
from lmjax.tracing.tracers import is_traced


def solve_one(problem: Problem, inputs: Inputs) -> Any:
    is_staged = len(choose_stages(problem)) > 1 and not problem.is_unrolled
    is_concrete = not any(map(is_traced, jax.tree.leaves(inputs)))
    result = _staged_program(problem)(inputs) if is_staged and is_concrete else None
    return _single_program(problem)(inputs) if result is None else result


def solve_many(problem: Problem, inputs: Inputs, batching: Batching | None = None) -> Any:
    """The per-fit leaves of `inputs` are `Rows`."""
    batching = batching or Batching()
    batch = next(leaf.batch for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Rows))
    arrays = [leaf.array if isinstance(leaf, Rows) else leaf for leaf in jax.tree.leaves(inputs)]
    mesh = batching.mesh or mesh_of(arrays)
    if not (mesh or any(map(is_traced, arrays)) or problem.is_unrolled):
        return solve_in_chunks(problem, inputs, batch, batching.progress)
    rows = jax.tree.map(lambda leaf: leaf.on_device() if isinstance(leaf, Rows) else leaf, inputs)
    results = _batch_program(problem, mark_rows(inputs), math.prod(batch), mesh)(rows)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)


# The caches are small because a program takes up to 2,000 of Linux's 65,530 memory maps.
_staged_program = functools.lru_cache(maxsize=16)(StagedProgram)


@functools.lru_cache(maxsize=16)
def _single_program(problem: Problem) -> Any:
    check_feasible(problem)
    if problem.is_unrolled:
        return jax.jit(lambda inputs: solve_unrolled(problem, inputs))
    return jax.jit(
        with_implicit_derivative(
            problem, jax.jit(lambda i: run_stages(problem, choose_stages(problem), i)), None
        )
    )


@functools.lru_cache(maxsize=8)
def _batch_program(problem: Problem, per_fit: Inputs, count: int, mesh: Mesh | None) -> Any:
    if mesh is not None:
        shard = functools.partial(_batch_program, problem, per_fit, mesh=None)
        return across_devices(shard, mesh, per_fit, count)
    if problem.is_unrolled:
        axes = jax.tree.map(lambda flag: 0 if flag else None, per_fit)
        return jax.vmap(_single_program(problem), (axes,))
    check_feasible(problem)
    traced = jax.jit(lambda rows: solve_anywhere(problem, rows, per_fit, count))

    def solve(rows: Inputs) -> Any:
        if any(map(is_traced, jax.tree.leaves(rows))):
            return traced(rows)
        # Under grad without jit, the values are concrete again here.
        inputs = jax.tree.map(
            lambda a, flag: Rows(a, (count,), a.shape[1:], a.dtype) if flag else a, rows, per_fit
        )
        return solve_in_chunks(problem, inputs, (count,), None)

    return with_implicit_derivative(problem, solve, per_fit)
