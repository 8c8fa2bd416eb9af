"""Noticing that a value which a function reads has changed.

`jax.jit` keeps using the old value of a global, a closure or an attribute. A fitter that
did so would return a confident answer to the previous question.
"""

import functools
import os
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

_MAX_DEPTH = 6
_MAX_ITEMS = 256  # in one container
_LIBRARIES = (
    *(sysconfig.get_paths()[key] for key in ("stdlib", "purelib")),
    f"{Path(__file__).parents[1]}{os.sep}",
)
_VALUES = (int, float, complex, str, bytes, np.generic)
_MISSING = object()

Watch = tuple[Callable[[], Any], Any]  # how to read a value, and what it was


def watch(function: Any) -> list[Watch]:
    return list(_walk(function, _MAX_DEPTH, set()))


def holds(watched: Watch) -> bool:
    read, old = watched
    try:
        new = read()
    except (IndexError, ValueError):
        return False
    return new is old or (type(new) is type(old) and isinstance(old, _VALUES) and bool(new == old))


def _walk(value: Any, depth: int, seen: set[int]) -> Iterator[Watch]:
    if depth == 0 or id(value) in seen:
        return
    seen.add(id(value))
    for read in _readers(value):
        try:
            inner = read()
        except ValueError:  # a closure cell that is not filled yet
            continue
        yield read, inner
        yield from _walk(inner, depth - 1, seen)


def _readers(value: Any) -> list[Callable[[], Any]]:
    """One function for each thing that `value` holds."""
    if isinstance(value, types.FunctionType):
        cells = [_attribute(cell, "cell_contents") for cell in value.__closure__ or ()]
        if value.__code__.co_filename.startswith(_LIBRARIES):
            return [_attribute(value, "__wrapped__")] if hasattr(value, "__wrapped__") else []
        names = _names(value.__code__) & value.__globals__.keys()
        own = ["__code__", *(n for n in ("__defaults__", "__kwdefaults__") if getattr(value, n))]
        return (
            cells
            + [functools.partial(value.__globals__.get, name, _MISSING) for name in names]
            + [_attribute(value, name) for name in own]
        )
    if isinstance(value, types.MethodType):
        return [_attribute(value, "__self__"), _attribute(value, "__func__")]
    if isinstance(value, functools.partial):
        return [_attribute(value, name) for name in ("func", "args", "keywords")]
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject or isinstance(value, np.memmap):
            return []
        return [lambda: zlib.crc32(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)]
    if isinstance(value, dict):
        keys = list(value)[:_MAX_ITEMS]
        return [value.__len__, *(functools.partial(value.get, key, _MISSING) for key in keys)]
    if isinstance(value, list | tuple):
        places = range(min(len(value), _MAX_ITEMS))
        return [value.__len__, *(functools.partial(value.__getitem__, i) for i in places)]
    if isinstance(value, types.ModuleType | type) or type(value).__module__.startswith("jax"):
        return []
    readers = [_attribute(value, "__dict__")] if hasattr(value, "__dict__") else []
    if callable(value) and isinstance(type(value).__call__, types.FunctionType):
        readers.append(_attribute(type(value), "__call__"))
    return readers


def _attribute(owner: Any, name: str) -> Callable[[], Any]:
    return functools.partial(getattr, owner, name, _MISSING)


def _names(code: types.CodeType) -> set[str]:
    nested = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return set(code.co_names).union(*nested)
