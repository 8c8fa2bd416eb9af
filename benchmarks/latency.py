"""One small warm fit, against `scipy.optimize.curve_fit`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import lmjax
from benchmarks.harness import measure, workloads


def compare(name: str) -> None:
    work, plain = (getattr(workloads(), name)(xp) for xp in (jnp, np))
    rows = np.random.default_rng(0).permutation(len(work.y))[:100]
    cases = [(work.y[row], work.start[row].tolist()) for row in rows]
    ours = measure(lambda: [float(lmjax.fit(work.model, work.x, *case).cost) for case in cases], 15)
    peer = measure(lambda: [curve_fit(plain.model, plain.x, *case, maxfev=9999) for case in cases])
    print(
        f"{name:7} lmjax {ours.warm * 1e4:.0f} µs (first call {ours.first:.1f} s), SciPy "
        f"{peer.warm * 1e4:.0f} µs: {peer.warm / ours.warm:.2f}x"
    )


for name in ("spots", "t2_map", "qpcr"):
    with jax.enable_x64(name != "spots"):
        compare(name)
