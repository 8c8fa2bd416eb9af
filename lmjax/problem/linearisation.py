"""The linearisation at an answer, from which errors, derivatives and statistics all start.

It has the care that the solver's last stage had: float64 where that stage may use it, a QR factor
of J, the same rule for its rank, and zero for 0 × ∞.
"""

import dataclasses
from typing import TypeVar

from lmjax.linear.base import PyTree
from lmjax.problem.description import Problem, Stage
from lmjax.problem.planning import plain_stage, widens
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
    stage = plain_stage(problem)
    if problem.is_structured:
        return stage
    method = stage.method
    if method.linear_solver == "cholesky":
        method = dataclasses.replace(method, linear_solver="qr")
    return stage._replace(method=method, unroll=False, by_columns=False)
