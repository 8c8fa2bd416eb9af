"""Noting that XLA ran a part of a call that the kernel was meant to run.

The one seam by which tests make a CPU take the plans of another back end.

`running.simulation.simulating` sets it, and nothing else should.
"""

import threading
from collections.abc import Callable
from typing import Any, Literal

_latest = threading.local()


def note_fall(reason: str | None) -> None:
    """None begins a new call."""
    _latest.reason = reason


def latest_fall() -> str | None:
    return getattr(_latest, "reason", None)


def noting_falls(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """A fall is met when a program is compiled, and this notes it at each later run too."""
    falls: list[str] = []

    def run(*arguments: Any) -> Any:
        before = latest_fall()
        note_fall(None)
        results = jitted(*arguments)
        if reason := latest_fall():
            falls[:] = [reason]
        note_fall(falls[0] if falls else before)
        return results

    return run


Platform = Literal["xla", "cuda"]

platform: Platform | None = None
