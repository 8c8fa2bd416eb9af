"""Text for results.

Warning at the caller's own line, however deep in lmjax the cause was found.
"""

import inspect
import itertools
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import jax
import numpy as np

from lmjax.core.status import Status, is_success
from lmjax.tracing.host_function import PerformanceWarning

Table = Sequence[Sequence[str]]  # the heading first


class Verbatim(str):
    """Text that prints without quotes inside a container."""

    __repr__ = str.__str__


def is_printable(result: Any) -> bool:
    """Whether the leaves are values, and not tracers, shapes or whatever a tree map left."""
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(result)
    )


def status_text(status: Any) -> str:
    if np.ndim(status) == 0:
        return f"{Status(int(status)).name}. {Status(int(status)).message}"
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return "\n".join(
        f"{count:>10,}  {Status(code).name}"
        + ("" if Status(code).success else f". {Status(code).message}")
        for code, count in zip(codes.tolist(), counts.tolist(), strict=True)
    )


def status_names(status: Any) -> Any:
    return np.array([own.name for own in Status], object)[np.asarray(status)]


def with_error(value: float, error: float) -> str:
    if np.isinf(error):
        return f"{value:.5g} undetermined"
    return f"{value:.5g} ± {error:.2g}" if error > 0 else f"{value:.5g}"


def batch_heading(status: Any, steps: Any) -> str:
    status = np.asarray(status)
    shape = f" of shape {status.shape}" if status.ndim > 1 else ""
    is_run, converged = status != Status.SKIPPED, np.asarray(is_success(status))
    if not is_run.any():
        return f"{status.size:,} fits{shape}, all skipped"
    return (
        f"{status.size:,} fits{shape}: {converged.sum():,} converged "
        f"({converged[is_run].mean():.2%}{'' if is_run.all() else ' of those run'}), "
        f"median {np.median(np.asarray(steps)[is_run]):g} steps"
    )


def table_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table]
    return "\n".join("  ".join(line).rstrip() for line in lines)


def html(heading: str, table: Table) -> str:
    rows = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(table, ["th", *["td"] * (len(table) - 1)], strict=True)
    ]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<pre style="white-space: pre-wrap">{escape(heading)}</pre><table>{body}</table>'


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line, so one at a line of ours would hide the rest."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "lmjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_host(causes: Iterable[str | None]) -> None:
    for cause in itertools.islice(filter(None, causes), 1):
        message = f"{cause} Until then it runs in Python, with derivatives by differences."
        warn_caller(message, PerformanceWarning)
