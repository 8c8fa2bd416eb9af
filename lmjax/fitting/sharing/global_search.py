"""Starts for a global fit: each curve's own best fit proposes the shared values for all."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lmjax.core.status import Status
from lmjax.fitting.lowering.cache import Prepared
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.sharing.global_fit import solve_runs
from lmjax.fitting.sharing.global_problem import Joint
from lmjax.fitting.sharing.linked import Linked, Run
from lmjax.fitting.starting.starts import with_found_starts
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.problem.rows import Rows

_PLACES, _FEW_PLACES = (0.5, 0.15, 0.85, 0.33), (0.3, 0.7)  # among the curves of a level
_LARGE = 2**18  # points in all, above which each proposal is dear
_SAME_COST = 1e-6
_CONFIRMED = 2  # returns to the best cost, after which no more are tried


def searched(
    linked: Linked, unknown: Collection[str], seeks_all: bool
) -> tuple[list[Run], list[Joint]]:
    """A shared parameter that has a start keeps it, unless the search `seeks_all`."""
    names, held = linked.curve.names, _held(linked.pieces[0])
    sought = [name for name in names if name in unknown or seeks_all and name not in held]
    given = [name for name in linked.levels if name not in sought]
    if not set(sought) - set(linked.projected):
        return (runs := linked.runs()), solve_runs(linked, runs)
    alone = _searched_alone(linked, sought, given)
    if len(given) == len(linked.levels):
        return (runs := alone[0].runs()), solve_runs(linked, runs)

    best, repeats, runs = None, 0, linked.runs()
    if not unknown:
        best = solve_runs(linked, runs)
    drawn = set(sought) - set(linked.levels) - set(linked.projected)
    for start in _proposals(alone, sought):
        if drawn:
            own = [name for name in sought if name not in linked.levels]
            start = _searched_alone(start, own, linked.levels)[0]
        found = solve_runs(linked, start.runs())
        best, is_repeat = (found, False) if best is None else _better(best, found)
        # With own rates to be taken for the shared ones, a wrong minimum is met as often.
        repeats = 0 if drawn or arrays.is_traced(is_repeat) or not is_repeat else repeats + 1
        if repeats == _CONFIRMED:
            break
    assert best
    return runs, best


def _proposals(alone: list[Linked], sought: Sequence[str]) -> Iterator[Linked]:
    """From curves that lie apart, by turns from their best minima and from their next best."""
    tables = [lax.stop_gradient(own.table("start")) for own in alone]
    points = sum(math.prod(p.batch) * p.problem.residual_count for p in alone[0].pieces)
    shares = _FEW_PLACES if points > _LARGE or arrays.is_traced(tables[0]) else _PLACES
    for share, rank in itertools.product(shares, (0, 1)):
        yield _started(alone[0], _proposal(alone[0], tables[rank], share), sought)


def _held(piece: Prepared) -> set[str]:
    flags = zip(piece.problem.names, piece.inputs.fixed or (), strict=False)
    return {name for name, flag in flags if flag is not None}


def _searched_alone(linked: Linked, sought: Sequence[str], held: Collection[str]) -> list[Linked]:
    """With each curve at its own best minimum, and at its next best."""

    def one(piece: Prepared) -> list[Prepared]:
        names, flags = piece.problem.names, piece.inputs.fixed
        pairs = zip(names, flags or [None] * len(names), strict=True)
        fixed = tuple(np.ones((), bool) if name in held else flag for name, flag in pairs)
        inputs = piece.inputs._replace(fixed=fixed if held else flags)
        return with_found_starts(piece._replace(inputs=inputs), tuple(sought), False)[0][:2]

    def filled(table: Numbers) -> Numbers:
        """A curve that has no points, or no finite cost, takes the start of one that has."""
        xp = arrays.library(table)
        is_lost = xp.isnan(table).any(1)
        return xp.nan_to_num(xp.where(is_lost[:, None], table[xp.argmin(is_lost)], table), nan=1)

    ranks = zip(*map(one, linked.pieces), strict=True)
    return [
        _started(linked, filled(linked.with_pieces(own).table("start")), sought) for own in ranks
    ]


def _proposal(linked: Linked, table: Numbers, share: float) -> Numbers:
    """Each level takes the values of one of its curves."""
    table, columns = table if arrays.is_traced(table) else np.asarray(table), []
    for column, name in zip(table.T, linked.scalars, strict=True):
        if (codes := linked.levels.get(name)) is not None:
            sizes = np.bincount(codes)
            places = np.cumsum(sizes) - sizes + (share * sizes).astype(int)
            column = column[np.argsort(codes, kind="stable")[places][codes]]
        columns.append(column)
    return arrays.library(table).stack(columns, 1)


def _started(linked: Linked, table: Numbers, names: Collection[str]) -> Linked:
    def one(piece: Prepared, places: np.ndarray) -> Prepared:
        problem, batch = piece.problem, piece.batch
        values = parted(table[places].reshape(*batch, -1), problem.layout.shapes)
        start = tuple(
            Rows(new, batch, new.shape[len(batch) :], new.dtype) if name in names else old
            for name, new, old in zip(problem.names, values, piece.inputs.start, strict=True)
        )
        return piece._replace(inputs=piece.inputs._replace(start=start))

    return linked.with_pieces(list(map(one, linked.pieces, linked.places)))


@jax.jit
def _better(best: list[Joint], found: list[Joint]) -> tuple[list[Joint], Any]:
    """For each family; and whether all have just reached their best again."""

    def choose(old: Joint, new: Joint) -> tuple[Joint, Any]:
        slack = _SAME_COST * jnp.abs(old.cost)
        margin = jnp.where(old.success == new.success, 0, jnp.where(old.success, -slack, slack))
        wins = (new.cost < old.cost + margin) | jnp.isnan(old.cost) | jnp.isinf(old.cost)
        is_same = old.success & (jnp.abs(new.cost - old.cost) <= slack)
        are_feasible = [own.status != Status.INFEASIBLE.value for own in (old, new)]
        wins = jnp.where(are_feasible[0] == are_feasible[1], wins, are_feasible[1])
        # Of two points that give the same curves, the one with positive widths is the usual.
        negatives = jnp.sum(new.x < 0, -1) - jnp.sum(old.x < 0, -1)
        wins = jnp.where(is_same & new.success & (negatives != 0), negatives < 0, wins)

        def pick(ours: Any, theirs: Any) -> Any:
            return jnp.where(
                wins.reshape(wins.shape + (1,) * (ours.ndim - wins.ndim)), theirs, ours
            )

        return jax.tree.map(pick, old, new), jnp.all(is_same)

    joints, flags = zip(*map(choose, best, found), strict=True)
    return list(joints), jnp.all(jnp.stack(flags))
