"""Solving from the caller's start and from those that a search finds, and keeping the best.

The one rule by which results from two starts are compared.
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

_SAME_COST, _ROUNDINGS = 1e-9, 8  # of the cost, and of its last place


class Result(Protocol):
    """A `Fit` or a `Solution`, of one solve or of a batch."""

    @property
    def cost(self) -> Array: ...

    @property
    def status(self) -> Array: ...

    @property
    def success(self) -> Array: ...


AnyResult = TypeVar("AnyResult", bound=Result)


def the_better(old: AnyResult, new: AnyResult, slack: Numbers | float = 0) -> AnyResult:
    """For each solve. Its arrays are NumPy's unless they are traced, so that nothing is compiled.

    A feasible result beats one that is not, and then the lower cost wins. Between two costs that
    are the same, but for any `slack`, a success beats a failure, and otherwise the old one stays.
    """
    xp = library_of(old, new)
    old, new = jax.tree.map(xp.asarray, (old, new))
    is_lower = (new.cost < old.cost) | ~xp.isfinite(old.cost)
    wins = xp.where(have_same_cost(old, new, slack), new.success & ~old.success, is_lower)
    was_feasible, is_feasible = (own.status != Status.INFEASIBLE.value for own in (old, new))
    wins = xp.where(was_feasible == is_feasible, wins, is_feasible)

    def chosen(of_old: Numbers, of_new: Numbers) -> Numbers:
        return xp.where(wins.reshape(wins.shape + (1,) * (of_old.ndim - wins.ndim)), of_new, of_old)

    return jax.tree.map(chosen, old, new)


def have_same_cost(first: Result, second: Result, slack: Numbers | float = 0) -> Numbers:
    xp = library_of(first, second)
    ours, theirs = xp.asarray(first.cost), xp.asarray(second.cost)
    share = max(_SAME_COST, _ROUNDINGS * epsilon(ours))
    with np.errstate(invalid="ignore"):
        return xp.abs(ours - theirs) < xp.fmax(share * xp.abs(ours), slack)


_TRIAL_STEPS = 30  # from each of several starts, after which only the best goes on
_CONFIRMED = 2  # returns to the best cost, after which no more starts are tried
_NO_WORSE = 0.05  # of log likelihood: what curves that run away may leave between equal fits
_APART = 3  # standard errors, between the shared values of two minima

Solutions = list[Solution]  # of a global fit: one for each size of its families


def searched_fit(
    prepared: Batch, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> Fit:
    """The `unknown` parameters have no start. With `seeks_all`, the others' starts are doubted."""
    names = sought_in(prepared, unknown, seeks_all)
    sought = Sought(names, proposals, has_start=not unknown)
    found = search_starts(prepared, sought, is_solved_next=True)
    best = (started_at_best(prepared, found) if names else prepared).solve()
    if not unknown:
        best = the_better(prepared.solve(), best)
    return _with_search(best, found.has_rival, found.steps + library_of(best).asarray(best.steps))


class _GlobalAttempt(NamedTuple):
    """A global fit from one start. The arrays have a value for each curve."""

    solutions: Solutions
    has_rival: Numbers = np.False_  # among the values of a curve's own parameters
    search_steps: Numbers = np.int32(0)


def searched_global_fit(
    linked: Linked, unknown: tuple[str, ...], seeks_all: bool, proposals: tuple[ProposedTerm, ...]
) -> list[Fit]:
    """As `searched_fit`, with a `Fit` for each piece."""
    leaders = Leaders(linked, unknown, seeks_all, proposals)
    # Of attempts that tie, the first wins.
    given = [] if unknown else [_GlobalAttempt(solve_runs(linked))]
    if leaders.shared:
        trials = _trials(leaders)
        found = [_finished(leaders, _best_of(trials))]
        contenders, attempts = [*given, *found], [*given, *found, *trials]
    else:
        start = leaders.completed(linked)
        found = [_GlobalAttempt(solve_runs(start.linked), start.has_rival, start.steps)]
        contenders = attempts = [*given, *found]

    best = _best_of(contenders)
    is_ambiguous = np.zeros(leaders.count, bool)
    steps = np.zeros(leaders.count, np.int32)
    families = linked.family_numbers()
    for solutions, has_rival, search_steps in attempts:
        is_same = linked.by_curve(list(map(have_same_cost, best, solutions)))
        are_others = map(functools.partial(_is_another_minimum, leaders), best, solutions)
        is_ambiguous = is_ambiguous | is_same & has_rival | linked.by_curve(list(are_others))
        longest = by_owner(
            "max", search_steps + np.zeros(leaders.count, np.int32), families, leaders.count, 0
        )
        steps = steps + longest[families] + linked.by_curve([own.steps for own in solutions])
    return [
        _with_search(fit, *(own[places].reshape(fit.cost.shape) for own in (is_ambiguous, steps)))
        for fit, places in zip(fits_of(linked, best), linked.places, strict=True)
    ]


def _trials(leaders: Leaders) -> list[_GlobalAttempt]:
    """A few steps from each start. One that leads nowhere would crawl for as many as it got."""
    trials: list[_GlobalAttempt] = []
    repeats = 0
    for start in leaders.starts():
        trial = _trial(start)
        # With own rates to be taken for the shared ones, a wrong minimum is met as often.
        can_confirm = bool(trials) and not leaders.draws_own_values
        is_repeat = can_confirm and _is_repeat(_best_of(trials), trial.solutions)
        trials.append(trial)
        repeats = repeats + 1 if is_repeat else 0
        if repeats == _CONFIRMED:
            break
    if library_of(trials) is np:
        fits = fits_of(leaders.linked, _best_of(trials))
        costs = leaders.linked.in_call_order([np.asarray(fit.cost)[..., None] for fit in fits])
        trials += map(_trial, leaders.starts_for_misfits(costs[:, 0]))
    return trials


def _trial(start: GlobalStart) -> _GlobalAttempt:
    brief = start.linked.with_pieces(list(map(_briefly, start.linked.pieces)))
    return _GlobalAttempt(solve_runs(brief), start.has_rival, start.steps)


def _briefly(piece: Batch) -> Batch:
    limits = piece.inputs.limits
    most = np.array(Limits(_TRIAL_STEPS, *[np.inf] * 4), limits.dtype)  # type: ignore[arg-type]
    return piece.with_inputs(limits=library_of(limits).minimum(limits, most))


def _finished(leaders: Leaders, best: Solutions) -> _GlobalAttempt:
    """The best trial with all the steps that it needs, in its usual form if that is as good."""
    linked = leaders.linked

    def started_at(solutions: Solutions) -> Linked:
        fits = jax.tree.map(library_of(solutions).asarray, fits_of(linked, solutions))
        return linked.with_pieces(list(map(Batch.started_at, linked.pieces, fits)))

    whole = solve_runs(started_at(best))
    usual = leaders.in_usual_form(started_at(whole))
    if usual is None:
        return _GlobalAttempt(whole)
    pairs = list(zip(solve_runs(usual), whole, strict=True))
    chosen = [the_better(a, b, _NO_WORSE * _unit_of_cost(linked, b)) for a, b in pairs]
    xp = library_of(chosen)
    both = [xp.asarray(a.steps) + xp.asarray(b.steps) for a, b in pairs]
    return _GlobalAttempt(
        [dataclasses.replace(a, steps=b) for a, b in zip(chosen, both, strict=True)]
    )


def _unit_of_cost(linked: Linked, solution: Solution) -> Numbers | float:
    """For each family, how much of its cost is a unit of log likelihood."""
    xp = library_of(solution)
    return (
        1 if linked.curve.known_noise else xp.asarray(solution.aux.fits.reduced_chi_square).max(-1)
    )


def _with_search(fit: Fit, is_ambiguous: Numbers, steps: Numbers) -> Fit:
    return jax.device_put(dataclasses.replace(fit, ambiguous=is_ambiguous, steps=steps))


def _best_of(attempts: Sequence[_GlobalAttempt]) -> Solutions:
    by_size = zip(*(attempt.solutions for attempt in attempts), strict=True)
    return [functools.reduce(the_better, solutions) for solutions in by_size]


def _is_repeat(best: Solutions, found: Solutions) -> bool:
    """Whether every family has reached its best cost again, as far as that can be known now."""
    pairs = zip(best, found, strict=True)
    return library_of(best, found) is np and all(
        np.all(np.asarray(old.success) & have_same_cost(old, new)) for old, new in pairs
    )


def _is_another_minimum(leaders: Leaders, best: Solution, other: Solution) -> Numbers:
    """For each family, whether the other fits about as well with clearly other shared values."""
    xp, curve = library_of(best, other), leaders.linked.curve
    best, other = jax.tree.map(xp.asarray, (best, other))

    def sizes(by_name: dict[str, Numbers]) -> Numbers:
        """Of each curve's scalars, whose signs often make no difference."""
        rows = [by_name[name].reshape(*best.aux.fits.cost.shape, -1) for name in curve.names]
        return xp.abs(xp.concatenate(rows, axis=-1))

    ours, theirs = sizes(best.aux.fits.params), sizes(other.aux.fits.params)
    margins = DISTINCT * ours
    if curve.errors:
        margins = xp.maximum(margins, _APART * sizes(best.aux.fits.stderr))
    # Each of our values is looked for in its own place, and in those that it may change with.
    roles = roles_of(leaders.linked.pieces[0], leaders.sought)
    may_stand_for = np.eye(len(leaders.linked.scalars), dtype=bool)
    of_like_terms = (places for group in roles.like_terms for places in zip(*group, strict=True))
    for places in (roles.linear, *of_like_terms):
        may_stand_for[np.ix_(places, places)] = True
    with np.errstate(invalid="ignore"):
        is_far = xp.abs(ours[..., :, None] - theirs[..., None, :]) > margins[..., :, None]
    is_missing = xp.all(is_far | ~may_stand_for, axis=-1) & leaders.linked.is_common
    unit = _unit_of_cost(leaders.linked, best)
    is_as_good = other.success & (other.cost <= best.cost + AS_GOOD / 2 * unit)
    return is_as_good & xp.any(is_missing, axis=(-2, -1))
