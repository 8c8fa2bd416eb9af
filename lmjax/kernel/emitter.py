"""Writing a graph of nodes as LLVM code, in the order of its schedule."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lmjax.kernel import routines
from lmjax.kernel.assembly import WORD, Cells, Value, scalar_type, suffix_of
from lmjax.kernel.callees import write_call
from lmjax.kernel.machine import ROUTINE_PREFIX, instruction, select_bits, would_branch
from lmjax.kernel.nodes import EFFECT, Node
from lmjax.kernel.routines import TILE, ProductTable
from lmjax.kernel.rules.reductions import identity
from lmjax.kernel.schedule import Trip, steps
from lmjax.kernel.sequential import LoopParts
from lmjax.kernel.storage import Storage

_MAX_FLAT_SUM = 256  # terms; a longer sum is taken in blocks, which keeps its rounding small


class Emitter:
    def __init__(
        self, storage: Storage, may_go_on: Callable[[], Value], interleaves: bool = False
    ) -> None:
        self.storage, self.code = storage, storage.code
        self.may_go_on, self.interleaves = may_go_on, interleaves
        self.known: dict[Node, Any] = {}
        self.counters = 0
        self._lasts: dict[Node, Value] = {}

    def emit(self, roots: Sequence[Node]) -> None:
        """All that the roots need and that the loops entered so far allow."""
        for step in steps(roots, self.counters, self.known):
            if isinstance(step, list):
                self._pass(step)
            else:
                self.known[step] = self._define(step)

    @contextlib.contextmanager
    def inside(self, counter: Node, index: Value) -> Iterator[None]:
        """What is defined in a loop's body is forgotten after it."""
        count, outside = len(self.known), self.counters
        self.counters |= counter.counters
        self.known[counter] = index.convert("trunc", "i32")
        yield
        while len(self.known) > count:
            self.known.popitem()
        self.counters = outside

    def type_of(self, node: Node, varies: bool) -> str:
        return self.storage.lanes_of(scalar_type(node.type), varies)

    def value(self, node: Node, varies: bool) -> Value:
        type = self.type_of(node, varies)
        if node.op != "const":
            return self.known[node].spread(type)
        return self.code.constant(node.data, type)

    def _define(self, node: Node) -> Value | None:
        op, args = node.op, node.args
        if op == "loop":
            self._sequential(node.data)
        elif op == "routine":
            self._routine(node.data)
        elif op == "rows":
            write_call(self.storage, node.data)
        elif op == "store":
            self._store(node)
        if node.type == EFFECT or op == "const":
            return None
        if op == "load":
            return self._load(node)
        if op == "last":
            return self._lasts[node.data]
        if op == "pin":
            return self.value(args[0], args[0].varies)
        if op == "count_lanes":
            flags = self.value(args[0], True).as_bits()
            return flags.convert("zext", WORD).intrinsic("ctpop").convert("trunc", "i32")
        operands = [self.value(arg, node.varies) for arg in args]
        if op == "select" and self.storage.target.is_x86 and would_branch(node, operands[1].type):
            return select_bits(*operands)
        return instruction(self.code, node, self.type_of(node, node.varies), operands)

    def _load(self, node: Node) -> Value:
        (memory, offset), (_, *address) = node.data, node.args
        index = self.value(address[0], address[0].varies) if address else None
        return self.storage.load(memory, offset, index)

    def _store(self, node: Node) -> None:
        (memory, offset), (value, *address) = node.data, node.args
        index = self.value(address[0], address[0].varies) if address else None
        self.storage.store(memory, offset, index, self.value(value, memory.varies))

    def _pass(self, folds: list[Node]) -> None:
        """One loop for all of these folds."""
        trip = Trip(folds, self.known)
        totals = self._totals(trip, trip.counter.data[0])
        valued = [total.data for total in trip.totals]
        self.known.update(dict.fromkeys(folds) | dict(zip(valued, totals, strict=True)))

    def _totals(self, trip: Trip, length: int) -> list[Value]:
        tables, valued = list(trip.tables.values()), [total.data for total in trip.totals]
        firsts = [self.value(identity(f.graph, f.data[1], f.type), f.varies) for f in valued]
        for table in tables:
            self.storage.clear(table.total)
        if not tables and length <= _MAX_FLAT_SUM:
            return self._trips(trip, self.code.constant(0), length, firsts)
        totals = self._blocks(trip, length, tables, firsts)
        for table in tables:
            if table.is_symmetric:
                self._call(routines.mirror, table.shape[:1], self.storage.cells(table.total))
        return totals

    def _blocks(
        self, trip: Trip, length: int, tables: list[ProductTable], firsts: list[Value]
    ) -> list[Value]:
        size = TILE if tables else max(math.isqrt(length), 64)
        is_sum = [total.data.data[1] == "add" for total in trip.totals]
        with self.code.count(0, length, *firsts, step=size) as blocks:
            count = (blocks.index.like(length) - blocks.index).at_most(size)
            triples = list(zip(is_sum, firsts, blocks.values, strict=True))
            parts = self._trips(trip, blocks.index, count, [a if s else b for s, a, b in triples])
            blocks.following = [
                total + part if own else part
                for own, total, part in zip(is_sum, blocks.values, parts, strict=True)
            ]
            for table in tables:
                sizes = *table.shape, table.is_symmetric, self.storage.target.has_many_registers
                cells = map(self.storage.cells, (table.total, table.tile))
                self._call(routines.add_tile, sizes, *cells, count)
        return blocks.values

    def _trips(
        self, trip: Trip, start: Value, count: Value | int, totals: list[Value]
    ) -> list[Value]:
        """Several at a time, and then the remainder."""
        abreast = trip.abreast() if self.interleaves else 1
        done: Value | int = 0
        if abreast > 1:
            done = count // abreast * abreast
            with self.code.count(0, done, *totals, step=abreast) as loop:
                rows = [loop.index + k for k in range(abreast)]
                others = [self._within(trip.counter, start + row) for row in rows]
                for node, other in itertools.product(trip.independent(), others):
                    other.known[node] = other._define(node)
                # Each total takes all its terms at once, so that it is loaded and stored once.
                for place, other in itertools.product(range(len(totals)), others):
                    loop.following[place] = other._add_term(trip, place, loop.following[place])
                for other, row in zip(others, rows, strict=True):
                    other._store_terms(trip, row)
            totals = loop.values
        if done == count:
            return totals
        with (
            self.code.count(done, count, *totals) as loop,
            self.inside(trip.counter, start + loop.index),
        ):
            loop.following = self._finish(trip, loop.values, loop.index)
        return loop.values

    def _within(self, counter: Node, index: Value) -> "Emitter":
        """Like `inside`, for one of several trips that are open at once."""
        other = Emitter(self.storage, self.may_go_on)
        other.known = self.known | {counter: index.convert("trunc", "i32")}
        other.counters, other._lasts = self.counters | counter.counters, self._lasts
        return other

    def _finish(self, trip: Trip, totals: list[Value], row: Value) -> list[Value]:
        """The totals after the trip, whose place in its block is `row`."""
        self.known.update(zip(trip.totals, totals, strict=True))
        self._store_terms(trip, row)
        triples = zip(trip.sums, trip.totals, totals, strict=True)
        return [self._term(self.value(s, t.varies), before) for s, t, before in triples]

    def _add_term(self, trip: Trip, place: int, before: Value) -> Value:
        total, after = trip.totals[place], trip.sums[place]
        self.known[total] = before
        self.emit([after])
        return self.value(after, total.varies)

    def _store_terms(self, trip: Trip, row: Value) -> None:
        """All else that the trip does: its stores, and its row of each product table."""
        self.emit(trip.roots)
        for fold, table in trip.tables.items():
            first = row * (table.tile.size // TILE)
            for number, arg in enumerate(fold.args):
                term = self._term(self.value(arg, True), 0)
                self.storage.store(table.tile, table.place(number), first, term)

    def _term(self, value: Value, otherwise: Value | float) -> Value:
        """`otherwise` is for the lanes that this trip leaves out."""
        return value

    def _sequential(self, parts: LoopParts) -> None:
        for copy in parts.copies:
            self.storage.copy(copy.memory, copy.first)
        carried = [carry.node for carry in parts.carries]
        followings = [carry.following for carry in parts.carries]
        firsts = [self.value(carry.first, True) for carry in parts.carries]
        with (
            self.code.count(0, parts.trips or 2**62, *firsts) as loop,
            self.inside(parts.counter, loop.index),
        ):
            self.known.update(zip(carried, loop.values, strict=True))
            if parts.going is not None:
                self.emit([parts.going])
                loop.only_while(self.value(parts.going, True).as_bits().compare("ne", 0))
            if parts.trips is None:
                loop.only_while(self.may_go_on())
            self.emit([*followings, parts.effects])
            loop.following = [self.value(node, True) for node in followings]
            for copy in parts.copies:
                self.storage.copy(copy.memory, copy.following)
        self._lasts.update(zip(carried, loop.values, strict=True))

    def _routine(self, call: routines.RoutineCall) -> None:
        self.storage.copy(call.memories[0], call.source)
        for number in self.code.each(0, call.batch):
            pairs = (
                (self.storage.cells(memory), memory.size // call.batch) for memory in call.memories
            )
            own = [cells.after(number * size) for cells, size in pairs]
            self._call(call.routine, call.sizes, *own)

    def _call(
        self, routine: Callable[..., None], sizes: Sequence[Any], *operands: Cells | Value
    ) -> None:
        """Each routine is written once for each size and type."""
        kind = suffix_of(operands[0].type)
        words = [routine.__name__, kind, *(str(int(size)) for size in sizes)]
        name = ROUTINE_PREFIX + "_".join(words)
        module = self.code.module
        if name not in module.definitions:
            types = ["ptr" if isinstance(operand, Cells) else WORD for operand in operands]
            with module.function(name, "void", *types) as (code, values):
                pairs = zip(values, operands, strict=True)
                routine(
                    code,
                    *sizes,
                    *(Cells(v, a.type, a.stride) if isinstance(a, Cells) else v for v, a in pairs),
                )
        self.code.call("void", name, *(a.pointer if isinstance(a, Cells) else a for a in operands))
