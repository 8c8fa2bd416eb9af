"""The time for each step taken, when 1% of the spots run to the step limit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import measure_in_turns, workloads

work = workloads().spots(jnp)
stopping = lmjax.Stopping(max_steps=100)


def run(y: np.ndarray, start: np.ndarray) -> Any:
    return lmjax.fit(work.model, work.x, y, start, stopping=stopping)


# Frames with no molecule in them, kept if they really do run to the limit.
empty = np.random.default_rng(1).poisson(10, work.y.shape).astype("f")
slow = np.flatnonzero(np.asarray(run(empty, work.start).status) == lmjax.Status.MAX_STEPS)
y, start = work.y.copy(), work.start.copy()
slow = np.resize(slow, len(y[::100]))
y[::100], start[::100] = empty[slow], work.start[slow]

costs = []
calls = {"clean": lambda: run(work.y, work.start), "with stragglers": lambda: run(y, start)}
for name, timing in measure_in_turns(calls).items():
    steps = np.asarray(timing.result.steps)
    costs.append(timing.warm / steps.sum())
    print(
        f"{name:16}{np.mean(steps == 100):6.2%} at the limit of 100, {steps.sum():,} steps in "
        f"{timing.warm * 1e3:.1f} ms: {costs[-1] * 1e9:.0f} ns a step"
    )
print(f"the time for each step rises by {costs[1] / costs[0]:.2f}x")
