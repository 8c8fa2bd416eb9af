"""The names and coordinates of a batch's axes, and results that carry them."""

import math
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

_FIRST, _STRIDE = 3, 7  # of places: their sums, multiples and zeros are then no places


@dataclass(frozen=True, eq=False)
class Labels:
    """Pickled results name this class, so it stays in this module."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    indexes: tuple[Any, ...]  # a pandas index for each axis
    coords: Any = None  # xarray's, if that is where they came from

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Labels)
            and (self.dims, self.shape) == (other.dims, other.shape)
            and all(a.equals(b) for a, b in zip(self.indexes, other.indexes, strict=True))
            and (
                self.coords is other.coords
                or (self.coords is not None and self.coords.equals(other.coords))
            )
        )

    def places(self) -> np.ndarray:
        return _FIRST + _STRIDE * np.arange(math.prod(self.shape), dtype=np.int32).reshape(
            self.shape
        )

    def at(self, places: np.ndarray) -> "Labels | None":
        """For `places` after a tree map. A row of fits may have been sorted or thinned."""
        if np.array_equal(places, self.places()):
            return self
        if not places.ndim == len(self.shape) == 1 or not np.isin(places, self.places()).all():
            return None
        rows = (places.astype(int) - _FIRST) // _STRIDE
        if len(np.unique(rows)) < len(rows):
            return None
        coords = self.coords
        if coords is not None:
            coords = coords.to_dataset().isel({self.dims[0]: rows}, missing_dims="ignore").coords
        return Labels(self.dims, rows.shape, (self.indexes[0][rows],), coords)

    def place_of(self, key: Any, axis: int) -> int:
        """An integer is a place, unless the labels are numbers that it could be taken for."""
        index = self.indexes[axis]
        if isinstance(key, int | np.integer) and not any(isinstance(a, Number) for a in index):
            return int(key)
        if key not in index or not isinstance(place := index.get_loc(key), int | np.integer):
            raise KeyError(
                f"{key!r} is not the label of one curve. The first are {list(index[:5])}."
            )
        return int(place)


def as_frame(columns: dict[str, Any], shape: tuple[int, ...], labels: Labels | None) -> Any:
    import pandas as pd

    axes = list(labels.indexes if labels else map(pd.RangeIndex, shape))
    index = axes[0] if len(axes) == 1 else None
    if len(axes) > 1:
        places = np.indices(shape).reshape(len(shape), -1)
        levels = [
            axis.get_level_values(level)[own]
            for axis, own in zip(axes, places, strict=True)
            for level in range(axis.nlevels)
        ]
        index = pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({name: np.asarray(a).ravel() for name, a in columns.items()}, index)


def as_dataset(
    fields: dict[str, tuple[tuple[str, ...], Any]], shape: tuple[int, ...], labels: Labels | None
) -> Any:
    """`fields` has, for each array, the names of the axes that follow the batch's."""
    import xarray as xr

    dims = labels.dims if labels else tuple(f"dim_{axis}" for axis in range(len(shape)))
    coords = labels.coords if labels else None
    if labels and labels.coords is None:
        (index,) = labels.indexes or (None,)
        coords = xr.DataArray(np.zeros(shape), [(dims[0], index)]).coords if dims else None
    return xr.Dataset({n: ((*dims, *own), np.asarray(a)) for n, (own, a) in fields.items()}, coords)


def key_text(labels: Labels | None, shape: tuple[int, ...], place: int) -> str:
    """The keys of one fit, by its place in the flat order; or else its indices."""
    pairs = zip(
        np.unravel_index(place, shape),
        labels.indexes if labels else [None] * len(shape),
        strict=True,
    )
    keys = [k if index is None else index[k] for k, index in pairs]
    return " ".join(str(part) for key in keys for part in (key if type(key) is tuple else [key]))
