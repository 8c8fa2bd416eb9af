"""Writing LLVM's text form: values with operators, memory with indices, loops as `with` blocks."""

import contextlib
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

WORD = "i64"
_FOR_VECTORS = 'alignstack=64 "prefer-vector-width"="512" "min-legal-vector-width"="512"'


def scalar_type(type: str) -> str:
    named = {"bool": "i1", "float32": "float", "float64": "double"}
    return named.get(type) or f"i{8 * np.dtype(type).itemsize}"


def element_of(type: str) -> str:
    return type.rstrip(">").split()[-1]


def lanes_in(type: str) -> int:
    return int(type[1:].split()[0]) if type[0] == "<" else 1


def with_element(type: str, element: str) -> str:
    """A vector of as many lanes, or a scalar."""
    return f"{type.rsplit(' ', 1)[0]} {element}>" if type[0] == "<" else element


def suffix_of(type: str) -> str:
    """As in the name of an intrinsic."""
    lanes = f"v{type[1:].split()[0]}" if type[0] == "<" else ""
    return lanes + {"float": "f32", "double": "f64"}.get(element_of(type), element_of(type))


def is_real(type: str) -> bool:
    return element_of(type) in ("float", "double")


def literal(value: Any, type: str) -> str:
    value = float(np.float32(value)) if element_of(type) == "float" else value
    text = "0x" + struct.pack(">d", value).hex() if is_real(type) else str(int(value))
    return f"splat ({element_of(type)} {text})" if type[0] == "<" else text


@dataclass(eq=False)
class Value:
    code: "Code"
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Value | float") -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.type)

    def binary(self, op: str, other: "Value | float", may_fuse: bool = True) -> "Value":
        op = f"f{op}{' contract' * may_fuse}" if is_real(self.type) else op
        return self.code.value(self.type, f"{op} {self}, {self.like(other).name}")

    def compare(self, test: str, other: "Value | float") -> "Value":
        op = (
            f"fcmp o{test}"
            if is_real(self.type)
            else f"icmp {'s' * (test not in ('eq', 'ne'))}{test}"
        )
        return self.code.value(
            with_element(self.type, "i1"), f"{op} {self}, {self.like(other).name}"
        )

    def __add__(self, other: "Value | float") -> "Value":
        return self.binary("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.binary("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.binary("mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.binary("div" if is_real(self.type) else "sdiv", other)

    __floordiv__ = __truediv__  # for counts

    def __and__(self, other: "Value") -> "Value":
        return self.binary("and", other)

    def __lt__(self, other: "Value | float") -> "Value":
        return self.compare("lt", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.compare("gt", other)

    def eq(self, other: "Value | float") -> "Value":
        return self.compare("eq", other)

    def choose(self, if_true: "Value", if_false: "Value | float") -> "Value":
        return self.code.value(if_true.type, f"select {self}, {if_true}, {if_true.like(if_false)}")

    def at_most(self, other: "Value | float") -> "Value":
        return (self < other).choose(self, other)

    def convert(self, op: str, type: str) -> "Value":
        return self.code.value(type, f"{op} {self} to {type}")

    def spread(self, type: str) -> "Value":
        """In every lane."""
        if type == self.type:
            return self
        one = self.code.value(type, f"insertelement {type} poison, {self}, i32 0")
        mask = with_element(type, "i32")
        return self.code.value(type, f"shufflevector {one}, {type} poison, {mask} zeroinitializer")

    def shuffled(self, lanes: Sequence[int]) -> "Value":
        """These lanes of a vector, as another vector or as a scalar."""
        element = element_of(self.type)
        if len(lanes) == 1:
            return self.code.value(element, f"extractelement {self}, i32 {lanes[0]}")
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        instruction = f"shufflevector {self}, {self.type} poison, {order}"
        return self.code.value(f"<{len(lanes)} x {element}>", instruction)

    def as_bits(self) -> "Value":
        """A vector of flags as one integer."""
        return self.convert("bitcast", f"i{lanes_in(self.type)}") if self.type[0] == "<" else self

    def intrinsic(self, name: str, *others: "Value") -> "Value":
        return self.code.call(self.type, f"llvm.{name}.{suffix_of(self.type)}", self, *others)


def as_word(pointer: Value) -> Value:
    return pointer.convert("ptrtoint", WORD)


@dataclass
class Cells:
    """An array in memory, whose elements lie `stride` apart."""

    pointer: Value
    type: str
    stride: int = 1

    def at(self, index: Value | int) -> Value:
        if isinstance(index, int) and index == 0:
            return self.pointer
        place = index if isinstance(index, Value) else f"i64 {index}"
        step = self.type if self.stride == 1 else f"[{self.stride} x {self.type}]"
        return self.pointer.code.value("ptr", f"getelementptr {step}, {self.pointer}, {place}")

    def after(self, count: Value | int) -> "Cells":
        return Cells(self.at(count), self.type, self.stride)

    def __getitem__(self, index: Value | int) -> Value:
        return self.pointer.code.value(self.type, f"load {self.type}, {self.at(index)}")

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        code = self.pointer.code
        value = value if isinstance(value, Value) else code.constant(value, self.type)
        code.lines.append(f"store {value}, {self.at(index)}")

    def fetch_add(self, index: int, amount: Value | int) -> Value:
        """Atomically; the value before."""
        term = amount if isinstance(amount, Value) else f"{self.type} {amount}"
        return self.pointer.code.value(self.type, f"atomicrmw add {self.at(index)}, {term} seq_cst")

    def fetch(self, index: int) -> Value:
        """What another thread may have written."""
        text = f"load atomic {self.type}, {self.at(index)} seq_cst, align 8"
        return self.pointer.code.value(self.type, text)


@dataclass
class LoopBlock:
    """`values` are carried from trip to trip; set `following` to change them."""

    code: "Code"
    end: str
    values: list[Value]
    following: list[Value] = field(default_factory=list)
    index: Any = None

    def only_while(self, flag: Value) -> None:
        body = self.code.fresh()
        self.code.lines.append(f"br {flag}, label %{body}, label %{self.end}")
        self.code.label(body)


@dataclass
class Fragment:
    """Instructions that are in no function yet."""

    stack: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)

    def free_names(self) -> list[str]:
        """Of the values and labels that it uses, and that no instruction of its own gives."""
        text = "\n".join([*self.stack, *self.lines])
        defined = set(re.findall(r"^(%\w+) =", text, re.MULTILINE))
        return [name for name in dict.fromkeys(re.findall(r"%\w+", text)) if name not in defined]


class Module:
    def __init__(self, attributes: str = _FOR_VECTORS) -> None:
        self.attributes = attributes
        self.declarations: dict[str, str] = {}
        self.definitions: dict[str, str] = {}
        self.callees: list[Any] = []  # the other kernels that it calls

    @contextlib.contextmanager
    def function(self, name: str, result: str, *types: str) -> Iterator[tuple["Code", list[Value]]]:
        code = Code(self)
        arguments = code.arguments = [Value(code, type, f"%a{k}") for k, type in enumerate(types)]
        self.definitions[name] = ""
        yield code, arguments
        head = f"define {result} @{name}({', '.join(map(str, arguments))}) #0 {{"
        last = ["ret void"] if result == "void" else []
        self.definitions[name] = "\n".join([head, "entry:", *code.stack, *code.lines, *last, "}"])

    def __str__(self) -> str:
        declared = [
            text for name, text in self.declarations.items() if name not in self.definitions
        ]
        rarely = '!0 = !{!"branch_weights", i32 1, i32 1000}'
        return "\n".join(
            [
                *declared,
                *self.definitions.values(),
                f"attributes #0 = {{ nounwind {self.attributes} }}",
                rarely,
            ]
        )


class Code:
    """The body of one function."""

    def __init__(self, module: Module) -> None:
        self.module, self.block, self._count = module, "entry", 0
        self.stack: list[str] = []
        self.lines: list[str] = []
        self.arguments: list[Value] = []
        self.locals: list[Value] = []

    @contextlib.contextmanager
    def set_aside(self) -> Iterator[Fragment]:
        """What is written meanwhile begins another function."""
        fragment, own = Fragment(), (self.stack, self.lines, self.block, self.locals)
        self.stack, self.lines, self.block, self.locals = (
            fragment.stack,
            fragment.lines,
            "entry",
            [],
        )
        yield fragment
        self.stack, self.lines, self.block, self.locals = own

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def value(self, type: str, instruction: str) -> Value:
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def constant(self, value: Any, type: str = WORD) -> Value:
        return Value(self, type, literal(value, type))

    def local(self, type: str, count: int = 1) -> Cells:
        name = f"%{self.fresh()}"
        self.stack.append(f"{name} = alloca {type}, i32 {count}")
        self.locals.append(Value(self, "ptr", name))
        return Cells(self.locals[-1], type)

    def table(self, values: np.ndarray) -> Cells:
        """Constant memory."""
        type = "i8" if values.dtype == bool else scalar_type(values.dtype.name)
        name = f"@values{len(self.module.definitions)}"
        content = "\\" + values.tobytes().hex("\\") if values.size else ""
        self.module.definitions[name] = (
            f'{name} = private constant [{values.nbytes} x i8] c"{content}", align 8'
        )
        return Cells(Value(self, "ptr", name), type)

    def call(self, result: str, function: str | Value, *arguments: Value) -> Value:
        if isinstance(function, str):
            types = ", ".join(argument.type for argument in arguments)
            self.module.declarations[function] = f"declare {result} @{function}({types})"
        target = f"@{function}" if isinstance(function, str) else function.name
        text = f"call {result} {target}({', '.join(map(str, arguments))})"
        if result != "void":
            return self.value(result, text)
        self.lines.append(text)
        return Value(self, result, "")

    def give(self, value: Value) -> None:
        """Return it."""
        self.lines += [f"ret {value}"]
        self.label(self.fresh())

    @contextlib.contextmanager
    def when(self, flag: Value, rarely: bool = False) -> Iterator[None]:
        then, end = self.fresh(), self.fresh()
        self.lines.append(f"br {flag}, label %{then}, label %{end}" + ", !prof !0" * rarely)
        self.label(then)
        yield
        self.lines.append(f"br label %{end}")
        self.label(end)

    @contextlib.contextmanager
    def repeat(self, *firsts: Value) -> Iterator[LoopBlock]:
        """Until an `only_while` fails. The values then are those that the trip began with."""
        before, head = self.block, self.fresh()
        self.lines.append(f"br label %{head}")
        self.label(head)
        place = len(self.lines)
        values = [Value(self, first.type, f"%{self.fresh()}") for first in firsts]
        self.lines.append("")
        loop = LoopBlock(self, self.fresh(), values, list(values))
        yield loop
        self.lines[place] = "\n".join(
            f"{v.name} = phi {v.type} [{first.name}, %{before}], [{later.name}, %{self.block}]"
            for v, first, later in zip(values, firsts, loop.following, strict=True)
        )
        self.lines.append(f"br label %{head}")
        self.label(loop.end)

    @contextlib.contextmanager
    def count(
        self, start: Value | int, stop: Value | int, *firsts: Value, step: int = 1
    ) -> Iterator[LoopBlock]:
        start = start if isinstance(start, Value) else self.constant(start)
        with self.repeat(start, *firsts) as whole:
            index, *values = whole.values
            whole.only_while(index < stop)
            loop = LoopBlock(self, whole.end, values, list(values), index)
            yield loop
            whole.following = [index + step, *loop.following]

    def each(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        """A `for` statement whose body is written once, and run for each index."""
        if isinstance(start, int) and isinstance(stop, int) and stop - start == 1:
            yield self.constant(start)
            return
        with self.count(start, stop, step=step) as loop:
            yield loop.index
