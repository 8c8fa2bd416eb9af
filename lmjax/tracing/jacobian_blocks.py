"""The derivatives of one array by all parameters, without the zeros that their layout implies.

In `exp(-(x[:, None] - centres) ** 2)`, column k of the result depends on `centres[k]` alone. One
array of the result's shape therefore holds its derivatives by all the centres, if we note whose
derivative each element is. That pair is a `Block`, and an array's `Tangent` is a sum of blocks.

Operations that only move elements, and what they do to the owners of those elements.

Sums and matrix products: of blocks, and written out term by term.

A sum over peaks, or over a layer of a network, is written out. Its terms then stand beside those of
the Jacobian in one pass over the points, and what they have in common is computed once.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from lmjax.core.named_types import Shape
from lmjax.tracing.graph import shape_of

NOBODY = -1  # the owner of an element that is no derivative at all
NOTHING = -0.0  # what fills the gaps between pieces. Unlike +0 it changes no sum, and so costs none


@dataclass(frozen=True, eq=False)
class Block:
    """Derivatives of an array, in one or more layers that each have the array's shape.

    Attributes:
        owners: for each element, the number of the parameter by which it is a derivative. Its axes
            are those of the layers, and then the array's. Along an axis of the array on which the
            owner does not change, it has length 1.
        depth: how many axes of layers there are. A scalar parameter needs none.
        factors: the derivatives are their product, which is not formed until it is needed.
    """

    owners: np.ndarray
    depth: int
    factors: tuple[Array, ...]

    @property
    def layers(self) -> Shape:
        return self.owners.shape[: self.depth]

    @property
    def pattern(self) -> Hashable:
        """Equal for blocks that can be added element by element."""
        return self.depth, self.owners.shape, self.owners.tobytes()

    def changes_along(self, axis: int) -> bool:
        return self.owners.shape[self.depth + axis] > 1

    def times(self, factor: Array) -> "Block":
        return Block(self.owners, self.depth, (*self.factors, factor))

    def values(self, shape: Shape) -> Array:
        """With the axes of the layers first, and then the array's `shape`."""
        # Factors of one shape are multiplied first: those that all points share then cost one
        # product for each point, however many they are.
        by_shape: dict[Shape, Array] = {}
        for factor in reversed(self.factors):
            earlier = by_shape.get(jnp.shape(factor))
            by_shape[jnp.shape(factor)] = factor if earlier is None else earlier * factor
        product = functools.reduce(operator.mul, sorted(by_shape.values(), key=jnp.size))
        return jnp.broadcast_to(product, self.layers + shape)

    def spread_over(self, rank: int) -> "Block":
        """A scalar's block, as that of an array of `rank` axes to which the scalar is broadcast."""
        if self.owners.ndim == self.depth + rank:
            return self
        shape = self.layers + (1,) * rank
        factors = (self.values(()).reshape(shape),) if self.depth else self.factors
        return Block(self.owners.reshape(shape), self.depth, factors)


@dataclass(frozen=True)
class Tangent:
    """The sum of its blocks, which is zero if there are none."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Tangent":
        return cls(tuple(block for block in blocks if block.owners.max(initial=NOBODY) > NOBODY))


def new_block(owners: np.ndarray, depth: int, values: Array) -> Block:
    """Shortens each axis of `owners` along which they do not change."""
    for axis in range(depth, owners.ndim):
        first = owners[(slice(None),) * axis + (slice(0, 1),)]
        if owners.strides[axis] == 0 or np.all(owners == first):
            owners = first
    return Block(np.asarray(owners, np.int32, order="C"), depth, (values,))


def in_each_layer(block: Block, axes: Sequence[int]) -> tuple[int, ...]:
    """The places that these axes of the array have among the axes of its block."""
    return tuple(block.depth + axis for axis in axes)


def with_layers_along(block: Block, shape: Shape, axes: Iterable[int]) -> Block:
    """The same derivatives, with owners that do not change along these axes.

    Each place along such an axis gets a layer, which is zero at all the other places.
    """
    for axis in [axis for axis in axes if block.changes_along(axis)]:
        length, place = shape[axis], block.depth + axis
        values = block.values(shape)
        is_own = jnp.eye(length, dtype=bool).reshape(
            length, *[1] * place, length, *[1] * (len(shape) - axis - 1)
        )
        owners = np.expand_dims(np.moveaxis(block.owners, place, 0), place + 1)
        block = Block(owners, block.depth + 1, (jnp.where(is_own, values[None], 0),))
    return block


def with_one_owner_a_layer(block: Block, shape: Shape) -> Block:
    """The same derivatives with all their zeros written out, in the form that anything takes."""
    if not any(map(block.changes_along, range(len(shape)))):
        return block
    numbers = np.unique(block.owners[block.owners > NOBODY])
    is_own = jnp.equal(block.owners[None], numbers.reshape(-1, *[1] * block.owners.ndim))
    values = jnp.where(is_own, block.values(shape)[None], 0)
    values = jnp.sum(values, axis=tuple(range(1, block.depth + 1)))
    return Block(numbers.reshape(-1, *[1] * len(shape)), 1, (values,))


def by_pattern(tangents: Sequence[Tangent]) -> list[dict[int, list[Block]]]:
    """For each pattern among these tangents, the blocks that have it, by their tangent's place."""
    groups: dict[Hashable, dict[int, list[Block]]] = {}
    for place, tangent in enumerate(tangents):
        for block in tangent.blocks:
            groups.setdefault(block.pattern, {}).setdefault(place, []).append(block)
    return list(groups.values())


def total_of(blocks: Sequence[Block], shape: Shape) -> Array:
    """The values of blocks that have one pattern."""
    return functools.reduce(operator.add, [block.values(shape) for block in blocks])


def changed(tangent: Tangent, change: Callable[[Block], Block]) -> Tangent:
    return Tangent.of(map(change, tangent.blocks))


def columns_in(tangent: Tangent, like: Array, count: int) -> list[Array]:
    """The derivative of the array `like` by each of `count` parameters."""
    terms: list[list[Array]] = [[] for _ in range(count)]
    for block in tangent.blocks:
        values = block.values(like.shape)
        owners_by_layer = block.owners.reshape(-1, *block.owners.shape[block.depth :])
        layers = jnp.unstack(lax.collapse(values, 0, block.depth)) if block.depth else (values,)
        for owners, layer in zip(owners_by_layer, layers, strict=True):
            for number in np.unique(owners[owners > NOBODY]):
                term = layer if owners.size == 1 else jnp.where(jnp.equal(owners, number), layer, 0)
                terms[number].append(term)
    return [functools.reduce(operator.add, own) if own else jnp.zeros_like(like) for own in terms]


# From an equation, its operand's owners and how many axes of layers those have, to its results'.
Move = Callable[[JaxprEqn, np.ndarray, int], list[np.ndarray]]


def _broadcast(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    rank = len(equation.params["shape"])
    kept = equation.params["broadcast_dimensions"]
    return [np.expand_dims(owners, [depth + axis for axis in range(rank) if axis not in kept])]


def _reshape(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    if order := equation.params.get("dimensions"):
        owners = _transposed(owners, depth, order)
    return [owners.reshape(owners.shape[:depth] + shape_of(equation.outvars[0]))]


def _squeeze(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [owners.squeeze(tuple(depth + axis for axis in equation.params["dimensions"]))]


def _transpose(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [_transposed(owners, depth, equation.params["permutation"])]


def _transposed(owners: np.ndarray, depth: int, order: tuple[int, ...]) -> np.ndarray:
    return owners.transpose(*range(depth), *(depth + axis for axis in order))


def _slice(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    params = equation.params
    strides = params["strides"] or [1] * (owners.ndim - depth)
    ranges = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return [owners[(slice(None),) * depth + ranges]]


def _reverse(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [np.flip(owners, tuple(depth + axis for axis in equation.params["dimensions"]))]


def _split(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    ends = np.cumsum(equation.params["sizes"])
    return np.split(owners, ends[:-1], depth + equation.params["axis"])


def _unstack(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return list(map(np.asarray, np.moveaxis(owners, depth + equation.params["axis"], 0)))


def whole_axes_of_gather(equation: JaxprEqn) -> dict[int, int]:
    """The operand's axes that it passes through unchanged, in order, with their new places."""
    numbers = equation.params["dimension_numbers"]
    shape = shape_of(equation.invars[0])
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(len(shape)) if axis not in dropped]
    whole = {
        axis: place
        for axis, place in zip(windows, numbers.offset_dims, strict=True)
        if equation.params["slice_sizes"][axis] == shape[axis]
    }
    rank = len(shape_of(equation.outvars[0]))
    of_indices = [place for place in range(rank) if place not in numbers.offset_dims]
    batching = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    whole |= {axis: of_indices[own] for axis, own in batching}
    return dict(sorted(whole.items()))


MOVES: dict[str, Move] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "unstack": _unstack,
}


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
