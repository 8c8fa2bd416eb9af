"""What SciPy promises of the calls to a function on the host."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lmjax.inputs.caller import warn_of_host

_hinted: set[Any] = set()


def remembering(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Never calls the function twice in a row at one point, as SciPy does not."""
    latest = functools.lru_cache(maxsize=1)(
        lambda raw: np.array(function(np.frombuffer(raw).copy()))
    )
    return lambda x: latest(x.tobytes()).copy()


def hint_once(function: Any, cause: str) -> None:
    key = getattr(function, "__code__", type(function))
    if key not in _hinted:
        _hinted.add(key)
        warn_of_host([cause])


def with_overflow_as_nan(
    function: Callable[[np.ndarray], np.ndarray], size: int
) -> Callable[[np.ndarray], np.ndarray]:
    """`math` raises at a far point that SciPy would never try, as those of the audit are."""

    def forgiving(x: np.ndarray) -> np.ndarray:
        try:
            return function(x)
        except OverflowError:
            return np.full(size, np.nan)

    return forgiving
