"""Tracing the caller's function, with a cache and with errors that name the fix."""

import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jax import Array

from lmjax.linear.base import PyTree
from lmjax.tracing.graph import Graph, intern
from lmjax.tracing.watch import Watch, holds, watch

_CACHE_SIZE = 128


class Traced(NamedTuple):
    graph: Graph
    consts: tuple[Array, ...]  # what the function closed over, tracers included


class UntraceableError(TypeError):
    """The function needs concrete values, so JAX cannot trace it."""


class _Entry(NamedTuple):
    traced: Traced
    watches: list[Watch]
    owners: Any  # held so that their ids are not reused


_cache: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


def trace(
    function: Callable[..., Any],
    signature: Hashable,
    prepare: Callable[[], tuple[Callable[..., PyTree], tuple[PyTree, ...]]],
    reads: tuple[Any, ...] = (),
) -> Traced:
    """Trace `function`, unless it was traced for this signature and has not changed.

    `prepare` returns a wrapper that calls `function`, and the shapes of its arguments.
    `reads` are static objects that the wrapper passes on.
    """
    key = (_identity(function), signature, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    with _lock:
        entry = _cache.get(key)
        if entry is not None:
            _cache.move_to_end(key)
    if entry is not None and all(map(holds, entry.watches)):
        return entry.traced

    watches = watch(function) + [w for value in reads for w in watch(value)]
    traced = _trace(function, *prepare())
    if not any(isinstance(const, jax.core.Tracer) for const in traced.consts):
        # What tracing itself changed, such as a call counter, is no input of the function.
        with _lock:
            _cache[key] = _Entry(traced, list(filter(holds, watches)), (function, reads))
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return traced


def _identity(function: Any) -> Hashable:
    if isinstance(function, types.MethodType):  # made anew at each attribute access
        return id(function.__self__), id(function.__func__)
    return id(function)


def _trace(function: Any, wrapper: Callable[..., PyTree], shapes: tuple[PyTree, ...]) -> Traced:
    name = getattr(function, "__name__", type(function).__name__)
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    try:
        with jax.default_matmul_precision(precision or "highest"):
            closed, output = jax.make_jaxpr(wrapper, return_shape=True)(*shapes)
    except jax.errors.TracerArrayConversionError as error:
        raise UntraceableError(
            f"{name} passes a traced value to NumPy or SciPy. Write it with jax.numpy "
            "(jnp.exp, not np.exp)."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise UntraceableError(
            f"{name} needs the concrete value of a traced argument, as `if`, float() and the "
            "math module do. Use jnp.where and jax.numpy functions, and close over constants "
            "that set a shape."
        ) from error
    return Traced(intern(closed.jaxpr, output), tuple(closed.consts))
