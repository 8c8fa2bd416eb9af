"""Keeping a failure's NaN out of derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.linear.base import PyTree


def is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def gate(is_open: Array, tree: PyTree) -> PyTree:
    """The same values, through which derivatives of any order pass only if `is_open`.

    It selects, where a product with zero would keep a NaN. Under `vmap` it does so before the
    cotangents of a shared argument are summed.
    """
    return jax.tree.map(
        lambda leaf: (
            jnp.where(is_open, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf
        ),
        tree,
    )
