"""Reading x, y and the other arguments that have a value for each point.

`read_arrays` turns them into plain arrays with the points last. If they are plain numbers already,
that is only a conversion. Otherwise it finds the axes of y along which the points lie, and a
`Frame` lays each other argument along y, in the order of its labels and in its unit.

x may be one array, or a dict or tuple of them. `each_array` and the functions beside it walk
through x, and give each array the name that messages use, such as `x['dose']`. A table as x
is either `Columns`, a tuple whose arrays have names, or a `Matrix`, one array held transposed.

`take_apart` makes a `Given` of an argument, which holds its numbers apart from its labels, its unit
and its *gaps*, the places where a masked array has no value. That class is not the caller's
`given=`, which holds the known arguments of a function for the noise. A *spread* is a standard
deviation, such as `x_sigma`. `x_per_fit` says whether x begins with the batch axes of y, or with
how many of them.
"""

from collections.abc import Callable, Hashable, Sequence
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

# Axes of y as `fit` takes them in `axis`: a number or a name, or a list or tuple of those.
NamedAxes = Hashable | list[Hashable]


def read_arrays(call: Call) -> Curves:
    """Return the curves of a call whose y is one array, of any kind."""
    x = call.x
    # For x, y and sigma: whether it has no dtype, and so leaves the precision open.
    untyped = type(x) is list, type(call.y) is list, not hasattr(call.sigma, "dtype")
    x_sigma = None
    if call.x_sigma is not None:
        x_sigma = _x_sigma_by_name(call.x_sigma, x) or None

    if call.axis is None and is_bare(
        (x, call.y, call.sigma, call.mask, x_sigma, call.data_covariance, call.given)
    ):
        points = _bare_points(call, x_sigma)
        curves = Curves(points, call.x_per_fit, untyped=untyped)
        x = points.x
        gaps: list[Numbers] = []
    else:
        curves, gaps = _lay_out(call, x_sigma)
        curves = curves._replace(untyped=untyped)

    if isinstance(x, dict | tuple):
        safe_x = with_safe_integers(curves.points.x)
        curves = curves._replace(points=curves.points._replace(x=safe_x))
    if gaps or call.nan_policy != "propagate":
        curves = curves._replace(points=with_gaps(curves.points, gaps, call.nan_policy))
    return curves


def _bare_points(call: Call, x_sigma: dict[str, Argument] | None) -> Points:
    """Return the points of a call whose arguments have no labels, gaps or units."""
    x = each_array(call.x, "x", arrays.as_array)
    y = arrays.as_array(call.y, "y")
    sigma = mask = present = spreads = covariance = None
    if call.sigma is not None:
        sigma = arrays.as_array(call.sigma, "sigma")
    if call.mask is not None:
        mask = checked_mask(arrays.as_array(call.mask, "mask"))
    if x_sigma:
        spreads = _read_x_sigma(x_sigma, x, lambda spread, _: arrays.as_array(spread, "x_sigma"))
    if call.data_covariance is not None:
        covariance = arrays.as_array(call.data_covariance, "data_covariance")
    given = each_array(call.given, "given", arrays.as_array)
    return Points(x, y, sigma, mask, present, spreads, covariance, given)


# The arrays of x.


def each_array(x: PyTree, name: str, change: Callable[[Any, str], Any]) -> PyTree:
    """Return x with `change(array, its_name)` in place of each of its arrays.

    A list is one array, and so is a tuple of scalars. That is why `jax.tree.map` will not do.
    """
    if isinstance(x, dict):
        return {key: each_array(value, f"{name}[{key!r}]", change) for key, value in x.items()}
    if isinstance(x, tuple) and not all(map(np.isscalar, x)):
        keys = x._names if type(x) is Columns else range(len(x))
        items = [
            each_array(item, f"{name}[{key!r}]", change) for key, item in zip(keys, x, strict=True)
        ]
        if type(x) is Columns:
            return Columns.of(keys, items)
        return type(x)(*items) if hasattr(x, "_fields") else tuple(items)
    return None if x is None else change(x, name)


def _named_arrays(x: PyTree) -> list[tuple[str, Argument]]:
    """Return each array of x, after its name."""
    pairs: list[tuple[str, Argument]] = []
    each_array(x, "x", lambda leaf, name: pairs.append((name, leaf)))
    return pairs


def arrays_in(x: PyTree) -> list[Argument]:
    return [leaf for _, leaf in _named_arrays(x)]


def plain_x(x: PyTree) -> PyTree:
    """Return x without labels or units, and with NaN for its masked values."""
    return each_array(x, "x", lambda leaf, name: take_apart(leaf, name).filled())


def stays_integer(leaf: Numbers, x: PyTree) -> bool:
    """Return whether an array of x reaches the model as integers or flags, and not as floats.

    Those inside a dict or tuple do, so that a model can index with them.
    """
    return leaf.dtype.kind in "biu" and leaf is not x and type(x) is not Matrix


def with_safe_integers(x: PyTree) -> PyTree:
    """Return x with the integers inside a dict or tuple in a dtype that cannot wrap around."""

    def widen(leaf: Numbers, _: str) -> Numbers:
        if leaf.dtype.kind not in "iu":
            return leaf
        dtype = safe_dtype(leaf, np.dtype(float))
        return leaf if dtype == leaf.dtype else arrays.library(leaf).asarray(leaf, dtype)

    return each_array(x, "x", widen) if isinstance(x, dict | tuple) else x


# Finding the axes of y along which the points lie.


def _point_axes(
    xs: Sequence[Given], y: Given, axis: NamedAxes, x_per_fit: bool | int
) -> Axes | None:
    """Return the axes of the points, or None if only the shape of the model's output can tell.

    `xs` are the arrays of x, and `axis` is the caller's own choice, if there is one.
    """
    if axis is None and y.dims is not None:
        axis = _dimensions_shared_with_x([x for x in xs if x.dims], y.dims, x_per_fit)
    if axis is None and y.indexes and y.shape:
        axis = _axis_that_x_fits(xs, y, x_per_fit)
    return None if axis is None else _axis_numbers(axis, _axis_names(y))


def _axis_names(y: Given) -> Sequence[Hashable]:
    """Return what the axes of y are called: by xarray, by pandas, or else by their numbers."""
    if y.dims:
        return y.dims
    if y.indexes and y.indexes[0] is not None:
        return ("index", "columns")[: len(y.shape)]
    return range(len(y.shape))


def _dimensions_shared_with_x(
    xs: Sequence[Given], y_dims: tuple[Hashable, ...], x_per_fit: bool | int
) -> list[Hashable] | None:
    """Return the dimensions of the points, from those that x shares with y, if it shares any."""
    shared_by_array = [[dim for dim in x.dims or () if dim in y_dims] for x in xs]
    shared = list(dict.fromkeys(dim for dims in shared_by_array for dim in dims))
    if not shared:
        return None
    if x_per_fit or len(shared) == 1:
        return shared[-1:]

    # Several shared dimensions may mean one fit of an image, or a batch of curves. They are taken
    # for an image if each array spans as many of them, as its coordinates would. The caller must
    # choose if the arrays span different numbers, or if one alone has only dimensions of y.
    counts = [len(dims) for dims in shared_by_array if dims]
    is_alone = len(counts) == 1 and all(set(x.dims or ()) <= set(y_dims) for x in xs)
    if is_alone or min(counts) < max(counts):
        raise ValueError(
            f"x has the dimensions {tuple(shared)}. Pass axis={shared[-1]!r}, say, for a fit along "
            f"that one at each place on the others, or axis={tuple(shared)} for one fit of them "
            "all."
        )
    return shared


def _axis_that_x_fits(xs: Sequence[Given], y: Given, x_per_fit: bool | int) -> int | Axes:
    """Return the axis of a labelled y that x fits, by its length or else by its labels.

    This is for an x that has no dimensions. If no axis fits, the points are taken to be last.
    """
    if x_per_fit or not xs:
        return -1
    x = max(xs, key=lambda leaf: len(leaf.shape))
    if len(x.shape) != 1:
        is_grid = len(x.shape) > 1 and x.shape[-2:] == y.shape[-2:]
        return (-2, -1) if is_grid else -1

    y_indexes = y.indexes or ()

    def is_indexed_by_x(axis: int) -> bool:
        index = y_indexes[axis]
        has_labels_of_x = has_same_labels(x.indexes and x.indexes[0], index)
        return index is not None and (has_labels_of_x or np.array_equal(index, x.values))

    candidates = [axis for axis, length in enumerate(y.shape) if length == x.shape[0]]
    if len(candidates) > 1 and y_indexes[0] is None and y.dims is None:
        return -1  # y is a list of series
    if len(candidates) > 1 and not arrays.is_traced(x.values):
        candidates = list(filter(is_indexed_by_x, candidates)) or candidates
    if len(candidates) > 1:
        choices = " or ".join(f"axis={_axis_names(y)[axis]!r}" for axis in candidates)
        raise ValueError(
            f"x has {x.shape[0]} values, and so has more than one axis of y. Pass {choices}."
        )
    return candidates[0] if candidates else -1


def _axis_numbers(axes: NamedAxes, names: Sequence[Hashable]) -> Axes:
    """Return these axes as numbers from zero up. `names` are those of all the axes of y."""
    numbers = []
    for axis in axes if isinstance(axes, tuple | list) else [axes]:
        if not isinstance(axis, int | np.integer):
            check_choice("axis", axis, names)
            numbers.append(names.index(axis))
        elif -len(names) <= axis < len(names):
            numbers.append(int(axis) % len(names))
        else:
            raise ValueError(f"axis is {axis}, but y has {len(names)} axes.")
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"axis names an axis twice: {axes}.")
    return tuple(numbers)


# Arguments that have labels, gaps or units.


def _lay_out(call: Call, x_sigma: dict[str, Argument] | None) -> tuple[Curves, list[Numbers]]:
    """Lay every argument along y with its points last.

    Returns:
        The curves, and for each masked array among the arguments, where it has no value.
    """
    y = take_apart(call.y, "y")
    x = each_array(_x_or_coordinate(call), "x", take_apart)
    sigma = None if call.sigma is None else take_apart(call.sigma, "sigma")
    mask = None if call.mask is None else take_apart(call.mask, "mask")

    xs = arrays_in(x)
    predictors = [xs[0].row(0)] if type(x) is Matrix else xs  # one column speaks for a table
    axes = _point_axes(predictors, y, call.axis, call.x_per_fit)
    given = each_array(call.given, "given", take_apart)
    frame = Frame(y, axes, is_chosen=call.axis is not None)
    frame = frame.with_labels_of([*predictors, sigma, mask, *arrays_in(given)])

    given = each_array(given, "given", lambda leaf, _: _in_unit_if_like(frame.like_y(leaf), y))
    x_per_fit = _batch_rank_of_x(xs, frame) or call.x_per_fit
    laid_x = each_array(x, "x", lambda leaf, _: _lay_x(leaf, frame, x_per_fit))
    laid_y = y.moved(lambda array: transposed(array, frame.order))
    sigma = sigma and frame.like_y(sigma).in_unit_of(y, is_spread=True)

    def read_spread(value: Argument, array_of_x: Given) -> Numbers:
        spread = take_apart(value, "x_sigma").in_unit_of(array_of_x, is_spread=True)
        # A spread of one axis is the same for every fit, even where x is not.
        return _lay_x(spread, frame, len(spread.shape) > 1 and x_per_fit).filled()

    points = Points(
        x=plain_x(laid_x),
        y=laid_y.values,
        sigma=sigma and sigma.values,
        mask=mask and checked_mask(frame.like_y(mask).filled(False)),
        x_sigma=_read_x_sigma(x_sigma, x, read_spread) if x_sigma else None,
        covariance=_lay_covariance(call.data_covariance, frame),
        given=each_array(given, "given", lambda leaf, _: leaf.values),
    )
    curves = Curves(
        points,
        x_per_fit,
        frame,
        labels=_batch_labels(call.y, frame),
        y_form=YForm.of(call.y, y, frame.order),
        units={name: leaf.unit for name, leaf in [*_named_arrays(x), ("y", y)]},
    )
    all_laid = laid_y, sigma, *arrays_in(laid_x), *arrays_in(given)
    return curves, [laid.gaps for laid in all_laid if laid and laid.gaps is not None]


def _x_or_coordinate(call: Call) -> Argument:
    """Return x, or the coordinate of y that it names."""
    if not isinstance(call.x, str):
        return call.x
    if not has_dims(call.y):
        raise TypeError(
            f"x is the name {call.x!r}, so pass the table that has that column as data=."
        )
    check_choice("x", call.x, list(call.y.coords))
    return call.y[call.x]


def _in_unit_if_like(given: Given, y: Given) -> Given:
    """Convert a value of `given` to the unit of y, if it is a quantity of the same kind.

    A limit of detection must be in the unit of y, but a time of exposure keeps its own.
    """
    try:
        return given if given.unit is None else given.in_unit_of(y)
    except ValueError:
        return given


def _batch_rank_of_x(xs: list[Given], frame: Frame) -> int:
    """Return the number of batch axes if x lies along a named dimension of the batch, or else 0."""
    if not frame.y.dims:
        return 0
    batch_dims = {frame.y.dims[axis] for axis in frame.batch}
    differs_between_fits = any(batch_dims & set(x.dims or ()) for x in xs)
    return len(batch_dims) if differs_between_fits else 0


def _lay_x(leaf: Given, frame: Frame, x_per_fit: bool | int) -> Given:
    """Lay one array of x along the points of y, and along its batch too if `x_per_fit`."""
    if frame.points is None:
        return leaf
    axes = frame.order if x_per_fit else frame.points
    # For each axis of the array, the axis of y that its labels match, or None if y lacks it.
    y_axes = frame.axes_of(leaf, axes, frame.points)
    if y_axes is None or set(y_axes) == {None}:  # labels say nothing of how it lies
        return frame.like_y(leaf) if x_per_fit and leaf.shape == frame.y.shape else leaf
    if leaf.dims is None and len(y_axes) > len(axes):  # a list of series, with the points last
        return frame.in_order_of_y(leaf, len(y_axes) - 1, frame.points[-1])

    laid = frame.laid_along(leaf, axes, frame.points)
    assert laid is not None
    shape = (*(frame.y.shape[axis] for axis in axes), *laid.shape[len(axes) :])

    # An axis that y lacks, such as that of several coordinates, keeps its side of the points.
    order = list(range(len(shape)))
    if y_axes[0] is None:
        batch_rank = len(axes) - len(frame.points)
        extra_axes = range(len(axes), len(shape))
        order = [*range(batch_rank), *extra_axes, *range(batch_rank, len(axes))]
    return laid.moved(lambda array: np.broadcast_to(np.asarray(array), shape).transpose(order))


def _lay_covariance(covariance: Argument, frame: Frame) -> Numbers:
    """Return a covariance in the square of y's unit, with its rows and columns in y's order."""
    if covariance is None:
        return None
    given = take_apart(covariance, "data_covariance").in_unit_of(frame.y, is_spread=True, power=2)
    if given.indexes and len(frame.points or ()) == 1:
        for axis in range(len(given.shape))[-2:]:
            given = frame.in_order_of_y(given, axis, frame.order[-1])
    return given.filled()


def _batch_labels(original_y: Argument, frame: Frame) -> Labels | None:
    """Return the labels of the batch axes, or None unless each of them has some."""
    y = frame.y
    batch = frame.batch
    if y.dims is not None and has_dims(original_y):
        point_dims = [dim for axis, dim in enumerate(y.dims) if axis not in batch]
        coords_of_points = [
            name for name, coord in original_y.coords.items() if set(coord.dims) & set(point_dims)
        ]
        fits = original_y.isel(dict.fromkeys(point_dims, 0)).drop_vars(coords_of_points)
        indexes = tuple(map(fits.get_index, fits.dims))
        return Labels(fits.dims, fits.shape, indexes, coords=fits.coords.to_dataset().coords)

    if not (y.indexes and batch) or any(y.indexes[axis] is None for axis in batch):
        return None
    indexes = tuple(y.indexes[axis] for axis in batch)
    dims = tuple(y.indexes[axis].name or _axis_names(y)[axis] for axis in batch)
    return Labels(dims, shape=tuple(map(len, indexes)), indexes=indexes)


# The uncertainty of x.


def _x_sigma_by_name(x_sigma: Argument, x: PyTree, name: str = "x") -> dict[str, Argument]:
    """Return the part of `x_sigma` for each array of x that has one, by the array's name.

    One number stands for all the arrays under it.
    """
    keys: Any = None
    if type(x) is Columns:
        keys = x._names
    elif isinstance(x, dict):
        keys = x.keys()

    if isinstance(x, tuple) and isinstance(x_sigma, tuple | list) and len(x_sigma) == len(x):
        keys = keys or range(len(x))
        x_sigma = dict(zip(keys, x_sigma, strict=True))
    if type(x) is Matrix:  # which is held transposed, with a row for each column
        x_sigma = x_sigma.T if np.ndim(x_sigma) == 2 else np.reshape(x_sigma, (-1, 1))

    if x_sigma is None:
        return {}
    if keys is None or not isinstance(x_sigma, dict):
        # `_named_arrays` calls this part of x "x", so its true name is put in place of that.
        return {name + inner.removeprefix("x"): x_sigma for inner, _ in _named_arrays(x)}

    spreads: dict[str, Argument] = {}
    for key, spread in x_sigma.items():
        check_choice("x_sigma", key, keys)
        spreads |= _x_sigma_by_name(spread, x[key], f"{name}[{key!r}]")
    return spreads


def _read_x_sigma(
    x_sigma: dict[str, Argument], x: PyTree, read: Callable[[Argument, Any], Numbers]
) -> tuple[Numbers, ...] | None:
    """Return `read(spread, array)` for each array of x, in the order of x's leaves.

    An array that is exact gets None, and if all are exact the result is None.
    """
    arrays_of_x = dict(_named_arrays(x))
    spreads = []
    for name in jax.tree.leaves(each_array(x, "x", lambda _, name: name)):
        spread = read(x_sigma[name], arrays_of_x[name]) if name in x_sigma else None
        is_zero = arrays.is_in_memory(spread) and not np.any(spread)
        spreads.append(None if is_zero else spread)
    return None if all(spread is None for spread in spreads) else tuple(spreads)
