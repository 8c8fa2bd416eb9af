"""Integer arrays stay integers, so that they can be indices, unless they might wrap around."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.problem.rows import Rows
from lmjax.tracing.graph import Graph, equations_in

_GROWING = ("mul", "integer_pow", "square", "dot_general", "reduce_prod", "cumprod", "pow")


def safe_dtype(array: Any, real: np.dtype) -> np.dtype:
    """For an array of integers: the signed integer that JAX uses if they fit it, else `real`."""
    source, signed = (
        array.array if isinstance(array, Rows) else array,
        jax.dtypes.canonicalize_dtype(int),
    )
    if isinstance(source, jax.Array):  # the caller's own choice, and perhaps a random key
        return signed if source.dtype.itemsize < 4 else source.dtype
    if np.can_cast(source.dtype, signed) or 0 in source.shape:
        return signed
    values, limits = np.asarray(source), np.iinfo(signed)
    if limits.min <= values.min() and values.max() <= limits.max:
        return signed
    return source.dtype if jax.dtypes.canonicalize_dtype(source.dtype) == source.dtype else real


def without_products(
    dtypes: Sequence[np.dtype], real: np.dtype, trace: Callable[[list[np.dtype]], Graph]
) -> list[np.dtype]:
    """If the function multiplies integers, each input that it accepts as `real` becomes that."""
    chosen = list(dtypes)
    for place, dtype in enumerate(dtypes):
        if getattr(dtype, "kind", "") != "i" or not _multiplies_integers(graph := trace(chosen)):
            continue
        if place not in _known_indices(graph):
            trial = [*chosen[:place], real, *chosen[place + 1 :]]
            try:
                trace(trial)
                chosen = trial
            except (TypeError, ValueError, IndexError):
                _known_indices(graph).add(place)
    return chosen


@functools.lru_cache(maxsize=128)
def _known_indices(graph: Graph) -> set[int]:
    """The inputs that were refused as floats, so that no later call pays for that trace again."""
    return set()


@functools.lru_cache(maxsize=128)
def _multiplies_integers(graph: Graph) -> bool:
    return any(
        equation.primitive.name in _GROWING and equation.outvars[0].aval.dtype.kind == "i"
        for equation in equations_in(graph.jaxpr)
    )
