"""Steps by a sparse Cholesky factorisation on the host, in float64 whatever the dtype.

JᵀJ is formed here too: in float32 its rounding would swamp the soft modes of a long chain.
The ordering and the symbolic analysis are done once for each structure.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from lmjax.kernel.nodes import UnsupportedError
from lmjax.linear.cg import Operator
from lmjax.sparse.fronts import tree_of_fronts
from lmjax.sparse.multifrontal import Multifrontal
from lmjax.sparse.structure import Structure
from lmjax.tracing.host_call import host_call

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
