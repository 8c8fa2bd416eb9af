"""Models that many tests share. Sharing a model and its shapes shares its compiled code."""

import jax.numpy as jnp
import numpy as np

from lmjax import Status

T = np.linspace(0, 4, 21)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def offset_decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def gaussian(x, height, centre, width):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2)


def line(x, a, b):
    return a + b * x


def rosenbrock(p):
    return jnp.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])


def noisy_decays(count, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    height, rate = rng.uniform(1, 5, (count, 1)), rng.uniform(0.3, 1.5, (count, 1))
    return rng.normal(height * np.exp(-rate * T), noise)


def values(fit):
    return np.stack(list(fit.params.values()), axis=-1)


def errors(fit):
    return np.stack(list(fit.stderr.values()), axis=-1)


def status(result):
    return Status(int(result.status))
