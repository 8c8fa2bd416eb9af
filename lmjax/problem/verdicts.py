"""Judging the state in which a stage ended."""

import math

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.audit import audit
from lmjax.core.bounds import movable
from lmjax.core.loop import Loop
from lmjax.core.state import State, select
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.linear.dense import is_well_conditioned


def quick_verdict(loop: Loop, state: State, is_valid: Array, unroll: bool) -> Array:
    """The quick stage's status where it is beyond doubt, and UNFINISHED elsewhere."""
    is_sound = (
        is_success(state.status)
        & is_well_conditioned(state.model, movable(loop.box, state.x), unroll)
        & (state.model.cost >= _smallest_residual(state.x) ** 2)
    )
    is_hopeless = (state.status == Status.NONFINITE_START.value) | ~is_valid
    return select(is_sound | is_hopeless, state.status, Status.UNFINISHED.value)


def final_verdict(loop: Loop, state: State, start: Array) -> Array:
    status = audit(loop, state)
    # When the squares underflow from the start, a cost of zero means nothing.
    smallest = _smallest_residual(state.x)
    is_tiny = jnp.all(jnp.abs(state.x) * jnp.sqrt(state.model.diagonal) < smallest)
    first = lax.cond(is_tiny, lambda: loop.system.measure(start)[1], lambda: 0 * start[0])
    return first_that_holds(
        ((first > 0) & (first < smallest), Status.NONFINITE_START), otherwise=status
    )


def _smallest_residual(like: Array) -> float:
    """Below this, the square of a residual has no room left to fall."""
    limits = jnp.finfo(like.dtype)
    return math.sqrt(float(limits.tiny) / float(limits.eps))
