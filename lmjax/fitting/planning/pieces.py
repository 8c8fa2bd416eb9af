"""Dividing a call into batches of curves of one length, and joining their results.

A curve is padded only if the trace proves that its model's other points cannot tell.

Rewriting a description between arrays and curves of different lengths.

Padding a curve with masked points, and proving that its model cannot tell.

Starts from a model's own `guess`.
"""

import functools
import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.description import Description
from lmjax.fitting.lowering.templates import Lowered, lower, missing_x
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import signature_of
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.reading.points import Curves, Groups, Points, both
from lmjax.fitting.reading.several import Variant, Variants, with_variant_numbers
from lmjax.fitting.reading.values import Known, plain_starts
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import EachFit
from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import fit_shape, pad, whole
from lmjax.tracing.pointwise import is_same_but_longer


def as_groups(lowered: Lowered) -> Description | None:
    """If points with a missing x must be taken out, and can be: the curves, laid end to end."""
    problem, batch = lowered.template.problem, lowered.template.batch
    description, points = lowered.description, lowered.description.curves.points
    if points.mask is points.present is None or problem.fills_x or points.covariance is not None:
        return None
    inputs = lowered.inputs()
    data, leaves = inputs.data, jax.tree.leaves(inputs.data.x)
    if missing_x(problem, inputs) is None or any(
        fit_shape(a)[-1:] != problem.shape for a in leaves
    ):
        return None

    def flat(leaf: Numbers, own: tuple[int, ...] = problem.shape) -> Numbers:
        xp = arrays.library(whole(leaf))
        rows = xp.broadcast_to(whole(leaf), batch + own).reshape(-1, *own)
        return xp.moveaxis(rows, 0, -2).reshape(*own[:-1], -1)

    pairs = zip(data.x_sigma or (), leaves, strict=False)
    points = Points(
        jax.tree.map(lambda leaf: flat(leaf, fit_shape(leaf)), data.x),
        flat(data.y),
        jax.tree.map(flat, data.sigma),
        flat(data.mask),
        x_sigma=tuple(a if a is None else flat(a, fit_shape(b)) for a, b in pairs) or None,
        given=jax.tree.map(flat, data.given),
    )
    groups = Groups(np.arange(points.y.size), np.full(math.prod(batch), problem.shape[0]), batch)
    return description._replace(
        curves=description.curves._replace(points=points, groups=groups),
        known=description.known._replace(skipped=whole(inputs.skipped)),
    )


def of_curves(known: Known, batch: tuple[int, ...], curves: np.ndarray) -> Known:
    """The values for some of the curves, by their places in the flat order."""

    def rows(array: Numbers, least: int = 0) -> Numbers:
        shape, xp = np.shape(array), arrays.library(array)
        for rank in range(len(shape) - least, 0, -1):  # of the batch axes
            if arrays.broadcasts(shape[:rank], batch):
                return xp.broadcast_to(array, batch + shape[rank:]).reshape(-1, *shape[rank:])[
                    curves
                ]
        return array

    def own(value: Any) -> Any:
        return Vector(rows(value.values, 1)) if type(value) is Vector else rows(value)

    def limit(end: Any) -> Any:  # a plain one belongs to the constraint's own axes
        return EachFit(rows(end.values)) if type(end) is EachFit else end

    found = jax.tree.map(own, known._replace(limits=None), is_leaf=lambda a: type(a) is Vector)
    return found._replace(
        limits=known.limits and tuple((limit(a), limit(b)) for a, b in known.limits)
    )


def with_own_lengths(description: Description, lengths: np.ndarray) -> Description:
    """A padded batch in which each curve calls the model on just its own points."""
    points = description.curves.points
    distinct, numbers = np.unique(lengths, return_inverse=True)
    variants = tuple(Variant(description.functions.model, length) for length in distinct.tolist())
    model = Variants(variants, width=points.y.shape[-1])
    x_sigma = points.x_sigma and (*points.x_sigma, None)  # the numbers are exact
    points = points._replace(x=with_variant_numbers((points.x,), numbers), x_sigma=x_sigma)
    return description._replace(
        functions=description.functions._replace(model=model),
        curves=description.curves._replace(points=points),
    )


_pad = functools.lru_cache(maxsize=256)(pad)  # a small fit has no time to work it out again


def padded(description: Description, length: int) -> Description:
    """For a lone curve."""
    curves = description.curves
    (count,) = curves.points.y.shape
    places, is_real = _pad(count, length)

    def longer(leaf: Numbers) -> Numbers:
        shape = leaf.shape
        return (
            np.asarray(leaf).take(places, shape.index(count)) if shape.count(count) == 1 else leaf
        )

    points = jax.tree.map(longer, curves.points)
    points = points._replace(
        present=is_real if points.present is None else is_real & points.present
    )
    return description._replace(curves=curves._replace(points=points))


def pads_safely(short: Lowered, long: Lowered) -> bool:
    """Whether the second, with its further points masked, is the first."""
    first, second = short.template.problem, long.template.problem
    bound = (own.template.binding.uncast(own.numbers) for own in (short, long))
    pairs = zip(*((*own.consts.function, *own.data.noise_consts) for own in bound), strict=False)
    has_same_consts = all(
        a is b or arrays.is_in_memory(a) and np.array_equal(a, b) for a, b in pairs
    )
    has_blocks = (
        first.settings.loss is not None and first.settings.loss.block > 1 + first.is_complex
    )
    graphs = [(first.function, second.function)]
    if first.noise.graph and second.noise.graph:
        graphs.append((first.noise.graph, second.noise.graph))
    return has_same_consts and not has_blocks and all(is_same_but_longer(*own) for own in graphs)


def with_guesses(description: Description) -> Description:
    """A `guess` of the caller's own may leave out any of `given`, `loss` and `backend`."""
    functions, choices, curves, known = description[:4]
    if not (guess := getattr(functions.model, "guess", None)):
        return description
    missing = signature_of(functions.model).missing(choices.started, functions.ties or ())
    if getattr(guess, "is_the_search", False):  # which runs later, on the whole cost
        missing = tuple(name for name in missing if name in (known.held or ()))
    if not missing:
        return description
    x, y, _, mask, present, *_ = curves.points
    y = y if arrays.is_in_memory(y) or arrays.is_traced(y) else np.asarray(y)
    is_of_points = (
        mask is not None and arrays.broadcasts(mask.shape, y.shape) and mask.shape[-1:] != (1,)
    )
    given = {name: known.starts[name] for name in choices.started}
    loss = functions.loss and Loss(functions.loss, known.loss_scale, choices.loss_block)
    extra = {"given": given, "loss": loss, "backend": description.backend}
    extra = {n: v for n, v in extra.items() if n in inspect.signature(guess).parameters}
    used = both(present, mask if is_of_points else None)
    found = guess(as_model_sees(x), y, used, x_per_fit=bool(curves.x_per_fit), **extra)
    return description.with_starts(plain_starts(found) | given)


_MAX_PADDING = 2  # times the points of a batch, or else it is worth another compilation
_FREE_PADDING = 2**18  # points, which take less time than that
_ROUNDED_TO = 8  # points, so that like tables share a kernel
_SORTED = (
    "The rows of each group were sorted by x, because the model may read a point's neighbours. "
    "That is right for a shuffled table, and wrong for a sweep up and down. Pass sort_x=True to "
    "sort them, or sort_x=False to keep the table's order."
)


class Piece(NamedTuple):
    """One batch. The other fields are None if it is the whole call, as that was given."""

    lowered: Lowered
    groups: Groups | None = None  # of the whole call
    curves: np.ndarray | None = None  # which of them


def pieces_of(description: Description) -> list[Piece]:
    if description.curves.groups is None:
        lowered = lower(with_guesses(description))
        if (grouped := as_groups(lowered)) is None:
            return [Piece(lowered)]
        description = grouped
    return _Division(description).pieces()


def merged(pieces: Sequence[Piece], results: Sequence[PyTree]) -> PyTree:
    """From a result for each piece, with its batch axis first, to that of the call."""
    groups = pieces[0].groups
    if groups is None or len(pieces) == len(groups.batch) == 1:
        return results[0]
    order = np.argsort(np.concatenate([piece.curves for piece in pieces]))
    xp = arrays.library_of(results)

    def joined(*parts: Numbers) -> Numbers:
        return xp.concatenate(parts)[order].reshape(groups.batch + parts[0].shape[1:])

    return jax.device_put(jax.tree.map(joined, *results))


class _Class(NamedTuple):
    curves: np.ndarray
    length: int


class _Division:
    def __init__(self, description: Description) -> None:
        assert description.curves.groups
        self.description, self.groups = description, description.curves.groups
        points = description.curves.points
        self.points = points._replace(mask=None, present=both(points.present, points.mask))
        self.is_wanted = np.ones(len(self.groups.lengths), bool)
        probe = self._probe(int(self.groups.lengths.max()))
        self.is_on_host = probe.template.problem.function.is_on_host
        if not probe.template.problem.fills_x:
            self._drop_missing_x()
        self.is_wanted = self._has_enough_points(probe)
        # One with too few is masked whole, and goes with the shortest of the others.
        lengths = self.groups.lengths
        shortest = lengths[self.is_wanted].min(initial=lengths.max())
        self.lengths = np.where(self.is_wanted, lengths, shortest)

    def pieces(self) -> list[Piece]:
        is_global, classes = bool(self.description.choices.shared), self._classes()
        can_pad = list(map(self._can_pad, classes))
        if self.groups.sort_x or self.groups.sort_x is None and not all(can_pad):
            self._sort()
        if is_global or self.is_on_host:  # parts of one solve, or kernels that Python slices for
            return list(map(self._piece, classes, can_pad))
        return [
            self._piece(own, True)
            for whole, pads in zip(classes, can_pad, strict=True)
            for own in ([whole] if pads else self._by_length(whole.curves))
        ]

    def _piece(self, own: _Class, can_pad: bool) -> Piece:
        description, lengths = with_guesses(self._dense(own)), self.lengths[own.curves]
        if not can_pad and np.any(lengths != own.length):
            description = with_own_lengths(description, lengths)
        return Piece(lower(description), self.groups, own.curves)

    def _drop_missing_x(self) -> None:
        leaves = [leaf for leaf in jax.tree.leaves(self.points.x) if leaf.shape]
        if all(map(arrays.is_in_memory, [*leaves, self.points.present])):
            gaps = [np.isnan(np.asarray(a)).reshape(-1, a.shape[-1]).any(0) for a in leaves]
            is_kept = ~np.any(gaps, 0) | np.asarray(self.points.present, bool)
            if is_kept.any() and not is_kept.all():
                self.groups = self.groups.keeping(is_kept)

    def _sort(self) -> None:
        before, self.groups = self.groups, self.groups.sorted_by(self.points.x)
        if before.sort_x is None and not np.array_equal(before.order, self.groups.order):
            warn_caller(_SORTED)

    def _classes(self) -> list[_Class]:
        waiting, found = np.argsort(-self.lengths, kind="stable"), []
        while len(waiting):
            lengths = self.lengths[waiting]
            length = int(lengths[0] + -lengths[0] % _ROUNDED_TO * (lengths[0] != lengths[-1]))
            padded = length * np.arange(1, len(lengths) + 1)
            count = max(1, int(np.sum(padded <= _MAX_PADDING * np.cumsum(lengths) + _FREE_PADDING)))
            found.append(_Class(np.sort(waiting[:count]), length))
            waiting = waiting[count:]
        return found

    def _by_length(self, curves: np.ndarray) -> list[_Class]:
        lengths = self.lengths[curves]
        return [_Class(curves[lengths == length], int(length)) for length in np.unique(lengths)]

    def _can_pad(self, own: _Class) -> bool:
        shortest = max(int(self.lengths[own.curves].min()), 2)
        try:
            lengths = shortest, max(own.length, shortest + 1)
            return not self.is_on_host and pads_safely(*map(self._probe, lengths))
        except (TypeError, ValueError):  # it takes only certain lengths
            return False

    def _probe(self, length: int) -> Lowered:
        return lower(self._dense(_Class(np.argmax(self.groups.lengths, keepdims=True), length)))

    def _dense(self, own: _Class) -> Description:
        """These curves as the rows of arrays."""
        rows, is_real = self.groups.rows(*own)

        def gathered(array: Numbers) -> Numbers:
            xp = arrays.library(array)
            return (
                xp.moveaxis(xp.take(array, rows, -1, mode="clip"), -2, 0) if array.shape else array
            )

        points = jax.tree.map(gathered, self.points)
        x = jax.tree.map(lambda a: a if a.shape else a * np.ones(len(rows), a.dtype), points.x)
        present = both(points.present, is_real & self.is_wanted[own.curves, None])
        curves = Curves(
            points._replace(x=x, present=present), 1, untyped=self.description.curves.untyped
        )
        known = of_curves(self.description.known, self.groups.batch, own.curves)
        return self.description._replace(curves=curves, known=known)

    def _has_enough_points(self, probe: Lowered) -> np.ndarray:
        """Other curves, priors and constraints may make up for some."""
        problem, known, groups = probe.template.problem, self.description.known, self.groups
        shapes = zip(problem.names, problem.layout.shapes, strict=True)
        needed = sum(math.prod(shape) for name, shape in shapes if name not in (known.held or ()))
        is_helped = known.priors or known.limits or self.description.choices.shared
        counts = groups.lengths
        if arrays.is_in_memory(self.points.present):
            used = np.broadcast_to(self.points.present, self.points.y.shape)[groups.order]
            counts = np.bincount(groups.owners, used, len(counts))
        return counts * (1 + problem.is_complex) >= (1 if is_helped else max(needed, 1))
