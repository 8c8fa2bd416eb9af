"""Workspaces: what one thread needs to work on the chunks of a batch, by either back end.

`feeding` gives each of its threads a workspace, and uses these members of it:

- `work(take_chunks)` runs the thread's loop over chunks, and whatever is to follow that.
- `solve(inputs, results)` writes the results of one chunk.
- `stop()` is called from another thread, and sets `is_stopped`. Once it has returned, nothing more
  is written.

A `KernelWorkspace` runs the kernels of a solve on rows where they lie. The others run code that was
compiled for one length of chunk, and so pad each chunk to that length.

A *row* here is one fit of the batch. A `Worker` is one thread's means to run one kernel, and its
*job* is the arrays that are bound to it. Other threads may join a job, and take some of its rows.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray
from lmjax.kernel.compiled import Kernel, Worker, aligned_empty, has_plain_rows
from lmjax.problem.definition import ResidualProblem, Result, Stage
from lmjax.problem.feasibility import device_memory
from lmjax.problem.planning import choose_stages
from lmjax.running.backends import default_device
from lmjax.running.packing import solve_stage
from lmjax.running.program import InputSignature, LeafFunction, Program

# On a CPU a chunk has at most so many values and fits, which is a few milliseconds of work.
_CPU_VALUES = 2**20
_CPU_FITS = 8192

# On an accelerator a chunk has at most this many fits, however much memory there is.
_MAX_ACCELERATOR_FITS = 2**20
# The memory that a fit needs there is estimated as this many copies of its Jacobian and state.
_COPIES = 16
# One chunk may take this share of an accelerator's memory. Two are in flight at a time.
_MEMORY_SHARE = 0.25

Arrays = Sequence[np.ndarray]


def chunk_capacity(program: Program, device: "jax.Device | None") -> int:
    """Return the number of fits in a chunk. With no device, it is for a CPU."""
    problem = program.problem
    # Such a problem has no dense Jacobian to size it by, so it counts 16 values for each residual.
    if problem.is_structured or problem.sparsity:
        return min(max(_CPU_VALUES // 16 // problem.residual_count, 1), _CPU_FITS)

    # Beside its residuals, a fit has a square matrix, a `History` of five numbers for each step,
    # and perhaps an input that is longer than the residuals.
    size = problem.layout.size
    pairs = zip(program.signature.shapes, program.signature.per_fit, strict=True)
    longest_row = max((math.prod(shape) for (shape, _), has_rows in pairs if has_rows), default=0)
    surplus_input = max(longest_row - problem.residual_count, 0)
    other_values = size**2 + 5 * problem.settings.history_length + surplus_input

    if device is None or device.platform == "cpu":
        # A chunk of fits with few parameters has at least 64, however long their curves are.
        fewest_fits = 64 if size <= 64 else 1
        fits = _CPU_VALUES // (problem.residual_count + other_values)
        return min(max(fits, fewest_fits), _CPU_FITS)

    # Each residual has its row of the Jacobian, and two values more.
    fit_values = problem.residual_count * (size + 2) + other_values
    fit_bytes = _COPIES * fit_values * problem.layout.dtype.itemsize
    fits = int(_MEMORY_SHARE * device_memory(device) / fit_bytes)
    return max(1, min(fits, _MAX_ACCELERATOR_FITS))


class Crew:
    """The threads of one batch. Those that run out of chunks join the kernels that others run.

    Hard fits cluster, as in one part of an image, so equal chunks are not equal work.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._taking_count = 0  # of the threads that are still taking chunks
        self._running: dict[Worker, int] = {}  # with the number of its stage
        self._helped: list[Worker] = []  # once for each thread that helps it

    @contextlib.contextmanager
    def taking_chunks(self) -> Iterator[None]:
        """Mark this thread as taking chunks. While any is, there may be more to help with."""
        with self._changed:
            self._taking_count += 1
        try:
            yield
        finally:
            with self._changed:
                self._taking_count -= 1
                self._changed.notify_all()

    def run(self, worker: Worker, stage: int) -> None:
        """Run a worker's job, and return when all of its rows are written, whoever took them."""
        with self._changed:
            self._running[worker] = stage
            self._changed.notify_all()
        try:
            worker.run()
        finally:
            with self._changed:
                del self._running[worker]
                self._changed.wait_for(lambda: worker not in self._helped)

    def help_others(self, worker_for: Callable[[int], Worker]) -> None:
        """Join the jobs of other threads, until none of them has a chunk.

        `worker_for` gives this thread's worker for a stage.
        """
        while job := self._wait_for_rows():
            busy_worker, stage = job
            try:
                worker_for(stage).join(busy_worker)
            finally:
                with self._changed:
                    self._helped.remove(busy_worker)
                    self._changed.notify_all()

    def _wait_for_rows(self) -> tuple[Worker, int] | None:
        """Sign up to help a worker with rows left, and return it with the number of its stage.

        Return None once no thread is taking chunks.
        """
        with self._changed:
            while self._taking_count:
                for worker, stage in self._running.items():
                    if worker.has_rows_left:
                        self._helped.append(worker)
                        return worker, stage
                self._changed.wait()
        return None


class KernelWorkspace:
    """A workspace whose kernels read the caller's memory, and write the results in place."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._status_place = program.status_place
        self._workers: dict[int, Worker] = {}  # by the number of the stage
        self._writing = threading.Lock()
        self.crew = Crew()
        self.is_stopped = False

    def work(self, take_chunks: Callable[[], None]) -> None:
        """Take chunks until none is left, and then help the other threads with theirs."""
        with self.crew.taking_chunks():
            take_chunks()
        self.crew.help_others(self._worker_for)

    def solve(self, inputs: Arrays, results: Arrays) -> None:
        """Run the stages on a chunk, until each of its fits has a status."""
        inputs = [
            array if has_plain_rows(array, has_rows) else np.array(array, order="C")
            for array, has_rows in zip(inputs, self._program.signature.per_fit, strict=True)
        ]
        for stage in range(len(self._program.stages)):
            is_later = stage > 0
            # A status of zero is UNFINISHED.
            if self.is_stopped or (is_later and results[self._status_place].all()):
                break

            worker = self._worker_for(stage)
            results_so_far = results if is_later else ()
            with self._writing:
                if not self.is_stopped:
                    worker.bind([*inputs, *results_so_far, *results], len(results[0]))
                    self.crew.run(worker, stage)
                    worker.release()

    def stop(self) -> None:
        """Stop the kernels, and wait until they write no more."""
        self.is_stopped = True
        for worker in list(self._workers.values()):
            worker.stop()
        with self._writing:  # `solve` holds this lock for as long as a kernel runs
            pass

    def _worker_for(self, stage: int) -> Worker:
        if stage not in self._workers:
            self._workers[stage] = Worker(self._program.kernel(stage))
        return self._workers[stage]


class _PaddedWorkspace:
    """A workspace that copies rows into buffers of one length, so that no new size is compiled.

    Args:
        shapes: those of the inputs of a full chunk.
        per_fit: marks the inputs that have rows.
    """

    def __init__(self, shapes: Sequence[jax.ShapeDtypeStruct], per_fit: Sequence[bool]) -> None:
        self._shapes = shapes
        self._per_fit = per_fit
        self._buffers: dict[int, np.ndarray] = {}  # by the place of the input
        self._writing = threading.Lock()
        self.is_stopped = False

    def work(self, take_chunks: Callable[[], None]) -> None:
        take_chunks()

    def solve(self, inputs: Arrays, results: Arrays) -> None:
        """Pad a chunk, run it, and copy out the results of its real rows."""
        count = len(results[0])
        padded_inputs = list(inputs)
        for place in np.flatnonzero(self._per_fit).tolist():
            padded_inputs[place] = self._pad(place, inputs[place])

        padded_results = jax.device_get(self._run(padded_inputs, count))
        with self._writing:
            if not self.is_stopped:
                for result, padded in zip(results, padded_results, strict=True):
                    result[:] = padded[:count]

    def stop(self) -> None:
        """Drop any chunk that is still running, without waiting for it."""
        with self._writing:
            self.is_stopped = True

    def _pad(self, place: int, rows: np.ndarray) -> np.ndarray:
        """Return the buffer of an input, filled with these rows and then copies of the last."""
        if place not in self._buffers:
            full = self._shapes[place]
            self._buffers[place] = aligned_empty(full.shape, full.dtype)

        buffer = self._buffers[place]
        buffer[: len(rows)] = rows
        buffer[len(rows) :] = rows[-1]
        return buffer

    def _run(self, inputs: Arrays, count: int) -> list[AnyArray]:
        """Return the results of a full chunk, of which only the first `count` rows are real."""
        raise NotImplementedError


class ChunkWorkspace(_PaddedWorkspace):
    """A workspace for a function of a whole chunk.

    It runs `kernel`, to which the chunk is a single row. With none, it calls `compiled`, which is
    the same function as XLA has compiled it.
    """

    def __init__(
        self,
        shapes: Sequence[jax.ShapeDtypeStruct],
        per_fit: Sequence[bool],
        compiled: LeafFunction,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(shapes, per_fit)
        self._compiled = compiled
        self._worker = Worker(kernel) if kernel else None

    def stop(self) -> None:
        """Stop the kernel, if there is one, and drop its chunk."""
        if self._worker:
            self._worker.stop()
        super().stop()

    def _run(self, inputs: Arrays, count: int) -> list[AnyArray]:
        if self._worker is None:
            return self._compiled(*inputs)

        output_shapes = self._worker.kernel.shapes[len(inputs) :]
        results = [np.empty((1, *shape), dtype) for shape, dtype, _ in output_shapes]
        contiguous = [np.require(array, requirements=["C", "A"]) for array in inputs]
        self._worker.bind([*contiguous, *results], 1)
        self._worker.run()
        return [result[0] for result in results]


class XlaWorkspace(_PaddedWorkspace):
    """A workspace for solves by XLA on a CPU. A later stage is compiled when a fit needs it."""

    def __init__(self, program: Program) -> None:
        signature = program.signature
        super().__init__(signature.of_chunk(chunk_capacity(program, None)), signature.per_fit)
        self._program = program

    def _run(self, inputs: Arrays, count: int) -> list[AnyArray]:
        program = self._program
        results: Result = None
        for stage in choose_stages(program.problem, "batch"):
            is_later = results is not None
            # A status of zero is UNFINISHED.
            if is_later and (self.is_stopped or np.asarray(results.status)[:count].all()):
                break

            solve = functools.partial(_solve_chunk, program.problem, program.signature, stage)
            key = (default_device(), stage)
            results = program.xla_stage(key, solve, inputs, np.int32(count), results)
        return jax.tree.leaves(results)


Workspace = KernelWorkspace | _PaddedWorkspace


def _solve_chunk(
    problem: ResidualProblem,
    signature: InputSignature,
    stage: Stage,
    leaves: Sequence[Array],
    count: Array,
    earlier: Result | None,
) -> Result:
    """Run one stage on the first `count` rows of a chunk's flattened inputs."""
    inputs = signature.tree.unflatten(leaves)
    results, _ = solve_stage(problem, stage, inputs, signature.per_fit_tree, count, "cpu", earlier)
    return results
