"""The posterior of each fit of a batch, by chains that start from the fit.

One fit's posterior, and what its chains need to know of it before they start.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box, movable
from lmjax.core.linear.base import diagonal_matrix, diagonal_of, epsilon, matmul, reciprocal
from lmjax.core.linear.inverse import DEPENDENT, invert_definite
from lmjax.core.named_types import Numbers
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.labels import as_dataset
from lmjax.fitting.parameters.vectors import joined
from lmjax.fitting.result import Fit, named
from lmjax.fitting.starting.rounds import minima_of
from lmjax.inputs import arrays
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem import messages, refusals
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.problem.rows import Rows, as_rows, whole
from lmjax.running.chunks import map_chunks
from lmjax.running.derivatives.gate import without_derivative
from lmjax.stats.chains import CHAINS, Far, Sampler, Summary, summary_of
from lmjax.stats.derived_values import Derived
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import check_level
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_own_settings

_NEGLIGIBLE = 10.0  # a rise of the energy that leaves 1 part in 20,000 of the density
_FAR = 1e4  # standard errors
_TELLING = 4.0  # a rise that leaves 2% of it
_CLEAR_OF_ZERO = 2.0  # standard errors


class Starts(NamedTuple):
    points: Array  # for each chain
    modes: Array  # the number of each chain's minimum, the lowest being 0
    leaves_one_out: Array  # whether a minimum that matters has no chain


class PosteriorDensity:
    """Flat within the bounds where there is no prior. An unknown noise has Jeffreys' prior."""

    def __init__(self, problem: CurveProblem, inputs: Inputs) -> None:
        self.problem, self.inputs = problem, inputs
        self.best = problem.layout.ravel(inputs.start)
        infinite = jnp.full_like(self.best, jnp.inf)
        self.box = problem.box(inputs) or Box(-infinite, infinite)
        self.is_free = movable(self.box, self.best)
        bare = without_priors(inputs)
        self.objective = choose_objective(problem, bare)
        self.count = problem.point_count(inputs.data).astype(self.best.dtype)

    def energy(self, x: Array) -> Array:
        cost = self.objective.measure(x)[0]
        energy = cost if self.problem.known_noise else self.count / 2 * jnp.log(cost)
        if self.inputs.data.priors:
            energy += jnp.sum(self.problem.scores(self.inputs, x) ** 2) / 2
        is_inside = jnp.all((x >= self.box.lower) & (x <= self.box.upper))
        if self.problem.constraints:
            rules = self.problem.rules(self.inputs)
            values = rules.values(x)
            is_inside &= jnp.all((values >= rules.lower) & (values <= rules.upper))
        # A fit that ends on a constraint may lie a rounding outside it.
        return jnp.where(is_inside & ~jnp.isnan(energy), energy, jnp.inf)

    def values(self, x: Array) -> Array:
        """With the tied parameters."""
        return joined(self.problem.all_values(self.inputs, x), self.problem.all_shapes)

    def starts(self, minima: Array, count: int) -> Starts:
        """For this many chains, from distinct minima. A row of NaN is none."""
        minima = jax.vmap(self.box.clip)(minima)  # one on a bound may lie a rounding outside it
        energies = lax.map(self.energy, minima)
        energies, order = lax.sort((energies, jnp.arange(len(minima), dtype=jnp.int32)), num_keys=1)
        found = jnp.sum(energies < energies[0] + _NEGLIGIBLE, dtype=jnp.int32)
        modes = lax.rem(jnp.arange(count, dtype=jnp.int32), jnp.clip(found, 1, count))
        return Starts(minima[order[modes]], modes, energies[count] < energies[0] + _TELLING)

    def box_for_jumps(self, centre: Array, errors: Array) -> Box:
        """It ends at zero too, since what lies beyond may be the same curve with another sign."""
        is_clear = jnp.abs(centre) > _CLEAR_OF_ZERO * errors
        lower = jnp.where(is_clear & (centre > 0), jnp.maximum(self.box.lower, 0), self.box.lower)
        upper = jnp.where(is_clear & (centre < 0), jnp.minimum(self.box.upper, 0), self.box.upper)
        return Box(lower, upper)

    def laplace(self, x: Array) -> tuple[Array, Array]:
        """Errors at a minimum, with the bounds as a prior; and the correlation."""
        cost, columns, _ = self.objective.linearize(x)
        columns = jnp.asarray(columns) / (
            1 if self.problem.known_noise else jnp.sqrt(2 * cost / self.count)
        )
        if self.inputs.data.priors:
            slopes = jax.jacfwd(functools.partial(self.problem.scores, self.inputs))(x)
            columns = jnp.concatenate([columns, slopes.T], axis=1)
        is_usable = self.is_free[:, None] & jnp.isfinite(columns)
        columns, width = jnp.where(is_usable, columns, 0), self.box.upper - self.box.lower
        of_box = 12**0.5 * reciprocal(width, width > 0)
        largest = jnp.maximum(jnp.max(jnp.abs(columns), axis=1), of_box)
        unit = jnp.where(largest > 0, 1 / largest, jnp.abs(x) + (x == 0))
        columns *= unit[:, None]
        gram = matmul(columns, columns.T) + diagonal_matrix((of_box * unit) ** 2)
        ridge = jnp.where(largest > 0, DEPENDENT * epsilon(x) * diagonal_of(gram), 1)
        covariance = invert_definite(gram + diagonal_matrix(ridge)).matrix
        spreads = jnp.sqrt(diagonal_of(covariance))
        errors = jnp.where(self.is_free, unit * spreads, 0)
        return errors, covariance / (spreads[:, None] * spreads[None, :])

    def has_open_end(self, centre: Array, errors: Array) -> Array:
        """Whether the density is still far from zero a long way off along some parameter."""
        ways = jnp.asarray(np.vstack([np.eye(len(centre)), -np.eye(len(centre))]), errors.dtype)
        reach = _FAR * jnp.maximum(errors, jnp.abs(centre) * self.is_free)
        ceiling = self.energy(centre) + _NEGLIGIBLE

        def is_open(way: Array) -> Array:
            is_low = self.energy(centre + way * reach) < ceiling
            return is_low & (ceiling < jnp.inf) & jnp.any(way * reach != 0)

        return jnp.any(lax.map(is_open, ways))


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
        r_hat: the split R-hat of four chains, or the folded one if that is larger; NaN for a fixed
            parameter.
        effective_size: how many independent draws they are worth.
        converged: whether each R-hat is below 1.01, each effective size is at least 400 (or 40% of
            the samples), nothing shows the posterior to be improper, and each minimum that
            matters had a chain.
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
        return messages.html(*self._parts())

    def __repr__(self) -> str:
        if arrays.is_traced(self.converged):
            return f"Posterior(mean={self.mean})"
        heading, table = self._parts()
        return f"{heading}\n{messages.table_text(table)}"

    def _parts(self) -> tuple[str, messages.Table]:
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


class _SamplingPlan(NamedTuple):
    samples: int
    level: float
    keeps_draws: bool
    derived: Graph | None = None  # whose values follow the parameters' in the summary


class _ChainInputs(NamedTuple):
    """What a fit's chains start from."""

    inputs: Inputs
    minima: Array  # the fit's own comes first
    errors: Array
    success: Array
    place: Array  # in the batch
    key: Array
    derived_consts: tuple[Any, ...]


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
    if not isinstance(samples, int | np.integer) or samples < _LEAST_SAMPLES:
        raise ValueError(f"samples must be an integer of at least {_LEAST_SAMPLES}, not {samples}.")
    if keep_draws is None:
        keep_draws = samples * sum(value.size for value in fit._values) <= _MOST_KEPT
    found = _all_sampled(fitted, _SamplingPlan(int(samples), level, keep_draws), seed)
    mean, stderr, lower, upper, r_hat, size = (named(fit, own) for own in found.summary)
    intervals = {name: Interval(lower[name], upper[name]) for name in fit.names}
    draws = named(fit, found.draws) if found.draws is not None else None
    steps = 2 * samples * found.effort
    return Posterior(mean, stderr, intervals, r_hat, size, found.converged, steps, draws, fit)


def trusted_intervals(
    fitted: Fitted, fit: Fit, samples: int, seed: int, level: float, derived: Derived | None
) -> tuple[dict[str, Interval], Interval]:
    """Of the parameters and of any derived values; NaN where the chains have not converged."""
    plan = _SamplingPlan(samples, level, False, derived.graph if derived else None)
    found = _all_sampled(fitted, plan, seed, derived.consts if derived else ())
    summary, is_trusted = found.summary, found.converged[..., None]
    ends = [jnp.where(is_trusted, end, jnp.nan) for end in (summary.lower, summary.upper)]
    count = sum(map(math.prod, fit._shapes))
    lower, upper = (named(fit, end[..., :count]) for end in ends)
    of_derived = Interval._make(end[..., count:] for end in ends)
    return {name: Interval(lower[name], upper[name]) for name in fit.names}, of_derived


def _all_sampled(
    fitted: Fitted, plan: _SamplingPlan, seed: int, consts: tuple[Any, ...] = ()
) -> _Sampled:
    check_level(plan.level)
    rules = jax.tree.map(whole, fitted.parts[0].prepared.inputs.rules)
    is_equal = [np.any(r.lower == r.upper) for r in rules if arrays.is_in_memory(r.lower - r.upper)]
    features = {refusals.POSTERIOR: True, "an equality constraint": any(is_equal)}
    refusals.check_compatible(fitted.features() | features)
    proposals = fitted.pieces[0].lowered.description.proposals

    def of_part(part: SolvedPiece) -> _Sampled:
        fit, (problem, inputs, batch, batching) = part.fit, part.prepared

        def rows(array: Numbers) -> Any:
            return Rows(array, batch, array.shape[len(batch) :], array.dtype)

        given = _ChainInputs(
            inputs._replace(data=inputs.data._replace(y=as_rows(inputs.data.y)), skipped=None),
            rows(minima_of(part.prepared, proposals, CHAINS + 1)),
            rows(part.prepared.table(fit.stderr)),
            rows(fit.success),
            rows(np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)),
            jax.random.key_data(jax.random.fold_in(jax.random.key(seed), part.number)),
            consts,
        )
        work = plan.samples * problem.layout.size + problem.residual_count
        static = dataclasses.replace(problem.unlifted(), chunking=None), plan
        return map_chunks(_sampled, static, given, work, batching, "xla")

    sources = [(part.fit, jax.tree.map(whole, part.prepared.inputs)) for part in fitted.parts]
    advice = "a posterior. Use the fit's values and errors."
    return without_derivative(fitted.each(of_part), sources, advice)


def _sampled(
    problem: CurveProblem, plan: _SamplingPlan, marks: _ChainInputs, given: _ChainInputs
) -> _Sampled:
    """The fits that have not converged run again for longer, side by side in the lanes."""
    given, one = lax.stop_gradient(given), functools.partial(_of_one, problem, plan)
    nothing = jax.tree.map(
        lambda shape: jnp.full(shape.shape, jnp.nan if shape.dtype.kind == "f" else 0, shape.dtype),
        _shapes(problem, plan, len(given.success)),
    )

    def is_wanted(found: _Sampled) -> Array:
        is_open = ~(found.converged | found.is_hopeless) & (found.effort < _MOST_EFFORT)
        return given.success & is_open

    def one_round(found: _Sampled) -> _Sampled:
        wanted = is_wanted(found)
        effort = jnp.where(wanted, jnp.maximum(_MORE_EFFORT * found.effort, _FIRST_EFFORT), 0)
        order = _wanted_first(wanted)
        rows = jax.tree.map(lambda a, own: a[order] if own else a, given, marks)
        backend = problem.settings.method.backend
        new = map_by_kernel(one, (effort[order], rows), (True, marks), backend)
        places = jnp.where(wanted[order], order, len(order))
        return jax.tree.map(lambda old, own: old.at[places].set(own, mode="drop"), found, new)

    return lax.while_loop(lambda found: jnp.any(is_wanted(found)), one_round, nothing)


def _wanted_first(wanted: Array) -> Array:
    """An order in which each stretch of rows, and so each thread, has its share of them first."""
    stretches = np.arange(len(wanted)) // _LANES % _STRETCHES
    return jnp.argsort(~wanted, stable=True)[np.argsort(stretches, kind="stable")]


def _shapes(problem: CurveProblem, plan: _SamplingPlan, *batch: int) -> _Sampled:
    size, dtype = sum(map(math.prod, problem.all_shapes)), problem.layout.dtype
    size += plan.derived.output.size if plan.derived else 0
    flag, values = jax.ShapeDtypeStruct(batch, bool), jax.ShapeDtypeStruct((*batch, size), dtype)
    draws = jax.ShapeDtypeStruct((*batch, plan.samples, size), dtype) if plan.keeps_draws else None
    shapes: Any = Summary._make([values] * 6), flag, flag, flag.update(dtype=np.int32), draws
    return _Sampled._make(shapes)


def _of_one(
    problem: CurveProblem, plan: _SamplingPlan, effort: Array, given: _ChainInputs
) -> _Sampled:
    idle = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), _shapes(problem, plan))
    return lax.cond(effort > 0, lambda: _run(problem, plan, effort, given), lambda: idle)


def _run(
    problem: CurveProblem, plan: _SamplingPlan, effort: Array, given: _ChainInputs
) -> _Sampled:
    density = PosteriorDensity(problem, given.inputs)
    starts = density.starts(given.minima, CHAINS)
    spreads, correlations = lax.map(density.laplace, starts.points)
    # The chains' coordinates are centred on the lowest minimum, and scaled by its errors.
    centre, unit = starts.points[0], jnp.where(density.is_free, spreads[0], 1)
    ratios = jnp.where(density.is_free[None], spreads / unit[None], 1)

    def values(coordinates: Array) -> Array:
        x = centre + unit * coordinates
        if plan.derived is None:
            return density.values(x)
        derived = plan.derived(given.derived_consts, problem.layout.unravel(x))
        return jnp.concatenate([density.values(x), derived])

    sampler = Sampler(
        lambda coordinates: density.energy(centre + unit * coordinates),
        density.is_free.astype(unit.dtype),
        effort,
        Far.of(Box(*((end - centre) / unit for end in density.box_for_jumps(centre, unit)))),
        starts.modes,
    )
    draws = sampler.draws(
        jax.random.fold_in(jax.random.wrap_key_data(given.key), given.place),
        (starts.points - centre[None]) / unit[None],
        correlations * ratios[:, :, None] * ratios[:, None, :],
        2 * -(-plan.samples // (2 * CHAINS)),
    )
    draws = jax.vmap(jax.vmap(values))(draws)
    summary = summary_of(draws, plan.level)
    passes = summary.r_hat < 1 + (_MOST_R_HAT - 1) * max(1, 1000 / plan.samples)
    passes &= summary.effective_size >= min(_LEAST_SIZE, 0.4 * plan.samples)
    has_moved = jnp.sum(summary.stderr > 0) >= jnp.sum(density.is_free)
    is_unbounded = jnp.isinf(density.box.lower) | jnp.isinf(density.box.upper)
    is_improper = density.has_open_end(centre, spreads[0])
    # One that enters by its square has no error at zero, but may well have a posterior.
    is_improper |= jnp.any(jnp.isinf(given.errors) & is_unbounded & (density.best != 0))
    is_hopeless = is_improper | starts.leaves_one_out
    converged = jnp.all(passes | (summary.stderr == 0)) & has_moved & ~is_hopeless
    kept = jnp.swapaxes(draws, 0, 1).reshape(-1, draws.shape[-1])[: plan.samples]
    return _Sampled(summary, converged, is_hopeless, effort, kept if plan.keeps_draws else None)
