"""Loops whose trips depend on each other, with the arrays that they carry."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from lmjax.kernel.complex_maths import choose, from_parts, parts_of
from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for
from lmjax.kernel.nodes import EFFECT, Memory, Node, NodeGraph
from lmjax.kernel.positions import SHORT, position_of, written_out

_MAX_CARRIED_SCALARS = 90  # of one array; a larger one is carried in memory
_UNBOUNDED = 2**31 - 1


class Copy(NamedTuple):
    """Memory that is filled from `first` before the loop, and from `following` after each trip."""

    memory: Memory
    first: Memory
    following: Memory


class Carry(NamedTuple):
    """A scalar that a loop carries: `node` is its value in a trip, and `following` in the next."""

    node: Node
    first: Node
    following: Node


class LoopParts(NamedTuple):
    """The data of a "loop" node."""

    counter: Node
    trips: int | None
    going: Node | None  # the loop ends when this is false in every lane
    carries: tuple[Carry, ...]
    copies: tuple[Copy, ...]
    filled: tuple[Node, ...]  # the effects that fill the `first` of each copy
    effects: Node

    @property
    def arguments(self) -> tuple[Node, ...]:
        firsts = [carry.first for carry in self.carries]
        followings = [carry.following for carry in self.carries]
        tests = [self.going] if self.going else []
        return (*firsts, *self.filled, *followings, self.effects, *tests)


def is_carried_as_scalars(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= _MAX_CARRIED_SCALARS and max(shape, default=0) <= SHORT


def _memory_to_carry(first: LazyArray, is_lent: bool) -> Memory | None:
    if is_lent:
        return first.in_lanes().memory
    return None if is_carried_as_scalars(first.shape) else memory_for(first.shape, first.type)


def share_memory(first: LazyArray, second: LazyArray) -> bool:
    return bool(first.buffer and second.buffer and first.buffer.memory is second.buffer.memory)


def blend(flag: Node, if_true: LazyArray, if_false: LazyArray) -> LazyArray:
    return if_true.like(lambda i: choose(flag, if_true.at(i), if_false.at(i)))


class SequentialLoop:
    """Make one from its first values, work out a trip from `carried`, and then `close` it."""

    def __init__(
        self,
        graph: NodeGraph,
        firsts: Sequence[LazyArray],
        depth: int,
        trips: int | None = None,
        lent: Collection[int] = (),
    ) -> None:
        """`lent` are the places of the first values whose memory it may overwrite."""
        self.graph, self.firsts, self.trips, self.depth = graph, firsts, trips, depth
        self.counter = graph.counter(_UNBOUNDED, self)
        self.position = position_of(self.counter, trips or _UNBOUNDED)
        self.inside = graph.after(adds=self.counter.counters)
        self.memories = [
            _memory_to_carry(first, place in lent) for place, first in enumerate(firsts)
        ]
        self.carried = self._arrays(self.inside, lambda carry: carry)
        for array in self.carried:
            array.depth = depth

    def pinned(self, array: LazyArray) -> LazyArray:
        """The array as if it changed in the loop, so that no work on it is moved out."""
        if array.depth == 0:  # what all rows share is worked out once, before any of them
            return array

        def pin(node: Node) -> Node:
            is_constant = node.op == "const"
            return node if is_constant else self.graph.node("pin", node.type, node, self.inside)

        pinned = array.like(lambda i: from_parts(map(pin, parts_of(array.at(i)))))
        pinned.depth, pinned.work = self.depth, array.work
        return pinned

    def close(
        self, followings: Sequence[LazyArray], going: Node | None = None, *effects: Node
    ) -> tuple[list[LazyArray], Node]:
        """The last values, and the effect of the whole loop."""
        carries: list[Carry] = []
        copies, filled = [], []
        for arrays, memory in zip(
            zip(self.carried, self.firsts, followings, strict=True), self.memories, strict=True
        ):
            if memory is None:
                for index in np.ndindex(arrays[0].shape):
                    carries += map(Carry, *(parts_of(array.at(index)) for array in arrays))
            else:
                first, is_in_place = arrays[1].in_lanes(), share_memory(arrays[0], arrays[2])
                following = arrays[2].in_lanes() if is_in_place else arrays[2].copy()
                copies.append(Copy(memory, first.memory, following.memory))
                filled.append(first.ready)
                effects += (following.ready,)
        effect = self.graph.after(*effects)
        parts = LoopParts(
            self.counter, self.trips, going, tuple(carries), tuple(copies), tuple(filled), effect
        )
        loop = self.graph.node(
            "loop", EFFECT, *parts.arguments, data=parts, binds=self.counter.counters
        )

        def last(carry: Node) -> Node:
            return self.graph.node("last", carry.type, loop, data=carry, varies=True)

        return self._arrays(loop, last), loop

    def _arrays(self, ready: Node, read: Callable[[Node], Node]) -> list[LazyArray]:
        def of_scalars(number: int, first: LazyArray) -> LazyArray:
            parts = memory_for((), first.type)

            def element(index: tuple[object, ...]) -> object:
                names = [(number, index, part) for part in range(parts.size)]
                return from_parts(
                    read(self.graph.node("carry", parts.type, self.inside, data=name, varies=True))
                    for name in names
                )

            walks = list(map(written_out, first.shape))
            return LazyArray(self.graph, first.shape, first.type, element, walks).stored()

        return [
            from_buffer(Buffer(memory, ready), first.shape, first.type)
            if memory
            else of_scalars(number, first)
            for number, (first, memory) in enumerate(zip(self.firsts, self.memories, strict=True))
        ]
