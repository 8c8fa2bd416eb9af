"""Parameters that enter by their square, such as a noise term that is added in quadrature.

The column of such a parameter p is proportional to p. So near zero JᵀJ has none of the cost's
curvature, and at zero the gradient vanishes whether that is a minimum or a saddle. Nothing here
needs to know which parameters these are: for any other, what it tries is merely not taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import Box
from lmjax.core.state import Proposal, State, System, select

_OVERSHOOT = 4  # times a parameter: its own Gauss-Newton step, if that has lost the curvature
_END_GAME = 1e-2  # of the cost: the most that there may be to gain on the way to zero
_RANGE = 1e18  # either side of 1, in which the size of a parameter at zero is sought
_SHORT = 0.7  # of the size at which a saddle is level again, where it is deepest
PROBES = 10  # for each parameter at zero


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


class Bisection(NamedTuple):
    """For the size at which a parameter that leaves zero has raised the cost.

    A parameter at zero has no size to go by, so this halves a range of logarithms. On a saddle the
    cost falls before it rises, and is lowest a little short of that size.
    """

    level: Array  # the largest size at which the cost has not risen
    factor: Array  # on that, for the next probe

    @classmethod
    def first(cls, like: Array) -> "Bisection":
        return cls(jnp.full_like(like, 1 / _RANGE), jnp.full_like(like, _RANGE))

    @property
    def size(self) -> Array:
        return self.level * self.factor

    def after(self, turn: Array, is_level: Array) -> "Bisection":
        """The probe of this number. After its last, it starts again for the next parameter."""
        factor = jnp.where(turn == PROBES - 2, _SHORT, jnp.sqrt(self.factor))
        following = Bisection(jnp.where(is_level, self.size, self.level), factor)
        return select(turn == PROBES - 1, Bisection.first(self.level), following)
