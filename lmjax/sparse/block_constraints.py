"""The groups of a sparse problem that are constraints."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from lmjax.core.objective import Point
from lmjax.core.state import Penalty
from lmjax.problem.constraints import Constraints, Slopes
from lmjax.sparse.sparse_system import Data, SparseSystem


class BlockConstraints(Constraints):
    def __init__(self, system: SparseSystem) -> None:
        self._bare = dataclasses.replace(system, penalties=(None,) * len(system.groups))
        limits = {k: own.within for k, own in enumerate(system.data.groups) if own.within}
        self._numbers = list(limits)
        self.lower, self.upper = (_joined([pair[k] for pair in limits.values()]) for k in (0, 1))

    def values(self, point: Point) -> Array:
        return _joined([self._bare.group_values(k, jnp.asarray(point)) for k in self._numbers])

    def sparse_slopes(self, x: Array, free: Array) -> Slopes:
        groups = (self._bare.group_slopes(k, x) for k in self._numbers)
        return Slopes([(jnp.where(free[places], rows, 0), places) for rows, places in groups])

    def magnitude(self, x: Array) -> Array:
        return self._bare.magnitude(x)


def by_group(data: Data, penalty: Penalty | None) -> tuple[tuple[Array, ...] | None, ...]:
    """With no penalty, the constraints have no weight."""
    found, first = list[tuple[Array, ...] | None](), 0
    for within in (group.within for group in data.groups):
        if within is None:
            found.append(None)
            continue
        shape = within[0].shape
        cut = slice(first, first := first + math.prod(shape))
        own = (
            (a[cut].reshape(shape) for a in penalty[:2])
            if penalty
            else [jnp.zeros_like(within[0])] * 2
        )
        found.append((*within, *own))
    return tuple(found)


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
