"""A traced function as a hashable value, so that equal functions share compiled code."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from lmjax.linear.base import PyTree


class Graph:
    """A jaxpr that takes the arrays it closed over as arguments. Compared by identity."""

    def __init__(self, jaxpr: Any, output: PyTree) -> None:
        self.jaxpr = jaxpr
        self.output = output  # a pytree of shapes and dtypes
        self.primitives = frozenset(primitives_in(jaxpr))

    def __call__(self, consts: Sequence[Array], *arguments: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    @property
    def is_reverse_only(self) -> bool:
        return any(name.startswith("custom_vjp") for name in self.primitives)

    @property
    def is_opaque(self) -> bool:
        """Whether it calls back to the host with no derivative rule."""
        has_rule = self.is_reverse_only or "custom_jvp_call" in self.primitives
        return "pure_callback" in self.primitives and not has_rule

    @property
    def has_loops(self) -> bool:
        return not self.primitives.isdisjoint({"while", "scan"})


_GRAPHS: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


def intern(jaxpr: Any, output: PyTree) -> Graph:
    """The one live `Graph` that does these operations."""
    key = (_structure(jaxpr), jax.tree.structure(output))
    return _GRAPHS.setdefault(key, Graph(jaxpr, output))


def primitives_in(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives_in(inner)


def _structure(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    equations = tuple(
        (
            equation.primitive,
            hashable_params(equation),
            tuple(map(name, [*equation.invars, *equation.outvars])),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def hashable_params(equation: Any) -> Hashable:
    return tuple((key, _hashable(value)) for key, value in equation.params.items())


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)  # kept alive by the jaxpr for as long as the key is in use
    return value
