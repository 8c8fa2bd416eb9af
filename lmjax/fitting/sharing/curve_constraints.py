"""The constraints of a global fit: each curve has its own."""

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.objective import Point
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.sharing.curve_set import CurveSet, pick
from lmjax.problem.constraints import Constraints, Slopes
from lmjax.problem.description import Inputs


class CurveConstraints(Constraints):
    """Those of a curve with no points say that zero equals zero."""

    def __init__(self, curves: CurveSet) -> None:
        self._curves = curves
        self.lower, self.upper = (a.ravel() for a in curves.each(_limits, None, by_xla=True))

    def values(self, point: Point) -> Array:
        return self._curves.each(_values, jnp.asarray(point), by_xla=True).ravel()

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        curves = self._curves
        rows, places = (
            curves.each(_slopes, x, by_xla=True),
            curves.table(jnp.arange(len(x)))[:, None],
        )
        rows = jnp.moveaxis(pick(jnp.moveaxis(rows, 2, 0), curves.form.order), 0, 2)
        return Slopes([(jnp.where(free[places], rows, 0), places)])


def _unless_empty(curve: CurveProblem, inputs: Inputs, values: Array) -> Array:
    return jnp.where(curve.point_count(inputs.data) > 0, values, 0)


def _limits(curve: CurveProblem, inputs: Inputs, _: Point) -> list[Array]:
    rules = curve.rules(inputs)
    return [_unless_empty(curve, inputs, end) for end in (rules.lower, rules.upper)]


def _values(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    return _unless_empty(curve, inputs, curve.rules(inputs).values(point))


def _slopes(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    return jax.jacrev(lambda x: _values(curve, inputs, x))(jnp.stack(point))
