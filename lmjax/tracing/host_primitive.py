"""The operation that calls a `HostFunction`. Its derivative is another such call."""

import ctypes
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.linear.base import PyTree
from lmjax.tracing.graph import HOST_PRIMITIVE
from lmjax.tracing.host_call import host_call
from lmjax.tracing.host_function import Groups, HostFunction, live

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
