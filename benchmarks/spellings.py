"""One problem written with scalars and with arrays of parameters, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import measure_in_turns

Calls = dict[str, Callable[[], Any]]


def peaks(count: int, batch: tuple[int, ...]) -> Calls:
    def with_vectors(x: Any, heights: Any, centres: Any, widths: Any) -> Any:
        return jnp.sum(heights * jnp.exp(-(((x[:, None] - centres) / widths) ** 2)), axis=1)

    def with_scalars(x: Any, *params: Any) -> Any:
        terms = zip(params[:count], params[count:-count], params[-count:], strict=True)
        return sum(h * jnp.exp(-(((x - c) / w) ** 2)) for h, c, w in terms)

    x = np.linspace(0, count, 2000)
    truth = np.stack([np.ones(count), np.arange(count) + 0.5, np.full(count, 0.2)])
    y = np.random.default_rng(0).normal(with_vectors(x, *truth), 0.02, (*batch, len(x)))
    start = truth + 0.03
    return {
        "arrays": functools.partial(lmjax.fit, with_vectors, x, y, list(map(lmjax.Vector, start))),
        "scalars": functools.partial(lmjax.fit, with_scalars, x, y, list(start.ravel())),
    }


def network(widths: tuple[int, ...]) -> Calls:
    """A student that starts near its teacher, so that both spellings take the same few steps."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (1000, widths[0]))
    shapes = list(zip(widths, widths[1:], strict=False))
    teacher = [rng.normal(0, 1.5 / rows**0.5, (rows, columns)) for rows, columns in shapes]

    def with_arrays(layers: list[Any]) -> Any:
        values = inputs
        for weights in layers:
            values = jnp.tanh(values @ weights)
        return values

    def with_scalars(layers: list[Any]) -> Any:
        values = list(inputs.T)
        for weights in layers:
            columns = zip(*weights, strict=True)
            values = [jnp.tanh(sum(map(jnp.multiply, values, own))) for own in columns]
        return jnp.stack(values, axis=1)

    y = with_arrays(teacher)
    start = [rng.normal(weights, 0.003) for weights in teacher]
    scalars = [weights.tolist() for weights in start]
    stopping = lmjax.Stopping(cost_target=1e-8)
    return {
        "arrays": lambda: lmjax.solve(lambda p: with_arrays(p) - y, start, stopping=stopping),
        "scalars": lambda: lmjax.solve(lambda p: with_scalars(p) - y, scalars, stopping=stopping),
    }


CASES = {
    "1 fit of 10 peaks": functools.partial(peaks, 10, ()),
    "64 fits of 30 peaks": functools.partial(peaks, 30, (64,)),
    "16 fits of 85 peaks": functools.partial(peaks, 85, (16,)),
    "a 6-12-1 network": functools.partial(network, (6, 12, 1)),
    "a 6-8-8-1 network": functools.partial(network, (6, 8, 8, 1)),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, make in CASES.items():
        for spelling, (first, warm, result) in measure_in_turns(make(), 2).items():
            print(
                f"{name}, {spelling}: {warm * 1e3:.1f} ms (first call {first:.1f} s), "
                f"{np.mean(result.steps):.1f} steps, cost {np.sum(result.cost):.6g}",
                flush=True,
            )
