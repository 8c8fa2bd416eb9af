"""The one way in for an array: taken apart, once, into values, labels, gaps and a unit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lmjax.inputs import arrays, units

_PLAIN = frozenset({int, float, complex, bool, np.ndarray, np.float64, np.float32})
_BARE = _PLAIN | {type(None)}


@dataclass(frozen=True, eq=False)
class Given:
    name: str  # of the argument
    values: Any
    indexes: tuple[Any, ...] | None = None  # for each axis, a pandas index or None
    dims: tuple[Any, ...] | None = None  # xarray's
    gaps: Any = None  # true where a value is masked
    unit: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def moved(self, move: Callable[[Any], Any]) -> "Given":
        """With its values and gaps rearranged, and so with no labels."""
        gaps = None if self.gaps is None else move(self.gaps)
        return Given(self.name, move(self.values), gaps=gaps, unit=self.unit)

    def row(self, place: int) -> "Given":
        return Given(self.name, self.values[place], self.indexes and self.indexes[1:])

    def filled(self, filler: Any = np.nan) -> Any:
        return self.values if self.gaps is None else np.where(self.gaps, filler, self.values)

    def in_unit_of(self, other: "Given", is_spread: bool = False, power: int = 1) -> "Given":
        names = self.name, other.name
        values = units.converted(self.values, self.unit, other.unit, names, is_spread * power)
        return replace(self, values=values, unit=other.unit)

    def following(self, axis: int, index: Any, owner: str) -> "Given":
        """With one axis in the order of another argument's labels."""
        own: Any = self.indexes and self.indexes[axis]
        if own is None or index is None or own.equals(index):
            return self
        order = (slice(None),) * axis + (_order(own, index, self.name, owner),)
        indexes = tuple(index if a == axis else i for a, i in enumerate(self.indexes or ()))
        return replace(self.moved(lambda array: array[order]), indexes=indexes, dims=self.dims)


def take_apart(value: Any, name: str) -> Given:
    if type(value) in _PLAIN or isinstance(value, jax.Array):
        return Given(name, arrays.as_array(value, name))
    if isinstance(value, Given):
        return value
    if isinstance(value, list | tuple) and not all(map(_is_plain, value)):
        return stacked([take_apart(item, name) for item in value])
    if has_dims(value):
        indexes = tuple(value.indexes.get(dim) for dim in value.dims)
        return replace(take_apart(value.data, name), indexes=indexes, dims=tuple(value.dims))
    if hasattr(value, "iloc"):
        return Given(name, arrays.as_array(value, name), tuple(value.axes))
    bare, unit = units.without_unit(value)
    values, gaps = _without_mask(bare)
    return Given(name, arrays.as_array(values, name), gaps=gaps, unit=unit)


def is_bare(values: Iterable[Any]) -> bool:
    """Whether there are no labels, gaps, units or names, however deep."""
    for value in values:
        if type(value) not in _BARE and not isinstance(value, jax.Array):
            items = value.values() if type(value) is dict else value
            if not (type(value) in (dict, list, tuple) and is_bare(items)):
                return False
    return True


def has_dims(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def has_same_labels(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return first.equals(second) or set(_with_levels_of(first, second)) == set(second)


def stacked(items: Sequence[Given]) -> Given:
    """Along a new first axis, in the labels and the unit of the first that has them."""
    model = next((item for item in items if item.indexes), items[0])
    if any(item.shape != model.shape for item in items):
        raise ValueError(arrays.RAGGED.format(model.name))
    for axis, index in enumerate(model.indexes or ()):
        items = [item.following(axis, index, f"another row of {model.name}") for item in items]
    whole = joined([item.moved(lambda array: array[None]) for item in items], 0)
    return replace(whole, indexes=model.indexes and (None, *model.indexes))


def joined(items: Sequence[Given], axis: int) -> Given:
    """End to end, in the unit of the first that has one."""
    model = next((item for item in items if item.unit is not None), items[0])
    values = [item.in_unit_of(model).values for item in items]
    gaps = None
    if any(item.gaps is not None for item in items):
        own = [np.zeros(item.shape, bool) if item.gaps is None else item.gaps for item in items]
        gaps = np.concatenate(own, axis)
    return Given(
        model.name, arrays.library(*values).concatenate(values, axis), gaps=gaps, unit=model.unit
    )


def _is_plain(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return all(map(_is_plain, item))
    return (
        type(item) in _PLAIN
        or not hasattr(item, "shape")
        or isinstance(item, jax.Array | np.generic)
    )


def _without_mask(value: Any) -> tuple[Any, Any]:
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(value), np.ma.getmaskarray(value)
    if hasattr(type(value), "unmasked"):  # astropy's
        return value.unmasked, np.asarray(value.mask)
    if isinstance(getattr(value, "_meta", None), np.ma.MaskedArray):  # dask's
        from dask.array import ma

        return ma.getdata(value), ma.getmaskarray(value)
    return value, None


def _with_levels_of(index: Any, other: Any) -> Any:
    has_same = (
        index.nlevels > 1 and None not in index.names and set(index.names) == set(other.names)
    )
    return index.reorder_levels(other.names) if has_same else index


def _order(own: Any, wanted: Any, name: str, owner: str) -> np.ndarray:
    own = _with_levels_of(own, wanted)
    for index, whose in ((own, name), (wanted, owner)):
        if not index.is_unique:
            raise ValueError(
                f"The labels of {name} differ from those of {owner}, and in the index of {whose} "
                f"{index[index.duplicated()][0]!r} repeats, so the pairing is unclear. Give both "
                "the same index, or pass plain arrays."
            )
    order = own.get_indexer(wanted) if own.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    if len(own) != len(wanted) or (order < 0).any():
        odd, whose = (
            (wanted[order < 0], owner) if (order < 0).any() else (own[~own.isin(wanted)], name)
        )
        raise ValueError(
            f"The labels (index or coordinates) of {name} differ from those of {owner}: only "
            f"{whose} has {odd.tolist()[0]!r}. Give both the same, or pass plain arrays to pair "
            "them by position."
        )
    return order
