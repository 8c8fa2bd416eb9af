"""Rules for operations on each element by itself.

Most are a function from elements to an element, which `_each` applies to arrays. The two tables at
the end hold those functions: the first for any kind of number, and the second for reals alone. They
give what XLA gives in the corners too, such as a division by zero or a shift by too many bits.

The arrays are *lazy*: each is a function from an index to an *element*, which is a `Node` of the
kernel's graph or a `Complex` pair of them. Each axis has a *walk*, the plan of the loops along it.

The zeta and polygamma functions are series, and are written in JAX instead.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var

from lmjax.core.named_types import Shape
from lmjax.kernel import complex_maths, machine, maths
from lmjax.kernel.complex_maths import Complex, choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, memory_for, type_name
from lmjax.kernel.nodes import BOOL, Node, larger, smaller, where
from lmjax.kernel.positions import Index, Walk, finest
from lmjax.kernel.translation import Aval, Rule, Translator, unsupported, written_in_jax
from lmjax.tracing.graph import shape_of

# The zeta function sums this many terms, and takes the rest as an integral.
_ZETA_TERMS = 10
# That integral gets this many corrections, which reach float64's precision for a positive q.
_ZETA_CORRECTIONS = 12


def type_of(variable: Var) -> str:
    """Return the kernel's name for the dtype of a variable, or raise `UnsupportedError`."""
    aval: Aval = variable.aval
    return type_name(aval.dtype)


def convert(element: Element, type: str) -> Element:
    """Return an element as another type, as XLA converts it."""
    if type.startswith("complex"):
        part_type = memory_for((), type).type
        if isinstance(element, Complex):
            return Complex(element.real.cast(part_type), element.imag.cast(part_type))
        return Complex(element.cast(part_type), element.graph.constant(0, part_type))
    if isinstance(element, Complex):
        return ~element.eq(0) if type == BOOL else convert(element.real, type)
    if element.is_float and "int" in type:
        return _saturated_integer(element, type)
    return element.cast(type)


def _saturated_integer(x: Node, type: str) -> Node:
    """Return a float as an integer. Out of range it gives the nearer end, and NaN gives zero."""
    limits = np.iinfo(type)
    is_low = x <= float(limits.min)
    is_high = x >= float(limits.max)
    whole = where(is_low | is_high | x.ne(x), 0, x).cast(type)
    return where(is_low, limits.min, where(is_high, limits.max, whole))


def total_order(x: Node) -> Node:
    """Return integers that sort as the floats do, with signed zeros and NaN in their places."""
    if not x.is_float:
        return x
    bits = _bits_of(x)
    # The bits of negative floats are in reverse order, until all but the sign are inverted.
    return where(bits < 0, bits ^ np.iinfo(bits.type).max, bits)


def _bits_of(x: Node) -> Node:
    return x.view(x.type.replace("float", "int"))


# From functions of elements to rules.


def _each(
    function: Callable[..., Element],
    translator: Translator,
    equation: JaxprEqn,
    *operands: LazyArray,
) -> LazyArray:
    """Return a function of the operands' elements. Scalars and axes of length 1 are broadcast."""
    shape = shape_of(equation.outvars[0])
    walks = [x.walks for x in operands if x.shape == shape]
    walks += [_broadcast_walks(x, shape) for x in operands if x.shape and x.shape != shape]
    readers = [_broadcast_reader(x, shape) for x in operands]

    def element(index: Index) -> Element:
        return function(*[read(index) for read in readers])

    return translator.result(equation, element, finest(walks))


def _broadcast_walks(x: LazyArray, shape: Shape) -> tuple[Walk, ...]:
    """Return the walks of x, with no preference for the axes along which it is repeated."""
    axes = zip(x.walks, x.shape, shape, strict=True)
    return tuple(walk if length == wanted else None for walk, length, wanted in axes)


def _broadcast_reader(x: LazyArray, shape: Shape) -> Callable[[Index], Element]:
    """Return a function that gives the elements of x as if it had this shape."""
    if x.shape == shape:
        return x.at
    if not x.shape:
        return lambda index: x.at(())

    repeated = [axis for axis, length in enumerate(shape) if x.shape[axis] != length]
    # If its elements are dear and are read many times, x is stored, so each is worked out once.
    source = x.for_repeats([shape[axis] for axis in repeated])

    def read(index: Index) -> Element:
        positions = (0 if axis in repeated else position for axis, position in enumerate(index))
        return source.at(tuple(positions))

    return read


def _each_real(
    function: Callable[..., Node], translator: Translator, equation: JaxprEqn, *operands: LazyArray
) -> LazyArray | list[LazyArray]:
    """Return a function of the operands' elements, unless any of them is complex."""
    if any(operand.type.startswith("complex") for operand in operands):
        return unsupported(translator, equation, what=f"complex {equation.primitive.name}")
    return _each(function, translator, equation, *operands)


def _with_equation(function: Callable[[JaxprEqn, Element], Element]) -> Rule:
    """Return the rule for a function of one element that also needs the equation's parameters."""

    def rule(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray:
        return _each(functools.partial(function, equation), translator, equation, x)

    return rule


def _multiply(translator: Translator, equation: JaxprEqn, *operands: LazyArray) -> LazyArray:
    """Return a product, for which the factors are first converted to the type of the result."""
    type = type_of(equation.outvars[0])
    return _each(lambda x, y: convert(x, type) * convert(y, type), translator, equation, *operands)


def _bitcast(
    translator: Translator, equation: JaxprEqn, x: LazyArray
) -> LazyArray | list[LazyArray]:
    """Return the bits of each element as another type, which must have the same size."""
    (result,) = equation.outvars
    if x.shape != shape_of(result):
        return unsupported(translator, equation, what="bitcast_convert_type between sizes")
    return _each(lambda element: element.view(type_of(result)), translator, equation, x)


# Functions of elements.


def _quotient(dividend: Element, divisor: Element) -> Element:
    """Return a quotient. An integer over zero has all its bits set, as in XLA."""
    if isinstance(dividend, Complex) or dividend.is_float:
        return dividend / divisor

    # The instruction would trap on a divisor of 0, and on -1 under the lowest signed integer.
    is_signed = dividend.type.startswith("int")
    # An unsigned divisor is never -1, so for it the test only repeats that for zero.
    is_minus_one = divisor.eq(-1 if is_signed else 0)
    is_zero = divisor.eq(0)
    quotient = dividend / where(is_zero | is_minus_one, 1, divisor)
    return where(is_zero, ~dividend.like(0), where(is_minus_one, -dividend, quotient))


def _remainder(dividend: Node, divisor: Node) -> Node:
    """Return the remainder, which has the sign of the dividend."""
    if dividend.is_float:
        return maths.remainder(dividend, divisor)
    return dividend - _quotient(dividend, divisor) * divisor


def _integer_power(equation: JaxprEqn, x: Element) -> Element:
    """Return a power by squaring from the lowest bit, which is JAX's order and so rounds alike."""
    exponent = equation.params["y"]
    factors = []
    for bit in reversed(f"{abs(exponent):b}"):
        if bit == "1":
            factors.append(x)
        x = x * x
    product = functools.reduce(operator.mul, factors) if factors else x.like(1)
    return _quotient(x.like(1), product) if exponent < 0 else product


def _power(x: Element, exponent: Element) -> Element:
    """Return a power, whose exponent may be an integer, or a real number over a complex base."""
    if not isinstance(x, Complex):
        return maths.power(x, exponent.cast(x.type))
    if not isinstance(exponent, Complex):
        exponent = Complex(exponent.cast(x.real.type), x.real.like(0))
    return complex_maths.power(x, exponent)


def _absolute(x: Element) -> Element:
    return abs(x) if isinstance(x, Complex) or x.is_float else where(x < 0, -x, x)


def _sign(x: Node) -> Node:
    """Return ±1, or x itself if it is a zero or NaN."""
    unless_negative = where(x > 0, 1, x)
    if x.type.startswith("uint"):
        return unless_negative
    return where(x < 0, -1, unless_negative)


def _shift(op: str, x: Node, count: Node) -> Node:
    """Return a shift. A count that is out of range leaves zero, or for "ashr" only the sign."""
    bits = 8 * np.dtype(x.type).itemsize
    is_in_range = (count >= 0) & (count < bits)
    shifted = x.apply(op, where(is_in_range, count, bits - 1))
    return shifted if op == "ashr" else where(is_in_range, shifted, 0)


def _round(equation: JaxprEqn, x: Node) -> Node:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.apply("rint" if to_even else "round")


def _next_after(x: Node, toward: Node) -> Node:
    """Return the float that is next to x, in the direction of another."""
    bits = _bits_of(x)
    is_away_from_zero = (x < toward) ^ (x < 0)
    neighbour = where(is_away_from_zero, bits + 1, bits - 1).view(x.type)
    # The float whose bits are those of the integer 1 is the smallest that is above zero.
    next_to_zero = maths.copysign(bits.like(1).view(x.type), toward)
    neighbour = where(x.eq(toward), toward, where(x.eq(0), next_to_zero, neighbour))
    return where(x.ne(x) | toward.ne(toward), math.nan, neighbour)


def _select(selector: Node, *cases: Element) -> Element:
    """Return the case that a flag or an integer selects, or the nearest if it is out of range."""
    if selector.type == BOOL:
        return choose(selector, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = choose(selector >= number, case, chosen)
    return chosen


def _polynomial(x: Element, *coefficients: Element) -> Element:
    """Return a polynomial by Horner's rule. The first coefficient is the constant."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def _elementary(name: str, x: Element) -> Element:
    """Return the function of this name, which both `maths` and `complex_maths` have."""
    module = complex_maths if isinstance(x, Complex) else maths
    return getattr(module, name)(x)


def _convert_to_new_dtype(equation: JaxprEqn, x: Element) -> Element:
    return convert(x, type_name(equation.params["new_dtype"]))


def _scipy_special(equation: JaxprEqn, x: Node) -> Node:
    """Return one of SciPy's C functions, which takes its constant orders before x."""
    orders = map(x.like, equation.params["order"])
    return maths.by_library(equation.params["name"], *orders, x)


# Functions that are written in JAX.


def _zeta(s: Array, q: Array) -> Array:
    """Return Hurwitz's zeta function, Σ (q + k)⁻ˢ over k ≥ 0.

    The terms from a = q + `_ZETA_TERMS` on are given by the formula of Euler and Maclaurin:
    a⁻ˢ (a / (s - 1) + ½ + Σ B₂ₖ / (2k)! × s (s + 1) ... (s + 2k - 2) / a²ᵏ⁻¹), over k ≥ 1.
    """
    from scipy.special import bernoulli

    s, q = jnp.broadcast_arrays(s, q)
    terms = (q[..., None] + jnp.arange(_ZETA_TERMS, dtype=q.dtype)) ** -s[..., None]

    a = q + _ZETA_TERMS
    bernoulli_numbers = bernoulli(2 * _ZETA_CORRECTIONS)
    series = jnp.zeros_like(q)
    for k in range(_ZETA_CORRECTIONS, 0, -1):
        weight = float(bernoulli_numbers[2 * k] / math.factorial(2 * k))
        series = weight + series * (s + (2 * k - 1)) * (s + 2 * k) / (a * a)
    power = a**-s
    tail = jnp.where(power == 0, 0, power * (a / (s - 1) + 0.5 + series * s / a))

    is_pole = (q <= 0) & (q == jnp.floor(q))
    is_s_whole = s == jnp.floor(s)
    at_pole = jnp.where(s % 2 == 0, jnp.inf, jnp.nan)
    value = jnp.where(is_pole, at_pole, jnp.sum(terms, -1) + tail)
    is_harmonic = s == 1
    is_undefined = (s < 1) | ((q <= 0) & ~is_s_whole)
    return jnp.where(is_harmonic, jnp.inf, jnp.where(is_undefined, jnp.nan, value))


def _polygamma(order: Array, x: Array) -> Array:
    """Return the digamma function's derivative of order n, which is (-1)ⁿ⁺¹ n! ζ(n + 1, x)."""
    sign = 2 * (order % 2) - 1
    value = sign * jnp.exp(lax.lgamma(order + 1)) * _zeta(order + 1, x)
    value = jnp.where(order == 0, lax.digamma(x), value)
    return jnp.where((order < 0) | (order != jnp.floor(order)), np.nan, value)


_FOR_ANY_NUMBER: dict[str, Callable[..., Element]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "div": _quotient,
    "neg": operator.neg,
    "abs": _absolute,
    "pow": _power,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x.like(1) - x) * (x + 1),
    "rsqrt": lambda x: x.like(1) / _elementary("sqrt", x),
    "fmuladd": lambda x, y, addend: x * y + addend,
    "polynomial": _polynomial,
    "eq": lambda x, y: x.eq(y),
    "ne": lambda x, y: ~x.eq(y) if isinstance(x, Complex) else x.ne(y),
    "select_n": _select,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "complex": Complex,
    "conj": lambda z: z.conjugate() if isinstance(z, Complex) else z,
    **{
        name: functools.partial(_elementary, name)
        for name in "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh".split()  # noqa: SIM905
    },
}

_FOR_REALS: dict[str, Callable[..., Node]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "lt_to": lambda x, y: total_order(x) < total_order(y),
    "le_to": lambda x, y: total_order(x) <= total_order(y),
    "eq_to": lambda x, y: total_order(x).eq(total_order(y)),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "max": larger,
    "min": smaller,
    "clamp": lambda low, x, high: smaller(larger(x, low), high),
    "nextafter": _next_after,
    "sign": _sign,
    "rem": _remainder,
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: x.apply("ceil"),
    "is_finite": lambda x: abs(x) < math.inf,
    "log2": lambda x: maths.log(x, base=2),
    **{
        name: getattr(maths, name)
        for name in "fma sinpi cospi exp2 logistic asin acos atan atan2".split()  # noqa: SIM905
    },
    **{
        name: functools.partial(maths.by_library, c_name)
        for name, c_name in (machine.FROM_LIBM | machine.FROM_SCIPY).items()
    },
}

RULES: dict[str, Rule] = {
    **{name: functools.partial(_each, function) for name, function in _FOR_ANY_NUMBER.items()},
    **{name: functools.partial(_each_real, function) for name, function in _FOR_REALS.items()},
    "mul": _multiply,
    "bitcast_convert_type": _bitcast,
    "integer_pow": _with_equation(_integer_power),
    "convert_element_type": _with_equation(_convert_to_new_dtype),
    "scipy_special": _with_equation(_scipy_special),
    "round": _with_equation(_round),
    "zeta": written_in_jax(_zeta),
    "polygamma": written_in_jax(_polygamma),
}
