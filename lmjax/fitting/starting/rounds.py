"""The search for starts over a batch of fits, round by round.

In a round, candidates are drawn in blocks, and the best of each block is run downhill. The best
runs so far are kept in a pool. Later rounds take their *parents* from it, and draw a few
neighbouring parameters anew, which finds a model's terms one after another. The random numbers are
fixed, and are the same for every fit, so the search is deterministic.

A parameter's *role* says whether the search keeps it, draws it, or solves for it as a linear one.
Where many points give one curve, the *usual form* is the one with positive widths and rates, and
with like terms in order. An *alias* of a wave is another frequency that matches it at the points.
The *leaders* of a global fit are the few curves that are searched alone, to propose shared values.

The entry points take a prepared `Batch`, choose an `Effort` for it, and hand it chunk by chunk to
one of `search`, `minima` and `usual_forms`, which are traced. In those, `marks` is like `inputs`,
and is true at the leaves that have a row for each fit.
"""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import AnyArray, DType, Numbers, PyTree, Shape
from lmjax.core.options import Method
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.starting.candidates import Candidates, Draw
from lmjax.fitting.starting.proposals import ProposedTerm, Roles
from lmjax.fitting.starting.ranking import (
    Runs,
    choose_starts,
    distinct_minima,
    in_usual_form,
    merge_into_pool,
    penalise_alias,
    run_from,
)
from lmjax.inputs.arrays import library
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import row_backend
from lmjax.problem.rows import as_rows, whole
from lmjax.running.chunks import map_chunks
from lmjax.running.dispatch import compile_ahead
from lmjax.tracing.host_function import with_exceptions_as_nan

# The search spends less on each fit in a batch of more than the first, and again above the second.
_FEW_FITS = 16
_MANY_FITS = 4096

# This share of the drawn signs is negative.
_NEGATIVE_SHARE = 0.25
# A uniform draw becomes a normal one by a table of this many quantiles.
_QUANTILES = 1024
# Later rounds start from this many of the best runs.
_PARENTS = 4
# In a sum of ready-made curves, each term is drawn anew in at most this many rounds.
_PASSES = 3
# A round that lowers the cost by less than this share has found nothing new.
_PROGRESS = 1e-3


class Sought(NamedTuple):
    """What a search is asked for.

    Attributes:
        names: those of the parameters to find.
        proposals: what the terms of a ready-made curve propose.
        has_start: whether the caller's start is among the candidates.
        levels: if the curves belong to a global fit, the name of each shared parameter, with a
            number that is the same for parameters that are shared among the same curves.
        global_count: the number of curves in that fit, or zero if there is none.
    """

    names: tuple[str, ...]
    proposals: tuple[ProposedTerm, ...]
    has_start: bool = False
    levels: tuple[tuple[str, int], ...] = ()
    global_count: int = 0


class Found(NamedTuple):
    """What a search found. Each field begins with the batch axes.

    Attributes:
        points: the best and the next best point, each with all the scalars, or else NaN.
        has_rival: whether another minimum is about as good as the best.
        steps: how many all its runs took.
    """

    points: Numbers
    has_rival: Numbers
    steps: Numbers


class Effort(NamedTuple):
    """How much a search spends on each fit, and how that work is laid out.

    Attributes:
        blocks: the number of blocks in a round, and so of its runs.
        block_size: the number of candidates in a block.
        rounds: the most rounds. With none, the best candidate is the start, and is not run here.
        by_candidate: whether the lanes of a vector take the candidates of one fit, rather than one
            fit each.
        by_term: whether each round draws one term of a ready-made curve anew.
        explores: whether it also seeks minima that are not the easiest to find.
    """

    blocks: int
    block_size: int
    rounds: int
    by_candidate: bool = False
    by_term: bool = False
    explores: bool = False

    @classmethod
    def of(cls, fit_count: int, drawn_count: int) -> "Effort":
        """Return the effort for a model with this many drawn scalars.

        A large batch cannot afford, for each fit, what a person waiting for one can.
        """
        if not drawn_count:
            return cls(blocks=1, block_size=1, rounds=1)
        if fit_count <= _FEW_FITS:
            blocks = 16 if drawn_count < 3 else 32
            return cls(blocks=blocks, block_size=64, rounds=4 * drawn_count, by_candidate=True)
        if fit_count <= _MANY_FITS:
            return cls(blocks=16, block_size=32, rounds=1 if drawn_count < 2 else 2 * drawn_count)
        return cls(
            blocks=min(4 * drawn_count, 16),
            block_size=16 if drawn_count < 2 else 32,
            rounds=1 if drawn_count < 3 else drawn_count,
        )

    @classmethod
    def of_terms(
        cls, fit_count: int, terms: Collection[ProposedTerm], needs_runs: bool
    ) -> "Effort":
        """Return the effort for a ready-made curve.

        Its candidates lie so densely that few need to be run. If it has one term and is no wave,
        none is run, unless `needs_runs` says so.
        """
        is_few = fit_count <= _FEW_FITS
        candidates = max(term.candidates for term in terms)
        needs_runs = needs_runs or any(term.has_aliases for term in terms)
        if len(terms) == 1 and not needs_runs:
            return cls(blocks=1, block_size=candidates, rounds=0, by_candidate=is_few, by_term=True)
        return cls(
            blocks=8 if is_few else 2,
            block_size=candidates // 2,
            rounds=1 if len(terms) == 1 else _PASSES * len(terms),
            by_candidate=is_few,
            by_term=True,
        )

    @classmethod
    def on_host(cls, drawn_count: int) -> "Effort":
        """Return the effort for a model on the host, where each candidate is a call of Python."""
        return cls(blocks=8, block_size=32, rounds=drawn_count + 1)

    def for_leaders(self, leader_count: int) -> "Effort":
        """Return this effort for a few curves of a global fit, which will take them further."""
        rounds = self.rounds if self.by_term else math.ceil(self.rounds / 2)
        return self._replace(rounds=rounds, by_candidate=leader_count <= _FEW_FITS)


def sought_in(prepared: Batch, unknown: tuple[str, ...], seeks_all: bool) -> tuple[str, ...]:
    """Return the names of the `unknown` parameters, or with `seeks_all` of all that are free."""
    names = prepared.problem.names
    fixed = dict(zip(names, prepared.inputs.fixed or [None] * len(names), strict=True))
    for name in unknown:
        if fixed[name] is not None:
            raise ValueError(
                f"{name!r} is fixed, so p0 is missing a start for it, or fixed a value."
            )
    return tuple(name for name in names if fixed[name] is None and (seeks_all or name in unknown))


def search_starts(prepared: Batch, sought: Sought, is_solved_next: bool = False) -> Found:
    """Search for the starts of every fit in a batch.

    Args:
        is_solved_next: whether the batch will be solved from those starts. If so, that solve is
            compiled while LLVM works on the search.
    """
    batch = prepared.shape
    layout = prepared.problem.layout
    placeholder = Found(
        points=np.broadcast_to(np.zeros((), layout.dtype), (*batch, 2, layout.size)),
        has_rival=np.zeros(batch, bool),
        steps=np.zeros(batch, np.int32),
    )
    if not sought.names:
        return placeholder

    roles = roles_of(prepared, sought)
    searched_count = math.prod(batch)
    fit_count = sought.global_count or searched_count
    compares_minima = sought.has_start or sought.global_count > 0
    effort = _choose_effort(prepared, roles, fit_count, compares_minima)
    if searched_count < fit_count and not prepared.problem.function.is_on_host:
        effort = effort.for_leaders(searched_count)

    def compile_solve() -> None:
        if is_solved_next:
            compile_ahead(prepared.problem, started_at_best(prepared, placeholder).inputs)

    static = roles, effort, sought.has_start
    return Found._make(_run_in_chunks(search, prepared, static, effort.blocks, compile_solve))


def with_found_starts(
    prepared: Batch, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> Batch:
    """Return a batch that starts from what a search finds for the parameters of `sought_in`."""
    names = sought_in(prepared, unknown, seeks_all)
    search_result = search_starts(
        prepared, Sought(names, proposals, has_start=seeks_all and not unknown)
    )
    return started_at_best(prepared, search_result) if names else prepared


def started_at_best(prepared: Batch, search_result: Found) -> Batch:
    """Return a batch that starts from the best points of a search.

    A fixed value stays the caller's own, so that derivatives reach it.
    """

    def new_start(value: Numbers, old_start: Numbers, is_fixed: Numbers) -> Numbers:
        if is_fixed is not None:
            arguments = whole(is_fixed), whole(old_start), value
            value = library(*arguments).where(*arguments).astype(value.dtype)
        return prepared.per_fit(value)

    values = parted(search_result.points[..., 0, :], prepared.problem.layout.shapes)
    fixed = prepared.inputs.fixed or [None] * len(values)
    return prepared.with_inputs(start=tuple(map(new_start, values, prepared.inputs.start, fixed)))


def minima_of(prepared: Batch, proposals: tuple[ProposedTerm, ...], count: int) -> Numbers:
    """Return `count` points for each fit: its start, and then the other minima that a search meets.

    NaN fills the rows for which no minimum is left.
    """
    roles = roles_of(prepared, Sought(sought_in(prepared, (), seeks_all=True), proposals))
    if not roles.drawn:  # with nothing to draw, a search would meet no other minimum
        start = prepared.scalars_of("start", 0).reshape(*prepared.shape, 1, -1)
        first_only = np.where(np.arange(count) == 0, 1, np.nan).astype(start.dtype)
        return start * first_only[:, None]
    effort = _choose_effort(prepared, roles, math.prod(prepared.shape), compares_minima=True)
    static = roles, effort._replace(explores=True), count
    return _run_in_chunks(minima, prepared, static, effort.blocks)


def in_usual_forms(prepared: Batch, sought: Sought) -> Numbers:
    """Return the scalars of each fit's start, in the form that a search would give them."""
    return _run_in_chunks(usual_forms, prepared, (roles_of(prepared, sought),))


def roles_of(prepared: Batch, sought: Sought) -> Roles:
    levels = dict(sought.levels)
    return Roles.of(prepared.problem, prepared.inputs, sought.names, sought.proposals, levels)


def plain_problem(problem: CurveProblem) -> CurveProblem:
    """Return a problem with none of the options that only the last fit needs."""
    method = problem.settings.method
    settings = problem.settings._replace(
        method=Method(jacobian=method.jacobian, backend=method.backend),
        history_length=0,
        derivative="implicit",
    )
    return dataclasses.replace(problem, settings=settings, jacobian=None, chunking=None)


def _choose_effort(prepared: Batch, roles: Roles, fit_count: int, compares_minima: bool) -> Effort:
    """Choose how much to spend on each fit.

    Args:
        compares_minima: whether the caller has other minima to compare, or wants a second.
    """
    problem = prepared.problem
    data = prepared.inputs.data
    if problem.function.is_on_host:
        return Effort.on_host(len(roles.drawn))

    drawn = roles.drawn
    if problem.of_noise and problem.noise.kind != kinds.DENSITY:
        # The parameters of the widths follow from the residuals, so they need no draws.
        drawn = [place for place in drawn if roles.name_of(place) not in problem.of_noise]
    if not drawn:
        # With errors in x, the signs of the linear parameters are still drawn.
        return Effort.of(fit_count, drawn_count=1 if data.x_sigma else 0)

    proposed_count = sum(map(len, roles.terms.values()))
    if len(drawn) == proposed_count:
        needs_runs = bool(compares_minima or data.priors or data.x_sigma or problem.constraints)
        return Effort.of_terms(fit_count, roles.terms, needs_runs)
    return Effort.of(fit_count, len(drawn))


def _run_in_chunks(
    function: Callable[..., PyTree],
    prepared: Batch,
    static: tuple[Hashable, ...],
    copies: int = 1,
    meanwhile: Callable[[], None] = lambda: None,
) -> PyTree:
    """Return `function(problem, *static, marks, inputs)` for a batch, a chunk at a time.

    Args:
        copies: how many copies of each fit's data the function makes.
        meanwhile: work to do while the function is being compiled.
    """
    problem = plain_problem(prepared.problem)
    inputs = prepared.inputs
    data = inputs.data._replace(y=as_rows(inputs.data.y))
    consts = inputs.consts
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


def search(
    problem: CurveProblem,
    roles: Roles,
    effort: Effort,
    has_start: bool,
    marks: Inputs,
    inputs: Inputs,
) -> tuple[Array, Array, Array]:
    """Search a chunk of fits, and return the fields of `Found`."""
    chunk = _SearchChunk(problem, roles, effort, lax.stop_gradient(inputs), marks)
    if not effort.rounds:
        draws = _draws_of_first_round(_random_draws(roles, effort, problem.layout.dtype))
        best = chunk.best_candidates(None, draws, uses_start=False)
        count = len(inputs.data.y)
        return jnp.repeat(best, 2, 1), jnp.zeros(count, bool), jnp.zeros(count, jnp.int32)

    def conclude(fit_inputs: Inputs, pool: Runs) -> tuple[Array, Array, Array]:
        points, has_rival = choose_starts(Candidates(problem, roles, fit_inputs), pool)
        return points, has_rival, pool.steps[0]

    return chunk.map(conclude, (chunk.inputs, chunk.run_rounds(has_start)), (marks, True))


def minima(
    problem: CurveProblem, roles: Roles, effort: Effort, count: int, marks: Inputs, inputs: Inputs
) -> Array:
    """Search a chunk of fits, and return the `distinct_minima` of each."""
    chunk = _SearchChunk(problem, roles, effort, lax.stop_gradient(inputs), marks)

    def conclude(fit_inputs: Inputs, pool: Runs) -> Array:
        return distinct_minima(Candidates(problem, roles, fit_inputs), pool, count)

    return chunk.map(conclude, (chunk.inputs, chunk.run_rounds(has_start=False)), (marks, True))


def usual_forms(problem: CurveProblem, roles: Roles, marks: Inputs, inputs: Inputs) -> Array:
    """Return the start of each fit of a chunk in its usual form."""

    def usual_start(fit_inputs: Inputs) -> Array:
        candidates = Candidates(problem, roles, fit_inputs)
        return in_usual_form(candidates, candidates.start, candidates.cost(candidates.start))

    backend = problem.settings.method.backend
    return map_by_kernel(usual_start, (lax.stop_gradient(inputs),), (marks,), backend)


class _RoundsState(NamedTuple):
    """What the loop over rounds carries.

    Attributes:
        number: that of the next round, from zero.
        idle_rounds: how many rounds in a row have improved no fit.
        pools: the best runs of each fit.
    """

    number: Array
    idle_rounds: Array
    pools: Runs


class _SearchChunk(NamedTuple):
    """The search of one chunk of fits, as it is traced."""

    problem: CurveProblem
    roles: Roles
    effort: Effort
    inputs: Inputs
    marks: Inputs

    def map(self, function: Callable[..., PyTree], arguments: PyTree, marks: PyTree) -> PyTree:
        return map_by_kernel(function, arguments, marks, self.problem.settings.method.backend)

    def run_rounds(self, has_start: bool) -> Runs:
        """Return the pool of each fit after the last round.

        The rounds stop early once `patience` of them in a row have improved no fit. That is the
        number of terms of a ready-made curve, and otherwise the number of drawn scalars.
        """
        effort = self.effort
        draws = _random_draws(self.roles, effort, self.problem.layout.dtype)
        pools = self._empty_pools()
        first_round = 0
        if not effort.by_candidate:
            # The first round is traced apart. It has no parents, which would differ from fit to
            # fit, so whatever the fits have in common is worked out once for them all.
            pools = self._run_round(pools, None, _draws_of_first_round(draws), has_start)
            first_round = 1
        if effort.rounds <= first_round:
            return pools

        patience = max(len(self.roles.terms if effort.by_term else self.roles.drawn), 1)

        def goes_on(state: _RoundsState) -> Array:
            return (state.number < effort.rounds) & (state.idle_rounds < patience)

        def advance(state: _RoundsState) -> _RoundsState:
            round_draws = jax.tree.map(lambda field: jnp.asarray(field)[state.number], draws)
            uses_start = has_start & (state.number == 0)
            parents = state.pools.points[:, :_PARENTS]
            improved = self._run_round(state.pools, parents, round_draws, uses_start)
            is_idle = improved.costs[:, 0] >= (1 - _PROGRESS) * state.pools.costs[:, 0]
            has_gained = jnp.any(~is_idle)
            return _RoundsState(
                number=state.number + 1,
                idle_rounds=jnp.where(has_gained, 0, state.idle_rounds + 1),
                pools=improved,
            )

        first = _RoundsState(number=jnp.int32(first_round), idle_rounds=jnp.int32(0), pools=pools)
        return lax.while_loop(goes_on, advance, first).pools

    def best_candidates(
        self, parents: Array | None, draws: Draw, uses_start: Array | bool
    ) -> Array:
        """Return the point from which to run, for each block of each fit."""
        if not self.effort.by_candidate:
            arguments = self.inputs, parents, draws, uses_start
            return self.map(self._best_of_blocks, arguments, (self.marks, True, False, False))

        # The lanes are kept for the candidates, so the fits take turns.
        def best_for_fit(per_fit: tuple[Inputs, Array | None]) -> Array:
            row, fit_parents = per_fit
            fit_inputs = jax.tree.map(
                lambda common, leaf: common if leaf is None else leaf, self.inputs, row
            )
            return self._best_of_blocks(fit_inputs, fit_parents, draws, uses_start)

        rows = jax.tree.map(
            lambda leaf, has_rows: leaf if has_rows else None, self.inputs, self.marks
        )
        return lax.map(best_for_fit, (rows, parents))

    def _empty_pools(self) -> Runs:
        """Return a pool for each fit, with room for a round's runs and at least for two."""
        layout = self.problem.layout
        shape = len(self.inputs.data.y), max(self.effort.blocks, 2)
        return Runs(
            points=jnp.full((*shape, layout.size), jnp.nan, layout.dtype),
            costs=jnp.full(shape, jnp.inf, layout.dtype),
            are_minima=jnp.zeros(shape, bool),
            steps=jnp.zeros(shape, jnp.int32),
        )

    def _run_round(
        self, pools: Runs, parents: Array | None, draws: Draw, uses_start: Array | bool
    ) -> Runs:
        """Run the best candidate of each block downhill, and return the pools with those runs."""
        blocks = self.effort.blocks

        def repeat_for_blocks(leaf: Array, has_rows: bool) -> Array:
            return jnp.repeat(leaf, blocks, 0) if has_rows else leaf

        points = self.best_candidates(parents, draws, uses_start)
        run_inputs = jax.tree.map(repeat_for_blocks, self.inputs, self.marks)
        run_starts = points.reshape(-1, points.shape[-1])
        runs = self.map(self._run_downhill, (run_inputs, run_starts), (self.marks, True))
        runs = jax.tree.map(lambda leaf: leaf.reshape(-1, blocks, *leaf.shape[1:]), runs)
        return self.map(merge_into_pool, (pools, runs), (True, True))

    def _run_downhill(self, fit_inputs: Inputs, point: Array) -> Runs:
        run = run_from(self.problem, fit_inputs, point)
        return penalise_alias(Candidates(self.problem, self.roles, fit_inputs), run)

    def _best_of_blocks(
        self, fit_inputs: Inputs, parents: Array | None, draws: Draw, uses_start: Array | bool
    ) -> Array:
        """Return the best candidate of each block of one fit.

        The first block gives way to the caller's start if that is used, or else to the best run so
        far, so that this run is continued.
        """
        blocks = self.effort.blocks
        block_size = self.effort.block_size
        block_numbers = np.arange(blocks)
        # The even blocks work on the best run, and the odd ones take the parents in turn.
        block_parents = np.where(block_numbers % 2, block_numbers // 2 % _PARENTS, 0)
        parent_ranks = np.repeat(block_parents, block_size).astype(np.int32)

        arguments = fit_inputs, parents, draws, parent_ranks
        if self.effort.by_candidate:
            points, costs = self.map(self._make_candidate, arguments, (False, False, True, True))
        else:
            points, costs = jax.vmap(self._make_candidate, (None, None, 0, 0))(*arguments)

        costs = costs.reshape(blocks, block_size)
        if self.effort.explores:
            # The best of a whole block is much the same in every block, so the second half of the
            # blocks choose between just two candidates.
            is_left_out = (block_numbers >= blocks / 2)[:, None] & (np.arange(block_size) >= 2)
            costs = jnp.where(is_left_out, jnp.inf, costs)
        best = jnp.argmin(costs, axis=1) + block_size * block_numbers

        first = points[best[0]]
        if parents is not None:
            first = jnp.where(jnp.isnan(parents[0]), first, parents[0])
        first = jnp.where(uses_start, self.problem.layout.ravel(fit_inputs.start), first)
        return jnp.where((block_numbers == 0)[:, None], first, points[best])

    def _make_candidate(
        self, fit_inputs: Inputs, parents: Array | None, draw: Draw, parent_rank: AnyArray
    ) -> tuple[Array, Array]:
        """Return one candidate and its cost. If its parent is still NaN, all of it is drawn."""
        candidates = Candidates(self.problem, self.roles, fit_inputs)
        if parents is None:
            return candidates.complete(candidates.draw_point(draw, None, None), draw)

        is_orphan = jnp.isnan(parents[parent_rank, 0])
        leftover = candidates.leftover_of(parents[0])  # the data less the best run's curve
        parent = jnp.where(is_orphan, candidates.start, parents[parent_rank])
        draw = draw._replace(is_redrawn=draw.is_redrawn | is_orphan)
        return candidates.complete(candidates.draw_point(draw, parent, leftover), draw)


@functools.lru_cache(maxsize=16)
def _random_draws(roles: Roles, effort: Effort, dtype: DType) -> Draw:
    """Return all the random numbers of a search, with axes of rounds, candidates and scalars."""
    rng = np.random.default_rng(0)
    rounds = max(effort.rounds, 1)
    scalar_count = sum(roles.sizes)
    shape = rounds, effort.blocks, effort.block_size, scalar_count

    def stratified() -> np.ndarray:
        """Return uniform numbers that form a Latin hypercube in each block.

        Each keeps clear of the edges of its stratum, so none is 0 or 1.
        """
        strata = np.broadcast_to(np.arange(effort.block_size)[:, None], shape)
        ranks = rng.permuted(strata, axis=2)
        return (ranks + rng.uniform(0.01, 0.99, shape)) / effort.block_size

    def join_blocks(values: np.ndarray) -> np.ndarray:
        return values.reshape(rounds, effort.blocks * effort.block_size, scalar_count)

    # A block keeps its signs, so that a good valley on the wrong side cannot win them all. The
    # first block is all positive, and the second, if there is one, all negative.
    is_negative = rng.random((rounds, effort.blocks, 1, scalar_count)) < _NEGATIVE_SHARE
    signs = np.where(is_negative, -1, 1)
    signs[:, 0] = 1
    signs[:, 1:2] = -1

    is_redrawn = _choose_redrawn(roles, effort, shape, rng)
    kind = stratified()
    share = stratified()
    quantiles = [statistics.NormalDist().inv_cdf((i + 0.5) / _QUANTILES) for i in range(_QUANTILES)]
    normal = np.take(quantiles, (_QUANTILES * stratified()).astype(int))
    return Draw(
        kind=join_blocks(kind).astype(dtype),
        share=join_blocks(share).astype(dtype),
        normal=join_blocks(normal).astype(dtype),
        sign=join_blocks(np.broadcast_to(signs, shape)).astype(dtype),
        is_redrawn=join_blocks(is_redrawn),
    )


def _draws_of_first_round(draws: Draw) -> Draw:
    return jax.tree.map(lambda field: field[0], draws)


def _choose_redrawn(
    roles: Roles, effort: Effort, shape: Shape, rng: np.random.Generator
) -> np.ndarray:
    """Flag the scalars that each block of each round draws anew.

    The terms take turns. Where none are known, a few neighbouring scalars stand for one.

    Args:
        shape: that of the result, with axes of rounds, blocks, candidates and scalars.
    """
    is_redrawn = np.zeros(shape, bool)
    if not roles.drawn:
        return is_redrawn

    terms = list(roles.terms.values())
    drawn = np.array(roles.drawn, int)
    for round_number, block in np.ndindex(shape[:2]):
        if effort.by_term:
            places = np.array(terms[round_number % len(terms)])
        else:
            width = rng.choice([1, 2, 3, len(drawn)])
            places = np.roll(drawn, rng.integers(len(drawn)))[:width]
        is_redrawn[round_number, block][:, places] = True
    return is_redrawn
