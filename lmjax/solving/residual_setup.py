"""From the arguments of `solve` and its relatives to a problem and its inputs.

`prepare` checks the arguments, traces the residual, and flattens every pytree. What decides the
compiled code goes into the `ResidualProblem`, and every number into its `Inputs`.

Bounds, fixed flags and losses are given as *prefixes*: a value for a whole branch of a pytree
stands for each leaf under it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.manifolds import Chart
from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.refusals import TERM_LOSSES, check_compatible
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import Constraint, ConstraintReader, as_list, check_limits
from lmjax.inputs.keywords import Options, limits_for, settle, split_loss
from lmjax.inputs.residual_args import Arguments, as_numeric, cast, expand_prefix, subtrees_under
from lmjax.problem.chunking import chunked
from lmjax.problem.definition import Consts, Inputs, ResidualProblem
from lmjax.problem.layout import Layout, real_count
from lmjax.problem.messages import warn_of_host
from lmjax.problem.rows import Rows, fit_aval, fit_shape, one_row, whole
from lmjax.problem.terms import POISSON, RICE, LossInputs, LossKind, LossOfEachTerm, WithPrior
from lmjax.running.checking import Point, points_to_check, verify
from lmjax.solving.structure import with_structure
from lmjax.tracing.trace import Host, Subject, UserFunction

# A side of the bounds, or the fixed flags: an array or None for each leaf of the parameters.
ByLeaf = tuple[Numbers, ...]


class ResidualSetup(NamedTuple):
    """A problem that is ready to run, with the traces that still have to be checked."""

    problem: ResidualProblem
    inputs: Inputs
    traces: list[tuple[Subject, UserFunction]]  # of the residual, and then of each constraint

    def check(self, params: PyTree = None, success: AnyArray = True) -> None:
        """Raise if a trace and its function differ, so that `faithfully` starts the call again.

        They are compared at a few of the solutions, or at the start if none is at hand.
        """
        # A trace's doubt is open for as long as its answers must be checked.
        if not any(traced.doubt.is_open for _, traced in self.traces):
            return
        data = list(self.inputs.data)
        shapes = Point(self.problem.layout.abstract(), list(map(fit_aval, data)))
        points = points_to_check(shapes, params, success, Point(self.inputs.start, data))
        residual, *constraints = self.traces
        verify(*residual, points)
        for constraint in constraints:
            verify(*constraint, [point._replace(data=()) for point in points])

    def warn(self) -> None:
        """Tell the caller of any function that could not be traced."""
        warn_of_host(traced.cause for _, traced in self.traces)


def prepare(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: PyTree,
    options: Options,
    mark_rows: Callable[..., Any] | None = None,
    is_kept: bool = False,
    may_use_host: bool = True,
    finds_structure: bool = False,
) -> ResidualSetup:
    """Check and trace a call.

    Args:
        mark_rows: for a batch, turns the leaves that differ by fit into `Rows`. Each is then
            checked as one fit's.
        is_kept: whether the problem may run after the public call has returned.
        may_use_host: whether a function that cannot be traced is called in Python, or refused.
        finds_structure: whether to look for what makes a large problem cheap.
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, *args), not {residual!r}.")
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    if mark_rows:
        params, args, options = mark_rows(params, args, options)

    names, start = _named_leaves(params)
    shapes = tuple(map(fit_shape, start))
    arguments = Arguments(args)
    dtype = arrays.working_dtype(jax.tree.leaves(params) + arguments.values)
    layout = Layout(jax.tree.structure(params), shapes, dtype, Chart.of(params, shapes))
    arguments.host = _host(start, arguments, options, is_kept) if may_use_host else None
    layout, traced = _trace_at_widest(residual, arguments, layout)

    # `settle` fills in the defaults, and parts the static settings from the numbers. The loss is
    # read apart from the other options, since it may follow the residual's pytree.
    settled = settle(dataclasses.replace(options, loss=None), layout.dtype)
    loss, loss_inputs = read_loss(options.loss, traced.graph.output, layout.dtype)
    settings = settled.settings._replace(loss=loss)
    jacobian = settled.jacobian and arguments.trace(settled.jacobian, layout, traced.graph)
    problem = ResidualProblem(layout, traced.graph, jacobian and jacobian.graph, settings)
    consts = Consts(traced.consts, jacobian.consts if jacobian else ())

    if settings.method.chunk_rows:
        check_compatible({TERM_LOSSES: isinstance(loss, LossOfEachTerm), "chunk_rows": True})
        axes, total = arguments.example_axes(traced.graph)
        example = arguments.trace(residual, layout, example_axes=axes)
        of_one_example = dataclasses.replace(problem, function=example.graph)
        problem = chunked(problem, of_one_example, axes, total)
        consts = consts._replace(example=example.consts)

    lower, upper = _bounds(options.bounds, layout, names)
    fixed = _per_leaf(options.fixed, "fixed", layout, names, np.dtype(bool))
    if layout.chart:
        _check_poses(problem, names, (lower, upper), fixed)
    inputs = Inputs(
        start=tuple(cast(leaf, layout.dtype) for leaf in start),
        data=arguments.data(layout.dtype),
        limits=settled.limits,
        lower=lower,
        upper=upper,
        fixed=fixed,
        consts=consts,
        schedule=settled.schedule,
        loss=loss_inputs,
    )

    setup = ResidualSetup(problem, inputs, [(arguments.subject(residual, layout), traced)])
    problem, inputs, traces = _with_constraints(setup, options.constraints, arguments.host)
    if finds_structure:
        problem, inputs = with_structure(problem, inputs, arguments, residual)
    # The default tolerances are looser if any function runs on the host.
    limits = limits_for([traced for _, traced in traces], options.stopping, layout.dtype)
    return ResidualSetup(problem, inputs._replace(limits=limits), traces)


def _named_leaves(params: PyTree) -> tuple[list[str], list[AnyArray]]:
    """Return a name for each leaf of the parameters, as errors call it, and its start."""
    paths = jax.tree.leaves_with_path(params)
    names = [f"params{jax.tree_util.keystr(path)}" for path, _ in paths]
    start = [as_numeric(leaf, name) for (_, leaf), name in zip(paths, names, strict=True)]
    if not any(math.prod(fit_shape(leaf)) for leaf in start):
        raise ValueError("params is empty: there is nothing to solve for.")
    if any(leaf.dtype.kind == "c" for leaf in start):
        raise TypeError("params must be real. Pass real and imaginary parts as two parameters.")
    return names, start


def _host(
    start: list[AnyArray], arguments: Arguments, options: Options, is_kept: bool
) -> Host | None:
    """Return what a function needs in order to run on the host, or None if it must not."""
    if options.method and options.method.backend == "kernel":
        return None
    scales = [getattr(loss, "scale", 0) for loss in jax.tree.leaves(options.loss)]
    numbers = (start, arguments.values, options.bounds, options.fixed, scales)
    is_traced = any(arrays.is_traced(whole(leaf)) for leaf in jax.tree.leaves(numbers))
    values = (start, arguments.values)

    def of_the_first_fit() -> PyTree:
        return jax.tree.map(functools.partial(one_row, 0), values)

    # Under the caller's trace too, the function may be called after the public call has returned.
    return Host(of_the_first_fit, is_traced or is_kept)


def _trace_at_widest(
    residual: Callable[..., PyTree], arguments: Arguments, layout: Layout
) -> tuple[Layout, UserFunction]:
    """Trace the residual, and once more in a wider dtype if it closes over wider numbers."""
    # Integer arguments that the residual multiplies become floats, so that they cannot overflow.
    arguments.avoid_wrapping(residual, layout)
    traced = arguments.trace(residual, layout)
    widest = arrays.working_dtype([layout, *jax.tree.leaves(traced.graph.output)])
    if widest != layout.dtype:
        layout = dataclasses.replace(layout, dtype=widest)
        traced = arguments.trace(residual, layout)
    if not any(leaf.size for leaf in jax.tree.leaves(traced.graph.output)):
        raise ValueError("residual returned no values. Is the data empty, or a return missing?")
    return layout, traced


def read_loss(loss: PyTree, residual: PyTree, dtype: np.dtype) -> tuple[Any, Any]:
    """Return the part of the loss that is compiled, and the part that is passed in.

    Args:
        loss: one for the whole residual, or a prefix of it with one for each term.
        residual: the shapes of what the function returns.
    """
    if not isinstance(loss, dict | list | tuple):
        return _read_one_loss(loss, dtype)
    # The rows that a residual sets apart as a prior are under no loss.
    data = residual.data if isinstance(residual, WithPrior) else residual
    sizes = []
    kinds = []
    inputs = []
    for term_loss, term in subtrees_under(loss, data, "loss", "what the residual returns"):
        if real_count(term):
            kind, term_inputs = _read_one_loss(term_loss, dtype)
            sizes.append(real_count(term))
            kinds.append(kind)
            inputs.append(term_inputs)
    if not any(kinds):
        return None, None
    return LossOfEachTerm(tuple(sizes), tuple(kinds)), tuple(inputs)


def _read_one_loss(loss: Any, dtype: np.dtype) -> tuple[LossKind | None, LossInputs | None]:
    """Split one loss, and refuse those that only a curve fit can have."""
    kind, inputs = split_loss(loss, dtype)
    if kind == POISSON:
        raise ValueError("The Poisson loss needs counts and a model of them: use lmjax.fit.")
    if kind == RICE:
        raise ValueError("The Rician loss needs magnitudes and a model of them: use lmjax.fit.")
    if np.ndim(getattr(loss, "scale", 0)):
        raise ValueError("The scale of loss must be one number. Divide the residuals by the rest.")
    return kind, inputs


def _with_constraints(
    setup: ResidualSetup, constraints: Sequence[Constraint], host: Host | None
) -> ResidualSetup:
    """Trace the constraints, and add them and their limits to the setup."""
    if not constraints:
        return setup
    leaves = jax.tree.leaves(setup.inputs)
    batch = next((leaf.batch for leaf in leaves if isinstance(leaf, Rows)), ())
    reader = ConstraintReader(setup.problem.layout, batch)

    constraints = as_list(constraints)
    functions = [constraint.function for constraint in constraints]
    limits = [(constraint.lower, constraint.upper) for constraint in constraints]
    traces, rules = reader.read(functions, limits, host)
    check_limits(rules)
    subjects = [reader.subject(function, number) for number, function in enumerate(functions)]
    return ResidualSetup(
        dataclasses.replace(setup.problem, constraints=tuple(traced.graph for traced in traces)),
        setup.inputs._replace(rules=rules),
        [*setup.traces, *zip(subjects, traces, strict=True)],
    )


def _check_poses(
    problem: ResidualProblem,
    names: list[str],
    bounds: tuple[ByLeaf | None, ByLeaf | None],
    fixed: ByLeaf | None,
) -> None:
    """Raise if a pose has a finite bound, or is fixed only in part."""
    assert problem.layout.chart
    for place, group in enumerate(problem.layout.chart.groups):
        if not group:  # the leaf holds plain numbers, and no kind of pose
            continue
        ends = [side[place] for side in bounds if side and side[place] is not None]
        if not all(arrays.is_in_memory(end) and np.isinf(end).all() for end in ends):
            raise ValueError(f"{names[place]} is a pose, which has no bounds. Give None for it.")
        if fixed and fixed[place] is not None and fit_shape(fixed[place])[-1:] not in ((), (1,)):
            raise ValueError(
                f"{names[place]} is a pose, which is fixed whole or not at all. For several "
                "poses write flags[:, None]; to fix a part, pass rotation and translation apart."
            )


def _bounds(
    bounds: PyTree, layout: Layout, names: list[str]
) -> tuple[ByLeaf | None, ByLeaf | None]:
    """Expand both sides of the bounds, and check that they are in order."""
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a prefix of params.")
    lower, upper = (_per_leaf(side, "bounds", layout, names, layout.dtype) for side in bounds)
    absent = (None,) * len(names)
    for name, low, high in zip(names, lower or absent, upper or absent, strict=True):
        if not (isinstance(low, Rows) or isinstance(high, Rows)):  # those get INVALID_INPUT
            arrays.check_ordered(low, high, name)
    return lower, upper


def _per_leaf(
    prefix: PyTree, argument: str, layout: Layout, names: list[str], dtype: np.dtype
) -> ByLeaf | None:
    """Expand a prefix of params to one array, or None, for each leaf."""
    if prefix is None:
        return None
    params = layout.abstract()
    if isinstance(params, jax.ShapeDtypeStruct):  # a list can only mean an array here
        values = [prefix]
    else:
        values = expand_prefix(prefix, params, argument, "params")
    leaves = []
    for value, shape, name in zip(values, layout.shapes, names, strict=True):
        if value is not None:
            value = as_numeric(value, f"{argument} for {name}")
            arrays.check_broadcasts(fit_shape(value), shape, f"{argument} for {name}", "its shape")
            value = cast(value, dtype)
        leaves.append(value)
    return tuple(leaves)
