"""Calling Python from compiled code, for a function that cannot be traced.

A `HostFunction` takes all its arguments as one float64 vector, and finds its derivatives by
differences in float64. Compiled code names it by a handle, an integer that is one of the inputs, so
all such functions of one shape share their kernels.

`call_on_host` puts a primitive for the call into a trace. That primitive's derivative is another
such call, whose parameter `wrt` says which derivatives are wanted. XLA reaches the function through
`host_call`, which also serves any other NumPy code. The CPU kernel reaches it by `from_kernel`.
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
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.tracing.graph import HOST_PRIMITIVE
from lmjax.tracing.jax_modes import deferred_errors
from lmjax.tracing.jaxprs import Aval

# For each order of derivative, the places among the arguments' leaves by which it is taken.
Groups = tuple[tuple[int, ...], ...]

_EPS = float(np.finfo(float).eps)

# A one-sided step of √ε of a parameter should change the result r by about √ε ‖r‖. A change below
# this share of that is mostly rounding.
_LEAST_CHANGE = 1e-3
# A step whose effect is too small to be seen grows by this factor.
_STEP_GROWTH = 1e3
# The longest step that still gives a slope, as a share of max(|parameter|, 1).
_LONGEST_STEP = 1e-3

_primitive = Primitive(HOST_PRIMITIVE)

# The functions that are still alive, by the numbers in their handles.
_live_functions = weakref.WeakValueDictionary[int, "HostFunction"]()
_serial_numbers = itertools.count(1)


class PerformanceWarning(UserWarning):
    """A function runs in Python, outside the compiled loop."""


class Handle(np.ndarray):
    """An int32 that names a function and keeps it alive.

    Its negative names the same function, and asks for NaN in place of an exception.
    """

    function: "HostFunction"


class HostFunction:
    """A Python function that takes all its arguments as one float64 vector, and returns one.

    In both vectors a complex number is its real part, followed by its imaginary part.

    Attributes:
        output: the function's result on the example, whose structure every result has.
        size: the length of the result as a vector.
        number: what its handle holds.
    """

    def __init__(
        self, call: Callable[..., PyTree], shapes: PyTree, example: PyTree, is_deferring: bool
    ) -> None:
        """Call the function once on `example`, to learn what it returns.

        Args:
            shapes: the shapes and dtypes of the arguments, as compiled code has them.
            is_deferring: whether a later exception waits for the end of the public call.
        """
        self._call = call
        self._is_deferring = is_deferring
        self._calling_thread = threading.get_ident()
        self._lock = threading.Lock()
        self._has_failed = False

        # Each leaf of the arguments has a span of the vector.
        leaves = jax.tree.leaves(shapes)
        ends = itertools.accumulate(map(_real_count, leaves), initial=0)
        spans = list(itertools.starmap(range, itertools.pairwise(ends)))
        self._tree: Any = jax.tree.structure(shapes)
        self._readers = list(map(_reader, leaves, spans, jax.tree.leaves(example)))
        self._places = functools.cache(functools.partial(_places, spans))

        self._context = contextvars.Context()
        self._context.run(np.seterr, all="ignore")  # trial points may lie outside the domain
        with jax.enable_x64(True):
            output = self._context.run(call, *jax.tree.map(as_argument, example))
        self.output = jax.tree.map(np.asarray, output)

        parts = jax.tree.leaves(self.output)
        self.size = sum(map(_real_count, parts))
        self._vector_form = (self.size,), np.dtype(float)  # the usual shape and dtype of a result
        self._is_complex = [part.dtype.kind == "c" for part in parts]

        # The least precise part of the result sets the steps of the differences.
        epsilons = [np.finfo(part.dtype).eps for part in parts if part.dtype.kind in "fc"]
        self._eps = float(max(epsilons, default=_EPS))

        self.number = next(_serial_numbers) % 2**31
        _live_functions[self.number] = self

    @property
    def handle(self) -> Handle:
        """A new handle to this function."""
        handle = np.array(self.number, np.int32).view(Handle)
        handle.function = self
        return handle

    def answer(self, values: np.ndarray, wrt: Groups, forgives: bool = False) -> np.ndarray | float:
        """Return the function's result at `values`, with the derivatives that `wrt` asks for.

        Each group in `wrt` adds a first axis. Along it lie the answer without that group, and then
        that answer's slope by each number in the group's leaves.

        An exception gives a single NaN if the call `forgives` it. So does one that is deferred, and
        every call after that one.
        """
        if self._has_failed:
            return math.nan
        try:
            with self._lock:
                if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
                    return self._context.run(self._answer, values, wrt)
                with jax.enable_x64(True):
                    return self._context.run(self._answer, values, wrt)
        except BaseException as error:
            if forgives and isinstance(error, Exception):
                return math.nan
            if not self._is_deferring:
                raise
            self._has_failed = True
            deferred_errors.setdefault(self._calling_thread, error)
            return math.nan

    def _answer(self, values: np.ndarray, wrt: Groups) -> np.ndarray:
        """Take a first derivative by one-sided differences, and a higher one by central ones.

        For order n, a relative step of ε^(1 / (n + 2)) balances their rounding and truncation.
        """
        if len(wrt) == 1:
            return self._with_slopes(values, self._places(wrt[0]))
        return self._with_central_slopes(values, wrt, self._eps ** (1 / (len(wrt) + 2)))

    def _value(self, values: np.ndarray) -> np.ndarray:
        """Call the function, and return its result as a vector."""
        result = self._call(*self._tree.unflatten([read(values) for read in self._readers]))
        if type(result) is np.ndarray and (result.shape, result.dtype) == self._vector_form:
            return result

        parts = zip(jax.tree.leaves(result), self._is_complex, strict=True)
        flat = np.concatenate([_as_reals(part, is_complex) for part, is_complex in parts])
        if len(flat) != self.size:
            raise ValueError(f"The function returned {self.size} values, and now {len(flat)}.")
        return flat

    def _with_slopes(self, values: np.ndarray, places: Sequence[int]) -> np.ndarray:
        """Return the result and its slope by each place, from one-sided differences as MINPACK."""
        rows = np.zeros((1 + len(places), self.size))
        rows[0] = self._value(values)
        base = rows[0]

        squared_share = (_LEAST_CHANGE * self._eps**0.5) ** 2
        least_square = squared_share * float(base.dot(base))
        is_finite = None
        if not least_square < math.inf:
            is_finite = np.isfinite(base)
            least_square = squared_share * float(base[is_finite].dot(base[is_finite]))
            if not is_finite.any():
                return rows

        for row, place in enumerate(places, 1):
            self._write_slope(rows[row], values, place, base, is_finite, least_square)
        return rows

    def _write_slope(
        self,
        row: np.ndarray,
        values: np.ndarray,
        place: int,
        base: np.ndarray,
        is_finite: np.ndarray | None,
        least_square: float,
    ) -> None:
        """Write the slope by `values[place]` into `row`, which stays zero if no step shows one.

        Args:
            base: the result at `values`.
            is_finite: marks the elements of the result that count, or is None if all do.
            least_square: the sum of squares that a change must reach to be more than rounding.
        """
        centre = values.item(place)
        step = self._eps**0.5 * (abs(centre) or 1.0)
        has_just_turned = False
        while True:
            moved = centre + step
            values[place] = moved
            try:
                change = self._value(values) - base
                counted = change if is_finite is None else change[is_finite]
                square = float(counted.dot(counted))
            except Exception:  # the step may have crossed a bound
                square = math.nan
            values[place] = centre

            is_seen = 0 < square < math.inf
            if is_seen:
                np.divide(change, moved - centre, row)
                if square >= least_square:
                    return

            # The other side comes next if this one showed nothing, and then a larger step.
            has_just_turned = not (is_seen or has_just_turned)
            step = -step if has_just_turned else step * _STEP_GROWTH
            if abs(step) > _LONGEST_STEP * max(abs(centre), 1.0):
                return

    def _with_central_slopes(self, values: np.ndarray, wrt: Groups, share: float) -> np.ndarray:
        """Return the answer by nested central differences, with steps of `share` of each value."""
        if not wrt:
            return self._value(values).copy()

        lower_orders = wrt[:-1]
        rows = [self._answer(values, lower_orders)]
        for place in self._places(wrt[-1]):
            step = np.zeros(len(values))
            step[place] = share * (abs(values[place]) or 1.0)
            above = self._with_central_slopes(values + step, lower_orders, share)
            below = self._with_central_slopes(values - step, lower_orders, share)
            rows.append((above - below) / (2 * step[place]))
        return np.stack(rows)


def as_argument(value: np.ndarray) -> AnyArray:
    """Return a value in 64 bits, as a number or as a new array that the function may change."""
    return value.astype(_widened(value.dtype))[()]


@functools.cache
def _widened(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, {"f": float, "c": float, "i": int}.get(dtype.kind, dtype))


def _places(spans: Sequence[range], leaves: Sequence[int]) -> list[int]:
    """Return the places in the vector of all the numbers of these leaves."""
    return [place for leaf in leaves for place in spans[leaf]]


def _real_count(leaf: AnyArray) -> int:
    return math.prod(leaf.shape) * (2 if leaf.dtype.kind == "c" else 1)


def _as_reals(value: Numbers, is_complex: bool) -> np.ndarray:
    """Return a value as a float64 vector. A complex number where a real one is due gives NaN."""
    if np.iscomplexobj(value) and not is_complex:  # as the root of a negative Python number is
        value = np.where(np.imag(value) == 0, np.real(value), np.nan)
    return np.array(value, complex if is_complex else float).ravel().view(float)


def _reader(
    leaf: jax.ShapeDtypeStruct, span: range, example: np.ndarray
) -> Callable[[np.ndarray], AnyArray]:
    """Return a function that takes one leaf of the arguments out of the vector.

    Compiled code may have rounded the caller's data to float32. So an array that equals the rounded
    example gets the example's digits back.
    """
    dtype = _widened(leaf.dtype)
    shape = leaf.shape
    if not shape and dtype.kind == "f":
        return operator.itemgetter(span.start)

    window = slice(span.start, span.stop)
    exact = example.astype(dtype)
    rounded = _as_reals(example.astype(leaf.dtype), dtype.kind == "c").tobytes()

    def read(values: np.ndarray) -> AnyArray:
        reals = values[window]
        if reals.tobytes() == rounded:
            return exact.copy() if shape else exact[()]
        flat = reals.copy().view(complex) if dtype.kind == "c" else reals.astype(dtype)
        return flat.reshape(shape)[()]

    return read


def host_call(
    function: Callable[..., Numbers], result: jax.ShapeDtypeStruct, *arrays: Array
) -> Array:
    """Call a NumPy function from compiled code, without losing precision.

    JAX converts a callback's arrays under the global x64 flag, and not under a scoped one. So
    64-bit numbers cross in both directions as raw 32-bit words.
    """
    layouts = [(array.shape, array.dtype) for array in arrays]
    shape_in_words = (*result.shape, 2) if result.dtype.itemsize == 8 else result.shape

    def call(*packed: AnyArray) -> np.ndarray:
        values = [
            np.asarray(raw).reshape(-1).view(dtype).reshape(shape)
            for raw, (shape, dtype) in zip(packed, layouts, strict=True)
        ]
        output = np.ascontiguousarray(function(*values), result.dtype)
        return output.reshape(-1).view(np.uint32).reshape(shape_in_words)

    words = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct(shape_in_words, np.uint32),
        *map(_as_32_bits, arrays),
        vmap_method="sequential",
    )
    return lax.bitcast_convert_type(words, result.dtype)


def _as_32_bits(array: Array) -> Array:
    """Return an array of 64-bit numbers as 32-bit words, and any other array as it is."""
    if array.dtype == np.complex128:
        array = _as_real_pairs(array)
    is_wide = array.dtype.itemsize == 8 and array.dtype != np.complex64
    return lax.bitcast_convert_type(array, np.uint32) if is_wide else array


def _as_real_pairs(array: Array) -> Array:
    return jnp.stack([array.real, array.imag], -1)


def call_on_host(function: HostFunction, handle: Array, arguments: PyTree, holds: bool) -> PyTree:
    """Trace a call of a host function, whose result has the precision of the first argument.

    Args:
        holds: whether the trace itself keeps the function alive. Only XLA can run such a trace.
    """
    leaves = [
        _as_real_pairs(leaf) if jnp.iscomplexobj(leaf) else leaf
        for leaf in jax.tree.leaves(arguments)
    ]
    held = function if holds else None
    flat = _primitive.bind(handle, *leaves, size=function.size, wrt=(), held=held)

    parts, tree = jax.tree.flatten(function.output)
    ends = list(itertools.accumulate(map(_real_count, parts)))
    pieces = jnp.split(flat, ends[:-1]) if len(parts) > 1 else [flat]
    return jax.tree.unflatten(tree, map(_shaped_like, pieces, parts))


def _shaped_like(piece: Array, like: np.ndarray) -> Array:
    if like.dtype.kind == "c":
        piece = lax.complex(piece[::2], piece[1::2])
    return piece.reshape(like.shape)


def with_exceptions_as_nan(consts: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
    """Return the constants of a function on the host, changed so that an exception gives NaN.

    Its only constant is its handle, whose sign asks for that.
    """
    (handle,) = consts
    return (-handle,)


# The rules of the primitive. Its operands are the handle, and then the leaves of the arguments.


@_primitive.def_abstract_eval
def _answer_type(_: Aval, *leaves: Aval, size: int, wrt: Groups, held: HostFunction | None) -> Aval:
    """Return the shape and dtype of what `HostFunction.answer` gives."""
    row_counts = [
        1 + sum(math.prod(leaves[place].shape) for place in group) for group in reversed(wrt)
    ]
    return jax.core.ShapedArray((*row_counts, size), leaves[0].dtype)


def _answer(
    handle: np.ndarray, *leaves: np.ndarray, size: int, wrt: Groups, held: HostFunction | None
) -> np.ndarray:
    """Evaluate the primitive on NumPy's arrays."""
    values = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
    function = held or _live_functions[abs(int(handle))]
    answer = function.answer(values, wrt, forgives=int(handle) < 0)
    aval = _answer_type(handle, *leaves, size=size, wrt=wrt, held=held)
    return np.broadcast_to(answer, aval.shape).astype(aval.dtype)


@_primitive.def_impl
def _answer_eagerly(*operands: AnyArray, **params: Any) -> Array:
    return jnp.asarray(_answer(*map(np.asarray, operands), **params))


def _answer_by_callback(*operands: Array, **params: Any) -> Array:
    aval = _answer_type(*operands, **params)
    result = jax.ShapeDtypeStruct(aval.shape, aval.dtype)
    return host_call(functools.partial(_answer, **params), result, *operands)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[AnyArray], *, wrt: Groups, **params: Any
) -> tuple[Array, Array]:
    """Ask the host for the slopes by each leaf that moves, and weigh them by its tangent."""
    _, *of_leaves = tangents
    moving = tuple(i for i, tangent in enumerate(of_leaves) if not isinstance(tangent, ad.Zero))
    rows = _primitive.bind(*primals, wrt=(*wrt, moving), **params)
    step = jnp.concatenate([jnp.ravel(of_leaves[i]) for i in moving]).astype(rows.dtype)
    return rows[0], jnp.tensordot(step, rows[1:], 1, precision="highest")


def _one_by_one(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Array, int]:
    """Run a batch under `vmap` as a loop, with one call to the host for each of its rows."""
    batched = {
        place: jnp.moveaxis(operands[place], axis, 0)
        for place, axis in enumerate(axes)
        if axis is not None
    }

    def call_on_row(row: dict[int, Array]) -> Array:
        arguments = (row.get(place, operand) for place, operand in enumerate(operands))
        return _primitive.bind(*arguments, **params)

    return lax.map(call_on_row, batched), 0


ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _one_by_one
mlir.register_lowering(
    _primitive, mlir.lower_fun(_answer_by_callback, multiple_results=False), cacheable=False
)


def request_of(wrt: Sequence[Sequence[int]]) -> list[int]:
    """Return what a kernel writes after the handle, and before the values of the arguments.

    That is the count of the words that follow, and then each group's length and its places.
    """
    words = []
    for group in wrt:
        words += [len(group), *group]
    return [len(words), *words]


@ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 4)
def from_kernel(request_at: int, request_size: int, result_at: int, result_size: int) -> float:
    """Answer a call from the CPU kernel, given the addresses and lengths of two float64 buffers.

    The request holds the handle, the words of `request_of`, and the values of the arguments.
    """
    request = _memory(request_at, request_size)
    handle = int(request.item(0))
    values_start = 2 + int(request.item(1))
    wrt = _groups(request[2:values_start].tobytes())

    function = _live_functions.get(abs(handle))
    answer = function.answer(request[values_start:], wrt, handle < 0) if function else math.nan
    _memory(result_at, result_size)[:] = answer if isinstance(answer, float) else answer.ravel()
    return 0.0


@functools.lru_cache(maxsize=64)
def _groups(words: bytes) -> Groups:
    """Read back the groups that `request_of` wrote: each is a length, and then so many places."""
    numbers = iter(np.frombuffer(words).astype(int).tolist())
    return tuple(tuple(itertools.islice(numbers, length)) for length in numbers)


@functools.lru_cache(maxsize=64)
def _memory(address: int, count: int) -> np.ndarray:
    """Return a view of `count` float64 numbers at an address."""
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))
