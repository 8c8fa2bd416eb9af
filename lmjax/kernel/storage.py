"""Where each array lives while a kernel runs, and how its elements are reached.

An array is one of the caller's operands, a constant table in the code, or a part of the *scratch
space*. That is one block from the heap, so that a long curve needs no more stack than a short one.

An array that varies between lanes holds a whole vector for each element, so an index that the lanes
share is one load. An index that differs between them is a gather or a scatter. A flag takes a byte.

A `Memory` is the graph's record of an array. Its *cells* are that array in the code being written,
where reading or assigning to an index appends a load or a store.
"""

from collections.abc import Callable, Iterable

import numpy as np

from lmjax.kernel.assembly import (
    Cells,
    Code,
    Value,
    element_of,
    is_vector,
    scalar_type,
    suffix_of,
    with_element,
)
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import BOOL, Memory, Node
from lmjax.kernel.routines import ProductTable

# Every array in the scratch space begins at a multiple of this many bytes: the widest vector.
ALIGNMENT = 64

# A short table is read by AVX-512's instruction that permutes two registers. These are the suffixes
# of its name, by the type of the elements and the number of lanes.
_PERMUTES = {("float", 16): "ps", ("double", 8): "pd"}
# A table that fills more registers than this is gathered from instead.
_MAX_PERMUTED = 32


def memories_of(nodes: Iterable[Node]) -> list[Memory]:
    """Return each array that these nodes read or write, once."""
    memories: list[Memory] = []
    for node in nodes:
        if node.op in ("load", "store"):
            memories.append(node.memory)
        elif node.op == "routine":
            memories += (node.data.source, *node.data.memories)
        elif node.op == "rows":  # a call of another kernel
            memories += node.data.memories
        elif node.op == "loop":
            for copy in node.data.copies:
                memories += (copy.memory, copy.first, copy.following)
        elif node.op == "fold" and isinstance(node.fold_kind, ProductTable):
            memories += (node.fold_kind.total, node.fold_kind.tile)
    return list(dict.fromkeys(memories))


def bytes_of(memory: Memory, width: int) -> int:
    """Return the size of an array in a kernel with this many lanes."""
    lanes = width if memory.varies else 1
    return memory.size * np.dtype(memory.type).itemsize * lanes


def room_for(memory: Memory, width: int) -> int:
    """Return the bytes that an array takes in the scratch space, up to where the next may begin."""
    size = bytes_of(memory, width)
    return size + -size % ALIGNMENT


class Storage:
    """The layout of one kernel's arrays. Each is given its place when it is first used.

    Attributes:
        code: The function that the accesses are written to.
        scratch: The scratch space, as bytes.
        target: The processor.
        width: The number of lanes.
        operand: A function that gives the address of the caller's operand of some number, or None.
        size: The bytes of scratch space that have been given out so far.
    """

    def __init__(
        self,
        code: Code,
        scratch: Value,
        target: Target,
        width: int,
        operand: Callable[[int], Value] | None = None,
    ) -> None:
        self.code = code
        self.scratch = Cells(scratch, "i8")
        self.target = target
        self.width = width
        self.operand = operand
        self.size = 0
        self._places: dict[Memory, int] = {}  # in the scratch space
        self._tables: dict[Memory, Value] = {}  # the addresses of constant arrays

    def lanes_of(self, type: str, varies: bool) -> str:
        """Return the vector of a scalar type, if it varies and there is more than one lane."""
        return f"<{self.width} x {type}>" if varies and self.width > 1 else type

    @staticmethod
    def element_type(type: str) -> str:
        """Return LLVM's type for a dtype as it lies in memory."""
        return "i8" if type == BOOL else scalar_type(type)

    def cells(self, memory: Memory, by_lane: bool = False) -> Cells:
        """Return an array as cells. With `by_lane`, each lane of an element is a cell."""
        type = self.lanes_of(self.element_type(memory.type), memory.varies and not by_lane)
        return Cells(self._pointer(memory), type)

    def _pointer(self, memory: Memory) -> Value:
        """Return the address of an array, and find it a place if it has none."""
        if memory.operand is not None and self.operand:
            return self.operand(memory.operand)

        if memory.values is not None:
            if memory not in self._tables:
                self._tables[memory] = self.code.table(memory.values).pointer
            return self._tables[memory]

        if memory not in self._places:
            self._places[memory] = self.size
            self.size += room_for(memory, self.width)
        return self.scratch.at(self._places[memory])

    def load(self, memory: Memory, offset: int, index: Value | None) -> Value:
        """Return the element at `offset` + `index`. The index may differ between lanes."""
        cells = self.cells(memory).after(offset)
        if index is None:
            value = cells[0]
        elif not is_vector(index.type):
            value = cells[index]
        elif not memory.varies and self._can_permute(cells, memory.size - offset):
            value = self._permute(cells, memory.size - offset, index)
        else:
            value = self.gather(cells, index, memory.varies)
        return value.ne(0) if memory.type == BOOL else value

    def store(self, memory: Memory, offset: int, index: Value | None, value: Value) -> None:
        """Write the element at `offset` + `index`. The index may differ between lanes."""
        cells = self.cells(memory)
        if memory.type == BOOL:
            value = value.convert("zext", cells.type)
        cells = cells.after(offset)
        if index is None:
            cells[0] = value
        elif not is_vector(index.type):
            cells[index] = value
        else:
            self._scatter(cells, index, value)

    def copy(self, target: Memory, source: Memory) -> None:
        """Fill one array from another of the same layout."""
        if target is source:
            return
        size = self.code.constant(bytes_of(target, self.width))
        self.code.call(
            "ptr", "memcpy", self.cells(target).pointer, self.cells(source).pointer, size
        )

    def clear(self, memory: Memory) -> None:
        """Fill an array with zeros."""
        zero = self.code.constant(0, "i32")
        size = self.code.constant(bytes_of(memory, self.width))
        self.code.call("ptr", "memset", self.cells(memory).pointer, zero, size)

    def gather(self, cells: Cells, index: Value, varies: bool) -> Value:
        """Return in each lane the element at its index, from its own copy if the array `varies`."""
        code = self.code
        type = cells.type if varies else with_element(index.type, cells.type)
        addresses = self._addresses(cells, index, varies)
        alignment = code.constant(1, "i32")
        every_lane = code.constant(1, with_element(type, "i1"))
        name = f"llvm.masked.gather.{suffix_of(type)}.v{self.width}p0"
        return code.call(type, name, addresses, alignment, every_lane, code.constant(0, type))

    def _scatter(self, cells: Cells, index: Value, value: Value) -> None:
        """Write each lane's value at its index, in its own copy of the array."""
        code = self.code
        addresses = self._addresses(cells, index, varies=True)
        alignment = code.constant(1, "i32")
        every_lane = code.constant(1, with_element(cells.type, "i1"))
        name = f"llvm.masked.scatter.{suffix_of(cells.type)}.v{self.width}p0"
        code.call("void", name, value, addresses, alignment, every_lane)

    def _addresses(self, cells: Cells, index: Value, varies: bool) -> Value:
        """Return a vector with the address of each lane's element."""
        if varies:
            index = index * self.width + self.code.integers(range(self.width))
        instruction = f"getelementptr {element_of(cells.type)}, {cells.pointer}, {index}"
        return self.code.value(with_element(index.type, "ptr"), instruction)

    def _can_permute(self, cells: Cells, size: int) -> bool:
        """Return whether `_permute` serves for a table of this size that the lanes share."""
        is_short = 0 < size <= _MAX_PERMUTED * self.width
        return is_short and self.target.vector_bytes == 64 and (cells.type, self.width) in _PERMUTES

    def _permute(self, cells: Cells, size: int, index: Value) -> Value:
        """Return a lookup in a short table, by permutations, which are faster than a gather.

        One permutation looks in two registers' worth of the table. Each lane keeps the result of
        the last pair that begins at or before its index.
        """
        code = self.code
        width = self.width
        type = with_element(index.type, cells.type)

        def register(first: int) -> Value:
            """Load a register's worth of the table, with zeros beyond its end."""
            flags = ", ".join(f"i1 {int(first + lane < size)}" for lane in range(width))
            mask = Value(code, with_element(type, "i1"), f"<{flags}>")
            alignment = code.constant(1, "i32")
            name = f"llvm.masked.load.{suffix_of(type)}.p0"
            return code.call(type, name, cells.at(first), alignment, mask, code.constant(0, type))

        # The instruction takes indices that are as wide as the elements.
        selector = index if width == 16 else index.convert("sext", with_element(type, "i64"))
        name = f"llvm.x86.avx512.vpermi2var.{_PERMUTES[cells.type, width]}.512"

        def look_in_pair(first: int) -> Value:
            return code.call(type, name, register(first), selector, register(first + width))

        result = look_in_pair(0)
        for first in range(2 * width, size, 2 * width):
            later = look_in_pair(first)
            result = (index < first).choose(result, later)
        return result
