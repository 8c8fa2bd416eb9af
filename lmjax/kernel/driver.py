"""A kernel's outer loop: it takes rows from a job, runs rounds, and writes finished rows back."""

import contextlib
import enum
from collections.abc import Iterator

from lmjax.kernel.assembly import WORD, Cells, Code, Module, Value
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.lane_pool import Round
from lmjax.kernel.machine import Target
from lmjax.kernel.nodes import Memory
from lmjax.kernel.point_lanes import LoneEmitter
from lmjax.kernel.storage import Storage, memories_of

ENTRY = "run"  # run(job, scratch)


class Job(enum.IntEnum):
    """Places in the array of 64-bit words that the threads on one batch share."""

    NEXT = 0  # the first row that no thread has claimed
    COUNT = 1
    CLAIM = 2  # rows that a thread takes at a time
    STOP = 3  # set to make the kernel return at once
    OWNER = 4  # from here, three words for whoever made the job
    OPERANDS = 7  # an address and a stride in bytes for each input, and then for each output


CLAIMS_A_THREAD, MAX_CLAIM = 64, 128  # so that threads end together, and seldom meet at NEXT


def write_kernel(round: Round, gate: int | None, target: Target, width: int) -> tuple[str, int]:
    """The LLVM text, and the bytes of scratch space that it needs."""
    module = Module()
    with module.function(ENTRY, "void", "ptr", "ptr") as (code, (job, scratch)):
        driver = _Driver(code, job, scratch, round, gate, target, width)
        with _flushing_subnormals(code, target):
            has_many_rows = width > 1 and gate is None  # to repay the compiling of longer code
            kind = Emitter if width > 1 else LoneEmitter
            driver.write(kind(driver.storage, driver.may_go_on, interleaves=has_many_rows))
    return str(module), driver.storage.size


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
        storage.clear(round.busy)
        busy, new, done = (
            storage.cells(m, by_lane=True) for m in (round.busy, round.new, round.done)
        )
        used, patience = set(memories_of(round.nodes)), int(self.width * round.trips_per_round())
        with code.repeat() as rounds:
            storage.cells(round.patience)[0] = min(patience, 8 * self.width)
            for lane in code.each(0, self.width):
                new[lane] = 0
                with code.when(busy[lane].eq(0)):
                    row = self.rows[lane] = self._next_row()
                    with code.when(row < 0):  # nothing is left to wait for
                        storage.cells(round.patience)[0] = 2**31 - 1
                    with code.when(row > -1):
                        busy[lane] = new[lane] = 1
                        for place, memory in enumerate(round.inputs):
                            if memory.varies and memory in used:
                                self._transfer(memory, place, row, lane)
            rounds.only_while(storage.load(round.busy, 0, None).as_bits().compare("ne", 0))
            with emitter.inside(round.counter, code.constant(0)):
                emitter.emit([round.effect])
            rounds.only_while(self.may_go_on())
            for lane in code.each(0, self.width):
                with code.when(done[lane].eq(1)):
                    busy[lane], row = 0, self.rows[lane]
                    for place, memory in enumerate(round.outputs, len(round.inputs)):
                        self._transfer(memory, place, row, lane)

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

        def move(k: Value) -> None:
            if place < len(self.round.inputs):
                lanes[k * self.width] = own[k]
            else:
                own[k] = lanes[k * self.width]

        whole = memory.size - memory.size % 4
        for first in self.code.each(0, whole, 4) if whole else ():
            for k in range(4):
                move(first + k)
        for k in range(whole, memory.size):
            move(self.code.constant(k))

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
