"""The processor, and LLVM's code generator for it."""

import ctypes
import enum
import functools
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from lmjax.kernel import c_functions
from lmjax.kernel.instructions import SYMBOL_PREFIX
from lmjax.kernel.nodes import UnsupportedError

CORES = "lmjax_cores"  # a variable of any kernel that starts threads; it is set on loading
ROUTINE_PREFIX = "routine_"
_DEFINITION = re.compile(r"define (?P<head>\w+ @(?P<name>\w+)\([^)]*\)) #0 \{\n(?:.*\n)*?\}")
_MAX_POLISHED = 35_000  # lines, which take two seconds; in a hurry they take a fifth of that


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    @property
    def has_many_registers(self) -> bool:
        return self.vector_bytes == 64 or not self.is_x86

    def machine(self, hurries: bool = False) -> Any:
        # No optimiser pass runs: the graph has already merged repeats and moved invariants.
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=0 if hurries else 1)


@functools.cache
def host() -> Target:
    """Less the features whose names begin with $LMJAX_DISABLE_FEATURES, such as avx512."""
    triple = llvm.get_process_triple()
    if os.name != "posix" or not triple.startswith(("x86_64", "aarch64", "arm64")):
        raise UnsupportedError(f"the platform {triple}")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask every system, and then goes by the processor's name
        features = {}
    off = tuple(os.environ.get("LMJAX_DISABLE_FEATURES", "").split())
    flags = [
        ("+" if on and not name.startswith(off) else "-") + name
        for name, on in sorted(features.items())
    ]
    return Target(triple, llvm.get_host_cpu_name(), ",".join(flags))


def core_count() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Use(enum.IntEnum):
    """How much some code will run, and so how long LLVM may work on it."""

    RARE = 0  # perhaps never
    PLAIN = 1
    HOT = 2  # on rows enough to repay any time


@dataclass(frozen=True)
class ObjectCode:
    files: tuple[bytes, ...]
    c_names: tuple[str, ...]  # of the C functions that it calls

    @classmethod
    def of(cls, text: str, use: Use = Use.PLAIN) -> "ObjectCode":
        """LLVM text, compiled for this processor. Long text is polished only if it is hot."""
        c_names = tuple(re.findall(rf"declare double @{SYMBOL_PREFIX}(\w+)", text))
        if use != Use.RARE and text.count("\n") <= _MAX_POLISHED:
            return cls((_object_file(text),), c_names)
        # LLVM's search for stores to merge takes time with the square of their number.
        unmerged = text.replace("\nstore ", "\nstore volatile ")
        if use == Use.HOT:
            return cls((_object_file(unmerged),), c_names)
        # The routines are short, and are where a large problem spends its time.
        hurried = _object_file(_without(unmerged, routines=True), hurries=True)
        return cls((hurried, _object_file(_without(text, routines=False))), c_names)


def _without(text: str, routines: bool) -> str:
    """The text with only a declaration for each routine, or for each function that is none."""

    def shortened(definition: re.Match[str]) -> str:
        is_routine = definition["name"].startswith(ROUTINE_PREFIX)
        return f"declare {definition['head']}" if is_routine == routines else definition[0]

    return _DEFINITION.sub(shortened, text)


def _object_file(text: str, hurries: bool = False) -> bytes:
    """In few calls of LLVM: on another thread, each must then wait for Python's lock."""
    machine, heading = _compiler_for(host(), hurries)
    # The shared context would keep every constant and type for ever.
    with llvm.create_context() as context, llvm.parse_assembly(heading + text, context) as module:
        return machine.emit_object(module)


@functools.cache
def _compiler_for(target: Target, hurries: bool) -> tuple[Any, str]:
    """And the lines with which a module for it begins."""
    machine = target.machine(hurries)
    heading = f'target datalayout = "{machine.target_data}"\ntarget triple = "{target.triple}"\n'
    return machine, heading


class MachineCode:
    """Code that is loaded. Its memory is given back with this object."""

    def __init__(self, code: ObjectCode) -> None:
        machine = host().machine()
        for name in code.c_names:
            llvm.add_symbol(SYMBOL_PREFIX + name, c_functions.address_of(name))
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self.callees: list[MachineCode] = []  # which must stay loaded for as long
        self.source = code  # LLVM reads it in place
        for file in code.files:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._engine.finalize_object()
        if CORES.encode() in code.files[0]:  # the code may come from a process that had other cores
            ctypes.c_int64.from_address(self.variable(CORES)).value = core_count()

    def variable(self, name: str) -> int:
        return self._engine.get_global_value_address(name)

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)
