"""Writing a graph of nodes as LLVM code, in the order of its schedule.

An `Emitter` keeps the LLVM value of each node that it has written. It is asked for the same roots
outside a loop and again inside it, and each time writes what has become possible, so that no node
is computed in a loop that it does not change with.

A value that varies between lanes is a vector. Any other stays a scalar, and is spread over the
lanes where it meets a vector.

A *pass* is a loop over an axis, and a *trip* is one run of its body. It computes *folds*: sums,
other reductions, or stores. Trips that are written *abreast* have their instructions interleaved,
so that the processor can overlap them. A *product table* is a fold of all the sums Σₖ aᵢₖ bⱼₖ,
where those are too many for the registers. Its factors are stored `TILE` trips at a time, as a
*tile*, and then multiplied.
"""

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

# A sum of more terms than this is taken in blocks, which keeps its rounding small.
_MAX_FLAT_SUM = 256
# A sum of n terms has blocks of max(√n, this) terms.
_MIN_BLOCK = 64
# The limit on the trips of a loop that has none.
_ENDLESS = 2**62


class Emitter:
    """A writer of nodes into one function.

    Attributes:
        storage: The layout of the arrays.
        code: The function.
        may_go_on: A function that writes the test of whether a loop with no limit may make another
            trip. That is how Ctrl-C stops a kernel.
        interleaves: Whether several trips of a pass may be written abreast.
        known: The `Value` of each node that has been written, or None for an effect or a constant.
        counters: A bit mask, with one bit set for each loop that is open.
    """

    def __init__(
        self, storage: Storage, may_go_on: Callable[[], Value], interleaves: bool = False
    ) -> None:
        self.storage = storage
        self.code = storage.code
        self.may_go_on = may_go_on
        self.interleaves = interleaves
        self.known: dict[Node, Any] = {}
        self.counters = 0
        self._lasts: dict[Node, Value] = {}  # by a "carry" node, its value after its loop

    def emit(self, roots: Sequence[Node]) -> None:
        """Write all that the roots need, as far as the open loops allow."""
        for step in steps(roots, self.counters, self.known):
            if isinstance(step, list):
                self._write_pass(step)
            else:
                self.known[step] = self._write_node(step)

    @contextlib.contextmanager
    def inside(self, counter: Node, index: Value) -> Iterator[None]:
        """Open the body of a loop at this index. What is written in it is forgotten after it."""
        known_outside = len(self.known)
        counters_outside = self.counters
        self.counters |= counter.counters
        self.known[counter] = index.convert("trunc", "i32")
        yield
        while len(self.known) > known_outside:
            self.known.popitem()
        self.counters = counters_outside

    def type_of(self, node: Node, varies: bool) -> str:
        return self.storage.lanes_of(scalar_type(node.type), varies)

    def value(self, node: Node, varies: bool) -> Value:
        """Return the value of a constant or a written node, in every lane if it is to vary."""
        type = self.type_of(node, varies)
        if node.op == "const":
            return self.code.constant(node.data, type)
        return self.known[node].spread(type)

    # Single nodes.

    def _write_node(self, node: Node) -> Value | None:
        """Write a node whose arguments are known, and return its value if it needs one."""
        op = node.op
        if op == "loop":
            self._write_loop(node.data)
        elif op == "routine":
            self._write_routine(node.data)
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
            pinned, _ = node.args
            return self.value(pinned, pinned.varies)
        if op == "count_lanes":
            (flag,) = node.args
            bits = self.value(flag, True).as_bits().convert("zext", WORD)
            return bits.intrinsic("ctpop").convert("trunc", "i32")

        operands = [self.value(arg, node.varies) for arg in node.args]
        type = self.type_of(node, node.varies)
        if op == "select" and self.storage.target.is_x86 and would_branch(node, type):
            return select_bits(*operands)
        return instruction(self.code, node, type, operands)

    def _load(self, node: Node) -> Value:
        memory, offset = node.data
        return self.storage.load(memory, offset, self._index(node))

    def _store(self, node: Node) -> None:
        """Write a "store" node."""
        memory, offset = node.data
        index = self._index(node)
        self.storage.store(memory, offset, index, self.value(node.args[0], memory.varies))

    def _index(self, access: Node) -> Value | None:
        """Return the part of the place of a load or a store that is not constant, if any is."""
        address = access.address
        return None if address is None else self.value(address, address.varies)

    # Passes over an axis.

    def _write_pass(self, folds: list[Node]) -> None:
        """Write one loop for all of these folds."""
        trip = Trip(folds, self.known)
        totals = self._fold(trip, trip.counter.length)
        self.known.update(dict.fromkeys(folds))
        self.known.update(zip(trip.valued_folds, totals, strict=True))

    def _fold(self, trip: Trip, length: int) -> list[Value]:
        """Write a pass of this many trips, and return the totals of its folds that have values."""
        firsts = [
            self.value(identity(fold.graph, fold.fold_kind, fold.type), fold.varies)
            for fold in trip.valued_folds
        ]
        if not trip.tables and length <= _MAX_FLAT_SUM:
            return self._write_trips(trip, self.code.constant(0), length, firsts)

        for table in trip.tables.values():
            self.storage.clear(table.total)
        totals = self._fold_in_blocks(trip, length, firsts)
        for table in trip.tables.values():
            if table.is_symmetric:
                side, _ = table.shape
                self._call(routines.mirror, [side], self.storage.cells(table.total))
        return totals

    def _fold_in_blocks(self, trip: Trip, length: int, firsts: list[Value]) -> list[Value]:
        """Write a pass as a loop over blocks of trips, and return its totals.

        A sum starts afresh in each block, and the block's sum is then added to the total. Any other
        fold just goes on. A product table stores a block's factors as a tile, and then adds that.
        """
        size = TILE if trip.tables else max(math.isqrt(length), _MIN_BLOCK)
        sums = [place for place, fold in enumerate(trip.valued_folds) if fold.fold_kind == "add"]
        with self.code.count(0, length, *firsts, step=size) as blocks:
            count = (self.code.constant(length) - blocks.index).at_most(size)
            starts = list(blocks.values)
            for place in sums:
                starts[place] = firsts[place]
            ends = self._write_trips(trip, blocks.index, count, starts)

            blocks.following = list(ends)
            for place in sums:
                blocks.following[place] = blocks.values[place] + ends[place]
            for table in trip.tables.values():
                self._add_tile(table, count)
        return blocks.values

    def _add_tile(self, table: ProductTable, count: Value) -> None:
        """Add the products of the first `count` rows of a table's tile to its total."""
        storage = self.storage
        sizes = (*table.shape, table.is_symmetric, storage.target.has_many_registers)
        total = storage.cells(table.total)
        self._call(routines.add_tile, sizes, total, storage.cells(table.tile), count)

    def _write_trips(
        self, trip: Trip, start: Value, count: Value | int, totals: list[Value]
    ) -> list[Value]:
        """Write `count` trips from the index `start`, and return what the totals then are.

        If it pays, they are taken several abreast, and only the remainder one by one.
        """
        abreast = trip.abreast() if self.interleaves else 1
        done: Value | int = 0
        if abreast > 1:
            done = count // abreast * abreast
            with self.code.count(0, done, *totals, step=abreast) as loop:
                rows = [loop.index + i for i in range(abreast)]
                loop.following = self._write_abreast(trip, start, rows, loop.values)
            totals = loop.values
        if done == count:  # which can be known only if both are Python's integers
            return totals

        with (
            self.code.count(done, count, *totals) as loop,
            self.inside(trip.counter, start + loop.index),
        ):
            loop.following = self._write_trip(trip, loop.index, loop.values)
        return loop.values

    def _write_trip(self, trip: Trip, row: Value, totals: list[Value]) -> list[Value]:
        """Write one trip, whose place in its block is `row`, and return the totals after it."""
        self.known.update(zip(trip.totals, totals, strict=True))
        self._finish_trip(trip, row)
        return [
            self._where_counted(self.value(after, total.varies), before)
            for after, total, before in zip(trip.sums, trip.totals, totals, strict=True)
        ]

    def _write_abreast(
        self, trip: Trip, start: Value, rows: list[Value], totals: list[Value]
    ) -> list[Value]:
        """Write the trips at these rows of a block interleaved, and return the totals after all."""
        emitters = [self._fork(trip.counter, start + row) for row in rows]
        for node, emitter in itertools.product(trip.independent(), emitters):
            emitter.known[node] = emitter._write_node(node)

        # Each total takes all its terms at once, so that it is loaded and stored once.
        results = []
        for total, after, running in zip(trip.totals, trip.sums, totals, strict=True):
            for emitter in emitters:
                emitter.known[total] = running
                emitter.emit([after])
                running = emitter.value(after, total.varies)
            results.append(running)

        for emitter, row in zip(emitters, rows, strict=True):
            emitter._finish_trip(trip, row)
        return results

    def _fork(self, counter: Node, index: Value) -> "Emitter":
        """Return an emitter for one of several trips that are open at once, as `inside` cannot."""
        fork = Emitter(self.storage, self.may_go_on)
        fork.known = self.known | {counter: index.convert("trunc", "i32")}
        fork.counters = self.counters | counter.counters
        fork._lasts = self._lasts
        return fork

    def _finish_trip(self, trip: Trip, row: Value) -> None:
        """Write whatever is left of a trip, and store its factors in this row of each tile."""
        self.emit(trip.roots)
        for fold, table in trip.tables.items():
            row_start = row * (table.tile.size // TILE)
            for number, factor in enumerate(fold.args):
                value = self._where_counted(self.value(factor, True), 0)
                self.storage.store(table.tile, table.place(number), row_start, value)

    def _where_counted(self, value: Value, otherwise: Value | float) -> Value:
        """Return `value` in the lanes that this trip counts, which here are all of them.

        A subclass in `driver` overrides this, since some of its lanes repeat points.
        """
        return value

    # Sequential loops and routines.

    def _write_loop(self, parts: LoopParts) -> None:
        """Write a sequential loop, and keep the last value of each scalar that it carries."""
        for copy in parts.copies:
            self.storage.copy(copy.memory, copy.first)
        carried = [carry.node for carry in parts.carries]
        followings = [carry.following for carry in parts.carries]
        firsts = [self.value(carry.first, True) for carry in parts.carries]

        with (
            self.code.count(0, parts.trips or _ENDLESS, *firsts) as loop,
            self.inside(parts.counter, loop.index),
        ):
            self.known.update(zip(carried, loop.values, strict=True))
            if parts.going is not None:
                self.emit([parts.going])
                loop.only_while(self.value(parts.going, True).as_bits().ne(0))
            if parts.trips is None:
                loop.only_while(self.may_go_on())

            self.emit([*followings, parts.effects])
            loop.following = [self.value(node, True) for node in followings]
            for copy in parts.copies:
                self.storage.copy(copy.memory, copy.following)
        self._lasts.update(zip(carried, loop.values, strict=True))

    def _write_routine(self, call: routines.RoutineCall) -> None:
        """Write a call of a routine for each matrix of its batch."""
        self.storage.copy(call.memories[0], call.source)
        for number in self.code.each(0, call.batch):
            matrices = [
                self.storage.cells(memory).after(number * (memory.size // call.batch))
                for memory in call.memories
            ]
            self._call(call.routine, call.sizes, *matrices)

    def _call(
        self, routine: Callable[..., None], sizes: Sequence[int], *operands: Cells | Value
    ) -> None:
        """Call a routine on arrays and words. It is written once for each type and set of sizes."""
        words = [routine.__name__, suffix_of(operands[0].type), *(str(int(size)) for size in sizes)]
        name = ROUTINE_PREFIX + "_".join(words)
        arguments = [
            operand.pointer if isinstance(operand, Cells) else operand for operand in operands
        ]

        module = self.code.module
        if name not in module.definitions:
            types = [argument.type for argument in arguments]
            with module.function(name, "void", *types) as (code, received):
                routine(code, *sizes, *map(_as_received, operands, received))
        self.code.call("void", name, *arguments)


def _as_received(operand: Cells | Value, argument: Value) -> Cells | Value:
    """Return an operand as the routine sees it, through its own argument."""
    if isinstance(operand, Cells):
        return Cells(argument, operand.type, operand.stride)
    return argument
