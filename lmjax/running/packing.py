"""A batch in XLA alone, for `jax.export`, for Windows and for models that the kernel cannot take.

A pass packs unfinished fits side by side, steps them until half have finished, and writes their
states back. So at least half of its lanes do useful work, until no fit waits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.named_types import PyTree
from lmjax.core.state import State, select
from lmjax.core.status import Status
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import StageRun, continued, run_stage
from lmjax.tracing.jax_versions import BATCHED_LAPACK_MAY_HANG

# Shares of the batch in a pass of the first stage and of a later one. Each has one width, since a
# copy of the step for another would be compiled too.
_FIRST_SHARE, _LATER_SHARE = 16, 256
_NARROWEST = 256  # an accelerator takes as long over fewer lanes
_SLOW_SHARE = 64  # a loop whose fits can be handed off does not wait for the last in so many
_CPU_BYTES, _CPU_LANES = 2**20, 64  # a pass should stay in the cache


class _Pass(NamedTuple):
    fits: Array  # the row in each lane
    busy: Array
    taken: Array  # from the queue
    states: State  # of every row
    lane_steps: Array


def _width(problem: ResidualProblem, is_later: bool, capacity: int, platform: str) -> int:
    if platform != "cpu":
        share = _LATER_SHARE if is_later else _FIRST_SHARE
        return max(capacity // share, min(capacity, _NARROWEST))
    size, solver = problem.layout.size, problem.settings.method.linear_solver
    calls_lapack = solver in ("svd", "dual") or (size > unrolled.MAX_SIZE and solver != "cg")
    if calls_lapack and BATCHED_LAPACK_MAY_HANG:
        return 1
    lane_bytes = (problem.residual_count + size) * (size + 2) * problem.layout.dtype.itemsize
    return max(1, min(_CPU_BYTES // lane_bytes, _CPU_LANES // (4 if is_later else 1), capacity))


def solve_packed(
    problem: ResidualProblem, inputs: Inputs, per_fit: Inputs, count: Any, platform: str
) -> Any:
    """Solve the first `count` rows of the inputs that are marked in `per_fit`."""
    return solve_and_count(problem, inputs, per_fit, count, platform)[0]


def solve_and_count(
    problem: ResidualProblem, inputs: Inputs, per_fit: Inputs, count: Any, platform: str
) -> tuple[Any, Array]:
    """The results, and the steps of all lanes, the idle ones included."""
    results, total = None, jnp.float32(0)
    for stage in choose_stages(problem, "batch"):
        results, lane_steps = solve_stage(problem, stage, inputs, per_fit, count, platform, results)
        total += lane_steps
    return results, total


def solve_stage(
    problem: ResidualProblem,
    stage: Stage,
    inputs: Inputs,
    per_fit: Inputs,
    count: Any,
    platform: str,
    earlier: Any,
) -> tuple[Any, Array]:
    """As `solve_and_count`, for the fits that the `earlier` results, if any, leave unfinished."""
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(per_fit), strict=True)
    capacity = next(len(leaf) for leaf, flag in pairs if flag)
    if problem.is_structured or problem.sparsity:
        found = _one_by_one(problem, stage, inputs, per_fit, capacity, count, earlier)
        return found, jnp.float32(0)
    wanted = jnp.arange(capacity, dtype=jnp.int32) < count
    if earlier is not None:
        wanted &= earlier.status == Status.UNFINISHED.value
    run = _BatchRun(problem, stage, inputs, per_fit)
    width = _width(problem, earlier is not None, capacity, platform)
    states = run.each(StageRun.begin, None, earlier)
    waiting = wanted & run.each(StageRun.continues, None, states)
    states, lane_steps = run.passes(states, waiting, width)
    return run.finish(states, wanted, width, earlier), lane_steps


def solve_most(problem: ResidualProblem, inputs: Inputs, per_fit: Inputs) -> Any:
    """The first stage as one pass of the whole batch, which leaves the slowest fits unfinished."""
    run = _BatchRun(problem, choose_stages(problem, "batch")[0], inputs, per_fit)
    states = run.each(StageRun.begin, None)
    busy = run.each(StageRun.continues, None, states)
    states, _, _ = run.steps(None, states, busy, enough=len(busy) // _SLOW_SHARE)
    return run.each(StageRun.finish, None, states)


def _one_by_one(
    problem: ResidualProblem,
    stage: Stage,
    inputs: Inputs,
    per_fit: Inputs,
    capacity: int,
    count: Any,
    earlier: Any,
) -> Any:
    """Each fills the lanes by itself."""

    @jax.jit
    def solve(row: Array) -> Any:
        one = jax.tree.map(lambda leaf, flag: leaf[row] if flag else leaf, inputs, per_fit)
        if earlier is None:
            return run_stage(problem, stage, one)
        return continued(problem, stage, one, jax.tree.map(lambda leaf: leaf[row], earlier))

    def add(row: Array, results: Any) -> Any:
        return jax.tree.map(lambda whole, own: whole.at[row].set(own), results, solve(row))

    shapes = solve.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), add, blank)


def _take(tree: PyTree, fits: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.take(leaf, fits, axis=0, mode="clip"), tree)


def _put(tree: PyTree, fits: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, own: leaf.at[fits].set(own, mode="drop"), tree, rows)


def queue_of(waiting: Array) -> tuple[Array, Array]:
    """The rows that wait, followed by one past the last row; and how many there are."""
    rows, places = jnp.arange(len(waiting), dtype=jnp.int32), jnp.cumsum(waiting, dtype=jnp.int32)
    queue = jnp.full_like(places, len(rows)).at[jnp.where(waiting, places - 1, len(rows))]
    return queue.set(rows, mode="drop"), places[-1]


class _BatchRun:
    def __init__(
        self, problem: ResidualProblem, stage: Stage, inputs: Inputs, per_fit: Inputs
    ) -> None:
        self.run, self.inputs, self.per_fit = (
            functools.partial(StageRun, problem, stage),
            inputs,
            per_fit,
        )

    def rows(self, fits: Array) -> Inputs:
        return jax.tree.map(
            lambda leaf, flag: _take(leaf, fits) if flag else leaf, self.inputs, self.per_fit
        )

    def each(self, method: Callable[..., Any], rows: Inputs | None, *arguments: Any) -> Any:
        axes = jax.tree.map(lambda flag: 0 if flag else None, self.per_fit)
        mapped = jax.vmap(lambda one, own: method(self.run(one), *own), (axes, 0))
        return mapped(self.inputs if rows is None else rows, arguments)

    def steps(
        self, rows: Inputs | None, states: State, busy: Array, enough: Array | int
    ) -> tuple[State, Array, Array]:
        """Until only `enough` lanes are busy. Gives the states, those flags and the step count."""

        def advance(run: StageRun, state: State, busy: Array) -> tuple[State, Array]:
            state = select(busy, run.advance(state), state)
            return state, busy & run.continues(state)

        def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            states, busy, count = carry
            states, busy = self.each(advance, rows, states, busy)
            return states, busy, count + 1

        def goes_on(carry: tuple[State, Array, Array]) -> Array:
            return jnp.sum(carry[1], dtype=jnp.int32) > enough

        return lax.while_loop(goes_on, step, (states, busy, jnp.float32(0)))

    def passes(self, states: State, waiting: Array, width: int) -> tuple[State, Array]:
        queue, length = queue_of(waiting)
        nowhere = len(queue)

        def one_pass(last: _Pass) -> _Pass:
            places = last.taken + jnp.cumsum(~last.busy, dtype=jnp.int32) - 1
            new = ~last.busy & (places < length)
            busy, taken = last.busy | new, last.taken + jnp.sum(new, dtype=jnp.int32)
            fits = jnp.where(last.busy, last.fits, jnp.where(new, _take(queue, places), nowhere))
            # An empty lane repeats a real fit: rows past the end may hold anything.
            source = jnp.where(busy, fits, jnp.min(fits))
            enough = jnp.where(taken < length, width // 2, 0)
            packed = _take(last.states, source)
            packed, busy, count = self.steps(self.rows(source), packed, busy, enough)
            lane_steps = last.lane_steps + count * width
            return _Pass(fits, busy, taken, _put(last.states, fits, packed), lane_steps)

        first = _Pass(
            jnp.zeros(width, jnp.int32),
            jnp.zeros(width, bool),
            jnp.int32(0),
            states,
            jnp.float32(0),
        )
        last = lax.while_loop(
            lambda p: length - p.taken + jnp.sum(p.busy, dtype=jnp.int32) > 0,
            one_pass,
            first,
        )
        return last.states, last.lane_steps

    def finish(self, states: State, wanted: Array, width: int, results: Any) -> Any:
        """Put the results of the wanted rows among those of the others."""
        queue, length = queue_of(wanted)

        @jax.jit  # traced once, for its shapes and for the loop
        def finished(rows: Inputs, own: State) -> Any:
            return self.each(StageRun.finish, rows, own)

        def block(first: Array) -> tuple[Array, Any]:
            places = first + jnp.arange(width, dtype=jnp.int32)
            source = _take(queue, jnp.minimum(places, length - 1))
            return jnp.where(places < length, source, len(queue)), finished(
                self.rows(source), _take(states, source)
            )

        if results is None:
            shapes = jax.eval_shape(block, jnp.int32(0))[1]
            results = jax.tree.map(lambda s: jnp.zeros((len(queue), *s.shape[1:]), s.dtype), shapes)
        return lax.while_loop(
            lambda carry: carry[0] < length,
            lambda carry: (carry[0] + width, _put(carry[1], *block(carry[0]))),
            (jnp.int32(0), results),
        )[1]
