"""A kernel of one lane that calls other kernels, each on many rows.

That is how a loop with long maps in its body runs whole in machine code, as a global fit's and a
search's do. The caller takes the steps, and each callee fills the lanes and the threads.

The caller's code names no callee. It reads what it needs of each from a table that is filled in
when it is loaded, so that LLVM can work on it while the callees are still being translated.

Running the parts of one long pass on several threads, from inside a kernel.
"""

import enum
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lmjax.kernel.assembly import WORD, Cells, Code, Value, as_word
from lmjax.kernel.jobs import Job, call_with_new_scratch, claim_for
from lmjax.kernel.machine import CORES
from lmjax.kernel.nodes import Memory
from lmjax.kernel.storage import Storage, bytes_of

PARTS = 16  # whatever the number of cores, so that the sums are rounded alike
WORK_OF_A_THREAD = 2**22  # operations times points: enough to repay its start

_SLOT = "<8 x i64>"  # holds any value, or vector of them


def each_part(code: Code, visible: Iterable[Value], most_threads: int) -> Iterator[Value]:
    """A `for` statement whose trips the threads share. Its body may use the `visible` values."""
    name, counter = f"parts_{code.fresh()}", code.local(WORD)
    candidates = {value.name: value for value in (*visible, *code.arguments, *code.locals)}
    with code.set_aside() as body, code.repeat() as claims:
        part = counter.fetch_add(0, 1)
        claims.only_while(part < PARTS)
        yield part
    used = [candidates[own] for own in body.free_names() if own in candidates]
    with code.module.function(name, "ptr", "ptr") as (inner, (slots,)):
        slots.name = "%slots"  # the names of the outer function's own arguments are taken
        for place, value in enumerate(used):
            pointer = f"getelementptr {_SLOT}, {slots}, i64 {place}"
            inner.lines += [f"%slot{place} = {pointer}"]
            inner.lines += [f"{value.name} = load {value.type}, ptr %slot{place}"]
        inner.stack += body.stack
        inner.lines += [*body.lines, "ret ptr null"]
    shared = code.local(_SLOT, len(used))
    for place, value in enumerate(used):
        Cells(shared.at(place), value.type)[0] = value
    counter[0] = 0
    code.module.definitions[CORES] = f"@{CORES} = weak global i64 1"
    cores = Cells(Value(code, "ptr", f"@{CORES}"), WORD)[0]
    helpers = cores.at_most(min(PARTS, most_threads)) - 1
    call_with_helpers(code, helpers, PARTS, Value(code, "ptr", f"@{name}"), shared.pointer)


def call_with_helpers(
    code: Code, helpers: Value, most: int, function: Value, argument: Value
) -> None:
    """A new thread inherits the flushing of subnormals. If none starts, this one does it all."""
    nothing = Value(code, "ptr", "null")
    threads, errors = code.local(WORD, most), code.local("i32", most)
    for k in code.each(0, helpers):
        errors[k] = code.call("i32", "pthread_create", threads.at(k), nothing, function, argument)
    code.call("ptr", function, argument)
    for k in code.each(0, helpers):
        with code.when(errors[k].eq(0)):
            code.call("i32", "pthread_join", threads[k], nothing)


if TYPE_CHECKING:
    from lmjax.kernel.row_map import MapOfRows

TABLE = "lmjax_callees"
MAX_THREADS = 256
_HELPER = "work_on_rows"
_TICKETS, _ENTRY, _SCRATCH = range(Job.OWNER, Job.OPERANDS)


class Entry(enum.IntEnum):
    """The words that the table has for each callee."""

    ADDRESS = 0
    SCRATCH_PLACE = 1  # in the caller's scratch space
    SCRATCH_BYTES = 2
    THREADS = 3


@dataclass(frozen=True, eq=False)
class RowsCall:
    """The data of a "rows" node."""

    callee: "MapOfRows"
    memories: tuple[Memory, ...]  # of the operands, and then of the results


def write_call(storage: Storage, call: RowsCall) -> None:
    code, count = storage.code, call.callee.count
    number = _number_of(code, call.callee)
    entry = Cells(Value(code, "ptr", f"@{TABLE}"), WORD).after(number * len(Entry))
    job = code.local(WORD, Job.OPERANDS + 2 * len(call.memories))
    job[Job.NEXT] = job[Job.STOP] = job[_TICKETS] = 0
    job[Job.COUNT] = count
    job[Job.CLAIM] = claim_for(code.constant(count), entry[Entry.THREADS])
    job[_ENTRY] = as_word(entry.pointer)
    job[_SCRATCH] = as_word(storage.scratch.at(entry[Entry.SCRATCH_PLACE]))
    for place, memory in enumerate(call.memories):
        job[Job.OPERANDS + 2 * place] = as_word(storage.cells(memory).pointer)
        job[Job.OPERANDS + 2 * place + 1] = bytes_of(memory, 1) // count  # unread if it has no rows
    code.call("void", _runner(code), job.pointer)


def _number_of(code: Code, callee: Hashable) -> int:
    callees = code.module.callees
    if callee not in callees:
        callees.append(callee)
    words = len(callees) * len(Entry)
    code.module.definitions[TABLE] = f"@{TABLE} = weak global [{words} x i64] zeroinitializer"
    return callees.index(callee)


def _runner(caller: Code) -> str:
    """The name of a function that does a job, on as many threads as its entry says."""
    name, module = "run_callee", caller.module
    if name not in module.definitions:
        with module.function(_HELPER, "ptr", "ptr") as (code, (job,)):
            _work(code, Cells(job, WORD))
            code.lines.append("ret ptr null")
        with module.function(name, "void", "ptr") as (code, (job,)):
            threads = Cells(_as_pointer(Cells(job, WORD)[_ENTRY]), WORD)[Entry.THREADS]
            helper = Value(code, "ptr", f"@{_HELPER}")
            call_with_helpers(code, threads - 1, MAX_THREADS, helper, job)
    return name


def _work(code: Code, job: Cells) -> None:
    """The first thread has scratch space already, so the rows are done even if the heap is full."""
    entry = Cells(_as_pointer(job[_ENTRY]), WORD)
    callee = _as_pointer(entry[Entry.ADDRESS])
    ticket = job.fetch_add(_TICKETS, 1)
    with code.when(ticket.eq(0)):
        code.call("void", callee, job.pointer, _as_pointer(job[_SCRATCH]))
    with code.when((ticket > 0) & (job.fetch(Job.NEXT) < job[Job.COUNT])):
        call_with_new_scratch(code, callee, job, entry[Entry.SCRATCH_BYTES])


def _as_pointer(word: Value) -> Value:
    return word.convert("inttoptr", "ptr")
