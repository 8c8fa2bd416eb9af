"""Calling a kernel from inside a program of XLA's, on the threads of XLA's own pool.

The call goes through XLA's foreign function interface (FFI), and one *handler* serves all kernels.
The handler is itself written here as LLVM code. A call names its kernel by a hash of the code, so
that a program from JAX's disk cache finds the right one. The handler looks that key up in a linked
list, which the `_Registry` keeps, makes a `Job` of XLA's buffers, and shares it among the threads.

A *row* is one item of a batch, such as one fit, and a *word* has 64 bits. A *job* is an array of
words that says where the rows are, and which are still to do. Each thread claims a few at a time.

The handler reads the structures of xla/ffi/api/c_api.h, which keeps their fields in place within a
major version. Their layouts are repeated here, and are checked against the header that jaxlib has.
"""

import contextlib
import ctypes
import enum
import functools
import re
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters.mlir import LoweringRuleContext

from lmjax.kernel.assembly import Cells, Code, Module, Value, as_pointer, as_word, words_at
from lmjax.kernel.compiled import Kernel
from lmjax.kernel.jobs import Job, call_with_new_scratch, claim_for
from lmjax.kernel.machine import MachineCode, ObjectCode, core_count
from lmjax.kernel.nodes import UnsupportedError

# A value in the MLIR program that JAX is building for XLA.
MlirValue = Any

# The ctypes class of a number or of a structure.
_CType = Any

# The name under which the handler is registered.
TARGET = "lmjax_kernel"

# The version of the FFI that these layouts were written for, and that the handler reports.
VERSION = 0, 3
# The type of the extension by which XLA asks for that version.
METADATA_EXTENSION = 1

# The errors that the handler may report, and XLA's code for all of them.
_MISSING = (
    "This program's lmjax kernel is not loaded. Use jax.export to move a program between processes."
)
_MISMATCH = "XLA's call frame is not the one that lmjax knows. Use Method(backend='xla')."
_NO_MEMORY = "An lmjax kernel could not allocate its working memory."
_INTERNAL = 13

# A job has three words for its maker to define. Here they are the number of threads that hold it,
# of which the last frees it; the number that are working on it; and the address of its plan.
_HOLDERS, _WORKING, _PLAN = range(Job.OWNER, Job.OPERANDS)


class _EntryWord(enum.IntEnum):
    """The places of the words in an entry of the linked list of kernels."""

    KEY = 0  # the kernel's
    NEXT = 1  # the address of the next entry, or 0
    USERS = 2  # the number of calls that are running it
    PLAN = 3  # the address of its plan, or 0 if it is not loaded


class _PlanWord(enum.IntEnum):
    """The places of the words in a *plan*, which is all that the handler needs of a kernel."""

    CODE = 0  # the address of its entry point
    SCRATCH = 1  # the bytes of scratch space for a thread
    ROW_BYTES = 2  # from here, the stride of each input and then of each output


# XLA's structures, by their names after "XLA_FFI_". Each has its fields up to the last one that the
# handler needs. A pointer is a word, and an enum is an int.
_LAYOUTS: dict[str, _CType] = {}
_WORD = ctypes.c_int64
_INT = ctypes.c_int32
_HEAD = {"struct_size": _WORD, "extension_start": _WORD}


def _struct(name: str, /, **fields: _CType) -> _CType:
    """Add a structure to `_LAYOUTS`, and return it."""
    _LAYOUTS[name] = type(name, (ctypes.Structure,), {"_fields_": list(fields.items())})
    return _LAYOUTS[name]


_Version = _struct("Api_Version", **_HEAD, major_version=_INT, minor_version=_INT)
_Extension = _struct("Extension_Base", struct_size=_WORD, type=_INT, next=_WORD)
_struct("Metadata_Extension", extension_base=_Extension, metadata=_WORD)
_struct("Metadata", struct_size=_WORD, api_version=_Version)
_struct("Buffer", **_HEAD, dtype=_INT, data=_WORD)
_struct("Scalar", dtype=_INT, value=_WORD)
_struct("Error_Create_Args", **_HEAD, message=_WORD, errc=_INT)
_struct("Error_Destroy_Args", **_HEAD, error=_WORD)
_struct("ThreadPool_Schedule_Args", **_HEAD, ctx=_WORD, task=_WORD, data=_WORD)
_struct(
    "CallFrame",
    **_HEAD,
    api=_WORD,
    ctx=_WORD,
    stage=_INT,
    args=_struct("Args", **_HEAD, size=_WORD, types=_WORD, args=_WORD),
    rets=_struct("Rets", **_HEAD, size=_WORD, types=_WORD, rets=_WORD),
    attrs=_struct("Attrs", **_HEAD, size=_WORD, types=_WORD, names=_WORD, attrs=_WORD),
)
_FUNCTIONS = """Error_Create Error_GetMessage Error_Destroy Handler_Register Stream_Get
    Type_Register ExecutionContext_Get State_Set State_Get DeviceMemory_Allocate DeviceMemory_Free
    ThreadPool_Schedule""".split()  # noqa: SIM905
_struct(
    "Api", **_HEAD, api_version=_Version, internal_api=_WORD, **dict.fromkeys(_FUNCTIONS, _WORD)
)

# The names that later versions have changed without moving anything, each with its earlier form.
# The last two are of functions that the handler never calls.
_RENAMED = {
    "InternalExtension": "Extension_Base",
    "Error_GetDetails": "Error_GetMessage",
    "InvokeContext_Get": "ExecutionContext_Get",
}


def lower_call(
    context: LoweringRuleContext,
    kernel: Kernel,
    operands: Sequence[MlirValue],
    count: int,
    min_share: int,
    aliases: Mapping[int, int] | None = None,
) -> Sequence[MlirValue]:
    """Add the call of a kernel to the program that is being lowered, and return its results.

    Args:
        context: That of the lowering rule, whose shapes are those of the call.
        kernel: The kernel, which stays loaded for as long as the program lasts.
        operands: Its inputs.
        count: The number of rows.
        min_share: The fewest rows that are worth a thread.
        aliases: For any operand whose buffer is to be reused, the place of the result that has it.

    Raises:
        UnsupportedError: If this version of XLA cannot call kernels.
    """
    check_callable()
    context.module_context.add_keepalive(_registry().hold(kernel))
    threads = max(1, min(core_count(), count // min_share))
    rule = jax.ffi.ffi_lowering(TARGET, operand_output_aliases=aliases)
    return rule(
        context,
        *operands,
        count=np.int64(count),
        kernel=np.int64(kernel.key),
        threads=np.int64(threads),
    )


def check_callable() -> None:
    """Raise `UnsupportedError` unless this version of XLA can call kernels."""
    _check_installed_header()
    refusal = _registry().refusal
    if refusal:
        raise UnsupportedError(f"a call from this version of XLA, which says: {refusal:.200}")


@functools.cache
def _check_installed_header() -> None:
    """Raise `UnsupportedError` unless jaxlib's own header agrees with the layouts here."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        header = ""
    difference = first_difference(header)
    if difference:
        raise UnsupportedError(f"a call from this version of XLA, which has another {difference}")


def first_difference(header: str) -> str | None:
    """Return the name of the first thing in a C header that is not as expected, or None."""
    header = re.sub(r"//.*", "", header)
    for later, earlier in _RENAMED.items():
        header = header.replace(later, earlier)

    constant = r"XLA_FFI_(API_MAJOR|API_MINOR|Extension_Metadata)[ =]+(\d+)"
    numbers = dict(re.findall(constant, header))
    major, minor = VERSION
    if int(numbers.get("API_MAJOR", -1)) != major or int(numbers["API_MINOR"]) < minor:
        return "FFI version"
    if int(numbers.get("Extension_Metadata", -1)) != METADATA_EXTENSION:
        return "XLA_FFI_Extension_Type"

    for name, layout in _LAYOUTS.items():
        expected = layout._fields_
        if _declared_fields(header, name)[: len(expected)] != expected:
            return f"XLA_FFI_{name}"
    return None


def _declared_fields(header: str, struct: str) -> list[tuple[str, _CType]]:
    """Return the name and the type of each field of a structure in a header, if it is there."""
    definition = re.search(rf"struct XLA_FFI_{struct} \{{(.*?)\}}", header, re.DOTALL)
    if definition is None:
        return []

    fields: list[tuple[str, _CType]] = []
    *declarations, _ = definition.group(1).split(";")
    for declaration in declarations:
        *_, type, name = re.findall(r"\w+", declaration.replace("XLA_FFI_", ""))
        if "*" in declaration or "(" in declaration or type in ("size_t", "int64_t"):
            fields.append((name, _WORD))
        else:  # what is not a structure is an enum or an int
            fields.append((name, _LAYOUTS.get(type, _INT)))
    return fields


# The list of kernels.


class _Held:
    """A token that keeps a kernel's `plan` in the list for as long as some program holds it."""

    def __init__(self, kernel: Kernel) -> None:
        self.plan = np.array([kernel.address, kernel.scratch_bytes, *kernel.row_bytes], np.int64)


class _Retired(NamedTuple):
    """A kernel that no program holds, and that XLA may still be about to call.

    Its `entry` is the one in the list. Its `plan` and its `code` are kept alive by this record.
    """

    entry: np.ndarray
    plan: np.ndarray
    code: MachineCode


class _Registry:
    """The handler, and the linked list of the kernels that it can call. A process has one.

    Attributes:
        refusal: XLA's objection to the handler, or None if it has accepted it.
    """

    def __init__(self) -> None:
        self._code = MachineCode(ObjectCode.of(_handler_source()))
        locate_head = ctypes.CFUNCTYPE(ctypes.c_int64)(self._code.address("first_entry_address"))
        self._head = ctypes.c_int64.from_address(locate_head())
        self._entries: dict[int, np.ndarray] = {}  # never freed, since a thread may be reading one
        self._held: weakref.WeakValueDictionary[int, _Held] = weakref.WeakValueDictionary()
        self._retired: list[_Retired] = []
        self._lock = threading.RLock()

        handler = ctypes.CFUNCTYPE(None)(self._code.address("handler"))
        self.refusal = _register(handler)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA's threads may outlive the module

    def hold(self, kernel: Kernel) -> _Held:
        """Put a kernel in the list, and return the token that keeps it there."""
        with self._lock:
            held = self._held.get(kernel.key)
            if held is not None:
                return held

            self._free_the_retired()
            held = self._held[kernel.key] = _Held(kernel)
            entry = self._entry_for(kernel.key)
            entry[_EntryWord.PLAN] = held.plan.ctypes.data

            # A collection may interrupt JAX anywhere, so the finaliser must not call into JAX.
            retired = _Retired(entry, held.plan, kernel.code)
            finaliser = weakref.finalize(held, self._retired.append, retired)
            finaliser.atexit = False
            return held

    def _entry_for(self, key: int) -> np.ndarray:
        """Return a kernel's entry, which is put at the head of the list if it is new."""
        if key not in self._entries:
            entry = np.zeros(len(_EntryWord), np.int64)
            entry[_EntryWord.KEY] = key
            entry[_EntryWord.NEXT] = self._head.value
            self._entries[key] = entry
            self._head.value = entry.ctypes.data
        return self._entries[key]

    def _free_the_retired(self) -> None:
        """Unload the kernels that no program holds, unless XLA has work left.

        XLA runs a call some time after it was asked for, by when its program may be gone.
        """
        retired = self._retired[:]
        if not retired or not _is_xla_idle():
            return
        del self._retired[: len(retired)]

        for kernel in retired:
            # If a program has held the kernel again, its entry has another plan by now.
            if kernel.entry[_EntryWord.PLAN] == kernel.plan.ctypes.data:
                kernel.entry[_EntryWord.PLAN] = 0

        # Calls that have begun must end before this returns, and so frees their plans and code.
        time.sleep(0)
        while any(kernel.entry[_EntryWord.USERS] for kernel in retired):
            time.sleep(0.001)


_registry = functools.cache(_Registry)


def _is_xla_idle() -> bool:
    return all(array.is_deleted() or array.is_ready() for array in jax.live_arrays("cpu"))


def _register(handler: Callable[[], None]) -> str | None:
    """Give XLA the handler, and return any objection. XLA asks the handler for its version now."""
    try:
        with contextlib.suppress(RuntimeError):  # without a CPU, the program is only compiled
            jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except Exception as error:
        return str(error)
    return None


# The handler's code.


class Struct:
    """One of XLA's structures at an address in generated code.

    Reading or assigning to a field, by its name, writes a load or a store. A pointer is a word.
    """

    def __init__(self, name: str, address: Value) -> None:
        self.layout = _LAYOUTS[name]
        self.pointer = as_pointer(address)

    @classmethod
    def new(cls, code: Code, name: str, **fields: Value | int) -> "Struct":
        """Return a structure on the stack, with its size, no extensions, and these fields."""
        size = ctypes.sizeof(_LAYOUTS[name])
        struct = cls(name, code.local("i64", size // 8).pointer)
        for field, value in {"struct_size": size, "extension_start": 0, **fields}.items():
            struct[field] = value
        return struct

    def __getitem__(self, field: str) -> Value:
        return self._cell(field)[0]

    def __setitem__(self, field: str, value: Value | int) -> None:
        self._cell(field)[0] = value

    def part(self, field: str) -> "Struct":
        """Return a field that is itself a structure."""
        layout = dict(self.layout._fields_)[field]
        return Struct(layout.__name__, self._cell(field).pointer)

    def is_short(self) -> Value:
        """Return whether the size that XLA gives for it leaves out some of these fields."""
        last_field, _ = self.layout._fields_[-1]
        extent = getattr(self.layout, last_field)
        return self["struct_size"] < extent.offset + extent.size

    def _cell(self, field: str) -> Cells:
        extent = getattr(self.layout, field)
        return Cells(Cells(self.pointer, "i8").at(extent.offset), f"i{8 * extent.size}")


def _handler_source() -> str:
    """Return LLVM's text for the handler, the head of its list, and the functions on its jobs."""
    module = Module()
    module.definitions["first_entry"] = "@first_entry = global i64 0"
    with module.function("first_entry_address", "ptr") as (code, _):
        code.lines.append("ret ptr @first_entry")

    with module.function("work", "void", "ptr") as (code, (job,)):
        _write_work(code, words_at(job))

    with module.function("let_go", "void", "ptr") as (code, (job,)):
        was_last_holder = words_at(job).fetch_add(_HOLDERS, -1).eq(1)
        with code.when(was_last_holder):
            code.call("void", "free", job)

    # The task that is given to each helping thread of XLA's pool.
    with module.function("help", "void", "ptr") as (code, (job,)):
        code.call("void", "work", job)
        code.call("void", "let_go", job)

    with module.function("handler", "ptr", "ptr") as (code, (frame,)):
        _Handler(code, Struct("CallFrame", frame)).write()
    return str(module)


def _write_work(code: Code, job: Cells) -> None:
    """Write one thread's share of a job.

    A helper that starts after the rows have run out touches nothing but the job.
    """
    job.fetch_add(_WORKING, 1)
    with code.when(job.fetch(Job.NEXT) < job[Job.COUNT]):
        plan = words_at(job[_PLAN])
        kernel = as_pointer(plan[_PlanWord.CODE])
        call_with_new_scratch(code, kernel, job, plan[_PlanWord.SCRATCH])
    job.fetch_add(_WORKING, -1)


class _Handler:
    """The writer of the function that XLA calls with a `frame`, and that returns any error."""

    def __init__(self, code: Code, frame: Struct) -> None:
        self.code = code
        self.frame = frame
        self.no_error = Value(code, "ptr", "null")

    def write(self) -> None:
        """Write the whole function, which finds the kernel and runs it on all the rows."""
        code = self.code
        self._answer_any_question()
        self._fail_if(self.frame.is_short(), _MISMATCH)
        count, key, threads = self._read_attributes()

        entry = self._find_entry(key)
        entry.fetch_add(_EntryWord.USERS, 1)
        plan = entry.fetch(_EntryWord.PLAN)
        self._fail_if(plan.eq(0), _MISSING, entry)

        job = self._make_job(entry, plan, count, threads)
        self._schedule_helpers(job, threads)
        code.call("void", "work", job.pointer)
        with code.repeat() as waiting:
            waiting.only_while(job.fetch(_WORKING) > 0)
            code.call("i32", "sched_yield")

        # Rows are left only if no thread could allocate its scratch space.
        is_unfinished = job.fetch(Job.NEXT) < count
        code.call("void", "let_go", job.pointer)
        self._fail_if(is_unfinished, _NO_MEMORY, entry)
        entry.fetch_add(_EntryWord.USERS, -1)
        code.lines.append(f"ret {self.no_error}")

    def _answer_any_question(self) -> None:
        """Report the version and return, if that is what an extension of the frame asks for.

        XLA refuses a handler whose version it no longer supports.
        """
        with self.code.repeat(self.frame["extension_start"]) as search:
            (address,) = search.values
            search.only_while(address.ne(0))
            extension = Struct("Extension_Base", address)
            with self.code.when(extension["type"].eq(METADATA_EXTENSION)):
                question = Struct("Metadata_Extension", extension.pointer)
                metadata = Struct("Metadata", question["metadata"])
                self._fail_if(metadata.is_short(), _MISMATCH)
                version = metadata.part("api_version")
                version["major_version"], version["minor_version"] = VERSION
                self.code.give(self.no_error)
            search.following = [extension["next"]]

    def _read_attributes(self) -> list[Value]:
        """Return the three attributes of `lower_call`, which XLA orders by their names."""
        attributes = words_at(self.frame.part("attrs")["attrs"])
        values = []
        for place in range(3):
            scalar = Struct("Scalar", attributes[place])
            values.append(words_at(scalar["value"])[0])
        return values

    def _find_entry(self, key: Value) -> Cells:
        """Return the entry of the list that has this key, and fail if there is none."""
        head = words_at(self.code.symbol("first_entry")).fetch(0)
        with self.code.repeat(head) as search:
            (address,) = search.values
            self._fail_if(address.eq(0), _MISSING)
            search.only_while(words_at(address)[_EntryWord.KEY].ne(key))
            search.following = [words_at(address)[_EntryWord.NEXT]]
        return words_at(address)

    def _make_job(self, entry: Cells, plan: Value, count: Value, threads: Value) -> Cells:
        """Return a job for the frame's buffers. It is on the heap, where a late helper finds it."""
        code = self.code
        frame = self.frame
        inputs = frame.part("args")["size"]
        # After its heading, a job has two words for each buffer: its address and its stride.
        size = (inputs + frame.part("rets")["size"]) * 2 + Job.OPERANDS
        job = words_at(code.call("ptr", "calloc", size, code.constant(8)))
        self._fail_if(as_word(job.pointer).eq(0), _NO_MEMORY, entry)

        claim = claim_for(count, threads)  # how many rows a thread takes at a time
        job[Job.COUNT] = count
        job[Job.CLAIM] = claim
        job[_HOLDERS] = 1
        job[_PLAN] = plan

        # XLA lists the inputs as "args", and the outputs as "rets".
        for kind, first in (("args", code.constant(0)), ("rets", inputs)):
            for i in code.each(0, frame.part(kind)["size"]):
                word = (first + i) * 2 + Job.OPERANDS
                buffers = words_at(frame.part(kind)[kind])
                job[word] = Struct("Buffer", buffers[i])["data"]
                job[word + 1] = words_at(plan)[first + i + _PlanWord.ROW_BYTES]
        return job

    def _schedule_helpers(self, job: Cells, threads: Value) -> None:
        """Ask XLA's pool to work on the job with this many threads, less the present one."""
        code = self.code
        for _ in code.each(1, threads):
            job.fetch_add(_HOLDERS, 1)
            task = as_word(code.symbol("help"))
            error = self._call_xla(
                "ThreadPool_Schedule", ctx=self.frame["ctx"], task=task, data=as_word(job.pointer)
            )
            with code.when(as_word(error).ne(0)):  # there is no pool
                self._call_xla("Error_Destroy", error=as_word(error))
                job.fetch_add(_HOLDERS, -1)

    def _call_xla(self, name: str, **fields: Value | int) -> Value:
        """Call a function of XLA's API on a structure of these fields, and return its result."""
        function = as_pointer(Struct("Api", self.frame["api"])[name])
        arguments = Struct.new(self.code, f"{name}_Args", **fields)
        return self.code.call("ptr", function, arguments.pointer)

    def _fail_if(self, flag: Value, message: str, entry: Cells | None = None) -> None:
        """Return an error to XLA if the flag is set, and first stop using any `entry`."""
        code = self.code
        text = code.table(np.frombuffer(message.encode() + b"\0", np.uint8)).pointer
        with code.when(flag):
            if entry:
                entry.fetch_add(_EntryWord.USERS, -1)
            code.give(self._call_xla("Error_Create", message=as_word(text), errc=_INTERNAL))
