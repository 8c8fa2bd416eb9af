"""For each ufunc of NumPy's or SciPy's, the function of JAX's that has its values and slopes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from lmjax.tracing import scipy_functions
from lmjax.tracing.voigt import voigt_profile

# JAX's functions that agree with SciPy's everywhere. Others of the same name, as hyp2f1, do not.
_AS_IN_SCIPY = frozenset(
    """dawsn entr erf erfc erfinv exp1 expi expit fresnel gamma gammaincc gammaln gammasgn i0
    i0e i1 i1e kl_div loggamma logit ndtr ndtri rel_entr sici wofz xlog1py xlogy""".split()  # noqa: SIM905
)
_ALSO_IN_NUMPY = ("cbrt", "clip", "exp2", "expm1", "log1p", "round")
_SERIES_LIMIT, _SERIES_TERMS = 0.03, 9  # of (eᶻ - 1) / z, for all the digits of float64
# By default it loses 7 digits far out.
log_ndtr = functools.partial(jax.scipy.special.log_ndtr, series_order=10)
_SPECIAL: dict[str, Callable[..., Any]] = {
    "psi": jax.scipy.special.digamma,
    "_zeta": lambda s, q: jax.scipy.special.zeta(_fixed(s, "zeta"), q),
    "beta": lambda a, b: _beta_sign(a, b) * jnp.exp(_log_beta(a, b)),
    "betainc": lambda a, b, x: jax.scipy.special.betainc(
        _fixed(a, "betainc"), _fixed(b, "betainc"), x
    ),
    "betaln": lambda a, b: _log_beta(a, b),
    "log_ndtr": lambda x: log_ndtr(1.0 * x),
    "rgamma": lambda x: _reciprocal_gamma(1.0 * x),
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "gammainc": lambda a, x: _lower_gamma(a, x),
    "chdtr": lambda dof, x: _lower_gamma(dof / 2, x / 2),
    "chdtrc": lambda dof, x: jax.scipy.special.gammaincc(dof / 2, x / 2),
    "spence": lambda x: _spence(1.0 * x),
    "exp10": lambda x: 10.0**x,
    "log_expit": jax.nn.log_sigmoid,
    # For one value at a time, since JAX 0.12's second derivative fails on an array.
    "erfcx": lambda x: jnp.vectorize(jax.scipy.special.erfcx)(1.0 * x),
    "erfcinv": lambda x: -jax.scipy.special.ndtri(x / 2) / 2**0.5,
    "voigt_profile": lambda *own: voigt_profile(jax.scipy.special.wofz, *own),
}


class NeedsValuesError(TypeError):
    """Says what to write instead."""


def counterpart(ufunc: Any) -> Callable[..., Any] | None:
    name = scipy_functions.SYNONYMS.get(ufunc.__name__, ufunc.__name__)
    if name in scipy_functions.SLOPES:
        return functools.partial(_by_scipy, name)
    if name == "_lambertw":
        return _lambert_w
    if getattr(np, name, None) is ufunc or name in _ALSO_IN_NUMPY:
        return getattr(jnp, name, None)
    return getattr(jax.scipy.special, name, None) if name in _AS_IN_SCIPY else _SPECIAL.get(name)


def _fixed(value: Any, name: str) -> Any:
    if isinstance(value, jax.Array):
        raise NeedsValuesError(f"JAX differentiates {name} only in its last argument.")
    return value


def _log_beta(a: Any, b: Any) -> Any:
    first, second, both = (jax.scipy.special.gammaln(1.0 * own) for own in (a, b, a + b))
    return first + second - both


def _beta_sign(a: Any, b: Any) -> Any:
    """At a pole of Γ(a + b), which has no sign, the beta function is zero."""
    first, second, both = (jax.scipy.special.gammasgn(1.0 * own) for own in (a, b, a + b))
    return first * second * jnp.nan_to_num(both)


def _reciprocal_gamma(x: Any) -> Any:
    """By reflection on the left, so that it passes smoothly through zero at the poles of Γ."""
    is_left = x < 0.5
    gamma = jax.scipy.special.gamma(jnp.where(is_left, 1 - x, x))
    nearest = jnp.round(x)
    sine = (1 - 2 * (nearest % 2)) * jnp.sin(np.pi * (x - nearest))
    return jnp.where(is_left, sine / np.pi * gamma, 1 / gamma)


def _lower_gamma(a: Any, x: Any) -> Any:
    return jnp.where((a == 0) & (x > 0), 1, jax.scipy.special.gammainc(a, x))


def _box_cox(log: Any, power: Any) -> Any:
    """(xᵖ - 1) / p, by a series near p = 0. JAX's has no slope in p there, where fits start."""
    exponent = jnp.where(power == 0, power * jnp.nan_to_num(log), power * log)
    is_small = jnp.abs(exponent) < _SERIES_LIMIT
    series = sum(exponent**k / math.factorial(k + 1) for k in range(_SERIES_TERMS))
    return jnp.where(is_small, log * series, jnp.expm1(exponent) / jnp.where(is_small, 1, power))


# JAX's own slope is zero at x = 1.
_spence: Any = jax.custom_jvp(lambda x: jax.scipy.special.spence(x))
_spence.defjvps(
    lambda tangent, _, x: tangent * jnp.where(x == 1, -1, jnp.log(x) / jnp.where(x == 1, 1, 1 - x))
)


def _by_scipy(name: str, *arguments: Any) -> Any:
    *order, x = arguments
    if jnp.iscomplexobj(x) or any(np.ndim(n) or isinstance(n, jax.Array) for n in order):
        raise NeedsValuesError(f"{name} needs a real argument, and one plain number as any order.")
    return scipy_functions.special(name, *arguments)


def _lambert_w(x: Any, branch: Any, tolerance: Any) -> Any:
    if jnp.iscomplexobj(x) or np.any(branch):
        raise NeedsValuesError("lambertw needs a real argument, and the principal branch.")
    return scipy_functions.lambert_w(x * 1.0) + 0j
