"""Asking the caller's own functions whether they give what was solved."""

from collections.abc import Iterator

import jax
import numpy as np

from lmjax.fitting.cost.curve_problem import CurveProblem, Data
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.lowering.known import constraint_reader
from lmjax.fitting.parameters.model_tracing import model_subject, ties_subject
from lmjax.fitting.parameters.noise_function import NoiseArguments
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.linear.base import PyTree
from lmjax.problem.rows import fit_aval
from lmjax.running.checking import Point, points_to_check, verify
from lmjax.tracing.trace import Subject, example_of


def check_answers(lowered: Lowered, fit: Fit) -> None:
    """At a few of the solutions; or if those are traced, at the start. See `faithfully`."""
    template = lowered.template
    in_doubt = {own.role: own for own in template.functions if own.doubt.is_open}
    if not in_doubt:
        return
    for subject, points in _subjects(lowered, fit):
        if subject.role in in_doubt:
            verify(subject, in_doubt[subject.role], points)


def _subjects(lowered: Lowered, fit: Fit) -> Iterator[tuple[Subject, list[Point]]]:
    """Each of the caller's functions, with the points at which it is to be checked."""
    template, functions = lowered.template, lowered.description.functions
    layout, data = template.problem.layout, template.binding.uncast(lowered.numbers).data
    parameters = template.parameters._replace(ties=functions.ties or {})
    points = _points(lowered, fit, data.x)
    known_x = data.x if template.reads_x else None
    yield model_subject(functions.model, parameters, layout, known_x=known_x), points
    without_x = [point._replace(data=()) for point in points]
    if functions.ties:
        yield ties_subject(parameters), without_x
    for place, function in enumerate(functions.constraints or ()):
        yield (
            constraint_reader(parameters, layout, template.batch).subject(function, place),
            without_x,
        )
    if noise := functions.noise:
        values = parameters.by_name(points[0].params)
        own = tuple(np.asarray(values[name]) for name in parameters.of_noise)
        arguments = _arguments_of_noise(template.problem, data, noise.is_density)
        yield noise.subject(parameters.of_noise), [Point(own, at) for at in arguments]


def _arguments_of_noise(problem: CurveProblem, data: Data, takes_y: bool) -> list[NoiseArguments]:
    """The first curve of data serves for y, and a smoother one for the means."""

    def of_first_curve(values: Numbers) -> np.ndarray:
        dtype = values.dtype if values.dtype.kind == "b" else problem.layout.dtype
        # With the caller's own digits, which decide a comparison with a limit.
        return np.nan_to_num(example_of(jax.ShapeDtypeStruct(problem.shape, dtype), values))

    y = of_first_curve(data.y)
    given = jax.tree.map(of_first_curve, data.given or {})
    both_means = [(y + y.mean()) / 2, np.full_like(y, 0.4)]  # the second is a probability too
    return [NoiseArguments(y if takes_y else None, means, given) for means in both_means]


def _points(lowered: Lowered, fit: Fit, x: PyTree) -> list[Point]:
    problem = lowered.template.problem
    values = [fit.params[name] for name in problem.names] if problem.ties else fit._values
    is_plain = not lowered.template.batch and type(x) is np.ndarray and x.dtype.kind == "f"
    if is_plain and arrays.is_in_memory(values[0]):  # a small lone fit has no time for more
        return [Point(tuple(map(np.asarray, values)), x)]
    inputs = lowered.inputs()
    shapes = Point(problem.layout.abstract(), jax.tree.map(fit_aval, inputs.data.x))
    return points_to_check(shapes, values, fit.success, Point(inputs.start, inputs.data.x))
