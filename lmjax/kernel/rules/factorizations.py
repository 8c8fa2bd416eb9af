"""Small dense linear algebra, handed to the routines that work on memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from lmjax.kernel import routines
from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for
from lmjax.kernel.nodes import EFFECT, INDEX, where
from lmjax.kernel.positions import as_node
from lmjax.kernel.rules.reindexing import transposed
from lmjax.kernel.translation import Rule, Translator, unsupported


def _call(
    routine: Callable[..., None],
    sizes: Sequence[Any],
    changed: LazyArray,
    *read: LazyArray,
    pivots: Sequence[Any] = (),
) -> list[LazyArray]:
    """The routine changes a copy of its first array, and may fill further ones of integers."""
    source, others = changed.in_lanes(), [array.in_lanes() for array in read]
    layouts = [(changed.shape, changed.type), *((shape, INDEX) for shape in pivots)]
    written = [memory_for(*layout) for layout in layouts]
    memories = (*written, *(buffer.memory for buffer in others))
    call = routines.Call(
        routine, tuple(sizes), math.prod(changed.shape[:-2]), source.memory, memories
    )
    ready = changed.graph.node("routine", EFFECT, *(b.ready for b in (source, *others)), data=call)
    return [
        from_buffer(Buffer(m, ready), *layout) for m, layout in zip(written, layouts, strict=True)
    ]


def _mirrored(x: LazyArray) -> LazyArray:
    rank = len(x.shape)
    return transposed(x, (*range(rank - 2), rank - 1, rank - 2))


def _cholesky(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    return _call(routines.cholesky, x.shape[-1:], x)


def _triangular_solve(
    translator: Translator, equation: Any, a: LazyArray, b: LazyArray
) -> LazyArray:
    params = equation.params
    is_flipped = params["transpose_a"] == params["left_side"]  # X A = B is Aᵀ Xᵀ = Bᵀ
    b = b if params["left_side"] else _mirrored(b)
    sizes = (*b.shape[-2:], params["lower"] != is_flipped, is_flipped, params["unit_diagonal"])
    (solved,) = _call(routines.substitute, sizes, b, a)
    return solved if params["left_side"] else _mirrored(solved)


def _lu(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    return _call(routines.lu, x.shape[-2:], x, pivots=[v.aval.shape for v in equation.outvars[1:]])


def _qr(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    refused = unsupported(translator, equation, what="the Q of qr")
    if equation.params["pivoting"]:
        return refused
    packed, graph = _mirrored(_call(routines.householder, x.shape[-2:], _mirrored(x))[0]), x.graph
    upper = translator.result(
        equation,
        lambda i: where(as_node(graph, i[-2]) <= as_node(graph, i[-1]), packed.at(i), 0),
        number=1,
    )
    return [refused[0], upper]


def _if_real(rule: Rule, translator: Translator, equation: Any, *operands: LazyArray) -> Any:
    if any(x.type[0] != "f" or 0 in x.shape for x in operands):
        return unsupported(translator, equation, what=f"complex or empty {equation.primitive.name}")
    return rule(translator, equation, *operands)


_ON_REALS: dict[str, Rule] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
    "qr": _qr,
}
RULES: dict[str, Rule] = {
    name: functools.partial(_if_real, rule) for name, rule in _ON_REALS.items()
}
