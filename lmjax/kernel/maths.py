"""Real functions as graphs of arithmetic, so that they run on all lanes at once.

Each is within 4 units in the last place. As in XLA, subnormal numbers count as zero.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from lmjax.kernel.nodes import BOOL, Node, Operand, maximum, minimum, where

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")


class _FloatFormat(NamedTuple):
    integer: str
    digits: int  # bits of the fraction
    exp_terms: int
    log_terms: int
    sin_terms: int
    atan_terms: int
    max_angle: float  # beyond this, three parts of π are too few


_FORMATS = {
    "float32": _FloatFormat("int32", 23, 6, 4, 5, 10, 1e4),
    "float64": _FloatFormat("int64", 52, 11, 11, 9, 21, 1e9),
}


def fma(a: Node, b: Operand, c: Operand) -> Node:
    return a.graph.node("fma", a.type, a, a.like(b), a.like(c))


def series(x: Node, coefficients: Sequence[float]) -> Node:
    """From the constant term up. A long one runs as two chains, which halves its latency."""
    if len(coefficients) > 7:
        return fma(series(x * x, coefficients[1::2]), x, series(x * x, coefficients[::2]))
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def by_library(name: str, *args: Node, needed: Node | None = None) -> Node:
    """A C function, lane by lane, and only if some lane has `needed` it."""
    graph = args[0].graph
    return graph.node("call", args[0].type, needed or graph.constant(True, BOOL), *args, data=name)


def sqrt(x: Node) -> Node:
    return x.apply("sqrt")


def copysign(size: Node, sign: Node) -> Node:
    return size.apply("copysign", sign)


def is_negative(x: Node) -> Node:
    """By the sign bit."""
    return x.view(_FORMATS[x.type].integer) < 0


def _split(value: Fraction, type: str, count: int) -> list[float]:
    """Floats that add up to a constant."""
    parts = []
    for _ in range(count):
        parts.append(float(np.dtype(type).type(float(value))))
        value -= Fraction(parts[-1])
    return parts


def _nearest(x: Node, scale: float) -> tuple[Node, Node]:
    """round(x × scale), as a float and as the low bits of an integer."""
    form = _FORMATS[x.type]
    shifter = 1.5 * 2.0**form.digits
    shifted = fma(x, scale, shifter)
    return shifted - shifter, shifted.view(form.integer)


def _reduce(x: Node, count: Node, unit: Fraction, parts: int) -> Node:
    for part in _split(unit, x.type, parts):
        x = fma(count, -part, x)
    return x


def _times_power_of_two(value: Node, power: Node) -> Node:
    form = _FORMATS[value.type]
    return (value.view(form.integer) + power.apply("shl", form.digits)).view(value.type)


@functools.cache
def _exp_coefficients(count: int) -> list[float]:
    """Of (eˣ - 1) / x for |x| ≤ ln 2 / 2: Taylor's, with the last few traded for Chebyshev's."""
    reach = 0.347
    terms = np.array([reach**k / math.factorial(k + 1) for k in range(count + 4)])
    tail = chebyshev.poly2cheb(np.where(np.arange(len(terms)) < count, 0, terms))
    traded = terms[:count] + chebyshev.cheb2poly(tail[:count])
    return (traded / reach ** np.arange(count)).tolist()


def _expm1_over_x(small: Node) -> Node:
    return series(small, _exp_coefficients(_FORMATS[small.type].exp_terms))


def _exp_from(
    x: Node, small: Node, power: Node, unit: float = 1.0, tail: Node | None = None
) -> Node:
    """2^power × exp(small), or what the exponential of x × unit is beyond the normal range."""
    limits, kind = np.finfo(x.type), np.dtype(x.type).type
    low, high = (kind(math.log(end) / unit) for end in (limits.tiny, limits.max))
    value = _times_power_of_two(fma(_expm1_over_x(small), small, 1), power)
    margin = float(_LN2 * limits.maxexp - Fraction(float(high)))
    is_finite = x < high if tail is None else (x - high) + tail < margin
    return where(x < low, 0, where(is_finite, value, x * math.inf))


def exp(x: Node, tail: Node | None = None) -> Node:
    """`tail` is what rounding took from x."""
    count, power = _nearest(x, 1 / math.log(2))
    small = _reduce(x, count, _LN2, 2)
    return _exp_from(x, small if tail is None else small + tail, power, tail=tail)


def exp2(x: Node) -> Node:
    count, power = _nearest(x, 1)
    return _exp_from(x, (x - count) * math.log(2), power, math.log(2))


def expm1(x: Node) -> Node:
    count, power = _nearest(x, 1 / math.log(2))
    small, scale = _reduce(x, count, _LN2, 2), _times_power_of_two(x.like(1), power)
    middle = fma(_expm1_over_x(small) * small, scale, scale - 1)
    return where(x.eq(0), x, where(abs(x) < 40, middle, exp(x) - 1))


def _log_parts(x: Node) -> tuple[Node, Node]:
    """k and m in x = 2^k m, with m between √½ and √2."""
    form = _FORMATS[x.type]
    bits, low = x.view(form.integer), np.dtype(x.type).type(0.5**0.5).view(form.integer)
    power = (bits - low).apply("ashr", form.digits)
    return power.cast("int32").cast(x.type), (bits - power.apply("shl", form.digits)).view(x.type)


def _atanh_tail(square: Node, first: int) -> Node:
    terms = range(first, _FORMATS[square.type].log_terms + first)
    return series(square, [2 / (2 * k + 1) for k in terms])


def _or_special_log(x: Node, value: Node) -> Node:
    return where(x.eq(0), -math.inf, where(x < 0, math.nan, where(x < math.inf, value, x)))


def log(x: Node, base: float = math.e) -> Node:
    """log m = 2 atanh(s), where s = (m - 1) / (m + 1)."""
    power, mantissa = _log_parts(x)
    f = mantissa - 1
    s = f / (mantissa + 1)
    small = fma(s, fma(s * s, _atanh_tail(s * s, 1), -f), f)
    value = fma(power, math.log(2) / math.log(base), small * (1 / math.log(base)))
    return _or_special_log(x, value)


def log1p(x: Node) -> Node:
    rounded = x + 1
    corrected = log(rounded) + (x - (rounded - 1)) / rounded
    return where(rounded.eq(1), x, where((rounded > 0) & (x < 1e30), corrected, log(rounded)))


def _exact_product(a: Node, b: Operand) -> tuple[Node, Node]:
    product = a * b
    return product, fma(a, b, -product)


def _exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    total = large + small
    return total, small - (total - large)


def _long_log(x: Node) -> tuple[Node, Node]:
    """The logarithm as a sum of two floats, since a power multiplies its error."""
    power, mantissa = _log_parts(x)
    f = mantissa - 1
    inverse = 1 / (mantissa + 1)
    s = f * inverse
    s_tail = fma(-s, f, f - 2 * s) * inverse
    square, square_tail = _exact_product(s, s)
    cube, cube_tail = _exact_product(square, s)
    two_thirds, ln2 = _split(Fraction(2, 3), x.type, 2), _split(_LN2, x.type, 2)
    third, third_tail = _exact_product(cube, two_thirds[0])
    whole, whole_tail = _exact_product(power, ln2[0])
    small, first = _exact_sum(2 * s, third)
    total, second = _exact_sum(whole, small)
    tail = (cube_tail + square_tail * s) * two_thirds[0] + cube * two_thirds[1] + third_tail
    tail += 2 * s_tail * (1 + square) + first + second + whole_tail + power * ln2[1]
    return _exact_sum(total, tail + cube * square * _atanh_tail(square, 2))


def power(x: Node, y: Node) -> Node:
    if y.equals(1) or y.equals(2):
        return x if y.equals(1) else x * x
    size = abs(x)
    logarithm, tail = _long_log(size)
    exponent, rest = _exact_product(_or_special_log(size, logarithm), y)
    value = exp(exponent, rest + tail * y)
    is_whole = y.apply("floor").eq(y)
    is_odd = is_whole & (0.5 * y).apply("floor").ne(0.5 * y)
    value = where(size.eq(1) & y.eq(y), 1, value)
    value = where(is_odd & is_negative(x), -value, value)
    value = where((x < 0) & (size < math.inf) & ~is_whole, math.nan, value)
    return where(y.eq(0) | x.eq(1), 1, value)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    grown = expm1(2 * minimum(abs(x), 19.5))
    return copysign(grown / (grown + 2), x)


def _half_exp(x: Node) -> Node:
    """exp(x) / 2, which is finite a little further than exp(x)."""
    root = exp(0.5 * x)
    return where(x < 80, 0.5 * exp(x), 0.5 * root * root)


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return copysign(where(abs(x) < 30, 0.5 * (grown + grown / (grown + 1)), _half_exp(abs(x))), x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return maximum(half + 0.25 / half, 1)


def _quadrant(x: Node) -> tuple[Node, Node, Node]:
    """The nearest number of quarter turns, and the sine and cosine of what is left."""
    count, quarters = _nearest(x, 2 / math.pi)
    small, terms = _reduce(x, count, _HALF_PI, 3), range(1, _FORMATS[x.type].sin_terms + 1)
    square = small * small
    odd = series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms[:-1]])
    even = series(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    return quarters, where(x.eq(0), x, fma(small * square, odd, small)), fma(square, even, 1)


def _turned(quarters: Node, sine: Node, cosine: Node) -> Node:
    value = where((quarters & 1).eq(0), sine, cosine)
    return where((quarters & 2).eq(0), value, -value)


def _near_cos(x: Node) -> Node:
    quarters, sine, cosine = _quadrant(x)
    return _turned(quarters + 1, sine, cosine)


def _near_tan(x: Node) -> Node:
    quarters, sine, cosine = _quadrant(x)
    is_even = (quarters & 1).eq(0)
    return where(is_even, sine, -cosine) / where(is_even, cosine, sine)


NEAR_ZERO = {"sin": lambda x: _turned(*_quadrant(x)), "cos": _near_cos, "tan": _near_tan}


def _of_any_angle(name: str, x: Node) -> Node:
    is_far = abs(x) > _FORMATS[x.type].max_angle
    return where(is_far, by_library(name, x, needed=is_far), NEAR_ZERO[name](x))


sin, cos, tan = (functools.partial(_of_any_angle, name) for name in NEAR_ZERO)


def _half_turns(x: Node) -> tuple[Node, Node]:
    """x less the nearest whole number, which is exact; and whether that number is odd."""
    whole = x.apply("rint")
    return x - whole, (whole * 0.5).apply("floor") < whole * 0.5


def sinpi(x: Node) -> Node:
    rest, is_odd = _half_turns(x)
    value = _of_any_angle("sin", rest * math.pi)
    return where(rest.eq(0), copysign(x.like(0), x), where(is_odd, -value, value))


def cospi(x: Node) -> Node:
    rest, is_odd = _half_turns(x)
    value = _of_any_angle("sin", (0.5 - abs(rest)) * math.pi)
    return where(is_odd & (value > 0), -value, value)


def atan2(y: Node, x: Node) -> Node:
    rise, run = abs(y), abs(x)
    ratio = where(rise.eq(run), rise.ne(0).cast(x.type), minimum(rise, run) / maximum(rise, run))
    is_steep = ratio > 0.4375
    small = where(is_steep, (ratio - 1) / (ratio + 1), ratio)
    terms = [(-1) ** k / (2 * k + 1) for k in range(1, _FORMATS[x.type].atan_terms + 1)]
    angle = fma(small * small * small, series(small * small, terms), small)
    eighth = _split(_HALF_PI / 2, x.type, 2)
    angle = where(is_steep, angle + eighth[1] + eighth[0], angle)
    angle = where(rise > run, math.pi / 2 - angle, angle)
    return copysign(where(is_negative(x), math.pi - angle, angle), y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def asin(x: Node) -> Node:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Node) -> Node:
    return atan2(sqrt((1 - x) * (1 + x)), x)


def hypot(a: Node, b: Node) -> Node:
    large, small = maximum(abs(a), abs(b)), minimum(abs(a), abs(b))
    ratio = where(large.eq(small), 1, small / large)
    is_infinite = abs(a).eq(math.inf) | abs(b).eq(math.inf)
    return where(is_infinite, math.inf, large * sqrt(fma(ratio, ratio, 1)))


def short_remainder(a: Node, b: Node) -> tuple[Node, Node]:
    """C's fmod, and whether it is exact: while the type holds the whole quotient, one fma is."""
    size, unit, limits = abs(a), abs(b), np.finfo(a.type)
    count = (size / unit).apply("floor")
    left = fma(-count, unit, size)
    is_exact = (count < 1 / limits.eps) & (unit < math.inf) & (unit > limits.tiny / limits.eps)
    return copysign(where(left < 0, left + unit, left), a), is_exact


def remainder(a: Node, b: Node) -> Node:
    value, is_exact = short_remainder(a, b)
    return where(is_exact, value, by_library("fmod", a, b, needed=~is_exact))
