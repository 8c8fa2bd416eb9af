"""Turning one of the caller's functions into a `UserFunction`, which can be compiled.

`trace` records what the function does as a `Graph`, and keeps that for as long as nothing that the
function reads has changed. If the function cannot be traced, `trace_or_host` makes a graph that
calls it on the host, which is to say in Python, from inside the compiled loop.

The *state* of a function is a key made of all the values that it reads. A function has none if it
reads something that can change unseen. Its code is *plain* if it calls only JAX, NumPy's ufuncs and
other plain code, and so does to concrete arrays what it does to tracers.

A trace can differ from its function without any error. So each carries a `Doubt`, which tells
`running.checking` what is left to compare. If a check fails, the call is made again with `distrust`
set, which changes how this module traces. docs/tracing.md tells the whole story.
"""

import contextvars
import functools
import itertools
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal
from jax.sharding import AbstractMesh

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.tracing.equinox_forms import has_equinox_forms, in_plain_jax
from lmjax.tracing.graph import Graph, equations_in
from lmjax.tracing.host_function import HostFunction, call_on_host
from lmjax.tracing.jax_modes import is_traced, with_plain_consts
from lmjax.tracing.numpy_calls import TraceAttempt, UntraceableError, attempt, name_of, refusal
from lmjax.tracing.properties import has_jump_in_data
from lmjax.tracing.sameness.digest import intern
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.sameness.watch import beside_the_leaves, held_lightly, is_plain

_NO_MESH = AbstractMesh((), ())

# JAX keeps its traces of named loop bodies and of jitted functions, and they may be stale. It
# reuses them only within one "era", so each state of the caller's functions gets its own.
era = jax.make_user_context()
_fresh_eras = itertools.count()


class OutOfRangeError(ValueError):
    """A constant in the caller's function is too large or too small for float32."""


class Subject(NamedTuple):
    """One of the caller's functions, as it is called to be traced or checked.

    Attributes:
        role: what messages call it, such as "the model".
        function: the function as the caller gave it.
        call: calls it with the parameters and the data, which are traced or are NumPy's arrays.
        reads: the static objects that `call` passes on to it.
    """

    role: str
    function: Callable[..., Any]
    call: Callable[..., PyTree]
    reads: tuple[Any, ...] = ()


@dataclass
class Doubt:
    """What is still to be checked of a trace, against its function.

    Plain code in JAX is its own trace, and needs no check. Plain code in NumPy takes one course
    whatever its numbers are, so one check settles it. Other code is checked at every answer. Even
    plain code stays in doubt if it compares its data with a limit, since rounding the data to
    float32 may change the outcome.

    Attributes:
        is_open: whether the next answer must be checked.
        is_new: whether the trace still awaits its first check, which tries more points.
        is_lasting: whether each later answer is checked too.
        has_jump: whether rounding the data could make the function jump. Other data may meet the
            jump, even if the first did not.
        settled_on: the hash of the data that passed, if only a jump keeps the doubt open.
        counts_calls: whether calling the function changes its state, as a counter of calls does.
        era: the era in which the function was traced.
    """

    is_open: bool
    is_new: bool = True
    is_lasting: bool = False
    has_jump: bool = False
    settled_on: int | None = None
    counts_calls: bool = False
    era: Hashable = None


class UserFunction(NamedTuple):
    """What is compiled in place of a `Subject`. It may be cached, and so does not hold that.

    Attributes:
        graph: the function's operations, or one call to the host.
        consts: the arrays that the function closed over, tracers included.
        doubt: what is still to be checked.
        role: that of its subject.
        cause: why it runs on the host, if it does.
    """

    graph: Graph
    consts: tuple[AnyArray, ...]
    doubt: Doubt
    role: str = ""
    cause: str | None = None


class Distrust(NamedTuple):
    """How to trace after a check has failed.

    Attributes:
        is_fresh: whether to use no cache, and to try each function as NumPy code first.
        causes: by role, why each function that must run on the host has to.
        keeps_x: whether a model gets x itself, with all its digits, if it can.
    """

    is_fresh: bool = False
    causes: Mapping[str, str] = {}
    keeps_x: bool = False


distrust = contextvars.ContextVar("distrust", default=Distrust())  # noqa: B039


class Host(NamedTuple):
    """What it takes to run a function on the host.

    Attributes:
        values: gives parameters and data to try it on. They may be traced, or have batch axes
            first.
        is_transformed: whether it may be called after the public call has returned.
    """

    values: Callable[[], PyTree]
    is_transformed: bool

    def of_parameters(self) -> "Host":
        """Return the same for a function that takes no data."""
        return self._replace(values=lambda: (self.values()[0], ()))

    def stand_in(self, subject: Subject, shapes: PyTree, failure: Exception) -> UserFunction:
        """Return a call to the host in place of the trace that ended in `failure`.

        A function that fails on plain numbers too raises as it does there.
        """
        if not isinstance(failure, UntraceableError):
            failure = refusal(subject.function, failure)

        example = example_of(shapes, self.values())
        # An exception in a later call waits for the end of the public call, if that is still open.
        is_deferring = not self.is_transformed
        try:
            with jax.core.eval_context():
                function = _host_function(subject.call, shapes, example, is_deferring)
        except jax.errors.JAXTypeError:  # it closes over a traced value
            raise failure from failure.__cause__

        def call(traced_handle: Array, *arguments: PyTree) -> PyTree:
            return call_on_host(function, traced_handle, arguments, self.is_transformed)

        # The handle is a number that names the function. It is an input, and no part of the graph.
        handle = function.handle
        closed, output = jax.make_jaxpr(call, return_shape=True)(np.asarray(handle), *shapes)
        return UserFunction(
            graph=intern(closed.jaxpr, output),
            consts=(handle,),
            doubt=Doubt(is_open=False),
            role=subject.role,
            cause=str(failure),
        )


def trace_or_host(
    subject: Subject, signature: Hashable, shapes: Callable[[], PyTree], host: Host | None
) -> UserFunction:
    """Return the trace of a function, or else a call to it on the host, if `host` is given."""
    try:
        return trace(subject, signature, shapes)
    except Exception as error:
        if host is None or isinstance(error, OutOfRangeError):
            raise
        failure = error
    return host.stand_in(subject, shapes(), failure)


def trace(subject: Subject, signature: Hashable, shapes: Callable[[], PyTree]) -> UserFunction:
    """Return the trace of a function, which is made once for each state of it and each signature.

    Args:
        signature: tells apart the ways in which the function is called.
        shapes: gives the shapes and dtypes of its parameters and its data.

    Raises:
        UntraceableError: if the function needs concrete values. That is remembered too.
    """
    mode = distrust.get()
    if subject.role in mode.causes:
        raise UntraceableError(mode.causes[subject.role])

    key = subject.role, signature, trace_settings()
    arguments = shapes()
    static_parts = beside_the_leaves(jax.tree.structure(arguments))
    subject = subject._replace(reads=(*subject.reads, *static_parts))
    memo = Memo(subject.function, *subject.reads)
    if not mode.is_fresh and (recall := memo.get(key)):
        return recall()

    has_lasting_era = memo.state and not mode.is_fresh
    era_number = hash(memo.state) if has_lasting_era else next(_fresh_eras)
    try:
        traced = _trace(subject, arguments, era_number)
    except UntraceableError as error:
        memo.put(key, functools.partial(_refuse, str(error)))
        raise

    if not any(map(is_traced, traced.consts)):
        memo.put(key, _recaller(traced))
        memo.follow()  # tracing called the function, and that may have changed its state
    return traced


def trace_settings() -> Hashable:
    """Return those of JAX's settings that a trace depends on."""
    config: Any = jax.config
    return config.jax_enable_x64, _mesh_of_trace()


def as_traced(closed: ClosedJaxpr, output: PyTree, doubt: Doubt) -> UserFunction:
    """Return a jaxpr as a `UserFunction`, free of typed keys and of Equinox's primitives."""
    closed = with_plain_consts(closed)
    if "equinox" in sys.modules and has_equinox_forms(closed.jaxpr):
        closed = in_plain_jax(closed)
    graph = intern(closed.jaxpr, output)

    # JAX turns a NumPy array into a form of its own, and reuses that form for as long as it lives,
    # even if the array has since changed. So the form is dropped, and only a NumPy copy is kept.
    consts = (const if isinstance(const, Array) else np.array(const) for const in closed.consts)
    return UserFunction(graph, tuple(consts), doubt)


def example_of(shapes: PyTree, values: PyTree) -> PyTree:
    """Return the first fit's values in NumPy. Traced ones are made up: positive, and rising."""
    leaves, tree = jax.tree.flatten(shapes)
    return jax.tree.unflatten(tree, map(_example_array, leaves, jax.tree.leaves(values)))


def _example_array(like: jax.ShapeDtypeStruct, value: Numbers) -> np.ndarray:
    """Return the first fit's part of one value, with all its digits, in the shape of `like`."""
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        if like.dtype.kind in "iu":
            return np.zeros(like.shape, like.dtype)
        rising = np.linspace(1, 0.1, like.size)[::-1]  # it ends at 1, so a single value is 1
        return rising.astype(like.dtype, order="C").reshape(like.shape)

    first_fit = (0,) * (np.ndim(value) - like.ndim)
    example = np.asarray(value[first_fit] if first_fit else value)
    if example.dtype.kind != like.dtype.kind:
        example = example.astype(np.promote_types(like.dtype, example.dtype))
    return np.broadcast_to(example, like.shape)


def _host_function(
    call: Callable[..., PyTree], shapes: PyTree, example: PyTree, is_deferring: bool
) -> HostFunction:
    """Return a `HostFunction` that passes NumPy's arrays, or JAX's if the function uses `.at`."""
    try:
        return HostFunction(call, shapes, example, is_deferring)
    except AttributeError as error:
        if error.name != "at":
            raise

    def call_on_jax_arrays(*arguments: PyTree) -> PyTree:
        return call(*jax.tree.map(jnp.asarray, arguments))

    return HostFunction(call_on_jax_arrays, shapes, example, is_deferring)


def _mesh_of_trace() -> AbstractMesh:
    """Return the mesh to trace on. A trace serves on any, unless it is made in a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.manual_axes else _NO_MESH


def _refuse(cause: str) -> UserFunction:
    raise UntraceableError(cause)


def _recaller(traced: UserFunction) -> Callable[[], UserFunction]:
    """Return a function that gives a trace back, but does not keep the caller's arrays alive."""
    references = list(map(held_lightly, traced.consts))
    bare = traced._replace(consts=())
    return lambda: bare._replace(consts=tuple(reference() for reference in references))


def _trace(subject: Subject, shapes: PyTree, era_number: int) -> UserFunction:
    """Trace a function now, and work out how far the trace must be checked."""

    def call(*arguments: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, subject.call(*arguments))

    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    range_errors: list[str] = []  # NumPy reports a constant that it rounds to zero or to infinity
    this_attempt = TraceAttempt(prefers_numpy=distrust.get().is_fresh)
    token = attempt.set(this_attempt)
    try:
        with (
            era(era_number),
            jax.sharding.use_abstract_mesh(_mesh_of_trace()),
            jax.default_matmul_precision(precision or "highest"),
            np.errstate(under="call", over="call", call=lambda kind, _: range_errors.append(kind)),
        ):
            closed, output = jax.make_jaxpr(call, return_shape=True)(*shapes)
    except jax.errors.JAXTypeError as error:
        raise refusal(subject.function, error) from error
    finally:
        attempt.reset(token)

    if range_errors and _has_lost_a_factor(closed):
        raise OutOfRangeError(
            f"{name_of(subject.function)} has a constant that is outside the range of float32. "
            "Combine constants in Python first, change the units, or use float64: "
            "jax.config.update('jax_enable_x64', True)."
        )

    is_lasting = not is_plain(subject.function, *subject.reads)
    is_open = this_attempt.used_numpy or is_lasting
    doubt = Doubt(is_open=is_open, is_lasting=is_lasting, era=era_number)
    traced = as_traced(closed, output, doubt)._replace(role=subject.role)

    parameter_count = len(jax.tree.leaves(shapes[0]))
    if has_jump_in_data(traced.graph, parameter_count, len(closed.in_avals) - parameter_count):
        doubt.is_open = True
        doubt.has_jump = True
    return traced


def _has_lost_a_factor(closed: ClosedJaxpr) -> bool:
    """Return whether a constant array, or a literal in a product, is out of float32's range.

    A tiny guard in a sum does no harm as zero. In a product, it takes a whole term with it.
    """
    factors = [const for const in closed.consts if isinstance(const, np.ndarray)]
    for equation in equations_in(closed.jaxpr):
        if equation.primitive.name in ("mul", "div"):
            factors += [np.asarray(x.val) for x in equation.invars if isinstance(x, Literal)]

    limits = np.finfo(np.float32)
    for factor in factors:
        if factor.dtype == np.float32 and factor.size:
            largest = np.abs(factor).max()
            if largest < limits.tiny or largest > limits.max:
                return True
    return False
