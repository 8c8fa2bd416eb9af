"""The curves of one global fit, and where their parameters lie in its vector of unknowns.

Each scalar of the model is either *shared* between curves or *local* to one. A shared scalar may
have one value for the whole family of curves, or one for each group of them. Those values are the
family's *common* unknowns. Numbers for the parameters come in three layouts:

- A *vector* of unknowns has the common ones first, and then the local ones, curve after curve.
- A *table* has a row for each curve, with its shared scalars before its local ones.
- In *model order*, each row of a table is rearranged to follow the model's own scalars.

The curves of one length have one problem, and are a *part* of the family.

`CurveSet` converts between the layouts, and calls a function for each curve. `CurveConstraints`
joins the constraints of all the curves.
"""

import functools
import operator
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
    """A part of a family: those of its curves that have one length, and so one problem."""

    curve: CurveProblem
    per_curve: tuple[bool, ...]  # for each leaf of their inputs, whether it has a row for each
    size: int  # how many curves there are


class FamilyForm(NamedTuple):
    """The static description of a family of curves."""

    parts: tuple[CurveGroup, ...]
    is_common: tuple[bool, ...]  # for each scalar of the model, whether it is shared
    is_projected: tuple[bool, ...]  # for each scalar, whether it is local and enters linearly
    common_size: int  # how many common unknowns there are

    @property
    def first_curve(self) -> CurveProblem:
        """The problem of the first part, which stands for all in what does not depend on length."""
        return self.parts[0].curve

    @property
    def curve_count(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def residual_count(self) -> int:
        return sum(part.size * part.curve.residual_count for part in self.parts)

    @property
    def shared_count(self) -> int:
        """The number of shared scalars in one curve."""
        return sum(self.is_common)

    @property
    def local_count(self) -> int:
        """The number of local scalars in one curve."""
        return self.is_common.count(False)

    @property
    def size(self) -> int:
        """The length of a vector of unknowns."""
        return self.common_size + self.curve_count * self.local_count

    @property
    def order(self) -> list[int]:
        """For each column of a table, its place among the model's scalars."""
        return np.argsort(~np.array(self.is_common), kind="stable").tolist()

    @property
    def columns(self) -> list[int]:
        """For each of the model's scalars, its column in a table. This inverts `order`."""
        return np.argsort(self.order).tolist()

    @property
    def local_places(self) -> list[int]:
        """For each local scalar, its place among the model's scalars."""
        return self.order[self.shared_count :]

    @property
    def is_local_linear(self) -> np.ndarray:
        """For each local scalar, whether it enters linearly."""
        return np.array([self.is_projected[place] for place in self.local_places], bool)

    def local_part(self, vector: Array) -> Array:
        """Return the local unknowns of a vector, with a row for each curve."""
        return vector[self.common_size :].reshape(self.curve_count, -1)

    def with_local_part(self, vector: Array, local: Array) -> Array:
        """Return the vector with other values for its local unknowns."""
        return jnp.append(vector[: self.common_size], local)


class Members(NamedTuple):
    """The arrays of a family of curves."""

    parts: tuple[Inputs, ...]  # for each `CurveGroup`
    # For each curve, the places of its shared scalars among the common unknowns. It is None if
    # every curve has them all.
    slots: PyTree
    is_real: PyTree  # false for a curve that only pads the family


class _RowsOfCurves(NamedTuple):
    """What `CurveSet.each` hands to the curves beside their inputs, with a row for each curve."""

    shared: Array | None  # the values of its shared scalars, unless all curves have the same
    local: Array  # those of its local ones
    is_real: Array
    tables: tuple[PyTree, ...]  # the function's further arguments


@dataclass(frozen=True)
class CurveSet:
    """A family of curves with its arrays."""

    form: FamilyForm
    members: Members

    # From the unknowns of the family to rows for its curves.

    def table(self, vector: Array) -> Array:
        """Return a vector of unknowns as a table."""
        shared = self.spread(vector[: self.form.common_size])
        return jnp.concatenate([shared, self.form.local_part(vector)], 1)

    def in_model_order(self, vector: Array) -> Array:
        """Return a vector of unknowns with a row for each curve, in the model's order."""
        table = self.table(vector)
        return jnp.stack([table[:, column] for column in self.form.columns], axis=1)

    def spread(self, common: Array) -> Array:
        """Return the shared scalars of each curve, given the common unknowns."""
        if self.members.slots is None:
            return jnp.broadcast_to(common, (self.form.curve_count, len(common)))
        return common[self.members.slots]

    def spread_blocks(self, matrix: Array) -> Array:
        """Return each curve's block of a matrix over the common unknowns."""
        slots = self.members.slots
        if slots is None:
            return jnp.broadcast_to(matrix, (self.form.curve_count, *matrix.shape))
        return matrix[slots[:, :, None], slots[:, None, :]]

    # Their transposes, which add up what the curves give to each common unknown.

    def collect(self, table: Array) -> Array:
        """Return a table as a vector of unknowns. This is the transpose of `table`."""
        shared = self.form.shared_count
        return jnp.concatenate([self.summed(table[:, :shared]), table[:, shared:].ravel()])

    def summed(self, rows: Array) -> Array:
        """Return the sum of the rows for each common unknown. This is the transpose of `spread`."""
        if self.members.slots is None:
            return jnp.sum(rows, axis=0)
        return jnp.zeros(self.form.common_size, rows.dtype).at[self.members.slots].add(rows)

    def summed_blocks(self, blocks: Array) -> Array:
        """Return a matrix over the common unknowns, from each curve's over its shared scalars."""
        slots = self.members.slots
        if slots is None:
            return jnp.sum(blocks, axis=0)
        size = self.form.common_size
        total = jnp.zeros((size, size), blocks.dtype)
        return total.at[slots[:, :, None], slots[:, None, :]].add(blocks)

    # Calling a function for each curve.

    def map(self, function: Callable[..., PyTree], *tables: PyTree) -> PyTree:
        """Return `function(*rows)` for each row of the tables. It sees none of the curves' data."""
        backend = self.form.first_curve.settings.method.backend
        return map_by_kernel(function, tables, [True] * len(tables), backend)

    def each(
        self,
        function: Callable[..., PyTree],
        x: Array | None,
        *tables: PyTree,
        by_xla: bool = False,
    ) -> PyTree:
        """Return `function(problem, inputs, point, *rows)` for each curve, and zeros for padding.

        The point is a list of scalars in the model's order, and not an array, so that what depends
        on common unknowns alone is worked out once.

        Args:
            x: the vector of unknowns, or None if the function ignores its point.
            tables: further arguments, with a row for each curve.
            by_xla: whether to map by a plain `vmap`, and never by a kernel.
        """
        form = self.form
        if x is None:
            x = jnp.zeros(form.size)
        common = x[: form.common_size]
        local = form.local_part(x)
        shared = None if self.members.slots is None else self.spread(common)
        rows = _RowsOfCurves(
            shared=shared, local=local, is_real=self.members.is_real, tables=tables
        )

        results = []
        first = 0
        for part, inputs in zip(form.parts, self.members.parts, strict=True):
            rows_of_part = jax.tree.map(operator.itemgetter(slice(first, first + part.size)), rows)
            arguments = (inputs, common, rows_of_part)
            input_marks = jax.tree.unflatten(jax.tree.structure(inputs), part.per_curve)
            marks = (input_marks, False, True)  # which arguments have a row for each curve
            call = _for_one_curve(function, part.curve, tuple(form.columns))

            if by_xla:
                axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, marks)
                results.append(jax.vmap(call, axes)(*arguments))
            else:
                backend = part.curve.settings.method.backend
                results.append(map_by_kernel(call, arguments, marks, backend))
            first += part.size
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


@functools.lru_cache(maxsize=64)
def _for_one_curve(
    function: Callable[..., PyTree], curve: CurveProblem, columns: tuple[int, ...]
) -> Callable[..., PyTree]:
    """Return what `CurveSet.each` maps. It is the same object each time, so JAX traces it once."""

    def call(inputs: Inputs, common: Array, row: _RowsOfCurves) -> PyTree:
        shared = common if row.shared is None else row.shared
        scalars = [*shared, *row.local]
        point = [scalars[column] for column in columns]
        results = function(curve, inputs, point, *row.tables)
        return jax.tree.map(
            lambda leaf: jnp.where(row.is_real, leaf, jnp.zeros_like(leaf)), results
        )

    return call


def pick(array: Array, rows: list[int], columns: list[int] | None = None) -> Array:
    """Return some constant rows of an array, and perhaps only some columns of them.

    They are taken by slices, which unlike a gather stay elementwise across the lanes of a kernel.
    """
    array = jnp.stack([array[row] for row in rows])
    if columns is None:
        return array
    return jnp.stack([array[:, column] for column in columns], axis=1)


class CurveConstraints(Constraints):
    """The constraints of a global fit, which are those of each curve in turn.

    Those of a curve with no points say that zero equals zero.
    """

    def __init__(self, curves: CurveSet) -> None:
        self._curves = curves
        lower, upper = curves.each(_constraint_limits, None, by_xla=True)
        super().__init__(lower.ravel(), upper.ravel())

    def values(self, point: Point) -> Array:
        return self._curves.each(_constraint_values, jnp.asarray(point), by_xla=True).ravel()

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        curves = self._curves
        slopes = curves.each(_constraint_slopes, x, by_xla=True)  # (curves, constraints, scalars)
        # The table of the numbers 0, 1, 2, … says where each curve's scalars lie in the vector.
        places = curves.table(jnp.arange(len(x)))[:, None]

        by_column = pick(jnp.moveaxis(slopes, 2, 0), curves.form.order)
        slopes = jnp.moveaxis(by_column, 0, 2)  # now in the order of a table, as the places are
        return Slopes([(jnp.where(free[places], slopes, 0), places)])


def _constraint_limits(curve: CurveProblem, inputs: Inputs, _: Point) -> list[Array]:
    rules = curve.rules(inputs)
    return [_zero_if_empty(curve, inputs, limit) for limit in (rules.lower, rules.upper)]


def _constraint_values(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    return _zero_if_empty(curve, inputs, curve.rules(inputs).values(point))


def _constraint_slopes(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    return jax.jacrev(lambda x: _constraint_values(curve, inputs, x))(jnp.stack(point))


def _zero_if_empty(curve: CurveProblem, inputs: Inputs, values: Array) -> Array:
    return jnp.where(curve.point_count(inputs.data) > 0, values, 0)
