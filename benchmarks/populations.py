"""Mixed effects: speed beside R's nlme, the coverage of intervals, and the error of a map."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lmjax
from benchmarks.harness import measure
from lmjax.strategies import mixed_effects

TRUTH = {"ke": 0.086, "ka": 1.6, "clearance": 0.04}
SPREADS = {"ka": 0.6, "clearance": 0.2}
START = {"ke": 0.1, "ka": 1.0, "clearance": 0.05}
RICH = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
DOSE, NOISE = 4.5, 0.7

# With its self-starting model, which has analytic derivatives, and from the same start.
NLME = """
library(nlme)
rows <- read.csv(commandArgs(TRUE)[1])
time <- system.time(found <- nlme(
  conc ~ SSfol(4.5, t, lke, lka, lcl), rows, fixed = lke + lka + lcl ~ 1,
  random = pdDiag(lka + lcl ~ 1), groups = ~subject, start = log(c(0.1, 1, 0.05))))
cat(time[["elapsed"]], exp(fixef(found)), as.numeric(VarCorr(found)[, 2]))
"""


def oral(t, ke, ka, clearance):
    return DOSE * ke * ka / clearance * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def study(rng, times, count):
    varying = {n: TRUTH[n] * rng.lognormal(0, spread, (count, 1)) for n, spread in SPREADS.items()}
    return rng.normal(oral(times, **TRUTH | varying), NOISE)


def fitted(times, y):
    random = dict.fromkeys(SPREADS, "lognormal")
    return mixed_effects(oral, times, y, START, random=random, x_per_fit=times.ndim > 1)


def by_nlme(y):
    """The seconds of its faster of two runs, and its estimates."""
    subjects = np.repeat(np.arange(len(y)), len(RICH))
    table = pd.DataFrame({"subject": subjects, "t": np.tile(RICH, len(y)), "conc": y.ravel()})
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "study.csv"))
        runs = [subprocess.check_output(["Rscript", "-e", NLME, path]) for _ in range(2)]
    seconds, *estimates = min(list(map(float, run.split())) for run in runs)
    return seconds, estimates


def speed():
    rng = np.random.default_rng(0)
    y, many = study(rng, RICH, 2000), study(rng, RICH, 100_000)
    first, warm, found = measure(lambda: fitted(RICH, y), repeats=15, budget=3)
    estimates = [*found.params.values(), *found.spread.values(), found.noise]
    print(f"2,000 subjects: {warm:.3f} s, first call {first:.2f} s; {np.round(estimates, 4)}")
    if shutil.which("Rscript"):
        seconds, estimates = by_nlme(y)
        print(
            f"nlme: {seconds:.2f} s, {seconds / warm:.0f} times as long; {np.round(estimates, 4)}"
        )
    else:
        print("nlme skipped: needs Rscript with nlme, such as conda-forge's r-nlme")
    large = measure(lambda: fitted(RICH, many), budget=3)
    assert found.success and large.result.success
    print(f"100,000 subjects: {large.warm:.2f} s, {large.warm / warm:.0f} times that of 2,000")


def sparse_times(rng, count):
    """Three for each subject: an early one, one near the peak and a late one."""
    return np.stack([rng.choice(window, count) for window in np.split(RICH, [3, 7])], axis=1)


def coverage(studies=300):
    designs = {
        "40 subjects, 10 points": lambda rng: (RICH, 40),
        "100 subjects, 3 points": lambda rng: (sparse_times(rng, 100), 100),
    }
    for name, design in designs.items():
        rng, covered, successes = np.random.default_rng(0), [], 0
        for _ in range(studies):
            times, count = design(rng)
            found = fitted(times, study(rng, times, count))
            successes += found.success
            covered.append(
                [abs(found.params[n] - TRUTH[n]) < 1.96 * found.stderr[n] for n in TRUTH]
            )
        shares = ", ".join(f"{n} {a:.1%}" for n, a in zip(TRUTH, np.mean(covered, 0), strict=True))
        print(
            f"{name}: {successes / studies:.1%} succeed; 95% intervals cover {shares}", flush=True
        )


def image():
    def echo(t, height, t2):
        return height * np.exp(-t / t2)

    rng, t, side = np.random.default_rng(0), np.linspace(10, 160, 8), np.linspace(0, 9, 128)
    t2 = 60 * np.exp(0.5 * np.outer(np.sin(side), np.sin(side)))
    signal = echo(t, rng.lognormal(np.log(6), 0.15, (128, 128, 1)), t2[..., None])
    y = np.hypot(rng.normal(signal, 1), rng.normal(0, 1, signal.shape))
    call = {"p0": [5, 50], "loss": "rician", "sigma": 1.0}
    found = mixed_effects(echo, t, y, random={"height": "lognormal", "t2": "lognormal"}, **call)
    for name, fit in (("separate fits", lmjax.fit(echo, t, y, **call)), ("mixed", found.curves)):
        errors = np.abs(np.asarray(fit.params["t2"]) - t2)[np.asarray(fit.success)]
        print(
            f"T2 map, {name}: {np.mean(fit.success):.2%} succeed; median error "
            f"{np.median(errors):.1f} ms, root mean square {np.sqrt(np.mean(errors**2)):.1f} ms"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("speed", "coverage", "image"):
        {"speed": speed, "coverage": coverage, "image": image}[name]()
