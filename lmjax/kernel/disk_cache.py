"""Compiled kernels on disk, for the next process. Any trouble here costs a compile and no more."""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib
import llvmlite
import llvmlite.binding as llvm
import numpy as np
import platformdirs
import scipy

FOLDER_VARIABLE, SIZE_VARIABLE = "LMJAX_CACHE", "LMJAX_CACHE_MB"
_OFF = ("", "0", "off")
_MEGABYTES = 256
_SUFFIX = ".lmjax"  # nothing else in the folder is ever removed
_SEAL = hashlib.sha256().digest_size


def _source_stamps() -> list[tuple[str, int, int]]:
    found, waiting = [], [str(Path(__file__).parents[1])]
    while waiting:
        with contextlib.suppress(OSError):
            for entry in os.scandir(waiting.pop()):
                if entry.name.endswith(".py"):
                    found.append((entry.path, entry.stat().st_mtime_ns, entry.stat().st_size))
                elif entry.name != "__pycache__" and entry.is_dir():
                    waiting.append(entry.path)
    return sorted(found)


_IMPORTED = _source_stamps()


def is_on() -> bool:
    """For what is named by anything less than its code, and so depends on lmjax's own source."""
    return _folder() is not None and _source_stamps() == _IMPORTED  # or other code is running


def load(name: str) -> Any:
    """What was stored under this name, or None."""
    folder = _folder()
    if folder is None:
        return None
    path = folder / _file_name(name)
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if not (_is_private(folder.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            seal, body = file.read(_SEAL), file.read()
        if seal != _seal(path, body):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the longest unused go first
        return pickle.loads(body)
    except (OSError, TypeError):  # a pipe with nothing in it reads as None
        return None


def store(name: str, value: Any) -> None:
    folder, most = _folder(), _most_bytes()
    if folder is None:
        return
    path, body = folder / _file_name(name), pickle.dumps(value)
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(path, body) + body)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
            _trim(folder, most)


def _folder() -> Path | None:
    chosen = os.environ.get(FOLDER_VARIABLE)
    if os.name != "posix" or (chosen is not None and chosen.lower() in _OFF):
        return None
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("lmjax")


def _most_bytes() -> float:
    try:
        return 2**20 * float(os.environ.get(SIZE_VARIABLE, _MEGABYTES))
    except ValueError:
        return 2**20 * _MEGABYTES


def _is_private(status: os.stat_result) -> bool:
    """The files hold machine code, so whoever can write them can run anything as this user."""
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _file_name(name: str) -> str:
    return hashlib.sha256(_versions() + name.encode()).hexdigest() + _SUFFIX


@functools.cache
def _versions() -> bytes:
    """Of all that makes a kernel. The callers' names cover the program and the processor."""
    libraries = [module.__version__ for module in (jax, jaxlib, llvmlite, np, scipy)]
    found = hashlib.sha256(repr((libraries, llvm.llvm_version_info, sys.version)).encode())
    for path, *_ in _IMPORTED:
        with contextlib.suppress(OSError):  # if it has gone, `is_on` is false
            found.update(Path(path).read_bytes())
    return found.digest()


def _trim(folder: Path, most: float) -> None:
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if entry.name.endswith(_SUFFIX):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        most -= size
        if most < 0:
            Path(path).unlink(missing_ok=True)
