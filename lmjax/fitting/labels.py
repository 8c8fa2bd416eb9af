"""The names and coordinates of a batch's axes, and results that carry them."""

from dataclasses import dataclass
from typing import Any

import numpy as np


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
