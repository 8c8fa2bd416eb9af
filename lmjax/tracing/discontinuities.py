"""Whether rounding the data could make a function jump, as it can make x <= 0.3 true."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmjax.tracing.graph import Graph
from lmjax.tracing.walking import walk

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne", "eq_to", "le_to", "lt_to"})
_JUMPS = _COMPARISONS | {"ceil", "floor", "rem", "round", "sign"}


class _Sources(NamedTuple):
    has_parameters: bool = False
    has_data: bool = False
    is_plain_data: bool = False  # as given, with no arithmetic on it


@functools.lru_cache(maxsize=64)
def has_jump_in_data(graph: Graph, parameter_count: int, data_count: int) -> bool:
    """Its last inputs are so many arrays of parameters, and then of data.

    A jump that moves with a parameter is left out, since a fit finds its own side of each point.
    """
    jumps = []

    def apply(equation: Any, operands: list[_Sources]) -> list[_Sources]:
        result = _Sources(
            any(operand.has_parameters for operand in operands),
            any(operand.has_data for operand in operands),
        )
        if result.has_data and not result.has_parameters and _may_jump(equation, operands):
            jumps.append(equation)
        return [result] * len(equation.outvars)

    constant_count = len(graph.jaxpr.invars) - parameter_count - data_count
    inputs = [_Sources()] * constant_count + [_Sources(has_parameters=True)] * parameter_count
    inputs += [_Sources(has_data=True, is_plain_data=True)] * data_count
    walk(graph.jaxpr, inputs, lambda _: _Sources(), apply)
    return bool(jumps)


def _may_jump(equation: Any, operands: list[_Sources]) -> bool:
    """Rounding keeps the sign of a number, so a comparison of the data with zero is safe."""
    is_to_integer = jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)
    is_jump = is_to_integer or equation.primitive.name in _JUMPS
    if not is_jump or equation.invars[0].aval.dtype != np.float32:
        return False
    has_zero = any(isinstance(atom, core.Literal) and atom.val == 0 for atom in equation.invars)
    return not (has_zero and any(operand.is_plain_data for operand in operands))
