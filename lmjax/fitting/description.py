"""One frozen record of a whole call of `fit`, whatever the form of its data.

`describe` tells whether the data are arrays, a table or lists of curves, and has them read. It then
sorts the call into the parts that lowering treats differently. `Functions` is the caller's own
code, which keys a cache. `Choices` are the static options, which key a template within that cache.
`Curves` and `Known` hold the numbers, which are bound to the template at each call.

This runs at every call, so its records are built by position, which is quicker than by keyword.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.named_types import Numbers
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.core.refusals import LIKELIHOOD, TERM_LOSSES, check_compatible
from lmjax.fitting.parameters.columns import Columns, Matrix, Table, as_columns, is_table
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
from lmjax.fitting.parameters.vectors import parameter_shape_of
from lmjax.fitting.reading.arranging import read_arrays
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.reading.levels import Level, read_levels
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.several import as_one_model, labels_of_models
from lmjax.fitting.reading.tables import (
    is_list_of_curves,
    key_names,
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
from lmjax.running.batching import Batching
from lmjax.tracing.jax_modes import KeyWords, is_raw_key, without_keys

# The losses that have no scale to find.
_UNSCALED = ("linear", "poisson", "rician")


class Functions(NamedTuple):
    """The caller's own code. Nothing that is cached may hold it.

    Attributes:
        model: the curve, as a function of x and the parameters.
        ties: the functions in `fixed`.
        constraints: the function of each constraint.
        loss: the name of the loss, or the caller's function for it.
        jacobian: the model's Jacobian, if the caller wrote one.
        noise: the function that was given as `sigma`, or in a `Likelihood`.
    """

    model: Model
    ties: Ties | None
    constraints: tuple[Callable[..., Numbers], ...] | None
    loss: str | Callable[..., Numbers] | None
    jacobian: Model | None
    noise: NoiseFunction | None = None


class Choices(NamedTuple):
    """The static options of a call. Those not listed here are the arguments of `fit`.

    Attributes:
        started: the parameters that have starts, in the order given.
        shared: the names of the shared parameters.
        loss_block: the `block` of the loss.
        method: the caller's, without any Jacobian of their own, which is in `Functions`.
        finds_scale: whether the scale of the loss is to be found from the data.
    """

    started: tuple[str, ...]
    shared: tuple[str, ...]
    loss_block: int | None
    absolute_sigma: bool
    errors: bool
    method: Method | None
    stopping: Stopping | None
    history: bool
    derivative: str | Unrolled
    finds_scale: bool = False


class Description(NamedTuple):
    """A whole call of `fit`, once it has been read.

    Attributes:
        functions: the caller's code.
        choices: the static options.
        curves: the data.
        known: the starts, the bounds, and the other values beside the data.
        search: whether to look for a lower minimum than the starts lead to.
        batching: how to run a batch.
        levels: for each shared parameter, which curves have a value in common.
    """

    functions: Functions
    choices: Choices
    curves: Curves
    known: Known
    search: bool
    batching: Batching | None
    levels: dict[str, Level] | None = None

    @property
    def backend(self) -> str:
        return getattr(self.choices.method, "backend", "auto")

    @property
    def signature(self) -> ModelSignature:
        """That of the model, with the parameters of the noise after its own."""
        return signature_of(self.functions.model).with_noise(self.functions.noise)

    @property
    def proposals(self) -> tuple[ProposedTerm, ...]:
        """What a ready-made curve proposes to the search for starts."""
        return getattr(self.functions.model, "_proposals", ())

    def parameters(self) -> Parameters:
        return name_parameters(self.signature, self.choices.started, self.functions.ties or {})

    def with_starts(self, starts: Mapping[str, Numbers]) -> "Description":
        """Return the description with these starts in place of all its own."""
        return self._replace(
            choices=self.choices._replace(started=tuple(starts)),
            known=self.known._replace(starts=dict(starts)),
        )


def describe(call: Call) -> Description:
    """Read a call of `fit`, and sort what it says."""
    if isinstance(call.loss, dict | list | tuple):
        check_compatible({TERM_LOSSES: True, "fit": True})
    noise = noise_function_in(call.sigma, call.loss, call.given)
    if noise:
        call = _without_noise_function(call, noise)
    if call.data is not None and isinstance(call.fixed, Mapping):
        call = with_fixed_columns(call)
    if isinstance(call.model, Mapping):
        call = as_one_model(call)

    signature = signature_of(call.model).with_noise(noise)
    p0 = call.p0 if call.by is None else with_keys_as_index(call.p0, key_names(call.by))
    starts = starts_by_name(signature, p0, call.fixed)
    # The checks are skipped in the usual call, which leaves all four at their defaults.
    if call.search or call.sort_x or call.x_per_fit or call.batching is not None:
        for name in ("search", "sort_x", "x_per_fit"):
            check_flag(name, getattr(call, name))
        check_kind("batching", call.batching, Batching)

    curves = _read_curves(call, signature, starts)
    labels = labels_of_models(call.model)
    if labels:
        curves = curves._replace(labels=labels)
    levels = read_levels(call, curves) if call.shared else None

    functions, choices = _functions_and_choices(call, noise, tuple(starts), tuple(levels or ()))
    known = read_known(call, starts, signature, curves.frame)
    return Description(functions, choices, curves, known, call.search, call.batching, levels)


def table_as_x(model: Model, table: Table, params: Mapping[str, Numbers]) -> Columns | Matrix:
    """Return a table in the form in which the model reads it, by trying that with any `params`."""
    with np.errstate(all="ignore"):
        return as_columns(table, lambda x: call_model(model, x, params))


def _without_noise_function(call: Call, noise: NoiseFunction) -> Call:
    """Take the function for the noise out of `sigma` or `loss`."""
    check_compatible({LIKELIHOOD: noise.is_density, "sigma": call.sigma is not None})
    loss = None if noise.is_density else call.loss
    return call._replace(sigma=None, loss=loss, given=dict(call.given or {}) or None)


def _functions_and_choices(
    call: Call, noise: NoiseFunction | None, started: tuple[str, ...], shared: tuple[str, ...]
) -> tuple[Functions, Choices]:
    """Part the caller's code from the static options. `method` and `loss` may hold some of each."""
    method = call.method
    jacobian = None
    if isinstance(method, Method) and callable(method.jacobian):
        jacobian = method.jacobian
        method = dataclasses.replace(method, jacobian="auto")

    loss_kind = loss_block = None
    finds_scale = False
    if call.loss is not None:
        loss = call.loss if isinstance(call.loss, Loss) else Loss(call.loss)
        loss_kind = loss.kind
        loss_block = loss.block
        finds_scale = isinstance(loss.scale, str) and loss.kind not in _UNSCALED

    ties = ties_in(call.fixed) or None
    constraints = None
    if call.constraints:
        constraints = tuple(constraint.function for constraint in as_list(call.constraints))

    functions = Functions(call.model, ties, constraints, loss_kind, jacobian, noise)
    choices = Choices(
        started,
        shared,
        loss_block,
        call.absolute_sigma,
        call.errors,
        method,
        call.stopping,
        call.history,
        call.derivative,
        finds_scale,
    )
    return functions, choices


# Telling the form of the data.


def _read_curves(call: Call, signature: ModelSignature, starts: Mapping[str, Argument]) -> Curves:
    """Read the data as groups of a table, as lists or as arrays.

    The model is tried where only it can say how x is meant.
    """
    if call.data is not None or call.by is not None:
        call = with_columns(call)

    # A random key in x is held as its plain 32-bit integers. An untyped key is just two of those,
    # so beside curves of two points it is taken for a plain x.
    if is_raw_key(call.x) and np.shape(call.y)[-1:] != (2,):
        call = call._replace(x=KeyWords(jnp.asarray(call.x)))
    elif type(call.x) is not np.ndarray:
        call = call._replace(x=without_keys(call.x))

    if type(call.x) is not np.ndarray and not _is_x_of_each_fit(call):
        tables = call.x if type(call.x) is list else [call.x]
        if tables and all(map(is_table, tables)):
            params = _trial_params(call, signature, starts)
            xs = [table_as_x(call.model, table, params) for table in tables]
            call = call._replace(x=xs if type(call.x) is list else xs[0])

    if call.by is not None:
        return read_groups(call)
    if type(call.y) is not np.ndarray and _are_separate_curves(call, signature, starts):
        return read_lists(call)
    if call.sort_x:
        check_compatible({"sort_x": True, "arrays": True})
    return read_arrays(call)


def _is_x_of_each_fit(call: Call) -> bool:
    """Return whether x has a value for each of y's, so that a table holds no set of predictors."""
    x_shape = getattr(call.x, "shape", ())
    y_shape = getattr(call.y, "shape", ())
    return bool(call.x_per_fit) and x_shape in (y_shape, y_shape[::-1])


def _trial_params(
    call: Call, signature: ModelSignature, starts: Mapping[str, Argument]
) -> dict[str, Numbers]:
    """Return parameters with which the model can be called: ones, and whatever is tied to them."""
    parameters = name_parameters(signature, starts, ties_in(call.fixed))
    shapes = (parameter_shape_of(starts.get(name), name) for name in parameters.names)
    values = parameters.by_name([np.ones(shape)[()] for shape in shapes])
    return {name: values[name] for name in parameters.of_model}


def _are_separate_curves(
    call: Call, signature: ModelSignature, starts: Mapping[str, Argument]
) -> bool:
    """Return whether y is a list of curves that each have their own x, and not one array.

    Curves of different lengths are. So are those of equal lengths beside a list of as many x,
    unless the model reads that list as several coordinates of one curve.
    """
    x = call.x
    y = call.y
    if not is_list_of_curves(y):
        return False
    if len({len(curve) for curve in y}) > 1:
        return True
    if type(x) is not list or len(x) != len(y) or call.x_per_fit or call.axis is not None:
        return False
    if not is_list_of_curves(x):
        return all(isinstance(item, dict | tuple) for item in x)

    # The model reads x as coordinates if it makes one curve from the whole of it.
    parameters = name_parameters(signature, starts, ties_in(call.fixed))
    dtype = arrays.working_dtype(())
    shapes = tuple(parameter_shape_of(starts.get(name), name) for name in parameters.names)
    layout = named_layout(shapes, dtype)
    with contextlib.suppress(TypeError, ValueError):
        x_avals = ((np.shape(x), dtype),)
        # The structure of 0 is that of a single leaf, so the whole list goes in as one array.
        traced = trace_model(call.model, parameters, layout, jax.tree.structure(0), x_avals)
        return bool(traced.graph.output.shape != np.shape(y[0]))
    return True
