"""Putting the stand-ins in place while a function is traced.

A module shows its stand-ins to the tracing thread alone. A method of a class, and a name that the
function has imported, cannot be hidden so. Each gives way to a `_Dispatcher`, which passes on to
the original every attribute, and every call but the tracing thread's on traced values.
"""

import contextlib
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from traceback import FrameSummary
from typing import Any

import jax
import numpy as np

from lmjax.tracing.numpy_arrays import is_numpy_like, wrapped
from lmjax.tracing.stand_ins import distributions, others, splines
from lmjax.tracing.tracers import is_traced

StandIn = Callable[..., Any]  # it takes the original, and then the original's arguments

# By module and name.
STAND_INS: dict[tuple[str, str], StandIn] = {
    **distributions.STAND_INS,
    **splines.STAND_INS,
    **others.STAND_INS,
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
