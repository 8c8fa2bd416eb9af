"""A table as x, in the form in which the model reads it."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.inputs import arrays
from lmjax.inputs.given import Given, take_apart
from lmjax.tracing.jax_modes import with_keys


@jax.tree_util.register_pytree_node_class
class Columns(tuple[Any, ...]):
    """A tuple that also gives `x["dose"]`, `x.dose`, and `x[["a", "b"]]` as a matrix."""

    _names: tuple[Any, ...]

    @classmethod
    def of(cls, names: Iterable[Any], columns: Iterable[Any]) -> "Columns":
        found = cls(columns)
        found._names = tuple(names)
        return found

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return arrays.library(*self).stack([self[one] for one in name], axis=1)
        if isinstance(name, str) and name not in self._names:
            raise KeyError(f"x has no column {name!r}. It has {list(self._names)}.")
        return super().__getitem__(self._names.index(name) if isinstance(name, str) else name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"x has no column {name!r}.")
        return self[name]

    def tree_flatten(self) -> tuple[Sequence[Any], Sequence[Any]]:
        return tuple(self), self._names

    tree_unflatten = of


class Matrix(NamedTuple):
    """A whole table, held with its points last as every other x is."""

    transposed: Any


def as_model_sees(x: Any) -> Any:
    if type(x) is np.ndarray:
        return x
    return x.transposed.T if type(x) is Matrix else with_keys(x)


def is_table(x: Any) -> bool:
    return hasattr(x, "columns") and not isinstance(x, Columns)


class _Probe:
    """A table that notes which of its columns are read."""

    def __init__(self, table: Any) -> None:
        self._table, self._asked = table, dict[str, None]()

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return np.stack([self[one] for one in name], axis=1)
        if not isinstance(name, str):
            raise TypeError("The model reads x as a matrix.")
        self._asked[name] = None
        return take_apart(self._table[name], f"x[{name!r}]").filled().copy()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._table.columns:
            raise AttributeError(name)
        return self[name]


def as_columns(table: Any, call: Callable[[Any], Any]) -> Columns | Matrix:
    """The columns that `call` reads by name, or if it reads none, the whole table."""
    probe = _Probe(table)
    with contextlib.suppress(Exception):  # the fit itself will meet it, and say more
        call(probe)
    for name in probe._asked.keys() - set(table.columns):
        raise KeyError(f"x has no column {name!r}. It has {list(table.columns)}.")
    if probe._asked:
        return Columns.of(probe._asked, (table[name] for name in probe._asked))
    index = table.index if hasattr(table, "iloc") else None
    values = arrays.as_array(table, "x").T
    return Matrix(Given("x", values, None if index is None else (None, index)))
