"""One small warm fit in each of its usual forms, against `curve_fit` with the same arguments."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import lmjax
from benchmarks.harness import measure_in_turns

T = np.linspace(0, 4, 50)
CURVES = np.random.default_rng(0).normal(2 * np.exp(-0.7 * T) + 0.3, 0.02, (50, len(T)))
START, USED = [1.0, 1.0, 0.0], np.arange(len(T)) % 7 != 3
FORMS: dict[str, dict[str, Any]] = {
    "floats": {"p0": START},
    "an array as the start": {"p0": np.array(START)},
    "sigma": {"p0": START, "sigma": np.full(len(T), 0.02)},
    "bounds": {"p0": START, "bounds": ([0, 0, -1], [9, 9, 1])},
    "a mask": {"p0": START, "mask": USED},
    "all four": {"p0": np.array(START), "sigma": T + 1, "bounds": (-9, 9), "mask": USED},
    "a fresh lambda": {"p0": START},
    "checked at each call": {"p0": START},
}


def decay(t: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * np.exp(-rate * t) + floor


def in_place(t: Any, height: Any, rate: Any, floor: Any) -> Any:
    y = height * np.exp(-rate * t)
    y += floor
    return y


def ours(name: str, options: dict[str, Any]) -> None:
    kept = in_place if "checked" in name else decay
    for y in CURVES:
        model = (lambda t, a, k, c: a * jnp.exp(-k * t) + c) if "fresh" in name else kept
        float(lmjax.fit(model, T, y, **options).cost)


def theirs(p0: Any, mask: Any = ..., sigma: Any = None, **options: Any) -> None:
    for y in CURVES:
        curve_fit(decay, T[mask], y[mask], p0, sigma if sigma is None else sigma[mask], **options)


def many_lengths() -> None:
    times = []
    for length in range(20, 170, 5):
        t, begun = np.linspace(0, 4, length), time.perf_counter()
        lmjax.fit(
            lambda t, a, k: a * jnp.exp(-k * t), t, np.exp(-t) + 0.01 * np.cos(99 * t), [2, 2]
        )
        times.append(time.perf_counter() - begun)
    print(f"30 lengths: {sum(times):.2f} s, {sum(times) / times[0]:.2f}x the first call")


many_lengths()
for x64 in (False, True):
    for name, options in FORMS.items():
        calls = {
            "lmjax": functools.partial(ours, name, options),
            "SciPy": functools.partial(theirs, **options),
        }
        with jax.enable_x64(x64):
            own, peer = measure_in_turns(calls, 4).values()
        print(
            f"float{32 << x64}, {name:22} {own.warm / len(CURVES) * 1e6:4.0f} µs (first call "
            f"{own.first:.1f} s), curve_fit {peer.warm / own.warm:.2f}x as long"
        )
