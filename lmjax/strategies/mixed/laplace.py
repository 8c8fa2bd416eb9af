"""One curve's share of the marginal likelihood, by Laplace's formula, and its gradient.

With g the cost of the data and of the prior, and F the data's information about u, the share is

    f = g(û) + ½ log det(I + F(û)),    where û minimises g.

F is JᵀJ under Gaussian noise, as in the FOCE method, and otherwise what gives a fit its errors.
û moves with the population's vector v by -G⁻¹ ∂²g/∂u∂v, where G is the true Hessian of g in u.

The parameters of a population, as one vector, and how a curve's own follow from them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import matmul
from lmjax.core.named_types import Numbers
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective


class Share(NamedTuple):
    """Of one curve; or of many, with a row for each."""

    cost: Numbers  # f, with the constants of the density
    score: Numbers  # its gradient in the population's vector
    information: Numbers  # F
    covariance: Numbers  # of u
    values: Numbers  # all the scalars of the curve's parameters
    slopes: Numbers  # of those in u
    own_cost: Numbers  # g, as a `Fit` reports it
    misfit: Numbers  # half of χ², or NaN for a noise that has none
    points: Numbers
    mark: Numbers  # of those, for a comparison of models
    gaps: Numbers  # how many of its arrays of data have a value that is not finite

    @classmethod
    def shapes(cls, effects: int, size: int, scalars: int) -> "Share":
        """For so many entries of u, of the population's vector and of the curve's parameters."""
        square = effects, effects
        return cls((), (size,), square, square, (scalars,), (scalars, effects), *[()] * 5)


class _AtAPoint(NamedTuple):
    cost: Array  # f, if u were û
    gradient: Array  # of g in u


def share_of(
    member: CurveProblem, inputs_at: Callable[[Array], Inputs], vector: Array, u: Array
) -> Share:
    """`inputs_at` gives the curve's inputs, without its prior, for any population's vector."""
    count, inputs = len(u), inputs_at(vector)
    identity = jnp.eye(count, dtype=u.dtype)

    def at(both: Array) -> tuple[_AtAPoint, tuple[Array, Array]]:
        u, inputs = both[:count], inputs_at(both[count:])
        cost, gradient, information = _of_data(member, inputs, u)
        pivots = jnp.stack(unrolled.eliminate(information + identity).pivots)
        of_u = (jnp.sum(u**2) + jnp.sum(jnp.log(pivots))) / 2
        whole = cost + of_u - member.noise.log_constant(member, inputs.data)
        return _AtAPoint(whole, gradient + u), (cost, information)

    value, push, (cost, information) = jax.linearize(at, jnp.append(u, vector), has_aux=True)
    # In a loop, so that the model is compiled once.
    slopes = lax.map(push, jnp.eye(count + len(vector), dtype=u.dtype))
    expected = unrolled.eliminate(information + identity)
    by_u = slopes.cost[:count]
    pull = unrolled.eliminate(slopes.gradient[:count]).solve(by_u)
    # Short of a minimum, G may not be positive.
    pull = jnp.where(jnp.all(jnp.isfinite(pull)), pull, expected.solve(by_u))
    mark = member.sum_of_points(inputs._replace(data=inputs.data._replace(sigma=None)))
    known = member.finite_x(inputs.data), inputs.data.given, inputs.consts.function
    data = [mark, *jax.tree.leaves(known)]
    return Share(
        cost=value.cost,
        score=slopes.cost[count:] - matmul(slopes.gradient[count:], pull),
        information=information,
        covariance=expected.inverse(),
        values=joined(member.all_values(inputs, u), member.all_shapes)[:-count],
        slopes=member.tie_slopes(inputs, u)[:-count],
        own_cost=member.reported_cost(inputs.data, cost) + jnp.sum(u**2) / 2,
        misfit=member.noise.misfit(member, inputs, u, cost),
        points=member.point_count(inputs.data).astype(u.dtype),
        mark=mark,
        gaps=jnp.sum(jnp.stack([jnp.any(~jnp.isfinite(a)) for a in data]).astype(u.dtype)),
    )


def _of_data(member: CurveProblem, inputs: Inputs, u: Array) -> tuple[Array, Array, Array]:
    """Their cost, its gradient in u, and F."""
    objective = choose_objective(member, inputs)
    if (information := member.noise.information(member, inputs, u)) is not None:
        return objective.measure(u)[0], objective.gradient(u), information
    cost, columns, residual = objective.linearize(u)
    gradient = jnp.stack([jnp.sum(column * residual) for column in columns])
    return (
        cost,
        gradient,
        jnp.stack([jnp.stack([jnp.sum(a * b) for a in columns]) for b in columns]),
    )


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
