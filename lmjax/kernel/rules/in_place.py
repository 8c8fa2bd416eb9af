"""Arrays that a loop changes a few elements at a time, as an ODE solver does its saved values.

Copying such an array on each trip would make the loop's time the square of its length.
"""

import collections
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Var

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer
from lmjax.kernel.nodes import BOOL, Memory, Node
from lmjax.kernel.positions import Index, flatten
from lmjax.kernel.rules.lookups import lone_update, patch_of
from lmjax.kernel.sequential import is_carried_as_scalars
from lmjax.kernel.translation import Rule, Translator
from lmjax.tracing.graph import shape_of
from lmjax.tracing.jax_versions import scan_counts

_READS = ("dynamic_slice", "gather", "slice")
_MAX_SHARE = 0.25  # of an array: with more read or written at a time, a copy is as fast


class _Change(NamedTuple):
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


def _changes(loop: JaxprEqn, carry: int) -> list[_Change]:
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
        found.append(_Change(last, place, reads))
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
