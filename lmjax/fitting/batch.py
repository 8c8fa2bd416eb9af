"""A problem with its inputs, for one fit or many: what is solved, and what statistics ask about.

An input that differs from fit to fit is `Rows`, and the others are shared. A lone fit is a batch of
shape (), with no `Rows` at all.

A *table* here is an array of parameters whose last axis runs over the scalars of those that are not
tied. The *flat order* of the fits is the one that `ravel` would give the batch's axes.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray, DType, Numbers, PyTree, Shape
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import library
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs, Result, with_floats
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.planning import row_backend, widens
from lmjax.problem.rows import Leaf, Rows, as_rows, fit_shape, map_rows, whole
from lmjax.running.batching import Batching
from lmjax.running.chunks import map_chunks
from lmjax.running.dispatch import solve_many, solve_one

# A function of one fit, which is called as `function(problem, inputs, *more)`.
FitFunction = Callable[..., PyTree]
# Applies such a function to each fit of a chunk. It is called as `_map_chunk_as_given` is.
ChunkMapper = Callable[[FitFunction, CurveProblem, PyTree, PyTree], PyTree]


class Batch(NamedTuple):
    """Fits that have the same problem.

    Attributes:
        problem: what they all have in common.
        inputs: their numbers.
        shape: the lengths of the batch axes.
        batching: where the batch runs, and what it shows.
    """

    problem: CurveProblem
    inputs: Inputs
    shape: Shape
    batching: Batching | None = None

    def solve(self) -> Result:
        """Run the fits, and return what the problem reports, with the batch axes first."""
        if not self.shape:
            return solve_one(self.problem, self.inputs)
        return solve_many(self.problem, self.inputs, self.batching)

    @property
    def values_per_fit(self) -> int:
        """The size of one fit's y, or of its largest array that is not shared if that is larger."""
        per_fit_leaves = [leaf for leaf in jax.tree.leaves(self.inputs) if type(leaf) is Rows]
        return max(math.prod(fit_shape(leaf)) for leaf in (self.inputs.data.y, *per_fit_leaves))

    # The same fits with other inputs.

    def with_inputs(self, **changes: PyTree) -> "Batch":
        return self._replace(inputs=self.inputs._replace(**changes))

    def with_data(self, **changes: PyTree) -> "Batch":
        return self.with_inputs(data=self.inputs.data._replace(**changes))

    def with_scale(self, scale: Array | None) -> "Batch":
        """Return the batch with this scale of its robust loss for each fit, if there are both."""
        if scale is None or self.inputs.loss is None:
            return self
        return self.with_inputs(loss=self.inputs.loss._replace(scale=self.per_fit(scale)))

    def started_at(self, fit: Fit) -> "Batch":
        """Return the batch that starts from a result's values, with the scale of its loss."""
        values = fit.params
        if fit.shared:  # the empty curves of a global fit have NaN, which would spoil the others
            values = jax.tree.map(library(fit.cost).nan_to_num, values)
        return self.with_inputs(start=self.by_name(values)).with_scale(fit.loss_scale)

    def started_in(self, table: Numbers, names: Collection[str]) -> "Batch":
        """Return the batch in which these parameters, and no others, start from a table."""
        choices = zip(self.problem.names, self.by_column(table), self.inputs.start, strict=True)
        starts = tuple(new if name in names else old for name, new, old in choices)
        return self.with_inputs(start=starts)

    # Some of the fits, or more of them.

    def row(self, place: int) -> "Batch":
        """Return one fit, by its place in the flat order."""
        inputs = map_rows(lambda rows: rows.take(place, place + 1)[0], self.inputs)
        return Batch(self.problem, inputs, shape=())

    def take(self, places: np.ndarray) -> "Batch":
        """Return the fits at these places in the flat order, as a batch in the shape of those."""

        def take_rows(rows: Rows) -> Rows:
            values = rows.take(0, rows.shape[0])[places]
            return Rows(values, batch=places.shape, row_shape=rows.row_shape, dtype=rows.dtype)

        return self._replace(inputs=map_rows(take_rows, self.inputs), shape=places.shape)

    def repeat(self, count: int) -> "Batch":
        """Return each fit this many times, along a new last batch axis, with no copy for each."""
        shape = (*self.shape, count)

        def repeat_rows(rows: Rows) -> Rows:
            array = rows.array if rows.is_in_memory else np.asarray(rows.array)
            batch_axes = array.shape[: array.ndim - len(rows.row_shape)]
            array = array.reshape(*batch_axes, 1, *rows.row_shape)
            return dataclasses.replace(rows, array=array, batch=shape)

        return self._replace(inputs=map_rows(repeat_rows, self.inputs), shape=shape)

    # From arrays to inputs, and back.

    def per_fit(self, array: AnyArray, dtype: DType = None) -> Leaf:
        """Return an input from an array that begins with the batch axes, each whole or of 1."""
        if not self.shape:
            return array
        row_shape = array.shape[len(self.shape) :]
        return Rows(array, batch=self.shape, row_shape=row_shape, dtype=dtype or array.dtype)

    def by_name(self, values: Mapping[str, Array]) -> tuple[Leaf, ...]:
        """Return an input for each parameter that is not tied, from values by name."""
        dtype = self.problem.layout.dtype
        return tuple(self.per_fit(values[name], dtype) for name in self.problem.names)

    def by_column(self, table: Numbers) -> tuple[Leaf, ...]:
        """Return an input for each parameter that is not tied, from a table."""
        return tuple(map(self.per_fit, parted(table, self.problem.layout.shapes)))

    def table(self, values: Mapping[str, Array]) -> Array:
        """Return a table, from values by name."""
        return joined((values[name] for name in self.problem.names), self.problem.layout.shapes)

    def scalars_of(self, field: str, default: float) -> Numbers:
        """Return a field of the inputs as a table, with a row for each fit in the flat order.

        Args:
            field: one that has an entry for each parameter, such as "start" or "lower".
            default: stands in where the field, or a parameter's entry in it, is None.
        """
        layout = self.problem.layout
        entries = getattr(self.inputs, field) or [None] * len(layout.shapes)
        values = [default if entry is None else whole(entry) for entry in entries]

        xp = library(*values)
        count = math.prod(self.shape)
        columns = [
            xp.broadcast_to(value, self.shape + shape).reshape(count, -1)
            for value, shape in zip(values, layout.shapes, strict=True)
        ]
        return xp.concatenate(columns, 1).astype(layout.dtype)

    # A function of each fit.

    def map(self, function: FitFunction, *more: PyTree) -> PyTree:
        """Return `function(problem, inputs, *more)` for each fit. `more` may have `Rows` too."""
        return self._map(_map_chunk_as_given, function, more, "xla")

    def map_answers(self, function: FitFunction, *more: PyTree) -> PyTree:
        """Do as `map`, for a function that linearises the problem at a solution.

        The function gets the problem in the last stage's precision, and with derivatives that take
        0 × ∞ as zero, so that it agrees with the solver.
        """
        return self._map(_map_chunk_at_answers, function, more, row_backend(self.problem))

    def _map(
        self, map_chunk: ChunkMapper, function: FitFunction, more: PyTree, backend: str
    ) -> PyTree:
        """Apply a function to the fits chunk by chunk.

        It gets the problem `unlifted`. That has the true cost, where the loop may have minimised a
        rising function of it.
        """
        # With y as `Rows`, even a lone fit has a row to map over.
        inputs = self.with_data(y=as_rows(self.inputs.data.y)).inputs
        jacobian_size = self.values_per_fit * self.problem.layout.size

        # True becomes None, which shows a bar only if the work takes long. False stays False.
        batching = self.batching
        if batching:
            batching = dataclasses.replace(batching, progress=batching.progress and None)

        static = (function, self.problem.unlifted())
        results = map_chunks(map_chunk, static, (inputs, *more), jacobian_size, batching, backend)
        return jax.device_put(results)


def _map_chunk_as_given(
    function: FitFunction, problem: CurveProblem, is_per_fit: PyTree, arguments: PyTree
) -> PyTree:
    """Apply a function to each fit of a chunk, by `vmap`.

    `is_per_fit` is like `arguments`, and is true at the leaves that have a row for each fit.
    """
    axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, is_per_fit)
    return jax.vmap(lambda fit_arguments: function(problem, *fit_arguments), (axes,))(arguments)


def _map_chunk_at_answers(
    function: FitFunction, problem: CurveProblem, is_per_fit: PyTree, arguments: PyTree
) -> PyTree:
    """Apply a function to each fit of a chunk in the form and precision of the careful stage.

    It runs in a kernel where it can, and the results are rounded to the problem's precision.
    """

    def apply_to_fit(*fit_arguments: PyTree) -> PyTree:
        careful_problem, careful_arguments = as_at_the_answer(problem, fit_arguments)
        return with_floats(function(careful_problem, *careful_arguments), problem.layout.dtype)

    return map_by_kernel(apply_to_fit, arguments, is_per_fit, row_backend(problem), widens(problem))
