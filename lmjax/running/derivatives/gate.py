"""Keeping a failure's NaN out of derivatives.

A derivative that is not computed raises when it is asked for, and is never a silent zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import PyTree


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


_primitive = core.Primitive("lmjax_no_derivative")


def without_derivative(result: PyTree, sources: PyTree, advice: str) -> PyTree:
    """`result` depends on `sources`. A gradient of something else, beside it, is no error."""

    @jax.custom_jvp
    def joined(result: PyTree, sources: PyTree) -> PyTree:
        return result

    @joined.defjvp
    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        link = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[1]))

        def absent(leaf: Any, own: Any) -> Any:
            if not is_inexact(leaf):
                return own
            return _primitive.bind(
                jax.numpy.broadcast_to(link.real, leaf.shape).astype(leaf.dtype), advice=advice
            )

        return primals[0], jax.tree.map(absent, primals[0], tangents[0])

    moving = [
        a for a in jax.tree.leaves(sources) if isinstance(a, jax.core.Tracer) and is_inexact(a)
    ]
    return joined(result, moving) if moving else result


def _refuse(*_: Any, advice: str) -> Any:
    raise NotImplementedError(f"lmjax does not compute the derivative of {advice}")


def _transpose(cotangent: Any, _: Any, *, advice: str) -> Any:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(advice=advice)


_primitive.def_impl(_refuse)
_primitive.def_abstract_eval(lambda aval, advice: aval)
mlir.register_lowering(_primitive, _refuse)
ad.deflinear2(_primitive, _transpose)
batching.defvectorized(_primitive)
