"""The one walk through a jaxpr, for all that read one with values of their own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend import core

_Value = TypeVar("_Value")
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def body_of(equation: Any) -> Any:
    """The jaxpr that a call runs once on its own operands, or None for any other equation."""
    params = equation.params
    return (
        params.get("call_jaxpr", params.get("jaxpr")) if equation.primitive.name in _CALLS else None
    )


def walk(
    closed: Any,
    inputs: Sequence[_Value],
    constant: Callable[[Any], _Value],
    apply: Callable[[Any, list[_Value]], Sequence[_Value]],
    takes_whole: Callable[[Any, list[_Value]], bool] = lambda equation, operands: False,
) -> list[_Value]:
    """`apply` meets each equation in turn. A call is entered, unless it `takes_whole` that one."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = [*map(constant, getattr(closed, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Any) -> _Value:
        return constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        body, operands = body_of(equation), list(map(read, equation.invars))
        if body is None or takes_whole(equation, operands):
            results = apply(equation, operands)
        else:
            results = walk(body, operands, constant, apply, takes_whole)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def has_own_derivative(equation: Any, operands: object = None) -> bool:
    return bool(equation.primitive.name.startswith("custom_"))
