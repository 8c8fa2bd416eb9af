"""What a kernel is told when it is called: where its rows are, and which are still to do."""

import enum

from lmjax.kernel.assembly import Cells, Code, Value, as_word
from lmjax.kernel.storage import ALIGNMENT

CLAIMS_A_THREAD, MAX_CLAIM = 64, 128  # so that threads end together, and seldom meet at NEXT


class Job(enum.IntEnum):
    """Places in the array of 64-bit words that the threads on one batch share."""

    NEXT = 0  # the first row that no thread has claimed
    COUNT = 1
    CLAIM = 2  # rows that a thread takes at a time
    STOP = 3  # set to make the kernel return at once
    OWNER = 4  # from here, three words for whoever made the job
    OPERANDS = 7  # an address and a stride in bytes for each input, and then for each output


def claim_for(count: Value, threads: Value) -> Value:
    return (count / (threads * CLAIMS_A_THREAD) + 1).at_most(MAX_CLAIM)


def call_with_new_scratch(code: Code, kernel: Value, job: Cells, scratch_bytes: Value) -> None:
    """A thread's share of a job. If the heap is full, it leaves the rows to the other threads."""
    block = code.call("ptr", "calloc", scratch_bytes + ALIGNMENT, code.constant(1))
    with code.when(as_word(block).compare("ne", 0)):
        aligned = (as_word(block) + (ALIGNMENT - 1)).binary("and", -ALIGNMENT)
        code.call("void", kernel, job.pointer, aligned.convert("inttoptr", "ptr"))
        code.call("void", "free", block)
