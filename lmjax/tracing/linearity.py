"""Which inputs of a graph it is linear in."""

import functools
import operator
from typing import Any

from lmjax.tracing.graph import Graph
from lmjax.tracing.walking import has_own_derivative, walk

_LINEAR = frozenset(
    """add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice fft gather imag neg pad real reduce_sum reshape rev select_n slice split squeeze
    stack sub transpose unstack""".split()  # noqa: SIM905
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


@functools.lru_cache(maxsize=64)
def jointly_linear(
    graph: Graph, first: int, count: int, allowed: tuple[bool, ...] = ()
) -> tuple[bool, ...]:
    """Among `count` inputs from place `first`, or the `allowed`, some in which it is linear."""
    clashes = [0] * count  # for each, the bits of the inputs that it is multiplied with

    def clash(left: int, right: int) -> None:
        for place in range(count):
            clashes[place] |= right * (left >> place & 1) | left * (right >> place & 1)

    def apply(equation: Any, operands: list[int]) -> list[int]:
        name, every = equation.primitive.name, functools.reduce(operator.or_, operands, 0)
        if name in _PRODUCTS:
            clash(*operands)
        elif name == "div":
            clash(every, operands[1])
        elif name not in _LINEAR:
            clash(every, every)
        return [every] * len(equation.outvars)

    places = range(-first, len(graph.jaxpr.invars) - first)
    sources = [1 << place if 0 <= place < count else 0 for place in places]
    walk(graph.jaxpr, sources, lambda _: 0, apply, has_own_derivative)
    chosen = 0
    for place in range(count):
        if (not allowed or allowed[place]) and not clashes[place] & (chosen | 1 << place):
            chosen |= 1 << place
    return tuple(bool(chosen >> place & 1) for place in range(count))
