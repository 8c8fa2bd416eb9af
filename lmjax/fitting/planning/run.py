"""From a description to its result, by way of its pieces.

Asking the caller's own functions whether they give what was solved.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveData, CurveProblem
from lmjax.fitting.description import Description
from lmjax.fitting.lowering.arguments import constraint_reader
from lmjax.fitting.lowering.templates import Lowered
from lmjax.fitting.parameters.model_tracing import model_subject, ties_subject
from lmjax.fitting.parameters.noise_function import NoiseArguments
from lmjax.fitting.planning.cautions import warn_of_rounding, warn_of_widths
from lmjax.fitting.planning.lone_plan import in_length_class, is_small_and_alone, on_bench
from lmjax.fitting.planning.loss_scale import at_their_own_scales, warn_of_scale, with_first_scale
from lmjax.fitting.planning.pieces import Piece, merged, pieces_of
from lmjax.fitting.reading.levels import flat_codes
from lmjax.fitting.reading.several import fit_without_lacking
from lmjax.fitting.result import Fit, with_labels
from lmjax.fitting.sharing.families import Linked, fits_of, solve_runs
from lmjax.fitting.starting.rounds import with_found_starts
from lmjax.fitting.starting.searching import searched_fit, searched_global_fit
from lmjax.inputs import arrays
from lmjax.kernel.availability import note_fall
from lmjax.problem.messages import warn_of_host
from lmjax.problem.rows import fit_aval, whole
from lmjax.running.checking import Point, faithfully, points_to_check, verify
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


def _arguments_of_noise(
    problem: CurveProblem, data: CurveData, takes_y: bool
) -> list[NoiseArguments]:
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


def fit_described(description: Description) -> Fit:
    return whole_fit(description, *fit_pieces(description))


def whole_fit(description: Description, pieces: list[Piece], fits: list[Fit]) -> Fit:
    if description.levels and fits[0].history:  # it belongs to the solve, and not to a curve
        bare = [dataclasses.replace(fit, history=None) for fit in fits]
        fit = dataclasses.replace(merged(pieces, bare), history=fits[0].history)
    else:
        fit = merged(pieces, fits)
    fit = fit_without_lacking(description.functions.model, fit)
    return with_labels(fit, description.curves.labels)


@faithfully
def fit_pieces(description: Description) -> tuple[list[Piece], list[Fit]]:
    note_fall(None)
    pieces = pieces_of(description)
    warn_of_pieces(pieces)
    if description.levels:
        return pieces, _fit_globally(pieces, description)
    return pieces, [fit_piece(piece.lowered) for piece in pieces]


def found_starts(description: Description) -> dict[str, jax.Array]:
    """The search alone, for the parameters that have no start."""

    def of_piece(lowered: Lowered) -> dict[str, jax.Array]:
        prepared, unknown = lowered.prepared(), lowered.template.unknown
        best = with_found_starts(prepared, unknown, False, description.proposals)
        starts = dict(zip(prepared.problem.names, best.inputs.start, strict=True))
        return {name: jax.device_put(whole(starts[name])) for name in unknown}

    pieces = pieces_of(description)
    return merged(pieces, [of_piece(piece.lowered) for piece in pieces])


def linked_pieces(pieces: list[Piece], prepared: list[Batch]) -> Linked:
    groups, levels = pieces[0].groups, pieces[0].lowered.description.levels or {}
    batch = groups.batch if groups else prepared[0].shape
    if not batch:
        raise ValueError("shared needs a batch of curves, but y is one curve.")
    places = [np.arange(math.prod(batch)) if p.curves is None else p.curves for p in pieces]
    return Linked(prepared, places, {n: flat_codes(n, own, batch) for n, own in levels.items()})


def _fit_globally(pieces: list[Piece], description: Description) -> list[Fit]:
    def solve(prepared: Sequence[Batch]) -> list[Fit]:
        linked = linked_pieces(pieces, list(prepared))
        return fits_of(linked, solve_runs(linked))

    prepared = [_prepared(piece.lowered) for piece in pieces]
    unknown = pieces[0].lowered.template.unknown
    if unknown or description.search:
        linked = linked_pieces(pieces, prepared)
        fits = searched_global_fit(linked, unknown, description.search, description.proposals)
    else:
        fits = solve(prepared)
    if description.choices.finds_scale:
        fits = at_their_own_scales(solve, prepared, fits, linked_pieces(pieces, prepared))
    for piece, fit in zip(pieces, fits, strict=True):
        warn_of_rounding(fit, *piece.lowered.description.curves.points[:3])
        check_answers(piece.lowered, fit)
        warn_of_scale(piece.lowered, fit)
        warn_of_widths(piece.lowered, fit)
    return fits


def _prepared(lowered: Lowered) -> Batch:
    finds_scale = lowered.description.choices.finds_scale
    return with_first_scale(lowered.prepared()) if finds_scale else lowered.prepared()


def warn_of_pieces(pieces: list[Piece]) -> None:
    if not pieces[0].lowered.template.is_reusable:
        warn_of_host(function.cause for function in pieces[0].lowered.template.functions)
    for piece in pieces:
        piece.lowered.warn()


def fit_piece(lowered: Lowered) -> Fit:
    """Call it under `faithfully`."""
    result = None
    if is_small_and_alone(lowered):
        lowered = in_length_class(lowered)
        result = on_bench(lowered)
    result = result or _in_full(lowered)
    check_answers(lowered, result)
    warn_of_scale(lowered, result)
    warn_of_widths(lowered, result)
    return result


def _in_full(lowered: Lowered) -> Fit:
    description, unknown = lowered.description, lowered.template.unknown
    prepared = _prepared(lowered)
    if unknown or description.search:
        result = searched_fit(prepared, unknown, description.search, description.proposals)
    else:
        result = prepared.solve()
    if description.choices.finds_scale:
        (result,) = at_their_own_scales(
            lambda own: list(map(Batch.solve, own)), [prepared], [result]
        )
    warn_of_rounding(result, *description.curves.points[:3])
    return result
