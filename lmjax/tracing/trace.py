"""Tracing the caller's function, with a cache; or else standing a call to the host in its place."""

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
from jax.extend import core

from lmjax.core.named_types import PyTree
from lmjax.tracing.equinox_forms import has_equinox_forms, in_plain_jax
from lmjax.tracing.graph import Graph, equations_in
from lmjax.tracing.host_function import HostFunction, called
from lmjax.tracing.jax_modes import is_traced, with_plain_consts
from lmjax.tracing.numpy_calls import TraceAttempt, UntraceableError, attempt, name_of, refusal
from lmjax.tracing.properties import has_jump_in_data
from lmjax.tracing.sameness.digest import intern
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.sameness.watch import beside_the_leaves, held_lightly, is_plain

_NO_MESH = jax.sharding.AbstractMesh((), ())


class Subject(NamedTuple):
    """One of the caller's functions, as it is called to be traced or checked."""

    role: str  # such as "the model"
    function: Callable[..., Any]
    call: Callable[..., PyTree]  # of the parameters and the data, traced or in NumPy
    reads: tuple[Any, ...] = ()  # the static objects that `call` passes on


@dataclass
class Doubt:
    """What is still to be checked of a trace, against its function.

    Plain code in JAX is its own trace. Plain code in NumPy takes one course whatever its numbers
    are, so one check settles it. Neither holds if float32 may decide a comparison of the data.
    """

    is_open: bool
    is_new: bool = True
    is_lasting: bool = False  # whether each later answer is checked too
    has_jump: bool = False  # which other data may meet
    settled_on: int | None = None  # the hash of the data, if only a jump keeps it open
    counts_calls: bool = False
    era: Hashable = None  # in which it was traced


class UserFunction(NamedTuple):
    """What is compiled in place of a `Subject`. It may be cached, and so does not hold that."""

    graph: Graph
    consts: tuple[Any, ...]  # what the function closed over, tracers included
    doubt: Doubt
    role: str = ""  # that of its subject
    cause: str | None = None  # why it runs on the host


class Distrust(NamedTuple):
    """How to trace after a check has failed."""

    is_fresh: bool = False  # with no cache, and as NumPy code first
    causes: Mapping[str, str] = {}  # by role, for those that must run on the host
    keeps_x: bool = False  # whether a model gets x itself, with all its digits, if it can


distrust = contextvars.ContextVar("distrust", default=Distrust())  # noqa: B039
# JAX keeps its traces of named loop bodies and jitted functions, but only within one of these.
era = jax.make_user_context()
_eras = itertools.count()


def trace(subject: Subject, signature: Hashable, shapes: Callable[[], PyTree]) -> UserFunction:
    """Raises `UntraceableError`. A function in the same state is traced once for a signature."""
    mode = distrust.get()
    if subject.role in mode.causes:
        raise UntraceableError(mode.causes[subject.role])
    key = subject.role, signature, trace_settings()
    arguments = shapes()
    in_arguments = beside_the_leaves(jax.tree.structure(arguments))
    subject = subject._replace(reads=(*subject.reads, *in_arguments))
    memo = Memo(subject.function, *subject.reads)
    if not mode.is_fresh and (recall := memo.get(key)):
        return recall()
    has_lasting_era = memo.state and not mode.is_fresh
    try:
        traced = _trace(subject, arguments, hash(memo.state) if has_lasting_era else next(_eras))
    except UntraceableError as error:
        memo.put(key, functools.partial(_refuse, str(error)))
        raise
    if not any(map(is_traced, traced.consts)):
        held, bare = list(map(held_lightly, traced.consts)), traced._replace(consts=())
        memo.put(key, lambda: bare._replace(consts=tuple(const() for const in held)))
        memo.follow()
    return traced


def trace_settings() -> Hashable:
    """Those of JAX that a trace depends on."""
    config: Any = jax.config
    return config.jax_enable_x64, _own_mesh()


def _own_mesh() -> Any:
    """A trace serves on any mesh, unless it is made inside a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.manual_axes else _NO_MESH


def _refuse(cause: str) -> UserFunction:
    raise UntraceableError(cause)


def trace_or_host(
    subject: Subject, signature: Hashable, shapes: Callable[[], PyTree], host: "Host | None"
) -> UserFunction:
    try:
        return trace(subject, signature, shapes)
    except Exception as error:
        if host is None or isinstance(error, OutOfRangeError):
            raise
        failure = error
    return host.stand_in(subject, shapes(), failure)


class Host(NamedTuple):
    """What it takes to run a function on the host."""

    values: Callable[[], PyTree]  # to try it on, perhaps with batch axes first or traced
    is_transformed: bool  # whether it may be called after the public call has returned

    def of_parameters(self) -> "Host":
        """For a function that takes no data."""
        return self._replace(values=lambda: (self.values()[0], ()))

    def stand_in(self, subject: Subject, shapes: PyTree, failure: Exception) -> UserFunction:
        """A function that fails on plain numbers too raises as it does there."""
        if not isinstance(failure, UntraceableError):
            failure = refusal(subject.function, failure)
        example = example_of(shapes, self.values())
        try:
            with jax.core.eval_context():
                function = _first_that_works(subject.call, shapes, example, not self.is_transformed)
        except jax.errors.JAXTypeError:  # it closes over a traced value
            raise failure from failure.__cause__
        handle = function.handle
        closed, output = jax.make_jaxpr(
            lambda own, *arguments: called(function, own, arguments, self.is_transformed),
            return_shape=True,
        )(np.asarray(handle), *shapes)
        return UserFunction(
            intern(closed.jaxpr, output), (handle,), Doubt(False), subject.role, str(failure)
        )


def _first_that_works(call: Callable[..., PyTree], shapes: PyTree, *rest: Any) -> HostFunction:
    try:
        return HostFunction(call, shapes, *rest)
    except AttributeError as error:
        if error.name != "at":
            raise
    return HostFunction(lambda *own: call(*jax.tree.map(jnp.asarray, own)), shapes, *rest)


def example_of(shapes: PyTree, values: PyTree) -> PyTree:
    """The first fit's values in NumPy. Traced ones are made up: positive, and rising."""

    def one(like: Any, value: Any) -> np.ndarray:
        if is_traced(value) or not getattr(value, "is_fully_addressable", True):
            rising = np.linspace(1, 0.1, like.size)[::-1] * (like.dtype.kind not in "iu")
            return rising.astype(like.dtype).reshape(like.shape)
        extra = (0,) * (np.ndim(value) - like.ndim)
        found = np.asarray(value[extra] if extra else value)
        is_alike = found.dtype.kind == like.dtype.kind
        return np.broadcast_to(
            found if is_alike else found.astype(np.promote_types(like.dtype, found.dtype)),
            like.shape,
        )

    leaves, tree = jax.tree.flatten(shapes)
    return jax.tree.unflatten(tree, map(one, leaves, jax.tree.leaves(values)))


def _trace(subject: Subject, shapes: PyTree, number: int) -> UserFunction:
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    slips, own = list[str](), TraceAttempt(distrust.get().is_fresh)
    token = attempt.set(own)
    try:
        with (
            era(number),
            jax.sharding.use_abstract_mesh(_own_mesh()),
            jax.default_matmul_precision(precision or "highest"),
            np.errstate(under="call", over="call", call=lambda kind, _: slips.append(kind)),
        ):
            closed, output = jax.make_jaxpr(
                lambda *arguments: jax.tree.map(jnp.asarray, subject.call(*arguments)),
                return_shape=True,
            )(*shapes)
    except jax.errors.JAXTypeError as error:
        raise refusal(subject.function, error) from error
    finally:
        attempt.reset(token)
    if slips and _has_lost_a_factor(closed):
        raise OutOfRangeError(
            f"{name_of(subject.function)} has a constant that is outside the range of float32. "
            "Combine constants in Python first, change the units, or use float64: "
            "jax.config.update('jax_enable_x64', True)."
        )
    is_simple = is_plain(subject.function, *subject.reads)
    doubt = Doubt(own.used_numpy or not is_simple, is_lasting=not is_simple, era=number)
    traced = as_traced(closed, output, doubt)._replace(role=subject.role)
    parameter_count = len(jax.tree.leaves(shapes[0]))
    if has_jump_in_data(traced.graph, parameter_count, len(closed.in_avals) - parameter_count):
        doubt.is_open = doubt.has_jump = True
    return traced


def as_traced(closed: Any, output: PyTree, doubt: Doubt) -> UserFunction:
    closed = with_plain_consts(closed)
    if "equinox" in sys.modules and has_equinox_forms(closed.jaxpr):
        closed = in_plain_jax(closed)
    # While JAX's own form of a NumPy array lives, it stands for that array, stale or not.
    consts: Any = (a if isinstance(a, Array) else np.array(a) for a in closed.consts)
    return UserFunction(intern(closed.jaxpr, output), tuple(consts), doubt)


class OutOfRangeError(ValueError):
    pass


def _has_lost_a_factor(closed: Any) -> bool:
    """A tiny guard in a sum does no harm as zero. In a product, it takes a whole term with it."""
    factors = [const for const in closed.consts if isinstance(const, np.ndarray)] + [
        np.asarray(atom.val)
        for equation in equations_in(closed.jaxpr)
        for atom in equation.invars
        if equation.primitive.name in ("mul", "div") and isinstance(atom, core.Literal)
    ]
    limits = np.finfo(np.float32)
    sizes = (
        np.abs(factor).max() for factor in factors if factor.dtype == np.float32 and factor.size
    )
    return any(size < limits.tiny or size > limits.max for size in sizes)
