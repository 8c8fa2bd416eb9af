"""Running a prepared problem: alone or as a batch, now or inside the caller's trace."""

import contextlib
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages, objection
from lmjax.problem.rows import Rows, copied
from lmjax.problem.stage_run import run_stages
from lmjax.running import backends
from lmjax.running.batching import Batching
from lmjax.running.derivatives.implicit import Flags, with_implicit_derivative
from lmjax.running.derivatives.unrolling import solve_unrolled
from lmjax.running.program import InputSignature, Program, program_for
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.running.solve_primitive import solve_concrete, solve_traced
from lmjax.tracing.jax_modes import call_unmarked, is_traced


def solve_one(problem: ResidualProblem, inputs: Inputs) -> Any:
    if problem.is_unrolled:
        return call_unmarked(_differentiable(problem, None), copied(inputs))
    if problem.is_structured and not problem.members:
        backends.record(problem, objection(problem))
        return call_unmarked(_whole_program(problem), copied(inputs))
    leaves, tree = jax.tree.flatten(inputs)
    if any(map(is_traced, leaves)) or mesh_of(leaves):
        return call_unmarked(_differentiable(problem, None), copied(inputs))
    return _now(problem, tree, leaves, None)


def solve_many(problem: ResidualProblem, inputs: Inputs, batching: Batching | None = None) -> Any:
    """The per-fit leaves of `inputs` are `Rows`."""
    batching = batching or Batching()
    leaves, tree = jax.tree.flatten(inputs)
    arrays = [leaf.array if isinstance(leaf, Rows) else leaf for leaf in leaves]
    mesh = batching.mesh or mesh_of(arrays)
    if not (mesh or any(map(is_traced, arrays)) or problem.is_unrolled):
        return _now(problem, tree, leaves, batching.progress)
    batch = next(leaf.batch for leaf in leaves if isinstance(leaf, Rows))
    rows = jax.tree.map(
        lambda leaf: leaf.on_device() if isinstance(leaf, Rows) else copied(leaf), inputs
    )
    per_fit = tuple(isinstance(leaf, Rows) for leaf in leaves)
    solve = (
        _on_mesh(problem, tree, per_fit, math.prod(batch), mesh)
        if mesh
        else _differentiable(problem, per_fit)
    )
    return jax.tree.map(
        lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), call_unmarked(solve, rows)
    )


def compile_ahead(problem: ResidualProblem, inputs: Inputs) -> None:
    """The first kernel of a solve whose inputs will be like these, if it is to run in one now."""
    leaves, tree = jax.tree.flatten(inputs)
    if not problem.is_unrolled and all(hasattr(leaf, "shape") for leaf in leaves):
        with contextlib.suppress(UnsupportedError):
            program_of(problem, tree, leaves).kernel(0)


def program_of(problem: ResidualProblem, tree: Any, leaves: list[Any]) -> Program:
    return program_for(problem, InputSignature.of(tree, leaves, [type(a) is Rows for a in leaves]))


def _now(problem: ResidualProblem, tree: Any, leaves: list[Any], progress: bool | None) -> Any:
    # JAX may hand over a closed-over scalar as a Python number.
    leaves = [a if hasattr(a, "shape") else np.asarray(a, jax.typeof(a).dtype) for a in leaves]
    program = program_of(problem, tree, leaves)
    results = solve_concrete(program, leaves, progress)
    return program.result_tree.unflatten(results)


def _differentiable(problem: ResidualProblem, per_fit: Flags | None) -> Any:
    if problem.is_unrolled:
        check_feasible(problem)
        backends.record(problem, objection(problem))
        return functools.partial(solve_unrolled, problem, per_fit)
    return with_implicit_derivative(
        problem, functools.partial(solve_traced, problem, per_fit), per_fit
    )


# These caches are small because a program takes up to 2,000 of Linux's 65,530 memory maps.
@functools.lru_cache(maxsize=8)
def _whole_program(problem: ResidualProblem) -> Any:
    """For problems that only XLA runs, and that `vmap` maps operation by operation."""
    check_feasible(problem)
    solver = jax.jit(functools.partial(run_stages, problem, choose_stages(problem)))
    return jax.jit(with_implicit_derivative(problem, solver, None))


@functools.lru_cache(maxsize=4)
def _on_mesh(problem: ResidualProblem, tree: Any, per_fit: Flags, count: int, mesh: Mesh) -> Any:
    return across_devices(_differentiable(problem, per_fit), mesh, tree.unflatten(per_fit), count)
