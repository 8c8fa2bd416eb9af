"""One SciPy-style problem on lmjax's solver: compiled if it can be traced, else on the host."""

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
from lmjax.problem.planning import choose_objective
from lmjax.running.dispatch import solve_one
from lmjax.scipy.host_functions import HostFunctions, hint_once, proxy
from lmjax.solving.residual_setup import prepare
from lmjax.solving.stepping import first_iterate, step

# One careful stage: a lone fit gains less from a quick one than it costs to compile.
_METHOD = Method(linear_solver="qr", acceleration=True)


class Outcome(NamedTuple):
    x: np.ndarray
    cost: float
    status: Status | None  # None if the callback stopped it
    steps: int
    jacobian: np.ndarray  # weighted by the loss
    gradient: np.ndarray


def minimize(
    traced: Callable[[jax.Array], jax.Array],
    on_host: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray] | None,
    x0: np.ndarray,
    rows: int,
    options: Options,
    observe: Callable[[Any], bool] | None,
    source: Any,
) -> Outcome:
    """Call this with x64 on. `observe` sees each accepted step, and returns true to stop."""
    if jacobian is None:
        try:
            problem, inputs = prepare(traced, x0, (), dataclasses.replace(options, method=_METHOD))
        except Exception:  # whatever a tracer broke; it has already run on real numbers
            hint_once(source)
        else:
            outcome = _run(problem, inputs, observe)
            # Differences step over a point, such as a norm's zero, that has no derivative.
            if outcome.status != Status.NONFINITE_JACOBIAN:
                return outcome
    method = dataclasses.replace(
        _METHOD, jacobian=proxy(1, (rows, len(x0))) if jacobian else "finite"
    )
    with HostFunctions(on_host, jacobian).registered() as handle:
        problem, inputs = prepare(
            proxy(0, (rows,)), x0, (handle,), dataclasses.replace(options, method=method)
        )
        return _run(problem, inputs, observe)


def _run(problem: Problem, inputs: Inputs, observe: Callable[[Any], bool] | None) -> Outcome:
    result: Any
    stopped = False
    if observe is None:
        result = solve_one(problem, inputs)
    else:
        result = first_iterate(problem, inputs)
        while not (result.done or stopped):
            before, result = result.params, step(result)
            stopped = bool(np.any(before != result.params)) and observe(result)
    jacobian, gradient = map(np.array, _derivatives(problem, inputs, result.params))
    status = None if stopped else Status(int(result.status))
    return Outcome(
        np.array(result.params), float(result.cost), status, int(result.steps), jacobian, gradient
    )


@jax.jit(static_argnums=0)
def _derivatives(problem: Problem, inputs: Inputs, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, columns, residual = choose_objective(problem, inputs).linearize(x)
    return jnp.asarray(columns).T, jnp.matmul(jnp.asarray(columns), residual, precision="highest")
