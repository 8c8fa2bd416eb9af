"""Tables with a row for each point: pandas's, polars's, or any mapping from names to columns.

Lists of curves, which may differ in length.
"""

import functools
import importlib.util
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.columns import Columns
from lmjax.fitting.reading.arranging import arrays_in, each_array, read_arrays
from lmjax.fitting.reading.call import OF_POINTS, Argument, Call
from lmjax.fitting.reading.frame import Frame
from lmjax.fitting.reading.points import Curves, Groups, YForm
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Untyped
from lmjax.inputs.given import Given, has_dims, joined, take_apart
from lmjax.problem.refusals import GROUPS, check_compatible


def is_list_of_curves(y: Argument) -> bool:
    return type(y) in (list, tuple) and len(y) > 0 and all(np.ndim(curve) == 1 for curve in y)


def read_lists(call: Call) -> Curves:
    ys = [take_apart(curve, f"y[{k}]") for k, curve in enumerate(call.y)]

    def whole(value: Argument, name: str) -> Any:
        is_for_all = name != "x" and not isinstance(value, list | tuple) and not np.ndim(value)
        if value is None or is_for_all:
            return value
        if type(value) not in (list, tuple) or len(value) != len(ys):
            raise ValueError(
                f"y is a list of {len(ys)} curves, so {name} must be a list of as many."
            )
        parts = [
            each_array(part, f"{name}[{k}]", functools.partial(_along, ys[k]))
            for k, part in enumerate(value)
        ]
        return jax.tree.map(lambda *leaves: replace(joined(leaves, -1), name=name), *parts)

    changes = {n: whole(getattr(call, n), n) for n in ("x", *OF_POINTS) if n != "given"}
    changes["given"] = call.given and {n: whole(a, f"given[{n!r}]") for n, a in call.given.items()}
    lengths = np.array([curve.shape[0] for curve in ys])
    groups = Groups(np.arange(lengths.sum()), lengths, lengths.shape, bool(call.sort_x))
    call = call._replace(y=replace(joined(ys, -1), name="y"), **changes)
    return end_to_end(call, groups, None, YForm(groups.order.shape, (0,), lengths=lengths))


def _along(y: Given, leaf: Argument, label: str) -> Given:
    given = take_apart(leaf, label)
    if not given.shape:
        return given.moved(lambda array: arrays.library(array).broadcast_to(array, y.shape))
    if given.shape[-1] != y.shape[0]:
        raise ValueError(f"{label} has {given.shape[-1]} points, but {y.name} has {y.shape[0]}.")
    return Frame(y, (0,)).following(given, len(given.shape) - 1, 0)


def end_to_end(call: Call, groups: Groups, labels: Labels | None, y_form: YForm) -> Curves:
    """From arguments that hold all the points as one long curve."""
    present = {name: getattr(call, name) is not None for name in ("axis", "data_covariance")}
    check_compatible(present | {GROUPS: True})
    curves = read_arrays(call._replace(x_per_fit=False))
    count = len(groups.order)
    for name, value in curves.points._asdict().items():
        for shape in (leaf.shape for leaf in jax.tree.leaves(value)):
            if shape[-1:] not in ((), (count,)):
                raise ValueError(f"{name} has shape {shape}, but there are {count} points in all.")
    like = np.broadcast_to(False, (*groups.batch, 1))
    indexes, unit = (
        (*labels.indexes, None) if labels else None,
        curves.frame and curves.frame.y.unit,
    )
    frame = Frame(Given("the groups", like, indexes, unit=unit), (1,))
    return curves._replace(frame=frame, groups=groups, labels=labels, y_form=y_form)


Table = Any  # pandas's, polars's, astropy's, an xarray Dataset, or a mapping of columns


def with_columns(call: Call) -> Call:
    """With columns in place of their names."""
    if call.data is None:
        raise TypeError("by names columns, so pass the table that has them as data=.")
    found = {
        name: columns_in(call.data, getattr(call, name), name) for name in ("x", "y", *OF_POINTS)
    }
    if isinstance(call.mask, str) and isinstance(mask := found["mask"], Given):
        found["mask"] = replace(mask, values=np.nan_to_num(mask.values))  # null is false
    return call._replace(**found)


def names_columns(value: Argument) -> bool:
    items = value.values() if isinstance(value, dict) else value
    return (
        isinstance(value, str)
        or isinstance(value, dict | list | tuple)
        and len(value) > 0
        and all(isinstance(item, str) for item in items)
    )


def columns_in(table: Table, value: Argument, argument: str) -> Argument:
    if isinstance(value, dict):
        return {key: columns_in(table, item, argument) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        names = [item if isinstance(item, str) else None for item in value]
        columns = [columns_in(table, item, argument) for item in value]
        return Columns.of(names, columns) if all(names) else tuple(columns)
    return _numbers(column_of(table, value, argument), value) if isinstance(value, str) else value


def read_groups(call: Call) -> Curves:
    """For a call that has its columns. The groups are in the order of their keys."""
    names = keys_of(call.by)
    keys = [column_of(call.data, name, "by") for name in names]
    y = _with_labels(call, keys[0])
    frame = Frame(y, tuple(range(len(y.shape))))
    form = YForm.of(call.y, y, frame.order)
    codes, levels = zip(*map(codes_of, keys, names), strict=True)
    codes = tuple(
        _flat(frame, _labelled(key, "by", code.reshape(np.shape(key)))).values
        for key, code in zip(keys, codes, strict=True)
    )
    call = call._replace(y=y)
    if has_dims(keys[0]) and len(y.shape) > 1:
        call = call._replace(**{n: _all_flat(frame, call, n) for n in ("x", "y", *OF_POINTS)})
    order, sorted_keys = _in_order(codes)
    firsts = np.flatnonzero(np.r_[True, sorted_keys[1:] != sorted_keys[:-1]])
    groups = Groups(order, np.diff(firsts, append=len(order)), firsts.shape, call.sort_x)
    return end_to_end(call, groups, _labels(names, levels, [c[order[firsts]] for c in codes]), form)


def with_fixed_columns(call: Call) -> Call:
    """With each group's value in place of a column's name in `fixed`."""
    assert isinstance(call.fixed, Mapping)
    if not (names := {n: column for n, column in call.fixed.items() if isinstance(column, str)}):
        return call
    keys = [] if call.by is None else keys_of(call.by)
    codes = [codes_of(column_of(call.data, key, "by"), key)[0] for key in keys]
    found = {}
    for name, column in names.items():
        given = take_apart(_numbers(column_of(call.data, column, "fixed"), column), column)
        values = np.ravel(given.values).astype(float)
        order, owners = _in_order(tuple(codes) or (np.zeros(len(values), int),))
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        least, most = (end.reduceat(values[order], firsts) for end in (np.fmin, np.fmax))
        if np.any(least < most):
            raise ValueError(
                f"The column {column!r} changes within a curve, so it cannot fix {name!r}. Make it "
                f"a covariate: pass x=[..., {column!r}], and read x[{column!r}] in the model."
            )
        found[name] = least.view(Untyped) if keys else float(least[0])
    return call._replace(fixed={**call.fixed, **found})


def _labelled(column: Any, name: str, values: np.ndarray) -> Given:
    """Other values under a column's labels."""
    if has_dims(column):
        return Given(name, values, tuple(map(column.indexes.get, column.dims)), column.dims)
    return Given(name, values, (column.index,) if hasattr(column, "iloc") else None)


def _with_labels(call: Call, key: Any) -> Given:
    """y, along which all else is laid. A plain array is in the order of the table's rows."""
    y = take_apart(call.y, "y")
    rows = _labelled(key, "y", y.values)
    if not (has_dims(key) and y.dims) and y.shape != np.shape(key):
        raise ValueError(f"y has shape {y.shape}, but the keys in data have {np.shape(key)}.")
    if y.indexes is None:
        return replace(y, indexes=rows.indexes, dims=rows.dims)
    if rows.indexes and not y.dims and not y.indexes[0].equals(rows.indexes[0]):
        for name in ("x", *OF_POINTS):
            leaves = (take_apart(leaf, name) for leaf in arrays_in(getattr(call, name)))
            if any(leaf.indexes is None and leaf.shape[-1:] == y.shape for leaf in leaves):
                raise ValueError(
                    f"y is in another order than data, and {name} has no labels to say which it "
                    "follows. Name its column, or pass a Series."
                )
    return y


def _flat(frame: Frame, given: Given) -> Given:
    """With a value for each of y's, in one row."""
    laid = frame.like_y(given)
    return laid.moved(lambda array: np.broadcast_to(np.asarray(array), frame.y.shape).ravel())


def _all_flat(frame: Frame, call: Call, argument: str) -> Argument:
    return each_array(
        getattr(call, argument), argument, lambda a, n: _flat(frame, take_apart(a, n))
    )


def _in_order(codes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A stable order of the rows, and in that order a number for each row's group.

    Sorting numbers that carry their row is several times as fast as `argsort`.
    """
    keys, count = codes[0].astype(np.int64), len(codes[0])
    for code in codes[1:]:
        keys = keys * (int(code.max()) + 1) + code
        if keys.max() >= count:
            keys = np.unique(keys, return_inverse=True)[1]
    bits = count.bit_length()
    keys <<= bits
    keys |= np.arange(count)
    keys.sort()
    return keys & ((1 << bits) - 1), keys >> bits


def keys_of(by: Argument) -> list[Any]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if any(hasattr(name, "shape") and name.shape for name in names):
        raise TypeError("by takes the names of columns of data, not their values.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by must name one column or more, each once, not {by!r}.")
    return names


def with_keys_as_index(p0: Any, names: list[Any]) -> Any:
    """A table of starts may have its keys among its columns."""
    if not (hasattr(p0, "columns") and set(names) <= set(p0.columns)):
        return p0
    import pandas as pd

    table = p0 if hasattr(p0, "iloc") else pd.DataFrame({n: np.asarray(p0[n]) for n in p0.columns})
    return table.set_index(names)


def column_of(table: Table, name: Any, argument: str) -> Any:
    if hasattr(table, "data_vars"):
        check_choice(f"{argument}, a variable of data", name, [*table.variables, *table.dims])
        return table[name]
    listed = (getattr(table, field, None) for field in ("colnames", "column_names", "columns"))
    columns = next(
        (names for names in listed if names is not None),
        table if isinstance(table, Mapping) else None,
    )
    if columns is None or hasattr(table, "collect"):
        raise TypeError(
            f"data must be a table in memory, such as a DataFrame, not a {type(table).__name__}."
        )
    if name not in columns and name in getattr(getattr(table, "index", None), "names", ()):
        return table.index.get_level_values(name).to_series(index=table.index)
    check_choice(f"{argument}, a column of data", name, list(columns))
    column = table[name]
    if len(np.shape(column)) != 1:
        raise ValueError(f"data must have one column named {name!r}, with one value in each row.")
    if not len(column):
        raise ValueError(f"data is empty: its column {name!r} has no rows.")
    return column


def _numbers(column: Any, name: str) -> Argument:
    try:
        given = take_apart(column, f"the column {name!r}")
        return column if has_dims(column) else given  # whose coordinates the results keep
    except TypeError:
        texts = [
            (row, text)
            for row, text in enumerate(np.ravel(column).tolist())
            if isinstance(text, str)
        ]
        if not texts:
            raise
    row, text = next((pair for pair in texts if not _is_number(pair[1])), texts[0])
    raise TypeError(
        f"The column {name!r} must hold numbers, but row {row} has the text {text!r}. Convert it "
        "as it is read: in pandas, with decimal=',' or na_values=[...]."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def codes_of(column: Any, name: Any) -> tuple[np.ndarray, Any]:
    """For each row, the place of its key among the sorted keys; and those."""
    if hasattr(column, "factorize"):  # pandas
        codes, levels = column.factorize(sort=True)
        is_missing = codes < 0
    elif hasattr(column, "is_null") and hasattr(column, "rank"):  # polars
        column = column.fill_nan(None) if column.dtype.is_float() else column
        is_missing, levels = np.asarray(column.is_null()), np.asarray(column.unique().sort())
        codes = np.asarray(column.rank("dense").fill_null(0)).astype(np.int64) - 1
    else:
        values, gaps = np.asarray(column).ravel(), np.ravel(np.ma.getmask(column))
        is_missing = (values != values) | (values.astype(object) == np.array(None)) | gaps
        levels, codes = np.unique(values[~is_missing], return_inverse=True)
    if is_missing.any():
        row = int(np.argmax(is_missing))
        raise ValueError(
            f"The key {name!r} is missing in row {row}, which has "
            f"{np.asarray(column).flat[row]!r}. Fill it in, or drop that row."
        )
    return codes, levels


def _labels(names: list[Any], levels: Any, codes: list[np.ndarray]) -> Labels | None:
    if importlib.util.find_spec("pandas") is None:
        return None
    import pandas as pd

    index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
    index = index if len(names) > 1 else index.get_level_values(0)
    return Labels((index.name or "group",), (len(index),), (index,))
