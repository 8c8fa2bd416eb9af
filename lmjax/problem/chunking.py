"""Dividing a problem's data into chunks, so that the whole Jacobian is never held at once.

An example is one item of the data, such as a point of a curve or a row of a training set. Each must
give residuals that depend on it alone. The function is traced on a single example, and the
objective of a chunk maps that trace over the chunk's examples. `ChunkedSystem` adds the chunks up.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.named_types import Shape
from lmjax.core.objective import Objective, Point

if TYPE_CHECKING:
    from lmjax.problem.definition import Inputs, ResidualProblem

AnyProblem = TypeVar("AnyProblem", bound="ResidualProblem")

# For each leaf of the data, its axis of examples, or None if all examples share the leaf.
ExampleAxes = tuple[int | None, ...]


@dataclass(frozen=True)
class Chunking:
    """How the data of a problem are divided."""

    example: "ResidualProblem"  # the same problem, traced on a single example
    axes: ExampleAxes
    total: int  # the number of examples
    size: int  # the number of examples in a chunk

    @property
    def count(self) -> int:
        """The number of chunks: total / size, rounded up."""
        return -(-self.total // self.size)

    def objective(self, whole: Objective, inputs: "Inputs", index: Array) -> Objective:
        """Return the part of the whole objective that comes from the chunk with this index."""
        # All chunks have one size. So the last overlaps the one before it, and the examples that
        # it repeats get residuals of zero.
        first = jnp.minimum(index * self.size, self.total - self.size)
        is_new = first + jnp.arange(self.size, dtype=jnp.int32) >= index * self.size
        leaves, tree = jax.tree.flatten(inputs.data)
        chunk = [
            leaf if axis is None else lax.dynamic_slice_in_dim(leaf, first, self.size, axis)
            for leaf, axis in zip(leaves, self.axes, strict=True)
        ]

        def map_examples(function: Callable[["Inputs", Point], Array], point: Point) -> Array:
            def on_example(is_kept: Array, *values: Array) -> Array:
                example_leaves = [
                    value if axis is None else jnp.expand_dims(value, axis)
                    for value, axis in zip(values, self.axes, strict=True)
                ]
                # The trace on one example closes over arrays of its own.
                example_inputs = inputs._replace(
                    data=jax.tree.unflatten(tree, example_leaves),
                    consts=inputs.consts._replace(function=inputs.consts.example),
                )
                return jnp.where(is_kept, function(example_inputs, point), 0)

            return jax.vmap(on_example, in_axes=(0, *self.axes))(is_new, *chunk)

        def residual(point: Point) -> Array:
            return map_examples(self.example.residual, point).reshape(-1)

        def columns(x: Array) -> Array:
            """Return Jᵀ by one reverse pass an example, whatever the number of parameters."""
            rows = map_examples(jax.jacrev(self.example.residual, argnums=1), x)
            return rows.reshape(-1, len(x)).T

        # If the residual has a reverse derivative, that replaces forward mode here too.
        by_example = whole.mode == "reverse" or (whole.mode == "forward" and whole.can_reverse)
        return dataclasses.replace(
            whole, residual=residual, columns=columns if by_example else None
        )


def chunked(
    problem: AnyProblem, example: "ResidualProblem", axes: ExampleAxes, total: int, size: int = 0
) -> AnyProblem:
    """Return the problem with its data divided into chunks.

    The other arguments are the fields of `Chunking`. A `size` of zero stands for the method's
    `chunk_rows`.
    """
    if example.residual_count * total != problem.residual_count:
        raise ValueError(
            "chunk_rows needs each example to give its own residuals, but one example gave "
            f"{example.residual_count} and all {total} gave {problem.residual_count}. Pass all "
            "data as arguments, and close over none of it."
        )
    if not size:
        assert problem.settings.method.chunk_rows is not None
        size = int(problem.settings.method.chunk_rows)
    chunking = Chunking(example=example, axes=axes, total=total, size=min(size, total))
    return dataclasses.replace(problem, chunking=chunking)


def one_example(shape: Shape, axis: int | None) -> Shape:
    """Return the shape that an array has for a single example, whose axis stays at length 1."""
    return tuple(1 if i == axis else length for i, length in enumerate(shape))
