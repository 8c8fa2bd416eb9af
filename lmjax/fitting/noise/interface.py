"""What a kind of noise must be able to say.

The solver asks for the rows of the cost and their loss. The report asks for the information that
the data hold. A statistic asks for the `distribution` of the points, their `scores` and new data.
So no code outside this folder needs to know which kind it has.

The *rows* are the vector that the loop differentiates. For least squares they are the residuals,
and for a likelihood they are the values on which its density depends. A point's *width* is the
scale of its noise, which for Gaussian noise is the standard deviation.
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
    """A kind of noise, as a static part of a `CurveProblem`.

    It holds no numbers, which are in that problem's `CurveData`. In every method, `inputs` are
    those of one fit, and `x` or `point` holds its flat parameters.

    Attributes:
        is_least_squares: whether the rows are the weighted differences between model and data.
        has_inner_solve: whether finding the rows takes an iteration of its own.
        resamples: whether new data are made from the fit's residuals.
        advice_on_negative_data: what to tell a caller whose y has negative values, if this noise
            cannot give any. None if it can.
    """

    is_least_squares: ClassVar[bool] = False
    has_inner_solve: ClassVar[bool] = False
    resamples: ClassVar[bool] = False
    advice_on_negative_data: ClassVar[str | None] = None

    @property
    @abc.abstractmethod
    def kind(self) -> NoiseKind:
        """The name by which a `Fit` remembers this noise."""

    @property
    def has_known_level(self) -> bool:
        """Whether the size of the noise is known. If not, the residuals scale the errors."""
        return True

    @property
    def parameters(self) -> tuple[str, ...] | None:
        """The parameters that are not the model's. None unless the cost is a log likelihood."""
        return None

    @property
    def graph(self) -> Graph | None:
        """The trace of the caller's function for the noise, if there is one."""
        return None

    def with_graph(self, change: Callable[[Graph], Graph]) -> Self:
        """Return the noise with a change applied to its `graph`, if it has one."""
        return self

    def with_repairs(self) -> Self:
        """Return the form for the careful stage, which repairs derivatives that are not finite."""
        return self

    def for_derivatives(self) -> Self:
        """Return the form with true second derivatives, which the steps can do without."""
        return self

    # What the solver asks.

    @abc.abstractmethod
    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """Return the flat vector that the loop differentiates, and `loss` turns into a cost."""

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count

    @abc.abstractmethod
    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting | None:
        """Return the loss of the rows, or None for half the sum of their squares."""

    def is_valid(self, curve: CurveProblem, inputs: Inputs) -> Array:
        """Return whether this noise could have given the data."""
        if self.advice_on_negative_data is None:
            return jnp.array(True)
        return ~jnp.any(curve.masked(inputs.data, inputs.data.y, 0) < 0)

    @abc.abstractmethod
    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """Return the constant C for which the log likelihood is C minus the data's cost."""

    # What the report asks.

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        """Return half of χ², given the data's cost."""
        return cost

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array | None:
        """Return the data's information matrix, or None if that is the JᵀJ of the steps."""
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
        """Return the inverse of the information that the data and the priors hold together.

        Args:
            inputs: those of the fit, without its priors.
            model: the stage's own linearisation at x.
            rows_of_priors: the Jacobian of the priors, if there are any.
        """
        return inverse_at(curve, inputs, stage, x, model, rows_of_priors)

    # What the statistics ask.

    def widths(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        """Return the width of the noise at each point, or 1 where it has none or is not used."""
        sigma = inputs.data.sigma
        return jnp.where(curve.used_points(inputs.data), 1 if sigma is None else sigma, 1)

    def distribution(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Distribution:
        """Return the distribution of a measurement at each of the fitted points."""
        means = curve.masked(inputs.data, curve.predict(inputs, x), 1)
        widths = self.widths(curve, inputs, x).astype(means.dtype)
        return distribution_of(self.kind, means, widths)

    def scores(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return flat residuals that are standard normal, but for an unknown level of noise."""
        y = curve.masked(inputs.data, inputs.data.y, 1)
        scores = self.distribution(curve, inputs, x).score(y)
        return jnp.where(curve.used_points(inputs.data), scores, 0).ravel()

    def score_slopes(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return how the mean of each score moves with each parameter, up to a common sign.

        It has a row for each score. Under least squares it is the Jacobian of the residuals.
        """
        _, columns, _ = choose_objective(curve, curve.of_data_alone(inputs)).linearize(x)
        return jnp.asarray(columns).T[: curve.residual_count]

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return the mean of each measurement, or NaN if that is not known."""
        return curve.predict(inputs, x)

    def new_data(
        self, curve: CurveProblem, inputs: Inputs, x: Array, key: Array, count: int, spare: Array
    ) -> Array:
        """Return `count` sets of y that might have been measured, if x were the truth.

        A fit absorbs some of the noise, so that its estimate of the noise is too small. `spare` is
        the share of the variance that is left in that estimate.
        """
        fitted = self.distribution(curve, inputs, x)
        widened = dataclasses.replace(fitted, width=fitted.width / jnp.sqrt(spare))
        return widened.sample(key, count)
