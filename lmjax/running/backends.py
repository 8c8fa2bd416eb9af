"""Which back end runs a problem, and telling the caller.

Running on the CPU as if the kernel were ruled out, or as if the CPU were a GPU. For tests.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from lmjax.kernel import availability
from lmjax.kernel.availability import latest_fall
from lmjax.kernel.nodes import refusal
from lmjax.kernel.row_map import forget_row_maps
from lmjax.problem.definition import ResidualProblem
from lmjax.running.program import program_for

_latest = threading.local()


class Backend(NamedTuple):
    """What ran a solve.

    Attributes:
        name: "kernel", "xla" or "host".
        reason: what ruled the kernel out, or how a large problem was solved.
    """

    name: str
    reason: str | None = None


def last_backend() -> Backend | None:
    """The back end of this thread's latest solve. Under `jit`, of the latest that was compiled.

    It is "xla" too if XLA had to run that solve's search or its derivative.

    >>> import lmjax
    >>> _ = lmjax.solve(lambda p: p**2 - 2, 1.0)
    >>> last_backend()
    Backend(name='kernel', reason=None)
    """
    backend, fall = getattr(_latest, "backend", None), latest_fall()
    return Backend("xla", fall) if fall and backend is _KERNEL else backend


def record(problem: ResidualProblem, reason: str | None) -> None:
    """`reason` is None if the kernel runs it."""
    if reason and problem.settings.method.backend == "kernel":
        raise refusal(reason)
    compiled = Backend("xla", reason) if reason else _KERNEL
    _latest.backend = _HOST if problem.function.is_on_host else compiled


_KERNEL, _HOST = Backend("kernel"), Backend("host", "a function that cannot be traced")


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu" or availability.platform == "cuda"


def host_device() -> Any:
    """None if JAX has been told to leave the CPU out."""
    if availability.platform == "cuda":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def simulating(platform: availability.Platform) -> Iterator[None]:
    """For "cuda", the caller must stand something in for the launch of PTX by `jax.ffi`."""
    _switch(platform, lowers_anew=platform == "cuda")
    try:
        yield
    finally:
        _switch(None, lowers_anew=platform == "cuda")


def _switch(platform: availability.Platform | None, lowers_anew: bool) -> None:
    availability.platform = platform
    program_for.cache_clear()
    if lowers_anew:
        forget_row_maps()
        jax.clear_caches()
