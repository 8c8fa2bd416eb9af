"""A solve as one of JAX's primitives, so that `vmap` and each platform get a plan of their own.

Under `vmap` the new axis joins the batch. On a CPU the primitive is lowered to a call of each
stage's kernel. Wherever no kernel can serve, it is lowered to XLA's plan, in `packing`.

An accelerator runs the quick stage, and *hands off* the fits that this leaves unfinished to the
CPU's kernels, through a callback. The careful stage would take a GPU's compiler a minute, and about
one fit in a hundred needs it. A fit that is handed off starts again, so its result is the one that
a CPU gives.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import batching, mlir
from jax.interpreters.mlir import LoweringRuleContext

from lmjax.core.named_types import AnyArray, Shape
from lmjax.core.status import Status
from lmjax.kernel import availability
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import join_rows
from lmjax.kernel.xla_call import MlirValue, check_callable, lower_call
from lmjax.problem.definition import Inputs, ResidualProblem, Result
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Leaf, Rows, check_not_symbolic
from lmjax.problem.stage_run import run_stages
from lmjax.running import backends
from lmjax.running.eager import solve_now, solve_on_device
from lmjax.running.feeding import MIN_FITS_PER_THREAD, solve_on_host
from lmjax.running.packing import queue_of, solve_and_count, solve_most
from lmjax.running.program import InputSignature, LeafFunction, Program, program_for
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.tracing.host_function import host_call
from lmjax.tracing.jax_modes import is_traced, without_waiting
from lmjax.tracing.jax_versions import against_callbacks, is_for_export

# Up to one fit in so many is gathered and sent to the host. If more are unfinished, all are sent.
_GATHERED_SHARE = 16

# Its operands are the leaves of the inputs, and its results are those of the result.
_solve_p = core.Primitive("lmjax_solve")
_solve_p.multiple_results = True


def solve_traced(
    problem: ResidualProblem, per_fit: Sequence[bool] | None, inputs: Inputs
) -> Result:
    """Solve by binding the primitive.

    `per_fit` marks the leaves that have a row for each fit, and is None for a lone fit.
    """
    leaves, tree = jax.tree.flatten(inputs)
    avals = [jax.typeof(leaf) for leaf in leaves]
    signature = InputSignature.of(tree, avals, per_fit or [False] * len(leaves))
    program = program_for(problem, signature)
    return program.result_tree.unflatten(_solve_p.bind(*leaves, program=program))


def solve_concrete(
    program: Program, leaves: Sequence[Leaf], progress: bool | None = None
) -> list[Array]:
    """Return the leaves of the result. In a batch, the per-fit leaves of the inputs are `Rows`."""
    if backends.is_accelerator(backends.default_device()):
        jitted = jax.jit(functools.partial(_solve_p.bind, program=program))
        jitted = program.compiled.setdefault(_solve_p, jitted)
        return solve_on_device(program, leaves, jitted, progress)
    return solve_now(program, leaves, progress)


# The primitive's rules for values, for shapes and for `vmap`.


@_solve_p.def_impl
@without_waiting
def _evaluate(*operands: AnyArray, program: Program) -> list[Array]:
    """Solve now. Under `grad` or `vmap` without `jit`, the values are concrete again here."""
    batch = _batch_shape(program, operands)
    signature = program.signature

    leaves: list[Leaf] = []
    for operand, (shape, dtype), has_rows in zip(
        operands, signature.shapes, signature.per_fit, strict=True
    ):
        if has_rows:
            leaves.append(Rows(operand, batch, shape, dtype))
        elif isinstance(operand, jax.Array):
            leaves.append(operand)
        else:
            leaves.append(np.asarray(operand, dtype))
    return solve_concrete(program, leaves)


@_solve_p.def_abstract_eval
def _result_shapes(*avals: ShapedArray, program: Program) -> list[ShapedArray]:
    batch = _batch_shape(program, avals)
    return [ShapedArray((*batch, *leaf.shape), leaf.dtype) for leaf in program.result_leaves]


def _vmap(
    operands: Sequence[Array], axes: Sequence[int | None], *, program: Program
) -> tuple[list[Array], list[int]]:
    """Solve one larger batch, which the mapped axis has joined."""
    joined, per_fit, batch = join_rows(operands, axes, program.signature.per_fit)
    check_not_symbolic(batch, "The batch of vmap")
    count = math.prod(batch)

    if count:
        joined_program = program_for(program.problem, program.signature._replace(per_fit=per_fit))

        def solve(leaves: Sequence[Array]) -> list[Array]:
            return _solve_p.bind(*leaves, program=joined_program)

        mesh = mesh_of(joined)
        if mesh and any(map(is_traced, joined)):
            results = across_devices(solve, mesh, list(per_fit), count)(joined)
        else:
            results = solve(joined)
    else:
        results = [jnp.zeros((0, *leaf.shape), leaf.dtype) for leaf in program.result_leaves]

    return [leaf.reshape(*batch, *leaf.shape[1:]) for leaf in results], [0] * len(results)


def _batch_shape(program: Program, operands: Sequence[AnyArray]) -> Shape:
    """Return the axis of rows of the operands as a shape, which is empty for a lone fit."""
    for operand, has_rows in zip(operands, program.signature.per_fit, strict=True):
        if has_rows:
            return operand.shape[:1]
    return ()


# The primitive's lowerings.


@without_waiting
def _lower_for_cpu(
    context: LoweringRuleContext, *operands: MlirValue, program: Program
) -> Sequence[MlirValue]:
    """Lower to a call of each stage's kernel, or else to XLA's plan."""
    if availability.platform == "cuda":  # a test has asked the CPU to take a GPU's plan
        return _lower_for_device("cuda", context, *operands, program=program)
    try:
        _check_not_for_export(context)
        check_callable()
        first_kernel, *later_kernels = program.all_kernels()
    except UnsupportedError as error:
        return _lower_for_xla("cpu", context, *operands, program=program, reason=str(error))
    backends.record(program.problem, None)

    count = math.prod(_batch_shape(program, context.avals_in))
    # This is the fewest fits that are worth a thread. `brief_count` of them take almost no time.
    min_share = max(program.brief_count, MIN_FITS_PER_THREAD)
    results = lower_call(context, first_kernel, operands, count, min_share)

    # A later stage also takes the results so far, and overwrites those that are unfinished.
    later = context.replace(avals_in=[*context.avals_in, *context.avals_out])
    in_place = {len(operands) + place: place for place in range(len(results))}
    for kernel in later_kernels:
        results = lower_call(later, kernel, [*operands, *results], count, min_share, in_place)
    return results


@without_waiting
def _lower_for_device(
    platform: str, context: LoweringRuleContext, *operands: MlirValue, program: Program
) -> Sequence[MlirValue]:
    """Lower to the plan for accelerators, or else to XLA's plan for all the stages."""
    problem = program.problem
    batch_program = program
    if not program.is_batch:
        # A lone fit runs as a batch of one, in which only the first leaf has rows.
        per_fit = (True, *program.signature.per_fit[1:])
        batch_program = program_for(problem, program.signature._replace(per_fit=per_fit))
    by_ptx = platform == "cuda" and problem.settings.method.backend == "kernel"

    try:
        solve_batch = _plan_for_device(platform, context, batch_program, by_ptx)
    except UnsupportedError as error:
        return _lower_for_xla(platform, context, *operands, program=program, reason=str(error))
    backends.record(problem, None if by_ptx else f"the platform {platform}")

    def solve_alone(first: Array, *rest: Array) -> list[Array]:
        return [leaf[0] for leaf in solve_batch(first[None], *rest)]

    solve = solve_batch if program.is_batch else solve_alone
    with jax.enable_x64(program.signature.x64 or (by_ptx and batch_program.stages[0].is_wide)):
        return mlir.lower_fun(solve)(_with_backend(context), *operands)


def _plan_for_device(
    platform: str, context: LoweringRuleContext, program: Program, by_ptx: bool
) -> LeafFunction:
    """Return a solver of a batch that runs its first stage on the device, and hands off the rest.

    The first stage is lmjax's own CUDA kernel if `by_ptx`, and is otherwise compiled by XLA.

    Raises:
        UnsupportedError: if XLA must run every stage.
    """
    _check_not_for_export(context)

    def by_xla(*leaves: Array) -> list[Array]:
        inputs = program.signature.tree.unflatten(leaves)
        return jax.tree.leaves(solve_most(program.problem, inputs, program.signature.per_fit_tree))

    first_stage = program.cuda_kernel if by_ptx else by_xla
    if len(program.stages) == 1:
        if not by_ptx:
            raise UnsupportedError(f"the platform {platform}")
        return first_stage

    obstacle = against_callbacks(context)
    if obstacle:
        raise UnsupportedError(f"the platform {platform} with {obstacle}")
    program.all_kernels()  # compiled now, since the callback may not call into JAX
    return functools.partial(_solve_and_hand_off, program, first_stage)


@without_waiting
def _lower_for_xla(
    platform: str, context: LoweringRuleContext, *operands: MlirValue, program: Program, reason: str
) -> Sequence[MlirValue]:
    """Lower every stage to XLA's own operations. `reason` is what ruled out the other plans."""
    problem = program.problem
    if problem.sparsity and (is_for_export(context) or against_callbacks(context)):
        problem = dataclasses.replace(problem, sparsity=problem.sparsity.without_callbacks())
    backends.record(problem, reason)

    def solve(*leaves: Array) -> list[Array]:
        inputs = program.signature.tree.unflatten(leaves)
        if program.is_batch:
            (count,) = _batch_shape(program, leaves)
            per_fit = program.signature.per_fit_tree
            result, _ = solve_and_count(problem, inputs, per_fit, count, platform)
        else:
            result = run_stages(problem, choose_stages(problem), inputs)
        return jax.tree.leaves(result)

    with jax.enable_x64(program.x64):
        return mlir.lower_fun(solve)(context, *operands)


def _with_backend(context: LoweringRuleContext) -> LoweringRuleContext:
    """Return a context in which a callback can be lowered, even for a card that is only described.

    Such a card is not in this machine, so its program is compiled and never run. JAX wants a
    backend's name to lower a callback, and the compiler for such a card cannot be handed one.
    """
    module = context.module_context
    try:
        module.get_backend(optional=True)
    except RuntimeError:
        stand_in = types.SimpleNamespace(platform=module.platforms[0])
        return context.replace(module_context=module.replace(backend=stand_in, host_callbacks=[]))
    return context


def _check_not_for_export(context: LoweringRuleContext) -> None:
    if is_for_export(context):
        raise UnsupportedError("jax.export, whose programs leave this process")


# Handing off from an accelerator to the CPU.


def _solve_and_hand_off(program: Program, first_stage: LeafFunction, *leaves: Array) -> list[Array]:
    """Run the first stage on the device, and solve on the host the fits that it does not finish."""
    results = first_stage(*leaves)
    is_waiting = results[program.status_place] == Status.UNFINISHED.value
    words = _as_words(results)
    queue, waiting_count = queue_of(is_waiting)
    count = len(is_waiting)
    room = -(-count // _GATHERED_SHARE)  # rounded up
    sent, stacked_places = _stack_scalars(program, leaves)

    def by_host(is_wanted: Array, arrays: Sequence[Array]) -> Array:
        solve = functools.partial(_solve_wanted, program, stacked_places)
        shape = jax.ShapeDtypeStruct((len(is_wanted), words.shape[1]), np.uint32)
        return host_call(solve, shape, is_wanted, *arrays)

    def send_none() -> Array:
        return words

    def send_waiting() -> Array:
        # The queue's unused places hold `count`, which is clipped on reading and dropped on
        # writing.
        fits = queue[:room]
        arrays = [
            jnp.take(array, fits, axis=0, mode="clip") if has_rows else array
            for array, has_rows in sent
        ]
        return words.at[fits].set(by_host(fits < count, arrays), mode="drop")

    def send_all() -> Array:
        arrays = [array for array, _ in sent]
        return jnp.where(is_waiting[:, None], by_host(is_waiting, arrays), words)

    # This is 0 if no fit waits, 1 if there is room for those that do, and otherwise 2.
    branch = (waiting_count > 0).astype(jnp.int32) + (waiting_count > room)
    return _from_words(lax.switch(branch, [send_none, send_waiting, send_all]), results)


def _stack_scalars(
    program: Program, leaves: Sequence[Array]
) -> tuple[list[tuple[Array, bool]], tuple[int, ...]]:
    """Join the leaves that hold one number for each fit, such as the starts, into one array.

    Each gather is a launch on the device, so few arrays are quicker to send than many.

    Returns:
        The arrays to send, each with whether it has rows; and the places of the joined leaves. If
        there are any of those, they are the columns of the last array.
    """
    dtype = program.problem.layout.dtype
    sent = []
    stacked_places = []
    for place, (leaf, has_rows) in enumerate(zip(leaves, program.signature.per_fit, strict=True)):
        if has_rows and leaf.ndim == 1 and leaf.dtype == dtype:
            stacked_places.append(place)
        else:
            sent.append((leaf, has_rows))

    if stacked_places:
        sent.append((jnp.stack([leaves[place] for place in stacked_places], 1), True))
    return sent, tuple(stacked_places)


def _solve_wanted(
    program: Program, stacked_places: tuple[int, ...], is_wanted: np.ndarray, *sent: np.ndarray
) -> np.ndarray:
    """Solve the wanted rows on the host, and return their results as words, with zeros elsewhere.

    `sent` and `stacked_places` are as `_stack_scalars` gives them.
    """
    leaves = list(sent)
    if stacked_places:
        columns = np.asarray(leaves.pop())
        for column, place in enumerate(stacked_places):
            leaves.insert(place, columns[:, column])

    count = int(is_wanted.sum())
    inputs = [
        Rows(leaf[is_wanted], (count,), leaf.shape[1:], leaf.dtype) if has_rows else leaf
        for leaf, has_rows in zip(leaves, program.signature.per_fit, strict=True)
    ]

    parts = []
    for result in solve_on_host(program, inputs):
        rows = result.reshape(count, -1)
        parts.append(rows.astype(np.uint32) if rows.dtype == bool else rows.view(np.uint32))
    wanted_words = np.hstack(parts)

    words = np.zeros((len(is_wanted), wanted_words.shape[1]), np.uint32)
    words[is_wanted] = wanted_words
    return words


def _as_words(results: Sequence[Array]) -> Array:
    """Return a row of 32-bit words for each fit, so that one operation moves all of its results."""
    parts = []
    for result in results:
        if result.dtype == bool:
            words = result.astype(np.uint32)
        else:
            words = lax.bitcast_convert_type(result, np.uint32)
        parts.append(words.reshape(len(words), -1))
    return jnp.hstack(parts)


def _from_words(words: Array, templates: Sequence[Array]) -> list[Array]:
    """Undo `_as_words`, for results with the shapes and dtypes of the templates."""
    results = []
    first = 0
    for template in templates:
        shape = template.shape
        if template.dtype.itemsize == 8:  # each number takes two words
            shape = (*shape, 2)
        last = first + math.prod(shape[1:])
        part = words[:, first:last].reshape(shape)
        first = last

        if template.dtype == bool:
            results.append(part != 0)
        else:
            results.append(lax.bitcast_convert_type(part, template.dtype))
    return results


batching.primitive_batchers[_solve_p] = _vmap
# On a TPU each callback has a channel of its own, which a cached lowering would repeat.
for _platform in (None, "cuda"):
    _rule = functools.partial(_lower_for_device, _platform or "accelerator")
    mlir.register_lowering(_solve_p, _rule, platform=_platform, cacheable=False)
mlir.register_lowering(_solve_p, _lower_for_cpu, platform="cpu")
