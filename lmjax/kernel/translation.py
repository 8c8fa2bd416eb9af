"""Evaluating a jaxpr on lazy arrays, by a table with a rule for each primitive.

Two ways for a rule to hand its work on: to a function in JAX, or to a routine on memory.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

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

Rule = Callable[..., Any]  # (translator, equation, *operands) -> an array, or a list of them

_WORTH_STORING = 8  # operations for each element; a division or a maths function counts as so many
_FREE = frozenset(
    """broadcast_in_dim concatenate copy real imag reshape rev slice split squeeze stack
    stop_gradient transpose unstack""".split()  # noqa: SIM905
)
_CHEAP = frozenset(
    """abs add add_any and convert_element_type eq ge gt integer_pow iota le lt max min mul ne neg
    not or select_n square sub""".split()  # noqa: SIM905
)


class Translator:
    def __init__(self, graph: NodeGraph, rules: Mapping[str, Rule], active: Node) -> None:
        self.graph, self.rules = graph, rules
        self.active = active  # the lanes whose results matter; a loop waits for no others
        self.depth = 0  # of sequential loops
        self._jaxpr: Any = None
        self._seen: dict[Hashable, Any] = {}

    def run(
        self, closed: Any, operands: Sequence[LazyArray], rules: Mapping[Any, Rule] = {}
    ) -> list[LazyArray]:
        """`rules` has a rule for any single equation that is to be treated in its own way."""
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self.constant(value, variable.aval)

        def read(atom: Any) -> LazyArray:
            is_literal = isinstance(atom, core.Literal)
            return self.constant(atom.val, atom.aval) if is_literal else known[atom]

        for equation in jaxpr.eqns:
            self._jaxpr = jaxpr
            results = self._apply(
                equation, tuple(map(read, equation.invars)), rules.get(id(equation))
            )
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def is_read(self, variable: Any) -> bool:
        """For a result of the equation whose rule has just been called."""
        readers = (self._jaxpr.outvars, *(equation.invars for equation in self._jaxpr.eqns))
        return any(atom is variable for atoms in readers for atom in atoms)

    def constant(self, value: Any, aval: Any) -> LazyArray:
        type = type_name(aval.dtype)
        values = np.asarray(value, type) if aval.dtype != jax.float0 else np.zeros(aval.shape, type)
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._seen:
            self._seen[key] = from_values(self.graph, values)
        return self._seen[key]

    def result(
        self,
        equation: Any,
        element: Callable[[Index], Element],
        walks: Sequence[Walk] | None = None,
        number: int = 0,
    ) -> LazyArray:
        aval = equation.outvars[number].aval
        return LazyArray(self.graph, aval.shape, type_name(aval.dtype), element, walks)

    @contextlib.contextmanager
    def inside(self, active: Node) -> Iterator[None]:
        """One loop deeper."""
        outside, self.active = self.active, active
        self.depth += 1
        try:
            yield
        finally:
            self.active, self.depth = outside, self.depth - 1

    def _apply(
        self, equation: Any, operands: tuple[LazyArray, ...], rule: Rule | None
    ) -> list[LazyArray]:
        name = equation.primitive.name
        if equation.effects:
            raise UnsupportedError(_first_effect(equation))
        key = (name, hashable_params(equation), operands, self.active)
        if key in self._seen:
            return self._seen[key][0]
        depth = max((operand.depth or 0 for operand in operands), default=0)
        # What a loop does not change is worked out before it, and read from memory.
        operands = tuple(
            a.stored() if a.work >= _WORTH_STORING and (a.depth or 0) < depth else a
            for a in operands
        )
        results = (rule or self.rules.get(name, unsupported))(self, equation, *operands)
        results = results if isinstance(results, list) else [results]
        own = 0 if name in _FREE else 1 if name in _CHEAP else _WORTH_STORING
        work = min(own + sum(operand.work for operand in operands), 1000)
        for result in results:
            if result.depth is None:
                result.depth = depth
                result.work = work if result.has_loops and not result.is_stored else 0
        self._seen[key] = results, equation  # the key may hold the ids of its parameters
        return results


def unsupported(
    translator: Translator, equation: Any, *operands: LazyArray, what: str = ""
) -> list[LazyArray]:
    """Results that refuse to be looked at, so that an operation which nothing uses does no harm."""

    def refuse(index: Index) -> Element:
        raise UnsupportedError(what or equation.primitive.name)

    return [
        LazyArray(translator.graph, v.aval.shape, str(v.aval.dtype), refuse)
        for v in equation.outvars
    ]


def _first_effect(equation: Any) -> str:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns if e.effects)
    return next(map(_first_effect, inner), equation.primitive.name)


def written_in_jax(function: Callable[..., Any]) -> Rule:
    """The function takes the operands, and by keyword those parameters that it names."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]

    def rule(translator: Translator, equation: Any, *operands: LazyArray) -> list[LazyArray]:
        params = tuple((name, equation.params[name]) for name in names)
        dtypes = tuple(variable.aval.dtype for variable in equation.outvars)
        closed = _traced(function, params, operand_shapes(equation), dtypes)
        return translator.run(closed, operands)

    return rule


@functools.lru_cache(maxsize=64)
def _traced(function: Callable[..., Any], params: Any, shapes: Any, dtypes: Any) -> Any:
    def typed(*operands: Any) -> list[Any]:
        results = jax.tree.leaves(function(*operands, **dict(params)))
        return [result.astype(dtype) for result, dtype in zip(results, dtypes, strict=True)]

    return jax.make_jaxpr(typed)(*shapes)


def call_routine(
    routine: Callable[..., None],
    sizes: Sequence[Any],
    changed: LazyArray,
    *read: LazyArray,
    filled: Sequence[tuple[Any, str]] = (),
    rank: int = 2,
) -> list[LazyArray]:
    """The routine changes a copy of its first array, and fills others of these shapes and types.

    It is called once for each index before the last `rank` axes.
    """
    source, others = changed.in_lanes(), [array.in_lanes() for array in read]
    layouts = [(changed.shape, changed.type), *filled]
    written = [memory_for(*layout) for layout in layouts]
    memories = (*written, *(buffer.memory for buffer in others))
    batch = math.prod(changed.shape[:-rank])
    call = routines.RoutineCall(routine, tuple(sizes), batch, source.memory, memories)
    ready = changed.graph.node("routine", EFFECT, *(b.ready for b in (source, *others)), data=call)
    return [
        from_buffer(Buffer(m, ready), *layout) for m, layout in zip(written, layouts, strict=True)
    ]
