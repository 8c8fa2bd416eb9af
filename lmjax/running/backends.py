"""The back ends and the devices that run a problem.

Whatever runs a solve notes its back end with `record`, and the caller reads that note with
`last_backend`. For tests, `simulating` makes the CPU act as if the kernel were ruled out, or as if
it were a GPU.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax

from lmjax.kernel import availability
from lmjax.kernel.availability import latest_fall
from lmjax.kernel.nodes import refusal
from lmjax.kernel.row_map import forget_row_maps
from lmjax.problem.definition import ResidualProblem
from lmjax.running.program import program_for


class Backend(NamedTuple):
    """What ran a solve.

    Attributes:
        name: "kernel", "xla" or "host".
        reason: what ruled the kernel out, or how a large problem was solved.
    """

    name: str
    reason: str | None = None


_KERNEL = Backend("kernel")
_HOST = Backend("host", "a function that cannot be traced")

_latest = threading.local()  # its `backend` is that of the thread's latest solve


def last_backend() -> Backend | None:
    """Return the back end of this thread's latest solve.

    Under `jit`, that is the latest solve that was compiled. The back end is "xla" too if XLA had to
    run that solve's search or its derivative.

    >>> import lmjax
    >>> _ = lmjax.solve(lambda p: p**2 - 2, 1.0)
    >>> last_backend()
    Backend(name='kernel', reason=None)
    """
    backend = getattr(_latest, "backend", None)
    # Some part of a solve that the kernel took may still have fallen back to XLA.
    fallback_reason = latest_fall()
    if fallback_reason and backend is _KERNEL:
        return Backend("xla", fallback_reason)
    return backend


def record(problem: ResidualProblem, reason: str | None) -> None:
    """Note which back end runs a problem, or raise if it insists on a kernel that is ruled out.

    `reason` is what rules the kernel out, and is None if the kernel runs the problem.
    """
    if reason and problem.settings.method.backend == "kernel":
        raise refusal(reason)

    if problem.function.is_on_host:
        _latest.backend = _HOST
    elif reason:
        _latest.backend = Backend("xla", reason)
    else:
        _latest.backend = _KERNEL


def default_device() -> jax.Device:
    """Return the device on which JAX would now put a new array."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_accelerator(device: jax.Device) -> bool:
    """Return whether this is an accelerator, or a CPU that simulates one."""
    return device.platform != "cpu" or availability.platform == "cuda"


def host_device() -> "jax.Device | None":
    """Return the CPU; or None, if JAX has been told to leave it out or it simulates a GPU."""
    if availability.platform == "cuda":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def simulating(platform: availability.Platform) -> Iterator[None]:
    """Make the CPU take the plans of another platform within this block.

    For "cuda", the kernel is written as PTX, NVIDIA's assembly language, and launched by `jax.ffi`.
    No GPU is there to run it, so the caller must replace that launch.
    """
    lowers_anew = platform == "cuda"
    _switch_platform(platform, lowers_anew)
    try:
        yield
    finally:
        _switch_platform(None, lowers_anew)


def _switch_platform(platform: availability.Platform | None, lowers_anew: bool) -> None:
    """Set the simulated platform, and drop what was compiled for the one before."""
    availability.platform = platform
    program_for.cache_clear()
    if lowers_anew:
        forget_row_maps()
        jax.clear_caches()
