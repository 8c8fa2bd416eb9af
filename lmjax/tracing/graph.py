"""A traced function as a hashable value, so that equal functions share compiled code."""

import functools
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from lmjax.core.named_types import PyTree
from lmjax.tracing import replacements
from lmjax.tracing.jax_modes import marked, varying, without_casts
from lmjax.tracing.jax_versions import may_be_searchsorted
from lmjax.tracing.jaxprs import rewritten
from lmjax.tracing.replacements import with_computed_places

HOST_PRIMITIVE = "lmjax_python"
_MAX_SHORT = 500  # equations


class Graph:
    """A jaxpr whose first inputs are the arrays that it closed over. Compared by identity."""

    def __init__(
        self, jaxpr: Any, output: PyTree, own: Sequence[Any] = (), digest: Hashable = None
    ) -> None:
        """`own` are constants that never change, and that callers do not pass."""
        self.digest = digest  # if it is a trace of the caller's, and not derived from one
        self.is_trace_of: set[types.CodeType] = set()  # JAX code that has passed its check
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.own, self._marks = own, [varying(variable.aval) for variable in jaxpr.invars]
        self.jaxpr = without_casts(jaxpr) if any(self._marks) else jaxpr
        self.output = output  # a pytree of shapes and dtypes
        self.primitives = frozenset(primitives_in(jaxpr))

    def __call__(self, consts: Sequence[Array], *arguments: PyTree) -> PyTree:
        leaves = [*self.own, *consts, *jax.tree.leaves(arguments)]
        if self.is_marked:
            results = jax.core.eval_jaxpr(self.jaxpr, (), *map(marked, leaves, self._marks))
            results = list(map(marked, results))
        else:
            results = jax.core.eval_jaxpr(self.faster, (), *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @functools.cached_property
    def faster(self) -> core.Jaxpr:
        """The jaxpr to run, as apart from the one to read."""
        jaxpr = self.jaxpr
        if any(map(may_be_searchsorted, equations_in(jaxpr))):
            jaxpr = rewritten(jaxpr, with_computed_places)
        if self.primitives & replacements.PRIMITIVES:
            jaxpr = rewritten(jaxpr, replacements.with_all_derivatives)
        return jaxpr

    @property
    def is_marked(self) -> bool:
        """Whether it varies over the axes of a `shard_map`."""
        return any(self._marks)

    @property
    def is_on_host(self) -> bool:
        return HOST_PRIMITIVE in self.primitives

    @property
    def is_reverse_only(self) -> bool:
        return any(name.startswith("custom_vjp") for name in self.primitives)

    @property
    def is_opaque(self) -> bool:
        """Whether it calls back to the host with no derivative rule."""
        has_rule = self.is_reverse_only or "custom_jvp_call" in self.primitives
        return "pure_callback" in self.primitives and not has_rule

    @functools.cached_property
    def is_long(self) -> bool:
        """Whether a copy of it for each parameter would take seconds to compile."""
        return sum(1 for _ in equations_in(self.jaxpr)) > _MAX_SHORT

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


def equations_in(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def primitives_in(jaxpr: Any) -> Iterator[str]:
    return (equation.primitive.name for equation in equations_in(jaxpr))


def bind(equation: Any, params: dict[str, Any], *operands: Any) -> Sequence[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def shape_of(atom: core.Var | core.Literal) -> tuple[int, ...]:
    return atom.aval.shape  # type: ignore[attr-defined]


def operand_shapes(equation: Any) -> tuple[Any, ...]:
    return tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)


def hashable_params(equation: Any) -> Hashable:
    return tuple((key, hashable(value)) for key, value in equation.params.items())


class Identity(int):
    """An `id`, which means nothing in another process."""


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Identity(id(value))  # kept alive by the jaxpr for as long as the key is in use
    return value
