"""`vmap` with the batch axis last in every operation.

`jax.vmap` moves the batch axis to the front whenever shapes differ, which leaves the CPU's
vector units working along short axes. This evaluates a function's jaxpr with a rule for
each common primitive, and hands any other primitive to `jax.vmap`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from lmjax.linear.base import PyTree
from lmjax.mapping.folds import FOLDS, MAX_UNROLLED, fold
from lmjax.mapping.operations import CHOOSE, Operation, Program
from lmjax.tracing.graph import primitives_in

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt
    ceil clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc
    exp exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max
    min mul ne neg not or pow real rem round rsqrt select_n shift_left sign sin sinh sqrt
    square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# Their axis parameters count from the front, so an extra last axis changes nothing.
_FRONT_AXES = frozenset(
    """argmax argmin concatenate cummax cummin cumprod cumsum rev split squeeze stack
    unstack""".split()  # noqa: SIM905
)
_MAX_ELEMENTWISE_PRODUCT = 4096  # multiplications in a dot_general, for one fit
_MAX_REPEATED = 8  # operations that may be computed again for each reader
_MAX_BROADCAST = 1  # and for each element that they are broadcast to
# Reindexing is free. XLA takes a sine to be as cheap as a sum, and would repeat it as readily.
_WORK = dict.fromkeys(("broadcast_in_dim", "slice", "split", "squeeze", "unstack"), 0)
_WORK |= dict.fromkeys(("sin", "cos", "tan"), _MAX_REPEATED + 1)
# Here both branches of a `cond` run, and one with a callback may be there to raise an error.
_NEED_VMAP = frozenset({"pure_callback", "while"})
_JOINING = frozenset({"concatenate", "pad", "stack"})


class Value(NamedTuple):
    array: Any
    batched: bool
    work: int = 0  # operations since memory, which XLA would repeat wherever it fuses this


def lanes(
    function: Callable[..., PyTree],
    batched: Sequence[PyTree],
    width: int,
    differentiable: bool = False,
) -> Callable[..., PyTree]:
    """Map `function` over the last axis, of length `width`, of the leaves marked in `batched`.

    `batched` has a pytree prefix of booleans for each argument. Every output is batched.
    """

    def mapped(*arguments: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(jax.tree.broadcast(tuple(batched), arguments))
        shapes = [
            jax.ShapeDtypeStruct(jnp.shape(leaf)[: -1 if flag else None], jax.typeof(leaf).dtype)
            for leaf, flag in zip(leaves, flags, strict=True)
        ]
        closed, output = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.unflatten(tree, shapes)
        )
        if _NEED_VMAP.isdisjoint(primitives_in(closed.jaxpr)):
            evaluator = _Evaluator(Program(closed, differentiable), width)
            results = evaluator.run(map(Value, leaves, flags))
        else:
            axes = [-1 if flag else None for flag in flags]
            results = jax.vmap(core.jaxpr_as_fun(closed), axes, -1, axis_size=width)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return mapped


class _Evaluator:
    """Applies the rules, and decides which values are stored rather than fused.

    XLA copies any cheap expression into each of its readers, even into a loop over all the
    points. That multiplies compile time and stops LLVM from vectorising.
    """

    def __init__(self, program: Program, width: int) -> None:
        self.program, self.width = program, width
        self.known = {number: Value(c, False) for number, c in program.constants.items()}

    def run(self, arguments: Iterable[Value]) -> list[Array]:
        self.known.update(enumerate(arguments))
        for operation in self.program.operations:
            for number, result in zip(operation.outputs, self.apply(operation), strict=True):
                self.known[number] = result
                if self.program.readers[number] > 1:
                    self.store(number, above=_MAX_REPEATED)
        return [self.spread(self.known[number]) for number in self.program.outputs]

    def store(self, number: int, above: int) -> None:
        value = self.known[number]
        if value.work > above:
            self.known[number] = Value(lax.optimization_barrier(value.array), value.batched)

    def apply(self, operation: Operation) -> list[Value]:
        name, equation = operation.name, operation.equation
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            for number, atom in zip(operation.inputs, equation.invars, strict=True):
                if atom.aval.size < equation.outvars[0].aval.size:
                    self.store(number, above=_MAX_BROADCAST)
        copies = _copies(operation)
        if copies > 1:
            self.store(operation.inputs[0], above=_MAX_REPEATED // copies)
        values = [self.known[number] for number in operation.inputs]
        batched = any(value.batched for value in values)
        work = copies * sum(value.work for value in values) + _WORK.get(name, 1)
        if name == CHOOSE:
            index, *cases = values
            arrays = [self.spread(case) for case in cases]
            return [
                Value(lax.select_n(self.spread(index, arrays[0].shape[:-1]), *arrays), True, work)
            ]
        if not batched:
            # A barrier on a constant would hide it from XLA's folding.
            return [Value(out, False) for out in _bind(equation, [v.array for v in values])]
        results = self.by_rule(equation, values)
        if results is None:
            axes = [-1 if value.batched else None for value in values]
            fallback = jax.vmap(lambda *arrays: _bind(equation, arrays), axes, out_axes=-1)
            results = fallback(*(value.array for value in values))
        if name in _JOINING:  # fused, a join becomes branches in its reader's loop
            return [Value(lax.optimization_barrier(results[0]), True)]
        is_stored = name == "dot_general" or (name in FOLDS and copies == 1)
        return [Value(result, True, 0 if is_stored else work) for result in results]

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value with a batch axis, broadcast to `shape` for each fit."""
        rank = jnp.ndim(value.array) - value.batched
        shape = jnp.shape(value.array)[:rank] if shape is None else shape
        axes = (*range(rank), *([len(shape)] if value.batched else []))
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def by_rule(self, equation: Any, values: list[Value]) -> list[Array] | None:
        """The batched results, or None where no rule applies."""
        name, params = equation.primitive.name, equation.params
        if equation.effects or not equation.outvars:
            return None
        first, shape = values[0].array, equation.outvars[0].aval.shape
        if name in ELEMENTWISE:
            return _bind(equation, [self.spread(value, shape) for value in values])
        if name in _FRONT_AXES:
            return _bind(equation, [self.spread(value) for value in values])
        if name in FOLDS:
            folded = fold(name, first, params["axes"])
            return _bind(equation, [first]) if folded is None else [folded]
        if name == "dot_general":
            return self.multiply_and_sum(equation, *values)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(first, (*shape, self.width), axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, (*shape, self.width))]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], len(shape)))]
        if name == "slice":
            starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], self.width)
            return [lax.slice(first, starts, limits, params["strides"] and (*params["strides"], 1))]
        if name == "pad" and not values[1].batched:
            return [lax.pad(first, values[1].array, (*params["padding_config"], (0, 0, 0)))]
        return None

    def multiply_and_sum(self, equation: Any, left: Value, right: Value) -> list[Array] | None:
        """A small contraction as products and a sum, in the order [summed, shared, rest]."""
        summed, shared = equation.params["dimension_numbers"]
        avals, output = [atom.aval for atom in equation.invars], equation.outvars[0].aval
        shape = (*(avals[0].shape[axis] for axis in summed[0]), *output.shape)
        is_plain = all(aval.dtype == output.dtype for aval in avals) and output.dtype != bool
        if not is_plain or not 0 < math.prod(shape) <= _MAX_ELEMENTWISE_PRODUCT:
            return None
        common = len(summed[0]) + len(shared[0])
        factors, place = [], common
        for side, value in enumerate((left, right)):
            array, joint = self.spread(value), (*summed[side], *shared[side])
            rest = [axis for axis in range(array.ndim - 1) if axis not in joint]
            array = lax.transpose(array, (*joint, *rest, array.ndim - 1))
            axes = (*range(common), *range(place, place + len(rest)), len(shape))
            factors.append(lax.broadcast_in_dim(array, (*shape, self.width), axes))
            place += len(rest)
        total = fold("reduce_sum", lax.mul(*factors), range(len(summed[0])))
        return None if total is None else [total]


def _bind(equation: Any, arrays: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _copies(operation: Operation) -> int:
    """How many times an operation reads the expression of its first operand."""
    if operation.name not in FOLDS:
        return len(operation.outputs) if operation.name in ("split", "unstack") else 1
    equation = operation.equation
    count = math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["axes"])
    return count if count <= MAX_UNROLLED else 1
