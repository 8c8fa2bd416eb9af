"""A copy of a function that keeps the present values of its closure and its globals.

A function that was made in a loop sees the last value of the loop's variable for ever after. Its
snapshot does not. Nothing else is copied, so a change inside an array or an object still shows.
"""

import builtins
import contextlib
import copy
import dataclasses
import functools
import types
from typing import Any, TypeVar

from lmjax.tracing.sameness import bytecode
from lmjax.tracing.sameness.bytecode import reads_of

_Value = TypeVar("_Value")

# A tuple with more items than this is taken to hold data, and is not searched for functions.
_MAX_ITEMS = 64


def snapshot(value: _Value) -> _Value:
    """Copy a function, or those in a tuple, a dict, a partial or one of lmjax's own objects."""
    return _Copier().copy(value)


class _Copier:
    """One snapshot, which copies each function once."""

    def __init__(self) -> None:
        self._functions: dict[types.FunctionType, types.FunctionType] = {}  # they may be recursive

    def copy(self, value: Any) -> Any:
        """Copy a value that is or holds the caller's functions. Return any other as it is."""
        kind = type(value)
        # A pure module is a known library, such as NumPy, whose functions need no copy.
        if kind is types.FunctionType and not bytecode.is_pure(value.__globals__.get("__name__")):
            return self._functions.get(value) or self._function(value)
        if kind is types.MethodType:
            return types.MethodType(self.copy(value.__func__), value.__self__)
        if kind is functools.partial:
            keywords = {name: self.copy(item) for name, item in value.keywords.items()}
            return functools.partial(self.copy(value.func), *self.copy(value.args), **keywords)
        is_ours = kind.__module__.startswith("lmjax.")
        if kind is tuple and len(value) <= _MAX_ITEMS:
            return tuple(map(self.copy, value))
        if is_ours and isinstance(value, tuple):
            return kind(*map(self.copy, value))
        if kind is dict and value and all(map(callable, value.values())):  # as ties are
            return {key: self.copy(item) for key, item in value.items()}
        if is_ours and (dataclasses.is_dataclass(kind) or callable(value)):
            record = copy.copy(value)
            vars(record).update({name: self.copy(item) for name, item in vars(value).items()})
            return record
        return value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """Copy a function with new cells, and with new globals that hold only what it reads."""
        code = function.__code__
        cells = function.__closure__ or ()
        scope = {"__name__": function.__globals__.get("__name__"), "__builtins__": builtins}
        new_cells = tuple(types.CellType() for _ in cells)
        copied = types.FunctionType(
            code, scope, function.__name__, function.__defaults__, new_cells
        )

        self._functions[function] = copied  # first, since it may refer to itself
        copied.__kwdefaults__ = function.__kwdefaults__
        vars(copied).update(vars(function))
        for name in reads_of(code).global_names:
            if name in function.__globals__:
                scope[name] = self.copy(function.__globals__[name])
        for cell, new_cell in zip(cells, new_cells, strict=True):
            with contextlib.suppress(ValueError):  # it is not filled yet
                new_cell.cell_contents = self.copy(cell.cell_contents)
        return copied
