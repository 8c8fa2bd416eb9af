"""Parameters that are arrays, and the flat order in which all parameters are counted."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.inputs import arrays

Shapes = Sequence[tuple[int, ...]]  # for each parameter, () or (length,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Vector:
    """A start, bound or fixed value whose last axis is the parameter's own.

    Attributes:
        values: any axes before the last are batch axes. The model gets a one-dimensional array.

    >>> import lmjax
    >>> x = jnp.arange(5.0)
    >>> fit = lmjax.fit(lambda x, c: jnp.polyval(c, x), x, 3 * x + 2, {"c": Vector([1, 1])})
    >>> [round(float(c), 3) for c in fit.params["c"]]
    [3.0, 2.0]
    """

    values: Any


def own_shape(start: Any, name: str) -> tuple[int, ...]:
    if not isinstance(start, Vector):
        return ()
    shape = tuple(arrays.as_array(start.values, f"p0[{name!r}]").shape[-1:])
    if shape in ((), (0,)):
        raise ValueError(f"The Vector in p0[{name!r}] needs a last axis with at least one value.")
    return shape


def read_value(value: Any, label: str, own: tuple[int, ...], batch: tuple[int, ...]) -> Any:
    """An array whose last axes broadcast to `own`, and whose others broadcast to the batch."""
    is_vector = isinstance(value, Vector)
    array = arrays.as_array(value.values if is_vector else value, label)
    shape = tuple(array.shape)
    if array.dtype.kind == "c":
        raise TypeError(f"{label} must be real. Fit real and imaginary parts as two parameters.")
    if is_vector and not own:
        raise ValueError(f"{label} is a Vector, but that parameter's start is not.")
    if not shape:
        return array
    if own and not is_vector and arrays.broadcasts(shape, batch):
        if math.prod(shape) > 1 and arrays.broadcasts(shape, batch + own):
            raise ValueError(
                f"{label} has shape {shape}, which could be a value for each element or for each "
                "fit. Write lmjax.Vector(values) for the first, and "
                "lmjax.Vector(values[..., None]) for the second."
            )
        return array[..., None]
    to = "(a parameter that is an array needs a start in lmjax.Vector) the batch, of shape"
    arrays.check_broadcasts(shape, batch + own, label, "the batch and the Vector," if own else to)
    return array


def flat_names(names: Iterable[str], shapes: Shapes) -> tuple[str, ...]:
    pairs = zip(names, shapes, strict=True)
    return tuple(f"{n}[{k}]" if s else n for n, s in pairs for k in range(math.prod(s)))


def joined(values: Iterable[Array], shapes: Shapes) -> Array:
    """With one last axis over all the scalars."""
    pairs = zip(values, shapes, strict=True)
    return jnp.concatenate([value if shape else value[..., None] for value, shape in pairs], -1)


def parted(flat: Array, shapes: Shapes) -> tuple[Array, ...]:
    pieces, first = [], 0
    for shape in shapes:
        pieces.append(flat[..., first : first + shape[0]] if shape else flat[..., first])
        first += math.prod(shape)
    return tuple(pieces)
