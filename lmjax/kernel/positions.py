"""Positions along the axes of an array, and the loops that visit them.

A position is an integer, or an `Affine` sum of nodes such as loop counters. Each term has a known
range, so the range of every position is known, and so is that of every access to memory.

A *walk* says how an axis is best visited. It divides the axis into runs, and each run becomes one
copy of the code: a loop, or plain code if it has one position. An axis whose runs all have one
position is *written out*. `visit` turns the walks of an array into indices that cover it.
"""

import itertools
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from lmjax.kernel.nodes import INDEX, Node, NodeGraph, maximum, minimum

# An axis of this length or less is written out, unless its walk makes it a loop.
SHORT = 9
# A matrix of this many elements is written out too: a pose, or the table of a quaternion product.
_SMALL_MATRIX = 16
# An input or a constant that is larger than that is visited by loops, even along its short axes.
# But an axis of this length or less, such as the channels of an image, is still written out.
_FEW_CHANNELS = 3
# Each combination of an array's runs is a copy of its code, and it may take this many at most.
_MAX_RUNS = 256


class CounterTerm(NamedTuple):
    """The term `factor` × `node` of a position, where the node lies from 0 to `count` - 1."""

    node: Node
    count: int  # type: ignore[assignment]
    factor: int


class Affine:
    """The position offset + Σ factor × node, with the sum over its `terms`."""

    __slots__ = ("offset", "terms")

    def __init__(self, offset: int, terms: tuple[CounterTerm, ...]) -> None:
        self.offset = offset
        self.terms = terms

    def __hash__(self) -> int:
        return hash((self.offset, self.terms))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Affine):
            return False
        return self.offset == other.offset and self.terms == other.terms

    def __add__(self, other: "Position") -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.offset + other.offset, self.terms + other.terms)
        return Affine(self.offset + other, self.terms)

    __radd__ = __add__

    def __mul__(self, scale: int) -> "Affine":
        terms = (CounterTerm(node, count, factor * scale) for node, count, factor in self.terms)
        return Affine(self.offset * scale, tuple(terms))


class PositionRun(NamedTuple):
    """The `length` positions, `stride` apart from `start`, that one loop visits.

    A run of one position needs no loop.
    """

    start: int
    length: int = 1
    stride: int = 1


Position = int | Affine
Index = tuple[Position, ...]  # a position for each axis

# The runs that cover an axis, or None if nothing that the array came from prefers any.
Walk = tuple[PositionRun, ...] | None


def position_of(node: Node, count: int) -> Position:
    """Return a node as a position. Its value must lie from 0 to `count` - 1."""
    if node.op == "const":
        return int(node.data)
    if count == 1:
        return 0
    return Affine(0, (CounterTerm(node, count, 1),))


def clamped(node: Node, count: int) -> Position:
    """Return any integer node as a position, moved into the range from 0 to `count` - 1.

    Every index that comes from data passes through here, so that no kernel leaves its buffers.
    """
    if node.op == "const":
        return min(max(int(node.data), 0), count - 1)
    if node.type == "uint64":  # its upper half would be negative as an int64
        node = minimum(node, count - 1)
    if node.type != INDEX:
        node = node.cast("int64")
    within = minimum(maximum(node, 0), count - 1)
    return position_of(within.cast(INDEX), count)


def as_node(graph: NodeGraph, position: Position) -> Node:
    """Return the node that computes a position."""
    if not isinstance(position, Affine):
        return graph.constant(position, INDEX)
    first, *rest = [term.node * term.factor for term in position.terms]
    return sum(rest, first) + position.offset


def extremes(position: Position) -> tuple[int, int]:
    """Return the lowest and the highest value that a position can take."""
    if not isinstance(position, Affine):
        return position, position
    low = high = position.offset
    for term in position.terms:
        reach = (term.count - 1) * term.factor
        low += min(reach, 0)
        high += max(reach, 0)
    return low, high


def divide(position: Position, divisor: int) -> tuple[Position, Position]:
    """Return the quotient and the remainder of a position that is not negative.

    Terms whose factors are multiples of the divisor go to the quotient. If the other terms cannot
    change the quotient, they are the remainder, and nothing is divided at run time.
    """
    if not isinstance(position, Affine):
        return divmod(position, divisor)

    multiples = [term for term in position.terms if term.factor % divisor == 0]
    others = tuple(term for term in position.terms if term.factor % divisor != 0)
    low, high = extremes(Affine(position.offset, others))
    if low // divisor != high // divisor:
        return _divide_at_run_time(position, divisor)

    divided = tuple(term._replace(factor=term.factor // divisor) for term in multiples)
    quotient_offset = low // divisor
    remainder_offset = position.offset - quotient_offset * divisor
    quotient = Affine(quotient_offset, divided) if divided else quotient_offset
    remainder = Affine(remainder_offset, others) if others else remainder_offset
    return quotient, remainder


def _divide_at_run_time(position: Affine, divisor: int) -> tuple[Position, Position]:
    """Return the quotient and the remainder as new nodes, from an unsigned division."""
    graph = position.terms[0].node.graph
    _, highest = extremes(position)
    # The position is not negative, so its bits give the same number as an unsigned integer.
    dividend = as_node(graph, position).view("uint32")
    quotient = dividend / divisor
    return (
        position_of(quotient.view(INDEX), highest // divisor + 1),
        position_of((dividend - quotient * divisor).view(INDEX), divisor),
    )


def flatten(index: Index, shape: Sequence[int]) -> Position:
    """Return the position of an element in an array that is stored by rows."""
    flat: Position = 0
    for position, length in zip(index, shape, strict=True):
        flat = flat * length + position
    return flat


def unflatten(flat: Position, shape: Sequence[int]) -> Index:
    """Return the index that `flatten` would turn into this position."""
    if not shape:
        return ()
    last_first = []
    for length in reversed(shape[1:]):
        flat, position = divide(flat, length)
        last_first.append(position)
    return (flat, *reversed(last_first))


def is_fixed(index: Index) -> bool:
    """Return whether an index names a single element, which is known during translation."""
    return not any(isinstance(position, Affine) for position in index)


def written_out(length: int) -> tuple[PositionRun, ...]:
    """Return the walk that visits an axis with no loop."""
    return tuple(map(PositionRun, range(length)))


def runs_of(walk: Walk, length: int) -> tuple[PositionRun, ...]:
    """Return the runs of a walk. With no preference, only a short axis is written out."""
    if walk is not None:
        return walk
    return written_out(length) if length <= SHORT else (PositionRun(0, length),)


def loops(walk: Walk, length: int) -> bool:
    """Return whether any run of the walk is a loop."""
    if walk is None:
        return length > SHORT
    return len(walk) < length


def walks_for_data(shape: Sequence[int]) -> tuple[Walk, ...]:
    """Return the walks of an input or of a constant array.

    The sides of a small image are loops, and its few channels and a 4 × 4 matrix are not.
    """
    most_written_out = SHORT if len(shape) == 1 else _SMALL_MATRIX
    if math.prod(shape) <= most_written_out:
        return (None,) * len(shape)
    return tuple((PositionRun(0, length),) if length > _FEW_CHANNELS else None for length in shape)


def finest(choices: Sequence[Sequence[Walk]]) -> tuple[Walk, ...]:
    """Return the walks of an elementwise result, from the walks of each of its operands.

    Each axis takes the walk with the most runs. If the code would then have too many copies, the
    axes with the most runs become single loops.
    """
    walks = [max(of_axis, key=_count_runs) for of_axis in zip(*choices, strict=True)]
    while math.prod(len(walk) for walk in walks if walk) > _MAX_RUNS:
        busiest = max(range(len(walks)), key=lambda axis: _count_runs(walks[axis]))
        length = sum(run.length for run in walks[busiest] or ())
        walks[busiest] = (PositionRun(0, length),)
    return tuple(walks)


def _count_runs(walk: Walk) -> int:
    return len(walk or ())


def visit(
    graph: NodeGraph, shape: Sequence[int], walks: Sequence[Walk], around: Index = ()
) -> Iterator[tuple[Index, list[Node]]]:
    """Yield indices that together cover a shape, each with the counters that it runs over.

    Counters are chosen by length, so that separate walks can share loops. But those of one index
    differ from each other, and from those in the index `around` them, so that axes of equal length
    stay apart.
    """
    outer_counters: set[Node] = set()
    for position in around:
        if isinstance(position, Affine):
            outer_counters.update(term.node for term in position.terms)

    for runs in itertools.product(*map(runs_of, walks, shape)):
        index: list[Position] = []
        counters: list[Node] = []
        for run in runs:
            if run.length == 1:
                index.append(run.start)
                continue
            counter = _free_counter(graph, run.length, outer_counters.union(counters))
            counters.append(counter)
            index.append(Affine(run.start, (CounterTerm(counter, run.length, run.stride),)))
        yield tuple(index), counters


def _free_counter(graph: NodeGraph, length: int, taken: Container[Node]) -> Node:
    """Return the first counter of this length that is not taken."""
    candidates = (graph.counter(length, name) for name in itertools.count())
    return next(counter for counter in candidates if counter not in taken)
