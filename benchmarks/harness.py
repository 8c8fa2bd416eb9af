"""Timing, and finding the third-party workloads."""

import importlib.util
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

SHARED = Path(os.environ.get("LMJAX_SHARED", Path(__file__).resolve().parents[2] / "shared"))


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    warm: float  # the median
    result: Any


def measure(function: Callable[[], Any], repeats: int = 9, budget: float = 8.0) -> Timing:
    """Time a first call, then up to `repeats` warm ones within about `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < budget):
        begun = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - begun)
    return Timing(times[0], statistics.median(times[1:]), result)


def shared(path: str) -> Path:
    """A file under the shared folder. Without it, the benchmark ends as skipped."""
    if not (SHARED / path).exists():
        print(f"skipped: needs {path} in ../shared (or in $LMJAX_SHARED)")
        sys.exit(0)
    return SHARED / path


def workloads() -> Any:
    spec = importlib.util.spec_from_file_location("workloads", shared("speed/workloads.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def describe_machine() -> str:
    return (
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, Python "
        f"{platform.python_version()}, {os.cpu_count()} {platform.machine()} cores"
    )
