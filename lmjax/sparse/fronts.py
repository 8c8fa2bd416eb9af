"""The symbolic half of a multifrontal Cholesky factorisation: an order, and a tree of fronts.

A front is a dense matrix. It eliminates some variables, and leaves an update of those on its
boundary for its parent. Liu, "The multifrontal method for sparse matrix solution" (1992).
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from lmjax.sparse.block_products import ranges

# In floating-point operations: the calls for one front, and moving one entry to its parent.
_OVERHEAD, _MOVE = 4e5, 20


class Front(NamedTuple):
    own: slice  # of the variables in their new order
    boundary: np.ndarray
    children: list[int]


class Tree(NamedTuple):
    order: np.ndarray  # the variable at each new place
    fronts: list[Front]  # children come before their parents
    work: float  # the operations of a factorisation by fronts, with its overheads
    plain_work: float  # and of one that takes a column at a time


def tree_of_fronts(first: np.ndarray, second: np.ndarray, widths: np.ndarray) -> Tree:
    """For a matrix of blocks of these widths, with a block wherever `first` meets `second`."""
    count = len(widths)
    rows, columns = np.minimum(first, second), np.maximum(first, second)
    pattern = scipy.sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (count, count))
    pattern += (len(rows) + 1) * scipy.sparse.identity(count, format="csc")
    lower, _, blocks = qdldl.Solver(pattern, upper=True).factors()  # in minimum-degree order
    lower.sort_indices()
    below = np.split(lower.indices, lower.indptr[1:-1])
    sizes = widths[blocks].tolist()
    heights = [int(widths[blocks[column]].sum()) for column in below]
    plain_work = sum(n * (n + m) ** 2 for n, m in zip(sizes, heights, strict=True))

    members, children = [[k] for k in range(count)], [list[int]() for _ in range(count)]
    for k in range(count):
        waiting, children[k] = sorted(children[k], key=heights.__getitem__, reverse=True), []
        for child in waiting:
            apart = _work(sizes[child], heights[child]) + _work(sizes[k], heights[k])
            if _work(sizes[child] + sizes[k], heights[k]) <= apart:
                sizes[k] += sizes[child]
                members[k], members[child] = members[child] + members[k], []
                children[k] += children[child]
            else:
                children[k].append(child)
        if len(below[k]):
            children[below[k][0]].append(k)

    heads = [k for k in range(count) if members[k]]
    number = {k: place for place, k in enumerate(heads)}
    sequence = np.concatenate([members[k] for k in heads])
    own_widths, starts = widths[blocks], np.empty(count, int)
    starts[sequence] = np.cumsum(own_widths[sequence]) - own_widths[sequence]
    fronts = [
        Front(
            slice(starts[members[k][0]], starts[members[k][0]] + sizes[k]),
            np.sort(ranges(starts[below[k]], own_widths[below[k]])),
            [number[child] for child in children[k]],
        )
        for k in heads
    ]
    order = ranges((np.cumsum(widths) - widths)[blocks[sequence]], own_widths[sequence])
    return Tree(order, fronts, sum(_work(sizes[k], heights[k]) for k in heads), plain_work)


def _work(own: int, boundary: int) -> float:
    arithmetic = own**3 / 3 + own**2 * boundary + own * boundary**2
    return _OVERHEAD + arithmetic + _MOVE * (own + boundary) ** 2
