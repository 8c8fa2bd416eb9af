"""`jac_sparsity`, and a `jac` that returns a sparse matrix."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmjax.core.linear.base import scattered
from lmjax.scipy.host_functions import Differences
from lmjax.solving.structure import MIN_SIZE
from lmjax.sparse.patterns.detection import Colouring, coloured
from lmjax.sparse.patterns.pattern_system import Pattern

Function = Callable[[np.ndarray], Any]

_MAX_DENSE = 2**26  # entries of `result.jac`
_AGREEMENT = 1e-2  # of a row's size, between two ways to a difference
_MOST_SUSPECTS = 8  # rows that are tried one by one


@dataclass
class SparseWay:
    colouring: Colouring
    differences: Differences
    jacobian: Function | None
    missed: sparse.csr_array | None = None  # entries of `jacobian` that were zero at first

    @property
    def is_small(self) -> bool:
        """Then the pattern only saves calls of the function, and the steps are dense ones."""
        return len(self.colouring.colours) < MIN_SIZE

    def traced(self) -> Pattern:
        return Pattern.of(self.colouring, "auto")

    def on_host(self) -> Pattern:
        by_differences = functools.partial(self.differences.entries, self.colouring)
        entries_at = self._given if self.jacobian else by_differences
        return dataclasses.replace(self.traced(), entries_at=entries_at)

    def until_outgrown(self, residual: Function) -> Function:
        """NaN once the pattern has proved too thin, which ends a solve that would only crawl."""
        undefined = np.full(self.colouring.pattern.shape[0], np.nan)

        @functools.wraps(residual)
        def guarded(x: np.ndarray) -> Any:
            return residual(x) if self.missed is None else undefined

        return guarded

    def has_grown(self) -> bool:
        """Whether the last solve met further entries, which the pattern now has."""
        if self.missed is None:
            return False
        self.colouring = _coloured(self.colouring.pattern + self.missed)
        self.missed = None
        return True

    def check(self, x: np.ndarray) -> None:
        if (row := self.thin_row(x)) is not None:
            raise ValueError(
                f"jac_sparsity is too thin: residual {row} depends on a variable that its row "
                "leaves out. Add that entry, or leave jac_sparsity out."
            )

    def thin_row(self, x: np.ndarray) -> int | None:
        """A residual that depends on a variable which its row of the pattern leaves out.

        One is suspected if a difference along a direction with no pattern disagrees with the
        entries. Curvature or noise can do that too, so it is then proved by moving only the others.
        """
        if self.jacobian:
            return None
        differences, pattern = self.differences, self.colouring.pattern
        entries, steps = differences.entries_and_steps(self.colouring, x)
        direction = steps * (2 + scattered(len(x), float)) / 3
        low, high = differences.moved(x, -direction), differences.moved(x, direction)
        matrix, at_high = self.colouring.matrix(entries), differences.residual(high)
        sizes = abs(matrix) @ (high - low)
        gaps = np.abs(matrix @ (high - low) - (at_high - differences.residual(low)))
        excess = gaps - _AGREEMENT * (sizes + sizes.mean())
        for row in np.argsort(-excess)[: min(np.sum(excess > 0), _MOST_SUSPECTS)]:
            others_low = np.where(pattern[[row]].toarray()[0], high, low)
            if abs(differences.residual(others_low)[row] - at_high[row]) > _AGREEMENT * gaps[row]:
                return int(row)
        return None

    def _given(self, x: np.ndarray) -> np.ndarray:
        assert self.jacobian
        colouring, matrix = self.colouring, sparse.csr_array(self.jacobian(x))
        if ((matrix != 0) > colouring.pattern).nnz:
            self.missed = _pattern_of(matrix) + (0 if self.missed is None else self.missed)
        if self.missed is not None:
            return np.full(len(colouring.rows), np.nan)
        return matrix[colouring.rows, colouring.columns]


def sparse_way(
    jac_sparsity: Any, jacobian: Function | None, differences: Differences, x0: np.ndarray
) -> SparseWay | None:
    """None where a dense Jacobian is as good."""
    if jacobian and not (len(x0) >= MIN_SIZE and sparse.issparse(jacobian(x0))):
        return None
    if not jacobian and jac_sparsity is None:
        return None
    matrix = _pattern_of(jacobian(x0) if jacobian else jac_sparsity)
    if matrix.shape != (shape := (len(differences.residual(x0)), len(x0))):
        name = "jac" if jacobian else "jac_sparsity"
        raise ValueError(f"`{name}` has shape {matrix.shape}, but must have {shape}.")
    way = SparseWay(_coloured(matrix), differences, jacobian)
    if not way.is_small:
        way.check(x0)
    return way


def _pattern_of(matrix: Any) -> sparse.csr_array:
    entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    return sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), entries.shape)


def _coloured(pattern: sparse.csr_array) -> Colouring:
    found = coloured(pattern, pattern.shape[1] + 1, spares_rows=False)
    assert found
    return found


def as_result(pattern: Pattern, entries: np.ndarray) -> Any:
    matrix = pattern.colouring.matrix(np.array(entries))
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _MAX_DENSE else matrix.copy()
