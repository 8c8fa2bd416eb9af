"""A curve fit as a `ResidualProblem`: points in, parameters and errors out.

It knows the model, the points, the ties and the priors. Its `Noise` knows what a point costs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, matmul, reciprocal, root
from lmjax.core.linear.inverse import Inverse, column_scales
from lmjax.core.losses import Influence, Weighting
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Point
from lmjax.core.state import State
from lmjax.core.status import is_success
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.gaussian import by_parts, parts_of
from lmjax.fitting.noise.interface import Noise
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.priors import Priors, scaled_by_noise
from lmjax.fitting.result import Fit, limit_marks, units
from lmjax.inputs.arrays import library
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.layout import ravel_residual
from lmjax.problem.linearisation import answer_stage, by_qr, finish_errors, variance_factor
from lmjax.problem.planning import choose_objective, choose_system
from lmjax.problem.rows import fit_shape
from lmjax.problem.terms import CostTerm, as_one_term
from lmjax.tracing.graph import Graph

_USUAL_SIGNAL = 100.0  # in widths of the noise, where only the fit can tell those
_OUTLYING = 9.0  # a squared residual at which the losses differ


class CurveData(NamedTuple):
    x: PyTree
    y: Any
    sigma: Any = None
    mask: Any = None  # true for the points to use
    whitener: Any = None  # L⁻¹, where L Lᵀ is the covariance of the unmasked points
    tie_consts: tuple[Any, ...] = ()  # what the ties closed over
    x_sigma: Any = None  # for each array of x, or None where that is exact
    priors: Priors | None = None
    noise_consts: tuple[Any, ...] = ()  # what the function for the noise closed over
    given: dict[str, Any] | None = None  # the known arguments of that function

    @property
    def is_weighted(self) -> bool:
        return self.sigma is not None or self.whitener is not None


def without_priors(inputs: Inputs) -> Inputs:
    return inputs._replace(data=inputs.data._replace(priors=None))


class Estimates(NamedTuple):
    """What a curve has of its own, even in a global fit."""

    values: tuple[Array, ...]
    errors: tuple[Array, ...] | None
    covariance: Array | None
    cost: Array
    marks: Array  # in the order of `Mark`


class Ending(NamedTuple):
    """Of the solve that a curve was in."""

    status: Array
    steps: Array
    rank: Array
    dof: Array
    misfit: Array  # half of χ²
    influence: Any  # an `Influence`, which only a robust loss needs
    family_size: Array | None = None  # in a global fit: how many curves the solve had


@dataclass(frozen=True)
class CurveProblem(ResidualProblem):
    names: tuple[str, ...]  # of the parameters that are not tied
    order: tuple[str, ...]  # of them all
    ties: Graph | None  # from the first to the second
    shape: tuple[int, ...]  # of one curve
    is_complex: bool
    noise: Noise
    errors: bool
    fills_x: bool  # whether no point reads another's x, so that a masked NaN can be replaced
    may_lift: bool = True  # false where the cost is a part of another, or is itself wanted

    is_bare = pools_arrays = False

    @property
    def has_inner_solve(self) -> bool:  # type: ignore[override]
        return self.noise.has_inner_solve

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return (*super().graphs, *([self.noise.graph] if self.noise.graph else []))

    @property
    def all_shapes(self) -> list[tuple[int, ...]]:
        """With those of the tied parameters."""
        return [leaf.shape for leaf in self.ties.output] if self.ties else list(self.layout.shapes)

    @property
    def shapes_by_name(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.order, self.all_shapes, strict=True))

    def scalars_among(self, names: Collection[str]) -> np.ndarray:
        """For each scalar that is not tied, whether it belongs to one of these parameters."""
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return np.repeat([name in names for name in self.names], sizes)

    def finite_x(self, data: CurveData) -> PyTree:
        """x with real values in place of masked NaN, which would spoil reverse derivatives."""
        if data.mask is None or not self.fills_x:
            return data.x

        def fill(leaf: Array) -> Array:
            if not has_points(leaf, self.shape):
                return leaf
            finite = jnp.isfinite(leaf)
            stand_in = jax.lax.stop_gradient(jnp.max(jnp.where(finite, leaf, -jnp.inf)))
            return jnp.where(finite | jnp.broadcast_to(data.mask, leaf.shape), leaf, stand_in)

        return jax.tree.map(fill, data.x)

    def with_graphs(self, change: Callable[[Graph], Graph]) -> Self:
        ties = self.ties and change(self.ties)
        noise = self.noise.with_graph(change)
        return dataclasses.replace(super().with_graphs(change), ties=ties, noise=noise)

    def with_repairs(self) -> Self:
        return dataclasses.replace(super().with_repairs(), noise=self.noise.with_repairs())

    def for_derivatives(self) -> Self:
        return dataclasses.replace(self, noise=self.noise.for_derivatives())

    def predict(self, inputs: Inputs, point: Point) -> Array:
        data = inputs.data
        output = self.function(
            inputs.consts.function, self.layout.unravel(point), self.finite_x(data)
        )
        return jnp.broadcast_to(output, self.shape).astype(data.y.dtype)

    def weighted_difference(self, inputs: Inputs, point: Point) -> Array:
        """The residual of least squares, whatever the noise is."""
        y = self.masked(inputs.data, inputs.data.y, 0)
        return self._weigh(inputs.data, self.predict(inputs, point) - y)

    def residual(self, inputs: Inputs, point: Point) -> Array:
        return self.noise.rows(self, inputs, point)

    @property
    def data_count(self) -> int:
        return self.noise.row_count(self)

    def weighting(self, inputs: Inputs) -> Weighting | None:
        return self.noise.loss(self, inputs)

    def terms(self, inputs: Inputs) -> list[CostTerm]:
        of_data, *of_constraints = super().terms(inputs)
        terms = [of_data]
        if inputs.data.priors is not None:
            terms.append(self._term_of_priors(inputs, of_data))
        if self._is_lifted:
            terms = [as_one_term(terms, lambda cost: self.lifted(cost, self.residual_count))]
        return terms + of_constraints

    def _term_of_priors(self, inputs: Inputs, of_data: CostTerm) -> CostTerm:
        def rows(point: Point, residual: Array) -> Array:
            scores = self.scores(inputs, point)
            if self.known_noise:
                return scores
            loss = of_data.loss
            squares = 2 * loss(residual, None).cost if loss else jnp.sum(residual**2)
            dof = self._dof_for_priors(inputs).astype(scores.dtype)
            return scaled_by_noise(scores, squares, dof)

        count = sum(math.prod(self.shapes_by_name[name]) for name in inputs.data.priors.terms)
        return CostTerm(count, rows, is_curved=True)

    def of_data_alone(self, inputs: Inputs) -> Inputs:
        """Without priors, penalties and a robust loss."""
        return without_priors(inputs)._replace(penalty=None, loss=None)

    def amplitudes(self, inputs: Inputs) -> np.ndarray | None:
        return super().amplitudes(inputs) if self.of_noise is None else None

    def first_point(self, inputs: Inputs) -> Array:
        priors = inputs.data.priors
        if priors is None or self.known_noise:
            return super().first_point(inputs)
        return self.layout.ravel(list(map(priors.near, self.names, inputs.start)))

    def scores(self, inputs: Inputs, point: Point) -> Array:
        return inputs.data.priors.scores(
            dict(zip(self.order, self.all_values(inputs, point), strict=True))
        )

    def _dof_for_priors(self, inputs: Inputs) -> Array:
        return self.point_count(inputs.data) - inputs.data.priors.free_count(self.layout)

    def given_columns(self, inputs: Inputs, x: Array) -> Array:
        assert self.jacobian is not None
        columns = self.jacobian(
            inputs.consts.jacobian, self.layout.unravel(x), self.finite_x(inputs.data)
        )
        return jax.vmap(lambda column: self._weigh(inputs.data, column))(
            columns.astype(inputs.data.y.dtype)
        )

    @property
    def known_noise(self) -> bool:
        return self.noise.has_known_level

    @property
    def of_noise(self) -> tuple[str, ...] | None:
        return self.noise.parameters

    @property
    def _is_lifted(self) -> bool:
        return self.may_lift and self.noise.graph is not None

    def unlifted(self) -> Self:
        return dataclasses.replace(self, may_lift=False) if self._is_lifted else self

    def lifted(self, cost: Array, count: int) -> tuple[Array, Array]:
        """What the loop minimises in place of a cost of this many points, and its slope.

        The loop judges changes against the size of the cost, and a log likelihood with the
        caller's function in it has any size or sign. So it gets the c > 0 for which
        c - count² / 4c is the cost. The rounding of that c matches the cost's.
        """
        if self.noise.graph is None:
            return cost, jnp.ones_like(cost)
        larger = jnp.abs(cost) / 2 + jnp.hypot(cost / 2, count / 2)
        value = jnp.where(cost < 0, count**2 / 4 / larger, larger)
        return jnp.where(cost == -jnp.inf, jnp.nan, value), _slope_of_lift(value, count)

    def unit_of_cost(self, cost: Array, dof: Array) -> Array:
        """How much of the loop's cost, near this one, is a unit of log likelihood."""
        if self._is_lifted:
            return _slope_of_lift(cost, self.residual_count)
        return jnp.ones_like(cost) if self.known_noise else 2 * cost / jnp.maximum(dof, 1)

    def reported_cost(self, data: CurveData, cost: Array) -> Array:
        return cost if self.of_noise is None else cost - self.noise.log_constant(self, data)

    def is_valid(self, inputs: Inputs) -> Array:
        data = inputs.data
        valid = super().is_valid(inputs) & self.noise.is_valid(self, inputs)
        if data.sigma is not None:
            for part in parts_of(data.sigma):
                valid &= jnp.all(self.masked(data, part, 1) > 0)
        for leaf in () if data.mask is None or self.fills_x else jax.tree.leaves(data.x):
            if has_points(leaf, self.shape):
                valid &= ~jnp.any(jnp.isnan(leaf) & ~jnp.broadcast_to(data.mask, leaf.shape))
        if data.priors is not None:  # with no point to spare, nothing tells the noise
            valid &= data.priors.is_valid() & (self.known_noise or self._dof_for_priors(inputs) > 0)
        return valid & (self.point_count(data) > 0)

    def used_points(self, data: CurveData) -> Array:
        used = jnp.broadcast_to(True if data.mask is None else data.mask, self.shape)
        if data.sigma is not None:
            used &= ~functools.reduce(jnp.logical_and, map(jnp.isinf, parts_of(data.sigma)))
        return used

    def point_count(self, data: CurveData) -> Array:
        """Real residuals that carry weight."""
        used = self.used_points(data)
        # A float sum is the fast one across lanes, and exact for a curve of this size.
        dtype = jnp.float32 if used.size < 2**24 else jnp.int32
        if data.sigma is not None and jnp.iscomplexobj(data.sigma):
            counts = (jnp.sum((used & ~jnp.isinf(s)).astype(dtype)) for s in parts_of(data.sigma))
            return sum(count.astype(jnp.int32) for count in counts)  # type: ignore[return-value]
        return jnp.sum(used.astype(dtype)).astype(jnp.int32) * (2 if self.is_complex else 1)

    @property
    def residual_count(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def position(self, result: Fit) -> Array:
        return self.layout.ravel([result.params[name] for name in self.names])

    def parameter_places(self, result: Fit) -> set[int]:
        return set(range(len(self.order)))

    def with_point(self, inputs: Inputs, result: Fit, x: Array) -> Fit:
        return dataclasses.replace(result, _values=self.all_values(inputs, x))

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Fit:
        free = movable(self.box(inputs), state.x)
        count = self.point_count(inputs.data)
        cost, misfit = self._costs_at(inputs, state.x, state.model.cost)
        influence = self.influence(inputs, state.x, misfit)
        inverse = None
        if self.errors:
            inverse = self._invert(inputs, stage, state.x, state.model, influence)
        rank = inverse.rank if inverse else jnp.sum(free, dtype=jnp.int32)
        if inputs.skipped is not None:
            rank, count = jnp.where(inputs.skipped, 0, rank), jnp.where(inputs.skipped, 0, count)
        dof = count - rank
        if inputs.data.priors is not None and self.known_noise:
            # With no point to spare, the priors count as points too.
            whole = misfit + jnp.sum(self.scores(inputs, state.x) ** 2) / 2
            more = jnp.where(count > 0, inputs.data.priors.scalar_count(self.shapes_by_name), 0)
            misfit, dof = jnp.where(dof > 0, misfit, whole), jnp.where(dof > 0, dof, dof + more)
        success = is_success(state.status)
        covariance = errors = None
        if inverse:
            # With no degree of freedom left, the noise level is unknown.
            unknown = inverse.undetermined | (False if self.known_noise else dof <= 0)
            variance = variance_factor(influence, count, dof, self.known_noise)
            covariance, errors = self.final_errors(
                inputs, state.x, inverse.matrix, variance, unknown, success
            )
        marks = self.fingerprint(inputs, state.x, errors and self._untied(errors))
        estimates = Estimates(self.all_values(inputs, state.x), errors, covariance, cost, marks)
        ending = Ending(state.status, state.steps, rank, dof, misfit, influence)
        fit = self.as_fit(estimates, ending)
        return dataclasses.replace(fit, history=state.history)

    def as_fit(self, estimates: Estimates, ending: Ending) -> Fit:
        """For one curve or for many, alone or as parts of a global fit."""
        xp = library(ending.misfit, ending.dof)
        spread = 2 * ending.misfit / xp.maximum(ending.dof, 1).astype(ending.misfit.dtype)
        robust_variance = robust_slope = None
        if self.noise.kind == kinds.ROBUST:
            count = ending.dof + ending.rank
            robust_variance = variance_factor(ending.influence, count, ending.dof, self.known_noise)
            robust_slope = ending.influence.slopes / count.astype(spread.dtype)
        return Fit(
            self.order,
            self.known_noise,
            estimates.values,
            estimates.errors,
            estimates.covariance,
            cost=estimates.cost,
            status=ending.status,
            success=is_success(ending.status),
            steps=ending.steps,
            rank=ending.rank,
            dof=ending.dof,
            reduced_chi_square=xp.where(ending.dof > 0, spread, jnp.nan),
            _fingerprint=estimates.marks,
            _of_noise=self.of_noise,
            _noise=self.noise.kind,
            _robust_variance=robust_variance,
            _robust_slope=robust_slope,
            _family_size=ending.family_size,
        )

    def correlation_root(self, inputs: Inputs, x: Array) -> Array:
        """L, where L Lᵀ is the correlation of all the parameters. It loses half the digits."""
        stage = by_qr(answer_stage(self))
        model = choose_system(self, stage, inputs).linearize(x)
        influence = self.influence(inputs, x, self._costs_at(inputs, x, model.cost)[1])
        half = self._invert(inputs, stage, x, model, influence).root
        assert half is not None
        if self.ties:
            free = movable(self.box(inputs), x)
            half = matmul(jnp.where(free[None, :], self.tie_slopes(inputs, x), 0), half)
        return column_scales(half.T)[:, None] * half

    def _costs_at(self, inputs: Inputs, x: Array, cost: Array) -> tuple[Array, Array]:
        """From the loop's cost: the one to report, and half of the data's χ²."""
        if self._is_lifted:
            unlifted = choose_objective(self.unlifted(), inputs).measure(x)[0]
            cost = jnp.where(jnp.isnan(cost), jnp.nan, unlifted)
        of_data = cost
        if inputs.data.priors is not None and self.of_noise is None:
            of_data = choose_objective(self, without_priors(inputs)).measure(x)[0]
        return self.reported_cost(inputs.data, cost), self.noise.misfit(self, inputs, x, of_data)

    def all_values(self, inputs: Inputs, x: Point) -> tuple[Array, ...]:
        """With the tied parameters among them."""
        values = self.layout.unravel(list(x))
        return self.ties(inputs.data.tie_consts, values) if self.ties else values

    def tie_slopes(self, inputs: Inputs, x: Array) -> Array:
        """Of all the scalars, in those that are not tied."""
        return jax.jacfwd(lambda point: joined(self.all_values(inputs, point), self.all_shapes))(x)

    def final_errors(
        self,
        inputs: Inputs,
        x: Array,
        inverse: Array,
        variance: Array,
        unknown: Array,
        success: Array,
    ) -> tuple[Array, tuple[Array, ...]]:
        """The covariance and the errors of all parameters, carried through the ties."""
        free, shapes = movable(self.box(inputs), x), self.all_shapes
        if self.ties:
            slopes = jnp.where(free[None, :], self.tie_slopes(inputs, x), 0)
            inverse = matmul(slopes, matmul(inverse, slopes.T))
            unknown, free = jnp.any((slopes != 0) & unknown[None, :], 1), jnp.any(slopes != 0, 1)
        covariance, errors = finish_errors(
            inverse, variance, unknown, free, success, self.result_dtype
        )
        return covariance, parted(errors, shapes)

    def fingerprint(self, inputs: Inputs, x: Array, errors: Sequence[Array] | None) -> Array:
        """In the order of `Mark`."""
        inputs, x, errors = jax.lax.stop_gradient((inputs, x, errors))
        points = jnp.nan if self.chunking else self.sum_of_points(inputs)  # no whole pass
        limits = limit_marks(self, inputs, x, units(self, x, errors))
        return jnp.stack(
            [jnp.asarray(a, x.dtype) for a in (points, *limits, inputs.data.is_weighted)]
        )

    def _untied(self, values: Sequence[Array]) -> list[Array]:
        return [values[self.order.index(name)] for name in self.names]

    def sum_of_points(self, inputs: Inputs) -> Array:
        """A number that fits of the same points, weights and loss share."""
        data = inputs.data
        if self.of_noise is not None:  # the cost holds the widths, so fits with others are alike
            data = data._replace(sigma=None)
        weighted = self._weigh(data, data.y)
        size = jnp.sum(jnp.abs(weighted) + weighted / 2)  # the signs count, and nothing cancels
        size *= 1 if inputs.data.x_sigma is None else math.pi
        if self.settings.loss is None or inputs.loss is None:
            return size
        rho, scale, block = self.settings.loss.bind(inputs.loss)
        return size * (block + rho(jnp.full(1, _OUTLYING, size.dtype))[0] + jnp.log1p(scale))

    def _invert(
        self, inputs: Inputs, stage: Stage, x: Array, model: Linearization, influence: Influence
    ) -> Inverse:
        """(JᵀJ)⁻¹, with what else is known."""
        of_priors = self._rows_of_priors(inputs, x, influence)
        bare = without_priors(inputs)
        return self.noise.inverse_information(self, bare, stage, x, model, of_priors)

    def _rows_of_priors(self, inputs: Inputs, x: Array, influence: Influence) -> Array | None:
        """Their Jacobian, in the units of the data's."""
        if not inputs.data.priors:
            return None
        count, dof = self.point_count(inputs.data), self._dof_for_priors(inputs)
        noise = variance_factor(influence, count, dof, self.known_noise)
        return root(noise) * jax.jacfwd(functools.partial(self.scores, inputs))(x)

    def signal(self, inputs: Inputs) -> Array:
        if self.noise.graph:
            return jnp.asarray(_USUAL_SIGNAL * self.residual_count**0.5, self.layout.dtype)
        return self.length_of_data(inputs)

    def length_of_data(self, inputs: Inputs) -> Array:
        """In the units of `weighted_difference`."""
        data = self._weigh(inputs.data, inputs.data.y)
        largest = jnp.max(jnp.abs(data))
        return largest * jnp.linalg.norm(data * reciprocal(largest, largest > 0))

    def influence(self, inputs: Inputs, x: Array, cost: Array) -> Influence:
        """Over the points in use."""
        count = self.point_count(inputs.data).astype(x.dtype)
        if self.settings.loss is None or inputs.loss is None:
            return Influence(2 * cost, count)
        squares, slopes = self.settings.loss.influence(inputs.loss, self.residual(inputs, x))
        return Influence(squares, slopes - (self.residual_count - count))  # a masked 0 has ψ' = 1

    def masked(self, data: CurveData, values: Array, filler: float) -> Array:
        """A select, since a zero weight would keep a NaN."""
        values = jnp.broadcast_to(values, self.shape)
        if data.mask is None:
            return values
        return jnp.where(jnp.broadcast_to(data.mask, self.shape), values, filler)

    def _weigh(self, data: CurveData, difference: Array) -> Array:
        difference = self.masked(data, difference, 0)
        if data.sigma is not None:
            weights = [1 / self.masked(data, part, 1) for part in parts_of(data.sigma)]
            difference = by_parts(difference, weights)
        if data.whitener is not None:
            difference = matmul(data.whitener.astype(difference.dtype), difference.reshape(-1))
        return ravel_residual(difference, self.layout.dtype)


def _slope_of_lift(value: Array, count: int) -> Array:
    return 1 / (1 + (count / 2 / value) ** 2)


def has_points(leaf: Any, shape: tuple[int, ...]) -> bool:
    """Whether one fit's array of x has a float for each point, on its last axes."""
    own = fit_shape(leaf)
    return jnp.issubdtype(leaf.dtype, jnp.floating) and own[len(own) - len(shape) :] == shape
