"""Measuring time and memory, and finding the third-party data."""

import importlib.util
import multiprocessing
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

import lmjax

SHARED = Path(os.environ.get("LMJAX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
_SECONDS_OF_A_TURN = 0.5

Call = Callable[[], Any]  # what is timed


class Skipped(Exception):
    """A benchmark lacks its data or its peer. The message says which."""


class Workload(NamedTuple):
    """The arguments of a batched fit, in the order that `lmjax.fit` takes them."""

    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray  # [fits, points]
    start: np.ndarray  # [fits, parameters]


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    warm: float  # the median of the later calls
    result: Any


def time_once(call: Call) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    begun = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begun, result


def measure(call: Call, repeats: int = 9, budget: float = 8.0) -> Timing:
    """Time a first call, and then up to `repeats` warm ones within about `budget` seconds."""
    first, result = time_once(call)
    warm_times: list[float] = []
    while len(warm_times) < repeats and sum(warm_times) < budget:
        seconds, result = time_once(call)
        warm_times.append(seconds)
    return Timing(first, statistics.median(warm_times), result)


def measure_in_turns(calls: dict[str, Call], rounds: int = 5) -> dict[str, Timing]:
    """Time several calls in turns, so that the drift of the machine's speed affects all alike."""
    first_calls = {name: time_once(call) for name, call in calls.items()}
    warm_times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + _SECONDS_OF_A_TURN
            while time.perf_counter() < end:
                seconds, _ = time_once(call)
                warm_times[name].append(seconds)
    return {
        name: Timing(first, statistics.median(warm_times[name]), result)
        for name, (first, result) in first_calls.items()
    }


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module's function in a process that has traced and compiled nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def parameters_of(fit: lmjax.Fit) -> np.ndarray:
    """Return the fitted values as one array, with the parameters on its last axis."""
    return np.stack(list(fit.params.values()), axis=-1)


def shared(path: str) -> Path:
    """Return the path of a third-party file, or skip the benchmark if it is absent."""
    if not (SHARED / path).exists():
        raise Skipped(f"it needs {path} in ../shared, or in $LMJAX_SHARED")
    return SHARED / path


def workload(name: str, library: ModuleType, *options: Any) -> Workload:
    """Return "spots", "t2_map" or "qpcr", with its model written in `numpy` or `jax.numpy`."""
    spec = importlib.util.spec_from_file_location("workloads", shared("speed/workloads.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return Workload(*getattr(module, name)(library, *options))


def describe_machine() -> str:
    return (
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, Python "
        f"{platform.python_version()}, {os.cpu_count()} {platform.machine()} cores"
    )


class PeakMemory:
    """The most that the process allocates within a `with` block, sampled every 2 ms.

    Pages of a mapped file are left out: they are the system's cache, and no allocation.
    """

    def __enter__(self) -> "PeakMemory":
        self.gigabytes = 0.0
        self._before = self._allocated()
        self._done = threading.Event()
        self._sampler = threading.Thread(target=self._sample)
        self._sampler.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._sampler.join()

    def _sample(self) -> None:
        while not self._done.wait(0.002):
            self.gigabytes = max(self.gigabytes, self._allocated() - self._before)

    @staticmethod
    def _allocated() -> float:
        memory = psutil.Process().memory_info()
        return (memory.rss - getattr(memory, "shared", 0)) / 1e9
