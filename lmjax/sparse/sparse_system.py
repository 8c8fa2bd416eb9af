"""A sparse problem as a `System` for the loop.

A *family* is one array of variables, such as the cameras of a bundle adjustment. A *group* is one
function, which gives a *block* of residuals for each of its rows of data. A *slot* is one argument
of a group, and *picks* a variable from a family for each block.

The loop's x is every family's values, flattened. A step may be shorter than that, since a pose has
fewer coordinates than numbers. Each group's function is differentiated for one block, and mapped
over the blocks by the kernel. The damped system then goes to one of three solvers: the Schur
complement, formed or not, or a sparse Cholesky factor on the host.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Factorization, Linearization, epsilon
from lmjax.core.linear.cg import Operator
from lmjax.core.losses import Weighted, robust
from lmjax.core.manifolds import mover
from lmjax.core.named_types import AnyArray, PyTree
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
    join_all,
    times_inverse,
)
from lmjax.sparse.host_cholesky import direct_solver
from lmjax.sparse.statement import Manifold
from lmjax.tracing.graph import Graph

# A bundle or a pose graph can move as a whole at no cost, so its JᵀJ is singular. Below this λ,
# rounding makes the damped matrix indefinite.
_LEAST_DAMPING = 1e-10


class Group(NamedTuple):
    """The static part of a group of residuals."""

    function: Graph
    loss: LossKind | None


class GroupInputs(NamedTuple):
    """The arrays of a group of residuals."""

    rows: PyTree  # its data, with a row for each block
    shared: PyTree
    consts: tuple[Array, ...]  # what its function closes over
    loss: LossInputs | None
    within: tuple[Array, Array] | None = None  # a constraint's limits, with a row for each block


class GroupPenalty(NamedTuple):
    """The limits of a constraint, and the weights and shifts of its augmented Lagrangian.

    They turn the constraint's values into residuals. Each has a row for each block.
    """

    lower: Array
    upper: Array
    weights: Array
    shifts: Array


class SparseData(NamedTuple):
    """The `data` of a sparse problem's `Inputs`."""

    groups: tuple[GroupInputs, ...]
    fixed: tuple[Array | None, ...]  # for each family: [count, 1], or [count, size]
    indices: Indices
    plans: schur.SchurPlans | None  # if the Schur complement is formed
    watcher: AnyArray  # the handle of a progress bar, or None


class _LinearisedGroup(NamedTuple):
    """A group at one point, weighted by its loss. Each array has a row for each block."""

    costs: Array
    residuals: Array
    jacobians: list[Array]  # for each of its slots


@dataclass(frozen=True)
class SparseSystem(System):
    """A problem of blocks. `System` says what each of the loop's methods must do."""

    structure: Structure
    layout: Layout
    manifolds: tuple[Manifold | None, ...]  # of each family
    groups: tuple[Group, ...]
    method: Method
    data: SparseData
    start: tuple[Array, ...]  # of each family
    penalties: tuple[GroupPenalty | None, ...]  # of each group that is a constraint

    is_explicit = False
    has_cheap_gradient = False

    # The space of the parameters.

    def values(self, x: Array) -> list[Array]:
        """Return each family's array. Fixed values are the start's, so derivatives reach them."""
        values = []
        for present, start, fixed in zip(self._arrays(x), self.start, self.data.fixed, strict=True):
            if fixed is not None:
                flat = jnp.where(fixed, _as_rows(start), _as_rows(present))
                present = flat.reshape(present.shape)
            values.append(present)
        return values

    def retract(self, x: Array, step: Array) -> Array:
        """Move each variable by its part of the step, along its manifold if it has one."""
        pairs = enumerate(zip(self._arrays(x), self.structure.split(step), strict=True))
        return self.layout.ravel([jax.vmap(self._mover(family))(*pair) for family, pair in pairs])

    def magnitude(self, x: Array) -> Array:
        """Return |x|. Each coordinate of a pose gets the largest of the pose's numbers."""
        sizes = []
        for values, manifold in zip(self._arrays(x), self.manifolds, strict=True):
            size = jnp.abs(_as_rows(values))
            sizes.append(size if manifold is None else jnp.repeat(size.max(1), manifold.size))
        return join_all(sizes)

    def coordinates(self, x: Array) -> Array:
        """Return x, with zeros for the coordinates of poses."""
        return join_all(
            values if manifold is None else jnp.zeros((len(values), manifold.size), x.dtype)
            for values, manifold in zip(self._arrays(x), self.manifolds, strict=True)
        )

    def movable(self, x: Array) -> Array:
        """Mark the coordinates of the variables that some residual picks, unless fixed."""
        structure = self.structure
        shapes = zip(structure.counts, structure.sizes, strict=True)
        is_picked = [jnp.zeros(shape, bool) for shape in shapes]
        for slot, pick in zip(structure.slots, self.data.indices.picks, strict=True):
            is_picked[slot.family] = is_picked[slot.family].at[pick].set(True)
        return join_all(
            picked if fixed is None else picked & ~fixed
            for picked, fixed in zip(is_picked, self.data.fixed, strict=True)
        )

    # The cost and its derivatives.

    def measure(self, x: Array) -> tuple[Array, Array]:
        """Return the cost of all the groups, and the size of their largest residual."""
        values = self.values(x)
        cost = jnp.zeros((), x.dtype)
        largest = jnp.zeros((), x.dtype)
        for number in range(len(self.groups)):
            of_each_block = jax.vmap(functools.partial(self._cost_and_residual, number))
            costs, residuals = of_each_block(self._pick(number, values), self._rows(number))
            cost += jnp.sum(costs)
            largest = jnp.maximum(largest, jnp.max(jnp.abs(residuals)))
        return cost, largest

    def gradient(self, x: Array) -> Array:
        return self.gradient_after(x, jnp.zeros(self.structure.offsets[-1], x.dtype))

    def gradient_after(self, x: Array, step: Array) -> Array:
        return jax.grad(lambda step: self.measure(self.retract(x, step))[0])(step)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Return the model at x. It keeps the blocks of J, and those on the diagonal of JᵀJ."""
        structure = self.structure
        values = self.values(x)
        cost = jnp.zeros((), x.dtype)
        residuals = {}
        jacobians: list[Array] = []
        for number in range(len(self.groups)):
            group = self._linearize_group(number, values)
            cost += jnp.sum(group.costs)
            residuals[number] = group.residuals
            jacobians += group.jacobians

        diagonals = [
            jnp.zeros((count, size, size), x.dtype)
            for count, size in zip(structure.counts, structure.sizes, strict=True)
        ]
        plans = self.data.indices.diagonals
        for slot, plan, blocks in zip(structure.slots, plans, jacobians, strict=True):
            diagonals[slot.family] = add_products(diagonals[slot.family], plan, blocks, blocks)

        jacobian = Jacobian(structure, self.data.indices, jacobians)
        return Linearization(
            cost=cost,
            gradient=join(jacobian.pull(residuals, range(len(values)))),  # Jᵀr, in every family
            diagonal=join_all(jnp.diagonal(blocks, axis1=1, axis2=2) for blocks in diagonals),
            factors=Blocks(tuple(jacobians), tuple(diagonals)),
        )

    def group_values(self, number: int, x: Array) -> Array:
        """Return the residuals of one group, before any loss."""
        of_each_block = jax.vmap(functools.partial(self._residual, number))
        return of_each_block(self._pick(number, self.values(x)), self._rows(number))

    def group_slopes(self, number: int, x: Array) -> tuple[Array, Array]:
        """Return a group's blocks of J side by side, and the places of their columns in a step."""
        every_place = jnp.arange(self.structure.offsets[-1])
        places = self._pick(number, self.structure.split(every_place))
        jacobians = self._linearize_group(number, self.values(x)).jacobians
        return jnp.concatenate(jacobians, 2), jnp.concatenate(places, 1)[:, None]

    # Linear algebra on a model.

    def least_damping(self, x: Array) -> float:
        """Return a λ above the rounding of the precision in which JᵀJ is formed."""
        if self.method.linear_solver == "direct":  # which forms it in float64
            return _LEAST_DAMPING
        return max(_LEAST_DAMPING, 16 * epsilon(x))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = self._solver(model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """Return Jᵀ(J vector)."""
        jacobian = Jacobian(self.structure, self.data.indices, model.factors.jacobians)
        steps = dict(enumerate(self.structure.split(vector)))
        return join(jacobian.pull(jacobian.push(steps), steps))

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        """Return the solver at the least damping; or for CG, the inverse of the diagonal blocks."""
        damping = self.least_damping(model.cost) * model.diagonal
        if self.method.linear_solver != "cg":
            return self._solver(model.factors, damping, free)
        split = self.structure.split
        roots = list(map(inverse_roots, model.factors.diagonals, split(damping), split(free)))
        return lambda vector: join_all(map(times_inverse, roots, split(vector)))

    def _solver(self, blocks: Blocks, damping: Array, free: Array) -> Operator:
        """Return the method's solver of the damped system."""
        if self.method.linear_solver == "direct":
            return direct_solver(self.structure, blocks.jacobians, damping, free)
        jacobian = Jacobian(self.structure, self.data.indices, blocks.jacobians)
        system = schur.Elimination(jacobian, blocks.diagonals, damping, free)
        plans = self.data.plans
        if self.method.linear_solver == "schur":
            assert plans is not None
            return system.solver(lambda: schur.dense_solver(system, plans))
        return system.solver(lambda: schur.iterative_solver(system, self.method))

    # One group. `picked` holds a block's variables, and `rows` is its row of `_rows`.

    def _linearize_group(self, number: int, values: list[Array]) -> _LinearisedGroup:
        """Evaluate and differentiate every block of a group, by steps in its own variables."""
        group = self.groups[number]
        families = [slot.family for slot in self.structure.slots if slot.group == number]

        def of_one_block(
            picked: list[Array], fixed: list[Array | None], rows: PyTree
        ) -> _LinearisedGroup:
            def residual_after(steps: list[Array]) -> tuple[Array, Array]:
                moves = zip(families, picked, steps, strict=True)
                moved = [self._mover(family)(value, step) for family, value, step in moves]
                residual = self._residual(number, moved, rows)
                return residual, residual

            sizes = [self.structure.sizes[family] for family in families]
            steps = [jnp.zeros(size, self.layout.dtype) for size in sizes]
            # Reverse mode takes a pass for each residual, and is chosen only if there are at least
            # four unknowns to each. JAX cannot take it through a `while`.
            shape, _ = jax.eval_shape(residual_after, steps)
            has_many_residuals = 4 * shape.size > sum(sizes)
            has_loop = "while" in group.function.primitives
            is_forward = has_loop or (has_many_residuals and not group.function.is_reverse_only)
            differentiate = jax.jacfwd if is_forward else jax.jacrev
            blocks, residual = differentiate(residual_after, has_aux=True)(steps)

            blocks = [
                block if held is None else jnp.where(held[None, :], 0, block)
                for block, held in zip(blocks, fixed, strict=True)
            ]
            weighted = self._weigh(number, residual)
            if group.loss is None:
                return _LinearisedGroup(weighted.cost, residual, blocks)
            blocks = [weighted.weight[:, None] * block for block in blocks]
            return _LinearisedGroup(weighted.cost, weighted.residual, blocks)

        arguments = (
            self._pick(number, values),
            self._pick(number, self.data.fixed),
            self._rows(number),
        )
        return map_by_kernel(of_one_block, arguments, (True, True, True))  # map over all three

    def _rows(self, number: int) -> tuple[PyTree, GroupPenalty | None]:
        """Return all that a group has a row of for each block."""
        return self.data.groups[number].rows, self.penalties[number]

    def _residual(self, number: int, picked: list[Array], rows: PyTree) -> Array:
        """Return one block of residuals. Those of a constraint are the rows of its penalty."""
        inputs = self.data.groups[number]
        data, penalty = rows
        output = self.groups[number].function(inputs.consts, picked, data, inputs.shared)
        values = ravel_residual(output, self.layout.dtype)
        if penalty is None:
            return values
        limits = Constraints(penalty.lower, penalty.upper)
        return limits.penalty_rows(values, penalty.weights, penalty.shifts)

    def _cost_and_residual(
        self, number: int, picked: list[Array], rows: PyTree
    ) -> tuple[Array, Array]:
        residual = self._residual(number, picked, rows)
        return self._weigh(number, residual).cost, residual

    def _weigh(self, number: int, residual: Array) -> Weighted:
        """Apply the group's loss to one block of residuals."""
        kind = self.groups[number].loss
        inputs = self.data.groups[number].loss
        if kind is None or inputs is None:
            return Weighted(0.5 * jnp.sum(residual**2), residual, jnp.ones_like(residual))
        return robust(*kind.bind(inputs), residual)

    def _pick(self, number: int, by_family: Sequence[Array | None]) -> list[AnyArray]:
        """Return, for each slot of a group, the rows that it picks from its family's array."""
        picked = []
        for slot, pick in zip(self.structure.slots, self.data.indices.picks, strict=True):
            if slot.group == number:
                array = by_family[slot.family]
                picked.append(None if array is None else jnp.take(array, pick, axis=0, mode="clip"))
        return picked

    def _arrays(self, x: Array) -> list[Array]:
        """Cut x into an array for each family."""
        return jax.tree.leaves(self.layout.unravel(x))

    def _mover(self, family: int) -> Callable[[Array, Array], Array]:
        """Return the function that moves one variable of a family by a step."""
        return mover(self.manifolds[family], self.layout.tree.children()[family])


def _as_rows(values: Array) -> Array:
    return values.reshape(len(values), -1)
