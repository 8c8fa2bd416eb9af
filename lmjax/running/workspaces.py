"""What one thread needs to solve a chunk of a batch, by either back end."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.kernel.compiled import Worker, aligned_empty, has_plain_rows
from lmjax.problem.memory_limits import device_memory
from lmjax.problem.planning import choose_stages
from lmjax.running.backends import default_device
from lmjax.running.crew import Crew
from lmjax.running.packing import solve_stage
from lmjax.running.program import Program

_CPU_VALUES, _CPU_FITS = 2**20, 8192  # a chunk is a few milliseconds of work
_MAX_ACCELERATOR_FITS = 2**20
_COPIES = 16  # of a fit's Jacobian and state that a wide pass may hold
_MEMORY_SHARE = 0.25  # for one chunk; two are in flight

Arrays = Sequence[np.ndarray]


def chunk_capacity(program: Program, device: Any) -> int:
    problem, size = program.problem, program.problem.layout.size
    pairs = zip(program.signature.shapes, program.signature.per_fit, strict=True)
    largest = max((math.prod(shape) for (shape, _), flag in pairs if flag), default=0)
    if problem.is_structured or problem.sparsity:
        return min(max(_CPU_VALUES // 16 // problem.residual_count, 1), _CPU_FITS)
    own = size**2 + 5 * problem.settings.history_length + max(largest - problem.residual_count, 0)
    if device is None or device.platform == "cpu":
        return min(
            max(_CPU_VALUES // (problem.residual_count + own), 64 if size <= 64 else 1), _CPU_FITS
        )
    fit_bytes = (
        _COPIES * (problem.residual_count * (size + 2) + own) * problem.layout.dtype.itemsize
    )
    return max(
        1, min(int(_MEMORY_SHARE * device_memory(device) / fit_bytes), _MAX_ACCELERATOR_FITS)
    )


class KernelWorkspace:
    """The kernel reads the caller's memory and writes the results in place."""

    def __init__(self, program: Program) -> None:
        self._kernel, self._stages = program.kernel, range(len(program.stages))
        self._flags, self._status = program.signature.per_fit, program.status_place
        self._workers: dict[int, Worker] = {}
        self._writing, self.crew = threading.Lock(), Crew()
        self.is_stopped = False

    def work(self, own_chunks: Callable[[], None]) -> None:
        with self.crew.on_own_chunks():
            own_chunks()
        self.crew.help(self.worker)

    def worker(self, stage: int) -> Worker:
        if stage not in self._workers:
            self._workers[stage] = Worker(self._kernel(stage))
        return self._workers[stage]

    def solve(self, inputs: Arrays, results: Arrays) -> None:
        pairs = zip(inputs, self._flags, strict=True)
        inputs = [a if has_plain_rows(a, flag) else np.array(a, order="C") for a, flag in pairs]
        for number in self._stages:
            if self.is_stopped or number and results[self._status].all():
                break
            worker = self.worker(number)
            with self._writing:
                if not self.is_stopped:
                    worker.bind([*inputs, *results, *(results if number else ())], len(results[0]))
                    self.crew.run(worker, number)
                    worker.release()

    def stop(self) -> None:
        """From another thread. Once this returns, nothing more is written."""
        self.is_stopped = True
        for worker in list(self._workers.values()):
            worker.stop()
        with self._writing:
            pass


class _PaddedWorkspace:
    """Copies rows into buffers of one length, so that a new size of batch compiles nothing."""

    def __init__(self, program: Program, capacity: int) -> None:
        signature = program.signature
        self._buffers = [
            aligned_empty((capacity, *shape), dtype) if flag else None
            for (shape, dtype), flag in zip(signature.shapes, signature.per_fit, strict=True)
        ]
        self._writing, self.is_stopped = threading.Lock(), False

    def work(self, own_chunks: Callable[[], None]) -> None:
        own_chunks()

    def solve(self, inputs: Arrays, results: Arrays) -> None:
        count, arrays = len(results[0]), list(inputs)
        for place, buffer in enumerate(self._buffers):
            if buffer is not None:
                buffer[:count], buffer[count:], arrays[place] = (
                    inputs[place],
                    inputs[place][-1],
                    buffer,
                )
        found = jax.device_get(self._run(arrays, count))
        with self._writing:
            for whole, part in zip(results, () if self.is_stopped else found, strict=False):
                whole[:] = part[:count]

    def stop(self) -> None:
        """A chunk that is still running is dropped, and not waited for."""
        with self._writing:
            self.is_stopped = True

    def _run(self, arrays: Arrays, count: int) -> list[Any]:
        raise NotImplementedError


class DeviceWorkspace(_PaddedWorkspace):
    """For a batch that is on disk, or too large for an accelerator's memory."""

    def __init__(self, program: Program, compiled: Callable[..., Any], count: int) -> None:
        capacity = chunk_capacity(program, default_device())
        super().__init__(program, min(capacity, 1 << (count - 1).bit_length()))
        self._compiled = compiled

    def _run(self, arrays: Arrays, count: int) -> list[Any]:
        return self._compiled(*arrays)


class XlaWorkspace(_PaddedWorkspace):
    """On a CPU. A later stage is compiled when a fit first needs it."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, chunk_capacity(program, None))
        self._program = program

    def _run(self, arrays: Arrays, count: int) -> list[Any]:
        program, found = self._program, None
        for stage in choose_stages(program.problem, "batch"):
            if found is None or not (self.is_stopped or np.asarray(found.status)[:count].all()):
                solve = functools.partial(_solve_chunk, program.problem, program.signature, stage)
                found = program.xla_stage(
                    (default_device(), stage), solve, arrays, np.int32(count), found
                )
        return jax.tree.leaves(found)


def _solve_chunk(
    problem: Any, signature: Any, stage: Any, leaves: Any, count: Any, earlier: Any
) -> Any:
    inputs, per_fit = map(signature.tree.unflatten, (leaves, signature.per_fit))
    return solve_stage(problem, stage, inputs, per_fit, count, "cpu", earlier)[0]
