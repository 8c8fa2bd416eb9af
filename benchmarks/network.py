"""An 8-20-1 tanh network on the concrete data: LM against optax's Adam and L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lmjax
from benchmarks.harness import measure, shared

SEEDS = range(5)  # each draws its own split and start
ADAM_RATES = (1e-3, 1e-2, 3e-2)
TABLE = np.loadtxt(shared("data/classic/concrete.csv"), delimiter=",", skiprows=1)[:, 1:]


def residual(p: Any, rows: Any) -> Any:
    return jnp.tanh(rows[:, :8] @ p["hidden"] + p["bias"]) @ p["output"] + p["offset"] - rows[:, 8]


def cost(params: Any, rows: Any) -> Any:
    return 0.5 * jnp.sum(residual(params, rows) ** 2)


@jax.jit(static_argnums=0)
def by_optax(name: str, params: Any, rows: Any, rate: float, target: float = 0.0) -> Any:
    """5,000 steps, or fewer if the cost reaches the target."""
    optimizer = optax.adam(rate) if name == "Adam" else optax.lbfgs()

    def loss(params: Any) -> Any:
        return cost(params, rows)

    def advance(carry: Any) -> Any:
        params, state, steps, _ = carry
        if name == "Adam":
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state, steps + 1, value

    first = params, optimizer.init(params), 0, jnp.inf
    return jax.lax.while_loop(lambda c: (c[2] < 5000) & (c[3] > target), advance, first)[0]


def by_lm(params: Any, rows: Any, method: Any = None, **stopping: Any) -> Any:
    options = {"method": method, "stopping": lmjax.Stopping(**stopping)}
    return lmjax.solve(residual, params, (rows,), **options).params


def one_seed(seed: int) -> dict[str, list[float]]:
    rng = np.random.default_rng(seed)
    train, test = np.split(rng.permutation(TABLE), [824])
    mean, spread = train.mean(0), train.std(0)
    train, test = (jnp.asarray((rows - mean) / spread) for rows in (train, test))
    start = {
        "hidden": jnp.asarray(rng.normal(0, 8**-0.5, (8, 20))),
        "bias": jnp.zeros(20),
        "output": jnp.asarray(rng.normal(0, 20**-0.5, 20)),
        "offset": jnp.zeros(()),
    }

    def score(run: Any) -> list[float]:
        timing = measure(run, 1)
        error = spread[8] * jnp.sqrt(jnp.mean(residual(timing.result, test) ** 2))
        return [float(cost(timing.result, train)), float(error), timing.warm]

    adams = [score(lambda r=rate: by_optax("Adam", start, train, r)) for rate in ADAM_RATES]
    target, chunks = adams[0][0], lmjax.Method(chunk_rows=1024)
    return {
        "Adam, 5,000 steps, rate 0.001": adams[0],
        "Adam, 5,000 steps, best of 3 rates": min(adams),
        "L-BFGS, 5,000 steps": score(lambda: by_optax("L-BFGS", start, train, 0.0)),
        "LM, 200 steps, defaults": score(lambda: by_lm(start, train, max_steps=200)),
        "to Adam's cost: L-BFGS": score(lambda: by_optax("L-BFGS", start, train, 0.0, target)),
        "to Adam's cost: LM, defaults": score(lambda: by_lm(start, train, cost_target=target)),
        "to Adam's cost: LM, chunk_rows": score(
            lambda: by_lm(start, train, chunks, cost_target=target)
        ),
    }


runs = [one_seed(seed) for seed in SEEDS]
print(f"{'':36}{'training cost, by seed':32}medians: held-out RMSE, warm time")
for name in runs[0]:
    costs, errors, seconds = np.transpose([run[name] for run in runs])
    listed = " ".join(f"{value:5.1f}" for value in costs)
    print(f"{name:36}{listed:32}{np.median(errors):.2f} MPa, {np.median(seconds):.3f} s")
