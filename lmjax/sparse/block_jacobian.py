"""A block-sparse Jacobian, and the operations that every sparse solver needs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.kernel.row_map import map_by_kernel
from lmjax.linear import unrolled
from lmjax.linear.base import diagonal_matrix
from lmjax.sparse.block_products import times, transposed_times
from lmjax.sparse.structure import Indices, Structure


class Blocks(NamedTuple):
    jacobians: tuple[Array, ...]  # for each slot, [residual blocks, rows, size]
    diagonals: tuple[Array, ...]  # for each family, its blocks on the diagonal of JᵀJ


@dataclass(frozen=True)
class Jacobian:
    structure: Structure
    indices: Indices
    blocks: Sequence[Array]

    def push(self, steps: Mapping[int, Array]) -> dict[int, Array]:
        """J times a step in some families, by group."""
        rows: dict[int, Array] = {}
        for slot, pick, block in zip(
            self.structure.slots, self.indices.picks, self.blocks, strict=True
        ):
            if slot.family in steps:
                picked = jnp.take(steps[slot.family], pick, axis=0, mode="clip")
                rows[slot.group] = rows.get(slot.group, 0) + times(block, picked)
        return rows

    def pull(self, rows: Mapping[int, Array], families: Iterable[int]) -> dict[int, Array]:
        """Jᵀ times rows given by group, in some families."""
        counts, sizes, dtype = self.structure.counts, self.structure.sizes, self.blocks[0].dtype
        sums = {family: jnp.zeros((counts[family], sizes[family]), dtype) for family in families}
        for slot, pick, block in zip(
            self.structure.slots, self.indices.picks, self.blocks, strict=True
        ):
            if slot.family in sums and slot.group in rows:
                terms = transposed_times(block, rows[slot.group])
                sums[slot.family] = sums[slot.family].at[pick].add(terms, mode="promise_in_bounds")
        return sums


def join(parts: Mapping[int, Array]) -> Array:
    return jnp.concatenate([parts[family].reshape(-1) for family in sorted(parts)])


def inverse_roots(blocks: Array, damping: Array, free: Array) -> Array:
    """For each block, Q with Q Qᵀ = (block + damping)⁻¹, and zero in the rows that are not free."""

    def one(block: Array, damping: Array, free: Array) -> Array:
        matrix = jnp.where(free[:, None] & free[None, :], block, 0)
        matrix += diagonal_matrix(jnp.where(free, damping, 1))
        identity = jnp.eye(len(free), dtype=block.dtype)
        if len(free) > unrolled.MAX_SIZE:
            lower = jnp.linalg.cholesky(matrix)
            result = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
        else:
            triangle = unrolled.eliminate(matrix)
            scale = jnp.sqrt(jnp.stack(triangle.inverse_pivots))
            result = triangle.back_substitute(list(identity)) * scale[None, :]
        return jnp.where(free[:, None], result, 0)

    return map_by_kernel(one, (blocks, damping, free), (True, True, True))


def times_inverse(roots: Array, vectors: Array) -> Array:
    return times(roots, transposed_times(roots, vectors))
