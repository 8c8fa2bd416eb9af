"""A long table with a fit for each group, against `groupby.apply` with `curve_fit`."""

import functools
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import lmjax
from benchmarks.harness import measure

LOOPED = 1000


def decay(t: Any, height: Any, rate: Any) -> Any:
    return height * np.exp(-rate * t)


def long_table(count: int) -> pd.DataFrame:
    """Groups of 8 to 40 rows, shuffled."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(count), rng.integers(8, 41, count)))
    t = rng.uniform(0, 4, len(group))
    return pd.DataFrame({"group": group, "t": t, "y": rng.normal(decay(t, 2, 0.7), 0.05)})


def by_scipy(rows: pd.DataFrame) -> Any:
    return curve_fit(decay, rows.t.to_numpy(), rows.y.to_numpy(), [1, 1])[0][1]


few = long_table(LOOPED)
each = measure(lambda: few.groupby("group")[["t", "y"]].apply(by_scipy), 3).warm / LOOPED
for count in (10_000, 100_000):
    table = long_table(count)
    ours = measure(functools.partial(lmjax.fit, decay, "t", "y", [1, 1], data=table, by="group"), 5)
    tracemalloc.start()  # NumPy reports to it, and the results are NumPy's memory too
    lmjax.fit(decay, "t", "y", [1, 1], data=table, by="group")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{count:,} groups in {len(table):,} rows: {ours.warm:.3f} s (first call {ours.first:.1f} "
        f"s), {each * count / ours.warm:.0f}x groupby.apply; {peak / 1e6:.0f} MB at most"
    )
    report = measure(lmjax.Analysis(decay, "t", "y", [1, 1], data=table, by="group").table, 5)
    print(f"  its table: {report.warm / ours.warm:.2f}x the fit (first call {report.first:.1f} s)")
