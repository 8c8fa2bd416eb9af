"""The marginal likelihood of all the curves, at one value of the population's vector."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmjax.core.status import Status
from lmjax.fitting.batch import Batch
from lmjax.strategies.mixed.effects import Effects
from lmjax.strategies.mixed.laplace import Share
from lmjax.strategies.mixed.members import Member, in_population

_NOT_FITTED = [Status.SKIPPED, Status.INVALID_INPUT, Status.NONFINITE_START]
_CLEARLY_LOWER = 1e-2  # of log likelihood
_FARTHEST = 10  # spreads: no start is moved by more
_SCATTERED = 32  # starts of a search for a curve's better minimum
_REACH = 3.5  # spreads, within which they lie
_WORST = 8  # curves, which show whether the search is worth making


class Evaluation(NamedTuple):
    """Its arrays are NumPy's, with a row for each curve of each piece in turn."""

    vector: np.ndarray
    u: np.ndarray
    shares: Share
    status: np.ndarray
    steps: np.ndarray
    is_usable: np.ndarray  # whether the curve has a finite share

    @property
    def is_out_of_domain(self) -> np.ndarray:
        """Whether it has none, though nothing is wrong with its data."""
        has_good_data = (self.shares.points > 0) & (self.shares.gaps == 0)
        return has_good_data & ~self.is_usable & (self.status != Status.INVALID_INPUT.value)

    @property
    def costs(self) -> np.ndarray:
        """Each curve's own, by which its minima are ranked."""
        return np.where(self.is_usable, self.shares.own_cost, np.inf)


class Marginal:
    def __init__(self, pieces: list[Batch], effects: Effects) -> None:
        """`pieces` are batches of members."""
        self.pieces, self.effects = pieces, effects
        self.dtype = pieces[0].problem.layout.dtype
        sizes = [math.prod(piece.shape) for piece in pieces]
        self.count = sum(sizes)
        self._ends = np.cumsum(sizes)[:-1]

    @property
    def typical_u(self) -> np.ndarray:
        return np.zeros((self.count, len(self.effects.random)))

    def at(self, vector: np.ndarray, starts: np.ndarray) -> Evaluation:
        """With each curve fitted from its row of `starts`."""
        vector = vector.astype(self.dtype)
        solutions = []
        for piece, own in zip(self.pieces, self.by_piece(starts.astype(self.dtype)), strict=True):
            inputs = in_population(piece.inputs, self.effects, vector)
            started = inputs._replace(start=piece.by_column(own))
            solutions.append(piece._replace(inputs=started).solve())
        member = self.pieces[0].problem
        assert isinstance(member, Member)
        status, steps, u, shares = member.unpacked(*map(self._joined, zip(*solutions, strict=True)))
        is_usable = np.isfinite(shares.cost + np.einsum("nj->n", shares.score))
        for code in _NOT_FITTED:
            is_usable &= status != code.value
        return Evaluation(vector.astype(float), u, shares, status, steps, is_usable)

    def near(self, old: Evaluation, vector: np.ndarray) -> Evaluation:
        """From starts that follow the old solutions, as they would if the model were linear.

        A curve with good data so keeps its parameters, and stays in its own minimum. One with poor
        data keeps its u.
        """
        change = self.u_for(self.z_of(old.vector, old.u), vector) - old.u
        change -= np.einsum("njk,nk->nj", old.shares.covariance, change)
        starts = old.u + np.clip(change, -_FARTHEST, _FARTHEST)
        return self.at(vector, np.where(np.isfinite(starts), starts, 0))

    def with_lowest_minima(self, old: Evaluation, all_starts: Iterable[np.ndarray]) -> Evaluation:
        """The same object, unless some curve does clearly better from one of its other starts."""
        u, costs = old.u, old.costs
        for starts in all_starts:
            found = self.at(old.vector, starts)
            is_lower = found.costs < costs - _CLEARLY_LOWER
            if is_lower.any():
                u = np.where(is_lower[:, None], found.u, u)
                costs = np.where(is_lower, found.costs, costs)
        return old if u is old.u else self.at(old.vector, u)

    def with_searched_minima(self, old: Evaluation) -> Evaluation:
        """Likewise, from starts all over the population, if they help the curves that fit worst."""
        rng, levels = np.random.default_rng(0), np.linspace(-_REACH, _REACH, _SCATTERED)
        starts = np.transpose([rng.permutation(levels) for _ in self.effects.random])
        misfits = np.where(old.is_usable, old.costs / old.shares.points, -np.inf)
        by_piece = zip(self.pieces, self.by_piece(misfits), self.by_piece(old.costs), strict=True)
        for piece, own, costs in by_piece:
            worst = np.argpartition(-own.ravel(), min(_WORST, own.size) - 1)[:_WORST]
            places = np.repeat(worst, _SCATTERED)
            few = Marginal([piece.take(places)], self.effects)
            found = few.at(old.vector, np.tile(starts, (len(worst), 1)))
            if np.any(found.costs < costs.ravel()[places] - _CLEARLY_LOWER):
                return self.with_lowest_minima(old, (self.typical_u + start for start in starts))
        return old

    def z_of(self, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        return vector[self.effects.of_means] + u @ self.effects.root(vector).T

    def u_for(self, z: np.ndarray, vector: np.ndarray) -> np.ndarray:
        root = self.effects.root(vector)
        root += np.diag(np.diagonal(root) == 0)  # an entry of u that has no effect may be anything
        return (z - vector[self.effects.of_means]) @ np.linalg.inv(root).T

    def by_piece(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each with its piece's batch axes first."""
        pairs = zip(self.pieces, np.split(rows, self._ends), strict=True)
        return [own.reshape(piece.shape + rows.shape[1:]) for piece, own in pairs]

    def _joined(self, by_piece: Sequence[Any]) -> np.ndarray:
        pairs = zip(self.pieces, map(np.asarray, by_piece), strict=True)
        rows = [values.reshape(-1, *values.shape[len(piece.shape) :]) for piece, values in pairs]
        whole = np.concatenate(rows) if rows[1:] else rows[0]
        return whole.astype(float, copy=False) if whole.dtype.kind == "f" else whole
