"""The augmented Lagrangian: each time the loop stops, the penalty is moved and it goes on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.state import Penalty, Proposal, State, select
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import Limits
from lmjax.linear.base import Linearization, epsilon, reciprocal
from lmjax.problem.description import Inputs, Problem

_STIFFNESS = 10  # of a constraint's row beside the residual, at first
_GROWTH = 10  # of the weights after a slow round
_FAST = 1e-3  # a round that leaves more than this share of a violation is slow
_STUCK = 0.5  # and one that leaves this much has done nothing
_PATIENCE = 7  # rounds, after which a constraint outweighs the residual 1e8 times
_MAX_ROUNDS = 16
_ROUNDINGS = 4  # of a constraint's terms, by which it may be off
_SHARE = 0.01  # of what still counts as active
_HOPELESS = (
    Status.MAX_STEPS,
    Status.NONFINITE_START,
    Status.NONFINITE_JACOBIAN,
)


def first_penalty(problem: Problem, inputs: Inputs, x: Array, model: Linearization) -> Penalty:
    """`model` is of the residual alone. Where a slope vanishes, the gap to the limit is a scale."""
    rules, length = problem.all_rules(inputs), jnp.sqrt(2 * model.cost)
    slopes = rules.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    size = slopes.spread(model.diagonal)
    gap = jnp.abs(rules.gap(rules.values(x))) * reciprocal(length, length > 0)
    size = jnp.fmax(size, jnp.where(gap < jnp.inf, gap, 0))
    weights = _STIFFNESS / jnp.where((size > 0) & (size < jnp.inf), size, 1)
    violations = jnp.full_like(size, jnp.inf)
    return Penalty(weights, jnp.zeros_like(size), violations, jnp.int32(0), jnp.array(False))


def next_round(problem: Problem, inputs: Inputs, state: State, model: Linearization) -> State:
    """For a state that has stopped: its verdict, or else a restart under a new penalty."""
    assert state.penalty is not None
    weights, _, before, number, is_polishing = state.penalty
    # The stiff rows that mend the last digits can stall the loop, at what is still a minimum.
    is_polished = is_polishing & (state.status == Status.STALLED.value)
    moved, violation, is_open, is_large, is_near, size = _look(
        problem, inputs, state.x, state.penalty, model, is_polished
    )
    is_stuck = (number >= _PATIENCE) & (
        jnp.sum((weights * violation) ** 2) > _STUCK**2 * jnp.sum((weights * before) ** 2)
    )
    is_hopeless = jnp.any(state.status == jnp.array(_HOPELESS, jnp.int32))
    status = first_that_holds(
        (is_stuck & jnp.any(is_large), Status.INFEASIBLE),
        (is_stuck | (number >= _MAX_ROUNDS), Status.STALLED),
        otherwise=Status.UNFINISHED,
    )
    of_the_loop = jnp.where(is_polished, Status.CONVERGED_COST.value, state.status)
    status = jnp.where(jnp.any(is_open) & ~is_hopeless, status, of_the_loop)
    will_polish = is_success(of_the_loop) & jnp.all(is_near)
    growth = jnp.where(jnp.any(is_open & ~(violation < _FAST * before)), _GROWTH, 1)
    least = _STIFFNESS * reciprocal(size, is_open & (size > 0))
    grown = jnp.maximum(
        jnp.where(is_open, growth * weights, weights), jnp.minimum(least, _GROWTH**2 * weights)
    )
    unknown = jnp.full_like(model.cost, jnp.nan)
    again = state._replace(
        penalty=Penalty(grown, moved * (weights / grown) ** 2, violation, number + 1, will_polish),
        proposal=Proposal(state.x, jnp.zeros_like(state.scale), unknown),
        damping=jnp.minimum(state.damping, problem.settings.method.tau)
        * jnp.min(weights / grown) ** 2,
        milestone=(state.milestone[0], unknown),
        scale=state.scale * jnp.max(grown / weights) ** 2,  # it may hold learnt curvature
        swept=jnp.array(False),
        fresh=jnp.array(True),
    )
    return select(status == Status.UNFINISHED.value, again, state)._replace(status=status)


class _Look(NamedTuple):
    """For each constraint."""

    shifts: Array  # for the next round
    violation: Array  # it is not zero while a slack constraint still pushes
    is_open: Array
    is_large: Array  # too much so to be the loop's own inaccuracy
    is_near: Array  # so near that closing it cannot lead anywhere else
    size: Array  # how far it moves while the residual moves by one


def _look(
    problem: Problem,
    inputs: Inputs,
    x: Array,
    penalty: Penalty,
    model: Linearization,
    is_polished: Array,
) -> _Look:
    rules, eps = problem.all_rules(inputs), problem.resolution
    slopes = rules.sparse_slopes(x, movable(problem.box(inputs), model.diagonal))
    size, values = slopes.spread(model.diagonal), rules.values(x)
    shifts = rules.excess(values + penalty.shifts)
    violation = jnp.abs(rules.violations(values, penalty.shifts))
    is_released = (penalty.shifts != 0) & (shifts == 0) & (rules.lower < rules.upper)
    first = rules.magnitude(problem.layout.ravel(inputs.start))
    terms = slopes.terms(rules.magnitude(x) + epsilon(x) * first)
    loose = jnp.maximum(eps, 4 * Limits(*inputs.limits).cost_tol)  # the loop stops for less
    within_reach = jnp.where(is_polished, jnp.inf, loose**0.5 / penalty.weights)
    unseen = jnp.minimum(eps**0.5 * _SHARE * size, within_reach)
    unseen *= jnp.sqrt(2 * model.cost)
    is_off = ~(violation <= _ROUNDINGS * eps * terms + unseen)
    is_large = is_off & (jnp.abs(rules.excess(values)) > eps**0.5 * terms)
    is_near = ~is_released & (~is_off | (violation <= eps**0.5 * terms))
    return _Look(shifts, violation, is_off | is_released, is_large, is_near, size)
