"""The linearisation at an answer, from which errors, derivatives and statistics all start.

It has the care that the solver's last stage had: float64 where that stage may use it, a QR factor
of J, the same rule for its rank, and zero for 0 × ∞. `as_at_the_answer` gives the problem in that
form, and `answer_stage` the stage to linearise it with.

Standard errors then take three steps. `inverse_at` inverts JᵀJ, `variance_factor` gives what
multiplies that inverse, and `finish_errors` turns the two into what a result reports.
"""

import dataclasses
import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, diagonal_of, guarded_sqrt
from lmjax.core.linear.dense import gram_of
from lmjax.core.linear.inverse import Inverse, invert_definite, invert_root
from lmjax.core.losses import Influence
from lmjax.core.named_types import DType, PyTree
from lmjax.problem.definition import Inputs, ResidualProblem, Stage, with_floats
from lmjax.problem.planning import choose_system, plain_stage, widens
from lmjax.tracing.promotion import FLOAT64

AnyProblem = TypeVar("AnyProblem", bound=ResidualProblem)


def as_at_the_answer(problem: AnyProblem, arrays: PyTree) -> tuple[AnyProblem, PyTree]:
    """Return the problem with guarded derivatives, and its arrays, in the last stage's precision.

    A problem `widens` if its hard float32 fits are finished in float64. For such a one, call this
    with float64 enabled.
    """
    if not widens(problem):
        return problem.guarded(), arrays
    return problem.in_float64().guarded(), with_floats(arrays, FLOAT64)


def answer_stage(problem: ResidualProblem) -> Stage:
    """Return the stage that linearises at an answer.

    Its dense systems keep a factor of J, and do not form the Gram matrix JᵀJ. It runs only once for
    a fit, so it takes the forms whose code is short.
    """
    stage = plain_stage(problem)._replace(unroll=False, by_columns=False)
    forms_gram = stage.method.linear_solver == "cholesky" and not problem.is_structured
    return by_qr(stage) if forms_gram else stage


def by_qr(stage: Stage) -> Stage:
    """Return the stage with a linear solver that keeps the QR factor of J."""
    if stage.method.linear_solver == "svd":  # it keeps the same factor
        return stage
    return stage._replace(method=dataclasses.replace(stage.method, linear_solver="qr"))


def inverse_at(
    problem: ResidualProblem,
    inputs: Inputs,
    stage: Stage,
    x: Array,
    model: Linearization,
    more_rows: Array | None = None,
) -> Inverse:
    """Return (JᵀJ)⁻¹ at x for the plain residual, without the weights of a robust loss.

    Args:
        model: the stage's own linearisation at x, which is used again if it has the right form.
        more_rows: rows to stack below J.
    """
    # A quick stage's fits are well conditioned, or else are handed on, so JᵀJ itself will do.
    inverts_gram = stage.quick and more_rows is None
    dense_stage = stage if inverts_gram else by_qr(stage)

    unweighted = model
    if more_rows is not None or inputs.loss is not None or dense_stage != stage:
        dense_problem = dataclasses.replace(problem, sparsity=None)
        system = choose_system(dense_problem, dense_stage, inputs._replace(loss=None))
        unweighted = system.linearize(x)

    if inverts_gram:
        return invert_definite(gram_of(unweighted), stage.unroll)
    upper = unweighted.factors[:, :-1]  # R; the last column is Qᵀr
    return inverse_of_rows(problem, inputs, x, model, upper, more_rows)


def inverse_of_rows(
    problem: ResidualProblem,
    inputs: Inputs,
    x: Array,
    model: Linearization,
    rows: Array,
    more_rows: Array | None,
) -> Inverse:
    """Return the inverse of RᵀR, where R is `rows` with any `more_rows` below them.

    It is taken in the moves that the constraints which are active at x allow, and its rank follows
    the fit's own rule.
    """
    free = movable(problem.box(inputs), x)
    if more_rows is not None:
        rows = jnp.concatenate([rows, jnp.where(free[None, :], more_rows, 0)])
    if not problem.constraints:
        return invert_root(rows, problem.rank_tolerance)
    plane = problem.rules(inputs).plane_at(x, free, model, problem.resolution)
    return plane.invert(rows, problem.rank_tolerance)


def variance_factor(influence: Influence, count: Array, dof: Array, is_known: bool) -> Array:
    """Return what multiplies (JᵀJ)⁻¹ to give the covariance.

    With ψ for the slope of a point's cost, that is Huber's E[ψ²] / E[ψ']², which for squares is
    χ² / dof. If the noise is known it is 1 / E[ψ'], which for squares is 1.

    Args:
        count: the number of residuals in use.
        dof: the degrees of freedom that the fit leaves.
        is_known: whether the level of the noise is known.
    """
    squares, slopes = influence
    mean_slope = jnp.where(slopes > 0, slopes / count.astype(slopes.dtype), jnp.nan)
    if is_known:
        return 1 / mean_slope
    return squares / jnp.maximum(dof, 1).astype(squares.dtype) / mean_slope**2


@functools.partial(jax.jit, static_argnames="dtype")  # both stages share its trace
def finish_errors(
    inverse: Array, variance: Array, unknown: Array, free: Array, success: Array, dtype: DType
) -> tuple[Array, Array]:
    """Return the covariance and the standard errors that a result reports.

    They are infinite for an unknown parameter, zero for a fixed one, and NaN after a failure.

    Args:
        inverse: (JᵀJ)⁻¹.
        variance: what multiplies it, from `variance_factor`.
        unknown: marks the parameters that the data do not determine.
        free: marks those that are not fixed.
        dtype: that of the results, if they will be rounded to a narrower one.
    """
    limits = jnp.finfo(dtype or inverse.dtype)
    smallest = float(limits.tiny)
    largest = float(limits.max)

    # An error that is not truly zero is kept from underflowing to zero. For the others, the plain
    # product gives zero, or passes on a NaN.
    spreads = guarded_sqrt(diagonal_of(inverse))
    is_positive = (spreads > 0) & (variance > 0)
    positive_errors = jnp.maximum(spreads * guarded_sqrt(variance), smallest)
    errors = jnp.where(is_positive, positive_errors, spreads * variance)

    # An error may be in the range of the dtype while its square is not. That covariance is NaN.
    is_lost = (errors > 0) & ((errors < smallest**0.5) | (errors > largest**0.5))
    covariance = jnp.where(is_lost[:, None] | is_lost[None, :], jnp.nan, inverse * variance)

    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, covariance)
    covariance = jnp.where(free[:, None] & free[None, :], covariance, 0)
    errors = jnp.where(unknown & free, jnp.inf, errors)
    return jnp.where(success, covariance, jnp.nan), jnp.where(success, errors, jnp.nan)
