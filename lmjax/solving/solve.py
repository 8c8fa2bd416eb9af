"""`solve` and `solve_batch`."""

import functools
from collections.abc import Callable
from typing import Any

from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.inputs.keywords import Options
from lmjax.linear.base import PyTree
from lmjax.problem.outcome import Solution
from lmjax.running.batching import Batching
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.solving.batch_axes import mark_batch
from lmjax.solving.residual_setup import prepare
from lmjax.tracing.settings import with_own_settings


@with_own_settings
def solve(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Any = None,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
) -> Solution:
    """Minimise ½Σr², where r = `residual(params, *args)`, by Levenberg-Marquardt.

    A numerical failure does not raise: check `success`.

    Args:
        residual: a `jax.numpy` function that returns any pytree of real or complex arrays.
        params: the start, any pytree. A start outside the bounds is moved onto them.
        args: further arguments. Numbers and arrays are traced; other leaves are static.
        bounds: (lower, upper), each a prefix of `params`. None means no bound.
        fixed: a prefix of `params`, true where a parameter keeps its start.
        loss: a robust loss: a name, a function ρ(z), or a `Loss` with a scale and blocks.
        method: how to step.
        stopping: when to stop.
        history: whether to record each step.
        derivative: how `jax.grad` and its kin see the result. "implicit" is exact,
            "gauss_newton" puts JᵀJ in place of the Hessian, and `Unrolled(steps)`
            differentiates a fixed number of steps.

    >>> import jax.numpy as jnp
    >>> solution = solve(lambda p: jnp.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]]), [-1.2, 1.0])
    >>> bool(solution.success), [round(float(p), 4) for p in solution.params]
    (True, [1.0, 1.0])
    """
    options = Options(
        bounds=bounds,
        fixed=fixed,
        loss=loss,
        method=method,
        stopping=stopping,
        history=history,
        derivative=derivative,
    )
    return solve_one(*prepare(residual, params, args, options))


@with_own_settings
def solve_batch(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = 0,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Any = None,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
    batching: Batching | None = None,
) -> Solution:
    """What `jax.vmap(solve)` returns, by the tuned path.

    `in_axes` is as for `jax.vmap(residual)`: one axis for everything, or a tuple with an
    entry for `params` and one for each of `args`, where None marks a shared value. It may
    also be the pair (axes of params, axes of args). A leaf of `bounds` or `fixed` with one
    more axis than its parameter has a value for each fit along its first axis.

    >>> import jax.numpy as jnp
    >>> roots = solve_batch(lambda p, a: p**2 - a, 1.0, (jnp.array([4.0, 9.0]),), in_axes=(None, 0))
    >>> [round(float(p), 4) for p in roots.params]
    [2.0, 3.0]
    """
    options = Options(
        bounds=bounds,
        fixed=fixed,
        loss=loss,
        method=method,
        stopping=stopping,
        history=history,
        derivative=derivative,
        batching=batching,
    )
    marks = functools.partial(mark_batch, in_axes=in_axes)
    return solve_many(*prepare(residual, params, args, options, marks), batching)
