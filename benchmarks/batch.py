"""The whole `lmjax.fit` call, on NumPy input with default options, beside its peers."""

import importlib.util
import shutil
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks import peers
from benchmarks.harness import measure, workloads

SCIPY_FITS = 5000


def compare(name: str, work: Any, plain: Any, others: dict[str, Any], **options: Any) -> None:
    """`plain` is `work` with a NumPy model. `options` go to lmjax and SciPy."""
    count = len(work.y)
    rows = np.random.default_rng(0).permutation(count)[:SCIPY_FITS]
    begun = time.perf_counter()
    reference = peers.scipy_loop(plain, rows, **options)
    scipy_rate = len(rows) / (time.perf_counter() - begun)

    ours = measure(lambda: lmjax.fit(work.model, work.x, work.y, work.start, **options), 21)
    converged = np.mean(np.asarray(ours.result.success))
    timings = {"lmjax": ours._replace(result=np.stack(list(ours.result.params.values()), 1))}
    jitted = jax.jit(lambda y, start: lmjax.fit(work.model, work.x, y, start, **options).params)
    if "jaxopt" in others:
        inside = measure(lambda: jitted(work.y, work.start))
        columns = [inside.result[name] for name in ours.result.names]
        timings["  under jit"] = inside._replace(result=np.stack(columns, 1))
    timings |= {peer: measure(make(work), 5, 3.0) for peer, make in others.items()}
    print(
        f"{name}: {count:,} fits of {work.start.shape[1]} parameters to {work.y.shape[1]} points, "
        f"{work.y.dtype}; lmjax reports {converged:.2%} converged"
    )
    print(f"  {'':14}{'fits/s':>11}{'lmjax is':>10}{'first call':>12}{'at SciPy cost':>15}")
    for peer, timing in timings.items():
        share = peers.share_as_good(plain, rows, timing.result, reference)
        print(
            f"  {peer:14}{count / timing.warm:11,.0f}{timing.warm / ours.warm:9.2f}x"
            f"{timing.first:10.1f} s{share:15.2%}"
        )
    print(
        f"  {'SciPy loop':14}{scipy_rate:11,.0f}{count / ours.warm / scipy_rate:9.2f}x", flush=True
    )


def main() -> None:
    for name in ("spots", "t2_map", "qpcr"):
        make = getattr(workloads(), name)
        others = {"optimistix": peers.optimistix, "jaxopt": peers.jaxopt}
        if name == "spots" and importlib.util.find_spec("nlls_gram"):
            others["nlls-gram"] = peers.nlls_gram
        if name == "spots" and shutil.which("gcc"):
            others["ceiling.c"] = peers.ceiling
        with jax.enable_x64(name != "spots"):
            compare(name, make(jnp), make(np), others)


if __name__ == "__main__":
    main()
