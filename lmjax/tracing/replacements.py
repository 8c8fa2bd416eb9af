"""The incomplete gamma function P(a, x), with derivatives of every order in both arguments.

JAX has only the first in a. The careful stage, and any derivative of a fit, needs the second.

`searchsorted`, which `interp` and splines call: among even knots, the place is computed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.scipy.special import xlogy

from lmjax.tracing.jax_versions import may_be_searchsorted, text_of_call
from lmjax.tracing.jaxprs import as_call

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


_MIN_KNOTS = 8  # fewer are searched in three comparisons
_MAX_KNOTS = 2**22  # float32 holds the number of each to half a unit
_EVEN = 0.49  # of the mean gap: how far a knot may lie from its even place


def with_computed_places(equation: core.JaxprEqn) -> core.JaxprEqn:
    """The equation, or a faster one with the same result if it searches a long table."""
    if not may_be_searchsorted(equation) or len(equation.invars) != 2:
        return equation
    avals: list[Any] = [operand.aval for operand in equation.invars]
    knots, query = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    is_long = len(knots.shape) == 1 and _MIN_KNOTS <= knots.shape[0] <= _MAX_KNOTS
    if not (is_long and knots.dtype == query.dtype and knots.dtype.kind == "f"):
        return equation
    for side in ("left", "right"):  # a name proves nothing
        (usual,) = jax.make_jaxpr(functools.partial(jnp.searchsorted, side=side))(knots, query).eqns
        if text_of_call(usual) == text_of_call(equation):
            return as_call(jax.jit(functools.partial(_search, side)), equation)
    return equation


def _search(side: str, knots: Array, query: Array) -> Array:
    """`place` never falls as its argument rises, so a query lies between its knot's neighbours."""
    count, (knots, query) = len(knots), lax.stop_gradient((knots, query))
    density = (count - 1) / (knots[-1] - knots[0])

    def place(value: Array) -> Array:
        return (value - knots[0]) * density

    drift = place(knots) - jnp.arange(count, dtype=knots.dtype)
    is_even = (density > 0) & jnp.all(jnp.abs(drift) < _EVEN)
    own = place(query)
    own = jnp.where(own < count - 1, jnp.where(own > 0, own, 0), count - 1)  # NaN sorts last
    nearest = lax.round(own, lax.RoundingMethod.TO_NEAREST_EVEN).astype(jnp.int32)
    knot = knots.at[nearest].get(mode="clip", wrap_negative_indices=False)
    is_before = query <= knot if side == "left" else query < knot
    searched = lax.cond(
        is_even,
        lambda: jnp.zeros(query.shape, jnp.int32),
        lambda: jnp.searchsorted(knots, query, side, method="scan_unrolled").astype(jnp.int32),
    )
    return jnp.where(is_even, nearest + (~is_before).astype(jnp.int32), searched)
