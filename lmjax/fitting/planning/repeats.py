"""Running each fit of a batch several times, with some inputs changed, as one batch."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from lmjax.fitting.lowering.cache import Prepared
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.problem.description import Inputs
from lmjax.problem.rows import Rows
from lmjax.running.dispatch import solve_many


def on_device(prepared: Prepared) -> tuple[Inputs, Inputs]:
    """The inputs with one flat batch axis where they have any, and their `vmap` axes."""
    return (
        jax.tree.map(lambda a: a.on_device() if isinstance(a, Rows) else a, prepared.inputs),
        jax.tree.map(lambda a: 0 if isinstance(a, Rows) else None, prepared.inputs),
    )


class Repeats:
    """The batch of a prepared fit, with one more axis of length `count` after it."""

    def __init__(self, prepared: Prepared, count: int) -> None:
        self.problem, self.batch = prepared.problem, (*prepared.batch, count)
        self.batching = prepared.batching

        def widen(leaf: Any) -> Any:
            if not isinstance(leaf, Rows):
                return leaf
            array = leaf.array if leaf.is_in_memory else np.asarray(leaf.array)
            own = array.shape[: array.ndim - len(leaf.row_shape)]
            return dataclasses.replace(
                leaf, array=array.reshape(*own, 1, *leaf.row_shape), batch=self.batch
            )

        self.inputs: Inputs = jax.tree.map(widen, prepared.inputs)

    def rows(self, array: Array) -> Rows:
        """`array` has all the batch axes, each of full length or of length 1."""
        return Rows(array, self.batch, array.shape[len(self.batch) :], array.dtype)

    def by_parameter(self, array: Array) -> tuple[Rows, ...]:
        """`array` has the batch axes and then one of parameters."""
        return tuple(map(self.rows, parted(array, self.problem.layout.shapes)))

    def flat(self, by_name: dict[str, Array]) -> Array:
        """The reverse of `by_parameter`, from values by name. Tied parameters are left out."""
        return joined((by_name[name] for name in self.problem.names), self.problem.layout.shapes)

    def solve(self, **changes: Any) -> Any:
        return solve_many(self.problem, self.inputs._replace(**changes), self.batching)
