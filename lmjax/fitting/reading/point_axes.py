"""Finding the axes of y along which the points lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.reading.frame import Axes
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, has_same_labels


def point_axes(xs: Sequence[Given], y: Given, axis: Any, x_per_fit: Any) -> Axes | None:
    """`xs` are the arrays of x. None leaves it to the model's shape."""
    if axis is None and y.dims is not None:
        axis = _dimensions_of([x for x in xs if x.dims], y.dims, x_per_fit)
    if axis is None and y.indexes and y.shape:
        axis = _matching_axis(xs, y, x_per_fit)
    return None if axis is None else _places(axis, names_of(y))


def names_of(y: Given) -> Sequence[Any]:
    is_table = y.indexes and y.indexes[0] is not None
    return y.dims or (("index", "columns")[: len(y.shape)] if is_table else range(len(y.shape)))


def _dimensions_of(xs: Sequence[Given], dims: tuple[Any, ...], x_per_fit: Any) -> list[Any] | None:
    shared = [[dim for dim in x.dims or () if dim in dims] for x in xs]
    found = list(dict.fromkeys(dim for own in shared for dim in own))
    if x_per_fit or len(found) < 2:
        return found[-1:] or None
    # The coordinates of an image come as a set. One array, or a scalar for each row, says less.
    counts = [len(own) for own in shared if own]
    is_alone = len(counts) == 1 and all(set(x.dims or ()) <= set(dims) for x in xs)
    if is_alone or min(counts) < max(counts):
        raise ValueError(
            f"x has the dimensions {tuple(found)}. Pass axis={found[-1]!r}, say, for a fit along "
            f"that one at each place on the others, or axis={tuple(found)} for one fit of them all."
        )
    return found


def _matching_axis(xs: Sequence[Given], y: Given, x_per_fit: Any) -> Any:
    """Where x has no dimensions: the one axis of y that it fits, by its labels or its length."""
    first: Any = max(xs, key=lambda x: len(x.shape), default=None)
    size, shape = tuple(first.shape) if xs else (), y.shape
    if x_per_fit or len(size) != 1:
        return (-2, -1) if len(size) > 1 and not x_per_fit and size[-2:] == shape[-2:] else -1
    fitting = [axis for axis, length in enumerate(shape) if length == size[0]]

    def is_its_index(axis: int) -> bool:
        index = y.indexes[axis]  # type: ignore[index]
        has_labels = has_same_labels(first.indexes and first.indexes[0], index)
        return index is not None and (has_labels or np.array_equal(index, first.values))

    if len(fitting) > 1 and y.indexes[0] is None and y.dims is None:  # type: ignore[index]
        return -1  # a list of series
    if len(fitting) > 1 and not arrays.is_traced(first.values):
        fitting = list(filter(is_its_index, fitting)) or fitting
    if len(fitting) > 1:
        choices = " or ".join(f"axis={names_of(y)[axis]!r}" for axis in fitting)
        raise ValueError(
            f"x has {size[0]} values, and so has more than one axis of y. Pass {choices}."
        )
    return fitting[0] if fitting else -1


def _places(axis: Any, names: Sequence[Any]) -> Axes:
    places, dims = [], list(names)
    for one in axis if isinstance(axis, tuple | list) else [axis]:
        if not isinstance(one, int | np.integer):
            check_choice("axis", one, dims)
        elif not -len(dims) <= one < len(dims):
            raise ValueError(f"axis is {one}, but y has {len(dims)} axes.")
        places.append(
            int(one) % len(dims) if isinstance(one, int | np.integer) else dims.index(one)
        )
    if len(set(places)) < len(places):
        raise ValueError(f"axis names an axis twice: {axis}.")
    return tuple(places)
