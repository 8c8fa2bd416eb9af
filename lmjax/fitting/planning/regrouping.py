"""Rewriting a description between arrays and curves of different lengths."""

import math
from typing import Any

import jax
import numpy as np

from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.lowering.checks import missing_x
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.reading.groups import Groups
from lmjax.fitting.reading.points import Points
from lmjax.fitting.reading.values import Known
from lmjax.fitting.reading.variants import Variant, Variants, with_variant_numbers
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.constraint_args import EachFit
from lmjax.problem.rows import fit_shape, whole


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
