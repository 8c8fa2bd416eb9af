"""Reading lists of curves, and tables that have a row for each point.

The curves of either may differ in length. So all their points are read as one long curve, and a
`Groups` says which belong to each.

A table is pandas's, Polars's or astropy's, an xarray Dataset, or any mapping from names to columns.
`with_columns` first puts its columns in place of their names in the call. If the call has `by`,
`read_groups` then makes a curve of each *group*, which is a set of rows whose keys agree.

To *take apart* an argument is to make a `Given` of it, with its bare numbers, its labels and its
unit. To *lay* it along y, as a `Frame` does, is to put its axes and its labels in the order of y's.
"""

import functools
import importlib.util
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.core.refusals import GROUPS, check_compatible
from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.columns import Columns, Table
from lmjax.fitting.reading.arranging import arrays_in, each_array, read_arrays
from lmjax.fitting.reading.call import OF_POINTS, Argument, Call
from lmjax.fitting.reading.frame import Frame
from lmjax.fitting.reading.points import Curves, Groups, YForm
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Untyped
from lmjax.inputs.given import Given, has_dims, joined, take_apart

# One column of a table, as its library gives it. That of a Dataset may have several axes.
TableColumn = Any

# All the arguments that may have a value for each point.
_POINT_ARGUMENTS = ("x", "y", *OF_POINTS)


class FactorizedKeys(NamedTuple):
    """A column of keys, as integers.

    Attributes:
        codes: for each row, the place of its key among `levels`.
        levels: the distinct keys, sorted.
    """

    codes: np.ndarray
    levels: TableColumn


# Lists of curves.


def is_list_of_curves(y: Argument) -> bool:
    return type(y) in (list, tuple) and len(y) > 0 and all(np.ndim(curve) == 1 for curve in y)


def read_lists(call: Call) -> Curves:
    """Return the curves of a call whose y is a list of them."""
    ys = [take_apart(curve, f"y[{i}]") for i, curve in enumerate(call.y)]
    call = call._replace(
        x=_join_curves(call.x, "x", ys),
        sigma=_join_curves(call.sigma, "sigma", ys),
        mask=_join_curves(call.mask, "mask", ys),
        x_sigma=_join_curves(call.x_sigma, "x_sigma", ys),
        given=call.given
        and {key: _join_curves(value, f"given[{key!r}]", ys) for key, value in call.given.items()},
        y=replace(joined(ys, -1), name="y"),
    )

    lengths = np.array([curve.shape[0] for curve in ys])
    order = np.arange(lengths.sum())
    groups = Groups(order, lengths, batch=lengths.shape, sort_x=bool(call.sort_x))
    y_form = YForm(order.shape, order=(0,), lengths=lengths)
    return _read_end_to_end(call, groups, labels=None, y_form=y_form)


def _join_curves(value: Argument, name: str, ys: Sequence[Given]) -> Argument:
    """Join an argument's parts, one for each curve, end to end. One number may serve them all."""
    is_for_all = name != "x" and not isinstance(value, list | tuple) and not np.ndim(value)
    if value is None or is_for_all:
        return value
    if type(value) not in (list, tuple) or len(value) != len(ys):
        raise ValueError(f"y is a list of {len(ys)} curves, so {name} must be a list of as many.")

    parts = [
        each_array(part, f"{name}[{i}]", functools.partial(_along_curve, ys[i]))
        for i, part in enumerate(value)
    ]
    return jax.tree.map(lambda *leaves: replace(joined(leaves, -1), name=name), *parts)


def _along_curve(y: Given, leaf: Argument, name: str) -> Given:
    """Return an array with a value for each point of one curve, in the order of its labels."""
    given = take_apart(leaf, name)
    if not given.shape:
        return given.moved(lambda array: arrays.library(array).broadcast_to(array, y.shape))
    if given.shape[-1] != y.shape[0]:
        raise ValueError(f"{name} has {given.shape[-1]} points, but {y.name} has {y.shape[0]}.")
    return Frame(y, points=(0,)).in_order_of_y(given, axis=len(given.shape) - 1, y_axis=0)


def _read_end_to_end(call: Call, groups: Groups, labels: Labels | None, y_form: YForm) -> Curves:
    """Return the curves of a call whose arguments hold all the points as one long curve."""
    features = {name: getattr(call, name) is not None for name in ("axis", "data_covariance")}
    check_compatible(features | {GROUPS: True})
    curves = read_arrays(call._replace(x_per_fit=False))

    count = len(groups.order)
    for name, value in curves.points._asdict().items():
        for leaf in jax.tree.leaves(value):
            if leaf.shape[-1:] not in ((), (count,)):
                raise ValueError(
                    f"{name} has shape {leaf.shape}, but there are {count} points in all."
                )

    # Starts and bounds may have a value for each group, and are laid along the batch axes of the
    # frame's y. The real y is one long curve, so the frame gets a dummy with one point a group.
    stand_in = Given(
        name="the groups",
        values=np.broadcast_to(False, (*groups.batch, 1)),
        indexes=(*labels.indexes, None) if labels else None,
        unit=curves.frame and curves.frame.y.unit,
    )
    frame = Frame(stand_in, points=(1,))
    return curves._replace(frame=frame, groups=groups, labels=labels, y_form=y_form)


# Columns in place of their names.


def with_columns(call: Call) -> Call:
    """Return the call with columns of `data` in place of their names."""
    if call.data is None:
        raise TypeError("by names columns, so pass the table that has them as data=.")
    changes = {name: columns_in(call.data, getattr(call, name), name) for name in _POINT_ARGUMENTS}
    mask = changes["mask"]
    if isinstance(call.mask, str) and isinstance(mask, Given):
        # An empty cell has been read as NaN, and counts as false.
        changes["mask"] = replace(mask, values=np.nan_to_num(mask.values))
    return call._replace(**changes)


def with_fixed_columns(call: Call) -> Call:
    """Return the call with each group's value in place of a column's name in `fixed`."""
    assert isinstance(call.fixed, Mapping)
    columns = {name: column for name, column in call.fixed.items() if isinstance(column, str)}
    if not columns:
        return call

    keys = [] if call.by is None else key_names(call.by)
    codes = [factorize(column_of(call.data, key, "by"), key).codes for key in keys]
    fixed = dict(call.fixed)
    for name, column in columns.items():
        given = take_apart(_as_numbers(column_of(call.data, column, "fixed"), column), column)
        values = np.ravel(given.values).astype(float)
        order, group_numbers = _sort_by_group(codes or [np.zeros(len(values), int)])
        firsts = np.flatnonzero(np.diff(group_numbers, prepend=-1))  # where each group begins

        # These ignore NaN, so a group's value need not be in all of its rows.
        least = np.fmin.reduceat(values[order], firsts)
        most = np.fmax.reduceat(values[order], firsts)
        if np.any(least < most):
            raise ValueError(
                f"The column {column!r} changes within a curve, so it cannot fix {name!r}. Make it "
                f"a covariate: pass x=[..., {column!r}], and read x[{column!r}] in the model."
            )
        # Like a Python float, an `Untyped` array has no say in the precision of the fit.
        fixed[name] = least.view(Untyped) if keys else float(least[0])
    return call._replace(fixed=fixed)


def names_columns(value: Argument) -> bool:
    """Return whether an argument is a name, or a dict, list or tuple of nothing but names."""
    if not isinstance(value, dict | list | tuple):
        return isinstance(value, str)
    items = value.values() if isinstance(value, dict) else value
    return len(items) > 0 and all(isinstance(item, str) for item in items)


def columns_in(table: Table, value: Argument, argument: str) -> Argument:
    """Return the value of an argument, with the table's columns in place of any names in it."""
    if isinstance(value, str):
        return _as_numbers(column_of(table, value, argument), value)
    if isinstance(value, dict):
        return {key: columns_in(table, item, argument) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        names = [item if isinstance(item, str) else None for item in value]
        columns = [columns_in(table, item, argument) for item in value]
        return Columns.of(names, columns) if all(names) else tuple(columns)
    return value


def column_of(table: Table, name: Hashable, argument: str) -> TableColumn:
    """Return the column, or the level of the index, that `argument` names."""
    if hasattr(table, "data_vars"):  # xarray's
        check_choice(f"{argument}, a variable of data", name, [*table.variables, *table.dims])
        return table[name]

    names = _column_names(table)
    if names is None or hasattr(table, "collect"):  # the second is a lazy table
        raise TypeError(
            f"data must be a table in memory, such as a DataFrame, not a {type(table).__name__}."
        )
    if name not in names and name in getattr(getattr(table, "index", None), "names", ()):
        return table.index.get_level_values(name).to_series(index=table.index)
    check_choice(f"{argument}, a column of data", name, list(names))

    column = table[name]
    if len(np.shape(column)) != 1:
        raise ValueError(f"data must have one column named {name!r}, with one value in each row.")
    if not len(column):
        raise ValueError(f"data is empty: its column {name!r} has no rows.")
    return column


def _column_names(table: Table) -> Collection[Hashable] | None:
    """Return the names of the columns, wherever the library keeps them, or None for no table."""
    for attribute in ("colnames", "column_names", "columns"):
        names = getattr(table, attribute, None)
        if names is not None:
            return names
    return table if isinstance(table, Mapping) else None


def _as_numbers(column: TableColumn, name: str) -> Argument:
    """Take a column apart, or raise an error that shows the row in which it has text."""
    try:
        given = take_apart(column, f"the column {name!r}")
        return column if has_dims(column) else given  # the results keep xarray's coordinates
    except TypeError:
        cells = np.ravel(column).tolist()
        text_rows = [row for row, cell in enumerate(cells) if isinstance(cell, str)]
        if not text_rows:
            raise

    # Text that is no number is the likeliest reason why the whole column was read as text.
    row = next((row for row in text_rows if not _is_number(cells[row])), text_rows[0])
    raise TypeError(
        f"The column {name!r} must hold numbers, but row {row} has the text {cells[row]!r}. "
        "Convert it as it is read: in pandas, with decimal=',' or na_values=[...]."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


# The groups of a table.


def read_groups(call: Call) -> Curves:
    """Return a curve for each group of a table, in the order of their keys.

    The call must have its columns already, from `with_columns`.
    """
    names = key_names(call.by)
    keys = [column_of(call.data, name, "by") for name in names]
    y = _labelled_y(call, keys[0])
    frame = Frame(y, points=tuple(range(len(y.shape))))
    y_form = YForm.of(call.y, y, frame.order)

    # The keys and the other arguments are laid along y, and a Dataset's are flattened with it.
    factorized = list(map(factorize, keys, names))
    codes = []
    for key, factor in zip(keys, factorized, strict=True):
        labelled_codes = _with_labels_of(key, "by", factor.codes.reshape(np.shape(key)))
        codes.append(_flatten(frame, labelled_codes).values)
    call = call._replace(y=y)
    if has_dims(keys[0]) and len(y.shape) > 1:
        call = _with_flat_arguments(call, frame)

    order, group_numbers = _sort_by_group(codes)
    firsts = np.flatnonzero(np.r_[True, group_numbers[1:] != group_numbers[:-1]])
    lengths = np.diff(firsts, append=len(order))
    groups = Groups(order, lengths, batch=firsts.shape, sort_x=call.sort_x)

    codes_of_groups = [key_codes[order[firsts]] for key_codes in codes]
    labels = _group_labels(names, [factor.levels for factor in factorized], codes_of_groups)
    return _read_end_to_end(call, groups, labels, y_form)


def key_names(by: Argument) -> list[Hashable]:
    """Return `by` as a list of the names of columns."""
    names = list(by) if isinstance(by, list | tuple) else [by]
    if any(hasattr(name, "shape") and name.shape for name in names):
        raise TypeError("by takes the names of columns of data, not their values.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by must name one column or more, each once, not {by!r}.")
    return names


def with_keys_as_index(p0: Argument, names: list[Hashable]) -> Argument:
    """Index a table of starts by the groups' keys, if it has those among its columns."""
    if not (hasattr(p0, "columns") and set(names) <= set(p0.columns)):
        return p0
    import pandas as pd

    if not hasattr(p0, "iloc"):
        p0 = pd.DataFrame({name: np.asarray(p0[name]) for name in p0.columns})
    return p0.set_index(names)


def factorize(column: TableColumn, name: Hashable) -> FactorizedKeys:
    """Number a column's keys in their sorted order, or raise if a row has none."""
    if hasattr(column, "factorize"):  # pandas's
        codes, levels = column.factorize(sort=True)
        is_missing = codes < 0
    elif hasattr(column, "is_null") and hasattr(column, "rank"):  # Polars's
        if column.dtype.is_float():
            column = column.fill_nan(None)
        is_missing = np.asarray(column.is_null())
        levels = np.asarray(column.unique().sort())
        # Dense ranks count the distinct keys from 1.
        codes = np.asarray(column.rank("dense").fill_null(0)).astype(np.int64) - 1
    else:
        values = np.asarray(column).ravel()
        is_masked = np.ravel(np.ma.getmask(column))
        is_nan = values != values
        is_none = values.astype(object) == np.array(None)
        is_missing = is_nan | is_none | is_masked
        levels, codes = np.unique(values[~is_missing], return_inverse=True)

    if is_missing.any():
        row = int(np.argmax(is_missing))
        raise ValueError(
            f"The key {name!r} is missing in row {row}, which has "
            f"{np.asarray(column).flat[row]!r}. Fill it in, or drop that row."
        )
    return FactorizedKeys(codes, levels)


def _with_labels_of(column: TableColumn, name: str, values: np.ndarray) -> Given:
    """Return other values under the labels of a column."""
    if has_dims(column):
        indexes = tuple(map(column.indexes.get, column.dims))
        return Given(name, values, indexes=indexes, dims=column.dims)
    return Given(name, values, indexes=(column.index,) if hasattr(column, "iloc") else None)


def _labelled_y(call: Call, key: TableColumn) -> Given:
    """Return y, along which all else is laid. A plain array is in the order of the table's rows."""
    y = take_apart(call.y, "y")
    rows = _with_labels_of(key, "y", y.values)
    if not (has_dims(key) and y.dims) and y.shape != np.shape(key):
        raise ValueError(f"y has shape {y.shape}, but the keys in data have {np.shape(key)}.")
    if y.indexes is None:
        return replace(y, indexes=rows.indexes, dims=rows.dims)

    # If y is a Series in another order than the table, a plain array could be in either order.
    if rows.indexes and not y.dims and not y.indexes[0].equals(rows.indexes[0]):
        for name in ("x", *OF_POINTS):
            leaves = (take_apart(leaf, name) for leaf in arrays_in(getattr(call, name)))
            if any(leaf.indexes is None and leaf.shape[-1:] == y.shape for leaf in leaves):
                raise ValueError(
                    f"y is in another order than data, and {name} has no labels to say which it "
                    "follows. Name its column, or pass a Series."
                )
    return y


def _flatten(frame: Frame, given: Given) -> Given:
    """Return an argument with a value for each of y's, in one row."""
    laid = frame.like_y(given)
    return laid.moved(lambda array: np.broadcast_to(np.asarray(array), frame.y.shape).ravel())


def _with_flat_arguments(call: Call, frame: Frame) -> Call:
    """Flatten each array of each argument that may have a value for each point."""

    def flatten(leaf: Argument, name: str) -> Given:
        return _flatten(frame, take_apart(leaf, name))

    changes = {name: each_array(getattr(call, name), name, flatten) for name in _POINT_ARGUMENTS}
    return call._replace(**changes)


def _sort_by_group(codes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a stable order of the rows by their keys, and in that order each row's group.

    `codes` has an array for each key. The numbers of the groups rise, but may have gaps.
    """
    numbers = codes[0].astype(np.int64)
    row_count = len(numbers)
    for key_codes in codes[1:]:
        numbers = numbers * (int(key_codes.max()) + 1) + key_codes
        if numbers.max() >= row_count:  # they are numbered afresh, so that they cannot overflow
            _, numbers = np.unique(numbers, return_inverse=True)

    # Sorting numbers that carry their row in their low bits is several times as fast as `argsort`.
    row_bits = row_count.bit_length()
    numbers <<= row_bits
    numbers |= np.arange(row_count)
    numbers.sort()
    return numbers & ((1 << row_bits) - 1), numbers >> row_bits


def _group_labels(
    names: list[Hashable], levels: list[TableColumn], codes: list[np.ndarray]
) -> Labels | None:
    """Return the keys of the groups as the labels of the batch, if pandas is installed."""
    if importlib.util.find_spec("pandas") is None:
        return None
    import pandas as pd

    index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
    if len(names) == 1:
        index = index.get_level_values(0)
    return Labels(dims=(index.name or "group",), shape=(len(index),), indexes=(index,))
