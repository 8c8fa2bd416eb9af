"""A problem's data as chunks of examples, each of which gives its own residuals."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.named_types import PyTree
from lmjax.core.objective import Objective, Point


@dataclass(frozen=True)
class Chunking:
    example: Any  # the problem, traced on a single example
    axes: tuple[int | None, ...]  # for each leaf of the data, its axis of examples
    total: int
    size: int

    @property
    def count(self) -> int:
        return -(-self.total // self.size)

    def objective(self, whole: Objective, inputs: Any, index: Array) -> Objective:
        """The part of `whole` that comes from one chunk."""
        leaves, tree = jax.tree.flatten(inputs.data)
        # The last chunk overlaps the one before it, and leaves the overlap out.
        first = jnp.minimum(index * self.size, self.total - self.size)
        is_new = first + jnp.arange(self.size, dtype=jnp.int32) >= index * self.size
        chunk = [
            leaf if axis is None else lax.dynamic_slice_in_dim(leaf, first, self.size, axis)
            for leaf, axis in zip(leaves, self.axes, strict=True)
        ]

        def each(function: Callable[[Any], Array]) -> Array:
            def one(keep: Array, *values: PyTree) -> Array:
                example = [
                    value if axis is None else jnp.expand_dims(value, axis)
                    for value, axis in zip(values, self.axes, strict=True)
                ]
                data = jax.tree.unflatten(tree, example)
                consts = inputs.consts._replace(function=inputs.consts.example)
                return jnp.where(keep, function(inputs._replace(data=data, consts=consts)), 0)

            return jax.vmap(one, (0, *self.axes))(is_new, *chunk)

        def residual(point: Point) -> Array:
            return each(lambda one: self.example.residual(one, point)).reshape(-1)

        def columns(x: Array) -> Array:
            """One reverse pass an example, whatever the number of parameters."""
            rows = each(lambda one: jax.jacrev(lambda p: self.example.residual(one, p))(x))
            return rows.reshape(-1, len(x)).T

        by_example = whole.mode == "reverse" or (whole.mode == "forward" and whole.can_reverse)
        return dataclasses.replace(
            whole, residual=residual, columns=columns if by_example else None
        )


def one_example(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    return tuple(1 if place == axis else length for place, length in enumerate(shape))


def chunked(
    problem: Any, example: Any, axes: tuple[int | None, ...], total: int, size: int = 0
) -> Any:
    if example.residual_count * total != problem.residual_count:
        raise ValueError(
            "chunk_rows needs each example to give its own residuals, but one example gave "
            f"{example.residual_count} and all {total} gave {problem.residual_count}. Pass all "
            "data as arguments, and close over none of it."
        )
    size = min(size or int(problem.settings.method.chunk_rows), total)
    return dataclasses.replace(problem, chunking=Chunking(example, axes, total, size))
