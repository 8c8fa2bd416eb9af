"""A problem with its inputs, for one fit or many: what is solved, and what statistics ask about.

An input that differs from fit to fit is `Rows`, and the others are shared. A lone fit is a batch of
shape (), with no `Rows` at all.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import library
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem.definition import Inputs, with_floats
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.planning import row_backend, widens
from lmjax.problem.rows import Rows, as_rows, fit_shape, map_rows, whole
from lmjax.running.batching import Batching
from lmjax.running.chunks import map_chunks
from lmjax.running.dispatch import solve_many, solve_one


class Batch(NamedTuple):
    problem: CurveProblem
    inputs: Inputs
    shape: tuple[int, ...]
    batching: Batching | None = None

    def solve(self) -> Any:
        if not self.shape:
            return solve_one(self.problem, self.inputs)
        return solve_many(self.problem, self.inputs, self.batching)

    def with_inputs(self, **changes: Any) -> "Batch":
        return self._replace(inputs=self.inputs._replace(**changes))

    def with_data(self, **changes: Any) -> "Batch":
        return self.with_inputs(data=self.inputs.data._replace(**changes))

    def with_scale(self, scale: Array | None) -> "Batch":
        """Of its loss, for each fit."""
        if scale is None or self.inputs.loss is None:
            return self
        return self.with_inputs(loss=self.inputs.loss._replace(scale=self.per_fit(scale)))

    def started_at(self, fit: Fit) -> "Batch":
        # The empty curves of a global fit have NaN, which would spoil the others.
        values = (
            jax.tree.map(library(fit.cost).nan_to_num, fit.params) if fit.shared else fit.params
        )
        return self.with_inputs(start=self.by_name(values)).with_scale(fit.loss_scale)

    def started_in(self, table: Numbers, names: Collection[str]) -> "Batch":
        """With the starts of these parameters from a table of all the scalars."""
        triples = zip(self.problem.names, self.by_column(table), self.inputs.start, strict=True)
        return self.with_inputs(start=tuple(new if n in names else old for n, new, old in triples))

    @property
    def values_per_fit(self) -> int:
        """Of the largest array that each fit has of its own."""
        own = [leaf for leaf in jax.tree.leaves(self.inputs) if type(leaf) is Rows]
        return max(math.prod(fit_shape(leaf)) for leaf in (self.inputs.data.y, *own))

    def row(self, place: int) -> "Batch":
        """One fit, by its place in the flat order."""
        inputs = map_rows(lambda rows: rows.take(place, place + 1)[0], self.inputs)
        return Batch(self.problem, inputs, ())

    def take(self, places: np.ndarray) -> "Batch":
        """These fits, by their places in the flat order."""

        def taken(rows: Rows) -> Rows:
            values = rows.take(0, rows.shape[0])[places]
            return Rows(values, places.shape, rows.row_shape, rows.dtype)

        return self._replace(inputs=map_rows(taken, self.inputs), shape=places.shape)

    def repeat(self, count: int) -> "Batch":
        """Each fit this many times, along a new last axis. Nothing is copied."""
        shape = (*self.shape, count)

        def repeated(rows: Rows) -> Rows:
            array = rows.array if rows.is_in_memory else np.asarray(rows.array)
            given_axes = array.shape[: array.ndim - len(rows.row_shape)]
            array = array.reshape(*given_axes, 1, *rows.row_shape)
            return dataclasses.replace(rows, array=array, batch=shape)

        return self._replace(inputs=map_rows(repeated, self.inputs), shape=shape)

    def per_fit(self, array: Any, dtype: Any = None) -> Any:
        """An input, from an array that begins with the batch axes, each whole or of length 1."""
        if not self.shape:
            return array
        return Rows(array, self.shape, array.shape[len(self.shape) :], dtype or array.dtype)

    def by_name(self, values: Mapping[str, Array]) -> tuple[Any, ...]:
        """An input for each parameter that is not tied."""
        dtype = self.problem.layout.dtype
        return tuple(self.per_fit(values[name], dtype) for name in self.problem.names)

    def by_column(self, table: Numbers) -> tuple[Any, ...]:
        """The same, from an array whose last axis runs over their scalars."""
        return tuple(map(self.per_fit, parted(table, self.problem.layout.shapes)))

    def table(self, values: Mapping[str, Array]) -> Array:
        """Such an array, from values by name."""
        return joined((values[name] for name in self.problem.names), self.problem.layout.shapes)

    def scalars_of(self, field: str, default: float) -> Numbers:
        """A row of scalars for each fit, from a field of the inputs such as "start"."""
        layout = self.problem.layout
        given = getattr(self.inputs, field) or [None] * len(layout.shapes)
        leaves = [default if leaf is None else whole(leaf) for leaf in given]
        xp, count = library(*leaves), math.prod(self.shape)
        pairs = zip(leaves, layout.shapes, strict=True)
        columns = [xp.broadcast_to(a, self.shape + own).reshape(count, -1) for a, own in pairs]
        return xp.concatenate(columns, 1).astype(layout.dtype)

    def map(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        """`function(problem, inputs, *more)` for each fit. `more` may have `Rows` too."""
        return self._map(_as_given, function, more, "xla")

    def map_answers(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        """As `map`, for a function that linearises. It gets the problem `as_at_the_answer`."""
        return self._map(_at_the_answers, function, more, row_backend(self.problem))

    def _map(self, way: Callable[..., PyTree], function: Any, more: PyTree, backend: str) -> PyTree:
        inputs, batching = self.with_data(y=as_rows(self.inputs.data.y)).inputs, self.batching
        work = self.values_per_fit * self.problem.layout.size
        quiet = batching and dataclasses.replace(batching, progress=batching.progress and None)
        static = function, self.problem.unlifted()
        return jax.device_put(map_chunks(way, static, (inputs, *more), work, quiet, backend))


def _as_given(function: Any, problem: CurveProblem, marks: PyTree, arguments: PyTree) -> PyTree:
    axes = jax.tree.map(lambda flag: 0 if flag else None, marks)
    return jax.vmap(lambda one: function(problem, *one), (axes,))(arguments)


def _at_the_answers(
    function: Any, problem: CurveProblem, marks: PyTree, arguments: PyTree
) -> PyTree:
    def one(*arguments: PyTree) -> PyTree:
        careful, arguments = as_at_the_answer(problem, arguments)
        return with_floats(function(careful, *arguments), problem.layout.dtype)

    return map_by_kernel(one, arguments, marks, row_backend(problem), widens(problem))
