"""The shape, order and labels in which the caller gave y."""

from typing import Any, NamedTuple

import numpy as np

from lmjax.inputs.arrays import Numbers, is_traced, library_of
from lmjax.inputs.given import Given, has_dims


class YForm(NamedTuple):
    shape: tuple[int, ...]
    order: tuple[int, ...]  # in which its axes were read
    indexes: tuple[Any, ...] | None = None  # pandas's
    dims: tuple[Any, ...] | None = None  # xarray's
    coords: Any = None
    lengths: np.ndarray | None = None  # of the curves in a list

    @classmethod
    def of(cls, y: Any, given: Given, order: tuple[int, ...]) -> "YForm":
        coords = y.coords.to_dataset().coords if has_dims(y) else None
        return cls(given.shape, order, given.indexes, given.dims, coords)

    def holding(self, values: Numbers) -> Any:
        """Values in the order in which y was read, in the form that it had."""
        if self.lengths is not None:
            xp = library_of(values)
            return xp.split(xp.asarray(values), np.cumsum(self.lengths)[:-1])
        values = values.reshape([self.shape[axis] for axis in self.order])
        values = values.transpose(np.argsort(self.order).tolist())
        if is_traced(values) or not (self.dims or self.indexes and self.indexes[0] is not None):
            return values
        if self.dims:
            import xarray as xr

            return xr.DataArray(np.asarray(values), self.coords, self.dims)
        import pandas as pd

        return (pd.Series if values.ndim == 1 else pd.DataFrame)(
            np.asarray(values), *self.indexes or ()
        )

    def of_rows(self, rows: np.ndarray) -> "YForm":
        """For some of the points of a table or a list."""
        index = self.indexes[0] if self.indexes and len(self.shape) == 1 else None
        return YForm(rows.shape, (0,), None if index is None else (index[rows],))

    def of_one_curve(self, batch_rank: int) -> "YForm":
        axes = sorted(self.order[batch_rank:])
        dims = self.dims and tuple(self.dims[axis] for axis in axes)
        return YForm(
            tuple(self.shape[axis] for axis in axes),
            tuple(map(axes.index, self.order[batch_rank:])),
            self.indexes and tuple(self.indexes[axis] for axis in axes),
            dims,
            dims and {n: c for n, c in (self.coords or {}).items() if set(c.dims) <= set(dims)},
        )
