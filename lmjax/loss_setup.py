"""Splitting the caller's `loss` into what is compiled and what is passed in."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax import arrays
from lmjax.core.losses import ROBUST, Loss, Rho
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import trace


class LossInputs(NamedTuple):
    scale: Any
    consts: tuple[Array, ...]
    is_early: Array | None = None  # set by the quick stage for its first steps


class LossKind(NamedTuple):
    function: str | Graph
    block: int

    def bind(self, inputs: LossInputs) -> tuple[Rho, Array, int]:
        """The leading arguments of `robust` and `influence`."""
        if isinstance(self.function, str):
            return ROBUST[self.function], inputs.scale, self.block
        return jax.vmap(functools.partial(self.function, inputs.consts)), inputs.scale, self.block


POISSON = LossKind("poisson", 1)


def split_loss(
    loss: Any, dtype: np.dtype, default_block: int = 1
) -> tuple[LossKind | None, LossInputs | None]:
    loss = loss if loss is None or isinstance(loss, Loss) else Loss(loss)
    if loss is None or loss.kind == "linear":
        return None, None
    if loss.kind == "poisson":
        return POISSON, None
    scale = arrays.as_array(loss.scale, "the scale of loss").astype(dtype)
    if isinstance(loss.kind, str):
        return LossKind(loss.kind, loss.block or default_block), LossInputs(scale, ())
    rho, z = loss.kind, jax.ShapeDtypeStruct((), dtype)
    graph, consts = trace(rho, dtype, lambda: (lambda z: rho(z).astype(dtype), (z,)))
    if graph.output.shape != ():
        raise ValueError("A loss function must return ρ(z) alone: its derivatives are automatic.")
    return LossKind(graph, loss.block or default_block), LossInputs(scale, consts)
