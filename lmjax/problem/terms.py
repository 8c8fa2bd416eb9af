"""A cost as a sum of terms, each with its rows and its loss."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.losses import Weighted, Weighting, squares
from lmjax.core.objective import Point
from lmjax.linear.base import PyTree

Residual = Callable[[Point], Array]
Lift = Callable[[Array], tuple[Array, Array]]  # a rising function of a cost, and its slope


class Term(NamedTuple):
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


def summed(terms: Sequence[Term], residual: Residual) -> tuple[Residual, Weighting | None]:
    """The rows of all the terms, and the one loss that gives each term's rows their own."""
    whole = as_one_term(terms)
    return lambda point: whole.rows(point, residual(point)), whole.loss


def as_one_term(terms: Sequence[Term], lift: Lift | None = None) -> Term:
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
    return Term(sum(sizes), all_rows, loss if has_loss else None)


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
