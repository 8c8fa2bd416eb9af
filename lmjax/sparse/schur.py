"""Steps by the Schur complement: eliminate one family, and solve for the kept ones.

With C the damped block diagonal of the eliminated family, E its coupling to the kept ones
and B their own part, the reduced system is S = B - E C⁻¹ Eᵀ. Where C⁻¹ = Q Qᵀ, that is B less
a sum of products of the blocks Y = Qᵀ Eᵀ.

The Cholesky factor of a dense reduced system.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.options import Method
from lmjax.kernel.row_map import map_by_kernel
from lmjax.sparse.block_jacobian import (
    Jacobian,
    ProductPlan,
    Structure,
    add_products,
    inverse_roots,
    join,
    plan_products,
    ranges,
    times_inverse,
    transposed_product,
)

_BLOCK = 48
# LAPACK's threads spin after each call, and hold up XLA's for longer than a small factor takes.
_BY_BLOCKS = range(64, 800)

_cholesky = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
_substitute = functools.partial(solve_triangular, lower=True)


def cholesky(matrix: Array) -> Array:
    size = len(matrix)
    if size not in _BY_BLOCKS or jax.default_backend() != "cpu":
        return _cholesky(matrix)
    whole = size + -size % _BLOCK
    rest, columns = jnp.eye(whole, dtype=matrix.dtype).at[:size, :size].set(matrix), []
    for first in range(0, whole, _BLOCK):
        (column,) = map_by_kernel(_cholesky, (rest[None, :_BLOCK, :_BLOCK],), (True,))
        if len(rest) > _BLOCK:
            below = map_by_kernel(_substitute, (column, rest[_BLOCK:, :_BLOCK]), (False, True))
            rest = rest[_BLOCK:, _BLOCK:] - jnp.matmul(below, below.T, precision="highest")
            column = jnp.concatenate([column, below])
        columns.append(jnp.pad(column, ((first, 0), (0, 0))))
    return jnp.concatenate(columns, axis=1)[:size, :size]


Parts = dict[int, Array]  # by family


class Elimination:
    """One damped system with its eliminated family factored. There may be no such family."""

    def __init__(
        self, jacobian: Jacobian, diagonals: tuple[Array, ...], damping: Array, free: Array
    ) -> None:
        self.jacobian, self.structure, self.diagonals = jacobian, jacobian.structure, diagonals
        self.damping, self.free = self.structure.split(damping), self.structure.split(free)
        gone = self.structure.eliminated
        self.roots = {
            f: self.factor_blocks(f, diagonals[f]) for f in ([] if gone is None else [gone])
        }

    def factor_blocks(self, family: int, blocks: Array) -> Array:
        return inverse_roots(blocks, self.damping[family], self.free[family])

    def link_blocks(self, kept: int, gone: int) -> Array:
        """Y for the residuals that join these two slots."""
        (roots,), blocks = self.roots.values(), self.jacobian.blocks
        picked = jnp.take(roots, self.jacobian.indices.picks[gone], axis=0, mode="clip")
        whitened = transposed_product(picked, blocks[gone].mT)
        return transposed_product(whitened.mT, blocks[kept])

    def multiply(self, vector: Array) -> Array:
        """S vector, without forming S."""
        parts = self.unjoin(vector)
        rows = self.jacobian.push(parts)
        back = self.jacobian.push(self._invert(self.jacobian.pull(rows, self.roots)))
        rows = {
            group: jnp.subtract(rows.get(group, 0), back.get(group, 0)) for group in rows | back
        }
        pulled = self.jacobian.pull(rows, parts)
        return join(
            {f: jnp.where(self.free[f], pulled[f] + self.damping[f] * parts[f], 0) for f in parts}
        )

    def solver(self, solve_reduced: Callable[[], Operator]) -> Operator:
        """A solver of the whole system, from a way to make one of the reduced system."""
        kept = self.structure.kept
        reduced = solve_reduced() if kept else None

        def solve(vector: Array) -> Array:
            right, step = dict(enumerate(self.structure.split(vector))), {}
            if reduced is not None:
                carried = self.jacobian.pull(self.jacobian.push(self._invert(right)), kept)
                rest = {f: jnp.where(self.free[f], right[f] - carried[f], 0) for f in kept}
                step = self.unjoin(reduced(join(rest)))
            taken = self.jacobian.pull(self.jacobian.push(step), self.roots)
            return join(step | self._invert({f: right[f] - taken[f] for f in taken}))

        return solve

    def unjoin(self, vector: Array) -> Parts:
        kept = self.structure.kept
        ends = np.cumsum([self.free[family].size for family in kept])[:-1]
        pieces = zip(kept, jnp.split(vector, ends), strict=True)
        return {family: piece.reshape(self.free[family].shape) for family, piece in pieces}

    def _invert(self, parts: Parts) -> Parts:
        return {family: times_inverse(roots, parts[family]) for family, roots in self.roots.items()}


@functools.lru_cache(maxsize=8)
def dense_plans(structure: Structure) -> tuple[dict[Any, ProductPlan], dict[Any, ProductPlan]]:
    """Where the terms of S belong: those of B by pair of slots, and those of Y by pair of links.

    Only one of each two mirrored terms is planned.
    """
    slots, counts, gone = structure.slots, structure.counts, structure.eliminated
    own = {
        (a, b): structure.plan_by_row(
            structure.index(a) * counts[slots[b].family] + structure.index(b)
        )
        for a, b in structure.couplings
        if gone not in (slots[a].family, slots[b].family)
    }
    through = {}
    for first, second in itertools.combinations_with_replacement(structure.links, 2):
        left, right = _matching_rows(structure.index(first[1]), structure.index(second[1]))
        rows, columns = structure.index(first[0])[left], structure.index(second[0])[right]
        keep = (rows <= columns) if first == second else np.ones(len(left), bool)
        targets = rows * counts[slots[second[0]].family] + columns
        through[first, second] = plan_products(left[keep], right[keep], targets[keep])
    return own, through


def _matching_rows(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, j) with first[i] == second[j]."""
    order = np.argsort(second, kind="stable")
    begins, ends = (np.searchsorted(second[order], first, side) for side in ("left", "right"))  # type: ignore[call-overload]
    lengths = ends - begins
    return np.repeat(np.arange(len(first)), lengths), order[ranges(begins, lengths)]


def dense_solver(
    system: Elimination, plans: tuple[dict[Any, ProductPlan], dict[Any, ProductPlan]]
) -> Operator:
    """Form S, and factor it by Cholesky."""
    structure, blocks, (own, through) = system.structure, system.jacobian.blocks, plans
    kept, counts, sizes = structure.kept, structure.counts, structure.sizes
    # S = half + halfᵀ, with `half` kept as a grid of blocks for each pair of families.
    half = {
        (f, g): jnp.zeros((counts[f] * counts[g], sizes[f], sizes[g]), blocks[0].dtype)
        for f in kept
        for g in kept
    }

    def families(a: int, b: int) -> tuple[int, int]:
        return structure.slots[a].family, structure.slots[b].family

    for f in kept:
        half[f, f] = half[f, f].at[:: counts[f] + 1].set(system.diagonals[f] / 2)
    for (a, b), plan in own.items():
        half[families(a, b)] = add_products(half[families(a, b)], plan, blocks[a], blocks[b])
    links = {link: system.link_blocks(*link) for link in structure.links}
    for (first, second), plan in through.items():
        f, g = families(first[0], second[0])
        terms = add_products(jnp.zeros_like(half[f, g]), plan, links[first], links[second])
        if first == second:  # these blocks already hold both mirrored terms
            terms = terms.at[:: counts[f] + 1].multiply(0.5)
        half[f, g] -= terms

    def as_matrix(f: int, g: int) -> Array:
        grid = half[f, g].reshape(counts[f], counts[g], sizes[f], sizes[g])
        return grid.swapaxes(1, 2).reshape(counts[f] * sizes[f], -1)

    matrix = jnp.block([[as_matrix(f, g) for g in kept] for f in kept])
    free, damping = (join({f: parts[f] for f in kept}) for parts in (system.free, system.damping))
    matrix = jnp.where(free[:, None] & free[None, :], matrix + matrix.T, 0)
    matrix += jnp.diag(jnp.where(free, damping, 1))
    lower = cholesky(matrix)
    return lambda vector: cho_solve((lower, True), vector)


def block_jacobi(system: Elimination) -> Operator:
    """The inverse of the diagonal blocks of S."""
    structure, plans = system.structure, system.jacobian.indices.diagonals
    blocks = {family: system.diagonals[family] for family in structure.kept}
    for kept, gone in structure.links:
        family, links = structure.slots[kept].family, system.link_blocks(kept, gone)
        blocks[family] = -add_products(-blocks[family], plans[kept], links, links)
    roots = {family: system.factor_blocks(family, block) for family, block in blocks.items()}
    return lambda vector: join(
        {f: times_inverse(roots[f], v) for f, v in system.unjoin(vector).items()}
    )


def iterative_solver(system: Elimination, method: Method) -> Operator:
    precondition = block_jacobi(system)
    return lambda vector: (
        conjugate_gradients(
            system.multiply, precondition, vector, method.cg_tol, method.cg_max_steps
        ).solution
    )
