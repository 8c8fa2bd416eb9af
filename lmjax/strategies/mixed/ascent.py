"""Newton's method on the marginal likelihood.

Its Hessian costs a batch of fits for each parameter. Among many curves, the scatter of their
scores estimates it for nothing (Berndt, Hall, Hall and Hausman, 1974), and serves until the end.

The Hessian of the marginal likelihood, by differences of its gradient.

The coordinates of a population's vector in which the steps are taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmjax.core.status import Status
from lmjax.strategies.mixed.laplace import Effects
from lmjax.strategies.mixed.marginal import Evaluation, Marginal


class Coordinates(NamedTuple):
    """In them the likelihood is nearly quadratic.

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

    def sizes(self, point: np.ndarray, first: np.ndarray) -> np.ndarray:
        """A large change in each, for an ascent that has come from `first`."""
        sizes = np.maximum(np.abs(point), np.abs(first))
        return np.where(self.is_logarithm | (sizes == 0), 1, sizes)

    def room(self, point: np.ndarray) -> np.ndarray:
        """To the nearer bound."""
        return np.minimum(point - self.lower, self.upper - point)


_LEAST_SCATTER = 1e-4  # of the scaled scores, in any direction
_SMOOTH = 0.1  # of the largest second derivative: the most by which two mixed ones may differ
_SMALL = 0.1  # a value of the scaled Hessian that may be a ridge's
_UNSEEN = 0.03  # of such a value: what is left of the scores along it, if it is
_EXACTLY = 1.5  # a power of what may be zero in the Hessian, since the scores are more exact
_TAKES_PART = 0.05  # of a quantity's slopes, in a flat direction: it is then undetermined


class Slope(NamedTuple):
    point: np.ndarray  # as it was clipped and rounded
    gradient: np.ndarray


class Hessian(NamedTuple):
    matrix: np.ndarray
    is_rough: bool  # whether the likelihood has jumps, as it does if the model has kinks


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

    def without_ridges(self, scores: np.ndarray) -> "Curvature":
        """A ridge that bends has a slight curvature beside its crest, but the scores cancel."""
        scatter = scores.T @ scores
        of_scores = Curvature.of(scatter, np.diagonal(scatter) > 0, self.flat).values
        if len(scores) <= len(scatter) or not np.any(of_scores < self.flat**_EXACTLY):
            return self
        together = np.sum((scores @ self.directions) ** 2, axis=0)
        apart = np.diagonal(scatter) @ self.directions**2
        is_ridge = (self.values < _SMALL) & (together < _UNSEEN * self.values * apart)
        return self._replace(values=np.where(is_ridge, 0, self.values))

    def root_for(self, slopes: np.ndarray) -> np.ndarray:
        """Of the covariance of quantities with these rows of slopes. inf if one is undetermined."""
        along, is_flat = slopes @ self.directions, self.values <= self.flat
        in_the_flat = np.linalg.norm(along[:, is_flat], axis=1, keepdims=True)
        is_undetermined = in_the_flat > _TAKES_PART * np.linalg.norm(along, axis=1, keepdims=True)
        root = along / np.sqrt(np.where(is_flat, np.inf, self.values))
        return np.where(is_undetermined, np.inf, root)


def even_moves(
    scores: np.ndarray, sizes: np.ndarray, coordinates: Coordinates, point: np.ndarray, share: float
) -> np.ndarray:
    """A row for each difference: this share of what one curve can resolve, in its direction.

    Along the axes, the errors of the differences would swamp a narrow valley's curvature. Only a
    coordinate near a bound keeps to its axis, and moves towards the farther one.
    """
    units = np.minimum(1 / np.sqrt(np.mean(scores**2, axis=0)), sizes)
    scatter = (scores.T @ scores) * np.outer(units, units) / len(scores)
    may_mix = coordinates.room(point) > share * units / _LEAST_SCATTER**0.5
    may_mix &= len(scores) > 2 * len(point)
    scatter = np.where(np.outer(may_mix, may_mix), scatter, 0)
    np.fill_diagonal(scatter, 1 + _LEAST_SCATTER)
    signs = np.where(coordinates.upper - point < point - coordinates.lower, -1, 1)
    return np.linalg.inv(np.linalg.cholesky(scatter)) * share * units * signs


def hessian_of(
    slope_at: Callable[[np.ndarray], Slope], here: Slope, moves: np.ndarray, is_rough: bool
) -> Hessian:
    """By forward differences, or central ones if it is known to be rough."""
    taken, changes = np.empty_like(moves), np.empty_like(moves)
    for row, move in enumerate(moves):
        ahead = slope_at(here.point + move)
        behind = slope_at(here.point - move) if is_rough else here
        taken[row], changes[row] = ahead.point - behind.point, ahead.gradient - behind.gradient
    mixed = changes @ taken.T
    has_jumps = np.max(np.abs(mixed - mixed.T)) > _SMOOTH * np.max(np.abs(mixed))
    taken += np.diag(np.diagonal(taken) == 0)  # equal bounds allow no move
    matrix = np.linalg.solve(taken, changes)
    return Hessian((matrix + matrix.T) / 2, is_rough or bool(has_jumps))


# Squares of a Newton step's length, in standard errors.
_CONVERGED = 1e-6
_CLOSE = 1e-2  # the true Hessian takes over; and if rounding stops the steps here, that is enough
_AMONG_JUMPS = 1.0  # is enough if the likelihood is rough
_SAME_HESSIAN = 1e-5  # times the curves: over such a step it changes by a few parts in 1,000

_MANY_CURVES = 20  # for each parameter, before their scores can stand in for the Hessian
_STEPS_BY_SCORES = 25  # after which they evidently cannot
_LONGEST_STEP = 1.0  # in a coordinate that is a logarithm
_HALVINGS = 12
_NUDGES = {4: 3e-2, 8: 1e-3}  # by itemsize: of what one curve can resolve, for a difference
_FLAT = {4: 1e-3, 8: 1e-6}  # by itemsize: a curvature, in the scaled Hessian, that may be zero
_CLEARLY_LOWER = 1e-3  # of log likelihood
_VAGUE = 10  # times a location's size: an error that may be a plateau's
_LEVEL = 1e-2  # of log likelihood: a loss at that distance, where it should be a half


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
        self._first_point = self.point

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
            self._climb_by_scores(min(max_steps, _STEPS_BY_SCORES), show)
        while True:
            status, hessian = self._climb(max_steps, show)
            if not status.success:
                return Summit(self.here, status, self.steps, None)
            if not self._finds_better_minima(other_starts(self.here)):
                return self._summit(status, hessian.matrix)

    def _summit(self, status: Status, hessian: np.ndarray) -> Summit:
        """The steps have ended, but that is a success only at a peak, and of all the data."""
        scores = self._scores(self.here)
        inside = self._curvature(hessian, self._gradient(self.here)).without_ridges(scores)
        if self.here.is_out_of_domain.any():
            return Summit(self.here, Status.NONFINITE_START, self.steps, None)
        if self._is_on_a_plateau(inside):
            return Summit(self.here, Status.FLAT_JACOBIAN, self.steps, None)

        # As in any fit, a parameter on its bound has the error that it would have without one.
        is_movable = self.coordinates.lower < self.coordinates.upper
        whole = Curvature.of(hessian, is_movable, inside.flat)
        if np.any(whole.values < -_LEVEL):  # which then must not spoil the errors of the others
            is_inside = self.coordinates.room(self.point) > 0
            is_kept = np.outer(is_inside, is_inside) | np.eye(len(hessian), dtype=bool)
            whole = Curvature.of(hessian * is_kept, is_movable, inside.flat)
        return Summit(self.here, status, self.steps, whole.without_ridges(scores))

    def _is_on_a_plateau(self, curvature: Curvature) -> bool:
        """Whether some location could as well be far from where it is."""
        point, coordinates = self.point, self.coordinates
        axes = np.eye(len(point))[: len(coordinates.effects.free)]
        errors = np.linalg.norm(curvature.root_for(axes), axis=1)
        if np.isinf(errors).any():
            return True
        is_vague = errors > _VAGUE * axes @ coordinates.sizes(point, self._first_point)
        moves = (errors[:, None] * axes)[is_vague]
        far_points = np.concatenate([point + moves, point - moves])
        allowed = far_points[np.all(coordinates.room(far_points) >= 0, axis=1)]
        return any(self._gain(self._at(far)) > -_LEVEL for far in allowed)

    def _climb_by_scores(self, max_steps: int, show: Callable[[int], None]) -> None:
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
            if -gradient @ step < _CLOSE or not self._descends(step, gradient, _CLOSE):
                return
            move, last_gradient = self.point - before, gradient
            show(self.steps)

    def _climb(self, max_steps: int, show: Callable[[int], None]) -> tuple[Status, Hessian]:
        hessian, moved = self._hessian(), 0.0
        while np.isfinite(hessian.matrix).all():
            gradient = self._gradient(self.here)
            curvature = self._curvature(hessian.matrix, gradient)
            left = -gradient @ curvature.step(gradient)
            converged, close = (_CLOSE, _AMONG_JUMPS) if hessian.is_rough else (_CONVERGED, _CLOSE)
            # A spread of zero has no slope, whether it is the best or the worst.
            if left < _CLOSE and self._leaves_a_saddle(curvature, gradient):
                moved = np.inf
            elif left < converged:
                return Status.CONVERGED_GRADIENT, hessian
            elif self.steps >= max_steps:
                return Status.MAX_STEPS, hessian
            elif self._descends(self._bounded_step(hessian.matrix, gradient), gradient, close):
                moved += left
            elif moved:
                moved = np.inf
            elif left < close or hessian.is_rough:
                return (Status.CONVERGED_COST if left < close else Status.STALLED), hessian
            else:
                hessian = self._hessian(is_rough=True)
            if self.steps > max_steps:
                return Status.MAX_STEPS, hessian
            if moved > _SAME_HESSIAN * np.sum(self.here.is_usable):
                hessian, moved = self._hessian(hessian.is_rough and left < close), 0.0
            show(self.steps)
        return Status.NONFINITE_JACOBIAN, hessian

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

    def _descends(self, step: np.ndarray, gradient: np.ndarray, close: float) -> bool:
        """Moves along the step, by as much of it as gains. A gain below `close` is uncertain."""
        step = self._shortened(step)
        for _ in range(_HALVINGS):
            trial = self._at(self.point + step)
            promised, gain = -gradient @ step, self._gain(trial)
            if promised < close and np.isfinite(gain):  # the costs cancel before the slopes do
                slopes = gradient + self._gradient(trial)
                by_slopes = -slopes @ (self.coordinates.of(trial.vector) - self.point) / 2
                gain = by_slopes if gain > -close else gain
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

    def _hessian(self, is_rough: bool = False) -> Hessian:
        """If the likelihood is rough, the differences span a standard error either way."""
        point, coordinates, scores = self.point, self.coordinates, self._scores(self.here)
        share = len(scores) ** -0.5 if is_rough else _NUDGES[self._itemsize]
        sizes = coordinates.sizes(point, self._first_point)
        moves = even_moves(scores, sizes, coordinates, point, share)
        least = 8 * np.spacing(np.abs(point).astype(self.marginal.dtype))
        own = np.diagonal(moves)
        np.fill_diagonal(moves, np.copysign(np.maximum(np.abs(own), least), own))

        def slope_at(point: np.ndarray) -> Slope:
            trial = self._at(point)
            return Slope(coordinates.of(trial.vector), self._gradient(trial))

        found = hessian_of(slope_at, Slope(point, self._gradient(self.here)), moves, is_rough)
        if found.is_rough and not is_rough:
            wide = self._hessian(is_rough=True)
            return wide if np.isfinite(wide.matrix).all() else found
        return found

    def _finds_better_minima(self, all_starts: list[np.ndarray]) -> bool:
        """Whether some curve has one, to which it then moves."""
        best = self.marginal.with_lowest_minima(self.here, all_starts)
        best = self.marginal.with_searched_minima(best) if best is self.here else best
        has_moved, self.here = best is not self.here, best
        self.steps += has_moved
        return has_moved
