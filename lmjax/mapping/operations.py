"""A jaxpr as a flat list of distinct operations, each with its number of readers."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from lmjax.tracing.graph import hashable_params

CHOOSE = "choose"  # what a conditional becomes: an index, then one candidate a branch


class Operation(NamedTuple):
    name: str
    equation: Any
    inputs: tuple[int, ...]  # values are numbered
    outputs: tuple[int, ...]


class Program:
    """Calls are inlined, repeats are merged, and what no output needs is dropped.

    Values 0, 1, … are the arguments. Custom derivative rules are inlined away unless the
    program is to stay `differentiable`.
    """

    def __init__(self, closed: Any, differentiable: bool) -> None:
        self._calls = {"jit": "jaxpr"} | (
            {} if differentiable else {"custom_jvp_call": "call_jaxpr"}
        )
        self._count = len(closed.jaxpr.invars)
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self._all: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.outputs = self._inline(closed, range(self._count))
        self.readers = Counter(self.outputs)
        self.operations: list[Operation] = []
        for operation in reversed(self._all):
            if operation.equation.effects or any(self.readers[v] for v in operation.outputs):
                self.operations.append(operation)
                self.readers.update(set(operation.inputs))
        self.operations.reverse()

    def _inline(self, closed: Any, arguments: Sequence[int]) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, const in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = self._constant(id(const), const)

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self._constant((atom.aval, np.asarray(atom.val).tobytes()), atom.val)
            return known[atom]

        for equation in jaxpr.eqns:
            results = self._add(equation, tuple(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def _add(self, equation: Any, inputs: tuple[int, ...]) -> tuple[int, ...]:
        name = equation.primitive.name
        if name in self._calls:
            return self._inline(equation.params[self._calls[name]], inputs)
        if (
            name == "cond"
            and not equation.effects
            and not equation.params.get("branches_platforms")
        ):
            branches = [self._inline(b, inputs[1:]) for b in equation.params["branches"]]
            return tuple(
                self._record(CHOOSE, equation, (inputs[0], *cases), 1)[0]
                for cases in zip(*branches, strict=True)
            )
        return self._record(name, equation, inputs, len(equation.outvars))

    def _record(
        self, name: str, equation: Any, inputs: tuple[int, ...], count: int
    ) -> tuple[int, ...]:
        key = (name, hashable_params(equation), inputs)
        if equation.effects or key not in self._seen:
            self._seen[key] = self._number(count)
            self._all.append(Operation(name, equation, inputs, self._seen[key]))
        return self._seen[key]

    def _constant(self, key: Hashable, value: Any) -> int:
        if key not in self._seen:
            self._seen[key] = self._number(1)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _number(self, count: int) -> tuple[int, ...]:
        self._count += count
        return tuple(range(self._count - count, self._count))
