"""Checking that what was solved is the function as written, and starting again if it is not.

A trace can differ from its function in ways that no list would cover: through an array that is
changed in place, a test of a type, a caught exception. So the function itself is asked.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from lmjax.core.linear.base import scattered
from lmjax.core.named_types import PyTree
from lmjax.kernel.compiled import Kernel, Worker
from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.rows import is_far, one_row
from lmjax.tracing.graph import Graph
from lmjax.tracing.host_function import as_argument
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.numpy_calls import name_of
from lmjax.tracing.promotion import can_promote, promoted
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.trace import (
    Distrust,
    Doubt,
    Subject,
    UserFunction,
    as_traced,
    distrust,
    era,
    example_of,
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ALLOWED = {4: 1e-4, 8: 1e-8}  # by itemsize: of the result and of each parameter's effect on it
_CHANGES = (1.003, 1.07, 0.61)  # of the parameters, at which a new trace is checked as well
_NUDGE = 1e-6  # of a parameter, to see its effect
_MOST_NUDGED = 64  # scalars; a larger array is nudged whole
_FITS = 3  # of a batch, that are checked


class Point(NamedTuple):
    params: PyTree  # in NumPy
    data: PyTree


class _Unfaithful(Exception):
    def __init__(self, role: str, cause: str, is_in_float32: bool) -> None:
        self.role, self.cause, self.is_in_float32 = role, cause, is_in_float32

    def next_mode(self, mode: Distrust) -> Distrust:
        if not mode.is_fresh:
            return Distrust(is_fresh=True)
        if self.is_in_float32 and not mode.keeps_x:
            return mode._replace(keeps_x=True)
        return mode._replace(causes={**mode.causes, self.role: self.cause})


def faithfully(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """If `verify` fails, it runs again: with fresh traces, with x unrounded, and on the host."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except _Unfaithful as error:
            mode = error.next_mode(distrust.get())
        token = distrust.set(mode)
        try:
            return wrapped(*args, **kwargs)
        finally:
            distrust.reset(token)

    return wrapped


def rows_to_check(success: Any) -> list[int]:
    """Places in the flat order."""
    rows = np.flatnonzero(success)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _FITS), dtype=int)].tolist() or [0]


def points_to_check(shapes: Point, found: PyTree, success: Any, given: Point) -> list[Point]:
    """At a few of the solutions that were `found`; or, if those are not at hand, at the start.

    `shapes` are those of one fit, and `given` are the start and the data, which may be `Rows`.
    """
    leaves = jax.tree.leaves(found)
    is_at_hand = bool(leaves) and not any(map(is_far, [*leaves, success]))

    def point(row: int) -> Point:
        params, data = jax.tree.map(functools.partial(one_row, row), given)
        if is_at_hand:
            params = [np.asarray(leaf)[np.unravel_index(row, np.shape(success))] for leaf in leaves]
        return Point(*example_of(tuple(shapes), (params, data)))

    return list(map(point, rows_to_check(success) if is_at_hand else [0]))


def verify(subject: Subject, traced: UserFunction, points: list[Point]) -> None:
    """Raise if the trace and the function differ at these points, so that `faithfully` retries."""
    doubt = traced.doubt
    if not doubt.is_open or traced.graph.is_marked or any(map(is_traced, traced.consts)):
        return
    data = _hash_of_digits(points) if doubt.has_jump else None
    if doubt.has_jump and data == doubt.settled_on:
        return
    may_count = doubt.is_new or doubt.counts_calls
    memo = Memo(subject.function, *subject.reads) if may_count else None
    with np.errstate(all="ignore"):
        if doubt.is_new:
            with jax.core.eval_context():
                other = _first_difference(subject, traced, points)
        else:
            other = next((own for own in points if _differs(subject, traced, own)), None)
    if memo and other is None:
        doubt.counts_calls |= memo.follow()
    if other is None and doubt.has_jump and (doubt.settled_on is not None or not doubt.is_open):
        doubt.is_open, doubt.settled_on = True, data
    if other is not None:
        is_in_float32 = any(
            leaf.dtype == np.float32 for leaf in jax.tree.leaves(traced.graph.output)
        )
        cause = _cause_of_difference(subject, traced, other)
        raise _Unfaithful(subject.role, cause, is_in_float32)


def _hash_of_digits(points: list[Point]) -> int:
    """Of the data that float32 would round."""
    leaves = jax.tree.leaves([point.data for point in points])
    return hash(tuple(leaf.tobytes() for leaf in leaves if leaf.dtype == np.float64))


def _cause_of_difference(subject: Subject, traced: UserFunction, point: Point) -> str:
    values = np.hstack([[], *map(np.ravel, jax.tree.leaves(point.params))])
    fact = (
        f"The trace of {name_of(subject.function)} differs from the function itself, at "
        f"{np.array2string(values, threshold=16)}."
    )
    found = _evaluated(traced.graph, traced.consts, point)
    if traced.doubt.has_jump:
        return (
            f"{fact} It compares or rounds its data, which may go the other way once they are "
            "rounded to float32. Move the limit away from the data, or use float64."
        )
    if not np.isfinite(found).all():
        cause = ", which data rounded to float32 may reach" if found.dtype == np.float32 else ""
        return f"{fact} The trace is not finite there, as at the edge of a domain{cause}."
    return (
        f"{fact} It may write through a view, look at a type, catch an exception or draw random "
        "numbers. Return new arrays instead."
    )


def _first_difference(subject: Subject, traced: UserFunction, points: list[Point]) -> Point | None:
    """Values that are alike at one point may hide a lost term, so others are tried too."""
    doubt, code = traced.doubt, getattr(subject.function, "__code__", None)
    if code in traced.graph.is_trace_of and not doubt.has_jump:
        doubt.is_open = False
        return None
    first = points[0]
    others = [first._replace(params=_scaled(first.params, change)) for change in _CHANGES]
    if (staged := _staged(subject, doubt, first)) is None:
        other = next((p for p in points + others if _differs(subject, traced, p)), None)
        if other is None:
            doubt.is_new, doubt.is_open = False, doubt.is_lasting
        return other
    ours, theirs = _evaluated(traced.graph, traced.consts, first), _evaluated(*staged[:2], ())
    if not _is_close(ours, theirs, 10 * _allowed(ours) * _largest(theirs)):
        return first
    doubt.is_open = False
    if code:  # JAX code is slow to call, and may be traced at every fit
        traced.graph.is_trace_of.add(code)
    return None


def _staged(subject: Subject, doubt: Doubt, point: Point) -> UserFunction | None:
    """If the function returns JAX's arrays: its part in JAX, once its part in NumPy has run."""
    are_staged: list[bool] = []

    def call() -> PyTree:
        found = subject.call(*jax.tree.map(lambda a: np.array(a)[()], tuple(point)))
        are_staged.extend(map(is_traced, jax.tree.leaves(found)))
        return found

    with contextlib.suppress(Exception), era(doubt.era), jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(call, return_shape=True)()
        if any(are_staged) and not any(map(is_traced, closed.consts)):
            return as_traced(closed, output, doubt)
    return None


def _differs(subject: Subject, traced: UserFunction, point: Point) -> bool:
    real = _itself(subject, point)
    if real is None:
        return False
    found = _evaluated(traced.graph, traced.consts, point)
    if found.size != real.size:
        return True
    gap, share = found - real, _allowed(found)
    if gap.dtype.kind == "f" and gap.dot(gap) <= share**2 * real.dot(real) / real.size < np.inf:
        return False  # the usual case, for which a lone fit has no time
    size = _largest(real)
    for params in _nudged(point.params):
        moved = _itself(subject, point._replace(params=params))
        size += 0 if moved is None or moved.size != real.size else _largest(moved - real) / _NUDGE
    if _is_close(found, real, share * size):
        return False
    if found.real.itemsize > 4:
        return True
    if not can_promote(traced.graph):  # and so nothing can tell a fault from an overflow
        return not _is_close(np.where(np.isfinite(found), found, real), real, share * size)
    # Float64 tells a difference from cancellation. The solve has only the rounded data, though.
    rounded = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a, point)
    with jax.enable_x64(True):
        wide = _evaluated(promoted(traced.graph), traced.consts, rounded)
    return not _is_close(wide, real, share * size)


def _itself(subject: Subject, point: Point) -> np.ndarray | None:
    """None if it cannot be called on these plain arrays."""
    try:
        leaves, tree = jax.tree.flatten(point)
        return _flat(subject.call(*jax.tree.unflatten(tree, map(as_argument, leaves))))
    except Exception:
        return None


def _flat(output: PyTree) -> np.ndarray:
    if type(output) is np.ndarray:
        return output.ravel()
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)])


def _allowed(found: np.ndarray) -> float:
    return _ALLOWED[max(found.itemsize // (1 + (found.dtype.kind == "c")), 4)]


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values * 1.0), initial=0, where=np.isfinite(values)))


def _is_close(found: np.ndarray, real: np.ndarray, allowed: float) -> bool:
    if found.size != real.size:
        return False
    return bool(np.all((np.abs(found * 1.0 - real) <= allowed + 1e-30) | ~np.isfinite(real)))


def _scaled(params: PyTree, change: float) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a * change + (change - 1) * (a == 0), a.dtype), params)


def _nudged(params: PyTree) -> Iterator[PyTree]:
    leaves, tree = jax.tree.flatten(params)
    for place, leaf in enumerate(leaves):
        # Its effects may cancel if all of a large array moves one way.
        together = [np.ones(leaf.size), scattered(leaf.size, float)]
        flags = np.eye(leaf.size) if leaf.size <= _MOST_NUDGED else np.array(together)
        for own in flags:
            moved = np.asarray(leaf * (1 + _NUDGE * own.reshape(leaf.shape)))
            yield jax.tree.unflatten(tree, [*leaves[:place], moved, *leaves[place + 1 :]])


def _evaluated(graph: Graph, consts: Sequence[Any], arguments: PyTree) -> np.ndarray:
    return _evaluator(graph)([*graph.own, *consts, *jax.tree.leaves(arguments)])


@functools.lru_cache(maxsize=64)
def _evaluator(graph: Graph) -> Callable[[Sequence[Any]], np.ndarray]:
    """By the kernel if it can: XLA would take longer to compile this than the fit took."""
    closed, lock = jax.extend.core.ClosedJaxpr(graph.jaxpr, ()), threading.Lock()
    try:
        if not all(isinstance(aval.dtype, np.dtype) for aval in closed.in_avals):
            raise UnsupportedError("a random key")
        worker = Worker(Kernel.of(closed, [False] * len(closed.in_avals), None, None))
    except UnsupportedError:
        jitted = jax.jit(jax.extend.core.jaxpr_as_fun(closed))

        def by_xla(leaves: Sequence[Any]) -> np.ndarray:
            with jax.core.eval_context():
                pairs = zip(leaves, closed.in_avals, strict=True)
                return _flat(jitted(*(jax.numpy.asarray(a, own.dtype) for a, own in pairs)))

        return by_xla
    inputs = [np.empty(aval.shape, aval.dtype) for aval in closed.in_avals]
    outputs = [np.empty((1, *aval.shape), aval.dtype) for aval in closed.out_avals]
    worker.bind([*inputs, *outputs], 1)

    def by_kernel(leaves: Sequence[Any]) -> np.ndarray:
        with lock:
            for buffer, leaf in zip(inputs, leaves, strict=True):
                buffer[...] = leaf
            worker.run_again()
            return _flat(outputs) if outputs[1:] else outputs[0].flatten()

    return by_kernel
