"""Steps by a sparse LDLᵀ factorisation on the host, from QDLDL.

The ordering and the symbolic analysis are done once for each structure.
"""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from lmjax.linear.cg import Operator
from lmjax.sparse.block_products import transposed_product
from lmjax.sparse.structure import Structure
from lmjax.tracing.host_call import host_call


class _Factorizer:
    """Holds the pattern of the upper triangle, and the last factorisation."""

    def __init__(self, structure: Structure) -> None:
        size, slots = structure.offsets[-1], structure.slots

        def coordinates(family: int, index: np.ndarray) -> np.ndarray:
            width = structure.sizes[family]
            return structure.offsets[family] + width * index[:, None] + np.arange(width)

        whole = [coordinates(f, np.arange(count)) for f, count in enumerate(structure.counts)]
        pairs = [(own, own) for own in whole] + [
            (
                coordinates(slots[a].family, structure.index(a)),
                coordinates(slots[b].family, structure.index(b)),
            )
            for a, b in structure.couplings
        ]
        grids = [np.broadcast_arrays(left[:, :, None], right[:, None, :]) for left, right in pairs]
        rows, columns = (np.concatenate([grid[side].ravel() for grid in grids]) for side in (0, 1))
        # A diagonal block holds both triangles. A coupling stands for itself and its mirror.
        is_coupling = np.arange(len(rows)) >= sum(grid[0].size for grid in grids[: len(whole)])
        weights = np.where(is_coupling, 1.0 + (rows == columns), rows <= columns)
        keys, places = np.unique(
            np.maximum(rows, columns) * size + np.minimum(rows, columns), return_inverse=True
        )
        self.assemble = scipy.sparse.csr_array((weights, (places, np.arange(len(rows)))))
        self.assemble.eliminate_zeros()
        self.rows, self.columns = keys % size, keys // size
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        starts = np.searchsorted(self.columns, np.arange(size + 1))
        identity = (self.rows == self.columns).astype(float)
        self.matrix = scipy.sparse.csc_matrix((identity, self.rows, starts), (size, size))
        self.solver = qdldl.Solver(self.matrix, upper=True)
        self.factored: Any = None
        self.lock = threading.Lock()

    def solve(self, entries: np.ndarray, damping: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A negative damping marks a parameter that is held."""
        with self.lock:
            if self.factored is None or not all(
                map(np.array_equal, self.factored, (damping, entries))
            ):
                data, held = self.assemble @ entries, damping < 0
                if np.any(data[self.diagonal[held]]):
                    data[held[self.rows] | held[self.columns]] = 0
                data[self.diagonal] += np.abs(damping)
                if not np.isfinite(data).all():
                    return np.full(len(right), np.nan)
                self.matrix.data = data
                self.solver.update(self.matrix, upper=True)
                self.factored = damping.copy(), entries.copy()
            return self.solver.solve(right.astype(float))


factorizer = functools.lru_cache(maxsize=8)(_Factorizer)


def direct_solver(
    structure: Structure,
    jacobians: tuple[Array, ...],
    diagonals: tuple[Array, ...],
    damping: Array,
    free: Array,
) -> Operator:
    couplings = [transposed_product(jacobians[a], jacobians[b]) for a, b in structure.couplings]
    entries = jnp.concatenate([block.reshape(-1) for block in (*diagonals, *couplings)])
    solve, result = factorizer(structure).solve, jax.ShapeDtypeStruct(damping.shape, damping.dtype)
    damping = jnp.where(free, damping, -1)
    return lambda vector: host_call(solve, result, entries, damping, jnp.where(free, vector, 0))
