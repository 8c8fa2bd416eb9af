"""A compiled function of one row, and running it on rows in memory."""

import contextlib
import ctypes
import gc
import hashlib
import math
import time
import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util

from lmjax.kernel import disk_cache
from lmjax.kernel.driver import CLAIMS_A_THREAD, ENTRY, MAX_CLAIM, Job, write_kernel
from lmjax.kernel.lane_pool import Round
from lmjax.kernel.machine import MachineCode, ObjectCode, Target, Use, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.routines import ask_python
from lmjax.kernel.storage import ALIGNMENT, bytes_of, memories_of

_MAX_POOL_BYTES = 2**25  # a pool of longer rows has fewer lanes
_MAX_LANE_BYTES = 2**29
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)

COMPILE_EVENT = "/lmjax/kernel/backend_compile_duration"


def write_source(
    closed: Any,
    per_row: Sequence[bool],
    target: Target,
    gate: int | None = None,
    itemsize: int | None = 4,
) -> tuple[str, int, int]:
    """The LLVM text, its bytes of scratch space, and its lanes: one if `itemsize` is None."""
    with np.errstate(all="ignore"):
        round = Round(closed, per_row)
        lane_bytes = sum(bytes_of(m, 1) for m in memories_of(round.nodes) if m.operand is None)
        if lane_bytes > _MAX_LANE_BYTES:
            raise UnsupportedError(f"{lane_bytes / 1e9:.1f} GB of working memory for one row")
        asks_python = any(n.op == "routine" and n.data.routine is ask_python for n in round.nodes)
        width = target.vector_bytes // itemsize if itemsize and not asks_python else 1
        while width > 1 and width * lane_bytes > _MAX_POOL_BYTES:
            width //= 2
        text, scratch_bytes = write_kernel(round, gate, target, width)
    round.graph.clear()
    return text, scratch_bytes, width


class Image(NamedTuple):
    """All of a kernel that outlives the process."""

    key: int
    code: ObjectCode
    scratch_bytes: int
    width: int
    shapes: list[tuple[tuple[int, ...], Any, bool]]  # dtypes too, and whether it has rows


class Kernel:
    """Maps a jaxpr over rows."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.key, _, self.scratch_bytes, self.width, self.shapes = image
        self.code = _LIVE.get(self.key) or _LIVE.setdefault(self.key, MachineCode(image.code))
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
        """Only the inputs marked in `per_row` have one for each row.

        If there is a `gate`, it is the place of an int32 input, and only rows where that is zero
        are run and written. `itemsize` is that of the numbers that are to fill a vector.
        """
        avals = [*closed.in_avals, *closed.out_avals]
        flags = [*per_row, *[True] * len(closed.out_avals)]
        shapes = [(a.shape, a.dtype, flag) for a, flag in zip(avals, flags, strict=True)]
        with faults_as_refusals():
            text, scratch_bytes, width = write_source(closed, per_row, host(), gate, itemsize)
            digest = hashlib.sha256(text.encode() + bytes([use])).digest()
            key = int.from_bytes(digest[:8]) >> 1
            live = _LIVE.get(key)
            code = live.source if live else _compiled(text, f"{host()} {digest.hex()}", use)
            return cls(Image(key, code, scratch_bytes, width, shapes))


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


def _compiled(text: str, name: str, use: Use) -> ObjectCode:
    code = disk_cache.load(name)
    if code is None:
        begun = time.perf_counter()
        code = ObjectCode.of(text, use)
        jax.monitoring.record_event_duration_secs(COMPILE_EVENT, time.perf_counter() - begun)
        disk_cache.store(name, code)
    return code


class Worker:
    """One thread's means to run a kernel."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._scratch = aligned_empty((kernel.scratch_bytes,), np.uint8)
        self._scratch[:] = 0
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
    memory = np.empty(size + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)
