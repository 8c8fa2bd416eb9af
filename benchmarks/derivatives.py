"""Derivatives of fits under `jit`, beside optimistix's implicit ones."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import lmjax
from benchmarks import peers
from benchmarks.harness import Timing, measure_in_turns, workload
from benchmarks.printing import Row, Table, duration


def _row(job: str, ours: Timing, theirs: Timing) -> Row:
    """The result of each call is the array that is compared."""
    gap = jnp.linalg.norm(ours.result - theirs.result) / jnp.linalg.norm(theirs.result)
    return {
        "job": job,
        "lmjax": duration(ours.warm),
        "optimistix": duration(theirs.warm),
        "they agree to": f"{gap:.0e}",
        "first call, lmjax": duration(ours.first),
        "first call, optimistix": duration(theirs.first),
    }


def _spots() -> Table:
    work = workload("spots", jnp, 10_000)
    y = jnp.asarray(work.y)

    def by_lmjax(y: Array, max_steps: int = 1000) -> Array:
        fit = lmjax.fit(*work._replace(y=y), stopping=lmjax.Stopping(max_steps=max_steps))
        return sum(jnp.sum(values**2) for values in fit.params.values())

    def by_optimistix(y: Array) -> Array:
        return jnp.sum(jax.vmap(peers.optimistix_solve(work))(work.start, y) ** 2)

    def timings_of(transform: Callable) -> list[Timing]:
        calls = {
            loss.__name__: functools.partial(jax.jit(transform(loss)), y)
            for loss in (by_lmjax, by_optimistix)
        }
        return list(measure_in_turns(calls, rounds=3).values())

    def working_memory(max_steps: int) -> int:
        gradient = jax.jit(jax.grad(functools.partial(by_lmjax, max_steps=max_steps)))
        return gradient.lower(y).compile().memory_analysis().temp_size_in_bytes

    yield _row("a loss on 10,000 fitted spots", *timings_of(lambda loss: loss))
    yield _row("its gradient by the data", *timings_of(jax.grad))
    assert working_memory(10) == working_memory(1000)


def _layer() -> Row:
    """A small network says how far to trust each point, and its last layer is a batch of solves."""
    import optimistix

    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 32, dtype=np.float32)
    truth = rng.uniform([1, 0.3], [3, 1.2], (512, 2)).astype(np.float32)
    noise = rng.normal(0, 0.02 + 0.05 * t, (512, 32))
    y = (truth[:, :1] * np.exp(-truth[:, 1:] * t) + noise).astype(np.float32)
    weights = [0.1 * rng.normal(size=shape).astype(np.float32) for shape in ((32, 64), (64, 32))]
    optimizer = optax.adam(1e-3)

    def residual(params, curve):
        readings, trust = curve
        return trust * (params[0] * jnp.exp(-params[1] * t) - readings)

    def by_lmjax(curves) -> Array:
        return lmjax.solve_batch(residual, jnp.ones(2), (curves,), in_axes=(None, 0)).params

    def by_optimistix(curves) -> Array:
        solver = optimistix.LevenbergMarquardt(1e-4, 1e-4)
        solve = functools.partial(
            optimistix.least_squares, residual, solver, jnp.ones(2), max_steps=50, throw=False
        )
        return jax.vmap(lambda curve: solve(curve).value)(curves)

    def train(layer: Callable, weights: list, state: optax.OptState, y: Array) -> tuple:
        def loss(weights: list) -> Array:
            trust = jax.nn.softplus(jnp.tanh(y @ weights[0]) @ weights[1])
            return jnp.mean((layer((y, trust)) - truth) ** 2)

        gradients = jax.grad(loss)(weights)
        updates, state = optimizer.update(gradients, state)
        return gradients[-1], optax.apply_updates(weights, updates), state

    calls = {}
    for layer in (by_lmjax, by_optimistix):
        step = jax.jit(functools.partial(train, layer))
        calls[layer.__name__] = functools.partial(step, weights, optimizer.init(weights), y)
    timings = []
    for timing in measure_in_turns(calls, rounds=3).values():
        gradient, *_ = timing.result
        timings.append(timing._replace(result=gradient))
    return _row("an optax step of a network that ends in 512 solves", *timings)


def gradients() -> Table:
    yield from _spots()
    yield _layer()


TABLES = (gradients,)
