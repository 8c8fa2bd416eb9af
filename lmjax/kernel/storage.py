"""Where each array lives while a kernel runs, and how its elements are reached."""

from collections.abc import Callable, Iterable

import numpy as np

from lmjax.kernel.assembly import (
    Cells,
    Code,
    Value,
    element_of,
    scalar_type,
    suffix_of,
    with_element,
)
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import BOOL, Memory, Node
from lmjax.kernel.routines import ProductTable

ALIGNMENT = 64
_PERMUTES = {("float", 16): "ps", ("double", 8): "pd"}
_MAX_PERMUTED = 32  # registers


def memories_of(nodes: Iterable[Node]) -> list[Memory]:
    found: list[Memory] = []
    for node in nodes:
        if node.op in ("load", "store"):
            found.append(node.data[0])
        elif node.op == "routine":
            found += (node.data.source, *node.data.memories)
        elif node.op == "rows":
            found += node.data.memories
        elif node.op == "loop":
            found += (memory for copy in node.data.copies for memory in copy)
        elif node.op == "fold" and isinstance(node.data[1], ProductTable):
            found += (node.data[1].total, node.data[1].tile)
    return list(dict.fromkeys(found))


def bytes_of(memory: Memory, width: int) -> int:
    return memory.size * np.dtype(memory.type).itemsize * (width if memory.varies else 1)


def room_for(memory: Memory, width: int) -> int:
    """In the scratch space."""
    return -(-bytes_of(memory, width) // ALIGNMENT) * ALIGNMENT


class Storage:
    """Scratch space is one block from the heap, so that a long curve needs no more stack."""

    def __init__(
        self,
        code: Code,
        scratch: Value,
        target: Target,
        width: int,
        operand: Callable[[int], Value] | None = None,
    ) -> None:
        self.code, self.scratch, self.width, self.operand = (
            code,
            Cells(scratch, "i8"),
            width,
            operand,
        )
        self.target, self.size = target, 0
        self._places: dict[Memory, int | str] = {}

    def lanes_of(self, type: str, varies: bool) -> str:
        return f"<{self.width} x {type}>" if varies and self.width > 1 else type

    @staticmethod
    def element_type(type: str) -> str:
        return "i8" if type == BOOL else scalar_type(type)

    def cells(self, memory: Memory, by_lane: bool = False) -> Cells:
        """`by_lane` counts each lane of an element as a cell of its own."""
        type = self.element_type(memory.type)
        return Cells(
            self._pointer(memory, type), self.lanes_of(type, memory.varies and not by_lane)
        )

    def _pointer(self, memory: Memory, type: str) -> Value:
        if memory.operand is not None and self.operand:
            return self.operand(memory.operand)
        if memory not in self._places and memory.values is not None:
            self._places[memory] = self.code.table(memory.values).pointer.name
        elif memory not in self._places:
            self._places[memory] = self.size
            self.size += room_for(memory, self.width)
        place = self._places[memory]
        return Value(self.code, "ptr", place) if isinstance(place, str) else self.scratch.at(place)

    def load(self, memory: Memory, offset: int, index: Value | None) -> Value:
        cells = self.cells(memory).after(offset)
        if index is None or index.type[0] != "<":
            value = cells[0 if index is None else index]
        else:
            is_short = not memory.varies and 0 < memory.size - offset <= _MAX_PERMUTED * self.width
            if (
                is_short
                and self.target.vector_bytes == 64
                and (cells.type, self.width) in _PERMUTES
            ):
                return self._permute(cells, memory.size - offset, index)
            value = self.gather(cells, index, memory.varies)
        return value.compare("ne", 0) if memory.type == BOOL else value

    def _permute(self, cells: Cells, size: int, index: Value) -> Value:
        """A lookup in a short table, two registers at a time: faster than AVX-512's gather."""
        code, width, type = self.code, self.width, with_element(index.type, cells.type)

        def block(first: int) -> Value:
            flags = ", ".join(f"i1 {int(first + lane < size)}" for lane in range(width))
            mask = Value(code, with_element(type, "i1"), f"<{flags}>")
            name = f"llvm.masked.load.{suffix_of(type)}.p0"
            return code.call(
                type, name, cells.at(first), code.constant(1, "i32"), mask, code.constant(0, type)
            )

        wide = index if width == 16 else index.convert("sext", with_element(type, "i64"))
        name, found = f"llvm.x86.avx512.vpermi2var.{_PERMUTES[cells.type, width]}.512", None
        for first in range(0, size, 2 * width):
            value = code.call(type, name, block(first), wide, block(first + width))
            found = value if found is None else (index < first).choose(found, value)
        assert found is not None
        return found

    def _addresses(self, cells: Cells, index: Value, varies: bool) -> Value:
        if varies:
            lanes = ", ".join(f"i32 {lane}" for lane in range(self.width))
            index = index * self.width + Value(self.code, index.type, f"<{lanes}>")
        element = element_of(cells.type)
        return self.code.value(
            with_element(index.type, "ptr"), f"getelementptr {element}, {cells.pointer}, {index}"
        )

    def gather(self, cells: Cells, index: Value, varies: bool) -> Value:
        code, type = self.code, cells.type if varies else with_element(index.type, cells.type)
        places = self._addresses(cells, index, varies)
        everywhere = code.constant(1, with_element(type, "i1"))
        name = f"llvm.masked.gather.{suffix_of(type)}.v{self.width}p0"
        return code.call(
            type, name, places, code.constant(1, "i32"), everywhere, code.constant(0, type)
        )

    def store(self, memory: Memory, offset: int, index: Value | None, value: Value) -> None:
        cells = self.cells(memory)
        value = value.convert("zext", cells.type) if memory.type == BOOL else value
        if index is None or index.type[0] != "<":
            cells.after(offset)[0 if index is None else index] = value
            return
        code, name = self.code, f"llvm.masked.scatter.{suffix_of(cells.type)}.v{self.width}p0"
        everywhere = code.constant(1, with_element(cells.type, "i1"))
        places = self._addresses(cells.after(offset), index, True)
        code.call("void", name, value, places, code.constant(1, "i32"), everywhere)

    def copy(self, target: Memory, source: Memory) -> None:
        if target is source:
            return
        ends = (self.cells(memory).pointer for memory in (target, source))
        self.code.call("ptr", "memcpy", *ends, self.code.constant(bytes_of(target, self.width)))

    def clear(self, memory: Memory) -> None:
        size = self.code.constant(bytes_of(memory, self.width))
        self.code.call(
            "ptr", "memset", self.cells(memory).pointer, self.code.constant(0, "i32"), size
        )
