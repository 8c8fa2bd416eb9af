"""One fit's candidates: drawn where the model's trace suggests, and completed by least squares.

Values for the parameters of the noise that suit a candidate's residuals.

The frequencies at which data are strongest.

Keeping the points that a robust loss will ignore from deciding a start.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon, reciprocal
from lmjax.core.linear.dense import coefficients, combined, linear_parts
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.likelihoods import WholeLikelihood, counts_of, filled, means_at
from lmjax.fitting.starting.proposals import Extent, Range, Roles, ends_of
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.tracing.magnitudes import hints_for

_SPREAD = 0.3  # decades, of the draws for a density's parameters
_REFINEMENTS = 2
_MOST_ELASTICITY = 1.01  # of a width: with more, the parameter is no scale of it


def with_noise_values(
    problem: CurveProblem,
    inputs: Inputs,
    point: list[Array],
    is_sought: Sequence[bool],
    normal: Array,
) -> list[Array]:
    """`is_sought` is by name, and `normal` has a random number for each scalar."""
    noise, data = problem.noise, inputs.data
    if not isinstance(noise, WholeLikelihood) or noise.graph is None:
        return point
    flags = dict(zip(problem.names, is_sought, strict=True))
    if not (sought := [name for name in noise.names if flags.get(name)]):
        return point
    y = filled(problem, data, data.y)
    mean = means_at(problem, inputs, point)
    pairs = zip(noise.names, noise.own_values(problem, inputs, point), strict=True)
    leaves = [*noise.graph.own, *data.noise_consts, *(None if n in sought else a for n, a in pairs)]
    leaves += jax.tree.leaves(noise.arguments(problem, data, mean))
    is_general = noise.kind == kinds.DENSITY
    hints = hints_for(noise.graph, leaves, jnp.ones_like(y) if is_general else y - mean)
    sizes = list(map(math.prod, problem.layout.shapes))
    box, point = problem.box(inputs), list(point)
    places: list[int] = []
    for name, centre in zip(sought, hints.centres, strict=True):
        number = problem.names.index(name)
        places += (own := range(sum(sizes[:number]), sum(sizes[: number + 1])))
        for j in own:
            point[j] = 10 ** (centre + is_general * _SPREAD * normal[j]).astype(y.dtype)
    for _ in range(0 if is_general else _REFINEMENTS):
        point = _refined(problem, inputs, point, places, y - mean)
    if box is not None:
        for j in places:
            point[j] = jnp.clip(point[j], box.lower[j], box.upper[j])
    return point


def _refined(
    problem: CurveProblem,
    inputs: Inputs,
    point: list[Array],
    places: list[int],
    gap: Array,
) -> list[Array]:
    """Each scale is made to suit the points whose widths it governs."""

    def log_widths(j: int, value: Array) -> Array:
        changed = [*point[:j], value, *point[j + 1 :]]
        return jnp.log(problem.noise.widths(problem, inputs, changed))

    found = list(point)
    for j in places:
        logs, shares = jax.jvp(functools.partial(log_widths, j), (point[j],), (point[j],))
        factor = jnp.sqrt(jnp.sum(shares * (gap * jnp.exp(-logs)) ** 2) / jnp.sum(shares))
        is_scale = (jnp.min(shares) >= 0) & (jnp.max(shares) < _MOST_ELASTICITY) & (factor > 0)
        found[j] = point[j] * jnp.where(is_scale, factor, 1)
    return found


_PEAKS = 6
_FINER = 4  # than the spectrum's resolution, so that a phase holds across the data
_MAX_GRID = 2**16


def strongest_rates(places: Array, values: Array) -> Array:
    """In radians for each unit of `places`, up to the sampling limit, the strongest first.

    Each is followed by its half, for a wave that is squared.
    """
    count = min(len(places), _MAX_GRID)
    places, values = lax.sort((places, values))
    span = places[-1] - places[0]
    even = _resampled(
        places, values, places[0] + span * np.linspace(0, 1, count, dtype=places.dtype)
    )
    length = max(_FINER << (count - 1).bit_length(), 4 * _PEAKS)
    power = jnp.abs(jnp.fft.rfft(even, length))
    middle = power[1:-1]
    peaks = jnp.where((middle >= power[:-2]) & (middle >= power[2:]), middle, 0)
    rates = (lax.top_k(peaks, _PEAKS)[1] + 1) * (2 * np.pi * (count - 1) / length) / span
    return jnp.stack([rates, rates / 2], axis=1).ravel()


def _resampled(places: Array, values: Array, grid: Array) -> Array:
    """`jnp.interp` would gain a branch for even knots, and so be repeated for each candidate."""
    after = jnp.searchsorted(places, grid, "right", method="scan_unrolled")
    after = jnp.clip(after, 1, len(places) - 1)
    gap = places[after] - places[after - 1]
    share = (grid - places[after - 1]) * reciprocal(gap, gap > 0)
    return values[after - 1] + share * (values[after] - values[after - 1])


_NEIGHBOURS = 2  # on each side, so that a spike may be two points wide
_SPIKE = 5  # times the typical distance from the neighbours' median


def without_spikes(x: Array | None, y: Array, used: Array | None) -> Array:
    """Each spike is replaced by its neighbours' median. With no x, they are those in the array."""
    if len(y) <= 2 * _NEIGHBOURS:
        return y
    places = jnp.arange(len(y), dtype=jnp.int32)
    keys = places.astype(y.dtype) if x is None else x
    order = jnp.argsort(keys if used is None else jnp.where(used, keys, jnp.inf))
    last = len(y) - 1 if used is None else jnp.sum(used, dtype=jnp.int32) - 1
    centres = jnp.clip(places, _NEIGHBOURS, last - _NEIGHBOURS)
    ordered = y[order]
    windows = jnp.stack([ordered[centres + k] for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1)], 1)
    median = jnp.sort(windows, axis=1)[:, _NEIGHBOURS]
    gaps = jnp.where(places <= last, jnp.abs(ordered - median), jnp.inf)
    typical = jnp.sort(gaps)[3 * last // 4]  # many a point is its own median
    return jnp.where(gaps > _SPIKE * typical, median, ordered)[jnp.argsort(order)]


# Shares of the draws, by the `kind` of each.
_BY_ROLE = 0.8  # among the positions, or at a peak of the spectrum; the rest go by size
_AT_THE_EXTREME = 0.25  # a position where the data, or what is left of them, are furthest out
_ANYTHING = 0.9  # above this a draw ignores the hints, which a loop in the model may hide
_IN_THE_BOX = 0.5  # below this, between two bounds
_BY_PRIOR = 0.4  # above this, from a prior
_WIDE = 4.0  # decades: the spread of a draw that ignores the hints
_LEAST_MEAN = 0.02  # of the mean count: a background that no stray count finds impossible

ROUNDINGS = 16  # in a model's value; an angle adds one for each of its radians


class Draw(NamedTuple):
    """Random numbers, each with an entry for each parameter."""

    kind: Any  # uniform
    place: Any  # uniform
    normal: Any
    sign: Any
    is_redrawn: Any  # or else it is the parent's


class Candidates:
    def __init__(self, problem: CurveProblem, roles: Roles, inputs: Inputs) -> None:
        self.problem, self.roles, self.inputs = problem, roles, inputs
        self.objective, self.box = choose_objective(problem, inputs), problem.box(inputs)
        data, self.start = inputs.data, problem.layout.ravel(inputs.start)
        self.used = problem.used_points(data)
        self.y = jnp.where(self.used, data.y, 0)
        values = zip(problem.layout.unravel(self.start), roles.is_sought, strict=True)
        known = [*inputs.consts.function, *(None if is_sought else a for a, is_sought in values)]
        leaves = [*problem.function.own, *known, *jax.tree.leaves(problem.finite_x(data))]
        self.hints = hints_for(problem.function, leaves, self.y)

    @property
    def _is_placed(self) -> Array:
        """The points among which positions are drawn. Padding may hold any x."""
        return self.used if self.roles.has_own_x else jnp.ones_like(self.used)

    def _proposed_ranges(self) -> dict[str, Range]:
        if not self.roles.terms:
            return {}
        x = jax.tree.map(lambda a: a.astype(self.start.dtype), self.inputs.data.x)
        extent = Extent.of(x, self._is_placed)
        return {
            term.prefix + name: values
            for term in self.roles.terms
            for name, values in term.ranges(extent).items()
        }

    @property
    def phases(self) -> list[int]:
        return [j for j in self.roles.drawn if self.roles.owners[j] in self.hints.phases]

    @property
    def shaping(self) -> list[int]:
        """The places of the widths, rates and all else that is drawn and is no phase."""
        return [j for j in self.roles.drawn if j not in self.phases]

    def drawn(self, draw: Draw, parent: Array | None, left: Array | None) -> list[Array]:
        """`left` is what the best point so far leaves of the data, if it may be looked at."""
        point, ranges = list(self.start if parent is None else parent), self._proposed_ranges()
        for j in self.roles.drawn:
            own = Draw(*(field[j] for field in draw))
            if proposed := ranges.get(self.roles.name_of(j)):
                sign = jnp.sign(own.normal) if proposed.takes_either_sign else 1
                value = sign * proposed.at(own.place)
            else:
                value = self._by_role(j, own, self._by_size(j, own), left)
            value = self._by_prior(j, own, value.astype(self.start.dtype))
            value = (
                value
                if self.box is None
                else _inside(Box(*(end[j] for end in self.box)), value, own)
            )
            point[j] = value if parent is None else jnp.where(own.is_redrawn, value, point[j])
        return point

    def completed(self, point: list[Array], draw: Draw | None = None) -> tuple[Array, Array]:
        """With its linear parameters solved for, and if it is new its noise; and its cost."""
        point, residual = self._with_linear_values(list(point), draw)
        problem = self.problem
        if draw is not None:
            point = with_noise_values(
                problem, self.inputs, point, self.roles.is_sought, draw.normal
            )
        if residual is None or not problem.noise.is_least_squares or self.inputs.data.priors:
            return jnp.stack(point), self.cost(jnp.stack(point))
        return jnp.stack(point), _or_infinity(self.objective.cost_of(residual))

    def _with_linear_values(
        self, point: list[Array], draw: Draw | None
    ) -> tuple[list[Array], Array | None]:
        """And the weighted residual there, if that was found on the way."""
        if not (places := self.roles.linear):
            return point, None
        # Scaled, since the squares of a model in SI units can leave float32's range.
        units = [
            10.0 ** jnp.asarray(self.hints.centres[self.roles.owners[j]], self.start.dtype)
            for j in places
        ]

        def residual(values: Sequence[Array], inputs: Inputs) -> Array:
            changed = {
                j: value * unit for j, value, unit in zip(places, values, units, strict=True)
            }
            own = [changed.get(j, a) for j, a in enumerate(point)]
            return self.problem.weighted_difference(inputs, own)  # with x taken as exact

        zeros = [jnp.zeros_like(unit) for unit in units]
        rest, rows = linear_parts(lambda values: residual(values, self.inputs), zeros)
        values = self._best_values(rows, rest, functools.partial(residual, zeros))
        if draw is not None and self.inputs.data.x_sigma:  # a line may be best past the vertical
            values *= jnp.stack([draw.sign[j] for j in places])
        if self.box is not None:
            values = jnp.stack(
                [
                    jnp.clip(v, self.box.lower[j] / u, self.box.upper[j] / u)
                    for v, u, j in zip(values, units, places, strict=True)
                ]
            )
        for j, value, unit in zip(places, values, units, strict=True):
            point[j] = value * unit
        return point, rest + combined(rows, values)

    def cost(self, point: Array) -> Array:
        return _or_infinity(self.objective.measure(point)[0])

    def blurred(self, cost: Array, roundings: Array) -> Array:
        """The most that this many roundings of the model's values can make of a cost."""
        blur = roundings * epsilon(cost) * self.problem.signal(self.inputs)
        return (jnp.sqrt(2 * cost) + blur) ** 2 / 2

    def left_by(self, point: Array | None) -> Array:
        """The data less this point's curve, if it has one, or else less their mean."""
        left = self.y - jnp.sum(self.y) / jnp.sum(self.used)
        if point is not None:
            gap = self.y - self.problem.predict(self.inputs, point)
            left = jnp.where(jnp.isnan(point[0]), left, gap)
        left = jnp.where(self.used, left, 0).real
        return left if self.inputs.loss is None else self._calm(left)

    def aliased_angle(self, point: Array) -> Array:
        """The whole angle of a wave that turns by over half a circle between points, or zero."""
        found = jnp.zeros((), point.dtype)
        for j in self.roles.drawn:
            if wave := self._wave(j):
                angle = jnp.ptp(wave[0]) * jnp.abs(point[j]) ** wave[1]
                found = jnp.maximum(found, jnp.where(angle > np.pi * (wave[0].size - 1), angle, 0))
        return found

    def _best_values(self, rows: list[Array], rest: Array, rest_for: Any) -> Array:
        if self.problem.noise.kind == kinds.POISSON:
            counts = counts_of(self.problem, self.inputs.data)
            return _lifted(rows, coefficients(rows, -rest), rest + counts, counts)
        if self.inputs.loss is not None and not self.problem.is_complex:
            rest = rest_for(
                self.inputs._replace(data=self.inputs.data._replace(y=self._calm(self.y)))
            )
        return coefficients(rows, -rest)

    def _calm(self, values: Array) -> Array:
        x = next(
            (a for a in jax.tree.leaves(self.inputs.data.x) if a.shape == (values.size,)), None
        )
        return without_spikes(x, values.ravel(), self.used.ravel()).reshape(values.shape)

    def _by_size(self, j: int, draw: Draw) -> Array:
        owner = self.roles.owners[j]
        # A phase of many thousand turns is no new candidate, and has lost its digits.
        is_wide = (draw.kind > _ANYTHING) & (owner not in self.hints.phases)
        spread = jnp.where(is_wide, _WIDE, self.hints.spreads[owner])
        decades = (self.hints.centres[owner] + spread * draw.normal).astype(self.start.dtype)
        return draw.sign * jnp.exp(math.log(10) * decades)

    def _by_role(self, j: int, draw: Draw, by_size: Array, left: Array | None) -> Array:
        owner, value = self.roles.owners[j], by_size
        if wave := self._wave(j):
            rates = strongest_rates(
                wave[0].ravel(), (self.left_by(None) if left is None else left).ravel()
            )
            value = rates[(draw.place**3 * len(rates)).astype(jnp.int32)] ** (1 / wave[1])
            value *= draw.sign if self.problem.is_complex else 1
        elif owner in self.hints.phases and owner not in self.hints.positions:
            value = self.hints.phases[owner] * (draw.place - 0.5)
        elif owner in self.hints.positions:
            places = self.hints.positions[owner]
            is_placed = self._is_placed.ravel() if places.size == self.used.size else True
            value = Range(*ends_of(places.ravel(), is_placed), False).at(draw.place)
            if left is not None and places.size == left.size:
                value = jnp.where(
                    draw.kind < _AT_THE_EXTREME, places.ravel()[jnp.argmax(jnp.abs(left))], value
                )
        return jnp.where(draw.kind < _BY_ROLE, value, by_size).astype(by_size.dtype)

    def _by_prior(self, j: int, draw: Draw, otherwise: Array) -> Array:
        priors, sizes = self.inputs.data.priors, self.roles.sizes
        owner = int(np.repeat(np.arange(len(sizes)), sizes)[j])
        if priors is None or (name := self.problem.names[owner]) not in priors.terms:
            return otherwise
        mean, width = (
            jnp.broadcast_to(a, sizes[owner])[j - sum(sizes[:owner])] for a in priors.terms[name]
        )
        value = mean + width * draw.normal
        return jnp.where(jnp.isfinite(value) & (draw.kind > _BY_PRIOR), value, otherwise)

    def _wave(self, j: int) -> tuple[Array, float] | None:
        wave = self.hints.waves.get(self.roles.owners[j])
        return wave if wave and wave[0].size == self.y.size else None


def _inside(box: Box, value: Array, draw: Draw) -> Array:
    """A value outside the bounds is mirrored in zero, or else measured from the nearer one."""
    low, high = box
    value = jnp.where((value < low) | (value > high), -value, value)
    value = jnp.where(
        value < low, low + jnp.abs(value), jnp.where(value > high, high - jnp.abs(value), value)
    )
    between = Range(low, high, (low > 0) & (draw.normal > 0)).at(draw.place)
    is_spread = (
        (value < low) | (value > high) | (draw.kind < _IN_THE_BOX) & (draw.kind > _AT_THE_EXTREME)
    )
    return jnp.where(jnp.isfinite(high - low) & is_spread, between, value)


def _lifted(rows: Sequence[Array], values: Array, rest: Array, counts: Array) -> Array:
    """With enough of the flattest curve that the rows can make to keep the mean positive."""
    flat = coefficients(rows, jnp.ones_like(rows[0]))
    lift, mean = combined(rows, flat), combined(rows, values) + rest
    missing = jnp.where(lift > 0, _LEAST_MEAN * jnp.mean(counts) - mean / lift, 0)
    return values + flat * jnp.max(missing, initial=0)


def _or_infinity(cost: Array) -> Array:
    return jnp.where(jnp.isnan(cost), jnp.inf, cost)
