"""Batches of models that cannot be traced, against a loop over `curve_fit`."""

import functools
import math
import warnings
from typing import Any

import jax
import numpy as np
from scipy import integrate, special
from scipy.optimize import curve_fit

import lmjax
from benchmarks.harness import measure_in_turns

T = np.linspace(0.1, 5, 30)


def by_points(t: Any, height: float, rate: float, floor: float) -> Any:
    return np.array([height * math.exp(-rate * own) + floor for own in t])


def guarded(t: Any, height: float, rate: float) -> Any:
    return height * np.exp(-rate * t) if rate > 0 else np.full_like(t, 1e9)


def kummer(t: Any, height: float, rate: float) -> Any:
    return height * special.hyp1f1(0.5, 1.5, -rate * t**2)


def epidemic(t: Any, infection: float, recovery: float) -> Any:
    def change(u: Any, _: float) -> Any:
        return [-infection * u[0] * u[1], infection * u[0] * u[1] - recovery * u[1]]

    return integrate.odeint(change, [0.95, 0.05], t)[:, 1]


def by_lmjax(model: Any, y: np.ndarray, start: list[float]) -> np.ndarray:
    fits = lmjax.fit(model, T, y, start)
    assert fits.success.all() and lmjax.last_backend().name == "host"
    return np.column_stack(list(fits.params.values()))


def by_scipy(model: Any, y: np.ndarray, start: list[float]) -> np.ndarray:
    return np.array([curve_fit(model, T, own, start)[0] for own in y])


jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", lmjax.PerformanceWarning)
for model, truth, start, count in [
    (guarded, [2, 0.7], [1.0, 1.0], 1000),
    (by_points, [2, 0.7, 0.3], [1.0, 1.0, 0.0], 1000),
    (kummer, [2, 3], [1.0, 1.0], 500),
    (epidemic, [2.5, 0.6], [2.0, 0.4], 100),
]:
    y = np.random.default_rng(0).normal(model(T, *truth), 0.02, (count, len(T)))
    calls = {f.__name__: functools.partial(f, model, y, start) for f in (by_lmjax, by_scipy)}
    ours, theirs = measure_in_turns(calls, 3).values()
    costs = [
        np.array(
            [np.sum((model(T, *p) - own) ** 2) for p, own in zip(found.result, y, strict=True)]
        )
        for found in (ours, theirs)
    ]
    print(
        f"{model.__name__:10} {count} fits: {ours.warm:.3f} s (first call {ours.first:.2f} s), "
        f"the loop {theirs.warm / ours.warm:.2f}x as long; costs at most "
        f"{np.max(costs[0] / costs[1] - 1):.0e} above the loop's"
    )
