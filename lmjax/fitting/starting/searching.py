"""Solving from the caller's start and from those that a search finds, and keeping the best.

An ordinary fit is solved from the search's best start, and from the caller's if that is complete.

In a *global fit* the curves share some parameters, and the rest are *local* to each curve. It has
several starts, from its `Leaders`, which are a few curves that are fitted alone to propose the
shared values. Each start gets a *trial* of a few steps, and only the best goes on to the end. The
others still show whether the fit is *ambiguous*, with a second minimum that is about as good. Where
the search itself meets such a minimum, that is called a *rival*.

*Like terms* are terms of a model that can change places, such as two peaks of one shape. Of the
equal fits that this allows, the *usual form* has like terms in order, and the usual signs.

`the_better` is the one rule by which the results of any two starts are compared.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from lmjax.core.linear.base import epsilon
from lmjax.core.named_types import Numbers
from lmjax.core.status import Status
from lmjax.core.stopping import Limits
from lmjax.fitting.batch import Batch
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.families import Linked, by_owner, fits_of, solve_runs
from lmjax.fitting.starting.leaders import GlobalStart, Leaders
from lmjax.fitting.starting.proposals import ProposedTerm
from lmjax.fitting.starting.ranking import AS_GOOD, DISTINCT
from lmjax.fitting.starting.rounds import (
    Sought,
    roles_of,
    search_starts,
    sought_in,
    started_at_best,
)
from lmjax.inputs.arrays import library_of
from lmjax.problem.outcome import Solution

# Two costs are the same if they differ by less than this share, or by this many roundings.
_SAME_COST = 1e-9
_SAME_COST_ROUNDINGS = 8

# A trial takes at most this many steps. One that leads nowhere would crawl for as many as it got.
_TRIAL_STEPS = 30
# After this many trials in a row have returned to the best cost, no more starts are tried.
_CONFIRMATIONS = 2
# The usual form is kept if its log likelihood is within this of the other's. Equal fits may differ
# by so much where the parameters of some curves run away.
_NO_WORSE = 0.05
# The shared values of two minima lie more than this many standard errors apart.
_APART = 3

# The result of a global fit, with one solution for each size of its families.
Solutions = list[Solution]


class Result(Protocol):
    """A `Fit` or a `Solution`, of one solve or of a batch."""

    @property
    def cost(self) -> Array: ...

    @property
    def status(self) -> Array: ...

    @property
    def success(self) -> Array: ...


AnyResult = TypeVar("AnyResult", bound=Result)


class _GlobalAttempt(NamedTuple):
    """A global fit from one start.

    Attributes:
        solutions: where it ended.
        has_rival: for each curve, whether its local parameters have a second minimum.
        search_steps: for each curve, the steps that it took to find the start.
    """

    solutions: Solutions
    has_rival: Numbers = np.False_
    search_steps: Numbers = np.int32(0)


def searched_fit(
    prepared: Batch, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> Fit:
    """Search for starts, and fit a batch from them.

    Args:
        unknown: the names of the parameters that have no start.
        seeks_all: whether the starts of the others are doubted too.
        proposals: what the terms of a ready-made curve propose.
    """
    names = sought_in(prepared, unknown, seeks_all)
    sought = Sought(names, proposals, has_start=not unknown)
    search_result = search_starts(prepared, sought, is_solved_next=True)

    started = started_at_best(prepared, search_result) if names else prepared
    best = started.solve()
    if not unknown:
        best = the_better(prepared.solve(), best)
    steps = search_result.steps + library_of(best).asarray(best.steps)
    return _with_search_fields(best, search_result.has_rival, steps)


def searched_global_fit(
    linked: Linked, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> list[Fit]:
    """Do for a global fit what `searched_fit` does, and return a `Fit` for each piece."""
    leaders = Leaders(linked, unknown, seeks_all, proposals)
    # Of attempts that tie the first wins, so the caller's start goes first.
    contenders = [] if unknown else [_GlobalAttempt(solve_runs(linked))]
    trials = []
    if leaders.shared_names:
        trials = _run_trials(leaders)
        contenders.append(_finish(leaders, _best_solutions(trials)))
    else:
        start = leaders.find_local_values(linked)
        contenders.append(_GlobalAttempt(solve_runs(start.linked), start.has_rival, start.steps))

    best = _best_solutions(contenders)
    is_ambiguous, steps = _ambiguity_and_steps(leaders, best, [*contenders, *trials])
    fits = []
    for fit, places in zip(fits_of(linked, best), linked.places, strict=True):
        shape = fit.cost.shape
        fits.append(
            _with_search_fields(
                fit, is_ambiguous[places].reshape(shape), steps[places].reshape(shape)
            )
        )
    return fits


def the_better(old: AnyResult, new: AnyResult, slack: Numbers | float = 0) -> AnyResult:
    """Return the better of two results, for each solve.

    A feasible result beats one that is not, and then the lower cost wins. Between two costs that
    are the same, but for any `slack`, a success beats a failure, and otherwise the old one stays.

    The arrays are NumPy's unless they are traced, so that nothing is compiled.
    """
    xp = library_of(old, new)
    old, new = jax.tree.map(xp.asarray, (old, new))
    is_lower = (new.cost < old.cost) | ~xp.isfinite(old.cost)
    new_wins = xp.where(have_same_cost(old, new, slack), new.success & ~old.success, is_lower)
    was_feasible = old.status != Status.INFEASIBLE.value
    is_feasible = new.status != Status.INFEASIBLE.value
    new_wins = xp.where(was_feasible == is_feasible, new_wins, is_feasible)

    def select(old_leaf: Numbers, new_leaf: Numbers) -> Numbers:
        trailing_axes = (1,) * (old_leaf.ndim - new_wins.ndim)
        return xp.where(new_wins.reshape(new_wins.shape + trailing_axes), new_leaf, old_leaf)

    return jax.tree.map(select, old, new)


def have_same_cost(first: Result, second: Result, slack: Numbers | float = 0) -> Numbers:
    """Return, for each solve, whether two costs differ only by rounding, or by under `slack`."""
    xp = library_of(first, second)
    first_cost = xp.asarray(first.cost)
    second_cost = xp.asarray(second.cost)
    share = max(_SAME_COST, _SAME_COST_ROUNDINGS * epsilon(first_cost))
    with np.errstate(invalid="ignore"):
        return xp.abs(first_cost - second_cost) < xp.fmax(share * xp.abs(first_cost), slack)


def _with_search_fields(fit: Fit, is_ambiguous: Numbers, steps: Numbers) -> Fit:
    return jax.device_put(dataclasses.replace(fit, ambiguous=is_ambiguous, steps=steps))


def _run_trials(leaders: Leaders) -> list[_GlobalAttempt]:
    """Try the leaders' starts until the best cost is confirmed.

    If some curve then fits far worse than the rest, also try starts that the worst curves lead.
    """
    trials: list[_GlobalAttempt] = []
    repeats = 0
    for start in leaders.starts():
        trial = _run_trial(start)
        # Local parameters that need a search, such as rates of decay, can be taken for the shared
        # ones. A wrong minimum is then met as often as the right one, so a repeat confirms nothing.
        can_confirm = bool(trials) and not leaders.draws_local_values
        if can_confirm and _is_repeat(_best_solutions(trials), trial.solutions):
            repeats += 1
        else:
            repeats = 0
        trials.append(trial)
        if repeats == _CONFIRMATIONS:
            break

    if library_of(trials) is np:  # traced costs cannot decide whether a curve stands out
        fits = fits_of(leaders.linked, _best_solutions(trials))
        costs = leaders.linked.in_call_order([np.asarray(fit.cost)[..., None] for fit in fits])
        trials += map(_run_trial, leaders.starts_for_misfits(costs[:, 0]))
    return trials


def _run_trial(start: GlobalStart) -> _GlobalAttempt:
    brief = start.linked.with_pieces(list(map(_with_trial_limits, start.linked.pieces)))
    return _GlobalAttempt(solve_runs(brief), start.has_rival, start.steps)


def _with_trial_limits(piece: Batch) -> Batch:
    """Return a piece whose `max_steps` is at most that of a trial. Its other limits stay."""
    limits = piece.inputs.limits
    ceilings = [_TRIAL_STEPS if field == "max_steps" else np.inf for field in Limits._fields]
    capped = library_of(limits).minimum(limits, np.array(ceilings, limits.dtype))
    return piece.with_inputs(limits=capped)


def _finish(leaders: Leaders, best: Solutions) -> _GlobalAttempt:
    """Give the best trial all the steps that it needs, and its usual form if that is as good."""
    linked = leaders.linked

    def started_at(solutions: Solutions) -> Linked:
        fits = jax.tree.map(library_of(solutions).asarray, fits_of(linked, solutions))
        return linked.with_pieces(list(map(Batch.started_at, linked.pieces, fits)))

    finished = solve_runs(started_at(best))
    usual_start = leaders.in_usual_form(started_at(finished))
    if usual_start is None:
        return _GlobalAttempt(finished)

    pairs = list(zip(solve_runs(usual_start), finished, strict=True))
    winners = [
        the_better(usual, plain, slack=_NO_WORSE * _unit_of_cost(linked, plain))
        for usual, plain in pairs
    ]
    xp = library_of(winners)
    solutions = [
        dataclasses.replace(winner, steps=xp.asarray(usual.steps) + xp.asarray(plain.steps))
        for winner, (usual, plain) in zip(winners, pairs, strict=True)
    ]
    return _GlobalAttempt(solutions)


def _best_solutions(attempts: Sequence[_GlobalAttempt]) -> Solutions:
    """Return each family's best solution among these attempts."""
    by_size = zip(*(attempt.solutions for attempt in attempts), strict=True)
    return [functools.reduce(the_better, solutions) for solutions in by_size]


def _is_repeat(best: Solutions, latest: Solutions) -> bool:
    """Return whether every family has reached its best cost again. Traced costs never have."""
    if library_of(best, latest) is not np:
        return False
    return all(
        np.all(np.asarray(old.success) & have_same_cost(old, new))
        for old, new in zip(best, latest, strict=True)
    )


def _ambiguity_and_steps(
    leaders: Leaders, best: Solutions, attempts: Sequence[_GlobalAttempt]
) -> tuple[Numbers, Numbers]:
    """Return, for each curve, whether its fit is ambiguous, and the steps of all the attempts.

    It is ambiguous if it had a rival in an attempt that reached the best cost, or if an attempt
    took its family to another minimum. Each attempt counts the longest search in the family.
    """
    linked = leaders.linked
    families = linked.family_numbers()
    is_ambiguous = np.zeros(leaders.count, bool)
    steps = np.zeros(leaders.count, np.int32)
    for attempt in attempts:
        pairs = list(zip(best, attempt.solutions, strict=True))
        has_best_cost = linked.by_curve([have_same_cost(*pair) for pair in pairs])
        is_elsewhere = linked.by_curve([_is_another_minimum(leaders, *pair) for pair in pairs])
        is_ambiguous = is_ambiguous | (has_best_cost & attempt.has_rival) | is_elsewhere

        search_steps = attempt.search_steps + np.zeros(leaders.count, np.int32)
        longest_search = by_owner("max", search_steps, families, leaders.count, 0)
        solve_steps = linked.by_curve([solution.steps for solution in attempt.solutions])
        steps = steps + longest_search[families] + solve_steps
    return is_ambiguous, steps


def _is_another_minimum(leaders: Leaders, best: Solution, other: Solution) -> Numbers:
    """Return, for each family, whether the other fits about as well with other shared values."""
    xp = library_of(best, other)
    linked = leaders.linked
    best, other = jax.tree.map(xp.asarray, (best, other))

    def sizes(by_name: dict[str, Numbers]) -> Numbers:
        """Return the sizes of each curve's scalars, whose signs often make no difference."""
        curves_shape = best.aux.fits.cost.shape
        columns = [by_name[name].reshape(*curves_shape, -1) for name in linked.curve.names]
        return xp.abs(xp.concatenate(columns, axis=-1))

    best_sizes = sizes(best.aux.fits.params)
    other_sizes = sizes(other.aux.fits.params)
    margins = DISTINCT * best_sizes
    if linked.curve.errors:
        margins = xp.maximum(margins, _APART * sizes(best.aux.fits.stderr))

    # Each of the best values is looked for in its own place, and in those that it may change with.
    with np.errstate(invalid="ignore"):
        gaps = xp.abs(best_sizes[..., :, None] - other_sizes[..., None, :])
        is_far = gaps > margins[..., :, None]
    is_missing = xp.all(is_far | ~_may_change_places(leaders), axis=-1) & linked.is_common

    # `AS_GOOD` is a difference in χ², which is twice one in log likelihood.
    unit = _unit_of_cost(linked, best)
    is_as_good = other.success & (other.cost <= best.cost + AS_GOOD / 2 * unit)
    return is_as_good & xp.any(is_missing, axis=(-2, -1))


def _may_change_places(leaders: Leaders) -> np.ndarray:
    """Return a matrix that flags the pairs of scalars of which one may stand for the other.

    Any two linear ones may, and so may the corresponding scalars of like terms.
    """
    roles = roles_of(leaders.linked.pieces[0], leaders.sought)
    flags = np.eye(len(leaders.linked.scalars), dtype=bool)
    flags[np.ix_(roles.linear, roles.linear)] = True
    for group in roles.like_terms:
        for places in zip(*group, strict=True):
            flags[np.ix_(places, places)] = True
    return flags


def _unit_of_cost(linked: Linked, solution: Solution) -> Numbers | float:
    """Return, for each family, how much of its cost is a unit of log likelihood."""
    if linked.curve.known_noise:
        return 1
    return library_of(solution).asarray(solution.aux.fits.reduced_chi_square).max(-1)
