"""The entry points that run a prepared problem, alone or as a batch.

Concrete inputs are solved at once, with none of JAX's machinery in between. Inputs that are traced,
or that lie on a mesh of devices, go through a function that JAX can transform: the primitive of
`solve_primitive` with its implicit derivative. An *unrolled* problem instead takes a fixed number
of steps, and is differentiated through them.

Inside a `shard_map`, JAX *marks* each array with the axes of the mesh over which it varies.
`call_unmarked` takes those marks off the inputs of a solve, and puts them on its results. NumPy's
arrays are first `copied`, since XLA may still read them after the call has returned.
"""

import contextlib
import functools
import math

import jax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.definition import Inputs, ResidualProblem, Result
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages, kernel_objection
from lmjax.problem.rows import Leaf, Rows, copied
from lmjax.problem.stage_run import run_stages
from lmjax.running import backends
from lmjax.running.batching import Batching
from lmjax.running.derivatives.implicit import Flags, Solver, with_implicit_derivative
from lmjax.running.derivatives.unrolling import solve_unrolled
from lmjax.running.program import InputSignature, Program, numbers_as_arrays, program_for
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.running.solve_primitive import solve_concrete, solve_traced
from lmjax.tracing.jax_modes import call_unmarked, is_traced


def solve_one(problem: ResidualProblem, inputs: Inputs) -> Result:
    """Solve a lone fit."""
    if problem.is_unrolled:
        return call_unmarked(_differentiable_solver(problem, None), copied(inputs))
    # A structured problem has a `System` of its own. Only XLA runs it, unless it is made of plain
    # problems, its members, as a global fit is made of its curves.
    if problem.is_structured and not problem.members:
        backends.record(problem, kernel_objection(problem))
        return call_unmarked(_plain_xla_solver(problem), copied(inputs))

    leaves, tree = jax.tree.flatten(inputs)
    if any(map(is_traced, leaves)) or mesh_of(leaves):
        return call_unmarked(_differentiable_solver(problem, None), copied(inputs))
    return _solve_at_once(problem, tree, leaves, progress=None)


def solve_many(
    problem: ResidualProblem, inputs: Inputs, batching: Batching | None = None
) -> Result:
    """Solve a batch, in whose inputs each leaf that differs from fit to fit is a `Rows`."""
    batching = batching or Batching()
    leaves, tree = jax.tree.flatten(inputs)
    arrays = [leaf.array if isinstance(leaf, Rows) else leaf for leaf in leaves]
    mesh = batching.mesh or mesh_of(arrays)
    if not (mesh or any(map(is_traced, arrays)) or problem.is_unrolled):
        return _solve_at_once(problem, tree, leaves, batching.progress)

    batch = next(leaf.batch for leaf in leaves if isinstance(leaf, Rows))
    flat_inputs = jax.tree.map(
        lambda leaf: leaf.on_device() if isinstance(leaf, Rows) else copied(leaf), inputs
    )
    per_fit = tuple(isinstance(leaf, Rows) for leaf in leaves)
    if mesh:
        solve = _solver_on_mesh(problem, tree, per_fit, math.prod(batch), mesh)
    else:
        solve = _differentiable_solver(problem, per_fit)

    flat_result = call_unmarked(solve, flat_inputs)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), flat_result)


def compile_ahead(problem: ResidualProblem, inputs: Inputs) -> None:
    """Compile the first kernel of a coming solve with inputs like these, if it will use one."""
    leaves, tree = jax.tree.flatten(inputs)
    if not problem.is_unrolled and all(hasattr(leaf, "shape") for leaf in leaves):
        with contextlib.suppress(UnsupportedError):
            program_of(problem, tree, leaves).kernel(0)


def program_of(problem: ResidualProblem, tree: PyTreeDef, leaves: list[Leaf]) -> Program:
    """Return the program for these flattened, concrete inputs."""
    per_fit = [type(leaf) is Rows for leaf in leaves]
    return program_for(problem, InputSignature.of(tree, leaves, per_fit))


def _solve_at_once(
    problem: ResidualProblem, tree: PyTreeDef, leaves: list[Leaf], progress: bool | None
) -> Result:
    """Solve flattened, concrete inputs, without binding the primitive."""
    leaves = numbers_as_arrays(leaves)
    program = program_of(problem, tree, leaves)
    # The solve comes first, since it may find the result's tree without a trace.
    results = solve_concrete(program, leaves, progress)
    return program.result_tree.unflatten(results)


def _differentiable_solver(problem: ResidualProblem, per_fit: Flags | None) -> Solver:
    """Return a solver that JAX can transform. `per_fit` is None for a lone fit."""
    if problem.is_unrolled:
        check_feasible(problem)
        backends.record(problem, kernel_objection(problem))
        return functools.partial(solve_unrolled, problem, per_fit)
    solver = functools.partial(solve_traced, problem, per_fit)
    return with_implicit_derivative(problem, solver, per_fit)


# These caches are small because a program takes up to 2,000 of Linux's 65,530 memory maps.
@functools.lru_cache(maxsize=8)
def _plain_xla_solver(problem: ResidualProblem) -> Solver:
    """Return a solver for a problem that only XLA runs. `vmap` maps it operation by operation."""
    check_feasible(problem)
    solver = jax.jit(functools.partial(run_stages, problem, choose_stages(problem)))
    return jax.jit(with_implicit_derivative(problem, solver, None))


@functools.lru_cache(maxsize=4)
def _solver_on_mesh(
    problem: ResidualProblem, tree: PyTreeDef, per_fit: Flags, count: int, mesh: Mesh
) -> Solver:
    """Return a solver that divides a batch of `count` fits among the devices of a mesh."""
    solver = _differentiable_solver(problem, per_fit)
    return across_devices(solver, mesh, tree.unflatten(per_fit), count)
