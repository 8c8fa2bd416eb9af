"""Stand-ins for those C functions that a GPU lacks and that everyday models need."""

import functools
import math
from collections.abc import Callable
from typing import Any

from numpy.polynomial import chebyshev

from lmjax.kernel import maths
from lmjax.kernel.assembly import Module
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.machine import SYMBOL_PREFIX, Target
from lmjax.kernel.nodes import Node, NodeGraph, UnsupportedError, minimum, where
from lmjax.kernel.storage import Storage

_MAX_ANGLE = 1e14  # beyond this the result is NaN; doubles there are a degree apart
_ERFC_CENTRE, _ERFC_DEGREE = 3.75, 24  # after Shepherd and Laframboise (1981)
_ERFC_REACH = 28.0  # where it has underflowed
_ERF_TERMS = 14  # of the series, below ½


@functools.cache
def _erfc_coefficients() -> list[float]:
    """Of (1 + 2x) exp(x²) erfc(x), in t = (x - c) / (x + c)."""
    from scipy.special import erfcx

    def scaled(t: Any) -> Any:
        x = _ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _ERFC_DEGREE)).tolist()


def _erfc(x: Node) -> Node:
    size = minimum(abs(x), _ERFC_REACH)
    fade = maths.exp(-size * size, maths.fma(-size, size, size * size))
    scaled = maths.series((size - _ERFC_CENTRE) / (size + _ERFC_CENTRE), _erfc_coefficients())
    tail = fade * scaled / (1 + 2 * size)
    return where(x < 0, 2 - tail, tail)


def _erf(x: Node) -> Node:
    terms = [(-1) ** k / math.factorial(k) / (k + 0.5) / math.pi**0.5 for k in range(_ERF_TERMS)]
    return where(abs(x) < 0.5, x * maths.series(x * x, terms), maths.copysign(1 - _erfc(abs(x)), x))


def _of_angle(name: str, x: Node) -> Node:
    return where(abs(x) < _MAX_ANGLE, maths.NEAR_ZERO[name](x), math.nan)


def _fmod(a: Node, b: Node) -> Node:
    value, is_exact = maths.short_remainder(a, b)
    return where(abs(a) < abs(b), a, where(is_exact, value, math.nan))


_SUBSTITUTES: dict[str, Callable[..., Node]] = {
    "erf": _erf,
    "erfc": _erfc,
    "fmod": _fmod,
    **{name: functools.partial(_of_angle, name) for name in maths.NEAR_ZERO},
}


def define_substitutes(module: Module, target: Target) -> None:
    for symbol in [symbol for symbol in module.declarations if symbol.startswith(SYMBOL_PREFIX)]:
        name, graph = symbol.removeprefix(SYMBOL_PREFIX), NodeGraph()
        if name not in _SUBSTITUTES:
            raise UnsupportedError(f"{name} on a GPU")
        with module.function(symbol, "double", *["double"] * (1 + (name == "fmod"))) as (
            code,
            values,
        ):
            emitter = Emitter(Storage(code, values[0], target, 1), lambda: code.constant(1, "i1"))
            operands = [graph.node("operand", "float64", data=k) for k in range(len(values))]
            emitter.known.update(zip(operands, values, strict=True))
            emitter.emit([result := _SUBSTITUTES[name](*operands)])
            code.lines.append(f"ret {emitter.known[result]}")
