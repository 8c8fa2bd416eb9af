"""Sums and matrix products: of blocks, and written out term by term.

A sum over peaks, or over a layer of a network, is written out. Its terms then stand beside those of
the Jacobian in one pass over the points, and what they have in common is computed once.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from lmjax.tracing.graph import shape_of
from lmjax.tracing.jacobians.blocks import Block, Shape, in_each_layer

_SHORT = 4  # terms, which the kernel writes out by itself


def is_worth_writing_out(term_count: int, parameter_count: int) -> bool:
    """A longer sum is not one over parameters, but over points or the nodes of a quadrature."""
    return _SHORT < term_count <= parameter_count


def term_count_of(equation: JaxprEqn) -> int:
    """Of each element of a `reduce_sum` or a `dot_general`."""
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    else:
        (axes, _), _ = equation.params["dimension_numbers"]
    return math.prod(shape_of(equation.invars[0])[axis] for axis in axes)


def summed(values: Array, axes: Sequence[int], parameter_count: int) -> Array:
    term_count = math.prod(values.shape[axis] for axis in axes)
    if not is_worth_writing_out(term_count, parameter_count):
        return lax.reduce_sum(values, axes) if axes else values
    terms = lax.collapse(jnp.moveaxis(values, axes, range(len(axes))), 0, len(axes))
    return functools.reduce(lax.add, jnp.unstack(terms))


def summed_block(block: Block, shape: Shape, axes: Sequence[int], parameter_count: int) -> Block:
    """Terms that belong to different parameters are not added: each becomes a layer."""
    changing = in_each_layer(block, [axis for axis in axes if block.changes_along(axis)])
    constant = in_each_layer(block, [axis for axis in axes if not block.changes_along(axis)])
    kept = in_each_layer(block, [axis for axis in range(len(shape)) if axis not in axes])
    order = (*range(block.depth), *changing, *kept, *constant)
    last_axes = tuple(range(len(order) - len(constant), len(order)))
    values = summed(lax.transpose(block.values(shape), order), last_axes, parameter_count)
    owners = block.owners.transpose(order).squeeze(last_axes)
    return Block(owners, block.depth + len(changing), (values,))


class Product:
    """A `dot_general` as the sum of an elementwise product.

    That product's axes are the result's, followed by those that are summed.
    """

    def __init__(self, equation: JaxprEqn) -> None:
        contracted, batch = equation.params["dimension_numbers"]
        shapes = [shape_of(operand) for operand in equation.invars]
        result_shape = shape_of(equation.outvars[0])
        self.shape = result_shape + tuple(shapes[0][axis] for axis in contracted[0])
        self.summed_axes = tuple(range(len(result_shape), len(self.shape)))
        # For each side: the order in which its axes appear in the product, and their places there.
        self._orders: list[tuple[int, ...]] = []
        self._places: list[tuple[int, ...]] = []
        first_free = len(batch[0])
        for shape, own_batch, own_contracted in zip(shapes, batch, contracted, strict=True):
            free = [axis for axis in range(len(shape)) if axis not in (*own_batch, *own_contracted)]
            free_places = range(first_free, first_free + len(free))
            self._orders.append((*own_batch, *free, *own_contracted))
            self._places.append((*range(len(own_batch)), *free_places, *self.summed_axes))
            first_free += len(free)

    def aligned(self, side: int, array: Array | np.ndarray, depth: int = 0) -> Array | np.ndarray:
        """An operand, after any `depth` axes of layers, shaped to broadcast to the product."""
        order = (*range(depth), *(depth + axis for axis in self._orders[side]))
        missing = [depth + k for k in range(len(self.shape)) if k not in self._places[side]]
        library = np if isinstance(array, np.ndarray) else jnp
        return library.expand_dims(array.transpose(order), missing)

    def written_out(self, left: Array, right: Array, parameter_count: int) -> Array:
        terms = operator.mul(self.aligned(0, left), self.aligned(1, right))
        return summed(terms, self.summed_axes, parameter_count)

    def of_block(self, side: int, block: Block, shape: Shape, other: Array) -> Block:
        """The block of the elementwise product. `other` is the operand that does not move."""
        owners = np.asarray(self.aligned(side, block.owners, block.depth))
        values = jnp.asarray(self.aligned(side, block.values(shape), block.depth))
        return Block(owners, block.depth, (values, jnp.asarray(self.aligned(1 - side, other))))
