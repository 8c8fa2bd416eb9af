"""Large plain residuals with no option: a smoothed map beside SciPy, and a PINN beside plain LM."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import sparse
from scipy.optimize import least_squares

import lmjax
from benchmarks.harness import PeakMemory, measure

T = np.linspace(0.1, 3, 8)


def smoothed(side):
    rng, count = np.random.default_rng(0), side**2
    rates = 1 + 0.5 * np.outer(*[np.sin(np.linspace(0, 6, side))] * 2)
    y = rng.normal(np.exp(-rates[..., None] * T), 0.05)

    def residual(p, y):
        height, rate = p.reshape(2, side, side)
        gaps = height[..., None] * np.exp(-rate[..., None] * T) - y
        parts = gaps, 0.3 * np.diff(rate, axis=0), 0.3 * np.diff(rate, axis=1)
        return np.concatenate([part.ravel() for part in parts])

    each, one = sparse.kron(sparse.eye(count), np.ones((len(T), 1))), sparse.eye(side)
    step = sparse.eye(side - 1, side) + sparse.eye(side - 1, side, 1)
    blocks = [[each, each], [None, sparse.kron(step, one)], [None, sparse.kron(one, step)]]
    pattern, start = sparse.bmat(blocks).tocsr(), np.ones(2 * count)
    pattern.eliminate_zeros()
    calls = {
        "lmjax": lambda: lmjax.solve(residual, start, (y,)).cost,
        "SciPy": lambda: least_squares(residual, start, jac_sparsity=pattern, args=(y,)).cost,
    }
    for name, call in calls.items():
        with PeakMemory() as peak:
            first, warm, cost = measure(call, budget=1)
        print(
            f"{2 * count:,} unknowns, {name}: {warm:.3f} s (first call {first:.1f} s), "
            f"{peak.gigabytes:.2f} GB, cost {cost:.8f}",
            flush=True,
        )


def network(layers, x):
    inner = x
    for weights, bias in layers[:-1]:
        inner = jnp.tanh(weights @ inner + bias)
    return 16 * (layers[-1][0] @ inner + layers[-1][1])[0] * jnp.prod(x * (1 - x))


def exact(x):
    return jnp.sin(np.pi * x[0]) * jnp.sin(2 * np.pi * x[1])


def poisson(layers, x):
    return jnp.trace(jax.hessian(network, 1)(layers, x)) + 5 * np.pi**2 * exact(x)


def textbook(layers, points, steps):
    """Levenberg's λI, divided by three after a good step and doubled after a bad one."""
    flat, unravel = ravel_pytree(layers)
    rows = jax.vmap(jax.value_and_grad(lambda p, x: poisson(unravel(p), x)), (None, 0))

    def step(carry, _):
        p, damping = carry
        gaps, slopes = rows(p, points)
        kernel = slopes @ slopes.T + damping * jnp.eye(len(gaps))
        trial = p - jax.scipy.linalg.solve(kernel, gaps, assume_a="pos") @ slopes
        is_good = jnp.sum(rows(trial, points)[0] ** 2) < jnp.sum(gaps**2)
        return (jnp.where(is_good, trial, p), damping * jnp.where(is_good, 1 / 3, 2)), None

    return unravel(jax.lax.scan(step, (flat, 1.0), length=steps)[0][0])


def pinn(steps=30):
    rng = np.random.default_rng(0)
    layers = [
        tuple(rng.uniform(-1, 1, shape) / m**0.5 for shape in ((n, m), n))
        for m, n in ((2, 32), (32, 32), (32, 1))
    ]
    points, tests = rng.uniform(size=(2, 600, 2))
    every, stopping = jax.vmap(poisson, (None, 0)), lmjax.Stopping(max_steps=steps)
    calls = {
        "lmjax": lambda: lmjax.solve(every, layers, (points,), stopping=stopping).params,
        "textbook": lambda: jax.jit(textbook, static_argnums=2)(layers, points, steps),
    }
    for name, call in calls.items():
        begun, found = time.perf_counter(), jax.block_until_ready(call())
        seconds = time.perf_counter() - begun
        gaps = jax.vmap(lambda x, found=found: network(found, x) - exact(x))(tests)
        print(f"PINN, {name}: first call {seconds:.1f} s, error {jnp.std(gaps):.1e}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("48", "pinn", "152", "480"):
        pinn() if name == "pinn" else smoothed(int(name))
