"""A curve fit as a `ResidualProblem`: points in, parameters and errors out.

`CurveProblem` is the static part of a fit, which keys the compiled code, and `CurveData` holds its
numbers. The problem knows the model, the points, the ties and the priors. Its `Noise` knows what a
point costs.

A *tie* makes one parameter a function of the others. The loop sees only the parameters that are not
tied, as a flat vector that is called `x` or `point` here, and the report carries their values and
errors through to the rest. The x of the points is always `data.x`.

A cost is *lifted* when the loop minimises a positive, rising function of it in its place.
`CurveProblem.lifted` says why.

A fit's *fingerprint* is a few numbers, its *marks*, that sum up its points, weights and limits. By
them a later call, such as one for a statistic, can tell whether it was given what the fit was.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.linear.base import Linearization, guarded_sqrt, matmul, reciprocal
from lmjax.core.linear.inverse import Inverse, column_scales
from lmjax.core.losses import Influence, Weighting
from lmjax.core.named_types import AnyArray, Numbers, PyTree, Shape
from lmjax.core.objective import Point
from lmjax.core.state import State
from lmjax.core.status import is_success
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.gaussian import parts_of, times_parts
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

# Where the widths of the noise are fitted, the ratio of signal to noise is not known beforehand.
# This guess at it serves to judge the rounding of the residuals.
_USUAL_SIGNAL = 100.0
# A fingerprint takes a robust loss at this squared residual, of three scales, where losses differ.
_OUTLYING = 9.0


class CurveData(NamedTuple):
    """The numbers of a curve fit, which are the `data` of its `Inputs`.

    Attributes:
        x: what the model takes as its first argument.
        y: the measurements.
        sigma: their standard deviations, if those were given as numbers.
        mask: true for the points to use, or None for all of them.
        whitener: L⁻¹, where L Lᵀ is the covariance of the unmasked points, if that was given.
        tie_consts: what the ties closed over.
        x_sigma: the standard deviations of each array of x, or None for one that is exact.
        priors: the priors on the parameters, if there are any.
        noise_consts: what the caller's function for the noise closed over.
        given: the known arguments of that function, by name.
    """

    x: PyTree
    y: Numbers
    sigma: Numbers = None
    mask: Numbers = None
    whitener: Numbers = None
    tie_consts: tuple[Numbers, ...] = ()
    x_sigma: PyTree = None
    priors: Priors | None = None
    noise_consts: tuple[Numbers, ...] = ()
    given: dict[str, Numbers] | None = None

    @property
    def is_weighted(self) -> bool:
        return self.sigma is not None or self.whitener is not None


class Estimates(NamedTuple):
    """The results that belong to one curve, even in a global fit.

    Attributes:
        values: those of all the parameters, tied or not.
        errors: their standard errors, if those were asked for.
        covariance: that of all their scalars, likewise.
        cost: the curve's cost, as it is reported.
        marks: the fingerprint, in the order of `result.Mark`.
    """

    values: tuple[Array, ...]
    errors: tuple[Array, ...] | None
    covariance: Array | None
    cost: Array
    marks: Array


class Ending(NamedTuple):
    """The results of the solve that a curve was in, which in a global fit had other curves too.

    Attributes:
        status: a `Status` value.
        steps: how many trial steps were taken.
        rank: how many combinations of the free parameters the data determine.
        dof: the degrees of freedom that are left.
        misfit: half of χ².
        influence: an `Influence`, which only a robust loss needs.
        family_size: in a global fit, how many curves the solve had.
    """

    status: Array
    steps: Array
    rank: Array
    dof: Array
    misfit: Array
    influence: PyTree
    family_size: Array | None = None


@dataclass(frozen=True)
class CurveProblem(ResidualProblem):
    """The static description of one curve's fit, whose `function` is the caller's model.

    Attributes:
        names: the parameters that are not tied, in the order of the layout.
        order: all the parameters, in the order of the result.
        ties: maps the values of `names` to those of `order`. None if nothing is tied.
        shape: that of one curve's y.
        is_complex: whether y is complex, so that each point has two residuals.
        noise: how the data scatter about the model.
        errors: whether the report has a covariance and standard errors.
        fills_x: whether no point reads another's x, so that a masked NaN in x can be replaced.
        may_lift: false where the cost is a part of another, or is itself what is wanted.
    """

    names: tuple[str, ...]
    order: tuple[str, ...]
    ties: Graph | None
    shape: Shape
    is_complex: bool
    noise: Noise
    errors: bool
    fills_x: bool
    may_lift: bool = True

    # The problem is more than a residual function of the caller's, which is all that `solve` has.
    is_bare = False
    # An array among its parameters is no layer of a network, whose scalars would share one scale.
    pools_arrays = False

    @property
    def has_inner_solve(self) -> bool:  # type: ignore[override]
        return self.noise.has_inner_solve

    @property
    def known_noise(self) -> bool:
        """Whether the size of the noise is known. If not, the residuals scale the errors."""
        return self.noise.has_known_level

    @property
    def of_noise(self) -> tuple[str, ...] | None:
        """The parameters that are not the model's. None unless the cost is a log likelihood."""
        return self.noise.parameters

    @property
    def graphs(self) -> tuple[Graph, ...]:
        if not self.noise.graph:
            return super().graphs
        return (*super().graphs, self.noise.graph)

    def with_graphs(self, change: Callable[[Graph], Graph]) -> Self:
        """Return the problem with a change applied to each trace, the ties' and the noise's too."""
        ties = self.ties and change(self.ties)
        noise = self.noise.with_graph(change)
        return dataclasses.replace(super().with_graphs(change), ties=ties, noise=noise)

    def with_repairs(self) -> Self:
        return dataclasses.replace(super().with_repairs(), noise=self.noise.with_repairs())

    def for_derivatives(self) -> Self:
        return dataclasses.replace(self, noise=self.noise.for_derivatives())

    # The parameters.

    @property
    def all_shapes(self) -> list[Shape]:
        """The shapes of all the parameters, with the tied ones among them."""
        if self.ties:
            return [leaf.shape for leaf in self.ties.output]
        return list(self.layout.shapes)

    @property
    def shapes_by_name(self) -> dict[str, Shape]:
        return dict(zip(self.order, self.all_shapes, strict=True))

    def scalars_among(self, names: Collection[str]) -> np.ndarray:
        """Mark each scalar of the flat point that belongs to one of these parameters."""
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return np.repeat([name in names for name in self.names], sizes)

    def all_values(self, inputs: Inputs, x: Point) -> tuple[Array, ...]:
        """Return the values of all the parameters, with the tied ones among them."""
        values = self.layout.unravel(list(x))
        return self.ties(inputs.data.tie_consts, values) if self.ties else values

    def values_by_name(self, inputs: Inputs, x: Point) -> dict[str, Array]:
        return dict(zip(self.order, self.all_values(inputs, x), strict=True))

    def tie_slopes(self, inputs: Inputs, x: Array) -> Array:
        """Return the Jacobian of the scalars of all the parameters, in those that are not tied."""
        return jax.jacfwd(lambda point: joined(self.all_values(inputs, point), self.all_shapes))(x)

    def amplitudes(self, inputs: Inputs) -> np.ndarray | None:
        """Mark the scalars in which the residual is linear. For a log likelihood, return None."""
        return super().amplitudes(inputs) if self.of_noise is None else None

    def first_point(self, inputs: Inputs) -> Array:
        """Return the flat start, which under an unknown noise is first moved near to the priors."""
        priors = inputs.data.priors
        if priors is None or self.known_noise:
            return super().first_point(inputs)
        return self.layout.ravel(list(map(priors.near, self.names, inputs.start)))

    # The points.

    @property
    def residual_count(self) -> int:
        """The number of real values in one curve, whether they are used or not."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def used_points(self, data: CurveData) -> Array:
        """Mark the points that are not masked, and whose sigma is not infinite in every part."""
        used = jnp.broadcast_to(True if data.mask is None else data.mask, self.shape)
        if data.sigma is not None:
            used &= ~functools.reduce(jnp.logical_and, map(jnp.isinf, parts_of(data.sigma)))
        return used

    def point_count(self, data: CurveData) -> Array:
        """Return how many real residuals carry weight."""
        used = self.used_points(data)
        # A float sum is the fast one across lanes, and float32 counts exactly up to 2²⁴.
        dtype = jnp.float32 if used.size < 2**24 else jnp.int32

        def count(flags: Array) -> Array:
            return jnp.sum(flags.astype(dtype)).astype(jnp.int32)

        if data.sigma is not None and jnp.iscomplexobj(data.sigma):
            counts = (count(used & ~jnp.isinf(part)) for part in parts_of(data.sigma))
            return sum(counts)  # type: ignore[return-value]
        return count(used) * (2 if self.is_complex else 1)

    def masked(self, data: CurveData, values: Array, filler: float) -> Array:
        """Return a value for each point, with a filler at the masked ones.

        It selects, since a weight of zero would keep a NaN.
        """
        values = jnp.broadcast_to(values, self.shape)
        if data.mask is None:
            return values
        return jnp.where(jnp.broadcast_to(data.mask, self.shape), values, filler)

    def finite_x(self, data: CurveData) -> PyTree:
        """Return x without the masked NaN and infinities, which would spoil reverse derivatives.

        The largest finite value of each array stands in for them.
        """
        if data.mask is None or not self.fills_x:
            return data.x

        def fill(leaf: Array) -> Array:
            if not has_points(leaf, self.shape):
                return leaf
            is_finite = jnp.isfinite(leaf)
            stand_in = jax.lax.stop_gradient(jnp.max(jnp.where(is_finite, leaf, -jnp.inf)))
            return jnp.where(is_finite | jnp.broadcast_to(data.mask, leaf.shape), leaf, stand_in)

        return jax.tree.map(fill, data.x)

    def is_valid(self, inputs: Inputs) -> Array:
        """Return whether the inputs can be fitted. If not, the fit ends as `INVALID_INPUT`."""
        data = inputs.data
        valid = super().is_valid(inputs) & self.noise.is_valid(self, inputs)
        if data.sigma is not None:
            for part in parts_of(data.sigma):
                valid &= jnp.all(self.masked(data, part, 1) > 0)

        # A masked NaN in x cannot be replaced if the model may read it for another point.
        if data.mask is not None and not self.fills_x:
            for leaf in jax.tree.leaves(data.x):
                if has_points(leaf, self.shape):
                    valid &= ~jnp.any(jnp.isnan(leaf) & ~jnp.broadcast_to(data.mask, leaf.shape))

        # Priors are weighed against the noise. With no point to spare, nothing tells its size.
        if data.priors is not None:
            valid &= data.priors.is_valid() & (self.known_noise or self._dof_for_priors(inputs) > 0)
        return valid & (self.point_count(data) > 0)

    def signal(self, inputs: Inputs) -> Array:
        """Return the norm of the data in the units of the residual, by which rounding is judged.

        If the noise has a function of the caller's, whose trace is its `graph`, those units depend
        on the fit, and the norm is a guess.
        """
        if self.noise.graph:
            return jnp.asarray(_USUAL_SIGNAL * self.residual_count**0.5, self.layout.dtype)
        return self.length_of_data(inputs)

    def length_of_data(self, inputs: Inputs) -> Array:
        """Return the norm of y in the units of `weighted_difference`, safely from overflow."""
        weighted = self._weigh(inputs.data, inputs.data.y)
        largest = jnp.max(jnp.abs(weighted))
        return largest * jnp.linalg.norm(weighted * reciprocal(largest, largest > 0))

    def _weigh(self, data: CurveData, difference: Array) -> Array:
        """Mask a difference in y, scale it to the noise, and return it as a flat real vector."""
        difference = self.masked(data, difference, 0)
        if data.sigma is not None:
            weights = [1 / self.masked(data, part, 1) for part in parts_of(data.sigma)]
            difference = times_parts(difference, weights)
        if data.whitener is not None:
            difference = matmul(data.whitener.astype(difference.dtype), difference.reshape(-1))
        return ravel_residual(difference, self.layout.dtype)

    # The cost.

    def predict(self, inputs: Inputs, point: Point) -> Array:
        """Return the model's values, in the shape and the dtype of y."""
        params = self.layout.unravel(point)
        output = self.function(inputs.consts.function, params, self.finite_x(inputs.data))
        return jnp.broadcast_to(output, self.shape).astype(inputs.data.y.dtype)

    def weighted_difference(self, inputs: Inputs, point: Point) -> Array:
        """Return the residual of least squares, whatever the noise is."""
        y = self.masked(inputs.data, inputs.data.y, 0)
        return self._weigh(inputs.data, self.predict(inputs, point) - y)

    def given_columns(self, inputs: Inputs, x: Array) -> Array:
        """Return Jᵀ from the caller's Jacobian of the model, weighted as the residual is."""
        assert self.jacobian is not None
        data = inputs.data
        columns = self.jacobian(inputs.consts.jacobian, self.layout.unravel(x), self.finite_x(data))
        return jax.vmap(lambda column: self._weigh(data, column))(columns.astype(data.y.dtype))

    def residual(self, inputs: Inputs, point: Point) -> Array:
        return self.noise.rows(self, inputs, point)

    @property
    def data_count(self) -> int:
        return self.noise.row_count(self)

    def weighting(self, inputs: Inputs) -> Weighting | None:
        return self.noise.loss(self, inputs)

    def terms(self, inputs: Inputs) -> list[CostTerm]:
        """Return the terms of the data and the priors, perhaps lifted as one, then any penalty."""
        data_term, *constraint_terms = super().terms(inputs)
        terms = [data_term]
        if inputs.data.priors is not None:
            terms.append(self._term_of_priors(inputs, data_term))
        if self._is_lifted:
            terms = [as_one_term(terms, lambda cost: self.lifted(cost, self.residual_count))]
        return terms + constraint_terms

    def of_data_alone(self, inputs: Inputs) -> Inputs:
        """Return the inputs without priors, penalties and a robust loss."""
        return without_priors(inputs)._replace(penalty=None, loss=None)

    # The priors.

    def scores(self, inputs: Inputs, point: Point) -> Array:
        """Return how many widths each scalar that has a prior is from that prior's mean."""
        return inputs.data.priors.scores(self.values_by_name(inputs, point))

    def _term_of_priors(self, inputs: Inputs, data_term: CostTerm) -> CostTerm:
        """Return the priors' term, which depends on the data's cost if the noise is unknown."""

        def rows(point: Point, residual: Array) -> Array:
            scores = self.scores(inputs, point)
            if self.known_noise:
                return scores
            if data_term.loss:
                squares = 2 * data_term.loss(residual, None).cost
            else:
                squares = jnp.sum(residual**2)
            dof = self._dof_for_priors(inputs).astype(scores.dtype)
            return scaled_by_noise(scores, squares, dof)

        count = sum(math.prod(self.shapes_by_name[name]) for name in inputs.data.priors.terms)
        return CostTerm(count, rows, is_curved=True)

    def _dof_for_priors(self, inputs: Inputs) -> Array:
        """Return the number of points less that of the free scalars, whatever the rank is."""
        return self.point_count(inputs.data) - inputs.data.priors.free_count(self.layout)

    def _rows_of_priors(self, inputs: Inputs, x: Array, influence: Influence) -> Array | None:
        """Return the Jacobian of the priors' scores, in the units of the data's Jacobian."""
        if not inputs.data.priors:
            return None
        count = self.point_count(inputs.data)
        dof = self._dof_for_priors(inputs)
        variance = variance_factor(influence, count, dof, self.known_noise)
        return guarded_sqrt(variance) * jax.jacfwd(functools.partial(self.scores, inputs))(x)

    # Lifting a log likelihood.

    @property
    def _is_lifted(self) -> bool:
        return self.may_lift and self.noise.graph is not None

    def unlifted(self) -> Self:
        """Return the form whose cost is the true one, and is never lifted."""
        return dataclasses.replace(self, may_lift=False) if self._is_lifted else self

    def lifted(self, cost: Array, count: int) -> tuple[Array, Array]:
        """Return what the loop minimises in place of a cost of this many points, and its slope.

        The loop judges changes against the size of the cost, and a log likelihood with the
        caller's function in it has any size or sign. So it gets the c > 0 for which
        c - count² / 4c is the cost. The rounding of that c matches the cost's.
        """
        if self.noise.graph is None:
            return cost, jnp.ones_like(cost)

        # The sizes of the two roots for c have the product count² / 4. The positive root is the
        # smaller if the cost is negative, and dividing finds it with no cancellation.
        larger_root = jnp.abs(cost) / 2 + jnp.hypot(cost / 2, count / 2)
        value = jnp.where(cost < 0, count**2 / 4 / larger_root, larger_root)
        return jnp.where(cost == -jnp.inf, jnp.nan, value), _slope_of_lift(value, count)

    def unit_of_cost(self, cost: Array, dof: Array) -> Array:
        """Return how much of the loop's cost, near this one, is a unit of log likelihood."""
        if self._is_lifted:
            return _slope_of_lift(cost, self.residual_count)
        if self.known_noise:
            return jnp.ones_like(cost)
        return 2 * cost / jnp.maximum(dof, 1)

    # The report.

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Fit:
        """Return the `Fit` of a stage that ended in this state."""
        x = state.x
        free = movable(self.box(inputs), x)
        count = self.point_count(inputs.data)
        cost, misfit = self._cost_and_misfit(inputs, x, state.model.cost)
        influence = self.influence(inputs, x, misfit)

        if self.errors:
            inverse = self._inverse_information(inputs, stage, x, state.model, influence)
            rank = inverse.rank
        else:
            inverse = None
            rank = jnp.sum(free, dtype=jnp.int32)
        if inputs.skipped is not None:
            rank = jnp.where(inputs.skipped, 0, rank)
            count = jnp.where(inputs.skipped, 0, count)
        dof = count - rank

        if inputs.data.priors is not None and self.known_noise:
            # With no point to spare, the priors count as points too.
            misfit_with_priors = misfit + jnp.sum(self.scores(inputs, x) ** 2) / 2
            prior_count = inputs.data.priors.scalar_count(self.shapes_by_name)
            prior_count = jnp.where(count > 0, prior_count, 0)
            misfit = jnp.where(dof > 0, misfit, misfit_with_priors)
            dof = jnp.where(dof > 0, dof, dof + prior_count)

        success = is_success(state.status)
        covariance = errors = None
        if inverse:
            # With no degree of freedom left, nothing tells the level of an unknown noise.
            is_level_lost = False if self.known_noise else dof <= 0
            unknown = inverse.undetermined | is_level_lost
            variance = variance_factor(influence, count, dof, self.known_noise)
            covariance, errors = self.final_errors(
                inputs, x, inverse.matrix, variance, unknown, success
            )

        marks = self.fingerprint(inputs, x, errors and self._untied(errors))
        values = self.all_values(inputs, x)
        fit = self.as_fit(
            Estimates(values=values, errors=errors, covariance=covariance, cost=cost, marks=marks),
            Ending(
                status=state.status,
                steps=state.steps,
                rank=rank,
                dof=dof,
                misfit=misfit,
                influence=influence,
            ),
        )
        return dataclasses.replace(fit, history=state.history)

    def as_fit(self, estimates: Estimates, ending: Ending) -> Fit:
        """Build the `Fit` of one curve or of many, alone or as parts of a global fit."""
        xp = library(ending.misfit, ending.dof)
        mean_square = 2 * ending.misfit / xp.maximum(ending.dof, 1).astype(ending.misfit.dtype)

        robust_variance = robust_slope = None
        if self.noise.kind == kinds.ROBUST:
            count = ending.dof + ending.rank
            robust_variance = variance_factor(ending.influence, count, ending.dof, self.known_noise)
            robust_slope = ending.influence.slopes / count.astype(mean_square.dtype)

        return Fit(
            names=self.order,
            known_noise=self.known_noise,
            _values=estimates.values,
            _errors=estimates.errors,
            covariance=estimates.covariance,
            cost=estimates.cost,
            status=ending.status,
            success=is_success(ending.status),
            steps=ending.steps,
            rank=ending.rank,
            dof=ending.dof,
            reduced_chi_square=xp.where(ending.dof > 0, mean_square, jnp.nan),
            _fingerprint=estimates.marks,
            _of_noise=self.of_noise,
            _noise=self.noise.kind,
            _robust_variance=robust_variance,
            _robust_slope=robust_slope,
            _family_size=ending.family_size,
        )

    def position(self, result: Fit) -> Array:
        """Return a fit's flat point, which leaves out the tied parameters."""
        return self.layout.ravel([result.params[name] for name in self.names])

    def parameter_places(self, result: Fit) -> set[int]:
        """Return the indices of the leaves of a `Fit` that `with_point` sets, which come first."""
        return set(range(len(self.order)))

    def with_point(self, inputs: Inputs, result: Fit, x: Array) -> Fit:
        return dataclasses.replace(result, _values=self.all_values(inputs, x))

    def reported_cost(self, data: CurveData, cost: Array) -> Array:
        """Return a cost that is not lifted as `Fit.cost` has it, with a likelihood's constant."""
        if self.of_noise is None:
            return cost
        return cost - self.noise.log_constant(self, data)

    def _cost_and_misfit(self, inputs: Inputs, x: Array, cost: Array) -> tuple[Array, Array]:
        """Return the cost to report and half of the data's χ², given the loop's cost at x."""
        if self._is_lifted:
            true_cost, _ = choose_objective(self.unlifted(), inputs).measure(x)
            cost = jnp.where(jnp.isnan(cost), jnp.nan, true_cost)

        data_cost = cost
        if inputs.data.priors is not None and self.of_noise is None:
            data_cost, _ = choose_objective(self, without_priors(inputs)).measure(x)
        return self.reported_cost(inputs.data, cost), self.noise.misfit(self, inputs, x, data_cost)

    # The errors.

    def influence(self, inputs: Inputs, x: Array, cost: Array) -> Influence:
        """Return Σψ² and Σψ' over the points in use, where ψ is the slope of a point's cost.

        `cost` is half of χ², which gives the first of them if there is no robust loss.
        """
        count = self.point_count(inputs.data).astype(x.dtype)
        if self.settings.loss is None or inputs.loss is None:
            return Influence(2 * cost, count)

        squares, slopes = self.settings.loss.influence(inputs.loss, self.residual(inputs, x))
        unused_count = self.residual_count - count  # each has a residual of 0, and so ψ' = 1
        return Influence(squares, slopes - unused_count)

    def _inverse_information(
        self, inputs: Inputs, stage: Stage, x: Array, model: Linearization, influence: Influence
    ) -> Inverse:
        """Return (JᵀJ)⁻¹, or what the noise has in its place, with the priors counted in."""
        rows_of_priors = self._rows_of_priors(inputs, x, influence)
        return self.noise.inverse_information(
            self, without_priors(inputs), stage, x, model, rows_of_priors
        )

    def final_errors(
        self,
        inputs: Inputs,
        x: Array,
        inverse: Array,
        variance: Array,
        unknown: Array,
        success: Array,
    ) -> tuple[Array, tuple[Array, ...]]:
        """Return the covariance and the errors of all the parameters, carried through the ties.

        Args:
            inverse: (JᵀJ)⁻¹, for the parameters that are not tied.
            variance: what multiplies it.
            unknown: marks those of their scalars that the data do not determine.
        """
        free = movable(self.box(inputs), x)
        if self.ties:
            slopes = jnp.where(free[None, :], self.tie_slopes(inputs, x), 0)
            inverse = matmul(slopes, matmul(inverse, slopes.T))
            # A scalar is unknown, or free, if any that it depends on is.
            unknown = jnp.any((slopes != 0) & unknown[None, :], 1)
            free = jnp.any(slopes != 0, 1)

        covariance, errors = finish_errors(
            inverse, variance, unknown, free, success, self.result_dtype
        )
        return covariance, parted(errors, self.all_shapes)

    def correlation_root(self, inputs: Inputs, x: Array) -> Array:
        """Return L, where L Lᵀ is the correlation of all the parameters.

        It comes from the QR factor of J, since forming L Lᵀ loses half the digits.
        """
        stage = by_qr(answer_stage(self))
        model = choose_system(self, stage, inputs).linearize(x)
        _, misfit = self._cost_and_misfit(inputs, x, model.cost)
        influence = self.influence(inputs, x, misfit)
        factor = self._inverse_information(inputs, stage, x, model, influence).root
        assert factor is not None

        if self.ties:
            free = movable(self.box(inputs), x)
            factor = matmul(jnp.where(free[None, :], self.tie_slopes(inputs, x), 0), factor)
        return column_scales(factor.T)[:, None] * factor

    # The fingerprint, by which a later call can tell whether it has the keywords that a fit had.

    def fingerprint(self, inputs: Inputs, x: Array, errors: Sequence[Array] | None) -> Array:
        """Return the marks in the order of `result.Mark`.

        They are a sum over the points, a sum over the bounds and constraints, the distance to the
        nearest of those, and whether the data are weighted. `errors` leaves out tied parameters.
        """
        inputs, x, errors = jax.lax.stop_gradient((inputs, x, errors))
        # A fit that takes its points in chunks makes no pass over them all at once.
        points = jnp.nan if self.chunking else self.sum_of_points(inputs)
        limits, leeway = limit_marks(self, inputs, x, units(self, x, errors))
        marks = (points, limits, leeway, inputs.data.is_weighted)
        return jnp.stack([jnp.asarray(mark, x.dtype) for mark in marks])

    def _untied(self, values: Sequence[Array]) -> list[Array]:
        """Return those of all the parameters' values that belong to the ones that are not tied."""
        return [values[self.order.index(name)] for name in self.names]

    def sum_of_points(self, inputs: Inputs) -> Array:
        """Return a number that fits of the same points, weights and loss share.

        Errors in x and a robust loss each multiply it by a factor, whose only purpose is to differ.
        """
        data = inputs.data
        # A log likelihood accounts for the widths of the noise, so fits of the same y can be
        # compared whatever their sigmas are.
        if self.of_noise is not None:
            data = data._replace(sigma=None)
        weighted = self._weigh(data, data.y)
        total = jnp.sum(jnp.abs(weighted) + weighted / 2)  # the signs count, and nothing cancels
        total *= 1 if data.x_sigma is None else math.pi
        if self.settings.loss is None or inputs.loss is None:
            return total

        rho, scale, block = self.settings.loss.bind(inputs.loss)
        outlier_loss = rho(jnp.full(1, _OUTLYING, total.dtype))[0]
        return total * (block + outlier_loss + jnp.log1p(scale))


def without_priors(inputs: Inputs) -> Inputs:
    return inputs._replace(data=inputs.data._replace(priors=None))


def has_points(leaf: AnyArray, shape: Shape) -> bool:
    """Return whether one fit's array of x has a float for each point, on its last axes."""
    leaf_shape = fit_shape(leaf)
    last_axes = leaf_shape[len(leaf_shape) - len(shape) :]
    return jnp.issubdtype(leaf.dtype, jnp.floating) and last_axes == shape


def _slope_of_lift(value: Array, count: int) -> Array:
    """Return the derivative of a lifted cost in the true one, given the lifted value."""
    return 1 / (1 + (count / 2 / value) ** 2)
