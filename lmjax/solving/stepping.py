"""The loop's `init` and `step`, for callers who write the loop themselves.

An `Iterate` wraps the loop's own state, together with the problem and its inputs. There is one
stage, the last that `solve` would run. Whenever a step stops the loop, that stage's *verdict* is
added, which is the final status after the audit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from lmjax.core.loop import is_running
from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import Method, Stopping
from lmjax.core.state import History, State, select
from lmjax.core.status import is_success
from lmjax.inputs.keywords import Options
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import plain_stage
from lmjax.problem.rows import copied
from lmjax.problem.stage_run import StageRun
from lmjax.running.checking import faithfully
from lmjax.solving.residual_setup import prepare
from lmjax.tracing.jax_modes import with_own_settings, without_waiting


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Iterate:
    """A solve part-way through: a pytree that can be the carry of any JAX loop."""

    _problem: ResidualProblem = field(metadata={"static": True})
    _inputs: Inputs
    _state: State

    @property
    def params(self) -> PyTree:
        """The present parameters."""
        return self._unravel(self._state.x)

    @property
    def gradient(self) -> PyTree:
        """The gradient of the cost there, shaped like the parameters."""
        return self._unravel(self._state.model.gradient)

    @property
    def cost(self) -> Array:
        """½Σr² there."""
        return self._state.model.cost

    @property
    def damping(self) -> Array:
        """The λ of the next step."""
        return self._state.damping

    @property
    def status(self) -> Array:
        """A `Status`, which is `UNFINISHED` until the solve is done."""
        return self._state.status

    @property
    def success(self) -> Array:
        """Whether the solve has converged."""
        return is_success(self._state.status)

    @property
    def done(self) -> Array:
        """Whether the solve has ended, with or without success."""
        return ~is_running(self._state)

    @property
    def steps(self) -> Array:
        """How many steps have been tried."""
        return self._state.steps

    @property
    def history(self) -> History | None:
        """The record of each step, if `init` was given `history=True`."""
        return self._state.history

    def __repr__(self) -> str:
        return f"Iterate(steps={self.steps}, cost={self.cost}, status={self.status})"

    def _unravel(self, flat: Array) -> PyTree:
        """Shape a flat vector like the parameters."""
        unravel = self._problem.layout.unravel
        for _ in flat.shape[:-1]:  # the axes that vmap or scan added
            unravel = jax.vmap(unravel)
        return unravel(flat)


@with_own_settings
@faithfully
def init(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Any = None,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
) -> Iterate:
    """Evaluate the start, for a loop of your own over `step`.

    With the linear solver "auto", every step is of the careful kind.

    Args:
        residual: as for `solve`.
        params: as for `solve`.
        args: as for `solve`.
        bounds: as for `solve`.
        fixed: as for `solve`.
        loss: as for `solve`.
        method: as for `solve`.
        stopping: as for `solve`.
        history: as for `solve`.

    >>> state = init(lambda p: p**2 - 2, 1.0)
    >>> while not state.done:
    ...     state = step(state)
    >>> round(float(state.params), 5)
    1.41421
    """
    options = Options(
        bounds=bounds, fixed=fixed, loss=loss, method=method, stopping=stopping, history=history
    )
    # The problem runs after this call has returned, when the caller may change its arrays. So it
    # `is_kept`, and its inputs are copied.
    setup = prepare(residual, params, args, options, is_kept=True)
    setup.check()
    setup.warn()
    return first_iterate(setup.problem, copied(setup.inputs))


@without_waiting
@jax.jit
def step(state: Iterate, damping: Numbers = None) -> Iterate:
    """Try one step. A finished state stays as it is.

    Args:
        state: from `init` or the last step.
        damping: a λ of your own, in place of the method's.
    """
    loop = _last_stage(state._problem, state._inputs).loop
    return _with_verdict(state._problem, state._inputs, loop.step(state._state, damping))


@jax.jit(static_argnums=0)
def first_iterate(problem: ResidualProblem, inputs: Inputs) -> Iterate:
    """Return the iterate at the start. The loop's first step only evaluates that point."""
    check_feasible(problem)
    run = _last_stage(problem, inputs)
    return _with_verdict(problem, inputs, run.loop.step(run.begin()))


def _last_stage(problem: ResidualProblem, inputs: Inputs) -> StageRun:
    """Return the run of the one stage, on the problem whose derivatives take 0 × ∞ as zero."""
    return StageRun(problem.guarded(), plain_stage(problem), inputs)


def _with_verdict(problem: ResidualProblem, inputs: Inputs, state: State) -> Iterate:
    """Return the iterate. If the loop has stopped, its status is the stage's final verdict."""
    run = _last_stage(problem, jax.lax.stop_gradient(inputs))
    judged = state._replace(status=run.verdict(jax.lax.stop_gradient(state)))
    return Iterate(problem, inputs, select(is_running(state), state, judged))
