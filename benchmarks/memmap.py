"""One and ten million spots, read from files."""

import gc
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import PeakMemory, workloads

COUNTS = 1_000_000, 10_000_000
work = workloads().spots(jnp, 250_000)
lmjax.fit(work.model, work.x, work.y[:10], work.start[:10])

with tempfile.TemporaryDirectory() as folder:
    files = []
    for name, rows in (("y", work.y), ("start", work.start)):
        shape = (COUNTS[1], rows.shape[1])
        files.append(np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", rows.dtype, shape))
        files[-1].reshape(-1, *rows.shape)[:] = rows
        files[-1].flush()

    def run(count: int) -> tuple[float, float]:
        """Nanoseconds for each fit, and the gigabytes of the results."""
        gc.collect()  # JAX lets go of earlier results only then
        begun = time.perf_counter()
        fit = lmjax.fit(work.model, work.x, files[0][:count], files[1][:count])
        seconds = time.perf_counter() - begun
        assert np.all(fit.success)
        return seconds / count * 1e9, sum(leaf.nbytes for leaf in jax.tree.leaves(fit)) / 1e9

    with PeakMemory() as memory:  # the sizes take turns, so that both see the machine's drift
        runs = [[run(count) for count in COUNTS] for _ in range(5)]

(small, _), (large, results) = np.median(runs, axis=0)
print(f"{small:.0f} ns a fit for a million, {large:.0f} for ten million: {large / small - 1:+.0%}")
print(f"the results take {results:.2f} GB, and the peak is {memory.gigabytes - results:.2f} above")
