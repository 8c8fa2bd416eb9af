"""From a sparse problem as the caller stated it to a problem and inputs for the loop.

`prepare_sparse` checks the variables and the groups, analyses their sparsity, chooses a linear
solver, and traces each group's function for one block. The result is a `SparseProblem`, which
differs from a dense one in its `System`, its constraints and its progress bar.

A *family* is one named array of variables. A *group* is one of the caller's `Residuals`: a function
that is applied many times, each time to a few variables and one row of data. Each application is a
*block*. A group that has `within` is a constraint, whose values must lie between those two limits.
The loop keeps constraints by a *penalty*: extra residuals, whose weights and shifts are corrected
after each *round*, which is one run of the loop to a stop.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from lmjax.core.damping import Nielsen
from lmjax.core.manifolds import is_group, manifold_of
from lmjax.core.named_types import AnyArray, Numbers, PyTree, Shape
from lmjax.core.objective import Point
from lmjax.core.options import Method, check_choice
from lmjax.core.refusals import CHOSEN_JACOBIAN, SPARSE, check_compatible
from lmjax.core.state import Penalty, State
from lmjax.inputs import arrays
from lmjax.inputs.arrays import safe_dtype
from lmjax.inputs.keywords import Options, settle, split_loss
from lmjax.inputs.residual_args import cast
from lmjax.problem.constraints import Constraints, Slopes
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.feasibility import check_fits
from lmjax.problem.layout import Layout, ravel_residual
from lmjax.problem.outcome import Solution
from lmjax.problem.terms import POISSON, RICE
from lmjax.sparse import schur, statement
from lmjax.sparse.block_jacobian import BlockSlot, Structure, analyse, join_all
from lmjax.sparse.sparse_system import Group, GroupInputs, GroupPenalty, SparseData, SparseSystem
from lmjax.sparse.statement import Manifold, Residuals, Variables
from lmjax.tracing.trace import Subject, trace

# A step is dear and the last digits are rarely wanted, so λ falls faster and the stop is sooner.
_METHOD = Method(scaling="marquardt", damping=Nielsen(shrink=100), tau=1e-4)
_COST_TOL = 1e-5
# `tau` sets the first λ. A long chain of poses bends at so little cost that any usual λ would
# freeze those moves, so the direct solver starts lower.
_DIRECT_TAU = 1e-10

_bars: dict[int, tqdm] = {}  # by their handles
_handles = itertools.count()


@dataclass(frozen=True)
class SparseProblem(ResidualProblem):
    """The static part of a sparse problem. Its inputs have a `SparseData` as their data."""

    structure: Structure
    manifolds: tuple[Manifold | None, ...]  # of each family
    groups: tuple[Group, ...]

    is_bare = False  # it is more than one residual function of the caller's
    is_structured = True  # it brings its own `System`
    takes_last_step = True  # under its loose `cost_tol`, that step still gains digits

    def structured_system(self, inputs: Inputs, method: Method) -> SparseSystem:
        """Return the system that the loop runs on."""
        return SparseSystem(
            structure=self.structure,
            layout=self.layout,
            manifolds=self.manifolds,
            groups=self.groups,
            method=method,
            data=inputs.data,
            start=inputs.start,
            penalties=_penalty_of_each_group(inputs.data, inputs.penalty),
        )

    def all_constraints(self, inputs: Inputs) -> "BlockConstraints":
        return BlockConstraints(self.structured_system(inputs, self.settings.method))

    def observe(self, inputs: Inputs, state: State) -> None:
        """Update the progress bar, if there is one. The `watcher` is its handle."""
        if inputs.data.watcher is not None:
            jax.debug.callback(_show_progress, inputs.data.watcher, state.steps, state.model.cost)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        """Return the solution, with its fixed values taken from the start."""
        x = self.layout.ravel(self.structured_system(inputs, stage.method).values(state.x))
        return super().report(inputs, stage, state._replace(x=x))


class BlockConstraints(Constraints):
    """The groups that have limits, as one flat vector of constraints."""

    def __init__(self, system: SparseSystem) -> None:
        # Without its penalties, a system gives the constraints' own values.
        self._bare = dataclasses.replace(system, penalties=(None,) * len(system.groups))
        groups = enumerate(system.data.groups)
        limits = {number: group.within for number, group in groups if group.within}
        self._numbers = list(limits)
        self.lower = join_all(lower for lower, _ in limits.values())
        self.upper = join_all(upper for _, upper in limits.values())

    def values(self, point: Point) -> Array:
        x = jnp.asarray(point)
        return join_all(self._bare.group_values(number, x) for number in self._numbers)

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        groups = (self._bare.group_slopes(number, x) for number in self._numbers)
        return Slopes([(jnp.where(free[places], rows, 0), places) for rows, places in groups])

    def magnitude(self, x: Array) -> Array:
        return self._bare.magnitude(x)


def _penalty_of_each_group(
    data: SparseData, penalty: Penalty | None
) -> tuple[GroupPenalty | None, ...]:
    """Cut the flat penalty into the groups that are constraints. With none, they have no weight."""
    penalties: list[GroupPenalty | None] = []
    first = 0
    for group in data.groups:
        if group.within is None:
            penalties.append(None)
            continue
        lower, upper = group.within
        part = slice(first, first + lower.size)
        first = part.stop
        if penalty:
            weights = penalty.weights[part].reshape(lower.shape)
            shifts = penalty.shifts[part].reshape(lower.shape)
        else:
            weights = shifts = jnp.zeros_like(lower)
        penalties.append(GroupPenalty(lower, upper, weights, shifts))
    return tuple(penalties)


def prepare_sparse(problem: statement.Problem, options: Options) -> tuple[SparseProblem, Inputs]:
    """Check and trace a problem. Its families are numbered in the order of their names."""
    if not isinstance(problem, statement.Problem):
        raise TypeError(f"problem must be a lmjax.sparse.Problem, not {type(problem).__name__}.")
    names = sorted(problem.variables)
    families: list[Variables] = [problem.variables[name] for name in names]
    values = {name: _checked_values(name, problem.variables[name].values) for name in names}
    leaves, tree = jax.tree.flatten(values)

    groups = []
    for number, group in enumerate(problem.residuals):
        _check_group(f"residuals[{number}]", group, names, leaves)
        if group._block_count:
            groups.append(group)
    if not groups:
        raise ValueError("The problem has no residuals.")

    group_arrays = [(group.data, group.shared) for group in groups]
    dtype = arrays.working_dtype(jax.tree.leaves([leaves, group_arrays]))
    for name, leaf in zip(names, leaves, strict=True):
        arrays.warn_if_rounding_matters(leaf, dtype, repr(name))
    layout = Layout(tree, tuple(tuple(leaf.shape) for leaf in leaves), dtype)

    manifolds = tuple(family.manifold or manifold_of(family.values) for family in families)
    structure = _structure_of(groups, names, manifolds, layout)
    method = _choose_method(options.method or Method(), structure, dtype)
    traced_groups = [_trace_group(group, layout) for group in groups]
    static_groups, group_inputs = zip(*traced_groups, strict=True)
    constraints = tuple(group.function for group, inputs in traced_groups if inputs.within)
    # The penalty is corrected from the end of each round, which so needs all its digits.
    cost_tol = None if constraints else _COST_TOL
    settled = settle(dataclasses.replace(options, method=method), dtype, cost_tol)

    data = SparseData(
        groups=group_inputs,
        fixed=tuple(map(_fixed_mask, names, families, manifolds, layout.shapes)),
        indices=structure.indices,
        plans=schur.dense_plans(structure) if method.linear_solver == "schur" else None,
        watcher=None,
    )
    start = tuple(cast(leaf, dtype) for leaf in leaves)
    lower, upper = _bounds(names, families, manifolds, layout)
    functions = [group.function for group in static_groups]
    sparse_problem = SparseProblem(
        layout=layout,
        # The derivative rule asks this one function whether it can run forward. So it is one that
        # cannot, if any group has such a function.
        function=max(functions, key=lambda function: function.is_reverse_only),
        jacobian=None,
        settings=settled.settings,
        structure=structure,
        manifolds=manifolds,
        groups=static_groups,
        constraints=constraints,
    )
    return sparse_problem, Inputs(start, data, settled.limits, lower, upper)


def _structure_of(
    groups: list[Residuals],
    names: list[str],
    manifolds: tuple[Manifold | None, ...],
    layout: Layout,
) -> Structure:
    """Return the analysed sparsity, which is cached by the contents of the index arrays."""
    counts = tuple(shape[0] for shape in layout.shapes)
    sizes = tuple(
        manifold.size if manifold else math.prod(shape[1:])
        for manifold, shape in zip(manifolds, layout.shapes, strict=True)
    )
    # A slot is one argument of a group's function, with the variable that each block picks for it.
    slots = tuple(
        BlockSlot(number, names.index(name), index)
        for number, group in enumerate(groups)
        for name, index in group.variables
    )
    return analyse(counts, sizes, slots)


def _choose_method(method: Method, structure: Structure, dtype: np.dtype) -> Method:
    """Return the method with a linear solver, and with sparse defaults in place of dense ones."""
    check_choice(
        "linear_solver of a sparse problem", method.linear_solver, ("auto", "schur", "cg", "direct")
    )
    check_compatible(
        {
            SPARSE: True,
            "acceleration": method.acceleration,
            "chunk_rows": method.chunk_rows,
            CHOSEN_JACOBIAN: method.jacobian != "auto",
            "scaling='pooled'": method.scaling == "pooled",
        }
    )

    changes = {}
    for name in ("scaling", "damping"):
        # The attribute of the class is the dense default.
        if getattr(method, name) == getattr(Method, name):
            changes[name] = getattr(_METHOD, name)
    solver: str = method.linear_solver
    if solver == "auto":
        solver = changes["linear_solver"] = structure.best_solver(jax.default_backend() == "cpu")
    if method.tau is Method.tau:  # and not an equal number that the caller gave
        changes["tau"] = _DIRECT_TAU if solver == "direct" else _METHOD.tau
    if method.linear_solver == "schur":
        # This solver eliminates one family, and forms a dense *reduced* system in the others.
        size = structure.kept_size
        check_fits(
            size**2 * dtype.itemsize, f"A reduced system of size {size:,}", "Use 'cg' or 'direct'."
        )
    return dataclasses.replace(method, **changes)


def _checked_values(name: str, values: Numbers) -> PyTree:
    """Return a family's values as an array or a batch of poses, with a row for each variable."""
    if not is_group(values):
        values = arrays.as_array(values, f"variables[{name!r}]")
    (leaf,) = jax.tree.leaves(values)
    least_rank = 2 if is_group(values) else 1
    if leaf.ndim < least_rank or 0 in leaf.shape:
        raise ValueError(
            f"variables[{name!r}] needs a row for each variable, but has shape {leaf.shape}."
        )
    return values


def _check_group(label: str, group: Residuals, names: list[str], leaves: list[AnyArray]) -> None:
    """Raise unless the group picks variables that exist, and has a row of data for each block."""
    has_tuples = isinstance(group.data, tuple) and isinstance(group.shared, tuple)
    if not (has_tuples and group.variables):
        raise TypeError(f"{label} needs variables, and tuples for data and shared: data=(array,).")
    for name, index in group.variables:
        check_choice(f"{label} variables", name, names)
        count = len(leaves[names.index(name)])
        outside = np.flatnonzero((index.array < 0) | (index.array >= count))
        if outside.size:
            raise IndexError(
                f"{label} picks {name!r}[{index.array[outside[0]]}] in block {outside[0]}, but "
                f"the indices of {name!r} run from 0 to {count - 1}."
            )
    lengths = [index.array.shape for _, index in group.variables]
    lengths += [np.shape(leaf)[:1] for leaf in jax.tree.leaves(group.data)]
    if len(set(lengths)) != 1:
        raise ValueError(
            f"{label} needs one row a block in every index and data array, not {lengths}."
        )


def _bounds(
    names: list[str],
    families: list[Variables],
    manifolds: tuple[Manifold | None, ...],
    layout: Layout,
) -> tuple[tuple[Numbers, ...] | None, tuple[Numbers, ...] | None]:
    """Return the lower and the upper bounds, each with an array or None for every family."""
    if all(family.bounds is None for family in families):
        return None, None
    check_compatible({"bounds of sparse variables": True, "poses": any(manifolds)})
    pairs = []
    for name, family, shape in zip(names, families, layout.shapes, strict=True):
        label = f"bounds of {name!r}"
        given = family.bounds or (None, None)
        if len(given) != 2:
            raise ValueError(f"{label} must be a pair (lower, upper).")
        lower, upper = (
            None if end is None else cast(arrays.as_array(end, label), layout.dtype)
            for end in given
        )
        for end in (lower, upper):
            if end is not None:
                arrays.check_broadcasts(end.shape, shape, label, "its values")
        arrays.check_ordered(lower, upper, repr(name))
        pairs.append((lower, upper))
    lowers, uppers = zip(*pairs, strict=True)
    return lowers, uppers


def _fixed_mask(name: str, family: Variables, manifold: Manifold | None, shape: Shape) -> AnyArray:
    """Return a family's flags with a row for each variable, or None if it has none."""
    if family.fixed is None:
        return None
    fixed = arrays.as_array(family.fixed, f"fixed of {name!r}")
    allowed_shapes = [(), shape[:1]]
    if not manifold:  # a pose is fixed whole or not at all
        allowed_shapes.append(shape)
    if fixed.dtype != bool or fixed.shape not in allowed_shapes:
        raise ValueError(
            f"fixed of {name!r} must be booleans, one for each of its {shape[0]} variables, not "
            f"{fixed.dtype}{fixed.shape}."
        )
    if not fixed.shape:
        fixed = jnp.broadcast_to(fixed, shape[:1])
    return fixed.reshape(shape[0], -1)


def _trace_group(group: Residuals, layout: Layout) -> tuple[Group, GroupInputs]:
    """Trace a group's function for one block, and convert its data, its loss and its limits."""

    def convert(leaf: Numbers) -> AnyArray:
        array = arrays.as_array(leaf, "data")
        if array.dtype.kind in "fc":
            return cast(array, arrays.like_dtype(array, layout.dtype))
        if array.dtype.kind in "iu":
            return cast(array, safe_dtype(array, layout.dtype))
        return cast(array, array.dtype)

    def shapes_of(tree: PyTree, first_axis: int) -> PyTree:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[first_axis:], leaf.dtype), tree
        )

    def call(picked: PyTree, rows: PyTree, shared: PyTree) -> Array:
        output = group.function(*picked, *rows, *shared)
        return ravel_residual(jax.tree.map(jnp.asarray, output), layout.dtype)

    rows, shared = jax.tree.map(convert, (group.data, group.shared))
    picked = [layout.abstract()[name] for name, _ in group.variables]
    shapes = shapes_of(picked, 1), shapes_of(rows, 1), shapes_of(shared, 0)
    avals, tree = jax.tree.flatten(shapes)
    subject = Subject("a group's function", group.function, call)
    traced = trace(subject, (tree, tuple(avals)), lambda: shapes)

    size = traced.graph.output.size
    kind, loss = split_loss(group.loss, layout.dtype, size)
    # These two are likelihoods, which only `fit` takes. A loss's own `block` is the number of
    # residuals that it takes as one point.
    if kind in (POISSON, RICE) or (kind and size % kind.block):
        raise ValueError(
            "A sparse loss must be a robust one, with a block that divides the residual."
        )
    check_compatible({"within": group.within is not None, "a loss": kind})
    within = _limits(group, size, layout.dtype)
    return Group(traced.graph, kind), GroupInputs(rows, shared, traced.consts, loss, within)


def _limits(group: Residuals, size: int, dtype: np.dtype) -> tuple[Array, Array] | None:
    """Return the limits of a constraint as two [blocks, size] arrays, or None for another group."""
    if group.within is None:
        return None
    if not isinstance(group.within, tuple | list) or len(group.within) != 2:
        raise ValueError("within must be a pair (lower, upper).")
    shape = (group._block_count, size)

    def for_each_value(end: Numbers, if_absent: float) -> AnyArray:
        end = cast(arrays.as_array(if_absent if end is None else end, "within"), dtype)
        if end.ndim == 1 and size == 1:  # then it has a limit for each block
            end = end[:, None]
        arrays.check_broadcasts(end.shape, shape, "within", "the group's values")
        return arrays.library(end).broadcast_to(end, shape)

    lower, upper = map(for_each_value, group.within, (-np.inf, np.inf))
    arrays.check_ordered(lower, upper, "within")
    return lower, upper


@contextlib.contextmanager
def progress_bar() -> Iterator[np.int32]:
    """Show a bar within the block, and yield the number by which compiled code can update it."""
    handle = next(_handles)
    with tqdm(unit=" steps") as _bars[handle]:
        try:
            yield np.int32(handle)
            jax.effects_barrier()
        finally:
            del _bars[handle]


def _show_progress(handle: AnyArray, steps: AnyArray, cost: AnyArray) -> None:
    """Update a bar, unless it has been closed since."""
    bar = _bars.get(int(handle))
    if bar is not None:
        bar.set_postfix(cost=f"{float(cost):.7g}", refresh=False)
        bar.update(int(steps) - bar.n)
