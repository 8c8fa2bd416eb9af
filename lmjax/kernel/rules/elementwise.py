"""Operations on each element by itself.

Hurwitz's zeta function, and the derivatives of the digamma function that it gives.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.kernel import complex_maths, machine, maths
from lmjax.kernel.complex_maths import Complex, choose
from lmjax.kernel.lazy_arrays import Element, LazyArray, memory_for, type_name
from lmjax.kernel.nodes import BOOL, Node, larger, smaller, where
from lmjax.kernel.positions import Index, finest
from lmjax.kernel.translation import Rule, Translator, unsupported, written_in_jax

_SUMMED, _CORRECTIONS = 10, 12  # terms, which reach float64's precision for a positive q


def _zeta(s: Array, q: Array) -> Array:
    """Σ (q + k)^-s, with the tail by the formula of Euler and Maclaurin."""
    from scipy.special import bernoulli

    s, q = jnp.broadcast_arrays(s, q)
    weights = [b / math.factorial(2 * k) for k, b in enumerate(bernoulli(2 * _CORRECTIONS)[::2])]
    terms = (q[..., None] + jnp.arange(_SUMMED, dtype=q.dtype)) ** -s[..., None]
    edge, series = q + _SUMMED, jnp.zeros_like(q)
    for k in range(_CORRECTIONS, 0, -1):
        series = float(weights[k]) + series * (s + (2 * k - 1)) * (s + 2 * k) / (edge * edge)
    power = edge**-s
    tail = jnp.where(power == 0, 0, power * (edge / (s - 1) + 0.5 + series * s / edge))
    is_pole, is_whole = (q <= 0) & (q == jnp.floor(q)), s == jnp.floor(s)
    at_pole = jnp.where(s % 2 == 0, jnp.inf, jnp.nan)
    value = jnp.where(is_pole, at_pole, jnp.sum(terms, -1) + tail)
    return jnp.where(s == 1, jnp.inf, jnp.where((s < 1) | (q <= 0) & ~is_whole, jnp.nan, value))


def _polygamma(order: Array, x: Array) -> Array:
    value = (2 * (order % 2) - 1) * jnp.exp(lax.lgamma(order + 1)) * _zeta(order + 1, x)
    value = jnp.where(order == 0, lax.digamma(x), value)
    return jnp.where((order < 0) | (order != jnp.floor(order)), np.nan, value)


def convert(element: Element, type: str) -> Element:
    if type.startswith("complex"):
        part = memory_for((), type).type
        if isinstance(element, Complex):
            return Complex(element.real.cast(part), element.imag.cast(part))
        return Complex(element.cast(part), element.graph.constant(0, part))
    if isinstance(element, Complex):
        return ~element.eq(0) if type == BOOL else convert(element.real, type)
    if element.type[0] != "f" or "int" not in type:
        return element.cast(type)
    limits = np.iinfo(type)  # XLA saturates, and takes NaN to zero
    is_low, is_high = element <= float(limits.min), element >= float(limits.max)
    whole = where(is_low | is_high | element.ne(element), 0, element).cast(type)
    return where(is_low, limits.min, where(is_high, limits.max, whole))


def _quotient(a: Element, b: Element) -> Element:
    if isinstance(a, Complex) or a.type[0] == "f":
        return a / b
    # These two divisors would trap.
    is_flip = b.eq(-1) if a.type[0] == "i" else b.eq(0)
    quotient = a / where(b.eq(0) | is_flip, 1, b)
    return where(b.eq(0), ~a.like(0), where(is_flip, -a, quotient))


def _remainder(a: Node, b: Node) -> Node:
    return maths.remainder(a, b) if a.type[0] == "f" else a - _quotient(a, b) * b


def _integer_power(x: Element, exponent: int) -> Element:
    """By squaring from the lowest bit, as JAX does, since the order decides the rounding."""
    factors = []
    for bit in f"{abs(exponent):b}"[::-1]:
        factors += [x] * int(bit)
        x = x * x
    product = functools.reduce(operator.mul, factors) if factors else x.like(1)
    return _quotient(x.like(1), product) if exponent < 0 else product


def _power(x: Element, y: Element) -> Element:
    if isinstance(x, Complex):
        return complex_maths.power(
            x, y if isinstance(y, Complex) else Complex(y.cast(x.real.type), x.real.like(0))
        )
    return maths.power(x, y.cast(x.type))


def _absolute(x: Element) -> Element:
    return abs(x) if isinstance(x, Complex) or x.type[0] == "f" else where(x < 0, -x, x)


def _sign(x: Node) -> Node:
    positive = where(x > 0, 1, x)
    return positive if x.type[0] == "u" else where(x < 0, -1, positive)


def _shift(op: str, x: Node, count: Node) -> Node:
    bits = 8 * np.dtype(x.type).itemsize
    is_inside = (count >= 0) & (count < bits)
    shifted = x.apply(op, where(is_inside, count, bits - 1))
    return shifted if op == "ashr" else where(is_inside, shifted, 0)


def total_order(x: Node) -> Node:
    """Integers that sort as the floats do, with signed zeros and NaN in their places."""
    if x.type[0] != "f":
        return x
    bits = x.view(x.type.replace("float", "int"))
    return where(bits < 0, bits ^ np.iinfo(bits.type).max, bits)


def _next_after(x: Node, toward: Node) -> Node:
    bits = x.view(x.type.replace("float", "int"))
    moved = where((x < toward) ^ (x < 0), bits + 1, bits - 1).view(x.type)
    least = maths.copysign(bits.like(1).view(x.type), toward)
    moved = where(x.eq(toward), toward, where(x.eq(0), least, moved))
    return where(x.ne(x) | toward.ne(toward), math.nan, moved)


def _select(which: Node, *cases: Element) -> Element:
    if which.type == BOOL:
        return choose(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = choose(which >= number, case, chosen)
    return chosen


def _polynomial(x: Element, *coefficients: Element) -> Element:
    return functools.reduce(lambda total, next: total * x + next, coefficients[::-1])


def _real_or_complex(name: str) -> Callable[[Element], Element]:
    return lambda x: getattr(complex_maths if isinstance(x, Complex) else maths, name)(x)


_root = _real_or_complex("sqrt")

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
    "rsqrt": lambda x: x.like(1) / _root(x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "eq": lambda a, b: a.eq(b),
    "ne": lambda a, b: ~a.eq(b) if isinstance(a, Complex) else a.ne(b),
    "select_n": _select,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "complex": Complex,
    "conj": lambda z: Complex(z.real, -z.imag) if isinstance(z, Complex) else z,
    **{
        name: _real_or_complex(name)
        for name in "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh".split()  # noqa: SIM905
    },
}
_FOR_REALS: dict[str, Callable[..., Element]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "eq_to": lambda a, b: total_order(a).eq(total_order(b)),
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
    "fma": maths.fma,
    "sinpi": maths.sinpi,
    "cospi": maths.cospi,
    "log2": lambda x: maths.log(x, 2),
    **{
        name: getattr(maths, name) for name in ("exp2", "logistic", "asin", "acos", "atan", "atan2")
    },
    **{
        name: functools.partial(maths.by_library, function)
        for name, function in (machine.FROM_LIBM | machine.FROM_SCIPY).items()
    },
}


def each(
    function: Callable[..., Element], translator: Translator, equation: Any, *operands: LazyArray
) -> LazyArray:
    shape = equation.outvars[0].aval.shape
    whole = [operand.walks for operand in operands if operand.shape == shape]

    def fitted(operand: LazyArray) -> Callable[[Index], Element]:
        if operand.shape == shape:
            return operand.at
        if not operand.shape:
            return lambda index: operand.at(())
        repeated = [axis for axis, length in enumerate(shape) if operand.shape[axis] != length]
        source = operand.for_repeats([shape[axis] for axis in repeated])
        return lambda index: source.at(
            tuple(0 if a in repeated else p for a, p in enumerate(index))
        )

    whole += [
        tuple(
            walk if own == length else None
            for walk, own, length in zip(a.walks, a.shape, shape, strict=True)
        )
        for a in operands
        if a.shape and a.shape != shape
    ]
    readers = list(map(fitted, operands))
    return translator.result(
        equation, lambda index: function(*[read(index) for read in readers]), finest(whole)
    )


def _each_real(
    function: Callable[..., Node], translator: Translator, equation: Any, *operands: LazyArray
) -> Any:
    if any(operand.type.startswith("complex") for operand in operands):
        return unsupported(translator, equation, what=f"complex {equation.primitive.name}")
    return each(function, translator, equation, *operands)


def _multiply(translator: Translator, equation: Any, *operands: LazyArray) -> LazyArray:
    type = type_name(equation.outvars[0].aval.dtype)
    return each(lambda a, b: convert(a, type) * convert(b, type), translator, equation, *operands)


def _with_parameters(function: Callable[[Any, Element], Element]) -> Rule:
    return lambda translator, equation, x: each(
        functools.partial(function, equation), translator, equation, x
    )


def _round(equation: Any, x: Node) -> Node:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.apply("rint" if to_even else "round")


def _of_scipy(equation: Any, x: Node) -> Node:
    return maths.by_library(equation.params["name"], *map(x.like, equation.params["order"]), x)


def _bitcast(translator: Translator, equation: Any, x: LazyArray) -> Any:
    target = equation.outvars[0].aval
    if x.shape != target.shape:
        return unsupported(translator, equation, what="bitcast_convert_type between sizes")
    return each(lambda own: own.view(type_name(target.dtype)), translator, equation, x)


RULES: dict[str, Rule] = {
    **{name: functools.partial(each, function) for name, function in _FOR_ANY_NUMBER.items()},
    **{name: functools.partial(_each_real, function) for name, function in _FOR_REALS.items()},
    "mul": _multiply,
    "zeta": written_in_jax(_zeta),
    "polygamma": written_in_jax(_polygamma),
    "integer_pow": _with_parameters(lambda e, x: _integer_power(x, e.params["y"])),
    "convert_element_type": _with_parameters(
        lambda e, x: convert(x, type_name(e.params["new_dtype"]))
    ),
    "scipy_special": _with_parameters(_of_scipy),
    "round": _with_parameters(_round),
    "bitcast_convert_type": _bitcast,
}
