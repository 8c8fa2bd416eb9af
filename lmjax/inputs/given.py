"""The one way in for an array: it is taken apart, once, into values, labels, gaps and a unit.

`take_apart` turns whatever a caller passes into a `Given`. Labels come from pandas and xarray, gaps
from masked arrays, and units from astropy and pint. None of those is imported: each is known by its
attributes, since whoever has such an object has imported its library already.

The values may be on disk, or not yet computed. `Stored` and `Present` are views of such an array,
which read nothing until they are sliced.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, DType, Numbers, Shape
from lmjax.inputs import arrays
from lmjax.problem.rows import as_read

# The labels along one axis: a pandas index, or None.
Labels = Any
# A unit of astropy's or of pint's, or None.
Unit = Any
# A slice of each of the first axes of an array, or one slice for the first.
Slices = slice | tuple[slice, ...]

# The usual types that hold nothing but numbers.
_PLAIN = frozenset({int, float, complex, bool, np.ndarray, np.float64, np.float32})
_PLAIN_OR_NONE = _PLAIN | {type(None)}


@dataclass(frozen=True, eq=False)
class Given:
    """An argument, taken apart.

    Attributes:
        name: that of the argument, for messages.
        values: the bare numbers.
        indexes: the labels of each axis, if it is an object of pandas or of xarray.
        dims: the name of each axis, if it is xarray's.
        gaps: true where a value is masked, if it is a masked array.
        unit: its unit, if it is a quantity.
    """

    name: str
    values: Numbers
    indexes: tuple[Labels, ...] | None = None
    dims: tuple[Hashable, ...] | None = None
    gaps: AnyArray = None
    unit: Unit = None

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)

    def moved(self, move: Callable[[AnyArray], AnyArray]) -> "Given":
        """Return it with its values and its gaps rearranged by `move`, and so with no labels."""
        gaps = None if self.gaps is None else move(self.gaps)
        return Given(self.name, move(self.values), gaps=gaps, unit=self.unit)

    def row(self, place: int) -> "Given":
        """Return the values and the labels at one index of the first axis, and nothing else."""
        return Given(self.name, self.values[place], indexes=self.indexes and self.indexes[1:])

    def filled(self, filler: Numbers = np.nan) -> Numbers:
        """Return the values, with `filler` in the gaps."""
        return self.values if self.gaps is None else np.where(self.gaps, filler, self.values)

    def in_unit_of(self, other: "Given", is_spread: bool = False, power: int = 1) -> "Given":
        """Return it in the unit of another argument. Numbers with no unit stay as they are.

        Args:
            is_spread: whether it is a spread of the other's values, such as sigma. That is a number
                of steps of its scale, so it ignores the zero of a temperature and the reference of
                a decibel.
            power: for a spread, 1 if it is a standard deviation, and 2 if it is a variance.
        """
        values = _convert_values(self, other, power if is_spread else 0)
        return replace(self, values=values, unit=other.unit)

    def following(self, axis: int, index: Labels, owner: str) -> "Given":
        """Return it with one axis in the order of the labels `index`, of the argument `owner`.

        If either has no labels there, the two are paired by position and nothing changes.
        """
        labels: Labels = self.indexes and self.indexes[axis]
        if labels is None or index is None or labels.equals(index):
            return self

        order = _matching_order(labels, index, self.name, owner)
        earlier_axes = (slice(None),) * axis
        reordered = self.moved(lambda array: array[(*earlier_axes, order)])
        indexes = tuple(index if i == axis else old for i, old in enumerate(self.indexes or ()))
        return replace(reordered, indexes=indexes, dims=self.dims)


# Taking arrays apart, and putting them together.


def take_apart(value: Numbers, name: str) -> Given:
    """Return the argument with this name as a `Given`. A list may hold arrays of any kind."""
    if type(value) in _PLAIN or isinstance(value, jax.Array):
        return Given(name, arrays.as_array(value, name))
    if isinstance(value, Given):
        return value
    if isinstance(value, list | tuple) and not all(map(_is_plain, value)):
        return _stack([take_apart(item, name) for item in value])
    if has_dims(value):  # its data may have gaps and a unit too
        indexes = tuple(value.indexes.get(dim) for dim in value.dims)
        return replace(take_apart(value.data, name), indexes=indexes, dims=tuple(value.dims))
    if hasattr(value, "iloc"):  # pandas'
        return Given(name, arrays.as_array(value, name), indexes=tuple(value.axes))

    unitless, unit = _split_off_unit(value)
    values, gaps = _split_off_mask(unitless)
    return Given(name, arrays.as_array(values, name), gaps=gaps, unit=unit)


def joined(items: Sequence[Given], axis: int) -> Given:
    """Return the items end to end along an axis, in the unit of the first that has one."""
    reference = next((item for item in items if item.unit is not None), items[0])
    parts = [item.in_unit_of(reference).values for item in items]

    gaps = None
    if any(item.gaps is not None for item in items):
        masks = [np.zeros(item.shape, bool) if item.gaps is None else item.gaps for item in items]
        gaps = np.concatenate(masks, axis)
    values = arrays.library(*parts).concatenate(parts, axis)
    return Given(reference.name, values, gaps=gaps, unit=reference.unit)


def is_bare(values: Iterable[Any]) -> bool:
    """Return whether there are only plain numbers and None, however deep in dicts and lists.

    Then there are no labels, gaps, units or names to read.
    """
    for value in values:
        if type(value) in _PLAIN_OR_NONE or isinstance(value, jax.Array):
            continue
        if type(value) not in (dict, list, tuple):
            return False
        if not is_bare(value.values() if type(value) is dict else value):
            return False
    return True


def has_dims(value: object) -> bool:
    """Return whether a value is an array of xarray's."""
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def _stack(items: Sequence[Given]) -> Given:
    """Stack the items along a new first axis, in the labels and unit of the first that has them."""
    reference = next((item for item in items if item.indexes), items[0])
    if any(item.shape != reference.shape for item in items):
        raise ValueError(arrays.RAGGED.format(reference.name))

    for axis, labels in enumerate(reference.indexes or ()):
        items = [item.following(axis, labels, f"another row of {reference.name}") for item in items]
    rows = [item.moved(lambda array: array[np.newaxis]) for item in items]
    indexes = (None, *reference.indexes) if reference.indexes else None
    return replace(joined(rows, axis=0), indexes=indexes)


def _is_plain(item: object) -> bool:
    """Return whether an item of a list has no labels, gaps or unit, however deep."""
    if isinstance(item, list | tuple):
        return all(map(_is_plain, item))
    return (
        type(item) in _PLAIN
        or not hasattr(item, "shape")
        or isinstance(item, jax.Array | np.generic)
    )


def _split_off_mask(value: Numbers) -> tuple[Numbers, AnyArray]:
    """Return the numbers of a masked array, and its mask. Any other value has None for a mask."""
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(value), np.ma.getmaskarray(value)
    if hasattr(type(value), "unmasked"):  # astropy's
        return value.unmasked, np.asarray(value.mask)
    if isinstance(getattr(value, "_meta", None), np.ma.MaskedArray):  # dask's
        from dask.array import ma

        return ma.getdata(value), ma.getmaskarray(value)
    return value, None


# Labels.


def has_same_labels(first: Labels, second: Labels) -> bool:
    """Return whether two axes are both labelled, and have the same labels in any order."""
    if first is None or second is None or len(first) != len(second):
        return False
    return first.equals(second) or set(_with_levels_of(first, second)) == set(second)


def _with_levels_of(labels: Labels, other: Labels) -> Labels:
    """Return a `MultiIndex` with its levels in the order of another's, if their names match."""
    has_named_levels = labels.nlevels > 1 and None not in labels.names
    if has_named_levels and set(labels.names) == set(other.names):
        return labels.reorder_levels(other.names)
    return labels


def _matching_order(labels: Labels, wanted: Labels, name: str, owner: str) -> np.ndarray:
    """Return where each of the wanted labels lies among `labels`, or raise unless they pair off.

    Args:
        name: the argument that has `labels`.
        owner: the argument that has `wanted`.
    """
    labels = _with_levels_of(labels, wanted)
    for index, holder in ((labels, name), (wanted, owner)):
        if not index.is_unique:
            raise ValueError(
                f"The labels of {name} differ from those of {owner}, and in the index of {holder} "
                f"{index[index.duplicated()][0]!r} repeats, so the pairing is unclear. Give both "
                "the same index, or pass plain arrays."
            )

    # pandas gives -1 for a label that it does not find.
    if labels.nlevels == wanted.nlevels:
        order = labels.get_indexer(wanted)
    else:
        order = np.full(len(wanted), -1)
    is_missing = order < 0

    if is_missing.any():
        unpaired = wanted[is_missing]
        holder = owner
    elif len(labels) != len(wanted):
        unpaired = labels[~labels.isin(wanted)]
        holder = name
    else:
        return order
    raise ValueError(
        f"The labels (index or coordinates) of {name} differ from those of {owner}: only "
        f"{holder} has {unpaired.tolist()[0]!r}. Give both the same, or pass plain arrays to pair "
        "them by position."
    )


# Units. Throughout, `power` is 0 for a value, 1 for a spread and 2 for a variance.


def _split_off_unit(value: Numbers) -> tuple[Numbers, Unit]:
    """Return the numbers of a quantity, and its unit. Any other value has None for a unit."""
    kind = type(value)
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):  # pint's
        return value.magnitude, value.units
    if hasattr(kind, "unit") and kind.__module__.startswith("astropy"):
        unitless = value.value if hasattr(value, "value") else value.data
        return unitless, value.unit
    return value, None


def _convert_values(given: Given, other: Given, power: int) -> Numbers:
    """Return the values of one argument in the unit of another, or raise if they cannot be."""
    source = given.unit
    target = other.unit
    if source is None or (source is target and power < 2):
        return given.values

    try:
        if hasattr(source, "to"):
            return _convert_by_astropy(given.values, source, target, power)
        return _convert_by_pint(given.values, source, target, power)
    except (TypeError, ValueError, AttributeError):
        wanted = "has none" if target is None else f"is in {target}"
        raise ValueError(
            f"{given.name} has the unit {source}, but {other.name} {wanted}. Give them units that "
            "can be converted, or plain numbers."
        ) from None


def _convert_by_astropy(values: Numbers, source: Unit, target: Unit, power: int) -> Numbers:
    """Convert from one of astropy's units to another, where a target of None is dimensionless."""
    if power == 0:
        return source.to("" if target is None else target, values * 1.0)

    # The `function_unit` of a logarithmic unit is its step, such as dB, without the reference.
    source = getattr(source, "function_unit", source)
    target = getattr(target, "function_unit", target)
    return values * source.to("" if target is None else target**power)


def _convert_by_pint(values: Numbers, source: Unit, target: Unit, power: int) -> Numbers:
    """Convert from one of pint's units to another, where a target of None is dimensionless."""
    target = source._REGISTRY.Unit("" if target is None else target)
    quantity = source._REGISTRY.Quantity
    if power == 0:
        return quantity(values * 1.0, source).to(target).magnitude

    def step_of(unit: Unit) -> tuple[Numbers, bool]:
        """Return one step of a unit's scale, and whether that scale is logarithmic.

        The step is a difference if the scale is evenly spaced, and else the logarithm of a ratio.
        """
        at_0, at_1, at_2 = (quantity(number, unit).to_root_units() for number in (0.0, 1.0, 2.0))
        if math.isclose((at_2 - at_1).magnitude, (at_1 - at_0).magnitude, rel_tol=1e-6):
            return at_1 - at_0, False
        return quantity(math.log(at_1.magnitude / at_0.magnitude)), True

    source_step, is_source_logarithmic = step_of(source)
    target_step, is_target_logarithmic = step_of(target)
    if is_source_logarithmic != is_target_logarithmic:
        raise TypeError("Only one of the scales is logarithmic.")
    return values * (source_step / target_step**power).to("").magnitude


# Views of arrays that are not in memory.


def transposed(array: Numbers, order: tuple[int, ...]) -> Numbers:
    """Return any array with its axes in a new order, without reading it."""
    if order == tuple(range(len(order))):
        return array
    return array.transpose(order) if hasattr(array, "transpose") else Stored(array, order)


class Stored:
    """A view of any sliceable array, perhaps with its axes in a new order.

    Each thread's latest slice is remembered, so that `Present` needs no second read of it.

    Attributes:
        chunks: the blocks in which the array is stored, along each axis, if it states them.
    """

    def __init__(self, array: Numbers, order: tuple[int, ...] | None = None) -> None:
        self._array = array
        self._order = order or tuple(range(len(array.shape)))
        self._latest = threading.local()
        self.shape = tuple(array.shape[axis] for axis in self._order)
        self.dtype = array.dtype
        chunks = getattr(array, "chunks", None)
        self.chunks = chunks and tuple(chunks[axis] for axis in self._order)

    def __getitem__(self, box: Slices) -> np.ndarray:
        if not isinstance(box, tuple):
            box = (box,)
        if getattr(self._latest, "box", None) != box:
            slice_of_axis = dict(zip(self._order, box, strict=False))  # by the array's own axes
            index = tuple(slice_of_axis.get(axis, slice(None)) for axis in range(len(self.shape)))
            self._latest.values = as_read(self._array[index]).transpose(self._order)
            self._latest.box = box
        return self._latest.values

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(as_read(self._array[...]), dtype).transpose(self._order)


class Present:
    """A lazy mask, which is true where a `Stored` array is not NaN and any given mask is true."""

    def __init__(self, source: Stored, mask: Numbers) -> None:
        self._source = source
        self._given_mask = True if mask is None else mask
        self._full_mask = np.broadcast_to(self._given_mask, source.shape)
        self.shape = source.shape
        self.dtype = np.dtype(bool)
        self.chunks = source.chunks

    def within(self, mask: Numbers) -> "Present":
        """Return the lazy mask that is true where both this and another mask are."""
        return Present(self._source, np.logical_and(self._given_mask, mask))

    def __getitem__(self, box: Slices) -> np.ndarray:
        return np.logical_and(~np.isnan(self._source[box]), self._full_mask[box])

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.logical_and(~np.isnan(np.asarray(self._source)), self._full_mask)
