"""Starts for a global fit: each curve's own best fit proposes the shared values for all."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lmjax.core.status import Status
from lmjax.fitting.batch import Batch
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.sharing.global_fit import solve_runs
from lmjax.fitting.sharing.global_problem import Joint
from lmjax.fitting.sharing.linked import Linked, Run
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.starts import with_found_starts
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.problem.rows import Rows, whole

_PLACES, _FEW_PLACES = (0.5, 0.15, 0.85, 0.33), (0.3, 0.7)  # among the curves of a level
_LARGE = 2**18  # points in all, above which each proposal is dear
_SAME_COST = 1e-6
_CONFIRMED = 2  # returns to the best cost, after which no more are tried


def searched(
    linked: Linked, unknown: Collection[str], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> tuple[list[Run], list[Joint]]:
    """A shared parameter that has a start keeps it, unless the search `seeks_all`."""
    names, held = linked.curve.names, _held(linked.pieces[0])
    sought = [name for name in names if name in unknown or seeks_all and name not in held]
    own = [name for name in sought if name not in linked.levels]
    has_drawn = bool(set(own) - set(linked.projected))

    def completed(start: Linked) -> Linked:
        """With the best values of each curve's own parameters, for the shared ones that it has."""
        if not has_drawn:
            return start
        return _started(start, _searched_alone(start, own, linked.levels, proposals)[0], own)

    if len(own) == len(sought):
        return (runs := completed(linked).runs()), solve_runs(linked, runs)
    leaders = [_leaders(linked, share) for share in _shares(linked)]
    given = [name for name in linked.levels if name not in sought]
    tables = _searched_alone(linked, sought, given, proposals, np.unique(leaders))
    best, repeats, runs = None, 0, linked.runs()
    if not unknown:
        best = solve_runs(linked, runs)
    for curves, table in itertools.product(leaders, tables):
        values = arrays.library(table).take_along_axis(table, curves, 0)
        found = solve_runs(linked, completed(_started(linked, values, sought)).runs())
        best, is_repeat = (found, False) if best is None else _better(best, found)
        # With own rates to be taken for the shared ones, a wrong minimum is met as often.
        repeats = 0 if has_drawn or arrays.is_traced(is_repeat) or not is_repeat else repeats + 1
        if repeats == _CONFIRMED:
            break
    assert best
    return runs, best


def _shares(linked: Linked) -> tuple[float, ...]:
    """The places among the curves of a level from which shared values are taken, in turn."""
    points = sum(math.prod(p.shape) * p.problem.residual_count for p in linked.pieces)
    leaves = jax.tree.leaves([piece.inputs for piece in linked.pieces])
    is_traced = any(arrays.is_traced(whole(leaf)) for leaf in leaves)
    return _FEW_PLACES if points > _LARGE or is_traced else _PLACES


def _leaders(linked: Linked, share: float) -> np.ndarray:
    """For each scalar of each curve, the curve whose value it takes: one of its level's."""

    def of_level(codes: np.ndarray) -> np.ndarray:
        sizes = np.bincount(codes)
        places = np.cumsum(sizes) - sizes + (share * sizes).astype(int)
        return np.argsort(codes, kind="stable")[places][codes]

    by_name = {name: of_level(codes) for name, codes in linked.levels.items()}
    first = next(iter(by_name.values()))
    return np.stack([by_name.get(name, first) for name in linked.scalars], 1)


def _held(piece: Batch) -> set[str]:
    flags = zip(piece.problem.names, piece.inputs.fixed or (), strict=False)
    return {name for name, flag in flags if flag is not None}


def _searched_alone(
    linked: Linked,
    sought: Sequence[str],
    held: Collection[str],
    proposals: tuple[ProposedTerm, ...],
    curves: np.ndarray | None = None,
) -> list[Numbers]:
    """Tables of each curve's own best minimum, and of its next best; or of those of `curves`."""
    count, layout = sum(map(len, linked.places)), linked.curve.layout
    rows, found = [], []
    for piece, places in zip(linked.pieces, linked.places, strict=True):
        names, flags = piece.problem.names, piece.inputs.fixed
        pairs = zip(names, flags or [None] * len(names), strict=True)
        fixed = tuple(np.ones((), bool) if name in held else flag for name, flag in pairs)
        piece = piece._replace(inputs=piece.inputs._replace(fixed=fixed if held else flags))
        chosen = np.flatnonzero(np.isin(places, places if curves is None else curves))
        if len(chosen):
            ranks = with_found_starts(piece.take(chosen), tuple(sought), False, proposals, count)[0]
            found.append([joined(map(whole, own.inputs.start), layout.shapes) for own in ranks[:2]])
            rows.append(places[chosen])
    sources = np.zeros(count, int)
    sources[np.concatenate(rows)] = np.arange(sum(map(len, rows)))

    def filled(*parts: Numbers) -> Numbers:
        """A curve that has no points, or no finite cost, takes the start of one that has."""
        xp: Any = jnp if any(map(arrays.is_traced, parts)) else np
        table = xp.concatenate(lax.stop_gradient(parts) if xp is jnp else parts)
        is_lost = xp.isnan(table).any(1)
        table = xp.where(is_lost[:, None], table[xp.argmin(is_lost)], table)
        return xp.nan_to_num(table, nan=1)[sources]

    return list(map(filled, *found))


def _started(linked: Linked, table: Numbers, names: Collection[str]) -> Linked:
    def one(piece: Batch, places: np.ndarray) -> Batch:
        problem, batch = piece.problem, piece.shape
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
