"""Automatic starts: a grid over the nonlinear parameters, with the linear ones solved exactly.

The grid comes from the range of x alone, so the search does not mind the order, spacing,
sign or units of the data.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.inputs import arrays
from lmjax.linear.base import epsilon, matmul
from lmjax.linear.unrolled import eliminate

Grid = Callable[[Array, Array, int], dict[str, Array]]  # from the lowest x, its span, the points
Model = TypeVar("Model", bound=Callable[..., Array])

_MAX_POINTS = 1024  # a longer curve is thinned
_BLOCK = 256  # fits searched together


def with_start(
    linear: tuple[str, ...], grid: Grid, coordinates: int = 0
) -> Callable[[Model], Model]:
    """Give a model the attribute `guess`. With `coordinates`, x has that many on its first axis."""

    def decorate(model: Model) -> Model:
        search = jax.jit(functools.partial(_search, model, linear, grid))

        def guess(x: Any, y: Any, mask: Any = None, *, x_per_fit: bool = False) -> dict[str, Array]:
            """Starts for each curve in y, by name."""
            dtype = arrays.working_dtype([*jax.tree.leaves(x), y])
            y = jnp.asarray(y, dtype)
            x = jnp.stack(x, -1 - min(y.ndim, 1) if x_per_fit else 0) if isinstance(x, tuple) else x
            x = jnp.asarray(x, dtype)
            rank = 1 if x_per_fit else x.ndim - bool(coordinates)
            batch, points = y.shape[: y.ndim - rank], math.prod(y.shape[y.ndim - rank :])
            per_point = (coordinates,) if coordinates else ()
            if x.size != math.prod((*(batch if x_per_fit else ()), *per_point, points)):
                raise ValueError(f"x of shape {x.shape} does not match y of shape {y.shape}.")
            if mask is not None:
                mask = jnp.broadcast_to(jnp.asarray(mask, bool), y.shape).reshape(-1, points)
            x = x.reshape(-1, *per_point, points)
            starts = search(x, y.reshape(-1, points), mask)
            return {name: value.reshape(batch) for name, value in starts.items()}

        model.guess = guess  # type: ignore[attr-defined]
        return model

    return decorate


def _search(
    model: Callable[..., Array],
    linear: tuple[str, ...],
    grid: Grid,
    x: Array,
    y: Array,
    mask: Array | None,
) -> dict[str, Array]:
    stride = -(-y.shape[1] // _MAX_POINTS)
    # An odd stride that shares no factor with the length does not fall on one column of an image.
    stride = next(s for s in range(stride, y.shape[1] + 2) if math.gcd(s, y.shape[1]) == 1)
    x, y, mask = jax.tree.map(lambda a: lax.stop_gradient(a[..., ::stride]), (x, y, mask))

    def one(rows: tuple[Array | None, Array, Array | None]) -> dict[str, Array]:
        own_x, y, used = rows
        at = x[0] if own_x is None else own_x
        counted = at if own_x is None or used is None else jnp.where(used, at, jnp.nan)
        low = jnp.nanmin(counted, axis=-1)
        axes = grid(low, jnp.nanmax(counted, axis=-1) - low, len(y))
        candidates = dict(zip(axes, (a.ravel() for a in jnp.meshgrid(*axes.values())), strict=True))

        def score(nonlinear: dict[str, Array]) -> tuple[Array, Array]:
            units = jnp.eye(len(linear), dtype=y.dtype)
            basis = jnp.stack(
                [model(at, **nonlinear, **dict(zip(linear, u, strict=True))) for u in units]
            )
            values = y
            if used is not None:
                basis, values = jnp.where(used[None], basis, 0), jnp.where(used, y, 0)
            gram, right = matmul(basis, basis.T), matmul(basis, values)
            solved = eliminate(gram, epsilon(y) ** 0.5 * jnp.diagonal(gram)).solve(right)
            return jnp.sum(solved * right), solved

        explained, solved = jax.vmap(score)(jax.tree.map(lambda a: a.astype(y.dtype), candidates))
        best = jnp.argmax(jnp.where(jnp.isfinite(explained), explained, -jnp.inf))
        found = candidates | dict(zip(linear, solved.T, strict=True))
        return {name: values[best].astype(y.dtype) for name, values in found.items()}

    is_shared = len(x) == 1 and mask is None
    return lax.map(
        one, (None if len(x) == 1 else x, y, mask), batch_size=_BLOCK if is_shared else 8
    )
