"""One fit's runs from several starts: making them, keeping the best, and choosing among equals.

A *run* is a few steps of the loop from one candidate. The search keeps its best runs in a *pool*,
in order of cost. At the end the first is the start, and it has a *rival* if the pool holds another
minimum that fits about as well.

Many points may draw one curve, with other signs, other phases, or like terms in another order.
`in_usual_form` turns a point into the one that a person would write. It proves no symmetry: it
tries each change, and keeps those that leave the cost as it is.

*Like terms* are parts of the model that have one form, such as two decays in a sum. The *shaping*
scalars are those that the search draws and that are no phases, such as widths and rates. The
*sampling limit* is the highest frequency that the spacing of the points resolves, and a wave above
it has an *alias* below it that fits as well. A *ridge* is a rise of the cost between two minima.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.core.loop import is_running
from lmjax.core.named_types import AnyArray, DType
from lmjax.core.status import is_success
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.starting.candidates import ROUNDINGS, Candidates, nan_to_infinity
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_stages, choose_system
from lmjax.problem.stage_run import StageRun, first_penalty
from lmjax.tracing.properties import Term

# A run takes at most this many steps, after which the best go on in the next round.
_RUN_STEPS = 40
# A run need only be ranked, so its `cost_tol` is no tighter than this.
_RANKING_COST_TOL = 1e-7
# A run may miss its minimum by this share of the cost, so a change of form may add as much.
_COST_SLACK = 1e-6
# The cost of a run above the sampling limit is multiplied by this, so that its alias wins.
_ALIAS_PENALTY = 1.01

# A fit is about as good as the best if its χ² is within this, which is two standard errors.
AS_GOOD = 4
# Costs that differ by more than this share of that margin are not those of a symmetry.
_UNEQUAL = 0.05
# Two values of a parameter are distinct if they differ by this share.
DISTINCT = 0.05
# Two values, or two curves, are the same if they differ by less than this share.
_SAME = 1e-3
# A ridge is looked for this share of the way to another minimum. It is not a half, where an evenly
# spaced row of minima has a third.
_BETWEEN = 0.41


class Runs(NamedTuple):
    """The end of one run, or with a first axis those of a pool.

    Attributes:
        points: the scalars of the parameters.
        costs: the cost there, which is infinite for a failure or an empty place.
        are_minima: whether the run converged.
        steps: how many it took. In a pool, the first entry has those of all the runs so far.
    """

    points: Array
    costs: Array
    are_minima: Array
    steps: Array


class _SymmetryChange(NamedTuple):
    """A change of the scalars that may leave the curve as it is.

    Attributes:
        sources: for each scalar, the place from which it takes its value.
        is_made_positive: marks the scalars that lose their sign.
        is_turned: marks the phase that is turned, and brought within its usual range.
        sign: multiplies that phase.
        turns: are then added to it.
        earlier: with `later`, the places by which two like terms are ordered. Their exchange is
            wanted if the earlier holds the larger value.
    """

    sources: AnyArray
    is_made_positive: AnyArray
    is_turned: AnyArray
    sign: AnyArray = 1
    turns: AnyArray = 0
    earlier: AnyArray = 0
    later: AnyArray = 0


def run_from(problem: CurveProblem, inputs: Inputs, point: Array) -> Runs:
    """Take a few steps of the first stage from a point, in parameters divided by their starts."""
    unconstrained = dataclasses.replace(problem, constraints=())
    stage = choose_stages(unconstrained, "kernel")[0]._replace(is_wide=False, repairs=False)
    if problem.constraints:  # the first round's penalty tells a feasible minimum from another
        model = choose_system(unconstrained, stage, inputs).linearize(point)
        inputs = inputs._replace(penalty=first_penalty(problem, inputs, point, model))
    loop = StageRun(problem, stage, inputs).loop

    units = jnp.where(point == 0, 1, jnp.abs(point))
    box = None if loop.box is None else Box(*(end / units for end in loop.box))
    unscaled = loop.system.objective  # type: ignore[attr-defined]

    def residual(scaled: Array) -> Array:
        return unscaled.residual([value * unit for value, unit in zip(scaled, units, strict=True)])

    objective = dataclasses.replace(unscaled, residual=residual, box=box)
    loop = dataclasses.replace(
        loop,
        system=dataclasses.replace(loop.system, objective=objective),  # type: ignore[type-var]
        box=box,
        limits=loop.limits._replace(
            cost_tol=jnp.maximum(loop.limits.cost_tol, _RANKING_COST_TOL),
            max_steps=jnp.asarray(_RUN_STEPS, point.dtype),
        ),
    )

    last = lax.while_loop(is_running, loop.advance, loop.begin(point / units))
    cost = nan_to_infinity(last.model.cost)
    return Runs(
        points=last.x * units, costs=cost, are_minima=is_success(last.status), steps=last.steps
    )


def penalise_alias(candidates: Candidates, run: Runs) -> Runs:
    """Raise the cost of a run that ended above the sampling limit, and count it as no minimum.

    The rounding of a large angle is a second noise, which by luck can lower the cost. So the run is
    charged the most that this rounding could add, and a little more.
    """
    angle = candidates.aliased_angle(run.points)
    penalised = _ALIAS_PENALTY * candidates.cost_with_rounding(run.costs, angle)
    costs = jnp.where(angle > 0, penalised, run.costs)
    return run._replace(costs=costs, are_minima=run.are_minima & (angle == 0))


def merge_into_pool(pool: Runs, new_runs: Runs) -> Runs:
    """Return the best of all these runs, as many as the pool has, in order of cost.

    A run that repeats the one before it, in its cost and in its sizes, goes last.
    """
    runs = jax.tree.map(lambda *parts: jnp.concatenate(parts), pool, new_runs)
    costs, order = lax.sort((runs.costs, jnp.arange(len(runs.costs), dtype=jnp.int32)))

    has_same_cost = jnp.diff(costs, prepend=-jnp.inf) <= _RANKING_COST_TOL * costs
    sizes = jnp.abs(runs.points[order])
    has_same_sizes = jnp.all(jnp.abs(sizes - jnp.roll(sizes, 1, 0)) <= DISTINCT * sizes, axis=1)
    _, repeats_last = lax.sort((has_same_cost & has_same_sizes, order))

    kept = repeats_last[: len(pool.costs)]
    steps = jnp.where(np.arange(len(kept)) == 0, jnp.sum(runs.steps, dtype=jnp.int32), 0)
    return jax.tree.map(lambda leaf: leaf[kept], runs)._replace(steps=steps)


def choose_starts(candidates: Candidates, pool: Runs) -> tuple[Array, Array]:
    """Return the best and the next best point of a pool, and whether the best has a rival.

    The best is in its usual form. Both are NaN if no run has a finite cost.
    """
    best = pool.points[0]
    cost = pool.costs[0]
    is_other = _are_other_minima(candidates, best, cost, pool)
    is_as_good = pool.costs <= _highest_as_good(candidates, cost) + _cost_rounding(candidates)

    best = in_usual_form(candidates, best, cost)
    next_best = jnp.where(jnp.isfinite(pool.costs[1]), pool.points[1], best)
    points = jnp.where(jnp.isfinite(cost), jnp.stack([best, next_best]), jnp.nan)
    return points, jnp.any(is_other & is_as_good)


def distinct_minima(candidates: Candidates, pool: Runs, count: int) -> Array:
    """Return `count` points: the caller's start, and then the pool's other minima, lowest first.

    Each is apart from all those before it. NaN fills the rows for which none is left.
    """
    # The latest point, its cost, and flags for the runs that are apart from all before it.
    Carry = tuple[Array, Array, Array]

    def take_next(carry: Carry, _: None) -> tuple[Carry, Array]:
        point, cost, is_left = carry
        is_left &= _are_other_minima(candidates, point, cost, pool)
        lowest = jnp.argmax(is_left)
        next_point = jnp.where(jnp.any(is_left), pool.points[lowest], jnp.nan)
        return (next_point, pool.costs[lowest], is_left), point

    first = candidates.start, candidates.cost(candidates.start), pool.are_minima
    _, points = lax.scan(take_next, first, length=count)
    return points


def in_usual_form(candidates: Candidates, point: Array, cost: Array) -> Array:
    """Return a point in its usual form, as far as that costs nothing.

    The usual form has positive widths, rates and heights, phases within half a turn of zero, and
    like terms in ascending order.
    """
    if candidates.problem.constraints:  # which any such change may break
        return point
    roles = candidates.roles
    box = candidates.box
    places = np.arange(len(point))
    is_phase = np.isin(places, candidates.phases)
    is_shaping = np.isin(places, candidates.shaping)
    # One negative width or rate outweighs all the heights.
    sign_weights = np.where(is_shaping, len(places), np.isin(places, roles.linear))

    cost *= 1 + _COST_SLACK
    periods, lowest = _usual_phase_ranges(candidates, point.dtype)
    radians = jnp.max(jnp.where(is_phase, 2 * np.pi * jnp.abs(point) / periods, 0))
    ceiling = candidates.cost_with_rounding(cost, ROUNDINGS + radians)

    exchanges = _exchanges(candidates)
    # After a change the linear parameters may have to be solved for again, and after an exchange
    # the shares, as f in a (f g + (1 - f) h).
    completers = [candidates]
    if exchanges and any(roles.is_share):
        shares_as_linear = dataclasses.replace(roles, is_linear=roles.is_share)
        completers.append(Candidates(candidates.problem, shares_as_linear, candidates.inputs))

    def oddness(point: Array) -> Array:
        """Measure how far a point's signs and phases are from the usual ones."""
        is_far_phase = is_phase & ((point < lowest) | (point > lowest + periods))
        return jnp.sum((point < 0) * sign_weights) + jnp.sum(is_far_phase)

    def try_change(point: Array, change: _SymmetryChange) -> tuple[Array, None]:
        turned = (change.sign * point + change.turns * periods - lowest) % periods + lowest
        changed = jnp.where(change.is_made_positive, jnp.abs(point), point)
        changed = jnp.where(change.is_turned, turned, changed)
        if exchanges:
            changed = changed[change.sources]
        if box is not None:
            changed = box.clip(changed)

        # Of the versions that cost no more, the last is taken.
        equivalent = point
        for completer in completers:
            completed, completed_cost = completer.complete(list(changed))
            equivalent = jnp.where(completed_cost <= ceiling, completed, equivalent)
        equivalent = jnp.where(candidates.cost(changed) <= ceiling, changed, equivalent)

        is_gain = oddness(equivalent) < oddness(point)
        if exchanges:
            is_gain |= point[change.earlier] > point[change.later]
        return jnp.where(is_gain, equivalent, point), None

    changes = [*_changes_of_sign(is_shaping, is_phase), *exchanges]
    point, _ = lax.scan(try_change, point, _stack_changes(changes, point.dtype))
    return point


def _usual_phase_ranges(candidates: Candidates, dtype: DType) -> tuple[Array, Array]:
    """Return each scalar's period, and the lower end of its usual range, which is one period long.

    The range is centred on zero, unless bounds move it. What is no phase gets a period of 1.
    """
    period_list: list[Array | int] = [1] * len(candidates.start)
    for place in candidates.phases:
        period_list[place] = candidates.hints.phases[candidates.roles.hint_of[place]]
    periods = jnp.array(period_list, dtype)

    lowest = -periods / 2
    box = candidates.box
    if box is not None:
        lowest = jnp.maximum(jnp.minimum(lowest, box.upper - periods), box.lower)
    return periods, lowest


def _changes_of_sign(is_shaping: np.ndarray, is_phase: np.ndarray) -> list[_SymmetryChange]:
    """Return the changes of sign and of phase, in the order in which they are tried."""
    single_masks = np.eye(len(is_phase), dtype=bool)
    shaping_masks = single_masks[is_shaping]
    phase_masks = single_masks[is_phase]
    nothing = np.zeros_like(is_phase)
    change = functools.partial(_SymmetryChange, np.arange(len(nothing)))

    # Each phase is brought into its range.
    changes = [change(nothing, phase) for phase in phase_masks]
    # The widths and rates are made positive, all together and then singly.
    changes.append(change(is_shaping, nothing))
    if len(shaping_masks) > 1:
        changes += [change(shaping, nothing) for shaping in shaping_masks]
    # A frequency changes sign with its phase: cos(-ωx + φ) = cos(ωx - φ).
    for shaping, phase in itertools.product(shaping_masks, phase_masks):
        changes.append(change(shaping, phase, sign=-1))
    # A height changes sign with half a turn: -a cos(θ) = a cos(θ + π).
    for shaping, phase in itertools.product((nothing, *shaping_masks), phase_masks):
        changes.append(change(shaping, phase, turns=0.5))
    return changes


def _exchanges(candidates: Candidates) -> list[_SymmetryChange]:
    """Return an exchange for each pair of like terms. Tried in turn, they sort the terms."""
    size = len(candidates.start)
    nothing = np.zeros(size, bool)
    exchanges = []
    for group in candidates.roles.like_terms:
        key = _sorting_key(candidates, group[0])
        if key is None:
            continue
        for earlier, later in itertools.combinations(group, 2):
            sources = np.arange(size)
            sources[[*earlier, *later]] = [*later, *earlier]
            exchanges.append(
                _SymmetryChange(sources, nothing, nothing, earlier=earlier[key], later=later[key])
            )
    return exchanges


def _sorting_key(candidates: Candidates, term: Term) -> int | None:
    """Return the index within a term of the scalar that orders it, or None if it has none.

    That is its position, or else its frequency, or else its first width or rate.
    """
    shaping = [place for place in term if place in candidates.shaping]
    if not shaping:
        return None
    hint_of = candidates.roles.hint_of
    positions = [place for place in shaping if hint_of[place] in candidates.hints.positions]
    frequencies = [place for place in shaping if hint_of[place] in candidates.hints.waves]
    return term.index((positions or frequencies or shaping)[0])


def _stack_changes(changes: list[_SymmetryChange], dtype: DType) -> _SymmetryChange:
    """Return the changes as one record, whose fields have a first axis to scan over."""
    dtypes = _SymmetryChange(
        sources=np.int32,
        is_made_positive=bool,
        is_turned=bool,
        sign=dtype,
        turns=dtype,
        earlier=np.int32,
        later=np.int32,
    )
    fields = zip(*changes, strict=True)
    return _SymmetryChange._make(map(np.array, fields, dtypes))


def _cost_rounding(candidates: Candidates) -> Array:
    """Return the cost that rounding alone may leave, where the model fits exactly."""
    signal = candidates.problem.signal(candidates.inputs)
    return (ROUNDINGS * epsilon(candidates.start) * signal) ** 2


def _highest_as_good(candidates: Candidates, cost: Array) -> Array:
    """Return the highest cost that the data do not tell from this one."""
    dof = (jnp.sum(candidates.used) - len(candidates.start)).astype(cost.dtype)
    return cost + AS_GOOD / 2 * candidates.problem.unit_of_cost(cost, dof)


def _are_other_minima(candidates: Candidates, point: Array, cost: Array, pool: Runs) -> Array:
    """Return, for each run, whether it ended at another minimum than this point.

    It must differ by more than a symmetry, and a ridge of the cost must lie between the two.
    """
    as_good = _highest_as_good(candidates, cost)
    box = candidates.box

    def is_other(other: Array, other_cost: Array) -> Array:
        is_apart = _values_differ(candidates, point, other)
        is_apart |= _curves_differ(candidates, point, other)
        # A prior or a bound can tell apart what the curve cannot, such as two signs of a width.
        cost_margin = _UNEQUAL * (as_good - cost) + _cost_rounding(candidates)
        is_apart |= jnp.abs(other_cost - cost) > cost_margin
        if box is not None:
            is_apart |= jnp.any(box.has_inside(point) != box.has_inside(other))

        _, cost_between = candidates.complete(list(point + _BETWEEN * (other - point)))
        return is_apart & (cost_between > jnp.maximum(as_good, other_cost))

    return pool.are_minima & jax.vmap(is_other)(pool.points, pool.costs)


def _curves_differ(candidates: Candidates, first: Array, second: Array) -> Array:
    """Return whether two points draw curves that differ, in all, by more than one point's noise.

    Peaks at 1,000 and 1,020 do, or at -5 and 5, though their parameters look alike.
    """
    problem = candidates.problem
    first_residual = problem.weighted_difference(candidates.inputs, first)
    second_residual = problem.weighted_difference(candidates.inputs, second)
    rounding = (_SAME * problem.length_of_data(candidates.inputs)) ** 2
    return jnp.sum((first_residual - second_residual) ** 2) > jnp.mean(first_residual**2) + rounding


def _values_differ(candidates: Candidates, first: Array, second: Array) -> Array:
    """Return whether two points differ by more than signs, phases or the order of like terms.

    Like terms take their amplitudes with them. Rates that change places alone are another answer.
    """
    shaping = np.array(candidates.shaping, int)
    linear = np.array(candidates.roles.linear, int)
    non_phases = np.setdiff1d(np.arange(len(first)), np.array(candidates.phases, int))

    def are_apart(sizes: Array, other_sizes: Array, share: float = DISTINCT) -> Array:
        return jnp.any(jnp.abs(sizes - other_sizes) > share * jnp.maximum(sizes, other_sizes))

    first = jnp.abs(first)
    second = jnp.abs(second)
    is_permuted = ~are_apart(jnp.sort(first[non_phases]), jnp.sort(second[non_phases]))
    # A permutation is only another order if the amplitudes moved too, or are taken to belong to the
    # terms. They are if like terms are known to have them, or if there are more than two.
    has_amplitudes = len(linear) > 2 or candidates.roles.like_terms_have_amplitudes
    takes_amplitudes = are_apart(first[linear], second[linear], _SAME) | has_amplitudes
    is_reordered = is_permuted & takes_amplitudes
    return are_apart(first[shaping], second[shaping]) & ~is_reordered
