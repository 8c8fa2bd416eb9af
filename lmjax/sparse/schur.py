"""Steps by the Schur complement: eliminate one family, and solve for the kept ones.

With C the damped block diagonal of the eliminated family, E its coupling to the kept ones
and B their own part, the reduced system is S = B - E C⁻¹ Eᵀ. Where C⁻¹ = Q Qᵀ, that is B less
a sum of products of the blocks Y = Qᵀ Eᵀ.

`Elimination` reduces a right-hand side and substitutes back. In between, `dense_solver` forms S and
factors it, or `iterative_solver` only multiplies by it.

A *group* is one function that gives a block of residuals for each row of its data. A *slot* is one
of its arguments, and picks from one family of variables. Two slots of a group are a *coupling*, or
a *link* if one of them picks from the eliminated family. A *plan* lists which blocks to multiply,
and the *target* to which each product is added. To *push* is to multiply by J, and to *pull* by Jᵀ.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.options import Method
from lmjax.kernel.row_map import map_by_kernel
from lmjax.sparse.block_jacobian import (
    ByFamily,
    Coupling,
    EliminatedLink,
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

# LAPACK's threads spin after each call, and hold up XLA's for longer than a small factor takes.
# So a matrix of these sizes is factored in the kernel, in square blocks.
_SIZES_BY_BLOCKS = range(64, 800)
# Each block has this many rows and columns.
_BLOCK = 48

_cholesky = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
_substitute = functools.partial(solve_triangular, lower=True)


class SchurPlans(NamedTuple):
    """Where the terms of S belong. Only one of each two mirrored terms is planned."""

    direct: dict[Coupling, ProductPlan]  # those of B, for two kept slots
    through: dict[tuple[EliminatedLink, EliminatedLink], ProductPlan]  # those of YᵀY


class Elimination:
    """One damped system with its eliminated family factored. There may be no such family."""

    def __init__(
        self, jacobian: Jacobian, diagonals: tuple[Array, ...], damping: Array, free: Array
    ) -> None:
        self.jacobian = jacobian
        self.structure = jacobian.structure
        self.diagonals = diagonals
        self.damping = self.structure.split(damping)
        self.free = self.structure.split(free)
        self.roots: ByFamily = {}  # Q, for the eliminated family alone
        family = self.structure.eliminated
        if family is not None:
            self.roots[family] = self.factor_blocks(family, diagonals[family])

    def factor_blocks(self, family: int, blocks: Array) -> Array:
        """Return roots of the inverses of a family's diagonal blocks, with its damping added."""
        return inverse_roots(blocks, self.damping[family], self.free[family])

    def link_blocks(self, link: EliminatedLink) -> Array:
        """Return Y for each block of the residuals that join these two slots."""
        (roots,) = self.roots.values()
        blocks = self.jacobian.blocks
        picked = jnp.take(roots, self.jacobian.indices.picks[link.eliminated], axis=0, mode="clip")
        whitened = transposed_product(picked, blocks[link.eliminated].mT)
        return transposed_product(whitened.mT, blocks[link.kept])

    def multiply(self, vector: Array) -> Array:
        """Return S times a vector of the kept families, without forming S."""
        parts = self.unjoin(vector)
        rows = self.jacobian.push(parts)
        # Take away what the eliminated family can make up for.
        absorbed = self.jacobian.push(self._times_c_inverse(self.jacobian.pull(rows, self.roots)))
        left = {
            group: jnp.subtract(rows.get(group, 0), absorbed.get(group, 0))
            for group in rows | absorbed
        }
        product = self.jacobian.pull(left, parts)
        for family, part in parts.items():
            damped = product[family] + self.damping[family] * part
            product[family] = jnp.where(self.free[family], damped, 0)
        return join(product)

    def solver(self, solve_reduced: Callable[[], Operator]) -> Operator:
        """Return a solver of the whole system, from a way to make one of the reduced system."""
        kept = self.structure.kept
        reduced = solve_reduced() if kept else None

        def solve(vector: Array) -> Array:
            right = dict(enumerate(self.structure.split(vector)))
            step = {}
            if reduced is not None:
                carried = self.jacobian.pull(self.jacobian.push(self._times_c_inverse(right)), kept)
                reduced_right = {
                    family: jnp.where(self.free[family], right[family] - carried[family], 0)
                    for family in kept
                }
                step = self.unjoin(reduced(join(reduced_right)))
            # The eliminated family takes what the step in the kept ones leaves.
            taken = self.jacobian.pull(self.jacobian.push(step), self.roots)
            left = {family: right[family] - taken[family] for family in taken}
            return join(step | self._times_c_inverse(left))

        return solve

    def unjoin(self, vector: Array) -> ByFamily:
        """Cut a vector of the reduced system into its families."""
        kept = self.structure.kept
        ends = np.cumsum([self.free[family].size for family in kept])[:-1]
        pieces = zip(kept, jnp.split(vector, ends), strict=True)
        return {family: piece.reshape(self.free[family].shape) for family, piece in pieces}

    def _times_c_inverse(self, parts: ByFamily) -> ByFamily:
        return {family: times_inverse(roots, parts[family]) for family, roots in self.roots.items()}


@functools.lru_cache(maxsize=8)
def dense_plans(structure: Structure) -> SchurPlans:
    """Plan the terms of S. A target is the number of a block in a grid of two families."""
    slots = structure.slots

    def targets_of(rows: np.ndarray, columns: np.ndarray, column_slot: int) -> np.ndarray:
        return rows * structure.counts[slots[column_slot].family] + columns

    direct = {}
    for coupling in structure.couplings:
        first, second = coupling
        if structure.eliminated not in (slots[first].family, slots[second].family):
            targets = targets_of(structure.index(first), structure.index(second), second)
            direct[coupling] = structure.plan_by_row(targets)

    # Two kept variables meet wherever they are linked to the same eliminated one.
    through = {}
    for link, other in itertools.combinations_with_replacement(structure.links, 2):
        left, right = _matching_rows(
            structure.index(link.eliminated), structure.index(other.eliminated)
        )
        rows = structure.index(link.kept)[left]
        columns = structure.index(other.kept)[right]
        keep = (rows <= columns) if link == other else np.ones(len(left), bool)
        targets = targets_of(rows, columns, other.kept)
        through[link, other] = plan_products(left[keep], right[keep], targets[keep])
    return SchurPlans(direct, through)


def _matching_rows(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every i and j with first[i] == second[j]."""
    order = np.argsort(second, kind="stable")
    begins = np.searchsorted(second[order], first, "left")
    lengths = np.searchsorted(second[order], first, "right") - begins
    return np.repeat(np.arange(len(first)), lengths), order[ranges(begins, lengths)]


def dense_solver(system: Elimination, plans: SchurPlans) -> Operator:
    """Form S, damp it, and return its solver by Cholesky's factor."""
    kept = system.structure.kept
    half = _half_of_reduced_system(system, plans)
    free = join({family: system.free[family] for family in kept})
    damping = join({family: system.damping[family] for family in kept})
    matrix = jnp.where(free[:, None] & free[None, :], half + half.T, 0)
    matrix += jnp.diag(jnp.where(free, damping, 1))
    lower = cholesky(matrix)
    return lambda vector: cho_solve((lower, True), vector)


def _half_of_reduced_system(system: Elimination, plans: SchurPlans) -> Array:
    """Return an H with S = H + Hᵀ, before damping. That takes each mirrored pair of terms once."""
    structure = system.structure
    blocks = system.jacobian.blocks
    counts = structure.counts
    sizes = structure.sizes

    def families_of(first_slot: int, second_slot: int) -> tuple[int, int]:
        return structure.slots[first_slot].family, structure.slots[second_slot].family

    def diagonal_of(family: int) -> slice:
        """Return the places of the diagonal blocks in a family's flattened square grid."""
        return slice(None, None, counts[family] + 1)

    # For each family down and each across, a flattened grid of blocks.
    grids = {}
    for down, across in itertools.product(structure.kept, repeat=2):
        shape = (counts[down] * counts[across], sizes[down], sizes[across])
        grids[down, across] = jnp.zeros(shape, blocks[0].dtype)
    for family in structure.kept:
        halved = system.diagonals[family] / 2
        grids[family, family] = grids[family, family].at[diagonal_of(family)].set(halved)
    for (first, second), plan in plans.direct.items():
        pair = families_of(first, second)
        grids[pair] = add_products(grids[pair], plan, blocks[first], blocks[second])

    y_blocks = {link: system.link_blocks(link) for link in structure.links}
    for (link, other), plan in plans.through.items():
        pair = families_of(link.kept, other.kept)
        terms = add_products(jnp.zeros_like(grids[pair]), plan, y_blocks[link], y_blocks[other])
        if link == other:  # these blocks already hold both mirrored terms
            terms = terms.at[diagonal_of(pair[0])].multiply(0.5)
        grids[pair] -= terms

    def as_matrix(down: int, across: int) -> Array:
        grid = grids[down, across].reshape(counts[down], counts[across], sizes[down], sizes[across])
        return grid.swapaxes(1, 2).reshape(counts[down] * sizes[down], -1)

    kept = structure.kept
    return jnp.block([[as_matrix(down, across) for across in kept] for down in kept])


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, by LAPACK or else a column of blocks at a time."""
    size = len(matrix)
    if size not in _SIZES_BY_BLOCKS or jax.default_backend() != "cpu":
        return _cholesky(matrix)
    padded_size = size + -size % _BLOCK
    rest = jnp.eye(padded_size, dtype=matrix.dtype).at[:size, :size].set(matrix)
    columns = []
    for first in range(0, padded_size, _BLOCK):
        # The diagonal block is factored as a batch of one, and the rows below it as a batch too.
        (column,) = map_by_kernel(_cholesky, (rest[None, :_BLOCK, :_BLOCK],), (True,))
        if len(rest) > _BLOCK:
            below = map_by_kernel(_substitute, (column, rest[_BLOCK:, :_BLOCK]), (False, True))
            rest = rest[_BLOCK:, _BLOCK:] - jnp.matmul(below, below.T, precision="highest")
            column = jnp.concatenate([column, below])
        columns.append(jnp.pad(column, ((first, 0), (0, 0))))
    return jnp.concatenate(columns, axis=1)[:size, :size]


def iterative_solver(system: Elimination, method: Method) -> Operator:
    """Return a solver of S by conjugate gradients."""
    precondition = block_jacobi(system)

    def solve(vector: Array) -> Array:
        limits = method.cg_tol, method.cg_max_steps
        return conjugate_gradients(system.multiply, precondition, vector, *limits).solution

    return solve


def block_jacobi(system: Elimination) -> Operator:
    """Return the inverse of the diagonal blocks of S, as a preconditioner."""
    structure = system.structure
    plans = system.jacobian.indices.diagonals
    blocks = {family: system.diagonals[family] for family in structure.kept}
    for link in structure.links:
        family = structure.slots[link.kept].family
        y_blocks = system.link_blocks(link)
        # `add_products` can only add, so the two negations make it subtract YᵀY.
        blocks[family] = -add_products(-blocks[family], plans[link.kept], y_blocks, y_blocks)
    roots = {family: system.factor_blocks(family, block) for family, block in blocks.items()}

    def precondition(vector: Array) -> Array:
        parts = system.unjoin(vector)
        return join({family: times_inverse(roots[family], parts[family]) for family in parts})

    return precondition
