"""Reading x from a fitted curve, as one reads unknowns from a standard curve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import epsilon, root
from lmjax.fitting.result import Fit
from lmjax.problem.layout import Layout
from lmjax.problem.refusals import NEIGHBOURS, check_compatible
from lmjax.solving.crossing import bisected
from lmjax.stats.propagation import Estimate, NewNoise, OfFits, model_at, predicted
from lmjax.stats.spread import Propagated, Spread, allowance_of, propagated, warn_if_rounded_away
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.singular_points import guarded

_GRID = 64  # places of each spacing, between which crossings are sought
_REACH = 6  # decades of the data's span, to which a curve is followed outside it
_JUMP = 1e-3  # of a bracket's rise: with more left after the bisections, it held a step or a pole
_AT_ONCE = 1024  # readings, over all the fits that are worked on together
_TRIED = 8  # fits, on which a model is tried for reading its neighbours
_APART = 1e-2  # of a curve's size: more than an adaptive solver's other steps can explain


def sample_places(x: np.ndarray, count: int) -> np.ndarray:
    """Over the range of x, densely on a linear axis and on a logarithmic one."""
    x = x[np.isfinite(x)]
    even, positive = np.linspace(x.min(), x.max(), count), x[x > 0]
    if not positive.size or x.min() < 0:
        return even
    least = positive.min() / (1 if x.min() else 100)
    return np.union1d(even, np.geomspace(least, x.max(), count))


class Readings(NamedTuple):
    """The arrays of the noise have the batch axes first, and then those of the values."""

    values: Array
    noise: NewNoise  # of one measurement
    replicates: int | Array  # of which each value is the mean


class _Grid(NamedTuple):
    """The values of x between which crossings are sought."""

    places: Array
    ends: Array  # that an interval gets if it passes the first place, or the last


class _OfFit(NamedTuple):
    spread: Spread
    factor: Array  # the score at the ends of an interval
    noise: OfFits
    replicates: Array


def inverse_of(
    fit: Fit,
    spread: Spread,
    function: Callable[..., Array],
    x: Any,
    within: tuple[float | None, float | None] | None,
    readings: Readings,
    level: float,
) -> Estimate:
    """`x` is the fit's."""
    if not hasattr(x, "shape"):
        raise ValueError("invert needs a model of one x, and this fit has several columns.")
    lowest, highest = within or (None, None)
    ends = -np.inf if lowest is None else lowest, np.inf if highest is None else highest
    if not ends[0] < ends[1] or not np.all(np.asarray(readings.replicates) >= 1):
        raise ValueError("within must be (lowest, highest), and replicates at least 1.")
    below, inside, above = _places(np.asarray(x, float), *ends)
    model = model_at(fit, function, inside[len(inside) // 2 :][:1], x_varies=True)
    if model.graph.output.size != 1 or model.graph.output.dtype.kind == "c":
        raise ValueError("invert needs a model that gives one real value for one x.")
    check_compatible({NEIGHBOURS: _reads_neighbours(fit, function, inside), "invert": True})
    dtype, shape = fit.cost.dtype, fit.cost.shape + readings.values.shape
    places = jnp.asarray(np.concatenate([below, inside, above]), dtype)
    grid = _Grid(places, jnp.asarray(ends, dtype))
    span = len(below), len(below) + len(inside) - 1
    counts = jnp.broadcast_to(jnp.asarray(readings.replicates, dtype), shape)
    rows = jax.tree.map(
        lambda a: jnp.reshape(a, (fit.cost.size, *jnp.shape(a)[fit.cost.ndim :])),
        _OfFit(spread, allowance_of(fit).factor(level), readings.noise.of_fits, counts),
    )
    static = guarded(model.graph), model.layout, span
    found, is_rounded_away = _solved(
        *static, model.consts, grid, readings.values.ravel(), readings.noise, rows
    )
    warn_if_rounded_away(is_rounded_away)
    is_good = fit.success.reshape(fit.cost.shape + (1,) * readings.values.ndim)
    return Estimate._make(jnp.where(is_good, a.reshape(shape), jnp.nan) for a in found)


def _places(x: np.ndarray, lowest: float, highest: float) -> tuple[np.ndarray, ...]:
    """Those within the data or the caller's limits, between those on each side that has none."""
    inside = sample_places(x, _GRID)
    if np.isfinite([lowest, highest]).any():
        first = lowest if lowest > -np.inf else min(inside[0], highest - np.ptp(inside))
        last = highest if highest < np.inf else max(inside[-1], lowest + np.ptp(inside))
        # The data's own places keep the grid fine, however far off the limits are.
        usual = np.concatenate([inside, *_outside(inside)])
        usual = usual[(usual > first) & (usual < last)]
        inside = np.union1d(usual, sample_places(np.array([first, last], float), _GRID))
    below, above = _outside(inside)
    return (
        below[: None if lowest == -np.inf else 0],
        inside,
        above[: None if highest == np.inf else 0],
    )


def _outside(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places below the data and above them. A curve of doses may end at zero."""
    steps = np.ptp(inside) * np.logspace(-3, _REACH, _GRID)
    below = inside[0] - steps
    if inside[0] > 0:
        below = np.r_[below, 0, inside[0] * np.logspace(-_REACH, -0.1, _GRID)]
    return np.unique(below), inside[-1] + steps


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solved(
    graph: Graph,
    layout: Layout,
    span: tuple[int, int],
    consts: Any,
    grid: _Grid,
    readings: Array,
    noise: NewNoise,
    rows: _OfFit,
) -> tuple[Estimate, Array]:
    def curve(point: Array, x: Array) -> Array:
        return graph(consts, layout.unravel(point), x[None]).reshape(())

    def of_fit(row: _OfFit) -> tuple[Estimate, Array]:
        fitted = functools.partial(curve, row.spread.values)

        def band(x: Array) -> Propagated:
            return propagated(lambda point: curve(point, x), row.spread)

        def terms(x: Array) -> Array:
            """The size of what the model adds up at x, which sets its rounding."""
            sizes = jnp.abs(jax.jacfwd(curve)(row.spread.values, x) * row.spread.values)
            return jnp.sum(jnp.where(jnp.isfinite(sizes), sizes, 0))

        def slope(x: Array, width: Array) -> Array:
            if not graph.is_on_host:
                return jax.jvp(fitted, (x,), (jnp.ones_like(x),))[1]
            step = epsilon(x) ** (1 / 3) * width * 10
            return (fitted(x + step) - fitted(x - step)) / (2 * step)

        on_grid = lax.stop_gradient(jax.vmap(band)(grid.places))
        heights = _followed(on_grid.value, *span)

        def of_reading(y: Array, width: Array, count: Array) -> tuple[Estimate, Array]:
            own = noise.of_one(row.noise._replace(factors=width))

            def score(of_curve: Propagated) -> Array:
                """Infinite where the curve has no value, so that an interval ends there."""
                measurement = own.about(of_curve.value[None])
                found = measurement.predicted_score(y, of_curve.variance, count)[0]
                # Far from the data the band overflows, and then it excludes nothing.
                found = jnp.where(jnp.isnan(found) & ~of_curve.is_rounded_away, 0, found)
                return jnp.where(jnp.isnan(of_curve.value), jnp.inf, found)

            x, gap = _crossing(fitted, terms, grid.places, heights, span, y)
            is_met = ~jnp.isnan(x)  # a NaN would spoil the derivatives of the others
            x = _with_derivative(fitted, jnp.where(is_met, x, grid.places[sum(span) // 2]), y)
            here = band(x)
            variance = here.variance + own.about(here.value[None]).variance[0] / count
            scores = lax.stop_gradient(jax.vmap(score)(on_grid))
            start = _nearest_inside(x, score(here), grid.places, scores, row.factor)
            limit = functools.partial(_limit, lambda at: score(band(at)), grid, scores, row.factor)
            lower, upper = jax.vmap(limit, (None, 0))(
                jnp.nan_to_num(start), jnp.array([False, True])
            )
            lower, upper = (
                jnp.where(jnp.isnan(variance + start), jnp.nan, end) for end in (lower, upper)
            )
            found = Estimate(x, root(variance) / jnp.abs(slope(x, gap)), lower, upper)
            found = Estimate._make(jnp.where(is_met, a, jnp.nan) for a in found)
            return found, is_met & here.is_rounded_away

        return jax.vmap(of_reading)(readings, row.noise.factors.ravel(), row.replicates.ravel())

    return lax.map(of_fit, rows, batch_size=max(1, _AT_ONCE // len(readings)))


def _nearest_inside(x: Array, own: Array, places: Array, scores: Array, factor: Array) -> Array:
    """A place at which the reading lies within the band, or NaN.

    That is x itself, unless the noise is biased, as a weak magnitude's is.
    """
    distances = jnp.where(jnp.abs(scores) <= factor, jnp.abs(places - x), jnp.inf)
    nearest = jnp.where(jnp.min(distances) < jnp.inf, places[jnp.argmin(distances)], jnp.nan)
    return lax.stop_gradient(jnp.where(jnp.abs(own) <= factor, x, nearest))


def _limit(
    score: Callable[[Array], Array],
    grid: _Grid,
    scores: Array,
    factor: Array,
    start: Array,
    is_upper: Array,
) -> Array:
    """The nearest place on one side of the start at which the reading leaves the prediction band.

    This is Fieller's interval. It has no end where the curve levels off within the noise.
    """
    places = grid.places
    distances = jnp.where(is_upper, places - start, start - places)
    is_out = (distances > 0) & ~(jnp.abs(scores) <= factor)
    # By place, since distances that are small beside the start can round to the same number.
    order = jnp.where(is_upper, 1, -1) * jnp.arange(len(places))
    first = jnp.argmin(jnp.where(is_out, order, len(places)))
    before = jnp.clip(jnp.where(is_upper, first - 1, first + 1), 0, len(places) - 1)
    inner = jnp.where((distances[before] > 0) & (before != first), places[before], start)

    def is_inside(at: Array) -> Array:
        return lax.stop_gradient(jnp.abs(score(at)) <= factor)

    found, beyond = bisected(is_inside, inner, places[first])
    # Bisection gives no derivative. That of a step of the secant method is the right one.
    step = epsilon(start) ** (1 / 3) * (places[first] - inner)
    near = jnp.stack([found, beyond, found - step, found + step])
    here, there, *sides = jax.vmap(score)(jnp.where(jnp.any(is_out), near, start))
    miss, slope = jnp.abs(here) - factor, (jnp.abs(sides[1]) - jnp.abs(sides[0])) / (2 * step)
    is_smooth = jnp.any(is_out) & jnp.isfinite(miss) & jnp.isfinite(slope) & (slope != 0)
    miss = jnp.where(is_smooth, miss, 0)
    found -= (miss - lax.stop_gradient(miss)) / lax.stop_gradient(jnp.where(is_smooth, slope, 1))
    found = jnp.where(jnp.isnan(there), jnp.nan, found)
    return jnp.where(jnp.any(is_out), found, jnp.where(is_upper, grid.ends[1], grid.ends[0]))


def _with_derivative(curve: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """Of the x at which the curve is y. Bisection gives it none."""
    return lax.custom_root(
        lambda at: curve(at) - y,
        x,
        lambda _, found: found,
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )


def _reads_neighbours(fit: Fit, function: Callable[..., Array], places: np.ndarray) -> bool:
    """By trial, since a function on the host has no trace to show it."""
    rank, bare = fit.cost.ndim, dataclasses.replace(fit, history=None)
    first = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rank:])[:_TRIED], bare)
    whole = predicted(first, function, places)
    alone = predicted(first, function, places[len(places) // 2 :][:1])
    if is_traced(whole) or whole.shape[1:] != places.shape:
        return False
    gaps = np.abs(whole[:, len(places) // 2] - alone.reshape(-1))
    return bool(np.any(gaps > _APART * np.max(np.abs(whole), 1)))


def _followed(heights: Array, first: int, last: int) -> Array:
    """Outside the data, NaN from where the curve turns back or meets a pole."""

    def onward(own: Array, direction: Array) -> Array:
        goes_on = jnp.cumprod(jnp.diff(own) * jnp.sign(direction) >= 0).astype(bool)
        return jnp.where(goes_on, own[1:], jnp.nan)

    middle = (first + last) // 2
    left, right = heights[first::-1], heights[last:]
    trends = (
        jnp.where(a != b, a - b, a - heights[middle])
        for a, b in ((left[0], heights[first + 1]), (right[0], heights[last - 1]))
    )
    below, above = map(onward, (left, right), trends)
    return jnp.concatenate([below[::-1], heights[first : last + 1], above])


def _crossing(
    curve: Callable[[Array], Array],
    terms: Callable[[Array], Array],
    grid: Array,
    heights: Array,
    span: tuple[int, int],
    y: Array,
) -> tuple[Array, Array]:
    """The one within the data, or else the one outside, or else NaN; and its bracket's width."""
    is_above, places = heights > y, np.arange(len(grid) - 1)
    crosses = (is_above[1:] != is_above[:-1]) & jnp.isfinite(jnp.diff(heights))
    within = crosses & (places >= span[0]) & (places < span[1])
    crosses = jnp.where(jnp.any(within), within, crosses)
    place = jnp.argmax(crosses)
    low, high = bisected(lambda x: (curve(x) > y) == is_above[place], grid[place], grid[place + 1])
    rise = jnp.abs(heights[place + 1] - heights[place])
    rounding = epsilon(y) * (8 * jnp.abs(y) + 2 * terms(grid[place]))
    is_met = jnp.abs(curve(high) - curve(low)) <= _JUMP * rise + rounding
    # A curve that only nears y meets it at last by rounding, and then has no slope.
    is_met &= rise > 2 * epsilon(y) * jnp.abs(y)
    is_met &= ~jnp.any((heights[1:] == y) & (heights[:-1] == y))
    return jnp.where((jnp.sum(crosses) == 1) & is_met, low, jnp.nan), grid[place + 1] - grid[place]
