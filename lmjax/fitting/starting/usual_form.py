"""Of the points that give one curve, the one that a person would write."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.fitting.starting.candidates import ROUNDINGS, Candidates
from lmjax.tracing.like_terms import Term

_ROUGH = 1e-6  # of the cost, by which a run of the search may miss its minimum


class _Change(NamedTuple):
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
    cost *= 1 + _ROUGH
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

    def attempt(point: Array, change: _Change) -> tuple[Array, None]:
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


def _changes_of_sign(is_shaping: np.ndarray, is_phase: np.ndarray) -> list[_Change]:
    """In the order in which they are tried."""
    single, none = np.eye(len(is_phase), dtype=bool), np.zeros_like(is_phase)
    shaping, phases = single[is_shaping], single[is_phase]
    change = functools.partial(_Change, np.arange(len(none)))
    return [
        *(change(none, phase) for phase in phases),
        change(is_shaping, none),
        *(change(own, none) for own in shaping if len(shaping) > 1),
        *(change(own, phase, sign=-1) for own in shaping for phase in phases),
        *(change(own, phase, turns=0.5) for own in (none, *shaping) for phase in phases),
    ]


def _exchanges(candidates: Candidates) -> list[_Change]:
    """Of each pair of like terms, which sorts them."""
    size, found = len(candidates.start), []
    none = np.zeros(size, bool)
    for group in candidates.roles.like_terms:
        if (key := _key_of(candidates, group[0])) is None:
            continue
        for earlier, later in itertools.combinations(group, 2):
            sources = np.arange(size)
            sources[[*earlier, *later]] = [*later, *earlier]
            found.append(_Change(sources, none, none, earlier=earlier[key], later=later[key]))
    return found


def _key_of(candidates: Candidates, term: Term) -> int | None:
    """Which of its scalars orders a term: its position, its frequency, or else the first."""
    shaping, hints = [place for place in term if place in candidates.shaping], candidates.hints
    owners = candidates.roles.owners
    positions = [place for place in shaping if owners[place] in hints.positions]
    positions += [place for place in shaping if owners[place] in hints.waves]
    return term.index((positions or shaping)[0]) if shaping else None


def _stacked(changes: list[_Change], dtype: np.dtype) -> _Change:
    dtypes: Any = np.int32, bool, bool, dtype, dtype, np.int32, np.int32
    return _Change._make(map(np.array, zip(*changes, strict=True), dtypes))
