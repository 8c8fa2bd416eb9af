"""From the covariance of a curve's points to the matrix that makes their noise independent."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.slots import Slot

_MOST_HELD = 2**22  # values: more are made as the fits need them
_ASYMMETRY = 1e-4  # of the largest entry: float32 rounding leaves less


def whitener(covariance: Slot, mask: Slot | None, curve: tuple[int, ...], dtype: np.dtype) -> Slot:
    """L⁻¹, where L Lᵀ is the covariance of the points that are in use."""
    size = math.prod(curve)
    if covariance.shape[-2:] != (size, size) or covariance.dtype.kind == "c":
        raise ValueError(
            f"data_covariance is {covariance.dtype} of shape {covariance.shape}, but a curve has "
            f"{size} points, so it must be real and its last two axes must be {(size, size)}."
        )
    sources = [covariance] if mask is None else [covariance, mask]
    batch = np.broadcast_shapes(covariance.shape[:-2], mask.shape[: -len(curve)] if mask else ())
    make = functools.partial(_made, batch, curve, dtype)
    return covariance.slots.derived(make, sources, (*batch, size, size), dtype)


def _made(
    batch: tuple[int, ...],
    curve: tuple[int, ...],
    dtype: np.dtype,
    matrix: Numbers,
    mask: Numbers = True,
) -> Numbers:
    if not (arrays.is_traced(matrix) or arrays.is_traced(mask)):
        found = _Whiteners(matrix, np.broadcast_to(mask, batch + curve).reshape(*batch, -1), dtype)
        return found if batch and math.prod(found.shape) > _MOST_HELD else found[...]
    used = jnp.broadcast_to(jnp.asarray(mask, bool), batch + curve).reshape(*batch, -1)
    identity = jnp.eye(used.shape[-1], dtype=dtype)
    with jax.numpy_rank_promotion("allow"):
        kept = jnp.where(
            used[..., :, None] & used[..., None, :], jnp.asarray(matrix, dtype), identity
        )
    lower = jnp.linalg.cholesky(kept)
    return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)


class _Whiteners:
    """One for each fit, made when it is sliced: all at once would outweigh the data."""

    def __init__(self, covariance: Numbers, used: np.ndarray, dtype: np.dtype) -> None:
        self.shape, self.dtype = (*used.shape, used.shape[-1]), dtype
        self._covariance, self._used = np.broadcast_to(covariance, self.shape), used.astype(bool)

    def __getitem__(self, box: Any) -> np.ndarray:
        covariance, used = self._covariance[box], self._used[box]
        found = np.empty(covariance.shape, self.dtype)
        for place in np.ndindex(used.shape[:-1]):
            kept = used[place][:, None] & used[place]
            found[place] = _inverse_root(np.where(kept, covariance[place], np.eye(len(kept))))
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    lower, failure = lapack.dpotrf(matrix, lower=True)
    if failure or not np.abs(matrix - matrix.T).max() <= _ASYMMETRY * np.abs(matrix).max():
        raise ValueError("data_covariance must be symmetric and positive definite.")
    return lapack.dtrtri(lower, lower=True)[0]
