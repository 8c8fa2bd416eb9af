"""Steps by a sparse Cholesky factorisation on the host, in float64 whatever the dtype.

JᵀJ is formed here too: in float32 its rounding would swamp its smallest eigenvalues, such as those
of a long chain of poses. A `Gram` forms it, and a `Factorizer` factors it by whichever of two
methods suits its pattern. The ordering and the symbolic analysis are done once for each pattern.

In a problem in blocks, a *group* is one function that gives a block of residuals for each row of
its data. A *slot* is one of that function's arguments, and picks from one family of variables.

Each array that goes to the host costs a transfer. So the damping also says which parameters are
held: `with_held_marked` writes that, and `held_in` and `free_in` read it.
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

from lmjax.core.linear.cg import Operator
from lmjax.kernel.nodes import UnsupportedError
from lmjax.sparse.block_jacobian import Structure
from lmjax.sparse.multifrontal import Multifrontal, tree_of_fronts
from lmjax.tracing.host_function import host_call

# LAPACK does an operation this many times as fast as a factorisation that takes a column at a time.
_DENSE_ADVANTAGE = 8
# This stands in place of the damping of a parameter that may not move.
_HELD = -1


def with_held_marked(damping: Array, free: Array) -> Array:
    return jnp.where(free, damping, _HELD)


def held_in(marked_damping: np.ndarray) -> np.ndarray:
    return marked_damping < 0


def free_in(marked_damping: np.ndarray) -> np.ndarray:
    return marked_damping >= 0


def direct_solver(
    structure: Structure, jacobians: tuple[Array, ...], damping: Array, free: Array
) -> Operator:
    """Return a solver of the damped system of a problem in blocks, which calls the host."""
    solve = factorizer(structure).solve
    step = jax.ShapeDtypeStruct(damping.shape, damping.dtype)
    damping = with_held_marked(damping, free)
    return lambda vector: host_call(solve, step, jnp.where(free, vector, 0), damping, *jacobians)


@functools.lru_cache(maxsize=8)
def factorizer(structure: Structure) -> "Factorizer":
    return Factorizer(_BlockProducts(structure))


class Gram(Protocol):
    """The upper triangle of JᵀJ, for Jacobians of one pattern. It has the whole diagonal."""

    rows: np.ndarray  # of its entries, which are in the order of their columns
    columns: np.ndarray
    widths: np.ndarray  # of the blocks of parameters that share their rows

    def values(self, *jacobian: Any) -> np.ndarray:
        """Return the entries for one Jacobian, which comes as one or several arrays."""


class Factorizer:
    """Solves with JᵀJ + D, and keeps the last factorisation for further right-hand sides."""

    def __init__(self, gram: Gram) -> None:
        self._gram = gram
        self._diagonal = np.flatnonzero(gram.rows == gram.columns)
        self._solver = _best_solver(gram)
        self._system: list[np.ndarray] = []  # the damping and the Jacobian that were factored
        self._is_factored = False
        self._lock = threading.Lock()

    def solve(self, right: np.ndarray, damping: np.ndarray, *jacobian: np.ndarray) -> np.ndarray:
        """Return the solution, or NaN if there is no factor. The damping marks what is held."""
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
        """Return the entries of JᵀJ + D, with a row of the identity for each held parameter."""
        with np.errstate(all="ignore"):
            values = self._gram.values(*jacobian)
        held = held_in(damping)
        # A held parameter whose diagonal is zero has a column of zeros, and so nothing to clear.
        if np.any(values[self._diagonal[held]]):
            values[held[self._gram.rows] | held[self._gram.columns]] = 0
        values[self._diagonal] += np.abs(damping)
        return values


class ByColumns:
    """QDLDL's factorisation, which is the faster where the factor stays thin."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        starts = np.searchsorted(columns, np.arange(size + 1))
        identity = (rows == columns).astype(float)
        self.matrix = scipy.sparse.csc_matrix((identity, rows, starts), (size, size))
        self.solver = qdldl.Solver(self.matrix, upper=True)
        self.solve = self.solver.solve

    def factor(self, values: np.ndarray) -> bool:
        """Factor the matrix with these entries. This method reports no failure."""
        self.matrix.data = values
        self.solver.update(self.matrix, upper=True)
        return True


def _best_solver(gram: Gram) -> Multifrontal | ByColumns:
    """Return the factorisation that should take less time on this pattern.

    The multifrontal one works on dense matrices, its fronts. It takes `work` operations where the
    other takes `plain_work`, but each is faster.
    """
    block_of = np.repeat(np.arange(len(gram.widths)), gram.widths)
    tree = tree_of_fronts(block_of[gram.rows], block_of[gram.columns], gram.widths)
    if tree.work < _DENSE_ADVANTAGE * tree.plain_work:
        with contextlib.suppress(UnsupportedError):  # a platform without the kernel
            return Multifrontal(tree, gram.rows, gram.columns)
    return ByColumns(len(block_of), gram.rows, gram.columns)


class _BlockProducts:
    """The `Gram` of a problem in blocks, whose Jacobian is an array for each slot.

    Each block of residuals gives a small dense square of JᵀJ, over the unknowns that it reads. A
    sparse matrix of ones adds the elements of all those squares up into the entries.
    """

    def __init__(self, structure: Structure) -> None:
        size = structure.offsets[-1]
        slots = structure.slots
        by_group = itertools.groupby(range(len(slots)), lambda slot: slots[slot].group)
        self._groups = [list(members) for _, members in by_group]
        self.widths = np.repeat(structure.sizes, structure.counts)

        def unknowns_of(slot: int) -> np.ndarray:
            family = slots[slot].family
            width = structure.sizes[family]
            firsts = structure.offsets[family] + width * structure.index(slot).astype(np.int64)
            return firsts[:, None] + np.arange(width)

        rows_by_group = []
        columns_by_group = []
        for group in self._groups:
            read = np.hstack([unknowns_of(slot) for slot in group])
            down, across = np.broadcast_arrays(read[:, :, None], read[:, None, :])
            rows_by_group.append(down.ravel())
            columns_by_group.append(across.ravel())
        rows = np.concatenate(rows_by_group)
        columns = np.concatenate(columns_by_group)

        # The key of an entry is column × size + row, so that sorting orders them by column.
        upper = np.flatnonzero(rows <= columns)
        diagonal_keys = np.arange(size) * (size + 1)
        wanted = np.concatenate([columns[upper] * size + rows[upper], diagonal_keys])
        keys, places = np.unique(wanted, return_inverse=True)
        self._assemble = scipy.sparse.csr_array(
            (np.ones(len(upper)), (places[: len(upper)], upper)), (len(keys), len(rows))
        )
        self.columns, self.rows = np.divmod(keys, size)

    def values(self, *jacobian: np.ndarray) -> np.ndarray:
        """Return the entries of JᵀJ, from the blocks of J for each slot."""
        products = []
        for group in self._groups:
            blocks = np.concatenate([jacobian[slot] for slot in group], axis=2, dtype=float)
            products.append((np.ascontiguousarray(blocks.mT) @ blocks).reshape(-1))
        if len(products) == 1:  # which saves a copy
            return self._assemble @ products[0]
        return self._assemble @ np.concatenate(products)
