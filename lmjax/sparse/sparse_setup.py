"""Checking a sparse problem, and turning it into a `ResidualProblem` for the loop.

The groups of a sparse problem that are constraints.

A progress bar that a compiled loop updates.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from lmjax.core.damping import Nielsen
from lmjax.core.manifolds import is_group, manifold_of
from lmjax.core.objective import Point
from lmjax.core.options import Method, check_choice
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
from lmjax.problem.refusals import check_compatible
from lmjax.problem.terms import POISSON, RICE
from lmjax.sparse import schur, statement
from lmjax.sparse.block_jacobian import BlockSlot, Structure, analyse
from lmjax.sparse.sparse_system import Group, GroupInputs, SparseData, SparseSystem
from lmjax.sparse.statement import Manifold, Residuals, Variables
from lmjax.tracing.trace import Subject, trace


class BlockConstraints(Constraints):
    def __init__(self, system: SparseSystem) -> None:
        self._bare = dataclasses.replace(system, penalties=(None,) * len(system.groups))
        limits = {k: own.within for k, own in enumerate(system.data.groups) if own.within}
        self._numbers = list(limits)
        self.lower, self.upper = (_joined([pair[k] for pair in limits.values()]) for k in (0, 1))

    def values(self, point: Point) -> Array:
        return _joined([self._bare.group_values(k, jnp.asarray(point)) for k in self._numbers])

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        groups = (self._bare.group_slopes(k, x) for k in self._numbers)
        return Slopes([(jnp.where(free[places], rows, 0), places) for rows, places in groups])

    def magnitude(self, x: Array) -> Array:
        return self._bare.magnitude(x)


def by_group(data: SparseData, penalty: Penalty | None) -> tuple[tuple[Array, ...] | None, ...]:
    """With no penalty, the constraints have no weight."""
    found, first = list[tuple[Array, ...] | None](), 0
    for within in (group.within for group in data.groups):
        if within is None:
            found.append(None)
            continue
        shape = within[0].shape
        cut = slice(first, first := first + math.prod(shape))
        own = (
            (a[cut].reshape(shape) for a in penalty[:2])
            if penalty
            else [jnp.zeros_like(within[0])] * 2
        )
        found.append((*within, *own))
    return tuple(found)


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


_bars: dict[int, tqdm] = {}
_handles = itertools.count()


@contextlib.contextmanager
def progress_bar() -> Iterator[np.int32]:
    """The handle that `show` takes."""
    handle = next(_handles)
    with tqdm(unit=" steps") as _bars[handle]:
        try:
            yield np.int32(handle)
            jax.effects_barrier()
        finally:
            del _bars[handle]


def show(handle: Any, steps: Any, cost: Any) -> None:
    if (bar := _bars.get(int(handle))) is not None:
        bar.set_postfix(cost=f"{float(cost):.7g}", refresh=False)
        bar.update(int(steps) - bar.n)


# A step is dear and the last digits are rarely wanted, so λ falls faster and the stop is sooner.
_METHOD = Method(scaling="marquardt", damping=Nielsen(shrink=100), tau=1e-4)
_COST_TOL = 1e-5
# The soft modes of a long chain lie far below any usual λ, which would freeze them.
_DIRECT_TAU = 1e-10


@dataclass(frozen=True)
class SparseProblem(ResidualProblem):
    structure: Structure
    manifolds: tuple[Manifold | None, ...]
    groups: tuple[Group, ...]

    is_bare = False
    is_structured = takes_last_step = True

    def structured_system(self, inputs: Inputs, method: Method) -> SparseSystem:
        return SparseSystem(
            self.structure,
            self.layout,
            self.manifolds,
            self.groups,
            method,
            inputs.data,
            inputs.start,
            by_group(inputs.data, inputs.penalty),
        )

    def all_rules(self, inputs: Inputs) -> BlockConstraints:
        return BlockConstraints(self.structured_system(inputs, self.settings.method))

    def observe(self, inputs: Inputs, state: State) -> None:
        if inputs.data.watcher is not None:
            jax.debug.callback(show, inputs.data.watcher, state.steps, state.model.cost)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        x = self.layout.ravel(self.structured_system(inputs, stage.method).values(state.x))
        return super().report(inputs, stage, state._replace(x=x))


def prepare_sparse(problem: statement.Problem, options: Options) -> tuple[SparseProblem, Inputs]:
    if not isinstance(problem, statement.Problem):
        raise TypeError(f"problem must be a lmjax.sparse.Problem, not {type(problem).__name__}.")
    names = sorted(problem.variables)
    families: list[Variables] = [problem.variables[name] for name in names]
    values = {name: _as_rows(name, f.values) for name, f in zip(names, families, strict=True)}
    leaves, tree = jax.tree.flatten(values)
    groups = [g for k, g in enumerate(problem.residuals) if _count_blocks(k, g, names, leaves)]
    if not groups:
        raise ValueError("The problem has no residuals.")
    dtype = arrays.working_dtype(jax.tree.leaves([leaves, [(g.data, g.shared) for g in groups]]))
    for name, leaf in zip(names, leaves, strict=True):
        arrays.warn_if_rounding_matters(leaf, dtype, repr(name))
    layout = Layout(tree, tuple(tuple(leaf.shape) for leaf in leaves), dtype)

    manifolds = tuple(family.manifold or manifold_of(family.values) for family in families)
    sizes = [
        m.size if m else math.prod(s[1:]) for m, s in zip(manifolds, layout.shapes, strict=True)
    ]
    slots = [
        BlockSlot(k, names.index(n), index)
        for k, g in enumerate(groups)
        for n, index in g.variables
    ]
    structure = analyse(tuple(map(len, leaves)), tuple(sizes), tuple(slots))
    method = _choose_method(options.method or Method(), structure, dtype)
    traced = [_trace_group(group, layout) for group in groups]
    rules = tuple(group.function for group, inputs in traced if inputs.within)
    # The multipliers of constraints need all the digits of each round.
    settled = settle(
        dataclasses.replace(options, method=method), dtype, None if rules else _COST_TOL
    )
    data = SparseData(
        groups=tuple(inputs for _, inputs in traced),
        fixed=tuple(map(_fixed_mask, names, families, manifolds, layout.shapes)),
        indices=structure.indices,
        plans=schur.dense_plans(structure) if method.linear_solver == "schur" else None,
        watcher=None,
    )
    static = tuple(group for group, _ in traced)
    # The derivative rule asks one function whether it can run forward.
    function = max((group.function for group in static), key=lambda f: f.is_reverse_only)
    start = tuple(cast(leaf, dtype) for leaf in leaves)
    parts = structure, manifolds, static
    lower, upper = _bounds(names, families, manifolds, layout) or (None, None)
    return (
        SparseProblem(layout, function, None, settled.settings, *parts, constraints=rules),
        Inputs(start, data, settled.limits, lower, upper),
    )


def _choose_method(method: Method, structure: Structure, dtype: np.dtype) -> Method:
    """Fields that the caller left at their dense defaults take the sparse ones."""
    check_choice(
        "linear_solver of a sparse problem", method.linear_solver, ("auto", "schur", "cg", "direct")
    )
    if (
        method.acceleration
        or method.chunk_rows
        or method.jacobian != "auto"
        or method.scaling == "pooled"
    ):
        raise ValueError("A sparse problem takes no acceleration, chunk_rows, jacobian or pooling.")
    unset = [n for n in ("scaling", "damping") if getattr(method, n) == getattr(Method, n)]
    changes = {name: getattr(_METHOD, name) for name in unset}
    if method.linear_solver == "auto":
        changes["linear_solver"] = structure.best_solver(jax.default_backend() == "cpu")
    if method.tau is Method.tau:  # and not an equal number that the caller gave
        is_direct = changes.get("linear_solver", method.linear_solver) == "direct"
        changes["tau"] = _DIRECT_TAU if is_direct else _METHOD.tau
    if method.linear_solver == "schur":
        size = sum(structure.counts[f] * structure.sizes[f] for f in structure.kept)
        check_fits(
            size**2 * dtype.itemsize, f"A reduced system of size {size:,}", "Use 'cg' or 'direct'."
        )
    return dataclasses.replace(method, **changes)


def _as_rows(name: str, values: Any) -> Any:
    if not is_group(values):
        values = arrays.as_array(values, f"variables[{name!r}]")
    (leaf,) = jax.tree.leaves(values)
    if leaf.ndim < (1 if leaf is values else 2) or 0 in leaf.shape:
        raise ValueError(
            f"variables[{name!r}] needs a row for each variable, but has shape {leaf.shape}."
        )
    return values


def _count_blocks(number: int, group: Residuals, names: list[str], leaves: list[Any]) -> int:
    label = f"residuals[{number}]"
    if (
        not isinstance(group.data, tuple)
        or not isinstance(group.shared, tuple)
        or not group.variables
    ):
        raise TypeError(f"{label} needs variables, and tuples for data and shared: data=(array,).")
    for name, index in group.variables:
        check_choice(f"{label} variables", name, names)
        count = len(leaves[names.index(name)])
        if (outside := np.flatnonzero((index.array < 0) | (index.array >= count))).size:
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
    return lengths[0][0]


def _bounds(
    names: list[str],
    families: list[Variables],
    manifolds: tuple[Manifold | None, ...],
    layout: Layout,
) -> list[tuple[Any, ...]]:
    if all(family.bounds is None for family in families):
        return []
    check_compatible({"bounds of sparse variables": True, "poses": any(manifolds)})
    pairs = []
    for name, family, shape in zip(names, families, layout.shapes, strict=True):
        pair, label = family.bounds or (None, None), f"bounds of {name!r}"
        if len(pair) != 2:
            raise ValueError(f"{label} must be a pair (lower, upper).")
        pairs.append(
            [a if a is None else cast(arrays.as_array(a, label), layout.dtype) for a in pair]
        )
        for end in (end for end in pairs[-1] if end is not None):
            arrays.check_broadcasts(end.shape, shape, label, "its values")
        arrays.check_ordered(pairs[-1][0], pairs[-1][1], repr(name))
    return list(zip(*pairs, strict=True))


def _fixed_mask(
    name: str, family: Variables, manifold: Manifold | None, shape: tuple[int, ...]
) -> Any:
    if family.fixed is None:
        return None
    fixed = arrays.as_array(family.fixed, f"fixed of {name!r}")
    if fixed.dtype != bool or fixed.shape not in ((), shape[:1], *(() if manifold else (shape,))):
        raise ValueError(
            f"fixed of {name!r} must be booleans, one for each of its {shape[0]} variables, not "
            f"{fixed.dtype}{fixed.shape}."
        )
    return (fixed if fixed.shape else jnp.broadcast_to(fixed, shape[:1])).reshape(shape[0], -1)


def _trace_group(group: Residuals, layout: Layout) -> tuple[Group, GroupInputs]:
    def convert(leaf: Any) -> Any:
        array = arrays.as_array(leaf, "data")
        is_inexact = array.dtype.kind in "fc"
        dtype = arrays.like_dtype(array, layout.dtype) if is_inexact else array.dtype
        return cast(array, safe_dtype(array, layout.dtype) if dtype.kind in "iu" else dtype)

    def abstract(tree: Any, skip: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[skip:], a.dtype), tree)

    rows, shared = jax.tree.map(convert, (group.data, group.shared))
    picked = [layout.abstract()[name] for name, _ in group.variables]
    shapes = abstract(picked, 1), abstract(rows, 1), abstract(shared, 0)
    avals, tree = jax.tree.flatten(shapes)

    def call(picked: Any, rows: Any, shared: Any) -> Array:
        return ravel_residual(
            jax.tree.map(jnp.asarray, group.function(*picked, *rows, *shared)), layout.dtype
        )

    subject = Subject("a group's function", group.function, call)
    graph, consts, *_ = trace(subject, (tree, tuple(avals)), lambda: shapes)
    kind, loss = split_loss(group.loss, layout.dtype, graph.output.size)
    if kind in (POISSON, RICE) or (kind and graph.output.size % kind.block):
        raise ValueError(
            "A sparse loss must be a robust one, with a block that divides the residual."
        )
    check_compatible({"within": group.within is not None, "a loss": kind})
    within = _limits(group, graph.output.size, layout.dtype)
    return Group(graph, kind), GroupInputs(rows, shared, consts, loss, within)


def _limits(group: Residuals, size: int, dtype: np.dtype) -> tuple[Array, Array] | None:
    if group.within is None:
        return None
    if not isinstance(group.within, tuple | list) or len(group.within) != 2:
        raise ValueError("within must be a pair (lower, upper).")
    shape, ends = (len(group.variables[0][1].array), size), []
    for end, absent in zip(group.within, (-np.inf, np.inf), strict=True):
        end = cast(arrays.as_array(absent if end is None else end, "within"), dtype)
        end = end[:, None] if end.ndim == size == 1 else end
        arrays.check_broadcasts(end.shape, shape, "within", "the group's values")
        ends.append(arrays.library(end).broadcast_to(end, shape))
    arrays.check_ordered(ends[0], ends[1], "within")
    return ends[0], ends[1]
