"""Large single problems that are written as plain residuals, beside SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import curve_fit, least_squares

import lmjax
from benchmarks.harness import Call, PeakMemory, measure, time_once, use_float64
from benchmarks.printing import Row, Table, duration, gigabytes
from testbeds.more_garbow_hillstrom import DENSE, SPARSE


def _beside_scipy(problem: str, by_lmjax: Call, by_scipy: Call) -> Row:
    """Each call returns its cost."""
    with PeakMemory() as our_memory:
        ours = measure(by_lmjax, budget=1)
    with PeakMemory() as their_memory:
        their_seconds, their_cost = time_once(by_scipy)
    assert ours.result <= their_cost * (1 + 1e-6)
    return {
        "problem": problem,
        "lmjax": duration(ours.warm),
        "SciPy": duration(their_seconds),
        "first call": duration(ours.first),
        "memory, lmjax": gigabytes(our_memory.gigabytes),
        "memory, SciPy": gigabytes(their_memory.gigabytes),
    }


def _long_curve() -> Row:
    def model(t, height, rate, omega, floor):
        return height * np.exp(-rate * t) * np.cos(omega * t) + floor

    t = np.linspace(0, 5, 10**7)
    y = np.random.default_rng(0).normal(model(t, 2, 0.7, 3, 0.2), 0.1)
    start = [1.5, 0.5, 2.8, 0.0]

    def by_scipy() -> float:
        _, _, details, *_ = curve_fit(model, t, y, start, full_output=True)
        return details["fvec"] @ details["fvec"] / 2

    def by_lmjax() -> float:
        return lmjax.fit(model, t, y, start, method=lmjax.Method(chunk_rows=4096)).cost

    return _beside_scipy("10 million points, with `chunk_rows`", by_lmjax, by_scipy)


def _smooth_signal(size: int = 100_000) -> Row:
    """Recover a signal from noisy values of its exponential. SciPy gets the sparse Jacobian."""
    truth = np.sin(np.linspace(0, 200, size))
    y = np.random.default_rng(0).normal(np.exp(truth), 0.2)

    def residual(signal, y):
        return np.concatenate([np.exp(signal) - y, 10 * np.diff(signal)])

    def jacobian(signal, y):
        differences = sparse.diags([-10.0, 10.0], [0, 1], (size - 1, size))
        return sparse.vstack([sparse.diags(np.exp(signal)), differences])

    start = np.zeros(size)
    return _beside_scipy(
        f'{size:,} unknowns, with `"cg"`',
        lambda: lmjax.solve(residual, start, (y,), method=lmjax.Method(linear_solver="cg")).cost,
        lambda: least_squares(residual, start, jacobian, args=(y,)).cost,
    )


def _smoothed_map(side: int) -> Row:
    """A decay in each pixel, with smooth rates. lmjax gets no option, and SciPy the pattern."""
    t = np.linspace(0.1, 3, 8)
    wave = np.sin(np.linspace(0, 6, side))
    rates = 1 + 0.5 * np.outer(wave, wave)
    y = np.random.default_rng(0).normal(np.exp(-rates[..., None] * t), 0.05)

    def residual(params, y):
        height, rate = params.reshape(2, side, side)
        gaps = height[..., None] * np.exp(-rate[..., None] * t) - y
        parts = gaps, 0.3 * np.diff(rate, axis=0), 0.3 * np.diff(rate, axis=1)
        return np.concatenate([part.ravel() for part in parts])

    of_pixels = sparse.kron(sparse.eye(side**2), np.ones((len(t), 1)))
    neighbours = sparse.eye(side - 1, side) + sparse.eye(side - 1, side, 1)
    down = sparse.kron(neighbours, sparse.eye(side))
    across = sparse.kron(sparse.eye(side), neighbours)
    pattern = sparse.bmat([[of_pixels, of_pixels], [None, down], [None, across]]).tocsr()
    pattern.eliminate_zeros()

    start = np.ones(2 * side**2)
    return _beside_scipy(
        f"a smoothed map of {len(start):,} unknowns",
        lambda: lmjax.solve(residual, start, (y,)).cost,
        lambda: least_squares(residual, start, jac_sparsity=pattern, args=(y,)).cost,
    )


def beside_scipy() -> Table:
    use_float64()
    for side in (48, 152, 480):
        yield _smoothed_map(side)
    yield _smooth_signal()
    yield _long_curve()


class _Outcome(NamedTuple):
    steps: int
    cost: float
    success: bool

    def __str__(self) -> str:
        cost = f"{self.cost:.6g}" if self.cost > 1e-12 else "0"
        return f"{cost} in {self.steps}" + ("" if self.success else ", failed")


def _by_lmjax(residual: Callable, start: np.ndarray, method: lmjax.Method | None) -> _Outcome:
    solution = lmjax.solve(residual, start, method=method)
    return _Outcome(int(solution.steps), float(solution.cost), bool(solution.success))


def _true_pattern(residual: Callable, size: int) -> sparse.csr_array:
    """See which residuals change when each unknown is moved."""
    point = np.random.default_rng(0).uniform(0.1, 0.2, size)
    there = residual(point)
    columns = [residual(point + 0.1 * direction) != there for direction in np.eye(size)]
    return sparse.csr_array(np.transpose(columns))


def _by_scipy(residual: Callable, start: np.ndarray, is_sparse: bool) -> _Outcome:
    pattern = _true_pattern(residual, len(start)) if is_sparse else None
    with np.errstate(all="ignore"):
        result = least_squares(residual, start, jac_sparsity=pattern, max_nfev=300)
    return _Outcome(result.nfev - 1, result.cost, result.success)


def _scalable_problems(size: int) -> Table:
    """The problems of Moré, Garbow and Hillstrom that have any size."""
    use_float64()
    dense_steps = lmjax.Method(jacobian="forward")  # a named mode turns the search for sparsity off
    for problem in SPARSE + DENSE:
        residual, start = problem(size)
        default = _by_lmjax(residual, start, None)
        is_sparse = "sparse" in (lmjax.last_backend().reason or "")
        dense = _by_lmjax(residual, start, dense_steps) if is_sparse else default
        yield {
            "problem": problem.__name__.replace("_", " "),
            "the default": str(default),
            "dense steps": str(dense),
            "SciPy": str(_by_scipy(residual, start, problem in SPARSE)),
        }
        jax.clear_caches()


def below_the_threshold() -> Table:
    yield from _scalable_problems(250)


def above_the_threshold() -> Table:
    yield from _scalable_problems(260)


def far_above_the_threshold() -> Table:
    yield from _scalable_problems(2000)


TABLES = (beside_scipy, below_the_threshold, above_the_threshold, far_above_the_threshold)
