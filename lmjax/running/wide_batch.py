"""The layout of a batch for each back end."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import run_stages
from lmjax.running import pool


def solve_wide(problem: Problem, inputs: Inputs, per_fit: Inputs, count: Any) -> Any:
    """The accelerator plan: all fits side by side. Rows past `count` repeat the last one."""

    def padded(leaf: jax.Array, flag: bool) -> jax.Array:
        return leaf[jnp.minimum(jnp.arange(len(leaf)), count - 1)] if flag else leaf

    axes = jax.tree.map(lambda flag: 0 if flag else None, per_fit)
    return jax.vmap(lambda one: run_stages(problem, choose_stages(problem, True), one), (axes,))(
        jax.tree.map(padded, inputs, per_fit)
    )


def solve_anywhere(problem: Problem, inputs: Inputs, per_fit: Inputs, count: int) -> Any:
    """Both plans are traced, and the one for the platform is kept when it is lowered."""
    return lax.platform_dependent(
        inputs,
        cpu=lambda rows: pool.solve_rows(problem, rows, per_fit, count),
        default=lambda rows: solve_wide(problem, rows, per_fit, count),
    )
