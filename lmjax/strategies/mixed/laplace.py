"""One curve's share of the marginal likelihood, by Laplace's formula, and its gradient.

With g the cost of the data and of the prior, and F the data's information about u, the share is

    f = g(û) + ½ log det(I + F(û)),    where û minimises g.

F is JᵀJ under Gaussian noise, as in the FOCE method, and otherwise what gives a fit its errors.
û moves with the population's vector v by -G⁻¹ ∂²g/∂u∂v, where G is the true Hessian of g in u.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import joined
from lmjax.inputs.arrays import Numbers
from lmjax.linear import unrolled
from lmjax.linear.base import matmul
from lmjax.problem.description import Inputs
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
