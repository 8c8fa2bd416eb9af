"""Complex numbers as pairs of nodes, and their elementary functions.

The graph of a kernel holds only real scalars, each of which is a *node*. A `Complex` has the
operators of a `Node`, so most of the rules that translate JAX's primitives serve both. `parts_of`,
`from_parts` and `choose` help those that treat each part by itself.

In the formulae here, z is x + iy.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from lmjax.kernel import maths
from lmjax.kernel.nodes import Node, where

# A `Node` or a `Complex`, where the caller knows which.
_RealOrComplex = Any


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex number, with a node for its `real` part and one for its `imag` part."""

    real: Node
    imag: Node

    def like(self, value: "Complex | float") -> "Complex":
        """Return a real number as a constant of this type, and a `Complex` as it is."""
        if isinstance(value, Complex):
            return value
        return Complex(self.real.like(value), self.real.like(0))

    def __add__(self, other: "Complex | float") -> "Complex":
        other = self.like(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        imag = self.real * other.imag + self.imag * other.real
        return Complex(real, imag)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Return (a + ib) / (c + id) by Smith's method, which scales by the larger of c and d.

        It follows XLA term by term, since the sign of a zero picks the side of a branch cut.
        """
        a, b = parts_of(self)
        c, d = parts_of(other)
        is_d_larger = abs(c) < abs(d)
        large = where(is_d_larger, d, c)
        small = where(is_d_larger, c, d)
        ratio = small / large
        denominator = large + small * ratio
        real = where(is_d_larger, a * ratio + b, a + b * ratio) / denominator
        imag = where(is_d_larger, b * ratio - a, b - a * ratio) / denominator

        are_both_nan = real.ne(real) & imag.ne(imag)
        return choose(are_both_nan, _special_quotient(self, other), Complex(real, imag))

    def __abs__(self) -> Node:
        return maths.hypot(self.real, self.imag)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def eq(self, other: "Complex | float") -> Node:
        other = self.like(other)
        return self.real.eq(other.real) & self.imag.eq(other.imag)


def parts_of(element: Node | Complex) -> tuple[Node, ...]:
    """Return the two nodes of a complex element, or the single node of a real one."""
    return (element.real, element.imag) if isinstance(element, Complex) else (element,)


def from_parts(parts: Iterable[Node]) -> _RealOrComplex:
    """Return the element that has these one or two parts."""
    first, *rest = parts
    return Complex(first, *rest) if rest else first


def choose(flag: Node, if_true: Node | Complex, if_false: Node | Complex) -> _RealOrComplex:
    """Return a choice between two real elements or two complex ones, as `where` does for nodes."""
    pairs = zip(parts_of(if_true), parts_of(if_false), strict=True)
    return from_parts(where(flag, *pair) for pair in pairs)


def exp(z: Complex) -> Complex:
    """Return eˣ (cos y + i sin y). A real z gives a real result, even if eˣ is infinite."""
    magnitude = maths.exp(z.real)
    real = magnitude * maths.cos(z.imag)
    imag = where(z.imag.eq(0), 0, magnitude * maths.sin(z.imag))
    return Complex(real, imag)


def expm1(z: Complex) -> Complex:
    """Return exp(z) - 1. Its real part is (eˣ - 1) cos y - 2 sin²(y/2), in which no 1 cancels."""
    half_sine = maths.sin(0.5 * z.imag)
    real = maths.expm1(z.real) * maths.cos(z.imag) - 2 * half_sine * half_sine
    return Complex(real, exp(z).imag)


def log(z: Complex) -> Complex:
    return Complex(maths.log(abs(z)), maths.atan2(z.imag, z.real))


def log1p(z: Complex) -> Complex:
    """Return ln(1 + z). Near zero, its real part is taken from |1 + z|² - 1 = x (x + 2) + y²."""
    real_near_zero = 0.5 * maths.log1p(z.real * (z.real + 2) + z.imag * z.imag)
    plain = log(z + 1)
    is_near_zero = abs(z.real) + abs(z.imag) < 0.5
    return Complex(where(is_near_zero, real_near_zero, plain.real), plain.imag)


def sqrt(z: Complex) -> Complex:
    """Return the principal root. Its larger part is √((|z| + |x|) / 2), and gives the smaller."""
    large = maths.sqrt(0.5 * abs(z) + 0.5 * abs(z.real))
    small = where(large.eq(0), 0, 0.5 * abs(z.imag) / large)

    is_left = z.real < 0
    imag = where(is_left, large, small)
    real = where(is_left, small, large)
    # Unlike C's, JAX's root takes both zeros to lie above the branch cut.
    return Complex(real, where(z.imag < 0, -imag, imag))


def power(z: Complex, exponent: Complex) -> Complex:
    """Return exp(exponent × ln z), or exactly 0 or 1 where a zero makes it so."""
    is_zero = z.eq(0) & (exponent.real > 0)
    value = choose(is_zero, z.like(0), exp(exponent * log(z)))
    return choose(exponent.eq(0), z.like(1), value)


def sinh(z: Complex) -> Complex:
    return Complex(maths.sinh(z.real) * maths.cos(z.imag), maths.cosh(z.real) * maths.sin(z.imag))


def cosh(z: Complex) -> Complex:
    return Complex(maths.cosh(z.real) * maths.cos(z.imag), maths.sinh(z.real) * maths.sin(z.imag))


def tanh(z: Complex) -> Complex:
    """Return (a (1 + b²) + ib sech² x) / (1 + a²b²), where a = tanh x and b = tan y."""
    a = maths.tanh(z.real)
    b = maths.tan(z.imag)
    sech = 1 / maths.cosh(z.real)
    inverse = 1 / (1 + a * b * a * b)
    return Complex(a * (1 + b * b) * inverse, b * sech * sech * inverse)


def sin(z: Complex) -> Complex:
    return -_times_i(sinh(_times_i(z)))


def cos(z: Complex) -> Complex:
    return cosh(_times_i(z))


def tan(z: Complex) -> Complex:
    return -_times_i(tanh(_times_i(z)))


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _special_quotient(dividend: Complex, divisor: Complex) -> Complex:
    """Return a quotient over zero, or with one side infinite, as in C99. Anything else is NaN.

    It is a direction in the plane, times a magnitude of ∞, 0 or NaN.
    """
    is_infinite = _is_finite(divisor) & ~_infinite_parts(dividend).eq(0)
    is_zero = _is_finite(dividend) & ~_infinite_parts(divisor).eq(0)
    top = choose(is_infinite, _infinite_parts(dividend), dividend)
    bottom = choose(is_zero, _infinite_parts(divisor), divisor)
    is_over_zero = divisor.eq(0)
    direction = choose(is_over_zero, dividend, top * bottom.conjugate())

    infinity = dividend.real.like(math.inf)
    nan = dividend.real.like(math.nan)
    magnitude = where(is_infinite, infinity, where(is_zero, 0, nan))
    magnitude = where(is_over_zero, maths.copysign(infinity, divisor.real), magnitude)
    return Complex(magnitude * direction.real, magnitude * direction.imag)


def _is_finite(z: Complex) -> Node:
    return (abs(z.real) < math.inf) & (abs(z.imag) < math.inf)


def _infinite_parts(z: Complex) -> Complex:
    """Return ±1 for each part that is infinite, and ±0 for any other, with the part's own sign."""
    parts = []
    for part in parts_of(z):
        is_infinite = abs(part).eq(math.inf)
        parts.append(maths.copysign(is_infinite.cast(part.type), part))
    return Complex(*parts)
