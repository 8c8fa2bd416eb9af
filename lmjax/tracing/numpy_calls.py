"""Calling a function on traced values, whether it is written in `jax.numpy` or in NumPy.

`call_traced` tries JAX's own arrays first, and then the `NumpyLike` arrays of `numpy_arrays`, which
wrap tracers so that NumPy's functions take them. If neither works, `refusal` tells the caller which
line needs concrete values, and what to write there.

Much of SciPy accepts neither kind of array. So for the second try, such functions give way to the
*stand-ins* of `stand_ins/`, without disturbing other threads. A module shows its stand-ins to the
tracing thread alone. A method of a class, and a name that the function has imported, cannot be
hidden so. Each is replaced by a `_Dispatcher`, which passes on to the original every attribute, and
every call but the tracing thread's on traced values.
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

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.numpy_arrays import NeedsValuesError, is_numpy_like, unwrapped, wrapped
from lmjax.tracing.stand_ins import functions, splines

# A stand-in takes the original function, and then the original's arguments.
StandIn = Callable[..., Any]

# The module or the class that holds an original.
_Holder = Any

# By the name of the original's module, and its dotted name there.
STAND_INS: dict[tuple[str, str], StandIn] = {
    **splines.STAND_INS,
    **functions.STAND_INS,
}

# JAX's errors where a function asks for a value.
_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

# The folders of JAX, NumPy and this package, in which the caller's own line cannot lie.
_LIBRARIES = tuple(
    str(Path(file).parent) for file in (jax.__file__, np.__file__, Path(__file__).parent)
)

# What to write instead of a call to a library, by a part of the path of the library's file.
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
_ADVICE_ON_STORING = (
    "This stores a traced value in a plain array. Begin with np.zeros_like(x), not np.zeros(n) or "
    "np.empty(n), or collect the values in a list."
)

_lock = threading.RLock()  # held by the one thread whose stand-ins are in place
_this_thread = threading.local()


class UntraceableError(TypeError):
    """The function needs concrete values, so JAX cannot trace it."""


@dataclass
class TraceAttempt:
    """What `call_traced` shares with the trace in progress.

    Attributes:
        prefers_numpy: whether to try a function as NumPy code first.
        used_numpy: whether any function has been traced as NumPy code.
    """

    prefers_numpy: bool = False
    used_numpy: bool = False


attempt = contextvars.ContextVar[TraceAttempt]("attempt")


def call_traced(function: Callable[..., PyTree], /, *args: Any, **keywords: Any) -> PyTree:
    """Call a function on JAX's arrays if it takes them, and else on arrays that act as NumPy's.

    Raises:
        UntraceableError: if it needs concrete values. Any other error is raised as it was on JAX's
            arrays.
    """
    this_attempt = attempt.get(None)
    jax_error: Exception | None = None
    if this_attempt is None or not this_attempt.prefers_numpy:
        try:
            return function(*args, **keywords)
        except Exception as error:
            if not any(map(is_traced, jax.tree.leaves((args, keywords)))):
                raise
            jax_error = error

    try:
        with _standing_in(function):
            named = {name: wrapped(value, is_argument=True) for name, value in keywords.items()}
            result = unwrapped(function(*wrapped(args, is_argument=True), **named))
    except Exception as error:  # compiled code refuses an array of objects in many ways
        if jax_error is None:  # JAX's arrays have not been tried yet
            return function(*args, **keywords)
        if isinstance(jax_error, UntraceableError):  # from a function within, and with its line
            raise jax_error from jax_error.__cause__
        # If neither try failed for want of concrete values, the function has a fault of its own.
        if not isinstance(jax_error, _NEEDS_VALUES) and _need_for_values(error) is None:
            raise jax_error from None
        raise refusal(function, error) from error

    if this_attempt:
        this_attempt.used_numpy = True
    return result


def as_one_array(output: Numbers) -> AnyArray:
    """Return a function's output as an array of NumPy's, or of JAX's if it holds any of those."""
    if type(output) is np.ndarray:
        return output
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
    return jax.numpy.asarray(output) if is_jax else np.asarray(output)


def name_of(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def refusal(function: object, error: BaseException) -> UntraceableError:
    """Return the error for a failed trace, with the caller's own line and what to write there."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    of_caller = [frame for frame in outside if "site-packages" not in frame.filename] or outside

    place = ". "
    deeper_frames: Sequence[FrameSummary] = frames
    if of_caller:
        last = of_caller[-1]
        place = f" at {last.filename}, line {last.lineno}:\n    {last.line}\n"
        deeper_frames = frames[frames.index(last) + 1 :]
    advice = _advice_for(error, deeper_frames)
    return UntraceableError(f"{name_of(function)} cannot be traced{place}{advice}")


def _advice_for(error: BaseException, frames: Sequence[FrameSummary]) -> str:
    """Return what to write instead, given the frames that the caller's line went into."""
    for frame in frames:
        path = frame.filename.replace("\\", "/")
        for part, advice in _ADVICE.items():
            if part in path:
                return advice

    if "setting an array element" in str(error):
        return _ADVICE_ON_STORING
    if need := _need_for_values(error):
        return str(need)
    first_line = str(error).partition("\n")[0].rstrip(".")
    return (
        f"On traced arrays it raises {type(error).__name__}: "
        f"{first_line:.150}. Write it with jax.numpy."
    )


def _need_for_values(error: BaseException) -> NeedsValuesError | None:
    """Return the error or its direct cause, if either is a `NeedsValuesError`."""
    for candidate in (error, error.__cause__):
        if isinstance(candidate, NeedsValuesError):
            return candidate
    return None


@contextlib.contextmanager
def _standing_in(function: object) -> Iterator[None]:
    """Put the stand-ins in place, in their libraries and where `function` has imported them."""
    scope = getattr(function, "__globals__", {})
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    imported = {name: scope[name] for name in names if name in scope}

    with _lock, contextlib.ExitStack() as undo:
        # The stand-ins of an enclosing call stay in place.
        undo.callback(setattr, _this_thread, "overlay", _overlay())
        _this_thread.overlay = dict(_overlay() or {})

        for holder, name, stand_in in _targets(names, scope):
            original = vars(holder)[name]
            if type(original) is _Dispatcher:
                continue
            dispatcher = _Dispatcher(original, stand_in)

            # A module keeps its function, but gets a class that shows this thread its `overlay`
            # instead. A method is replaced for all threads.
            if isinstance(holder, types.ModuleType):
                _this_thread.overlay[id(original)] = dispatcher
                undo.callback(setattr, holder, "__class__", type(holder))
                holder.__class__ = _OverlaidModule
            else:
                undo.callback(setattr, holder, name, original)
                setattr(holder, name, dispatcher)

            # The function may also know the original by a global name of its own.
            for alias, value in imported.items():
                if type(value) is types.MethodType and value.__func__ is original:
                    undo.callback(scope.__setitem__, alias, value)
                    scope[alias] = dispatcher.__get__(value.__self__, holder)
                elif value is original:
                    undo.callback(scope.__setitem__, alias, value)
                    scope[alias] = dispatcher
        yield


def _targets(names: Sequence[str], scope: dict[str, Any]) -> Iterator[tuple[_Holder, str, StandIn]]:
    """Yield the holder of each original that has been imported, its name there, and its stand-in.

    Args:
        names: the global names and the attributes that the caller's function reads.
        scope: that function's globals.
    """
    for (module, path), stand_in in STAND_INS.items():
        *classes, name = path.split(".")
        owner = sys.modules.get(module)
        if classes:
            owner = getattr(owner, classes[0], None)
        for holder in getattr(owner, "__mro__", [owner]):  # a method may be inherited
            if name in getattr(holder, "__dict__", ()):
                yield holder, name, stand_in
                break

    # The ufuncs of `scipy.special` take a `NumpyLike`, but not the arrays that `jax.numpy` returns.
    # A dispatcher wraps those, so each ufunc that the function names can stand in for itself.
    special = sys.modules.get("scipy.special")
    if not special:
        return
    true_names = {getattr(scope.get(name), "__name__", name) for name in names}
    for name in true_names:
        if isinstance(vars(special).get(name), np.ufunc):
            yield special, name, lambda original, *args, **named: original(*args, **named)


def _overlay() -> dict[int, "_Dispatcher"] | None:
    """Return the dispatchers of modules' functions by id, or None unless this thread is tracing."""
    return getattr(_this_thread, "overlay", None)


class _OverlaidModule(types.ModuleType):
    """A module that shows the tracing thread a dispatcher for each function with a stand-in."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return (_overlay() or {}).get(id(value), value)


class _Dispatcher:
    """Acts as the original, except that the tracing thread's traced calls go to the stand-in."""

    def __init__(self, original: Any, stand_in: StandIn) -> None:
        self.__wrapped__ = original
        self.__doc__ = original.__doc__
        self._stand_in = stand_in

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        if _overlay() is not None and any(map(_holds_traced, jax.tree.leaves((args, keywords)))):
            return self._stand_in(self.__wrapped__, *wrapped(args), **wrapped(keywords))
        return self.__wrapped__(*args, **keywords)

    def __get__(self, instance: object, owner: type) -> Any:
        """Bind it as a method. Any other thread gets the original method."""
        if _overlay() is None:
            return self.__wrapped__.__get__(instance, owner)
        return self if instance is None else types.MethodType(self, instance)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The original's class, so that a ufunc is still an instance of `np.ufunc`."""
        return type(self.__wrapped__)


def _holds_traced(leaf: object) -> bool:
    """Return whether a leaf is traced, or is an array of objects or a spline with traced values."""
    if isinstance(leaf, np.ndarray) and leaf.dtype == object:
        return any(map(is_numpy_like, leaf.flat))
    return is_traced(leaf) or isinstance(leaf, splines.ThroughTracedValues)
