"""A problem of `solve` that reports its errors."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.losses import Influence
from lmjax.core.manifolds import is_group
from lmjax.core.state import State
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.errors import finish_errors, variance_factor
from lmjax.problem.linearisation import inverse_at
from lmjax.problem.loss_kinds import LossOfEachTerm
from lmjax.problem.memory_limits import check_fits
from lmjax.problem.outcome import Solution
from lmjax.problem.refusals import TERM_LOSSES, check_compatible


def with_errors(problem: Problem, errors: bool | str) -> Problem:
    if (
        isinstance(errors, str)
        and errors != "absolute"
        or not isinstance(errors, str | bool | np.bool_)
    ):
        raise ValueError(f"errors must be False, True or 'absolute', not {errors!r}.")
    if not errors:
        return problem
    check_compatible(
        {TERM_LOSSES: isinstance(problem.settings.loss, LossOfEachTerm), "errors": True}
    )
    size, rows = (
        problem.layout.size,
        problem.chunking.size if problem.chunking else problem.residual_count,
    )
    check_fits(
        (rows + size) * size * problem.layout.dtype.itemsize,
        f"The covariance of {size:,} parameters",
        "Leave errors=False. For a few blocks of it, use lmjax.sparse.covariance.",
    )
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return ProblemWithErrors(**fields, known_noise=errors == "absolute")


@dataclass(frozen=True)
class ProblemWithErrors(Problem):
    known_noise: bool  # whether each residual is divided by its standard deviation

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        solution, x = super().report(inputs, stage, state), state.x
        inverse = inverse_at(self, inputs, stage, x, state.model)
        count = jnp.int32(self.residual_count)
        dof = count - inverse.rank
        variance = variance_factor(self._influence(inputs, state), count, dof, self.known_noise)
        # With no degree of freedom left, the noise level is unknown.
        unknown = inverse.undetermined | (False if self.known_noise else dof <= 0)
        free = movable(self.box(inputs), x)
        covariance, errors = finish_errors(
            inverse.matrix, variance, unknown, free, solution.success, self.result_dtype
        )
        if chart := self.layout.chart:  # a pose has fewer coordinates than numbers
            used = np.flatnonzero(chart.is_used)
            covariance = covariance[np.ix_(used, used)]
        return dataclasses.replace(solution, stderr=self._shaped(errors), covariance=covariance)

    def _influence(self, inputs: Inputs, state: State) -> Influence:
        if self.settings.loss is None or inputs.loss is None:
            return Influence(2 * state.model.cost, jnp.asarray(self.residual_count, state.x.dtype))
        return self.settings.loss.influence(inputs.loss, self.residual(inputs, state.x))

    def _shaped(self, errors: Array) -> PyTree:
        """Like the parameters, with a plain array of its tangent's errors in place of a pose."""

        def plain(node: PyTree) -> Array:
            return jax.tree.leaves(node)[0][..., : node.tangent_dim] if is_group(node) else node

        return jax.tree.map(plain, self.layout.unravel(errors), is_leaf=is_group)
