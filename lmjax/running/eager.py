"""Solving concrete inputs now: by the kernel if it can, and otherwise by XLA.

One brief fit of concrete inputs, where the time goes on getting in and out of the kernel.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from lmjax.core.named_types import PyTree
from lmjax.core.status import Status
from lmjax.kernel.compiled import Worker
from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.definition import Inputs, Stage
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import Rows, copied
from lmjax.problem.stage_run import StageRun
from lmjax.running import backends
from lmjax.running.chunks import in_equal_chunks
from lmjax.running.feeding import solve_in_chunks
from lmjax.running.program import Program
from lmjax.running.workspaces import ChunkWorkspace, XlaWorkspace, chunk_capacity


class Bench:
    """Buffers that the kernels are bound to once. The results lie in a single block."""

    def __init__(self, program: Program) -> None:
        self.inputs = [np.empty(*shape) for shape in program.signature.shapes]
        layout = tuple((leaf.shape, leaf.dtype) for leaf in program.result_leaves)
        words, self.unpack = _unpacker(layout)
        self.block = np.zeros(words[-1], np.uint32)
        self.results = [
            self.block[first:]
            .view(np.uint8)[: math.prod(shape) * dtype.itemsize]
            .view(dtype)
            .reshape(1, *shape)
            for first, (shape, dtype) in zip(words, layout, strict=False)
        ]
        self.status = self.results[program.status_place]
        self.workers: list[Worker] = []

    def solve(self, program: Program, leaves: Sequence[Any]) -> None:
        """Into `results`. Raises `UnsupportedError`."""
        for buffer, leaf in zip(self.inputs, leaves, strict=True):
            buffer[...] = leaf
        for number in range(len(program.stages)):
            if number == len(self.workers):
                self.workers.append(Worker(program.kernel(number)))
                self.workers[-1].bind([*self.inputs, *self.results * (2 if number else 1)], 1)
            self.workers[number].run_again()
            if self.status[0]:
                break

    def copies(self) -> list[Any]:
        """The results as JAX's arrays."""
        return self.unpack(self.block.copy())  # XLA may read it after this has returned


def solve_brief(program: Program, leaves: Sequence[Any]) -> list[Any]:
    benches = program.compiled.setdefault(Bench, [])
    try:
        bench = benches.pop()
    except IndexError:
        program.kernel(0)
        bench = Bench(program)
    bench.solve(program, leaves)
    results = bench.copies()
    benches.append(bench)
    return results


@functools.lru_cache(maxsize=32)
def _unpacker(layout: tuple[Any, ...]) -> tuple[list[int], Callable[[np.ndarray], list[Any]]]:
    """Where each array begins, and a program that splits them: far cheaper than a transfer each."""
    sizes = [-(-math.prod(shape) * dtype.itemsize // 4) for shape, dtype in layout]
    words = [0, *itertools.accumulate(size + size % 2 for size in sizes)]

    def piece(block: Any, first: int, size: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        own = lax.slice(block, [first], [first + size])
        if dtype == np.bool_:
            flags = lax.bitcast_convert_type(own, np.uint8).ravel()[: math.prod(shape)]
            return lax.ne(flags, np.uint8(0)).reshape(shape)
        return lax.bitcast_convert_type(own.reshape(shape + (2,) * (dtype.itemsize == 8)), dtype)

    return words, jax.jit(
        lambda block: [
            piece(block, w, n, *own) for w, n, own in zip(words, sizes, layout, strict=False)
        ]
    )


def solve_now(program: Program, leaves: Sequence[Any], progress: bool | None = None) -> list[Any]:
    """On the CPU."""
    if not program.refusal:
        backends.record(program.problem, None)
        try:
            # A bench has XLA compile a small program, which would not repay a global fit.
            if not (program.is_batch or program.problem.members) and program.brief_count:
                return solve_brief(program, leaves)
            return solve_in_chunks(program, leaves, None, progress if program.is_batch else False)
        except UnsupportedError:
            pass
    backends.record(program.problem, program.refusal)
    if program.is_batch:
        return solve_in_chunks(program, leaves, functools.partial(XlaWorkspace, program), progress)
    with jax.enable_x64(program.x64):
        inputs, result = program.signature.tree.unflatten(jax.device_put(copied(leaves))), None
    for stage in choose_stages(program.problem):
        if result is None or not result.status.item():
            result = _in_parts(program, stage, inputs, result)
    results, program.result_tree = jax.tree.flatten(result)  # which spares it a trace
    return results


def _in_parts(program: Program, stage: Stage, inputs: Inputs, earlier: PyTree) -> PyTree:
    """`run_stage`, whose review is half of its compilation and is seldom needed."""

    def call(part: Callable[[StageRun, PyTree], PyTree], argument: PyTree) -> PyTree:
        def bound(inputs: Inputs, argument: PyTree) -> PyTree:
            return part(StageRun(program.problem, stage, inputs), argument)

        return program.xla_stage((stage, part), bound, inputs, argument)

    state = call(StageRun.begin, earlier)
    while state.status.item() == Status.UNFINISHED:
        state, is_in_doubt = call(StageRun.until_review, state)
        if not is_in_doubt.item():
            break
        state = call(StageRun.review, state)
    return call(StageRun.finish, state)


def solve_on_device(
    program: Program, leaves: Sequence[Any], compiled: Callable[..., Any], progress: bool | None
) -> list[Any]:
    """With an accelerator as the default device. `compiled` solves whole arrays on it."""
    arrays = [leaf.array if isinstance(leaf, Rows) else leaf for leaf in leaves]
    count = next((leaf.shape[0] for leaf in leaves if isinstance(leaf, Rows)), 1)
    host, is_chosen = backends.host_device(), program.problem.settings.method.backend != "auto"
    is_resident = any(isinstance(a, jax.Array) and a.devices() != {host} for a in arrays)
    if host and not (is_resident or is_chosen or program.refusal) and count <= program.brief_count:
        with jax.default_device(host):  # the trip would take longer than the fits
            return solve_now(program, leaves, progress)
    if not program.is_batch:
        return compiled(*copied(leaves))
    capacity = chunk_capacity(program, backends.default_device())
    rows = [leaf for leaf in leaves if isinstance(leaf, Rows)]
    size = min(capacity, 1 << (count - 1).bit_length())  # so that few sizes compile
    flags = program.signature.per_fit
    if not (all(leaf.is_in_memory for leaf in rows) and (is_resident or count <= capacity)):
        shapes = program.signature.of_chunk(size)
        workspace = functools.partial(ChunkWorkspace, shapes, flags, compiled)
        return solve_in_chunks(program, leaves, workspace, progress)
    whole = [leaf.on_device() if isinstance(leaf, Rows) else copied(leaf) for leaf in leaves]
    found = in_equal_chunks(compiled, whole, flags, size)
    return [leaf.reshape(*rows[0].batch, *leaf.shape[1:]) for leaf in found]
