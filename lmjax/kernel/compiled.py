"""A compiled function of one row, and running it on rows in memory."""

import contextlib
import ctypes
import functools
import gc
import hashlib
import math
import time
import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util

from lmjax.kernel import callees, disk_cache, jobs
from lmjax.kernel.callees import Entry
from lmjax.kernel.driver import ENTRY, write_kernel
from lmjax.kernel.jobs import CLAIMS_A_THREAD, MAX_CLAIM, Job
from lmjax.kernel.machine import MachineCode, ObjectCode, Target, Use, core_count, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.routines import ask_python
from lmjax.kernel.row_graph import Round
from lmjax.kernel.storage import ALIGNMENT, bytes_of, memories_of

if TYPE_CHECKING:
    from lmjax.kernel.row_map import MapOfRows

_WORK_OF_A_THREAD = 2**18  # instructions: enough to repay its start
_MAX_POOL_BYTES = 2**25  # a pool of longer rows has fewer lanes
_MAX_LANE_BYTES = 2**29
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)

COMPILE_EVENT = "/lmjax/kernel/backend_compile_duration"


class Source(NamedTuple):
    text: str  # LLVM's
    scratch_bytes: int
    width: int  # its lanes
    work: float  # roughly, the instructions for one row
    callees: list["MapOfRows"]


def write_source(
    closed: Any,
    per_row: Sequence[bool],
    target: Target,
    gate: int | None = None,
    itemsize: int | None = 4,
) -> Source:
    """It has one lane if `itemsize` is None."""
    with np.errstate(all="ignore"):
        round = Round(closed, per_row)
        lane_bytes = sum(bytes_of(m, 1) for m in memories_of(round.nodes) if m.operand is None)
        if lane_bytes > _MAX_LANE_BYTES:
            raise UnsupportedError(f"{lane_bytes / 1e9:.1f} GB of working memory for one row")
        asks_python = any(n.op == "routine" and n.data.routine is ask_python for n in round.nodes)
        has_callees = any(node.op == "rows" for node in round.nodes)
        has_lanes = itemsize and not (asks_python or has_callees)
        width = target.vector_bytes // itemsize if itemsize and has_lanes else 1
        while width > 1 and width * lane_bytes > _MAX_POOL_BYTES:
            width //= 2
        module, scratch_bytes = write_kernel(round, gate, target, width)
    work = 0 if asks_python else round.work / width  # Python would serve one thread at a time
    round.graph.clear()
    return Source(str(module), scratch_bytes, width, work, module.callees)


class Callee(NamedTuple):
    image: "Image"
    most_threads: int  # that its rows repay


class Image(NamedTuple):
    """All of a kernel that outlives the process."""

    key: int
    code: ObjectCode
    scratch_bytes: int  # that of its callees comes last
    width: int
    shapes: list[tuple[tuple[int, ...], Any, bool]]  # dtypes too, and whether it has rows
    callees: tuple[Callee, ...]


class Kernel:
    """Maps a jaxpr over rows."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.key, self.width, self.shapes = image.key, image.width, image.shapes
        self.scratch_bytes = image.scratch_bytes
        self.code = _loaded(image)
        self.address = self.code.address(ENTRY)
        self.row_bytes = [math.prod(shape) * dtype.itemsize * f for shape, dtype, f in self.shapes]
        self.enter = _Entry(self.address)

    @classmethod
    def of(
        cls,
        closed: Any,
        per_row: Sequence[bool],
        gate: int | None = None,
        itemsize: int | None = 4,
        use: Use = Use.PLAIN,
    ) -> "Kernel":
        """The arguments are those of a `Draft`."""
        return Draft(closed, per_row, gate, itemsize, use).kernel


class Draft:
    """A kernel that has been written. LLVM compiles it on another thread, until it is wanted."""

    def __init__(
        self,
        closed: Any,
        per_row: Sequence[bool],
        gate: int | None = None,
        itemsize: int | None = 4,
        use: Use = Use.PLAIN,
    ) -> None:
        """Only the inputs marked in `per_row` have one for each row.

        If there is a `gate`, it is the place of an int32 input, and only rows where that is zero
        are run and written. `itemsize` is that of the numbers that are to fill a vector.
        """
        avals = [*closed.in_avals, *closed.out_avals]
        flags = [*per_row, *[True] * len(closed.out_avals)]
        self._shapes = [(a.shape, a.dtype, flag) for a, flag in zip(avals, flags, strict=True)]
        with faults_as_refusals():
            source = write_source(closed, per_row, host(), gate, itemsize)
        self._compilation = _Compilation(source.text, use)
        self._callees = [(callee.draft(), callee.count) for callee in source.callees]
        self._source = source._replace(text="", callees=[])

    @functools.cached_property
    def kernel(self) -> Kernel:
        with faults_as_refusals():
            callees = tuple(draft.as_callee(count) for draft, count in self._callees)
            links = [(callee.image.key, callee.most_threads) for callee in callees]
            digest = hashlib.sha256(f"{self._compilation.digest} {links}".encode()).digest()
            key = int.from_bytes(digest[:8]) >> 1
            scratch = self._source.scratch_bytes + sum(c.image.scratch_bytes for c in callees)
            code = self._compilation.code()
            return Kernel(Image(key, code, scratch, self._source.width, self._shapes, callees))

    def as_callee(self, count: int) -> Callee:
        """On this many rows."""
        wanted = int(count * self._source.work / _WORK_OF_A_THREAD)
        return Callee(self.kernel.image, max(1, min(wanted, count, callees.MAX_THREADS)))


def _loaded(image: Image) -> MachineCode:
    if code := _LIVE.get(image.key):
        return code
    code = MachineCode(image.code)
    code.callees = [_loaded(callee.image) for callee in image.callees]
    place = image.scratch_bytes
    table = np.zeros((len(image.callees), len(Entry)), np.int64)
    for entry, callee, loaded in zip(table, image.callees, code.callees, strict=True):
        place -= callee.image.scratch_bytes
        entry[Entry.ADDRESS] = loaded.address(ENTRY)
        entry[Entry.SCRATCH_PLACE] = place
        entry[Entry.SCRATCH_BYTES] = callee.image.scratch_bytes
        entry[Entry.THREADS] = min(callee.most_threads, core_count())
    if image.callees:
        ctypes.memmove(code.variable(callees.TABLE), table.ctypes.data, table.nbytes)
    return _LIVE.setdefault(image.key, code)


@contextlib.contextmanager
def faults_as_refusals() -> Iterator[None]:
    """XLA can still run a program on which this compiler has gone wrong."""
    try:
        yield
    except (UnsupportedError, MemoryError):
        raise
    except Exception as error:
        cause = f"a program on which its compiler failed ({type(error).__name__}: {error!s:.200})"
        if cause not in _reported:
            _reported.add(cause)
            message = f"lmjax's kernel cannot take {cause}. This is a bug in lmjax."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        raise UnsupportedError(cause) from error


@contextlib.contextmanager
def without_bookkeeping() -> Iterator[None]:
    """For tracing and translating a kernel, whose thousands of small objects are soon gone.

    Collections of garbage would take a quarter of the time. And JAX would note the whole stack for
    each operation, which nobody reads, and here notes one stack for all.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if was_enabled:
            gc.enable()


_reported: set[str] = set()
_LIVE: weakref.WeakValueDictionary[int, MachineCode] = weakref.WeakValueDictionary()
_OBJECT_CODE: weakref.WeakValueDictionary[str, ObjectCode] = weakref.WeakValueDictionary()


class _Compilation:
    """LLVM's work on one text, unless its code is at hand.

    The disk is read and written by the calling thread. Another would have to wait for Python's lock
    after each of the many calls of the system that this takes.
    """

    def __init__(self, text: str, use: Use) -> None:
        self.digest = hashlib.sha256(text.encode() + bytes([use])).hexdigest()
        self._name = f"{host()} {self.digest}"
        self._code = _OBJECT_CODE.get(self._name) or disk_cache.load(self._name)
        self._job = None if self._code else jobs.in_turn(functools.partial(_compiled, text, use))

    def code(self) -> ObjectCode:
        if self._code is None:
            assert self._job
            self._code, seconds = self._job.result()
            jax.monitoring.record_event_duration_secs(COMPILE_EVENT, seconds)
            disk_cache.store(self._name, self._code)
        return _OBJECT_CODE.setdefault(self._name, self._code)


def _compiled(text: str, use: Use) -> tuple[ObjectCode, float]:
    with jobs.compiling():
        begun = time.perf_counter()
        return ObjectCode.of(text, use), time.perf_counter() - begun


class Worker:
    """One thread's means to run a kernel."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._scratch = _aligned(np.zeros(kernel.scratch_bytes + ALIGNMENT, np.uint8))
        self._job = np.zeros(Job.OPERANDS + 2 * len(kernel.shapes), np.int64)
        self._addresses = self._job.ctypes.data, self._scratch.ctypes.data
        self._arrays: Sequence[np.ndarray] = ()

    def bind(self, arrays: Sequence[np.ndarray], count: int) -> None:
        """The inputs, then the outputs. Rows are contiguous, and any distance apart."""
        words: list[int] = []
        for array, (shape, dtype, has_rows) in zip(arrays, self.kernel.shapes, strict=True):
            is_right = (
                array.shape == ((count, *shape) if has_rows else shape) and array.dtype == dtype
            )
            if not (is_right and has_plain_rows(array, has_rows)):
                raise ValueError(
                    f"A kernel for {dtype}{shape} was given {array.dtype}{array.shape}."
                )
            words += array.ctypes.data, array.strides[0] if has_rows else 0
        self._arrays = arrays
        self._job[Job.NEXT], self._job[Job.COUNT] = 0, count
        self._job[Job.CLAIM] = min(count // CLAIMS_A_THREAD + 1, MAX_CLAIM)
        self._job[Job.OPERANDS :] = words

    def run(self) -> None:
        self.kernel.enter(*self._addresses)

    def run_again(self) -> None:
        self._job[Job.NEXT] = 0
        self.kernel.enter(*self._addresses)

    def join(self, other: "Worker") -> None:
        """Take rows from another thread's run of the same kernel."""
        self.kernel.enter(other._addresses[0], self._addresses[1])

    @property
    def has_rows_left(self) -> bool:
        return self._job[Job.NEXT] < self._job[Job.COUNT] and not self._job[Job.STOP]

    def release(self) -> None:
        self._arrays = ()

    def stop(self) -> None:
        """From another thread: make `run` return within a trip of any loop, now and for good."""
        self._job[Job.STOP] = 1


def has_plain_rows(array: np.ndarray, has_rows: bool) -> bool:
    return array.flags.aligned and (array[0, ...] if has_rows else array).flags.c_contiguous


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX uses such memory without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned(np.empty(size + ALIGNMENT, np.uint8)).view(dtype).reshape(shape)


def _aligned(memory: np.ndarray) -> np.ndarray:
    """All but `ALIGNMENT` of these bytes."""
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + len(memory) - ALIGNMENT]
