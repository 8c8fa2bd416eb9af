"""Two ways to stop a derivative.

`gate` keeps a failed fit's NaN out of the derivatives of everything else.

`without_derivative` marks a result whose derivative lmjax does not compute. That derivative raises
when it is asked for, and is never a silent zero.
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.core.named_types import PyTree

# It stands for a tangent that does not exist, and raises if it is run, lowered or transposed.
_no_derivative_p = core.Primitive("lmjax_no_derivative")


def is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def gate(is_open: Array, tree: PyTree) -> PyTree:
    """Return the same values, through which derivatives of any order pass only if `is_open`.

    It selects, where a product with zero would keep a NaN. Under `vmap` it does so before the
    cotangents of a shared argument are summed.
    """

    def gate_leaf(leaf: Array) -> Array:
        if not is_inexact(leaf):
            return leaf
        return jnp.where(is_open, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gate_leaf, tree)


def without_derivative(result: PyTree, sources: PyTree, advice: str) -> PyTree:
    """Return `result` in a form whose derivative with respect to `sources` raises.

    A gradient of something else, beside it, is no error.

    Args:
        result: the values that have no derivative.
        sources: what they depend on.
        advice: the end of the message "lmjax does not compute the derivative of ...".
    """
    traced_sources = [
        leaf
        for leaf in jax.tree.leaves(sources)
        if isinstance(leaf, jax.core.Tracer) and is_inexact(leaf)
    ]
    if not traced_sources:
        return result

    @jax.custom_jvp
    def tie_to_sources(result: PyTree, sources: PyTree) -> PyTree:
        return result

    @tie_to_sources.defjvp
    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        result, _ = primals
        result_tangents, source_tangents = tangents
        # Its value does not matter, only that it depends on the tangent of every source.
        link = sum(leaf.sum() for leaf in jax.tree.leaves(source_tangents))

        def refused_tangent(leaf: Array, tangent: Array) -> Array:
            if not is_inexact(leaf):
                return tangent
            like_leaf = jnp.broadcast_to(link.real, leaf.shape).astype(leaf.dtype)
            return _no_derivative_p.bind(like_leaf, advice=advice)

        return result, jax.tree.map(refused_tangent, result, result_tangents)

    return tie_to_sources(result, traced_sources)


def _refuse(*_: object, advice: str) -> NoReturn:
    raise NotImplementedError(f"lmjax does not compute the derivative of {advice}")


def _transpose(cotangent: Array | ad.Zero, _: object, *, advice: str) -> list[None]:
    """Raise, unless the cotangent shows that nothing depends on the result."""
    if not isinstance(cotangent, ad.Zero):
        _refuse(advice=advice)
    return [None]


_no_derivative_p.def_impl(_refuse)
_no_derivative_p.def_abstract_eval(lambda aval, advice: aval)
mlir.register_lowering(_no_derivative_p, _refuse)
ad.deflinear2(_no_derivative_p, _transpose)
batching.defvectorized(_no_derivative_p)
