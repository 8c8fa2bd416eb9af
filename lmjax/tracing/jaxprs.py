"""Reading and rewriting jaxprs, the lists of equations in which JAX records a trace.

`walk` is the one interpreter of a jaxpr. Its caller decides what flows along the equations: arrays,
orders of magnitude, sets of inputs, or anything else. `rewritten` changes some of the equations, at
any depth of nesting.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from lmjax.core.named_types import AnyArray, PyTree
from lmjax.tracing.jax_versions import scan_counts

# A `Jaxpr` or a `ClosedJaxpr`. Which of them an equation holds depends on its primitive, and from
# JAX 0.12 they are one class.
AnyJaxpr = Any

# An operand of an equation.
Atom = Var | Literal

# JAX's abstract value, which has the shape and the dtype of an array but not its numbers.
Aval = Any

_Value = TypeVar("_Value")

# The primitives that run one inner jaxpr once, on their own operands.
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def walk(
    closed: AnyJaxpr,
    inputs: Sequence[_Value],
    constant: Callable[[AnyArray], _Value],
    apply: Callable[[JaxprEqn, list[_Value]], Sequence[_Value]],
    takes_whole: Callable[[JaxprEqn, list[_Value]], bool] = lambda equation, operands: False,
) -> list[_Value]:
    """Run a jaxpr on values of the caller's own kind, and return the values of its outputs.

    Args:
        constant: gives the value of a literal, or of an array that the jaxpr closes over.
        apply: gives the values of an equation's results from those of its operands.
        takes_whole: says whether a call goes to `apply` as one equation. Otherwise the walk enters
            the call's body.
    """
    jaxpr = without_consts(closed)
    values = [*map(constant, getattr(closed, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Atom) -> _Value:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        body = body_of(equation)
        operands = list(map(read, equation.invars))
        if body is None or takes_whole(equation, operands):
            results = apply(equation, operands)
        else:
            results = walk(body, operands, constant, apply, takes_whole)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_consts(closed: AnyJaxpr) -> AnyJaxpr:
    """Return the `Jaxpr` inside a `ClosedJaxpr`. A plain `Jaxpr` is returned as it is."""
    return getattr(closed, "jaxpr", closed)


def body_of(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return the jaxpr that a call runs once on its operands, or None for any other equation."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("call_jaxpr", equation.params.get("jaxpr"))


def has_own_derivative(equation: JaxprEqn, operands: object = None) -> bool:
    """Return whether an equation has a custom derivative rule, which its body does not show.

    It ignores `operands`, which let it serve as the `takes_whole` of a walk.
    """
    return equation.primitive.name.startswith("custom_")


def scanned(
    equation: JaxprEqn,
    operands: Sequence[AnyArray],
    run: Callable[[ClosedJaxpr, list[AnyArray]], tuple[Sequence[AnyArray], PyTree]],
) -> tuple[list[AnyArray], PyTree]:
    """Run a `scan` equation, with `run` to evaluate its body.

    Args:
        run: takes the body and its inputs, and returns the body's results and one extra value.

    Returns:
        The results of the equation, and the extra values of all the trips, stacked.
    """
    const_count, carry_count = scan_counts(equation)
    params = equation.params

    def trip(carried: list[AnyArray], rows: list[AnyArray]) -> tuple[list[AnyArray], PyTree]:
        results, extra = run(params["jaxpr"], [*operands[:const_count], *carried, *rows])
        return list(results[:carry_count]), (results[carry_count:], extra)

    initial = list(operands[const_count : const_count + carry_count])
    rows = list(operands[const_count + carry_count :])
    final, (outputs, extras) = lax.scan(trip, initial, rows, params["length"], params["reverse"])
    return [*final, *outputs], extras


def rewritten(value: Any, change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """Return a jaxpr with `change` applied to each of its equations, the innermost first.

    `value` may also be any parameter of an equation. One that holds no jaxpr is returned as it is.
    """
    if isinstance(value, Jaxpr):
        equations = []
        for equation in value.eqns:
            params = {name: rewritten(param, change) for name, param in equation.params.items()}
            equations.append(change(equation.replace(params=params)))
        return value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=rewritten(value.jaxpr, change))
    if type(value) is tuple:
        return tuple(rewritten(item, change) for item in value)
    return value


def as_call(jitted: Callable[..., PyTree], equation: JaxprEqn) -> JaxprEqn:
    """Return an equation that calls `jitted`, with the operands and results of the given one."""
    (call,) = jax.make_jaxpr(jitted)(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
