"""The posterior of each fit of a batch, by Markov chains that start from the fit.

A `PosteriorDensity` is one fit's posterior. It also tells what the chains need to know before they
start: which minima matter, how wide each is, and whether the posterior is improper. The chains
themselves are in `chains`. The *energy* is minus the logarithm of the density, and a posterior is
*improper* if its density has no finite integral.

All the fits of a chunk run side by side, in the lanes of the kernel. Each starts at a low effort,
which is the number of pairs of steps for each draw that is kept. Those whose chains have not
converged run again at a higher one.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core import refusals
from lmjax.core.bounds import Box, movable
from lmjax.core.linear.base import diagonal_matrix, diagonal_of, epsilon, matmul, reciprocal
from lmjax.core.linear.inverse import DEPENDENT, invert_definite
from lmjax.core.named_types import AnyArray, DType, Numbers, PyTree
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.labels import as_dataset
from lmjax.fitting.parameters.vectors import joined
from lmjax.fitting.result import Fit, named
from lmjax.fitting.starting.rounds import minima_of
from lmjax.inputs import arrays
from lmjax.kernel.row_map import map_by_kernel
from lmjax.problem import messages
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.problem.rows import Rows, as_rows, whole
from lmjax.running.chunks import map_chunks
from lmjax.stats.chains import CHAINS, FarProposal, Sampler, Summary, summary_of
from lmjax.stats.derived_values import Derived
from lmjax.stats.propagation import Interval
from lmjax.stats.revisit import Fitted, SolvedPiece
from lmjax.stats.spread import check_level
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_own_settings

if TYPE_CHECKING:
    from xarray import Dataset

# A rise of the energy by this much leaves 1 part in 20,000 of the density.
_NEGLIGIBLE_RISE = 10.0
# A rise by this much leaves 2% of it. A minimum within this of the lowest must have a chain.
_TELLING_RISE = 4.0
# A posterior is improper if it has not faded this many standard errors away.
_FAR_DISTANCE = 1e4
# A parameter has a definite sign if it is this many standard errors from zero.
_CLEAR_OF_ZERO = 2.0

# Chains have converged only within these limits, as Vehtari et al. (2021) advise.
_MAX_R_HAT = 1.01
_MIN_EFFECTIVE_SIZE = 400

# The effort triples from run to run, so a fit has at most five runs: 2, 6, 18, 54 and 162.
_FIRST_EFFORT = 2
_EFFORT_GROWTH = 3
_MAX_EFFORT = 162

# At most this many fits advance together, in the lanes of one vector.
_LANES = 16
# A chunk is taken as this many *stretches* of consecutive fits, which threads may share out.
_STRETCHES = 16

# A call that asks for fewer samples than this is refused.
_MIN_SAMPLES = 100
# By default the draws are kept if they have no more values than this.
_MAX_KEPT_VALUES = 2**25


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Posterior:
    """The draws from each curve's posterior, and their summaries.

    The dicts are by the name of each parameter, and the arrays have the batch axes first.

    Attributes:
        mean: the mean of the draws. Like the other summaries, it is NaN where the fit failed.
        stderr: their standard deviation.
        intervals: between their quantiles, with equal tails.
        r_hat: the split R-hat of four chains, or the folded one if that is larger; NaN for a fixed
            parameter. It is √(V / W), where V estimates the variance from all the half chains
            together, and W is the variance within each.
        effective_size: how many independent draws they are worth. That is their number over
            1 + 2 Σρ, for their autocorrelations ρ.
        converged: whether each R-hat is below 1.01, each effective size is at least 400 (or 40% of
            the samples), nothing shows the posterior to be improper, and each minimum that
            matters had a chain. With n < 1000 samples, the limit on R-hat is 1 + 10 / n.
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

    def to_xarray(self) -> "Dataset":
        """Return the draws as a Dataset whose first dimensions are chain and draw, for ArviZ."""
        if self.draws is None:
            raise ValueError("These draws were not kept. Pass keep_draws=True, or pick a curve.")

        batch = np.shape(self.converged)
        fields = {}
        for name, draws in self.draws.items():
            # The samples come from the chains in turn. A last, incomplete turn is dropped.
            values = np.moveaxis(np.asarray(draws), len(batch), -1)
            values = values[..., : values.shape[-1] // CHAINS * CHAINS]
            vector_dims = (f"{name}_index",) * (values.ndim - len(batch) - 1)
            values = values.reshape(*values.shape[:-1], -1, CHAINS)
            fields[name] = ((*vector_dims, "draw", "chain"), values)

        dataset = as_dataset(fields, batch, self._fit._own_labels).transpose("chain", "draw", ...)
        coords = {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")}
        return dataset.assign_coords(coords)

    def __repr__(self) -> str:
        if arrays.is_traced(self.converged):
            return f"Posterior(mean={self.mean})"
        return f"{self._heading()}\n{messages.table_text(self._table())}"

    def _repr_html_(self) -> str:
        return messages.html(self._heading(), self._table())

    def _heading(self) -> str:
        """Return the line that says whether the chains have converged."""
        converged = np.asarray(self.converged)
        if converged.ndim:
            return f"{converged.sum():,} of {converged.size:,} posteriors converged. Their medians:"
        return f"The chains have {'' if converged else 'NOT '}converged."

    def _table(self) -> messages.Table:
        """Return a row for each scalar. A batch shows medians over the fits that converged."""

        def in_order(by_name: dict[str, PyTree]) -> list[PyTree]:
            return [by_name[name] for name in self._fit.names]  # `jax.tree.map` sorts a dict

        lower, upper = zip(*in_order(self.intervals), strict=True)
        fields = [
            in_order(self.mean),
            in_order(self.stderr),
            lower,
            upper,
            in_order(self.r_hat),
            in_order(self.effective_size),
        ]
        columns = [self._fit._scalars(field) for field in fields]

        is_shown = np.asarray(self.converged)
        if not (is_shown.ndim and is_shown.any()):
            is_shown = np.ones_like(is_shown)
        table = [["parameter", "mean", "stderr", "lower", "upper", "R-hat", "effective size"]]
        for name in columns[0]:
            cells = [f"{np.median(column[name][is_shown]):.4g}" for column in columns]
            table.append([name, *cells])
        return table


class Starts(NamedTuple):
    """Where the chains of one fit begin."""

    points: Array  # for each chain
    modes: Array  # the number of each chain's minimum, the lowest being 0
    leaves_one_out: Array  # whether a minimum that matters has no chain


class PosteriorDensity:
    """The posterior of one fit, as a function of its flat, untied parameters.

    The prior is flat within the bounds where the fit has none. An unknown noise has Jeffreys'
    prior, and is integrated out.
    """

    def __init__(self, problem: CurveProblem, inputs: Inputs) -> None:
        self.problem = problem
        self.inputs = inputs
        self.best = problem.layout.ravel(inputs.start)
        infinite = jnp.full_like(self.best, jnp.inf)
        self.box = problem.box(inputs) or Box(-infinite, infinite)
        self.is_free = movable(self.box, self.best)
        self.objective = choose_objective(problem, without_priors(inputs))
        self.point_count = problem.point_count(inputs.data).astype(self.best.dtype)

    def energy(self, x: Array) -> Array:
        """Return minus the log density, up to a constant; infinity outside the limits.

        That is the data's cost if the noise is known, and else N log(cost) / 2 for N points. Priors
        add ‖z‖² / 2, for their scores z.
        """
        energy, _ = self.objective.measure(x)
        if not self.problem.known_noise:
            energy = self.point_count / 2 * jnp.log(energy)
        if self.inputs.data.priors:
            energy += jnp.sum(self.problem.scores(self.inputs, x) ** 2) / 2

        is_inside = jnp.all((x >= self.box.lower) & (x <= self.box.upper))
        if self.problem.constraints:
            rules = self.problem.rules(self.inputs)
            values = rules.values(x)
            is_inside &= jnp.all((values >= rules.lower) & (values <= rules.upper))
        # A fit that ends on a constraint may lie a rounding outside it.
        return jnp.where(is_inside & ~jnp.isnan(energy), energy, jnp.inf)

    def all_values(self, x: Array) -> Array:
        """Return the flat parameters, with the tied ones among them."""
        return joined(self.problem.all_values(self.inputs, x), self.problem.all_shapes)

    def starts(self, minima: Array, chain_count: int) -> Starts:
        """Deal the chains out among the lowest minima, of those that are not negligible.

        `minima` has one row more than there are chains. Each is a distinct minimum, or NaN.
        """
        minima = jax.vmap(self.box.clip)(minima)  # one on a bound may lie a rounding outside it
        energies = lax.map(self.energy, minima)
        energies, order = lax.sort((energies, jnp.arange(len(minima), dtype=jnp.int32)), num_keys=1)
        mode_count = jnp.sum(energies < energies[0] + _NEGLIGIBLE_RISE, dtype=jnp.int32)
        chains = jnp.arange(chain_count, dtype=jnp.int32)
        modes = lax.rem(chains, jnp.clip(mode_count, 1, chain_count))
        return Starts(
            points=minima[order[modes]],
            modes=modes,
            leaves_one_out=energies[chain_count] < energies[0] + _TELLING_RISE,
        )

    def box_for_jumps(self, centre: Array, errors: Array) -> Box:
        """Return the bounds of far jumps, which also end at zero for a parameter of definite sign.

        A *far jump* is a proposal that is drawn from the whole of these bounds, and not near the
        chain's point. What lies beyond zero may be the same curve with another sign.
        """
        is_clear = jnp.abs(centre) > _CLEAR_OF_ZERO * errors
        lower = jnp.where(is_clear & (centre > 0), jnp.maximum(self.box.lower, 0), self.box.lower)
        upper = jnp.where(is_clear & (centre < 0), jnp.minimum(self.box.upper, 0), self.box.upper)
        return Box(lower, upper)

    def laplace(self, x: Array) -> tuple[Array, Array]:
        """Return the standard errors and the correlation of the Gaussian that fits a minimum.

        Its inverse covariance is JᵀJ + diag(12 / w²). J is the Jacobian of the data, in units of
        their noise, and of the priors. The second term treats bounds that are w apart as a prior
        with the variance of a uniform distribution.
        """
        # Each row of `columns` is a column of J.
        cost, columns, _ = self.objective.linearize(x)
        columns = jnp.asarray(columns)
        noise = 1 if self.problem.known_noise else jnp.sqrt(2 * cost / self.point_count)
        columns /= noise
        if self.inputs.data.priors:
            slopes = jax.jacfwd(functools.partial(self.problem.scores, self.inputs))(x)
            columns = jnp.concatenate([columns, slopes.T], axis=1)
        columns = jnp.where(self.is_free[:, None] & jnp.isfinite(columns), columns, 0)
        width = self.box.upper - self.box.lower
        of_bounds = 12**0.5 * reciprocal(width, width > 0)

        # Scale each column to a largest entry of 1. A parameter of which nothing is known gets its
        # size as its error, or 1 if it is zero.
        largest = jnp.maximum(jnp.max(jnp.abs(columns), axis=1), of_bounds)
        unit = jnp.where(largest > 0, 1 / largest, jnp.abs(x) + (x == 0))
        columns *= unit[:, None]
        gram = matmul(columns, columns.T) + diagonal_matrix((of_bounds * unit) ** 2)
        # The ridge keeps the pivots of dependent columns from being lost to rounding.
        ridge = jnp.where(largest > 0, DEPENDENT * epsilon(x) * diagonal_of(gram), 1)
        covariance = invert_definite(gram + diagonal_matrix(ridge)).matrix

        scaled_errors = jnp.sqrt(diagonal_of(covariance))
        errors = jnp.where(self.is_free, unit * scaled_errors, 0)
        return errors, covariance / (scaled_errors[:, None] * scaled_errors[None, :])

    def has_open_end(self, centre: Array, errors: Array) -> Array:
        """Return whether the density has still not faded a long way off along some parameter."""
        axes = np.eye(len(centre))
        directions = jnp.asarray(np.vstack([axes, -axes]), errors.dtype)
        reach = _FAR_DISTANCE * jnp.maximum(errors, jnp.abs(centre) * self.is_free)
        ceiling = self.energy(centre) + _NEGLIGIBLE_RISE

        def is_open(direction: Array) -> Array:
            is_low = self.energy(centre + direction * reach) < ceiling
            return is_low & (ceiling < jnp.inf) & jnp.any(direction * reach != 0)

        return jnp.any(lax.map(is_open, directions))


class _SamplingPlan(NamedTuple):
    """What is wanted of the chains. It is static, and keys the compiled code."""

    samples: int
    level: float
    keeps_draws: bool
    derived: Graph | None = None  # whose values follow the parameters' in the summary


class _ChainInputs(NamedTuple):
    """What a fit's chains start from."""

    inputs: Inputs
    minima: AnyArray  # the fit's point comes first
    errors: AnyArray  # the fit's standard errors
    success: AnyArray
    place: AnyArray  # the fit's flat index in its piece, which picks its random numbers
    key_data: Array
    derived_consts: tuple[AnyArray, ...]


class _Sampled(NamedTuple):
    """What the latest run of a fit's chains gave."""

    summary: Summary
    converged: Array
    is_hopeless: Array  # whether the chains have failed in a way that no longer run would mend
    effort: Array  # zero before the first run
    draws: Array | None


@with_own_settings
def posterior_of(
    fitted: Fitted, fit: Fit, samples: int, seed: int, level: float, keep_draws: bool | None
) -> Posterior:
    """Sample each curve's posterior. `Analysis.posterior` explains the arguments."""
    if not isinstance(samples, int | np.integer) or samples < _MIN_SAMPLES:
        raise ValueError(f"samples must be an integer of at least {_MIN_SAMPLES}, not {samples}.")
    if keep_draws is None:
        keep_draws = samples * sum(value.size for value in fit._values) <= _MAX_KEPT_VALUES

    plan = _SamplingPlan(samples=int(samples), level=level, keeps_draws=keep_draws)
    sampled = _sample_all(fitted, plan, seed)
    summary = sampled.summary
    return Posterior(
        mean=named(fit, summary.mean),
        stderr=named(fit, summary.stderr),
        intervals=_intervals_by_name(fit, summary.lower, summary.upper),
        r_hat=named(fit, summary.r_hat),
        effective_size=named(fit, summary.effective_size),
        converged=sampled.converged,
        steps=2 * samples * sampled.effort,
        draws=None if sampled.draws is None else named(fit, sampled.draws),
        _fit=fit,
    )


def trusted_intervals(
    fitted: Fitted, fit: Fit, samples: int, seed: int, level: float, derived: Derived | None
) -> tuple[dict[str, Interval], Interval]:
    """Return the intervals of the parameters, and of any derived values along a last axis.

    They are NaN where the chains have not converged.
    """
    graph = derived.graph if derived else None
    plan = _SamplingPlan(samples=samples, level=level, keeps_draws=False, derived=graph)
    sampled = _sample_all(fitted, plan, seed, derived.consts if derived else ())

    is_trusted = sampled.converged[..., None]
    lower = jnp.where(is_trusted, sampled.summary.lower, jnp.nan)
    upper = jnp.where(is_trusted, sampled.summary.upper, jnp.nan)
    count = sum(map(math.prod, fit._shapes))
    of_parameters = _intervals_by_name(fit, lower[..., :count], upper[..., :count])
    return of_parameters, Interval(lower[..., count:], upper[..., count:])


def _intervals_by_name(fit: Fit, lower: Array, upper: Array) -> dict[str, Interval]:
    """Return each parameter's interval, from the flat ends of them all."""
    lower_ends = named(fit, lower)
    upper_ends = named(fit, upper)
    return {name: Interval(lower_ends[name], upper_ends[name]) for name in fit.names}


def _sample_all(
    fitted: Fitted, plan: _SamplingPlan, seed: int, derived_consts: tuple[AnyArray, ...] = ()
) -> _Sampled:
    """Sample every curve of the call, a chunk at a time. The result refuses a derivative."""
    check_level(plan.level)
    features = {refusals.POSTERIOR: True, "an equality constraint": _has_equality(fitted)}
    refusals.check_compatible(fitted.features() | features)
    proposals = fitted.pieces[0].lowered.description.proposals

    def sample_part(part: SolvedPiece) -> _Sampled:
        prepared = part.prepared
        problem = prepared.problem
        batch = prepared.shape

        def rows(array: Numbers) -> Rows:
            return Rows(array, batch, array.shape[len(batch) :], array.dtype)

        inputs = prepared.with_data(y=as_rows(prepared.inputs.data.y)).inputs
        chain_inputs = _ChainInputs(
            inputs=inputs._replace(skipped=None),
            minima=rows(minima_of(prepared, proposals, CHAINS + 1)),
            errors=rows(prepared.table(part.fit.stderr)),
            success=rows(part.fit.success),
            place=rows(np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)),
            key_data=jax.random.key_data(jax.random.fold_in(jax.random.key(seed), part.number)),
            derived_consts=derived_consts,
        )
        values_per_fit = plan.samples * problem.layout.size + problem.residual_count
        static = (dataclasses.replace(problem.unlifted(), chunking=None), plan)
        return map_chunks(
            _sample_chunk, static, chain_inputs, values_per_fit, prepared.batching, "xla"
        )

    advice = "a posterior. Use the fit's values and errors."
    return fitted.without_derivative(fitted.each(sample_part), advice)


def _has_equality(fitted: Fitted) -> bool:
    """Return whether a constraint has equal limits, as far as that can be seen under a trace."""
    for rule in jax.tree.map(whole, fitted.parts[0].prepared.inputs.rules):
        if arrays.is_in_memory(rule.lower - rule.upper) and np.any(rule.lower == rule.upper):
            return True
    return False


def _sample_chunk(
    problem: CurveProblem, plan: _SamplingPlan, is_per_fit: PyTree, chunk: _ChainInputs
) -> _Sampled:
    """Sample a chunk of fits in rounds. Those that have not converged run again for longer.

    `is_per_fit` has a flag for each leaf of the chunk, which is set if that has a row for each fit.
    """
    chunk = lax.stop_gradient(chunk)
    sample_fit = functools.partial(_sample_if_wanted, problem, plan)

    def blank(shape: jax.ShapeDtypeStruct) -> Array:
        return jnp.full(shape.shape, jnp.nan if shape.dtype.kind == "f" else 0, shape.dtype)

    def is_wanted(so_far: _Sampled) -> Array:
        may_gain = ~(so_far.converged | so_far.is_hopeless) & (so_far.effort < _MAX_EFFORT)
        return chunk.success & may_gain

    def run_round(so_far: _Sampled) -> _Sampled:
        wanted = is_wanted(so_far)
        effort = jnp.where(wanted, jnp.maximum(_EFFORT_GROWTH * so_far.effort, _FIRST_EFFORT), 0)
        order = _wanted_first(wanted)

        def reordered(leaf: Array, has_rows: bool) -> Array:
            return leaf[order] if has_rows else leaf

        rows = jax.tree.map(reordered, chunk, is_per_fit)
        backend = problem.settings.method.backend
        results = map_by_kernel(sample_fit, (effort[order], rows), (True, is_per_fit), backend)

        # The results of the fits that were not wanted go past the end, and so are dropped.
        places = jnp.where(wanted[order], order, len(order))
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), so_far, results)

    nothing_yet = jax.tree.map(blank, _result_shapes(problem, plan, len(chunk.success)))
    return lax.while_loop(lambda so_far: jnp.any(is_wanted(so_far)), run_round, nothing_yet)


def _wanted_first(wanted: Array) -> Array:
    """Return an order of the fits in which each stretch begins with its share of the wanted ones.

    They are dealt out to the stretches a vector at a time, so each thread gets some of the work.
    """
    stretches = np.arange(len(wanted)) // _LANES % _STRETCHES
    return jnp.argsort(~wanted, stable=True)[np.argsort(stretches, kind="stable")]


def _result_shapes(problem: CurveProblem, plan: _SamplingPlan, *batch: int) -> PyTree:
    """Return a `_Sampled` that holds the shape and dtype of each field, with these batch axes."""
    size = sum(map(math.prod, problem.all_shapes))
    if plan.derived:
        size += plan.derived.output.size

    def for_each_fit(dtype: DType, *shape: int) -> AnyArray:
        return jax.ShapeDtypeStruct((*batch, *shape), dtype)

    dtype = problem.layout.dtype
    return _Sampled(
        summary=Summary._make(for_each_fit(dtype, size) for _ in Summary._fields),
        converged=for_each_fit(bool),
        is_hopeless=for_each_fit(bool),
        effort=for_each_fit(np.int32),
        draws=for_each_fit(dtype, plan.samples, size) if plan.keeps_draws else None,
    )


def _sample_if_wanted(
    problem: CurveProblem, plan: _SamplingPlan, effort: Array, given: _ChainInputs
) -> _Sampled:
    """Sample one fit, or return zeros if its effort is zero."""
    shapes = _result_shapes(problem, plan)
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.cond(effort > 0, lambda: _sample_fit(problem, plan, effort, given), lambda: zeros)


def _sample_fit(
    problem: CurveProblem, plan: _SamplingPlan, effort: Array, given: _ChainInputs
) -> _Sampled:
    """Run one fit's chains once, summarise their draws, and judge whether they have converged."""
    density = PosteriorDensity(problem, given.inputs)
    starts = density.starts(given.minima, CHAINS)
    errors, correlations = lax.map(density.laplace, starts.points)

    # The chains' coordinates are centred on the lowest minimum, and scaled by its errors.
    centre = starts.points[0]
    unit = jnp.where(density.is_free, errors[0], 1)
    scaled_errors = jnp.where(density.is_free[None], errors / unit[None], 1)

    def energy(coordinates: Array) -> Array:
        return density.energy(centre + unit * coordinates)

    def quantities(coordinates: Array) -> Array:
        x = centre + unit * coordinates
        if plan.derived is None:
            return density.all_values(x)
        derived = plan.derived(given.derived_consts, problem.layout.unravel(x))
        return jnp.concatenate([density.all_values(x), derived])

    free = density.is_free.astype(unit.dtype)
    box = density.box_for_jumps(centre, unit)
    far = FarProposal.of(Box((box.lower - centre) / unit, (box.upper - centre) / unit))
    sampler = Sampler(energy=energy, free=free, effort=effort, far=far, modes=starts.modes)
    draws = sampler.draws(
        key=jax.random.fold_in(jax.random.wrap_key_data(given.key_data), given.place),
        centres=(starts.points - centre[None]) / unit[None],
        covariances=correlations * scaled_errors[:, :, None] * scaled_errors[:, None, :],
        count=2 * math.ceil(plan.samples / (2 * CHAINS)),  # even, so that a chain splits in halves
    )
    draws = jax.vmap(jax.vmap(quantities))(draws)
    summary = summary_of(draws, plan.level)

    has_mixed = _has_mixed(summary, plan.samples)
    has_moved = jnp.sum(summary.stderr > 0) >= jnp.sum(density.is_free)
    is_unbounded = jnp.isinf(density.box.lower) | jnp.isinf(density.box.upper)
    is_improper = density.has_open_end(centre, errors[0])
    # An undetermined parameter needs two bounds. But one that enters by its square has an infinite
    # error at zero, and may well have a posterior.
    is_improper |= jnp.any(jnp.isinf(given.errors) & is_unbounded & (density.best != 0))
    is_hopeless = is_improper | starts.leaves_one_out
    converged = jnp.all(has_mixed | (summary.stderr == 0)) & has_moved & ~is_hopeless

    interleaved = jnp.swapaxes(draws, 0, 1).reshape(-1, draws.shape[-1])[: plan.samples]
    return _Sampled(
        summary=summary,
        converged=converged,
        is_hopeless=is_hopeless,
        effort=effort,
        draws=interleaved if plan.keeps_draws else None,
    )


def _has_mixed(summary: Summary, samples: int) -> Array:
    """Return whether each quantity passes the tests of R-hat and of the effective size.

    Below 1000 samples, both limits are eased in proportion.
    """
    max_r_hat = 1 + (_MAX_R_HAT - 1) * max(1, 1000 / samples)
    min_size = min(_MIN_EFFECTIVE_SIZE, 0.4 * samples)
    return (summary.r_hat < max_r_hat) & (summary.effective_size >= min_size)
