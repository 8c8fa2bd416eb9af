"""Calls, branches and loops. Lanes that take different paths are masked."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import (
    Buffer,
    LazyArray,
    constant_element,
    from_buffer,
    memory_for,
    type_name,
)
from lmjax.kernel.nodes import INDEX, Node
from lmjax.kernel.positions import Position, loops
from lmjax.kernel.rules.in_place import InPlace
from lmjax.kernel.rules.reductions import COMBINE, identity, reduced
from lmjax.kernel.rules.reindexing import stacked, transposed
from lmjax.kernel.rules.row_maps import ROWS_PRIMITIVE
from lmjax.kernel.sequential import SequentialLoop, blend, share_memory
from lmjax.kernel.translation import Rule, Translator
from lmjax.tracing.equinox_forms import STEERING, expanded
from lmjax.tracing.graph import HOST_PRIMITIVE, operand_shapes, primitives_in
from lmjax.tracing.jax_versions import scan_counts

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
