"""Sorting, by a network whose comparisons do not depend on the values."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.kernel.assembly import WORD, Cells, Code
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.nodes import INDEX, Node, where
from lmjax.kernel.positions import Index, clamped
from lmjax.kernel.rules.elementwise import total_order
from lmjax.kernel.rules.reindexing import stacked, transposed
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported, written_in_jax


def merge_exchange(code: Code, count: int, length: int, keys: Cells, order: Cells) -> None:
    """Batcher's network (Knuth, 5.2.2 M) on `count` rows of keys. Ties go by place."""
    for i in code.each(0, length):
        order[i] = i.convert("trunc", "i32").spread(order.type)
    bits = [1 << k for k in range((length - 1).bit_length())][::-1]
    passes = [(p, *own) for p in bits for own in [(0, p), *((p, q - p) for q in bits if q > p)]]
    table = code.table(np.array(passes, np.int64).reshape(-1))
    for number in code.each(0, len(passes)):
        bit, wanted, distance = (table[number * 3 + k] for k in range(3))
        for i in code.each(0, code.constant(length, WORD) - distance):
            with code.when((i & bit).eq(wanted)):
                rows = [order, *(keys.after(k * length) for k in range(count)[::-1])]
                pairs = [(row[i], row[i + distance]) for row in rows]
                swaps = pairs[0][0] > pairs[0][1]
                for first, second in pairs[1:]:
                    swaps = first.eq(second).choose(swaps, first > second)
                for row, (first, second) in zip(rows, pairs, strict=True):
                    row[i], row[i + distance] = (
                        swaps.choose(second, first),
                        swaps.choose(first, second),
                    )


def _key(value: Node, type: str) -> Node:
    """A signed integer. As in JAX, the two zeros are equal, and every NaN is last."""
    if value.type[0] == "f":
        value = total_order(where(value.eq(0), 0, where(value.ne(value), math.nan, value)))
    return (value ^ 2**63).view(type) if value.type == "uint64" else value.cast(type)


def _sort(translator: Translator, equation: Any, *operands: LazyArray) -> list[LazyArray]:
    axis, shape = equation.params["dimension"], operands[0].shape
    keys, others = (
        operands[: equation.params["num_keys"]],
        [a for a in range(len(shape)) if a != axis],
    )
    if any(key.type.startswith("complex") for key in keys):
        return unsupported(translator, equation, what="a sort of complex numbers")
    if shape[axis] < 2 or 0 in shape:
        return list(operands)
    type = INDEX if all(key.type in ("float32", INDEX, "bool") for key in keys) else "int64"

    def as_integers(x: LazyArray) -> LazyArray:
        keyed = LazyArray(x.graph, shape, type, lambda index: _key(x.at(index), type), x.walks)
        return transposed(keyed, [*others, axis])

    rows = stacked([as_integers(key.stored()) for key in keys], len(others))
    layout = (*rows.shape[:-2], shape[axis]), INDEX
    _, order = call_routine(merge_exchange, rows.shape[-2:], rows, filled=[layout])

    def source(index: Index) -> Index:
        place = clamped(order.at((*(index[a] for a in others), index[axis])), shape[axis])
        return (*index[:axis], place, *index[axis + 1 :])

    def rearranged(x: LazyArray) -> LazyArray:
        return LazyArray(x.graph, shape, x.type, lambda index: x.stored().at(source(index)))

    return list(map(rearranged, operands))


def _top(x: Array, *, k: int, axis: int) -> tuple[Array, Array]:
    axis, key = axis % x.ndim, x
    if x.dtype.kind == "f":  # unlike a sort, this tells the two zeros apart
        bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    _, values, places = lax.sort((~key, x, lax.broadcasted_iota(jnp.int32, x.shape, axis)), axis)
    return lax.slice_in_dim(values, 0, k, axis=axis), lax.slice_in_dim(places, 0, k, axis=axis)


RULES: dict[str, Rule] = {"sort": _sort, "top_k": written_in_jax(_top)}
