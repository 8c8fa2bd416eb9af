"""`jac_sparsity`, and a `jac` that returns a sparse matrix."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmjax.linear.base import scattered
from lmjax.solving.structure import MIN_SIZE
from lmjax.sparse.patterns.colouring import Colouring, coloured
from lmjax.sparse.patterns.factoring import as_matrix
from lmjax.sparse.patterns.pattern_system import Entries, Pattern

Function = Callable[[np.ndarray], Any]

_MAX_DENSE = 2**26  # entries of `result.jac`
_STEP = float(np.finfo(float).eps) ** (1 / 3)
_AGREEMENT = 1e-2  # of a row's size, between two ways to a difference


@dataclass
class SparseWay:
    matrix: sparse.csr_array
    residual: Function
    jacobian: Function | None
    bounds: tuple[np.ndarray, np.ndarray]
    step: Any  # relative, of differences
    missed: sparse.csr_array | None = None  # entries of `jacobian` that were zero at first

    def traced(self) -> Pattern:
        return Pattern.of(self._colouring(), self.matrix, "auto")

    def on_host(self) -> Pattern:
        pattern = self.traced()
        entries = self._given if self.jacobian else self._differences
        return dataclasses.replace(pattern, entries_at=lambda x: entries(pattern.colouring, x))

    def has_grown(self) -> bool:
        """Whether the last solve met further entries, which the pattern now has."""
        missed, self.missed = self.missed, None
        self.matrix = self.matrix if missed is None else self.matrix + missed
        return missed is not None

    def check(self, x: np.ndarray) -> None:
        """Against a difference along a direction with no pattern."""
        colouring, direction = (
            self._colouring(),
            self._steps(x) * (2 + scattered(len(x), float)) / 3,
        )
        matrix = as_matrix(colouring, self._differences(colouring, x))
        low, high = self._ends(x, direction)
        change, size = self.residual(high) - self.residual(low), abs(matrix) @ (high - low)
        gaps = np.abs(matrix @ (high - low) - change) - _AGREEMENT * (size + size.mean())
        if np.any(gaps > 0):
            raise ValueError(
                f"jac_sparsity is too thin: residual {np.argmax(gaps)} depends on a variable that "
                "its row leaves out. Add that entry, or leave jac_sparsity out."
            )

    def _colouring(self) -> Colouring:
        found = coloured(self.matrix, self.matrix.shape[1] + 1, spares_rows=False)
        assert found
        return found

    def _steps(self, x: np.ndarray) -> np.ndarray:
        if self.step is None:
            return _STEP * np.maximum(np.abs(x), 1)
        return np.abs(self.step) * np.where(x == 0, 1, np.abs(x))

    def _ends(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.clip(x - steps, *self.bounds), np.clip(x + steps, *self.bounds)

    def _differences(self, colouring: Colouring, x: np.ndarray) -> np.ndarray:
        entries = np.zeros(colouring.owners.shape)
        for colour, owners in enumerate(colouring.owners):
            low, high = self._ends(x, self._steps(x) * (colouring.colours == colour))
            widths = np.append(high - low, np.inf)[owners]
            entries[colour] = (self.residual(high).astype(float) - self.residual(low)) / widths
        return entries

    def _given(self, colouring: Colouring, x: np.ndarray) -> np.ndarray:
        assert self.jacobian
        matrix, entries = sparse.coo_array(self.jacobian(x)), np.zeros(colouring.owners.shape)
        places = colouring.colours[matrix.col], matrix.row
        np.add.at(entries, places, matrix.data)
        if np.any((colouring.owners[places] != matrix.col) & (matrix.data != 0)):
            self.missed = _pattern_of(matrix) + (0 if self.missed is None else self.missed)
        return entries if self.missed is None else entries + np.nan


def sparse_way(
    jac_sparsity: Any,
    jacobian: Function | None,
    residual: Function,
    x0: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    step: Any,
) -> SparseWay | None:
    """None where a dense Jacobian is as good."""
    if len(x0) < MIN_SIZE or not (
        sparse.issparse(jacobian(x0)) if jacobian else jac_sparsity is not None
    ):
        return None
    matrix = _pattern_of(sparse.coo_array(jacobian(x0) if jacobian else jac_sparsity))
    if matrix.shape != (shape := (len(residual(x0)), len(x0))):
        name = "jac" if jacobian else "jac_sparsity"
        raise ValueError(f"`{name}` has shape {matrix.shape}, but must have {shape}.")
    way = SparseWay(matrix, residual, jacobian, bounds, step)
    if not jacobian:
        way.check(x0)
    return way


def _pattern_of(matrix: sparse.coo_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(matrix.nnz, bool), matrix.coords), matrix.shape)


def as_result(pattern: Pattern, entries: Entries) -> Any:
    matrix = as_matrix(pattern.colouring, np.asarray(entries.coloured))
    rows = pattern.colouring.dense_rows
    if len(rows):
        places = np.ones(len(rows)), (rows, np.arange(len(rows)))
        matrix += sparse.csr_array(places, (matrix.shape[0], len(rows))) @ sparse.csr_array(
            entries.dense
        )
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _MAX_DENSE else matrix
