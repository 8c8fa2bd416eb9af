"""Tracing the caller's function, with a cache and with errors that name the fix."""

import functools
import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from lmjax.linear.base import PyTree
from lmjax.tracing.equinox_forms import has_equinox_forms, in_plain_jax
from lmjax.tracing.graph import Graph, equations_in
from lmjax.tracing.interning import intern
from lmjax.tracing.latest_used import LatestUsed
from lmjax.tracing.numpy_calls import check_trace, numpy_uses, refusal
from lmjax.tracing.tracers import is_traced
from lmjax.tracing.watch import held_lightly, state_of

_CACHE_SIZE = 64


class Traced(NamedTuple):
    graph: Graph
    consts: tuple[Array, ...]  # what the function closed over, tracers included
    unchecked: list[bool]  # not empty while a trace through NumPy is yet to be checked

    def check(self, name: str, itself: Callable[..., Any], values: Any) -> None:
        """Once, against the function. `values` are the consts, the start and the data, or None."""
        if values is None:
            return
        consts, start, data = values
        with jax.core.eval_context():
            by_trace = functools.partial(self.graph, consts)
            check_trace(
                name, lambda point: by_trace(point, data), lambda point: itself(point, data), start
            )
        self.unchecked.clear()


_traces = LatestUsed[Callable[[], Traced]](_CACHE_SIZE)


def trace(
    function: Callable[..., Any],
    signature: Hashable,
    prepare: Callable[[], tuple[Callable[..., PyTree], tuple[PyTree, ...]]],
    reads: tuple[Any, ...] = (),
) -> Traced:
    """Trace `function`, unless one in the same state was traced for this signature.

    `prepare` returns a wrapper that calls `function`, and the shapes of its arguments.
    `reads` are static objects that the wrapper passes on.
    """
    signature = signature, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    state = state_of(function, *reads)
    if state and (recall := _traces.get((state, signature))):
        return recall()
    graph, consts, unchecked = traced = _trace(function, *prepare())
    # A function may count its calls, so it is the state after the trace that will be met again.
    if not any(map(is_traced, consts)) and (state := state and state_of(function, *reads)):
        held = list(map(held_lightly, consts))
        _traces.put((state, signature), lambda: Traced(graph, tuple(c() for c in held), unchecked))
    return traced


def _trace(function: Any, wrapper: Callable[..., PyTree], shapes: tuple[PyTree, ...]) -> Traced:
    name = getattr(function, "__name__", type(function).__name__)
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    slips, uses = list[str](), list[bool]()
    token = numpy_uses.set(uses)
    try:
        with (
            jax.default_matmul_precision(precision or "highest"),
            np.errstate(under="call", over="call", call=lambda kind, _: slips.append(kind)),
        ):
            closed, output = jax.make_jaxpr(wrapper, return_shape=True)(*shapes)
    except jax.errors.JAXTypeError as error:
        raise refusal(function, error) from error
    finally:
        numpy_uses.reset(token)
    if slips and _has_lost_a_factor(closed):
        raise ValueError(
            f"{name} has a constant that is outside the range of float32. Combine constants in "
            "Python first, change the units, or use float64: "
            "jax.config.update('jax_enable_x64', True)."
        )
    if "equinox" in sys.modules and has_equinox_forms(closed.jaxpr):
        closed = in_plain_jax(closed)
    # While JAX's own form of a NumPy array lives, it stands for that array, stale or not.
    consts: Any = (
        const if isinstance(const, Array) else np.array(const) for const in closed.consts
    )
    return Traced(intern(closed.jaxpr, output), tuple(consts), uses)


def _has_lost_a_factor(closed: Any) -> bool:
    """A tiny guard in a sum does no harm as zero. In a product, it takes a whole term with it."""
    factors = [const for const in closed.consts if isinstance(const, np.ndarray)] + [
        np.asarray(atom.val)
        for equation in equations_in(closed.jaxpr)
        for atom in equation.invars
        if equation.primitive.name in ("mul", "div") and isinstance(atom, core.Literal)
    ]
    limits = np.finfo(np.float32)
    sizes = (
        np.abs(factor).max() for factor in factors if factor.dtype == np.float32 and factor.size
    )
    return any(size < limits.tiny or size > limits.max for size in sizes)
