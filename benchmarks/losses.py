"""Poisson and Huber fits of the spots, against the plain fit."""

import functools

import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import measure_in_turns, workloads

work = workloads().spots(jnp)
sigma = np.sqrt(np.maximum(work.y, 1))
CASES = {
    "plain": {},
    "plain, with sigma": {"sigma": sigma},
    "Poisson": {"loss": "poisson"},
    "Huber at 1.345 sigma": {"loss": lmjax.Loss("huber", 1.345), "sigma": sigma},
    "Huber at 10 counts": {"loss": lmjax.Loss("huber", 10.0)},
    "Huber at 1 count (near L1)": {"loss": "huber"},
}
fit = functools.partial(lmjax.fit, work.model, work.x, work.y, work.start)
timings = measure_in_turns({name: functools.partial(fit, **case) for name, case in CASES.items()})
plain = timings["plain"].warm
for name, timing in timings.items():
    print(
        f"{name:27}{timing.warm * 1e3:6.1f} ms, {timing.warm / plain:.2f}x plain; "
        f"{np.mean(np.asarray(timing.result.steps)):.1f} steps, "
        f"{np.mean(np.asarray(timing.result.success)):.2%} converged "
        f"(first call {timing.first:.1f} s)"
    )
