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
    if len(terms) == 1:
        return residual, terms[0].loss

    def all_rows(point: Point) -> Array:
        values = residual(point)
        return jnp.concatenate([term.rows(point, values) for term in terms])

    def loss(rows: Array, is_early: Array | None) -> Weighted:
        ends = itertools.accumulate(term.size for term in terms)
        costs, slopes, weights = zip(
            *(
                (term.loss or squares)(rows[end - term.size : end], is_early)
                for term, end in zip(terms, ends, strict=True)
            ),
            strict=True,
        )
        return Weighted(sum(costs[1:], costs[0]), jnp.concatenate(slopes), jnp.concatenate(weights))

    return all_rows, loss if any(term.loss for term in terms) else None
