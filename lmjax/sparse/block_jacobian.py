"""A block-sparse Jacobian, and the operations that every sparse solver needs.

Sums of small block products, Σ AᵢᵀBⱼ, gathered by where each one belongs.

The terms of one target are packed into tiles, so that a tile is one matrix product, and the
tiles are taken a chunk at a time, so that no array holds a block for each term.

The sparsity of a problem, analysed once on the host.

A family is one array of variables. A slot is one argument of one group of residuals: it picks
from a family, and has a Jacobian block for each residual block of its group.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import diagonal_matrix
from lmjax.kernel.row_map import map_by_kernel
from lmjax.sparse.statement import Integers

_CHUNK_TERMS = 2**15
_MAX_TILE = 32
_MIN_DOT_LENGTH = 16  # a shorter contraction is faster written out


class ProductPlan(NamedTuple):
    left: Array  # [chunks, tiles, terms], -1 for padding
    right: Array
    targets: Array  # [chunks, tiles]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Runs of consecutive integers, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def plan_products(left: np.ndarray, right: np.ndarray, targets: np.ndarray) -> ProductPlan:
    order = np.argsort(targets, kind="stable")
    used, counts = np.unique(targets, return_counts=True)
    tile = _MAX_TILE
    while tile > 1 and np.sum(-(-counts // tile)) * tile > 1.3 * len(targets):
        tile //= 2
    tiles = -(-counts // tile)
    needed = max(int(tiles.sum()), 1)
    width = -(-needed // -(-needed * tile // _CHUNK_TERMS))
    total = -(-needed // width) * width
    places = ranges((np.cumsum(tiles) - tiles) * tile, counts)

    def spread(values: np.ndarray) -> np.ndarray:
        padded = np.full(total * tile, -1, np.int32)
        padded[places] = values[order]
        return padded.reshape(-1, width, tile)

    owners = np.zeros(total, np.int32)
    owners[: tiles.sum()] = np.repeat(used, tiles)
    with jax.ensure_compile_time_eval():
        return jax.device_put(ProductPlan(spread(left), spread(right), owners.reshape(-1, width)))  # type: ignore[arg-type]


def add_products(total: Array, plan: ProductPlan, left: Array, right: Array) -> Array:
    """Add to `total[target]` the product of each term. Blocks are [count, rows, columns]."""

    def one_tile(first: Array, second: Array, left: Array, right: Array) -> Array:
        a, b = (
            jnp.take(own, at, axis=0, mode="clip") for own, at in ((left, first), (right, second))
        )
        a = jnp.where(first[:, None, None] >= 0, a, 0)
        return jnp.einsum("tki,tkj->ij", a, b, precision="highest")

    def add(total: Array, chunk: ProductPlan) -> tuple[Array, None]:
        arguments = chunk.left, chunk.right, left, right
        products = map_by_kernel(one_tile, arguments, (True, True, False, False))
        return total.at[chunk.targets].add(products, mode="promise_in_bounds"), None

    return lax.scan(add, total, plan)[0]


def transposed_product(left: Array, right: Array) -> Array:
    """AᵀB for each pair of blocks."""
    if left.shape[1] >= _MIN_DOT_LENGTH:
        return jnp.einsum("nki,nkj->nij", left, right, precision="highest")
    terms = [left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def times(blocks: Array, vectors: Array) -> Array:
    """A v for each block."""
    terms = [blocks[:, :, k] * vectors[:, k, None] for k in range(blocks.shape[2])]
    return sum(terms[1:], terms[0])


def transposed_times(blocks: Array, vectors: Array) -> Array:
    """Aᵀ v for each block."""
    return transposed_product(blocks, vectors[:, :, None])[:, :, 0]


# Forming and factoring a dense reduced system beats CG up to about these sizes.
_MAX_DENSE_SIZE, _MAX_PAIRS = 2500, 2 * 10**7
_MIN_ELIMINATED_SHARE = 0.5


class BlockSlot(NamedTuple):
    group: int
    family: int
    picks: Integers


class Coupling(NamedTuple):
    """Off-diagonal blocks of JᵀJ: two slots of one group."""

    first: int
    second: int


class Indices(NamedTuple):
    """For each slot: its index, and the plan of its diagonal blocks."""

    picks: tuple[Array, ...]
    diagonals: tuple[ProductPlan, ...]


class Structure:
    def __init__(
        self, counts: tuple[int, ...], sizes: tuple[int, ...], slots: tuple[BlockSlot, ...]
    ) -> None:
        self.counts, self.sizes, self.slots = counts, sizes, slots
        self.offsets = np.cumsum([0, *np.multiply(counts, sizes)]).tolist()
        self.couplings = [
            Coupling(a, b)
            for a, b in itertools.combinations(range(len(slots)), 2)
            if slots[a].group == slots[b].group
        ]
        self.eliminated = self._choose_eliminated()
        self.kept = [family for family in range(len(counts)) if family != self.eliminated]
        # Each slot of a kept family that shares its group with the eliminated one, and that slot.
        self.links = [
            (a, b) if slots[b].family == self.eliminated else (b, a)
            for a, b in self.couplings
            if self.eliminated in (slots[a].family, slots[b].family)
        ]
        with jax.ensure_compile_time_eval():
            picks = tuple(jax.device_put(slot.picks.array.astype(np.int32)) for slot in slots)
        self.indices = Indices(picks, tuple(self.plan_by_row(s.picks.array) for s in slots))

    @staticmethod
    def plan_by_row(targets: np.ndarray) -> ProductPlan:
        rows = np.arange(len(targets))
        return plan_products(rows, rows, targets)

    def index(self, slot: int) -> np.ndarray:
        return self.slots[slot].picks.array

    def split(self, vector: Array) -> list[Array]:
        """A step as one [count, size] array for each family."""
        spans = zip(self.offsets, self.offsets[1:], self.sizes, strict=False)
        return [vector[first:last].reshape(-1, size) for first, last, size in spans]

    def best_solver(self, on_cpu: bool) -> str:
        reduced = sum(self.counts[family] * self.sizes[family] for family in self.kept)
        if self.eliminated is None or reduced > _MIN_ELIMINATED_SHARE * self.offsets[-1]:
            return "direct" if on_cpu else "cg"
        seen = sum(
            np.bincount(self.index(b), minlength=self.counts[self.eliminated])
            for _, b in self.links
        )
        is_small = reduced <= _MAX_DENSE_SIZE and np.sum(np.square(seen)) / 2 <= _MAX_PAIRS
        return "schur" if is_small else "cg"

    def _choose_eliminated(self) -> int | None:
        """The largest family of which no residual takes two, so that its JᵀJ is block diagonal."""
        families = [(self.slots[a].family, self.slots[b].family) for a, b in self.couplings]
        candidates = set(range(len(self.counts))) - {a for a, b in families if a == b}
        return max(candidates, key=lambda f: self.counts[f] * self.sizes[f], default=None)


analyse = functools.lru_cache(maxsize=8)(Structure)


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
