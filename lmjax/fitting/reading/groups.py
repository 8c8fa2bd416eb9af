"""Curves of different lengths, laid end to end."""

from typing import NamedTuple

import jax
import numpy as np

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
