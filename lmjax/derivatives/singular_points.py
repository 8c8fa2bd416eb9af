"""Derivatives at points where a model passes through zero or infinity on its way to a value.

At a zero dose, (x / k)ⁿ is zero for every k, yet the chain rule multiplies zero by infinity. So an
operation's result counts as a constant wherever the operation is singular.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.problem.description import Problem
from lmjax.tracing.graph import Graph, bind, equations_in, hashable_params, operand_shapes
from lmjax.tracing.rewriting import as_call, rewritten

_AT_ZERO = ("sqrt", "rsqrt", "cbrt", "log")
_ELSEWHERE = """acos acosh asin atan atanh cosh div erf erfc exp expm1 integer_pow log1p
    logistic sinh tanh""".split()  # noqa: SIM905
_SPREADING = ("cos", "mul", "sin", "square")  # their result is not finite if an operand is not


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


def without_singular_points(problem: Problem) -> Problem:
    if problem.is_structured or problem.function.has_loops:
        return problem
    return dataclasses.replace(problem, function=_guarded(problem.function))


def _may_start_one(equation: Any) -> bool:
    name = equation.primitive.name
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    if name in ("div", "pow", "select_n", *_AT_ZERO) or is_inverse:
        is_of_points = equation.invars[name == "div"].aval.size > 1
        return is_of_points and equation.outvars[0].aval.dtype.kind in "fc"  # and no index
    return False


@functools.lru_cache(maxsize=16)
def _guarded(graph: Graph) -> Graph:
    if not any(map(_may_start_one, equations_in(graph.jaxpr))):
        return graph
    calls: dict[Any, Any] = {}  # equal operations share a trace

    def change(equation: Any) -> Any:
        name, aval = equation.primitive.name, equation.outvars[0].aval if equation.outvars else None
        if name not in _IS_SINGULAR or not (aval and aval.shape and aval.dtype.kind == "f"):
            return equation
        key = name, hashable_params(equation), operand_shapes(equation)
        return as_call(
            calls.setdefault(key, jax.jit(functools.partial(_guard, equation))), equation
        )

    return Graph(rewritten(graph.jaxpr, change), graph.output, graph.own)


def _guard(equation: Any, *operands: Array) -> Array:
    """In `lax`, since each function of `jnp` is one more call for JAX to differentiate."""
    held = list(map(lax.stop_gradient, operands))
    (constant,) = bind(equation, equation.params, *held)
    is_singular = _IS_SINGULAR[equation.primitive.name](constant, *held)

    def harmless(operand: Array) -> Array:
        whole = jnp.broadcast_to(operand, constant.shape)
        return lax.select(is_singular, lax.full_like(whole, 1), whole)

    (moving,) = bind(equation, equation.params, *map(harmless, operands))
    return lax.select(is_singular, constant, moving)
