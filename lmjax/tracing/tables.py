"""`searchsorted`, which `interp` and splines call: among even knots, the place is computed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from lmjax.tracing.jax_versions import may_be_searchsorted, text_of_call
from lmjax.tracing.rewriting import as_call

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
