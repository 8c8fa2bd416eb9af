"""Newton's method on the marginal likelihood.

Its Hessian costs a batch of fits for each parameter. Among many curves, the scatter of their
scores estimates it for nothing (Berndt, Hall, Hall and Hausman, 1974), and serves until the end is
near. The true Hessian then takes over, for the last steps and for the errors.

The code minimises minus the log likelihood, which it calls the cost. A step's *length* is -gᵀδ,
which is the square of its length in standard errors. A curve's *share* is its term of the cost, and
its *score* is the gradient of that term. The likelihood is *rough* if it has jumps, as it does if
the model has kinks. A *location* is a parameter's common value, or its centre in the population. A
*spread* is how widely the curves vary about that centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmjax.core.status import Status
from lmjax.strategies.mixed.curvature import (
    Coordinates,
    Curvature,
    Hessian,
    Slope,
    even_moves,
    hessian_of,
)
from lmjax.strategies.mixed.marginal import Evaluation, Marginal

# The ascent has converged once Newton's step is shorter than this.
_CONVERGED = 1e-6
# Below this length the true Hessian takes over. If rounding then stops the steps, that is enough.
_CLOSE = 1e-2
# If the likelihood is rough, it is enough for the steps to stop below this length.
_AMONG_JUMPS = 1.0
# The Hessian is kept over a length of this times the number of curves, in which it changes by a few
# parts in 1,000.
_SAME_HESSIAN = 1e-5

# The scores stand in for the Hessian only if there are this many curves for each parameter.
_MANY_CURVES = 20
# If this many steps by the scores have not come close, they evidently cannot stand in for it.
_STEPS_BY_SCORES = 25
# The most that one step may change a coordinate that is a logarithm.
_LONGEST_STEP = 1.0
# The most tries at shortening a step, or at damping it.
_HALVINGS = 12

# The move for a finite difference, as a fraction of what one curve can resolve. The key, here and
# in `_FLAT`, is the number of bytes in a float.
_NUDGES = {4: 3e-2, 8: 1e-3}
# An eigenvalue of the scaled Hessian that is this small may be zero.
_FLAT = {4: 1e-3, 8: 1e-6}
# A move off a saddle must lower the cost by this much.
_CLEARLY_LOWER = 1e-3
# A location whose error is this many times its size may lie on a plateau.
_VAGUE = 10
# It does if a move by that error raises the cost by less than this, where it should by a half.
_LEVEL = 1e-2


class Summit(NamedTuple):
    """Where the ascent ended, and why."""

    evaluation: Evaluation
    status: Status
    steps: int
    curvature: Curvature | None  # the true one, after a success


class Ascent:
    """A search for the least sum of the curves' shares. `here` is how far it has come.

    A curve counts from when it first has a finite share. A trial that loses one is refused.
    """

    def __init__(self, marginal: Marginal, coordinates: Coordinates, first: Evaluation) -> None:
        self.marginal = marginal
        self.coordinates = coordinates
        self.here = first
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
        """Climb until the steps end at a peak or fail.

        At each peak every curve tries its `other_starts`, and the climb goes on if one finds a
        better minimum. `show` is told the number of steps.
        """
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
        """Judge where the steps have ended. Only a peak, of all the data, is a success."""
        scores = self._scores(self.here)
        # Along a ridge no curve's likelihood changes, so the curvature there is set to zero.
        inside = self._curvature(hessian, self._gradient(self.here)).without_ridges(scores)
        if self.here.is_out_of_domain.any():
            return Summit(self.here, Status.NONFINITE_START, self.steps, None)
        if self._is_on_a_plateau(inside):
            return Summit(self.here, Status.FLAT_JACOBIAN, self.steps, None)

        # As in any fit, a parameter on its bound has the error that it would have without one.
        is_movable = self.coordinates.lower < self.coordinates.upper
        whole = Curvature.of(hessian, is_movable, inside.flat)
        # But the cost may bend down across a bound. Such parameters are then cut loose from the
        # others, so as not to spoil their errors.
        if np.any(whole.values < -_LEVEL):
            is_inside = self.coordinates.room(self.point) > 0
            is_kept = np.outer(is_inside, is_inside) | np.eye(len(hessian), dtype=bool)
            whole = Curvature.of(hessian * is_kept, is_movable, inside.flat)
        return Summit(self.here, status, self.steps, whole.without_ridges(scores))

    def _is_on_a_plateau(self, curvature: Curvature) -> bool:
        """Say whether some location could as well be far from where it is.

        One with a vague error is moved by that error. At a true peak, that loses a half.
        """
        point = self.point
        coordinates = self.coordinates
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
        """Step by the scatter of the scores, corrected by the gradient's last change (BFGS)."""
        move = np.zeros(len(self.point))
        last_gradient = np.zeros(len(self.point))
        while self.steps < max_steps:
            scores = self._scores(self.here)
            gradient = np.einsum("nj->j", scores)
            hessian = scores.T @ scores - np.outer(gradient, gradient) / len(scores)
            expected = hessian @ move
            observed = gradient - last_gradient
            if observed @ move > 0 and expected @ move > 0:
                hessian += np.outer(observed, observed) / (observed @ move)
                hessian -= np.outer(expected, expected) / (expected @ move)
            step = self._bounded_step(hessian, gradient)
            before = self.point
            if -gradient @ step < _CLOSE or not self._descends(step, gradient, _CLOSE):
                return
            move = self.point - before
            last_gradient = gradient
            show(self.steps)

    def _climb(self, max_steps: int, show: Callable[[int], None]) -> tuple[Status, Hessian]:
        """Take Newton's steps by the true Hessian, and renew that whenever it is stale."""
        hessian = self._hessian()
        moved = 0.0  # the lengths of the steps since it was taken; infinity asks for a new one
        while np.isfinite(hessian.matrix).all():
            gradient = self._gradient(self.here)
            curvature = self._curvature(hessian.matrix, gradient)
            length = -gradient @ curvature.step(gradient)
            converged = _CLOSE if hessian.is_rough else _CONVERGED
            close = _AMONG_JUMPS if hessian.is_rough else _CLOSE

            # A spread of zero has no slope, whether it is the best or the worst.
            if length < _CLOSE and self._leaves_a_saddle(curvature, gradient):
                moved = np.inf
            elif length < converged:
                return Status.CONVERGED_GRADIENT, hessian
            elif self.steps >= max_steps:
                return Status.MAX_STEPS, hessian
            elif self._descends(self._bounded_step(hessian.matrix, gradient), gradient, close):
                moved += length
            # No step gains. Blame a stale Hessian first, then rounding, and then roughness.
            elif moved:
                moved = np.inf
            elif length < close:
                return Status.CONVERGED_COST, hessian
            elif hessian.is_rough:
                return Status.STALLED, hessian
            else:
                hessian = self._hessian(is_rough=True)

            if self.steps > max_steps:
                return Status.MAX_STEPS, hessian
            if moved > _SAME_HESSIAN * np.sum(self.here.is_usable):
                hessian = self._hessian(hessian.is_rough and length < close)
                moved = 0.0
            show(self.steps)
        return Status.NONFINITE_JACOBIAN, hessian

    def _scores(self, evaluation: Evaluation) -> np.ndarray:
        """Return the scores of the curves that count, in the coordinates."""
        is_counted = self.here.is_usable
        scores = evaluation.shares.score
        if not is_counted.all():
            scores = scores[is_counted]
        return scores * self.coordinates.slopes(evaluation.vector)

    def _gradient(self, evaluation: Evaluation) -> np.ndarray:
        return np.einsum("nj->j", self._scores(evaluation))  # NumPy's sum is slow down columns

    def _gain(self, trial: Evaluation) -> float:
        """Return by how much a trial lowers the cost, or NaN if it loses a curve."""
        is_counted = self.here.is_usable
        if not trial.is_usable[is_counted].all():
            return np.nan
        return float(np.sum(self.here.shares.cost - trial.shares.cost, where=is_counted))

    def _at(self, point: np.ndarray) -> Evaluation:
        """Evaluate the likelihood at a point, or at the nearest one within the bounds."""
        inside = np.clip(point, self.coordinates.lower, self.coordinates.upper)
        return self.marginal.near(self.here, self.coordinates.vector(inside))

    def _curvature(self, hessian: np.ndarray, gradient: np.ndarray) -> Curvature:
        """Decompose a Hessian, without the coordinates that the gradient holds on their bounds."""
        point = self.point
        coordinates = self.coordinates
        is_held = (point <= coordinates.lower) & (gradient > 0)
        is_held |= (point >= coordinates.upper) & (gradient < 0)
        return Curvature.of(hessian, ~is_held, _FLAT[self._itemsize])

    def _bounded_step(self, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return Newton's step, with damping on each logarithm that would go too far.

        To shorten the whole step instead would let one such coordinate hold all the others back.
        """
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
        """Scale a step down until no logarithm changes by more than one."""
        longest = np.max(np.abs(step), where=self.coordinates.is_logarithm, initial=0)
        return step * _LONGEST_STEP / max(longest, _LONGEST_STEP)

    def _descends(self, step: np.ndarray, gradient: np.ndarray, close: float) -> bool:
        """Move along the step, by as much of it as gains, and say whether any did.

        A gain below `close` may be rounding, so it is then taken from the slopes at both ends.
        """
        step = self._shortened(step)
        for _ in range(_HALVINGS):
            trial = self._at(self.point + step)
            promised = -gradient @ step
            gain = self._gain(trial)
            if promised < close and np.isfinite(gain):  # the costs cancel before the slopes do
                slopes = gradient + self._gradient(trial)
                by_slopes = -slopes @ (self.coordinates.of(trial.vector) - self.point) / 2
                if gain > -close:
                    gain = by_slopes
            if gain > 0:
                self.here = trial
                self.steps += 1
                return True
            is_far_off = gain < -2 * promised or np.isnan(gain)
            step = step / (4 if is_far_off else 2)
        return False

    def _leaves_a_saddle(self, curvature: Curvature, gradient: np.ndarray) -> bool:
        """Move along the most negative curvature if that clearly gains, and say whether it did."""
        if not len(curvature.values) or curvature.values[0] > -curvature.flat:
            return False
        direction = curvature.directions[:, 0] / np.sqrt(-curvature.values[0])
        direction = self._shortened(-np.copysign(1, gradient @ direction) * direction)
        for fraction in (1, 1 / 4):
            trial = self._at(self.point + fraction * direction)
            if self._gain(trial) > _CLEARLY_LOWER:
                self.here = trial
                self.steps += 1
                return True
        return False

    def _hessian(self, is_rough: bool = False) -> Hessian:
        """Return the Hessian here.

        If the likelihood is rough, or turns out to be, the differences span a standard error.
        """
        point = self.point
        coordinates = self.coordinates
        scores = self._scores(self.here)
        fraction = len(scores) ** -0.5 if is_rough else _NUDGES[self._itemsize]
        sizes = coordinates.sizes(point, self._first_point)
        moves = even_moves(scores, sizes, coordinates, point, fraction)
        # A move must survive the rounding of the vector to the dtype of the fits.
        least = 8 * np.spacing(np.abs(point).astype(self.marginal.dtype))
        along_axes = np.diagonal(moves)
        np.fill_diagonal(moves, np.copysign(np.maximum(np.abs(along_axes), least), along_axes))

        def slope_at(point: np.ndarray) -> Slope:
            trial = self._at(point)
            return Slope(coordinates.of(trial.vector), self._gradient(trial))

        hessian = hessian_of(slope_at, Slope(point, self._gradient(self.here)), moves, is_rough)
        if hessian.is_rough and not is_rough:
            wide = self._hessian(is_rough=True)
            return wide if np.isfinite(wide.matrix).all() else hessian
        return hessian

    def _finds_better_minima(self, all_starts: list[np.ndarray]) -> bool:
        """Move each curve that has a better minimum to it, and say whether any had one."""
        best = self.marginal.with_lowest_minima(self.here, all_starts)
        if best is self.here:
            best = self.marginal.with_searched_minima(best)
        if best is self.here:
            return False
        self.here = best
        self.steps += 1
        return True
