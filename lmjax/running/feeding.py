"""Feeding a batch to the device in chunks, from a thread for each core."""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from lmjax.problem.description import Inputs, Problem
from lmjax.problem.rows import Rows, mark_rows, one_fit
from lmjax.running.batching import Interrupted
from lmjax.running.chunk_program import ChunkProgram, aligned_empty, chunk_program

_MIN_SHARE = 128  # fewer fits than this are not worth another thread
_POLL_SECONDS = 0.1
_QUIET_SECONDS = 2.0


def solve_in_chunks(
    problem: Problem, inputs: Inputs, batch: tuple[int, ...], progress: bool | None
) -> Any:
    """Solve concrete inputs, whose per-fit leaves are `Rows`."""
    device, x64 = _default_device(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        def call() -> Any:
            with jax.enable_x64(x64), jax.default_device(device):  # settings belong to a thread
                return function(*arguments)

        return _threads(os.getpid()).submit(call)

    inputs = jax.tree.map(_with_shape, inputs)
    per_fit = mark_rows(inputs)
    single, count = one_fit(inputs, per_fit)
    program = in_thread(chunk_program, problem, single, per_fit, device, x64).result()
    workers = _core_count() if device.platform == "cpu" else 2
    job = _Job(program, inputs, count, max(1, min(workers, count // _MIN_SHARE)))
    try:
        job.watch([in_thread(job.work, guard) for guard in job.guards], progress)
    except KeyboardInterrupt:
        job.stop()
        raise Interrupted(job.result(batch), job.finished_count) from None
    finally:
        job.stop()
    return job.result(batch)


class _Job:
    def __init__(self, program: ChunkProgram, inputs: Inputs, count: int, workers: int) -> None:
        self.program, self.count = program, count
        leaves = jax.tree.leaves(inputs)
        self.rows = [leaf for leaf in leaves if isinstance(leaf, Rows)]
        self.shared = [leaf for leaf in leaves if not isinstance(leaf, Rows)]
        self.results = [
            aligned_empty((count, *s.shape[1:]), s.dtype) for s in program.result_shapes
        ]
        pieces = workers * math.ceil(count / (program.capacity * workers))
        self.chunks = [(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]
        self.waiting = iter(self.chunks)
        self.finished: list[tuple[int, int]] = []
        self.stopped = False
        self.guards = [threading.Lock() for _ in range(workers)]  # held while writing results

    def work(self, guard: threading.Lock) -> None:
        with self.program.workspace() as workspace:
            for first, last in self.waiting:
                if self.stopped:
                    break
                for source, buffer in zip(self.rows, workspace.rows, strict=True):
                    buffer[: last - first] = source.read(first, last)
                self._keep((first, last), workspace.solve(self.shared, last - first), guard)

    def watch(self, tasks: list[Future[Any]], progress: bool | None) -> None:
        """Wait in short spells, so that Ctrl-C gets through on every platform."""

        def is_over(seconds: float) -> bool:
            done, running = wait(tasks, seconds, FIRST_EXCEPTION)
            for task in done:
                task.result()
            return not running

        if not progress and is_over(_POLL_SECONDS):
            return
        hidden, delay = (None, _QUIET_SECONDS) if progress is None else (not progress, 0)
        with tqdm(
            total=self.count, unit="fit", unit_scale=True, disable=hidden, delay=delay
        ) as bar:
            while not is_over(_POLL_SECONDS):
                bar.update(self.finished_count - bar.n)
            bar.update(self.count - bar.n)

    def stop(self) -> None:
        """A chunk that is still running is dropped, and not waited for."""
        self.stopped = True
        for guard in self.guards:
            with guard:
                pass

    def result(self, batch: tuple[int, ...]) -> Any:
        for first, last in set(self.chunks) - set(self.finished):
            for whole in self.results:  # a status of zero is UNFINISHED
                whole[first:last] = np.nan if whole.dtype.kind == "f" else 0
        shaped = [whole.reshape(*batch, *whole.shape[1:]) for whole in self.results]
        return jax.tree.unflatten(self.program.result_tree, jax.device_put(shaped, may_alias=True))

    @property
    def finished_count(self) -> int:
        return sum(last - first for first, last in self.finished)

    def _keep(self, chunk: tuple[int, int], parts: list[np.ndarray], guard: threading.Lock) -> None:
        with guard:
            if self.stopped:
                return
            for whole, part in zip(self.results, parts, strict=True):
                whole[chunk[0] : chunk[1]] = part
            self.finished.append(chunk)


def _with_shape(leaf: Any) -> Any:
    """JAX may hand over a closed-over scalar as a Python number."""
    return leaf if hasattr(leaf, "shape") else np.asarray(leaf, jax.typeof(leaf).dtype)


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
