"""Problems of other shapes than a batch of small fits, in float64, beside `curve_fit`."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks import peers
from benchmarks.harness import Workload, measure_in_turns
from benchmarks.models import spectrum, typical_spectrum

KNOTS = np.linspace(-3, 8, 300)
TABLE = np.exp(-((KNOTS - 2) ** 2) / 0.8) + 0.5 * np.exp(-((KNOTS - 3.5) ** 2) / 0.3)
SAMPLED_VALUES = 20_000  # parameters × points, of the fits that SciPy takes


def decay(xp: Any, t: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * xp.exp(-rate * t) + floor


def template(xp: Any, x: Any, height: Any, shift: Any, stretch: Any) -> Any:
    return height * xp.interp(stretch * x - shift, KNOTS, TABLE)


# The model, its points and fits, its typical parameters, and how far the true ones are off.
CASES = {
    "long": (decay, 100_000, 1, [2, 0.7, 0.3], 0.2),
    "longer": (decay, 2_000_000, 1, [2, 0.7, 0.3], 0.2),
    "few": (decay, 100_000, 3, [2, 0.7, 0.3], 0.2),
    "wide": (spectrum, 2000, 1, typical_spectrum(30), 0.5 / 30),
    "wider": (spectrum, 1000, 64, typical_spectrum(90), 0.5 / 90),
    "widest": (spectrum, 2000, 16, typical_spectrum(255), 0.5 / 255),
    "table": (template, 64, 4096, [1, 0.01, 1], 0.1),
}


def compare(name: str) -> None:
    model, points, count, typical, jitter = CASES[name]
    rng, x = np.random.default_rng(0), np.linspace(0, 5, points)
    truth = typical + jitter * rng.uniform(-1, 1, (count, len(typical)))
    y = rng.normal([model(np, x, *row) for row in truth], 0.03)
    start = np.tile(np.array(typical, float), (count, 1))
    plain = Workload(functools.partial(model, np), x, y, start)
    rows = np.arange(min(count, 1 + SAMPLED_VALUES // points // len(typical)))
    whole = (y, start) if count > 1 else (y[0], start[0])
    calls = {
        "lmjax": functools.partial(lmjax.fit, functools.partial(model, jnp), x, *whole),
        "SciPy": functools.partial(peers.scipy_loop, plain, rows),
    }
    ours, theirs = measure_in_turns(calls, 2).values()
    found = np.stack(list(ours.result.params.values()), -1).reshape(count, -1)
    print(
        f"{count:,} of {len(typical)} parameters to {points:,} points: {ours.warm * 1e3:.2f} ms "
        f"(first call {ours.first:.1f} s) on {lmjax.last_backend().name}, "
        f"{theirs.warm / len(rows) * count / ours.warm:.1f}x curve_fit; "
        f"{peers.share_as_good(plain, rows, found[rows], theirs.result):.0%} at its cost",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or CASES:
        compare(name)
