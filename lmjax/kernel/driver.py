"""A kernel's entry point, with its loop over rows.

A *row* is one item of a batch, such as one fit, and the lanes are a *pool* with a row in each. A
*trip* is one run of a loop's body. A *round* starts the new rows, takes trips of the function's
main loop, and finishes the rows that are done. Its *patience* is how many trips the lanes may idle
in all, before it leaves that loop so that they can be refilled.

The function `run(job, scratch)` claims rows from a `Job`, puts them in its empty lanes, runs a
`Round`, writes the finished rows back, and repeats that until no row is left. Any number of threads
may run it on one job, each with its own working memory, its *scratch space*.

A *pass* is a loop over an axis that computes *folds*, such as sums, and may fill a *product table*
of the sums Σₖ aᵢₖ bⱼₖ. A kernel of one lane has no rows to fill a vector with, so its long passes
put their points in the lanes instead. The longest passes are divided among threads too.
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

# The entry point has this name.
ENTRY = "run"

# A pass over fewer points gains less from the lanes than adding them up costs.
MIN_POINTS = 96

# The lanes may idle for at most this many trips of the whole pool, before it is refilled.
_MAX_IDLE_TRIPS = 8
# With no row left to refill a lane, the patience is the largest int32, so that the loop runs on.
_ENDLESS_PATIENCE = 2**31 - 1
# This stands for the number of a row when none is left.
_NO_ROW = -1

# A row of up to this many elements is moved with no loop.
_MAX_WRITTEN_OUT = 16
# A longer one is moved in a loop, this many elements at a time.
_MOVED_TOGETHER = 8

# These bits flush subnormal numbers to zero: FTZ and DAZ of x86's MXCSR, and FZ of Arm's FPCR.
_FLUSH_ON_X86 = 0x8040
_FLUSH_ON_ARM = 1 << 24


def write_kernel(round: Round, gate: int | None, target: Target, width: int) -> tuple[Module, int]:
    """Return a kernel's LLVM code, and the bytes of scratch space that it needs.

    Args:
        round: The work on the rows that are in the lanes.
        gate: The place of an int32 input that is zero for the rows to run, or None to run them all.
        target: The processor.
        width: The number of lanes.
    """
    module = Module()
    with module.function(ENTRY, "void", "ptr", "ptr") as (code, (job, scratch)):
        driver = _Driver(code, job, scratch, round, gate, target, width)
        if width > 1:
            # A gate leaves too few rows to repay the compiling of longer code.
            emitter = Emitter(driver.storage, driver.may_go_on, interleaves=gate is None)
        else:
            emitter = LoneEmitter(driver.storage, driver.may_go_on)
        with _flushing_subnormals(code, target):
            driver.write(emitter)
    return module, driver.storage.size


class _Driver:
    """The writer of the loop over rows. A set of lanes here is a word with a bit for each.

    Attributes:
        job: The words of the `Job`.
        storage: The layout of the kernel's arrays.
        rows: The number of the row that each lane holds.
        claimed: Two words: the next of the rows that this thread has claimed, and where they end.
    """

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
        self.code = code
        self.job = Cells(job, WORD)
        self.round = round
        self.gate = gate
        self.width = width
        self.storage = Storage(code, scratch, target, width, self._address)
        self.rows = code.local(WORD, width)
        self.claimed = code.local(WORD, 2)

    def may_go_on(self) -> Value:
        return self.job.fetch(Job.STOP).eq(0)

    def write(self, emitter: Emitter) -> None:
        """Write the work that all rows share, and then the loop of rounds."""
        code = self.code
        round = self.round
        emitter.emit([round.effect])

        self.claimed[0] = self.claimed[1] = 0
        # The main loop is left when its idle lanes have wasted as much as a new round costs.
        patience = min(int(self.width * round.trips_per_round()), _MAX_IDLE_TRIPS * self.width)
        self.storage.cells(round.patience)[0] = patience

        every_lane = 2**self.width - 1
        with code.repeat(code.constant(0)) as rounds:
            (still_busy,) = rounds.values
            new = self._refill(still_busy.binary("xor", every_lane))
            busy = still_busy.binary("or", new)
            rounds.only_while(busy.ne(0))

            self._set_flags(round.new, new)
            self._set_flags(round.busy, busy)
            with emitter.inside(round.counter, code.constant(0)):
                emitter.emit([round.effect])
            rounds.only_while(self.may_go_on())

            done = self.storage.load(round.done, 0, None).as_bits().convert("zext", WORD)
            with self._each_lane(done) as loop:
                lane = loop.index
                for place, memory in enumerate(round.outputs, start=len(round.inputs)):
                    self._transfer(memory, place, self.rows[lane], lane)
            rounds.following = [busy.binary("xor", done)]

    def _refill(self, empty: Value) -> Value:
        """Give a row to each of these lanes while the rows last, and return those that got one."""
        code = self.code
        used = set(memories_of(self.round.nodes))
        with self._each_lane(empty, code.constant(0)) as loop:
            lane = loop.index
            (filled,) = loop.values
            row = self._next_row()
            self.rows[lane] = row
            with code.when(row < 0, rarely=True):  # no row is waiting for an idle lane
                self.storage.cells(self.round.patience)[0] = _ENDLESS_PATIENCE
            loop.only_while(row > _NO_ROW)

            for place, memory in enumerate(self.round.inputs):
                if memory.varies and memory in used:
                    self._transfer(memory, place, row, lane)
            lane_bit = code.constant(1).binary("shl", lane)
            loop.following = [filled.binary("or", lane_bit)]
        return filled

    def _next_row(self) -> Value:
        """Return the number of the next row that the gate lets through, or `_NO_ROW`."""
        code = self.code
        job = self.job
        claimed = self.claimed
        result = code.local(WORD)
        result[0] = _NO_ROW
        with code.repeat() as search:
            with code.when(claimed[0].eq(claimed[1])):
                first = job.fetch_add(Job.NEXT, job[Job.CLAIM])
                claimed[0] = first
                claimed[1] = first + job[Job.CLAIM]
            row = claimed[0]
            search.only_while(row < job[Job.COUNT])
            claimed[0] = row + 1

            if self.gate is None:
                is_open = code.constant(1, "i1")
            else:
                is_open = Cells(self._address(self.gate, row), "i32")[0].eq(0)
            result[0] = is_open.choose(row, _NO_ROW)
            search.only_while(is_open.eq(0))
        return result[0]

    @contextlib.contextmanager
    def _each_lane(self, lanes: Value, *firsts: Value) -> Iterator[LoopBlock]:
        """Write a loop whose index runs over a set of lanes, and which carries values.

        It goes from one set bit to the next, since a test of each would often be mispredicted.
        """
        code = self.code
        with code.repeat(lanes, *firsts) as whole:
            remaining, *values = whole.values
            whole.only_while(remaining.ne(0))
            lowest = remaining.intrinsic("cttz", code.constant(1, "i1"))
            loop = LoopBlock(code, whole.end, values, following=list(values), index=lowest)
            yield loop
            without_lowest = remaining & (remaining - 1)
            whole.following = [without_lowest, *loop.following]

    def _set_flags(self, memory: Memory, lanes: Value) -> None:
        """Store a set of lanes as a flag in each, for the round to read."""
        bits = lanes.convert("trunc", f"i{self.width}")
        flags = bits.convert("bitcast", self.storage.lanes_of("i1", True))
        self.storage.store(memory, 0, None, flags)

    def _address(self, place: int, row: Value | None = None) -> Value:
        """Return the address of the caller's array at this place, or of one of its rows."""
        word = Job.OPERANDS + 2 * place
        start = Cells(self.job.pointer, "ptr")[word]
        if row is None:
            return start
        stride = self.job[word + 1]
        return Cells(start, "i8").at(row * stride)

    def _transfer(self, memory: Memory, place: int, row: Value, lane: Value) -> None:
        """Copy a row of an input into a lane, or a lane into a row of an output."""
        is_input = place < len(self.round.inputs)
        lane_cells = self.storage.cells(memory, by_lane=True).after(lane)
        row_cells = Cells(self._address(place, row), lane_cells.type)

        def move(first: Value | int, count: int) -> None:
            in_lane = lane_cells.after(first * self.width)
            in_row = row_cells.after(first)
            for i in range(count):
                if is_input:
                    in_lane[i * self.width] = in_row[i]
                else:
                    in_row[i] = in_lane[i * self.width]

        looped = 0
        if memory.size > _MAX_WRITTEN_OUT:
            looped = memory.size - memory.size % _MOVED_TOGETHER
            for first in self.code.each(0, looped, _MOVED_TOGETHER):
                move(first, _MOVED_TOGETHER)
        move(looped, memory.size - looped)


@contextlib.contextmanager
def _flushing_subnormals(code: Code, target: Target) -> Iterator[None]:
    """Write a block in which subnormal numbers are flushed to zero, as on XLA's threads.

    Some processors also take a hundred times as long over such numbers.
    """
    if target.is_x86:
        flags = code.local("i32")
        code.call("void", "llvm.x86.sse.stmxcsr", flags.pointer)
        before = flags[0]
        flags[0] = before.binary("or", _FLUSH_ON_X86)
        code.call("void", "llvm.x86.sse.ldmxcsr", flags.pointer)
        yield
        flags[0] = before
        code.call("void", "llvm.x86.sse.ldmxcsr", flags.pointer)
    else:
        before = code.call(WORD, "llvm.aarch64.get.fpcr")
        code.call("void", "llvm.aarch64.set.fpcr", before.binary("or", _FLUSH_ON_ARM))
        yield
        code.call("void", "llvm.aarch64.set.fpcr", before)


class LoneEmitter(Emitter):
    """The emitter for a kernel of one lane, which hands each long pass to `_AcrossPoints`."""

    def _fold(self, trip: Trip, length: int) -> list[Value]:
        """Write a pass, with its points in the lanes if they can be, and return its totals."""
        if not _can_put_points_in_lanes(trip, length):
            return super()._fold(trip, length)
        itemsize = 8 if any(node.type == "float64" for node in trip.nodes) else 4
        lanes = self.storage.target.vector_bytes // itemsize
        return _AcrossPoints(self, trip, lanes).write()


def _can_put_points_in_lanes(trip: Trip, length: int) -> bool:
    """Return whether a pass is long and straight, and its accesses can be those of vectors.

    A straight pass holds no loop, and reads nothing that another trip writes. Every load and store
    must have an address, and that of a store must move by even steps.
    """
    if length < MIN_POINTS or not trip.is_straight:
        return False
    for node in trip.nodes:
        if node.op not in ("load", "store"):
            continue
        if node.address is None:
            return False
        if node.op == "store" and not _stride(node.address, trip.counter):
            return False
    return True


class _AcrossPoints(Emitter):
    """The emitter for one pass, each of whose trips takes a vector of consecutive points.

    A trip that would go beyond the last point is moved back, so that it overlaps the one before.
    The points that it repeats are left out of the totals.

    A pass with work enough for several threads is divided into a fixed number of *parts*, each with
    totals of its own.

    Attributes:
        outer_storage: The kernel's arrays, which have one lane. `storage` holds only the product
            tables of the part that is being written, which have a value for each lane.
        lanes: The points in a vector.
        length: The points in the whole pass.
        most_threads: How many threads its work would repay.
        parts: The number of its parts.
        trips: The trips of each part.
        first_trip: The first trip of the part that is being written.
        is_new: A flag for each lane whose point is not a repeat, or None if no trips overlap.
    """

    def __init__(self, outer: Emitter, trip: Trip, lanes: int) -> None:
        super().__init__(outer.storage, outer.may_go_on)
        self.known = outer.known
        self.counters = outer.counters
        self._lasts = outer._lasts

        self.outer_storage = outer.storage
        self.trip = trip
        self.lanes = lanes
        self.length = trip.counter.length
        self.most_threads = self.length * len(trip.nodes) // callees.WORK_OF_A_THREAD
        self.parts = callees.PARTS if self.most_threads > 1 else 1
        self.trips = -(-self.length // (lanes * self.parts))  # rounded up
        self.first_trip = self.code.constant(0, "i32")
        self.is_new: Value | None = None

        self._table_memories: list[Memory] = []
        for table in trip.tables.values():
            self._table_memories += (table.total, table.tile)
        self._bytes_of_a_part = sum(room_for(memory, lanes) for memory in self._table_memories)
        self._all_tables = Memory("uint8", self.parts * self._bytes_of_a_part, varies=False)

    def write(self) -> list[Value]:
        """Write the pass, and return its totals over all parts and lanes."""
        self.storage = self._storage_of(self.code.constant(0))
        totals = self._fold(self.trip, self.trips) if self.parts == 1 else self._fold_on_threads()
        for table in self.trip.tables.values():
            self._add_up_table(table.total)
        return list(map(self._combine_lanes, self.trip.totals, totals))

    def _storage_of(self, part: Value) -> Storage:
        """Return the storage of one part's product tables."""
        scratch = self.outer_storage.cells(self._all_tables).at(part * self._bytes_of_a_part)
        storage = Storage(self.code, scratch, self.outer_storage.target, self.lanes)
        for memory in self._table_memories:  # so that all parts lay them out alike
            storage.cells(memory)
        return storage

    def _fold_on_threads(self) -> list[Value]:
        """Write the parts for threads to share, and return their totals, combined in order."""
        code = self.code
        totals = self.trip.totals
        by_part = [code.local(self.type_of(total, True), self.parts) for total in totals]
        visible = [value for value in self.known.values() if value is not None]
        for part in callees.each_part(code, visible, self.most_threads):
            self.storage = self._storage_of(part)
            self.first_trip = (part * self.trips).convert("trunc", "i32")
            for cells, value in zip(by_part, self._fold(self.trip, self.trips), strict=True):
                cells[part] = value

        of_first_part = [cells[0] for cells in by_part]
        with code.count(1, self.parts, *of_first_part) as loop:
            of_this_part = [cells[loop.index] for cells in by_part]
            loop.following = list(map(self._combine, totals, loop.values, of_this_part))
        return loop.values

    def _add_up_table(self, total: Memory) -> None:
        """Fill the kernel's copy of a product table with its sum over all parts and lanes."""
        code = self.code
        self.outer_storage.clear(total)
        for part in code.each(0, self.parts):
            source = self._storage_of(part).cells(total)
            target = self.outer_storage.cells(total)
            name = f"llvm.vector.reduce.fadd.{suffix_of(source.type)}"
            for place in code.each(0, total.size):
                target[place] = code.call(target.type, name, target[place], source[place])

    def _combine_lanes(self, total: Node, vector: Value) -> Value:
        """Return the fold of a vector's lanes, which are combined by halves."""
        distance = self.lanes // 2
        while distance:
            partners = vector.shuffled([lane ^ distance for lane in range(self.lanes)])
            vector = self._combine(total, vector, partners)
            distance //= 2
        return vector.shuffled([0])

    def _combine(self, total: Node, first: Value, second: Value) -> Value:
        """Return two partial totals as one, by writing the nodes of their fold's own operation."""
        fold = total.data
        other = total.graph.node("total", total.type, *total.args, data=(fold, "other"))
        combined = COMBINE[fold.fold_kind](total, other)
        with Emitter.inside(self, self.trip.counter, self.code.constant(0)):
            self.known.update({total: first, other: second})
            self.emit([combined])
            return self.known[combined]

    def type_of(self, node: Node, varies: bool) -> str:
        """Return the type of a node, which in this pass is always a vector."""
        return super().type_of(node, True)

    @contextlib.contextmanager
    def inside(self, counter: Node, index: Value) -> Iterator[None]:
        """Open a trip, in which the counter holds the number of each lane's point."""
        overlaps = self.length < self.parts * self.trips * self.lanes
        with super().inside(counter, index):
            first_new = (self.first_trip + self.known[counter]) * self.lanes
            first = first_new.at_most(self.length - self.lanes) if overlaps else first_new
            offsets = self.code.integers(range(self.lanes))
            points = first.spread(offsets.type) + offsets
            self.known[counter] = points
            if overlaps:
                self.is_new = points.compare("ge", first_new.spread(offsets.type))
            yield

    def _where_counted(self, value: Value, otherwise: Value | float) -> Value:
        """Return `value` in the lanes of new points, and `otherwise` in those of repeats."""
        return value if self.is_new is None else self.is_new.choose(value, otherwise)

    def _load(self, node: Node) -> Value:
        """Return each point's element: by one load if they are consecutive, else by a gather."""
        memory, offset = node.data
        _, address = node.args
        cells = self.outer_storage.cells(memory).after(offset)
        index = self.value(address, True)
        if _stride(address, self.trip.counter) == 1:
            type = with_element(index.type, cells.type)
            first = index.shuffled([0])
            value = self.code.value(type, f"load {type}, {cells.at(first)}, align 1")
        else:
            value = self.storage.gather(cells, index, varies=False)
        return value.ne(0) if memory.type == BOOL else value

    def _store(self, node: Node) -> None:
        """Write each point's element: by one store if they are consecutive, else lane by lane."""
        memory, offset = node.data
        stored, address = node.args
        cells = self.outer_storage.cells(memory).after(offset)
        value = self.value(stored, True)
        index = self.value(address, True)
        if memory.type == BOOL:
            value = value.convert("zext", with_element(value.type, cells.type))

        stride = _stride(address, self.trip.counter) or 0
        first = index.shuffled([0])
        if stride == 1:
            self.code.lines.append(f"store {value}, {cells.at(first)}, align 1")
        else:
            for lane in range(self.lanes):
                cells[first + lane * stride] = value.shuffled([lane])


def _stride(address: Node, counter: Node) -> int | None:
    """Return how far an address moves from one point to the next, if that is always the same."""
    if address is counter:
        return 1
    if not address.counters & counter.counters:
        return 0
    if address.op not in ("add", "mul"):
        return None

    left, right = address.args
    left_stride = _stride(left, counter)
    right_stride = _stride(right, counter)
    if left_stride is None or right_stride is None:
        return None
    if address.op == "add":
        return left_stride + right_stride
    return left_stride * int(right.data) if right.op == "const" else None
