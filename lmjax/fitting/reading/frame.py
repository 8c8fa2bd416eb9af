"""The axes of y, and how another argument is laid along them.

A `Frame` knows which axes of y hold the points of a curve, and so which make the batch. It pairs
the axes of another argument with those of y by their names if both are xarray's, by their labels if
both have some, and else by their lengths. Along a labelled axis, the argument's values are also put
in the order of y's labels.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmjax.core.named_types import AnyArray
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, has_same_labels, transposed

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Frame:
    """y, with its axes divided between the batch and the points.

    Attributes:
        y: as the caller gave it, with its axes in their first order.
        points: the axes of the points. None if they are last, and only the model can tell how many
            they are.
        is_chosen: whether the caller named those axes.
    """

    y: Given
    points: Axes | None
    is_chosen: bool = False

    @property
    def batch(self) -> Axes:
        return tuple(axis for axis in range(len(self.y.shape)) if axis not in (self.points or ()))

    @property
    def order(self) -> Axes:
        """The order of y's axes that puts the points last."""
        return (*self.batch, *(self.points or ()))

    def with_labels_of(self, others: Sequence[Given | None]) -> "Frame":
        """Give a lone curve with no labels those of the first labelled series that is as long."""
        if self.y.indexes is not None or self.points is not None or len(self.y.shape) != 1:
            return self
        for other in others:
            if other and other.indexes and other.shape == self.y.shape:
                labelled_y = replace(self.y, name=other.name, indexes=other.indexes)
                return replace(self, y=labelled_y, points=(0,))
        return self

    def like_y(self, given: Given) -> Given:
        """Return an argument in a form that broadcasts to y, once that has its points last."""
        laid = self.laid_along(given, self.order, self.points or ())
        if laid is None:
            return given if self.points is None else self._lay_by_shape(given)
        if len(laid.shape) > len(self.order):
            raise ValueError(
                f"{given.name} has an axis that y lacks: it must lie along {self.y.dims}."
            )
        return laid

    def laid_along(self, given: Given, axes: Axes, likeliest: Axes = ()) -> Given | None:
        """Return an argument with these axes of y first, or None if labels cannot pair them.

        Each of those axes is as long as y's, or has a length of 1. After them come any axes of the
        argument that y lacks. `axes_of` explains `likeliest`.
        """
        y_axes = self.axes_of(given, axes, likeliest)
        if y_axes is None:
            return None

        extra_axes = []
        for axis, y_axis in enumerate(y_axes):
            if y_axis is None:
                extra_axes.append(axis)
            else:
                given = self.in_order_of_y(given, axis, y_axis)

        paired_axes = [y_axes.index(y_axis) for y_axis in axes if y_axis in y_axes]
        with_new_axes = tuple(slice(None) if y_axis in y_axes else None for y_axis in axes)

        def rearrange(array: AnyArray) -> AnyArray:
            array = transposed(array, (*paired_axes, *extra_axes))
            return array[with_new_axes] if None in with_new_axes else array

        return given.moved(rearrange)

    def axes_of(self, given: Given, allowed: Axes, likeliest: Axes = ()) -> list[int | None] | None:
        """Return the axis of y along which each axis of a labelled argument lies.

        Args:
            allowed: the axes of y that it may lie along.
            likeliest: those that are preferred, where one axis is paired and several fit as well.

        Returns:
            A list with None for each axis that y lacks, or None if either has no labels.
        """
        y = self.y
        if given.dims is not None and y.dims is not None:
            y_axes = [y.dims.index(dim) if dim in y.dims else None for dim in given.dims]
            if not set(y_axes) <= {*allowed, None}:
                wanted = tuple(y.dims[axis] for axis in allowed)
                raise ValueError(
                    f"{given.name} has dimensions {given.dims}, but must lie along {wanted}."
                )
            return y_axes

        indexes = given.indexes
        y_indexes = y.indexes
        if not (indexes and y_indexes and allowed):
            return None

        def merit(pairing: Axes) -> tuple[int, int]:
            """Count the axes whose labels agree, and then those whose lengths do."""
            pairs = list(enumerate(pairing))
            same_labels = sum(has_same_labels(indexes[i], y_indexes[axis]) for i, axis in pairs)
            same_lengths = sum(given.shape[i] == y.shape[axis] for i, axis in pairs)
            return same_labels, same_lengths

        # Of pairings with equal merit the first is taken, so the order of the candidates matters.
        paired_count = min(len(given.shape), len(allowed))
        if paired_count > 1:
            candidates = sorted(allowed)
        else:
            candidates = [*likeliest, *(axis for axis in allowed if axis not in likeliest)]
        best = max(itertools.permutations(candidates, paired_count), key=merit)
        return [*best, *[None] * (len(given.shape) - paired_count)]

    def in_order_of_y(self, given: Given, axis: int, y_axis: int) -> Given:
        """Put one axis of an argument in the order of y's labels, and check its length."""
        y_index = self.y.indexes and self.y.indexes[y_axis]
        have_labels = given.indexes is not None and y_index is not None
        if have_labels and not self._is_paired_by_position(given, axis, y_axis):
            given = given.following(axis, y_index, self.y.name)
        if given.shape[axis] not in (1, self.y.shape[y_axis]):
            raise ValueError(
                f"{given.name} has {given.shape[axis]} values along an axis where y has "
                f"{self.y.shape[y_axis]}."
            )
        return given

    def _is_paired_by_position(self, given: Given, axis: int, y_axis: int) -> bool:
        """Return whether an axis has only pandas's default labels, and they are to be ignored.

        pandas numbers the rows that have no labels. Such numbers say nothing beside the columns of
        a table, or beside an index of the argument's own values.
        """
        assert given.indexes and self.y.indexes
        index = given.indexes[axis]
        y_index = self.y.indexes[y_axis]
        if index is None or has_same_labels(index, y_index) or len(index) != len(y_index):
            return False

        is_numbered = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
        is_beside_columns = (
            len(self.y.shape) > 1 and len(given.shape) == 1 and y_axis in (self.points or ())
        )
        return is_numbered and (is_beside_columns or np.array_equal(given.values, y_index))

    def _lay_by_shape(self, given: Given) -> Given:
        """Lay an argument that has no labels along y with its points last."""
        missing_rank = len(self.y.shape) - len(given.shape)
        if missing_rank == 0:
            return given.moved(lambda array: transposed(array, self.order))

        meanings = self._meanings_of_shape(given)
        if len(meanings) > 1 and self.is_chosen:
            raise ValueError(
                f"{given.name} has shape {given.shape}, which could run along "
                f"{' or '.join(meanings)}. Give it all {len(self.y.shape)} axes of y, with length "
                "1 where it does not vary."
            )

        new_axes = (None,) * missing_rank
        if not given.shape or "each point" in meanings:
            return given
        if "each fit" in meanings:
            return given.moved(lambda array: array[(..., *new_axes)])
        arrays.check_broadcasts(given.shape, self.y.shape, given.name, "the shape of y,")
        return given.moved(lambda array: transposed(array[new_axes], self.order))

    def _meanings_of_shape(self, given: Given) -> list[str]:
        """Return what an argument that lacks some axes of y could run along, by its shape."""
        shape = given.shape
        ones = (1,) * (len(self.y.shape) - len(shape))
        points_last = tuple(self.y.shape[axis] for axis in self.order)
        batch_rank = len(self.batch)

        # For each meaning, the shape that the argument would have beside y with its points last.
        laid_shapes = {}
        if shape == points_last[batch_rank:]:
            laid_shapes["each point"] = ones + shape
        if given.name == "mask" and shape == points_last[:batch_rank]:
            laid_shapes["each fit"] = shape + ones
        if arrays.broadcasts(shape, self.y.shape):
            laid_shapes["y's last axes"] = tuple((ones + shape)[axis] for axis in self.order)

        # Meanings that come to the same shape count as one, under the first of their names.
        distinct = {laid: meaning for meaning, laid in reversed(laid_shapes.items())}
        return list(reversed(distinct.values()))
