"""Starts for a global fit: each curve's own best fit proposes the shared values for all."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lmjax.fitting.lowering.cache import Prepared
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.sharing.global_fit import solve_runs
from lmjax.fitting.sharing.global_problem import Joint
from lmjax.fitting.sharing.linked import Linked, Run
from lmjax.fitting.starting.starts import with_found_starts
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.problem.rows import Rows

_PROPOSALS, _FEW_PROPOSALS = 8, 3
_LARGE = 2**18  # points in all, above which each proposal is dear
_SAME_COST = 1e-6
_CONFIRMED = 3  # proposals that end at the best cost, after which no more are tried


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
        return (runs := alone.runs()), solve_runs(linked, runs)

    table, own = (
        lax.stop_gradient(alone.table("start")),
        [n for n in sought if n not in linked.levels],
    )
    is_large = sum(math.prod(p.batch) * p.problem.residual_count for p in linked.pieces) > _LARGE
    count = _FEW_PROPOSALS if is_large or arrays.is_traced(table) else _PROPOSALS
    starts = [] if unknown else [linked]
    best, repeats, runs = None, 0, linked.runs()
    for number in range(-len(starts), count):
        start = (
            starts[0]
            if number < 0
            else _started(alone, _proposal(alone, table, number, count), sought)
        )
        if number >= 0 and set(own) - set(linked.projected):
            start = _searched_alone(start, own, linked.levels)
        found = solve_runs(linked, start.runs())
        best, is_repeat = (found, True) if best is None else _better(best, found)
        if (
            not arrays.is_traced(is_repeat)
            and (repeats := repeats + 1 if is_repeat else 1) >= _CONFIRMED
        ):
            break
    assert best
    return runs, best


def _held(piece: Prepared) -> set[str]:
    flags = zip(piece.problem.names, piece.inputs.fixed or (), strict=False)
    return {name for name, flag in flags if flag is not None}


def _searched_alone(linked: Linked, sought: Sequence[str], held: Collection[str]) -> Linked:
    def one(piece: Prepared) -> Prepared:
        names, flags = piece.problem.names, piece.inputs.fixed
        pairs = zip(names, flags or [None] * len(names), strict=True)
        fixed = tuple(np.ones((), bool) if name in held else flag for name, flag in pairs)
        inputs = piece.inputs._replace(fixed=fixed if held else flags)
        found = with_found_starts(piece._replace(inputs=inputs), tuple(sought), False)[0]
        return piece._replace(inputs=piece.inputs._replace(start=found.inputs.start))

    found = linked.with_pieces(list(map(one, linked.pieces)))
    table = found.table("start")  # a curve that has no points, or no finite cost, has NaN
    xp = arrays.library(table)
    usual = xp.nan_to_num(
        jnp.nanmedian(table, 0)
        if xp is jnp
        else np.ma.median(np.ma.masked_invalid(table), 0).filled(1)
    )
    return _started(found, xp.where(xp.isnan(table), usual, table).astype(table.dtype), sought)


def _proposal(linked: Linked, table: Numbers, number: int, count: int) -> Numbers:
    """Each level takes the values of one of its curves. Those of successive proposals lie apart."""
    table = table if arrays.is_traced(table) else np.asarray(table)
    share, columns = (0.5 + number * (3 / count if count % 3 else 1 / count)) % 1, []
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
        margin = jnp.where(
            old.success == new.success, 1, jnp.where(old.success, 1 - _SAME_COST, 1 + _SAME_COST)
        )
        wins = (new.cost < margin * old.cost) | jnp.isnan(old.cost)
        is_same = old.success & (jnp.abs(new.cost - old.cost) <= _SAME_COST * old.cost)

        def pick(ours: Any, theirs: Any) -> Any:
            return jnp.where(
                wins.reshape(wins.shape + (1,) * (ours.ndim - wins.ndim)), theirs, ours
            )

        return jax.tree.map(pick, old, new), jnp.all(is_same)

    joints, flags = zip(*map(choose, best, found), strict=True)
    return list(joints), jnp.all(jnp.stack(flags))
