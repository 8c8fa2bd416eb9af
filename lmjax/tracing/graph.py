"""A traced function as a hashable value, so that equal functions share compiled code.

`sameness.digest.intern` gives equal traces the same `Graph`, which can then be a static argument or
the key of a cache. The small functions after it serve all code that reads a jaxpr.
"""

import functools
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from lmjax.core.named_types import AnyArray, DType, PyTree, Shape
from lmjax.tracing.jax_modes import marked, varying, without_casts
from lmjax.tracing.jax_versions import may_be_searchsorted
from lmjax.tracing.jaxprs import AnyJaxpr, Atom, rewritten
from lmjax.tracing.replacements import INCOMPLETE_GAMMAS, with_all_derivatives, with_computed_places

# The primitive that calls a Python function on the host has this name.
HOST_PRIMITIVE = "lmjax_python"

# A graph of more equations than this is long.
_MAX_SHORT = 500


class Graph:
    """A jaxpr whose first inputs are the arrays that it closed over. It is compared by identity.

    Attributes:
        jaxpr: takes the `fixed_consts`, then the constants that callers pass, and then the
            arguments.
        output: a pytree of the results' shapes and dtypes.
        fixed_consts: constants that never change, and that callers do not pass.
        digest: what it was interned under, if it is a trace of the caller's function and not
            derived from one.
        is_trace_of: the code objects of JAX functions that have passed their check against it.
        primitives: the names of all the primitives in it, at any depth.
    """

    def __init__(
        self,
        jaxpr: AnyJaxpr,
        output: PyTree,
        fixed_consts: Sequence[AnyArray] = (),
        digest: Hashable = None,
    ) -> None:
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        # An input's marks are the axes of a `shard_map` over which it varies.
        self._marks = [varying(variable.aval) for variable in jaxpr.invars]
        self.jaxpr: AnyJaxpr = without_casts(jaxpr) if self.is_marked else jaxpr
        self.output = output
        self.fixed_consts = fixed_consts
        self.digest = digest
        self.is_trace_of: set[types.CodeType] = set()
        self.primitives = frozenset(primitives_in(jaxpr))

    def __call__(self, consts: Sequence[Array], *arguments: PyTree) -> PyTree:
        leaves = [*self.fixed_consts, *consts, *jax.tree.leaves(arguments)]
        if self.is_marked:
            # The jaxpr needs the marks that it was traced with, but the solve around it has none.
            results = jax.core.eval_jaxpr(self.jaxpr, (), *map(marked, leaves, self._marks))
            results = list(map(marked, results))
        else:
            results = jax.core.eval_jaxpr(self.faster, (), *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @functools.cached_property
    def faster(self) -> AnyJaxpr:
        """The jaxpr to run, with better forms of `searchsorted` and the incomplete gamma function.

        Code that analyses the function reads `jaxpr` instead.
        """
        jaxpr = self.jaxpr
        if any(map(may_be_searchsorted, equations_in(jaxpr))):
            jaxpr = rewritten(jaxpr, with_computed_places)
        if self.primitives & INCOMPLETE_GAMMAS:
            jaxpr = rewritten(jaxpr, with_all_derivatives)
        return jaxpr

    @property
    def is_marked(self) -> bool:
        """Whether any of its inputs varies over the axes of a `shard_map`."""
        return any(self._marks)

    @property
    def is_on_host(self) -> bool:
        """Whether it calls a Python function that could not be traced."""
        return HOST_PRIMITIVE in self.primitives

    @property
    def is_reverse_only(self) -> bool:
        """Whether it has a `custom_vjp`, which forward mode cannot differentiate."""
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
        """Whether it has a `while_loop`, or a `scan` with floating-point results."""
        return any(map(_is_loop, equations_in(self.jaxpr)))


def _is_loop(equation: JaxprEqn) -> bool:
    """Count no scan over integers, such as a binary search. It is short, and has no derivative."""
    if equation.primitive.name == "scan":
        dtypes = map(dtype_of, equation.outvars)
        return any(jax.dtypes.issubdtype(dtype, np.inexact) for dtype in dtypes)
    return equation.primitive.name == "while"


def equations_in(jaxpr: AnyJaxpr) -> Iterator[Any]:
    """Yield every `JaxprEqn` of a jaxpr, each followed by those of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def primitives_in(jaxpr: AnyJaxpr) -> Iterator[str]:
    return (equation.primitive.name for equation in equations_in(jaxpr))


def bind(equation: JaxprEqn, params: dict[str, Any], *operands: AnyArray) -> Sequence[AnyArray]:
    """Apply an equation's primitive with these parameters, and return a list of its results."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def shape_of(atom: Atom) -> Shape:
    return atom.aval.shape  # type: ignore[attr-defined]


def dtype_of(atom: Atom) -> DType:
    return atom.aval.dtype  # type: ignore[attr-defined]


def operand_shapes(equation: JaxprEqn) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(shape_of(atom), dtype_of(atom)) for atom in equation.invars)


def hashable_params(equation: JaxprEqn) -> Hashable:
    return tuple((key, hashable(value)) for key, value in equation.params.items())


class Identity(int):
    """An `id`, which means nothing in another process."""


def hashable(value: object) -> Hashable:
    """Return a parameter of an equation, or its identity if it cannot be hashed."""
    try:
        hash(value)
    except TypeError:
        return Identity(id(value))  # kept alive by the jaxpr for as long as the key is in use
    return value
