"""Dividing a batch into the pieces that are read at one time."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lmjax.problem.rows import Rows

_MAX_BOX_BYTES = 2**29  # a larger block of a stored array is read more than once


class Span(NamedTuple):
    first: int
    last: int

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read(self.first, self.last)

    def places(self) -> Any:
        return slice(self.first, self.last)

    @property
    def size(self) -> int:
        return self.last - self.first


class Box(NamedTuple):
    ends: tuple[tuple[int, int], ...]  # along each batch axis
    batch: tuple[int, ...]

    def read(self, leaf: Rows) -> np.ndarray:
        return leaf.read_box(tuple(itertools.starmap(slice, self.ends)))

    def places(self) -> Any:
        return np.ravel_multi_index(
            np.ix_(*itertools.starmap(range, self.ends)), self.batch
        ).ravel()

    @property
    def size(self) -> int:
        return math.prod(last - first for first, last in self.ends)


def pieces(
    leaves: Sequence[Any], count: int, capacity: int, workers: int
) -> list[Span] | list[Box]:
    """Whole chunks of the largest array that has its own; or else equal spans of rows."""
    chunked = [
        leaf
        for leaf in leaves
        if isinstance(leaf, Rows)
        and getattr(leaf.array, "chunks", None)
        and tuple(leaf.array.shape) == (*leaf.batch, *leaf.row_shape)
    ]
    if chunked:
        return _boxes(max(chunked, key=lambda leaf: math.prod(leaf.row_shape)), capacity)
    number = min(count, workers * math.ceil(count / (capacity * workers)))
    return [Span(count * k // number, count * (k + 1) // number) for k in range(number)]


def _boxes(leaf: Rows, capacity: int) -> list[Box]:
    # dask lists the length of each chunk, and Zarr and HDF5 give one for all.
    edges = [
        [0, *itertools.accumulate(own)]
        if isinstance(own, tuple)
        else [*range(0, length, own), length]
        for own, length in zip(leaf.array.chunks, leaf.batch, strict=False)
    ]
    edges = [sorted(set(own)) for own in edges]

    def largest() -> int:
        return math.prod(int(np.diff(own).max()) for own in edges)

    for axis in reversed(range(len(edges))):  # small chunks are read several at a time
        step = max(1, capacity // largest())
        edges[axis] = [*edges[axis][:-1:step], edges[axis][-1]]
    most = max(1, _MAX_BOX_BYTES // (math.prod(leaf.row_shape) * leaf.array.dtype.itemsize))
    for axis, length in enumerate(leaf.batch):
        if largest() > most:
            step = max(1, int(np.diff(edges[axis]).max()) * most // largest())
            edges[axis] = sorted({*edges[axis], *range(0, length, step)})
    return [Box(ends, leaf.batch) for ends in itertools.product(*map(itertools.pairwise, edges))]
