"""Rules for calls, branches and loops.

A call is translated where it stands. A *trip* is one run of a loop's body, and the arrays that pass
from trip to trip are *carried*. Lanes may take different branches and need different numbers of
trips, so all lanes run the same code, and each keeps the results that its own flags choose. The
*active* lanes are those whose results matter, and a loop goes on while any of them wants another
trip. A costly branch is a loop of one trip at most, so it is skipped if no lane takes it.

Work that a loop does not change is normally moved out of it. An array is *pinned* to keep the work
on it inside. A *depth* is the number of loops that enclose something. A loop that is *written out*
has separate code for each trip. An *effect* is a node with no value, which orders uses of memory.

A loop normally copies each large array that it carries, on every trip. An ODE solver changes only a
few of its saved values at a time, and the copies would make its time the square of their number.
`InPlace` finds such arrays, and changes them where they lie.
"""

import collections
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import (
    Buffer,
    Element,
    LazyArray,
    constant_element,
    from_buffer,
    memory_for,
    type_name,
)
from lmjax.kernel.nodes import BOOL, INDEX, Memory, Node, NodeGraph
from lmjax.kernel.positions import Index, Position, flatten, loops
from lmjax.kernel.rules.calls import ROWS_PRIMITIVE
from lmjax.kernel.rules.elementwise import type_of
from lmjax.kernel.rules.lookups import lone_update, patch_of
from lmjax.kernel.rules.reductions import COMBINE, identity, reduced
from lmjax.kernel.rules.reindexing import stacked, transposed
from lmjax.kernel.sequential import SequentialLoop, blend, is_carried_as_scalars, share_memory
from lmjax.kernel.translation import Aval, Rule, Translator
from lmjax.tracing.equinox_forms import STEERING, expanded
from lmjax.tracing.graph import HOST_PRIMITIVE, operand_shapes, primitives_in, shape_of
from lmjax.tracing.jax_versions import scan_counts

_Arrays = list[LazyArray]
# One trip of a scan. From the carried arrays and a row of each input, it gives the next carried
# arrays and a row of each output.
_ScanTrip = Callable[[_Arrays, _Arrays], tuple[_Arrays, _Arrays]]

# These primitives only call the jaxpr among their parameters.
_CALLS = "jit closed_call core_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call"

# A branch of up to this many operations always runs. A larger one is skipped if no lane takes it.
_MAX_CHEAP_BRANCH = 24
# A scan over integers is written out if all its trips together have at most this many operations.
_MAX_UNROLLED_SCAN = 320
# These primitives may stand for any number of operations.
_OF_ANY_SIZE = {"while", "scan", "call_hi_primitive", HOST_PRIMITIVE, ROWS_PRIMITIVE}

# These primitives may read an array which is changed in place.
_PARTIAL_READS = ("dynamic_slice", "gather", "slice")
# If more than this share of an array is read or written at a time, a copy of it is as fast.
_MAX_SHARE_IN_PLACE = 0.25


# Calls.


def _call(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> _Arrays:
    name = "call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"
    return translator.run(equation.params[name], operands)


def _expand(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> _Arrays:
    """Return the results of a primitive that JAX defines by simpler ones, in its `to_lojax`."""
    function = functools.partial(equation.primitive.to_lojax, **equation.params)
    return translator.run(jax.make_jaxpr(function)(*operand_shapes(equation)), operands)


def _expand_equinox(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> _Arrays:
    """Return the results of one of Equinox's primitives, from its form in plain JAX."""
    return translator.run(expanded(equation), operands)


def _linear_solve(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> _Arrays:
    """Return the results of a `custom_linear_solve`, from the jaxpr of its solver.

    The operands are the constants of each of its jaxprs in turn, and then the right-hand side.
    """
    counts = equation.params["const_lengths"]
    start = counts.matvec + counts.vecmat
    constants = operands[start : start + counts.solve]
    right_hand_side = operands[sum(counts) :]
    return translator.run(equation.params["jaxprs"].solve, constants + right_hand_side)


# Branches.


def _platform_index(translator: Translator, equation: JaxprEqn) -> LazyArray:
    """Return the number of the first branch that is for the CPU, or for any platform."""
    choices = enumerate(equation.params["platforms"])
    number = next(number for number, names in choices if names is None or "cpu" in names)
    return translator.result(equation, lambda _: translator.graph.constant(number, INDEX))


def _cond(
    translator: Translator, equation: JaxprEqn, selector: LazyArray, *operands: LazyArray
) -> _Arrays:
    """Return in each lane the results of the branch that it selects."""
    branches = equation.params["branches"]
    selected = selector.at(())
    if selected.op == "const":
        return translator.run(branches[int(selected.data)], operands)

    results = _branch(translator, branches[0], operands, selected.eq(0))
    for number in range(1, len(branches)):
        is_taken = selected.eq(number)
        if_taken = _branch(translator, branches[number], operands, is_taken)
        results = [blend(is_taken, new, old) for new, old in zip(if_taken, results, strict=True)]
    return results


def _branch(
    translator: Translator, branch: ClosedJaxpr, operands: Sequence[LazyArray], is_taken: Node
) -> _Arrays:
    """Return the results of a branch. They mean something only in the lanes that take it."""
    if _count_operations(branch) <= _MAX_CHEAP_BRANCH:
        return translator.run(branch, operands)

    graph = translator.graph
    zeros = [_zeros_like(graph, aval) for aval in branch.out_avals]
    once = SequentialLoop(graph, zeros, translator.depth + 1, trips=1)
    going = is_taken & translator.active
    with translator.inside(going):
        pinned = [once.pinned(operand) for operand in operands]
        results, _ = once.close(translator.run(branch, pinned), going)
    return results


def _count_operations(closed: ClosedJaxpr | Jaxpr) -> float:
    """Return the number of equations at all depths, or infinity if that is no guide to the work."""
    names = list(primitives_in(getattr(closed, "jaxpr", closed)))
    return len(names) if _OF_ANY_SIZE.isdisjoint(names) else math.inf


def _zeros_like(graph: NodeGraph, aval: Aval) -> LazyArray:
    type = type_name(aval.dtype)
    return _full(graph, aval.shape, type, constant_element(graph, 0, type))


def _full(graph: NodeGraph, shape: Sequence[int], type: str, value: Element) -> LazyArray:
    return LazyArray(graph, shape, type, lambda _: value)


# Loops with a test.


class While:
    """The parts of a `while` equation, from which a loop is put together.

    Attributes:
        translator: The translator of its test and its body.
        params: The parameters of the equation.
        test_constants: The arrays that only the test reads.
        body_constants: The arrays that only the body reads.
        firsts: The carried arrays before the first trip.
    """

    def __init__(
        self, translator: Translator, equation: JaxprEqn, operands: Sequence[LazyArray]
    ) -> None:
        self.translator = translator
        self.params = equation.params
        body_start = self.params["cond_nconsts"]
        carry_start = body_start + self.params["body_nconsts"]
        self.test_constants = operands[:body_start]
        self.body_constants = operands[body_start:carry_start]
        self.firsts = list(operands[carry_start:])

    def test(self, carried: _Arrays) -> LazyArray:
        """Return whether these values call for another trip."""
        (flags,) = self.translator.run(self.params["cond_jaxpr"], [*self.test_constants, *carried])
        return flags

    def trip(self, carried: _Arrays, going: Node, rules: Mapping[int, Rule] = {}) -> _Arrays:
        """Return the carried arrays after a trip. A lane that is not `going` keeps its values.

        `rules` are those of `InPlace`, if any. They mask their own writes.
        """
        with self.translator.inside(going):
            operands = [*self.body_constants, *carried]
            results = self.translator.run(self.params["body_jaxpr"], operands, rules)
        return [
            new if share_memory(new, old) else blend(going, new, old)
            for new, old in zip(results, carried, strict=True)
        ]


def _while(
    translator: Translator, equation: JaxprEqn, *operands: LazyArray, lent: Collection[int] = ()
) -> _Arrays:
    """Return the results of a `while`. It may overwrite the carried arrays at the places `lent`."""
    parts = While(translator, equation, operands)
    loop = SequentialLoop(translator.graph, parts.firsts, translator.depth + 1, lent=lent)
    flags = parts.test(loop.carried)
    if _runs_once_at_most(equation):
        # Work that the loop does not change must stay inside it, or it would never be skipped.
        parts.body_constants = list(map(loop.pinned, parts.body_constants))

    # A `vmap` inside the function of one lane gives the test a flag for each member of its batch.
    if flags.shape:
        going = reduced("or", flags, range(len(flags.shape))).at(()) & translator.active
        pairs = zip(parts.trip(loop.carried, going), loop.carried, strict=True)
        followings = [_blend_members(flags, new, old) for new, old in pairs]
    else:
        going = flags.at(()) & translator.active
        followings = parts.trip(loop.carried, going, InPlace(equation).rules)
    lasts, _ = loop.close(followings, going)
    return lasts


def _runs_once_at_most(loop: JaxprEqn) -> bool:
    """Return whether a `while` is really a branch: its test is a flag that its body clears."""
    test = loop.params["cond_jaxpr"].jaxpr
    body = loop.params["body_jaxpr"].jaxpr
    carried = test.invars[loop.params["cond_nconsts"] :]
    return any(
        variable is test.outvars[0] and isinstance(following, Literal) and not following.val
        for variable, following in zip(carried, body.outvars, strict=True)
    )


def _blend_members(flags: LazyArray, if_true: LazyArray, if_false: LazyArray) -> LazyArray:
    """Return a choice between two arrays, by `flags` that have only their leading axes."""

    def element(index: Index) -> Element:
        flag = flags.at(index[: len(flags.shape)])
        return choose(flag, if_true.at(index), if_false.at(index))

    return if_true.like(element)


# Loops of a known length.


def _scan(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> _Arrays:
    """Return the last carried arrays of a `scan`, and then its stacked outputs."""
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    reverse = equation.params["reverse"]
    constant_count, carry_count = scan_counts(equation)
    input_start = constant_count + carry_count
    constants = operands[:constant_count]
    firsts = list(operands[constant_count:input_start])
    inputs = operands[input_start:]
    if length == 0:  # the outputs have no elements, and so need no value
        return firsts + [
            _full(translator.graph, shape_of(empty), type_of(empty), None)
            for empty in equation.outvars[carry_count:]
        ]

    # A short scan over integers is taken for a search, such as an interpolation makes for the
    # interval of each point. Written out, it joins the loop over the points, and so stays with the
    # rest of the work on each.
    carries_integers = all("int" in first.type for first in firsts)
    is_search = carries_integers and length * _count_operations(body) <= _MAX_UNROLLED_SCAN
    is_written_out = length == 1 or is_search
    rules = {} if is_written_out else InPlace(equation).rules

    def trip(carried: _Arrays, rows: _Arrays) -> tuple[_Arrays, _Arrays]:
        results = translator.run(body, [*constants, *carried, *rows], rules)
        return results[:carry_count], results[carry_count:]

    if is_written_out:
        lasts, outputs = _scan_written_out(trip, firsts, inputs, length, reverse)
    else:
        lasts, outputs = _scan_in_a_loop(translator, trip, firsts, inputs, length, reverse)
    return lasts + outputs


def _cumulative(kind: str, translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
    """Return the running sum, or another running fold, as a scan along the axis."""
    if 0 in x.shape:
        return x
    axis = equation.params["axis"]
    reverse = equation.params["reverse"]
    length = x.shape[axis]
    later_axes = range(axis + 1, len(x.shape))
    rows = transposed(x, (axis, *range(axis), *later_axes))
    first = _full(x.graph, rows.shape[1:], x.type, identity(x.graph, kind, x.type))

    def trip(carried: _Arrays, inputs: _Arrays) -> tuple[_Arrays, _Arrays]:
        (before,) = carried
        (row,) = inputs
        total = row.like(lambda index: COMBINE[kind](before.at(index), row.at(index)))
        return [total], [total]

    if loops(x.walks[axis], length):
        _, (totals,) = _scan_in_a_loop(translator, trip, [first], [rows], length, reverse)
    else:
        _, (totals,) = _scan_written_out(trip, [first], [rows], length, reverse)
    return transposed(totals, (*range(1, axis + 1), 0, *later_axes))


def _scan_written_out(
    trip: _ScanTrip, firsts: _Arrays, inputs: Sequence[LazyArray], length: int, reverse: bool
) -> tuple[_Arrays, _Arrays]:
    """Return a scan's last carried arrays and its outputs, with each trip as code of its own."""
    carried = firsts
    rows_by_position: list[_Arrays] = [[]] * length
    positions = reversed(range(length)) if reverse else range(length)
    for position in positions:
        rows = [_row(x, position, x.depth) for x in inputs]
        carried, rows_by_position[position] = trip(carried, rows)
    return carried, [stacked(rows, 0) for rows in zip(*rows_by_position, strict=True)]


def _scan_in_a_loop(
    translator: Translator,
    trip: _ScanTrip,
    firsts: _Arrays,
    inputs: Sequence[LazyArray],
    length: int,
    reverse: bool,
) -> tuple[_Arrays, _Arrays]:
    """Return a scan's last carried arrays, and its outputs, which each trip writes to memory."""
    loop = SequentialLoop(translator.graph, firsts, translator.depth + 1, trips=length)
    position = loop.position * -1 + (length - 1) if reverse else loop.position
    with translator.inside(translator.active):
        # `stored` works each input out once, into memory, from which the trips read their rows.
        input_rows = [_row(x.stored(), position, loop.depth) for x in inputs]
        followings, rows = trip(loop.carried, input_rows)

    memories = [memory_for((length, *row.shape), row.type) for row in rows]
    stores = [
        row.write(memory, start=position * math.prod(row.shape))
        for row, memory in zip(rows, memories, strict=True)
    ]
    lasts, done = loop.close(followings, None, *stores)
    outputs = [
        from_buffer(Buffer(memory, done), (length, *row.shape), row.type)
        for row, memory in zip(rows, memories, strict=True)
    ]
    return lasts, outputs


def _row(x: LazyArray, position: Position, depth: int | None) -> LazyArray:
    """Return x[position], as an array that changes with the loops down to this depth."""
    row = LazyArray(
        x.graph, x.shape[1:], x.type, lambda index: x.at((position, *index)), x.walks[1:]
    )
    row.depth = depth
    return row


# Changing a carried array in place.


class _ArrayUpdate(NamedTuple):
    """One change to a carried array, within a trip.

    Attributes:
        equation: The equation that makes the array's next version.
        operand: The place of the present version among that equation's operands.
        reads: The earlier equations that read the present version.
    """

    equation: JaxprEqn
    operand: int
    reads: list[JaxprEqn]


class _LoopBody(NamedTuple):
    """The `jaxpr` of a loop's trip, whose inputs begin with constants and then carried arrays."""

    jaxpr: Jaxpr
    constant_count: int
    carry_count: int


class InPlace:
    """The special rules by which a `while` or a `scan` changes its large arrays without copies.

    All versions of such an array share one memory. So whatever is read from a version is copied out
    at once, and the next write waits for those copies.

    Attributes:
        rules: A rule for each equation of the body that touches such an array, by its `id`.
    """

    def __init__(self, loop: JaxprEqn) -> None:
        self.rules: dict[int, Rule] = {}
        # The lanes of a `while` end at different trips, and must write nothing after that.
        self._is_masked = loop.primitive.name == "while"
        # For each memory, the effects that have copied from it since it was last written.
        self._copies: dict[Memory, list[Node]] = collections.defaultdict(list)
        # For each inner loop, by its `id`, the places of the operands that it changes in place.
        self._lent: dict[int, list[int]] = collections.defaultdict(list)

        for carry in range(_body_of(loop).carry_count):
            for equation, operand, reads in _updates_in_place(loop, carry):
                self.rules |= dict.fromkeys(map(id, reads), self._read)
                if equation.primitive.name == "while":
                    self._lent[id(equation)].append(operand)
                    self.rules[id(equation)] = self._lend
                else:
                    self.rules[id(equation)] = self._write

    def _read(
        self, translator: Translator, equation: JaxprEqn, array: LazyArray, *indices: LazyArray
    ) -> LazyArray:
        """Return a part of the array as a copy, which is made before the next change."""
        usual_rule = translator.rules[equation.primitive.name]
        part = usual_rule(translator, equation, array, *indices)
        copy = part.copy()
        self._copies[_buffer_of(array).memory].append(copy.ready)
        return from_buffer(copy, part.shape, part.type)

    def _write(
        self, translator: Translator, equation: JaxprEqn, array: LazyArray, *operands: LazyArray
    ) -> LazyArray:
        """Overwrite one window of the array, and return the array as it then is."""
        graph = array.graph
        array = self._after_reads(array)
        memory, ready = _buffer_of(array)
        patch = patch_of(equation, array, *operands)

        is_written = patch.is_valid
        if self._is_masked:
            is_written &= translator.active
        # The write must wait until the array is ready, which it does by reading the old value. A
        # constant flag would let the choice below drop that read, so the flag is pinned.
        is_written = graph.node("pin", BOOL, is_written, ready)

        def element(index: Index) -> Element:
            axes = zip(patch.corner, index, strict=True)
            old = array.at(tuple(start + position for start, position in axes))
            return choose(is_written, patch.new_element(index, old), old)

        window = LazyArray(graph, patch.sizes, array.type, element)
        written = window.write(memory, flatten(tuple(patch.corner), array.shape), array.shape)
        return from_buffer(Buffer(memory, graph.after(ready, written)), array.shape, array.type)

    def _lend(self, translator: Translator, inner_loop: JaxprEqn, *arrays: LazyArray) -> _Arrays:
        """Return the results of an inner `while`, which changes the arrays in the same memory."""
        places = self._lent[id(inner_loop)]
        operands = [
            self._after_reads(array) if place in places else array
            for place, array in enumerate(arrays)
        ]
        lent = [place - _first_carried_operand(inner_loop) for place in places]
        return _while(translator, inner_loop, *operands, lent=lent)

    def _after_reads(self, array: LazyArray) -> LazyArray:
        """Return the same array, ready only once all the copies from its memory have been made."""
        memory, ready = _buffer_of(array)
        ready = array.graph.after(ready, *self._copies.pop(memory, ()))
        return from_buffer(Buffer(memory, ready), array.shape, array.type)


def _updates_in_place(loop: JaxprEqn, carry: int) -> list[_ArrayUpdate]:
    """Return the changes that a trip makes to a carried array, or none if it must be copied.

    Its versions must form one chain, from the body's input to its output. Each may be read only in
    small parts, and only before the one equation that makes the next version.
    """
    body, constant_count, _ = _body_of(loop)
    version = body.invars[constant_count + carry]
    if is_carried_as_scalars(shape_of(version)) or _test_needs_a_copy(loop, carry):
        return []

    updates = []
    while version is not body.outvars[carry]:
        users = [equation for equation in body.eqns if _places_of(version, equation.invars)]
        if not users or _places_of(version, body.outvars):
            return []

        *reads, writer = users
        place, *further_places = _places_of(version, writer.invars)
        following = _next_version(writer, place)
        if further_places or following is None:
            return []
        if not all(_is_small_read(read, version) for read in reads):
            return []
        updates.append(_ArrayUpdate(writer, place, reads))
        version = following
    return updates


def _next_version(equation: JaxprEqn, place: int) -> Var | None:
    """Return the result that an equation can make in the memory of its operand at this place."""
    if equation.primitive.name == "while":
        carry = place - _first_carried_operand(equation)
        is_in_place = carry >= 0 and _updates_in_place(equation, carry)
        return equation.outvars[carry] if is_in_place else None

    if place != 0:
        return None
    window = lone_update(equation)
    result = equation.outvars[0]
    return result if window is not None and _is_small_part(window, result) else None


def _test_needs_a_copy(loop: JaxprEqn, carry: int) -> bool:
    """Return whether a loop has a test that reads this array, or a test for each of a batch."""
    if loop.primitive.name != "while":
        return False
    test = loop.params["cond_jaxpr"].jaxpr
    if shape_of(test.outvars[0]):  # under a `vmap` inside the function of one lane
        return True
    variable = test.invars[loop.params["cond_nconsts"] + carry]
    return any(_places_of(variable, equation.invars) for equation in test.eqns)


def _is_small_read(equation: JaxprEqn, array: Var) -> bool:
    """Return whether an equation takes a small part of the array, and has no other use for it."""
    if equation.primitive.name not in _PARTIAL_READS or _places_of(array, equation.invars) != [0]:
        return False
    return _is_small_part(shape_of(equation.outvars[0]), array)


def _is_small_part(shape: Sequence[int], array: Var) -> bool:
    return 0 < math.prod(shape) <= _MAX_SHARE_IN_PLACE * math.prod(shape_of(array))


def _body_of(loop: JaxprEqn) -> _LoopBody:
    """Return the body of a `while` or of a `scan`."""
    params = loop.params
    if loop.primitive.name == "while":
        return _LoopBody(params["body_jaxpr"].jaxpr, params["body_nconsts"], len(loop.outvars))
    return _LoopBody(params["jaxpr"].jaxpr, *scan_counts(loop))


def _first_carried_operand(while_loop: JaxprEqn) -> int:
    return len(while_loop.invars) - len(while_loop.outvars)


def _places_of(variable: Var, atoms: Sequence[Var | Literal]) -> list[int]:
    return [place for place, atom in enumerate(atoms) if atom is variable]


def _buffer_of(array: LazyArray) -> Buffer:
    assert array.buffer
    return array.buffer


RULES: dict[str, Rule] = {
    **dict.fromkeys(_CALLS.split(), _call),
    **dict.fromkeys([*STEERING, "linear_solve", "vprim"], _expand_equinox),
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
