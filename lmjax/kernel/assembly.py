"""Writing LLVM's text form from Python.

A `Module` holds functions, and a `Code` collects the instructions of one. Python's operators on a
`Value` each append an instruction, and so does indexing the `Cells` of an array. Branches and loops
are `with` blocks. The body of such a block runs once in Python, where it writes the code that will
run many times. So the order of the Python expressions is the order of the instructions.

A type here is LLVM's name for it, such as "double", "i32" or "<8 x float>".
"""

import contextlib
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lmjax.core.named_types import Numbers

if TYPE_CHECKING:
    from lmjax.kernel.row_map import MapOfRows

# The type of counts, indices and addresses.
WORD = "i64"

# The attributes of a function that align its stack to the widest vector, and let it use those.
_FOR_VECTORS = 'alignstack=64 "prefer-vector-width"="512" "min-legal-vector-width"="512"'
# The metadata of a branch that is seldom taken, which refers to it as !0.
_RARELY = '!0 = !{!"branch_weights", i32 1, i32 1000}'

_NAMED_TYPES = {"bool": "i1", "float32": "float", "float64": "double"}
_FLOAT_SUFFIXES = {"float": "f32", "double": "f64"}


def scalar_type(type: str) -> str:
    """Return LLVM's type for the name of a NumPy dtype.

    Signed and unsigned integers have the same type, since LLVM leaves the sign to each instruction.
    """
    return _NAMED_TYPES.get(type) or f"i{8 * np.dtype(type).itemsize}"


def is_vector(type: str) -> bool:
    return type[0] == "<"


def element_of(type: str) -> str:
    """Return the type of a vector's lanes, or a scalar type as it is."""
    return type.rstrip(">").split()[-1]


def lanes_in(type: str) -> int:
    """Return the number of a vector's lanes, or 1 for a scalar."""
    return int(type[1:].split()[0]) if is_vector(type) else 1


def with_element(type: str, element: str) -> str:
    """Return the type with as many lanes, each of which has another scalar type."""
    if not is_vector(type):
        return element
    opening, _ = type.rsplit(" ", 1)
    return f"{opening} {element}>"


def suffix_of(type: str) -> str:
    """Return a type as the name of an intrinsic spells it, such as "v8f64"."""
    lanes = f"v{lanes_in(type)}" if is_vector(type) else ""
    element = element_of(type)
    return lanes + _FLOAT_SUFFIXES.get(element, element)


def is_real(type: str) -> bool:
    return element_of(type) in ("float", "double")


def literal(value: Numbers, type: str) -> str:
    """Return the text of a constant, which a vector has in every lane."""
    element = element_of(type)
    if element == "float":  # it is written as the bits of the double that equals it
        value = float(np.float32(value))
    text = "0x" + struct.pack(">d", value).hex() if is_real(type) else str(int(value))
    return f"splat ({element} {text})" if is_vector(type) else text


@dataclass(eq=False)
class Value:
    """A scalar or a vector in the code. As a string it is an operand, with its type.

    Attributes:
        code: The function that its operators append their instructions to.
        type: Its type.
        name: The name of its register, or the text of a constant.
    """

    code: "Code"
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Value | float") -> "Value":
        """Return a number as a constant of this type, and a value as it is."""
        return other if isinstance(other, Value) else self.code.constant(other, self.type)

    def binary(self, op: str, other: "Value | float", may_fuse: bool = True) -> "Value":
        """Return the result of an instruction such as "add" or "xor", in its form for this type.

        If it `may_fuse`, LLVM is free to round a product and a sum as one operation.
        """
        if is_real(self.type):
            op = f"f{op} contract" if may_fuse else f"f{op}"
        return self.code.value(self.type, f"{op} {self}, {self.like(other).name}")

    def compare(self, test: str, other: "Value | float") -> "Value":
        """Return the flag of a test such as "lt". Integers are signed, and NaN fails every test."""
        if is_real(self.type):
            op = f"fcmp o{test}"
        elif test in ("eq", "ne"):
            op = f"icmp {test}"
        else:
            op = f"icmp s{test}"
        flag_type = with_element(self.type, "i1")
        return self.code.value(flag_type, f"{op} {self}, {self.like(other).name}")

    def __add__(self, other: "Value | float") -> "Value":
        return self.binary("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.binary("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.binary("mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.binary("div" if is_real(self.type) else "sdiv", other)

    __floordiv__ = __truediv__  # the two agree for counts, which are never negative

    def __and__(self, other: "Value") -> "Value":
        return self.binary("and", other)

    def __lt__(self, other: "Value | float") -> "Value":
        return self.compare("lt", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.compare("gt", other)

    def eq(self, other: "Value | float") -> "Value":
        return self.compare("eq", other)

    def ne(self, other: "Value | float") -> "Value":
        return self.compare("ne", other)

    def choose(self, if_true: "Value", if_false: "Value | float") -> "Value":
        """Return one of two values, according to this flag."""
        return self.code.value(if_true.type, f"select {self}, {if_true}, {if_true.like(if_false)}")

    def at_most(self, other: "Value | float") -> "Value":
        return (self < other).choose(self, other)

    def convert(self, op: str, type: str) -> "Value":
        """Return the value as another type, by an instruction such as "zext" or "bitcast"."""
        return self.code.value(type, f"{op} {self} to {type}")

    def spread(self, type: str) -> "Value":
        """Return a scalar in every lane of a vector, or the value itself if it has that type."""
        if type == self.type:
            return self
        in_first_lane = self.code.value(type, f"insertelement {type} poison, {self}, i32 0")
        order = f"{with_element(type, 'i32')} zeroinitializer"
        return self.code.value(type, f"shufflevector {in_first_lane}, {type} poison, {order}")

    def shuffled(self, lanes: Sequence[int]) -> "Value":
        """Return these lanes of a vector as another vector, or a single lane as a scalar."""
        element = element_of(self.type)
        if len(lanes) == 1:
            return self.code.value(element, f"extractelement {self}, i32 {lanes[0]}")
        instruction = f"shufflevector {self}, {self.type} poison, {self.code.integers(lanes)}"
        return self.code.value(f"<{len(lanes)} x {element}>", instruction)

    def as_bits(self) -> "Value":
        """Return a vector of flags as one integer, with a bit for each lane."""
        if not is_vector(self.type):
            return self
        return self.convert("bitcast", f"i{lanes_in(self.type)}")

    def intrinsic(self, name: str, *others: "Value") -> "Value":
        """Return the result of one of LLVM's functions, such as "sqrt", which has this type too."""
        return self.code.call(self.type, f"llvm.{name}.{suffix_of(self.type)}", self, *others)


def as_word(pointer: Value) -> Value:
    return pointer.convert("ptrtoint", WORD)


def as_pointer(address: Value) -> Value:
    """Return a word as a pointer, and a pointer as it is."""
    return address if address.type == "ptr" else address.convert("inttoptr", "ptr")


def words_at(address: Value) -> "Cells":
    """Return the array of words at an address, which is a word or a pointer."""
    return Cells(as_pointer(address), WORD)


@dataclass
class Cells:
    """An array in memory. Reading or assigning to an index writes a load or a store.

    Attributes:
        pointer: The address of its first element.
        type: The type of its elements.
        stride: How far apart they lie, counted in elements.
    """

    pointer: Value
    type: str
    stride: int = 1

    def at(self, index: Value | int) -> Value:
        """Return the address of an element."""
        if isinstance(index, int) and index == 0:
            return self.pointer
        place = index if isinstance(index, Value) else f"i64 {index}"
        step = self.type if self.stride == 1 else f"[{self.stride} x {self.type}]"
        return self.pointer.code.value("ptr", f"getelementptr {step}, {self.pointer}, {place}")

    def after(self, count: Value | int) -> "Cells":
        """Return the array without its first `count` elements."""
        return Cells(self.at(count), self.type, self.stride)

    def __getitem__(self, index: Value | int) -> Value:
        return self.pointer.code.value(self.type, f"load {self.type}, {self.at(index)}")

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        code = self.pointer.code
        if not isinstance(value, Value):
            value = code.constant(value, self.type)
        code.lines.append(f"store {value}, {self.at(index)}")

    def fetch_add(self, index: int, amount: Value | int) -> Value:
        """Add to an element atomically, and return the value that it had before."""
        term = amount if isinstance(amount, Value) else f"{self.type} {amount}"
        return self.pointer.code.value(self.type, f"atomicrmw add {self.at(index)}, {term} seq_cst")

    def fetch(self, index: int) -> Value:
        """Return an element that another thread may have written, by an atomic load."""
        instruction = f"load atomic {self.type}, {self.at(index)} seq_cst, align 8"
        return self.pointer.code.value(self.type, instruction)


@dataclass
class LoopBlock:
    """A loop whose body is being written.

    Attributes:
        code: The function that it is in.
        end: The label that follows it.
        values: The values that it carries, as they are at the start of a trip.
        following: Their values in the next trip. Set it to change them.
        index: The `Value` that it counts with, if it has one.
    """

    code: "Code"
    end: str
    values: list[Value]
    following: list[Value] = field(default_factory=list)
    index: Any = None

    def only_while(self, flag: Value) -> None:
        """Leave the loop here unless the flag is set."""
        body = self.code.fresh()
        self.code.lines.append(f"br {flag}, label %{body}, label %{self.end}")
        self.code.label(body)


@dataclass
class Fragment:
    """Instructions that are in no function yet. The fields are those of a `Code`."""

    stack: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)

    def free_names(self) -> list[str]:
        """Return the names of the values that it uses and does not make.

        The labels that it branches to are among them, since they too begin with %.
        """
        text = "\n".join([*self.stack, *self.lines])
        defined = set(re.findall(r"^(%\w+) =", text, re.MULTILINE))
        used = dict.fromkeys(re.findall(r"%\w+", text))
        return [name for name in used if name not in defined]


class Module:
    """A unit of compilation. As a string it is the whole text for LLVM.

    Attributes:
        attributes: LLVM's attributes for each of its functions.
        declarations: The text that declares each function that it calls, by name.
        definitions: The text of each of its functions and variables, by name.
        callees: The other kernels that it calls.
    """

    def __init__(self, attributes: str = _FOR_VECTORS) -> None:
        self.attributes = attributes
        self.declarations: dict[str, str] = {}
        self.definitions: dict[str, str] = {}
        self.callees: list[MapOfRows] = []

    @contextlib.contextmanager
    def function(self, name: str, result: str, *types: str) -> Iterator[tuple["Code", list[Value]]]:
        """Define a function in a `with` block, which is given its code and its arguments.

        Unless the type of the `result` is "void", the block must write the last `ret` itself.
        """
        code = Code(self)
        code.arguments = [Value(code, type, f"%a{place}") for place, type in enumerate(types)]
        self.definitions[name] = ""  # the name is taken while the body is written
        yield code, code.arguments

        # #0 refers to the attributes, which `__str__` writes once for all the functions.
        head = f"define {result} @{name}({', '.join(map(str, code.arguments))}) #0 {{"
        last = ["ret void"] if result == "void" else []
        self.definitions[name] = "\n".join([head, "entry:", *code.stack, *code.lines, *last, "}"])

    def __str__(self) -> str:
        external = [
            text for name, text in self.declarations.items() if name not in self.definitions
        ]
        attributes = f"attributes #0 = {{ nounwind {self.attributes} }}"
        return "\n".join([*external, *self.definitions.values(), attributes, _RARELY])


class Code:
    """The body of one function.

    Attributes:
        module: The module that it is in.
        block: The label of the basic block that is being written.
        stack: The instructions that reserve its stack space, which come before all others.
        lines: Its other instructions, and its labels.
        arguments: The function's arguments.
        locals: The address of each array on its stack.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.block = "entry"
        self.stack: list[str] = []
        self.lines: list[str] = []
        self.arguments: list[Value] = []
        self.locals: list[Value] = []
        self._names_taken = 0

    @contextlib.contextmanager
    def set_aside(self) -> Iterator[Fragment]:
        """Collect what is written meanwhile in a fragment, which is to begin another function."""
        outside = (self.stack, self.lines, self.block, self.locals)
        fragment = Fragment()
        self.stack = fragment.stack
        self.lines = fragment.lines
        self.block = "entry"
        self.locals = []
        yield fragment
        self.stack, self.lines, self.block, self.locals = outside

    def fresh(self) -> str:
        """Return a new name for a register or a label."""
        self._names_taken += 1
        return f"v{self._names_taken}"

    def label(self, name: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{name}:")
        self.block = name

    def value(self, type: str, instruction: str) -> Value:
        """Append an instruction, and return its result."""
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def constant(self, value: Numbers, type: str = WORD) -> Value:
        return Value(self, type, literal(value, type))

    def integers(self, numbers: Sequence[int]) -> Value:
        """Return a constant vector of 32-bit integers."""
        listed = ", ".join(f"i32 {number}" for number in numbers)
        return Value(self, f"<{len(numbers)} x i32>", f"<{listed}>")

    def symbol(self, name: str) -> Value:
        """Return the address of one of the module's functions or variables."""
        return Value(self, "ptr", f"@{name}")

    def local(self, type: str, count: int = 1) -> Cells:
        """Return a new array on the stack."""
        pointer = Value(self, "ptr", f"%{self.fresh()}")
        self.stack.append(f"{pointer.name} = alloca {type}, i32 {count}")
        self.locals.append(pointer)
        return Cells(pointer, type)

    def table(self, values: np.ndarray) -> Cells:
        """Return a constant array, which is part of the module. A flag takes a byte."""
        type = "i8" if values.dtype == bool else scalar_type(values.dtype.name)
        name = f"@values{len(self.module.definitions)}"
        # In a string of LLVM's, each byte is a backslash and two hexadecimal digits.
        escaped = "\\" + values.tobytes().hex("\\") if values.size else ""
        definition = f'{name} = private constant [{values.nbytes} x i8] c"{escaped}", align 8'
        self.module.definitions[name] = definition
        return Cells(Value(self, "ptr", name), type)

    def call(self, result: str, function: str | Value, *arguments: Value) -> Value:
        """Call a function by its name or its address, and return its result of this type."""
        if isinstance(function, str):
            types = ", ".join(argument.type for argument in arguments)
            self.module.declarations[function] = f"declare {result} @{function}({types})"
            function = self.symbol(function)

        instruction = f"call {result} {function.name}({', '.join(map(str, arguments))})"
        if result != "void":
            return self.value(result, instruction)
        self.lines.append(instruction)
        return Value(self, result, "")

    def give(self, value: Value) -> None:
        """Return a value from the function. Whatever is written next is in a new block."""
        self.lines.append(f"ret {value}")
        self.label(self.fresh())

    @contextlib.contextmanager
    def when(self, flag: Value, rarely: bool = False) -> Iterator[None]:
        """Write a block that runs only if the flag is set, and tell LLVM if it `rarely` is."""
        then = self.fresh()
        end = self.fresh()
        weights = ", !prof !0" if rarely else ""
        self.lines.append(f"br {flag}, label %{then}, label %{end}{weights}")
        self.label(then)
        yield
        self.lines.append(f"br label %{end}")
        self.label(end)

    @contextlib.contextmanager
    def repeat(self, *firsts: Value) -> Iterator[LoopBlock]:
        """Write a loop that carries values from these first ones, until an `only_while` fails.

        After the loop, its `values` are those that the last trip began with.
        """
        before = self.block
        head = self.fresh()
        self.lines.append(f"br label %{head}")
        self.label(head)

        # The phi instructions come first, but cannot be written until the body has been.
        place_of_phis = len(self.lines)
        self.lines.append("")
        values = [Value(self, first.type, f"%{self.fresh()}") for first in firsts]
        loop = LoopBlock(self, end=self.fresh(), values=values, following=list(values))
        yield loop

        phis = []
        for value, first, following in zip(values, firsts, loop.following, strict=True):
            sources = f"[{first.name}, %{before}], [{following.name}, %{self.block}]"
            phis.append(f"{value.name} = phi {value.type} {sources}")
        self.lines[place_of_phis] = "\n".join(phis)
        self.lines.append(f"br label %{head}")
        self.label(loop.end)

    @contextlib.contextmanager
    def count(
        self, start: Value | int, stop: Value | int, *firsts: Value, step: int = 1
    ) -> Iterator[LoopBlock]:
        """Write a loop whose `index` runs over a range, and which carries values from `firsts`."""
        if not isinstance(start, Value):
            start = self.constant(start)
        with self.repeat(start, *firsts) as whole:
            index, *values = whole.values
            whole.only_while(index < stop)
            loop = LoopBlock(self, whole.end, values, following=list(values), index=index)
            yield loop
            whole.following = [index + step, *loop.following]

    def each(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        """Write a loop over a range as a `for` statement, whose body Python runs only once."""
        if isinstance(start, int) and isinstance(stop, int) and stop - start == 1:
            yield self.constant(start)
            return
        with self.count(start, stop, step=step) as loop:
            yield loop.index
