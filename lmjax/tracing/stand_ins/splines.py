"""Stand-ins for SciPy's splines in one dimension. Their knots are fixed; x and y may be traced.

A *stand-in* takes the place of a function of SciPy's during a trace, and does its work in JAX.

A spline is linear in its values. So one through traced values is built by SciPy on the identity
matrix, which gives a spline for each knot, and is their sum with the values as weights.

Every kind is evaluated in one way, by `_piecewise`. A stand-in takes its original first, and then
the original's own arguments. Traced arrays reach it *wrapped*, in objects that answer NumPy's
functions with JAX's, and it wraps its result again.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray, Numbers
from lmjax.tracing.numpy_arrays import NeedsValuesError, unwrapped, wrapped

# Under these conditions at its ends, a spline is linear in its values.
_ENDS = ("clamped", "natural", "not-a-knot")
# A spline that does not extrapolate has these values below its first knot and above its last.
_NO_FILLS = (np.nan, np.nan)

# These are FITPACK's numbers for what a spline does beyond its knots.
_EXTRAPOLATE, _ZEROS, _RAISE, _CONSTANT = range(4)
_EXTENSIONS = {"extrapolate": _EXTRAPOLATE, "zeros": _ZEROS, "raise": _RAISE, "const": _CONSTANT}

Spline = Any  # one of SciPy's objects, which may have become a `ThroughTracedValues`


class _WeightedSplines(NamedTuple):
    """The sum of some splines, each times a value. With no values, `basis` is a plain spline."""

    basis: Spline
    values: Array | None = None


class ThroughTracedValues:
    """A spline through traced values, which takes over the attributes of SciPy's object.

    That object was built on the identity matrix, and so would give wrong answers with no error.
    """

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("__"):
            return object.__getattribute__(self, name)
        basis, values = _parts_of(self)
        if name in ("derivative", "antiderivative"):
            return lambda *args, **named: _through(getattr(basis, name)(*args, **named), values)
        if name == "integrate":
            return functools.partial(_integral, self)
        if name in ("x", "t", "k", "extrapolate"):  # which the values do not change
            return getattr(basis, name)
        raise NeedsValuesError(
            f"{type(basis).__name__}.{name} is not traced. A spline through fitted values can be "
            "called, and has derivative, antiderivative and integrate."
        )

    def __call__(self, x: Numbers, *args: Any, **keywords: Any) -> Any:
        if type(_parts_of(self).basis).__name__ == "interp1d":
            return _interp1d(None, self, x, *args, **keywords)
        return _call(None, self, x, *args, **keywords)


def _through(basis: Spline, values: Array | None, spline: Spline = None) -> Any:
    """Return the spline that weights the basis by the values.

    `spline` is an empty object of SciPy's that is to become it, if there is one already.
    """
    kind: Any = type(basis)
    if spline is None:
        spline = object.__new__(_traced_class(kind))
    else:
        spline.__class__ = _traced_class(kind)
    spline.__dict__["parts"] = _WeightedSplines(basis, values)
    return spline


@functools.cache
def _traced_class(kind: type) -> type:
    """Return a traced subclass. SciPy's class comes first, so the objects have its layout."""
    ours = {name: vars(ThroughTracedValues)[name] for name in ("__getattribute__", "__call__")}
    return type(kind.__name__, (kind, ThroughTracedValues), {"__slots__": (), **ours})


def _parts_of(spline: Spline) -> _WeightedSplines:
    """Return the basis and the values of a spline, traced or not."""
    if isinstance(spline, ThroughTracedValues):
        return vars(spline)["parts"]
    return _WeightedSplines(spline)


def _require(holds: object) -> None:
    """Stop the trace unless a condition holds, so that the model runs on the host."""
    if not holds:
        raise NeedsValuesError(
            "A spline is traced with one value at each knot, a linear, quadratic or cubic kind, "
            "no numbers as fill_value, and natural, clamped or not-a-knot ends."
        )


def _built(original: Any, *args: Any, **keywords: Any) -> Any:
    """Stand in for a constructor, or for a function that makes a spline, given traced values."""
    bound = inspect.signature(original).bind(*args, **keywords)
    given = bound.arguments
    values = jnp.asarray(unwrapped(given["y"]))
    has_fills = not isinstance(given.get("fill_value", ""), str)
    _require(values.ndim == 1 and not has_fills and given.get("bc_type") in (None, *_ENDS))
    given |= {"y": np.eye(len(values)), "axis": 0}
    if "self" not in given:
        return _through(original(*bound.args, **bound.kwargs), values)

    # A constructor builds the basis in a second object, and the caller's becomes the traced one.
    spline = given["self"]
    given["self"] = object.__new__(type(spline))
    original(*bound.args, **bound.kwargs)
    _through(given["self"], values, spline)
    return None


def _integral(
    spline: Spline, a: Numbers, b: Numbers, extrapolate: bool | str | None = None
) -> AnyArray:
    """Integrate a spline through traced values, between limits that may be traced too."""
    basis, values = _parts_of(spline)
    if not any(isinstance(unwrapped(end), Array) for end in (a, b)):
        return wrapped(basis.integrate(a, b, extrapolate) @ values)
    _require((basis.extrapolate if extrapolate is None else extrapolate) is True)
    area = spline.antiderivative()
    return area(b, extrapolate=True) - area(a, extrapolate=True)


def _piecewise(
    parts: _WeightedSplines, x: Numbers, order: int, extrapolate: bool | str, fills: Any = _NO_FILLS
) -> AnyArray:
    """Evaluate the derivative of this order, by its Taylor series at the knot below each x."""
    spline = parts.basis
    if hasattr(spline, "t"):  # a B-spline
        degree = spline.k
        knots = np.unique(spline.t[degree : len(spline.t) - degree])
    else:  # piecewise polynomials
        degree = len(spline.c) - 1
        knots = np.asarray(spline.x)
    # The series has a row of Taylor coefficients for each power, with a column for each interval.
    orders = range(order, max(degree, order) + 1)
    series: Any = np.stack([spline(knots[:-1], k) / math.factorial(k - order) for k in orders])
    series = jnp.asarray(series) if parts.values is None else series @ parts.values
    _require(series.ndim == 2 and knots[0] < knots[-1])

    x = 1.0 * jnp.asarray(unwrapped(x))  # the product makes integers floats
    low, high = knots[[0, -1]].tolist()
    if extrapolate == "periodic":
        x = low + (x - low) % (high - low)
    place = jnp.zeros(x.shape, int)
    if len(knots) > 2:
        place = jnp.searchsorted(knots[1:-1], x, side="right")
    step = x - jnp.asarray(knots, x.dtype)[place]
    value = series[-1][place]
    for row in series[-2::-1]:
        value = value * step + row[place]
    if not extrapolate:
        below, above = fills
        value = jnp.where(x < low, below, jnp.where(x > high, above, value))
    return wrapped(value)


def _call(
    _: object, spline: Spline, x: Numbers, nu: int = 0, extrapolate: bool | str | None = None
) -> AnyArray:
    """Stand in for a call of a `BSpline` or a `PPoly`."""
    if extrapolate is None:
        extrapolate = spline.extrapolate
    return _piecewise(_parts_of(spline), x, nu, extrapolate)


def _splev(_: object, x: Numbers, tck: Any, der: int = 0, ext: int = 0) -> AnyArray:
    """Stand in for `splev`. Where that would raise, it gives NaN."""
    from scipy.interpolate import BSpline

    # A tuple is (knots, coefficients, degree). A parametric curve has a list of coefficient arrays,
    # and is not traced.
    _require(isinstance(tck, BSpline) or isinstance(tck[1], np.ndarray))
    spline = tck if isinstance(tck, BSpline) else BSpline(*tck)
    if der and ext == _CONSTANT:  # as FITPACK's derivatives do
        ext = _EXTRAPOLATE
    ends = unwrapped(spline(spline.t[[spline.k, -spline.k - 1]], der))
    fills = {_EXTRAPOLATE: None, _ZEROS: (0.0, 0.0), _RAISE: _NO_FILLS, _CONSTANT: ends}[ext]
    return _piecewise(_parts_of(spline), x, der, ext == _EXTRAPOLATE, fills)


def _univariate(_: object, spline: Spline, x: Numbers, nu: int = 0, ext: Any = None) -> AnyArray:
    """Stand in for a call of a `UnivariateSpline`."""
    if ext is None:
        ext = spline.ext
    return _splev(None, x, spline._eval_args, nu, _EXTENSIONS.get(ext, ext))


def _interp1d(_: object, interpolant: Spline, x: Numbers) -> AnyArray:
    """Stand in for a call of an `interp1d`, by the spline that it amounts to."""
    from scipy.interpolate import make_interp_spline

    table, values = _parts_of(interpolant)
    _require(getattr(table, "_kind", None) in ("linear", "spline"))
    spline = getattr(table, "_spline", None) or make_interp_spline(table.x, table._y, 1)
    if values is None:
        _require(table.y.ndim == 1)
        # `interp1d` keeps its values as a column, whose axis is dropped here.
        spline = type(spline)(spline.t, spline.c[:, 0], spline.k)
    fills: Any = _NO_FILLS
    if not (table._extrapolate or table.bounds_error):
        fills = [np.ravel(fill)[0] for fill in (table._fill_value_below, table._fill_value_above)]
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
