"""Hiding from a solve which values `shard_map` has marked as varying from device to device.

The marks would have to agree across each loop and branch. A solve never communicates, so they
are taken off its inputs and put back on its results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.tracing.rewriting import rewritten
from lmjax.tracing.tracers import is_traced

_mark_p = core.Primitive("lmjax_mark")


def varying(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying


def marked(value: Any, axes: frozenset[Any] = frozenset()) -> Any:
    """The same value, said to vary over these axes and no others."""
    return value if varying(jax.typeof(value)) == axes else _mark_p.bind(value, axes=axes)


def call_unmarked(function: Callable[..., Any], *arguments: Any) -> Any:
    traced = filter(is_traced, jax.tree.leaves(arguments))
    axes = frozenset().union(*(varying(jax.typeof(leaf)) for leaf in traced))
    if not axes:
        return function(*arguments)

    def unmarked(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        missing = tuple(axes - varying(jax.typeof(leaf)))
        # The cast's transpose sums a shared input's cotangent over the devices.
        return marked(lax.pcast(leaf, missing, to="varying") if missing else leaf)

    results = function(*jax.tree.map(unmarked, arguments))
    return jax.tree.map(lambda leaf: marked(leaf, axes), results)


def without_casts(jaxpr: Any) -> Any:
    """A mark in place of each cast, since `call_unmarked` does the summing."""

    def change(equation: Any) -> Any:
        if equation.primitive.name != "pvary":
            return equation
        return equation.replace(
            primitive=_mark_p, params={"axes": varying(equation.outvars[0].aval)}
        )

    return rewritten(jaxpr, change)


@_mark_p.def_abstract_eval
def _marked_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_mark_p.def_impl(lambda value, axes: value)
mlir.register_lowering(_mark_p, lambda context, value, axes: [value])
ad.deflinear2(_mark_p, lambda cotangent, value, axes: [marked(cotangent, varying(value.aval))])
batching.defvectorized(_mark_p)
