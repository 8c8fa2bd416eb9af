"""The damped normal equations of a coloured Jacobian, solved on the host in float64."""

import threading

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmjax.sparse.block_products import ranges
from lmjax.sparse.host_cholesky import ByColumns
from lmjax.sparse.patterns.colouring import Colouring

_FULL_COLUMN = 10  # times the root of the unknowns: an ordering leaves such a column to the end


def as_matrix(colouring: Colouring, entries: np.ndarray) -> sparse.csr_array:
    """Without the dense rows."""
    size, owners = len(colouring.colours), colouring.owners
    colours, rows = np.nonzero(owners < size)
    return sparse.csr_array(
        (entries[colours, rows], (rows, owners[colours, rows])), (owners.shape[1], size)
    )


def separator_size(gram: sparse.csr_array) -> int:
    """About the side of the factor's densest part: the band that a breadth-first order leaves."""
    is_full = np.diff(gram.indptr) > _FULL_COLUMN * gram.shape[0] ** 0.5
    rest = gram[~is_full][:, ~is_full]
    if not rest.nnz:
        return int(is_full.sum())
    places = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    rows, columns = rest.nonzero()
    return int(np.abs(places[rows] - places[columns]).max() + is_full.sum())


class Factorizer:
    """Holds the pattern of JᵀJ's upper triangle, and the last factorisation."""

    def __init__(self, colouring: Colouring, gram: sparse.csr_array) -> None:
        size, owners = len(colouring.colours), colouring.owners
        upper = sparse.csc_array(sparse.triu(gram + sparse.eye_array(size)))
        upper.sort_indices()
        self.rows, self.columns = upper.indices, np.repeat(np.arange(size), np.diff(upper.indptr))
        self.diagonal, self.solver = upper.indptr[1:] - 1, ByColumns(size, self.rows, self.columns)
        # Each entry of J is paired with itself and with those after it in its row.
        numbers = as_matrix(colouring, 1 + np.arange(owners.size).reshape(owners.shape))
        numbers.sort_indices()
        entries = np.arange(numbers.nnz)
        counts = np.repeat(numbers.indptr[1:], np.diff(numbers.indptr)) - entries
        left, right = np.repeat(entries, counts), ranges(entries, counts)
        self.left, self.right = numbers.data[left] - 1, numbers.data[right] - 1
        keys = numbers.indices[right].astype(np.int64) * size + numbers.indices[left]
        self.places = np.searchsorted(self.columns.astype(np.int64) * size + self.rows, keys)
        self.system: tuple[np.ndarray, ...] = ()
        self.lock = threading.Lock()

    def solve(self, right: np.ndarray, *system: np.ndarray) -> np.ndarray:
        """`system` is the damping, negative for a held parameter; the entries; the dense rows."""
        with self.lock, np.errstate(all="ignore"):
            is_same = [np.array_equal(*pair) for pair in zip(self.system, system, strict=False)]
            if not (is_same and all(is_same)):
                self.system = ()  # so that an interruption leaves nothing stale
                self._factor(bool(is_same) and is_same[1], *system)
                self.system = tuple(array.copy() for array in system)
            if not self.is_factored:
                return np.full(len(right), np.nan)
            step = self.solver.solve(right.astype(float))
            return step - self.lift @ (self.dense @ step) if len(self.dense) else step

    def _factor(
        self, has_gram: bool, damping: np.ndarray, entries: np.ndarray, dense: np.ndarray
    ) -> None:
        if not has_gram:
            flat = entries.ravel().astype(float, copy=False)
            products = flat.take(self.left) * flat.take(self.right)
            self.gram = np.bincount(self.places, products, len(self.rows))
        values, held = self.gram.copy(), damping < 0
        if held.any():
            values[held[self.rows] | held[self.columns]] = 0
        values[self.diagonal] += np.abs(damping)
        self.dense = np.where(held, 0, dense).astype(float)
        self.is_factored = np.isfinite(values).all() and np.isfinite(dense).all()
        if self.is_factored and self.solver.factor(values) and len(dense):  # Woodbury's identity
            reach = np.stack([self.solver.solve(row) for row in self.dense], axis=1)
            self.lift = reach @ np.linalg.pinv(np.eye(len(dense)) + self.dense @ reach, 0)
