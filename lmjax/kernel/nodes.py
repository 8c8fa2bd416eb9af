"""A graph of scalar operations, which merges repeats and folds constants as it is built.

Each operation is a `Node`, and Python's operators on nodes make further nodes. Asking twice for
the same operation on the same arguments gives the same object, so `is` compares two expressions.
A node's type is the name of a NumPy dtype, or `EFFECT` for a node that has no value and only
changes memory or orders the changes. A *trip* is one run of a loop's body.

A node's `op` is the name of an arithmetic operation, or one of these:

    op           args                     data                  meaning
    const        -                        a NumPy scalar        that number
    counter      -                        (length, bit)         the index of a loop
    load         effect, [address]        (memory, offset)      an element, once the effect is done
    store        value, [address]         (memory, offset)      the writing of an element
    after        effects                  bits of loops         all of these effects
    fold         terms                    (counter, kind)       a sum or the like, over a loop
    total        counter                  the fold              a fold's total before a trip
    loop         all that it needs        `LoopParts`           a sequential loop
    carry        effect                   a name                a carried scalar, within a trip
    last         the loop                 the carry             that scalar, after the loop
    pin          value, effect            -                     the value, once the effect is done
    routine      effects                  `RoutineCall`         a routine that works on memory
    rows         effects                  `RowsCall`            a call of another kernel
    call         is needed, operands      a name                a C function
    count_lanes  flag                     -                     how many lanes have the flag set
"""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

BOOL = "bool"
INDEX = "int32"
EFFECT = "effect"

# The most steps that a translation may take. With LLVM's part they last some fifteen seconds, which
# is about what XLA then takes. A step is one request for an element of an array.
BUDGET = 3_000_000
# Writing a node out and compiling it take as long as this many steps.
_STEPS_OF_A_NODE = 12

_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})

# A NumPy scalar of any dtype.
_Scalar = Any


def _divide_constants(dividend: _Scalar, divisor: _Scalar) -> _Scalar:
    """Return the quotient, which for integers is rounded towards zero, as the instruction's is."""
    if dividend.dtype.kind == "f":
        return dividend / divisor
    return (dividend - np.fmod(dividend, divisor)) // divisor


# The operations that are worked out at once if their arguments are constants.
_ON_CONSTANTS: dict[str, Callable[..., _Scalar]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    "and": operator.and_,
    "or": operator.or_,
    "div": _divide_constants,
    "sqrt": np.sqrt,
}


class UnsupportedError(Exception):
    """The kernel cannot do something. The message names it, and follows the words "cannot take"."""


def refusal(reason: str) -> ValueError:
    """Return the error for a caller who insisted on the kernel, where it cannot run."""
    return ValueError(f"backend='kernel' was asked for, but the kernel cannot take {reason}.")


@dataclass(eq=False)
class Memory:
    """A flat array that a kernel reads or writes.

    Attributes:
        type: The dtype of its elements.
        size: The number of its elements.
        varies: Whether each element has a value for each lane, rather than one for all.
        operand: Which of the caller's arrays it is, if it is read where it lies.
        values: Its contents, if they are known during translation.
    """

    type: str
    size: int
    varies: bool = True
    operand: int | None = None
    values: np.ndarray | None = None


class Node:
    """One scalar operation. Only a `NodeGraph` makes them.

    Attributes:
        graph: The graph that it belongs to.
        op: What it does. The module's docstring lists the `args` and `data` of each kind.
        type: The dtype of its value, or `EFFECT`.
        args: The nodes that it needs.
        data: Whatever else sets it apart from other nodes.
        varies: Whether its value differs from lane to lane.
        counters: A bit for each loop that it changes with.
        number: Its place in the order of making, so that its arguments have lower numbers.
    """

    __slots__ = ("args", "counters", "data", "graph", "number", "op", "type", "varies")
    graph: "NodeGraph"
    op: str
    type: str
    args: tuple["Node", ...]
    data: Any
    varies: bool
    counters: int
    number: int

    @property
    def is_float(self) -> bool:
        return self.type[0] == "f"

    @property
    def length(self) -> int:
        """The number of trips of a "counter"."""
        return self.data[0]

    @property
    def memory(self) -> Memory:
        """The array that a "load" reads or a "store" writes."""
        return self.data[0]

    @property
    def address(self) -> "Node | None":
        """What a "load" or a "store" adds to its offset, or None if its place is constant."""
        return self.args[1] if len(self.args) > 1 else None

    @property
    def fold_counter(self) -> "Node":
        """The counter of the loop that a "fold" runs over."""
        return self.data[0]

    @property
    def fold_kind(self) -> Any:
        """How a "fold" combines its terms: a key of `COMBINE`, "each", or a `ProductTable`.

        The kind "each" combines nothing, and only runs an effect on each trip.
        """
        return self.data[1]

    def like(self, value: "Operand") -> "Node":
        """Return a number as a constant of this node's type, and a node as it is."""
        return value if isinstance(value, Node) else self.graph.constant(value, self.type)

    def apply(self, op: str, *others: "Operand") -> "Node":
        """Return an arithmetic operation on this node and the others."""
        return self.graph.operation(op, self, *map(self.like, others))

    def equals(self, value: float) -> bool:
        """Return whether this node is known to be that constant. `eq` compares at run time."""
        return self.op == "const" and self.data == value

    def __add__(self, other: "Operand") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Node":
        return self.apply("mul", other)

    __radd__ = __add__
    __rmul__ = __mul__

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
        all_ones = True if self.type == BOOL else ~np.dtype(self.type).type(0)
        return self ^ all_ones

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

    def eq(self, other: "Operand") -> "Node":
        return self.apply("eq", other)

    def ne(self, other: "Operand") -> "Node":
        return self.apply("ne", other)

    def cast(self, type: str) -> "Node":
        """Return the value converted to another type, in whose range it must lie."""
        if type == self.type:
            return self
        if self.op == "const":
            return self.graph.constant(self.data.astype(type), type)
        if type == BOOL:
            return self.ne(0)
        return self.graph.node("cast", type, self)

    def view(self, type: str) -> "Node":
        """Return the same bits as another type of the same size."""
        return self if type == self.type else self.graph.node("view", type, self)


Operand = Node | float


class NodeGraph:
    """The maker of one kernel's nodes, which keeps them in order to find repeats.

    Attributes:
        nesting: How many elements of lazy arrays are being worked out, each for the one before.
    """

    def __init__(self) -> None:
        self.nesting = 0
        self._nodes: dict[Hashable, Node] = {}
        self._constants: dict[Hashable, Node] = {}
        self._counter_bits: dict[Hashable, int] = {}  # by the length and name of a counter
        self._axis_bits = 0  # of all the counters that run over axes
        self._steps = 0

    def spend_a_step(self) -> None:
        """Count a look at an element, and raise `UnsupportedError` once the budget is spent.

        The budget is a count and not a time, so that every run of a program takes one back end.
        """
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
        """Return the node with this op, type, arguments and data, and make it if it is new.

        Args:
            varies: Whether it differs between lanes. By default it does if any argument does.
            adds: The bits of loops that it changes with, besides those of its arguments.
            binds: The bits of loops that it runs to their end, and so does not change with.
        """
        key = (op, type, args, data)
        node = self._nodes.get(key)
        if node is not None:
            return node

        any_varies = False
        for arg in args:
            any_varies |= arg.varies
            adds |= arg.counters

        node = self._nodes[key] = Node()
        node.graph = self
        node.op = op
        node.type = type
        node.args = args
        node.data = data
        node.varies = any_varies if varies is None else varies
        node.counters = adds & ~binds
        node.number = len(self._nodes)
        return node

    def constant(self, value: _Scalar, type: str) -> Node:
        """Return the node of a number, rounded to this type."""
        # +0 and -0 are equal as keys, so a zero is known by its text.
        key = (type, value or repr(value))
        node = self._constants.get(key)
        if node is None:
            # Numbers that round to the same bits share a node.
            rounded = np.dtype(type).type(value)
            node = self._constants[key] = self.node("const", type, data=rounded.tobytes())
            node.data = rounded
        return node

    def counter(self, length: int, name: Hashable) -> Node:
        """Return the index of a loop. Loops with the same counter can run as one.

        A loop over an axis has an integer as its name, and any other loop has something else.
        """
        bit = self._counter_bits.setdefault((length, name), 1 << len(self._counter_bits))
        if isinstance(name, int):
            self._axis_bits |= bit
        return self.node("counter", INDEX, data=(length, bit), adds=bit)

    def loops_of(self, node: Node) -> int:
        """Return the bits of the loops over axes that a node changes with, and of no others."""
        return node.counters & self._axis_bits

    def operation(self, op: str, *args: Node) -> Node:
        """Return arithmetic on one or two nodes, simplified where that changes no bit."""
        first = args[0]
        last = args[-1]
        type = BOOL if op in _COMPARISONS else first.type

        if first.op == "const" and last.op == "const" and op in _ON_CONSTANTS:
            value = _ON_CONSTANTS[op](*(arg.data for arg in args))
            # A subnormal result is left for the processor, which flushes it to zero.
            is_subnormal = type[0] == "f" and 0 < abs(value) < np.finfo(type).tiny
            if not is_subnormal:
                return self.constant(value, type)

        if op in _COMMUTATIVE:
            # One order serves for a + b and b + a: a constant last, and else the older node first.
            first_rank = (first.op == "const", first.number)
            last_rank = (last.op == "const", last.number)
            if first_rank > last_rank:
                first, last = last, first
                args = (first, last)

        if last.op == "const":
            if op in ("mul", "div") and last.data == 1:
                return first
            if op in ("add", "sub") and _changes_no_sum(op, last):
                return first
            if op == "and" and type == BOOL:
                return first if last.data else last
            if op == "or" and type == BOOL:
                return last if last.data else first
        return self.node(op, type, *args)

    def after(self, *effects: Node, adds: int = 0) -> Node:
        """Return an effect that waits for all of these, and changes with the loops in `adds`."""
        return self.node("after", EFFECT, *effects, data=adds, adds=adds)

    def clear(self) -> None:
        """Free the nodes now, and not at some later collection of cycles."""
        self._nodes.clear()
        self._constants.clear()


def _changes_no_sum(op: str, constant: Node) -> bool:
    """Return whether adding or subtracting a constant leaves every number as it was.

    Among floats only x + (-0) and x - (+0) do, since the other two would turn -0 into +0.
    """
    if constant.data != 0:
        return False
    if not constant.is_float:
        return True
    is_negative = bool(np.signbit(constant.data))
    return is_negative if op == "add" else not is_negative


def where(flag: Node, if_true: Operand, if_false: Operand) -> Node:
    """Return a choice between two values, of which at least one must be a node."""
    typed = if_true if isinstance(if_true, Node) else if_false
    assert isinstance(typed, Node)
    yes = typed.like(if_true)
    no = typed.like(if_false)
    if flag.op == "const":
        return yes if flag.data else no

    yes = _assuming(flag, True, yes)
    no = _assuming(flag, False, no)
    if yes is no:
        return yes

    # A value that is kept for either of two reasons takes one blend, and not two.
    if yes.op == "select":
        inner_flag, changed, kept = yes.args
        if kept is no:
            return where(flag & inner_flag, changed, kept)
    if no.op == "select":
        inner_flag, changed, kept = no.args
        if kept is yes:
            return where(~flag & inner_flag, changed, kept)
    return flag.graph.node("select", yes.type, flag, yes, no)


def _assuming(flag: Node, holds: bool, value: Node) -> Node:
    """Return the value, simplified for the lanes in which the flag is known to equal `holds`.

    In `where(ok, 1 / where(ok, x, 1), 0)`, the inner `where` serves derivatives alone. So a choice
    on the same flag is also removed from a divisor, and from under a square root.
    """
    if value.op == "select" and value.args[0] is flag:
        _, if_true, if_false = value.args
        return if_true if holds else if_false
    if value.op in ("div", "sqrt") and value.is_float:
        *others, guarded = value.args
        if guarded.op == "select" and guarded.args[0] is flag:
            return flag.graph.operation(value.op, *others, _assuming(flag, holds, guarded))
    return value


def maximum(left: Node, right: Operand) -> Node:
    """Return the greater value, or NaN if either is NaN, as `jax.numpy` does."""
    right = left.like(right)
    if left.type == BOOL:
        return left | right
    return _keeping_nan(where(left < right, right, left), right)


def minimum(left: Node, right: Operand) -> Node:
    """Return the lesser value, or NaN if either is NaN, as `jax.numpy` does."""
    right = left.like(right)
    if left.type == BOOL:
        return left & right
    return _keeping_nan(where(right < left, right, left), right)


def larger(left: Node, right: Node) -> Node:
    """Return JAX's maximum exactly: it is `maximum`, with -0 counted as below +0."""
    return _with_ordered_zeros(maximum(left, right), operator.and_, left, right)


def smaller(left: Node, right: Node) -> Node:
    """Return JAX's minimum exactly: it is `minimum`, with -0 counted as below +0."""
    return _with_ordered_zeros(minimum(left, right), operator.or_, left, right)


def _with_ordered_zeros(
    chosen: Node, join: Callable[[Node, Node], Node], left: Node, right: Node
) -> Node:
    """Return `chosen`, except that equal operands are joined bit by bit.

    Equal floats differ at most in the sign of a zero, which "and" clears and "or" sets.
    """
    has_nonzero_constant = any(node.op == "const" and node.data != 0 for node in (left, right))
    if not left.is_float or has_nonzero_constant:
        return chosen
    integer = left.type.replace("float", "int")
    are_equal = left.eq(right)
    joined = join(left.view(integer), right.view(integer))
    return where(are_equal, joined.view(left.type), chosen)


def _keeping_nan(chosen: Node, other: Node) -> Node:
    """Return `chosen`, or `other` where that is NaN, since no comparison would have chosen it."""
    return where(other.ne(other), other, chosen) if other.is_float else chosen
