"""What the search knows of the parameters before it draws any.

The search for a start tries many *candidates*, each of which is a value for every parameter. It
*draws* the nonlinear parameters, and solves for the linear ones by least squares.

A ready-made curve *proposes* where the parameters of each of its terms lie: given the `Extent` of
x, a `ProposedTerm` returns a `Range` for each width and rate. `Roles` says, for any model, which
parameters the search draws and which it solves for.

A *place* is the index of a scalar among all the parameters' scalars.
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
    """How far a curve's x reaches. With several coordinates, it is that of the widest.

    Attributes:
        span: the highest x less the lowest.
        highest: the highest x.
        points: the number of points, used or not.
    """

    span: Array
    highest: Array
    points: int

    @classmethod
    def of(cls, x: PyTree, is_used: Array) -> "Extent":
        """Measure x at the points that are used."""

        def ends_of_coordinates(leaf: Array) -> tuple[Array, Array]:
            if leaf.size % is_used.size:  # one axis of a grid
                return ends_of(leaf.reshape(1, -1), True, axis=1)
            return ends_of(leaf.reshape(-1, is_used.size), is_used.ravel(), axis=1)

        lows, highs = zip(*map(ends_of_coordinates, jax.tree.leaves(x)), strict=True)
        low = jnp.concatenate(lows)
        high = jnp.concatenate(highs)
        widest = jnp.argmax(high - low)
        return cls(span=(high - low)[widest], highest=high[widest], points=is_used.size)


class Range(NamedTuple):
    """An interval from which a parameter is drawn.

    Attributes:
        low: its lower end.
        high: its upper end.
        is_logarithmic: whether draws are even in the logarithm, rather than in the value.
        takes_either_sign: whether the search gives each draw a random sign.
    """

    low: Array | float
    high: Array | float
    is_logarithmic: ArrayLike = True
    takes_either_sign: bool = False

    def at(self, share: ArrayLike) -> Array:
        """Return the value that lies this share of the way from `low` to `high`."""
        # The ends of a linear range may be zero or negative, so 1 stands in for them in the power.
        low = jnp.where(self.is_logarithmic, self.low, 1)
        high = jnp.where(self.is_logarithmic, self.high, 1)
        linear = self.low + (self.high - self.low) * share
        return jnp.where(self.is_logarithmic, low * (high / low) ** share, linear)


# Gives the ranges of a term's parameters, by their names without the term's prefix.
Ranges = Callable[[Extent], Mapping[str, Range]]


class ProposedTerm(NamedTuple):
    """What one term of a ready-made curve tells the search.

    Attributes:
        prefix: stands before each of its parameters' names.
        names: those of its nonlinear parameters, with the prefix.
        ranges: gives their ranges. Positions and frequencies need none, since the search knows
            them from the model's trace.
        candidates: how many candidates it needs, so that one lies in each valley of the cost.
        has_aliases: whether it is a wave. Other frequencies, its aliases, may then match it at the
            points, and only a run of the solver can tell them from the true one.
    """

    prefix: str
    names: tuple[str, ...]
    ranges: Ranges
    candidates: int
    has_aliases: bool


@dataclass(frozen=True)
class Roles:
    """What the search does with each parameter. It is static, and keys the compiled search.

    Attributes:
        names: those of the parameters. The next four fields have an entry for each.
        is_sought: whether the search finds its value.
        is_linear: whether it is sought, and is solved for by least squares rather than drawn.
        is_share: whether it is not among the linear ones, but enters linearly while they are held.
            An example is f in a (f g + (1 - f) h), where a is linear.
        sizes: the number of its scalars.
        proposals: what the terms of a ready-made curve propose.
        has_x_per_fit: whether each fit has its own x. If not, all share their candidates' curves.
        like_terms: the groups of terms that may change places, as two decays in a sum can.
    """

    names: tuple[str, ...]
    is_sought: tuple[bool, ...]
    is_linear: tuple[bool, ...]
    is_share: tuple[bool, ...]
    sizes: tuple[int, ...]
    proposals: tuple[ProposedTerm, ...]
    has_x_per_fit: bool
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
        """Read the roles from the model's trace.

        Args:
            levels: for each shared parameter of a global fit, a number for the way in which it is
                shared. Parameters that are shared in different ways cannot change places.
        """
        names = problem.names
        graph = problem.function
        # The graph's inputs are the arrays that the model closes over, and then the parameters.
        first_parameter = len(graph.fixed_consts) + len(inputs.consts.function)
        noise_names = problem.of_noise or ()
        is_sought_in_model = tuple(name in sought and name not in noise_names for name in names)

        is_linear = jointly_linear(graph, first_parameter, len(names), is_sought_in_model)
        is_nonlinear = tuple(
            in_model and not linear
            for in_model, linear in zip(is_sought_in_model, is_linear, strict=True)
        )
        is_share = jointly_linear(graph, first_parameter, len(names), is_nonlinear)

        parameters = tuple(
            Input(
                kind=(levels.get(name), linear) if in_model else None,
                scalars=tuple(np.flatnonzero(problem.scalars_among([name])).tolist()),
            )
            for name, in_model, linear in zip(names, is_sought_in_model, is_linear, strict=True)
        )
        return cls(
            names=names,
            is_sought=tuple(name in sought for name in names),
            is_linear=is_linear,
            is_share=is_share,
            sizes=tuple(map(math.prod, problem.layout.shapes)),
            proposals=proposals,
            has_x_per_fit=any(isinstance(leaf, Rows) for leaf in jax.tree.leaves(inputs.data.x)),
            like_terms=like_terms(graph, first_parameter, parameters),
        )

    @property
    def like_terms_have_amplitudes(self) -> bool:
        """Whether some group of like terms has a linear parameter in each term."""
        return any(set(group[0]) & set(self.linear) for group in self.like_terms)

    def name_of(self, place: int) -> str:
        return str(np.repeat(self.names, self.sizes)[place])

    @functools.cached_property
    def terms(self) -> dict[ProposedTerm, list[int]]:
        """The places that are drawn for each proposed term that has any."""
        places_by_term = {}
        for term in self.proposals:
            places = [place for place in self.drawn if self.name_of(place) in term.names]
            if places:
                places_by_term[term] = places
        return places_by_term

    @functools.cached_property
    def linear(self) -> list[int]:
        """The places of the scalars that are solved for."""
        return np.flatnonzero(np.repeat(self.is_linear, self.sizes)).tolist()

    @functools.cached_property
    def drawn(self) -> list[int]:
        """The places of the scalars that are sought and are not linear."""
        is_drawn = np.array(self.is_sought) & ~np.array(self.is_linear)
        return np.flatnonzero(np.repeat(is_drawn, self.sizes)).tolist()

    @functools.cached_property
    def hint_of(self) -> dict[int, int]:
        """For each sought place, its parameter's index among the sought ones.

        That is its index in the `Hints` too, which hold what the trace suggests about each.
        """
        indices = np.repeat(np.cumsum(self.is_sought) - 1, self.sizes)
        return {place: int(indices[place]) for place in (*self.linear, *self.drawn)}


def ends_of(values: Array, is_used: ArrayLike, axis: int | None = None) -> tuple[Array, Array]:
    """Return the lowest and the highest of the values that are used and finite."""
    is_counted = jnp.isfinite(values) & is_used
    return (
        jnp.min(values, axis, initial=jnp.inf, where=is_counted),
        jnp.max(values, axis, initial=-jnp.inf, where=is_counted),
    )
