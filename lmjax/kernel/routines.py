"""Linear algebra as loops over memory, so that the code does not grow with the matrix.

Matrices are stored by rows. Each element is a vector with one problem in each lane.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmjax.kernel import machine
from lmjax.kernel.assembly import WORD, Cells, Code, Value, element_of, lanes_in
from lmjax.kernel.machine import SYMBOL_PREFIX
from lmjax.kernel.nodes import Memory

TILE = 32  # terms of a product table that are stored at a time
_STRIP_OF_SCALARS, _STRIP_OF_VECTORS = 16, 4  # elements
_MIN_STRIPPED = 24  # elements; a shorter row would be mostly remainder
_BLOCK = 4  # the side of the block of sums that stays in registers


class RoutineCall(NamedTuple):
    """The first of `memories` starts as a copy of `source`. Each holds `batch` matrices."""

    routine: Callable[..., None]
    sizes: tuple[Any, ...]
    batch: int
    source: Memory
    memories: tuple[Memory, ...]

    @property
    def cost(self) -> float:
        """Roughly, in operations: about the root of a matrix's size for each of its elements."""
        return self.source.size * (self.source.size / self.batch) ** 0.5 / 2


class _Strips:
    """An array as strips of several consecutive elements, each of which is one long vector.

    LLVM divides such a vector among registers. That fills them in a kernel of one lane, and in any
    kernel it gives a sum several chains that need not wait for each other.
    """

    def __init__(self, cells: Cells, most: int) -> None:
        """`most` is a power of two, and the most elements that a strip may have."""
        self.cells, self.code = cells, cells.pointer.code
        self.lanes = lanes_in(cells.type)
        wanted = _STRIP_OF_SCALARS if self.lanes == 1 else _STRIP_OF_VECTORS
        self.length = min(most, wanted) if cells.stride == 1 else 1  # a GPU's thread has no vectors
        count = self.length * self.lanes
        self.type = f"<{count} x {element_of(cells.type)}>" if count > 1 else cells.type

    def __getitem__(self, first: Value) -> Value:
        return self.code.value(self.type, f"load {self.type}, {self.cells.at(first)}, align 4")

    def __setitem__(self, first: Value, strip: Value) -> None:
        self.code.lines.append(f"store {strip}, {self.cells.at(first)}, align 4")

    def repeated(self, element: Value) -> Value:
        if self.lanes == 1 or self.length == 1:
            return element.spread(self.type)
        return element.shuffled(list(range(self.lanes)) * self.length)

    def total(self, strip: Value) -> Value:
        """The sum of its elements."""
        count = self.length * self.lanes
        while count > self.lanes:
            count //= 2
            strip = strip.shuffled(range(count)) + strip.shuffled(range(count, 2 * count))
        return strip

    def sum_over(self, start: Value, stop: int, term: Callable[[Value], Value]) -> Value:
        """The sum of the elements of `term(first)`, for the first place of each strip."""
        zero = self.code.constant(0, self.type)
        with self.code.count(start, stop, zero, step=self.length) as loop:
            loop.following = [loop.values[0] + term(loop.index)]
        return self.total(loop.values[0])

    def dot(self, other: "_Strips", start: Value, stop: int) -> Value:
        return self.sum_over(start, stop, lambda first: self[first] * other[first])


def _subtract(
    target: Cells, factor: Value, source: Cells, start: Value | int, stop: Value | int, most: int
) -> None:
    """target -= factor × source, over a range of up to `most` places."""
    code = factor.code
    if most >= _MIN_STRIPPED and lanes_in(target.type) == 1:
        targets, sources = _Strips(target, 8), _Strips(source, 8)
        factors = targets.repeated(factor)
        with code.count(start, stop - (targets.length - 1), step=targets.length) as strips:
            targets[strips.index] = targets[strips.index] - factors * sources[strips.index]
        start = strips.index
    for k in code.each(start, stop):
        target[k] = target[k] - factor * source[k]


def cholesky(code: Code, size: int, a: Cells) -> None:
    """NaN throughout if the matrix is not positive definite, as in JAX."""
    for j in code.each(0, size):
        pivot = a[j * size + j]
        root = (pivot > 0).choose(pivot, math.nan).intrinsic("sqrt")
        a[j * size + j], inverse = root, root.like(1) / root
        for i in code.each(j + 1, size):
            factor = a[i * size + j] * inverse
            a[i * size + j] = a[j * size + i] = factor
            _subtract(a.after(i * size), factor, a.after(j * size), j + 1, i + 1, size)
    is_definite = a[size * size - 1] > 0
    for i in code.each(0, size):
        for k in code.each(0, size):
            kept = (k < i + 1).choose(a[i * size + k], 0)
            a[i * size + k] = is_definite.choose(kept, math.nan)


def substitute(
    code: Code, size: int, width: int, lower: bool, flipped: bool, unit: bool, b: Cells, a: Cells
) -> None:
    """Replace B by A⁻¹B, for a triangle A that is stored transposed if it is `flipped`."""
    for step in code.each(0, size):
        j = step if lower else step * -1 + (size - 1)
        for c in () if unit else code.each(0, width):
            b[j * width + c] = b[j * width + c] / a[j * size + j]
        for i in code.each(j + 1, size) if lower else code.each(0, j):
            factor = a[j * size + i if flipped else i * size + j]
            _subtract(b.after(i * width), factor, b.after(j * width), 0, width, width)


def lu(code: Code, rows: int, columns: int, a: Cells, pivots: Cells, order: Cells) -> None:
    """With partial pivoting. Each lane has its own pivot, so rows are swapped under a mask."""

    def in_lanes(row: Value) -> Value:
        return row.convert("trunc", "i32").spread(pivots.type)

    def swap(cells: Cells, flag: Value, first: Value, second: Value) -> None:
        upper, lower = cells[first], cells[second]
        cells[first], cells[second] = flag.choose(lower, upper), flag.choose(upper, lower)

    for i in code.each(0, rows):
        order[i] = in_lanes(i)
    for j in code.each(0, min(rows, columns)):
        with code.count(j + 1, rows, a[j * columns + j].intrinsic("fabs"), in_lanes(j)) as search:
            size, (best, row) = a[search.index * columns + j].intrinsic("fabs"), search.values
            wins = size > best
            search.following = [wins.choose(size, best), wins.choose(in_lanes(search.index), row)]
        pivots[j] = row
        for i in code.each(j + 1, rows):
            is_chosen = row.eq(in_lanes(i))
            swap(order, is_chosen, j, i)
            for k in code.each(0, columns):
                swap(a, is_chosen, j * columns + k, i * columns + k)
        pivot = a[j * columns + j]
        divisor = pivot.eq(0).choose(pivot.like(1), pivot)
        for i in code.each(j + 1, rows):
            factor = a[i * columns + j] = a[i * columns + j] / divisor
            for k in code.each(j + 1, columns):
                a[i * columns + k] = a[i * columns + k] - factor * a[j * columns + k]


def padded_rows(rows: int) -> int:
    """The length to which `householder` wants its columns filled up with zeros."""
    return rows + -rows % (_STRIP_OF_SCALARS if rows > 4 * _STRIP_OF_SCALARS else _STRIP_OF_VECTORS)


def householder(code: Code, rows: int, columns: int, count: int, a: Cells, upper: Cells) -> None:
    """Fill `upper` with the `count` rows of R in a QR factorisation. A is stored by columns.

    A finished element moves to `upper` and leaves a zero, so that each pass can take whole strips.
    """
    zero = code.constant(0, a.type)
    longest_strip = rows & -rows  # the highest power of two that divides it
    for j in code.each(0, columns):
        own = a.after(j * rows)
        for i in code.each(0, count):
            upper[i * columns + j] = zero
        for i in code.each(0, (j + 1).at_most(count)):
            upper[i * columns + j], own[i] = own[i], zero
        with code.when(j < count):
            diagonal = upper.after(j * (columns + 1))
            others = (a.after(k * rows) for k in code.each(j + 1, columns))
            _reflect(_Strips(own, longest_strip), diagonal, j, rows, others)


def _reflect(own: _Strips, diagonal: Cells, j: Value, rows: int, others: Iterator[Cells]) -> None:
    """The reflection that clears column j, whose `own` elements are those below its `diagonal`."""
    code, first = own.code, diagonal[0]
    start, zero = j.binary("and", -own.length), first.like(0)
    below = own.sum_over(start, rows, lambda i: own[i].intrinsic("fabs"))
    # The column is scaled, so that its squares neither overflow nor vanish.
    is_done, scale = below.eq(0), below + first.intrinsic("fabs")
    inverse = is_done.choose(zero, zero.like(1) / scale)
    inverses = own.repeated(inverse)

    def scaled_square(i: Value) -> Value:
        own[i] = entries = own[i] * inverses
        return entries * entries

    head = first * inverse
    squares = own.sum_over(start, rows, scaled_square) + head * head
    length = squares.intrinsic("sqrt").intrinsic("copysign", first)
    own.cells[j] = head = head + length
    weight = is_done.choose(zero, zero.like(1) / (length * head))
    diagonal[0] = is_done.choose(first, zero - length * scale)
    for cells in others:
        other = _Strips(cells, own.length)
        factors = own.repeated(own.dot(other, start, rows) * weight)
        for i in code.each(start, rows, own.length):
            other[i] = other[i] - factors * own[i]


@dataclass(eq=False)
class ProductTable:
    """Σₖ aᵢₖ bⱼₖ for all i and j. A row of the tile holds each a, and then each b, for one k."""

    rows: int
    shape: tuple[int, int]  # padded to whole blocks
    is_symmetric: bool  # b is a
    total: Memory
    tile: Memory

    @classmethod
    def of(cls, type: str, rows: int, columns: int, is_symmetric: bool) -> "ProductTable":
        left, right = (side + -side % _BLOCK for side in (rows, columns))
        tile = Memory(type, TILE * (left if is_symmetric else left + right))
        return cls(rows, (left, right), is_symmetric, Memory(type, left * right), tile)

    def place(self, number: int) -> int:
        """Of a value among the a and b, in a row of the tile."""
        return number if number < self.rows else number - self.rows + self.shape[0]


def add_tile(
    code: Code,
    rows: int,
    columns: int,
    symmetric: bool,
    wide: bool,
    total: Cells,
    tile: Cells,
    count: Value,
) -> None:
    """Add `count` terms to a product table; to a symmetric one, on and below its diagonal."""
    stride, side = rows if symmetric else rows + columns, _BLOCK if wide else _BLOCK // 2
    block = [(p, q) for p in range(_BLOCK) for q in range(side)]
    for i in code.each(0, rows, _BLOCK):
        for j in code.each(0, i + _BLOCK if symmetric else columns, side):
            with code.count(0, count, *[code.constant(0, total.type)] * len(block)) as terms:
                left = tile.after(terms.index * stride + i)
                right = tile.after(terms.index * stride + j + (stride - columns))
                a, b = [left[p] for p in range(_BLOCK)], [right[q] for q in range(side)]
                pairs = zip(terms.values, block, strict=True)
                terms.following = [value + a[p] * b[q] for value, (p, q) in pairs]
            corner = total.after(i * columns + j)
            for value, (p, q) in zip(terms.values, block, strict=True):
                corner[p * columns + q] = corner[p * columns + q] + value


def ask_python(code: Code, size: int, count: int, request: Cells, answer: Cells) -> None:
    """For a kernel of one lane."""
    places = (cells.pointer.convert("ptrtoint", WORD) for cells in (request, answer))
    words = (
        word
        for pair in zip(places, map(code.constant, (size, count)), strict=True)
        for word in pair
    )
    code.call("double", SYMBOL_PREFIX + machine.PYTHON, *words)


def add_at(code: Code, count: int, totals: Cells, places: Cells, terms: Cells) -> None:
    """Each lane has places of its own. A negative one is left out."""
    lanes = lanes_in(totals.type)
    totals, places, terms = (
        Cells(cells.pointer, element_of(cells.type), cells.stride)
        for cells in (totals, places, terms)
    )
    for number in code.each(0, count):
        for lane in code.each(0, lanes):
            place = places[number * lanes + lane].convert("sext", WORD)
            with code.when(place > -1):
                totals[place * lanes + lane] += terms[number * lanes + lane]


def mirror(code: Code, size: int, a: Cells) -> None:
    for i in code.each(0, size):
        for j in code.each(0, i):
            a[j * size + i] = a[i * size + j]
