"""The derivatives of one array by all parameters, without the zeros that their layout implies.

In `exp(-(x[:, None] - centres) ** 2)`, column k of the result depends on `centres[k]` alone. One
array of the result's shape therefore holds its derivatives by all the centres, if we note whose
derivative each element is: its *owner*. That pair is a `Block`, and an array's `Tangent` is a sum
of blocks. Where an element depends on several parameters, a block has several *layers*, each an
array of that shape with owners of its own. A sum over the centres has one layer for each centre.

After those two come the pieces from which `jacobian_columns` builds its rules. `MOVES` says what
the operations that only move elements do to the owners. `summed` and `Product` handle sums and
matrix products, and write out a sum over peaks, or over a layer of a network, term by term. Its
terms then stand beside those of the Jacobian in one pass over the points, and what they have in
common is computed once.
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

from lmjax.core.named_types import AnyArray, Shape
from lmjax.tracing.graph import shape_of

# Takes an equation, its operand's owners and their depth, and gives the owners of each result.
Move = Callable[[JaxprEqn, np.ndarray, int], list[np.ndarray]]

# The owner of an element that is no derivative at all.
NOBODY = -1
# What fills the gaps between pieces. Unlike +0 it changes no sum, and so adding it costs nothing.
NOTHING = -0.0

# The kernel writes out a sum of up to this many terms by itself.
_SHORT_SUM = 4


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
        """The lengths of the axes of layers."""
        return self.owners.shape[: self.depth]

    @property
    def pattern(self) -> Hashable:
        """A key that is equal for blocks with the same owners, which can so be added directly."""
        return self.depth, self.owners.shape, self.owners.tobytes()

    def changes_along(self, axis: int) -> bool:
        """Return whether the owner changes along this axis of the array."""
        return self.owners.shape[self.depth + axis] > 1

    def times(self, factor: Array) -> "Block":
        return Block(self.owners, self.depth, (*self.factors, factor))

    def values(self, shape: Shape) -> Array:
        """Return the derivatives, with the axes of the layers first, and then the array's `shape`.

        Factors of one shape are multiplied first. Those that all points share then cost one product
        for each point, however many they are.
        """
        by_shape: dict[Shape, Array] = {}
        for factor in reversed(self.factors):
            earlier = by_shape.get(jnp.shape(factor))
            by_shape[jnp.shape(factor)] = factor if earlier is None else earlier * factor
        product = functools.reduce(operator.mul, sorted(by_shape.values(), key=jnp.size))
        return jnp.broadcast_to(product, self.layers + shape)

    def spread_over(self, rank: int) -> "Block":
        """Return a scalar's block as that of the array of `rank` axes to which it is broadcast."""
        if self.owners.ndim == self.depth + rank:
            return self
        shape = self.layers + (1,) * rank
        factors = self.factors
        if self.depth:
            factors = (self.values(()).reshape(shape),)
        return Block(self.owners.reshape(shape), self.depth, factors)


@dataclass(frozen=True)
class Tangent:
    """All the derivatives of an array, as the sum of its blocks. With none, they are zero."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Tangent":
        """Return the sum of those blocks in which any element has an owner."""
        return cls(tuple(block for block in blocks if block.owners.max(initial=NOBODY) > NOBODY))


def new_block(owners: np.ndarray, depth: int, values: Array) -> Block:
    """Return a block, with each axis of `owners` cut to length 1 if they do not change along it."""
    for axis in range(depth, owners.ndim):
        earlier_axes = (slice(None),) * axis
        first = owners[*earlier_axes, :1]
        if owners.strides[axis] == 0 or np.all(owners == first):
            owners = first
    return Block(np.asarray(owners, np.int32, order="C"), depth, (values,))


def in_each_layer(block: Block, axes: Iterable[int]) -> tuple[int, ...]:
    """Return the places that these axes of the array have among the axes of its block."""
    return _after_layers(block.depth, axes)


def _after_layers(depth: int, axes: Iterable[int]) -> tuple[int, ...]:
    return tuple(depth + axis for axis in axes)


def with_layers_along(block: Block, shape: Shape, axes: Iterable[int]) -> Block:
    """Return the same derivatives, with owners that do not change along these axes.

    Each place along such an axis gets a layer, which is zero at all the other places.
    """
    changing_axes = [axis for axis in axes if block.changes_along(axis)]
    for axis in changing_axes:
        length = shape[axis]
        block_axis = block.depth + axis
        values = block.values(shape)

        # An identity matrix ties the new first axis of layers to this axis of the array.
        before = (1,) * block_axis
        after = (1,) * (len(shape) - axis - 1)
        is_in_layer = jnp.eye(length, dtype=bool).reshape(length, *before, length, *after)
        owners = np.expand_dims(np.moveaxis(block.owners, block_axis, 0), block_axis + 1)
        block = Block(owners, block.depth + 1, (jnp.where(is_in_layer, values[None], 0),))
    return block


def with_one_owner_a_layer(block: Block, shape: Shape) -> Block:
    """Return the same derivatives with all their zeros written out, as any operation can take."""
    if not any(map(block.changes_along, range(len(shape)))):
        return block
    numbers = np.unique(block.owners[block.owners > NOBODY])
    is_in_layer = jnp.equal(block.owners[None], numbers.reshape(-1, *[1] * block.owners.ndim))
    values = jnp.where(is_in_layer, block.values(shape)[None], 0)
    old_layer_axes = tuple(range(1, block.depth + 1))
    values = jnp.sum(values, axis=old_layer_axes)
    return Block(owners=numbers.reshape(-1, *[1] * len(shape)), depth=1, factors=(values,))


def by_pattern(tangents: Sequence[Tangent]) -> list[dict[int, list[Block]]]:
    """Return for each pattern among these tangents its blocks, by the place of their tangent."""
    groups: dict[Hashable, dict[int, list[Block]]] = {}
    for place, tangent in enumerate(tangents):
        for block in tangent.blocks:
            groups.setdefault(block.pattern, {}).setdefault(place, []).append(block)
    return list(groups.values())


def total_of(blocks: Sequence[Block], shape: Shape) -> Array:
    """Return the sum of the values of blocks that have one pattern."""
    return functools.reduce(operator.add, [block.values(shape) for block in blocks])


def map_blocks(tangent: Tangent, change: Callable[[Block], Block]) -> Tangent:
    return Tangent.of(map(change, tangent.blocks))


def columns_in(tangent: Tangent, like: Array, count: int) -> list[Array]:
    """Return the derivative of the array `like` by each of `count` parameters."""
    terms_by_owner: list[list[Array]] = [[] for _ in range(count)]
    for block in tangent.blocks:
        values = block.values(like.shape)
        layers = jnp.unstack(lax.collapse(values, 0, block.depth)) if block.depth else (values,)
        owners_by_layer = block.owners.reshape(-1, *block.owners.shape[block.depth :])
        for owners, layer in zip(owners_by_layer, layers, strict=True):
            for owner in np.unique(owners[owners > NOBODY]):
                term = layer if owners.size == 1 else jnp.where(jnp.equal(owners, owner), layer, 0)
                terms_by_owner[owner].append(term)

    return [
        functools.reduce(operator.add, terms) if terms else jnp.zeros_like(like)
        for terms in terms_by_owner
    ]


# Each `Move` does in NumPy, to each layer of owners, what its primitive does to an array.


def _broadcast(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    rank = len(equation.params["shape"])
    new_axes = [axis for axis in range(rank) if axis not in equation.params["broadcast_dimensions"]]
    return [np.expand_dims(owners, _after_layers(depth, new_axes))]


def _reshape(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    if order := equation.params.get("dimensions"):
        owners = _transposed(owners, depth, order)
    return [owners.reshape(owners.shape[:depth] + shape_of(equation.outvars[0]))]


def _squeeze(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [owners.squeeze(_after_layers(depth, equation.params["dimensions"]))]


def _transpose(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [_transposed(owners, depth, equation.params["permutation"])]


def _transposed(array: AnyArray, depth: int, order: tuple[int, ...]) -> AnyArray:
    return array.transpose((*range(depth), *_after_layers(depth, order)))


def _slice(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    params = equation.params
    strides = params["strides"] or [1] * (owners.ndim - depth)
    all_layers = (slice(None),) * depth
    ranges = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return [owners[all_layers + ranges]]


def _reverse(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [np.flip(owners, _after_layers(depth, equation.params["dimensions"]))]


def _split(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    ends = np.cumsum(equation.params["sizes"])
    return np.split(owners, ends[:-1], depth + equation.params["axis"])


def _unstack(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return list(map(np.asarray, np.moveaxis(owners, depth + equation.params["axis"], 0)))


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


def whole_axes_of_gather(equation: JaxprEqn) -> dict[int, int]:
    """Return the operand's axes that a `gather` keeps whole, in order, each with its new place."""
    numbers = equation.params["dimension_numbers"]
    shape = shape_of(equation.invars[0])

    # An axis is kept whole if the slice spans it.
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced_axes = [axis for axis in range(len(shape)) if axis not in dropped]
    whole = {
        axis: place
        for axis, place in zip(sliced_axes, numbers.offset_dims, strict=True)
        if equation.params["slice_sizes"][axis] == shape[axis]
    }

    # So is a batch axis, which goes where the matching axis of the indices does.
    rank = len(shape_of(equation.outvars[0]))
    index_places = [place for place in range(rank) if place not in numbers.offset_dims]
    batching = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    whole |= {axis: index_places[index_axis] for axis, index_axis in batching}
    return dict(sorted(whole.items()))


def is_worth_writing_out(term_count: int, parameter_count: int) -> bool:
    """Return whether a sum should be written out term by term.

    One with more terms than there are parameters is over points, or the nodes of a quadrature.
    """
    return _SHORT_SUM < term_count <= parameter_count


def term_count_of(equation: JaxprEqn) -> int:
    """Return how many terms each element of a `reduce_sum` or a `dot_general` has."""
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    else:
        (axes, _), _ = equation.params["dimension_numbers"]
    return math.prod(shape_of(equation.invars[0])[axis] for axis in axes)


def summed(values: Array, axes: Sequence[int], parameter_count: int) -> Array:
    """Return the sum along some axes, written out term by term if that is worth while."""
    term_count = math.prod(values.shape[axis] for axis in axes)
    if not is_worth_writing_out(term_count, parameter_count):
        return lax.reduce_sum(values, axes) if axes else values
    terms = lax.collapse(jnp.moveaxis(values, axes, range(len(axes))), 0, len(axes))
    return functools.reduce(lax.add, jnp.unstack(terms))


def summed_block(block: Block, shape: Shape, axes: Sequence[int], parameter_count: int) -> Block:
    """Return the block of an array's sum along some axes.

    Terms that belong to different parameters are not added, but each becomes a layer.
    """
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

    Its left operand is side 0, and its right one side 1.

    Attributes:
        shape: that of the elementwise product, which has the result's axes and then the summed.
        summed_axes: the places of the latter.
    """

    def __init__(self, equation: JaxprEqn) -> None:
        all_contracted, all_batch = equation.params["dimension_numbers"]
        shapes = [shape_of(operand) for operand in equation.invars]
        result_shape = shape_of(equation.outvars[0])
        self.shape = result_shape + tuple(shapes[0][axis] for axis in all_contracted[0])
        self.summed_axes = tuple(range(len(result_shape), len(self.shape)))

        # For each side: the order in which its axes appear in the product, and their places there.
        self._orders: list[tuple[int, ...]] = []
        self._places: list[tuple[int, ...]] = []
        first_free = len(all_batch[0])
        for shape, batch, contracted in zip(shapes, all_batch, all_contracted, strict=True):
            free = [axis for axis in range(len(shape)) if axis not in (*batch, *contracted)]
            free_places = range(first_free, first_free + len(free))
            self._orders.append((*batch, *free, *contracted))
            self._places.append((*range(len(batch)), *free_places, *self.summed_axes))
            first_free += len(free)

    def written_out(self, left: Array, right: Array, parameter_count: int) -> Array:
        """Return the result of the `dot_general`, as a sum of its terms."""
        terms = self._aligned(0, left) * self._aligned(1, right)
        return summed(terms, self.summed_axes, parameter_count)

    def of_block(self, side: int, block: Block, shape: Shape, other: Array) -> Block:
        """Return the elementwise product's block. `other` is the operand that is held constant."""
        owners = np.asarray(self._aligned(side, block.owners, block.depth))
        values = jnp.asarray(self._aligned(side, block.values(shape), block.depth))
        factor = jnp.asarray(self._aligned(1 - side, other))
        return Block(owners, block.depth, (values, factor))

    def _aligned(self, side: int, array: AnyArray, depth: int = 0) -> AnyArray:
        """Shape an operand, after its `depth` axes of layers, to broadcast to the product."""
        missing = [axis for axis in range(len(self.shape)) if axis not in self._places[side]]
        library = np if isinstance(array, np.ndarray) else jnp
        in_order = _transposed(array, depth, self._orders[side])
        return library.expand_dims(in_order, _after_layers(depth, missing))
