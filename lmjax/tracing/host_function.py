"""A Python function that cannot be traced, called from compiled code and differenced in float64.

Compiled code reaches it by a handle that is one of its inputs, so all such functions of one shape
share their kernels.

Calling NumPy from compiled code without losing precision.

JAX converts a callback's arrays under the global x64 flag, not a scoped one, so float64
crosses as raw 32-bit words.

The operation that calls a `HostFunction`. Its derivative is another such call.
"""

import contextvars
import ctypes
import functools
import itertools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import PyTree
from lmjax.tracing.graph import HOST_PRIMITIVE
from lmjax.tracing.jax_modes import deferred_errors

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


def host_call(function: Callable[..., Any], result: jax.ShapeDtypeStruct, *arrays: Array) -> Array:
    layouts = [(array.shape, array.dtype) for array in arrays]
    words = (*result.shape, 2) if result.dtype.itemsize == 8 else result.shape

    def call(*packed: Any) -> np.ndarray:
        values = [
            np.asarray(raw).reshape(-1).view(dtype).reshape(shape)
            for raw, (shape, dtype) in zip(packed, layouts, strict=True)
        ]
        output = np.ascontiguousarray(function(*values), result.dtype)
        return output.reshape(-1).view(np.uint32).reshape(words)

    packed = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct(words, np.uint32),
        *map(_as_32_bits, arrays),
        vmap_method="sequential",
    )
    return lax.bitcast_convert_type(packed, result.dtype)


def _as_32_bits(array: Array) -> Array:
    if array.dtype == np.complex128:
        array = jax.numpy.stack([array.real, array.imag], -1)
    is_wide = array.dtype.itemsize == 8 and array.dtype != np.complex64
    return lax.bitcast_convert_type(array, np.uint32) if is_wide else array


_primitive = core.Primitive(HOST_PRIMITIVE)


def called(function: HostFunction, handle: Array, arguments: PyTree, holds: bool) -> PyTree:
    """In the precision of the first argument. If it `holds` the function, only XLA can run it."""
    leaves = [
        jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a
        for a in jax.tree.leaves(arguments)
    ]
    flat = _primitive.bind(
        handle, *leaves, size=function.size, wrt=(), held=function if holds else None
    )
    parts, tree = jax.tree.flatten(function.output)
    sizes = [part.size * (2 if part.dtype.kind == "c" else 1) for part in parts]

    def shaped(piece: Array, like: np.ndarray) -> Array:
        own = lax.complex(piece[::2], piece[1::2]) if like.dtype.kind == "c" else piece
        return own.reshape(like.shape)

    pieces = jnp.split(flat, list(itertools.accumulate(sizes))[:-1]) if parts[1:] else [flat]
    return jax.tree.unflatten(tree, map(shaped, pieces, parts))


@_primitive.def_abstract_eval
def _result(_: Any, *leaves: Any, size: int, wrt: Any, held: Any) -> Any:
    counts = [1 + sum(math.prod(leaves[k].shape) for k in group) for group in wrt[::-1]]
    return jax.core.ShapedArray((*counts, size), leaves[0].dtype)


def with_exceptions_as_nan(consts: tuple[Any, ...]) -> tuple[Any, ...]:
    """The constants of a function on the host are its handle, whose sign asks for that."""
    (handle,) = consts
    return (-handle,)


def _answer(handle: Any, *leaves: Any, size: int, wrt: Any, held: HostFunction | None) -> Any:
    values = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
    found = (held or live[abs(int(handle))]).answer(values, wrt, int(handle) < 0)
    result = _result(handle, *leaves, size=size, wrt=wrt, held=held)
    return np.broadcast_to(found, result.shape).astype(result.dtype)


def _called_back(*operands: Any, **params: Any) -> Array:
    result = _result(*operands, **params)
    shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
    return host_call(functools.partial(_answer, **params), shape, *operands)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, wrt: Any, **params: Any) -> Any:
    moving = tuple(k for k, t in enumerate(tangents[1:]) if not isinstance(t, ad.Zero))
    rows = _primitive.bind(*primals, wrt=(*wrt, moving), **params)
    step = jnp.concatenate([jnp.ravel(tangents[1 + k]) for k in moving]).astype(rows.dtype)
    return rows[0], jnp.tensordot(step, rows[1:], 1, precision="highest")


def _one_by_one(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    rows = {k: jnp.moveaxis(operands[k], a, 0) for k, a in enumerate(axes) if a is not None}

    def one(own: dict[int, Array]) -> Array:
        return _primitive.bind(*(own.get(k, a) for k, a in enumerate(operands)), **params)

    return lax.map(one, rows), 0


_primitive.def_impl(
    lambda *operands, **params: jnp.asarray(_answer(*map(np.asarray, operands), **params))
)
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _one_by_one
mlir.register_lowering(
    _primitive, mlir.lower_fun(_called_back, multiple_results=False), cacheable=False
)


def request_of(wrt: Sequence[Sequence[int]]) -> list[int]:
    """What a kernel writes after the handle, and before the values of the arguments."""
    words = [word for group in wrt for word in (len(group), *group)]
    return [len(words), *words]


@functools.lru_cache(maxsize=64)
def _groups(words: bytes) -> Groups:
    rest = iter(np.frombuffer(words).astype(int).tolist())
    return tuple(tuple(itertools.islice(rest, count)) for count in rest)


@functools.lru_cache(maxsize=64)
def _memory(address: int, count: int) -> np.ndarray:
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))


@ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 4)
def from_kernel(request_at: int, request_size: int, result_at: int, result_size: int) -> float:
    request = _memory(request_at, request_size)
    handle, first = int(request.item(0)), 2 + int(request.item(1))
    wrt, function = _groups(request[2:first].tobytes()), live.get(abs(handle))
    found = function.answer(request[first:], wrt, handle < 0) if function else math.nan
    _memory(result_at, result_size)[:] = found if isinstance(found, float) else found.ravel()
    return 0.0
