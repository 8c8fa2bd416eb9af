"""Rules for Threefry, which is JAX's default generator of random bits.

JAX's key is a pair of 32-bit words. Here it is one 64-bit word, and so is indexed and carried as
any number is. Each primitive is written in JAX on such keys, traced, and translated in its place.

Bits that do not depend on the parameters are drawn once for each fit, as any such work is.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.extend.random import threefry_prng_impl as threefry

from lmjax.core.named_types import PyTree, Shape
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.rules.elementwise import type_of
from lmjax.kernel.translation import Rule, Translator, unsupported
from lmjax.tracing.jax_versions import params_of_draw

# The constants of Threefry-2x32, by Salmon and others (2011). Its rounds come in groups of four,
# which take the two sets of rotations in turn. After each group the key is added, or *injected*.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_INJECTIONS = 5


def _on_packed_keys(
    function: Callable[..., PyTree],
    translator: Translator,
    equation: JaxprEqn,
    *operands: LazyArray,
) -> list[LazyArray]:
    """Return the results of a JAX function, which is traced with each key as one 64-bit word."""
    type_of(equation.outvars[0])  # which refuses the keys of another generator
    params = params_of_draw(equation)
    if params is None:
        return unsupported(translator, equation, what="several streams of random bits at once")

    with jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct(x.shape, np.dtype(x.type)) for x in operands]
        closed = jax.make_jaxpr(functools.partial(function, **params))(*shapes)
    return translator.run(closed, operands)


def _seed(seeds: Array) -> Array:
    return _pack(_over_leading_axes(threefry.seed, seeds.ndim)(seeds))


def _split(keys: Array, *, shape: Shape) -> Array:
    split = _over_leading_axes(lambda key: threefry.split(key, shape), keys.ndim)
    return _pack(split(_unpack(keys)))


def _fold_in(keys: Array, data: Array) -> Array:
    keys, data = jnp.broadcast_arrays(keys, data)
    return _pack(_over_leading_axes(threefry.fold_in, keys.ndim)(_unpack(keys), data))


def _bits(keys: Array, *, bit_width: int, shape: Shape) -> Array:
    draw = _over_leading_axes(lambda key: threefry.random_bits(key, bit_width, shape), keys.ndim)
    return draw(_unpack(keys))


def _threefry(first_key: Array, second_key: Array, left: Array, right: Array) -> list[Array]:
    """Return the hash of the words `left` and `right`, under the two words of a key."""
    keys = (first_key, second_key, first_key ^ second_key ^ _PARITY)
    left += first_key
    right += second_key
    for injection in range(1, _INJECTIONS + 1):
        for distance in _ROTATIONS[(injection - 1) % 2]:
            left += right
            rotated = (right << distance) | (right >> (32 - distance))
            right = rotated ^ left
        left += keys[injection % 3]
        right = right + keys[(injection + 1) % 3] + np.uint32(injection)
    return [left, right]


def _counters(*, shape: Shape) -> list[Array]:
    """Return the high and low words of each flat index. No array here needs a high one."""
    return [jnp.zeros(shape, np.uint32), lax.iota(np.uint32, math.prod(shape)).reshape(shape)]


def _pack(words: Array) -> Array:
    """Return keys of 64 bits, from the pairs of words along the last axis."""
    high = words[..., 0].astype(np.uint64) << 32
    return high | words[..., 1].astype(np.uint64)


def _unpack(keys: Array) -> Array:
    return jnp.stack([(keys >> 32).astype(np.uint32), keys.astype(np.uint32)], -1)


def _over_leading_axes(function: Callable[..., Array], count: int) -> Callable[..., Array]:
    """Return a function mapped over this many leading axes of its arguments."""
    for _ in range(count):
        function = jax.vmap(function)
    return function


_FUNCTIONS: dict[str, Callable[..., PyTree]] = {
    "iota_2x32_shape": _counters,
    "random_bits": _bits,
    "random_clone": lambda keys: keys,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": _unpack,
    "random_wrap": _pack,
    "threefry2x32": _threefry,
}

RULES: dict[str, Rule] = {
    name: functools.partial(_on_packed_keys, function) for name, function in _FUNCTIONS.items()
}
