"""`vmap` inside a compiled program, by a kernel where there can be one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lmjax.kernel.compiled import Kernel
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.xla_call import lower_call
from lmjax.mapping.blocks import map_rows
from lmjax.tracing.graph import Graph
from lmjax.tracing.interning import intern

_MIN_SHARE = 128  # rows for a thread

_rows_p = core.Primitive("lmjax_rows")
_rows_p.multiple_results = True


def map_by_kernel(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    marks: Sequence[Any],
    otherwise: Callable[..., Any] = map_rows,
) -> Any:
    """As `map_rows`. Other platforms, derivatives and `vmap` take the way `otherwise`."""
    leaves, tree = jax.tree.flatten(tuple(arguments))
    flags = jax.tree.leaves(jax.tree.broadcast(tuple(marks), tuple(arguments)))
    one = [jax.ShapeDtypeStruct(a.shape[f:], a.dtype) for a, f in zip(leaves, flags, strict=True)]
    closed, output = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, one))
    if closed.effects:
        return otherwise(function, arguments, marks)
    results = _rows_p.bind(
        *closed.consts,
        *leaves,
        graph=intern(closed.jaxpr, output),
        flags=(*[False] * len(closed.consts), *flags),
        otherwise=otherwise,
    )
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _one_row(graph: Graph, *leaves: Any) -> list[Any]:
    return jax.tree.leaves(graph(leaves))


def _by_xla(*leaves: Any, graph: Graph, flags: tuple[bool, ...], otherwise: Any) -> list[Any]:
    return otherwise(functools.partial(_one_row, graph), leaves, flags)


@_rows_p.def_abstract_eval
def _shapes(*avals: Any, graph: Graph, flags: tuple[bool, ...], otherwise: Any) -> list[Any]:
    count = avals[flags.index(True)].shape[0]
    return [jax.core.ShapedArray((count, *a.shape), a.dtype) for a in jax.tree.leaves(graph.output)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    moving = {place: t for place, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def moved(values: dict[int, Any]) -> list[Any]:
        return _by_xla(*(values.get(place, a) for place, a in enumerate(primals)), **params)

    return jax.jvp(moved, ({place: primals[place] for place in moving},), (moving,))


def _vmap(leaves: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    results = jax.vmap(functools.partial(_by_xla, **params), tuple(axes))(*leaves)
    return results, [0] * len(results)


@functools.lru_cache(maxsize=32)
def _kernel(graph: Graph, flags: tuple[bool, ...]) -> Kernel:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in graph.jaxpr.invars]
    itemsize = max(4, *(a.dtype.itemsize for a in jax.tree.leaves(graph.output)))
    return Kernel(
        jax.make_jaxpr(functools.partial(_one_row, graph))(*shapes), flags, None, itemsize
    )


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    if not context.module_context.lowering_parameters.for_export:
        try:
            kernel = _kernel(params["graph"], params["flags"])
            return lower_call(context, kernel, operands, context.avals_out[0].shape[0], _MIN_SHARE)
        except UnsupportedError:
            pass
    return mlir.lower_fun(_by_xla)(context, *operands, **params)


_rows_p.def_impl(_by_xla)
ad.primitive_jvps[_rows_p] = _jvp
batching.primitive_batchers[_rows_p] = _vmap
mlir.register_lowering(_rows_p, mlir.lower_fun(_by_xla))
mlir.register_lowering(_rows_p, _lower_for_cpu, platform="cpu")
