"""What a call says of its points, as plain arrays, and how results go back to the caller's form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.reading.frame import Frame
from lmjax.fitting.reading.groups import Groups
from lmjax.fitting.reading.y_form import YForm
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.stored import Present, Stored
from lmjax.linear.base import PyTree


class Points(NamedTuple):
    """The points lie on the last axes of y, and sigma and `present` broadcast to it."""

    x: PyTree
    y: Numbers
    sigma: Numbers = None
    mask: Numbers = None  # the caller's, which may select points or whole fits
    present: Numbers = None  # false where an argument has a gap of its own
    x_sigma: tuple[Numbers, ...] | None = None  # for each array of x, or None where that is exact
    covariance: Numbers = None
    given: dict[str, Numbers] | None = None  # for the noise; each broadcasts to y


class Curves(NamedTuple):
    points: Points
    x_per_fit: bool | int = False
    frame: Frame | None = None  # along which the values for each fit are laid, if they are labelled
    groups: Groups | None = None  # if the curves lie end to end
    labels: Labels | None = None
    y_form: YForm | None = None  # None for a plain array with the points last
    units: dict[str, Any] | None = None  # of y and of the arrays of x, by their names
    untyped: tuple[bool, ...] = (False,) * 3  # x, y and sigma: a list leaves the precision open

    @property
    def chosen_rank(self) -> int | None:
        """How many axes the caller has named as those of the points."""
        is_chosen = self.frame and self.frame.is_chosen and not self.labels
        return len(self.frame.points or ()) if self.frame and is_chosen else None


def with_gaps(points: Points, gaps: Sequence[Numbers], nan_policy: str) -> Points:
    """`gaps` are true where a masked array has no value."""
    check_choice("nan_policy", nan_policy, ("propagate", "omit"))
    x, y, sigma, *_ = points
    masks, present = [~gap for gap in gaps], None
    is_lazy = nan_policy == "omit" and not (type(y) is np.ndarray or isinstance(y, jax.Array))
    if nan_policy == "omit":
        values = jax.tree.leaves((None if is_lazy else y, sigma, x, points.given))
        masks += [~arrays.library(a).isnan(a) for a in values]
    for mask in masks:
        present = both(present, along_points(mask, y.shape))
    if is_lazy:
        y = Stored(y)
        present = Present(y, present)
    return points._replace(y=y, present=present)


def checked_mask(mask: Numbers) -> Numbers:
    if arrays.is_in_memory(mask) and mask.dtype.kind != "b" and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be true for the points to use. Pass weights as sigma.")
    return mask


def both(first: Numbers, second: Numbers) -> Numbers:
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, Present):
        return first.within(second)
    return arrays.library(first, second).logical_and(first, second)


def along_points(mask: Numbers, shape: tuple[int, ...]) -> Numbers:
    """A mask over x or y as one over y: a point needs all of its predictors."""
    while mask.ndim:
        if arrays.broadcasts(mask.shape, shape):
            return mask
        if mask.shape == shape[: mask.ndim]:  # a predictor with one value for each fit
            return mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim))
        if mask.ndim == 1:
            return None
        mask = mask.all(axis=-2 if mask.shape[-1] == shape[-1] else -1)
    return None
