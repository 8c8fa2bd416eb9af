"""The whole `lmjax.fit` call, on NumPy input with default options, beside its peers."""

import functools
import importlib.util
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks import peers
from benchmarks.harness import measure_in_turns, workloads

SAMPLED_FITS, SCIPY_VALUES = 4096, 3_000_000


class Experiment:
    """A model as people often write it: a method of the object that also holds the data."""

    def __init__(self, work: Any) -> None:
        self.curve, self.x, self.y, self.start = work

    def model(self, x: Any, *params: Any) -> Any:
        return self.curve(x, *params)

    def fit(self) -> lmjax.Fit:
        return lmjax.fit(self.model, self.x, self.y, self.start)


def compare(name: str, work: Any, plain: Any, others: dict[str, Any], **options: Any) -> None:
    """`plain` is `work` with a NumPy model. `options` go to lmjax and SciPy.

    Peers that work in chunks or in a loop get a random sample, since their rate is the same.
    """
    count, size = work.start.shape
    rows = np.random.default_rng(0).permutation(count)
    rows = rows[: min(SAMPLED_FITS, SCIPY_VALUES // work.y[0].size // size)]
    sample = work._replace(y=work.y[rows], start=work.start[rows])
    begun = time.perf_counter()
    reference = peers.scipy_loop(plain, rows, **options)
    scipy_rate = len(rows) / (time.perf_counter() - begun)

    def fit(y: Any, start: Any) -> lmjax.Fit:
        return lmjax.fit(work.model, work.x, y, start, **options)

    calls = {"lmjax": functools.partial(fit, work.y, work.start)}
    if others:
        calls["  with its data"] = Experiment(work).fit
        calls["  under jit"] = functools.partial(jax.jit(fit), work.y, work.start)
        calls["  jit(vmap)"] = functools.partial(jax.jit(jax.vmap(fit)), work.y, work.start)
    made = {peer: make(sample) for peer, make in others.items()}
    made |= peers.hand_written(name, work) if others else {}
    timings = measure_in_turns(calls | made)
    ours = count / timings["lmjax"].warm
    print(
        f"{name}: {count:,} fits of {size} parameters to {work.y.shape[1]} points, {work.y.dtype}; "
        f"lmjax reports {np.mean(timings['lmjax'].result.success):.2%} converged"
    )
    print(f"  {'':16}{'fits/s':>11}{'lmjax is':>10}{'first call':>12}{'at SciPy cost':>15}")
    for peer, (first, warm, found) in timings.items():
        params = np.stack(list(found.params.values()), 1) if peer in calls else np.asarray(found)
        rate, is_whole = len(params) / warm, peer not in others
        share = peers.share_as_good(plain, rows, params[rows] if is_whole else params, reference)
        cold = f"{first:10.1f} s" if peer in calls else " " * 12  # tuning has compiled a peer
        print(f"  {peer:16}{rate:11,.0f}{ours / rate:9.2f}x{cold}{share:15.2%}")
    print(f"  {'SciPy loop':16}{scipy_rate:11,.0f}{ours / scipy_rate:9.2f}x", flush=True)


def main() -> None:
    for name in ("spots", "t2_map", "qpcr"):
        make = getattr(workloads(), name)
        others = {"optimistix": peers.optimistix, "jaxopt": peers.jaxopt}
        if name == "spots" and importlib.util.find_spec("nlls_gram"):
            others["nlls-gram"] = peers.nlls_gram
        with jax.enable_x64(name != "spots"):
            compare(name, make(jnp), make(np), others)


if __name__ == "__main__":
    main()
