"""The keywords that all entry points share: one record, checked once."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.options import Method, Stopping, Unrolled, check_choice
from lmjax.core.stopping import pack_limits
from lmjax.inputs import arrays
from lmjax.problem.definition import Settings
from lmjax.problem.terms import POISSON, RICE, LossInputs, LossKind
from lmjax.running.batching import Batching
from lmjax.tracing.trace import Subject, UserFunction, trace

_DEFAULT_METHOD, _DEFAULT_STOPPING = Method(), Stopping()
DERIVATIVES = ("implicit", "last_point", "gauss_newton")
_ON_HOST: dict[str, Any] = {"cost_tol": 1e-9, "step_tol": 1e-8, "gradient_tol": 1e-8}


@dataclass(kw_only=True)
class Options:
    """As the caller gave them."""

    bounds: Any = None
    fixed: Any = None
    loss: Any = None
    method: Method | None = None
    stopping: Stopping | None = None
    history: bool = False
    derivative: str | Unrolled = "implicit"
    batching: Batching | None = None
    constraints: Any = ()

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("stopping", Stopping), ("batching", Batching)):
            check_kind(name, getattr(self, name), kind)
        arrays.check_flag("history", self.history)
        if not isinstance(self.derivative, Unrolled):
            check_choice("derivative", self.derivative, DERIVATIVES)


def check_kind(name: str, value: object, kind: type) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a lmjax.{kind.__name__}, not {value!r}.")


class Settled(NamedTuple):
    """Options split into what is compiled, what is passed in and what is still to trace."""

    settings: Settings
    limits: Any
    schedule: Any
    loss: LossInputs | None
    jacobian: Callable[..., Any] | None


def settle(options: Options, dtype: np.dtype, cost_tol: float | None = None) -> Settled:
    method, stopping = options.method or _DEFAULT_METHOD, options.stopping or _DEFAULT_STOPPING
    derivative: Any = options.derivative
    schedule, steps = None, stopping.max_steps
    if isinstance(derivative, Unrolled):
        if derivative.damping is not None:
            schedule = jnp.broadcast_to(jnp.asarray(derivative.damping, dtype), derivative.steps)
        derivative = steps = derivative.steps
    if options.history and arrays.is_traced(steps):
        raise ValueError("history=True needs a max_steps that is not traced: it sets a shape.")
    jacobian = method.jacobian if callable(method.jacobian) else None
    if jacobian:  # compiled code is keyed by its trace instead
        method = dataclasses.replace(method, jacobian="auto")
    kind, loss = split_loss(options.loss, dtype)
    length = int(steps) + 1 if options.history else 0
    return Settled(
        settings=Settings(method, history_length=length, derivative=derivative, loss=kind),
        limits=pack_limits(stopping, dtype, cost_tol),
        schedule=schedule,
        loss=loss,
        jacobian=jacobian,
    )


def limits_for(traces: Sequence[UserFunction], stopping: Stopping | None, dtype: np.dtype) -> Any:
    """By default, a function on the host is solved only as far as its differences can see."""
    stopping = stopping or _DEFAULT_STOPPING
    if any(traced.cause for traced in traces):
        least = {name: max(a, float(jnp.finfo(dtype).eps)) for name, a in _ON_HOST.items()}
        unset: dict[str, Any] = {
            name: a for name, a in least.items() if getattr(stopping, name) is None
        }
        stopping = dataclasses.replace(stopping, **unset)
    return pack_limits(stopping, dtype)


def split_loss(
    loss: Any, dtype: np.dtype, default_block: int = 1
) -> tuple[LossKind | None, LossInputs | None]:
    loss = loss if loss is None or isinstance(loss, Loss) else Loss(loss)
    if loss is None or loss.kind == "linear":
        return None, None
    if loss.kind in ("poisson", "rician"):
        return POISSON if loss.kind == "poisson" else RICE, None
    if isinstance(loss.scale, str):
        raise ValueError("scale='mad' is for lmjax.fit. Here, give the scale as a number.")
    scale = arrays.as_array(loss.scale, "the scale of loss").astype(dtype)
    if isinstance(loss.kind, str):
        return LossKind(loss.kind, loss.block or default_block), LossInputs(scale, ())
    rho, z = loss.kind, jax.ShapeDtypeStruct((), dtype)
    subject = Subject("the loss", rho, lambda z: rho(z).astype(dtype))
    graph, consts, *_ = trace(subject, dtype, lambda: (z,))
    if graph.output.shape != ():
        raise ValueError("A loss function must return ρ(z) alone: its derivatives are automatic.")
    return LossKind(graph, loss.block or default_block), LossInputs(scale, consts)
