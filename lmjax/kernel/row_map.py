"""`vmap` as a JAX primitive that a kernel runs.

A *row* here is one slice along the axis that is mapped over, such as one fit of a batch.

The primitive has one parameter, its *plan*: a `RowMap`, which holds a function of one row and says
which operands have rows. Its derivatives and its own `vmap` are the same primitive with other
plans, so they run as kernels too. Where the kernel cannot take the function, XLA runs it. That is
a *fall*, and its reason is recorded.

The function is a `RowFunction`, which is traced only when it is known which of its results are
wanted. Each is hashable, and so keys its compiled code. A derivative of one is another.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from lmjax.core.named_types import AnyArray, PyTree, Shape
from lmjax.core.state import when
from lmjax.kernel import availability
from lmjax.kernel.availability import note_fall, noting_falls
from lmjax.kernel.compiled import Draft, without_bookkeeping
from lmjax.kernel.cuda.launch import CudaKernel
from lmjax.kernel.machine import Use
from lmjax.kernel.nodes import UnsupportedError, refusal
from lmjax.kernel.rules.calls import ROWS_PRIMITIVE
from lmjax.kernel.translation import Aval
from lmjax.kernel.xla_call import MlirValue, lower_call
from lmjax.tracing.graph import Graph, primitives_in
from lmjax.tracing.jax_modes import without_waiting
from lmjax.tracing.jax_versions import (
    BATCHED_LAPACK_MAY_HANG,
    LAPACK_PRIMITIVES,
    equation_of_dce,
    is_for_export,
)
from lmjax.tracing.sameness.digest import intern

# Indices into a flat list of operands or of results.
Places = tuple[int, ...]

# Fewer rows than this are not worth another thread, nor LLVM's longest optimisation.
_MIN_SHARE = 128
# The cotangent of a shared operand is a sum over rows, whose terms are as large as a copy of that
# operand for each row. To bound the memory, they are summed in blocks of about this many numbers.
_MAX_UNSUMMED = 2**24

# This changes a choice of back end so that no kernel is written in PTX, the code of NVIDIA's GPUs.
# For a map, "kernel" and "auto" mean the same on a CPU, but on a GPU "auto" takes XLA.
_NO_PTX = {"auto": "auto", "kernel": "auto", "xla": "xla"}

_is_drafting_ahead = contextvars.ContextVar("is_drafting_ahead", default=False)

_rows_p = core.Primitive(ROWS_PRIMITIVE)
_rows_p.multiple_results = True


class RowFunction(Protocol):
    """A hashable function of one row, from a flat list of arrays to another."""

    def __call__(self, leaves: Sequence[AnyArray], wanted: Places) -> list[AnyArray]:
        """Return the results at these places."""


@dataclass(frozen=True)
class RowMap:
    """A function that is mapped over the first axis of some of its operands. Call it on them all.

    If no operand has rows, the function is called once, and the results have no axis of rows.

    Attributes:
        function: The function of one row.
        per_row: For each operand, whether it has rows, or is shared by them all.
        results: For each result that is wanted, its place and the shape of one row of it.
        backend: "auto", "kernel" or "xla", as in `Method`.
        shortcut: A quicker function to try first. `function` then serves only the rows for which
            this gives a result that is not finite. Outside `jit`, it is not even compiled until
            there is such a row.
        is_wide: Whether `function` works in float64, whatever JAX's setting is.
        brief: A form of `function` with shorter and slower code, which serves for a single row.
    """

    function: RowFunction
    per_row: tuple[bool, ...]
    results: tuple[tuple[int, ShapeDtypeStruct], ...]
    backend: str = "auto"
    shortcut: RowFunction | None = None
    is_wide: bool = False
    brief: RowFunction | None = None

    def __call__(self, *leaves: AnyArray) -> list[AnyArray]:
        return _rows_p.bind(*leaves, plan=self) if self.results else []

    @property
    def wanted(self) -> Places:
        return tuple(place for place, _ in self.results)

    @property
    def result_shapes(self) -> list[ShapeDtypeStruct]:
        return [shape for _, shape in self.results]

    def rows(self, operands: Sequence[AnyArray]) -> Shape:
        """Return the axis of rows of these operands as a shape, which is empty if there is none."""
        for operand, has_rows in zip(operands, self.per_row, strict=True):
            if has_rows:
                return operand.shape[:1]
        return ()

    def keeping(self, flags: Sequence[bool]) -> "RowMap":
        """Return the map with only those of its results whose flags are set."""
        kept = (result for result, flag in zip(self.results, flags, strict=True) if flag)
        return dataclasses.replace(self, results=tuple(kept))

    def derived(self, derive: Callable[[RowFunction], RowFunction], **changes: Any) -> "RowMap":
        """Return the map with each form of its function differentiated, and these other changes."""
        return dataclasses.replace(
            self,
            function=derive(self.function),
            shortcut=self.shortcut and derive(self.shortcut),
            brief=self.brief and derive(self.brief),
            **changes,
        )

    def on_one_row(self, *leaves: AnyArray) -> list[AnyArray]:
        return self.function(leaves, self.wanted)

    def in_two_passes(self) -> tuple["RowMap", "RowMap"]:
        """Return the map of the shortcut, and the map that mends its results.

        The second takes the results of the first after the operands.
        """
        assert self.shortcut
        first = RowMap(self.shortcut, self.per_row, self.results, backend=self.backend)
        results_per_row = (any(self.per_row),) * len(self.results)
        second = RowMap(
            function=Mended(self.function, self.wanted),
            per_row=(*self.per_row, *results_per_row),
            results=self.results,
            backend=_NO_PTX[self.backend],
            is_wide=self.is_wide,
        )
        return first, second

    def both_passes(self, *leaves: AnyArray) -> list[AnyArray]:
        """Return the results of a map with a shortcut, in a form that can be traced."""
        first, second = self.in_two_passes()
        results = first(*leaves)
        return lax.cond(are_finite(results), lambda: results, lambda: second(*leaves, *results))

    def on(self, operands: Sequence[Aval]) -> "MapOfRows":
        """Return the map for operands of these shapes and dtypes."""
        shapes = tuple(map(row_shape, operands, self.per_row))
        return MapOfRows(self, shapes, count=math.prod(self.rows(operands)))


@dataclass(frozen=True)
class MapOfRows:
    """A map with no shortcut, for operands of known shapes.

    Attributes:
        plan: The map.
        shapes: The shape and the dtype of each operand, as one row sees it.
        count: The number of rows.
    """

    plan: RowMap
    shapes: tuple[ShapeDtypeStruct, ...]
    count: int

    def draft(self) -> Draft:
        """Write the map's kernel and start to compile it, or raise `UnsupportedError`."""
        plan = self.plan
        if plan.backend == "xla":
            raise UnsupportedError("a map that is meant for XLA")

        # The more that the code will run, the longer LLVM may work on it.
        if isinstance(plan.function, Mended):
            use = Use.RARE
        elif self.count >= _MIN_SHARE:
            use = Use.HOT
        else:
            use = Use.PLAIN

        if plan.brief and self.count == 1:
            plan = dataclasses.replace(plan, function=plan.brief)
        return _draft(plan, self.shapes, self.count > 1, use)


@functools.lru_cache(maxsize=32)
def _draft(plan: RowMap, shapes: tuple[ShapeDtypeStruct, ...], has_lanes: bool, use: Use) -> Draft:
    """Trace a map's function and write its kernel.

    With `has_lanes`, the kernel takes as many rows at once as a vector holds numbers of `itemsize`
    bytes, which follows the widest result. Without, it takes one row at a time.
    """
    widest = max(shape.dtype.itemsize for shape in plan.result_shapes)
    itemsize = 8 if plan.is_wide or widest > 4 else 4
    with without_bookkeeping(), _precision(plan.is_wide):
        closed = jax.make_jaxpr(plan.on_one_row)(*shapes)
        return Draft(closed, plan.per_row, itemsize=itemsize if has_lanes else None, use=use)


def call_by_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function as if under `jit`, but with the kernel's shorter compilation."""
    return map_by_kernel(function, arguments, [False] * len(arguments))


def map_by_kernel(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    marks: Sequence[PyTree],
    backend: str = "auto",
    is_wide: bool = False,
) -> PyTree:
    """Return what `vmap` of a function would, computed by a kernel where that is possible.

    Args:
        function: The function of one row.
        arguments: Its arguments.
        marks: A prefix of `arguments`, with True for the leaves whose first axis is one of rows.
        backend: "auto", "kernel" or "xla", as in `Method`.
        is_wide: Whether the function works in float64, whatever JAX's setting is.
    """
    leaves, tree = jax.tree.flatten(tuple(arguments))
    per_row = jax.tree.leaves(jax.tree.broadcast(tuple(marks), tuple(arguments)))
    one_row = jax.tree.unflatten(tree, map(row_shape, map(jax.typeof, leaves), per_row))
    with _precision(is_wide):
        closed, output = jax.make_jaxpr(function, return_shape=True)(*one_row)

    if closed.effects:  # which the kernel cannot take
        if not any(per_row):
            return function(*arguments)
        axes = jax.tree.unflatten(tree, [0 if has_rows else None for has_rows in per_row])
        return jax.vmap(function, axes)(*arguments)

    # What the function closes over becomes the first operands.
    graph = intern(closed.jaxpr, output)
    consts = closed.consts
    if is_wide:  # JAX would round constants of float64 on their way in, so the graph keeps them
        graph = Graph(closed.jaxpr, output, fixed_consts=consts)
        consts = []

    plan = RowMap(
        function=Whole(graph),
        per_row=(*[False] * len(consts), *per_row),
        results=tuple(enumerate(map(row_shape, jax.tree.leaves(output)))),
        backend=_NO_PTX[backend],  # on a GPU, only a solve and its derivative ask for the kernel
        is_wide=is_wide,
    )
    operands = (*consts, *leaves)
    if _is_drafting_ahead.get():
        with contextlib.suppress(UnsupportedError):  # the kernel that calls it will meet that again
            plan.on(list(map(jax.typeof, operands))).draft()
    return jax.tree.unflatten(jax.tree.structure(output), plan(*operands))


@contextlib.contextmanager
def drafting_ahead() -> Iterator[None]:
    """Write each map's kernel as soon as it is traced, so that LLVM compiles it meanwhile.

    This is for the trace of a kernel that calls others.
    """
    token = _is_drafting_ahead.set(True)
    try:
        yield
    finally:
        _is_drafting_ahead.reset(token)


def forget_row_maps() -> None:
    """Drop the programs of the maps that have run outside `jit`, so that they are lowered anew."""
    _jitted.cache_clear()


def row_shape(array: AnyArray, has_rows: bool = False) -> ShapeDtypeStruct:
    """Return the shape and the dtype of an array, without its first axis if that is one of rows."""
    return ShapeDtypeStruct(array.shape[1:] if has_rows else array.shape, array.dtype)


def merged(
    leaves: Sequence[AnyArray], places: Places, values: Sequence[AnyArray]
) -> list[AnyArray]:
    """Return the leaves, with those at these places replaced by the values."""
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, leaf) for place, leaf in enumerate(leaves)]


def are_finite(arrays: Sequence[AnyArray]) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))


def _places_of(flags: Sequence[bool]) -> Places:
    return tuple(place for place, flag in enumerate(flags) if flag)


def _precision(is_wide: bool) -> contextlib.AbstractContextManager[Any]:
    return jax.enable_x64(True) if is_wide else contextlib.nullcontext()


# The functions of one row.


def _split_off(leaves: Sequence[AnyArray], count: int) -> tuple[Sequence[AnyArray], list[AnyArray]]:
    """Return all but the last `count` leaves, and those. The count must not be zero."""
    return leaves[:-count], list(leaves[-count:])


@dataclass(frozen=True)
class Whole:
    """A traced function, which is evaluated whole before the wanted results are picked."""

    graph: Graph

    def __call__(self, leaves: Sequence[AnyArray], wanted: Places) -> list[AnyArray]:
        results = jax.tree.leaves(self.graph(leaves))
        return [results[place] for place in wanted]


@dataclass(frozen=True)
class Forward:
    """The forward derivative of a function, which gives the tangents of its results.

    It takes the operands of the `function`, and then the tangents of those that are `moving`.
    """

    function: RowFunction
    moving: Places

    def __call__(self, leaves: Sequence[AnyArray], wanted: Places) -> list[AnyArray]:
        primals, tangents = _split_off(leaves, len(self.moving))

        def of_moving(values: list[AnyArray]) -> list[AnyArray]:
            return self.function(merged(primals, self.moving, values), wanted)

        moving_primals = [primals[place] for place in self.moving]
        _, result_tangents = jax.jvp(of_moving, (moving_primals,), (tangents,))
        return result_tangents


@dataclass(frozen=True)
class Backward:
    """The transpose of a function, which gives the cotangents of the operands that it is linear in.

    It takes the other operands, and then the cotangents of some of the results.

    Attributes:
        function: The function.
        linear: The places of the operands that it is linear in.
        shapes: The shapes and dtypes of those operands.
        given: The places of the results whose cotangents are given.
    """

    function: RowFunction
    linear: Places
    shapes: tuple[ShapeDtypeStruct, ...]
    given: Places

    def __call__(self, leaves: Sequence[AnyArray], wanted: Places) -> list[AnyArray]:
        others, cotangents = _split_off(leaves, len(self.given))
        operands = list(others)
        for place in self.linear:
            operands.insert(place, None)

        def of_linear(values: list[AnyArray]) -> list[AnyArray]:
            return self.function(merged(operands, self.linear, values), self.given)

        (operand_cotangents,) = jax.linear_transpose(of_linear, list(self.shapes))(cotangents)
        return [operand_cotangents[place] for place in wanted]


@dataclass(frozen=True)
class Mended:
    """A function that keeps a row's earlier results if all are finite, and else works them out.

    It takes the operands of the `function`, and then its earlier results at these `places`.
    """

    function: RowFunction
    places: Places

    def __call__(self, leaves: Sequence[AnyArray], wanted: Places) -> list[AnyArray]:
        operands, earlier = _split_off(leaves, len(self.places))
        has_failed = ~are_finite(earlier)
        results = when(has_failed, lambda _: self.function(operands, self.places), earlier)
        return [results[self.places.index(place)] for place in wanted]


# The primitive's rules for evaluation and for JAX's transformations.


@_rows_p.def_abstract_eval
def _result_avals(*avals: Aval, plan: RowMap) -> list[Aval]:
    rows = plan.rows(avals)
    return [jax.core.ShapedArray(rows + shape.shape, shape.dtype) for shape in plan.result_shapes]


@_rows_p.def_impl
@without_waiting
def _run(*leaves: AnyArray, plan: RowMap) -> list[Array]:
    """Run a map outside `jit`, where a second pass is compiled only if some row needs it."""
    if not plan.shortcut:
        return _jitted(plan)(*leaves)
    first, second = plan.in_two_passes()
    results = first(*leaves)
    if _jitted_are_finite(results):
        return results
    return second(*leaves, *results)


_jitted_are_finite = jax.jit(are_finite)


@functools.lru_cache(maxsize=32)
def _jitted(plan: RowMap) -> Callable[..., list[Array]]:
    return noting_falls(jax.jit(plan.__call__))


def _jvp(
    primals: Sequence[AnyArray], tangents: Sequence[AnyArray], *, plan: RowMap
) -> tuple[list[AnyArray], list[AnyArray]]:
    """Return the results, and their tangents from a second map. Integers and flags have none."""
    moving = _places_of([not isinstance(tangent, ad.Zero) for tangent in tangents])
    are_inexact = [jnp.issubdtype(shape.dtype, jnp.inexact) for shape in plan.result_shapes]
    forward = plan.keeping(are_inexact).derived(
        lambda function: Forward(function, moving),
        per_row=(*plan.per_row, *(plan.per_row[place] for place in moving)),
    )

    results = plan(*primals)
    computed = iter(forward(*primals, *(tangents[place] for place in moving)))
    result_tangents = []
    for result, is_inexact in zip(results, are_inexact, strict=True):
        if is_inexact:
            result_tangents.append(next(computed))
        else:
            result_tangents.append(ad.Zero(jax.typeof(result).to_tangent_aval()))
    return results, result_tangents


def _transpose(cotangents: Sequence[AnyArray], *operands: AnyArray, plan: RowMap) -> list[AnyArray]:
    """Return the cotangent of each operand that the map is linear in, and None for the others."""
    no_cotangents = [None] * len(operands)
    are_given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    if not any(are_given):
        return no_cotangents

    linear = _places_of([ad.is_undefined_primal(operand) for operand in operands])
    known = [place for place in range(len(operands)) if place not in linear]
    shapes = tuple(row_shape(operands[place].aval, plan.per_row[place]) for place in linear)
    given = plan.keeping(are_given).wanted
    has_rows = any(plan.per_row)
    backward = plan.derived(
        lambda function: Backward(function, linear=linear, shapes=shapes, given=given),
        per_row=(*(plan.per_row[place] for place in known), *[has_rows] * len(given)),
        results=tuple(enumerate(shapes)),
    )

    leaves = [operands[place] for place in known]
    leaves += [cotangents[place] for place in _places_of(are_given)]
    are_shared = [has_rows and not plan.per_row[place] for place in linear]
    return merged(no_cotangents, linear, _run_and_sum(backward, leaves, are_shared))


def _run_and_sum(
    plan: RowMap, leaves: Sequence[AnyArray], are_summed: Sequence[bool]
) -> list[AnyArray]:
    """Return the results of a map, with the flagged ones summed over the rows.

    If the terms of those sums would take much memory, the rows are run a block at a time.
    """
    places = _places_of(plan.per_row)
    with_rows = [leaves[place] for place in places]

    def run_block(block: Sequence[AnyArray]) -> list[AnyArray]:
        results = plan(*merged(leaves, places, block))
        return [
            jnp.sum(result, 0) if is_summed else result
            for result, is_summed in zip(results, are_summed, strict=True)
        ]

    def add_block(
        totals: list[AnyArray], block: list[AnyArray]
    ) -> tuple[list[AnyArray], list[AnyArray]]:
        """Carry the sums on, and give out the block's rows of the other results."""
        new_totals = []
        outputs = []
        for total, result, is_summed in zip(totals, run_block(block), are_summed, strict=True):
            new_totals.append(total + result if is_summed else total)
            outputs.append(None if is_summed else result)
        return new_totals, outputs

    terms_of_a_row = sum(math.prod(shape.shape) for shape in plan.keeping(are_summed).result_shapes)
    block_size = max(_MAX_UNSUMMED // max(terms_of_a_row, 1), _MIN_SHARE)
    count = math.prod(plan.rows(leaves))
    if not terms_of_a_row or count <= block_size:
        return run_block(with_rows)

    # The first block takes the remainder, so that all the later ones are whole.
    first_size = count % block_size or block_size
    later_blocks = [
        leaf[first_size:].reshape(-1, block_size, *leaf.shape[1:]) for leaf in with_rows
    ]
    of_first_block = run_block([leaf[:first_size] for leaf in with_rows])
    results, of_later_blocks = lax.scan(add_block, of_first_block, later_blocks)

    # A result that is not summed has only the rows of the first block so far.
    for place, later in enumerate(of_later_blocks):
        if later is not None:
            first = results[place]
            results[place] = jnp.concatenate([first, later.reshape(-1, *first.shape[1:])])
    return results


def _vmap(
    leaves: Sequence[AnyArray], axes: Sequence[int | None], *, plan: RowMap
) -> tuple[list[AnyArray], list[int]]:
    """Return the results of a map under `vmap`, and the axis of each that `vmap` runs over.

    The new axis usually joins that of the rows. But if it runs over a shared operand, each row
    would then get a copy of that. So a map with rows enough for a thread is run in a loop instead.
    """
    axis_of = {place: axis for place, axis in enumerate(axes) if axis is not None}
    mapped = tuple(axis_of)
    moved = [jnp.moveaxis(leaves[place], axis, 0) for place, axis in axis_of.items()]
    unmapped_shapes = [row_shape(leaf, has_rows=True) for leaf in moved]
    count = math.prod(plan.rows(merged(leaves, mapped, unmapped_shapes)))

    if count >= _MIN_SHARE and not all(plan.per_row[place] for place in mapped):
        results = lax.map(lambda slices: plan(*merged(leaves, mapped, slices)), moved)
    else:
        joined, per_row, sizes = join_rows(leaves, axes, plan.per_row)
        flat_results = dataclasses.replace(plan, per_row=per_row)(*joined)
        results = [result.reshape(*sizes, *result.shape[1:]) for result in flat_results]
    return results, [0] * len(results)


def join_rows(
    leaves: Sequence[AnyArray], axes: Sequence[int | None], per_row: Sequence[bool]
) -> tuple[list[AnyArray], tuple[bool, ...], Shape]:
    """Make one axis of rows from the axis of a `vmap` and the rows that the operands had already.

    Args:
        leaves: The operands of a primitive, as its rule for `vmap` is given them.
        axes: The axis of each that `vmap` runs over, or None.
        per_row: Whether each has a first axis of rows, apart from that.

    Returns:
        The new operands; whether each has the new axis of rows; and the sizes of the axes that were
        joined, which are that of `vmap` and, if there were any, that of the rows.
    """
    operands = []
    for leaf, axis, has_rows in zip(leaves, axes, per_row, strict=True):
        is_mapped = axis is not None
        operands.append(
            (leaf if axis is None else jnp.moveaxis(leaf, axis, 0), is_mapped, has_rows)
        )

    size = next(leaf.shape[0] for leaf, is_mapped, _ in operands if is_mapped)
    rows: Shape = ()
    for leaf, is_mapped, has_rows in operands:
        if has_rows:
            rows = leaf.shape[1:2] if is_mapped else leaf.shape[:1]
            break

    def join(leaf: AnyArray, is_mapped: bool, has_rows: bool) -> AnyArray:
        """Repeat an operand along whichever of the two axes it lacks, and merge them."""
        if not (is_mapped or has_rows):
            return leaf
        unmapped_shape = leaf.shape[1:] if is_mapped else leaf.shape
        shape = unmapped_shape[1:] if has_rows else unmapped_shape
        present_size = size if is_mapped else 1
        present_rows = rows if has_rows else (1,) * len(rows)
        with_both_axes = leaf.reshape(present_size, *present_rows, *shape)
        repeated = jnp.broadcast_to(with_both_axes, (size, *rows, *shape))
        return repeated.reshape(size * math.prod(rows), *shape)

    joined = [join(*operand) for operand in operands]
    joined_per_row = tuple(is_mapped or has_rows for _, is_mapped, has_rows in operands)
    return joined, joined_per_row, (size, *rows)


def _drop_unused_results(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    """Return which operands an equation needs, and the equation with only its `used` results.

    This is the rule for eliminating dead code. The `rest` of its arguments depend on JAX's version.
    """
    equation = equation_of_dce(rest)
    if not any(used):
        return [False] * len(equation.invars), None
    outvars = [equation.outvars[place] for place in _places_of(used)]
    params = {"plan": equation.params["plan"].keeping(used)}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


# The primitive's rules for lowering.


@without_waiting
def _lower(
    rule: Callable[..., Sequence[MlirValue]],
    context: mlir.LoweringRuleContext,
    *operands: MlirValue,
    plan: RowMap,
) -> Sequence[MlirValue]:
    """Lower a map by a platform's rule. A map with a shortcut becomes two, which come back here."""
    if plan.shortcut:
        return mlir.lower_fun(plan.both_passes)(context, *operands)
    with _precision(plan.is_wide):
        return rule(context, *operands, plan=plan)


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *operands: MlirValue, plan: RowMap
) -> Sequence[MlirValue]:
    """Lower a map to the call of its kernel, or else to XLA's own operations."""
    if availability.platform == "cuda":  # a test is making the CPU take the plans of a GPU
        return _lower_for_cuda(context, *operands, plan=plan)
    if plan.backend != "xla" and not is_for_export(context):
        try:
            mapped = plan.on(context.avals_in)
            return lower_call(context, mapped.draft().kernel, operands, mapped.count, _MIN_SHARE)
        except UnsupportedError as error:
            note_fall(str(error))
    avoids_batches = BATCHED_LAPACK_MAY_HANG and not is_for_export(context)
    return _lower_for_xla(context, *operands, plan=plan, avoids_batched_lapack=avoids_batches)


def _lower_for_cuda(
    context: mlir.LoweringRuleContext, *operands: MlirValue, plan: RowMap
) -> Sequence[MlirValue]:
    """Lower a map to the launch of PTX if the kernel was asked for, and else to XLA's own."""
    if plan.backend != "kernel" or is_for_export(context):
        return _lower_for_xla(context, *operands, plan=plan)
    closed = _trace_one_row(plan, context.avals_in)
    try:
        return mlir.lower_fun(CudaKernel(closed, plan.per_row))(context, *operands)
    except UnsupportedError as error:
        raise refusal(str(error)) from None


def _lower_for_xla(
    context: mlir.LoweringRuleContext,
    *operands: MlirValue,
    plan: RowMap,
    avoids_batched_lapack: bool = False,
) -> Sequence[MlirValue]:
    """Lower a map to `vmap` of its function, or to a loop where a batch of LAPACK's might hang."""
    closed = _trace_one_row(plan, context.avals_in)
    places = _places_of(plan.per_row)
    calls_lapack = not LAPACK_PRIMITIVES.isdisjoint(primitives_in(closed.jaxpr))

    def all_rows(*leaves: Array) -> list[Array]:
        def one_row(row: list[Array]) -> list[Array]:
            return core.jaxpr_as_fun(closed)(*merged(leaves, places, row))

        with_rows = [leaves[place] for place in places]
        if not with_rows:
            return one_row([])
        if calls_lapack and avoids_batched_lapack:
            return lax.map(one_row, with_rows)
        return jax.vmap(one_row)(with_rows)

    return mlir.lower_fun(all_rows)(context, *operands)


def _trace_one_row(plan: RowMap, avals: Sequence[Aval]) -> core.ClosedJaxpr:
    return jax.make_jaxpr(plan.on_one_row)(*map(row_shape, avals, plan.per_row))


ad.primitive_jvps[_rows_p] = _jvp
ad.primitive_transposes[_rows_p] = _transpose
batching.primitive_batchers[_rows_p] = _vmap
partial_eval.dce_rules[_rows_p] = _drop_unused_results
# The first lowering serves the platforms that have none of their own. It is not cached, since XLA's
# program may hold a callback, which a cached lowering would repeat.
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_xla), cacheable=False)
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_cpu), platform="cpu")
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_cuda), platform="cuda")
