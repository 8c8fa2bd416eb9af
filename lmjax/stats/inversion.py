"""Reading x from a fitted curve, as one reads unknowns from a standard curve.

The curve f is evaluated on a grid of x. That covers the data densely, and goes on far beyond them
on each side that the caller has not limited. A reading y is located between two neighbouring
places of the grid, and bisection then finds the x at which f(x) = y.

The standard error of that x is √(v(x) + σ² / n) / |f′(x)|. Here v is the variance of the curve, and
the reading is the mean of n measurements whose variance is σ².

The interval is Fieller's: it holds the x at which the reading lies within the prediction band. That
is where the reading's score, which is its distance from the curve as a standard normal number, is
no larger than the *factor*, which is half the width of an interval in standard errors. Each end is
found from the grid and by bisection too.

A variance is *rounded away* where rounding error would decide it, and it is then NaN.

Bisection has no derivative, so each result is given that of the equation which it solves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import epsilon, guarded_sqrt
from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.refusals import NEIGHBOURS, check_compatible
from lmjax.fitting.result import Fit
from lmjax.problem.layout import Layout
from lmjax.solving.crossing import bisected
from lmjax.stats.propagation import Estimate, NewNoise, PerFitNoise, model_at, predicted
from lmjax.stats.spread import Propagated, Spread, allowance_of, propagated, warn_if_rounded_away
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.singular_points import guarded

# The number of places in each stretch of the grid, whether evenly or logarithmically spaced.
_GRID_SIZE = 64

# Outside the data, a curve is followed to 10 to this power times their span.
_REACH_DECADES = 6

# If more than this share of a bracket's rise is left after the bisections, the bracket held a step
# or a pole, and no crossing.
_JUMP_SHARE = 1e-3

# The number of readings, over all the fits, that are worked on together.
_READINGS_AT_ONCE = 1024

# The number of fits on which a model is tried, to see whether a point reads its neighbours.
_TRIAL_FITS = 8

# It does if a point alone differs by this share of the curve's size, which is more than an adaptive
# solver's taking other steps can explain.
_NEIGHBOUR_GAP = 1e-2


class Readings(NamedTuple):
    """The values of y whose x is wanted."""

    values: Array
    noise: NewNoise  # of one measurement; its arrays have the batch axes, then those of the values
    replicates: Numbers  # how many measurements each value is the mean of


class _Grid(NamedTuple):
    """The values of x between which crossings are sought."""

    places: Array  # in rising order
    limits: Array  # the ends that an interval gets if it passes the first place, or the last


class _InsideSpan(NamedTuple):
    """The indices of the grid's first and last places within the data or the caller's limits."""

    first: int
    last: int

    @property
    def middle(self) -> int:
        return (self.first + self.last) // 2


class _InversionRow(NamedTuple):
    """What differs from fit to fit."""

    spread: Spread
    factor: Array  # the score at the ends of an interval
    noise: PerFitNoise
    replicates: Array  # for each reading


class _StandardCurve(NamedTuple):
    """One fit's curve, as a function of a scalar x."""

    graph: Graph
    consts: tuple[Array, ...]
    layout: Layout
    spread: Spread

    def model(self, params: Array, x: Array) -> Array:
        return self.graph(self.consts, self.layout.unravel(params), x[None]).reshape(())

    def value(self, x: Array) -> Array:
        return self.model(self.spread.values, x)

    def with_variance(self, x: Array) -> Propagated:
        return propagated(lambda params: self.model(params, x), self.spread)

    def size_of_terms(self, x: Array) -> Array:
        """Return Σ|p ∂f/∂p| over the parameters p: the size of what the model adds up at x."""
        params = self.spread.values
        sizes = jnp.abs(jax.jacfwd(self.model)(params, x) * params)
        return jnp.sum(jnp.where(jnp.isfinite(sizes), sizes, 0))

    def slope(self, x: Array, grid_spacing: Array) -> Array:
        """Return the derivative in x; for a model that runs on the host, a central difference."""
        if not self.graph.is_on_host:
            _, slope = jax.jvp(self.value, (x,), (jnp.ones_like(x),))
            return slope
        # The usual step of a central difference, ∛ε times a scale, here ten spacings of the grid.
        step = epsilon(x) ** (1 / 3) * grid_spacing * 10
        return (self.value(x + step) - self.value(x - step)) / (2 * step)


def inverse_of(
    fit: Fit,
    spread: Spread,
    function: Callable[..., Array],
    x: PyTree,
    within: tuple[float | None, float | None] | None,
    readings: Readings,
    level: float,
) -> Estimate:
    """Return the x at which each curve takes each reading, with its error and its interval.

    Args:
        function: the model.
        x: the fit's, which sets the grid.
        within: the lowest and the highest x to look at. None is no limit.
    """
    if not hasattr(x, "shape"):
        raise ValueError("invert needs a model of one x, and this fit has several columns.")
    lowest, highest = within or (None, None)
    lowest = -np.inf if lowest is None else lowest
    highest = np.inf if highest is None else highest
    if not lowest < highest or not np.all(np.asarray(readings.replicates) >= 1):
        raise ValueError("within must be (lowest, highest), and replicates at least 1.")

    below, inside, above = _grid_places(np.asarray(x, float), lowest, highest)
    model = model_at(fit, function, _middle_alone(inside), x_varies=True)
    if model.graph.output.size != 1 or model.graph.output.dtype.kind == "c":
        raise ValueError("invert needs a model that gives one real value for one x.")
    check_compatible({NEIGHBOURS: _reads_neighbours(fit, function, inside), "invert": True})

    dtype = fit.cost.dtype
    grid = _Grid(
        places=jnp.asarray(np.concatenate([below, inside, above]), dtype),
        limits=jnp.asarray((lowest, highest), dtype),
    )
    span = _InsideSpan(first=len(below), last=len(below) + len(inside) - 1)

    def with_one_batch_axis(leaf: Array) -> Array:
        return jnp.reshape(leaf, (fit.cost.size, *jnp.shape(leaf)[fit.cost.ndim :]))

    shape = fit.cost.shape + readings.values.shape
    rows = _InversionRow(
        spread=spread,
        replicates=jnp.broadcast_to(jnp.asarray(readings.replicates, dtype), shape),
        factor=allowance_of(fit).factor(level),
        noise=readings.noise.per_fit,
    )
    rows = jax.tree.map(with_one_batch_axis, rows)
    graph = guarded(model.graph)
    estimate, is_rounded_away = _invert_batch(
        graph, model.layout, span, model.consts, grid, readings.values.ravel(), readings.noise, rows
    )

    warn_if_rounded_away(is_rounded_away)
    success = fit.success.reshape(fit.cost.shape + (1,) * readings.values.ndim)
    return Estimate._make(jnp.where(success, field.reshape(shape), jnp.nan) for field in estimate)


def sample_places(x: np.ndarray, count: int) -> np.ndarray:
    """Return places over the range of x that are dense on a linear axis and on a logarithmic one.

    There are `count` for each axis. If some x is negative, only the linear one is served.
    """
    x = x[np.isfinite(x)]
    evenly = np.linspace(x.min(), x.max(), count)
    positive = x[x > 0]
    if not positive.size or x.min() < 0:
        return evenly
    # Data that include zero are followed for two decades below their least positive x.
    least = positive.min() if x.min() else positive.min() / 100
    return np.union1d(evenly, np.geomspace(least, x.max(), count))


def _grid_places(
    x: np.ndarray, lowest: float, highest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places below, within and above the data or the caller's limits.

    There are none beyond a finite limit.
    """
    inside = sample_places(x, _GRID_SIZE)
    if np.isfinite([lowest, highest]).any():
        # A side with no limit ends with the data, but at least their span from the other side.
        first = lowest if lowest > -np.inf else min(inside[0], highest - np.ptp(inside))
        last = highest if highest < np.inf else max(inside[-1], lowest + np.ptp(inside))
        # The places that the data would get keep the grid fine, however far off the limits are.
        usual = np.concatenate([inside, *_places_outside(inside)])
        usual = usual[(usual > first) & (usual < last)]
        inside = np.union1d(usual, sample_places(np.array([first, last], float), _GRID_SIZE))

    below, above = _places_outside(inside)
    if lowest != -np.inf:
        below = np.empty(0)
    if highest != np.inf:
        above = np.empty(0)
    return below, inside, above


def _places_outside(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return places below these and places above them, at distances that grow geometrically.

    The nearest is a thousandth of their span away.
    """
    distances = np.ptp(inside) * np.logspace(-3, _REACH_DECADES, _GRID_SIZE)
    below = inside[0] - distances
    if inside[0] > 0:  # a curve of doses may end at zero, so that is neared geometrically too
        # These stop at 10^-0.1, or 0.8, of the first place, so as not to repeat it.
        below = np.r_[below, 0, inside[0] * np.logspace(-_REACH_DECADES, -0.1, _GRID_SIZE)]
    return np.unique(below), inside[-1] + distances


def _middle_alone(places: np.ndarray) -> np.ndarray:
    """Return the middle place, as an x of one point."""
    return places[len(places) // 2, None]


def _reads_neighbours(fit: Fit, function: Callable[..., Array], places: np.ndarray) -> bool:
    """Return whether the model's value at one x depends on the others.

    This is found by trial, since a function on the host has no trace to show it.
    """

    def first_rows(leaf: Array) -> Array:
        return leaf.reshape(-1, *leaf.shape[fit.cost.ndim :])[:_TRIAL_FITS]

    trial_fits = jax.tree.map(first_rows, dataclasses.replace(fit, history=None))
    together = predicted(trial_fits, function, places)
    alone = predicted(trial_fits, function, _middle_alone(places))
    if is_traced(together) or together.shape[1:] != places.shape:
        return False
    gaps = np.abs(together[:, len(places) // 2] - alone.reshape(-1))
    return bool(np.any(gaps > _NEIGHBOUR_GAP * np.max(np.abs(together), axis=1)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _invert_batch(
    graph: Graph,
    layout: Layout,
    span: _InsideSpan,
    consts: tuple[Array, ...],
    grid: _Grid,
    readings: Array,
    noise: NewNoise,
    rows: _InversionRow,
) -> tuple[Estimate, Array]:
    """Return the x of each reading on each fit's curve, and where rounding decides its error."""

    def invert_fit(row: _InversionRow) -> tuple[Estimate, Array]:
        curve = _StandardCurve(graph=graph, consts=consts, layout=layout, spread=row.spread)
        on_grid = lax.stop_gradient(jax.vmap(curve.with_variance)(grid.places))
        heights = _until_it_turns(on_grid.value, span)

        def invert_reading(y: Array, width: Array, replicates: Array) -> tuple[Estimate, Array]:
            # `width` is the size of this reading's noise, or a factor on the function that gives
            # it.
            reading_noise = noise.for_fit(row.noise._replace(factors=width))
            reading = Readings(values=y, noise=reading_noise, replicates=replicates)
            score = functools.partial(_score_of_reading, reading)

            x, grid_spacing = _find_crossing(curve, grid.places, heights, span, y)
            is_met = ~jnp.isnan(x)
            # A NaN would spoil the derivatives of the other readings.
            x = jnp.where(is_met, x, grid.places[span.middle])
            x = _with_derivative(curve.value, x, y)

            at_x = curve.with_variance(x)
            measurement = reading_noise.distribution_about(at_x.value[None])
            variance = at_x.variance + measurement.variance[0] / replicates

            grid_scores = lax.stop_gradient(jax.vmap(score)(on_grid))
            start = _nearest_inside(x, score(at_x), grid.places, grid_scores, row.factor)
            find_end = functools.partial(
                _interval_end, lambda at: score(curve.with_variance(at)), grid, grid_scores
            )
            lower, upper = jax.vmap(find_end, (None, None, 0))(
                row.factor, jnp.nan_to_num(start), jnp.array([False, True])
            )

            estimate = Estimate(
                value=x,
                lower=jnp.where(jnp.isnan(variance + start), jnp.nan, lower),
                upper=jnp.where(jnp.isnan(variance + start), jnp.nan, upper),
                stderr=guarded_sqrt(variance) / jnp.abs(curve.slope(x, grid_spacing)),
            )
            estimate = Estimate._make(jnp.where(is_met, field, jnp.nan) for field in estimate)
            return estimate, is_met & at_x.is_rounded_away

        return jax.vmap(invert_reading)(readings, row.noise.factors.ravel(), row.replicates.ravel())

    return lax.map(invert_fit, rows, batch_size=max(1, _READINGS_AT_ONCE // len(readings)))


def _score_of_reading(reading: Readings, curve: Propagated) -> Array:
    """Return the score of one reading, given the curve and its variance at one x.

    It is infinite where the curve has no value, so that an interval ends there.
    """
    measurement = reading.noise.distribution_about(curve.value[None])
    score = measurement.predicted_score(reading.values, curve.variance, reading.replicates)[0]
    # Far from the data the band overflows, and then it excludes nothing.
    score = jnp.where(jnp.isnan(score) & ~curve.is_rounded_away, 0, score)
    return jnp.where(jnp.isnan(curve.value), jnp.inf, score)


def _until_it_turns(heights: Array, span: _InsideSpan) -> Array:
    """Return the heights on the grid, with NaN outside the data after a turn or a pole."""

    def follow(outward: Array, at_edge: Array, just_inside: Array) -> Array:
        # If the curve is level at the edge of the data, its direction is taken from their middle.
        direction = jnp.where(
            at_edge != just_inside, at_edge - just_inside, at_edge - heights[span.middle]
        )
        keeps_direction = jnp.diff(outward) * jnp.sign(direction) >= 0
        has_not_turned = jnp.cumprod(keeps_direction).astype(bool)
        return jnp.where(has_not_turned, outward[1:], jnp.nan)

    # Each of these starts at an edge of the data.
    leftward = heights[span.first :: -1]
    rightward = heights[span.last :]
    below = follow(leftward, leftward[0], heights[span.first + 1])
    above = follow(rightward, rightward[0], heights[span.last - 1])
    return jnp.concatenate([below[::-1], heights[span.first : span.last + 1], above])


def _find_crossing(
    curve: _StandardCurve, places: Array, heights: Array, span: _InsideSpan, y: Array
) -> tuple[Array, Array]:
    """Return the x at which the curve takes the value y, and the spacing of the grid there.

    Crossings outside the data count only if there is none within them. The result is NaN unless
    exactly one counts.
    """
    # A bracket lies between a place of the grid and the next.
    is_above = heights > y
    brackets = np.arange(len(places) - 1)
    crosses = (is_above[1:] != is_above[:-1]) & jnp.isfinite(jnp.diff(heights))
    crosses_inside = crosses & (brackets >= span.first) & (brackets < span.last)
    crosses = jnp.where(jnp.any(crosses_inside), crosses_inside, crosses)
    bracket = jnp.argmax(crosses)

    def is_before_crossing(x: Array) -> Array:
        return (curve.value(x) > y) == is_above[bracket]

    low, high = bisected(is_before_crossing, places[bracket], places[bracket + 1])

    # A step or a pole is no crossing.
    rise = jnp.abs(heights[bracket + 1] - heights[bracket])
    # Allow 8 roundings of y, and 2 of the terms, which may be far larger if they cancel.
    rounding = epsilon(y) * (8 * jnp.abs(y) + 2 * curve.size_of_terms(places[bracket]))
    is_met = jnp.abs(curve.value(high) - curve.value(low)) <= _JUMP_SHARE * rise + rounding
    # A curve that only nears y meets it at last by rounding, and then has no slope.
    is_met &= rise > 2 * epsilon(y) * jnp.abs(y)
    # Nor is there one x if the curve is level at y between two places.
    is_met &= ~jnp.any((heights[1:] == y) & (heights[:-1] == y))

    x = jnp.where((jnp.sum(crosses) == 1) & is_met, low, jnp.nan)
    return x, places[bracket + 1] - places[bracket]


def _with_derivative(curve: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """Return x, which solves curve(x) = y, with the derivative that this equation implies."""
    return lax.custom_root(
        lambda at: curve(at) - y,
        x,
        solve=lambda _, solution: solution,
        tangent_solve=lambda linear, change: change / linear(jnp.ones_like(change)),
    )


def _nearest_inside(
    x: Array, score_at_x: Array, places: Array, grid_scores: Array, factor: Array
) -> Array:
    """Return the place nearest to x at which the reading lies within the band, or NaN.

    That is x itself, unless the noise is biased, as Rician noise is for a weak signal.
    """
    distances = jnp.where(jnp.abs(grid_scores) <= factor, jnp.abs(places - x), jnp.inf)
    nearest = jnp.where(jnp.min(distances) < jnp.inf, places[jnp.argmin(distances)], jnp.nan)
    return lax.stop_gradient(jnp.where(jnp.abs(score_at_x) <= factor, x, nearest))


def _interval_end(
    score: Callable[[Array], Array],
    grid: _Grid,
    grid_scores: Array,
    factor: Array,
    start: Array,
    is_upper: Array,
) -> Array:
    """Return the nearest x on one side of the start at which |score(x)| reaches the factor.

    There the reading leaves the prediction band. Where the curve levels off within the noise it
    never does, and the end is the grid's limit.
    """
    # Bracket the end between the first place that is outside the band and the one before that.
    places = grid.places
    distances = jnp.where(is_upper, places - start, start - places)
    is_out = (distances > 0) & ~(jnp.abs(grid_scores) <= factor)
    # Places are ordered by index, since distances that are small beside the start can round alike.
    order = jnp.where(is_upper, 1, -1) * jnp.arange(len(places))
    first_out = jnp.argmin(jnp.where(is_out, order, len(places)))
    before = jnp.clip(jnp.where(is_upper, first_out - 1, first_out + 1), 0, len(places) - 1)
    inner = jnp.where((distances[before] > 0) & (before != first_out), places[before], start)

    def is_inside(at: Array) -> Array:
        return lax.stop_gradient(jnp.abs(score(at)) <= factor)

    end, just_beyond = bisected(is_inside, inner, places[first_out])

    # Bisection gives no derivative. That of a step of the secant method is the right one, so the
    # end gets the derivative of such a step, but not its value.
    step = epsilon(start) ** (1 / 3) * (places[first_out] - inner)
    probes = jnp.stack([end, just_beyond, end - step, end + step])
    at_end, beyond, behind, ahead = jax.vmap(score)(jnp.where(jnp.any(is_out), probes, start))
    miss = jnp.abs(at_end) - factor
    slope = (jnp.abs(ahead) - jnp.abs(behind)) / (2 * step)
    is_smooth = jnp.any(is_out) & jnp.isfinite(miss) & jnp.isfinite(slope) & (slope != 0)
    miss = jnp.where(is_smooth, miss, 0)
    end -= (miss - lax.stop_gradient(miss)) / lax.stop_gradient(jnp.where(is_smooth, slope, 1))

    end = jnp.where(jnp.isnan(beyond), jnp.nan, end)  # the band was lost to rounding there
    return jnp.where(jnp.any(is_out), end, jnp.where(is_upper, grid.limits[1], grid.limits[0]))
