"""The processor, the instructions that it is given, and LLVM's code generator for it.

A `Target` describes a processor, and `host` is this one. `instruction` writes LLVM's instruction
for an arithmetic node. `ObjectCode` is a module's text once it has been compiled, which can be kept
on disk, and `MachineCode` is that code loaded into this process.

The rarer maths functions are calls, to the C library or to SciPy's C interface. The code names them
with `SYMBOL_PREFIX`, and they are looked up when it is loaded. A *routine* is a function that the
module defines for itself, such as a factorisation that is written as loops over memory.
"""

import ctypes
import enum
import functools
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

import llvmlite.binding as llvm

from lmjax.kernel.assembly import Cells, Code, Value, element_of, lanes_in, with_element
from lmjax.kernel.nodes import Node, UnsupportedError
from lmjax.tracing.host_function import from_kernel
from lmjax.tracing.special_functions import SLOPES

# The C functions, by the names of JAX's primitives.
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
# The name of the C function through which a kernel calls a function on the host.
PYTHON = "python"

# How the symbols of C functions begin, and those of routines.
SYMBOL_PREFIX = "lmjax_c_"
ROUTINE_PREFIX = "routine_"
# Any kernel that starts threads has this variable, which is set to the number of cores on loading.
CORES = "lmjax_cores"

# LLVM compiles up to this many lines in full, which takes two seconds. In a *hurry*, without its
# register allocator and its scheduler, it takes a fifth of the time.
_MAX_POLISHED = 35_000

# The names of LLVM's intrinsics, by the op of a node.
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "rint", "round", "fma", "fmuladd", "copysign")
}
# The definition of a function, as `Module.function` writes it.
_DEFINITION = re.compile(r"define (?P<head>\w+ @(?P<name>\w+)\([^)]*\)) #0 \{\n(?:.*\n)*?\}")


class Target(NamedTuple):
    """A processor, as LLVM names it.

    Attributes:
        triple: Its architecture and its operating system.
        cpu: Its model.
        features: What it has and lacks, as in "+avx2,-avx512f".
    """

    triple: str
    cpu: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        """The size of its widest vector register."""
        features = self.features.split(",")
        if "+avx512f" in features:
            return 64
        if "+avx2" in features:
            return 32
        return 16

    @property
    def has_many_registers(self) -> bool:
        """Whether it has 32 vector registers, rather than 16."""
        return self.vector_bytes == 64 or not self.is_x86

    def machine(self, hurries: bool = False) -> llvm.TargetMachine:
        """Return LLVM's code generator for it.

        No optimiser pass runs, since the graph has already merged repeats and moved invariants.
        """
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=0 if hurries else 1)


@functools.cache
def host() -> Target:
    """Return this processor, or raise `UnsupportedError` if the kernel cannot run on it.

    Features whose names begin with a word of $LMJAX_DISABLE_FEATURES, such as avx512, are left off.
    """
    triple = llvm.get_process_triple()
    if os.name != "posix" or not triple.startswith(("x86_64", "aarch64", "arm64")):
        raise UnsupportedError(f"the platform {triple}")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()

    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask every system, and then goes by the processor's name
        features = {}
    disabled = tuple(os.environ.get("LMJAX_DISABLE_FEATURES", "").split())
    flags = []
    for name, is_present in sorted(features.items()):
        sign = "+" if is_present and not name.startswith(disabled) else "-"
        flags.append(sign + name)
    return Target(triple, llvm.get_host_cpu_name(), ",".join(flags))


def core_count() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


# Instructions. The *kind* of a node is the first letter of its type: f, i, u or b.


def instruction(code: Code, node: Node, type: str, args: list[Value]) -> Value:
    """Write an arithmetic node on the values of its arguments, and return its value of `type`."""
    op = node.op
    first = args[0]
    kind = node.args[0].type[0]  # of the operand, since a comparison or a cast gives another
    if op == "select":
        return first.choose(*args[1:])
    if op in _INTRINSICS:
        return first.intrinsic(_INTRINSICS[op], *args[1:])
    if op in ("eq", "ne", "lt", "le"):
        return code.value(type, f"{_comparison(op, kind)} {first}, {args[1].name}")
    if op == "neg" and kind == "f":
        return code.value(type, f"fneg {first}")
    if op == "neg":
        return first.like(0) - first
    if op == "view":
        return first.convert("bitcast", type)
    if op == "cast":
        return first.convert(_conversion(kind, node.type[0], first.type, type), type)
    if op == "call":
        return _call_c_function(code, node, first, args[1:])
    if op == "div" and kind != "f":
        op = "sdiv" if kind == "i" else "udiv"
    return first.binary(op, args[1], may_fuse=False)  # fused, a·b - a·b would not be zero


def would_branch(select: Node, type: str) -> bool:
    """Return whether LLVM would make a branch of a "select" of this type on x86.

    It does for a choice between two single floats, unless that is their minimum or maximum.
    """
    flag, *choices = select.args
    return type in ("float", "double") and set(flag.args) != set(choices)


def select_bits(flag: Value, if_true: Value, if_false: Value) -> Value:
    """Return one of two floats, chosen as integers and so with no branch.

    Thousands of branches would take LLVM a third of its time.
    """
    bits = "i32" if if_true.type == "float" else "i64"
    chosen = flag.choose(if_true.convert("bitcast", bits), if_false.convert("bitcast", bits))
    return chosen.convert("bitcast", if_true.type)


def _comparison(op: str, kind: str) -> str:
    """Return the instruction that compares two numbers of this kind. NaN passes only "ne"."""
    if kind == "f":
        return "fcmp une" if op == "ne" else f"fcmp o{op}"
    if op in ("eq", "ne"):
        return f"icmp {op}"
    return f"icmp s{op}" if kind == "i" else f"icmp u{op}"


def _conversion(source_kind: str, target_kind: str, source: str, target: str) -> str:
    """Return the instruction that converts between two of LLVM's types, of these kinds."""
    if source_kind == "f" and target_kind == "f":
        return "fpext" if element_of(target) == "double" else "fptrunc"
    if source_kind == "f":
        return "fptosi" if target_kind == "i" else "fptoui"
    if target_kind == "f":
        return "sitofp" if source_kind == "i" else "uitofp"

    source_bits = int(element_of(source).removeprefix("i"))
    target_bits = int(element_of(target).removeprefix("i"))
    if target_bits < source_bits:
        return "trunc"
    if target_bits == source_bits:
        return "bitcast"
    return "sext" if source_kind == "i" else "zext"


def _call_c_function(code: Code, node: Node, needed: Value, args: list[Value]) -> Value:
    """Call a C function lane by lane, in double precision, unless no lane has `needed` it."""
    name = node.data
    type = args[0].type
    wide = with_element(type, "double")
    lanes = lanes_in(type)
    is_conditional = node.args[0].op != "const"

    # The arguments lie on the stack, where the results take the place of the first.
    vectors = code.local(wide, len(args))
    scalars = Cells(vectors.pointer, "double")
    with code.when(needed.as_bits().ne(0), rarely=is_conditional):
        for place, arg in enumerate(args):
            vectors[place] = arg if type == wide else arg.convert("fpext", wide)
        for lane in code.each(0, lanes):
            values = [scalars[lane + place * lanes] for place in range(len(args))]
            if _is_from_scipy(name):  # Cython's functions end with an integer flag of its own
                values.append(code.constant(0, "i32"))
            scalars[lane] = code.call("double", SYMBOL_PREFIX + name, *values)

    result = vectors[0]
    return result if type == wide else result.convert("fptrunc", type)


# Compiling and loading.


class Use(enum.IntEnum):
    """How much some code will run, and so how long LLVM may work on it."""

    RARE = 0  # it may never run, and is compiled in a hurry
    PLAIN = 1  # it is compiled in full, unless it is long
    HOT = 2  # it runs on a batch large enough to repay compiling in full, however long it is


@dataclass(frozen=True)
class ObjectCode:
    """Compiled code that is not loaded.

    Attributes:
        files: The contents of its one or two object files.
        c_names: The names of the C functions that it calls.
    """

    files: tuple[bytes, ...]
    c_names: tuple[str, ...]

    @classmethod
    def of(cls, text: str, use: Use = Use.PLAIN) -> "ObjectCode":
        """Compile LLVM's text for this processor: in a hurry if it is rare, or long and not hot."""
        c_names = tuple(re.findall(rf"declare double @{SYMBOL_PREFIX}(\w+)", text))
        if use != Use.RARE and text.count("\n") <= _MAX_POLISHED:
            return cls((_object_file(text),), c_names)

        # LLVM's search for stores to merge takes time with the square of their number. It leaves
        # volatile stores alone.
        unmerged = text.replace("\nstore ", "\nstore volatile ")
        if use == Use.HOT:
            return cls((_object_file(unmerged),), c_names)

        # The routines are short, and are where a large problem spends its time.
        hurried = _object_file(_without_bodies(unmerged, of_routines=True), hurries=True)
        polished_routines = _object_file(_without_bodies(text, of_routines=False))
        return cls((hurried, polished_routines), c_names)


def _without_bodies(text: str, of_routines: bool) -> str:
    """Return the text with only a declaration for each routine, or else for each other function."""

    def shortened(definition: re.Match[str]) -> str:
        is_routine = definition["name"].startswith(ROUTINE_PREFIX)
        if is_routine == of_routines:
            return f"declare {definition['head']}"
        return definition.group()

    return _DEFINITION.sub(shortened, text)


def _object_file(text: str, hurries: bool = False) -> bytes:
    """Compile a module in few calls of LLVM, since after each a thread waits for Python's lock."""
    machine, heading = _compiler_for(host(), hurries)
    # The shared context would keep every constant and type for ever.
    with llvm.create_context() as context, llvm.parse_assembly(heading + text, context) as module:
        return machine.emit_object(module)


@functools.cache
def _compiler_for(target: Target, hurries: bool) -> tuple[llvm.TargetMachine, str]:
    """Return a code generator, and the lines with which a module for it begins."""
    machine = target.machine(hurries)
    heading = f'target datalayout = "{machine.target_data}"\ntarget triple = "{target.triple}"\n'
    return machine, heading


class MachineCode:
    """Code that is loaded. Its memory is given back with this object.

    Attributes:
        source: The object code, which LLVM reads in place.
        callees: The code of the kernels that it calls, which must stay loaded for as long.
    """

    def __init__(self, code: ObjectCode) -> None:
        machine = host().machine()
        for name in code.c_names:
            llvm.add_symbol(SYMBOL_PREFIX + name, _c_address(name))
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self.callees: list[MachineCode] = []
        self.source = code

        for file in code.files:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._engine.finalize_object()
        if CORES.encode() in code.files[0]:  # the code may come from a process that had other cores
            ctypes.c_int64.from_address(self.variable(CORES)).value = core_count()

    def variable(self, name: str) -> int:
        """Return the address of a global variable."""
        return self._engine.get_global_value_address(name)

    def address(self, name: str) -> int:
        """Return the address of a function."""
        return self._engine.get_function_address(name)


def _is_from_scipy(name: str) -> bool:
    return name in FROM_SCIPY.values() or name in SLOPES


@functools.cache
def _c_address(name: str) -> int:
    """Return the address of the C function of this name, which returns a double."""
    if _is_from_scipy(name):
        return _scipy_address(name)
    function = from_kernel if name == PYTHON else getattr(ctypes.CDLL(None), name)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _scipy_address(name: str) -> int:
    """Return the address of the version for real numbers of one of SciPy's special functions.

    Cython exports each version in a capsule, whose name is its C signature. If a function has
    several versions, their keys are its name after "__pyx_fuse_" and some numbers.
    """
    from scipy.special import cython_special

    name_getter = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_getter = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name_getter(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer_getter(("PyCapsule_GetPointer", ctypes.pythonapi))

    for key, capsule in cython_special.__pyx_capi__.items():
        signature = get_name(capsule)
        is_real = signature.startswith(b"double (") and b"complex" not in signature
        plain_name = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if is_real and plain_name == name:
            return get_pointer(capsule, signature)
    raise LookupError(f"SciPy has no C function {name}.")
