"""SciPy's splines in one dimension. Their knots are fixed; x and the values may be traced.

A spline is linear in its values, so one through traced values is built on the identity matrix.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.tracing.numpy_arrays import NeedsValuesError, unwrapped, wrapped

_ENDS = ("clamped", "natural", "not-a-knot")  # the conditions that keep it linear
_values: dict[int, tuple[object, Array]] = {}  # by the id of each spline of the identity


@contextlib.contextmanager
def noting_values() -> Iterator[None]:
    known = set(_values)
    try:
        yield
    finally:
        for key in set(_values) - known:
            del _values[key]


def has_traced_values(spline: object) -> bool:
    return id(spline) in _values


def _require(holds: Any) -> None:
    if not holds:
        raise NeedsValuesError("This form of spline needs plain numbers.")


def _through_values(original: Any, *args: Any, **keywords: Any) -> Any:
    bound = inspect.signature(original).bind(*args, **keywords)
    given = bound.arguments
    values, fill = jnp.asarray(unwrapped(given["y"])), given.get("fill_value", "")
    _require(values.ndim == 1 and isinstance(fill, str) and given.get("bc_type") in (None, *_ENDS))
    given |= {"y": np.eye(len(values)), "axis": 0}
    spline = given.get("self", original(*bound.args, **bound.kwargs))
    _values[id(spline)] = spline, values
    return None if "self" in given else spline


def _plain(spline: Any, x: np.ndarray, order: int) -> np.ndarray:
    return inspect.unwrap(type(spline).__call__)(spline, x, order)


def _piecewise(
    owner: object, spline: Any, x: Any, order: int, extrapolate: Any, fills: Any = (np.nan,) * 2
) -> Any:
    """By its Taylor series at the knot below each x."""
    if hasattr(spline, "t"):
        degree, knots = spline.k, np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    else:
        degree, knots = len(spline.c) - 1, np.asarray(spline.x)
    orders = range(order, max(degree, order) + 1)
    series: Any = np.stack(
        [_plain(spline, knots[:-1], k) / math.factorial(k - order) for k in orders]
    )
    series = series @ _values[id(owner)][1] if has_traced_values(owner) else jnp.asarray(series)
    _require(series.ndim == 2 and knots[0] < knots[-1])
    x, (low, high) = 1.0 * jnp.asarray(unwrapped(x)), knots[[0, -1]].tolist()
    x = low + (x - low) % (high - low) if extrapolate == "periodic" else x
    place = (
        jnp.searchsorted(knots[1:-1], x, side="right")
        if len(knots) > 2
        else jnp.zeros(x.shape, int)
    )
    step = x - jnp.asarray(knots, x.dtype)[place]
    found = functools.reduce(
        lambda total, row: total * step + row[place], series[-2::-1], series[-1][place]
    )
    if not extrapolate:
        found = jnp.where(x < low, fills[0], jnp.where(x > high, fills[1], found))
    return wrapped(found)


def _call(_: Any, spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    return _piecewise(
        spline, spline, x, nu, spline.extrapolate if extrapolate is None else extrapolate
    )


def _splev(_: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    from scipy.interpolate import BSpline

    spline = tck if isinstance(tck, BSpline) else BSpline(*tck)
    ends = spline(spline.t[[spline.k, -spline.k - 1]], der)
    fills = {0: None, 1: (0.0, 0.0), 2: (np.nan,) * 2, 3: ends}[ext]
    return _piecewise(spline, spline, x, der, ext == 0, fills)


def _univariate(_: Any, spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    return _splev(None, x, spline._eval_args, nu, spline.ext if ext is None else ext)


def _interp1d(_: Any, table: Any, x: Any) -> Any:
    from scipy.interpolate import make_interp_spline

    _require(getattr(table, "_kind", None) in ("linear", "spline"))
    spline = getattr(table, "_spline", None) or make_interp_spline(table.x, table._y, 1)
    if not has_traced_values(table):
        _require(table.y.ndim == 1)
        spline = type(spline)(spline.t, spline.c[:, 0], spline.k)
    has_fills = not (table._extrapolate or table.bounds_error)
    fills = (table._fill_value_below, table._fill_value_above) if has_fills else [[np.nan]] * 2
    return _piecewise(table, spline, x, 0, table._extrapolate, [np.ravel(a)[0] for a in fills])


_BY_NAME: dict[str, Callable[..., Any]] = {
    "BSpline.__call__": _call,
    "PPoly.__call__": _call,
    "UnivariateSpline.__call__": _univariate,
    "interp1d.__call__": _interp1d,
    "splev": _splev,
    "CubicSpline.__init__": _through_values,
    "interp1d.__init__": _through_values,
    "make_interp_spline": _through_values,
}
STAND_INS = {("scipy.interpolate", name): stand_in for name, stand_in in _BY_NAME.items()}
