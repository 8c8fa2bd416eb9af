"""Rules that call out of a kernel: to a Python function, or to another kernel.

A function that could not be traced is called on the host, with its arguments and its result in
memory. A `RowMap`, which is the kernel's `vmap`, becomes a call of another kernel when it is inside
one, as `callees` describes.

Either call is an *effect*: a node that fills memory and has no value. It is named `ready` here,
because every load of a result waits for it.
"""

import itertools
import math

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from lmjax.kernel import routines
from lmjax.kernel.callees import RowsCall
from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, from_values, memory_for
from lmjax.kernel.nodes import EFFECT
from lmjax.kernel.rules.elementwise import type_of
from lmjax.kernel.translation import Rule, Translator, unsupported
from lmjax.tracing.graph import HOST_PRIMITIVE, operand_shapes, shape_of
from lmjax.tracing.host_function import request_of

# The name of the primitive that maps a function over rows.
ROWS_PRIMITIVE = "lmjax_rows"

# The type of everything that passes between a kernel and Python.
_HOST_TYPE = "float64"


def _call_python(
    translator: Translator, equation: JaxprEqn, handle: LazyArray, *arguments: LazyArray
) -> LazyArray | list[LazyArray]:
    """Return the result of a function on the host.

    The request is one flat array: the handle that names the function, the derivatives that are
    wanted of it, and then its arguments.
    """
    # A trace made inside a transformation holds the function itself, to keep it alive, and only XLA
    # can run it.
    if equation.params["held"]:
        return unsupported(translator, equation, what="a Python function inside a transformation")
    graph = translator.graph
    (result,) = equation.outvars

    derivatives = from_values(graph, np.array(request_of(equation.params["wrt"]), float))
    parts = [handle, derivatives, *arguments]
    *starts, size = itertools.accumulate((math.prod(part.shape) for part in parts), initial=0)
    # The call is a *routine*, a function of the kernel's that works on memory. The parts are
    # written to `source`, which is copied to `request` before the routine runs.
    source = memory_for((size,), _HOST_TYPE)
    request = memory_for((size,), _HOST_TYPE)
    answer = memory_for(shape_of(result), _HOST_TYPE)
    writes = [
        _cast(part, _HOST_TYPE).write(source, start)
        for part, start in zip(parts, starts, strict=True)
    ]

    call = routines.RoutineCall(
        routine=routines.ask_python,
        sizes=(size, answer.size),
        batch=1,
        source=source,
        memories=(request, answer),
    )
    ready = graph.node("routine", EFFECT, *writes, data=call)
    return _cast(from_buffer(Buffer(answer, ready), shape_of(result), _HOST_TYPE), type_of(result))


def _cast(x: LazyArray, type: str) -> LazyArray:
    return LazyArray(x.graph, x.shape, type, lambda index: x.at(index).cast(type), x.walks)


def _call_kernel(
    translator: Translator, equation: JaxprEqn, *operands: LazyArray
) -> list[LazyArray]:
    """Return the results of a `RowMap`, from a call of its kernel.

    A map may have a `shortcut`, a quicker function to try first. It is then traced as two maps that
    have none, and this rule is applied to each.
    """
    plan = equation.params["plan"]  # the `RowMap`
    shapes = operand_shapes(equation)
    if plan.shortcut:
        return translator.run(jax.make_jaxpr(plan.both_passes)(*shapes), operands)

    layouts = [(shape_of(result), type_of(result)) for result in equation.outvars]
    inputs = [operand.in_memory() for operand in operands]
    outputs = [memory_for(shape, type) for shape, type in layouts]
    call = RowsCall(plan.on(shapes), (*(buffer.memory for buffer in inputs), *outputs))
    ready = translator.graph.node("rows", EFFECT, *(buffer.ready for buffer in inputs), data=call)
    return [
        from_buffer(Buffer(memory, ready), shape, type)
        for memory, (shape, type) in zip(outputs, layouts, strict=True)
    ]


RULES: dict[str, Rule] = {HOST_PRIMITIVE: _call_python, ROWS_PRIMITIVE: _call_kernel}
