"""Work that a running kernel shares among threads of its own.

A kernel of one lane does that in two ways. It may divide one long *pass*, which is a loop over an
axis, into parts, by `each_part`. Or it may call other kernels, its *callees*, each on many *rows*,
the items of a batch, by `write_call`. That is how a loop with long maps in its body runs whole in
machine code, as a global fit's and a search's do. The caller takes the steps, and each callee fills
the lanes and the threads.

A *job* is an array of 64-bit *words* that tells a kernel where its rows are, and which are still to
do. All the threads share it, and each has its own working memory, its *scratch space*.

The caller's code names no callee. It reads what it needs of each from a table that is filled in
when it is loaded, so that LLVM can work on it while the callees are still being translated.
"""

import enum
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lmjax.kernel.assembly import WORD, Cells, Code, Fragment, Value, as_pointer, as_word, words_at
from lmjax.kernel.jobs import Job, call_with_new_scratch, claim_for
from lmjax.kernel.machine import CORES
from lmjax.kernel.nodes import Memory
from lmjax.kernel.storage import Storage, bytes_of

if TYPE_CHECKING:
    from lmjax.kernel.row_map import MapOfRows

# A long pass has this many parts, whatever the number of cores, so that its sums round alike.
PARTS = 16
# A thread repays its start if it gets this much of a pass, counted as operations times points.
WORK_OF_A_THREAD = 2**22
# At most this many threads run one callee.
MAX_THREADS = 256

# The caller's table of callees has this name.
TABLE = "lmjax_callees"

# The first of these functions runs a callee on its threads, and each thread runs the second.
_RUNNER = "run_callee"
_HELPER = "work_on_rows"

# This type is large enough for any value, or for a vector of them.
_SLOT = "<8 x i64>"

# A job leaves three words to its maker. Here they hold how many threads have begun it, the
# address of the callee's entry in the table, and the address of the first thread's scratch space.
_TICKETS, _ENTRY, _SCRATCH = range(Job.OWNER, Job.OPERANDS)


class Entry(enum.IntEnum):
    """The places of the words that the table has for each callee."""

    ADDRESS = 0  # of its entry point
    SCRATCH_PLACE = 1  # where its first thread's scratch space lies in the caller's
    SCRATCH_BYTES = 2
    THREADS = 3


@dataclass(frozen=True, eq=False)
class RowsCall:
    """The data of a "rows" node: its `callee`, and the `memories` of operands and then results."""

    callee: "MapOfRows"
    memories: tuple[Memory, ...]


def each_part(code: Code, visible: Iterable[Value], most_threads: int) -> Iterator[Value]:
    """Write a loop over the parts of a pass as a `for` statement, whose trips the threads share.

    The body becomes a function of its own. It may use the `visible` values, and the arguments and
    local arrays of the function around it. Those that it does use are passed in an array of slots.
    """
    name = f"parts_{code.fresh()}"
    next_part = code.local(WORD)
    available = {value.name: value for value in (*visible, *code.arguments, *code.locals)}
    # The caller writes the body at this one `yield`, and it is set aside for the thread's function.
    with code.set_aside() as body, code.repeat() as claims:
        part = next_part.fetch_add(0, 1)
        claims.only_while(part < PARTS)
        yield part
    captured = [available[free] for free in body.free_names() if free in available]
    _define_part_function(code, name, body, captured)

    slots = code.local(_SLOT, len(captured))
    for place, value in enumerate(captured):
        Cells(slots.at(place), value.type)[0] = value
    next_part[0] = 0

    # This variable is set to the number of cores when the kernel is loaded.
    code.module.definitions[CORES] = f"@{CORES} = weak global i64 1"
    cores = words_at(code.symbol(CORES))[0]
    helpers = cores.at_most(min(PARTS, most_threads)) - 1
    _call_with_helpers(code, helpers, PARTS, code.symbol(name), slots.pointer)


def _define_part_function(outer: Code, name: str, body: Fragment, captured: list[Value]) -> None:
    """Define a thread's function, which loads the captured values under their names for `body`."""
    with outer.module.function(name, "ptr", "ptr") as (code, (slots,)):
        slots.name = "%slots"  # the names of the outer function's own arguments are taken
        for place, value in enumerate(captured):
            code.lines.append(f"%slot{place} = getelementptr {_SLOT}, {slots}, i64 {place}")
            code.lines.append(f"{value.name} = load {value.type}, ptr %slot{place}")
        code.stack += body.stack
        code.lines += [*body.lines, "ret ptr null"]


def write_call(storage: Storage, call: RowsCall) -> None:
    """Write the code that makes a job of a callee's rows, and runs it to the end."""
    code = storage.code
    count = call.callee.count
    entry = _table_entry(code, call.callee)

    job = code.local(WORD, Job.OPERANDS + 2 * len(call.memories))
    job[Job.NEXT] = job[Job.STOP] = job[_TICKETS] = 0
    job[Job.COUNT] = count
    job[Job.CLAIM] = claim_for(code.constant(count), entry[Entry.THREADS])
    job[_ENTRY] = as_word(entry.pointer)
    job[_SCRATCH] = as_word(storage.scratch.at(entry[Entry.SCRATCH_PLACE]))
    for place, memory in enumerate(call.memories):
        word = Job.OPERANDS + 2 * place
        job[word] = as_word(storage.cells(memory).pointer)
        job[word + 1] = bytes_of(memory, 1) // count  # the stride, unread if it has no rows

    if _RUNNER not in code.module.definitions:
        _define_runner(code)
    code.call("void", _RUNNER, job.pointer)


def _table_entry(code: Code, callee: "MapOfRows") -> Cells:
    """Return a callee's words in the table, which grows if the callee is new."""
    callees = code.module.callees
    if callee not in callees:
        callees.append(callee)
    size = len(callees) * len(Entry)
    code.module.definitions[TABLE] = f"@{TABLE} = weak global [{size} x i64] zeroinitializer"
    return words_at(code.symbol(TABLE)).after(callees.index(callee) * len(Entry))


def _define_runner(caller: Code) -> None:
    """Define the function that does a callee's job, on as many threads as its entry says."""
    with caller.module.function(_HELPER, "ptr", "ptr") as (code, (job,)):
        _write_share_of_rows(code, words_at(job))
        code.lines.append("ret ptr null")
    with caller.module.function(_RUNNER, "void", "ptr") as (code, (job,)):
        entry = words_at(words_at(job)[_ENTRY])
        helpers = entry[Entry.THREADS] - 1
        _call_with_helpers(code, helpers, MAX_THREADS, code.symbol(_HELPER), job)


def _write_share_of_rows(code: Code, job: Cells) -> None:
    """Write one thread's work on a callee's job.

    The first thread to arrive has scratch space already, so the rows are done even if the heap is
    full. Each of the others allocates its own, unless no rows are left.
    """
    entry = words_at(job[_ENTRY])
    callee = as_pointer(entry[Entry.ADDRESS])
    ticket = job.fetch_add(_TICKETS, 1)
    with code.when(ticket.eq(0)):
        code.call("void", callee, job.pointer, as_pointer(job[_SCRATCH]))
    with code.when((ticket > 0) & (job.fetch(Job.NEXT) < job[Job.COUNT])):
        call_with_new_scratch(code, callee, job, entry[Entry.SCRATCH_BYTES])


def _call_with_helpers(
    code: Code, helpers: Value, most_helpers: int, function: Value, argument: Value
) -> None:
    """Call a function on this thread and on some new ones, the helpers, and wait for them all.

    A new thread inherits the flushing of subnormals. If none starts, this one does all the work.
    """
    null = Value(code, "ptr", "null")
    threads = code.local(WORD, most_helpers)
    errors = code.local("i32", most_helpers)
    for i in code.each(0, helpers):
        errors[i] = code.call("i32", "pthread_create", threads.at(i), null, function, argument)
    code.call("ptr", function, argument)
    for i in code.each(0, helpers):
        with code.when(errors[i].eq(0)):
            code.call("i32", "pthread_join", threads[i], null)
