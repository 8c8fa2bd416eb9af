"""Other models, from 3 to 12 parameters and 16 to 1,000 points, in float32."""

import functools
import sys
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks import peers
from benchmarks.batch import compare


def recovery(xp: Any, t: Any, level: Any, depth: Any, time: Any) -> Any:
    return level * (1 - depth * xp.exp(-t / time))


def ringing(xp: Any, t: Any, height: Any, rate: Any, omega: Any, phase: Any, floor: Any) -> Any:
    return height * xp.exp(-rate * t) * xp.sin(omega * t + phase) + floor


def spectrum(xp: Any, x: Any, *peaks: Any) -> Any:
    return sum(peaks[k] / (1 + ((x - peaks[k + 1]) / peaks[k + 2]) ** 2) for k in range(0, 12, 3))


def run(
    model: Any, points: int, fits: int, typical: list[float], jitter: float, **options: Any
) -> None:
    rng, x = np.random.default_rng(0), np.linspace(0.05, 5, points, dtype="f")
    truth = typical * rng.uniform(1 - jitter, 1 + jitter, (fits, len(typical)))
    y = rng.normal(model(np, x, *truth.T[..., None]), 0.03).astype("f")
    start = np.broadcast_to(np.float32(typical), truth.shape).copy()
    work, plain = (
        SimpleNamespace(model=functools.partial(model, xp), x=x, y=y, start=start)
        for xp in (jnp, np)
    )
    others = {
        "optimistix": peers.optimistix,  # it has no bounds, which only makes its task easier
        "vmap(solve)": functools.partial(peers.vmap_of_solve, **options),
    }
    compare(model.__name__ + (" with bounds" if options else ""), work, plain, others, **options)


CASES = {
    "recovery": lambda: run(recovery, 16, 32768, [1, 1.8, 1], 0.2, bounds=(0, np.array([9, 2, 9]))),
    "ringing": lambda: run(ringing, 128, 8192, [1, 0.4, 6, 1, 0.2], 0.05),
    "spectrum": lambda: run(
        spectrum, 1000, 1024, [1, 1, 0.2, 2, 2, 0.3, 1, 3, 0.2, 1.5, 4, 0.3], 0.03
    ),
}
for name in sys.argv[1:] or CASES:
    CASES[name]()
