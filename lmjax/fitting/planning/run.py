"""From the description of a call to its `Fit`, by way of its pieces.

Each piece is solved on its own, unless shared parameters link them all into one global fit. Either
way the steps are the same: search for any missing starts, solve, refit if the loss must find its
scale, and warn of what looks wrong.

What was solved is a trace. Where that is in doubt, `check_answers` asks the caller's own functions
whether they give the same, and if they do not, `faithfully` starts the call again.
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
from lmjax.fitting.planning.lone_plan import in_length_class, is_small_and_alone, solve_on_bench
from lmjax.fitting.planning.loss_scale import (
    refit_until_scales_settle,
    warn_of_scale,
    with_first_scale,
)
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


def fit_described(description: Description) -> Fit:
    """Carry out a call of `fit` that has been read."""
    return whole_fit(description, *fit_pieces(description))


@faithfully
def fit_pieces(description: Description) -> tuple[list[Piece], list[Fit]]:
    """Divide a call into pieces, and return them with a fit of each."""
    note_fall(None)  # forget why the last call, if any, fell back from the kernel to XLA
    pieces = pieces_of(description)
    warn_of_pieces(pieces)
    if description.levels:
        return pieces, _fit_globally(pieces, description)
    return pieces, [fit_piece(piece.lowered) for piece in pieces]


def fit_piece(lowered: Lowered) -> Fit:
    """Fit one piece that shares no parameters, and check the result.

    The check raises if a trace proves wrong, so this must be called under `faithfully`.
    """
    fit = None
    if is_small_and_alone(lowered):
        # Two shortcuts: a padded length whose kernel is shared, and buffers that are already bound
        # to it. The second gives None if it cannot take the call.
        lowered = in_length_class(lowered)
        fit = solve_on_bench(lowered)
    if fit is None:
        fit = _fit_in_full(lowered)
    check_answers(lowered, fit)
    warn_of_scale(lowered, fit)
    warn_of_widths(lowered, fit)
    return fit


def whole_fit(description: Description, pieces: list[Piece], fits: list[Fit]) -> Fit:
    """Join the fits of a call's pieces into one, with the call's labels."""
    if description.levels and fits[0].history:
        # The history of a global fit belongs to the solve, and not to a curve.
        without_history = [dataclasses.replace(fit, history=None) for fit in fits]
        fit = dataclasses.replace(merged(pieces, without_history), history=fits[0].history)
    else:
        fit = merged(pieces, fits)
    # If curves have different models, a parameter that a curve's model lacks becomes NaN.
    fit = fit_without_lacking(description.functions.model, fit)
    return with_labels(fit, description.curves.labels)


def found_starts(description: Description) -> dict[str, jax.Array]:
    """Run the search alone, and return its values for the parameters that have no start."""

    def starts_of_piece(lowered: Lowered) -> dict[str, jax.Array]:
        prepared = lowered.prepared()
        unknown = lowered.template.unknown
        best = with_found_starts(
            prepared, unknown, seeks_all=False, proposals=description.proposals
        )
        starts = dict(zip(prepared.problem.names, best.inputs.start, strict=True))
        return {name: jax.device_put(whole(starts[name])) for name in unknown}

    pieces = pieces_of(description)
    return merged(pieces, [starts_of_piece(piece.lowered) for piece in pieces])


def linked_pieces(pieces: list[Piece], prepared: list[Batch]) -> Linked:
    """Link the prepared batches of a call's pieces by their shared parameters."""
    groups = pieces[0].groups
    batch = groups.batch if groups else prepared[0].shape
    if not batch:
        raise ValueError("shared needs a batch of curves, but y is one curve.")
    places = [
        np.arange(math.prod(batch)) if piece.curves is None else piece.curves for piece in pieces
    ]
    levels = pieces[0].lowered.description.levels or {}
    codes = {name: flat_codes(name, level, batch) for name, level in levels.items()}
    return Linked(prepared, places, codes)


def warn_of_pieces(pieces: list[Piece]) -> None:
    """Give the warnings that lowering left, first that of any function which runs on the host."""
    template = pieces[0].lowered.template
    if not template.is_reusable:  # a reusable one has no function on the host
        warn_of_host(function.cause for function in template.functions)
    for piece in pieces:
        piece.lowered.warn()


def check_answers(lowered: Lowered, fit: Fit) -> None:
    """Raise if a doubtful trace and its function differ, so that `faithfully` starts again.

    They are compared at a few of the solutions. If the solutions are not at hand, as under `jit`,
    they are compared at the start instead.
    """
    in_doubt = {
        function.role: function for function in lowered.template.functions if function.doubt.is_open
    }
    if not in_doubt:
        return
    for subject, points in _subjects_to_check(lowered, fit):
        if subject.role in in_doubt:
            verify(subject, in_doubt[subject.role], points)


def _fit_in_full(lowered: Lowered) -> Fit:
    """Fit one piece with no shortcut."""
    description = lowered.description
    unknown = lowered.template.unknown
    prepared = _prepare(lowered)
    if unknown or description.search:
        fit = searched_fit(prepared, unknown, description.search, description.proposals)
    else:
        fit = prepared.solve()
    if description.choices.finds_scale:
        (fit,) = refit_until_scales_settle(_solve_each, [prepared], [fit])
    warn_of_rounding(fit, description.curves.points)
    return fit


def _solve_each(batches: Sequence[Batch]) -> list[Fit]:
    return [batch.solve() for batch in batches]


def _fit_globally(pieces: list[Piece], description: Description) -> list[Fit]:
    """Fit pieces that share parameters together, and return a checked fit of each."""

    def solve(batches: Sequence[Batch]) -> list[Fit]:
        linked = linked_pieces(pieces, list(batches))
        return fits_of(linked, solve_runs(linked))

    prepared = [_prepare(piece.lowered) for piece in pieces]
    unknown = pieces[0].lowered.template.unknown
    if unknown or description.search:
        linked = linked_pieces(pieces, prepared)
        fits = searched_global_fit(linked, unknown, description.search, description.proposals)
    else:
        fits = solve(prepared)
    if description.choices.finds_scale:
        fits = refit_until_scales_settle(solve, prepared, fits, linked_pieces(pieces, prepared))

    for piece, fit in zip(pieces, fits, strict=True):
        warn_of_rounding(fit, piece.lowered.description.curves.points)
        check_answers(piece.lowered, fit)
        warn_of_scale(piece.lowered, fit)
        warn_of_widths(piece.lowered, fit)
    return fits


def _prepare(lowered: Lowered) -> Batch:
    """Return a piece as a batch, with a first scale if its loss is to find one."""
    prepared = lowered.prepared()
    return with_first_scale(prepared) if lowered.description.choices.finds_scale else prepared


def _subjects_to_check(lowered: Lowered, fit: Fit) -> Iterator[tuple[Subject, list[Point]]]:
    """Yield each of the caller's functions, with the points at which it is to be checked."""
    template = lowered.template
    functions = lowered.description.functions
    layout = template.problem.layout
    data = template.binding.uncast(lowered.numbers).data
    parameters = template.parameters._replace(ties=functions.ties or {})

    points = _model_points(lowered, fit, data.x)
    known_x = data.x if template.reads_x else None
    yield model_subject(functions.model, parameters, layout, known_x=known_x), points

    points_without_x = [point._replace(data=()) for point in points]
    if functions.ties:
        yield ties_subject(parameters), points_without_x
    for index, constraint in enumerate(functions.constraints or ()):
        reader = constraint_reader(parameters, layout, template.batch)
        yield reader.subject(constraint, index), points_without_x

    noise = functions.noise
    if noise:
        values = parameters.by_name(points[0].params)
        noise_values = tuple(np.asarray(values[name]) for name in parameters.of_noise)
        examples = _example_noise_arguments(template.problem, data, noise.is_density)
        noise_points = [Point(noise_values, arguments) for arguments in examples]
        yield noise.subject(parameters.of_noise), noise_points


def _model_points(lowered: Lowered, fit: Fit, x: PyTree) -> list[Point]:
    """Return the values of the parameters and of x at which the model is checked."""
    problem = lowered.template.problem
    # The fit reports the tied parameters too, but a point has only those that were solved for.
    values = [fit.params[name] for name in problem.names] if problem.ties else fit._values
    is_plain = not lowered.template.batch and type(x) is np.ndarray and x.dtype.kind == "f"
    if is_plain and arrays.is_in_memory(values[0]):  # a shortcut, to keep a small lone fit quick
        return [Point(tuple(map(np.asarray, values)), x)]

    inputs = lowered.inputs()
    shapes = Point(problem.layout.abstract(), jax.tree.map(fit_aval, inputs.data.x))
    return points_to_check(shapes, values, fit.success, Point(inputs.start, inputs.data.x))


def _example_noise_arguments(
    problem: CurveProblem, data: CurveData, takes_y: bool
) -> list[NoiseArguments]:
    """Return two sets of arguments at which a function for the noise is checked.

    The first curve of the data serves for y. The means are a smoother curve in one set, and in the
    other a constant that is a probability too.
    """

    def first_curve(values: Numbers) -> np.ndarray:
        dtype = values.dtype if values.dtype.kind == "b" else problem.layout.dtype
        # With the caller's own digits, which decide a comparison with a limit.
        return np.nan_to_num(example_of(jax.ShapeDtypeStruct(problem.shape, dtype), values))

    y = first_curve(data.y)
    given = jax.tree.map(first_curve, data.given or {})
    example_means = [(y + y.mean()) / 2, np.full_like(y, 0.4)]
    return [NoiseArguments(y if takes_y else None, means, given) for means in example_means]
