"""One SciPy-style problem on lmjax's solver.

`minimize` tries the fastest way that the call allows. A function that can be traced is compiled,
with exact derivatives. Any other runs on the host, as does one that comes with its own Jacobian.
There a large problem with a known pattern takes sparse steps, and the rest take dense ones.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.linear.base import Linearization
from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.options import Method
from lmjax.core.status import Status
from lmjax.inputs.keywords import Options
from lmjax.inputs.residual_args import JACOBIAN, RESIDUAL
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.outcome import Solution
from lmjax.problem.planning import (
    MAX_SMALL_SIZE,
    choose_objective,
    choose_stages,
    choose_system,
    row_backend,
)
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_one
from lmjax.scipy.host_functions import OfPoint, hint_once, remembering
from lmjax.scipy.sparsity import SparseWay, as_result
from lmjax.solving.residual_setup import ResidualSetup, prepare
from lmjax.solving.stepping import Iterate, first_iterate, step
from lmjax.sparse.patterns.pattern_system import Pattern
from lmjax.tracing.numpy_calls import UntraceableError, name_of, refusal
from lmjax.tracing.trace import Distrust, distrust

# For host functions, whose calls cost more than any step: one careful stage.
_METHOD = Method(linear_solver="qr", acceleration=True)

Observer = Callable[[Iterate], bool]  # it sees each accepted step, and returns true to stop


class Outcome(NamedTuple):
    """The end of a solve, in NumPy."""

    x: np.ndarray
    cost: float
    status: Status | None  # None if the callback stopped it
    steps: int
    jacobian: AnyArray  # weighted by the loss; sparse if it is very large
    gradient: np.ndarray


class ScipyFunctions(NamedTuple):
    """The caller's function, in a form that can be traced or called on NumPy's arrays."""

    source: Callable[..., Numbers]  # as the caller wrote it, for messages
    residual: Callable[..., AnyArray]  # of x, the array library to use, and `numbers`
    numbers: tuple[Numbers, ...] = ()  # scalar arguments, which are traced if they can be


def minimize(
    functions: ScipyFunctions,
    on_host: OfPoint,
    jacobian: OfPoint | None,
    x0: np.ndarray,
    options: Options,
    observe: Observer | None,
    sparsity: SparseWay | None = None,
) -> Outcome:
    """Solve from x0. Float64 must be switched on.

    Args:
        on_host: the residual as a function of a NumPy vector.
        jacobian: a dense Jacobian to use, if there is one.
        sparsity: the caller's pattern, or that of a sparse `jac`.
    """
    large = sparsity if sparsity and not sparsity.is_small else None
    has_jacobian = jacobian or (sparsity and sparsity.jacobian)
    if not has_jacobian:
        try:
            outcome = _by_tracing(functions, x0, options, observe, large)
            # Differences step over a point, such as a norm's zero, that has no derivative.
            if outcome.status != Status.NONFINITE_JACOBIAN:
                return outcome
        except UntraceableError as error:
            hint_once(functions.source, str(error))

    def set_up_on_host(residual: OfPoint, method: Method) -> ResidualSetup:
        # A function that is distrusted is not traced, and goes straight to the host.
        causes = dict.fromkeys((RESIDUAL, JACOBIAN), "It is SciPy's.")
        token = distrust.set(Distrust(causes=causes))
        try:
            return prepare(residual, x0, (), dataclasses.replace(options, method=method))
        finally:
            distrust.reset(token)

    def by_dense_steps(jacobian: OfPoint | Literal["finite"]) -> Outcome:
        setup = set_up_on_host(on_host, dataclasses.replace(_METHOD, jacobian=jacobian))
        return _run(setup.problem, setup.inputs, observe)

    if large:
        return _by_sparse_steps(
            set_up_on_host(large.until_outgrown(on_host), Method()), large, observe
        )
    # A small problem can do without a pattern that turns out to be wrong.
    if sparsity and not jacobian and sparsity.thin_row(x0) is None:
        by_colours = functools.partial(sparsity.differences.matrix, colouring=sparsity.colouring)
        outcome = by_dense_steps(remembering(by_colours))
        if sparsity.thin_row(outcome.x) is None:
            return outcome
    return by_dense_steps(jacobian or "finite")


def _by_sparse_steps(
    setup: ResidualSetup, sparsity: SparseWay, observe: Observer | None
) -> Outcome:
    """Solve on the host, and start again whenever a sparse `jac` outgrows its first pattern."""
    while True:
        problem = dataclasses.replace(setup.problem, sparsity=sparsity.on_host())
        outcome = _run(problem, setup.inputs, observe)
        if not sparsity.has_grown():
            sparsity.check(outcome.x)  # an entry that was zero at the start may show only now
            return outcome


@faithfully
def _by_tracing(
    functions: ScipyFunctions,
    x0: np.ndarray,
    options: Options,
    observe: Observer | None,
    sparsity: SparseWay | None,
) -> Outcome:
    """Solve with a compiled trace of the function, or raise `UntraceableError`.

    `setup.check` raises if the trace does not give what the function does, and `faithfully` then
    starts this call again.
    """
    # As separate scalars, the parameters in which the residual is linear can be told from the rest.
    split = tuple if len(x0) <= MAX_SMALL_SIZE else np.asarray
    options = dataclasses.replace(
        options, bounds=options.bounds and tuple(map(split, options.bounds))
    )

    def residual(x: PyTree, *numbers: Numbers) -> AnyArray:
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
        return functions.residual(x, jnp if is_traced else np, numbers or functions.numbers)

    residual.__name__ = name_of(functions.source)
    # A number may be a length or a flag, which cannot be traced. Then all are taken as constants.
    attempts = [functions.numbers, ()] if functions.numbers else [()]
    for args in attempts:
        try:
            setup = prepare(
                residual, split(x0), args, options, may_use_host=False, finds_structure=True
            )
            break
        except Exception as error:  # it has already run on real numbers
            if isinstance(error, UntraceableError):
                failure = error
            else:
                failure = refusal(functions.source, error)
    else:
        raise failure

    if observe:  # it must not see the steps of a wrong trace, so that is checked at the start too
        setup.check()
    problem = setup.problem
    if sparsity and not problem.sparsity:  # the trace does not show it
        problem = dataclasses.replace(problem, sparsity=sparsity.traced(), chunking=None)
    outcome = _run(problem, setup.inputs, observe)
    setup.check(jax.tree.map(np.asarray, split(outcome.x)), np.array(True))
    return outcome


def _run(problem: ResidualProblem, inputs: Inputs, observe: Observer | None) -> Outcome:
    """Solve a problem whole, or step by step if it is observed, and add its derivatives."""
    result: Solution | Iterate
    is_stopped = False
    if observe is None:
        result = solve_one(problem, inputs)
    else:
        state = first_iterate(problem, inputs)
        while not (state.done or is_stopped):
            before = np.array(state.params)
            state = step(state)
            was_accepted = bool(np.any(before != np.array(state.params)))
            is_stopped = was_accepted and observe(state)
        result = state

    x = np.array(result.params)
    if isinstance(problem.sparsity, Pattern):
        model = jax.device_get(_linearized(problem, inputs, x))
        jacobian = as_result(problem.sparsity, model.factors)
        gradient = model.gradient
    else:
        jacobian, gradient = map(np.array, _derivatives(problem, inputs, x))
    return Outcome(
        x=x,
        cost=float(result.cost),
        status=None if is_stopped else Status(int(result.status)),
        steps=int(result.steps),
        jacobian=jacobian,
        gradient=gradient,
    )


@jax.jit(static_argnums=0)
def _linearized(problem: ResidualProblem, inputs: Inputs, x: jax.Array) -> Linearization:
    return choose_system(problem, choose_stages(problem)[0], inputs).linearize(x)


@jax.jit(static_argnums=0)
def _derivatives(problem: ResidualProblem, inputs: Inputs, x: jax.Array) -> tuple[jax.Array, ...]:
    """Return the weighted Jacobian and the gradient.

    They come from the kernel, since XLA would take long to compile an unrolled loop.
    """

    def at_point(inputs: Inputs, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        stage = choose_stages(problem)[-1]
        repaired = problem.with_repairs() if stage.repairs else problem
        objective = choose_objective(repaired, inputs, stage)
        _, columns, residual = objective.linearize(x)
        columns = jnp.asarray(columns)
        return columns.T, jnp.matmul(columns, residual, precision="highest")

    return map_by_kernel(at_point, (inputs, x), (False, False), row_backend(problem))
