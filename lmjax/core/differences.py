"""Finite-difference Jacobians that stay inside the bounds."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.linear.base import epsilon


def finite_differences(
    function: Callable[[Array], Array], x: Array, value: Array, box: Box | None
) -> Array:
    """Jᵀ to second order: central differences, or one-sided ones next to a bound.

    The spacing is relative to each parameter. For one so near zero that such a spacing is
    lost in rounding, it grows until the function responds. For one with a large offset, such
    as the centre of a narrow peak, it shrinks once if the function bends within it.
    """
    eps = epsilon(x)
    relative = eps ** (1 / 3)
    lower, upper = box or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    size = jnp.max(jnp.abs(value))

    def column(j: Array) -> Array:
        below, above = x[j] - lower[j], upper[j] - x[j]

        def differ(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            wanted = carry[0]
            central = jnp.minimum(below, above) >= wanted
            spacing = jnp.where(central, wanted, jnp.minimum(wanted, jnp.maximum(below, above) / 2))
            spacing = jnp.where(above >= below, spacing, -spacing)
            ends = x[j] + spacing * jnp.stack([jnp.ones_like(wanted), jnp.where(central, -1, 2)])
            ends = jnp.clip(ends, lower[j], upper[j])
            first, second = lax.map(lambda end: function(x.at[j].set(end)) - value, ends)
            a, b = ends - x[j]
            change = jnp.max(jnp.abs(first))
            lost = (change <= eps**0.5 * size) & (wanted < relative)
            slope = (first * (b / a) - second * (a / b)) / (b - a)
            bend = jnp.max(jnp.abs(first / a - second / b)) / jnp.max(jnp.abs(slope))
            bent = carry[3] & ~lost & (bend > 30 * relative)
            finer = jnp.maximum(wanted * relative / bend, wanted * relative**0.5)
            following = jnp.where(bent, finer, jnp.minimum(1000 * wanted, relative))
            return following, slope, lost | bent, jnp.array(False)

        spacing = relative * jnp.where(x[j] == 0, 1, jnp.abs(x[j]))
        go_on = is_first_try = jnp.array(True)
        first: tuple[Array, ...] = spacing, value, go_on, is_first_try
        return lax.while_loop(lambda carry: carry[2], differ, first)[1]

    return lax.map(column, jnp.arange(len(x)))
