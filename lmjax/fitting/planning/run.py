"""From a description to its result, by way of its pieces."""

import dataclasses

import jax

from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered, Prepared
from lmjax.fitting.planning.answers import check_answers
from lmjax.fitting.planning.global_fit import fit_shared
from lmjax.fitting.planning.lone_plan import in_length_class, is_small_and_alone, on_bench
from lmjax.fitting.planning.pieces import Piece, merged, pieces_of
from lmjax.fitting.reporting.rounding import warn_of_rounding
from lmjax.fitting.result import Fit, with_labels
from lmjax.fitting.starting.starts import the_better, with_found_starts
from lmjax.inputs.caller import warn_of_host
from lmjax.kernel.fall_backs import note_fall
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one


def fit_described(description: Description) -> Fit:
    return with_labels(merged(*fit_pieces(description)), description.curves.labels)


@faithfully
def fit_pieces(description: Description) -> tuple[list[Piece], list[Fit]]:
    note_fall(None)
    pieces = pieces_of(description)
    warn_of_pieces(pieces)
    return pieces, [fit_piece(piece.lowered) for piece in pieces]


def warn_of_pieces(pieces: list[Piece]) -> None:
    if not pieces[0].lowered.template.is_reusable:
        warn_of_host(pieces[0].lowered.template.causes)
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
    return result


def _in_full(lowered: Lowered) -> Fit:
    description, unknown, prepared = (
        lowered.description,
        lowered.template.unknown,
        lowered.prepared(),
    )
    shared = description.choices.shared
    result = None if unknown else solved(prepared, shared)
    if result is None or description.search:
        started, has_rival = with_found_starts(prepared, unknown, description.search)
        found = solved(started, shared)
        result = found if result is None else the_better(result, found)
        result = dataclasses.replace(result, ambiguous=jax.device_put(has_rival))
    warn_of_rounding(result, *description.curves.points[:3])
    return result


def solved(prepared: Prepared, shared: tuple[str, ...] = ()) -> Fit:
    problem, inputs, batch, batching = prepared
    if shared:
        return fit_shared(prepared, shared)
    return solve_many(problem, inputs, batching) if batch else solve_one(problem, inputs)
