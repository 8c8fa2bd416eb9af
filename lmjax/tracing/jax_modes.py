"""Shielding lmjax's own code from the ways in which a caller may be using JAX.

A caller may have changed JAX's settings, to raise at a NaN for example. Public functions therefore
run under the defaults, by `with_own_settings`.

A caller may pass typed random keys among a function's inputs. Compiled code carries each as its
plain 32-bit words, in a `KeyWords`.

A caller may be inside a `shard_map`, which marks the values that vary from device to device. Those
marks would have to agree across each loop and branch of a solve. A solve never communicates, so
`call_unmarked` takes them off its inputs and puts them back on its results.
"""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import AnyArray, PyTree
from lmjax.tracing.jaxprs import Aval, rewritten

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The names of the axes of a mesh over which a value varies.
_MeshAxes = frozenset[Hashable]

# lmjax needs these settings at their defaults. A NaN must not raise, for example, since it marks a
# rejected step and a failed fit's errors.
_DEFAULTS = {
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}
# These guards must allow transfers, since data must reach the kernel's memory. Each is None if
# the caller has not set it.
_TRANSFER_GUARDS = [
    f"transfer_guard_{way}" for way in ("host_to_device", "device_to_host", "device_to_device")
]

# Every public call reads all of those settings at once, and compares them with their usual values.
_read_settings = operator.attrgetter(*(f"jax_{name}" for name in (*_DEFAULTS, *_TRANSFER_GUARDS)))
_USUAL_SETTINGS = (*_DEFAULTS.values(), None, None, None)

# Compiled code cannot raise what a function on the host has raised. The exception waits here, under
# the id of the calling thread, until the public call ends.
deferred_errors: dict[int, BaseException] = {}

# The identity, which changes only the mesh axes over which its operand is said to vary.
_mark_p = Primitive("lmjax_mark")


def with_own_settings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function run under JAX's default settings, and wait for its results.

    XLA reads NumPy's memory in place, so the caller must not get its arrays back any sooner.
    """
    unwaited = without_waiting(function)

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return jax.block_until_ready(unwaited(*args, **kwargs))

    return wrapped


def without_waiting(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function run under JAX's default settings, and raise any deferred error.

    This is for a function that gives XLA only copies of the caller's arrays, and so need not wait.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            if _read_settings(jax.config) == _USUAL_SETTINGS:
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


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


class KeyWords(NamedTuple):
    """A random key as its plain 32-bit words.

    This class stands for a key that was given as words. A typed key has a subclass for its
    generator, so that the structure of a pytree tells which generator that is.
    """

    words: AnyArray

    def key(self) -> Array:
        return self.words


@functools.cache
def _words_class_for(generator: str) -> type[KeyWords]:
    class TypedKeyWords(KeyWords):
        def key(self) -> Array:
            return jax.random.wrap_key_data(self.words, impl=generator)

    return TypedKeyWords


def is_key(value: object) -> bool:
    """Return whether a value is a typed key, as `jax.random.key` makes."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_raw_key(value: Any) -> bool:
    """Return whether a value holds pairs of 32-bit words, as `jax.random.PRNGKey` makes."""
    return getattr(value, "dtype", None) is np.dtype(np.uint32) and value.shape[-1:] == (2,)


def as_words(key: Array) -> KeyWords:
    words_class = _words_class_for(str(jax.random.key_impl(key)))
    return words_class(jax.random.key_data(key))


def without_keys(tree: PyTree) -> PyTree:
    """Return a pytree with a `KeyWords` in place of each typed key."""
    if not any(map(is_key, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: as_words(leaf) if is_key(leaf) else leaf, tree)


def with_keys(tree: PyTree) -> PyTree:
    """Return a pytree with the key in place of each `KeyWords`."""

    def is_words(node: object) -> bool:
        return isinstance(node, KeyWords)

    if not any(map(is_words, jax.tree.leaves(tree, is_words))):
        return tree
    return jax.tree.map(lambda node: node.key() if is_words(node) else node, tree, is_leaf=is_words)


def with_plain_consts(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same function as a jaxpr that closes over words in place of typed keys."""
    if not any(map(is_key, closed.consts)):
        return closed
    consts = without_keys(closed.consts)

    def run(*arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, with_keys(consts), *arguments)

    return jax.make_jaxpr(run)(*closed.in_avals)


def varying(aval: Aval) -> _MeshAxes:
    """Return the mesh axes over which `shard_map` has marked a value as varying."""
    return aval.manual_axis_type.varying


def marked(value: AnyArray, axes: _MeshAxes = frozenset()) -> AnyArray:
    """Return the same value, marked as varying over these mesh axes and no others."""
    if varying(jax.typeof(value)) == axes:
        return value
    return _mark_p.bind(value, axes=axes)


def call_unmarked(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function on arguments without their marks, and give its results all of those marks."""
    traced = filter(is_traced, jax.tree.leaves(arguments))
    axes = frozenset().union(*(varying(jax.typeof(leaf)) for leaf in traced))
    if not axes:
        return function(*arguments)

    def unmarked(leaf: AnyArray) -> AnyArray:
        if not is_traced(leaf):
            return leaf
        missing = tuple(axes - varying(jax.typeof(leaf)))
        if missing:
            # The cast's transpose sums a shared input's cotangent over the devices.
            leaf = lax.pcast(leaf, missing, to="varying")
        return marked(leaf)

    results = function(*jax.tree.map(unmarked, arguments))
    return jax.tree.map(lambda leaf: marked(leaf, axes), results)


def without_casts(jaxpr: Jaxpr) -> Jaxpr:
    """Return a jaxpr with a mark in place of each cast to varying.

    The transpose of a cast would sum over the devices, which `call_unmarked` already does.
    """

    def change(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name != "pvary":
            return equation
        axes = varying(equation.outvars[0].aval)
        return equation.replace(primitive=_mark_p, params={"axes": axes})

    return rewritten(jaxpr, change)


@_mark_p.def_abstract_eval
def _marked_type(aval: Aval, *, axes: _MeshAxes) -> Aval:
    return aval.update(
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )


_mark_p.def_impl(lambda value, axes: value)
mlir.register_lowering(_mark_p, lambda context, value, axes: [value])
ad.deflinear2(_mark_p, lambda cotangent, value, axes: [marked(cotangent, varying(value.aval))])
batching.defvectorized(_mark_p)
