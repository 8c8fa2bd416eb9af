"""Steps by a sparse Cholesky factorisation on the host, in float64 whatever the dtype.

JᵀJ is formed here too: in float32 its rounding would swamp the soft modes of a long chain.
The ordering and the symbolic analysis are done once for each structure.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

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


class _Factorizer:
    """Holds the pattern of the upper triangle, and the last factorisation."""

    def __init__(self, structure: Structure) -> None:
        size, slots = structure.offsets[-1], structure.slots
        self.groups = [
            list(own) for _, own in itertools.groupby(range(len(slots)), lambda k: slots[k].group)
        ]

        def coordinates(slot: int) -> np.ndarray:
            family, width = slots[slot].family, structure.sizes[slots[slot].family]
            return (
                structure.offsets[family]
                + width * structure.index(slot)[:, None].astype(np.int64)
                + np.arange(width)
            )

        read = [np.hstack([coordinates(slot) for slot in group]) for group in self.groups]
        grids = [np.broadcast_arrays(own[:, :, None], own[:, None, :]) for own in read]
        rows, columns = (np.concatenate([grid[side].ravel() for grid in grids]) for side in (0, 1))
        upper = np.flatnonzero(rows <= columns)
        wanted = np.concatenate([columns[upper] * size + rows[upper], np.arange(size) * (size + 1)])
        keys, places = np.unique(wanted, return_inverse=True)
        self.assemble = scipy.sparse.csr_array(
            (np.ones(len(upper)), (places[: len(upper)], upper)), (len(keys), len(rows))
        )
        self.rows, self.columns, self.diagonal = keys % size, keys // size, places[len(upper) :]

        widths = np.repeat(structure.sizes, structure.counts)
        block = np.repeat(np.arange(len(widths)), widths)
        tree = tree_of_fronts(block[self.rows], block[self.columns], widths)
        solver: Any = None
        if tree.work < _DENSE_ADVANTAGE * tree.plain_work:
            with contextlib.suppress(UnsupportedError):  # a platform without the kernel
                solver = Multifrontal(tree, self.rows, self.columns)
        self.solver = solver or ByColumns(size, self.rows, self.columns)
        self.factored: Any = None
        self.is_factored, self.lock = False, threading.Lock()

    def solve(self, right: np.ndarray, *system: np.ndarray) -> np.ndarray:
        """`system` is the damping, negative for a parameter that is held, and each slot's J."""
        with self.lock:
            if self.factored is None or not all(map(np.array_equal, self.factored, system)):
                self.factored = None  # so that an interruption leaves nothing stale
                values = self._damped(system[0], system[1:])
                self.is_factored = bool(np.isfinite(values).all()) and self.solver.factor(values)
                self.factored = [array.copy() for array in system]
            if not self.is_factored:
                return np.full(len(right), np.nan)
            return self.solver.solve(right.astype(float))

    def _damped(self, damping: np.ndarray, jacobians: Sequence[np.ndarray]) -> np.ndarray:
        blocks = [
            np.concatenate([jacobians[k] for k in own], axis=2, dtype=float) for own in self.groups
        ]
        with np.errstate(all="ignore"):
            products = [(np.ascontiguousarray(block.mT) @ block).reshape(-1) for block in blocks]
        values = self.assemble @ (np.concatenate(products) if products[1:] else products[0])
        held = damping < 0
        if np.any(values[self.diagonal[held]]):
            values[held[self.rows] | held[self.columns]] = 0
        values[self.diagonal] += np.abs(damping)
        return values


factorizer = functools.lru_cache(maxsize=8)(_Factorizer)


def direct_solver(
    structure: Structure, jacobians: tuple[Array, ...], damping: Array, free: Array
) -> Operator:
    solve, result = factorizer(structure).solve, jax.ShapeDtypeStruct(damping.shape, damping.dtype)
    damping = jnp.where(free, damping, -1)
    return lambda vector: host_call(solve, result, jnp.where(free, vector, 0), damping, *jacobians)
