"""Many starts from a space-filling design, solved as one batch.

The starts are scrambled Sobol points within the caller's ranges. Unlike the search of `fit`,
this runs every start to its end, and returns all the results, ranked and with the distinct minima
marked.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.refusals import check_compatible
from lmjax.fitting.description import describe
from lmjax.fitting.lowering.templates import Lowered
from lmjax.fitting.parameters.vectors import joined
from lmjax.fitting.planning.pieces import merged, pieces_of
from lmjax.fitting.planning.run import check_answers, warn_of_pieces, whole_fit
from lmjax.fitting.reading.call import call_of
from lmjax.fitting.result import with_labels
from lmjax.fitting.starting.proposals import Range
from lmjax.fitting.starting.rounds import with_found_starts
from lmjax.inputs import arrays
from lmjax.problem.layout import Layout
from lmjax.problem.rows import whole
from lmjax.running.checking import faithfully
from lmjax.solving.solve import solve_batch
from lmjax.tracing.jax_modes import with_own_settings

# Two results are one minimum if, in every parameter, they are within this share of the range.
_SAME = 1e-3
# In a wide range, this many times a minimum's own size stands in for the range, if that is less.
_IN_A_WIDE_RANGE = 10
# A range of this many decades is wide, and half of its starts are spread evenly in the logarithm.
_WIDE = 2

Result = Any  # a `Fit` or a `Solution`


class MultiStart(NamedTuple):
    """The results from many starts.

    Attributes:
        best: the first of the runs, and so a failure only if every start failed.
        runs: with the starts on the last batch axis: the converged ones first, by cost.
        is_distinct: marks the first run that reached each minimum.
    """

    best: Result
    runs: Result
    is_distinct: Array

    @property
    def minima(self) -> list[Result]:
        """The distinct minima of a single problem, best first."""
        if self.is_distinct.ndim > 1:
            raise ValueError("In a batch, each fit has its own minima: use runs and is_distinct.")
        places = np.flatnonzero(self.is_distinct)
        return [jax.tree.map(operator.itemgetter(place), self.runs) for place in places]


@with_own_settings
def multistart(
    residual: Callable[..., PyTree],
    ranges: tuple[PyTree, PyTree],
    args: tuple[Any, ...] = (),
    *,
    starts: int = 64,
    seed: int = 0,
    **options: Any,
) -> MultiStart:
    """Run `lmjax.solve` from scrambled Sobol points.

    Args:
        residual: as for `lmjax.solve`.
        ranges: (lowest, highest), two pytrees. They place the starts only. If a range spans two
            decades or more, half of the starts are spread on a logarithmic scale.
        args: as for `lmjax.solve`.
        starts: how many.
        seed: of the scrambling.
        **options: go to the solver, as `bounds` do.

    >>> result = multistart(lambda p: p**2 - 4, (-3.0, 3.0), starts=8)
    >>> sorted(round(float(minimum.params), 4) for minimum in result.minima)
    [-2.0, 2.0]
    """
    leaves, tree = jax.tree.flatten(ranges[0])
    if len(ranges) != 2 or len({tree, jax.tree.structure(ranges[1])}) != 1:
        raise ValueError("ranges must be (lowest, highest), each shaped like the parameters.")
    dtype = arrays.working_dtype(jax.tree.leaves((ranges, args)))
    layout = Layout(tree, tuple(map(jnp.shape, leaves)), dtype)
    low, high = (layout.ravel(jax.tree.leaves(side)) for side in ranges)
    design = _design(low, high, starts, seed)
    axes = (0, *[None] * len(args))
    runs = solve_batch(residual, jax.vmap(layout.unravel)(design), args, in_axes=axes, **options)
    ends = jax.vmap(lambda params: layout.ravel(jax.tree.leaves(params)))(runs.params)
    return _rank(runs, ends, low, high)


@with_own_settings
@faithfully
def multistart_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Numbers,
    ranges: Mapping[str, Any],
    *,
    starts: int = 64,
    seed: int = 0,
    **options: Any,
) -> MultiStart:
    """Run `lmjax.fit` from scrambled Sobol points, for one curve or for each of a batch.

    Args:
        model: as for `lmjax.fit`.
        x: as for `lmjax.fit`.
        y: as for `lmjax.fit`.
        ranges: gives each parameter a tuple (lowest, highest), as for `multistart`, or else its one
            start. One that it leaves out is sought as by `fit`.
        starts: how many.
        seed: of the scrambling.
        **options: go to `lmjax.fit`.
    """
    # The call is read twice, with the lowest starts and with the highest.
    pairs = {
        name: given if isinstance(given, tuple | list) else (given, given)
        for name, given in ranges.items()
    }
    lowest = {name: pair[0] for name, pair in pairs.items()}
    highest = {name: pair[1] for name, pair in pairs.items()}
    description = describe(call_of(model, x, y, lowest, options))
    from_highest = describe(call_of(model, x, y, highest, options))
    choices = description.choices
    check_compatible(
        {"shared": choices.shared, "scale='mad'": choices.finds_scale, "multistart_fit": True}
    )

    pieces = pieces_of(description)
    high_pieces = pieces_of(from_highest)
    warn_of_pieces(pieces)
    results = [
        _fit_from_design(low.lowered, high.lowered, starts, seed)
        for low, high in zip(pieces, high_pieces, strict=True)
    ]
    runs = whole_fit(description, pieces, [result.runs for result in results])
    return MultiStart(
        best=whole_fit(description, pieces, [result.best for result in results]),
        runs=with_labels(runs, None),  # the axis of the starts has none
        is_distinct=merged(pieces, [result.is_distinct for result in results]),
    )


def _fit_from_design(lowest: Lowered, highest: Lowered, count: int, seed: int) -> MultiStart:
    """Fit one piece of a call from `count` starts between its lowest and its highest ones."""
    batch = lowest.prepared()
    unknown = lowest.template.unknown  # the names that have no range
    layout = batch.problem.layout

    def search(seeks_all: bool) -> tuple[AnyArray, ...]:
        """Return the start that the search finds: for all parameters, or those with no range."""
        started = with_found_starts(batch, unknown, seeks_all, lowest.description.proposals)
        return started.inputs.start

    def as_table(start: tuple[AnyArray, ...]) -> Array:
        """Return the scalars of a start, on the last axis after those of the batch."""
        shapes = (batch.shape + shape for shape in layout.shapes)
        return joined(map(jnp.broadcast_to, map(whole, start), shapes), layout.shapes)

    sought = search(seeks_all=False)

    def corner(start: tuple[AnyArray, ...]) -> Array:
        """Return one end of the ranges. A parameter with none has the search's start at both."""
        triples = zip(batch.problem.names, sought, start, strict=True)
        return as_table(tuple(ours if name in unknown else given for name, ours, given in triples))

    low = corner(batch.inputs.start)
    high = corner(highest.inputs().start)
    design = _design(low, high, count, seed).astype(layout.dtype)
    if lowest.description.search:  # the search's own best start replaces the first of the design
        design = design.at[..., 0, :].set(as_table(search(seeks_all=True)))

    repeats = batch.repeat(count)
    runs = repeats.with_inputs(start=repeats.by_column(design)).solve()
    result = _rank(runs, repeats.table(runs.params), low, high)
    check_answers(lowest, result.best)
    return result


def _design(low: Array, high: Array, count: int, seed: int) -> Array:
    """Return `count` starts for each fit, as [*batch, count, parameters]."""
    if count < 1:
        raise ValueError(f"starts must be at least 1, not {count}.")
    width = high - low
    if arrays.is_in_memory(width) and not np.all(np.isfinite(width) & (width >= 0)):
        raise ValueError("ranges must be finite, with the lowest start first.")
    shares = qmc.Sobol(low.shape[-1], rng=seed).random_base2((count - 1).bit_length())[:count]
    shares = jnp.asarray(shares, low.dtype).reshape((1,) * (low.ndim - 1) + shares.shape)
    low = low[..., None, :]
    high = high[..., None, :]
    # Each half of a Sobol sequence fills the space by itself, so the second can have another scale.
    is_in_second_half = (np.arange(count) >= count // 2)[:, None]
    return Range(low, high, is_logarithmic=_is_wide(low, high) & is_in_second_half).at(shares)


def _is_wide(low: Array, high: Array) -> Array:
    """Say whether a range has one sign, and spans enough decades for a logarithmic scale."""
    return (jnp.sign(low) * jnp.sign(high) > 0) & (jnp.abs(jnp.log10(high / low)) >= _WIDE)


@jax.jit
def _rank(runs: Result, ends: Array, low: Array, high: Array) -> MultiStart:
    """Sort each fit's runs, the converged ones first, and mark the first at each minimum.

    `ends` has the flat parameters at which each run ended.
    """
    if ends.ndim > 2:
        # This is a batch. Ranking compares every pair of a fit's runs, so take only some fits at
        # once.
        return lax.map(lambda of_a_fit: _rank(*of_a_fit), (runs, ends, low, high), batch_size=256)
    order = jnp.lexsort((lax.stop_gradient(runs.cost), ~runs.success))
    runs, ends = jax.tree.map(lambda leaf: leaf[order], (runs, ends))

    # A parameter with no range is measured by its best value.
    unit = jnp.where(high > low, high - low, jnp.abs(ends[0]))
    # In a wide range, the small minima are nearer to each other than any share of it.
    size = jnp.maximum(jnp.abs(ends), jnp.minimum(jnp.abs(low), jnp.abs(high)))
    unit = jnp.where(_is_wide(low, high), jnp.minimum(unit, _IN_A_WIDE_RANGE * size), unit)
    is_same = jnp.all(jnp.abs(ends[:, None] - ends[None, :]) <= _SAME * unit[None], axis=-1)
    repeats_a_better_run = jnp.any(jnp.tril(is_same, -1), axis=1)
    is_distinct = runs.success & ~repeats_a_better_run
    return MultiStart(jax.tree.map(lambda leaf: leaf[0], runs), runs, is_distinct)
