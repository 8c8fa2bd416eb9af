"""Poisson's noise. The cost is half the deviance, which is never negative."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from lmjax.core.losses import Weighting, poisson
from lmjax.core.objective import Point
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.base import Noise
from lmjax.problem.description import Inputs

if TYPE_CHECKING:
    from lmjax.fitting.cost.curve_problem import CurveProblem, Data


@dataclass(frozen=True)
class Counts(Noise):
    """The rows are the means. A masked point has a mean of 1 and a count of 1, and so no cost."""

    advice_on_negative_data = (
        "The Poisson loss needs counts, but y has negative values. Put a background in the model "
        "and do not subtract it"
    )

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.POISSON

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        return curve.masked(inputs.data, curve.predict(inputs, point), 1).ravel()

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting:
        return lambda means, _: poisson(counts_of(curve, inputs.data), means, curve.resolution)

    def log_constant(self, curve: CurveProblem, data: Data) -> Array:
        y = curve.masked(data, data.y, 0)
        return jnp.sum(xlogy(y, y) - y - gammaln(y + 1))


def counts_of(curve: CurveProblem, data: Data) -> Array:
    return curve.masked(data, data.y, 1).ravel()
