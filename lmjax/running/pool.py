"""The CPU plan: a cache-sized pool of lanes, refilled as its fits finish.

Each lane holds one fit, and all lanes step together. Once the finished ones have idled for
as long as a refill takes, they are written out and replaced, so the time follows the total
number of steps and not the slowest fit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.mapping.lanes import lanes
from lmjax.problem.description import Inputs, Problem, Stage
from lmjax.problem.lane_width import lane_count
from lmjax.problem.planning import choose_stages
from lmjax.problem.rows import one_fit
from lmjax.problem.stage_run import StageRun

_REFILL_STEPS = 3.0  # the idle time that a refill is worth, in steps of the whole pool


class _Pool(NamedTuple):
    fits: Array  # the row in each lane
    states: State
    busy: Array
    taken: Array  # how much of the queue has entered the pool
    results: Any


def result_shapes(problem: Problem, single: Inputs) -> Any:
    stage = choose_stages(problem, True)[0]
    return jax.eval_shape(
        lambda one: problem.report(one, stage, StageRun(problem, stage, one).begin()), single
    )


def solve_rows(
    problem: Problem, inputs: Inputs, per_fit: Inputs, count: Any, results: Any = None
) -> Any:
    """Solve the first `count` rows of the inputs marked in `per_fit`, into `results` if given."""
    single, capacity = one_fit(inputs, per_fit)
    first = choose_stages(problem, True)[0]
    if results is None:
        shapes = result_shapes(problem, single)
        results = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
    rows = jnp.arange(capacity, dtype=jnp.int32)
    queue, length = rows, jnp.asarray(count, jnp.int32)
    for stage in choose_stages(problem, True):
        if stage != first:
            waiting = (results.status == Status.UNFINISHED.value) & (rows < count)
            queue = jnp.nonzero(waiting, size=capacity)[0].astype(jnp.int32)
            length = jnp.sum(waiting, dtype=jnp.int32)
        results = _drain(problem, stage, inputs, per_fit, queue, length, results)
    return results


def _drain(
    problem: Problem,
    stage: Stage,
    inputs: Inputs,
    per_fit: Inputs,
    queue: Array,
    length: Array,
    results: Any,
) -> Any:
    """Run one stage on the first `length` rows in `queue`, and write their results."""
    width, nowhere = lane_count(problem), len(queue)

    def load(array: Array, fits: Array) -> Array:
        return jnp.moveaxis(jnp.take(array, fits, axis=0, mode="clip"), 0, -1)

    def store(array: Array, fits: Array, lane_values: Array) -> Array:
        return array.at[fits].set(jnp.moveaxis(lane_values, -1, 0), mode="drop")

    def begin(one: Inputs, earlier: Any) -> State:
        return StageRun(problem, stage, one).begin(
            None if stage == choose_stages(problem, True)[0] else earlier
        )

    def enter(one: Inputs, earlier: Any, state: State, busy: Array, new: Array) -> Any:
        state = select(new, begin(one, earlier), state)
        return state, (busy | new) & StageRun(problem, stage, one).continues(state)

    def advance(one: Inputs, state: State, busy: Array) -> tuple[State, Array]:
        state = select(busy, StageRun(problem, stage, one).advance(state), state)
        return state, busy & StageRun(problem, stage, one).continues(state)

    def finish(one: Inputs, state: State) -> Any:
        return StageRun(problem, stage, one).finish(state)

    def iterate(block: Inputs, states: State, busy: Array, patience: Array) -> tuple[State, Array]:
        def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            states, busy = lanes(advance, (per_fit, True, True), width)(block, *carry[:2])
            return states, busy, carry[2] - jnp.sum(~busy, dtype=jnp.float32)

        carry = states, busy, patience
        return lax.while_loop(lambda c: jnp.any(c[1]) & (c[2] > 0), step, carry)[:2]

    def refill_and_run(pool: _Pool) -> _Pool:
        places = pool.taken + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        new = ~pool.busy & (places < length)
        fits = jnp.where(pool.busy, pool.fits, nowhere)
        fits = jnp.where(new, jnp.take(queue, places, mode="clip"), fits)
        taken = pool.taken + jnp.sum(new, dtype=jnp.int32)
        # An empty lane repeats a real fit: rows past the end may hold anything.
        source = jnp.where(fits == nowhere, jnp.min(fits), fits)
        block = jax.tree.map(lambda a, flag: load(a, source) if flag else a, inputs, per_fit)
        earlier = jax.tree.map(functools.partial(load, fits=source), pool.results)
        states, busy = lanes(enter, (per_fit, True, True, True, True), width)(
            block, earlier, pool.states, pool.busy, new
        )
        patience = jnp.where(taken < length, _REFILL_STEPS * width, jnp.inf).astype(jnp.float32)
        states, busy = iterate(block, states, busy, patience)
        outcomes = lanes(finish, (per_fit, True), width)(block, states)
        written = jax.tree.map(lambda a, b: store(a, fits, b), pool.results, outcomes)
        return _Pool(fits, states, busy, taken, written)

    everything = jax.tree.map(lambda _: True, results)
    state = jax.eval_shape(begin, one_fit(inputs, per_fit)[0], one_fit(results, everything)[0])
    empty = _Pool(
        fits=jnp.zeros(width, jnp.int32),
        states=jax.tree.map(lambda s: jnp.zeros((*s.shape, width), s.dtype), state),
        busy=jnp.zeros(width, bool),
        taken=jnp.int32(0),
        results=results,
    )
    return lax.while_loop(
        lambda pool: jnp.any(pool.busy) | (pool.taken < length), refill_and_run, empty
    ).results
