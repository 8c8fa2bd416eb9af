"""Noise whose cost is a whole log likelihood: fitted widths, Rice's, and the caller's density.

Poisson's noise. The cost is half the deviance, which is never negative.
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

_STRAIGHT = 1e-4  # of the squared slopes: a density with less curvature is made of straight lines
_AS_LIKELY = 1e-3  # of a point's log density


@dataclass(frozen=True)
class WholeLikelihood(Noise):
    function: Graph | None = None  # the caller's
    names: tuple[str, ...] = ()  # of that function's parameters

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.names

    @property
    def graph(self) -> Graph | None:
        return self.function

    def with_graph(self, change: Callable[[Graph], Graph]) -> Self:
        return dataclasses.replace(self, function=self.function and change(self.function))

    def own_values(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, ...]:
        values = dict(zip(curve.order, curve.all_values(inputs, point), strict=True))
        return tuple(values[name] for name in self.names)

    def arguments(self, curve: CurveProblem, data: CurveData, means: Array) -> NoiseArguments:
        """For the caller's function."""
        given = {name: filled(curve, data, values) for name, values in (data.given or {}).items()}
        y = filled(curve, data, data.y) if self.kind == kinds.DENSITY else None
        return NoiseArguments(y, means, given)

    def inverse_information(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        stage: Stage,
        x: Array,
        model: Linearization,
        rows_of_priors: Array | None,
    ) -> Inverse:
        gram = self.information(curve, inputs, x)
        assert gram is not None
        free = movable(curve.box(inputs), x)
        if rows_of_priors is not None:
            slopes = jnp.where(free[None], rows_of_priors, 0)
            gram += matmul(slopes.T, slopes)
        floors = DEPENDENT * epsilon(x) * jnp.abs(diagonal_of(gram))
        if curve.constraints:
            lower = jnp.linalg.cholesky(gram + diagonal_matrix(jnp.where(floors > 0, floors, 1)))
            rows = jnp.where(floors[None] > 0, lower.T, 0)
            plane = curve.rules(inputs).plane_at(x, free, model, curve.resolution)
            return plane.invert(rows, 2 * (DEPENDENT * epsilon(x)) ** 0.5)
        inverse = invert_gram(gram, floors)
        # At a bound, the observed curvature may be negative.
        is_lost = inverse.undetermined | (diagonal_of(inverse.matrix) < 0)
        return inverse._replace(undetermined=is_lost)


@dataclass(frozen=True)
class _WithWidths(WholeLikelihood):
    """The rows are the means, and then the logarithms of the widths if a function gives those."""

    @abc.abstractmethod
    def _weighted(
        self, curve: CurveProblem, inputs: Inputs, rows: Array, for_errors: bool
    ) -> Weighted:
        """`for_errors` asks for Fisher's curvature, and not for the one that suits a step."""

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        means = means_at(curve, inputs, point)
        if self.function is None:
            return means.ravel()
        own = self.own_values(curve, inputs, point)
        return jnp.append(means, jnp.log(self.widths_for(curve, inputs.data, own, means)))

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count * (2 if self.function else 1)

    def widths(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        if self.function is None:
            return super().widths(curve, inputs, point)
        own = self.own_values(curve, inputs, point)
        return self.widths_for(curve, inputs.data, own, means_at(curve, inputs, point))

    def widths_for(
        self, curve: CurveProblem, data: CurveData, own: tuple[Array, ...], means: Array
    ) -> Array:
        assert self.function
        widths = self.function(data.noise_consts, own, self.arguments(curve, data, means))
        widths = jnp.broadcast_to(widths, curve.shape)
        return jnp.where(curve.used_points(data), widths, 1).astype(means.dtype)

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting:
        return lambda rows, _: self._weighted(curve, inputs, rows, for_errors=False)

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        """Half of Pearson's χ², from the slopes in the means."""
        weighted = self._weighted(curve, inputs, self.rows(curve, inputs, x), for_errors=True)
        return jnp.sum(weighted.residual[: curve.residual_count] ** 2) / 2

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """Fisher's."""
        columns = self._fisher_columns(curve, inputs, x)
        if isinstance(columns, Array):
            return matmul(columns, columns.T)
        return jnp.stack([jnp.stack([jnp.sum(a * b) for a in columns]) for b in columns])

    def inverse_information(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        stage: Stage,
        x: Array,
        model: Linearization,
        rows_of_priors: Array | None,
    ) -> Inverse:
        if stage.quick:  # its fits are well conditioned, or are handed on
            return super().inverse_information(curve, inputs, stage, x, model, rows_of_priors)
        rows = jnp.asarray(self._fisher_columns(curve, inputs, x)).T
        return inverse_of_rows(curve, inputs, x, model, rows, rows_of_priors)

    def score_slopes(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        return jnp.asarray(self._fisher_columns(curve, inputs, x)).T[: curve.residual_count]

    def _fisher_columns(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Columns:
        def for_errors(rows: Array, _: Array | None) -> Weighted:
            return self._weighted(curve, inputs, rows, for_errors=True)

        objective = dataclasses.replace(_objective_of_data(curve, inputs), loss=for_errors)
        return objective.linearize(x)[1]


@dataclass(frozen=True)
class FittedWidths(_WithWidths):
    """Gaussian noise whose standard deviations are a function of the means."""

    resamples = True

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.GAUSSIAN

    def _weighted(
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

    def _weighted(
        self, curve: CurveProblem, inputs: Inputs, rows: Array, for_errors: bool
    ) -> Weighted:
        y = filled(curve, inputs.data, inputs.data.y).ravel()
        used = curve.used_points(inputs.data).ravel()
        if self.function:
            return densities.rician_with_widths(y, used, rows, for_errors)
        weights = 1 / self.widths(curve, inputs, ()).astype(y.dtype).ravel()
        return densities.rician(y, used, weights, rows, for_errors)

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        return self.distribution(curve, inputs, x).mean

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        """A magnitude of zero has no density, whatever the parameters, and counts as one."""
        ratios = jnp.where(data.y > 0, data.y, 1) / (1 if data.sigma is None else data.sigma**2)
        return jnp.sum(jnp.log(jnp.where(curve.used_points(data), ratios, 1)))


@dataclass(frozen=True)
class Density(WholeLikelihood):
    """The caller's `Likelihood`. The rows are the means, and then its own parameters.

    Nothing says which values y may take, so it has no χ², no quantiles and no samples.
    """

    @property
    def kind(self) -> kinds.NoiseKind:
        return kinds.DENSITY

    def with_repairs(self) -> Self:
        """A density's slopes are no part of J, so differences cannot mend them."""
        return self.with_graph(guarded)

    def rows(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
        means = means_at(curve, inputs, point)
        own = self.own_values(curve, inputs, point)
        return jnp.append(means, joined(own, self._shapes(curve))) if own else means.ravel()

    def row_count(self, curve: CurveProblem) -> int:
        return curve.residual_count + sum(map(math.prod, self._shapes(curve)))

    def loss(self, curve: CurveProblem, inputs: Inputs) -> Weighting:
        def weighted(rows: Array, _: Array | None) -> Weighted:
            y = filled(curve, inputs.data, inputs.data.y).ravel()
            return densities.general(functools.partial(self._costs, curve, inputs.data), y, rows)

        return weighted

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        return jnp.zeros((), curve.layout.dtype)

    def misfit(self, curve: CurveProblem, inputs: Inputs, x: Array, cost: Array) -> Array:
        return jnp.full_like(cost, jnp.nan)

    def information(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """The observed: the Hessian of the cost.

        Laplace's density has all its curvature in a kink, where no derivative sees it. For such a
        one it is the sum of the squares of the points' gradients, which has the same expectation.
        """
        objective = _objective_of_data(curve, inputs)
        has_second_derivatives = objective.mode in ("columns", "forward") and not (
            curve.function.has_loops or curve.function.is_on_host
        )
        if not has_second_derivatives:
            objective = _with_linear_rows(objective, x)
        of_rows = dataclasses.replace(objective, loss=None)
        _, columns, rows = of_rows.linearize(x)
        slopes, is_straight = self._slopes_of_points(curve.guarded(), inputs.data, rows, columns)
        hessian = jax.jacfwd(objective.gradient)(x)
        free = movable(curve.box(inputs), x)
        matrix = jnp.where(is_straight, matmul(slopes, slopes.T), hessian)
        return jnp.where(free[:, None] & free[None, :], matrix, 0)

    def expected_y(self, curve: CurveProblem, inputs: Inputs, x: Array) -> Array:
        """The model's values, if each point would be likeliest where they equalled its own.

        That is not so where the model is a probability and y a count, or where y is censored.
        """
        means, own = jnp.split(self.rows(curve, inputs, x), [curve.residual_count])
        at_y = self._costs(curve, inputs.data, filled(curve, inputs.data, inputs.data.y), own)
        is_alike = jnp.all(at_y <= self._costs(curve, inputs.data, means, own) + _AS_LIKELY)
        return jnp.where(is_alike, means.reshape(curve.shape), jnp.nan)

    def _shapes(self, curve: CurveProblem) -> list[tuple[int, ...]]:
        return [curve.shapes_by_name[name] for name in self.names]

    def _costs(self, curve: CurveProblem, data: CurveData, means: Array, own: Array) -> Array:
        """Of each point."""
        assert curve.noise.graph
        arguments = self.arguments(curve, data, means.reshape(curve.shape))
        logs = curve.noise.graph(data.noise_consts, parted(own, self._shapes(curve)), arguments)
        return -curve.masked(data, logs.astype(means.dtype), 0)

    def _slopes_of_points(
        self, curve: CurveProblem, data: CurveData, rows: Array, columns: Columns
    ) -> tuple[Array, Array]:
        """Of each point's cost in each parameter; and whether none is curved in its mean."""
        count = curve.residual_count

        def slopes_along(direction: Array, rows: Array) -> Array:
            def costs(rows: Array) -> Array:
                return self._costs(curve, data, rows[:count], rows[count:]).ravel()

            return jax.jvp(costs, (rows,), (direction,))[1]

        all_means = (jnp.arange(len(rows)) < count).astype(rows.dtype)
        slopes, bends = jax.jvp(functools.partial(slopes_along, all_means), (rows,), (all_means,))
        is_straight = jnp.sum(jnp.abs(bends)) < _STRAIGHT * jnp.sum(slopes**2)
        return jax.vmap(slopes_along, (0, None))(jnp.asarray(columns), rows), is_straight


def means_at(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    return filled(curve, inputs.data, curve.predict(inputs, point))


def filled(curve: CurveProblem, data: CurveData, values: Array) -> Array:
    """A point that is not used takes a value that another has, and so that a density knows."""
    values = jnp.broadcast_to(values, curve.shape)
    if data.mask is None or values.dtype.kind == "b":
        return values
    used = curve.used_points(data)
    return jnp.where(used, values, lax.stop_gradient(jnp.max(values, where=used, initial=0)))


def _objective_of_data(curve: CurveProblem, inputs: Inputs) -> Objective:
    return choose_objective(curve.unlifted().guarded(), curve.of_data_alone(inputs))


def _with_linear_rows(objective: Objective, x: Array) -> Objective:
    """With its rows taken as linear about x, for a model that has no second derivatives."""
    _, columns, rows = dataclasses.replace(objective, loss=None).linearize(x)

    def residual(point: Point) -> Array:
        return rows + matmul(jnp.asarray(point) - x, jnp.asarray(columns))

    return Objective(residual, "forward", True, loss=objective.loss)


if TYPE_CHECKING:
    from lmjax.fitting.curve_problem import CurveData, CurveProblem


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

    def log_constant(self, curve: CurveProblem, data: CurveData) -> Array:
        y = curve.masked(data, data.y, 0)
        return jnp.sum(xlogy(y, y) - y - gammaln(y + 1))


def counts_of(curve: CurveProblem, data: CurveData) -> Array:
    return curve.masked(data, data.y, 1).ravel()
