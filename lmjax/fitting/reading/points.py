"""What a call says of its points, as plain arrays, and how results go back to the caller's form.

Curves of different lengths, laid end to end.

The shape, order and labels in which the caller gave y.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.reading.frame import Frame
from lmjax.inputs import arrays
from lmjax.inputs.arrays import is_traced, library_of
from lmjax.inputs.given import Given, Present, Stored, has_dims
from lmjax.problem.rows import pad


class Groups(NamedTuple):
    order: np.ndarray  # of the points, curve after curve
    lengths: np.ndarray
    batch: tuple[int, ...]
    sort_x: bool | None = False  # None sorts only where the order matters, and says so

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def sorted_by(self, x: PyTree) -> "Groups":
        leaves = [leaf for leaf in jax.tree.leaves(x) if leaf.shape]
        keys = [row[self.order] for leaf in leaves for row in leaf.reshape(-1, leaf.shape[-1])]
        return self._replace(order=self.order[np.lexsort([*keys[::-1], self.owners])])

    def keeping(self, flags: np.ndarray) -> "Groups":
        """With only the points whose flags are true."""
        is_kept = flags[self.order]
        lengths = np.bincount(self.owners[is_kept], minlength=len(self.lengths))
        return self._replace(order=self.order[is_kept], lengths=lengths)

    def rows(self, curves: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """These curves' points in rows of one length, and which of them are not padding."""
        places, is_real = pad(self.lengths[curves], length)
        places += (np.cumsum(self.lengths) - self.lengths)[curves, None]
        return self.order.take(places, mode="clip"), is_real

    def with_rows(self, values: Numbers, curves: np.ndarray, rows: Numbers) -> Numbers:
        """The reverse of `rows`: these curves' padded rows, put among the values of all points."""
        places, is_real = self.rows(curves, rows.shape[-1])
        if isinstance(values, jax.Array):
            return values.at[places[is_real]].set(rows[is_real])
        values[places[is_real]] = rows[is_real]
        return values

    def points_of(self, curve: int) -> np.ndarray:
        """Their places, in the caller's order."""
        return np.sort(self.order[self.owners == curve])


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


class Points(NamedTuple):
    """The points lie on the last axes of y, and sigma and `present` broadcast to it."""

    x: PyTree
    y: Numbers
    sigma: Numbers = None
    mask: Numbers = None  # the caller's, which may select points or whole fits
    present: Numbers = None  # false where an argument has a gap of its own
    x_sigma: tuple[Numbers, ...] | None = None  # for each array of x, or None where that is exact
    covariance: Numbers = None
    given: dict[str, Numbers] | None = None  # for the noise; each broadcasts to y


class Curves(NamedTuple):
    points: Points
    x_per_fit: bool | int = False
    frame: Frame | None = None  # along which the values for each fit are laid, if they are labelled
    groups: Groups | None = None  # if the curves lie end to end
    labels: Labels | None = None
    y_form: YForm | None = None  # None for a plain array with the points last
    units: dict[str, Any] | None = None  # of y and of the arrays of x, by their names
    untyped: tuple[bool, ...] = (False,) * 3  # x, y and sigma: a list leaves the precision open

    @property
    def chosen_rank(self) -> int | None:
        """How many axes the caller has named as those of the points."""
        is_chosen = self.frame and self.frame.is_chosen and not self.labels
        return len(self.frame.points or ()) if self.frame and is_chosen else None


def with_gaps(points: Points, gaps: Sequence[Numbers], nan_policy: str) -> Points:
    """`gaps` are true where a masked array has no value."""
    check_choice("nan_policy", nan_policy, ("propagate", "omit"))
    x, y, sigma, *_ = points
    masks, present = [~gap for gap in gaps], None
    is_lazy = nan_policy == "omit" and not (type(y) is np.ndarray or isinstance(y, jax.Array))
    if nan_policy == "omit":
        values = jax.tree.leaves((None if is_lazy else y, sigma, x, points.given))
        masks += [~arrays.library(a).isnan(a) for a in values]
    for mask in masks:
        present = both(present, along_points(mask, y.shape))
    if is_lazy:
        y = Stored(y)
        present = Present(y, present)
    return points._replace(y=y, present=present)


def checked_mask(mask: Numbers) -> Numbers:
    if arrays.is_in_memory(mask) and mask.dtype.kind != "b" and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be true for the points to use. Pass weights as sigma.")
    return mask


def both(first: Numbers, second: Numbers) -> Numbers:
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, Present):
        return first.within(second)
    return arrays.library(first, second).logical_and(first, second)


def along_points(mask: Numbers, shape: tuple[int, ...]) -> Numbers:
    """A mask over x or y as one over y: a point needs all of its predictors."""
    while mask.ndim:
        if arrays.broadcasts(mask.shape, shape):
            return mask
        if mask.shape == shape[: mask.ndim]:  # a predictor with one value for each fit
            return mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim))
        if mask.ndim == 1:
            return None
        mask = mask.all(axis=-2 if mask.shape[-1] == shape[-1] else -1)
    return None
