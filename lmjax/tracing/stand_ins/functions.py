"""Convolutions, `np.poly1d`, `np.vectorize` and products with sparse matrices.

The distributions of `scipy.stats`.

Each has its standard form in methods such as `_pdf`, most of them in plain NumPy. What cannot be
traced is the code around those, which checks the arguments and the support.
"""

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
from jax import Array, lax
from jax.scipy import special, stats

from lmjax.tracing.numpy_arrays import NeedsValuesError, log_ndtr, unwrapped, wrapped

# The standard forms that SciPy does not write in plain NumPy.
_FORMS: dict[tuple[str, str], Callable[..., Any]] = {
    ("beta", "logpdf"): lambda z, a, b: (
        special.xlogy(a - 1, z)
        + special.xlog1py(b - 1, -z)
        + special.gammaln(a + b)
        - special.gammaln(a)
        - special.gammaln(b)
    ),
    ("binom", "logpmf"): stats.binom.logpmf,
    ("cauchy", "logpdf"): stats.cauchy.logpdf,
    ("exponnorm", "logpdf"): lambda z, k: (0.5 / k - z) / k + log_ndtr(z - 1 / k) - jnp.log(k),
    ("fisk", "logpdf"): lambda z, c: jnp.log(c) + special.xlogy(c - 1, z) - 2 * jnp.log1p(z**c),
    ("lognorm", "logpdf"): lambda z, s: jnp.where(
        z > 0, stats.norm.logpdf(log := jnp.log(jnp.where(z > 0, z, 1)), 0, s) - log, -jnp.inf
    ),
    ("nbinom", "logpmf"): stats.nbinom.logpmf,
    ("skewnorm", "logpdf"): lambda z, a: np.log(2) + stats.norm.logpdf(z) + log_ndtr(a * z),
    ("t", "logpdf"): stats.t.logpdf,
}
# Below the support, and above it.
_OUTSIDE = {"pdf": (0.0, 0.0), "pmf": (0.0, 0.0), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}


def _standard(distribution: Any, method: str, z: Any, shapes: Any) -> Any:
    is_scipys = type(distribution).__module__.startswith("scipy.")
    form = (
        _FORMS.get((distribution.name, "log" + method.removeprefix("log"))) if is_scipys else None
    )
    if form is None and _is_a_generic_logarithm(distribution, method):
        return jnp.log(_standard(distribution, method.removeprefix("log"), z, shapes))
    if form is None:
        return unwrapped(getattr(distribution, f"_{method}")(*wrapped([z, *shapes])))
    return form(z, *shapes) if method.startswith("log") else jnp.exp(form(z, *shapes))


def _is_a_generic_logarithm(distribution: Any, method: str) -> bool:
    """SciPy's own looks for the median first, which cannot be traced."""
    is_generic = getattr(distribution, f"_{method}").__qualname__.startswith("rv_continuous")
    return is_generic and method in ("logcdf", "logsf")


def _are_valid(distribution: Any, shapes: list[Any]) -> Any:
    if distribution._argcheck.__qualname__.startswith("rv_generic"):  # which takes plain arrays
        return functools.reduce(operator.and_, (shape > 0 for shape in shapes), True)
    return unwrapped(distribution._argcheck(*wrapped(shapes)))


def _method(method: str, _: Any, distribution: Any, x: Any, *args: Any, **keywords: Any) -> Any:
    shapes, loc, scale = unwrapped(distribution._parse_args(*args, **keywords))
    shapes = [1.0 * jnp.asarray(shape) for shape in shapes]
    x = unwrapped(x)
    x = x if isinstance(x, np.ndarray) else jnp.asarray(x)  # NumPy's keeps its digits beside loc
    z = jnp.asarray((x - loc) / scale)
    found = _anywhere(distribution, method, z, shapes)
    if method == "pdf":
        found = found / scale
    elif method == "logpdf":
        found = found - jnp.log(scale)
    is_valid = _are_valid(distribution, shapes) & (scale > 0) & ~jnp.isnan(z)
    return wrapped(jnp.where(is_valid, found, np.nan))


def _anywhere(distribution: Any, method: str, z: Array, shapes: list[Array]) -> Array:
    """The standard form inside its support, at its ends and beyond them."""
    kind = method.removeprefix("log")
    low, high = unwrapped(distribution._get_support(*wrapped(shapes)))
    constant = jnp.where(z <= low, *_OUTSIDE[kind])
    if kind != method:
        constant = jnp.log(constant)
    is_smooth = (low < z) & (z < high)
    if kind == "pmf":
        is_smooth = (low <= z) & (z <= high) & (z == jnp.floor(z))
    # SciPy counts the ends of most densities as inside. The value there may be 0 or ∞, by way of
    # a logarithm of zero that leaves no derivative.
    ends = [end for end in (low, high) if isinstance(end, Array) or np.isfinite(end)]
    for end in ends if kind == "pdf" else ():
        held_end, held_shapes = lax.stop_gradient((1.0 * jnp.asarray(end), shapes))
        counts = unwrapped(distribution._support_mask(*wrapped([held_end, *held_shapes])))
        at_end = _standard(distribution, method, held_end, held_shapes)
        is_usual = jnp.isfinite(at_end if kind != method else jnp.log(at_end))
        is_smooth |= (z == end) & counts & is_usual
        constant = jnp.where((z == end) & counts, at_end, constant)
    # Any other point is worked out at one inside, so that its derivative stays finite.
    inner = jnp.where(
        low > -np.inf, jnp.minimum(low + 1, (low + high) / 2), jnp.minimum(high - 1, 0)
    )
    inner = jnp.floor(inner) if kind == "pmf" else inner
    found = _standard(distribution, method, jnp.where(is_smooth, z, inner), shapes)
    return jnp.where(is_smooth, found, constant)


_DISTRIBUTION_METHODS: dict[tuple[str, str], Callable[..., Any]] = {
    ("scipy.stats", f"{family}.{method}"): functools.partial(_method, method)
    for family, kinds in (("rv_continuous", ("pdf", "cdf", "sf")), ("rv_discrete", ("pmf",)))
    for kind in kinds
    for method in (kind, f"log{kind}")
}


if TYPE_CHECKING:
    from scipy.sparse import sparray

_MOST_PRODUCTS, _MOST_TAPS = 2**16, 100  # above both, Fourier transforms are the faster


def _convolve(
    _: Any, in1: Any, in2: Any, mode: str = "full", method: Any = None, axes: Any = None
) -> Any:
    first, second = (1.0 * jnp.asarray(unwrapped(a)) for a in (in1, in2))
    if axes is not None or mode not in ("full", "same", "valid"):
        raise NeedsValuesError("A convolution is traced over all its axes.")
    full = _convolver(first, second)(first, second)
    valid = np.abs(np.subtract(first.shape, second.shape)) + 1
    shape = {"full": full.shape, "same": first.shape, "valid": valid}[mode]
    starts = (np.array(full.shape) - shape) // 2
    return wrapped(full[tuple(map(slice, starts, starts + shape))])


def _convolver(first: Array, second: Array) -> Callable[[Array, Array], Array]:
    """A short window is applied directly, which also keeps its sparsity in the trace."""
    is_inside = len(set(np.sign(np.subtract(first.shape, second.shape))) - {0}) < 2
    is_short = min(first.size, second.size) <= _MOST_TAPS
    if is_inside and (is_short or first.size * second.size <= _MOST_PRODUCTS):
        return functools.partial(jax.scipy.signal.convolve, method="direct")
    return jax.scipy.signal.fftconvolve


def _polynomial(
    _: Any, polynomial: Any, c_or_r: Any, r: bool = False, variable: Any = None
) -> None:
    values = jnp.atleast_1d(jnp.asarray(unwrapped(c_or_r)))
    vars(polynomial)["coeffs"] = wrapped(jnp.poly(values) if r else values)


def _vectorized(_: Any, function: Any, *args: Any, **keywords: Any) -> Any:
    if function.excluded or function.signature:
        raise NeedsValuesError("np.vectorize is traced without `excluded` and `signature`.")

    def one(*values: Any) -> Any:
        own = wrapped(values)
        named = dict(zip(keywords, own[len(args) :], strict=True))
        return unwrapped(function.pyfunc(*own[: len(args)], **named))

    return wrapped(jnp.vectorize(one)(*map(jnp.asarray, unwrapped([*args, *keywords.values()]))))


def sparse_product(matrix: "sparray", dense: Array) -> Array:
    """Entry by entry, which keeps its sparsity in the trace."""
    if dense.shape[:1] != matrix.shape[1:] or dense.ndim > 2:
        raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply one of {dense.shape}.")
    entries = matrix.tocoo()
    terms = entries.data.reshape(-1, *[1] * (dense.ndim - 1)) * dense[entries.col]
    return jnp.zeros((matrix.shape[0], *dense.shape[1:]), terms.dtype).at[entries.row].add(terms)


def _times_sparse(_: Any, matrix: Any, other: Any) -> Any:
    return wrapped(sparse_product(matrix, jnp.asarray(unwrapped(other))))


def _sparse_times(_: Any, matrix: Any, other: Any) -> Any:
    return _times_sparse(_, matrix.T, other.T).T


STAND_INS: dict[tuple[str, str], Callable[..., Any]] = {
    **_DISTRIBUTION_METHODS,
    **{("scipy.signal", name): _convolve for name in ("convolve", "fftconvolve", "oaconvolve")},
    **{("scipy.sparse", f"csr_array.{name}"): _times_sparse for name in ("__matmul__", "dot")},
    ("scipy.sparse", "csr_array.__rmatmul__"): _sparse_times,
    ("numpy", "poly1d.__init__"): _polynomial,
    ("numpy", "vectorize.__call__"): _vectorized,
}
