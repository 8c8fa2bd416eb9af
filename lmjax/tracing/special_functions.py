"""Functions of `scipy.special` that JAX lacks.

Most go through one primitive, which `special` applies. Its values come from SciPy, and its slopes
from identities among the same functions, so that it has derivatives of every order.

Lambert's W and Voigt's profile are written in JAX. The profile's value and slopes hold down to a
Gaussian width of zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from lmjax.core.named_types import AnyArray, Numbers
from lmjax.tracing.host_function import host_call

# Each step of Halley's method triples the digits of Lambert's W.
_HALLEY_STEPS = 4

# Beyond this many Gaussian widths from the Lorentzian's pole, Voigt's profile is a series.
_FAR = 10.0
# That series takes this many terms, by the bytes of a float. At `_FAR` widths, the first term that
# is left out is then smaller than the float's precision.
_SERIES_TERMS = {4: 6, 8: 16}

# By SciPy's name, the derivative as a function of the order if there is one, x, and the value at x.
SLOPES: dict[str, Callable[..., Array]] = {
    "j0": lambda x, _: -special("j1", x),
    "j1": lambda x, value: special("j0", x) - _ratio(value, x, at_zero=0.5),
    "y0": lambda x, _: -special("y1", x),
    "y1": lambda x, value: special("y0", x) - value / x,
    "k0": lambda x, _: -special("k1", x),
    "k1": lambda x, value: -special("k0", x) - value / x,
    "k0e": lambda x, value: value - special("k1e", x),
    "k1e": lambda x, value: value - special("k0e", x) - value / x,
    "jv": lambda n, x, _: _of_neighbours("jv", n, x, -1),
    "yv": lambda n, x, _: _of_neighbours("yv", n, x, -1),
    "iv": lambda n, x, _: _of_neighbours("iv", n, x, 1),
    "kv": lambda n, x, _: -_of_neighbours("kv", n, x, 1),
    "ive": lambda n, x, value: _of_neighbours("ive", n, x, 1) - jnp.sign(x) * value,
    "kve": lambda n, x, value: value - _of_neighbours("kve", n, x, 1),
    "ellipe": lambda m, value: _ratio(value - special("ellipk", m), 2 * m, -np.pi / 8),
    "ellipk": lambda m, value: _ratio(special("ellipe", m) / (1 - m) - value, 2 * m, np.pi / 8),
    "wrightomega": lambda _, value: value / (1 + value),
}
# SciPy's functions of a whole order, and those of any order that stand for them.
SYNONYMS = {"yn": "yv", "kn": "kv"}

_primitive = Primitive("scipy_special")


def special(name: str, *arguments: Numbers) -> Array:
    """Apply the function that has this name in `SLOPES`.

    The last argument is real. Any before it is the order, which is a plain number.
    """
    *order, x = arguments
    x = jnp.asarray(x, jnp.result_type(x, float))
    return _primitive.bind(x, name=name, order=tuple(map(float, order)))


def _of_neighbours(name: str, order: float, x: Array, sign: int) -> Array:
    """Return (fₙ₋₁(x) ± fₙ₊₁(x)) / 2, from which the slope of a Bessel function fₙ follows."""
    return (special(name, order - 1, x) + sign * special(name, order + 1, x)) / 2


def _ratio(numerator: Array, x: Array, at_zero: float) -> Array:
    """Return numerator / x, and its given limit where x is zero."""
    return jnp.where(x == 0, at_zero, numerator / jnp.where(x == 0, 1, x))


def _on_host(x: AnyArray, name: str, order: tuple[float, ...]) -> np.ndarray:
    """Return SciPy's value, worked out in float64, in the dtype of x."""
    import scipy.special

    with np.errstate(all="ignore"):
        return getattr(scipy.special, name)(*order, np.asarray(x, float)).astype(x.dtype)


def _by_callback(x: Array, **params: Any) -> Array:
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return host_call(functools.partial(_on_host, **params), result, x)


def _jvp(tangent: Array, x: Array, name: str, order: tuple[float, ...]) -> Array:
    return tangent * SLOPES[name](*order, x, special(name, *order, x))


_primitive.def_impl(lambda x, **params: jnp.asarray(_on_host(x, **params)))
_primitive.def_abstract_eval(lambda x, **_: x.update(weak_type=False))
ad.defjvp(_primitive, _jvp)
batching.defvectorized(_primitive)
mlir.register_lowering(
    _primitive, mlir.lower_fun(_by_callback, multiple_results=False), cacheable=False
)


@jax.custom_jvp
def lambert_w(x: Array) -> Array:
    """Return the principal branch of the w with w eʷ = x, and NaN where that is not real.

    Halley's method refines a first guess. Below zero that is ex / (1 + r / (1 + r / 8)), where
    r = √(2 + 2ex). Above zero it is L (1 - log(1 + L) / (2 + L)), where L = log(1 + x).
    """
    log = jnp.log1p(jnp.maximum(x, 0))
    root = jnp.sqrt(2 + 2 * math.e * jnp.minimum(x, 0))
    w = jnp.where(x < 0, math.e * x / (1 + root / (1 + root / 8)), log)
    w = jnp.where(x < 0, w, log * (1 - jnp.log1p(log) / (2 + log)))

    for _ in range(_HALLEY_STEPS):
        miss = w - x * jnp.exp(-w)
        w = jnp.where(miss == 0, w, w - miss / (1 + w - miss * (2 + w) / (2 + 2 * w)))
    return w


lambert_w.defjvps(lambda tangent, w, _: tangent * jnp.exp(-w) / (1 + w))


def voigt_profile(
    faddeeva: Callable[[Array], Array], x: ArrayLike, sigma: ArrayLike, gamma: ArrayLike
) -> Array:
    """Return Re w(z) / (σ √(2π)), where z = (x + iγ) / (σ √2) and w is `faddeeva`.

    As σ nears zero, the slopes of that formula cancel to nothing, and at zero it is NaN. There it
    is the Lorentzian, times the series 1 + u + 3u² + 15u³ + ... in u = (σ / (x + iγ))².
    """
    x, sigma, gamma = jnp.broadcast_arrays(*(1.0 * jnp.asarray(arg) for arg in (x, sigma, gamma)))
    pole = x + 1j * gamma
    is_far = jnp.maximum(jnp.abs(x), jnp.abs(gamma)) > _FAR * sigma
    is_far &= (sigma == 0) | ((sigma > 0) & (gamma >= 0))

    # Each form gets harmless operands where the other is used, so that no slope is NaN.
    inverse = 1 / jnp.where(is_far, pole, 1)
    u = (jnp.where(is_far, sigma, 0) * inverse) ** 2
    series = jnp.ones_like(u)
    for order in range(_SERIES_TERMS[pole.real.dtype.itemsize], 0, -1):
        series = 1 + (2 * order - 1) * u * series

    scale = 1 / (math.sqrt(2) * jnp.where(is_far, 1, sigma))
    near = faddeeva(jnp.where(is_far, 0, pole) * scale).real * (scale / math.sqrt(math.pi))
    return jnp.where(is_far, -(series * inverse).imag / math.pi, near)
