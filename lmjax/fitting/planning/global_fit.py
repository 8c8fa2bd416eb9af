"""Running a batch of curves that share some parameters as one solve."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.status import Status
from lmjax.fitting.cost.global_problem import GlobalProblem
from lmjax.fitting.lowering.cache import Prepared
from lmjax.fitting.parameters.model_tracing import named_layout
from lmjax.fitting.planning.repeats import on_device
from lmjax.fitting.result import Fit
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.rows import Rows, mark_rows
from lmjax.running.dispatch import solve_one


def fit_shared(prepared: Prepared, shared: Sequence[str]) -> Fit:
    if not prepared.batch or set(shared) == set(prepared.problem.names):
        raise ValueError(
            "shared needs a batch of curves, and one parameter at least that is not shared. To "
            "share them all, fit the curves as one."
        )
    if prepared.batching and (prepared.batching.mesh or prepared.batching.progress):
        warn_caller("A global fit is one solve, so batching applies only to the search for starts.")
    problem, curves = _global_problem(prepared, shared), on_device(prepared)[0]
    check_feasible(problem.curve)
    fields = {
        field: _by_scalar(problem, field, getattr(prepared.inputs, field), getattr(curves, field))
        for field in ("start", "lower", "upper", "fixed")
    }
    result = solve_one(problem, Inputs(data=curves, limits=curves.limits, **fields))
    if curves.data.mask is None and curves.data.sigma is None:
        return result
    return _without_empty_curves(problem, result, curves)


def _global_problem(prepared: Prepared, shared: Sequence[str]) -> GlobalProblem:
    curve, method = prepared.problem, prepared.problem.settings.method
    shapes = tuple(
        () if name in shared else (math.prod(prepared.batch),)
        for name, own in zip(curve.names, curve.layout.shapes, strict=True)
        for _ in range(math.prod(own))
    )
    scaling = "decaying" if method.scaling == "auto" else method.scaling
    whole = curve.settings._replace(method=dataclasses.replace(method, scaling=scaling), loss=None)
    each = curve.settings._replace(method=dataclasses.replace(method, linear_solver="cholesky"))
    return GlobalProblem(
        named_layout(shapes, curve.layout.dtype),
        curve.function,
        jacobian=None,
        settings=whole,
        curve=dataclasses.replace(curve, settings=each),
        per_fit=tuple(jax.tree.leaves(mark_rows(prepared.inputs))),
        batch=prepared.batch,
        shared=tuple(name for name in curve.names if name in shared),
    )


def _by_scalar(problem: GlobalProblem, field: str, marks: Any, leaves: Any) -> Any:
    """A leaf for each scalar. Shared starts are averaged over the curves."""
    curve, scalars = problem.curve, list[Any]()
    named = zip(curve.names, curve.layout.shapes, marks or (), leaves or (), strict=False)
    for name, own, mark, leaf in named:
        if name in problem.shared and isinstance(mark, Rows):
            if field != "start":
                raise ValueError(
                    "The bounds and the fixed flag of a shared parameter must be scalars."
                )
            leaf = jnp.mean(leaf, axis=0)
        if own and leaf is not None:
            leaf = jnp.broadcast_to(leaf, leaf.shape[:-1] + own)
            scalars += [leaf[..., k] for k in range(math.prod(own))]
        else:
            scalars += [leaf] * math.prod(own)
    return tuple(scalars) or None


@jax.jit(static_argnums=0)
def _without_empty_curves(problem: GlobalProblem, fit: Fit, curves: Inputs) -> Fit:
    """A curve with no points has no values of its own, and has not been fitted."""
    axes = jax.tree.unflatten(
        jax.tree.structure(curves), [0 if f else None for f in problem.per_fit]
    )
    counts = jax.vmap(problem.curve.point_count, (axes.data,))(curves.data)
    is_empty = (counts == 0).reshape(problem.batch)

    def own(name: str, value: Array) -> Array:
        empty = is_empty.reshape(is_empty.shape + (1,) * (value.ndim - is_empty.ndim))
        return value if name in fit.shared else jnp.where(empty, jnp.nan, value)

    return dataclasses.replace(
        fit,
        _values=tuple(map(own, fit.names, fit._values)),
        status=jnp.where(is_empty, Status.SKIPPED.value, fit.status),
        success=fit.success & ~is_empty,
    )
