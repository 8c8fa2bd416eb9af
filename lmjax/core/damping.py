"""Rules that accept or reject a step and update λ, given the gain ratio ρ.

A step that could not be evaluated arrives as ρ = -∞.

The diagonal D in (JᵀJ + λD) δ = -Jᵀr.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import at_least, at_most


class Decision(NamedTuple):
    accept: Array
    factor: Array  # multiplies λ


@runtime_checkable
class Rule(Protocol):
    def decide(self, gain: Array, rejections: Array) -> Decision:
        """`rejections` counts the steps rejected in a row before this one."""


@dataclass(frozen=True)
class Nielsen:
    """λ × max(1/3, 1 - (2ρ - 1)³) after a good step; × 2, 4, 8, … after rejections.

    Nielsen, "Damping parameter in Marquardt's method" (1999).

    Attributes:
        shrink: the 3, which is the most that λ is divided by.
    """

    shrink: float = 3.0

    def __post_init__(self) -> None:
        if not self.shrink > 1:
            raise ValueError(f"Nielsen's shrink must exceed 1, not {self.shrink}.")

    def decide(self, gain: Array, rejections: Array) -> Decision:
        accept = gain > 0
        bounded_gain = at_most(at_least(gain, 0), 1)
        shrink = at_least(1 - (2 * bounded_gain - 1) ** 3, 1 / self.shrink)
        grow = (2 << jnp.minimum(rejections, 20)).astype(gain.dtype)
        return Decision(accept, jnp.where(accept, shrink, grow))


@dataclass(frozen=True)
class Marquardt:
    """λ falls after a step that lowers the cost, and rises otherwise.

    Attributes:
        factor: by which it does so.
    """

    factor: float = 10.0

    def __post_init__(self) -> None:
        if not self.factor > 1:
            raise ValueError(f"Marquardt's factor must exceed 1, not {self.factor}.")

    def decide(self, gain: Array, rejections: Array) -> Decision:
        return Decision(gain > 0, jnp.where(gain > 0, 1 / self.factor, self.factor))


@dataclass(frozen=True)
class Thresholds:
    """λ changes by fixed factors, as the gain ratio ρ passes thresholds.

    `Thresholds(accept=0.1, low=0.1, grow=10)` accepts above 0.1 and takes × 10 below it.

    Attributes:
        accept: the ρ above which a step is taken.
        low: the ρ up to which λ grows.
        high: the ρ above which λ shrinks.
        shrink: divides λ.
        grow: multiplies λ.
        jump: multiplies λ at ρ ≤ 0.
    """

    accept: float = 0.25
    low: float = 0.25
    high: float = 0.75
    shrink: float = 3.0
    grow: float = 2.0
    jump: float = 10.0

    def __post_init__(self) -> None:
        if not 0 <= self.accept <= self.low <= self.high:
            raise ValueError(
                "Thresholds needs 0 <= accept <= low <= high, so that a rejection raises λ."
            )
        if not (self.shrink >= 1 and self.grow > 1 and self.jump > 1):
            raise ValueError("Thresholds needs shrink >= 1, grow > 1 and jump > 1.")

    def decide(self, gain: Array, rejections: Array) -> Decision:
        factor = jnp.where(gain > self.high, 1 / self.shrink, 1.0)
        factor = jnp.where(gain > self.low, factor, self.grow)
        return Decision(gain > self.accept, jnp.where(gain > 0, factor, self.jump))


@dataclass(frozen=True)
class GaussNewton:
    """No damping: take every finite step, even uphill, and stall at one that is not."""

    def decide(self, gain: Array, rejections: Array) -> Decision:
        accept = gain > -jnp.inf
        return Decision(accept, jnp.where(accept, 0.0, jnp.inf))


RULES: dict[str, Rule] = {
    "nielsen": Nielsen(),
    "marquardt": Marquardt(),
    "thresholds": Thresholds(),
    "none": GaussNewton(),
}


SCALINGS = ("levenberg", "marquardt", "more", "decaying", "pooled")

# Column norms may fall by 0.7 a step. A parameter cannot run onto a plateau as its column
# fades, and yet one early large column does not damp it for ever.
_DECAY = 0.7**2
# How far pooling may raise an entry above its own peak, in case an array mixes units.
_MAX_POOLING = 1e4


def unseen_curvature(step: Array, surprise: Array, predicted: Array) -> Array:
    """A lower bound on the diagonal of the part of the Hessian that JᵀJ leaves out.

    `surprise` is the change of the gradient over the step, less what JᵀJ predicts. With large
    residuals, one parameter with a short column would otherwise force a large λ on them all.
    """
    along = jnp.sum(step * surprise)
    return jnp.where(along > 0.1 * predicted, surprise**2 / along, 0)


def next_scale(
    scaling: str,
    previous: Array,
    diagonal: Array,
    peak: Array,
    groups: Sequence[int],
    cost_ratio: Array,
) -> Array:
    """`peak` is the running maximum of diag(JᵀJ), and `groups` the sizes of the arrays."""
    if scaling == "levenberg":
        return jnp.ones_like(diagonal)
    if scaling == "marquardt":
        return diagonal
    if scaling == "more":
        return jnp.maximum(previous, diagonal)
    if scaling == "pooled":
        # The weights of a layer share a unit. Scaled one by one, those of a saturating
        # neuron would be damped less and less, and run away.
        pieces = jnp.split(diagonal, np.cumsum(groups)[:-1])
        shared = jnp.concatenate([jnp.full_like(p, jnp.max(p, initial=0)) for p in pieces])
        diagonal = jnp.minimum(shared, _MAX_POOLING * peak)
    # Columns shrink as fast as the cost when an amplitude that started too large comes down.
    decay = jnp.where(cost_ratio < _DECAY, cost_ratio, _DECAY)
    return at_least(diagonal, decay * previous)
