"""One fit of 10 million points in chunks, and a matrix-free solve of 100,000 parameters."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit, least_squares
from scipy.sparse import diags, vstack

import lmjax
from benchmarks.harness import PeakMemory, measure

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


def long_curve() -> None:
    def model(t: Any, height: Any, rate: Any, omega: Any, floor: Any, xp: Any = jnp) -> Any:
        return height * xp.exp(-rate * t) * xp.cos(omega * t) + floor

    t, start = np.linspace(0, 5, 10**7), [1.5, 0.5, 2.8, 0.0]
    y = rng.normal(model(t, 2, 0.7, 3, 0.2, np), 0.1)
    with PeakMemory() as memory:
        ours = measure(
            lambda: lmjax.fit(model, t, y, start, method=lmjax.Method(chunk_rows=4096)), 1
        )
    with PeakMemory() as peer_memory:
        begun = time.perf_counter()
        best = curve_fit(lambda t, *p: model(t, *p, np), t, y, start)[0]
        seconds = time.perf_counter() - begun
    gap = np.abs(np.array(list(ours.result.params.values())) / best - 1).max()
    print(
        f"10 million points: {ours.warm:.1f} s (first call {ours.first:.1f} s) and "
        f"{memory.gigabytes:.2f} GB above the data, compiler included; SciPy {seconds:.1f} s and "
        f"{peer_memory.gigabytes:.2f} GB; parameters agree to {gap:.0e}"
    )


def many_parameters(size: int = 100_000) -> None:
    """Recover a smooth signal from noisy values of its exponential."""

    def residual(p: Any, data: Any, xp: Any = jnp) -> Any:
        return xp.concatenate([xp.exp(p) - data, 10 * xp.diff(p)])

    def jacobian(p: np.ndarray, *_: Any) -> Any:
        return vstack([diags(np.exp(p)), diags([-10.0, 10.0], [0, 1], (size - 1, size))])

    data = rng.normal(np.exp(np.sin(np.linspace(0, 200, size))), 0.2)
    method = lmjax.Method(linear_solver="cg")
    with PeakMemory() as memory:
        ours = measure(lambda: lmjax.solve(residual, np.zeros(size), (data,), method=method), 3)
    begun = time.perf_counter()
    peer = least_squares(residual, np.zeros(size), jacobian, args=(data, np))
    print(
        f"100,000 parameters, matrix-free: {lmjax.Status(int(ours.result.status)).name} at cost "
        f"{ours.result.cost:.6f} in {ours.warm:.2f} s (first call {ours.first:.1f} s), "
        f"{memory.gigabytes:.2f} GB; SciPy with a sparse Jacobian {peer.cost:.6f} in "
        f"{time.perf_counter() - begun:.2f} s"
    )


long_curve()
many_parameters()
