"""What one thread needs to work on a chunk of a batch, by either back end.

Threads that have run out of chunks join the kernels that others are still running.

Hard fits cluster, as in one part of an image, so equal chunks are not equal work.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.kernel.compiled import Kernel, Worker, aligned_empty, has_plain_rows
from lmjax.problem.feasibility import device_memory
from lmjax.problem.planning import choose_stages
from lmjax.running.backends import default_device
from lmjax.running.packing import solve_stage
from lmjax.running.program import Program


class Crew:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._owners = 0
        self._open: dict[Worker, int] = {}  # with the number of its stage
        self._helped: list[Worker] = []  # once for each helper

    @contextlib.contextmanager
    def on_own_chunks(self) -> Iterator[None]:
        """While any thread is, there may be more to help with."""
        with self._changed:
            self._owners += 1
        try:
            yield
        finally:
            with self._changed:
                self._owners -= 1
                self._changed.notify_all()

    def run(self, worker: Worker, stage: int) -> None:
        """Returns when all the rows that it is bound to are written, whoever took them."""
        with self._changed:
            self._open[worker] = stage
            self._changed.notify_all()
        try:
            worker.run()
        finally:
            with self._changed:
                del self._open[worker]
                self._changed.wait_for(lambda: worker not in self._helped)

    def help(self, own_worker: Callable[[int], Worker]) -> None:
        """Until no thread has a chunk. `own_worker` gives this thread's for a stage."""
        while found := self._wait_for_rows():
            worker, stage = found
            try:
                own_worker(stage).join(worker)
            finally:
                with self._changed:
                    self._helped.remove(worker)
                    self._changed.notify_all()

    def _wait_for_rows(self) -> tuple[Worker, int] | None:
        with self._changed:
            while self._owners:
                for worker, stage in self._open.items():
                    if worker.has_rows_left:
                        self._helped.append(worker)
                        return worker, stage
                self._changed.wait()
        return None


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

    def __init__(self, shapes: Sequence[Any], flags: Sequence[bool]) -> None:
        """`shapes` are those of a whole chunk's inputs, and `flags` marks those with rows."""
        self._shapes, self._flags = shapes, flags
        self._buffers: dict[int, np.ndarray] = {}
        self._writing, self.is_stopped = threading.Lock(), False

    def work(self, own_chunks: Callable[[], None]) -> None:
        own_chunks()

    def solve(self, inputs: Arrays, results: Arrays) -> None:
        count, arrays = len(results[0]), list(inputs)
        for place in np.flatnonzero(self._flags).tolist():
            arrays[place] = self._padded(place, inputs[place])
        found = jax.device_get(self._run(arrays, count))
        with self._writing:
            for whole, part in zip(results, () if self.is_stopped else found, strict=False):
                whole[:] = part[:count]

    def _padded(self, place: int, rows: np.ndarray) -> np.ndarray:
        """With copies of the last row."""
        if place not in self._buffers:
            shape = self._shapes[place]
            self._buffers[place] = aligned_empty(shape.shape, shape.dtype)
        buffer = self._buffers[place]
        buffer[: len(rows)] = rows
        buffer[len(rows) :] = rows[-1]
        return buffer

    def stop(self) -> None:
        """A chunk that is still running is dropped, and not waited for."""
        with self._writing:
            self.is_stopped = True

    def _run(self, arrays: Arrays, count: int) -> list[Any]:
        raise NotImplementedError


class ChunkWorkspace(_PaddedWorkspace):
    """For a function of a whole chunk, as a kernel of one row or else as XLA has compiled it."""

    def __init__(
        self,
        shapes: Sequence[Any],
        flags: Sequence[bool],
        compiled: Callable[..., Any],
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(shapes, flags)
        self._compiled, self._worker = compiled, Worker(kernel) if kernel else None

    def stop(self) -> None:
        if self._worker:
            self._worker.stop()
        super().stop()

    def _run(self, arrays: Arrays, count: int) -> list[Any]:
        if self._worker is None:
            return self._compiled(*arrays)
        outputs = self._worker.kernel.shapes[len(arrays) :]
        results = [np.empty((1, *shape), dtype) for shape, dtype, _ in outputs]
        self._worker.bind([*(np.require(a, requirements=["C", "A"]) for a in arrays), *results], 1)
        self._worker.run()
        return [result[0] for result in results]


class XlaWorkspace(_PaddedWorkspace):
    """On a CPU. A later stage is compiled when a fit first needs it."""

    def __init__(self, program: Program) -> None:
        signature = program.signature
        super().__init__(signature.of_chunk(chunk_capacity(program, None)), signature.per_fit)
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
