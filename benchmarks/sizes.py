"""The time for a fit, and for the first call, against the number of parameters."""

import functools
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lmjax
from benchmarks import peers
from benchmarks.harness import measure
from benchmarks.models import spectra

SIZES, POINTS, FITS = [2, 3, 4, 6, 8, 9, 12, 16, 18, 24, 32, 40, 48], 400, 2048
rows, figures = np.arange(20), []
for size in SIZES:
    work, plain = spectra(size, POINTS, FITS)
    ours = measure(functools.partial(lmjax.fit, work.model, work.x, work.y, work.start), budget=1)
    begun = time.perf_counter()
    reference = peers.scipy_loop(plain, rows)
    figures.append([ours.warm / FITS, (time.perf_counter() - begun) / len(rows), ours.first])
    share = peers.share_as_good(
        plain, rows, np.stack(list(ours.result.params.values()), 1)[rows], reference
    )
    print(
        f"{size:3} parameters: {figures[-1][0] * 1e6:7.1f} µs a fit, "
        f"SciPy {figures[-1][1] / figures[-1][0]:5.0f}x "
        f"that; first call {ours.first:.1f} s; {share:.0%} at SciPy's cost",
        flush=True,
    )

warm, by_scipy, first = np.transpose(figures)
figure = Figure(figsize=(8, 3), layout="constrained")
left, right = figure.subplots(1, 2)
left.loglog(SIZES, by_scipy * 1e6, "o-", color="0.5", label="SciPy loop")
left.loglog(SIZES, warm * 1e6, "o-", label="lmjax")
left.set(ylabel=f"µs for a fit of {POINTS} points")
left.legend()
right.semilogx(SIZES, first, "o-")
right.set(ylabel="lmjax's first call (s)", ylim=(0, None))
for panel in (left, right):
    panel.set(xlabel="parameters", xticks=[2, 4, 8, 16, 32, 48], xticklabels=[2, 4, 8, 16, 32, 48])
    panel.minorticks_off()
figure.savefig(Path(__file__).parents[1] / "docs/figures/sizes.png", dpi=90)
