"""Steps by a sparse Cholesky factorisation on the host, in float64 whatever the dtype.

JᵀJ is formed here too: in float32 its rounding would swamp the soft modes of a long chain.
The ordering and the symbolic analysis are done once for each structure.

The numeric half of a multifrontal Cholesky factorisation, by LAPACK.

Only lower triangles are kept, by rows, which LAPACK reads as upper triangles by columns.
All memory is laid out once, since fresh pages would cost more than the arithmetic.

The symbolic half of a multifrontal Cholesky factorisation: an order, and a tree of fronts.

A front is a dense matrix. It eliminates some variables, and leaves an update of those on its
boundary for its parent. Liu, "The multifrontal method for sparse matrix solution" (1992).

Adding a child's update to its parent front, in machine code: NumPy indexes too slowly.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse
from jax import Array
from scipy.linalg import blas, lapack

from lmjax.core.linear.cg import Operator
from lmjax.kernel.assembly import WORD, Cells, Module
from lmjax.kernel.machine import MachineCode, ObjectCode
from lmjax.kernel.nodes import UnsupportedError
from lmjax.sparse.block_jacobian import Structure, ranges
from lmjax.tracing.host_function import host_call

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


def extend_add(
    source: np.ndarray, places: np.ndarray, panel: np.ndarray, update: np.ndarray
) -> Callable[[], None]:
    """A call that adds the lower triangle of `source` at these rising places, and clears it.

    The parent's first columns are its `panel`, and the square beside and below is its `update`.
    """
    places, size = places.astype(np.int64), panel.shape[1]
    arrays = (a.ctypes.data_as(ctypes.c_void_p) for a in (source, places, panel, update))
    sizes = len(places), int(np.sum(places < size)), size, len(update)
    return functools.partial(_routine()[0], *arrays, *sizes)


@functools.cache
def _routine() -> tuple[Callable[..., None], MachineCode]:
    module = Module()
    with module.function("extend_add", "void", *["ptr"] * 4, *[WORD] * 4) as (code, arguments):
        source, places, panel, update = map(Cells, arguments, ("double", WORD, "double", "double"))
        side, split, size, rest = arguments[4:]
        for i in code.each(0, side):
            row, middle = Cells(source.at(i * side), "double"), split.at_most(i + 1)
            for whole, start, first, last in (
                (panel, places[i] * size, 0, middle),
                (update, (places[i] - size) * rest - size, middle, i + 1),
            ):
                for j in code.each(first, last):  # type: ignore[arg-type]
                    place = start + places[j]
                    whole[place], row[j] = whole[place] + row[j], 0
    machine = MachineCode(ObjectCode.of(str(module)))
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 4)
    return signature(machine.address("extend_add")), machine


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


_DENSE_ADVANTAGE = 8  # of LAPACK's speed over that of a column at a time


class ByColumns:
    """QDLDL, which is the faster where the factor stays thin."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        starts, identity = np.searchsorted(columns, np.arange(size + 1)), 1.0 * (rows == columns)
        self.matrix = scipy.sparse.csc_matrix((identity, rows, starts), (size, size))
        self.solver = qdldl.Solver(self.matrix, upper=True)
        self.solve = self.solver.solve

    def factor(self, values: np.ndarray) -> bool:
        self.matrix.data = values
        self.solver.update(self.matrix, upper=True)
        return True


class Gram(Protocol):
    """The upper triangle of JᵀJ, for Jacobians of one pattern. It has the whole diagonal."""

    rows: np.ndarray  # of its entries, which are in the order of their columns
    columns: np.ndarray
    widths: np.ndarray  # of the blocks of parameters that share their rows

    def values(self, *jacobian: Any) -> np.ndarray: ...


class Factorizer:
    """Solves with JᵀJ + D, and keeps the last factorisation."""

    def __init__(self, gram: Gram) -> None:
        self._gram = gram
        self._diagonal = np.flatnonzero(gram.rows == gram.columns)
        block = np.repeat(np.arange(len(gram.widths)), gram.widths)
        tree = tree_of_fronts(block[gram.rows], block[gram.columns], gram.widths)
        solver: Any = None
        if tree.work < _DENSE_ADVANTAGE * tree.plain_work:
            with contextlib.suppress(UnsupportedError):  # a platform without the kernel
                solver = Multifrontal(tree, gram.rows, gram.columns)
        self._solver = solver or ByColumns(len(block), gram.rows, gram.columns)
        self._system: list[np.ndarray] = []
        self._is_factored = False
        self._lock = threading.Lock()

    def solve(self, right: np.ndarray, damping: np.ndarray, *jacobian: np.ndarray) -> np.ndarray:
        """The damping is negative for a parameter that is held. NaN if there is no factor."""
        system = damping, *jacobian
        with self._lock:
            if not (self._system and all(map(np.array_equal, self._system, system))):
                self._system = []  # so that an interruption leaves nothing stale
                values = self._damped(damping, jacobian)
                self._is_factored = bool(np.isfinite(values).all()) and self._solver.factor(values)
                self._system = [array.copy() for array in system]
            if not self._is_factored:
                return np.full(len(right), np.nan)
            return self._solver.solve(right.astype(float))

    def _damped(self, damping: np.ndarray, jacobian: Sequence[np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self._gram.values(*jacobian)
        held = damping < 0
        if np.any(values[self._diagonal[held]]):
            values[held[self._gram.rows] | held[self._gram.columns]] = 0
        values[self._diagonal] += np.abs(damping)
        return values


class _BlockProducts:
    """The `Gram` of a problem in blocks, whose Jacobian is an array for each slot."""

    def __init__(self, structure: Structure) -> None:
        size, slots = structure.offsets[-1], structure.slots
        by_group = itertools.groupby(range(len(slots)), lambda slot: slots[slot].group)
        self._groups = [list(members) for _, members in by_group]
        self.widths = np.repeat(structure.sizes, structure.counts)

        def coordinates(slot: int) -> np.ndarray:
            family = slots[slot].family
            width = structure.sizes[family]
            firsts = structure.offsets[family] + width * structure.index(slot).astype(np.int64)
            return firsts[:, None] + np.arange(width)

        read = [np.hstack([coordinates(slot) for slot in group]) for group in self._groups]
        grids = [np.broadcast_arrays(own[:, :, None], own[:, None, :]) for own in read]
        rows, columns = (np.concatenate([grid[side].ravel() for grid in grids]) for side in (0, 1))
        upper = np.flatnonzero(rows <= columns)
        wanted = np.concatenate([columns[upper] * size + rows[upper], np.arange(size) * (size + 1)])
        keys, places = np.unique(wanted, return_inverse=True)
        self._assemble = scipy.sparse.csr_array(
            (np.ones(len(upper)), (places[: len(upper)], upper)), (len(keys), len(rows))
        )
        self.columns, self.rows = np.divmod(keys, size)

    def values(self, *jacobian: np.ndarray) -> np.ndarray:
        products = []
        for group in self._groups:
            blocks = np.concatenate([jacobian[slot] for slot in group], axis=2, dtype=float)
            products.append((np.ascontiguousarray(blocks.mT) @ blocks).reshape(-1))
        return self._assemble @ (np.concatenate(products) if products[1:] else products[0])


@functools.lru_cache(maxsize=8)
def factorizer(structure: Structure) -> Factorizer:
    return Factorizer(_BlockProducts(structure))


def direct_solver(
    structure: Structure, jacobians: tuple[Array, ...], damping: Array, free: Array
) -> Operator:
    solve, result = factorizer(structure).solve, jax.ShapeDtypeStruct(damping.shape, damping.dtype)
    damping = jnp.where(free, damping, -1)
    return lambda vector: host_call(solve, result, jnp.where(free, vector, 0), damping, *jacobians)
