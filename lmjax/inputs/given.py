"""The one way in for an array: taken apart, once, into values, labels, gaps and a unit.

Units, of astropy or of pint. Neither is imported: whoever has a quantity has done that.

Views of arrays on disk, or not yet computed, that read nothing until they are sliced.
"""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lmjax.inputs import arrays
from lmjax.problem.rows import as_read


def without_unit(value: Any) -> tuple[Any, Any]:
    """The bare numbers, and their unit or None."""
    if hasattr(type(value), "magnitude") and hasattr(type(value), "units"):
        return value.magnitude, value.units
    if hasattr(type(value), "unit") and type(value).__module__.startswith("astropy"):
        return value.value if hasattr(value, "value") else value.data, value.unit
    return value, None


def converted(values: Any, source: Any, target: Any, names: tuple[str, str], power: int) -> Any:
    """From one unit to another. Numbers with no unit are taken to be in the target already.

    `power` is 0 for a value, 1 for a spread and 2 for a variance. A spread is a number of steps
    of its scale, so it ignores the zero of a temperature and the reference of a decibel.
    """
    if source is None or source is target and power < 2:
        return values
    try:
        if hasattr(source, "to"):  # astropy's
            return _by_astropy(values, source, target, power)
        return _by_pint(
            values, source, source._REGISTRY.Unit("" if target is None else target), power
        )
    except (TypeError, ValueError, AttributeError):
        wanted = "has none" if target is None else f"is in {target}"
        raise ValueError(
            f"{names[0]} has the unit {source}, but {names[1]} {wanted}. Give them units that can "
            "be converted, or plain numbers."
        ) from None


def _by_astropy(values: Any, source: Any, target: Any, power: int) -> Any:
    if not power:
        return source.to("" if target is None else target, values * 1.0)
    source, target = (getattr(unit, "function_unit", unit) for unit in (source, target))
    return values * source.to("" if target is None else target**power)


def _by_pint(values: Any, source: Any, target: Any, power: int) -> Any:
    quantity = source._REGISTRY.Quantity
    if not power:
        return quantity(values * 1.0, source).to(target).magnitude

    def step(unit: Any) -> tuple[Any, bool]:
        """A difference, or on a logarithmic scale the logarithm of a ratio; and which it is."""
        zero, one, two = (quantity(number, unit).to_root_units() for number in (0.0, 1.0, 2.0))
        if math.isclose((two - one).magnitude, (one - zero).magnitude, rel_tol=1e-6):
            return one - zero, False
        return quantity(math.log(one.magnitude / zero.magnitude)), True

    (have, is_ratio), (want, wants_ratio) = step(source), step(target)
    if is_ratio != wants_ratio:
        raise TypeError("Only one of the scales is logarithmic.")
    return values * (have / want**power).to("").magnitude


def transposed(array: Any, order: tuple[int, ...]) -> Any:
    if order == tuple(range(len(order))):
        return array
    return array.transpose(order) if hasattr(array, "transpose") else Stored(array, order)


class Stored:
    """Any sliceable array with its axes in a new order. A thread's latest slice is remembered."""

    def __init__(self, array: Any, order: tuple[int, ...] | None = None) -> None:
        self._array, self._order = array, order or tuple(range(len(array.shape)))
        self._latest = threading.local()
        self.shape, self.dtype = tuple(array.shape[axis] for axis in self._order), array.dtype
        chunks = getattr(array, "chunks", None)
        self.chunks = chunks and tuple(chunks[axis] for axis in self._order)

    def __getitem__(self, box: Any) -> np.ndarray:
        box = box if isinstance(box, tuple) else (box,)
        if getattr(self._latest, "box", None) != box:
            own = dict(zip(self._order, box, strict=False))
            source = tuple(own.get(axis, slice(None)) for axis in range(len(self.shape)))
            self._latest.values = as_read(self._array[source]).transpose(self._order)
            self._latest.box = box
        return self._latest.values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(as_read(self._array[...]), dtype).transpose(self._order)


class Present:
    """True where a `Stored` array is not NaN and `mask` is true, from the same reads."""

    def __init__(self, source: Stored, mask: Any) -> None:
        self._source, self._given = source, True if mask is None else mask
        self._mask = np.broadcast_to(self._given, source.shape)
        self.shape, self.dtype, self.chunks = source.shape, np.dtype(bool), source.chunks

    def within(self, mask: Any) -> "Present":
        return Present(self._source, np.logical_and(self._given, mask))

    def __getitem__(self, box: Any) -> np.ndarray:
        return np.logical_and(~np.isnan(self._source[box]), self._mask[box])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.logical_and(~np.isnan(np.asarray(self._source)), self._mask)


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
        values = converted(self.values, self.unit, other.unit, names, is_spread * power)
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
    bare, unit = without_unit(value)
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
