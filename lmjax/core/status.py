"""Why a solve ended, and what to do about it.

A numerical failure never raises. Each fit carries the value of a `Status` as an int32, and
docs/statuses.md says what each one promises.
"""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a fit ended. These are the values of a result's `status` array.

    >>> Status(5).name, Status.MAX_STEPS.success
    ('MAX_STEPS', False)
    """

    UNFINISHED = 0
    CONVERGED_GRADIENT = 1
    CONVERGED_STEP = 2
    CONVERGED_COST = 3
    TARGET_REACHED = 4
    MAX_STEPS = 5
    NONFINITE_START = 6
    NONFINITE_JACOBIAN = 7
    FLAT_JACOBIAN = 8
    STALLED = 9
    RUNAWAY = 10
    INVALID_INPUT = 11
    PRECISION_LIMIT = 12
    SKIPPED = 13
    INFEASIBLE = 14

    @property
    def success(self) -> bool:
        """Whether the fit converged, or reached its target."""
        return Status.CONVERGED_GRADIENT <= self <= Status.TARGET_REACHED

    @property
    def message(self) -> str:
        """What the status means, and for a failure what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.UNFINISHED: "The fit has not finished. Take more steps, or run it again.",
    Status.CONVERGED_GRADIENT: "Converged: the projected gradient is negligible.",
    Status.CONVERGED_STEP: "Converged: an undamped step would barely move the parameters.",
    Status.CONVERGED_COST: "Converged: an undamped step would barely lower the cost.",
    Status.TARGET_REACHED: "Converged: the cost is at or below its target.",
    Status.MAX_STEPS: (
        "The step limit was reached. Try a closer start, or a larger Stopping(max_steps=...)."
    ),
    Status.NONFINITE_START: (
        "The cost at the start is NaN or out of floating-point range. Mask NaN in the data, "
        "start inside the model's domain, and rescale very large or small data."
    ),
    Status.NONFINITE_JACOBIAN: (
        "The residuals are finite but their derivatives are not, as with a norm or a square "
        "root at zero. Move the start, or use Method(jacobian='finite')."
    ),
    Status.FLAT_JACOBIAN: (
        "The residuals do not respond to a parameter here: this is a plateau, not a minimum. "
        "Start where the model overlaps the data, or bound the parameter."
    ),
    Status.STALLED: (
        "No step lowers the cost although the gradient is not small. Look for a kink, noise "
        "or a domain edge in the model, or a wrong Jacobian; try bounds or float64."
    ),
    Status.RUNAWAY: (
        "A parameter keeps growing while the cost has all but stopped falling, so there may be "
        "no finite minimum. Bound or fix that parameter, or use a simpler model."
    ),
    Status.INVALID_INPUT: (
        "This fit's input is impossible: crossed bounds, a sigma that is not positive, a "
        "negative count, or too few unmasked points. Correct or mask it."
    ),
    Status.PRECISION_LIMIT: (
        "The floating-point precision cannot resolve or hold the answer. Centre x, rescale very "
        "large or small data, or use float64: jax.config.update('jax_enable_x64', True)."
    ),
    Status.SKIPPED: "The mask left this fit out. Unmask it to fit it.",
    Status.INFEASIBLE: (
        "No point near here meets all the constraints and bounds. Look for two that contradict "
        "each other, or start nearer to where they hold."
    ),
}


def is_success(status: Array) -> Array:
    """Return `Status.success` for an array of statuses, which may be traced."""
    return (status >= Status.CONVERGED_GRADIENT.value) & (status <= Status.TARGET_REACHED.value)


def first_that_holds(*tests: tuple[Array, Status], otherwise: Array | Status) -> Array:
    """Return the status of the first (condition, status) pair whose condition is true."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, verdict in reversed(tests):
        status = jnp.where(holds, verdict.value, status)
    return status
