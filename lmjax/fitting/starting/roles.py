"""Which parameters the search draws, and which it solves for."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.problem.description import Inputs
from lmjax.problem.rows import Rows
from lmjax.tracing.like_terms import Group, Input, like_terms
from lmjax.tracing.linearity import jointly_linear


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
