"""Derivatives at points where a model passes through zero or infinity on its way to a value.

At a zero dose, (x / k)ⁿ is zero for every k, yet the chain rule multiplies zero by infinity there.
`guarded` rewrites a graph so that an operation's result counts as a constant wherever the operation
is singular. Its values stay the same.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from lmjax.tracing.graph import (
    Graph,
    bind,
    dtype_of,
    equations_in,
    hashable_params,
    operand_shapes,
    shape_of,
)
from lmjax.tracing.jaxprs import as_call, rewritten
from lmjax.tracing.pointwise import ELEMENTWISE

# These are singular where their operand is 0, and wherever it or their result is not finite.
_SINGULAR_AT_ZERO = ("sqrt", "rsqrt", "cbrt", "log")
# These count as singular only where an operand or their result is not finite.
_SINGULAR_AT_INFINITY = """acos acosh asin atan atanh cosh div erf erfc exp expm1 integer_pow log1p
    logistic sinh tanh""".split()  # noqa: SIM905
# The result of these is not finite if an operand is not, so only the result needs a test.
_SPREADING = ("cos", "mul", "sin", "square")
# These do not mix the points of a curve.
_WITHIN_A_POINT = ELEMENTWISE | {"broadcast_in_dim", "jit"}

_already_guarded: weakref.WeakSet[Graph] = weakref.WeakSet()


@functools.lru_cache(maxsize=64)
def may_be_singular(graph: Graph) -> bool:
    """Return whether a graph has an operation that can start a singularity, and has no loops."""
    return not graph.has_loops and any(map(_may_start_singularity, equations_in(graph.jaxpr)))


@functools.lru_cache(maxsize=32)
def guarded(graph: Graph) -> Graph:
    """Return a graph with the same values, and with derivatives of zero at singular points."""
    if graph in _already_guarded or not may_be_singular(graph):
        return graph
    calls: dict[Hashable, Callable[..., Array]] = {}  # equal operations share a trace

    def change(equation: JaxprEqn) -> JaxprEqn:
        if not _needs_a_guard(equation):
            return equation
        key = equation.primitive.name, hashable_params(equation), operand_shapes(equation)
        call = calls.setdefault(key, jax.jit(functools.partial(_guard, equation)))
        return as_call(call, equation)

    changed = Graph(rewritten(graph.jaxpr, change), graph.output, graph.fixed_consts)
    _already_guarded.add(changed)
    return changed


def _may_start_singularity(equation: JaxprEqn) -> bool:
    """Return whether an equation may have an infinite slope at one point of many, or hide one.

    A `where`, which is `select_n`, can hide one: the branch that it does not take is left out of
    the value, but can still spoil the derivatives. The critical operand is the divisor, the base or
    the condition, and counts only if it has several elements, as a value for each point has.
    """
    name = equation.primitive.name
    is_inverse = name == "integer_pow" and equation.params["y"] < 0
    if not (name in ("div", "pow", "select_n", *_SINGULAR_AT_ZERO) or is_inverse):
        return False

    critical_operand = equation.invars[1] if name == "div" else equation.invars[0]
    is_of_points = math.prod(shape_of(critical_operand)) > 1
    return is_of_points and dtype_of(equation.outvars[0]).kind in "fc"  # and so is no index


def _needs_a_guard(equation: JaxprEqn) -> bool:
    """Return whether an equation gives one array of floats, at which it may be singular."""
    if len(equation.outvars) != 1:
        return False
    (result,) = equation.outvars
    if not shape_of(result) or not jnp.issubdtype(dtype_of(result), jnp.floating):
        return False
    return equation.primitive.name in _IS_SINGULAR or _has_singular_custom_rule(equation)


def _has_singular_custom_rule(equation: JaxprEqn) -> bool:
    """Return whether an equation is like `xlogy`, whose rule has 0 / 0 where its value is plain."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    body = list(equations_in(equation.params["call_jaxpr"].jaxpr))
    result_shape = shape_of(equation.outvars[0])
    return (
        all(inner.primitive.name in _WITHIN_A_POINT for inner in body)
        and all(jnp.issubdtype(dtype_of(atom), jnp.floating) for atom in equation.invars)
        and all(shape_of(atom) in ((), result_shape) for atom in equation.invars)
        and any(map(_may_start_singularity, body))
    )


def _guard(equation: JaxprEqn, *operands: Array) -> Array:
    """Apply an equation, so that its result is a constant wherever it is singular.

    At those points the operation that JAX differentiates gets operands of 1, so that no infinite
    slope arises. This is written in `lax`, since each function of `jnp` is one more call for JAX to
    differentiate.
    """

    def operation(*values: Array) -> Array:
        return bind(equation, equation.params, *values)[0]

    held = tuple(map(lax.stop_gradient, operands))
    test = _IS_SINGULAR.get(equation.primitive.name)
    if test:
        constant = operation(*held)
        is_singular = test(constant, *held)
    else:  # it has a custom rule, which is asked for its slope
        constant, slope = jax.jvp(operation, held, tuple(map(jnp.ones_like, held)))
        is_singular = ~lax.is_finite(slope)

    def harmless(operand: Array) -> Array:
        if not test and not operand.shape:  # a function with a custom rule keeps its shapes
            return operand
        whole = jnp.broadcast_to(operand, constant.shape)
        return lax.select(is_singular, lax.full_like(whole, 1), whole)

    return lax.select(is_singular, constant, operation(*map(harmless, operands)))


def _at_infinity(result: Array, *operands: Array) -> Array:
    """Mark where any array is infinite, or is NaN, as in a branch that `where` does not take."""
    floats = (array for array in (result, *operands) if jnp.issubdtype(array.dtype, jnp.floating))
    return ~functools.reduce(lax.bitwise_and, map(lax.is_finite, floats))


def _at_zero(result: Array, *operands: Array) -> Array:
    return (operands[0] == 0) | _at_infinity(result, *operands)


def _power_at_zero(result: Array, *operands: Array) -> Array:
    """Mark where xⁿ is singular.

    Its second derivative has the factor xⁿ⁻², which is infinite at x = 0 if n < 2. The exception is
    n = 1, where the function is a straight line.
    """
    base, exponent = operands
    is_steep = (base == 0) & (exponent < 2) & (exponent != 1)
    return is_steep | _at_infinity(result, base)


# By primitive, a function of the result and the operands that marks the singular points.
_IS_SINGULAR: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(_SINGULAR_AT_ZERO, _at_zero),
    **dict.fromkeys(_SINGULAR_AT_INFINITY, _at_infinity),
    **dict.fromkeys(_SPREADING, lambda result, *_: _at_infinity(result)),
    "pow": _power_at_zero,
}
