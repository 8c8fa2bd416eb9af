"""Profile-likelihood intervals, which do not assume that the model is linear."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.derivatives.absent import without_derivative
from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.linked import Run
from lmjax.problem.description import Inputs
from lmjax.problem.rows import whole
from lmjax.solving.crossing import Crossing
from lmjax.stats.profile_search import Ends, Profiles, Refit
from lmjax.stats.propagation import quantile
from lmjax.stats.revisit import Fitted, Part, revisit
from lmjax.tracing.settings import with_own_settings

_MAX_UNKNOWNS = 128  # of a global fit; each takes some tens of solves of the whole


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

    Each end is confirmed from other starts. The result refuses a derivative, and leaves out tied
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
    problem = fitted.parts[0].prepared.problem
    if fitted.parts[0].fit.shared:
        names, found = _of_a_global_fit(fitted, level)
    else:
        names, found = problem.names, fitted.each(functools.partial(_profiles, level))
    halves = (*jnp.split(found[0], 2, axis=-1), *jnp.split(found[1], 2, axis=-1))
    fields = [parted(half, problem.layout.shapes) for half in halves]
    sources = [(part.fit, jax.tree.map(whole, part.prepared.inputs)) for part in fitted.parts]
    advice = "a profile interval. Use stats.intervals, or put jax.lax.stop_gradient on the inputs."
    intervals = without_derivative(list(map(ProfileInterval, *fields)), sources, advice)
    by_name = dict(zip(problem.names, intervals, strict=True))
    return fitted.without_lacking({name: own for name, own in by_name.items() if name in names})


def _profiles(level: float, part: Part) -> tuple[Array, Array]:
    fit, prepared = lax.stop_gradient(part.fit), part.prepared
    prepared = prepared._replace(problem=dataclasses.replace(prepared.problem, errors=False))
    repeats, box = prepared.repeat(2 * prepared.problem.layout.size), prepared.map(_box)

    def refit(start: Array, fixed: Array) -> Refit:
        found = repeats.with_inputs(
            start=repeats.by_column(start), fixed=repeats.by_column(fixed)
        ).solve()
        return lax.stop_gradient(Refit(repeats.table(found.params), found.cost, found.success))

    noise = 1 if fit.known_noise else 2 * fit.cost / fit.dof.astype(fit.cost.dtype)
    known = repeats.table(fit.params), repeats.table(fit.stderr), lax.stop_gradient(box), fit.cost
    ends = Profiles(refit, *known, quantile(fit, level), jnp.asarray(noise)).ends()
    part.check_reach(jnp.where(fit.success[..., None, None], ends.points, jnp.nan))
    return _unless_failed(fit, ends.values, ends.status)


def _unless_failed(fit: Fit, values: Array, status: Array) -> tuple[Array, Array]:
    is_good = fit.success[..., None]
    return jnp.where(is_good, values, jnp.nan), jnp.where(is_good, status, Crossing.FAILED.value)


def _of_a_global_fit(fitted: Fitted, level: float) -> tuple[Collection[str], tuple[Array, Array]]:
    linked = fitted.linked()
    fit = lax.stop_gradient(fitted.each(lambda part: dataclasses.replace(part.fit, history=None)))
    runs, shape = linked.runs(), (fit.cost.size, 2, len(linked.scalars))
    has_all = all(run.problem.layout.size <= _MAX_UNKNOWNS for run in runs)
    errors = joined((fit.stderr[n] for n in linked.curve.names), linked.curve.layout.shapes)
    values, status = jnp.full(shape, jnp.nan, errors.dtype), jnp.zeros(shape, jnp.int32)
    for run in runs:
        places, (curves, is_real, *_) = linked.unknowns_of(run), run.families
        count = run.problem.layout.size if has_all else run.problem.form.common_size
        families, places, curves = np.nonzero(is_real)[0][:, None], places[is_real], curves[is_real]
        own = jnp.zeros((len(is_real), count), errors.dtype)
        own = own.at[families, places].set(errors.reshape(shape[0], -1)[curves], mode="drop")
        ends = _of_families(run, own, fit, level)
        values, status = (
            table.at[curves].set(jnp.moveaxis(a.reshape(len(a), 2, -1)[families, :, places], -1, 1))
            for table, a in ((values, ends.values), (status, ends.status))
        )
    found = (table.reshape(*fit.cost.shape, -1) for table in (values, status))
    return linked.curve.names if has_all else fit.shared, _unless_failed(fit, *found)


def _of_families(run: Run, errors: Array, fit: Fit, level: float) -> Ends:
    families = Batch(run.problem, run.inputs, errors.shape[:1])  # type: ignore[arg-type]
    repeats = families.repeat(2 * errors.shape[1])

    def refit(start: Array, fixed: Array) -> Refit:
        found = repeats.with_inputs(
            start=repeats.by_column(start), fixed=repeats.by_column(fixed)
        ).solve()
        return lax.stop_gradient(Refit(found.x, found.cost, found.success))

    def field(name: str, default: float) -> Array:
        (leaf,) = getattr(run.inputs, name) or [np.array(default, errors.dtype)]
        return jnp.broadcast_to(
            lax.stop_gradient(whole(leaf)), (len(errors), run.problem.layout.size)
        )

    best, is_held = field("start", 0), field("fixed", 0) != 0
    box = Box(
        *(jnp.where(is_held, best, field(*end)) for end in (("lower", -np.inf), ("upper", np.inf)))
    )
    cost = jnp.sum(fit.cost.ravel()[run.families.curves], 1, where=run.families.is_real)
    noise = 1 if fit.known_noise else jnp.nanmax(fit.reduced_chi_square)
    factor = jnp.broadcast_to(jnp.max(quantile(fit, level)), cost.shape)
    return Profiles(refit, best, errors, box, cost, factor, jnp.asarray(noise)).ends()


def _box(problem: CurveProblem, inputs: Inputs) -> Box:
    infinite = jnp.full(problem.layout.size, jnp.inf, problem.layout.dtype)
    return problem.box(inputs) or Box(-infinite, infinite)
