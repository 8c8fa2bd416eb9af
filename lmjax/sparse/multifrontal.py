"""The numeric half of a multifrontal Cholesky factorisation, by LAPACK.

Only lower triangles are kept, by rows, which LAPACK reads as upper triangles by columns.
All memory is laid out once, since fresh pages would cost more than the arithmetic.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from lmjax.sparse.extend_add import extend_add
from lmjax.sparse.fronts import Front, Tree


class _Dense(NamedTuple):
    """One front's memory."""

    root: np.ndarray  # [own, own]
    link: np.ndarray  # [own, boundary]
    update: np.ndarray  # [boundary, boundary]
    gathers: list[Callable[[], None]]  # each adds a child's update, and leaves that as zeros


class Multifrontal:
    """Factors matrices with one entry of each mirrored pair at these `rows` and `columns`."""

    def __init__(self, tree: Tree, rows: np.ndarray, columns: np.ndarray) -> None:
        self.order, self.fronts = tree.order, tree.fronts
        places = np.argsort(tree.order)[np.stack([rows, columns])]
        rows, columns = places.max(axis=0), places.min(axis=0)
        by_column = np.argsort(columns, kind="stable")
        ends = np.searchsorted(columns[by_column], [front.own.stop for front in self.fronts])
        insides = [np.r_[front.own, front.boundary] for front in self.fronts]
        sizes = [front.own.stop - front.own.start for front in self.fronts]
        starts = np.cumsum([0, *(len(a) * n for a, n in zip(insides, sizes, strict=True))])
        self.panels, self.places = np.empty(starts[-1]), np.empty(len(rows), int)
        self.dense: list[_Dense] = []
        for front, inside, size, start, entries, update in zip(
            self.fronts,
            insides,
            sizes,
            starts,
            np.split(by_column, ends),
            _updates(self.fronts),
            strict=False,
        ):
            row = np.searchsorted(inside, rows[entries])
            self.places[entries] = start + row * size + columns[entries] - front.own.start
            panel = self.panels[start : start + len(inside) * size].reshape(-1, size)
            gathers = [
                extend_add(
                    self.dense[k].update,
                    np.searchsorted(inside, self.fronts[k].boundary),
                    panel,
                    update,
                )
                for k in front.children
            ]
            self.dense.append(_Dense(panel[:size].T, panel[size:].T, update, gathers))

    def factor(self, values: np.ndarray) -> bool:
        """False if the matrix is not positive definite."""
        self.panels.fill(0)
        self.panels[self.places] = values
        for root, link, update, gathers in self.dense:
            for gather in gathers:
                gather()
            if lapack.dpotrf(root, clean=False, overwrite_a=True)[1]:
                for other in self.dense:
                    other.update.fill(0)
                return False
            if link.size:
                blas.dtrsm(1.0, root, link, trans_a=True, overwrite_b=True)
                blas.dsyrk(-1.0, link, 1.0, update.T, trans=True, overwrite_c=True)
        return True

    def solve(self, right: np.ndarray) -> np.ndarray:
        x, pairs = right[self.order], list(zip(self.fronts, self.dense, strict=True))
        for (own, boundary, _), (root, link, *_) in pairs:
            x[own] = blas.dtrsv(root, x[own], trans=True)
            if link.size:
                x[boundary] -= blas.dgemv(1.0, link, x[own], trans=True)
        for (own, boundary, _), (root, link, *_) in reversed(pairs):
            if link.size:
                x[own] -= blas.dgemv(1.0, link, x[boundary])
            x[own] = blas.dtrsv(root, x[own])
        result = np.empty_like(x)
        result[self.order] = x
        return result


def _updates(fronts: list[Front]) -> Iterator[np.ndarray]:
    """A square for each front, in memory that is used again once its parent has read it."""
    owned: list[np.ndarray] = []
    spare: list[np.ndarray] = []
    for front in fronts:
        side = len(front.boundary)
        fitting = [k for k, memory in enumerate(spare) if side**2 <= len(memory) <= 4 * side**2]
        owned.append(spare.pop(fitting[-1]) if fitting else np.zeros(side**2))
        spare += [owned[child] for child in front.children]
        yield owned[-1][: side**2].reshape(side, side)
