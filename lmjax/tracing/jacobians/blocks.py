"""The derivatives of one array by all parameters, without the zeros that their layout implies.

In `exp(-(x[:, None] - centres) ** 2)`, column k of the result depends on `centres[k]` alone. One
array of the result's shape therefore holds its derivatives by all the centres, if we note whose
derivative each element is. That pair is a `Block`, and an array's `Tangent` is a sum of blocks.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NOBODY = -1  # the owner of an element that is no derivative at all
NOTHING = -0.0  # what fills the gaps between pieces. Unlike +0 it changes no sum, and so costs none
Shape = tuple[int, ...]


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
