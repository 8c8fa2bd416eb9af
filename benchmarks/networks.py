"""Training small networks by Levenberg-Marquardt, beside optax and a textbook's loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

import lmjax
from benchmarks.harness import Call, measure, shared, time_once, use_float64
from benchmarks.printing import Table, duration

Weights = dict[str, Array]


def _residual(weights: Weights, rows: Array) -> Array:
    """An 8-20-1 tanh network. A row holds eight features, and then the concrete's strength."""
    hidden = jnp.tanh(rows[:, :8] @ weights["hidden"] + weights["bias"])
    return hidden @ weights["output"] + weights["offset"] - rows[:, 8]


def _cost(weights: Weights, rows: Array) -> Array:
    return 0.5 * jnp.sum(_residual(weights, rows) ** 2)


class _Training(NamedTuple):
    weights: Weights
    state: optax.OptState
    steps: int
    cost: float


@jax.jit(static_argnums=0)
def _by_optax(name: str, weights: Weights, rows: Array, rate: float, target: float) -> Weights:
    """Take 5,000 steps, or fewer if the cost reaches the target."""
    optimizer = optax.adam(rate) if name == "Adam" else optax.lbfgs()
    loss = functools.partial(_cost, rows=rows)

    def goes_on(training: _Training) -> Array:
        return (training.steps < 5000) & (training.cost > target)

    def advance(training: _Training) -> _Training:
        weights = training.weights
        if name == "Adam":
            value, grad = jax.value_and_grad(loss)(weights)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(weights, state=training.state)
        updates, state = optimizer.update(
            grad, training.state, weights, value=value, grad=grad, value_fn=loss
        )
        return _Training(optax.apply_updates(weights, updates), state, training.steps + 1, value)

    first = _Training(weights, optimizer.init(weights), 0, jnp.inf)
    return jax.lax.while_loop(goes_on, advance, first).weights


class _Score(NamedTuple):
    training_cost: float
    held_out_error: float  # in MPa
    seconds: float


def _scores_of_one_seed(table: np.ndarray, seed: int) -> dict[str, _Score]:
    """Each seed draws its own split and its own start."""
    rng = np.random.default_rng(seed)
    train, test = np.split(rng.permutation(table), [824])
    mean = train.mean(0)
    spread = train.std(0)
    train = jnp.asarray((train - mean) / spread)
    test = jnp.asarray((test - mean) / spread)
    start = {
        "hidden": jnp.asarray(rng.normal(0, 8**-0.5, (8, 20))),
        "bias": jnp.zeros(20),
        "output": jnp.asarray(rng.normal(0, 20**-0.5, 20)),
        "offset": jnp.zeros(()),
    }

    def score(training: Call) -> _Score:
        timing = measure(training, repeats=1)
        error = spread[8] * jnp.sqrt(jnp.mean(_residual(timing.result, test) ** 2))
        return _Score(float(_cost(timing.result, train)), float(error), timing.warm)

    def by_optax(name: str, rate: float = 0.0, target: float = 0.0) -> _Score:
        return score(lambda: _by_optax(name, start, train, rate, target))

    def by_lmjax(method: lmjax.Method | None = None, **limits: float) -> _Score:
        options = {"method": method, "stopping": lmjax.Stopping(**limits)}
        return score(lambda: lmjax.solve(_residual, start, (train,), **options).params)

    usual_adam = by_optax("Adam", 1e-3)
    target = usual_adam.training_cost
    return {
        "Adam, 5,000 steps at a rate of 0.001": usual_adam,
        "Adam, the best of three rates": min(
            usual_adam, by_optax("Adam", 1e-2), by_optax("Adam", 3e-2)
        ),
        "L-BFGS, 5,000 steps": by_optax("L-BFGS"),
        "lmjax, 200 steps": by_lmjax(max_steps=200),
        "L-BFGS, to the first row's cost": by_optax("L-BFGS", target=target),
        "lmjax, to that cost": by_lmjax(cost_target=target),
        "the same with `chunk_rows`": by_lmjax(lmjax.Method(chunk_rows=1024), cost_target=target),
    }


def concrete() -> Table:
    table = np.loadtxt(shared("data/classic/concrete.csv"), delimiter=",", skiprows=1)[:, 1:]
    seeds = [_scores_of_one_seed(table, seed) for seed in range(5)]
    for optimiser in seeds[0]:
        median = _Score(*np.median([scores[optimiser] for scores in seeds], axis=0))
        yield {
            "optimiser": optimiser,
            "training cost": f"{median.training_cost:.1f}",
            "held-out RMSE": f"{median.held_out_error:.2f} MPa",
            "time": duration(median.seconds),
        }


Layers = list[tuple[Array, Array]]  # the weights and the bias of each


def _potential(layers: Layers, x: Array) -> Array:
    """A network on the unit square that is zero on its edges."""
    values = x
    for weights, bias in layers[:-1]:
        values = jnp.tanh(weights @ values + bias)
    weights, bias = layers[-1]
    return 16 * (weights @ values + bias)[0] * jnp.prod(x * (1 - x))


def _exact_potential(x: Array) -> Array:
    return jnp.sin(np.pi * x[0]) * jnp.sin(2 * np.pi * x[1])


def _poissons_equation(layers: Layers, x: Array) -> Array:
    return jnp.trace(jax.hessian(_potential, 1)(layers, x)) + 5 * np.pi**2 * _exact_potential(x)


@jax.jit(static_argnums=2)
def _by_textbook(layers: Layers, points: Array, steps: int) -> Layers:
    """Levenberg's λI, divided by three after a good step and doubled after a bad one."""
    start, unravel = ravel_pytree(layers)
    of_one_point = jax.value_and_grad(lambda flat, x: _poissons_equation(unravel(flat), x))
    linearise = jax.vmap(of_one_point, (None, 0))

    def step(carry, _):
        flat, damping = carry
        residual, jacobian = linearise(flat, points)
        gram = jacobian @ jacobian.T + damping * jnp.eye(len(residual))
        trial = flat - jax.scipy.linalg.solve(gram, residual, assume_a="pos") @ jacobian
        trial_residual, _ = linearise(trial, points)
        is_good = jnp.sum(trial_residual**2) < jnp.sum(residual**2)
        return (jnp.where(is_good, trial, flat), damping * jnp.where(is_good, 1 / 3, 2)), None

    (flat, _), _ = jax.lax.scan(step, (start, 1.0), length=steps)
    return unravel(flat)


def physics_informed(steps: int = 30) -> Table:
    use_float64()
    rng = np.random.default_rng(0)
    layers = []
    for inputs, outputs in ((2, 32), (32, 32), (32, 1)):
        weights = rng.uniform(-1, 1, (outputs, inputs)) / inputs**0.5
        layers.append((weights, rng.uniform(-1, 1, outputs) / inputs**0.5))
    points, test_points = rng.uniform(size=(2, 600, 2))

    residual = jax.vmap(_poissons_equation, (None, 0))
    stopping = lmjax.Stopping(max_steps=steps)
    calls = {
        "lmjax": lambda: lmjax.solve(residual, layers, (points,), stopping=stopping).params,
        "a textbook's loop in JAX": lambda: _by_textbook(layers, points, steps),
    }
    for name, call in calls.items():
        seconds, trained = time_once(call)
        values = jax.vmap(_potential, (None, 0))(trained, test_points)
        error = jnp.std(values - jax.vmap(_exact_potential)(test_points))
        yield {"solver": name, "error": f"{error:.1e}", "first call": duration(seconds)}


TABLES = (concrete, physics_informed)
