"""Rules for sorting, by a network whose comparisons do not depend on the values.

So all lanes take one path. The keys become signed integers, and `merge_exchange` finds their order.
It is a *routine*, which writes LLVM's loops over memory directly. Each operand is then read in that
order.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from lmjax.kernel.assembly import Cells, Code, Value
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.nodes import BOOL, INDEX, Node, where
from lmjax.kernel.positions import Index, clamped
from lmjax.kernel.routines import index_in_lanes
from lmjax.kernel.rules.elementwise import total_order
from lmjax.kernel.rules.reductions import axes_except
from lmjax.kernel.rules.reindexing import stacked, transposed
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported, written_in_jax


def _sort(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> list[LazyArray]:
    """Return the operands in the order of the first few, which are the keys. The sort is stable."""
    graph = translator.graph
    axis = equation.params["dimension"]
    keys = operands[: equation.params["num_keys"]]
    shape = operands[0].shape
    if any(key.type.startswith("complex") for key in keys):
        return unsupported(translator, equation, what="a sort of complex numbers")
    if shape[axis] < 2 or 0 in shape:
        return list(operands)

    batch_axes = axes_except(operands[0], [axis])
    fit_32_bits = all(key.type in ("float32", INDEX, BOOL) for key in keys)
    type = INDEX if fit_32_bits else "int64"

    def as_integer_row(key: LazyArray) -> LazyArray:
        integers = LazyArray(
            graph, shape, type, lambda index: _integer_key(key.at(index), type), key.walks
        )
        return transposed(integers, [*batch_axes, axis])

    rows = stacked([as_integer_row(key.stored()) for key in keys], axis=len(batch_axes))
    *batch, key_count, length = rows.shape
    filled = [((*batch, length), INDEX)]  # the shape and type of the order, which the routine fills
    _, order = call_routine(merge_exchange, (key_count, length), rows, filled=filled)

    def source(index: Index) -> Index:
        """Return the index that an element of the result had before the sort."""
        in_batch = (index[batch_axis] for batch_axis in batch_axes)
        # Every index that is read from memory is clamped, so that no kernel leaves its buffers.
        position = clamped(order.at((*in_batch, index[axis])), length)
        return (*index[:axis], position, *index[axis + 1 :])

    def rearranged(x: LazyArray) -> LazyArray:
        return LazyArray(graph, shape, x.type, lambda index: x.stored().at(source(index)))

    return list(map(rearranged, operands))


def _integer_key(value: Node, type: str) -> Node:
    """Return a signed integer to sort by. As in JAX, the two zeros are equal, and NaN is last."""
    if value.is_float:
        value = total_order(where(value.eq(0), 0, where(value.ne(value), math.nan, value)))
    if value.type == "uint64":  # with its top bit flipped, it has the same order as an int64
        return (value ^ 2**63).view(type)
    return value.cast(type)


def _top_k(x: Array, *, k: int, axis: int) -> tuple[Array, Array]:
    """Return the k largest values along an axis, and their positions."""
    axis %= x.ndim
    key = x
    if x.dtype.kind == "f":  # unlike a sort, this tells the two zeros apart, as `total_order` does
        bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    descending = ~key  # this reverses the order, and unlike negation it cannot overflow
    positions = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    _, values, positions = lax.sort((descending, x, positions), axis)
    return lax.slice_in_dim(values, 0, k, axis=axis), lax.slice_in_dim(positions, 0, k, axis=axis)


def merge_exchange(code: Code, key_count: int, length: int, keys: Cells, order: Cells) -> None:
    """Sort by Batcher's network (Knuth, 5.2.2 M), and fill `order` with where each item came from.

    `keys` has a row for each key, and the first row decides first. Ties keep their order.
    """
    for i in code.each(0, length):
        order[i] = index_in_lanes(i, order.type)

    passes = _passes_of_network(length)
    table = code.table(np.array(passes, np.int64).reshape(-1))
    for number in code.each(0, len(passes)):
        bit, wanted, distance = (table[number * 3 + field] for field in range(3))
        for i in code.each(0, code.constant(length) - distance):
            with code.when((i & bit).eq(wanted)):
                # The last of these rows decides first, and `order` comes first to break ties.
                key_rows = [keys.after(row * length) for row in reversed(range(key_count))]
                _order_pair([order, *key_rows], i, distance)


def _passes_of_network(length: int) -> list[tuple[int, int, int]]:
    """Return the (bit, wanted, distance) of each pass, which Knuth calls p, r and d.

    A pass compares item i with item i + distance, for each i with i & bit == wanted.
    """
    bits = [1 << power for power in reversed(range((length - 1).bit_length()))]
    passes = []
    for bit in bits:
        passes.append((bit, 0, bit))
        passes += [(bit, bit, higher - bit) for higher in bits if higher > bit]
    return passes


def _order_pair(rows: list[Cells], i: Value, distance: Value) -> None:
    """Swap items i and i + distance in every row, in the lanes where they are out of order.

    The last row decides first, and a tie in any row is left to the one before it.
    """
    pairs = [(row[i], row[i + distance]) for row in rows]
    first, second = pairs[0]
    is_swapped = first > second
    for first, second in pairs[1:]:
        is_swapped = first.eq(second).choose(is_swapped, first > second)

    for row, (first, second) in zip(rows, pairs, strict=True):
        new_first = is_swapped.choose(second, first)
        new_second = is_swapped.choose(first, second)
        row[i] = new_first
        row[i + distance] = new_second


RULES: dict[str, Rule] = {"sort": _sort, "top_k": written_in_jax(_top_k)}
