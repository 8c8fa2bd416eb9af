"""A kernel's outer loop: it takes rows from a job, runs rounds, and writes finished rows back."""

import contextlib
from collections.abc import Iterator

from lmjax.kernel.assembly import WORD, Cells, Code, Loop, Module, Value
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.job import Job
from lmjax.kernel.lane_pool import Round
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import Memory
from lmjax.kernel.point_lanes import LoneEmitter
from lmjax.kernel.storage import Storage, memories_of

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
    def _each_lane(self, bits: Value, *firsts: Value) -> Iterator[Loop]:
        """A loop over the lanes whose bits are set. A test of each would often be mispredicted."""
        code = self.code
        with code.repeat(bits, *firsts) as whole:
            left, *values = whole.values
            whole.only_while(left.compare("ne", 0))
            lane = left.intrinsic("cttz", code.constant(1, "i1"))
            loop = Loop(code, whole.end, values, list(values), lane)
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
