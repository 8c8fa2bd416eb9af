"""What a kind of noise must be able to say.

The solver asks for the rows of the cost and their loss. The report asks for the information that
the data hold. A statistic asks for the `distribution` of the points, their `scores` and new data.
So no code outside this folder needs to know which kind it has.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import Linearization
from lmjax.core.linear.inverse import Inverse
from lmjax.core.losses import Weighting
from lmjax.core.objective import Point
from lmjax.fitting.noise.distributions import Distribution, distribution_of
from lmjax.fitting.noise.kinds import NoiseKind
from lmjax.problem.definition import Inputs, Stage
from lmjax.problem.linearisation import inverse_at
from lmjax.problem.planning import choose_objective
from lmjax.tracing.graph import Graph

if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveData, CurveProblem


@dataclass(frozen=True)
class Noise(abc.ABC):
    """A static part of a `CurveProblem`. Its numbers are in that problem's `CurveData`.

    `inputs` are those of one fit, and `x` or `point` are its flat parameters.
    """

    is_least_squares: ClassVar[bool] = False  # whether its rows are the weighted differences
    has_inner_solve: ClassVar[bool] = False
    resamples: ClassVar[bool] = False  # whether its new data are made of the fit's own residuals
    advice_on_negative_data: ClassVar[str | None] = None  # for a noise that cannot give them

    @property
    @abc.abstractmethod
    def kind(self) -> NoiseKind: ...

    @property
    def has_known_level(self) -> bool:
        """If not, the errors are scaled by the residuals."""
        return True

    @property
    def parameters(self) -> tuple[str, ...] | None:
        """Those that the fit has beside the model's. None unless the cost is a log likelihood."""
        return None

    @property
    def graph(self) -> Graph | None:
        """Of the caller's function for it."""
        return None

    def with_graph(self, change: Callable[[Graph], Graph]) -> Self:
        return self

    def with_repairs(self) -> Self:
        """For `Problem.with_repairs`."""
        return self

    def for_derivatives(self) -> Self:
        """For `Problem.for_derivatives`."""
        return self

    # The cost.

    @abc.abstractmethod
    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """What the loop differentiates, and what `loss` turns into a cost."""

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count

    @abc.abstractmethod
    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting | None:
        """None is half the sum of squares."""

    def is_valid(self, curve: CurveProblem, inputs: Inputs) -> Array:
        if self.advice_on_negative_data is None:
            return jnp.array(True)
        return ~jnp.any(curve.masked(inputs.data, inputs.data.y, 0) < 0)

    @abc.abstractmethod
    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """The log likelihood where the data's cost is zero."""

    # The report.

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        """Half of χ², given the data's cost."""
        return cost

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array | None:
        """The matrix that the data give about the parameters; or None if that is the steps' JᵀJ."""
        return None

    def inverse_information(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        stage: Stage,
        x: Array,
        model: Linearization,
        rows_of_priors: Array | None,
    ) -> Inverse:
        """`inputs` have no priors, and `model` is the stage's own at x."""
        return inverse_at(curve, inputs, stage, x, model, rows_of_priors)

    # The statistics.

    def widths(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """Of the noise at each point, where it has widths; and 1 where the point is not used."""
        sigma = inputs.data.sigma
        return jnp.where(curve.used_points(inputs.data), 1 if sigma is None else sigma, 1)

    def distribution(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Distribution:
        """Of the fitted points."""
        means = curve.masked(inputs.data, curve.predict(inputs, x), 1)
        return distribution_of(self.kind, means, self.widths(curve, inputs, x).astype(means.dtype))

    def scores(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Flat residuals that are standard normal numbers, but for an unknown level of noise."""
        y = curve.masked(inputs.data, inputs.data.y, 1)
        scores = self.distribution(curve, inputs, x).score(y)
        return jnp.where(curve.used_points(inputs.data), scores, 0).ravel()

    def score_slopes(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """A row for each score: how the parameters shift its mean, but for the sign."""
        columns = choose_objective(curve, curve.of_data_alone(inputs)).linearize(x)[1]
        return jnp.asarray(columns).T[: curve.residual_count]

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """The mean of each measurement, or NaN if that is not known."""
        return curve.predict(inputs, x)

    def new_data(
        self, curve: CurveProblem, inputs: Inputs, x: Array, key: Array, count: int, spare: Array
    ) -> Array:
        """`count` sets of y that might have been measured, if x were the truth.

        `spare` is the share of the noise's variance that the fit has left in its estimate of it.
        """
        fitted = self.distribution(curve, inputs, x)
        return dataclasses.replace(fitted, width=fitted.width / jnp.sqrt(spare)).sample(key, count)
