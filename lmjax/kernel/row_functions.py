"""Functions of one row that are traced only when their results are known to be wanted.

Each is hashable, and so keys its compiled code. A derivative of one is another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from lmjax.core.state import when
from lmjax.tracing.graph import Graph

Places = tuple[int, ...]


class RowFunction(Protocol):
    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        """The results at these places."""


def merged(leaves: Sequence[Any], places: Places, values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, leaf) for place, leaf in enumerate(leaves)]


@dataclass(frozen=True)
class Whole:
    graph: Graph

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        results = jax.tree.leaves(self.graph(leaves))
        return [results[place] for place in wanted]


@dataclass(frozen=True)
class Forward:
    """The tangents of the results. Those of the `moving` operands follow the operands."""

    function: RowFunction
    moving: Places

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        primals, tangents = leaves[: -len(self.moving)], list(leaves[-len(self.moving) :])

        def moved(values: list[Any]) -> list[Any]:
            return self.function(merged(primals, self.moving, values), wanted)

        return jax.jvp(moved, ([primals[place] for place in self.moving],), (tangents,))[1]


@dataclass(frozen=True)
class Backward:
    """The cotangents of the `linear` operands, from the others and those of the `given` results."""

    function: RowFunction
    linear: Places
    shapes: tuple[Any, ...]  # of the linear operands
    given: Places

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        operands, cotangents = list(leaves[: -len(self.given)]), list(leaves[-len(self.given) :])
        for place in self.linear:
            operands.insert(place, None)

        def linear(values: list[Any]) -> list[Any]:
            return self.function(merged(operands, self.linear, values), self.given)

        (found,) = jax.linear_transpose(linear, list(self.shapes))(cotangents)
        return [found[place] for place in wanted]


@dataclass(frozen=True)
class Mended:
    """Earlier results, which follow the operands; or the function's, if those are not finite."""

    function: RowFunction
    places: Places  # of the earlier results

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        operands = leaves[: -len(self.places)]
        earlier = list(leaves[-len(self.places) :])
        results = when(
            ~are_finite(earlier), lambda _: self.function(operands, self.places), earlier
        )
        return [results[self.places.index(place)] for place in wanted]


def are_finite(arrays: Sequence[Any]) -> jax.Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))
