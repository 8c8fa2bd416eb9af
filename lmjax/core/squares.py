"""Parameters that enter by their square, such as a noise term that is added in quadrature.

The column of such a parameter p is proportional to p. So near zero JᵀJ has none of the cost's
curvature, and at zero the gradient vanishes whether that is a minimum or a saddle.

The loop puts a parameter at zero when its steps overshoot (`overshoots_zero`, `move_to_zero`). The
audit then tells a minimum from a saddle, by the probes of a `Bisection`. Neither needs to know
which parameters are squares: for any other, what they try is merely not taken.

A *probe* is one evaluation of the cost, with a parameter moved off zero. The cost is *level* there
if it has not risen. Below, gₚ is the gradient of the cost in p.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import Box
from lmjax.core.state import Proposal, State, System, select

# A parameter's own Gauss-Newton step overshoots if it is over this many times the parameter. That
# shows that JᵀJ has lost the curvature.
_OVERSHOOT = 4
# A parameter is put at zero only late in a fit, when gₚ p is less than this share of the cost.
_END_GAME = 1e-2

# Each parameter at zero gets this many probes. Nine bisect the range below, which finds its size to
# within a factor of 1.2, and the last goes to where a saddle would be deepest.
PROBES = 10
# The size of such a parameter is sought within this factor of 1, on either side.
_RANGE = 1e18
# A saddle is deepest at this share of the size at which it is level again: 1/√2, for p⁴ - p².
_DEEPEST = 0.7


def are_possible(system: System, state: State) -> bool:
    """Return whether any parameter could be a square.

    None is among poses, whose coordinates are not those of a step and have no zero.
    """
    return system.chart is None and state.x.shape == state.scale.shape


def overshoots_zero(state: State, box: Box | None) -> Array:
    """Mark the parameters that a refused step has sent far past zero, for a small gain.

    If p² is best below zero, steps overshoot further the nearer p gets, and the λ that holds them
    back makes the other parameters crawl. After one rejection, p is marked if its own Gauss-Newton
    step -gₚ / (JᵀJ)ₚₚ points to zero and is over 4 |p| long, if gₚ p is under 1% of the cost, and
    if its bounds allow zero.
    """
    model = state.model
    linear_fall = model.gradient * state.x
    overshoots = linear_fall > _OVERSHOOT * model.diagonal * state.x**2
    overshoots &= (linear_fall < _END_GAME * model.cost) & (state.rejections == 1)
    if box is None:
        return overshoots
    return overshoots & (box.lower <= 0) & (box.upper >= 0)


def move_to_zero(proposal: Proposal, state: State, marked: Array) -> Proposal:
    """Add a move to zero of the marked parameters, which the proposal must leave as they are.

    A cost that is linear in p² falls by ½ gₚ p on the way.
    """
    fall = jnp.sum(jnp.where(marked, state.model.gradient * state.x, 0)) / 2
    return Proposal(
        x=jnp.where(marked, 0, proposal.x),
        step=jnp.where(marked, -state.x, proposal.step),
        predicted=proposal.predicted + fall,
    )


class Bisection(NamedTuple):
    """A search for the size at which a parameter that leaves zero has raised the cost.

    A parameter at zero has no size to go by, so this halves a range of logarithms. On a saddle the
    cost falls before it rises, and is lowest a little short of that size. The last probe goes
    there.
    """

    level_size: Array  # the largest size at which the cost has not risen
    factor: Array  # multiplies that, for the next probe

    @classmethod
    def first(cls, like: Array) -> "Bisection":
        """Return a search in the dtype of `like`, whose first probe has a size of 1."""
        return cls(jnp.full_like(like, 1 / _RANGE), jnp.full_like(like, _RANGE))

    @property
    def size(self) -> Array:
        """The size of the parameter in the next probe."""
        return self.level_size * self.factor

    def after(self, turn: Array, is_level: Array) -> "Bisection":
        """Return the search after its probe number `turn`, where the cost rose unless `is_level`.

        After its last probe, it starts again for the next parameter.
        """
        factor = jnp.where(turn == PROBES - 2, _DEEPEST, jnp.sqrt(self.factor))
        following = Bisection(jnp.where(is_level, self.size, self.level_size), factor)
        return select(turn == PROBES - 1, Bisection.first(self.level_size), following)
