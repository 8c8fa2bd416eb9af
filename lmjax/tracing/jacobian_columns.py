"""A Jacobian's columns, each from only the operations and elements that its parameter reaches.

JAX linearises the function once. Its linear part is then run on the `Tangent`s of
`jacobian_blocks`, in place of arrays, with a rule for each common operation and one general rule
for the rest. So an array of parameters costs what the same parameters cost as scalars, and neither
pays for derivatives that are plainly zero.

A *tangent* holds an array's derivatives by all the parameters, as a sum of *blocks*. A block has a
derivative for each element of the array, and notes its *owner*, the parameter by which it is taken.
Where an element depends on several parameters, a block has several *layers* of the array's shape,
and its *depth* is the number of its axes of layers. Blocks with the same owners have one *pattern*,
and can be added directly. A sum over peaks or the like is *written out* term by term, so that its
terms share their work with those of the Jacobian.

All this is forward mode. It is dear for a neural network, since the derivative by each early weight
must pass through all the rest of the network. So there is a reverse mode too, in which the
transposed linear part runs on tangents, with the residuals as the owners. If each residual depends
on its own row of the data alone, that gives all the columns for the price of one gradient.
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

from lmjax.tracing.graph import (
    bind,
    dtype_of,
    equations_in,
    operand_shapes,
    primitives_in,
    shape_of,
)
from lmjax.tracing.jacobian_blocks import (
    MOVES,
    NOBODY,
    NOTHING,
    Block,
    Product,
    Tangent,
    by_pattern,
    columns_in,
    in_each_layer,
    is_worth_writing_out,
    map_blocks,
    new_block,
    summed,
    summed_block,
    term_count_of,
    total_of,
    whole_axes_of_gather,
    with_layers_along,
    with_one_owner_a_layer,
)
from lmjax.tracing.jaxprs import body_of, has_own_derivative, walk, without_consts

# The parameters, as one vector or as separate scalars.
Point = Array | Sequence[Array]
Function = Callable[[Point], Array]

# A value in a linearised jaxpr: a `Tangent`, or an array, which does not depend on the tangents.
_Operand = Any

# With fewer parameters than this, the Jacobian is cheap either way, and the reverse is not tried.
_MIN_REVERSED = 17
# Nor is it tried unless forward mode takes more than this many products for each entry of J.
_MAX_FORWARD_WORK = 4
# These primitives may have an infinite slope, which "exp" has where it overflows.
_SINGULAR = frozenset({"div", "log", "log1p", "pow", "rsqrt", "sqrt", "exp", "acos", "asin"})

# These primitives leave each element in its place.
_ELEMENTWISE = frozenset(
    {"complex", "conj", "convert_element_type", "copy", "imag", "real", "select_n"}
)
_CONTRACTIONS = ("reduce_sum", "dot_general")


def columns_of(function: Function, point: Point) -> tuple[Array, list[Array]]:
    """Return the function's value, which is a vector, and its derivative by each parameter.

    Where matrix products make forward mode dear, the reverse is traced too, and the cheaper is run.
    """
    linearised = jax.make_jaxpr(functools.partial(_value_and_slope, function))(point, point)
    leaves = jax.tree.leaves(point)
    count = len(point)
    if count < _MIN_REVERSED or "dot_general" not in primitives_in(linearised.jaxpr):
        return _forward(linearised, leaves, count)

    chosen = jax.make_jaxpr(lambda inputs: _forward(linearised, inputs, count))(leaves)
    entry_count = count * math.prod(linearised.out_avals[0].shape)
    if _work_in(chosen) > _MAX_FORWARD_WORK * entry_count and _can_be_reversed(linearised):
        try:
            reverse = jax.make_jaxpr(functools.partial(_reverse, function))(jnp.asarray(point))
        except (NotImplementedError, ValueError):  # JAX cannot transpose it, or the rows are mixed
            reverse = None
        if reverse and _work_in(reverse) < _work_in(chosen):
            chosen = reverse
            leaves = [jnp.asarray(point)]

    value, *columns = jaxpr_as_fun(chosen)(*leaves)
    return value, columns


def column_finder() -> Callable[[Function, Point], tuple[Array, list[Array]]]:
    """Return a `columns_of` that traces a function once, at however many points it is asked."""

    @functools.cache
    def jitted(function: Function) -> Callable[[Point], tuple[Array, list[Array]]]:
        return jax.jit(functools.partial(columns_of, function))

    return lambda function, point: jitted(function)(point)


def _value_and_slope(function: Function, point: Point, direction: Point) -> tuple[Array, Array]:
    value, push_forward = jax.linearize(function, point)
    return value, push_forward(direction)


def _forward(linearised: ClosedJaxpr, leaves: list[Array], count: int) -> tuple[Array, list[Array]]:
    """Return the value and the columns in forward mode, from a trace of `_value_and_slope`."""
    value, slope = _run_on_tangents(linearised, leaves, leaves, count)
    value = jnp.asarray(value)
    return value, columns_in(_as_tangent(slope), value, count)


def _reverse(function: Function, x: Array) -> tuple[Array, list[Array]]:
    """Return the value and the columns in reverse mode, from the gradient of Σ weights × r."""

    def value_and_gradient(x: Array, weights: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, x)
        return value, pull_back(weights)[0]

    weights = jax.eval_shape(function, x)
    closed = jax.make_jaxpr(value_and_gradient)(x, weights)
    value, gradient = _run_on_tangents(closed, [x], [weights], len(x))

    terms = [_as_rows(block, len(value), len(x)) for block in _as_tangent(gradient).blocks]
    jacobian = functools.reduce(operator.add, terms or [jnp.zeros((len(value), len(x)), x.dtype)])
    return value, list(jnp.unstack(jacobian, axis=1))


def _as_rows(block: Block, row_count: int, parameter_count: int) -> Array:
    """Return a block of the gradient, whose owners are residuals, as a term of J.

    Raises:
        ValueError: if its layers cannot be laid out as one run of consecutive rows.
    """
    block = with_one_owner_a_layer(block, (parameter_count,))
    owners = block.owners[..., 0]  # the residual that each layer belongs to

    # The axis of layers along which the residuals lie furthest apart goes first.
    gaps = [np.diff(owners, axis=axis).max(initial=0) for axis in range(block.depth)]
    order = np.argsort(gaps)[::-1].tolist()
    rows = owners.transpose(order).ravel()
    # A negative owner is `NOBODY`, which marks elements that are no derivative at all.
    if rows[0] < 0 or np.any(np.diff(rows) != 1):
        raise ValueError("The block's residuals do not lie in one run.")

    values = block.values((parameter_count,)).transpose(*order, block.depth)
    values = lax.reshape(values, (len(rows), parameter_count))
    padding = (int(rows[0]), row_count - 1 - int(rows[-1]))
    return jnp.pad(values, (padding, (0, 0)), constant_values=NOTHING)


def _work_in(closed: ClosedJaxpr) -> int:
    """Return a rough cost of a jaxpr, in products of single numbers."""
    return sum(
        math.prod(shape_of(equation.outvars[0]))
        for equation in equations_in(closed.jaxpr)
        if equation.primitive.name == "mul"
    )


def _can_be_reversed(closed: ClosedJaxpr) -> bool:
    """Return False if a `where` may hide an infinite slope, which the reverse multiplies by 0."""
    names = set(primitives_in(closed.jaxpr))
    return "select_n" not in names or names.isdisjoint(_SINGULAR)


def _run_on_tangents(
    closed: ClosedJaxpr, values: Sequence[Array], moving: Sequence[Array], parameter_count: int
) -> list[_Operand]:
    """Run a jaxpr with tangents in place of the inputs in which it is linear.

    It takes the `values`, and then arrays like those in `moving`. The elements of those arrays are
    the owners, numbered in order, and each one's derivative by itself is 1.
    """
    inputs: list[_Operand] = list(values)
    first_owner = 0
    for leaf in moving:
        owners = np.arange(first_owner, first_owner + leaf.size).reshape(leaf.shape)
        inputs.append(Tangent.of([new_block(owners, 0, jnp.ones((), leaf.dtype))]))
        first_owner += leaf.size

    rules = _Rules(parameter_count)
    return walk(closed, inputs, lambda constant: constant, rules.apply, rules.takes_whole)


class _Rules:
    """Chooses the rule for each equation, and holds those that need the number of parameters."""

    def __init__(self, parameter_count: int) -> None:
        self.parameter_count = parameter_count

    def takes_whole(self, call: JaxprEqn, operands: Sequence[_Operand]) -> bool:
        """Return whether a call goes to `apply` as one equation, rather than being entered.

        It is entered if it has no custom derivative, and takes a tangent or has a sum to write out.
        """
        if has_own_derivative(call):
            return True
        inner = equations_in(without_consts(body_of(call)))
        return not (_has_tangent(operands) or any(map(self._is_written_out, inner)))

    def apply(self, equation: JaxprEqn, operands: list[_Operand]) -> Sequence[_Operand]:
        """Return the results of an equation, which are tangents if any operand is one."""
        name = equation.primitive.name
        if not _has_tangent(operands):
            return self._of_values(equation, operands)
        if name in ("mul", "div") and _has_one_dtype(equation):
            return [_scaled(equation, *operands)]
        if name == "neg":
            return [_negated(equation, *operands)]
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
        if name in MOVES:
            return _moved(equation, *operands)
        if name in _ELEMENTWISE:
            return [_pattern_by_pattern(equation, operands)]
        # The padding's derivative is zero. `NOTHING` is -0, which costs nothing to add.
        if name == "pad" and not isinstance(operands[1], Tangent):
            operands = [operands[0], jnp.full((), NOTHING, dtype_of(equation.outvars[0]))]
        return _by_any_linear_map(equation, operands)

    def _is_written_out(self, equation: JaxprEqn) -> bool:
        """Return whether an equation is a sum that is written out term by term."""
        return (
            equation.primitive.name in _CONTRACTIONS
            and _has_one_dtype(equation)
            and is_worth_writing_out(term_count_of(equation), self.parameter_count)
        )

    def _of_values(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        """Apply an equation to plain arrays."""
        if not self._is_written_out(equation):
            return bind(equation, equation.params, *operands)
        arrays = list(map(jnp.asarray, operands))
        if equation.primitive.name == "reduce_sum":
            return [summed(arrays[0], equation.params["axes"], self.parameter_count)]
        left, right = arrays
        return [Product(equation).written_out(left, right, self.parameter_count)]

    def _summed(self, equation: JaxprEqn, tangent: Tangent) -> Tangent:
        shape = shape_of(equation.invars[0])
        axes = equation.params["axes"]
        return Tangent.of(
            summed_block(block, shape, axes, self.parameter_count) for block in tangent.blocks
        )

    def _multiplied(self, equation: JaxprEqn, operands: list[_Operand]) -> Tangent:
        """Return the matrix product of a tangent and an array, in either order."""
        side = 0 if isinstance(operands[0], Tangent) else 1
        other = jnp.asarray(operands[1 - side])
        product = Product(equation)

        def multiply(block: Block) -> Block:
            terms = product.of_block(side, block, shape_of(equation.invars[side]), other)
            return summed_block(terms, product.shape, product.summed_axes, self.parameter_count)

        return map_blocks(operands[side], multiply)


def _has_tangent(operands: Sequence[_Operand]) -> bool:
    return any(isinstance(operand, Tangent) for operand in operands)


def _has_one_dtype(equation: JaxprEqn) -> bool:
    """Return whether an equation's operands and its result share one real or complex dtype."""
    dtype = dtype_of(equation.outvars[0])
    return set(map(dtype_of, equation.invars)) == {dtype} and jnp.issubdtype(dtype, jnp.inexact)


def _as_tangent(operand: _Operand) -> Tangent:
    """Return an operand as a tangent. An array that is added or joined to tangents must be zero."""
    return operand if isinstance(operand, Tangent) else Tangent()


def _scaled(equation: JaxprEqn, left: _Operand, right: _Operand) -> Tangent:
    """Return a tangent times an array, or divided by one."""
    tangent, factor = (left, right) if isinstance(left, Tangent) else (right, left)
    factor = jnp.asarray(factor, dtype_of(equation.outvars[0]))
    if equation.primitive.name == "div":
        # All columns share the one reciprocal, and all points do if the divisor is a parameter.
        factor = 1 / factor
    rank = len(shape_of(equation.outvars[0]))
    return map_blocks(tangent, lambda block: block.spread_over(rank).times(factor))


def _negated(equation: JaxprEqn, tangent: Tangent) -> Tangent:
    minus_one = jnp.full((), -1, dtype_of(equation.outvars[0]))
    return map_blocks(tangent, lambda block: block.times(minus_one))


def _added(equation: JaxprEqn, operands: list[_Operand]) -> Tangent:
    """Return a sum or a difference, in which only blocks of one pattern need to be added."""
    left, right = map(_as_tangent, operands)
    if equation.primitive.name == "sub":
        right = _negated(equation, right)
    shape = shape_of(equation.outvars[0])
    terms = Tangent(tuple(block.spread_over(len(shape)) for block in left.blocks + right.blocks))

    blocks = []
    for group in by_pattern([terms]):
        (alike,) = group.values()
        block = alike[0]
        if len(alike) > 1:
            block = Block(block.owners, block.depth, (total_of(alike, shape),))
        blocks.append(block)
    return Tangent(tuple(blocks))


def _in_layers(
    equation: JaxprEqn, operands: Sequence[_Operand], moving: dict[int, list[Block]]
) -> Sequence[Array]:
    """Apply an equation to each layer of blocks that have one pattern, and return its results.

    Args:
        moving: the blocks, by the place of their operand. Any other tangent counts as zero.
    """
    shapes = operand_shapes(equation)

    def in_one_layer(values: dict[int, Array]) -> Sequence[Array]:
        filled = list(operands)
        for place, operand in enumerate(operands):
            if place in values:
                filled[place] = values[place]
            elif isinstance(operand, Tangent):
                filled[place] = jnp.full(shapes[place].shape, NOTHING, shapes[place].dtype)
        return bind(equation, equation.params, *filled)

    in_all_layers: Callable[[dict[int, Array]], Sequence[Array]] = in_one_layer
    for _ in range(_first_block(moving).depth):
        in_all_layers = jax.vmap(in_all_layers)
    totals = {place: total_of(blocks, shapes[place].shape) for place, blocks in moving.items()}
    return in_all_layers(totals)


def _first_block(moving: dict[int, list[Block]]) -> Block:
    """Return one of the blocks of a pattern, which has the owners and the depth of them all."""
    return next(iter(moving.values()))[0]


def _block_like(example: Block, values: Array, rank: int) -> Block:
    """Return a block of an array of `rank` axes, with owners that may have been a scalar's."""
    missing_axes = (1,) * (example.depth + rank - example.owners.ndim)
    owners = example.owners.reshape(example.owners.shape + missing_axes)
    return Block(owners, example.depth, (values,))


def _pattern_by_pattern(equation: JaxprEqn, operands: list[_Operand]) -> Tangent:
    """Apply an operation that leaves each element in its place, and so with its owner."""
    rank = len(shape_of(equation.outvars[0]))
    blocks = []
    for moving in by_pattern(list(map(_as_tangent, operands))):
        (values,) = _in_layers(equation, operands, moving)
        blocks.append(_block_like(_first_block(moving), values, rank))
    return Tangent(tuple(blocks))


def _by_any_linear_map(equation: JaxprEqn, operands: list[_Operand]) -> list[Tangent]:
    """Apply an operation that may mix any elements, for which each parameter needs a layer."""
    tangents = []
    for operand, variable in zip(operands, equation.invars, strict=True):
        blocks = []
        for block in _as_tangent(operand).blocks:
            block = with_one_owner_a_layer(block, shape_of(variable))
            # Without the array's axes, operands of different ranks have the same patterns.
            blocks.append(Block(block.owners.reshape(block.layers), block.depth, block.factors))
        tangents.append(Tangent(tuple(blocks)))

    results: list[list[Block]] = [[] for _ in equation.outvars]
    for moving in by_pattern(tangents):
        example = _first_block(moving)
        for blocks, values in zip(results, _in_layers(equation, operands, moving), strict=True):
            blocks.append(_block_like(example, values, values.ndim - example.depth))
    return list(map(Tangent.of, results))


def _moved(equation: JaxprEqn, tangent: Tangent) -> list[Tangent]:
    """Apply an operation that only moves elements, and move their owners with them."""
    move = MOVES[equation.primitive.name]
    shape = shape_of(equation.invars[0])
    results: list[list[Block]] = [[] for _ in equation.outvars]
    for block in tangent.blocks:
        full_owners = np.broadcast_to(block.owners, block.layers + shape)
        all_owners = move(equation, full_owners, block.depth)
        all_values = _in_layers(equation, [tangent], {0: [block]})
        for blocks, owners, values in zip(results, all_owners, all_values, strict=True):
            blocks.append(new_block(owners, block.depth, values))
    return list(map(Tangent.of, results))


def _gathered(equation: JaxprEqn, tangent: Tangent, indices: Array) -> Tangent:
    """Apply a `gather`. The axes that it takes whole keep their owners, whatever the indices."""
    shape = shape_of(equation.invars[0])
    whole = whole_axes_of_gather(equation)
    mixed = [axis for axis in range(len(shape)) if axis not in whole]

    def gather(block: Block) -> Block:
        # Along any other axis the owners must become layers, in whichever way takes fewer.
        lengths = [shape[axis] for axis in mixed if block.changes_along(axis)]
        if math.prod((*block.layers, *lengths)) > len(np.unique(block.owners)):
            block = with_one_owner_a_layer(block, shape)
        block = with_layers_along(block, shape, mixed)
        (values,) = _in_layers(equation, [tangent, indices], {0: [block]})

        # The owners now change only along the whole axes. Drop the others, and move each whole axis
        # to the place that it has in the result.
        owners = block.owners.squeeze(in_each_layer(block, mixed))
        owners = owners.reshape(owners.shape + (1,) * (values.ndim - owners.ndim))
        sources = in_each_layer(block, range(len(whole)))
        targets = in_each_layer(block, whole.values())
        return Block(np.moveaxis(owners, sources, targets), block.depth, (values,))

    return map_blocks(tangent, gather)


def _joined(equation: JaxprEqn, pieces: list[_Operand]) -> Tangent:
    """Apply a `concatenate` or a `stack`."""
    tangents = list(map(_as_tangent, pieces))
    blocks = []
    for moving in by_pattern(tangents):
        owners = _joined_owners(equation, moving)
        (values,) = _in_layers(equation, tangents, moving)
        blocks.append(new_block(owners, _first_block(moving).depth, values))
    return Tangent.of(blocks)


def _joined_owners(equation: JaxprEqn, moving: dict[int, list[Block]]) -> np.ndarray:
    """Return the owners of the joined blocks of one pattern.

    The pieces that these parameters do not reach are zeros, which any of them may own. So owners
    that do not change along the joined axis can stay that way.
    """
    example = _first_block(moving)
    if equation.primitive.name == "stack":
        return np.expand_dims(example.owners, example.depth + equation.params["axis"])
    axis = equation.params["dimension"]
    if not example.changes_along(axis):
        return example.owners

    parts = []
    for place, variable in enumerate(equation.invars):
        shape = list(example.owners.shape)
        shape[example.depth + axis] = shape_of(variable)[axis]
        parts.append(example.owners if place in moving else np.full(shape, NOBODY))
    return np.concatenate(parts, example.depth + axis)
