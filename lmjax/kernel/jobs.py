"""What a kernel is told when it is called: where its rows are, and which are still to do.

Threads that wait for work. A new one would often start on a core that is already busy.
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

from lmjax.kernel.assembly import Cells, Code, Value, as_word
from lmjax.kernel.storage import ALIGNMENT

CLAIMS_A_THREAD, MAX_CLAIM = 64, 128  # so that threads end together, and seldom meet at NEXT


class Job(enum.IntEnum):
    """Places in the array of 64-bit words that the threads on one batch share."""

    NEXT = 0  # the first row that no thread has claimed
    COUNT = 1
    CLAIM = 2  # rows that a thread takes at a time
    STOP = 3  # set to make the kernel return at once
    OWNER = 4  # from here, three words for whoever made the job
    OPERANDS = 7  # an address and a stride in bytes for each input, and then for each output


def claim_for(count: Value, threads: Value) -> Value:
    return (count / (threads * CLAIMS_A_THREAD) + 1).at_most(MAX_CLAIM)


def call_with_new_scratch(code: Code, kernel: Value, job: Cells, scratch_bytes: Value) -> None:
    """A thread's share of a job. If the heap is full, it leaves the rows to the other threads."""
    block = code.call("ptr", "calloc", scratch_bytes + ALIGNMENT, code.constant(1))
    with code.when(as_word(block).compare("ne", 0)):
        aligned = (as_word(block) + (ALIGNMENT - 1)).binary("and", -ALIGNMENT)
        code.call("void", kernel, job.pointer, aligned.convert("inttoptr", "ptr"))
        code.call("void", "free", block)


Result = TypeVar("Result")
_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
_compiling: set["threading.Lock"] = set()
_latest: list[Future[Any]] = []  # of the tasks that take turns
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # threads do not survive a fork
    os.register_at_fork(after_in_child=_compiling.clear)
    os.register_at_fork(after_in_child=_latest.clear)


def start(task: Callable[[], None]) -> "threading.Lock":
    """A lock that is held until the task, which must not raise, has ended.

    Unlike an executor's, these threads still serve once the main thread has ended.
    """
    running = threading.Lock()
    running.acquire()
    try:
        inbox = _idle.pop()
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
        _idle.append(inbox)
        running.release()

    inbox.put(run)
    return running


def in_turn(task: Callable[[], Result]) -> Future[Result]:
    """On another thread, after the tasks that were given before it."""
    future: Future[Result] = Future()
    earlier, _latest[:] = list(_latest), [future]

    def run() -> None:
        wait(earlier)
        earlier.clear()
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    start(run)
    return future


def _serve(inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        inbox.get()()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Python does not end meanwhile, since it would unload the compiler under its thread."""
    with (busy := threading.Lock()):
        _compiling.add(busy)
        try:
            yield
        finally:
            _compiling.discard(busy)


@atexit.register
def _wait_for_compilers() -> None:
    while _compiling:
        for busy in list(_compiling):
            with contextlib.suppress(KeyboardInterrupt), busy:
                pass
