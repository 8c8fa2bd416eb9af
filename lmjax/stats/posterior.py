"""The posterior of each fit of a batch, by chains that start from the fit."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.derivatives.absent import without_derivative
from lmjax.fitting.batch import Batch
from lmjax.fitting.chunks import map_chunks
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.labels import as_dataset
from lmjax.fitting.parameters.vectors import joined
from lmjax.fitting.result import Fit, named
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.starts import with_found_starts
from lmjax.inputs import arrays
from lmjax.kernel.row_map import map_by_kernel
from lmjax.linear.base import PyTree
from lmjax.problem import display, refusals
from lmjax.problem.description import Inputs
from lmjax.problem.rows import Rows, as_rows, whole
from lmjax.stats.chain_summary import Summary, summary_of
from lmjax.stats.chains import CHAINS, Sampler
from lmjax.stats.posterior_density import Density
from lmjax.stats.propagation import Interval, check_level
from lmjax.stats.revisit import Fitted, Part
from lmjax.tracing.settings import with_own_settings

_MOST_R_HAT, _LEAST_SIZE = 1.01, 400  # as Vehtari et al. (2021) advise
_FIRST_EFFORT, _MOST_EFFORT = 2, 162  # pairs of steps for each draw
_MORE_EFFORT = 3
_LANES, _STRETCHES = 16, 16  # the most fits that advance together; parts of a chunk for threads
_LEAST_SAMPLES = 100
_MOST_KEPT = 2**25  # values of draws


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Posterior:
    """Dicts are by the name of each parameter, and arrays have the batch axes first.

    Attributes:
        mean: of the draws. Like the other summaries, it is NaN where the fit failed.
        stderr: their standard deviation.
        intervals: between their quantiles, with equal tails.
        r_hat: the split R-hat of four chains; NaN for a fixed parameter.
        effective_size: how many independent draws they are worth.
        converged: whether each R-hat is below 1.01, each effective size is at least 400 (or 40% of
            the samples), and nothing shows the posterior to be improper.
        steps: how many Metropolis steps of the last run lie behind the draws.
        draws: with an axis of samples after those of the batch; or None if they were not kept.
    """

    mean: dict[str, Array]
    stderr: dict[str, Array]
    intervals: dict[str, Interval]
    r_hat: dict[str, Array]
    effective_size: dict[str, Array]
    converged: Array
    steps: Array
    draws: dict[str, Array] | None
    _fit: Fit

    def to_xarray(self) -> Any:
        """The draws as a Dataset with the dimensions chain and draw first, as ArviZ reads them."""
        if self.draws is None:
            raise ValueError("These draws were not kept. Pass keep_draws=True, or pick a curve.")
        batch, fields = np.shape(self.converged), {}
        for name, draws in self.draws.items():
            values = np.moveaxis(np.asarray(draws), len(batch), -1)
            values = values[..., : values.shape[-1] // CHAINS * CHAINS]
            own = (f"{name}_index",) * (values.ndim - len(batch) - 1)
            fields[name] = (*own, "draw", "chain"), values.reshape(*values.shape[:-1], -1, CHAINS)
        dataset = as_dataset(fields, batch, self._fit._own_labels).transpose("chain", "draw", ...)
        return dataset.assign_coords(
            {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")}
        )

    def _repr_html_(self) -> str:
        return display.html(*self._parts())

    def __repr__(self) -> str:
        if arrays.is_traced(self.converged):
            return f"Posterior(mean={self.mean})"
        heading, table = self._parts()
        return f"{heading}\n{display.table_text(table)}"

    def _parts(self) -> tuple[str, display.Table]:
        is_good, ends = np.asarray(self.converged), zip(*self.intervals.values(), strict=True)
        fields = self.mean.values(), self.stderr.values(), *ends, self.r_hat.values()
        columns = [self._fit._scalars(own) for own in (*fields, self.effective_size.values())]
        heading = f"{is_good.sum():,} of {is_good.size:,} posteriors converged. Their medians:"
        if not is_good.ndim:
            heading = f"The chains have {'' if is_good else 'NOT '}converged."
        table = [["parameter", "mean", "stderr", "lower", "upper", "R-hat", "effective size"]]
        shown = is_good if is_good.ndim and is_good.any() else np.ones_like(is_good)
        table += [[n, *(f"{np.median(own[n][shown]):.4g}" for own in columns)] for n in columns[0]]
        return heading, table


class _Plan(NamedTuple):
    samples: int
    level: float
    keeps_draws: bool


class _Sampled(NamedTuple):
    summary: Summary
    converged: Array
    is_hopeless: Array
    effort: Array
    draws: Array | None


@with_own_settings
def posterior_of(
    fitted: Fitted, fit: Fit, samples: int, seed: int, level: float, keep_draws: bool | None
) -> Posterior:
    check_level(level)
    if not isinstance(samples, int | np.integer) or samples < _LEAST_SAMPLES:
        raise ValueError(f"samples must be an integer of at least {_LEAST_SAMPLES}, not {samples}.")
    rules = jax.tree.map(whole, fitted.parts[0].prepared.inputs.rules)
    is_equal = [np.any(r.lower == r.upper) for r in rules if arrays.is_in_memory(r.lower - r.upper)]
    features = {refusals.POSTERIOR: True, "an equality constraint": any(is_equal)}
    refusals.check_compatible(fitted.features() | features)
    if keep_draws is None:
        keep_draws = samples * sum(value.size for value in fit._values) <= _MOST_KEPT
    plan = _Plan(int(samples), level, keep_draws)
    proposals = fitted.pieces[0].lowered.description.proposals
    found = fitted.each(functools.partial(_of_part, plan, seed, proposals))
    sources = [(part.fit, jax.tree.map(whole, part.prepared.inputs)) for part in fitted.parts]
    found = without_derivative(found, sources, "a posterior. Use the fit's values and errors.")
    mean, stderr, lower, upper, r_hat, size = (named(fit, own) for own in found.summary)
    intervals = {name: Interval(lower[name], upper[name]) for name in fit.names}
    draws = named(fit, found.draws) if keep_draws else None
    steps = 2 * samples * found.effort
    return Posterior(mean, stderr, intervals, r_hat, size, found.converged, steps, draws, fit)


def trusted_intervals(posterior: Posterior) -> dict[str, Interval]:
    """NaN where the chains have not converged."""

    def trusted(end: Array) -> Array:
        flags = posterior.converged
        return jnp.where(flags.reshape(flags.shape + (1,) * (end.ndim - flags.ndim)), end, jnp.nan)

    return jax.tree.map(trusted, posterior.intervals)


def _of_part(plan: _Plan, seed: int, proposals: tuple[ProposedTerm, ...], part: Part) -> _Sampled:
    fit, (problem, inputs, batch, batching) = part.fit, part.prepared

    def rows(array: Array) -> Rows:
        return Rows(array, batch, array.shape[len(batch) :], array.dtype)

    errors = part.prepared.table(fit.stderr)
    places = np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    own = jax.tree.map(rows, (_minima(fit, part.prepared, proposals), errors, fit.success, places))
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), part.number))
    inputs = inputs._replace(data=inputs.data._replace(y=as_rows(inputs.data.y)), skipped=None)
    work = plan.samples * problem.layout.size + problem.residual_count
    static = dataclasses.replace(problem.unlifted(), chunking=None), plan
    return map_chunks(_sampled, static, (inputs, *own, key), work, batching)


def _minima(fit: Fit, prepared: Batch, proposals: tuple[ProposedTerm, ...]) -> Array | None:
    """If the fit came from a search: that search's best minimum, and another."""
    if fit.ambiguous is None:
        return None
    problem, flags = prepared.problem, prepared.inputs.fixed
    names = tuple(name for j, name in enumerate(problem.names) if not flags or flags[j] is None)
    best, _, other = with_found_starts(prepared, names, False, proposals)[0]
    points = (joined(map(whole, own.inputs.start), problem.layout.shapes) for own in (other, best))
    return jnp.stack(list(points), axis=-2)


def _sampled(problem: CurveProblem, plan: _Plan, marks: PyTree, arguments: PyTree) -> _Sampled:
    """The fits that have not converged run again for longer, side by side in the lanes."""
    arguments, one = lax.stop_gradient(arguments), functools.partial(_of_one, problem, plan)
    nothing = jax.tree.map(
        lambda shape: jnp.full(shape.shape, jnp.nan if shape.dtype.kind == "f" else 0, shape.dtype),
        _shapes(problem, plan, len(arguments[3])),
    )

    def is_wanted(found: _Sampled) -> Array:
        return arguments[3] & ~(found.converged | found.is_hopeless) & (found.effort < _MOST_EFFORT)

    def one_round(found: _Sampled) -> _Sampled:
        wanted = is_wanted(found)
        effort = jnp.where(wanted, jnp.maximum(_MORE_EFFORT * found.effort, _FIRST_EFFORT), 0)
        order = _wanted_first(wanted)
        rows = jax.tree.map(lambda a, own: a[order] if own else a, arguments, marks)
        backend = problem.settings.method.backend
        new = map_by_kernel(one, (effort[order], *rows), (True, *marks), backend)
        places = jnp.where(wanted[order], order, len(order))
        return jax.tree.map(lambda old, own: old.at[places].set(own, mode="drop"), found, new)

    return lax.while_loop(lambda found: jnp.any(is_wanted(found)), one_round, nothing)


def _wanted_first(wanted: Array) -> Array:
    """An order in which each stretch of rows, and so each thread, has its share of them first."""
    stretches = np.arange(len(wanted)) // _LANES % _STRETCHES
    return jnp.argsort(~wanted, stable=True)[np.argsort(stretches, kind="stable")]


def _shapes(problem: CurveProblem, plan: _Plan, *batch: int) -> _Sampled:
    size, dtype = sum(map(math.prod, problem.all_shapes)), problem.layout.dtype
    flag, values = jax.ShapeDtypeStruct(batch, bool), jax.ShapeDtypeStruct((*batch, size), dtype)
    draws = jax.ShapeDtypeStruct((*batch, plan.samples, size), dtype) if plan.keeps_draws else None
    shapes: Any = Summary._make([values] * 6), flag, flag, flag.update(dtype=np.int32), draws
    return _Sampled._make(shapes)


def _of_one(problem: CurveProblem, plan: _Plan, effort: Array, *own: Any) -> _Sampled:
    idle = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), _shapes(problem, plan))
    return lax.cond(effort > 0, lambda: _run(problem, plan, effort, *own), lambda: idle)


def _run(problem: CurveProblem, plan: _Plan, effort: Array, inputs: Inputs, *own: Any) -> _Sampled:
    (minima, errors, _, place, key), density = own, Density(problem, inputs)
    second = density.best if minima is None else density.second_start(minima, errors)
    starts = jnp.stack([density.best, second])
    spreads, correlations = lax.map(density.laplace, starts)
    unit = jnp.where(density.is_free, spreads[0], 1)
    ratios = jnp.where(density.is_free[None], spreads / unit[None], 1)

    def at(coordinates: Array) -> Array:
        return density.best + unit * coordinates

    sampler = Sampler(
        lambda own: density.energy(at(own)), density.is_free.astype(unit.dtype), effort
    )
    draws = sampler.draws(
        jax.random.fold_in(jax.random.wrap_key_data(key), place),
        (starts - density.best[None]) / unit[None],
        correlations * ratios[:, :, None] * ratios[:, None, :],
        2 * -(-plan.samples // (2 * CHAINS)),
    )
    draws = jax.vmap(jax.vmap(lambda own: density.values(at(own))))(draws)
    summary = summary_of(draws, plan.level)
    passes = summary.r_hat < 1 + (_MOST_R_HAT - 1) * max(1, 1000 / plan.samples)
    passes &= summary.effective_size >= min(_LEAST_SIZE, 0.4 * plan.samples)
    has_moved = jnp.sum(summary.stderr > 0) >= jnp.sum(density.is_free)
    is_unbounded = jnp.isinf(density.box.lower) | jnp.isinf(density.box.upper)
    is_improper = density.has_open_end(spreads[0]) | jnp.any(jnp.isinf(errors) & is_unbounded)
    converged = jnp.all(passes | (summary.stderr == 0)) & has_moved & ~is_improper
    kept = jnp.swapaxes(draws, 0, 1).reshape(-1, draws.shape[-1])[: plan.samples]
    return _Sampled(summary, converged, is_improper, effort, kept if plan.keeps_draws else None)
