"""What lmjax says to the caller: the text of results, and warnings.

`Solution`, `Fit` and the results of the statistics build their text and HTML from these pieces.
`warn_caller` gives a warning at the caller's own line, however deep in lmjax its cause was found.
"""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, PyTree
from lmjax.core.status import Status, is_success
from lmjax.tracing.host_function import PerformanceWarning

# Rows of cells, of which the first holds the headings.
Table = Sequence[Sequence[str]]


class Verbatim(str):
    """Text that prints without quotes inside a container."""

    __repr__ = str.__str__


def is_printable(result: PyTree) -> bool:
    """Return whether all leaves are values, and not tracers, shapes or whatever a tree map left."""
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(result)
    )


def status_text(status: AnyArray) -> str:
    """Return the name and meaning of a status; for a batch, a line with the count of each."""
    if np.ndim(status) == 0:
        named = Status(int(status))
        return f"{named.name}. {named.message}"

    codes, counts = np.unique(np.asarray(status), return_counts=True)
    lines = []
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        named = Status(code)
        explanation = "" if named.success else f". {named.message}"
        lines.append(f"{count:>10,}  {named.name}{explanation}")
    return "\n".join(lines)


def status_names(status: AnyArray) -> AnyArray:
    """Return the name of a status; for a batch, a NumPy array of them."""
    names = np.array([member.name for member in Status], object)
    return names[np.asarray(status)]


def with_error(value: float, error: float) -> str:
    """Return a value with its standard error, which is left out if it is zero or NaN."""
    if np.isinf(error):
        return f"{value:.5g} undetermined"
    return f"{value:.5g} ± {error:.2g}" if error > 0 else f"{value:.5g}"


def batch_heading(status: AnyArray, steps: AnyArray) -> str:
    """Return a line that says how many fits of a batch converged, and in how many steps."""
    status = np.asarray(status)
    fits = f"{status.size:,} fits"
    if status.ndim > 1:
        fits += f" of shape {status.shape}"

    is_run = status != Status.SKIPPED
    converged = np.asarray(is_success(status))
    if not is_run.any():
        return f"{fits}, all skipped"

    share = f"{converged[is_run].mean():.2%}"
    if not is_run.all():
        share += " of those run"
    median_steps = np.median(np.asarray(steps)[is_run])
    return f"{fits}: {converged.sum():,} converged ({share}), median {median_steps:g} steps"


def table_text(table: Table) -> str:
    """Return a table as text, with its first column aligned to the left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        cells = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def html(heading: str, table: Table) -> str:
    """Return some lines of text and a table below them, as HTML for a notebook."""
    rows = ""
    for i, row in enumerate(table):
        tag = "th" if i == 0 else "td"
        cells = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        rows += f"<tr>{cells}</tr>"
    return f'<pre style="white-space: pre-wrap">{escape(heading)}</pre><table>{rows}</table>'


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning at the innermost line of the stack that is outside lmjax.

    Python shows a warning once for each line, so one at a line of lmjax's would hide the rest.
    """
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "lmjax":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_host(causes: Iterable[str | None]) -> None:
    """Warn of the first function that could not be traced, and so runs in Python.

    Args:
        causes: for each function, why it could not be traced, or None if it was.
    """
    cause = next(filter(None, causes), None)
    if cause:
        # "Until then" refers to the change that the cause asks the caller to make.
        message = f"{cause} Until then it runs in Python, with derivatives by differences."
        warn_caller(message, PerformanceWarning)
