"""Whether the precision supports the status in which a stage ended."""

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.loop import Loop
from lmjax.core.state import State, select, when
from lmjax.core.status import Status, is_success
from lmjax.core.stopping import reach
from lmjax.linear.base import epsilon
from lmjax.problem.description import Inputs, Problem

# Rounding the parameters may move the curve by this share of the residual, or of the data.
_OF_RESIDUAL, _OF_DATA = 0.2, 1e-3


def quick_verdict(loop: Loop, state: State, is_final: Array) -> Array:
    """The quick stage's status where it is beyond doubt, and UNFINISHED elsewhere."""
    model, free, (low, high) = state.model, loop.movable(state.x), _range_of_squares(state.x)
    is_sound = (
        is_success(state.status)
        & loop.system.is_well_conditioned(model, free)
        & (model.cost >= low)
        & jnp.all(~free | ((model.diagonal >= low) & (model.diagonal <= high)))
    )
    return select(is_sound | is_final, state.status, Status.UNFINISHED.value)


def final_verdict(
    problem: Problem, inputs: Inputs, loop: Loop, state: State, rounded: Array | None
) -> Array:
    """`rounded` is the point to be reported, if that is in a narrower dtype."""
    x, model, signal = state.x, state.model, loop.signal
    blur = (loop.resolution or epsilon(x)) * reach(loop.system, x, model)
    allowed = _OF_RESIDUAL**2 * model.cost
    allowed += (4 * blur) ** 2 if signal is None else 0.5 * (_OF_DATA * signal) ** 2
    if rounded is None:
        is_held = (0.5 * (0.25 * blur) ** 2 <= allowed) & ~_has_underflowed(
            problem, inputs, loop, state, blur
        )
    else:
        is_held = loop.system.measure(rounded)[0] - model.cost <= allowed
        is_held &= model.cost <= float(jnp.finfo(problem.result_dtype).max)
    is_doubted = is_success(state.status) | (state.status == Status.STALLED.value)
    return jnp.where(is_doubted & ~is_held, Status.PRECISION_LIMIT.value, state.status)


def _has_underflowed(
    problem: Problem, inputs: Inputs, loop: Loop, state: State, blur: Array
) -> Array:
    """Whether the cost is so small only because its squares were lost."""
    x, model, signal, eps = state.x, state.model, loop.signal, epsilon(state.x)
    low = _range_of_squares(x)[0]

    def look(_: Array) -> Array:
        points = jnp.stack([problem.layout.ravel(inputs.start), x])
        first, last = lax.map(lambda point: loop.system.measure(point)[1], points)
        is_root = last <= eps**2 * first if signal is None else signal == 0
        return (last > 4 * jnp.maximum(blur, 0 if signal is None else eps * signal)) & ~is_root

    is_tiny = is_success(state.status) & (model.cost < low) & (loop.limits.cost_target < low)
    return when(is_tiny, look, jnp.array(False))


def _range_of_squares(like: Array) -> tuple[float, float]:
    """Outside this, a sum of squares has no room left to fall, or its inverse has none."""
    limits = jnp.finfo(like.dtype)
    return float(limits.tiny) / float(limits.eps), float(limits.max) * float(limits.eps)
