"""Lowering what is known beside the data: errors in x, priors and constraints."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.cost.priors import Priors
from lmjax.fitting.lowering.row_reader import RowReader
from lmjax.fitting.noise.distances import Column, Distances
from lmjax.fitting.parameters.model_tracing import ties_key
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.reading.values import Known
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import ConstraintReader
from lmjax.inputs.slots import Slot
from lmjax.problem.description import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.refusals import NEIGHBOURS, check_compatible
from lmjax.problem.rows import fit_shape
from lmjax.tracing.pointwise import is_pointwise


def with_priors(problem: CurveProblem, inputs: Inputs, known: Known, batch: RowReader) -> Inputs:
    terms, whiteners = {}, {}
    for name, pair in (known.priors or {}).items():
        check_choice("priors", name, problem.order)
        own, label = problem.all_shapes[problem.order.index(name)], f"priors[{name!r}]"
        mean, width = (batch.value(value, label, own, problem.layout.dtype) for value in pair)
        terms[name] = mean, width
    for group, flat in (known.prior_whiteners or {}).items():
        label, own = f"The covariance in priors[{group}]", flat.values.shape[-1:]
        whiteners[group] = batch.value(flat, label, own, problem.layout.dtype)
    priors = Priors(terms, inputs.fixed, whiteners or None)
    return inputs._replace(data=inputs.data._replace(priors=priors))


def constraint_reader(
    parameters: Parameters, layout: Layout, batch: tuple[int, ...]
) -> ConstraintReader:
    key, ties = ties_key(parameters, layout), tuple(parameters.ties.values())
    return ConstraintReader(layout, batch, parameters.by_name, key, ties)


def with_x_errors(
    problem: CurveProblem, inputs: Inputs, spreads: Sequence[Slot | None], batch: RowReader
) -> tuple[CurveProblem, Inputs]:
    shapes, (count,) = list(map(fit_shape, jax.tree.leaves(inputs.data.x))), problem.shape
    axes = tuple(len(s) - 1 - s[::-1].index(count) if count in s else None for s in shapes)
    check_compatible({"x_sigma": True, NEIGHBOURS: not is_pointwise(problem.function, axes)})
    columns, rows = list[Column](), list[Any]()
    for leaf, (spread, shape, axis) in enumerate(zip(spreads, shapes, axes, strict=True)):
        rows.append(batch.rows(spread, len(shape), problem.layout.dtype))
        if spread is None:
            continue
        if axis is None:
            raise ValueError(
                f"x_sigma must be 0 for the part of x of shape {shape}, which all points share."
            )
        arrays.check_broadcasts(spread.shape, batch.shape + shape, "x_sigma", "x")
        columns += [Column(leaf, axis, k) for k in np.ndindex(shape[:axis] + shape[axis + 1 :])]
    data = inputs.data._replace(x_sigma=tuple(rows))
    noise = Distances(problem.known_noise, inputs.loss is not None, tuple(columns))
    problem = dataclasses.replace(problem, noise=noise).guarded()
    return problem, inputs._replace(data=data)
