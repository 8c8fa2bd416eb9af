"""Feeding a batch to the device in chunks, from a thread for each core.

Every chunk has the same capacity, whatever the size of the batch, so one compiled program
serves all batches and memory does not grow with them.
"""

import functools
import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.batch.plans import plan_for
from lmjax.batch.rows import Rows, mark_rows, one_fit
from lmjax.problem import Inputs, Problem

_CHUNK_VALUES = {"cpu": 2**19, "accelerator": 2**24}  # residuals and results in a chunk
_MAX_CPU_CHUNK = 8192
_MIN_SHARE = 128  # fewer fits than this are not worth another thread
_ALIGNMENT = 64  # JAX uses host memory without a copy if it is aligned so
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class _Program(NamedTuple):
    run: Any
    capacity: int
    results: Any  # their shapes, for one chunk


def solve_in_chunks(problem: Problem, inputs: Inputs, batch: tuple[int, ...]) -> Any:
    """Solve concrete inputs, whose per-fit leaves are `Rows`."""
    device = _default_device()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    inputs = jax.tree.map(_with_shape, inputs)
    per_fit = mark_rows(inputs)
    single, count = one_fit(inputs, per_fit)
    workers = _core_count() if device.platform == "cpu" else 2
    stop = threading.Event()

    def in_callers_precision(function: Any, *arguments: Any) -> Any:
        with jax.enable_x64(x64):  # JAX's settings belong to a thread
            return function(*arguments)

    def work(chunks: Iterator[tuple[int, int]]) -> None:
        buffers = jax.tree.map(lambda leaf: _buffer(leaf, program.capacity), inputs)
        for first, last in chunks:
            if stop.is_set():
                return
            for leaf, buffer in zip(*map(jax.tree.leaves, (inputs, buffers)), strict=True):
                if isinstance(leaf, Rows):
                    buffer[: last - first] = leaf.read(first, last)
            solved = program.run(buffers, np.int32(last - first))
            for whole, part in zip(*map(jax.tree.leaves, (results, solved)), strict=True):
                whole[first:last] = np.asarray(part)[: last - first]

    threads = _threads(os.getpid())
    compiling = threads.submit(
        in_callers_precision, _compile, problem, single, per_fit, device, x64
    )
    program = compiling.result()
    results = jax.tree.map(lambda s: _aligned((count, *s.shape[1:]), s.dtype), program.results)
    spans = _split(count, program.capacity, workers)
    chunks = iter(spans)
    tasks = [threads.submit(in_callers_precision, work, chunks) for _ in spans[:workers]]
    try:
        for task in wait(tasks, return_when=FIRST_EXCEPTION).done:
            task.result()
    finally:
        stop.set()
    shaped = jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)
    return jax.device_put(shaped, may_alias=True)


@functools.lru_cache(maxsize=64)
def _compile(problem: Problem, single: Inputs, per_fit: Inputs, device: Any, x64: bool) -> _Program:
    problem.check()
    on_cpu = device.platform == "cpu"
    values = problem.residual_count + problem.layout.size**2 + 5 * problem.history_length
    capacity = max(_CHUNK_VALUES["cpu" if on_cpu else "accelerator"] // values, 256)
    capacity = min(capacity, _MAX_CPU_CHUNK) if on_cpu else capacity
    shapes = jax.tree.map(
        lambda s, flag: jax.ShapeDtypeStruct((capacity, *s.shape), s.dtype) if flag else s,
        single,
        per_fit,
    )
    plan = plan_for(device.platform)
    with jax.default_device(device):
        lowered = jax.jit(lambda rows, count: plan(problem, rows, per_fit, count)).lower(
            shapes, np.int32(0)
        )
        return _Program(
            lowered.compile(_CPU_OPTIONS if on_cpu else None), capacity, lowered.out_info
        )


def _split(count: int, capacity: int, workers: int) -> list[tuple[int, int]]:
    """Equal chunks, the same number for each worker."""
    workers = max(1, min(workers, count // _MIN_SHARE))
    pieces = workers * math.ceil(count / (capacity * workers))
    return [(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


def _with_shape(leaf: Any) -> Any:
    """JAX may hand over a closed-over scalar as a Python number."""
    return leaf if hasattr(leaf, "shape") else np.asarray(leaf, jax.typeof(leaf).dtype)


def _buffer(leaf: Any, capacity: int) -> Any:
    return _aligned((capacity, *leaf.row_shape), leaf.dtype) if isinstance(leaf, Rows) else leaf


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(max(2, _core_count()), thread_name_prefix="lmjax")
