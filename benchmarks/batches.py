"""Batches of small fits: the whole `lmjax.fit` call on NumPy input, with default options."""

import functools
import importlib.util
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks import curves, peers
from benchmarks.curves import TwinWorkloads, float32_x
from benchmarks.harness import (
    Workload,
    measure,
    measure_in_turns,
    parameters_of,
    time_once,
    workload,
)
from benchmarks.printing import Row, Table, duration, factor, percent, rounded

_SAMPLED_FITS = 4096
_SAMPLED_VALUES = 3_000_000  # fits × points × parameters, which keeps SciPy's loop to seconds


def _sample_of(work: Workload) -> np.ndarray:
    """Pick the rows for peers that work in chunks or in a loop, whose rate is the same on few."""
    count = min(_SAMPLED_FITS, _SAMPLED_VALUES // work.y.shape[1] // work.start.shape[1])
    return np.random.default_rng(0).permutation(len(work.y))[:count]


class Experiment:
    """A model as people often write it: a method of the object that also holds the data."""

    def __init__(self, work: Workload) -> None:
        self.curve, self.x, self.y, self.start = work

    def model(self, x: np.ndarray, *params: float) -> np.ndarray:
        return self.curve(x, *params)

    def fit(self) -> lmjax.Fit:
        return lmjax.fit(self.model, self.x, self.y, self.start)


def _beside_peers(name: str) -> Table:
    work = workload(name, jnp)
    in_numpy = workload(name, np)
    rows = _sample_of(work)
    sample = work._replace(y=work.y[rows], start=work.start[rows])
    scipys_seconds, scipys_params = time_once(lambda: peers.scipy_loop(in_numpy, rows))

    def fit(y: np.ndarray, start: np.ndarray) -> lmjax.Fit:
        return lmjax.fit(work.model, work.x, y, start)

    ours = {
        "lmjax": functools.partial(fit, work.y, work.start),
        "lmjax, with a method as the model": Experiment(work).fit,
        "lmjax under `jit`": functools.partial(jax.jit(fit), work.y, work.start),
        "lmjax under `jit(vmap(...))`": functools.partial(
            jax.jit(jax.vmap(fit)), work.y, work.start
        ),
    }
    theirs = {}
    if tiny_solver := peers.tiny_solver(name, work):
        theirs["TinySolver"] = tiny_solver
    theirs["jaxopt"] = peers.jaxopt(sample)
    theirs["optimistix"] = peers.optimistix(sample)
    if name == "spots" and importlib.util.find_spec("nlls_gram"):
        theirs["nlls-gram"] = peers.nlls_gram(sample)
    timings = measure_in_turns(ours | theirs)
    our_rate = len(work.y) / timings["lmjax"].warm

    def row(fitter: str, params: np.ndarray, seconds: float) -> Row:
        rate = len(params) / seconds
        is_whole_batch = len(params) > len(rows)
        sampled = params[rows] if is_whole_batch else params
        return {
            "fitter": fitter,
            "fits a second": rounded(rate, 3),
            "lmjax is as fast by": factor(our_rate / rate),
            "at SciPy's cost": percent(peers.share_as_good(in_numpy, rows, sampled, scipys_params)),
        }

    for fitter in ours:
        timing = timings[fitter]
        first_call = {"first call": duration(timing.first)}
        yield row(fitter, parameters_of(timing.result), timing.warm) | first_call
    for fitter in theirs:  # finding the best chunk has compiled these already
        yield row(fitter, np.asarray(timings[fitter].result), timings[fitter].warm)
    yield row("a SciPy loop", scipys_params, scipys_seconds)


def spots() -> Table:
    yield from _beside_peers("spots")


def t2_map() -> Table:
    with jax.enable_x64(True):
        yield from _beside_peers("t2_map")


def qpcr() -> Table:
    with jax.enable_x64(True):
        yield from _beside_peers("qpcr")


def recovery(xp: ModuleType, t, level, depth, time):
    return level * (1 - depth * xp.exp(-t / time))


def ringing(xp: ModuleType, t, height, rate, omega, phase, floor):
    return height * xp.exp(-rate * t) * xp.sin(omega * t + phase) + floor


def convolution(xp: ModuleType, t, height, lifetime, floor):
    """A decay that is seen through an instrument's response."""
    response = xp.exp(-(((t - 0.7) / 0.15) ** 2)) / 5
    return xp.convolve(height * xp.exp(-t / lifetime), response)[: len(t)] + floor


def growth(xp: ModuleType, t, first, rate, capacity):
    """The logistic equation, by a Runge-Kutta step from each time to the next."""

    def advance(level, step):
        slopes = [rate * level * (1 - level / capacity)]
        for share in (0.5, 0.5, 1):
            ahead = level + share * step * slopes[-1]
            slopes.append(rate * ahead * (1 - ahead / capacity))
        level = level + step * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        return level, level

    steps = xp.diff(t, prepend=0)
    if xp is jnp:
        _, levels = jax.lax.scan(advance, first, steps)
        return levels
    level = first
    levels = []
    for step in steps:
        level, _ = advance(level, step)
        levels.append(level)
    return np.array(levels)


def _shifted_table(knots: int, fits: int = 20_000) -> TwinWorkloads:
    """Noisy data under `interp`, whose cost has a kink at every knot."""
    grid = np.linspace(-8, 8, knots, dtype=np.float32)
    table = np.exp(-(grid**2) / 2) + 0.4 * np.exp(-((grid - 2) ** 2))

    def model(xp: ModuleType, x, height, shift, floor):
        return height * xp.interp(x - shift, grid, table) + floor

    rng = np.random.default_rng(0)
    x = np.linspace(-5, 5, 128, dtype=np.float32)
    truth = rng.uniform([1, -1, 0], [3, 1, 1], (fits, 3))
    y = rng.normal(model(np, x, *truth.T[..., None]), 0.1).astype(np.float32)
    return curves.twins(model, x, y, [2, 0.1, 0.5])


def _beside_scipy(name: str, twins: TwinWorkloads, **options: Any) -> Row:
    work = twins.in_jax
    rows = _sample_of(work)
    scipys_seconds, scipys_params = time_once(
        lambda: peers.scipy_loop(twins.in_numpy, rows, **options)
    )
    timing = measure(lambda: lmjax.fit(*work, **options), repeats=51, budget=2)
    rate = len(work.y) / timing.warm
    params = parameters_of(timing.result)[rows]
    return {
        "model": name,
        "parameters": str(work.start.shape[1]),
        "points": str(work.y.shape[1]),
        "fits a second": rounded(rate, 3),
        "over a SciPy loop": factor(rate * scipys_seconds / len(rows)),
        "at its cost": percent(peers.share_as_good(twins.in_numpy, rows, params, scipys_params)),
        "first call": duration(timing.first),
    }


def other_models() -> Table:
    work = curves.simulate(ringing, float32_x(128), 8192, [1, 0.4, 6, 1, 0.2], 0.1)
    yield _beside_scipy("a damped sine", work)
    work = curves.simulate(recovery, float32_x(16), 32768, [1, 1.8, 1], 0.2)
    yield _beside_scipy("a recovery curve, with bounds", work, bounds=(0, np.array([9, 2, 9])))
    yield _beside_scipy("a spectrum", curves.spectra(22, float32_x(400), 2048))
    work = curves.simulate(convolution, float32_x(100), 8192, [2, 1, 0.2], 0.3)
    yield _beside_scipy("a convolution", work)
    work = curves.simulate(growth, float32_x(50), 8192, [0.3, 1.5, 3], 0.15)
    yield _beside_scipy("an ODE that is stepped in a `scan`", work)
    for knots in (50, 300, 1000):
        yield _beside_scipy(f"a shifted table of {knots:,} knots", _shifted_table(knots))


def sizes() -> Table:
    """Spectra of 400 points, with more and more parameters."""
    rows = np.arange(20)
    for parameters in (2, 4, 8, 9, 16, 24, 32, 48):
        work, in_numpy = curves.spectra(parameters, float32_x(400), 2048)
        timing = measure(functools.partial(lmjax.fit, *work), budget=1)
        seconds = timing.warm / len(work.y)
        scipys_seconds, scipys_params = time_once(
            functools.partial(peers.scipy_loop, in_numpy, rows)
        )
        params = parameters_of(timing.result)[rows]
        yield {
            "parameters": str(parameters),
            "time for a fit": duration(seconds),
            "over a SciPy loop": factor(scipys_seconds / len(rows) / seconds),
            "at its cost": percent(peers.share_as_good(in_numpy, rows, params, scipys_params)),
            "first call": duration(timing.first),
        }


def _with_stragglers(work: Workload, stopping: lmjax.Stopping) -> Workload:
    """Replace 1% of the spots by frames with no molecule, whose fits run to the step limit."""
    empty = np.random.default_rng(1).poisson(10, work.y.shape).astype(np.float32)
    fit = lmjax.fit(*work._replace(y=empty), stopping=stopping)
    slow = np.flatnonzero(np.asarray(fit.status) == lmjax.Status.MAX_STEPS)
    slow = np.resize(slow, len(work.y[::100]))
    y = work.y.copy()
    start = work.start.copy()
    y[::100] = empty[slow]
    start[::100] = work.start[slow]
    return work._replace(y=y, start=start)


def options() -> Table:
    """What weights, losses and a few slow fits add to the time of the spots."""
    work = workload("spots", jnp)
    fit = functools.partial(lmjax.fit, *work)
    sigma = np.sqrt(np.maximum(work.y, 1))
    limit = lmjax.Stopping(max_steps=100)
    timings = measure_in_turns(
        {
            "none": fit,
            "weights": lambda: fit(sigma=sigma),
            "the Poisson loss": lambda: fit(loss="poisson"),
            "Huber's loss at 1.345 σ": lambda: fit(loss=lmjax.Loss("huber", 1.345), sigma=sigma),
            "Huber's loss far below the noise": lambda: fit(loss="huber"),
            "1% of the fits run to a limit of 100 steps": functools.partial(
                lmjax.fit, *_with_stragglers(work, limit), stopping=limit
            ),
        }
    )
    for name, timing in timings.items():
        yield {
            "option": name,
            "time, over the plain fit's": factor(timing.warm / timings["none"].warm),
            "mean steps": rounded(np.mean(timing.result.steps)),
            "succeed": percent(np.mean(timing.result.success)),
        }


TABLES = (spots, t2_map, qpcr, other_models, sizes, options)
