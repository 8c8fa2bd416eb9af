"""The one walk through a jaxpr, for all that read one with values of their own.

Changing some equations of a jaxpr, at any depth.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core

from lmjax.tracing.jax_versions import scan_counts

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


def scanned(
    equation: Any, operands: Sequence[Any], run: Callable[[Any, list[Any]], tuple[Any, Any]]
) -> tuple[list[Any], Any]:
    """A `scan` with its body evaluated by `run`, and what else that gave on each trip, stacked."""
    constants, carries = scan_counts(equation)
    params = equation.params

    def trip(carried: list[Any], rows: list[Any]) -> tuple[Any, Any]:
        results, extra = run(params["jaxpr"], [*operands[:constants], *carried, *rows])
        return list(results[:carries]), (results[carries:], extra)

    firsts = list(operands[constants : constants + carries])
    rows = list(operands[constants + carries :])
    lasts, (outputs, extras) = lax.scan(trip, firsts, rows, params["length"], params["reverse"])
    return [*lasts, *outputs], extras


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """`value` is a jaxpr, or any parameter of an equation. `change` maps equation to equation."""
    if isinstance(value, core.Jaxpr):
        inner = (
            e.replace(params={name: rewritten(own, change) for name, own in e.params.items()})
            for e in value.eqns
        )
        return value.replace(eqns=list(map(change, inner)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=rewritten(value.jaxpr, change))
    return tuple(rewritten(own, change) for own in value) if type(value) is tuple else value


def as_call(jitted: Callable[..., Any], equation: Any) -> Any:
    """An equation that calls this function in place of the given one."""
    (call,) = jax.make_jaxpr(jitted)(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
