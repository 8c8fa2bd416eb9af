"""Functions of `scipy.special` that JAX lacks. Values come from SciPy, slopes from identities.

Voigt's profile, in a form whose value and slopes hold down to a Gaussian width of zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from lmjax.tracing.host_function import host_call

_primitive = core.Primitive("scipy_special")
_HALLEY_STEPS = 4  # each triples the digits


def special(name: str, *arguments: Any) -> Array:
    """The last argument is real, and any before it is a plain number: the order."""
    *order, x = arguments
    x = jnp.asarray(x, jnp.result_type(x, float))
    return _primitive.bind(x, name=name, order=tuple(map(float, order)))


def _neighbours(name: str, order: float, x: Array, sign: int) -> Array:
    return (special(name, order - 1, x) + sign * special(name, order + 1, x)) / 2


def _over(top: Array, x: Array, at_zero: float) -> Array:
    return jnp.where(x == 0, at_zero, top / jnp.where(x == 0, 1, x))


# From the order if there is one, x, and the value there.
SLOPES: dict[str, Callable[..., Array]] = {
    "j0": lambda x, _: -special("j1", x),
    "j1": lambda x, value: special("j0", x) - _over(value, x, 0.5),
    "y0": lambda x, _: -special("y1", x),
    "y1": lambda x, value: special("y0", x) - value / x,
    "k0": lambda x, _: -special("k1", x),
    "k1": lambda x, value: -special("k0", x) - value / x,
    "k0e": lambda x, value: value - special("k1e", x),
    "k1e": lambda x, value: value - special("k0e", x) - value / x,
    "jv": lambda n, x, _: _neighbours("jv", n, x, -1),
    "yv": lambda n, x, _: _neighbours("yv", n, x, -1),
    "iv": lambda n, x, _: _neighbours("iv", n, x, 1),
    "kv": lambda n, x, _: -_neighbours("kv", n, x, 1),
    "ive": lambda n, x, value: _neighbours("ive", n, x, 1) - jnp.sign(x) * value,
    "kve": lambda n, x, value: value - _neighbours("kve", n, x, 1),
    "ellipe": lambda m, value: _over(value - special("ellipk", m), 2 * m, -np.pi / 8),
    "ellipk": lambda m, value: _over(special("ellipe", m) / (1 - m) - value, 2 * m, np.pi / 8),
    "wrightomega": lambda _, value: value / (1 + value),
}
SYNONYMS = {"yn": "yv", "kn": "kv"}


@jax.custom_jvp
def lambert_w(x: Array) -> Array:
    """The principal branch, and NaN where that is not real."""
    size, root = jnp.log1p(jnp.maximum(x, 0)), jnp.sqrt(2 + 2 * math.e * jnp.minimum(x, 0))
    w = jnp.where(x < 0, math.e * x / (1 + root / (1 + root / 8)), size)
    w = jnp.where(x < 0, w, size * (1 - jnp.log1p(size) / (2 + size)))
    for _ in range(_HALLEY_STEPS):
        miss = w - x * jnp.exp(-w)
        w = jnp.where(miss == 0, w, w - miss / (1 + w - miss * (2 + w) / (2 + 2 * w)))
    return w


lambert_w.defjvps(lambda tangent, w, _: tangent * jnp.exp(-w) / (1 + w))


def _on_host(x: Any, name: str, order: tuple[float, ...]) -> np.ndarray:
    import scipy.special

    with np.errstate(all="ignore"):
        return getattr(scipy.special, name)(*order, np.asarray(x, float)).astype(x.dtype)


def _called_back(x: Array, **params: Any) -> Array:
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return host_call(functools.partial(_on_host, **params), result, x)


_primitive.def_impl(lambda x, **params: jnp.asarray(_on_host(x, **params)))
_primitive.def_abstract_eval(lambda x, **_: x.update(weak_type=False))
ad.defjvp(
    _primitive,
    lambda tangent, x, name, order: tangent * SLOPES[name](*order, x, special(name, *order, x)),
)
batching.defvectorized(_primitive)
mlir.register_lowering(
    _primitive, mlir.lower_fun(_called_back, multiple_results=False), cacheable=False
)


_FAR = 10.0  # Gaussian widths from the pole, beyond which the series takes over
_TERMS = {4: 6, 8: 16}  # of that series, by itemsize


def voigt_profile(
    faddeeva: Callable[[Array], Array], x: ArrayLike, sigma: ArrayLike, gamma: ArrayLike
) -> Array:
    """Re w(z) / (σ √(2π)), where z = (x + iγ) / (σ √2).

    As σ nears zero, the slopes of that formula cancel to nothing, and at zero it is NaN. There it
    is the Lorentzian, times the series 1 + u + 3u² + 15u³ + ... in u = (σ / (x + iγ))².
    """
    x, sigma, gamma = jnp.broadcast_arrays(*(1.0 * jnp.asarray(a) for a in (x, sigma, gamma)))
    pole = x + 1j * gamma
    is_far = jnp.maximum(jnp.abs(x), jnp.abs(gamma)) > _FAR * sigma
    is_far &= (sigma == 0) | (sigma > 0) & (gamma >= 0)
    inverse = 1 / jnp.where(is_far, pole, 1)
    square = (jnp.where(is_far, sigma, 0) * inverse) ** 2
    series = jnp.ones_like(square)
    for order in range(_TERMS[pole.real.dtype.itemsize], 0, -1):
        series = 1 + (2 * order - 1) * square * series
    scale = 1 / (math.sqrt(2) * jnp.where(is_far, 1, sigma))
    near = faddeeva(jnp.where(is_far, 0, pole) * scale).real * (scale / math.sqrt(math.pi))
    return jnp.where(is_far, -(series * inverse).imag / math.pi, near)
