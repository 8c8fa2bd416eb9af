"""Parameters that enter by their square, such as a noise term that is added in quadrature.

The column of such a parameter p is proportional to p. So near zero JᵀJ has none of the cost's
curvature, and at zero the gradient vanishes whether that is a minimum or a saddle. Nothing here
needs to know which parameters these are: for any other, what it tries is merely not taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.state import Proposal, State, System

_OVERSHOOT = 4  # times a parameter: its own Gauss-Newton step, if that has lost the curvature
_END_GAME = 1e-2  # of the cost: the most that there may be to gain on the way to zero
_DECADES = 18.0  # either side of 1, in which the size of a parameter at zero is sought
_BISECTIONS = 9
_SHORT = 0.15  # decades: a saddle is deepest this far short of where it is level again
_MAX_ALONE = 64  # more parameters at zero than this only move together


def are_possible(system: System, state: State) -> bool:
    """Not among poses, whose coordinates are not those of a step and have no zero."""
    return system.chart is None and state.x.shape == state.scale.shape


def sinking(state: State, box: Box | None) -> Array:
    """The parameters that a refused step has sent far past zero, for a small gain.

    If p² is best below zero, steps overshoot further the nearer p gets, and the λ that holds them
    back makes the other parameters crawl.
    """
    x, model = state.x, state.model
    gain = model.gradient * x
    is_sinking = gain > _OVERSHOOT * model.diagonal * x**2
    is_sinking &= (gain < _END_GAME * model.cost) & (state.rejections == 1)
    return is_sinking if box is None else is_sinking & (box.lower <= 0) & (box.upper >= 0)


def sunk(proposal: Proposal, state: State, is_sinking: Array) -> Proposal:
    """With these parameters, which it leaves as they are, moved to zero."""
    fall = jnp.sum(jnp.where(is_sinking, state.model.gradient * state.x, 0)) / 2
    return Proposal(
        jnp.where(is_sinking, 0, proposal.x),
        jnp.where(is_sinking, -state.x, proposal.step),
        proposal.predicted + fall,
    )


class Departure(NamedTuple):
    """What was found on the ways off zero."""

    cost: Array  # the lowest
    step: Array  # to that
    rises: Array  # for each parameter, whether it raised the cost. On a plateau it does not.


class _Bisection(NamedTuple):
    level: Array  # the highest decade at which the cost has not risen
    stride: Array
    found: Departure


def off_zero(
    system: System, box: Box | None, state: State, is_at_zero: Array, noise: Array
) -> Departure:
    """For a fit that has stopped. On a saddle the cost falls at first, and then rises.

    A parameter at zero has no size to go by, so each is bisected in its logarithm for the place
    where the cost has risen. Any fall is deepest a little short of that.
    """
    x, cost = state.x, state.model.cost
    count = jnp.sum(is_at_zero, dtype=jnp.int32)
    ordinal = jnp.cumsum(is_at_zero, dtype=jnp.int32) - 1
    sign = jnp.ones_like(x) if box is None else jnp.where(box.upper > 0, 1, -1).astype(x.dtype)

    def of_one(number: Array, found: Departure) -> Departure:
        way = jnp.where(is_at_zero & ((ordinal == number) | (count > _MAX_ALONE)), sign, 0)

        def bisect(turn: Array, search: _Bisection) -> _Bisection:
            decade = jnp.where(
                turn < _BISECTIONS, search.level + search.stride, search.level - _SHORT
            )
            point = x + way * 10**decade
            point = point if box is None else box.clip(point)
            value = system.measure(point)[0]
            is_lower, found = value < search.found.cost, search.found
            found = Departure(
                jnp.where(is_lower, value, found.cost),
                jnp.where(is_lower, point - x, found.step),
                found.rises | (way != 0) & (value > cost + noise),
            )
            level = jnp.where(value <= cost + noise, decade, search.level)
            return _Bisection(level, search.stride / 2, found)

        first = _Bisection(jnp.full_like(cost, -_DECADES), jnp.full_like(cost, _DECADES), found)
        return lax.fori_loop(0, _BISECTIONS + 1, bisect, first).found

    nothing = Departure(cost, jnp.zeros_like(x), jnp.zeros_like(is_at_zero))
    return lax.fori_loop(jnp.int32(0), jnp.where(count > _MAX_ALONE, 1, count), of_one, nothing)
