"""A graph of scalar operations, which merges repeats and folds constants as it is built."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

BOOL, INDEX, EFFECT = "bool", "int32", "effect"  # an effect has no value, and orders memory

# Steps of translation: some fifteen seconds with LLVM's part, which is about what XLA then takes.
BUDGET = 3_000_000
_STEPS_OF_A_NODE = 12  # writing it out and compiling it take as long as so many looks

_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    "and": operator.and_,
    "or": operator.or_,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "sqrt": np.sqrt,
}


class UnsupportedError(Exception):
    """Names what the kernel cannot do."""


def refusal(reason: str) -> ValueError:
    return ValueError(f"backend='kernel' was asked for, but the kernel cannot take {reason}.")


@dataclass(eq=False)
class Memory:
    """A flat array. One that `varies` holds a vector of lanes for each element."""

    type: str
    size: int
    varies: bool = True
    operand: int | None = None  # the caller's array that it is, if it is not scratch space
    values: np.ndarray | None = None  # its contents, if they are known now


class Node:
    """`varies` from lane to lane; `counters` has a bit for each loop that it changes with."""

    __slots__ = ("args", "counters", "data", "graph", "number", "op", "type", "varies")
    graph: "NodeGraph"
    op: str
    type: str
    args: tuple["Node", ...]
    data: Any
    varies: bool
    counters: int
    number: int  # its arguments have lower ones

    def like(self, value: "Operand") -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.type)

    def apply(self, op: str, *others: "Operand") -> "Node":
        return self.graph.operation(op, self, *map(self.like, others))

    def equals(self, value: float) -> bool:
        """Whether it is this constant."""
        return self.op == "const" and self.data == value

    def __add__(self, other: "Operand") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.like(other) / self

    def __and__(self, other: "Operand") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Operand") -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: "Operand") -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ (True if self.type == BOOL else ~np.dtype(self.type).type(0))

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __lt__(self, other: "Operand") -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: "Operand") -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.like(other) < self

    def __ge__(self, other: "Operand") -> "Node":
        return self.like(other) <= self

    __radd__, __rmul__ = __add__, __mul__

    def eq(self, other: "Operand") -> "Node":
        return self.apply("eq", other)

    def ne(self, other: "Operand") -> "Node":
        return self.apply("ne", other)

    def cast(self, type: str) -> "Node":
        """A conversion that assumes the value is in range."""
        if type == self.type:
            return self
        if self.op == "const":
            return self.graph.constant(self.data.astype(type), type)
        return self.ne(0) if type == BOOL else self.graph.node("cast", type, self)

    def view(self, type: str) -> "Node":
        return self if type == self.type else self.graph.node("view", type, self)


Operand = Node | float


def where(flag: Node, if_true: Operand, if_false: Operand) -> Node:
    typed = if_true if isinstance(if_true, Node) else if_false
    assert isinstance(typed, Node)
    yes, no = typed.like(if_true), typed.like(if_false)
    if flag.op == "const":
        return yes if flag.data else no
    yes, no = _given(flag, True, yes), _given(flag, False, no)
    if yes is no:
        return yes
    # A value that is kept for either of two reasons takes one blend, and not two.
    if yes.op == "select" and yes.args[2] is no:
        return where(flag & yes.args[0], yes.args[1], no)
    if no.op == "select" and no.args[2] is yes:
        return where(~flag & no.args[0], no.args[1], yes)
    return flag.graph.node("select", yes.type, flag, yes, no)


def _given(flag: Node, holds: bool, value: Node) -> Node:
    """The value, as simple as it is where the flag is known.

    In `where(ok, 1 / where(ok, x, 1), 0)`, the inner `where` serves derivatives alone.
    """
    if value.op == "select" and value.args[0] is flag:
        return value.args[1 if holds else 2]
    if value.op in ("div", "sqrt") and value.type[0] == "f":
        operand = value.args[-1]
        if operand.op == "select" and operand.args[0] is flag:
            return flag.graph.operation(value.op, *value.args[:-1], _given(flag, holds, operand))
    return value


def maximum(a: Node, b: Operand) -> Node:
    """NaN wins, as in `jax.numpy`."""
    b = a.like(b)
    return a | b if a.type == BOOL else _keeping_nan(where(a < b, b, a), b)


def minimum(a: Node, b: Operand) -> Node:
    b = a.like(b)
    return a & b if a.type == BOOL else _keeping_nan(where(b < a, b, a), b)


def larger(a: Node, b: Node) -> Node:
    """JAX's maximum, for which -0 is below +0."""
    return _with_ordered_zeros(maximum(a, b), operator.and_, a, b)


def smaller(a: Node, b: Node) -> Node:
    return _with_ordered_zeros(minimum(a, b), operator.or_, a, b)


def _with_ordered_zeros(chosen: Node, join: Callable[..., Node], a: Node, b: Node) -> Node:
    """Equal operands are joined bit by bit."""
    if a.type[0] != "f" or any(x.op == "const" and x.data != 0 for x in (a, b)):
        return chosen
    integer = a.type.replace("float", "int")
    return where(a.eq(b), join(a.view(integer), b.view(integer)).view(a.type), chosen)


def _keeping_nan(chosen: Node, other: Node) -> Node:
    return where(other.ne(other), other, chosen) if other.type[0] == "f" else chosen


def _changes_no_sum(op: str, constant: Node) -> bool:
    """Adding +0 would turn -0 into +0, and so would subtracting -0."""
    if constant.data != 0:
        return False
    return constant.type[0] != "f" or bool(np.signbit(constant.data)) == (op == "add")


class NodeGraph:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._constants: dict[Hashable, Node] = {}
        self._bits: dict[Hashable, int] = {}
        self._axis_bits = 0
        self.nesting = 0  # of the elements that are being worked out
        self._steps = 0

    def spend_a_step(self) -> None:
        """Counts a look at an element. A count, unlike a clock, gives every run one back end."""
        self._steps += 1
        if self._steps + _STEPS_OF_A_NODE * len(self._nodes) > BUDGET:
            raise UnsupportedError("a program so long that XLA will compile it sooner")

    def node(
        self,
        op: str,
        type: str,
        *args: Node,
        data: Any = None,
        varies: bool | None = None,
        adds: int = 0,
        binds: int = 0,
    ) -> Node:
        """It changes with its arguments' loops and those in `adds`, less those that it `binds`."""
        key = (op, type, args, data)
        node = self._nodes.get(key)
        if node is None:
            node = self._nodes[key] = Node()
            node.graph, node.op, node.type, node.args, node.data = self, op, type, args, data
            inherited = False
            for arg in args:
                inherited |= arg.varies
                adds |= arg.counters
            node.varies = inherited if varies is None else varies
            node.counters, node.number = adds & ~binds, len(self._nodes)
        return node

    def constant(self, value: Any, type: str) -> Node:
        key = (type, value if value else repr(value))  # the two zeros are equal, and not the same
        node = self._constants.get(key)
        if node is None:
            exact = np.dtype(type).type(value)
            node = self._constants[key] = self.node("const", type, data=exact.tobytes())
            node.data = exact
        return node

    def counter(self, length: int, name: Hashable) -> Node:
        """The index of a loop. Loops with the same counter can run as one."""
        bit = self._bits.setdefault((length, name), 1 << len(self._bits))
        self._axis_bits |= bit if isinstance(name, int) else 0
        return self.node("counter", INDEX, data=(length, bit), adds=bit)

    def loops_of(self, node: Node) -> int:
        """The bits of the loops over axes, as apart from sequential ones, that it changes with."""
        return node.counters & self._axis_bits

    def operation(self, op: str, *args: Node) -> Node:
        first, last = args[0], args[-1]
        type = BOOL if op in _COMPARISONS else first.type
        if first.op == "const" and last.op == "const" and op in _FOLDS:
            folded = _FOLDS[op](*(arg.data for arg in args))
            if not (type[0] == "f" and 0 < abs(folded) < np.finfo(type).tiny):  # which is flushed
                return self.constant(folded, type)
        if op in _COMMUTATIVE and (first.op == "const", first.number) > (
            last.op == "const",
            last.number,
        ):
            first, last = args = last, first
        if last.op == "const":
            if op in ("mul", "div") and last.data == 1:
                return first
            if op in ("add", "sub") and _changes_no_sum(op, last):
                return first
            if op in ("and", "or") and type == BOOL:
                return first if bool(last.data) == (op == "and") else last
        return self.node(op, type, *args)

    def after(self, *effects: Node, adds: int = 0) -> Node:
        return self.node("after", EFFECT, *effects, data=adds, adds=adds)

    def clear(self) -> None:
        """Frees the nodes now, and not at some later collection of cycles."""
        self._nodes.clear()
        self._constants.clear()
