"""What a ready-made curve tells the search: where the parameters of each of its terms lie."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lmjax.linear.base import PyTree


class Extent(NamedTuple):
    """Of a curve's x. With several coordinates, it is that of the widest."""

    span: Array
    highest: Array
    points: int

    @classmethod
    def of(cls, x: PyTree, is_used: Array) -> "Extent":
        def ends(leaf: Array) -> tuple[Array, Array]:
            if leaf.size % is_used.size:  # one axis of a grid
                return ends_of(leaf.reshape(1, -1), True, axis=1)
            return ends_of(leaf.reshape(-1, is_used.size), is_used.ravel(), axis=1)

        low, high = map(jnp.concatenate, zip(*map(ends, jax.tree.leaves(x)), strict=True))
        widest = jnp.argmax(high - low)
        return cls((high - low)[widest], high[widest], is_used.size)


class Range(NamedTuple):
    low: Array | float
    high: Array | float
    is_logarithmic: ArrayLike = True
    takes_either_sign: bool = False

    def at(self, share: ArrayLike) -> Array:
        """The value that lies this share of the way from `low` to `high`."""
        low, high = (jnp.where(self.is_logarithmic, end, 1) for end in (self.low, self.high))
        even = self.low + (self.high - self.low) * share
        return jnp.where(self.is_logarithmic, low * (high / low) ** share, even)


Ranges = Callable[[Extent], Mapping[str, Range]]


class ProposedTerm(NamedTuple):
    """For one term. Its positions and frequencies need no range, since its trace shows them."""

    prefix: str
    names: tuple[str, ...]  # of its nonlinear parameters, with the prefix
    ranges: Ranges  # by the names without it
    candidates: int  # so many leave no valley out
    has_aliases: bool  # as a wave has, which only a run can tell from the truth


def ends_of(values: Array, is_used: ArrayLike, axis: int | None = None) -> tuple[Array, Array]:
    """The lowest and the highest that are used and finite."""
    counts = jnp.isfinite(values) & is_used
    return (
        jnp.min(values, axis, initial=jnp.inf, where=counts),
        jnp.max(values, axis, initial=-jnp.inf, where=counts),
    )
