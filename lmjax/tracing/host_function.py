"""A Python function that cannot be traced, called from compiled code and differenced in float64.

Compiled code reaches it by a handle that is one of its inputs, so all such functions of one shape
share their kernels.
"""

import contextvars
import functools
import itertools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.linear.base import PyTree
from lmjax.tracing.settings import deferred_errors

_EPS = float(np.finfo(float).eps)
_SEEN = 1e-3  # times the step's own share: a smaller change in the result is mostly rounding
_GROWTH = 1e3  # of a step whose effect is not seen
_LONGEST = 1e-3  # of a parameter, or of one: a step that still gives a slope

Groups = tuple[tuple[int, ...], ...]  # of the places of arguments, for each order of derivative


class PerformanceWarning(UserWarning):
    """A function runs in Python, outside the compiled loop."""


class Handle(np.ndarray):
    """An int32 that keeps its function alive. Its negative makes an exception a NaN."""

    function: "HostFunction"


live = weakref.WeakValueDictionary[int, "HostFunction"]()
_numbers = itertools.count(1)


class HostFunction:
    """It takes the values of all its arguments as one float64 vector, and returns one."""

    def __init__(
        self, call: Callable[..., PyTree], shapes: PyTree, example: PyTree, is_deferring: bool
    ) -> None:
        """If it `is_deferring`, an exception waits for the end of the public call."""
        self._call, self._is_deferring, self._owner = call, is_deferring, threading.get_ident()
        leaves, given = jax.tree.leaves(shapes), jax.tree.leaves(example)
        self._tree: Any = jax.tree.structure(shapes)
        ends = list(itertools.accumulate((_size(leaf) for leaf in leaves), initial=0))
        self._spans = list(itertools.starmap(range, itertools.pairwise(ends)))
        self._readers = list(map(_reader, leaves, self._spans, given))
        self._lock, self._has_failed, self._context = threading.Lock(), False, contextvars.Context()
        self._context.run(np.seterr, all="ignore")  # trial points may lie outside the domain
        with jax.enable_x64(True):
            output = self._context.run(call, *jax.tree.map(as_argument, example))
        self.output = jax.tree.map(np.asarray, output)
        parts = jax.tree.leaves(self.output)
        self.size = sum(map(_size, parts))
        self._row = (self.size,), np.dtype(float)  # what a result is as a rule
        self._places = functools.cache(functools.partial(_places, self._spans))
        self._is_complex = [part.dtype.kind == "c" for part in parts]
        eps = max((np.finfo(a.dtype).eps for a in parts if a.dtype.kind in "fc"), default=_EPS)
        self._eps, self.number = float(eps), next(_numbers) % 2**31
        live[self.number] = self

    @property
    def handle(self) -> Handle:
        found = np.array(self.number, np.int32).view(Handle)
        found.function = self
        return found

    def answer(self, values: np.ndarray, wrt: Groups, forgives: bool = False) -> np.ndarray | float:
        """The result; or with a first axis, the answer without the last group, and its slopes."""
        if self._has_failed:
            return math.nan
        try:
            with self._lock:
                if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
                    return self._context.run(self._answer, values, wrt)
                with jax.enable_x64(True):
                    return self._context.run(self._answer, values, wrt)
        except BaseException as error:
            if not (forgives and isinstance(error, Exception)):
                if not self._is_deferring:
                    raise
                self._has_failed = True
                deferred_errors.setdefault(self._owner, error)
            return math.nan

    def _answer(self, values: np.ndarray, wrt: Groups) -> np.ndarray:
        if len(wrt) == 1:
            return self._with_slopes(values, self._places(wrt[0]))
        return self._central(values, wrt, self._eps ** (1 / (len(wrt) + 2)))

    def _value(self, values: np.ndarray) -> np.ndarray:
        found = self._call(*self._tree.unflatten([read(values) for read in self._readers]))
        if type(found) is np.ndarray and (found.shape, found.dtype) == self._row:
            return found
        pairs = zip(jax.tree.leaves(found), self._is_complex, strict=True)
        flat = np.concatenate([_as_reals(*pair) for pair in pairs])
        if len(flat) != self.size:
            raise ValueError(f"The function returned {self.size} values, and now {len(flat)}.")
        return flat

    def _with_slopes(self, values: np.ndarray, places: Sequence[int]) -> np.ndarray:
        """By one-sided differences, as MINPACK's are."""
        rows, share = np.zeros((1 + len(places), self.size)), self._eps**0.5
        rows[0] = self._value(values)
        base = rows[0]
        least = (_SEEN * share) ** 2 * float(base.dot(base))
        known = None if least < math.inf else np.isfinite(base)
        if known is not None:
            least = (_SEEN * share) ** 2 * float(base[known].dot(base[known]))
        for number, place in enumerate(places if known is None or known.any() else (), 1):
            self._slope(values, place, base, (known, least), rows[number])
        return rows

    def _slope(
        self,
        values: np.ndarray,
        place: int,
        base: np.ndarray,
        test: tuple[Any, float],
        row: np.ndarray,
    ) -> None:
        """Into `row`, which stays zero if no step shows one.

        `test` has the points that count, and the least sum of squares that a change must have.
        """
        (known, least), centre = test, values.item(place)
        step, is_turned = self._eps**0.5 * (abs(centre) or 1.0), False
        while True:
            values[place] = moved = centre + step
            try:
                change = self._value(values) - base
                own = change if known is None else change[known]
                size = float(own.dot(own))
            except Exception:  # the step may have crossed a bound
                size = math.nan
            values[place] = centre
            if is_seen := 0 < size < math.inf:
                np.divide(change, moved - centre, row)
            # The other side comes next if this one showed nothing, and then a larger step.
            is_turned = not (is_seen or is_turned)
            step = -step if is_turned else step * _GROWTH
            if is_seen and size >= least or abs(step) > _LONGEST * max(abs(centre), 1.0):
                return

    def _central(self, values: np.ndarray, wrt: Groups, share: float) -> np.ndarray:
        if not wrt:
            return self._value(values).copy()
        rows = [self._answer(values, wrt[:-1])]
        for place in self._places(wrt[-1]):
            step = np.zeros(len(values))
            step[place] = share * (abs(values[place]) or 1.0)
            up, down = (self._central(values + s, wrt[:-1], share) for s in (step, -step))
            rows.append((up - down) / (2 * step[place]))
        return np.stack(rows)


def _places(spans: Sequence[range], leaves: Sequence[int]) -> list[int]:
    return [place for leaf in leaves for place in spans[leaf]]


def _size(leaf: Any) -> int:
    return math.prod(leaf.shape) * (2 if leaf.dtype.kind == "c" else 1)


def _as_reals(value: Any, is_complex: bool) -> np.ndarray:
    if np.iscomplexobj(value) and not is_complex:  # as the root of a negative Python number is
        value = np.where(np.imag(value) == 0, np.real(value), np.nan)
    return np.array(value, complex if is_complex else float).ravel().view(float)


def as_argument(value: np.ndarray) -> Any:
    """In full width: a number, or an array that the function may change."""
    return value.astype(_wide(value.dtype))[()]


@functools.cache
def _wide(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, {"f": float, "c": float, "i": int}.get(dtype.kind, dtype))


def _reader(leaf: Any, span: range, given: np.ndarray) -> Callable[[np.ndarray], Any]:
    """An array that is the example's, rounded, gets the example's digits back."""
    where, dtype, shape = slice(span.start, span.stop), _wide(leaf.dtype), leaf.shape
    if not shape and dtype.kind == "f":
        return operator.itemgetter(span.start)
    exact = given.astype(dtype)
    rounded = _as_reals(given.astype(leaf.dtype), dtype.kind == "c").tobytes()

    def read(values: np.ndarray) -> Any:
        own = values[where]
        if own.tobytes() == rounded:
            return exact.copy() if shape else exact[()]
        return (own.copy().view(complex) if dtype.kind == "c" else own.astype(dtype)).reshape(
            shape
        )[()]

    return read
