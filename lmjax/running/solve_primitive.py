"""A solve as one of JAX's primitives, so that each platform and `vmap` get their own plan.

The plan for accelerators: the device runs the quick stage, and the CPU's kernel the rest.

The careful stage would take a GPU's compiler a minute, and about one fit in a hundred needs it.
A fit that is handed off starts again, so its result is the one that a CPU gives.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from lmjax.core.status import Status
from lmjax.kernel import availability
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import join_rows
from lmjax.kernel.xla_call import check_callable, lower_call
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Rows, check_not_symbolic
from lmjax.problem.stage_run import run_stages
from lmjax.running import backends
from lmjax.running.eager import solve_now, solve_on_device
from lmjax.running.feeding import solve_on_host
from lmjax.running.packing import queue_of, solve_most, solve_packed
from lmjax.running.program import InputSignature, Program, program_for
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.tracing.host_function import host_call
from lmjax.tracing.jax_modes import is_traced, without_waiting
from lmjax.tracing.jax_versions import against_callbacks, is_for_export

_PACKED_SHARE = 16  # up to one fit in so many is packed for the host; beyond that, all are sent

Stage = Callable[..., list[Array]]  # from the leaves of the inputs to those of the results


def solve_and_hand_off(program: Program, first_stage: Stage, *leaves: Array) -> list[Array]:
    results, flags = first_stage(*leaves), program.signature.per_fit
    waiting = results[program.status_place] == Status.UNFINISHED.value
    count, words = len(waiting), _as_words(results)
    room, (queue, length) = -(-count // _PACKED_SHARE), queue_of(waiting)

    # Single numbers, such as the starts, are gathered as one array: each gather is a launch.
    dtype = program.problem.layout.dtype
    places = tuple(k for k, a in enumerate(leaves) if flags[k] and (a.ndim, a.dtype) == (1, dtype))
    sent = [(a, flags[k]) for k, a in enumerate(leaves) if k not in places]
    sent += [(jnp.stack([leaves[k] for k in places], 1), True)] if places else []

    def by_host(wanted: Array, rows: Sequence[Array]) -> Array:
        shape = jax.ShapeDtypeStruct((len(wanted), words.shape[1]), np.uint32)
        return host_call(functools.partial(_solve_wanted, program, places), shape, wanted, *rows)

    def packed() -> Array:
        fits = queue[:room]
        rows = [jnp.take(a, fits, axis=0, mode="clip") if own else a for a, own in sent]
        return words.at[fits].set(by_host(fits < count, rows), mode="drop")

    def whole() -> Array:
        return jnp.where(waiting[:, None], by_host(waiting, [a for a, _ in sent]), words)

    way = (length > 0).astype(jnp.int32) + (length > room)
    return _from_words(lax.switch(way, [lambda: words, packed, whole]), results)


def _solve_wanted(
    program: Program, places: tuple[int, ...], wanted: np.ndarray, *sent: np.ndarray
) -> np.ndarray:
    """The leaves at these places come last, as the columns of one array."""
    leaves = list(sent[:-1] if places else sent)
    for column, place in enumerate(places):
        leaves.insert(place, np.asarray(sent[-1])[:, column])
    batch, pairs = (int(wanted.sum()),), zip(leaves, program.signature.per_fit, strict=True)
    rows = [Rows(a[wanted], batch, a.shape[1:], a.dtype) if own else a for a, own in pairs]
    found = (a.reshape(*batch, -1) for a in solve_on_host(program, rows))
    words = np.hstack(
        [a.astype(np.uint32) if a.dtype == bool else a.view(np.uint32) for a in found]
    )
    whole = np.zeros((len(wanted), words.shape[1]), np.uint32)
    whole[wanted] = words
    return whole


def _as_words(results: Sequence[Array]) -> Array:
    """A row for each fit, so that one operation moves all of its results."""
    words = (
        a.astype(np.uint32) if a.dtype == bool else lax.bitcast_convert_type(a, np.uint32)
        for a in results
    )
    return jnp.hstack([a.reshape(len(a), -1) for a in words])


def _from_words(words: Array, likes: Sequence[Array]) -> list[Array]:
    results, first = [], 0
    for like in likes:
        shape = like.shape + (2,) * (like.dtype.itemsize == 8)
        own = words[:, first : first + math.prod(shape[1:])].reshape(shape)
        results.append(
            own != 0 if like.dtype == bool else lax.bitcast_convert_type(own, like.dtype)
        )
        first += math.prod(shape[1:])
    return results


_solve_p = core.Primitive("lmjax_solve")
_solve_p.multiple_results = True


def solve_traced(problem: ResidualProblem, per_fit: Sequence[bool] | None, inputs: Inputs) -> Any:
    """The leaves marked in `per_fit` have a row for each fit. None is a lone fit."""
    leaves, tree = jax.tree.flatten(inputs)
    flags = per_fit or [False] * len(leaves)
    program = program_for(problem, InputSignature.of(tree, list(map(jax.typeof, leaves)), flags))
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
    if availability.platform == "cuda":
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
