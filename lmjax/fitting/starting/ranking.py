"""One fit's runs from several starts: making them, keeping the best, and choosing among equals.

Of the points that give one curve, the one that a person would write.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.core.loop import is_running
from lmjax.core.status import is_success
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.starting.candidates import ROUNDINGS, Candidates
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_stages, choose_system
from lmjax.problem.stage_run import StageRun, first_penalty
from lmjax.tracing.properties import Term

_COST_SLACK = 1e-6  # of the cost, by which a run of the search may miss its minimum


class _SymmetryChange(NamedTuple):
    sources: Any  # for each parameter, the place from which it takes its value
    is_made_positive: Any
    is_turned: Any
    sign: Any = 1  # of the phase that is turned
    turns: Any = 0  # added to it
    # An exchange is wanted if the first of these parameters is the larger.
    earlier: Any = 0
    later: Any = 0


def in_usual_form(candidates: Candidates, point: Array, cost: Array) -> Array:
    """As far as that costs nothing: with positive widths, rates and heights, with small phases,
    and with like terms in ascending order.
    """
    if candidates.problem.constraints:  # which any such change may break
        return point
    cost *= 1 + _COST_SLACK
    places, box, hints = np.arange(len(point)), candidates.box, candidates.hints
    is_phase, is_shaping, is_linear = (
        np.isin(places, own)
        for own in (candidates.phases, candidates.shaping, candidates.roles.linear)
    )
    periods = jnp.array(
        [hints.phases[candidates.roles.owners[j]] if own else 1 for j, own in enumerate(is_phase)],
        point.dtype,
    )
    lowest = -periods / 2
    if box is not None:
        lowest = jnp.maximum(jnp.minimum(lowest, box.upper - periods), box.lower)
    radians = jnp.max(jnp.where(is_phase, 2 * np.pi * jnp.abs(point) / periods, 0))
    ceiling = candidates.blurred(cost, ROUNDINGS + radians)

    changes, exchanges = _changes_of_sign(is_shaping, is_phase), _exchanges(candidates)
    is_exchanging, roles, with_shares = bool(exchanges), candidates.roles, None
    if is_exchanging and any(roles.is_share):
        as_linear = dataclasses.replace(roles, is_linear=roles.is_share)
        with_shares = Candidates(candidates.problem, as_linear, candidates.inputs)

    def oddness(point: Array) -> Array:
        """One negative width or rate outweighs all heights."""
        is_far = is_phase & ((point < lowest) | (point > lowest + periods))
        return jnp.sum((point < 0) * (len(places) * is_shaping + is_linear)) + jnp.sum(is_far)

    def attempt(point: Array, change: _SymmetryChange) -> tuple[Array, None]:
        turned = (change.sign * point + change.turns * periods - lowest) % periods + lowest
        changed = jnp.where(change.is_made_positive, jnp.abs(point), point)
        changed = jnp.where(change.is_turned, turned, changed)
        if is_exchanging:
            changed = changed[change.sources]
        changed = changed if box is None else box.clip(changed)
        solved, solved_cost = candidates.completed(list(changed))
        found = jnp.where(solved_cost <= ceiling, solved, point)
        if with_shares:
            solved, solved_cost = with_shares.completed(list(changed))
            found = jnp.where(solved_cost <= ceiling, solved, found)
        found = jnp.where(candidates.cost(changed) <= ceiling, changed, found)
        is_gain = oddness(found) < oddness(point)
        if is_exchanging:
            is_gain |= point[change.earlier] > point[change.later]
        return jnp.where(is_gain, found, point), None

    return lax.scan(attempt, point, _stacked([*changes, *exchanges], point.dtype))[0]


def _changes_of_sign(is_shaping: np.ndarray, is_phase: np.ndarray) -> list[_SymmetryChange]:
    """In the order in which they are tried."""
    single, none = np.eye(len(is_phase), dtype=bool), np.zeros_like(is_phase)
    shaping, phases = single[is_shaping], single[is_phase]
    change = functools.partial(_SymmetryChange, np.arange(len(none)))
    return [
        *(change(none, phase) for phase in phases),
        change(is_shaping, none),
        *(change(own, none) for own in shaping if len(shaping) > 1),
        *(change(own, phase, sign=-1) for own in shaping for phase in phases),
        *(change(own, phase, turns=0.5) for own in (none, *shaping) for phase in phases),
    ]


def _exchanges(candidates: Candidates) -> list[_SymmetryChange]:
    """Of each pair of like terms, which sorts them."""
    size, found = len(candidates.start), []
    none = np.zeros(size, bool)
    for group in candidates.roles.like_terms:
        if (key := _key_of(candidates, group[0])) is None:
            continue
        for earlier, later in itertools.combinations(group, 2):
            sources = np.arange(size)
            sources[[*earlier, *later]] = [*later, *earlier]
            found.append(
                _SymmetryChange(sources, none, none, earlier=earlier[key], later=later[key])
            )
    return found


def _key_of(candidates: Candidates, term: Term) -> int | None:
    """Which of its scalars orders a term: its position, its frequency, or else the first."""
    shaping, hints = [place for place in term if place in candidates.shaping], candidates.hints
    owners = candidates.roles.owners
    positions = [place for place in shaping if owners[place] in hints.positions]
    positions += [place for place in shaping if owners[place] in hints.waves]
    return term.index((positions or shaping)[0]) if shaping else None


def _stacked(changes: list[_SymmetryChange], dtype: np.dtype) -> _SymmetryChange:
    dtypes: Any = np.int32, bool, bool, dtype, dtype, np.int32, np.int32
    return _SymmetryChange._make(map(np.array, zip(*changes, strict=True), dtypes))


_STEPS = 40  # for a run, after which the best go on in the next round
_RANKING_COST_TOL = 1e-7  # cost_tol for a run, which need only be ranked
_ALIAS = 1.01  # times the cost of a run above the sampling limit, so that its equal below wins
AS_GOOD = 4  # in χ²: two standard errors
_UNEQUAL = 0.05  # of that: costs that differ by more are those of no symmetry
_BETWEEN = 0.41  # of the way to another minimum: not half, where an even row of them has a third
DISTINCT, _SAME = 0.05, 1e-3  # of a parameter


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
            cost_tol=jnp.maximum(loop.limits.cost_tol, _RANKING_COST_TOL),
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
    is_repeat = jnp.diff(costs, prepend=-jnp.inf) <= _RANKING_COST_TOL * costs
    ordered = jnp.abs(both.points[order])
    is_repeat &= jnp.all(jnp.abs(ordered - jnp.roll(ordered, 1, 0)) <= DISTINCT * ordered, axis=1)
    kept = lax.sort((is_repeat, order))[1][: len(pool.costs)]
    steps = jnp.where(np.arange(len(kept)) == 0, jnp.sum(both.steps, dtype=jnp.int32), 0)
    return jax.tree.map(lambda leaf: leaf[kept], both)._replace(steps=steps)


def chosen(candidates: Candidates, runs: Runs) -> tuple[Array, Array]:
    """Of runs in order of cost: the start or NaN, and the next best; and if there is a rival."""
    point, cost = runs.points[0], runs.costs[0]
    is_other = _are_other_minima(candidates, point, cost, runs)
    is_as_good = runs.costs <= _as_good(candidates, cost) + _rounding(candidates)
    point = in_usual_form(candidates, point, cost)
    following = jnp.where(jnp.isfinite(runs.costs[1]), runs.points[1], point)
    points = jnp.where(jnp.isfinite(cost), jnp.stack([point, following]), jnp.nan)
    return points, jnp.any(is_other & is_as_good)


def distinct_minima(candidates: Candidates, runs: Runs, count: int) -> Array:
    """The caller's start, and then the lowest that are apart from all before them, or else NaN."""

    def take(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, Array]:
        point, cost, is_left = carry
        is_left &= _are_other_minima(candidates, point, cost, runs)
        place = jnp.argmax(is_left)
        following = jnp.where(jnp.any(is_left), runs.points[place], jnp.nan)
        return (following, runs.costs[place], is_left), point

    first = candidates.start, candidates.cost(candidates.start), runs.are_minima
    return lax.scan(take, first, length=count)[1]


def _rounding(candidates: Candidates) -> Array:
    """Of a cost."""
    signal = candidates.problem.signal(candidates.inputs)
    return (ROUNDINGS * epsilon(candidates.start) * signal) ** 2


def _as_good(candidates: Candidates, cost: Array) -> Array:
    """The highest cost that the data do not tell from this one."""
    dof = (jnp.sum(candidates.used) - len(candidates.start)).astype(cost.dtype)
    return cost + AS_GOOD / 2 * candidates.problem.unit_of_cost(cost, dof)


def _are_other_minima(candidates: Candidates, point: Array, cost: Array, runs: Runs) -> Array:
    """For each run, whether it ended at a minimum that a ridge parts from this point."""
    as_good, box = _as_good(candidates, cost), candidates.box

    def is_other(other: Array, own: Array) -> Array:
        is_apart = _differ(candidates, point, other) | _draw_other_curves(candidates, point, other)
        # A prior or a bound can tell apart what the curve cannot, such as two signs of a width.
        is_apart |= jnp.abs(own - cost) > _UNEQUAL * (as_good - cost) + _rounding(candidates)
        if box is not None:
            is_apart |= jnp.any(box.has_inside(point) != box.has_inside(other))
        between = candidates.completed(list(point + _BETWEEN * (other - point)))[1]
        return is_apart & (between > jnp.maximum(as_good, own))

    return runs.are_minima & jax.vmap(is_other)(runs.points, runs.costs)


def _draw_other_curves(candidates: Candidates, first: Array, second: Array) -> Array:
    """As peaks at 1,000 and 1,020 do, or at -5 and 5, though their parameters look alike."""
    ours, theirs = (
        candidates.problem.weighted_difference(candidates.inputs, point)
        for point in (first, second)
    )
    rounding = (_SAME * candidates.problem.length_of_data(candidates.inputs)) ** 2
    return jnp.sum((ours - theirs) ** 2) > jnp.mean(ours**2) + rounding


def _differ(candidates: Candidates, first: Array, second: Array) -> Array:
    """By more than signs or the order of like terms.

    Like terms take their amplitudes with them. Rates that change places alone are another answer.
    """
    shaping, phases = np.array(candidates.shaping, int), np.array(candidates.phases, int)
    rest, linear = (
        np.setdiff1d(np.arange(len(first)), phases),
        np.array(candidates.roles.linear, int),
    )

    def are_apart(a: Array, b: Array, share: float = DISTINCT) -> Array:
        return jnp.any(jnp.abs(a - b) > share * jnp.maximum(a, b))

    a, b = jnp.abs(first), jnp.abs(second)
    is_reordered = ~are_apart(jnp.sort(a[rest]), jnp.sort(b[rest]))
    has_amplitudes = len(linear) > 2 or candidates.roles.have_like_terms_amplitudes
    is_reordered &= are_apart(a[linear], b[linear], _SAME) | has_amplitudes
    return are_apart(a[shaping], b[shaping]) & ~is_reordered
