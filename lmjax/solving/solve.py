"""`solve` and `solve_batch`, which minimise any residual function.

Both take the same steps. A `Partition` sets aside the parts of a module that are no weights.
`residual_setup.prepare` checks the arguments and traces the residual, and `running.dispatch` solves
the problem. The result is checked against the caller's own function, and given the parameters'
whole form again.

For `solve_batch`, `mark_batch` first wraps each argument that differs from fit to fit in `Rows`.
With `errors=`, the problem is a `ProblemWithErrors`, whose report includes the covariance.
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
from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.core.refusals import TERM_LOSSES, check_compatible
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
from lmjax.problem.rows import Rows
from lmjax.problem.terms import LossOfEachTerm
from lmjax.running.batching import Batching
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.solving.modules import Partition
from lmjax.solving.residual_setup import prepare
from lmjax.tracing.jax_modes import as_words, is_key, with_keys, without_waiting

ExtraArgs = tuple[Any, ...]  # what the residual takes after its parameters
InAxes = Any  # as `jax.vmap` takes them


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
    solution = _solve_and_check(
        solve_one, errors, function, parts.moving, args, parts.options(options)
    )
    if has_aux:
        aux = _aux_of(parts.bind(residual), solution.params, *args)
        solution = dataclasses.replace(solution, aux=aux)
    return _with_whole_params(solution, parts)


@without_waiting
def solve_batch(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: InAxes = 0,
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
    """Solve many problems at once, and return what `jax.vmap(solve)` does.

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
    function = parts.bind(_without_aux(residual, has_aux))
    mark_rows = functools.partial(mark_batch, in_axes=in_axes)
    run = functools.partial(solve_many, batching=batching)
    solution = _solve_and_check(
        run, errors, function, parts.moving, args, parts.options(options), mark_rows
    )
    if has_aux:
        _, marked_args, _ = mark_rows(parts.moving, args, Options())
        aux = _aux_of_each_fit(parts.bind(residual), solution.params, marked_args)
        solution = dataclasses.replace(solution, aux=aux)
    return _with_whole_params(solution, parts)


@faithfully
def _solve_and_check(
    run: Callable[[ResidualProblem, Inputs], Solution],
    errors: bool | str,
    residual: Callable[..., PyTree],
    params: PyTree,
    args: ExtraArgs,
    options: Options,
    mark_rows: Callable[..., Any] | None = None,
) -> Solution:
    """Set the problem up, solve it by `run`, and check its trace at the answer."""
    note_fall(None)  # forget why an earlier call left the kernel
    setup = prepare(residual, params, args, options, mark_rows, finds_structure=True)
    setup.warn()
    solution = run(with_errors(setup.problem, errors), setup.inputs)
    setup.check(solution.params, solution.success)
    return solution


def _with_whole_params(solution: Solution, parts: Partition) -> Solution:
    """Put the parts of a module that were set aside back into the parameters and their errors."""
    if parts.is_whole:
        return solution
    stderr = None if solution.stderr is None else parts.whole(solution.stderr)
    return dataclasses.replace(solution, params=parts.whole(solution.params), stderr=stderr)


# A residual that also returns something else.


def _without_aux(residual: Callable[..., PyTree], has_aux: bool) -> Callable[..., PyTree]:
    """Return the function that gives the residuals alone."""
    check_flag("has_aux", has_aux)
    return functools.partial(_first_of_pair, residual) if has_aux else residual


def _first_of_pair(residual: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Call the residual, and drop its auxiliary value."""
    pair = residual(*arguments)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("With has_aux=True, residual must return a pair (residuals, aux).")
    return pair[0]


def _aux_of(residual: Callable[..., PyTree], params: PyTree, *args: Any) -> PyTree:
    """Return the auxiliary value at these parameters."""

    def copied(leaf: Any) -> Any:
        # JAX may read an array after the call has returned, when the caller has refilled it.
        return jnp.asarray(leaf.copy()) if isinstance(leaf, np.ndarray) else leaf

    _, aux = residual(params, *with_keys(jax.tree.map(copied, args)))
    return aux


def _aux_of_each_fit(residual: Callable[..., PyTree], params: PyTree, args: ExtraArgs) -> PyTree:
    """Return the auxiliary values of a batch. `args` has `Rows` for what differs by fit."""
    leaves, tree = jax.tree.flatten(args)
    rows = {
        place: dataclasses.replace(leaf, dtype=None).on_device()
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, Rows)
    }

    def of_one_fit(params: PyTree, row: dict[int, Array]) -> PyTree:
        merged = [row.get(place, leaf) for place, leaf in enumerate(leaves)]
        return _aux_of(residual, params, *jax.tree.unflatten(tree, merged))

    return jax.vmap(of_one_fit)(params, rows)


# The axes of a batch.


def mark_batch(
    params: PyTree, args: ExtraArgs, options: Options, in_axes: InAxes
) -> tuple[PyTree, ExtraArgs, Options]:
    """Return the same arguments, with `Rows` for the leaves that differ from fit to fit."""
    (params, *marked_args), count = _mark_mapped_leaves((params, *args), in_axes)
    bounds = options.bounds
    if isinstance(bounds, tuple | list):
        bounds = tuple(_mark_by_rank(side, params, count, "bounds") for side in bounds)
    fixed = _mark_by_rank(options.fixed, params, count, "fixed")
    return params, tuple(marked_args), dataclasses.replace(options, bounds=bounds, fixed=fixed)


def _mark_mapped_leaves(arguments: tuple[Any, ...], in_axes: InAxes) -> tuple[tuple[Any, ...], int]:
    """Return `(params, *args)` with `Rows` for their mapped leaves, and the number of fits."""
    in_axes = _one_entry_for_each(arguments, in_axes)
    axes = expand_prefix(in_axes, arguments, "in_axes", "(params, *args)")
    leaves_with_paths, tree = jax.tree.flatten_with_path(arguments)

    leaves = []
    counts = {}
    for (path, leaf), axis in zip(leaves_with_paths, axes, strict=True):
        if axis is None or isinstance(leaf, str) or callable(leaf):
            leaves.append(leaf)
            continue
        position = path[0].idx
        argument = "params" if position == 0 else f"args[{position - 1}]"
        name = argument + jax.tree_util.keystr(path[1:])
        if is_key(leaf) and leaf.ndim:  # random keys travel as their plain words
            keys = as_words(jnp.moveaxis(leaf, axis, 0))
            rows = _as_rows(keys.words, 0, name)
            leaves.append(keys._replace(words=rows))
        else:
            rows = _as_rows(arrays.as_array(leaf, name), axis, name)
            leaves.append(rows)
        counts[name] = rows.batch[0]

    if len(set(counts.values())) != 1 or 0 in counts.values():
        raise ValueError(
            f"in_axes must map at least one array, and all to the same non-zero length, but "
            f"the lengths are {counts}. Use None in in_axes for a value that all fits share."
        )
    return jax.tree.unflatten(tree, leaves), next(iter(counts.values()))


def _one_entry_for_each(arguments: tuple[Any, ...], in_axes: InAxes) -> InAxes:
    """Turn the pair (axes of params, axes of args) into a tuple like `(params, *args)`.

    Any other form is returned as it is. With one further argument a pair already is such a tuple,
    unless its second entry is a tuple of one and that argument is no tuple.
    """
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    if not (isinstance(in_axes, tuple) and len(in_axes) == 2):
        return in_axes
    of_params, of_args = in_axes
    _, *args = arguments

    if len(args) == 1:
        is_wrapped = isinstance(of_args, tuple) and len(of_args) == 1
        if not is_wrapped or isinstance(args[0], tuple):
            return in_axes
    if isinstance(of_args, tuple):
        return (of_params, *of_args)
    return (of_params, *[of_args] * len(args))


def _as_rows(array: AnyArray, axis: int, name: str) -> Rows:
    """Return an array as `Rows`, with a fit for each place along this axis."""
    if not -len(array.shape) <= axis < len(array.shape):
        raise ValueError(
            f"in_axes maps axis {axis} of {name}, which has shape {array.shape}. Use None in "
            "in_axes for a value that all fits share."
        )
    if axis != 0:
        library = jnp if isinstance(array, jax.Array) else np
        array = library.moveaxis(array, axis, 0)
    return Rows(array, tuple(array.shape[:1]), tuple(array.shape[1:]), array.dtype)


def _mark_by_rank(prefix: PyTree, params: PyTree, count: int, argument: str) -> PyTree:
    """Expand bounds or flags to each parameter, as `Rows` where they have an axis more than it."""
    if prefix is None:
        return None
    leaves, tree = jax.tree.flatten(params)
    is_one_array = jax.tree_util.treedef_is_leaf(tree)
    values = [prefix] if is_one_array else expand_prefix(prefix, params, argument, "params")

    def mark(value: Numbers, parameter: Numbers) -> AnyArray | Rows | None:
        if value is None:
            return None
        array = arrays.as_array(value, argument)
        rank = len(parameter.row_shape) if isinstance(parameter, Rows) else np.ndim(parameter)
        if len(array.shape) <= rank:
            return array
        if array.shape[0] != count:
            raise ValueError(f"{argument} has {array.shape[0]} rows, but there are {count} fits.")
        return _as_rows(array, 0, argument)

    return jax.tree.unflatten(tree, map(mark, values, leaves))


# Standard errors.


def with_errors(problem: ResidualProblem, errors: bool | str) -> ResidualProblem:
    """Return the problem that reports what the keyword `errors` asks for."""
    is_absolute = isinstance(errors, str) and errors == "absolute"
    if not (is_absolute or isinstance(errors, bool | np.bool_)):
        raise ValueError(f"errors must be False, True or 'absolute', not {errors!r}.")
    if not errors:
        return problem
    check_compatible(
        {TERM_LOSSES: isinstance(problem.settings.loss, LossOfEachTerm), "errors": True}
    )
    size = problem.layout.size
    rows = problem.chunking.size if problem.chunking else problem.residual_count
    check_fits(
        (rows + size) * size * problem.layout.dtype.itemsize,
        f"The covariance of {size:,} parameters",
        "Leave errors=False. For a few blocks of it, use lmjax.sparse.covariance.",
    )
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return ProblemWithErrors(**fields, known_noise=is_absolute)


@dataclass(frozen=True)
class ProblemWithErrors(ResidualProblem):
    """A problem whose solution has the covariance s² (JᵀJ)⁻¹, and the errors from it."""

    known_noise: bool  # whether each residual is divided by its standard deviation, so that s = 1

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        """Return the plain solution, with `stderr` and `covariance` filled in."""
        solution = super().report(inputs, stage, state)
        inverse = inverse_at(self, inputs, stage, state.x, state.model)
        count = jnp.int32(self.residual_count)
        dof = count - inverse.rank
        variance = variance_factor(self._influence(inputs, state), count, dof, self.known_noise)

        # With no degree of freedom left, the noise level is unknown.
        unknown = inverse.undetermined | (False if self.known_noise else dof <= 0)
        free = movable(self.box(inputs), state.x)
        covariance, errors = finish_errors(
            inverse.matrix, variance, unknown, free, solution.success, self.result_dtype
        )
        if self.layout.chart:  # a pose has fewer coordinates than numbers
            used = np.flatnonzero(self.layout.chart.is_used)
            covariance = covariance[np.ix_(used, used)]
        return dataclasses.replace(solution, stderr=self._shaped(errors), covariance=covariance)

    def _influence(self, inputs: Inputs, state: State) -> Influence:
        """Return the two sums from which s² follows, for squares or for a robust loss."""
        if self.settings.loss is None or inputs.loss is None:
            return Influence(2 * state.model.cost, jnp.asarray(self.residual_count, state.x.dtype))
        return self.settings.loss.influence(inputs.loss, self.residual(inputs, state.x))

    def _shaped(self, errors: Array) -> PyTree:
        """Shape flat errors like the parameters. A pose gets a plain array, for its tangent."""

        def plain(node: PyTree) -> Array:
            if is_group(node):
                return jax.tree.leaves(node)[0][..., : node.tangent_dim]
            return node

        return jax.tree.map(plain, self.layout.unravel(errors), is_leaf=is_group)
