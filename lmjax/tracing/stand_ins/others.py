"""Convolutions, `np.poly1d`, `np.vectorize` and products with sparse matrices."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
from jax import Array

from lmjax.tracing.numpy_arrays import unwrapped, wrapped
from lmjax.tracing.ufuncs import NeedsValuesError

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
    **{("scipy.signal", name): _convolve for name in ("convolve", "fftconvolve", "oaconvolve")},
    **{("scipy.sparse", f"csr_array.{name}"): _times_sparse for name in ("__matmul__", "dot")},
    ("scipy.sparse", "csr_array.__rmatmul__"): _sparse_times,
    ("numpy", "poly1d.__init__"): _polynomial,
    ("numpy", "vectorize.__call__"): _vectorized,
}
