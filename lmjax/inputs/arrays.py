"""Turning what callers pass into arrays, and choosing their precision.

`as_array` accepts any form of numbers, and leaves an array that is on a device or a disk where it
is. `working_dtype` chooses between float32 and float64 as JAX would, and `warn_if_rounding_matters`
speaks up where float32 would destroy an input.

Integer arrays stay integers, so that they can be indices, unless they might wrap around. See
`safe_dtype` and `without_products`.
"""

import datetime
import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import AnyArray, DType, Numbers, Shape
from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import check_not_symbolic, whole
from lmjax.tracing.graph import Graph, equations_in
from lmjax.tracing.jax_modes import is_traced

# The range of float32's normal numbers.
_SMALLEST = float(np.finfo(np.float32).tiny)
_LARGEST = float(np.finfo(np.float32).max)
# Two values are too far apart for rounding to blur if they differ by more than the share
# `_SURELY_WIDE` of one of them, plus `_LEAST_SPAN`, below which float32 would underflow.
_SURELY_WIDE = 1e-3
_LEAST_SPAN = 2 * _SMALLEST
# Rounding may move the values of an array by this share of their span, without a warning.
_HARMLESS_SHARE = 1e-3
# Only this many values of an array are looked at for a loss of precision.
_SAMPLE_SIZE = 4096

# The primitives under which integers soon wrap around.
_PRODUCTS = ("mul", "integer_pow", "square", "dot_general", "reduce_prod", "cumprod", "pow")

# Messages, each with a place for the name of the argument.
RAGGED = (
    "{} must be a rectangular array of numbers. For curves of different lengths, pass fit a "
    "list of x and a list of y."
)
_HOLDS_DATES = (
    "{} holds dates, but must hold numbers. Count from the first, in a unit of your choice: "
    "(t - t.min()) / np.timedelta64(1, 'D')."
)
_HOLDS_DURATIONS = (
    "{} holds time differences, but must hold numbers. Divide by a unit of your choice: "
    "t / np.timedelta64(1, 's')."
)


class PrecisionWarning(UserWarning):
    """Float64 input loses its meaning when it is rounded to float32."""


class Untyped(np.ndarray):
    """An array of Python's numbers. Like JAX's weak types, it leaves the precision open."""

    weak_type = True


# Making arrays.


def as_array(value: Numbers, name: str) -> AnyArray:
    """Return an array with a shape and a numeric dtype, or raise an error that gives its name.

    An array that lives on a device or a disk stays there.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value

    if is_traced(value):
        check_not_symbolic(value.shape, name)
    if isinstance(value, jax.Array) or _is_stored(value):
        array = value
    elif isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(RAGGED.format(name)) from error

    kind = getattr(array.dtype, "kind", "f")  # the dtype of a random key has no kind
    if kind == "O" and isinstance(array, np.ndarray):
        return _from_objects(array, name)
    if kind == "M":
        raise TypeError(_HOLDS_DATES.format(name))
    if kind == "m":
        raise TypeError(_HOLDS_DURATIONS.format(name))
    # The kind "V" covers bfloat16, and also records, whose fields have names.
    if kind not in "biufcV" or getattr(array.dtype, "names", None):
        raise TypeError(f"{name} must hold numbers, not {array.dtype}.")
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Return an array of Python objects as floats or complex numbers, with NaN for missing ones.

    pandas makes such arrays of nullable columns, and of dates with a time zone. Its classes are
    known by name, so that it need not be imported.
    """
    items = [
        np.nan if type(item).__name__ in ("NoneType", "NAType") else item for item in array.flat
    ]

    non_numbers = (item for item in items if not isinstance(item, numbers.Number | np.bool_))
    culprit = next(non_numbers, None)
    if isinstance(culprit, datetime.timedelta | np.timedelta64):
        raise TypeError(_HOLDS_DURATIONS.format(name))
    if isinstance(culprit, datetime.date | np.datetime64) or type(culprit).__name__ == "Period":
        raise TypeError(_HOLDS_DATES.format(name))
    if array.ndim and isinstance(culprit, list | tuple | np.ndarray | jax.Array):
        raise ValueError(RAGGED.format(name))
    # None may stand for a missing value within an array, but not for the whole argument.
    is_none_itself = array[()] is None
    if culprit is not None or is_none_itself:
        raise TypeError(f"{name} must hold numbers, not {type(culprit).__name__}: {culprit!r:.60}.")

    dtype = complex if any(isinstance(item, complex) for item in items) else float
    return np.array(items, dtype).reshape(array.shape)


def _is_stored(value: object) -> bool:
    """Return whether a value is a memmap, or a sliceable array such as HDF5's or Zarr's."""
    if isinstance(value, np.ndarray | np.generic):
        return isinstance(value, np.memmap)
    is_sliceable = hasattr(value, "shape") and hasattr(value, "__getitem__")
    is_labelled = hasattr(value, "to_numpy")  # pandas and xarray index by label
    return is_sliceable and not is_labelled and isinstance(getattr(value, "dtype", None), np.dtype)


def is_in_memory(value: object) -> bool:
    """Return whether the values of an array can be checked now, at little cost."""
    if type(value) is np.ndarray:
        return True
    return isinstance(value, jax.Array) and not is_traced(value) and value.is_fully_addressable


def library(*values: object) -> ModuleType:
    """Return `jax.numpy` if any value is an array of JAX's, and otherwise NumPy.

    NumPy is preferred because each eager operation of JAX's is compiled.
    """
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def library_of(*trees: object) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy.

    So work on results that are at hand compiles nothing, even if they are arrays of JAX's.
    """
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


# Checking arguments.


def check_flag(name: str, value: object) -> None:
    """Raise if a flag was given as text, since even "False" would count as true."""
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must be True or False, without quotes, not {value!r}.")


def broadcasts(shape: Shape, target: Shape) -> bool:
    """Return whether a shape broadcasts to the target, without enlarging it."""
    pairs = zip(shape[::-1], target[::-1], strict=False)  # from the last axis
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)


def check_broadcasts(shape: Shape, target: Shape, name: str, to: str) -> None:
    """Raise unless a shape broadcasts to the target. The message calls those `name` and `to`."""
    if not broadcasts(shape, target):
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to {to} {target}.")


def check_ordered(lower: Numbers, upper: Numbers, name: str) -> None:
    """Raise if bounds are crossed or NaN, where None is no bound.

    Bounds that are not in memory pass. The solve finds their faults, and gives INVALID_INPUT.
    """
    if not all(bound is None or is_in_memory(bound) for bound in (lower, upper)):
        return
    lower = -np.inf if lower is None else np.asarray(lower)
    upper = np.inf if upper is None else np.asarray(upper)
    if not np.all(lower <= upper):
        raise ValueError(
            f"bounds for {name} are crossed or NaN. Give (lower, upper) with lower <= upper, "
            "and None or inf for no bound."
        )


# The precision of floats.


def working_dtype(values: Iterable[Numbers]) -> np.dtype:
    """Return the real dtype of a solve. As in JAX, Python's numbers and integers do not decide it.

    It is float32, unless JAX has float64 enabled and the widest float among the values, if there
    is any, has 64 bits.
    """
    dtypes = frozenset(
        value.dtype
        for value in values
        if hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    )
    return _widest_dtype(dtypes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.cache
def _widest_dtype(dtypes: frozenset[DType], allows_float64: bool) -> np.dtype:
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float64 if allows_float64 and max(bits, default=64) >= 64 else np.float32)


def like_dtype(array: AnyArray, dtype: np.dtype) -> np.dtype:
    """Return the real `dtype`, or its complex counterpart if the array is complex."""
    return np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype


def warn_if_rounding_matters(array: Numbers, dtype: np.dtype, name: str) -> None:
    """Warn if rounding an array to float32 would blur it, and raise if it is out of range.

    Only the first values are looked at, and only in a NumPy array of 64-bit floats or integers.
    """
    if dtype.itemsize > 4 or not isinstance(array, np.ndarray) or array.itemsize <= 4:
        return
    if array.dtype.kind not in "fi" or not array.size:
        return
    is_short = array.ndim == 1 and array.size < _SAMPLE_SIZE
    sample = np.asarray(array if is_short else array.flat[:_SAMPLE_SIZE], float)

    # A lone fit has no time for the full check, and in the usual case two values settle it.
    first = sample.item(0)
    last = sample.item(-1)
    is_surely_wide = abs(first - last) > _SURELY_WIDE * abs(first) + _LEAST_SPAN
    if not (is_surely_wide and _largest_size(sample) < _LARGEST):
        _check_rounding(sample[np.isfinite(sample)], dtype, name)


def _largest_size(values: np.ndarray) -> float:
    """Return `np.abs(values).max()`, in a way that is far quicker on a few values."""
    return max(values.item(values.argmax()), -values.item(values.argmin()))


def _check_rounding(values: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Raise if float32 cannot hold these finite values, and warn if it would blur them.

    They are blurred if they move by more than a thousandth of their span, as Unix times may.
    """
    if values.size == 0:
        return
    size = np.max(np.abs(values))
    if size > _LARGEST or 0 < size < _SMALLEST:
        raise ValueError(
            f"{name} has values of size {size:.3g}, outside the range of float32. Change its "
            "units, or use float64: jax.config.update('jax_enable_x64', True)."
        )

    with np.errstate(all="ignore"):
        error = np.max(np.abs(values - values.astype(dtype)))
    span = np.ptp(values)
    if error > _HARMLESS_SHARE * span > 0:
        warn_caller(
            f"Rounding {name} to float32 moves it by up to {error:.3g}, and its values span "
            f"only {span:.3g}. Subtract an offset first, or use float64: "
            "jax.config.update('jax_enable_x64', True).",
            PrecisionWarning,
        )


# The dtype of integers.


def safe_dtype(array: Numbers, real: np.dtype) -> np.dtype:
    """Return a dtype that holds an array of integers, or a batch's `Rows`, without wrapping around.

    That is JAX's default signed integer if the values fit it. If not, it is their own dtype if JAX
    has that, and else `real`.
    """
    source = whole(array)
    signed = jax.dtypes.canonicalize_dtype(int)
    if isinstance(source, jax.Array):  # the caller's own choice, and perhaps a random key
        return signed if source.dtype.itemsize < 4 else source.dtype
    if np.can_cast(source.dtype, signed) or 0 in source.shape:
        return signed

    values = np.asarray(source)
    limits = np.iinfo(signed)
    if limits.min <= values.min() and values.max() <= limits.max:
        return signed
    return source.dtype if jax.dtypes.canonicalize_dtype(source.dtype) == source.dtype else real


def without_products(
    dtypes: Sequence[np.dtype], real: np.dtype, trace: Callable[[list[np.dtype]], Graph]
) -> list[np.dtype]:
    """Return dtypes for a function's inputs under which it multiplies no integers, if it can.

    Such products might wrap around. So while the function has any, each integer input in turn is
    tried as `real`. It stays an integer if the function then fails to trace, as it does for an
    index.

    Args:
        dtypes: those of the inputs, as they were given.
        trace: traces the function on inputs of the dtypes that it is passed.
    """
    chosen = list(dtypes)
    for i, dtype in enumerate(dtypes):
        if getattr(dtype, "kind", "") != "i":
            continue
        graph = trace(chosen)
        if not _multiplies_integers(graph) or i in _known_indices(graph):
            continue

        trial = chosen.copy()
        trial[i] = real
        try:
            trace(trial)
        except (TypeError, ValueError, IndexError):
            _known_indices(graph).add(i)
        else:
            chosen = trial
    return chosen


@functools.lru_cache(maxsize=128)
def _known_indices(graph: Graph) -> set[int]:
    """Return the graph's lasting set of the inputs that were refused as floats.

    `without_products` adds to it, so that no later call pays for a failing trace again.
    """
    return set()


@functools.lru_cache(maxsize=128)
def _multiplies_integers(graph: Graph) -> bool:
    """Return whether the graph has a product or a power whose result is a signed integer."""
    return any(
        equation.primitive.name in _PRODUCTS and equation.outvars[0].aval.dtype.kind == "i"
        for equation in equations_in(graph.jaxpr)
    )
