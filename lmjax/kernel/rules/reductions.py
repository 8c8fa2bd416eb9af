"""Sums and other folds over axes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lmjax.kernel.complex_maths import from_parts, parts_of
from lmjax.kernel.lazy_arrays import Element, LazyArray, constant_element, over, type_name
from lmjax.kernel.nodes import (
    BOOL,
    INDEX,
    Node,
    NodeGraph,
    UnsupportedError,
    larger,
    smaller,
    where,
)
from lmjax.kernel.positions import Index, Walk, as_node, loops, visit, written_out
from lmjax.kernel.translation import Rule, Translator

_MAX_COMPLEX_FACTORS = 256  # they are written out

COMBINE: dict[str, Callable[[Element, Element], Element]] = {
    "add": operator.add,
    "mul": operator.mul,
    "max": larger,
    "min": smaller,
    "and": operator.and_,
    "or": operator.or_,
}


def identity(graph: NodeGraph, kind: str, type: str) -> Element:
    value: Any = int(kind == "mul")
    if type == BOOL:
        value = kind in ("mul", "min", "and")
    elif kind in ("max", "min"):
        ends = (np.iinfo(type).min, np.iinfo(type).max) if "int" in type else (-math.inf, math.inf)
        value = ends[kind == "min"]
    elif kind == "and":
        value = ~np.dtype(type).type(0)
    return constant_element(graph, value, type)


def fold(
    graph: NodeGraph,
    kind: str,
    type: str,
    shape: Sequence[int],
    walks: Sequence[Walk],
    term: Callable[[Index], Element],
    around: Index,
) -> Element:
    """The fold of `term` over a shape, for the element at the index `around` of a stored array."""
    totals = []
    if type.startswith("complex") and kind != "add":  # a loop folds each part by itself
        if math.prod(shape) > _MAX_COMPLEX_FACTORS:
            raise UnsupportedError("a long complex product")
        walks = list(map(written_out, shape))
    for index, counters in visit(graph, shape, walks, around):
        parts = parts_of(term(index))
        totals.append(from_parts(over(counters, kind, part) for part in parts))
    return functools.reduce(COMBINE[kind], totals) if totals else identity(graph, kind, type)


def reduced(kind: str, x: LazyArray, axes: Sequence[int]) -> LazyArray:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, walks = [x.shape[axis] for axis in axes], [x.walks[axis] for axis in axes]
    order = np.argsort([*kept, *axes]).tolist()

    def element(index: Index) -> Element:
        def term(inner: Index) -> Element:
            both = index + inner
            return x.at(tuple(both[place] for place in order))

        return fold(x.graph, kind, x.type, shape, walks, term, index)

    result = LazyArray(
        x.graph, [x.shape[a] for a in kept], x.type, element, [x.walks[a] for a in kept]
    )
    return result.stored() if any(map(loops, walks, shape)) else result


def _arg_extreme(kind: str, translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    """The first place that holds the extreme, or NaN."""
    (axis,), x = equation.params["axes"], x.stored()
    extreme, type = reduced(kind, x, [axis]), type_name(equation.params["index_dtype"])

    def place(index: Index) -> Element:
        value = x.at(index)
        is_it = value.eq(extreme.at(index[:axis] + index[axis + 1 :])) | value.ne(value)
        return where(is_it, as_node(x.graph, index[axis]), x.shape[axis] - 1)

    first = reduced("min", LazyArray(x.graph, x.shape, INDEX, place, x.walks), [axis])
    return translator.result(equation, lambda index: first.at(index).cast(type), first.walks)


def _reduce(kind: str, translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    return reduced(kind, x, equation.params["axes"])


def _sum(translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    """It begins at +0, so zeros of either sign add up to that."""
    total = _reduce("add", translator, equation, x)
    if math.prod(x.shape) == math.prod(total.shape):  # XLA takes a lone term as it is
        return total
    zero = identity(x.graph, "add", x.type)

    def element(index: Index) -> Element:
        found = total.at(index)
        return found if all(map(_is_never_minus_zero, parts_of(found))) else found + zero

    return total.like(element)


def _is_never_minus_zero(total: Node) -> bool:
    """A sum is -0 only if all its terms are. A loop begins with +0, and a square is never -0."""
    last_term = total.args[-1] if total.op == "add" else total
    if last_term.op == "fold":
        return last_term.data[1] == "add"
    return last_term.op == "mul" and last_term.args[0] is last_term.args[1]


RULES: dict[str, Rule] = {
    "reduce_sum": _sum,
    "reduce_prod": functools.partial(_reduce, "mul"),
    **{f"reduce_{kind}": functools.partial(_reduce, kind) for kind in ("max", "min", "and", "or")},
    "argmax": functools.partial(_arg_extreme, "max"),
    "argmin": functools.partial(_arg_extreme, "min"),
}
