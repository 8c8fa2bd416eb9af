"""Running the search for a prepared fit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.roles import Roles
from lmjax.fitting.starting.rounds import Effort, minima, plain_problem, search, usual_forms
from lmjax.inputs.arrays import Numbers, library
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs
from lmjax.problem.planning import row_backend
from lmjax.problem.rows import as_rows, whole
from lmjax.running.chunks import map_chunks
from lmjax.running.dispatch import compile_ahead
from lmjax.tracing.host_primitive import with_exceptions_as_nan


class Sought(NamedTuple):
    """What a search is asked for."""

    names: tuple[str, ...]
    proposals: tuple[ProposedTerm, ...]
    has_start: bool = False  # whether the caller's start is among the candidates
    # If the curves belong to a global fit: its `level_numbers`, and how many curves it has.
    levels: tuple[tuple[str, int], ...] = ()
    global_count: int = 0


class Found(NamedTuple):
    """With the batch axes first."""

    points: Numbers  # the best and the next best, each with all the scalars; or NaN
    has_rival: Numbers  # whether another minimum is about as good
    steps: Numbers


def sought_in(prepared: Batch, unknown: tuple[str, ...], seeks_all: bool) -> tuple[str, ...]:
    """The names of the parameters that have no start, or else of all that are not fixed."""
    names = prepared.problem.names
    flags = dict(zip(names, prepared.inputs.fixed or [None] * len(names), strict=True))
    for name in (name for name in unknown if flags[name] is not None):
        raise ValueError(f"{name!r} is fixed, so p0 is missing a start for it, or fixed a value.")
    return tuple(name for name in names if flags[name] is None and (seeks_all or name in unknown))


def search_starts(prepared: Batch, sought: Sought, is_solved_next: bool = False) -> Found:
    """If it `is_solved_next` from those starts, that is compiled while LLVM works on the search."""
    batch, layout = prepared.shape, prepared.problem.layout
    points = np.broadcast_to(np.zeros((), layout.dtype), (*batch, 2, layout.size))
    nothing = Found(points, np.zeros(batch, bool), np.zeros(batch, np.int32))
    if not sought.names:
        return nothing
    roles, count = roles_of(prepared, sought), sought.global_count or math.prod(batch)
    compares = sought.has_start or sought.global_count > 0
    effort = _effort(prepared.problem, prepared.inputs, roles, count, compares)
    if math.prod(batch) < count and not prepared.problem.function.is_on_host:
        effort = effort.for_leaders(math.prod(batch))

    def meanwhile() -> None:
        if is_solved_next:
            compile_ahead(prepared.problem, started_at_best(prepared, nothing).inputs)

    static = roles, effort, sought.has_start
    return Found._make(_run(search, prepared, static, effort.blocks, meanwhile))


def with_found_starts(
    prepared: Batch, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> Batch:
    names = sought_in(prepared, unknown, seeks_all)
    found = search_starts(prepared, Sought(names, proposals, has_start=seeks_all and not unknown))
    return started_at_best(prepared, found) if names else prepared


def started_at_best(prepared: Batch, found: Found) -> Batch:
    """A fixed value stays the caller's own, so that derivatives reach it."""

    def start(value: Numbers, old: Any, is_fixed: Any) -> Any:
        if is_fixed is not None:
            arguments = whole(is_fixed), whole(old), value
            value = library(*arguments).where(*arguments).astype(value.dtype)
        return prepared.per_fit(value)

    values = parted(found.points[..., 0, :], prepared.problem.layout.shapes)
    flags = prepared.inputs.fixed or [None] * len(values)
    return prepared.with_inputs(start=tuple(map(start, values, prepared.inputs.start, flags)))


def minima_of(prepared: Batch, proposals: tuple[ProposedTerm, ...], count: int) -> Numbers:
    """This many rows for each fit: its start, the other minima that a search meets, and NaN."""
    roles = roles_of(prepared, Sought(sought_in(prepared, (), seeks_all=True), proposals))
    if not roles.drawn:
        start = prepared.scalars_of("start", 0).reshape(*prepared.shape, 1, -1)
        return start * np.where(np.arange(count) == 0, 1, np.nan).astype(start.dtype)[:, None]
    effort = _effort(prepared.problem, prepared.inputs, roles, math.prod(prepared.shape), True)
    return _run(minima, prepared, (roles, effort._replace(explores=True), count), effort.blocks)


def in_usual_forms(prepared: Batch, sought: Sought) -> Numbers:
    """The scalars of each fit's start, in the form that a search would give them."""
    return _run(usual_forms, prepared, (roles_of(prepared, sought),))


def roles_of(prepared: Batch, sought: Sought) -> Roles:
    levels = dict(sought.levels)
    return Roles.of(prepared.problem, prepared.inputs, sought.names, sought.proposals, levels)


def _run(
    function: Callable[..., PyTree],
    prepared: Batch,
    static: tuple[Any, ...],
    copies: int = 1,
    meanwhile: Callable[[], None] = lambda: None,
) -> PyTree:
    """A function of `rounds`, a chunk at a time. It makes so many copies of each fit's data."""
    problem, inputs = plain_problem(prepared.problem), prepared.inputs
    data, consts = inputs.data._replace(y=as_rows(inputs.data.y)), inputs.consts
    if problem.function.is_on_host:  # where an exception at a wild candidate is no error
        consts = consts._replace(function=with_exceptions_as_nan(consts.function))
    return map_chunks(
        function,
        (problem, *static),
        inputs._replace(data=data, skipped=None, schedule=None, consts=consts),
        copies * prepared.values_per_fit,
        prepared.batching,
        row_backend(problem),
        meanwhile,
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
