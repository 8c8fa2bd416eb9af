"""The keywords that all entry points share, as one record that is checked once.

`Options` holds them as the caller gave them. `settle` splits them into the part that is compiled
in, and the numbers that are passed in, so that a new tolerance or scale compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.losses import Loss, Rho
from lmjax.core.named_types import AnyArray, PyTree
from lmjax.core.options import Method, Stopping, Unrolled, check_choice
from lmjax.core.stopping import pack_limits
from lmjax.inputs import arrays
from lmjax.problem.definition import Settings
from lmjax.problem.terms import POISSON, RICE, LossInputs, LossKind
from lmjax.running.batching import Batching
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.trace import Subject, UserFunction, trace

# The names that `derivative=` takes.
DERIVATIVES = ("implicit", "last_point", "gauss_newton")

_DEFAULT_METHOD = Method()
_DEFAULT_STOPPING = Stopping()

# The default tolerances for a function on the host, whose differences can see no further.
_HOST_TOLERANCES = {"cost_tol": 1e-9, "step_tol": 1e-8, "gradient_tol": 1e-8}


@dataclass(kw_only=True)
class Options:
    """The shared keywords, as the caller gave them. `solve` and `fit` say what each one means.

    Those whose form depends on the entry point are checked later, where they are read.
    """

    bounds: PyTree = None
    fixed: PyTree = None
    loss: PyTree = None  # a `Loss`, a name or a function; in `solve`, perhaps one for each term
    method: Method | None = None
    stopping: Stopping | None = None
    history: bool = False
    derivative: str | Unrolled = "implicit"
    batching: Batching | None = None
    constraints: PyTree = ()  # a `Constraint`, or a list of them

    def __post_init__(self) -> None:
        check_kind("method", self.method, Method)
        check_kind("stopping", self.stopping, Stopping)
        check_kind("batching", self.batching, Batching)
        arrays.check_flag("history", self.history)
        if not isinstance(self.derivative, Unrolled):
            check_choice("derivative", self.derivative, DERIVATIVES)


class Settled(NamedTuple):
    """Options, split into what is compiled, what is passed in and what is still to trace."""

    settings: Settings  # what is compiled
    limits: AnyArray  # this and the next two are the fields of `Inputs` with the same names
    schedule: AnyArray
    loss: LossInputs | None
    jacobian: Callable[..., PyTree] | None  # the caller's own, which is still to trace


def check_kind(name: str, value: object, kind: type) -> None:
    """Raise unless an argument is None, or an instance of one of lmjax's classes."""
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a lmjax.{kind.__name__}, not {value!r}.")


def settle(options: Options, dtype: np.dtype, cost_tol: float | None = None) -> Settled:
    """Fill in the defaults of the options, and split them for a solve in this dtype.

    Args:
        cost_tol: replaces the default of that tolerance.
    """
    method = options.method or _DEFAULT_METHOD
    stopping = options.stopping or _DEFAULT_STOPPING

    derivative: str | int  # a name, or the number of unrolled steps
    schedule = None
    if isinstance(options.derivative, Unrolled):
        max_steps = options.derivative.steps
        derivative = max_steps
        if options.derivative.damping is not None:
            schedule = jnp.broadcast_to(jnp.asarray(options.derivative.damping, dtype), max_steps)
    else:
        max_steps = stopping.max_steps
        derivative = options.derivative
    if options.history and is_traced(max_steps):
        raise ValueError("history=True needs a max_steps that is not traced: it sets a shape.")

    jacobian = method.jacobian if callable(method.jacobian) else None
    if jacobian:  # compiled code is keyed by its trace instead
        method = dataclasses.replace(method, jacobian="auto")

    loss_kind, loss_inputs = split_loss(options.loss, dtype)
    history_length = int(max_steps) + 1 if options.history else 0  # the first entry is the start
    return Settled(
        settings=Settings(
            method, history_length=history_length, derivative=derivative, loss=loss_kind
        ),
        limits=pack_limits(stopping, dtype, cost_tol),
        schedule=schedule,
        loss=loss_inputs,
        jacobian=jacobian,
    )


def limits_for(
    traces: Sequence[UserFunction], stopping: Stopping | None, dtype: np.dtype
) -> AnyArray:
    """Return the limits of a solve with these functions, as `pack_limits` gives them.

    By default, a function on the host is solved only as far as its differences can see.
    """
    stopping = stopping or _DEFAULT_STOPPING
    if any(traced.cause for traced in traces):  # a `cause` says why one runs on the host
        eps = float(jnp.finfo(dtype).eps)
        defaults: dict[str, Any] = {
            name: max(tolerance, eps)
            for name, tolerance in _HOST_TOLERANCES.items()
            if getattr(stopping, name) is None
        }
        stopping = dataclasses.replace(stopping, **defaults)
    return pack_limits(stopping, dtype)


def split_loss(
    loss: Loss | str | Rho | None, dtype: np.dtype, default_block: int = 1
) -> tuple[LossKind | None, LossInputs | None]:
    """Return the part of a loss that is compiled in, and the part that is passed in.

    Plain least squares has neither, and the Poisson and Rician likelihoods have only the first.

    Args:
        default_block: how many residuals share one norm, if the loss does not say.
    """
    if loss is None:
        return None, None
    if not isinstance(loss, Loss):
        loss = Loss(loss)
    if loss.kind == "linear":
        return None, None
    if loss.kind == "poisson":
        return POISSON, None
    if loss.kind == "rician":
        return RICE, None

    if isinstance(loss.scale, str):
        raise ValueError("scale='mad' is for lmjax.fit. Here, give the scale as a number.")
    scale = arrays.as_array(loss.scale, "the scale of loss").astype(dtype)
    block = loss.block or default_block
    if isinstance(loss.kind, str):
        return LossKind(loss.kind, block), LossInputs(scale, consts=())
    traced = _trace_loss(loss.kind, dtype)
    return LossKind(traced.graph, block), LossInputs(scale, traced.consts)


def _trace_loss(rho: Rho, dtype: np.dtype) -> UserFunction:
    """Trace the caller's function ρ(z) on one number."""
    subject = Subject("the loss", rho, call=lambda z: rho(z).astype(dtype))
    traced = trace(subject, dtype, lambda: (jax.ShapeDtypeStruct((), dtype),))
    if traced.graph.output.shape != ():
        raise ValueError("A loss function must return ρ(z) alone: its derivatives are automatic.")
    return traced
