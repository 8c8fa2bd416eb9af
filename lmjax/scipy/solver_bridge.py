"""One SciPy-style problem on lmjax's solver: compiled if it can be traced, else on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.linear.base import Linearization
from lmjax.core.options import Method
from lmjax.core.status import Status
from lmjax.inputs.keywords import Options
from lmjax.inputs.residual_args import JACOBIAN, RESIDUAL
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.planning import (
    MAX_SMALL_SIZE,
    choose_objective,
    choose_stages,
    choose_system,
    row_backend,
)
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_one
from lmjax.scipy.host_functions import hint_once, remembering
from lmjax.scipy.sparsity import SparseWay, as_result
from lmjax.solving.residual_setup import ResidualSetup, prepare
from lmjax.solving.stepping import first_iterate, step
from lmjax.sparse.patterns.pattern_system import Pattern
from lmjax.tracing.numpy_calls import UntraceableError, name_of, refusal
from lmjax.tracing.trace import Distrust, distrust

# For host functions, whose calls cost more than any step: one careful stage.
_METHOD = Method(linear_solver="qr", acceleration=True)


class Outcome(NamedTuple):
    x: np.ndarray
    cost: float
    status: Status | None  # None if the callback stopped it
    steps: int
    jacobian: Any  # weighted by the loss; sparse if it is very large
    gradient: np.ndarray


class ScipyFunctions(NamedTuple):
    """A residual `residual(x, xp, numbers)`, where `xp` is the array library to use."""

    source: Any  # the caller's own function
    residual: Callable[..., Any]
    numbers: tuple[Any, ...] = ()  # scalar arguments, which are traced if they can be


def minimize(
    functions: ScipyFunctions,
    on_host: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray] | None,
    x0: np.ndarray,
    options: Options,
    observe: Callable[[Any], bool] | None,
    sparsity: SparseWay | None = None,
) -> Outcome:
    """Call this with x64 on. `observe` sees each accepted step, and returns true to stop."""
    large = sparsity if sparsity and not sparsity.is_small else None
    if jacobian is None and not (sparsity and sparsity.jacobian):
        try:
            outcome = _compiled(functions, x0, options, observe, large)
            # Differences step over a point, such as a norm's zero, that has no derivative.
            if outcome.status != Status.NONFINITE_JACOBIAN:
                return outcome
        except UntraceableError as error:
            hint_once(functions.source, str(error))

    def prepared(residual: Callable[[np.ndarray], np.ndarray], method: Method) -> ResidualSetup:
        causes = dict.fromkeys((RESIDUAL, JACOBIAN), "It is SciPy's.")
        token = distrust.set(Distrust(causes=causes))
        try:
            return prepare(residual, x0, (), dataclasses.replace(options, method=method))
        finally:
            distrust.reset(token)

    def by_dense_steps(jacobian: Any) -> Outcome:
        setup = prepared(on_host, dataclasses.replace(_METHOD, jacobian=jacobian))
        return _run(setup.problem, setup.inputs, observe)

    if large:
        return _by_sparse_steps(prepared(large.until_outgrown(on_host), Method()), large, observe)
    # A small problem can do without a pattern that turns out to be wrong.
    if sparsity and not jacobian and sparsity.thin_row(x0) is None:
        by_colours = functools.partial(sparsity.differences.matrix, colouring=sparsity.colouring)
        outcome = by_dense_steps(remembering(by_colours))
        if sparsity.thin_row(outcome.x) is None:
            return outcome
    return by_dense_steps(jacobian or "finite")


def _by_sparse_steps(
    setup: ResidualSetup, sparsity: SparseWay, observe: Callable[[Any], bool] | None
) -> Outcome:
    while True:
        problem = dataclasses.replace(setup.problem, sparsity=sparsity.on_host())
        outcome = _run(problem, setup.inputs, observe)
        if not sparsity.has_grown():
            sparsity.check(outcome.x)  # an entry that was zero at the start may show only now
            return outcome


@faithfully
def _compiled(
    functions: ScipyFunctions,
    x0: np.ndarray,
    options: Options,
    observe: Callable[[Any], bool] | None,
    sparsity: SparseWay | None,
) -> Outcome:
    # As separate scalars, amplitudes can be told from the other parameters.
    split = tuple if len(x0) <= MAX_SMALL_SIZE else np.asarray
    options = dataclasses.replace(
        options, bounds=options.bounds and tuple(map(split, options.bounds))
    )

    def residual(x: Any, *numbers: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
        return functions.residual(x, jnp if is_traced else np, numbers or functions.numbers)

    residual.__name__ = name_of(functions.source)
    attempts = [functions.numbers, ()] if functions.numbers else [()]
    for args in attempts:
        try:
            setup = prepare(
                residual, split(x0), args, options, may_use_host=False, finds_structure=True
            )
            break
        except Exception as error:  # it has already run on real numbers
            failure = (
                error if isinstance(error, UntraceableError) else refusal(functions.source, error)
            )
    else:
        raise failure
    if observe:  # which must not see the steps of another function
        setup.check()
    problem = setup.problem
    if sparsity and not problem.sparsity:  # the trace does not show it
        problem = dataclasses.replace(problem, sparsity=sparsity.traced(), chunking=None)
    outcome = _run(problem, setup.inputs, observe)
    setup.check(jax.tree.map(np.asarray, split(outcome.x)), np.array(True))
    return outcome


def _run(
    problem: ResidualProblem, inputs: Inputs, observe: Callable[[Any], bool] | None
) -> Outcome:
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
    if isinstance(problem.sparsity, Pattern):
        model = jax.device_get(_linearized(problem, inputs, x))
        jacobian, gradient = as_result(problem.sparsity, model.factors), model.gradient
    else:
        jacobian, gradient = map(np.array, _derivatives(problem, inputs, x))
    return Outcome(x, float(result.cost), status, int(result.steps), jacobian, gradient)


@jax.jit(static_argnums=0)
def _linearized(problem: ResidualProblem, inputs: Inputs, x: jax.Array) -> Linearization:
    return choose_system(problem, choose_stages(problem)[0], inputs).linearize(x)


@jax.jit(static_argnums=0)
def _derivatives(problem: ResidualProblem, inputs: Inputs, x: jax.Array) -> tuple[jax.Array, ...]:
    """The weighted Jacobian and the gradient. XLA would take long over an unrolled loop."""

    def both(inputs: Inputs, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        stage = choose_stages(problem)[-1]
        objective = choose_objective(
            problem.with_repairs() if stage.repairs else problem, inputs, stage
        )
        _, columns, residual = objective.linearize(x)
        columns = jnp.asarray(columns)
        return columns.T, jnp.matmul(columns, residual, precision="highest")

    return map_by_kernel(both, (inputs, x), (False, False), row_backend(problem))
