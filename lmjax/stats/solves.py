"""The solves behind a fit, so that a profile need not know whether that was global.

A solve is one curve, or a family of curves that shared parameters link. Arrays have a first axis
that runs over the solves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.fitting.batch import Batch
from lmjax.fitting.sharing.global_problem import GlobalProblem
from lmjax.problem.description import Inputs
from lmjax.problem.layout import Layout
from lmjax.stats.revisit import Fitted


class Solved(NamedTuple):
    """With a second axis that runs over the repeats."""

    points: Array
    cost: Array
    status: Array


class Solves(NamedTuple):
    """Some that have one form, started at their answers."""

    batch: Batch
    layout: Layout  # of one curve's parameters
    curves: np.ndarray  # of each solve, by their places in the call
    is_real: np.ndarray  # false for a curve that only pads
    places: np.ndarray  # of each scalar of each curve, among the unknowns of its solve
    common_size: int = 0  # how many of those come first, and are shared

    @property
    def size(self) -> int:
        return self.batch.problem.layout.size

    @property
    def is_constrained(self) -> bool:
        return bool(self.batch.problem.constraints)

    def best(self) -> Array:
        return self._table("start", 0)

    def box(self) -> Box:
        """Both limits of a fixed parameter are its value."""
        is_held = self._table("fixed", 0) != 0
        lower = jnp.where(is_held, self.best(), self._table("lower", -np.inf))
        return Box(lower, jnp.where(is_held, self.best(), self._table("upper", np.inf)))

    def for_unknowns(self, scalars: Array) -> Array:
        """From a row of scalars for each curve of the call."""
        owners = np.nonzero(self.is_real)[0][:, None]
        found = jnp.zeros((len(self.curves), self.size), scalars.dtype)
        own = scalars[self.curves[self.is_real]]
        return found.at[owners, self.places[self.is_real]].max(jnp.nan_to_num(own, posinf=np.inf))

    def by_curve(self, points: Array) -> Array:
        """The scalars of each curve, from the unknowns of each repeat."""
        owners = np.arange(len(points))[:, None, None]
        return jnp.moveaxis(points[owners, :, self.places], -1, 1)

    def solved(self, repeats: Batch, start: Array, fixed: Array) -> Solved:
        shape = (*repeats.shape, self.size)
        fixed = jnp.broadcast_to(fixed, start.shape)
        if self._is_global:  # whose report would work through every curve, even from NaN
            is_at_rest = jnp.any(jnp.isnan(start), axis=-1).reshape(repeats.shape)
            repeats = repeats.with_inputs(skipped=repeats.per_fit(is_at_rest))
        found = repeats.with_inputs(
            start=repeats.by_column(start.reshape(shape)),
            fixed=repeats.by_column(fixed.reshape(shape)),
        ).solve()
        points = found.params[0] if self._is_global else repeats.table(found.params)
        cost, status = (own.reshape(start.shape[:2]) for own in (found.cost, found.status))
        return lax.stop_gradient(Solved(points.reshape(start.shape), cost, status))

    def with_last_limits(self, repeats: Batch, lower: Array, upper: Array) -> Batch:
        """Of each curve's last constraint. The axes are solves, repeats, curves and its own."""

        def limited(inputs: Inputs, curves: Any) -> Inputs:
            ends = (end[:, :, curves] for end in (lower, upper))
            lowest, highest = (
                repeats.per_fit(a.reshape(repeats.shape + a.shape[2:])) for a in ends
            )
            last = inputs.rules[-1]._replace(lower=lowest, upper=highest)
            return inputs._replace(rules=(*inputs.rules[:-1], last))

        problem: Any = repeats.problem
        if not self._is_global:
            return repeats._replace(inputs=limited(repeats.inputs, 0))
        edges = np.cumsum([0, *(part.size for part in problem.form.parts)])
        parts = map(limited, repeats.inputs.data.parts, map(slice, edges[:-1], edges[1:]))
        return repeats.with_data(parts=tuple(parts))

    @property
    def _is_global(self) -> bool:
        return isinstance(self.batch.problem, GlobalProblem)

    def _table(self, field: str, default: float) -> Array:
        return lax.stop_gradient(jnp.asarray(self.batch.scalars_of(field, default)))


def solves_of(fitted: Fitted) -> list[Solves]:
    layout, found = fitted.parts[0].prepared.problem.layout, []
    if fitted.parts[0].fit.shared:
        linked = fitted.linked()
        for run in linked.runs():
            curves, is_real, *_ = run.families
            batch = Batch(run.problem, run.inputs, curves.shape[:1])  # type: ignore[arg-type]
            common = run.problem.form.common_size
            found.append(Solves(batch, layout, curves, is_real, linked.unknowns_of(run), common))
        return found
    for part in fitted.parts:
        prepared, curves = part.prepared, fitted.curves_of(part).ravel()
        places = np.broadcast_to(np.arange(layout.size), (len(curves), 1, layout.size))
        batch = prepared._replace(problem=dataclasses.replace(prepared.problem, errors=False))
        found.append(
            Solves(batch, layout, curves[:, None], np.ones((len(curves), 1), bool), places)
        )
    return found
