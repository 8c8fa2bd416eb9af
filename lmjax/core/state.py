"""What the loop carries, and what it needs from a problem."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear.base import Factorization, Linearization, Spectrum, epsilon, reciprocal
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree

# Shares of a step's descent that the least λ must hold back for the step to count as damped.
_PARTLY_HELD = 1e-4
_MOSTLY_HELD = 0.99  # any less, and the far points of a bundle would never rest


class Survey(NamedTuple):
    """What a probe finds at a point."""

    cost: Array  # after the step
    step: Array  # the best in the linear parameters
    rank: Array  # how many of the free columns are clearly independent
    model: Linearization | None = None


class System:
    """The replaceable part of the loop: how a problem is linearised and solved."""

    is_explicit: ClassVar[bool] = True  # whether a parameters × parameters matrix is affordable
    has_cheap_gradient: ClassVar[bool] = True  # to compile, beside the linearisation
    # If each solve is dear: the first steps, in which an easy problem ends. They are not
    # accelerated, and λ falls faster in them, since the smooth modes lie far below the first λ.
    swift_steps: ClassVar[int] = 0
    chart: Chart | None = None

    def measure(self, x: Array) -> tuple[Array, Array]:
        """The cost and the largest residual."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """Jᵀr, in a form that can be differentiated."""
        raise NotImplementedError

    def gradient_after(self, x: Array, step: Array) -> Array:
        """The gradient by the step, whose own slope in the step is the Hessian."""
        return self.gradient(self.retract(x, step))

    def hessian(self, x: Array) -> Array | None:
        """The cost's Hessian, if there is a faster way to it than a product for each row."""
        return None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """`is_early` marks the first steps from a start, in which a robust loss is more wary."""
        raise NotImplementedError

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Solve (JᵀJ + diag(damping)) δ = -Jᵀr in the free parameters."""
        raise NotImplementedError

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """JᵀJ vector. Needed for bounds."""
        raise NotImplementedError

    def bend(self, x: Array, velocity: Array) -> Array:
        """Jᵀ times the second derivative of r along velocity. Needed for acceleration."""
        raise NotImplementedError

    def preconditioner(self, model: Linearization, free: Array) -> Callable[[Array], Array]:
        """An approximate inverse of JᵀJ on the free parameters."""
        return lambda vector: reciprocal(model.diagonal, free) * vector

    def settled(self, x: Array) -> Array:
        """A point no worse than x, which the loop takes in its place."""
        return x

    def damping(self, model: Linearization, wanted: Array) -> Array:
        """What the system makes of λD."""
        return wanted

    def retract(self, x: Array, step: Array) -> Array:
        return self.chart.retract(x, step) if self.chart else x + step

    def magnitude(self, x: Array) -> Array:
        """The size of x along each coordinate of a step."""
        return self.chart.magnitude(x) if self.chart else jnp.abs(x)

    def least_damping(self, x: Array) -> float:
        """A λ that stands in for zero and still lets a singular system be solved."""
        return 16 * epsilon(x)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Any = math.inf
    ) -> tuple[Array, Array, Array]:
        """The Gauss-Newton step, its predicted fall, and whether the least λ still hides it.

        `proven` is a λ under which the system has just been solved, which a solver may have kept.
        """
        least: Any = self.least_damping(x)
        if not self.is_explicit:
            least = jnp.minimum(least, proven).astype(x.dtype)
        damping = least * model.diagonal
        step, solve = self.factor(model, damping, free)
        held, pushed = jnp.sum(damping * step**2), -jnp.sum(step * model.gradient)
        hidden, share = held, _MOSTLY_HELD
        if self.is_explicit:  # a second solve leaves only the directions that λ decides
            hidden, share = jnp.sum(damping * solve(damping * step) ** 2), _PARTLY_HELD
        # Rounding in the gradient alone pushes this far along a direction that J ignores.
        rounding = (16 * epsilon(x)) ** 2 / least * model.cost
        return step, 0.5 * jnp.abs(held + pushed), hidden > jnp.maximum(share * pushed, rounding)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        """Whether the normal equations keep at least half of the digits. For a quick stage."""
        raise NotImplementedError

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        """None unless the solver resolves J to the full precision."""
        return None

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        """With no `spectrum`, the cost alone."""
        return Survey(self.measure(x)[0], jnp.zeros(free.shape, x.dtype), jnp.int32(0))

    def coordinates(self, x: Array) -> Array:
        """x as a step from the origin, with zeros where it has none."""
        return self.chart.coordinates(x) if self.chart else x

    def audited(self, x: Array) -> Array:
        """False for the parameters whose plateaus something other than the audit will judge."""
        return jnp.array(True)

    def movable(self, x: Array) -> Array:
        """False for the parameters that the system itself holds fixed, or never reads."""
        return jnp.asarray(self.chart.is_used) if self.chart else jnp.ones(x.shape, bool)


class Proposal(NamedTuple):
    """The step that the next iteration will try."""

    x: Array
    step: Array
    predicted: Array  # the fall in cost; NaN for a step that is refused untried


class History(NamedTuple):
    """Entry k describes step k, and entry 0 the start. Entries past the end are NaN."""

    cost: Array  # after the step was accepted or rejected
    damping: Array  # the λ that the step used
    gain_ratio: Array
    gradient_norm: Array  # after the step
    step_norm: Array  # of the trial step


class Penalty(NamedTuple):
    """Each constraint adds the row weight × (violation + shift)."""

    weights: Array
    shifts: Array  # the multipliers, over the squares of the weights
    violations: Array  # at the end of the round before
    rounds: Array
    is_polishing: Array  # the round before converged, and left only the last digits to mend


class Holding(NamedTuple):
    """What a global fit has learnt by fitting each of its curves alone."""

    statuses: Array  # of the curves that failed, and zero for the others
    is_held: Array  # for each unknown, whether the steps leave it as it is
    is_left_out: Array  # for each curve, whether the steps ignore it
    tallies: PyTree  # what each curve then added to the cost and to the noise
    rounds: Array  # how often they have followed a stop
    steps: Array  # that the loop had then taken


class State(NamedTuple):
    x: Array
    model: Linearization  # at x
    proposal: Proposal
    damping: Array  # λ; NaN until the first linearisation sets it
    scale: Array  # D
    peak: Array  # the largest diag(JᵀJ) seen
    milestone: tuple[Array, Array]  # the size of x, and the cost, some steps ago
    rejections: Array  # in a row
    swept: Array  # whether λ was reset to its least since the last real progress
    fresh: Array  # whether the proposal is a start, to be taken without judging it
    is_early: Array | None  # whether it is among the first few; None if the loop has no such steps
    steps: Array
    status: Array
    best: tuple[Array, Array] | None  # x and cost, kept only if steps may go uphill
    history: History | None
    penalty: Penalty | None = None
    stretch: Array | None = None  # of the proposal, if the loop is hasty
    noise: Array | None = None  # of the cost at x, which a hasty loop does not work out twice
    holding: Holding | None = None


def select(flag: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def when(flag: Array, change: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """Unlike `lax.cond`, this is skipped under `vmap` too, if no flag is set. It has no reverse."""
    first: tuple[Array | bool, PyTree] = flag, value
    # The kernel knows such a loop for a branch by the plain `False`.
    return lax.while_loop(lambda carry: carry[0], lambda carry: (False, change(carry[1])), first)[1]
