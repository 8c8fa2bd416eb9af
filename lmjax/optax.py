"""Levenberg-Marquardt as an optax transformation.

Each update is one step of the loop that `lmjax.solve` runs. The data may change from one update to
the next, so nothing of the linearisation is kept: the state holds only the damping λ, its scale D
and what a caller wants to watch. Pickled states name this module.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lmjax.core.named_types import PyTree
from lmjax.core.options import Method
from lmjax.inputs.keywords import Options
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import plain_stage
from lmjax.problem.stage_run import StageRun
from lmjax.running.checking import faithfully
from lmjax.solving.modules import Partition
from lmjax.solving.residual_setup import prepare
from lmjax.tracing.jax_modes import with_own_settings

__all__ = ["LevenbergMarquardtState", "levenberg_marquardt"]


class LevenbergMarquardtState(NamedTuple):
    """What one update leaves for the next.

    Attributes:
        steps: how many have been tried.
        damping: λ, which is NaN before the first update.
        scale: the diagonal D that λ multiplies, flat, as it stood before the present point.
        rejections: how many steps in a row were refused; zero if the last was taken.
        cost: ½Σr² on the last batch, after the update.
        status: a `Status`, which is `UNFINISHED` while there is progress to make on that batch.
    """

    steps: Array
    damping: Array
    scale: Array
    rejections: Array
    cost: Array
    status: Array


def levenberg_marquardt(
    method: Method | None = None, *, min_damping: float | optax.Schedule = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Each update is one step of `lmjax.solve`'s loop: (JᵀJ + λD) δ = -Jᵀr.

    Call it as `update(grads, state, params, residual_fn=f)`, where `f(params, *args)` gives
    the residuals of the current batch and `args` is an optional keyword. `grads` is ignored
    and may be None, so this goes first in a chain. The updates are δ, with the sign that
    `optax.apply_updates` expects, or zeros when the step is rejected.

    Under `optax.masked` or `multi_transform` this sees only its own parameters. Pass them all
    as `all_params=params` too, and `residual_fn` gets them all.

    Args:
        method: how to step.
        min_damping: a floor under λ. With minibatches it keeps a step from fitting one batch
            exactly, and acts like the inverse of a learning rate. It may be a schedule.

    >>> optimizer, params = levenberg_marquardt(), {"root": jnp.array(1.0)}
    >>> state = optimizer.init(params)
    >>> def residual(params):
    ...     return params["root"] ** 2 - 2
    >>> for _ in range(8):
    ...     updates, state = optimizer.update(None, state, params, residual_fn=residual)
    ...     params = optax.apply_updates(params, updates)
    >>> round(float(params["root"]), 5)
    1.41421
    """
    options = Options(method=method)

    def init(params: PyTree) -> LevenbergMarquardtState:
        leaves = jax.tree.leaves(Partition(params).moving)
        dtype = jnp.result_type(jnp.float32, *leaves)
        nan = jnp.full((), jnp.nan, dtype)
        zero = jnp.int32(0)
        scale = jnp.zeros(sum(map(jnp.size, leaves)), dtype)
        return LevenbergMarquardtState(
            steps=zero, damping=nan, scale=scale, rejections=zero, cost=nan, status=zero
        )

    @with_own_settings
    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        residual_fn: Callable[..., PyTree] | None = None,
        args: tuple[Any, ...] = (),
        all_params: PyTree = None,
        **unused: Any,
    ) -> tuple[PyTree, LevenbergMarquardtState]:
        if params is None or residual_fn is None:
            raise ValueError(
                "levenberg_marquardt needs the parameters and the residuals: call "
                "update(grads, state, params, residual_fn=f)."
            )
        # A module, as of Equinox or NNX, may hold more than parameters. Only the `moving` leaves of
        # this partition are solved for.
        parts = Partition(params)
        residual = residual_fn
        if all_params is not None:
            residual = functools.partial(_with_the_rest, residual_fn)
            args = (all_params, *args)
        try:
            problem, inputs = _checked_problem(
                parts.bind(residual), parts.moving, args, parts.options(options)
            )
        except (TypeError, AttributeError) as error:
            if all_params is None and any(map(_is_masked, jax.tree.leaves(params, _is_masked))):
                raise TypeError(
                    "optax has masked some of the parameters that residual_fn reads. Pass them "
                    "all as well: update(grads, state, params, residual_fn=f, all_params=params)."
                ) from error
            raise
        floor = min_damping(state.steps) if callable(min_damping) else min_damping
        step, state = _step(problem, inputs, state, floor)

        # Each update takes its parameter's dtype, or a float if the parameter is an integer.
        step = jax.tree.map(
            lambda change, value: change.astype(jnp.result_type(value, 0.0)), step, parts.moving
        )
        return parts.as_updates(step), state

    return optax.GradientTransformationExtraArgs(init, update)


@faithfully
def _checked_problem(
    residual: Callable[..., PyTree], params: PyTree, args: PyTree, options: Options
) -> tuple[ResidualProblem, Inputs]:
    """Trace the residual, and check that the trace gives what the function does."""
    setup = prepare(residual, params, args, options, may_use_host=False)
    setup.check()
    return setup.problem, setup.inputs


def _is_masked(node: PyTree) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_left_out(node: PyTree) -> bool:
    return node is None or _is_masked(node)


def _with_the_rest(
    residual: Callable[..., PyTree], moving: PyTree, all_params: PyTree, *args: Any
) -> PyTree:
    """Call the residual with the parameters that move, and `all_params` in place of the others."""

    def pick(moved: PyTree, held: PyTree) -> PyTree:
        return held if _is_left_out(moved) else moved

    return residual(jax.tree.map(pick, moving, all_params, is_leaf=_is_left_out), *args)


@jax.jit(static_argnums=0)
def _step(
    problem: ResidualProblem, inputs: Inputs, carried: LevenbergMarquardtState, min_damping: float
) -> tuple[PyTree, LevenbergMarquardtState]:
    """Try one step from the inputs' start. Return it, or zeros, and the state for the next."""
    check_feasible(problem)
    run = StageRun(problem.guarded(), plain_stage(problem), inputs)
    loop = run.loop
    dtype = problem.layout.dtype

    # The batch or the parameters may have changed, so each update linearises afresh.
    blank = run.begin()._replace(
        damping=carried.damping.astype(dtype), scale=carried.scale.astype(dtype)
    )
    here = loop.evaluate(blank)
    damping = jnp.maximum(here.damping, jnp.asarray(min_damping, dtype))
    planned = loop.plan(here._replace(damping=damping, rejections=carried.rejections))
    moved = loop.step(planned)

    # A batch of NaN must not spoil the later ones, so λ and D are kept only if they are finite.
    # After a rejection D stays as it was, since the next update takes in the same point again. If
    # the loop had stopped and tried no step, the count of rejections is reset, so that a run of
    # them does not freeze the later batches.
    is_sound = jnp.isfinite(moved.damping) & jnp.all(jnp.isfinite(moved.scale))
    state = LevenbergMarquardtState(
        steps=carried.steps + 1,
        damping=jnp.where(is_sound, moved.damping, carried.damping),
        scale=jnp.where(is_sound & (moved.rejections == 0), here.scale, carried.scale),
        rejections=jnp.where(moved.steps > 0, moved.rejections, 0),
        cost=moved.model.cost,
        status=moved.status,
    )
    state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, carried)
    return problem.layout.unravel(moved.x - blank.x), state
