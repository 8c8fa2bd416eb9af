"""Linear algebra as loops over memory, so that the code does not grow with the matrix.

Matrices are stored by rows. Each element is a vector with one problem in each lane.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmjax.kernel import c_functions
from lmjax.kernel.assembly import WORD, Cells, Code, Value
from lmjax.kernel.instructions import SYMBOL_PREFIX
from lmjax.kernel.nodes import Memory

TILE = 32  # terms of a product table that are stored at a time
_BLOCK = 4  # the side of the block of sums that stays in registers


class Call(NamedTuple):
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


def cholesky(code: Code, size: int, a: Cells) -> None:
    """NaN throughout if the matrix is not positive definite, as in JAX."""
    for j in code.each(0, size):
        pivot = a[j * size + j]
        root = (pivot > 0).choose(pivot, math.nan).intrinsic("sqrt")
        a[j * size + j], inverse = root, root.like(1) / root
        for i in code.each(j + 1, size):
            factor = a[i * size + j] * inverse
            a[i * size + j] = a[j * size + i] = factor
            for k in code.each(j + 1, i + 1):
                a[i * size + k] = a[i * size + k] - factor * a[j * size + k]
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
            for c in code.each(0, width):
                b[i * width + c] = b[i * width + c] - factor * b[j * width + c]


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


def householder(code: Code, rows: int, columns: int, a: Cells) -> None:
    """Leave the R of a QR factorisation in a matrix that is stored by columns."""
    zero = code.constant(0, a.type)
    for j in code.each(0, min(rows, columns)):
        own = a.after(j * rows)
        with code.count(j + 1, rows, zero) as sizes:
            sizes.following = [sizes.values[0] + own[sizes.index].intrinsic("fabs")]
        # The column is scaled, so that its squares neither overflow nor vanish.
        first, is_done = own[j], sizes.values[0].eq(0)
        scale = sizes.values[0] + first.intrinsic("fabs")
        inverse = is_done.choose(zero, zero.like(1) / scale)
        head = first * inverse
        with code.count(j + 1, rows, head * head) as squares:
            entry = own[squares.index] = own[squares.index] * inverse
            squares.following = [squares.values[0] + entry * entry]
        length = squares.values[0].intrinsic("sqrt").intrinsic("copysign", first)
        head = head + length
        weight = is_done.choose(zero, zero.like(1) / (length * head))
        own[j] = is_done.choose(first, zero - length * scale)
        for k in code.each(j + 1, columns):
            other = a.after(k * rows)
            with code.count(j + 1, rows, head * other[j]) as product:
                product.following = [product.values[0] + own[product.index] * other[product.index]]
            factor = product.values[0] * weight
            other[j] = other[j] - factor * head
            for i in code.each(j + 1, rows):
                other[i] = other[i] - factor * own[i]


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
    code.call("double", SYMBOL_PREFIX + c_functions.PYTHON, *words)


def mirror(code: Code, size: int, a: Cells) -> None:
    for i in code.each(0, size):
        for j in code.each(0, i):
            a[j * size + i] = a[i * size + j]
