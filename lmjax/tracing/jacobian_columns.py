"""A Jacobian's columns, each from only the operations and elements that its parameter reaches.

JAX linearises the function once, and its linear part is then run on blocks of derivatives. So an
array of parameters costs what the same parameters cost as scalars, and neither pays for derivatives
that are plainly zero.

That is forward mode, in which each weight of a network's early layers passes through all the later
ones. The transposed linear part runs on blocks too, with the residuals as their owners. If each
residual has an example of its own, that gives all the columns for the price of one gradient.

Running the linear part of a jaxpr on `Tangent`s, in place of arrays.

There is a rule for each common operation, and one general rule for the rest.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from lmjax.tracing.graph import bind, equations_in, operand_shapes, primitives_in, shape_of
from lmjax.tracing.jacobian_blocks import (
    MOVES,
    NOBODY,
    NOTHING,
    Block,
    Product,
    Tangent,
    by_pattern,
    changed,
    columns_in,
    in_each_layer,
    is_worth_writing_out,
    new_block,
    summed,
    summed_block,
    term_count_of,
    total_of,
    whole_axes_of_gather,
    with_layers_along,
    with_one_owner_a_layer,
)
from lmjax.tracing.jaxprs import body_of, has_own_derivative, walk

Operand = Array | Tangent  # in the linear part, an array does not depend on the tangents

_ELEMENTWISE = frozenset({"complex", "conj", "convert_element_type", "copy", "imag", "real"})
_CONTRACTIONS = ("reduce_sum", "dot_general")


def run_on_tangents(
    closed: ClosedJaxpr, values: Sequence[Array], moving: Sequence[Array], parameter_count: int
) -> list[Any]:
    """The jaxpr takes the `values`, and then arrays like those in `moving`, in which it is linear.

    The elements of those arrays are the owners, numbered in order.
    """
    rules = _Rules(parameter_count)
    inputs: list[Operand] = [*values, *_seeds(moving)]
    return walk(closed, inputs, lambda constant: constant, rules.apply, rules.takes_whole)


def _seeds(leaves: Sequence[Array]) -> list[Tangent]:
    """Each element's derivative by itself is 1."""
    seeds, first = [], 0
    for leaf in leaves:
        numbers = np.arange(first, first + leaf.size).reshape(leaf.shape)
        seeds.append(Tangent.of([new_block(numbers, 0, jnp.ones((), leaf.dtype))]))
        first += leaf.size
    return seeds


class _Rules:
    def __init__(self, parameter_count: int) -> None:
        self.parameter_count = parameter_count

    def takes_whole(self, call: JaxprEqn, operands: Sequence[Operand]) -> bool:
        if has_own_derivative(call):
            return True
        body = body_of(call)
        inner = equations_in(getattr(body, "jaxpr", body))
        return not (_has_tangent(operands) or any(map(self._is_written_out, inner)))

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Operand]:
        name = equation.primitive.name
        if not _has_tangent(operands):
            return self._of_values(equation, operands)
        if name in ("mul", "div") and _has_one_dtype(equation):
            return [_scaled(equation, *operands)]
        if name == "neg":
            return [_negated(operands[0], equation)]
        if name in ("add", "add_any", "sub"):
            return [_added(equation, operands)]
        if name == "reduce_sum":
            return [self._summed(equation, *operands)]
        if name == "dot_general" and _has_one_dtype(equation):
            return [self._multiplied(equation, operands)]
        if name in ("concatenate", "stack"):
            return [_joined(equation, operands)]
        if name == "gather":
            return [_gathered(equation, *operands)]
        if name == "pad" and not isinstance(operands[1], Tangent):
            operands = [operands[0], jnp.full((), NOTHING, _dtype_of(equation))]
        if name in MOVES:
            return _moved(equation, *operands)
        if name in _ELEMENTWISE or name == "select_n":
            return _pattern_by_pattern(equation, operands)
        return _by_any_linear_map(equation, operands)

    def _is_written_out(self, equation: JaxprEqn) -> bool:
        return (
            equation.primitive.name in _CONTRACTIONS
            and _has_one_dtype(equation)
            and is_worth_writing_out(term_count_of(equation), self.parameter_count)
        )

    def _of_values(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if not self._is_written_out(equation):
            return bind(equation, equation.params, *operands)
        arrays = list(map(jnp.asarray, operands))
        if equation.primitive.name == "reduce_sum":
            return [summed(arrays[0], equation.params["axes"], self.parameter_count)]
        return [Product(equation).written_out(arrays[0], arrays[1], self.parameter_count)]

    def _summed(self, equation: JaxprEqn, tangent: Tangent) -> Tangent:
        shape, axes = shape_of(equation.invars[0]), equation.params["axes"]
        return changed(tangent, lambda b: summed_block(b, shape, axes, self.parameter_count))

    def _multiplied(self, equation: JaxprEqn, operands: list[Any]) -> Tangent:
        side = 0 if isinstance(operands[0], Tangent) else 1
        other = jnp.asarray(operands[1 - side])
        product = Product(equation)

        def multiplied(block: Block) -> Block:
            terms = product.of_block(side, block, shape_of(equation.invars[side]), other)
            return summed_block(terms, product.shape, product.summed_axes, self.parameter_count)

        return changed(operands[side], multiplied)


def _has_tangent(operands: Sequence[Operand]) -> bool:
    return any(isinstance(operand, Tangent) for operand in operands)


def _has_one_dtype(equation: JaxprEqn) -> bool:
    dtypes = {operand.dtype for operand in operand_shapes(equation)}
    return dtypes == {_dtype_of(equation)} and jnp.issubdtype(_dtype_of(equation), jnp.inexact)


def _dtype_of(equation: JaxprEqn) -> np.dtype:
    return equation.outvars[0].aval.dtype  # type: ignore[attr-defined]


def as_tangent(operand: Operand) -> Tangent:
    """An array that stands beside tangents in a sum, or in a list of pieces, can only be zero."""
    return operand if isinstance(operand, Tangent) else Tangent()


def _scaled(equation: JaxprEqn, left: Any, right: Any) -> Tangent:
    tangent, factor = (left, right) if isinstance(left, Tangent) else (right, left)
    factor = jnp.asarray(factor, _dtype_of(equation))
    if equation.primitive.name == "div":
        # All columns share the one reciprocal, and all points do if the divisor is a parameter.
        factor = 1 / factor
    rank = len(shape_of(equation.outvars[0]))
    return changed(tangent, lambda block: block.spread_over(rank).times(factor))


def _negated(tangent: Tangent, equation: JaxprEqn) -> Tangent:
    minus_one = jnp.full((), -1, _dtype_of(equation))
    return changed(tangent, lambda block: block.times(minus_one))


def _added(equation: JaxprEqn, operands: list[Operand]) -> Tangent:
    left, right = map(as_tangent, operands)
    if equation.primitive.name == "sub":
        right = _negated(right, equation)
    shape = shape_of(equation.outvars[0])
    both = Tangent(tuple(block.spread_over(len(shape)) for block in left.blocks + right.blocks))
    blocks = []
    for group in by_pattern([both]):
        first, *others = group[0]
        if others:
            first = Block(first.owners, first.depth, (total_of(group[0], shape),))
        blocks.append(first)
    return Tangent(tuple(blocks))


def _in_layers(
    equation: JaxprEqn, operands: Sequence[Operand], moving: dict[int, list[Block]]
) -> tuple[Block, Sequence[Array]]:
    """The equation's results for each layer of blocks that have one pattern, with one such block.

    `moving` has the blocks by the place of their operand. Any other tangent counts as zero.
    """
    shapes = operand_shapes(equation)

    def in_one_layer(values: dict[int, Array]) -> Sequence[Array]:
        filled: list[Any] = list(operands)
        for place, operand in enumerate(operands):
            if place in values:
                filled[place] = values[place]
            elif isinstance(operand, Tangent):
                filled[place] = jnp.full(shapes[place].shape, NOTHING, shapes[place].dtype)
        return bind(equation, equation.params, *filled)

    example = next(iter(moving.values()))[0]
    in_all_layers: Callable[[dict[int, Array]], Sequence[Array]] = in_one_layer
    for _ in range(example.depth):
        in_all_layers = jax.vmap(in_all_layers)
    totals = {place: total_of(blocks, shapes[place].shape) for place, blocks in moving.items()}
    return example, in_all_layers(totals)


def _pattern_by_pattern(equation: JaxprEqn, operands: list[Operand]) -> list[Tangent]:
    """For an operation that leaves each element in its place."""
    blocks = []
    for moving in by_pattern(list(map(as_tangent, operands))):
        example, (values,) = _in_layers(equation, operands, moving)
        blocks.append(Block(example.owners, example.depth, (values,)))
    rank = len(shape_of(equation.outvars[0]))
    return [Tangent(tuple(_with_rank(block, rank) for block in blocks))]


def _with_rank(block: Block, rank: int) -> Block:
    """For a block that is a scalar's by its owners, and has values of `rank` axes already."""
    missing = (1,) * (block.depth + rank - block.owners.ndim)
    return Block(block.owners.reshape(block.owners.shape + missing), block.depth, block.factors)


def _by_any_linear_map(equation: JaxprEqn, operands: list[Operand]) -> list[Tangent]:
    """It may mix any elements, so each parameter needs a layer of its own."""
    tangents = []
    for operand, variable in zip(operands, equation.invars, strict=True):
        shape = shape_of(variable)
        layered = (with_one_owner_a_layer(block, shape) for block in as_tangent(operand).blocks)
        # Without the array's axes, operands of different ranks have the same patterns.
        tangents.append(Tangent(tuple(_with_owners_of_layers(block) for block in layered)))
    results: list[list[Block]] = [[] for _ in equation.outvars]
    for moving in by_pattern(tangents):
        example, found = _in_layers(equation, operands, moving)
        for blocks_so_far, values in zip(results, found, strict=True):
            block = Block(example.owners, example.depth, (values,))
            blocks_so_far.append(_with_rank(block, values.ndim - example.depth))
    return list(map(Tangent.of, results))


def _with_owners_of_layers(block: Block) -> Block:
    return Block(block.owners.reshape(block.layers), block.depth, block.factors)


def _moved(equation: JaxprEqn, tangent: Tangent) -> list[Tangent]:
    move, shape = MOVES[equation.primitive.name], shape_of(equation.invars[0])
    results: list[list[Block]] = [[] for _ in equation.outvars]
    for block in tangent.blocks:
        all_owners = move(
            equation, np.broadcast_to(block.owners, block.layers + shape), block.depth
        )
        _, all_values = _in_layers(equation, [tangent], {0: [block]})
        for blocks, owners, values in zip(results, all_owners, all_values, strict=True):
            blocks.append(new_block(owners, block.depth, values))
    return list(map(Tangent.of, results))


def _gathered(equation: JaxprEqn, tangent: Tangent, indices: Array) -> Tangent:
    """The axes that are taken whole keep their owners, whatever the indices are."""
    shape = shape_of(equation.invars[0])
    whole = whole_axes_of_gather(equation)
    mixed = [axis for axis in range(len(shape)) if axis not in whole]

    def gathered(block: Block) -> Block:
        places = [shape[axis] for axis in mixed if block.changes_along(axis)]
        if math.prod((*block.layers, *places)) > len(np.unique(block.owners)):
            block = with_one_owner_a_layer(block, shape)  # which then takes fewer layers
        block = with_layers_along(block, shape, mixed)
        _, (values,) = _in_layers(equation, [tangent, indices], {0: [block]})
        owners = block.owners.squeeze(in_each_layer(block, mixed))
        owners = owners.reshape(owners.shape + (1,) * (values.ndim - owners.ndim))
        targets = in_each_layer(block, list(whole.values()))
        owners = np.moveaxis(owners, in_each_layer(block, range(len(whole))), targets)
        return Block(owners, block.depth, (values,))

    return changed(tangent, gathered)


def _joined(equation: JaxprEqn, pieces: list[Operand]) -> Tangent:
    """Of a `concatenate` or a `stack`."""
    is_stack = equation.primitive.name == "stack"
    axis = equation.params["axis" if is_stack else "dimension"]
    tangents = list(map(as_tangent, pieces))
    blocks = []
    for moving in by_pattern(tangents):
        example = next(iter(moving.values()))[0]
        depth, owners = example.depth, example.owners
        if is_stack or not example.changes_along(axis):
            # The pieces that these parameters do not reach are zeros, which any of them may own.
            owners = np.expand_dims(owners, depth + axis) if is_stack else owners
        else:
            parts = []
            for place, variable in enumerate(equation.invars):
                shape = list(owners.shape)
                shape[depth + axis] = shape_of(variable)[axis]
                parts.append(owners if place in moving else np.full(shape, NOBODY))
            owners = np.concatenate(parts, depth + axis)
        _, (values,) = _in_layers(equation, tangents, moving)
        blocks.append(new_block(owners, depth, values))
    return Tangent.of(blocks)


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
