"""Between the points as they were fitted, in padded pieces, and as the caller gave them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lmjax.fitting.reading.points import Curves, Points
from lmjax.fitting.reading.variants import Variants, variant_number
from lmjax.fitting.reading.y_form import YForm
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.stats.revisit import Fitted


def like_y(
    curves: Curves, whole: Fitted, found: Sequence[Numbers], place: int | None, gap: Any
) -> Any:
    """A value for each point of each piece, in the form of y, or of the curve at this place."""
    shape = curves.points.y.shape
    values, form = _in_order(whole, found, shape, gap), curves.y_form
    form = form or YForm(shape, tuple(range(len(shape))))
    if curves.points.present is not None:
        xp = arrays.library_of(values)
        values = xp.where(xp.asarray(curves.points.present), values, gap)
    if place is None:
        return form.holding(values)
    if curves.groups:
        rows = curves.groups.points_of(place)
        return form.of_rows(rows).holding(values[rows])
    rank = len(shape) - len(whole.parts[0].prepared.problem.shape)
    return form.of_one_curve(rank).holding(values.reshape(-1, *shape[rank:])[place])


def _in_order(
    fitted: Fitted, found: Sequence[Numbers], shape: tuple[int, ...], gap: Any
) -> Numbers:
    """With the axes in the order in which y was read."""
    if fitted.pieces[0].groups is None:
        return found[0]
    xp = arrays.library_of(found)
    values = xp.full(math.prod(shape), gap, found[0].dtype)
    for (_, groups, curves), rows in zip(fitted.pieces, found, strict=True):
        assert groups and curves is not None
        values = groups.with_rows(values, curves, xp.asarray(rows))
    return values.reshape(shape)


def points_of(one: Fitted) -> Points:
    """Of a single curve, in NumPy, with x as its own model takes it."""
    problem = one.parts[0].prepared.problem
    data = one.parts[0].prepared.inputs.data
    model = one.pieces[0].lowered.description.functions.model
    x, cut = data.x, slice(None)
    if type(model) is Variants:
        number = variant_number(data.x)
        x = model.x_of(number, data.x)
        cut = slice(model.variants[number].length)
    used = np.broadcast_to(True if data.mask is None else data.mask, problem.shape)
    y, sigma = (
        a if a is None else np.broadcast_to(a, problem.shape)[cut] for a in (data.y, data.sigma)
    )
    return Points(jax.tree.map(np.asarray, x), y, sigma, used[cut])
