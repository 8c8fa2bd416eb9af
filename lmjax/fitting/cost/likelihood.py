"""Fits by maximum likelihood, where the noise is more than Gaussian with given weights."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from lmjax.core.bounds import movable
from lmjax.core.losses import Influence, Weighted, Weighting, poisson
from lmjax.core.objective import Objective, Point
from lmjax.fitting.cost import densities
from lmjax.fitting.cost.curve_problem import HALF_LOG_TAU, CurveProblem, Data, without_priors
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.linear.base import Linearization, diagonal_matrix, diagonal_of, epsilon, matmul
from lmjax.linear.dense import Columns
from lmjax.linear.inverse import DEPENDENT, Inverse, invert_gram
from lmjax.problem.description import Inputs, Stage
from lmjax.problem.linearisation import inverse_of_rows
from lmjax.problem.planning import choose_objective
from lmjax.problem.terms import Term, as_one_term
from lmjax.tracing.graph import Graph
from lmjax.tracing.singular_points import guarded

GAUSSIAN, RICIAN, GENERAL = "gaussian", "rician", "general"
_USUAL_SIGNAL = 100.0  # in widths of the noise, where only the fit can tell those


@dataclass(frozen=True)
class CountProblem(CurveProblem):
    """Poisson's. Its cost is half the deviance, which is never negative."""

    @property
    def known_noise(self) -> bool:
        return True

    def residual(self, inputs: Inputs, point: Point) -> Array:
        return self._masked(inputs.data, self.predict(inputs, point), 1).reshape(-1)

    def counts(self, data: Data) -> Array:
        """A masked point has a mean of 1 too."""
        return self._masked(data, data.y, 1).reshape(-1)

    def weighting(self, inputs: Inputs) -> Weighting:
        return lambda mean, is_early: poisson(self.counts(inputs.data), mean, self.resolution)

    def is_valid(self, inputs: Inputs) -> Array:
        return super().is_valid(inputs) & ~jnp.any(self.counts(inputs.data) < 0)

    def log_constant(self, data: Data) -> Array:
        y = self._masked(data, data.y, 0)
        return jnp.sum(xlogy(y, y) - y - gammaln(y + 1))

    def _sum_of_points(self, inputs: Inputs) -> Array:
        return -super()._sum_of_points(inputs)


@dataclass(frozen=True)
class LikelihoodProblem(CurveProblem):
    """`noise` gives the widths from the means, or for a GENERAL one each point's log density.

    The loop judges changes against the size of the cost, and a log likelihood has any size or
    sign. So it minimises a rising function of that: see `lifted`.
    """

    family: str = GAUSSIAN
    noise: Graph | None = None
    noise_names: tuple[str, ...] = ()
    is_lifted: bool = True

    @property
    def known_noise(self) -> bool:
        return True

    @property
    def of_noise(self) -> tuple[str, ...]:
        return self.noise_names

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return (*super().graphs, *([self.noise] if self.noise else []))

    def with_graphs(self, change: Callable[[Graph], Graph]) -> Self:
        noise = self.noise and change(self.noise)
        return dataclasses.replace(super().with_graphs(change), noise=noise)

    def with_repairs(self) -> Self:
        """A density's slopes are no part of J, so differences cannot mend them."""
        noise = guarded(self.noise) if self.noise and self.family == GENERAL else self.noise
        return dataclasses.replace(super().with_repairs(), noise=noise)

    def unlifted(self) -> "LikelihoodProblem":
        return dataclasses.replace(self, is_lifted=False)

    def lifted(self, cost: Array, count: int) -> tuple[Array, Array]:
        """The c > 0 with c - count² / 4c = cost, whose rounding matches the cost's; its slope."""
        if self.noise is None:  # Rice's with known widths is positive as it is
            return super().lifted(cost, count)
        larger = jnp.abs(cost) / 2 + jnp.hypot(cost / 2, count / 2)
        value = jnp.where(cost < 0, count**2 / 4 / larger, larger)
        return jnp.where(cost == -jnp.inf, jnp.nan, value), self._slope_of_lift(value, count)

    def _slope_of_lift(self, value: Array, count: int) -> Array:
        return 1 / (1 + (count / 2 / value) ** 2)

    def unit_of_cost(self, cost: Array, dof: Array) -> Array:
        slope = self._slope_of_lift(cost, self.residual_count)
        return slope if self.noise and self.is_lifted else jnp.ones_like(cost)

    def residual(self, inputs: Inputs, point: Point) -> Array:
        mean = self.filled(inputs.data, self.predict(inputs, point))
        own = self.noise_values(inputs, point)
        if self.noise is None or self.family == GENERAL:
            return jnp.append(mean, joined(own, [a.shape for a in own])) if own else mean.ravel()
        return jnp.append(mean, jnp.log(self.widths(inputs, own, mean)))

    def noise_values(self, inputs: Inputs, point: Point) -> tuple[Array, ...]:
        values = dict(zip(self.order, self.all_values(inputs, point), strict=True))
        return tuple(values[name] for name in self.noise_names)

    def widths(self, inputs: Inputs, own: tuple[Array, ...], mean: Array) -> Array:
        data = inputs.data
        widths = self.noise(data.noise_consts, own, (mean,)) if self.noise else data.sigma
        return jnp.where(self.used_points(data), jnp.broadcast_to(widths, self.shape), 1).astype(
            mean.dtype
        )

    def filled(self, data: Data, values: Array) -> Array:
        """A point that is not used takes a value that another has, and so that a density knows."""
        if data.mask is None:
            return values
        used = self.used_points(data)
        return jnp.where(used, values, lax.stop_gradient(jnp.max(values, where=used, initial=0)))

    @property
    def data_count(self) -> int:
        shapes = self.shapes_by_name
        if self.family == GENERAL:
            return self.residual_count + sum(math.prod(shapes[name]) for name in self.noise_names)
        return self.residual_count * (2 if self.noise else 1)

    def weighting(self, inputs: Inputs) -> Weighting:
        return lambda rows, is_early: self._density(inputs, rows, for_errors=False)

    def _density(self, inputs: Inputs, rows: Array, for_errors: bool) -> Weighted:
        data = inputs.data
        y, used = self.filled(data, data.y).ravel(), self.used_points(data).ravel()
        if self.family == GENERAL:
            return densities.general(functools.partial(self._costs, data), y, rows)
        if self.noise is None:
            weight = 1 / self.widths(inputs, (), y).ravel()
            return densities.rician(y, used, weight, rows, for_errors)
        density = densities.gaussian if self.family == GAUSSIAN else densities.rician_with_widths
        return density(y, used, rows, for_errors)

    def _costs(self, data: Data, mean: Array, own: Array) -> Array:
        assert self.noise
        shapes = [self.shapes_by_name[name] for name in self.noise_names]
        points = self.filled(data, data.y), mean.reshape(self.shape)
        logs = self.noise(data.noise_consts, parted(own, shapes), points).astype(mean.dtype)
        return -self._masked(data, logs, 0)

    def terms(self, inputs: Inputs) -> list[Term]:
        terms = super().terms(inputs._replace(penalty=None))
        if self.is_lifted and self.noise:
            terms = [as_one_term(terms, lambda cost: self.lifted(cost, self.residual_count))]
        return terms + (super().terms(inputs)[-1:] if inputs.penalty else [])

    def is_valid(self, inputs: Inputs) -> Array:
        is_negative = jnp.any(self._masked(inputs.data, inputs.data.y, 0) < 0)
        return super().is_valid(inputs) & ~(is_negative & (self.family == RICIAN))

    def amplitudes(self, inputs: Inputs) -> None:
        return None

    def signal(self, inputs: Inputs) -> Array:
        if self.noise is None:
            return super().signal(inputs)
        return jnp.asarray(_USUAL_SIGNAL * self.residual_count**0.5, self.layout.dtype)

    def log_constant(self, data: Data) -> Array:
        """A magnitude of zero has no density, whatever the parameters, and counts as one."""
        if self.family != RICIAN:
            count = self.point_count(data).astype(self.layout.dtype)
            return -HALF_LOG_TAU * count * (self.family == GAUSSIAN)
        ratios = jnp.where(data.y > 0, data.y, 1) / (1 if data.sigma is None else data.sigma**2)
        return jnp.sum(jnp.log(jnp.where(self.used_points(data), ratios, 1)))

    def reported_cost(self, data: Data, cost: Array) -> Array:
        return cost - self.log_constant(data)

    def misfit(self, inputs: Inputs, x: Array, cost: Array) -> Array:
        """Half of Pearson's χ², from the slopes in the means."""
        weighted = self._density(inputs, self.residual(inputs, x), for_errors=True)
        return jnp.sum(weighted.residual[: self.residual_count] ** 2) / 2

    def information(self, inputs: Inputs, x: Array) -> Array:
        """Fisher's where that is known, and else the observed."""
        if self.family != GENERAL:
            columns = self._fisher_columns(inputs, x)
            if isinstance(columns, Array):
                return matmul(columns, columns.T)
            return jnp.stack([jnp.stack([jnp.sum(a * b) for a in columns]) for b in columns])
        objective, free = self._of_data(inputs), movable(self.box(inputs), x)
        is_smooth = objective.mode in ("columns", "forward") and not (
            self.function.has_loops or self.function.is_on_host
        )
        hessian = jax.jacfwd((objective if is_smooth else _linear(objective, x)).gradient)(x)
        return jnp.where(free[:, None] & free[None, :], hessian, 0)

    def _of_data(self, inputs: Inputs) -> Objective:
        bare = without_priors(inputs)._replace(penalty=None)
        return choose_objective(self.unlifted().guarded(), bare)

    def _fisher_columns(self, inputs: Inputs, x: Array) -> Columns:
        def for_errors(rows: Array, _: Array | None) -> Weighted:
            return self._density(inputs, rows, for_errors=True)

        return dataclasses.replace(self._of_data(inputs), loss=for_errors).linearize(x)[1]

    def _costs_at(self, inputs: Inputs, x: Array, cost: Array) -> tuple[Array, Array]:
        if self.noise:
            unlifted = choose_objective(self.unlifted(), inputs).measure(x)[0]
            cost = jnp.where(jnp.isnan(cost), jnp.nan, unlifted)
        return self.reported_cost(inputs.data, cost), self.misfit(inputs, x, cost)

    def _invert(
        self, inputs: Inputs, stage: Stage, x: Array, model: Linearization, influence: Influence
    ) -> Inverse:
        of_priors = self._rows_of_priors(inputs, x, influence)
        if self.family != GENERAL and not stage.quick:
            rows = jnp.asarray(self._fisher_columns(inputs, x)).T
            return inverse_of_rows(self, inputs, x, model, rows, of_priors)
        gram, free = self.information(inputs, x), movable(self.box(inputs), x)
        if of_priors is not None:
            slopes = jnp.where(free[None], of_priors, 0)
            gram += matmul(slopes.T, slopes)
        floors = DEPENDENT * epsilon(x) * jnp.abs(diagonal_of(gram))
        if self.constraints:
            lower = jnp.linalg.cholesky(gram + diagonal_matrix(jnp.where(floors > 0, floors, 1)))
            plane = self.rules(inputs).plane_at(x, free, model, self.resolution)
            return plane.invert(
                jnp.where(floors[None] > 0, lower.T, 0), 2 * (DEPENDENT * epsilon(x)) ** 0.5
            )
        inverse = invert_gram(gram, floors)
        # At a bound, the observed curvature may be negative.
        is_lost = inverse.undetermined | (diagonal_of(inverse.matrix) < 0)
        return inverse._replace(undetermined=is_lost)

    def _sum_of_points(self, inputs: Inputs) -> Array:
        """The cost holds the widths, so fits with other ones can be compared."""
        return super()._sum_of_points(inputs._replace(data=inputs.data._replace(sigma=None)))


def _linear(objective: Objective, x: Array) -> Objective:
    """With its rows taken as linear about x, for a model that has no second derivatives."""
    _, columns, rows = dataclasses.replace(objective, loss=None).linearize(x)

    def residual(point: Point) -> Array:
        return rows + matmul(jnp.asarray(point) - x, jnp.asarray(columns))

    return Objective(residual, "forward", True, loss=objective.loss)
