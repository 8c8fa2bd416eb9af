"""Rules that read and write at indices which are data.

Each index is clamped, or its access is dropped, so no input makes a kernel leave its memory.

A gather or a scatter has a batch of *index vectors*, which are the last axis of its `indices`. Each
gives the *corner* of a window in the operand, which is the index of the window's first element.

A *lazy array* is a function from an index to an element, and has no memory until it is `stored`.
A write makes a new one, in which each element asks whether a window covers it. For a scatter of
many updates that would take too long. A large sum is then added by a *routine*, which is a loop
over memory, and any other large scatter is refused. A loop may also write in place, by the `Patch`
that an equation makes.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jax import lax
from jax.extend.core import JaxprEqn

from lmjax.core.named_types import Shape
from lmjax.kernel import routines
from lmjax.kernel.complex_maths import choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, constant_element
from lmjax.kernel.nodes import BOOL, INDEX, Node, where
from lmjax.kernel.positions import Index, Position, as_node, clamped, flatten, loops, unflatten
from lmjax.kernel.rules.reductions import COMBINE, axes_except, fold, identity
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported
from lmjax.tracing.graph import shape_of

# In a scatter, each element looks at each update. It is large only with more such pairs than this.
_MAX_SCATTER_PAIRS = 2**14
# The pairs of a large scatter also outnumber the values written by more than this factor. A scatter
# of a few wide windows has many pairs but wastes few, and so does not count as large.
_MAX_SCATTER_WASTE = 16

# How each scatter combines an update with what is there: by a key of `COMBINE`, or by replacing it.
_SCATTER_KINDS = {
    "scatter": None,
    "scatter-add": "add",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}


class Patch(NamedTuple):
    """A change to one window of an array.

    Attributes:
        corner: Where the window starts.
        sizes: Its shape.
        is_valid: A flag without which nothing changes.
        new_element: A function of an index within the window and of the old element there. If the
            patch only replaces elements, the old one may be None.
    """

    corner: Sequence[Position]
    sizes: Sequence[int]
    is_valid: Node
    new_element: Callable[[Index, Element], Element]


def lone_update(equation: JaxprEqn) -> Shape | None:
    """Return the shape of what an equation writes into its first operand, if that is one window."""
    name = equation.primitive.name
    if name == "dynamic_update_slice":
        return shape_of(equation.invars[1])
    if name not in _SCATTER_KINDS:
        return None

    _, indices, updates = equation.invars
    has_one_index_vector = math.prod(shape_of(indices)[:-1]) == 1
    if has_one_index_vector and not _applies_a_function(_SCATTER_KINDS[name], equation):
        return shape_of(updates)
    return None


def patch_of(equation: JaxprEqn, x: LazyArray, *operands: LazyArray) -> Patch:
    """Return the change to x that an equation with a `lone_update` makes."""
    if equation.primitive.name == "dynamic_update_slice":
        update, *starts = operands
        corner = _clamped_corner(starts, x.shape, update.shape)
        always = x.graph.constant(True, BOOL)
        return Patch(corner, update.shape, always, lambda index, _: update.stored().at(index))

    indices, updates = operands
    only_vector = (0,) * (len(indices.shape) - 1)
    patch = _scatter_patch(equation, x, indices, updates, only_vector)
    kind = _SCATTER_KINDS[equation.primitive.name]
    if kind is None:
        return patch

    def combined(index: Index, old: Element) -> Element:
        return COMBINE[kind](old, patch.new_element(index, old))

    return patch._replace(new_element=combined)


# Reading.


def _dynamic_slice(
    translator: Translator, equation: JaxprEqn, x: LazyArray, *starts: LazyArray
) -> LazyArray:
    """Return a window of x, which is moved as far as it must be to lie inside."""

    def element(index: Index) -> Element:
        corner = _clamped_corner(starts, x.shape, equation.params["slice_sizes"])
        axes = zip(corner, index, strict=True)
        return x.stored().at(tuple(start + position for start, position in axes))

    return translator.result(equation, element)


def _gather(
    translator: Translator, equation: JaxprEqn, x: LazyArray, indices: LazyArray
) -> LazyArray:
    """Return a window of x for each index vector.

    Some axes of the result run within a window, and the others pick the index vector.
    """
    params = equation.params
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    result_axes = range(len(shape_of(equation.outvars[0])))
    picking_axes = [axis for axis in result_axes if axis not in numbers.offset_dims]
    kept_axes = axes_except(x, (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
    window_axes = list(zip(kept_axes, numbers.offset_dims, strict=True))
    batching = list(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )

    def element(index: Index) -> Element:
        vector = tuple(index[axis] for axis in picking_axes)
        source, is_valid = _corner_of(x, indices, vector, sizes, numbers.start_index_map, batching)
        for axis, result_axis in window_axes:
            source[axis] += index[result_axis]
        value = x.stored().at(tuple(source))
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return value
        return choose(is_valid, value, constant_element(x.graph, params["fill_value"], x.type))

    # A walk is the plan of the loops along one axis. The result takes those of the index vectors,
    # and that of x for an axis which is taken whole and is visited by a loop.
    walks = dict(zip(picking_axes, indices.walks, strict=False))
    for axis, result_axis in window_axes:
        if sizes[axis] == x.shape[axis] and loops(x.walks[axis], sizes[axis]):
            walks[result_axis] = x.walks[axis]
    return translator.result(equation, element, [walks.get(axis) for axis in result_axes])


# Writing.


def _dynamic_update_slice(
    translator: Translator, equation: JaxprEqn, x: LazyArray, update: LazyArray, *starts: LazyArray
) -> LazyArray:
    """Return x with one window replaced."""
    if 0 in update.shape:
        return x

    def element(index: Index) -> Element:
        patch = patch_of(equation, x, update, *starts)
        is_inside, within = _locate_in_window(patch, x, index)
        return choose(is_inside, patch.new_element(within, None), x.at(index))

    return x.like(element)


def _scatter(
    kind: str | None,
    translator: Translator,
    equation: JaxprEqn,
    x: LazyArray,
    indices: LazyArray,
    updates: LazyArray,
) -> LazyArray | list[LazyArray]:
    """Return x with the updates combined into it by `kind`.

    If `kind` is None, each element is replaced by the last update that covers it.
    """
    graph = x.graph
    batch = indices.shape[:-1]
    count = math.prod(batch)
    most_pairs = max(_MAX_SCATTER_PAIRS, _MAX_SCATTER_WASTE * math.prod(updates.shape))
    if count > 1 and count * math.prod(x.shape) > most_pairs:
        if kind == "add" and x.type.startswith(("float", "int")):
            return _scatter_add_by_routine(equation, x, indices, updates)
        return unsupported(translator, equation, what=f"a large {equation.primitive.name}")
    if _applies_a_function(kind, equation):
        return unsupported(translator, equation, what="scatter with a function")
    if 0 in updates.shape:
        return x

    def look_at_update(number: Position, index: Index) -> tuple[Node, Element]:
        """Return whether the update of this number covers an element, and its value there."""
        patch = _scatter_patch(equation, x, indices, updates, unflatten(number, batch))
        is_inside, within = _locate_in_window(patch, x, index)
        return is_inside & patch.is_valid, patch.new_element(within, None)

    def combined(kind: str, index: Index) -> Element:
        def value_if_covering(numbers: Index) -> Element:
            (number,) = numbers
            covers, value = look_at_update(number, index)
            return choose(covers, value, identity(graph, kind, x.type))

        # The fold runs over the updates' numbers, with loop counters other than those in `index`.
        total = fold(graph, kind, x.type, [count], [None], value_if_covering, around=index)
        return COMBINE[kind](x.at(index), total)

    def replaced(index: Index) -> Element:
        def number_if_covering(numbers: Index) -> Node:
            (number,) = numbers
            covers, _ = look_at_update(number, index)
            return where(covers, as_node(graph, number), identity(graph, "max", INDEX))

        # If no update covers the element, this is the identity, which is negative.
        last = fold(graph, "max", INDEX, [count], [None], number_if_covering, around=index)
        _, value = look_at_update(clamped(last, count), index)
        return choose(last >= 0, value, x.at(index))

    element = replaced if kind is None else functools.partial(combined, kind)
    return x.like(element).stored()


def _scatter_sub(
    translator: Translator, equation: JaxprEqn, x: LazyArray, indices: LazyArray, updates: LazyArray
) -> LazyArray | list[LazyArray]:
    negated = updates.like(lambda index: -updates.at(index))
    return _scatter("add", translator, equation, x, indices, negated)


def _scatter_add_by_routine(
    equation: JaxprEqn, x: LazyArray, indices: LazyArray, updates: LazyArray
) -> LazyArray:
    """Return a copy of x, to which each value of the updates is added in turn at its own place."""
    window_axes = _scatter_window_axes(equation, x)
    picking_axes = axes_except(updates, window_axes)

    def place(index: Index) -> Node:
        """Return the flat position in x of an update's value, or -1 if it is dropped."""
        vector = tuple(index[axis] for axis in picking_axes)
        patch = _scatter_patch(equation, x, indices, updates, vector)
        target = list(patch.corner)
        for update_axis, axis in window_axes.items():
            target[axis] += index[update_axis]
        return where(patch.is_valid, as_node(x.graph, flatten(tuple(target), x.shape)), -1)

    places = LazyArray(x.graph, updates.shape, INDEX, place, updates.walks)
    sizes = [math.prod(updates.shape)]
    (totals,) = call_routine(routines.add_at, sizes, x, places, updates, rank=len(x.shape))
    return totals


def _scatter_patch(
    equation: JaxprEqn, x: LazyArray, indices: LazyArray, updates: LazyArray, vector: Index
) -> Patch:
    """Return the update that belongs to one index vector, as if it replaced what is there."""
    numbers = equation.params["dimension_numbers"]
    window_axes = _scatter_window_axes(equation, x)
    sizes = [1] * len(x.shape)
    for update_axis, axis in window_axes.items():
        sizes[axis] = updates.shape[update_axis]

    indexed_axes = numbers.scatter_dims_to_operand_dims
    batching = zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    )
    corner, is_valid = _corner_of(x, indices.stored(), vector, sizes, indexed_axes, batching)
    is_clipped = equation.params["mode"] == lax.GatherScatterMode.CLIP

    def new_element(within: Index, _: Element) -> Element:
        picks = iter(vector)
        source = tuple(
            within[window_axes[axis]] if axis in window_axes else next(picks)
            for axis in range(len(updates.shape))
        )
        return updates.stored().at(source)

    return Patch(corner, sizes, is_valid | is_clipped, new_element)


def _scatter_window_axes(equation: JaxprEqn, x: LazyArray) -> dict[int, int]:
    """Return for each axis of the updates that runs within a window, the axis of x that it is."""
    numbers = equation.params["dimension_numbers"]
    kept_axes = axes_except(x, (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
    return dict(zip(numbers.update_window_dims, kept_axes, strict=True))


def _applies_a_function(kind: str | None, equation: JaxprEqn) -> bool:
    """Return whether a plain scatter applies a function of the caller's, as `at[].apply` does."""
    function = equation.params["update_jaxpr"]
    return kind is None and function is not None and len(function.eqns) > 0


# Windows.


def _clamped_corner(
    starts: Sequence[LazyArray], shape: Sequence[int], sizes: Sequence[int]
) -> list[Position]:
    """Return the corner nearest to these scalars at which a window lies inside the shape."""
    axes = zip(starts, shape, sizes, strict=True)
    return [clamped(start.at(()), length - size + 1) for start, length, size in axes]


def _corner_of(
    x: LazyArray,
    indices: LazyArray,
    vector: Index,
    sizes: Sequence[int],
    indexed_axes: Sequence[int],
    batching: Iterable[tuple[int, int]],
) -> tuple[list[Position], Node]:
    """Return the clamped corner of one index vector's window, and whether it needed no clamping.

    Args:
        x: The array in which the window lies.
        indices: The index vectors.
        vector: Which of them it is.
        sizes: The shape of the window.
        indexed_axes: The axis of x for each element of an index vector.
        batching: Each axis of x that `vmap` added, with the same axis of the indices.
    """
    corner: list[Position] = [0] * len(x.shape)
    is_valid = x.graph.constant(True, BOOL)
    for number, axis in enumerate(indexed_axes):
        start = indices.at((*vector, number))
        valid_starts = x.shape[axis] - sizes[axis] + 1
        corner[axis] = clamped(start, valid_starts)
        is_valid &= _is_in_range(start, valid_starts)
    for axis, axis_of_indices in batching:
        corner[axis] = vector[axis_of_indices]
    return corner, is_valid


def _locate_in_window(patch: Patch, x: LazyArray, index: Index) -> tuple[Node, Index]:
    """Return whether an index of x lies in a patch's window, and the nearest index within that."""
    is_inside = x.graph.constant(True, BOOL)
    within = []
    axes = zip(patch.corner, patch.sizes, index, x.shape, strict=True)
    for start, size, position, length in axes:
        if size == length:
            within.append(position)
            continue
        offset = as_node(x.graph, position) - as_node(x.graph, start)
        is_inside &= offset.eq(0) if size == 1 else _is_in_range(offset, size)
        within.append(clamped(offset, size))
    return is_inside, tuple(within)


def _is_in_range(node: Node, count: int) -> Node:
    """Return whether an integer of any type lies from 0 to `count` - 1."""
    if node.op == "const":
        return node.graph.constant(0 <= node.data < count, BOOL)
    if node.type != INDEX:
        node = node.cast("int64")
    return (node >= 0) & (node < count)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter-sub": _scatter_sub,
    **{name: functools.partial(_scatter, kind) for name, kind in _SCATTER_KINDS.items()},
}
