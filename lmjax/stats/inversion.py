"""Reading x from a fitted curve, as one reads unknowns from a standard curve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.fitting.result import Fit
from lmjax.linear.base import epsilon
from lmjax.problem.refusals import NEIGHBOURS, check_compatible
from lmjax.stats.propagation import Estimate, estimate_of, model_at, predicted
from lmjax.stats.spread import Propagated, Spread, propagated, warn_if_rounded_away
from lmjax.tracing.graph import Graph
from lmjax.tracing.singular_points import guarded
from lmjax.tracing.tracers import is_traced

_GRID = 64  # places of each spacing, between which crossings are sought
_REACH = 6  # decades of the data's span, to which a curve is followed outside it
_JUMP = 1e-3  # of a bracket's rise: with more left after the bisections, it held a step or a pole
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


def inverse_of(
    fit: Fit,
    spread: Spread,
    function: Callable[..., Array],
    x: Any,
    within: tuple[float, float] | None,
    readings: Array,
    variance: Array,
    replicates: int,
    level: float,
) -> Estimate:
    """`x` is the fit's. `variance` is that of one reading, with the batch axes first."""
    if not hasattr(x, "shape"):
        raise ValueError("invert needs a model of one x, and this fit has several columns.")
    if within is not None and not within[0] < within[1] or not np.all(np.asarray(replicates) >= 1):
        raise ValueError("within must be (lowest, highest), and replicates at least 1.")
    inside = sample_places(np.asarray(x if within is None else within, float), _GRID)
    model = model_at(fit, function, inside[len(inside) // 2 :][:1], x_varies=True)
    if model.graph.output.size != 1 or model.graph.output.dtype.kind == "c":
        raise ValueError("invert needs a model that gives one real value for one x.")
    check_compatible({NEIGHBOURS: _reads_neighbours(fit, function, inside), "invert": True})
    goes_outside, variance = within is None, variance / jnp.broadcast_to(replicates, variance.shape)
    steps = np.ptp(inside) * np.logspace(-3, _REACH, _GRID * goes_outside)
    toward_zero = inside[0] * np.logspace(
        -_REACH, -0.1, _GRID * bool(goes_outside and inside[0] > 0)
    )
    below = np.union1d(inside[0] - steps, toward_zero)
    grid = jnp.asarray(np.concatenate([below, inside, inside[-1] + steps]), fit.cost.dtype)
    span = len(below), len(below) + len(inside) - 1
    rows = jax.tree.map(
        lambda a: jnp.reshape(a, (fit.cost.size, *jnp.shape(a)[fit.cost.ndim :])),
        (spread, variance),
    )
    found = _solved(guarded(model.graph), model.layout, span, model.consts, grid, readings, rows)
    is_good = fit.success.reshape(fit.cost.shape + (1,) * readings.ndim)
    warn_if_rounded_away(found.is_rounded_away)
    value, variance = (
        jnp.where(is_good, a.reshape(fit.cost.shape + readings.shape), jnp.nan)
        for a in (found.value, found.variance)
    )
    return estimate_of(fit, value, variance, level)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solved(
    graph: Graph,
    layout: Any,
    span: tuple[int, int],
    consts: Any,
    grid: Array,
    readings: Array,
    rows: Any,
) -> Propagated:
    def curve(point: Array, x: Array) -> Array:
        return graph(consts, layout.unravel(point), x[None]).reshape(())

    def of_fit(row: tuple[Spread, Array]) -> Propagated:
        spread, noise = row
        own = functools.partial(curve, spread.values)
        heights = _followed(jax.vmap(own)(grid), *span)

        def terms(x: Array) -> Array:
            """The size of what the model adds up at x, which sets its rounding."""
            sizes = jnp.abs(jax.jacfwd(curve)(spread.values, x) * spread.values)
            return jnp.sum(jnp.where(jnp.isfinite(sizes), sizes, 0))

        crossing = functools.partial(_crossing, own, terms, grid, heights, span)
        x, width = jax.vmap(crossing)(readings.ravel())
        is_met = ~jnp.isnan(x)  # a NaN would spoil the derivatives of the others
        x = jnp.where(is_met, x, grid[sum(span) // 2])
        x = jax.vmap(functools.partial(_with_derivative, own))(x, readings.ravel())
        if graph.is_on_host:
            step = epsilon(x) ** (1 / 3) * width * 10
            slopes = (jax.vmap(own)(x + step) - jax.vmap(own)(x - step)) / (2 * step)
        else:
            slopes = jax.jvp(jax.vmap(own), (x,), (jnp.ones_like(x),))[1]
        of_curve = propagated(lambda point: jax.vmap(curve, (None, 0))(point, x), spread)
        variance = (of_curve.variance + noise.ravel()) / slopes**2
        x, variance = (jnp.where(is_met, a, jnp.nan) for a in (x, variance))
        return Propagated(x, variance, is_met & of_curve.is_rounded_away)

    return lax.map(of_fit, rows, batch_size=1024)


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

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_before = (curve(middle) > y) == is_above[place]
        return jnp.where(is_before, middle, ends[0]), jnp.where(is_before, ends[1], middle)

    low, high = lax.fori_loop(
        0, jnp.finfo(y.dtype).nmant + 2, halve, (grid[place], grid[place + 1])
    )
    rise = jnp.abs(heights[place + 1] - heights[place])
    rounding = epsilon(y) * (8 * jnp.abs(y) + 2 * terms(grid[place]))
    is_met = jnp.abs(curve(high) - curve(low)) <= _JUMP * rise + rounding
    # A curve that only nears y meets it at last by rounding, and then has no slope.
    is_met &= rise > 2 * epsilon(y) * jnp.abs(y)
    return jnp.where((jnp.sum(crosses) == 1) & is_met, low, jnp.nan), grid[place + 1] - grid[place]
