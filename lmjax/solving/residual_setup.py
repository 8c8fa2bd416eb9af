"""Checking and flattening the arguments of `solve` and its relatives.

The `loss` of `solve`: one for the whole residual, or a prefix of it with one for each term.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import ConstraintReader, as_list, check_limits
from lmjax.inputs.keywords import Options, limits_for, settle, split_loss
from lmjax.inputs.residual_args import Arguments, as_numeric, cast, expand_prefix, subtrees_under
from lmjax.problem.chunking import chunked
from lmjax.problem.definition import Consts, Inputs, ResidualProblem
from lmjax.problem.layout import Layout, real_count
from lmjax.problem.messages import warn_of_host
from lmjax.problem.refusals import TERM_LOSSES, check_compatible
from lmjax.problem.rows import Rows, fit_aval, fit_shape, one_row, whole
from lmjax.problem.terms import POISSON, RICE, LossInputs, LossKind, LossOfEachTerm, WithPrior
from lmjax.running.checking import Point, points_to_check, verify
from lmjax.solving.structure import with_structure
from lmjax.tracing.trace import Host, Subject, UserFunction


def read_loss(loss: PyTree, residual: PyTree, dtype: np.dtype) -> tuple[Any, Any]:
    """What is compiled and what is passed in, for a residual of these shapes."""
    if not isinstance(loss, dict | list | tuple):
        return _read_one(loss, dtype)
    data = residual.data if isinstance(residual, WithPrior) else residual
    terms = subtrees_under(loss, data, "loss", "what the residual returns")
    terms = [(own, term) for own, term in terms if real_count(term)]
    kinds, inputs = zip(*(_read_one(own, dtype) for own, _ in terms), strict=True)
    if not any(kinds):
        return None, None
    return LossOfEachTerm(tuple(real_count(term) for _, term in terms), kinds), inputs


def _read_one(loss: Any, dtype: np.dtype) -> tuple[LossKind | None, LossInputs | None]:
    kind, inputs = split_loss(loss, dtype)
    if kind == POISSON:
        raise ValueError("The Poisson loss needs counts and a model of them: use lmjax.fit.")
    if kind == RICE:
        raise ValueError("The Rician loss needs magnitudes and a model of them: use lmjax.fit.")
    if np.ndim(getattr(loss, "scale", 0)):
        raise ValueError("The scale of loss must be one number. Divide the residuals by the rest.")
    return kind, inputs


class ResidualSetup(NamedTuple):
    problem: ResidualProblem
    inputs: Inputs
    traces: list[tuple[Subject, UserFunction]]  # of the residual, and then of each constraint

    def check(self, params: PyTree = None, success: Any = True) -> None:
        """At a few solutions; or if there are none at hand, at the start. See `faithfully`."""
        if not any(traced.doubt.is_open for _, traced in self.traces):
            return
        start, data = self.inputs.start, list(self.inputs.data)
        shapes = Point(self.problem.layout.abstract(), list(map(fit_aval, data)))
        points = points_to_check(shapes, params, success, Point(start, data))
        residual, *constraints = self.traces
        verify(*residual, points)
        for constraint in constraints:
            verify(*constraint, [point._replace(data=()) for point in points])

    def warn(self) -> None:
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
    """`mark_rows` turns the per-fit leaves of a batch into `Rows`, each checked as one fit's.

    A problem that `is_kept` may run after the public call has returned.
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, *args), not {residual!r}.")
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    if mark_rows:
        params, args, options = mark_rows(params, args, options)
    names, start = _named_leaves(params)
    tree, shapes = jax.tree.structure(params), tuple(map(fit_shape, start))
    arguments = Arguments(args)
    typed = jax.tree.leaves(params) + arguments.values
    layout = Layout(tree, shapes, arrays.working_dtype(typed), Chart.of(params, shapes))
    arguments.host = _host(start, arguments, options, is_kept) if may_use_host else None
    layout, traced = _trace_at_widest(residual, arguments, layout)
    settled = settle(dataclasses.replace(options, loss=None), layout.dtype)
    loss, loss_inputs = read_loss(options.loss, traced.graph.output, layout.dtype)
    settings = settled.settings._replace(loss=loss)
    given = settled.jacobian and arguments.trace(settled.jacobian, layout, traced.graph)
    problem = ResidualProblem(layout, traced.graph, given and given.graph, settings)
    consts = Consts(traced.consts, given.consts if given else ())
    if problem.settings.method.chunk_rows:
        check_compatible({TERM_LOSSES: isinstance(loss, LossOfEachTerm), "chunk_rows": True})
        axes, total = arguments.example_axes(traced.graph)
        example = arguments.trace(residual, layout, example_axes=axes)
        one = dataclasses.replace(problem, function=example.graph)
        problem = chunked(problem, one, axes, total)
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
    limits = limits_for([traced for _, traced in traces], options.stopping, layout.dtype)
    return ResidualSetup(problem, inputs._replace(limits=limits), traces)


def _host(start: list[Any], arguments: Arguments, options: Options, is_kept: bool) -> Host | None:
    if options.method and options.method.backend == "kernel":
        return None
    given = (
        start,
        arguments.values,
        options.bounds,
        options.fixed,
        [getattr(loss, "scale", 0) for loss in jax.tree.leaves(options.loss)],
    )
    is_traced = any(arrays.is_traced(whole(leaf)) for leaf in jax.tree.leaves(given))
    values = start, arguments.values
    return Host(lambda: jax.tree.map(functools.partial(one_row, 0), values), is_traced or is_kept)


def _trace_at_widest(
    residual: Callable[..., PyTree], arguments: Arguments, layout: Layout
) -> tuple[Layout, UserFunction]:
    """The function may close over wider numbers than it is given."""
    arguments.avoid_wrapping(residual, layout)
    traced = arguments.trace(residual, layout)
    widest = arrays.working_dtype([layout, *jax.tree.leaves(traced.graph.output)])
    if widest != layout.dtype:
        layout = dataclasses.replace(layout, dtype=widest)
        traced = arguments.trace(residual, layout)
    if not any(leaf.size for leaf in jax.tree.leaves(traced.graph.output)):
        raise ValueError("residual returned no values. Is the data empty, or a return missing?")
    return layout, traced


def _named_leaves(params: PyTree) -> tuple[list[str], list[Any]]:
    paths = jax.tree.leaves_with_path(params)
    names = [f"params{jax.tree_util.keystr(path)}" for path, _ in paths]
    start = [as_numeric(leaf, name) for (_, leaf), name in zip(paths, names, strict=True)]
    if not any(math.prod(fit_shape(leaf)) for leaf in start):
        raise ValueError("params is empty: there is nothing to solve for.")
    if any(leaf.dtype.kind == "c" for leaf in start):
        raise TypeError("params must be real. Pass real and imaginary parts as two parameters.")
    return names, start


def _with_constraints(setup: ResidualSetup, constraints: Any, host: Host | None) -> ResidualSetup:
    if not constraints:
        return setup
    problem, inputs, subjects = setup
    batch = next((a.batch for a in jax.tree.leaves(inputs) if isinstance(a, Rows)), ())
    reader, given = ConstraintReader(problem.layout, batch), as_list(constraints)
    functions = [own.function for own in given]
    traces, rules = reader.read(functions, [(own.lower, own.upper) for own in given], host)
    check_limits(rules)
    return ResidualSetup(
        dataclasses.replace(problem, constraints=tuple(own.graph for own in traces)),
        inputs._replace(rules=rules),
        [*subjects, *zip(map(reader.subject, functions, range(len(given))), traces, strict=True)],
    )


def _check_poses(problem: ResidualProblem, names: list[str], bounds: Any, fixed: Any) -> None:
    assert problem.layout.chart
    for place in (k for k, group in enumerate(problem.layout.chart.groups) if group):
        ends = [side[place] for side in bounds if side and side[place] is not None]
        if not all(arrays.is_in_memory(end) and np.isinf(end).all() for end in ends):
            raise ValueError(f"{names[place]} is a pose, which has no bounds. Give None for it.")
        if fixed and fixed[place] is not None and fit_shape(fixed[place])[-1:] not in ((), (1,)):
            raise ValueError(
                f"{names[place]} is a pose, which is fixed whole or not at all. For several "
                "poses write flags[:, None]; to fix a part, pass rotation and translation apart."
            )


def _bounds(bounds: Any, layout: Layout, names: list[str]) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a prefix of params.")
    lower, upper = (_per_leaf(side, "bounds", layout, names, layout.dtype) for side in bounds)
    absent = (None,) * len(names)
    for name, *pair in zip(names, lower or absent, upper or absent, strict=True):
        if not any(isinstance(side, Rows) for side in pair):
            arrays.check_ordered(pair[0], pair[1], name)
    return lower, upper


def _per_leaf(
    prefix: PyTree, argument: str, layout: Layout, names: list[str], dtype: np.dtype
) -> tuple[Any, ...] | None:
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
