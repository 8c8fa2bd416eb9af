"""Turning a graph that was traced in float32 into one that computes in float64.

Its operations are promoted one by one. To trace the caller's function again would not do, since JAX
remembers each NumPy array in one precision only.

Most operations only need wider operands. The rest have a rule in `_RULES`: those that must stay in
float32, and those with inner jaxprs, which are built again around their promoted bodies. A plain
call, such as of a jitted function, needs no rule. It is *entered*: its body is promoted in place.

What is promoted is `Graph.faster`, the form of the jaxpr that is run.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from lmjax.core.named_types import AnyArray, DType
from lmjax.tracing.graph import Graph, bind, dtype_of, equations_in, operand_shapes
from lmjax.tracing.jaxprs import (
    AnyJaxpr,
    Atom,
    Aval,
    body_of,
    has_own_derivative,
    scanned,
    walk,
    without_consts,
)

FLOAT64 = np.dtype(np.float64)

# An equation may name a dtype in any of these parameters, which must then be widened too.
_DTYPE_PARAMS = ("dtype", "new_dtype", "out_dtype", "preferred_element_type")
# These stay in float32: those on its bits, and those where a rounding decides a whole number.
_NARROW = ("bitcast_convert_type", "nextafter", "reduce_precision", "ceil", "floor", "round")
_SCATTERS = {"scatter": lax.scatter, "scatter-add": lax.scatter_add, "scatter-mul": lax.scatter_mul}


def with_precision(dtype: DType, real: np.dtype) -> DType:
    """Return a real or complex dtype in the precision of `real`, and any other dtype as it is."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    if np.dtype(dtype).kind == "c":
        return np.result_type(real, np.complex64)
    return real


@functools.lru_cache(maxsize=32)
def can_promote(graph: Graph) -> bool:
    """Return whether every operation of a graph can be promoted.

    A `while_loop` cannot, since its tolerance would stay that of float32.
    """
    return not graph.jaxpr.effects and all(map(_is_promotable, equations_in(graph.faster)))


@functools.lru_cache(maxsize=32)
def promoted(graph: Graph) -> Graph:
    """Return the same function, with its inputs, its arithmetic and its results in float64."""

    def wide_type(aval: Aval) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(aval.shape, with_precision(aval.dtype, FLOAT64))

    with jax.enable_x64(True):
        run = functools.partial(_run, graph.faster)
        closed = jax.make_jaxpr(run)(*(wide_type(variable.aval) for variable in graph.jaxpr.invars))
    return Graph(closed.jaxpr, jax.tree.map(wide_type, graph.output), closed.consts)


def _is_promotable(equation: JaxprEqn) -> bool:
    """Return whether an equation has a rule, is a call that is entered, or hides no other code."""
    name = equation.primitive.name
    is_entered = body_of(equation) is not None and not has_own_derivative(equation)
    if name in _RULES or is_entered:
        return True
    # A callback or a foreign call hides its code too, as does a solve of lmjax's within the graph.
    has_body = any(True for _ in jaxprs_in_params(equation.params))
    return not (has_body or "call" in name or name == "lmjax_solve")


def _run(closed: AnyJaxpr, *operands: AnyArray) -> list[AnyArray]:
    """Evaluate a jaxpr in float64."""

    def apply(equation: JaxprEqn, inputs: list[AnyArray]) -> Sequence[Array]:
        rule = _RULES.get(equation.primitive.name, _in_float64)
        return rule(equation, *map(_widened, inputs, equation.invars))

    results = walk(closed, operands, lambda constant: constant, apply, has_own_derivative)
    return list(map(_widened, results, without_consts(closed).outvars))


def _widened(value: AnyArray, atom: Atom) -> AnyArray:
    """Return the value of an atom in the promoted form of the atom's dtype."""
    dtype = with_precision(dtype_of(atom), FLOAT64)
    if not isinstance(value, jax.Array):
        return np.array(value, dtype)
    return value if value.dtype == dtype else value.astype(dtype)


def _in_float64(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    """Apply an equation to wide operands, and widen any dtype that its parameters name."""
    wide_dtypes = {
        name: with_precision(value, FLOAT64)
        for name, value in equation.params.items()
        if name in _DTYPE_PARAMS and value is not None
    }
    return bind(equation, equation.params | wide_dtypes, *operands)


def _as_traced(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    """Apply an equation in the dtypes in which it was traced."""
    pairs = zip(operands, equation.invars, strict=True)
    narrow = [operand.astype(dtype_of(atom)) for operand, atom in pairs]
    return bind(equation, equation.params, *narrow)


def _convert(equation: JaxprEqn, operand: AnyArray) -> Sequence[Array]:
    """Convert to an integer from float32, since a rounding decides which one it is."""
    if jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return _as_traced(equation, operand)
    return _in_float64(equation, operand)


def _scatter(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    """Build a scatter again, since the jaxpr by which it updates an element is in float32."""
    names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
    options = {name: equation.params[name] for name in names}
    return [_SCATTERS[equation.primitive.name](*operands, **options)]


def _scan(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    results, _ = scanned(equation, operands, lambda body, inputs: (_run(body, *inputs), None))
    return results


def _cond(equation: JaxprEqn, index: AnyArray, *operands: AnyArray) -> Sequence[Array]:
    branches = [functools.partial(_run, branch) for branch in equation.params["branches"]]
    return lax.switch(index, branches, *operands)


def _linear_solve(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    """Build a `custom_linear_solve` again from its four jaxprs.

    Its operands are the constants of each jaxpr in turn, and then the right-hand side.
    """
    params = equation.params
    functions = []
    remaining = list(operands)
    for closed, const_count in zip(params["jaxprs"], params["const_lengths"], strict=True):
        functions.append(functools.partial(_run, closed, *remaining[:const_count]))
        remaining = remaining[const_count:]

    multiply, _, solve, solve_transposed = functions
    return lax.custom_linear_solve(
        lambda vector: multiply(*vector),
        remaining,
        lambda _, right_side: solve(*right_side),
        lambda _, right_side: solve_transposed(*right_side),
    )


def _custom_jvp(equation: JaxprEqn, *operands: AnyArray) -> Sequence[Array]:
    """Promote the body of a `custom_jvp_call`, and its rule, which is first traced in float32."""
    call = jax.custom_jvp(functools.partial(_run, equation.params["call_jaxpr"]))

    @call.defjvp
    def rule(
        primals: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        original = functools.partial(bind, equation, equation.params)
        shapes = operand_shapes(equation)
        tangent_shapes = tuple(map(_tangent_type, shapes))
        with jax.enable_x64(False):
            closed = jax.make_jaxpr(functools.partial(jax.jvp, original))(shapes, tangent_shapes)

        results = _run(closed, *primals, *tangents)
        count = len(equation.outvars)
        return results[:count], results[count:]

    return call(*operands)


def _tangent_type(primal: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    if jnp.issubdtype(primal.dtype, jnp.inexact):
        return primal
    return primal.update(dtype=jax.float0)


_RULES: dict[str, Callable[..., Sequence[Array]]] = {
    **dict.fromkeys(_NARROW, _as_traced),
    "convert_element_type": _convert,
    **dict.fromkeys(_SCATTERS, _scatter),
    "cond": _cond,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
}
