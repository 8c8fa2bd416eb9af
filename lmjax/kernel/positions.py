"""Positions along axes: sums of loop counters, and how each axis is best walked."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lmjax.kernel.nodes import INDEX, Node, NodeGraph, maximum, minimum

SHORT = 9  # an axis of this length or less is written out, unless it is known to be a loop
_SMALL_MATRIX = 16  # elements, as in a pose or in the table of a product of quaternions
_MAX_RUNS = 256  # copies of an expression that one array may take


class CounterTerm(NamedTuple):
    node: Node  # from 0 to count - 1
    count: int  # type: ignore[assignment]
    factor: int


class Affine:
    """offset + Σ factor × node. Its range is known, and so is every access that uses it."""

    __slots__ = ("offset", "terms")

    def __init__(self, offset: int, terms: tuple[CounterTerm, ...]) -> None:
        self.offset, self.terms = offset, terms

    def __hash__(self) -> int:
        return hash((self.offset, self.terms))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Affine) and (self.offset, self.terms) == (
            other.offset,
            other.terms,
        )

    def __add__(self, other: "Position") -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.offset + other.offset, self.terms + other.terms)
        return Affine(self.offset + other, self.terms)

    __radd__ = __add__

    def __mul__(self, scale: int) -> "Affine":
        terms = tuple(
            CounterTerm(node, count, factor * scale) for node, count, factor in self.terms
        )
        return Affine(self.offset * scale, terms)


Position = int | Affine
Index = tuple[Position, ...]


def position_of(node: Node, count: int) -> Position:
    """`node` must lie from 0 to count - 1."""
    if node.op == "const":
        return int(node.data)
    return 0 if count == 1 else Affine(0, (CounterTerm(node, count, 1),))


def clamped(node: Node, count: int) -> Position:
    """Any integer, moved into 0 to count - 1. Every index that comes from data passes here."""
    if node.op == "const":
        return min(max(int(node.data), 0), count - 1)
    if node.type != INDEX:
        if node.type == "uint64":
            node = minimum(node, count - 1)
        node = node.cast("int64")
    return position_of(minimum(maximum(node, 0), count - 1).cast(INDEX), count)


def as_node(graph: NodeGraph, position: Position) -> Node:
    if not isinstance(position, Affine):
        return graph.constant(position, INDEX)
    terms = [node * factor for node, _, factor in position.terms]
    return sum(terms[1:], terms[0]) + position.offset


def extremes(position: Position) -> tuple[int, int]:
    if not isinstance(position, Affine):
        return position, position
    reach = [(count - 1) * factor for _, count, factor in position.terms]
    low, high = sum(min(r, 0) for r in reach), sum(max(r, 0) for r in reach)
    return position.offset + low, position.offset + high


def divide(position: Position, divisor: int) -> tuple[Position, Position]:
    """The quotient and remainder of a position that is not negative."""
    if not isinstance(position, Affine):
        return divmod(position, divisor)
    whole = tuple(
        t._replace(factor=t.factor // divisor) for t in position.terms if not t.factor % divisor
    )
    rest = tuple(term for term in position.terms if term.factor % divisor)
    low, high = (end // divisor for end in extremes(Affine(position.offset, rest)))
    if low == high:
        left = position.offset - low * divisor
        return Affine(low, whole) if whole else low, Affine(left, rest) if rest else left
    node = as_node(position.terms[0].node.graph, position).view("uint32")
    quotient = node / divisor
    return (
        position_of(quotient.view(INDEX), extremes(position)[1] // divisor + 1),
        position_of((node - quotient * divisor).view(INDEX), divisor),
    )


def flatten(index: Index, shape: Sequence[int]) -> Position:
    flat: Position = 0
    for position, length in zip(index, shape, strict=True):
        flat = flat * length + position
    return flat


def unflatten(flat: Position, shape: Sequence[int]) -> Index:
    index = []
    for length in shape[:0:-1]:
        flat, position = divide(flat, length)
        index.append(position)
    return (flat, *index[::-1]) if shape else ()


def is_fixed(index: Index) -> bool:
    return not any(isinstance(position, Affine) for position in index)


class PositionRun(NamedTuple):
    """Evenly spaced positions that one loop visits. A run of one needs no loop."""

    start: int
    length: int = 1
    stride: int = 1


# The runs that cover an axis, or None if nothing that it came from prefers any.
Walk = tuple[PositionRun, ...] | None


def written_out(length: int) -> tuple[PositionRun, ...]:
    return tuple(map(PositionRun, range(length)))


def runs_of(walk: Walk, length: int) -> tuple[PositionRun, ...]:
    if walk is not None:
        return walk
    return written_out(length) if length <= SHORT else (PositionRun(0, length),)


def loops(walk: Walk, length: int) -> bool:
    return length > SHORT if walk is None else len(walk) < length


def walks_for_data(shape: Sequence[int]) -> tuple[Walk, ...]:
    """The sides of a small image are loops, and its few channels and a 4 × 4 matrix are not."""
    is_long = math.prod(shape) > (SHORT if len(shape) == 1 else _SMALL_MATRIX)
    return tuple((PositionRun(0, length),) if is_long and length > 3 else None for length in shape)


def finest(choices: Sequence[Sequence[Walk]]) -> tuple[Walk, ...]:
    """The walks of an elementwise result: for each axis, the operand's with the most runs."""
    walks = [max(axis, key=lambda walk: len(walk or ())) for axis in zip(*choices, strict=True)]
    while math.prod(len(walk or "1") for walk in walks) > _MAX_RUNS:
        longest = max(range(len(walks)), key=lambda axis: len(walks[axis] or ()))
        walks[longest] = (PositionRun(0, sum(run.length for run in walks[longest] or ())),)
    return tuple(walks)


def visit(
    graph: NodeGraph, shape: Sequence[int], walks: Sequence[Walk], around: Index = ()
) -> Iterator[tuple[Index, list[Node]]]:
    """Indices that together cover the shape, each with the counters that it runs over.

    Counters are chosen by length, so that separate walks can share loops, but they differ from
    each other and from those in the index `around` them. Axes of equal length thus stay apart.
    """
    outer = {t.node for position in around if isinstance(position, Affine) for t in position.terms}
    for runs in itertools.product(*map(runs_of, walks, shape)):
        index: list[Position] = []
        counters: list[Node] = []
        for start, length, stride in runs:
            if length == 1:
                index.append(start)
                continue
            names = (graph.counter(length, name) for name in itertools.count())
            counters.append(next(c for c in names if c not in outer and c not in counters))
            index.append(Affine(start, (CounterTerm(counters[-1], length, stride),)))
        yield tuple(index), counters
