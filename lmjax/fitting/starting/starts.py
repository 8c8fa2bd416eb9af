"""Running the search for a prepared fit."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.status import Status
from lmjax.fitting.batch import Batch
from lmjax.fitting.chunks import map_chunks, values_per_fit
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.result import Fit
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.roles import Roles
from lmjax.fitting.starting.rounds import Effort, minima, plain_problem, search
from lmjax.inputs.arrays import Numbers, library
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs
from lmjax.problem.rows import as_rows, whole
from lmjax.tracing.host_primitive import with_exceptions_as_nan

_SAME_COST = 1e-9


def with_found_starts(
    prepared: Batch,
    unknown: tuple[str, ...],
    seeks_all: bool,
    proposals: tuple[ProposedTerm, ...],
    global_count: int = 0,
) -> tuple[list[Batch], Numbers, Numbers]:
    """Started at each of the points of `ranking.chosen`; whether each has a rival; the steps.

    `global_count` is that of all the curves of a global fit, if these are some of them.
    """
    problem, inputs, batch = prepared.problem, prepared.inputs, prepared.shape
    flags = _fixed_flags(prepared)
    for name in (name for name in unknown if flags[name] is not None):
        raise ValueError(f"{name!r} is fixed, so p0 is missing a start for it, or fixed a value.")
    sought = [name for name in (problem.names if seeks_all else unknown) if flags[name] is None]
    if not sought:
        return [prepared] * 2, np.zeros(batch, bool), np.zeros(batch, np.int32)
    roles = Roles.of(plain_problem(problem), inputs, sought, proposals)
    effort = _effort(
        problem, inputs, roles, global_count or math.prod(batch), seeks_all or global_count > 0
    )
    points, has_rival, steps = _run(search, prepared, roles, effort, seeks_all and not unknown)

    def start(value: Any, old: Any, flag: Any) -> Any:
        """A fixed value stays the caller's own, so that derivatives reach it."""
        if flag is not None:
            arguments = whole(flag), whole(old), value
            value = library(*arguments).where(*arguments).astype(value.dtype)
        return prepared.per_fit(value)

    tables = (parted(points[..., rank, :], problem.layout.shapes) for rank in range(2))
    starts = (tuple(map(start, table, inputs.start, flags.values())) for table in tables)
    started = [prepared.with_inputs(start=own) for own in starts]
    return started, has_rival, steps


def minima_of(prepared: Batch, proposals: tuple[ProposedTerm, ...], count: int) -> Numbers:
    """This many rows for each fit: its start, the other minima that a search meets, and NaN."""
    problem, inputs = plain_problem(prepared.problem), prepared.inputs
    sought = [name for name, flag in _fixed_flags(prepared).items() if flag is None]
    roles = Roles.of(problem, inputs, sought, proposals)
    if not roles.drawn:
        start = prepared.scalars_of("start", 0).reshape(*prepared.shape, 1, -1)
        return start * np.where(np.arange(count) == 0, 1, np.nan).astype(start.dtype)[:, None]
    effort = _effort(problem, inputs, roles, math.prod(prepared.shape), compares=True)
    return _run(minima, prepared, roles, effort._replace(explores=True), count)


def _fixed_flags(prepared: Batch) -> dict[str, Any]:
    names = prepared.problem.names
    return dict(zip(names, prepared.inputs.fixed or [None] * len(names), strict=True))


def _run(
    function: Callable[..., PyTree], prepared: Batch, roles: Roles, effort: Effort, option: int
) -> PyTree:
    """A function of `rounds`, a chunk at a time."""
    problem, inputs = plain_problem(prepared.problem), prepared.inputs
    data, consts = inputs.data._replace(y=as_rows(inputs.data.y)), inputs.consts
    if problem.function.is_on_host:  # where an exception at a wild candidate is no error
        consts = consts._replace(function=with_exceptions_as_nan(consts.function))
    return map_chunks(
        function,
        (problem, roles, effort, option),
        inputs._replace(data=data, skipped=None, schedule=None, consts=consts),
        effort.blocks * values_per_fit(inputs),
        prepared.batching,
    )


def _effort(
    problem: CurveProblem, inputs: Inputs, roles: Roles, count: int, compares: bool
) -> Effort:
    """The search `compares` minima if its caller has others, or wants a second."""
    if problem.function.is_on_host:
        return Effort.on_host(len(roles.drawn))
    drawn = roles.drawn
    if problem.of_noise and problem.noise.kind != kinds.DENSITY:
        # The parameters of the widths follow from the residuals, so they need no draws.
        drawn = [j for j in drawn if roles.name_of(j) not in problem.of_noise]
    if drawn and len(drawn) == sum(map(len, roles.terms.values())):
        has_more_terms = inputs.data.priors or inputs.data.x_sigma or problem.constraints
        return Effort.of_terms(count, roles.terms, bool(compares or has_more_terms))
    return Effort.of(count, len(drawn) or bool(inputs.data.x_sigma))


@jax.jit
def the_better(own: Fit, found: Fit) -> Fit:
    """For each fit, the result from the caller's start, unless the search has beaten it."""
    margin = jnp.where(own.success, _SAME_COST * jnp.abs(own.cost), 0)
    wins = (found.cost <= own.cost - margin) | jnp.isnan(own.cost)
    are_feasible = [fit.status != Status.INFEASIBLE.value for fit in (own, found)]
    wins = jnp.where(are_feasible[0] == are_feasible[1], wins, are_feasible[1])

    def pick(ours: Any, theirs: Any) -> Any:
        return jnp.where(wins.reshape(wins.shape + (1,) * (ours.ndim - wins.ndim)), theirs, ours)

    return jax.tree.map(pick, own, found)
