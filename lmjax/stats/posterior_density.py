"""One fit's posterior, in coordinates that are centred on the fit and scaled by its errors."""

import functools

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
_APART = 3.0  # standard errors, within which another minimum is the fit's own


class Density:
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

    def second_start(self, minima: Array, errors: Array) -> Array:
        """The first of the search's minima that is apart from the fit and matters; or the fit."""
        found = self.best
        for point in minima[::-1]:
            is_apart = jnp.any(jnp.abs(point - self.best) > _APART * errors)
            matters = self.energy(point) < self.energy(self.best) + _NEGLIGIBLE
            found = jnp.where(is_apart & matters, point, found)
        return found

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

    def has_open_end(self, errors: Array) -> Array:
        """Whether the density is still far from zero a long way off along some parameter."""
        size = len(self.best)
        ways = jnp.asarray(np.vstack([np.eye(size), -np.eye(size)]), errors.dtype)
        reach = _FAR * jnp.maximum(errors, jnp.abs(self.best) * self.is_free)
        ceiling = self.energy(self.best) + _NEGLIGIBLE

        def is_open(way: Array) -> Array:
            is_low = self.energy(self.best + way * reach) < ceiling
            return is_low & (ceiling < jnp.inf) & jnp.any(way * reach != 0)

        return jnp.any(lax.map(is_open, ways))
