"""From a description to its result, by way of its pieces."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from lmjax.fitting.batch import Batch
from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.planning.answers import check_answers
from lmjax.fitting.planning.lone_plan import in_length_class, is_small_and_alone, on_bench
from lmjax.fitting.planning.loss_scale import at_their_own_scales, warn_of_scale, with_first_scale
from lmjax.fitting.planning.pieces import Piece, merged, pieces_of
from lmjax.fitting.planning.widths import warn_of_widths
from lmjax.fitting.reading.levels import flat_codes
from lmjax.fitting.reading.several import fit_without_lacking
from lmjax.fitting.reporting.rounding import warn_of_rounding
from lmjax.fitting.result import Fit, with_labels
from lmjax.fitting.sharing.global_fit import fits_of, solve_runs
from lmjax.fitting.sharing.linked import Linked
from lmjax.fitting.starting.searching import searched_fit, searched_global_fit
from lmjax.fitting.starting.starts import with_found_starts
from lmjax.inputs.caller import warn_of_host
from lmjax.kernel.fall_backs import note_fall
from lmjax.problem.rows import whole
from lmjax.running.checking import faithfully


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
