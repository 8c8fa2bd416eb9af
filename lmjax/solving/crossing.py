"""Finding where a rising function of solves crosses zero, for many functions at once.

Bisection, elementwise and to the last place.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.named_types import PyTree
from lmjax.tracing.jax_modes import is_traced

_MAX_ROUNDS = 60


class Crossing(enum.IntEnum):
    """How a search for a threshold ended."""

    FOUND = 1
    STAYS_BELOW = 2  # the threshold is not reached at the upper end of the range
    STAYS_ABOVE = 3  # it is exceeded even at the lower end
    FAILED = 4  # a solve failed there, or the function jumps across the threshold


class _Search(NamedTuple):
    at: Array
    below: tuple[Array, Array]  # the nearest point on each side, and its value
    above: tuple[Array, Array]
    side: Array  # of the last point
    status: Array  # zero while searching
    payload: PyTree
    rounds: Array


def find_crossing(
    evaluate: Callable[[Array, PyTree], tuple[Array, Array, PyTree]],
    start: Array,
    limits: tuple[Any, Any],
    stride: Array | float,
    tolerance: Array | float,
    payload: PyTree,
    rests_at_nan: bool = False,
) -> tuple[Array, Array, PyTree]:
    """The crossing, a `Crossing` for it, and the last payload.

    `evaluate(at, payload)` gives the value, whether its solve succeeded, and the payload that
    warm-starts the next one. The search strides until it has a bracket, and then closes it
    by the Illinois rule. With `rests_at_nan`, a search that has ended is evaluated at NaN, which
    saves its solves while it waits for the others.
    """

    def advance(search: _Search) -> _Search:
        at = jnp.where(search.status == 0, search.at, jnp.nan) if rests_at_nan else search.at
        value, trusted, payload = evaluate(at, search.payload)
        moved = _moved(search._replace(payload=None), value, trusted, limits, stride, tolerance)
        return moved._replace(payload=payload)

    nowhere, zeros = jnp.full_like(start, jnp.nan), jnp.zeros(start.shape, jnp.int32)
    # The first round is outside any loop, so that the payload may change its form once.
    search = advance(
        _Search(start, (nowhere,) * 2, (nowhere,) * 2, zeros, zeros, payload, jnp.int32(0))
    )
    if any(map(is_traced, jax.tree.leaves(search))):
        search = lax.while_loop(lambda s: jnp.any(s.status == 0), advance, search)
    else:  # a Python loop reuses the solver's compiled code
        while jnp.any(search.status == 0):
            search = advance(search)
    return search.at, search.status, search.payload


@jax.jit
def _moved(
    search: _Search, value: Array, trusted: Array, limits: Any, stride: Array, tolerance: Array
) -> _Search:
    at, (low, high) = search.at, limits
    is_below = value < 0  # NaN counts as above, so the search backs away from it
    side = jnp.where(is_below, -1, 1).astype(jnp.int32)
    fade = jnp.where(side == search.side, 0.5, 1).astype(at.dtype)
    below = (
        jnp.where(is_below, at, search.below[0]),
        jnp.where(is_below, value, fade * search.below[1]),
    )
    above = (
        jnp.where(is_below, search.above[0], at),
        jnp.where(is_below, fade * search.above[1], value),
    )

    share = below[1] / (below[1] - above[1])
    share = jnp.where((share > 0) & (share < 1), share, 0.5)
    strided = jnp.clip(at + jnp.where(is_below, stride, -stride), low, high)
    width = above[0] - below[0]
    following = jnp.where(jnp.isfinite(width), below[0] + share * width, strided)
    ends: list[tuple[Array, Any]] = [
        (search.status != 0, search.status),
        ((jnp.abs(value) <= tolerance) & trusted, Crossing.FOUND.value),
        (is_below & (at >= high), Crossing.STAYS_BELOW.value),
        ((value > 0) & (at <= low), Crossing.STAYS_ABOVE.value),
        (
            (following == at) | jnp.isnan(at) | (search.rounds >= _MAX_ROUNDS),
            Crossing.FAILED.value,
        ),
    ]
    status = jnp.select([test for test, _ in ends], [end for _, end in ends], 0).astype(jnp.int32)
    at = jnp.where(status == 0, following, at)
    return _Search(at, below, above, side, status, None, search.rounds + 1)


def bisected(
    is_first: Callable[[Array], Array], first: Array, second: Array
) -> tuple[Array, Array]:
    """Two neighbouring numbers between these, of which the test holds for the first alone."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = is_first(middle)
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    return lax.fori_loop(0, jnp.finfo(first.dtype).nmant + 2, halve, (first, second))
