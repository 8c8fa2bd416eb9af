"""The digest of a trace: equal for two that do the same, so that they share compiled code.

Within a process the digest is a nested tuple, by which traces share one `Graph`. Its text names a
kernel on disk, unless it holds something, such as a callback, whose behaviour no text gives.

A *rule* is the custom derivative of a `custom_jvp` or a `custom_vjp`. It is a Python function, so
it is digested by tracing it.
"""

import dataclasses
import enum
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmjax.core.named_types import PyTree
from lmjax.tracing.graph import Graph, Identity, bind, hashable, operand_shapes
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.jaxprs import AnyJaxpr, Atom, without_consts

# These parameters of an equation hold its rule. Each trace makes them anew, so they never match.
_RULE_PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# The `repr` of a value of these types says all that there is to it.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
# So does that of an object from these packages, unless it is callable or shows an address.
_SELF_DESCRIBING = ("jax", "jaxlib")

_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


def intern(jaxpr: core.Jaxpr, output: PyTree) -> Graph:
    """Return the one `Graph` for all the traces that do what this one does."""
    digest = _digest_of(jaxpr, output)
    return _graphs.get(digest) or _graphs.setdefault(digest, Graph(jaxpr, output, digest=digest))


def lasting_name(value: object) -> str | None:
    """Return a name that is the same in every process, for a graph or a record that holds some.

    It is None if the value holds anything whose behaviour no text gives.
    """
    try:
        return hashlib.sha256("\0".join(_words(value)).encode()).hexdigest()
    except _NamelessError:
        return None


def _digest_of(jaxpr: core.Jaxpr, output: PyTree) -> Hashable:
    return _Digests(with_rules=True).of_jaxpr(jaxpr), jax.tree.structure(output)


class _Digests:
    """The digests of the parts of one trace.

    With rules, a custom derivative is traced too, so that its digest says what it does.
    """

    def __init__(self, with_rules: bool) -> None:
        self.with_rules = with_rules
        self._known: dict[AnyJaxpr, Hashable] = {}

    def of_jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        """Return the equations, with each variable replaced by its type and a running number."""
        numbers: dict[Atom, int] = {}

        def name(atom: Atom) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
        equations = []
        for equation in jaxpr.eqns:
            params = self._of_params(equation)
            variables = tuple(map(name, [*equation.invars, *equation.outvars]))
            equations.append((equation.primitive, params, variables))
        return inputs, tuple(equations), tuple(map(name, jaxpr.outvars))

    def _of_params(self, equation: core.JaxprEqn) -> Hashable:
        """Return an equation's parameters, with the digest of any custom rule in place of that."""
        params = equation.params
        plain = tuple(
            (name, self.of_value(value))
            for name, value in params.items()
            if name not in _RULE_PARAMS
        )
        has_a_rule = len(plain) < len(params)
        return (plain, _rule(equation)) if self.with_rules and has_a_rule else plain

    def of_value(self, value: Any) -> Hashable:
        """Return a hashable form of a parameter. A jaxpr among them is digested once."""
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if value not in self._known:
                consts = tuple(map(_of_constant, getattr(value, "consts", ())))
                self._known[value] = self.of_jaxpr(without_consts(value)), consts
            return self._known[value]
        return tuple(map(self.of_value, value)) if isinstance(value, tuple) else hashable(value)


def _of_constant(const: Any) -> Hashable:
    """Return a hash of an array, or its identity if it has no bytes to read."""
    try:
        return hashlib.blake2b(np.asarray(const).tobytes()).digest()
    except TypeError:  # a tracer or a random key, which the jaxpr keeps alive
        return Identity(id(const))


def _rule(equation: core.JaxprEqn) -> Hashable:
    """Return the digest of what a custom derivative does, or else its identity."""
    params = equation.params
    shapes = operand_shapes(equation)
    places = [  # of the operands that have derivatives
        place
        for place, shape in enumerate(shapes)
        if place >= params["num_consts"] and jnp.issubdtype(shape.dtype, jnp.inexact)
    ]

    def derivative(*operands: jax.Array) -> PyTree:
        def call(*moving: jax.Array) -> list[jax.Array]:
            merged = dict(enumerate(operands)) | dict(zip(places, moving, strict=True))
            results = bind(equation, params, *merged.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        moving = tuple(operands[place] for place in places)
        # Only the trace is wanted, so copies of the values serve as tangents or as cotangents.
        if "bwd" not in params:
            return jax.jvp(call, moving, jax.tree.map(jnp.copy, moving))
        results, pull_back = jax.vjp(call, *moving)
        return pull_back(jax.tree.map(jnp.copy, results))

    try:
        closed = jax.make_jaxpr(derivative)(*shapes)
        if not any(map(is_traced, closed.consts)):
            return _Digests(with_rules=False).of_value(closed)
    except Exception:  # a rule may refuse inputs that the solve will never differentiate
        pass
    return tuple(hashable(params.get(name)) for name in _RULE_PARAMS)


class _NamelessError(Exception):
    """A value has no text that is the same in every process."""

    pass


def _words(value: Any) -> Iterator[str]:
    """Yield the text of a value, piece by piece."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    yield kind.__qualname__
    # An `Identity` is an integer, but is an `id`, which means nothing in another process.
    if isinstance(value, _PLAIN) and kind is not Identity:
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield str(len(value))
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield from _words((value.shape, value.dtype, np.asarray(value).tobytes()))
    elif kind is Graph:
        yield from _words(
            (value.digest or _digest_of(value.jaxpr, value.output), value.fixed_consts)
        )
    elif package == "lmjax" and dataclasses.is_dataclass(value):
        yield from _words([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif kind is types.FunctionType and _is_our_own(value):  # the disk cache knows our source
        yield from (value.__module__, value.__qualname__)
    elif kind is jax.sharding.Mesh and value.empty:
        pass
    elif kind.__module__.startswith("jax._src.numpy") and hasattr(value, "params"):
        yield from _words(sorted(value.params.items()))  # an operation such as `searchsorted`
    elif kind is frozenset:
        yield from sorted("\0".join(_words(item)) for item in value)
    elif callable(value) or package not in _SELF_DESCRIBING or " at 0x" in repr(value):
        raise _NamelessError
    else:
        yield repr(value)


def _is_our_own(function: types.FunctionType) -> bool:
    """Say whether the top level of a module of lmjax defines a function, with no state."""
    is_of_a_module = function.__qualname__.isidentifier() and not vars(function)
    return is_of_a_module and function.__module__.startswith("lmjax.")
