"""`jac_sparsity`, and a `jac` that returns a sparse matrix.

Either gives a pattern, and either pattern may be *too thin*: it may lack an entry that matters. The
caller's `jac_sparsity` is checked against the function, and is refused. The pattern of a sparse
`jac` comes from its value at the start, so it grows when a later value has further entries.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lmjax.core.linear.base import irregular_numbers
from lmjax.core.named_types import AnyArray
from lmjax.scipy.host_functions import Differences, OfPoint
from lmjax.solving.structure import MIN_SIZE
from lmjax.sparse.patterns.detection import Colouring, coloured
from lmjax.sparse.patterns.pattern_system import Pattern

# With more entries than this, `result.jac` stays a sparse matrix.
_MAX_DENSE = 2**26
# A residual's change may differ by this share of its row's size from what the entries predict.
_AGREEMENT = 1e-2
# Of the rows that differ by more, at most this many are tried one by one.
_MOST_SUSPECTS = 8


@dataclass
class SparseWay:
    """A pattern, and where the Jacobian's entries come from: the caller's `jac`, or differences."""

    colouring: Colouring
    differences: Differences
    jacobian: OfPoint | None
    missed: sparse.csr_array | None = None  # entries of `jacobian` that were zero at first

    @property
    def is_small(self) -> bool:
        """Whether the steps are dense ones, so that the pattern only saves calls."""
        return len(self.colouring.colours) < MIN_SIZE

    def traced(self) -> Pattern:
        """Return the pattern for a function that is traced, whose entries come from autodiff."""
        return Pattern.of(self.colouring, "auto")

    def on_host(self) -> Pattern:
        """Return the pattern for a function on the host, with a way to its entries."""
        by_differences = functools.partial(self.differences.entries, self.colouring)
        entries_at = self._given if self.jacobian else by_differences
        return dataclasses.replace(self.traced(), entries_at=entries_at)

    def until_outgrown(self, residual: OfPoint) -> OfPoint:
        """Return the residual, but with NaN once the pattern has proved too thin.

        That ends a solve that would only crawl.
        """
        undefined = np.full(self.colouring.pattern.shape[0], np.nan)

        @functools.wraps(residual)
        def guarded(x: np.ndarray) -> AnyArray:
            return residual(x) if self.missed is None else undefined

        return guarded

    def has_grown(self) -> bool:
        """Add the entries that the last solve missed to the pattern, and say if there were any."""
        if self.missed is None:
            return False
        self.colouring = _coloured(self.colouring.pattern + self.missed)
        self.missed = None
        return True

    def check(self, x: np.ndarray) -> None:
        """Raise if the caller's pattern is too thin at x."""
        row = self.thin_row(x)
        if row is not None:
            raise ValueError(
                f"jac_sparsity is too thin: residual {row} depends on a variable that its row "
                "leaves out. Add that entry, or leave jac_sparsity out."
            )

    def thin_row(self, x: np.ndarray) -> int | None:
        """Return a residual that depends on a variable which its row of the pattern leaves out.

        All the variables are moved at once, by irregular amounts. A residual is suspected if its
        change disagrees with the entries. Curvature or noise can do that too, so it is then proved
        by moving only the variables that its row leaves out.
        """
        if self.jacobian:
            return None
        differences = self.differences
        entries, steps = differences.entries_and_steps(self.colouring, x)
        matrix = self.colouring.matrix(entries)
        direction = steps * (2 + irregular_numbers(len(x), float)) / 3  # from ⅓ to all of each step
        low = differences.moved(x, -direction)
        high = differences.moved(x, direction)
        at_high = differences.residual(high)

        sizes = abs(matrix) @ (high - low)
        gaps = np.abs(matrix @ (high - low) - (at_high - differences.residual(low)))
        excess = gaps - _AGREEMENT * (sizes + sizes.mean())
        suspects = np.argsort(-excess)[: min(np.sum(excess > 0), _MOST_SUSPECTS)]
        for row in suspects:
            is_in_pattern = self.colouring.pattern[[row]].toarray()[0]
            others_low = np.where(is_in_pattern, high, low)
            if abs(differences.residual(others_low)[row] - at_high[row]) > _AGREEMENT * gaps[row]:
                return int(row)
        return None

    def _given(self, x: np.ndarray) -> np.ndarray:
        """Return the entries of the caller's Jacobian, or NaN once it has outgrown the pattern."""
        assert self.jacobian
        matrix = sparse.csr_array(self.jacobian(x))
        outside_the_pattern = (matrix != 0) > self.colouring.pattern
        if outside_the_pattern.nnz:
            self.missed = _pattern_of(matrix) + (0 if self.missed is None else self.missed)
        if self.missed is not None:
            return np.full(len(self.colouring.rows), np.nan)
        return matrix[self.colouring.rows, self.colouring.columns]


def sparse_way(
    jac_sparsity: AnyArray, jacobian: OfPoint | None, differences: Differences, x0: np.ndarray
) -> SparseWay | None:
    """Return the pattern of a call, checked at x0; or None where a dense Jacobian is as good."""
    if jacobian and not (len(x0) >= MIN_SIZE and sparse.issparse(jacobian(x0))):
        return None
    if not jacobian and jac_sparsity is None:
        return None
    matrix = _pattern_of(jacobian(x0) if jacobian else jac_sparsity)
    shape = (len(differences.residual(x0)), len(x0))
    if matrix.shape != shape:
        name = "jac" if jacobian else "jac_sparsity"
        raise ValueError(f"`{name}` has shape {matrix.shape}, but must have {shape}.")
    way = SparseWay(_coloured(matrix), differences, jacobian)
    if not way.is_small:
        way.check(x0)
    return way


def _pattern_of(matrix: AnyArray) -> sparse.csr_array:
    """Return true at each stored entry of a sparse matrix, or each non-zero one of a dense one."""
    entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    return sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), entries.shape)


def _coloured(pattern: sparse.csr_array) -> Colouring:
    """Colour a pattern, with even its densest rows, however many colours that takes."""
    colouring = coloured(pattern, pattern.shape[1] + 1, spares_rows=False)
    assert colouring
    return colouring


def as_result(pattern: Pattern, entries: np.ndarray) -> AnyArray:
    """Return `result.jac`: an array, unless that would be very large."""
    matrix = pattern.colouring.matrix(np.array(entries))
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _MAX_DENSE else matrix.copy()
