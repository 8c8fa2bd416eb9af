"""Evaluating a jaxpr on lazy arrays, by a table with a rule for each primitive.

A *lazy array* holds no elements, but builds the node of one when that is *looked at*. It is
*stored* when its elements are instead worked out once, into memory. A *sequential loop* is one
whose trips depend on each other, as those of `while` and `scan` do.

A `Translator` takes the equations in order, and calls the rule of each. It also tracks how costly
each array is and which loops it changes with, and so decides what to store before a loop.

A rule need not make its elements itself. `written_in_jax` hands the work to a function of simpler
primitives, `call_routine` hands it to a routine that loops over memory, and `unsupported` declines.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from lmjax.core.named_types import DType, Numbers, PyTree
from lmjax.kernel import routines
from lmjax.kernel.lazy_arrays import (
    Buffer,
    Element,
    LazyArray,
    from_buffer,
    from_values,
    memory_for,
    type_name,
)
from lmjax.kernel.nodes import EFFECT, Node, NodeGraph, UnsupportedError
from lmjax.kernel.positions import Index, Walk
from lmjax.tracing.graph import hashable_params, operand_shapes

# Called as rule(translator, equation, *operands). It returns a `LazyArray`, or a list of them.
Rule = Callable[..., Any]

# JAX's description of an array, with its `shape` and `dtype`.
Aval = Any

# An array with this many operations for each element is stored before a loop that does not change
# it. A division, a maths function or any other primitive not listed below counts as this many.
_WORTH_STORING = 8
# The count stops here. It adds up those of all the operands, and so could double at every equation.
_MAX_WORK = 1000

# These primitives only pick or rearrange elements, and count as no operation.
_FREE = frozenset(
    """broadcast_in_dim concatenate copy real imag reshape rev slice split squeeze stack
    stop_gradient transpose unstack""".split()  # noqa: SIM905
)
# These count as one operation.
_CHEAP = frozenset(
    """abs add add_any and convert_element_type eq ge gt integer_pow iota le lt max min mul ne neg
    not or select_n square sub""".split()  # noqa: SIM905
)


class Translator:
    """An interpreter of jaxprs, whose values are lazy arrays.

    Attributes:
        graph: The graph that receives the nodes.
        rules: The rule for each primitive, by its name.
        active: A flag that is set in the lanes whose results matter. A loop waits for no others.
        depth: How many sequential loops enclose the present equation.
    """

    def __init__(self, graph: NodeGraph, rules: Mapping[str, Rule], active: Node) -> None:
        self.graph = graph
        self.rules = rules
        self.active = active
        self.depth = 0
        self._jaxpr: Jaxpr  # that of the equation whose rule was called last
        self._constants: dict[Hashable, LazyArray] = {}
        # Each equation is kept alive with its results, since its key may hold ids of parameters.
        self._translated: dict[Hashable, tuple[list[LazyArray], JaxprEqn]] = {}

    def run(
        self,
        closed: ClosedJaxpr | Jaxpr,
        operands: Sequence[LazyArray],
        rules: Mapping[int, Rule] = {},
    ) -> list[LazyArray]:
        """Return the results of a jaxpr on these operands.

        `rules` holds a rule for any single equation that needs special treatment, by its `id`.
        """
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        arrays = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            arrays[variable] = self.constant(value, variable.aval)

        def read(atom: Var | Literal) -> LazyArray:
            if isinstance(atom, Literal):
                return self.constant(atom.val, atom.aval)
            return arrays[atom]

        for equation in jaxpr.eqns:
            self._jaxpr = jaxpr
            inputs = tuple(map(read, equation.invars))
            results = self._apply(equation, inputs, rules.get(id(equation)))
            arrays.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def is_read(self, variable: Var) -> bool:
        """Return whether anything uses a result of the equation whose rule has just been called."""
        readers = (self._jaxpr.outvars, *(equation.invars for equation in self._jaxpr.eqns))
        return any(atom is variable for atoms in readers for atom in atoms)

    def constant(self, value: Numbers, aval: Aval) -> LazyArray:
        """Return a constant of the jaxpr as an array. Equal constants give the same array."""
        type = type_name(aval.dtype)
        is_without_value = aval.dtype == jax.float0
        values = np.zeros(aval.shape, type) if is_without_value else np.asarray(value, type)
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._constants:
            self._constants[key] = from_values(self.graph, values)
        return self._constants[key]

    def result(
        self,
        equation: JaxprEqn,
        element: Callable[[Index], Element],
        walks: Sequence[Walk] | None = None,
        number: int = 0,
    ) -> LazyArray:
        """Return an array with the shape and the type of the equation's result of this `number`."""
        aval: Aval = equation.outvars[number].aval
        return LazyArray(self.graph, aval.shape, type_name(aval.dtype), element, walks)

    @contextlib.contextmanager
    def inside(self, active: Node) -> Iterator[None]:
        """Translate the body of a sequential loop, in which these lanes are active."""
        active_outside = self.active
        self.active = active
        self.depth += 1
        try:
            yield
        finally:
            self.active = active_outside
            self.depth -= 1

    def _apply(
        self, equation: JaxprEqn, operands: tuple[LazyArray, ...], special_rule: Rule | None
    ) -> list[LazyArray]:
        """Return the results of one equation, or those of an earlier one that does the same."""
        name = equation.primitive.name
        if equation.effects:
            raise UnsupportedError(_first_effect(equation))
        key = (name, hashable_params(equation), operands, self.active)
        if key in self._translated:
            results, _ = self._translated[key]
            return results

        depth = max((operand.depth or 0 for operand in operands), default=0)
        operands = tuple(_stored_if_invariant(operand, depth) for operand in operands)
        rule = special_rule or self.rules.get(name, unsupported)
        results = rule(self, equation, *operands)
        if not isinstance(results, list):
            results = [results]

        work = min(_work_of(name) + sum(operand.work for operand in operands), _MAX_WORK)
        for result in results:
            if result.depth is None:
                result.depth = depth
                # A second look repeats nothing if the array is in memory, or has no loops and so
                # has one node for each element.
                result.work = work if result.has_loops and not result.is_stored else 0
        self._translated[key] = (results, equation)
        return results


def _stored_if_invariant(operand: LazyArray, depth: int) -> LazyArray:
    """Return a costly operand as memory filled before the loop, if the loop does not change it."""
    if operand.work >= _WORTH_STORING and (operand.depth or 0) < depth:
        return operand.stored()
    return operand


def _work_of(primitive: str) -> int:
    """Return roughly how many operations a primitive takes for each element."""
    if primitive in _FREE:
        return 0
    return 1 if primitive in _CHEAP else _WORTH_STORING


def _first_effect(equation: JaxprEqn) -> str:
    """Return the name of the innermost primitive behind an equation's first side effect."""
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            if inner.effects:
                return _first_effect(inner)
    return equation.primitive.name


def unsupported(
    translator: Translator, equation: JaxprEqn, *operands: LazyArray, what: str = ""
) -> list[LazyArray]:
    """Return results that raise `UnsupportedError` when they are looked at.

    So an operation that nothing uses does no harm. The error names `what`, or else the primitive.
    """

    def refuse(index: Index) -> Element:
        raise UnsupportedError(what or equation.primitive.name)

    avals: list[Aval] = [variable.aval for variable in equation.outvars]
    return [LazyArray(translator.graph, aval.shape, str(aval.dtype), refuse) for aval in avals]


def written_in_jax(function: Callable[..., PyTree]) -> Rule:
    """Return a rule that traces a JAX function, and translates that in place of the equation.

    The function takes the operands, and by keyword those parameters of the equation that it names.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]

    def rule(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> list[LazyArray]:
        params = tuple((name, equation.params[name]) for name in names)
        avals: list[Aval] = [variable.aval for variable in equation.outvars]
        dtypes = tuple(aval.dtype for aval in avals)
        closed = _trace(function, params, operand_shapes(equation), dtypes)
        return translator.run(closed, operands)

    return rule


@functools.lru_cache(maxsize=64)
def _trace(
    function: Callable[..., PyTree],
    params: tuple[tuple[str, Hashable], ...],
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    dtypes: tuple[DType, ...],
) -> ClosedJaxpr:
    """Return the jaxpr of a function on operands of these shapes, with results of these dtypes."""

    def typed(*operands: Array) -> list[Array]:
        results = jax.tree.leaves(function(*operands, **dict(params)))
        return [result.astype(dtype) for result, dtype in zip(results, dtypes, strict=True)]

    return jax.make_jaxpr(typed)(*shapes)


def call_routine(
    routine: Callable[..., None],
    sizes: Sequence[int],
    changed: LazyArray,
    *read: LazyArray,
    filled: Sequence[tuple[Sequence[int], str]] = (),
    rank: int = 2,
) -> list[LazyArray]:
    """Return the arrays that a routine writes: its copy of `changed`, and then those it fills.

    Args:
        routine: A function that writes LLVM code, as those in `routines` do. It is given the code,
            the sizes, the memory that it writes, and the memory that it reads.
        sizes: The sizes and flags for which the routine is written.
        changed: The array of which it changes a copy.
        *read: The arrays that it only reads.
        filled: The shape and the type of each further array that it fills.
        rank: How many axes of `changed` one call takes. It is called for each index before those.
    """
    source = changed.in_lanes()
    read_buffers = [array.in_lanes() for array in read]
    layouts = [(changed.shape, changed.type), *filled]
    written = [memory_for(shape, type) for shape, type in layouts]

    call = routines.RoutineCall(
        routine=routine,
        sizes=tuple(sizes),
        batch=math.prod(changed.shape[:-rank]),
        source=source.memory,
        memories=(*written, *(buffer.memory for buffer in read_buffers)),
    )
    needs = [buffer.ready for buffer in (source, *read_buffers)]
    ready = changed.graph.node("routine", EFFECT, *needs, data=call)
    return [
        from_buffer(Buffer(memory, ready), shape, type)
        for memory, (shape, type) in zip(written, layouts, strict=True)
    ]
