"""The loop's `init` and `step`, for callers who write the loop themselves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from lmjax.core.loop import is_running
from lmjax.core.named_types import PyTree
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
        return self._unravel(self._state.x)

    @property
    def gradient(self) -> PyTree:
        return self._unravel(self._state.model.gradient)

    @property
    def cost(self) -> Array:
        return self._state.model.cost

    @property
    def damping(self) -> Array:
        """The λ of the next step."""
        return self._state.damping

    @property
    def status(self) -> Array:
        return self._state.status

    @property
    def success(self) -> Array:
        return is_success(self._state.status)

    @property
    def done(self) -> Array:
        return ~is_running(self._state)

    @property
    def steps(self) -> Array:
        return self._state.steps

    @property
    def history(self) -> History | None:
        return self._state.history

    def __repr__(self) -> str:
        return f"Iterate(steps={self.steps}, cost={self.cost}, status={self.status})"

    def _unravel(self, flat: Array) -> PyTree:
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
    setup = prepare(residual, params, args, options, is_kept=True)
    setup.check()
    setup.warn()
    return first_iterate(setup.problem, copied(setup.inputs))


@without_waiting
@jax.jit
def step(state: Iterate, damping: Any = None) -> Iterate:
    """Try one step. A finished state stays as it is.

    Args:
        state: from `init` or the last step.
        damping: a λ of your own, in place of the method's.
    """
    problem, inputs = state._problem, state._inputs
    moved = _last_stage(problem, inputs).loop.step(state._state, damping)
    return _audited(problem, inputs, moved)


@jax.jit(static_argnums=0)
def first_iterate(problem: ResidualProblem, inputs: Inputs) -> Iterate:
    check_feasible(problem)
    run = _last_stage(problem, inputs)
    return _audited(problem, inputs, run.loop.step(run.begin()))


def _last_stage(problem: ResidualProblem, inputs: Inputs) -> StageRun:
    return StageRun(problem.guarded(), plain_stage(problem), inputs)


def _audited(problem: ResidualProblem, inputs: Inputs, state: State) -> Iterate:
    status = _last_stage(problem, jax.lax.stop_gradient(inputs)).verdict(
        jax.lax.stop_gradient(state)
    )
    return Iterate(problem, inputs, select(is_running(state), state, state._replace(status=status)))
