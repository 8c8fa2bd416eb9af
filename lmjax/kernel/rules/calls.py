"""Calling a Python function that could not be traced.

A map over rows inside a kernel, which becomes a call of another kernel.
"""

import math
from typing import Any

import jax
import numpy as np

from lmjax.kernel import routines
from lmjax.kernel.callees import RowsCall
from lmjax.kernel.lazy_arrays import (
    Buffer,
    LazyArray,
    from_buffer,
    from_values,
    memory_for,
    type_name,
)
from lmjax.kernel.nodes import EFFECT
from lmjax.kernel.translation import Rule, Translator, unsupported
from lmjax.tracing.graph import HOST_PRIMITIVE, operand_shapes
from lmjax.tracing.host_function import request_of

_WIDE = "float64"


def _cast(array: LazyArray, type: str) -> LazyArray:
    return LazyArray(array.graph, array.shape, type, lambda i: array.at(i).cast(type), array.walks)


def _call(translator: Translator, equation: Any, handle: LazyArray, *leaves: LazyArray) -> Any:
    if equation.params["held"]:
        return unsupported(translator, equation, what="a Python function inside a transformation")
    graph, result = translator.graph, equation.outvars[0].aval
    parts = [
        handle,
        from_values(graph, np.array(request_of(equation.params["wrt"]), float)),
        *leaves,
    ]
    *starts, size = np.cumsum([0, *(math.prod(part.shape) for part in parts)]).tolist()
    source, request, answer = (memory_for(s, _WIDE) for s in ((size,), (size,), result.shape))
    written = [_cast(a, _WIDE).write(source, k) for a, k in zip(parts, starts, strict=True)]
    call = routines.RoutineCall(
        routines.ask_python, (size, answer.size), 1, source, (request, answer)
    )
    ready = graph.node("routine", EFFECT, *written, data=call)
    return _cast(from_buffer(Buffer(answer, ready), result.shape, _WIDE), type_name(result.dtype))


ROWS_PRIMITIVE = "lmjax_rows"


def _map(translator: Translator, equation: Any, *operands: LazyArray) -> list[LazyArray]:
    plan, shapes = equation.params["plan"], operand_shapes(equation)
    if plan.shortcut:
        return translator.run(jax.make_jaxpr(plan.both_passes)(*shapes), operands)
    layouts = [(v.aval.shape, type_name(v.aval.dtype)) for v in equation.outvars]
    read = [operand.in_memory() for operand in operands]
    written = [memory_for(*layout) for layout in layouts]
    call = RowsCall(plan.on(shapes), (*(buffer.memory for buffer in read), *written))
    ready = translator.graph.node("rows", EFFECT, *(buffer.ready for buffer in read), data=call)
    pairs = zip(written, layouts, strict=True)
    return [from_buffer(Buffer(memory, ready), *layout) for memory, layout in pairs]


RULES: dict[str, Rule] = {HOST_PRIMITIVE: _call, ROWS_PRIMITIVE: _map}
