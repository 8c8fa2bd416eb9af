"""Describe: one frozen record of a whole call of `fit`, whatever the form of its data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lmjax.core.losses import Loss
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.fitting.parameters.names import Parameters, Signature, name_parameters, signature_of
from lmjax.fitting.parameters.noise_function import NoiseFunction, noise_function_in
from lmjax.fitting.parameters.ties import Ties, ties_in
from lmjax.fitting.reading.call import Call, Model
from lmjax.fitting.reading.curves import read_curves
from lmjax.fitting.reading.levels import Level, read_levels
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.several import as_one_model, labels_of
from lmjax.fitting.reading.tables import keys_of, with_fixed_columns, with_keys_as_index
from lmjax.fitting.reading.values import Known, read_known, starts_by_name
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.inputs.arrays import check_flag
from lmjax.inputs.constraint_args import as_list
from lmjax.inputs.keywords import check_kind
from lmjax.problem.refusals import LIKELIHOOD, TERM_LOSSES, check_compatible
from lmjax.running.batching import Batching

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
    def signature(self) -> Signature:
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
