"""What SciPy promises of the calls to a function on the host.

The Jacobian of a function on the host, by central differences within the bounds.

Columns of one colour are taken together. With no pattern, each column has a colour of its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmjax.problem.messages import warn_of_host
from lmjax.sparse.patterns.detection import Colouring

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


STEP = float(np.finfo(float).eps) ** (1 / 3)  # relative, unless the caller gives one
_SEEN = 1e-3  # times that share of a row's terms: a smaller change is mostly rounding
_GROWTH = 1e3  # of a step whose effect is not seen
_AT_ZERO = 1e-6  # stands in for the size of a parameter that is zero, until its step has grown


@dataclass(frozen=True)
class Differences:
    residual: Callable[[np.ndarray], np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray]
    relative: np.ndarray | None  # the caller's steps

    def matrix(self, x: np.ndarray, colouring: Colouring | None = None) -> np.ndarray:
        colouring = colouring or _every_entry(len(self.residual(x)), len(x))
        return colouring.matrix(self.entries(colouring, x)).toarray()

    def entries(self, colouring: Colouring, x: np.ndarray) -> np.ndarray:
        return self.entries_and_steps(colouring, x)[0]

    def entries_and_steps(
        self, colouring: Colouring, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step is relative to its parameter, and grows if that is too small to have an effect."""
        base = self.residual(x).astype(float)
        if self.relative is not None:
            steps = self.relative * np.where(x == 0, 1, np.abs(x))
            return self._slopes(colouring, x, base, steps), steps
        steps = STEP * np.where(x == 0, _AT_ZERO, np.abs(x))
        entries = self._slopes(colouring, x, base, steps)
        while (is_lost := _is_lost(colouring, entries, x, base, steps) & (steps < STEP)).any():
            steps = np.where(is_lost, np.clip(_GROWTH * steps, STEP * _AT_ZERO, STEP), steps)
            again = self._slopes(colouring, x, base, steps * is_lost)
            entries = np.where(is_lost[colouring.columns], again, entries)
        return entries, steps

    def moved(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.clip(x + steps, *self.bounds)

    def _slopes(
        self, colouring: Colouring, x: np.ndarray, base: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """One-sided where the other side is outside the function's domain."""
        change = width = np.zeros(len(colouring.rows))
        for sign in (1, -1):
            ends = self.moved(x, sign * steps)
            passes = np.zeros((colouring.colour_count, len(base)))
            for colour in np.unique(colouring.colours[ends != x]):
                passes[colour] = (
                    self.residual(np.where(colouring.colours == colour, ends, x)) - base
                )
            side = passes.ravel()[colouring.places()]
            is_finite = np.isfinite(side)
            change = change + sign * np.where(is_finite, side, 0)
            width = width + is_finite * np.abs(ends - x)[colouring.columns]
        with np.errstate(invalid="ignore", divide="ignore"):
            return change / width


def _is_lost(
    colouring: Colouring, entries: np.ndarray, x: np.ndarray, base: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """For each column, whether its step's effect drowns in the rounding of its rows' terms."""
    sizes = abs(colouring.matrix(np.nan_to_num(entries)))
    terms = np.abs(base) + sizes @ np.abs(x)
    effects = steps * sizes.sum(axis=0)
    return effects <= _SEEN * STEP * (colouring.pattern.T @ terms)


def _every_entry(height: int, width: int) -> Colouring:
    pattern = sparse.csr_array(np.ones((height, width), bool))
    rows = np.repeat(np.arange(height), width)
    return Colouring(pattern, rows, np.arange(width), np.array([], int))
