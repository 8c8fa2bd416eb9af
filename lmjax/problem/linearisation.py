"""The linearisation at an answer, from which errors, derivatives and statistics all start.

It has the care that the solver's last stage had: float64 where that stage may use it, a QR factor
of J, the same rule for its rank, and zero for 0 × ∞.

From an inverse of JᵀJ to the errors that a result reports.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, diagonal_of, root
from lmjax.core.linear.dense import gram_of
from lmjax.core.linear.inverse import Inverse, invert_definite, invert_root
from lmjax.core.losses import Influence
from lmjax.core.named_types import PyTree
from lmjax.problem.definition import Inputs, ResidualProblem, Stage, with_floats
from lmjax.problem.planning import choose_system, plain_stage, widens
from lmjax.tracing.promotion import FLOAT64

AnyProblem = TypeVar("AnyProblem", bound=ResidualProblem)


def as_at_the_answer(problem: AnyProblem, arrays: PyTree) -> tuple[AnyProblem, PyTree]:
    """The problem and its arrays in that form. If it `widens`, call this with float64 enabled."""
    if not widens(problem):
        return problem.guarded(), arrays
    return problem.in_float64().guarded(), with_floats(arrays, FLOAT64)


def answer_stage(problem: ResidualProblem) -> Stage:
    """Its dense systems keep a factor of J. Its code is short, since it runs once for a fit."""
    stage = plain_stage(problem)._replace(unroll=False, by_columns=False)
    is_normal = stage.method.linear_solver == "cholesky" and not problem.is_structured
    return by_qr(stage) if is_normal else stage


def by_qr(stage: Stage) -> Stage:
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
    """(JᵀJ)⁻¹ of the plain residual, without the weights of a robust loss.

    `model` is the stage's own at x, and serves if it can. `more_rows` are stacked below J.
    """
    is_by_gram = stage.quick and more_rows is None  # its fits are well conditioned, or handed on
    dense = stage if is_by_gram else by_qr(stage)
    plain = model
    if more_rows is not None or inputs.loss is not None or dense != stage:
        whole = dataclasses.replace(problem, sparsity=None)
        plain = choose_system(whole, dense, inputs._replace(loss=None)).linearize(x)
    if is_by_gram:
        return invert_definite(gram_of(plain), stage.unroll)
    return inverse_of_rows(problem, inputs, x, model, plain.factors[:, :-1], more_rows)


def inverse_of_rows(
    problem: ResidualProblem,
    inputs: Inputs,
    x: Array,
    model: Linearization,
    rows: Array,
    more_rows: Array | None,
) -> Inverse:
    """Of rowsᵀ rows, in the moves that the active constraints allow, with the fit's rank."""
    free = movable(problem.box(inputs), x)
    if more_rows is not None:
        rows = jnp.concatenate([rows, jnp.where(free[None, :], more_rows, 0)])
    if not problem.constraints:
        return invert_root(rows, problem.rank_tolerance)
    plane = problem.rules(inputs).plane_at(x, free, model, problem.resolution)
    return plane.invert(rows, problem.rank_tolerance)


def variance_factor(influence: Influence, count: Array, dof: Array, is_known: bool) -> Array:
    """What multiplies (JᵀJ)⁻¹: Huber's E[ψ²] / E[ψ']², which for squares is χ² / dof."""
    squares, slopes = influence
    mean_slope = jnp.where(slopes > 0, slopes / count.astype(slopes.dtype), jnp.nan)
    if is_known:
        return 1 / mean_slope
    return squares / jnp.maximum(dof, 1).astype(squares.dtype) / mean_slope**2


@functools.partial(jax.jit, static_argnames="dtype")  # both stages share its trace
def finish_errors(
    inverse: Array, variance: Array, unknown: Array, free: Array, success: Array, dtype: Any
) -> tuple[Array, Array]:
    """The covariance and errors: infinite if unknown, zero if fixed, and NaN after a failure.

    An error may be in the range of `dtype` while its square is not. That covariance is NaN.
    """
    limits = jnp.finfo(dtype or inverse.dtype)
    low, high = float(limits.tiny), float(limits.max)
    spreads = root(diagonal_of(inverse))
    errors = jnp.where(
        (spreads > 0) & (variance > 0),
        jnp.maximum(spreads * root(variance), low),
        spreads * variance,
    )
    is_lost = (errors > 0) & ((errors < low**0.5) | (errors > high**0.5))
    covariance = jnp.where(is_lost[:, None] | is_lost[None, :], jnp.nan, inverse * variance)
    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, covariance)
    covariance = jnp.where(free[:, None] & free[None, :], covariance, 0)
    errors = jnp.where(unknown & free, jnp.inf, errors)
    return jnp.where(success, covariance, jnp.nan), jnp.where(success, errors, jnp.nan)
