"""Threads that wait for work. A new one would often start on a core that is already busy."""

import os
import queue
import threading
from collections.abc import Callable

_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # threads do not survive a fork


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


def _serve(inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        inbox.get()()
