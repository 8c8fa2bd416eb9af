"""Parameters that are arrays, and the flat order in which all parameters are counted.

A start that is an array means a value for each fit, so a parameter that is itself an array has its
start in a `Vector`. In the flat order each element of a vector counts as one scalar.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.named_types import AnyArray, Numbers, Shape
from lmjax.inputs import arrays

# Each parameter's shape is (), or else (length,) for a vector.
Shapes = Sequence[Shape]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Vector:
    """A start, bound or fixed value of a parameter that is itself an array.

    Attributes:
        values: its last axis is the parameter's own, and any axes before that are batch axes. The
            model gets a one-dimensional array.

    >>> import lmjax
    >>> x = jnp.arange(5.0)
    >>> fit = lmjax.fit(lambda x, c: jnp.polyval(c, x), x, 3 * x + 2, {"c": Vector([1, 1])})
    >>> [round(float(c), 3) for c in fit.params["c"]]
    [3.0, 2.0]
    """

    values: Any


def parameter_shape_of(start: Numbers | Vector, name: str) -> Shape:
    """Return the shape that a parameter has in one fit, from its start."""
    if not isinstance(start, Vector):
        return ()
    shape = tuple(arrays.as_array(start.values, f"p0[{name!r}]").shape[-1:])
    if shape in ((), (0,)):
        raise ValueError(f"The Vector in p0[{name!r}] needs a last axis with at least one value.")
    return shape


def read_value(value: Numbers | Vector, label: str, param_shape: Shape, batch: Shape) -> AnyArray:
    """Return a start, bound or the like as an array that broadcasts to `batch + param_shape`.

    For a parameter that is a vector, a plain array may have a value for each element or for each
    fit. One that could be either is refused.
    """
    is_vector = isinstance(value, Vector)
    array = arrays.as_array(value.values if is_vector else value, label)
    shape = tuple(array.shape)
    if array.dtype.kind == "c":
        raise TypeError(f"{label} must be real. Fit real and imaginary parts as two parameters.")
    if is_vector and not param_shape:
        raise ValueError(f"{label} is a Vector, but that parameter's start is not.")
    if not shape:
        return array

    if param_shape and not is_vector and arrays.broadcasts(shape, batch):
        if math.prod(shape) > 1 and arrays.broadcasts(shape, batch + param_shape):
            raise ValueError(
                f"{label} has shape {shape}, which could be a value for each element or for each "
                "fit. Write lmjax.Vector(values) for the first, and "
                "lmjax.Vector(values[..., None]) for the second."
            )
        return array[..., None]

    if param_shape:
        target = "the batch and the Vector,"
    else:
        target = "(a parameter that is an array needs a start in lmjax.Vector) the batch, of shape"
    arrays.check_broadcasts(shape, batch + param_shape, label, target)
    return array


def flat_names(names: Iterable[str], shapes: Shapes) -> tuple[str, ...]:
    """Return a name for each scalar in the flat order, such as `c[0]` for a vector's first."""
    flat = []
    for name, shape in zip(names, shapes, strict=True):
        if shape:
            flat += [f"{name}[{i}]" for i in range(math.prod(shape))]
        else:
            flat.append(name)
    return tuple(flat)


def joined(values: Iterable[Array], shapes: Shapes) -> Array:
    """Return the parameters as one array, whose last axis is in the flat order."""
    pairs = zip(values, shapes, strict=True)
    return jnp.concatenate([value if shape else value[..., None] for value, shape in pairs], -1)


def parted(flat: Array, shapes: Shapes) -> tuple[Array, ...]:
    """Split a last axis in the flat order into the parameters, which reverses `joined`."""
    pieces = []
    first = 0
    for shape in shapes:
        pieces.append(flat[..., first : first + shape[0]] if shape else flat[..., first])
        first += math.prod(shape)
    return tuple(pieces)
