"""Rewriting Equinox's loops and run-time errors, on which diffrax is built, as plain JAX.

Equinox's checkpointed loop has only a reverse rule, though the loop under it has the forward one
that a Jacobian wants. Its errors raise for a whole batch, where only the one fit should get NaN.

`in_plain_jax` runs a jaxpr again under a new trace. Each rule returns an equation's results with a
flag that says whether Equinox would have raised. Where it never could, the flag is Python's
`False`, so that it adds nothing to the trace.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxprs_in_params

from lmjax.core.named_types import AnyArray
from lmjax.tracing.graph import bind, equations_in, operand_shapes
from lmjax.tracing.jaxprs import AnyJaxpr, scanned, walk

# Results, and the flag that says whether an error was raised on the way to them. It is a plain
# pair, since JAX compares its structure across branches, trips and derivative rules.
Outcome = tuple[Sequence[AnyArray], AnyArray]

# These primitives steer Equinox's own `vmap` rules, and do no more than their implementations.
STEERING = frozenset(
    """maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap unvmap_all
    unvmap_any unvmap_max""".split()  # noqa: SIM905
)

# Jitted calls, by their source and their operands' shapes. Each is traced and differentiated once.
_shared_calls: dict[Hashable, Callable[..., Sequence[Array]]] = {}


def has_equinox_forms(jaxpr: AnyJaxpr) -> bool:
    """Return whether a jaxpr has any of Equinox's steering primitives or run-time errors."""
    return any(
        equation.primitive.name in STEERING or _is_raise(equation)
        for equation in equations_in(jaxpr)
    )


def in_plain_jax(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same function of its inputs, with NaN in its results where it would raise."""

    def plain(*operands: Array) -> list[Array]:
        results, failed = _run(closed, operands)
        if failed is False:
            return list(results)

        # The NaN is a factor, so that the derivatives are NaN too.
        spoiler = jnp.where(failed, jnp.nan, 1)
        return [
            result * spoiler if jnp.issubdtype(result.dtype, jnp.inexact) else result
            for result in map(jnp.asarray, results)
        ]

    return jax.make_jaxpr(plain)(*closed.in_avals)


def expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """Return in plain JAX what a primitive made with Equinox does, such as Lineax's solve."""

    def implementation(*operands: Array) -> Sequence[Array]:
        results, _ = _implementation(equation, *operands)
        return results

    return in_plain_jax(jax.make_jaxpr(implementation)(*operand_shapes(equation)))


def _run(closed: AnyJaxpr, operands: Sequence[AnyArray]) -> Outcome:
    """Evaluate a jaxpr by the rules of this module."""
    loop_results: set[Var] = set()
    failed = False

    def apply(equation: JaxprEqn, inputs: list[AnyArray]) -> Sequence[AnyArray]:
        nonlocal failed
        name = equation.primitive.name
        if _is_checkpointed_loop(equation):
            loop_results.update(equation.outvars)
            results, raised = _run(equation.params["call_jaxpr"], inputs)
        elif name == "custom_jvp_call" and _is_identity_after_loop(equation, loop_results):
            results, raised = _run(equation.params["call_jaxpr"], inputs)
        else:
            results, raised = _RULES.get(name, _unchanged)(equation, *inputs)
        failed = _either(failed, raised)
        return results

    # Each call reaches `apply` as one equation, so that its rule decides whether to enter it.
    results = walk(closed, operands, lambda constant: constant, apply, takes_whole=lambda *_: True)
    return results, failed


def _either(first: AnyArray, second: AnyArray) -> AnyArray:
    """Return the logical or of two flags, with no operation if one of them is `False`."""
    if first is False:
        return second
    if second is False:
        return first
    return first | second


def _is_raise(equation: JaxprEqn) -> bool:
    """Return whether an equation is the callback by which Equinox raises an error."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", "") == "equinox._errors"


def _can_raise(equation: JaxprEqn) -> bool:
    """Return whether any jaxpr inside an equation has a run-time error."""
    bodies = jaxprs_in_params(equation.params)
    return any(_is_raise(inner) for body in bodies for inner in equations_in(body))


def _is_checkpointed_loop(equation: JaxprEqn) -> bool:
    """Return whether an equation is the `custom_vjp` that Equinox puts around a loop."""
    if "custom_vjp" not in equation.primitive.name:
        return False
    body = equation.params["call_jaxpr"]
    return any("checkpointed-no-vjp" in str(inner.source_info.name_stack) for inner in body.eqns)


def _is_identity_after_loop(equation: JaxprEqn, loop_results: set[Var]) -> bool:
    """Return whether a `custom_jvp_call` is the identity that follows a checkpointed loop.

    Its rule is slow, and finds only what forward mode already knows.
    """
    body = equation.params["call_jaxpr"].jaxpr
    operand_for = dict(zip(body.invars, equation.invars, strict=True))
    passed_on = [operand_for.get(atom) for atom in body.outvars if isinstance(atom, Var)]
    is_equinox = "equinox" in str(body.debug_info.func_src_info)
    return is_equinox and all(isinstance(atom, Var) and atom in loop_results for atom in passed_on)


def _unchanged(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    return bind(equation, equation.params, *operands), False


def _implementation(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    """Trace a primitive's implementation in place of the primitive."""
    primitive = equation.primitive
    results = primitive.impl(*operands, **equation.params)
    if not primitive.multiple_results:
        results = [results]
    return results, False


def _call(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    return _run(equation.params["jaxpr"], operands)


def _cond(equation: JaxprEqn, index: AnyArray, *operands: AnyArray) -> Outcome:
    """Run a `cond`. If its last branch raises, take the first, and let the index be the flag."""
    branches = equation.params["branches"]
    if any(map(_is_raise, branches[-1].eqns)):
        results, _ = _run(branches[0], operands)
        return results, index != 0
    if not any(has_equinox_forms(branch.jaxpr) for branch in branches):
        return _unchanged(equation, index, *operands)

    plain_branches = [functools.partial(_run, branch) for branch in branches]
    results, failed = lax.switch(index, plain_branches, operands)
    return results, failed if _can_raise(equation) else False


def _while(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    """Run a `while_loop`. If it can raise, it carries the flag, and stops once that is set."""
    params = equation.params
    if params["cond_jaxpr"].out_avals[0].shape:  # it is under the function's own `vmap`
        return _unchanged(equation, *operands)

    can_raise = _can_raise(equation)
    test_const_count = params["cond_nconsts"]
    const_count = test_const_count + params["body_nconsts"]
    test_consts = operands[:test_const_count]
    body_consts = operands[test_const_count:const_count]

    def trip(carry: Outcome) -> Outcome:
        values, _ = carry
        results, raised = _run(params["body_jaxpr"], [*body_consts, *values])
        return results, raised if can_raise else None

    def goes_on(carry: Outcome) -> Array:
        values, failed = carry
        (is_going,), _ = _run(params["cond_jaxpr"], [*test_consts, *values])
        return is_going & ~failed if can_raise else is_going

    # A loop that cannot raise carries None for its flag, since JAX would make an array of `False`.
    initial: Outcome = list(operands[const_count:]), False if can_raise else None
    results, failed = lax.while_loop(goes_on, trip, initial)
    return results, failed if can_raise else False


def _scan(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    """Run a `scan`, which fails if any of its trips does."""

    def run(body: ClosedJaxpr, inputs: list[AnyArray]) -> Outcome:
        results, raised = _run(body, inputs)
        return results, None if raised is False else raised

    results, raised = scanned(equation, operands, run)
    return results, False if raised is None else jnp.any(raised)


def _custom_jvp(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    """Run a `custom_jvp_call`, and keep its rule unless it is one of Equinox's checks."""
    body = equation.params["call_jaxpr"]
    source = str(body.jaxpr.debug_info.func_src_info)
    if source.startswith("_nondifferentiable "):  # an assertion, and otherwise the identity
        return _run(body, operands)
    if "_nextafter.py" in source:  # diffrax calls it a hundred times in a row
        call = _shared_calls.setdefault(
            (source, operand_shapes(equation)),
            jax.jit(functools.partial(bind, equation, equation.params)),
        )
        return call(*operands), False
    if _is_error_if(body):
        return _run(body, operands)
    if not has_equinox_forms(body.jaxpr):
        return _unchanged(equation, *operands)
    return _with_plain_rule(equation, *operands)


def _is_error_if(body: ClosedJaxpr) -> bool:
    """Return whether this is the body of `equinox.error_if`, which has a branch that raises."""
    for equation in body.eqns:
        for branch in equation.params.get("branches", ()):
            if any(map(_is_raise, branch.eqns)):
                return True
    return False


def _with_plain_rule(equation: JaxprEqn, *operands: AnyArray) -> Outcome:
    """Run a `custom_jvp_call` with both its body and its derivative rule in plain JAX."""
    call = jax.custom_jvp(lambda *inputs: _run(equation.params["call_jaxpr"], inputs))

    @call.defjvp
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Outcome, Outcome]:
        original = functools.partial(bind, equation, equation.params)
        closed = jax.make_jaxpr(functools.partial(jax.jvp, original))(primals, tangents)
        results, failed = _run(closed, [*primals, *tangents])
        count = len(equation.outvars)
        return (results[:count], failed), (results[count:], jnp.zeros((), jax.float0))

    results, failed = call(*operands)
    return results, failed if _can_raise(equation) else False


_RULES: dict[str, Callable[..., Outcome]] = {
    **dict.fromkeys(STEERING, _implementation),
    "copy": lambda _, value: ([value], False),
    "jit": _call,
    "remat2": _call,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_jvp_call": _custom_jvp,
}
