"""One SciPy-style problem on lmjax's solver: compiled if it can be traced, else on the host."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.options import Method
from lmjax.core.status import Status
from lmjax.inputs.keywords import Options
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import MAX_SMALL_SIZE, choose_objective, choose_stages
from lmjax.running.dispatch import solve_one
from lmjax.scipy.host_functions import HostFunctions, hint_once, proxy
from lmjax.solving.residual_setup import prepare
from lmjax.solving.stepping import first_iterate, step

# For host functions, whose calls cost more than any step: one careful stage.
_METHOD = Method(linear_solver="qr", acceleration=True)


class Outcome(NamedTuple):
    x: np.ndarray
    cost: float
    status: Status | None  # None if the callback stopped it
    steps: int
    jacobian: np.ndarray  # weighted by the loss
    gradient: np.ndarray


class Functions(NamedTuple):
    """A residual `residual(x, xp, numbers)`, where `xp` is the array library to use."""

    source: Any  # the caller's own function
    residual: Callable[..., Any]
    numbers: tuple[Any, ...] = ()  # scalar arguments, which are traced if they can be


def minimize(
    functions: Functions,
    on_host: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray] | None,
    x0: np.ndarray,
    options: Options,
    observe: Callable[[Any], bool] | None,
) -> Outcome:
    """Call this with x64 on. `observe` sees each accepted step, and returns true to stop."""
    rows = len(on_host(x0))
    if jacobian is None:
        if traced := _faithful_trace(functions, on_host, x0, options):
            outcome = _run(*traced, observe)
            # Differences step over a point, such as a norm's zero, that has no derivative.
            has_derivative = outcome.status != Status.NONFINITE_JACOBIAN
            if has_derivative and _agrees(*traced, on_host, outcome.x):
                return outcome
        else:
            hint_once(functions.source)
    method = dataclasses.replace(
        _METHOD, jacobian=proxy(1, (rows, len(x0))) if jacobian else "finite"
    )
    with HostFunctions(on_host, jacobian).registered() as handle:
        problem, inputs = prepare(
            proxy(0, (rows,)), x0, (handle,), dataclasses.replace(options, method=method)
        )
        return _run(problem, inputs, observe)


def _faithful_trace(
    functions: Functions, on_host: Callable[..., Any], x0: np.ndarray, options: Options
) -> tuple[Problem, Inputs] | None:
    """A function may catch a tracer's error, or branch on its type, and so trace as another."""
    # As separate scalars, amplitudes can be told from the other parameters.
    split = tuple if len(x0) <= MAX_SMALL_SIZE else np.asarray
    options = dataclasses.replace(
        options, bounds=options.bounds and tuple(map(split, options.bounds))
    )

    def traced(x: Any, *numbers: Any) -> Any:
        return functions.residual(x, jnp, numbers or functions.numbers)

    for args in (functions.numbers, ())[: 1 + bool(functions.numbers)]:
        with contextlib.suppress(Exception):  # it has already run on real numbers
            problem, inputs = prepare(traced, split(x0), args, options)
            if _agrees(problem, inputs, on_host, x0):
                return problem, inputs
    return None


def _agrees(problem: Problem, inputs: Inputs, on_host: Callable[..., Any], x: np.ndarray) -> bool:
    found, jacobian, _ = map(np.asarray, _derivatives(problem, inputs, x))
    real = on_host(x)
    size = np.abs(real).max() + np.nan_to_num(np.abs(jacobian * x), posinf=0).max()
    return found.shape == real.shape and bool(np.all(np.abs(found - real) <= 1e-6 * size))


def _run(problem: Problem, inputs: Inputs, observe: Callable[[Any], bool] | None) -> Outcome:
    result: Any
    stopped = False
    if observe is None:
        result = solve_one(problem, inputs)
    else:
        result = first_iterate(problem, inputs)
        while not (result.done or stopped):
            before, result = np.array(result.params), step(result)
            stopped = bool(np.any(before != np.array(result.params))) and observe(result)
    x, status = np.array(result.params), None if stopped else Status(int(result.status))
    _, jacobian, gradient = map(np.array, _derivatives(problem, inputs, x))
    return Outcome(x, float(result.cost), status, int(result.steps), jacobian, gradient)


@jax.jit(static_argnums=0)
def _derivatives(problem: Problem, inputs: Inputs, x: jax.Array) -> tuple[jax.Array, ...]:
    """The residual, its weighted Jacobian, and the gradient."""
    objective = choose_objective(problem, inputs, choose_stages(problem)[-1])
    _, columns, residual = objective.linearize(x)
    gradient = jnp.matmul(jnp.asarray(columns), residual, precision="highest")
    return objective.residual(x), jnp.asarray(columns).T, gradient
