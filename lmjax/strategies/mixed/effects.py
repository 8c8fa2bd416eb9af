"""The parameters of a population, as one vector, and how a curve's own follow from them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Effects:
    """The vector has a location for each free scalar, the entries of L, and any level of noise.

    A location is the value of a common scalar, or the μ of a random one.
    """

    shapes: tuple[tuple[int, ...], ...]  # of the curve's parameters that are not tied
    free: tuple[int, ...]  # the places, among their scalars, of those that are not fixed
    random: tuple[int, ...]  # likewise, in the caller's order
    lognormal: tuple[int, ...]  # likewise
    is_correlated: bool
    has_noise_level: bool

    @functools.cached_property
    def entries(self) -> tuple[tuple[int, int], ...]:
        """The row and column of each entry of L that is estimated."""
        count = len(self.random)
        pairs = ((row, column) for row in range(count) for column in range(row + 1))
        return tuple(pair for pair in pairs if self.is_correlated or pair[0] == pair[1])

    @property
    def size(self) -> int:
        return len(self.free) + len(self.entries) + self.has_noise_level

    @property
    def of_root(self) -> slice:
        """Where the entries of L lie in the vector."""
        return slice(len(self.free), len(self.free) + len(self.entries))

    @property
    def of_means(self) -> list[int]:
        """Where μ lies in it."""
        return [self.free.index(place) for place in self.random]

    @property
    def is_logarithm(self) -> np.ndarray:
        """For each location."""
        return np.isin(self.free, self.lognormal)

    def root(self, vector: np.ndarray) -> np.ndarray:
        """L."""
        matrix = np.zeros((len(self.random),) * 2)
        matrix[tuple(np.transpose(self.entries))] = vector[self.of_root]
        return matrix

    def vector(self, locations: np.ndarray, spreads: np.ndarray, noise: float) -> np.ndarray:
        """For independent effects."""
        entries = [spreads[row] * (row == column) for row, column in self.entries]
        return np.concatenate([locations, entries, [noise] * self.has_noise_level])

    def parameters(self, vector: Array, fixed: Sequence[Any], u: Sequence[Array]) -> list[Array]:
        """One curve's. `fixed` has a value for each parameter that is fixed, and else None."""
        scalars = {place: vector[number] for number, place in enumerate(self.free)}
        for number, (row, column) in enumerate(self.entries, len(self.free)):
            scalars[self.random[row]] += vector[number] * u[column]
        for place in self.lognormal:
            scalars[place] = jnp.exp(scalars[place])

        parameters, first = [], 0
        for shape, value in zip(self.shapes, fixed, strict=True):
            places = range(first, first + math.prod(shape))
            if value is not None:
                parameters.append(jnp.broadcast_to(value, shape))
            elif shape:
                parameters.append(jnp.stack([scalars[place] for place in places]))
            else:
                parameters.append(scalars[first])
            first = places.stop
        return parameters
