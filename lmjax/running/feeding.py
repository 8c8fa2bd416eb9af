"""Feeding a batch of concrete inputs to a back end in chunks, from a thread for each core.

Dividing a batch into the pieces that are read at one time.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.status import Status
from lmjax.kernel import jobs
from lmjax.kernel.compiled import aligned_empty
from lmjax.kernel.machine import core_count
from lmjax.problem.rows import Rows
from lmjax.running.backends import default_device, is_accelerator
from lmjax.running.batching import Interrupted, progress_bar
from lmjax.running.program import Program
from lmjax.running.workspaces import Crew, KernelWorkspace, chunk_capacity
from lmjax.tracing.jax_modes import without_waiting
from lmjax.tracing.jax_versions import BATCHED_LAPACK_MAY_HANG

_MAX_BOX_BYTES = 2**29  # a larger block of a stored array is read more than once


class Span(NamedTuple):
    first: int
    last: int

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read(self.first, self.last)

    def places(self) -> Any:
        return slice(self.first, self.last)

    @property
    def size(self) -> int:
        return self.last - self.first


class BatchRegion(NamedTuple):
    ends: tuple[tuple[int, int], ...]  # along each batch axis
    batch: tuple[int, ...]

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read_box(tuple(itertools.starmap(slice, self.ends)))

    def places(self) -> Any:
        return np.ravel_multi_index(
            np.ix_(*itertools.starmap(range, self.ends)), self.batch
        ).ravel()

    @property
    def size(self) -> int:
        return math.prod(last - first for first, last in self.ends)


def pieces(
    leaves: Sequence[Any], count: int, capacity: int, workers: int
) -> list[Span] | list[BatchRegion]:
    """Whole chunks of the largest array that has its own; or else equal spans of rows."""
    chunked = [
        leaf
        for leaf in leaves
        if isinstance(leaf, Rows)
        and getattr(leaf.array, "chunks", None)
        and tuple(leaf.array.shape) == (*leaf.batch, *leaf.row_shape)
    ]
    if chunked:
        return _boxes(max(chunked, key=lambda leaf: math.prod(leaf.row_shape)), capacity)
    number = min(count, workers * math.ceil(count / (capacity * workers)))
    return [Span(count * k // number, count * (k + 1) // number) for k in range(number)]


def _boxes(leaf: Rows, capacity: int) -> list[BatchRegion]:
    # dask lists the length of each chunk, and Zarr and HDF5 give one for all.
    edges = [
        [0, *itertools.accumulate(own)]
        if isinstance(own, tuple)
        else [*range(0, length, own), length]
        for own, length in zip(leaf.array.chunks, leaf.batch, strict=False)
    ]
    edges = [sorted(set(own)) for own in edges]

    def largest() -> int:
        return math.prod(int(np.diff(own).max()) for own in edges)

    for axis in reversed(range(len(edges))):  # small chunks are read several at a time
        step = max(1, capacity // largest())
        edges[axis] = [*edges[axis][:-1:step], edges[axis][-1]]
    most = max(1, _MAX_BOX_BYTES // (math.prod(leaf.row_shape) * leaf.array.dtype.itemsize))
    for axis, length in enumerate(leaf.batch):
        if largest() > most:
            step = max(1, int(np.diff(edges[axis]).max()) * most // largest())
            edges[axis] = sorted({*edges[axis], *range(0, length, step)})
    return [
        BatchRegion(ends, leaf.batch) for ends in itertools.product(*map(itertools.pairwise, edges))
    ]


_MIN_SHARE = 8  # fewer fits than this are not worth another thread
_IN_MEMORY_FACTOR = 8  # the kernel reads such rows in place, and can be stopped within a chunk
_POLL_SECONDS = 0.1


class Work(NamedTuple):
    """What is to be done to each row of a batch: a solve, a search or a statistic."""

    results: Sequence[Any]  # the shapes of one row's
    capacity: int  # the rows of a chunk
    workspaces: Sequence[Any]  # one for each thread
    x64: bool
    device: Any  # XLA's, or None
    is_here: bool  # whether the calling thread does it all
    solves: Program | None = None  # if it is solves, which may be skipped and have a status


def solve_in_chunks(
    program: Program,
    leaves: Sequence[Any],
    make_workspace: Callable[[], Any] | None,
    progress: bool | None,
) -> list[Any]:
    """The leaves of the results. Those of the inputs are `Rows`, or are shared by all fits.

    With no `make_workspace`, the kernel runs them.
    """
    return _solved(program, leaves, make_workspace, progress).results()


def solve_on_host(program: Program, leaves: Sequence[Any]) -> list[np.ndarray]:
    """By kernels that are compiled already, and with no call into JAX, as a callback must."""
    return _solved(program, leaves, None, False).arrays


def _solved(
    program: Program,
    leaves: Sequence[Any],
    make_workspace: Callable[[], Any] | None,
    progress: bool | None,
) -> "Feeding":
    device = default_device() if make_workspace else None
    rows = [leaf for leaf in leaves if isinstance(leaf, Rows)]
    count = rows[0].shape[0] if rows else 1
    capacity = chunk_capacity(program, device)
    if device is None and all(leaf.is_in_memory for leaf in rows):
        capacity *= _IN_MEMORY_FACTOR
    make_workspace = make_workspace or functools.partial(kernel_workspace, program, Crew())
    is_brief = device is None and count <= program.brief_count and not progress
    workers = 1 if is_brief else _thread_count(program, device, count, capacity)
    workspaces = [make_workspace() for _ in range(workers)]
    work = Work(program.result_leaves, capacity, workspaces, program.x64, device, is_brief, program)
    feeding = fed(work, leaves, progress)
    if device is None:
        program.spare_workspaces += workspaces
    return feeding


def _thread_count(program: Program, device: Any, count: int, capacity: int) -> int:
    if program.problem.function.is_on_host:  # Python runs one anyway
        return 1
    if device and is_accelerator(device):  # one sends the next chunk while the other's runs
        return max(1, min(2, count // (capacity // 2 + 1)))
    if device and program.problem.constraints and BATCHED_LAPACK_MAY_HANG:
        return 1  # the first penalties of a chunk come from one batch of factorisations
    return max(1, min(core_count(), count // (1 if program.has_long_rows else _MIN_SHARE)))


def fed(work: Work, leaves: Sequence[Any], progress: bool | None) -> "Feeding":
    """When all the rows are done."""
    feeding = Feeding(work, leaves)
    try:
        if work.is_here:
            feeding.work_here(progress)
        else:
            feeding.watch(feeding.start(), progress)
        feeding.raise_any_error()
    except BaseException as error:
        feeding.stop()
        if isinstance(error, KeyboardInterrupt) and work.solves:
            result = work.solves.result_tree.unflatten(feeding.results())
            raise Interrupted(result, feeding.finished_count) from None
        raise
    return feeding


class Feeding:
    def __init__(self, work: Work, leaves: Sequence[Any]) -> None:
        self.leaves = [leaf if isinstance(leaf, Rows) else np.asarray(leaf) for leaf in leaves]
        self.batch = next((leaf.batch for leaf in leaves if isinstance(leaf, Rows)), ())
        self.count = math.prod(self.batch)
        self.task, self.workspaces, self.capacity = work, work.workspaces, work.capacity
        self.arrays = [aligned_empty((self.count, *s.shape), s.dtype) for s in work.results]
        self.skipped = None
        if work.solves:
            self.skipped = work.solves.signature.tree.unflatten(self.leaves).skipped
        self.pieces: Sequence[Span | BatchRegion] = pieces(
            self.leaves, self.count, work.capacity, len(work.workspaces)
        )
        self.waiting: Iterator[Span | BatchRegion] = iter(self.pieces)
        self.finished: list[Span | BatchRegion] = []
        self.finished_count = 0  # of the rows
        self._counting = threading.Lock()
        self.errors: list[BaseException] = []
        self._show: Callable[[int], None] = lambda count: None

    def work(self, workspace: Any) -> None:
        workspace.work(functools.partial(self._solve_pieces, workspace))

    def work_here(self, progress: bool | None) -> None:
        with progress_bar(self.count, progress) as self._show:
            self.work(self.workspaces[0])

    def _solve_pieces(self, workspace: Any) -> None:
        for piece in self.waiting:
            if self.skipped is None and isinstance(piece, Span):
                workspace.solve(self._read(piece), [a[piece.places()] for a in self.arrays])
            else:
                self._solve_scattered(workspace, piece)
            if workspace.is_stopped or self.errors:
                break
            with self._counting:
                self.finished.append(piece)
                self.finished_count += piece.size
            self._show(self.finished_count)

    def _read(self, piece: Span | BatchRegion) -> list[np.ndarray]:
        return [piece.read(a) if isinstance(a, Rows) else a for a in self.leaves]

    def _solve_scattered(self, workspace: Any, piece: Span | BatchRegion) -> None:
        """The rows that are wanted are gathered, and a piece with none is not even read."""
        places, wanted = np.r_[piece.places()], np.arange(piece.size)
        if self.skipped is not None:
            self._blank(piece.places(), Status.SKIPPED)
            is_skipped = (
                piece.read(self.skipped) if isinstance(self.skipped, Rows) else self.skipped
            )
            wanted = wanted[~np.broadcast_to(is_skipped, piece.size)]
        inputs = self._read(piece) if len(wanted) else []
        for first in range(0, len(wanted), self.capacity):
            rows = wanted[first : first + self.capacity]
            pairs = zip(inputs, self.leaves, strict=True)
            results = [np.empty((len(rows), *a.shape[1:]), a.dtype) for a in self.arrays]
            workspace.solve([a[rows] if isinstance(b, Rows) else a for a, b in pairs], results)
            if workspace.is_stopped:
                return
            for whole, part in zip(self.arrays, results, strict=True):
                whole[places[rows]] = part

    def _blank(self, places: Any, status: Status) -> None:
        for whole in self.arrays:
            whole[places] = np.nan if whole.dtype.kind == "f" else 0
        assert self.task.solves
        self.arrays[self.task.solves.status_place][places] = status

    def start(self) -> list["threading.Lock"]:
        @without_waiting
        def work(workspace: Any) -> None:
            try:
                with jax.enable_x64(self.task.x64), jax.default_device(self.task.device):  # its own
                    self.work(workspace)
            except BaseException as error:
                self.errors.append(error)

        return [jobs.start(functools.partial(work, own)) for own in self.workspaces]

    def watch(self, running: list["threading.Lock"], progress: bool | None) -> None:
        """Wait in short spells, so that Ctrl-C gets through on every platform."""

        def is_over() -> bool:
            while running and running[-1].acquire(timeout=_POLL_SECONDS):
                running.pop()
            self.raise_any_error()
            return not running

        with progress_bar(self.count, progress) as show:
            while not is_over():
                show(self.finished_count)
            show(self.count)

    def raise_any_error(self) -> None:
        if self.errors:
            raise self.errors[0]

    def stop(self) -> None:
        for workspace in self.workspaces:
            workspace.stop()

    def results(self) -> list[Any]:
        for piece in set(self.pieces) - set(self.finished):
            self._blank(piece.places(), Status.UNFINISHED)
        shaped = [whole.reshape((*self.batch, *whole.shape[1:])) for whole in self.arrays]
        return jax.device_put(shaped, may_alias=True)


def kernel_workspace(program: Program, crew: Crew) -> KernelWorkspace:
    program.kernel(0)
    try:
        workspace = program.spare_workspaces.pop()
    except IndexError:
        workspace = KernelWorkspace(program)
    workspace.crew = crew
    return workspace
