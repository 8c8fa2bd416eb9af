"""Operations that only move elements. They cost nothing: they change the index."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, constant_element, type_name
from lmjax.kernel.nodes import BOOL
from lmjax.kernel.positions import (
    SHORT,
    Index,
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
from lmjax.kernel.rules.elementwise import convert
from lmjax.kernel.translation import Rule, Translator

_MAX_MERGED_RUNS = 64
_MIN_LOOPED_ITEMS = 5  # fewer may be the rows of a small matrix


def _same(translator: Translator, equation: Any, *operands: LazyArray) -> list[LazyArray]:
    return list(operands)


def _broadcast(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    kept = {axis: own for own, axis in enumerate(axes) if x.shape[own] == shape[axis]}
    source = x.for_repeats([length for axis, length in enumerate(shape) if axis not in kept])
    return translator.result(
        equation,
        lambda index: source.at(tuple(index[axis] if axis in kept else 0 for axis in axes)),
        [x.walks[kept[axis]] if axis in kept else None for axis in range(len(shape))],
    )


def transposed(x: LazyArray, order: Sequence[int]) -> LazyArray:
    back = sorted(range(len(order)), key=lambda axis: order[axis])
    if back == sorted(back):
        return x
    shape, walks = [x.shape[a] for a in order], [x.walks[a] for a in order]
    moved = LazyArray(x.graph, shape, x.type, lambda i: x.at(tuple(i[a] for a in back)), walks)
    moved.work = x.work
    return moved


def _merged_walk(x: LazyArray, axes: Sequence[int]) -> Walk:
    """Pairs, such as real and imaginary parts, stay one loop with two copies of its body."""
    if len(axes) == 1:
        return x.walks[axes[0]]
    runs: Sequence[PositionRun] = [PositionRun(0)]
    for axis in axes:
        size, inner = x.shape[axis], runs_of(x.walks[axis], x.shape[axis])
        merged = []
        for a, b in itertools.product(runs, inner):
            start = a.start * size + b.start
            if a.length == 1 or b.length == 1:
                stride = b.stride if a.length == 1 else a.stride * size
                merged.append(PositionRun(start, a.length * b.length, stride))
            elif a.stride == 1 and b.length == size:
                merged.append(PositionRun(start, a.length * size))
            else:
                return None
        runs = merged
    is_many = len(runs) > (SHORT if all(r.length == 1 for r in runs) else _MAX_MERGED_RUNS)
    return None if is_many else tuple(runs)


def reshaped(x: LazyArray, shape: Sequence[int]) -> LazyArray:
    if tuple(shape) == x.shape:
        return x
    # Axes fall into groups of equal size on both sides, and only a group needs any division.
    groups: list[tuple[list[int], list[int]]] = []
    sources, targets = ([a for a, n in enumerate(s) if n != 1] for s in (x.shape, shape))
    while sources and 0 not in shape:
        old, new = [sources.pop(0)], [targets.pop(0)]
        while gap := math.prod(x.shape[a] for a in old) - math.prod(shape[a] for a in new):
            (new if gap > 0 else old).append((targets if gap > 0 else sources).pop(0))
        groups.append((old, new))

    def element(index: Index) -> Element:
        found: dict[int, Any] = {}
        for old, new in groups:
            flat = flatten(tuple(index[a] for a in new), [shape[a] for a in new])
            found.update(zip(old, unflatten(flat, [x.shape[a] for a in old]), strict=True))
        return x.at(tuple(found.get(axis, 0) for axis in range(len(x.shape))))

    walks = {new[0]: _merged_walk(x, old) for old, new in groups if len(new) == 1}
    for old, (first, *others) in groups:
        # A long list that is cut into items, such as poses, keeps one copy of each item's code.
        is_loop = len(old) == 1 and loops(x.walks[old[0]], x.shape[old[0]])
        if others and is_loop and shape[first] >= _MIN_LOOPED_ITEMS:
            walks[first] = (PositionRun(0, shape[first]),)
    return LazyArray(x.graph, shape, x.type, element, list(map(walks.get, range(len(shape)))))


def _reshape(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return reshaped(x if order is None else transposed(x, order), equation.outvars[0].aval.shape)


def _sliced_walk(walk: Walk, start: int, length: int, stride: int) -> Walk:
    if walk is None or stride != 1:
        return None
    runs = []
    for run in walk:
        first = max(0, -((run.start - start) // run.stride))
        last = min(run.length, -((run.start - start - length) // run.stride))
        if first < last:
            runs.append(
                PositionRun(run.start + first * run.stride - start, last - first, run.stride)
            )
    return None if len(walk) == 1 and length <= 3 else tuple(runs)


def sliced(
    x: LazyArray, starts: Sequence[int], shape: Sequence[int], strides: Any = None
) -> LazyArray:
    starts, strides = list(map(int, starts)), list(map(int, strides or [1] * len(shape)))

    def element(index: Index) -> Element:
        return x.at(tuple(p * k + s for p, k, s in zip(index, strides, starts, strict=True)))

    walks = list(map(_sliced_walk, x.walks, starts, shape, strides))
    return LazyArray(x.graph, shape, x.type, element, walks)


def _slice(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    params = equation.params
    return sliced(x, params["start_indices"], equation.outvars[0].aval.shape, params["strides"])


def _split(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    axis, pieces, start = equation.params["axis"], [], 0
    for variable, size in zip(
        equation.outvars, equation.params.get("sizes", itertools.repeat(1)), strict=False
    ):
        starts = [start * (a == axis) for a in range(len(x.shape))]
        shape = (*x.shape[:axis], int(size), *x.shape[axis + 1 :])
        pieces.append(reshaped(sliced(x, starts, shape), variable.aval.shape))
        start += int(size)
    return pieces


def _reverse(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    axes = equation.params["dimensions"]
    starts = [length - 1 if axis in axes else 0 for axis, length in enumerate(x.shape)]
    return sliced(x, starts, x.shape, [-1 if axis in axes else 1 for axis in range(len(x.shape))])


def joined(pieces: Sequence[LazyArray], axis: int) -> LazyArray:
    pieces = [piece for piece in pieces if piece.shape[axis]] or pieces[:1]
    first = pieces[0]
    if len(pieces) == 1:
        return first
    starts = [0, *itertools.accumulate(piece.shape[axis] for piece in pieces)]

    def element(index: Index) -> Element:
        low, high = (bisect.bisect(starts, end) - 1 for end in extremes(index[axis]))
        if low != high:
            return whole.stored().at(index)
        return pieces[low].at((*index[:axis], index[axis] + -starts[low], *index[axis + 1 :]))

    others = [(*piece.walks[:axis], None, *piece.walks[axis + 1 :]) for piece in pieces]
    walks = list(finest(others))
    walks[axis] = tuple(
        run._replace(start=run.start + start)
        for piece, start in zip(pieces, starts, strict=False)
        for run in runs_of(piece.walks[axis], piece.shape[axis])
    )
    shape = (*first.shape[:axis], starts[-1], *first.shape[axis + 1 :])
    whole = LazyArray(first.graph, shape, first.type, element, walks)
    # A long list of scalars is read in loops, so that the code does not grow with it.
    return whole.stored() if starts[-1] > SHORT and not whole.has_loops else whole


def stacked(pieces: Sequence[LazyArray], axis: int) -> LazyArray:
    return joined([reshaped(p, (*p.shape[:axis], 1, *p.shape[axis:])) for p in pieces], axis)


def _tile(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    source = x.for_repeats(equation.params["reps"])
    return translator.result(
        equation,
        lambda i: source.at(tuple(divide(p, n)[1] for p, n in zip(i, x.shape, strict=True))),
    )


def padded(x: LazyArray, filler: Element, config: Sequence[tuple[int, int, int]]) -> LazyArray:
    """`config` has the padding before, after and between the elements of each axis."""
    graph, config = x.graph, [(int(a), int(b), int(c)) for a, b, c in config]
    if not any(map(any, config)):
        return x
    spans = [max(n + (n - 1) * gap, 0) for n, (_, _, gap) in zip(x.shape, config, strict=True)]

    def element(index: Index) -> Element:
        is_inside, source = graph.constant(True, BOOL), []
        for position, span, (before, _, gap) in zip(index, spans, config, strict=True):
            position = position + -before
            low, high = extremes(position)
            if high < 0 or low >= span or not span:
                return filler
            if low < 0 or high >= span:
                node = as_node(graph, position)
                is_inside, position = is_inside & (node >= 0) & (node < span), clamped(node, span)
            position, between = divide(position, gap + 1)
            is_inside &= as_node(graph, between).eq(0)
            source.append(position)
        return choose(is_inside, x.at(tuple(source)), filler)

    shape = [span + before + after for span, (before, after, _) in zip(spans, config, strict=True)]
    walks = [None if any(widths) else walk for walk, widths in zip(x.walks, config, strict=True)]
    return LazyArray(graph, shape, x.type, element, walks)


def _iota(translator: Translator, equation: Any) -> LazyArray:
    axis, type = equation.params["dimension"], type_name(equation.params["dtype"])
    return translator.result(equation, lambda i: convert(as_node(translator.graph, i[axis]), type))


def _empty(translator: Translator, equation: Any) -> LazyArray:
    type = type_name(equation.outvars[0].aval.dtype)
    return translator.result(equation, lambda _: constant_element(translator.graph, 0, type))


def _barrier(translator: Translator, equation: Any, *operands: LazyArray) -> list[LazyArray]:
    """An array that was joined from pieces is then one loop, for all the code that reads it."""
    return [operand.stored() for operand in operands]


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "device_put", "name", "stop_gradient"), _same),
    "optimization_barrier": _barrier,
    **dict.fromkeys(("lmjax_mark", "pvary", "reshard", "sharding_constraint", "stage"), _same),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda _, equation, x: transposed(x, equation.params["permutation"]),
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _split,
    "rev": _reverse,
    "concatenate": lambda _, equation, *pieces: joined(pieces, equation.params["dimension"]),
    "stack": lambda _, equation, *pieces: stacked(pieces, equation.params["axis"]),
    "tile": _tile,
    "pad": lambda _, equation, x, fill: padded(x, fill.at(()), equation.params["padding_config"]),
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), _empty),
}
