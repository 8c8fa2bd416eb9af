"""Feeding a batch of concrete inputs to a back end in chunks, from a thread for each core.

The batch is divided into *pieces*, each of which is read at one time. A piece is a `Span` of rows,
or a `BatchRegion` that follows the way in which an array is stored. Each thread takes the next
piece, reads it, and has its workspace write the results. Meanwhile the calling thread shows the
progress, and can take Ctrl-C.

These pieces are units of reading, and are not the padded pieces of `fitting`. A *workspace* is what
one thread needs to run a chunk, by either back end. A `Program` holds a problem's compiled code.

Solves enter at `solve_in_chunks`, and searches and statistics at `feed_batch`.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import Shape
from lmjax.core.status import Status
from lmjax.kernel import jobs
from lmjax.kernel.compiled import aligned_empty
from lmjax.kernel.machine import core_count
from lmjax.problem.rows import Leaf, Rows
from lmjax.running.backends import default_device, is_accelerator
from lmjax.running.batching import Interrupted, progress_bar
from lmjax.running.program import Program
from lmjax.running.workspaces import Crew, KernelWorkspace, Workspace, chunk_capacity
from lmjax.tracing.jax_modes import without_waiting
from lmjax.tracing.jax_versions import BATCHED_LAPACK_MAY_HANG

# Fewer fits than this are not worth another thread.
MIN_FITS_PER_THREAD = 8
# If all rows are in memory, the kernel's chunks are this many times the usual length. It reads such
# rows in place, and can be stopped within a chunk.
_IN_MEMORY_FACTOR = 8
# A larger block of a stored array is divided, and so is read more than once.
_MAX_REGION_BYTES = 2**29
# The calling thread waits for the others in spells of this length.
_POLL_SECONDS = 0.1


class Span(NamedTuple):
    """A piece of a batch: the rows from `first` up to, but without, `last`."""

    first: int
    last: int

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read(self.first, self.last)

    def places(self) -> slice:
        """Return the index of its rows among those of the batch."""
        return slice(self.first, self.last)

    @property
    def size(self) -> int:
        return self.last - self.first


class BatchRegion(NamedTuple):
    """A piece of a batch: the fits that lie within a range of each of its axes."""

    ends: tuple[tuple[int, int], ...]  # the start and the stop along each axis
    batch: Shape

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read_box(tuple(slice(start, stop) for start, stop in self.ends))

    def places(self) -> np.ndarray:
        """Return the index of its rows among those of the batch."""
        grid = np.ix_(*(range(start, stop) for start, stop in self.ends))
        return np.ravel_multi_index(grid, self.batch).ravel()

    @property
    def size(self) -> int:
        return math.prod(stop - start for start, stop in self.ends)


Piece = Span | BatchRegion


class Work(NamedTuple):
    """What is to be done to each row of a batch: a solve, a search or a statistic.

    Attributes:
        row_results: the shape and the dtype of each result of one row.
        capacity: the number of rows in a chunk.
        workspaces: one for each thread.
        x64: JAX's setting for those threads.
        device: where XLA runs, or None.
        is_in_this_thread: whether the calling thread does it all.
        program: given if the rows are solves, which may be skipped and have a status.
    """

    row_results: Sequence[jax.ShapeDtypeStruct]
    capacity: int
    workspaces: Sequence[Workspace]
    x64: bool
    device: "jax.Device | None"
    is_in_this_thread: bool
    program: Program | None = None


def solve_in_chunks(
    program: Program,
    leaves: Sequence[Leaf],
    make_workspace: Callable[[], Workspace] | None,
    progress: bool | None,
) -> list[Array]:
    """Return the leaves of the results. Those of the inputs are `Rows`, or are shared by all fits.

    With no `make_workspace`, the kernel runs the fits.
    """
    return _feed_solves(program, leaves, make_workspace, progress).results()


def solve_on_host(program: Program, leaves: Sequence[Leaf]) -> list[np.ndarray]:
    """Solve by kernels that are compiled already, with no call into JAX, as a callback must."""
    return _feed_solves(program, leaves, make_workspace=None, progress=False).outputs


def feed_batch(work: Work, leaves: Sequence[Leaf], progress: bool | None) -> "Feeding":
    """Do the work on every row, and return the `Feeding` that holds the results.

    Raises:
        Interrupted: if Ctrl-C stops a batch of solves.
    """
    feeding = Feeding(work, leaves)
    try:
        if work.is_in_this_thread:
            feeding.run_in_this_thread(progress)
        else:
            feeding.wait_for(feeding.start_threads(), progress)
        feeding.raise_any_error()
    except BaseException as error:
        feeding.stop()
        if isinstance(error, KeyboardInterrupt) and work.program:
            result = work.program.result_tree.unflatten(feeding.results())
            raise Interrupted(result, feeding.finished_count) from None
        raise
    return feeding


def _feed_solves(
    program: Program,
    leaves: Sequence[Leaf],
    make_workspace: Callable[[], Workspace] | None,
    progress: bool | None,
) -> "Feeding":
    """Choose the length of a chunk and the number of threads, and solve every fit."""
    rows = [leaf for leaf in leaves if isinstance(leaf, Rows)]
    count = rows[0].shape[0] if rows else 1
    by_kernel = make_workspace is None
    device = None if by_kernel else default_device()

    capacity = chunk_capacity(program, device)
    if by_kernel and all(leaf.is_in_memory for leaf in rows):
        capacity *= _IN_MEMORY_FACTOR

    # A batch that is sure to end soon needs neither threads nor a way to take Ctrl-C.
    is_brief = by_kernel and count <= program.brief_count and not progress
    thread_count = 1 if is_brief else _thread_count(program, device, count, capacity)
    make_workspace = make_workspace or functools.partial(_kernel_workspace, program, Crew())
    workspaces = [make_workspace() for _ in range(thread_count)]

    work = Work(
        row_results=program.result_leaves,
        capacity=capacity,
        workspaces=workspaces,
        x64=program.x64,
        device=device,
        is_in_this_thread=is_brief,
        program=program,
    )
    feeding = feed_batch(work, leaves, progress)
    if by_kernel:
        program.spare_workspaces += workspaces
    return feeding


def _thread_count(program: Program, device: "jax.Device | None", count: int, capacity: int) -> int:
    """Return how many threads are to share `count` fits. With no device, the kernel runs them."""
    if program.problem.function.is_on_host:  # Python runs one at a time anyway
        return 1
    if device and is_accelerator(device):  # one sends the next chunk while the other's runs
        over_half_a_chunk = capacity // 2 + 1  # the least that is worth a thread
        return max(1, min(2, count // over_half_a_chunk))
    if device and program.problem.constraints and BATCHED_LAPACK_MAY_HANG:
        return 1  # the first penalties of a chunk come from one batch of factorisations

    min_share = 1 if program.has_long_rows else MIN_FITS_PER_THREAD
    return max(1, min(core_count(), count // min_share))


def _kernel_workspace(program: Program, crew: Crew) -> KernelWorkspace:
    """Return a workspace, which is reused from an earlier batch if one is spare.

    It joins `crew`, the threads of this batch, which help each other once the chunks run out.
    """
    # Compiling the first stage raises here, before any thread starts, if there can be no kernel.
    program.kernel(0)
    try:
        workspace = program.spare_workspaces.pop()
    except IndexError:
        workspace = KernelWorkspace(program)
    workspace.crew = crew
    return workspace


class Feeding:
    """One run of some `Work` over a batch, which all of its threads share.

    Attributes:
        outputs: an array for each result, with a row for each fit, which the threads fill.
        finished_count: the number of rows in the pieces that are finished.
    """

    def __init__(self, work: Work, leaves: Sequence[Leaf]) -> None:
        self._work = work
        self._leaves = [leaf if isinstance(leaf, Rows) else np.asarray(leaf) for leaf in leaves]
        self._batch = next((leaf.batch for leaf in leaves if isinstance(leaf, Rows)), ())
        self._count = math.prod(self._batch)
        self.outputs = [
            aligned_empty((self._count, *result.shape), result.dtype) for result in work.row_results
        ]
        self._skipped = None
        if work.program:
            self._skipped = work.program.signature.tree.unflatten(self._leaves).skipped

        self._pieces = _divide_batch(self._leaves, self._count, work.capacity, len(work.workspaces))
        # Each thread takes its next piece from here. Under the GIL, that needs no lock.
        self._waiting = iter(self._pieces)
        self._finished: list[Piece] = []
        self.finished_count = 0
        self._counting = threading.Lock()
        self._errors: list[BaseException] = []
        self._show: Callable[[int], None] = lambda count: None

    def run_in_this_thread(self, progress: bool | None) -> None:
        """Do all the pieces with the first workspace, and show the progress after each."""
        with progress_bar(self._count, progress) as show:
            self._show = show
            self._run(self._work.workspaces[0])

    def start_threads(self) -> list["threading.Lock"]:
        """Start a thread for each workspace, and return locks that are released as they end."""
        work = self._work

        @without_waiting
        def run(workspace: Workspace) -> None:
            try:
                # Each thread has its own settings of JAX.
                with jax.enable_x64(work.x64), jax.default_device(work.device):
                    self._run(workspace)
            except BaseException as error:
                self._errors.append(error)

        return [jobs.start(functools.partial(run, workspace)) for workspace in work.workspaces]

    def wait_for(self, running: list["threading.Lock"], progress: bool | None) -> None:
        """Wait for the threads in short spells, so that Ctrl-C gets through on every platform."""
        with progress_bar(self._count, progress) as show:
            while True:
                while running and running[-1].acquire(timeout=_POLL_SECONDS):
                    running.pop()
                self.raise_any_error()
                if not running:
                    break
                show(self.finished_count)
            show(self._count)

    def raise_any_error(self) -> None:
        if self._errors:
            raise self._errors[0]

    def stop(self) -> None:
        for workspace in self._work.workspaces:
            workspace.stop()

    def results(self) -> list[Array]:
        """Return the results of solves as JAX's arrays, with the axes of the batch.

        The fits of any piece that was not finished are marked as UNFINISHED.
        """
        for piece in set(self._pieces) - set(self._finished):
            self._blank(piece, Status.UNFINISHED)
        shaped = [output.reshape((*self._batch, *output.shape[1:])) for output in self.outputs]
        return jax.device_put(shaped, may_alias=True)

    def _run(self, workspace: Workspace) -> None:
        """Do one thread's part: its own pieces, and then any help that its workspace can give."""
        workspace.work(functools.partial(self._solve_pieces, workspace))

    def _solve_pieces(self, workspace: Workspace) -> None:
        """Take pieces until none is left, the workspace is stopped, or some thread has failed."""
        for piece in self._waiting:
            if self._skipped is None and isinstance(piece, Span):
                views = [output[piece.places()] for output in self.outputs]
                workspace.solve(self._read(piece), views)
            else:
                self._solve_scattered(workspace, piece)
            if workspace.is_stopped or self._errors:
                break

            with self._counting:
                self._finished.append(piece)
                self.finished_count += piece.size
            self._show(self.finished_count)

    def _read(self, piece: Piece) -> list[np.ndarray]:
        return [piece.read(leaf) if isinstance(leaf, Rows) else leaf for leaf in self._leaves]

    def _solve_scattered(self, workspace: Workspace, piece: Piece) -> None:
        """Solve a piece whose wanted rows may not lie side by side, by gathering them into chunks.

        A piece that has no wanted row is not even read.
        """
        wanted = np.arange(piece.size)
        if self._skipped is not None:
            self._blank(piece, Status.SKIPPED)
            is_skipped = self._skipped
            if isinstance(is_skipped, Rows):
                is_skipped = piece.read(is_skipped)
            wanted = wanted[~np.broadcast_to(is_skipped, piece.size)]
        if not len(wanted):
            return

        places = np.r_[piece.places()]  # as an array, even if it was a slice
        inputs = self._read(piece)
        capacity = self._work.capacity
        for first in range(0, len(wanted), capacity):
            rows = wanted[first : first + capacity]
            results = [np.empty((len(rows), *out.shape[1:]), out.dtype) for out in self.outputs]
            workspace.solve(self._gather(inputs, rows), results)
            if workspace.is_stopped:
                return
            for output, result in zip(self.outputs, results, strict=True):
                output[places[rows]] = result

    def _gather(self, inputs: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        """Return some rows of a piece's inputs. Those that all fits share stay as they are."""
        pairs = zip(inputs, self._leaves, strict=True)
        return [array[rows] if isinstance(leaf, Rows) else array for array, leaf in pairs]

    def _blank(self, piece: Piece, status: Status) -> None:
        """Fill a piece's results with NaN or zeros, and give its fits this status."""
        places = piece.places()
        for output in self.outputs:
            output[places] = np.nan if output.dtype.kind == "f" else 0
        assert self._work.program
        self.outputs[self._work.program.status_place][places] = status


def _divide_batch(
    leaves: Sequence[Leaf], count: int, capacity: int, thread_count: int
) -> Sequence[Piece]:
    """Return the pieces in which a batch of `count` fits is to be read.

    If some arrays are stored in blocks, the pieces are whole blocks of the largest. Otherwise they
    are equal spans of at most `capacity` rows, with as many for each thread.
    """
    # Only an array that needs no broadcasting has blocks along each axis of the batch.
    stored = [
        leaf
        for leaf in leaves
        if isinstance(leaf, Rows)
        and getattr(leaf.array, "chunks", None)
        and tuple(leaf.array.shape) == (*leaf.batch, *leaf.row_shape)
    ]
    if stored:
        largest = max(stored, key=lambda leaf: math.prod(leaf.row_shape))
        return _stored_regions(largest, capacity)

    spans_per_thread = math.ceil(count / (capacity * thread_count))
    span_count = min(count, thread_count * spans_per_thread)
    return [Span(count * i // span_count, count * (i + 1) // span_count) for i in range(span_count)]


def _stored_regions(leaf: Rows, capacity: int) -> list[BatchRegion]:
    """Return regions that follow the blocks in which an array is stored."""
    # The array's last axes are those of a row, which is never divided.
    pairs = zip(leaf.array.chunks, leaf.batch, strict=False)
    edges = [_block_edges(blocks, length) for blocks, length in pairs]

    # Small blocks are read several at a time, so some edges between them are dropped.
    for axis in reversed(range(len(edges))):
        step = max(1, capacity // _largest_region(edges))
        *starts, end = edges[axis]
        edges[axis] = [*starts[::step], end]

    # Blocks that are too large are cut by further edges.
    row_bytes = math.prod(leaf.row_shape) * leaf.array.dtype.itemsize
    most_rows = max(1, _MAX_REGION_BYTES // row_bytes)
    for axis, length in enumerate(leaf.batch):
        largest = _largest_region(edges)
        if largest > most_rows:
            step = max(1, _widest_gap(edges[axis]) * most_rows // largest)
            edges[axis] = sorted({*edges[axis], *range(0, length, step)})

    ranges = map(itertools.pairwise, edges)
    return [BatchRegion(ends, leaf.batch) for ends in itertools.product(*ranges)]


def _block_edges(blocks: tuple[int, ...] | int, length: int) -> list[int]:
    """Return where each stored block begins along an axis, followed by the end of the axis."""
    if isinstance(blocks, tuple):  # dask lists the length of each block
        return sorted({0, *itertools.accumulate(blocks)})
    return [*range(0, length, blocks), length]  # Zarr and HDF5 give one length for all


def _largest_region(edges: Sequence[list[int]]) -> int:
    """Return the number of fits in the largest region between these edges of each axis."""
    return math.prod(map(_widest_gap, edges))


def _widest_gap(edges: list[int]) -> int:
    return int(np.diff(edges).max())
