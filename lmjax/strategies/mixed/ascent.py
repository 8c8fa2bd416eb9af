"""Newton's method on the marginal likelihood.

Its Hessian costs a batch of fits for each parameter. Among many curves, the scatter of their
scores estimates it for nothing (Berndt, Hall, Hall and Hausman, 1974), and serves until the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmjax.core.status import Status
from lmjax.strategies.mixed.effects import Effects
from lmjax.strategies.mixed.marginal import Evaluation, Marginal

# Squares of a Newton step's length, in standard errors.
_CONVERGED = 1e-6
_CLOSE = 1e-2  # the true Hessian takes over; and if rounding stops the steps here, that is enough
_SAME_HESSIAN = 1e-5  # times the curves: over such a step it changes by a few parts in 1,000

_MANY_CURVES = 20  # for each parameter, before their scores can stand in for the Hessian
_ROUGH_STEPS = 25  # after which they evidently cannot
_LONGEST_STEP = 1.0  # in a coordinate that is a logarithm
_HALVINGS = 12
_NUDGES = {4: 3e-2, 8: 1e-3}  # by itemsize: of what one curve can resolve, for a difference
_FLAT = {4: 1e-3, 8: 1e-6}  # by itemsize: a curvature, in the scaled Hessian, that may be zero
_CLEARLY_LOWER = 1e-3  # of log likelihood


class Coordinates(NamedTuple):
    """Those in which the steps are taken, and in which the likelihood is nearly quadratic.

    The noise is its logarithm. An entry of L is unit × sinh(t): a logarithm too where it is large,
    and yet able to reach zero.
    """

    effects: Effects
    units: np.ndarray  # of the entries of L
    lower: np.ndarray  # bounds, which only locations have
    upper: np.ndarray

    def of(self, vector: np.ndarray) -> np.ndarray:
        point = vector.copy()
        point[self.effects.of_root] = np.arcsinh(vector[self.effects.of_root] / self.units)
        if self.effects.has_noise_level:
            point[-1] = np.log(vector[-1])
        return point

    def vector(self, point: np.ndarray) -> np.ndarray:
        vector = point.copy()
        vector[self.effects.of_root] = self.units * np.sinh(point[self.effects.of_root])
        if self.effects.has_noise_level:
            vector[-1] = np.exp(point[-1])
        return vector

    def slopes(self, vector: np.ndarray) -> np.ndarray:
        """Of each entry of the vector, in its coordinate."""
        slopes = np.ones(len(vector))
        slopes[self.effects.of_root] = np.hypot(self.units, vector[self.effects.of_root])
        if self.effects.has_noise_level:
            slopes[-1] = vector[-1]
        return slopes

    @property
    def is_logarithm(self) -> np.ndarray:
        others = np.ones(self.effects.size - len(self.effects.free), bool)
        return np.append(self.effects.is_logarithm, others)


class Curvature(NamedTuple):
    """A Hessian H = S V diag(values) Vᵀ S, in the coordinates that no bound holds."""

    directions: np.ndarray  # S⁻¹ V, with a row for every coordinate
    values: np.ndarray
    flat: float  # a value that may be zero

    @classmethod
    def of(cls, hessian: np.ndarray, is_free: np.ndarray, flat: float) -> "Curvature":
        sizes = np.sqrt(np.abs(np.diagonal(hessian)))
        inverse = 1 / np.where(sizes > 0, sizes, 1)
        scaled = inverse[:, None] * hessian * inverse[None, :]
        values, vectors = np.linalg.eigh(scaled[np.ix_(is_free, is_free)])
        directions = np.zeros((len(hessian), len(values)))
        directions[is_free] = inverse[is_free, None] * vectors
        return cls(directions, values, flat)

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's, but downhill where the cost bends down."""
        slopes = gradient @ self.directions
        return -self.directions @ (slopes / np.maximum(np.abs(self.values), self.flat))


class Summit(NamedTuple):
    evaluation: Evaluation
    status: Status
    steps: int
    curvature: Curvature | None  # the true one, after a success


class Ascent:
    """It minimises the sum of the curves' shares. A curve counts from when it first has one."""

    def __init__(self, marginal: Marginal, coordinates: Coordinates, first: Evaluation) -> None:
        self.marginal, self.coordinates, self.here = marginal, coordinates, first
        self.steps = 0
        self._itemsize = marginal.dtype.itemsize
        self._first_size = np.abs(self.point)

    @property
    def point(self) -> np.ndarray:
        return self.coordinates.of(self.here.vector)

    def run(
        self,
        max_steps: int,
        other_starts: Callable[[Evaluation], list[np.ndarray]],
        show: Callable[[int], None],
    ) -> Summit:
        """At the end each curve tries its `other_starts`, in case it has a better minimum."""
        if not self.here.is_usable.any():
            return Summit(self.here, Status.NONFINITE_START, 0, None)
        if np.sum(self.here.is_usable) >= _MANY_CURVES * len(self.point):
            self._climb_roughly(min(max_steps, _ROUGH_STEPS), show)
        while True:
            status, curvature = self._climb(max_steps, show)
            if not (status.success and self._finds_better_minima(other_starts(self.here))):
                return Summit(self.here, status, self.steps, curvature if status.success else None)

    def _climb_roughly(self, max_steps: int, show: Callable[[int], None]) -> None:
        """By the scatter of the scores, corrected by the last change of the gradient (BFGS)."""
        move = last_gradient = np.zeros(len(self.point))
        while self.steps < max_steps:
            scores = self._scores(self.here)
            gradient = np.einsum("nj->j", scores)
            hessian = scores.T @ scores - np.outer(gradient, gradient) / len(scores)
            expected, found = hessian @ move, gradient - last_gradient
            if found @ move > 0 and expected @ move > 0:
                hessian += np.outer(found, found) / (found @ move)
                hessian -= np.outer(expected, expected) / (expected @ move)
            step = self._bounded_step(hessian, gradient)
            before = self.point
            if -gradient @ step < _CLOSE or not self._descends(step, gradient):
                return
            move, last_gradient = self.point - before, gradient
            show(self.steps)

    def _climb(
        self, max_steps: int, show: Callable[[int], None]
    ) -> tuple[Status, Curvature | None]:
        hessian, moved = None, 0.0
        while True:
            gradient = self._gradient(self.here)
            if hessian is None or moved > _SAME_HESSIAN * np.sum(self.here.is_usable):
                hessian, moved = self._hessian(), 0.0
            if not np.isfinite(hessian).all():
                return Status.NONFINITE_JACOBIAN, None
            curvature = self._curvature(hessian, gradient)
            left = -gradient @ curvature.step(gradient)
            # A spread of zero has no slope, whether it is the best or the worst.
            if left < _CLOSE and self._leaves_a_saddle(curvature, gradient):
                hessian = None
            elif left < _CONVERGED:
                return Status.CONVERGED_GRADIENT, curvature
            elif self.steps >= max_steps:
                return Status.MAX_STEPS, None
            elif self._descends(self._bounded_step(hessian, gradient), gradient):
                moved += left
            elif moved:
                hessian = None
            else:
                return (Status.CONVERGED_COST if left < _CLOSE else Status.STALLED), curvature
            if self.steps > max_steps:
                return Status.MAX_STEPS, None
            show(self.steps)

    def _scores(self, evaluation: Evaluation) -> np.ndarray:
        """Of the curves that count, in the coordinates."""
        is_counted = self.here.is_usable
        scores = (
            evaluation.shares.score if is_counted.all() else evaluation.shares.score[is_counted]
        )
        return scores * self.coordinates.slopes(evaluation.vector)

    def _gradient(self, evaluation: Evaluation) -> np.ndarray:
        return np.einsum("nj->j", self._scores(evaluation))  # NumPy's sum is slow down columns

    def _gain(self, trial: Evaluation) -> float:
        """NaN if the trial loses a curve."""
        is_counted = self.here.is_usable
        if not trial.is_usable[is_counted].all():
            return np.nan
        return float(np.sum(self.here.shares.cost - trial.shares.cost, where=is_counted))

    def _at(self, point: np.ndarray) -> Evaluation:
        inside = np.clip(point, self.coordinates.lower, self.coordinates.upper)
        return self.marginal.near(self.here, self.coordinates.vector(inside))

    def _curvature(self, hessian: np.ndarray, gradient: np.ndarray) -> Curvature:
        point, coordinates = self.point, self.coordinates
        is_held = (point <= coordinates.lower) & (gradient > 0)
        is_held |= (point >= coordinates.upper) & (gradient < 0)
        return Curvature.of(hessian, ~is_held, _FLAT[self._itemsize])

    def _bounded_step(self, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A logarithm that would go too far is damped, so that it does not hold the others back."""
        damping = np.zeros(len(gradient))
        for _ in range(_HALVINGS):
            step = self._curvature(hessian + np.diag(damping), gradient).step(gradient)
            excess = np.abs(step) * self.coordinates.is_logarithm / _LONGEST_STEP
            if not np.any(excess > 1):
                break
            size = np.abs(np.diagonal(hessian)) + damping
            damping += np.where(excess > 1, np.maximum(size, np.abs(gradient) / _LONGEST_STEP), 0)
        return step

    def _shortened(self, step: np.ndarray) -> np.ndarray:
        longest = np.max(np.abs(step), where=self.coordinates.is_logarithm, initial=0)
        return step * _LONGEST_STEP / max(longest, _LONGEST_STEP)

    def _descends(self, step: np.ndarray, gradient: np.ndarray) -> bool:
        """Moves along the step, by as much of it as gains."""
        step = self._shortened(step)
        for _ in range(_HALVINGS):
            trial = self._at(self.point + step)
            promised, gain = -gradient @ step, self._gain(trial)
            if promised < _CLOSE and np.isfinite(gain):  # the costs cancel before the slopes do
                slopes = gradient + self._gradient(trial)
                by_slopes = -slopes @ (self.coordinates.of(trial.vector) - self.point) / 2
                gain = by_slopes if gain > -_CLOSE else gain
            if gain > 0:
                self.here = trial
                self.steps += 1
                return True
            step = step / (4 if gain < -2 * promised or np.isnan(gain) else 2)
        return False

    def _leaves_a_saddle(self, curvature: Curvature, gradient: np.ndarray) -> bool:
        if not len(curvature.values) or curvature.values[0] > -curvature.flat:
            return False
        direction = curvature.directions[:, 0] / np.sqrt(-curvature.values[0])
        direction = self._shortened(-np.copysign(1, gradient @ direction) * direction)
        for share in (1, 1 / 4):
            if self._gain(trial := self._at(self.point + share * direction)) > _CLEARLY_LOWER:
                self.here = trial
                self.steps += 1
                return True
        return False

    def _hessian(self) -> np.ndarray:
        """By forward differences of the gradient, each towards the farther bound."""
        point, coordinates = self.point, self.coordinates
        scores, gradient = self._scores(self.here), self._gradient(self.here)
        with np.errstate(divide="ignore"):
            resolved = 1 / np.sqrt(np.mean(scores**2, axis=0))
        sizes = np.maximum(np.abs(point), self._first_size)
        sizes = np.where(coordinates.is_logarithm | (sizes == 0), 1, sizes)
        nudges = _NUDGES[self._itemsize] * np.minimum(resolved, sizes)
        nudges = np.maximum(nudges, 8 * np.spacing(np.abs(point).astype(self.marginal.dtype)))
        nudges *= np.where(coordinates.upper - point < point - coordinates.lower, -1, 1)
        columns = []
        for place, step in enumerate(np.diag(nudges)):
            trial = self._at(point + step)
            change = self._gradient(trial) - gradient
            columns.append(change / (coordinates.of(trial.vector) - point)[place])
        return (np.array(columns) + np.transpose(columns)) / 2

    def _finds_better_minima(self, all_starts: list[np.ndarray]) -> bool:
        """Whether some curve has one, to which it then moves."""
        best = self.marginal.with_lowest_minima(self.here, all_starts)
        has_moved, self.here = best is not self.here, best
        self.steps += has_moved
        return has_moved
