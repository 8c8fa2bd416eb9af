"""Stand-ins for the distributions of `scipy.stats`, convolutions, and a few objects of NumPy's.

While a function is traced, `numpy_calls` puts each of `STAND_INS` in the place of its original. A
stand-in takes that original first, and then the original's own arguments. Traced arrays reach it
*wrapped*, in objects that answer NumPy's functions with JAX's, and it wraps its result again.

A distribution's *standard form* has a location of 0 and a scale of 1, and depends only on its
*shapes*, which is SciPy's word for its other parameters. That form is in methods such as `_pdf`,
most of them in plain NumPy, and those are traced as they are. What cannot be traced is SciPy's code
around them, which checks the arguments and the support, and that is what is written again here.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
from jax import Array, lax
from jax.scipy import special, stats

from lmjax.core.named_types import AnyArray, Numbers
from lmjax.tracing.numpy_arrays import NeedsValuesError, log_ndtr, unwrapped, wrapped

if TYPE_CHECKING:
    from scipy.sparse import sparray

Distribution = Any  # one of SciPy's, whose private methods are read

# A convolution is faster by Fourier transforms if it has more products than the first of these,
# and its smaller array has more elements than the second.
_MOST_PRODUCTS = 2**16
_MOST_TAPS = 100


def _beta_logpdf(z: Array, a: Array, b: Array) -> Array:
    kernel = special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z)
    return kernel + special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)


def _lognormal_logpdf(z: Array, s: Array) -> Array:
    logarithm = jnp.log(jnp.where(z > 0, z, 1))
    return jnp.where(z > 0, stats.norm.logpdf(logarithm, 0, s) - logarithm, -jnp.inf)


# The standard forms that SciPy does not write in plain NumPy. Their arguments have SciPy's names.
_FORMS: dict[tuple[str, str], Callable[..., Array]] = {
    ("beta", "logpdf"): _beta_logpdf,
    ("binom", "logpmf"): stats.binom.logpmf,
    ("cauchy", "logpdf"): stats.cauchy.logpdf,
    ("exponnorm", "logpdf"): lambda z, k: (0.5 / k - z) / k + log_ndtr(z - 1 / k) - jnp.log(k),
    ("fisk", "logpdf"): lambda z, c: jnp.log(c) + special.xlogy(c - 1, z) - 2 * jnp.log1p(z**c),
    ("lognorm", "logpdf"): _lognormal_logpdf,
    ("nbinom", "logpmf"): stats.nbinom.logpmf,
    ("skewnorm", "logpdf"): lambda z, a: np.log(2) + stats.norm.logpdf(z) + log_ndtr(a * z),
    ("t", "logpdf"): stats.t.logpdf,
}
# The value of each kind of method below the support, and above it.
_OUTSIDE = {"pdf": (0.0, 0.0), "pmf": (0.0, 0.0), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}


def _distribution_method(
    method: str, _: object, distribution: Distribution, x: Numbers, *args: Any, **keywords: Any
) -> AnyArray:
    """Stand in for a method such as `pdf` or `logsf`. Invalid arguments give NaN, as in SciPy."""
    shapes, loc, scale = unwrapped(distribution._parse_args(*args, **keywords))
    shapes = [1.0 * jnp.asarray(shape) for shape in shapes]
    x = unwrapped(x)
    # An x in NumPy stays there, so that it is not rounded to float32 before loc is subtracted.
    if not isinstance(x, np.ndarray):
        x = jnp.asarray(x)
    z = jnp.asarray((x - loc) / scale)

    value = _standard_form_anywhere(distribution, method, z, shapes)
    if method == "pdf":
        value = value / scale
    elif method == "logpdf":
        value = value - jnp.log(scale)
    is_valid = _are_valid(distribution, shapes) & (scale > 0) & ~jnp.isnan(z)
    return wrapped(jnp.where(is_valid, value, np.nan))


def _standard_form_anywhere(
    distribution: Distribution, method: str, z: Array, shapes: list[Array]
) -> Array:
    """Return the standard form inside its support, at its ends and beyond them."""
    kind = method.removeprefix("log")
    is_logarithm = kind != method
    low, high = unwrapped(distribution._get_support(*wrapped(shapes)))
    constant = jnp.where(z <= low, *_OUTSIDE[kind])
    if is_logarithm:
        constant = jnp.log(constant)
    is_smooth = (low < z) & (z < high)
    if kind == "pmf":
        is_smooth = (low <= z) & (z <= high) & (z == jnp.floor(z))

    # SciPy counts the ends of most densities as inside. The value there may be 0 or ∞, by way of
    # a logarithm of zero that leaves no derivative. Such an end takes its value as a constant.
    if kind == "pdf":
        finite_ends = [end for end in (low, high) if isinstance(end, Array) or np.isfinite(end)]
        for end in finite_ends:
            held_end, held_shapes = lax.stop_gradient((1.0 * jnp.asarray(end), shapes))
            is_inside = unwrapped(distribution._support_mask(*wrapped([held_end, *held_shapes])))
            at_end = _standard_form(distribution, method, held_end, held_shapes)
            has_finite_log = jnp.isfinite(at_end if is_logarithm else jnp.log(at_end))
            is_smooth |= (z == end) & is_inside & has_finite_log
            constant = jnp.where((z == end) & is_inside, at_end, constant)

    # Any other point is worked out at one inside, so that its derivative stays finite.
    inner = jnp.where(
        low > -np.inf, jnp.minimum(low + 1, (low + high) / 2), jnp.minimum(high - 1, 0)
    )
    if kind == "pmf":
        inner = jnp.floor(inner)
    value = _standard_form(distribution, method, jnp.where(is_smooth, z, inner), shapes)
    return jnp.where(is_smooth, value, constant)


def _standard_form(
    distribution: Distribution, method: str, z: Array, shapes: Sequence[Array]
) -> Array:
    """Return a method's value inside the support, at a location of 0 and a scale of 1."""
    kind = method.removeprefix("log")
    if type(distribution).__module__.startswith("scipy."):  # a subclass may have changed it
        form = _FORMS.get((distribution.name, "log" + kind))
        if form:
            logarithm = form(z, *shapes)
            return jnp.exp(logarithm) if method == kind else logarithm
    if _is_a_generic_logarithm(distribution, method):
        return jnp.log(_standard_form(distribution, kind, z, shapes))
    return unwrapped(getattr(distribution, f"_{method}")(*wrapped([z, *shapes])))


def _is_a_generic_logarithm(distribution: Distribution, method: str) -> bool:
    """Say whether SciPy has only its fallback, whose search for the median cannot be traced."""
    is_generic = getattr(distribution, f"_{method}").__qualname__.startswith("rv_continuous")
    return is_generic and method in ("logcdf", "logsf")


def _are_valid(distribution: Distribution, shapes: list[Array]) -> AnyArray:
    """Say whether the shape parameters are allowed. By default they must be positive."""
    # SciPy's default check takes only plain arrays, so it is written again here.
    if distribution._argcheck.__qualname__.startswith("rv_generic"):
        return functools.reduce(operator.and_, (shape > 0 for shape in shapes), True)
    return unwrapped(distribution._argcheck(*wrapped(shapes)))


def _convolve(
    _: object,
    in1: Numbers,
    in2: Numbers,
    mode: str = "full",
    method: object = None,
    axes: object = None,
) -> AnyArray:
    """Stand in for SciPy's convolutions, by cutting the part that `mode` asks from the full one."""
    first, second = (1.0 * jnp.asarray(unwrapped(array)) for array in (in1, in2))
    if axes is not None or mode not in ("full", "same", "valid"):
        raise NeedsValuesError("A convolution is traced over all its axes.")
    full = _convolver(first, second)(first, second)
    valid = np.abs(np.subtract(first.shape, second.shape)) + 1
    shape = {"full": full.shape, "same": first.shape, "valid": valid}[mode]
    starts = (np.array(full.shape) - shape) // 2
    return wrapped(full[tuple(map(slice, starts, starts + shape))])


def _convolver(first: Array, second: Array) -> Callable[[Array, Array], Array]:
    """Choose a method. The direct one suits a short window, whose sparsity it keeps."""
    # JAX convolves directly only if one array is nowhere longer than the other.
    is_inside = len(set(np.sign(np.subtract(first.shape, second.shape))) - {0}) < 2
    is_short = min(first.size, second.size) <= _MOST_TAPS
    if is_inside and (is_short or first.size * second.size <= _MOST_PRODUCTS):
        return functools.partial(jax.scipy.signal.convolve, method="direct")
    return jax.scipy.signal.fftconvolve


def _polynomial(
    _: object, polynomial: np.poly1d, c_or_r: Numbers, r: bool = False, variable: object = None
) -> None:
    """Stand in for the constructor of `np.poly1d`, from coefficients or with `r` from roots."""
    values = jnp.atleast_1d(jnp.asarray(unwrapped(c_or_r)))
    vars(polynomial)["coeffs"] = wrapped(jnp.poly(values) if r else values)


def _vectorized(_: object, function: np.vectorize, *args: Numbers, **keywords: Numbers) -> AnyArray:
    """Stand in for a call of an `np.vectorize`, by `jnp.vectorize` of the same function."""
    if function.excluded or function.signature:
        raise NeedsValuesError("np.vectorize is traced without `excluded` and `signature`.")

    def of_scalars(*scalars: Array) -> Array:
        values = wrapped(scalars)
        named = dict(zip(keywords, values[len(args) :], strict=True))
        return unwrapped(function.pyfunc(*values[: len(args)], **named))

    arrays = map(jnp.asarray, unwrapped([*args, *keywords.values()]))
    return wrapped(jnp.vectorize(of_scalars)(*arrays))


def sparse_product(matrix: "sparray", dense: Array) -> Array:
    """Multiply entry by entry, which keeps the matrix's sparsity in the trace."""
    if dense.shape[:1] != matrix.shape[1:] or dense.ndim > 2:
        raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply one of {dense.shape}.")
    entries = matrix.tocoo()
    terms = entries.data.reshape(-1, *[1] * (dense.ndim - 1)) * dense[entries.col]
    return jnp.zeros((matrix.shape[0], *dense.shape[1:]), terms.dtype).at[entries.row].add(terms)


def _times_sparse(original: object, matrix: "sparray", other: AnyArray) -> AnyArray:
    return wrapped(sparse_product(matrix, jnp.asarray(unwrapped(other))))


def _sparse_times(original: object, matrix: "sparray", other: AnyArray) -> AnyArray:
    return _times_sparse(original, matrix.T, other.T).T


_DISTRIBUTION_METHODS: dict[tuple[str, str], Callable[..., Any]] = {
    ("scipy.stats", f"{family}.{method}"): functools.partial(_distribution_method, method)
    for family, kinds in (("rv_continuous", ("pdf", "cdf", "sf")), ("rv_discrete", ("pmf",)))
    for kind in kinds
    for method in (kind, f"log{kind}")
}

# Each stand-in is listed under the module and the name of its original.
STAND_INS: dict[tuple[str, str], Callable[..., Any]] = {
    **_DISTRIBUTION_METHODS,
    **{("scipy.signal", name): _convolve for name in ("convolve", "fftconvolve", "oaconvolve")},
    **{("scipy.sparse", f"csr_array.{name}"): _times_sparse for name in ("__matmul__", "dot")},
    ("scipy.sparse", "csr_array.__rmatmul__"): _sparse_times,
    ("numpy", "poly1d.__init__"): _polynomial,
    ("numpy", "vectorize.__call__"): _vectorized,
}
