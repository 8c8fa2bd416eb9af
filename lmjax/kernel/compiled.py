"""Compiling a function of one row, and running it on rows in memory.

A function takes these forms on its way:

1. A `Source` is its text for LLVM.
2. A `Draft` has handed that text to LLVM, which compiles it on another thread.
3. An `Image` is the compiled code with all that is needed to run it, and can be kept on disk.
4. A `Kernel` is an image that has been loaded into this process.

A `Worker` then runs a kernel on one thread. Kernels are named by a hash of their code, so equal
ones are compiled and loaded once.

A *row* is one place along the first axis of the arrays, such as one fit of a batch. A *job* is the
record of a run, from which threads *claim* a few rows at a time. A thread works on those in its
*pool* of lanes, and a `Round` is the graph that starts, advances and finishes them there. A
*callee* is a kernel that another kernel calls.
"""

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
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr

from lmjax.core.named_types import DType, Shape
from lmjax.kernel import disk_cache, jobs
from lmjax.kernel.callees import MAX_THREADS, TABLE, Entry
from lmjax.kernel.driver import ENTRY, write_kernel
from lmjax.kernel.jobs import CLAIMS_A_THREAD, MAX_CLAIM, Job
from lmjax.kernel.machine import MachineCode, ObjectCode, Target, Use, core_count, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.routines import ask_python
from lmjax.kernel.row_graph import Round
from lmjax.kernel.storage import ALIGNMENT, bytes_of, memories_of

if TYPE_CHECKING:
    from lmjax.kernel.row_map import MapOfRows

# The event under which `jax.monitoring` is told the duration of each compilation.
COMPILE_EVENT = "/lmjax/kernel/backend_compile_duration"

# The instructions of a callee that repay the start of a thread.
_WORK_OF_A_THREAD = 2**18
# The most working memory of all lanes together. A pool of longer rows has fewer lanes.
_MAX_POOL_BYTES = 2**25
# The most working memory of one row. The kernel refuses a function that needs more.
_MAX_LANE_BYTES = 2**29

# The type of a kernel's entry point, which takes the addresses of a job and of scratch space.
_EntryPoint = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)

# The code that is in use: loaded code by its image's key, and object code by its name on disk.
_LIVE: weakref.WeakValueDictionary[int, MachineCode] = weakref.WeakValueDictionary()
_OBJECT_CODE: weakref.WeakValueDictionary[str, ObjectCode] = weakref.WeakValueDictionary()

_reported_faults: set[str] = set()


class Source(NamedTuple):
    """A kernel as text.

    Attributes:
        text: The module for LLVM.
        scratch_bytes: The scratch space that one thread needs, without that of its callees.
        width: The number of its lanes.
        work: Roughly, the instructions for one row.
        callees: The maps that it calls, which are kernels too.
    """

    text: str
    scratch_bytes: int
    width: int
    work: float
    callees: list["MapOfRows"]


class Callee(NamedTuple):
    """The `image` of a kernel that another calls, and the `most_threads` that its rows repay."""

    image: "Image"
    most_threads: int


class Image(NamedTuple):
    """All of a kernel that outlives the process.

    Attributes:
        key: A hash of its code and of its callees, which fits an int64.
        code: Its object code.
        scratch_bytes: The scratch space that one thread needs. That of its callees comes last.
        width: The number of its lanes.
        shapes: For each input and then each output, its shape and its dtype as one row sees them,
            and whether it has rows.
        callees: The kernels that it calls.
    """

    key: int
    code: ObjectCode
    scratch_bytes: int
    width: int
    shapes: list[tuple[Shape, DType, bool]]
    callees: tuple[Callee, ...]


class Kernel:
    """Loaded code that maps a jaxpr over rows.

    Attributes:
        image: What it was loaded from. `key`, `width`, `shapes` and `scratch_bytes` repeat its own.
        code: The loaded code.
        address: The address of its entry point.
        enter: That entry point, for Python to call.
        row_bytes: The size of a row of each input and output, or 0 for an input without rows.
    """

    def __init__(self, image: Image) -> None:
        self.image = image
        self.key = image.key
        self.width = image.width
        self.shapes = image.shapes
        self.scratch_bytes = image.scratch_bytes
        self.code = _load(image)
        self.address = self.code.address(ENTRY)
        self.enter = _EntryPoint(self.address)
        self.row_bytes = [
            math.prod(shape) * dtype.itemsize if has_rows else 0
            for shape, dtype, has_rows in self.shapes
        ]

    @classmethod
    def of(
        cls,
        closed: ClosedJaxpr,
        per_row: Sequence[bool],
        gate: int | None = None,
        itemsize: int | None = 4,
        use: Use = Use.PLAIN,
    ) -> "Kernel":
        """Compile and load a jaxpr. The arguments are those of a `Draft`."""
        return Draft(closed, per_row, gate, itemsize, use).kernel


class Draft:
    """A kernel that has been written, and that LLVM compiles on another thread until it is wanted.

    Args:
        closed: The function of one row.
        per_row: For each input, whether it has a value for each row, or one for all.
        gate: The place of an int32 input. If given, only rows where it is zero are run and written.
        itemsize: The bytes of the numbers that are to fill a vector, or None for a single lane.
        use: How much the kernel will run.

    Raises:
        UnsupportedError: If the kernel cannot take the function.
    """

    def __init__(
        self,
        closed: ClosedJaxpr,
        per_row: Sequence[bool],
        gate: int | None = None,
        itemsize: int | None = 4,
        use: Use = Use.PLAIN,
    ) -> None:
        inputs = zip(closed.in_avals, per_row, strict=True)
        self._shapes = [(aval.shape, aval.dtype, has_rows) for aval, has_rows in inputs]
        self._shapes += [(aval.shape, aval.dtype, True) for aval in closed.out_avals]

        with faults_as_refusals():
            source = write_source(closed, per_row, host(), gate, itemsize)
        self._compilation = _Compilation(source.text, use)
        self._callees = [(callee.draft(), callee.count) for callee in source.callees]
        self._source = source._replace(text="", callees=[])  # only its numbers are still needed

    @functools.cached_property
    def kernel(self) -> Kernel:
        """The loaded kernel, for which this waits until it and its callees are compiled."""
        with faults_as_refusals():
            callees = tuple(draft.as_callee(count) for draft, count in self._callees)
            links = [(callee.image.key, callee.most_threads) for callee in callees]
            digest = hashlib.sha256(f"{self._compilation.digest} {links}".encode()).digest()
            scratch_of_callees = sum(callee.image.scratch_bytes for callee in callees)
            image = Image(
                key=int.from_bytes(digest[:8]) >> 1,
                code=self._compilation.code(),
                scratch_bytes=self._source.scratch_bytes + scratch_of_callees,
                width=self._source.width,
                shapes=self._shapes,
                callees=callees,
            )
            return Kernel(image)

    def as_callee(self, count: int) -> Callee:
        """Return the kernel as one that another calls on this many rows."""
        repaid_threads = int(count * self._source.work / _WORK_OF_A_THREAD)
        return Callee(self.kernel.image, max(1, min(repaid_threads, count, MAX_THREADS)))


class Worker:
    """One thread's means to run a kernel: a job, and scratch space."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._scratch = _aligned(np.zeros(kernel.scratch_bytes + ALIGNMENT, np.uint8))
        self._job = np.zeros(Job.OPERANDS + 2 * len(kernel.shapes), np.int64)
        self._job_address = self._job.ctypes.data
        self._scratch_address = self._scratch.ctypes.data
        self._arrays: Sequence[np.ndarray] = ()  # kept alive while the job has their addresses

    def bind(self, arrays: Sequence[np.ndarray], count: int) -> None:
        """Make a job of `count` rows of these arrays, which are the inputs and then the outputs.

        Each row must be contiguous, but rows may lie any distance apart.
        """
        words: list[int] = []
        for array, (shape, dtype, has_rows) in zip(arrays, self.kernel.shapes, strict=True):
            whole_shape = (count, *shape) if has_rows else shape
            is_right = array.shape == whole_shape and array.dtype == dtype
            if not (is_right and has_plain_rows(array, has_rows)):
                raise ValueError(
                    f"A kernel for {dtype}{shape} was given {array.dtype}{array.shape}."
                )
            stride = array.strides[0] if has_rows else 0
            words += (array.ctypes.data, stride)

        self._arrays = arrays
        self._job[Job.NEXT] = 0
        self._job[Job.COUNT] = count
        self._job[Job.CLAIM] = min(count // CLAIMS_A_THREAD + 1, MAX_CLAIM)
        self._job[Job.OPERANDS :] = words

    def run(self) -> None:
        """Work on the job until no row is left to claim."""
        self.kernel.enter(self._job_address, self._scratch_address)

    def run_again(self) -> None:
        """Run all the rows once more, with whatever the bound arrays now hold."""
        self._job[Job.NEXT] = 0
        self.kernel.enter(self._job_address, self._scratch_address)

    def join(self, other: "Worker") -> None:
        """Take rows from another thread's run of the same kernel."""
        self.kernel.enter(other._job_address, self._scratch_address)

    @property
    def has_rows_left(self) -> bool:
        return self._job[Job.NEXT] < self._job[Job.COUNT] and not self._job[Job.STOP]

    def release(self) -> None:
        """Let go of the bound arrays."""
        self._arrays = ()

    def stop(self) -> None:
        """From another thread, make `run` return within a trip of any loop, now and for good."""
        self._job[Job.STOP] = 1


def write_source(
    closed: ClosedJaxpr,
    per_row: Sequence[bool],
    target: Target,
    gate: int | None = None,
    itemsize: int | None = 4,
) -> Source:
    """Return a jaxpr's kernel for a processor as text. The other arguments are a `Draft`'s."""
    with np.errstate(all="ignore"):  # the folding of constants may overflow, or divide by zero
        round = Round(closed, per_row)
        asks_python = any(
            node.op == "routine" and node.data.routine is ask_python for node in round.nodes
        )
        has_callees = any(node.op == "rows" for node in round.nodes)
        if itemsize and not asks_python and not has_callees:
            most_lanes = target.vector_bytes // itemsize
        else:
            most_lanes = 1
        width = _lanes_that_fit(round, most_lanes)
        module, scratch_bytes = write_kernel(round, gate, target, width)

    work = 0 if asks_python else round.work / width  # Python would serve one thread at a time
    round.graph.clear()
    return Source(
        text=str(module),
        scratch_bytes=scratch_bytes,
        width=width,
        work=work,
        callees=module.callees,
    )


def _lanes_that_fit(round: Round, most_lanes: int) -> int:
    """Return how many lanes there is working memory for. Raise `UnsupportedError` if not one."""
    working = [memory for memory in memories_of(round.nodes) if memory.operand is None]
    lane_bytes = sum(bytes_of(memory, 1) for memory in working)
    if lane_bytes > _MAX_LANE_BYTES:
        raise UnsupportedError(f"{lane_bytes / 1e9:.1f} GB of working memory for one row")

    width = most_lanes
    while width > 1 and width * lane_bytes > _MAX_POOL_BYTES:
        width //= 2
    return width


class _Compilation:
    """LLVM's work on one text, which starts at once unless its code is in memory or on disk.

    The disk is read and written by the calling thread. Another would have to wait for Python's lock
    after each of the many calls of the system that this takes.
    """

    def __init__(self, text: str, use: Use) -> None:
        self.digest = hashlib.sha256(text.encode() + bytes([use])).hexdigest()
        self._name = f"{host()} {self.digest}"
        self._code = _OBJECT_CODE.get(self._name) or disk_cache.load(self._name)
        self._future = None if self._code else jobs.in_turn(functools.partial(_compile, text, use))

    def code(self) -> ObjectCode:
        """Return the code, once LLVM has finished, and keep it for later kernels and processes."""
        if self._code is None:
            assert self._future
            self._code, seconds = self._future.result()
            jax.monitoring.record_event_duration_secs(COMPILE_EVENT, seconds)
            disk_cache.store(self._name, self._code)
        return _OBJECT_CODE.setdefault(self._name, self._code)


def _compile(text: str, use: Use) -> tuple[ObjectCode, float]:
    """Return the object code of a text, and the seconds that it took."""
    with jobs.compiling():
        begun = time.perf_counter()
        code = ObjectCode.of(text, use)
        return code, time.perf_counter() - begun


def _load(image: Image) -> MachineCode:
    """Return an image's code in this process, linked to its callees. Load it if it is not live."""
    code = _LIVE.get(image.key)
    if code is not None:
        return code

    code = MachineCode(image.code)
    code.callees = [_load(callee.image) for callee in image.callees]
    if image.callees:
        table = _table_of_callees(image, code.callees)
        ctypes.memmove(code.variable(TABLE), table.ctypes.data, table.nbytes)
    return _LIVE.setdefault(image.key, code)


def _table_of_callees(image: Image, codes: Sequence[MachineCode]) -> np.ndarray:
    """Return an `Entry` for each callee. Their scratch spaces are taken from the caller's end."""
    table = np.zeros((len(image.callees), len(Entry)), np.int64)
    place = image.scratch_bytes
    for entry, callee, code in zip(table, image.callees, codes, strict=True):
        place -= callee.image.scratch_bytes
        entry[Entry.ADDRESS] = code.address(ENTRY)
        entry[Entry.SCRATCH_PLACE] = place
        entry[Entry.SCRATCH_BYTES] = callee.image.scratch_bytes
        entry[Entry.THREADS] = min(callee.most_threads, core_count())
    return table


@contextlib.contextmanager
def faults_as_refusals() -> Iterator[None]:
    """Turn a fault of this compiler into `UnsupportedError`, since XLA can still run the program.

    It also warns, once for each kind of fault.
    """
    try:
        yield
    except (UnsupportedError, MemoryError):
        raise
    except Exception as error:
        cause = f"a program on which its compiler failed ({type(error).__name__}: {error!s:.200})"
        if cause not in _reported_faults:
            _reported_faults.add(cause)
            message = f"lmjax's kernel cannot take {cause}. This is a bug in lmjax."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        raise UnsupportedError(cause) from error


@contextlib.contextmanager
def without_bookkeeping() -> Iterator[None]:
    """Speed up the tracing and translating of a kernel, whose many small objects are soon gone.

    Collections of garbage are suspended, since they would take a quarter of the time. And JAX notes
    one Python stack for all operations, where it would note one for each, which nobody reads.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if was_enabled:
            gc.enable()


def has_plain_rows(array: np.ndarray, has_rows: bool) -> bool:
    """Return whether a kernel can use an array where it lies: aligned, with contiguous rows."""
    if not array.flags.aligned:
        return False
    row = array[0, ...] if has_rows else array
    return row.flags.c_contiguous


def aligned_empty(shape: Shape, dtype: DType) -> np.ndarray:
    """Return an empty array that is aligned for any vector, so that JAX uses it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned(np.empty(size + ALIGNMENT, np.uint8)).view(dtype).reshape(shape)


def _aligned(memory: np.ndarray) -> np.ndarray:
    """Return all but `ALIGNMENT` of these bytes, from the first aligned address among them."""
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + len(memory) - ALIGNMENT]
