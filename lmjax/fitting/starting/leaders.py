"""Starts for a global fit, in which a few curves propose the values of the shared parameters.

A *level* is a set of curves that have one value of a shared parameter, and its *leaders* are a few
of them, which the search fits alone. With a leader's values for the shared parameters, the search
then finds the local ones of every curve, which are those that are not shared. That is one start.

The first leader is the mean of its level's curves. It has less noise than any of them, and it shows
every term of the model that at least some of them show.

A *table* has a row for each curve of the call and a column for each scalar. Levels differ from one
parameter to the next, so leaders too are given as a table, of the curve that leads for each entry.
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

# The leaders that follow the mean lie these shares of the way through their level's curves, which
# are taken in the order of the call.
_QUANTILES = (0.5, 0.15, 0.85)
# These serve instead for a fit that is large or is traced.
_FEW_QUANTILES = (0.7,)
# This picks the last curve of a level. A quantile of exactly 1 would fall past its end.
_LAST_QUANTILE = 1 - 1e-9
# With more points than this in all, a fit is large, and each proposal is dear.
_LARGE = 2**18
# The shared values do not suit a curve whose cost is this many times the median in its level.
_STANDS_OUT = 4


class GlobalStart(NamedTuple):
    """One start of a global fit. The arrays have a value for each curve of the call.

    Attributes:
        linked: the fit, with that start.
        has_rival: whether the curve's local parameters have a second minimum, about as good.
        steps: how many its searches took.
    """

    linked: Linked
    has_rival: Numbers
    steps: Numbers


class Leaders:
    """Proposes the starts of one global fit.

    A shared parameter that has a start keeps it, unless the search `seeks_all`.

    Attributes:
        count: the number of curves.
        sought: what the search of a leader is asked for.
        shared_names: those of the sought parameters that are shared.
        local_names: those of the others.
    """

    def __init__(
        self,
        linked: Linked,
        unknown: tuple[str, ...],
        seeks_all: bool,
        proposals: tuple[ProposedTerm, ...],
    ) -> None:
        self.linked = linked
        self.count = sum(map(len, linked.places))
        names = sought_in(linked.pieces[0], unknown, seeks_all)
        levels = tuple(sorted(linked.level_numbers.items()))
        self.sought = Sought(names, proposals, levels=levels, global_count=self.count)
        self.shared_names = tuple(name for name in names if name in linked.levels)
        self.local_names = tuple(name for name in names if name not in linked.levels)

    @property
    def draws_local_values(self) -> bool:
        """Whether local values need a search.

        They do not if all are `projected`, and so follow from the shared ones by a linear solve.
        """
        return bool(set(self.local_names) - set(self.linked.projected))

    def starts(self) -> Iterator[GlobalStart]:
        """Yield the starts of a fit in which some shared parameter is sought."""
        leaders = [self._curves_at(quantile) for quantile in self._leader_quantiles()]
        results = self._search_alone(self.linked, self.sought.names, np.unique(leaders), leaders[0])
        level_means = leaders[0] + self.count  # their rows follow those of the curves
        yield from self._starts_from(results, [level_means, *leaders])

    def starts_for_misfits(self, costs: np.ndarray) -> Iterator[GlobalStart]:
        """Yield starts led by each level's curve of the highest cost, if any curve stands out."""
        table = np.repeat(costs[:, None], len(self.linked.scalars), axis=1)
        if np.any(table > _STANDS_OUT * self._medians(table)):
            worst = self._curves_at(_LAST_QUANTILE, table)
            results = self._search_alone(self.linked, self.sought.names, np.unique(worst))
            yield from self._starts_from(results, [worst])

    def find_local_values(self, linked: Linked) -> GlobalStart:
        """Return a start with the best local values of each curve, for the shared ones it has."""
        if not self.draws_local_values:
            return GlobalStart(linked, np.zeros(self.count, bool), np.zeros(self.count, np.int32))
        results = self._search_alone(linked, self.local_names, np.arange(self.count))
        of_curves = Found._make(field[: self.count] for field in results)
        started = _started_in(linked, of_curves.points[:, 0], self.local_names)
        return GlobalStart(started, of_curves.has_rival, of_curves.steps)

    def in_usual_form(self, solved: Linked) -> Linked | None:
        """Return the fit started in its usual form, or None if it is known to be in that form.

        Of the points that give one curve, the *usual form* is the one with like terms in order, and
        with positive widths and rates. Each curve proposes its own. Where that changes shared
        values, as when a slope changes sign and the top and the bottom change places, all the
        curves of a level must do what most of them do.
        """
        old = solved.table("start")
        forms = [in_usual_forms(piece, self.sought) for piece in solved.pieces]
        proposed = solved.in_call_order(forms)
        xp = library_of(old, proposed)
        is_shared = solved.is_common[None, :]
        moves_shared = xp.any((proposed != old) & is_shared, 1, keepdims=True)
        moves_shared = xp.broadcast_to(moves_shared, old.shape)

        # The median of flags is the majority. If most curves move shared values, a local value is
        # negated where most negate it, and kept where most keep it.
        with_majority = xp.where(self._medians(proposed == -old), -old, proposed)
        with_majority = xp.where(self._medians(proposed == old), old, with_majority)
        # If not, a curve takes its own form only if that leaves the shared values alone.
        alone = xp.where(moves_shared, old, proposed)
        local_values = xp.where(self._medians(moves_shared), with_majority, alone)

        table = xp.where(is_shared, self._medians(proposed), local_values)
        if xp is np and np.array_equal(table, old):
            return None
        return _started_in(solved, table, self.sought.names)

    def _starts_from(self, results: Found, leaders: list[np.ndarray]) -> Iterator[GlobalStart]:
        """Yield a start from the best and from the next best minimum of each table of leaders.

        The first start bears the steps of all the leaders' searches.
        """
        xp = library_of(results)
        steps = xp.maximum(results.steps[: self.count], results.steps[self.count :])
        for curves, rank in itertools.product(leaders, range(results.points.shape[1])):
            table = xp.take_along_axis(results.points[:, rank], curves, 0)
            start = self.find_local_values(_started_in(self.linked, table, self.sought.names))
            yield start._replace(steps=start.steps + steps)
            steps = xp.zeros_like(steps)

    def _leader_quantiles(self) -> tuple[float, ...]:
        """Return the quantiles of the leaders, which are fewer if each is dear."""
        pieces = self.linked.pieces
        points = sum(math.prod(piece.shape) * piece.problem.residual_count for piece in pieces)
        is_traced = library_of([jax.tree.map(whole, piece.inputs) for piece in pieces]) is not np
        return _FEW_QUANTILES if points > _LARGE or is_traced else _QUANTILES

    def _medians(self, table: Numbers) -> Numbers:
        """Replace each entry of a table by the median over the curves of its level."""
        return library_of(table).take_along_axis(table, self._curves_at(0.5, table), 0)

    def _curves_at(self, quantile: float, keys: Numbers | None = None) -> Numbers:
        """Return a table of the curve that lies at this quantile in each entry's level.

        The curves are in the order of the call, or else in that of a table of `keys`. A scalar that
        is not shared goes by the levels of the first shared parameter.
        """
        xp = library_of(keys)
        columns = []
        for column, name in enumerate(self.linked.scalars):
            codes = self.linked.levels.get(name, _first_level_codes(self.linked))
            order = xp.lexsort((codes,) if keys is None else (keys[:, column], codes))
            level_sizes = np.bincount(codes)
            level_starts = np.cumsum(level_sizes) - level_sizes
            ranks = level_starts + (quantile * level_sizes).astype(int)
            columns.append(order[ranks[codes]])
        return xp.stack(columns, 1)

    def _search_alone(
        self,
        linked: Linked,
        names: tuple[str, ...],
        curves: np.ndarray,
        as_means: np.ndarray | tuple[()] = (),
    ) -> Found:
        """Search some curves, each alone, for the named parameters. Other shared ones are held.

        Args:
            curves: those that are searched with their own data.
            as_means: those that are searched with the mean of their level as their data.

        Returns:
            A row for each curve of the call, and then one for the mean of each. Rows that were not
            searched have no steps, and mean nothing otherwise.
        """
        held = [name for name in linked.levels if name not in names]
        results: list[Found] = []
        rows: list[np.ndarray] = []
        for piece, places in zip(linked.pieces, linked.places, strict=True):
            plain = np.flatnonzero(np.isin(places, curves))
            pooled = np.flatnonzero(np.isin(places, as_means))
            chosen = np.append(plain, pooled)
            if not len(chosen):
                continue

            batch = _with_fixed(piece, held).take(chosen)
            if len(pooled):
                means = _level_means(piece, _first_level_codes(linked)[places], pooled)
                y_parts = [whole(batch.inputs.data.y)[: len(plain)], means]
                batch = batch.with_data(y=batch.per_fit(library_of(y_parts).concatenate(y_parts)))
            results.append(search_starts(batch, self.sought._replace(names=names)))
            rows += [places[plain], places[pooled] + self.count]
        return _scatter_results(results, np.concatenate(rows), 2 * self.count)


def _scatter_results(results: list[Found], rows: np.ndarray, row_count: int) -> Found:
    """Join the results of several searches, and put them at these rows of a longer one."""
    xp = library_of(results)
    joined = jax.tree.map(lambda *parts: xp.concatenate(parts), *results)
    # A curve that has no points, or no finite cost, takes the start of one that has. If none has,
    # any value that is still NaN becomes 1.
    is_lost = xp.isnan(joined.points).any((1, 2))
    points = xp.where(is_lost[:, None, None], joined.points[xp.argmin(is_lost)], joined.points)

    sources = np.full(row_count, -1)  # a row that was not searched repeats the last that was
    sources[rows] = np.arange(len(points))
    return Found(
        points=xp.nan_to_num(points, nan=1)[sources],
        has_rival=joined.has_rival[sources],
        steps=xp.where(sources >= 0, joined.steps[sources], 0),
    )


def _first_level_codes(linked: Linked) -> np.ndarray:
    """Return each curve's level in the first shared parameter."""
    return next(iter(linked.levels.values()))


def _started_in(linked: Linked, table: Numbers, names: Collection[str]) -> Linked:
    """Return a global fit in which the named parameters start from their values in a table."""
    pieces = [
        piece.started_in(table[places].reshape(*piece.shape, -1), names)
        for piece, places in zip(linked.pieces, linked.places, strict=True)
    ]
    return linked.with_pieces(pieces)


def _level_means(piece: Batch, codes: np.ndarray, curves: np.ndarray) -> Numbers:
    """Return the mean of y, point by point, over the level of each of these curves of a piece.

    The means say little unless the curves have one x.

    Args:
        codes: the level of each curve of the piece.
    """
    data = piece.take(np.arange(len(codes))).inputs.data
    y = whole(data.y)
    mask = True if data.mask is None else whole(data.mask)
    xp = library_of(y, mask)
    is_used = xp.isfinite(y) & mask

    def sum_over_level(values: Numbers) -> Numbers:
        return by_owner("add", values.astype(y.dtype), codes, codes.max() + 1, 0)[codes[curves]]

    totals = sum_over_level(xp.where(is_used, y, 0))
    counts = sum_over_level(is_used)
    return totals / xp.where(counts == 0, 1, counts)


def _with_fixed(piece: Batch, names: Sequence[str]) -> Batch:
    """Return a piece in which the named parameters too keep their starts."""
    if not names:
        return piece
    old_flags = piece.inputs.fixed or [None] * len(piece.problem.names)
    flags = tuple(
        np.ones((), bool) if name in names else flag
        for name, flag in zip(piece.problem.names, old_flags, strict=True)
    )
    return piece.with_inputs(fixed=flags)
