"""The records into which a call's data are read, and the masks of its missing points.

`Points` holds the numbers, as plain arrays with the points last. `Curves` adds what else was
learnt in reading them. Curves of different lengths lie end to end as one long curve, and `Groups`
says which points belong to each. `YForm` remembers the shape, order and labels in which the caller
gave y, so that results with a value for each point can go back in that form.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers, PyTree, Shape
from lmjax.core.options import check_choice
from lmjax.fitting.labels import Coords, Index, Labels
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.reading.frame import Axes, Frame
from lmjax.inputs import arrays
from lmjax.inputs.arrays import is_traced, library_of
from lmjax.inputs.given import Given, Present, Stored, Unit, has_dims
from lmjax.problem.rows import pad


class Groups(NamedTuple):
    """How the points of a table or of a list divide into curves.

    Attributes:
        order: the indices of the points, curve after curve.
        lengths: the number of points in each curve.
        batch: the shape of the batch that the curves make.
        sort_x: whether each curve is to be sorted by x. None sorts only where the order matters,
            and then warns the caller.
    """

    order: np.ndarray
    lengths: np.ndarray
    batch: Shape
    sort_x: bool | None = False

    @property
    def owners(self) -> np.ndarray:
        """The number of the curve to which each entry of `order` belongs."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def sorted_by(self, x: PyTree) -> "Groups":
        """Return the groups with each curve sorted by the first predictor, then by the next."""
        predictors = []
        for leaf in jax.tree.leaves(x):
            if leaf.shape:
                predictors += [row[self.order] for row in leaf.reshape(-1, leaf.shape[-1])]
        sorting = np.lexsort([*reversed(predictors), self.owners])  # its last key counts most
        return self._replace(order=self.order[sorting])

    def keeping(self, flags: np.ndarray) -> "Groups":
        """Return the groups with only the points whose flags are true."""
        is_kept = flags[self.order]
        lengths = np.bincount(self.owners[is_kept], minlength=len(self.lengths))
        return self._replace(order=self.order[is_kept], lengths=lengths)

    def rows(self, curves: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return these curves' points in rows of one length, and which of them are not padding."""
        places, is_real = pad(self.lengths[curves], length)
        firsts = np.cumsum(self.lengths) - self.lengths
        places += firsts[curves, None]
        return self.order.take(places, mode="clip"), is_real

    def with_rows(self, values: Numbers, curves: np.ndarray, rows: Numbers) -> Numbers:
        """Put these curves' padded rows among the values of all points, which reverses `rows`.

        If `values` is NumPy's, it is changed in place.
        """
        places, is_real = self.rows(curves, rows.shape[-1])
        if isinstance(values, jax.Array):
            return values.at[places[is_real]].set(rows[is_real])
        values[places[is_real]] = rows[is_real]
        return values

    def points_of(self, curve: int) -> np.ndarray:
        """Return the indices of one curve's points, in the caller's order."""
        return np.sort(self.order[self.owners == curve])


class YForm(NamedTuple):
    """The form in which the caller gave y.

    Attributes:
        shape: its shape, before any axis was moved.
        order: the order in which its axes were read, which has the points last.
        indexes: the labels of each axis, if it had some.
        dims: the name of each axis, if it was xarray's.
        coords: its coordinates, likewise.
        lengths: those of its curves, if it was a list.
    """

    shape: Shape
    order: Axes
    indexes: tuple[Index, ...] | None = None
    dims: tuple[Hashable, ...] | None = None
    coords: Coords = None
    lengths: np.ndarray | None = None

    @classmethod
    def of(cls, y: Argument, given: Given, order: Axes) -> "YForm":
        """Return the form of y, where `given` is y taken apart."""
        coords = y.coords.to_dataset().coords if has_dims(y) else None
        return cls(given.shape, order, indexes=given.indexes, dims=given.dims, coords=coords)

    def holding(self, values: Numbers) -> Any:
        """Give y's form to values that are in the order in which y was read.

        Traced values get its shape, but cannot take its labels.
        """
        if self.lengths is not None:
            xp = library_of(values)
            return xp.split(xp.asarray(values), np.cumsum(self.lengths)[:-1])

        values = values.reshape([self.shape[axis] for axis in self.order])
        values = values.transpose(np.argsort(self.order).tolist())
        if is_traced(values):
            return values
        if self.dims:
            import xarray as xr

            return xr.DataArray(np.asarray(values), self.coords, self.dims)
        if self.indexes and self.indexes[0] is not None:
            import pandas as pd

            container = pd.Series if values.ndim == 1 else pd.DataFrame
            return container(np.asarray(values), *self.indexes)
        return values

    def of_rows(self, rows: np.ndarray) -> "YForm":
        """Return the form of some of the points of a table or a list."""
        index = self.indexes[0] if self.indexes and len(self.shape) == 1 else None
        return YForm(rows.shape, order=(0,), indexes=None if index is None else (index[rows],))

    def of_one_curve(self, batch_rank: int) -> "YForm":
        """Return the form of one curve of a batch that has this many axes."""
        axes_as_read = self.order[batch_rank:]
        axes = sorted(axes_as_read)
        dims = self.dims and tuple(self.dims[axis] for axis in axes)
        coords = dims and {
            name: coord
            for name, coord in (self.coords or {}).items()
            if set(coord.dims) <= set(dims)
        }
        return YForm(
            shape=tuple(self.shape[axis] for axis in axes),
            order=tuple(map(axes.index, axes_as_read)),
            indexes=self.indexes and tuple(self.indexes[axis] for axis in axes),
            dims=dims,
            coords=coords,
        )


class Points(NamedTuple):
    """What a call says of its points, as plain arrays.

    Attributes:
        x: one array, or a dict or tuple of them.
        y: the data, with the points on the last axes.
        sigma: the uncertainty of y, which broadcasts to it.
        mask: the caller's, which may select points or whole fits.
        present: false where a masked array has no value, or a NaN is omitted. It broadcasts to y.
        x_sigma: the uncertainty of each array of x, or None for one that is exact.
        covariance: that of the points of a curve.
        given: the known arguments of the caller's function for the noise. Each broadcasts to y.
    """

    x: PyTree
    y: Numbers
    sigma: Numbers = None
    mask: Numbers = None
    present: Numbers = None
    x_sigma: tuple[Numbers, ...] | None = None
    covariance: Numbers = None
    given: dict[str, Numbers] | None = None


class Curves(NamedTuple):
    """The data of a call, and how they were arranged.

    Attributes:
        points: the numbers.
        x_per_fit: whether x begins with the batch axes of y, or with how many of them.
        frame: the axes along which the values for each fit are laid, if they are labelled.
        groups: the division into curves, if those lie end to end.
        labels: those of the batch.
        y_form: the form that y had. None for a plain array with the points last.
        units: those of y and of the arrays of x, by their names.
        untyped: for x, y and sigma, whether it leaves the precision open, as a list does.
    """

    points: Points
    x_per_fit: bool | int = False
    frame: Frame | None = None
    groups: Groups | None = None
    labels: Labels | None = None
    y_form: YForm | None = None
    units: dict[str, Unit] | None = None
    untyped: tuple[bool, ...] = (False,) * 3

    @property
    def chosen_rank(self) -> int | None:
        """How many axes the caller's `axis` names. None without it, or if the batch has labels."""
        if self.frame and self.frame.is_chosen and not self.labels:
            return len(self.frame.points or ())
        return None


def with_gaps(points: Points, gaps: Sequence[Numbers], nan_policy: str) -> Points:
    """Fill in `present`, from the gaps of masked arrays and from any NaN that is to be omitted.

    `gaps` are true where a masked array has no value. A y that is on disk, or not yet computed, is
    not read here. It gets a lazy mask, which finds its NaN as each slice is read.
    """
    check_choice("nan_policy", nan_policy, ("propagate", "omit"))
    y = points.y
    masks = [~gap for gap in gaps]
    is_lazy = False
    if nan_policy == "omit":
        is_lazy = not (type(y) is np.ndarray or isinstance(y, jax.Array))
        at_hand = jax.tree.leaves((None if is_lazy else y, points.sigma, points.x, points.given))
        masks += [~arrays.library(values).isnan(values) for values in at_hand]

    present = None
    for mask in masks:
        present = mask_of_both(present, _as_mask_of_y(mask, y.shape))
    if is_lazy:
        y = Stored(y)
        present = Present(y, present)
    return points._replace(y=y, present=present)


def checked_mask(mask: Numbers) -> Numbers:
    """Return the mask, unless it is at hand and holds numbers other than 0 and 1."""
    if arrays.is_in_memory(mask) and mask.dtype.kind != "b" and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be true for the points to use. Pass weights as sigma.")
    return mask


def mask_of_both(first: Numbers, second: Numbers) -> Numbers:
    """Return the logical and of two masks. Either may be None, and the first may be lazy."""
    if first is None:
        return second
    if second is None:
        return first
    if isinstance(first, Present):
        return first.within(second)
    return arrays.library(first, second).logical_and(first, second)


def _as_mask_of_y(mask: Numbers, y_shape: Shape) -> Numbers:
    """Turn a mask over any argument into one over y, or None if it does not lie along y.

    A point needs all of its predictors, so an axis that y lacks is reduced by `all`.
    """
    while mask.ndim:
        if arrays.broadcasts(mask.shape, y_shape):
            return mask
        if mask.shape == y_shape[: mask.ndim]:  # a predictor with one value for each fit
            return mask.reshape(mask.shape + (1,) * (len(y_shape) - mask.ndim))
        if mask.ndim == 1:
            return None
        has_points_last = mask.shape[-1] == y_shape[-1]
        mask = mask.all(axis=-2 if has_points_last else -1)
    return None
