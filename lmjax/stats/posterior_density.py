"""One fit's posterior, and what its chains need to know of it before they start."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box, movable
from lmjax.fitting.cost.curve_problem import CurveProblem, without_priors
from lmjax.fitting.parameters.vectors import joined
from lmjax.linear.base import diagonal_matrix, diagonal_of, epsilon, matmul, reciprocal
from lmjax.linear.inverse import DEPENDENT, invert_definite
from lmjax.problem.description import Inputs
from lmjax.problem.planning import choose_objective

_NEGLIGIBLE = 10.0  # a rise of the energy that leaves 1 part in 20,000 of the density
_FAR = 1e4  # standard errors
_TELLING = 4.0  # a rise that leaves 2% of it
_CLEAR_OF_ZERO = 2.0  # standard errors


class Starts(NamedTuple):
    points: Array  # for each chain
    modes: Array  # the number of each chain's minimum, the lowest being 0
    leaves_one_out: Array  # whether a minimum that matters has no chain


class PosteriorDensity:
    """Flat within the bounds where there is no prior. An unknown noise has Jeffreys' prior."""

    def __init__(self, problem: CurveProblem, inputs: Inputs) -> None:
        self.problem, self.inputs = problem, inputs
        self.best = problem.layout.ravel(inputs.start)
        infinite = jnp.full_like(self.best, jnp.inf)
        self.box = problem.box(inputs) or Box(-infinite, infinite)
        self.is_free = movable(self.box, self.best)
        bare = without_priors(inputs)
        self.objective = choose_objective(problem, bare)
        self.count = problem.point_count(inputs.data).astype(self.best.dtype)

    def energy(self, x: Array) -> Array:
        cost = self.objective.measure(x)[0]
        energy = cost if self.problem.known_noise else self.count / 2 * jnp.log(cost)
        if self.inputs.data.priors:
            energy += jnp.sum(self.problem.scores(self.inputs, x) ** 2) / 2
        is_inside = jnp.all((x >= self.box.lower) & (x <= self.box.upper))
        if self.problem.constraints:
            rules = self.problem.rules(self.inputs)
            values = rules.values(x)
            is_inside &= jnp.all((values >= rules.lower) & (values <= rules.upper))
        # A fit that ends on a constraint may lie a rounding outside it.
        return jnp.where(is_inside & ~jnp.isnan(energy), energy, jnp.inf)

    def values(self, x: Array) -> Array:
        """With the tied parameters."""
        return joined(self.problem.all_values(self.inputs, x), self.problem.all_shapes)

    def starts(self, minima: Array, count: int) -> Starts:
        """For this many chains, from distinct minima. A row of NaN is none."""
        minima = jax.vmap(self.box.clip)(minima)  # one on a bound may lie a rounding outside it
        energies = lax.map(self.energy, minima)
        energies, order = lax.sort((energies, jnp.arange(len(minima), dtype=jnp.int32)), num_keys=1)
        found = jnp.sum(energies < energies[0] + _NEGLIGIBLE, dtype=jnp.int32)
        modes = lax.rem(jnp.arange(count, dtype=jnp.int32), jnp.clip(found, 1, count))
        return Starts(minima[order[modes]], modes, energies[count] < energies[0] + _TELLING)

    def box_for_jumps(self, centre: Array, errors: Array) -> Box:
        """It ends at zero too, since what lies beyond may be the same curve with another sign."""
        is_clear = jnp.abs(centre) > _CLEAR_OF_ZERO * errors
        lower = jnp.where(is_clear & (centre > 0), jnp.maximum(self.box.lower, 0), self.box.lower)
        upper = jnp.where(is_clear & (centre < 0), jnp.minimum(self.box.upper, 0), self.box.upper)
        return Box(lower, upper)

    def laplace(self, x: Array) -> tuple[Array, Array]:
        """Errors at a minimum, with the bounds as a prior; and the correlation."""
        cost, columns, _ = self.objective.linearize(x)
        columns = jnp.asarray(columns) / (
            1 if self.problem.known_noise else jnp.sqrt(2 * cost / self.count)
        )
        if self.inputs.data.priors:
            slopes = jax.jacfwd(functools.partial(self.problem.scores, self.inputs))(x)
            columns = jnp.concatenate([columns, slopes.T], axis=1)
        is_usable = self.is_free[:, None] & jnp.isfinite(columns)
        columns, width = jnp.where(is_usable, columns, 0), self.box.upper - self.box.lower
        of_box = 12**0.5 * reciprocal(width, width > 0)
        largest = jnp.maximum(jnp.max(jnp.abs(columns), axis=1), of_box)
        unit = jnp.where(largest > 0, 1 / largest, jnp.abs(x) + (x == 0))
        columns *= unit[:, None]
        gram = matmul(columns, columns.T) + diagonal_matrix((of_box * unit) ** 2)
        ridge = jnp.where(largest > 0, DEPENDENT * epsilon(x) * diagonal_of(gram), 1)
        covariance = invert_definite(gram + diagonal_matrix(ridge)).matrix
        spreads = jnp.sqrt(diagonal_of(covariance))
        errors = jnp.where(self.is_free, unit * spreads, 0)
        return errors, covariance / (spreads[:, None] * spreads[None, :])

    def has_open_end(self, centre: Array, errors: Array) -> Array:
        """Whether the density is still far from zero a long way off along some parameter."""
        ways = jnp.asarray(np.vstack([np.eye(len(centre)), -np.eye(len(centre))]), errors.dtype)
        reach = _FAR * jnp.maximum(errors, jnp.abs(centre) * self.is_free)
        ceiling = self.energy(centre) + _NEGLIGIBLE

        def is_open(way: Array) -> Array:
            is_low = self.energy(centre + way * reach) < ceiling
            return is_low & (ceiling < jnp.inf) & jnp.any(way * reach != 0)

        return jnp.any(lax.map(is_open, ways))
