"""Loops whose trips depend on each other, with the arrays that they carry.

These are the loops of `while` and `scan`, and the branches that are skipped when no lane takes
them. The whole of such a loop is one "loop" node, whose data are its `LoopParts`.

A small array is carried as separate scalars, each of which is a `Carry`. A larger one is carried in
memory, which a `Copy` fills before the loop and again after each trip.

A *trip* is one run of a loop's body. An *effect* is a node that has no value, and only changes
memory or orders such changes. A node *changes with* a loop if it must be worked out on each trip.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from lmjax.kernel.complex_maths import choose, from_parts, parts_of
from lmjax.kernel.lazy_arrays import Buffer, Element, LazyArray, from_buffer, memory_for
from lmjax.kernel.nodes import EFFECT, Memory, Node, NodeGraph
from lmjax.kernel.positions import SHORT, Index, position_of, written_out

# An array with more elements than this is carried in memory, since each scalar that a loop carries
# costs a register or a place on the stack.
_MAX_CARRIED_SCALARS = 90
# The largest int32, which stands for a number of trips that is not known.
_UNBOUNDED = 2**31 - 1


class Copy(NamedTuple):
    """Memory that is filled from `first` before the loop, and from `following` after each trip."""

    memory: Memory
    first: Memory
    following: Memory


class Carry(NamedTuple):
    """A scalar that a loop carries.

    Attributes:
        node: The "carry" node, which stands for its value during a trip.
        first: Its value in the first trip.
        following: Its value in the next trip.
    """

    node: Node
    first: Node
    following: Node


class LoopParts(NamedTuple):
    """The data of a "loop" node.

    Attributes:
        counter: The number of the present trip.
        trips: The most trips that it makes, or None if there is no limit.
        going: A flag that ends the loop once it is false in every lane, or None.
        carries: The scalars that it carries.
        copies: The arrays that it carries in memory.
        filled: The effects that fill the `first` memory of each copy.
        effects: All that one trip does to memory.
    """

    counter: Node
    trips: int | None
    going: Node | None
    carries: tuple[Carry, ...]
    copies: tuple[Copy, ...]
    filled: tuple[Node, ...]
    effects: Node

    @property
    def arguments(self) -> tuple[Node, ...]:
        """All the nodes that the loop needs."""
        firsts = [carry.first for carry in self.carries]
        followings = [carry.following for carry in self.carries]
        tests = [self.going] if self.going else []
        return (*firsts, *self.filled, *followings, self.effects, *tests)


class SequentialLoop:
    """A loop that is being translated.

    Make one from its first values, work out one trip from `carried`, and then `close` it.

    Attributes:
        counter: The number of the present trip.
        position: That number as a position, for indexing.
        inside: An effect that changes with the loop. Whatever waits for it stays in the body.
        memories: For each array, the memory that carries it, or None if scalars do.
        carried: The arrays as they are at the start of a trip.
    """

    def __init__(
        self,
        graph: NodeGraph,
        firsts: Sequence[LazyArray],
        depth: int,
        trips: int | None = None,
        lent: Collection[int] = (),
    ) -> None:
        """Open a loop.

        Args:
            graph: The graph that receives its nodes.
            firsts: The carried arrays before the first trip.
            depth: How many sequential loops enclose its body, itself among them.
            trips: The most trips that it makes, if there is a limit.
            lent: The places among `firsts` of the arrays whose memory it may overwrite.
        """
        self.graph = graph
        self.firsts = firsts
        self.trips = trips
        self.depth = depth
        self.counter = graph.counter(_UNBOUNDED, self)
        self.position = position_of(self.counter, trips or _UNBOUNDED)
        self.inside = graph.after(adds=self.counter.counters)
        self.memories = [
            _memory_to_carry(first, place in lent) for place, first in enumerate(firsts)
        ]
        self.carried = self._carried_arrays(self.inside, lambda carry: carry)
        for array in self.carried:
            array.depth = depth

    def pinned(self, array: LazyArray) -> LazyArray:
        """Return the array as if it changed in the loop, so that no work on it is moved out."""
        if array.depth == 0:  # it is the same for the whole batch, and is worked out once before it
            return array

        def pin(node: Node) -> Node:
            if node.op == "const":
                return node
            return self.graph.node("pin", node.type, node, self.inside)

        pinned = array.like(lambda index: from_parts(map(pin, parts_of(array.at(index)))))
        pinned.depth = self.depth
        pinned.work = array.work
        return pinned

    def close(
        self, followings: Sequence[LazyArray], going: Node | None = None, *effects: Node
    ) -> tuple[list[LazyArray], Node]:
        """Finish the loop, and return the arrays that it ends with and its own node.

        Args:
            followings: The carried arrays after a trip.
            going: A flag that ends the loop, before a trip, once it is false in every lane.
            *effects: Whatever else a trip does to memory.
        """
        carries: list[Carry] = []
        copies = []
        filled = []
        for carried, first, following, memory in zip(
            self.carried, self.firsts, followings, self.memories, strict=True
        ):
            if memory is None:
                carries += _scalar_carries(carried, first, following)
                continue
            # A new value that is not in the array's own memory gets a copy. It may lie in that of
            # another carried array, which is overwritten after the trip too.
            first_buffer = first.in_lanes()
            is_in_place = share_memory(carried, following)
            following_buffer = following.in_lanes() if is_in_place else following.copy()
            copies.append(Copy(memory, first_buffer.memory, following_buffer.memory))
            filled.append(first_buffer.ready)
            effects += (following_buffer.ready,)

        parts = LoopParts(
            counter=self.counter,
            trips=self.trips,
            going=going,
            carries=tuple(carries),
            copies=tuple(copies),
            filled=tuple(filled),
            effects=self.graph.after(*effects),
        )
        # The node binds the counter: it stands for all the trips, and so changes with none.
        loop = self.graph.node(
            "loop", EFFECT, *parts.arguments, data=parts, binds=self.counter.counters
        )

        def last(carry: Node) -> Node:
            return self.graph.node("last", carry.type, loop, data=carry, varies=True)

        return self._carried_arrays(loop, last), loop

    def _carried_arrays(self, ready: Node, read: Callable[[Node], Node]) -> list[LazyArray]:
        """Return the carried arrays, as they are during a trip or after the loop.

        Args:
            ready: The effect that a load from carried memory waits for.
            read: A function that gives the value of a scalar, from its "carry" node.
        """
        arrays = []
        for number, (first, memory) in enumerate(zip(self.firsts, self.memories, strict=True)):
            if memory is None:
                arrays.append(self._array_of_scalars(number, read))
            else:
                arrays.append(from_buffer(Buffer(memory, ready), first.shape, first.type))
        return arrays

    def _array_of_scalars(self, number: int, read: Callable[[Node], Node]) -> LazyArray:
        """Return the carried array of this number, with a "carry" node for each real scalar."""
        first = self.firsts[number]
        layout = memory_for((), first.type)  # of one element, which has two parts if it is complex

        def element(index: Index) -> Element:
            parts = []
            for part in range(layout.size):
                name = (number, index, part)
                carry = self.graph.node("carry", layout.type, self.inside, data=name, varies=True)
                parts.append(read(carry))
            return from_parts(parts)

        walks = list(map(written_out, first.shape))
        return LazyArray(self.graph, first.shape, first.type, element, walks).stored()


def is_carried_as_scalars(shape: Sequence[int]) -> bool:
    """Return whether a loop carries an array of this shape as scalars, rather than in memory."""
    return math.prod(shape) <= _MAX_CARRIED_SCALARS and max(shape, default=0) <= SHORT


def share_memory(first: LazyArray, second: LazyArray) -> bool:
    return bool(first.buffer and second.buffer and first.buffer.memory is second.buffer.memory)


def blend(flag: Node, if_true: LazyArray, if_false: LazyArray) -> LazyArray:
    """Return the array that is `if_true` in the lanes with the flag, and `if_false` in the rest."""
    return if_true.like(lambda index: choose(flag, if_true.at(index), if_false.at(index)))


def _memory_to_carry(first: LazyArray, is_lent: bool) -> Memory | None:
    """Return the memory in which a loop carries an array, or None if it is carried as scalars."""
    if is_lent:
        return first.in_lanes().memory
    if is_carried_as_scalars(first.shape):
        return None
    return memory_for(first.shape, first.type)


def _scalar_carries(carried: LazyArray, first: LazyArray, following: LazyArray) -> list[Carry]:
    """Return a `Carry` for each element of an array, or for each part of a complex element."""
    carries: list[Carry] = []
    for index in np.ndindex(carried.shape):
        nodes = parts_of(carried.at(index))
        firsts = parts_of(first.at(index))
        followings = parts_of(following.at(index))
        carries += map(Carry, nodes, firsts, followings)
    return carries
