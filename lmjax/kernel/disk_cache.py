"""Compiled kernels on disk, for the next process. Any trouble here costs a compile and no more.

Each entry is a file with a pickle in it, after a *seal*: a hash of the file's name and of that
pickle, which shows up a file that is damaged or has been renamed. The name covers the versions of
the libraries and the source of lmjax, so that other code never finds the entry.

$LMJAX_CACHE chooses the folder, or turns the cache off. $LMJAX_CACHE_MB limits its size, and the
entries that have gone unused for longest are removed first.
"""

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

FOLDER_VARIABLE = "LMJAX_CACHE"
SIZE_VARIABLE = "LMJAX_CACHE_MB"

_OFF = ("", "0", "off")  # the values of the folder's variable that turn the cache off
_DEFAULT_MEGABYTES = 256
_SUFFIX = ".lmjax"  # nothing else in the folder is ever removed
_SEAL_BYTES = hashlib.sha256().digest_size


def _source_stamps() -> list[tuple[str, int, int]]:
    """Return the path, the time of the last change and the size of each source file of lmjax."""
    stamps = []
    folders = [str(Path(__file__).parents[1])]
    while folders:
        with contextlib.suppress(OSError):
            for entry in os.scandir(folders.pop()):
                if entry.name.endswith(".py"):
                    status = entry.stat()
                    stamps.append((entry.path, status.st_mtime_ns, status.st_size))
                elif entry.name != "__pycache__" and entry.is_dir():
                    folders.append(entry.path)
    return sorted(stamps)


# This records the source as it was when it was imported.
_IMPORTED = _source_stamps()


def is_on() -> bool:
    """Return whether the cache may be used for an entry that is named by its problem, not its code.

    What such an entry holds depends on lmjax's source. If that has changed since the import, the
    names of the files would stand for other source than the one that is running.
    """
    return _folder() is not None and _source_stamps() == _IMPORTED


def load(name: str) -> Any:
    """Return what was stored under this name, or None."""
    folder = _folder()
    if folder is None:
        return None
    path = folder / _file_name(name)
    try:
        # Neither a link nor a pipe in the file's place may lead elsewhere, or make this wait.
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if not (_is_private(folder.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            seal = file.read(_SEAL_BYTES)
            body = file.read()
        if seal != _seal(path, body):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # `_trim` goes by this time
        return pickle.loads(body)
    except (OSError, TypeError):  # a pipe with nothing in it reads as None
        return None


def store(name: str, value: object) -> None:
    """Keep a value under this name, if the folder can be written and is private."""
    folder = _folder()
    if folder is None:
        return
    path = folder / _file_name(name)
    body = pickle.dumps(value)
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return

        # The file is written under another name, so that no reader sees a part of it.
        handle, draft = tempfile.mkstemp(suffix=_SUFFIX, prefix="draft-", dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(path, body) + body)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
            _trim(folder)


def _folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off."""
    if os.name != "posix":
        return None
    chosen = os.environ.get(FOLDER_VARIABLE)
    if chosen is None:
        return platformdirs.user_cache_path("lmjax")
    if chosen.lower() in _OFF:
        return None
    return Path(chosen).expanduser()


def _most_bytes() -> float:
    """Return the limit on the cache's size. A setting that is not a number is ignored."""
    try:
        megabytes = float(os.environ.get(SIZE_VARIABLE, _DEFAULT_MEGABYTES))
    except ValueError:
        megabytes = _DEFAULT_MEGABYTES
    return 2**20 * megabytes


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or a folder is this user's, and nobody else may write it.

    The files hold machine code, so whoever can write them can run anything as this user.
    """
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _file_name(name: str) -> str:
    return hashlib.sha256(_versions() + name.encode()).hexdigest() + _SUFFIX


@functools.cache
def _versions() -> bytes:
    """Return a hash of all that makes a kernel. Callers' names cover the program and processor."""
    libraries = [module.__version__ for module in (jax, jaxlib, llvmlite, np, scipy)]
    digest = hashlib.sha256(repr((libraries, llvm.llvm_version_info, sys.version)).encode())
    for path, _, _ in _IMPORTED:
        with contextlib.suppress(OSError):  # if it has gone, `is_on` is false
            digest.update(Path(path).read_bytes())
    return digest.digest()


def _trim(folder: Path) -> None:
    """Keep the most recently used entries that fit within the limit, and remove the rest."""
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if entry.name.endswith(_SUFFIX):
                status = entry.stat()
                files.append((status.st_mtime, status.st_size, entry.path))

    room = _most_bytes()
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)
