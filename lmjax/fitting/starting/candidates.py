"""The candidates of one fit's search: how they are drawn, completed and costed.

A candidate is a value for every scalar of the parameters. The nonlinear scalars are *drawn*: from
the range that a ready-made curve proposes, or else where the hints from the model's trace suggest.
A position is drawn among the x, a frequency at a peak of the data's spectrum, a phase within a
turn, and anything else around its likely size. A prior may then replace the value, and it is last
moved within any bounds.

The *leftover* is what the best curve so far leaves of the data. A frequency p enters the model in
an angle carrier × p^power, where the *carrier* is a known array such as x.

The candidate is then *completed*. Its linear parameters are solved for by least squares, and the
parameters of its noise are made to suit its residuals. Under a robust loss the data first lose
their spikes, so that points which the loss will ignore do not decide a start.

Throughout, a *place* is the index of a scalar among all the parameters' scalars.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear.base import epsilon, reciprocal
from lmjax.core.linear.dense import coefficients, linear_combination, linear_parts
from lmjax.core.named_types import AnyArray
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.likelihoods import WholeLikelihood, counts_of, filled, means_at
from lmjax.fitting.starting.proposals import Extent, Range, Roles, ends_of
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.tracing.magnitudes import hints_for

# A model's value is taken to hold this many roundings. An angle adds one for each of its radians.
ROUNDINGS = 16

# The next five constants are thresholds on `Draw.kind`, which is uniform between 0 and 1. They
# share out the draws among the ways of making them.

# Below this, a position is put where the data, or what is left of them, are furthest from zero.
_AT_THE_EXTREME = 0.25
# Above this, a parameter that has a prior is drawn from it.
_BY_PRIOR = 0.4
# Between `_AT_THE_EXTREME` and this, a parameter that has two bounds is drawn between them.
_IN_THE_BOX = 0.5
# Below this, a position, a frequency or a phase is drawn as such. The rest go by size.
_BY_ROLE = 0.8
# Above this, a draw all but ignores the hints, which a loop in the model may hide.
_ANYTHING = 0.9

# A draw that ignores the hints has this standard deviation, in decades.
_WIDE_SPREAD = 4.0
# The parameters of a density that the caller wrote are drawn with this one.
_DENSITY_SPREAD = 0.3

# The parameters of the noise's widths are rescaled this many times, to suit the residuals.
_REFINEMENTS = 2
# If ∂ log(width) / ∂ log(parameter) reaches this, the parameter is no scale of that width.
_MAX_ELASTICITY = 1.01
# A mean count is lifted to this share of the data's mean, so that no stray count is impossible.
_LEAST_MEAN = 0.02

# This many peaks of the spectrum are offered as frequencies.
_PEAKS = 6
# The spectrum is taken this much finer than its resolution, so that a phase holds across the data.
_OVERSAMPLING = 4
# For the spectrum, the data are resampled to at most this many points.
_MAX_GRID = 2**16

# A running median takes this many points on each side, so that a spike may be two points wide.
_NEIGHBOURS = 2
# A spike lies this many times further from the running median than a typical point does.
_SPIKE = 5


class Draw(NamedTuple):
    """The random numbers that make a candidate. Each field has an entry for each scalar.

    Attributes:
        kind: uniform in (0, 1). It chooses the way in which the scalar is drawn.
        share: uniform in (0, 1). It says how far along a range the value lies.
        normal: standard normal.
        sign: 1 or -1.
        is_redrawn: whether the scalar is drawn anew. Otherwise it keeps its parent's value.
    """

    kind: AnyArray
    share: AnyArray
    normal: AnyArray
    sign: AnyArray
    is_redrawn: AnyArray


class Candidates:
    """Makes and costs the candidates of one fit.

    Attributes:
        objective: the fit's whole cost.
        box: its bounds, or None.
        start: the scalars of its start, which hold the values of whatever is not sought.
        used: marks the points that count.
        y: the data, with zeros at the other points.
        hints: what the trace suggests about the sought parameters, indexed by `roles.hint_of`.
    """

    def __init__(self, problem: CurveProblem, roles: Roles, inputs: Inputs) -> None:
        self.problem = problem
        self.roles = roles
        self.inputs = inputs
        self.objective = choose_objective(problem, inputs)
        self.box = problem.box(inputs)
        self.start = problem.layout.ravel(inputs.start)
        self.used = problem.used_points(inputs.data)
        self.y = jnp.where(self.used, inputs.data.y, 0)

        # None marks an input of the trace as unknown.
        starts = zip(problem.layout.unravel(self.start), roles.is_sought, strict=True)
        parameters = [None if is_sought else value for value, is_sought in starts]
        x_leaves = jax.tree.leaves(problem.finite_x(inputs.data))
        leaves = [*problem.function.fixed_consts, *inputs.consts.function, *parameters, *x_leaves]
        self.hints = hints_for(problem.function, leaves, self.y)

    @property
    def phases(self) -> list[int]:
        """The places of the drawn scalars that are phases."""
        return [
            place for place in self.roles.drawn if self.roles.hint_of[place] in self.hints.phases
        ]

    @property
    def shaping(self) -> list[int]:
        """The places of the widths, the rates, and all else that is drawn and is no phase."""
        return [place for place in self.roles.drawn if place not in self.phases]

    def draw_point(self, draw: Draw, parent: Array | None, leftover: Array | None) -> list[Array]:
        """Return the scalars of a new candidate, which is still to be completed.

        Args:
            parent: the point that gives the scalars which are not redrawn. With None, all are.
            leftover: what the best point so far leaves of the data, if that may be looked at.
        """
        point = list(self.start if parent is None else parent)
        ranges = self._proposed_ranges()
        for place in self.roles.drawn:
            scalar_draw = Draw(*(field[place] for field in draw))
            proposed = ranges.get(self.roles.name_of(place))
            if proposed:
                sign = jnp.sign(scalar_draw.normal) if proposed.takes_either_sign else 1
                value = sign * proposed.at(scalar_draw.share)
            else:
                by_size = self._draw_by_size(place, scalar_draw)
                value = self._draw_by_role(place, scalar_draw, by_size, leftover)

            value = self._draw_from_prior(place, scalar_draw, value.astype(self.start.dtype))
            if self.box is not None:
                value = _move_inside(
                    value, self.box.lower[place], self.box.upper[place], scalar_draw
                )
            if parent is not None:
                value = jnp.where(scalar_draw.is_redrawn, value, point[place])
            point[place] = value
        return point

    def complete(self, point: list[Array], draw: Draw | None = None) -> tuple[Array, Array]:
        """Solve for a point's linear parameters, and return the whole point with its cost.

        A new candidate comes with its `draw`, and gets values for the parameters of its noise too.
        """
        point, residual = self._solve_linear_parameters(list(point), draw)
        if draw is not None:
            point = _with_noise_values(
                self.problem, self.inputs, point, self.roles.is_sought, draw.normal
            )
        if residual is None or not self.problem.noise.is_least_squares or self.inputs.data.priors:
            return jnp.stack(point), self.cost(jnp.stack(point))
        return jnp.stack(point), nan_to_infinity(self.objective.cost_of(residual))

    def cost(self, point: Array) -> Array:
        """Return the whole cost at a point, with infinity in place of NaN."""
        return nan_to_infinity(self.objective.measure(point)[0])

    def cost_with_rounding(self, cost: Array, roundings: Array) -> Array:
        """Return the most that this many roundings of the model's values can make of a cost.

        They can lengthen the residual by roundings × ε ‖y‖, and the cost is ½ ‖r‖².
        """
        blur = roundings * epsilon(cost) * self.problem.signal(self.inputs)
        return (jnp.sqrt(2 * cost) + blur) ** 2 / 2

    def leftover_of(self, point: Array | None) -> Array:
        """Return the data less a point's curve, or less their mean if the point is None or NaN."""
        leftover = self.y - jnp.sum(self.y) / jnp.sum(self.used)
        if point is not None:
            misfit = self.y - self.problem.predict(self.inputs, point)
            leftover = jnp.where(jnp.isnan(point[0]), leftover, misfit)
        leftover = jnp.where(self.used, leftover, 0).real
        return leftover if self.inputs.loss is None else self._despike(leftover)

    def aliased_angle(self, point: Array) -> Array:
        """Return the largest angle that an aliased wave sweeps across the data, or zero if none.

        A wave is aliased if it turns by more than half a circle from point to point, on average.
        """
        largest = jnp.zeros((), point.dtype)
        for place in self.roles.drawn:
            wave = self._wave(place)
            if wave:
                carrier, power = wave
                angle = jnp.ptp(carrier) * jnp.abs(point[place]) ** power
                is_aliased = angle > np.pi * (carrier.size - 1)
                largest = jnp.maximum(largest, jnp.where(is_aliased, angle, 0))
        return largest

    @property
    def _has_valid_x(self) -> Array:
        """Marks the points among which positions are drawn. Padding may hold any x."""
        return self.used if self.roles.has_x_per_fit else jnp.ones_like(self.used)

    def _proposed_ranges(self) -> dict[str, Range]:
        """Return the ranges that ready-made curves propose, by the parameters' full names."""
        if not self.roles.terms:
            return {}
        x = jax.tree.map(lambda leaf: leaf.astype(self.start.dtype), self.inputs.data.x)
        extent = Extent.of(x, self._has_valid_x)
        return {
            term.prefix + name: proposed
            for term in self.roles.terms
            for name, proposed in term.ranges(extent).items()
        }

    def _draw_by_size(self, place: int, draw: Draw) -> Array:
        """Draw a value whose logarithm is normal about the size that the hints suggest."""
        hint = self.roles.hint_of[place]
        # A phase of many thousand turns is no new candidate, and has lost its digits.
        is_wide = (draw.kind > _ANYTHING) & (hint not in self.hints.phases)
        spread = jnp.where(is_wide, _WIDE_SPREAD, self.hints.spreads[hint])
        decades = (self.hints.centres[hint] + spread * draw.normal).astype(self.start.dtype)
        return draw.sign * jnp.exp(math.log(10) * decades)

    def _draw_by_role(
        self, place: int, draw: Draw, by_size: Array, leftover: Array | None
    ) -> Array:
        """Draw a frequency, a position or a phase as such. Anything else stays `by_size`."""
        hint = self.roles.hint_of[place]
        wave = self._wave(place)
        if wave:
            value = self._draw_frequency(*wave, draw, leftover)
        elif hint in self.hints.positions:
            value = self._draw_position(self.hints.positions[hint], draw, leftover)
        elif hint in self.hints.phases:
            # The hint is the change in the phase that makes a full turn.
            value = self.hints.phases[hint] * (draw.share - 0.5)
        else:
            value = by_size
        return jnp.where(draw.kind < _BY_ROLE, value, by_size).astype(by_size.dtype)

    def _draw_frequency(
        self, carrier: Array, power: float, draw: Draw, leftover: Array | None
    ) -> Array:
        """Draw the p of an angle carrier × p^power, at a peak of the leftover's spectrum."""
        if leftover is None:
            leftover = self.leftover_of(None)
        rates = _strongest_rates(carrier.ravel(), leftover.ravel())
        rank = (draw.share**3 * len(rates)).astype(jnp.int32)  # the cube favours the strongest
        sign = draw.sign if self.problem.is_complex else 1
        return rates[rank] ** (1 / power) * sign

    def _draw_position(self, positions: Array, draw: Draw, leftover: Array | None) -> Array:
        """Draw evenly across these positions, or else where the leftover is largest."""
        is_valid = self._has_valid_x.ravel() if positions.size == self.used.size else True
        low, high = ends_of(positions.ravel(), is_valid)
        value = Range(low, high, is_logarithmic=False).at(draw.share)
        if leftover is None or positions.size != leftover.size:
            return value
        extreme = positions.ravel()[jnp.argmax(jnp.abs(leftover))]
        return jnp.where(draw.kind < _AT_THE_EXTREME, extreme, value)

    def _draw_from_prior(self, place: int, draw: Draw, otherwise: Array) -> Array:
        """Draw from the scalar's prior, if it has one and the draw is of that kind."""
        priors = self.inputs.data.priors
        sizes = self.roles.sizes
        parameter = int(np.repeat(np.arange(len(sizes)), sizes)[place])
        name = self.problem.names[parameter]
        if priors is None or name not in priors.terms:
            return otherwise

        element = place - sum(sizes[:parameter])
        mean, width = (
            jnp.broadcast_to(array, sizes[parameter])[element] for array in priors.terms[name]
        )
        value = mean + width * draw.normal
        return jnp.where(jnp.isfinite(value) & (draw.kind > _BY_PRIOR), value, otherwise)

    def _wave(self, place: int) -> tuple[Array, float] | None:
        """Return the carrier and the power of a frequency, if its angle runs along the data."""
        wave = self.hints.waves.get(self.roles.hint_of[place])
        if not wave:
            return None
        carrier, _ = wave
        return wave if carrier.size == self.y.size else None

    def _solve_linear_parameters(
        self, point: list[Array], draw: Draw | None
    ) -> tuple[list[Array], Array | None]:
        """Put the best linear values into a point, and return it with its weighted residual.

        The residual is None if no parameter is linear. It takes x as exact.
        """
        places = self.roles.linear
        if not places:
            return point, None
        # Each is solved for in units of its likely size, since the squares of a model in SI units
        # can leave float32's range.
        units = [
            10.0 ** jnp.asarray(self.hints.centres[self.roles.hint_of[place]], self.start.dtype)
            for place in places
        ]

        def point_with(values: Sequence[Array] | Array) -> list[Array]:
            changed = list(point)
            for place, value, unit in zip(places, values, units, strict=True):
                changed[place] = value * unit
            return changed

        def residual(values: Sequence[Array], inputs: Inputs) -> Array:
            return self.problem.weighted_difference(inputs, point_with(values))

        zeros = [jnp.zeros_like(unit) for unit in units]
        offset, slopes = linear_parts(lambda values: residual(values, self.inputs), zeros)
        values = self._best_linear_values(slopes, offset, functools.partial(residual, zeros))

        # With errors in x, the best line may slope the other way than this one, for which x is
        # exact, and to get there it would have to turn past the vertical. So signs are drawn too.
        if draw is not None and self.inputs.data.x_sigma:
            values *= jnp.stack([draw.sign[place] for place in places])
        if self.box is not None:
            clipped = [
                jnp.clip(value, self.box.lower[place] / unit, self.box.upper[place] / unit)
                for place, value, unit in zip(places, values, units, strict=True)
            ]
            values = jnp.stack(clipped)
        return point_with(values), offset + linear_combination(slopes, values)

    def _best_linear_values(
        self, slopes: list[Array], offset: Array, offset_for: Callable[[Inputs], Array]
    ) -> Array:
        """Return the values that minimise ‖offset + Σ value × slope‖, as far as the noise allows.

        A Poisson mean is kept positive, and under a robust loss the data lose their spikes first.

        Args:
            offset_for: gives the offset for other inputs.
        """
        if self.problem.noise.kind == kinds.POISSON:
            counts = counts_of(self.problem, self.inputs.data)
            return _lift_mean(slopes, coefficients(slopes, -offset), offset + counts, counts)
        if self.inputs.loss is not None and not self.problem.is_complex:
            despiked = self.inputs.data._replace(y=self._despike(self.y))
            offset = offset_for(self.inputs._replace(data=despiked))
        return coefficients(slopes, -offset)

    def _despike(self, values: Array) -> Array:
        """Remove spikes, in the order of the first array of x that has a value for each point."""
        x_leaves = jax.tree.leaves(self.inputs.data.x)
        x = next((leaf for leaf in x_leaves if leaf.shape == (values.size,)), None)
        return _without_spikes(x, values.ravel(), self.used.ravel()).reshape(values.shape)


def nan_to_infinity(cost: Array) -> Array:
    return jnp.where(jnp.isnan(cost), jnp.inf, cost)


def _move_inside(value: Array, low: Array, high: Array, draw: Draw) -> Array:
    """Bring a drawn value within its bounds.

    A value outside them is mirrored in zero, or else measured inwards from the nearer bound. With
    two finite bounds, one that is still outside is drawn between them, as are some of the rest.
    """
    value = jnp.where((value < low) | (value > high), -value, value)
    below_high = jnp.where(value > high, high - jnp.abs(value), value)
    value = jnp.where(value < low, low + jnp.abs(value), below_high)

    between = Range(low, high, is_logarithmic=(low > 0) & (draw.normal > 0)).at(draw.share)
    is_outside = (value < low) | (value > high)
    is_drawn_between = is_outside | ((draw.kind < _IN_THE_BOX) & (draw.kind > _AT_THE_EXTREME))
    return jnp.where(jnp.isfinite(high - low) & is_drawn_between, between, value)


def _lift_mean(slopes: Sequence[Array], values: Array, baseline: Array, counts: Array) -> Array:
    """Add enough of the flattest curve that the slopes can make to keep a Poisson mean positive.

    The mean is baseline + Σ value × slope. The new values are returned.
    """
    flat_values = coefficients(slopes, jnp.ones_like(slopes[0]))
    flat_curve = linear_combination(slopes, flat_values)
    mean = linear_combination(slopes, values) + baseline
    shortfall = jnp.where(flat_curve > 0, _LEAST_MEAN * jnp.mean(counts) - mean / flat_curve, 0)
    return values + flat_values * jnp.max(shortfall, initial=0)


def _with_noise_values(
    problem: CurveProblem,
    inputs: Inputs,
    point: list[Array],
    is_sought: Sequence[bool],
    normal: Array,
) -> list[Array]:
    """Return a point with values that suit its residuals for the sought parameters of the noise.

    The trace of the caller's function gives their sizes: those at which widths are as large as the
    residuals, or at which a density's value is of order one. The parameters of widths are then
    refined, and those of a density are scattered about their sizes.

    Args:
        is_sought: a flag for each parameter.
        normal: a standard normal number for each scalar.
    """
    noise = problem.noise
    if not isinstance(noise, WholeLikelihood) or noise.graph is None:
        return point
    is_sought_by_name = dict(zip(problem.names, is_sought, strict=True))
    sought = [name for name in noise.names if is_sought_by_name.get(name)]
    if not sought:
        return point

    data = inputs.data
    y = filled(problem, data, data.y)
    mean = means_at(problem, inputs, point)
    values = zip(noise.names, noise.own_values(problem, inputs, point), strict=True)
    parameters = [None if name in sought else value for name, value in values]
    arguments = jax.tree.leaves(noise.arguments(problem, data, mean))
    leaves = [*noise.graph.fixed_consts, *data.noise_consts, *parameters, *arguments]
    is_density = noise.kind == kinds.DENSITY
    hints = hints_for(noise.graph, leaves, jnp.ones_like(y) if is_density else y - mean)

    sizes = list(map(math.prod, problem.layout.shapes))
    spread = _DENSITY_SPREAD if is_density else 0.0
    box = problem.box(inputs)
    point = list(point)
    places = []
    for name, centre in zip(sought, hints.centres, strict=True):
        parameter = problem.names.index(name)
        first = sum(sizes[:parameter])
        for place in range(first, first + sizes[parameter]):
            point[place] = 10 ** (centre + spread * normal[place]).astype(y.dtype)
            places.append(place)

    if not is_density:
        for _ in range(_REFINEMENTS):
            point = _rescale_widths(problem, inputs, point, places, y - mean)
    if box is not None:
        for place in places:
            point[place] = jnp.clip(point[place], box.lower[place], box.upper[place])
    return point


def _rescale_widths(
    problem: CurveProblem, inputs: Inputs, point: list[Array], places: list[int], misfit: Array
) -> list[Array]:
    """Return a point in which each scale at these places suits the points whose widths it governs.

    With widths w and elasticities e = ∂ log w / ∂ log p, a scalar p is multiplied by
    √(Σ e (misfit / w)² / Σ e). It is left alone unless every e lies between 0 and about 1.
    """

    def log_widths(place: int, value: Array) -> Array:
        changed = list(point)
        changed[place] = value
        return jnp.log(problem.noise.widths(problem, inputs, changed))

    rescaled = list(point)
    for place in places:
        value = point[place]
        logs, elasticities = jax.jvp(functools.partial(log_widths, place), (value,), (value,))
        squared_scores = (misfit * jnp.exp(-logs)) ** 2
        factor = jnp.sqrt(jnp.sum(elasticities * squared_scores) / jnp.sum(elasticities))
        is_scale = (jnp.min(elasticities) >= 0) & (jnp.max(elasticities) < _MAX_ELASTICITY)
        rescaled[place] = value * jnp.where(is_scale & (factor > 0), factor, 1)
    return rescaled


def _strongest_rates(x: Array, values: Array) -> Array:
    """Return the rates at which the values oscillate most, the strongest first.

    They are in radians for each unit of x, up to the sampling limit. Each is followed by its half,
    for a wave that is squared.
    """
    count = min(len(x), _MAX_GRID)
    x, values = lax.sort((x, values))
    span = x[-1] - x[0]
    grid = x[0] + span * np.linspace(0, 1, count, dtype=x.dtype)
    resampled = _interpolate(x, values, grid)

    next_power_of_two = 1 << (count - 1).bit_length()
    # Even for a few points, the spectrum must have enough bins to choose `_PEAKS` from.
    length = max(_OVERSAMPLING * next_power_of_two, 4 * _PEAKS)
    spectrum = jnp.abs(jnp.fft.rfft(resampled, length))
    interior = spectrum[1:-1]
    is_peak = (interior >= spectrum[:-2]) & (interior >= spectrum[2:])
    _, peaks = lax.top_k(jnp.where(is_peak, interior, 0), _PEAKS)

    rates = (peaks + 1) * (2 * np.pi * (count - 1) / length) / span
    return jnp.stack([rates, rates / 2], axis=1).ravel()


def _interpolate(x: Array, values: Array, grid: Array) -> Array:
    """Interpolate linearly from a sorted x to a grid.

    `tracing/replacements.py` would give `jnp.interp` a branch for evenly spaced knots. Its work
    would then be repeated for each candidate, and so it is not used here.
    """
    after = jnp.searchsorted(x, grid, "right", method="scan_unrolled")
    after = jnp.clip(after, 1, len(x) - 1)
    gap = x[after] - x[after - 1]
    share = (grid - x[after - 1]) * reciprocal(gap, gap > 0)
    return values[after - 1] + share * (values[after] - values[after - 1])


def _without_spikes(x: Array | None, y: Array, used: Array) -> Array:
    """Return y with each spike replaced by the running median there.

    Neighbours are those in x, or with no x those in the array.
    """
    if len(y) <= 2 * _NEIGHBOURS:
        return y
    indices = jnp.arange(len(y), dtype=jnp.int32)
    keys = indices.astype(y.dtype) if x is None else x
    order = jnp.argsort(jnp.where(used, keys, jnp.inf))
    last_used = jnp.sum(used, dtype=jnp.int32) - 1

    centres = jnp.clip(indices, _NEIGHBOURS, last_used - _NEIGHBOURS)
    ordered = y[order]
    shifts = range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    windows = jnp.stack([ordered[centres + shift] for shift in shifts], 1)
    median = jnp.sort(windows, axis=1)[:, _NEIGHBOURS]

    distances = jnp.where(indices <= last_used, jnp.abs(ordered - median), jnp.inf)
    # Many a point is its own median, at a distance of zero, so the upper quartile is taken.
    typical = jnp.sort(distances)[3 * last_used // 4]
    return jnp.where(distances > _SPIKE * typical, median, ordered)[jnp.argsort(order)]
