"""Arrays as functions from an index to a node.

A `LazyArray` holds no elements. A look at one, by `at`, builds its node from looks at the operands'
elements, so a chain of elementwise operations becomes the body of one loop, with no arrays between.
An element that nothing looks at costs nothing.

An array is stored in memory only when a rule asks for that, or when it is looked at in so many
places that its code would multiply. Its elements are then loads from a `Buffer`.

The *walk* of an axis says whether it becomes a loop, or is *written out*, with code for each
position. An index is *fixed* if it holds no loop's counter, and so names a single element. An
*effect* is a node that has no value, and only changes memory or orders such changes.
"""

import functools
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import DType, Numbers
from lmjax.kernel.complex_maths import Complex, parts_of
from lmjax.kernel.nodes import BOOL, EFFECT, Memory, Node, NodeGraph, UnsupportedError
from lmjax.kernel.positions import (
    SHORT,
    Affine,
    Index,
    Position,
    Walk,
    as_node,
    extremes,
    flatten,
    is_fixed,
    loops,
    visit,
    walks_for_data,
)

# A `Node`, or a `Complex` of two.
Element = Any

# At most this many looks may be nested, which keeps within Python's limit on recursion.
_MAX_NESTING = 70

# An array is stored to save code only if each of its elements takes at least this many operations.
_WORTH_ONE_STORE = 24
# Such an array is stored once its code already stands in this many loops over the same elements.
_MAX_COPIES = 3
# It is also stored at a look at a single element, once it has been worked out at this many indices.
_MAX_LONE_ELEMENTS = 16
# For a look in a loop, such as one along a row of a matrix, that limit is this instead.
_MAX_ROWS = 2048

# An array may have at most this many values, so that an index times the lanes fits in an int32.
_MAX_SIZE = 2**26

# The type of the real and imaginary parts of each complex type. In memory the two alternate.
_PART_TYPES = {"complex64": "float32", "complex128": "float64"}
_INTEGER_TYPES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_TYPES = {"bool", "float32", "float64", *_PART_TYPES, *_INTEGER_TYPES}


class Buffer(NamedTuple):
    """Some `memory`, with the effect that fills it. Every load waits until that is `ready`."""

    memory: Memory
    ready: Node


class _TooDeep(Exception):
    """A look is nested too deeply. The arguments are its array and its index."""


class LazyArray:
    """An array whose elements are worked out as nodes when they are looked at.

    Attributes:
        graph: The graph of its nodes.
        shape: Its shape.
        type: The name of its dtype.
        walks: How each axis is best visited.
        buffer: The memory that it loads its elements from, if that is all that it does.
        depth: How deeply the innermost sequential loop that it changes with is nested. It is zero
            for what is the same for the whole batch, and None until the translator has set it.
        work: Roughly, the operations that one more look at an element would repeat.
    """

    def __init__(
        self,
        graph: NodeGraph,
        shape: Sequence[int],
        type: str,
        element: Callable[[Index], Element],
        walks: Sequence[Walk] | None = None,
        buffer: Buffer | None = None,
    ) -> None:
        self.graph = graph
        self.shape = tuple(shape)
        self.type = type
        self.walks = (None,) * len(shape) if walks is None else tuple(walks)
        self.buffer = buffer
        self.depth: int | None = None
        self.work = 0

        self._element = element
        self._known: dict[Index, Element] = {}
        self._stored: LazyArray | None = None  # the result of `stored`
        self._in_memory: Buffer | None = None  # the result of `in_memory`
        # The indices with loops that have been looked at, grouped by their fixed positions.
        self._looped_indices: dict[Hashable, list[Index]] = {}
        # The indices at which the array is worked out in order to be stored.
        self._storing_indices: Container[Index] = ()

    @property
    def has_loops(self) -> bool:
        return any(map(loops, self.walks, self.shape))

    @property
    def is_stored(self) -> bool:
        return self.buffer is not None or self._stored is self

    def like(self, element: Callable[[Index], Element]) -> "LazyArray":
        """Return an array of the same shape, type and walks, with other elements."""
        return LazyArray(self.graph, self.shape, self.type, element, self.walks)

    def at(self, index: Index) -> Element:
        """Return the element at an index, which is worked out only once."""
        element = self._known.get(index)
        if element is not None:
            return element

        graph = self.graph
        if graph.nesting == 0:
            return self._outermost_look(index)
        if graph.nesting > _MAX_NESTING:
            raise _TooDeep(self, index)

        graph.spend_a_step()
        graph.nesting += 1
        if self._is_repeated_too_often(index):
            element = self.stored().at(index)
        else:
            element = self._element(index)
        self._known[index] = element
        graph.nesting -= 1
        return element

    def _outermost_look(self, index: Index) -> Element:
        """Return an element that may end a chain of operations too long for Python's recursion.

        The look that was too deep is made first, from here. The one that needed it then begins
        again, and finds that element known.
        """
        waiting = [(self, index)]
        try:
            while waiting:
                array, wanted = waiting[-1]
                self.graph.nesting = 1
                try:
                    element = array.at(wanted)
                    waiting.pop()
                except _TooDeep as deeper:
                    waiting.append(deeper.args)
        finally:
            self.graph.nesting = 0
        return element

    def _is_repeated_too_often(self, index: Index) -> bool:
        """Note a look, and return whether the array has so many copies that it should be stored.

        A parallel scan reads each of its levels at two places, and a stencil of stencils at three
        or more. Without this, their code would double with each level.
        """
        if self.work < _WORTH_ONE_STORE or index in self._storing_indices:
            return False
        if is_fixed(index):
            return len(self._known) >= _MAX_LONE_ELEMENTS

        # Looks that agree in their fixed positions count as loops over the same elements. The first
        # few of them get their own copies of the code, and the later ones read from memory.
        fixed_part = tuple(None if isinstance(position, Affine) else position for position in index)
        copies = self._looped_indices.setdefault(fixed_part, [])
        if index not in copies:
            copies.append(index)
        return copies.index(index) >= _MAX_COPIES or len(self._known) >= _MAX_ROWS

    def elements(self) -> list[tuple[Index, list[Node], Element]]:
        """Return indices that cover the array, each with its counters and its element."""
        visits = list(visit(self.graph, self.shape, self.walks))
        self._storing_indices = {index for index, _ in visits}
        return [(index, counters, self.at(index)) for index, counters in visits]

    def write(self, memory: Memory, start: Position = 0, whole: Sequence[int] = ()) -> Node:
        """Return the effect that puts the elements in memory.

        Args:
            memory: Where they go.
            start: The place of the first of them, counted in elements.
            whole: The shape of the memory, if this array is a window of it.
        """
        stores = []
        for index, counters, element in self.elements():
            parts = parts_of(element)
            place = flatten(index, whole or self.shape) + start
            for number, part in enumerate(parts):
                offset, address = _split_address(self.graph, place * len(parts) + number)
                store = self.graph.node("store", EFFECT, part, *address, data=(memory, offset))
                stores.append(over(counters, "each", store))
        return self.graph.after(*stores)

    def copy(self, varies: bool = True) -> Buffer:
        """Return new memory that holds the elements, for each lane if it `varies`, or else once."""
        memory = memory_for(self.shape, self.type, varies)
        return Buffer(memory, self.write(memory))

    def in_lanes(self) -> Buffer:
        """Return the array as memory with a value for each lane, and copy it only if need be."""
        if self.buffer and self.buffer.memory.varies:
            return self.buffer
        return self.copy()

    def in_memory(self) -> Buffer:
        """Return the array as memory for a kernel of one lane, where all memory has one layout."""
        if self._in_memory is None:
            self._in_memory = self.buffer or self.copy()
        return self._in_memory

    def for_repeats(self, lengths: Sequence[int]) -> "LazyArray":
        """Return the array to read once for each position along new axes of these lengths.

        It is stored if there are many such positions, and each read would repeat some work.
        """
        if self.work > 1 and math.prod(lengths) > SHORT:
            return self.stored()
        return self

    def stored(self) -> "LazyArray":
        """Return the same array, worked out once and put in memory when it is first looked at.

        An array with no loops needs no memory for a look at a fixed index, since each of its
        elements is one node already.
        """
        if self.buffer:
            return self
        if self._stored is not None:
            return self._stored

        @functools.cache
        def table() -> LazyArray:
            parts = (part for _, _, element in self.elements() for part in parts_of(element))
            varies = any(part.varies for part in parts)
            return from_buffer(self.copy(varies), self.shape, self.type)

        is_written_out = not self.has_loops

        def read(index: Index) -> Element:
            if is_written_out and is_fixed(index):
                return self.at(index)
            return table().at(index)

        stored = self._stored = self.like(read)
        stored._stored = stored
        stored.depth = self.depth
        # Memory can be read in any order, so only a walk of a single run is still preferred.
        stored.walks = tuple(walk if walk and len(walk) == 1 else None for walk in self.walks)
        return stored


@functools.cache
def type_name(dtype: DType) -> str:
    """Return the kernel's name for one of JAX's dtypes, or raise `UnsupportedError`."""
    if dtype == jax.float0:  # the tangent of an integer, which has no value
        return BOOL
    if str(dtype) == "key<fry>":  # a Threefry key of random numbers
        return "uint64"
    if str(dtype) not in _TYPES:
        raise UnsupportedError(f"the dtype {dtype}")
    return str(dtype)


def over(counters: Sequence[Node], kind: str, term: Node) -> Node:
    """Return the sum, or another fold, of a term over nested loops, the outermost first.

    The kind "each" combines nothing, and only runs an effect on each trip.
    """
    for counter in reversed(counters):
        data = (counter, kind)
        term = term.graph.node("fold", term.type, term, data=data, binds=counter.counters)
    return term


def memory_for(shape: Sequence[int], type: str, varies: bool = True) -> Memory:
    """Return new memory for an array, or raise `UnsupportedError` if it is too large."""
    size = math.prod(shape)
    if type in _PART_TYPES:
        size *= 2
        type = _PART_TYPES[type]
    if size > _MAX_SIZE:
        raise UnsupportedError(f"an array of {size:,} values")
    return Memory(type, size, varies)


def from_buffer(buffer: Buffer, shape: Sequence[int], type: str) -> LazyArray:
    """Return the array whose elements are loaded from a buffer."""
    memory, ready = buffer
    graph = ready.graph

    def load(place: Position) -> Node:
        offset, address = _split_address(graph, place)
        if memory.values is not None and not address:
            return graph.constant(memory.values[offset], memory.type)
        varies = memory.varies or any(node.varies for node in address)
        return graph.node(
            "load", memory.type, ready, *address, data=(memory, offset), varies=varies
        )

    def element(index: Index) -> Element:
        place = flatten(index, shape)
        if type in _PART_TYPES:
            return Complex(load(place * 2), load(place * 2 + 1))
        return load(place)

    return LazyArray(graph, shape, type, element, buffer=buffer)


def from_values(graph: NodeGraph, values: np.ndarray) -> LazyArray:
    """Return a constant array. An element at a fixed index is a constant node."""
    type = type_name(values.dtype)
    memory = memory_for(values.shape, type, varies=False)
    memory.values = np.ascontiguousarray(values).reshape(-1).view(memory.type)

    array = from_buffer(Buffer(memory, graph.after()), values.shape, type)
    array.walks = walks_for_data(values.shape)
    array.depth = 0
    return array


def constant_element(graph: NodeGraph, value: Numbers, type: str) -> Element:
    """Return a number as an element of a real or a complex type."""
    if type not in _PART_TYPES:
        return graph.constant(value, type)
    part_type = _PART_TYPES[type]
    return Complex(graph.constant(value.real, part_type), graph.constant(value.imag, part_type))


def _split_address(graph: NodeGraph, place: Position) -> tuple[int, tuple[Node, ...]]:
    """Return a place in memory as a constant offset, and a node for the rest if there is any.

    The offset is the lowest value of the place. So the rest is never negative, and neighbouring
    elements share its node.
    """
    if not isinstance(place, Affine):
        return int(place), ()
    lowest, _ = extremes(place)
    rest = as_node(graph, Affine(place.offset - lowest, place.terms))
    return int(lowest), (rest,)
