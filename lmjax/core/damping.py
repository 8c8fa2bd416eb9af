"""The two factors of the damping in (JᵀJ + λD) δ = -Jᵀr.

A `Rule` accepts or rejects a step and updates the number λ, given the gain ratio ρ: the actual fall
in cost over the predicted one. A step that could not be evaluated arrives as ρ = -∞.

`next_scale` updates the diagonal D, which makes the steps independent of the parameters' units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import at_least, at_most

# These are the ways to choose D, which `next_scale` spells out. "more" is named for Moré.
SCALINGS = ("levenberg", "marquardt", "more", "decaying", "pooled")

# D holds squared norms of J's columns, and each norm may fall to 0.7 of itself in a step. If D
# followed a fading column at once, its parameter would lose its damping and run onto a plateau. If
# D never fell, one early large column would damp that parameter for ever.
_DECAY = 0.7**2
# Pooling raises an entry to at most this many times its own peak, in case an array mixes units.
_MAX_POOLING = 1e4


class Decision(NamedTuple):
    """What a rule makes of a step."""

    accept: Array  # whether the step is taken
    factor: Array  # multiplies λ


@runtime_checkable
class Rule(Protocol):
    """A rule for accepting steps and updating λ."""

    def decide(self, gain: Array, rejections: Array) -> Decision:
        """Judge a step by its gain ratio, and by the number rejected in a row before it."""


@dataclass(frozen=True)
class Nielsen:
    """Multiply λ by max(1/3, 1 - (2ρ - 1)³) after a good step, and by 2, 4, 8, … after rejections.

    ρ is the gain ratio, and a step is good if ρ > 0. The rule is from Nielsen, "Damping parameter
    in Marquardt's method" (1999).

    Attributes:
        shrink: the 3 above, which is the most that λ is divided by.
    """

    shrink: float = 3.0

    def __post_init__(self) -> None:
        if not self.shrink > 1:
            raise ValueError(f"Nielsen's shrink must exceed 1, not {self.shrink}.")

    def decide(self, gain: Array, rejections: Array) -> Decision:
        """Return whether the step is taken, and what multiplies λ."""
        accept = gain > 0
        bounded_gain = at_most(at_least(gain, 0), 1)
        if_accepted = at_least(1 - (2 * bounded_gain - 1) ** 3, 1 / self.shrink)
        # This is 2 to the power of rejections + 1, capped well within the range of an int32.
        if_rejected = (2 << jnp.minimum(rejections, 20)).astype(gain.dtype)
        return Decision(accept, jnp.where(accept, if_accepted, if_rejected))


@dataclass(frozen=True)
class Marquardt:
    """Divide λ by a fixed factor after a step that lowers the cost, and multiply it otherwise.

    Attributes:
        factor: that factor, which must exceed 1.
    """

    factor: float = 10.0

    def __post_init__(self) -> None:
        if not self.factor > 1:
            raise ValueError(f"Marquardt's factor must exceed 1, not {self.factor}.")

    def decide(self, gain: Array, rejections: Array) -> Decision:
        """Return whether the step is taken, and what multiplies λ."""
        return Decision(gain > 0, jnp.where(gain > 0, 1 / self.factor, self.factor))


@dataclass(frozen=True)
class Thresholds:
    """Change λ by fixed factors, as the gain ratio ρ passes thresholds.

    For example, `Thresholds(accept=0.1, low=0.1, grow=10)` accepts a step with ρ above 0.1, and
    multiplies λ by 10 below that.

    Attributes:
        accept: the ρ above which a step is taken.
        low: the ρ up to which λ grows.
        high: the ρ above which λ shrinks.
        shrink: divides λ above `high`.
        grow: multiplies λ up to `low`.
        jump: multiplies λ at ρ ≤ 0, in place of `grow`.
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
        """Return whether the step is taken, and what multiplies λ."""
        factor = jnp.where(gain > self.high, 1 / self.shrink, 1.0)
        factor = jnp.where(gain > self.low, factor, self.grow)
        return Decision(gain > self.accept, jnp.where(gain > 0, factor, self.jump))


@dataclass(frozen=True)
class GaussNewton:
    """Use no damping: take every finite step, even uphill, and stall at one that is not finite."""

    def decide(self, gain: Array, rejections: Array) -> Decision:
        """Return whether the step is taken, and what multiplies λ."""
        accept = gain > -jnp.inf
        return Decision(accept, jnp.where(accept, 0.0, jnp.inf))


# The rules that `Method(damping=...)` knows by name.
RULES: dict[str, Rule] = {
    "nielsen": Nielsen(),
    "marquardt": Marquardt(),
    "thresholds": Thresholds(),
    "none": GaussNewton(),
}


def next_scale(
    scaling: str,
    previous: Array,
    diagonal: Array,
    peak: Array,
    groups: Sequence[int],
    cost_ratio: Array,
) -> Array:
    """Return D after a step that was taken.

    The default, "decaying", is D = max(diag(JᵀJ), min(0.7², cost_ratio) × previous). "pooled" is
    the same, with each entry of diag(JᵀJ) first raised to the largest in its array.

    Args:
        scaling: one of `SCALINGS`.
        previous: D before the step.
        diagonal: diag(JᵀJ) after it.
        peak: the running maximum of diag(JᵀJ).
        groups: the size of each array of parameters.
        cost_ratio: the cost after the step, over that before.
    """
    if scaling == "levenberg":
        return jnp.ones_like(diagonal)
    if scaling == "marquardt":
        return diagonal
    if scaling == "more":
        return jnp.maximum(previous, diagonal)

    if scaling == "pooled":
        # The weights of a layer share a unit. Scaled one by one, those of a saturating
        # neuron would be damped less and less, and run away.
        arrays = jnp.split(diagonal, np.cumsum(groups)[:-1])
        largest = [jnp.full_like(array, jnp.max(array, initial=0)) for array in arrays]
        diagonal = jnp.minimum(jnp.concatenate(largest), _MAX_POOLING * peak)

    # Columns shrink as fast as the cost when an amplitude that started too large comes down.
    decay = jnp.where(cost_ratio < _DECAY, cost_ratio, _DECAY)
    return at_least(diagonal, decay * previous)


def unseen_curvature(step: Array, surprise: Array, predicted: Array) -> Array:
    """Return a lower bound on the diagonal of the part S of the Hessian that JᵀJ leaves out.

    With large residuals, one parameter with a short column would otherwise force a large λ on them
    all. If S is positive semidefinite and Sδ = s, then Sⱼⱼ ≥ sⱼ² / δᵀs. The bound is used only if
    δᵀs is over a tenth of the predicted fall, and is zero otherwise.

    Args:
        step: the last step, δ.
        surprise: s, the change of the gradient over that step, less the JᵀJ δ that was predicted.
        predicted: the fall in cost that the step predicted.
    """
    curvature = jnp.sum(step * surprise)
    return jnp.where(curvature > 0.1 * predicted, surprise**2 / curvature, 0)
