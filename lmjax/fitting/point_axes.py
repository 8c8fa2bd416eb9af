"""Finding the axes of y along which the points lie, and moving them to the end."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.vectors import Vector
from lmjax.inputs import arrays
from lmjax.inputs.stored import transposed


class Arranged(NamedTuple):
    x: Any
    y: Any
    p0: Any
    options: Any
    labels: Labels | None = None


def arrange(x: Any, y: Any, p0: Any, options: Any) -> Arranged:
    """The same arguments as plain arrays, with the points last."""
    if _has_dims(y):
        return _by_dimension(x, y, p0, options)
    if hasattr(y, "columns"):
        return _by_index(x, y, p0, options)
    if options.axis is None:
        return Arranged(x, y, p0, options)
    y = y if isinstance(y, np.ma.MaskedArray) else arrays.as_array(y, "y")
    return _by_place(x, y, p0, options, _places(options.axis, range(len(y.shape))))


def _has_dims(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape")


def _places(axis: Any, dims: Any) -> tuple[int, ...]:
    places, dims = [], list(dims)
    for one in axis if isinstance(axis, tuple | list) else [axis]:
        if not isinstance(one, int | np.integer):
            check_choice("axis", one, dims)
        elif not -len(dims) <= one < len(dims):
            raise ValueError(f"axis is {one}, but y has {len(dims)} axes.")
        places.append(
            int(one) % len(dims) if isinstance(one, int | np.integer) else dims.index(one)
        )
    if len(set(places)) < len(places):
        raise ValueError(f"axis names an axis twice: {axis}.")
    return tuple(places)


def _by_place(x: Any, y: Any, p0: Any, options: Any, places: tuple[int, ...]) -> Arranged:
    shape = tuple(y.shape)
    order = (*(axis for axis in range(len(shape)) if axis not in places), *places)
    moved, count = tuple(shape[axis] for axis in order), len(shape) - len(places)

    def like_y(value: Any, name: str) -> Any:
        if value is None or isinstance(value, _InOrder):
            return value and value.array
        array = value if isinstance(value, np.ma.MaskedArray) else arrays.as_array(value, name)
        own = tuple(array.shape)
        if len(own) == len(shape):
            return transposed(array, order)
        readings = {
            "each point": own == moved[count:] and (1,) * count + own,
            "each fit": name == "mask" and own == moved[:count] and own + (1,) * len(places),
            "y's last axes": arrays.broadcasts(own, shape)
            and tuple(((1,) * (len(shape) - len(own)) + own)[axis] for axis in order),
        }
        found = {reading: meaning for meaning, reading in readings.items() if reading}
        if len(found) > 1 and options.axis is not None:
            raise ValueError(
                f"{name} has shape {own}, which could run along {' or '.join(found.values())}. "
                f"Give it all {len(shape)} axes of y, with length 1 where it does not vary."
            )
        if len(found) > 1:
            found = {readings["each point"] or next(iter(found)): ""}
        if list(found.values()) == ["y's last axes"] or not found:
            arrays.check_broadcasts(own, shape, name, "the shape of y,")
            return transposed(array[(None,) * (len(shape) - len(own))], order) if own else array
        return array[(...,) + (None,) * len(places)] if "each fit" in found.values() else array

    def of_x(leaf: Any) -> Any:
        is_like_y = isinstance(leaf, _InOrder) or (options.x_per_fit and np.shape(leaf) == shape)
        return like_y(leaf, "x") if is_like_y else leaf

    changes = {name: like_y(getattr(options, name), name) for name in ("sigma", "mask")}
    options = dataclasses.replace(options, axis=None, curve_rank=len(places), **changes)
    return Arranged(_each_array(x, of_x), transposed(y, order), p0, options)


class _InOrder(NamedTuple):
    """An array whose axes have been arranged by their names."""

    array: Any


def _each_array(x: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(x, dict):
        return {name: _each_array(value, change) for name, value in x.items()}
    if isinstance(x, tuple) and not isinstance(x, _InOrder) and not all(map(np.isscalar, x)):
        items = [_each_array(item, change) for item in x]
        return type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    return change(x)


def _each_value(values: Any, change: Callable[[Any], Any]) -> Any:
    """Over starts, bounds or fixed values."""
    if isinstance(values, Vector):
        return Vector(change(values.values, True))  # type: ignore[call-arg]
    if isinstance(values, Mapping):
        return {name: _each_value(value, change) for name, value in values.items()}
    if type(values) in (list, tuple):
        return type(values)(_each_value(value, change) for value in values)
    return change(values)


def _by_dimension(x: Any, y: Any, p0: Any, options: Any) -> Arranged:
    import xarray as xr

    if isinstance(x, str):
        check_choice("x", x, list(y.coords))
        x = y[x]
    leaves = jax.tree.leaves(x) if isinstance(x, dict | tuple) else [x]
    named = [leaf for leaf in leaves if _has_dims(leaf)]
    axis = options.axis
    if axis is None and named:
        axis = [dim for dim in dict.fromkeys(d for a in named for d in a.dims) if dim in y.dims]
        axis = axis[-1:] if options.x_per_fit else axis
    if axis is None or axis == []:
        axis = _matching_axis(
            leaves, y.shape, [y.indexes.get(dim) for dim in y.dims], y.dims, options
        )
    places = _places(axis, y.dims)
    points = tuple(y.dims[place] for place in places)
    batch = tuple(dim for dim in y.dims if dim not in points)

    def aligned(value: Any, dims: tuple[Any, ...], may_have_own: bool = False) -> Any:
        """With the axes `dims`, after any that y lacks."""
        extra = [dim for dim in value.dims if dim not in dims]
        if set(extra) & set(y.dims) or (extra and not may_have_own):
            raise ValueError(f"An array with dimensions {value.dims} must lie along {dims}.")
        try:
            xr.align(value, y, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"An array's coordinates differ from those of y: {error}") from None
        return value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims, *extra)

    is_per_fit = any(dim in batch for leaf in named for dim in leaf.dims)

    def of_x(leaf: Any) -> Any:
        if not _has_dims(leaf) or not set(leaf.dims) & set(y.dims):
            return leaf
        dims = batch + points if is_per_fit else points
        own = aligned(leaf, dims, may_have_own=True).transpose(*dims[: -len(points)], ...)
        extra = [dim for dim in own.dims if dim not in dims]
        if extra and leaf.dims[0] in extra:
            own = own.transpose(*dims[: -len(points)], *extra, *points)
        return _InOrder(
            np.broadcast_to(own.to_numpy(), [y.sizes.get(d, own.sizes[d]) for d in own.dims])
        )

    def of_value(value: Any, is_vector: bool = False) -> Any:
        return aligned(value, batch, is_vector).to_numpy() if _has_dims(value) else value

    changes: dict[str, Any] = {
        name: _InOrder(aligned(value, batch + points).data)
        for name in ("sigma", "mask")
        if _has_dims(value := getattr(options, name))
    }
    changes |= {name: _each_value(getattr(options, name), of_value) for name in ("bounds", "fixed")}
    options = dataclasses.replace(
        options, x_per_fit=len(batch) if is_per_fit else options.x_per_fit, **changes
    )
    arranged = _by_place(_each_array(x, of_x), y.data, _each_value(p0, of_value), options, places)
    kept = y.isel(dict.fromkeys(points, 0)).drop_vars(
        [n for n, c in y.coords.items() if set(c.dims) & set(points)]
    )
    indexes = tuple(kept.get_index(dim) for dim in batch)
    return arranged._replace(
        labels=Labels(batch, kept.shape, indexes, kept.coords.to_dataset().coords)
    )


def _by_index(x: Any, y: Any, p0: Any, options: Any) -> Arranged:
    """A DataFrame has a curve in each row, or in each column."""
    names, axis = ("index", "columns"), options.axis
    if axis is None:
        leaves = jax.tree.leaves(x) if isinstance(x, dict | tuple) else [x]
        axis = _matching_axis(leaves, y.shape, y.axes, names, options)
    places = _places(axis, names)
    kept = [own for place, own in enumerate(y.axes) if place not in places]

    def of_value(value: Any, is_vector: bool = False) -> Any:
        is_labelled = hasattr(value, "reindex") and kept and set(value.index) == set(kept[0])
        return value.loc[kept[0]].to_numpy() if is_labelled and value.index.is_unique else value

    changes = {name: _each_value(getattr(options, name), of_value) for name in ("bounds", "fixed")}
    p0 = p0 if hasattr(p0, "reindex") else _each_value(p0, of_value)
    arranged = _by_place(
        x, arrays.as_array(y, "y"), p0, dataclasses.replace(options, **changes), places
    )
    dims = tuple(own.name or names[1 - places[0]] for own in kept)
    return arranged._replace(labels=Labels(dims, tuple(map(len, kept)), tuple(kept)))


def _matching_axis(xs: list[Any], shape: Any, indexes: Any, dims: Any, options: Any) -> Any:
    """Where x has no dimensions: the one axis of y that it fits, by its values or its length."""
    first: Any = max(xs, key=np.ndim, default=None)
    if options.x_per_fit or np.ndim(first) != 1 or hasattr(first, "columns"):
        size = np.shape(first)
        is_image = len(size) > 1 and not options.x_per_fit and size[-2:] == tuple(shape[-2:])
        if is_image:
            return -2, -1
        return 0 if hasattr(first, "columns") and size[0] == shape[0] != shape[-1] else -1
    fitting = [axis for axis, length in enumerate(shape) if length == len(first)]
    if len(fitting) > 1 and not arrays.is_traced(first):
        keys = [first, *([first.index] if hasattr(first, "iloc") else [])]
        equal = [
            a
            for a in fitting
            if indexes[a] is not None and any(np.array_equal(indexes[a], k) for k in keys)
        ]
        fitting = equal or fitting
    if len(fitting) > 1:
        choices = " or ".join(f"axis={dims[axis]!r}" for axis in fitting)
        raise ValueError(
            f"x has {len(first)} values, and so has more than one axis of y. Pass {choices}."
        )
    return fitting[0] if fitting else -1
