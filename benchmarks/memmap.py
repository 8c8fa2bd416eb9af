"""One and ten million spots, read from files."""

import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import PeakMemory, workloads

work = workloads().spots(jnp, 250_000)
lmjax.fit(work.model, work.x, work.y[:10], work.start[:10])

with tempfile.TemporaryDirectory() as folder:
    files = []
    for name, rows in (("y", work.y), ("start", work.start)):
        shape = (10_000_000, rows.shape[1])
        files.append(np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", rows.dtype, shape))
        files[-1].reshape(-1, *rows.shape)[:] = rows
        files[-1].flush()

    per_fit = []
    for count, repeats in ((1_000_000, 7), (10_000_000, 3)):
        seconds = []
        with PeakMemory() as memory:
            for _ in range(repeats):
                fit, begun = None, time.perf_counter()
                fit = lmjax.fit(work.model, work.x, files[0][:count], files[1][:count])
                seconds.append(time.perf_counter() - begun)
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(fit)) / 1e9
        per_fit.append(np.median(seconds) / count)
        print(
            f"{count:>10,} spots: {per_fit[-1] * 1e9:.0f} ns a fit, "
            f"{np.mean(np.asarray(fit.success)):.2%} converged; results {results:.2f} GB, "
            f"and {memory.gigabytes - results:.2f} GB above them"
        )
        del fit
print(f"the time for each fit changes by {per_fit[1] / per_fit[0] - 1:+.0%}")
