"""A table as x, in the form in which the model reads it.

A model may read a table by the names of its columns, or as a matrix. `as_columns` finds out which,
by calling the model on a stand-in that notes what is asked of it. The answer is `Columns` or a
`Matrix`. Both are pytrees, so they are traced and batched as any other x is.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, take_apart
from lmjax.tracing.jax_modes import with_keys

# A table of any library's, such as pandas or Polars.
Table = Any


@jax.tree_util.register_pytree_node_class
class Columns(tuple[Numbers, ...]):
    """A tuple of columns that also gives `x["dose"]`, `x.dose`, and `x[["a", "b"]]` as a matrix."""

    _names: tuple[Hashable, ...]

    @classmethod
    def of(cls, names: Iterable[Hashable], columns: Iterable[Numbers]) -> "Columns":
        """Return these columns under these names."""
        table = cls(columns)
        table._names = tuple(names)
        return table

    def __getitem__(self, key: Any) -> Numbers:
        if isinstance(key, list):
            return arrays.library(*self).stack([self[name] for name in key], axis=1)
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"x has no column {key!r}. It has {list(self._names)}.")
            key = self._names.index(key)
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Numbers:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"x has no column {name!r}.")
        return self[name]

    def tree_flatten(self) -> tuple[Sequence[Numbers], Sequence[Hashable]]:
        return tuple(self), self._names

    tree_unflatten = of


class Matrix(NamedTuple):
    """A whole table, held transposed so that its points are last, as those of every other x are."""

    transposed: Numbers


def as_model_sees(x: PyTree) -> PyTree:
    """Return x as the model gets it, with a `Matrix` upright and any random keys restored."""
    if type(x) is np.ndarray:
        return x
    return x.transposed.T if type(x) is Matrix else with_keys(x)


def is_table(x: object) -> bool:
    return hasattr(x, "columns") and not isinstance(x, Columns)


def as_columns(table: Table, call: Callable[[Table], object]) -> Columns | Matrix:
    """Return the columns that a model reads by name, or the whole table if it reads none.

    `call` calls the model with its argument as x.
    """
    probe = _Probe(table)
    with contextlib.suppress(Exception):  # the fit itself will meet it, and say more
        call(probe)

    names = probe._asked
    missing = names.keys() - set(table.columns)
    if missing:
        raise KeyError(f"x has no column {missing.pop()!r}. It has {list(table.columns)}.")
    if names:
        return Columns.of(names, (table[name] for name in names))

    # Once transposed, the table has its rows on the second axis, which keeps pandas's labels.
    indexes = (None, table.index) if hasattr(table, "iloc") else None
    return Matrix(Given("x", arrays.as_array(table, "x").T, indexes=indexes))


class _Probe:
    """A stand-in for a table, which notes the columns that are read.

    Its own attributes begin with an underscore, since any other name may be that of a column.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._asked: dict[str, None] = {}  # a set that keeps its order

    def __getitem__(self, key: object) -> np.ndarray:
        if isinstance(key, list):
            return np.stack([self[name] for name in key], axis=1)
        if not isinstance(key, str):
            raise TypeError("The model reads x as a matrix.")
        self._asked[key] = None
        # The model gets bare numbers with NaN in any gaps, as a copy that it is free to change.
        return take_apart(self._table[key], f"x[{key!r}]").filled().copy()

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self._table.columns:
            raise AttributeError(name)
        return self[name]
