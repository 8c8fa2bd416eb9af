"""Other fitters on a workload. Each function returns a call that gives the fitted parameters."""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import curve_fit

from benchmarks.harness import measure, shared

MAX_STEPS = 50
CHUNKS = (16, 64, 512, 4096)


def tolerance(work: Any) -> float:
    return 1e-4 if work.y.dtype == np.float32 else 1e-6


def _vmapped(work: Any, solve: Callable[..., Any], is_tuned: bool = True) -> Callable[[], Any]:
    def residual(params: Any, y: Any) -> Any:
        return work.model(work.x, *params) - y

    def in_chunks(size: int) -> np.ndarray:
        rows = np.arange(-(-len(work.y) // size) * size).clip(max=len(work.y) - 1).reshape(-1, size)
        return np.concatenate([batch(work.start[own], work.y[own]) for own in rows])[: len(work.y)]

    batch = jax.jit(jax.vmap(lambda start, y: solve(residual, start, y)))
    if not is_tuned:
        return lambda: batch(work.start, work.y)
    # A chunk waits for its own slowest fit alone, and stays in the cache.
    sizes = [size for size in CHUNKS if size <= len(work.y)]
    best = min(sizes, key=lambda size: measure(functools.partial(in_chunks, size), 1).warm)
    print(f"  (a peer's best chunk is {best:,} fits)")
    return functools.partial(in_chunks, best)


def optimistix_solve(work: Any) -> Callable[..., Any]:
    import optimistix

    solver = optimistix.LevenbergMarquardt(tolerance(work), tolerance(work))
    return lambda residual, start, y: (
        optimistix.least_squares(residual, solver, start, y, max_steps=MAX_STEPS, throw=False).value
    )


def optimistix(work: Any, is_tuned: bool = True) -> Callable[[], Any]:
    return _vmapped(work, optimistix_solve(work), is_tuned)


def jaxopt(work: Any) -> Callable[[], Any]:
    with warnings.catch_warnings(action="ignore"):
        from jaxopt import LevenbergMarquardt

    def solve(residual: Any, start: Any, y: Any) -> Any:
        solver = LevenbergMarquardt(residual, MAX_STEPS, solver="cholesky", materialize_jac=True)
        return solver.run(start, y).params

    return _vmapped(work, solve)


def nlls_gram(work: Any) -> Callable[[], Any]:
    """8 steps without acceleration, which is enough for spots."""
    from nlls_gram import LevenbergMarquardt

    def solve(residual: Any, start: Any, y: Any) -> Any:
        return (
            LevenbergMarquardt(residual, geodesic_acceleration=False).solve(start, y, max_steps=8).x
        )

    return _vmapped(work, solve)


@functools.cache
def _library(source: str) -> ctypes.CDLL | None:
    """Linked apart, so that -ffast-math does not change this process's rounding."""
    flags = ["-O3", "-march=native", "-fopenmp", "-fPIC", "-Wno-psabi"]
    if source.endswith(".cc"):
        flags += ["-std=c++17", "-mprefer-vector-width=512", "-ffast-math", "-DNDEBUG"]
        flags += ["-I/usr/include/eigen3"]
    with tempfile.TemporaryDirectory() as folder:
        compiling = ["gcc", *flags, "-c", shared(f"speed/{source}"), "-o", f"{folder}/a.o"]
        linking = ["g++", "-shared", "-fopenmp", f"{folder}/a.o", "-o", f"{folder}/a.so"]
        try:
            for command in (compiling, linking):
                subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            print(f"  skipped {source}: it needs g++, and TinySolver needs libceres-dev")
            return None
        return ctypes.CDLL(f"{folder}/a.so")


def hand_written(name: str, work: Any) -> dict[str, Callable[[], Any]]:
    """Ceres' TinySolver and a vector kernel for one workload. Neither gives errors or verdicts."""

    def run(function: Any, *points: np.ndarray) -> np.ndarray:
        arrays = [*map(np.ascontiguousarray, (*points, work.start, work.y))]
        arrays.append(np.empty_like(arrays[-2]))
        function(ctypes.c_long(len(work.y)), *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return arrays[-1]

    points = np.asarray(work.x, work.y.dtype)
    entries = {
        "TinySolver": ("tiny_solver.cc", name, points),
        "the ceiling": ("ceiling.c", "fit_spots")
        if name == "spots"
        else ("ceiling_real.c", name, points),
    }
    return {
        peer: functools.partial(run, getattr(library, symbol), *arrays)
        for peer, (source, symbol, *arrays) in entries.items()
        if (library := _library(source))
    }


def scipy_loop(work: Any, rows: np.ndarray, **options: Any) -> np.ndarray:
    """`work` has a NumPy model. A fit that SciPy gives up on is NaN."""
    found = np.full((len(rows), work.start.shape[1]), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for place, row in enumerate(rows):
            try:
                found[place] = curve_fit(
                    work.model, work.x, work.y[row], work.start[row], **options
                )[0]
            except RuntimeError:
                continue
    return found


def costs(work: Any, rows: np.ndarray, params: Any) -> np.ndarray:
    """½Σr² in float64 by NumPy, so that no fitter grades itself."""
    with np.errstate(all="ignore"):
        curves = np.array(
            [work.model(work.x.astype(float), *row) for row in np.asarray(params, float)]
        )
        return 0.5 * np.sum((curves - work.y[rows]) ** 2, axis=1)


def share_as_good(work: Any, rows: np.ndarray, params: Any, reference: np.ndarray) -> float:
    """The share of fits at SciPy's cost or lower, to 1e-4, among those that SciPy finished.

    `params` and `reference` have a row for each of `rows`.
    """
    found, wanted = costs(work, rows, params), costs(work, rows, reference)
    return float(np.mean((found <= wanted * (1 + 1e-4))[np.isfinite(wanted)]))
