"""From x, y and the other arguments with a value for each point to plain arrays, points last.

Finding the axes of y along which the points lie.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.columns import Columns, Matrix
from lmjax.fitting.reading.call import Argument, Call
from lmjax.fitting.reading.frame import Axes, Frame
from lmjax.fitting.reading.points import Curves, Points, YForm, checked_mask, with_gaps
from lmjax.inputs import arrays
from lmjax.inputs.arrays import safe_dtype
from lmjax.inputs.given import Given, has_dims, has_same_labels, is_bare, take_apart, transposed


def point_axes(xs: Sequence[Given], y: Given, axis: Any, x_per_fit: Any) -> Axes | None:
    """`xs` are the arrays of x. None leaves it to the model's shape."""
    if axis is None and y.dims is not None:
        axis = _dimensions_of([x for x in xs if x.dims], y.dims, x_per_fit)
    if axis is None and y.indexes and y.shape:
        axis = _matching_axis(xs, y, x_per_fit)
    return None if axis is None else _places(axis, names_of(y))


def names_of(y: Given) -> Sequence[Any]:
    is_table = y.indexes and y.indexes[0] is not None
    return y.dims or (("index", "columns")[: len(y.shape)] if is_table else range(len(y.shape)))


def _dimensions_of(xs: Sequence[Given], dims: tuple[Any, ...], x_per_fit: Any) -> list[Any] | None:
    shared = [[dim for dim in x.dims or () if dim in dims] for x in xs]
    found = list(dict.fromkeys(dim for own in shared for dim in own))
    if x_per_fit or len(found) < 2:
        return found[-1:] or None
    # The coordinates of an image come as a set. One array, or a scalar for each row, says less.
    counts = [len(own) for own in shared if own]
    is_alone = len(counts) == 1 and all(set(x.dims or ()) <= set(dims) for x in xs)
    if is_alone or min(counts) < max(counts):
        raise ValueError(
            f"x has the dimensions {tuple(found)}. Pass axis={found[-1]!r}, say, for a fit along "
            f"that one at each place on the others, or axis={tuple(found)} for one fit of them all."
        )
    return found


def _matching_axis(xs: Sequence[Given], y: Given, x_per_fit: Any) -> Any:
    """Where x has no dimensions: the one axis of y that it fits, by its labels or its length."""
    first: Any = max(xs, key=lambda x: len(x.shape), default=None)
    size, shape = tuple(first.shape) if xs else (), y.shape
    if x_per_fit or len(size) != 1:
        return (-2, -1) if len(size) > 1 and not x_per_fit and size[-2:] == shape[-2:] else -1
    fitting = [axis for axis, length in enumerate(shape) if length == size[0]]

    def is_its_index(axis: int) -> bool:
        index = y.indexes[axis]  # type: ignore[index]
        has_labels = has_same_labels(first.indexes and first.indexes[0], index)
        return index is not None and (has_labels or np.array_equal(index, first.values))

    if len(fitting) > 1 and y.indexes[0] is None and y.dims is None:  # type: ignore[index]
        return -1  # a list of series
    if len(fitting) > 1 and not arrays.is_traced(first.values):
        fitting = list(filter(is_its_index, fitting)) or fitting
    if len(fitting) > 1:
        choices = " or ".join(f"axis={names_of(y)[axis]!r}" for axis in fitting)
        raise ValueError(
            f"x has {size[0]} values, and so has more than one axis of y. Pass {choices}."
        )
    return fitting[0] if fitting else -1


def _places(axis: Any, names: Sequence[Any]) -> Axes:
    places, dims = [], list(names)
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


def read_arrays(call: Call) -> Curves:
    x, y, sigma, mask, covariance = call.x, call.y, call.sigma, call.mask, call.data_covariance
    untyped = type(x) is list, type(y) is list, not hasattr(sigma, "dtype")
    x_sigma = None if call.x_sigma is None else _like_x(call.x_sigma, x) or None
    if call.axis is None and is_bare((x, y, sigma, mask, x_sigma, covariance, call.given)):
        x, gaps = each_array(x, "x", arrays.as_array), list[Numbers]()
        points = Points(
            x,
            arrays.as_array(y, "y"),
            None if sigma is None else arrays.as_array(sigma, "sigma"),
            None if mask is None else checked_mask(arrays.as_array(mask, "mask")),
            None,
            x_sigma and _by_array_of_x(x_sigma, x, lambda a, _: arrays.as_array(a, "x_sigma")),
            None if covariance is None else arrays.as_array(covariance, "data_covariance"),
            each_array(call.given, "given", arrays.as_array),
        )
        curves = Curves(points, call.x_per_fit, untyped=untyped)
    else:
        curves, gaps = _laid_out(call, x_sigma)
        curves = curves._replace(untyped=untyped)
    if isinstance(x, dict | tuple):
        curves = curves._replace(
            points=curves.points._replace(x=with_safe_integers(curves.points.x))
        )
    if gaps or call.nan_policy != "propagate":
        curves = curves._replace(points=with_gaps(curves.points, gaps, call.nan_policy))
    return curves


def _laid_out(call: Call, x_sigma: dict[str, Argument] | None) -> tuple[Curves, list[Numbers]]:
    """For arguments that have labels, gaps or units. The gaps come second."""
    x, y = call.x, take_apart(call.y, "y")
    if isinstance(x, str):
        if not has_dims(call.y):
            raise TypeError(
                f"x is the name {x!r}, so pass the table that has that column as data=."
            )
        check_choice("x", x, list(call.y.coords))
        x = call.y[x]
    x = each_array(x, "x", take_apart)
    xs = arrays_in(x)
    sigma, mask = (
        None if value is None else take_apart(value, name)
        for name, value in (("sigma", call.sigma), ("mask", call.mask))
    )
    along = [xs[0].row(0)] if type(x) is Matrix else xs
    frame = Frame(y, point_axes(along, y, call.axis, call.x_per_fit), call.axis is not None)
    known = each_array(call.given, "given", take_apart)
    frame = frame.with_labels_of([*along, sigma, mask, *arrays_in(known)])
    known = each_array(known, "given", lambda own, _: _in_any_unit_of(frame.like_y(own), y))
    x_per_fit = _batch_axes_in(xs, frame) or call.x_per_fit
    laid_x = each_array(x, "x", lambda leaf, _: _laid_x(leaf, frame, x_per_fit))
    laid_y = y.moved(lambda array: transposed(array, frame.order))
    sigma = sigma and frame.like_y(sigma).in_unit_of(y, is_spread=True)

    def spread_of(value: Argument, leaf: Given) -> Numbers:
        spread = take_apart(value, "x_sigma").in_unit_of(leaf, is_spread=True)
        return _laid_x(spread, frame, len(spread.shape) > 1 and x_per_fit).filled()

    points = Points(
        plain_x(laid_x),
        laid_y.values,
        sigma and sigma.values,
        mask and checked_mask(frame.like_y(mask).filled(False)),
        None,
        _by_array_of_x(x_sigma, x, spread_of) if x_sigma else None,
        _laid_covariance(call.data_covariance, frame),
        each_array(known, "given", lambda own, _: own.values),
    )
    units = dict(named_arrays(x)) | {"y": y}
    laid = laid_y, sigma, *arrays_in(laid_x), *arrays_in(known)
    return Curves(
        points,
        x_per_fit,
        frame,
        labels=_labels_of(call.y, frame),
        y_form=YForm.of(call.y, y, frame.order),
        units={name: given.unit for name, given in units.items()},
    ), [a.gaps for a in laid if a and a.gaps is not None]


def _in_any_unit_of(known: Given, y: Given) -> Given:
    """A limit of detection must be in the unit of y. A time of exposure keeps its own."""
    try:
        return known if known.unit is None else known.in_unit_of(y)
    except ValueError:
        return known


def each_array(x: Any, name: str, change: Callable[[Any, str], Any]) -> Any:
    """x is one array, or a dict or tuple of them."""
    if isinstance(x, dict):
        return {key: each_array(value, f"{name}[{key!r}]", change) for key, value in x.items()}
    if isinstance(x, tuple) and not all(map(np.isscalar, x)):
        keys = x._names if type(x) is Columns else range(len(x))
        items = [each_array(a, f"{name}[{k!r}]", change) for k, a in zip(keys, x, strict=True)]
        if type(x) is Columns:
            return Columns.of(keys, items)
        return type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    return None if x is None else change(x, name)


def named_arrays(x: Any) -> list[tuple[str, Any]]:
    found: list[tuple[str, Any]] = []
    each_array(x, "x", lambda leaf, name: found.append((name, leaf)))
    return found


def arrays_in(x: Any) -> list[Any]:
    return [leaf for _, leaf in named_arrays(x)]


def plain_x(x: Any) -> PyTree:
    """Masked values become NaN."""
    return each_array(x, "x", lambda leaf, name: take_apart(leaf, name).filled())


def stays_integer(leaf: Numbers, x: PyTree) -> bool:
    """Those inside a dict or tuple do, so that a model can index with them."""
    return leaf.dtype.kind in "biu" and leaf is not x and type(x) is not Matrix


def with_safe_integers(x: PyTree) -> PyTree:
    """In a type that cannot wrap around."""

    def safe(leaf: Numbers, _: str) -> Numbers:
        dtype = safe_dtype(leaf, np.dtype(float)) if leaf.dtype.kind in "iu" else leaf.dtype
        return leaf if dtype == leaf.dtype else arrays.library(leaf).asarray(leaf, dtype)

    return each_array(x, "x", safe) if isinstance(x, dict | tuple) else x


def _batch_axes_in(xs: list[Given], frame: Frame) -> int:
    batch = {frame.y.dims[axis] for axis in frame.batch} if frame.y.dims else set()
    return len(batch) * any(batch & set(x.dims or ()) for x in xs)


def _laid_x(leaf: Given, frame: Frame, x_per_fit: bool | int) -> Given:
    if frame.points is None:
        return leaf
    axes = frame.order if x_per_fit else frame.points
    found = frame.axes_of(leaf, axes, frame.points)
    if found is None or set(found) == {None}:
        return frame.like_y(leaf) if x_per_fit and leaf.shape == frame.y.shape else leaf
    if leaf.dims is None and len(found) > len(axes):  # a list of series, with the points last
        return frame.following(leaf, len(found) - 1, frame.points[-1])
    laid = frame.laid_along(leaf, axes, frame.points)
    assert laid is not None
    count, extra = len(axes) - len(frame.points), list(range(len(axes), len(laid.shape)))
    shape = (*(frame.y.shape[axis] for axis in axes), *laid.shape[len(axes) :])
    # An axis of its own, such as that of several coordinates, keeps its side of the points.
    order = (
        [*range(count), *extra, *range(count, len(axes))] if found[0] is None else range(len(shape))
    )
    return laid.moved(lambda array: np.broadcast_to(np.asarray(array), shape).transpose(order))


def _like_x(x_sigma: Argument, x: Any, name: str = "x") -> dict[str, Argument]:
    """By the names of x's arrays. One number stands for all the arrays under it."""
    keys: Any = x._names if type(x) is Columns else x if isinstance(x, dict) else None
    if isinstance(x, tuple) and isinstance(x_sigma, tuple | list) and len(x_sigma) == len(x):
        x_sigma = dict(zip(keys := keys or range(len(x)), x_sigma, strict=True))
    if type(x) is Matrix:
        x_sigma = x_sigma.T if np.ndim(x_sigma) == 2 else np.reshape(x_sigma, (-1, 1))
    if keys is None or not isinstance(x_sigma, dict):
        return {name + label[1:]: x_sigma for label, _ in named_arrays(x) if x_sigma is not None}
    found: dict[str, Argument] = {}
    for key, spread in x_sigma.items():
        check_choice("x_sigma", key, keys)
        found |= _like_x(spread, x[key], f"{name}[{key!r}]")
    return found


def _by_array_of_x(
    spreads: dict[str, Argument], x: PyTree, read: Callable[[Argument, Any], Numbers]
) -> tuple[Numbers, ...] | None:
    """In the order of x's leaves, with None for an array that is exact."""
    names, arrays_of_x = each_array(x, "x", lambda _, name: name), dict(named_arrays(x))
    found = [
        read(spreads[name], arrays_of_x[name]) if name in spreads else None
        for name in jax.tree.leaves(names)
    ]
    found = [None if arrays.is_in_memory(a) and not np.any(a) else a for a in found]
    return tuple(found) if any(a is not None for a in found) else None


def _laid_covariance(covariance: Argument, frame: Frame) -> Numbers:
    if covariance is None:
        return None
    given = take_apart(covariance, "data_covariance").in_unit_of(frame.y, is_spread=True, power=2)
    if given.indexes and len(frame.points or ()) == 1:
        for axis in range(len(given.shape))[-2:]:
            given = frame.following(given, axis, frame.order[-1])
    return given.filled()


def _labels_of(y: Argument, frame: Frame) -> Labels | None:
    given, batch = frame.y, frame.batch
    if given.dims is not None and has_dims(y):
        points = [dim for axis, dim in enumerate(given.dims) if axis not in batch]
        dropped = [name for name, coord in y.coords.items() if set(coord.dims) & set(points)]
        kept = y.isel(dict.fromkeys(points, 0)).drop_vars(dropped)
        indexes = tuple(map(kept.get_index, kept.dims))
        return Labels(kept.dims, kept.shape, indexes, kept.coords.to_dataset().coords)
    if not (given.indexes and batch) or any(given.indexes[axis] is None for axis in batch):
        return None
    indexes = tuple(given.indexes[axis] for axis in batch)
    dims = tuple(given.indexes[axis].name or names_of(given)[axis] for axis in batch)
    return Labels(dims, tuple(map(len, indexes)), indexes)
