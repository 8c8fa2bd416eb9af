"""Turning what callers pass into arrays of the working precision.

Integer arrays stay integers, so that they can be indices, unless they might wrap around.
"""

import datetime
import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import Rows, check_not_symbolic
from lmjax.tracing.graph import Graph, equations_in
from lmjax.tracing.jax_modes import is_traced

_FLOAT32 = np.finfo(np.float32)
_TINY, _HUGE = 2 * float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
_SURELY_WIDE = 1e-3  # of a value: a span that rounding cannot blur
_SAMPLE = 4096  # values looked at for a loss of precision
_DATES, _DURATIONS = (datetime.date, np.datetime64), (datetime.timedelta, np.timedelta64)
RAGGED = (
    "{} must be a rectangular array of numbers. For curves of different lengths, pass fit a "
    "list of x and a list of y."
)
_ADVICE = {
    "M": "{} holds dates, but must hold numbers. Count from the first, in a unit of your choice: "
    "(t - t.min()) / np.timedelta64(1, 'D').",
    "m": "{} holds time differences, but must hold numbers. Divide by a unit of your choice: "
    "t / np.timedelta64(1, 's').",
}


class PrecisionWarning(UserWarning):
    """Float64 input loses its meaning when it is rounded to float32."""


class Untyped(np.ndarray):
    """Python's numbers as an array. Like JAX's weak types, they leave the precision open."""

    weak_type = True


def as_array(value: Any, name: str) -> Any:
    """An array with a shape and a dtype. One that lives on a device or a disk stays there."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if is_traced(value):
        check_not_symbolic(value.shape, name)
    if isinstance(value, jax.Array) or _is_stored(value):
        array = value
    else:
        if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
            return jnp.asarray(value)
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(RAGGED.format(name)) from error
    kind = getattr(array.dtype, "kind", "f")
    if kind == "O" and isinstance(array, np.ndarray):
        return _from_objects(array, name)
    if kind not in "biufcV" or getattr(array.dtype, "names", None):
        raise TypeError(
            _ADVICE.get(kind, "{} must hold numbers, not {}.").format(name, array.dtype)
        )
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Such as pandas makes of nullable columns, and of dates with a time zone."""
    items = [
        np.nan if type(item).__name__ in ("NoneType", "NAType") else item for item in array.flat
    ]
    odd = next((item for item in items if not isinstance(item, numbers.Number | np.bool_)), None)
    if isinstance(odd, _DATES + _DURATIONS) or type(odd).__name__ == "Period":
        raise TypeError(_ADVICE["m" if isinstance(odd, _DURATIONS) else "M"].format(name))
    if array.ndim and isinstance(odd, list | tuple | np.ndarray | jax.Array):
        raise ValueError(RAGGED.format(name))
    if odd is not None or array[()] is None:
        raise TypeError(f"{name} must hold numbers, not {type(odd).__name__}: {odd!r:.60}.")
    dtype = complex if any(isinstance(item, complex) for item in items) else float
    return np.array(items, dtype).reshape(array.shape)


def _is_stored(value: Any) -> bool:
    """A memmap, or a sliceable array such as HDF5 or Zarr."""
    if isinstance(value, np.ndarray | np.generic):
        return isinstance(value, np.memmap)
    is_sliceable = hasattr(value, "shape") and hasattr(value, "__getitem__")
    is_labelled = hasattr(value, "to_numpy")  # pandas and xarray index by label
    return is_sliceable and not is_labelled and isinstance(getattr(value, "dtype", 0), np.dtype)


def library(*values: Any) -> Any:
    """NumPy unless a value is JAX's, since each eager operation of JAX's is compiled."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def library_of(*trees: object) -> Any:
    """NumPy unless a leaf is traced, so that results which are at hand compile nothing."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


def check_flag(name: str, value: Any) -> None:
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must be True or False, without quotes, not {value!r}.")


def is_in_memory(value: Any) -> bool:
    """Whether the values can be checked now, at little cost."""
    return type(value) is np.ndarray or (
        isinstance(value, jax.Array) and not is_traced(value) and value.is_fully_addressable
    )


def working_dtype(values: Iterable[Any]) -> np.dtype:
    """The real dtype of a solve. As in JAX, Python numbers and integers do not decide it."""
    dtypes = frozenset(
        value.dtype
        for value in values
        if hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    )
    return _widest(dtypes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.cache
def _widest(dtypes: frozenset[Any], x64: bool) -> np.dtype:
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float64 if x64 and max(bits, default=64) >= 64 else np.float32)


def like_dtype(array: Any, dtype: np.dtype) -> np.dtype:
    """`dtype`, or its complex counterpart for a complex array."""
    return np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype


def warn_if_rounding_matters(array: Any, dtype: np.dtype, name: str) -> None:
    if dtype.itemsize > 4 or not isinstance(array, np.ndarray) or array.itemsize <= 4:
        return
    if array.dtype.kind not in "fi" or not array.size:
        return
    sample = array if array.ndim == 1 and array.size < _SAMPLE else array.flat[:_SAMPLE]
    sample = np.asarray(sample, float)
    first, last = sample.item(0), sample.item(-1)
    if abs(first - last) > _SURELY_WIDE * abs(first) + _TINY and _largest(sample) < _HUGE:
        return  # the usual case, for which a lone fit has no time
    sample = sample[np.isfinite(sample)]
    if sample.size == 0:
        return
    size = np.max(np.abs(sample))
    if size > float(_FLOAT32.max) or 0 < size < float(_FLOAT32.tiny):
        raise ValueError(
            f"{name} has values of size {size:.3g}, outside the range of float32. Change its "
            "units, or use float64: jax.config.update('jax_enable_x64', True)."
        )
    with np.errstate(all="ignore"):
        error = np.max(np.abs(sample - sample.astype(dtype)))
    if error > 1e-3 * np.ptp(sample) > 0:
        warn_caller(
            f"Rounding {name} to float32 moves it by up to {error:.3g}, and its values span "
            f"only {np.ptp(sample):.3g}. Subtract an offset first, or use float64: "
            "jax.config.update('jax_enable_x64', True).",
            PrecisionWarning,
        )


def _largest(values: np.ndarray) -> float:
    """In size. Far quicker on a few values than `np.abs(values).max()`."""
    return max(values.item(values.argmax()), -values.item(values.argmin()))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def check_broadcasts(shape: tuple[int, ...], target: tuple[int, ...], name: str, to: str) -> None:
    if not broadcasts(shape, target):
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to {to} {target}.")


def check_ordered(lower: Any, upper: Any, name: str) -> None:
    if not all(bound is None or is_in_memory(bound) for bound in (lower, upper)):
        return
    low = -np.inf if lower is None else np.asarray(lower)
    high = np.inf if upper is None else np.asarray(upper)
    if not np.all(low <= high):
        raise ValueError(
            f"bounds for {name} are crossed or NaN. Give (lower, upper) with lower <= upper, "
            "and None or inf for no bound."
        )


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
