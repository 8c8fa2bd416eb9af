"""Attaching the implicit derivative to a solve, alone or in a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lmjax.batch.lanes import lanes
from lmjax.batch.pool import lane_count
from lmjax.derivatives.gate import is_inexact
from lmjax.derivatives.tangent import result_tangents
from lmjax.problem import Inputs, Problem

Solver = Callable[[Inputs], Any]


def with_implicit_derivative(problem: Problem, solver: Solver, per_fit: Inputs | None) -> Solver:
    """`per_fit` marks the leaves that have a row for each fit, and is None for a single fit."""

    @jax.custom_jvp
    def solve(inputs: Inputs) -> Any:
        return solver(inputs)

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
    problem: Problem, per_fit: Inputs | None, result: Any, inputs: Inputs, moving: dict[int, Array]
) -> list[Array]:
    one = functools.partial(result_tangents, problem)
    if per_fit is None:
        return one(result, inputs, moving)
    flags = jax.tree.leaves(per_fit)
    arguments = result, inputs, moving
    marks = jax.tree.broadcast(
        (True, per_fit, {place: flags[place] for place in moving}), arguments
    )
    if jax.default_backend() != "cpu":
        return jax.vmap(one, jax.tree.map(lambda mark: 0 if mark else None, marks))(*arguments)
    return _in_blocks(one, arguments, marks, len(result.status), lane_count(problem))


def _in_blocks(function: Any, arguments: Any, marks: Any, count: int, width: int) -> list[Array]:
    """Map over rows in blocks of lanes. The padding rows count as failed fits."""

    def split(leaf: Array, mark: bool) -> Array | None:
        if not mark:
            return None
        padded = jnp.pad(leaf, [(0, -count % width)] + [(0, 0)] * (leaf.ndim - 1))
        return padded.reshape(-1, width, *leaf.shape[1:])

    # Recomputing a block in cache is faster than keeping its intermediates in memory.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(rows: Any) -> list[Array]:
        merged = jax.tree.map(
            lambda shared, own: shared if own is None else jnp.moveaxis(own, 0, -1), arguments, rows
        )
        found = lanes(function, marks, width, differentiable=True)(*merged)
        return [jnp.moveaxis(leaf, -1, 0) for leaf in found]

    blocks = lax.map(block, jax.tree.map(split, arguments, marks))
    return [leaf.reshape(-1, *leaf.shape[2:])[:count] for leaf in blocks]
