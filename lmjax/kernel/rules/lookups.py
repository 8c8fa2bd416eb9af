"""Reading and writing at indices that are data. Each is clamped, or its access is dropped."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import lax
from jax.extend.core import JaxprEqn

from lmjax.kernel import routines
from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, constant_element
from lmjax.kernel.nodes import BOOL, INDEX, Node, where
from lmjax.kernel.positions import Index, Position, as_node, clamped, flatten, loops, unflatten
from lmjax.kernel.rules.reductions import COMBINE, fold, identity
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported
from lmjax.tracing.graph import shape_of

_MAX_SCATTER_PAIRS = 2**14  # each element looks at each update
_MAX_SCATTER_WASTE = 16  # times the values written; a few wide windows need no limit on pairs
_SCATTERS = {"scatter": None} | {f"scatter-{kind}": kind for kind in ("add", "mul", "min", "max")}


class Patch(NamedTuple):
    """The one window of an array that an equation changes."""

    corner: Sequence[Position]
    sizes: Sequence[int]
    is_valid: Node  # or else nothing changes
    new: Callable[[Index, Element], Element]  # from a place in the window, and what it holds


def _is_within(node: Node, count: int) -> Node:
    if node.op == "const":
        return node.graph.constant(0 <= node.data < count, BOOL)
    node = node if node.type == INDEX else node.cast("int64")
    return (node >= 0) & (node < count)


def _dynamic_slice(
    translator: Translator, equation: Any, x: LazyArray, *starts: LazyArray
) -> LazyArray:
    sizes = equation.params["slice_sizes"]

    def element(index: Index) -> Element:
        axes = zip(starts, x.shape, sizes, index, strict=True)
        return x.stored().at(tuple(clamped(s.at(()), n - size + 1) + p for s, n, size, p in axes))

    return translator.result(equation, element)


def _window(
    corner: Sequence[Position], sizes: Sequence[int], index: Index, like: LazyArray
) -> tuple[Node, Index]:
    """Whether an index lies in the window at `corner`, and where."""
    graph, inside = like.graph, []
    is_inside = graph.constant(True, BOOL)
    for start, size, position, length in zip(corner, sizes, index, like.shape, strict=True):
        if size == length:
            inside.append(position)
            continue
        offset = as_node(graph, position) - as_node(graph, start)
        is_inside &= offset.eq(0) if size == 1 else _is_within(offset, size)
        inside.append(clamped(offset, size))
    return is_inside, tuple(inside)


def _dynamic_update_slice(
    translator: Translator, equation: Any, x: LazyArray, update: LazyArray, *starts: LazyArray
) -> LazyArray:
    def element(index: Index) -> Element:
        patch = patch_of(equation, x, update, *starts)
        is_inside, inside = _window(patch.corner, patch.sizes, index, x)
        return choose(is_inside, patch.new(inside, None), x.at(index))

    return x if 0 in update.shape else x.like(element)


def _corner(
    x: LazyArray,
    indices: LazyArray,
    which: Index,
    sizes: Sequence[int],
    axes: Sequence[int],
    batching: Any,
) -> tuple[list[Position], Node]:
    """Where the window of one vector of indices starts, and whether it needed no clamping."""
    corner: list[Position] = [0] * len(x.shape)
    is_valid = x.graph.constant(True, BOOL)
    for number, axis in enumerate(axes):
        start, count = indices.at((*which, number)), x.shape[axis] - sizes[axis] + 1
        corner[axis], is_valid = clamped(start, count), is_valid & _is_within(start, count)
    for axis, own in batching:
        corner[axis] = which[own]
    return corner, is_valid


def _gather(translator: Translator, equation: Any, x: LazyArray, indices: LazyArray) -> LazyArray:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(len(x.shape)) if axis not in dropped]
    batching = list(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    rank = len(equation.outvars[0].aval.shape)
    picks = [axis for axis in range(rank) if axis not in numbers.offset_dims]

    def element(index: Index) -> Element:
        which = tuple(index[axis] for axis in picks)
        place, is_valid = _corner(x, indices, which, sizes, numbers.start_index_map, batching)
        for axis, own in zip(windows, numbers.offset_dims, strict=True):
            place[axis] = place[axis] + index[own]
        value = x.stored().at(tuple(place))
        if equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return value
        return choose(
            is_valid, value, constant_element(x.graph, equation.params["fill_value"], x.type)
        )

    walks = dict(zip(picks, indices.walks, strict=False))
    for axis, own in zip(windows, numbers.offset_dims, strict=True):
        if sizes[axis] == x.shape[axis] and loops(x.walks[axis], sizes[axis]):
            walks[own] = x.walks[axis]
    return translator.result(equation, element, list(map(walks.get, range(rank))))


def _is_large(equation: Any, updates: int, size: int) -> bool:
    """Whether it would take too long for each element of a scatter to look at each update."""
    useful = math.prod(shape_of(equation.invars[2]))
    return updates > 1 and updates * size > max(_MAX_SCATTER_PAIRS, _MAX_SCATTER_WASTE * useful)


def _unsupported_scatter(kind: str | None, equation: Any, updates: int, size: int) -> str | None:
    if _is_large(equation, updates, size):
        return f"a large {equation.primitive.name}"
    function = equation.params["update_jaxpr"]
    has_function = kind is None and function is not None and len(function.eqns)
    return "scatter with a function" if has_function else None


def _scattered(
    equation: JaxprEqn, x: LazyArray, indices: LazyArray, updates: LazyArray, which: Index
) -> Patch:
    """One of a scatter's updates, as if it replaced what is there."""
    numbers = equation.params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    windows = dict(zip(numbers.update_window_dims, kept, strict=True))
    sizes = [1] * len(x.shape)
    for own, axis in windows.items():
        sizes[axis] = updates.shape[own]
    batching = zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    )
    axes = numbers.scatter_dims_to_operand_dims
    corner, is_valid = _corner(x, indices.stored(), which, sizes, axes, batching)
    is_clipped = equation.params["mode"] == lax.GatherScatterMode.CLIP

    def new(inside: Index, _: Element) -> Element:
        picks, axes = iter(which), range(len(updates.shape))
        source = tuple(inside[windows[a]] if a in windows else next(picks) for a in axes)
        return updates.stored().at(source)

    return Patch(corner, sizes, is_valid | is_clipped, new)


def lone_update(equation: JaxprEqn) -> tuple[int, ...] | None:
    """The shape of what the equation writes into its first operand, if that is one window."""
    if (name := equation.primitive.name) == "dynamic_update_slice":
        return shape_of(equation.invars[1])
    is_lone = name in _SCATTERS and math.prod(shape_of(equation.invars[1])[:-1]) == 1
    is_plain = is_lone and not _unsupported_scatter(_SCATTERS[name], equation, 1, 1)
    return shape_of(equation.invars[2]) if is_plain else None


def patch_of(equation: JaxprEqn, x: LazyArray, *operands: LazyArray) -> Patch:
    """For an equation that has a `lone_update`."""
    if equation.primitive.name == "dynamic_update_slice":
        update, *starts = operands
        axes = zip(starts, x.shape, update.shape, strict=True)
        corner = [clamped(start.at(()), length - size + 1) for start, length, size in axes]
        always = x.graph.constant(True, BOOL)
        return Patch(corner, update.shape, always, lambda index, _: update.stored().at(index))
    indices, updates = operands
    patch = _scattered(equation, x, indices, updates, (0,) * (len(indices.shape) - 1))
    if kind := _SCATTERS[equation.primitive.name]:
        return patch._replace(new=lambda index, old: COMBINE[kind](old, patch.new(index, old)))
    return patch


def _scatter(
    kind: str | None,
    translator: Translator,
    equation: Any,
    x: LazyArray,
    indices: LazyArray,
    updates: LazyArray,
) -> Any:
    """Each element looks through the updates for its own. `kind` None replaces it by the last."""
    counts, graph = indices.shape[:-1], x.graph
    is_real_sum = kind == "add" and x.type.startswith(("float", "int"))
    if is_real_sum and _is_large(equation, math.prod(counts), math.prod(x.shape)):
        return _added_in_turn(equation, x, indices, updates)
    if what := _unsupported_scatter(kind, equation, math.prod(counts), math.prod(x.shape)):
        return unsupported(translator, equation, what=what)
    if 0 in updates.shape:
        return x

    def look(index: Index, which: Index) -> tuple[Node, Element]:
        patch = _scattered(equation, x, indices, updates, which)
        is_inside, inside = _window(patch.corner, patch.sizes, index, x)
        return is_inside & patch.is_valid, patch.new(inside, None)

    def element(index: Index) -> Element:
        def over_updates(kind: str, type: str, value: Callable[[Index], Element]) -> Element:
            def term(which: Index) -> Element:
                return choose(
                    look(index, unflatten(which[0], counts))[0],
                    value(which),
                    identity(graph, kind, type),
                )

            return fold(graph, kind, type, [math.prod(counts)], [None], term, index)

        if kind is not None:
            total = over_updates(
                kind, x.type, lambda which: look(index, unflatten(which[0], counts))[1]
            )
            return COMBINE[kind](x.at(index), total)
        last = over_updates("max", INDEX, lambda which: as_node(graph, which[0]))
        value = look(index, unflatten(clamped(last, math.prod(counts)), counts))[1]
        return choose(last >= 0, value, x.at(index))

    return x.like(element).stored()


def _added_in_turn(
    equation: JaxprEqn, x: LazyArray, indices: LazyArray, updates: LazyArray
) -> LazyArray:
    """Each value of the updates is added at its own place, by a routine."""
    numbers = equation.params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(len(x.shape)) if axis not in dropped]
    picks = [axis for axis in range(len(updates.shape)) if axis not in numbers.update_window_dims]

    def place(index: Index) -> Node:
        """Among the elements of x, or -1 for a value that is dropped."""
        patch = _scattered(equation, x, indices, updates, tuple(index[axis] for axis in picks))
        target = list(patch.corner)
        for axis, own in zip(windows, numbers.update_window_dims, strict=True):
            target[axis] = target[axis] + index[own]
        return where(patch.is_valid, as_node(x.graph, flatten(tuple(target), x.shape)), -1)

    places = LazyArray(x.graph, updates.shape, INDEX, place, updates.walks)
    sizes = [math.prod(updates.shape)]
    return call_routine(routines.add_at, sizes, x, places, updates, rank=len(x.shape))[0]


def _scatter_sub(
    translator: Translator, equation: Any, x: LazyArray, indices: LazyArray, updates: LazyArray
) -> Any:
    negated = updates.like(lambda index: operator.neg(updates.at(index)))
    return _scatter("add", translator, equation, x, indices, negated)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter-sub": _scatter_sub,
    **{name: functools.partial(_scatter, kind) for name, kind in _SCATTERS.items()},
}
