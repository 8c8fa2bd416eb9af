"""A function of one row as PTX, with a row in each thread.

Rows lie in tiles of one block's width, element by element, so that neighbouring threads read
neighbouring addresses. Scratch space is laid out in the same way. Each block takes tiles in turn.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from lmjax.kernel.assembly import WORD, Cells, Code, Module, Value
from lmjax.kernel.cuda.c_substitutes import define_substitutes
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import Memory, UnsupportedError
from lmjax.kernel.row_graph import RowGraph
from lmjax.kernel.storage import Storage, bytes_of, memories_of

ENTRY = "lmjax_rows"
BLOCK = 128  # threads
_TARGET = Target("nvptx64-nvidia-cuda", "sm_70", "+ptx70")  # later cards' drivers take it too
_ATTRIBUTES = 'alwaysinline "denormal-fp-math-f32"="preserve-sign"'


class Pack(NamedTuple):
    """Inputs or outputs of one type, side by side in one array."""

    type: str
    has_rows: bool
    members: dict[int, slice]  # by place among the inputs or outputs

    @property
    def size(self) -> int:
        return max(own.stop for own in self.members.values())


class Ptx(NamedTuple):
    """The entry takes the number of tiles, the packs of inputs and outputs, and scratch space."""

    text: str
    inputs: list[Pack]
    outputs: list[Pack]
    scratch_bytes: int  # for a block


def write_ptx(closed: Any, per_row: Sequence[bool]) -> Ptx:
    rows, module = RowGraph(closed, per_row), Module(_ATTRIBUTES)
    if any(node.op == "rows" for node in rows.nodes):
        raise UnsupportedError("a global fit, or another map within a fit, on a GPU")
    used = set(memories_of(rows.nodes))
    inputs, outputs = _packs(rows.inputs, used), _packs(rows.outputs, used)
    pointers = ["ptr"] * (len(inputs) + len(outputs) + 2)
    with module.function(ENTRY, "void", *pointers) as (code, (tiles, *arrays, scratch)):
        storage = _ThreadStorage(code, scratch, used - {*rows.inputs, *rows.outputs})
        owners = [(pack, rows.inputs) for pack in inputs] + [(p, rows.outputs) for p in outputs]
        emitter = Emitter(storage, lambda: code.constant(1, "i1"))
        with code.repeat(_register(code, "ctaid")) as loop:
            (tile,) = loop.values
            loop.only_while(tile < Cells(tiles, "i32")[0].convert("sext", WORD))
            for array, (pack, memories) in zip(arrays, owners, strict=True):
                storage.place(pack, memories, array, tile)
            with emitter.inside(rows.counter, code.constant(0)):
                emitter.emit([rows.effect])
            loop.following = [tile + _register(code, "nctaid")]
    define_substitutes(module, _TARGET)
    rows.graph.clear()
    return Ptx(_assembly(str(module)), inputs, outputs, storage.size)


def _packs(memories: Sequence[Memory], used: set[Memory]) -> list[Pack]:
    packs: dict[tuple[str, bool], Pack] = {}
    for place, memory in enumerate(memories):
        if memory in used:
            pack = packs.setdefault(
                (memory.type, memory.varies), Pack(memory.type, memory.varies, {})
            )
            first = pack.size if pack.members else 0
            pack.members[place] = slice(first, first + memory.size)
    return list(packs.values())


def _register(code: Code, name: str) -> Value:
    return code.call("i32", f"llvm.nvvm.read.ptx.sreg.{name}.x").convert("zext", WORD)


class _ThreadStorage(Storage):
    """Each thread has its own copy of what the rows share, too."""

    def __init__(self, code: Code, scratch: Value, memories: set[Memory]) -> None:
        super().__init__(code, scratch, _TARGET, 1)
        in_scratch = (memory for memory in memories if memory.values is None)
        self.size = BLOCK * sum(bytes_of(memory, 1) for memory in in_scratch)
        self._thread, self._taken = _register(code, "tid"), 0
        self.scratch = self.scratch.after(_register(code, "ctaid") * self.size)
        self._operands: dict[Memory, Cells] = {}

    def place(self, pack: Pack, memories: Sequence[Memory], array: Value, tile: Value) -> None:
        cells = Cells(array, self.element_type(pack.type))
        if pack.has_rows:
            cells = Cells(cells.at(tile * (pack.size * BLOCK) + self._thread), cells.type, BLOCK)
        self._operands |= {memories[k]: cells.after(own.start) for k, own in pack.members.items()}

    def cells(self, memory: Memory, by_lane: bool = False) -> Cells:
        if memory in self._operands or memory.values is not None:
            return self._operands.get(memory) or super().cells(memory)
        if memory not in self._places:
            self._places[memory] = self._taken
            self._taken += BLOCK * bytes_of(memory, 1)
        offset = self._thread * np.dtype(memory.type).itemsize + int(self._places[memory])
        return Cells(self.scratch.at(offset), self.element_type(memory.type), BLOCK)

    def copy(self, target: Memory, source: Memory) -> None:
        for k in self.code.each(0, target.size):
            self.cells(target)[k] = self.cells(source)[k]

    def clear(self, memory: Memory) -> None:
        for k in self.code.each(0, memory.size):
            self.cells(memory)[k] = 0


@functools.cache
def _machine() -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        return _TARGET.machine()
    except RuntimeError:
        raise UnsupportedError("a GPU, with an llvmlite that was built without PTX") from None


def _assembly(text: str) -> str:
    text = text.replace("define ", "define internal ")
    text = text.replace(f"internal void @{ENTRY}", f"ptx_kernel void @{ENTRY}")
    machine, context = _machine(), llvm.create_context()
    with llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = _TARGET.triple, str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return machine.emit_assembly(module)
