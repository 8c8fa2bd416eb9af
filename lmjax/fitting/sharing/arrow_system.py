"""Curves with some parameters in common: a block-arrow system, solved by its Schur complement.

Own parameters that enter linearly are solved for at every point, and are not damped. That is
Kaufman's variable projection (Hong, Zach and Fitzgibbon, 2017).
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmjax.core.losses import Influence
from lmjax.core.state import Holding, Penalty, System, select
from lmjax.fitting.sharing.covariance import block_inverses, keep_half_the_digits
from lmjax.fitting.sharing.curve_set import CurveSet
from lmjax.fitting.sharing.one_curve import OneCurve, Shares, Tally, one_curve_of, point_count
from lmjax.linear import unrolled
from lmjax.linear.base import Factorization, Linearization, diagonal_matrix, epsilon
from lmjax.linear.cg import Operator
from lmjax.linear.inverse import DEPENDENT

_MAX_WRITTEN_OUT = 4  # XLA takes long to compile a larger elimination


@dataclass(frozen=True)
class ArrowSystem(System):
    """The linearisation keeps each curve's own JᵀJ."""

    curves: CurveSet
    can_move: Array  # for each unknown
    is_projected: Array  # likewise
    dof: Array  # against which priors are weighed, if the noise is not known
    penalty: Penalty | None = None
    holding: Holding | None = None
    is_explicit = False
    has_cheap_gradient = False  # XLA would compile the model for it

    def movable(self, x: Array) -> Array:
        return self.can_move & ~self.holding.is_held if self.holding else self.can_move

    @property
    def one(self) -> OneCurve:
        return one_curve_of(self.curves.form)

    @property
    def counted(self) -> CurveSet:
        """The curves, of which any that is left out gives zeros, as one that only pads does."""
        members = self.curves.members
        if self.holding:
            members = members._replace(is_real=members.is_real & ~self.holding.is_left_out)
        return CurveSet(self.curves.form, members)

    def tallied(self, x: Array) -> tuple[Array, Tally]:
        """Each curve's information and its tally. The steps' own kernel serves if it can."""
        curves, first = self.counted, self.curves.form.parts[0].curve
        if first.settings.loss or not first.noise.is_least_squares:
            grams, tally = curves.each(self.one.examined, x)
        else:
            costs, _, grams = curves.each(self.one.of_data, x)
            points = curves.each(point_count, None, by_xla=True)
            influence = Influence(2 * costs, points.astype(costs.dtype))
            tally = Tally(costs, costs, costs, influence, points)
        if self.holding:
            tally = select(self.holding.is_left_out, self.holding.tallies, tally)
        return grams, tally

    @property
    def largest(self) -> float:
        """A parameter that runs away stops here, where the dtype of the results can hold it."""
        curve = self.curves.form.parts[0].curve
        return float(jnp.finfo(curve.result_dtype or curve.layout.dtype).max)

    def audited(self, x: Array) -> Array:
        if self.holding is None:
            return super().audited(x)
        return jnp.arange(len(x), dtype=jnp.int32) < self.curves.form.common_size

    def measure(self, x: Array) -> tuple[Array, Array]:
        costs, largest = self.counted.each(self.one.measure, x)
        cost = self._weighed(costs, self._priors(x))[0]
        return cost + jnp.sum(self.of_penalty(x).cost) if self.penalty else cost, jnp.max(largest)

    def gradient(self, x: Array) -> Array:
        costs, rows = self.counted.each(self.one.slope, x, by_xla=True)
        _, growth, weight = self._weighed(costs, priors := self._priors(x, by_xla=True))
        rows = growth * (rows + weight * priors.gradient if priors else rows)
        return self.curves.collect(rows + self.of_penalty(x).gradient if self.penalty else rows)

    def of_penalty(self, x: Array) -> Shares:
        assert self.penalty
        tables = (own.reshape(self.curves.form.curve_count, -1) for own in self.penalty[:2])
        return self.curves.each(self.one.of_penalty, x, *tables, by_xla=True)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        costs, rows, grams = self.counted.each(self.one.of_data, x)
        cost, growth, weight = self._weighed(costs, priors := self._priors(x))
        if priors:
            rows, grams = rows + weight * priors.gradient, grams + weight * priors.gram
        size, rows, grams = grams.shape[1], growth * rows, growth * grams
        if self.penalty:
            more = self.of_penalty(x)
            cost, rows, grams = cost + jnp.sum(more.cost), rows + more.gradient, grams + more.gram
        if self.holding:  # by selects, since their columns may have overflowed
            moves = self.curves.table(~self.holding.is_held)
            rows = jnp.where(moves, rows, 0)
            grams = jnp.where(moves[:, :, None] & moves[:, None, :], grams, 0)
        diagonal = self.curves.collect(grams.reshape(-1, size * size)[:, :: size + 1])
        return Linearization(cost, _whole(self.curves.collect(rows)), _whole(diagonal), grams)

    def settled(self, x: Array) -> Array:
        x = jnp.clip(x, -self.largest, self.largest)
        if not any(self.curves.form.is_projected):
            return x
        own = self.curves.each(self.one.settled, x, self.curves.table(self.is_projected))
        own = jnp.clip(own, -self.largest, self.largest)
        settled = jnp.append(x[: self.curves.form.common_size], own)
        return _whole(jnp.where(self.holding.is_held, x, settled) if self.holding else settled)

    def damping(self, model: Linearization, wanted: Array) -> Array:
        least = DEPENDENT * epsilon(wanted) * model.diagonal
        return jnp.where(self.is_projected, least, wanted)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        rows = self.curves.map(_times, model.factors, self.curves.table(vector))
        return _whole(self.curves.collect(rows))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = functools.partial(self._solve, model.factors, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        return self.factor(model, self.least_damping(model.cost) * model.diagonal, free).solve

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        inverses = block_inverses(self.curves, model.factors, free)
        are_accurate = keep_half_the_digits(self.curves, inverses, model.diagonal)
        return (inverses.rank == jnp.sum(free)) & jnp.all(are_accurate)

    def weight_of_priors(self, costs: Array) -> Array:
        """On their cost, beside the curves' costs: the variance of a noise that is not known."""
        is_known = self.curves.form.parts[0].curve.known_noise
        return jnp.ones_like(self.dof) if is_known else 2 * jnp.sum(costs) / self.dof

    @property
    def has_priors(self) -> bool:
        return self.curves.members.parts[0].data.priors is not None

    def _priors(self, x: Array, by_xla: bool = False) -> Shares | None:
        return self.curves.each(self.one.of_priors, x, by_xla=by_xla) if self.has_priors else None

    def _weighed(self, costs: Array, priors: Shares | None) -> tuple[Array, Array, Array]:
        """The whole cost, as for one curve; a factor on its slopes; and one on the priors'."""
        of_data, of_priors = jnp.sum(costs), jnp.sum(priors.cost) if priors else 0
        curve = self.curves.form.parts[0].curve
        if curve.known_noise or not priors:
            count = sum(part.size * part.curve.residual_count for part in self.curves.form.parts)
            return *curve.lifted(of_data + of_priors, count), jnp.ones_like(of_data)
        growth = jnp.exp(2 * of_priors / self.dof)
        return of_data * growth, growth, self.weight_of_priors(costs)

    def _solve(self, grams: Array, damping: Array, free: Array, right: Array) -> Array:
        curves, size = self.curves, self.curves.form.common_size
        shared = curves.form.shared_count

        def reduce(gram: Array, damping: Array, free: Array, right: Array) -> tuple[Array, Array]:
            """A⁻¹[B r] for the own block A, and this curve's part of the reduced system."""
            gram = jnp.where(free[:, None] & free[None, :], gram, 0)
            own = gram[shared:, shared:] + diagonal_matrix(jnp.where(free, damping, 1)[shared:])
            sides = jnp.column_stack([gram[shared:, :shared], jnp.where(free, right, 0)[shared:]])
            solved = solve_definite(own, sides) if len(own) else sides
            removed = jnp.sum(sides[:, :-1, None] * solved[:, None, :], axis=0)
            return solved, jnp.pad(gram[:shared, :shared], ((0, 0), (0, 1))) - removed

        solved, parts = curves.map(reduce, grams, *map(curves.table, (damping, free, right)))
        matrix = curves.summed_blocks(parts[:, :, :-1])
        matrix += diagonal_matrix(jnp.where(free, damping, 1)[:size])
        pushed = jnp.where(free[:size], curves.summed(parts[:, :, -1]) + right[:size], 0)
        common = solve_definite(matrix, pushed)
        own = solved[:, :, -1] - jnp.sum(solved[:, :, :-1] * curves.spread(common)[:, None], axis=2)
        return _whole(jnp.append(common, own))


def _times(gram: Array, vector: Array) -> Array:
    return jnp.sum(gram * vector[None, :], axis=1)


def _whole(vector: Array) -> Array:
    """Otherwise a kernel would repeat the loop's code for each piece that it was joined from."""
    return lax.optimization_barrier(vector)


def solve_definite(matrix: Array, right: Array) -> Array:
    if len(matrix) <= _MAX_WRITTEN_OUT:
        return unrolled.eliminate(matrix).solve(right)
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)
