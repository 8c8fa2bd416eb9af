"""A solve as one of JAX's primitives, so that each platform and `vmap` get their own plan."""

import dataclasses
import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from lmjax.kernel import pretence
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import join_rows
from lmjax.kernel.xla_call import check_callable, lower_call
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Rows, check_not_symbolic
from lmjax.problem.stage_run import run_stages
from lmjax.running import backends
from lmjax.running.eager import solve_now, solve_on_device
from lmjax.running.hand_off import solve_and_hand_off
from lmjax.running.packing import solve_most, solve_packed
from lmjax.running.program import Program, Signature, program_for
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.tracing.jax_versions import against_callbacks, is_for_export
from lmjax.tracing.settings import without_waiting
from lmjax.tracing.tracers import is_traced

_solve_p = core.Primitive("lmjax_solve")
_solve_p.multiple_results = True


def solve_traced(problem: Problem, per_fit: Sequence[bool] | None, inputs: Inputs) -> Any:
    """The leaves marked in `per_fit` have a row for each fit. None is a lone fit."""
    leaves, tree = jax.tree.flatten(inputs)
    flags = per_fit or [False] * len(leaves)
    program = program_for(problem, Signature.of(tree, list(map(jax.typeof, leaves)), flags))
    return program.result_tree.unflatten(_solve_p.bind(*leaves, program=program))


def solve_concrete(
    program: Program, leaves: Sequence[Any], progress: bool | None = None
) -> list[Any]:
    """The leaves of the result. In a batch, the per-fit leaves of the inputs are `Rows`."""
    if backends.is_accelerator(backends.default_device()):
        return solve_on_device(program, leaves, _compiled_for(program), progress)
    return solve_now(program, leaves, progress)


def _compiled_for(program: Program) -> Any:
    return program.compiled.setdefault(
        _solve_p, jax.jit(functools.partial(_solve_p.bind, program=program))
    )


def _batch_shape(program: Program, leaves: Sequence[Any]) -> tuple[int, ...]:
    return next(
        (a.shape[:1] for a, flag in zip(leaves, program.signature.per_fit, strict=True) if flag), ()
    )


@_solve_p.def_impl
@without_waiting
def _run(*leaves: Any, program: Program) -> list[Any]:
    """Under `grad` or `vmap` without `jit`, the values are concrete again here."""
    batch, signature = _batch_shape(program, leaves), program.signature
    return solve_concrete(
        program,
        [
            Rows(leaf, batch, shape, dtype)
            if flag
            else leaf
            if isinstance(leaf, jax.Array)
            else np.asarray(leaf, dtype)
            for leaf, (shape, dtype), flag in zip(
                leaves, signature.shapes, signature.per_fit, strict=True
            )
        ],
    )


@_solve_p.def_abstract_eval
def _shapes(*avals: Any, program: Program) -> list[Any]:
    batch = _batch_shape(program, avals)
    return [
        jax.core.ShapedArray((*batch, *leaf.shape), leaf.dtype) for leaf in program.result_leaves
    ]


def _vmap(leaves: Sequence[Any], axes: Sequence[int | None], *, program: Program) -> Any:
    """The new axis joins the batch."""
    joined, per_fit, sizes = join_rows(leaves, axes, program.signature.per_fit)
    check_not_symbolic(sizes, "The batch of vmap")
    if math.prod(sizes):
        whole = program_for(program.problem, program.signature._replace(per_fit=per_fit))
        solve, mesh = lambda own: _solve_p.bind(*own, program=whole), mesh_of(joined)
        if mesh and any(map(is_traced, joined)):
            solve = across_devices(solve, mesh, list(per_fit), math.prod(sizes))
        results = solve(joined)
    else:
        results = [jnp.zeros((0, *leaf.shape), leaf.dtype) for leaf in program.result_leaves]
    return [leaf.reshape(*sizes, *leaf.shape[1:]) for leaf in results], [0] * len(results)


@without_waiting
def _lower_for_xla(
    platform: str, context: Any, *operands: Any, program: Program, reason: str
) -> Any:
    problem, signature = program.problem, program.signature
    if problem.sparsity and (is_for_export(context) or against_callbacks(context)):
        problem = dataclasses.replace(problem, sparsity=problem.sparsity.without_callbacks())
    backends.record(problem, reason)

    def solve(*leaves: Any) -> list[Any]:
        inputs, per_fit = map(signature.tree.unflatten, (leaves, signature.per_fit))
        if not program.is_batch:
            return jax.tree.leaves(run_stages(problem, choose_stages(problem), inputs))
        (count,) = _batch_shape(program, leaves)
        return jax.tree.leaves(solve_packed(problem, inputs, per_fit, count, platform))

    with jax.enable_x64(program.x64):
        return mlir.lower_fun(solve)(context, *operands)


@without_waiting
def _lower_for_cpu(context: Any, *operands: Any, program: Program) -> Any:
    if pretence.platform == "cuda":
        return _lower_for_device("cuda", context, *operands, program=program)
    try:
        _check_stays_here(context)
        check_callable()
        kernels = program.all_kernels()
    except UnsupportedError as error:
        return _lower_for_xla("cpu", context, *operands, program=program, reason=str(error))
    backends.record(program.problem, None)
    count, share = math.prod(_batch_shape(program, context.avals_in)), max(program.brief_count, 8)
    results = lower_call(context, kernels[0], operands, count, share)
    later = context.replace(avals_in=[*context.avals_in, *context.avals_out])
    for kernel in kernels[1:]:
        in_place = {len(operands) + place: place for place in range(len(results))}
        results = lower_call(later, kernel, [*operands, *results], count, share, in_place)
    return results


@without_waiting
def _lower_for_device(platform: str, context: Any, *operands: Any, program: Program) -> Any:
    problem, flags = program.problem, program.signature.per_fit
    rows = program
    if not program.is_batch:  # a batch of one
        rows = program_for(problem, program.signature._replace(per_fit=(True, *flags[1:])))
    by_ptx = platform == "cuda" and problem.settings.method.backend == "kernel"

    def by_xla(*leaves: Any) -> list[Any]:
        inputs, per_fit = map(rows.signature.tree.unflatten, (leaves, rows.signature.per_fit))
        return jax.tree.leaves(solve_most(problem, inputs, per_fit))

    try:
        _check_stays_here(context)
        stage = rows.cuda_kernel if by_ptx else by_xla
        if len(rows.stages) > 1:
            if reason := against_callbacks(context):
                raise UnsupportedError(f"the platform {platform} with {reason}")
            rows.all_kernels()
            stage = functools.partial(solve_and_hand_off, rows, stage)
        elif not by_ptx:
            raise UnsupportedError(f"the platform {platform}")
    except UnsupportedError as error:
        return _lower_for_xla(platform, context, *operands, program=program, reason=str(error))
    backends.record(problem, None if by_ptx else f"the platform {platform}")

    def alone(first: Any, *rest: Any) -> list[Any]:
        return [leaf[0] for leaf in stage(first[None], *rest)]

    with jax.enable_x64(program.signature.x64 or by_ptx and rows.stages[0].is_wide):
        return mlir.lower_fun(stage if program.is_batch else alone)(
            _with_backend(context), *operands
        )


def _with_backend(context: Any) -> Any:
    """For a card that is only described, whose program is compiled and never run.

    JAX wants a backend's name to lower a callback, and such a compiler cannot be handed one.
    """
    module = context.module_context
    try:
        module.get_backend(optional=True)
    except RuntimeError:
        named = types.SimpleNamespace(platform=module.platforms[0])
        return context.replace(module_context=module.replace(backend=named, host_callbacks=[]))
    return context


def _check_stays_here(context: Any) -> None:
    if is_for_export(context):
        raise UnsupportedError("jax.export, whose programs leave this process")


batching.primitive_batchers[_solve_p] = _vmap
# On a TPU each callback has a channel of its own, which a cached lowering would repeat.
for _platform in (None, "cuda"):
    _rule = functools.partial(_lower_for_device, _platform or "accelerator")
    mlir.register_lowering(_solve_p, _rule, platform=_platform, cacheable=False)
mlir.register_lowering(_solve_p, _lower_for_cpu, platform="cpu")
