"""One fit's candidates: drawn where the model's trace suggests, and completed by least squares."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import Box
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.counts import counts_of
from lmjax.fitting.starting.noise_values import with_noise_values
from lmjax.fitting.starting.periodogram import strongest_rates
from lmjax.fitting.starting.proposals import Extent, Range, ends_of
from lmjax.fitting.starting.roles import Roles
from lmjax.fitting.starting.spikes import without_spikes
from lmjax.linear.base import epsilon
from lmjax.linear.projection import coefficients, combined, linear_parts
from lmjax.problem.description import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.tracing.magnitudes import hints_for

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
