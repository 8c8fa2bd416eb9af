"""Dividing a call into batches of curves of one length, and joining their results.

A curve is padded only if the trace proves that its model's other points cannot tell.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered, lower
from lmjax.fitting.lowering.padding import pads_safely
from lmjax.fitting.planning.regrouping import as_groups, of_curves, with_own_lengths
from lmjax.fitting.reading.groups import Groups
from lmjax.fitting.reading.points import Curves, both
from lmjax.fitting.starting.guesses import with_guesses
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.caller import warn_caller
from lmjax.linear.base import PyTree

_MAX_PADDING = 2  # times the points of a batch, or else it is worth another compilation
_FREE_PADDING = 2**18  # points, which take less time than that
_ROUNDED_TO = 8  # points, so that like tables share a kernel
_SORTED = (
    "The rows of each group were sorted by x, because the model may read a point's neighbours. "
    "That is right for a shuffled table, and wrong for a sweep up and down. Pass sort_x=True to "
    "sort them, or sort_x=False to keep the table's order."
)


class Piece(NamedTuple):
    """One batch. The other fields are None if it is the whole call, as that was given."""

    lowered: Lowered
    groups: Groups | None = None  # of the whole call
    curves: np.ndarray | None = None  # which of them


def pieces_of(description: Description) -> list[Piece]:
    if description.curves.groups is None:
        lowered = lower(with_guesses(description))
        if (grouped := as_groups(lowered)) is None:
            return [Piece(lowered)]
        description = grouped
    return _Division(description).pieces()


def merged(pieces: Sequence[Piece], results: Sequence[PyTree]) -> PyTree:
    """From a result for each piece, with its batch axis first, to that of the call."""
    groups = pieces[0].groups
    if groups is None or len(pieces) == len(groups.batch) == 1:
        return results[0]
    order = np.argsort(np.concatenate([piece.curves for piece in pieces]))
    xp = arrays.library_of(results)

    def joined(*parts: Numbers) -> Numbers:
        return xp.concatenate(parts)[order].reshape(groups.batch + parts[0].shape[1:])

    return jax.device_put(jax.tree.map(joined, *results))


class _Class(NamedTuple):
    curves: np.ndarray
    length: int


class _Division:
    def __init__(self, description: Description) -> None:
        assert description.curves.groups
        self.description, self.groups = description, description.curves.groups
        points = description.curves.points
        self.points = points._replace(mask=None, present=both(points.present, points.mask))
        self.is_wanted = np.ones(len(self.groups.lengths), bool)
        probe = self._probe(int(self.groups.lengths.max()))
        self.is_on_host = probe.template.problem.function.is_on_host
        if not probe.template.problem.fills_x:
            self._drop_missing_x()
        self.is_wanted = self._has_enough_points(probe)
        # One with too few is masked whole, and goes with the shortest of the others.
        lengths = self.groups.lengths
        shortest = lengths[self.is_wanted].min(initial=lengths.max())
        self.lengths = np.where(self.is_wanted, lengths, shortest)

    def pieces(self) -> list[Piece]:
        is_global, classes = bool(self.description.choices.shared), self._classes()
        can_pad = list(map(self._can_pad, classes))
        if self.groups.sort_x or self.groups.sort_x is None and not all(can_pad):
            self._sort()
        if is_global or self.is_on_host:  # parts of one solve, or kernels that Python slices for
            return list(map(self._piece, classes, can_pad))
        return [
            self._piece(own, True)
            for whole, pads in zip(classes, can_pad, strict=True)
            for own in ([whole] if pads else self._by_length(whole.curves))
        ]

    def _piece(self, own: _Class, can_pad: bool) -> Piece:
        description, lengths = with_guesses(self._dense(own)), self.lengths[own.curves]
        if not can_pad and np.any(lengths != own.length):
            description = with_own_lengths(description, lengths)
        return Piece(lower(description), self.groups, own.curves)

    def _drop_missing_x(self) -> None:
        leaves = [leaf for leaf in jax.tree.leaves(self.points.x) if leaf.shape]
        if all(map(arrays.is_in_memory, [*leaves, self.points.present])):
            gaps = [np.isnan(np.asarray(a)).reshape(-1, a.shape[-1]).any(0) for a in leaves]
            is_kept = ~np.any(gaps, 0) | np.asarray(self.points.present, bool)
            if is_kept.any() and not is_kept.all():
                self.groups = self.groups.keeping(is_kept)

    def _sort(self) -> None:
        before, self.groups = self.groups, self.groups.sorted_by(self.points.x)
        if before.sort_x is None and not np.array_equal(before.order, self.groups.order):
            warn_caller(_SORTED)

    def _classes(self) -> list[_Class]:
        waiting, found = np.argsort(-self.lengths, kind="stable"), []
        while len(waiting):
            lengths = self.lengths[waiting]
            length = int(lengths[0] + -lengths[0] % _ROUNDED_TO * (lengths[0] != lengths[-1]))
            padded = length * np.arange(1, len(lengths) + 1)
            count = max(1, int(np.sum(padded <= _MAX_PADDING * np.cumsum(lengths) + _FREE_PADDING)))
            found.append(_Class(np.sort(waiting[:count]), length))
            waiting = waiting[count:]
        return found

    def _by_length(self, curves: np.ndarray) -> list[_Class]:
        lengths = self.lengths[curves]
        return [_Class(curves[lengths == length], int(length)) for length in np.unique(lengths)]

    def _can_pad(self, own: _Class) -> bool:
        shortest = max(int(self.lengths[own.curves].min()), 2)
        try:
            lengths = shortest, max(own.length, shortest + 1)
            return not self.is_on_host and pads_safely(*map(self._probe, lengths))
        except (TypeError, ValueError):  # it takes only certain lengths
            return False

    def _probe(self, length: int) -> Lowered:
        return lower(self._dense(_Class(np.argmax(self.groups.lengths, keepdims=True), length)))

    def _dense(self, own: _Class) -> Description:
        """These curves as the rows of arrays."""
        rows, is_real = self.groups.rows(*own)

        def gathered(array: Numbers) -> Numbers:
            xp = arrays.library(array)
            return (
                xp.moveaxis(xp.take(array, rows, -1, mode="clip"), -2, 0) if array.shape else array
            )

        points = jax.tree.map(gathered, self.points)
        x = jax.tree.map(lambda a: a if a.shape else a * np.ones(len(rows), a.dtype), points.x)
        present = both(points.present, is_real & self.is_wanted[own.curves, None])
        curves = Curves(
            points._replace(x=x, present=present), 1, untyped=self.description.curves.untyped
        )
        known = of_curves(self.description.known, self.groups.batch, own.curves)
        return self.description._replace(curves=curves, known=known)

    def _has_enough_points(self, probe: Lowered) -> np.ndarray:
        """Other curves, priors and constraints may make up for some."""
        problem, known, groups = probe.template.problem, self.description.known, self.groups
        shapes = zip(problem.names, problem.layout.shapes, strict=True)
        needed = sum(math.prod(shape) for name, shape in shapes if name not in (known.held or ()))
        is_helped = known.priors or known.limits or self.description.choices.shared
        counts = groups.lengths
        if arrays.is_in_memory(self.points.present):
            used = np.broadcast_to(self.points.present, self.points.y.shape)[groups.order]
            counts = np.bincount(groups.owners, used, len(counts))
        return counts * (1 + problem.is_complex) >= (1 if is_helped else max(needed, 1))
