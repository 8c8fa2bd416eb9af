"""Padding a curve with masked points, and proving that its model cannot tell."""

import functools

import jax
import numpy as np

from lmjax.fitting.description import Description
from lmjax.fitting.lowering.cache import Lowered
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.problem.rows import pad
from lmjax.tracing.pointwise import is_same_but_longer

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
