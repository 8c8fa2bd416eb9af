"""Profile-likelihood intervals, which do not assume that the model is linear.

An interval holds the values of a quantity at which the cost, with the parameters refitted, stays
within `spread.rise_of_cost` of its minimum. `profile_search` finds the ends. This module gives it
the refits: a parameter is held by fixing it, and a derived value by an equality constraint.

A profile need not know whether the fit was global, because it works on `Solves`. A solve is one
curve, or a family of curves that shared parameters link. Its unknowns are the scalars of all its
curves, with each shared one counted once. Each solve is repeated for every end that is sought, so
arrays have a first axis that runs over the solves, and often a second that runs over the repeats.

The `parts` of a `Fitted` are the pieces of its call, each with its results. Those of a family are
its groups of curves of one length.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.core.refusals import DERIVED_PROFILE, check_compatible
from lmjax.core.status import Status, is_success
from lmjax.fitting.batch import Batch
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.global_problem import GlobalProblem
from lmjax.fitting.starting.rounds import plain_problem
from lmjax.problem.constraints import ConstraintArrays
from lmjax.problem.definition import Inputs
from lmjax.problem.layout import Layout
from lmjax.solving.crossing import Crossing
from lmjax.stats.derived_values import Derived
from lmjax.stats.profile_search import Ends, HeldRefit, Profiles, for_both_ends
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, revisit
from lmjax.stats.spread import allowance_of, rise_of_cost
from lmjax.tracing.jax_modes import with_own_settings

# A derived value has reached the value at which it is held if it misses that by no more than a
# share of the way from its estimate, plus some roundings of the value itself.
_MISSED_SHARE = 1e-3
_MISSED_ROUNDINGS = 16

# Under constraints, the search takes a standard error to be at least this share of its value.
_MIN_RELATIVE_ERROR = 1e-4

# A global fit with more unknowns than this has profiles of its shared parameters alone. Each
# unknown takes some tens of solves of the whole.
_MAX_UNKNOWNS = 128

# After these failures the parameters have not come to rest, but the cost has.
_AT_THE_LEAST_COST = (Status.RUNAWAY, Status.FLAT_JACOBIAN, Status.PRECISION_LIMIT, Status.STALLED)

_DERIVATIVE_ADVICE = (
    "a profile interval. Use stats.intervals, or put jax.lax.stop_gradient on the inputs."
)


class ProfileInterval(NamedTuple):
    """The profile interval of one parameter. Batch axes come first.

    Where an end has the status STAYS_BELOW, the cost never rose enough, and the end is the
    parameter's bound, or infinite if it has none. Where it has the status FAILED, it is NaN.

    Attributes:
        lower: the lower end of the interval.
        upper: its upper end.
        lower_status: a `Crossing`, which says how the search for the lower end went.
        upper_status: that of the upper end.
    """

    lower: Array
    upper: Array
    lower_status: Array
    upper_status: Array


class Solved(NamedTuple):
    """The result of each repeat of each solve."""

    points: Array  # the unknowns
    cost: Array
    status: Array


class Solves(NamedTuple):
    """A batch of solves that have one form, started at their answers."""

    batch: Batch
    layout: Layout  # of one curve's parameters
    curves: np.ndarray  # the curves of each solve, by their flat indices in the call
    is_real: np.ndarray  # false for a curve that only pads its solve
    places: np.ndarray  # the index of each scalar of each curve among the unknowns of its solve
    common_size: int = 0  # how many of those unknowns are shared; they come first

    @property
    def size(self) -> int:
        """The number of unknowns of each solve."""
        return self.batch.problem.layout.size

    def best(self) -> Array:
        return self._table("start", 0)

    def box(self) -> Box:
        """Return the bounds of the unknowns. Both bounds of a fixed one are its value."""
        is_fixed = self._table("fixed", 0) != 0
        lower = jnp.where(is_fixed, self.best(), self._table("lower", -np.inf))
        upper = jnp.where(is_fixed, self.best(), self._table("upper", np.inf))
        return Box(lower, upper)

    def errors_of_unknowns(self, errors: Array) -> Array:
        """Return each unknown's error, from a row of errors for each curve of the call.

        A shared unknown gets the largest that any of its curves has, and NaN counts as zero.
        """
        solve_of_curve = np.nonzero(self.is_real)[0][:, None]
        table = jnp.zeros((len(self.curves), self.size), errors.dtype)
        rows = jnp.nan_to_num(errors[self.curves[self.is_real]], posinf=np.inf)
        return table.at[solve_of_curve, self.places[self.is_real]].max(rows)

    def by_curve(self, points: Array) -> Array:
        """Return the unknowns of each repeat with axes of solves, repeats, curves and scalars."""
        solve_numbers = np.arange(len(points))[:, None, None]
        # Indexing leaves the axis of the repeats last.
        return jnp.moveaxis(points[solve_numbers, :, self.places], -1, 1)

    def solve(self, repeats: Batch, start: Array, is_fixed: Array) -> Solved:
        """Solve each repeat from its start, without moving the unknowns that are fixed."""
        shape = (*repeats.shape, self.size)
        is_fixed = jnp.broadcast_to(is_fixed, start.shape)
        # A start of NaN asks for no work. A global fit's report would still go through every curve,
        # unless the fit is marked as skipped.
        if self._is_global:
            is_idle = jnp.any(jnp.isnan(start), axis=-1).reshape(repeats.shape)
            repeats = repeats.with_inputs(skipped=repeats.per_fit(is_idle))

        result = repeats.with_inputs(
            start=repeats.by_column(start.reshape(shape)),
            fixed=repeats.by_column(is_fixed.reshape(shape)),
        ).solve()
        points = result.params[0] if self._is_global else repeats.table(result.params)
        solved = Solved(
            cost=result.cost.reshape(start.shape[:2]),
            status=result.status.reshape(start.shape[:2]),
            points=points.reshape(start.shape),
        )
        return lax.stop_gradient(solved)

    def with_last_limits(self, repeats: Batch, lower: Array, upper: Array) -> Batch:
        """Return the repeats with these limits on each curve's last constraint.

        The limits have axes of solves, repeats, curves and the values of that constraint.
        """

        def with_limits(inputs: Inputs, curves: int | slice) -> Inputs:
            def as_input(limits: Array) -> Array:
                limits = limits[:, :, curves]
                return repeats.per_fit(limits.reshape(repeats.shape + limits.shape[2:]))

            *others, last = inputs.rules
            last = last._replace(lower=as_input(lower), upper=as_input(upper))
            return inputs._replace(rules=(*others, last))

        problem = repeats.problem
        if not isinstance(problem, GlobalProblem):
            return repeats._replace(inputs=with_limits(repeats.inputs, 0))

        # A family's curves lie in parts, one after another, and each part has inputs of its own.
        edges = np.cumsum([0, *(part.size for part in problem.form.parts)])
        spans = itertools.starmap(slice, itertools.pairwise(edges))
        return repeats.with_data(parts=tuple(map(with_limits, repeats.inputs.data.parts, spans)))

    @property
    def _is_global(self) -> bool:
        return isinstance(self.batch.problem, GlobalProblem)

    def _table(self, field: str, default: float) -> Array:
        """Return a field of the inputs, with a row of unknowns for each solve."""
        return lax.stop_gradient(jnp.asarray(self.batch.scalars_of(field, default)))


@with_own_settings
def profile_intervals(
    fit: Fit,
    model: Callable[..., Any],
    x: Argument,
    y: Argument,
    level: float = 0.95,
    **options: Any,
) -> dict[str, ProfileInterval]:
    """Return each parameter's profile-likelihood interval, by name.

    The parameter is moved, and the rest are refitted, until::

        χ² - least χ² = t² s²

    Here t is as in `intervals`, and s² is the reduced χ², or 1 if the noise is known. Where the
    noise of N points is fitted, with ν degrees of freedom, twice the cost rises by
    N log(1 + t² / ν) instead, for Student's t.

    Each end is confirmed from other starts. A fit that ended as a `RUNAWAY` has a profile too, and
    so keeps the one end that its data give. The result refuses a derivative, and leaves out tied
    parameters. Of a global fit with over 128 linked unknowns it has the shared ones alone.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: as it was fitted.
        y: as it was fitted.
        level: the chance that an interval holds the true value.
        **options: the other keywords that `fit` was given.
    """
    return profiles_of(revisit(fit, model, x, y, options), level)


@with_own_settings
def profiles_of(fitted: Fitted, level: float) -> dict[str, ProfileInterval]:
    """Return the profile interval of each parameter that is not tied."""
    prepared = fitted.parts[0].prepared
    problem = prepared.problem
    fit = _whole_fit(fitted)
    errors = prepared.table(fit.stderr).reshape(fit.cost.size, -1)
    all_solves = _solves_of(fitted)
    names = fit.shared if _is_too_large(fit, all_solves) else problem.names

    all_ends = []
    for number, solves in enumerate(all_solves):
        count = solves.size if names == problem.names else solves.common_size
        ends = _ends_of_parameters(solves, fit, errors, count, level)
        if not fit.shared:  # there is then one batch of solves for each part
            points = ends.points.reshape(*solves.batch.shape, *ends.points.shape[-2:])
            fitted.parts[number].check_reach(points)
        all_ends.append(ends)

    flat = _gather_by_curve(fit, all_solves, all_ends, [solves.places for solves in all_solves])
    flat = fitted.without_derivative(flat, _DERIVATIVE_ADVICE)
    fields = [parted(field, problem.layout.shapes) for field in flat]
    by_name = dict(zip(problem.names, map(ProfileInterval, *fields), strict=True))
    return fitted.without_lacking({name: by_name[name] for name in names})


@with_own_settings
def derived_profiles_of(
    fitted: Fitted, of_parameters: dict[str, ProfileInterval], derived: Derived, level: float
) -> Interval:
    """Return the profile intervals of derived values, along a last axis.

    That of a function of one parameter is the image of that parameter's interval. Any other
    function needs a search of its own.
    """
    fit = _whole_fit(fitted)
    by_name = {}
    for name, argument in derived.sole_arguments.items():
        if argument in of_parameters:
            interval = of_parameters[argument]
            by_name[name] = derived.image(name, fit, interval.lower, interval.upper)

    others = [name for name in derived.estimates if name not in by_name]
    if others:
        ends = _profile_by_constraints(fitted, derived.only(others), level)
        for i, name in enumerate(others):
            by_name[name] = Interval(ends.lower[..., i], ends.upper[..., i])

    return Interval(
        lower=jnp.stack([by_name[name].lower for name in derived.estimates], axis=-1),
        upper=jnp.stack([by_name[name].upper for name in derived.estimates], axis=-1),
    )


def _profile_by_constraints(fitted: Fitted, derived: Derived, level: float) -> Interval:
    """Return the intervals of derived values, each of which is held by an equality constraint."""
    is_on_host = derived.graph.is_on_host
    check_compatible({DERIVED_PROFILE: True, "a function that cannot be traced": is_on_host})
    fit = _whole_fit(fitted)
    count = len(derived.estimates)
    parts = [
        part._replace(prepared=_with_derived_constraint(part.prepared, derived))
        for part in fitted.parts
    ]
    all_solves = _solves_of(fitted._replace(parts=parts))
    if _is_too_large(fit, all_solves):
        unknown = jnp.full((*fit.cost.shape, count), jnp.nan, fit.cost.dtype)
        return Interval(unknown, unknown)

    all_ends = [_ends_of_derived(solves, fit, derived, level) for solves in all_solves]
    all_places = [_places_of_derived(solves, count) for solves in all_solves]
    flat = _gather_by_curve(fit, all_solves, all_ends, all_places)
    flat = fitted.without_derivative(flat, _DERIVATIVE_ADVICE)
    return Interval(flat.lower, flat.upper)


def _whole_fit(fitted: Fitted) -> Fit:
    """Return the results of all the curves, as constants."""
    return lax.stop_gradient(fitted.each(lambda part: dataclasses.replace(part.fit, history=None)))


def _solves_of(fitted: Fitted) -> list[Solves]:
    """Return the solves behind a fit: a batch for each part, or for each form of family."""
    layout = fitted.parts[0].prepared.problem.layout
    all_solves = []
    if fitted.parts[0].fit.shared:
        linked = fitted.linked()
        for run in linked.runs():
            curves = run.families.curves
            solves = Solves(
                batch=Batch(run.problem, run.inputs, curves.shape[:1]),  # type: ignore[arg-type]
                layout=layout,
                curves=curves,
                is_real=run.families.is_real,
                places=linked.unknowns_of(run),
                common_size=run.problem.form.common_size,
            )
            all_solves.append(solves)
        return all_solves

    for part in fitted.parts:
        curves = fitted.curves_of(part).ravel()
        problem = dataclasses.replace(part.prepared.problem, errors=False)
        solves = Solves(
            batch=part.prepared._replace(problem=problem),
            layout=layout,
            curves=curves[:, None],
            is_real=np.ones((len(curves), 1), bool),
            places=np.broadcast_to(np.arange(layout.size), (len(curves), 1, layout.size)),
        )
        all_solves.append(solves)
    return all_solves


def _is_too_large(fit: Fit, all_solves: list[Solves]) -> bool:
    """Return whether this is a global fit with too many unknowns to profile each of them."""
    return bool(fit.shared) and any(solves.size > _MAX_UNKNOWNS for solves in all_solves)


def _ends_of_parameters(solves: Solves, fit: Fit, errors: Array, count: int, level: float) -> Ends:
    """Return the ends of the first `count` unknowns of each solve.

    `errors` has a row for each curve of the call.
    """
    best = solves.best()
    box = solves.box()
    # Each repeat seeks one end, of the unknown that this marks.
    is_profiled = np.tile(np.eye(count, solves.size, dtype=bool), (2, 1))[None]
    is_fixed = (box.lower == box.upper)[:, None, :]
    repeats = solves.batch.repeat(2 * count)

    def refit(start: Array, held_values: Array) -> HeldRefit:
        start = jnp.where(is_fixed, best[:, None], start)
        start = jnp.where(is_profiled, held_values[..., None], start)
        solved = solves.solve(repeats, start, is_profiled | is_fixed)
        return HeldRefit(
            points=solved.points,
            cost=solved.cost,
            is_least=_is_at_least_cost(solved.status),
            is_feasible=solved.status != Status.INFEASIBLE.value,
        )

    return _search_for_ends(
        solves,
        fit,
        level,
        refit,
        box=Box(box.lower[:, :count], box.upper[:, :count]),
        errors=solves.errors_of_unknowns(errors)[:, :count],
        values=best[:, :count],
        has_no_size=False,
        is_held=is_profiled | is_fixed,
    )


def _with_derived_constraint(prepared: Batch, derived: Derived) -> Batch:
    """Return the batch with a last constraint on the derived values, which as yet has no limits."""
    problem = plain_problem(prepared.problem)
    problem = dataclasses.replace(problem, constraints=(*problem.constraints, derived.graph))
    unlimited = np.full((*prepared.shape, len(derived.estimates)), np.inf, problem.layout.dtype)
    rule = ConstraintArrays(
        consts=derived.consts, lower=prepared.per_fit(-unlimited), upper=prepared.per_fit(unlimited)
    )
    rules = (*prepared.inputs.rules, rule)
    return prepared._replace(problem=problem).with_inputs(rules=rules, schedule=None)


def _ends_of_derived(solves: Solves, fit: Fit, derived: Derived, level: float) -> Ends:
    """Return the ends of each function, for each curve of each solve."""
    solve_count, curve_count = solves.curves.shape
    function_count = len(derived.estimates)
    quantity_count = curve_count * function_count

    def by_solve(field: str) -> Array:
        rows = derived.stacked(field).reshape(fit.cost.size, -1)[solves.curves]
        return lax.stop_gradient(rows).reshape(solve_count, -1)

    values = by_solve("value")
    errors = by_solve("stderr")
    best = solves.best()
    box = solves.box()
    # Each repeat seeks one end, of the function and the curve that this marks.
    is_profiled = np.tile(np.eye(quantity_count, dtype=bool), (2, 1))
    is_profiled = is_profiled.reshape(1, -1, curve_count, function_count)
    is_fixed = (box.lower == box.upper)[:, None, :]
    repeats = solves.batch.repeat(2 * quantity_count)
    centres = for_both_ends(values)

    def refit(start: Array, held_values: Array) -> HeldRefit:
        lower = jnp.where(is_profiled, held_values[..., None, None], -jnp.inf)
        upper = jnp.where(is_profiled, held_values[..., None, None], jnp.inf)
        constrained = solves.with_last_limits(repeats, lower, upper)
        solved = solves.solve(constrained, jnp.where(is_fixed, best[:, None], start), is_fixed)

        all_values = derived.at(solves.layout, solves.by_curve(solved.points))
        reached = jnp.sum(all_values, (2, 3), where=is_profiled)
        slack = _MISSED_SHARE * jnp.abs(held_values - centres)
        slack += _MISSED_ROUNDINGS * epsilon(best) * jnp.abs(held_values)
        is_feasible = solved.status != Status.INFEASIBLE.value
        return HeldRefit(
            points=solved.points,
            cost=solved.cost,
            is_feasible=is_feasible & (jnp.abs(reached - held_values) <= slack),
            is_least=_is_at_least_cost(solved.status),
        )

    return _search_for_ends(
        solves,
        fit,
        level,
        refit,
        values=values,
        errors=errors,
        box=Box(jnp.full_like(values, -jnp.inf), jnp.full_like(values, jnp.inf)),
        # After a runaway, the size of a function of the parameters says nothing of its interval.
        has_no_size=jnp.isnan(errors),
        is_held=is_fixed,
    )


def _places_of_derived(solves: Solves, function_count: int) -> np.ndarray:
    """Return the index of each function of each curve, among the quantities of its solve."""
    curve_count = solves.curves.shape[1]
    places = np.arange(curve_count * function_count).reshape(-1, function_count)
    return np.broadcast_to(places, (*solves.curves.shape, function_count))


def _search_for_ends(
    solves: Solves,
    fit: Fit,
    level: float,
    refit: Callable[[Array, Array], HeldRefit],
    *,
    values: Array,
    errors: Array,
    box: Box,
    has_no_size: Array | bool,
    is_held: Array,
) -> Ends:
    """Gather each solve's cost and threshold from its curves, and search for its ends.

    `errors` are the standard errors of the quantities. `Profiles` explains the other keywords.
    """
    is_run = solves.is_real & (fit.status.ravel()[solves.curves] != Status.SKIPPED.value)

    def largest_in_solve(by_curve: Array) -> Array:
        return jnp.max(by_curve.ravel()[solves.curves], axis=1, where=is_run, initial=0)

    is_near_least_cost = fit.success | (fit.status == Status.RUNAWAY.value)
    has_profile = largest_in_solve(is_near_least_cost.astype(jnp.int32))[:, None] > 0
    if solves.batch.problem.constraints:
        # An active constraint leaves no error, though the quantity can move away from it.
        errors = jnp.maximum(errors, _MIN_RELATIVE_ERROR * jnp.abs(values))

    profiles = Profiles(
        refit=refit,
        best=jnp.where(has_profile, solves.best(), jnp.nan),
        cost=jnp.sum(fit.cost.ravel()[solves.curves], axis=1, where=is_run),
        rise=largest_in_solve(rise_of_cost(fit, level)),
        values=jnp.where(has_profile, values, jnp.nan),
        half_widths=largest_in_solve(allowance_of(fit).factor(level))[:, None] * errors,
        box=box,
        has_no_size=has_no_size | (values == 0),
        is_held=is_held,
    )
    return profiles.ends()


def _is_at_least_cost(status: Array) -> Array:
    """Return whether a refit's cost has come to rest. The other parameters need not have."""
    return is_success(status) | jnp.isin(status, jnp.array(_AT_THE_LEAST_COST, status.dtype))


def _gather_by_curve(
    fit: Fit, all_solves: list[Solves], all_ends: list[Ends], all_places: list[np.ndarray]
) -> ProfileInterval:
    """Return the ends with the fit's batch axes, and a last axis of each curve's quantities.

    The places give the index of each quantity of each curve, among those of its solve.
    """
    # The middle axis is that of the two sides, lower and upper.
    shape = (fit.cost.size, 2, all_places[0].shape[-1])
    values = jnp.full(shape, jnp.nan, fit.cost.dtype)
    status = jnp.full(shape, Crossing.FAILED.value, jnp.int32)
    for solves, ends, places in zip(all_solves, all_ends, all_places, strict=True):
        curves = solves.curves[solves.is_real]
        solve_of_curve = np.nonzero(solves.is_real)[0][:, None, None]
        sides = np.arange(2)[None, :, None]
        index = (solve_of_curve, sides, places[solves.is_real][:, None, :])
        values = values.at[curves].set(ends.values.reshape(len(places), 2, -1)[index])
        status = status.at[curves].set(ends.status.reshape(len(places), 2, -1)[index])

    is_skipped = (fit.status == Status.SKIPPED.value).reshape(-1, 1, 1)
    values = jnp.where(is_skipped, jnp.nan, values)
    status = jnp.where(is_skipped, Crossing.FAILED.value, status)
    flat = ProfileInterval(
        lower=values[:, 0], upper=values[:, 1], lower_status=status[:, 0], upper_status=status[:, 1]
    )
    return ProfileInterval._make(field.reshape(*fit.cost.shape, -1) for field in flat)
