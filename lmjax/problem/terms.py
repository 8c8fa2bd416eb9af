"""A cost as a sum of terms, each with its rows and its loss.

The data are one term, and a prior or the penalty of the constraints is another. The loop sees a
single residual and a single loss, so `summed` stacks the rows of all the terms, under a loss that
treats each run of rows as its term would.

A loss comes in two parts, so that a new scale compiles nothing. A `LossKind` is compiled in, and
its `LossInputs` are passed as arrays. `solve` may also have a `LossOfEachTerm`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.objective import Point
from lmjax.tracing.graph import Graph

Residual = Callable[[Point], Array]

# A rising function of a cost, to be minimised in its place. It returns its value and its slope.
Lift = Callable[[Array], tuple[Array, Array]]


class CostTerm(NamedTuple):
    """One part of a cost."""

    size: int  # how many rows it has
    rows: Callable[[Point, Array], Array]  # from a point, and the problem's residual there
    loss: Weighting | None = None  # None is half the sum of squares
    # Whether its rows may be nonlinear even where the residual is linear, as those of a prior may.
    is_curved: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the term is quadratic wherever the residual is linear."""
        return self.loss is None and not self.is_curved


class WithPrior(NamedTuple):
    """What a residual function returns to set some rows apart from the loss."""

    data: PyTree  # the rows under the loss
    prior: PyTree  # the rows that cost half the sum of their squares


def summed(terms: Sequence[CostTerm], residual: Residual) -> tuple[Residual, Weighting | None]:
    """Return the rows of all the terms as a function of the point, and the one loss of them all."""
    total = as_one_term(terms)
    return lambda point: total.rows(point, residual(point)), total.loss


def as_one_term(terms: Sequence[CostTerm], lift: Lift | None = None) -> CostTerm:
    """Return a term whose cost is the sum of theirs, or else `lift` of that sum.

    Only the first term's loss may have a `Shear`, which mixes rows whose curvature is not diagonal.
    A shear acts on the leading rows, and those are the first term's.
    """
    if len(terms) == 1 and lift is None:
        return terms[0]

    sizes = [term.size for term in terms]
    losses = [term.loss for term in terms]
    joint_loss = _side_by_side(sizes, losses)

    def all_rows(point: Point, residual: Array) -> Array:
        return jnp.concatenate([term.rows(point, residual) for term in terms])

    def lifted_loss(rows: Array, is_early: Array | None) -> Weighted:
        weighted = joint_loss(rows, is_early)
        return weighted.rescaled(*lift(weighted.cost)) if lift else weighted

    has_loss = lift or any(losses)
    return CostTerm(sum(sizes), all_rows, lifted_loss if has_loss else None)


def _side_by_side(sizes: Sequence[int], losses: Sequence[Weighting | None]) -> Weighting:
    """Return the loss that applies each of `losses` to the next run of rows, of its own size.

    Like every loss, it takes the rows and `is_early`, which says whether the step is one of the
    first from a start. A robust loss is more cautious then.
    """
    spans = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

    def joint_loss(rows: Array, is_early: Array | None) -> Weighted:
        parts = [
            (loss or squares)(rows[start:stop], is_early)
            for loss, (start, stop) in zip(losses, spans, strict=True)
        ]
        first, *others = parts
        return Weighted(
            cost=sum((part.cost for part in others), start=first.cost),
            slope=jnp.concatenate([part.slope for part in parts]),
            weight=jnp.concatenate([part.weight for part in parts]),
            shear=first.shear,
        )

    return joint_loss


class LossInputs(NamedTuple):
    """The part of a robust loss that is passed in."""

    scale: Numbers  # the size of residual at which a point starts to count as an outlier
    consts: tuple[Array, ...]  # what the caller's function ρ closed over


# The inputs of a `LossOfEachTerm`, with None for each term that has no loss.
TermInputs = tuple[LossInputs | None, ...]


class LossKind(NamedTuple):
    """The part of a loss that is compiled in."""

    function: str | Graph  # the name of a loss, or the trace of the caller's function ρ
    block: int  # how many consecutive residuals share one norm

    def bind(self, inputs: LossInputs) -> tuple[Rho, Array, int]:
        """Return ρ, the scale and the block: the leading arguments of `robust` and `influence`."""
        if isinstance(self.function, str):
            rho = ROBUST[self.function]
        else:
            rho = jax.vmap(functools.partial(self.function, inputs.consts))
        return rho, inputs.scale, self.block

    def weighting(self, inputs: LossInputs) -> Weighting:
        """Return the loss as a function of the rows."""
        return functools.partial(robust, *self.bind(inputs))

    def influence(self, inputs: LossInputs, residual: Array) -> Influence:
        """Return the sums that the standard errors need under this loss."""
        return influence(*self.bind(inputs), residual)

    def is_valid(self, inputs: LossInputs) -> Array:
        return inputs.scale > 0

    def check_blocks(self, count: int) -> None:
        """Raise unless this many residuals make whole blocks."""
        if count % self.block:
            raise ValueError(
                f"The loss has blocks of {self.block}, which do not divide the {count} residuals."
            )

    @property
    def graphs(self) -> tuple[Graph, ...]:
        """The trace of the caller's function, if there is one."""
        return (self.function,) if isinstance(self.function, Graph) else ()

    def with_graphs(self, change: Callable[[Graph], Graph]) -> "LossKind":
        """Return the loss with a change made to the trace of the caller's function."""
        if isinstance(self.function, Graph):
            return self._replace(function=change(self.function))
        return self


# The likelihoods of counts and of magnitudes. They only name a noise for `fit`, and have no inputs.
POISSON = LossKind("poisson", block=1)
RICE = LossKind("rician", block=1)


class LossOfEachTerm(NamedTuple):
    """A separate loss for each run of a residual's rows. Its methods mean what `LossKind`'s do."""

    sizes: tuple[int, ...]  # how many rows each run has
    kinds: tuple[LossKind | None, ...]  # None is half the sum of squares

    def weighting(self, inputs: TermInputs) -> Weighting:
        """Return the loss as a function of all the rows."""
        losses = [
            kind.weighting(term_inputs) if kind and term_inputs else None
            for kind, term_inputs in zip(self.kinds, inputs, strict=True)
        ]
        return _side_by_side(self.sizes, losses)

    def is_valid(self, inputs: TermInputs) -> Array:
        return jnp.all(jnp.array([term_inputs.scale > 0 for term_inputs in inputs if term_inputs]))

    def check_blocks(self, count: int) -> None:
        """Raise unless each run makes whole blocks of its own loss."""
        for size, kind in zip(self.sizes, self.kinds, strict=True):
            if kind:
                kind.check_blocks(size)

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return tuple(graph for kind in self.kinds if kind for graph in kind.graphs)

    def with_graphs(self, change: Callable[[Graph], Graph]) -> "LossOfEachTerm":
        kinds = tuple(kind.with_graphs(change) if kind else None for kind in self.kinds)
        return self._replace(kinds=kinds)
