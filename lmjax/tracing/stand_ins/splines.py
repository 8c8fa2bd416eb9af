"""SciPy's splines in one dimension. Their knots are fixed; x and the values may be traced.

A spline is linear in its values, so one through traced values is built on the identity matrix.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.tracing.numpy_arrays import NeedsValuesError, unwrapped, wrapped

_ENDS = ("clamped", "natural", "not-a-knot")  # the conditions that keep it linear
_EXTENSIONS = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}
_NO_FILLS = (np.nan, np.nan)


class _WeightedSplines(NamedTuple):
    """The sum of some splines, each times a value. With no values, `basis` is a plain spline."""

    basis: Any
    values: Array | None = None


class ThroughTracedValues:
    """It answers for SciPy's object, which would give those of the identity matrix in silence."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("__"):
            return object.__getattribute__(self, name)
        basis, values = _parts_of(self)
        if name in ("derivative", "antiderivative"):
            return lambda *a, **named: _through(getattr(basis, name)(*a, **named), values)
        if name == "integrate":
            return functools.partial(_integral, self)
        if name in ("x", "t", "k", "extrapolate"):  # which the values do not change
            return getattr(basis, name)
        raise NeedsValuesError(
            f"{type(basis).__name__}.{name} is not traced. A spline through fitted values can be "
            "called, and has derivative, antiderivative and integrate."
        )

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        is_table = type(_parts_of(self).basis).__name__ == "interp1d"
        return (_interp1d if is_table else _call)(None, self, x, *args, **keywords)


def _through(basis: Any, values: Array | None, spline: Any = None) -> Any:
    """`spline` is an empty object of SciPy's that is to become it, if there is one already."""
    kind: Any = type(basis)
    if spline is None:
        spline = object.__new__(_traced_class(kind))
    else:
        spline.__class__ = _traced_class(kind)
    vars(spline)["parts"] = _WeightedSplines(basis, values)
    return spline


@functools.cache
def _traced_class(kind: type) -> type:
    """SciPy's class comes first, so that the objects have its layout."""
    ours = {name: vars(ThroughTracedValues)[name] for name in ("__getattribute__", "__call__")}
    return type(kind.__name__, (kind, ThroughTracedValues), {"__slots__": (), **ours})


def _parts_of(spline: Any) -> _WeightedSplines:
    return (
        vars(spline)["parts"]
        if isinstance(spline, ThroughTracedValues)
        else _WeightedSplines(spline)
    )


def _require(holds: Any) -> None:
    if not holds:
        raise NeedsValuesError(
            "A spline is traced with one value at each knot, a linear, quadratic or cubic kind, "
            "no numbers as fill_value, and natural, clamped or not-a-knot ends."
        )


def _built(original: Any, *args: Any, **keywords: Any) -> Any:
    """For a constructor, or for a function that makes a spline."""
    bound = inspect.signature(original).bind(*args, **keywords)
    given = bound.arguments
    values = jnp.asarray(unwrapped(given["y"]))
    has_fills = not isinstance(given.get("fill_value", ""), str)
    _require(values.ndim == 1 and not has_fills and given.get("bc_type") in (None, *_ENDS))
    given |= {"y": np.eye(len(values)), "axis": 0}
    if "self" not in given:
        return _through(original(*bound.args, **bound.kwargs), values)
    spline = given["self"]
    given["self"] = object.__new__(type(spline))
    original(*bound.args, **bound.kwargs)
    _through(given["self"], values, spline)
    return None


def _integral(spline: Any, a: Any, b: Any, extrapolate: Any = None) -> Any:
    basis, values = _parts_of(spline)
    if not any(isinstance(unwrapped(end), Array) for end in (a, b)):
        return wrapped(basis.integrate(a, b, extrapolate) @ values)
    _require((basis.extrapolate if extrapolate is None else extrapolate) is True)
    area = spline.antiderivative()
    return area(b, extrapolate=True) - area(a, extrapolate=True)


def _piecewise(
    parts: _WeightedSplines, x: Any, order: int, extrapolate: Any, fills: Any = _NO_FILLS
) -> Any:
    """By its Taylor series at the knot below each x."""
    spline = parts.basis
    if hasattr(spline, "t"):
        degree = spline.k
        knots = np.unique(spline.t[degree : len(spline.t) - degree])
    else:
        degree = len(spline.c) - 1
        knots = np.asarray(spline.x)
    orders = range(order, max(degree, order) + 1)
    series: Any = np.stack([spline(knots[:-1], k) / math.factorial(k - order) for k in orders])
    series = jnp.asarray(series) if parts.values is None else series @ parts.values
    _require(series.ndim == 2 and knots[0] < knots[-1])

    x = 1.0 * jnp.asarray(unwrapped(x))
    low, high = knots[[0, -1]].tolist()
    if extrapolate == "periodic":
        x = low + (x - low) % (high - low)
    place = jnp.zeros(x.shape, int)
    if len(knots) > 2:
        place = jnp.searchsorted(knots[1:-1], x, side="right")
    step = x - jnp.asarray(knots, x.dtype)[place]
    found = series[-1][place]
    for row in series[-2::-1]:
        found = found * step + row[place]
    if not extrapolate:
        found = jnp.where(x < low, fills[0], jnp.where(x > high, fills[1], found))
    return wrapped(found)


def _call(_: Any, spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    return _piecewise(_parts_of(spline), x, nu, extrapolate)


def _splev(_: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    from scipy.interpolate import BSpline

    _require(isinstance(tck, BSpline) or isinstance(tck[1], np.ndarray))
    spline = tck if isinstance(tck, BSpline) else BSpline(*tck)
    ext = 0 if der and ext == 3 else ext  # as FITPACK's derivatives do
    ends = unwrapped(spline(spline.t[[spline.k, -spline.k - 1]], der))
    fills = {0: None, 1: (0.0, 0.0), 2: _NO_FILLS, 3: ends}[ext]
    return _piecewise(_parts_of(spline), x, der, ext == 0, fills)


def _univariate(_: Any, spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    ext = spline.ext if ext is None else ext
    return _splev(None, x, spline._eval_args, nu, _EXTENSIONS.get(ext, ext))


def _interp1d(_: Any, interpolant: Any, x: Any) -> Any:
    from scipy.interpolate import make_interp_spline

    table, values = _parts_of(interpolant)
    _require(getattr(table, "_kind", None) in ("linear", "spline"))
    spline = getattr(table, "_spline", None) or make_interp_spline(table.x, table._y, 1)
    if values is None:
        _require(table.y.ndim == 1)
        spline = type(spline)(spline.t, spline.c[:, 0], spline.k)
    fills: Any = _NO_FILLS
    if not (table._extrapolate or table.bounds_error):
        fills = [np.ravel(a)[0] for a in (table._fill_value_below, table._fill_value_above)]
    return _piecewise(_WeightedSplines(spline, values), x, 0, table._extrapolate, fills)


_BY_NAME: dict[str, Callable[..., Any]] = {
    "BSpline.__call__": _call,
    "PPoly.__call__": _call,
    "UnivariateSpline.__call__": _univariate,
    "interp1d.__call__": _interp1d,
    "splev": _splev,
    "CubicSpline.__init__": _built,
    "interp1d.__init__": _built,
    "make_interp_spline": _built,
}
STAND_INS = {("scipy.interpolate", name): stand_in for name, stand_in in _BY_NAME.items()}
