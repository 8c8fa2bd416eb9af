"""The axes of y, and laying another argument along them: by name, by labels or by shape."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmjax.inputs import arrays
from lmjax.inputs.given import Given, has_same_labels, transposed

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Frame:
    y: Given
    points: Axes | None  # None if they are last, and only the model can tell how many they are
    is_chosen: bool = False  # whether the caller named them

    @property
    def batch(self) -> Axes:
        return tuple(axis for axis in range(len(self.y.shape)) if axis not in (self.points or ()))

    @property
    def order(self) -> Axes:
        return (*self.batch, *(self.points or ()))

    def laid_along(self, given: Given, axes: Axes, likeliest: Axes = ()) -> Given | None:
        """With these axes of y, whole or of length 1, and then its own. None if unlabelled."""
        found = self.axes_of(given, axes, likeliest)
        if found is None:
            return None
        for own, axis in enumerate(found):
            given = given if axis is None else self.following(given, own, axis)
        extra = [own for own, axis in enumerate(found) if axis is None]
        order = (*(found.index(axis) for axis in axes if axis in found), *extra)
        spread = tuple(slice(None) if axis in found else None for axis in axes)
        return given.moved(
            lambda array: (
                transposed(array, order)[spread] if None in spread else transposed(array, order)
            )
        )

    def axes_of(self, given: Given, allowed: Axes, likeliest: Axes = ()) -> list[int | None] | None:
        """For each axis of a labelled argument, that of y along which it lies."""
        y, indexes = self.y, self.y.indexes or ()
        if given.dims is not None and y.dims is not None:
            found = [y.dims.index(dim) if dim in y.dims else None for dim in given.dims]
            if not {*found} <= {*allowed, None}:
                wanted = tuple(y.dims[axis] for axis in allowed)
                raise ValueError(
                    f"{given.name} has dimensions {given.dims}, but must lie along {wanted}."
                )
            return found
        if not (given.indexes and indexes and allowed):
            return None
        count = min(len(given.shape), len(allowed))
        ranked = (
            sorted(allowed)
            if count > 1
            else [*likeliest, *(a for a in allowed if a not in likeliest)]
        )

        def merit(axes: Sequence[int]) -> tuple[int, int]:
            pairs = list(enumerate(axes))
            same = sum(has_same_labels(given.indexes[k], indexes[axis]) for k, axis in pairs)  # type: ignore[index]
            return same, sum(given.shape[k] == y.shape[axis] for k, axis in pairs)

        best = max(itertools.permutations(ranked, count), key=merit)
        return [*best, *[None] * (len(given.shape) - count)]

    def following(self, given: Given, own: int, axis: int) -> Given:
        index = self.y.indexes and self.y.indexes[axis]
        if not (given.indexes is None or index is None or self._is_by_place(given, own, axis)):
            given = given.following(own, index, self.y.name)
        if given.shape[own] not in (1, self.y.shape[axis]):
            raise ValueError(
                f"{given.name} has {given.shape[own]} values along an axis where y has "
                f"{self.y.shape[axis]}."
            )
        return given

    def _is_by_place(self, given: Given, own: int, axis: int) -> bool:
        """pandas numbers the rows that have no labels. Beside a table's columns, or an index of
        the argument's own values, such numbers say nothing.
        """
        assert given.indexes and self.y.indexes
        index, theirs = given.indexes[own], self.y.indexes[axis]
        if index is None or has_same_labels(index, theirs) or len(index) != len(theirs):
            return False
        is_numbered = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
        is_beside_columns = (
            len(self.y.shape) > 1 and len(given.shape) == 1 and axis in (self.points or ())
        )
        return is_numbered and (is_beside_columns or np.array_equal(given.values, theirs))

    def like_y(self, given: Given) -> Given:
        """An array that broadcasts to y, once that has its points last."""
        laid = self.laid_along(given, self.order, self.points or ())
        if laid and len(laid.shape) > len(self.order):
            raise ValueError(
                f"{given.name} has an axis that y lacks: it must lie along {self.y.dims}."
            )
        return laid or (given if self.points is None else self._by_shape(given))

    def _by_shape(self, given: Given) -> Given:
        shape, own, order, count = self.y.shape, given.shape, self.order, len(self.batch)
        moved, padded = tuple(shape[axis] for axis in order), (1,) * (len(shape) - len(own)) + own
        if len(own) == len(shape):
            return given.moved(lambda array: transposed(array, order))
        readings = {
            "each point": own == moved[count:] and (1,) * count + own,
            "each fit": given.name == "mask"
            and own == moved[:count]
            and own + (1,) * (len(shape) - count),
            "y's last axes": arrays.broadcasts(own, shape)
            and tuple(padded[axis] for axis in order),
        }
        meanings = list(
            {
                reading: meaning for meaning, reading in reversed(readings.items()) if reading
            }.values()
        )[::-1]
        if len(meanings) > 1 and self.is_chosen:
            raise ValueError(
                f"{given.name} has shape {own}, which could run along {' or '.join(meanings)}. "
                f"Give it all {len(shape)} axes of y, with length 1 where it does not vary."
            )
        if not own or "each point" in meanings:
            return given
        if "each fit" in meanings:
            return given.moved(lambda array: array[(...,) + (None,) * (len(shape) - count)])
        arrays.check_broadcasts(own, shape, given.name, "the shape of y,")
        return given.moved(
            lambda array: transposed(array[(None,) * (len(shape) - len(own))], order)
        )

    def with_labels_of(self, others: Sequence[Given | None]) -> "Frame":
        """Where y has none, the first labelled series along its last axis speaks for it."""
        series = (a for a in others if a and a.indexes and a.shape == self.y.shape[-1:])
        first = next(series, None) if self.y.indexes is None and self.points is None else None
        if first is None or len(self.y.shape) != 1:
            return self
        return replace(self, y=replace(self.y, name=first.name, indexes=first.indexes), points=(0,))
