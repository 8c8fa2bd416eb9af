"""Profile-likelihood intervals, which do not assume that the model is linear.

The solves behind a fit, so that a profile need not know whether that was global.

A solve is one curve, or a family of curves that shared parameters link. Arrays have a first axis
that runs over the solves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.core.status import Status, is_success
from lmjax.fitting.batch import Batch
from lmjax.fitting.parameters.vectors import parted
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.global_problem import GlobalProblem
from lmjax.fitting.starting.rounds import plain_problem
from lmjax.problem.constraints import ConstraintArrays
from lmjax.problem.definition import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.refusals import DERIVED_PROFILE, check_compatible
from lmjax.problem.rows import whole
from lmjax.running.derivatives.gate import without_derivative
from lmjax.solving.crossing import Crossing
from lmjax.stats.derived_values import Derived
from lmjax.stats.profile_search import Ends, HeldRefit, Profiles
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, revisit
from lmjax.stats.spread import allowance_of, rise_of_cost
from lmjax.tracing.jax_modes import with_own_settings


class Solved(NamedTuple):
    """With a second axis that runs over the repeats."""

    points: Array
    cost: Array
    status: Array


class Solves(NamedTuple):
    """Some that have one form, started at their answers."""

    batch: Batch
    layout: Layout  # of one curve's parameters
    curves: np.ndarray  # of each solve, by their places in the call
    is_real: np.ndarray  # false for a curve that only pads
    places: np.ndarray  # of each scalar of each curve, among the unknowns of its solve
    common_size: int = 0  # how many of those come first, and are shared

    @property
    def size(self) -> int:
        return self.batch.problem.layout.size

    @property
    def is_constrained(self) -> bool:
        return bool(self.batch.problem.constraints)

    def best(self) -> Array:
        return self._table("start", 0)

    def box(self) -> Box:
        """Both limits of a fixed parameter are its value."""
        is_held = self._table("fixed", 0) != 0
        lower = jnp.where(is_held, self.best(), self._table("lower", -np.inf))
        return Box(lower, jnp.where(is_held, self.best(), self._table("upper", np.inf)))

    def for_unknowns(self, scalars: Array) -> Array:
        """From a row of scalars for each curve of the call."""
        owners = np.nonzero(self.is_real)[0][:, None]
        found = jnp.zeros((len(self.curves), self.size), scalars.dtype)
        own = scalars[self.curves[self.is_real]]
        return found.at[owners, self.places[self.is_real]].max(jnp.nan_to_num(own, posinf=np.inf))

    def by_curve(self, points: Array) -> Array:
        """The scalars of each curve, from the unknowns of each repeat."""
        owners = np.arange(len(points))[:, None, None]
        return jnp.moveaxis(points[owners, :, self.places], -1, 1)

    def solved(self, repeats: Batch, start: Array, fixed: Array) -> Solved:
        shape = (*repeats.shape, self.size)
        fixed = jnp.broadcast_to(fixed, start.shape)
        if self._is_global:  # whose report would work through every curve, even from NaN
            is_at_rest = jnp.any(jnp.isnan(start), axis=-1).reshape(repeats.shape)
            repeats = repeats.with_inputs(skipped=repeats.per_fit(is_at_rest))
        found = repeats.with_inputs(
            start=repeats.by_column(start.reshape(shape)),
            fixed=repeats.by_column(fixed.reshape(shape)),
        ).solve()
        points = found.params[0] if self._is_global else repeats.table(found.params)
        cost, status = (own.reshape(start.shape[:2]) for own in (found.cost, found.status))
        return lax.stop_gradient(Solved(points.reshape(start.shape), cost, status))

    def with_last_limits(self, repeats: Batch, lower: Array, upper: Array) -> Batch:
        """Of each curve's last constraint. The axes are solves, repeats, curves and its own."""

        def limited(inputs: Inputs, curves: Any) -> Inputs:
            ends = (end[:, :, curves] for end in (lower, upper))
            lowest, highest = (
                repeats.per_fit(a.reshape(repeats.shape + a.shape[2:])) for a in ends
            )
            last = inputs.rules[-1]._replace(lower=lowest, upper=highest)
            return inputs._replace(rules=(*inputs.rules[:-1], last))

        problem: Any = repeats.problem
        if not self._is_global:
            return repeats._replace(inputs=limited(repeats.inputs, 0))
        edges = np.cumsum([0, *(part.size for part in problem.form.parts)])
        parts = map(limited, repeats.inputs.data.parts, map(slice, edges[:-1], edges[1:]))
        return repeats.with_data(parts=tuple(parts))

    @property
    def _is_global(self) -> bool:
        return isinstance(self.batch.problem, GlobalProblem)

    def _table(self, field: str, default: float) -> Array:
        return lax.stop_gradient(jnp.asarray(self.batch.scalars_of(field, default)))


def solves_of(fitted: Fitted) -> list[Solves]:
    layout, found = fitted.parts[0].prepared.problem.layout, []
    if fitted.parts[0].fit.shared:
        linked = fitted.linked()
        for run in linked.runs():
            curves, is_real, *_ = run.families
            batch = Batch(run.problem, run.inputs, curves.shape[:1])  # type: ignore[arg-type]
            common = run.problem.form.common_size
            found.append(Solves(batch, layout, curves, is_real, linked.unknowns_of(run), common))
        return found
    for part in fitted.parts:
        prepared, curves = part.prepared, fitted.curves_of(part).ravel()
        places = np.broadcast_to(np.arange(layout.size), (len(curves), 1, layout.size))
        batch = prepared._replace(problem=dataclasses.replace(prepared.problem, errors=False))
        found.append(
            Solves(batch, layout, curves[:, None], np.ones((len(curves), 1), bool), places)
        )
    return found


_REACHED, _ROUNDINGS = 1e-3, 16  # of the way to a derived value, and of that value itself
_LEAST_ERROR = 1e-4  # of a value
_MAX_UNKNOWNS = 128  # of a global fit; each takes some tens of solves of the whole
_AT_THE_LEAST_COST = (Status.RUNAWAY, Status.FLAT_JACOBIAN, Status.PRECISION_LIMIT, Status.STALLED)


class ProfileInterval(NamedTuple):
    """For one parameter. Batch axes come first.

    Where the profile STAYS_BELOW its threshold, the end is the parameter's bound, or infinite if it
    has none. Where the search FAILED, it is NaN.

    Attributes:
        lower: the lower end of the interval.
        upper: its upper end.
        lower_status: a `Crossing`, for the lower end.
        upper_status: that of the upper end.
    """

    lower: Array
    upper: Array
    lower_status: Array
    upper_status: Array


@with_own_settings
def profile_intervals(
    fit: Fit, model: Callable[..., Any], x: Any, y: Any, level: float = 0.95, **options: Any
) -> dict[str, ProfileInterval]:
    """Move each parameter, refitting the rest, until χ² has risen by t² times the noise.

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
    problem, fit = fitted.parts[0].prepared.problem, _whole_fit(fitted)
    errors = fitted.parts[0].prepared.table(fit.stderr).reshape(fit.cost.size, -1)
    names, found = problem.names, list[Ends]()
    all_solves = solves_of(fitted)
    if fit.shared and any(own.size > _MAX_UNKNOWNS for own in all_solves):
        names = fit.shared
    for solves in all_solves:
        count = solves.size if names == problem.names else solves.common_size
        ends = _of_parameters(solves, fit, errors, count, level)
        if not fit.shared:
            points = ends.points.reshape(*solves.batch.shape, *ends.points.shape[-2:])
            fitted.parts[len(found)].check_reach(points)
        found.append(ends)
    flat = _by_curve(fit, all_solves, found, [own.places for own in all_solves])
    fields = [parted(field, problem.layout.shapes) for field in _without_derivative(fitted, flat)]
    by_name = dict(zip(problem.names, map(ProfileInterval, *fields), strict=True))
    return fitted.without_lacking({name: by_name[name] for name in names})


@with_own_settings
def derived_profiles_of(
    fitted: Fitted, of_parameters: dict[str, ProfileInterval], derived: Derived, level: float
) -> Interval:
    """With a last axis that runs over the functions."""
    fit, ends = _whole_fit(fitted), {}
    for name, argument in derived.sole_arguments.items():
        if argument in of_parameters:
            ends[name] = derived.image(name, fit, *of_parameters[argument][:2])
    if others := [name for name in derived.estimates if name not in ends]:
        lower, upper = _by_constraints(fitted, derived.only(others), level)
        ends |= {name: Interval(lower[..., k], upper[..., k]) for k, name in enumerate(others)}
    sides = zip(*(ends[name] for name in derived.estimates), strict=True)
    return Interval._make(jnp.stack(side, axis=-1) for side in sides)


def _by_constraints(fitted: Fitted, derived: Derived, level: float) -> Interval:
    """Each function is held by an equality constraint."""
    is_on_host = derived.graph.is_on_host
    check_compatible({DERIVED_PROFILE: True, "a function that cannot be traced": is_on_host})
    fit, count = _whole_fit(fitted), len(derived.estimates)
    parts = [part._replace(prepared=_with_rule(part.prepared, derived)) for part in fitted.parts]
    all_solves = solves_of(fitted._replace(parts=parts))
    if fit.shared and any(own.size > _MAX_UNKNOWNS for own in all_solves):
        return Interval(*[jnp.full((*fit.cost.shape, count), jnp.nan, fit.cost.dtype)] * 2)
    found = [_of_derived(solves, fit, derived, level) for solves in all_solves]
    places = [_numbered(own.curves.shape, count) for own in all_solves]
    ends = _without_derivative(fitted, _by_curve(fit, all_solves, found, places))
    return Interval(ends.lower, ends.upper)


def _numbered(shape: tuple[int, ...], count: int) -> np.ndarray:
    """This many quantities for each curve of each solve."""
    return np.broadcast_to(np.arange(shape[1] * count).reshape(-1, count), (*shape, count))


def _whole_fit(fitted: Fitted) -> Fit:
    return lax.stop_gradient(fitted.each(lambda part: dataclasses.replace(part.fit, history=None)))


def _of_parameters(solves: Solves, fit: Fit, errors: Array, count: int, level: float) -> Ends:
    """Of the first `count` unknowns of each solve."""
    best, box = solves.best(), solves.box()
    is_moved = np.tile(np.eye(count, solves.size, dtype=bool), (2, 1))[None]
    is_held = (box.lower == box.upper)[:, None, :]
    repeats = solves.batch.repeat(2 * count)

    def refit(start: Array, values: Array) -> HeldRefit:
        start = jnp.where(is_moved, values[..., None], jnp.where(is_held, best[:, None], start))
        points, cost, status = solves.solved(repeats, start, is_moved | is_held)
        return HeldRefit(points, cost, _is_least(status), status != Status.INFEASIBLE.value)

    limits = Box(box.lower[:, :count], box.upper[:, :count])
    errors = solves.for_unknowns(errors)[:, :count]
    return _ends(
        solves, fit, level, refit, best[:, :count], errors, limits, False, is_moved | is_held
    )


def _with_rule(prepared: Batch, derived: Derived) -> Batch:
    """With a last constraint on the derived values, which as yet has no limits."""
    problem = plain_problem(prepared.problem)
    problem = dataclasses.replace(problem, constraints=(*problem.constraints, derived.graph))
    unlimited = np.full((*prepared.shape, len(derived.estimates)), np.inf, problem.layout.dtype)
    rule = ConstraintArrays(
        derived.consts, prepared.per_fit(-unlimited), prepared.per_fit(unlimited)
    )
    rules = (*prepared.inputs.rules, rule)
    return prepared._replace(problem=problem).with_inputs(rules=rules, schedule=None)


def _of_derived(solves: Solves, fit: Fit, derived: Derived, level: float) -> Ends:
    """Of each function, for each curve of each solve."""
    values, errors = (
        derived.stacked(field).reshape(fit.cost.size, -1)[solves.curves]
        for field in ("value", "stderr")
    )
    (count, curves, functions), best, box = values.shape, solves.best(), solves.box()
    is_moved = np.tile(np.eye(curves * functions, dtype=bool), (2, 1))
    is_moved = is_moved.reshape(1, -1, curves, functions)
    is_held = (box.lower == box.upper)[:, None, :]
    repeats = solves.batch.repeat(2 * curves * functions)
    values, errors = (lax.stop_gradient(a).reshape(count, -1) for a in (values, errors))
    centres = jnp.concatenate([values] * 2, axis=-1)

    def refit(start: Array, wanted: Array) -> HeldRefit:
        limits = (jnp.where(is_moved, wanted[..., None, None], end) for end in (-jnp.inf, jnp.inf))
        held = solves.with_last_limits(repeats, *limits)
        start = jnp.where(is_held, best[:, None], start)
        points, cost, status = solves.solved(held, start, is_held)
        reached = jnp.sum(
            derived.at(solves.layout, solves.by_curve(points)), (2, 3), where=is_moved
        )
        slack = _REACHED * jnp.abs(wanted - centres) + _ROUNDINGS * epsilon(best) * jnp.abs(wanted)
        is_feasible = (status != Status.INFEASIBLE.value) & (jnp.abs(reached - wanted) <= slack)
        return HeldRefit(points, cost, _is_least(status), is_feasible)

    unbounded = Box(jnp.full_like(values, -jnp.inf), jnp.full_like(values, jnp.inf))
    # After a runaway, the size of a function of the parameters says nothing of its interval.
    return _ends(solves, fit, level, refit, values, errors, unbounded, jnp.isnan(errors), is_held)


def _ends(
    solves: Solves,
    fit: Fit,
    level: float,
    refit: Callable[[Array, Array], HeldRefit],
    values: Array,
    errors: Array,
    limits: Box,
    has_no_size: Array | bool,
    is_held: Array,
) -> Ends:
    def of_each_solve(of_fits: Array) -> Array:
        return jnp.max(of_fits.ravel()[solves.curves], axis=1, where=is_run, initial=0)

    is_run = solves.is_real & (fit.status.ravel()[solves.curves] != Status.SKIPPED.value)
    is_near_its_least = fit.success | (fit.status == Status.RUNAWAY.value)
    has_profile = of_each_solve(is_near_its_least.astype(jnp.int32))[:, None] > 0
    if solves.is_constrained:  # an active one leaves no error, though the quantity can leave it
        errors = jnp.maximum(errors, _LEAST_ERROR * jnp.abs(values))
    return Profiles(
        refit,
        best=jnp.where(has_profile, solves.best(), jnp.nan),
        cost=jnp.sum(fit.cost.ravel()[solves.curves], axis=1, where=is_run),
        rise=of_each_solve(rise_of_cost(fit, level)),
        values=jnp.where(has_profile, values, jnp.nan),
        half_widths=of_each_solve(allowance_of(fit).factor(level))[:, None] * errors,
        box=limits,
        has_no_size=has_no_size | (values == 0),
        is_held=is_held,
    ).ends()


def _is_least(status: Array) -> Array:
    """The other parameters need not come to rest, so long as the cost has."""
    return is_success(status) | jnp.isin(status, jnp.array(_AT_THE_LEAST_COST, status.dtype))


def _by_curve(
    fit: Fit, all_solves: list[Solves], found: list[Ends], places: list[np.ndarray]
) -> ProfileInterval:
    """`places` has the number of each quantity of each curve, among those of its solve."""
    shape = fit.cost.size, 2, places[0].shape[-1]
    values = jnp.full(shape, jnp.nan, fit.cost.dtype)
    status = jnp.full(shape, Crossing.FAILED.value, jnp.int32)
    for solves, ends, own in zip(all_solves, found, places, strict=True):
        owners, curves = np.nonzero(solves.is_real)[0][:, None], solves.curves[solves.is_real]
        index = owners[:, None], np.arange(2)[None, :, None], own[solves.is_real][:, None, :]
        values = values.at[curves].set(ends.values.reshape(len(own), 2, -1)[index])
        status = status.at[curves].set(ends.status.reshape(len(own), 2, -1)[index])
    is_skipped = (fit.status == Status.SKIPPED.value).reshape(-1, 1, 1)
    values = jnp.where(is_skipped, jnp.nan, values)
    status = jnp.where(is_skipped, Crossing.FAILED.value, status)
    fields = values[:, 0], values[:, 1], status[:, 0], status[:, 1]
    return ProfileInterval._make(field.reshape(*fit.cost.shape, -1) for field in fields)


def _without_derivative(fitted: Fitted, ends: ProfileInterval) -> ProfileInterval:
    sources = [(part.fit, jax.tree.map(whole, part.prepared.inputs)) for part in fitted.parts]
    advice = "a profile interval. Use stats.intervals, or put jax.lax.stop_gradient on the inputs."
    return without_derivative(ends, sources, advice)
