"""Value and gradient through 10,000 spot fits, against the jitted forward pass."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import lmjax
from benchmarks import peers
from benchmarks.harness import measure_in_turns, workloads

work = workloads().spots(jnp, 10_000)
y = jnp.asarray(work.y)


def by_lmjax(y: Any, max_steps: int = 1000) -> Any:
    stopping = lmjax.Stopping(max_steps=max_steps)
    fit = lmjax.fit(work.model, work.x, y, work.start, stopping=stopping)
    return sum(jnp.sum(value**2) for value in fit.params.values())


def by_optimistix(y: Any) -> Any:
    solve = peers.optimistix_solve(work)
    fits = jax.vmap(lambda start, y: solve(lambda p, y: work.model(work.x, *p) - y, start, y))
    return jnp.sum(fits(work.start, y) ** 2)


gradients = []
for loss in (by_lmjax, by_optimistix):
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    calls = {"forward": functools.partial(value, y), "backward": functools.partial(both, y)}
    forward, backward = measure_in_turns(calls).values()
    gradients.append(backward.result[1])
    print(
        f"{loss.__name__[3:]:11} forward {forward.warm * 1e3:7.1f} ms, with gradient "
        f"{backward.warm * 1e3:7.1f} ms ({backward.warm / forward.warm:.2f}x); first call with "
        f"gradient {backward.first:.1f} s"
    )
difference = jnp.linalg.norm(gradients[0] - gradients[1]) / jnp.linalg.norm(gradients[1])
print(f"the gradients differ by {difference:.1e}, relative")
for steps in (10, 1000):
    program = jax.jit(jax.value_and_grad(lambda y, steps=steps: by_lmjax(y, steps))).lower(y)
    memory = program.compile().memory_analysis().temp_size_in_bytes
    print(f"working memory with max_steps={steps}: {memory / 1e6:.2f} MB")
