"""Linear algebra as loops over memory, so that the code does not grow with the matrix.

A *routine* is a Python function that writes the body of an LLVM function. It is given the `Code`,
then sizes and flags that are known as it writes, and then its arrays. The emitter writes it once
for each type and set of sizes. A `Value` is a number in that code, and `Cells` are an array in its
memory. Every operator on the first, and every index into the second, appends an instruction.

Matrices are stored by rows, unless a routine says otherwise. Each element is a vector with one
problem in each lane. A *strip* is several consecutive elements, taken as one longer vector.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lmjax.kernel.assembly import WORD, Cells, Code, Value, as_word, element_of, lanes_in
from lmjax.kernel.machine import PYTHON, SYMBOL_PREFIX
from lmjax.kernel.nodes import Memory

# A `ProductTable` stores the factors of this many terms at a time, which are one *tile*.
TILE = 32
# It then adds them up in blocks of this side, whose sums stay in registers.
_BLOCK = 4

# A strip has at most this many elements in a kernel of one lane, and in a kernel of several.
_STRIP_OF_SCALARS = 16
_STRIP_OF_VECTORS = 4
# In a kernel of one lane, a row is subtracted in strips of this length.
_STRIP_OF_A_ROW = 8
# That is done only if it may have this many elements. A shorter row would be mostly remainder.
_MIN_ROW_FOR_STRIPS = 24


class RoutineCall(NamedTuple):
    """The data of a "routine" node.

    Attributes:
        routine: The function that writes its code.
        sizes: The sizes and flags for which it is written.
        batch: How many matrices each memory holds. The routine is called once for each.
        source: The memory that is copied into the first of `memories` before the call.
        memories: The arrays that the routine is given.
    """

    routine: Callable[..., None]
    sizes: tuple[int, ...]
    batch: int
    source: Memory
    memories: tuple[Memory, ...]

    @property
    def cost(self) -> float:
        """Roughly, its operations: n³/2 for each matrix of n² elements."""
        return self.source.size * (self.source.size / self.batch) ** 0.5 / 2


@dataclass(eq=False)
class ProductTable:
    """The sums Σₖ aᵢₖ bⱼₖ for all i and j, where they are too many for the registers.

    A loop over k stores the factors of `TILE` terms, and `add_tile` then multiplies them.

    Attributes:
        rows: The number of values that i takes.
        shape: The shape of `total`, with each side padded to whole blocks.
        is_symmetric: Whether b is a. The tile then holds a alone.
        total: The sums.
        tile: A row for each k, with every a and then every b, each group padded as `shape` is.
    """

    rows: int
    shape: tuple[int, int]
    is_symmetric: bool
    total: Memory
    tile: Memory

    @classmethod
    def of(cls, type: str, rows: int, columns: int, is_symmetric: bool) -> "ProductTable":
        """Return a table of this many rows and columns, with new memory."""
        height = _round_up(rows, _BLOCK)
        width = _round_up(columns, _BLOCK)
        factors = height if is_symmetric else height + width
        return cls(
            rows=rows,
            shape=(height, width),
            is_symmetric=is_symmetric,
            total=Memory(type, height * width),
            tile=Memory(type, TILE * factors),
        )

    def place(self, number: int) -> int:
        """Return where a factor lies in a row of the tile, from its number among the a and b."""
        if number < self.rows:
            return number
        padded_height, _ = self.shape
        return number - self.rows + padded_height


class _Strips:
    """An array as strips of several consecutive elements, each of which is one long vector.

    LLVM divides such a vector among registers. That fills them in a kernel of one lane, and in any
    kernel it gives a sum several chains that need not wait for each other. An index is that of a
    strip's first element.

    Attributes:
        cells: The array, element by element.
        code: The function that is being written.
        lanes: The number of lanes in an element.
        length: The number of elements in a strip.
        type: The type of a strip.
    """

    def __init__(self, cells: Cells, max_length: int) -> None:
        """Divide an array into strips of at most `max_length` elements, which is a power of two."""
        self.cells = cells
        self.code = cells.pointer.code
        self.lanes = lanes_in(cells.type)
        if cells.stride != 1:  # as on a GPU, whose threads have no vectors
            self.length = 1
        elif self.lanes == 1:
            self.length = min(max_length, _STRIP_OF_SCALARS)
        else:
            self.length = min(max_length, _STRIP_OF_VECTORS)

        scalars = self.length * self.lanes
        self.type = f"<{scalars} x {element_of(cells.type)}>" if scalars > 1 else cells.type

    def __getitem__(self, first: Value) -> Value:
        return self.code.value(self.type, f"load {self.type}, {self.cells.at(first)}, align 4")

    def __setitem__(self, first: Value, strip: Value) -> None:
        self.code.lines.append(f"store {strip}, {self.cells.at(first)}, align 4")

    def repeated(self, element: Value) -> Value:
        """Return a strip that has this element in every place."""
        if self.lanes == 1 or self.length == 1:
            return element.spread(self.type)
        return element.shuffled(list(range(self.lanes)) * self.length)

    def sum_over(self, start: Value, stop: int, term: Callable[[Value], Value]) -> Value:
        """Return the sum of all elements of the strips `term(i)`, for each strip i of a range."""
        zero = self.code.constant(0, self.type)
        with self.code.count(start, stop, zero, step=self.length) as loop:
            (total,) = loop.values
            loop.following = [total + term(loop.index)]

        # The two halves of the strip are added, until one element is left.
        scalars = self.length * self.lanes
        while scalars > self.lanes:
            scalars //= 2
            total = total.shuffled(range(scalars)) + total.shuffled(range(scalars, 2 * scalars))
        return total

    def dot(self, other: "_Strips", start: Value, stop: int) -> Value:
        return self.sum_over(start, stop, lambda i: self[i] * other[i])


# Triangles.


def cholesky(code: Code, size: int, matrix: Cells) -> None:
    """Replace a matrix by its lower Cholesky factor.

    As in JAX, the result is NaN throughout if the matrix is not positive definite.
    """
    for j in code.each(0, size):
        pivot = matrix[j * size + j]
        root = (pivot > 0).choose(pivot, math.nan).intrinsic("sqrt")
        inverse = root.like(1) / root
        matrix[j * size + j] = root
        for i in code.each(j + 1, size):
            factor = matrix[i * size + j] * inverse
            matrix[i * size + j] = factor
            matrix[j * size + i] = factor  # so that the column can be read as a row
            row = matrix.after(i * size)
            column = matrix.after(j * size)
            _subtract_row(row, factor, column, start=j + 1, stop=i + 1, max_length=size)

    is_definite = matrix[size * size - 1] > 0  # the NaN of any pivot reaches the last element
    for i in code.each(0, size):
        for j in code.each(0, size):
            element = (j < i + 1).choose(matrix[i * size + j], 0)
            matrix[i * size + j] = is_definite.choose(element, math.nan)


def substitute(
    code: Code,
    size: int,
    width: int,
    is_lower: bool,
    is_transposed: bool,
    has_unit_diagonal: bool,
    targets: Cells,
    triangle: Cells,
) -> None:
    """Replace the `targets` B, of `size` rows and `width` columns, by A⁻¹B for the `triangle` A.

    `is_lower` describes A itself, and `is_transposed` says that it is stored by columns.
    """
    for step in code.each(0, size):
        j = step if is_lower else step * -1 + (size - 1)
        if not has_unit_diagonal:
            for k in code.each(0, width):
                targets[j * width + k] = targets[j * width + k] / triangle[j * size + j]

        unsolved = code.each(j + 1, size) if is_lower else code.each(0, j)
        for i in unsolved:
            place = j * size + i if is_transposed else i * size + j
            factor = triangle[place]
            row = targets.after(i * width)
            solved_row = targets.after(j * width)
            _subtract_row(row, factor, solved_row, start=0, stop=width, max_length=width)


def _subtract_row(
    row: Cells, factor: Value, source: Cells, start: Value | int, stop: Value | int, max_length: int
) -> None:
    """Subtract factor × source from a row, over a range of at most `max_length` places."""
    code = factor.code
    if max_length >= _MIN_ROW_FOR_STRIPS and lanes_in(row.type) == 1:
        strips = _Strips(row, _STRIP_OF_A_ROW)
        sources = _Strips(source, _STRIP_OF_A_ROW)
        factors = strips.repeated(factor)
        with code.count(start, stop - (strips.length - 1), step=strips.length) as loop:
            strips[loop.index] = strips[loop.index] - factors * sources[loop.index]
        start = loop.index  # where the whole strips ended

    for i in code.each(start, stop):
        row[i] = row[i] - factor * source[i]


# LU factorisation.


def lu(code: Code, rows: int, columns: int, matrix: Cells, pivots: Cells, order: Cells) -> None:
    """Replace a matrix by its L and U, with partial pivoting.

    `pivots` is filled with the row of each pivot, and `order` with where each row came from.
    """
    for i in code.each(0, rows):
        order[i] = index_in_lanes(i, order.type)

    for j in code.each(0, min(rows, columns)):
        pivot_row = _find_pivot_row(code, rows, columns, matrix, j, pivots.type)
        pivots[j] = pivot_row

        # Each lane has its own pivot, so every row is swapped under a mask.
        for i in code.each(j + 1, rows):
            is_pivot_row = pivot_row.eq(index_in_lanes(i, pivots.type))
            _swap_where(is_pivot_row, order, j, i)
            for k in code.each(0, columns):
                _swap_where(is_pivot_row, matrix, j * columns + k, i * columns + k)

        pivot = matrix[j * columns + j]
        divisor = pivot.eq(0).choose(pivot.like(1), pivot)
        for i in code.each(j + 1, rows):
            factor = matrix[i * columns + j] / divisor
            matrix[i * columns + j] = factor
            for k in code.each(j + 1, columns):
                matrix[i * columns + k] = matrix[i * columns + k] - factor * matrix[j * columns + k]


def index_in_lanes(index: Value, type: str) -> Value:
    """Return the index of a loop as a 32-bit integer in every lane of this type."""
    return index.convert("trunc", "i32").spread(type)


def _find_pivot_row(
    code: Code, rows: int, columns: int, matrix: Cells, j: Value, index_type: str
) -> Value:
    """Return for each lane the first row, from j down, with the largest magnitude in column j."""
    next_row = j + 1
    on_diagonal = matrix[j * columns + j].intrinsic("fabs")
    with code.count(next_row, rows, on_diagonal, index_in_lanes(j, index_type)) as search:
        largest, best_row = search.values
        magnitude = matrix[search.index * columns + j].intrinsic("fabs")
        is_larger = magnitude > largest
        search.following = [
            is_larger.choose(magnitude, largest),
            is_larger.choose(index_in_lanes(search.index, index_type), best_row),
        ]
    return best_row


def _swap_where(flag: Value, cells: Cells, first: Value, second: Value) -> None:
    """Exchange the elements at two places, in the lanes that have the flag."""
    upper = cells[first]
    lower = cells[second]
    new_upper = flag.choose(lower, upper)
    new_lower = flag.choose(upper, lower)
    cells[first] = new_upper
    cells[second] = new_lower


# QR factorisation.


def padded_rows(rows: int) -> int:
    """Return the length to which `householder` wants its columns filled up with zeros.

    That is a whole number of strips. Only a long column is padded for the long strips.
    """
    is_long = rows > 4 * _STRIP_OF_SCALARS
    return _round_up(rows, _STRIP_OF_SCALARS if is_long else _STRIP_OF_VECTORS)


def householder(
    code: Code, rows: int, columns: int, upper_rows: int, matrix: Cells, upper: Cells
) -> None:
    """Fill `upper` with the R of a QR factorisation. The `matrix` is stored by columns.

    A finished element moves to `upper` and leaves a zero, so that each pass can take whole strips.
    """
    zero = code.constant(0, matrix.type)
    longest_strip = rows & -rows  # the highest power of two that divides it
    for j in code.each(0, columns):
        column = matrix.after(j * rows)
        for i in code.each(0, upper_rows):
            upper[i * columns + j] = zero
        for i in code.each(0, (j + 1).at_most(upper_rows)):
            upper[i * columns + j] = column[i]
            column[i] = zero

        with code.when(j < upper_rows):
            diagonal = upper.after(j * (columns + 1))
            later_columns = (matrix.after(k * rows) for k in code.each(j + 1, columns))
            _reflect(_Strips(column, longest_strip), diagonal, j, rows, later_columns)


def _reflect(
    column: _Strips, diagonal: Cells, j: Value, rows: int, later_columns: Iterator[Cells]
) -> None:
    """Find the reflection I - w v vᵀ that clears column j, and apply it to the later columns.

    Args:
        column: The elements below the diagonal, with zeros above them. It becomes the normal v.
        diagonal: The column's element on the diagonal, which becomes that of R.
        j: The number of the column.
        rows: Its length.
        later_columns: An iterator that writes the loop over those columns, when it is run.
    """
    code = column.code
    on_diagonal = diagonal[0]
    zero = on_diagonal.like(0)
    start = j.binary("and", -column.length)  # of the strip that holds row j

    # The column is scaled, so that its squares neither overflow nor vanish.
    sum_below = column.sum_over(start, rows, lambda i: column[i].intrinsic("fabs"))
    is_clear = sum_below.eq(0)
    scale = sum_below + on_diagonal.intrinsic("fabs")
    inverse = is_clear.choose(zero, zero.like(1) / scale)
    inverses = column.repeated(inverse)

    def scale_and_square(i: Value) -> Value:
        scaled = column[i] * inverses
        column[i] = scaled
        return scaled * scaled

    head = on_diagonal * inverse
    squares = column.sum_over(start, rows, scale_and_square) + head * head
    length = squares.intrinsic("sqrt").intrinsic("copysign", on_diagonal)
    head_of_normal = head + length
    column.cells[j] = head_of_normal
    weight = is_clear.choose(zero, zero.like(1) / (length * head_of_normal))
    diagonal[0] = is_clear.choose(on_diagonal, zero - length * scale)

    for cells in later_columns:
        later = _Strips(cells, column.length)
        factors = column.repeated(column.dot(later, start, rows) * weight)
        for i in code.each(start, rows, column.length):
            later[i] = later[i] - factors * column[i]


# Product tables.


def add_tile(
    code: Code,
    rows: int,
    columns: int,
    is_symmetric: bool,
    has_many_registers: bool,
    total: Cells,
    tile: Cells,
    count: Value,
) -> None:
    """Add the first `count` terms of a tile to the total of a `ProductTable` of this padded shape.

    A symmetric table gets only the blocks on and below its diagonal, and `mirror` fills the rest.
    """
    tile_width = rows if is_symmetric else rows + columns
    start_of_b = tile_width - columns
    # The 16 sums of a whole block would leave none of 16 registers for the factors.
    block_width = _BLOCK if has_many_registers else _BLOCK // 2
    block = list(itertools.product(range(_BLOCK), range(block_width)))
    zeros = [code.constant(0, total.type)] * len(block)

    for i in code.each(0, rows, _BLOCK):
        stop = i + _BLOCK if is_symmetric else columns
        for j in code.each(0, stop, block_width):
            with code.count(0, count, *zeros) as terms:
                a_cells = tile.after(terms.index * tile_width + i)
                b_cells = tile.after(terms.index * tile_width + j + start_of_b)
                a = [a_cells[row] for row in range(_BLOCK)]
                b = [b_cells[column] for column in range(block_width)]
                sums = dict(zip(block, terms.values, strict=True))
                terms.following = [sums[row, column] + a[row] * b[column] for row, column in block]

            corner = total.after(i * columns + j)
            for row, column in block:
                corner[row * columns + column] += sums[row, column]


def mirror(code: Code, size: int, matrix: Cells) -> None:
    """Copy the lower triangle of a matrix into the upper."""
    for i in code.each(0, size):
        for j in code.each(0, i):
            matrix[j * size + i] = matrix[i * size + j]


def _round_up(length: int, multiple: int) -> int:
    return length + -length % multiple


# Routines that are not linear algebra.


def add_at(code: Code, count: int, totals: Cells, places: Cells, terms: Cells) -> None:
    """Add each of `count` terms to the total at its place, unless that place is negative.

    Each lane has places of its own, so the arrays are taken as scalars.
    """
    lanes = lanes_in(totals.type)
    totals, places, terms = map(_as_scalars, (totals, places, terms))
    for number in code.each(0, count):
        for lane in code.each(0, lanes):
            place = places[number * lanes + lane].convert("sext", WORD)
            with code.when(place > -1):
                totals[place * lanes + lane] += terms[number * lanes + lane]


def _as_scalars(cells: Cells) -> Cells:
    return Cells(cells.pointer, element_of(cells.type), cells.stride)


def ask_python(
    code: Code, request_size: int, answer_size: int, request: Cells, answer: Cells
) -> None:
    """Call the Python function that a request names, to fill `answer`. It needs a single lane."""
    code.call(
        "double",
        SYMBOL_PREFIX + PYTHON,
        as_word(request.pointer),
        code.constant(request_size),
        as_word(answer.pointer),
        code.constant(answer_size),
    )
