"""The search: candidates are drawn in blocks, and the best of each block is run downhill.

Later rounds draw a few neighbouring parameters of the best runs anew, which finds a model's terms
one after another.

Running the search for a prepared fit.
"""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import Method
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.starting.candidates import Candidates, Draw
from lmjax.fitting.starting.proposals import ProposedTerm, Roles
from lmjax.fitting.starting.ranking import (
    Runs,
    best_of,
    chosen,
    distinct_minima,
    in_usual_form,
    run_from,
    with_aliases_behind,
)
from lmjax.inputs.arrays import library
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import row_backend
from lmjax.problem.rows import as_rows, whole
from lmjax.running.chunks import map_chunks
from lmjax.running.dispatch import compile_ahead
from lmjax.tracing.host_function import with_exceptions_as_nan

_FEW_FITS, _MANY_FITS = 16, 4096
_NEGATIVE_SHARE = 0.25  # of the draws
_PARENTS = 4  # the best runs, from which later rounds start
_PASSES = 3  # over the terms of a sum, at most
_PROGRESS = 1e-3  # of the cost: a round that gains less has found nothing new


class Effort(NamedTuple):
    blocks: int
    block_size: int
    rounds: int  # at most; with none, the best candidate is the start, and is not run here
    by_candidate: bool  # whether lanes take the candidates of one fit, and not one fit each
    by_term: bool = False  # whether each round draws one term of a ready-made curve anew
    explores: bool = False  # whether it also seeks minima that are not the easiest to find

    @classmethod
    def of(cls, count: int, drawn: int) -> "Effort":
        """A large batch cannot afford, for each fit, what a person waiting for one can."""
        if not drawn:
            return cls(1, 1, 1, False)
        if count <= _FEW_FITS:
            return cls(16 if drawn < 3 else 32, 64, 4 * drawn, True)
        if count <= _MANY_FITS:
            return cls(16, 32, 1 if drawn < 2 else 2 * drawn, False)
        return cls(min(4 * drawn, 16), 16 if drawn < 2 else 32, 1 if drawn < 3 else drawn, False)

    @classmethod
    def of_terms(cls, count: int, terms: Collection[ProposedTerm], needs_runs: bool) -> "Effort":
        """Proposed candidates lie so densely that few need to be run, or none."""
        is_few, candidates = count <= _FEW_FITS, max(term.candidates for term in terms)
        if len(terms) == 1 and not (needs_runs or any(term.has_aliases for term in terms)):
            return cls(1, candidates, 0, is_few, True)
        rounds = 1 if len(terms) == 1 else _PASSES * len(terms)
        return cls(8 if is_few else 2, candidates // 2, rounds, is_few, True)

    def for_leaders(self, count: int) -> "Effort":
        """For a few curves of a larger global fit, which will itself take them further."""
        rounds = self.rounds if self.by_term else -(-self.rounds // 2)
        return self._replace(rounds=rounds, by_candidate=count <= _FEW_FITS)

    @classmethod
    def on_host(cls, drawn: int) -> "Effort":
        """Each candidate is a call of Python."""
        return cls(8, 32, drawn + 1, False)


def plain_problem(problem: CurveProblem) -> CurveProblem:
    """With none of the options that only the last fit needs."""
    method = problem.settings.method
    settings = problem.settings._replace(
        method=Method(jacobian=method.jacobian, backend=method.backend),
        history_length=0,
        derivative="implicit",
    )
    return dataclasses.replace(problem, settings=settings, jacobian=None, chunking=None)


def search(
    problem: CurveProblem,
    roles: Roles,
    effort: Effort,
    has_start: bool,
    marks: Inputs,
    inputs: Inputs,
) -> tuple[Array, Array, Array]:
    """For each fit, what `chosen` gives, and the steps. `marks` flags the leaves with rows."""
    inputs = lax.stop_gradient(inputs)
    batch, count = _SearchBatch(problem, roles, effort, inputs, marks), len(inputs.data.y)
    if not effort.rounds:
        draws = jax.tree.map(lambda a: a[0], _draws(roles, effort, problem.layout.dtype))
        best = batch.best_candidates(None, draws, False)
        return jnp.repeat(best, 2, 1), jnp.zeros(count, bool), jnp.zeros(count, jnp.int32)
    return batch.map(
        lambda one, runs: (*chosen(Candidates(problem, roles, one), runs), runs.steps[0]),
        (inputs, _best_runs(batch, has_start)),
        (marks, True),
    )


def minima(
    problem: CurveProblem, roles: Roles, effort: Effort, count: int, marks: Inputs, inputs: Inputs
) -> Array:
    """For each fit, what `distinct_minima` gives."""
    inputs = lax.stop_gradient(inputs)
    batch = _SearchBatch(problem, roles, effort, inputs, marks)
    return batch.map(
        lambda one, runs: distinct_minima(Candidates(problem, roles, one), runs, count),
        (inputs, _best_runs(batch, has_start=False)),
        (marks, True),
    )


def usual_forms(problem: CurveProblem, roles: Roles, marks: Inputs, inputs: Inputs) -> Array:
    """For each fit, its start `in_usual_form`."""

    def of_one(one: Inputs) -> Array:
        candidates = Candidates(problem, roles, one)
        return in_usual_form(candidates, candidates.start, candidates.cost(candidates.start))

    backend = problem.settings.method.backend
    return map_by_kernel(of_one, (lax.stop_gradient(inputs),), (marks,), backend)


def _best_runs(batch: "_SearchBatch", has_start: bool) -> Runs:
    """Of each fit, after all the rounds."""
    problem, roles, effort, inputs, _ = batch
    count, size, dtype = len(inputs.data.y), problem.layout.size, problem.layout.dtype
    draws = _draws(roles, effort, dtype)
    pool = Runs(
        jnp.full((count, max(effort.blocks, 2), size), jnp.nan, dtype),
        jnp.full((count, max(effort.blocks, 2)), jnp.inf, dtype),
        jnp.zeros((count, max(effort.blocks, 2)), bool),
        jnp.zeros((count, max(effort.blocks, 2)), jnp.int32),
    )
    first = 0 if effort.by_candidate else 1
    if first:  # with no parents, what the fits share is worked out once
        pool = batch.improved(pool, jax.tree.map(lambda a: a[0], draws), has_start, is_first=True)

    def one_round(carry: tuple[Array, Array, Runs]) -> tuple[Array, Array, Runs]:
        number, idle, pool = carry
        better = batch.improved(
            pool, jax.tree.map(lambda a: jnp.asarray(a)[number], draws), has_start & (number == 0)
        )
        has_gained = jnp.any(~(better.costs[:, 0] >= (1 - _PROGRESS) * pool.costs[:, 0]))
        return number + 1, jnp.where(has_gained, 0, idle + 1), better

    patience = len(roles.terms if effort.by_term else roles.drawn)

    def goes_on(carry: tuple[Array, Array, Runs]) -> Array:
        return (carry[0] < effort.rounds) & (carry[1] < max(patience, 1))

    if effort.rounds > first:
        pool = lax.while_loop(goes_on, one_round, (jnp.int32(first), jnp.int32(0), pool))[2]
    return pool


class _SearchBatch(NamedTuple):
    problem: CurveProblem
    roles: Roles
    effort: Effort
    inputs: Inputs
    marks: Inputs

    def map(self, function: Callable[..., PyTree], arguments: PyTree, marks: PyTree) -> PyTree:
        return map_by_kernel(function, arguments, marks, self.problem.settings.method.backend)

    def best_candidates(self, parents: Array | None, draws: Draw, uses_start: Any) -> Array:
        """Of each block of each fit. The caller's start, if it is used, takes the first's place."""
        if not self.effort.by_candidate:
            arguments = self.inputs, parents, draws, uses_start
            return self.map(self._proposed, arguments, (self.marks, True, False, False))
        rows = jax.tree.map(lambda a, own: a if own else None, self.inputs, self.marks)
        return lax.map(
            lambda own: self._proposed(self._with(own[0]), own[1], draws, uses_start),
            (rows, parents),
        )

    def improved(self, pool: Runs, draws: Draw, uses_start: Any, is_first: bool = False) -> Runs:
        """One round."""
        blocks, parents = self.effort.blocks, None if is_first else pool.points[:, :_PARENTS]
        points = self.best_candidates(parents, draws, uses_start)
        repeated = jax.tree.map(
            lambda a, own: jnp.repeat(a, blocks, 0) if own else a, self.inputs, self.marks
        )
        runs = self.map(
            self._run, (repeated, points.reshape(-1, points.shape[-1])), (self.marks, True)
        )
        runs = jax.tree.map(lambda a: a.reshape(-1, blocks, *a.shape[1:]), runs)
        return self.map(best_of, (pool, runs), (True, True))

    def _run(self, one: Inputs, point: Array) -> Runs:
        run = run_from(self.problem, one, point)
        return with_aliases_behind(Candidates(self.problem, self.roles, one), run)

    def _with(self, rows: Inputs) -> Inputs:
        return jax.tree.map(lambda whole, own: whole if own is None else own, self.inputs, rows)

    def _proposed(self, one: Inputs, parents: Array | None, draws: Draw, uses_start: Any) -> Array:
        """The best candidate of each block."""
        blocks, size = self.effort.blocks, self.effort.block_size
        # Half of the blocks work on the best run, and the first goes on with it.
        lineage = np.repeat(
            np.arange(blocks) // 2 % _PARENTS * (np.arange(blocks) % 2), size
        ).astype(np.int32)

        def candidate(one: Inputs, parents: Array | None, draw: Draw, line: Any) -> Any:
            own, parent, left = Candidates(self.problem, self.roles, one), None, None
            if parents is not None:
                is_orphan, left = jnp.isnan(parents[line, 0]), own.left_by(parents[0])
                parent = jnp.where(is_orphan, own.start, parents[line])
                draw = draw._replace(is_redrawn=draw.is_redrawn | is_orphan)
            return own.completed(own.drawn(draw, parent, left), draw)

        if self.effort.by_candidate:
            points, costs = self.map(
                candidate, (one, parents, draws, lineage), (False, False, True, True)
            )
        else:
            points, costs = jax.vmap(candidate, (None, None, 0, 0))(one, parents, draws, lineage)
        costs = costs.reshape(blocks, size)
        if self.effort.explores:  # the best of a whole block is much the same in every block
            is_left_out = (np.arange(blocks) >= blocks / 2)[:, None] & (np.arange(size) >= 2)
            costs = jnp.where(is_left_out, jnp.inf, costs)
        best = jnp.argmin(costs, axis=1) + size * np.arange(blocks)
        first = (
            points[best[0]]
            if parents is None
            else jnp.where(jnp.isnan(parents[0]), points[best[0]], parents[0])
        )
        first = jnp.where(uses_start, self.problem.layout.ravel(one.start), first)
        return jnp.where((np.arange(blocks) == 0)[:, None], first, points[best])


@functools.lru_cache(maxsize=16)
def _draws(roles: Roles, effort: Effort, dtype: Any) -> Draw:
    """The same for every fit, with axes of rounds, candidates and parameters."""
    rng = np.random.default_rng(0)
    shape = max(effort.rounds, 1), effort.blocks, effort.block_size, sum(roles.sizes)

    def even() -> np.ndarray:
        """A Latin hypercube in each block."""
        ranks = rng.permuted(np.broadcast_to(np.arange(shape[2])[:, None], shape), axis=2)
        return (ranks + rng.uniform(0.01, 0.99, shape)) / shape[2]

    # A block keeps its signs, so that a good valley on the wrong side cannot win them all.
    signs = np.where(rng.random((*shape[:2], 1, shape[3])) < _NEGATIVE_SHARE, -1, 1)
    signs[:, 0], signs[:, 1:2] = 1, -1
    is_redrawn = _redrawn(roles, effort, shape, rng)
    levels = [statistics.NormalDist().inv_cdf((k + 0.5) / 1024) for k in range(1024)]
    fields = (
        even(),
        even(),
        np.take(levels, (1024 * even()).astype(int)),
        np.broadcast_to(signs, shape),
    )
    flat = shape[0], math.prod(shape[1:3]), shape[3]
    return Draw._make([*(a.reshape(flat).astype(dtype) for a in fields), is_redrawn.reshape(flat)])


def _redrawn(
    roles: Roles, effort: Effort, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """The terms take turns. Where none are known, a few neighbouring parameters stand for one."""
    flags, terms = np.zeros(shape, bool), list(roles.terms.values())
    drawn = np.array(roles.drawn, int)
    for round, block in np.ndindex(shape[:2]) if len(drawn) else ():
        if effort.by_term:
            places = np.array(terms[round % len(terms)])
        else:
            width = rng.choice([1, 2, 3, len(drawn)])
            places = np.roll(drawn, rng.integers(len(drawn)))[:width]
        flags[round, block][:, places] = True
    return flags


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
