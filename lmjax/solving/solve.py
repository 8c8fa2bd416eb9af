"""`solve` and `solve_batch`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.inputs.arrays import check_flag
from lmjax.inputs.constraint_args import Constraint
from lmjax.inputs.keywords import Options
from lmjax.kernel.fall_backs import note_fall
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.outcome import Solution
from lmjax.problem.rows import Rows
from lmjax.running.batching import Batching
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.solving.batch_axes import mark_batch
from lmjax.solving.modules import Partition
from lmjax.solving.residual_setup import prepare
from lmjax.solving.with_errors import with_errors
from lmjax.tracing.random_keys import with_keys
from lmjax.tracing.settings import without_waiting


@without_waiting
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
    has_aux: bool = False,
    constraints: Sequence[Constraint] = (),
    errors: bool | str = False,
) -> Solution:
    """Minimise ½Σr², where r = `residual(params, *args)`, by Levenberg-Marquardt.

    A numerical failure does not raise: check `success`.

    Args:
        residual: a function that returns any pytree of real or complex arrays.
        params: the start, any pytree. A start outside the bounds is moved onto them. A jaxlie
            pose stays on its group. Of an Equinox or NNX module, the weights are solved for.
        args: further arguments. Numbers and arrays are traced; other leaves are static.
        bounds: (lower, upper), each a prefix of `params`. None means no bound.
        fixed: a prefix of `params`, true where a parameter keeps its start.
        loss: a robust loss: a name, a function ρ(z), or a `Loss` with a scale and blocks. For a
            loss on each term, pass a prefix of what `residual` returns, with None for squares.
        method: how to step.
        stopping: when to stop.
        history: whether to record each step.
        derivative: how `jax.grad` and its kin see the result. "implicit" is exact,
            "last_point" is the same but also serves a fit that ran out of steps,
            "gauss_newton" puts JᵀJ in place of the Hessian, and `Unrolled(steps)`
            differentiates a fixed number of steps.
        has_aux: whether `residual` returns a pair, the second of which becomes `aux`.
        constraints: limits on functions of `params`. The start need not meet them.
        errors: whether to give `stderr` and `covariance`. True scales them by the reduced
            chi-square. "absolute" is for residuals that are divided by their standard deviations.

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
        constraints=constraints,
    )
    parts = Partition(params)
    function = parts.bind(_without_aux(residual, has_aux))
    solution = _solved(solve_one, errors, function, parts.moving, args, parts.options(options))
    return _completed(
        solution, parts, has_aux and (lambda moving: _aux(parts.bind(residual), moving, *args))
    )


@without_waiting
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
    has_aux: bool = False,
    constraints: Sequence[Constraint] = (),
    errors: bool | str = False,
) -> Solution:
    """What `jax.vmap(solve)` returns, by the tuned path.

    Args:
        residual: as for `solve`.
        params: as for `solve`.
        args: as for `solve`.
        in_axes: as for `jax.vmap(residual)`: one axis for everything, or a tuple with an entry for
            `params` and one for each of `args`, where None marks a shared value. It may also be the
            pair (axes of params, axes of args).
        bounds: as for `solve`. A leaf with one more axis than its parameter has a value for each
            fit along its first axis.
        fixed: as for `solve`, and by fit like `bounds`.
        loss: as for `solve`.
        method: as for `solve`.
        stopping: as for `solve`.
        history: as for `solve`.
        derivative: as for `solve`.
        has_aux: as for `solve`.
        constraints: as for `solve`.
        errors: as for `solve`.
        batching: the devices and the progress bar.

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
        constraints=constraints,
        batching=batching,
    )
    parts = Partition(params)
    marks = functools.partial(mark_batch, in_axes=in_axes)
    function = parts.bind(_without_aux(residual, has_aux))
    run = functools.partial(solve_many, batching=batching)
    solution = _solved(run, errors, function, parts.moving, args, parts.options(options), marks)

    def aux(moving: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(marks(parts.moving, args, Options())[1])
        rows = {
            k: dataclasses.replace(a, dtype=None).on_device()
            for k, a in enumerate(leaves)
            if isinstance(a, Rows)
        }

        def one(own: PyTree, rows: dict[int, Any]) -> PyTree:
            merged = [rows.get(place, leaf) for place, leaf in enumerate(leaves)]
            return _aux(parts.bind(residual), own, *jax.tree.unflatten(tree, merged))

        return jax.vmap(one)(moving, rows)

    return _completed(solution, parts, has_aux and aux)


@faithfully
def _solved(
    run: Callable[[Problem, Inputs], Solution], errors: bool | str, *arguments: Any
) -> Solution:
    note_fall(None)
    setup = functools.partial(prepare, finds_structure=True)(*arguments)
    setup.warn()
    solution = run(with_errors(setup.problem, errors), setup.inputs)
    setup.check(solution.params, solution.success)
    return solution


def _without_aux(residual: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
    check_flag("has_aux", has_aux)
    return functools.partial(_first_of_pair, residual) if has_aux else residual


def _first_of_pair(residual: Callable[..., Any], *arguments: Any) -> PyTree:
    pair = residual(*arguments)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("With has_aux=True, residual must return a pair (residuals, aux).")
    return pair[0]


def _aux(residual: Callable[..., Any], params: PyTree, *args: Any) -> PyTree:
    own = jax.tree.map(lambda a: jnp.asarray(a.copy()) if isinstance(a, np.ndarray) else a, args)
    return residual(params, *with_keys(own))[1]


def _completed(solution: Solution, parts: Partition, aux: Any) -> Solution:
    if parts.is_whole and not aux:
        return solution
    found = solution.params
    return dataclasses.replace(
        solution,
        params=parts.whole(found),
        aux=aux(found) if aux else None,
        stderr=None if solution.stderr is None else parts.whole(solution.stderr),
    )
