"""The stopping tests. Each is a comparison that NaN fails.

Convergence is judged on an undamped step, so a large λ cannot imitate it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.options import Stopping
from lmjax.core.state import State, System
from lmjax.core.status import Status, first_that_holds
from lmjax.linear.base import Linearization, epsilon

# A runaway grows by a quarter over 32 steps that lower the cost by less than a millionth.
_WINDOW, _GROWTH, _CRAWL = 32, 1.25, 1e-6


class Limits(NamedTuple):
    """`Stopping`, with its defaults filled in."""

    max_steps: Array
    gradient_tol: Array
    step_tol: Array
    cost_tol: Array
    cost_target: Array


def pack_limits(stopping: Stopping, dtype: Any, cost_tol: float | None = None) -> Any:
    """The fields of `Limits` as one array, which is cheaper to pass than five."""
    eps = float(jnp.finfo(dtype).eps)
    values = [
        stopping.max_steps,
        eps if stopping.gradient_tol is None else stopping.gradient_tol,
        2 * eps if stopping.step_tol is None else stopping.step_tol,
        (cost_tol or eps / 4) if stopping.cost_tol is None else stopping.cost_tol,
        stopping.cost_target,
    ]
    traced = any(isinstance(value, Array) for value in values)
    return (jnp if traced else np).asarray(values, dtype)


def cost_noise(system: System, x: Array, model: Linearization) -> Array:
    """How far rounding, in the sum and in the parameters, can move the cost."""
    return epsilon(x) * (4 * model.cost + jnp.sqrt(2 * model.cost) * reach(system, x, model))


def is_settled(system: System, x: Array, model: Linearization) -> Array:
    """For each parameter, whether its gradient is as small as a stuck solver can ask."""
    eps = epsilon(x)
    allowed = eps ** (1 / 3) * jnp.sqrt(2 * model.cost) + 1000 * eps * reach(system, x, model)
    return jnp.abs(model.gradient) <= allowed * jnp.sqrt(model.diagonal)


def reach(system: System, x: Array, model: Linearization) -> Array:
    """The size of x in the units of the residual."""
    size = system.magnitude(x)
    return jnp.sqrt(jnp.sum(model.diagonal * size * size))


def check(
    system: System, limits: Limits, state: State, unblocked: Array, noise: Array
) -> tuple[Array, Array]:
    """The status after a new proposal, and whether damping is hiding real progress."""
    x, model, proposal = state.x, state.model, state.proposal
    cost, eps = model.cost, epsilon(x)
    free = unblocked & (model.diagonal > 0)
    small_step = limits.step_tol * system.magnitude(x)
    small_fall = limits.cost_tol * cost

    def undamped() -> tuple[Array, Array, Array]:
        step, fall, is_damped = system.undamped(x, model, free, state.damping)
        return fall, jnp.all(jnp.abs(step) <= small_step), is_damped

    # Damping only shrinks a step, so the second solve waits until the damped one is small.
    nearly_done = (proposal.predicted <= jnp.maximum(noise, small_fall)) | jnp.all(
        jnp.abs(proposal.step) <= small_step
    )
    nan, no = jnp.full_like(cost, jnp.nan), jnp.array(False)
    fall, step_is_small, is_damped = lax.cond(nearly_done, undamped, lambda: (nan, no, no))
    # A parameter whose true value is zero never takes a step that is small beside itself.
    rounding = 0.5 * (eps * reach(system, x, model)) ** 2
    is_exact = ((cost <= rounding) & (fall <= 0.9 * cost)) | (cost <= eps**2 * rounding)
    is_damped &= cost > rounding
    is_faint = (proposal.predicted > 0) & (proposal.predicted <= noise)
    hidden = is_faint & ~(fall <= jnp.maximum(noise, 100 * proposal.predicted))
    exploded = jnp.all(~free | ~(eps**2 * state.damping * state.scale < model.diagonal))
    stuck = (hidden & state.swept) | (exploded & (state.rejections > 0))

    if not system.is_explicit and x.dtype.itemsize == 4:
        # No audit explains a promised fall here, and float32's noise can be what blocks it.
        is_damped |= stuck & (fall > 0.01 * cost) & (cost > 1e4 * rounding)

    is_flat = (fall <= small_fall) | ((fall <= noise) & (state.rejections > 0))
    cosine_limit = limits.gradient_tol * jnp.sqrt(2 * cost) * jnp.sqrt(model.diagonal)
    status = first_that_holds(
        (~jnp.isfinite(cost), Status.NONFINITE_START),
        (cost <= limits.cost_target, Status.TARGET_REACHED),
        (~has_finite_jacobian(model), Status.NONFINITE_JACOBIAN),
        (jnp.any(unblocked) & jnp.all(model.diagonal == 0), Status.FLAT_JACOBIAN),
        (
            jnp.all(~free | (jnp.abs(model.gradient) <= cosine_limit)) & ~is_damped,
            Status.CONVERGED_GRADIENT,
        ),
        (step_is_small & ~is_damped, Status.CONVERGED_STEP),
        ((is_flat & ~is_damped) | is_exact, Status.CONVERGED_COST),
        (is_damped & (stuck | (is_flat & (state.rejections > 2))), Status.PRECISION_LIMIT),
        (stuck & jnp.all(~free | is_settled(system, x, model)), Status.CONVERGED_GRADIENT),
        (stuck, Status.STALLED),
        (_is_runaway(system, state), Status.RUNAWAY),
        (~(state.steps.astype(x.dtype) < limits.max_steps), Status.MAX_STEPS),
        otherwise=Status.UNFINISHED,
    )
    return status, hidden


def is_milestone(state: State) -> Array:
    return state.steps & (_WINDOW - 1) == 0


def _is_runaway(system: System, state: State) -> Array:
    (earlier_size, earlier_cost), cost = state.milestone, state.model.cost
    size = system.magnitude(state.x)
    effect, length = size * jnp.sqrt(state.model.diagonal), jnp.sqrt(2 * cost)
    grew = (effect > length) & (size > _GROWTH * earlier_size)
    # An amplitude that vanishes and keeps its effect is making up for a rate that runs away.
    shrank = (effect > 1e-3 * length) & (100 * size < earlier_size)
    return is_milestone(state) & jnp.any(grew | shrank) & (earlier_cost - cost < _CRAWL * cost)


def has_finite_jacobian(model: Linearization) -> Array:
    return jnp.all(jnp.isfinite(model.diagonal) & jnp.isfinite(model.gradient))
