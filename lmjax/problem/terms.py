"""A cost as a sum of terms, each with its rows and its loss.

A loss, as the part that is compiled and the part that is passed in.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.losses import (
    ROBUST,
    Influence,
    Rho,
    Weighted,
    Weighting,
    influence,
    robust,
    squares,
)
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Point
from lmjax.tracing.graph import Graph

Residual = Callable[[Point], Array]
Lift = Callable[[Array], tuple[Array, Array]]  # a rising function of a cost, and its slope


class CostTerm(NamedTuple):
    size: int
    rows: Callable[[Point, Array], Array]  # from a point, and the problem's residual there
    loss: Weighting | None = None  # None is half the sum of squares
    is_curved: bool = False  # whether it is far from quadratic although the residual is linear

    @property
    def is_plain(self) -> bool:
        return self.loss is None and not self.is_curved


class WithPrior(NamedTuple):
    """What a residual function returns to set some rows apart from the loss."""

    data: PyTree
    prior: PyTree


def summed(terms: Sequence[CostTerm], residual: Residual) -> tuple[Residual, Weighting | None]:
    """The rows of all the terms, and the one loss that gives each term's rows their own."""
    whole = as_one_term(terms)
    return lambda point: whole.rows(point, residual(point)), whole.loss


def as_one_term(terms: Sequence[CostTerm], lift: Lift | None = None) -> CostTerm:
    """Their sum, or else a rising function of that. Only the first may have a shear."""
    if len(terms) == 1 and lift is None:
        return terms[0]

    def all_rows(point: Point, residual: Array) -> Array:
        return jnp.concatenate([term.rows(point, residual) for term in terms])

    sizes = [term.size for term in terms]
    of_terms = side_by_side(sizes, [term.loss for term in terms])

    def loss(rows: Array, is_early: Array | None) -> Weighted:
        whole = of_terms(rows, is_early)
        return whole.rescaled(*lift(whole.cost)) if lift else whole

    has_loss = lift or any(term.loss for term in terms)
    return CostTerm(sum(sizes), all_rows, loss if has_loss else None)


def side_by_side(sizes: Sequence[int], losses: Sequence[Weighting | None]) -> Weighting:
    """Each loss on its own run of rows."""

    def loss(rows: Array, is_early: Array | None) -> Weighted:
        spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        parts = [
            (own or squares)(rows[first:last], is_early)
            for own, (first, last) in zip(losses, spans, strict=True)
        ]
        return Weighted(
            cost=sum((part.cost for part in parts[1:]), parts[0].cost),
            slope=jnp.concatenate([part.slope for part in parts]),
            weight=jnp.concatenate([part.weight for part in parts]),
            shear=parts[0].shear,
        )

    return loss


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
