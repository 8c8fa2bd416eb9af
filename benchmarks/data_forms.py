"""Data in other forms than an array in memory, and the memory that a process needs."""

import functools
import gc
import tempfile
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
from scipy.optimize import curve_fit
from scipy.special import voigt_profile

import lmjax
from benchmarks.harness import PeakMemory, Timing, measure, time_once, use_float64, workload
from benchmarks.printing import Row, Table, duration, factor, gigabytes
from lmjax import models


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def _long_table(count: int) -> pd.DataFrame:
    """Groups of 8 to 40 rows, shuffled."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(count), rng.integers(8, 41, count)))
    t = rng.uniform(0, 4, len(group))
    return pd.DataFrame({"group": group, "t": t, "y": rng.normal(decay(t, 2, 0.7), 0.05)})


def groups() -> Table:
    def by_scipy(rows: pd.DataFrame) -> float:
        (_, rate), _ = curve_fit(decay, rows.t.to_numpy(), rows.y.to_numpy(), [1, 1])
        return rate

    looped = 1000
    few = _long_table(looped)
    scipys = measure(lambda: few.groupby("group")[["t", "y"]].apply(by_scipy), repeats=3)
    for count in (10_000, 100_000):
        keywords = {"p0": [1, 1], "data": _long_table(count), "by": "group"}
        fit = functools.partial(lmjax.fit, decay, "t", "y", **keywords)
        ours = measure(fit, repeats=5)
        tracemalloc.start()  # NumPy reports to it, and the results are NumPy's memory too
        fit()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        report = measure(lmjax.Analysis(decay, "t", "y", **keywords).table, repeats=5)
        yield {
            "groups": f"{count:,}",
            "time": duration(ours.warm),
            "over `groupby.apply`": factor(scipys.warm / looped * count / ours.warm),
            "memory": f"{peak / 1e6:.0f} MB",
            "first call": duration(ours.first),
            "`Analysis.table`": duration(report.warm),
        }


def _row(job: str, peer: str, ours: Timing, peers_seconds: float, gap: float) -> Row:
    return {
        "job": job,
        "time": duration(ours.warm),
        "peer": peer,
        "over the peer": factor(peers_seconds / ours.warm),
        "values agree to": f"{gap:.0e}",
        "first call": duration(ours.first),
    }


def _voigt_spectra(count: int = 2000, looped: int = 30) -> Row:
    import lmfit

    rng = np.random.default_rng(0)
    x = np.linspace(0, 14, 400)
    centres = 2.0 * np.arange(1, 7)
    shapes = voigt_profile(x - rng.normal(centres, 0.05, (count, 6))[..., None], 0.2, 0.1)
    y = rng.normal(np.sum(rng.uniform(1, 3, (count, 6, 1)) * shapes, 1) + 1 + 0.1 * x, 0.03)

    prefixes = [f"p{peak}_" for peak in range(6)]
    widths = ("sigma", "gamma")
    start = {"c0": 0, "c1": 0, "p0_sigma": 0.3, "p0_gamma": 0.2}
    for prefix, centre in zip(prefixes, centres, strict=True):
        start |= {prefix + "amplitude": 1, prefix + "center": centre}
    tied_to = {prefix + width: "p0_" + width for prefix in prefixes[1:] for width in widths}

    model = sum(models.voigt.named(prefix) for prefix in prefixes) + models.polynomial(1)
    ties = {name: lambda p, other=other: p[other] for name, other in tied_to.items()}
    ours = measure(lambda: lmjax.fit(model, x, y, start, fixed=ties), repeats=3)

    peer = lmfit.models.PolynomialModel(1)
    for prefix in prefixes:
        peer += lmfit.models.VoigtModel(prefix=prefix)
    params = peer.make_params()
    for name, value in start.items():
        params[name].set(value, vary=True, min=0 if name.endswith(widths) else -np.inf)
    for name, other in tied_to.items():
        params[name].set(expr=other)
    seconds, theirs = time_once(lambda: [peer.fit(row, params, x=x).params for row in y[:looped]])

    gap = 0.0
    for name, values in ours.result.params.items():
        their_values = np.array([fit[name].value for fit in theirs])
        gap = max(gap, np.abs(their_values / values[:looped] - 1).max())
    job = f"{count:,} spectra of six Voigt peaks with tied widths"
    return _row(job, "a loop of lmfit", ours, seconds / looped * count, gap)


def _cube(side: int = 150) -> Row:
    import xarray

    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 40)
    y = rng.normal(decay(t[:, None], 2, rng.uniform(0.3, 1.5, (side, 1, side))), 0.05)
    cube = xarray.DataArray(y, {"lat": np.arange(side), "time": t, "lon": np.arange(side)})
    ours = measure(lambda: lmjax.fit(decay, cube.time, cube, [1, 1]).to_xarray())
    seconds, theirs = time_once(lambda: cube.curvefit("time", decay))
    gap = abs(ours.result.rate / theirs.curvefit_coefficients.sel(param="rate") - 1).max()
    return _row(f"a cube of {side**2:,} decays", "xarray's `curvefit`", ours, seconds, float(gap))


def other_packages() -> Table:
    use_float64()
    yield _voigt_spectra()
    yield _cube()


def files() -> Table:
    """One and ten million spots, read from memory-mapped files."""
    counts = (1_000_000, 10_000_000)
    work = workload("spots", jnp, 250_000)
    lmjax.fit(work.model, work.x, work.y[:10], work.start[:10])

    def repeated_on_disk(path: str, rows: np.ndarray) -> np.memmap:
        stored = np.lib.format.open_memmap(path, "w+", rows.dtype, (max(counts), rows.shape[1]))
        stored.reshape(-1, *rows.shape)[:] = rows
        stored.flush()
        return stored

    with tempfile.TemporaryDirectory() as folder:
        y = repeated_on_disk(f"{folder}/y.npy", work.y)
        start = repeated_on_disk(f"{folder}/start.npy", work.start)

        def run(count: int) -> tuple[float, float, float]:
            gc.collect()  # JAX lets go of earlier results only then
            with PeakMemory() as memory:
                seconds, fit = time_once(
                    lambda: lmjax.fit(work.model, work.x, y[:count], start[:count])
                )
            assert np.all(fit.success)
            results = sum(leaf.nbytes for leaf in jax.tree.leaves(fit)) / 1e9
            return seconds, results, memory.gigabytes

        # The sizes take turns, so that both see the machine's drift.
        runs = [[run(count) for count in counts] for _ in range(3)]

    for count, (seconds, results, peak) in zip(counts, np.median(runs, axis=0), strict=True):
        yield {
            "spots": f"{count:,}",
            "time": duration(seconds),
            "size of the results": gigabytes(results),
            "peak of memory": gigabytes(peak),
        }


def many_models() -> Table:
    t = np.linspace(0, 4, 20)
    for number in range(1, 301):
        offset = number / 500  # a constant of the code, so that each model is compiled anew
        y = np.random.default_rng(number).normal(decay(t, 2, 0.7) + offset, 0.02, (64, 20))
        fit = lmjax.fit(lambda t, a, k, offset=offset: a * jnp.exp(-k * t) + offset, t, y, [1, 1])
        assert np.all(fit.success)
        if number % 100 == 0:
            gc.collect()
            yield {
                "models fitted": str(number),
                "memory of the process": gigabytes(psutil.Process().memory_info().rss / 1e9),
            }


TABLES = (groups, other_packages, files, many_models)
