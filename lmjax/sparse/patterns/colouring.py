"""A sparse Jacobian in a few passes: columns that share no row are taken together."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_MAX_DENSE_ROWS = 32
_DENSE_ROW = 32  # entries; and as many times those of the usual row


class Colouring(NamedTuple):
    """A pattern's entries are numbered row by row."""

    pattern: sparse.csr_array
    rows: np.ndarray  # of each entry
    colours: np.ndarray  # of each column
    dense_rows: np.ndarray  # which the colours ignore, and which take a reverse pass each

    @property
    def columns(self) -> np.ndarray:
        """Of each entry."""
        return self.pattern.indices

    @property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.pattern.indptr), self.pattern.shape)

    def places(self) -> np.ndarray:
        """Of each entry, in the passes of the colours followed by the dense rows, all flattened."""
        height, width = self.pattern.shape
        in_a_pass = self.colours[self.columns].astype(np.int64) * height + self.rows
        in_a_row = np.searchsorted(self.dense_rows, self.rows) * width + self.columns
        is_dense = np.isin(self.rows, self.dense_rows)
        return np.where(is_dense, self.colour_count * height + in_a_row, in_a_pass)


def coloured(pattern: sparse.csr_array, most: int, spares_rows: bool) -> Colouring | None:
    """Greedily, in the order of the columns; None if that needs more than `most` colours."""
    pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
    pattern.sum_duplicates()
    pattern.indices, pattern.indptr = sparse.safely_cast_index_arrays(pattern, np.int32)
    counts = np.diff(pattern.indptr)
    is_dense = counts > min(_DENSE_ROW * max(np.median(counts), 1), max(most, _DENSE_ROW))
    is_dense &= spares_rows and is_dense.sum() <= _MAX_DENSE_ROWS
    if counts[~is_dense].max(initial=0) > most:
        return None
    columns = sparse.csc_array(pattern[~is_dense])
    taken = [0] * columns.shape[0]  # for each row, a bit for each colour in it
    colours = []
    ends = columns.indptr.tolist()
    for first, last in zip(ends, ends[1:], strict=False):
        rows = columns.indices[first:last].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_unused = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest_unused
        colours.append(lowest_unused.bit_length() - 1)
    if max(colours) >= most:
        return None
    of_entries = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return Colouring(pattern, of_entries, np.array(colours, np.int32), np.flatnonzero(is_dense))
