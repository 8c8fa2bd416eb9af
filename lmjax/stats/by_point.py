"""Between the points as they were fitted, in padded pieces, and as the caller gave them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.fitting.planning.regrouping import WithOwnLength
from lmjax.fitting.reading.points import Curves, Points
from lmjax.fitting.reading.several import Several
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
        xp = jnp if arrays.is_traced(values) else np
        values = xp.where(xp.asarray(curves.points.present), values, gap)
    if place is None:
        return form.holding(values)
    if curves.groups:
        rows = np.sort(curves.groups.order[curves.groups.owners == place])
        return form.of_rows(rows).holding(values[rows])
    rank = len(shape) - len(whole.parts[0].prepared.problem.shape)
    return form.of_one_curve(rank).holding(values.reshape(-1, *shape[rank:])[place])


def _in_order(
    fitted: Fitted, found: Sequence[Numbers], shape: tuple[int, ...], gap: Any
) -> Numbers:
    """With the axes in the order in which y was read."""
    if fitted.pieces[0].groups is None:
        return found[0]
    is_traced = any(map(arrays.is_traced, found))
    values: Any = (jnp if is_traced else np).full(math.prod(shape), gap, found[0].dtype)
    for (_, groups, curves), own in zip(fitted.pieces, found, strict=True):
        assert groups and curves is not None
        rows, is_real = groups.rows(curves, own.shape[-1])
        if is_traced:
            values = values.at[rows[is_real]].set(own[is_real])
        else:
            values[rows[is_real]] = np.asarray(own)[is_real]
    return values.reshape(shape)


def points_of(one: Fitted, place: int | None) -> Points:
    """Of a single curve, in NumPy, with x as its own model takes it."""
    (problem, inputs, *_), model = (
        one.parts[0].prepared,
        one.pieces[0].lowered.description.functions.model,
    )
    data, x, cut = inputs.data, inputs.data.x, slice(None)
    if type(model) is WithOwnLength:
        x = x[0]
    elif type(model) is Several and place is not None:
        x, cut = x[1 + place], slice(model.lengths[place])
    used = np.broadcast_to(True if data.mask is None else data.mask, problem.shape)
    y, sigma = (
        a if a is None else np.broadcast_to(a, problem.shape)[cut] for a in (data.y, data.sigma)
    )
    return Points(jax.tree.map(np.asarray, x), y, sigma, used[cut])
