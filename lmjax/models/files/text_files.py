"""Reading and writing the text files of sparse problems.

A file is read as `Line`s of words, whatever its compression, encoding and line ends. Each line
keeps its number, so that every error can say where the file is wrong.
"""

import bz2
import codecs
import gzip
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

FilePath = str | os.PathLike[str]
_COMPRESSORS_BY_SUFFIX = {".gz": gzip, ".bz2": bz2}
_COMPRESSORS_BY_FIRST_BYTES = {b"\x1f\x8b": gzip, b"BZh": bz2}


class Line(NamedTuple):
    """A line of a file, which is counted from 1, split at its white space."""

    number: int
    words: list[str]


def read_lines(path: FilePath) -> list[Line]:
    """Return the lines that hold more than space and # comments. Raise if there is none."""
    raw = _decompressed(path)
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")

    lines = []
    for number, row in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        before_comment, _, _ = row.partition("#")
        words = before_comment.split()
        if words:
            lines.append(Line(number, words))
    if not lines:
        raise ValueError(f"{path}, line 1: the file is empty.")
    return lines


def _decompressed(path: FilePath) -> bytes:
    """Return the content of a file. Its first bytes tell its compression, and its name does not."""
    raw = Path(path).read_bytes()
    for first_bytes, compressor in _COMPRESSORS_BY_FIRST_BYTES.items():
        if raw.startswith(first_bytes):
            try:
                raw = compressor.decompress(raw)
            except (EOFError, OSError, ValueError, zlib.error) as error:
                raise ValueError(f"{path}: the compressed data is truncated or damaged.") from error
    return raw


def malformed(path: FilePath, line: Line, problem: str) -> ValueError:
    """Return the error to raise for a line."""
    return ValueError(f"{path}, line {line.number}: {problem}")


def check_width(path: FilePath, lines: Iterable[Line], width: int, what: str) -> None:
    """Raise unless each line has this many words. `what` names the kind of line."""
    for line in lines:
        if len(line.words) != width:
            problem = f"{what} has {width} fields, but here are {len(line.words)}."
            raise malformed(path, line, problem)


def numbers(
    path: FilePath, lines: Sequence[Line], kind: type, part: slice = slice(None)
) -> np.ndarray:
    """Return that part of each line as one flat array. `kind` is `int` or `float`.

    Raises:
        ValueError: for the first word that is no finite number of that kind.
    """
    values = _converted([word for line in lines for word in line.words[part]], kind)
    if values is not None:
        return values
    words = ((line, word) for line in lines for word in line.words[part])
    line, word = next((line, word) for line, word in words if _converted([word], kind) is None)
    wanted = "an integer" if kind is int else "a finite number"
    raise malformed(path, line, f"{word!r} is not {wanted}.")


def _converted(words: list[str], kind: type) -> np.ndarray | None:
    """Return the words as an array, or None unless all are finite numbers of that kind."""
    try:
        values = np.array(list(map(kind, words)), np.int64 if kind is int else float)
    except (ValueError, OverflowError):
        return None
    return values if np.isfinite(values).all() else None


def write_lines(path: FilePath, rows: Iterable[Iterable[object]]) -> None:
    """Write a line for each row, compressed if the name ends in .gz or .bz2.

    A float keeps all of its digits.
    """
    raw = "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()
    compressor = _COMPRESSORS_BY_SUFFIX.get(Path(path).suffix)
    if compressor:
        raw = compressor.compress(raw)
    Path(path).write_bytes(raw)
