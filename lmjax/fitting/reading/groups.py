"""Curves of different lengths, laid end to end."""

from typing import NamedTuple

import jax
import numpy as np

from lmjax.inputs.arrays import Numbers
from lmjax.linear.base import PyTree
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
