"""`solve` and `covariance` for sparse problems."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import Linearization, epsilon
from lmjax.core.named_types import Numbers
from lmjax.core.options import Method, Stopping, check_choice
from lmjax.inputs.keywords import DERIVATIVES, Options
from lmjax.problem.definition import Inputs
from lmjax.problem.outcome import Solution
from lmjax.running.dispatch import solve_one
from lmjax.sparse.sparse_setup import SparseProblem, prepare_sparse, progress_bar
from lmjax.sparse.statement import Integers, Problem
from lmjax.tracing.jax_modes import with_own_settings

# Two values of λ, as multiples of the relative rounding error of JᵀJ. The covariance is taken under
# the light one. The heavy one only shows which variances depend on λ.
_LIGHT_DAMPING = 64
_HEAVY_DAMPING = 640
# A variance that changes by this share or more between the two is not determined by the data.
_MOST_CHANGE = 0.1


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
    problem: Problem,
    solution: Solution,
    name: str,
    indices: Numbers,
    *,
    method: Method | None = None,
) -> Array:
    """Return the marginal covariance of each chosen variable: [len(indices), size, size].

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
    # A family is one array of variables. `prepare_sparse` numbers them in the order of their names.
    family = sorted(problem.variables).index(name)
    chosen = Integers(indices, "indices").array
    count = prepared.structure.counts[family]
    if ((chosen < 0) | (chosen >= count)).any():
        raise IndexError(f"The indices of {name!r} run from 0 to {count - 1}.")
    blocks = _marginals(prepared, family, lax.stop_gradient(inputs), jnp.asarray(chosen, jnp.int32))
    return jnp.where(solution.success, blocks, jnp.nan)


@jax.jit(static_argnums=(0, 1))
def _marginals(problem: SparseProblem, family: int, inputs: Inputs, chosen: Array) -> Array:
    """Return the diagonal blocks of (JᵀJ)⁻¹ for the chosen variables, by a solve for each column.

    JᵀJ may be singular, so it is damped a little. A variance that follows the damping is the
    damping's and not the data's, and is reported as infinite.
    """
    x = problem.layout.ravel(inputs.start)
    size = problem.structure.sizes[family]
    # Here the linear solves are the answer, and not just a step, so CG must be accurate.
    method = dataclasses.replace(
        problem.settings.method, cg_tol=epsilon(x) ** 0.6, cg_max_steps=10_000
    )
    system = problem.structured_system(inputs, method)
    model = system.linearize(x)
    if problem.constraints:
        # Each active constraint becomes a stiff row: a residual of great weight, which holds it on
        # its limit.
        penalty = problem.all_constraints(inputs).holding(x, system.movable(x), model, epsilon(x))

        def with_rows_weighted_by(share: float) -> Linearization:
            held = inputs._replace(penalty=penalty._replace(weights=share * penalty.weights))
            return problem.structured_system(held, method).linearize(x)

        model = with_rows_weighted_by(1)
        softer_model = with_rows_weighted_by(0.5)
    places = problem.structure.offsets[family] + size * chosen[:, None] + jnp.arange(size)[None, :]

    def blocks_under(damping: Array, model: Linearization = model) -> Array:
        solve = system.factor(model, damping * model.diagonal, model.diagonal > 0).solve

        def column(place: Array) -> Array:
            return solve(jnp.zeros_like(model.gradient).at[place].set(1))

        def block(of_variable: Array) -> Array:
            return lax.map(lambda place: column(place)[of_variable], of_variable)

        return lax.map(block, places)

    rounding = epsilon(x)
    if method.linear_solver == "direct":  # it forms JᵀJ in float64, so J's rounding counts as ε²
        rounding = max(rounding**2, sys.float_info.epsilon)
    dampings = jnp.array([_LIGHT_DAMPING, _HEAVY_DAMPING], x.dtype) * rounding
    blocks, damped_blocks = lax.map(blocks_under, dampings)
    variances = jnp.diagonal(blocks, axis1=1, axis2=2)
    change = jnp.abs(variances - jnp.diagonal(damped_blocks, axis1=1, axis2=2))
    unknown = ~(change < _MOST_CHANGE * variances)  # true for NaN too

    if problem.constraints:
        # The stiff rows give way by the inverse square of their weights. At half the weight that
        # is four times as much, so a third of the difference is what they give at the full one.
        softer = blocks_under(jnp.asarray(_LIGHT_DAMPING * rounding, x.dtype), softer_model)
        blocks += (blocks - softer) / 3
        blocks = jnp.where(np.eye(size, dtype=bool), jnp.maximum(blocks, 0), blocks)

    fixed = inputs.data.fixed[family]
    held = jnp.broadcast_to(False if fixed is None else fixed[chosen], places.shape)
    blocks = jnp.where(unknown[:, :, None] | unknown[:, None, :], jnp.inf, (blocks + blocks.mT) / 2)
    return jnp.where(held[:, :, None] | held[:, None, :], 0, blocks)
