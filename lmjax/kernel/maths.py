"""Real functions as graphs of arithmetic, so that they run on all lanes at once.

LLVM would call the C library for each lane. Here a function reduces its argument to a short range,
takes a polynomial there, and mends the special cases with `where`, so nothing branches. Each is
within 4 units in the last place. As in XLA, subnormal numbers count as zero.

Where one float is not precise enough, a number is the sum of a rounded value and its *tail*, which
is what the rounding took away.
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

# A polynomial with more coefficients than this is taken as two chains, which halves its latency.
_MAX_TERMS_IN_A_CHAIN = 7


class _FloatFormat(NamedTuple):
    """What the functions need to know about one type of float.

    Attributes:
        integer: The signed integer type of the same size.
        fraction_bits: The number of bits below the exponent.
        exp_terms: The number of coefficients in the polynomial of the exponential.
        log_terms: The same for the logarithm.
        cos_terms: The same for the cosine. The sine has one fewer.
        atan_terms: The same for the arctangent.
        max_angle: The largest angle that can be reduced with π split into three floats.
    """

    integer: str
    fraction_bits: int
    exp_terms: int
    log_terms: int
    cos_terms: int
    atan_terms: int
    max_angle: float


_FORMATS = {
    "float32": _FloatFormat(
        "int32", 23, exp_terms=6, log_terms=4, cos_terms=5, atan_terms=10, max_angle=1e4
    ),
    "float64": _FloatFormat(
        "int64", 52, exp_terms=11, log_terms=11, cos_terms=9, atan_terms=21, max_angle=1e9
    ),
}


# Building blocks.


def fma(left: Node, right: Operand, addend: Operand) -> Node:
    """Return left × right + addend, rounded only once."""
    return left.graph.node("fma", left.type, left, left.like(right), left.like(addend))


def series(x: Node, coefficients: Sequence[float]) -> Node:
    """Return the polynomial in x with these coefficients, of which the first is the constant."""
    if len(coefficients) > _MAX_TERMS_IN_A_CHAIN:
        odd = series(x * x, coefficients[1::2])
        even = series(x * x, coefficients[::2])
        return fma(odd, x, even)

    *lower, highest = coefficients
    total = x.like(highest)
    for coefficient in reversed(lower):
        total = fma(total, x, coefficient)
    return total


def by_library(name: str, *args: Node, needed: Node | None = None) -> Node:
    """Return the result of a C function, which is called lane by lane.

    Given the flag `needed`, the calls are made only if it is set in some lane.
    """
    graph = args[0].graph
    return graph.node("call", args[0].type, needed or graph.constant(True, BOOL), *args, data=name)


def sqrt(x: Node) -> Node:
    return x.apply("sqrt")


def copysign(magnitude: Node, sign: Node) -> Node:
    return magnitude.apply("copysign", sign)


def _has_sign_bit(x: Node) -> Node:
    """Return whether x is negative, with -0 counted as negative."""
    return x.view(_FORMATS[x.type].integer) < 0


def _split_constant(value: Fraction, type: str, count: int) -> list[float]:
    """Return `count` floats of this type that add up to a constant, the largest first."""
    parts = []
    for _ in range(count):
        part = float(np.dtype(type).type(float(value)))
        parts.append(part)
        value -= Fraction(part)
    return parts


def _nearest_whole(x: Node, scale: float) -> tuple[Node, Node]:
    """Return round(x × scale) as a float, and as the low bits of an integer.

    Floats near the shifter are 1 apart, so adding it rounds, and leaves the result in the low bits.
    """
    form = _FORMATS[x.type]
    shifter = 1.5 * 2.0**form.fraction_bits
    shifted = fma(x, scale, shifter)
    return shifted - shifter, shifted.view(form.integer)


def _subtract_multiple(x: Node, count: Node, unit: Fraction, parts: int) -> Node:
    """Return x - count × unit. The terms nearly cancel, so the unit is taken in several parts."""
    for part in _split_constant(unit, x.type, parts):
        x = fma(count, -part, x)
    return x


def _times_power_of_two(value: Node, exponent: Node) -> Node:
    """Return value × 2^exponent, for the low bits of an integer. The result must be in range."""
    form = _FORMATS[value.type]
    bits = value.view(form.integer) + exponent.apply("shl", form.fraction_bits)
    return bits.view(value.type)


def _exact_product(left: Node, right: Operand) -> tuple[Node, Node]:
    """Return a product and its tail."""
    product = left * right
    return product, fma(left, right, -product)


def _exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    """Return a sum and its tail. The first term must be the larger in size, or zero."""
    total = large + small
    return total, small - (total - large)


# Exponentials. With x = k ln 2 + r for a whole k, eˣ is 2ᵏ eʳ, and |r| ≤ ln 2 / 2.


def exp(x: Node, tail: Node | None = None) -> Node:
    """Return eˣ, or the exponential of x plus its tail."""
    count, exponent = _nearest_whole(x, 1 / math.log(2))
    reduced = _subtract_multiple(x, count, _LN2, parts=2)
    if tail is not None:
        reduced += tail
    return _exp_from_reduced(x, reduced, exponent, tail=tail)


def exp2(x: Node) -> Node:
    """Return 2ˣ."""
    count, exponent = _nearest_whole(x, 1)
    reduced = (x - count) * math.log(2)
    return _exp_from_reduced(x, reduced, exponent, log_of_base=math.log(2))


def expm1(x: Node) -> Node:
    """Return eˣ - 1, as 2ᵏ (eʳ - 1) + (2ᵏ - 1), which keeps its precision near zero."""
    count, exponent = _nearest_whole(x, 1 / math.log(2))
    reduced = _subtract_multiple(x, count, _LN2, parts=2)
    scale = _times_power_of_two(x.like(1), exponent)
    value = fma(_expm1_over_x(reduced) * reduced, scale, scale - 1)

    # A zero keeps its sign. Beyond ±40 nothing cancels, since one of eˣ and 1 is below the other's
    # rounding even in float64, and there `exp` sees to overflow.
    return where(x.eq(0), x, where(abs(x) < 40, value, exp(x) - 1))


def _exp_from_reduced(
    x: Node, reduced: Node, exponent: Node, log_of_base: float = 1.0, tail: Node | None = None
) -> Node:
    """Return a base to the power x, as 2^exponent × exp(reduced), or 0 or ∞ if it is out of range.

    The `tail` of x is in `reduced` already. Here it only helps to decide what overflows, so that a
    power is finite up to the largest float.
    """
    limits = np.finfo(x.type)
    rounded = np.dtype(x.type).type
    lowest = rounded(math.log(limits.tiny) / log_of_base)
    highest = rounded(math.log(limits.max) / log_of_base)

    value = _times_power_of_two(fma(_expm1_over_x(reduced), reduced, 1), exponent)
    if tail is None:
        is_finite = x < highest
    else:
        tail_of_highest = float(_LN2 * limits.maxexp - Fraction(float(highest)))
        is_finite = (x - highest) + tail < tail_of_highest
    # The product with infinity keeps a NaN.
    return where(x < lowest, 0, where(is_finite, value, x * math.inf))


def _expm1_over_x(reduced: Node) -> Node:
    return series(reduced, _exp_coefficients(_FORMATS[reduced.type].exp_terms))


@functools.cache
def _exp_coefficients(count: int) -> list[float]:
    """Return `count` coefficients of a polynomial for (eˣ - 1) / x, where |x| ≤ ln 2 / 2.

    They are Taylor's, economised: the next four terms are written as Chebyshev polynomials, and
    those of a degree below `count` are kept.
    """
    reach = 0.347  # ln 2 / 2, rounded up. The series is first taken in x / reach.
    taylor = np.array([reach**k / math.factorial(k + 1) for k in range(count + 4)])
    higher_terms = np.where(np.arange(len(taylor)) < count, 0, taylor)
    correction = chebyshev.cheb2poly(chebyshev.poly2cheb(higher_terms)[:count])
    return ((taylor[:count] + correction) / reach ** np.arange(count)).tolist()


# Logarithms. With x = 2ᵏ m, f = m - 1 and s = f / (m + 1), ln x is k ln 2 + 2 atanh s.


def log(x: Node, base: float = math.e) -> Node:
    """Return the logarithm of x."""
    exponent, mantissa = _exponent_and_mantissa(x)
    f = mantissa - 1
    s = f / (mantissa + 1)

    # The first term of the series, 2s, is written as f - sf, since f is exact.
    of_mantissa = fma(s, fma(s * s, _atanh_series(s * s, first=1), -f), f)
    value = fma(exponent, math.log(2) / math.log(base), of_mantissa * (1 / math.log(base)))
    return _with_special_logs(x, value)


def log1p(x: Node) -> Node:
    """Return ln(1 + x), as the logarithm of the rounded sum, corrected to first order."""
    rounded = x + 1
    plain = log(rounded)
    corrected = plain + (x - (rounded - 1)) / rounded

    is_tiny = rounded.eq(1)
    is_correctable = (rounded > 0) & (x < 1e30)  # at either end the correction would be NaN
    return where(is_tiny, x, where(is_correctable, corrected, plain))


def power(x: Node, y: Node) -> Node:
    """Return xʸ, as exp(y ln |x|), with the signs and the special cases of C's `pow`."""
    if y.equals(1):
        return x
    if y.equals(2):
        return x * x

    magnitude = abs(x)
    logarithm, log_tail = _log_with_tail(magnitude)
    product, product_tail = _exact_product(_with_special_logs(magnitude, logarithm), y)
    value = exp(product, product_tail + log_tail * y)

    is_whole = y.apply("floor").eq(y)
    is_odd = is_whole & (0.5 * y).apply("floor").ne(0.5 * y)
    value = where(magnitude.eq(1) & y.eq(y), 1, value)  # even for an infinite y, but not for NaN
    value = where(is_odd & _has_sign_bit(x), -value, value)
    value = where((x < 0) & (magnitude < math.inf) & ~is_whole, math.nan, value)
    return where(y.eq(0) | x.eq(1), 1, value)


def _log_with_tail(x: Node) -> tuple[Node, Node]:
    """Return ln x and its tail, for `power`, which multiplies the error of the logarithm by y.

    The three largest terms, k ln 2 + 2s + ⅔ s³, are taken with their tails.
    """
    exponent, mantissa = _exponent_and_mantissa(x)
    f = mantissa - 1
    inverse = 1 / (mantissa + 1)
    s = f * inverse
    # The tail of s is the remainder f - s (2 + f) of that division, over its divisor.
    s_tail = fma(-s, f, f - 2 * s) * inverse

    two_thirds, two_thirds_tail = _split_constant(Fraction(2, 3), x.type, 2)
    ln2, ln2_tail = _split_constant(_LN2, x.type, 2)
    square, square_tail = _exact_product(s, s)
    cube, cube_tail = _exact_product(square, s)
    cubic_term, cubic_tail = _exact_product(cube, two_thirds)
    of_exponent, exponent_tail = _exact_product(exponent, ln2)
    of_mantissa, mantissa_tail = _exact_sum(2 * s, cubic_term)
    total, total_tail = _exact_sum(of_exponent, of_mantissa)

    # The tail gathers what the cubic term lost, then the effect of the tail of s, and then what the
    # sums and k ln 2 lost.
    tail = (cube_tail + square_tail * s) * two_thirds + cube * two_thirds_tail + cubic_tail
    from_s_tail = 2 * s_tail * (1 + square)
    tail += from_s_tail + mantissa_tail + total_tail + exponent_tail + exponent * ln2_tail
    higher_terms = cube * square * _atanh_series(square, first=2)
    return _exact_sum(total, tail + higher_terms)


def _exponent_and_mantissa(x: Node) -> tuple[Node, Node]:
    """Return k and m in x = 2ᵏ m, both as floats, with m between √½ and √2."""
    form = _FORMATS[x.type]
    bits = x.view(form.integer)
    bits_of_root_half = np.dtype(x.type).type(0.5**0.5).view(form.integer)
    k = (bits - bits_of_root_half).apply("ashr", form.fraction_bits)

    exponent = k.cast("int32").cast(x.type)
    mantissa = (bits - k.apply("shl", form.fraction_bits)).view(x.type)
    return exponent, mantissa


def _atanh_series(square: Node, first: int) -> Node:
    """Return 2 atanh s = Σ 2 s²ⁿ⁺¹ / (2n + 1) from n = `first` on, over the first power of s."""
    terms = range(first, _FORMATS[square.type].log_terms + first)
    return series(square, [2 / (2 * n + 1) for n in terms])


def _with_special_logs(x: Node, value: Node) -> Node:
    """Return `value`, or the logarithm of x if that is zero, negative, infinite or NaN."""
    return where(x.eq(0), -math.inf, where(x < 0, math.nan, where(x < math.inf, value, x)))


# Hyperbolic functions.


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    """Return tanh x, as g / (g + 2) with g = exp(2|x|) - 1."""
    # Beyond 19.5 the result rounds to 1, and g must not overflow.
    growth = expm1(2 * minimum(abs(x), 19.5))
    return copysign(growth / (growth + 2), x)


def sinh(x: Node) -> Node:
    """Return sinh x, as (g + g / (g + 1)) / 2 with g = exp |x| - 1, in which nothing cancels."""
    magnitude = abs(x)
    growth = expm1(magnitude)
    is_moderate = magnitude < 30  # beyond that, exp(-|x|) is far below the rounding of the result
    value = where(is_moderate, 0.5 * (growth + growth / (growth + 1)), _half_exp(magnitude))
    return copysign(value, x)


def cosh(x: Node) -> Node:
    """Return cosh x, which no rounding takes below 1."""
    half = _half_exp(abs(x))
    return maximum(half + 0.25 / half, 1)


def _half_exp(x: Node) -> Node:
    """Return exp(x) / 2, which is finite a little further than exp(x)."""
    root = exp(0.5 * x)
    # In float32, exp(x) overflows at about 88.7.
    return where(x < 80, 0.5 * exp(x), 0.5 * root * root)


# Circular functions. An angle is a whole number of quarter turns, and a rest of at most π/4.


def _reduce_angle(x: Node) -> tuple[Node, Node, Node]:
    """Return the quarter turns, in an integer's low bits, and the sine and cosine of the rest."""
    count, quarters = _nearest_whole(x, 2 / math.pi)
    rest = _subtract_multiple(x, count, _HALF_PI, parts=3)
    square = rest * rest

    terms = range(1, _FORMATS[x.type].cos_terms + 1)
    odd = series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms[:-1]])
    even = series(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    sine = where(x.eq(0), x, fma(rest * square, odd, rest))  # a zero keeps its sign
    cosine = fma(square, even, 1)
    return quarters, sine, cosine


def _sine_after_turns(quarters: Node, sine: Node, cosine: Node) -> Node:
    """Return the sine of an angle that is some quarter turns beyond one of this sine and cosine."""
    value = where((quarters & 1).eq(0), sine, cosine)
    return where((quarters & 2).eq(0), value, -value)


def _near_sin(x: Node) -> Node:
    return _sine_after_turns(*_reduce_angle(x))


def _near_cos(x: Node) -> Node:
    quarters, sine, cosine = _reduce_angle(x)
    return _sine_after_turns(quarters + 1, sine, cosine)


def _near_tan(x: Node) -> Node:
    """Return tan x. After an odd number of quarter turns, it is -1 over that of the rest."""
    quarters, sine, cosine = _reduce_angle(x)
    is_even = (quarters & 1).eq(0)
    return where(is_even, sine, -cosine) / where(is_even, cosine, sine)


# The circular functions without the C library. They are fully accurate up to `max_angle`.
NEAR_ZERO = {"sin": _near_sin, "cos": _near_cos, "tan": _near_tan}


def _of_any_angle(name: str, x: Node) -> Node:
    """Return the circular function of this name. The C library takes the very large angles."""
    is_far = abs(x) > _FORMATS[x.type].max_angle
    return where(is_far, by_library(name, x, needed=is_far), NEAR_ZERO[name](x))


sin = functools.partial(_of_any_angle, "sin")
cos = functools.partial(_of_any_angle, "cos")
tan = functools.partial(_of_any_angle, "tan")


def sinpi(x: Node) -> Node:
    """Return sin πx. For a whole x that is exactly zero, with the sign of x."""
    rest, is_odd = _reduce_half_turns(x)
    value = sin(rest * math.pi)
    return where(rest.eq(0), copysign(x.like(0), x), where(is_odd, -value, value))


def cospi(x: Node) -> Node:
    """Return cos πx. Halfway between two whole numbers that is exactly +0."""
    rest, is_odd = _reduce_half_turns(x)
    value = sin((0.5 - abs(rest)) * math.pi)
    return where(is_odd & (value > 0), -value, value)


def _reduce_half_turns(x: Node) -> tuple[Node, Node]:
    """Return x less the nearest whole number, which is exact, and whether that number is odd."""
    whole = x.apply("rint")
    rest = x - whole
    half = whole * 0.5
    return rest, half.apply("floor") < half


# Inverse circular functions.


def atan2(y: Node, x: Node) -> Node:
    """Return the angle of the point (x, y). It is worked out in the first octant, and reflected."""
    rise = abs(y)
    run = abs(x)
    # Equal sides are taken apart, so that 0/0 gives 0 and ∞/∞ gives 1.
    ratio = where(rise.eq(run), rise.ne(0).cast(x.type), minimum(rise, run) / maximum(rise, run))

    # Above 7/16, atan r = π/4 + atan((r - 1) / (r + 1)) keeps the argument of the series small.
    is_steep = ratio > 0.4375
    reduced = where(is_steep, (ratio - 1) / (ratio + 1), ratio)
    terms = [(-1) ** k / (2 * k + 1) for k in range(1, _FORMATS[x.type].atan_terms + 1)]
    angle = fma(reduced * reduced * reduced, series(reduced * reduced, terms), reduced)
    quarter_pi, quarter_pi_tail = _split_constant(_HALF_PI / 2, x.type, 2)
    angle = where(is_steep, angle + quarter_pi_tail + quarter_pi, angle)

    angle = where(rise > run, math.pi / 2 - angle, angle)
    angle = where(_has_sign_bit(x), math.pi - angle, angle)
    return copysign(angle, y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def asin(x: Node) -> Node:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Node) -> Node:
    return atan2(sqrt((1 - x) * (1 + x)), x)


# Lengths and remainders.


def hypot(x: Node, y: Node) -> Node:
    """Return √(x² + y²), with no square that could overflow or vanish."""
    large = maximum(abs(x), abs(y))
    small = minimum(abs(x), abs(y))
    ratio = where(large.eq(small), 1, small / large)
    is_infinite = abs(x).eq(math.inf) | abs(y).eq(math.inf)  # even if the other is NaN
    return where(is_infinite, math.inf, large * sqrt(fma(ratio, ratio, 1)))


def remainder(dividend: Node, divisor: Node) -> Node:
    """Return C's `fmod`, which is called only where `short_remainder` is not exact."""
    value, is_exact = short_remainder(dividend, divisor)
    return where(is_exact, value, by_library("fmod", dividend, divisor, needed=~is_exact))


def short_remainder(dividend: Node, divisor: Node) -> tuple[Node, Node]:
    """Return C's `fmod` by one fused operation, and a flag for whether that is exact.

    It is exact while the type holds the whole quotient, for a finite divisor that is too large to
    leave a subnormal remainder.
    """
    limits = np.finfo(dividend.type)
    magnitude = abs(dividend)
    unit = abs(divisor)
    count = (magnitude / unit).apply("floor")
    rest = fma(-count, unit, magnitude)
    is_exact = (count < 1 / limits.eps) & (unit < math.inf) & (unit > limits.tiny / limits.eps)

    rest = where(rest < 0, rest + unit, rest)  # the quotient was rounded up to a whole number
    return copysign(rest, dividend), is_exact
