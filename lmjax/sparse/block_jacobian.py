"""A Jacobian of small dense blocks: where the blocks lie, and products with them.

A *family* is one array of variables, such as the cameras of a bundle. A *group* is one function of
some variables, which gives a block of residuals for each of its rows of data. A *slot* is one
argument of one group. It picks from a family, and has a block of J for each block of residuals.

A Schur complement *eliminates* one family, such as the points of a bundle, and leaves a *reduced
system* in the families that are *kept*.

`Structure` analyses the picks once, on the host. `Jacobian` multiplies by J and by Jᵀ.
`add_products` forms blocks of JᵀJ, as sums Σ AᵢᵀBⱼ that a `ProductPlan` has gathered by where each
belongs.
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
from lmjax.core.named_types import AnyArray
from lmjax.kernel.row_map import map_by_kernel
from lmjax.sparse.statement import Integers

# Forming and factoring a dense reduced system beats conjugate gradients up to about these sizes.
_MAX_DENSE_SIZE = 2500  # unknowns
_MAX_PAIRS = 2 * 10**7  # products of blocks
# It is not worth eliminating a family that has less than this share of the unknowns.
_MIN_ELIMINATED_SHARE = 0.5

# A chunk of a `ProductPlan` has about this many terms at most, which bounds its memory.
_CHUNK_TERMS = 2**15
# A tile has at most this many terms. Each target's last tile is padded, so the tiles are halved
# until all of them together hold no more than `_MOST_PADDED` times the real terms.
_MAX_TILE = 32
_MOST_PADDED = 1.3
# A sum of fewer products than this is faster term by term than as a matrix product.
_MIN_DOT_LENGTH = 16

ByFamily = dict[int, Array]  # a vector, as a [variables, size] array for each of some families
ByGroup = dict[int, Array]  # residuals, as a [blocks, rows] array for each of some groups


class BlockSlot(NamedTuple):
    """One argument of a group, with the variable of its family that each block takes."""

    group: int
    family: int
    picks: Integers


class Coupling(NamedTuple):
    """Two slots of one group. They make blocks of JᵀJ off its diagonal."""

    first: int
    second: int


class EliminatedLink(NamedTuple):
    """Two slots of one group, of which one picks from the eliminated family."""

    kept: int
    eliminated: int


class ProductPlan(NamedTuple):
    """Which blocks to multiply, and where to add each product.

    The terms of one target are packed into tiles, so that a tile is one matrix product. The tiles
    are taken a chunk at a time, so that no array holds a block for each term.
    """

    left: Array  # [chunks, tiles, terms]: the number of each left block, or -1 for padding
    right: Array
    targets: Array  # [chunks, tiles]


class Indices(NamedTuple):
    """For each slot, on the device: its picks, and the plan of its diagonal blocks of JᵀJ."""

    picks: tuple[Array, ...]
    diagonals: tuple[ProductPlan, ...]


class Blocks(NamedTuple):
    """What a linearisation keeps."""

    jacobians: tuple[Array, ...]  # for each slot, [residual blocks, rows, size]
    diagonals: tuple[Array, ...]  # for each family, its blocks on the diagonal of JᵀJ


class Structure:
    """The sparsity of a problem.

    Attributes:
        counts: the number of variables in each family.
        sizes: the length of a step in one variable of each family.
        slots: the slots of all the groups, in order.
        offsets: where each family begins in a flat step, and last the step's length.
        couplings: every two slots of one group.
        eliminated: the family that a Schur complement would eliminate, if there is one.
        kept: the other families.
        links: the couplings of a kept family with the eliminated one.
        indices: what the compiled code needs of all this, as arrays on the device.
    """

    def __init__(
        self, counts: tuple[int, ...], sizes: tuple[int, ...], slots: tuple[BlockSlot, ...]
    ) -> None:
        self.counts = counts
        self.sizes = sizes
        self.slots = slots
        self.offsets = np.cumsum([0, *np.multiply(counts, sizes)]).tolist()
        self.couplings = [
            Coupling(first, second)
            for first, second in itertools.combinations(range(len(slots)), 2)
            if slots[first].group == slots[second].group
        ]

        self.eliminated = self._choose_eliminated()
        self.kept = [family for family in range(len(counts)) if family != self.eliminated]
        self.links = []
        for first, second in self.couplings:
            if slots[second].family == self.eliminated:
                self.links.append(EliminatedLink(kept=first, eliminated=second))
            elif slots[first].family == self.eliminated:
                self.links.append(EliminatedLink(kept=second, eliminated=first))

        with jax.ensure_compile_time_eval():  # a structure outlives the trace that first needs it
            picks = tuple(jax.device_put(slot.picks.array.astype(np.int32)) for slot in slots)
        self.indices = Indices(picks, tuple(self.plan_by_row(slot.picks.array) for slot in slots))

    @staticmethod
    def plan_by_row(targets: np.ndarray) -> ProductPlan:
        """Plan to add the product of the i-th left and right blocks at `targets[i]`, for each i."""
        rows = np.arange(len(targets))
        return plan_products(rows, rows, targets)

    def index(self, slot: int) -> np.ndarray:
        """Return the variable that a slot picks for each block."""
        return self.slots[slot].picks.array

    @property
    def kept_size(self) -> int:
        """The number of unknowns in the kept families."""
        return sum(self.counts[family] * self.sizes[family] for family in self.kept)

    def split(self, vector: Array) -> list[Array]:
        """Cut a flat step into a [count, size] array for each family."""
        spans = zip(self.offsets, self.offsets[1:], self.sizes, strict=False)
        return [vector[first:last].reshape(-1, size) for first, last, size in spans]

    def best_solver(self, on_cpu: bool) -> str:
        """Return the linear solver that "auto" stands for."""
        if self.eliminated is None or self.kept_size > _MIN_ELIMINATED_SHARE * self.offsets[-1]:
            return "direct" if on_cpu else "cg"
        # A point that n cameras see adds a product to the reduced system for each pair of them.
        count = self.counts[self.eliminated]
        seen = sum(np.bincount(self.index(link.eliminated), minlength=count) for link in self.links)
        pairs = np.sum(np.square(seen)) / 2
        return "schur" if self.kept_size <= _MAX_DENSE_SIZE and pairs <= _MAX_PAIRS else "cg"

    def _choose_eliminated(self) -> int | None:
        """Pick the largest family of which no residual takes two. Its JᵀJ is block diagonal."""
        candidates = set(range(len(self.counts)))
        for first, second in self.couplings:
            if self.slots[first].family == self.slots[second].family:
                candidates.discard(self.slots[first].family)
        return max(
            candidates, key=lambda family: self.counts[family] * self.sizes[family], default=None
        )


# Equal picks give the very same `Structure`, which then keys the compiled code.
analyse = functools.lru_cache(maxsize=8)(Structure)


@dataclass(frozen=True)
class Jacobian:
    """J, as its blocks for each slot."""

    structure: Structure
    indices: Indices
    blocks: Sequence[Array]

    def push(self, steps: Mapping[int, Array]) -> ByGroup:
        """Return J times a step that is given for some families, and is zero in the others."""
        rows: ByGroup = {}
        for slot, pick, block in self._by_slot():
            if slot.family in steps:
                picked = jnp.take(steps[slot.family], pick, axis=0, mode="clip")
                rows[slot.group] = rows.get(slot.group, 0) + times(block, picked)
        return rows

    def pull(self, rows: Mapping[int, Array], families: Iterable[int]) -> ByFamily:
        """Return Jᵀ times residuals that are given for some groups, in these families."""
        shapes = list(zip(self.structure.counts, self.structure.sizes, strict=True))
        sums = {family: jnp.zeros(shapes[family], self.blocks[0].dtype) for family in families}
        for slot, pick, block in self._by_slot():
            if slot.family in sums and slot.group in rows:
                terms = transposed_times(block, rows[slot.group])
                sums[slot.family] = sums[slot.family].at[pick].add(terms, mode="promise_in_bounds")
        return sums

    def _by_slot(self) -> Iterable[tuple[BlockSlot, Array, Array]]:
        return zip(self.structure.slots, self.indices.picks, self.blocks, strict=True)


def join(parts: Mapping[int, Array]) -> Array:
    """Flatten a vector that is given by family."""
    return join_all(parts[family] for family in sorted(parts))


def join_all(parts: Iterable[Array]) -> Array:
    """Flatten arrays, end to end."""
    return jnp.concatenate([part.reshape(-1) for part in parts])


def plan_products(left: np.ndarray, right: np.ndarray, targets: np.ndarray) -> ProductPlan:
    """Plan to add, for each term, the product of the blocks `left` and `right` at its target."""
    used_targets, term_counts = np.unique(targets, return_counts=True)
    tile = _MAX_TILE
    while tile > 1 and np.sum(_ceil_div(term_counts, tile)) * tile > _MOST_PADDED * len(targets):
        tile //= 2
    tile_counts = _ceil_div(term_counts, tile)

    needed_tiles = max(int(tile_counts.sum()), 1)
    chunks = _ceil_div(needed_tiles * tile, _CHUNK_TERMS)
    tiles_in_a_chunk = _ceil_div(needed_tiles, chunks)
    all_tiles = _ceil_div(needed_tiles, tiles_in_a_chunk) * tiles_in_a_chunk

    # The terms are sorted by target, and those of each target begin a new tile.
    by_target = np.argsort(targets, kind="stable")
    places = ranges((np.cumsum(tile_counts) - tile_counts) * tile, term_counts)

    def in_tiles(blocks: np.ndarray) -> np.ndarray:
        padded = np.full(all_tiles * tile, -1, np.int32)
        padded[places] = blocks[by_target]
        return padded.reshape(-1, tiles_in_a_chunk, tile)

    tile_targets = np.zeros(all_tiles, np.int32)
    tile_targets[: tile_counts.sum()] = np.repeat(used_targets, tile_counts)
    on_host = in_tiles(left), in_tiles(right), tile_targets.reshape(-1, tiles_in_a_chunk)
    with jax.ensure_compile_time_eval():
        return ProductPlan(*jax.device_put(on_host))


def add_products(total: Array, plan: ProductPlan, left: Array, right: Array) -> Array:
    """Add AᵀB to `total[target]` for each term. The blocks A and B are [count, rows, columns]."""

    def sum_of_tile(of_left: Array, of_right: Array, left: Array, right: Array) -> Array:
        """Return Σ AᵀB over one tile, whose blocks have the numbers `of_left` and `of_right`."""
        left = jnp.take(left, of_left, axis=0, mode="clip")
        right = jnp.take(right, of_right, axis=0, mode="clip")
        is_a_term = of_left[:, None, None] >= 0
        return jnp.einsum("tki,tkj->ij", jnp.where(is_a_term, left, 0), right, precision="highest")

    def add_chunk(total: Array, chunk: ProductPlan) -> tuple[Array, None]:
        arguments = chunk.left, chunk.right, left, right
        products = map_by_kernel(sum_of_tile, arguments, (True, True, False, False))
        return total.at[chunk.targets].add(products, mode="promise_in_bounds"), None

    total, _ = lax.scan(add_chunk, total, plan)
    return total


def transposed_product(left: Array, right: Array) -> Array:
    """Return AᵀB for each pair of blocks."""
    if left.shape[1] >= _MIN_DOT_LENGTH:
        return jnp.einsum("nki,nkj->nij", left, right, precision="highest")
    terms = [left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def times(blocks: Array, vectors: Array) -> Array:
    """Return A v for each block."""
    terms = [blocks[:, :, k] * vectors[:, k, None] for k in range(blocks.shape[2])]
    return sum(terms[1:], terms[0])


def transposed_times(blocks: Array, vectors: Array) -> Array:
    """Return Aᵀ v for each block."""
    return transposed_product(blocks, vectors[:, :, None])[:, :, 0]


def inverse_roots(blocks: Array, damping: Array, free: Array) -> Array:
    """Return for each block a Q with Q Qᵀ = (block + diag(damping))⁻¹.

    Only the `free` unknowns take part, and Q has a row of zeros for each of the others.
    """

    def of_one_block(block: Array, damping: Array, free: Array) -> Array:
        matrix = jnp.where(free[:, None] & free[None, :], block, 0)
        matrix += diagonal_matrix(jnp.where(free, damping, 1))
        identity = jnp.eye(len(free), dtype=block.dtype)
        if len(free) > unrolled.MAX_SIZE:
            lower = jnp.linalg.cholesky(matrix)
            result = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
        else:
            # The matrix is Uᵀ diag(pivots) U, and so Q = U⁻¹ diag(pivots)^(-1/2).
            triangle = unrolled.eliminate(matrix)
            scale = jnp.sqrt(jnp.stack(triangle.inverse_pivots))
            result = triangle.back_substitute(list(identity)) * scale[None, :]
        return jnp.where(free[:, None], result, 0)

    return map_by_kernel(of_one_block, (blocks, damping, free), (True, True, True))


def times_inverse(roots: Array, vectors: Array) -> Array:
    """Return Q Qᵀ v for each of the `inverse_roots`."""
    return times(roots, transposed_times(roots, vectors))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return `arange(start, start + length)` for each start and length, joined end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def _ceil_div(number: AnyArray, divisor: int) -> AnyArray:
    return -(-number // divisor)
