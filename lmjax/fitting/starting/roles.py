"""Which parameters the search draws, and which it solves for."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.problem.description import Inputs
from lmjax.problem.rows import Rows
from lmjax.tracing.linearity import jointly_linear


@dataclass(frozen=True)
class Roles:
    """What the search does with the parameters. The tuples have an entry for each name."""

    names: tuple[str, ...]
    is_sought: tuple[bool, ...]
    is_linear: tuple[bool, ...]  # and sought
    sizes: tuple[int, ...]
    proposals: tuple[ProposedTerm, ...]
    has_own_x: bool  # whether each fit has; otherwise all share their candidates' curves

    @classmethod
    def of(
        cls,
        problem: CurveProblem,
        inputs: Inputs,
        sought: Sequence[str],
        proposals: tuple[ProposedTerm, ...],
    ) -> "Roles":
        names, graph = problem.names, problem.function
        flags = tuple(name in sought for name in names)
        of_model = tuple(name in sought and name not in (problem.of_noise or ()) for name in names)
        linear = jointly_linear(
            graph, len(graph.own) + len(inputs.consts.function), len(flags), of_model
        )
        sizes = tuple(map(math.prod, problem.layout.shapes))
        has_own_x = any(isinstance(leaf, Rows) for leaf in jax.tree.leaves(inputs.data.x))
        return cls(names, flags, linear, sizes, proposals, has_own_x)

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
