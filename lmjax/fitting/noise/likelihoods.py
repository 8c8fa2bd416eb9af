"""The kinds of noise whose cost is not a sum of squares.

`Counts` is Poisson's noise. Its cost is half the deviance, which is never negative.

The others are each a `WholeLikelihood`, whose cost is minus a log likelihood and may have either
sign. `FittedWidths` is Gaussian noise with a function as sigma, `Magnitudes` is Rice's noise, and
`Density` is the caller's `Likelihood`.

The rows of them all begin with the *means*, which are the model's values. The formulas that turn
those rows into a cost are in `densities`, or for counts in `core.losses`. A point's *width* is the
standard deviation of its noise, or under Rice's noise that of each channel.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, diagonal_matrix, diagonal_of, epsilon, matmul
from lmjax.core.linear.dense import Columns
from lmjax.core.linear.inverse import DEPENDENT, Inverse, invert_gram
from lmjax.core.losses import Weighted, Weighting, poisson
from lmjax.core.named_types import Shape
from lmjax.core.objective import Objective, Point
from lmjax.fitting.noise import densities, kinds
from lmjax.fitting.noise.gaussian import HALF_LOG_TAU, resampled
from lmjax.fitting.noise.interface import Noise
from lmjax.fitting.parameters.noise_function import NoiseArguments
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.problem.definition import Inputs, Stage
from lmjax.problem.linearisation import inverse_of_rows
from lmjax.problem.planning import choose_objective
from lmjax.tracing.graph import Graph
from lmjax.tracing.singular_points import guarded

if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveData, CurveProblem

# A log density whose curvature is less than this share of its squared slopes is taken to be made of
# straight lines, as Laplace's is.
_STRAIGHT = 1e-4
# Two log densities of a point that differ by less than this count as equal.
_AS_LIKELY = 1e-3


@dataclass(frozen=True)
class Counts(Noise):
    """Poisson's noise, whose rows are the means.

    A masked point has a mean of 1 and a count of 1, and so no cost.
    """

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

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """Return the log likelihood of a model that goes through every count."""
        y = curve.masked(data, data.y, 0)
        return jnp.sum(xlogy(y, y) - y - gammaln(y + 1))


@dataclass(frozen=True)
class WholeLikelihood(Noise):
    """Noise whose cost is minus a log likelihood, and which may have parameters of its own.

    Attributes:
        function: the trace of the caller's function for the widths or the density, if there is one.
        names: the parameters of that function.
    """

    function: Graph | None = None
    names: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.names

    @property
    def graph(self) -> Graph | None:
        return self.function

    def with_graph(self, change: Callable[[Graph], Graph]) -> Self:
        return dataclasses.replace(self, function=self.function and change(self.function))

    def own_values(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, ...]:
        """Return the values of the noise's parameters, in the order of `names`."""
        values = curve.values_by_name(inputs, point)
        return tuple(values[name] for name in self.names)

    def arguments(self, curve: CurveProblem, data: CurveData, means: Array) -> NoiseArguments:
        """Return what the caller's function takes beside its parameters."""
        given = {name: filled(curve, data, values) for name, values in (data.given or {}).items()}
        y = filled(curve, data, data.y) if self.kind == kinds.DENSITY else None
        return NoiseArguments(y=y, means=means, given=given)

    def inverse_information(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        stage: Stage,
        x: Array,
        model: Linearization,
        rows_of_priors: Array | None,
    ) -> Inverse:
        """Invert the matrix that `information` forms, with that of the priors added."""
        information = self.information(curve, inputs, x)
        assert information is not None
        free = movable(curve.box(inputs), x)
        if rows_of_priors is not None:
            prior_slopes = jnp.where(free[None], rows_of_priors, 0)
            information += matmul(prior_slopes.T, prior_slopes)
        # A pivot below its floor is only rounding, and its parameter then depends on the others.
        floors = DEPENDENT * epsilon(x) * jnp.abs(diagonal_of(information))

        if curve.constraints:
            # The plane that the constraints leave free inverts from rows like those of J, so it
            # gets a Cholesky factor. A parameter with no information keeps a column of zeros.
            definite = information + diagonal_matrix(jnp.where(floors > 0, floors, 1))
            lower = jnp.linalg.cholesky(definite)
            rows = jnp.where(floors[None] > 0, lower.T, 0)
            plane = curve.rules(inputs).plane_at(x, free, model, curve.resolution)
            # These rows are a root of the information, so their tolerance is a root of the floors'.
            return plane.invert(rows, 2 * (DEPENDENT * epsilon(x)) ** 0.5)

        inverse = invert_gram(information, floors)
        # At a bound, the observed curvature may be negative.
        undetermined = inverse.undetermined | (diagonal_of(inverse.matrix) < 0)
        return inverse._replace(undetermined=undetermined)


@dataclass(frozen=True)
class _WithWidths(WholeLikelihood):
    """A likelihood in which each point has a mean and a width, and Fisher's information is known.

    The rows are the means, and then the logarithms of the widths if a function gives those.
    """

    @abc.abstractmethod
    def _weigh_rows(
        self, curve: CurveProblem, inputs: Inputs, rows: Array, for_errors: bool
    ) -> Weighted:
        """Return the cost of the rows, with their slopes and weights.

        `for_errors` asks for Fisher's curvature, and not for the one that suits a step.
        """

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        means = means_at(curve, inputs, point)
        if self.function is None:
            return means.ravel()
        params = self.own_values(curve, inputs, point)
        return jnp.append(means, jnp.log(self._call_sigma(curve, inputs.data, params, means)))

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count * (2 if self.function else 1)

    def widths(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        if self.function is None:
            return super().widths(curve, inputs, point)
        params = self.own_values(curve, inputs, point)
        return self._call_sigma(curve, inputs.data, params, means_at(curve, inputs, point))

    def _call_sigma(
        self, curve: CurveProblem, data: CurveData, params: tuple[Array, ...], means: Array
    ) -> Array:
        """Return the widths that the caller's function gives, and 1 where a point is not used."""
        assert self.function
        widths = self.function(data.noise_consts, params, self.arguments(curve, data, means))
        widths = jnp.broadcast_to(widths, curve.shape)
        return jnp.where(curve.used_points(data), widths, 1).astype(means.dtype)

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting:
        return lambda rows, _: self._weigh_rows(curve, inputs, rows, for_errors=False)

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        """Return half of Pearson's χ², from the slopes of the cost in the means."""
        weighted = self._weigh_rows(curve, inputs, self.rows(curve, inputs, x), for_errors=True)
        return jnp.sum(weighted.residual[: curve.residual_count] ** 2) / 2

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return Fisher's information."""
        columns = self._fisher_columns(curve, inputs, x)
        if isinstance(columns, Array):
            return matmul(columns, columns.T)

        def products_with(other: Array) -> Array:
            return jnp.stack([jnp.sum(column * other) for column in columns])

        return jnp.stack([products_with(column) for column in columns])

    def inverse_information(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        stage: Stage,
        x: Array,
        model: Linearization,
        rows_of_priors: Array | None,
    ) -> Inverse:
        """Invert Fisher's information from its rows, which keeps more digits than forming it."""
        if stage.quick:  # its fits are well conditioned, or are handed on
            return super().inverse_information(curve, inputs, stage, x, model, rows_of_priors)
        rows = jnp.asarray(self._fisher_columns(curve, inputs, x)).T
        return inverse_of_rows(curve, inputs, x, model, rows, rows_of_priors)

    def score_slopes(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        return jnp.asarray(self._fisher_columns(curve, inputs, x)).T[: curve.residual_count]

    def _fisher_columns(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Columns:
        """Return the columns of the weighted Jacobian J for which JᵀJ is Fisher's information."""

        def fisher_loss(rows: Array, _: Array | None) -> Weighted:
            return self._weigh_rows(curve, inputs, rows, for_errors=True)

        objective = dataclasses.replace(_objective_of_data(curve, inputs), loss=fisher_loss)
        _, columns, _ = objective.linearize(x)
        return columns


@dataclass(frozen=True)
class FittedWidths(_WithWidths):
    """Gaussian noise whose standard deviations are a function of the means."""

    resamples = True

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.GAUSSIAN

    def _weigh_rows(
        self, curve: CurveProblem, inputs: Inputs, rows: Array, for_errors: bool
    ) -> Weighted:
        y = filled(curve, inputs.data, inputs.data.y).ravel()
        return densities.gaussian(y, curve.used_points(inputs.data).ravel(), rows, for_errors)

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        return -HALF_LOG_TAU * curve.point_count(data).astype(curve.layout.dtype)

    def new_data(
        self, curve: CurveProblem, inputs: Inputs, x: Array, key: Array, count: int, spare: Array
    ) -> Array:
        return resampled(curve, inputs, x, key, count, spare)


@dataclass(frozen=True)
class Magnitudes(_WithWidths):
    """Rice's noise: that of the length of a signal with Gaussian noise in each of two channels."""

    advice_on_negative_data = (
        "The Rician loss needs magnitudes, but y has negative values. Fit abs(y)"
    )

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.RICIAN

    def _weigh_rows(
        self, curve: CurveProblem, inputs: Inputs, rows: Array, for_errors: bool
    ) -> Weighted:
        y = filled(curve, inputs.data, inputs.data.y).ravel()
        used = curve.used_points(inputs.data).ravel()
        if self.function:
            return densities.rician_with_widths(y, used, rows, for_errors)

        # With no function for them, the widths depend on no parameter.
        weights = 1 / self.widths(curve, inputs, point=()).astype(y.dtype).ravel()
        return densities.rician(y, used, weights, rows, for_errors)

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        return self.distribution(curve, inputs, x).mean

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """Return Σ log(y / sigma²), without sigma if the widths are fitted and so in the cost.

        A magnitude of zero has no density, whatever the parameters are, so it counts as y = 1.
        """
        magnitudes = jnp.where(data.y > 0, data.y, 1)
        variances = 1 if data.sigma is None else data.sigma**2
        ratios = magnitudes / variances
        return jnp.sum(jnp.log(jnp.where(curve.used_points(data), ratios, 1)))


@dataclass(frozen=True)
class Density(WholeLikelihood):
    """The caller's `Likelihood`. The rows are the means, and then the density's parameters.

    Nothing says which values y may take, so it has no χ², no quantiles and no samples.
    """

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.DENSITY

    def with_repairs(self) -> Self:
        """Return the density with derivatives that take 0 × ∞ as zero.

        Finite differences mend such a product in J, but the density's slopes are no part of J.
        """
        return self.with_graph(guarded)

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        means = means_at(curve, inputs, point)
        params = self.own_values(curve, inputs, point)
        if not params:
            return means.ravel()
        return jnp.append(means, joined(params, self._parameter_shapes(curve)))

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count + sum(map(math.prod, self._parameter_shapes(curve)))

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting:
        def weigh_rows(rows: Array, _: Array | None) -> Weighted:
            y = filled(curve, inputs.data, inputs.data.y).ravel()
            costs = functools.partial(self._point_costs, curve, inputs.data)
            return densities.general(costs, y, rows)

        return weigh_rows

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        return jnp.zeros((), curve.layout.dtype)

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        return jnp.full_like(cost, jnp.nan)

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return the observed information, which is the Hessian of the cost.

        Laplace's density has all its curvature in a kink, where no derivative sees it. Such a one
        gets the sum of the squares of the points' gradients, which has the same expectation.
        """
        objective = _objective_of_data(curve, inputs)
        has_second_derivatives = objective.mode in ("columns", "forward") and not (
            curve.function.has_loops or curve.function.is_on_host
        )
        if not has_second_derivatives:
            objective = _with_linear_rows(objective, x)

        _, columns, rows = dataclasses.replace(objective, loss=None).linearize(x)
        gradients, is_straight = self._point_gradients(curve.guarded(), inputs.data, rows, columns)
        hessian = jax.jacfwd(objective.gradient)(x)

        free = movable(curve.box(inputs), x)
        information = jnp.where(is_straight, matmul(gradients, gradients.T), hessian)
        return jnp.where(free[:, None] & free[None, :], information, 0)

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Return the model's values if they estimate y, and NaN if they do not.

        They are taken to do so if no point would be less likely with its own y as the model's
        value. That fails where the model is a probability and y a count, or where y is censored.
        """
        data = inputs.data
        means, params = jnp.split(self.rows(curve, inputs, x), [curve.residual_count])
        costs_at_y = self._point_costs(curve, data, filled(curve, data, data.y), params)
        fitted_costs = self._point_costs(curve, data, means, params)
        estimates_y = jnp.all(costs_at_y <= fitted_costs + _AS_LIKELY)
        return jnp.where(estimates_y, means.reshape(curve.shape), jnp.nan)

    def _parameter_shapes(self, curve: CurveProblem) -> list[Shape]:
        return [curve.shapes_by_name[name] for name in self.names]

    def _point_costs(
        self, curve: CurveProblem, data: CurveData, means: Array, flat_params: Array
    ) -> Array:
        """Return minus the log density of each point, and zero for a masked one.

        The density is that of `curve`, which may be a guarded form of this one.
        """
        assert curve.noise.graph
        arguments = self.arguments(curve, data, means.reshape(curve.shape))
        params = parted(flat_params, self._parameter_shapes(curve))
        log_densities = curve.noise.graph(data.noise_consts, params, arguments)
        return -curve.masked(data, log_densities.astype(means.dtype), 0)

    def _point_gradients(
        self, curve: CurveProblem, data: CurveData, rows: Array, columns: Columns
    ) -> tuple[Array, Array]:
        """Return the gradients of the points' costs, and whether no cost is curved in its mean.

        `columns` are those of the Jacobian of the rows. The gradients have a row for each parameter
        and a column for each point.
        """
        count = curve.residual_count

        def costs_at(rows: Array) -> Array:
            return self._point_costs(curve, data, rows[:count], rows[count:]).ravel()

        def slopes_along(direction: Array, rows: Array) -> Array:
            _, slopes = jax.jvp(costs_at, (rows,), (direction,))
            return slopes

        all_means = (jnp.arange(len(rows)) < count).astype(rows.dtype)
        slopes_in_means = functools.partial(slopes_along, all_means)
        slopes, curvatures = jax.jvp(slopes_in_means, (rows,), (all_means,))
        is_straight = jnp.sum(jnp.abs(curvatures)) < _STRAIGHT * jnp.sum(slopes**2)
        return jax.vmap(slopes_along, (0, None))(jnp.asarray(columns), rows), is_straight


def counts_of(curve: CurveProblem, data: CurveData) -> Array:
    """Return the flat counts, with 1 at a masked point."""
    return curve.masked(data, data.y, 1).ravel()


def means_at(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    """Return the model's values, `filled` at the points that are not used."""
    return filled(curve, inputs.data, curve.predict(inputs, point))


def filled(curve: CurveProblem, data: CurveData, values: Array) -> Array:
    """Return a value for each point, with a stand-in wherever a mask leaves the point out.

    The stand-in is the largest value in use, or zero if all are negative. A value that another
    point has is one at which the density is defined.
    """
    values = jnp.broadcast_to(values, curve.shape)
    if data.mask is None or values.dtype.kind == "b":
        return values
    used = curve.used_points(data)
    stand_in = lax.stop_gradient(jnp.max(values, where=used, initial=0))
    return jnp.where(used, values, stand_in)


def _objective_of_data(curve: CurveProblem, inputs: Inputs) -> Objective:
    """Return the objective whose cost is that of the data alone.

    It is unlifted, so its cost is the true one and no rising function of that. It is guarded, so
    its derivatives take 0 × ∞ as zero.
    """
    return choose_objective(curve.unlifted().guarded(), curve.of_data_alone(inputs))


def _with_linear_rows(objective: Objective, x: Array) -> Objective:
    """Return the objective with its rows linear about x, for a model with no second derivatives."""
    _, columns, rows = dataclasses.replace(objective, loss=None).linearize(x)

    def linear_rows(point: Point) -> Array:
        return rows + matmul(jnp.asarray(point) - x, jnp.asarray(columns))

    return Objective(linear_rows, "forward", True, loss=objective.loss)
