"""One curve's share of the marginal likelihood, by Laplace's formula, and its gradient.

The curves come from a *population*. Each one's *random* scalars, or *effects*, are μ + L u, where u
is standard normal, and a *lognormal* one is the exponential of that. Its *common* scalars are the
same for all curves. The population's *vector* holds all that is to be estimated of it. A curve's
*share* is its term in minus the log of the likelihood, with u integrated out.

With g the cost of the data and of the prior, and F the data's information about u, the share is

    f = g(û) + ½ log det(I + F(û)),    where û minimises g.

F is JᵀJ under Gaussian noise, as in the FOCE method, and otherwise what gives a fit its errors.
û moves with the population's vector v by -G⁻¹ ∂²g/∂u∂v, where G is the true Hessian of g in u.

`Effects` says where each unknown lies in v, and how a curve's parameters follow from v and u.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import matmul
from lmjax.core.named_types import Numbers, Shape
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective


@dataclass(frozen=True)
class Effects:
    """The layout of the population's vector.

    It has a *location* for each free scalar, then the entries of L, and last any level of noise. A
    location is the value of a common scalar, or the μ of a random one.
    """

    shapes: tuple[Shape, ...]  # of the curve's parameters that are not tied
    free: tuple[int, ...]  # the places, among their scalars, of those that are not fixed
    random: tuple[int, ...]  # the places of the random ones, in the caller's order
    lognormal: tuple[int, ...]  # the places of the lognormal ones
    is_correlated: bool  # whether L is a full lower triangle, rather than a diagonal
    has_noise_level: bool  # whether the level of the noise is estimated

    @functools.cached_property
    def entries(self) -> tuple[tuple[int, int], ...]:
        """The row and column of each entry of L that is estimated."""
        count = len(self.random)
        pairs = ((row, column) for row in range(count) for column in range(row + 1))
        return tuple((row, column) for row, column in pairs if self.is_correlated or row == column)

    @property
    def size(self) -> int:
        """The length of the vector."""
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
    def of_common(self) -> list[int]:
        """Where the common scalars lie in it."""
        return [number for number, place in enumerate(self.free) if place not in self.random]

    @property
    def is_logarithm(self) -> np.ndarray:
        """For each location, whether it is that of a lognormal parameter."""
        return np.isin(self.free, self.lognormal)

    def root(self, vector: np.ndarray) -> np.ndarray:
        """Return L."""
        matrix = np.zeros((len(self.random),) * 2)
        matrix[tuple(np.transpose(self.entries))] = vector[self.of_root]
        return matrix

    def vector(self, locations: np.ndarray, spreads: np.ndarray, noise: float) -> np.ndarray:
        """Return the vector of a population whose effects are independent."""
        entries = [spreads[row] * (row == column) for row, column in self.entries]
        return np.concatenate([locations, entries, [noise] if self.has_noise_level else []])

    def parameters(
        self, vector: Array, fixed: Sequence[Numbers], u: Sequence[Array]
    ) -> list[Array]:
        """Return one curve's parameters. `fixed` has the value of each fixed one, and else None."""
        scalars = {place: vector[number] for number, place in enumerate(self.free)}
        for number, (row, column) in enumerate(self.entries, len(self.free)):
            scalars[self.random[row]] += vector[number] * u[column]
        for place in self.lognormal:
            scalars[place] = jnp.exp(scalars[place])

        parameters = []
        first = 0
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


class Share(NamedTuple):
    """What one curve gives the population; or what many do, with a row for each."""

    cost: Numbers  # f, with the constants of the density
    score: Numbers  # its gradient in the population's vector
    information: Numbers  # F
    covariance: Numbers  # of u
    values: Numbers  # all the scalars of the curve's parameters
    slopes: Numbers  # of those in u
    own_cost: Numbers  # g, as a `Fit` reports it
    misfit: Numbers  # half of χ², or NaN for a noise that has none
    points: Numbers  # how many residuals carry weight
    mark: Numbers  # a sum over the points, which shows whether two models had the same data
    gaps: Numbers  # how many of its arrays of data have a value that is not finite

    @classmethod
    def shapes(cls, effects: int, size: int, scalars: int) -> "Share":
        """Return each field's shape, for so many entries of u, of v and of the parameters."""
        square = effects, effects
        scalar_fields = cls(*[()] * len(cls._fields))
        return scalar_fields._replace(
            score=(size,),
            information=square,
            covariance=square,
            values=(scalars,),
            slopes=(scalars, effects),
        )


class _AtAPoint(NamedTuple):
    """What is differentiated, in u and v together."""

    cost: Array  # f, if u were û
    gradient: Array  # of g in u


def share_of(
    member: CurveProblem, inputs_at: Callable[[Array], Inputs], vector: Array, u: Array
) -> Share:
    """Return a curve's share at its minimum û.

    `inputs_at` gives the curve's inputs, without its prior, for any vector of the population.
    """
    count = len(u)
    inputs = inputs_at(vector)
    identity = jnp.eye(count, dtype=u.dtype)

    def at(u_and_vector: Array) -> tuple[_AtAPoint, tuple[Array, Array]]:
        u = u_and_vector[:count]
        inputs = inputs_at(u_and_vector[count:])
        cost, gradient, information = _of_data(member, inputs, u)
        # The product of the pivots is det(I + F).
        pivots = jnp.stack(unrolled.eliminate(information + identity).pivots)
        of_u = (jnp.sum(u**2) + jnp.sum(jnp.log(pivots))) / 2
        whole = cost + of_u - member.noise.log_constant(member, inputs.data)
        return _AtAPoint(whole, gradient + u), (cost, information)

    value, push, (cost, information) = jax.linearize(at, jnp.append(u, vector), has_aux=True)
    # The directions are taken in a loop, so that the model is compiled once.
    slopes = lax.map(push, jnp.eye(count + len(vector), dtype=u.dtype))

    # `pull` is G⁻¹ ∂f/∂u, by which the movement of û enters the score.
    expected = unrolled.eliminate(information + identity)
    by_u = slopes.cost[:count]
    pull = unrolled.eliminate(slopes.gradient[:count]).solve(by_u)
    # Short of a minimum, G may not be positive, and I + F stands in for it.
    pull = jnp.where(jnp.all(jnp.isfinite(pull)), pull, expected.solve(by_u))

    mark = member.sum_of_points(inputs._replace(data=inputs.data._replace(sigma=None)))
    known = member.finite_x(inputs.data), inputs.data.given, inputs.consts.function
    data = [mark, *jax.tree.leaves(known)]
    # A member's parameters end with the entries of u, which are cut from the values and slopes.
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
        gaps=jnp.sum(jnp.stack([jnp.any(~jnp.isfinite(array)) for array in data]).astype(u.dtype)),
    )


def _of_data(member: CurveProblem, inputs: Inputs, u: Array) -> tuple[Array, Array, Array]:
    """Return the cost of the data, its gradient in u, and F."""
    objective = choose_objective(member, inputs)
    information = member.noise.information(member, inputs, u)
    if information is not None:
        cost, _ = objective.measure(u)
        return cost, objective.gradient(u), information
    cost, columns, residual = objective.linearize(u)
    gradient = jnp.stack([jnp.sum(column * residual) for column in columns])
    rows = [jnp.stack([jnp.sum(column * other) for column in columns]) for other in columns]
    return cost, gradient, jnp.stack(rows)
