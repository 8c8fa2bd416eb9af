"""Calls, branches and loops. Lanes that take different paths are masked.

Arrays that a loop changes a few elements at a time, as an ODE solver does its saved values.

Copying such an array on each trip would make the loop's time the square of its length.
"""

import collections
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import (
    Buffer,
    LazyArray,
    constant_element,
    from_buffer,
    memory_for,
    type_name,
)
from lmjax.kernel.nodes import BOOL, INDEX, Memory, Node
from lmjax.kernel.positions import Index, Position, flatten, loops
from lmjax.kernel.rules.calls import ROWS_PRIMITIVE
from lmjax.kernel.rules.lookups import lone_update, patch_of
from lmjax.kernel.rules.reductions import COMBINE, identity, reduced
from lmjax.kernel.rules.reindexing import stacked, transposed
from lmjax.kernel.sequential import SequentialLoop, blend, is_carried_as_scalars, share_memory
from lmjax.kernel.translation import Rule, Translator
from lmjax.tracing.equinox_forms import STEERING, expanded
from lmjax.tracing.graph import HOST_PRIMITIVE, operand_shapes, primitives_in, shape_of
from lmjax.tracing.jax_versions import scan_counts

_READS = ("dynamic_slice", "gather", "slice")
_MAX_SHARE = 0.25  # of an array: with more read or written at a time, a copy is as fast


class _ArrayUpdate(NamedTuple):
    """An equation that makes the array's next version, and those that read the one before."""

    equation: JaxprEqn
    operand: int
    reads: list[JaxprEqn]


class InPlace:
    """`rules` are for the equations of a loop's body that touch such arrays."""

    def __init__(self, loop: JaxprEqn, inner_loop: Callable[..., list[LazyArray]]) -> None:
        """`inner_loop` is the rule of `while`, which takes the places of its `lent` arrays."""
        self._is_masked, self._inner_loop = loop.primitive.name == "while", inner_loop
        self._copies: dict[Memory, list[Node]] = collections.defaultdict(list)
        self.rules: dict[int, Rule] = {}
        lent: dict[int, list[int]] = collections.defaultdict(list)
        for carry in range(_body_of(loop)[2]):
            for equation, operand, reads in _changes(loop, carry):
                self.rules |= dict.fromkeys(map(id, reads), self._read)
                lent[id(equation)].append(operand)
                is_loop = equation.primitive.name == "while"
                lend = functools.partial(self._lend, lent[id(equation)])
                self.rules[id(equation)] = lend if is_loop else self._write

    def _read(self, translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> LazyArray:
        """A copy, which is made before the next change."""
        found = translator.rules[equation.primitive.name](translator, equation, *operands)
        buffer = found.copy()
        self._copies[_buffer_of(operands[0]).memory].append(buffer.ready)
        return from_buffer(buffer, found.shape, found.type)

    def _after_reads(self, array: LazyArray) -> LazyArray:
        memory, ready = _buffer_of(array)
        ready = array.graph.after(ready, *self._copies.pop(memory, ()))
        return from_buffer(Buffer(memory, ready), array.shape, array.type)

    def _write(
        self, translator: Translator, equation: JaxprEqn, array: LazyArray, *others: LazyArray
    ) -> LazyArray:
        array = self._after_reads(array)
        patch, (memory, ready) = patch_of(equation, array, *others), _buffer_of(array)
        is_written = patch.is_valid & translator.active if self._is_masked else patch.is_valid
        # Never a constant, so that the old value is read, and the write waits for that.
        is_written = array.graph.node("pin", BOOL, is_written, ready)

        def element(index: Index) -> Node:
            old = array.at(tuple(a + b for a, b in zip(patch.corner, index, strict=True)))
            return choose(is_written, patch.new(index, old), old)

        window = LazyArray(array.graph, patch.sizes, array.type, element)
        done = window.write(memory, flatten(tuple(patch.corner), array.shape), array.shape)
        return from_buffer(Buffer(memory, array.graph.after(ready, done)), array.shape, array.type)

    def _lend(
        self, places: Collection[int], translator: Translator, loop: JaxprEqn, *arrays: LazyArray
    ) -> list[LazyArray]:
        operands = [self._after_reads(a) if k in places else a for k, a in enumerate(arrays)]
        lent = [place - _first_carry(loop) for place in places]
        return self._inner_loop(translator, loop, *operands, lent=lent)


def _buffer_of(array: LazyArray) -> Buffer:
    assert array.buffer
    return array.buffer


def _body_of(loop: JaxprEqn) -> tuple[Jaxpr, int, int]:
    """With the numbers of its constants and of its carried arrays."""
    if loop.primitive.name == "while":
        return loop.params["body_jaxpr"].jaxpr, loop.params["body_nconsts"], len(loop.outvars)
    return loop.params["jaxpr"].jaxpr, *scan_counts(loop)


def _first_carry(loop: JaxprEqn) -> int:
    return len(loop.invars) - len(loop.outvars)


def _changes(loop: JaxprEqn, carry: int) -> list[_ArrayUpdate]:
    """From the carried array to its next value; or none, if it cannot be changed in place."""
    body, constants, _ = _body_of(loop)
    variable, found = body.invars[constants + carry], []
    if is_carried_as_scalars(shape_of(variable)) or _is_tested(loop, carry):
        return []
    while variable is not body.outvars[carry]:
        users = [equation for equation in body.eqns if _places(variable, equation.invars)]
        if not users or _places(variable, body.outvars):
            return []
        *reads, last = users
        place, *others = _places(variable, last.invars)
        following = _next_version(last, place)
        if others or following is None or not all(_is_small_read(e, variable) for e in reads):
            return []
        found.append(_ArrayUpdate(last, place, reads))
        variable = following
    return found


def _next_version(equation: JaxprEqn, place: int) -> Var | None:
    if equation.primitive.name == "while":
        carry = place - _first_carry(equation)
        return equation.outvars[carry] if carry >= 0 and _changes(equation, carry) else None
    update = lone_update(equation) if place == 0 else None
    following = equation.outvars[0]
    return following if update is not None and _is_small(update, following) else None


def _is_tested(loop: JaxprEqn, carry: int) -> bool:
    """Or else under the row's own `vmap`, where each element has a test."""
    if loop.primitive.name != "while":
        return False
    test = loop.params["cond_jaxpr"].jaxpr
    variable = test.invars[loop.params["cond_nconsts"] + carry]
    return bool(shape_of(test.outvars[0])) or any(_places(variable, e.invars) for e in test.eqns)


def _is_small_read(equation: JaxprEqn, array: Var) -> bool:
    is_read = equation.primitive.name in _READS and _places(array, equation.invars) == [0]
    return is_read and _is_small(shape_of(equation.outvars[0]), array)


def _is_small(part: Sequence[int], whole: Var) -> bool:
    return 0 < math.prod(part) <= _MAX_SHARE * math.prod(shape_of(whole))


def _places(variable: Var, atoms: Sequence[object]) -> list[int]:
    return [place for place, atom in enumerate(atoms) if atom is variable]


Arrays = list[LazyArray]
_MAX_CHEAP_BRANCH = 24  # operations; a dearer branch is skipped if no lane takes it
_MAX_UNROLLED_SCAN = 320  # operations in all its trips; written out, it joins the loop around it
_OF_ANY_SIZE = {"while", "scan", "call_hi_primitive", HOST_PRIMITIVE, ROWS_PRIMITIVE}


def _size(closed: Any) -> float:
    names = list(primitives_in(getattr(closed, "jaxpr", closed)))
    return float("inf") if _OF_ANY_SIZE & set(names) else len(names)


def _call(translator: Translator, equation: Any, *operands: LazyArray) -> Arrays:
    params = equation.params
    return translator.run(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], operands)


def _expand(translator: Translator, equation: Any, *operands: LazyArray) -> Arrays:
    """A primitive that JAX itself defines by others."""
    function = functools.partial(equation.primitive.to_lojax, **equation.params)
    return translator.run(jax.make_jaxpr(function)(*operand_shapes(equation)), operands)


def _of_equinox(translator: Translator, equation: Any, *operands: LazyArray) -> Arrays:
    return translator.run(expanded(equation), operands)


def _linear_solve(translator: Translator, equation: Any, *operands: LazyArray) -> Arrays:
    counts = equation.params["const_lengths"]
    own = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return translator.run(equation.params["jaxprs"].solve, own + operands[sum(counts) :])


def _platform_index(translator: Translator, equation: Any) -> LazyArray:
    number = next(k for k, p in enumerate(equation.params["platforms"]) if p is None or "cpu" in p)
    return translator.result(equation, lambda _: translator.graph.constant(number, INDEX))


def _filled(translator: Translator, shape: Sequence[int], type: str, value: Any) -> LazyArray:
    return LazyArray(translator.graph, shape, type, lambda _: value)


def _branch(
    translator: Translator, closed: Any, operands: Sequence[LazyArray], taken: Node
) -> Arrays:
    if _size(closed) <= _MAX_CHEAP_BRANCH:
        return translator.run(closed, operands)
    graph, types = translator.graph, [type_name(aval.dtype) for aval in closed.out_avals]
    zeros = [
        _filled(translator, aval.shape, type, constant_element(graph, 0, type))
        for aval, type in zip(closed.out_avals, types, strict=True)
    ]
    once = SequentialLoop(graph, zeros, translator.depth + 1, trips=1)
    going = taken & translator.active
    with translator.inside(going):
        return once.close(translator.run(closed, list(map(once.pinned, operands))), going)[0]


def _cond(translator: Translator, equation: Any, which: LazyArray, *operands: LazyArray) -> Arrays:
    number, branches = which.at(()), equation.params["branches"]
    if number.op == "const":
        return translator.run(branches[int(number.data)], operands)
    results = _branch(translator, branches[0], operands, number.eq(0))
    for k, closed in enumerate(branches[1:], 1):
        own = _branch(translator, closed, operands, number.eq(k))
        results = [blend(number.eq(k), *pair) for pair in zip(own, results, strict=True)]
    return results


class While:
    """The parts of a `while` equation."""

    def __init__(
        self, translator: Translator, equation: Any, operands: Sequence[LazyArray]
    ) -> None:
        self.translator, self.params = translator, equation.params
        tests, both = (
            self.params["cond_nconsts"],
            self.params["cond_nconsts"] + self.params["body_nconsts"],
        )
        self.test_constants, self.constants = operands[:tests], operands[tests:both]
        self.firsts = list(operands[both:])

    def test(self, carried: Arrays) -> LazyArray:
        return self.translator.run(self.params["cond_jaxpr"], [*self.test_constants, *carried])[0]

    def trip(self, carried: Arrays, going: Node, rules: Mapping[int, Rule] = {}) -> Arrays:
        """A lane that is not going keeps its values."""
        with self.translator.inside(going):
            operands = [*self.constants, *carried]
            moved = self.translator.run(self.params["body_jaxpr"], operands, rules)
        pairs = zip(moved, carried, strict=True)
        return [new if share_memory(new, old) else blend(going, new, old) for new, old in pairs]


def _runs_once_at_most(equation: JaxprEqn) -> bool:
    """Whether a `while` is a branch in disguise: its test is a flag that its body clears.

    Work that such a loop does not change must stay inside it, or it would never be skipped.
    """
    test, body = (equation.params[name].jaxpr for name in ("cond_jaxpr", "body_jaxpr"))
    carried = test.invars[equation.params["cond_nconsts"] :]
    return any(
        variable is test.outvars[0] and isinstance(following, Literal) and not following.val
        for variable, following in zip(carried, body.outvars, strict=True)
    )


def _while(
    translator: Translator, equation: Any, *operands: LazyArray, lent: Collection[int] = ()
) -> Arrays:
    parts = While(translator, equation, operands)
    loop = SequentialLoop(translator.graph, parts.firsts, translator.depth + 1, lent=lent)
    flags = parts.test(loop.carried)
    if _runs_once_at_most(equation):
        parts.constants = list(map(loop.pinned, parts.constants))
    if not flags.shape:
        going = flags.at(()) & translator.active
        rules = InPlace(equation, _while).rules
        return loop.close(parts.trip(loop.carried, going, rules), going)[0]
    # Under vmap each element has its own test.
    going = reduced("or", flags, range(len(flags.shape))).at(()) & translator.active
    followings = [
        new.like(
            lambda i, new=new, old=old: choose(  # type: ignore[misc]
                flags.at(i[: len(flags.shape)]), new.at(i), old.at(i)
            )
        )  # type: ignore[misc]
        for new, old in zip(parts.trip(loop.carried, going), loop.carried, strict=True)
    ]
    return loop.close(followings, going)[0]


def _row(x: LazyArray, position: Position, depth: int | None) -> LazyArray:
    row = LazyArray(x.graph, x.shape[1:], x.type, lambda i: x.at((position, *i)), x.walks[1:])
    row.depth = depth
    return row


def _scan_with(
    translator: Translator,
    trip: Callable[[Arrays, Arrays], tuple[Arrays, Arrays]],
    carried: Arrays,
    inputs: Sequence[LazyArray],
    length: int,
    reverse: bool,
    write_out: bool,
) -> tuple[Arrays, Arrays]:
    if write_out:
        rows = []
        for k in range(length)[:: -1 if reverse else 1]:
            carried, outputs = trip(carried, [_row(x, k, x.depth) for x in inputs])
            rows.append(outputs)
        return carried, [
            stacked(row[:: -1 if reverse else 1], 0) for row in zip(*rows, strict=True)
        ]
    loop = SequentialLoop(translator.graph, carried, translator.depth + 1, length)
    position = loop.position * -1 + (length - 1) if reverse else loop.position
    with translator.inside(translator.active):
        followings, outputs = trip(
            loop.carried, [_row(x.stored(), position, loop.depth) for x in inputs]
        )
    memories = [memory_for((length, *y.shape), y.type) for y in outputs]
    stores = [
        y.write(m, position * math.prod(y.shape)) for y, m in zip(outputs, memories, strict=True)
    ]
    lasts, done = loop.close(followings, None, *stores)
    pairs = zip(outputs, memories, strict=True)
    return lasts, [from_buffer(Buffer(m, done), (length, *y.shape), y.type) for y, m in pairs]


def _scan(translator: Translator, equation: Any, *operands: LazyArray) -> Arrays:
    params, (constants, carries) = equation.params, scan_counts(equation)
    firsts, length = list(operands[constants : constants + carries]), params["length"]
    if length == 0:
        return firsts + [
            _filled(translator, v.aval.shape, type_name(v.aval.dtype), None)
            for v in equation.outvars[carries:]
        ]

    # A search over integers, as in an interpolation, is best kept with the work on its point.
    is_search = (
        all("int" in x.type for x in firsts)
        and length * _size(params["jaxpr"]) <= _MAX_UNROLLED_SCAN
    )
    write_out = length == 1 or is_search
    rules = {} if write_out else InPlace(equation, _while).rules

    def trip(carried: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
        results = translator.run(params["jaxpr"], [*operands[:constants], *carried, *rows], rules)
        return results[:carries], results[carries:]

    lasts, outputs = _scan_with(
        translator,
        trip,
        firsts,
        operands[constants + carries :],
        length,
        params["reverse"],
        write_out,
    )
    return lasts + outputs


def _cumulative(kind: str, translator: Translator, equation: Any, x: LazyArray) -> LazyArray:
    axis, rank = equation.params["axis"], len(x.shape)
    if 0 in x.shape:
        return x
    rows = transposed(x, (axis, *(a for a in range(rank) if a != axis)))
    first = _filled(translator, rows.shape[1:], x.type, identity(x.graph, kind, x.type))

    def trip(totals: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        total = row[0].like(lambda i: COMBINE[kind](totals[0].at(i), row[0].at(i)))
        return [total], [total]

    is_short = not loops(x.walks[axis], x.shape[axis])
    (totals,) = _scan_with(
        translator, trip, [first], [rows], x.shape[axis], equation.params["reverse"], is_short
    )[1]
    return transposed(totals, (*range(1, axis + 1), 0, *range(axis + 1, rank)))


_CALLS = "jit closed_call core_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call"

RULES: dict[str, Rule] = {
    **dict.fromkeys(_CALLS.split(), _call),
    **dict.fromkeys([*STEERING, "linear_solve", "vprim"], _of_equinox),
    "call_hi_primitive": _expand,
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform_index,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "cumsum": functools.partial(_cumulative, "add"),
    "cumprod": functools.partial(_cumulative, "mul"),
    "cummax": functools.partial(_cumulative, "max"),
    "cummin": functools.partial(_cumulative, "min"),
}
