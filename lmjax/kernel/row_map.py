"""`vmap` as a primitive that a kernel runs. Its derivatives and its `vmap` are such maps too.

Functions of one row that are traced only when their results are known to be wanted.

Each is hashable, and so keys its compiled code. A derivative of one is another.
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
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from lmjax.core.state import when
from lmjax.kernel import availability
from lmjax.kernel.availability import note_fall, noting_falls
from lmjax.kernel.compiled import Draft, without_bookkeeping
from lmjax.kernel.cuda.launch import CudaKernel
from lmjax.kernel.machine import Use
from lmjax.kernel.nodes import UnsupportedError, refusal
from lmjax.kernel.rules.calls import ROWS_PRIMITIVE
from lmjax.kernel.xla_call import lower_call
from lmjax.tracing.graph import Graph, primitives_in
from lmjax.tracing.jax_modes import without_waiting
from lmjax.tracing.jax_versions import (
    BATCHED_LAPACK_MAY_HANG,
    LAPACK_PRIMITIVES,
    equation_of_dce,
    is_for_export,
)
from lmjax.tracing.sameness.digest import intern

Places = tuple[int, ...]


class RowFunction(Protocol):
    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        """The results at these places."""


def merged(leaves: Sequence[Any], places: Places, values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, leaf) for place, leaf in enumerate(leaves)]


@dataclass(frozen=True)
class Whole:
    graph: Graph

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        results = jax.tree.leaves(self.graph(leaves))
        return [results[place] for place in wanted]


@dataclass(frozen=True)
class Forward:
    """The tangents of the results. Those of the `moving` operands follow the operands."""

    function: RowFunction
    moving: Places

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        primals, tangents = leaves[: -len(self.moving)], list(leaves[-len(self.moving) :])

        def moved(values: list[Any]) -> list[Any]:
            return self.function(merged(primals, self.moving, values), wanted)

        return jax.jvp(moved, ([primals[place] for place in self.moving],), (tangents,))[1]


@dataclass(frozen=True)
class Backward:
    """The cotangents of the `linear` operands, from the others and those of the `given` results."""

    function: RowFunction
    linear: Places
    shapes: tuple[Any, ...]  # of the linear operands
    given: Places

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        operands, cotangents = list(leaves[: -len(self.given)]), list(leaves[-len(self.given) :])
        for place in self.linear:
            operands.insert(place, None)

        def linear(values: list[Any]) -> list[Any]:
            return self.function(merged(operands, self.linear, values), self.given)

        (found,) = jax.linear_transpose(linear, list(self.shapes))(cotangents)
        return [found[place] for place in wanted]


@dataclass(frozen=True)
class Mended:
    """Earlier results, which follow the operands; or the function's, if those are not finite."""

    function: RowFunction
    places: Places  # of the earlier results

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        operands = leaves[: -len(self.places)]
        earlier = list(leaves[-len(self.places) :])
        results = when(
            ~are_finite(earlier), lambda _: self.function(operands, self.places), earlier
        )
        return [results[self.places.index(place)] for place in wanted]


def are_finite(arrays: Sequence[Any]) -> jax.Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))


_MIN_SHARE = 128  # rows for a thread
_MAX_UNSUMMED = 2**24  # values of shared operands' cotangents that are held, a copy for each row

_NO_PTX = {"auto": "auto", "kernel": "auto", "xla": "xla"}

_is_drafting_ahead = contextvars.ContextVar("is_drafting_ahead", default=False)

_rows_p = core.Primitive(ROWS_PRIMITIVE)
_rows_p.multiple_results = True


@dataclass(frozen=True)
class RowMap:
    """With no operand `per_row`, the function is called once, and results have no axis of rows.

    Where there is a `shortcut`, the function serves only the rows for which that gives a result
    that is not finite. Outside `jit`, it is not even compiled until there is such a row.
    A `brief` form of the function has shorter and slower code, and serves where there is one row.
    """

    function: RowFunction
    per_row: tuple[bool, ...]
    results: tuple[tuple[int, Any], ...]  # the place of each that is wanted, and its shape
    backend: str = "auto"  # as in `Method`
    shortcut: RowFunction | None = None
    is_wide: bool = False  # whether the function works in float64, whatever JAX's setting is
    brief: RowFunction | None = None

    def __call__(self, *leaves: Any) -> list[Any]:
        return _rows_p.bind(*leaves, plan=self) if self.results else []

    @property
    def wanted(self) -> Places:
        return tuple(place for place, _ in self.results)

    def rows(self, leaves: Sequence[Any]) -> tuple[int, ...]:
        return next((a.shape[:1] for a, own in zip(leaves, self.per_row, strict=True) if own), ())

    def keeping(self, flags: Sequence[bool]) -> "RowMap":
        kept = (result for result, flag in zip(self.results, flags, strict=True) if flag)
        return dataclasses.replace(self, results=tuple(kept))

    def derived(self, derive: Callable[[RowFunction], RowFunction], **changes: Any) -> "RowMap":
        """With the same derivative taken of each form of the function."""
        return dataclasses.replace(
            self,
            function=derive(self.function),
            shortcut=self.shortcut and derive(self.shortcut),
            brief=self.brief and derive(self.brief),
            **changes,
        )

    def one(self, *leaves: Any) -> list[Any]:
        return self.function(leaves, self.wanted)

    def in_two_passes(self) -> tuple["RowMap", "RowMap"]:
        """The shortcut; and the function, which takes its results after the operands."""
        assert self.shortcut
        first = RowMap(self.shortcut, self.per_row, self.results, self.backend)
        per_row = (*self.per_row, *[any(self.per_row)] * len(self.results))
        mended = Mended(self.function, self.wanted)
        second = RowMap(mended, per_row, self.results, _NO_PTX[self.backend], None, self.is_wide)
        return first, second

    def both_passes(self, *leaves: Any) -> list[Any]:
        first, second = self.in_two_passes()
        results = first(*leaves)
        return lax.cond(are_finite(results), lambda: results, lambda: second(*leaves, *results))

    def on(self, operands: Sequence[Any]) -> "MapOfRows":
        shapes = tuple(map(row_shape, operands, self.per_row))
        return MapOfRows(self, shapes, math.prod(self.rows(operands)))


@dataclass(frozen=True)
class MapOfRows:
    """A map with no shortcut, for operands of known shapes."""

    plan: RowMap
    shapes: tuple[Any, ...]  # as one row sees them
    count: int

    def draft(self) -> Draft:
        """Raises `UnsupportedError`."""
        plan = self.plan
        if plan.backend == "xla":
            raise UnsupportedError("a map that is meant for XLA")
        use = Use.HOT if self.count >= _MIN_SHARE else Use.PLAIN
        use = Use.RARE if isinstance(plan.function, Mended) else use
        if plan.brief and self.count == 1:
            plan = dataclasses.replace(plan, function=plan.brief)
        return _draft(plan, self.shapes, self.count > 1, use)


def row_shape(array: Any, has_rows: bool = False) -> Any:
    return jax.ShapeDtypeStruct(array.shape[has_rows:], array.dtype)


def call_by_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """As a call under `jit`, with the kernel's shorter compilation."""
    return map_by_kernel(function, arguments, [False] * len(arguments))


def map_by_kernel(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    marks: Sequence[Any],
    backend: str = "auto",
    is_wide: bool = False,
) -> Any:
    """`vmap` over the first axis of the leaves marked in `marks`, a prefix of booleans."""
    leaves, tree = jax.tree.flatten(tuple(arguments))
    flags = jax.tree.leaves(jax.tree.broadcast(tuple(marks), tuple(arguments)))
    one = jax.tree.unflatten(tree, map(row_shape, map(jax.typeof, leaves), flags))
    with _precision(is_wide):
        closed, output = jax.make_jaxpr(function, return_shape=True)(*one)
    if closed.effects and not any(flags):
        return function(*arguments)
    if closed.effects:
        return jax.vmap(
            function, jax.tree.unflatten(tree, [0 if flag else None for flag in flags])
        )(*arguments)
    results = tuple(enumerate(map(row_shape, jax.tree.leaves(output))))
    graph, consts = intern(closed.jaxpr, output), closed.consts
    if is_wide:  # JAX would round constants of float64 on their way in
        graph, consts = Graph(closed.jaxpr, output, own=consts), []
    per_row = (*[False] * len(consts), *flags)
    # On a GPU only a solve and its derivative ask for the kernel.
    plan = RowMap(Whole(graph), per_row, results, _NO_PTX[backend], is_wide=is_wide)
    if _is_drafting_ahead.get():
        with contextlib.suppress(UnsupportedError):  # its caller will meet that again
            plan.on(list(map(jax.typeof, (*consts, *leaves)))).draft()
    return jax.tree.unflatten(jax.tree.structure(output), plan(*consts, *leaves))


@contextlib.contextmanager
def drafting_ahead() -> Iterator[None]:
    """For tracing a kernel that calls others, which LLVM can so compile while the trace goes on."""
    token = _is_drafting_ahead.set(True)
    try:
        yield
    finally:
        _is_drafting_ahead.reset(token)


def _precision(is_wide: bool) -> contextlib.AbstractContextManager[Any]:
    return jax.enable_x64(True) if is_wide else contextlib.nullcontext()


@_rows_p.def_abstract_eval
def _shapes(*avals: Any, plan: RowMap) -> list[Any]:
    return [jax.core.ShapedArray(plan.rows(avals) + a.shape, a.dtype) for _, a in plan.results]


@_rows_p.def_impl
@without_waiting
def _run(*leaves: Any, plan: RowMap) -> list[Any]:
    if not plan.shortcut:
        return _jitted(plan)(*leaves)
    first, second = plan.in_two_passes()
    results = first(*leaves)
    return results if _are_finite(results) else second(*leaves, *results)


_are_finite = jax.jit(are_finite)


@functools.lru_cache(maxsize=32)
def _jitted(plan: RowMap) -> Any:
    return noting_falls(jax.jit(plan.__call__))


def forget_row_maps() -> None:
    _jitted.cache_clear()


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, plan: RowMap) -> Any:
    moving = tuple(place for place, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    moves = [jnp.issubdtype(shape.dtype, jnp.inexact) for _, shape in plan.results]
    forward = plan.keeping(moves).derived(
        lambda function: Forward(function, moving),
        per_row=(*plan.per_row, *(plan.per_row[place] for place in moving)),
    )
    results, found = plan(*primals), iter(forward(*primals, *(tangents[k] for k in moving)))
    return results, [
        next(found) if flag else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, flag in zip(results, moves, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, plan: RowMap) -> list[Any]:
    is_given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    linear = tuple(place for place, a in enumerate(operands) if ad.is_undefined_primal(a))
    if not any(is_given):
        return [None] * len(operands)
    shapes = tuple(row_shape(operands[place].aval, plan.per_row[place]) for place in linear)
    known = [place for place in range(len(operands)) if place not in linear]
    given = plan.keeping(is_given).wanted
    backward = plan.derived(
        lambda function: Backward(function, linear, shapes, given),
        per_row=(*(plan.per_row[place] for place in known), *[any(plan.per_row)] * len(given)),
        results=tuple(enumerate(shapes)),
    )
    leaves = [operands[k] for k in known] + [c for c in cotangents if not isinstance(c, ad.Zero)]
    is_shared = [any(plan.per_row) and not plan.per_row[place] for place in linear]
    return merged([None] * len(operands), linear, _summed(backward, leaves, is_shared))


def _summed(plan: RowMap, leaves: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The results, with the flagged ones summed over the rows, a block of them at a time."""

    def block(rows: Sequence[Any]) -> list[Any]:
        results = plan(*merged(leaves, places, rows))
        return [jnp.sum(a, 0) if flag else a for a, flag in zip(results, flags, strict=True)]

    places = tuple(place for place, flag in enumerate(plan.per_row) if flag)
    held = sum(math.prod(shape.shape) for _, shape in plan.keeping(flags).results)
    size, count = max(_MAX_UNSUMMED // max(held, 1), _MIN_SHARE), math.prod(plan.rows(leaves))
    if not held or count <= size:
        return block([leaves[place] for place in places])
    first = count % size or size

    def add(totals: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        triples = list(zip(totals, block(rows), flags, strict=True))
        return [t + a if f else t for t, a, f in triples], [None if f else a for _, a, f in triples]

    rest = [leaves[k][first:].reshape(-1, size, *leaves[k].shape[1:]) for k in places]
    heads, tails = lax.scan(add, block([leaves[place][:first] for place in places]), rest)
    return [
        head if tail is None else jnp.concatenate([head, tail.reshape(-1, *head.shape[1:])])
        for head, tail in zip(heads, tails, strict=True)
    ]


def join_rows(
    leaves: Sequence[Any], axes: Sequence[int | None], per_row: Sequence[bool]
) -> tuple[list[Any], tuple[bool, ...], tuple[int, ...]]:
    """For a `vmap` rule: the operands with one axis of rows, which have it, and its two sizes."""
    moved = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves, axes, strict=True)
    ]
    triples = [
        (a, axis is not None, own) for a, axis, own in zip(moved, axes, per_row, strict=True)
    ]
    size = next(a.shape[0] for a, is_mapped, _ in triples if is_mapped)
    inner = next((a.shape[is_mapped:][:1] for a, is_mapped, own in triples if own), ())

    def joined(leaf: Any, is_mapped: bool, own: bool) -> Any:
        if not (is_mapped or own):
            return leaf
        shape = leaf.shape[is_mapped + own :]
        leaf = leaf.reshape(size if is_mapped else 1, *(n if own else 1 for n in inner), *shape)
        whole = jnp.broadcast_to(leaf, (size, *inner, *shape))
        return whole.reshape(size * math.prod(inner), *shape)

    return [joined(*t) for t in triples], tuple(t[1] or t[2] for t in triples), (size, *inner)


def _vmap(leaves: Sequence[Any], axes: Sequence[int | None], *, plan: RowMap) -> Any:
    mapped = tuple(place for place, axis in enumerate(axes) if axis is not None)
    moved = [jnp.moveaxis(leaves[place], axes[place], 0) for place in mapped]  # type: ignore[arg-type]
    rows = plan.rows(merged(leaves, mapped, [row_shape(a, True) for a in moved]))
    if math.prod(rows) >= _MIN_SHARE and not all(plan.per_row[place] for place in mapped):
        # Joined, each row would get its own copy of a shared operand.
        results = lax.map(lambda own: plan(*merged(leaves, mapped, own)), moved)
    else:
        joined, per_row, sizes = join_rows(leaves, axes, plan.per_row)
        found = dataclasses.replace(plan, per_row=per_row)(*joined)
        results = [leaf.reshape(*sizes, *leaf.shape[1:]) for leaf in found]
    return results, [0] * len(results)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = equation_of_dce(rest)
    if not any(used):
        return [False] * len(equation.invars), None
    outvars = [variable for variable, flag in zip(equation.outvars, used, strict=True) if flag]
    params = {"plan": equation.params["plan"].keeping(used)}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


@functools.lru_cache(maxsize=32)
def _draft(plan: RowMap, shapes: tuple[Any, ...], is_many: bool, use: Use) -> Draft:
    itemsize = max(4, *(min(shape.dtype.itemsize, 8) for _, shape in plan.results))
    itemsize = 8 if plan.is_wide else itemsize
    with without_bookkeeping(), _precision(plan.is_wide):
        closed = jax.make_jaxpr(plan.one)(*shapes)
        return Draft(closed, plan.per_row, None, itemsize if is_many else None, use)


@without_waiting
def _lower(rule: Callable[..., Any], context: Any, *operands: Any, plan: RowMap) -> Any:
    if not plan.shortcut:
        with _precision(plan.is_wide):
            return rule(context, *operands, plan=plan)
    return mlir.lower_fun(plan.both_passes)(context, *operands)


def _lower_for_xla(
    context: Any, *operands: Any, plan: RowMap, avoids_batched_lapack: bool = False
) -> Any:
    closed = jax.make_jaxpr(plan.one)(*map(row_shape, context.avals_in, plan.per_row))
    places = tuple(place for place, flag in enumerate(plan.per_row) if flag)
    calls_lapack = not LAPACK_PRIMITIVES.isdisjoint(primitives_in(closed.jaxpr))

    def all_rows(*leaves: Any) -> list[Any]:
        def one(rows: list[Any]) -> list[Any]:
            return core.jaxpr_as_fun(closed)(*merged(leaves, places, rows))

        rows = [leaves[place] for place in places]
        if not rows:
            return one(rows)
        return lax.map(one, rows) if calls_lapack and avoids_batched_lapack else jax.vmap(one)(rows)

    return mlir.lower_fun(all_rows)(context, *operands)


def _lower_for_cpu(context: Any, *operands: Any, plan: RowMap) -> Any:
    if availability.platform == "cuda":
        return _lower_for_cuda(context, *operands, plan=plan)
    if plan.backend != "xla" and not is_for_export(context):
        try:
            mapped = plan.on(context.avals_in)
            return lower_call(context, mapped.draft().kernel, operands, mapped.count, _MIN_SHARE)
        except UnsupportedError as error:
            note_fall(str(error))
    avoids_batches = BATCHED_LAPACK_MAY_HANG and not is_for_export(context)
    return _lower_for_xla(context, *operands, plan=plan, avoids_batched_lapack=avoids_batches)


def _lower_for_cuda(context: Any, *operands: Any, plan: RowMap) -> Any:
    if plan.backend != "kernel" or is_for_export(context):
        return _lower_for_xla(context, *operands, plan=plan)
    closed = jax.make_jaxpr(plan.one)(*map(row_shape, context.avals_in, plan.per_row))
    try:
        return mlir.lower_fun(CudaKernel(closed, plan.per_row))(context, *operands)
    except UnsupportedError as error:
        raise refusal(str(error)) from None


ad.primitive_jvps[_rows_p] = _jvp
ad.primitive_transposes[_rows_p] = _transpose
batching.primitive_batchers[_rows_p] = _vmap
partial_eval.dce_rules[_rows_p] = _without_unused
# XLA's program may hold a callback, which a cached lowering would repeat.
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_xla), cacheable=False)
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_cpu), platform="cpu")
mlir.register_lowering(_rows_p, functools.partial(_lower, _lower_for_cuda), platform="cuda")
