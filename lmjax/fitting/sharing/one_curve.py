"""What a global fit asks of each curve. Vectors and matrices are in the order of a table."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.losses import Influence
from lmjax.core.objective import Objective, Point
from lmjax.fitting.cost.curve_problem import CurveProblem, without_priors
from lmjax.fitting.sharing.curve_set import Form, pick
from lmjax.linear.dense import Cholesky
from lmjax.linear.projection import coefficients, linear_parts
from lmjax.problem.description import Inputs, Stage
from lmjax.problem.planning import choose_objective, is_small

_MAX_SEPARATE = 12  # parameters, up to which the sums of JᵀJ are written out


class Shares(NamedTuple):
    cost: Array
    gradient: Array
    gram: Array


class Tally(NamedTuple):
    """What a curve's data add to the figures of its family."""

    cost: Array
    reported_cost: Array
    misfit: Array
    influence: Influence
    points: Array


@dataclass(frozen=True)
class OneCurve:
    form: Form

    def measure(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        objective, point = _of_data(curve, inputs, point)
        return objective.measure(point)  # type: ignore[arg-type]

    def slope(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        """The cost and its gradient, in a form that can be differentiated."""
        objective, x = choose_objective(curve, without_priors(inputs)), jnp.stack(point)
        return objective.measure(x)[0], pick(objective.gradient(x), self.form.order)

    def of_data(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Shares:
        return _shares(*_of_data(curve, inputs, point), self.form.order)

    def of_priors(self, curve: CurveProblem, inputs: Inputs, point: Point) -> Shares:
        scores = functools.partial(curve.scores, inputs)
        objective = Objective(scores, "forward", True, curve.box(inputs))
        return _shares(objective, jnp.stack(point), self.form.order)

    def of_penalty(self, curve: CurveProblem, inputs: Inputs, point: Point, *own: Array) -> Shares:
        """`own` are its weights and shifts."""
        rules, is_used = curve.rules(inputs), curve.point_count(inputs.data) > 0

        def rows(x: Point) -> Array:
            return jnp.where(is_used, rules.penalty_rows(rules.values(x), *own), 0)

        objective = Objective(rows, "reverse", True, curve.box(inputs))
        return _shares(objective, jnp.stack(point), self.form.order)

    def settled(self, curve: CurveProblem, inputs: Inputs, point: Point, flags: Array) -> Array:
        """The own parameters, with the best values for those that are flagged."""
        order, linear = (
            self.form.order,
            [j for j, is_so in enumerate(self.form.is_projected) if is_so],
        )
        is_free, point = pick(flags, [order.index(j) for j in linear]), list(point)
        for j, flag in zip(linear, is_free, strict=True):
            point[j] = jnp.where(flag, 0, point[j])  # a start far too large would cancel digits

        def residual_at(values: list[Array]) -> Array:
            changes = dict(zip(linear, values, strict=True))
            return curve.residual(inputs, [changes.get(j, old) for j, old in enumerate(point)])

        residual, columns = linear_parts(residual_at, [point[j] for j in linear])
        free = [jnp.where(flag, column, 0) for column, flag in zip(columns, is_free, strict=True)]
        for j, change in zip(linear, coefficients(free, -residual), strict=True):
            point[j] += change
        return jnp.stack([point[j] for j in order[self.form.shared_count :]])

    def examined(self, curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Array, Tally]:
        """With the information that its data hold."""
        x, order = jnp.stack(point), self.form.order
        if (information := curve.noise.information(curve, inputs, x)) is not None:
            gram = pick(information, order, order)
        else:  # without a robust loss's weights
            gram = self.of_data(curve, inputs._replace(loss=None), point).gram
        cost, count = self.measure(curve, inputs, point)[0], curve.point_count(inputs.data)
        misfit = curve.noise.misfit(curve, inputs, x, cost)
        influence = curve.influence(inputs, x, misfit)
        return gram, Tally(cost, curve.reported_cost(inputs.data, cost), misfit, influence, count)


# The same object each time, so that its methods are equal, and each is traced once.
one_curve_of = functools.lru_cache(maxsize=64)(OneCurve)


def point_count(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.point_count(inputs.data)


def signal(curve: CurveProblem, inputs: Inputs, _: Point) -> Array:
    return curve.signal(inputs)


def _of_data(curve: CurveProblem, inputs: Inputs, point: Point) -> tuple[Objective, Point]:
    stage = Stage(curve.settings.method, by_columns=is_small(curve))
    objective = choose_objective(curve, without_priors(inputs), stage)
    return objective, point if objective.mode == "columns" else jnp.stack(point)


def _shares(objective: Objective, point: Point, places: list[int]) -> Shares:
    cost, columns, residual = objective.linearize(point)  # type: ignore[arg-type]
    chosen = [columns[place] for place in places]
    is_few = len(places) <= _MAX_SEPARATE
    model = Cholesky().condense(cost, chosen if is_few else jnp.stack(chosen), residual)
    return Shares(cost, model.gradient, model.factors)
