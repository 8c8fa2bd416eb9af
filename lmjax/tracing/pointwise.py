"""Proving from its trace that each point of a curve depends on its own x alone.

The axis of the points is followed through every operation. One that has no rule here, or that
reaches along that axis, ends the proof.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_versions import is_searchsorted, scan_counts
from lmjax.tracing.jaxprs import body_of, walk

Axis = int | None  # where the points lie in an array, if it has them

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq eq_to erf erf_inv erfc exp
    exp2 expm1 floor fmuladd ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log
    log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or polygamma
    polynomial pow real regularized_incomplete_beta rem round rsqrt scipy_special select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor zeta""".split()  # noqa: SIM905
)


class _Mixes(Exception):
    pass


@functools.lru_cache(maxsize=128)
def is_pointwise(graph: Graph, axes: tuple[Axis, ...], along: int = 0) -> bool:
    """`axes` has an entry for each of the last inputs, and `along` is the axis of the result."""
    try:
        others = (None,) * (len(graph.jaxpr.invars) - len(axes))
        return _follow(graph.jaxpr, (*others, *axes)) in ([along], [None])
    except _Mixes:
        return False


@functools.lru_cache(maxsize=128)
def is_same_but_longer(graph: Graph, longer: Graph) -> bool:
    """Whether two traces are one pointwise function, on different numbers of points."""
    try:
        pairs = _paired(graph.jaxpr.invars, longer.jaxpr.invars)
        axes = [_longer_axis(a.aval, b.aval) for a, b in pairs]
        found = _follow(graph.jaxpr, axes, longer.jaxpr)
        return found == [None] or set(found) == {0}
    except _Mixes:
        return False


def _require(holds: Any) -> None:
    if not holds:
        raise _Mixes


def _paired(first: Sequence[Any], second: Sequence[Any]) -> list[tuple[Any, Any]]:
    _require(len(first) == len(second))
    return list(zip(first, second, strict=True))


def _longer_axis(aval: Any, other: Any) -> Axis:
    axes = [axis for axis, (a, b) in enumerate(_paired(aval.shape, other.shape)) if a != b]
    _require(aval.dtype == other.dtype and len(axes) <= 1)
    return axes[0] if axes else None


def _follow(closed: Any, axes: Sequence[Axis], twin: Any = None) -> list[Axis]:
    """With a `twin`, every array that is longer there must be one that has the points."""
    for pair in _paired(getattr(closed, "consts", ()), getattr(twin, "consts", ())) if twin else ():
        _require(np.array_equal(*pair))
    jaxpr, twin = getattr(closed, "jaxpr", closed), getattr(twin, "jaxpr", twin)
    others = (other for _, other in _paired(jaxpr.eqns, (twin or jaxpr).eqns))

    def apply(equation: Any, own: list[Axis]) -> list[Axis]:
        return _results(equation, own, next(others) if twin else None)

    return walk(closed, axes, lambda _: None, apply, lambda *_: True)  # a twin's calls go in step


def _results(equation: Any, axes: list[Axis], twin: Any) -> list[Axis]:
    name, longer = equation.primitive.name, list[Axis]()
    if twin:
        _check_alike(equation, twin)
        longer = [_longer_axis(a.aval, b.aval) for a, b in _paired(equation.outvars, twin.outvars)]
    if (body := body_of(equation)) is not None:
        found = _follow(body, axes, twin and body_of(twin))
    elif name in _WITH_BODIES:
        found = _WITH_BODIES[name](equation, axes, twin)
    elif all(axis is None for axis in axes):
        found = longer if twin and name == "broadcast_in_dim" else [None] * len(equation.outvars)
    else:
        _require(name in ELEMENTWISE or name in _RULES)
        found = [_RULES.get(name, _common)(equation, *axes)] * len(equation.outvars)
    _require(not twin or found == longer)
    return found


def _check_alike(equation: Any, twin: Any) -> None:
    """Numbers that are written into the trace, such as len(x), must be the same."""
    _require(equation.primitive is twin.primitive)
    for a, b in _paired(equation.invars, twin.invars):
        _require(isinstance(a, core.Literal) == isinstance(b, core.Literal))
        _require(not isinstance(a, core.Literal) or np.array_equal(a.val, b.val, equal_nan=True))
    for name in ("y", "length", "start_indices"):
        _require(equation.params.get(name) == twin.params.get(name))


def _common(equation: Any, *axes: Axis) -> int:
    found = {axis for axis in axes if axis is not None}
    _require(len(found) == 1)
    return found.pop()


def _apart_from(key: str, are_dropped: bool = False) -> Callable[..., int]:
    def rule(equation: Any, *axes: Axis) -> int:
        axis, others = _common(equation, *axes), np.atleast_1d(equation.params[key]).tolist()
        _require(axis not in others)
        return axis - are_dropped * sum(other < axis for other in others)

    return rule


def _whole(equation: Any, axis: Axis, *starts: Axis) -> int:
    """A slice must keep every point."""
    _require(axis is not None and set(starts) <= {None})
    assert axis is not None
    _require(equation.invars[0].aval.shape[axis] == equation.outvars[0].aval.shape[axis])
    return axis


def _pad(equation: Any, axis: Axis, filler: Axis) -> int:
    _require(axis is not None and not any(equation.params["padding_config"][axis]))
    return _common(equation, axis, filler)


def _reshape(equation: Any, axis: int) -> int:
    old, new = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    found = [
        a
        for a, n in enumerate(new)
        if (math.prod(new[:a]), n) == (math.prod(old[:axis]), old[axis])
    ]
    _require(found and equation.params["dimensions"] is None)
    return found[0]


def _product(equation: Any, *axes: Axis) -> int:
    summed, shared = equation.params["dimension_numbers"]
    sides = zip(equation.invars, summed, shared, strict=True)
    found, first = list[Axis](), len(shared[0])
    for axis, (atom, own_summed, own_shared) in zip(axes, sides, strict=True):
        free = [a for a in range(atom.aval.ndim) if a not in (*own_summed, *own_shared)]
        places = {a: k for k, a in enumerate(own_shared)} | {
            a: first + k for k, a in enumerate(free)
        }
        _require(axis is None or axis in places)
        found.append(places.get(axis))
        first += len(free)
    return _common(equation, *found)


def _gather(equation: Any, table: Axis, indices: Axis) -> int:
    numbers, shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
    if indices is None:  # some columns of x
        assert table is not None
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        _require(table not in (*dropped, *numbers.start_index_map))
        axis = numbers.offset_dims[table - sum(a < table for a in dropped)]
        _require(shape[axis] == equation.invars[0].aval.shape[table])
        return axis
    _require(table is None and indices < equation.invars[1].aval.ndim - 1)
    return [axis for axis in range(len(shape)) if axis not in numbers.offset_dims][indices]


def _search(equation: Any, *axes: Axis) -> int:
    _require(is_searchsorted(equation))
    _require(equation.invars[0].aval.ndim == 1 and axes[0] is None)
    return _common(equation, *axes)


def _settled(trip: Callable[[list[Axis]], list[Axis]], carried: list[Axis]) -> list[Axis]:
    """What a loop carries may gain the points on a later trip."""
    for _ in range(len(carried) + 1):
        pairs = zip(carried, trip(carried), strict=False)
        carried = [None if (a, b) == (None, None) else _common(None, a, b) for a, b in pairs]
    return carried


def _scan(equation: Any, axes: list[Axis], twin: Any) -> list[Axis]:
    constants, count = scan_counts(equation)
    _require(0 not in axes[constants + count :])
    rows = [axis and axis - 1 for axis in axes[constants + count :]]

    def trip(carried: list[Axis]) -> list[Axis]:
        own = [*axes[:constants], *carried, *rows]
        return _follow(equation.params["jaxpr"], own, twin and twin.params["jaxpr"])

    carried = _settled(trip, axes[constants : constants + count])
    return carried + [None if axis is None else axis + 1 for axis in trip(carried)[count:]]


def _while(equation: Any, axes: list[Axis], twin: Any) -> list[Axis]:
    params, others = equation.params, twin.params if twin else {}
    tests, both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def trip(carried: list[Axis]) -> list[Axis]:
        (own,) = _follow(params["cond_jaxpr"], axes[:tests] + carried, others.get("cond_jaxpr"))
        moved = _follow(params["body_jaxpr"], axes[tests:both] + carried, others.get("body_jaxpr"))
        return [own if axis is None else axis for axis in moved]

    return _settled(trip, axes[both:])


def _cond(equation: Any, axes: list[Axis], twin: Any) -> list[Axis]:
    branches = equation.params["branches"]
    pairs = _paired(branches, twin.params["branches"] if twin else [None] * len(branches))
    found = zip(*(_follow(branch, axes[1:], other) for branch, other in pairs), strict=True)
    return [None if set(own) == {None} else _common(None, *own) for own in found]


_WITH_BODIES = {"scan": _scan, "while": _while, "cond": _cond}
_RULES: dict[str, Callable[..., int]] = {
    **{
        f"reduce_{kind}": _apart_from("axes", True)
        for kind in ("sum", "prod", "max", "min", "and", "or")
    },
    **dict.fromkeys(("argmax", "argmin"), _apart_from("axes", True)),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "split"), _apart_from("axis")),
    **dict.fromkeys(("concatenate", "sort"), _apart_from("dimension")),
    **dict.fromkeys(("slice", "dynamic_slice"), _whole),
    "rev": _apart_from("dimensions"),
    "squeeze": _apart_from("dimensions", True),
    "unstack": _apart_from("axis", True),
    "stack": lambda e, *axes: _common(e, *axes) + (e.params["axis"] <= _common(e, *axes)),
    "broadcast_in_dim": lambda e, axis: e.params["broadcast_dimensions"][axis],
    "transpose": lambda e, axis: list(e.params["permutation"]).index(axis),
    "pad": _pad,
    "reshape": _reshape,
    "dot_general": _product,
    "gather": _gather,
    "call_hi_primitive": _search,
}
