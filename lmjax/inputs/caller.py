"""Warning at the caller's own line, however deep in lmjax the cause was found."""

import inspect
import itertools
import warnings
from collections.abc import Iterable

from lmjax.tracing.host_function import PerformanceWarning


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
