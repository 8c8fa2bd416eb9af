"""`solve` and `covariance` for sparse problems."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import Linearization, epsilon
from lmjax.core.options import Method, Stopping, check_choice
from lmjax.inputs.keywords import DERIVATIVES, Options
from lmjax.problem.definition import Inputs
from lmjax.problem.outcome import Solution
from lmjax.running.dispatch import solve_one
from lmjax.sparse.sparse_setup import SparseProblem, prepare_sparse, progress_bar
from lmjax.sparse.statement import Integers, Problem
from lmjax.tracing.jax_modes import with_own_settings


@with_own_settings
def solve(
    problem: Problem,
    *,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str = "implicit",
    progress: bool = False,
) -> Solution:
    """Minimise the cost of a sparse problem. The solution's `params` are its variables by name.

    Args:
        problem: the variables and the residuals.
        method: its `linear_solver` is "schur", "cg", "direct", or "auto" to choose by structure.
        stopping: here `cost_tol` is 1e-5, unless it is set or there are constraints.
        history: whether to record each step.
        derivative: "implicit", "last_point" or "gauss_newton".
        progress: show the steps and the cost as the solve runs, outside `jit`.

    >>> from lmjax.sparse import Residuals, Variables
    >>> gaps = Residuals(
    ...     lambda a, b, gap: b - a - gap,
    ...     variables=[("heights", [0, 1, 0]), ("heights", [1, 2, 2])],
    ...     data=(jnp.array([1.0, 1.0, 2.3]),),
    ... )
    >>> heights = Variables(jnp.zeros(3), fixed=[True, False, False])
    >>> [round(float(h), 2) for h in solve(Problem({"heights": heights}, [gaps])).params["heights"]]
    [0.0, 1.1, 2.2]
    """
    check_choice("derivative", derivative, DERIVATIVES)
    options = Options(method=method, stopping=stopping, history=history, derivative=derivative)
    prepared, inputs = prepare_sparse(problem, options)
    if not progress:
        return solve_one(prepared, inputs)
    with progress_bar() as watcher:
        watched = inputs._replace(data=inputs.data._replace(watcher=watcher))
        return jax.block_until_ready(solve_one(prepared, watched))


@with_own_settings
def covariance(
    problem: Problem, solution: Solution, name: str, indices: Any, *, method: Method | None = None
) -> Array:
    """The marginal covariance of each chosen variable: [len(indices), size, size].

    These are blocks of (JᵀJ)⁻¹, so the residuals must be divided by their standard deviations. On a
    manifold they are in the coordinates of a step. A fixed variable has zeros, one that the data or
    a free gauge leave undetermined has infinities, and a failed solve gives NaN.

    Args:
        problem: as it was solved.
        solution: its result.
        name: of an array of variables.
        indices: of those to report.
        method: as for `solve`.
    """
    check_choice("name", name, list(problem.variables))
    prepared, inputs = prepare_sparse(problem.with_params(solution.params), Options(method=method))
    family, chosen = sorted(problem.variables).index(name), Integers(indices, "indices").array
    count = prepared.structure.counts[family]
    if ((chosen < 0) | (chosen >= count)).any():
        raise IndexError(f"The indices of {name!r} run from 0 to {count - 1}.")
    blocks = _marginals(prepared, family, lax.stop_gradient(inputs), jnp.asarray(chosen, jnp.int32))
    return jnp.where(solution.success, blocks, jnp.nan)


@jax.jit(static_argnums=(0, 1))
def _marginals(problem: SparseProblem, family: int, inputs: Inputs, chosen: Array) -> Array:
    x, size = problem.layout.ravel(inputs.start), problem.structure.sizes[family]
    method = dataclasses.replace(
        problem.settings.method, cg_tol=epsilon(x) ** 0.6, cg_max_steps=10_000
    )
    system = problem.structured_system(inputs, method)
    model = system.linearize(x)
    if problem.constraints:
        penalty = problem.all_rules(inputs).holding(x, system.movable(x), model, epsilon(x))

        def under(share: float) -> Linearization:
            own = inputs._replace(penalty=penalty._replace(weights=share * penalty.weights))
            return problem.structured_system(own, method).linearize(x)

        model, softer = under(1), under(0.5)
    places = problem.structure.offsets[family] + size * chosen[:, None] + jnp.arange(size)[None, :]

    def blocks(damping: Array, model: Linearization = model) -> Array:
        solve = system.factor(model, damping * model.diagonal, model.diagonal > 0).solve

        def block(own: Array) -> Array:
            return lax.map(lambda k: solve(jnp.zeros_like(model.gradient).at[k].set(1))[own], own)

        return lax.map(block, places)

    # A variance that follows the damping is the damping's, and not the data's.
    rounding = epsilon(x)
    if method.linear_solver == "direct":  # which forms JᵀJ in float64
        rounding = max(rounding**2, sys.float_info.epsilon)
    light, heavy = lax.map(blocks, jnp.array([64, 640], x.dtype) * rounding)
    variances = [jnp.diagonal(found, axis1=1, axis2=2) for found in (light, heavy)]
    if problem.constraints:  # the stiff rows give way by the inverse square of their weights
        light += (light - blocks(jnp.asarray(64 * rounding, x.dtype), softer)) / 3
        light = jnp.where(np.eye(size, dtype=bool), jnp.maximum(light, 0), light)
    fixed = inputs.data.fixed[family]
    held = jnp.broadcast_to(False if fixed is None else fixed[chosen], places.shape)
    unknown = ~(jnp.abs(variances[0] - variances[1]) < 0.1 * variances[0])
    result = jnp.where(unknown[:, :, None] | unknown[:, None, :], jnp.inf, (light + light.mT) / 2)
    return jnp.where(held[:, :, None] | held[:, None, :], 0, result)
