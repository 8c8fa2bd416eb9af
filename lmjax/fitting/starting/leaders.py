"""Starts for a global fit. A few curves of each level, its leaders, propose the shared values.

The search fits each leader alone. With its values for the shared parameters, the search then finds
every curve's own, and that is one start. The first leader is the mean of its level's curves, which
has less noise than any, and has each term that some have.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.fitting.batch import Batch
from lmjax.fitting.sharing.families import Linked, by_owner
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.rounds import Found, Sought, in_usual_forms, search_starts, sought_in
from lmjax.inputs.arrays import library_of
from lmjax.problem.rows import whole

_PLACES, _FEW_PLACES = (0.5, 0.15, 0.85), (0.7,)  # of the other leaders among a level's curves
_LAST_PLACE = 1 - 1e-9
_STANDS_OUT = 4  # times the median cost in its level: a curve that the shared values do not suit
_LARGE = 2**18  # points in all, above which each proposal is dear


class GlobalStart(NamedTuple):
    """The arrays have a row for each curve of the call."""

    linked: Linked
    has_rival: Numbers  # among the values of its own parameters
    steps: Numbers  # that its searches took


class Leaders:
    """A shared parameter that has a start keeps it, unless the search `seeks_all`."""

    def __init__(
        self,
        linked: Linked,
        unknown: tuple[str, ...],
        seeks_all: bool,
        proposals: tuple[ProposedTerm, ...],
    ) -> None:
        self.linked, self.count = linked, sum(map(len, linked.places))
        names = sought_in(linked.pieces[0], unknown, seeks_all)
        levels = tuple(sorted(linked.level_numbers.items()))
        self.sought = Sought(names, proposals, levels=levels, global_count=self.count)
        self.shared = tuple(name for name in names if name in linked.levels)
        self.own = tuple(name for name in names if name not in linked.levels)

    @property
    def draws_own_values(self) -> bool:
        """If not, a curve's own values follow from the shared ones by linear algebra."""
        return bool(set(self.own) - set(self.linked.projected))

    def starts(self) -> Iterator[GlobalStart]:
        """For a fit in which some shared parameter is sought."""
        leaders = [self._curves_at(place) for place in self._places()]
        found = self._searched(self.linked, self.sought.names, np.unique(leaders), leaders[0])
        yield from self._proposed(found, [leaders[0] + self.count, *leaders])

    def starts_for_misfits(self, costs: np.ndarray) -> Iterator[GlobalStart]:
        """Led by the curve of each level that has the highest cost so far, if one stands out."""
        table = np.repeat(costs[:, None], len(self.linked.scalars), axis=1)
        if np.any(table > _STANDS_OUT * self._medians(table)):
            worst = self._curves_at(_LAST_PLACE, table)
            found = self._searched(self.linked, self.sought.names, np.unique(worst))
            yield from self._proposed(found, [worst])

    def _proposed(self, found: Found, leaders: list[np.ndarray]) -> Iterator[GlobalStart]:
        """From the best and the next best minimum of each. The first start bears their steps."""
        xp = library_of(found)
        steps = xp.maximum(found.steps[: self.count], found.steps[self.count :])
        for curves, rank in itertools.product(leaders, range(found.points.shape[1])):
            table = xp.take_along_axis(found.points[:, rank], curves, 0)
            start = self.completed(self._started(self.linked, table, self.sought.names))
            yield start._replace(steps=start.steps + steps)
            steps = xp.zeros_like(steps)

    def in_usual_form(self, solved: Linked) -> Linked | None:
        """With like terms in order and the usual signs; or None if it is known to have them.

        Each curve proposes a form. Where that changes shared values, as when a slope changes sign
        and the top and the bottom change places, all the curves of a level must follow most.
        """
        old = solved.table("start")
        own = solved.in_call_order([in_usual_forms(piece, self.sought) for piece in solved.pieces])
        xp, is_common = library_of(old, own), solved.is_common[None, :]
        moves = xp.broadcast_to(xp.any((own != old) & is_common, 1, keepdims=True), old.shape)
        together = xp.where(self._medians(own == -old), -old, own)
        together = xp.where(self._medians(own == old), old, together)
        of_each = xp.where(self._medians(moves), together, xp.where(moves, old, own))
        table = xp.where(is_common, self._medians(own), of_each)
        if xp is np and np.array_equal(table, old):
            return None
        return self._started(solved, table, self.sought.names)

    def _medians(self, table: Numbers) -> Numbers:
        """Of each scalar, over the curves of its level."""
        return library_of(table).take_along_axis(table, self._curves_at(0.5, table), 0)

    def _places(self) -> tuple[float, ...]:
        pieces = self.linked.pieces
        points = sum(math.prod(piece.shape) * piece.problem.residual_count for piece in pieces)
        is_traced = library_of([jax.tree.map(whole, piece.inputs) for piece in pieces]) is not np
        return _FEW_PLACES if points > _LARGE or is_traced else _PLACES

    def _curves_at(self, place: float, keys: Numbers | None = None) -> Numbers:
        """For each scalar of each curve, the curve at this place in its level.

        They are in the order of the call, or else in that of a table of `keys`. A scalar that is
        not shared goes by the first level.
        """
        xp, levels, columns = library_of(keys), self.linked.levels, []
        for number, name in enumerate(self.linked.scalars):
            codes = levels.get(name, next(iter(levels.values())))
            order = xp.lexsort((codes,) if keys is None else (keys[:, number], codes))
            sizes = np.bincount(codes)
            places = np.cumsum(sizes) - sizes + (place * sizes).astype(int)
            columns.append(order[places[codes]])
        return xp.stack(columns, 1)

    def completed(self, linked: Linked) -> GlobalStart:
        """With the best values of each curve's own parameters, for the shared ones that it has."""
        if not self.draws_own_values:
            return GlobalStart(linked, np.zeros(self.count, bool), np.zeros(self.count, np.int32))
        found = self._searched(linked, self.own, np.arange(self.count))
        points, has_rival, steps = (field[: self.count] for field in found)
        return GlobalStart(self._started(linked, points[:, 0], self.own), has_rival, steps)

    def _searched(
        self,
        linked: Linked,
        names: tuple[str, ...],
        curves: np.ndarray,
        as_means: np.ndarray | tuple[()] = (),
    ) -> Found:
        """Of these curves, each alone; and of others, each with the mean of its level as its data.

        The result has a row for each curve of the call, and then one for the mean of each.
        """
        held = [name for name in linked.levels if name not in names]
        parts: list[Found] = []
        rows: list[np.ndarray] = []
        for piece, places in zip(linked.pieces, linked.places, strict=True):
            plain, pooled = (np.flatnonzero(np.isin(places, own)) for own in (curves, as_means))
            if not len(chosen := np.append(plain, pooled)):
                continue
            alone = _holding(piece, held).take(chosen)
            if len(pooled):
                means = _level_means(piece, next(iter(linked.levels.values()))[places], pooled)
                y = [whole(alone.inputs.data.y)[: len(plain)], means]
                alone = alone.with_data(y=alone.per_fit(library_of(y).concatenate(y)))
            parts.append(search_starts(alone, self.sought._replace(names=names)))
            rows += places[plain], places[pooled] + self.count
        xp = library_of(parts)
        points, has_rival, steps = jax.tree.map(lambda *own: xp.concatenate(own), *parts)
        # A curve that has no points, or no finite cost, takes the start of one that has.
        is_lost = xp.isnan(points).any((1, 2))
        points = xp.where(is_lost[:, None, None], points[xp.argmin(is_lost)], points)
        sources = np.full(2 * self.count, -1)
        sources[np.concatenate(rows)] = np.arange(len(points))
        steps = xp.where(sources >= 0, steps[sources], 0)
        return Found(xp.nan_to_num(points, nan=1)[sources], has_rival[sources], steps)

    @staticmethod
    def _started(linked: Linked, table: Numbers, names: Collection[str]) -> Linked:
        pairs = zip(linked.pieces, linked.places, strict=True)
        return linked.with_pieces(
            [
                piece.started_in(table[places].reshape(*piece.shape, -1), names)
                for piece, places in pairs
            ]
        )


def _level_means(piece: Batch, codes: np.ndarray, curves: np.ndarray) -> Numbers:
    """Of y, for the levels of these curves. They mean little unless the curves have one x."""
    data = piece.take(np.arange(len(codes))).inputs.data
    y, mask = whole(data.y), True if data.mask is None else whole(data.mask)
    xp = library_of(y, mask)
    is_used = xp.isfinite(y) & mask
    totals, counts = (
        by_owner("add", own.astype(y.dtype), codes, codes.max() + 1, 0)[codes[curves]]
        for own in (xp.where(is_used, y, 0), is_used)
    )
    return totals / xp.where(counts == 0, 1, counts)


def _holding(piece: Batch, names: Sequence[str]) -> Batch:
    if not names:
        return piece
    flags = piece.inputs.fixed or [None] * len(piece.problem.names)
    pairs = zip(piece.problem.names, flags, strict=True)
    return piece.with_inputs(
        fixed=tuple(np.ones((), bool) if name in names else flag for name, flag in pairs)
    )
