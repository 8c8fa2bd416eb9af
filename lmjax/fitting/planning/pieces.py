"""Dividing a call into pieces, which are batches of curves of one length, and joining the results.

Arrays are one piece. Curves of different lengths lie end to end, with `Groups` to tell them apart,
and become a few padded batches. Arrays are first laid out in that way too, if they must lose points
whose x is missing.

A curve is padded with masked points, but only if the trace proves that this leaves the model's
values at the real points as they were. Otherwise each length is a piece, or each curve calls the
model on just its own points.

If the caller gave the model a `guess`, it is asked for the starts of each piece.
"""

import functools
import inspect
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.named_types import Numbers, PyTree, Shape
from lmjax.fitting.description import Description
from lmjax.fitting.lowering.templates import Lowered, lower, missing_x
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import signature_of
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.reading.points import Curves, Groups, Points, mask_of_both
from lmjax.fitting.reading.several import Variant, Variants, with_variant_numbers
from lmjax.fitting.reading.values import Known, plain_starts
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import EachFit
from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import fit_shape, pad, whole
from lmjax.tracing.pointwise import is_same_but_longer

# A padded batch may have this many times its real points. More is worth another compilation.
_MAX_PADDING = 2
# It may have this many points besides, which take less time than a compilation.
_FREE_PADDING = 2**18
# A padded length is a multiple of this, so that like tables share a kernel.
_ROUNDED_TO = 8

_SORTED = (
    "The rows of each group were sorted by x, because the model may read a point's neighbours. "
    "That is right for a shuffled table, and wrong for a sweep up and down. Pass sort_x=True to "
    "sort them, or sort_x=False to keep the table's order."
)

# A small fit has no time to work its padding out again.
_cached_pad = functools.lru_cache(maxsize=256)(pad)


class Piece(NamedTuple):
    """One batch of a call.

    Attributes:
        lowered: the batch, as a call of its own.
        groups: the curves of the whole call, or None if this is the whole call as it was given.
        curves: the indices of those that are in this piece, or None likewise.
    """

    lowered: Lowered
    groups: Groups | None = None
    curves: np.ndarray | None = None


class _LengthClass(NamedTuple):
    """The indices of some curves, and the length to which they are all padded."""

    curves: np.ndarray
    length: int


def pieces_of(description: Description) -> list[Piece]:
    """Divide a call into pieces, and lower each."""
    if description.curves.groups is None:
        lowered = lower(_with_guesses(description))
        grouped = _as_groups(lowered)
        if grouped is None:  # as usual, the arrays need lose no points
            return [Piece(lowered)]
        description = grouped
    return _Division(description).pieces()


def merged(pieces: Sequence[Piece], results: Sequence[PyTree]) -> PyTree:
    """Join a result for each piece, with its batch axis first, into that of the call."""
    groups = pieces[0].groups
    # A single piece has its curves in order, so with one batch axis its result is already right.
    if groups is None or len(pieces) == len(groups.batch) == 1:
        return results[0]
    order = np.argsort(np.concatenate([piece.curves for piece in pieces]))
    xp = arrays.library_of(results)

    def join(*parts: Numbers) -> Numbers:
        return xp.concatenate(parts)[order].reshape(groups.batch + parts[0].shape[1:])

    return jax.device_put(jax.tree.map(join, *results))


def padded(description: Description, length: int) -> Description:
    """Return the call of a lone curve, padded to this length with masked repeats of its end."""
    curves = description.curves
    (count,) = curves.points.y.shape
    sources, is_real = _cached_pad(count, length)

    def lengthen(leaf: Numbers) -> Numbers:
        shape = leaf.shape
        if shape.count(count) != 1:  # no one axis is that of the points
            return leaf
        return np.asarray(leaf).take(sources, shape.index(count))

    points = jax.tree.map(lengthen, curves.points)
    present = is_real if points.present is None else is_real & points.present
    return description._replace(curves=curves._replace(points=points._replace(present=present)))


def pads_safely(short: Lowered, long: Lowered) -> bool:
    """Return whether the long call, with its further points masked, is the short one.

    The model and the noise must be the same pointwise functions at both lengths, with the same
    constants, and no block of a robust loss may span several points.
    """
    short_problem = short.template.problem
    long_problem = long.template.problem
    has_same_consts = all(
        first is second or (arrays.is_in_memory(first) and np.array_equal(first, second))
        for first, second in zip(_constants_of(short), _constants_of(long), strict=False)
    )
    loss = short_problem.settings.loss
    residuals_per_point = 2 if short_problem.is_complex else 1
    if not has_same_consts or (loss is not None and loss.block > residuals_per_point):
        return False

    if not is_same_but_longer(short_problem.function, long_problem.function):
        return False
    if short_problem.noise.graph and long_problem.noise.graph:
        return is_same_but_longer(short_problem.noise.graph, long_problem.noise.graph)
    return True


class _Division:
    """Divides curves that lie end to end into pieces.

    Attributes:
        groups: the curves, which may lose points and be sorted on the way.
        points: the call's points, with the caller's mask folded into `present`.
        is_on_host: whether the model is called on the host.
        is_wanted: for each curve, whether it has enough points to be fitted.
        lengths: for each curve, the length by which it is classed.
    """

    def __init__(self, description: Description) -> None:
        assert description.curves.groups
        self.description = description
        self.groups = description.curves.groups
        points = description.curves.points
        self.points = points._replace(mask=None, present=mask_of_both(points.present, points.mask))
        self.is_wanted = np.ones(len(self.groups.lengths), bool)  # for the probe, which reads it

        probe = self._probe(int(self.groups.lengths.max()))
        self.is_on_host = probe.template.problem.function.is_on_host
        if not probe.template.problem.fills_x:  # a masked NaN in x might reach other points
            self._drop_missing_x()

        # A curve with too few points is masked whole, and goes with the shortest of the others.
        self.is_wanted = self._has_enough_points(probe)
        lengths = self.groups.lengths
        shortest = lengths[self.is_wanted].min(initial=lengths.max())
        self.lengths = np.where(self.is_wanted, lengths, shortest)

    def pieces(self) -> list[Piece]:
        """Return a piece for each length class, or for each length where padding is not safe."""
        classes = self._length_classes()
        can_pad = list(map(self._can_pad, classes))
        sort_x = self.groups.sort_x
        if sort_x or (sort_x is None and not all(can_pad)):
            self._sort_by_x()

        # A class stays whole if it is part of one global solve, or if Python slices each curve.
        if self.description.choices.shared or self.is_on_host:
            return list(map(self._piece, classes, can_pad))

        pieces = []
        for length_class, is_safe in zip(classes, can_pad, strict=True):
            parts = [length_class] if is_safe else self._split_by_length(length_class.curves)
            # Either padding is safe, or the parts have none.
            pieces += [self._piece(part, can_pad=True) for part in parts]
        return pieces

    def _piece(self, length_class: _LengthClass, can_pad: bool) -> Piece:
        """Lower a class as one batch. Unless it `can_pad`, the model never sees the padding."""
        description = _with_guesses(self._as_arrays(length_class))
        lengths = self.lengths[length_class.curves]
        if not can_pad and np.any(lengths != length_class.length):
            description = _with_per_curve_lengths(description, lengths)
        return Piece(lower(description), self.groups, length_class.curves)

    def _drop_missing_x(self) -> None:
        """Take out the masked points that have NaN in x, if that can be seen and leaves any."""
        leaves = [leaf for leaf in jax.tree.leaves(self.points.x) if leaf.shape]
        if not all(map(arrays.is_in_memory, [*leaves, self.points.present])):
            return
        gaps = [np.isnan(np.asarray(leaf)).reshape(-1, leaf.shape[-1]).any(0) for leaf in leaves]
        is_kept = ~np.any(gaps, 0) | np.asarray(self.points.present, bool)
        if is_kept.any() and not is_kept.all():
            self.groups = self.groups.keeping(is_kept)

    def _has_enough_points(self, probe: Lowered) -> np.ndarray:
        """Return, for each curve, whether it has a residual for each scalar that is not fixed.

        One is enough where other curves, priors or constraints may make up for the rest.
        """
        problem = probe.template.problem
        known = self.description.known
        if known.priors or known.limits or self.description.choices.shared:
            needed = 1
        else:
            shapes = zip(problem.names, problem.layout.shapes, strict=True)
            held = known.held or ()
            needed = max(sum(math.prod(shape) for name, shape in shapes if name not in held), 1)

        counts = self.groups.lengths
        if arrays.is_in_memory(self.points.present):
            used = np.broadcast_to(self.points.present, self.points.y.shape)[self.groups.order]
            counts = np.bincount(self.groups.owners, used, len(counts))
        residuals_per_point = 2 if problem.is_complex else 1
        return counts * residuals_per_point >= needed

    def _sort_by_x(self) -> None:
        """Sort each curve's points, and warn if that was not asked for and moved any."""
        unsorted = self.groups
        self.groups = unsorted.sorted_by(self.points.x)
        if unsorted.sort_x is None and not np.array_equal(unsorted.order, self.groups.order):
            warn_caller(_SORTED)

    def _length_classes(self) -> list[_LengthClass]:
        """Class the curves, longest first. Each class takes as many as its padding allows."""
        classes = []
        waiting = np.argsort(-self.lengths, kind="stable")
        while len(waiting):
            lengths = self.lengths[waiting]
            length = int(lengths[0])
            if lengths[0] != lengths[-1]:  # curves that are all of one length need no padding
                length = math.ceil(length / _ROUNDED_TO) * _ROUNDED_TO

            padded_points = length * np.arange(1, len(lengths) + 1)
            allowed_points = _MAX_PADDING * np.cumsum(lengths) + _FREE_PADDING
            count = max(1, int(np.sum(padded_points <= allowed_points)))
            classes.append(_LengthClass(np.sort(waiting[:count]), length))
            waiting = waiting[count:]
        return classes

    def _split_by_length(self, curves: np.ndarray) -> list[_LengthClass]:
        """Return a class for each length among these curves, so that none is padded."""
        lengths = self.lengths[curves]
        return [
            _LengthClass(curves[lengths == length], int(length)) for length in np.unique(lengths)
        ]

    def _can_pad(self, length_class: _LengthClass) -> bool:
        """Return whether traces at a class's least and greatest length prove padding safe."""
        if self.is_on_host:
            return False
        # The proof follows the axis whose length differs, so it needs two different lengths.
        shortest = max(int(self.lengths[length_class.curves].min()), 2)
        longest = max(length_class.length, shortest + 1)
        try:
            return pads_safely(self._probe(shortest), self._probe(longest))
        except (TypeError, ValueError):  # the model takes only certain lengths
            return False

    def _probe(self, length: int) -> Lowered:
        """Lower the longest curve alone at this length, to learn from its trace."""
        longest_curve = np.argmax(self.groups.lengths, keepdims=True)
        return lower(self._as_arrays(_LengthClass(longest_curve, length)))

    def _as_arrays(self, length_class: _LengthClass) -> Description:
        """Return the call of just these curves, as the padded rows of arrays."""
        rows, is_real = self.groups.rows(length_class.curves, length_class.length)

        def gather(array: Numbers) -> Numbers:
            if not array.shape:
                return array
            xp = arrays.library(array)
            return xp.moveaxis(xp.take(array, rows, -1, mode="clip"), -2, 0)

        def repeat_if_scalar(leaf: Numbers) -> Numbers:
            """Give a scalar in x a batch axis, as `x_per_fit` says that every leaf has one."""
            return leaf if leaf.shape else leaf * np.ones(len(rows), leaf.dtype)

        points = jax.tree.map(gather, self.points)
        points = points._replace(
            x=jax.tree.map(repeat_if_scalar, points.x),
            present=mask_of_both(
                points.present, is_real & self.is_wanted[length_class.curves, None]
            ),
        )
        curves = Curves(points, x_per_fit=1, untyped=self.description.curves.untyped)
        known = _known_for_curves(self.description.known, self.groups.batch, length_class.curves)
        return self.description._replace(curves=curves, known=known)


def _constants_of(lowered: Lowered) -> tuple[Numbers, ...]:
    """Return what a call's model and its function for the noise close over."""
    inputs = lowered.template.binding.uncast(lowered.numbers)
    return (*inputs.consts.function, *inputs.data.noise_consts)


def _as_groups(lowered: Lowered) -> Description | None:
    """Lay the curves of arrays end to end, so that points with a missing x can be taken out.

    This returns None if no such point must go, or if the call does not allow it.
    """
    problem = lowered.template.problem
    description = lowered.description
    points = description.curves.points
    is_complete = points.mask is None and points.present is None
    if is_complete or problem.fills_x or points.covariance is not None:
        return None
    inputs = lowered.inputs()
    data = inputs.data
    x_leaves = jax.tree.leaves(data.x)
    if missing_x(problem, inputs) is None:
        return None
    if any(fit_shape(leaf)[-1:] != problem.shape for leaf in x_leaves):
        return None

    batch = lowered.template.batch

    def end_to_end(leaf: Numbers, shape: Shape = problem.shape) -> Numbers:
        """Join the curves of an input along its last axis. `shape` is its shape in one fit."""
        xp = arrays.library(whole(leaf))
        rows = xp.broadcast_to(whole(leaf), batch + shape).reshape(-1, *shape)
        return xp.moveaxis(rows, 0, -2).reshape(*shape[:-1], -1)

    x_sigma = tuple(
        None if sigma is None else end_to_end(sigma, fit_shape(leaf))
        for sigma, leaf in zip(data.x_sigma or (), x_leaves, strict=False)
    )
    points = Points(
        x=jax.tree.map(lambda leaf: end_to_end(leaf, fit_shape(leaf)), data.x),
        y=end_to_end(data.y),
        sigma=jax.tree.map(end_to_end, data.sigma),
        mask=end_to_end(data.mask),
        x_sigma=x_sigma or None,
        given=jax.tree.map(end_to_end, data.given),
    )
    groups = Groups(
        order=np.arange(points.y.size),
        lengths=np.full(math.prod(batch), problem.shape[0]),
        batch=batch,
    )
    return description._replace(
        curves=description.curves._replace(points=points, groups=groups),
        known=description.known._replace(skipped=whole(inputs.skipped)),
    )


def _known_for_curves(known: Known, batch: Shape, curves: np.ndarray) -> Known:
    """Return the starts, bounds and so on of some curves, given by their flat indices."""

    def select(array: Numbers, kept_axes: int = 0) -> Numbers:
        """Return the curves' rows of an array, or the whole array if it has no batch axes.

        Its batch axes are the longest run of first axes that broadcasts to the batch. The last
        `kept_axes` are never among them.
        """
        shape = np.shape(array)
        xp = arrays.library(array)
        for batch_rank in range(len(shape) - kept_axes, 0, -1):
            if arrays.broadcasts(shape[:batch_rank], batch):
                row_shape = shape[batch_rank:]
                return xp.broadcast_to(array, batch + row_shape).reshape(-1, *row_shape)[curves]
        return array

    def is_vector(value: Numbers) -> bool:
        return type(value) is Vector

    def select_value(value: Numbers) -> Numbers:
        return Vector(select(value.values, kept_axes=1)) if is_vector(value) else select(value)

    def select_limit(limit: Numbers) -> Numbers:
        # A plain limit belongs to the constraint's own axes.
        return EachFit(select(limit.values)) if type(limit) is EachFit else limit

    selected = jax.tree.map(select_value, known._replace(limits=None), is_leaf=is_vector)
    limits = known.limits
    if limits:
        limits = tuple((select_limit(low), select_limit(high)) for low, high in limits)
    return selected._replace(limits=limits)


def _with_per_curve_lengths(description: Description, lengths: np.ndarray) -> Description:
    """Return a padded batch in which each curve calls the model on just its own points."""
    points = description.curves.points
    distinct, variant_numbers = np.unique(lengths, return_inverse=True)
    variants = tuple(Variant(description.functions.model, length) for length in distinct.tolist())
    model = Variants(variants, width=points.y.shape[-1])

    # Each curve's variant number becomes a further array of x. It has no error, so no x_sigma.
    x_sigma = points.x_sigma and (*points.x_sigma, None)
    points = points._replace(x=with_variant_numbers((points.x,), variant_numbers), x_sigma=x_sigma)
    return description._replace(
        functions=description.functions._replace(model=model),
        curves=description.curves._replace(points=points),
    )


def _with_guesses(description: Description) -> Description:
    """Return a call with the starts that it lacks from its model's `guess`, if it has one.

    A `guess` of the caller's own may leave out any of the arguments `given`, `loss` and `backend`.
    """
    functions = description.functions
    guess = getattr(functions.model, "guess", None)
    if not guess:
        return description
    choices = description.choices
    known = description.known
    missing = signature_of(functions.model).missing(choices.started, functions.ties or ())
    if getattr(guess, "is_the_search", False):
        # The search runs later, on the whole cost. Only a fixed parameter cannot wait for it.
        missing = tuple(name for name in missing if name in (known.held or ()))
    if not missing:
        return description

    points = description.curves.points
    y = points.y
    if not (arrays.is_in_memory(y) or arrays.is_traced(y)):
        y = np.asarray(y)
    mask = points.mask
    # `guess` is given the mask only if that picks points, and not if it masks whole curves.
    masks_points = (
        mask is not None and arrays.broadcasts(mask.shape, y.shape) and mask.shape[-1:] != (1,)
    )
    used = mask_of_both(points.present, mask if masks_points else None)

    given = {name: known.starts[name] for name in choices.started}
    loss = functions.loss and Loss(functions.loss, known.loss_scale, choices.loss_block)
    offered = {"given": given, "loss": loss, "backend": description.backend}
    accepted = inspect.signature(guess).parameters
    options = {name: value for name, value in offered.items() if name in accepted}

    x_per_fit = bool(description.curves.x_per_fit)
    guessed = guess(as_model_sees(points.x), y, used, x_per_fit=x_per_fit, **options)
    return description.with_starts(plain_starts(guessed) | given)
