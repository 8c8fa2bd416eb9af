"""The memory of a process that fits 500 different models."""

import gc
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import psutil

import lmjax

t, process, begun = np.linspace(0, 4, 20), psutil.Process(), time.perf_counter()
for number in range(1, 501):
    offset = number / 500  # a constant of the code, so that each model is compiled anew
    y = np.random.default_rng(number).normal(2 * np.exp(-0.7 * t) + offset, 0.02, (64, 20))
    fit = lmjax.fit(lambda t, a, k, offset=offset: a * jnp.exp(-k * t) + offset, t, y, [1, 1])
    assert np.all(fit.success)
    if number % 100 == 0:
        gc.collect()
        maps = Path("/proc/self/maps")
        print(
            f"{number} models in {time.perf_counter() - begun:.0f} s: "
            f"{process.memory_info().rss / 1e6:.0f} MB, "
            f"{maps.read_text().count(chr(10)) if maps.exists() else 'unknown'} memory maps",
            flush=True,
        )
