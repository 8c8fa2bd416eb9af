"""`solve` and `solve_batch`.

Finding which arguments of `solve_batch` have a row for each fit.

A problem of `solve` that reports its errors.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.losses import Influence
from lmjax.core.manifolds import is_group
from lmjax.core.named_types import PyTree
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.core.state import State
from lmjax.inputs import arrays
from lmjax.inputs.arrays import check_flag
from lmjax.inputs.constraint_args import Constraint
from lmjax.inputs.keywords import Options
from lmjax.inputs.residual_args import expand_prefix
from lmjax.kernel.availability import note_fall
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.feasibility import check_fits
from lmjax.problem.linearisation import finish_errors, inverse_at, variance_factor
from lmjax.problem.outcome import Solution
from lmjax.problem.refusals import TERM_LOSSES, check_compatible
from lmjax.problem.rows import Rows
from lmjax.problem.terms import LossOfEachTerm
from lmjax.running.batching import Batching
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.solving.modules import Partition
from lmjax.solving.residual_setup import prepare
from lmjax.tracing.jax_modes import as_words, is_key, with_keys, without_waiting


def mark_batch(
    params: PyTree, args: tuple[Any, ...], options: Options, in_axes: Any
) -> tuple[PyTree, tuple[Any, ...], Options]:
    """The same arguments, with `Rows` for the leaves that differ from fit to fit."""
    (params, *mapped), count = _map_axes((params, *args), in_axes)
    bounds = options.bounds
    if isinstance(bounds, tuple | list):
        bounds = tuple(_rows_by_rank(side, params, count, "bounds") for side in bounds)
    fixed = _rows_by_rank(options.fixed, params, count, "fixed")
    return params, tuple(mapped), dataclasses.replace(options, bounds=bounds, fixed=fixed)


def _map_axes(arguments: tuple[Any, ...], in_axes: Any) -> tuple[tuple[Any, ...], int]:
    """The arguments with `Rows` for their mapped leaves, and the number of fits."""
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    if isinstance(in_axes, tuple) and len(in_axes) == 2:
        is_nested = isinstance(in_axes[1], tuple) and len(in_axes[1]) == len(arguments) - 1
        if len(arguments) != 2 or (is_nested and not isinstance(arguments[1], tuple)):
            rest = in_axes[1] if isinstance(in_axes[1], tuple) else in_axes[1:] * len(arguments[1:])
            in_axes = (in_axes[0], *rest)
    axes = expand_prefix(in_axes, arguments, "in_axes", "(params, *args)")
    paths, tree = jax.tree.flatten_with_path(arguments)
    leaves, counts = [], {}
    for (path, leaf), axis in zip(paths, axes, strict=True):
        if axis is not None and not (isinstance(leaf, str) or callable(leaf)):
            name = ("params" if path[0].idx == 0 else f"args[{path[0].idx - 1}]") + (
                jax.tree_util.keystr(path[1:])
            )
            if is_key(leaf) and leaf.ndim:
                leaf = as_words(jnp.moveaxis(leaf, axis, 0))
                leaf = leaf._replace(words=(rows := _rows(leaf.words, 0, name)))
            else:
                leaf = rows = _rows(arrays.as_array(leaf, name), axis, name)
            counts[name] = rows.batch[0]
        leaves.append(leaf)
    if len(set(counts.values())) != 1 or 0 in counts.values():
        raise ValueError(
            f"in_axes must map at least one array, and all to the same non-zero length, but "
            f"the lengths are {counts}. Use None in in_axes for a value that all fits share."
        )
    return jax.tree.unflatten(tree, leaves), next(iter(counts.values()))


def _rows(array: Any, axis: int, name: str) -> Rows:
    if not -len(array.shape) <= axis < len(array.shape):
        raise ValueError(
            f"in_axes maps axis {axis} of {name}, which has shape {array.shape}. Use None in "
            "in_axes for a value that all fits share."
        )
    if axis != 0:
        array = (jnp if isinstance(array, jax.Array) else np).moveaxis(array, axis, 0)
    return Rows(array, tuple(array.shape[:1]), tuple(array.shape[1:]), array.dtype)


def _rows_by_rank(prefix: PyTree, params: PyTree, count: int, argument: str) -> PyTree:
    leaves, tree = jax.tree.flatten(params)
    is_one_array = jax.tree_util.treedef_is_leaf(tree)
    values = [prefix] if is_one_array else expand_prefix(prefix, params, argument, "params")

    def convert(value: Any, leaf: Any) -> Any:
        if value is None:
            return None
        array = arrays.as_array(value, argument)
        rank = len(leaf.row_shape) if isinstance(leaf, Rows) else np.ndim(leaf)
        if len(array.shape) <= rank:
            return array
        if array.shape[0] != count:
            raise ValueError(f"{argument} has {array.shape[0]} rows, but there are {count} fits.")
        return _rows(array, 0, argument)

    return None if prefix is None else jax.tree.unflatten(tree, map(convert, values, leaves))


def with_errors(problem: ResidualProblem, errors: bool | str) -> ResidualProblem:
    if (
        isinstance(errors, str)
        and errors != "absolute"
        or not isinstance(errors, str | bool | np.bool_)
    ):
        raise ValueError(f"errors must be False, True or 'absolute', not {errors!r}.")
    if not errors:
        return problem
    check_compatible(
        {TERM_LOSSES: isinstance(problem.settings.loss, LossOfEachTerm), "errors": True}
    )
    size, rows = (
        problem.layout.size,
        problem.chunking.size if problem.chunking else problem.residual_count,
    )
    check_fits(
        (rows + size) * size * problem.layout.dtype.itemsize,
        f"The covariance of {size:,} parameters",
        "Leave errors=False. For a few blocks of it, use lmjax.sparse.covariance.",
    )
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return ProblemWithErrors(**fields, known_noise=errors == "absolute")


@dataclass(frozen=True)
class ProblemWithErrors(ResidualProblem):
    known_noise: bool  # whether each residual is divided by its standard deviation

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        solution, x = super().report(inputs, stage, state), state.x
        inverse = inverse_at(self, inputs, stage, x, state.model)
        count = jnp.int32(self.residual_count)
        dof = count - inverse.rank
        variance = variance_factor(self._influence(inputs, state), count, dof, self.known_noise)
        # With no degree of freedom left, the noise level is unknown.
        unknown = inverse.undetermined | (False if self.known_noise else dof <= 0)
        free = movable(self.box(inputs), x)
        covariance, errors = finish_errors(
            inverse.matrix, variance, unknown, free, solution.success, self.result_dtype
        )
        if chart := self.layout.chart:  # a pose has fewer coordinates than numbers
            used = np.flatnonzero(chart.is_used)
            covariance = covariance[np.ix_(used, used)]
        return dataclasses.replace(solution, stderr=self._shaped(errors), covariance=covariance)

    def _influence(self, inputs: Inputs, state: State) -> Influence:
        if self.settings.loss is None or inputs.loss is None:
            return Influence(2 * state.model.cost, jnp.asarray(self.residual_count, state.x.dtype))
        return self.settings.loss.influence(inputs.loss, self.residual(inputs, state.x))

    def _shaped(self, errors: Array) -> PyTree:
        """Like the parameters, with a plain array of its tangent's errors in place of a pose."""

        def plain(node: PyTree) -> Array:
            return jax.tree.leaves(node)[0][..., : node.tangent_dim] if is_group(node) else node

        return jax.tree.map(plain, self.layout.unravel(errors), is_leaf=is_group)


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
    run: Callable[[ResidualProblem, Inputs], Solution], errors: bool | str, *arguments: Any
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
