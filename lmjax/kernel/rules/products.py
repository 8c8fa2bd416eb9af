"""Matrix products and convolutions."""

import functools
import math
from typing import Any

from lmjax.kernel.lazy_arrays import (
    Buffer,
    Element,
    LazyArray,
    constant_element,
    from_buffer,
    type_name,
)
from lmjax.kernel.nodes import BOOL, EFFECT, Memory
from lmjax.kernel.positions import SHORT, Index, PositionRun, finest, loops, visit
from lmjax.kernel.routines import ProductTable
from lmjax.kernel.rules.elementwise import convert
from lmjax.kernel.rules.reductions import fold
from lmjax.kernel.rules.reindexing import padded, transposed
from lmjax.kernel.translation import Rule, Translator, unsupported

_MAX_TILED_SIDE = 257


def _dot_general(translator: Translator, equation: Any, *operands: LazyArray) -> Any:
    summed, shared = equation.params["dimension_numbers"]
    type = type_name(equation.outvars[0].aval.dtype)
    if type == BOOL:
        return unsupported(translator, equation, what="a product of boolean matrices")
    # Each side's axes in the order [shared, own, summed].
    owns = [
        [a for a in range(len(x.shape)) if a not in (*s, *b)]
        for x, s, b in zip(operands, summed, shared, strict=True)
    ]
    left, right = (
        transposed(x, (*b, *own, *s))
        for x, b, own, s in zip(operands, shared, owns, summed, strict=True)
    )
    batch, rows, inner = len(shared[0]), len(shared[0]) + len(owns[0]), len(summed[0])
    columns = batch + len(owns[1])
    shape, walks = left.shape[rows:], finest([left.walks[rows:], right.walks[columns:]])
    has_loops = any(map(loops, walks, shape))

    is_matrices = (batch, rows, columns, inner) == (0, 1, 1, 1) and left.type == right.type == type
    if is_matrices and has_loops and type[0] == "f":
        sides = left.shape[0], right.shape[0]
        if min(sides) >= SHORT and max(sides) <= _MAX_TILED_SIDE:
            return _tiled_product(left, right, walks[0])

    left, right = (
        left.stored()
        if left.work > 1 and any(map(loops, right.walks[batch:columns], right.shape[batch:]))
        else left,
        right.stored()
        if right.work > 1 and any(map(loops, left.walks[batch:rows], left.shape[batch:]))
        else right,
    )

    def element(index: Index) -> Element:
        def term(k: Index) -> Element:
            a, b = left.at(index[:rows] + k), right.at(index[:batch] + index[rows:] + k)
            return convert(a, type) * convert(b, type)

        return fold(translator.graph, "add", type, shape, walks, term, index)

    common = finest([left.walks[:batch], right.walks[:batch]])
    result = translator.result(
        equation, element, (*common, *left.walks[batch:rows], *right.walks[batch:columns])
    )
    return result.stored() if has_loops else result


def _tiled_product(left: LazyArray, right: LazyArray, walk: Any) -> LazyArray:
    """Too many sums for the registers: tiles of the operands are stored and multiplied."""
    graph, shape = left.graph, (left.shape[0], right.shape[0])

    @functools.cache
    def parts() -> list[LazyArray]:
        runs = (
            walk
            if walk and all(run.length > 1 for run in walk)
            else (PositionRun(0, left.shape[1]),)
        )
        found = []
        for (k,), (counter,) in visit(graph, left.shape[1:], [runs]):
            a, b = ([side.at((j, k)) for j in range(side.shape[0])] for side in (left, right))
            table = ProductTable.of(left.type, *shape, is_symmetric=a == b)
            data = (counter, table)
            ready = graph.node(
                "fold", EFFECT, *a, *([] if a == b else b), data=data, binds=counter.counters
            )
            memory: Memory = table.total
            found.append(from_buffer(Buffer(memory, ready), table.shape, left.type))
        return found

    def element(index: Index) -> Element:
        first, *rest = (part.at(index) for part in parts())
        return sum(rest, first)

    return LazyArray(graph, shape, left.type, element)


def _convolution(
    translator: Translator, equation: Any, signal: LazyArray, window: LazyArray
) -> Any:
    params, graph = equation.params, translator.graph
    if params["feature_group_count"] != 1 or params["batch_group_count"] != 1:
        return unsupported(translator, equation, what="a grouped convolution")
    signal_axes, window_axes, result_axes = params["dimension_numbers"]
    edges = [
        (*ends, gap - 1)
        for ends, gap in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    zero = constant_element(graph, 0, signal.type)
    signal = padded(transposed(signal, signal_axes), zero, [(0, 0, 0), (0, 0, 0), *edges]).stored()
    window, type = (
        transposed(window, window_axes).stored(),
        type_name(equation.outvars[0].aval.dtype),
    )

    def element(index: Index) -> Element:
        batch, feature, *place = (index[axis] for axis in result_axes)

        def term(k: Index) -> Element:
            steps = zip(place, params["window_strides"], k[1:], params["rhs_dilation"], strict=True)
            source = (batch, k[0], *(p * int(stride) + q * int(gap) for p, stride, q, gap in steps))
            return convert(signal.at(source), type) * convert(window.at((feature, *k)), type)

        shape = window.shape[1:]
        is_large = math.prod(shape) > SHORT
        walks = [(PositionRun(0, length),) if is_large and length else None for length in shape]
        return fold(graph, "add", type, shape, walks, term, index)

    return translator.result(equation, element).stored()


RULES: dict[str, Rule] = {"dot_general": _dot_general, "conv_general_dilated": _convolution}
