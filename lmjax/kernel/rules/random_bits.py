"""JAX's default generator. A key is one 64-bit word here, and so moves as any number does.

Bits that do not depend on the parameters are drawn once for each fit, as any such work is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl as threefry

from lmjax.kernel.lazy_arrays import LazyArray, type_name
from lmjax.kernel.translation import Rule, Translator, unsupported
from lmjax.tracing.jax_versions import params_of_draw

_TURNS = ((13, 15, 26, 6), (17, 29, 16, 24))  # Threefry-2x32's, by Salmon and others (2011)
_PARITY = np.uint32(0x1BD11BDA)
_INJECTIONS = 5


def _hashed(first_key: Array, second_key: Array, left: Array, right: Array) -> list[Array]:
    keys = first_key, second_key, first_key ^ second_key ^ _PARITY
    left, right = left + keys[0], right + keys[1]
    for number in range(1, _INJECTIONS + 1):
        for turn in _TURNS[1 - number % 2]:
            left += right
            right = (right << turn | right >> 32 - turn) ^ left
        left, right = left + keys[number % 3], right + keys[(number + 1) % 3] + np.uint32(number)
    return [left, right]


def _counters(*, shape: tuple[int, ...]) -> list[Array]:
    """The high and low words of each place. No array here is long enough for a high one."""
    return [jnp.zeros(shape, np.uint32), lax.iota(np.uint32, math.prod(shape)).reshape(shape)]


def _packed(words: Array) -> Array:
    return words[..., 0].astype(np.uint64) << 32 | words[..., 1].astype(np.uint64)


def _words(keys: Array) -> Array:
    return jnp.stack([(keys >> 32).astype(np.uint32), keys.astype(np.uint32)], -1)


def _each(function: Callable[..., Array], rank: int) -> Callable[..., Array]:
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(rank), function)


def _split(keys: Array, *, shape: tuple[int, ...]) -> Array:
    return _packed(_each(lambda key: threefry.split(key, shape), keys.ndim)(_words(keys)))


def _fold_in(keys: Array, data: Array) -> Array:
    keys, data = jnp.broadcast_arrays(keys, data)
    return _packed(_each(threefry.fold_in, keys.ndim)(_words(keys), data))


def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...]) -> Array:
    return _each(lambda key: threefry.random_bits(key, bit_width, shape), keys.ndim)(_words(keys))


def _rule(
    function: Callable[..., Any], translator: Translator, equation: Any, *operands: LazyArray
) -> Any:
    type_name(equation.outvars[0].aval.dtype)  # which refuses the keys of another generator
    if (params := params_of_draw(equation)) is None:
        return unsupported(translator, equation, what="several streams of random bits at once")
    with jax.enable_x64(True):
        shapes = [
            jax.ShapeDtypeStruct(operand.shape, np.dtype(operand.type)) for operand in operands
        ]
        closed = jax.make_jaxpr(functools.partial(function, **params))(*shapes)
    return translator.run(closed, operands)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _counters,
    "random_bits": _bits,
    "random_clone": lambda keys: keys,
    "random_fold_in": _fold_in,
    "random_seed": lambda seeds: _packed(_each(threefry.seed, seeds.ndim)(seeds)),
    "random_split": _split,
    "random_unwrap": _words,
    "random_wrap": _packed,
    "threefry2x32": _hashed,
}


RULES: dict[str, Rule] = {name: functools.partial(_rule, own) for name, own in _FUNCTIONS.items()}
