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

    def loss(rows: Array, is_early: Array | None) -> Weighted:
        ends = itertools.accumulate(term.size for term in terms)
        costs, slopes, weights, shears = zip(
            *(
                (term.loss or squares)(rows[end - term.size : end], is_early)
                for term, end in zip(terms, ends, strict=True)
            ),
            strict=True,
        )
        cost = sum(costs[1:], costs[0])
        whole = Weighted(cost, jnp.concatenate(slopes), jnp.concatenate(weights), shears[0])
        return whole.rescaled(*lift(cost)) if lift else whole

    has_loss = lift or any(term.loss for term in terms)
    return Term(sum(term.size for term in terms), all_rows, loss if has_loss else None)
