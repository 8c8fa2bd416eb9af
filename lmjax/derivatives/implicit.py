"""Attaching the implicit derivative to a solve, alone or in a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lmjax.derivatives.gate import is_inexact
from lmjax.derivatives.tangent import result_tangents
from lmjax.linear import unrolled
from lmjax.mapping.blocks import map_rows
from lmjax.problem.description import Inputs, Problem
from lmjax.tracing.settings import with_own_settings

_LANES, _MAX_LANE_BYTES = 32, 2**18  # a block should stay in the cache

Solver = Callable[[Inputs], Any]
Flags = tuple[bool, ...]  # for each leaf of the inputs


def with_implicit_derivative(problem: Problem, solver: Solver, per_fit: Flags | None) -> Solver:
    """`per_fit` marks the leaves that have a row for each fit, and is None for a single fit."""

    @jax.custom_jvp
    def solve(inputs: Inputs) -> Any:
        return solver(inputs)

    @with_own_settings
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        result = solve(*primals)  # through the rule again, which gives the higher orders
        moving = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }
        found = iter(_tangents(problem, per_fit, result, primals[0], moving))
        return result, jax.tree.map(
            lambda leaf: next(found) if is_inexact(leaf) else np.zeros(leaf.shape, jax.float0),
            result,
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


@jax.jit(static_argnums=(0, 1))
def _tangents(
    problem: Problem, per_fit: Flags | None, result: Any, inputs: Inputs, moving: dict[int, Array]
) -> list[Array]:
    one = functools.partial(result_tangents, problem)
    if per_fit is None:
        return one(result, inputs, moving)
    rows = jax.tree.unflatten(jax.tree.structure(inputs), per_fit)
    marks = True, rows, {place: per_fit[place] for place in moving}
    return map_rows(one, (result, inputs, moving), marks, _lane_count(problem))


def _lane_count(problem: Problem) -> int:
    size = problem.layout.size
    lane_bytes = problem.residual_count * (size + 2) * problem.layout.dtype.itemsize
    return 1 if size > unrolled.MAX_SIZE or lane_bytes > _MAX_LANE_BYTES else _LANES
