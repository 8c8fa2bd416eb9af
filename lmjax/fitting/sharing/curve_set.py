"""The curves of one global fit, and where their parameters lie in its vector of unknowns.

That vector has the common unknowns first, and then each curve's own. A table has a row for each
curve, with its common parameters before its own.

The constraints of a global fit: each curve has its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import PyTree
from lmjax.core.objective import Point
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.constraints import Constraints, Slopes
from lmjax.problem.definition import Inputs


class CurveGroup(NamedTuple):
    """Curves of one length."""

    curve: CurveProblem
    per_curve: tuple[bool, ...]  # for each leaf of their inputs
    size: int


class FamilyForm(NamedTuple):
    parts: tuple[CurveGroup, ...]
    is_common: tuple[bool, ...]  # for each scalar of the model
    is_projected: tuple[bool, ...]  # own, and linear
    common_size: int

    @property
    def curve_count(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def order(self) -> list[int]:
        """For each column of a table, its place among the model's scalars."""
        return np.argsort(~np.array(self.is_common), kind="stable").tolist()

    @property
    def shared_count(self) -> int:
        return sum(self.is_common)

    @property
    def size(self) -> int:
        return self.common_size + self.curve_count * self.is_common.count(False)


class Members(NamedTuple):
    parts: tuple[Inputs, ...]
    slots: Array | None  # of each curve's common parameters; None if all have the same
    is_real: Array  # false for a curve that only pads


@dataclass(frozen=True)
class CurveSet:
    form: FamilyForm
    members: Members

    def table(self, vector: Array) -> Array:
        size, count = self.form.common_size, self.form.curve_count
        return jnp.concatenate([self.spread(vector[:size]), vector[size:].reshape(count, -1)], 1)

    def in_model_order(self, vector: Array) -> Array:
        """As `table`, with the columns in the order of the model's scalars."""
        table = self.table(vector)
        return jnp.stack([table[:, column] for column in np.argsort(self.form.order)], axis=1)

    def spread(self, common: Array) -> Array:
        if self.members.slots is None:
            return jnp.broadcast_to(common, (self.form.curve_count, len(common)))
        return common[self.members.slots]

    def collect(self, table: Array) -> Array:
        """The transpose of `table`."""
        shared = self.form.shared_count
        return jnp.concatenate([self.summed(table[:, :shared]), table[:, shared:].ravel()])

    def summed(self, rows: Array) -> Array:
        """The transpose of `spread`."""
        if self.members.slots is None:
            return jnp.sum(rows, axis=0)
        return jnp.zeros(self.form.common_size, rows.dtype).at[self.members.slots].add(rows)

    def summed_blocks(self, blocks: Array) -> Array:
        """A matrix over the common unknowns, from each curve's over its common parameters."""
        if (slots := self.members.slots) is None:
            return jnp.sum(blocks, axis=0)
        total = jnp.zeros((self.form.common_size,) * 2, blocks.dtype)
        return total.at[slots[:, :, None], slots[:, None, :]].add(blocks)

    def spread_blocks(self, matrix: Array) -> Array:
        if (slots := self.members.slots) is None:
            return jnp.broadcast_to(matrix, (self.form.curve_count, *matrix.shape))
        return matrix[slots[:, :, None], slots[:, None, :]]

    def map(self, function: Callable[..., PyTree], *tables: PyTree) -> PyTree:
        backend = self.form.parts[0].curve.settings.method.backend
        return map_by_kernel(function, tables, [True] * len(tables), backend)

    def each(
        self,
        function: Callable[..., PyTree],
        x: Array | None,
        *tables: PyTree,
        by_xla: bool = False,
    ) -> PyTree:
        """`function(problem, inputs, point, *rows)` for each curve; zeros for those that only pad.

        The point is scalars, so that what depends on common ones alone is worked out once.
        """
        form, found, first = self.form, [], 0
        x = jnp.zeros(form.size) if x is None else x
        common, own = x[: form.common_size], x[form.common_size :].reshape(form.curve_count, -1)
        has_slots = self.members.slots is not None
        rows = self.spread(common) if has_slots else None, own, self.members.is_real, *tables
        for (curve, flags, size), inputs in zip(form.parts, self.members.parts, strict=True):
            cut = slice(first, first + size)
            arguments = inputs, common, jax.tree.map(lambda a, cut=cut: a[cut], rows)
            marks = jax.tree.unflatten(jax.tree.structure(inputs), flags), False, True
            one = _for_one_curve(function, curve, tuple(form.order))
            if by_xla:
                axes = jax.tree.map(lambda flag: 0 if flag else None, marks)
                found.append(jax.vmap(one, axes)(*arguments))
            else:
                found.append(map_by_kernel(one, arguments, marks, curve.settings.method.backend))
            first += size
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


@functools.lru_cache(maxsize=64)
def _for_one_curve(
    function: Callable[..., PyTree], curve: CurveProblem, order: tuple[int, ...]
) -> Callable[..., PyTree]:
    """The same object each time, so that JAX traces it once."""

    def one(inputs: Inputs, common: Array, rows: tuple[Array, ...]) -> PyTree:
        spread, own, is_real, *others = rows
        scalars = [*(common if spread is None else spread), *own]
        results = function(curve, inputs, [scalars[k] for k in np.argsort(order)], *others)
        return jax.tree.map(lambda a: jnp.where(is_real, a, jnp.zeros_like(a)), results)

    return one


def pick(array: Array, rows: list[int], columns: list[int] | None = None) -> Array:
    """Constant rows and columns, by slices, which stay elementwise across lanes."""
    array = jnp.stack([array[row] for row in rows])
    return array if columns is None else jnp.stack([array[:, column] for column in columns], axis=1)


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
