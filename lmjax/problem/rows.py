"""Inputs that have a value for each fit of a batch.

In the `Inputs` of a batch, a leaf that all fits share is a plain array, and one that differs from
fit to fit is a `Rows`. That presents the caller's array as one row for each fit, whatever the shape
of the batch, and reads only the rows that are asked for. Most functions here take either kind of
leaf.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import AnyArray, DType, Numbers, PyTree, Shape
from lmjax.tracing.jax_modes import is_traced

# A leaf of `Inputs`: a `Rows`, or an array that all fits share.
Leaf = Numbers


@dataclass(frozen=True)
class Rows:
    """An array whose leading axes broadcast to a batch, seen as one row for each fit.

    Nothing is read or converted until rows are asked for, so the array may be on disk.

    Attributes:
        array: the values, as the caller gave them.
        batch: the shape of the batch. Its fits are numbered in C order.
        row_shape: the shape of one fit's value, which is that of the array's last axes.
        dtype: what the rows are converted to.
    """

    array: Numbers
    batch: Shape
    row_shape: Shape
    dtype: DType

    @property
    def shape(self) -> Shape:
        """The shape of all the rows, with one axis for the fits."""
        return (math.prod(self.batch), *self.row_shape)

    @property
    def is_in_memory(self) -> bool:
        """Whether the array is NumPy's or JAX's own, and not one on disk."""
        return type(self.array) is np.ndarray or isinstance(self.array, jax.Array)

    def read(self, first: int, last: int) -> np.ndarray:
        """Return the rows from `first` up to, but without, `last`. They may be a view."""
        if type(self.array) is np.ndarray and self.array.shape == self.shape:
            return self.array[first:last].astype(self.dtype, copy=False)
        if not self.batch:
            return np.asarray(self.array, self.dtype)[None]

        # Read the slab of whole slices, along the first axis of the batch, that holds these rows.
        rows_per_slice = math.prod(self.batch[1:])
        start = first // rows_per_slice
        stop = -(-last // rows_per_slice)  # rounded up
        full_shape = (*self.batch, *self.row_shape)
        source = self._on_host()
        has_first_axis = len(source.shape) == len(full_shape) and source.shape[0] == full_shape[0]
        slab = as_read(source[start:stop] if has_first_axis else source)

        rows = self._as_rows(slab, (stop - start, *self.batch[1:]))
        offset = start * rows_per_slice
        return rows[first - offset : last - offset]

    def take(self, first: int, last: int) -> AnyArray:
        """Return the same rows as `read`, from an array that may be traced."""
        if is_traced(self.array):
            return self.on_device()[first:last]
        return self.read(first, last)

    def read_box(self, box: tuple[slice, ...]) -> np.ndarray:
        """Return the rows of the fits that lie within a slice of each axis of the batch."""
        source = self._on_host()

        # As in broadcasting, the array may lack the first axes of the batch, or have a length of 1.
        batch_axis_count = len(source.shape) - len(self.row_shape)
        lengths = source.shape[:batch_axis_count]
        spans = box[len(box) - len(lengths) :]
        index = tuple(
            span if length > 1 else slice(0, 1) for span, length in zip(spans, lengths, strict=True)
        )

        box_shape = tuple(span.stop - span.start for span in box)
        return self._as_rows(as_read(source[index]), box_shape)

    def on_device(self) -> jax.Array:
        """Return all the rows as an array of JAX's."""
        array = self.array
        if not isinstance(array, jax.Array):
            array = np.array(array, self.dtype)  # a copy, for the reason that `copied` gives
        array = jnp.asarray(array, self.dtype)
        return jnp.broadcast_to(array, (*self.batch, *self.row_shape)).reshape(self.shape)

    def _on_host(self) -> Numbers:
        """Return the array in a form that can be sliced without an operation of JAX's."""
        return np.asarray(self.array) if isinstance(self.array, jax.Array) else self.array

    def _as_rows(self, values: np.ndarray, part_shape: Shape) -> np.ndarray:
        """Return the values for a part of the batch, with this shape, as a row for each fit."""
        values = values.astype(self.dtype, copy=False)
        return np.broadcast_to(values, (*part_shape, *self.row_shape)).reshape(-1, *self.row_shape)


def fit_shape(leaf: Leaf) -> Shape:
    """Return the shape that one fit sees."""
    return leaf.row_shape if isinstance(leaf, Rows) else tuple(leaf.shape)


def fit_aval(leaf: Leaf) -> jax.ShapeDtypeStruct:
    """Return the shape and the dtype that one fit sees."""
    return jax.ShapeDtypeStruct(fit_shape(leaf), leaf.dtype)


def whole(leaf: Leaf) -> Numbers:
    """Return the values for all fits, in the shape in which they were given."""
    return leaf.array if isinstance(leaf, Rows) else leaf


def one_row(place: int, leaf: Leaf) -> Numbers:
    """Return the value of the fit with this number; or the whole array, if it cannot be read."""
    if not isinstance(leaf, Rows):
        return leaf
    if is_out_of_reach(leaf.array):
        return leaf.array
    return leaf.read(place, place + 1)[0]


def as_rows(leaf: Leaf) -> Rows:
    """Return a leaf as `Rows`. A lone fit's value is the one row of a batch with no axes."""
    if isinstance(leaf, Rows):
        return leaf
    return Rows(leaf, batch=(), row_shape=tuple(leaf.shape), dtype=leaf.dtype)


def map_rows(change: Callable[[Rows], Leaf], tree: PyTree) -> PyTree:
    """Apply a change to each `Rows` of a pytree, and leave the leaves that all fits share."""
    return jax.tree.map(lambda leaf: change(leaf) if isinstance(leaf, Rows) else leaf, tree)


def mark_rows(inputs: PyTree) -> PyTree:
    """Return a pytree that says of each leaf whether it differs from fit to fit."""
    return jax.tree.map(lambda leaf: isinstance(leaf, Rows), inputs)


def copied(tree: PyTree) -> PyTree:
    """Return a pytree with copies of its NumPy arrays.

    XLA may read NumPy's memory in place after a call has returned, when the caller is free to
    change it.
    """
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def as_read(slab: Numbers) -> np.ndarray:
    """Return a slice of a stored or lazy array as a plain one, with NaN where it is masked.

    A file may reveal a mask only now, as netCDF's do. What lies under it must not be fitted.
    """
    if hasattr(slab, "compute"):  # dask's
        slab = slab.compute()
    slab = np.asanyarray(slab)
    if np.ma.is_masked(slab):
        return np.where(slab.mask, np.nan, slab.data)
    return np.asarray(slab)


def is_out_of_reach(array: Numbers) -> bool:
    """Return whether an array cannot be read now: it is traced, or partly in another process."""
    return is_traced(array) or not getattr(array, "is_fully_addressable", True)


def check_not_symbolic(shape: tuple[object, ...], name: str) -> None:
    """Raise if a shape has a symbolic size, as it may under `jax.export`."""
    if not all(isinstance(size, int | np.integer) for size in shape):
        raise NotImplementedError(
            f"{name} has the symbolic shape {shape}, but a solve needs sizes that are numbers. "
            "Export it for one size, and pad a smaller batch to that."
        )


def pad(lengths: np.ndarray | int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Work out how sequences of these lengths fill rows of one width.

    The last item is repeated, so that a function meets no value that it has not met.

    Returns:
        For each place of each row: the index of the item that fills it, and whether that is the
        item's own place, and not a repeat.
    """
    lengths = np.expand_dims(lengths, -1)
    places = np.arange(width)
    return np.minimum(places, lengths - 1), places < lengths
