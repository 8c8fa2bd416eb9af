"""Of the points that give one curve, the one that a person would write."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.fitting.starting.candidates import ROUNDINGS, Candidates


class _Change(NamedTuple):
    is_made_positive: Any  # for each parameter
    is_turned: Any
    sign: Any = 1  # of the phase that is turned
    turns: Any = 0  # added to it


def in_usual_form(candidates: Candidates, point: Array, cost: Array) -> Array:
    """With positive widths, rates and heights and small phases, as far as that costs nothing."""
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

    def oddness(point: Array) -> Array:
        """One negative width or rate outweighs all heights."""
        is_far = is_phase & ((point < lowest) | (point > lowest + periods))
        return jnp.sum((point < 0) * (len(places) * is_shaping + is_linear)) + jnp.sum(is_far)

    def attempt(point: Array, change: _Change) -> tuple[Array, None]:
        turned = (change.sign * point + change.turns * periods - lowest) % periods + lowest
        changed = jnp.where(change.is_made_positive, jnp.abs(point), point)
        changed = jnp.where(change.is_turned, turned, changed)
        changed = changed if box is None else box.clip(changed)
        solved, solved_cost = candidates.completed(list(changed))
        found = jnp.where(solved_cost <= ceiling, solved, point)
        found = jnp.where(candidates.cost(changed) <= ceiling, changed, found)
        return jnp.where(oddness(found) < oddness(point), found, point), None

    return lax.scan(attempt, point, _changes(is_shaping, is_phase, point.dtype))[0]


def _changes(is_shaping: np.ndarray, is_phase: np.ndarray, dtype: Any) -> _Change:
    """In the order in which they are tried, along the first axis."""
    single, none = np.eye(len(is_phase), dtype=bool), np.zeros_like(is_phase)
    shaping, phases = single[is_shaping], single[is_phase]
    changes = [
        *(_Change(none, phase) for phase in phases),
        _Change(is_shaping, none),
        *(_Change(own, none) for own in shaping if len(shaping) > 1),
        *(_Change(own, phase, sign=-1) for own in shaping for phase in phases),
        *(_Change(own, phase, turns=0.5) for own in (none, *shaping) for phase in phases),
    ]
    fields = zip(*changes, strict=True)
    return _Change._make(map(np.array, fields, (bool, bool, dtype, dtype)))
