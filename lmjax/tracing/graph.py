"""A traced function as a hashable value, so that equal functions share compiled code."""

import functools
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from lmjax.linear.base import PyTree
from lmjax.tracing.manual_axes import marked, varying, without_casts


class Graph:
    """A jaxpr that takes the arrays it closed over as arguments. Compared by identity."""

    def __init__(self, jaxpr: Any, output: PyTree) -> None:
        self._marks = [varying(v.aval) for v in jaxpr.constvars]
        self.jaxpr = without_casts(jaxpr) if any(self._marks) else jaxpr
        self.output = output  # a pytree of shapes and dtypes
        self.primitives = frozenset(primitives_in(jaxpr))

    def __call__(self, consts: Sequence[Array], *arguments: PyTree) -> PyTree:
        consts = [
            marked(c, axes) if axes else c for c, axes in zip(consts, self._marks, strict=True)
        ]
        leaves = jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(arguments))
        leaves = list(map(marked, leaves)) if any(self._marks) else leaves
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    @property
    def is_reverse_only(self) -> bool:
        return any(name.startswith("custom_vjp") for name in self.primitives)

    @property
    def is_opaque(self) -> bool:
        """Whether it calls back to the host with no derivative rule."""
        has_rule = self.is_reverse_only or "custom_jvp_call" in self.primitives
        return "pure_callback" in self.primitives and not has_rule

    @functools.cached_property
    def has_loops(self) -> bool:
        """A scan over integers, such as a binary search, is short and has no derivative."""
        return any(
            e.primitive.name == "while"
            or (
                e.primitive.name == "scan"
                and any(jax.dtypes.issubdtype(v.aval.dtype, np.inexact) for v in e.outvars)
            )
            for e in equations_in(self.jaxpr)
        )


_GRAPHS: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


def intern(jaxpr: Any, output: PyTree) -> Graph:
    """The one live `Graph` that does these operations."""
    key = (_structure(jaxpr), jax.tree.structure(output))
    return _GRAPHS.setdefault(key, Graph(jaxpr, output))


def equations_in(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def primitives_in(jaxpr: Any) -> Iterator[str]:
    return (equation.primitive.name for equation in equations_in(jaxpr))


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carried))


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
