"""Calling a function on traced values, whether it is written in `jax.numpy` or in NumPy."""

import contextvars
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lmjax.tracing.numpy_arrays import unwrapped, wrapped
from lmjax.tracing.stand_ins.patching import advice_for, standing_in
from lmjax.tracing.tracers import is_traced
from lmjax.tracing.ufuncs import NeedsValuesError

# JAX's errors where a function asks for a value.
_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LIBRARIES = tuple(
    str(Path(file).parent) for file in (jax.__file__, np.__file__, Path(__file__).parent)
)
_STORE = (
    "This stores a traced value in a plain array. Begin with np.zeros_like(x), not np.zeros(n) or "
    "np.empty(n), or collect the values in a list."
)


@dataclass
class Attempt:
    """The trace in progress."""

    prefers_numpy: bool = False
    used_numpy: bool = False


attempt = contextvars.ContextVar[Attempt]("attempt")


class UntraceableError(TypeError):
    """The function needs concrete values, so JAX cannot trace it."""


def call_traced(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """On JAX's own arrays if it takes them, and else on arrays that act as NumPy's do."""
    if (own := attempt.get(None)) is None or not own.prefers_numpy:
        try:
            return function(*args, **keywords)
        except Exception as error:
            if not any(map(is_traced, jax.tree.leaves((args, keywords)))):
                raise
            first: Exception | None = error
    else:
        first = None
    try:
        with standing_in(function):
            named = {name: wrapped(value, True) for name, value in keywords.items()}
            found = unwrapped(function(*wrapped(args, True), **named))
    except Exception as error:  # compiled code refuses an array of objects in many ways
        if first is None:
            return function(*args, **keywords)
        if isinstance(first, UntraceableError):  # from a function within, and with its line
            raise first from first.__cause__
        cause = error if isinstance(error, NeedsValuesError) else error.__cause__
        if not (isinstance(first, _NEEDS_VALUES) or isinstance(cause, NeedsValuesError)):
            raise first from None
        raise refusal(function, error) from error
    (own or Attempt()).used_numpy = True
    return found


def as_one_array(output: Any) -> Any:
    """NumPy's, unless the function has made one of JAX's."""
    if type(output) is np.ndarray:
        return output
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
    return jax.numpy.asarray(output) if is_jax else np.asarray(output)


def name_of(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def refusal(function: Any, error: BaseException) -> UntraceableError:
    """With the caller's own line, and what to write there."""
    every = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in every if not frame.filename.startswith(_LIBRARIES)]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" at {own[-1].filename}, line {own[-1].lineno}:\n    {own[-1].line}\n" if own else ". "
    cause = error if isinstance(error, NeedsValuesError) else error.__cause__
    inside = every[every.index(own[-1]) + 1 :] if own else every
    advice = advice_for(inside) or (
        _STORE
        if "setting an array element" in str(error)
        else str(cause)
        if isinstance(cause, NeedsValuesError)
        else f"On traced arrays it raises {type(error).__name__}: "
        f"{str(error).partition(chr(10))[0].rstrip('.'):.150}. Write it with jax.numpy."
    )
    return UntraceableError(f"{name_of(function)} cannot be traced{place}{advice}")
