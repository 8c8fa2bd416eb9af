"""Inputs with one row for each fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import PyTree
from lmjax.tracing.jax_modes import is_traced


@dataclass(frozen=True)
class Rows:
    """An array whose leading axes broadcast to `batch`, seen as one row a fit.

    Nothing is read or converted until rows are asked for, so the array may be on disk.
    """

    array: Any
    batch: tuple[int, ...]
    row_shape: tuple[int, ...]
    dtype: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.batch), *self.row_shape)

    @property
    def is_in_memory(self) -> bool:
        return type(self.array) is np.ndarray or isinstance(self.array, jax.Array)

    def read(self, first: int, last: int) -> np.ndarray:
        if type(self.array) is np.ndarray and self.array.shape == self.shape:
            return self.array[first:last].astype(self.dtype, copy=False)
        if not self.batch:
            return np.asarray(self.array, self.dtype)[None]
        inner = math.prod(self.batch[1:])
        low, high = first // inner, -(-last // inner)
        full = (*self.batch, *self.row_shape)
        spans_batch = len(self.array.shape) == len(full) and self.array.shape[0] == full[0]
        source = np.asarray(self.array) if isinstance(self.array, jax.Array) else self.array
        slab = as_read(source[low:high] if spans_batch else source)
        slab = np.broadcast_to(slab.astype(self.dtype, copy=False), (high - low, *full[1:]))
        return slab.reshape(-1, *self.row_shape)[first - low * inner : last - low * inner]

    def take(self, first: int, last: int) -> Any:
        """As `read`, for rows that may be traced."""
        if is_traced(self.array):
            return self.on_device()[first:last]
        return self.read(first, last)

    def read_box(self, box: tuple[slice, ...]) -> np.ndarray:
        """The rows in a range of each batch axis."""
        source = np.asarray(self.array) if isinstance(self.array, jax.Array) else self.array
        own = source.shape[: len(source.shape) - len(self.row_shape)]
        parts = zip(box[len(box) - len(own) :], own, strict=True)
        values = as_read(source[tuple(part if n > 1 else slice(0, 1) for part, n in parts)])
        shape = (*(part.stop - part.start for part in box), *self.row_shape)
        return np.broadcast_to(values.astype(self.dtype, copy=False), shape).reshape(
            -1, *self.row_shape
        )

    def on_device(self) -> jax.Array:
        array = (
            self.array if isinstance(self.array, jax.Array) else np.array(self.array, self.dtype)
        )
        array = jnp.asarray(array, self.dtype)
        return jnp.broadcast_to(array, (*self.batch, *self.row_shape)).reshape(self.shape)


def as_read(slab: Any) -> np.ndarray:
    """A file may reveal a mask only now, as netCDF's do. What lies under it must not be fitted."""
    slab = np.asanyarray(slab.compute() if hasattr(slab, "compute") else slab)
    return np.where(slab.mask, np.nan, slab.data) if np.ma.is_masked(slab) else np.asarray(slab)


def check_not_symbolic(shape: tuple[Any, ...], name: str) -> None:
    if not all(isinstance(size, int | np.integer) for size in shape):
        raise NotImplementedError(
            f"{name} has the symbolic shape {shape}, but a solve needs sizes that are numbers. "
            "Export it for one size, and pad a smaller batch to that."
        )


def fit_shape(leaf: Any) -> tuple[int, ...]:
    """The shape that one fit sees."""
    return leaf.row_shape if isinstance(leaf, Rows) else tuple(leaf.shape)


def fit_aval(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(fit_shape(leaf), leaf.dtype)


def whole(leaf: Any) -> Any:
    """The values for all fits, in the shape in which they were given."""
    return leaf.array if isinstance(leaf, Rows) else leaf


def as_rows(leaf: Any) -> Rows:
    """A lone fit's value is the one row of a batch with no axes."""
    return leaf if isinstance(leaf, Rows) else Rows(leaf, (), tuple(leaf.shape), leaf.dtype)


def copied(tree: PyTree) -> PyTree:
    """For XLA, which may read NumPy's memory in place after the call has returned."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def map_rows(change: Callable[[Rows], Any], tree: PyTree) -> PyTree:
    """The leaves that all fits share stay as they are."""
    return jax.tree.map(lambda leaf: change(leaf) if isinstance(leaf, Rows) else leaf, tree)


def mark_rows(inputs: PyTree) -> PyTree:
    """For each leaf, whether it differs from fit to fit."""
    return jax.tree.map(lambda leaf: isinstance(leaf, Rows), inputs)


def one_row(place: int, leaf: Any) -> Any:
    """One fit's value; or the whole array, if its values are not at hand."""
    if not isinstance(leaf, Rows):
        return leaf
    return leaf.array if is_far(leaf.array) else leaf.read(place, place + 1)[0]


def is_far(array: Any) -> bool:
    """Whether its values cannot be read now: they are traced, or partly in another process."""
    return is_traced(array) or not getattr(array, "is_fully_addressable", True)


def pad(lengths: np.ndarray | int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For sequences of these lengths: the item that fills each place of a row, and if it is new.

    The last item is repeated, so that a function meets no value that it has not met.
    """
    lengths, places = np.expand_dims(lengths, -1), np.arange(width)
    return np.minimum(places, lengths - 1), places < lengths
