"""A kernel's outer loop: it takes rows from a job, runs rounds, and writes finished rows back.

The schedule of a kernel of one row: its long passes put their points in the lanes.

The longest are divided among threads too.
"""

import contextlib
from collections.abc import Iterator

from lmjax.kernel import callees
from lmjax.kernel.assembly import (
    WORD,
    Cells,
    Code,
    LoopBlock,
    Module,
    Value,
    suffix_of,
    with_element,
)
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.jobs import Job
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import BOOL, Memory, Node
from lmjax.kernel.row_graph import Round
from lmjax.kernel.rules.reductions import COMBINE
from lmjax.kernel.schedule import Trip
from lmjax.kernel.storage import Storage, memories_of, room_for

MIN_POINTS = 96  # a shorter pass gains less than adding up its lanes costs


class LoneEmitter(Emitter):
    def _totals(self, trip: Trip, length: int) -> list[Value]:
        stores = [node for node in trip.nodes if node.op == "store"]
        loads = [node for node in trip.nodes if node.op == "load"]
        if not (
            length >= MIN_POINTS
            and trip.is_straight
            and all(node.args[1:] and _stride(node.args[1], trip.counter) for node in stores)
            and all(node.args[1:] for node in loads)
        ):
            return super()._totals(trip, length)
        itemsize = 8 if any(node.type == "float64" for node in trip.nodes) else 4
        lanes = self.storage.target.vector_bytes // itemsize
        return _AcrossPoints(self, trip, lanes).added_up()


class _AcrossPoints(Emitter):
    """One pass, whose trips take a vector of points each. The last overlaps the one before."""

    def __init__(self, outer: Emitter, trip: Trip, lanes: int) -> None:
        super().__init__(outer.storage, outer.may_go_on)
        self.known, self.counters, self._lasts = outer.known, outer.counters, outer._lasts
        self.plain, self.trip, self.lanes = outer.storage, trip, lanes
        self.length: int = trip.counter.data[0]
        self.most_threads = self.length * len(trip.nodes) // callees.WORK_OF_A_THREAD
        self.parts = callees.PARTS if self.most_threads > 1 else 1
        self.trips = -(-self.length // (lanes * self.parts))  # of each part
        self.first_trip = self.code.constant(0, "i32")  # of the part that is being written
        self.is_new: Value | None = None  # for each lane, if the last trips repeat some points
        self._tables = [m for table in trip.tables.values() for m in (table.total, table.tile)]
        self._room = sum(room_for(memory, lanes) for memory in self._tables)
        self._all_tables = Memory("uint8", self.parts * self._room, varies=False)

    def added_up(self) -> list[Value]:
        code, self.storage = self.code, self._storage_of(self.code.constant(0))
        totals = self._totals(self.trip, self.trips) if self.parts == 1 else self._by_threads()
        for table in self.trip.tables.values():
            self.plain.clear(table.total)
            for part in code.each(0, self.parts):
                source = self._storage_of(part).cells(table.total)
                target = self.plain.cells(table.total)
                name = f"llvm.vector.reduce.fadd.{suffix_of(source.type)}"
                for place in code.each(0, table.total.size):
                    target[place] = code.call(target.type, name, target[place], source[place])
        return list(map(self._joined, self.trip.totals, totals))

    def _storage_of(self, part: Value) -> Storage:
        """Each part has product tables of its own, with a value for each lane."""
        scratch = self.plain.cells(self._all_tables).at(part * self._room)
        storage = Storage(self.code, scratch, self.plain.target, self.lanes)
        for memory in self._tables:  # so that all parts lay them out alike
            storage.cells(memory)
        return storage

    def _by_threads(self) -> list[Value]:
        code, totals = self.code, self.trip.totals
        results = [code.local(self.type_of(total, True), self.parts) for total in totals]
        visible = [value for value in self.known.values() if value is not None]
        for part in callees.each_part(code, visible, self.most_threads):
            self.storage = self._storage_of(part)
            self.first_trip = (part * self.trips).convert("trunc", "i32")
            for cells, value in zip(results, self._totals(self.trip, self.trips), strict=True):
                cells[part] = value
        with code.count(1, self.parts, *(cells[0] for cells in results)) as loop:
            others = [cells[loop.index] for cells in results]
            loop.following = list(map(self._combined, totals, loop.values, others))
        return loop.values

    def type_of(self, node: Node, varies: bool) -> str:
        return super().type_of(node, True)

    @contextlib.contextmanager
    def inside(self, counter: Node, index: Value) -> Iterator[None]:
        with super().inside(counter, index):
            wanted = (self.first_trip + self.known[counter]) * self.lanes
            first = wanted.at_most(self.length - self.lanes) if self._overlaps else wanted
            numbers = self._numbers(range(self.lanes))
            self.known[counter] = first.spread(numbers.type) + numbers
            if self._overlaps:
                self.is_new = self.known[counter].compare("ge", wanted.spread(numbers.type))
            yield

    @property
    def _overlaps(self) -> bool:
        return self.length < self.parts * self.trips * self.lanes

    def _term(self, value: Value, otherwise: Value | float) -> Value:
        return self.is_new.choose(value, otherwise) if self.is_new else value

    def _load(self, node: Node) -> Value:
        memory, offset = node.data
        cells, index = self.plain.cells(memory).after(offset), self.value(node.args[1], True)
        type = with_element(index.type, cells.type)
        if _stride(node.args[1], self.trip.counter) == 1:
            value = self.code.value(type, f"load {type}, {cells.at(_first(index))}, align 1")
        else:
            value = self.storage.gather(cells, index, varies=False)
        return value.compare("ne", 0) if memory.type == BOOL else value

    def _store(self, node: Node) -> None:
        memory, offset = node.data
        cells = self.plain.cells(memory).after(offset)
        value, index = (self.value(arg, True) for arg in node.args)
        if memory.type == BOOL:
            value = value.convert("zext", with_element(value.type, cells.type))
        stride, first = _stride(node.args[1], self.trip.counter), _first(index)
        if stride == 1:
            self.code.lines.append(f"store {value}, {cells.at(first)}, align 1")
        else:
            for lane in range(self.lanes):
                cells[first + lane * (stride or 0)] = _first(value, lane)

    def _joined(self, total: Node, value: Value) -> Value:
        """The fold of a vector's lanes, by halves."""
        reach = self.lanes
        while reach := reach // 2:
            turned = value.shuffled([lane ^ reach for lane in range(self.lanes)])
            value = self._combined(total, value, turned)
        return _first(value)

    def _combined(self, total: Node, first: Value, second: Value) -> Value:
        other = total.graph.node("total", total.type, *total.args, data=(total.data, "other"))
        both = COMBINE[total.data.data[1]](total, other)
        with Emitter.inside(self, self.trip.counter, self.code.constant(0)):
            self.known.update({total: first, other: second})
            self.emit([both])
            return self.known[both]

    def _numbers(self, numbers: range) -> Value:
        listed = ", ".join(f"i32 {number}" for number in numbers)
        return Value(self.code, f"<{self.lanes} x i32>", f"<{listed}>")


def _first(vector: Value, lane: int = 0) -> Value:
    return vector.shuffled([lane])


def _stride(address: Node, counter: Node) -> int | None:
    """How far it moves from one point to the next, if that is always the same."""
    if address is counter or not address.counters & counter.counters:
        return int(address is counter)
    if address.op not in ("add", "mul"):
        return None
    left, right = (_stride(arg, counter) for arg in address.args)
    if left is None or right is None:
        return None
    if address.op == "add":
        return left + right
    return left * int(address.args[1].data) if address.args[1].op == "const" else None


ENTRY = "run"  # run(job, scratch)


_MAX_IDLE_TRIPS = 8  # of the whole pool, before it is refilled
_MAX_WRITTEN_OUT = 16  # elements of a row that are moved with no loop


def write_kernel(round: Round, gate: int | None, target: Target, width: int) -> tuple[Module, int]:
    """The LLVM code, and the bytes of scratch space that it needs."""
    module = Module()
    with module.function(ENTRY, "void", "ptr", "ptr") as (code, (job, scratch)):
        driver = _Driver(code, job, scratch, round, gate, target, width)
        with _flushing_subnormals(code, target):
            has_many_rows = width > 1 and gate is None  # to repay the compiling of longer code
            kind = Emitter if width > 1 else LoneEmitter
            driver.write(kind(driver.storage, driver.may_go_on, interleaves=has_many_rows))
    return module, driver.storage.size


class _Driver:
    def __init__(
        self,
        code: Code,
        job: Value,
        scratch: Value,
        round: Round,
        gate: int | None,
        target: Target,
        width: int,
    ) -> None:
        self.code, self.job, self.round, self.gate, self.width = (
            code,
            Cells(job, WORD),
            round,
            gate,
            width,
        )
        self.storage = Storage(code, scratch, target, width, self._address)
        self.rows = code.local(WORD, width)
        self.claimed = code.local(WORD, 2)  # the next row of this thread's, and where they end

    def may_go_on(self) -> Value:
        return self.job.fetch(Job.STOP).eq(0)

    def write(self, emitter: Emitter) -> None:
        code, round, storage = self.code, self.round, self.storage
        emitter.emit([round.effect])  # what all rows share
        self.claimed[0] = self.claimed[1] = 0
        patience = min(int(self.width * round.trips_per_round()), _MAX_IDLE_TRIPS * self.width)
        storage.cells(round.patience)[0] = patience
        every_lane = 2**self.width - 1
        with code.repeat(code.constant(0)) as rounds:
            (still_busy,) = rounds.values  # a bit for each lane, as in all these words
            new = self._refill(still_busy.binary("xor", every_lane))
            busy = still_busy.binary("or", new)
            rounds.only_while(busy.compare("ne", 0))
            self._set_flags(round.new, new)
            self._set_flags(round.busy, busy)
            with emitter.inside(round.counter, code.constant(0)):
                emitter.emit([round.effect])
            rounds.only_while(self.may_go_on())
            done = storage.load(round.done, 0, None).as_bits().convert("zext", WORD)
            with self._each_lane(done) as loop:
                for place, memory in enumerate(round.outputs, len(round.inputs)):
                    self._transfer(memory, place, self.rows[loop.index], loop.index)
            rounds.following = [busy.binary("xor", done)]

    def _refill(self, empty: Value) -> Value:
        """Gives a row to each of these lanes, as far as the rows go. Returns those that got one."""
        code, round = self.code, self.round
        used = set(memories_of(round.nodes))
        with self._each_lane(empty, code.constant(0)) as loop:
            lane, (filled,) = loop.index, loop.values
            row = self.rows[lane] = self._next_row()
            with code.when(row < 0, rarely=True):  # nothing is left to wait for
                self.storage.cells(round.patience)[0] = 2**31 - 1
            loop.only_while(row > -1)
            for place, memory in enumerate(round.inputs):
                if memory.varies and memory in used:
                    self._transfer(memory, place, row, lane)
            loop.following = [filled.binary("or", code.constant(1).binary("shl", lane))]
        return filled

    @contextlib.contextmanager
    def _each_lane(self, bits: Value, *firsts: Value) -> Iterator[LoopBlock]:
        """A loop over the lanes whose bits are set. A test of each would often be mispredicted."""
        code = self.code
        with code.repeat(bits, *firsts) as whole:
            left, *values = whole.values
            whole.only_while(left.compare("ne", 0))
            lane = left.intrinsic("cttz", code.constant(1, "i1"))
            loop = LoopBlock(code, whole.end, values, list(values), lane)
            yield loop
            whole.following = [left & (left - 1), *loop.following]

    def _set_flags(self, memory: Memory, bits: Value) -> None:
        flags = bits.convert("trunc", f"i{self.width}")
        self.storage.store(
            memory, 0, None, flags.convert("bitcast", self.storage.lanes_of("i1", True))
        )

    def _address(self, place: int, row: Value | None = None) -> Value:
        first = Cells(self.job.pointer, "ptr")[Job.OPERANDS + 2 * place]
        return (
            first
            if row is None
            else Cells(first, "i8").at(row * self.job[Job.OPERANDS + 2 * place + 1])
        )

    def _transfer(self, memory: Memory, place: int, row: Value, lane: Value) -> None:
        """An input's row into a lane, or a lane into an output's row."""
        lanes = self.storage.cells(memory, by_lane=True)
        lanes, own = Cells(lanes.at(lane), lanes.type), Cells(self._address(place, row), lanes.type)

        def move(first: Value | int, count: int) -> None:
            in_lanes, in_row = lanes.after(first * self.width), own.after(first)
            for k in range(count):
                if place < len(self.round.inputs):
                    in_lanes[k * self.width] = in_row[k]
                else:
                    in_row[k] = in_lanes[k * self.width]

        looped = 0 if memory.size <= _MAX_WRITTEN_OUT else memory.size - memory.size % 8
        for first in self.code.each(0, looped, 8) if looped else ():
            move(first, 8)
        move(looped, memory.size - looped)

    def _next_row(self) -> Value:
        """The next row that the gate lets through, or -1."""
        code, job, claimed = self.code, self.job, self.claimed
        found = code.local(WORD)
        found[0] = -1
        with code.repeat() as search:
            with code.when(claimed[0].eq(claimed[1])):
                first = claimed[0] = job.fetch_add(Job.NEXT, job[Job.CLAIM])
                claimed[1] = first + job[Job.CLAIM]
            row = claimed[0]
            search.only_while(row < job[Job.COUNT])
            claimed[0] = row + 1
            is_open = (
                code.constant(1, "i1")
                if self.gate is None
                else Cells(self._address(self.gate, row), "i32")[0].eq(0)
            )
            found[0] = is_open.choose(row, -1)
            search.only_while(is_open.eq(0))
        return found[0]


@contextlib.contextmanager
def _flushing_subnormals(code: Code, target: Target) -> Iterator[None]:
    """As XLA's threads do. Some processors also take a hundred times as long over them."""
    if target.is_x86:
        flags = code.local("i32")
        code.call("void", "llvm.x86.sse.stmxcsr", flags.pointer)
        before = flags[0]
        flags[0] = before.binary("or", 0x8040)
        code.call("void", "llvm.x86.sse.ldmxcsr", flags.pointer)
        yield
        flags[0] = before
        code.call("void", "llvm.x86.sse.ldmxcsr", flags.pointer)
    else:
        before = code.call(WORD, "llvm.aarch64.get.fpcr")
        code.call("void", "llvm.aarch64.set.fpcr", before.binary("or", 1 << 24))
        yield
        code.call("void", "llvm.aarch64.set.fpcr", before)
