"""A float32 graph in float64.

Its operations are promoted one by one. To trace the caller's function again would not do: JAX
remembers each NumPy array in one precision only.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from lmjax.tracing.graph import Graph, bind, equations_in, operand_shapes
from lmjax.tracing.jaxprs import body_of, has_own_derivative, scanned, walk

FLOAT64 = np.dtype(np.float64)
_DTYPE_PARAMS = ("dtype", "new_dtype", "out_dtype", "preferred_element_type")
# These stay in float32: those on its bits, and those where a rounding decides a whole number.
_NARROW = ("bitcast_convert_type", "nextafter", "reduce_precision", "ceil", "floor", "round")
_SCATTERS = {"scatter": lax.scatter, "scatter-add": lax.scatter_add, "scatter-mul": lax.scatter_mul}


def with_precision(dtype: Any, real: np.dtype) -> Any:
    if not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.result_type(real, np.complex64) if np.dtype(dtype).kind == "c" else real


@functools.lru_cache(maxsize=32)
def can_promote(graph: Graph) -> bool:
    """Not with a `while_loop`, whose tolerance would stay that of float32."""

    def is_known(equation: Any) -> bool:
        has_body = any(True for _ in core.jaxprs_in_params(equation.params))
        name = equation.primitive.name
        is_entered = body_of(equation) is not None and not has_own_derivative(equation)
        return (
            name in _RULES
            or is_entered
            or not (has_body or "call" in name or name == "lmjax_solve")
        )

    return not graph.jaxpr.effects and all(map(is_known, equations_in(graph.faster)))


@functools.lru_cache(maxsize=32)
def promoted(graph: Graph) -> Graph:
    def shape(aval: Any) -> Any:
        return jax.ShapeDtypeStruct(aval.shape, with_precision(aval.dtype, FLOAT64))

    with jax.enable_x64(True):
        run = functools.partial(_run, graph.faster)
        closed = jax.make_jaxpr(run)(*(shape(variable.aval) for variable in graph.jaxpr.invars))
    return Graph(closed.jaxpr, jax.tree.map(shape, graph.output), closed.consts)


def _wide(value: Any, aval: Any) -> Any:
    dtype = with_precision(aval.dtype, FLOAT64)
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    return np.array(value, dtype)


def _run(closed: Any, *operands: Any) -> list[Any]:
    def apply(equation: Any, own: list[Any]) -> Sequence[Any]:
        wide = (_wide(value, atom.aval) for value, atom in zip(own, equation.invars, strict=True))
        return _RULES.get(equation.primitive.name, _plain)(equation, *wide)

    results = walk(closed, operands, lambda a: a, apply, has_own_derivative)
    outputs = getattr(closed, "jaxpr", closed).outvars
    return [_wide(value, atom.aval) for value, atom in zip(results, outputs, strict=True)]


def _plain(equation: Any, *operands: Any) -> Sequence[Any]:
    changed = {
        name: with_precision(value, FLOAT64)
        for name, value in equation.params.items()
        if name in _DTYPE_PARAMS and value is not None
    }
    return bind(equation, equation.params | changed, *operands)


def _narrow(equation: Any, *operands: Any) -> Sequence[Any]:
    pairs = zip(operands, equation.invars, strict=True)
    return bind(equation, equation.params, *(a.astype(atom.aval.dtype) for a, atom in pairs))


def _converted(equation: Any, operand: Any) -> Sequence[Any]:
    is_to_integer = jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return (_narrow if is_to_integer else _plain)(equation, operand)


def _scatter(equation: Any, *operands: Any) -> Sequence[Any]:
    names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
    return [_SCATTERS[equation.primitive.name](*operands, **{n: equation.params[n] for n in names})]


def _scan(equation: Any, *operands: Any) -> Sequence[Any]:
    return scanned(equation, operands, lambda body, inputs: (_run(body, *inputs), None))[0]


def _cond(equation: Any, index: Any, *operands: Any) -> Sequence[Any]:
    branches = [functools.partial(_run, branch) for branch in equation.params["branches"]]
    return lax.switch(index, branches, *operands)


def _linear_solve(equation: Any, *operands: Any) -> Sequence[Any]:
    parts, rest = [], list(operands)
    for closed, count in zip(
        equation.params["jaxprs"], equation.params["const_lengths"], strict=True
    ):
        parts.append(functools.partial(_run, closed, *rest[:count]))
        rest = rest[count:]
    multiply, _, solve, transposed = parts
    return lax.custom_linear_solve(
        lambda v: multiply(*v), rest, lambda _, b: solve(*b), lambda _, b: transposed(*b)
    )


def _custom_jvp(equation: Any, *operands: Any) -> Sequence[Any]:
    call = jax.custom_jvp(functools.partial(_run, equation.params["call_jaxpr"]))

    @call.defjvp
    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        narrow = functools.partial(bind, equation, equation.params)
        shapes = operand_shapes(equation)
        slopes = tuple(
            s if jnp.issubdtype(s.dtype, jnp.inexact) else s.update(dtype=jax.float0)
            for s in shapes
        )
        with jax.enable_x64(False):
            closed = jax.make_jaxpr(functools.partial(jax.jvp, narrow))(shapes, slopes)
        results = _run(closed, *primals, *tangents)
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    return call(*operands)


_RULES: dict[str, Callable[..., Sequence[Any]]] = {
    **dict.fromkeys(_NARROW, _narrow),
    "convert_element_type": _converted,
    **dict.fromkeys(_SCATTERS, _scatter),
    "cond": _cond,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
}
