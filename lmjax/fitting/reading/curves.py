"""Telling the form of a call's data, and reading it."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.fitting.parameters.columns import as_columns, is_table
from lmjax.fitting.parameters.model_tracing import named_layout, trace_model
from lmjax.fitting.parameters.names import Signature, call_model, name_parameters
from lmjax.fitting.parameters.ties import ties_in
from lmjax.fitting.parameters.vectors import own_shape
from lmjax.fitting.reading.arranging import read_arrays
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.reading.lists import is_list_of_curves, read_lists
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.tables import read_groups, with_columns
from lmjax.inputs import arrays
from lmjax.problem.refusals import check_compatible
from lmjax.tracing.random_keys import KeyWords, is_raw_key, without_keys


def read_curves(call: Call, signature: Signature, starts: Mapping[str, Argument]) -> Curves:
    """The model is tried where only it can say how x is meant."""
    if call.data is not None or call.by is not None:
        call = with_columns(call)
    if is_raw_key(call.x) and np.shape(call.y)[-1:] != (2,):
        call = call._replace(x=KeyWords(jnp.asarray(call.x)))
    elif type(call.x) is not np.ndarray:
        call = call._replace(x=without_keys(call.x))
    if type(call.x) is not np.ndarray and not _is_x_of_each_fit(call):
        tables = call.x if type(call.x) is list else [call.x]
        if tables and all(map(is_table, tables)):
            params = _any_values(call, signature, starts)
            tables = [table_as_x(call.model, table, params) for table in tables]
            call = call._replace(x=tables if type(call.x) is list else tables[0])
    if call.by is not None:
        return read_groups(call)
    if type(call.y) is not np.ndarray and _are_separate_curves(call, signature, starts):
        return read_lists(call)
    if call.sort_x:
        check_compatible({"sort_x": True, "arrays": True})
    return read_arrays(call)


def table_as_x(model: Model, table: Any, params: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return as_columns(table, lambda x: call_model(model, x, params))


def _is_x_of_each_fit(call: Call) -> bool:
    shapes = [getattr(argument, "shape", ()) for argument in (call.x, call.y)]
    return bool(call.x_per_fit) and shapes[0] in (shapes[1], shapes[1][::-1])


def _any_values(call: Call, signature: Signature, starts: Mapping[str, Argument]) -> dict[str, Any]:
    parameters = name_parameters(signature, starts, ties_in(call.fixed))
    shapes = (own_shape(starts.get(name), name) for name in parameters.names)
    values = parameters.by_name([np.ones(shape)[()] for shape in shapes])
    return {name: values[name] for name in parameters.of_model}


def _are_separate_curves(call: Call, signature: Signature, starts: Mapping[str, Argument]) -> bool:
    """Lists of equal lengths are too, unless the model reads x as several coordinates."""
    x, y = call.x, call.y
    if not is_list_of_curves(y):
        return False
    if len({len(curve) for curve in y}) > 1:
        return True
    if type(x) is not list or len(x) != len(y) or call.x_per_fit or call.axis is not None:
        return False
    if not is_list_of_curves(x):
        return all(isinstance(item, dict | tuple) for item in x)
    parameters, dtype = (
        name_parameters(signature, starts, ties_in(call.fixed)),
        arrays.working_dtype(()),
    )
    layout = named_layout(tuple(own_shape(starts.get(n), n) for n in parameters.names), dtype)
    with contextlib.suppress(TypeError, ValueError):
        avals = ((np.shape(x), dtype),)
        traced = trace_model(call.model, parameters, layout, jax.tree.structure(0), avals)
        return bool(traced.graph.output.shape != np.shape(y[0]))
    return True
