"""A loss, as the part that is compiled and the part that is passed in."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from lmjax.core.losses import ROBUST, Rho
from lmjax.tracing.graph import Graph


class LossInputs(NamedTuple):
    scale: Any
    consts: tuple[Array, ...]


class LossKind(NamedTuple):
    function: str | Graph
    block: int

    def bind(self, inputs: LossInputs) -> tuple[Rho, Array, int]:
        """The leading arguments of `robust` and `influence`."""
        if isinstance(self.function, str):
            return ROBUST[self.function], inputs.scale, self.block
        return jax.vmap(functools.partial(self.function, inputs.consts)), inputs.scale, self.block


POISSON, RICE = LossKind("poisson", 1), LossKind("rician", 1)
