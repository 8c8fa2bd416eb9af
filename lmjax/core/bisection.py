"""Bisection, elementwise and to the last place."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def bisected(
    is_first: Callable[[Array], Array], first: Array, second: Array
) -> tuple[Array, Array]:
    """Two neighbouring numbers between these, of which the test holds for the first alone."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = is_first(middle)
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    return lax.fori_loop(0, jnp.finfo(first.dtype).nmant + 2, halve, (first, second))
