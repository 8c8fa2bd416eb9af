"""Running lmjax's own code under JAX's default settings, whatever the caller has chosen.

Telling values that JAX is tracing from concrete ones.

Hiding from a solve which values `shard_map` has marked as varying from device to device.

The marks would have to agree across each loop and branch. A solve never communicates, so they
are taken off its inputs and put back on its results.

Random keys among a function's inputs, which compiled code carries as their plain words.
"""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import PyTree
from lmjax.tracing.jaxprs import rewritten

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# NaN marks a rejected step and a failed fit's errors, and data must reach the kernel's memory.
_DEFAULTS = {
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}
_GUARDS = [
    f"transfer_guard_{way}" for way in ("host_to_device", "device_to_host", "device_to_device")
]
_read = operator.attrgetter(*(f"jax_{name}" for name in (*_DEFAULTS, *_GUARDS)))
_USUAL = (*_DEFAULTS.values(), None, None, None)


# By thread. Compiled code cannot raise what a function on the host has raised, so it waits here.
deferred_errors: dict[int, BaseException] = {}


def with_own_settings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function. XLA reads NumPy's memory in place, so this waits for its results."""
    unwaited = without_waiting(function)

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return jax.block_until_ready(unwaited(*args, **kwargs))

    return wrapped


def without_waiting(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For one that gives XLA only copies of the caller's arrays."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            if _read(jax.config) == _USUAL:
                return function(*args, **kwargs)
            with contextlib.ExitStack() as stack:
                stack.enter_context(jax.transfer_guard("allow"))
                for name, default in _DEFAULTS.items():
                    stack.enter_context(getattr(jax, name)(default))
                return function(*args, **kwargs)
        finally:
            if deferred_errors and (error := deferred_errors.pop(threading.get_ident(), None)):
                raise error

    return wrapped


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


class KeyWords(NamedTuple):
    """For a key that is words already. A subclass for each generator stands for a typed one."""

    words: Any

    def key(self) -> Any:
        return self.words


@functools.cache
def _words_of(impl: str) -> type[KeyWords]:
    class TypedKeyWords(KeyWords):
        def key(self) -> Any:
            return jax.random.wrap_key_data(self.words, impl=impl)

    return TypedKeyWords


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_raw_key(value: Any) -> bool:
    """As `jax.random.PRNGKey` makes them."""
    return getattr(value, "dtype", None) is np.dtype(np.uint32) and value.shape[-1:] == (2,)


def as_words(key: Any) -> KeyWords:
    return _words_of(str(jax.random.key_impl(key)))(jax.random.key_data(key))


def without_keys(tree: PyTree) -> PyTree:
    if not any(map(is_key, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: as_words(leaf) if is_key(leaf) else leaf, tree)


def with_keys(tree: PyTree) -> PyTree:
    def is_words(node: Any) -> bool:
        return isinstance(node, KeyWords)

    if not any(map(is_words, jax.tree.leaves(tree, is_words))):
        return tree
    return jax.tree.map(lambda node: node.key() if is_words(node) else node, tree, is_leaf=is_words)


def with_plain_consts(closed: Any) -> Any:
    """A closed jaxpr that closes over words in place of keys."""
    if not any(map(is_key, closed.consts)):
        return closed
    consts = without_keys(closed.consts)

    def run(*arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, with_keys(consts), *arguments)

    return jax.make_jaxpr(run)(*closed.in_avals)


_mark_p = core.Primitive("lmjax_mark")


def varying(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying


def marked(value: Any, axes: frozenset[Any] = frozenset()) -> Any:
    """The same value, said to vary over these axes and no others."""
    return value if varying(jax.typeof(value)) == axes else _mark_p.bind(value, axes=axes)


def call_unmarked(function: Callable[..., Any], *arguments: Any) -> Any:
    traced = filter(is_traced, jax.tree.leaves(arguments))
    axes = frozenset().union(*(varying(jax.typeof(leaf)) for leaf in traced))
    if not axes:
        return function(*arguments)

    def unmarked(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        missing = tuple(axes - varying(jax.typeof(leaf)))
        # The cast's transpose sums a shared input's cotangent over the devices.
        return marked(lax.pcast(leaf, missing, to="varying") if missing else leaf)

    results = function(*jax.tree.map(unmarked, arguments))
    return jax.tree.map(lambda leaf: marked(leaf, axes), results)


def without_casts(jaxpr: Any) -> Any:
    """A mark in place of each cast, since `call_unmarked` does the summing."""

    def change(equation: Any) -> Any:
        if equation.primitive.name != "pvary":
            return equation
        return equation.replace(
            primitive=_mark_p, params={"axes": varying(equation.outvars[0].aval)}
        )

    return rewritten(jaxpr, change)


@_mark_p.def_abstract_eval
def _marked_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_mark_p.def_impl(lambda value, axes: value)
mlir.register_lowering(_mark_p, lambda context, value, axes: [value])
ad.deflinear2(_mark_p, lambda cotangent, value, axes: [marked(cotangent, varying(value.aval))])
batching.defvectorized(_mark_p)
