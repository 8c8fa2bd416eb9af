"""Calling a function on traced values, whether it is written in `jax.numpy` or in NumPy.

Putting the stand-ins in place while a function is traced.

A module shows its stand-ins to the tracing thread alone. A method of a class, and a name that the
function has imported, cannot be hidden so. Each gives way to a `_Dispatcher`, which passes on to
the original every attribute, and every call but the tracing thread's on traced values.
"""

import contextlib
import contextvars
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from traceback import FrameSummary
from typing import Any

import jax
import numpy as np

from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.numpy_arrays import NeedsValuesError, is_numpy_like, unwrapped, wrapped
from lmjax.tracing.stand_ins import functions, splines

StandIn = Callable[..., Any]  # it takes the original, and then the original's arguments

# By module and name.
STAND_INS: dict[tuple[str, str], StandIn] = {
    **splines.STAND_INS,
    **functions.STAND_INS,
}
# By a part of the path of the library's file.
_ADVICE = {
    "integrate/_quad": "SciPy's integrals need plain numbers. Sum over fixed nodes, as from "
    "np.polynomial.legendre.leggauss.",
    "scipy/integrate": "SciPy's integrators need plain numbers. Use diffrax, or fixed steps.",
    "scipy/optimize": "SciPy's solvers need plain numbers. Take a few Newton steps, or use "
    "lmjax.solve.",
    "scipy/stats": "This part of scipy.stats needs plain numbers. Write out its formula.",
    "scipy/interpolate": "Through fitted values, only CubicSpline, make_interp_spline and "
    "interp1d are traced, on fixed knots. Use one of those, or np.interp.",
    "scipy/ndimage": "scipy.ndimage needs plain numbers. Use np.convolve, or jax.numpy.",
    "scipy/linalg": "scipy.linalg needs plain numbers. Use np.linalg or jax.scipy.linalg.",
    "/pandas/": "pandas needs plain numbers. Use its columns as NumPy arrays.",
}


_lock = threading.RLock()  # held by the one thread whose stand-ins are in place
_this_thread = threading.local()


@contextlib.contextmanager
def standing_in(function: Any) -> Iterator[None]:
    """A library's function is also replaced where `function` has imported it by name."""
    scope = getattr(function, "__globals__", {})
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    imported = {name: scope[name] for name in names if name in scope}
    with _lock, contextlib.ExitStack() as undo:
        # Those of an enclosing call stay in place.
        undo.callback(setattr, _this_thread, "overlay", _overlay())
        _this_thread.overlay = dict(_overlay() or {})
        for owner, name, stand_in in _targets(names, scope):
            original = vars(owner)[name]
            if type(original) is _Dispatcher:
                continue
            dispatcher = _Dispatcher(original, stand_in)
            if isinstance(owner, types.ModuleType):
                _this_thread.overlay[id(original)] = dispatcher
                undo.callback(setattr, owner, "__class__", type(owner))
                owner.__class__ = _OverlaidModule
            else:
                undo.callback(setattr, owner, name, original)
                setattr(owner, name, dispatcher)
            for alias, value in imported.items():
                is_bound = type(value) is types.MethodType and value.__func__ is original
                if is_bound or value is original:
                    undo.callback(scope.__setitem__, alias, value)
                    scope[alias] = (
                        dispatcher.__get__(value.__self__, owner) if is_bound else dispatcher
                    )
        yield


def _overlay() -> dict[int, "_Dispatcher"] | None:
    """By the id of each function of a module that has one. None unless this thread is tracing."""
    return getattr(_this_thread, "overlay", None)


class _OverlaidModule(types.ModuleType):
    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return (_overlay() or {}).get(id(value), value)


class _Dispatcher:
    def __init__(self, original: Any, stand_in: StandIn) -> None:
        self.__wrapped__ = original
        self.__doc__ = original.__doc__
        self._stand_in = stand_in

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        if _overlay() is not None and any(map(_is_traced, jax.tree.leaves((args, keywords)))):
            return self._stand_in(self.__wrapped__, *wrapped(args), **wrapped(keywords))
        return self.__wrapped__(*args, **keywords)

    def __get__(self, instance: object, owner: type) -> Any:
        """As a method."""
        if _overlay() is None:
            return self.__wrapped__.__get__(instance, owner)
        return self if instance is None else types.MethodType(self, instance)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that a ufunc is still an instance of `np.ufunc`."""
        return type(self.__wrapped__)


def _targets(names: Sequence[str], scope: dict[str, Any]) -> Iterator[tuple[Any, str, StandIn]]:
    """The module or class that holds each original, its name there, and its stand-in."""
    for (module, path), stand_in in STAND_INS.items():
        *classes, name = path.split(".")
        owner = sys.modules.get(module)
        if classes:
            owner = getattr(owner, classes[0], None)
        ancestors = getattr(owner, "__mro__", [owner])
        holders = [holder for holder in ancestors if name in getattr(holder, "__dict__", ())]
        if holders:
            yield holders[0], name, stand_in
    # Its ufuncs take what NumPy's do, but not the arrays that jax.numpy returns.
    special = sys.modules.get("scipy.special")
    for name in {getattr(scope.get(name), "__name__", name) for name in names} if special else ():
        if isinstance(vars(special).get(name), np.ufunc):
            yield special, name, lambda original, *args, **named: original(*args, **named)


def _is_traced(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype == object:
        return any(map(is_numpy_like, leaf.flat))
    return is_traced(leaf) or isinstance(leaf, splines.ThroughTracedValues)


def advice_for(frames: Sequence[FrameSummary]) -> str | None:
    """For the first library that the caller's line went into."""
    paths = [frame.filename.replace("\\", "/") for frame in frames]
    return next((text for path in paths for part, text in _ADVICE.items() if part in path), None)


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
class TraceAttempt:
    """The trace in progress."""

    prefers_numpy: bool = False
    used_numpy: bool = False


attempt = contextvars.ContextVar[TraceAttempt]("attempt")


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
    (own or TraceAttempt()).used_numpy = True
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
