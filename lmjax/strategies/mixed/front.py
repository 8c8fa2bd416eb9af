"""`mixed_effects`: reading the call, choosing a first population, and running the ascent.

Each curve's random parameters are z = μ + L u, with u standard normal, and a lognormal one is eᶻ.
The means μ are the *typical* values, and the standard deviations of z are the *spreads*. A *common*
parameter has one value for all curves. A *location* is the value of a common scalar, or the μ of a
random one. The population's *vector* holds the locations, the entries of L, and any level of noise.

The call is read and divided as one of `fit` is. Each piece then becomes a batch of *members*, whose
unknowns are the curves' u. A `Marginal` fits those at a given vector, and gives each curve's
*share* of the likelihood. The *ascent* moves the vector to the maximum of that likelihood.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core import refusals
from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.core.stopping import Limits
from lmjax.fitting.batch import Batch
from lmjax.fitting.description import Description, describe
from lmjax.fitting.planning.pieces import Piece, pieces_of
from lmjax.fitting.planning.run import check_answers, warn_of_pieces
from lmjax.fitting.reading.call import call_of
from lmjax.fitting.starting.rounds import with_found_starts
from lmjax.inputs import arrays
from lmjax.kernel.availability import note_fall
from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import whole
from lmjax.running.batching import progress_bar
from lmjax.running.checking import faithfully
from lmjax.strategies.mixed.ascent import Ascent
from lmjax.strategies.mixed.curvature import Coordinates
from lmjax.strategies.mixed.laplace import Effects
from lmjax.strategies.mixed.marginal import Marginal, as_members
from lmjax.strategies.mixed.report import curve_fits, population_of
from lmjax.strategies.population import Population
from lmjax.tracing.jax_modes import with_own_settings

_DISTRIBUTIONS = ("normal", "lognormal")
# Below this share of its first value, a spread is stepped as it is, and not as a logarithm.
_UNIT = 0.25

# The starts of at most this many curves are tried as the first typical values.
_MOST_CANDIDATES = 16
# The first spread of a logarithm is at most this.
_WIDEST_LOG = 1.0
# If the data suggest no first spread, it is this share of the typical value.
_USUAL_SHARE = 0.3
# A spread of this share of the typical value has no effect, and serves to probe the data.
_TINY = 1e-12
# This turns the median absolute deviation of a normal variable into its standard deviation.
_MAD = 1.483
# A curve's own start is moved to within this many spreads of the typical values.
_FARTHEST = 30


@with_own_settings
@faithfully
@np.errstate(all="ignore")  # of curves that fail, and of trials that are refused
def mixed_effects(
    model: Callable[..., Any],
    x: PyTree,
    y: Numbers,
    p0: Numbers = None,
    *,
    random: Mapping[str, str] | Sequence[str],
    correlated: bool = False,
    **keywords: Any,
) -> Population:
    """Fit a population of curves, and learn how its parameters vary among them.

    It maximises the marginal likelihood, by Laplace's formula. A parameter that is neither random
    nor fixed has one value for all curves. A numerical failure does not raise: check `success`.

    Args:
        model: as for `lmjax.fit`.
        x: as for `lmjax.fit`.
        y: as for `lmjax.fit`, with a curve for each subject. A curve may have a single point.
        p0: starts for the typical values, as for `lmjax.fit`. Any that is left out is sought.
        random: the parameters that vary, as {name: "normal" or "lognormal"}. A list of names
            means normal.
        correlated: whether to estimate their correlations too.
        **keywords: those of `lmjax.fit`. Bounds are for the common parameters, and
            `stopping=Stopping(max_steps=...)` limits the outer loop as well as each curve's.

    >>> import numpy as np
    >>> rng, t = np.random.default_rng(0), np.arange(4.0)
    >>> y = rng.normal(rng.normal(5, 1, (500, 1)) + 2 * t, 0.5)
    >>> study = mixed_effects(lambda t, level, slope: level + slope * t, t, y, random=["level"])
    >>> [round(float(a), 1) for a in (study.params["slope"], study.spread["level"], study.noise)]
    [2.0, 1.0, 0.5]
    """
    note_fall(None)  # forgets why XLA ran a part of the last call
    distributions = _read_random(random)
    arrays.check_flag("correlated", correlated)
    description = describe(call_of(model, x, y, p0, keywords))
    _check_call(description, distributions)
    pieces = pieces_of(_with_every_curve(description, distributions))
    warn_of_pieces(pieces)
    # The infinitely wide priors have now kept the short curves, and are dropped again.
    batches = [piece.lowered.prepared().with_data(priors=None) for piece in pieces]
    for batch in batches:
        _check_batch(batch, pieces[0], distributions)
    effects = _effects_of(batches[0], distributions, bool(correlated))
    starts = _starts(pieces, batches, effects)

    members = [as_members(batch, effects) for batch in batches]
    marginal = Marginal(members, effects)
    max_steps = int(Limits(*batches[0].inputs.limits).max_steps)
    progress = description.batching.progress if description.batching else None
    is_wide = marginal.dtype.itemsize == 8 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with jax.enable_x64(is_wide), progress_bar(None, progress, "step") as show:
        start = first_population(marginal, starts)
        typical, *further = other_starts(marginal, start, start.vector)
        first = marginal.with_lowest_minima(marginal.at(start.vector, typical), further)
        coordinates = _coordinates(batches, effects, start.vector)
        ascent = Ascent(marginal, coordinates, first)
        summit = ascent.run(max_steps, lambda at: other_starts(marginal, start, at.vector), show)

    problem = batches[0].problem
    fits = curve_fits(problem, marginal, coordinates, summit)
    for piece, fit in zip(pieces, fits, strict=True):
        check_answers(piece.lowered, fit)
    population = population_of(description, pieces, fits, batches, coordinates, summit)
    if population.failed:
        warn_caller(population.message)
    return population


def _read_random(random: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    """Return the distribution of each random parameter, by its name."""
    if isinstance(random, str):
        random = [random]
    if not isinstance(random, Mapping):
        if not isinstance(random, list | tuple):
            raise TypeError(f"random must be a list of names, or a dict of them, not {random!r}.")
        if len(set(random)) < len(random):
            raise ValueError(f"random names a parameter twice: {random}.")
        random = dict.fromkeys(random, "normal")
    if not random:
        raise ValueError("random is empty. If no parameter varies, use lmjax.fit with shared=.")
    for name, distribution in random.items():
        check_choice(f"random[{name!r}]", distribution, _DISTRIBUTIONS)
    return dict(random)


def _check_call(description: Description, random: Mapping[str, str]) -> None:
    """Raise for a parameter that cannot be random, or a keyword that suits no population."""
    functions = description.functions
    choices = description.choices
    known = description.known
    for name in random:
        check_choice("random", name, description.parameters().order)
        if name in (functions.ties or ()) or name in (known.held or ()):
            raise ValueError(f"{name!r} is random, so it cannot be fixed or tied too.")
    refusals.check_compatible(
        {
            refusals.MIXED_EFFECTS: True,
            "shared": choices.shared,
            "priors": known.priors,
            "constraints": functions.constraints,
            "x_sigma": description.curves.points.x_sigma,
            "history": choices.history,
            "derivative": choices.derivative != "implicit",
            "chunk_rows": choices.method and choices.method.chunk_rows,
            refusals.OWN_JACOBIAN: functions.jacobian is not None,
            refusals.SEVERAL: getattr(functions.model, "keys", None),
        }
    )


def _with_every_curve(description: Description, random: Mapping[str, str]) -> Description:
    """Add an infinitely wide prior, which keeps the curves with fewer points than parameters."""
    priors = dict.fromkeys(random, (0.0, np.inf))
    return description._replace(known=description.known._replace(priors=priors))


def _check_batch(batch: Batch, piece: Piece, random: Mapping[str, str]) -> None:
    """Raise for what a population cannot have, and that only the lowered inputs show."""
    problem = batch.problem
    inputs = batch.inputs
    leaves = list(map(whole, jax.tree.leaves(inputs)))
    features: dict[str, object] = {
        refusals.MIXED_EFFECTS: True,
        "jit, vmap or grad": any(map(arrays.is_traced, leaves)),
        refusals.ROBUST_LOSS: inputs.loss,
        "a callback with no derivative": problem.function.is_opaque,
    }
    refusals.check_compatible(features)
    if math.prod(piece.groups.batch if piece.groups else batch.shape) < 2:
        raise ValueError("mixed_effects needs a batch of curves, but y is one curve. Pass by=.")
    flags = [whole(flag) for flag in inputs.fixed or () if flag is not None]
    lognormal = [name for name, kind in random.items() if kind == "lognormal"]
    least = np.where(problem.scalars_among(lognormal), 0, -np.inf)
    has_lower_bound = batch.scalars_of("lower", -np.inf) > least
    is_bounded = has_lower_bound | (batch.scalars_of("upper", np.inf) < np.inf)
    features = {
        refusals.MIXED_EFFECTS: True,
        refusals.PARTLY_FIXED: not all(np.all(flag) for flag in flags),
        refusals.RANDOM_BOUNDS: np.any(np.asarray(is_bounded)[:, problem.scalars_among(random)]),
    }
    refusals.check_compatible(features)


def _effects_of(batch: Batch, random: Mapping[str, str], is_correlated: bool) -> Effects:
    """Return the layout of the population's vector."""
    problem = batch.problem

    def places(names: Sequence[str]) -> tuple[int, ...]:
        by_name = (np.flatnonzero(problem.scalars_among([name])).tolist() for name in names)
        return tuple(itertools.chain.from_iterable(by_name))

    flags = batch.inputs.fixed or [None] * len(problem.names)
    free_names = [name for name, flag in zip(problem.names, flags, strict=True) if flag is None]
    return Effects(
        shapes=problem.layout.shapes,
        free=places(free_names),
        random=places(list(random)),
        lognormal=places([name for name, kind in random.items() if kind == "lognormal"]),
        is_correlated=is_correlated,
        has_noise_level=not problem.known_noise,
    )


def _starts(pieces: list[Piece], batches: list[Batch], effects: Effects) -> np.ndarray:
    """Return the locations at which each curve starts, or one row if they are all alike."""
    tables = []
    for piece, batch in zip(pieces, batches, strict=True):
        description = piece.lowered.description
        unknown = piece.lowered.template.unknown
        if unknown or description.search:
            positive = _with_positive_bounds(batch, effects)
            batch = with_found_starts(positive, unknown, description.search, description.proposals)
        tables.append(np.asarray(batch.scalars_of("start", np.nan), float))
    table = np.concatenate(tables)
    if np.all(table[:, effects.free] == table[:1, effects.free]):
        table = table[:1]

    problem = batches[0].problem
    is_lognormal = np.isin(range(table.shape[1]), effects.lognormal)
    for name in problem.names:
        values = table[:, problem.scalars_among([name]) & is_lognormal]
        if values.size and np.all(values <= 0):
            raise ValueError(
                f"{name!r} is lognormal, so its start must be positive, whether given or found. "
                "If the data put it below zero, make it normal."
            )
    locations = table[:, effects.free]
    return np.where(effects.is_logarithm, np.log(locations), locations)


def _with_positive_bounds(batch: Batch, effects: Effects) -> Batch:
    """Bound the lognormal parameters at zero, for the search that finds their starts."""
    if not effects.lognormal:
        return batch
    layout = batch.problem.layout
    first_scalars = np.cumsum([0, *map(math.prod, layout.shapes)])
    given = batch.inputs.lower or [None] * len(layout.shapes)
    zero = np.zeros((), layout.dtype)
    lower = tuple(
        zero if first in effects.lognormal else bound
        for first, bound in zip(first_scalars, given, strict=False)
    )
    return batch.with_inputs(lower=lower)


def _coordinates(batches: list[Batch], effects: Effects, first: np.ndarray) -> Coordinates:
    """Return the coordinates of the ascent. A common parameter keeps the bounds of every curve."""
    lower_bounds = np.concatenate([batch.scalars_of("lower", -np.inf) for batch in batches])
    upper_bounds = np.concatenate([batch.scalars_of("upper", np.inf) for batch in batches])
    places = [effects.free[number] for number in effects.of_common]
    lower = np.full(effects.size, -np.inf)
    upper = np.full(effects.size, np.inf)
    lower[effects.of_common] = np.max(lower_bounds, axis=0)[places]
    upper[effects.of_common] = np.min(upper_bounds, axis=0)[places]

    spreads = np.diagonal(effects.root(first))
    units = _UNIT * np.array([spreads[row] for row, _ in effects.entries])
    return Coordinates(effects, units, lower, upper)


class PopulationStart(NamedTuple):
    """The first vector, and what each curve's own start suggests."""

    vector: np.ndarray
    z_of_curves: np.ndarray | None  # at each curve's own start, if those differ


def first_population(marginal: Marginal, starts: np.ndarray) -> PopulationStart:
    """Choose typical values, and spreads and a noise of the right size.

    `starts` has the locations at which each curve starts, or one row for all.

    The residuals about the typical curve show the noise and the variation together. So the noise
    starts at their size, and each spread at what would explain an equal share of them.
    """
    effects = marginal.effects
    count = len(effects.random)
    z_of_curves = None
    locations = starts[0]
    if len(starts) > 1:
        z_of_curves = starts[:, effects.of_means]
        locations = _best_typical(marginal, starts)

    is_logarithm = np.isin(effects.random, effects.lognormal)
    # A change of 1 in a logarithm is like a change in the value by its own size.
    sizes = np.where(is_logarithm, 1, np.abs(locations[effects.of_means]))
    sizes = np.where(sizes > 0, sizes, 1)
    # Spreads that are too small to have an effect still show the information about z.
    tiny = _TINY * sizes
    probe = marginal.at(effects.vector(locations, tiny, 1.0), marginal.typical_u).shares
    with warnings.catch_warnings(action="ignore"):  # of medians of nothing
        points = np.where(probe.points > 0, probe.points, np.nan)
        variance = np.nanmedian(2 * probe.misfit / points)
        variance = variance if variance > 0 else 1.0
        explained = variance if effects.has_noise_level else max(variance, 1)
        # The information is about u, for each point. It grows as the square of the spread, so the
        # tiny spreads are scaled until each explains its share of the variance.
        information = np.diagonal(probe.information, axis1=1, axis2=2) / points[:, None]
        spreads = tiny * np.sqrt(explained / count / np.nanmedian(information, axis=0))
        if z_of_curves is not None:
            deviations = np.abs(z_of_curves - np.nanmedian(z_of_curves, axis=0))
            spreads = np.fmax(spreads, _MAD * np.nanmedian(deviations, axis=0))

    spreads = np.where(np.isfinite(spreads) & (spreads > 0), spreads, _USUAL_SHARE * sizes)
    spreads = np.where(is_logarithm, np.minimum(spreads, _WIDEST_LOG), spreads)
    return PopulationStart(effects.vector(locations, spreads, variance**0.5), z_of_curves)


def other_starts(
    marginal: Marginal, start: PopulationStart, vector: np.ndarray
) -> list[np.ndarray]:
    """Return starts for every curve's u: the typical curve, and any start of its own."""
    if start.z_of_curves is None:
        return [marginal.typical_u]
    u = np.nan_to_num(marginal.u_for(start.z_of_curves, vector))
    return [marginal.typical_u, np.clip(u, -_FARTHEST, _FARTHEST)]


def _best_typical(marginal: Marginal, starts: np.ndarray) -> np.ndarray:
    """Return the median of the curves' starts; or, if they disagree, the one that suits most."""
    usable = starts[np.isfinite(starts).all(axis=1)]
    if not len(usable):
        return starts[0]
    places = np.linspace(0, len(usable) - 1, min(len(usable), _MOST_CANDIDATES), dtype=int)
    candidates = [np.median(usable, axis=0), *usable[places]]
    count = len(marginal.effects.random)

    def misfit(locations: np.ndarray) -> tuple[int, float]:
        """Return how many curves have no finite cost there, and then the median cost."""
        vector = marginal.effects.vector(locations, np.zeros(count), 1.0)
        shares = marginal.at(vector, marginal.typical_u).shares
        costs = np.where(np.isnan(shares.own_cost), np.inf, shares.own_cost)[shares.points > 0]
        return int(np.sum(np.isinf(costs))), float(np.median(costs))

    return min(candidates, key=misfit)
