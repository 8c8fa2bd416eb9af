"""Whether the kernel really ran, and whether tests have asked for another back end.

A *fall* is a part of a call that was meant for the kernel, and that XLA ran instead. Each thread
keeps the reason for the latest fall of its present call, which `last_backend` reports.
"""

import threading
from collections.abc import Callable
from typing import Literal

from lmjax.core.named_types import PyTree

Platform = Literal["xla", "cuda"]

# The back end whose plans a CPU is to take, if not its own. This is the one seam by which tests
# reach those plans: `running.backends.simulating` sets it, and nothing else should.
platform: Platform | None = None

_latest = threading.local()


def note_fall(reason: str | None) -> None:
    """Record why XLA is running a part of this thread's call. None begins a new call."""
    _latest.reason = reason


def latest_fall() -> str | None:
    return getattr(_latest, "reason", None)


def noting_falls(jitted: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a jitted function that notes its fall at every run.

    The fall itself is met only once, when the program is compiled.
    """
    remembered: str | None = None

    def run(*arguments: PyTree) -> PyTree:
        nonlocal remembered
        before = latest_fall()
        note_fall(None)
        results = jitted(*arguments)

        reason = latest_fall()
        if reason:
            remembered = reason
        note_fall(remembered or before)
        return results

    return run
