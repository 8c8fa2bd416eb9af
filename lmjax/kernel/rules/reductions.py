"""Rules for sums, and for the other *folds*, which combine all the elements along some axes.

The *walk* of an axis says whether it becomes a loop, or is *written out*, with code for each
position. Along an axis that is written out, the terms are combined one by one in the graph. Along a
loop they become a "fold" node, and several such nodes may later be given one loop to share.
"""

import functools
import math
import operator
from collections.abc import Callable, Container, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from lmjax.core.named_types import Numbers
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

# A complex product cannot be a loop, so each factor has its own code. This bounds that code.
_MAX_COMPLEX_FACTORS = 256

# How each kind of fold combines two elements.
COMBINE: dict[str, Callable[[Element, Element], Element]] = {
    "add": operator.add,
    "mul": operator.mul,
    "max": larger,
    "min": smaller,
    "and": operator.and_,
    "or": operator.or_,
}


def identity(graph: NodeGraph, kind: str, type: str) -> Element:
    """Return the element that a fold of this kind starts from, and gives if it has no terms."""
    value: Numbers
    if type == BOOL:
        value = kind in ("mul", "min", "and")
    elif kind == "max":
        value = np.iinfo(type).min if "int" in type else -math.inf
    elif kind == "min":
        value = np.iinfo(type).max if "int" in type else math.inf
    elif kind == "and":
        value = ~np.dtype(type).type(0)
    else:
        value = 1 if kind == "mul" else 0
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
    """Return the fold of `term` over every index of a shape.

    Args:
        graph: The graph that receives the nodes.
        kind: A key of `COMBINE`.
        type: The type of the terms.
        shape: The lengths of the axes that are folded.
        walks: How each of them is visited.
        term: A function that gives the term at an index.
        around: The index of the element that the fold is for. The fold's loops lie inside the
            loops of this index, and so take other counters.
    """
    # A loop folds the real and imaginary parts apart, which serves only for a sum.
    if type.startswith("complex") and kind != "add":
        if math.prod(shape) > _MAX_COMPLEX_FACTORS:
            raise UnsupportedError("a long complex product")
        walks = list(map(written_out, shape))

    totals = []
    for index, counters in visit(graph, shape, walks, around):
        parts = parts_of(term(index))
        totals.append(from_parts(over(counters, kind, part) for part in parts))
    if not totals:
        return identity(graph, kind, type)
    return functools.reduce(COMBINE[kind], totals)


def reduced(kind: str, x: LazyArray, axes: Sequence[int]) -> LazyArray:
    """Return the fold of x over these axes. If that takes a loop, it is kept in memory."""
    folded_shape = [x.shape[axis] for axis in axes]
    folded_walks = [x.walks[axis] for axis in axes]
    kept = axes_except(x, axes)
    # Where each axis of x stands, in an index that has the kept axes and then the folded ones.
    places = np.argsort([*kept, *axes]).tolist()

    def element(index: Index) -> Element:
        def term(folded: Index) -> Element:
            positions = index + folded
            return x.at(tuple(positions[place] for place in places))

        return fold(x.graph, kind, x.type, folded_shape, folded_walks, term, around=index)

    shape = [x.shape[axis] for axis in kept]
    walks = [x.walks[axis] for axis in kept]
    result = LazyArray(x.graph, shape, x.type, element, walks)
    return result.stored() if any(map(loops, folded_walks, folded_shape)) else result


def axes_except(x: LazyArray, excluded: Container[int]) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in excluded]


def _reduce(kind: str, translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    return reduced(kind, x, equation.params["axes"])


def _sum(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return a sum that begins at +0, as XLA's does, so zeros of either sign add up to that."""
    totals = reduced("add", x, equation.params["axes"])
    if math.prod(x.shape) == math.prod(totals.shape):  # XLA takes a lone term as it is
        return totals
    zero = identity(x.graph, "add", x.type)

    def element(index: Index) -> Element:
        total = totals.at(index)
        if all(map(_is_never_minus_zero, parts_of(total))):
            return total
        return total + zero

    return totals.like(element)


def _is_never_minus_zero(total: Node) -> bool:
    """Return whether the last term of a sum shows that the sum cannot be -0.

    A sum is -0 only if all its terms are. A loop begins with +0, and a square is never -0.
    """
    last_term = total.args[-1] if total.op == "add" else total
    if last_term.op == "fold":
        return last_term.fold_kind == "add"
    return last_term.op == "mul" and last_term.args[0] is last_term.args[1]


def _arg_extreme(kind: str, translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return the first position of the maximum or the minimum, or of a NaN if there is one."""
    (axis,) = equation.params["axes"]
    type = type_name(equation.params["index_dtype"])
    x = x.stored()
    extremes = reduced(kind, x, [axis])

    def position_if_extreme(index: Index) -> Node:
        value = x.at(index)
        extreme = extremes.at(index[:axis] + index[axis + 1 :])
        is_extreme = value.eq(extreme) | value.ne(value)
        # Any other element gives the last position, which cannot come before the first extreme.
        return where(is_extreme, as_node(x.graph, index[axis]), x.shape[axis] - 1)

    positions = LazyArray(x.graph, x.shape, INDEX, position_if_extreme, x.walks)
    first = reduced("min", positions, [axis])
    return translator.result(equation, lambda index: first.at(index).cast(type), first.walks)


RULES: dict[str, Rule] = {
    "reduce_sum": _sum,
    "reduce_prod": functools.partial(_reduce, "mul"),
    **{f"reduce_{kind}": functools.partial(_reduce, kind) for kind in ("max", "min", "and", "or")},
    "argmax": functools.partial(_arg_extreme, "max"),
    "argmin": functools.partial(_arg_extreme, "min"),
}
