"""Inputs with one row for each fit."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.linear.base import PyTree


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
        inner = math.prod(self.batch[1:])
        low, high = first // inner, -(-last // inner)
        full = (*self.batch, *self.row_shape)
        spans_batch = len(self.array.shape) == len(full) and self.array.shape[0] == full[0]
        source = np.asarray(self.array) if isinstance(self.array, jax.Array) else self.array
        slab = np.asarray(source[low:high] if spans_batch else source)
        slab = np.broadcast_to(slab.astype(self.dtype, copy=False), (high - low, *full[1:]))
        return slab.reshape(-1, *self.row_shape)[first - low * inner : last - low * inner]

    def on_device(self) -> jax.Array:
        array = jnp.asarray(self.array, self.dtype)
        return jnp.broadcast_to(array, (*self.batch, *self.row_shape)).reshape(self.shape)


def fit_shape(leaf: Any) -> tuple[int, ...]:
    """The shape that one fit sees."""
    return leaf.row_shape if isinstance(leaf, Rows) else tuple(leaf.shape)


def mark_rows(inputs: PyTree) -> PyTree:
    """For each leaf, whether it differs from fit to fit."""
    return jax.tree.map(lambda leaf: isinstance(leaf, Rows), inputs)
