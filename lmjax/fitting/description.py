"""Describe: one frozen record of a whole call of `fit`, whatever the form of its data.

Telling the form of a call's data, and reading it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.fitting.parameters.columns import as_columns, is_table
from lmjax.fitting.parameters.model_tracing import named_layout, trace_model
from lmjax.fitting.parameters.names import (
    ModelSignature,
    Parameters,
    Ties,
    call_model,
    name_parameters,
    signature_of,
    ties_in,
)
from lmjax.fitting.parameters.noise_function import NoiseFunction, noise_function_in
from lmjax.fitting.parameters.vectors import own_shape
from lmjax.fitting.reading.arranging import read_arrays
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.reading.levels import Level, read_levels
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.several import as_one_model, labels_of
from lmjax.fitting.reading.tables import (
    is_list_of_curves,
    keys_of,
    read_groups,
    read_lists,
    with_columns,
    with_fixed_columns,
    with_keys_as_index,
)
from lmjax.fitting.reading.values import Known, read_known, starts_by_name
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.inputs import arrays
from lmjax.inputs.arrays import check_flag
from lmjax.inputs.constraint_args import as_list
from lmjax.inputs.keywords import check_kind
from lmjax.problem.refusals import LIKELIHOOD, TERM_LOSSES, check_compatible
from lmjax.running.batching import Batching
from lmjax.tracing.jax_modes import KeyWords, is_raw_key, without_keys


def read_curves(call: Call, signature: ModelSignature, starts: Mapping[str, Argument]) -> Curves:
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


def _any_values(
    call: Call, signature: ModelSignature, starts: Mapping[str, Argument]
) -> dict[str, Any]:
    parameters = name_parameters(signature, starts, ties_in(call.fixed))
    shapes = (own_shape(starts.get(name), name) for name in parameters.names)
    values = parameters.by_name([np.ones(shape)[()] for shape in shapes])
    return {name: values[name] for name in parameters.of_model}


def _are_separate_curves(
    call: Call, signature: ModelSignature, starts: Mapping[str, Argument]
) -> bool:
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


_UNSCALED = ("linear", "poisson", "rician")


class Functions(NamedTuple):
    """The caller's own code. Nothing that is cached may hold it."""

    model: Model
    ties: Ties | None
    constraints: tuple[Callable[..., Any], ...] | None
    loss: str | Callable[..., Any] | None
    jacobian: Model | None
    noise: NoiseFunction | None = None


class Choices(NamedTuple):
    started: tuple[str, ...]  # the parameters that have starts, in the order given
    shared: tuple[str, ...]
    loss_block: int | None
    absolute_sigma: bool
    errors: bool
    method: Method | None
    stopping: Stopping | None
    history: bool
    derivative: str | Unrolled
    finds_scale: bool = False  # of the loss


class Description(NamedTuple):
    functions: Functions
    choices: Choices
    curves: Curves
    known: Known
    search: bool
    batching: Batching | None
    levels: dict[str, Level] | None = None  # of the shared parameters

    @property
    def backend(self) -> str:
        return getattr(self.choices.method, "backend", "auto")

    @property
    def signature(self) -> ModelSignature:
        return signature_of(self.functions.model).with_noise(self.functions.noise)

    @property
    def proposals(self) -> tuple[ProposedTerm, ...]:
        return getattr(self.functions.model, "_proposals", ())

    def parameters(self) -> Parameters:
        return name_parameters(self.signature, self.choices.started, self.functions.ties or {})

    def with_starts(self, starts: Mapping[str, Any]) -> "Description":
        return self._replace(
            choices=self.choices._replace(started=tuple(starts)),
            known=self.known._replace(starts=dict(starts)),
        )


def describe(call: Call) -> Description:
    if isinstance(call.loss, dict | list | tuple):
        check_compatible({TERM_LOSSES: True, "fit": True})
    if noise := noise_function_in(call.sigma, call.loss, call.given):
        check_compatible({LIKELIHOOD: noise.is_density, "sigma": call.sigma is not None})
        loss = None if noise.is_density else call.loss
        call = call._replace(sigma=None, loss=loss, given=dict(call.given or {}) or None)
    if call.data is not None and isinstance(call.fixed, Mapping):
        call = with_fixed_columns(call)
    if isinstance(call.model, Mapping):
        call = as_one_model(call)
    signature, method, jacobian = signature_of(call.model).with_noise(noise), call.method, None
    p0 = call.p0 if call.by is None else with_keys_as_index(call.p0, keys_of(call.by))
    starts = starts_by_name(signature, p0, call.fixed)
    if call.search or call.sort_x or call.x_per_fit or call.batching is not None:
        for name in ("search", "sort_x", "x_per_fit"):
            check_flag(name, getattr(call, name))
        check_kind("batching", call.batching, Batching)
    curves = read_curves(call, signature, starts)
    if labels := labels_of(call.model):
        curves = curves._replace(labels=labels)
    levels = read_levels(call, curves) if call.shared else None
    if isinstance(method, Method) and callable(method.jacobian):
        jacobian, method = method.jacobian, dataclasses.replace(method, jacobian="auto")
    loss = call.loss if call.loss is None or isinstance(call.loss, Loss) else Loss(call.loss)
    functions = Functions(
        call.model,
        ties_in(call.fixed) or None,
        tuple(c.function for c in as_list(call.constraints)) if call.constraints else None,
        loss.kind if loss else None,
        jacobian,
        noise,
    )
    choices = Choices(
        tuple(starts),
        tuple(levels or ()),
        loss.block if loss else None,
        call.absolute_sigma,
        call.errors,
        method,
        call.stopping,
        call.history,
        call.derivative,
        loss is not None and isinstance(loss.scale, str) and loss.kind not in _UNSCALED,
    )
    known = read_known(call, starts, signature, curves.frame)
    return Description(functions, choices, curves, known, call.search, call.batching, levels)
