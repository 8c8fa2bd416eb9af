"""Models and simulated data that several topics use.

A model here takes its array library first, so that lmjax gets it in `jax.numpy` and SciPy in NumPy.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from benchmarks.harness import Workload


class TwinWorkloads(NamedTuple):
    """The same data, with the model in each library."""

    in_jax: Workload
    in_numpy: Workload


def twins(model: Callable, x: np.ndarray, y: np.ndarray, start: ArrayLike) -> TwinWorkloads:
    """Give every curve of y the same start."""
    starts = np.tile(np.asarray(start, y.dtype), (len(y), 1))
    return TwinWorkloads(
        in_jax=Workload(functools.partial(model, jnp), x, y, starts),
        in_numpy=Workload(functools.partial(model, np), x, y, starts),
    )


def simulate(
    model: Callable, x: np.ndarray, fits: int, typical: Sequence[float], jitter: float
) -> TwinWorkloads:
    """Draw noisy curves, in x's dtype, whose parameters lie within `jitter` of the start."""
    rng = np.random.default_rng(0)
    truth = typical + jitter * rng.uniform(-1, 1, (fits, len(typical)))
    y = rng.normal([model(np, x, *values) for values in truth], 0.03)
    return twins(model, x, y.astype(x.dtype), typical)


def float32_x(points: int) -> np.ndarray:
    return np.linspace(0.05, 5, points, dtype=np.float32)


def spectrum(xp: ModuleType, x: np.ndarray, *params: float) -> np.ndarray:
    """Gaussian peaks of three parameters each, and a polynomial of those that are left over."""
    in_peaks = len(params) - len(params) % 3
    total = 0
    for first in range(0, in_peaks, 3):
        height, centre, width = params[first : first + 3]
        total = total + height * xp.exp(-0.5 * ((x - centre) / width) ** 2)
    return total + sum(factor * x**power for power, factor in enumerate(params[in_peaks:]))


def spectra(parameters: int, x: np.ndarray, fits: int) -> TwinWorkloads:
    """Draw spectra whose peaks are spread evenly from 0 to 5."""
    count = parameters // 3
    typical = []
    for peak in range(count):
        typical += [1 + peak % 2, 5 * (peak + 0.5) / count, 0.8 / count]
    typical += [0.3] * (parameters % 3)
    return simulate(spectrum, x, fits, typical, jitter=0.5 / parameters)
