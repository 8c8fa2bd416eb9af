"""Posteriors, in float32: beside BlackJAX's NUTS, their coverage, and a whole real scan."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lmjax
from benchmarks.harness import Call, PeakMemory, measure, parameters_of, workload
from benchmarks.printing import Table, duration, factor, gigabytes, percent, rounded


class Study(NamedTuple):
    model: Callable
    x: np.ndarray
    ranges: list[tuple[float, float]]  # of the flat prior on each parameter
    noise: float

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return true parameters from the prior, and noisy curves of them."""
        rng = np.random.default_rng(0)
        truth = rng.uniform(*np.transpose(self.ranges), (count, len(self.ranges)))
        return truth, rng.normal(self.model(self.x, *truth.T[..., None]), self.noise)

    def analyse(self, y: np.ndarray, start: np.ndarray | None = None) -> lmjax.Analysis:
        bounds = tuple(np.transpose(self.ranges))
        known = {"bounds": bounds, "sigma": self.noise, "absolute_sigma": True}
        return lmjax.Analysis(self.model, self.x, y, start, **known)


def diffusion(b, signal, share, fast, slow):
    return signal * (share * jnp.exp(-b * fast) + (1 - share) * jnp.exp(-b * slow))


def peak(t, height, at, width, floor):
    return height * jnp.exp(-(((t - at) / width) ** 2)) + floor


def intermediate(t, amount, k1, k2):
    """Its two rates can be exchanged, so its posterior has two modes."""
    return amount * k1 * (jnp.exp(-k1 * t) - jnp.exp(-k2 * t)) / (k2 - k1 + 1e-9)


_B = np.array([0, 10, 20, 30, 50, 75, 100, 150, 250, 350, 500, 650, 800, 1000.0])
_T = np.linspace(0, 4, 16)
COMPARTMENTS = Study(diffusion, _B, [(0.5, 1.5), (0, 0.6), (0.005, 0.2), (0, 0.003)], 0.03)
STUDIES = {
    "two compartments": COMPARTMENTS,
    "a decay": Study(lambda t, a, k: a * jnp.exp(-k * t), _T, [(0, 5), (0, 8)], 0.5),
    "a saturation": Study(lambda t, top, k: top * t / (k + t), _T, [(1, 10), (0.1, 10)], 0.3),
    "a peak": Study(peak, _T, [(1, 3), (1, 3), (0.3, 1), (-1, 1)], 0.3),
    "two modes": Study(intermediate, _T, [(1, 10), (0.3, 3), (0.3, 3)], 0.05),
}


def _nuts(key: Array, start: Array, y: Array) -> Array:
    """Draw 1,000 times from one curve's posterior, in logits of the ranges."""
    import blackjax

    lower, upper = np.float32(COMPARTMENTS.ranges).T

    def from_logits(logits: Array) -> Array:
        return lower + (upper - lower) * jax.nn.sigmoid(logits)

    def log_density(logits: Array) -> Array:
        misfit = (diffusion(_B, *from_logits(logits)) - y) / COMPARTMENTS.noise
        log_volume = jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
        return log_volume - jnp.sum(misfit**2) / 2

    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    first = jax.scipy.special.logit(jnp.clip((start - lower) / (upper - lower), 0.02, 0.98))
    (state, tuned), _ = warm_up.run(key, first, 300)

    def step(state, key):
        state, _ = blackjax.nuts(log_density, **tuned).step(key, state)
        return state, from_logits(state.position)

    _, draws = jax.lax.scan(step, state, jax.random.split(key, 1000))
    return draws


def _processor_seconds(call: Call) -> tuple[float, np.ndarray]:
    begun = time.process_time()
    result = call()
    return time.process_time() - begun, result


def beside_nuts(count: int = 2048, judged: int = 64) -> Table:
    """By the processor's time, and BlackJAX's effective size of each curve's worst parameter."""
    from blackjax.diagnostics import effective_sample_size

    _, y = COMPARTMENTS.draw(count)
    analysis = COMPARTMENTS.analyse(y, np.mean(COMPARTMENTS.ranges, axis=1))
    best = parameters_of(analysis.fit)
    nuts = jax.jit(jax.vmap(_nuts))

    # Each returns [curves, chains, draws, parameters].
    def by_lmjax() -> np.ndarray:
        draws = np.stack(list(analysis.posterior().draws.values()), axis=-1)
        return draws.reshape(count, -1, 4, draws.shape[-1]).swapaxes(1, 2)

    def by_nuts() -> np.ndarray:
        keys = jax.random.split(jax.random.key(0), judged)
        return np.asarray(nuts(keys, best[:judged], y[:judged]))[:, None]

    rates = {}
    for name, call in (("lmjax", by_lmjax), ("BlackJAX's NUTS under `vmap`", by_nuts)):
        first, _ = _processor_seconds(call)
        warm, draws = _processor_seconds(call)
        size = np.median(np.min(jax.vmap(effective_sample_size)(draws[:judged]), axis=1))
        rates[name] = size * len(draws) / warm
        yield {
            "sampler": name,
            "time for a curve": duration(warm / len(draws)),
            "effective draws": rounded(size),
            "lmjax is as fast by": factor(rates["lmjax"] / rates[name]),
            "compiling": duration(first - warm),
        }


def coverage(count: int = 10_000) -> Table:
    for name, study in STUDIES.items():
        truth, y = study.draw(count)
        analysis = study.analyse(y)
        posterior = analysis.posterior(keep_draws=False)
        lower, upper = np.array(list(posterior.intervals.values())).transpose(1, 2, 0)
        is_fitted = np.asarray(analysis.fit.success)
        shares = np.mean(((lower < truth) & (truth < upper))[is_fitted], axis=0)
        yield {
            "model": name,
            "fitted": percent(is_fitted.mean()),
            "converged": percent(posterior.converged.mean()),
            "95% intervals cover": f"{percent(shares.min())} to {percent(shares.max())}",
        }


def scan() -> Table:
    analysis = lmjax.Analysis(*workload("t2_map", jnp))
    with PeakMemory() as memory:
        timing = measure(lambda: analysis.posterior(keep_draws=False), repeats=1)
    yield {
        "time": duration(timing.warm),
        "first call": duration(timing.first),
        "memory": gigabytes(memory.gigabytes),
        "converged": percent(timing.result.converged.mean()),
    }


TABLES = (beside_nuts, coverage, scan)
