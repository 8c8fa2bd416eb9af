"""Asking a function about each fit of a batch, at its solution."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.lowering.cache import Prepared
from lmjax.fitting.planning.chunks import map_chunks, values_per_fit
from lmjax.fitting.result import Fit
from lmjax.kernel.row_map import map_by_kernel
from lmjax.linear.base import PyTree
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.planning import objection, widens
from lmjax.problem.rows import Rows, as_rows
from lmjax.problem.widening import with_floats


def started_at(fit: Fit, prepared: Prepared) -> Prepared:
    # The empty curves of a global fit have NaN, which would spoil the others.
    values = jax.tree.map(jnp.nan_to_num, fit.params) if fit.shared else fit.params
    inputs = prepared.inputs._replace(start=by_parameter(values, prepared))
    return with_scale(prepared._replace(inputs=inputs), fit.loss_scale)


def with_scale(prepared: Prepared, scale: Array | None) -> Prepared:
    """Of its loss, for each fit."""
    inputs, batch = prepared.inputs, prepared.batch
    if scale is None or inputs.loss is None:
        return prepared
    loss = inputs.loss._replace(scale=Rows(scale, batch, (), scale.dtype) if batch else scale)
    return prepared._replace(inputs=inputs._replace(loss=loss))


def by_parameter(values: Mapping[str, Array], prepared: Prepared) -> tuple[Any, ...]:
    problem, batch = prepared.problem, prepared.batch
    return tuple(
        Rows(values[name], batch, shape, problem.layout.dtype) if batch else values[name]
        for name, shape in zip(problem.names, problem.layout.shapes, strict=True)
    )


def map_fits(function: Callable[..., PyTree], prepared: Prepared, *more: PyTree) -> PyTree:
    """`function(problem, inputs, *more)` for each fit. `more` may have `Rows` too."""
    return _map(_as_given, function, prepared, more)


def map_answers(function: Callable[..., PyTree], prepared: Prepared, *more: PyTree) -> PyTree:
    """As `map_fits`, for a function that linearises: it gets the problem `as_at_the_answer`."""
    return _map(_at_the_answers, function, prepared, more)


def _map(way: Callable[..., PyTree], function: Any, prepared: Prepared, more: PyTree) -> PyTree:
    problem, inputs, _, batching = prepared
    inputs = inputs._replace(data=inputs.data._replace(y=as_rows(inputs.data.y)))
    work = values_per_fit(inputs) * problem.layout.size
    quiet = batching and dataclasses.replace(batching, progress=batching.progress and None)
    static = function, problem.unlifted()
    return jax.device_put(map_chunks(way, static, (inputs, *more), work, quiet))


def _as_given(function: Any, problem: CurveProblem, marks: PyTree, arguments: PyTree) -> PyTree:
    axes = jax.tree.map(lambda flag: 0 if flag else None, marks)
    return jax.vmap(lambda one: function(problem, *one), (axes,))(arguments)


def _at_the_answers(
    function: Any, problem: CurveProblem, marks: PyTree, arguments: PyTree
) -> PyTree:
    def one(*arguments: PyTree) -> PyTree:
        careful, arguments = as_at_the_answer(problem, arguments)
        return with_floats(function(careful, *arguments), problem.layout.dtype)

    backend = "xla" if objection(problem) else "auto"
    return map_by_kernel(one, arguments, marks, backend, is_wide=widens(problem))
