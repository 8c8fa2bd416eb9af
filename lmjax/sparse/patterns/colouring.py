"""A sparse Jacobian in a few passes: columns that share no row are taken together."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_MAX_DENSE_ROWS = 32
_DENSE_ROW = 32  # entries; and as many times those of the usual row


class Colouring(NamedTuple):
    colours: np.ndarray  # of each column
    owners: np.ndarray  # [colours, rows]: the column of each entry, or one past the last for none
    dense_rows: np.ndarray  # which have no owners, and take a reverse pass each


def coloured(pattern: sparse.csr_array, most: int, spares_rows: bool) -> Colouring | None:
    """Greedily, in the order of the columns; None if that needs more than `most` colours."""
    (rows, size), counts = pattern.shape, np.diff(pattern.indptr)
    is_dense = counts > _DENSE_ROW * max(np.median(counts), 1)
    is_dense &= spares_rows and is_dense.sum() <= _MAX_DENSE_ROWS
    if counts[~is_dense].max(initial=0) > most:
        return None
    columns = sparse.csc_array(sparse.diags_array(1.0 * ~is_dense) @ pattern)
    columns.eliminate_zeros()
    taken, colours, ends = [0] * rows, [], columns.indptr.tolist()  # a bit for each colour in a row
    for first, last in zip(ends, ends[1:], strict=False):
        own, used = columns.indices[first:last].tolist(), 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in own:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    if max(colours) >= most:
        return None
    found, owners = np.array(colours, np.int32), np.full((max(colours) + 1, rows), size, np.int32)
    each = np.repeat(np.arange(size), np.diff(columns.indptr))
    owners[found[each], columns.indices] = each
    return Colouring(found, owners, np.flatnonzero(is_dense))
