"""Threads that wait for work. A new one would often start on a core that is already busy."""

import atexit
import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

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
