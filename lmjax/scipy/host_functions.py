"""Calling a function on the host as SciPy would, and taking its Jacobian by differences.

The differences are central, and stay within the bounds. Columns that share no row have one
*colour*, and are moved together, so a sparse Jacobian takes few calls. With no pattern, each column
has a colour of its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmjax.core.named_types import AnyArray
from lmjax.problem.messages import warn_of_host
from lmjax.sparse.patterns.detection import Colouring

OfPoint = Callable[[np.ndarray], AnyArray]  # a residual or a Jacobian, as a function of x alone

# The step as a share of its parameter, unless the caller gives one.
STEP = float(np.finfo(float).eps) ** (1 / 3)
# A step is lost if it changes its rows by under `_SEEN` × `STEP` of the terms that they add up,
# since so small a change is mostly rounding.
_SEEN = 1e-3
# A step that is lost grows by this factor, and is tried again.
_GROWTH = 1e3
# This stands in for the size of a parameter that is zero, until its step has grown.
_AT_ZERO = 1e-6

_already_hinted: set[object] = set()


def remembering(function: OfPoint) -> OfPoint:
    """Return the function with its last result kept. SciPy never calls one twice at a point."""
    latest = functools.lru_cache(maxsize=1)(
        lambda raw: np.array(function(np.frombuffer(raw).copy()))
    )
    return lambda x: latest(x.tobytes()).copy()


def hint_once(function: Callable[..., Any], cause: str) -> None:
    """Warn that a function cannot be traced, but only the first time that its code is met."""
    key = getattr(function, "__code__", type(function))
    if key not in _already_hinted:
        _already_hinted.add(key)
        warn_of_host([cause])


def with_overflow_as_nan(function: OfPoint, size: int) -> OfPoint:
    """Return the function with NaN for its `size` residuals wherever it overflows.

    lmjax's audit tries far points that SciPy never would, and there Python's `math` may raise.
    """

    def forgiving(x: np.ndarray) -> np.ndarray:
        try:
            return function(x)
        except OverflowError:
            return np.full(size, np.nan)

    return forgiving


@dataclass(frozen=True)
class Differences:
    """The Jacobian of a residual by differences.

    Its *entries* are those that a colouring's pattern has, in the order of the rows.
    """

    residual: OfPoint
    bounds: tuple[np.ndarray, np.ndarray]
    relative: np.ndarray | None  # the caller's steps

    def matrix(self, x: np.ndarray, colouring: Colouring | None = None) -> np.ndarray:
        """Return the Jacobian as a dense array."""
        colouring = colouring or _every_entry(len(self.residual(x)), len(x))
        return colouring.matrix(self.entries(colouring, x)).toarray()

    def entries(self, colouring: Colouring, x: np.ndarray) -> np.ndarray:
        entries, _ = self.entries_and_steps(colouring, x)
        return entries

    def entries_and_steps(
        self, colouring: Colouring, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries, and the step that each parameter took.

        A step is relative to its parameter. Unless the caller chose it, it grows while it is too
        small to have an effect, as that of an offset near zero is beside large terms.
        """
        base = self.residual(x).astype(float)
        if self.relative is not None:
            steps = self.relative * np.where(x == 0, 1, np.abs(x))
            return self._slopes(colouring, x, base, steps), steps

        steps = STEP * np.where(x == 0, _AT_ZERO, np.abs(x))
        entries = self._slopes(colouring, x, base, steps)
        while True:
            must_grow = _is_lost(colouring, entries, x, base, steps) & (steps < STEP)
            if not must_grow.any():
                return entries, steps
            steps = np.where(must_grow, np.clip(_GROWTH * steps, STEP * _AT_ZERO, STEP), steps)
            again = self._slopes(colouring, x, base, steps * must_grow)
            entries = np.where(must_grow[colouring.columns], again, entries)

    def moved(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.clip(x + steps, *self.bounds)

    def _slopes(
        self, colouring: Colouring, x: np.ndarray, base: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Return the entries for these steps. `base` is the residual at x.

        A difference is one-sided where the other side is outside the function's domain.
        """
        change = np.zeros(len(colouring.rows))
        width = np.zeros(len(colouring.rows))
        for sign in (1, -1):
            ends = self.moved(x, sign * steps)
            by_colour = np.zeros((colouring.colour_count, len(base)))
            for colour in np.unique(colouring.colours[ends != x]):
                point = np.where(colouring.colours == colour, ends, x)
                by_colour[colour] = self.residual(point) - base
            of_this_side = by_colour.ravel()[colouring.places()]  # the change for each entry
            is_finite = np.isfinite(of_this_side)
            change += sign * np.where(is_finite, of_this_side, 0)
            width += is_finite * np.abs(ends - x)[colouring.columns]
        with np.errstate(invalid="ignore", divide="ignore"):
            return change / width


def _is_lost(
    colouring: Colouring, entries: np.ndarray, x: np.ndarray, base: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Say for each column whether its step's effect drowns in the rounding of its rows' terms."""
    sizes = abs(colouring.matrix(np.nan_to_num(entries)))
    terms = np.abs(base) + sizes @ np.abs(x)
    effects = steps * sizes.sum(axis=0)
    return effects <= _SEEN * STEP * (colouring.pattern.T @ terms)


def _every_entry(height: int, width: int) -> Colouring:
    """Return the colouring of a dense Jacobian, in which each column has a colour of its own."""
    pattern = sparse.csr_array(np.ones((height, width), bool))
    rows = np.repeat(np.arange(height), width)
    return Colouring(pattern, rows, np.arange(width), np.array([], int))
