"""The names and coordinates of a batch's axes, and the tables of results that carry them.

`jax.tree.map` may sort, thin or otherwise move the fits of a result, and it leaves the labels as
they are. So a result also has an array with a marker for each fit, which `Labels.places` makes.
That moves with the fits, and `Labels.at` reads from it which labels still hold.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from lmjax.core.named_types import AnyArray, Shape

# Types of pandas and of xarray, which are imported only when they are needed.
Index = Any
DataFrame = Any
Coords = Any
Dataset = Any

# The marker of fit i is 3 + 7i, so every marker leaves 3 when divided by 7. A map that does
# arithmetic then spoils them: zero, a sum of two markers and 2 to 7 times one are no markers.
_FIRST = 3
_STRIDE = 7


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of a batch. Pickled results name this class, so it stays in this module.

    Attributes:
        dims: the name of each axis.
        shape: that of the batch.
        indexes: a pandas index for each axis.
        coords: xarray's coordinates, if that is where the labels came from.
    """

    dims: tuple[Hashable, ...]
    shape: Shape
    indexes: tuple[Index, ...]
    coords: Coords = None

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.dims, self.shape) != (other.dims, other.shape):
            return False
        pairs = zip(self.indexes, other.indexes, strict=True)
        if not all(index.equals(other_index) for index, other_index in pairs):
            return False
        if self.coords is other.coords:
            return True
        return self.coords is not None and self.coords.equals(other.coords)

    def places(self) -> np.ndarray:
        """Return the marker of each fit, in the shape of the batch."""
        numbers = np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)
        return _FIRST + _STRIDE * numbers

    def at(self, places: np.ndarray) -> "Labels | None":
        """Return the labels of the fits that have these markers after a tree map.

        A row of fits may have been sorted or thinned. After any other change there are no labels.
        """
        if np.array_equal(places, self.places()):
            return self
        is_row = places.ndim == len(self.shape) == 1
        if not is_row or not np.isin(places, self.places()).all():
            return None
        rows = (places.astype(int) - _FIRST) // _STRIDE
        if len(np.unique(rows)) < len(rows):  # a fit is repeated
            return None

        coords = self.coords
        if coords is not None:
            coords = coords.to_dataset().isel({self.dims[0]: rows}, missing_dims="ignore").coords
        return Labels(self.dims, rows.shape, indexes=(self.indexes[0][rows],), coords=coords)

    def place_of(self, key: Any, axis: int) -> int:
        """Return the position along an axis of the curve that a key picks.

        An integer is a position already, unless the labels are numbers that it could be taken for.
        """
        index = self.indexes[axis]
        is_integer = isinstance(key, int | np.integer)
        if is_integer and not any(isinstance(label, Number) for label in index):
            return int(key)

        place = index.get_loc(key) if key in index else None
        if not isinstance(place, int | np.integer):  # no curve has that label, or several have
            raise KeyError(
                f"{key!r} is not the label of one curve. The first are {list(index[:5])}."
            )
        return int(place)


def as_frame(columns: dict[str, AnyArray], shape: Shape, labels: Labels | None) -> DataFrame:
    """Return a pandas DataFrame with a row for each fit of a batch of this shape."""
    import pandas as pd

    axis_indexes = list(labels.indexes if labels else map(pd.RangeIndex, shape))
    index = None
    if len(axis_indexes) == 1:
        index = axis_indexes[0]
    elif axis_indexes:
        # Each level of each axis becomes a level of the one index.
        levels = []
        all_places = np.indices(shape).reshape(len(shape), -1)
        for axis_index, places in zip(axis_indexes, all_places, strict=True):
            levels += [axis_index.get_level_values(i)[places] for i in range(axis_index.nlevels)]
        index = pd.MultiIndex.from_arrays(levels)

    flat_columns = {name: np.asarray(values).ravel() for name, values in columns.items()}
    return pd.DataFrame(flat_columns, index)


def as_dataset(
    fields: dict[str, tuple[tuple[str, ...], AnyArray]], shape: Shape, labels: Labels | None
) -> Dataset:
    """Return an xarray Dataset over a batch of this shape.

    Args:
        fields: for each variable, the names of the axes that follow the batch's, and its array.
    """
    import xarray as xr

    dims = labels.dims if labels else tuple(f"dim_{axis}" for axis in range(len(shape)))
    coords = labels.coords if labels else None
    if labels and labels.coords is None and dims:  # they are pandas's, and have one axis
        (index,) = labels.indexes
        # The array is made only so that xarray turns the index into coordinates.
        coords = xr.DataArray(np.zeros(shape), [(dims[0], index)]).coords

    variables = {
        name: ((*dims, *extra_dims), np.asarray(values))
        for name, (extra_dims, values) in fields.items()
    }
    return xr.Dataset(variables, coords)


def key_text(labels: Labels | None, shape: Shape, place: int) -> str:
    """Return the keys of one fit as text, or else its indices. `place` is in the flat order."""
    keys: Any = np.unravel_index(place, shape)
    if labels:
        keys = [
            i if index is None else index[i] for i, index in zip(keys, labels.indexes, strict=True)
        ]

    parts: list[Hashable] = []
    for key in keys:
        parts += key if type(key) is tuple else [key]  # a tuple is the key of a MultiIndex
    return " ".join(map(str, parts))
