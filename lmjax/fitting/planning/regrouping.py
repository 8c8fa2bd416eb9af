"""Rewriting a description between arrays and curves of different lengths."""

import dataclasses
import functools
import inspect
import math
from typing import Any

import jax
import numpy as np

from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.lowering.checks import missing_x
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import call_model
from lmjax.fitting.parameters.signatures import signature_property
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.reading.call import Model
from lmjax.fitting.reading.groups import Groups
from lmjax.fitting.reading.points import Points
from lmjax.fitting.reading.values import Known
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.constraint_args import EachFit
from lmjax.problem.rows import fit_shape, whole
from lmjax.tracing.numpy_calls import as_one_array, call_traced, name_of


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
    (kinds, places), points = np.unique(lengths, return_inverse=True), description.curves.points
    model = WithOwnLength(description.functions.model, tuple(kinds.tolist()), points.y.shape[-1])
    x_sigma = points.x_sigma and (*points.x_sigma, None)
    points = points._replace(x=(points.x, places[:, None].astype(np.int32)), x_sigma=x_sigma)
    return description._replace(
        functions=description.functions._replace(model=model),
        curves=description.curves._replace(points=points),
    )


@dataclasses.dataclass(frozen=True)
class WithOwnLength:
    model: Model
    lengths: tuple[int, ...]
    padded: int

    @property
    def __name__(self) -> str:
        return name_of(self.model)

    @signature_property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.model)

    def __call__(self, x_and_kind: Any, *values: Any, **params: Any) -> Any:
        x, kind = x_and_kind

        def curve(length: int) -> Any:
            own = as_model_sees(jax.tree.map(lambda a: a[..., :length] if a.ndim else a, x))
            found = (
                call_traced(self.model, own, *values)
                if values
                else call_model(self.model, own, params)
            )
            xp = arrays.library(found := as_one_array(found))
            return xp.concatenate(
                [xp.broadcast_to(found, length), xp.zeros(self.padded - length, found.dtype)]
            )

        if type(kind) is np.ndarray:
            return curve(self.lengths[int(kind[0])])
        branches = [functools.partial(curve, length) for length in self.lengths]
        return jax.lax.switch(kind[0].astype(np.int32), branches)
