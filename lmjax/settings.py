"""The keywords that all entry points share, split into what is compiled and what is passed in."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lmjax import arrays
from lmjax.core.options import Method, Stopping, Unrolled, check_choice
from lmjax.core.stopping import pack_limits
from lmjax.loss_setup import LossKind, split_loss

_DEFAULT_METHOD, _DEFAULT_STOPPING = Method(), Stopping()


class Options(NamedTuple):
    """The keywords that all entry points share, as the caller gave them."""

    bounds: Any = None
    fixed: Any = None
    method: Method | None = None
    stopping: Stopping | None = None
    history: bool = False
    derivative: str | Unrolled = "implicit"
    loss: Any = None


class Settings(NamedTuple):
    """Checked options, as the last fields of a `Problem` and of its `Inputs`."""

    static: tuple[Method, int, str | int, LossKind | None]
    dynamic: tuple[Any, Any, Any]
    jacobian: Callable[..., Any] | None


def settle(options: Options, dtype: np.dtype, cost_tol: float | None = None) -> Settings:
    method, stopping = options.method or _DEFAULT_METHOD, options.stopping or _DEFAULT_STOPPING
    if not isinstance(method, Method):
        raise TypeError(f"method must be a lmjax.Method, not {method!r}.")
    if not isinstance(stopping, Stopping):
        raise TypeError(f"stopping must be a lmjax.Stopping, not {stopping!r}.")
    derivative: Any = options.derivative
    schedule, steps = None, stopping.max_steps
    if isinstance(derivative, Unrolled):
        if derivative.damping is not None:
            schedule = jnp.broadcast_to(jnp.asarray(derivative.damping, dtype), derivative.steps)
        derivative = steps = derivative.steps
    else:
        check_choice("derivative", derivative, ("implicit", "gauss_newton"))
    if options.history and arrays.is_traced(steps):
        raise ValueError("history=True needs a max_steps that is not traced: it sets a shape.")
    jacobian = method.jacobian if callable(method.jacobian) else None
    if jacobian:  # compiled code is keyed by its trace instead
        method = dataclasses.replace(method, jacobian="auto")
    loss, loss_inputs = split_loss(options.loss, dtype)
    static = method, int(steps) + 1 if options.history else 0, derivative, loss
    return Settings(
        static, (pack_limits(stopping, dtype, cost_tol), schedule, loss_inputs), jacobian
    )
