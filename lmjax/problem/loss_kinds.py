"""A loss, as the part that is compiled and the part that is passed in."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.losses import ROBUST, Influence, Rho, Weighting, influence, robust
from lmjax.problem.terms import side_by_side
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

    def weighting(self, inputs: LossInputs) -> Weighting:
        return functools.partial(robust, *self.bind(inputs))

    def influence(self, inputs: LossInputs, residual: Array) -> Influence:
        return influence(*self.bind(inputs), residual)

    def is_valid(self, inputs: LossInputs) -> Array:
        return inputs.scale > 0

    def check_blocks(self, count: int) -> None:
        if count % self.block:
            raise ValueError(
                f"The loss has blocks of {self.block}, which do not divide the {count} residuals."
            )

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return (self.function,) if isinstance(self.function, Graph) else ()

    def with_graphs(self, change: Callable[[Graph], Graph]) -> "LossKind":
        return self._replace(function=change(*self.graphs)) if self.graphs else self


TermInputs = tuple[LossInputs | None, ...]


class LossOfEachTerm(NamedTuple):
    """For runs of a residual's rows. None is half the sum of squares."""

    sizes: tuple[int, ...]
    kinds: tuple[LossKind | None, ...]

    def weighting(self, inputs: TermInputs) -> Weighting:
        pairs = zip(self.kinds, inputs, strict=True)
        return side_by_side(
            self.sizes, [kind and own and kind.weighting(own) for kind, own in pairs]
        )

    def is_valid(self, inputs: TermInputs) -> Array:
        return jnp.all(jnp.array([own.scale > 0 for own in inputs if own]))

    def check_blocks(self, count: int) -> None:
        for size, kind in self._robust_terms():
            kind.check_blocks(size)

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return tuple(graph for _, kind in self._robust_terms() for graph in kind.graphs)

    def with_graphs(self, change: Callable[[Graph], Graph]) -> "LossOfEachTerm":
        return self._replace(kinds=tuple(kind and kind.with_graphs(change) for kind in self.kinds))

    def _robust_terms(self) -> Iterator[tuple[int, LossKind]]:
        return ((size, kind) for size, kind in zip(self.sizes, self.kinds, strict=True) if kind)


POISSON, RICE = LossKind("poisson", 1), LossKind("rician", 1)
