"""A Jacobian's columns, each from only the operations and elements that its parameter reaches.

JAX linearises the function once, and its linear part is then run on blocks of derivatives. So an
array of parameters costs what the same parameters cost as scalars, and neither pays for derivatives
that are plainly zero.

That is forward mode, in which each weight of a network's early layers passes through all the later
ones. The transposed linear part runs on blocks too, with the residuals as their owners. If each
residual has an example of its own, that gives all the columns for the price of one gradient.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from lmjax.tracing.graph import equations_in, primitives_in, shape_of
from lmjax.tracing.jacobians.blocks import NOTHING, Block, columns_in, with_one_owner_a_layer
from lmjax.tracing.jacobians.rules import as_tangent, run_on_tangents

Point = Array | Sequence[Array]  # the parameters, as one vector or as separate scalars
Function = Callable[[Point], Array]

_MIN_REVERSED = 17  # parameters; fewer are cheap either way
_DEAR = 4  # products for each entry of J, above which the reverse is tried
_SINGULAR = frozenset({"div", "log", "log1p", "pow", "rsqrt", "sqrt", "exp", "acos", "asin"})


def columns_of(function: Function, point: Point) -> tuple[Array, list[Array]]:
    """The function's value, which is a vector, and its derivative by each parameter."""
    closed = jax.make_jaxpr(functools.partial(_value_and_slope, function))(point, point)
    leaves, count = jax.tree.leaves(point), len(point)
    if count < _MIN_REVERSED or "dot_general" not in primitives_in(closed.jaxpr):
        return _forward(closed, leaves, count)
    chosen = jax.make_jaxpr(lambda own: _forward(closed, own, count))(leaves)
    entries = count * math.prod(closed.out_avals[0].shape)
    if _work_in(chosen) > _DEAR * entries and _can_be_reversed(closed):
        try:
            reverse = jax.make_jaxpr(functools.partial(_reverse, function))(jnp.asarray(point))
        except (NotImplementedError, ValueError):  # JAX cannot transpose it, or the rows are mixed
            reverse = None
        if reverse and _work_in(reverse) < _work_in(chosen):
            chosen, leaves = reverse, [jnp.asarray(point)]
    value, *columns = jaxpr_as_fun(chosen)(*leaves)
    return value, columns


def column_finder() -> Callable[[Function, Point], tuple[Array, list[Array]]]:
    """`columns_of`, but it traces a function once, at however many points a stage asks for it."""
    traced = functools.cache(lambda function: jax.jit(functools.partial(columns_of, function)))
    return lambda function, point: traced(function)(point)


def _value_and_slope(function: Function, point: Point, direction: Point) -> tuple[Array, Array]:
    value, push = jax.linearize(function, point)
    return value, push(direction)


def _forward(closed: ClosedJaxpr, leaves: list[Array], count: int) -> tuple[Array, list[Array]]:
    value, slope = run_on_tangents(closed, leaves, leaves, count)
    value = jnp.asarray(value)
    return value, columns_in(as_tangent(slope), value, count)


def _reverse(function: Function, x: Array) -> tuple[Array, list[Array]]:
    def value_and_gradient(x: Array, weights: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, x)
        return value, pull_back(weights)[0]

    weights = jax.eval_shape(function, x)
    closed = jax.make_jaxpr(value_and_gradient)(x, weights)
    value, gradient = run_on_tangents(closed, [x], [weights], len(x))
    terms = [_as_rows(block, len(value), len(x)) for block in as_tangent(gradient).blocks]
    jacobian = functools.reduce(operator.add, terms or [jnp.zeros((len(value), len(x)), x.dtype)])
    return value, list(jnp.unstack(jacobian, axis=1))


def _as_rows(block: Block, row_count: int, parameter_count: int) -> Array:
    """A block of the gradient, whose owners are residuals, as a term of J. Raises `ValueError`."""
    block = with_one_owner_a_layer(block, (parameter_count,))
    owners = block.owners[..., 0]
    gaps = [np.diff(owners, axis=axis).max(initial=0) for axis in range(block.depth)]
    order = np.argsort(gaps)[::-1].tolist()
    rows = owners.transpose(order).ravel()
    if rows[0] < 0 or np.any(np.diff(rows) != 1):
        raise ValueError("The block's residuals do not lie in one run.")
    values = block.values((parameter_count,)).transpose(*order, block.depth)
    padding = (int(rows[0]), row_count - 1 - int(rows[-1]))
    values = lax.reshape(values, (len(rows), parameter_count))
    return jnp.pad(values, (padding, (0, 0)), constant_values=NOTHING)


def _work_in(closed: ClosedJaxpr) -> int:
    """Roughly, in products of single numbers."""
    products = (own for own in equations_in(closed.jaxpr) if own.primitive.name == "mul")
    return sum(math.prod(shape_of(equation.outvars[0])) for equation in products)


def _can_be_reversed(closed: ClosedJaxpr) -> bool:
    """Not if a `where` may hide an infinite slope, which the reverse would multiply by zero."""
    names = set(primitives_in(closed.jaxpr))
    return "select_n" not in names or names.isdisjoint(_SINGULAR)
