"""Derivatives at points where a model passes through zero or infinity on its way to a value.

At a zero dose, (x / k)ⁿ is zero for every k, yet the chain rule multiplies zero by infinity. So an
operation's result counts as a constant wherever the operation is singular.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.tracing.graph import Graph, bind, equations_in, hashable_params, operand_shapes
from lmjax.tracing.jaxprs import as_call, rewritten
from lmjax.tracing.pointwise import ELEMENTWISE

_AT_ZERO = ("sqrt", "rsqrt", "cbrt", "log")
_ELSEWHERE = """acos acosh asin atan atanh cosh div erf erfc exp expm1 integer_pow log1p
    logistic sinh tanh""".split()  # noqa: SIM905
_SPREADING = ("cos", "mul", "sin", "square")  # their result is not finite if an operand is not
_WITHIN_A_POINT = ELEMENTWISE | {"broadcast_in_dim", "jit"}
_GUARDED: weakref.WeakSet[Graph] = weakref.WeakSet()


def _at_infinity(result: Array, *operands: Array) -> Array:
    """Or at NaN, as in a branch that `where` does not take."""
    floats = (a for a in (result, *operands) if jnp.issubdtype(a.dtype, jnp.floating))
    return ~functools.reduce(lax.bitwise_and, map(lax.is_finite, floats))


def _at_zero(result: Array, *operands: Array) -> Array:
    return (operands[0] == 0) | _at_infinity(result, *operands)


def _power_at_zero(result: Array, base: Array, exponent: Array) -> Array:
    return (base == 0) & (exponent < 2) & (exponent != 1) | _at_infinity(result, base)


_IS_SINGULAR: dict[str, Callable[..., Array]] = {
    **{name: _at_zero if name in _AT_ZERO else _at_infinity for name in (*_AT_ZERO, *_ELSEWHERE)},
    **dict.fromkeys(_SPREADING, lambda result, *_: _at_infinity(result)),
    "pow": _power_at_zero,
}


def _may_start_one(equation: Any) -> bool:
    name = equation.primitive.name
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    if name in ("div", "pow", "select_n", *_AT_ZERO) or is_inverse:
        is_of_points = equation.invars[name == "div"].aval.size > 1
        return is_of_points and equation.outvars[0].aval.dtype.kind in "fc"  # and no index
    return False


@functools.lru_cache(maxsize=64)
def may_be_singular(graph: Graph) -> bool:
    return not graph.has_loops and any(map(_may_start_one, equations_in(graph.jaxpr)))


@functools.lru_cache(maxsize=32)
def guarded(graph: Graph) -> Graph:
    """The same values, with derivatives that are zero at the singular points."""
    if graph in _GUARDED or not may_be_singular(graph):
        return graph
    calls: dict[Any, Any] = {}  # equal operations share a trace

    def change(equation: Any) -> Any:
        if not _needs_a_guard(equation):
            return equation
        key = equation.primitive.name, hashable_params(equation), operand_shapes(equation)
        call = calls.setdefault(key, jax.jit(functools.partial(_guard, equation)))
        return as_call(call, equation)

    changed = Graph(rewritten(graph.jaxpr, change), graph.output, graph.own)
    _GUARDED.add(changed)
    return changed


def _needs_a_guard(equation: Any) -> bool:
    if len(equation.outvars) != 1:
        return False
    aval = equation.outvars[0].aval
    if not aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
        return False
    return equation.primitive.name in _IS_SINGULAR or _has_own_singular_rule(equation)


def _has_own_singular_rule(equation: Any) -> bool:
    """Whether it is like `xlogy`, whose rule divides 0 by 0 where its value is plain."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    body = list(equations_in(equation.params["call_jaxpr"].jaxpr))
    is_elementwise = all(inner.primitive.name in _WITHIN_A_POINT for inner in body)
    operands = [atom.aval for atom in equation.invars]
    is_of_floats = all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in operands)
    is_of_one_shape = all(aval.shape in ((), equation.outvars[0].aval.shape) for aval in operands)
    return is_elementwise and is_of_floats and is_of_one_shape and any(map(_may_start_one, body))


def _guard(equation: Any, *operands: Array) -> Array:
    """In `lax`, since each function of `jnp` is one more call for JAX to differentiate."""
    held = tuple(map(lax.stop_gradient, operands))

    def operation(*values: Array) -> Array:
        return bind(equation, equation.params, *values)[0]

    if test := _IS_SINGULAR.get(equation.primitive.name):
        constant = operation(*held)
        is_singular = test(constant, *held)
    else:
        constant, slope = jax.jvp(operation, held, tuple(map(jnp.ones_like, held)))
        is_singular = ~lax.is_finite(slope)

    def harmless(operand: Array) -> Array:
        if not (test or operand.shape):  # a function with its own rule keeps its shapes
            return operand
        whole = jnp.broadcast_to(operand, constant.shape)
        return lax.select(is_singular, lax.full_like(whole, 1), whole)

    return lax.select(is_singular, constant, operation(*map(harmless, operands)))
