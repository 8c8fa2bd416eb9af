"""Finding where a rising function crosses zero, for many functions at once.

`find_crossing` is for a function whose every value takes a solve, such as a profile's rise in cost
or the misfit under a given smoothing. It needs few values: it strides until it has a point on each
side, and closes that bracket by the Illinois rule. That is the secant through the bracket's ends,
with the value at one end halved whenever the other moves twice in a row.

`bisected` is for a cheap test, and goes on to the last place of the number.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.named_types import Numbers, PyTree
from lmjax.tracing.jax_modes import is_traced

# A search that has not ended after this many rounds has failed.
_MAX_ROUNDS = 60


class Crossing(enum.IntEnum):
    """How a search for a threshold ended."""

    FOUND = 1
    STAYS_BELOW = 2  # the threshold is not reached at the upper end of the range
    STAYS_ABOVE = 3  # it is exceeded even at the lower end
    FAILED = 4  # a solve failed there, or the function jumps across the threshold


_SEARCHING = 0  # the status before a `Crossing` is known


class _BracketEnd(NamedTuple):
    """The nearest point on one side of the crossing, and its value. Both are NaN at first."""

    at: Array
    value: Array


class _Search(NamedTuple):
    """The state of the searches. Each array but `rounds` has an element for each function."""

    at: Array  # the point to evaluate next, or the result
    below: _BracketEnd
    above: _BracketEnd
    last_side: Array  # -1 if the last point was below the crossing, and 1 if it was above
    status: Array
    payload: PyTree
    rounds: Array


def find_crossing(
    evaluate: Callable[[Array, PyTree], tuple[Array, Array, PyTree]],
    start: Array,
    limits: tuple[Numbers, Numbers],
    stride: Array | float,
    tolerance: Array | float,
    payload: PyTree,
    rests_at_nan: bool = False,
) -> tuple[Array, Array, PyTree]:
    """Return the crossing, a `Crossing` that says how the search ended, and the last payload.

    Args:
        evaluate: takes the points and a payload. It returns the values, whether the solve for each
            succeeded, and the payload from which the next solves start.
        start: the first points.
        limits: the lowest and the highest point to try.
        stride: how far to move while there is no bracket.
        tolerance: a value this near zero is a crossing.
        payload: for the first call of `evaluate`.
        rests_at_nan: whether a search that has ended is evaluated at NaN, which saves its solves
            while it waits for the others.
    """

    def goes_on(search: _Search) -> Array:
        return jnp.any(search.status == _SEARCHING)

    def advance(search: _Search) -> _Search:
        at = search.at
        if rests_at_nan:
            at = jnp.where(search.status == _SEARCHING, at, jnp.nan)
        value, trusted, payload = evaluate(at, search.payload)
        moved = _next_point(
            search._replace(payload=None), value, trusted, limits, stride, tolerance
        )
        return moved._replace(payload=payload)

    nowhere = jnp.full_like(start, jnp.nan)
    no_end = _BracketEnd(nowhere, nowhere)
    zeros = jnp.zeros(start.shape, jnp.int32)
    search = _Search(
        at=start,
        below=no_end,
        above=no_end,
        last_side=zeros,
        status=zeros,
        payload=payload,
        rounds=jnp.int32(0),
    )
    # The first round is outside any loop, so that the payload may change its form once.
    search = advance(search)
    if any(map(is_traced, jax.tree.leaves(search))):
        search = lax.while_loop(goes_on, advance, search)
    else:  # a Python loop reuses the solver's compiled code
        while goes_on(search):
            search = advance(search)
    return search.at, search.status, search.payload


@jax.jit
def _next_point(
    search: _Search,
    value: Array,
    trusted: Array,
    limits: tuple[Numbers, Numbers],
    stride: Array,
    tolerance: Array,
) -> _Search:
    """Take in the value at `search.at`, and either end the search or choose where to go on."""
    at = search.at
    low, high = limits
    is_below = value < 0  # NaN counts as above, so the search backs away from it
    side = jnp.where(is_below, -1, 1).astype(jnp.int32)
    # By the Illinois rule, the end that stays has its value halved if it stayed last time too.
    fade = jnp.where(side == search.last_side, 0.5, 1).astype(at.dtype)
    below = _BracketEnd(
        jnp.where(is_below, at, search.below.at),
        jnp.where(is_below, value, fade * search.below.value),
    )
    above = _BracketEnd(
        jnp.where(is_below, search.above.at, at),
        jnp.where(is_below, fade * search.above.value, value),
    )

    # Where the secant is useless, as beside a NaN, the bracket is halved.
    share = below.value / (below.value - above.value)
    share = jnp.where((share > 0) & (share < 1), share, 0.5)
    strided = jnp.clip(at + jnp.where(is_below, stride, -stride), low, high)
    width = above.at - below.at
    following = jnp.where(jnp.isfinite(width), below.at + share * width, strided)

    is_stuck = (following == at) | jnp.isnan(at) | (search.rounds >= _MAX_ROUNDS)
    endings: list[tuple[Array, Array | int]] = [
        (search.status != _SEARCHING, search.status),
        ((jnp.abs(value) <= tolerance) & trusted, Crossing.FOUND.value),
        (is_below & (at >= high), Crossing.STAYS_BELOW.value),
        ((value > 0) & (at <= low), Crossing.STAYS_ABOVE.value),
        (is_stuck, Crossing.FAILED.value),
    ]
    tests, statuses = zip(*endings, strict=True)
    status = jnp.select(tests, statuses, _SEARCHING).astype(jnp.int32)
    return _Search(
        at=jnp.where(status == _SEARCHING, following, at),
        below=below,
        above=above,
        last_side=side,
        status=status,
        payload=None,
        rounds=search.rounds + 1,
    )


def bisected(
    is_first: Callable[[Array], Array], first: Array, second: Array
) -> tuple[Array, Array]:
    """Narrow two ends to neighbouring numbers, of which the test holds for the first alone."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        passing, failing = ends
        middle = (passing + failing) / 2
        holds = is_first(middle)
        return jnp.where(holds, middle, passing), jnp.where(holds, failing, middle)

    # Each halving gains a bit, and the rounds cover all the bits of the mantissa.
    return lax.fori_loop(0, jnp.finfo(first.dtype).nmant + 2, halve, (first, second))
