"""A Jacobian's columns one by one, each from only the operations that its parameter reaches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.tracing.graph import bind
from lmjax.tracing.walking import has_own_derivative, walk


class _Tangent(NamedTuple):
    value: Array | None  # None is zero


def columns_of(
    function: Callable[[list[Array]], Array], scalars: list[Array]
) -> tuple[Array, list[Array]]:
    """The value too. It is traced once, where a `jvp` for each scalar would repeat it."""
    value, push = jax.linearize(function, scalars)
    linear = jax.make_jaxpr(push)(scalars)

    def column(place: int) -> Array:
        seeds = [_Tangent(jnp.ones_like(a) if k == place else None) for k, a in enumerate(scalars)]
        (found,) = walk(linear, seeds, lambda constant: constant, _apply, _is_whole)
        slope = found.value if isinstance(found, _Tangent) else None
        return jnp.zeros_like(value) if slope is None else slope

    return value, list(map(column, range(len(scalars))))


def _is_whole(equation: Any, operands: Sequence[Any]) -> bool:
    return has_own_derivative(equation) or not any(isinstance(a, _Tangent) for a in operands)


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    tangents = [a.value for a in operands if isinstance(a, _Tangent)]
    moving = [tangent for tangent in tangents if tangent is not None]
    if not tangents:
        return bind(equation, equation.params, *operands)
    if not moving:
        return [_Tangent(None)] * len(equation.outvars)
    aval = equation.outvars[0].aval
    is_sum = equation.primitive.name in ("add", "add_any") and len(tangents) == 2
    if is_sum and len(moving) == 1 and jnp.shape(moving[0]) == aval.shape:
        return [_Tangent(moving[0])]
    values = [a.value if isinstance(a, _Tangent) else a for a in operands]
    filled = (
        jnp.zeros(atom.aval.shape, atom.aval.dtype) if value is None else value
        for atom, value in zip(equation.invars, values, strict=True)
    )
    return list(map(_Tangent, bind(equation, equation.params, *filled)))
