"""Proving from its trace that each point of a curve depends on its own x alone.

The axis of the points is followed through every operation. One that has no rule here, or that
reaches along that axis, ends the proof.

`is_same_but_longer` also walks in step through a *twin*: a trace of the same function on another
number of points. That catches what one trace cannot show, such as a use of `len(x)`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from lmjax.tracing.graph import Graph, dtype_of, shape_of
from lmjax.tracing.jax_versions import is_searchsorted, scan_counts
from lmjax.tracing.jaxprs import AnyJaxpr, body_of, walk, without_consts

# The axis along which the points lie in an array, or None if it does not have them.
Axis = int | None

_Item = TypeVar("_Item")

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp
    exp2 expm1 floor fmuladd ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log
    log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or polygamma
    polynomial pow real regularized_incomplete_beta rem round rsqrt scipy_special select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor zeta""".split()  # noqa: SIM905
)
_REDUCTIONS = """argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()  # noqa: SIM905


class _ProofFails(Exception):
    """An operation may mix the points, or differs from its twin."""


@functools.lru_cache(maxsize=128)
def is_pointwise(graph: Graph, axes: tuple[Axis, ...], along: int = 0) -> bool:
    """Return whether each point of a graph's result depends on that point of its inputs alone.

    Args:
        axes: the axis of the points in each of the graph's last inputs. The others have none.
        along: the axis of the points in the result.
    """
    # A result whose axis is None does not depend on the points at all, which passes too.
    of_other_inputs = (None,) * (len(graph.jaxpr.invars) - len(axes))
    try:
        return _follow(graph.jaxpr, (*of_other_inputs, *axes)) in ([along], [None])
    except _ProofFails:
        return False


@functools.lru_cache(maxsize=128)
def is_same_but_longer(graph: Graph, longer: Graph) -> bool:
    """Return whether two traces are one pointwise function, on different numbers of points."""
    try:
        axes = _longer_axes(graph.jaxpr.invars, longer.jaxpr.invars)
        result_axes = _follow(graph.jaxpr, axes, longer.jaxpr)
    except _ProofFails:
        return False
    return result_axes == [None] or set(result_axes) == {0}


def _require(condition: object) -> None:
    if not condition:
        raise _ProofFails


def _paired(first: Sequence[_Item], second: Sequence[_Item]) -> list[tuple[_Item, _Item]]:
    _require(len(first) == len(second))
    return list(zip(first, second, strict=True))


def _longer_axes(variables: Sequence[Var], twins: Sequence[Var]) -> list[Axis]:
    """Return for each variable the one axis, if any, along which its twin has another length."""
    result: list[Axis] = []
    for variable, twin in _paired(variables, twins):
        lengths = _paired(shape_of(variable), shape_of(twin))
        axes = [axis for axis, (length, other) in enumerate(lengths) if length != other]
        _require(dtype_of(variable) == dtype_of(twin) and len(axes) <= 1)
        result.append(axes[0] if axes else None)
    return result


def _follow(closed: AnyJaxpr, axes: Sequence[Axis], twin: AnyJaxpr | None = None) -> list[Axis]:
    """Return the axis of the points in each output of a jaxpr, from that in each input.

    With a `twin`, every array that is longer there must be one that has the points.
    """
    twin_equations = []
    if twin:
        for consts in _paired(getattr(closed, "consts", ()), getattr(twin, "consts", ())):
            _require(np.array_equal(*consts))
        twin_equations = without_consts(twin).eqns
        _require(len(without_consts(closed).eqns) == len(twin_equations))
    remaining = iter(twin_equations)

    def apply(equation: JaxprEqn, operand_axes: list[Axis]) -> list[Axis]:
        return _follow_equation(equation, operand_axes, next(remaining, None))

    # Calls are taken whole, so that the twin's equations stay in step.
    return walk(closed, axes, lambda _: None, apply, takes_whole=lambda *_: True)


def _follow_equation(equation: JaxprEqn, axes: list[Axis], twin: JaxprEqn | None) -> list[Axis]:
    """Return the axis of the points in each result of an equation, from that in each operand."""
    name = equation.primitive.name
    longer_axes: list[Axis] = []
    if twin:
        _require_alike(equation, twin)
        longer_axes = _longer_axes(equation.outvars, twin.outvars)

    body = body_of(equation)
    if body is not None:
        result_axes = _follow(body, axes, twin and body_of(twin))
    elif name in _CONTROL_FLOW:
        result_axes = _CONTROL_FLOW[name](equation, axes, twin.params if twin else {})
    elif any(axis is not None for axis in axes):
        _require(name in ELEMENTWISE or name in _RULES)
        result_axes = [_RULES.get(name, _elementwise)(equation, *axes)] * len(equation.outvars)
    elif twin and name == "broadcast_in_dim":  # it may repeat one value for every point
        result_axes = longer_axes
    else:
        result_axes = [None] * len(equation.outvars)

    _require(not twin or result_axes == longer_axes)
    return result_axes


def _require_alike(equation: JaxprEqn, twin: JaxprEqn) -> None:
    """Require the same primitive, and the same numbers written into the trace, such as len(x)."""
    _require(equation.primitive is twin.primitive)
    for atom, other in _paired(equation.invars, twin.invars):
        _require(isinstance(atom, Literal) == isinstance(other, Literal))
        if isinstance(atom, Literal) and isinstance(other, Literal):
            _require(np.array_equal(atom.val, other.val, equal_nan=True))
    # These are the exponent of `integer_pow`, the trips of a `scan`, and the start of a `slice`.
    for name in ("y", "length", "start_indices"):
        _require(equation.params.get(name) == twin.params.get(name))


def _common(axes: Sequence[Axis]) -> Axis:
    """Return the axis on which all arrays that have the points agree, or None if none has them."""
    distinct = {axis for axis in axes if axis is not None}
    _require(len(distinct) <= 1)
    return distinct.pop() if distinct else None


# Each of the next rules takes an equation and the axis of the points in each operand, at least one
# of which has them. It returns their axis in the results.


def _elementwise(equation: JaxprEqn, *axes: Axis) -> int:
    axis = _common(axes)
    assert axis is not None
    return axis


def _apart_from(param: str, are_dropped: bool = False) -> Callable[..., int]:
    """Return the rule for an operation along the axes in `param`, which must not be the points'.

    Args:
        are_dropped: whether those axes are missing from the result.
    """

    def rule(equation: JaxprEqn, *axes: Axis) -> int:
        axis = _elementwise(equation, *axes)
        touched = np.atleast_1d(equation.params[param]).tolist()
        _require(axis not in touched)
        if are_dropped:
            return axis - sum(other < axis for other in touched)
        return axis

    return rule


def _stack(equation: JaxprEqn, *axes: Axis) -> int:
    axis = _elementwise(equation, *axes)
    return axis + 1 if equation.params["axis"] <= axis else axis


def _slice(equation: JaxprEqn, axis: Axis, *of_starts: Axis) -> int:
    """Require that a slice keeps every point, and that its start does not depend on them."""
    if axis is None or any(start is not None for start in of_starts):
        raise _ProofFails
    _require(shape_of(equation.invars[0])[axis] == shape_of(equation.outvars[0])[axis])
    return axis


def _pad(equation: JaxprEqn, axis: Axis, of_filler: Axis) -> int:
    _require(axis is not None and not any(equation.params["padding_config"][axis]))
    return _elementwise(equation, axis, of_filler)


def _reshape(equation: JaxprEqn, axis: int) -> int:
    """Require a new axis with the length of the points', and with as many elements before it."""
    _require(equation.params["dimensions"] is None)
    old_shape = shape_of(equation.invars[0])
    new_shape = shape_of(equation.outvars[0])
    count_before = math.prod(old_shape[:axis])
    for new_axis, length in enumerate(new_shape):
        if length == old_shape[axis] and math.prod(new_shape[:new_axis]) == count_before:
            return new_axis
    raise _ProofFails


def _product(equation: JaxprEqn, *axes: Axis) -> int:
    """Require that a `dot_general` does not sum over the points.

    Its result has the batch axes first, and then the free axes of each operand in turn.
    """
    all_summed, all_batch = equation.params["dimension_numbers"]
    first_free = len(all_batch[0])
    result_axes: list[Axis] = []
    for axis, atom, summed, batch in zip(axes, equation.invars, all_summed, all_batch, strict=True):
        free = [other for other in range(len(shape_of(atom))) if other not in (*summed, *batch)]
        _require(axis not in summed)
        if axis in batch:
            result_axes.append(list(batch).index(axis))
        elif axis is not None:
            result_axes.append(first_free + free.index(axis))
        first_free += len(free)
    return _elementwise(equation, *result_axes)


def _gather(equation: JaxprEqn, of_table: Axis, of_indices: Axis) -> int:
    """Allow a look-up in a fixed table at each point, or a choice of some columns of x."""
    numbers = equation.params["dimension_numbers"]
    shape = shape_of(equation.outvars[0])
    if of_indices is not None:
        _require(of_table is None and of_indices < len(shape_of(equation.invars[1])) - 1)
        index_axes = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
        return index_axes[of_indices]

    assert of_table is not None
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    _require(of_table not in (*dropped, *numbers.start_index_map))
    axis = numbers.offset_dims[of_table - sum(other < of_table for other in dropped)]
    _require(shape[axis] == shape_of(equation.invars[0])[of_table])
    return axis


def _search(equation: JaxprEqn, *axes: Axis) -> int:
    """Allow `searchsorted` in one fixed row of knots."""
    _require(is_searchsorted(equation))
    _require(len(shape_of(equation.invars[0])) == 1 and axes[0] is None)
    return _elementwise(equation, *axes)


# The rules for control flow also take the parameters of the twin's equation, or an empty dict.


def _settled(trip: Callable[[list[Axis]], list[Axis]], carried: list[Axis]) -> list[Axis]:
    """Return the axes of what a loop carries, which may gain the points only on a later trip."""
    # Each trip that changes anything gives the points to one more value, so this many suffice.
    for _ in range(len(carried) + 1):
        carried = list(map(_common, zip(carried, trip(carried), strict=False)))
    return carried


def _scan(equation: JaxprEqn, axes: list[Axis], twin_params: dict[str, Any]) -> list[Axis]:
    """Require that a `scan` does not run along the points."""
    const_count, carry_count = scan_counts(equation)
    of_scanned = axes[const_count + carry_count :]
    _require(0 not in of_scanned)
    of_rows = [None if axis is None else axis - 1 for axis in of_scanned]

    def trip(carried: list[Axis]) -> list[Axis]:
        inputs = [*axes[:const_count], *carried, *of_rows]
        return _follow(equation.params["jaxpr"], inputs, twin_params.get("jaxpr"))

    carried = _settled(trip, axes[const_count : const_count + carry_count])
    of_stacked = [None if axis is None else axis + 1 for axis in trip(carried)[carry_count:]]
    return carried + of_stacked


def _while(equation: JaxprEqn, axes: list[Axis], twin_params: dict[str, Any]) -> list[Axis]:
    """Follow a `while_loop`. If its test has the points, so does all that it carries."""
    test_const_count = equation.params["cond_nconsts"]
    const_count = test_const_count + equation.params["body_nconsts"]

    def follow(param: str, inputs: list[Axis]) -> list[Axis]:
        return _follow(equation.params[param], inputs, twin_params.get(param))

    def trip(carried: list[Axis]) -> list[Axis]:
        (of_test,) = follow("cond_jaxpr", axes[:test_const_count] + carried)
        moved = follow("body_jaxpr", axes[test_const_count:const_count] + carried)
        return [of_test if axis is None else axis for axis in moved]

    return _settled(trip, axes[const_count:])


def _cond(equation: JaxprEqn, axes: list[Axis], twin_params: dict[str, Any]) -> list[Axis]:
    """Require that the branches of a `cond` agree on the axis of the points in each result."""
    branches = equation.params["branches"]
    twins = twin_params.get("branches", [None] * len(branches))
    by_branch = [_follow(branch, axes[1:], twin) for branch, twin in _paired(branches, twins)]
    return list(map(_common, zip(*by_branch, strict=True)))


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}
_RULES: dict[str, Callable[..., int]] = {
    **dict.fromkeys(_REDUCTIONS, _apart_from("axes", are_dropped=True)),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "split"), _apart_from("axis")),
    **dict.fromkeys(("concatenate", "sort"), _apart_from("dimension")),
    **dict.fromkeys(("slice", "dynamic_slice"), _slice),
    "rev": _apart_from("dimensions"),
    "squeeze": _apart_from("dimensions", are_dropped=True),
    "unstack": _apart_from("axis", are_dropped=True),
    "stack": _stack,
    "broadcast_in_dim": lambda equation, axis: equation.params["broadcast_dimensions"][axis],
    "transpose": lambda equation, axis: list(equation.params["permutation"]).index(axis),
    "pad": _pad,
    "reshape": _reshape,
    "dot_general": _product,
    "gather": _gather,
    "call_hi_primitive": _search,
}
