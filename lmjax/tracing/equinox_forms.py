"""Equinox's loops and run-time errors, on which diffrax is built, as plain JAX.

Its checkpointed loop has only a reverse rule, though the loop under it has the forward one that a
Jacobian wants. Its errors raise for a whole batch, where one fit should get NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from lmjax.tracing.graph import bind, equations_in, operand_shapes
from lmjax.tracing.jaxprs import scanned, walk

# They steer Equinox's own `vmap` rules, and do no more than their plain implementations.
STEERING = frozenset(
    """maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap unvmap_all
    unvmap_any unvmap_max""".split()  # noqa: SIM905
)
_shared: dict[Any, Callable[..., Any]] = {}  # calls that are traced and differentiated once

Outcome = tuple[Sequence[Any], Any]  # the results, and whether an error was raised on the way


def has_equinox_forms(jaxpr: Any) -> bool:
    return any(e.primitive.name in STEERING or _is_raise(e) for e in equations_in(jaxpr))


def in_plain_jax(closed: Any) -> Any:
    """The same function of its inputs, with NaN in every result where it would have raised."""

    def plain(*operands: Any) -> list[Any]:
        results, failed = _run(closed, operands)
        if failed is False:
            return list(results)
        # A product, so that the derivatives are NaN too.
        spoiler = jnp.where(failed, jnp.nan, 1)
        return [
            a * spoiler if jnp.issubdtype(a.dtype, jnp.inexact) else a
            for a in map(jnp.asarray, results)
        ]

    return jax.make_jaxpr(plain)(*closed.in_avals)


def _is_raise(equation: Any) -> bool:
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", "") == "equinox._errors"


def _can_raise(equation: Any) -> bool:
    inner = core.jaxprs_in_params(equation.params)
    return any(_is_raise(own) for jaxpr in inner for own in equations_in(jaxpr))


def _is_checkpointed_loop(equation: Any) -> bool:
    inner = equation.params["call_jaxpr"].eqns if "custom_vjp" in equation.primitive.name else ()
    return any("checkpointed-no-vjp" in str(own.source_info.name_stack) for own in inner)


def _either(first: Any, second: Any) -> Any:
    return second if first is False else first if second is False else first | second


def _run(closed: Any, operands: Sequence[Any]) -> Outcome:
    of_loops, failed = set[Any](), [False]

    def apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if is_loop := _is_checkpointed_loop(equation):
            of_loops.update(equation.outvars)
        if is_loop or name == "custom_jvp_call" and _only_tidies(equation, of_loops):
            results, raised = _run(equation.params["call_jaxpr"], inputs)
        else:
            results, raised = _RULES.get(name, _unchanged)(equation, *inputs)
        failed[0] = _either(failed[0], raised)
        return results

    return walk(closed, operands, lambda a: a, apply, lambda *_: True), failed[0]


def _only_tidies(equation: Any, of_loops: set[Any]) -> bool:
    """The identity after a checkpointed loop, whose slow rule finds what forward mode knows."""
    body = equation.params["call_jaxpr"].jaxpr
    sources = dict(zip(body.invars, equation.invars, strict=True))
    passed = [sources.get(atom) for atom in body.outvars if isinstance(atom, core.Var)]
    is_equinox = "equinox" in str(body.debug_info.func_src_info)
    return is_equinox and all(isinstance(atom, core.Var) and atom in of_loops for atom in passed)


def _unchanged(equation: Any, *operands: Any) -> Outcome:
    return bind(equation, equation.params, *operands), False


def _implementation(equation: Any, *operands: Any) -> Outcome:
    primitive = equation.primitive
    results = primitive.impl(*operands, **equation.params)
    return results if primitive.multiple_results else [results], False


def _cond(equation: Any, index: Any, *operands: Any) -> Outcome:
    branches = equation.params["branches"]
    if any(map(_is_raise, branches[-1].eqns)):
        return _run(branches[0], operands)[0], index != 0
    if not any(has_equinox_forms(branch.jaxpr) for branch in branches):
        return _unchanged(equation, index, *operands)
    results, failed = lax.switch(index, [functools.partial(_run, b) for b in branches], operands)
    return results, failed if _can_raise(equation) else False


def _while(equation: Any, *operands: Any) -> Outcome:
    params, can_raise = equation.params, _can_raise(equation)
    tests, both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    if params["cond_jaxpr"].out_avals[0].shape:  # under the function's own `vmap`
        return _unchanged(equation, *operands)

    def trip(carry: Outcome) -> Outcome:
        results, raised = _run(params["body_jaxpr"], [*operands[tests:both], *carry[0]])
        return results, raised if can_raise else None

    def goes_on(carry: Outcome) -> Any:
        (going,), _ = _run(params["cond_jaxpr"], [*operands[:tests], *carry[0]])
        return going & ~carry[1] if can_raise else going

    first: Any = [*operands[both:]], False if can_raise else None
    lasts, failed = lax.while_loop(goes_on, trip, first)
    return lasts, failed if can_raise else False


def _scan(equation: Any, *operands: Any) -> Outcome:
    def run(body: Any, inputs: list[Any]) -> Outcome:
        results, raised = _run(body, inputs)
        return results, None if raised is False else raised

    results, raised = scanned(equation, operands, run)
    return results, False if raised is None else jnp.any(raised)


def _custom_jvp(equation: Any, *operands: Any) -> Outcome:
    body = equation.params["call_jaxpr"]
    source = str(body.jaxpr.debug_info.func_src_info)
    if source.startswith("_nondifferentiable "):  # an assertion, and otherwise the identity
        return _run(body, operands)
    if "_nextafter.py" in source:  # diffrax calls it a hundred times in a row
        call = _shared.setdefault(
            (source, operand_shapes(equation)),
            jax.jit(functools.partial(bind, equation, equation.params)),
        )
        return call(*operands), False
    branches = (branch for own in body.eqns for branch in own.params.get("branches", ()))
    if any(_is_raise(own) for branch in branches for own in branch.eqns):  # `error_if` itself
        return _run(body, operands)
    if not has_equinox_forms(body.jaxpr):
        return _unchanged(equation, *operands)
    return _with_plain_rule(equation, *operands)


def _with_plain_rule(equation: Any, *operands: Any) -> Outcome:
    call = jax.custom_jvp(lambda *own: _run(equation.params["call_jaxpr"], own))

    @call.defjvp
    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Outcome, Outcome]:
        whole, count = functools.partial(bind, equation, equation.params), len(equation.outvars)
        closed = jax.make_jaxpr(functools.partial(jax.jvp, whole))(primals, tangents)
        results, failed = _run(closed, [*primals, *tangents])
        return (results[:count], failed), (results[count:], jnp.zeros((), jax.float0))

    results, failed = call(*operands)
    return results, failed if _can_raise(equation) else False


def expanded(equation: Any) -> Any:
    """What a primitive that was made with Equinox does, such as Lineax's solve."""
    implementation = functools.partial(_implementation, equation)
    return in_plain_jax(
        jax.make_jaxpr(lambda *own: implementation(*own)[0])(*operand_shapes(equation))
    )


_RULES: dict[str, Callable[..., Outcome]] = {
    **dict.fromkeys(STEERING, _implementation),
    "copy": lambda _, value: ([value], False),
    "jit": lambda equation, *operands: _run(equation.params["jaxpr"], operands),
    "remat2": lambda equation, *operands: _run(equation.params["jaxpr"], operands),
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_jvp_call": _custom_jvp,
}
