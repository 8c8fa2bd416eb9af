"""Calling a kernel from inside a program of XLA's, on the threads of XLA's own pool.

One handler serves all kernels. A call names its kernel by a hash of the code, so that a program
from JAX's disk cache finds the right one, and the handler looks that up in a linked list.

The structures of XLA's foreign function interface, and the check that they are still these.

They are those of xla/ffi/api/c_api.h, which keeps fields in place within a major version.
"""

import contextlib
import ctypes
import enum
import functools
import re
import threading
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.kernel.assembly import WORD, Cells, Code, Module, Value, as_word
from lmjax.kernel.compiled import Kernel
from lmjax.kernel.jobs import Job, call_with_new_scratch, claim_for
from lmjax.kernel.machine import MachineCode, ObjectCode, core_count
from lmjax.kernel.nodes import UnsupportedError

VERSION = 0, 3  # that these layouts were written for, and that the handler reports
METADATA_EXTENSION = 1
# By later versions, in place. The last two are never called.
_RENAMED = {
    "InternalExtension": "Extension_Base",
    "Error_GetDetails": "Error_GetMessage",
    "InvokeContext_Get": "ExecutionContext_Get",
}

_WORD, _INT = ctypes.c_int64, ctypes.c_int32
_HEAD = {"struct_size": _WORD, "extension_start": _WORD}
_LAYOUTS: dict[str, Any] = {}


def _struct(name: str, /, **fields: Any) -> Any:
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


class Struct:
    """One of XLA's structures at an address in generated code. Numbers and pointers are words."""

    def __init__(self, name: str, address: Value) -> None:
        self.layout = _LAYOUTS[name]
        self.pointer = address if address.type == "ptr" else address.convert("inttoptr", "ptr")

    @classmethod
    def new(cls, code: Code, name: str, **fields: Value | int) -> "Struct":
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
        return Struct(dict(self.layout._fields_)[field].__name__, self._cell(field).pointer)

    def is_short(self) -> Value:
        """Whether XLA's own size for it leaves out some of these fields."""
        last = getattr(self.layout, self.layout._fields_[-1][0])
        return self["struct_size"] < last.offset + last.size

    def _cell(self, field: str) -> Cells:
        own = getattr(self.layout, field)
        return Cells(Cells(self.pointer, "i8").at(own.offset), f"i{8 * own.size}")


@functools.cache
def check_installed() -> None:
    """Raises `UnsupportedError` unless JAX's own header agrees."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        header = ""
    if difference := first_difference(header):
        raise UnsupportedError(f"a call from this version of XLA, which has another {difference}")


def first_difference(header: str) -> str | None:
    header = re.sub(r"//.*", "", header)
    for later, earlier in _RENAMED.items():
        header = header.replace(later, earlier)
    numbers = dict(
        re.findall(r"XLA_FFI_(API_MAJOR|API_MINOR|Extension_Metadata)[ =]+(\d+)", header)
    )
    if int(numbers.get("API_MAJOR", -1)) != VERSION[0] or int(numbers["API_MINOR"]) < VERSION[1]:
        return "FFI version"
    if int(numbers.get("Extension_Metadata", -1)) != METADATA_EXTENSION:
        return "XLA_FFI_Extension_Type"
    for name, layout in _LAYOUTS.items():
        found = re.search(rf"struct XLA_FFI_{name} \{{(.*?)\}}", header, re.DOTALL)
        theirs = map(_declared, found[1].split(";")[:-1]) if found else ()
        if list(theirs)[: len(layout._fields_)] != layout._fields_:
            return f"XLA_FFI_{name}"
    return None


def _declared(text: str) -> tuple[str, Any]:
    """A field's name and type. Any other number is an enum or an int."""
    *_, type, name = re.findall(r"\w+", text.replace("XLA_FFI_", ""))
    is_word = "*" in text or "(" in text or type in ("size_t", "int64_t")
    return name, _WORD if is_word else _LAYOUTS.get(type, _INT)


TARGET = "lmjax_kernel"
_Entry = enum.IntEnum("_Entry", "KEY NEXT USERS PLAN", start=0)
_Plan = enum.IntEnum("_Plan", "CODE SCRATCH ROW_BYTES", start=0)
_HOLDERS, _WORKING, _PLAN = range(Job.OWNER, Job.OPERANDS)
_INTERNAL = 13  # XLA's code for such errors
_MISSING = (
    "This program's lmjax kernel is not loaded. Use jax.export to move a program between processes."
)
_MISMATCH = "XLA's call frame is not the one that lmjax knows. Use Method(backend='xla')."
_NO_MEMORY = "An lmjax kernel could not allocate its working memory."


def check_callable() -> None:
    """Raises `UnsupportedError` unless this XLA can call kernels."""
    check_installed()
    if refusal := _registry().refusal:
        raise UnsupportedError(f"a call from this version of XLA, which says: {refusal:.200}")


def lower_call(
    context: Any,
    kernel: Kernel,
    operands: Sequence[Any],
    count: int,
    min_share: int,
    aliases: Any = None,
) -> Any:
    """In a lowering rule, the call of a kernel on `count` rows. Raises `UnsupportedError`."""
    check_callable()
    context.module_context.add_keepalive(_registry().hold(kernel))
    threads = max(1, min(core_count(), count // min_share))
    rule = jax.ffi.ffi_lowering(TARGET, operand_output_aliases=aliases)
    # XLA hands the attributes over in the order of their names.
    return rule(
        context,
        *operands,
        count=np.int64(count),
        kernel=np.int64(kernel.key),
        threads=np.int64(threads),
    )


class _Held:
    """Keeps a kernel's code in the list for as long as some program holds this."""

    def __init__(self, kernel: Kernel) -> None:
        self.plan = np.array([kernel.address, kernel.scratch_bytes, *kernel.row_bytes], np.int64)


class _Retired(NamedTuple):
    """A kernel that no program holds, and that XLA may still be about to call."""

    entry: np.ndarray
    plan: np.ndarray
    code: MachineCode


class _Registry:
    def __init__(self) -> None:
        self._code = MachineCode(ObjectCode.of(_handler_source()))
        locate = ctypes.CFUNCTYPE(ctypes.c_int64)(self._code.address("first_entry_address"))
        self._head = ctypes.c_int64.from_address(locate())
        self._entries: dict[int, np.ndarray] = {}  # never freed, since a thread may be reading one
        self._held: weakref.WeakValueDictionary[int, _Held] = weakref.WeakValueDictionary()
        self._retired: list[_Retired] = []
        self._lock = threading.RLock()
        handler = ctypes.CFUNCTYPE(None)(self._code.address("handler"))
        self.refusal = _register(handler)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA's threads may outlive the module

    def hold(self, kernel: Kernel) -> _Held:
        with self._lock:
            if (held := self._held.get(kernel.key)) is not None:
                return held
            self._free_the_retired()
            held = self._held[kernel.key] = _Held(kernel)
            if kernel.key not in self._entries:
                self._entries[kernel.key] = np.array([kernel.key, self._head.value, 0, 0], np.int64)
                self._head.value = self._entries[kernel.key].ctypes.data
            entry = self._entries[kernel.key]
            entry[_Entry.PLAN] = held.plan.ctypes.data
            # A collection may interrupt JAX anywhere, so this must not call into JAX.
            retired = _Retired(entry, held.plan, kernel.code)
            weakref.finalize(held, self._retired.append, retired).atexit = False
            return held

    def _free_the_retired(self) -> None:
        """Unless XLA has work left: it runs a call later, by when its program may be gone."""
        retired = self._retired[:]
        if not retired or not all(a.is_deleted() or a.is_ready() for a in jax.live_arrays("cpu")):
            return
        del self._retired[: len(retired)]
        for entry, plan, _ in retired:
            if entry[_Entry.PLAN] == plan.ctypes.data:
                entry[_Entry.PLAN] = 0
        time.sleep(0)
        while any(own.entry[_Entry.USERS] for own in retired):
            time.sleep(0.001)


def _register(handler: Any) -> str | None:
    """XLA's objection, if it has one. It asks the handler for its version now."""
    try:
        with contextlib.suppress(RuntimeError):  # without a CPU, the program is only compiled
            jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except Exception as error:
        return str(error)
    return None


_registry = functools.cache(_Registry)


def _words(address: Value) -> Cells:
    return Cells(address if address.type == "ptr" else address.convert("inttoptr", "ptr"), WORD)


def _handler_source() -> str:
    module = Module()
    module.definitions["first_entry"] = "@first_entry = global i64 0"
    with module.function("first_entry_address", "ptr") as (code, _):
        code.lines.append("ret ptr @first_entry")
    with module.function("work", "void", "ptr") as (code, (job,)):
        _work(code, _words(job))
    with (
        module.function("let_go", "void", "ptr") as (code, (job,)),
        code.when(_words(job).fetch_add(_HOLDERS, -1).eq(1)),
    ):
        code.call("void", "free", job)
    with module.function("help", "void", "ptr") as (code, (job,)):
        code.call("void", "work", job)
        code.call("void", "let_go", job)
    with module.function("handler", "ptr", "ptr") as (code, (frame,)):
        _Handler(code, Struct("CallFrame", frame)).write()
    return str(module)


def _work(code: Code, job: Cells) -> None:
    """A helper that starts after the rows have run out touches nothing but the job."""
    job.fetch_add(_WORKING, 1)
    with code.when(job.fetch(Job.NEXT) < job[Job.COUNT]):
        plan = _words(job[_PLAN])
        call_with_new_scratch(code, _words(plan[_Plan.CODE]).pointer, job, plan[_Plan.SCRATCH])
    job.fetch_add(_WORKING, -1)


class _Handler:
    def __init__(self, code: Code, frame: Struct) -> None:
        self.code, self.frame = code, frame
        self.no_error = Value(code, "ptr", "null")

    def _answer_any_question(self) -> None:
        """XLA asks for the version in an extension, and refuses one that it no longer supports."""
        with self.code.repeat(self.frame["extension_start"]) as search:
            search.only_while(search.values[0].compare("ne", 0))
            extension = Struct("Extension_Base", search.values[0])
            with self.code.when(extension["type"].eq(METADATA_EXTENSION)):
                metadata = Struct(
                    "Metadata", Struct("Metadata_Extension", extension.pointer)["metadata"]
                )
                self._fail_if(metadata.is_short(), _MISMATCH)
                version = metadata.part("api_version")
                version["major_version"], version["minor_version"] = VERSION
                self.code.give(self.no_error)
            search.following = [extension["next"]]

    def write(self) -> None:
        code, frame = self.code, self.frame
        self._answer_any_question()
        self._fail_if(frame.is_short(), _MISMATCH)
        attributes = _words(frame.part("attrs")["attrs"])
        count, key, threads = (
            _words(Struct("Scalar", attributes[k])["value"])[0] for k in range(3)
        )
        with code.repeat(Cells(Value(code, "ptr", "@first_entry"), WORD).fetch(0)) as search:
            self._fail_if(search.values[0].eq(0), _MISSING)
            search.only_while(_words(search.values[0])[_Entry.KEY].compare("ne", key))
            search.following = [_words(search.values[0])[_Entry.NEXT]]
        entry = _words(search.values[0])
        entry.fetch_add(_Entry.USERS, 1)
        plan = entry.fetch(_Entry.PLAN)
        self._fail_if(plan.eq(0), _MISSING, entry)
        job = self._job(entry, plan, count, threads)
        for _ in code.each(1, threads):
            job.fetch_add(_HOLDERS, 1)
            task = as_word(Value(code, "ptr", "@help"))
            error = self._api(
                "ThreadPool_Schedule", ctx=frame["ctx"], task=task, data=as_word(job.pointer)
            )
            with code.when(as_word(error).compare("ne", 0)):  # there is no pool
                self._api("Error_Destroy", error=as_word(error))
                job.fetch_add(_HOLDERS, -1)
        code.call("void", "work", job.pointer)
        with code.repeat() as waiting:
            waiting.only_while(job.fetch(_WORKING) > 0)
            code.call("i32", "sched_yield")
        is_unfinished = job.fetch(Job.NEXT) < count
        code.call("void", "let_go", job.pointer)
        self._fail_if(is_unfinished, _NO_MEMORY, entry)
        entry.fetch_add(_Entry.USERS, -1)
        code.lines.append(f"ret {self.no_error}")

    def _job(self, entry: Cells, plan: Value, count: Value, threads: Value) -> Cells:
        code, frame = self.code, self.frame
        inputs = frame.part("args")["size"]
        size = (inputs + frame.part("rets")["size"]) * 2 + Job.OPERANDS
        job = _words(code.call("ptr", "calloc", size, code.constant(8)))
        self._fail_if(as_word(job.pointer).eq(0), _NO_MEMORY, entry)
        job[Job.COUNT], job[Job.CLAIM] = count, claim_for(count, threads)
        job[_HOLDERS], job[_PLAN] = 1, plan
        for kind, first in (("args", code.constant(0)), ("rets", inputs)):
            for k in code.each(0, frame.part(kind)["size"]):
                word = (first + k) * 2 + Job.OPERANDS
                job[word] = Struct("Buffer", _words(frame.part(kind)[kind])[k])["data"]
                job[word + 1] = _words(plan)[first + k + _Plan.ROW_BYTES]
        return job

    def _api(self, name: str, **fields: Value | int) -> Value:
        function = _words(Struct("Api", self.frame["api"])[name]).pointer
        return self.code.call(
            "ptr", function, Struct.new(self.code, f"{name}_Args", **fields).pointer
        )

    def _fail_if(self, flag: Value, message: str, entry: Cells | None = None) -> None:
        code = self.code
        text = code.table(np.frombuffer(message.encode() + b"\0", np.uint8)).pointer
        with code.when(flag):
            if entry:
                entry.fetch_add(_Entry.USERS, -1)
            code.give(self._api("Error_Create", message=as_word(text), errc=_INTERNAL))
