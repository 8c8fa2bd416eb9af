"""The incomplete gamma function P(a, x), with derivatives of every order in both arguments.

JAX has only the first in a. The careful stage, and any derivative of a fit, needs the second.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.scipy.special import xlogy

from lmjax.tracing.rewriting import as_call

PRIMITIVES = frozenset({"igamma", "igammac"})

Function = Callable[[Array, Array], Array]  # of a and x


def with_all_derivatives(equation: core.JaxprEqn) -> core.JaxprEqn:
    """The equation, or one with the same value if it is of P or of 1 - P."""
    if equation.primitive.name not in PRIMITIVES:
        return equation
    return as_call(jax.jit(_lower if equation.primitive.name == "igamma" else _upper), equation)


def _with_slopes(function: Function, by_a: Function, by_x: Function) -> Function:
    """A slope is worked out only if its argument moves, since that by a is a long series."""
    differentiable = jax.custom_jvp(function)

    def rule(arguments: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value = differentiable(*arguments)
        change = jnp.zeros_like(value)
        for slope, tangent in zip((by_a, by_x), tangents, strict=True):
            if not isinstance(tangent, SymbolicZero):
                change += slope(*arguments) * tangent
        return value, change

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _density(a: Array, x: Array) -> Array:
    """∂P/∂x."""
    return jnp.exp(xlogy(a - 1, x) - x - lax.lgamma(a))


def _mixed_slope(a: Array, x: Array) -> Array:
    """∂²P/∂a∂x."""
    return xlogy(_density(a, x), x) - _density(a, x) * lax.digamma(a)


def _bend_in_a(a: Array, x: Array) -> Array:
    """∂²P/∂a², which has no closed form. P changes over a distance of a, or of √a if a > 1."""
    step = jnp.finfo(a.dtype).eps ** (1 / 3) * lax.stop_gradient(jnp.minimum(a, jnp.sqrt(a)))
    return (_slope_in_a(a + step, x) - _slope_in_a(a - step, x)) / (2 * step)


_slope_in_a: Function = _with_slopes(lax.igamma_grad_a, _bend_in_a, _mixed_slope)
_lower = _with_slopes(lax.igamma, _slope_in_a, _density)
_upper = _with_slopes(lax.igammac, lambda a, x: -_slope_in_a(a, x), lambda a, x: -_density(a, x))
