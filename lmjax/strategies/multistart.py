"""Many starts from a space-filling design, solved as one batch."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from lmjax.core.named_types import PyTree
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
from lmjax.problem.refusals import check_compatible
from lmjax.problem.rows import whole
from lmjax.running.checking import faithfully
from lmjax.solving.solve import solve_batch
from lmjax.tracing.jax_modes import with_own_settings

_SAME = 1e-3  # of the range, in every parameter
_IN_A_WIDE_RANGE = 10  # times a minimum's own size, which then stands in for the range
_WIDE = 2  # decades: in such a range, half of the starts are even in the logarithm


class MultiStart(NamedTuple):
    """The results from many starts.

    Attributes:
        best: the first of the runs, and so a failure only if every start failed.
        runs: with the starts on the last batch axis: the converged ones first, by cost.
        is_distinct: marks the first run that reached each minimum.
    """

    best: Any
    runs: Any
    is_distinct: Array

    @property
    def minima(self) -> list[Any]:
        """The distinct minima of a single problem, best first."""
        if self.is_distinct.ndim > 1:
            raise ValueError("In a batch, each fit has its own minima: use runs and is_distinct.")
        places = np.flatnonzero(self.is_distinct)
        return [jax.tree.map(lambda leaf, k=k: leaf[k], self.runs) for k in places]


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
    """`lmjax.solve` from scrambled Sobol points.

    Args:
        residual: as for `lmjax.solve`.
        ranges: (lowest, highest), two pytrees. They place the starts only. If a range spans two
            decades or more, half of the starts are spread on a logarithmic scale.
        args: as for `lmjax.solve`.
        starts: how many.
        seed: of the scrambling.
        **options: go to the solver, as `bounds` do.

    >>> found = multistart(lambda p: p**2 - 4, (-3.0, 3.0), starts=8)
    >>> sorted(round(float(minimum.params), 4) for minimum in found.minima)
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
    found = jax.vmap(lambda params: layout.ravel(jax.tree.leaves(params)))(runs.params)
    return _rank(runs, found, low, high)


@with_own_settings
@faithfully
def multistart_fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    ranges: Mapping[str, Any],
    *,
    starts: int = 64,
    seed: int = 0,
    **options: Any,
) -> MultiStart:
    """`lmjax.fit` from scrambled Sobol points, for one curve or for each of a batch.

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
    pairs = {name: r if isinstance(r, tuple | list) else (r, r) for name, r in ranges.items()}
    calls = [
        call_of(model, x, y, {n: pair[k] for n, pair in pairs.items()}, options) for k in (0, 1)
    ]
    descriptions = list(map(describe, calls))
    choices = descriptions[0].choices
    features = {"shared": choices.shared, "scale='mad'": choices.finds_scale}
    check_compatible({**features, "multistart_fit": True})
    lows, highs = map(pieces_of, descriptions)
    warn_of_pieces(lows)
    sides = zip(lows, highs, strict=True)
    found = [_from_designs(a.lowered, b.lowered, starts, seed) for a, b in sides]
    best, runs, is_distinct = map(list, zip(*found, strict=True))
    every_run = with_labels(whole_fit(descriptions[0], lows, runs), None)
    return MultiStart(whole_fit(descriptions[0], lows, best), every_run, merged(lows, is_distinct))


def _from_designs(lowest: Lowered, highest: Lowered, count: int, seed: int) -> MultiStart:
    prepared, unknown = lowest.prepared(), lowest.template.unknown
    layout, names = prepared.problem.layout, prepared.problem.names

    def searched(seeks_all: bool) -> tuple[Any, ...]:
        started = with_found_starts(prepared, unknown, seeks_all, lowest.description.proposals)
        return started.inputs.start

    sought = searched(False)

    def corner(start: tuple[Any, ...]) -> Array:
        triples = zip(names, sought, start, strict=True)
        own = (whole(found if name in unknown else given) for name, found, given in triples)
        shapes = (prepared.shape + shape for shape in layout.shapes)
        return joined(map(jnp.broadcast_to, own, shapes), layout.shapes)

    low, high = corner(prepared.inputs.start), corner(highest.inputs().start)
    design, repeats = _design(low, high, count, seed).astype(layout.dtype), prepared.repeat(count)
    if lowest.description.search:  # its find takes the first start's place
        sought = searched(True)
        design = design.at[..., 0, :].set(corner(sought))
    runs = repeats.with_inputs(start=repeats.by_column(design)).solve()
    found = _rank(runs, repeats.table(runs.params), low, high)
    check_answers(lowest, found.best)
    return found


def _design(low: Array, high: Array, count: int, seed: int) -> Array:
    if count < 1:
        raise ValueError(f"starts must be at least 1, not {count}.")
    if arrays.is_in_memory(width := high - low) and not np.all(np.isfinite(width) & (width >= 0)):
        raise ValueError("ranges must be finite, with the lowest start first.")
    points = qmc.Sobol(low.shape[-1], rng=seed).random_base2((count - 1).bit_length())[:count]
    points = jnp.asarray(points, low.dtype).reshape((1,) * (low.ndim - 1) + points.shape)
    low, high = low[..., None, :], high[..., None, :]
    # Each half of a Sobol sequence fills the space by itself.
    is_late = (np.arange(count) >= count // 2)[:, None]
    return Range(low, high, _is_wide(low, high) & is_late).at(points)


def _is_wide(low: Array, high: Array) -> Array:
    return (jnp.sign(low) * jnp.sign(high) > 0) & (jnp.abs(jnp.log10(high / low)) >= _WIDE)


@jax.jit
def _rank(runs: Any, found: Array, low: Array, high: Array) -> MultiStart:
    if found.ndim > 2:
        return lax.map(lambda one: _rank(*one), (runs, found, low, high), batch_size=256)
    order = jnp.lexsort((lax.stop_gradient(runs.cost), ~runs.success))
    runs, found = jax.tree.map(lambda leaf: leaf[order], (runs, found))
    unit = jnp.where(high > low, high - low, jnp.abs(found[0]))
    # In a wide range, the small minima are nearer to each other than any share of it.
    own_size = jnp.maximum(jnp.abs(found), jnp.minimum(jnp.abs(low), jnp.abs(high)))
    unit = jnp.where(_is_wide(low, high), jnp.minimum(unit, _IN_A_WIDE_RANGE * own_size), unit)[
        None
    ]
    is_same = jnp.all(jnp.abs(found[:, None] - found[None, :]) <= _SAME * unit, axis=-1)
    is_distinct = runs.success & ~jnp.any(jnp.tril(is_same, -1), axis=1)
    return MultiStart(jax.tree.map(lambda leaf: leaf[0], runs), runs, is_distinct)
