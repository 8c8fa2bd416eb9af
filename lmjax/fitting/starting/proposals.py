"""What a ready-made curve tells the search: where the parameters of each of its terms lie.

Which parameters the search draws, and which it solves for.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lmjax.core.named_types import PyTree
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.problem.definition import Inputs
from lmjax.problem.rows import Rows
from lmjax.tracing.properties import Group, Input, jointly_linear, like_terms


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


@dataclass(frozen=True)
class Roles:
    """What the search does with the parameters. The tuples have an entry for each name."""

    names: tuple[str, ...]
    is_sought: tuple[bool, ...]
    is_linear: tuple[bool, ...]  # and sought
    is_share: tuple[bool, ...]  # linear while those are held, as f is in a (f g + (1 - f) h)
    sizes: tuple[int, ...]
    proposals: tuple[ProposedTerm, ...]
    has_own_x: bool  # whether each fit has; otherwise all share their candidates' curves
    like_terms: tuple[Group, ...]

    @classmethod
    def of(
        cls,
        problem: CurveProblem,
        inputs: Inputs,
        sought: Sequence[str],
        proposals: tuple[ProposedTerm, ...],
        levels: Mapping[str, int],
    ) -> "Roles":
        """Parameters that are shared by different `levels` cannot change places."""
        names, graph = problem.names, problem.function
        flags = tuple(name in sought for name in names)
        of_model = tuple(name in sought and name not in (problem.of_noise or ()) for name in names)
        first = len(graph.own) + len(inputs.consts.function)
        linear = jointly_linear(graph, first, len(flags), of_model)
        others = tuple(flag and not own for flag, own in zip(of_model, linear, strict=True))
        shares = jointly_linear(graph, first, len(flags), others)
        sizes = tuple(map(math.prod, problem.layout.shapes))
        has_own_x = any(isinstance(leaf, Rows) for leaf in jax.tree.leaves(inputs.data.x))
        parameters = tuple(
            Input(
                kind=(levels.get(name), is_linear) if is_sought else None,
                scalars=tuple(np.flatnonzero(problem.scalars_among([name])).tolist()),
            )
            for name, is_sought, is_linear in zip(names, of_model, linear, strict=True)
        )
        groups = like_terms(graph, first, parameters)
        return cls(names, flags, linear, shares, sizes, proposals, has_own_x, groups)

    @property
    def have_like_terms_amplitudes(self) -> bool:
        return any(set(group[0]) & set(self.linear) for group in self.like_terms)

    def name_of(self, place: int) -> str:
        return str(np.repeat(self.names, self.sizes)[place])

    @functools.cached_property
    def terms(self) -> dict[ProposedTerm, list[int]]:
        """The places that are drawn for each proposal that has any."""
        found = {p: [j for j in self.drawn if self.name_of(j) in p.names] for p in self.proposals}
        return {proposal: places for proposal, places in found.items() if places}

    @functools.cached_property
    def linear(self) -> list[int]:
        return np.flatnonzero(np.repeat(self.is_linear, self.sizes)).tolist()

    @functools.cached_property
    def drawn(self) -> list[int]:
        flags = np.array(self.is_sought) & ~np.array(self.is_linear)
        return np.flatnonzero(np.repeat(flags, self.sizes)).tolist()

    @functools.cached_property
    def owners(self) -> dict[int, int]:
        """For each scalar that is sought, the place of its name among those that are."""
        names = np.repeat(np.cumsum(self.is_sought) - 1, self.sizes)
        return {j: int(names[j]) for j in (*self.linear, *self.drawn)}
