"""A sparse problem as a `System` for the loop."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Factorization, Linearization, epsilon
from lmjax.core.linear.cg import Operator
from lmjax.core.losses import Weighted, robust
from lmjax.core.manifolds import mover
from lmjax.core.named_types import PyTree
from lmjax.core.options import Method
from lmjax.core.state import System
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.constraints import Constraints
from lmjax.problem.layout import Layout, ravel_residual
from lmjax.problem.terms import LossInputs, LossKind
from lmjax.sparse import schur
from lmjax.sparse.block_jacobian import (
    Blocks,
    Indices,
    Jacobian,
    Structure,
    add_products,
    inverse_roots,
    join,
    times_inverse,
)
from lmjax.sparse.host_cholesky import direct_solver
from lmjax.sparse.statement import Manifold
from lmjax.tracing.graph import Graph

# Bundles and graphs have free directions, which rounding makes indefinite below this λ.
_LEAST_DAMPING = 1e-10


class Group(NamedTuple):
    function: Graph
    loss: LossKind | None


class GroupInputs(NamedTuple):
    rows: PyTree
    shared: PyTree
    consts: tuple[Array, ...]
    loss: LossInputs | None
    within: tuple[Array, Array] | None = None  # of a constraint, with a row for each block


class SparseData(NamedTuple):
    groups: tuple[GroupInputs, ...]
    fixed: tuple[Array | None, ...]  # for each family: [count, 1], or [count, size]
    indices: Indices
    plans: Any  # of the dense Schur complement
    watcher: Any  # the handle of a progress bar


@dataclass(frozen=True)
class SparseSystem(System):
    structure: Structure
    layout: Layout
    manifolds: tuple[Manifold | None, ...]
    groups: tuple[Group, ...]
    method: Method
    data: SparseData
    start: tuple[Array, ...]
    penalties: tuple[tuple[Array, ...] | None, ...]  # of each group: limits, weights and shifts
    is_explicit = has_cheap_gradient = False

    def values(self, x: Array) -> list[Array]:
        """Each family's array. Fixed values come from the start, so derivatives reach them."""
        arrays = jax.tree.leaves(self.layout.unravel(x))
        return [
            now
            if fixed is None
            else jnp.where(fixed, first.reshape(len(now), -1), now.reshape(len(now), -1)).reshape(
                now.shape
            )
            for now, first, fixed in zip(arrays, self.start, self.data.fixed, strict=True)
        ]

    def retract(self, x: Array, step: Array) -> Array:
        pairs = enumerate(
            zip(jax.tree.leaves(self.layout.unravel(x)), self.structure.split(step), strict=True)
        )
        return self.layout.ravel([jax.vmap(self._mover(family))(*pair) for family, pair in pairs])

    def magnitude(self, x: Array) -> Array:
        arrays = [a.reshape(len(a), -1) for a in jax.tree.leaves(self.layout.unravel(x))]
        sizes = [
            jnp.abs(a) if manifold is None else jnp.repeat(jnp.abs(a).max(1), manifold.size)
            for a, manifold in zip(arrays, self.manifolds, strict=True)
        ]
        return join(dict(enumerate(sizes)))

    def coordinates(self, x: Array) -> Array:
        arrays = jax.tree.leaves(self.layout.unravel(x))
        own = [
            a if manifold is None else jnp.zeros((len(a), manifold.size), x.dtype)
            for a, manifold in zip(arrays, self.manifolds, strict=True)
        ]
        return join(dict(enumerate(own)))

    def movable(self, x: Array) -> Array:
        structure = self.structure
        seen = [
            jnp.zeros((n, d), bool) for n, d in zip(structure.counts, structure.sizes, strict=True)
        ]
        for slot, pick in zip(structure.slots, self.data.indices.picks, strict=True):
            seen[slot.family] = seen[slot.family].at[pick].set(True)
        pairs = zip(seen, self.data.fixed, strict=True)
        return join(dict(enumerate(own if fixed is None else own & ~fixed for own, fixed in pairs)))

    def least_damping(self, x: Array) -> float:
        is_in_float64 = self.method.linear_solver == "direct"
        return max(_LEAST_DAMPING, 0 if is_in_float64 else 16 * epsilon(x))

    def measure(self, x: Array) -> tuple[Array, Array]:
        values, cost, largest = self.values(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype)
        for number in range(len(self.groups)):

            def one(picked: list[Array], rows: PyTree, number: int = number) -> tuple[Array, Array]:
                residual = self._residual(number, picked, rows)
                return self._weigh(number, residual).cost, residual

            costs, residuals = jax.vmap(one)(self._pick(number, values), self._rows(number))
            cost, largest = cost + jnp.sum(costs), jnp.maximum(largest, jnp.max(jnp.abs(residuals)))
        return cost, largest

    def gradient(self, x: Array) -> Array:
        return self.gradient_after(x, jnp.zeros(self.structure.offsets[-1], x.dtype))

    def gradient_after(self, x: Array, step: Array) -> Array:
        return jax.grad(lambda step: self.measure(self.retract(x, step))[0])(step)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        structure, values = self.structure, self.values(x)
        cost, residuals = jnp.zeros((), x.dtype), {}
        blocks: list[Array] = []
        for number in range(len(self.groups)):
            costs, residuals[number], own = self._linearize_group(number, values)
            cost, blocks = cost + jnp.sum(costs), blocks + own
        diagonals = [
            jnp.zeros((n, d, d), x.dtype)
            for n, d in zip(structure.counts, structure.sizes, strict=True)
        ]
        for slot, plan, block in zip(
            structure.slots, self.data.indices.diagonals, blocks, strict=True
        ):
            diagonals[slot.family] = add_products(diagonals[slot.family], plan, block, block)
        gradient = Jacobian(structure, self.data.indices, blocks).pull(
            residuals, range(len(values))
        )
        diagonal = {f: jnp.diagonal(block, axis1=1, axis2=2) for f, block in enumerate(diagonals)}
        return Linearization(
            cost, join(gradient), join(diagonal), Blocks(tuple(blocks), tuple(diagonals))
        )

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = self._solver(model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        jacobian = Jacobian(self.structure, self.data.indices, model.factors.jacobians)
        steps = dict(enumerate(self.structure.split(vector)))
        return join(jacobian.pull(jacobian.push(steps), steps))

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        damping = self.least_damping(model.cost) * model.diagonal
        if self.method.linear_solver != "cg":
            return self._solver(model.factors, damping, free)
        split = self.structure.split
        roots = list(map(inverse_roots, model.factors.diagonals, split(damping), split(free)))
        return lambda vector: join(dict(enumerate(map(times_inverse, roots, split(vector)))))

    def _solver(self, blocks: Blocks, damping: Array, free: Array) -> Operator:
        if self.method.linear_solver == "direct":
            return direct_solver(self.structure, blocks.jacobians, damping, free)
        jacobian = Jacobian(self.structure, self.data.indices, blocks.jacobians)
        system = schur.Elimination(jacobian, blocks.diagonals, damping, free)
        if self.method.linear_solver == "schur":
            return system.solver(lambda: schur.dense_solver(system, self.data.plans))
        return system.solver(lambda: schur.iterative_solver(system, self.method))

    def _linearize_group(
        self, number: int, values: list[Array]
    ) -> tuple[Array, Array, list[Array]]:
        families = self._families(number)

        def one(picked: list[Array], fixed: list[Array | None], rows: PyTree) -> Any:
            def moved(steps: list[Array]) -> tuple[Array, Array]:
                at = [self._mover(f)(v, s) for f, v, s in zip(families, picked, steps, strict=True)]
                return (self._residual(number, at, rows),) * 2

            steps = [jnp.zeros(self.structure.sizes[f], self.layout.dtype) for f in families]
            graph = self.groups[number].function
            is_tall = 4 * jax.eval_shape(moved, steps)[0].size > sum(map(len, steps))
            forward = "while" in graph.primitives or (is_tall and not graph.is_reverse_only)
            blocks, residual = (jax.jacfwd if forward else jax.jacrev)(moved, has_aux=True)(steps)
            blocks = [
                block if held is None else jnp.where(held[None, :], 0, block)
                for block, held in zip(blocks, fixed, strict=True)
            ]
            weighted = self._weigh(number, residual)
            if self.groups[number].loss is None:
                return weighted.cost, residual, blocks
            return weighted.cost, weighted.residual, [weighted.weight[:, None] * b for b in blocks]

        arguments = (
            self._pick(number, values),
            self._pick(number, self.data.fixed),
            self._rows(number),
        )
        return map_by_kernel(one, arguments, (True, True, True))

    def group_values(self, number: int, x: Array) -> Array:
        one = functools.partial(self._residual, number)
        return jax.vmap(one)(self._pick(number, self.values(x)), self._rows(number))

    def group_slopes(self, number: int, x: Array) -> tuple[Array, Array]:
        """Its Jacobian's blocks side by side, and the places of their columns."""
        structure, numbers = self.structure, jnp.arange(self.structure.offsets[-1])
        places = self._pick(number, structure.split(numbers))
        blocks = self._linearize_group(number, self.values(x))[2]
        return jnp.concatenate(blocks, 2), jnp.concatenate(places, 1)[:, None]

    def _rows(self, number: int) -> PyTree:
        return self.data.groups[number].rows, self.penalties[number]

    def _residual(self, number: int, picked: list[Array], rows: PyTree) -> Array:
        inputs, (data, penalty) = self.data.groups[number], rows
        output = self.groups[number].function(inputs.consts, picked, data, inputs.shared)
        values = ravel_residual(output, self.layout.dtype)
        return Constraints(*penalty[:2]).penalty_rows(values, *penalty[2:]) if penalty else values

    def _weigh(self, number: int, residual: Array) -> Weighted:
        kind, inputs = self.groups[number].loss, self.data.groups[number].loss
        if kind is None or inputs is None:
            return Weighted(0.5 * jnp.sum(residual**2), residual, jnp.ones_like(residual))
        return robust(*kind.bind(inputs), residual)

    def _families(self, number: int) -> list[int]:
        return [slot.family for slot in self.structure.slots if slot.group == number]

    def _pick(self, number: int, by_family: Any) -> list[Any]:
        return [
            jax.tree.map(
                lambda a, pick=pick: jnp.take(a, pick, axis=0, mode="clip"), by_family[slot.family]
            )
            for slot, pick in zip(self.structure.slots, self.data.indices.picks, strict=True)
            if slot.group == number
        ]

    def _mover(self, family: int) -> Callable[[Array, Array], Array]:
        return mover(self.manifolds[family], self.layout.tree.children()[family])
