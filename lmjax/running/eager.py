"""Solving concrete inputs now: by the kernel if it can, and otherwise by XLA.

`solve_now` chooses the way on a CPU, and `solve_on_device` where the default device is an
accelerator. Batches and long fits go on to `feeding`.

Fits are *brief* if they are sure to end too soon for threads or Ctrl-C to matter, and a program's
`brief_count` says how many of its fits together still are. Its `refusal` says what the kernel
cannot take, once that is known.

In one brief fit, the time goes on getting in and out of the kernel. Such a fit runs on a `Bench`,
which is a set of buffers that stay bound to the kernels from one call to the next.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import DType, PyTree, Shape
from lmjax.core.status import Status
from lmjax.kernel.compiled import Worker
from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.definition import Inputs, Result, Stage
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Leaf, Rows, copied
from lmjax.problem.stage_run import StageRun
from lmjax.running import backends
from lmjax.running.chunks import in_equal_chunks
from lmjax.running.feeding import solve_in_chunks
from lmjax.running.program import LeafFunction, Program
from lmjax.running.workspaces import ChunkWorkspace, XlaWorkspace, chunk_capacity


def solve_now(
    program: Program, leaves: Sequence[Leaf], progress: bool | None = None
) -> list[Array]:
    """Solve on the CPU, and return the leaves of the result."""
    if not program.refusal:
        backends.record(program.problem, None)
        try:
            if program.is_batch:
                return solve_in_chunks(program, leaves, None, progress)
            # A bench has XLA compile a small program to unpack its results. That would not repay a
            # global fit, which is a problem with `members`.
            if not program.problem.members and program.brief_count:
                return solve_brief(program, leaves)
            return solve_in_chunks(program, leaves, None, progress=False)
        except UnsupportedError:
            pass  # the program now has a refusal

    backends.record(program.problem, program.refusal)
    if program.is_batch:
        return solve_in_chunks(program, leaves, functools.partial(XlaWorkspace, program), progress)
    return _solve_alone_by_xla(program, leaves)


def solve_on_device(
    program: Program, leaves: Sequence[Leaf], compiled: LeafFunction, progress: bool | None
) -> list[Array]:
    """Solve with an accelerator as the default device. `compiled` solves whole arrays on it."""
    arrays = [leaf.array if isinstance(leaf, Rows) else leaf for leaf in leaves]
    rows = [leaf for leaf in leaves if isinstance(leaf, Rows)]
    count = rows[0].shape[0] if rows else 1

    host = backends.host_device()  # JAX's CPU, if it has one
    is_on_device = any(
        isinstance(array, jax.Array) and array.devices() != {host} for array in arrays
    )
    is_backend_chosen = program.problem.settings.method.backend != "auto"
    may_stay_on_host = host and not (is_on_device or is_backend_chosen or program.refusal)
    if may_stay_on_host and count <= program.brief_count:
        with jax.default_device(host):  # the trip would take longer than the fits
            return solve_now(program, leaves, progress)
    if not program.is_batch:
        return compiled(*copied(leaves))

    capacity = chunk_capacity(program, backends.default_device())
    next_power_of_two = 1 << (count - 1).bit_length()  # so that few sizes are compiled
    chunk_size = min(capacity, next_power_of_two)
    per_fit = program.signature.per_fit

    if all(leaf.is_in_memory for leaf in rows) and (is_on_device or count <= capacity):
        inputs = [leaf.on_device() if isinstance(leaf, Rows) else copied(leaf) for leaf in leaves]
        results = in_equal_chunks(compiled, inputs, per_fit, chunk_size)
        return [leaf.reshape(*rows[0].batch, *leaf.shape[1:]) for leaf in results]

    shapes = program.signature.of_chunk(chunk_size)
    make_workspace = functools.partial(ChunkWorkspace, shapes, per_fit, compiled)
    return solve_in_chunks(program, leaves, make_workspace, progress)


def solve_brief(program: Program, leaves: Sequence[Leaf]) -> list[Array]:
    """Solve a lone fit on one of the program's benches, which no other thread uses meanwhile."""
    spare_benches = program.compiled.setdefault(Bench, [])
    try:
        bench = spare_benches.pop()
    except IndexError:
        program.kernel(0)  # raises before a bench is made, if there can be no kernel
        bench = Bench(program)

    bench.solve(program, leaves)
    results = bench.copies()
    spare_benches.append(bench)
    return results


class Bench:
    """The buffers for one fit at a time, to which the kernels of a program are bound only once.

    Attributes:
        results: the leaves of the latest result, each with an axis of one row. They are views of a
            single block of 32-bit words.
    """

    def __init__(self, program: Program) -> None:
        self._inputs = [np.empty(shape, dtype) for shape, dtype in program.signature.shapes]

        layout = tuple((leaf.shape, leaf.dtype) for leaf in program.result_leaves)
        (*starts, block_length), self._unpack = _block_plan(layout)
        self._block = np.zeros(block_length, np.uint32)
        self.results = []
        for start, (shape, dtype) in zip(starts, layout, strict=True):
            byte_count = math.prod(shape) * dtype.itemsize
            leaf_bytes = self._block[start:].view(np.uint8)[:byte_count]
            self.results.append(leaf_bytes.view(dtype).reshape(1, *shape))

        self._status = self.results[program.status_place]
        self._workers: list[Worker] = []  # for each stage that some fit has reached

    def solve(self, program: Program, leaves: Sequence[Leaf]) -> None:
        """Solve a fit into `results`. This raises `UnsupportedError` if a stage has no kernel."""
        for buffer, leaf in zip(self._inputs, leaves, strict=True):
            buffer[...] = leaf

        for stage in range(len(program.stages)):
            if stage == len(self._workers):
                worker = Worker(program.kernel(stage))
                results_so_far = self.results if stage > 0 else []
                worker.bind([*self._inputs, *results_so_far, *self.results], 1)
                self._workers.append(worker)  # last, so that Ctrl-C leaves none that is unbound
            self._workers[stage].run_again()
            if self._status[0]:  # zero is UNFINISHED
                break

    def copies(self) -> list[Array]:
        """Return the leaves of the latest result as JAX's arrays."""
        return self._unpack(self._block.copy())  # XLA may read it after this has returned


@functools.lru_cache(maxsize=32)
def _block_plan(layout: tuple[tuple[Shape, DType], ...]) -> tuple[list[int], LeafFunction]:
    """Lay out arrays of these shapes and dtypes in one block of 32-bit words.

    Returns:
        The word at which each array begins, followed by the length of the block; and a program that
        splits a block into JAX's arrays, which is far cheaper than a transfer for each.
    """
    word_counts = [-(-math.prod(shape) * dtype.itemsize // 4) for shape, dtype in layout]
    # Each array begins at an even word, and so is aligned for numbers of 8 bytes.
    offsets = [0, *itertools.accumulate(count + count % 2 for count in word_counts)]

    def unpack(block: Array) -> list[Array]:
        arrays = []
        for start, count, (shape, dtype) in zip(offsets, word_counts, layout, strict=False):
            words = lax.slice(block, [start], [start + count])
            arrays.append(_reinterpret(words, shape, dtype))
        return arrays

    return offsets, jax.jit(unpack)


def _reinterpret(words: Array, shape: Shape, dtype: DType) -> Array:
    """Return the array of this shape and dtype whose bytes these 32-bit words hold."""
    if dtype == np.bool_:
        flags = lax.bitcast_convert_type(words, np.uint8).ravel()[: math.prod(shape)]
        return lax.ne(flags, np.uint8(0)).reshape(shape)
    if dtype.itemsize == 8:  # each number takes two words
        shape = (*shape, 2)
    return lax.bitcast_convert_type(words.reshape(shape), dtype)


def _solve_alone_by_xla(program: Program, leaves: Sequence[Leaf]) -> list[Array]:
    """Solve a lone fit by XLA, which compiles a later stage only if the fit needs it."""
    with jax.enable_x64(program.x64):
        inputs = program.signature.tree.unflatten(jax.device_put(copied(leaves)))

    result = None
    for stage in choose_stages(program.problem):
        if result is None or result.status.item() == Status.UNFINISHED:
            result = _run_stage_in_parts(program, stage, inputs, result)

    # Telling the program the tree of its result spares it a trace.
    result_leaves, program.result_tree = jax.tree.flatten(result)
    return result_leaves


def _run_stage_in_parts(
    program: Program, stage: Stage, inputs: Inputs, earlier: Result | None
) -> Result:
    """Do as `run_stage` does, but compile each of its parts when that is first needed.

    The review audits a fit that has stopped, and may let it go on. It is half of the compilation,
    and is seldom needed.
    """

    def call(part: Callable[[StageRun, PyTree], PyTree], argument: PyTree) -> PyTree:
        def run_part(inputs: Inputs, argument: PyTree) -> PyTree:
            return part(StageRun(program.problem, stage, inputs), argument)

        return program.xla_stage((stage, part), run_part, inputs, argument)

    state = call(StageRun.begin, earlier)
    while state.status.item() == Status.UNFINISHED:
        state, is_in_doubt = call(StageRun.until_review, state)
        if not is_in_doubt.item():
            break
        state = call(StageRun.review, state)
    return call(StageRun.finish, state)
