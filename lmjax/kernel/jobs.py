"""The jobs that kernels are given, and the Python threads that run and compile kernels.

A *row* is one item of a batch, such as one fit. A `Job` tells a kernel where its rows are, and
which of them are still to do. The threads on one batch share it, and each claims a few rows at a
time.

Python's threads here are kept, and wait for further work, since a new one would often start on a
core that is already busy.
"""

import atexit
import contextlib
import enum
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from lmjax.kernel.assembly import Cells, Code, Value, as_pointer, as_word
from lmjax.kernel.storage import ALIGNMENT

# A claim is min(rows / (threads × CLAIMS_A_THREAD) + 1, MAX_CLAIM) rows. That is few enough for the
# threads to end together, and enough that they seldom meet at `Job.NEXT`.
CLAIMS_A_THREAD = 64
MAX_CLAIM = 128

Result = TypeVar("Result")

# The queue through which a thread is given its tasks.
_Inbox = queue.SimpleQueue[Callable[[], None]]

_idle_inboxes: list[_Inbox] = []
_compiling: set["threading.Lock"] = set()  # a held lock for each compilation that is under way
_last_in_turn: list[Future[Any]] = []  # the latest task that `in_turn` was given, if there is one

if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=_idle_inboxes.clear)
    os.register_at_fork(after_in_child=_compiling.clear)
    os.register_at_fork(after_in_child=_last_in_turn.clear)


class Job(enum.IntEnum):
    """The places in the array of 64-bit words that the threads on one batch share."""

    NEXT = 0  # the first row that no thread has claimed
    COUNT = 1  # the number of rows
    CLAIM = 2  # how many rows a thread takes at a time
    STOP = 3  # set to make the kernel return at once
    OWNER = 4  # from here, three words that the job's maker defines, as `xla_call` and `callees` do
    OPERANDS = 7  # an address and a stride in bytes for each input, and then for each output


def claim_for(count: Value, threads: Value) -> Value:
    """Write the code that works out `Job.CLAIM`, for this many rows and threads."""
    return (count / (threads * CLAIMS_A_THREAD) + 1).at_most(MAX_CLAIM)


def call_with_new_scratch(code: Code, kernel: Value, job: Cells, scratch_bytes: Value) -> None:
    """Write one thread's call of a kernel on a job, with scratch space from the heap.

    If the heap is full, the thread leaves the rows to the others.
    """
    block = code.call("ptr", "calloc", scratch_bytes + ALIGNMENT, code.constant(1))
    with code.when(as_word(block).ne(0)):
        aligned = (as_word(block) + (ALIGNMENT - 1)).binary("and", -ALIGNMENT)
        code.call("void", kernel, job.pointer, as_pointer(aligned))
        code.call("void", "free", block)


def start(task: Callable[[], None]) -> "threading.Lock":
    """Run a task on another thread, and return a lock that is held until it has ended.

    The task must not raise. Unlike an executor's, these threads still serve once the main thread
    has ended. If no thread can be had, the task is run here.
    """
    running = threading.Lock()
    running.acquire()
    try:
        inbox = _idle_inboxes.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        try:
            threading.Thread(target=_serve, args=(inbox,), name="lmjax", daemon=True).start()
        except RuntimeError:  # Python is shutting down, or has no thread to spare
            task()
            running.release()
            return running

    def run() -> None:
        task()
        _idle_inboxes.append(inbox)
        running.release()

    inbox.put(run)
    return running


def _serve(inbox: _Inbox) -> None:
    while True:
        inbox.get()()  # with no name for the task, so that nothing of it is held while waiting


def in_turn(task: Callable[[], Result]) -> Future[Result]:
    """Run a task on another thread, once those that this was given before have ended."""
    future: Future[Result] = Future()
    earlier = list(_last_in_turn)
    _last_in_turn[:] = [future]

    def run() -> None:
        wait(earlier)
        earlier.clear()  # so that this task does not keep the earlier one's result alive
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    start(run)
    return future


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Keep Python from ending meanwhile, since it would unload the compiler under its thread."""
    busy = threading.Lock()
    with busy:
        _compiling.add(busy)
        try:
            yield
        finally:
            _compiling.discard(busy)


@atexit.register
def _wait_for_compilers() -> None:
    """Wait until no thread is compiling, even through Ctrl-C."""
    while _compiling:
        for busy in list(_compiling):
            with contextlib.suppress(KeyboardInterrupt), busy:
                pass
