"""A last look at parameters whose column of J has vanished.

First derivatives cannot tell a plateau from a parameter that the model ignores, nor from a
true minimum such as that of a² at zero. A few more values of the cost can.
"""

import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.bounds import movable
from lmjax.core.loop import Loop
from lmjax.core.state import State
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import cost_noise, is_settled
from lmjax.linear.base import epsilon

_PROBES = 4
_MAX_SUSPECTS = 64


def audit(loop: Loop, state: State) -> Array:
    """The final status."""
    x, model = state.x, state.model
    stalled = state.status == Status.STALLED.value
    stationary = is_success(state.status) & (state.status != Status.TARGET_REACHED.value)
    noise = cost_noise(loop.system, x, model)
    unblocked = loop.unblocked(state)
    # On a bound, a column that has all but vanished blocks the parameter by rounding alone.
    is_faint = model.diagonal <= epsilon(x) ** (2 / 3) * state.peak
    faded = ~unblocked & movable(loop.box, x) & is_faint
    vanished = (unblocked & (model.diagonal == 0)) | faded
    suspects = vanished & (stalled | stationary) & (model.cost > noise)
    suspects |= unblocked & stalled & ~is_settled(loop.system, x, model)
    # Each suspect costs evaluations, and a large problem may have any number of them.
    probed = suspects & (jnp.sum(suspects) <= _MAX_SUSPECTS)
    length = jnp.sqrt(2 * model.cost)
    nudge = 0.01 * length / jnp.sqrt(jnp.where(state.peak > 0, state.peak, jnp.inf))
    # Two probes near x look for a minimum, and two far away for any response at all.
    probes = jnp.stack([x - nudge, x + nudge, 0.5 * x, jnp.where(x == 1, 2, 1).astype(x.dtype)])
    index = jnp.arange(probes.size).reshape(probes.shape)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, rises = carry
        here = index == jnp.min(jnp.where(waiting, index, probes.size))
        point = jnp.where(jnp.any(here, axis=0), jnp.sum(jnp.where(here, probes, 0), axis=0), x)
        cost, _ = loop.system.measure(point if loop.box is None else loop.box.clip(point))
        return waiting & ~here, jnp.where(here, cost - model.cost, rises)

    waiting = jnp.broadcast_to(probed, (_PROBES, len(x)))
    _, rises = lax.while_loop(lambda c: jnp.any(c[0]), probe, (waiting, jnp.zeros_like(probes)))

    is_wall = False if loop.box is None else jnp.stack([x <= loop.box.lower, x >= loop.box.upper])
    is_minimum = (model.diagonal <= 1e-4 * state.peak) & jnp.all(
        is_wall | (rises[:2] > noise), axis=0
    )
    is_minimum |= faded & jnp.all(rises >= -noise, axis=0)
    is_ignored = vanished & ~jnp.any(jnp.abs(rises) > noise, axis=0)
    unexplained = suspects & ~is_minimum & ~is_ignored
    is_flat = jnp.abs(x) * jnp.sqrt(model.diagonal) <= epsilon(x) ** 0.5 * length
    return first_that_holds(
        (jnp.any(unexplained & is_flat & (vanished | (x != 0))), Status.FLAT_JACOBIAN),
        (stalled & jnp.any(suspects) & ~jnp.any(unexplained), Status.CONVERGED_GRADIENT),
        otherwise=state.status,
    )
