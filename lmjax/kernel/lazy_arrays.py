"""Arrays as functions from an index to a node. Nothing is stored until a rule asks for it."""

import functools
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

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

Element = Any  # a Node, or a Complex of two

_MAX_NESTING = 70
# An array with loops is stored once its code stands in so many loops over the same elements, or has
# been written out for so many single elements, or for so many of its rows.
_MAX_COPIES, _MAX_LONE_ELEMENTS, _MAX_ROWS = 3, 16, 2048
_WORTH_ONE_STORE = 24  # operations for each element
_MAX_SIZE = 2**26  # so that an index times the number of lanes is an int32
_PARTS = {"complex64": "float32", "complex128": "float64"}
_TYPES = {"bool", "float32", "float64", *_PARTS} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Buffer(NamedTuple):
    memory: Memory
    ready: Node  # the effect that filled it


class _TooDeep(Exception):
    """A long chain of operations is worked out in pieces, within Python's limit on recursion."""


@functools.cache
def type_name(dtype: Any) -> str:
    if dtype == jax.float0:  # the tangent of an integer, which has no value
        return BOOL
    if str(dtype) == "key<fry>":
        return "uint64"
    if str(dtype) not in _TYPES:
        raise UnsupportedError(f"the dtype {dtype}")
    return str(dtype)


class LazyArray:
    def __init__(
        self,
        graph: NodeGraph,
        shape: Sequence[int],
        type: str,
        element: Callable[[Index], Element],
        walks: Sequence[Walk] | None = None,
        buffer: Buffer | None = None,
    ) -> None:
        self.graph, self.shape, self.type, self.buffer = graph, tuple(shape), type, buffer
        self.walks = (None,) * len(shape) if walks is None else tuple(walks)
        self.depth: int | None = None  # of the innermost sequential loop that it changes with
        self.work = 0  # roughly, the operations that one more look at an element repeats
        self._element = element
        self._known: dict[Index, Element] = {}
        self._stored: LazyArray | None = None
        self._copy: Buffer | None = None
        self._looped: dict[Hashable, list[Index]] = {}  # the indices so far, by their fixed part
        self._walked: Container[Index] = ()  # those at which it is worked out to be stored

    @property
    def has_loops(self) -> bool:
        return any(map(loops, self.walks, self.shape))

    @property
    def is_stored(self) -> bool:
        return self.buffer is not None or self._stored is self

    def like(self, element: Callable[[Index], Element]) -> "LazyArray":
        return LazyArray(self.graph, self.shape, self.type, element, self.walks)

    def at(self, index: Index) -> Element:
        found = self._known.get(index)
        if found is not None:
            return found
        graph = self.graph
        if graph.nesting == 0:
            return self._from_the_top(index)
        if graph.nesting > _MAX_NESTING:
            raise _TooDeep(self, index)
        graph.spend_a_step()
        graph.nesting += 1
        source = self.stored().at if self._is_repeated_too_often(index) else self._element
        found = self._known[index] = source(index)
        graph.nesting -= 1
        return found

    def _is_repeated_too_often(self, index: Index) -> bool:
        """Whether to store the array, now that its code has been written out several times.

        A parallel scan reads each of its levels at two places, and a stencil of stencils at three
        or more. Without this, their code would double with each level.
        """
        if self.work < _WORTH_ONE_STORE or index in self._walked:
            return False
        if is_fixed(index):
            return len(self._known) >= _MAX_LONE_ELEMENTS
        loops_so_far = self._looped.setdefault(_fixed_part(index), [])
        if index not in loops_so_far:
            loops_so_far.append(index)
        return loops_so_far.index(index) >= _MAX_COPIES or len(self._known) >= _MAX_ROWS

    def _from_the_top(self, index: Index) -> Element:
        wanted = [(self, index)]
        try:
            while wanted:
                self.graph.nesting = 1
                try:
                    found = wanted[-1][0].at(wanted[-1][1])
                    wanted.pop()
                except _TooDeep as deeper:
                    wanted.append(deeper.args)
        finally:
            self.graph.nesting = 0
        return found

    def elements(self) -> list[tuple[Index, list[Node], Element]]:
        visits = list(visit(self.graph, self.shape, self.walks))
        self._walked = {index for index, _ in visits}
        return [(index, counters, self.at(index)) for index, counters in visits]

    def write(self, memory: Memory, start: Position = 0, whole: Sequence[int] = ()) -> Node:
        """The effect that puts the elements in memory, from an element's place on.

        `whole` is the shape of the memory, if they are a window of it.
        """
        stores = []
        for index, counters, element in self.elements():
            parts, place = parts_of(element), flatten(index, whole or self.shape) + start
            for number, part in enumerate(parts):
                offset, address = _address(self.graph, place * len(parts) + number)
                store = self.graph.node("store", EFFECT, part, *address, data=(memory, offset))
                stores.append(over(counters, "each", store))
        return self.graph.after(*stores)

    def copy(self, varies: bool = True) -> Buffer:
        memory = memory_for(self.shape, self.type, varies)
        return Buffer(memory, self.write(memory))

    def in_lanes(self) -> Buffer:
        """As memory with a value for each lane."""
        return self.buffer if self.buffer and self.buffer.memory.varies else self.copy()

    def in_memory(self) -> Buffer:
        """For a kernel of one lane, where all memory is laid out alike."""
        self._copy = self._copy or self.buffer or self.copy()
        return self._copy

    def for_repeats(self, lengths: Sequence[int]) -> "LazyArray":
        """The array to read once for each position along new axes of these lengths."""
        return self.stored() if self.work > 1 and math.prod(lengths) > SHORT else self

    def stored(self) -> "LazyArray":
        """The same array, worked out once, when it is first looked at."""
        if self.buffer:
            return self
        if self._stored is None:

            @functools.cache
            def table() -> LazyArray:
                varies = any(p.varies for *_, each in self.elements() for p in parts_of(each))
                return from_buffer(self.copy(varies), self.shape, self.type)

            direct = not self.has_loops
            self._stored = self.like(lambda i: (self if direct and is_fixed(i) else table()).at(i))
            self._stored.depth, self._stored._stored = self.depth, self._stored
            self._stored.walks = tuple(w if w and len(w) == 1 else None for w in self.walks)
        return self._stored


def _fixed_part(index: Index) -> Hashable:
    return tuple(None if isinstance(position, Affine) else position for position in index)


def over(counters: Sequence[Node], kind: str, term: Node) -> Node:
    """The sum, or another fold, of `term` over nested loops; "each" only runs an effect."""
    for counter in counters[::-1]:
        term = term.graph.node(
            "fold", term.type, term, data=(counter, kind), binds=counter.counters
        )
    return term


def memory_for(shape: Sequence[int], type: str, varies: bool = True) -> Memory:
    size = math.prod(shape) * (2 if type in _PARTS else 1)
    if size > _MAX_SIZE:
        raise UnsupportedError(f"an array of {size:,} values")
    return Memory(_PARTS.get(type, type), size, varies)


def from_buffer(buffer: Buffer, shape: Sequence[int], type: str) -> LazyArray:
    memory, ready = buffer
    graph = ready.graph

    def load(place: Position) -> Node:
        offset, address = _address(graph, place)
        if memory.values is not None and not address:
            return graph.constant(memory.values[offset], memory.type)
        varies = memory.varies or any(node.varies for node in address)
        return graph.node(
            "load", memory.type, ready, *address, data=(memory, offset), varies=varies
        )

    def element(index: Index) -> Element:
        place = flatten(index, shape)
        return Complex(load(place * 2), load(place * 2 + 1)) if type in _PARTS else load(place)

    return LazyArray(graph, shape, type, element, buffer=buffer)


def from_values(graph: NodeGraph, values: np.ndarray) -> LazyArray:
    type = type_name(values.dtype)
    memory = memory_for(values.shape, type, varies=False)
    memory.values = np.ascontiguousarray(values).reshape(-1).view(memory.type)
    array = from_buffer(Buffer(memory, graph.after()), values.shape, type)
    array.walks, array.depth = walks_for_data(values.shape), 0
    return array


def constant_element(graph: NodeGraph, value: Any, type: str) -> Element:
    if type in _PARTS:
        return Complex(*(graph.constant(p, _PARTS[type]) for p in (value.real, value.imag)))
    return graph.constant(value, type)


def _address(graph: NodeGraph, place: Position) -> tuple[int, tuple[Node, ...]]:
    """A constant offset, and any rest, which is never negative and which neighbours share."""
    if not isinstance(place, Affine):
        return int(place), ()
    low = extremes(place)[0]
    return int(low), (as_node(graph, Affine(place.offset - low, place.terms)),)
