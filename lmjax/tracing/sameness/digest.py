"""The digest of a trace: equal for two that do the same, so that they share compiled code.

Within a process the digest is a nested tuple, by which traces share one `Graph`. Its text names a
kernel on disk, unless it holds something, such as a callback, whose behaviour no text gives.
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

_RULE_PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")  # made anew by each trace
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
_SELF_DESCRIBING = ("jax", "jaxlib")

_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


def intern(jaxpr: Any, output: PyTree) -> Graph:
    digest = _digest_of(jaxpr, output)
    return _graphs.get(digest) or _graphs.setdefault(digest, Graph(jaxpr, output, digest=digest))


def lasting_name(value: object) -> str | None:
    """For graphs, and records that hold them: a name that is the same in every process."""
    try:
        return hashlib.sha256("\0".join(_words(value)).encode()).hexdigest()
    except _NamelessError:
        return None


def _digest_of(jaxpr: Any, output: PyTree) -> Hashable:
    return _Digests(with_rules=True).of_jaxpr(jaxpr), jax.tree.structure(output)


class _Digests:
    def __init__(self, with_rules: bool) -> None:
        self.with_rules, self._known = with_rules, dict[Any, Hashable]()

    def of_jaxpr(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
        equations = tuple(
            (e.primitive, self._of_params(e), tuple(map(name, [*e.invars, *e.outvars])))
            for e in jaxpr.eqns
        )
        return inputs, equations, tuple(map(name, jaxpr.outvars))

    def _of_params(self, equation: Any) -> Hashable:
        params = equation.params
        own = tuple((n, self.of_value(v)) for n, v in params.items() if n not in _RULE_PARAMS)
        return (own, _rule(equation)) if self.with_rules and len(own) < len(params) else own

    def of_value(self, value: Any) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if value not in self._known:
                consts = tuple(map(_of_constant, getattr(value, "consts", ())))
                self._known[value] = self.of_jaxpr(getattr(value, "jaxpr", value)), consts
            return self._known[value]
        return tuple(map(self.of_value, value)) if isinstance(value, tuple) else hashable(value)


def _of_constant(const: Any) -> Hashable:
    try:
        return hashlib.blake2b(np.asarray(const).tobytes()).digest()
    except TypeError:  # a tracer or a random key, which the jaxpr keeps alive
        return Identity(id(const))


def _rule(equation: Any) -> Hashable:
    """What a custom derivative does, or else its identity."""
    params = equation.params
    shapes = operand_shapes(equation)
    places = [k for k, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]
    places = [k for k in places if k >= params["num_consts"]]

    def derivative(*operands: Any) -> Any:
        def call(*moving: Any) -> Any:
            merged = dict(enumerate(operands)) | dict(zip(places, moving, strict=True))
            results = bind(equation, params, *merged.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        moving = tuple(operands[k] for k in places)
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
    pass


def _words(value: Any) -> Iterator[str]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    yield kind.__qualname__
    if isinstance(value, _PLAIN) and kind is not Identity:
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield str(len(value))
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield from _words((value.shape, value.dtype, np.asarray(value).tobytes()))
    elif kind is Graph:
        yield from _words((value.digest or _digest_of(value.jaxpr, value.output), value.own))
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
    """One that the top level of a module of lmjax defines, and that so holds no state."""
    is_of_a_module = function.__qualname__.isidentifier() and not vars(function)
    return is_of_a_module and function.__module__.startswith("lmjax.")
