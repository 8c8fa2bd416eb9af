"""The default device against the CPU's kernel: the same answers, and the rate of each.

It needs no data files. With no accelerator, it checks XLA's plan on the CPU.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np

import lmjax
from benchmarks.harness import measure
from lmjax import models

device, cpu = jax.devices()[0], jax.devices("cpu")[0]
count = 20_000 if device == cpu else 1_000_000
rng, x = np.random.default_rng(0), np.linspace(0, 10, 64)
CURVES = {
    "exponential": (models.exponential, [5, 0.5, 1]),
    "gaussian": (models.gaussian, [5, 4, 1, 1]),
    "logistic": (models.logistic, [5, 5, 1, 1]),
}


def fit_on(place: Any, backend: str, *arguments: Any) -> lmjax.Fit:
    with jax.default_device(place):
        return lmjax.fit(*arguments, method=lmjax.Method(backend=backend))


disagreeing = []
for name, (model, start) in CURVES.items():
    truth = start * rng.uniform(0.7, 1.3, (count, len(start)))
    y = rng.normal(jax.vmap(lambda p, model=model: model(x, *p))(truth), 0.2).astype(np.float32)
    ours, theirs = (
        measure(functools.partial(fit_on, *where, model, x, y, start), 3)
        for where in ((device, "xla"), (cpu, "kernel"))
    )
    costs, successes = (
        [np.asarray(getattr(timing.result, field)) for timing in (ours, theirs)]
        for field in ("cost", "success")
    )
    share = np.mean(np.isclose(*costs, rtol=1e-3) & np.equal(*successes))
    disagreeing += [name] * bool(share < 0.999)
    print(
        f"{name}: XLA on {device.device_kind} {count / ours.warm:,.0f} fits/s (first call "
        f"{ours.first:.1f} s), the CPU's kernel {count / theirs.warm:,.0f} ({theirs.first:.1f} s); "
        f"{share:.3%} agree"
    )
sys.exit(f"The results differ on {disagreeing}." if disagreeing else 0)
