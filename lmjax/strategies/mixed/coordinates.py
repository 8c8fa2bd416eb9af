"""The coordinates of a population's vector in which the steps are taken."""

from typing import NamedTuple

import numpy as np

from lmjax.strategies.mixed.effects import Effects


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
