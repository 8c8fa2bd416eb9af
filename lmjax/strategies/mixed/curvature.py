"""The curvature of the marginal likelihood: its coordinates, its Hessian and the errors from it.

The gradient is exact, so the Hessian is taken by differences of that. A `Curvature` holds it by its
eigenvectors, which give a safe step, and show the directions that the data leave undetermined.

The unknowns are the population's *vector*. It has the *locations*, which are the means of the
random parameters and the values of the common ones; then the entries of L, a root of the random
ones' covariance; and last any level of noise.

A curve's *score* is its share of the gradient, and their *scatter* is Σ score scoreᵀ. A *ridge* is
a line, perhaps bent, along which the likelihood stays at its peak.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmjax.strategies.mixed.laplace import Effects

# The scaled scores are given at least this scatter in every direction, which bounds the moves.
_LEAST_SCATTER = 1e-4
# The likelihood is rough if the two estimates of a mixed second derivative differ by more than this
# share of the largest second derivative.
_SMOOTH = 0.1
# A direction may run along a ridge only if its eigenvalue in the scaled Hessian is below this.
_SMALL = 0.1
# It does so if the share of the scores' scatter that does not cancel along it is less than this
# times that eigenvalue.
_UNSEEN = 0.03
# The scores are more exact than the Hessian, so an eigenvalue of their scatter counts as zero only
# below `Curvature.flat` to this power.
_EXACTLY = 1.5
# A quantity is undetermined if more than this share of its slopes lies in the flat directions.
_TAKES_PART = 0.05


class Coordinates(NamedTuple):
    """The coordinates of the steps, in which the likelihood is nearly quadratic.

    A *point* is the population's vector in these coordinates. The noise is its logarithm. An entry
    of L is unit × sinh(t): a logarithm too where it is large, and yet able to reach zero.
    """

    effects: Effects
    units: np.ndarray  # of the entries of L
    lower: np.ndarray  # bounds, which only locations have
    upper: np.ndarray

    def of(self, vector: np.ndarray) -> np.ndarray:
        """Return the point of a population's vector."""
        point = vector.copy()
        point[self.effects.of_root] = np.arcsinh(vector[self.effects.of_root] / self.units)
        if self.effects.has_noise_level:
            point[-1] = np.log(vector[-1])
        return point

    def vector(self, point: np.ndarray) -> np.ndarray:
        """Return the population's vector at a point."""
        vector = point.copy()
        vector[self.effects.of_root] = self.units * np.sinh(point[self.effects.of_root])
        if self.effects.has_noise_level:
            vector[-1] = np.exp(point[-1])
        return vector

    def slopes(self, vector: np.ndarray) -> np.ndarray:
        """Return the derivative of each entry of the vector by its coordinate."""
        slopes = np.ones(len(vector))
        slopes[self.effects.of_root] = np.hypot(self.units, vector[self.effects.of_root])
        if self.effects.has_noise_level:
            slopes[-1] = vector[-1]
        return slopes

    @property
    def is_logarithm(self) -> np.ndarray:
        """For each coordinate, whether a change of one is large, as it is in a logarithm."""
        others = np.ones(self.effects.size - len(self.effects.free), bool)
        return np.append(self.effects.is_logarithm, others)

    def sizes(self, point: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return a large change in each coordinate, for an ascent that has come from `first`."""
        sizes = np.maximum(np.abs(point), np.abs(first))
        return np.where(self.is_logarithm | (sizes == 0), 1, sizes)

    def room(self, point: np.ndarray) -> np.ndarray:
        """Return the distance of each coordinate from its nearer bound."""
        return np.minimum(point - self.lower, self.upper - point)


class Slope(NamedTuple):
    """The gradient at a point."""

    point: np.ndarray  # as it was clipped and rounded
    gradient: np.ndarray


class Hessian(NamedTuple):
    """Second derivatives of minus the log likelihood, in the coordinates."""

    matrix: np.ndarray
    is_rough: bool  # whether the likelihood has jumps, as it does if the model has kinks


class Curvature(NamedTuple):
    """A Hessian H = S V diag(values) Vᵀ S, in the coordinates that no bound holds."""

    directions: np.ndarray  # S⁻¹ V, with a row for every coordinate
    values: np.ndarray  # the eigenvalues, in ascending order
    flat: float  # an eigenvalue up to this cannot be told from zero

    @classmethod
    def of(cls, hessian: np.ndarray, is_free: np.ndarray, flat: float) -> "Curvature":
        """Decompose a Hessian, after scaling its diagonal to ones by S."""
        sizes = np.sqrt(np.abs(np.diagonal(hessian)))
        inverse = 1 / np.where(sizes > 0, sizes, 1)
        scaled = inverse[:, None] * hessian * inverse[None, :]
        values, vectors = np.linalg.eigh(scaled[np.ix_(is_free, is_free)])
        directions = np.zeros((len(hessian), len(values)))
        directions[is_free] = inverse[is_free, None] * vectors
        return cls(directions, values, flat)

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Return Newton's step, but downhill where the cost bends down."""
        slopes = gradient @ self.directions
        return -self.directions @ (slopes / np.maximum(np.abs(self.values), self.flat))

    def without_ridges(self, scores: np.ndarray) -> "Curvature":
        """Return the curvature with zero for each direction that runs along a ridge.

        A ridge that bends has a slight curvature beside its crest. But no curve's likelihood
        changes along it, so there the parts of each score cancel.
        """
        scatter = scores.T @ scores
        of_scores = Curvature.of(scatter, np.diagonal(scatter) > 0, self.flat).values
        if len(scores) <= len(scatter) or not np.any(of_scores < self.flat**_EXACTLY):
            return self

        # The scatter along each direction, and what it would be if no parts of a score cancelled.
        together = np.sum((scores @ self.directions) ** 2, axis=0)
        apart = np.diagonal(scatter) @ self.directions**2
        is_ridge = (self.values < _SMALL) & (together < _UNSEEN * self.values * apart)
        return self._replace(values=np.where(is_ridge, 0, self.values))

    def root_for(self, slopes: np.ndarray) -> np.ndarray:
        """Return a root of the covariance of the quantities that have these rows of slopes.

        The row of a quantity that changes along a flat direction is infinite.
        """
        along = slopes @ self.directions
        is_flat = self.values <= self.flat
        in_the_flat = np.linalg.norm(along[:, is_flat], axis=1, keepdims=True)
        is_undetermined = in_the_flat > _TAKES_PART * np.linalg.norm(along, axis=1, keepdims=True)
        root = along / np.sqrt(np.where(is_flat, np.inf, self.values))
        return np.where(is_undetermined, np.inf, root)


def even_moves(
    scores: np.ndarray, sizes: np.ndarray, coordinates: Coordinates, point: np.ndarray, share: float
) -> np.ndarray:
    """Return a move for each difference, by this share of what one curve can resolve along it.

    Along the axes, the errors of the differences would swamp a narrow valley's curvature. Only a
    coordinate near a bound keeps to its axis, and moves towards the farther one.

    The moves are the rows of the result. They whiten the scatter of the scores, so that each
    changes a typical curve's likelihood by about as much. `sizes` caps each coordinate's unit.
    """
    units = np.minimum(1 / np.sqrt(np.mean(scores**2, axis=0)), sizes)
    scatter = (scores.T @ scores) * np.outer(units, units) / len(scores)
    may_mix = coordinates.room(point) > share * units / _LEAST_SCATTER**0.5
    # With no more than two curves for each coordinate, all the moves keep to their axes.
    may_mix &= len(scores) > 2 * len(point)
    scatter = np.where(np.outer(may_mix, may_mix), scatter, 0)
    np.fill_diagonal(scatter, 1 + _LEAST_SCATTER)
    signs = np.where(coordinates.upper - point < point - coordinates.lower, -1, 1)
    return np.linalg.inv(np.linalg.cholesky(scatter)) * share * units * signs


def hessian_of(
    slope_at: Callable[[np.ndarray], Slope], here: Slope, moves: np.ndarray, is_rough: bool
) -> Hessian:
    """Take forward differences along the moves, or central ones if the likelihood is rough."""
    taken = np.empty_like(moves)
    changes = np.empty_like(moves)
    for row, move in enumerate(moves):
        ahead = slope_at(here.point + move)
        behind = slope_at(here.point - move) if is_rough else here
        taken[row] = ahead.point - behind.point
        changes[row] = ahead.gradient - behind.gradient

    # A smooth function has a symmetric Hessian H, and `mixed` holds moveᵢᵀ H moveⱼ.
    mixed = changes @ taken.T
    has_jumps = np.max(np.abs(mixed - mixed.T)) > _SMOOTH * np.max(np.abs(mixed))
    taken += np.diag(np.diagonal(taken) == 0)  # equal bounds allow no move
    matrix = np.linalg.solve(taken, changes)
    return Hessian((matrix + matrix.T) / 2, is_rough or bool(has_jumps))
