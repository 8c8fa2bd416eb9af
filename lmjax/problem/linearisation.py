"""The linearisation at an answer, from which errors, derivatives and statistics all start.

It has the care that the solver's last stage had: float64 where that stage may use it, a QR factor
of J, the same rule for its rank, and zero for 0 × ∞.
"""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import movable
from lmjax.linear.base import Linearization, PyTree
from lmjax.linear.dense import gram_of
from lmjax.linear.inverse import Inverse, invert_definite, invert_root
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.planning import choose_system, plain_stage, widens
from lmjax.problem.widening import with_floats
from lmjax.tracing.promotion import FLOAT64

AnyProblem = TypeVar("AnyProblem", bound=Problem)


def as_at_the_answer(problem: AnyProblem, arrays: PyTree) -> tuple[AnyProblem, PyTree]:
    """The problem and its arrays in that form. If it `widens`, call this with float64 enabled."""
    if not widens(problem):
        return problem.guarded(), arrays
    return problem.in_float64().guarded(), with_floats(arrays, FLOAT64)


def answer_stage(problem: Problem) -> Stage:
    """Its dense systems keep a factor of J. Its code is short, since it runs once for a fit."""
    stage = plain_stage(problem)._replace(unroll=False, by_columns=False)
    is_normal = stage.method.linear_solver == "cholesky" and not problem.is_structured
    return by_qr(stage) if is_normal else stage


def by_qr(stage: Stage) -> Stage:
    if stage.method.linear_solver == "svd":  # it keeps the same factor
        return stage
    return stage._replace(method=dataclasses.replace(stage.method, linear_solver="qr"))


def inverse_at(
    problem: Problem,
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
    problem: Problem,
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
