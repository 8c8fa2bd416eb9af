"""Mixed effects, in float32: speed beside R's nlme, the coverage of intervals, and a noisy map."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lmjax
from benchmarks.harness import measure
from benchmarks.printing import Row, Table, duration, percent, rounded
from lmjax.strategies import Population, mixed_effects

TRUTH = {"ke": 0.086, "ka": 1.6, "clearance": 0.04}
SPREADS = {"ka": 0.6, "clearance": 0.2}
START = {"ke": 0.1, "ka": 1.0, "clearance": 0.05}
ALL_TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
DOSE = 4.5
NOISE = 0.7

# With its self-starting model, which has analytic derivatives, and from the same start.
_NLME = """
library(nlme)
rows <- read.csv(commandArgs(TRUE)[1])
time <- system.time(result <- nlme(
  conc ~ SSfol(4.5, t, lke, lka, lcl), rows, fixed = lke + lka + lcl ~ 1,
  random = pdDiag(lka + lcl ~ 1), groups = ~subject, start = log(c(0.1, 1, 0.05))))
cat(time[["elapsed"]], exp(fixef(result)))
"""


def oral(t, ke, ka, clearance):
    return DOSE * ke * ka / clearance * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def _study(rng: np.random.Generator, times: np.ndarray, subjects: int) -> np.ndarray:
    params = TRUTH.copy()
    for name, spread in SPREADS.items():
        params[name] = TRUTH[name] * rng.lognormal(0, spread, (subjects, 1))
    return rng.normal(oral(times, **params), NOISE)


def _fit(times: np.ndarray, y: np.ndarray) -> Population:
    random = dict.fromkeys(SPREADS, "lognormal")
    return mixed_effects(oral, times, y, START, random=random, x_per_fit=times.ndim > 1)


def _by_nlme(y: np.ndarray) -> list[float]:
    """Return the seconds of the faster of two runs, followed by its typical values."""
    subjects = np.repeat(np.arange(len(y)), len(ALL_TIMES))
    table = pd.DataFrame({"subject": subjects, "t": np.tile(ALL_TIMES, len(y)), "conc": y.ravel()})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.csv")
        table.to_csv(path)
        outputs = [subprocess.check_output(["Rscript", "-e", _NLME, path]) for _ in range(2)]
    return min(list(map(float, output.split())) for output in outputs)


def speed() -> Table:
    def row(fitter: str, y: np.ndarray, seconds: float, typical_values: list[float]) -> Row:
        cells = {"fitter": fitter, "subjects": f"{len(y):,}", "time": duration(seconds)}
        for name, value in zip(TRUTH, typical_values, strict=True):
            cells[name] = rounded(value, 3)
        return cells

    def by_lmjax(y: np.ndarray) -> Row:
        timing = measure(lambda: _fit(ALL_TIMES, y), repeats=15, budget=3)
        assert timing.result.success
        typical_values = [timing.result.params[name] for name in TRUTH]
        return row("lmjax", y, timing.warm, typical_values) | {"first call": duration(timing.first)}

    rng = np.random.default_rng(0)
    y = _study(rng, ALL_TIMES, 2000)
    yield by_lmjax(y)
    if shutil.which("Rscript"):
        seconds, *typical_values = _by_nlme(y)
        yield row("nlme", y, seconds, typical_values)
    else:
        print("nlme is left out: it needs Rscript with nlme, such as conda-forge's r-nlme")
    yield by_lmjax(_study(rng, ALL_TIMES, 100_000))


def _three_times_each(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Draw an early time, one near the peak and a late one."""
    windows = np.split(ALL_TIMES, [3, 7])
    return np.stack([rng.choice(window, subjects) for window in windows], axis=1)


def coverage(studies: int = 300) -> Table:
    for subjects, points in ((40, 10), (100, 3)):
        rng = np.random.default_rng(0)
        populations = []
        for _ in range(studies):
            times = _three_times_each(rng, subjects) if points == 3 else ALL_TIMES
            populations.append(_fit(times, _study(rng, times, subjects)))
        row = {
            "subjects": str(subjects),
            "points each": str(points),
            "succeed": percent(np.mean([population.success for population in populations])),
        }
        for name, value in TRUTH.items():
            errors = np.array([population.params[name] - value for population in populations])
            stated = np.array([population.stderr[name] for population in populations])
            row[f"{name} is covered"] = percent(np.mean(abs(errors) < 1.96 * stated))
        yield row


def noisy_map() -> Table:
    def echo(t, height, t2):
        return height * np.exp(-t / t2)

    rng = np.random.default_rng(0)
    t = np.linspace(10, 160, 8)
    wave = np.sin(np.linspace(0, 9, 128))
    t2 = 60 * np.exp(0.5 * np.outer(wave, wave))
    signal = echo(t, rng.lognormal(np.log(6), 0.15, (128, 128, 1)), t2[..., None])
    y = np.hypot(rng.normal(signal, 1), rng.normal(0, 1, signal.shape))

    keywords = {"p0": [5, 50], "loss": "rician", "sigma": 1.0}
    random = {"height": "lognormal", "t2": "lognormal"}
    fits = {
        "separate fits": lmjax.fit(echo, t, y, **keywords),
        "mixed effects": mixed_effects(echo, t, y, random=random, **keywords).curves,
    }
    for name, fit in fits.items():
        errors = np.abs(np.asarray(fit.params["t2"]) - t2)[np.asarray(fit.success)]
        yield {
            "method": name,
            "succeed": percent(np.mean(fit.success)),
            "median error of T2": f"{rounded(np.median(errors))} ms",
            "root mean square": f"{rounded(np.sqrt(np.mean(errors**2)))} ms",
        }


TABLES = (speed, coverage, noisy_map)
