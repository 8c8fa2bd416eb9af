"""Between float32 and the float64 in which a hard fit is finished."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.loop import Loop
from lmjax.core.state import State
from lmjax.linear.base import PyTree
from lmjax.tracing.promotion import FLOAT64, with_precision

_NARROW = np.finfo(np.float32)
_ROUNDINGS = 32


def with_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, with_precision(leaf.dtype, dtype)), tree)


def nearest_narrow(values: Array) -> Array:
    return lax.optimization_barrier(values.astype(np.float32)).astype(FLOAT64)


def best_rounding(loop: Loop, state: State) -> Array:
    """A point that float32 can hold.

    Where large terms cancel, so do a few units in the last place of them all, and some such
    multiple of x rounds far better than x itself.
    """

    system, box = loop.system, loop.box
    is_free = True if box is None else box.has_inside(state.x)

    def consider(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        stretch = jnp.where(is_free, 1 + 0.3 * float(_NARROW.eps) * k.astype(FLOAT64), 1)
        point = nearest_narrow(state.x * stretch if box is None else box.clip(state.x * stretch))
        rise = jnp.sum((point - state.x) * system.multiply(state.model, point - state.x))
        is_better = rise < 0.5 * best[0]
        return jnp.where(is_better, rise, best[0]), jnp.where(is_better, point, best[1])

    first = jnp.full_like(state.model.cost, jnp.inf), nearest_narrow(state.x)
    return lax.fori_loop(0, _ROUNDINGS, consider, first)[1]
