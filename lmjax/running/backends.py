"""Which back end runs a problem, and telling the caller."""

import threading
from typing import Any, NamedTuple

import jax

from lmjax.problem.description import Problem
from lmjax.problem.planning import MAX_SMALL_SIZE

_latest = threading.local()


class Backend(NamedTuple):
    """`name` is "kernel" or "xla". For XLA, `reason` says what ruled the kernel out."""

    name: str
    reason: str | None = None


def last_backend() -> Backend | None:
    """The back end of this thread's latest solve. Under `jit`, of the latest that was compiled.

    >>> import lmjax
    >>> _ = lmjax.solve(lambda p: p**2 - 2, 1.0)
    >>> last_backend()
    Backend(name='kernel', reason=None)
    """
    return getattr(_latest, "backend", None)


def record(problem: Problem, reason: str | None) -> None:
    """`reason` is None if the kernel runs it."""
    if reason and problem.settings.method.backend == "kernel":
        raise ValueError(f"backend='kernel' was asked for, but the kernel cannot take {reason}.")
    _latest.backend = Backend("xla", reason) if reason else _KERNEL


_KERNEL = Backend("kernel")


def objection(problem: Problem) -> str | None:
    """What rules the kernel out before any operation is looked at."""
    method = problem.settings.method
    reasons = {
        "Method(backend='xla')": method.backend == "xla",
        "a sparse problem or a global fit": problem.is_structured,
        "unrolled derivatives": problem.is_unrolled,
        "chunk_rows": problem.chunking is not None,
        f"more than {MAX_SMALL_SIZE} parameters": problem.layout.size > MAX_SMALL_SIZE,
        f"linear_solver={method.linear_solver!r}": method.linear_solver in ("svd", "cg"),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen
