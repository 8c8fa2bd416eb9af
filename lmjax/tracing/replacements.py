"""Better forms of two of JAX's operations, which `Graph.faster` puts in place of the originals.

The incomplete gamma function P(a, x) gets derivatives of every order in both arguments. JAX has
only the first in a, but the careful stage and any derivative of a fit need the second.

`searchsorted`, which `interp` and splines call, computes the place of a query if the knots are
nearly evenly spaced, and searches only if they are not.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jax.scipy.special import xlogy

from lmjax.core.named_types import AnyArray
from lmjax.tracing.jax_versions import may_be_searchsorted, text_of_call
from lmjax.tracing.jaxprs import Aval, as_call

# A function of a and x.
_Function = Callable[[Array, Array], Array]

# The primitives for P and for 1 - P.
INCOMPLETE_GAMMAS = frozenset({"igamma", "igammac"})

# Fewer knots than this are searched in three comparisons.
_MIN_KNOTS = 8
# Up to this many knots, float32 holds the number of each to half a unit.
_MAX_KNOTS = 2**22
# Knots count as even if each lies within this share of the mean gap from its even place.
_MAX_DRIFT = 0.49


def with_all_derivatives(equation: JaxprEqn) -> JaxprEqn:
    """Return an equation of P or of 1 - P as a call with all derivatives, and any other as is."""
    if equation.primitive.name not in INCOMPLETE_GAMMAS:
        return equation
    function = _lower if equation.primitive.name == "igamma" else _upper
    return as_call(jax.jit(function), equation)


def _with_slopes(function: _Function, by_a: _Function, by_x: _Function) -> _Function:
    """Return a function with these partial derivatives.

    A slope is worked out only if its argument moves, since that by a is a long series.
    """
    differentiable = jax.custom_jvp(function)

    def rule(arguments: Sequence[Array], tangents: Sequence[AnyArray]) -> tuple[Array, Array]:
        value = differentiable(*arguments)
        change = jnp.zeros_like(value)
        for slope, tangent in zip((by_a, by_x), tangents, strict=True):
            if not isinstance(tangent, SymbolicZero):
                change += slope(*arguments) * tangent
        return value, change

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _density(a: Array, x: Array) -> Array:
    """Return ∂P/∂x = xᵃ⁻¹ e⁻ˣ / Γ(a)."""
    return jnp.exp(xlogy(a - 1, x) - x - lax.lgamma(a))


def _mixed_slope(a: Array, x: Array) -> Array:
    """Return ∂²P/∂a∂x = (log x - ψ(a)) ∂P/∂x."""
    return xlogy(_density(a, x), x) - _density(a, x) * lax.digamma(a)


def _second_slope_in_a(a: Array, x: Array) -> Array:
    """Return ∂²P/∂a², which has no closed form, by a central difference.

    The step is ∛ε of the distance over which P changes, which is a, or √a if a > 1.
    """
    step = jnp.finfo(a.dtype).eps ** (1 / 3) * lax.stop_gradient(jnp.minimum(a, jnp.sqrt(a)))
    return (_slope_in_a(a + step, x) - _slope_in_a(a - step, x)) / (2 * step)


_slope_in_a: _Function = _with_slopes(lax.igamma_grad_a, _second_slope_in_a, _mixed_slope)
_lower = _with_slopes(lax.igamma, _slope_in_a, _density)
_upper = _with_slopes(lax.igammac, lambda a, x: -_slope_in_a(a, x), lambda a, x: -_density(a, x))


def with_computed_places(equation: JaxprEqn) -> JaxprEqn:
    """Return a search of a long table as a faster call, and any other equation as it is."""
    if not may_be_searchsorted(equation) or len(equation.invars) != 2:
        return equation
    avals: list[Aval] = [operand.aval for operand in equation.invars]
    knots, query = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    is_long = len(knots.shape) == 1 and _MIN_KNOTS <= knots.shape[0] <= _MAX_KNOTS
    if not (is_long and knots.dtype == query.dtype and knots.dtype.kind == "f"):
        return equation

    # A name proves nothing, so the call is compared with a fresh trace of JAX's own.
    for side in ("left", "right"):
        (usual,) = jax.make_jaxpr(functools.partial(jnp.searchsorted, side=side))(knots, query).eqns
        if text_of_call(usual) == text_of_call(equation):
            return as_call(jax.jit(functools.partial(_search, side)), equation)
    return equation


def _search(side: str, knots: Array, query: Array) -> Array:
    """Return what `jnp.searchsorted` does, by one comparison if the knots are nearly even.

    A value's place is where it would lie among exactly even knots. That never falls as the value
    rises, so a query lies between the neighbours of the knot whose number is nearest to its place.
    """
    count = len(knots)
    knots, query = lax.stop_gradient((knots, query))
    density = (count - 1) / (knots[-1] - knots[0])

    def place_of(value: Array) -> Array:
        return (value - knots[0]) * density

    drift = place_of(knots) - jnp.arange(count, dtype=knots.dtype)
    is_even = (density > 0) & jnp.all(jnp.abs(drift) < _MAX_DRIFT)

    # The place is clipped in a way that sends NaN to the end, where it sorts.
    place = place_of(query)
    place = jnp.where(place < count - 1, jnp.where(place > 0, place, 0), count - 1)
    nearest = lax.round(place, lax.RoundingMethod.TO_NEAREST_EVEN).astype(jnp.int32)
    knot = knots.at[nearest].get(mode="clip", wrap_negative_indices=False)
    is_before = query <= knot if side == "left" else query < knot

    searched = lax.cond(
        is_even,
        lambda: jnp.zeros(query.shape, jnp.int32),
        lambda: jnp.searchsorted(knots, query, side, method="scan_unrolled").astype(jnp.int32),
    )
    return jnp.where(is_even, nearest + (~is_before).astype(jnp.int32), searched)
