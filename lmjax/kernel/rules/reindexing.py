"""Rules for operations that only move elements, such as reshapes, slices and joins.

They cost nothing at run time, since they only change the index at which the operand is looked at.
Much of the work here is to carry the operand's *walks* over to the result, so that an axis which
was one loop stays one, and pieces that were joined are still visited one by one.

A walk says how an axis is best visited. It divides the axis into *runs*, each of which becomes one
copy of the code: a loop, or plain code if it has one position. An axis is *written out* if none of
its runs is a loop, as is usual up to the length `SHORT`. A *look* at a `LazyArray` works out its
element at one index, and a *stored* array is worked out once and kept in memory.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from jax.extend.core import JaxprEqn

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, constant_element, type_name
from lmjax.kernel.nodes import BOOL
from lmjax.kernel.positions import (
    SHORT,
    Index,
    Position,
    PositionRun,
    Walk,
    as_node,
    clamped,
    divide,
    extremes,
    finest,
    flatten,
    loops,
    runs_of,
    unflatten,
)
from lmjax.kernel.rules.elementwise import convert, type_of
from lmjax.kernel.translation import Rule, Translator
from lmjax.tracing.graph import shape_of

# The most runs in the walk of an axis that a reshape has merged from several, if any is a loop.
_MAX_MERGED_RUNS = 64
# A list that a reshape cuts into this many items is a loop over them. Fewer may be the rows of a
# small matrix.
_MIN_LOOPED_ITEMS = 5
# A slice of up to this length from a single loop is not itself a loop.
_MAX_WRITTEN_OUT_SLICE = 3

_Item = TypeVar("_Item")


class _AxisGroup(NamedTuple):
    """Some `old` axes of a reshape's operand, and the `new` axes that hold the same elements."""

    old: list[int]
    new: list[int]


# Operations on lazy arrays, which other rules use too.


def transposed(x: LazyArray, order: Sequence[int]) -> LazyArray:
    """Return x with its axes in this order."""
    inverse = sorted(range(len(order)), key=lambda axis: order[axis])
    if inverse == sorted(inverse):
        return x

    def element(index: Index) -> Element:
        return x.at(tuple(index[axis] for axis in inverse))

    shape = [x.shape[axis] for axis in order]
    walks = [x.walks[axis] for axis in order]
    result = LazyArray(x.graph, shape, x.type, element, walks)
    result.work = x.work  # a look at it repeats as many operations as a look at x
    return result


def reshaped(x: LazyArray, shape: Sequence[int]) -> LazyArray:
    """Return x in another shape. An index is divided only within each group of axes."""
    if tuple(shape) == x.shape:
        return x
    groups = _group_axes(x.shape, shape)

    def element(index: Index) -> Element:
        source: list[Position] = [0] * len(x.shape)
        for old, new in groups:
            flat = flatten(tuple(index[axis] for axis in new), [shape[axis] for axis in new])
            positions = unflatten(flat, [x.shape[axis] for axis in old])
            for axis, position in zip(old, positions, strict=True):
                source[axis] = position
        return x.at(tuple(source))

    walks: list[Walk] = [None] * len(shape)
    for old, new in groups:
        outer = new[0]
        was_one_loop = len(old) == 1 and loops(x.walks[old[0]], x.shape[old[0]])
        if len(new) == 1:
            walks[outer] = _merged_walk(x, old)
        elif was_one_loop and shape[outer] >= _MIN_LOOPED_ITEMS:
            # A long list that is cut into items, such as poses, keeps one copy of an item's code.
            walks[outer] = (PositionRun(0, shape[outer]),)
    return LazyArray(x.graph, shape, x.type, element, walks)


def sliced(
    x: LazyArray, starts: Sequence[int], shape: Sequence[int], strides: Sequence[int] | None = None
) -> LazyArray:
    """Return the part of x that has this shape, from these starts. A stride may be negative."""
    starts = list(map(int, starts))
    steps = list(map(int, strides or [1] * len(shape)))

    def element(index: Index) -> Element:
        axes = zip(index, steps, starts, strict=True)
        return x.at(tuple(position * step + start for position, step, start in axes))

    walks = list(map(_sliced_walk, x.walks, starts, shape, steps))
    return LazyArray(x.graph, shape, x.type, element, walks)


def joined(pieces: Sequence[LazyArray], axis: int) -> LazyArray:
    """Return the pieces end to end along an axis.

    A look that can fall in only one piece goes to that piece. Any other reads a stored copy.
    """
    pieces = [piece for piece in pieces if piece.shape[axis]] or pieces[:1]
    first = pieces[0]
    if len(pieces) == 1:
        return first
    edges = [0, *itertools.accumulate(piece.shape[axis] for piece in pieces)]
    *starts, length = edges

    def element(index: Index) -> Element:
        lowest, highest = extremes(index[axis])
        number = bisect.bisect(edges, lowest) - 1
        if number != bisect.bisect(edges, highest) - 1:
            return whole.stored().at(index)
        within = index[axis] + -starts[number]  # a position has no subtraction
        return pieces[number].at(_replaced(index, axis, within))

    walks = finest([_replaced(piece.walks, axis, None) for piece in pieces])
    runs = []
    for piece, start in zip(pieces, starts, strict=True):
        for run in runs_of(piece.walks[axis], piece.shape[axis]):
            runs.append(run._replace(start=run.start + start))
    shape = _replaced(first.shape, axis, length)
    whole = LazyArray(first.graph, shape, first.type, element, _replaced(walks, axis, tuple(runs)))

    # A long list of scalars is read in loops, so that the code does not grow with it.
    return whole.stored() if length > SHORT and not whole.has_loops else whole


def stacked(pieces: Sequence[LazyArray], axis: int) -> LazyArray:
    """Return the pieces side by side along a new axis."""
    return joined([reshaped(x, (*x.shape[:axis], 1, *x.shape[axis:])) for x in pieces], axis)


def padded(x: LazyArray, filler: Element, config: Sequence[tuple[int, int, int]]) -> LazyArray:
    """Return x with a filler before, after and between its elements.

    `config` has those three numbers for each axis. A negative number at an end removes elements.
    """
    graph = x.graph
    config = [(int(before), int(after), int(between)) for before, after, between in config]
    if not any(map(any, config)):
        return x

    spans = []  # from the first element of x to its last, with the filler between them
    shape = []
    for length, (before, after, between) in zip(x.shape, config, strict=True):
        span = max(length + (length - 1) * between, 0)
        spans.append(span)
        shape.append(span + before + after)

    def element(index: Index) -> Element:
        is_from_x = graph.constant(True, BOOL)
        source = []
        for position, span, (before, _, between) in zip(index, spans, config, strict=True):
            position += -before
            lowest, highest = extremes(position)
            if highest < 0 or lowest >= span or span == 0:
                return filler
            if lowest < 0 or highest >= span:
                node = as_node(graph, position)
                is_from_x = is_from_x & (node >= 0) & (node < span)
                position = clamped(node, span)
            position, remainder = divide(position, between + 1)
            is_from_x &= as_node(graph, remainder).eq(0)
            source.append(position)
        return choose(is_from_x, x.at(tuple(source)), filler)

    walks = [None if any(widths) else walk for walk, widths in zip(x.walks, config, strict=True)]
    return LazyArray(graph, shape, x.type, element, walks)


# Axes and walks.


def _replaced(items: tuple[_Item, ...], axis: int, item: _Item) -> tuple[_Item, ...]:
    """Return an index, a shape or walks with another item for one axis."""
    return (*items[:axis], item, *items[axis + 1 :])


def _group_axes(old_shape: Sequence[int], new_shape: Sequence[int]) -> list[_AxisGroup]:
    """Return the smallest groups of neighbouring axes that have the same size in two shapes.

    Axes of length 1 are in no group, and an empty array has no groups.
    """
    if 0 in new_shape:
        return []
    old_axes = [axis for axis, length in enumerate(old_shape) if length != 1]
    new_axes = [axis for axis, length in enumerate(new_shape) if length != 1]

    groups = []
    while old_axes:
        group = _AxisGroup(old=[old_axes.pop(0)], new=[new_axes.pop(0)])
        while True:
            old_size = math.prod(old_shape[axis] for axis in group.old)
            new_size = math.prod(new_shape[axis] for axis in group.new)
            if old_size == new_size:
                break
            if old_size > new_size:
                group.new.append(new_axes.pop(0))
            else:
                group.old.append(old_axes.pop(0))
        groups.append(group)
    return groups


def _merged_walk(x: LazyArray, axes: Sequence[int]) -> Walk:
    """Return the walk of the one axis that these axes of x become, if it has few enough runs.

    A list of pairs, such as real and imaginary parts, stays one loop with two copies of its body.
    """
    if len(axes) == 1:
        return x.walks[axes[0]]

    runs = [PositionRun(0)]
    for axis in axes:
        length = x.shape[axis]
        merged = []
        for outer, inner in itertools.product(runs, runs_of(x.walks[axis], length)):
            start = outer.start * length + inner.start
            if outer.length == 1:
                merged.append(PositionRun(start, inner.length, inner.stride))
            elif inner.length == 1:
                merged.append(PositionRun(start, outer.length, outer.stride * length))
            elif outer.stride == 1 and inner.length == length:
                merged.append(PositionRun(start, outer.length * length))
            else:  # the two loops do not make one
                return None
        runs = merged

    is_written_out = all(run.length == 1 for run in runs)
    most_runs = SHORT if is_written_out else _MAX_MERGED_RUNS
    return tuple(runs) if len(runs) <= most_runs else None


def _sliced_walk(walk: Walk, start: int, length: int, stride: int) -> Walk:
    """Return what a slice with no gaps keeps of each run of a walk."""
    if walk is None or stride != 1:
        return None
    if len(walk) == 1 and length <= _MAX_WRITTEN_OUT_SLICE:
        return None

    runs = []
    for run in walk:
        # The run's trips from `first` up to `stop` are those that fall within the slice.
        first = max(0, _divide_up(start - run.start, run.stride))
        stop = min(run.length, _divide_up(start + length - run.start, run.stride))
        if first < stop:
            new_start = run.start + first * run.stride - start
            runs.append(PositionRun(new_start, stop - first, run.stride))
    return tuple(runs)


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


# The rules.


def _unchanged(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> list[LazyArray]:
    return list(operands)


def _barrier(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> list[LazyArray]:
    """Return the operands stored. One that was joined from pieces is then read in a single loop."""
    return [operand.stored() for operand in operands]


def _broadcast(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return x repeated along new axes, and along its own axes of length 1."""
    shape = equation.params["shape"]
    axes = equation.params["broadcast_dimensions"]
    # The walk of each axis of the result that x is not repeated along.
    kept = {
        axis: walk
        for axis, length, walk in zip(axes, x.shape, x.walks, strict=True)
        if length == shape[axis]
    }
    # If x is dear to work out and is repeated often, it is stored first.
    source = x.for_repeats([length for axis, length in enumerate(shape) if axis not in kept])

    def element(index: Index) -> Element:
        return source.at(tuple(index[axis] if axis in kept else 0 for axis in axes))

    return translator.result(equation, element, [kept.get(axis) for axis in range(len(shape))])


def _tile(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return x repeated end to end along each axis."""
    source = x.for_repeats(equation.params["reps"])

    def element(index: Index) -> Element:
        divided = map(divide, index, x.shape)
        return source.at(tuple(remainder for _, remainder in divided))

    return translator.result(equation, element)


def _reshape(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return x in a new shape. The primitive may also ask for its axes to be reordered first."""
    order = equation.params.get("dimensions")
    if order is not None:
        x = transposed(x, order)
    return reshaped(x, shape_of(equation.outvars[0]))


def _slice(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    params = equation.params
    return sliced(x, params["start_indices"], shape_of(equation.outvars[0]), params["strides"])


def _split(translator: Translator, equation: JaxprEqn, x: LazyArray) -> list[LazyArray]:
    """Return x in pieces along an axis. Those of an `unstack` have length 1, and lose the axis."""
    axis = equation.params["axis"]
    sizes = equation.params.get("sizes", itertools.repeat(1))
    starts = [0] * len(x.shape)
    pieces = []
    for result, size in zip(equation.outvars, map(int, sizes), strict=False):
        piece = sliced(x, starts, _replaced(x.shape, axis, size))
        pieces.append(reshaped(piece, shape_of(result)))
        starts[axis] += size
    return pieces


def _reverse(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return x backwards along some axes."""
    starts = [0] * len(x.shape)
    strides = [1] * len(x.shape)
    for axis in equation.params["dimensions"]:
        starts[axis] = x.shape[axis] - 1
        strides[axis] = -1
    return sliced(x, starts, x.shape, strides)


def _iota(translator: Translator, equation: JaxprEqn) -> LazyArray:
    """Return an array of each element's position along one axis."""
    axis = equation.params["dimension"]
    type = type_name(equation.params["dtype"])

    def element(index: Index) -> Element:
        return convert(as_node(translator.graph, index[axis]), type)

    return translator.result(equation, element)


def _empty(translator: Translator, equation: JaxprEqn) -> LazyArray:
    type = type_of(equation.outvars[0])
    return translator.result(equation, lambda _: constant_element(translator.graph, 0, type))


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "device_put", "name", "stop_gradient"), _unchanged),
    **dict.fromkeys(("lmjax_mark", "pvary", "reshard", "sharding_constraint", "stage"), _unchanged),
    "optimization_barrier": _barrier,
    "broadcast_in_dim": _broadcast,
    "tile": _tile,
    "transpose": lambda _, equation, x: transposed(x, equation.params["permutation"]),
    "reshape": _reshape,
    "squeeze": lambda _, equation, x: reshaped(x, shape_of(equation.outvars[0])),
    "slice": _slice,
    "split": _split,
    "unstack": _split,
    "rev": _reverse,
    "concatenate": lambda _, equation, *pieces: joined(pieces, equation.params["dimension"]),
    "stack": lambda _, equation, *pieces: stacked(pieces, equation.params["axis"]),
    "pad": lambda _, equation, x, fill: padded(x, fill.at(()), equation.params["padding_config"]),
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), _empty),
}
