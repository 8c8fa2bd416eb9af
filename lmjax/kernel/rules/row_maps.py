"""A map over rows inside a kernel, which becomes a call of another kernel."""

from typing import Any

import jax

from lmjax.kernel.callees import RowsCall
from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for, type_name
from lmjax.kernel.nodes import EFFECT
from lmjax.kernel.translation import Rule, Translator
from lmjax.tracing.graph import operand_shapes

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


RULES: dict[str, Rule] = {ROWS_PRIMITIVE: _map}
