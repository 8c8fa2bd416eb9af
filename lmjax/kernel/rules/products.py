"""Rules for matrix products and convolutions.

An element of either is a sum of products, which `fold` builds. The *walk* of a summed axis divides
it into *runs*, and so says which terms become a loop, and which are *written out*, with code for
each. An array is *stored* when its elements are worked out once into memory, and not at each use.

A product of two large real matrices has too many such sums for the registers, and is taken in
*tiles* instead: a loop gathers the factors of several terms, and a routine then multiplies them.
"""

import functools
import math

from jax.extend.core import JaxprEqn

from lmjax.kernel.lazy_arrays import Buffer, Element, LazyArray, constant_element, from_buffer
from lmjax.kernel.nodes import BOOL, EFFECT, Node
from lmjax.kernel.positions import SHORT, Index, Position, PositionRun, Walk, finest, loops, visit
from lmjax.kernel.routines import ProductTable
from lmjax.kernel.rules.elementwise import convert, type_of
from lmjax.kernel.rules.reductions import axes_except, fold
from lmjax.kernel.rules.reindexing import padded, transposed
from lmjax.kernel.translation import Rule, Translator, unsupported

# A result is taken in tiles only up to this side, since each row of its operands is written out.
# It is one more than the 256 parameters of the largest problem that the kernel takes.
_MAX_TILED_SIDE = 257


def _dot_general(
    translator: Translator, equation: JaxprEqn, left: LazyArray, right: LazyArray
) -> LazyArray | list[LazyArray]:
    """Return a product of two arrays, summed over some of their axes.

    The other axes are either *batch* axes, which the two sides have in common, or *free* ones. The
    result has the batch axes, then the free axes of the left side, and then those of the right.
    """
    type = type_of(equation.outvars[0])
    if type == BOOL:
        return unsupported(translator, equation, what="a product of boolean matrices")

    # Each side gets its axes in the order batch, free, summed.
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left_free = axes_except(left, (*left_summed, *left_batch))
    right_free = axes_except(right, (*right_summed, *right_batch))
    left = transposed(left, (*left_batch, *left_free, *left_summed))
    right = transposed(right, (*right_batch, *right_free, *right_summed))
    batch_end = len(left_batch)
    left_end = batch_end + len(left_free)
    right_end = batch_end + len(right_free)

    # An axis that both sides have takes the finer of their walks, which is the one with more runs.
    summed_shape = left.shape[left_end:]
    summed_walks = finest([left.walks[left_end:], right.walks[right_end:]])
    sums_in_loops = any(map(loops, summed_walks, summed_shape))
    are_matrices = batch_end == 0 and len(left_free) == len(right_free) == len(left_summed) == 1
    if are_matrices and sums_in_loops and _suits_tiles(left, right, type):
        return _tiled_product(left, right, *summed_walks)

    # A loop over the free axes of one side reads the other side again on each trip. So that other
    # is stored, if each read would repeat more than one operation, which is what `work` counts.
    left_loops = any(map(loops, left.walks[batch_end:left_end], left.shape[batch_end:]))
    right_loops = any(map(loops, right.walks[batch_end:right_end], right.shape[batch_end:]))
    if left.work > 1 and right_loops:
        left = left.stored()
    if right.work > 1 and left_loops:
        right = right.stored()

    def element(index: Index) -> Element:
        def term(summed: Index) -> Element:
            left_factor = left.at(index[:left_end] + summed)
            right_factor = right.at(index[:batch_end] + index[left_end:] + summed)
            return convert(left_factor, type) * convert(right_factor, type)

        return fold(translator.graph, "add", type, summed_shape, summed_walks, term, around=index)

    batch_walks = finest([left.walks[:batch_end], right.walks[:batch_end]])
    walks = batch_walks + left.walks[batch_end:left_end] + right.walks[batch_end:right_end]
    result = translator.result(equation, element, walks)
    return result.stored() if sums_in_loops else result


def _suits_tiles(left: LazyArray, right: LazyArray, type: str) -> bool:
    """Return whether two matrices are floats of the result's type, with enough rows for tiles."""
    are_floats = left.type == right.type == type and type.startswith("float")
    return are_floats and all(SHORT <= x.shape[0] <= _MAX_TILED_SIDE for x in (left, right))


def _tiled_product(left: LazyArray, right: LazyArray, walk: Walk) -> LazyArray:
    """Return left × rightᵀ, in tiles.

    Each run of the summed axis becomes a loop that fills a `ProductTable`, which holds that run's
    part of every element. The result is the sum of those tables.
    """
    graph = left.graph
    rows, length = left.shape
    columns, _ = right.shape
    if not walk or any(run.length <= 1 for run in walk):  # a table needs a loop
        walk = (PositionRun(0, length),)

    def table_of_run(position: Position, counter: Node) -> LazyArray:
        left_factors = [left.at((row, position)) for row in range(rows)]
        right_factors = [right.at((column, position)) for column in range(columns)]
        is_symmetric = left_factors == right_factors
        factors = left_factors if is_symmetric else left_factors + right_factors
        table = ProductTable.of(left.type, rows, columns, is_symmetric)
        # This node stands for the loop that fills the table, and every load from that waits for it.
        ready = graph.node("fold", EFFECT, *factors, data=(counter, table), binds=counter.counters)
        return from_buffer(Buffer(table.total, ready), table.shape, left.type)

    @functools.cache
    def tables() -> list[LazyArray]:
        runs = visit(graph, [length], [walk])
        return [table_of_run(position, counter) for (position,), (counter,) in runs]

    def element(index: Index) -> Element:
        first, *rest = [table.at(index) for table in tables()]
        return sum(rest, first)

    return LazyArray(graph, (rows, columns), left.type, element)


def _convolution(
    translator: Translator, equation: JaxprEqn, signal: LazyArray, window: LazyArray
) -> LazyArray | list[LazyArray]:
    """Return the sum of a window times the signal under it, for each place of the window."""
    graph = translator.graph
    params = equation.params
    if params["feature_group_count"] != 1 or params["batch_group_count"] != 1:
        return unsupported(translator, equation, what="a grouped convolution")

    # The signal's axes become (batch, input feature, space...), with the padding on those of space.
    # The window's become (output feature, input feature, space...).
    signal_axes, window_axes, result_axes = params["dimension_numbers"]
    padding = [(0, 0, 0), (0, 0, 0)]
    for (before, after), dilation in zip(params["padding"], params["lhs_dilation"], strict=True):
        padding.append((before, after, dilation - 1))
    zero = constant_element(graph, 0, signal.type)
    signal = padded(transposed(signal, signal_axes), zero, padding).stored()
    window = transposed(window, window_axes).stored()
    type = type_of(equation.outvars[0])

    # A large window is summed in loops, even along its short axes.
    summed_shape = window.shape[1:]
    is_large = math.prod(summed_shape) > SHORT
    summed_walks = [(PositionRun(0, length),) if is_large else None for length in summed_shape]

    def element(index: Index) -> Element:
        batch, output_feature, *place = (index[axis] for axis in result_axes)

        def term(summed: Index) -> Element:
            input_feature, *offsets = summed
            source = [batch, input_feature]
            axes = zip(
                place, params["window_strides"], offsets, params["rhs_dilation"], strict=True
            )
            for position, stride, offset, dilation in axes:
                source.append(position * int(stride) + offset * int(dilation))
            sample = convert(signal.at(tuple(source)), type)
            weight = convert(window.at((output_feature, *summed)), type)
            return sample * weight

        return fold(graph, "add", type, summed_shape, summed_walks, term, around=index)

    return translator.result(equation, element).stored()


RULES: dict[str, Rule] = {"dot_general": _dot_general, "conv_general_dilated": _convolution}
