"""One fit's runs from several starts: making them, keeping the best, and choosing among equals."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.loop import is_running
from lmjax.core.status import is_success
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.starting.candidates import ROUNDINGS, Candidates
from lmjax.fitting.starting.usual_form import in_usual_form
from lmjax.linear.base import epsilon
from lmjax.problem.description import Inputs
from lmjax.problem.penalty_rounds import first_penalty
from lmjax.problem.planning import choose_stages, choose_system
from lmjax.problem.stage_run import StageRun

_STEPS = 40  # for a run, after which the best go on in the next round
_ROUGH = 1e-7  # cost_tol for a run, which need only be ranked
_ALIAS = 1.01  # times the cost of a run above the sampling limit, so that its equal below wins
_AS_GOOD = 4  # in χ²: two standard errors
_DISTINCT, _SAME = 0.05, 1e-3  # of a parameter


class Runs(NamedTuple):
    points: Array
    costs: Array
    are_minima: Array
    steps: Array  # in a pool, the first has those of all the runs so far


def run_from(problem: CurveProblem, inputs: Inputs, point: Array) -> Runs:
    """Steps of the first stage, in parameters that are divided by their starts."""
    free = dataclasses.replace(problem, constraints=())
    stage = choose_stages(free, "kernel")[0]._replace(is_wide=False, repairs=False)
    if problem.constraints:  # the first round's penalty tells a feasible minimum from another
        model = choose_system(free, stage, inputs).linearize(point)
        inputs = inputs._replace(penalty=first_penalty(problem, inputs, point, model))
    loop, unit = StageRun(problem, stage, inputs).loop, jnp.where(point == 0, 1, jnp.abs(point))
    box, whole = loop.box and Box(*(end / unit for end in loop.box)), loop.system.objective  # type: ignore[attr-defined]

    def residual(scaled: Array) -> Array:
        return whole.residual([a * b for a, b in zip(scaled, unit, strict=True)])

    objective = dataclasses.replace(whole, residual=residual, box=box)
    loop = dataclasses.replace(
        loop,
        system=dataclasses.replace(loop.system, objective=objective),  # type: ignore[type-var]
        box=box,
        limits=loop.limits._replace(
            cost_tol=jnp.maximum(loop.limits.cost_tol, _ROUGH),
            max_steps=jnp.asarray(_STEPS, point.dtype),
        ),
    )
    last = lax.while_loop(is_running, loop.advance, loop.begin(point / unit))
    cost = jnp.where(jnp.isnan(last.model.cost), jnp.inf, last.model.cost)
    return Runs(last.x * unit, cost, is_success(last.status), last.steps)


def with_aliases_behind(candidates: Candidates, run: Runs) -> Runs:
    """The rounding of a large angle is a second noise, which by luck can lower the cost."""
    angle = candidates.aliased_angle(run.points)
    unlucky = _ALIAS * candidates.blurred(run.costs, angle)
    costs = jnp.where(angle > 0, unlucky, run.costs)
    return run._replace(costs=costs, are_minima=run.are_minima & (angle == 0))


def best_of(pool: Runs, more: Runs) -> Runs:
    """As many as the pool has, by cost. A repeat of the run before it goes last."""
    both = jax.tree.map(lambda *own: jnp.concatenate(own), pool, more)
    costs, order = lax.sort((both.costs, jnp.arange(len(both.costs), dtype=jnp.int32)))
    is_repeat = jnp.diff(costs, prepend=-jnp.inf) <= _ROUGH * costs
    ordered = jnp.abs(both.points[order])
    is_repeat &= jnp.all(jnp.abs(ordered - jnp.roll(ordered, 1, 0)) <= _DISTINCT * ordered, axis=1)
    kept = lax.sort((is_repeat, order))[1][: len(pool.costs)]
    steps = jnp.where(np.arange(len(kept)) == 0, jnp.sum(both.steps, dtype=jnp.int32), 0)
    return jax.tree.map(lambda leaf: leaf[kept], both)._replace(steps=steps)


def chosen(candidates: Candidates, runs: Runs) -> tuple[Array, Array]:
    """Of runs in order of cost: three points, and whether the last is as good as the first.

    They are the start or NaN, the next best, and another minimum or else the start again.
    """
    problem, point, cost = candidates.problem, runs.points[0], runs.costs[0]
    rounding = (ROUNDINGS * epsilon(runs.costs)) ** 2 * problem.signal(candidates.inputs) ** 2
    dof = (jnp.sum(candidates.used) - len(point)).astype(cost.dtype)
    as_good = cost + _AS_GOOD / 2 * problem.unit_of_cost(cost, dof)
    is_other = runs.are_minima & jax.vmap(
        lambda other, own: _differ(candidates, point, other, jnp.maximum(as_good, own))
    )(runs.points, runs.costs)
    if not problem.constraints:  # which a change of sign may break
        point = in_usual_form(candidates, point, cost * (1 + 10 * _ROUGH))
    following = jnp.where(jnp.isfinite(runs.costs[1]), runs.points[1], point)
    other = jnp.where(jnp.any(is_other), runs.points[jnp.argmax(is_other)], point)
    points = jnp.where(jnp.isfinite(cost), jnp.stack([point, following, other]), jnp.nan)
    return points, jnp.any(is_other & (runs.costs <= as_good + rounding))


def _differ(candidates: Candidates, first: Array, second: Array, ceiling: Array) -> Array:
    """By more than signs or the order of like terms, and with a ridge between them.

    Like terms take their amplitudes with them. Rates that change places alone are another answer.
    """
    shaping, phases = np.array(candidates.shaping, int), np.array(candidates.phases, int)
    rest, linear = (
        np.setdiff1d(np.arange(len(first)), phases),
        np.array(candidates.roles.linear, int),
    )

    def are_apart(a: Array, b: Array, share: float = _DISTINCT) -> Array:
        return jnp.any(jnp.abs(a - b) > share * jnp.maximum(a, b))

    a, b = jnp.abs(first), jnp.abs(second)
    is_reordered = ~are_apart(jnp.sort(a[rest]), jnp.sort(b[rest]))
    is_reordered &= are_apart(a[linear], b[linear], _SAME) | (len(linear) > 2)
    is_other = are_apart(a[shaping], b[shaping]) & ~is_reordered
    return is_other & (candidates.completed(list((first + second) / 2))[1] > ceiling)
