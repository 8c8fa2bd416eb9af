"""Asking the caller's own functions whether they give what was solved."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from lmjax.fitting.cost.likelihood import LikelihoodProblem
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.lowering.known import constraint_reader
from lmjax.fitting.lowering.setup import Template
from lmjax.fitting.parameters.model_tracing import model_subject, ties_subject
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.parameters.noise import Noise
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import Function
from lmjax.problem.description import Inputs
from lmjax.problem.rows import fit_shape, one_row, whole
from lmjax.running.checking import Point, check, rows_to_check
from lmjax.tracing.trace import Traced, example_of


def check_answers(lowered: Lowered, fit: Fit) -> None:
    """At a few of the solutions; or if those are traced, at the start. See `faithfully`."""
    template, problem = lowered.template, lowered.template.problem
    own, *others = template.doubts
    if not (own.is_open or others and any(doubt.is_open for doubt in others)):
        return
    model, ties, constraints, *_ = lowered.description.functions
    inputs = template.binding.uncast(lowered.numbers)
    parameters = template.parameters._replace(ties=ties) if ties else template.parameters
    points, known_x = _points(lowered, fit, inputs), inputs.data.x if template.reads_x else None
    subject = model_subject(model, parameters, problem.layout, known_x=known_x)
    check(subject, Traced(problem.function, inputs.consts[0], own), points)
    if noise := lowered.description.functions.noise:
        _check_noise(noise, template, parameters, inputs, points)
    if others:
        points = [point._replace(data=()) for point in points]
        _check_others(template, parameters, constraints or (), inputs, points)


def _check_others(
    template: Template,
    parameters: Parameters,
    constraints: Sequence[Function],
    inputs: Inputs,
    points: list[Point],
) -> None:
    problem, doubts = template.problem, iter(template.doubts[1:])
    if problem.ties:
        traced = Traced(problem.ties, inputs.data.tie_consts, next(doubts))
        check(ties_subject(parameters), traced, points)
    reader = constraint_reader(parameters, problem.layout, template.batch)
    for place, (graph, rule) in enumerate(zip(problem.constraints, inputs.rules, strict=True)):
        traced = Traced(graph, rule.consts, next(doubts))
        check(reader.subject(constraints[place], place), traced, points)


def _check_noise(
    noise: Noise, template: Template, parameters: Parameters, inputs: Inputs, points: list[Point]
) -> None:
    """The first curve of data serves for y, and a smoother one for the means."""
    problem, names = template.problem, parameters.of_noise
    assert isinstance(problem, LikelihoodProblem) and problem.noise
    y = example_of(jax.ShapeDtypeStruct(problem.shape, problem.layout.dtype), whole(inputs.data.y))
    y = np.nan_to_num(y).astype(problem.layout.dtype)
    means = [(y + y.mean()) / 2, np.full_like(y, 0.4)]  # the second is a probability too
    values = parameters.by_name(points[0].params)
    own = tuple(np.asarray(values[name]) for name in names)
    at = [Point(own, (y, mean) if noise.is_density else (mean,)) for mean in means]
    traced = Traced(problem.noise, inputs.data.noise_consts, template.doubts[-1])
    check(noise.subject(names), traced, at)


def _points(lowered: Lowered, fit: Fit, inputs: Inputs) -> list[Point]:
    batch, problem, x = lowered.template.batch, lowered.template.problem, inputs.data.x
    values = [fit.params[name] for name in problem.names] if problem.ties else fit._values
    is_at_hand = arrays.is_in_memory(values[0])
    if is_at_hand and not batch and type(x) is np.ndarray and x.dtype.kind == "f":
        return [Point(tuple(map(np.asarray, values)), x)]
    x = lowered.inputs().data.x
    one_x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(fit_shape(leaf), leaf.dtype), x)

    def point(row: int) -> Point:
        index, own = np.unravel_index(row, batch), jax.tree.map(functools.partial(one_row, row), x)
        params = [np.asarray(value)[index] for value in values] if is_at_hand else inputs.start
        return Point(*example_of((problem.layout.abstract(), one_x), (params, own)))

    return list(map(point, rows_to_check(fit.success) if is_at_hand else [0]))
