"""Solving a batch in XLA alone: for `jax.export`, for Windows, and for models with no kernel.

Under a plain `vmap` every fit would take as many steps as the slowest. So the fits wait in a queue,
and are run in *passes*. A pass packs unfinished fits side by side, one in each *lane*, steps them
until half have finished, and writes their states back. The next pass fills the free lanes from the
queue. So at least half of the lanes do useful work, until no fit waits.

Throughout, `per_fit` is a pytree like the inputs, which is true at each leaf that has a row for
each fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.named_types import PyTree
from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.problem.definition import Inputs, ResidualProblem, Result, Stage
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import StageRun, continue_if_unfinished, run_stage
from lmjax.tracing.jax_versions import BATCHED_LAPACK_MAY_HANG

# On an accelerator, the size of the batch is divided by these to give the *width* of a pass, or its
# number of lanes. A later stage is narrower, as it takes only the fits that the first one left.
# Each stage has a single width, since a copy of the step for another would be compiled too.
_FIRST_SHARE = 16
_LATER_SHARE = 256
# A pass with fewer lanes than this would be no quicker on an accelerator.
_NARROWEST = 256
# Where the CPU can take over the slowest fits, `solve_most` leaves one fit in this many to it.
_SLOW_SHARE = 64

# On a CPU a pass should stay in the cache, so it has at most so many bytes and lanes.
_CPU_BYTES = 2**20
_CPU_LANES = 64


class _LaneStates(NamedTuple):
    """The lanes of one pass, as they are stepped."""

    states: State  # of the fit in each lane
    is_busy: Array  # whether that fit is still running
    step_count: Array  # how many steps the pass has taken


class _PassEnd(NamedTuple):
    """What one pass leaves for the next."""

    fits: Array  # the row in each lane
    is_busy: Array  # whether that row is still running
    taken_count: Array  # how many rows have left the queue
    states: State  # of every row
    lane_steps: Array  # the steps of all lanes so far, the idle ones included


def solve_and_count(
    problem: ResidualProblem, inputs: Inputs, per_fit: Inputs, count: Array | int, platform: str
) -> tuple[Result, Array]:
    """Solve the first `count` rows of a batch, through every stage.

    Returns:
        The results; and the number of steps that all lanes took, the idle ones included.
    """
    results = None
    total_steps = jnp.float32(0)
    for stage in choose_stages(problem, "batch"):
        results, lane_steps = solve_stage(problem, stage, inputs, per_fit, count, platform, results)
        total_steps += lane_steps
    return results, total_steps


def solve_stage(
    problem: ResidualProblem,
    stage: Stage,
    inputs: Inputs,
    per_fit: Inputs,
    count: Array | int,
    platform: str,
    earlier: Result | None,
) -> tuple[Result, Array]:
    """Run one stage of `solve_and_count`, on the fits that `earlier` results leave unfinished."""
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(per_fit), strict=True)
    capacity = next(len(leaf) for leaf, has_rows in pairs if has_rows)
    if problem.is_structured or problem.sparsity:
        results = _solve_one_by_one(problem, stage, inputs, per_fit, capacity, count, earlier)
        return results, jnp.float32(0)

    is_later = earlier is not None
    is_wanted = jnp.arange(capacity, dtype=jnp.int32) < count
    if earlier is not None:
        is_wanted &= earlier.status == Status.UNFINISHED.value
    width = _lane_count(problem, is_later, capacity, platform)

    run = _BatchRun(problem, stage, inputs, per_fit)
    states = run.for_each(StageRun.begin, inputs, earlier)
    is_waiting = is_wanted & run.for_each(StageRun.continues, inputs, states)
    last_pass = run.run_passes(states, is_waiting, width)
    return run.finish(last_pass.states, is_wanted, width, earlier), last_pass.lane_steps


def solve_most(problem: ResidualProblem, inputs: Inputs, per_fit: Inputs) -> Result:
    """Run the first stage as one pass of the whole batch, and leave the slowest fits unfinished."""
    run = _BatchRun(problem, choose_stages(problem, "batch")[0], inputs, per_fit)
    states = run.for_each(StageRun.begin, inputs)
    is_busy = run.for_each(StageRun.continues, inputs, states)
    lanes = run.step_lanes(inputs, states, is_busy, until_busy=len(is_busy) // _SLOW_SHARE)
    return run.for_each(StageRun.finish, inputs, lanes.states)


def queue_of(is_waiting: Array) -> tuple[Array, Array]:
    """Return a queue of the rows that wait, and how many of them there are.

    The queue is as long as the batch. Its unused places hold the index one past the last row.
    """
    nowhere = len(is_waiting)
    rows = jnp.arange(nowhere, dtype=jnp.int32)
    waiting_so_far = jnp.cumsum(is_waiting, dtype=jnp.int32)
    empty_queue = jnp.full_like(waiting_so_far, nowhere)
    places = jnp.where(is_waiting, waiting_so_far - 1, nowhere)
    return empty_queue.at[places].set(rows, mode="drop"), waiting_so_far[-1]


def _lane_count(problem: ResidualProblem, is_later: bool, capacity: int, platform: str) -> int:
    """Return the width of the passes of a stage, in a batch of `capacity` rows."""
    if platform != "cpu":
        share = _LATER_SHARE if is_later else _FIRST_SHARE
        return max(capacity // share, min(capacity, _NARROWEST))

    size = problem.layout.size
    solver = problem.settings.method.linear_solver
    calls_lapack = solver in ("svd", "dual") or (size > unrolled.MAX_SIZE and solver != "cg")
    if calls_lapack and BATCHED_LAPACK_MAY_HANG:  # as it can in some versions of JAX
        return 1

    # Roughly, a lane holds J and a square matrix, each with two columns more. A later stage has few
    # fits left to run, and gets fewer lanes.
    lane_bytes = (problem.residual_count + size) * (size + 2) * problem.layout.dtype.itemsize
    most_lanes = _CPU_LANES // 4 if is_later else _CPU_LANES
    return max(1, min(_CPU_BYTES // lane_bytes, most_lanes, capacity))


def _solve_one_by_one(
    problem: ResidualProblem,
    stage: Stage,
    inputs: Inputs,
    per_fit: Inputs,
    capacity: int,
    count: Array | int,
    earlier: Result | None,
) -> Result:
    """Run a stage on each row in turn, for fits so large that each fills the lanes by itself."""

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(row: Array) -> Result:
        row_inputs = jax.tree.map(
            lambda leaf, has_rows: leaf[row] if has_rows else leaf, inputs, per_fit
        )
        if earlier is None:
            return run_stage(problem, stage, row_inputs)
        return continue_if_unfinished(
            problem, stage, row_inputs, jax.tree.map(lambda leaf: leaf[row], earlier)
        )

    def fill_row(row: Array, results: Result) -> Result:
        return jax.tree.map(lambda leaf, value: leaf.at[row].set(value), results, solve(row))

    shapes = solve.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), fill_row, blank)


class _BatchRun(NamedTuple):
    """One stage of a batch: what a `StageRun` is to a single fit."""

    problem: ResidualProblem
    stage: Stage
    inputs: Inputs  # of every row
    per_fit: Inputs

    def inputs_of(self, fits: Array) -> Inputs:
        """Return the inputs of the rows with these numbers."""
        return jax.tree.map(
            lambda leaf, has_rows: _take(leaf, fits) if has_rows else leaf,
            self.inputs,
            self.per_fit,
        )

    def for_each(self, method: Callable[..., PyTree], inputs: Inputs, *arguments: PyTree) -> PyTree:
        """Map a method of `StageRun` over the rows of these inputs and of its arguments."""

        def for_row(row_inputs: Inputs, row_arguments: tuple[PyTree, ...]) -> PyTree:
            return method(StageRun(self.problem, self.stage, row_inputs), *row_arguments)

        input_axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, self.per_fit)
        return jax.vmap(for_row, (input_axes, 0))(inputs, arguments)

    def step_lanes(
        self, inputs: Inputs, states: State, is_busy: Array, until_busy: Array | int
    ) -> _LaneStates:
        """Step the fits that have these inputs, until no more than `until_busy` still run."""

        def advance_if_busy(run: StageRun, state: State, is_busy: Array) -> tuple[State, Array]:
            state = select(is_busy, run.advance(state), state)
            return state, is_busy & run.continues(state)

        def step(lanes: _LaneStates) -> _LaneStates:
            states, is_busy = self.for_each(advance_if_busy, inputs, lanes.states, lanes.is_busy)
            return _LaneStates(states, is_busy, lanes.step_count + 1)

        def goes_on(lanes: _LaneStates) -> Array:
            return jnp.sum(lanes.is_busy, dtype=jnp.int32) > until_busy

        return lax.while_loop(goes_on, step, _LaneStates(states, is_busy, jnp.float32(0)))

    def run_passes(self, states: State, is_waiting: Array, width: int) -> _PassEnd:
        """Step all the rows that wait until they stop, in passes of `width` lanes."""
        queue, queue_length = queue_of(is_waiting)
        nowhere = len(queue)

        def run_pass(last: _PassEnd) -> _PassEnd:
            # Each free lane takes the next row from the queue, while there is one.
            places = last.taken_count + jnp.cumsum(~last.is_busy, dtype=jnp.int32) - 1
            is_refilled = ~last.is_busy & (places < queue_length)
            is_busy = last.is_busy | is_refilled
            taken_count = last.taken_count + jnp.sum(is_refilled, dtype=jnp.int32)
            new_fits = jnp.where(is_refilled, _take(queue, places), nowhere)
            fits = jnp.where(last.is_busy, last.fits, new_fits)

            # An empty lane repeats a real fit: rows past the end may hold anything.
            sources = jnp.where(is_busy, fits, jnp.min(fits))
            until_busy = jnp.where(taken_count < queue_length, width // 2, 0)
            packed = _take(last.states, sources)
            lanes = self.step_lanes(self.inputs_of(sources), packed, is_busy, until_busy)

            return _PassEnd(
                fits=fits,
                is_busy=lanes.is_busy,
                taken_count=taken_count,
                lane_steps=last.lane_steps + lanes.step_count * width,
                states=_put(last.states, fits, lanes.states),
            )

        def has_rows_left(last: _PassEnd) -> Array:
            return queue_length - last.taken_count + jnp.sum(last.is_busy, dtype=jnp.int32) > 0

        empty = _PassEnd(
            fits=jnp.zeros(width, jnp.int32),
            is_busy=jnp.zeros(width, bool),
            taken_count=jnp.int32(0),
            states=states,
            lane_steps=jnp.float32(0),
        )
        return lax.while_loop(has_rows_left, run_pass, empty)

    def finish(self, states: State, is_wanted: Array, width: int, earlier: Result | None) -> Result:
        """Return the results of the wanted rows, which are made `width` at a time.

        The other rows keep their `earlier` results, or have zeros if there are none.
        """
        queue, queue_length = queue_of(is_wanted)
        nowhere = len(queue)

        @jax.jit  # traced once, for its shapes and for the loop
        def finish_rows(inputs: Inputs, row_states: State) -> Result:
            return self.for_each(StageRun.finish, inputs, row_states)

        def finish_block(first: Array) -> tuple[Array, Result]:
            """Return the rows from this place of the queue onwards, and their results."""
            places = first + jnp.arange(width, dtype=jnp.int32)
            sources = _take(queue, jnp.minimum(places, queue_length - 1))
            fits = jnp.where(places < queue_length, sources, nowhere)
            return fits, finish_rows(self.inputs_of(sources), _take(states, sources))

        def add_block(carry: tuple[Array, Result]) -> tuple[Array, Result]:
            first, results = carry
            return first + width, _put(results, *finish_block(first))

        def has_rows_left(carry: tuple[Array, Result]) -> Array:
            first, _ = carry
            return first < queue_length

        if earlier is None:
            _, shapes = jax.eval_shape(finish_block, jnp.int32(0))
            earlier = jax.tree.map(
                lambda leaf: jnp.zeros((len(queue), *leaf.shape[1:]), leaf.dtype), shapes
            )
        _, results = lax.while_loop(has_rows_left, add_block, (jnp.int32(0), earlier))
        return results


def _take(tree: PyTree, fits: Array) -> PyTree:
    """Return these rows of each leaf. An index past the end gives the last row."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, fits, axis=0, mode="clip"), tree)


def _put(tree: PyTree, fits: Array, rows: PyTree) -> PyTree:
    """Return the tree with these rows of each leaf replaced. An index past the end is dropped."""
    return jax.tree.map(lambda leaf, values: leaf.at[fits].set(values, mode="drop"), tree, rows)
