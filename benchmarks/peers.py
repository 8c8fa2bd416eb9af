"""Other fitters on a `Workload`, and a judge of their costs.

A function that is named after a fitter returns a call, which gives the fitted parameters.
"""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import curve_fit

from benchmarks.harness import Call, Workload, measure, shared

MAX_STEPS = 50
CHUNK_SIZES = (16, 64, 512, 4096)

Solve = Callable[[Array, Array], Array]  # from one curve's start and y to its parameters


def _residual_of(work: Workload) -> Callable[[Array, Array], Array]:
    return lambda params, y: work.model(work.x, *params) - y


def _in_best_chunks(work: Workload, solve: Solve) -> Call:
    """Return `jit(vmap(solve))` over the batch, in chunks of whichever size is fastest.

    A chunk waits for its own slowest fit alone, and stays in the cache.
    """
    solve_chunk = jax.jit(jax.vmap(solve))
    count = len(work.y)

    def in_chunks(size: int) -> np.ndarray:
        # The last chunk is filled with copies of the last curve.
        chunks = np.arange(count + -count % size).clip(max=count - 1).reshape(-1, size)
        results = [solve_chunk(work.start[rows], work.y[rows]) for rows in chunks]
        return np.concatenate(results)[:count]

    calls = [functools.partial(in_chunks, size) for size in CHUNK_SIZES if size <= count]
    return min(calls, key=lambda call: measure(call, repeats=1).warm)


def optimistix_solve(work: Workload) -> Solve:
    import optimistix

    tolerance = 1e-4 if work.y.dtype == np.float32 else 1e-6
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    residual = _residual_of(work)

    def solve(start: Array, y: Array) -> Array:
        options = {"max_steps": MAX_STEPS, "throw": False}
        return optimistix.least_squares(residual, solver, start, y, **options).value

    return solve


def optimistix(work: Workload) -> Call:
    return _in_best_chunks(work, optimistix_solve(work))


def jaxopt(work: Workload) -> Call:
    with warnings.catch_warnings(action="ignore"):
        from jaxopt import LevenbergMarquardt

    def solve(start: Array, y: Array) -> Array:
        options = {"solver": "cholesky", "materialize_jac": True}
        return LevenbergMarquardt(_residual_of(work), MAX_STEPS, **options).run(start, y).params

    return _in_best_chunks(work, solve)


def nlls_gram(work: Workload) -> Call:
    """It takes 8 steps without acceleration, which is enough for spots."""
    from nlls_gram import LevenbergMarquardt

    def solve(start: Array, y: Array) -> Array:
        solver = LevenbergMarquardt(_residual_of(work), geodesic_acceleration=False)
        return solver.solve(start, y, max_steps=8).x

    return _in_best_chunks(work, solve)


@functools.cache
def _tiny_solver_library() -> ctypes.CDLL | None:
    flags = ["-O3", "-march=native", "-fopenmp", "-fPIC", "-Wno-psabi", "-std=c++17"]
    flags += ["-mprefer-vector-width=512", "-ffast-math", "-DNDEBUG", "-I/usr/include/eigen3"]
    with tempfile.TemporaryDirectory() as folder:
        # Linked in a step of its own, so that -ffast-math does not change this process's rounding.
        compiling = ["gcc", *flags, "-c", shared("speed/tiny_solver.cc"), "-o", f"{folder}/a.o"]
        linking = ["g++", "-shared", "-fopenmp", f"{folder}/a.o", "-o", f"{folder}/a.so"]
        try:
            subprocess.run(compiling, check=True, capture_output=True)
            subprocess.run(linking, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            print("TinySolver is left out: it needs g++ and libceres-dev")
            return None
        return ctypes.CDLL(f"{folder}/a.so")


def tiny_solver(name: str, work: Workload) -> Call | None:
    """Ceres' TinySolver, with a Jacobian that is written by hand for the workload of this name."""
    library = _tiny_solver_library()
    if library is None:
        return None
    points = np.asarray(work.x, work.y.dtype)

    def run() -> np.ndarray:
        inputs = [np.ascontiguousarray(array) for array in (points, work.start, work.y)]
        params = np.empty(work.start.shape, work.start.dtype)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*inputs, params)]
        getattr(library, name)(ctypes.c_long(len(work.y)), *pointers)
        return params

    return run


def scipy_loop(work: Workload, rows: np.ndarray, **options: Any) -> np.ndarray:
    """Fit some rows of a workload in NumPy by `curve_fit`. A fit that it gives up on is NaN."""
    params = np.full((len(rows), work.start.shape[1]), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for place, row in enumerate(rows):
            try:
                best, _ = curve_fit(work.model, work.x, work.y[row], work.start[row], **options)
            except RuntimeError:
                continue
            params[place] = best
    return params


def _costs(work: Workload, rows: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Return ½Σr² in float64 by NumPy, so that no fitter grades itself."""
    x = work.x.astype(float)
    with np.errstate(all="ignore"):
        curves = np.array([work.model(x, *values) for values in np.asarray(params, float)])
        return 0.5 * np.sum((curves - work.y[rows]) ** 2, axis=1)


def share_as_good(
    work: Workload, rows: np.ndarray, params: np.ndarray, scipys_params: np.ndarray
) -> float:
    """Return the share of fits at SciPy's cost or lower, to 1e-4, of those that SciPy finished."""
    costs = _costs(work, rows, params)
    scipys_costs = _costs(work, rows, scipys_params)
    is_as_good = costs <= scipys_costs * (1 + 1e-4)
    return float(np.mean(is_as_good[np.isfinite(scipys_costs)]))
