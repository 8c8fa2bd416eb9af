"""Checking that what was solved is the function as written, and starting again if it is not.

A trace can differ from its function in ways that no list would cover: through an array that is
changed in place, a test of a type, or a caught exception. So the function itself is called on plain
arrays, and compared with its trace. docs/tracing.md says which functions are checked, and when.

A public function is decorated with `faithfully`. After its solve it calls `verify`, at the points
that `points_to_check` gives. If the check fails, `verify` raises, and the decorator calls the
public function again with less trust in traces.

A function has a *jump* if it compares or rounds its data, since float32 may then decide otherwise
than the data do. What remains to be checked of a trace is kept in its `Doubt`, which is *open*
while the next answer must be checked. A `Subject` is the caller's function, with the way to call
it. Its *role* says which of the caller's functions it is, such as the model.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from lmjax.core.linear.base import irregular_numbers
from lmjax.core.named_types import AnyArray, PyTree
from lmjax.kernel.compiled import Kernel, Worker
from lmjax.kernel.nodes import UnsupportedError
from lmjax.problem.rows import is_out_of_reach, one_row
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

# A function from the leaves of a graph's inputs to all of its outputs, as one vector.
_Evaluator = Callable[[Sequence[AnyArray]], np.ndarray]

# The trace and the function may differ by this much, by the bytes of a number. It is a share of the
# size of the result and of each parameter's effect on it.
_TOLERANCES = {4: 1e-4, 8: 1e-8}
# A new trace is checked as well with its parameters multiplied by each of these.
_FACTORS = (1.003, 1.07, 0.61)
# A parameter is moved by this share of itself, to see its effect.
_NUDGE = 1e-6
# An array of more parameters than this is nudged whole, and not one element at a time.
_MOST_NUDGED = 64
# At most this many fits of a batch are checked.
_CHECKED_FITS = 3


class Point(NamedTuple):
    """The arguments at which a function is compared with its trace, in NumPy."""

    params: PyTree
    data: PyTree


class _Unfaithful(Exception):
    """A trace differs from its function.

    Attributes:
        role: which of the caller's functions it is, as in `Subject`.
        cause: the explanation for the caller, should the function have to run on the host.
        is_in_float32: whether any output of the trace is in float32.
    """

    def __init__(self, role: str, cause: str, is_in_float32: bool) -> None:
        self.role = role
        self.cause = cause
        self.is_in_float32 = is_in_float32

    def next_mode(self, mode: Distrust) -> Distrust:
        """Return how to trace in the next attempt, now that this mode has failed."""
        if not mode.is_fresh:
            return Distrust(is_fresh=True)
        if self.is_in_float32 and not mode.keeps_x:
            return mode._replace(keeps_x=True)
        return mode._replace(causes={**mode.causes, self.role: self.cause})


def faithfully(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function start again whenever `verify` fails inside it.

    It runs first with fresh traces, then with x unrounded, and at last on the host.
    """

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


def rows_to_check(success: AnyArray) -> list[int]:
    """Return the flat places of a few successful fits, evenly spread; or else of the first fit."""
    rows = np.flatnonzero(success)
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _CHECKED_FITS), dtype=int)
    return rows[chosen].tolist() or [0]


def points_to_check(
    shapes: Point, solutions: PyTree, success: AnyArray, given: Point
) -> list[Point]:
    """Return the points at a few of the solutions; or, if those are not at hand, at the start.

    Args:
        shapes: those of one fit's parameters and data.
        solutions: the parameters that were found, with the axes of the batch first.
        success: whether each fit succeeded.
        given: the start and the data, whose leaves may be `Rows`.
    """
    leaves = jax.tree.leaves(solutions)
    is_at_hand = bool(leaves) and not any(map(is_out_of_reach, [*leaves, success]))

    def point_of(row: int) -> Point:
        params, data = jax.tree.map(functools.partial(one_row, row), given)
        if is_at_hand:
            index = np.unravel_index(row, np.shape(success))
            params = [np.asarray(leaf)[index] for leaf in leaves]
        return Point(*example_of(tuple(shapes), (params, data)))

    rows = rows_to_check(success) if is_at_hand else [0]
    return [point_of(row) for row in rows]


def verify(subject: Subject, traced: UserFunction, points: list[Point]) -> None:
    """Raise if the trace and the function differ at these points, so that `faithfully` retries."""
    doubt = traced.doubt
    # A marked graph is one that was traced inside a `shard_map`, with inputs that vary over it.
    if not doubt.is_open or traced.graph.is_marked or any(map(is_traced, traced.consts)):
        return

    data_hash = None
    if doubt.has_jump:
        data_hash = _hash_of_wide_data(points)
        if data_hash == doubt.settled_on:
            return

    # The memo keeps a function's traces under its state, which our calls change if it counts them.
    # `follow` then files the traces under the new state, or the function would be traced again.
    may_count_calls = doubt.is_new or doubt.counts_calls
    memo = Memo(subject.function, *subject.reads) if may_count_calls else None

    with np.errstate(all="ignore"):
        if doubt.is_new:
            with jax.core.eval_context():
                mismatch = _check_new_trace(subject, traced, points)
        else:
            mismatch = _first_mismatch(subject, traced, points)

    if mismatch is not None:
        outputs = jax.tree.leaves(traced.graph.output)
        is_in_float32 = any(leaf.dtype == np.float32 for leaf in outputs)
        raise _Unfaithful(subject.role, _explain_mismatch(subject, traced, mismatch), is_in_float32)

    if memo:
        doubt.counts_calls |= memo.follow()
    # If nothing but a jump is left in doubt, that is settled for these data, and for no others. So
    # the doubt stays open, and a later call skips the check only if its data have the same hash.
    if doubt.has_jump and (doubt.settled_on is not None or not doubt.is_open):
        doubt.is_open = True
        doubt.settled_on = data_hash


def _hash_of_wide_data(points: list[Point]) -> int:
    """Return a hash of those data that float32 would round."""
    leaves = jax.tree.leaves([point.data for point in points])
    return hash(tuple(leaf.tobytes() for leaf in leaves if leaf.dtype == np.float64))


def _explain_mismatch(subject: Subject, traced: UserFunction, point: Point) -> str:
    """Return a message that says where the trace differs, and what is likely to have caused it."""
    params = np.hstack([[], *map(np.ravel, jax.tree.leaves(point.params))])
    fact = (
        f"The trace of {name_of(subject.function)} differs from the function itself, at "
        f"{np.array2string(params, threshold=16)}."
    )
    of_trace = _evaluate_graph(traced.graph, traced.consts, point)

    if traced.doubt.has_jump:
        return (
            f"{fact} It compares or rounds its data, which may go the other way once they are "
            "rounded to float32. Move the limit away from the data, or use float64."
        )
    if not np.isfinite(of_trace).all():
        cause = ", which data rounded to float32 may reach" if of_trace.dtype == np.float32 else ""
        return f"{fact} The trace is not finite there, as at the edge of a domain{cause}."
    return (
        f"{fact} It may write through a view, look at a type, catch an exception or draw random "
        "numbers. Return new arrays instead."
    )


def _check_new_trace(subject: Subject, traced: UserFunction, points: list[Point]) -> Point | None:
    """Return a point at which a new trace is wrong; or else None, and note what it has passed."""
    doubt = traced.doubt
    code = getattr(subject.function, "__code__", None)
    # JAX code that has passed against this same graph before need not be checked again.
    if code in traced.graph.is_trace_of and not doubt.has_jump:
        doubt.is_open = False
        return None

    first = points[0]
    # Values that are alike at one point may hide a lost term, so others are tried too.
    more_points = [first._replace(params=_scale_params(first.params, by)) for by in _FACTORS]
    jax_part = _trace_jax_part(subject, doubt, first)
    if jax_part is None:
        mismatch = _first_mismatch(subject, traced, points + more_points)
        if mismatch is None:
            doubt.is_new = False
            doubt.is_open = doubt.is_lasting
        return mismatch

    # The function returns JAX's arrays, so its part in JAX is compiled too, and not called.
    of_trace = _evaluate_graph(traced.graph, traced.consts, first)
    of_function = _evaluate_graph(jax_part.graph, jax_part.consts, ())
    if not _is_close(of_trace, of_function, 10 * _tolerance(of_trace) * _largest(of_function)):
        return first

    doubt.is_open = False
    if code:  # JAX code is slow to call, and may be traced at every fit
        traced.graph.is_trace_of.add(code)
    return None


def _trace_jax_part(subject: Subject, doubt: Doubt, point: Point) -> UserFunction | None:
    """Call the function on plain arrays, so that its part in NumPy runs, and trace its part in JAX.

    The trace takes no arguments. There is none if the function does not return JAX's arrays, or if
    it raises, or closes over a traced value.
    """
    is_output_traced: list[bool] = []

    def call() -> PyTree:
        # Indexing by () turns an array with no axes into a scalar, and leaves any other as it is.
        arguments = jax.tree.map(lambda leaf: np.array(leaf)[()], tuple(point))
        output = subject.call(*arguments)
        is_output_traced.extend(map(is_traced, jax.tree.leaves(output)))
        return output

    # JAX reuses its traces of jitted functions only within one era, so this takes the trace's own.
    with contextlib.suppress(Exception), era(doubt.era), jax.default_matmul_precision("highest"):
        closed, output_shapes = jax.make_jaxpr(call, return_shape=True)()
        if any(is_output_traced) and not any(map(is_traced, closed.consts)):
            return as_traced(closed, output_shapes, doubt)
    return None


def _first_mismatch(subject: Subject, traced: UserFunction, points: list[Point]) -> Point | None:
    return next((point for point in points if _differs(subject, traced, point)), None)


def _differs(subject: Subject, traced: UserFunction, point: Point) -> bool:
    """Return whether the trace and the function differ at a point by more than rounding."""
    of_function = _call_function(subject, point)
    if of_function is None:
        return False
    of_trace = _evaluate_graph(traced.graph, traced.consts, point)
    if of_trace.size != of_function.size:
        return True

    # The usual case is settled by two dot products, since a lone fit has no time for more.
    gap = of_trace - of_function
    tolerance = _tolerance(of_trace)
    if gap.dtype.kind == "f":
        allowed_square = tolerance**2 * of_function.dot(of_function) / of_function.size
        if gap.dot(gap) <= allowed_square < np.inf:
            return False

    allowed = tolerance * _size_of_terms(subject, point, of_function)
    if _is_close(of_trace, of_function, allowed):
        return False
    if of_trace.real.itemsize > 4:
        return True

    if not can_promote(traced.graph):  # and so nothing can tell a fault from an overflow
        without_overflows = np.where(np.isfinite(of_trace), of_trace, of_function)
        return not _is_close(without_overflows, of_function, allowed)

    # Float64 tells a difference from cancellation. The solve has only the rounded data, though.
    rounded = jax.tree.map(
        lambda leaf: leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf, point
    )
    with jax.enable_x64(True):
        of_wide_trace = _evaluate_graph(promoted(traced.graph), traced.consts, rounded)
    return not _is_close(of_wide_trace, of_function, allowed)


def _size_of_terms(subject: Subject, point: Point, values: np.ndarray) -> float:
    """Return max|f| + Σⱼ max|pⱼ ∂f/∂pⱼ|, where f has these values at the point's parameters p.

    Rounding errors are in proportion to this, even where the terms of f cancel.
    """
    size = _largest(values)
    for params in _nudged_params(point.params):
        moved = _call_function(subject, point._replace(params=params))
        if moved is not None and moved.size == values.size:
            size += _largest(moved - values) / _NUDGE
    return size


def _call_function(subject: Subject, point: Point) -> np.ndarray | None:
    """Return the function's outputs as one vector, or None if it fails on these plain arrays."""
    try:
        leaves, tree = jax.tree.flatten(point)
        return _as_vector(subject.call(*jax.tree.unflatten(tree, map(as_argument, leaves))))
    except Exception:
        return None


def _as_vector(output: PyTree) -> np.ndarray:
    """Return all the values of a pytree, end to end."""
    if type(output) is np.ndarray:
        return output.ravel()
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)])


def _tolerance(values: np.ndarray) -> float:
    """Return the relative difference that is allowed at the precision of these values."""
    return _TOLERANCES[max(values.real.itemsize, 4)]


def _largest(values: np.ndarray) -> float:
    """Return the largest finite magnitude, or zero. The values may be integers or booleans."""
    return float(np.max(np.abs(values * 1.0), initial=0, where=np.isfinite(values)))


def _is_close(of_trace: np.ndarray, of_function: np.ndarray, allowed: float) -> bool:
    """Return whether the trace is within `allowed` of the function, wherever that is finite."""
    if of_trace.size != of_function.size:
        return False
    # The product with 1.0 lets booleans be subtracted.
    is_near = np.abs(of_trace * 1.0 - of_function) <= allowed + 1e-30
    return bool(np.all(is_near | ~np.isfinite(of_function)))


def _scale_params(params: PyTree, factor: float) -> PyTree:
    """Multiply the parameters by a factor. A zero would not move, so it becomes `factor - 1`."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf * factor + (factor - 1) * (leaf == 0), leaf.dtype), params
    )


def _nudged_params(params: PyTree) -> Iterator[PyTree]:
    """Yield the parameters with each in turn moved a little."""
    leaves, tree = jax.tree.flatten(params)
    for place, leaf in enumerate(leaves):
        if leaf.size <= _MOST_NUDGED:
            directions = np.eye(leaf.size)
        else:
            # Its effects may cancel if all of a large array moves one way.
            directions = np.array([np.ones(leaf.size), irregular_numbers(leaf.size, float)])

        for direction in directions:
            moved = list(leaves)
            moved[place] = np.asarray(leaf * (1 + _NUDGE * direction.reshape(leaf.shape)))
            yield jax.tree.unflatten(tree, moved)


def _evaluate_graph(graph: Graph, consts: Sequence[AnyArray], arguments: PyTree) -> np.ndarray:
    """Return the outputs of a trace as one vector."""
    return _evaluator_for(graph)([*graph.fixed_consts, *consts, *jax.tree.leaves(arguments)])


@functools.lru_cache(maxsize=64)
def _evaluator_for(graph: Graph) -> _Evaluator:
    """Compile a graph, as a kernel if possible: XLA would take longer over it than the fit took."""
    closed = ClosedJaxpr(graph.jaxpr, ())
    try:
        return _kernel_evaluator(closed)
    except UnsupportedError:
        return _xla_evaluator(closed)


def _kernel_evaluator(closed: ClosedJaxpr) -> _Evaluator:
    """Return an evaluator with buffers of its own, or raise `UnsupportedError`."""
    if not all(isinstance(aval.dtype, np.dtype) for aval in closed.in_avals):
        raise UnsupportedError("a random key")
    per_row = [False] * len(closed.in_avals)
    worker = Worker(Kernel.of(closed, per_row, gate=None, itemsize=None))

    inputs = [np.empty(aval.shape, aval.dtype) for aval in closed.in_avals]
    outputs = [np.empty((1, *aval.shape), aval.dtype) for aval in closed.out_avals]
    worker.bind([*inputs, *outputs], 1)
    lock = threading.Lock()

    def evaluate(leaves: Sequence[AnyArray]) -> np.ndarray:
        with lock:
            for buffer, leaf in zip(inputs, leaves, strict=True):
                buffer[...] = leaf
            worker.run_again()
            # Either way it is a copy, since the next call overwrites the buffers.
            return _as_vector(outputs) if len(outputs) > 1 else outputs[0].flatten()

    return evaluate


def _xla_evaluator(closed: ClosedJaxpr) -> _Evaluator:
    """Return an evaluator that XLA runs at once, even inside a trace of the caller's."""
    jitted = jax.jit(jaxpr_as_fun(closed))

    def evaluate(leaves: Sequence[AnyArray]) -> np.ndarray:
        with jax.core.eval_context():
            pairs = zip(leaves, closed.in_avals, strict=True)
            return _as_vector(jitted(*(jnp.asarray(leaf, aval.dtype) for leaf, aval in pairs)))

    return evaluate
