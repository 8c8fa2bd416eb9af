"""Running the parts of one long pass on several threads, from inside a kernel."""

from collections.abc import Iterable, Iterator

from lmjax.kernel.assembly import WORD, Cells, Code, Value
from lmjax.kernel.machine import CORES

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
