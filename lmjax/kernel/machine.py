"""The processor, and LLVM's code generator for it.

LLVM's instruction for each arithmetic node.

The rarer maths functions, from the C library and from SciPy's C interface.
"""

import ctypes
import enum
import functools
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from lmjax.kernel.assembly import Cells, Code, Value, element_of, lanes_in, with_element
from lmjax.kernel.nodes import Node, UnsupportedError
from lmjax.tracing.host_function import from_kernel
from lmjax.tracing.special_functions import SLOPES

PYTHON = "python"  # the name of the way to a function on the host
# By JAX's name.
FROM_LIBM = {name: name for name in ("asinh", "acosh", "atanh", "cbrt", "erf", "erfc", "lgamma")}
FROM_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "digamma": "psi",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}


def takes_flag(name: str) -> bool:
    """Cython adds an integer argument."""
    return name in FROM_SCIPY.values() or name in SLOPES


@functools.cache
def address_of(name: str) -> int:
    """Of a function that returns a double."""
    if not takes_flag(name):
        function = from_kernel if name == PYTHON else getattr(ctypes.CDLL(None), name)
        return ctypes.cast(function, ctypes.c_void_p).value or 0
    from scipy.special import cython_special

    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        is_real = signature.startswith(b"double (") and b"complex" not in signature
        if is_real and key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise LookupError(f"SciPy has no C function {name}.")


_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "rint", "round", "fma", "fmuladd", "copysign")
}
SYMBOL_PREFIX = "lmjax_c_"


def instruction(code: Code, node: Node, type: str, args: list[Value]) -> Value:
    op, first, kind = node.op, args[0], node.args[0].type[0]  # f, i, u or b
    if op == "select":
        return first.choose(*args[1:])
    if op in _INTRINSICS:
        return first.intrinsic(_INTRINSICS[op], *args[1:])
    if op in ("eq", "ne", "lt", "le"):
        order = "" if op in ("eq", "ne") else "s" if kind == "i" else "u"
        test = f"fcmp {'u' if op == 'ne' else 'o'}" if kind == "f" else f"icmp {order}"
        return code.value(type, f"{test}{op} {first}, {args[1].name}")
    if op == "neg":
        return code.value(type, f"fneg {first}") if kind == "f" else first.like(0) - first
    if op == "view":
        return first.convert("bitcast", type)
    if op == "cast":
        return first.convert(_conversion(kind, node.type[0], first.type, type), type)
    if op == "call":
        return _c_call(code, node, first, args[1:])
    if op == "div" and kind != "f":
        op = "sdiv" if kind == "i" else "udiv"
    return first.binary(op, args[1], may_fuse=False)  # fused, a·b - a·b would not be zero


def would_branch(select: Node, type: str) -> bool:
    """On x86, a choice between two single floats does, unless it is their minimum or maximum."""
    flag, *choices = select.args
    return type in ("float", "double") and set(flag.args) != set(choices)


def select_bits(flag: Value, if_true: Value, if_false: Value) -> Value:
    """As integers, with no branch. Thousands of branches take LLVM a third of its time."""
    bits = "i32" if if_true.type == "float" else "i64"
    chosen = flag.choose(*(own.convert("bitcast", bits) for own in (if_true, if_false)))
    return chosen.convert("bitcast", if_true.type)


def _conversion(source_kind: str, target_kind: str, source: str, target: str) -> str:
    if source_kind == "f" and target_kind == "f":
        return "fpext" if element_of(target) == "double" else "fptrunc"
    if source_kind == "f":
        return "fptosi" if target_kind == "i" else "fptoui"
    if target_kind == "f":
        return "sitofp" if source_kind == "i" else "uitofp"
    growth = int(element_of(target)[1:]) - int(element_of(source)[1:])
    return (
        "trunc"
        if growth < 0
        else "bitcast"
        if not growth
        else "sext"
        if source_kind == "i"
        else "zext"
    )


def _c_call(code: Code, node: Node, needed: Value, args: list[Value]) -> Value:
    """Lane by lane, in double precision."""
    type, name = args[0].type, node.data
    wide, lanes = with_element(type, "double"), lanes_in(type)
    cells = code.local(wide, len(args))
    with code.when(needed.as_bits().compare("ne", 0), rarely=node.args[0].op != "const"):
        for place, arg in enumerate(args):
            cells[place] = arg if type == wide else arg.convert("fpext", wide)
        scalars = Cells(cells.pointer, "double")
        flag = [code.constant(0, "i32")] * takes_flag(name)
        for lane in code.each(0, lanes):
            values = [scalars[lane + place * lanes] for place in range(len(args))]
            scalars[lane] = code.call("double", SYMBOL_PREFIX + name, *values, *flag)
    return cells[0] if type == wide else cells[0].convert("fptrunc", type)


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
            llvm.add_symbol(SYMBOL_PREFIX + name, address_of(name))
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
